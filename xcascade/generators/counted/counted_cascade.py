"""What the cascades that rest on counted splits share: `classes` and `preceding`.

Each day falls into a temperature class (Ebers et al. 2024). The probability of a split is its
relative frequency among the observed splits of its class. A cascade is `Assembled` from parts, such
as the thirds of a day and the halvings below, each of which counts and draws some of the levels.
"""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal, TypeVar

import numpy as np

from xcascade.errors import InputError
from xcascade.generators.base import (
    Arrays,
    Field,
    ObservedChunk,
    Options,
    Pass,
    Stats,
    check_choice,
)
from xcascade.generators.cascade import Cascade, Stage
from xcascade.kernels.boxes.lists import Days, respace
from xcascade.kernels.boxes.observed import wet_boxes
from xcascade.kernels.driver import RESPACE, TWO_INTO_THREE, Recipe
from xcascade.kernels.splits.classes import classify_temperatures, two_into_three
from xcascade.kernels.vector.operations import OUTCOMES

# The edges of the temperature classes in °C, from Ebers et al. (2024).
EDGES = {"tas": (3, 8, 13, 18), "tasmin": (-1, 4, 9, 14), "tasmax": (7, 12, 17, 22)}
# An estimate from fewer splits takes the one for all temperatures.
FEWEST_SPLITS = 10
_ADVISED_WET_STEPS = 10_000  # in a class, as the paper asks
_MOST_EDGES = 30
# A temperature on an edge stays on it after a way through float32 kelvin.
_ROUNDING = 5e-5

WET_STEPS = Field(("temperature_class",), "int64", "wet steps in the record", needed=False)


def checked_edges(edges: Sequence[float] | None) -> tuple[float, ...] | None:
    """A user's class edges as a tuple."""
    if edges is None:
        return None
    try:
        values = () if isinstance(edges, str | bytes) else tuple(float(edge) for edge in edges)
    except (TypeError, ValueError):
        values = ()
    rising = all(low < high for low, high in pairwise(values))
    if not (rising and 0 < len(values) <= _MOST_EDGES and all(-60 <= v <= 60 for v in values)):
        raise InputError(
            f"edges={edges!r} must be 1 to {_MOST_EDGES} rising temperatures in °C, "
            "such as (3, 8, 13, 18)."
        )
    return values


class TemperatureClasses:
    """Classes that include their lower edge, followed by one for all temperatures."""

    def __init__(self, predictor: str | None, edges: Sequence[float] | None) -> None:
        if edges is not None and predictor is None:
            raise InputError("Class edges were given without a temperature; pass temperature=.")
        self.edges = () if predictor is None else tuple(edges or EDGES[predictor])
        self.size = len(self.edges) + 2 if self.edges else 1
        self.limits = np.array([edge - _ROUNDING for edge in self.edges], np.float32)

    def labels(self) -> list[str]:
        """Names for people to read."""
        if not self.edges:
            return ["all"]
        inner = [f"{low:g} to {high:g}" for low, high in pairwise(self.edges)]
        return [f"below {self.edges[0]:g}", *inner, f"from {self.edges[-1]:g}", "all"]

    def of(self, temperature: np.ndarray) -> np.ndarray:
        """The class of each day; the last for a day without a temperature."""
        flat = np.array(temperature, np.float32, order="C").reshape(-1)
        return classify_temperatures(flat, self.limits).reshape(np.shape(temperature))

    @staticmethod
    def with_total(counts: np.ndarray) -> np.ndarray:
        """Counts over (set, class, ...) whose last class is turned from unknown into all."""
        return np.concatenate([counts[:, :-1], counts.sum(axis=1, keepdims=True)], axis=1)

    def wet_steps(self, record: ObservedChunk, minutes: int) -> np.ndarray:
        """Wet steps by (set, class)."""
        steps = record.level(minutes)
        each = wet_boxes(steps, record.daily.size)
        days = np.flatnonzero((each > 0) & (record.set >= 0))
        return record.tally(days, (self.of(record.temperature[days]), self.size), times=each[days])

    def doubts(self, wet_steps: np.ndarray) -> list[str]:
        """A warning for the classes with fewer wet steps than the paper asks for."""
        fewest = wet_steps.min(axis=0)[: max(self.size - 1, 1)]
        thin = [
            f"{label}{' °C' if self.edges else ' days'}: {count:,}"
            for label, count in zip(self.labels(), fewest, strict=False)
            if count < _ADVISED_WET_STEPS
        ]
        if not thin:
            return []
        return [
            f"Some classes have fewer than the {_ADVISED_WET_STEPS:,} wet steps that Ebers et al. "
            f"(2024) ask for ({'; '.join(thin)}). They are kept, but are less certain. A longer "
            "record, or pooled cells, would help."
        ]


