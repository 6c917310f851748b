"""Opening an ensemble as single runs, each scenario joined to its historical run.

The runs may come as files, as one array along "member", or as a collection of Datasets.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import (
    Source,
    coordinate_role,
    find_candidates,
    find_rain,
    find_time,
    is_mapping,
)
from xcascade.ensemble.labels import (
    SCENARIO,
    check_scenario,
    describe_members,
    find_member_scenarios,
    find_scenario,
    member_dims,
    to_text,
)
from xcascade.errors import (
    AssumptionWarning,
    IncompleteDataWarning,
    InputError,
    InputWarning,
    warn,
)
from xcascade.io.common.paths import find_files, is_address
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.grids.catalog import Catalog, NoRuns, catalog, describe_left_out, kind_named
from xcascade.io.grids.run_names import (
    HISTORICAL,
    RUN_COLUMNS,
    Run,
    historical_of,
    is_scenario,
    run_of,
)
from xcascade.io.join import on_same_cells
from xcascade.io.read import read_with

# The scenario of a run that names none.
UNNAMED_SCENARIO = "future"
# No historical experiment of CMIP5 or CMIP6 goes on for so long.
_AFTER_HISTORY = 2025
# Words in the key of a Dataset that say which part of a run it is, not which run.
_PART_OF_RUN = re.compile(
    rf"{SCENARIO.pattern}|(?<![a-z])(hist(orical)?|day|pr|tas(min|max)?)(?![a-z])", re.IGNORECASE
)


@dataclass(frozen=True)
class MemberRun:
    """One member under one scenario, lazy. Each variable keeps its own days, along "time"."""

    member: str
    scenario: str
    rain: xr.Dataset
    temperature: xr.Dataset | None


class Notes:
    """Warnings by member, so that one which many share is given once."""

    def __init__(self) -> None:
        self._members: dict[tuple, dict[str, None]] = defaultdict(dict)
        self.left_out: list[str] = []

    def add(
        self, member: str, cause: str, kind: type[InputWarning] = IncompleteDataWarning
    ) -> None:
        self._members[kind, cause, "", ""][member] = None

    def leave_out(self, member: str, cause: str) -> None:
        """Note a member that is absent from the result, or from one of its periods."""
        self.add(member, cause)
        self.left_out.append(f"{member}: {cause}")

    @contextmanager
    def about(self, member: str) -> Iterator[None]:
        """Errors and warnings within name the member."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", InputWarning)
                yield
        except InputError as error:
            raise InputError(f"{member}: {error}") from error
        for warning in (record.message for record in caught):
            if isinstance(warning, InputWarning):
                key = type(warning), warning.cause, warning.remedy, warning.advice
                self._members[key][member] = None
            else:
                warnings.warn(warning, stacklevel=3)

    def give(self) -> None:
        """Issue the warnings."""
        for (kind, cause, remedy, advice), members in self._members.items():
            warn(f"{', '.join(members)}: {cause}", remedy, kind=kind, advice=advice)
        self._members.clear()


def open_members(
    source: Any, predictor: str | None = "tas", options: ReadOptions | None = None
) -> list[MemberRun]:
    """Each scenario run of anything that `ensemble_change` takes, or of a single run.

    Runs that lack the rain or the `predictor` are left out, with a warning.
    """
    notes, options = Notes(), options or ReadOptions()
    try:
        return list_members(index_source(source, options), predictor, options, notes)
    finally:
        notes.give()


def index_source(source: Any, options: ReadOptions) -> Any:
    """A catalog for an archive, or the data itself where files hold a whole ensemble or one run."""
    if is_in_memory(source):
        return source
    options = replace(options, lazy=True)
    try:
        index = catalog(source)
    except NoRuns:
        return read_with(source, options)
    # A merged ensemble, or a joined run, keeps the attributes of its first part.
    if len(index.runs()) == 1 and not describe_left_out(index) and index.df["uri"].nunique() <= 2:
        data = read_with(list(index.df["uri"]), options)
        if member_dims(data) or not any(map(is_scenario, index.runs())):
            return data
    return index


