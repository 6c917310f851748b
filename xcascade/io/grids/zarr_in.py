"""Zarr stores, on disk or by URL, in chunks that are multiples of their own."""

import re
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

import numpy as np
import xarray as xr
from dask.base import tokenize
from zarr.storage import FsspecStore, WrapperStore

from xcascade.cf.find import find_time, identify_variable
from xcascade.cf.stamps import decode_stamps, infer_step
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError
from xcascade.io.common.archives import reading
from xcascade.io.common.read_options import OpenedSource
from xcascade.io.common.remote import Remote
from xcascade.io.grids.stack import chunk_shape

_SUMMARY = re.compile(rb'"consolidated_metadata":\s*\{')


class _RemoteStore(WrapperStore):
    """Fetches chunks with retries, and names no credentials when one cannot be had."""

    remote: Remote

    async def get(self, *arguments: Any, **options: Any) -> Any:
        return await self.remote.fetch_async(partial(super().get, *arguments, **options))

    def __dask_tokenize__(self) -> Any:
        return str(self.remote), tuple(self.remote.stat())

    def __str__(self) -> str:
        return str(self.remote)

    __repr__ = __str__


def _remote_options(path: Remote) -> dict[str, Any]:
    # The names of the chunks go before the query.
    settings = {"params": dict(parse_qsl(path.query))} if path.query else {}
    store = _RemoteStore(path.fetch(lambda: FsspecStore.from_url(path.base, settings, True)))
    store.remote, mark = path, path.store_mark or path
    is_consolidated = mark.name == ".zmetadata" or bool(_SUMMARY.search(mark.whole()))
    version = 3 if mark.name == "zarr.json" else 2
    return {"store": store, "consolidated": is_consolidated, "zarr_format": version}


def open_store(path: Path, **options: Any) -> xr.Dataset:
    """A store as xarray opens it, with `options` for `open_zarr`."""
    # On disk, the group's own attributes tell whether it is finished; a summary may be stale.
    where: dict[str, Any] = {"store": path, "consolidated": False}
    if isinstance(path, Remote):
        where = _remote_options(path)
    with reading(path):
        try:
            request = partial(xr.open_zarr, decode_timedelta=False, **where, **options)
            if not isinstance(path, Remote):
                return request()
            dataset = path.fetch(request, KeyError, TypeError)
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{path} is not a Zarr group with named dimensions ({error}). Write it with xarray."
            ) from error
    if not dataset.variables:
        raise InputError(
            f"{path} cannot be listed. Give it a summary with zarr.consolidate_metadata."
        )
    return dataset


def open_zarr(path: Path) -> OpenedSource:
    """A store with its rain and temperature in chunks that suit the operations."""
    dataset, stat = open_store(path, decode_times=False, chunks=None), path.stat()
    for name, array in dataset.data_vars.items():
        if not array.size or not array.ndim:
            continue
        chunks = dict(array.encoding["preferred_chunks"])
        if identify_variable(array):
            label = f"'{name}' in {path}"
            time = array[find_time(array, label)].variable
            dims = (*time.dims, *(dim for dim in array.dims if dim not in time.dims))
            shape = chunk_shape(
                tuple(array.sizes[dim] for dim in dims),
                np.result_type(array.dtype, np.float32).itemsize,
                tuple(chunks[dim] for dim in dims),
                DAY // infer_step(decode_stamps(time, label), label),
                time.size,
                narrow=isinstance(path, Remote),
            )
            chunks = dict(zip(dims, shape, strict=True))
        token = tokenize(str(path), stat.st_mtime_ns, name, chunks)
        dataset[name] = array.variable.chunk(chunks, name=f"read-{token}")
    return OpenedSource(str(path), dataset)
