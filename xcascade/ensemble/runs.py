"""`extreme_change` for every run of an ensemble, as one result."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source, coordinate_role
from xcascade.cf.provenance import file_names
from xcascade.cf.regions import open_regions
from xcascade.cf.series import Hints
from xcascade.cf.stamps import decode_stamps, place_stamps
from xcascade.chunking.staging import share_disk_check
from xcascade.disaggregation.simulation import SimulationSettings
from xcascade.ensemble.agreement import summarize
from xcascade.ensemble.joining import MemberResult, join_results
from xcascade.ensemble.labels import describe_members, find_member_scenarios, member_dims, to_text
from xcascade.ensemble.members import (
    UNNAMED_SCENARIO,
    MemberRun,
    Notes,
    index_source,
    is_in_memory,
    list_cells,
    list_members,
    scenario_dim,
)
from xcascade.ensemble.warming_levels import Periods, checked_periods, has_levels, years_of
from xcascade.errors import AssumptionWarning, InputError, check_flag
from xcascade.extremes.change import Span, extreme_change, has_enough_days
from xcascade.extremes.frequency import Frequency
from xcascade.generators.parameters import Parameters, Stored, load_parameters
from xcascade.io.common.read_options import ReadOptions, codes
from xcascade.io.grids.catalog import Catalog
from xcascade.io.join import on_same_cells
from xcascade.prepare.bias import Observations, remove_bias
from xcascade.prepare.days import checked_years

Select = Callable[[Any], Any]  # takes the data of some runs, and returns a part of it

# The options of `read` that apply to the files of a model.
READING = (*Hints.__annotations__, "running_total", "missing")


def ensemble_change(
    source: Any,
    params: Stored,
    *,
    reference: Span,
    periods: Periods,
    observed: Source | tuple[Source, Source | None] | None = None,
    observed_years: Span | None = None,
    **options: Any,
) -> xr.Dataset:
    """`extreme_change` for each member and scenario, with their median, ranges and agreement.

    Each scenario is joined to its historical run, and each member runs in its own calendar. What a
    member lacks is NaN, with a warning, and `member_count` says how many members a summary has.

    Args:
        source: What `catalog` takes or returns; the result is then lazy. Or a Dataset or a file
            that has a dimension `member`. Or a list, a dict or a DataTree of Datasets.
        params: The result of `fit`, the path of its file, or "central_europe".
        reference: The first and the last year, such as ``(1971, 2000)``.
        periods: By name, either years or one of the global warming levels ``"+1.5K"``, ``"+2K"``,
            ``"+3K"`` and ``"+4K"``, which stand for the 20 years in which a run's driving model
            reaches them: ``{"far": (2071, 2100), "level": "+2K"}``.
        observed: Rain and temperature, in one Dataset or as a pair, to which each run is first
            fitted by `adjust_bias`. Default: None, for the runs as they are.
        observed_years: The first and the last year of that fit. Default: None, for `reference`.
        **options: Those of `extreme_change`, such as `durations`, `return_periods`, `samples`,
            `trend` and `regions`; for files, also `missing` and `running_total` of `read`.

    Examples:
        >>> maps = xc.ensemble_change(
        ...     "cordex", "params.nc", reference=(1971, 2000), periods={"far": (2071, 2100)},
        ...     durations=["1h"], return_periods=[10], samples=2,
        ... )
        >>> maps.climate_upper.dims[:4]
        ('scenario', 'period', 'duration', 'return_period')
    """
    options |= {"reference": reference, "periods": periods}
    options |= {"observed": observed, "observed_years": observed_years}
    return change_of_selection(source, params, lambda data: data, options)


@dataclass(frozen=True)
class EnsembleJob:
    """What is asked of every run. `options` are the other arguments of `extreme_change`."""

    params: Parameters
    periods: Mapping[str, Span | float]
    observations: Observations | None
    settings: SimulationSettings
    frequency: Frequency
    hints: Hints
    options: Mapping[str, Any]

    @classmethod
    def from_arguments(cls, params: Stored, arguments: Mapping[str, Any]) -> "EnsembleJob":
        """Check the arguments of `ensemble_change`."""
        options: dict[str, Any] = {"samples": 30, "confidence": 0.9, **arguments}
        observed, years = options.pop("observed", None), options.pop("observed_years", None)
        for flag in ("trend", "step_factors"):
            check_flag(flag, options.get(flag, False))
        reference = options["reference"]
        periods = checked_periods(reference, options.pop("periods"), options.get("min_years", 10))
        if options.get("regions") is not None:
            options["regions"] = open_regions(options["regions"])
        observations = None
        if observed is not None:
            pair = observed if isinstance(observed, tuple | list) else (observed, None)
            if len(pair) != 2:
                raise InputError("observed= takes one Dataset, or a pair of rain and temperature.")
            years = checked_years(reference if years is None else years, "observed_years")
            observations = Observations.of(pair[0], pair[1], years)
        elif years is not None:
            raise InputError("observed_years are those of observed=, which is not given.")

        def take(kind: Callable[..., Any]) -> dict[str, Any]:
            return {k: options.pop(k) for k in inspect.signature(kind).parameters if k in options}

        settings = SimulationSettings(**take(SimulationSettings))
        frequency = Frequency.of(**take(Frequency.of))
        hints = Hints(**take(Hints))
        parameters = load_parameters(params)
        return cls(parameters, periods, observations, settings, frequency, hints, options)

    def compute_change(
        self, rain: Source, temperature: Source | None, spans: Mapping[str, Any]
    ) -> xr.Dataset:
        """`extreme_change` of some runs, after their bias is removed if there are observations."""
        hints = self.hints
        if self.observations:
            source = rain if temperature is None else temperature
            rain = remove_bias(rain, source, self.observations, self.settings.max_distance, hints)
            temperature, hints = None, Hints()
        options = {**self.options, "periods": spans, "temperature": temperature}
        return extreme_change(
            rain,
            self.params.dataset,
            self.settings,
            frequency=self.frequency,
            hints=hints,
            **options,
        )


def change_of_selection(
    source: Any, params: Stored, select: Select, options: dict[str, Any]
) -> xr.Dataset:
    """`ensemble_change` on the part of each run that `select` returns.

    `source` may also be the list that `open_members` returned.
    """
    reading = {} if is_in_memory(source) else {k: options[k] for k in READING if k in options}
    job = EnsembleJob.from_arguments(params, {k: v for k, v in options.items() if k not in reading})
    read_options, notes = _check_read_options(reading), Notes()
    read_options = replace(read_options, variable=options.get("variable"))
    index = index_source(source, read_options)
    try:
        if isinstance(index, Source):
            result = _change_of_array(select(index), job, read_options, notes)
        elif job.options.get("temperature") is not None:
            raise InputError("Each member has its own temperature: put its files beside the rain.")
        else:
            runs = list_members(index, job.params.generator.predictor, read_options, notes)
            inputs = f"{len(runs)} runs in memory"
            if isinstance(index, Catalog):
                inputs = file_names(list(dict.fromkeys(index.df["uri"])))
            result = _change_of_runs(runs, job, select, notes, inputs)
    finally:
        notes.give()
    if notes.left_out:
        result.attrs["left_out"] = "\n".join(notes.left_out)
    return share_disk_check(summarize(result))


def _check_read_options(given: dict[str, Any]) -> ReadOptions:
    check_flag("running_total", given.get("running_total", False))
    if not isinstance(given.get("variable"), str | None):
        raise InputError("An ensemble has one variable of rain; give variable= a single name.")
    return replace(ReadOptions(**given), missing=codes(given.get("missing")))


def _change_of_array(
    data: xr.Dataset, job: EnsembleJob, read_options: ReadOptions, notes: Notes
) -> xr.Dataset:
    """All members at once, unless warming levels or their own scenarios set them apart."""
    if not member_dims(data):
        raise InputError(
            f"There is no ensemble among the dimensions {list(data.dims)}. Call its dimension "
            "'member', or give files that say which model run they are from."
        )
    temperature = job.options.get("temperature")
    scenarios = set() if scenario_dim(data) else set(find_member_scenarios(data))
    if not has_levels(job.periods) and len(scenarios - {""}) < 2:
        return job.compute_change(data, temperature, job.periods)
    if has_levels(job.periods) and not any(
        coordinate_role(*c) == "run" for c in data.coords.items()
    ):
        raise InputError(
            "Warming levels need one dimension 'member' whose labels name the driving models, like "
            "'MPI-ESM-LR_r1i1p1_RCA4'. Label it so, or give a folder of CORDEX or CMIP files."
        )
    predictor = job.params.generator.predictor if temperature is None else None
    runs = list_members(data, predictor, read_options, notes)
    if temperature is not None:
        runs = [replace(run, temperature=_select_run(temperature, run)) for run in runs]
    result = _change_of_runs(runs, job, lambda run: run, notes, None)
    result = _restore_labels(result, data)
    return result if data.chunks else result.compute()


def _select_run(temperature: Source, run: MemberRun) -> xr.Dataset:
    """The part of a separate temperature that belongs to `run`."""
    if isinstance(temperature, xr.DataArray):
        temperature = temperature.to_dataset(name=temperature.name or "tas")
    chosen = {dim: run.rain[dim].item() for dim in member_dims(temperature)}
    if (across := scenario_dim(temperature)) is not None:
        chosen[across] = run.scenario
    selected = temperature.sel(chosen).drop_vars(across or [])
    return selected.transpose("time", ...).chunk()


def _restore_labels(result: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Give a joined result the names, order and coordinates of the array that it was made from."""
    dim, members = member_dims(data)[0], describe_members(data)
    firsts = [members.index(member) for member in dict.fromkeys(members)]
    result = result.reindex(member=[members[i] for i in firsts]).drop_vars("member")
    if (across := scenario_dim(data)) is not None:
        labels = list(map(to_text, data[across].values))
        result = result.reindex(scenario=labels).rename(scenario=across)
    elif result.sizes["scenario"] == 1:
        result = result.squeeze("scenario")
    coords = {
        name: coordinate.isel({dim: firsts}, missing_dims="ignore")
        for name, coordinate in data.coords.variables.items()
        if (coordinate.dims == (dim,) and coordinate_role(name, coordinate) != "scenario")
        or (not coordinate.dims and coordinate_role(name, coordinate) == "run")
    }
    result = result.rename_dims(member=dim) if dim != "member" else result
    # The dimensions in the order that `extreme_change` gives the whole array.
    leading = [d for d in ("period", "duration", "return_period", "year") if d in result.dims]
    ordered = result.transpose(*leading, ...)
    return result.assign({name: ordered[name].variable for name in result}).assign_coords(coords)


