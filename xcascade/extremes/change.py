"""`extreme_change`: how the return levels of a climate run change from a reference period.

This file checks the request, cuts the grid into tiles and builds the Dask graph. Each tile then
passes through three steps:

1. Its periods are simulated (`period.py`), or read from a fit to all its years (`trend.py`).
2. On request, its cells are pooled within a radius or over regions (`pooling.py`).
3. Each period is compared with the reference (`comparison.py`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xcascade.cf.find import Source, coordinate_role, find_rain, find_time, temperature_kinds
from xcascade.cf.grid import grid_mapping
from xcascade.cf.regions import Regions, RegionSource, locate_regions
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain, unpack_variable
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.chunking.graph import Chunks, Index, chunks_of, cut_into_tiles, iterate_blocks
from xcascade.disaggregation.simulation import (
    Simulation,
    SimulationSettings,
    Tile,
    Tiling,
    find_predictor,
)
from xcascade.errors import DoubtfulResultWarning, IncompleteDataWarning, InputError, warn
from xcascade.extremes.comparison import (
    LEVEL_DIMS,
    add_knots,
    compare_periods,
    describe_variables,
)
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.period import Period, TilePeriods, simulate_period, survey_period
from xcascade.extremes.pooling import (
    Neighbourhoods,
    add_region_sums,
    average_regions,
    pool_neighbours,
    sum_over_regions,
)
from xcascade.extremes.sample_peaks import PeakRequest
from xcascade.extremes.trend import SilentWatch, Stretch, TrendPlan, list_decades, simulate_trend
from xcascade.extremes.years import Years
from xcascade.generators.parameters import Parameters, Stored, load_parameters
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.screening import warn_of_outliers_in_block, warn_of_outlying_days

# A first and a last year; or where some days start and stop on the time axis.
Span = tuple[int, int]

# So many cells go into one task. Their rain and temperature over 130 years take 50 MB.
_TILE_CELLS = 128

_NO_TEMPERATURE = (
    "The parameters were fitted without temperature, so the change follows from the daily totals "
    "alone. It leaves out that warmer days bring sharper bursts, and can be a third of what it "
    "would be with them at durations of an hour or less."
)
_FIT_WITH_TEMPERATURE = "Fit with temperature=."
_CLASSES_UNDERSTATE = (
    "The generator 'classes' tends to understate the change of short extremes: it treats all days "
    "of its warmest class alike, however warm. Compare with generator='adaptive'."
)


@dataclass(frozen=True)
class _ChangePlan:
    """What is computed from a simulation."""

    frequency: Frequency
    days: list[Span]  # of each period, the reference first
    samples: range
    min_years: float
    trend: bool
    radius: float | None
    region_shares: xr.Variable | None  # over ("region", ...): a cell's share of the region's area


def extreme_change(
    source: Source,
    params: Stored,
    settings: SimulationSettings,
    *,
    reference: Span,
    periods: Mapping[str, Span],
    frequency: Frequency,
    temperature: Source | None = None,
    min_years: float = 10,
    trend: bool = False,
    radius: float | None = None,
    regions: RegionSource | None = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The depths of each period and their change. The accessor's method explains the arguments."""
    spans = checked_spans(reference, periods, min_years)
    parameters = load_parameters(params)
    located = shares = None
    if regions is not None:
        if radius is not None:
            raise InputError("regions= and radius= both pool cells; give only one of them.")
        located = locate_regions(regions, _peek_at_cells(source, hints))
        source, shares = _crop_to_regions(source, located)
    rain = normalise_rain(source, hints, daily=None)
    for name in ("period", *LEVEL_DIMS, "year") if trend else ("period", *LEVEL_DIMS):
        if name in rain.data.dims:
            raise InputError(f"The result has a dimension '{name}' of its own; rename the input's.")
    days = [_find_days(rain, frequency.months, label, span, min_years) for label, span in spans]
    daily_temperature = _find_temperature(rain, source, temperature, parameters, hints)
    if trend and daily_temperature is None:
        raise InputError(
            "trend=True fits the extremes against the run's warming, but the data has no "
            "temperature. Add it to the Dataset, pass temperature=, or leave out trend=True."
        )
    if not rain.lazy:  # The tiles look at lazy rain.
        warn_of_outlying_days(rain)
    run = Simulation(rain, daily_temperature, parameters, settings)
    frequency.in_steps(run.step)  # refuses durations that do not fit the step
    for (label, _), period_days in zip(spans, days, strict=True):
        run.warn_of_days_without_temperature(slice(*period_days), f" of {label}")

    plan = _ChangePlan(frequency, days, run.samples, min_years, trend, radius, shares)
    coords = frequency.coords() | _period_coords(list(periods), [span for _, span in spans[1:]])
    if trend:
        years = rain.axis.with_step(DAY).dates()[0]
        every_year = np.arange(years[0], years[-1] + 1, dtype=np.int32)
        coords["year"] = xr.Variable("year", every_year, {"long_name": "calendar year"})
    result = run.labelled(
        _compute_variables(run, plan, coords),
        "Change of extreme rain",
        reference="{}-{}".format(*spans[0][1]),
        samples=len(run.samples),
        step=run.step,
        trend="yes" if trend else None,
        radius=None if radius is None else float(radius),
        caution=_caution_about_generator(run),
        **frequency.attrs(),
    )
    return result if located is None else _label_regions(result, located)


