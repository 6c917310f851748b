"""The observed rain and temperature of a study.

Narrowing a record or a run down to one place.

How a study comes by its cascade, which depends on the step of the gauge.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import lcm
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.find import find_rain, find_time, temperature_kinds
from xcascade.cf.grid import great_circle_km, lat_lon, select_labels, select_nearest, unit_vectors
from xcascade.cf.provenance import READ_FROM, file_names
from xcascade.cf.series import Hints, Series, normalise_rain, rain_attrs
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.disaggregate import disaggregate
from xcascade.disaggregation.fit import fit
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.generators.parameters import Parameters, load_parameters
from xcascade.generators.ready import READY, RouteError, route_error
from xcascade.io.overview import overview
from xcascade.io.read import read
from xcascade.prepare.daily_temperature import temperature_for
from xcascade.products.study.request import Journal, Place, Request, names_of
from xcascade.products.table_match import match_table

# Within so many km, one place's climate may stand for another's.
NEARBY = 50.0


def place_of(data: xr.Dataset | xr.DataArray) -> Place | None:
    """The latitude and longitude of data of one place, if it has them."""
    if (pair := lat_lon(data)) is None:
        return None
    lat, lon = (float(axis.values.flat[0]) for axis in pair)
    return (lat, (lon + 180) % 360 - 180) if np.isfinite(lat + lon) else None


def km_between(one: Place | None, other: Place | None) -> float | None:
    if one is None or other is None:
        return None
    return float(great_circle_km(unit_vectors(*np.array(one)), unit_vectors(*np.array(other))))


def written(place: Place) -> str:
    lat, lon = place
    return f"{abs(lat):.2f}° {'NS'[lat < 0]}, {abs(lon):.2f}° {'EW'[lon < 0]}"


def at_one_place(
    data: xr.Dataset, dims: list[str], labels: Mapping[str, str], near: Place | None, what: str
) -> xr.Dataset:
    """`data` by its `labels`; if one of `dims` is then still longer than 1, the nearest cell."""
    for name, label in labels.items():
        data = select_labels(data, name, label)
    if not (many := [dim for dim in dims if data.sizes[dim] > 1]):
        return data
    some = ", ".join(map(str, data[many[0]].values[:5])) + ", ..." * (data.sizes[many[0]] > 5)
    remedy = f"--select {many[0]}=LABEL, one of {some}"
    if near is None or lat_lon(data) is None:
        remedy += ", or --near LAT,LON" * (lat_lon(data) is not None)
        raise InputError(f"There are several places in {what}. Choose one with {remedy}.")
    try:
        data = select_nearest(data, [near])
    except InputError as error:
        raise InputError(
            f"No place in {what} lies at {written(near)}. {error} To use one regardless, name "
            f"it with {remedy}."
        ) from None
    return at_one_place(data, [dim for dim in dims if dim in data.dims], {}, None, what)


# A year with less valid time may well have lost its maximum.
_FULL_YEAR = 0.8


@dataclass(frozen=True)
class Gauge:
    """One series of each, in memory and on the same days."""

    rain: Series
    temperature: Series
    place: Place | None
    facts: dict[str, str]
    # Names of --select that the record has.
    selected: tuple[str, ...]
    temperature_from: str

    @property
    def step(self) -> int:
        return self.rain.axis.step

    @property
    def full_years(self) -> np.ndarray:
        """The calendar years that have an annual maximum."""
        axis = self.rain.axis
        valid = np.isfinite(self.rain.data.values).reshape(axis.days, -1).mean(axis=1)
        days = np.bincount(axis.years(), valid)
        return np.flatnonzero(days >= _FULL_YEAR * axis.year_length)

    @property
    def paired_days(self) -> np.ndarray:
        """Which days have a temperature and all their rain."""
        return np.isfinite(self.summed(DAY)["pr"].values + self.temperature.data.values)

    @property
    def paired_years(self) -> float:
        return float(self.paired_days.sum() / self.rain.axis.year_length)

    @property
    def paired_span(self) -> Span:
        years = self.rain.axis.years()[self.paired_days]
        return int(years[0]), int(years[-1])

    def summed(self, step: int, days: np.ndarray | None = None) -> xr.Dataset:
        """The rain in steps of so many minutes; with `days`, missing on all others."""
        axis = self.rain.axis.with_step(step)
        steps = self.rain.data.values.reshape(axis.days, -1, step // self.step)
        sums = steps.sum(axis=2, dtype=float).astype(np.float32)
        if days is not None:
            sums[~days] = np.nan
        return self._dataset("pr", sums.ravel(), rain_attrs(axis, None), axis.stamps())

    def warmth(self) -> xr.Dataset:
        data, axis = self.temperature.data, replace(self.temperature.axis, day_start=0)
        warmth = self._dataset(str(data.name), data.values, {"units": "degC"}, axis.stamps())
        warmth.encoding[READ_FROM] = self.temperature_from
        return warmth

    def _dataset(
        self, name: str, values: np.ndarray, attrs: dict[str, str], time: xr.Variable
    ) -> xr.Dataset:
        place = dict(zip(("lat", "lon"), self.place or (), strict=False))
        marked = {"synthetic": "yes"} if self.rain.synthetic else {}
        data = xr.Dataset({name: ("time", values, attrs)}, {"time": time, **place}, marked)
        data.encoding[READ_FROM] = self.facts["Rain"]
        return data


def read_gauge(request: Request, predictor: str | None, journal: Journal) -> Gauge:
    options = dict(request.read_options)
    data, hints = _opened(request.gauge, options, "gauge")
    array = find_rain(data, hints.variable)
    clock = array[find_time(array, "The gauge")].dims[0]
    dims = [str(dim) for dim in array.dims if dim != clock]
    labels = {k: v for k, v in request.select.items() if k in data.dims or k in data.coords}
    own = at_one_place(data, dims, labels, request.near, "the gauge's record")
    own = own.squeeze([dim for dim in own.dims if own.sizes[dim] == 1]).compute()
    own.encoding = data.encoding
    if (place := place_of(own)) is None and (place := request.near) is not None:
        own = own.assign_coords(lat=place[0], lon=place[1])
        journal.assumed.append(f"The gauge has no coordinates and is put at {written(place)}.")
    series = normalise_rain(own, hints, daily=None)
    seen = overview(own, hints)
    assert seen is not None
    journal.say(f"Read {seen.line()}")
    journal.assumed += seen.assumptions

    if request.temperature is not None:
        units = {"temperature_units": options.get("temperature_units")}
        source, own_hints = _opened(request.temperature, units, "temperature")
        journal.assumed += source.encoding.get("assumptions", ())
        for name in labels.keys() & {*source.dims, *source.coords}:
            source = at_one_place(source, [], {name: labels[name]}, None, "the temperature")
    elif temperature_kinds(own):
        source, own_hints = own, hints
    else:
        raise InputError(
            "The gauge's record holds no temperature, and the change with warming is learnt from "
            "it. Give the daily temperature of the same years with --temperature (-t)."
        )
    warmth = temperature_for(series, source, predictor, own_hints)
    warmth = warmth.with_values(np.asarray(warmth.data.data))
    origin = file_names(names_of(request.temperature) or names_of(request.gauge))
    gauge = Gauge(series, warmth, place, seen.facts(), tuple(labels), origin)
    if not gauge.paired_days.any():
        raise InputError(
            "No complete day of the gauge has a temperature. Give the temperature of the same "
            "years; if the record lists only wet steps, read it with wet_only=true."
        )
    # The report goes to others: it names files as they were given, and only what was used.
    unused = re.compile(rf"The temperature is '(?!{warmth.data.name}')tas(min|max)?'")
    here = f" {Path.cwd()}{os.sep}"
    journal.assumed = [t.replace(here, " ") for t in journal.assumed if not unused.match(t)]
    del gauge.facts["Series"]
    gauge.facts["Place"] = "not known" if place is None else written(place)
    gauge.facts["Temperature"] = (
        f"{origin}: {warmth.data.name}, "
        f"{np.nanmean(warmth.data.values):.1f} °C on average, on {gauge.paired_years:.1f} years "
        "of complete days"
    )
    return gauge


def _opened(source: Any, options: dict[str, Any], name: str) -> tuple[xr.Dataset, Hints]:
    """The data, and what has yet to be said about it."""
    if isinstance(source, xr.DataArray):
        usual = "pr" if name == "gauge" else "tas"
        source = source.to_dataset(name=source.name or usual)
    if not isinstance(source, xr.Dataset):
        return read(source, **options), Hints()
    if others := [option for option in options if option not in Hints.__annotations__]:
        raise InputError(f"{others[0]}= applies to files, but the {name} is given as data.")
    return source, Hints(**options)


# In minutes. Finer records are summed to the usual step; coarser ones are split.
_USUAL_STEP, _COARSEST = 5, 15
_SPLIT_STEPS = (60, 180, 360, DAY)
# In years with rain and temperature: to fit on some and test on others, and to trust a slope.
_FEWEST_YEARS, _ADVISED_YEARS = 2, 8


@dataclass(frozen=True)
class Route:
    """`name` is "fine", "hourly", "table" (a daily record with one) or "daily" (without)."""

    name: str
    gauge_step: int  # that the record is summed to
    step: int  # of the simulated rain
    given: Parameters | None  # None where they are fitted on the gauge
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

    def sentence(self) -> str:
        record = f"a gauge with steps of {format_duration(self.gauge_step)}"
        return {
            "fine": f"Fine gauge: {record}, and a cascade {self.origin}.",
            "hourly": f"Hourly gauge: {record}, split further by a cascade {self.origin}.",
            "table": f"Daily record with a table: a cascade {self.origin}, matched to the table.",
            "daily": f"Daily record alone, split by a cascade {self.origin}.",
        }[self.name]

    def parameters(self, gauge: Gauge, table: xr.DataArray | None) -> xr.Dataset:
        if self.given is None:
            return fit(gauge.summed(self.step), temperature=gauge.warmth(), generator="adaptive")
        if self.name == "table":
            assert table is not None
            daily = gauge.summed(DAY)
            return match_table(daily, self.given.dataset, table, temperature=gauge.warmth())
        return self.given.dataset

    def fine_rain(self, gauge: Gauge, params: xr.Dataset, samples: int, seed: int) -> xr.Dataset:
        """The record at the finest step to be had: as observed, or else split by the cascade."""
        record = gauge.summed(self.gauge_step)
        if self.name == "fine":
            return record
        return split(record, gauge, params, step=self.step, samples=samples, seed=seed)


def split(record: xr.Dataset, gauge: Gauge, params: xr.Dataset, **options: int) -> xr.Dataset:
    """Lazy, so that only a few samples are held at a time."""
    warmth = gauge.warmth() if load_parameters(params).generator.predictor else None
    return disaggregate(record.chunk(), params, temperature=warmth, **options)  # type: ignore[arg-type]


def route_of(gauge: Gauge, given: Parameters | None, request: Request, journal: Journal) -> Route:
    own = _USUAL_STEP if _USUAL_STEP % gauge.step == 0 else gauge.step
    if given is None and own <= _COARSEST:
        _check_length(gauge, journal)
        return Route("fine", own, own, None, "fitted on it ('adaptive')")
    source = READY[0] if given is None else names_of(request.params)[0]
    origin = f"with the parameters {source}"
    params = given or load_parameters(source)
    steps = params.generator.steps()
    step = min((step for step in steps if step >= _USUAL_STEP), default=max(steps))
    if params.generator.predictor is None:
        journal.caution(
            "The parameters do not depend on temperature, so short rain changes only as daily "
            "rain does. That understates the rise. Fit them with a temperature."
        )
    if own <= max(_COARSEST, step):
        return Route("fine", own, step, params, origin)
    coarse = next(length for length in _SPLIT_STEPS if length % own == 0)
    if coarse != own:
        journal.assumed.append(
            f"Steps of {format_duration(own)} are summed to {format_duration(coarse)}."
        )
    if coarse < DAY:
        return Route("hourly", coarse, step, params, origin)
    if request.present is not None:
        return Route("table", DAY, step, params, origin)
    if given is None:
        raise InputError(
            "The gauge is daily, so it does not say how heavy short rain is. Give the official "
            "design table with --present. Without one, --params central_europe gives a rough "
            "estimate in that region."
        )
    journal.caution(
        "Today's depths are estimated from daily rain alone, with no local measurement of short "
        "rain. Use them as a first estimate, and give an official table before you build."
    )
    return Route("daily", DAY, step, params, origin)


def _check_length(gauge: Gauge, journal: Journal) -> None:
    have = f"The gauge has {gauge.paired_years:.1f} years of complete days with a temperature"
    if gauge.paired_years < 0.95 * _FEWEST_YEARS:
        raise InputError(
            f"{have}, and learning from it takes at least {_FEWEST_YEARS}. Give a longer record "
            "of both, or --params central_europe."
        )
    if gauge.paired_years < 0.95 * _ADVISED_YEARS:
        journal.caution(
            f"{have}. That is little to learn from how rain changes with warmth; compare with "
            "--params central_europe or with those of a longer record."
        )
