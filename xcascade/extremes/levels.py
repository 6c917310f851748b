"""Return levels of a record or of simulated rain, in memory or lazily.

A series is read in stretches of time. Each stretch is reduced to its wet steps, and then to those
that can still be part of a peak. The stretches are joined, and the peaks of the whole are fitted.
So memory follows the chunks, and the result does not depend on them.
"""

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
from xcascade.cf.time_axis import format_duration
from xcascade.chunking.graph import (
    Graph,
    Index,
    chunk_edges,
    chunks_of,
    cut_into_tiles,
    iterate_blocks,
)
from xcascade.errors import IncompleteDataWarning, InputError, TableMismatchWarning, warn
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency, range_variables
from xcascade.extremes.years import Coverage, Years, count_coverage, warn_of_gaps, warn_of_nan
from xcascade.kernels.peaks.selection import (
    count_wet_days,
    keep_entries,
    peaks_of_series,
    thin_steps,
)
from xcascade.kernels.series.wet import WetSteps, join_stretches, wet_steps
from xcascade.prepare.screening import warn_of_faults

# Steps that are searched at once in memory.
_STEPS_AT_ONCE = 2**27


def return_levels(source: Source, frequency: Frequency, hints: Hints = NO_HINTS) -> xr.Dataset:
    """`depth` over duration and return period, with the coefficients behind it."""
    series = normalise_rain(source, hints, daily=None)
    warn_of_faults(series)
    levels = levels_of_series(series, frequency, warn_outside=True)
    _warn_of_extrapolation(frequency, series.axis.step)
    # `match_table` must know which kind of table this is, also if it gets the depths alone.
    windows = "sliding" if frequency.step_factors else format_duration(series.axis.step)
    levels["depth"].attrs["windows"] = windows
    attrs = simulation_attrs(source) | frequency.attrs() | {"windows": windows}
    return label_result(levels, series, "Return levels of rain", **attrs)


def _warn_of_extrapolation(frequency: Frequency, step: int) -> None:
    if beyond := frequency.extrapolated(step):
        fitted = frequency.joint_durations(step)
        warn(
            f"The joint curve is fitted from {format_duration(fitted[0])} to "
            f"{format_duration(fitted[-1])}. Its depths for "
            f"{', '.join(map(format_duration, beyond))} are extrapolated, and may be far from the "
            "record's.",
            "Use method='peaks' for those durations.",
            kind=TableMismatchWarning,
        )


@dataclass(frozen=True)
class _ThinnedStretch:
    """Consecutive steps of some series, less those that cannot be part of a peak."""

    wet: WetSteps
    coverage: Coverage
    wet_count: np.ndarray  # of each series, before any were dropped
    start: int  # in steps from the start of the record
    stop: int


def levels_of_series(
    series: Series, frequency: Frequency, *, warn_outside: bool = False
) -> xr.Dataset:
    """`return_levels` for normalised input, without the coordinates of the cells.

    `warn_outside` warns of depths outside their range, once they are computed.
    """
    axis = series.axis
    estimator = Estimator.of(frequency, axis.step, Years.of(axis, 0, axis.days, frequency.months))
    present = series.present & estimator.years.season
    fewest_peaks = 2 if frequency.method == "peaks" else 3
    if estimator.valid_time(estimator.years.per_year(present)).wanted < fewest_peaks:
        those = "" if estimator.years.season.all() else " in these months"
        raise InputError(
            f"The record is too short for return levels: it has {present.sum()} days{those}. "
            "Peaks need two events and annual maxima three years with under a fifth missing; "
            "20 years or more are usual. For a record of one season, pass months=."
        )
    layout = _list_variables(frequency)
    compute = _compute_lazily if series.lazy else _compute_in_memory
    arrays = compute(estimator, series.data.data, layout, warn_outside)
    variables = {
        name: ((*series.data.dims[1:], *dims), arrays[name], {"long_name": text, "units": units})
        for name, (dims, text, units) in layout.items()
    }
    return xr.Dataset(variables, frequency.coords()).transpose("duration", "return_period", ...)


# For each variable: the sizes of its own dimensions, its long name and its units.
Layout = dict[str, tuple[dict[str, int], str, str]]


def _name_coefficients(frequency: Frequency) -> dict[str, tuple[str, str]]:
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


def _list_variables(frequency: Frequency) -> Layout:
    each = {"duration": len(frequency.durations)}
    levels = each | {"return_period": len(frequency.return_periods)}
    layout: Layout = {"depth": (levels, "return level", "mm")}
    layout |= range_variables(layout, frequency.confidence)
    layout |= {name: (each, *labels) for name, labels in _name_coefficients(frequency).items()}
    if frequency.method == "koutsoyiannis":
        layout["theta"] = ({}, "offset theta in intensity ~ (duration + theta) ** -eta", "h")
        layout["eta"] = ({}, "exponent eta in intensity ~ (duration + theta) ** -eta", "1")
    return layout | {
        "years": ({}, "valid time", "year"),
        "events": ({}, "peaks that a fit rests on", "1"),
    }


