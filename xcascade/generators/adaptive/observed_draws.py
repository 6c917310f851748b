"""The levels of the adaptive cascade, and the draws that would have made an observed record.

Finding the resolutions of a record, such as the tip of its gauge, which may change over time.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xcascade.generators.base import ObservedChunk
from xcascade.kernels.boxes.observed import MISSING, PER_MM, Level
from xcascade.kernels.noise import derive_each
from xcascade.kernels.splits import adaptive_terms as sheet
from xcascade.kernels.splits.adaptive_terms import PIECE, PLACE_TERMS, SHARE_TERMS, terms_of

# Up to two resolutions are looked for. The last of three stands for days that show neither.
RESOLUTIONS = 3
FINEST = 0.001
_COARSEST = 1.1
_CANDIDATES = round(_COARSEST / FINEST)
# Fewer wet steps in a day are multiples of their smallest by chance too often.
_TELLING_STEPS = 4
_LEAST_SHARE = 0.1
# Tips of 0.254 mm are often written as 0.25, 0.51 and so on, and some gauges are corrected.
_TOLERANCE, _WIDEST_TOLERANCE = 0.04, 0.2


def _wet_steps(record: ObservedChunk) -> tuple[np.ndarray, np.ndarray]:
    wet = record.steps.volume > 0
    return record.steps.day[wet], record.steps.volume[wet] / PER_MM


def _fits(record: ObservedChunk, resolution: np.ndarray) -> np.ndarray:
    """Whether at least three quarters of each day's wet steps are multiples of its `resolution`."""
    days, volumes = _wet_steps(record)
    tips = volumes / resolution[days]
    whole = np.maximum(np.rint(tips), 1)
    off = abs(tips - whole) > np.minimum(_TOLERANCE * whole, _WIDEST_TOLERANCE)
    size = record.daily.size
    return 4 * np.bincount(days[off], minlength=size) <= np.bincount(days, minlength=size)


def count_candidates(record: ObservedChunk) -> np.ndarray:
    """Days by set and by the smallest step that their others are multiples of; 0 for none."""
    days, volumes = _wet_steps(record)
    smallest = np.full(record.daily.size, np.inf)
    np.minimum.at(smallest, days, volumes)
    telling = np.bincount(days, minlength=smallest.size) >= min(
        _TELLING_STEPS, record.steps.per_day
    )
    chosen = np.flatnonzero(telling & (record.set >= 0))
    candidate = np.rint(smallest[chosen] / FINEST)
    shown = _fits(record, smallest)[chosen] & (candidate < _CANDIDATES)
    return record.tally(chosen, (np.where(shown, candidate, 0).astype(np.int64), _CANDIDATES))


def resolutions(candidates: np.ndarray) -> np.ndarray:
    """Each set's resolutions in mm, coarsest first, from the total of `count_candidates`."""
    counts, values = candidates.copy(), np.arange(_CANDIDATES)
    least = np.maximum(_LEAST_SHARE * counts.sum(axis=1), 2)
    counts[:, 0] = 0
    found = np.ones((len(counts), RESOLUTIONS))
    for rank in range(RESOLUTIONS - 1):
        best = counts.argmax(axis=1)[:, None]
        alike = abs(values - best) <= _TOLERANCE * best
        found[:, rank] = np.where((counts * alike).sum(axis=1) >= least, best[:, 0], 1)
        counts[alike] = 0
    return (np.sort(found)[:, ::-1] * FINEST).astype(np.float32)


def of_days(record: ObservedChunk, known: np.ndarray) -> np.ndarray:
    """For each day, the first of its set's resolutions that it fits, or else the last."""
    which = np.full(record.daily.size, RESOLUTIONS - 1)
    for rank in reversed(range(RESOLUTIONS - 1)):
        which[_fits(record, known[record.set, rank])] = rank
    return which


_LARGEST_GAP = 0.1  # of a day whose other boxes still count


class Step(NamedTuple):
    """One level of the cascade, and where its draws start among those of all levels."""

    minutes: int  # of the boxes that are split
    parts: int
    cuts: int
    wettest: int
    others: int

    @property
    def scale(self) -> Any:
        """What is as heavy for these boxes as 1 mm is for 15 min, as float32."""
        return np.sqrt(np.sqrt(np.float32(self.minutes / 15)))


def plan(step: int) -> list[Step]:
    """The levels from a day to `step`: thirds, halves, thirds and fifths, as far as needed."""
    factors, left = [], 1440 // step
    for factor in (3, 2, 2, 2, 2, 2, 3, 5):
        if left % factor == 0:
            factors.append(factor)
            left //= factor
    levels, minutes, cuts, others = [], 1440, 0, len(factors)
    for level, parts in enumerate(factors):
        levels.append(Step(minutes, parts, cuts, level, others))
        minutes, cuts, others = minutes // parts, cuts + parts - 1, others + parts - 2
    return levels


class Draws(NamedTuple):
    """The observed values of one draw, with the terms that the simulation would have seen."""

    kind: int
    number: int
    second: int  # 1 if the neighbours' edges are known
    set: np.ndarray
    size: np.ndarray
    terms: np.ndarray
    value: np.ndarray


