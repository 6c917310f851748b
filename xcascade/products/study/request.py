"""What a design study is asked for, and the journal of what it has to tell its user."""

import inspect
import os
import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from xcascade.cf.provenance import without_credentials
from xcascade.cf.time_axis import format_duration, list_minutes
from xcascade.disaggregation.simulation import sample_range
from xcascade.errors import DoubtfulResultWarning, InputError, InputWarning, warn
from xcascade.extremes.change import Span
from xcascade.io.read import read
from xcascade.products.storms import check_shape

Place = tuple[float, float]  # latitude and longitude

PERIODS = {"near": (2021, 2050), "far": (2071, 2100)}
LONGEST = 7 * 1440  # minutes, as in KOSTRA
RAREST = 1000  # years

# The least and the largest value of each list of numbers, and how the list is explained.
_NUMBER_LISTS = {
    "return_periods": (1, RAREST, "years", "[2, 10]"),
    "storm_return_periods": (1, RAREST, "years", "[2, 10]"),
    "allowances": (1, 99, "percentiles", "[50, 90]"),
    "warming": (0, 10, "kelvins", "[2, 3]"),
}
# How many values a list may have. Each allowance and each warming brings tables and files.
_MOST_VALUES = {"allowances": 4, "warming": 8}
_MOST_LABELS = 50

# The arguments that the command line takes as one plain value.
_PLAIN_OPTIONS = (
    *("warming", "near", "durations", "return_periods", "method", "windows", "allowances"),
    *("storm_durations", "storm_return_periods", "shape", "peak", "confidence", "samples"),
    *("seed", "title", "project", "author"),
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `design`, which explains them. Its lists are sorted lists of numbers."""

    runs: Any = None
    gauge: Any
    temperature: Any = None
    params: Any = None
    present: Any = None
    near: Place | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    periods: Mapping[str, Span | str] | None = None
    reference: Span | None = None
    warming: Any = None
    allowances: Any = (50, 90)
    series: bool = False
    screen: bool = True
    method: str = "smooth"
    windows: str | None = None
    durations: Any = None
    return_periods: Any = None
    storm_durations: Any = None
    storm_return_periods: Any = None
    shape: str = "euler2"
    peak: float | None = None
    adjust_bias: bool = True
    confidence: float = 0.9
    samples: int = 30
    seed: int = 0
    title: str | None = None
    project: str | None = None
    author: str | None = None
    read_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse what can be refused without opening a file, and settle the lists."""
        self._check_future()
        check_shape(self.shape, self.peak)
        sample_range(self.samples)
        if isinstance(self.seed, bool) or not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"seed={self.seed!r} must be a whole number, 0 or more.")
        if not (isinstance(self.confidence, Real) and 0.5 <= self.confidence < 1):
            raise InputError(f"confidence={self.confidence!r} must be from 0.5 to under 1.")
        if not isinstance(self.select, Mapping):
            raise InputError("select must name a label, like {'location': 'denmark'}.")
        if self.windows is not None and self.present is None:
            raise InputError("windows= describes the table of present=, which is not given.")
        known = list(inspect.signature(read).parameters)[1:]
        if unknown := [name for name in self.read_options if name not in known]:
            raise InputError(
                f"'{unknown[0]}' is no option of design, nor of read, which has {', '.join(known)}."
            )
        settled: dict[str, Any] = {
            "near": None if self.near is None else check_place(self.near),
            "select": {name: _format_value(label) for name, label in self.select.items()},
        }
        if self.runs is not None and self.periods is None:
            settled["periods"] = PERIODS
        for name in ("durations", "storm_durations"):
            if (given := getattr(self, name)) is not None:
                settled[name] = _sort_durations(name, given)
        for name in _NUMBER_LISTS:
            if (given := getattr(self, name)) is not None or name == "allowances":
                settled[name] = _sort_numbers(name, given)
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    def _check_future(self) -> None:
        """The future comes either from climate runs or from a stated warming."""
        if self.runs is None and self.warming is None:
            raise InputError(
                "Nothing says what the future is like. Give daily climate runs, or state the "
                "local warming in kelvins, as in warming=[2, 3]."
            )
        if self.warming is None:
            return
        if self.runs is not None:
            raise InputError("warming= takes the place of climate runs. Give one or the other.")
        for name in ("periods", "reference"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name}= chooses years of climate runs, and there are none. A stated warming "
                    "counts from the years of today's table."
                )

    def format_command(self, reference: Span | None, output: object) -> str:
        """The command line of this request. What was passed in memory stands in <brackets>."""
        words = ["xcascade", "design", *names_of(self.runs)]
        for flag in ("gauge", "temperature", "params", "present"):
            for name in names_of(getattr(self, flag)):
                words += [f"--{flag}", name]
        for flag, pairs in (("select", self.select), ("read-option", self.read_options)):
            for name, value in pairs.items():
                words += [f"--{flag}", f"{name}={_format_value(value)}"]
        if self.periods is not None and reference is not None:
            periods = [f"{name}={format_years(span)}" for name, span in self.periods.items()]
            words += ["--periods", ",".join(periods), "--reference", format_years(reference)]
        for name in _PLAIN_OPTIONS:
            value = _format_value(getattr(self, name))
            if name == "seed" or value != _format_value(self.__dataclass_fields__[name].default):
                words += [f"--{name.replace('_', '-')}", value]
        switches = {
            "--series": self.series,
            "--no-screen": not self.screen,
            "--no-adjust-bias": not self.adjust_bias,
        }
        words += [flag for flag, is_set in switches.items() if is_set]
        return shlex.join([*words, "-o", str(output)])


