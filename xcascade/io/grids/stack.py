"""Many files as one Dask array, with a graph whose size does not grow with the chunks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xcascade.io.common.remote import Remote

CHUNK_BYTES = 64_000_000
_FILES_PER_CHUNK = 64
_LEAST_BYTES = 4_000_000
_LONG_FILE = 300  # days
_MOST_COLUMNS = 4096
_CENTURY = 36_500

Key = tuple[slice, ...]


@dataclass(frozen=True)
class Piece:
    """Some steps in one file."""

    path: Path
    steps: int
    where: Any  # what the format's loader needs to find them


class _FileStack:
    """Indexes like an array and opens only the files that an index touches."""

    def __init__(
        self,
        load: Callable[[Piece, Key], np.ndarray],
        pieces: Sequence[Piece],
        cells: tuple[int, ...],
        dtype: np.dtype,
    ) -> None:
        self._load, self.pieces = load, pieces
        self._edges = np.cumsum([0, *(piece.steps for piece in pieces)])
        self.shape, self.ndim, self.dtype = (int(self._edges[-1]), *cells), 1 + len(cells), dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        wanted = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        spans = [part if isinstance(part, range) else range(part, part + 1) for part in wanted]
        after = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in wanted)
        box = [slice(min(p[0], p[-1]), max(p[0], p[-1]) + 1) if p else slice(0, 0) for p in spans]
        return self._read(box[0].start, box[0].stop, tuple(box[1:]))[after]

    def _read(self, start: int, stop: int, cells: Key) -> np.ndarray:
        shape = (stop - start, *(part.stop - part.start for part in cells))
        if 0 in shape:
            return np.empty(shape, self.dtype)
        first, last = np.searchsorted(self._edges, [start, stop - 1], side="right") - 1
        blocks = []
        for piece, edge in zip(self.pieces[first : last + 1], self._edges[first:], strict=False):
            steps = slice(int(max(start - edge, 0)), int(min(stop - edge, piece.steps)))
            blocks.append(self._load(piece, (steps, *cells)).astype(self.dtype, copy=False))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def stack(
    load: Callable[[Piece, Key], np.ndarray],
    pieces: Sequence[Piece],
    *,
    cells: tuple[int, ...],
    dtype: np.dtype,
    on_disk: tuple[int, ...] | None,
    steps_per_day: int,
) -> da.Array:
    """The pieces one after another along the first axis. `on_disk` is their own chunk shape."""
    shape, narrow = (sum(p.steps for p in pieces), *cells), isinstance(pieces[0].path, Remote)
    longest = _FILES_PER_CHUNK * max(piece.steps for piece in pieces)
    chunks = chunk_shape(shape, dtype.itemsize, on_disk, steps_per_day, longest, narrow=narrow)
    small = math.prod(shape) * dtype.itemsize <= _LEAST_BYTES
    if steps_per_day > 1 or small or shape[0] < _LONG_FILE * len(pieces):
        return _to_dask(_FileStack(load, pieces, cells, dtype), chunks)
    # File by file, so that no chunk of theirs is cut and scenarios share their historical run.
    return da.concatenate([_to_dask(_FileStack(load, [p], cells, dtype), chunks) for p in pieces])


def _to_dask(source: _FileStack, chunks: tuple[int, ...]) -> da.Array:
    # The name changes with the files, so that a resumed run can tell other input.
    files = [
        (str(p.path), (s := p.path.stat()).st_size, s.st_mtime_ns, p.where) for p in source.pieces
    ]
    return da.from_array(
        source,
        chunks=chunks,
        name=f"read-{tokenize(repr(files), chunks)}",
        fancy=False,
        meta=np.empty((0,) * source.ndim, source.dtype),
    )


def chunk_shape(
    shape: tuple[int, ...],
    itemsize: int,
    on_disk: tuple[int, ...] | None,
    steps_per_day: int,
    longest: int,
    *,
    narrow: bool = False,
) -> tuple[int, ...]:
    """Chunks of whole days that cut as few of the file's own chunks as they can. Time is first.

    `narrow` ones are no wider than the file's, so that a region costs only its own.
    """
    steps, *cells = shape
    stored_steps, *stored_cells = (
        min(a, b) for a, b in zip(on_disk or (1,) * len(shape), shape, strict=True)
    )
    budget = CHUNK_BYTES // itemsize
    # Daily data is worked on as long series, which are best read as such where the file allows.
    # All long records are cut alike, so that a historical run lines up with its scenarios.
    length = steps_per_day if steps_per_day > 1 else _CENTURY if steps > 1000 else steps
    room = budget // max(stored_steps, length)
    tile = _fit_tile(
        cells, stored_cells, min(room, math.prod(cells) // _MOST_COLUMNS) if narrow else room
    )
    if steps_per_day == 1:
        # Short chunks keep the look at the units cheap; the checks like to see a whole year.
        days = max(_LEAST_BYTES // itemsize // math.prod(tile), 366)
        days = min(days, budget // math.prod(tile), longest)
        return (min(max(days // stored_steps, 1) * stored_steps, steps), *tile)
    fit = max(min(budget // math.prod(tile), longest), 1)
    if (whole := math.lcm(stored_steps, steps_per_day)) <= fit < steps:
        return (fit // whole * whole, *tile)
    if fit >= steps_per_day or math.prod(tile) * steps_per_day <= 4 * budget:
        return (min(max(fit // steps_per_day, 1) * steps_per_day, steps), *tile)
    # A day of a national composite is over 1 GB, stored as whole images: take it by hours.
    return (min(max(n for n in range(1, fit + 1) if steps_per_day % n == 0), steps), *tile)


def _fit_tile(cells: list[int], stored_cells: list[int], room: int) -> list[int]:
    """At most `room` cells in multiples of `stored_cells`, cut along the first axes first."""
    tile = list(cells)
    for axis, size in enumerate(stored_cells):
        across = math.prod(tile) // tile[axis]
        tile[axis] = min(max(room // across // size, 1) * size, tile[axis])
    return tile