def is_in_memory(source: Any) -> bool:
    """Whether `source` is opened data rather than files or a catalog of them."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(s, Source | MemberRun) for s in source)
    return isinstance(source, Source | xr.DataTree | dict)


def list_members(
    index: Any, predictor: str | None, options: ReadOptions, notes: Notes
) -> list[MemberRun]:
    """The runs of what `index_source` returned."""
    if isinstance(index, Catalog):
        return _read_catalog_runs(index, predictor, options, notes)
    if isinstance(index, list | tuple) and isinstance(index[0], MemberRun):
        return list(index)
    if isinstance(index, Source):
        parts = {
            Run(driver=member, experiment=scenario): [run]
            for member, scenario, run in _split_array(index)
        }
    else:
        parts = _identify_datasets(index)
    return _join_dataset_runs(parts, predictor, options.variable, notes)


def _pair_with_history(runs: list[Run], notes: Notes) -> dict[Run, list[Run]]:
    """For each scenario run, its parts in the order of time."""
    if len(domains := sorted({run.domain for run in runs})) > 1:
        raise InputError(f"The files cover the domains {', '.join(domains)}. Give those of one.")
    histories = {run: historical_of(run, runs) for run in runs if is_scenario(run)}
    for run in runs:
        if not is_scenario(run) and run not in histories.values():
            notes.add(str(run), "Left out: no scenario continues it.")
    for run, history in histories.items():
        if history and history.version != run.version:
            cause = f"Joined to the historical run of version {history.version}."
            notes.add(str(run), cause, AssumptionWarning)
        if any(o.chain == run.chain and o.experiment == run.experiment and o != run for o in runs):
            cause = "Another version of this run is a member too, so it counts twice."
            notes.add(str(run), cause, AssumptionWarning)
    return {run: [history, run] if history else [run] for run, history in histories.items()}


def _read_catalog_runs(
    index: Catalog, predictor: str | None, options: ReadOptions, notes: Notes
) -> list[MemberRun]:
    for problem in describe_left_out(index):
        warn(f"A file is {problem}", kind=IncompleteDataWarning)
    rows = Catalog(_choose_one_step(index.df, options.variable)).runs()
    members = []
    for run, parts in _pair_with_history(list(rows), notes).items():
        rain_files, temperature_files = (
            [_list_files(rows[part], kind, options.variable, part, notes) for part in parts]
            for kind in ("pr", predictor or "tas")
        )
        if not rain_files[-1] or (predictor and not temperature_files[-1]):
            lacking = predictor if rain_files[-1] else "pr"
            notes.leave_out(str(run), f"Left out: it has no daily {lacking}.")
            continue
        if absent := _find_absent(rain_files + temperature_files if predictor else rain_files):
            notes.leave_out(str(run), f"Left out: there is no file {Path(absent).name}.")
            continue
        with notes.about(str(run)):
            rain, temperature = _read_run(rain_files, replace(options, only="pr"), run), None
            if predictor or (all(temperature_files) and not _find_absent(temperature_files)):
                wanted = replace(options, only=predictor or "tas", variable=None)
                temperature = _read_run(temperature_files, wanted, run)
        members.append(MemberRun(run.name, run.experiment, rain, temperature))
    return members


def _choose_one_step(rows: pd.DataFrame, variable: str | None) -> pd.DataFrame:
    """The daily files; if no rain is among them, also the finest hourly ones that they lack."""
    names, daily = rows["variable_id"], rows["frequency"].isin(["day", "Aday", "none"])
    is_rain = names == variable if variable else names.map(kind_named) == "pr"
    hours = rows["frequency"].str.extract(r"^E?(\d+)hr(?:Pt)?$")[0].astype(float)
    if (is_rain & daily).any() or hours[is_rain].isna().all():
        return rows[daily]
    # Rain has one step in all runs, so that they compare. A temperature may have any.
    series = [rows[column] for column in (*RUN_COLUMNS, "variable_id")]
    steps = hours.mask(daily, 0)
    finest = steps == steps.groupby(series).transform("min")
    return rows[finest.mask(is_rain, hours == hours[is_rain].min())]


def _list_files(
    rows: pd.DataFrame, kind: str, variable: str | None, run: Run, notes: Notes
) -> list[str]:
    """The files of one kind of variable, from its latest release."""
    names = rows["variable_id"]
    rows = rows[names == variable if variable and kind == "pr" else names.map(kind_named) == kind]
    releases = sorted({version for version in rows["version"] if version[1:].isdigit()})
    if len(releases) > 1:
        cause = f"Of the releases {', '.join(releases)} of {kind}, the last is used."
        notes.add(str(run), cause, AssumptionWarning)
        rows = rows[rows["version"] == releases[-1]]
    return list(rows["uri"])


def _find_absent(files: list[list[str]]) -> str | None:
    """The first local file or pattern that is not there. A server's refusal stays an error."""
    for name in (name for part in files for name in part if not is_address(name)):
        try:
            find_files(name)
        except InputError:
            return name
    return None


