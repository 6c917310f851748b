"""The climate runs of a study, at one place."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xcascade.cf.find import coordinate_role, find_rain, find_time, temperature_kinds
from xcascade.cf.series import normalise_rain
from xcascade.ensemble.agreement import member_dims
from xcascade.ensemble.runs import change_of_selection
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.grids.catalog import Catalog, NoRuns, catalog, is_scenario, kind_named
from xcascade.io.read import read_with
from xcascade.products.study.gauge import at_one_place, place_of
from xcascade.products.study.request import Place

FEWEST_YEARS = 10
_NORMAL = 30  # years
# Today's climate is no later than the last standard normal period; without a date, it is that
# of the runs' usual reference.
_LAST_YEAR, _UNDATED = 2020, (1971, 2000)
_LAZY = ReadOptions(lazy=True, numeric_time=True)


@dataclass(frozen=True)
class Runs:
    source: Catalog | xr.Dataset
    labels: dict[str, str]
    near: Place | None
    place: Place | None  # of the chosen cell
    years: list[set[int]]  # of each model chain
    synthetic: bool
    _held: dict[str, xr.Dataset] = field(default_factory=dict)

    def change(self, params: xr.Dataset, **options: Any) -> xr.Dataset:
        """Over scenario, member, period, duration and return period; in memory."""
        result = change_of_selection(self.source, params, self._cell, options).compute()
        ours = ("scenario", "member", "period", "duration", "return_period")
        return result.squeeze([d for d in result.dims if d not in ours]).transpose(*ours)

    def _cell(self, run: xr.Dataset) -> xr.Dataset:
        """Read once, since a study goes through the runs several times."""
        cell = _at_place(run, self.labels, self.near).chunk()
        if (key := tokenize(cell)) not in self._held:
            self._held[key] = cell.persist()
        return self._held[key]

    def covered(self, span: Span) -> int:
        """The most years that a chain has of `span`."""
        return max(len(own & set(range(span[0], span[1] + 1))) for own in self.years)

    def check(self, label: str, span: Span) -> None:
        if (found := self.covered(span)) < FEWEST_YEARS:
            years = set.union(*self.years)
            raise InputError(
                f"The runs have {found} years of {label} ({span[0]}-{span[1]}), and "
                f"{FEWEST_YEARS} are the least. They go from {min(years)} to {max(years)}; "
                "choose other years, or add the historical runs and the scenarios."
            )

    def years_like(self, today: Span | None) -> Span:
        """The 30 years, of those that the runs cover best, whose middle is nearest `today`'s."""
        middle = sum(today or _UNDATED) / 2

        def rank(span: Span) -> tuple[int, float]:
            years = set(range(span[0], span[1] + 1))
            return -sum(len(own & years) for own in self.years), abs(sum(span) / 2 - middle)

        spans = [(last - _NORMAL + 1, last) for last in range(_LAST_YEAR - 60, _LAST_YEAR + 1)]
        first, last = min(spans, key=rank)
        held = [year for year in set.union(*self.years) if first <= year <= last]
        return (min(held), max(held)) if held else (first, last)


def open_runs(
    source: Any, labels: dict[str, str], spare: tuple[str, ...], near: Place | None, predictor: str
) -> Runs:
    """The runs, with only their headers read. They need not have the `spare` labels."""
    found = _indexed(source)
    if isinstance(found, Catalog):
        labels = dict(labels)
        found = _chosen(found, labels.pop("scenario", None), labels.pop("member", None))
        kinds = found.df["variable_id"].map(kind_named)
        daily = found.df["frequency"].isin(["day", "none"])
        if not (daily & (kinds == "pr")).any():
            raise InputError("The runs have no daily rain; 'xcascade catalog' lists their files.")
        has_predictor = (kinds == predictor).any()
        years = _years(Catalog(found.df[daily & (kinds == "pr")]))
        sample = read_with(found.df["uri"][daily & (kinds == "pr")].iloc[0], _LAZY)
    else:
        sample = found = _as_ensemble(found)
        has_predictor = predictor in temperature_kinds(found)
    labels = {
        k: v for k, v in labels.items() if k not in spare or k in (*sample.dims, *sample.coords)
    }
    cell = _at_place(sample, labels, near)
    if isinstance(found, xr.Dataset):
        series = normalise_rain(cell.chunk(), daily=True)
        years = [set(series.axis.years()[series.present].tolist())]
    if not has_predictor:
        raise InputError(
            f"The runs have no daily temperature ({predictor}), and the change with warming "
            "follows from it. Put its files beside those of the rain."
        )
    return Runs(found, labels, near, place_of(cell), years, sample.attrs.get("synthetic") == "yes")


