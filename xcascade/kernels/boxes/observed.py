"""Observed rain as sparse lists of boxes, summed level by level for a fit.

Volumes are whole numbers, so sums are exact and do not depend on how the record was chunked.
"""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.series.wet import WetSteps

PER_MM = 1_000_000  # units of volume in a millimetre
MISSING = -1


class Level(NamedTuple):
    """The wet and the incomplete boxes of one level, in order."""

    day: np.ndarray  # int32: cell x days a cell + day
    box: np.ndarray  # int32: within the day
    volume: np.ndarray  # int64, in 1 / PER_MM mm, or MISSING
    per_day: int


@kernel
def _first_entries(level: Level, count: int) -> Level:
    return Level(level.day[:count], level.box[:count], level.volume[:count], level.per_day)


@kernel
def _empty_level(size: int, per_day: int) -> Level:
    return Level(
        np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int64), per_day
    )


@kernel
def _set_entry(level: Level, at: int, day: int, box: int, volume: int) -> None:
    level.day[np.uint64(at)] = day
    level.box[np.uint64(at)] = box
    level.volume[np.uint64(at)] = volume


@kernel
def finest_level(
    wet: WetSteps, per_day: int, first_day: int, span: int, record_days: int, least: int
) -> tuple[Level, np.ndarray]:
    """The wet and the missing steps of some days, and each day's total or MISSING.

    Args:
        wet: The steps of some cells.
        per_day: Steps a day.
        first_day: The first day that is wanted, counted from the start of the record.
        span: The number of days that are wanted.
        record_days: The length of the record. Beyond its ends, rain is missing.
        least: Complete days with less volume are made dry.
    """
    cells = wet.start.size - 1
    out = _empty_level(wet.step.size + 2 * cells, per_day)
    daily = np.zeros(cells * span, np.int64)
    count = 0
    for cell in range(cells):
        i, end = wet.start[cell], wet.start[cell + 1]
        for offset in range(span):
            day, number = cell * span + offset, first_day + offset
            if not 0 <= number < record_days:
                daily[day] = MISSING
                if number == -1 or number == record_days:
                    _set_entry(out, count, day, per_day - 1 if number < 0 else 0, MISSING)
                    count += 1
                continue
            opened, total, complete = count, 0, True
            while i < end and wet.step[i] < (number + 1) * per_day:
                known = not np.isnan(wet.volume[i])
                volume = np.int64(np.float64(wet.volume[i]) * PER_MM + 0.5) if known else MISSING
                _set_entry(out, count, day, wet.step[i] - number * per_day, volume)
                count += volume != 0
                total += volume
                complete &= known
                i += 1
            if not complete:
                daily[day] = MISSING
            elif total >= least:
                daily[day] = total
            else:
                count = opened
    return _first_entries(out, count), daily


@kernel
def coarsen(level: Level, factor: int) -> tuple[Level, np.ndarray]:
    """Sum `factor` boxes into one. Also returns the (factor, box) volumes that were summed."""
    # Short loops, each with one store whose address depends on the data: longer ones stall.
    size, parent = level.day.size, (np.arange(level.per_day) // factor).astype(np.int32)
    boxes, targets = np.empty(size, np.int32), np.empty(size, np.uint32)
    count, last = 0, -1
    for i in range(size):
        box = parent[np.uint64(level.box[i])]
        identity = (np.int64(level.day[i]) << 16) + box
        count += identity != last
        boxes[i], targets[i], last = box, count - 1, identity
    out, parts = _empty_level(count, level.per_day // factor), np.zeros((factor, count), np.int64)
    _scatter_values(level.day, targets, out.day)
    _scatter_values(boxes, targets, out.box)
    for i in range(size):
        targets[i] += (level.box[i] - boxes[i] * factor) * count
    _scatter_values(level.volume, targets, parts.reshape(-1))
    _add(parts[0], parts[1], out.volume)
    for part in range(2, factor):
        _add(out.volume, parts[part], out.volume)
    return out, parts


@kernel
def _scatter_values(values: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[targets[i]] = values[i]


@kernel
def _add(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Add volumes. A sum is MISSING, which has all bits set, if either of them is."""
    for i in range(out.size):
        out[i] = (first[i] + second[i]) | (first[i] | second[i]) >> 63


@kernel
def positions(level: Level) -> np.ndarray:
    """0 isolated, 1 starting, 2 ending, 3 enclosed; -1 if the box or a neighbour is incomplete."""
    size = level.day.size
    out, touch, gap = (
        np.empty(size, np.int8),
        np.zeros(size + 1, np.int8),
        np.zeros(size + 2, np.int8),
    )
    day, box, next_day, next_box = level.day, level.box, level.day[1:], level.box[1:]
    touch_after, gap_here, gap_after = touch[1:], gap[1:], gap[2:]
    for i in range(size - 1):
        touch_after[i] = np.int64(next_day[i] - day[i]) * level.per_day + next_box[i] - box[i] == 1
    for i in range(size):
        gap_here[i] = level.volume[i] < 0
    for i in range(size):
        incomplete = gap_here[i] | touch[i] & gap[i] | touch_after[i] & gap_after[i]
        # -1 has all bits set, so it overrides the position.
        out[i] = -incomplete | 2 * touch[i] | touch_after[i]
    return out


@kernel
def wet_boxes(level: Level, days: int) -> np.ndarray:
    """How many boxes of each day are wet."""
    counts = np.zeros(days, np.int32)
    count, last = 0, -1
    for i in range(level.day.size):
        day = level.day[i]
        count = count * (day == last) + (level.volume[i] > 0)
        counts[np.uint64(day)], last = count, day
    return counts