def relative_frequencies(counts: np.ndarray, *, widen: Sequence[int]) -> np.ndarray:
    """Frequencies along the last axis of (set, class, ...) counts whose last class is all.

    Thin classes take the estimate for all temperatures. Where even that is empty, counts are
    pooled over one axis of `widen` after the other; with none at all, outcomes are equally likely.
    """
    enough = counts.sum(axis=-1, keepdims=True) >= FEWEST_SPLITS
    pooled = counts[:, -1:]
    used = np.where(enough, counts, pooled)
    for axis in widen:
        pooled = pooled.sum(axis=axis, keepdims=True)
        used = np.where(used.any(axis=-1, keepdims=True), used, pooled)
    used = np.where(used.any(axis=-1, keepdims=True), used, 1)
    return used / used.sum(axis=-1, keepdims=True)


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


def _spread_evenly(group: int, steps: int, per_day: int) -> Stage:
    """The level that makes `steps` steps of every `group` boxes."""
    recipe = Recipe(RESPACE, (group, steps))
    return Stage(
        lambda boxes, _, out: respace(boxes, group, steps, out), per_day, 0, False, recipe=recipe
    )


_TO_5_MINUTES = Stage(
    lambda boxes, _, out: two_into_three(boxes, out), 288, 0, False, recipe=Recipe(TWO_INTO_THREE)
)
# From boxes a day and steps a day to the stages between them.
_TO_STEPS = {
    (192, 288): [_TO_5_MINUTES],
    (192, 144): [_spread_evenly(4, 3, 144)],
    (288, 144): [_spread_evenly(2, 1, 144)],
    (384, 288): [_spread_evenly(4, 3, 288)],
    (384, 144): [_spread_evenly(4, 3, 288), _spread_evenly(2, 1, 144)],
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

    def _gather(self, get: Callable[[CascadePart], dict[str, Any]]) -> dict[str, Any]:
        # Fine parts go first, so that coarse ones find the record's boxes already summed.
        return dict(ChainMap(*map(get, reversed(self.parts))))

    def passes(self) -> Sequence[Pass]:
        return self._sum_volumes, self._count_splits

    def _sum_volumes(self, record: ObservedChunk, known: Stats) -> Stats:
        wet_steps = self.classes.wet_steps(record, self.step)
        return self._gather(lambda part: part.sum_volumes(record)) | {"wet_steps": wet_steps}

    def _count_splits(self, record: ObservedChunk, known: Stats) -> Stats:
        record.level(self.step)
        return self._gather(lambda part: part.count_splits(record, known))

    def estimate(self, stats: Stats) -> Arrays:
        wet_steps = self.classes.with_total(stats["wet_steps"])
        return self._gather(lambda part: part.estimate(stats)) | {"wet_steps": wet_steps}

    def doubts(self, params: Arrays) -> list[str]:
        return self.classes.doubts(params["wet_steps"])

    def fields(self) -> dict[str, Field]:
        return self._gather(lambda part: part.fields()) | {"wet_steps": WET_STEPS}

    def labels(self) -> dict[str, Any]:
        shared = {"temperature_class": self.classes.labels(), "volume_class": ["low", "high"]}
        return shared | self._gather(lambda part: part.labels())

    def attrs(self) -> dict[str, Any]:
        return self._gather(lambda part: part.attrs())

    def steps(self) -> Sequence[int]:
        return [step for step in STEPS if step >= self.step]

    def tables(self, params: Arrays) -> list[Any]:
        return [part.tables(params) for part in self.parts]

    def stages(self, tables: list[Any], days: Days, step: int) -> Sequence[Stage]:
        table = days.set * np.int32(self.classes.size) + self.classes.of(days.temperature)
        stages = []
        for part, part_tables in zip(self.parts, tables, strict=True):
            stages += part.stages(part_tables, days, table, step)
        return stages + _TO_STEPS.get((stages[-1].per_day, 1440 // step), [])
