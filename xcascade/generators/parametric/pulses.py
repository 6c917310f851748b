"""Poisson rectangular pulses (Pohle et al. 2018): running free, or held to given daily amounts."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln

from xcascade.generators.base import Arrays, Batch
from xcascade.kernels.noise import derive_each
from xcascade.kernels.splits.parametric import Pulses

CLASSES = 4
# The quartiles of an exponential distribution with the mean 1.
_EDGES = -np.log(1 - np.arange(1, CLASSES) / CLASSES)
# Events before the first step, so that a series does not start in a special state.
_RUN_IN = 20
_MOST_AT_ONCE = 2**16
_LENGTH_BINS = 24
# Each kind of draw has a random stream of its own.
_DRY, _LENGTH, _INTENSITY, _CASCADE, _MIDNIGHT, _WITHIN, _START = range(7)


def duration_class(length: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Which quarter of the exponential distribution a duration lies in."""
    return np.searchsorted(_EDGES, length / mean)


def _derive_keys(keys: np.ndarray, purpose: int) -> np.ndarray:
    return derive_each(keys, np.full(keys.size, purpose, np.int64))


def _draw_uniform(keys: np.ndarray, purpose: int) -> np.ndarray:
    return ((_derive_keys(keys, purpose) >> np.uint64(12)) + 0.5) * 2.0**-52


def _geometric_rate(mean: np.ndarray) -> np.ndarray:
    """The rate of an exponential distribution whose whole part has this mean."""
    return np.log1p(1 / np.maximum(mean, 1e-9))


class PulseModel(NamedTuple):
    """The coefficients of some sets, with steps as the unit of time."""

    per_day: int
    min_dry: np.ndarray
    mean_dry: np.ndarray
    mean_length: np.ndarray
    shape: np.ndarray  # (set, class)
    scale: np.ndarray  # (set, class), mm a step

    @classmethod
    def of(cls, params: Arrays, step: int) -> "PulseModel":
        least, dry, length = (
            params[name].astype(np.float64) * 60 / step
            for name in ("min_dry_period", "mean_dry_period", "mean_duration")
        )
        least = np.maximum(np.ceil(least - 1e-3), 1)
        shape, scale = (params[f"intensity_{name}"].astype(float) for name in ("shape", "scale"))
        return cls(
            1440 // step,
            least,
            np.maximum(dry, least),
            np.maximum(length, 1),
            shape,
            scale * step / 60,
        )

    def free(self, key: np.uint64, set_number: int, start: int, stop: int) -> Pulses:
        """The events of one set that touch steps `start` to `stop` of the series `key`."""
        least, dry, mean = (
            self.min_dry[set_number],
            self.mean_dry[set_number],
            self.mean_length[set_number],
        )
        now, drawn, found = -int(_RUN_IN * (dry + mean)), 0, []
        while now < stop:
            size = min(int(1.2 * (stop - now) / (dry + mean)) + 16, _MOST_AT_ONCE)
            keys = derive_each(np.full(size, key), np.arange(drawn, drawn + size))
            waits = least - np.log(_draw_uniform(keys, _DRY)) / _geometric_rate(dry - least)
            lengths = (1 - np.log(_draw_uniform(keys, _LENGTH)) / _geometric_rate(mean - 1)).astype(
                np.int64
            )
            ends = now + np.cumsum(waits.astype(np.int64) + lengths)
            near = (ends > start) & (ends - lengths < stop)
            found.append((ends[near], lengths[near], keys[near]))
            now, drawn = int(ends[-1]), drawn + size
        ends, lengths, keys = map(np.concatenate, zip(*found, strict=True))
        set_and_class = set_number, duration_class(lengths, mean)
        intensity = (
            gammaincinv(self.shape[set_and_class], _draw_uniform(keys, _INTENSITY))
            * self.scale[set_and_class]
        )
        zeros = np.zeros_like(lengths)
        return Pulses(
            ends - lengths - start,
            lengths,
            np.maximum(intensity * lengths, 1e-30).astype("f4"),
            _derive_keys(keys, _CASCADE),
            zeros,
            zeros,
            zeros + set_number,
        )

    def bridging(self) -> np.ndarray:
        """For each set, the probability that an event spans the midnight between two wet days.

        The alternative is a dry period around midnight that reaches past neither of the days.
        """
        lengths = np.arange(1, 2 * self.per_day)
        extra, rate = (
            lengths - self.min_dry[:, None],
            _geometric_rate(self.mean_dry - self.min_dry)[:, None],
        )
        chance = (extra >= 0) * -np.expm1(-rate) * np.exp(-rate * np.maximum(extra, 0))
        ways = np.minimum(lengths + 1, 2 * self.per_day - 1 - lengths)
        return (self.mean_length - 1) / (self.mean_length - 1 + (chance * ways).sum(-1) + 1e-12)


