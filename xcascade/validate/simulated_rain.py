"""Rain that was simulated elsewhere, set beside the observations."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source
from xcascade.cf.series import Hints, Series, normalise_rain
from xcascade.cf.space.grid import great_circle_km, lat_lon, unit_vectors
from xcascade.errors import InputError

_GREGORIAN = {"standard", "proleptic_gregorian"}
_SAME_PLACE = 0.05  # km


def with_samples(series: Series) -> Series:
    """`series` over (time, sample, ...)."""
    data = series.data.drop_vars("sample", errors="ignore")
    data = data if "sample" in data.dims else data.expand_dims("sample", axis=1)
    return replace(series, data=data.transpose("time", "sample", ...))


def beside(observed: Series, source: Source, label: str, hints: Hints) -> Series:
    """The rain of `source` over the days and cells of `observed`, with a sample dimension."""
    series = with_samples(normalise_rain(source, Hints(day_start=hints.day_start), daily=False))
    _check_cells(observed.cells, series.cells.isel(sample=0), label)
    data = series.data.transpose("time", "sample", *observed.cells.dims)
    own, axis = series.axis, observed.axis
    calendars = {own.calendar, axis.calendar}
    if (len(calendars) > 1 and calendars != _GREGORIAN) or own.day_start != axis.day_start:
        raise InputError(
            f"The days of '{label}' are not those of the observations: their calendars or their "
            "starts differ. Disaggregate the observed daily sums, or pass day_start=."
        )
    shift = axis.first_day - own.first_day
    start, stop = max(shift, 0), min(shift + axis.days, own.days)
    if start >= stop:
        raise InputError(
            f"'{label}' runs from {own.written(0)} to {own.written(own.size - 1)} and shares no "
            "day with the observations. Disaggregate the observed daily sums."
        )
    lacking, per_day = np.array([start - shift, shift + axis.days - stop]), own.steps_per_day
    values = data.data[start * per_day : stop * per_day]
    if lacking.any():
        widths = [tuple((lacking * per_day).tolist()), *[(0, 0)] * (values.ndim - 1)]
        values = (da if series.lazy else np).pad(values, widths, constant_values=np.nan)
        if series.lazy:
            values = values.rechunk({0: max(data.data.chunks[0])})
    present = np.pad(series.present[start:stop], lacking)
    return Series(xr.DataArray(values, dims=data.dims), axis.with_step(own.step), present)


def _check_cells(observed: xr.DataArray, other: xr.DataArray, label: str) -> None:
    same = dict(observed.sizes) == dict(other.sizes)
    if same and (here := lat_lon(observed)) and (there := lat_lon(other)):
        points = (
            unit_vectors(*(part.variable.set_dims(dict(observed.sizes)).values for part in place))
            for place in (here, there)
        )
        same = not (great_circle_km(*points) > _SAME_PLACE).any()
    for dim in set(observed.indexes) & set(other.indexes) if same else ():
        one, two = observed[dim].values, other[dim].values
        numbers = one.dtype.kind == two.dtype.kind == "f"
        same &= bool(np.allclose(one, two, rtol=1e-6) if numbers else (one == two).all())
    if not same:
        raise InputError(
            f"The cells of '{label}' {dict(other.sizes)} are not those of the observations "
            f"{dict(observed.sizes)}. Select the same places, in the same order, from both."
        )
