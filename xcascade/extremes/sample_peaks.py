"""The peaks of each sample, without ever holding its fine series.

A cascade refines only the boxes that can hold a window above a guessed floor. If enough peaks lie
above the floor, they are exactly those of the whole series; if not, the guess is lowered.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    repeat_days,
)
from xcascade.kernels.boxes.prune import WIDEST_SPAN, prune
from xcascade.kernels.noise import series_keys
from xcascade.kernels.peaks.selection import WINDOWS, Peaks, allocate_peaks, peaks_of_samples

# Floors as shares of the expected smallest peak, which varies by about 5 % between samples.
_TRIES = (0.88, 0.7, 0.4, 0.0)
_SCOUTS = 2
_TRUSTED, _FIRST_DOUBT = 0.08, 0.15
# Covers the rounding of float32 sums and splits.
_MARGIN = 1 - 1e-4
_BATCH_DAYS = 65536

# For `prune`: the boxes that a window of each duration can touch, and their halos.
Level = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PeakRequest:
    """What is asked of every cell of one period."""

    estimator: Estimator
    seed: int
    samples: range

    @property
    def step(self) -> int:
        return self.estimator.step


class PeakFinder:
    """Works through the cells of one tile, learning its floors from one for the next."""

    def __init__(self, tile: Tile, task: PeakRequest, valid: ValidTime) -> None:
        self.tile, self.task, self.valid = tile, task, valid
        self.generator, self.search = tile.cells.generator, task.estimator.search
        self.per_day = 1440 // task.step
        self._work = Workspace()
        self._expected = np.zeros(self.search.widths.size)  # smallest peaks over `_wetness`
        self._doubt = 0.0  # by how much recent guesses were too high
        self._levels: list[Level] | None = None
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
        if isinstance(self.generator, Cascade):
            return self._by_boxes(self.generator, cell)
        return self._by_series(cell)

    def _find(
        self,
        cell: int,
        place: np.ndarray,
        volume: np.ndarray,
        origins: np.ndarray,
        floors: np.ndarray,
    ) -> Peaks:
        if self._season is not None:
            kept = self._season[place // self.per_day % self._season.size]
            place, volume = place[kept], volume[kept]
        wanted, counted = self.valid.wanted[cell], self.valid.counted[cell]
        return peaks_of_samples(place, volume, origins, self.search, floors, wanted, counted)

    def _by_series(self, cell: int) -> Peaks:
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
        return _joined(parts)

    def _by_boxes(self, cascade: Cascade, cell: int) -> Peaks:
        batch = self.tile.batch(self.task.seed, 0, slice(cell, cell + 1))
        batch = replace(batch, rain=batch.rain.copy(), temperature=batch.temperature.copy())
        if self._near_season is not None:
            batch.rain[~self._near_season[: len(batch.rain)]] = 0
        todo, wanted = np.arange(len(self.task.samples)), int(self.valid.wanted[cell])
        zero = np.zeros(self.search.widths.size)
        if not (cascade.prunable and self.search.method == WINDOWS):
            return self._run(cascade, cell, batch, todo, zero)
        out, wetness = allocate_peaks(todo.size, zero.size, wanted), self._wetness(batch, wanted)
        smallest, guess = out.depth[:, :, -1], self._expected * wetness

        def search(rows: np.ndarray, expected: np.ndarray) -> None:
            for share in _TRIES:
                if rows.size:
                    found = self._run(cascade, cell, batch, rows, share * expected)
                    out.depth[rows], out.year[rows] = found
                    rows = rows[np.isnan(smallest[rows]).any(axis=1)]

        # A guess that is too high costs a second run, so a doubtful one is tried on few samples.
        expected, scouts = guess / (1 + self._doubt), 0
        if not guess.all() or (self._doubt > _TRUSTED and todo.size > 3 * _SCOUTS):
            scouts = _SCOUTS if guess.all() else 1
            search(todo[:scouts], expected)
            expected = np.nan_to_num(smallest[:scouts].mean(axis=0))
        search(todo[scouts:], expected)
        if wetness > 0 and (latest := smallest.mean(axis=0)).min() > 0:
            weight = todo.size / (todo.size + 3) if guess.all() else 1.0
            self._expected = (weight * latest + (1 - weight) * guess) / wetness
            error = (guess / latest).max() - 1 if guess.all() else _FIRST_DOUBT
            self._doubt = max(error, 0.9 * self._doubt)
        return out

    def _wetness(self, batch: Batch, wanted: int) -> float:
        """A measure that the smallest peak is about in proportion to: a heavy day's root."""
        wet = batch.rain[batch.rain > 0]
        rank = max(wet.size - 3 * wanted, 0)
        return float(np.partition(wet, rank)[rank]) ** 0.7 if wet.size else 0.0

    def _run(
        self, cascade: Cascade, cell: int, batch: Batch, rows: np.ndarray, floors: np.ndarray
    ) -> Peaks:
        """The samples `rows` of one cell. Those with too few peaks above `floors` get NaN."""
        task, tables = self.task, self.tile.cells.tables
        wet, keep = np.flatnonzero(batch.rain[:, 0] > 0), None
        if floors.all():
            if self._levels is None:
                stages = cascade.stages_for(tables, _days_of(batch, wet[:1]), task.step, batch)
                self._levels = _levels(stages, task, batch.first_day)
            keep = _Pruner(self._levels, _limits(cascade, task, floors), self._work)
            whole_days = Boxes(wet.astype(np.int32), batch.rain[wet, 0], wet.astype(np.uint32))
            wet = keep.pruned(0, whole_days).place.astype(np.int64)
        one, stride = _days_of(batch, wet), self._length * self.per_day
        together = max(min(_BATCH_DAYS // max(wet.size, 1), 2**29 // stride), 1)
        cells, samples = self.tile.cells, np.array(task.samples)[rows]
        keys = series_keys(task.seed, cells.ids[cell], samples)
        parts = []
        for first in range(0, rows.size, together):
            own = keys[first : first + together]
            days = repeat_days(one, own, self._length)
            stages = cascade.stages_for(tables, days, task.step, batch)
            field = cells.field_for(task.seed, samples[first : first + together], [cell] * own.size)
            steps, drizzle = cascade.refine(stages, days, self._work, keep=keep, field=field)
            if drizzle.place.size:
                merged = self._work.boxes(steps.place.size + drizzle.place.size)
                steps = first_boxes(merged, interleave(steps, drizzle, merged))
            origins = np.arange(own.size) * stride + batch.wanted.start * self.per_day
            parts.append(self._find(cell, steps.place, steps.volume, origins, floors))
        return _joined(parts)


def _joined(parts: list[Peaks]) -> Peaks:
    return parts[0] if len(parts) == 1 else Peaks(*map(np.concatenate, zip(*parts, strict=True)))


def _days_of(batch: Batch, wet: np.ndarray) -> Days:
    """The days `wet` of a batch of one cell, as yet without their keys."""
    return Days(
        slot=wet.astype(np.int32),
        row=np.zeros(wet.size, np.int32),
        number=wet + batch.first_day,
        amount=batch.rain[wet, 0],
        temperature=batch.temperature[wet, 0],
        set=np.full(wet.size, batch.sets[0]),
        key=np.zeros(wet.size, np.uint64),
    )


def _halos(stage: Stage, parts: int, below: np.ndarray) -> np.ndarray:
    """How many boxes to the left and right an even and an odd one depend on, to the last level.

    `below` is the same for the boxes of the next level, of which each has `parts`.
    """
    out = np.empty_like(below)
    for box in (0, 1):
        for side, (sign, part) in enumerate(((-1, box * parts), (1, box * parts + parts - 1))):
            farthest = (part + sign * int(below[side, part % 2])) // parts
            reach = stage.reach - (stage.alternating and farthest % 2 == 0)
            out[side, box] = abs(farthest - box) + reach
    return out


def _levels(stages: Sequence[Stage], task: PeakRequest, first_day: int) -> list[Level]:
    widths, steps = np.array(task.estimator.frequency.durations) // task.step, 1440 // task.step
    halos, per_day = np.zeros((2, 2), np.uint8), [1, *(stage.per_day for stage in stages)]
    levels = []
    for level, stage in reversed(list(enumerate(stages))):
        boxes = per_day[level]
        if stage.random:
            halos = _halos(stage, stage.per_day // boxes, halos)
        spans = -(-(widths * boxes - math.gcd(boxes, steps)) // steps) + 1
        # Boxes are even or odd by their date, but their places count from the first day.
        by_place = halos[:, ::-1].copy() if first_day * boxes % 2 else halos
        levels.append((spans.astype(np.int32), by_place))
    return levels[::-1]


def _limits(cascade: Cascade, task: PeakRequest, floors: np.ndarray) -> np.ndarray:
    """What the boxes that a window touches must hold for it to reach its floor."""
    durations, step = np.array(task.estimator.frequency.durations), task.step
    # Days of drizzle are not among the boxes below the first level, but add to a window.
    drizzle = cascade.options.wet_threshold * (durations // 1440 + 2)
    shares = np.where(durations == step, cascade.peak_share(step), 1.0)
    limits = np.where(floors > drizzle, (floors - drizzle * (durations > step)) / shares, 0)
    return (limits * _MARGIN).astype(np.float32)


class _Pruner:
    """For each level of a cascade, which boxes can still matter."""

    def __init__(self, levels: list[Level], limits: np.ndarray, work: Workspace) -> None:
        self._levels, self._limits, self._work = levels, limits, work

    def __call__(self, level: int, boxes: Boxes) -> Boxes:
        """Whole days were pruned before, once for all samples."""
        return self.pruned(level, boxes) if level else boxes

    def pruned(self, level: int, boxes: Boxes) -> Boxes:
        spans, halos = self._levels[level]
        if max(spans.tolist()) > WIDEST_SPAN:
            return boxes
        size = boxes.place.size
        out = self._work.boxes(size) if level else empty_boxes(size + 1)
        return first_boxes(out, prune(boxes, spans, self._limits, halos, out))