def _change_of_runs(
    runs: list[MemberRun], job: EnsembleJob, select: Select, notes: Notes, inputs: str | None
) -> xr.Dataset:
    """Scenarios of a member on the same days go together, so that they share their reference."""
    if has_levels(job.periods) and any(run.scenario == UNNAMED_SCENARIO for run in runs):
        raise InputError(
            "The years of a warming level depend on the scenario, and the data names none. Add it, "
            "as in data.assign_coords(scenario='rcp85'), or give the periods as years."
        )
    groups: list[tuple[dict[str, Span], list[MemberRun]]] = []
    for run in runs:
        spans = _find_covered_periods(run, job, notes)
        alike = (group for same, group in groups if same == spans and _share_days(group[0], run))
        if group := next(alike, None):
            group.append(run)
        elif spans:
            groups.append((spans, [run]))
    results = []
    for spans, group in groups:
        with notes.about(group[0].member):
            rain = _stack_scenarios({run.scenario: select(run.rain) for run in group})
            temperatures = {r.scenario: select(r.temperature) for r in group if r.temperature}
            temperature = _stack_scenarios(temperatures) if temperatures else None
            maps = job.compute_change(rain, temperature, spans)
        cell_dims = [dim for dim in maps["reference_years"].dims if dim != "scenario"]
        maps = maps.transpose("scenario", ..., *cell_dims)
        results.append(MemberResult(group[0].member, spans, maps))
    return join_results(results, job.periods, notes, inputs)


