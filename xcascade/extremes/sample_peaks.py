"""The peaks of each sample, without ever holding its fine series.

A cascade keeps mass, so a box with little rain cannot hold a large peak. For each duration, a floor
is guessed that lies a little below the smallest peak that is wanted. Before each level, the boxes
that cannot reach a floor are dropped. If enough peaks then lie above the floor, they are exactly
those of the whole series. If not, the sample runs again with a lower floor.

So the guesses, and all the constants in this file, change the time and never a result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.disaggregation.simulation import Tile
from xcascade.extremes.estimator import Estimator, ValidTime
from xcascade.generators.base import Batch
from xcascade.generators.cascade import SPACER, Cascade, Stage, Workspace
from xcascade.kernels.boxes.lists import (
    Boxes,
    Days,
    empty_boxes,
    first_boxes,
    interleave,
    list_wet_days,
    repeat_days,
)
from xcascade.kernels.boxes.prune import WIDEST_SPAN, prune
from xcascade.kernels.noise import series_keys
from xcascade.kernels.peaks.selection import WINDOWS, Peaks, allocate_peaks, peaks_of_samples

# Floors as shares of the expected smallest peak, which varies by about 4 % between samples.
_TRIES = (0.89, 0.78, 0.6, 0.4, 0.0)
# The smallest peak is about in proportion to a high quantile of amount ** 0.7 * exp(rate * °C).
# Which of these rates fits best depends on the parameters and the duration.
_POWER, _RATES = 0.7, np.array([[0], [0.04], [0.08]], np.float32)
# Before any cell is known, it is taken as 0.75 (duration / day) ** 0.3 of a heavy day's amount.
_FIRST_SHARE, _DURATION_POWER = 0.75, 0.3
# Relative errors of the guess: one that _TRIES allow for, one that is assumed at first, and one
# above which so many samples try the guess before the others do.
_USUAL_ERROR, _FIRST_ERROR, _LARGE_ERROR, _SCOUTS = 0.03, 0.09, 0.08, 2
# Covers the rounding of float32 sums and splits.
_MARGIN = 1 - 1e-4
# Cells whose days are turned into series at once. They share their cache lines.
_CELLS_AT_ONCE = 16
# Days of all samples that are refined at once.
_BATCH_DAYS = 65536


@dataclass(frozen=True)
class PeakRequest:
    """What is asked of every cell of one period."""

    estimator: Estimator
    seed: int
    samples: range

    @property
    def step(self) -> int:
        return self.estimator.step


class _PruneLevel(NamedTuple):
    """What the kernel `prune` needs to know of one level."""

    spans: np.ndarray  # the boxes that a window of each duration can touch
    halos: np.ndarray  # the boxes that a split depends on, over (side, parity)
    signed: bool  # whether the level skips boxes that are only neighbours
    worthwhile: bool


class _Cell(NamedTuple):
    """The input of one cell."""

    number: int  # in its tile
    batch: Batch
    days: Days  # the wet ones, as yet without their keys
    keys: np.ndarray  # for each sample


class _PeakGuess:
    """Guesses a cell's smallest wanted peaks from its days, and learns from cell to cell."""

    def __init__(self, minutes: np.ndarray) -> None:
        self._first_shares = _FIRST_SHARE * (minutes / 1440) ** _DURATION_POWER
        # Over (rate, duration), in logarithms: peaks less `measure`, and the squared errors.
        self._offsets: np.ndarray | None = None
        self._squares = np.full((len(_RATES), minutes.size), _FIRST_ERROR**2)

    @staticmethod
    def measure(days: Days, wanted: int) -> np.ndarray:
        """The logarithm of the high quantile, for each rate."""
        degrees = days.temperature
        if (unknown := np.isnan(degrees)).any():
            degrees = np.where(unknown, 0 if unknown.all() else degrees[~unknown].mean(), degrees)
        scores = np.float32(_POWER) * np.log(days.amount) + _RATES * degrees
        rank = max(days.amount.size - wanted, 0)
        return np.partition(scores, rank)[:, rank, None] if days.amount.size else _RATES * np.nan

    def guess(self, measure: np.ndarray) -> tuple[np.ndarray, float]:
        """A cautious guess in mm for each duration, and its largest relative error."""
        best = self._squares.argmin(axis=0), np.arange(self._squares.shape[1])
        errors = np.sqrt(self._squares[best])
        if self._offsets is None or np.isnan(measure[0, 0]):
            return np.fmax(np.exp(measure[0] / _POWER) * self._first_shares, 0), np.inf
        caution = 1.5 * np.maximum(errors - _USUAL_ERROR, 0)
        return np.exp((measure + self._offsets)[best] - caution), errors.max()

    def learn(self, measure: np.ndarray, smallest: np.ndarray) -> None:
        """From a cell's `smallest` peaks over (sample, duration), by moving averages."""
        if not (mean := smallest.mean(axis=0)).min() > 0:
            return
        offsets = np.log(mean) - measure
        if self._offsets is None:
            self._offsets = offsets
        else:
            self._squares += 0.25 * ((offsets - self._offsets) ** 2 - self._squares)
            self._offsets += 0.5 * (offsets - self._offsets)


