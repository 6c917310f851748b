"""Observations as daily series of the reference period, on the cells of a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.axes.stamps import place_stamps
from xcascade.cf.axes.time import DAY
from xcascade.cf.find import Source, find_temperature, identify_variable, temperature_kinds
from xcascade.cf.series import Series, name_variable, normalise_rain, unpack_variable
from xcascade.cf.space.grid import cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.errors import InputError, warn
from xcascade.prepare.bias_mapping import LEAST_YEARS, Span, shortfall
from xcascade.prepare.daily_temperature import temperature_for
from xcascade.prepare.nearest_cells import match_nearest, onto_cells

_SOUND_YEARS = 10


@dataclass(frozen=True)
class Observations:
    """Daily rain, and temperatures by kind, within `years`."""

    years: Span
    series: dict[str, Series]

    @classmethod
    def of(cls, observed: Source, temperature: Source | None, years: Span) -> "Observations":
        source = observed if temperature is None else temperature
        kinds = temperature_kinds(source)
        if temperature is not None and not kinds:
            kinds = [identify_variable(find_temperature(temperature, None)[0]) or "tas"]
        try:
            found = {"pr": normalise_rain(observed, daily=None)}
            found |= {kind: _temperature(source, kind) for kind in kinds}
        except InputError as error:
            raise InputError(
                f"In the observations: {error} Options for them go to xcascade.read."
            ) from None
        return cls(years, found)

    def named(self, kinds: list[str]) -> str:
        """Where the observations of some variables came from."""
        return " and ".join(dict.fromkeys(str(self.series[kind].input) for kind in kinds))

    def on_cells(self, kind: str, cells: xr.DataArray, max_distance: float) -> Series:
        """One variable over time and those dimensions of `cells` along which it varies."""
        what = f"The observed {'rain' if kind == 'pr' else 'temperature'}"
        series = within(self.series[kind], self.years, what)
        series = _daily(series)
        _check_length(series, self.years, what)
        own = series.cells.rename("the observations")
        distance = _distance(own, cells)
        data = onto_cells(series.data, cells, max_distance=np.inf)
        # A place inside a coarse cell belongs to it, however far the centre is.
        reach = max(max_distance, 0.75 * (cell_size(own) or 0), 0.75 * (cell_size(cells) or 0))
        if distance is not None and (far := distance > reach).any():
            if far.all():
                raise InputError(
                    f"{what} lies {distance.min().item():.0f} km from the model's nearest cell, so "
                    f"it shows another climate. Give observations within {reach:.4g} km, or raise "
                    "max_distance."
                )
            warn(
                f"{what} lies over {reach:.4g} km from {far.sum().item()} of {far.size} cells, "
                "which become NaN. Select the area that it covers, or raise max_distance."
            )
            data = data.where(~far).transpose("time", ...)
        return replace(series, data=data)


def within(series: Series, years: Span, what: str) -> Series:
    """The days of `years`, which must have enough time stamps."""
    axis = series.axis
    start = min(max(axis.year_start(years[0]), 0), axis.days)
    stop = min(max(axis.year_start(years[1] + 1), start), axis.days)
    present = series.present[start:stop]
    if present.sum() < 0.95 * 360 * LEAST_YEARS:
        raise InputError(
            f"{what} runs from {axis.written(0)[:10]} to {axis.written(axis.size - 1)[:10]} and "
            f"has {present.sum() / axis.year_length:.1f} years in {years[0]}-{years[1]}. A bias "
            f"shows only in {LEAST_YEARS} or more years that model and observations share: choose "
            "other years as the reference, or give a longer record."
        )
    data = series.data[start * axis.steps_per_day : stop * axis.steps_per_day]
    cut = replace(axis, first_day=axis.first_day + start, days=stop - start)
    return replace(series, data=data, axis=cut, present=present)


def _distance(own: xr.DataArray, cells: xr.DataArray) -> xr.DataArray | None:
    """In km from each cell to its observations, if both have a place."""
    here, there = lat_lon(own), lat_lon(cells)
    if here and there and here[0].size == here[1].size == 1:
        lat, lon = xr.broadcast(*there)
        gauge = unit_vectors(here[0].values.ravel(), here[1].values.ravel())[0]
        return xr.DataArray(
            great_circle_km(gauge, unit_vectors(lat.values, lon.values)), dims=lat.dims
        )
    return match_nearest(own, cells, max_distance=np.inf).distance


def _temperature(source: Source, kind: str) -> Series:
    """On its own days and cells."""
    array = find_temperature(source, kind)[0]
    label = name_variable(array, "temperature")
    raw = unpack_variable(source, array, label)
    axis = place_stamps(raw.stamps, label, bounds=raw.bounds, amounts=False)[0].with_step(DAY)
    empty = np.broadcast_to(np.float32(0), (axis.days, *raw.cells.shape))
    own = raw.series(empty, axis, range(axis.days), kind)
    return replace(temperature_for(own, source, kind), origin=own.origin)


def _daily(series: Series) -> Series:
    """A day that lacks a step is missing."""
    if (per_day := series.axis.steps_per_day) == 1:
        return series
    values: Any = series.data.data
    if series.lazy:
        values = values.rechunk({0: max(values.chunksize[0] // per_day, 1) * per_day})
        chunks = (tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:])
        totals = values.map_blocks(_totals, per_day, chunks=chunks, meta=np.empty(0, np.float32))
    else:
        totals = _totals(values, per_day)
    data = xr.DataArray(totals, series.data.coords, series.data.dims, name=series.data.name)
    return replace(series, data=data, axis=series.axis.with_step(DAY))


def _totals(block: np.ndarray, per_day: int) -> np.ndarray:
    steps = block.reshape(-1, per_day, *block.shape[1:])
    return steps.sum(axis=1, dtype=np.float64).astype(np.float32)


def _check_length(series: Series, years: Span, what: str) -> None:
    """Of the fullest cell if the values are at hand, else of the time stamps."""
    span, days = f"{years[0]}-{years[1]}", int(series.present.sum())
    if not series.lazy:
        values = series.data.values.reshape(series.axis.days, -1)
        known = (~np.isnan(values)).sum(axis=0)
        months, is_rain = series.axis.dates()[1], series.data.name == "pr"
        order = np.argsort(-known, kind="stable")
        if all(shortfall(values[:, cell], months, rain=is_rain) for cell in order):
            raise InputError(
                f"{what} has, in {span}, {shortfall(values[:, order[0]], months, rain=is_rain)}. "
                "Only whole days count. Choose other years as the reference, or give a fuller "
                "record."
            )
        days = int(known.max())
    covered = days / series.axis.year_length
    if covered < max(0.95 * _SOUND_YEARS, 2 / 3 * (years[1] - years[0] + 1)):
        warn(
            f"{what} covers {covered:.1f} years of {span}. The model is fitted to the years that "
            "both span, and takes on the chance of their weather."
        )
