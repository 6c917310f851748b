"""Return levels of sliding sums."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xcascade.cf.find import Source
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    label_result,
    normalise_rain,
    simulation_attrs,
)
from xcascade.chunking.graph import (
    Graph,
    Index,
    chunk_edges,
    chunks_of,
    cut_into_tiles,
    iterate_blocks,
)
from xcascade.errors import InputError, warn
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.ranges import range_variables
from xcascade.extremes.years import Coverage, Years, count_coverage, warn_of_gaps, warn_of_nan
from xcascade.kernels.peaks.selection import (
    count_wet_days,
    keep_entries,
    peaks_of_series,
    thin_steps,
)
from xcascade.kernels.series.wet import WetSteps, join_stretches, wet_steps

# Steps that are searched at once in memory.
_VALUES = 2**27


def return_levels(source: Source, frequency: Frequency, hints: Hints = NO_HINTS) -> xr.Dataset:
    """`depth` over duration and return period, with the coefficients behind it."""
    series = normalise_rain(source, hints, daily=None)
    levels = levels_of_series(series, frequency)
    return label_result(
        levels, series, "Return levels of rain", **simulation_attrs(source), **frequency.attrs()
    )


@dataclass(frozen=True)
class _ThinnedStretch:
    """Consecutive steps of some series, less those that cannot be part of a peak."""

    wet: WetSteps
    seen: Coverage
    wet_count: np.ndarray
    start: int
    stop: int


def levels_of_series(series: Series, frequency: Frequency) -> xr.Dataset:
    """`return_levels` for normalised input, without the coordinates of the cells."""
    axis = series.axis
    job = Estimator.of(frequency, axis.step, Years.of(axis, 0, axis.days, frequency.months))
    present = series.present & job.years.season
    if job.valid_time(job.years.per_year(present)).wanted < (
        2 if frequency.method == "peaks" else 3
    ):
        those = "" if job.years.season.all() else " in these months"
        raise InputError(
            f"The record is too short for return levels: it has {present.sum()} days{those}. "
            "Peaks need two events and annual maxima three years with under a fifth missing; "
            "20 years or more are usual. For a record of one season, pass months=."
        )
    layout = _layout(frequency)
    arrays = (_lazily if series.lazy else _in_memory)(job, series.data.data, layout)
    variables = {
        name: ((*series.data.dims[1:], *dims), arrays[name], {"long_name": text, "units": units})
        for name, (dims, text, units) in layout.items()
    }
    return xr.Dataset(variables, frequency.coords()).transpose("duration", "return_period", ...)


Layout = dict[str, tuple[dict[str, int], str, str]]


def _coefficients(frequency: Frequency) -> dict[str, tuple[str, str]]:
    if frequency.method == "peaks":
        return {
            "u": ("depth u at one year in h = u + w ln T", "mm"),
            "w": ("slope w in h = u + w ln T", "mm"),
        }
    return {
        "location": ("location of the distribution of annual maxima", "mm"),
        "scale": ("scale of the distribution of annual maxima", "mm"),
        "shape": ("shape of that distribution, positive for a heavy tail", "1"),
    }


def _layout(frequency: Frequency) -> Layout:
    each = {"duration": len(frequency.durations)}
    levels = each | {"return_period": len(frequency.return_periods)}
    layout: Layout = {"depth": (levels, "return level", "mm")}
    layout |= range_variables(layout, frequency.confidence)
    layout |= {name: (each, *labels) for name, labels in _coefficients(frequency).items()}
    if frequency.method == "koutsoyiannis":
        layout["theta"] = ({}, "offset theta in intensity ~ (duration + theta) ** -eta", "h")
        layout["eta"] = ({}, "exponent eta in intensity ~ (duration + theta) ** -eta", "1")
    return layout | {
        "years": ({}, "valid time", "year"),
        "events": ({}, "peaks that a fit rests on", "1"),
    }


def _in_memory(job: Estimator, values: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    cells = values.shape[1:]
    out = {name: np.empty((*cells, *dims.values())) for name, (dims, *_) in layout.items()}
    # Cells that lie side by side in memory are read together; the others are cut apart.
    inner = [axis for axis in range(len(cells)) if values.strides[axis + 1] < values.strides[0]]
    together = prod(cells[axis] for axis in inner)
    for _, where in iterate_blocks(cut_into_tiles(chunks_of(values)[1:], together, inner)):
        block = values[(slice(None), *where)]
        length = max(_VALUES // (together * job.per_day), 32) * job.per_day
        parts = [_sparse(job, block[at : at + length], at) for at in range(0, len(block), length)]
        for name, part in _fitted(job, _joined(job, parts), block.shape[1:]).items():
            out[name][where] = part
    return out


def _lazily(job: Estimator, values: Any, layout: Layout) -> dict[str, Any]:
    graph, parts = Graph("levels", job, values), dict[Index, TaskRef]()
    shared = graph.constant("settings", job)
    starts = chunk_edges(values.chunks[0])[:-1].tolist()
    for index, where in iterate_blocks(values.chunks[1:]):
        stretches = [
            graph.task("wet-steps", _sparse, shared, graph.block(values, (i, *index)), start)
            for i, start in enumerate(starts)
        ]
        whole = graph.total("join", _joined, stretches, shared)
        shape = tuple(cells.stop - cells.start for cells in where)
        parts[index] = graph.task("return-levels", _fitted, shared, whole, shape)
    entries = {name: (tuple(dims.values()), float) for name, (dims, *_) in layout.items()}
    return graph.arrays(parts, values.chunks[1:], entries, lazy=True)


def _sparse(job: Estimator, block: np.ndarray, start: int) -> _ThinnedStretch:
    first_day = start // job.per_day
    wet, missing = wet_steps(block, job.per_day, first_day, gaps=False)
    if not job.years.season.all():
        wet = keep_entries(wet, job.years.season[wet.step // job.per_day])
    seen = count_coverage(
        job.years, job.per_day - missing, count_wet_days(wet, job.per_day), first_day
    )
    return _ThinnedStretch(wet, seen, np.diff(wet.start), start, start + len(block))


def _joined(job: Estimator, parts: list[_ThinnedStretch]) -> _ThinnedStretch:
    start, stop = parts[0].start, parts[-1].stop
    wet, years = join_stretches([part.wet for part in parts], start, stop), job.years
    if stop - start < job.search.year_ends[-1]:
        most = int(job.frequency.wanted(years.lengths.sum() / years.mean_length))
        wet = thin_steps(wet, start, stop, job.search, most)
    seen = Coverage(*(np.sum(own, axis=0) for own in zip(*(p.seen for p in parts), strict=True)))
    return _ThinnedStretch(
        wet, seen, np.sum([part.wet_count for part in parts], axis=0), start, stop
    )


def _only_wet(job: Estimator, whole: _ThinnedStretch) -> np.ndarray:
    """The series that list only wet steps, with a warning."""
    valid, steps = whole.seen.by_year.sum(axis=1), job.years.season.sum() * job.per_day
    only_wet = (whole.wet_count == valid) & (valid > 0) & (2 * valid < steps)
    if only_wet.any():
        warn(
            "Some series have only wet steps and gaps, so their results are NaN. If the gaps are "
            "dry, fill them with 0, or read the table with wet_only=True."
        )
    return only_wet


def _fitted(
    job: Estimator, whole: _ThinnedStretch, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    valid, only_wet = job.valid_time(whole.seen.by_year / job.per_day), _only_wet(job, whole)
    if not only_wet.any():
        warn_of_gaps(job.years, whole.seen, job.per_day)
    peaks = peaks_of_series(
        whole.wet, job.search, np.where(only_wet, 0, valid.wanted), valid.counted
    )
    fit = job.fit(peaks, valid.years)
    depth = job.depths(fit.coefficients)
    warn_of_nan(job.frequency, depth[(whole.wet_count > 0) & ~only_wet])
    results = {"depth": depth, "years": valid.years, "events": valid.wanted.astype(float)}
    for i, name in enumerate(_coefficients(job.frequency)):
        results[name] = fit.coefficients[..., i]
    if fit.curves is not None:
        results["theta"], results["eta"] = fit.curves.T
    if job.frequency.confidence is not None:
        results["depth_lower"], results["depth_upper"] = job.ranges(peaks, valid.wanted, depth)
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}
