"""Options that travel together. A command takes a group as one argument; users see its fields."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any

import xarray as xr

from xcascade.cli import options as o
from xcascade.cli.inputs import open_input, select_places, temperature_files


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
    read_option: o.ReadOption = None

    def hints(self) -> dict[str, Any]:
        """The arguments of `read` that were given."""
        own = {k: v for k, v in asdict(self).items() if v and k != "read_option"}
        if self.missing:
            own["missing"] = o.listed(self.missing)
        if self.variable:
            own["variable"] = self.variable[0] if len(self.variable) == 1 else self.variable
        return o.settings(self.read_option) | own

    def rain(self, paths: list[str]) -> xr.Dataset:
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
        return _given(asdict(self) | wanted | {"months": o.month_numbers(self.months)})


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
        return _given(asdict(self)) | spans | o.confidence_wanted(self.confidence)


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def flattened(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A command's arguments by the names of their flags."""
    flat: dict[str, Any] = {}
    for name, value in arguments.items():
        own = fields(value) if is_dataclass(value) else None
        flat |= {name: value} if own is None else {f.name: getattr(value, f.name) for f in own}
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
