"""Fine rain without daily input: Poisson pulses, each spread by a cascade (Pohle et al. 2018)."""

from dataclasses import replace
from math import prod
from numbers import Integral

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.provenance import Provenance, is_synthetic
from xcascade.cf.series import Series
from xcascade.cf.time_axis import DAY, TimeAxis, day_number, format_duration
from xcascade.chunking.graph import chunks_of, cut_into_tiles, split_evenly
from xcascade.disaggregation.simulation import (
    Simulation,
    SimulationSettings,
    TileCells,
    Tiling,
)
from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.generators.parameters import Stored, load_parameters
from xcascade.generators.parametric.events import EventsGenerator
from xcascade.kernels.noise import series_keys

_CALENDAR = "proleptic_gregorian"
_FIRST_YEAR, _LAST_YEAR = 2001, 9999
_CHUNK_VALUES = 2**24
# The values are lazy, but their stamps take 8 bytes each.
_MOST_STEPS = 2**27
# Keeps these numbers apart from those that `disaggregate` derives from a day's number.
_STREAM = np.uint64(0x5EED_E7E2_75)


def generate(
    params: Stored,
    settings: SimulationSettings,
    *,
    years: int | tuple[int, int],
    numeric_time: bool = False,
) -> xr.Dataset:
    """Lazy `pr` over sample, time and the cells of parameters of the ``"events"`` generator.

    A longer series begins with the shorter one. The rain has no seasons, and cells are independent.
    """
    loaded = load_parameters(params)
    if not isinstance(loaded.generator, EventsGenerator):
        raise InputError(
            f"The '{loaded.generator.name}' generator needs daily rain: use disaggregate. Only "
            "parameters fitted with generator='events' make rain without it."
        )
    axis, cells = _build_day_axis(years), loaded.cells
    if taken := sorted({"sample", "time"} & {*map(str, cells.dims), *map(str, cells.coords)}):
        raise InputError(f"The parameters have a '{taken[0]}' already; rename it, or pool over it.")
    # Daily rain that is never read lets the checks, the tables and the labels be the usual ones.
    unread = da.empty((axis.days, *cells.shape), chunks=-1, dtype=np.float32, name="no-daily-rain")
    daily = xr.DataArray(unread, cells.coords, ("time", *cells.dims))
    provenance = Provenance("none (generated)", synthetic=is_synthetic(loaded.dataset.attrs))
    daily_series = Series(daily, axis, np.ones(axis.days, bool), provenance)
    settings = replace(settings, max_distance=np.inf, coherent=False)
    run = Simulation(daily_series, None, loaded, settings)
    # Each cell takes its own parameters, even if another lies at the same place.
    run.sets = np.arange(cells.size).reshape(cells.shape)
    fine = axis.with_step(run.step)
    if fine.size > _MOST_STEPS:
        raise InputError(
            f"At most {int(_MOST_STEPS / fine.steps_per_day / 366):,} years can be made in steps "
            f"of {format_duration(run.step)}. For more rain, raise samples or step."
        )
    result = xr.Dataset(
        {"pr": (("sample", *daily.dims), _generate_lazily(run), run.rain_attrs)},
        {
            "sample": (
                "sample",
                np.array(run.samples, "i4"),
                {"long_name": "number of the sample"},
            ),
            "time": fine.stamps(numeric=numeric_time),
        },
    )
    result = run.labelled(result, "Synthetic rain from Poisson pulses and a cascade")
    return result.drop_vars("parameter_distance", errors="ignore")


def _build_day_axis(years: int | tuple[int, int]) -> TimeAxis:
    def is_whole(value: object) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    ends = (_FIRST_YEAR, _FIRST_YEAR - 1 + int(years)) if is_whole(years) else years  # type: ignore
    pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(is_whole, ends))
    first, last = map(int, ends) if pair else (0, 0)  # type: ignore
    if not 1 <= first <= last <= _LAST_YEAR:
        raise InputError(
            f"years={years!r} must be a number of years, or the first and the last such as "
            f"(2001, 2100), ending by {_LAST_YEAR}."
        )
    start = day_number(_CALENDAR, first)
    return TimeAxis(_CALENDAR, start, day_number(_CALENDAR, last, 12, 31) + 1 - start)


def _generate_lazily(run: Simulation) -> da.Array:
    per_day, days = DAY // run.step, run.rain.axis.days
    # Every chunk walks through the pulses before it, so chunks are long rather than wide.
    length = max(split_evenly(days, _CHUNK_VALUES // per_day))
    cells = cut_into_tiles(chunks_of(run.rain.data.data)[1:], _CHUNK_VALUES // (length * per_day))
    cells = da.core.normalize_chunks(tuple(map(max, cells)), run.sets.shape)
    samples_per_chunk = max(_CHUNK_VALUES // (length * per_day * prod(map(max, cells))), 1)
    tiling = Tiling(run, "generate", cells, reads_rain=False)
    columns = tiling.graph.array("cells", tiling.columns, cells, object)
    axes = tuple(range(2 + columns.ndim))
    return da.blockwise(
        _generate,
        axes,
        da.from_array(np.array(run.samples), chunks=samples_per_chunk),
        axes[:1],
        da.arange(days, chunks=length),
        axes[1:2],
        columns,
        axes[2:],
        seed=run.seed,
        step=run.step,
        adjust_chunks={1: lambda days: days * per_day},
        align_arrays=False,
        token="generate",
        meta=np.empty((0,) * len(axes), np.float32),
    )


def _generate(
    samples: np.ndarray, days: np.ndarray, cells: TileCells, seed: int, step: int
) -> np.ndarray:
    generator, tables = cells.generator, cells.tables
    assert isinstance(generator, EventsGenerator)
    out = np.zeros((samples.size, days.size * (DAY // step), cells.ids.size), np.float32)
    if (lost := cells.sets < 0).any():
        warn(
            "Some cells have no parameters because the record there was too short or too dry. "
            "Their results are NaN.",
            kind=IncompleteDataWarning,
        )
        out[:, :, lost] = np.nan
    start, stop = (int(day) * (DAY // generator.step) for day in (days[0], days[-1] + 1))
    for sample, sample_rain in zip(samples.tolist(), out, strict=True):
        keys = series_keys(seed, cells.ids ^ _STREAM, sample)
        for cell in np.flatnonzero(~lost).tolist():
            pulses = tables.model.free(keys[cell], int(cells.sets[cell]), start, stop)
            generator.spread(
                tables, pulses._replace(column=pulses.column + cell), step, sample_rain
            )
    return out.reshape(*out.shape[:2], *cells.shape)
