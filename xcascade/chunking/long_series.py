"""From maps to long series of few cells, reading each chunk once.

Each chunk is cut into its tiles and put on disk, and a tile collects its days from there. Dask's
own rechunking holds all chunks in memory on threads, and rechunker cannot be part of a lazy result.

A chunk is a piece of the input: a few days of many cells. A tile is what a task works on: all days
of a few cells. A band is some neighbouring tiles, which travel between workers in one piece.
"""

import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from xcascade.chunking.graph import (
    Chunks,
    Graph,
    Index,
    chunk_edges,
    gather_steps,
    iterate_blocks,
    rechunk,
)
from xcascade.chunking.staging import STAGED, OnDisk, in_one_room, room_for

Span = tuple[int, int]

# The series of one chunk's cells may wait in memory up to this size. An ensemble has many of them.
_HELD_BYTES = 2**24
_BAND_BYTES = 2**26
# Chunks are bundled beyond this many, or the tasks would grow with the square of the area.
_MOST_BUNDLES = 32


class _SharedCells(NamedTuple):
    """The cells that a chunk and a tile share."""

    tile: Index
    in_chunk: tuple[slice, ...]
    in_tile: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(cells.stop - cells.start for cells in self.in_tile)


class _BandRows(NamedTuple):
    """Some rows of one band: tile after tile, each over (row, *cells)."""

    start: int
    stop: int
    values: OnDisk


@dataclass(frozen=True)
class _Band:
    """Not a list, which Dask would search for keys once it is persisted."""

    stretches: list[_BandRows]

    def __sizeof__(self) -> int:
        return sum(sys.getsizeof(rows.values) for rows in self.stretches)