def paths_of(source: Any) -> list[str]:
    """The paths or patterns of an argument; none if it is data in memory."""
    entries = source if isinstance(source, list | tuple) else [source]
    return [os.fspath(entry) for entry in entries if isinstance(entry, str | os.PathLike)]


def names_of(source: Any) -> list[str]:
    """The paths of an argument as they may be shown: without the secrets of a URL."""
    if source is None:
        return []
    names = [without_credentials(path) for path in paths_of(source)]
    return names or [f"<{type(source).__name__}>"]


def format_years(span: Span | str) -> str:
    """A pair of years as "1991-2020". A warming level stays as it is."""
    return span if isinstance(span, str) else "{}-{}".format(*span)


def _format_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_format_value, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def check_place(near: Any) -> Place:
    """The latitude and longitude that the user gave."""
    try:
        lat, lon = np.array(near, float).ravel().tolist()
    except (TypeError, ValueError):
        lat = lon = np.nan
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        raise InputError(f"near={near!r} must be one latitude and longitude, like (51.16, 14.95).")
    return lat, lon


def _sort_durations(name: str, given: Iterable[Any]) -> list[int]:
    minutes = sorted(list_minutes(given))
    if minutes[-1] > LONGEST:
        raise InputError(f"{name} has {format_duration(minutes[-1])}; the limit is 7 days.")
    _check_count(name, len(minutes))
    return minutes


def _sort_numbers(name: str, given: Any) -> list[float]:
    least, largest, unit, example = _NUMBER_LISTS[name]
    try:
        numbers = np.unique(np.array(given, float)).tolist()
    except (TypeError, ValueError):
        numbers = []
    if isinstance(given, bool) or not numbers or not all(least <= n <= largest for n in numbers):
        raise InputError(
            f"{name}={given!r} must be {unit} from {least} to {largest}, like {name}={example}."
        )
    _check_count(name, len(numbers))
    return numbers


def _check_count(name: str, count: int) -> None:
    if count > (limit := _MOST_VALUES.get(name, _MOST_LABELS)):
        raise InputError(f"{name} lists {count} values; the limit is {limit}.")


@dataclass
class Journal:
    """What a study tells its user while it runs, and keeps for the report.

    Attributes:
        progress: Shows that the stage with this title is at work.
        say: Prints a line.
        assumed: What was taken for granted, in sentences for the client.
        left_out: What could not be made, likewise.
        warned: Each warning about the input, once.
    """

    progress: Callable[[str], AbstractContextManager[Any]] = lambda _: nullcontext()
    say: Callable[[str], None] = lambda _: None
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warned: list[InputWarning] = field(default_factory=list)

    @property
    def cautions(self) -> list[str]:
        """The warnings that put the result in doubt, as the report's first page shows them."""
        return [w.for_report() for w in self.warned if isinstance(w, DoubtfulResultWarning)]

    @property
    def remarks(self) -> list[str]:
        """The other warnings, as the report's appendix shows them."""
        return [w.for_report() for w in self.warned if not isinstance(w, DoubtfulResultWarning)]

    @contextmanager
    def stage(self, title: str | None) -> Iterator[None]:
        """Show progress. Warnings within are kept, and given once the bar is out of the way."""
        caught: list[warnings.WarningMessage] = []
        bar = nullcontext() if title is None else self.progress(title)
        try:
            with warnings.catch_warnings(record=True) as caught, bar:
                warnings.simplefilter("always", InputWarning)
                yield
        finally:
            for warning in {str(record.message): record.message for record in caught}.values():
                if not isinstance(warning, InputWarning):
                    warnings.warn(warning, stacklevel=3)
                elif all(warning.cause != earlier.cause for earlier in self.warned):
                    self.warned.append(warning)
                    warn(warning.cause, warning.remedy, kind=type(warning), advice=warning.advice)


@contextmanager
def ignore_input_warnings() -> Iterator[None]:
    """For a side calculation on input that the main one has already warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        yield
