"""Fitting how far the splits of a cascade are alike in space.

This takes a sample of the record; `range_search` finds the ranges on it.
"""

from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List

from xcascade.cf.series import Series
from xcascade.cf.space.grid import horizontal_dims
from xcascade.cf.space.identity import places_in_km
from xcascade.chunking.graph import Graph, chunk_edges, chunks_of, iterate_blocks, rechunk
from xcascade.disaggregation.range_search import LENGTHS, fitted_ranges
from xcascade.disaggregation.simulation import tile_cells
from xcascade.errors import InputError
from xcascade.generators.base import Generator
from xcascade.generators.cascade import Cascade
from xcascade.generators.parameters import Parameters
from xcascade.kernels.noise import series_keys

# The sample that the ranges are fitted on: its cell-days, and its cells at least and at most.
_CELL_DAYS = 130_000
_CELLS = (48, 400)
_RUN_OF_DAYS = 8


def check_supported(generator: Generator[Any]) -> None:
    """Refuse a generator whose splits a field cannot drive."""
    if not isinstance(generator, Cascade) or not generator.prunable:
        raise InputError(
            f"Rain cannot be made coherent with these options of '{generator.name}'. Use "
            "generator='classes' or 'adaptive', or anneal a network afterwards."
        )


def with_ranges(params: Parameters, series: Series, temperature: Series | None) -> xr.Dataset:
    """The parameters with `coherence_range`, lazily."""
    generator, cells = params.generator, series.cells
    check_supported(generator)
    places = places_in_km(cells)
    chosen = _chosen_cells(cells, places, series.axis.days)
    stride = -(-series.axis.days * chosen.size // _CELL_DAYS)
    days = np.flatnonzero(np.arange(series.axis.days) // _RUN_OF_DAYS % stride == 0)
    inputs = [
        None if s is None else rechunk(s.data.data, chunks_of(s.data.data))
        for s in (series, temperature)
    ]
    arrays, own = params.arrays(), params.cells
    graph = Graph("coherence", inputs, arrays, chosen, places)
    rain, warmth = (
        None if values is None else _sampled(graph, values, per_day, days, chosen)
        for values, per_day in zip(inputs, (series.axis.steps_per_day, 1), strict=True)
    )
    sets = xr.Variable(own.dims, np.arange(own.size).reshape(own.shape)).set_dims(dict(cells.sizes))
    sample = graph.task(
        "tables",
        tile_cells,
        generator,
        graph.named(arrays),
        own.ndim,
        sets.values.ravel()[chosen],
        np.arange(chosen.size, dtype=np.uint64),
    )
    fitted = graph.task(
        "ranges", fitted_ranges, sample, places.reshape(-1, 3)[chosen], rain, warmth
    )
    attrs = {"long_name": "range of the noise field for boxes of this length", "units": "km"}
    lengths = ("coherence_box", LENGTHS, {"long_name": "length of the split box", "units": "min"})
    ranges = graph.array("ranges", {(): fitted}, (LENGTHS.shape,), np.float32)
    return params.dataset.assign_coords(coherence_box=lengths).assign(
        coherence_range=("coherence_box", ranges, attrs)
    )


def _chosen_cells(cells: xr.DataArray, places: np.ndarray, days: int) -> np.ndarray:
    """Flat positions of cells of one run, in a few clusters so that many pairs are close."""
    across = horizontal_dims(cells)
    flat = np.arange(cells.size).reshape(cells.shape)
    flat = flat[tuple(slice(None) if dim in across else 0 for dim in cells.dims)].ravel()
    points = places.reshape(-1, 3)[flat]
    order = np.lexsort(points.T)  # by place, so that the order of the dimensions does not matter
    flat, points = flat[order], points[order]
    if np.unique(points, axis=0).shape[0] < 2:
        raise InputError(
            "coherent=True needs at least two places: a radar grid or a gauge network."
        )
    count = int(np.clip(_CELL_DAYS // days, *_CELLS))
    if flat.size <= count:
        return flat
    # A shuffle that favours the cells near any of three centres.
    middle = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
    centres = points[middle[[0, flat.size // 6, flat.size // 3]]]
    distance = np.linalg.norm(points[:, None] - centres, axis=-1).min(axis=1)
    luck = series_keys(0, np.arange(flat.size), 0) / 2.0**64
    return flat[np.sort(np.argsort(luck * (distance + count / 4) ** 2, kind="stable")[:count])]


def _sampled(graph: Graph, values: Any, per_day: int, days: np.ndarray, chosen: np.ndarray) -> Any:
    """A task for the (day, step, cell) values of some days and cells."""
    at = np.array(np.unravel_index(chosen, values.shape[1:]))
    cuts, parts, targets = chunk_edges(values.chunks[0]) // per_day, [], []
    for index, where in iterate_blocks(values.chunks[1:]):
        corner, end = (np.array([[getattr(s, side)] for s in where]) for side in ("start", "stop"))
        columns = np.flatnonzero(((at >= corner) & (at < end)).all(axis=0))
        for i in range(cuts.size - 1) if columns.size else ():
            rows = np.arange(*np.searchsorted(days, cuts[i : i + 2]))
            if rows.size:
                block, cells = graph.block(values, (i, *index)), tuple(at[:, columns] - corner)
                parts.append(
                    graph.task("sample", _picked, block, per_day, days[rows] - cuts[i], cells)
                )
                targets.append((rows, columns))
    return graph.task("gather", _gathered, List(*parts), targets, (days.size, per_day, chosen.size))


def _picked(block: np.ndarray, per_day: int, days: np.ndarray, cells: tuple) -> np.ndarray:
    return block[((days[:, None] * per_day + np.arange(per_day))[..., None], *cells)]


def _gathered(parts: list[np.ndarray], targets: list, shape: tuple[int, ...]) -> np.ndarray:
    out = np.empty(shape, np.float32)
    for part, (rows, columns) in zip(parts, targets, strict=True):
        out[np.ix_(rows, np.arange(shape[1]), columns)] = part
    return out