def _compute_in_memory(
    estimator: Estimator, values: np.ndarray, layout: Layout, warn_outside: bool
) -> dict[str, np.ndarray]:
    cells = values.shape[1:]
    out = {name: np.empty((*cells, *dims.values())) for name, (dims, *_) in layout.items()}
    # Cells that lie side by side in memory are read together; the others are cut apart.
    inner = [axis for axis in range(len(cells)) if values.strides[axis + 1] < values.strides[0]]
    together = prod(cells[axis] for axis in inner)
    for _, where in iterate_blocks(cut_into_tiles(chunks_of(values)[1:], together, inner)):
        block = values[(slice(None), *where)]
        length = max(_STEPS_AT_ONCE // (together * estimator.per_day), 32) * estimator.per_day
        parts = [
            _read_stretch(estimator, block[at : at + length], at)
            for at in range(0, len(block), length)
        ]
        whole = _join_and_thin(estimator, parts)
        for name, part in _fit_levels(estimator, whole, block.shape[1:], warn_outside).items():
            out[name][where] = part
    return out


def _compute_lazily(
    estimator: Estimator, values: Any, layout: Layout, warn_outside: bool
) -> dict[str, Any]:
    graph, parts = Graph("levels", estimator, values, warn_outside), dict[Index, TaskRef]()
    shared = graph.constant("settings", estimator)
    starts = chunk_edges(values.chunks[0])[:-1].tolist()
    for index, where in iterate_blocks(values.chunks[1:]):
        stretches = [
            graph.task("wet-steps", _read_stretch, shared, graph.block(values, (i, *index)), start)
            for i, start in enumerate(starts)
        ]
        whole = graph.total("join", _join_and_thin, stretches, shared)
        shape = tuple(cells.stop - cells.start for cells in where)
        parts[index] = graph.task("return-levels", _fit_levels, shared, whole, shape, warn_outside)
    entries = {name: (tuple(dims.values()), float) for name, (dims, *_) in layout.items()}
    return graph.arrays(parts, values.chunks[1:], entries, lazy=True)


def _read_stretch(estimator: Estimator, block: np.ndarray, start: int) -> _ThinnedStretch:
    """The wet steps in the season of a block of whole days, which begins at step `start`."""
    first_day = start // estimator.per_day
    wet, missing = wet_steps(block, estimator.per_day, first_day, gaps=False)
    if not estimator.years.season.all():
        wet = keep_entries(wet, estimator.years.season[wet.step // estimator.per_day])
    coverage = count_coverage(
        estimator.years,
        estimator.per_day - missing,
        count_wet_days(wet, estimator.per_day),
        first_day,
    )
    return _ThinnedStretch(wet, coverage, np.diff(wet.start), start, start + len(block))


def _join_and_thin(estimator: Estimator, parts: list[_ThinnedStretch]) -> _ThinnedStretch:
    """Join consecutive stretches. While more are to come, drop what cannot be in a peak."""
    start, stop = parts[0].start, parts[-1].stop
    wet, years = join_stretches([part.wet for part in parts], start, stop), estimator.years
    if stop - start < estimator.search.year_ends[-1]:
        most = int(estimator.frequency.wanted(years.lengths.sum() / years.mean_length))
        wet = thin_steps(wet, start, stop, estimator.search, most)
    tallies = zip(*(part.coverage for part in parts), strict=True)
    coverage = Coverage(*(np.sum(tally, axis=0) for tally in tallies))
    wet_count = np.sum([part.wet_count for part in parts], axis=0)
    return _ThinnedStretch(wet, coverage, wet_count, start, stop)


def _find_wet_only_series(estimator: Estimator, whole: _ThinnedStretch) -> np.ndarray:
    """The series that list only wet steps, with a warning."""
    valid, steps = (
        whole.coverage.by_year.sum(axis=1),
        estimator.years.season.sum() * estimator.per_day,
    )
    only_wet = (whole.wet_count == valid) & (valid > 0) & (2 * valid < steps)
    if only_wet.any():
        warn(
            "Some series have only wet steps and gaps, so their results are NaN.",
            "If the gaps are dry, fill them with 0, or read the table with wet_only=True.",
            kind=IncompleteDataWarning,
        )
    return only_wet


def _fit_levels(
    estimator: Estimator, whole: _ThinnedStretch, shape: tuple[int, ...], warn_outside: bool
) -> dict[str, np.ndarray]:
    """The variables of `_list_variables` for whole series, whose cells have this `shape`."""
    valid, only_wet = (
        estimator.valid_time(whole.coverage.by_year / estimator.per_day),
        _find_wet_only_series(estimator, whole),
    )
    if not only_wet.any():
        warn_of_gaps(estimator.years, whole.coverage, estimator.per_day)
    peaks = peaks_of_series(
        whole.wet, estimator.search, np.where(only_wet, 0, valid.wanted), valid.counted
    )
    fit = estimator.fit(peaks, valid.years)
    depth = estimator.depths(fit.coefficients)
    warn_of_nan(estimator.frequency, depth[(whole.wet_count > 0) & ~only_wet])
    results = {"depth": depth, "years": valid.years, "events": valid.wanted.astype(float)}
    for i, name in enumerate(_name_coefficients(estimator.frequency)):
        results[name] = fit.coefficients[..., i]
    if fit.curves is not None:
        results["theta"], results["eta"] = fit.curves.T
    if estimator.frequency.confidence is not None:
        lower, upper = estimator.ranges(peaks, valid.wanted, depth)
        results["depth_lower"], results["depth_upper"] = lower, upper
        if warn_outside and ((depth < lower) | (depth > upper)).any():
            warn(
                f"Some depths of the method '{estimator.frequency.method}' lie outside the range "
                "that their duration's own peaks give, so its curve may not fit the record there.",
                "Compare 'depth' with 'depth_lower' and 'depth_upper', and with another method=.",
                kind=TableMismatchWarning,
            )
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}
