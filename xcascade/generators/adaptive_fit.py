"""The observed splits of the adaptive cascade, and the estimates from their sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from xcascade.generators.lattice import Lattice
from xcascade.generators.record import Record
from xcascade.kernels import adaptive_terms as sheet
from xcascade.kernels.adaptive import KNOTS, SCALE, STARTS
from xcascade.kernels.adaptive_terms import PIECE, PLACE_TERMS, SHARE_TERMS, SIZES, terms_of
from xcascade.kernels.draw import OUTCOMES
from xcascade.kernels.noise import derive_each
from xcascade.kernels.observed import MISSING, PER_MM, Level

# Coefficients are stored as whole multiples of 1 / STORED.
STORED = 4096
_WARMTH = [SHARE_TERMS.index("warmth"), SHARE_TERMS.index("warmth above the mean")]
_UNKNOWN = SHARE_TERMS.index("no temperature")
_LARGEST_GAP = 0.1  # of a day whose other boxes still count

TUNE = dict(
    share=(0.1, 1, 1, 10),
    const=(0.01, 0.1, 0.1, 3),
    warm=(0.1, 5, 5, 30),
    vol=(1, 5, 5, 30),
    hinge=(0.02, 3, 3, 15),
    cc=0.65,
    ceil=-0.35,
    wtop=0.0,
    centre=0.5,
    top=1.0,
    heavy=(0.03, 1, 1, 10),
    place=(0.3, 5, 5, 20),
    table=(0.2, 1, 1, 5),
    odd=0.3,
    tip=1.0,
)


class Step(NamedTuple):
    """One level of the cascade, and where its draws start among those of all levels."""

    minutes: int  # of the boxes that are split
    parts: int
    cuts: int
    wettest: int
    others: int

    @property
    def scale(self) -> np.float32:
        """What is as heavy for these boxes as 1 mm is for 15 min."""
        return np.sqrt(np.sqrt(np.float32(self.minutes / 15)))


def plan(step: int) -> list[Step]:
    """The levels from a day to `step`: thirds, halves, thirds again and fifths, as far as needed."""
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
    record: Record,
    levels: Sequence[Step],
    unit: np.ndarray,
    warmth: np.ndarray,
    moist: np.ndarray,
    *,
    places: bool,
) -> Iterator[Draws]:
    """Every draw that would have made the record, given each day's `unit` and `warmth`.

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
        ties = (luck >> np.arange(0, 12 * level.parts, 12, np.uint64)[:, None]) % 4096 / 4096
        known = np.zeros((sheet.SIZE // PIECE, chosen.size), np.float32)
        for row, values in {
            sheet.VOLUME: boxes.volume[chosen] / PER_MM,
            sheet.COUNT: counts.sum(axis=0),
            sheet.UNIT: unit[day],
            sheet.LEFT: sides[0],
            sheet.RIGHT: sides[1],
            sheet.DAY: amount[day],
            sheet.WARMTH: warmth[day],
            sheet.MOISTURE: moist[day],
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

    def seen(kind: int, turn: int, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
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


def _lattice(levels: Sequence[Step], penalties: np.ndarray, *, shares: bool) -> Lattice:
    """Rows of draws and columns of size classes. Only draws of one kind learn from each other."""
    if shares:
        kinds = [(level.parts, -1) for level in levels]
        kinds += [(level.parts, turn) for level in levels for turn in range(level.parts - 2)]
        links = [(1 if a == b else TUNE["odd"]) * (a[1] == b[1]) for a, b in pairwise(kinds)]
    else:
        kinds = [(level.parts, cut) for level in levels for cut in range(level.parts - 1)]
        links = [a == b for a, b in pairwise(kinds)]
    sizes = np.ones(SIZES - 1)
    sizes[:4] = TUNE["tip"]
    sizes[-1] = TUNE["top"]
    return Lattice(np.array(links, float), sizes, penalties)


@dataclass(frozen=True)
class Products:
    """Sums of products over (set, draw, turn, size, packed triangle of terms and value)."""

    sums: np.ndarray
    terms: tuple[str, ...]
    levels: Sequence[Step]

    @classmethod
    def zeros(cls, sets: int, levels: Sequence[Step], terms: tuple[str, ...]) -> "Products":
        draws, width = sum(level.parts - 1 for level in levels), len(terms) + 1
        shape = (sets, draws, 2, SIZES, width * (width + 1) // 2)
        return cls(np.zeros(shape, np.int64), terms, levels)

    def __add__(self, other: "Products") -> "Products":
        return Products(self.sums + other.sums, self.terms, self.levels)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Over (set, draw, turn, size, term), as stored. Kept, as every task of a pass asks."""
        sets, draws = self.sums.shape[:2]
        width, shares = len(self.terms), self.terms == SHARE_TERMS
        penalties = np.tile(TUNE["share" if shares else "place"], (width, 1))
        if shares:
            penalties[[0, 1, *_WARMTH]] = TUNE["const"], TUNE["vol"], TUNE["warm"], TUNE["hinge"]
            penalties[12] = TUNE["heavy"]
        ridge = penalties[:, 0]
        lattice = _lattice(self.levels, penalties.T, shares=shares)
        out = np.empty((sets, draws, 2, SIZES, width), np.int16)
        full, lower = np.zeros((draws, SIZES, width + 1, width + 1)), np.tril_indices(width + 1)
        for which, second in np.ndindex(sets, 2):
            full[..., lower[0], lower[1]] = self.sums[which, :, second] / SCALE**2
            products, targets = full[..., :-1, :-1], full[..., -1, :-1].copy()
            if shares:
                targets[..., 0] += ridge[0] / 2
                targets[: len(self.levels), :, 12] += ridge[12] * TUNE["ceil"]
            products = products.copy()
            if shares:
                for w in _WARMTH:
                    products[:, -3:, w, w] += TUNE["wtop"]
            solved = lattice.solve(products, targets)
            if shares:
                _as_on_a_usual_day(solved, products[..., 0])
            out[which, :, second] = np.rint(solved * STORED).clip(-32000, 32000)
        return out


def _as_on_a_usual_day(coefficients: np.ndarray, totals: np.ndarray) -> None:
    """Give a day without a temperature the mean effect of temperature on boxes of its kind."""
    known = totals[..., 0] - totals[..., _UNKNOWN]
    effect = (coefficients[..., _WARMTH] * totals[..., _WARMTH]).sum(axis=-1)
    coefficients[..., _UNKNOWN] = effect / (known + 1)


def distributions(sums: np.ndarray, levels: Sequence[Step]) -> np.ndarray:
    """Probabilities over (set, draw, size, knot, outcome), from the sums of `add_outcomes`."""
    draws, knots = sums.shape[1], np.arange(KNOTS)
    # Without any data, a share has a beta distribution around the value of its knot.
    mean = np.linspace(0.01, 0.99, KNOTS)[:, None]
    prior = np.diff(betainc(4 * mean, 4 - 4 * mean, STARTS.astype(np.float64)))
    lattice = _lattice(levels, np.tile(TUNE["table"], (KNOTS, 1)).T, shares=True)
    out = np.empty((*sums.shape[:-1], OUTCOMES), np.float32)
    for which, own in enumerate(sums):
        counts, shared = own[..., :-1] / (2 * SCALE**2), own[..., -1] / (2 * SCALE**2)
        products = np.zeros((draws, SIZES, KNOTS, KNOTS))
        products[..., knots, knots] = counts.sum(axis=-1) - shared - np.roll(shared, 1, axis=-1)
        products[..., knots[1:], knots[:-1]] = shared[..., :-1]
        below = (
            lattice.solve(products, counts + TUNE["table"][0] * prior).cumsum(axis=-1).clip(0, 1)
        )
        # Least squares can go below zero. Cutting off the probabilities would fatten the tails.
        rising = np.maximum.accumulate(below, axis=-1)
        rising += np.minimum.accumulate(below[..., ::-1], axis=-1)[..., ::-1]
        out[which] = np.diff(rising / 2, axis=-1, prepend=0)
    return out
