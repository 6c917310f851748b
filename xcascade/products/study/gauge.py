"""The observed rain and temperature of a study."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.find import find_rain, find_time, temperature_kinds
from xcascade.cf.provenance import READ_FROM, file_names
from xcascade.cf.series import Hints, Series, normalise_rain, rain_attrs
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.io.overview import overview
from xcascade.io.read import read
from xcascade.prepare.daily_temperature import temperature_for
from xcascade.products.study.journal import Journal
from xcascade.products.study.place import at_one_place, place_of, written
from xcascade.products.study.request import Place, Request, names_of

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
