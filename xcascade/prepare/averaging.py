"""Area means on the cells of another grid, chunk by chunk.

Each chunk of the source is read once and leaves its sums for the cells it touches; the sums of
one time chunk are then added up. So the source is never rechunked, however it is cut.
"""

from itertools import pairwise, product
from math import isqrt, prod
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xcascade.kernels.series.area import weighted_sums
from xcascade.prepare.cell_subset import CHUNK_VALUES
from xcascade.prepare.overlap import AreaOverlap

# A share may fall this far short of `min_valid`: the areas are not more exact.
_SLACK = 1e-3


class _Weights(NamedTuple):
    """The rows of the overlap that one block of pixels takes part in."""

    cells: np.ndarray
    starts: np.ndarray
    pixels: np.ndarray
    areas: np.ndarray


class _AveragingTile(NamedTuple):
    """A block of cells, and for each block of pixels which of its sums go to which cells."""

    needed: np.ndarray
    links: list[tuple[np.ndarray, np.ndarray]]


def area_mean(values: xr.Variable, overlap: AreaOverlap, *, min_valid: float) -> xr.Variable:
    """The float32 mean of the valid pixels; NaN where they cover less than `min_valid` of a cell.

    The target's dimensions come last. The result is lazy if `values` is, or if it is both large
    and larger than `values`, which happens when most of the target lies outside the source.
    """
    values = values.transpose(..., *overlap.source_sizes)
    shape = tuple(overlap.target_sizes.values())
    needed = (overlap.cell_area * (min_valid - _SLACK)).reshape(shape)
    dims = (*values.dims[:-2], *overlap.target_sizes)
    if values.chunks is None and prod(values.shape[:-2]) * needed.size > max(
        values.size, 4 * CHUNK_VALUES
    ):
        # A random name spares Dask from hashing the values.
        chunks = (*["auto"] * (values.ndim - 2), -1, -1)
        return xr.Variable(
            dims, _lazily(da.from_array(values.values, chunks, name=False), overlap, needed)
        )
    if values.chunks is not None:
        return xr.Variable(dims, _lazily(values.data, overlap, needed))
    weights = _weights(overlap.pixel, overlap.cell, overlap.area)
    tile = _AveragingTile(needed, [(np.arange(weights.cells.size), weights.cells)])
    return xr.Variable(dims, _mean([_sums(values.values, weights)], tile))


def _weights(pixel: np.ndarray, cell: np.ndarray, area: np.ndarray) -> _Weights:
    order = np.lexsort((pixel, cell))
    cells, starts = np.unique(cell[order], return_index=True)
    # Unsigned positions spare the kernel a test for negative ones.
    starts = np.append(starts, cell.size).astype(np.uint32)
    return _Weights(cells, starts, pixel[order].astype(np.uint32), area[order].astype(np.float32))


def _sums(block: np.ndarray, weights: _Weights) -> np.ndarray:
    frames = np.ascontiguousarray(block, np.float32).reshape(-1, prod(block.shape[-2:]))
    sums = np.empty((2, len(frames), weights.cells.size))
    weighted_sums(frames, weights.starts, weights.pixels, weights.areas, sums)
    return sums.reshape(2, *block.shape[:-2], weights.cells.size)


def _mean(parts: list[np.ndarray], tile: _AveragingTile) -> np.ndarray:
    lead = parts[0].shape[1:-1]
    cells = np.unique(np.concatenate([to for _, to in tile.links]))
    if len(parts) == 1:  # Its cells are in order.
        sums = parts[0].take(tile.links[0][0], axis=-1)
    else:
        sums = np.zeros((2, *lead, cells.size))
        for part, (own, to) in zip(parts, tile.links, strict=True):
            sums[..., np.searchsorted(cells, to)] += part[..., own]
    total, used = sums
    enough = (used > 0) & (used >= tile.needed.ravel()[cells])
    mean = np.full((*lead, tile.needed.size), np.nan, np.float32)
    mean[..., cells] = np.divide(total, used, out=np.full_like(total, np.nan), where=enough)
    return mean.reshape(*lead, *tile.needed.shape)


