"""The three steps of the method as compiled gufuncs: `cascade`, `return_levels` and `change`.

They run in Numba's nopython mode, without the GIL, and call the kernels that the accessors call.
They take `out=`, broadcast, and can be sent to the workers of a cluster. Each is built when it is
first asked for. They know no units and check little; `xcascade.ufuncs` is the checked front.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import dask
import numba
import numpy as np
import xarray as xr
from numba import float32, float64, int64, uint32, uint64

from xcascade._foreign import call_without_gil
from xcascade.cf.find import Source
from xcascade.cf.series import NO_HINTS, normalise_rain
from xcascade.cf.time_axis import DAY, Duration
from xcascade.disaggregation.simulation import (
    Simulation,
    SimulationSettings,
    find_predictor,
    sample_range,
    tile_cells,
)
from xcascade.errors import InputError
from xcascade.generators.cascade import Cascade
from xcascade.generators.parameters import Stored, load_parameters
from xcascade.kernels.driver import cascade_cell, pack_levels
from xcascade.kernels.noise import series_keys
from xcascade.kernels.peaks.whole_series import change_of, levels_of

__all__ = ["cascade", "change", "pack", "return_levels"]  # noqa: F822

_LOCK = threading.Lock()


def pack(
    daily: Source,
    params: Stored,
    *,
    samples: int = 1,
    seed: int = 0,
    step: Duration | None = None,
    max_distance: float = 50.0,
) -> xr.Dataset:
    """The six arguments of `cascade`, in their order, from daily rain and parameters.

    With these, `cascade` gives the bits of `disaggregate(coherent=False)`. The input is checked
    and converted as it is there. Lazy rain stays lazy, but the parameters are loaded.

    Args:
        daily: Daily rain, with the temperature that the parameters depend on.
        params: Of the generator ``"classes"`` or ``"adaptive"``: what `fit` returned, its file, or
            ``"central_europe"``.
        samples: How many samples to make keys for. Default: 1.
        seed: The same whole number gives the same keys. Default: 0.
        step: Minutes, or text such as ``"10min"``. Default: the finest the parameters make.
        max_distance: How many km a cell may lie from its parameters. Default: 50.

    Returns:
        `rain` in mm and `temperature` in °C, with `time` last and in one chunk; `key`, which names
        the random numbers of each sample and cell; `first_day`, in days since 1970; `table`, each
        cell's parameters along `word`; and `minute`, the start of each `step` of a day. A cell
        whose record was too short or too dry for a fit gets a table that gives NaN.

    Examples:
        >>> days = xc.read("model.nc").isel(scenario=0, member=0, lat=0, time=slice(365))
        >>> packed = xc.gufuncs.pack(days, "params.nc", samples=2)
        >>> list(packed)
        ['rain', 'temperature', 'key', 'first_day', 'table', 'minute']
    """
    settings = SimulationSettings(
        samples=samples, seed=seed, step=step, max_distance=max_distance, coherent=False
    )
    loaded, numbers = load_parameters(params), np.array(sample_range(samples))
    series = normalise_rain(daily, daily=True)
    if taken := sorted({"sample", "word", "step"} & set(map(str, series.data.dims))):
        raise InputError(f"The data has a '{taken[0]}' already; rename it.")
    predictor = find_predictor(series, daily, None, loaded, NO_HINTS)
    run = Simulation(series, predictor, loaded, settings)
    if (packed := pack_sets(run)) is None:
        raise InputError(
            f"The '{run.generator.name}' generator has no compiled driver; only 'classes' and "
            "'adaptive' have. Use xcascade.ufuncs.cascade or disaggregate."
        )
    tables, rows = packed
    rain = series.data.transpose(..., "time")
    temperature = xr.full_like(rain, np.nan) if predictor is None else predictor.data
    temperature, cells = temperature.transpose(*rain.dims), series.cells
    if len(tables) == 1:
        table = xr.DataArray(tables[0], dims="word")
    else:
        index = xr.DataArray(rows, dims=cells.dims)
        table = xr.apply_ufunc(
            functools.partial(np.take, tables, axis=0),
            index.chunk({dim: rain.chunksizes[dim] for dim in cells.dims})
            if series.lazy
            else index,
            output_core_dims=[["word"]],
            dask="parallelized",
            dask_gufunc_kwargs={"output_sizes": {"word": tables.shape[1]}},
            output_dtypes=[tables.dtype],
        )
    ids, sample = (grid.ravel() for grid in np.meshgrid(run.ids, numbers))
    keys = series_keys(run.seed, ids, sample).reshape(-1, *cells.shape)

    def whole_series(values: xr.DataArray, units: str) -> tuple[Any, ...]:
        return (
            values.dims,
            (values.chunk(time=-1) if values.chunks else values).data,
            {"units": units},
        )

    return xr.Dataset(
        {
            "rain": whole_series(rain, "mm"),
            "temperature": whole_series(temperature, "degC"),
            "key": (("sample", *cells.dims), keys),
            "first_day": np.int64(series.axis.first_day),
            "table": table,
            "minute": ("step", np.arange(0, DAY, run.step)),
        },
        {**cells.coords, "sample": numbers, "time": series.axis.stamps()},
    )


def pack_sets(run: Simulation) -> tuple[np.ndarray, np.ndarray] | None:
    """The tables of the sets that a simulation uses, and each cell's row among them.

    None if the generator has no compiled driver.
    """
    generator = run.generator
    if not isinstance(generator, Cascade):
        return None
    (arrays,), tables = dask.compute(run.arrays), []
    sets, rows = np.unique(run.sets, return_inverse=True)
    for number in sets:
        cell = tile_cells(generator, arrays, run.params.cells.ndim, number, np.zeros(1, np.uint64))
        table = pack_levels([], 0) if cell.tables is None else generator.pack(cell.tables, run.step)
        if table is None:
            return None
        tables.append(table)
    padded = np.zeros((len(tables), max(map(len, tables))), np.uint32)
    for row, table in zip(padded, tables, strict=True):
        row[: table.size] = table
    return padded, rows.reshape(run.sets.shape)


def _build_cascade() -> Any:
    call = call_without_gil(
        cascade_cell, (float32[::1], float32[::1], uint64, int64, uint32[::1], float32[:, :])
    )

    def cascade(
        rain: Any, temperature: Any, key: Any, first_day: Any, table: Any, minute: Any, out: Any
    ) -> None:
        """Each cell's daily rain as mm per step. `xcascade.gufuncs.pack` makes the arguments."""
        days = rain.astype(np.float32), temperature.astype(np.float32)
        call(days[0], days[1], key, first_day, table.astype(np.uint32), out)

    types = [f"void({kind}[:], {kind}[:], u8, i8, u4[:], i8[:], f4[:, :])" for kind in ("f4", "f8")]
    layout = "(day),(day),(),(),(word),(step)->(day,step)"
    return numba.guvectorize(types, layout, nopython=True)(cascade)


