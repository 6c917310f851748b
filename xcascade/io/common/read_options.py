"""What the user tells the readers about a source, and what each format's reader hands on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import xarray as xr

from xcascade.cf.series import Hints
from xcascade.cf.time_axis import Duration
from xcascade.errors import InputError

Codes = float | str | Iterable[float | str]
Columns = str | int | Iterable[str | int]

_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class OpenedSource:
    """A dataset before its units and stamps are made uniform, and what its format says of them."""

    label: str  # names the files in messages
    dataset: xr.Dataset
    step: int | None = None  # minutes
    stamp: str | None = None
    day_start: str | None = None
    station: str | None = None
    place: tuple[float, float] | None = None  # latitude and longitude
    differenced: bool = False  # a counter that the reader has already turned into amounts


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Hints):
    """The options of `read`, which documents them. They go before what a format says."""

    variables: tuple[str, ...] = ()  # in place of `variable`: each becomes a station
    running_total: bool = False
    missing: tuple[float | str, ...] = ()
    # For tables:
    step: Duration | None = None
    wet_only: bool = False
    day_first: bool | None = None
    timezone: str | None = None
    header: int | None = None
    time: tuple[str, ...] = ()
    time_format: str | None = None
    separator: str | tuple[int, ...] | None = None
    # For opening a whole ensemble:
    lazy: bool = False  # stations too
    numeric_time: bool = False  # dates are slow in calendars that need cftime
    only: str | None = None  # "pr", "tas", "tasmin" or "tasmax"

    def __post_init__(self) -> None:
        if self.header is not None and not (_is_whole_number(self.header) and self.header >= 0):
            raise InputError(f"header={self.header!r} must be the number of a line, from 1.")
        if not isinstance(self.time_format, str | None):
            raise InputError(f"time_format={self.time_format!r} must be a text like '%d%m%Y'.")

    def list_table_options(self) -> list[str]:
        """The names of the options that are set and that only tables have."""
        names = ("step", "wet_only", "timezone", "time", "time_format", "separator")
        given = [name for name in names if getattr(self, name)]
        return given + [name for name in ("day_first", "header") if getattr(self, name) is not None]


def describe(paths: Sequence[Path]) -> str:
    """Some files in a few words, for messages."""
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"


def codes(missing: Codes | None) -> tuple[float | str, ...]:
    """The codes for gaps, as numbers wherever they spell one."""
    return tuple(map(_parse_code, _as_list(missing)))


def _parse_code(code: object) -> float | str:
    if isinstance(code, bool) or not isinstance(code, str | Real):
        raise InputError(f"missing={code!r} is no code. Give numbers or texts, like [999.9, 'M'].")
    try:
        return float(str(code).replace(",", "."))
    except ValueError:
        return str(code).strip()


def parse_columns(option: str, given: Columns | None) -> tuple[str, ...]:
    """The names in an option. The number 3 becomes "column 3"."""
    names = [f"column {n}" if _is_whole_number(n) and n > 0 else n for n in _as_list(given)]
    are_texts = all(isinstance(name, str) for name in names)
    if given is not None and not (names and are_texts and len(set(names)) == len(names)):
        raise InputError(
            f"{option}={given!r} must be a name, the number of a column from 1, or a list of "
            "different names."
        )
    return tuple(names)


def parse_separator(given: str | Iterable[int] | None) -> str | tuple[int, ...] | None:
    """One character, or the widths of fixed fields."""
    if given is None:
        return None
    if isinstance(given, str):
        separator = _SEPARATOR_WORDS.get(given.lower(), given)
        if len(separator) == 1 and separator.isascii() and separator not in '"\r\n\0x':
            return separator
    elif (widths := _as_list(given)) and all(_is_whole_number(n) and n > 0 for n in widths):
        return tuple(map(int, widths))
    raise InputError(
        f"separator={given!r} must be one character, 'tab', 'space', or a list of the widths of "
        "the columns."
    )


def _as_list(given: object) -> list:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_whole_number(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
