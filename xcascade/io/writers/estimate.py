"""How large a result will be on disk and how long it will take, from a few of its chunks."""

import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numcodecs import Zstd

from xcascade.chunking.staging import (
    Staging,
    chosen_folder,
    describe_disk_shortage,
    format_bytes,
    temporary_bytes,
)
from xcascade.errors import InputError
from xcascade.io.writers.files import free_bytes

COMPRESSOR = Zstd(level=3)
# Other chunks are wetter than those tried, and NetCDF packs less tightly.
_MARGIN = 1.3
_TRIED = (0.5, 0.31, 0.73)  # where the chunks lie, as a share of each dimension
_PATIENCE = 20.0  # seconds after which no further chunk is tried


def _count_temporary_bytes(data: xr.Dataset) -> int:
    return temporary_bytes([array.data for array in data.data_vars.values() if array.chunks])


def _try_chunks(data: xr.Dataset) -> tuple[float, float]:
    """Compute a few chunks, and scale up to the bytes on disk and the seconds of one thread."""
    largest = max(data.data_vars.values(), key=lambda variable: variable.size)
    values = da.asarray(largest.data)
    ratios, rates, begin = [], [], time.perf_counter()
    staging, reading = Staging(), 0.0
    for share in _TRIED:
        before = time.perf_counter()
        with dask.config.set(scheduler="synchronous"):
            ready = staging(values.blocks[tuple(int(share * n) for n in values.numblocks)])
        start = time.perf_counter()
        reading += start - before
        block = np.ascontiguousarray(ready.compute(scheduler="synchronous"))
        ratios.append(len(COMPRESSOR.encode(block)) / block.nbytes)
        rates.append((time.perf_counter() - start) / block.size)
        if len(rates) > 1 and time.perf_counter() - begin > _PATIENCE:
            break
    # The first chunk also pays for compilation.
    seconds = float(np.mean(rates[1:])) * values.size
    return max(ratios) * data.nbytes, seconds + reading * _count_temporary_bytes(data) / max(
        staging.size, 1
    )


def _format_seconds(seconds: float) -> str:
    for length, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def estimate_size(data: xr.Dataset, path: Path, threads: int) -> str:
    """What a dry run prints."""
    size, seconds = _try_chunks(data)
    pieces = max(da.asarray(variable.data).npartitions for variable in data.data_vars.values())
    free, threads = free_bytes(path), min(threads, pieces)
    shape = ", ".join(f"{dim} {length:,}" for dim, length in data.sizes.items())
    room = f"{format_bytes(free)} are free"
    if size * _MARGIN > free:
        room += ", so it will not fit"
    lines = [
        f"Dimensions: {shape}",
        f"Size: {format_bytes(data.nbytes)}, about {format_bytes(size)} compressed; {room}",
    ]
    if temporary := _count_temporary_bytes(data):
        shortage = describe_disk_shortage(temporary, chosen_folder())
        lines.append(f"Temporary data: {shortage or format_bytes(temporary)}")
    cores = "1 core" if threads == 1 else f"{threads} cores"
    lines.append(f"Estimated time: {_format_seconds(seconds / threads)} on {cores}")
    return "\n".join(lines)


def refuse_if_too_large(data: xr.Dataset, path: Path, share: float = 1.0) -> None:
    """Refuse to start on a `share` of `data` that the disk will not hold."""
    free = free_bytes(path)
    if share * data.nbytes > free and (size := share * _try_chunks(data)[0] * _MARGIN) > free:
        raise InputError(
            f"{path} would take about {format_bytes(size)} of disk space, but only "
            f"{format_bytes(free)} are free. Ask for fewer samples, cells or years, or write to a "
            "larger disk; extreme_change needs no series on disk."
        )