def _nothing(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.float32(np.nan), shape)


def _blocks(overlap: AreaOverlap, chunks: tuple[tuple[int, ...], ...]) -> dict[Any, _Weights]:
    """The weights of each block of pixels that reaches a cell, by its row and column."""
    edges = [np.cumsum((0, *sizes)) for sizes in chunks]
    y, x = np.divmod(overlap.pixel, edges[1][-1])
    i, j = np.searchsorted(edges[0], y, "right") - 1, np.searchsorted(edges[1], x, "right") - 1
    pixel = (y - edges[0][i]) * np.array(chunks[1])[j] + x - edges[1][j]
    block = i * len(chunks[1]) + j
    order = np.argsort(block, kind="stable")
    numbers, starts = np.unique(block[order], return_index=True)
    return {
        divmod(int(number), len(chunks[1])): _weights(pixel[at], overlap.cell[at], overlap.area[at])
        for number, at in zip(numbers, np.split(order, starts[1:]), strict=True)
    }


def _tile_edges(covered: np.ndarray, size: int, side: int) -> list[int]:
    """Cut around the covered cells, so that the tiles outside them cost nothing."""
    parts = pairwise((0, int(covered.min()), int(covered.max()) + 1, size))
    return [*(edge for start, stop in parts for edge in range(start, stop, side)), size]


def _lazily(data: da.Array, overlap: AreaOverlap, needed: np.ndarray) -> da.Array:
    token = tokenize(data, overlap.pixel, overlap.cell, overlap.area, needed)
    name, lead_chunks = f"area-mean-{token}", data.chunks[:-2]
    leads = list(np.ndindex(data.numblocks[:-2]))
    graph: dict[Any, Any] = {}

    def add(key: tuple, function: Any, *arguments: Any) -> None:
        graph[key] = Task(key, function, *arguments)

    def shared(key: tuple, value: Any) -> TaskRef:
        graph[key] = DataNode(key, value)
        return TaskRef(key)

    blocks = _blocks(overlap, data.chunks[-2:])
    for block, weights in blocks.items():
        ref = shared((f"area-weights-{token}", *block), weights)
        for lead in leads:
            add(
                (f"area-sums-{token}", *lead, *block),
                _sums,
                TaskRef((data.name, *lead, *block)),
                ref,
            )

    side = max(1, isqrt(CHUNK_VALUES // max(1, prod(map(max, lead_chunks)))))
    covered = np.divmod(overlap.cell, needed.shape[1])
    edges = [_tile_edges(*axis, side) for axis in zip(covered, needed.shape, strict=True)]
    places = {block: np.divmod(w.cells, needed.shape[1]) for block, w in blocks.items()}
    for (i, (top, bottom)), (j, (left, right)) in product(*(enumerate(pairwise(e)) for e in edges)):
        links = {}
        for block, (y, x) in places.items():
            own = np.flatnonzero((y >= top) & (y < bottom) & (x >= left) & (x < right))
            if own.size:
                links[block] = own, (y[own] - top) * (right - left) + x[own] - left
        if links:
            tile = _AveragingTile(needed[top:bottom, left:right], list(links.values()))
            ref = shared((f"area-tile-{token}", i, j), tile)
        for lead in leads:
            if links:
                parts = List(*(TaskRef((f"area-sums-{token}", *lead, *b)) for b in links))
                add((name, *lead, i, j), _mean, parts, ref)
            else:
                sizes = (chunks[k] for chunks, k in zip(lead_chunks, lead, strict=True))
                add((name, *lead, i, j), _nothing, (*sizes, bottom - top, right - left))

    chunks = (*lead_chunks, *(tuple(np.diff(e).tolist()) for e in edges))
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[data])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, meta=np.empty((0,) * data.ndim, np.float32))
