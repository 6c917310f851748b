"""Daily or hourly rain to fine steps."""

from itertools import pairwise
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import psutil
import xarray as xr

from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.time_axis import DAY, format_duration
from xcascade.chunking.graph import chunk_edges, chunks_of, cut_into_tiles, split_evenly
from xcascade.disaggregation.simulation import (
    Simulation,
    SimulationSettings,
    Tile,
    Tiling,
    find_predictor,
)
from xcascade.errors import InputError, UnsuitableParametersWarning, warn
from xcascade.generators.cascade import Cascade
from xcascade.generators.parameters import Stored, load_parameters

_CHUNK_VALUES = 2**24
# Zarr writes chunks of a month ten times as fast as chunks of a day.
_CHUNK_DAYS = 32


def disaggregate(
    source: Source,
    params: Stored,
    settings: SimulationSettings,
    *,
    temperature: Source | None = None,
    numeric_time: bool = False,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """`pr` over sample, time and the other dimensions of `source`."""
    loaded = load_parameters(params)
    series = normalise_rain(source, hints, daily=None)
    if "sample" in series.data.dims:
        raise InputError("The data has a 'sample' already; rename it, to 'member' say.")
    predictor_series = find_predictor(series, source, temperature, loaded, hints)
    run = Simulation(series, predictor_series, loaded, settings)
    run.warn_of_days_without_temperature(slice(None))
    has_temperature = run.generator.options.use_temperature and temperature_kinds(source)
    if predictor_series is None and (temperature is not None or has_temperature):
        warn(
            "The parameters were fitted without temperature, so the data's is not used, and warm "
            "days get no sharper bursts than cold ones.",
            "Fit 'adaptive' with temperature=.",
            kind=UnsuitableParametersWarning,
        )
    fine = xr.Dataset(
        {"pr": (("sample", *series.data.dims), _make_values(run), run.rain_attrs)},
        {
            "sample": (
                "sample",
                np.array(run.samples, np.int32),
                {"long_name": "number of the sample"},
            ),
            "time": series.axis.with_step(run.step).stamps(numeric=numeric_time),
        },
    )
    given = series.axis.step
    amounts = "daily amounts" if given == DAY else f"amounts of {format_duration(given)}"
    return run.labelled(fine, f"Rain disaggregated from {amounts}")


def disaggregate_series(run: Simulation) -> Series:
    """`disaggregate` without the labels: a Series over time, sample and the cells."""
    values, daily = _make_values(run), run.rain
    data = xr.DataArray(values, daily.data.coords, ("sample", *daily.data.dims), name="pr")
    return Series(data.transpose("time", ...), daily.axis.with_step(run.step), daily.present)


def _make_values(run: Simulation) -> Any:
    """The values over (sample, time, ...); lazy if any input is."""
    if run.lazy:
        return _simulate_lazily(run)
    size = 4 * len(run.samples) * run.rain.data.size * (run.rain.axis.step // run.step)
    if size > psutil.virtual_memory().total * 0.8:
        raise InputError(
            f"The result would take {size / 1e9:,.0f} GB, more than this machine's memory. Make "
            "the input lazy with .chunk(), or use extreme_change, which never holds the series."
        )
    return _simulate(
        np.array(run.samples),
        run.tile(),
        run.seed,
        run.step,
        by_series=isinstance(run.generator, Cascade),
    )


def _simulate_lazily(run: Simulation) -> da.Array:
    per_day, days = 1440 // run.step, run.rain.axis.days
    shortest = days if run.halo is None else min(_CHUNK_DAYS, days)
    cells = cut_into_tiles(chunks_of(run.rain.data.data)[1:], _CHUNK_VALUES // (shortest * per_day))
    cells = tuple(map(_even_out, cells))
    day_values = per_day * prod(map(max, cells))
    lengths = _even_out(split_evenly(days, max(_CHUNK_VALUES // day_values, shortest)))
    samples_per_chunk = max(_CHUNK_VALUES // (day_values * lengths[0]), 1)
    tiling = Tiling(run, "tiles", cells, lengths, periods=[(0, days)] if run.halo is None else ())
    watches = {index: tiling.watch(index) for index in tiling.columns}
    parts = {
        (i, *index): tiling.tile(index, start, stop, watches[index])
        for i, (start, stop) in enumerate(pairwise(chunk_edges(lengths).tolist()))
        for index in tiling.columns
    }
    tiles = tiling.graph.array(
        "tiles", parts, (tuple(per_day * n for n in lengths), *cells), object
    )
    numbers = da.from_array(np.array(run.samples), chunks=samples_per_chunk)
    axes = tuple(range(tiles.ndim + 1))
    # Blockwise, so that the graph does not grow with the samples until it is run.
    return da.blockwise(
        _simulate,
        axes,
        numbers,
        axes[:1],
        tiles,
        axes[1:],
        seed=run.seed,
        step=run.step,
        align_arrays=False,
        token="disaggregate",
        meta=np.empty((0,) * len(axes), np.float32),
    )


def _even_out(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Equal chunks and a shorter last one, which is what Zarr can store."""
    return da.core.normalize_chunks(max(sizes), (sum(sizes),))[0]


def _simulate(
    samples: np.ndarray, tile: Tile, seed: int, step: int, by_series: bool = False
) -> np.ndarray:
    """Laid out `by_series`, rain is faster to make and to analyse, but slower to write."""
    cells, per_day = tile.cells, 1440 // step
    missing = np.isnan(tile.steps[tile.wanted])
    days, boxes, width = missing.shape
    if by_series:
        out = np.zeros((samples.size, width, days * per_day), np.float32).transpose(0, 2, 1)
    else:
        out = np.zeros((samples.size, days * per_day, width), np.float32)
    for sample, sample_rain in zip(samples.tolist(), out, strict=True):
        if cells.tables is not None:
            cells.generator.simulate(cells.tables, tile.batch(seed, sample), step, sample_rain)
    box, cell = np.divmod(np.flatnonzero(missing), width)
    out.reshape(samples.size, days * boxes, -1, width)[:, box, :, cell] = np.nan
    return out.reshape(samples.size, days * per_day, *cells.shape)
