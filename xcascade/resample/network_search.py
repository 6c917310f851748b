"""The annealing of one sample of a gauge network, station by station."""

from dataclasses import dataclass

import numpy as np

from xcascade.kernels.noise import series_keys
from xcascade.kernels.series.network_swaps import Patterns, anneal_station
from xcascade.kernels.series.pair_sums import MEASURES, pair_sums

# A station is fitted to so many of the finished ones, the nearest; the others follow from them.
_REFERENCES = 12
_WET_DAY = 0.1 * (1 - 1e-5)  # mm


@dataclass(frozen=True)
class NetworkJob:
    """The settings, and where the stations lie."""

    per_day: int
    widths: tuple[int, ...]  # steps in each interval at which rain is compared
    distances: np.ndarray
    ids: np.ndarray
    weights: np.ndarray
    wet_above: float
    volume_ratio: float
    sweeps: int
    seed: int


def whole_days(values: np.ndarray, per_day: int) -> np.ndarray:
    """A copy of (station, time) in which a day with a gap is all NaN."""
    days = np.array(values, np.float32, order="C").reshape(len(values), -1, per_day)
    days[np.isnan(days).any(axis=2)] = np.nan
    return days


def resample(series: np.ndarray, sample: int, targets: np.ndarray, job: NetworkJob) -> None:
    """Anneal (station, time) in place: from a random station on, always the nearest one left."""
    days = whole_days(series, job.per_day)
    keys = series_keys(job.seed, job.ids, sample)
    waiting = np.argsort(keys).tolist()
    done = [waiting.pop(0)]
    while waiting:
        station = waiting.pop(int(job.distances[np.ix_(waiting, done)].min(axis=1).argmin()))
        nearest = np.array(done)[np.argsort(job.distances[station, done], kind="stable")]
        nearest = nearest[:_REFERENCES]
        own = targets[station][:, nearest].reshape(-1, MEASURES)
        changed = _anneal_station(days[station], days[nearest], own, keys[station], job)
        series[station].reshape(-1, job.per_day)[changed] = days[station, changed]
        done.append(station)


def _classes(amounts: np.ndarray, volume_ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """The wet days in the order of their position and volume class, and each one's peers."""
    wet = np.pad(amounts >= _WET_DAY, 1)
    days = np.flatnonzero(wet[1:-1])
    # The nudge keeps a round amount in one class whichever way its sum was rounded.
    volume = np.floor(np.log(amounts[days] * (1 + 1e-5)) / np.log(volume_ratio))
    kind = 4 * volume + 2 * wet[days] + wet[days + 2]
    order = np.argsort(kind, kind="stable")
    kind = kind[order]
    return days[order], np.column_stack([kind.searchsorted(kind), kind.searchsorted(kind, "right")])


def _anneal_station(
    own: np.ndarray, others: np.ndarray, targets: np.ndarray, key: np.uint64, job: NetworkJob
) -> np.ndarray:
    """Swap patterns in `own` (day, step), given `others` (station, day, step). Returns the days."""
    amounts = own.sum(axis=1, dtype=np.float64)
    wet, peers = _classes(amounts, job.volume_ratio)
    if not wet.size:
        return wet
    amounts, shares = amounts[wet], own[wet] / amounts[wet, None]
    own[wet] = 0
    both = np.concatenate([own[None], others]).reshape(len(others) + 1, -1)
    pairs = np.column_stack([np.zeros(len(others), int), np.arange(len(others)) + 1])
    sums = np.concatenate(
        [pair_sums(both, pairs, job.per_day, w, job.wet_above) for w in job.widths]
    )
    boxes = _boxes(shares, job.widths)
    day, box = np.nonzero(boxes)
    intervals = np.repeat(range(len(job.widths)), [job.per_day // w for w in job.widths])
    starts = day.searchsorted(np.arange(wet.size + 1))
    patterns = Patterns(starts, np.ascontiguousarray(box), intervals[box], boxes[day, box])
    beside = np.ascontiguousarray(np.moveaxis(_boxes(others[:, wet], job.widths), 0, -1))
    taken = anneal_station(
        sums,
        patterns,
        amounts,
        peers,
        beside,
        job.wet_above,
        targets,
        job.weights,
        job.sweeps * wet.size,
        key,
    )
    own[wet] = shares[taken] * amounts[:, None]
    return wet[taken != np.arange(wet.size)]


def _boxes(steps: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
    """Along the last axis, the sums of each width one after the other."""
    sums = [steps.reshape(*steps.shape[:-1], -1, w).sum(axis=-1, dtype=float) for w in widths]
    return np.concatenate(sums, axis=-1)
