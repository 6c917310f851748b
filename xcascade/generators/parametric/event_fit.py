"""Estimating the pulses and the event cascade of Pohle et al. (2018) from a whole record.

The record is first parted into independent events by a minimum dry period (Restrepo-Posada and
Eagleson 1982). Their durations, intensities and dry periods give the pulses. The halvings of boxes
give the cascade that spreads each pulse.

A series is given as the rising steps `place` that are wet or missing, and which of them are `wet`.
Its two ends count as missing, and must be listed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xcascade.generators.base import Arrays, ObservedChunk, Stats
from xcascade.generators.parametric.coefficients import (
    fit_beta_shape,
    fit_line,
    sum_by_index,
    unevenness,
    weigh_by_count,
    weighted_mean,
)
from xcascade.generators.parametric.pulses import CLASSES, duration_class
from xcascade.kernels.boxes.observed import PER_MM, Level, coarsen, positions

# In minutes. A climate with a dry season can fail the criterion at every length.
LONGEST_MIN_DRY = 4 * 1440


class SeparatedEvents(NamedTuple):
    """The events that no gap touches, as positions in `place`, and the dry periods."""

    first: np.ndarray
    last: np.ndarray
    length: np.ndarray  # in steps, from the first wet one to the last
    dry_after: np.ndarray  # the position after which each dry period starts
    dry_length: np.ndarray

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum over each event of one value for each `place`."""
        # A missing step follows every event, so the bounds stay inside.
        return np.add.reduceat(values, np.column_stack([self.first, self.last + 1]).ravel())[::2]


def spell_counts(
    place: np.ndarray, wet: np.ndarray, sets: np.ndarray, count: int, step: int
) -> np.ndarray:
    """For each of `count` sets, (dry spells, their steps, their squares) by length."""
    lengths = np.diff(place) - 1
    spells = np.flatnonzero(wet[:-1] & wet[1:] & (lengths > 0))
    lengths, longest = lengths[spells], LONGEST_MIN_DRY // step
    flat = sets[spells].astype(np.int64) * longest + np.minimum(lengths, longest) - 1
    return np.stack(
        [sum_by_index(flat, (count, longest), lengths**power) for power in range(3)], axis=1
    )


def min_dry_steps(counts: np.ndarray) -> np.ndarray:
    """The least length from which on dry spells have a coefficient of variation of at most 1.

    Independent events arrive as a Poisson process, whose waiting times have exactly that variation.
    """
    spells, steps, squares = np.cumsum(counts[..., ::-1], -1)[..., ::-1].swapaxes(0, 1) * 1.0
    enough = squares * spells <= 2 * steps**2
    enough[:, -1] = True
    return enough.argmax(axis=-1) + 1


def separate_events(
    place: np.ndarray, wet: np.ndarray, min_dry: np.ndarray | int
) -> SeparatedEvents:
    """`min_dry` is in steps: one number, or one for each `place`."""
    lengths = np.diff(place) - 1
    cuts = np.flatnonzero(lengths >= np.broadcast_to(min_dry, place.shape)[:-1])
    first, last = cuts[:-1] + 1, cuts[1:]
    gaps = np.cumsum(~wet)
    whole = gaps[last] == gaps[first - 1]
    first, last = first[whole], last[whole]
    dry = cuts[wet[cuts] & wet[cuts + 1]]
    return SeparatedEvents(first, last, place[last] - place[first] + 1, dry, lengths[dry])


_COARSEST = 32 * 60  # min: the longest box whose halves are counted
_FEWEST_EVENTS = 10  # A class with fewer takes the values of all classes together.
# The grid on which the sigmoids are searched: so many rates, and these sharpnesses.
_TRANSITIONS, _SHARPNESSES = 9, (1.5, 2.0, 3.0, 5.0)
# A sigmoid with more of its change beyond the coarsest boxes would leave its end to chance.
_UNFINISHED = 0.25


def fine_weight(hours: np.ndarray, rate: np.ndarray, sharpness: np.ndarray) -> np.ndarray:
    """The paper's sigmoid (1 + (s t)^n)^(1/n - 1): 1 for the shortest boxes, 0 for the longest."""
    return (1 + (rate * hours) ** sharpness) ** (1 / sharpness - 1)


