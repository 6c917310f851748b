"""The members of a catalog: each scenario joined to its historical run."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from xcascade.errors import InputError, InputWarning, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.grids.catalog import (
    Catalog,
    describe_left_out,
    historical_of,
    is_scenario,
    kind_named,
)
from xcascade.io.grids.catalog_files import RUN_COLUMNS
from xcascade.io.grids.run_names import Run
from xcascade.io.read import read_with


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