def _find_covered_periods(run: MemberRun, job: EnsembleJob, notes: Notes) -> dict[str, Span]:
    """The periods for which a run has enough years; none if it lacks the reference."""
    label, min_years = f"{run.member} ({run.scenario})", job.options.get("min_years", 10)
    periods, remarks = years_of(job.periods, run.member, run.scenario)
    for remark in remarks:
        if len(periods) < len(job.periods) and remark.startswith("Left out"):
            notes.leave_out(label, remark)
        else:
            notes.add(label, remark, AssumptionWarning)
    spans = [("the reference period", job.options["reference"])]
    spans += [(f"the period '{name}'", span) for name, span in periods.items()]
    needed = {"rain": run.rain}
    if job.params.generator.predictor and run.temperature is not None:
        needed["temperature"] = run.temperature
    enough = np.ones(len(spans), bool)
    for data in needed.values():
        stamps = decode_stamps(data["time"].variable, run.member)
        axis, slots = place_stamps(stamps, run.member, amounts=False)
        years = axis.years()[np.unique(np.asarray(slots) // axis.steps_per_day)]
        days = [((first <= years) & (years <= last)).sum() for _, (first, last) in spans]
        enough &= [has_enough_days(count, axis.year_length, min_years) for count in days]
    for (name, (first, last)), covered in zip(spans, enough, strict=True):
        if not covered:
            lacking = f"{min_years:g} years of {' and '.join(needed)}"
            notes.add(label, f"Under {lacking} in {name} ({first}-{last}): NaN.")
    usable = enough[1:] & enough[0]
    return {name: periods[name] for name, kept in zip(periods, usable, strict=True) if kept}


def _share_days(first: MemberRun, second: MemberRun) -> bool:
    pairs = ((first.rain, second.rain), (first.temperature, second.temperature))
    return first.member == second.member and all(
        a is b
        or (a is not None and b is not None and a["time"].variable.identical(b["time"].variable))
        for a, b in pairs
    )


def _stack_scenarios(runs: dict[str, xr.Dataset]) -> xr.Dataset:
    first, variables = next(iter(runs.values())), {}
    for name, array in first.data_vars.items():
        try:
            values = [
                on_same_cells(run[name].data, list_cells(run), list_cells(first))
                for run in runs.values()
            ]
        except InputError as error:
            raise InputError(f"Its scenarios are not on the same cells. {error}") from None
        dims = ("time", "scenario", *array.dims[1:])
        variables[name] = xr.Variable(dims, da.stack(values, axis=1), array.attrs, array.encoding)
    return first.assign(variables).assign_coords(scenario=list(runs))
