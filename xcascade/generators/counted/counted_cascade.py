"""Cascades that are put together from parts, each of which counts and draws some of the levels."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

import numpy as np

from xcascade.errors import InputError
from xcascade.generators.base import Arrays, Field, Options, Pass, check_choice
from xcascade.generators.cascade import Cascade, Stage
from xcascade.generators.counted.temperature_classes import (
    WET_STEPS,
    TemperatureClasses,
    checked_edges,
)
from xcascade.generators.record import ObservedChunk, Stats
from xcascade.kernels.boxes.lists import Days, respace
from xcascade.kernels.draw import OUTCOMES
from xcascade.kernels.splits.class_draws import two_into_three

STEPS = (5, 10, 15, 30, 60)
POSITIONS = ("isolated", "starting", "ending", "enclosed")
_MOST_BINS = OUTCOMES - 2


@dataclass(frozen=True, kw_only=True)
class ClassOptions(Options):
    """The options that ``"classes"`` and ``"preceding"`` share."""

    scales: Literal["S0", "S1", "S2"] = "S1"
    edges: Sequence[float] | None = None
    bins: int = _MOST_BINS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scales", self.scales, ["S0", "S1", "S2"])
        whole = isinstance(self.bins, Integral) and not isinstance(self.bins, bool)
        if not whole or not 1 <= self.bins <= _MOST_BINS:
            raise InputError(f"bins={self.bins!r} must be a whole number from 1 to {_MOST_BINS}.")
        object.__setattr__(self, "edges", checked_edges(self.edges))


class CascadePart(ABC):
    """Some levels of a cascade. The methods are those of `Generator`, for these levels alone."""

    @abstractmethod
    def sum_volumes(self, record: ObservedChunk) -> Stats:
        """The first pass: what the thresholds of the volume classes rest on."""

    @abstractmethod
    def count_splits(self, record: ObservedChunk, known: Stats) -> Stats:
        """The second pass."""

    @abstractmethod
    def estimate(self, stats: Stats) -> Arrays: ...

    @abstractmethod
    def fields(self) -> dict[str, Field]: ...

    @abstractmethod
    def labels(self) -> dict[str, Any]: ...

    @abstractmethod
    def attrs(self) -> dict[str, Any]: ...

    @abstractmethod
    def tables(self, params: Arrays) -> Any: ...

    @abstractmethod
    def stages(self, tables: Any, days: Days, table: np.ndarray, step: int) -> list[Stage]:
        """`table` numbers each day's pair of set and temperature class."""


def _respaced(group: int, steps: int, per_day: int) -> Stage:
    return Stage(lambda boxes, _, out: respace(boxes, group, steps, out), per_day, 0, False)


# From boxes a day and steps a day to the stages between them.
_TO_STEPS = {
    (192, 288): [Stage(lambda boxes, _, out: two_into_three(boxes, out), 288, 0, False)],
    (192, 144): [_respaced(4, 3, 144)],
    (288, 144): [_respaced(2, 1, 144)],
    (384, 288): [_respaced(4, 3, 288)],
    (384, 144): [_respaced(4, 3, 288), _respaced(2, 1, 144)],
}

_O = TypeVar("_O", bound=ClassOptions)


class Assembled(Cascade[_O]):
    """A cascade with temperature classes, whose last boxes are spread evenly over the steps."""

    parts: Sequence[CascadePart]  # from coarse to fine

    def __init__(self, options: _O, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        if record_step not in (1, *STEPS):
            raise InputError(
                f"The '{self.name}' generator fits on steps of 1, 5, 10, 15, 30 or 60 min, not "
                f"{record_step}. Sum the record to one of these, or use generator='adaptive'."
            )
        self.step = max(record_step, 5)
        self.classes = TemperatureClasses(predictor, options.edges)

    def _joined(self, get: Callable[[CascadePart], dict[str, Any]]) -> dict[str, Any]:
        # Fine parts go first, so that coarse ones find the record's boxes already summed.
        return dict(ChainMap(*map(get, reversed(self.parts))))

    def passes(self) -> Sequence[Pass]:
        return self._sum_volumes, self._count_splits

    def _sum_volumes(self, record: ObservedChunk, known: Stats) -> Stats:
        wet_steps = self.classes.wet_steps(record, self.step)
        return self._joined(lambda part: part.sum_volumes(record)) | {"wet_steps": wet_steps}

    def _count_splits(self, record: ObservedChunk, known: Stats) -> Stats:
        record.level(self.step)
        return self._joined(lambda part: part.count_splits(record, known))

    def estimate(self, stats: Stats) -> Arrays:
        wet_steps = self.classes.with_total(stats["wet_steps"])
        return self._joined(lambda part: part.estimate(stats)) | {"wet_steps": wet_steps}

    def doubts(self, params: Arrays) -> list[str]:
        return self.classes.doubts(params["wet_steps"])

    def fields(self) -> dict[str, Field]:
        return self._joined(lambda part: part.fields()) | {"wet_steps": WET_STEPS}

    def labels(self) -> dict[str, Any]:
        shared = {"temperature_class": self.classes.labels(), "volume_class": ["low", "high"]}
        return shared | self._joined(lambda part: part.labels())

    def attrs(self) -> dict[str, Any]:
        return self._joined(lambda part: part.attrs())

    def steps(self) -> Sequence[int]:
        return [step for step in STEPS if step >= self.step]

    def tables(self, params: Arrays) -> list[Any]:
        return [part.tables(params) for part in self.parts]

    def stages(self, tables: list[Any], days: Days, step: int) -> Sequence[Stage]:
        table = days.set * np.int32(self.classes.size) + self.classes.of(days.temperature)
        stages = []
        for part, own in zip(self.parts, tables, strict=True):
            stages += part.stages(own, days, table, step)
        return stages + _TO_STEPS.get((stages[-1].per_day, 1440 // step), [])