class DailyPulses:
    """One pulse for each wet day, which may run on from or into the days beside it."""

    def __init__(self, model: PulseModel) -> None:
        self.per_day, self.bridging = model.per_day, model.bridging()
        edges = np.geomspace(1, model.per_day + 1, _LENGTH_BINS + 1)
        self.edges = np.unique(np.rint(edges).astype(np.int64))
        self.lengths = (self.edges[:-1] + self.edges[1:] - 1) / 2
        classes = duration_class(self.lengths, model.mean_length[:, None])
        self.shape = np.take_along_axis(model.shape, classes, axis=1)
        # A pulse's depth is gamma distributed too, with the scale times its length.
        self.scale = np.take_along_axis(model.scale, classes, axis=1) * self.lengths
        prior = (
            np.log(np.diff(self.edges))
            - _geometric_rate(model.mean_length - 1)[:, None] * self.lengths
        )
        self.constant = prior - gammaln(self.shape) - self.shape * np.log(self.scale)

    def within(self, batch: Batch, rows: slice, least: np.float32) -> Pulses:
        """The pulses of some of the wanted days. A day under `least` gets a single step."""
        first, rain = batch.wanted.start, batch.rain
        days, cells = np.nonzero(rain[rows] > 0)
        days += rows.start

        def is_wet_day(offset: int) -> np.ndarray:
            amounts = rain[np.clip(days + offset, 0, len(rain) - 1), cells]
            return (
                (amounts >= least)
                & (amounts > 0)
                & (days + offset >= 0)
                & (days + offset < len(rain))
            )

        sets, series = batch.sets[cells].astype(np.int64), batch.keys[cells]
        keys, next_keys = (derive_each(series, batch.first_day + days + i) for i in (0, 1))
        is_wet, bridging = is_wet_day(0), self.bridging[sets]
        before = is_wet & is_wet_day(-1) & (_draw_uniform(keys, _MIDNIGHT) < bridging)
        after = is_wet & is_wet_day(1) & (_draw_uniform(next_keys, _MIDNIGHT) < bridging)
        volume, lengths = rain[days, cells], np.where(is_wet, self.per_day, 1)
        within_day = np.flatnonzero(is_wet & ~(before & after))
        lengths[within_day] = self._draw_lengths(
            volume[within_day], sets[within_day], ~(before | after)[within_day], keys[within_day]
        )
        slack = self.per_day - lengths
        anywhere = (_draw_uniform(keys, _START) * (slack + 1)).astype(np.int64)
        start = (days - first) * self.per_day + np.select([before, after], [0, slack], anywhere)
        return Pulses(
            start,
            lengths,
            volume,
            _derive_keys(keys, _CASCADE),
            2 * before.astype(np.int64) + after,
            np.ascontiguousarray(cells),
            sets,
        )

    def _draw_lengths(
        self, volume: np.ndarray, sets: np.ndarray, alone: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """Drawn from the model's durations of at most a day, given the depth (Bayes' rule)."""
        depth = volume.astype(np.float64)[:, None]
        log = self.constant[sets] + self.shape[sets] * np.log(depth) - depth / self.scale[sets]
        log += alone[:, None] * np.log(self.per_day + 1 - self.lengths)  # the ways to place it
        weights = np.cumsum(np.exp(log - log.max(axis=1, keepdims=True)), axis=1)
        bins = (weights[:, :-1] < (_draw_uniform(keys, _LENGTH) * weights[:, -1])[:, None]).sum(
            axis=1
        )
        return self.edges[bins] + (_draw_uniform(keys, _WITHIN) * np.diff(self.edges)[bins]).astype(
            int
        )
