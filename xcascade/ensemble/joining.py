"""The results of single runs as one, whatever scenarios, periods and cells each has."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.grid import cell_size, lat_lon
from xcascade.cf.provenance import join_provenance
from xcascade.ensemble.members import Notes
from xcascade.ensemble.warming_levels import has_levels, level_coords
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.io.join import is_same_place, pick_cells
from xcascade.prepare.nearest_cells import match_nearest

# How far in km the points of two models may lie apart and still stand for one place.
_POINT_REACH = 20.0


@dataclass(frozen=True)
class Result:
    """What one member gave."""

    member: str
    spans: Mapping[str, Span]
    maps: xr.Dataset  # over scenario, then the cells, along its last dimensions
    cells: xr.DataArray
    chunks: tuple[int, ...]  # of the cells in the maps


def joined(
    results: list[Result], periods: Mapping[str, Span | float], notes: Notes, inputs: str
) -> xr.Dataset:
    """All results over (scenario, member), on the cells that most of them have."""
    if not results:
        raise InputError(
            "No scenario has daily data for the reference and a period. The warnings say what "
            "each lacks; 'xcascade catalog' lists the files."
        )
    names = list(map(str, periods))
    if absent := [n for n in names if not any(n in r.maps["period"].values for r in results)]:
        raise InputError(
            f"No member has enough data in the period '{absent[0]}'; the warnings say why. Choose "
            "others."
        )
    common = _on_commonest_cells(results)
    members = sorted({result.member for result in results})
    scenarios = sorted({str(s) for result in results for s in result.maps["scenario"].values})
    blocks: dict[Any, dict[tuple[str, str], da.Array]] = defaultdict(dict)
    offsets = dict.fromkeys(members, 0.0)
    for result in results:
        with notes.about(result.member):
            move, offset = _mover(result, common, notes)
        offsets[result.member] = max(offsets[result.member], offset)
        maps = result.maps.reset_coords(drop=True).reindex(period=np.array(names, object))
        for name, array in maps.items():
            values = move(array.data)
            values = values.rechunk(
                (1, *[-1] * (values.ndim - 1 - common.cells.ndim), *common.chunks)
            )
            for scenario, own in zip(maps["scenario"].values, values, strict=True):
                blocks[name][str(scenario), result.member] = own
    for member in members:
        if lacking := [s for s in scenarios if (s, member) not in blocks["change"]]:
            notes.add(member, f"NaN under {', '.join(lacking)}, whose summary has fewer members.")
    variables = {}
    for name, found in blocks.items():
        nothing = da.full_like(next(iter(found.values())), np.nan)
        values = da.stack(
            [da.stack([found.get((s, m), nothing) for m in members]) for s in scenarios]
        )
        like = common.maps[name]
        variables[name] = xr.Variable(("scenario", "member", *like.dims[1:]), values, like.attrs)
    coords = {
        name: variable
        for name, variable in common.maps.coords.variables.items()
        if name != "member" and not {"scenario", "period"} & set(variable.dims)
    }
    coords["period"] = xr.Variable("period", np.array(names, object), common.maps["period"].attrs)
    if has_levels(periods):
        spans = {(str(s), r.member): r.spans for r in results for s in r.maps["scenario"].values}
        used = [[spans.get((s, m), {}) for m in members] for s in scenarios]
        coords.update(level_coords(periods, used, ("scenario", "member")).items())
    else:
        ends = np.array(list(periods.values()), np.int32).T
        for name, years in zip(("first_year", "last_year"), ends, strict=True):
            coords[name] = xr.Variable("period", years, common.maps[name].attrs)
    for name, texts in (("scenario", scenarios), ("member", members)):
        coords[name] = xr.Variable(name, np.array(texts, object), {"long_name": name})
    if any(offsets.values()):
        attrs = {"long_name": "largest distance to the member's own cells", "units": "km"}
        coords["member_offset"] = xr.Variable("member", list(offsets.values()), attrs)
    return xr.Dataset(variables, coords, join_provenance([r.maps.attrs for r in results], inputs))


def _on_commonest_cells(results: list[Result]) -> Result:
    def signature(result: Result) -> tuple:
        place = lat_lon(result.cells) or ()
        return result.cells.shape, *(round(float(np.nanmean(axis)) % 360, 3) for axis in place)

    counts = Counter(map(signature, results))
    return max(results, key=lambda result: counts[signature(result)])


def _mover(result: Result, common: Result, notes: Notes) -> tuple[Callable[[Any], Any], float]:
    """What puts a member's values on the common cells, and the most km that it moves them."""
    own, onto = result.cells, common.cells
    if own.dims == onto.dims and own.coords.to_dataset().equals(onto.coords.to_dataset()):
        return lambda values: values, 0.0
    size, common_size = cell_size(own), cell_size(onto)
    if size and common_size and not 0.8 < size / common_size < 1.25:
        raise InputError(
            f"Its cells are {size:.3g} km wide and those of {common.member} {common_size:.3g} km, "
            "so their extremes do not compare. Give runs of one resolution."
        )
    match = match_nearest(own, onto, max_distance=np.inf)
    if match.distance is None and own.size != onto.size:
        raise InputError(f"It has other cells than {common.member}, and no lat and lon to match.")
    if match.distance is None or is_same_place(match, own):
        return lambda values: pick_cells(values, own, match, onto), 0.0
    km = match.distance.variable.set_dims(dict(onto.sizes)).values
    near = km <= (0.75 * size if size else _POINT_REACH)
    if not near.any():
        raise InputError(
            f"Its cells lie at least {np.nanmin(km):.3g} km from those of {common.member}. Give "
            "runs for one area."
        )
    offset = float(km[near].max())
    notes.add(
        result.member,
        f"On other cells than {common.member}: each of these takes the nearest, up to "
        f"{offset:.2g} km away (see member_offset), and {(~near).sum():,} without one are NaN.",
    )
    return lambda values: da.where(near, pick_cells(values, own, match, onto), np.nan), offset
