"""The members of a catalog: each scenario joined to its historical run.

What is asked of every run of an ensemble.

An ensemble that lies in one array, along a dimension such as "member".
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import Source, coordinate_role
from xcascade.cf.series import Hints
from xcascade.ensemble.agreement import member_dims
from xcascade.ensemble.warming_levels import checked_periods, has_levels, level_coords, years_of
from xcascade.errors import InputError, InputWarning, warn
from xcascade.extremes.change import Span
from xcascade.generators.parameters import Stored
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.grids.catalog import (
    RUN_COLUMNS,
    Catalog,
    describe_left_out,
    historical_of,
    is_scenario,
    kind_named,
)
from xcascade.io.grids.run_names import Run
from xcascade.io.read import read_with
from xcascade.prepare.bias import Observations, checked_years, without_bias


@dataclass(frozen=True)
class MemberRun:
    """One member under one scenario. Each variable keeps its own days."""

    member: str
    scenario: str
    rain: xr.Dataset
    temperature: xr.Dataset | None


class Notes:
    """Warnings by member, so that one which many share is given once."""

    def __init__(self) -> None:
        self._members: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, member: str, message: str) -> None:
        self._members[message][member] = None

    @contextmanager
    def about(self, member: str) -> Iterator[None]:
        """Errors and warnings within name the member."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", InputWarning)
                yield
        except InputError as error:
            raise InputError(f"{member}: {error}") from error
        for warning in caught:
            if warning.category is InputWarning:
                self.add(member, str(warning.message))
            else:
                warnings.warn(warning.message, stacklevel=3)

    def give(self) -> None:
        for message, members in self._members.items():
            warn(f"{', '.join(members)}: {message}")


def records(
    index: Catalog, predictor: str | None, options: ReadOptions, notes: Notes
) -> list[MemberRun]:
    """Lazy data for each scenario that has rain, and the predictor if there is one."""
    for problem in describe_left_out(index):
        warn(f"A file is {problem}")
    rows = Catalog(_of_one_step(index.df, options.variable)).runs()
    runs = list(rows)
    if len(domains := sorted({run.domain for run in runs})) > 1:
        raise InputError(f"The files cover the domains {', '.join(domains)}. Give those of one.")
    scenarios = [run for run in runs if is_scenario(run)]
    partners = {run: historical_of(run, runs) for run in scenarios}
    for run in runs:
        if not is_scenario(run) and run not in partners.values():
            notes.add(str(run), "Left out: no scenario continues it.")
    found = []
    for run, before in partners.items():
        parts = [run] if before is None else [before, run]
        if before and before.version != run.version:
            notes.add(str(run), f"Joined to the historical run of version {before.version}.")
        if any(o.chain == run.chain and o.experiment == run.experiment and o != run for o in runs):
            notes.add(str(run), "Another version of this run is a member too, so it counts twice.")
        rain, warmth = (
            [_files(rows[part], kind, options.variable, part, notes) for part in parts]
            for kind in ("pr", predictor or "tas")
        )
        if not rain[-1] or (predictor and not warmth[-1]):
            notes.add(str(run), f"Left out: it has no daily {predictor if rain[-1] else 'pr'}.")
            continue
        with notes.about(str(run)):
            pr, tas = _read(rain, replace(options, only="pr")), None
            if all(warmth) or predictor:
                tas = _read(warmth, replace(options, only=predictor or "tas", variable=None))
        found.append(MemberRun(run.name, run.experiment, pr, tas))
    return found


def _of_one_step(rows: pd.DataFrame, variable: str | None) -> pd.DataFrame:
    """The daily files; if no rain is among them, also the finest hourly ones that they lack."""
    names, daily = rows["variable_id"], rows["frequency"].isin(["day", "Aday", "none"])
    rain = names == variable if variable else names.map(kind_named) == "pr"
    hours = rows["frequency"].str.extract(r"^E?(\d+)hr(?:Pt)?$")[0].astype(float)
    if (rain & daily).any() or hours[rain].isna().all():
        return rows[daily]
    # Rain has one step in all runs, so that they compare. A temperature may have any.
    series = [rows[column] for column in (*RUN_COLUMNS, "variable_id")]
    steps = hours.mask(daily, 0)
    chosen = steps == steps.groupby(series).transform("min")
    return rows[chosen.mask(rain, hours == hours[rain].min())]


def _files(
    rows: pd.DataFrame, kind: str, variable: str | None, run: Run, notes: Notes
) -> list[str]:
    names = rows["variable_id"]
    rows = rows[names == variable if variable and kind == "pr" else names.map(kind_named) == kind]
    dated = sorted({version for version in rows["version"] if version[1:].isdigit()})
    if len(dated) > 1:
        notes.add(str(run), f"Of the releases {', '.join(dated)} of {kind}, the last is used.")
        rows = rows[rows["version"] == dated[-1]]
    return list(rows["uri"])


def _read(files: list[list[str]], options: ReadOptions) -> xr.Dataset:
    options = replace(options, lazy=True, numeric_time=True)
    dataset = read_with([file for part in files for file in part], options)
    if taken := {"member", "scenario"} & set(dataset.dims):
        raise InputError(f"Its files have a dimension '{taken.pop()}'; give them one run each.")
    return dataset.drop_vars(["member", "scenario"], errors="ignore")


