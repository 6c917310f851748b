"""Temperature classes (Ebers et al. 2023), for any generator that is built on counts."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from xcascade.errors import InputError
from xcascade.generators.base import Field
from xcascade.generators.record import ObservedChunk
from xcascade.kernels.boxes.observed import wet_boxes

EDGES = {"tas": (3, 8, 13, 18), "tasmin": (-1, 4, 9, 14), "tasmax": (7, 12, 17, 22)}
# An estimate from fewer splits takes the one for all temperatures.
FEWEST_SPLITS = 10
_ADVISED_WET_STEPS = 10_000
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

    def labels(self) -> list[str]:
        """Names for people to read."""
        if not self.edges:
            return ["all"]
        inner = [f"{low:g} to {high:g}" for low, high in pairwise(self.edges)]
        return [f"below {self.edges[0]:g}", *inner, f"from {self.edges[-1]:g}", "all"]

    def of(self, temperature: np.ndarray) -> np.ndarray:
        """The class of each day; the last for a day without a temperature."""
        classes = np.isnan(temperature).view(np.int8) * np.int8(self.size - 1)
        for edge in self.edges:
            classes += temperature >= np.float32(edge - _ROUNDING)
        return classes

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
            f"(2023) ask for ({'; '.join(thin)}). They are kept, but are less certain; a longer "
            "record or pool= would help."
        ]


def shares(counts: np.ndarray, *, widen: Sequence[int]) -> np.ndarray:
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