class SeriesRechunk:
    """Some stretches of an array over (time, *cells), to be taken tile by tile."""

    def __init__(self, values: da.Array, tiles: Chunks, spans: Sequence[Span]) -> None:
        self.values, self._tiles = gather_steps(values), tiles
        self._rows: dict[int, Span] = {}
        for i, (low, high) in enumerate(pairwise(chunk_edges(self.values.chunks[0]).tolist())):
            if overlaps := [(max(a, low), min(b, high)) for a, b in spans if a < high and b > low]:
                self._rows[i] = min(a for a, _ in overlaps), max(b for _, b in overlaps)
        self._cell_bytes = values.dtype.itemsize * sum(b - a for a, b in self._rows.values())
        self._found: dict[Index, list[tuple[int, int, _SharedCells]]] = defaultdict(list)
        self._taken: list[TaskRef] = []

    @property
    def size(self) -> int:
        """The bytes on disk."""
        return self._cell_bytes * prod(self.values.shape[1:])

    @property
    def pays(self) -> bool:
        """Whether the series are too large to wait in memory, and not there in one piece anyway."""
        held = self._cell_bytes * prod(self.values.chunksize[1:])
        return len(self._rows) > 1 and held > _HELD_BYTES

    def stored(self) -> da.Array:
        """The tasks that fill the files, as an array of bands."""
        graph = Graph("to-series", self.values, self._tiles, self._rows)
        folder = graph.block(room_for(self.size, self.values.name, self._tiles, self._rows), ())
        done: list[TaskRef] = []
        self._found.clear()
        for column, where in iterate_blocks(self.values.chunks[1:]):
            bands = self._bands(where)
            cuts = graph.constant("bands", [[shared.in_chunk for shared in band] for band in bands])
            starts = chunk_edges(self.values.chunks[0]).tolist()
            stored = [
                graph.task(
                    "to-disk",
                    _write_bands,
                    graph.block(self.values, (i, *column)),
                    starts[i],
                    rows,
                    cuts,
                    folder,
                )
                for i, rows in self._rows.items()
            ]
            if (together := -(-len(stored) // _MOST_BUNDLES)) > 1:
                groups = (stored[i : i + together] for i in range(0, len(stored), together))
                stored = [graph.task("bundle", _bundle_chunks, List(*group)) for group in groups]
            for number, band in enumerate(bands):
                parts = [graph.task("band-part", _pick_band, part, number) for part in stored]
                done.append(graph.task("band", _build_band, List(*parts)))
                before = chunk_edges([prod(shared.shape) for shared in band]).tolist()
                for shared, cells in zip(band, before, strict=False):
                    self._found[shared.tile].append((len(done) - 1, cells, shared))
        parts_by_index: dict[Index, TaskRef] = {(i,): band for i, band in enumerate(done)}
        return graph.array(STAGED, parts_by_index, ((1,) * len(done),), object)

    def add_to(self, graph: Graph, stored: da.Array) -> list[TaskRef]:
        """Let windows in `graph` come from the `stored` bands, and return these."""
        self._taken = [graph.block(stored, (number,)) for number in range(len(stored))]
        return self._taken

    def _bands(self, where: tuple[slice, ...]) -> list[list[_SharedCells]]:
        """The cells that the chunk at `where` shares with each tile, grouped into bands."""
        axes = [
            [
                (i, slice(a - cells.start, b - cells.start), slice(a - low, b - low))
                for i, (low, high) in enumerate(pairwise(chunk_edges(sizes).tolist()))
                if (a := max(low, cells.start)) < (b := min(high, cells.stop))
            ]
            for cells, sizes in zip(where, self._tiles, strict=True)
        ]
        overlaps = [
            _SharedCells._make(tuple(axis[k] for axis in by_axis) for k in range(3))
            for by_axis in product(*axes)
        ]
        tiles_per_band = max(_BAND_BYTES // (self._cell_bytes * prod(map(max, self._tiles))), 1)
        return [overlaps[i : i + tiles_per_band] for i in range(0, len(overlaps), tiles_per_band)]

    def window(self, tile: Index, start: int, stop: int) -> Task:
        """The rows `start` to `stop` of a tile, as an argument: read only when its task runs."""
        shape = (stop - start, *(sizes[i] for sizes, i in zip(self._tiles, tile, strict=True)))
        found = self._found[tile]
        layout = _WindowLayout(start, shape, self.values.dtype, [entry[1:] for entry in found])
        return Task(None, layout.filled, List(*(self._taken[band] for band, _, _ in found)))


class _WindowLayout(NamedTuple):
    """A window, and for each band with cells of it, how many other cells come first there."""

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    overlaps: list[tuple[int, _SharedCells]]

    def filled(self, bands: list[_Band]) -> np.ndarray:
        """Read the window from the bands on disk."""
        out = np.empty(self.shape, self.dtype)
        for band, (before, shared) in zip(bands, self.overlaps, strict=True):
            cells, missing = prod(shared.shape), len(out)
            for first, last, values in band.stretches:
                low, high = max(first, self.start), min(last, self.start + len(out))
                if low < high:
                    at = (before * (last - first) + cells * (low - first)) * out.itemsize
                    rows = values.read(at, cells * (high - low), self.dtype)
                    into = slice(low - self.start, high - self.start)
                    out[(into, *shared.in_tile)] = rows.reshape(-1, *shared.shape)
                    missing -= high - low
            if missing:
                raise IndexError("The window lies outside the spans that were stored.")
        return out


def _write_bands(
    block: np.ndarray, origin: int, rows: Span, bands: list[list[Any]], folder: str | None
) -> list[list[_BandRows]]:
    """Put these `rows` of one chunk on disk, band by band. The chunk starts at row `origin`."""
    block = block[rows[0] - origin : rows[1] - origin]
    return [
        [_BandRows(*rows, OnDisk((block[(slice(None), *cells)] for cells in band), folder))]
        for band in bands
    ]


def _bundle_chunks(parts: list[list[list[_BandRows]]]) -> list[list[_BandRows]]:
    return [_chain(band) for band in zip(*parts, strict=True)]


def _pick_band(bands: list[list[_BandRows]], number: int) -> list[_BandRows]:
    return bands[number]


def _chain(parts: Sequence[list[_BandRows]]) -> list[_BandRows]:
    return [stretch for part in parts for stretch in part]


def _build_band(parts: Sequence[list[_BandRows]]) -> _Band:
    return _Band(_chain(parts))


def plan_series_rechunk(values: Any, tiles: Chunks, spans: Sequence[Span]) -> SeriesRechunk | None:
    """The way through a temporary file, if these spans of `values` need it."""
    if not isinstance(values, da.Array):
        return None
    return plan if (plan := SeriesRechunk(values, tiles, spans)).pays else None


def add_rechunk_tasks(graph: Graph, plans: Sequence[SeriesRechunk]) -> list[TaskRef]:
    """Add the tasks of all `plans`, behind one that refuses a disk too small for them."""
    stored = in_one_room([plan.stored() for plan in plans])
    return [
        band
        for plan, bands in zip(plans, stored, strict=True)
        for band in plan.add_to(graph, bands)
    ]


def map_series(
    label: str,
    function: Callable[..., np.ndarray],
    arrays: Sequence[da.Array],
    tiles: Chunks,
    leading_shape: tuple[int, ...],
) -> da.Array:
    """Call `function(corner, *series)` with the whole series of each tile of the `arrays`.

    The series are read within that task. As tasks of their own, they would pile up in memory.

    Args:
        label: The name of the tasks.
        function: Gets the position of the tile's first cell, and an array over (time, *cells) for
            each of `arrays`. It returns float32 over (*leading_shape, *cells).
        arrays: Over (time, *cells), each with its own time. An axis of length 1 serves all tiles.
        tiles: The chunks of the cells.
        leading_shape: The sizes of the result's first axes.
    """
    graph = Graph(label, function, arrays, tiles)
    sources: list[SeriesRechunk | da.Array] = []
    for values in arrays:
        sizes = zip(tiles, values.shape[1:], strict=True)
        cells = tuple(chunks if size > 1 else (1,) for chunks, size in sizes)
        plan = plan_series_rechunk(values, cells, [(0, len(values))])
        sources.append(plan or rechunk(gather_steps(values), ((len(values),), *cells)))
    if plans := [source for source in sources if isinstance(source, SeriesRechunk)]:
        add_rechunk_tasks(graph, plans)
    shared_function, parts = graph.constant("function", function), {}
    for tile, where in iterate_blocks(tiles):
        series: list[Task | TaskRef] = []
        for values, source in zip(arrays, sources, strict=True):
            index = tuple(i if n > 1 else 0 for i, n in zip(tile, values.shape[1:], strict=True))
            if isinstance(source, SeriesRechunk):
                series.append(source.window(index, 0, len(values)))
            else:
                series.append(graph.block(source, (0, *index)))
        corner = [cells.start for cells in where]
        task = graph.task(label, operator.call, shared_function, corner, *series)
        parts[*[0] * len(leading_shape), *tile] = task
    return graph.array(label, parts, (*zip(leading_shape), *tiles), np.float32)
