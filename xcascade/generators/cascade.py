"""Generators that split boxes level by level, and the loop that drives them.

This is the micro-canonical random cascade: each box's rain is shared among its parts, and none is
lost or added. A generator gives its levels as `Stage`s, and `Cascade.refine` runs them in turn on
sparse lists of wet boxes.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from xcascade.generators.base import Batch, Generator, NoiseField, Options
from xcascade.generators.stages import Stage, keep_volumes, make_input_stage, start_below
from xcascade.kernels.boxes.lists import (
    DRIZZLE_LEVEL,
    Boxes,
    Days,
    box_noise,
    empty_boxes,
    first_boxes,
    list_wet_days,
    place_drizzle,
    scatter,
    whole_days,
)
from xcascade.kernels.driver import pack_levels

# Dry days between two series of a batch: more than any box can reach.
SPACER = 4
# Days refined at once: enough to hide Python's share, few enough to stay in the cache.
_TILE_DAYS = 32768
_TILE_CELLS = 32
# An amount that is the threshold, but for a change of units, counts as wet.
_TOLERANCE = 1 - 1e-5

Filter = Callable[[int, Boxes], Boxes]


class Workspace:
    """Buffers that are used again from level to level, because fresh pages are slow."""

    def __init__(self) -> None:
        self._boxes = [empty_boxes(0), empty_boxes(0)]
        self._noise = np.empty(0, np.uint32)

    def boxes(self, size: int) -> Boxes:
        """Room for a list of boxes. It lasts until the call after the next."""
        self._boxes.reverse()
        if self._boxes[0].place.size <= size:
            self._boxes[0] = empty_boxes(size * 3 // 2 + 8)
        return self._boxes[0]

    def noise(
        self, days: Days, boxes: Boxes, per_day: int, level: int, field: NoiseField | None = None
    ) -> np.ndarray:
        """A uniform uint32 for each box: independent, or correlated in space by `field`."""
        if self._noise.size < boxes.place.size:
            self._noise = np.empty(boxes.place.size * 3 // 2, np.uint32)
        noise = self._noise[: boxes.place.size]
        (field.fill if field else box_noise)(days, boxes, per_day, level, noise)
        return noise


def wet_days(batch: Batch) -> Days:
    """The days with rain of all cells of a batch."""
    # Copies in the order of the series, which are also of one type for the compiler.
    rain, temperature = (np.array(daily.T, order="C") for daily in (batch.rain, batch.temperature))
    return list_wet_days(
        rain, temperature, batch.sets.copy(), batch.keys.copy(), batch.first_day, SPACER
    )


_O = TypeVar("_O", bound=Options)


class Cascade(Generator[_O]):
    """A generator that keeps each box's mass and looks only a few boxes to either side."""

    @abstractmethod
    def stages(self, tables: Any, days: Days, step: int) -> Sequence[Stage]:
        """The levels from whole days down to `step`."""

    def stages_below(self, tables: Any, days: Days, step: int, per_day: int) -> Sequence[Stage]:
        """The levels from input of so many steps a day down to `step`."""
        if per_day % 2 == 0:
            # A borrowed level must not alternate from day to day, as it does for three boxes.
            days = days._replace(slot=days.number.astype(np.int32))
        return start_below(self.stages(tables, days, step), per_day)

    def stages_for(self, tables: Any, days: Days, step: int, batch: Batch) -> Sequence[Stage]:
        """The levels that the wet `days` of a batch go through. One cell may stand for many."""
        if batch.totals is None:
            stages = self.stages(tables, days, step)
            return stages if self.contrast is None else keep_volumes(stages, 1, self.contrast)
        first = make_input_stage(days, batch.totals, batch.first_day)
        stages = self.stages_below(tables, days, step, first.per_day)
        return [first, *keep_volumes(stages, first.per_day, self.contrast)]

    @property
    def splits_hours(self) -> bool:
        return True

    def peak_share(self, step: int) -> float:
        """The most of a box's rain that can end up in one step."""
        return 1.0

    @property
    def prunable(self) -> bool:
        """Whether the boxes of every level tile the day, so that they bound its windows."""
        return True

    @property
    def _least_wet_day(self) -> float:
        return self.options.wet_threshold * _TOLERANCE

    def pack(self, tables: Any, step: int) -> np.ndarray | None:
        """The `tables` of one set as the gufunc takes them; None if a level has no recipe."""
        dry = np.zeros((1, 1), np.float32)
        batch = Batch(dry, dry, np.zeros(1, np.int32), np.zeros(1, np.uint64), 0, slice(0, 1))
        stages = self.stages_for(tables, wet_days(batch), step, batch)
        levels = [(stage.per_day, stage.recipe) for stage in stages if stage.recipe]
        return pack_levels(levels, self._least_wet_day) if len(levels) == len(stages) else None

    def refine(
        self,
        stages: Sequence[Stage],
        days: Days,
        work: Workspace,
        *,
        keep: Filter | None = None,
        field: NoiseField | None = None,
    ) -> tuple[Boxes, Boxes]:
        """The wet steps of the days, and apart from them the single steps of days of drizzle.

        `keep(level, boxes)` may drop boxes before a level.
        """
        noise = partial(work.noise, field=field)
        least = 0 if stages and stages[0].known else self._least_wet_day
        boxes, drizzle = whole_days(days, np.float32(least))
        per_day = 1
        for level, stage in enumerate(stages):
            if keep and stage.random:
                boxes = keep(level, boxes)
            out = work.boxes(boxes.place.size * (math.ceil(stage.per_day / per_day) + 1))
            numbers = noise(days, boxes, per_day, level) if stage.random else np.empty(0, np.uint32)
            boxes = first_boxes(out, stage.split(boxes, numbers, out))
            per_day = stage.per_day
        place_drizzle(drizzle, noise(days, drizzle, 1, DRIZZLE_LEVEL), per_day)
        return boxes, drizzle

    def simulate(self, tables: Any, batch: Batch, step: int, out: np.ndarray) -> None:
        """Split the batch in tiles of days and cells, each with its halo, that fit the cache."""
        work, reach = Workspace(), self.halo(step)
        halo = len(batch.rain) if reach is None else reach
        first, last, cells = batch.wanted.start, batch.wanted.stop, batch.rain.shape[1]
        side_by_side = _TILE_CELLS if out.flags.c_contiguous and reach is not None else 1
        width = min(cells, max(side_by_side, _TILE_DAYS // (last - first)))
        length = last - first if reach is None else max(_TILE_DAYS // width, 1)
        for start in range(first, last, length):
            stop = min(start + length, last)
            low, high = max(start - halo, 0), stop + halo
            for column in range(0, cells, width):
                tile = np.s_[low:high, column : column + width]
                part = Batch(
                    batch.rain[tile],
                    batch.temperature[tile],
                    batch.sets[tile[1]],
                    batch.keys[tile[1]],
                    batch.first_day + low,
                    slice(start - low, stop - low),
                )
                if batch.totals is not None:
                    part = replace(part, totals=batch.totals[tile[0], :, tile[1]])
                days = wet_days(part)
                stages = self.stages_for(tables, days, step, part)
                field = batch.field and batch.field.of(tile[1])
                for steps in self.refine(stages, days, work, field=field):
                    origin, begin, end = (batch.first_day + day for day in (first, start, stop))
                    scatter(days, steps, 1440 // step, origin, begin, end, column, out)
