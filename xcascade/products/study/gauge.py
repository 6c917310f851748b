"""The gauge of a study: its place, its record, and the cascade that goes with its step."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import lcm
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.find import find_rain, find_time, temperature_kinds
from xcascade.cf.grid import great_circle_km, lat_lon, select_labels, select_nearest, unit_vectors
from xcascade.cf.provenance import READ_FROM, file_names, mark_attrs
from xcascade.cf.series import Hints, Series, normalise_rain, rain_attrs
from xcascade.cf.time_axis import DAY, format_duration
from xcascade.disaggregation.disaggregate import disaggregate
from xcascade.disaggregation.fit import fit
from xcascade.disaggregation.simulation import SimulationSettings
from xcascade.errors import (
    DoubtfulResultWarning,
    FaultyRecordWarning,
    HeavyRainWarning,
    IncompleteDataWarning,
    InputError,
    UnsuitableParametersWarning,
    warn,
)
from xcascade.extremes.change import Span, extreme_change
from xcascade.extremes.frequency import Frequency
from xcascade.generators.parameters import Parameters, load_parameters
from xcascade.generators.ready import READY, RouteError, route_error
from xcascade.io.overview import overview
from xcascade.io.read import read
from xcascade.prepare.change_factors import apply_warming
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.days import SEASONS, find_seasons
from xcascade.prepare.screening import FlaggedStretch, list_flagged, screen, warn_of_faults
from xcascade.products.study.request import (
    Journal,
    Place,
    Request,
    ignore_input_warnings,
    names_of,
)
from xcascade.products.table_match import match_table

# In minutes. Finer records are summed to the usual step. Those over the coarsest are split.
_USUAL_STEP, _COARSEST_STEP = 5, 15
_SPLIT_STEPS = (60, 180, 360, DAY)
# In years with rain and temperature: to fit on some and test on others, and to trust a slope.
_FEWEST_YEARS, _ADVISED_YEARS = 2, 8
_MOST_NAMED = 5  # places or dates in one message


# Places


def find_place(data: xr.Dataset | xr.DataArray) -> Place | None:
    """The latitude and longitude of data of one place, if it has them."""
    if (pair := lat_lon(data)) is None:
        return None
    lat, lon = (float(axis.values.flat[0]) for axis in pair)
    return (lat, (lon + 180) % 360 - 180) if np.isfinite(lat + lon) else None


def measure_km(first: Place | None, second: Place | None) -> float | None:
    """The distance between two places, if both are known."""
    if first is None or second is None:
        return None
    return float(great_circle_km(unit_vectors(*np.array(first)), unit_vectors(*np.array(second))))


def format_place(place: Place) -> str:
    """As "51.16° N, 14.95° E"."""
    lat, lon = place
    return f"{abs(lat):.2f}° {'S' if lat < 0 else 'N'}, {abs(lon):.2f}° {'W' if lon < 0 else 'E'}"


def select_place(
    data: xr.Dataset, dims: list[str], labels: Mapping[str, str], near: Place | None, what: str
) -> xr.Dataset:
    """`data` by its `labels`. If one of `dims` is then still longer than 1, the cell `near`."""
    for name, label in labels.items():
        data = select_labels(data, name, label)
    if not (long_dims := [dim for dim in dims if data.sizes[dim] > 1]):
        return data
    dim = long_dims[0]
    remedy = f"select={{'{dim}': 'LABEL'}}, one of {_name_some(data[dim].values)}"
    if near is None or lat_lon(data) is None:
        if lat_lon(data) is not None:
            remedy += ", or near=(LAT, LON)"
        raise InputError(f"There are several places in {what}. Choose one with {remedy}.")
    try:
        data = select_nearest(data, [near])
    except InputError as error:
        raise InputError(
            f"No place in {what} lies at {format_place(near)}. {error} To use one regardless, "
            f"name it with {remedy}."
        ) from None
    return select_place(data, [dim for dim in dims if dim in data.dims], {}, None, what)


def _name_some(labels: Any) -> str:
    names = ", ".join(map(str, labels[:_MOST_NAMED]))
    return f"{names}, ..." if len(labels) > _MOST_NAMED else names


# The record


@dataclass(frozen=True)
class Gauge:
    """One series of rain and one of daily temperature, in memory and on the same days.

    Attributes:
        rain: In mm per step. What screening left out is missing.
        temperature: In °C.
        place: None if neither the record nor the user names it.
        facts: What was read, by label, for the report.
        selected: The names of `select=` that the record has.
        temperature_files: Where the temperature came from.
        screened_out: What screening left out; None if it was turned off.
    """

    rain: Series
    temperature: Series
    place: Place | None
    facts: dict[str, str]
    selected: tuple[str, ...]
    temperature_files: str
    screened_out: list[FlaggedStretch] | None

    @property
    def step(self) -> int:
        return self.rain.axis.step

    @property
    def predictor(self) -> str:
        """The kind of temperature: "tas", "tasmin" or "tasmax"."""
        return str(self.temperature.data.name)

    @property
    def paired_days(self) -> np.ndarray:
        """Which days have a temperature and all their rain."""
        steps = self.rain.data.values.reshape(self.rain.axis.days, -1)
        return np.isfinite(steps.sum(axis=1) + self.temperature.data.values)

    @property
    def paired_years(self) -> float:
        return float(self.paired_days.sum() / self.rain.axis.year_length)

    @property
    def paired_span(self) -> Span:
        years = self.rain.axis.years()[self.paired_days]
        return int(years[0]), int(years[-1])

    def sum_rain(self, step: int, days: np.ndarray | None = None) -> xr.Dataset:
        """The rain in steps of so many minutes; with `days`, missing on all others."""
        axis = self.rain.axis.with_step(step)
        steps = self.rain.data.values.reshape(axis.days, -1, step // self.step)
        sums = steps.sum(axis=2, dtype=float).astype(np.float32)
        if days is not None:
            sums[~days] = np.nan
        return self._label("pr", sums.ravel(), rain_attrs(axis, None), axis.stamps())

    def label_temperature(self) -> xr.Dataset:
        """The temperature as a Dataset on calendar days."""
        time = replace(self.temperature.axis, day_start=0).stamps()
        data = self._label(self.predictor, self.temperature.data.values, {"units": "degC"}, time)
        data.encoding[READ_FROM] = self.temperature_files
        return data

    def label_days(self) -> xr.Dataset:
        """Daily rain and temperature in one Dataset, from the first paired day to the last."""
        paired = self.paired_days
        days = self.sum_rain(DAY, paired)
        days[self.predictor] = "time", self.temperature.data.values, {"units": "degC"}
        first, last = np.flatnonzero(paired)[[0, -1]]
        return days.isel(time=slice(first, last + 1))

    def _label(
        self, name: str, values: np.ndarray, attrs: dict[str, str], time: xr.Variable
    ) -> xr.Dataset:
        place = dict(zip(("lat", "lon"), self.place or (), strict=False))
        marked = mark_attrs(self.rain.synthetic)
        data = xr.Dataset({name: ("time", values, attrs)}, {"time": time, **place}, marked)
        data.encoding[READ_FROM] = self.facts["Rain"]
        return data


def read_gauge(request: Request, predictor: str | None, journal: Journal) -> Gauge:
    """Read the rain at one place, screen it, and put the temperature beside it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HeavyRainWarning)  # It is given again below, if it holds.
        data, hints = _open(request.gauge, dict(request.read_options), "gauge")
    array = find_rain(data, hints.variable)
    time_dim = array[find_time(array, "The gauge")].dims[0]
    dims = [str(dim) for dim in array.dims if dim != time_dim]
    labels = {k: v for k, v in request.select.items() if k in data.dims or k in data.coords}
    record = select_place(data, dims, labels, request.near, "the gauge's record")
    record = record.squeeze([dim for dim in record.dims if record.sizes[dim] == 1]).compute()
    record.encoding = data.encoding
    if (place := find_place(record)) is None and (place := request.near) is not None:
        record = record.assign_coords(lat=place[0], lon=place[1])
        journal.assumed.append(f"The gauge has no coordinates and is put at {format_place(place)}.")
    summary = overview(record, hints, allow_heavy=request.screen)
    assert summary is not None
    journal.say(f"Read {summary.line()}")
    journal.assumed += summary.assumptions

    # What screening leaves out may be too heavy to be rain. It checks the rest itself.
    rain, screened_out = normalise_rain(record, hints, daily=None, allow_heavy=request.screen), None
    if request.screen:
        screened_out = list_flagged(record, hints=hints)
        rain = rain.with_values(screen(record, hints=hints)["pr"].values)
        _warn_of_screening(screened_out)
    else:
        warn_of_faults(rain)

    if request.temperature is not None:
        source, temperature_hints = _open_temperature(request, labels, journal)
    elif temperature_kinds(record):
        source, temperature_hints = record, hints
    else:
        raise InputError(
            "The gauge's record holds no temperature, and the change with warming is learnt from "
            "it. Give the daily temperature of the same years with temperature=."
        )
    temperature = match_temperature(rain, source, predictor, temperature_hints)
    temperature = temperature.with_values(np.asarray(temperature.data.data))
    files = file_names(names_of(request.temperature) or names_of(request.gauge))
    facts = {k: v for k, v in summary.facts().items() if k not in ("Series", "Doubtful")}
    gauge = Gauge(rain, temperature, place, facts, tuple(labels), files, screened_out)
    if not gauge.paired_days.any():
        raise InputError(
            "No complete day of the gauge has a temperature. Give the temperature of the same "
            "years; if the record lists only wet steps, read it with wet_only=True."
        )
    facts["Period"] = re.sub(r", (standard|proleptic_gregorian) calendar", "", facts["Period"])
    facts["Place"] = "not known" if place is None else format_place(place)
    facts["Temperature"] = (
        f"{files}: {np.nanmean(temperature.data.values):.1f} °C on average, on "
        f"{gauge.paired_years:.1f} years of complete days"
    )
    journal.assumed = _reword_for_report(journal.assumed, gauge.predictor)
    return gauge


