"""NetCDF-4 files by URL. The NetCDF library reads no Python streams, so h5py reads these.

xarray's h5netcdf engine could too, but it asks for one chunk after another under a lock. Here the
header is read once, and each task fetches its chunks side by side before HDF5 decodes them.
"""

import gc
import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xcascade.errors import require
from xcascade.io.common.archives import reading
from xcascade.io.common.remote import RangeReader, Remote

# Chunks that lie no more than this many bytes apart come in one request.
_GAP = 256
_LEAST_TASK_BYTES = 4_000_000


@dataclass(frozen=True)
class RemoteVariable:
    """Indexes like a variable of the netCDF4 package, with slices, and holds nothing open."""

    file: Remote
    name: str  # in HDF5
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...] | None
    attrs: dict[str, Any]
    text: np.ndarray | None  # the values, if they are no numbers

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        if self.text is not None:
            return self.text[key]
        key = () if key is ... else key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        wanted = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        spans = [part if isinstance(part, range) else range(part, part + 1) for part in wanted]
        box = [range(min(p[0], p[-1]), max(p[0], p[-1]) + 1) if p else range(0) for p in spans]
        after = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in wanted)
        return self._read(box)[(*after, ...)]

    def _read(self, box: list[range]) -> np.ndarray:
        h5py, stream = require("h5py", extra="remote"), self.file.open()
        with reading(self.file), h5py.File(stream, "r") as file:
            stored = file[self.name]
            out = np.full([len(part) for part in box], stored.fillvalue, self.dtype)
            # Along an unlimited dimension, HDF5 holds only what was written.
            box = [range(p.start, min(p.stop, n)) for p, n in zip(box, stored.shape, strict=True)]
            if all(box):
                _fetch_chunks(stored, box, self.file, stream)
                values = stored[tuple(slice(part.start, part.stop) for part in box)]
                out[tuple(slice(len(part)) for part in box)] = values
            return out


def _fetch_chunks(stored: Any, box: list[range], file: Remote, stream: RangeReader) -> None:
    """HDF5 would ask for one chunk after another, and keep all other threads waiting."""
    if not stored.chunks:
        return
    corners = (range(p.start // n * n, p.stop, n) for p, n in zip(box, stored.chunks, strict=True))
    found = map(stored.id.get_chunk_info_by_coord, product(*corners))
    runs: list[list[tuple[int, int]]] = []
    for start, size in sorted((chunk.byte_offset, chunk.size) for chunk in found if chunk.size):
        if not runs or start > runs[-1][-1][1] + _GAP:
            runs.append([])
        runs[-1].append((start, start + size))
    spans = [(run[0][0], run[-1][1]) for run in runs]
    for run, (origin, _), content in zip(runs, spans, file.ranges(spans), strict=True):
        stream.ready |= {a: memoryview(content)[a - origin : b - origin] for a, b in run}


@dataclass(frozen=True)
class RemoteNetcdf:
    """The header of a file."""

    variables: dict[str, RemoteVariable]
    attrs: dict[str, Any]
    disk_format = "HDF5"

    def __getitem__(self, name: str) -> RemoteVariable:
        return self.variables[name]

    def dataset(self, **decoding: Any) -> xr.Dataset:
        """As xarray decodes it: axes and bounds in memory, fields lazy in their own chunks."""
        variables = {name: _as_xarray(variable) for name, variable in self.variables.items()}
        return xr.decode_cf(xr.Dataset(variables, attrs=self.attrs), **decoding)


def _as_xarray(variable: RemoteVariable) -> xr.Variable:
    encoding = {
        "preferred_chunks": dict(zip(variable.dimensions, variable.chunks or (), strict=False))
    }
    if (
        variable.text is not None
        or variable.ndim < 2
        or variable.shape[1:] == (2,)
        or not variable.size
    ):
        return xr.Variable(variable.dimensions, variable[...], variable.attrs, encoding)
    depth, *others = variable.chunks or (1, *variable.shape[1:])
    depth *= max(_LEAST_TASK_BYTES // (depth * math.prod(others) * variable.dtype.itemsize), 1)
    values = da.from_array(
        variable,
        (depth, *others),
        name=f"read-{tokenize(str(variable.file), tuple(variable.file.stat()), variable.name)}",
        fancy=False,
        meta=np.empty((0,) * variable.ndim, variable.dtype),
    )
    return xr.Variable(variable.dimensions, values, variable.attrs, encoding)


def remote_netcdf(file: Remote) -> RemoteNetcdf | None:
    """The header, read once and kept with `file`; None for the classic formats."""
    if file.header is not None or not file.block(0).startswith(b"\x89HDF"):
        return file.header
    # h5netcdf's objects form cycles. If fsspec's thread came to collect them, it would wait for
    # h5py's lock, whose holder waits for that thread. So they are collected here, while young.
    collecting = gc.isenabled()
    gc.disable()
    try:
        file.header = _header(file)
        return file.header
    finally:
        gc.collect(0)
        if collecting:
            gc.enable()


def _header(file: Remote) -> RemoteNetcdf:
    h5netcdf, h5py = (require(name, extra="remote") for name in ("h5netcdf", "h5py"))
    options = {"decode_vlen_strings": True, "phony_dims": "sort"}
    with h5py.File(file.open(), "r") as raw, h5netcdf.File(raw, "r", **options) as opened:
        variables = {}
        for name, variable in opened.variables.items():
            hidden = f"_nc4_non_coord_{name}"  # a variable named like a dimension that it is not
            dtype = np.dtype(variable.dtype if variable.dtype is not str else object)
            text = None if dtype.kind in "fiu" else np.asarray(variable[...], dtype)
            variables[name] = RemoteVariable(
                file,
                hidden if hidden in raw else name,
                variable.dimensions,
                variable.shape,
                dtype,
                variable.chunks,
                _decode_attrs(variable.attrs),
                text,
            )
        return RemoteNetcdf(variables, _decode_attrs(opened.attrs))


def _decode_attrs(attrs: Any) -> dict[str, Any]:
    """Attributes as the netCDF4 package gives them."""
    return {
        name: value.decode(errors="replace")
        if isinstance(value, bytes) and name != "_FillValue"
        else value
        for name, value in attrs.items()
    }
