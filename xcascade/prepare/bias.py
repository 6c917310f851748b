"""A daily model run with its bias against observations removed."""

from numbers import Integral, Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.axes.stamps import decode_stamps, place_stamps, stamps_to_array
from xcascade.cf.find import Source, find_rain, find_time, temperature_kinds
from xcascade.cf.series import NO_HINTS, Hints, Series, label_result, normalise_rain, rain_attrs
from xcascade.chunking.graph import cut_into_tiles
from xcascade.chunking.long_series import as_series
from xcascade.errors import InputError, warn
from xcascade.prepare.bias_mapping import LEAST_YEARS, MappingPlan, Span, adjusted
from xcascade.prepare.bias_observations import Observations, within
from xcascade.prepare.daily_temperature import temperature_for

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