def _reword_for_report(assumptions: list[str], predictor: str) -> list[str]:
    """The readers' assumptions, without home folder, unused temperatures and hints at keywords."""
    unused = re.compile(rf"The temperature is '(?!{predictor}')tas(min|max)?'")
    here = f" {Path.cwd()}{os.sep}"
    return [
        re.sub(r";[^;]*\w=.*", ".", text.replace(here, " "))
        for text in assumptions
        if not unused.match(text)
    ]


def _open(source: Any, options: dict[str, Any], name: str) -> tuple[xr.Dataset, Hints]:
    """The data, and the hints that have yet to be applied to it."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or ("pr" if name == "gauge" else "tas"))
    if not isinstance(source, xr.Dataset):
        return read(source, **options), Hints()
    if others := [option for option in options if option not in Hints.__annotations__]:
        raise InputError(f"{others[0]}= applies to files, but the {name} is given as data.")
    return source, Hints(**options)


def _open_temperature(
    request: Request, labels: dict[str, str], journal: Journal
) -> tuple[xr.Dataset, Hints]:
    units = {"temperature_units": request.read_options.get("temperature_units")}
    source, hints = _open(request.temperature, units, "temperature")
    journal.assumed += source.encoding.get("assumptions", ())
    for name in labels.keys() & {*source.dims, *source.coords}:
        source = select_labels(source, name, labels[name])
    return source, hints


def _warn_of_screening(stretches: list[FlaggedStretch]) -> None:
    for description in dict.fromkeys(stretch.description for stretch in stretches):
        alike = [stretch for stretch in stretches if stretch.description == description]
        alike.sort(key=lambda stretch: (-stretch.mm, -stretch.days))
        warn(
            f"Screening left out {description}: {_name_some(alike)}.",
            "If these values are true, pass screen=False.",
            kind=IncompleteDataWarning,
        )


# The cascade


@dataclass(frozen=True)
class Route:
    """How a study comes by its cascade, which depends on the step of the gauge.

    Attributes:
        name: "fine", "hourly", "table" (a daily record with one) or "daily" (without).
        gauge_step: The minutes that the record is summed to.
        step: The minutes of the simulated rain.
        given: The parameters, or None if they are fitted on the gauge.
        origin: Where the parameters come from, in words.
    """

    name: str
    gauge_step: int
    step: int
    given: Parameters | None
    origin: str

    @property
    def table_step(self) -> int:
        """The shortest duration of a table made from the gauge."""
        return lcm(self.step, self.gauge_step) if self.name == "fine" else self.step

    @property
    def error(self) -> RouteError | None:
        """As measured at other stations, where the gauge cannot show it."""
        if self.name == "fine":
            return None
        return route_error(f"{self.gauge_step // 60}h" if self.name == "hourly" else self.name)

    def describe(self) -> str:
        """The route in a sentence."""
        record = f"a gauge with steps of {format_duration(self.gauge_step)}"
        return {
            "fine": f"Fine gauge: {record}, and a cascade {self.origin}.",
            "hourly": f"Hourly gauge: {record}, split further by a cascade {self.origin}.",
            "table": f"Daily record with a table: a cascade {self.origin}, matched to the table.",
            "daily": f"Daily record alone, split by a cascade {self.origin}.",
        }[self.name]

    def find_parameters(
        self, gauge: Gauge, table: xr.DataArray | None, windows: str | None = None
    ) -> xr.Dataset:
        """Fit them, match the given ones to the official `table`, or take them as they are."""
        temperature = gauge.label_temperature()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FaultyRecordWarning)  # Reading has warned of those.
            if self.given is None:
                return fit(gauge.sum_rain(self.step), temperature=temperature, generator="adaptive")
            if self.name == "table":
                assert table is not None
                days, start = gauge.sum_rain(DAY), self.given.dataset
                return match_table(days, start, table, temperature=temperature, windows=windows)
        return self.given.dataset

    def make_fine_rain(
        self, gauge: Gauge, params: xr.Dataset, samples: int, seed: int
    ) -> xr.Dataset:
        """The record at the finest step to be had: as observed, or else split by the cascade."""
        record = gauge.sum_rain(self.gauge_step)
        if self.name == "fine":
            return record
        return self.split(record, gauge, params, samples, seed)

    def split(
        self, record: xr.Dataset, gauge: Gauge, params: xr.Dataset, samples: int, seed: int
    ) -> xr.Dataset:
        """Split the gauge's `record`. It is lazy, so that only a few samples are held at a time."""
        has_predictor = load_parameters(params).generator.predictor is not None
        temperature = gauge.label_temperature() if has_predictor else None
        settings = SimulationSettings(samples=samples, seed=seed, step=self.step)
        return disaggregate(record.chunk(), params, settings, temperature=temperature)