def _build_return_levels() -> Any:
    call = call_without_gil(
        levels_of, (float32[::1], int64, int64[::1], float64[::1], float64, float64[:, :])
    )

    def return_levels(
        rain: Any, step: Any, durations: Any, return_periods: Any, year_length: Any, out: Any
    ) -> None:
        """Depths in mm from mm per step. `step` and `durations` are minutes, `year_length` days."""
        minutes, years = durations.astype(np.int64), return_periods.astype(np.float64)
        call(rain.astype(np.float32), step, minutes, years, year_length, out)

    types = [f"void({kind}[:], i8, i8[:], f8[:], f8, f8[:, :])" for kind in ("f4", "f8")]
    layout = "(time),(),(duration),(period),()->(duration,period)"
    return numba.guvectorize(types, layout, nopython=True)(return_levels)


def _build_change() -> Any:
    def change(before: Any, after: Any, out: Any) -> None:
        """The change in % from one mean depth to another. Samples that are NaN are skipped."""
        out[0] = change_of(before, after)[2]

    types, layout = ["void(f8[:], f8[:], f8[:])"], "(sample),(sample)->()"
    return numba.guvectorize(types, layout, nopython=True)(change)


# A gufunc compiles where it is defined, so each is defined in a function. They are not cached on
# disk, as workers that start together can crash on a cached gufunc. The kernels within are.
_BUILDERS: dict[str, Callable[[], Any]] = {
    "cascade": _build_cascade,
    "return_levels": _build_return_levels,
    "change": _build_change,
}


@functools.cache
def _build(name: str) -> Any:
    gufunc = _BUILDERS[name]()

    class PortableGufunc(type(gufunc)):  # type: ignore[misc]
        def __call__(self, *arguments: Any, **keywords: Any) -> Any:
            # NaN stands for a gap here, and NumPy would warn of every comparison with it.
            with np.errstate(all="ignore"):
                return super().__call__(*arguments, **keywords)

        def __reduce__(self) -> tuple[Any, ...]:
            # By name, so that a worker builds it once and not for every task.
            return _load, (name,)

    gufunc.__class__ = PortableGufunc
    return gufunc


def _load(name: str) -> Any:
    with _LOCK:
        return _build(name)


def __getattr__(name: str) -> Any:
    if name not in _BUILDERS:
        raise AttributeError(f"module 'xcascade.gufuncs' has no attribute {name!r}")
    return _load(name)


def __dir__() -> list[str]:
    return __all__