def _read_run(files: list[list[str]], options: ReadOptions, run: Run) -> xr.Dataset:
    options = replace(options, lazy=True, numeric_time=True)
    dataset = read_with([file for part in files for file in part], options)
    if taken := {"member", "scenario"} & set(dataset.dims):
        raise InputError(f"Its files have a dimension '{taken.pop()}'; give them one run each.")
    return dataset.drop_vars(["member", "scenario"], errors="ignore").assign_coords(member=run.name)


def scenario_dim(data: Source) -> str | None:
    """The dimension along which the scenarios lie, if there is one."""
    return next((str(d) for d in data.dims if coordinate_role(d, data[d]) == "scenario"), None)


def _split_array(data: Source, default: str = "") -> Iterator[tuple[str, str, xr.Dataset]]:
    """The member, the scenario and the data of each run. `default` is for runs that name none."""
    data = data.to_dataset(name=data.name or "pr") if isinstance(data, xr.DataArray) else data
    if len(dims := member_dims(data)) > 1:
        raise InputError(f"The runs lie along {' and '.join(dims)}; stack these into 'member'.")
    has_label = any(coordinate_role(name, v) == "run" for name, v in data.coords.items())
    members = describe_members(data) if dims or has_label else ["run"]
    if dims and not has_label:
        data = data.assign_coords({dims[0]: range(len(members))})
    across, scenarios = scenario_dim(data), find_member_scenarios(data)
    seen = set()
    for number, member in enumerate(members):
        runs = data.isel(dict.fromkeys(dims, number))
        if across is None:
            by_scenario = {scenarios[number] or default or _read_scenario(data): runs}
        else:
            by_scenario = {
                to_text(s): runs.isel({across: i}) for i, s in enumerate(data[across].values)
            }
        for scenario, run in by_scenario.items():
            check_scenario(member, scenario)
            if (member, scenario) in seen:
                raise InputError(f"The member '{member}' is there twice; give each its own label.")
            seen.add((member, scenario))
            names = [k for k, v in run.coords.items() if coordinate_role(k, v) == "scenario"]
            yield member, scenario, run.drop_vars(names)


def _read_scenario(data: xr.Dataset) -> str:
    """The scenario in the attributes of one run. An ensemble has those of its first member only."""
    if member_dims(data):
        return UNNAMED_SCENARIO
    keys = ("experiment_id", "driving_experiment_id", "scenario")
    return find_scenario(" ".join(str(data.attrs.get(key)) for key in keys)) or UNNAMED_SCENARIO


def _identify_datasets(collection: Any) -> dict[Run, list[xr.Dataset]]:
    """The Datasets of a list, a dict or a DataTree, by the run that each is a part of."""
    if isinstance(collection, xr.DataTree):
        nodes = (
            node for node in collection.subtree if any(v.ndim for v in node.data_vars.values())
        )
        keyed = [(node.path.strip("/"), node.to_dataset()) for node in nodes]
    elif isinstance(collection, Mapping):
        keyed = [("_".join(map(str, np.ravel(key))), data) for key, data in collection.items()]
    else:
        keyed = [("", data) for data in collection]
    if not keyed or not all(isinstance(data, Source) for _, data in keyed):
        raise InputError("A collection of runs must hold Datasets, and at least one.")
    parts = defaultdict(list)
    for position, (key, data) in enumerate(keyed):
        run = _identify_dataset(key, data)
        labelled = member_dims(data) or "member" in data.coords
        for label, scenario, part in _split_array(data, run.experiment):
            check_scenario(key, scenario)
            found = replace(run, experiment=scenario)
            if labelled and (member_dims(data) or not run.name):
                found = replace(found, member=label)
            elif not run.name:
                found = replace(found, member="run" if key else str(position))
            names = [k for k, v in part.coords.items() if coordinate_role(k, v) == "run"]
            parts[found].append(part.drop_vars(names).assign_coords(member=found.name))
    return parts