def checked_spans(reference: Any, periods: Any, min_years: Any) -> list[tuple[str, Span]]:
    """The years of the reference and of each period, with a label for messages."""
    if not isinstance(periods, Mapping) or not periods:
        raise InputError("periods must name each period, like {'far': (2071, 2100)}.")
    if not isinstance(min_years, Real) or not float(min_years) >= 0:
        raise InputError(f"min_years={min_years!r} must be a number of years, 0 or more.")
    spans = [("the reference period", reference)]
    spans += [(f"the period '{name}'", span) for name, span in periods.items()]
    for label, span in spans:
        is_pair = isinstance(span, tuple | list | np.ndarray) and len(span) == 2
        is_years = is_pair and all(isinstance(year, Integral) for year in span)
        if not (is_years and 1 <= span[0] <= span[1] < 10**5):
            message = f"Give {label} as a first and a last year, like (1971, 2000), not {span!r}."
            if isinstance(span, str) and span.strip().upper().endswith("K"):
                message += " Warming levels need the driving model: use ensemble_change."
            raise InputError(message)
    return [(label, (int(first), int(last))) for label, (first, last) in spans]


def has_enough_days(days: float, year_length: float, min_years: float) -> bool:
    """Whether a period with so many time stamps is accepted."""
    return days > 0 and days / year_length >= 0.95 * min_years


def _find_days(
    rain: Series, months: tuple[int, ...], label: str, span: Span, min_years: float
) -> Span:
    """Where a period starts and stops on the axis.

    Only stamps are looked at, as they are all that lazy input shows. The tiles judge the values.
    """
    axis = rain.axis.with_step(DAY)
    asked_start, asked_stop = axis.year_start(span[0]), axis.year_start(span[1] + 1)
    start, stop = max(asked_start, 0), min(asked_stop, axis.days)
    stamped = rain.present & np.isin(axis.dates()[1], months)
    found = start + np.flatnonzero(stamped[start : max(start, stop)])
    asked = f"{label} ({span[0]}-{span[1]})"
    if len(months) < 12:
        asked += f" in the months {', '.join(map(str, months))}"
    if not found.size:
        raise InputError(
            f"The data has no day in {asked}; it runs from {axis.format_step(0)} to "
            f"{axis.format_step(axis.days - 1)}. Choose other years, or join the historical run "
            "and the scenario."
        )
    calendar = Years.of(axis, start, stop, months)
    season_share = calendar.season_lengths.sum() / calendar.lengths.sum()
    covered = (
        f"{found.size / season_share / axis.year_length:.1f} years of {asked}, from "
        f"{axis.format_step(found[0])} to {axis.format_step(found[-1])}"
    )
    if not has_enough_days(found.size / season_share, axis.year_length, min_years):
        raise InputError(
            f"The data covers {covered}; under {min_years:g} years, extremes are very uncertain. "
            "Choose a longer period, or lower min_years=."
        )
    leap_days = (span[1] - span[0]) // 4 + 2  # which may be absent
    if (asked_stop - asked_start) * season_share - found.size > leap_days:
        warn(f"The data covers only {covered}. These are used.", kind=IncompleteDataWarning)
    return start, stop


