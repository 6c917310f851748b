"""What every generator provides. `fit`, `disaggregate` and `extreme_change` know nothing more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from xcascade.errors import InputError, check_flag
from xcascade.generators.contrast import Contrast
from xcascade.generators.noise_field import NoiseField
from xcascade.generators.record import ObservedChunk, Stats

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
        """What to warn of after a fit, given the usable sets."""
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