class PeakFinder:
    """Works through the cells of one tile, learning its floors from one for the next."""

    def __init__(self, tile: Tile, task: PeakRequest, valid: ValidTime) -> None:
        self.tile, self.task, self.valid = tile, task, valid
        self.generator, self.search = tile.cells.generator, task.estimator.search
        self.per_day = 1440 // task.step
        self._work = Workspace()
        self._samples = np.array(task.samples)
        self._guess = _PeakGuess(self.search.widths * task.step)
        self._block: tuple[int, list[np.ndarray]] = -1, []
        self._levels: list[_PruneLevel] | None = None
        # Days from one sample to the next. An even number keeps the parity of every box.
        self._length = len(tile.rain) + SPACER + (len(tile.rain) + SPACER) % 2
        self._season = self._near_season = None
        if not (season := task.estimator.years.season).all():
            self._season = np.zeros(self._length, bool)
            self._season[tile.wanted] = season
            if (halo := self.generator.halo(task.step)) is not None:
                self._near_season = np.convolve(self._season, np.ones(2 * halo + 1))[halo:] > 0

    def peaks(self, cell: int) -> Peaks:
        """Those of each sample of a cell that has parameters."""
        if not isinstance(self.generator, Cascade):
            return self._search_whole_series(cell)
        if self.generator.prunable and self.search.method == WINDOWS:
            return self._search_above_floors(self.generator, self._prepare(cell))
        samples, floors = np.arange(self._samples.size), np.zeros(self.search.widths.size)
        return self._run(self.generator, self._prepare(cell), samples, floors)

    def _prepare(self, cell: int) -> _Cell:
        tile, seed = self.tile, self.task.seed
        first = cell - cell % _CELLS_AT_ONCE
        if self._block[0] != first:
            block = np.s_[:, first : first + _CELLS_AT_ONCE]
            self._block = first, [a[block].copy().T.copy() for a in (tile.rain, tile.temperature)]
        rain, temperature = (series[None, cell - first] for series in self._block[1])
        if self._near_season is not None:
            rain[0, ~self._near_season[: rain.size]] = 0
        sets, keys = tile.cells.sets[[cell]], series_keys(seed, tile.cells.ids[cell], self._samples)
        totals = None if tile.totals is None else tile.totals[..., cell : cell + 1]
        batch = Batch(
            rain.T, temperature.T, sets, keys[:1], tile.first_day, tile.wanted, None, totals
        )
        days = list_wet_days(rain, temperature, sets, keys[:1], tile.first_day, SPACER)
        return _Cell(cell, batch, days, keys)

    def _find(
        self,
        cell: int,
        place: np.ndarray,
        volume: np.ndarray,
        origins: np.ndarray,
        floors: np.ndarray,
    ) -> Peaks:
        """The peaks in the season, from the wet steps of samples that start at `origins`."""
        if self._season is not None:
            kept = self._season[place // self.per_day % self._season.size]
            place, volume = place[kept], volume[kept]
        wanted, counted = self.valid.wanted[cell], self.valid.counted[cell]
        return peaks_of_samples(place, volume, origins, self.search, floors, wanted, counted)

    def _search_whole_series(self, cell: int) -> Peaks:
        """For a generator that is no cascade: make each sample's series, one at a time."""
        tile, task, parts = self.tile, self.task, []
        fine = np.empty(((tile.wanted.stop - tile.wanted.start) * self.per_day, 1), np.float32)
        origin, floors = tile.wanted.start * self.per_day, np.zeros(self.search.widths.size)
        for sample in task.samples:
            fine.fill(0)
            batch = tile.batch(task.seed, sample, slice(cell, cell + 1))
            self.generator.simulate(tile.cells.tables, batch, task.step, fine)
            wet = np.flatnonzero(fine > 0)
            place = (wet + origin).astype(np.int32)
            parts.append(self._find(cell, place, fine[wet, 0], np.array([origin]), floors))
        return _join_peaks(parts)

    def _search_above_floors(self, cascade: Cascade, cell: _Cell) -> Peaks:
        """Guess the floors from the cells before, and lower them for the samples that fail."""
        samples, wanted = np.arange(self._samples.size), int(self.valid.wanted[cell.number])
        out = allocate_peaks(samples.size, self.search.widths.size, wanted)
        measure, smallest = self._guess.measure(cell.days, wanted), out.depth[:, :, -1]

        def search(rows: np.ndarray, expected: np.ndarray) -> None:
            for share in _TRIES:
                if rows.size:
                    found = self._run(cascade, cell, rows, share * expected)
                    out.depth[rows], out.year[rows] = found
                    rows = rows[np.isnan(found.depth[:, :, -1]).any(axis=1)]

        # A guess that is too high costs a second run, so a doubtful one is tried on few samples.
        (expected, error), scouts = self._guess.guess(measure), 0
        if error == np.inf or (error > _LARGE_ERROR and samples.size > 3 * _SCOUTS):
            scouts = 1 if error == np.inf else _SCOUTS
            search(samples[:scouts], expected)
            expected = np.fmax(smallest[:scouts].mean(axis=0), 0)
        search(samples[scouts:], expected)
        self._guess.learn(measure, smallest)
        return out

    def _run(self, cascade: Cascade, cell: _Cell, rows: np.ndarray, floors: np.ndarray) -> Peaks:
        """The samples `rows` of one cell. Those with too few peaks above `floors` get NaN."""
        task, cells, series, pruner = self.task, self.tile.cells, cell.days, None
        if floors.all():
            if self._levels is None:
                stages = cascade.stages_for(cells.tables, series, task.step, cell.batch)
                self._levels = _plan_pruning(stages, task, cell.batch.first_day)
            pruner = _Pruner(self._levels, _find_limits(cascade, task, floors), self._work)
            series = pruner.prune_days(series)
        stride = self._length * self.per_day
        # The places of all steps must fit an int32.
        together = max(min(_BATCH_DAYS // max(series.slot.size, 1), 2**29 // stride), 1)
        parts = []
        for first in range(0, rows.size, together):
            chosen = rows[first : first + together]
            days = repeat_days(series, cell.keys[chosen], self._length)
            stages = cascade.stages_for(cells.tables, days, task.step, cell.batch)
            field = cells.field_for(task.seed, self._samples[chosen], [cell.number] * chosen.size)
            steps, drizzle = cascade.refine(stages, days, self._work, keep=pruner, field=field)
            if drizzle.place.size:
                merged = self._work.boxes(steps.place.size + drizzle.place.size)
                steps = first_boxes(merged, interleave(steps, drizzle, merged))
            origins = np.arange(chosen.size) * stride + self.tile.wanted.start * self.per_day
            parts.append(self._find(cell.number, steps.place, steps.volume, origins, floors))
        return _join_peaks(parts)


def _join_peaks(parts: list[Peaks]) -> Peaks:
    return parts[0] if len(parts) == 1 else Peaks(*map(np.concatenate, zip(*parts, strict=True)))


def _widen_halos(stage: Stage, parts: int, below: np.ndarray) -> np.ndarray:
    """How many boxes to the left and right an even and an odd one depend on, to the last level.

    `below` is the same for the boxes of the next level, of which each has `parts`.
    """
    halos = np.empty_like(below)
    for box in (0, 1):
        for side, (sign, part) in enumerate(((-1, box * parts), (1, box * parts + parts - 1))):
            farthest = (part + sign * int(below[side, part % 2])) // parts
            reach = stage.reach - 1 if stage.alternating and farthest % 2 == 0 else stage.reach
            halos[side, box] = abs(farthest - box) + reach
    return halos


def _plan_pruning(stages: Sequence[Stage], task: PeakRequest, first_day: int) -> list[_PruneLevel]:
    widths, steps = np.array(task.estimator.frequency.durations) // task.step, 1440 // task.step
    halos, per_day = np.zeros((2, 2), np.uint8), [1, *(stage.per_day for stage in stages)]
    levels = []
    for level, stage in reversed(list(enumerate(stages))):
        boxes = per_day[level]
        if stage.random:
            halos = _widen_halos(stage, stage.per_day // boxes, halos)
        spans = -(-(widths * boxes - math.gcd(boxes, steps)) // steps) + 1
        # Boxes are even or odd by their date, but their places count from the first day.
        by_place = halos[:, ::-1].copy() if first_day * boxes % 2 else halos
        worthwhile = spans.max() <= WIDEST_SPAN
        levels.append(_PruneLevel(spans.astype(np.int32), by_place, stage.skips_signed, worthwhile))
    return levels[::-1]


def _find_limits(cascade: Cascade, task: PeakRequest, floors: np.ndarray) -> np.ndarray:
    """What the boxes that a window touches must hold for it to reach its floor."""
    limits = np.zeros(floors.size, np.float32)
    for i, (minutes, floor) in enumerate(
        zip(task.estimator.frequency.durations, floors, strict=True)
    ):
        # Days of drizzle are not among the boxes below the first level, but add to a window.
        drizzle = cascade.options.wet_threshold * (minutes // 1440 + 2)
        if floor > drizzle:
            single_step = minutes == task.step
            limit = floor / cascade.peak_share(task.step) if single_step else floor - drizzle
            limits[i] = limit * _MARGIN
    return limits


class _Pruner:
    """For each level of a cascade, which boxes can still matter."""

    def __init__(self, levels: list[_PruneLevel], limits: np.ndarray, work: Workspace) -> None:
        self._levels, self._limits, self._work = levels, limits, work

    def __call__(self, level: int, boxes: Boxes) -> Boxes:
        spans, halos, signed, worthwhile = self._levels[level]
        if not worthwhile or level == 0:  # Whole days have been pruned for all samples at once.
            return boxes
        out = self._work.boxes(boxes.place.size)
        return first_boxes(out, prune(boxes, spans, self._limits, halos, signed, out))

    def prune_days(self, days: Days) -> Days:
        """The days of one series that can matter in any sample."""
        spans, halos, _, worthwhile = self._levels[0]
        if not worthwhile:
            return days
        boxes = Boxes(days.slot, days.amount, np.arange(days.slot.size, dtype=np.uint32))
        out = empty_boxes(days.slot.size + 1)
        kept = out.day[: prune(boxes, spans, self._limits, halos, False, out)].astype(np.intp)
        return Days(*(values.take(kept) for values in days))