def _find_temperature(
    rain: Series, source: Source, given: Source | None, parameters: Parameters, hints: Hints
) -> Series | None:
    """The generator's predictor. If it has none, any temperature still gives the warming."""
    temperature = find_predictor(rain, source, given, parameters, hints)
    if temperature is None and (given is not None or "tas" in temperature_kinds(source)):
        return match_temperature(rain, source if given is None else given, None, hints)
    return temperature


def _caution_about_generator(run: Simulation) -> str | None:
    """What the user of a result should know. A fit without temperature is warned of, too."""
    cautions = []
    if run.generator.predictor is None:
        advice = "Repeat the study with the daily temperatures at the gauge."
        warn(_NO_TEMPERATURE, _FIT_WITH_TEMPERATURE, kind=DoubtfulResultWarning, advice=advice)
        cautions += [_NO_TEMPERATURE, _FIT_WITH_TEMPERATURE]
    if run.generator.name == "classes":
        cautions.append(_CLASSES_UNDERSTATE)
    return " ".join(cautions) or None


def _period_coords(names: list[Any], spans: list[Span]) -> dict[str, xr.Variable]:
    labels = np.array(list(map(str, names)), object)
    first, last = np.array(spans, np.int32).T
    return {
        "period": xr.Variable("period", labels, {"long_name": "period"}),
        "first_year": xr.Variable("period", first, {"long_name": "first year of the period"}),
        "last_year": xr.Variable("period", last, {"long_name": "last year of the period"}),
    }


def _peek_at_cells(source: Source, hints: Hints) -> xr.DataArray:
    """The cells of the rain, for which at most two of its time steps are read."""
    rain = find_rain(source, hints.variable)
    first_steps = source.isel({rain[find_time(rain, "The rain")].dims[0]: slice(2)})
    return unpack_variable(first_steps, find_rain(first_steps, hints.variable), "The rain").cells


def _crop_to_regions(source: Source, regions: Regions) -> tuple[Source, xr.Variable]:
    """The rectangle around the regions, or their stations, and each cell's share of each region."""
    weights = regions.weights.variable
    areas = weights.sum(regions.dims)
    shares = weights / areas.where(areas > 0, 1)
    inside, kept = (weights > 0).any("region"), dict[str, Any]()
    for dim in regions.dims:
        # Without a coordinate, a cell's random numbers follow its position, which must stay.
        if any(dim in coordinate.dims for coordinate in source.coords.values()):
            used = np.flatnonzero(inside.any([other for other in regions.dims if other != dim]))
            used = used if used.size else np.zeros(1, int)
            kept[dim] = used if inside.ndim == 1 else slice(used[0], used[-1] + 1)
    return source.isel(kept), shares.isel(kept)


def _label_regions(result: xr.Dataset, regions: Regions) -> xr.Dataset:
    """`result` with the names and outlines of the regions, and with nothing left of the grid."""
    result = result.drop_dims(regions.dims, errors="ignore")
    if (mapping := grid_mapping(result)) is not None:
        result = result.drop_vars([mapping.name])
    for variable in result.data_vars.values():
        variable.attrs.pop("grid_mapping", None)
    return result.assign_coords(regions.coords)


def _compute_variables(
    run: Simulation, plan: _ChangePlan, coords: dict[str, xr.Variable]
) -> xr.Dataset:
    """All variables of the result, lazy if the input is."""
    tasks = _ChangeTasks(run, plan)
    cell_dims = run.rain.cells.dims
    if plan.region_shares is None:
        parts, chunks = tasks.compare_cells()
    else:
        parts, chunks = tasks.compare_regions(plan.region_shares)
        cell_dims = (*(dim for dim in cell_dims if dim not in plan.region_shares.dims), "region")
    pooled = plan.radius is not None or plan.region_shares is not None
    described = describe_variables(plan.frequency.confidence, trend=plan.trend, pooled=pooled)
    layout = {
        name: (
            tuple(coords[dim].size for dim in dims),
            np.float32 if name.startswith("yearly_change") else float,
        )
        for name, (dims, _, _) in described.items()
    }
    arrays = tasks.graph.arrays(parts, chunks, layout, lazy=run.lazy)
    variables = {}
    for name, (dims, long_name, units) in described.items():
        attrs = {"long_name": long_name, "units": units}
        if "K" in units:
            attrs["units_metadata"] = "temperature: difference"
        variables[name] = ((*cell_dims, *dims), arrays[name], attrs)
    order = ("period", "year", *LEVEL_DIMS) if plan.trend else ("period", *LEVEL_DIMS)
    return xr.Dataset(variables, coords).transpose(*order, ...)


