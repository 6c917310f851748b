"""The levels of a cascade, and how they are rearranged for input that is finer than days.

The few numbers by which `match_table` makes heavy rain split more or less evenly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from xcascade.cf.durations import format_duration
from xcascade.errors import InputError
from xcascade.kernels.boxes.lists import (
    Boxes,
    Days,
    empty_boxes,
    first_boxes,
    known_parts,
    noise_of_halves,
    reshare,
    three_of_four,
)

# The entry of `xcascade_options` that holds them. Versions that do not know it refuse the file.
ENTRY = "table_adjustment"
_VERSION = 1
SCALES = ("24 h to 4 h", "4 h to 1 h", "1 h to 15 min", "below 15 min")
_SHORTEST = (240, 60, 15)  # minutes: a scale splits the boxes that are longer than this
LEAST, MOST = 0.2, 4.0
# In shares of a 2-year depth: lighter boxes are left alone, and heavier ones feel the whole factor.
_LIGHT, _HEAVY = 0.05, 0.3
_USUAL = 0.8  # the share of a sliding 2-year depth that a fixed box holds


@dataclass(frozen=True)
class Contrast:
    """Factors on how far the parts of a heavy box lie from an even share."""

    factors: tuple[float, ...]  # for each of SCALES
    rare: tuple[float, ...]  # above and below 1 h: a further factor at twice a usual extreme
    heavy_day: float  # mm: the record's 2-year daily depth

    def __post_init__(self) -> None:
        counted = (len(self.factors), len(self.rare)) == (len(SCALES), 2)
        bounded = all(LEAST <= value <= MOST for value in (*self.factors, *self.rare))
        if not (counted and bounded and 0.1 < self.heavy_day < 5000):
            raise ValueError(f"{ENTRY} is out of range")

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "Contrast":
        if stored["version"] != _VERSION:
            raise ValueError(f"{ENTRY} has version {stored['version']}; upgrade xcascade")
        factors, rare = (tuple(map(float, stored[name])) for name in ("factors", "rare"))
        return cls(factors, rare, float(stored["heavy_day"]))

    def stored(self) -> dict[str, Any]:
        return {"version": _VERSION, **asdict(self)}

    def described(self) -> str:
        pairs = ", ".join(f"{f:.2f} ({s})" for f, s in zip(self.factors, SCALES, strict=True))
        return (
            f"Heavy rain splits more (above 1) or less (below 1) unevenly, by the factors {pairs}. "
            f"The rarest rain has a further {self.rare[0]:.2f} above 1 h and {self.rare[1]:.2f} "
            "below."
        )

    def of(self, volume: np.ndarray, minutes: float) -> np.ndarray:
        """The factor for each box of this length, by operations that are exact to the bit."""
        factor = self.factors[sum(minutes <= shortest for shortest in _SHORTEST)]
        rare = self.rare[minutes <= 60]
        # Extreme depths grow about as the fourth root of the duration.
        size = volume / np.float32(self.heavy_day * np.sqrt(np.sqrt(minutes / 1440)))
        rarity = np.clip(size / _USUAL - 1, -0.5, 1)
        step = 1 + abs(rarity) * (rare - 1)
        full = factor * np.where(rarity > 0, step, 1 / step)
        return 1 + np.clip((size - _LIGHT) / (_HEAVY - _LIGHT), 0, 1) * (full - 1)


class Stage(NamedTuple):
    """One level of a cascade. `split(boxes, noise, out)` fills `out` and returns the count.

    The noise is one uint32 a box; where a model allows, low numbers put the rain late in the box.
    """

    split: Callable[[Boxes, np.ndarray, Boxes], int]
    per_day: int  # boxes a day after the split
    reach: int  # boxes on either side that can affect a box's split
    random: bool = True
    known: bool = False  # whether the input gives the parts
    alternating: bool = False  # whether boxes of even number reach one less far


def from_input(days: Days, totals: np.ndarray, first_day: int) -> Stage:
    """The level that gives each day the `totals` of its steps, over (day, step, cell)."""

    def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
        return known_parts(boxes, days, totals, first_day, out)

    return Stage(split, totals.shape[1], reach=0, known=True)


def below(stages: Sequence[Stage], per_day: int) -> list[Stage]:
    """The levels for input of so many steps a day, from `stages` that begin with whole days.

    A step that is no level's box borrows the halvings of the nearest boxes.
    """
    starts = [1, *(stage.per_day for stage in stages)]
    if per_day in starts:
        return list(stages[starts.index(per_day) :])
    halvings = {n: s for n, s in zip(starts, stages, strict=False) if s.per_day == 2 * n}
    if per_day == 2 and 3 in halvings:
        return [halvings[3]._replace(per_day=4), *below(stages, 4)]
    longer = per_day * 3 // 4
    if per_day % 4 or not {longer, 2 * longer} <= set(halvings):
        raise InputError(
            f"These parameters have no level for steps of {format_duration(1440 // per_day)}. Fit on a "
            "record of 5, 10 or 15 min, or sum the rain to days."
        )
    return [_thirds(halvings[longer], halvings[2 * longer]), *stages[starts.index(3 * per_day) :]]


def _applied(stage: Stage, boxes: Boxes, noise: np.ndarray, parts: int) -> Boxes:
    out = empty_boxes(boxes.place.size * (parts + 1) + 8)
    return first_boxes(out, stage.split(boxes, noise, out))


def _thirds(first: Stage, second: Stage) -> Stage:
    """3 h are split like 4 h, say, of which an hour at one end is then left out."""

    def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
        halves = _applied(first, boxes, noise, 2)
        quarters = _applied(second, halves, noise_of_halves(boxes, noise, halves), 2)
        return three_of_four(boxes, noise, quarters, out)

    return Stage(split, second.per_day, first.reach + math.ceil(second.reach / 2))


def reshared(stages: Sequence[Stage], per_day: int, contrast: Contrast | None) -> list[Stage]:
    """`stages`, which begin with so many boxes a day, made to keep any volume exactly."""

    def exact(stage: Stage, start: int) -> Stage:
        parts = stage.per_day // start

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            factors = np.ones(boxes.place.size, np.float32)
            if contrast is not None:
                factors[:] = contrast.of(boxes.volume, 1440 / start)
            return reshare(boxes, noise, _applied(stage, boxes, noise, parts), parts, factors, out)

        return stage._replace(split=split) if stage.random else stage

    return list(map(exact, stages, [per_day, *(stage.per_day for stage in stages)]))
