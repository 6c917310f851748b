"""What a generator sees of the observations, and statistics that add up over pieces of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xcascade.kernels.boxes.observed import Level, coarsen
from xcascade.kernels.noise import derive_each

# Values are integer arrays, `LargestValues` or anything else with an exact, associative `+`.
Stats = dict[str, Any]


@dataclass(frozen=True)
class ObservedChunk:
    """Some days of some cells, with a halo of days at each end that is there to be looked at.

    The daily arrays run over (cell, day), flattened, and are indexed by `Level.day`.
    """

    steps: Level
    daily: np.ndarray  # int64 in 1 / PER_MM mm; MISSING if incomplete, 0 under the wet threshold
    temperature: np.ndarray  # float32, °C; NaN if unknown
    set: np.ndarray  # int32: the set of parameters that the day counts for; -1 in the halo
    sets: int
    ids: np.ndarray  # uint64 for each cell
    first_day: int  # of the halo, in days since 1970
    most_days: int  # the most days that one set can get from the whole fit

    @cached_property
    def wet_days(self) -> np.ndarray:
        """Indices of the complete wet days outside the halo."""
        return np.flatnonzero((self.daily > 0) & (self.set >= 0))

    @cached_property
    def key(self) -> np.ndarray:
        """A hash of cell and date for each day, for sampling that does not depend on chunks."""
        span = self.daily.size // self.ids.size
        numbers = np.tile(np.arange(span, dtype=np.int64) + self.first_day, self.ids.size)
        return derive_each(np.repeat(self.ids, span), numbers)

    def split(self, minutes: int, parts: int) -> tuple[Level, np.ndarray]:
        """The boxes of `minutes`, and the (part, box) volumes of their equal parts."""
        boxes, volumes = coarsen(self.level(minutes // parts), parts)
        self._levels[minutes] = boxes
        return boxes, volumes

    def level(self, minutes: int) -> Level:
        """The wet and the incomplete boxes of `minutes`, a multiple of the record's step."""
        levels = self._levels
        if minutes not in levels:
            finer = max(known for known in levels if minutes % known == 0)
            factor = minutes // finer
            smallest = next(prime for prime in (2, 3, 5) if factor % prime == 0)
            self.split(minutes, smallest)
        return levels[minutes]

    @cached_property
    def _levels(self) -> dict[int, Level]:
        return {1440 // self.steps.per_day: self.steps}

    def tally(
        self, days: np.ndarray, *labels: tuple[np.ndarray, int], times: np.ndarray | None = None
    ) -> np.ndarray:
        """Count `days`, once or so many `times`, by set and by (label, range) pairs."""
        shape = (self.sets, *(size for _, size in labels))
        flat = np.ravel_multi_index((self.set[days], *(label for label, _ in labels)), shape)
        return np.bincount(flat, times, int(np.prod(shape))).astype(np.int64).reshape(shape)


@dataclass(frozen=True)
class LargestValues:
    """Enough of the largest values of each set to give one upper quantile exactly."""

    values: np.ndarray  # (set, rank), falling, padded with -inf
    counts: np.ndarray
    probability: float
    room: int

    @classmethod
    def of(
        cls, record: ObservedChunk, days: np.ndarray, values: np.ndarray, probability: float
    ) -> "LargestValues":
        """From one value for each of `days`."""
        room = int((1 - probability) * record.most_days) + 3
        sets = record.set[days]
        order = np.argsort(sets, kind="stable")
        counts = np.bincount(sets, minlength=record.sets)
        table = np.full((record.sets, max(counts.max(), 1)), -np.inf)
        table[np.arange(table.shape[1]) < counts[:, None]] = values[order]
        table = np.sort(table, axis=1)[:, : -room - 1 : -1].copy()
        return cls(table, counts, probability, room)

    def __add__(self, other: "LargestValues") -> "LargestValues":
        both = -np.sort(-np.concatenate([self.values, other.values], axis=1), axis=1)
        kept = both[:, : self.room].copy()
        return LargestValues(kept, self.counts + other.counts, self.probability, self.room)

    def quantile(self) -> np.ndarray:
        """As `numpy.quantile` of each set's values; NaN for a set without any."""
        rank = np.maximum(self.counts - 1, 0) * (1 - self.probability)
        sets = np.arange(rank.size)
        values = np.where(np.isfinite(self.values), self.values, np.nan)
        upper, lower = values[sets, rank.astype(int)], values[sets, np.ceil(rank).astype(int)]
        return upper + (lower - upper) * (rank % 1)