class _ChangeTasks:
    """The Dask tasks from the days of each tile to its variables."""

    def __init__(self, run: Simulation, plan: _ChangePlan) -> None:
        self.run, self.plan = run, plan
        self.chunks = _cut_cells(run.rain, plan.trend)
        self.neighbourhoods = None
        if plan.radius is not None:
            self.neighbourhoods = Neighbourhoods(run.rain.cells, run.ids, self.chunks, plan.radius)
        whole_run = (0, run.rain.axis.days)
        self.tiling = Tiling(
            run,
            "change",
            self.chunks,
            plan,
            self.neighbourhoods and self.neighbourhoods.places,
            periods=[whole_run] if plan.trend else plan.days,
        )
        self.graph = self.tiling.graph
        self.cells = self.graph.constant("cells", run.rain.cells)
        self.periods = [self._describe_stretch(days) for days in plan.days]
        if plan.trend:
            years = Years.of(run.rain.axis, *whole_run, plan.frequency.months)
            decades = [self._describe_stretch(days) for days in list_decades(run.rain, years)]
            settings: list[Any] = [TrendPlan(years, self.periods, decades, plan.min_years)]
        else:
            settings = [period.request for period in self.periods]
        self.settings = [self.graph.constant("settings", setting) for setting in settings]

    def _describe_stretch(self, days: Span) -> Stretch:
        run, frequency = self.run, self.plan.frequency
        years = Years.of(run.rain.axis, *days, frequency.months)
        estimator = Estimator.of(add_knots(frequency), run.step, years)
        return Stretch(*days, PeakRequest(estimator, run.seed, self.plan.samples))

    def _simulate(self, index: Index, wanted: np.ndarray | None = None) -> TaskRef:
        """The `TilePeriods` of one tile; of its `wanted` cells alone, if these are given."""
        graph, plan = self.graph, self.plan

        def read(days: Span, watch: SilentWatch | None = None) -> TaskRef:
            tile = self.tiling.tile(index, *days, watch)
            if wanted is not None:
                tile = graph.task("mask", _mask_cells, tile, wanted)
            if not self.run.rain.lazy or self.run.rain.axis.step != DAY:
                return tile
            corner = [sum(sizes[:i]) for sizes, i in zip(self.chunks, index, strict=True)]
            return graph.task("screen", _screen_tile, tile, corner, self.run.rain.axis, self.cells)

        if plan.trend:
            day_count = self.run.rain.axis.days
            tile = read((0, day_count), SilentWatch(day_count))
            return graph.task("extremes", simulate_trend, tile, self.settings[0])
        reference = self.periods[0].request.estimator.years
        shared_years = range(reference.first, reference.first + reference.ends.size)
        periods = [
            graph.task(
                "extremes", _simulate_days, read(days), request, plan.min_years, shared_years
            )
            for days, request in zip(plan.days, self.settings, strict=True)
        ]
        return graph.task("periods", TilePeriods, List(*periods))

    def compare_cells(self) -> tuple[dict[Index, TaskRef], Chunks]:
        """The task for the variables of each tile, and the chunks of the tiles."""
        graph, blocks = self.graph, dict(iterate_blocks(self.chunks))
        tiles = {index: self._simulate(index) for index in blocks}
        if (around := self.neighbourhoods) is not None:
            places = {index: graph.constant("places", around.places[index]) for index in blocks}
            tiles = {
                index: graph.task(
                    "pool",
                    pool_neighbours,
                    tiles[index],
                    places[index],
                    List(*(tiles[other] for other in near)),
                    List(*(places[other] for other in near)),
                    around.reach,
                )
                for index, near in around.near.items()
            }
        parts = {
            index: graph.task(
                "compare", compare_periods, tiles[index], self.plan.frequency, _shape_of(where)
            )
            for index, where in blocks.items()
        }
        return parts, self.chunks

    def compare_regions(self, shares: xr.Variable) -> tuple[dict[Index, TaskRef], Chunks]:
        """The task for all regions of each chunk of runs, and the chunks of (..., region).

        Each tile is summed up at once, so memory follows the chunks and the number of regions.
        """
        graph, plan, dims = self.graph, self.plan, self.run.rain.cells.dims
        place_axes = tuple(axis for axis, dim in enumerate(dims) if dim in shares.dims)
        run_axes = [axis for axis in range(len(dims)) if axis not in place_axes]
        share_maps = shares.transpose("region", *(dims[axis] for axis in place_axes)).values
        run_chunks = tuple(self.chunks[axis] for axis in run_axes)
        place_chunks = tuple(self.chunks[axis] for axis in place_axes)

        touched = {}
        for place_index, where in iterate_blocks(place_chunks):
            in_tile = share_maps[:, *where].reshape(len(share_maps), -1)
            if regions := np.flatnonzero(in_tile.any(axis=1)).tolist():
                touched[place_index] = {region: in_tile[region].copy() for region in regions}
        if not touched:  # No region lies on the grid. One idle tile gives the result its shape.
            first_tile = np.zeros([sizes[0] for sizes in place_chunks]).ravel()
            touched[(0,) * len(place_axes)] = {0: first_tile}

        sums: dict[Index, list[TaskRef]] = {index: [] for index, _ in iterate_blocks(run_chunks)}
        for index, where in iterate_blocks(self.chunks):
            if tile_shares := touched.get(tuple(index[axis] for axis in place_axes)):
                shape = _shape_of(where)
                place_shape = [size if axis in place_axes else 1 for axis, size in enumerate(shape)]
                inside = np.any(list(tile_shares.values()), axis=0).reshape(place_shape)
                tile = self._simulate(index, np.broadcast_to(inside, shape).ravel())
                sums[tuple(index[axis] for axis in run_axes)].append(
                    graph.task("sum", sum_over_regions, tile, tile_shares, shape, place_axes)
                )

        parts, region_count = {}, len(share_maps)
        period_count = len(plan.days) + 1 if plan.trend else len(plan.days)
        for index, where in iterate_blocks(run_chunks):
            total = graph.total("add", add_region_sums, sums[index])
            pooled = graph.task(
                "pool", average_regions, total, region_count, period_count, len(plan.samples)
            )
            shape = (*_shape_of(where), region_count)
            parts[*index, 0] = graph.task("compare", compare_periods, pooled, plan.frequency, shape)
        return parts, (*run_chunks, (region_count,))