def choose_route(
    gauge: Gauge, given: Parameters | None, request: Request, journal: Journal
) -> Route:
    """Fit on a fine gauge; for a coarser one, use the `given` or the shipped parameters."""
    gauge_step = _USUAL_STEP if _USUAL_STEP % gauge.step == 0 else gauge.step
    if given is None and gauge_step <= _COARSEST_STEP:
        _check_length(gauge)
        return Route("fine", gauge_step, gauge_step, None, "fitted on it")
    if given is None:
        params, origin = load_parameters(READY[0]), "fitted on stations in central Europe"
    else:
        params, origin = given, f"with the parameters {file_names(names_of(request.params))}"
    steps = params.generator.steps()
    step = min((step for step in steps if step >= _USUAL_STEP), default=max(steps))
    if params.generator.predictor is None:
        warn(
            "The cascade does not depend on temperature, so short rain changes only as daily rain "
            "does. That understates the rise.",
            "Fit its parameters with temperature=.",
            kind=UnsuitableParametersWarning,
        )
    if gauge_step <= max(_COARSEST_STEP, step):
        return Route("fine", gauge_step, step, params, origin)
    coarse_step = next(length for length in _SPLIT_STEPS if length % gauge_step == 0)
    if coarse_step != gauge_step:
        journal.assumed.append(
            f"Steps of {format_duration(gauge_step)} are summed to {format_duration(coarse_step)}."
        )
    if coarse_step < DAY:
        return Route("hourly", coarse_step, step, params, origin)
    if request.present is not None:
        return Route("table", DAY, step, params, origin)
    if given is None:
        raise InputError(
            "The gauge is daily, so it does not say how heavy short rain is. Give the official "
            "design table with present=. Without one, params='central_europe' gives a rough "
            "estimate in that region."
        )
    warn(
        "Today's depths are estimated from daily rain alone, with no local measurement of short "
        "rain.",
        "Give an official table with present= before you build.",
        kind=DoubtfulResultWarning,
        advice="Use them as a first estimate, and get an official table before you build.",
    )
    return Route("daily", DAY, step, params, origin)