def observed(
    record: ObservedChunk,
    levels: Sequence[Step],
    unit: np.ndarray,
    weather: np.ndarray,
    *,
    places: bool,
) -> Iterator[Draws]:
    """Every draw that would have made the record, given each day's `unit` and `weather`.

    Each box is seen twice: as if it were split before its neighbours, and as if after them.
    """
    steps, days = record.steps, record.daily.size
    amount = np.bincount(steps.day, np.maximum(steps.volume, 0), days) / PER_MM
    gaps = np.bincount(steps.day[steps.volume == MISSING], minlength=days)
    counted = (record.set >= 0) & (gaps <= _LARGEST_GAP * steps.per_day)
    for level in reversed(levels):
        boxes, volumes = record.split(level.minutes, level.parts)
        sides = _sides(boxes, volumes)
        counts = np.rint(volumes / PER_MM / unit[boxes.day])
        whole = (boxes.volume > 0) & (sides[:2] >= 0).all(axis=0) & counts.any(axis=0)
        chosen = np.flatnonzero(whole & counted[boxes.day])
        day, counts, sides = boxes.day[chosen], counts[:, chosen], sides[:, chosen]
        # Gauges often tie for the wettest part; a hash picks one.
        luck = derive_each(record.key[day], boxes.box[chosen] + np.int64(level.minutes << 16))
        ties = (luck >> np.arange(0, 12 * level.parts, 12, dtype=np.uint64)[:, None]) % 4096 / 4096
        known = np.zeros((sheet.SIZE // PIECE, chosen.size), np.float32)
        for row, values in {
            sheet.VOLUME: boxes.volume[chosen] / PER_MM,
            sheet.COUNT: counts.sum(axis=0),
            sheet.UNIT: unit[day],
            sheet.LEFT: sides[0],
            sheet.RIGHT: sides[1],
            sheet.DAY: amount[day],
            sheet.WARMTH: weather[0, day],
            sheet.MOISTURE: weather[1, day],
            sheet.PEAK: (counts + ties).argmax(axis=0),
            sheet.TOP: counts.max(axis=0),
        }.items():
            known[row // PIECE] = values
        for second in range(2):
            edges = [sheet.LEFT_EDGE // PIECE, sheet.RIGHT_EDGE // PIECE]
            known[edges] = sides[2:] if second else sides[:2]
            yield from _draws(level, second, known, counts, record.set[day], places)


def _sides(boxes: Level, volumes: np.ndarray) -> np.ndarray:
    """The rows LEFT, RIGHT, LEFT_EDGE and RIGHT_EDGE; negative beside an incomplete box."""
    touch = np.diff(boxes.day.astype(np.int64) * boxes.per_day + boxes.box) == 1
    sides = np.zeros((4, boxes.day.size))
    sides[0, 1:], sides[1, :-1] = boxes.volume[:-1] * touch, boxes.volume[1:] * touch
    sides[2, 1:], sides[3, :-1] = volumes[-1, :-1] * touch, volumes[0, 1:] * touch
    sides[2:] *= len(volumes)
    return sides / PER_MM


def _draws(
    level: Step, second: int, known: np.ndarray, counts: np.ndarray, sets: np.ndarray, places: bool
) -> Iterator[Draws]:
    parts = level.parts
    peak, top, rest, last = (
        known[row // PIECE] for row in (sheet.PEAK, sheet.TOP, sheet.REST, sheet.LAST)
    )

    def seen(kind: int, turn: int, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width = len(PLACE_TERMS if kind == sheet.PLACE else SHARE_TERMS)
        out = np.empty((chosen.size, 1 + width), np.float32)
        terms_of(known.take(chosen, axis=1), kind, parts, turn, level.scale, out)
        return sets[chosen], out[:, 0].astype(np.int64), out[:, 1:]

    def share(kind: int, turn: int, count: np.ndarray, low: np.ndarray, high: np.ndarray) -> Draws:
        free = np.flatnonzero(high > low)
        value = (count - low)[free] / (high - low)[free]
        number = level.wettest if kind == sheet.WETTEST else level.others + turn
        return Draws(kind, number, second, *seen(kind, turn, free), value.astype(np.float64))

    if places:
        terms = seen(sheet.PLACE, 0, np.arange(sets.size))
        for cut in range(parts - 1):
            later = (peak > cut) - (parts - 1 - cut) / parts
            yield Draws(sheet.PLACE, level.cuts + cut, second, *terms, later)
    rest[:] = counts.sum(axis=0)
    yield share(sheet.WETTEST, 0, top, np.ceil(rest / parts), rest)
    rest -= top
    for turn in range(parts - 2):
        part = turn + (turn >= np.minimum(peak, parts - 1 - peak))
        count = counts[np.where(2 * peak > parts - 1, parts - 1 - part, part), np.arange(sets.size)]
        least = np.maximum(rest - (parts - 2 - turn) * top, 0)
        yield share(sheet.OTHER, turn, count, least, np.minimum(rest, top))
        last[:] = count
        rest -= count
