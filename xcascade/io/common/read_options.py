"""What the user tells the readers about a source.

What a format's reader hands on, before units and stamps are made uniform.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import xarray as xr

from xcascade.cf.durations import Duration
from xcascade.cf.series import Hints
from xcascade.errors import InputError


@dataclass(frozen=True)
class OpenedSource:
    """A dataset and what its format says about its time axis. The user's hints go first."""

    label: str  # names the files in messages
    dataset: xr.Dataset
    step: int | None = None  # minutes
    stamp: str | None = None
    day_start: str | None = None
    station: str | None = None
    place: tuple[float, float] | None = None  # latitude and longitude
    differenced: bool = False  # a counter that the reader has already turned into amounts


def describe(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"


Codes = float | str | Iterable[float | str]


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Hints):
    """The options of `read`, which documents them."""

    variables: tuple[str, ...] = ()  # in place of `variable`: each becomes a station
    running_total: bool = False
    missing: tuple[float | str, ...] = ()
    step: Duration | None = None
    wet_only: bool = False
    day_first: bool | None = None
    timezone: str | None = None
    # For opening a whole ensemble:
    lazy: bool = False  # stations too
    numeric_time: bool = False  # dates are slow in calendars that need cftime
    only: str | None = None  # "pr", "tas", "tasmin" or "tasmax"


def codes(missing: Codes | None) -> tuple[float | str, ...]:
    """The codes for gaps, as numbers wherever they spell one."""
    if missing is None:
        return ()
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    return tuple(_code(code) for code in (missing if several else [missing]))  # type: ignore[union-attr]


def _code(code: object) -> float | str:
    if isinstance(code, bool) or not isinstance(code, str | Real):
        raise InputError(f"missing={code!r} is no code. Give numbers or texts, like [999.9, 'M'].")
    try:
        return float(str(code).replace(",", "."))
    except ValueError:
        return str(code).strip()


def several_names(variable: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names in a list of variables; none for a single name."""
    if variable is None or isinstance(variable, str):
        return ()
    names = tuple(variable) if isinstance(variable, Iterable) else ()
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise InputError(f"variable={variable!r} must be a name or a list of different names.")
    return names
