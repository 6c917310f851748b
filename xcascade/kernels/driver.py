"""One cell's whole cascade in compiled code, for the gufunc `cascade`.

This file holds no model. A generator describes each of its levels by a `Recipe`: which kernel
splits the boxes, and with which tables. `pack_levels` puts the recipes into one flat array, and
`cascade_cell` calls the kernels in turn, as `Cascade.refine` does from Python for the accessors.

The packed array holds 32-bit words: a checksum, the number of arrays, where each array starts and
where the last one ends, and then the arrays. The first is the wet threshold, and the second has a
row for each level. It is made for one run, and is no format for keeping parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcascade.kernels.boxes.lists import (
    DRIZZLE_LEVEL,
    Boxes,
    Days,
    box_noise,
    centre_in_day,
    contrast_factors,
    empty_boxes,
    first_boxes,
    list_wet_days,
    place_drizzle,
    reshare,
    respace,
    whole_days,
)
from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive
from xcascade.kernels.splits.adaptive_draws import AdaptiveTables, describe_days, merge, split
from xcascade.kernels.splits.adaptive_terms import SplitLevel
from xcascade.kernels.splits.classes import (
    classify_temperatures,
    halve,
    split_in_three,
    two_into_three,
)

# The kernels that a recipe can name. `_split_level` shows the numbers and arrays that each takes.
THIRDS, HALVES, ADAPTIVE, RESPACE, TWO_INTO_THREE, MERGE, CENTRE = range(7)

# The columns of a level's row. Its contrast and its arrays are given by their numbers.
_KERNEL, _PER_DAY, _CONTRAST, _NUMBERS, _ARRAYS, _COLUMNS = 0, 1, 2, 3, 9, 15
_THRESHOLD, _LEVELS = 0, 1
# It seeds the checksum. Raise it whenever the layout or a recipe changes.
_VERSION = 1
# No day has had 2,000 mm, and no air 100 °C. Such values are codes for gaps, or in other units.
_MOST_RAIN, _MOST_DEGREES = 2000.0, 100.0
_MOST_DAYS = 2**31 // 1440 - 1  # a step's place is an int32


class Recipe(NamedTuple):
    """How compiled code runs one level, for one set of parameters."""

    kernel: int
    numbers: tuple[int, ...] = ()
    arrays: tuple[np.ndarray, ...] = ()  # of 32-bit values
    contrast: np.ndarray | None = None  # the settings of `contrast_factors`


def pack_levels(levels: Sequence[tuple[int, Recipe]], wet_threshold: float) -> np.ndarray:
    """One uint32 array from the boxes a day after each level, and its recipe.

    Without any level, it stands for a cell that has no parameters.
    """
    rows = np.zeros((len(levels), _COLUMNS), np.int32)
    arrays = [np.array([wet_threshold], np.float32), rows]

    def include(array: np.ndarray) -> int:
        """The array's number. One that several levels share is packed once."""
        if not any(array is known for known in arrays):
            arrays.append(array)
        return [array is known for known in arrays].index(True)

    for row, (per_day, recipe) in zip(rows, levels, strict=True):
        row[_KERNEL], row[_PER_DAY] = recipe.kernel, per_day
        row[_CONTRAST] = 0 if recipe.contrast is None else include(recipe.contrast)
        row[_NUMBERS:][: len(recipe.numbers)] = recipe.numbers
        row[_ARRAYS:][: len(recipe.arrays)] = [include(array) for array in recipe.arrays]
    words = [array.ravel().view(np.uint32) for array in arrays]
    starts = np.cumsum([len(arrays) + 3, *map(len, words)])
    table = np.concatenate([np.array([0, len(arrays), *starts], np.uint32), *words])
    table[0] = _checksum(table)
    return table


@kernel
def _checksum(table: np.ndarray) -> np.uint32:
    """Of all words but the first. Zeros count for nothing, so a table may be padded with them."""
    total = np.uint64(_VERSION)
    for i in range(1, table.size):
        total += np.uint64(table[i]) * (derive(np.uint64(_VERSION), i) | np.uint64(1))
    return np.uint32(total ^ (total >> np.uint64(32)))


@kernel
def _words(table: np.ndarray, number: int) -> np.ndarray:
    return table[table[2 + number] : table[3 + number]]


@kernel
def _floats(table: np.ndarray, number: int) -> np.ndarray:
    return _words(table, number).view(np.float32)