def _indexed(source: Any) -> Catalog | xr.Dataset:
    if isinstance(source, xr.DataArray):
        raise InputError("The runs need rain and temperature; pass a Dataset that has both.")
    if isinstance(source, xr.Dataset):
        return source
    try:
        index = catalog(source)
    except NoRuns:
        return read_with(source, _LAZY)
    # Files of a whole ensemble, or of a joined run, keep the attributes of their first run.
    if len(index.runs()) == 1 and not index.df["uri"].nunique() > 2:
        return read_with(list(index.df["uri"]), _LAZY)
    return index


def _chosen(index: Catalog, scenarios: str | None, members: str | None) -> Catalog:
    runs = index.runs()
    if not any(map(is_scenario, runs)):
        raise InputError("The runs have no scenario, such as rcp85; add its files.")
    for name, asked, label in (("scenario", scenarios, "experiment"), ("member", members, "name")):
        known = sorted({getattr(run, label) for run in runs if is_scenario(run)})
        wanted = known if asked is None else asked.split(",")
        if absent := [one for one in wanted if one not in known]:
            raise InputError(f"There is no {name} '{absent[0]}'; there is {', '.join(known)}.")
        runs = {r: v for r, v in runs.items() if not is_scenario(r) or getattr(r, label) in wanted}
    if members is not None:
        chains = {run.chain for run in runs if is_scenario(run)}
        runs = {run: rows for run, rows in runs.items() if run.chain in chains}
    return replace(index, df=pd.concat(runs.values()).sort_index())


def _years(index: Catalog) -> list[set[int]]:
    chains: dict[Any, set[int]] = defaultdict(set)
    for run, rows in index.runs().items():
        for dates in rows["time_range"]:
            ends = re.fullmatch(r"(\d{4})\d*-(\d{4})\d*", dates)
            first, last = map(int, ends.groups()) if ends else (1850, 2300)
            chains[run.chain] |= set(range(first, last + 1))
    return list(chains.values())


def _as_ensemble(data: xr.Dataset) -> xr.Dataset:
    """With the dimensions scenario and member, also for a single run."""
    if len(dims := member_dims(data)) > 1:
        raise InputError(f"The runs lie along {' and '.join(dims)}; stack these into 'member'.")
    scenarios = [str(dim) for dim in data.dims if coordinate_role(dim, data[dim]) == "scenario"]
    unnamed = {"scenario": str(data.attrs.get("experiment_id", "future")), "member": "run"}
    if unnamed["scenario"] == "historical":
        unnamed["scenario"] = "future"
    for name, own in (("member", dims), ("scenario", scenarios)):
        if not own:
            data = data.expand_dims(name if name in data.coords else {name: [unnamed[name]]})
        elif own[0] != name:
            data = data.drop_vars(name, errors="ignore").rename({own[0]: name})
        labels = [v.decode() if isinstance(v, bytes) else str(v) for v in data[name].values]
        data = data.assign_coords({name: np.array(labels, object)})
    return data


def _at_place(run: xr.Dataset, labels: dict[str, str], near: Place | None) -> xr.Dataset:
    array = run[next(iter(run.data_vars))] if len(run.data_vars) == 1 else find_rain(run)
    kept = ("scenario", "member", array[find_time(array, "The runs")].dims[0])
    dims = [str(dim) for dim in array.dims if dim not in kept]
    return at_one_place(run, dims, labels, near, "the runs")
