"""What a group of measures is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.axes.time import TimeAxis
from xcascade.cf.series import Series
from xcascade.chunking.graph import Chunks, chunks_of, cut_into_tiles, rechunk, split_evenly
from xcascade.extremes.frequency import Frequency
from xcascade.resample.station_pairs import wet_above

Measures = dict[str, xr.DataArray]
# Given the chunks of days and cells that are wanted, fine rain over (time, sample, ...).
Supply = Callable[[Chunks], Series]

_BLOCK_VALUES = 2**24


@dataclass(frozen=True)
class ComparedRecord:
    """Observed or simulated rain, on the days that are compared. Observations are one sample."""

    supply: Supply
    days: Series  # true for the days that count, over (time, ...)
    step: int
    temperature: xr.DataArray | None  # daily
    spell_threshold: float
    frequency: Frequency
    reference: "Record | None" = None  # the observations, if this is a simulation

    @property
    def observed(self) -> Series:
        """The observations as `rain` has them, without a sample dimension."""
        rain = (self.reference or self).rain
        return replace(rain, data=rain.data.isel(sample=0))

    @property
    def axis(self) -> TimeAxis:
        return self.days.axis.with_step(self.step)

    @property
    def wet_above(self) -> float:
        """What a step must exceed to count as wet."""
        return wet_above(self.spell_threshold)

    @cached_property
    def rain(self) -> Series:
        """Lazy, with each day whole or all NaN, and with all of time in one chunk."""
        cells = cut_into_tiles(chunks_of(self.days.data.data)[1:], _BLOCK_VALUES // self.axis.size)
        return self._cut(((self.axis.days,), *cells))

    @cached_property
    def fields(self) -> Series:
        """The same rain with all cells in one chunk."""
        cells = self.days.cells
        days = split_evenly(self.axis.days, _BLOCK_VALUES // (cells.size * self.axis.steps_per_day))
        return self._cut((days, *zip(cells.shape)))

    def _cut(self, chunks: Chunks) -> Series:
        fine = self.supply(chunks)
        samples = chunks_of(fine.data.data)[1]
        if not fine.lazy:
            samples = (1,) * sum(samples)
        steps = tuple(days * fine.axis.steps_per_day for days in chunks[0])
        values = da.map_blocks(
            _on_days,
            rechunk(fine.data.data, (steps, samples, *chunks[1:])),
            rechunk(self.days.data.data, chunks)[:, None],
            self.step // fine.axis.step,
            chunks=(tuple(n * self.axis.steps_per_day for n in chunks[0]), samples, *chunks[1:]),
            meta=np.empty((0,) * fine.data.ndim, np.float32),
        )
        return Series(xr.DataArray(values, dims=fine.data.dims), self.axis, self.days.present)

    def per_series(
        self, function: Callable[..., np.ndarray], labels: Mapping[str, Any], *daily: xr.DataArray
    ) -> xr.DataArray:
        """Apply `function` to each series, and to its part of each of the `daily` arrays.

        `labels` names the dimensions of what `function` returns and gives their coordinates.
        """
        chunks = ((self.axis.days,), *self.rain.data.data.chunks[2:])
        result = xr.apply_ufunc(
            _on_contiguous,
            self.rain.data,
            *(xr.Variable(("_day", *a.dims[1:]), rechunk(a.data, chunks)) for a in daily),
            kwargs={"function": function},
            input_core_dims=[["time"], *(["_day"] for _ in daily)],
            output_core_dims=[list(labels)],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[np.float64],
            dask_gufunc_kwargs={"output_sizes": {dim: len(labels[dim]) for dim in labels}},
            keep_attrs=False,
        )
        return result.assign_coords(labels)

    def numbers(
        self, function: Callable[..., np.ndarray], names: Mapping[str, tuple[str, str]]
    ) -> Measures:
        """Measures from a `function` of a series that gives one number for each of `names`.

        `names` maps to a description and units.
        """
        values = self.per_series(function, {"_name": list(names)})
        return {name: described(values.sel(_name=name, drop=True), *names[name]) for name in names}


def minutes(dim: str, values: Any, long_name: str) -> xr.Variable:
    """A coordinate in whole minutes. "min" keeps xarray from reading it back as a time span."""
    return xr.Variable(dim, np.array(values, np.int32), {"long_name": long_name, "units": "min"})


def described(values: xr.DataArray, long_name: str, units: str) -> xr.DataArray:
    """A measure with its name for people and its units."""
    values = values.copy(deep=False)
    values.attrs = {"long_name": long_name, "units": units}
    return values


def _on_contiguous(*arrays: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
    return function(*map(np.ascontiguousarray, arrays))


def _on_days(fine: np.ndarray, counted: np.ndarray, factor: int) -> np.ndarray:
    """Sums of `factor` steps, NaN off the counted days, laid out in memory series by series."""
    series = np.moveaxis(fine, 0, -1)
    shape = (*series.shape[:-1], len(counted), -1)
    if factor == 1:
        out = np.array(series, order="C").reshape(shape)
    else:
        out = np.ascontiguousarray(series).reshape(*shape, factor).sum(axis=-1)
    counted = np.broadcast_to(np.moveaxis(counted, 0, -1), out.shape[:-1])
    # A cell that could be simulated in some years only would be compared on unequal days.
    lost = (np.isnan(out[..., 0]) & counted).any(axis=-1, keepdims=True)
    out[~counted | lost] = np.nan
    return np.moveaxis(out.reshape(*series.shape[:-1], -1), -1, 0)
