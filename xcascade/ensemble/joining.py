"""The results of single runs as one, whatever scenarios, periods, years and cells each has."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import cell_size, lat_lon
from xcascade.cf.provenance import join_provenance
from xcascade.cf.regions import CELL_REACH
from xcascade.ensemble.labels import find_scenario
from xcascade.ensemble.members import Notes
from xcascade.ensemble.warming_levels import has_levels, level_coords
from xcascade.errors import AssumptionWarning, InputError
from xcascade.extremes.change import Span
from xcascade.io.join import is_same_place, pick_cells
from xcascade.prepare.nearest_cells import match_nearest

# How far in km the points of two models may lie apart and still stand for one place.
_POINT_REACH = 20.0


@dataclass(frozen=True)
class MemberResult:
    """What one member gave under some scenarios."""

    member: str
    spans: Mapping[str, Span]
    maps: xr.Dataset  # lazy; scenario is the first dimension, and the cells are the last

    @property
    def cells(self) -> xr.DataArray:
        """The cells or regions, without the labels of the run."""
        years = self.maps["reference_years"].isel(scenario=0, drop=True)
        labels = [name for name, v in years.coords.items() if coordinate_role(name, v) == "run"]
        cells = years.drop_vars([*labels, "parameter_distance"], errors="ignore")
        return cells.copy(data=np.zeros(cells.shape, bool))


def join_results(
    results: list[MemberResult],
    periods: Mapping[str, Span | float],
    notes: Notes,
    inputs: str | None,
) -> xr.Dataset:
    """All results over (scenario, member), on the cells that most of them have."""
    if not results:
        raise InputError(
            "No scenario has daily data for the reference and a period. The warnings say what "
            "each lacks; 'xcascade catalog' lists the files."
        )
    axes = {"period": np.array(list(map(str, periods)), object)}
    for name in axes["period"]:
        if not any(name in result.maps["period"].values for result in results):
            raise InputError(
                f"No member has enough data in the period '{name}'; the warnings say why. Choose "
                "others."
            )
    common = _find_commonest_cells(results)
    if "year" in common.maps.dims:
        axes["year"] = np.unique(np.concatenate([result.maps["year"] for result in results]))
    members = sorted({result.member for result in results})
    spans = {(str(s), r.member): r.spans for r in results for s in r.maps["scenario"].values}
    scenarios = sorted({scenario for scenario, _ in spans})
    blocks, offsets = _collect_blocks(results, common, axes, notes)
    for member in members:
        lacking = [scenario for scenario in scenarios if (scenario, member) not in spans]
        if lacking and not find_scenario(member):
            notes.add(member, f"NaN under {', '.join(lacking)}, whose summary has fewer members.")

    variables = {}
    for name, by_run in blocks.items():
        gap = da.full_like(next(iter(by_run.values())), np.nan)
        rows = [da.stack([by_run.get((s, member), gap) for member in members]) for s in scenarios]
        template = common.maps[name]
        dims = ("scenario", "member", *template.dims[1:])
        variables[name] = xr.Variable(dims, da.stack(rows), template.attrs)

    coords = {
        name: variable
        for name, variable in common.maps.coords.variables.items()
        if coordinate_role(name, variable) != "run" and not {"scenario", *axes} & set(variable.dims)
    }
    coords |= {
        dim: xr.Variable(dim, labels, common.maps[dim].attrs) for dim, labels in axes.items()
    }
    if has_levels(periods):
        used = [[spans.get((s, member), {}) for member in members] for s in scenarios]
        coords.update(level_coords(periods, used).items())
    else:
        ends = np.array(list(periods.values()), np.int32).T
        for name, years in zip(("first_year", "last_year"), ends, strict=True):
            coords[name] = xr.Variable("period", years, common.maps[name].attrs)
    for name, labels in (("scenario", scenarios), ("member", members)):
        coords[name] = xr.Variable(name, np.array(labels, object), {"long_name": name})
    if any(offsets.values()):
        attrs = {"long_name": "largest distance to the member's own cells", "units": "km"}
        coords["member_offset"] = xr.Variable("member", [offsets[m] for m in members], attrs)
    return xr.Dataset(variables, coords, join_provenance([r.maps.attrs for r in results], inputs))


def _find_commonest_cells(results: list[MemberResult]) -> MemberResult:
    def describe_cells(result: MemberResult) -> tuple:
        place = lat_lon(result.cells) or ()
        return result.cells.shape, *(round(float(np.nanmean(axis)) % 360, 3) for axis in place)

    counts = Counter(map(describe_cells, results))
    return max(results, key=lambda result: counts[describe_cells(result)])


def _collect_blocks(
    results: list[MemberResult], common: MemberResult, axes: dict[str, np.ndarray], notes: Notes
) -> tuple[dict[Any, dict[tuple[str, str], da.Array]], dict[str, float]]:
    """Each variable by (scenario, member) on the common cells, and the km that each moved."""
    cell_chunks = common.maps["reference_years"].data.chunksize[1:]
    blocks: dict[Any, dict[tuple[str, str], da.Array]] = defaultdict(dict)
    offsets: dict[str, float] = defaultdict(float)
    for result in results:
        with notes.about(result.member):
            move, offset = _plan_move(result, common, notes)
        offsets[result.member] = max(offsets[result.member], offset)
        maps = result.maps.reset_coords(drop=True).reindex(axes)
        for name, array in maps.items():
            values = move(array.data)
            values = values.rechunk((1, *[-1] * (values.ndim - 1 - len(cell_chunks)), *cell_chunks))
            for scenario, block in zip(maps["scenario"].values, values, strict=True):
                blocks[name][str(scenario), result.member] = block
    return blocks, offsets


def _plan_move(
    result: MemberResult, common: MemberResult, notes: Notes
) -> tuple[Callable[[Any], Any], float]:
    """What puts a member's values on the common cells, and the most km that it moves them."""
    cells, target = result.cells, common.cells
    if cells.dims == target.dims and cells.coords.to_dataset().equals(target.coords.to_dataset()):
        return lambda values: values, 0.0
    size, common_size = cell_size(cells), cell_size(target)
    if size and common_size and not 0.8 < size / common_size < 1.25:
        raise InputError(
            f"Its cells are {size:.3g} km wide and those of {common.member} {common_size:.3g} km, "
            "so their extremes do not compare. Give runs of one resolution."
        )
    match = match_nearest(cells, target, max_distance=np.inf)
    if match.distance is None and cells.size != target.size:
        raise InputError(f"It has other cells than {common.member}, and no lat and lon to match.")
    if match.distance is None or is_same_place(match, cells):
        return lambda values: pick_cells(values, cells, match, target), 0.0
    km = match.distance.variable.set_dims(dict(target.sizes)).values
    near = km <= (CELL_REACH * size if size else _POINT_REACH)
    if not near.any():
        raise InputError(
            f"Its cells lie at least {np.nanmin(km):.3g} km from those of {common.member}. Give "
            "runs for one area."
        )
    offset = float(km[near].max())
    notes.add(
        result.member,
        f"On other cells than {common.member}: each of these takes the nearest, up to "
        f"{offset:.2g} km away, and {(~near).sum():,} without one are NaN.",
        AssumptionWarning,
    )
    return lambda values: da.where(near, pick_cells(values, cells, match, target), np.nan), offset
