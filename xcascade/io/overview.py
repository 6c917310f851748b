"""The few figures of a rain record from which a hydrologist sees that it was misread."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source, find_candidates, find_rain, find_time
from xcascade.cf.provenance import find_source_file
from xcascade.cf.series import NO_HINTS, Hints, normalise_rain
from xcascade.cf.time_axis import DAY, TimeAxis, format_duration
from xcascade.chunking.graph import chunk_edges
from xcascade.errors import InputError, InputWarning

# Of larger records only a sample is read, so that a command starts at once.
_MOST_VALUES = 20_000_000
_MOST_LOADED_VALUES = 100_000_000
_MOST_BLOCKS = 40
_WIDEST = 200  # cells
_SHORTEST_FOR_A_YEAR = 270  # days


@dataclass(frozen=True)
class Overview:
    """The figures of a record. Depths are in mm.

    With `sampled`, the depths and `missing` describe the sample only.
    """

    name: str
    units: str  # as the file or the user gave them
    axis: TimeAxis  # of the days
    step: int  # minutes
    cells: int
    days: np.ndarray  # the mean total over the cells; NaN if missing or not looked at
    annual_total: float
    largest_step: float
    largest_day: float
    missing: float  # the share of steps, in cells that have any value
    sampled: bool
    assumptions: tuple[str, ...]
    doubts: tuple[str, ...]  # the causes of the first few warnings
    step_at: str  # the time of the largest step
    day_at: str
    seen: tuple[int, int]  # the numbers of days and cells that were looked at

    def line(self) -> str:
        """Everything that matters, in one line."""
        cells = f", {self.cells:,} series" if self.cells > 1 else ""
        step = f"largest step {self.largest_step:.1f} mm, " if self.step < DAY else ""
        figures = (
            f"{self._describe_total()}, {step}largest day {self.largest_day:.1f} mm, "
            f"{100 * self.missing:.1f} % missing"
            if self.missing < 1
            else "all missing"
        )
        sample = f"in a sample of {self._describe_sample()}: " if self.sampled else ""
        return (
            f"{self.name}: {self._describe_period()}{cells}, "
            f"step {format_duration(self.step)}, unit '{self.units}'; {sample}{figures}"
        )

    def facts(self) -> dict[str, str]:
        """The same at length, by label."""
        years = self.axis.days / self.axis.year_length
        length = f"{years:.1f} years, {self.axis.calendar} calendar"
        facts = {
            "Rain": self.name,
            "Period": f"{self._describe_period()} ({length})",
            "Step": format_duration(self.step),
            "Days start at": self.axis.noted.get("day_start", "00:00"),
            "Unit as read": self.units,
            "Series": f"{self.cells:,}",
        }
        if self.sampled:
            facts["Sample"] = f"the figures below are from {self._describe_sample()} only"
        if self.missing < 1:
            facts["Annual total" if self._has_whole_year else "Total"] = self._describe_total()
            facts["Largest step"] = f"{self.largest_step:.1f} mm at {self.step_at}"
            facts["Largest day"] = f"{self.largest_day:.1f} mm on {self.day_at}"
        facts["Missing"] = f"{100 * self.missing:.1f} % of the steps"
        return facts | ({"Doubtful": " ".join(self.doubts)} if self.doubts else {})

    @property
    def _has_whole_year(self) -> bool:
        """Whether the record is long enough for an annual total to mean something."""
        return self.axis.days * (1 - self.missing) >= _SHORTEST_FOR_A_YEAR

    def _describe_total(self) -> str:
        if self._has_whole_year:
            return f"{self.annual_total:.0f} mm a year"
        return f"{np.nansum(self.days):.1f} mm in all (at {self.annual_total:.0f} mm a year)"

    def _describe_period(self) -> str:
        return f"{self.axis.format_step(0)} to {self.axis.format_step(self.axis.days - 1)}"

    def _describe_sample(self) -> str:
        days, cells = self.seen
        period = "1 day" if days == 1 else f"{days:,} days"
        return f"{period} of {cells:,} series" if self.cells > 1 else period


def overview(
    data: Source, hints: Hints = NO_HINTS, *, allow_heavy: bool = False
) -> Overview | None:
    """The figures of the rain in `data`; None if it holds no rain over time.

    With `allow_heavy`, rain that is too heavy to be true is described and not refused.
    """
    with warnings.catch_warnings(record=True) as caught:
        # The operation that follows warns of the same.
        warnings.simplefilter("always", InputWarning)
        if (array := _find_rain_over_time(data, hints)) is None:
            return None
        time = array[find_time(array, "")].dims[0]
        cells = array.size // max(array.sizes[time], 1)
        # One day of a national composite is over a gigabyte.
        middle = {
            dim: slice(max(size - _WIDEST, 0) // 2, (size + _WIDEST) // 2)
            for dim, size in array.sizes.items()
            if dim != time and cells > 2 * _WIDEST**2
        }
        series = normalise_rain(data.isel(middle), hints, daily=None, allow_heavy=allow_heavy)
        numbers, values = _take_sample(series.data.data, series.axis.steps_per_day)
    axis, per_day = series.axis, series.axis.steps_per_day
    days = axis.with_step(DAY)
    values = values.reshape(numbers.size, per_day, -1)
    known = ~np.isnan(values)
    counts = known.sum(axis=1, dtype=np.int16)
    totals = values.sum(axis=1, where=known, dtype=np.float32)
    peaks = np.nan_to_num(np.fmax.reduce(values, axis=2), nan=-1)
    day, step = np.unravel_index(peaks.argmax(), peaks.shape)
    means = np.full(axis.days, np.nan)
    possible = numbers.size * per_day * max(int(counts.any(axis=0).sum()), 1)
    with np.errstate(invalid="ignore"):
        means[numbers] = totals.sum(axis=1, dtype=float) / (counts > 0).sum(axis=1)
        annual = totals.sum(dtype=float) / counts.sum() * per_day * axis.year_length
    doubts = (entry.message.cause for entry in caught if isinstance(entry.message, InputWarning))
    return Overview(
        name=find_source_file(array, data) or str(array.name or "rain"),
        units=str(hints.units or array.encoding.get("units_as_read") or array.attrs.get("units")),
        axis=days,
        step=axis.step,
        cells=cells,
        days=means,
        annual_total=float(annual),
        largest_step=float(peaks.max()) if counts.any() else math.nan,
        largest_day=float(totals.max()) if counts.any() else math.nan,
        missing=float(1 - counts.sum() / possible),
        sampled=values.size < axis.size * cells,
        assumptions=tuple(data.encoding.get("assumptions", ())),
        doubts=tuple(dict.fromkeys(doubts))[:3],
        step_at=axis.format_step(int(numbers[day] * per_day + step)),
        day_at=days.format_step(int(numbers[totals.max(axis=1).argmax()])),
        seen=(numbers.size, values.shape[2]),
    )


def _find_rain_over_time(data: Source, hints: Hints) -> xr.DataArray | None:
    if isinstance(data, xr.Dataset) and hints.variable is None and not find_candidates(data, "pr"):
        return None
    if data.attrs.get("xcascade_layout") == "design_storm":
        return None
    array = find_rain(data, hints.variable)
    try:
        find_time(array, "")
    except InputError:
        return None
    return array


def _take_sample(values: Any, per_day: int) -> tuple[np.ndarray, np.ndarray]:
    """Day numbers and their values: all, or blocks spread over time in the middle of the grid."""
    days = np.arange(len(values) // per_day)
    if not isinstance(values, da.Array):
        stride = math.ceil(values.size / _MOST_LOADED_VALUES)
        by_day = values.reshape(days.size, per_day, *values.shape[1:])
        return days[::stride], by_day[::stride]
    if values.size <= _MOST_VALUES and values.npartitions <= 10 * _MOST_BLOCKS:
        return days, values.compute(scheduler="synchronous")
    column = values.blocks[(slice(None), *(count // 2 for count in values.numblocks[1:]))]
    count = column.numblocks[0]
    wanted = max(min(_MOST_VALUES // math.prod(column.chunksize), _MOST_BLOCKS, count), 1)
    # An archive may lack the decades between its periods, but it has its first days.
    for offset in (0.5, 0):
        chosen = ((np.arange(wanted) + offset) * count / wanted).astype(int)
        sample = column.blocks[chosen.tolist()].compute(scheduler="synchronous")
        if not np.isnan(sample).all():
            break
    cuts = chunk_edges(column.chunks[0]) // per_day
    return np.concatenate([days[cuts[i] : cuts[i + 1]] for i in chosen]), sample
