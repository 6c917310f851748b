"""How return levels change from a reference period to others.

The variables of a change, from the periods of one tile.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List

from xcascade.cf.durations import Duration
from xcascade.cf.find import Source, coordinate_role, temperature_kinds
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.chunking.graph import Chunks, chunks_of, cut_into_tiles, iterate_blocks
from xcascade.disaggregation.simulation import (
    Simulation,
    Tiling,
    sample_range,
    temperature_needed,
)
from xcascade.errors import InputError, warn
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.period import Period, pad_influences, simulate_period
from xcascade.extremes.pooling import Neighbourhoods, pool_periods, with_index
from xcascade.extremes.ranges import range_factor, range_variables
from xcascade.extremes.sample_peaks import PeakRequest
from xcascade.extremes.years import Years
from xcascade.generators.parameters import Stored, load_parameters
from xcascade.kernels.peaks.whole_series import change_of_each
from xcascade.prepare.daily_temperature import temperature_for

# Below this warming in K, a change per kelvin is all noise.
_LEAST_WARMING = 0.1

LEVELS = ("duration", "return_period")
_EACH = ("period", *LEVELS)

Layout = dict[str, tuple[tuple[str, ...], str, str]]


def describe_variables(confidence: float | None) -> Layout:
    """The dimensions, long name and unit of each variable."""
    main: Layout = {
        "reference_depth": (LEVELS, "return level in the reference period", "mm"),
        "depth": (_EACH, "return level", "mm"),
        "change": (_EACH, "change of the return level", "%"),
    }
    return {
        **main,
        **range_variables(main, confidence),
        "change_error": (_EACH, "standard error of the change over samples", "%"),
        "change_per_kelvin": (_EACH, "change divided by the warming", "% K-1"),
        "change_per_kelvin_compounded": (_EACH, "compounded change per kelvin", "% K-1"),
        "warming": (("period",), "change of the mean temperature", "K"),
        "too_warm": (
            ("period",),
            "share of rain on days warmer than 99 % of the fit's wet days",
            "1",
        ),
        "years": (("period",), "valid time", "year"),
        "reference_years": ((), "valid time in the reference period", "year"),
    }


def compare_periods(
    periods: list[Period], confidence: float | None, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The variables of `layout` for cells of this `shape`. The first period is the reference."""
    reference, *others = periods
    if any(((other.years > 0) != (reference.years > 0)).any() for other in others):
        warn("Some cells have data in one period but none in another, so their change is NaN.")
    pairs = [_pair(reference, other, confidence) for other in others]
    results = {name: np.stack([pair[name] for pair in pairs], axis=1) for name in pairs[0]}
    results["reference_depth"] = depth = results["reference_depth"][:, 0]
    results["reference_years"] = reference.years
    if confidence is not None:
        factor = range_factor(reference.influences, reference.year_count, confidence)
        results["reference_depth_lower"] = depth / factor
        results["reference_depth_upper"] = depth * factor
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}


def _pair(reference: Period, other: Period, confidence: float | None) -> dict[str, np.ndarray]:
    *shape, samples = other.depths.shape
    rows = (np.ascontiguousarray(p.depths).reshape(-1, samples) for p in (reference, other))
    before, after, change, error = change_of_each(*rows).reshape(4, *shape)
    warming = other.temperature - reference.temperature
    kelvins = np.where(abs(warming) < _LEAST_WARMING, np.nan, warming)[:, None, None]
    with np.errstate(all="ignore"):
        compounded = 100 * np.expm1(np.log1p(change / 100) / kelvins)
    results = {
        "reference_depth": before,
        "depth": after,
        "change": change,
        "change_error": error,
        "change_per_kelvin": change / kelvins,
        "change_per_kelvin_compounded": compounded,
        "warming": warming,
        "too_warm": other.too_warm,
        "years": other.years,
    }
    if confidence is not None:
        factor = range_factor(other.influences, other.year_count, confidence)
        results["depth_lower"], results["depth_upper"] = after / factor, after * factor
        influences = other.influences - pad_influences(reference.influences, other.influences)
        years = np.minimum(reference.year_count, other.year_count)
        factor = range_factor(influences, years, confidence)
        results["change_lower"] = change + (100 + change) * (1 / factor - 1)
        results["change_upper"] = change + (100 + change) * (factor - 1)
    return results


Span = tuple[int, int]

_TILE_CELLS = 128

_NO_TEMPERATURE = (
    "The parameters were fitted without temperature, so the change follows from the daily totals "
    "alone. It leaves out that warmer days bring sharper bursts, and can be a third of what it "
    "would be with them at durations of an hour or less. Fit with temperature=."
)
_CLASSES = (
    "The generator 'classes' tends to understate the change of short extremes: it treats all days "
    "of its warmest class alike, however warm. Compare with generator='adaptive'."
)


