"""Between fine rain and its days: sums, and keeping some days only."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.axes.time import DAY
from xcascade.cf.series import Series
from xcascade.chunking.graph import rechunk


def _day_chunks(values: da.Array, per_day: int) -> tuple[tuple[int, ...], ...]:
    return tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:]


def daily_sums(fine: Series) -> Series:
    """The amount of each day; NaN if a step is missing."""
    values, per_day = fine.data.data, fine.axis.steps_per_day
    if fine.lazy:
        chunks = _day_chunks(values, per_day)
        sums = values.map_blocks(_sums, per_day, chunks=chunks, meta=meta_from_array(values))
    else:
        sums = _sums(values, per_day)
    data = xr.DataArray(sums, fine.data.coords, fine.data.dims, name=fine.data.name)
    return replace(fine, data=data, axis=fine.axis.with_step(DAY))


def _sums(block: np.ndarray, per_day: int) -> np.ndarray:
    days = block.reshape(-1, per_day, *block.shape[1:])
    return days.sum(axis=1, dtype=np.float64).astype(np.float32)


def only(fine: Series, keep: Any) -> Series:
    """`fine` with NaN where `keep`, over days or over days and cells, is false."""
    present = fine.present & keep if keep.ndim == 1 and isinstance(keep, np.ndarray) else None
    kept = _by_day(_only, keep, fine)
    return kept if present is None else replace(kept, present=present)


def either(first: np.ndarray, one: Series, other: Series) -> Series:
    """`one` on the days where `first` is true, and `other` on the rest."""
    return _by_day(_either, first, one, other)


def _by_day(function: Callable[..., np.ndarray], flags: Any, *series: Series) -> Series:
    like, arrays = series[0], [one.data.data for one in series]
    if flags.ndim == 1:
        shape = (len(flags), *like.data.shape[1:])
        flags = np.broadcast_to(flags.reshape(-1, *[1] * (len(shape) - 1)), shape)
    if not like.lazy and isinstance(flags, np.ndarray):
        return like.with_values(function(flags, *arrays))
    if not like.lazy:
        steps = tuple(days * like.axis.steps_per_day for days in flags.chunks[0])
        arrays[0] = rechunk(arrays[0], (steps, *flags.chunks[1:]))
    first = arrays[0]
    flags = rechunk(flags, _day_chunks(first, like.axis.steps_per_day))
    arrays = [rechunk(array, first.chunks) for array in arrays]
    return like.with_values(
        da.map_blocks(function, flags, *arrays, chunks=first.chunks, meta=meta_from_array(first))
    )


def _only(keep: np.ndarray, block: np.ndarray) -> np.ndarray:
    days = block.reshape(len(keep), -1, *block.shape[1:])
    return np.where(keep[:, None], days, np.float32(np.nan)).reshape(block.shape)


def _either(first: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    shape = (len(first), -1, *one.shape[1:])
    return np.where(first[:, None], one.reshape(shape), other.reshape(shape)).reshape(one.shape)