def _cut_cells(rain: Series, trend: bool) -> Chunks:
    """All scenarios of a cell go into one tile, so that their shared years are simulated once."""
    no_values = xr.Variable((), 0)
    scenario_axes = [
        axis
        for axis, dim in enumerate(rain.cells.dims)
        if coordinate_role(dim, no_values) == "scenario"
    ]
    # The tile of a trend holds the whole run, so it takes fewer cells if the steps are short.
    cells = max(_TILE_CELLS // rain.axis.steps_per_day, 1) if trend else _TILE_CELLS
    return cut_into_tiles(chunks_of(rain.data.data)[1:], cells, scenario_axes)


def _shape_of(where: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in where)


def _mask_cells(tile: Tile, wanted: np.ndarray) -> Tile:
    """`tile` without rain in the cells that are not wanted, so that they cost nothing."""
    if wanted.all():
        return tile
    missing = np.float32(np.nan)
    totals = None if tile.totals is None else np.where(wanted, tile.totals, missing)
    return replace(tile, rain=np.where(wanted, tile.rain, missing), totals=totals)


def _screen_tile(tile: Tile, corner: list[int], axis: TimeAxis, cells: xr.DataArray) -> Tile:
    """`tile`, after a warning of its outlying days. Its first cell lies at `corner` of `cells`."""
    days = tile.rain.reshape(len(tile.rain), *tile.cells.shape)
    first_day = tile.first_day - axis.first_day
    warn_of_outliers_in_block(days, [first_day, *corner], axis=axis, cells=cells)
    return tile


def _simulate_days(
    tile: Tile, request: PeakRequest, min_years: float, shared_years: range
) -> Period:
    survey = survey_period(tile, request.estimator, min_years)
    return simulate_period(tile, request, survey, shared_years)
