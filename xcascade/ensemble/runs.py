"""`extreme_change` for every run of an archive, as one result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source
from xcascade.cf.provenance import file_names
from xcascade.cf.series import Hints
from xcascade.cf.stamps import decode_stamps, place_stamps
from xcascade.chunking.staging import share_disk_check
from xcascade.ensemble.agreement import member_dims, summarize
from xcascade.ensemble.joining import Result, joined
from xcascade.ensemble.members import EnsembleJob, MemberRun, Notes, change_of_array, records
from xcascade.ensemble.warming_levels import Periods
from xcascade.errors import InputError, check_flag
from xcascade.extremes.change import Span, has_enough_days
from xcascade.generators.parameters import Stored, load_parameters
from xcascade.io.common.read_options import ReadOptions, codes
from xcascade.io.grids.catalog import Catalog, NoRuns, catalog, describe_left_out
from xcascade.io.join import on_same_cells
from xcascade.io.read import read_with

Select = Callable[[xr.Dataset], xr.Dataset]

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
    """`extreme_change` for each member and scenario, with their median, range and agreement.

    Each scenario is joined to its historical run, and each member runs in its own calendar. What a
    member lacks is NaN, with a warning, and `member_count` says how many members a summary has.

    Args:
        source: What `catalog` takes or returns; the result is then lazy. Or a Dataset or a file
            that has a dimension `member`.
        params: The result of `fit`, the path of its file, or "central_europe".
        reference: The first and the last year, such as ``(1971, 2000)``.
        periods: By name, either years or one of the global warming levels ``"+1.5K"``, ``"+2K"``,
            ``"+3K"`` and ``"+4K"``, which stand for the 20 years in which a run's driving model
            reaches them: ``{"far": (2071, 2100), "level": "+2K"}``.
        observed: Rain and temperature, in one Dataset or as a pair, to which each run is first
            fitted by `adjust_bias`. Default: None, for the runs as they are.
        observed_years: The first and the last year of that fit. Default: None, for `reference`.
        **options: Those of `extreme_change`, such as `durations`, `return_periods`, `samples`,
            `confidence` and `radius`; for files, also `missing` and `running_total` of `read`.
    """
    options |= {"reference": reference, "periods": periods}
    options |= {"observed": observed, "observed_years": observed_years}
    return change_of_selection(source, params, lambda data: data, options)


def change_of_selection(
    source: Any, params: Stored, select: Select, options: dict[str, Any]
) -> xr.Dataset:
    """`ensemble_change` on the part of each run that `select` returns."""
    opened = isinstance(source, xr.Dataset | xr.DataArray)
    reading = {} if opened else {name: options[name] for name in READING if name in options}
    job = EnsembleJob.of(params, {name: v for name, v in options.items() if name not in reading})
    loaded, notes, hints = load_parameters(params), Notes(), _read_options(reading)
    job = replace(job, params=loaded.dataset)
    index = source if opened else _index(source, replace(hints, lazy=True))
    try:
        if isinstance(index, Catalog):
            result = _change_of_files(index, job, select, loaded.generator.predictor, hints, notes)
        else:
            result = change_of_array(select(index), job, notes)
    finally:
        notes.give()
    if job.left_out:
        result.attrs["left_out"] = "\n".join(job.left_out)
    return share_disk_check(summarize(result))


def _read_options(given: dict[str, Any]) -> ReadOptions:
    check_flag("running_total", given.get("running_total", False))
    if not isinstance(given.get("variable"), str | None):
        raise InputError("An ensemble has one variable of rain; give variable= a single name.")
    return replace(ReadOptions(**given), missing=codes(given.get("missing")))


def _change_of_files(
    index: Catalog,
    job: EnsembleJob,
    select: Select,
    predictor: str | None,
    hints: ReadOptions,
    notes: Notes,
) -> xr.Dataset:
    if job.options.get("temperature") is not None:
        raise InputError("Each member has its own temperature: put its files beside the rain.")
    groups: list[tuple[dict[str, Span], list[MemberRun]]] = []
    for record in records(index, predictor, hints, notes):
        covered = _covered(record, job, bool(predictor), notes)
        alike = (g for spans, g in groups if spans == covered and _alike(g[0], record))
        if group := next(alike, None):
            group.append(record)
        elif covered:
            groups.append((covered, [record]))
    results = []
    for covered, group in groups:
        with notes.about(group[0].member):
            results.append(_run(group, job, select, covered))
    return joined(results, job.periods, notes, file_names(list(dict.fromkeys(index.df["uri"]))))


def _index(source: Any, hints: ReadOptions) -> Catalog | xr.Dataset:
    """The runs of an archive, or the data itself where the files hold a whole ensemble."""
    try:
        index = catalog(source)
    except NoRuns as error:
        if not member_dims(data := read_with(source, hints)):
            raise InputError(f"{error} Or give files with a dimension 'member'.") from None
        return data
    # A merged ensemble keeps the attributes of its first run.
    if len(index.runs()) == 1 and not describe_left_out(index) and index.df["uri"].nunique() <= 2:
        data = read_with(list(index.df["uri"]), hints)
        return data if member_dims(data) else index
    return index


def _covered(record: MemberRun, job: EnsembleJob, warm: bool, notes: Notes) -> dict[str, Span]:
    """The periods for which a record has enough years; none if it lacks the reference."""
    least, own = job.options.get("min_years", 10), job.spans(record.member, record.scenario, notes)
    spans = [("the reference period", job.options["reference"])]
    spans += [(f"the period '{name}'", span) for name, span in own.items()]
    enough = np.ones(len(spans), bool)
    for data in (record.rain, record.temperature if warm else None):
        if data is not None:
            axis, slots = place_stamps(
                decode_stamps(_clock(data), record.member), record.member, amounts=False
            )
            years = axis.years()[np.unique(np.asarray(slots) // axis.steps_per_day)]
            days = [((a <= years) & (years <= b)).sum() for _, (a, b) in spans]
            enough &= [has_enough_days(count, axis.year_length, least) for count in days]
    what, name = "rain and temperature" if warm else "rain", f"{record.member} ({record.scenario})"
    for (label, (first, last)), fine in zip(spans, enough, strict=True):
        if not fine:
            notes.add(name, f"Under {least:g} years of {what} in {label} ({first}-{last}): NaN.")
    return {name: own[name] for name, fine in zip(own, enough[1:] & enough[0], strict=True) if fine}


def _alike(one: MemberRun, other: MemberRun) -> bool:
    """Scenarios on the same days go into one array, where they share their reference."""
    pairs = ((one.rain, other.rain), (one.temperature, other.temperature))
    return one.member == other.member and all(
        a is b or (a is not None and b is not None and _clock(a).identical(_clock(b)))
        for a, b in pairs
    )


def _clock(data: xr.Dataset) -> xr.Variable:
    return data["time"].variable


def _cells(data: xr.Dataset) -> xr.DataArray:
    array = next(iter(data.data_vars.values()))
    return array.isel(time=0, drop=True).copy(data=np.zeros(array.shape[1:], bool))


def _stacked(datasets: list[xr.Dataset], group: list[MemberRun]) -> xr.Dataset:
    first, variables = datasets[0], {}
    for name, array in first.data_vars.items():
        try:
            values = [on_same_cells(d[name].data, _cells(d), _cells(first)) for d in datasets]
        except InputError as error:
            raise InputError(f"Its scenarios are not on the same cells. {error}") from None
        dims = ("time", "scenario", *array.dims[1:])
        variables[name] = xr.Variable(dims, da.stack(values, axis=1), array.attrs)
    labels = {"scenario": [record.scenario for record in group], "member": group[0].member}
    return first.assign(variables).assign_coords(labels)


def _run(
    group: list[MemberRun], job: EnsembleJob, select: Select, spans: Mapping[str, Span]
) -> Result:
    datasets = [select(record.rain) for record in group]
    warmth = [select(record.temperature) for record in group if record.temperature is not None]
    maps = job.change(_stacked(datasets, group), _stacked(warmth, group) if warmth else None, spans)
    cells = _cells(datasets[0])
    maps = maps.transpose("scenario", ..., *cells.dims)
    chunks = maps["change"].data.chunksize[maps["change"].ndim - cells.ndim :]
    return Result(group[0].member, spans, maps, cells, chunks)