def box_minutes(step: int) -> np.ndarray:
    """The boxes whose halves are counted: 2, 4, 8 ... steps, up to 32 h."""
    return step * 2 ** np.arange(1, (_COARSEST // step).bit_length())


@dataclass(frozen=True)
class EventFit:
    """Three passes: what parts events, how long they are, and how intense those of a length."""

    step: int
    min_dry: int | None  # in steps, if it is given

    def dry_spells(self, record: ObservedChunk, known: Stats) -> Stats:
        """Pass 1: dry spells by length, and the mean volume of the boxes at each position."""
        place, volume, sets = self._list_steps(record)
        shape, volumes = (record.sets, 4), []
        for box_sets, position, whole, _ in self._iterate_halvings(record):
            flat = 4 * box_sets + position
            volumes.append([sum_by_index(flat, shape), sum_by_index(flat, shape, whole)])
        boxes, totals = np.transpose(volumes, (1, 2, 3, 0))  # each over (set, position, level)
        spells = spell_counts(place, volume > 0, sets, record.sets, self.step)
        return {"spells": spells, "boxes": boxes, "volumes": totals}

    def durations(self, record: ObservedChunk, known: Stats) -> Stats:
        """Pass 2: the lengths of events and dry periods, and how the boxes are halved."""
        events, _, sets = self._find_events(record, known)
        threshold, growth = self._fit_volume_thresholds(known)
        means = PER_MM * threshold[..., None] * (box_minutes(self.step) / 60) ** growth[..., None]
        shape, splits = (record.sets, 4, 2), []
        for level, (box_sets, position, whole, first) in enumerate(self._iterate_halvings(record)):
            flat = 8 * box_sets + 2 * position + (whole > means[box_sets, position, level])
            shared = (first > 0) & (first < whole)
            splits.append(
                [
                    *(
                        sum_by_index(flat[kind], shape)
                        for kind in (first == 0, first == whole, shared)
                    ),
                    sum_by_index(flat[shared], shape, unevenness(first, whole)[shared]),
                ]
            )
        counts = np.transpose(splits, (2, 3, 4, 1, 0))  # (set, position, volume, split, level)
        wet, dry, size = sets[events.first], sets[events.dry_after], (record.sets,)
        return {
            "splits": counts[..., :3, :],
            "unevenness": counts[..., 3, :],
            "events": sum_by_index(wet, size),
            "event_steps": sum_by_index(wet, size, events.length),
            "dry_periods": sum_by_index(dry, size),
            "dry_steps": sum_by_index(dry, size, events.dry_length),
        }

    def intensities(self, record: ObservedChunk, known: Stats) -> Stats:
        """Pass 3: the moments of the intensity of the events in each class of duration."""
        events, volume, sets = self._find_events(record, known)
        event_sets, depth = sets[events.first], events.totals(volume)
        mean = known["event_steps"] / np.maximum(known["events"], 1)
        flat = CLASSES * event_sets + duration_class(events.length, mean[event_sets])
        values = None, events.length, depth, (depth / PER_MM) * (depth / events.length)
        return {
            "moments": np.stack([sum_by_index(flat, (record.sets, CLASSES), v) for v in values])
        }

    def estimate(self, stats: Stats) -> Arrays:
        """All coefficients, from the sums of the three passes."""
        return self._estimate_pulses(stats) | self._estimate_cascade(stats)

    def _min_dry(self, stats: Stats) -> np.ndarray:
        if self.min_dry is None:
            return min_dry_steps(stats["spells"])
        return np.full(len(stats["spells"]), self.min_dry)

    def _list_steps(self, record: ObservedChunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Place, volume and set of the wet and the missing steps, cell after cell."""
        steps = record.level(self.step)
        place = steps.day.astype(np.int64) * steps.per_day + steps.box
        return place, steps.volume, np.maximum(record.set[steps.day], 0).astype(np.int64)

    def _find_events(
        self, record: ObservedChunk, known: Stats
    ) -> tuple[SeparatedEvents, np.ndarray, np.ndarray]:
        place, volume, sets = self._list_steps(record)
        return separate_events(place, volume > 0, self._min_dry(known)[sets]), volume, sets

    def _iterate_halvings(self, record: ObservedChunk) -> Iterator[tuple[np.ndarray, ...]]:
        """For each level, the set, position, volume and first half of the boxes that count.

        These boxes do not tile a day, so the coarsest, counted from 1970, take the place of days.
        """
        place, volume, _ = self._list_steps(record)
        levels, per_day = box_minutes(self.step).size, 1440 // self.step
        span = record.daily.size // record.ids.size
        cell, step = np.divmod(place, span * per_day)
        step += record.first_day * per_day % 2**levels
        blocks = (span * per_day >> levels) + 3
        block, box = cell * blocks + (step >> levels), step % 2**levels
        boxes = Level(block.astype(np.int32), box.astype(np.int32), volume, 2**levels)
        sets = record.set.reshape(-1, span).max(axis=1).astype(np.int64)
        for _ in range(levels):
            boxes, parts = coarsen(boxes, 2)
            where = positions(boxes)
            kept = where >= 0
            yield sets[boxes.day[kept] // blocks], where[kept], boxes.volume[kept], parts[0][kept]

    def _estimate_pulses(self, stats: Stats) -> Arrays:
        """Mean durations, and a gamma distribution of the intensity by the method of moments."""
        hours, moments = self.step / 60, stats["moments"]
        pooled = moments.sum(axis=-1, keepdims=True)
        _, steps, depth, squares = np.where(moments[0] >= _FEWEST_EVENTS, moments, pooled)
        # Events weigh by their duration, which keeps the rain of each class.
        mean = np.maximum(depth, 1) / np.maximum(steps, 1) / PER_MM
        variance = np.maximum(squares / np.maximum(steps, 1) / PER_MM - mean**2, mean**2 / 1e3)
        enough = np.where(np.minimum(stats["events"], stats["dry_periods"]) >= 2, hours, np.nan)
        return {
            "min_dry_period": self._min_dry(stats) * hours,
            "mean_dry_period": stats["dry_steps"] / np.maximum(stats["dry_periods"], 1) * enough,
            "mean_duration": stats["event_steps"] / np.maximum(stats["events"], 1) * enough,
            "intensity_shape": mean**2 / variance,
            "intensity_scale": variance / mean / hours,
            "event_count": moments[0],
        }

    def _fit_volume_thresholds(self, stats: Stats) -> tuple[np.ndarray, np.ndarray]:
        """The power law of each position's mean volume, which holds for boxes of any length."""
        boxes, volumes = _pool_thin_classes(stats["boxes"], stats["volumes"], axes=(1,))
        log_mean = np.log(np.maximum(volumes, 1) / np.maximum(boxes, 1) / PER_MM)
        log_hours = np.log(box_minutes(self.step) / 60)
        growth, log_threshold = fit_line(log_hours, log_mean, weigh_by_count(boxes))
        return np.exp(log_threshold), growth

    def _estimate_cascade(self, stats: Stats) -> Arrays:
        """The probabilities of the three splits, and the beta shape a0 t^-H of the shares."""
        hours, splits = box_minutes(self.step) / 60, stats["splits"]
        threshold, growth = self._fit_volume_thresholds(stats)
        shared, uneven = _pool_thin_classes(splits[..., 2, :], stats["unevenness"], axes=(1, 2))
        log_shapes = np.log(fit_beta_shape(uneven, shared))
        slope, log_shape = fit_line(np.log(hours), log_shapes, weigh_by_count(shared))
        counts = _pool_thin_classes(splits.sum(axis=3), *np.moveaxis(splits, 3, 0), axes=(1, 2))[1:]
        return _fit_sigmoids(np.stack(counts, axis=3), hours) | {
            "volume_threshold": threshold,
            "volume_exponent": growth,
            "evenness": np.exp(log_shape),
            "evenness_decay": -slope,
            "split_count": splits,
        }


def _pool_thin_classes(
    counts: np.ndarray, *sums: np.ndarray, axes: tuple[int, ...]
) -> list[np.ndarray]:
    """Arrays over (set, ..., level), where a class that is thin at every level takes them all."""
    thin = counts.max(axis=-1, keepdims=True) < _FEWEST_EVENTS
    return [np.where(thin, a.sum(axis=axes, keepdims=True), a) for a in (counts, *sums)]


def _fit_sigmoids(counts: np.ndarray, hours: np.ndarray) -> Arrays:
    """The best of a grid of shapes for (..., split, level) counts.

    The three splits share their shape, so that their probabilities sum to 1 at every scale.
    """
    boxes = counts.sum(axis=-2, keepdims=True)
    observed, weights = counts / np.maximum(boxes, 1), weigh_by_count(boxes)
    least_error = np.full(counts.shape[:-2], np.inf)
    ends, shape = np.empty((2, *counts.shape[:-1])), np.empty((2, *least_error.shape))
    rates = 1 / np.geomspace(hours[0], hours[-1], _TRANSITIONS)
    for rate, sharpness in product(rates, _SHARPNESSES):
        fine = fine_weight(hours, rate, np.array(sharpness))
        if fine[-1] > _UNFINISHED:
            continue
        slope, intercept = fit_line(fine, observed, weights)
        limits = np.maximum([intercept + slope, intercept], 1e-9)
        limits /= limits.sum(axis=-1, keepdims=True)
        fitted = limits[0, ..., None] * fine + limits[1, ..., None] * (1 - fine)
        error = weighted_mean((fitted - observed) ** 2, weights).sum(axis=-1)
        better = error < least_error
        least_error[better], ends[:, better] = error[better], limits[:, better]
        shape[:, better] = [[rate], [sharpness]]
    return {
        "fine_probability": ends[0],
        "coarse_probability": ends[1],
        "transition_rate": shape[0],
        "transition_sharpness": shape[1],
    }
