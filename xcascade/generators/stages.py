"""The levels of a cascade, and two ways to rearrange them.

- Input that is finer than days, such as hourly rain, enters the cascade further down.
- Parameters that `match_table` has matched to a design table carry a `Contrast`: a few factors that
  make heavy rain split more or less evenly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from xcascade.cf.time_axis import format_duration
from xcascade.errors import InputError
from xcascade.kernels.boxes.lists import (
    Boxes,
    Days,
    contrast_factors,
    empty_boxes,
    first_boxes,
    known_parts,
    noise_of_halves,
    reshare,
    three_of_four,
)
from xcascade.kernels.driver import Recipe

# The entry of `xcascade_options` that holds them. Versions that do not know it refuse the file.
ENTRY = "table_adjustment"
_VERSION = 1
SCALES = ("24 h to 4 h", "4 h to 1 h", "1 h to 15 min", "below 15 min")
_SHORTEST = (240, 60, 15)  # minutes: a scale splits the boxes that are longer than this
LEAST, MOST = 0.2, 4.0  # of any factor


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
        """From the entry of the options that `stored` made."""
        if stored["version"] != _VERSION:
            raise ValueError(f"{ENTRY} has version {stored['version']}; upgrade xcascade")
        factors, rare = (tuple(map(float, stored[name])) for name in ("factors", "rare"))
        return cls(factors, rare, float(stored["heavy_day"]))

    def stored(self) -> dict[str, Any]:
        """The entry for the options of the parameters."""
        return {"version": _VERSION, **asdict(self)}

    def described(self) -> str:
        """The factors in words, for the attributes of a result."""
        pairs = ", ".join(f"{f:.2f} ({s})" for f, s in zip(self.factors, SCALES, strict=True))
        return (
            f"Heavy rain splits more (above 1) or less (below 1) unevenly, by the factors {pairs}. "
            f"The rarest rain has a further {self.rare[0]:.2f} above 1 h and {self.rare[1]:.2f} "
            "below."
        )

    def settings(self, minutes: float) -> np.ndarray:
        """What the kernel `contrast_factors` needs for boxes of this length."""
        factor = self.factors[sum(minutes <= shortest for shortest in _SHORTEST)]
        rare = self.rare[1] if minutes <= 60 else self.rare[0]
        # Extreme depths grow about as the fourth root of the duration.
        depth = self.heavy_day * np.sqrt(np.sqrt(minutes / 1440))
        return np.array([depth, factor, rare - 1], np.float32)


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
    skips_signed: bool = False  # whether it takes a box with a minus sign as a mere neighbour
    recipe: Recipe | None = None  # the same split for the gufunc, if compiled code can make it


def make_input_stage(days: Days, totals: np.ndarray, first_day: int) -> Stage:
    """The level that gives each day the `totals` of its steps, over (day, step, cell)."""

    def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
        return known_parts(boxes, days, totals, first_day, out)

    return Stage(split, totals.shape[1], reach=0, known=True)


def start_below(stages: Sequence[Stage], per_day: int) -> list[Stage]:
    """The levels for input of so many steps a day, from `stages` that begin with whole days.

    A step that is no level's box borrows the halvings of the nearest boxes.
    """
    starts = [1, *(stage.per_day for stage in stages)]
    if per_day in starts:
        return list(stages[starts.index(per_day) :])
    halvings = {n: s for n, s in zip(starts, stages, strict=False) if s.per_day == 2 * n}
    if per_day == 2 and 3 in halvings:
        return [halvings[3]._replace(per_day=4), *start_below(stages, 4)]
    longer = per_day * 3 // 4
    if per_day % 4 or not {longer, 2 * longer} <= set(halvings):
        raise InputError(
            f"These parameters have no level for steps of {format_duration(1440 // per_day)}. "
            "Fit on a record of 5, 10 or 15 min, or sum the rain to days."
        )
    return [
        _make_thirds(halvings[longer], halvings[2 * longer]),
        *stages[starts.index(3 * per_day) :],
    ]


def _apply_stage(stage: Stage, boxes: Boxes, noise: np.ndarray, parts: int) -> Boxes:
    out = empty_boxes(boxes.place.size * (parts + 1) + 8)
    return first_boxes(out, stage.split(boxes, noise, out))


def _make_thirds(first: Stage, second: Stage) -> Stage:
    """3 h are split like 4 h, say, of which an hour at one end is then left out."""

    def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
        halves = _apply_stage(first, boxes, noise, 2)
        quarters = _apply_stage(second, halves, noise_of_halves(boxes, noise, halves), 2)
        return three_of_four(boxes, noise, quarters, out)

    return Stage(split, second.per_day, first.reach + math.ceil(second.reach / 2))


def keep_volumes(stages: Sequence[Stage], per_day: int, contrast: Contrast | None) -> list[Stage]:
    """`stages`, which begin with so many boxes a day, made to keep any volume exactly.

    With a `contrast`, they also apply its factors.
    """

    def wrap(stage: Stage, start: int) -> Stage:
        parts = stage.per_day // start
        settings = None if contrast is None else contrast.settings(1440 / start)

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            if settings is None:
                factors = np.ones(boxes.place.size, np.float32)
            else:
                factors = contrast_factors(boxes.volume, settings)
            return reshare(
                boxes, noise, _apply_stage(stage, boxes, noise, parts), parts, factors, out
            )

        if not stage.random:
            return stage
        recipe = stage.recipe._replace(contrast=settings) if stage.recipe and contrast else None
        return stage._replace(split=split, skips_signed=False, recipe=recipe)

    return list(map(wrap, stages, [per_day, *(stage.per_day for stage in stages)]))
