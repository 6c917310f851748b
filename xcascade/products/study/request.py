"""What a design study is asked for, and the command that asks for it again.

What a study tells its user while it runs, and keeps for the report.
"""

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

from xcascade.cf.durations import format_duration, list_minutes
from xcascade.cf.provenance import without_credentials
from xcascade.disaggregation.simulation import sample_range
from xcascade.errors import DoubtfulResultWarning, InputError, InputWarning, warn
from xcascade.extremes.change import Span
from xcascade.io.read import read
from xcascade.products.storms import check_shape

Place = tuple[float, float]

PERIODS = {"near": (2021, 2050), "far": (2071, 2100)}
_MOST_LABELS = 50
LONGEST = 7 * 1440  # minutes
_RAREST = 1000  # years


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `design`, which explains them."""

    runs: Any
    gauge: Any
    temperature: Any = None
    params: Any = None
    present: Any = None
    near: Place | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    periods: Mapping[str, Span | str] = field(default_factory=PERIODS.copy)
    reference: Span | None = None
    durations: Any = None
    return_periods: Any = None
    storm_durations: Any = None
    storm_return_periods: Any = None
    shape: str = "euler2"
    peak: float | None = None
    method: str | None = None
    adjust_bias: bool = True
    confidence: float = 0.9
    samples: int = 30
    seed: int = 0
    title: str | None = None
    read_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse what can be refused without opening a file, and settle the lists."""
        check_shape(self.shape, self.peak)
        sample_range(self.samples)
        if isinstance(self.seed, bool) or not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"seed={self.seed!r} must be a whole number, 0 or more.")
        if not (isinstance(self.confidence, Real) and 0.5 <= self.confidence < 1):
            raise InputError(f"confidence={self.confidence!r} must be from 0.5 to under 1.")
        if not isinstance(self.select, Mapping):
            raise InputError("select must name a label, like {'location': 'denmark'}.")
        known = list(inspect.signature(read).parameters)[1:]
        if unknown := [name for name in self.read_options if name not in known]:
            raise InputError(
                f"'{unknown[0]}' is no option of design, nor of read, which has {', '.join(known)}."
            )
        settled = {
            "near": None if self.near is None else checked_place(self.near),
            "select": {name: _written(label) for name, label in self.select.items()},
        }
        for name in ("durations", "storm_durations", "return_periods", "storm_return_periods"):
            if (given := getattr(self, name)) is not None:
                settled[name] = _labels(name, given)
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    def command(self, reference: Span, output: object) -> str:
        """The command line of this request. What was passed in memory stands in <brackets>."""
        words = ["xcascade", "design", *names_of(self.runs)]
        for flag in ("gauge", "temperature", "params", "present"):
            words += [
                word for name in names_of(getattr(self, flag)) for word in (f"--{flag}", name)
            ]
        for flag, pairs in (("select", self.select), ("read-option", self.read_options)):
            for name, value in pairs.items():
                words += [f"--{flag}", f"{name}={_written(value)}"]
        periods = [f"{name}={_years(span)}" for name, span in self.periods.items()]
        words += ["--periods", ",".join(periods), "--reference", _years(reference)]
        for name in _PLAIN:
            value = getattr(self, name)
            if name == "seed" or value != self.__dataclass_fields__[name].default:
                words += [f"--{name.replace('_', '-')}", _written(value)]
        words += ["--no-adjust-bias"] * (not self.adjust_bias)
        return shlex.join([*words, "-o", str(output)])


_PLAIN = (
    *("near", "durations", "return_periods", "storm_durations", "storm_return_periods"),
    *("shape", "peak", "confidence", "samples", "seed", "title"),
)


def paths_of(source: Any) -> list[str]:
    """The paths or patterns of an argument; none if it is data in memory."""
    entries = source if isinstance(source, list | tuple) else [source]
    return [os.fspath(entry) for entry in entries if isinstance(entry, str | os.PathLike)]


def names_of(source: Any) -> list[str]:
    """The same to be shown, and so without the secrets of a URL."""
    names = [without_credentials(path) for path in paths_of(source)]
    return [] if source is None else names or [f"<{type(source).__name__}>"]


def _written(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_written, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _years(span: Span | str) -> str:
    return span if isinstance(span, str) else "{}-{}".format(*span)


def checked_place(near: Any) -> Place:
    try:
        lat, lon = np.array(near, float).ravel().tolist()
    except (TypeError, ValueError):
        lat = lon = np.nan
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        raise InputError(f"near={near!r} must be one latitude and longitude, like (51.16, 14.95).")
    return lat, lon


def _labels(name: str, given: Iterable[Any]) -> list[Any]:
    """Minutes or years, in rising order."""
    if name.endswith("durations"):
        labels: list[Any] = sorted(list_minutes(given))
        if labels[-1] > LONGEST:
            raise InputError(f"{name} has {format_duration(labels[-1])}; the limit is 7 days.")
    else:
        try:
            labels = np.unique(np.array(given, float)).tolist()
        except (TypeError, ValueError):
            labels = []
        if not labels or not all(1 <= years <= _RAREST for years in labels):
            raise InputError(f"{name}={given!r} must be years from 1 to {_RAREST}, like [2, 10].")
    if len(labels) > _MOST_LABELS:
        raise InputError(f"{name} lists {len(labels)} values; the limit is {_MOST_LABELS}.")
    return labels


@dataclass
class Journal:
    """Sentences by kind, each once."""

    progress: Callable[[str], AbstractContextManager[Any]] = lambda _: nullcontext()
    say: Callable[[str], None] = lambda _: None
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def caution(self, cause: str, remedy: str = "", *, advice: str = "") -> None:
        """A warning that changes how the answer may be used, so that it stands above it."""
        self.cautions.append(f"{cause} {remedy}".strip())
        warn(cause, remedy, kind=DoubtfulResultWarning, advice=advice)

    def shorten(self, long: str, short: str) -> None:
        for kept in (self.cautions, self.warned):
            kept[:] = [text.replace(long, short) for text in kept]

    @contextmanager
    def stage(self, title: str | None, about: str = "") -> Iterator[None]:
        """Show progress. Warnings within are kept, and given once the bar is out of the way.

        `about` goes before them, for a side calculation whose warnings are not the answer's.
        """
        caught: list[warnings.WarningMessage] = []
        known = len(self.cautions)
        bar = nullcontext() if title is None else self.progress(title)
        try:
            with warnings.catch_warnings(record=True) as caught, bar:
                warnings.simplefilter("always", InputWarning)
                yield
        finally:
            for warning in {str(one.message): one for one in caught}.values():
                text = str(warning.message)
                if not issubclass(warning.category, InputWarning):
                    warnings.warn(warning.message, stacklevel=3)
                elif text in self.cautions[known:]:
                    warn(text)
                elif not {text, about + text} & {*self.warned, *self.cautions}:
                    # Parameters or a table that do not suit the place put the answer in doubt.
                    grave = not about and ("parameters" in text or "the table" in text)
                    (self.cautions if grave else self.warned).append(about + text)
                    warn(about + text)