def _check_length(gauge: Gauge) -> None:
    have = f"The gauge has {gauge.paired_years:.1f} years of complete days with a temperature"
    if gauge.paired_years < 0.95 * _FEWEST_YEARS:
        raise InputError(
            f"{have}, and learning from it takes at least {_FEWEST_YEARS}. Give a longer record "
            "of both, or params='central_europe'."
        )
    if gauge.paired_years < 0.95 * _ADVISED_YEARS:
        warn(
            f"{have}. That is little to learn from how rain changes with temperature.",
            "Compare with params='central_europe', or with the fit of a longer record.",
            kind=UnsuitableParametersWarning,
            advice="Compare with a study on a longer record.",
        )


@dataclass(frozen=True)
class GaugeWeather:
    """The gauge's own days, to be moved into other climates and split there.

    All climates draw the same random numbers. So their depths differ by the climate, and hardly by
    chance.

    Attributes:
        days: Today's daily rain and temperature.
        span: Their first and last year.
        step: The minutes that they are split into.
        seed: Of the random numbers.
    """

    days: xr.Dataset
    span: Span
    step: int
    seed: int

    def check_seasons(self) -> None:
        """Refuse days that lack a season, as the response to warming differs between seasons."""
        rain = normalise_rain(self.days, daily=True)
        seasons = find_seasons(rain.axis.dates()[1])[~np.isnan(rain.data.values)]
        years = np.bincount(seasons, minlength=len(SEASONS)) * len(SEASONS) / rain.axis.year_length
        if years.min() < 0.9 * _FEWEST_YEARS:
            raise InputError(
                f"The gauge has rain and temperature on {years.min():.1f} years of the season "
                f"{SEASONS[years.argmin()]}, and a stated warming takes {_FEWEST_YEARS} of each. "
                "Give a longer record of both."
            )

    def warm(self, kelvins: float, daily_rate: float) -> xr.Dataset:
        """The days so much warmer, with the heaviest `daily_rate` % per K wetter."""
        return apply_warming(self.days, warming=kelvins, daily_rate=daily_rate)

    def compare(
        self,
        climates: Sequence[xr.Dataset],
        params: xr.Dataset,
        labels: Mapping[str, Any],
        samples: Any,
    ) -> xr.Dataset:
        """How the design depths of each of `climates` differ from today's.

        `samples` is their count, or a `range` of their numbers.

        Returns:
            Over `climate`: `log_factor`, at the durations and return periods of `labels`, and
            `too_warm`, the share of the rain on days warmer than the cascade has learnt from.
        """
        every = [self.days, *climates]
        stacked = self.days.assign(
            {
                name: xr.Variable.concat([days[name].variable for days in every], "scenario")
                for name in self.days
            }
        )
        # Scenarios of one cell share their random numbers.
        stacked = stacked.assign_coords(scenario=[str(number) for number in range(len(every))])
        with ignore_input_warnings():
            levels = extreme_change(
                stacked,
                params,
                SimulationSettings(samples=samples, seed=self.seed, step=self.step),
                reference=self.span,
                periods={"all": self.span},
                frequency=Frequency.of(labels["duration"], labels["return_period"]),
                min_years=0,
            )
        levels = levels.isel(period=0).reset_coords(drop=True).drop_vars("scenario")
        today, changed = levels.isel(scenario=0), levels.isel(scenario=slice(1, None))
        ratio = changed["depth"] / today["depth"]
        found = {"log_factor": np.log(ratio.where(ratio > 0)), "too_warm": changed["too_warm"]}
        return xr.Dataset(found).rename(scenario="climate")