def _identify_dataset(key: str, data: Source) -> Run:
    """A user's key names the member. Without one, intake-esm's columns or the attributes do."""
    prefix = "intake_esm_attrs:"
    columns = {k.removeprefix(prefix): v for k, v in data.attrs.items() if k.startswith(prefix)}
    run = run_of(Path(), data.attrs | columns) or Run()
    run = Run(*(str(columns.get(k, v)) for k, v in zip(RUN_COLUMNS, astuple(run), strict=True)))
    if not columns and (name := re.sub(r"[/._ ]+", "_", _PART_OF_RUN.sub("", key)).strip("_-")):
        run = Run(driver=name if _PART_OF_RUN.search(key) else key, experiment=run.experiment)
    if scenario := find_scenario(key):
        return replace(run, experiment=scenario)
    if run.experiment == HISTORICAL or re.search(r"(?<![a-z])hist", key, re.IGNORECASE):
        # A joined run keeps the attributes of its historical part.
        is_joined = "time" in data.coords and data["time"].dt.year.max() > _AFTER_HISTORY
        return replace(run, experiment=UNNAMED_SCENARIO if is_joined else HISTORICAL)
    return replace(run, experiment="") if run.experiment == "none" else run


def _join_dataset_runs(
    datasets: dict[Run, list[xr.Dataset]], predictor: str | None, variable: Any, notes: Notes
) -> list[MemberRun]:
    members = []
    for run, parts in _pair_with_history(list(datasets), notes).items():
        pieces = [data for part in parts for data in datasets[part]]
        with notes.about(str(run)):
            rain = _join_in_time(pieces, "pr", variable)
            temperature = _join_in_time(pieces, predictor or "tas", None)
        if rain is None or (predictor and temperature is None):
            notes.leave_out(str(run), f"Left out: it has no daily {predictor if rain else 'pr'}.")
            continue
        member = {"member": run.name} if "member" in rain.coords and len(parts) > 1 else {}
        rain = rain.assign_coords(member)
        temperature = None if temperature is None else temperature.assign_coords(member)
        members.append(MemberRun(run.name, run.experiment, rain, temperature))
    return members


def _join_in_time(datasets: list[xr.Dataset], kind: str, variable: Any) -> xr.Dataset | None:
    """One kind of variable from all Datasets that have it, with its bounds and grid mapping."""
    pieces = []
    for data in datasets:
        if not (variable in data if variable else find_candidates(data, kind)):
            continue
        array = find_rain(data, variable) if kind == "pr" else data[find_candidates(data, kind)[0]]
        time = array[find_time(array, str(array.name))]
        described = [
            name
            for name, other in data.data_vars.items()
            if is_mapping(other)
            or coordinate_role(name, other) in ("lat", "lon")
            or name in (time.attrs.get("bounds"), time.encoding.get("bounds"), "time_bnds")
        ]
        piece = data.set_coords(described)
        piece = piece.drop_vars(set(piece.data_vars) - {array.name}).transpose(time.dims[0], ...)
        pieces.append(piece.rename({time.dims[0]: "time", array.name: variable or kind}).chunk())
    if len(pieces) < 2:
        return pieces[0] if pieces else None
    first, name = pieces[0], variable or kind
    if len(units := {piece[name].attrs.get("units") for piece in pieces}) > 1:
        raise InputError(f"Its parts have {kind} in different units, {units}. Convert them to one.")
    placeless = first.drop_vars([k for k, v in first.variables.items() if "time" in v.dims])
    for number, piece in enumerate(pieces):
        values = on_same_cells(piece[name].data, list_cells(piece), list_cells(first))
        clock = {k: v for k, v in piece.coords.variables.items() if "time" in v.dims}
        pieces[number] = placeless.assign_coords(clock).assign(
            {name: (first[name].dims, values, first[name].attrs)}
        )
    return xr.concat(pieces, "time", data_vars="minimal", coords="minimal", compat="override")


def list_cells(run: xr.Dataset) -> xr.DataArray:
    """The coordinates of a run's cells, without time."""
    array = next(iter(run.data_vars.values()))
    return array.isel(time=0, drop=True).copy(data=np.zeros(array.shape[1:], bool))