@kernel
def cascade_cell(
    rain: np.ndarray,
    temperature: np.ndarray,
    key: np.uint64,
    first_day: int,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (day, step) with one cell's fine rain in mm.

    A day is NaN if its rain is missing or cannot be rain, or if its temperature cannot be in °C.

    Args:
        rain: Daily amounts in mm; contiguous float32, which is overwritten.
        temperature: Daily values in °C, NaN if unknown; contiguous float32.
        key: Names the random numbers of the series.
        first_day: In days since 1970.
        table: What `pack_levels` made; contiguous.
        out: Takes the rain.
    """
    if table.size < 2:  # Dask finds the type of a result by a call with single values.
        out[:] = np.nan
        return
    if table[0] != _checksum(table):
        raise ValueError("The table is not as xcascade.gufuncs.pack of this version makes it.")
    levels = _words(table, _LEVELS).view(np.int32).reshape(-1, _COLUMNS)
    if len(levels) and levels[-1, _PER_DAY] != out.shape[1]:
        raise ValueError("The steps are not those that xcascade.gufuncs.pack gave with the table.")
    if rain.size > _MOST_DAYS:
        raise ValueError("The series is longer than 4,000 years; split it.")
    for day in range(rain.size):
        possible = 0 <= rain[day] <= _MOST_RAIN and not abs(temperature[day]) > _MOST_DEGREES
        if not (possible and len(levels)):
            rain[day] = np.nan
        for step in range(out.shape[1]):
            out[day, step] = np.nan if np.isnan(rain[day]) else 0
    sets, keys = np.zeros(1, np.int32), np.empty(1, np.uint64)
    keys[0] = key
    days = list_wet_days(rain.reshape(1, -1), temperature.reshape(1, -1), sets, keys, first_day, 0)

    boxes, drizzle = whole_days(days, _floats(table, _THRESHOLD)[0])
    per_day = 1
    for number in range(len(levels)):
        level, noise = levels[number], _draw_noise(days, boxes, per_day, number)
        parts = -(-level[_PER_DAY] // per_day)
        room = boxes.place.size * (parts + 1) + 1
        finer = empty_boxes(room)
        finer = first_boxes(finer, _split_level(table, level, days, boxes, noise, finer))
        if level[_CONTRAST]:
            factors = contrast_factors(boxes.volume, _floats(table, level[_CONTRAST]))
            adjusted = empty_boxes(room)
            finer = first_boxes(adjusted, reshare(boxes, noise, finer, parts, factors, adjusted))
        boxes, per_day = finer, level[_PER_DAY]
    place_drizzle(drizzle, _draw_noise(days, drizzle, 1, DRIZZLE_LEVEL), per_day)

    for steps in (boxes, drizzle):
        for i in range(steps.place.size):
            slot = days.slot[steps.day[i]]
            out[slot, steps.place[i] - slot * per_day] = steps.volume[i]


@kernel
def _draw_noise(days: Days, boxes: Boxes, per_day: int, level: int) -> np.ndarray:
    noise = np.empty(boxes.place.size, np.uint32)
    box_noise(days, boxes, per_day, level, noise)
    return noise


@kernel
def _split_level(
    table: np.ndarray, level: np.ndarray, days: Days, boxes: Boxes, noise: np.ndarray, out: Boxes
) -> int:
    """Call the kernel of one level with the numbers and the arrays of its recipe."""
    kind, arrays = level[_KERNEL], level[_ARRAYS:]
    first, second = np.int64(level[_NUMBERS]), np.int64(level[_NUMBERS + 1])
    if kind == THIRDS:
        classes = classify_temperatures(days.temperature, _floats(table, arrays[0]))
        thresholds = np.full(classes.size, _floats(table, arrays[1])[0], np.float32)
        edges, shares = _words(table, arrays[2]), _floats(table, arrays[3])
        return split_in_three(boxes, noise, classes, thresholds, first > 0, edges, shares, out)
    if kind == HALVES:
        classes = classify_temperatures(days.temperature, _floats(table, arrays[0]))
        thresholds, edges = _floats(table, arrays[1]), _words(table, arrays[2])
        starts, slopes = _floats(table, arrays[3]), _floats(table, arrays[4])
        return halve(boxes, noise, classes, thresholds, edges, starts, slopes, out)
    if kind == ADAPTIVE:
        cuts, wettest = np.int64(level[_NUMBERS + 2]), np.int64(level[_NUMBERS + 3])
        others, draws = np.int64(level[_NUMBERS + 4]), np.int64(level[_NUMBERS + 5])
        tables = AdaptiveTables(
            _floats(table, arrays[0]).reshape(draws, -1),
            _floats(table, arrays[1]).reshape(draws, -1),
            _words(table, arrays[2]).reshape(draws, -1),
        )
        terms = describe_days(
            days,
            _floats(table, arrays[3]).reshape(1, -1),
            _floats(table, arrays[4]).reshape(1, -1),
            _floats(table, arrays[5]).reshape(1, -1),
        )
        plan = SplitLevel(first, second, cuts, wettest, others)
        return split(boxes, noise, terms, tables, plan, out)
    if kind == RESPACE:
        return respace(boxes, first, second, out)
    if kind == TWO_INTO_THREE:
        return two_into_three(boxes, out)
    if kind == MERGE:
        return merge(boxes, first, out)
    return centre_in_day(boxes, first, second, out)
