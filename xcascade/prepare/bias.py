"""A daily model run with its bias against observations removed.

Observations as daily series of the reference period, on the cells of a model.
"""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import (
    Source,
    find_rain,
    find_temperature,
    find_time,
    identify_variable,
    temperature_kinds,
)
from xcascade.cf.grid import cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    label_result,
    name_variable,
    normalise_rain,
    rain_attrs,
    unpack_variable,
)
from xcascade.cf.stamps import decode_stamps, place_stamps, stamps_to_array
from xcascade.cf.time_axis import DAY
from xcascade.chunking.graph import cut_into_tiles
from xcascade.chunking.long_series import as_series
from xcascade.errors import InputError, warn
from xcascade.prepare.bias_mapping import LEAST_YEARS, MappingPlan, Span, adjusted, shortfall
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


_TILE_CELLS, _BATCH_CELLS = 128, 16
# No model is this many times too wet or too dry, but units can be.
_DOUBTFUL_FACTOR = 5
_METHODS = {"tas": "mean", "tasmin": "minimum", "tasmax": "maximum"}


def adjust_bias(
    source: Source,
    observed: Source,
    *,
    reference: Span,
    temperature: Source | None = None,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The rain and the temperatures of `source`, fitted to the observed ones in `reference`."""
    observations = Observations.of(observed, temperature, checked_years(reference, "reference"))
    if temperature is not None and not temperature_kinds(source):
        raise InputError(
            "temperature= is the observed temperature, but the model has none to adjust. Put the "
            "model's beside its rain in one Dataset, or leave temperature= out."
        )
    return without_bias(source, source, observations, max_distance, hints)


def checked_years(years: Any, name: str) -> Span:
    pair = isinstance(years, tuple | list | np.ndarray) and len(years) == 2
    whole = pair and all(isinstance(year, Integral) for year in years)
    if not (whole and 1 <= years[0] <= years[1] < 10**5):
        raise InputError(f"{name}={years!r} must be a first and a last year, like (1971, 2000).")
    return int(years[0]), int(years[1])


def without_bias(
    source: Source,
    warmth: Source,
    observations: Observations,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The rain of `source` and, on its days, the temperatures of `warmth`, both adjusted."""
    if not isinstance(max_distance, Real) or not float(max_distance) >= 0:
        raise InputError(f"max_distance is {max_distance}; give it in km, as 0 or more.")
    series = normalise_rain(source, hints, daily=True)
    model = {"pr": series}
    model |= {k: temperature_for(series, warmth, k, hints) for k in temperature_kinds(warmth)}
    variables, done = {}, [kind for kind in model if kind in observations.series]
    for kind, own in model.items():
        values = own.data.data
        if kind in done:
            within(own, observations.years, f"The model's {kind}")
            truth = observations.on_cells(kind, series.cells, max_distance)
            values = _adjusted(own, truth, observations.years)
        else:
            warn(
                f"The observations have no {kind}, so the model's keeps its bias, and with it the "
                "cascade's choice of how to split each day. Add an observed temperature."
            )
        variables[kind] = xr.Variable(series.data.dims, values, _attrs(kind, series))
    array = find_rain(source, hints.variable)
    time = array[find_time(array, "The rain")]
    result = xr.Dataset(variables)
    if not series.present.all():
        result = result.isel(time=np.flatnonzero(series.present))
    result = label_result(
        result.assign_coords(time=_stamps(time.variable, series)),
        series,
        "Daily climate run, bias-adjusted",
        bias_adjustment="quantile delta mapping of {} in {}-{} to {}".format(
            " and ".join(done), *observations.years, observations.named(done)
        ),
    )
    if any(observations.series[kind].synthetic for kind in done):
        result.attrs["synthetic"] = "yes"
    return result.transpose(*("time" if dim in time.dims else dim for dim in array.dims))


def _attrs(kind: str, series: Series) -> dict[str, str]:
    if kind == "pr":
        return rain_attrs(series.axis, None)
    return {
        "standard_name": "air_temperature",
        "long_name": f"daily {_METHODS[kind]} temperature",
        "units": "degC",
        "units_metadata": "temperature: on_scale",
        "cell_methods": f"time: {_METHODS[kind]}",
    }


def _stamps(time: xr.Variable, series: Series) -> xr.Variable:
    """The input's own if they alone tell its days, so that the result aligns with the input."""
    axis, days = series.axis, np.flatnonzero(series.present)
    own, slots = place_stamps(decode_stamps(time, "The rain"), "The rain", day_start=None)
    if own == axis and np.array_equal(stamps_to_array(slots), days):
        attrs = {name: value for name, value in time.attrs.items() if name != "bounds"}
        coding = {name: v for name, v in time.encoding.items() if name in ("units", "calendar")}
        return xr.Variable("time", time.data, attrs, coding)
    return axis.stamps(numeric=time.dtype.kind in "fiu")[days]


def _adjusted(model: Series, truth: Series, years: Span) -> Any:
    stamped = np.unique(model.axis.years()[model.present])
    plan = MappingPlan(model.data.name == "pr", years, model.axis, truth.axis, stamped)
    values = model.data.data
    # Length 1 where all cells share their observations, as members do.
    observed = truth.data.variable.set_dims(model.data.dims).data
    if not (model.lazy or truth.lazy):
        return _block(values, observed, plan)
    values = da.asarray(values)
    chunks = cut_into_tiles(values.chunks[1:], _TILE_CELLS, [])
    along = [c if n > 1 else (1,) for c, n in zip(chunks, observed.shape[1:], strict=True)]
    cells = tuple(range(2, values.ndim + 1))
    return da.blockwise(
        _block,
        (0, *cells),
        as_series([values], chunks)[0],
        (0, *cells),
        as_series([da.asarray(observed)], tuple(along))[0],
        (1, *cells),
        plan=plan,
        concatenate=True,
        token="adjust-bias",
        meta=np.empty((0,) * values.ndim, np.float32),
    )


def _block(model: np.ndarray, observed: np.ndarray, plan: MappingPlan) -> np.ndarray:
    """Whole series, with time first."""
    observed = np.broadcast_to(observed, (len(observed), *model.shape[1:]))
    shape = model.shape[1:] or (1,)
    own, truth = (np.moveaxis(a.reshape(-1, *shape), 0, -1) for a in (model, observed))
    result = np.empty(own.shape, np.float32)
    cells = np.arange(np.prod(shape))
    lost = doubtful = False
    for start in range(0, cells.size, _BATCH_CELLS):
        at = np.unravel_index(cells[start : start + _BATCH_CELLS], shape)
        result[at] = after = adjusted(before := own[at], truth[at], plan)
        lost |= bool((np.isnan(after).all(axis=1) & ~np.isnan(before).all(axis=1)).any())
        if plan.rain:
            was, now = (np.where(np.isnan(after), 0, a).sum(axis=1) for a in (before, after))
            doubtful |= bool((np.maximum(was, now) > _DOUBTFUL_FACTOR * np.minimum(was, now)).any())
    if lost:
        warn(
            f"The {'rain' if plan.rain else 'temperature'} of some cells is NaN: in "
            f"{plan.reference[0]}-{plan.reference[1]} they have no observations, or share with "
            f"them under {LEAST_YEARS} years with all seasons{' and some rain' * plan.rain}."
        )
    if doubtful:
        warn(
            f"In some cells, model and observed rain differ over {_DOUBTFUL_FACTOR}-fold. They are "
            "adjusted all the same; check the units and the place of both."
        )
    return np.moveaxis(result, -1, 0).reshape(model.shape)
