"""The cascade with position, volume and temperature classes of Ebers et al. (2024)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from xcascade.errors import InputError
from xcascade.generators.base import check_choice
from xcascade.generators.counted.counted_cascade import Assembled, ClassOptions
from xcascade.generators.counted.splits import (
    BOXES,
    SHORT_DAY,
    Halvings,
    PlacedThirds,
    QuarterThirds,
    ShortDayHalvings,
    Thirds,
)

_HALVED = {"7.5min": BOXES, "15min": BOXES[:-1], "3.75min": (*BOXES, 7.5)}
_SHORT_DAY_BOXES = tuple(SHORT_DAY >> level for level in range(8))


@dataclass(frozen=True, kw_only=True)
class Classes(ClassOptions):
    """Options of the ``"classes"`` generator (Ebers et al. 2024).

    Args:
        scales: ``"S0"`` fits each halving by itself, ``"S1"`` those above and those from 1 h down
            together, ``"S2"`` all together.
        positions: ``"P1"`` pools starting boxes with mirrored ending boxes; ``"P0"`` keeps them
            apart.
        day: ``"thirds"`` puts a day's wet 8 h boxes anywhere. ``"placed_thirds"`` places them by
            whether the days around it are wet (Müller-Thomy 2020, method B). ``"1280min"`` halves
            the middle 1280 minutes of the day eight times (Müller and Haberlandt 2018, method A).
        finish: The boxes from which 5-minute steps are made: ``"7.5min"`` and ``"3.75min"`` are
            spread evenly, ``"15min"`` are split in three (Müller and Haberlandt 2018, B2, B3 and
            B1).
        edges: Edges of the temperature classes in °C, the lower one included. By default the
            paper's.
        bins: Bins in the histogram of the share x of a split, at most 14.
        wet_threshold: A day under this many mm is dry to its neighbours, and its rain falls in one
            step.
        use_temperature: False ignores a temperature that is given.
    """

    positions: Literal["P0", "P1"] = "P1"
    day: Literal["thirds", "placed_thirds", "1280min"] = "thirds"
    finish: Literal["7.5min", "15min", "3.75min"] = "7.5min"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("positions", self.positions, ["P0", "P1"])
        check_choice("day", self.day, ["thirds", "placed_thirds", "1280min"])
        check_choice("finish", self.finish, list(_HALVED))
        if self.day == "1280min" and self.finish != "7.5min":
            raise InputError(
                f"day='1280min' reaches 5 min by halving alone and takes no finish. Use "
                f"finish={self.finish!r} with day='thirds' or day='placed_thirds'."
            )


class ClassesGenerator(Assembled[Classes]):
    """By default thirds of a day, then halvings to 7.5 min."""

    name = "classes"
    options_type = Classes

    def __init__(self, options: Classes, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        classes, step, mirrored = self.classes, self.step, options.positions == "P1"
        if options.finish != "7.5min" and step > 5:
            raise InputError(
                f"finish={options.finish!r} needs a record with steps of 1 or 5 min, not {step}. "
                "Coarser records support only finish='7.5min', the default."
            )
        if options.day == "1280min":
            if step > 10:
                raise InputError(
                    f"day='1280min' needs a record with steps of 1, 5 or 10 min, not {step}. "
                    "Coarser records support day='thirds' and day='placed_thirds'."
                )
            self.parts = [
                ShortDayHalvings(options, classes, _SHORT_DAY_BOXES, step, mirrored=mirrored)
            ]
            return
        self.parts = [
            Thirds(classes) if options.day == "thirds" else PlacedThirds(classes),
            Halvings(options, classes, _HALVED[options.finish], step, mirrored=mirrored),
            *([QuarterThirds(classes)] if options.finish == "15min" else []),
        ]

    def steps(self) -> Sequence[int]:
        longest = 10 if self.options.day == "1280min" else 60
        return [step for step in super().steps() if step <= longest]

    def halo(self, step: int) -> int:
        # A day looks at the boxes of its neighbours, whose first split may look a day further.
        return 1 if self.options.day == "thirds" else 2

    def peak_share(self, step: int) -> float:
        return 2 / 3 if step == 5 and self.options.finish == "7.5min" and self.prunable else 1.0

    @property
    def splits_hours(self) -> bool:
        return self.prunable

    @property
    def prunable(self) -> bool:
        return self.options.day != "1280min"
