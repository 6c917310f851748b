"""Observed rain as sparse lists of boxes, summed level by level for a fit.

Volumes are whole numbers, so sums are exact and do not depend on how the record was chunked.
"""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.wet import Wet

PER_MM = 1_000_000
MISSING = -1


class Level(NamedTuple):
    """The wet and the incomplete boxes of one level, in order."""

    day: np.ndarray  # int32: cell x days a cell + day
    box: np.ndarray  # int32: within the day
    volume: np.ndarray  # int64, in 1 / PER_MM mm, or MISSING
    per_day: int


@kernel
def _shrunk(level: Level, count: int) -> Level:
    return Level(level.day[:count], level.box[:count], level.volume[:count], level.per_day)


@kernel
def _empty(size: int, per_day: int) -> Level:
    return Level(
        np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int64), per_day
    )


@kernel
def _set(level: Level, at: int, day: int, box: int, volume: int) -> None:
    level.day[np.uint64(at)] = day
    level.box[np.uint64(at)] = box
    level.volume[np.uint64(at)] = volume


@kernel
def finest_level(
    wet: Wet, per_day: int, first_day: int, span: int, record_days: int, least: int
) -> tuple[Level, np.ndarray]:
    """The steps of `span` days from `first_day` on, and each day's total or MISSING.

    Complete days under `least` are made dry. Beyond the ends of the record, rain is missing.
    """
    cells = wet.start.size - 1
    out = _empty(wet.step.size + 2 * cells, per_day)
    daily = np.zeros(cells * span, np.int64)
    count = 0
    for cell in range(cells):
        i, end = wet.start[cell], wet.start[cell + 1]
        for offset in range(span):
            day, number = cell * span + offset, first_day + offset
            if not 0 <= number < record_days:
                daily[day] = MISSING
                if number == -1 or number == record_days:
                    _set(out, count, day, per_day - 1 if number < 0 else 0, MISSING)
                    count += 1
                continue
            opened, total, complete = count, 0, True
            while i < end and wet.step[i] < (number + 1) * per_day:
                known = not np.isnan(wet.volume[i])
                volume = np.int64(np.float64(wet.volume[i]) * PER_MM + 0.5) if known else MISSING
                _set(out, count, day, wet.step[i] - number * per_day, volume)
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
    return _shrunk(out, count), daily


@kernel
def coarsen(level: Level, factor: int) -> tuple[Level, np.ndarray]:
    """Sum `factor` boxes into one. Also returns the (factor, box) volumes that were summed."""
    size = level.day.size
    out = _empty(size, level.per_day // factor)
    parts = np.zeros((factor, size), np.int64)
    parent = (np.arange(level.per_day) // factor).astype(np.int32)
    at, last, total = -1, -1, 0
    for i in range(size):
        box, volume = parent[np.uint64(level.box[i])], level.volume[i]
        name = (np.int64(level.day[i]) << 16) + box
        new = name != last
        at += new
        total *= 1 - new
        total = MISSING if (total | volume) < 0 else total + volume
        _set(out, at, level.day[i], box, total)
        parts[np.uint64(level.box[i] - box * factor), np.uint64(at)] = volume
        last = name
    return _shrunk(out, at + 1), parts[:, : at + 1]


@kernel
def neighbour(level: Level, i: int, offset: int) -> int:
    """The volume `offset` boxes from box `i`: 0 if dry, MISSING if incomplete."""
    wanted = np.int64(level.day[i]) * level.per_day + level.box[i] + offset
    for j in range(max(i + min(offset, 0), 0), min(i + max(offset, 0) + 1, level.day.size)):
        if np.int64(level.day[j]) * level.per_day + level.box[j] == wanted:
            return level.volume[j]
    return 0


@kernel
def positions(level: Level) -> np.ndarray:
    """0 isolated, 1 starting, 2 ending, 3 enclosed; -1 if the box or a neighbour is incomplete."""
    size = level.day.size
    out = np.zeros(size, np.int8)
    gap = level.volume < 0
    for i in range(size - 1):
        apart = np.int64(level.day[i + 1] - level.day[i]) * level.per_day
        touch = apart + level.box[i + 1] - level.box[i] == 1
        out[i] |= -np.int8(touch & gap[i + 1]) | np.int8(touch)
        out[i + 1] = -np.int8(touch & gap[i]) | np.int8(2 * touch)
    for i in range(size):
        out[i] |= -np.int8(gap[i])
    return out