@dataclass(frozen=True)
class _ChangePlan:
    """What is computed from a simulation."""

    frequency: Frequency
    days: list[Span]  # of each period on the axis, the reference first
    samples: range
    min_years: float
    radius: float | None


def extreme_change(
    source: Source,
    params: Stored,
    *,
    reference: Span,
    periods: Mapping[str, Span],
    frequency: Frequency,
    samples: int = 30,
    seed: int = 0,
    step: Duration | None = None,
    temperature: Source | None = None,
    max_distance: float = 50.0,
    min_years: float = 10,
    radius: float | None = None,
    coherent: bool | None = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """Depths in each period, averaged over samples, and their change from `reference`."""
    spans = checked_spans(reference, periods, min_years)
    loaded, numbers = load_parameters(params), sample_range(samples)
    series = normalise_rain(source, hints, daily=None)
    if taken := [name for name in ("period", *LEVELS) if name in series.data.dims]:
        raise InputError(f"The result has a dimension '{taken[0]}' of its own; rename the input's.")
    days = [_days(series, frequency.months, label, span, min_years) for label, span in spans]
    warmth = temperature_needed(series, source, temperature, loaded, hints)
    if warmth is None and (temperature is not None or "tas" in temperature_kinds(source)):
        # The parameters ignore it, but it still gives the warming.
        warmth = temperature_for(
            series, source if temperature is None else temperature, None, hints
        )
    run = Simulation(
        series, warmth, loaded, seed=seed, step=step, max_distance=max_distance, coherent=coherent
    )
    frequency.in_steps(run.step)
    for (label, _), own in zip(spans, days, strict=True):
        run.warn_of_days_without_temperature(slice(*own), f" of {label}")
    described = describe_variables(frequency.confidence)
    if radius is not None:
        described["pooled_cells"] = ((), "cells with data within the radius", "1")
    arrays = _arrays(run, _ChangePlan(frequency, days, numbers, min_years, radius), described)
    if run.generator.predictor is None:
        warn(_NO_TEMPERATURE)
    variables = {
        name: ((*series.data.dims[1:], *dims), arrays[name], {"long_name": text, "units": units})
        for name, (dims, text, units) in described.items()
    }
    for name in ("warming", "change_per_kelvin", "change_per_kelvin_compounded"):
        variables[name][2]["units_metadata"] = "temperature: difference"
    first, last = np.array([span for _, span in spans[1:]], np.int32).T
    coords = frequency.coords() | {
        "period": xr.Variable(
            "period", np.array(list(map(str, periods)), object), {"long_name": "period"}
        ),
        "first_year": xr.Variable("period", first, {"long_name": "first year of the period"}),
        "last_year": xr.Variable("period", last, {"long_name": "last year of the period"}),
    }
    return run.labelled(
        xr.Dataset(variables, coords).transpose("period", *LEVELS, ...),
        "Change of extreme rain",
        reference="{}-{}".format(*spans[0][1]),
        samples=len(numbers),
        step=run.step,
        radius=None if radius is None else float(radius),
        caution=_caution(run),
        **frequency.attrs(),
    )


def checked_spans(reference: Any, periods: Any, min_years: Any) -> list[tuple[str, Span]]:
    if not isinstance(periods, Mapping) or not periods:
        raise InputError("periods must name each period, like {'far': (2071, 2100)}.")
    if not isinstance(min_years, Real) or not float(min_years) >= 0:
        raise InputError(f"min_years={min_years!r} must be a number of years, 0 or more.")
    spans = [("the reference period", reference)]
    spans += [(f"the period '{name}'", span) for name, span in periods.items()]
    for label, span in spans:
        pair = isinstance(span, tuple | list | np.ndarray) and len(span) == 2
        if not (
            pair and all(isinstance(y, Integral) for y in span) and 1 <= span[0] <= span[1] < 10**5
        ):
            level = isinstance(span, str) and span.strip().upper().endswith("K")
            raise InputError(
                f"Give {label} as a first and a last year, like (1971, 2000), not {span!r}."
                + " Warming levels need the driving model: use ensemble_change." * level
            )
    return [(label, (int(first), int(last))) for label, (first, last) in spans]


def has_enough_days(days: float, year_length: float, min_years: float) -> bool:
    """Whether a period with so many time stamps is accepted."""
    return days > 0 and days / year_length >= 0.95 * min_years


def _caution(run: Simulation) -> str | None:
    """What the user of a result should know of its generator."""
    notes = [_NO_TEMPERATURE] if run.generator.predictor is None else []
    return " ".join(notes + [_CLASSES] * (run.generator.name == "classes")) or None


def _days(
    series: Series, months: tuple[int, ...], label: str, span: Span, min_years: float
) -> Span:
    """Where a period starts and stops on the axis.

    Only stamps are looked at, as they are all that lazy input shows. The tiles judge the values.
    """
    axis = series.axis.with_step(DAY)
    start, stop = axis.year_start(span[0]), axis.year_start(span[1] + 1)
    low, high = max(start, 0), min(stop, axis.days)
    covered = series.present & np.isin(axis.dates()[1], months)
    found = low + np.flatnonzero(covered[low : max(high, low)])
    asked = f"{label} ({span[0]}-{span[1]})"
    if len(months) < 12:
        asked += f" in the months {', '.join(map(str, months))}"
    if not found.size:
        raise InputError(
            f"The data has no day in {asked}; it runs from {axis.written(0)} to "
            f"{axis.written(axis.days - 1)}. Choose other years, or join the historical run and "
            "the scenario."
        )
    calendar = Years.of(axis, low, high, months)
    share = calendar.season_lengths.sum() / calendar.lengths.sum()
    years = found.size / share / axis.year_length
    used = (
        f"{years:.1f} years of {asked}, from {axis.written(found[0])} to {axis.written(found[-1])}"
    )
    if not has_enough_days(found.size / share, axis.year_length, min_years):
        raise InputError(
            f"The data covers {used}; under {min_years:g} years, extremes are very uncertain. "
            "Choose a longer period, or lower min_years."
        )
    # Leap days may be absent.
    if (stop - start) * share - found.size > (span[1] - span[0]) // 4 + 2:
        warn(f"The data covers only {used}. These are used.")
    return low, high


def _tiles(series: Series) -> Chunks:
    """All scenarios of a cell go into one tile, so that their reference is simulated once."""
    bare = xr.Variable((), 0)
    whole = [
        i for i, dim in enumerate(series.cells.dims) if coordinate_role(dim, bare) == "scenario"
    ]
    return cut_into_tiles(chunks_of(series.data.data)[1:], _TILE_CELLS, whole)


def _arrays(run: Simulation, plan: _ChangePlan, variables: Layout) -> dict[str, Any]:
    chunks, frequency = _tiles(run.rain), plan.frequency
    regions = (
        None
        if plan.radius is None
        else Neighbourhoods(run.rain.cells, run.ids, chunks, plan.radius)
    )
    asked = frequency if regions is None else with_index(frequency)
    years = [Years.of(run.rain.axis, *days, frequency.months) for days in plan.days]
    reference = range(years[0].first, years[0].first + years[0].ends.size)
    tiling = Tiling(run, "change", chunks, plan, regions and regions.places, periods=plan.days)
    graph, parts = tiling.graph, {}
    tasks = [
        PeakRequest(Estimator.of(asked, run.step, own), run.seed, plan.samples) for own in years
    ]
    shared = [graph.constant("settings", task) for task in tasks]
    periods = {
        index: [
            graph.task(
                "extremes",
                simulate_period,
                tiling.tile(index, *days),
                task,
                plan.min_years,
                reference,
            )
            for days, task in zip(plan.days, shared, strict=True)
        ]
        for index, _ in iterate_blocks(chunks)
    }
    places = {i: graph.constant("places", p) for i, p in regions.places.items()} if regions else {}
    for index, where in iterate_blocks(chunks):
        own, shape = List(*periods[index]), tuple(cells.stop - cells.start for cells in where)
        if regions is None:
            parts[index] = graph.task("compare", compare_periods, own, frequency.confidence, shape)
            continue
        near = List(*(List(*periods[i]) for i in regions.near[index]))
        there = List(*(places[i] for i in regions.near[index]))
        region = graph.task("pool", pool_periods, own, places[index], near, there, regions.reach)
        parts[index] = graph.task("compare", _compared_region, region, frequency.confidence, shape)
    sizes = {"period": len(years) - 1, **{k: v.size for k, v in frequency.coords().items()}}
    entries = {
        name: (tuple(sizes[d] for d in dims), float) for name, (dims, *_) in variables.items()
    }
    return graph.arrays(parts, chunks, entries, lazy=run.lazy)


def _compared_region(
    region: tuple[list[Period], np.ndarray], confidence: float | None, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    periods, counts = region
    return compare_periods(periods, confidence, shape) | {"pooled_cells": counts.reshape(shape)}
