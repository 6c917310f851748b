"""Opening what a command is given, and the options that several commands share.

A command takes a group of options, such as `ReadingOptions`, as one argument. Users see a flag
for each of its fields.
"""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option

from xcascade.cli import options as o
from xcascade.cli.options import settings
from xcascade.errors import InputError

_LONGEST_NAME = 100

WetOnly = Annotated[bool, Option("--wet-only", help="Tables: absent rows are dry; tips are added.")]
Timezone = Annotated[str | None, Option(help="Tables: the zone of a clock with summer time.")]
Header = Annotated[int | None, Option(help="Tables: the line with the columns' names, from 1.")]
Time = Annotated[
    list[str] | None,
    Option(help="Tables: the column of the time, by name or number; may be repeated."),
]
TimeFormat = Annotated[
    str | None, Option(help="Tables: how the time is spelt, such as '%d%m%y %H%M'.")
]
Separator = Annotated[
    str | None, Option(help="Tables: a character, tab, space, or fixed widths such as 8,4,5.")
]


def read_with(paths: list[str], options: dict[str, Any]) -> xr.Dataset:
    """`read` with options that a user typed."""
    from xcascade.io.read import read

    known = list(inspect.signature(read).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"read has no option '{unknown[0]}'; it has {', '.join(known)}.")
    return read(paths, **options)


def open_input(paths: list[str], read_option: list[str] | None = None, **hints: Any) -> xr.Dataset:
    """`read`, described in a line, and made lazy, so that results stream to their file."""
    options = settings(read_option) | {k: v for k, v in hints.items() if v is not None}
    data = describe(read_with(paths, options))
    return data if any(v.chunks for v in data.data_vars.values()) else data.chunk()


def describe(data: xr.Dataset) -> xr.Dataset:
    """Print a line on the rain in `data`, if any, so that a misreading is seen at once."""
    from xcascade.io.overview import overview

    if (seen := overview(data)) is not None:
        *others, last = seen.name.split(", ")
        are_files = others and all(name.endswith(".nc") for name in others)
        if are_files and len(seen.name) > _LONGEST_NAME:
            seen = replace(seen, name=f"{last} and {len(others)} more")
        print(f"Read {seen.line()}", flush=True)
    return data


def open_observations(paths: list[str] | None) -> tuple[xr.Dataset, xr.Dataset | None] | None:
    """The rain and the temperature in the files of --observed, each on its own time axis."""
    from xcascade.io.read import read

    if not paths:
        return None
    if len(paths) > 2:
        raise InputError(
            "Give --observed once for the rain and at most once more for the temperature; "
            "quote a pattern for many files."
        )
    from xcascade.cf.find import find_candidates

    records = sorted(
        (describe(read(path)) for path in paths), key=lambda d: not find_candidates(d, "pr")
    )
    if len(records) > 1 and find_candidates(records[1], "pr"):
        raise InputError("Both files of --observed hold rain; give them as one quoted pattern.")
    return records[0], records[1] if len(records) > 1 else None


def temperature_files(
    paths: list[str] | None, units: str | None, *, beside: xr.Dataset | None = None
) -> xr.Dataset | None:
    """The files of --temperature; failing those, the rain's own if they hold a temperature."""
    from xcascade.cf.find import temperature_kinds

    if paths:
        return open_input(paths, temperature_units=units)
    return beside if beside is not None and temperature_kinds(beside) else None


def select_places(data: xr.Dataset, select: list[str] | None, near: list[str] | None) -> xr.Dataset:
    """The part of `data` that --select and --near name."""
    from xcascade.cf.grid import select_labels, select_nearest

    for pair in select or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--select {pair} lacks a value; write NAME=VALUE.")
        data = select_labels(data, name, text)
    return select_nearest(data, [_parse_place(text) for text in near]) if near else data


