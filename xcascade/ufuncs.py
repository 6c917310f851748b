"""The three steps of the method on plain arrays, with their input checked.

These functions are the front of `xcascade.gufuncs`, and broadcast like any NumPy function. Time is
the last axis. Dask arrays stay lazy. DataArrays are matched by the names of their dimensions, and
give a DataArray, unless a plain array brings in an axis that has no name.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xcascade.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from numpy.typing import ArrayLike

    from xcascade.cf.time_axis import Duration
    from xcascade.generators.parameters import Parameters, Stored

__all__ = ["cascade", "change", "return_levels"]


def cascade(
    rain: ArrayLike,
    temperature: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    sample: ArrayLike = 0,
    *,
    params: Stored,
    start: str = "2001-01-01",
    calendar: str = "standard",
    seed: int = 0,
    step: Duration | None = None,
) -> Any:
    """Each cell's daily rain as mm per step: ``(day),(day),(),(),()->(step)``.

    The bits are those of ``disaggregate(coherent=False)`` for a cell with no label but its place.

    Args:
        rain: Daily amounts in mm; NaN if missing.
        temperature: Daily values of the parameters' predictor in °C. Default: none.
        lat: Degrees north. The place picks the nearest parameters and the random numbers.
            Default: none, so all cells share their random numbers.
        lon: Degrees east. Default: none.
        sample: The number of the sample; an array draws several. Default: 0.
        params: What `fit` returned, its file, or ``"central_europe"``.
        start: The date of the first day. Default: ``"2001-01-01"``.
        calendar: A CF calendar. Default: ``"standard"``.
        seed: The same whole number gives the same bits. Default: 0.
        step: Minutes, or text such as ``"10min"``. Default: the finest the parameters make.

    Examples:
        >>> fine = xc.ufuncs.cascade([12.0, 0.0], [18.0, 20.0], params="central_europe")
        >>> fine.shape, round(float(fine.sum()), 3)
        ((576,), 12.0)
    """
    from xcascade.cf.time_axis import DAY
    from xcascade.disaggregation.simulation import checked_seed, checked_step
    from xcascade.generators.parameters import load_parameters

    if (lat is None) != (lon is None):
        raise InputError("Give both lat and lon, or neither.")
    arguments = {"rain": _as_series("rain", rain)}
    days = arguments["rain"].length
    if temperature is not None:
        arguments["temperature"] = _as_series("temperature", temperature, length=days)
    if lat is not None:
        arguments["lat"], arguments["lon"] = _as_values("lat", lat), _as_values("lon", lon)
    numbers = sample if hasattr(sample, "dtype") else np.asarray(sample)
    _check_samples(numbers, values=not _is_lazy(numbers))
    arguments["sample"] = _Argument(numbers)
    loaded = load_parameters(params)
    minutes = checked_step(loaded.generator, step, DAY)
    split = functools.partial(
        _split_days,
        names=tuple(arguments),
        params=loaded,
        time={"units": f"days since {start}", "calendar": calendar},
        seed=checked_seed(seed),
        step=minutes,
    )
    inputs = ",".join("()" if argument.core is None else "(day)" for argument in arguments.values())
    return _apply(
        split, arguments, f"{inputs}->(step)", {"step": days * DAY // minutes}, np.float32
    )


def return_levels(
    rain: ArrayLike,
    durations: ArrayLike,
    return_periods: ArrayLike,
    *,
    step: Duration = 5,
    year_length: float = 365.25,
) -> Any:
    """Depths in mm of each series: ``(step),(duration),(period)->(duration,period)``.

    They are those of the accessor's default method. A series with too few events gives NaN.

    Args:
        rain: mm per step; NaN if missing.
        durations: Minutes, each a multiple of `step`.
        return_periods: Years.
        step: Of `rain`, in minutes or as text such as ``"10min"``. Default: 5.
        year_length: Days in a year of the series' calendar. Default: 365.25.

    Examples:
        >>> rain = xr.open_dataset("radar.nc")["pr"].isel(lat=0, lon=[0, 1])
        >>> xc.ufuncs.return_levels(rain, [5, 60], [2]).dims
        ('lon', 'duration', 'return_period')
    """
    from xcascade.cf.time_axis import to_minutes
    from xcascade.kernels.peaks.whole_series import EVENTS_PER_YEAR, LONGEST

    series, step_minutes = _as_series("rain", rain), to_minutes(step)
    minutes = np.vectorize(to_minutes, [np.int64])(np.atleast_1d(durations))
    years = np.array(_as_values("return_periods", return_periods).values, float, ndmin=1)
    if (minutes % step_minutes).any() or (minutes > LONGEST).any():
        raise InputError(
            f"durations must be multiples of the step, {step_minutes} min, up to 30 days."
        )
    if not (np.isfinite(years) & (years * EVENTS_PER_YEAR > 0.999)).all():
        raise InputError(f"return_periods must be at least {1 / EVENTS_PER_YEAR:.2f} years.")
    if not 360 <= year_length <= 366:
        raise InputError(f"year_length={year_length} must be days, from 360 to 366.")
    arguments = {
        "rain": series,
        "durations": _Argument(minutes, "duration"),
        "return_periods": _Argument(years, "return_period"),
    }
    estimate = functools.partial(_estimate, step=step_minutes, year_length=float(year_length))
    sizes = {"duration": minutes.shape[-1], "return_period": years.shape[-1]}
    signature = "(step),(duration),(return_period)->(duration,return_period)"
    depths = _apply(estimate, arguments, signature, sizes, np.float64)
    if isinstance(depths, xr.DataArray):
        return depths.assign_coords(duration=minutes, return_period=years)
    return depths


def change(before: ArrayLike, after: ArrayLike, *, axis: int | str | None = None) -> Any:
    """The change in % from one set of depths to another: ``(),()->()``.

    Args:
        before: Depths of the reference period in mm.
        after: Depths of the other period in mm.
        axis: An axis of samples, or its name. It is averaged over first, as in `extreme_change`,
            skipping NaN: ``(sample),(sample)->()``. Default: none, so each depth has its own
            change.

    Examples:
        >>> xc.ufuncs.change([10, 30], [20, 30], axis=0).item()
        25.0
    """
    depths = {"before": _as_values("before", before), "after": _as_values("after", after)}
    pair, labels = _line_up(depths)
    if isinstance(axis, str):
        if labels is None or axis not in labels.dims:
            raise InputError(f"axis={axis!r} is no dimension of the depths.")
        axis = labels.dims.index(axis)
    shape = np.broadcast_shapes(*(values.shape for values in pair))
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise InputError(f"axis={axis} does not exist in depths of the shape {shape}.")
    pair = [np.broadcast_to(values, shape) for values in pair]
    pair = [values[..., None] if axis is None else np.moveaxis(values, axis, -1) for values in pair]
    changes = _run(_compare, pair, "(sample),(sample)->()", {}, np.float64)
    if labels is None:
        return changes
    if axis is not None:
        labels = labels.without(labels.dims[axis])
    return xr.DataArray(changes, labels.coords, labels.dims)


# What follows runs on NumPy arrays: on the whole input, or on each block of Dask.


def _split_days(
    *arrays: np.ndarray,
    names: tuple[str, ...],
    params: Parameters,
    time: dict[str, str],
    seed: int,
    step: int,
) -> np.ndarray:
    """`cascade`, through the checks that `disaggregate` makes."""
    from xcascade import gufuncs
    from xcascade.cf.series import NO_HINTS, normalise_rain
    from xcascade.cf.time_axis import DAY
    from xcascade.disaggregation.simulation import (
        Simulation,
        SimulationSettings,
        find_predictor,
    )
    from xcascade.generators.base import Batch
    from xcascade.kernels.noise import series_keys

    given = dict(zip(names, arrays, strict=True))
    _check_samples(given["sample"], values=True)
    daily = {name: given.pop(name) for name in ("rain", "temperature") if name in given}
    days = daily["rain"].shape[-1]
    shape = np.broadcast_shapes(
        *(a.shape[:-1] for a in daily.values()), *map(np.shape, given.values())
    )
    place = {name: np.broadcast_to(values, shape).ravel() for name, values in given.items()}
    samples = place.pop("sample")
    source = xr.Dataset(
        coords={"time": ("time", np.arange(days), time), "row": np.arange(samples.size)}
    ).assign_coords({name: ("row", values) for name, values in place.items()})
    labels = ("pr", "mm"), (params.generator.predictor or "tas", "degC")
    for (name, units), values in zip(labels, daily.values(), strict=False):
        rows = np.broadcast_to(values, (*shape, days)).reshape(-1, days)
        source[name] = ("row", "time"), rows, {"units": units}
    series = normalise_rain(source, daily=True)
    predictor = find_predictor(series, source, None, params, NO_HINTS)
    settings = SimulationSettings(seed=seed, step=step, coherent=False)
    run = Simulation(series, predictor, params, settings)
    tile, keys = run.tile(), series_keys(seed, _identify_places(place), samples)

    minutes = np.arange(0, DAY, step)
    fine = np.zeros((samples.size, days, minutes.size), np.float32)
    packed = gufuncs.pack_sets(run)
    for row in np.flatnonzero(tile.cells.sets >= 0):
        rain, temperature = tile.rain[:, row], tile.temperature[:, row]
        if packed is not None:
            table = packed[0][packed[1][row]]
            gufuncs.cascade(
                rain, temperature, keys[row], tile.first_day, table, minutes, out=fine[row]
            )
        else:
            sets, key = tile.cells.sets[[row]], keys[[row]]
            batch = Batch(
                rain[:, None], temperature[:, None], sets, key, tile.first_day, tile.wanted
            )
            run.generator.simulate(tile.cells.tables, batch, step, fine[row].reshape(-1, 1))
    fine[np.isnan(tile.rain.T)] = np.nan
    return fine.reshape(*shape, -1)


def _identify_places(place: dict[str, np.ndarray]) -> np.ndarray:
    """The ids of cells from lat and lon alone, so that a row gives the same in any company."""
    from xcascade.cf.cell_identity import cell_ids

    if not place:
        return cell_ids(xr.DataArray(False))
    distinct, rows = np.unique(np.column_stack(list(place.values())), axis=0, return_inverse=True)
    coords = {name: ("place", values) for name, values in zip(place, distinct.T, strict=True)}
    cells = xr.DataArray(np.zeros(len(distinct), bool), coords, "place")
    return cell_ids(cells, quiet=True)[rows.ravel()]


def _estimate(
    rain: np.ndarray, minutes: np.ndarray, years: np.ndarray, *, step: int, year_length: float
) -> np.ndarray:
    from xcascade import gufuncs
    from xcascade.kernels.peaks.whole_series import MOST_RAIN

    least, most = (extreme.reduce(rain, None, initial=0) for extreme in (np.fmin, np.fmax))
    if least < 0 or most > MOST_RAIN:
        raise InputError(f"rain must lie between 0 and {MOST_RAIN:,.0f} mm. Set gaps to NaN.")
    return gufuncs.return_levels(rain, step, minutes, years, year_length)


def _compare(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    from xcascade import gufuncs

    return gufuncs.change(before, after)


# What follows checks the arguments, and lines up NumPy arrays, Dask arrays and DataArrays.


class _Argument(NamedTuple):
    """An array, and the name of its core dimension if it has one. That is its last axis."""

    values: Any
    core: Hashable | None = None

    @property
    def length(self) -> int:
        return int(self.values.shape[-1])


class _Labels(NamedTuple):
    """The dimensions over which DataArrays broadcast, and their coordinates."""

    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]

    def without(self, dim: Hashable) -> _Labels:
        coords = {name: values for name, values in self.coords.items() if dim not in values.dims}
        return _Labels(tuple(other for other in self.dims if other != dim), coords)


def _is_lazy(values: Any) -> bool:
    return getattr(values, "chunks", None) is not None and hasattr(values, "compute")


def _check_samples(numbers: Any, *, values: bool) -> None:
    if numbers.dtype.kind not in "iu" or (values and (numbers < 0).any()):
        raise InputError("sample must hold whole numbers from 0 on, such as np.arange(30).")


def _as_values(name: str, values: Any) -> _Argument:
    """As floats. Masked values become NaN, or their fill value would pass for a number."""
    if not (isinstance(values, xr.DataArray) or _is_lazy(values)):
        values = np.asanyarray(values)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold numbers, not {values.dtype} values.")
    values = values if values.dtype.char in "fd" else values.astype(float)
    if isinstance(values, xr.DataArray):
        return _Argument(values)
    if _is_lazy(values):
        return _Argument(values.map_blocks(np.ma.filled, np.nan, meta=np.empty(0, values.dtype)))
    return _Argument(np.ma.filled(values, np.nan))


def _as_series(name: str, values: Any, length: int | None = None) -> _Argument:
    """With time last. In a DataArray that is `time` or `step`, or else its last dimension.

    If a `length` is given, one value may stand for all days.
    """
    array = _as_values(name, values).values
    if length is not None and not array.ndim:
        return _Argument(np.full(length, float(array)), "time")
    if not array.ndim:
        raise InputError(f"{name} must be a series, with time along its last axis.")
    core: Hashable = "time"
    if isinstance(array, xr.DataArray):
        core = next((dim for dim in ("time", "step") if dim in array.dims), array.dims[-1])
        array = array.transpose(..., core)
    elif length is not None and array.shape[-1] == 1:
        array = np.broadcast_to(array, (*array.shape[:-1], length))
    if length not in (None, array.shape[-1]):
        raise InputError(f"{name} has {array.shape[-1]} days, but the rain has {length}.")
    return _Argument(array, core)


def _line_up(arguments: dict[str, _Argument]) -> tuple[list[Any], _Labels | None]:
    """Arrays without names that broadcast by position as the DataArrays do by name.

    The labels are None unless they name all axes of the result.
    """
    named = [a for a in arguments.values() if isinstance(a.values, xr.DataArray)]
    try:
        xr.align(*(argument.values for argument in named), join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            f"The coordinates of {', '.join(arguments)} differ. Select the same from each, or pass "
            f"their .values to match them by position. ({error})"
        ) from error
    dims = tuple(dict.fromkeys(dim for a in named for dim in a.values.dims if dim != a.core))
    if both := {argument.core for argument in named} & set(dims):
        raise InputError(f"'{both.pop()}' is the time of one argument, but not of another.")
    arrays, all_named = [], bool(named)
    coords: dict[Hashable, xr.Variable] = {}
    for values, core in arguments.values():
        if isinstance(values, xr.DataArray):
            coords |= {n: c for n, c in values.coords.variables.items() if core not in c.dims}
            order = dims if core is None else (*dims, core)
            values = values.variable.set_dims(order).data
        elif values.ndim > (0 if core is None else 1):
            all_named = False
        arrays.append(values)
    return arrays, _Labels(dims, coords) if all_named else None


def _apply(
    function: Callable[..., Any],
    arguments: dict[str, _Argument],
    signature: str,
    sizes: dict[str, int],
    dtype: type,
) -> Any:
    """Call `function`, whose result ends in dimensions of these `sizes`, and label that result."""
    arrays, labels = _line_up(arguments)
    result = _run(function, arrays, signature, sizes, dtype)
    return result if labels is None else xr.DataArray(result, labels.coords, (*labels.dims, *sizes))


def _run(
    function: Callable[..., Any],
    arrays: list[Any],
    signature: str,
    sizes: dict[str, int],
    dtype: type,
) -> Any:
    if not any(map(_is_lazy, arrays)):
        return function(*arrays)
    import dask.array

    meta: np.ndarray = np.empty(0, dtype)
    return dask.array.apply_gufunc(
        function, signature, *arrays, output_sizes=sizes, meta=meta, allow_rechunk=True
    )
