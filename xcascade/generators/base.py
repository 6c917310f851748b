"""What every generator provides, and what it is given. The rest of the package knows nothing more.

- For a fit, a `Generator` sees the record as `ObservedChunk`s, and returns statistics that add up
  over them, such as counts and `LargestValues`.
- For a simulation, it gets a `Batch` of daily rain, and for rain that is coherent in space also a
  `NoiseField`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from xcascade.errors import InputError, check_flag
from xcascade.generators.stages import Contrast
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import Level, coarsen
from xcascade.kernels.noise import derive_each
from xcascade.kernels.noise_field import NORMALS, PHI_REACH, PHI_STEPS, SPACINGS, correlate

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


# Showers and fronts differ in size, so lattices are from half to twice the range apart. A wider
# mixture would now and then make a whole region burst at once.
_SPACINGS = (2.0 ** np.linspace(-1, 1, SPACINGS)).round(4)


@functools.cache
def _normal_tables() -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles and probabilities, rounded so that every maths library gives the same."""
    normal = NormalDist()
    quantiles = np.array([normal.inv_cdf((i + 0.5) / NORMALS) for i in range(NORMALS)])
    phi = [normal.cdf(i / PHI_STEPS - PHI_REACH) for i in range(2 * PHI_REACH * PHI_STEPS + 2)]
    return (quantiles / quantiles.std()).round(6), np.round(phi, 8)


@dataclass(frozen=True)
class NoiseField:
    """The place of each series, the key that all series of one run and sample share, and ranges."""

    places: np.ndarray  # (series, 3), km
    keys: np.ndarray  # (series,) uint64
    minutes: np.ndarray  # the lengths of the split boxes
    ranges: np.ndarray  # km

    def of(self, series: Any) -> "NoiseField":
        """The field of some of the series."""
        return replace(self, places=self.places[series].copy(), keys=self.keys[series].copy())

    def fill(self, days: Days, boxes: Boxes, per_day: int, level: int, noise: np.ndarray) -> None:
        """Fill `noise` with a uniform uint32 for each box."""
        nearest = abs(np.log(self.minutes * per_day / 1440)).argmin()
        densities = 1 / (float(self.ranges[nearest]) * _SPACINGS)
        correlate(
            days, boxes, per_day, level, self.places, self.keys, densities, *_normal_tables(), noise
        )


Arrays = dict[str, np.ndarray]
Pass = Callable[[ObservedChunk, Stats], Stats]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Options that all generators share. Fields are stored as JSON; lists come back as tuples."""

    wet_threshold: float = 0.1
    use_temperature: bool = True

    def __post_init__(self) -> None:
        check_flag("use_temperature", self.use_temperature)
        if not isinstance(self.wet_threshold, Real) or not 0 <= self.wet_threshold <= 5:
            raise InputError(
                f"wet_threshold={self.wet_threshold!r} is not a daily amount from 0 to 5 mm; "
                "0.1 is usual."
            )


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name}={value!r} is not supported; choose from {listed}.")


class Field(NamedTuple):
    """One variable of a set of parameters."""

    dims: tuple[str, ...]
    dtype: str
    long_name: str
    units: str = "1"
    needed: bool = True  # False for what is stored only to be read by people, such as counts


@dataclass(frozen=True)
class Batch:
    """The daily input for one sample of some cells."""

    rain: np.ndarray  # (day, cell) float32, mm; NaN if missing
    temperature: np.ndarray  # (day, cell) float32, °C; NaN if unknown
    sets: np.ndarray  # (cell,) int32: each cell's set of parameters in the tables
    keys: np.ndarray  # (cell,) uint64: a hash of seed, cell and sample
    first_day: int  # in days since 1970
    wanted: slice  # the days to be written; the others are halo
    field: NoiseField | None = None  # for rain that is coherent in space
    totals: np.ndarray | None = None  # (day, step, cell), if the input is finer than days


_O = TypeVar("_O", bound=Options)


class Generator(ABC, Generic[_O]):
    """One model of fine rain, for one kind of record.

    Arrays of parameters have the sets (cells, or pools of cells) as their first axis.
    """

    name: ClassVar[str]
    options_type: ClassVar[type[Options]]
    knows_temperature: ClassVar[bool] = True
    sets_at_once: ClassVar[int] = 1024  # how many sets' statistics one task may hold
    # In a set with more wet days, the passes after the first see a sample of about so many.
    enough_wet_days: ClassVar[int | None] = None
    contrast: Contrast | None = None  # of parameters that were matched to a table

    def __init__(self, options: _O, *, predictor: str | None, record_step: int) -> None:
        """Raise `InputError` here for a record or a predictor that the model cannot use."""
        self.options = options
        self.predictor = predictor
        self.record_step = record_step

    @property
    def fit_halo(self) -> int | None:
        """Days that the fit must see on either side of a day; None for the whole record."""
        return 1

    @property
    def splits_hours(self) -> bool:
        """Whether `simulate` keeps the `totals` of a batch, and heeds `contrast`."""
        return False

    @abstractmethod
    def passes(self) -> Sequence[Pass]:
        """The passes over the record. Each is also given the totals of those before it."""

    @abstractmethod
    def estimate(self, stats: Stats) -> Arrays:
        """An array for each field. Sets with next to no data may hold anything; they are masked."""

    def doubts(self, params: Arrays) -> list[str]:
        """What to warn of after a fit, given the usable sets, in words that name no keyword."""
        return []

    @abstractmethod
    def fields(self) -> dict[str, Field]:
        """The variables of the parameters."""

    @abstractmethod
    def labels(self) -> dict[str, Any]:
        """A coordinate for each dimension of the fields: values, or (dim, values, attrs)."""

    def attrs(self) -> dict[str, Any]:
        """Further attributes of the parameters."""
        return {}

    @abstractmethod
    def steps(self) -> Sequence[int]:
        """The steps in minutes that can be made; the first is the default."""

    @abstractmethod
    def halo(self, step: int) -> int | None:
        """Days on either side that can affect a day, at most 4; None for the whole series."""

    @abstractmethod
    def tables(self, params: Arrays) -> Any:
        """The needed fields of some usable sets, in the form that the kernels want."""

    @abstractmethod
    def simulate(self, tables: Any, batch: Batch, step: int, out: np.ndarray) -> None:
        """Write the wet steps of the wanted days into `out` (time, cell), which holds zeros."""
