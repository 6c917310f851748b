"""The preceding cascade of Müller-Thomy (2020), method C."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xcascade.generators.cascade import Stage
from xcascade.generators.counted.counted_cascade import Assembled, ClassOptions
from xcascade.generators.counted.splits import (
    BOXES,
    THIRD_SHARES,
    Halvings,
    PlacedThirds,
    Tables,
    wet_parts,
)
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import Level, positions
from xcascade.kernels.splits.classes import halve_in_turn, split_in_three_in_turn


@dataclass(frozen=True, kw_only=True)
class Preceding(ClassOptions):
    """Options of the ``"preceding"`` generator (Müller-Thomy 2020, method C).

    A box's split depends on how the box before it was split, so each series is taken whole.

    Args:
        scales: ``"S0"`` fits each halving by itself, as the paper does; ``"S1"`` those above and
            those from 1 h down together; ``"S2"`` all together.
        edges: As for `Classes`.
        bins: As for `Classes`.
        wet_threshold: As for `Classes`.
        use_temperature: As for `Classes`.
    """

    scales: Literal["S0", "S1", "S2"] = "S0"


def _name_positions(parts: int) -> tuple[str, ...]:
    """Such as "0/1 before, dry after"."""
    before = ("/".join(f"{number:0{parts}b}") for number in range(2**parts))
    return tuple(f"{wet} before, {after} after" for wet in before for after in ("dry", "wet"))


def _locate(boxes: Level, parts: np.ndarray) -> np.ndarray:
    """Each observed box's position, which includes the wet parts of the box before; -1 at a gap."""
    touches = positions(boxes)
    where = 2 * np.roll(wet_parts(parts), 1) * (touches >> 1) + (touches & 1)
    return np.where(touches < 0, touches, where)


class _ThirdsAfterPreceding(PlacedThirds):
    positions = _name_positions(3)
    locate = staticmethod(_locate)

    def stages(self, tables: Tables, days: Days, table: np.ndarray, step: int) -> list[Stage]:
        thresholds, edges = tables

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            rows = 2 * len(self.positions) * table + (days.amount > thresholds[days.set])
            return split_in_three_in_turn(boxes, noise, rows[boxes.day], edges, THIRD_SHARES, out)

        return [Stage(split, per_day=3, reach=1)]


class _HalvingsAfterPreceding(Halvings):
    positions = _name_positions(2)
    locate = staticmethod(_locate)
    draw = staticmethod(halve_in_turn)


class PrecedingGenerator(Assembled[Preceding]):
    """Thirds of a day, then halvings to 7.5 min, each level from the first box to the last."""

    name = "preceding"
    options_type = Preceding

    def __init__(self, options: Preceding, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        halvings = _HalvingsAfterPreceding(options, self.classes, BOXES, self.step, mirrored=False)
        self.parts = [_ThirdsAfterPreceding(self.classes), halvings]

    def halo(self, step: int) -> None:
        """A split can matter until the next dry day, however far off that is."""
        return

    @property
    def prunable(self) -> bool:
        return False