def _parse_place(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--near {text} is no place; write it like 51.16,14.95.") from None
    return lat, lon


def list_input_files(*sources: list[str] | str | Path | None) -> list[Path]:
    """Every file or store behind some arguments. Shipped parameters have none."""
    from xcascade.generators.ready import READY
    from xcascade.io.common.paths import find_files

    named = [source for source in sources if source and source not in READY]
    return [path for source in named for path in find_files(source)]


@dataclass(frozen=True)
class ReadingOptions:
    """What the files do not say of themselves."""

    variable: o.Variable = None
    units: o.Units = None
    temperature_units: o.TemperatureUnits = None
    stamp: o.Stamp = None
    day_start: o.DayStart = None
    running_total: o.RunningTotal = False
    missing: o.Missing = None
    wet_only: WetOnly = False
    timezone: Timezone = None
    header: Header = None
    time: Time = None
    time_format: TimeFormat = None
    separator: Separator = None
    read_option: o.ReadOption = None

    def hints(self) -> dict[str, Any]:
        """The arguments of `read` that were given."""
        given = {
            name: v for name, v in _drop_unset(asdict(self)).items() if v is not False and v != []
        }
        given.pop("read_option", None)
        if self.missing:
            given["missing"] = o.listed(self.missing)
        if self.variable:
            given["variable"] = self.variable[0] if len(self.variable) == 1 else self.variable
        if self.time and all(re.fullmatch(r"[\d,]+", columns) for columns in self.time):
            given["time"] = o.listed(self.time)
        if self.separator and re.fullmatch(r"\d+(,\d+)*", self.separator):
            given["separator"] = [int(width) for width in self.separator.split(",")]
        return o.settings(self.read_option) | given

    def rain(self, paths: list[str]) -> xr.Dataset:
        """The rain in some files, read with these options."""
        return open_input(paths, **self.hints())

    def temperature(
        self, paths: list[str] | None, *, beside: xr.Dataset | None = None
    ) -> xr.Dataset | None:
        return temperature_files(paths, self.temperature_units, beside=beside)


@dataclass(frozen=True)
class PlaceOptions:
    """The part of the data that is wanted."""

    select: o.Select = None
    near: o.Near = None

    def of(self, data: xr.Dataset) -> xr.Dataset:
        return select_places(data, self.select, self.near)


@dataclass(frozen=True)
class LevelOptions:
    """Which depths are wanted, and how they are estimated."""

    durations: o.Durations = None
    return_periods: o.ReturnPeriods = None
    method: o.Method = "peaks"
    events_per_year: o.EventsPerYear = 2.4
    separation: o.Separation = "windows"
    step_factors: o.StepFactors = False
    months: o.Months = None

    def arguments(self) -> dict[str, Any]:
        wanted = o.levels_wanted(self.durations, self.return_periods)
        return _drop_unset(asdict(self) | wanted | {"months": o.month_numbers(self.months)})


@dataclass(frozen=True)
class ChangeOptions:
    """Which periods are compared, and how they are simulated."""

    reference: o.Reference = "1971-2000"
    periods: o.Periods = None
    samples: o.Samples = 30
    seed: o.Seed = 0
    step: o.Step = None
    confidence: o.Confidence = None
    radius: o.Radius = None
    max_distance: o.MaxDistance = 50.0
    min_years: o.MinYears = 10

    def arguments(self) -> dict[str, Any]:
        spans = {"reference": o.years(self.reference), "periods": o.named_periods(self.periods)}
        return _drop_unset(asdict(self)) | spans | o.confidence_wanted(self.confidence)


def _drop_unset(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def flattened(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A command's arguments by the names of their flags."""
    flat: dict[str, Any] = {}
    for name, value in arguments.items():
        if is_dataclass(value):
            flat |= {field.name: getattr(value, field.name) for field in fields(value)}
        else:
            flat[name] = value
    return flat


def with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer needs it: with a parameter for each field of its groups."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        k: p.annotation for k, p in parameters.items() if is_dataclass(p.annotation)
    }
    flat = [p for name, p in parameters.items() if name not in groups]
    flat += [p for kind in groups.values() for p in inspect.signature(kind).parameters.values()]

    def spread(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
        command(**given)

    functools.update_wrapper(spread, command)
    named = [p.replace(kind=p.KEYWORD_ONLY) for p in flat]
    vars(spread)["__signature__"] = inspect.Signature(named)
    spread.__annotations__ = {p.name: p.annotation for p in flat}
    return spread