@dataclass(frozen=True)
class EnsembleJob:
    """`options` are the other arguments of `extreme_change`."""

    params: Stored
    periods: Mapping[str, Span | float]
    observations: Observations | None
    options: Mapping[str, Any]
    left_out: list[str]  # of warming levels, filled in on the way

    @classmethod
    def of(cls, params: Stored, options: Mapping[str, Any]) -> "EnsembleJob":
        """From the arguments of `ensemble_change`."""
        rest = dict(options)
        observed, years = rest.pop("observed", None), rest.pop("observed_years", None)
        periods = checked_periods(rest["reference"], rest.pop("periods"), rest.get("min_years", 10))
        if observed is None:
            if years is not None:
                raise InputError("observed_years are those of observed=, which is not given.")
            return cls(params, periods, None, rest, [])
        pair = observed if isinstance(observed, tuple | list) else (observed, None)
        if len(pair) != 2:
            raise InputError("observed= takes one Dataset, or a pair of rain and temperature.")
        years = checked_years(rest["reference"] if years is None else years, "observed_years")
        return cls(params, periods, Observations.of(pair[0], pair[1], years), rest, [])

    def spans(self, member: str, scenario: str, notes: Notes) -> dict[str, Span]:
        """The years of one run's periods."""
        spans, remarks = years_of(self.periods, member, scenario)
        for remark in remarks:
            notes.add(f"{member} ({scenario})", remark)
            if remark.startswith("Left out"):
                self.left_out.append(f"{member} ({scenario}): {remark}")
        return spans

    def change(self, rain: Source, warmth: Source | None, spans: Mapping[str, Any]) -> xr.Dataset:
        """`extreme_change` of some runs, after their bias is removed if there are observations."""
        options = {**self.options, "periods": spans, "temperature": warmth}
        if self.observations:
            hints = Hints(**{k: options.pop(k) for k in Hints.__annotations__ if k in options})
            source = rain if warmth is None else warmth
            reach = options.get("max_distance", 50.0)
            rain = without_bias(rain, source, self.observations, reach, hints)
            options["temperature"] = None
        return rain.cascade.extreme_change(self.params, **options)


def change_of_array(data: Source, job: EnsembleJob, notes: Notes) -> xr.Dataset:
    """All runs at once, or one by one where warming levels give each its own years."""
    warmth = job.options.get("temperature")
    if not has_levels(job.periods):
        return job.change(data, warmth, job.periods)
    runs, scenarios = _runs(data), _scenarios(data)
    dims = (*scenarios.dims, *runs.dims)
    used = [
        [job.spans(str(r), str(s), notes) for r in runs.values] for s in scenarios.values.ravel()
    ]
    if absent := [n for n in job.periods if not any(n in own for row in used for own in row)]:
        raise InputError(f"No member has years for the period '{absent[0]}'; the warnings say why.")
    names = np.array(list(map(str, job.periods)), object)
    found = {}
    for i, j in np.ndindex(len(used), runs.size):
        if used[i][j]:
            one = data.isel(dict(zip(dims[::-1], ([j], [i]), strict=False)))
            with notes.about(str(runs.values[j])):
                maps = job.change(one, warmth, used[i][j])
            found[i, j] = maps.drop_vars(["first_year", "last_year"]).reindex(period=names)
    like = next(iter(found.values()))
    variables = {}
    for name, array in like.items():
        nothing = xr.full_like(array.variable, np.nan)
        rows = [
            [found[i, j][name].variable if (i, j) in found else nothing for j in range(runs.size)]
            for i in range(len(used))
        ]
        joined = [xr.Variable.concat(row, dims[-1]) for row in rows]
        variables[name] = xr.Variable.concat(joined, dims[0]) if scenarios.ndim else joined[0]
    coords = {k: v for k, v in like.coords.variables.items() if not set(dims) & set(v.dims)}
    coords |= {k: data[k].variable for k in like.coords if k not in coords}
    for name, variable in level_coords(job.periods, used, ("_row", dims[-1])).items():
        values = variable if scenarios.ndim else variable.isel(_row=0, missing_dims="ignore")
        coords[name] = xr.Variable(
            [dims[0] if d == "_row" else d for d in values.dims], values.data, values.attrs
        )
    return xr.Dataset(variables, coords, like.attrs)


def _runs(data: Source) -> xr.Variable:
    """For each member, all that its labels say of it."""
    dims = member_dims(data)
    labels = [
        variable.set_dims({dims[0]: data.sizes[dims[0]]}).values.astype(str)
        for name, variable in data.coords.variables.items()
        if len(dims) == 1
        and variable.dims in ((), (dims[0],))
        and coordinate_role(name, variable) == "run"
    ]
    if not labels:
        raise InputError(
            "Warming levels need one dimension 'member' whose labels name the driving models, like "
            "'MPI-ESM-LR_r1i1p1_RCA4'. Label it so, or give a folder of CORDEX or CMIP files."
        )
    return xr.Variable(dims, ["_".join(parts) for parts in zip(*labels, strict=True)])


def _scenarios(data: Source) -> xr.Variable:
    for name, variable in data.coords.variables.items():
        if coordinate_role(name, variable) == "scenario" and variable.dims in ((), (name,)):
            return xr.Variable(variable.dims, variable.values.astype(str))
    raise InputError(
        "The years of a warming level depend on the scenario, and the data names none. Add it, as "
        "in data.assign_coords(scenario='rcp85'), or give the periods as years."
    )
