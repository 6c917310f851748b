"""Which cell of one array serves each cell of another.

Picking cells out of an array, in a way that keeps a Dask graph small.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import (
    cell_size,
    coordinate_pair,
    great_circle_km,
    horizontal_dims,
    lat_lon,
    unit_vectors,
)
from xcascade.errors import InputError, warn

CHUNK_VALUES = 2**24

# For each dimension of an array, the position along it that every new cell takes.
Positions = dict[Hashable, xr.Variable]


def take(values: xr.Variable, positions: Positions) -> xr.Variable:
    """Index by `positions`, one dimension at a time where that is possible."""
    positions = {dim: _without_repeats(at) for dim, at in positions.items()}
    new_dims = [dim for at in positions.values() for dim in at.dims]
    if all(at.ndim <= 1 for at in positions.values()) and len(set(new_dims)) == len(new_dims):
        for dim, at in positions.items():
            values = values.isel({dim: _as_slice(at.values)})
        dims = [positions[d].dims[0] if d in positions else d for d in values.dims]
        return xr.Variable(dims, values.data)

    window = {dim: slice(int(at.min()), int(at.max()) + 1) for dim, at in positions.items()}
    values = values.isel(window).transpose(..., *positions)
    indices = xr.broadcast(*(xr.DataArray(at - at.min()) for at in positions.values()))
    key: Any = (..., *(index.values for index in indices))
    dims = [*values.dims[: -len(positions)], *indices[0].dims]
    if values.chunks is None:
        return xr.Variable(dims, values.values[key])
    # Dask's own pointwise indexing makes a far larger graph than one lookup per time chunk.
    widest = max(indices[0].size, int(np.prod(values.shape[-len(positions) :])))
    chunks = {
        dim: -1 if dim in positions else max(1, CHUNK_VALUES // widest) for dim in values.dims
    }
    data = values.chunk(chunks).data
    lead = data.ndim - len(positions)
    taken = data.map_blocks(
        _pick,
        key=key,
        drop_axis=range(lead, data.ndim),
        new_axis=range(lead, len(dims)),
        chunks=(*data.chunks[:lead], *indices[0].shape),
        meta=np.empty((0,) * len(dims), data.dtype),
    )
    return xr.Variable(dims, taken)


def _pick(block: np.ndarray, key: Any) -> np.ndarray:
    return block[key]


def _without_repeats(at: xr.Variable) -> xr.Variable:
    for dim in at.dims:
        if at.sizes[dim] and (at == at.isel({dim: 0})).all():
            at = at.isel({dim: 0})
    return at


def _as_slice(at: np.ndarray) -> int | slice | np.ndarray:
    if not at.ndim:
        return int(at)
    return slice(int(at[0]), int(at[-1]) + 1) if at.size and (np.diff(at) == 1).all() else at


# Places closer than this (km) differ only by the rounding of their coordinates.
_SAME_PLACE = 0.015


@dataclass(frozen=True)
class CellMatch:
    """The source cell for each target cell, over those of the target's dimensions that matter.

    Neither array has coordinates; broadcast them by dimension name.
    """

    index: xr.DataArray  # flat positions in the source's cells, in C order
    distance: xr.DataArray | None  # km; None unless both sides have a place


def check_max_distance(max_distance: object) -> None:
    """Refuse what is not a distance in km."""
    if not isinstance(max_distance, Real) or not float(max_distance) >= 0:
        raise InputError(f"max_distance is {max_distance}; give it in km, as 0 or more.")


def match_nearest(source: xr.DataArray, target: xr.DataArray, *, max_distance: float) -> CellMatch:
    """Match the cells of `target` to those of `source`. Only their coordinates are used.

    Places match by great-circle distance, up to `max_distance` km; a source with one place
    serves every cell, however far. All other dimensions of the source match by their labels.
    What cannot be matched raises `InputError`.
    """
    check_max_distance(max_distance)
    positions, distance = _positions(source, _cells(target))
    if distance is not None and not _has_one_place(source) and (distance > max_distance).any():
        raise InputError(
            f"{_too_far(source, distance, max_distance)} Select the area that both cover, "
            "or raise max_distance."
        )
    index, stride = xr.Variable((), 0), 1
    for dim in reversed(source.dims):
        index = index + positions[dim] * stride
        stride *= source.sizes[dim]
    return CellMatch(
        xr.DataArray(index).transpose(*target.dims, missing_dims="ignore"),
        None
        if distance is None
        else xr.DataArray(distance).transpose(*target.dims, missing_dims="ignore"),
    )


def onto_cells(
    field: xr.DataArray, target: xr.DataArray, *, max_distance: float = 50.0
) -> xr.DataArray:
    """`field` on the cells of `target`, with dimensions "time" and some of the target's.

    A cell takes the nearest value, or the area mean of the valid pixels where `field` is a grid
    at least twice as fine. Cells past `max_distance` km get NaN and a warning, and if all are,
    that is an error. Only the time coordinate is kept. The result is lazy if `field` is.
    """
    source, cells = _cells(field), _cells(target)
    _refuse_other_runs(source, cells)
    positions, distance = _positions(source, cells)
    distance = distance_between_points(source, cells) if distance is None else distance
    size, target_size = cell_size(source), cell_size(cells)
    far = None
    if distance is not None:
        # A place inside a coarse cell is served by it, however far the centre is.
        far = _out_of_reach(source, distance, max(max_distance, 0.75 * (size or 0)))
    if size and target_size and target_size >= 2 * size and _is_grid(source) and _is_grid(cells):
        values = _averaged(field.variable, source, cells, positions)
    else:
        values = take(field.variable, positions)
    if far is not None:
        values = values.where(~far)
    coords = {name: v for name, v in field.coords.variables.items() if v.dims == ("time",)}
    values = values.transpose("time", *cells.dims, missing_dims="ignore")
    return xr.DataArray(values, coords=coords, name=field.name, attrs=field.attrs)


def distance_between_points(source: xr.DataArray, target: xr.DataArray) -> xr.Variable | None:
    """The km between two single places, which are matched without a look at where they are."""
    here, there = lat_lon(source), lat_lon(target)
    if not here or not there or any(own.size > 1 for own in (*here, *there)):
        return None
    ends = (unit_vectors(lat.values.ravel(), lon.values.ravel()) for lat, lon in (here, there))
    return xr.Variable((), great_circle_km(*ends).item())


def _out_of_reach(source: xr.DataArray, distance: xr.Variable, limit: float) -> xr.Variable | None:
    far = distance > limit
    if not far.any():
        return None
    problem = _too_far(source, distance, limit)
    if _has_one_place(source):
        warn(f"{problem} Its one series is taken for them all the same.")
        return None
    if far.all():
        raise InputError(f"{problem} Give data for the area of the rain, or a single series.")
    warn(f"{problem} They are left without it.")
    return far


def _too_far(source: xr.DataArray, distance: xr.Variable, limit: float) -> str:
    km = distance.values
    return (
        f"{(km > limit).sum()} of {km.size} places lie more than {limit:.4g} km from any cell of "
        f"{_called(source)}, the farthest {km.max():.0f} km."
    )


def _has_one_place(cells: xr.DataArray) -> bool:
    return all(cells.sizes.get(dim, 1) == 1 for dim in horizontal_dims(cells))


def _is_grid(cells: xr.DataArray) -> bool:
    dims = horizontal_dims(cells)
    return len(dims) == 2 and all(cells.sizes[d] > 1 for d in dims) and bool(lat_lon(cells))


def _averaged(
    values: xr.Variable, source: xr.DataArray, target: xr.DataArray, positions: Positions
) -> xr.Variable:
    """The area mean, and the nearest value in cells that no pixel reaches."""
    from xcascade.prepare.coarsen import area_mean, overlap

    shared = overlap(source, target)
    others = {dim: at for dim, at in positions.items() if dim not in shared.source_sizes}
    bare = np.flatnonzero(shared.cell_area == 0)
    closest = [positions[d].set_dims(shared.target_sizes).values for d in shared.source_sizes]
    pixel = np.ravel_multi_index(closest, tuple(shared.source_sizes.values())).ravel()[bare]
    filled = replace(
        shared,
        pixel=np.append(shared.pixel, pixel),
        cell=np.append(shared.cell, bare),
        area=np.append(shared.area, np.ones(bare.size)),
    )
    return take(area_mean(values, filled, min_valid=0), others)


def _cells(array: xr.DataArray) -> xr.DataArray:
    """The coordinates of `array` without time and without its values."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim != "time"}
    coords = {k: v for k, v in array.coords.variables.items() if "time" not in v.dims}
    return xr.DataArray(
        np.broadcast_to(False, tuple(sizes.values())),
        coords=xr.Coordinates(coords, indexes={}),
        dims=tuple(sizes),
        name=array.name,
        attrs=array.attrs,
    )


def _called(array: xr.DataArray) -> str:
    return "the source" if array.name is None else f"'{array.name}'"


def _refuse_other_runs(source: xr.DataArray, target: xr.DataArray) -> None:
    """One run's weather must not stand in for another's, as one place may for another."""
    for name, own in source.coords.variables.items():
        if (
            own.size == 1
            and name in target.coords
            and coordinate_role(name, own) in ("run", "scenario")
        ):
            _look_up(source, name, target[name].variable)


def _positions(source: xr.DataArray, target: xr.DataArray) -> tuple[Positions, xr.Variable | None]:
    """For each dimension of the source, the position along it of every target cell."""
    if not source.size:
        raise InputError(f"There are no cells in {_called(source)}. Check the selection.")
    if source.shape == target.shape and not _has_labels(source) and not _has_labels(target):
        same_names = set(source.dims) == set(target.dims)
        pairs = zip(source.dims, source.dims if same_names else target.dims, strict=True)
        runs = any(
            coordinate_role(dim, xr.Variable((), 0)) in ("run", "scenario") for dim in target.dims
        )
        if dict(source.sizes) == dict(target.sizes) or not (same_names or runs):
            return {d: xr.Variable([t], np.arange(source.sizes[d])) for d, t in pairs}, None
    positions: Positions = {}
    distance = None
    here, there = lat_lon(source), lat_lon(target)
    if here and there:
        positions, distance = _by_place(source, target, here, there)
    for dim in source.dims:
        if dim not in positions:
            positions[dim] = _by_label(source, target, dim)
    return positions, distance


def _has_labels(cells: xr.DataArray) -> bool:
    return any(coordinate.ndim for coordinate in cells.coords.variables.values())


def _by_place(
    source: xr.DataArray,
    target: xr.DataArray,
    here: tuple[xr.DataArray, xr.DataArray],
    there: tuple[xr.DataArray, xr.DataArray],
) -> tuple[Positions, xr.Variable]:
    lat, lon = (a.variable for a in xr.broadcast(*here))
    to_lat, to_lon = (a.variable for a in xr.broadcast(*there))
    if lat.ndim > 1 and set(lat.dims) == set(to_lat.dims):
        to_lat, to_lon = to_lat.transpose(*lat.dims), to_lon.transpose(*lat.dims)
    if lat.ndim > 1 and np.array_equal(lat, to_lat) and np.array_equal(lon, to_lon):
        sizes = zip(lat.dims, to_lat.dims, lat.shape, strict=True)
        same = {dim: xr.Variable([to], np.arange(size)) for dim, to, size in sizes}
        return same, xr.Variable(to_lat.dims, np.zeros(lat.shape))
    points = unit_vectors(lat.values, lon.values).reshape(-1, 3)
    wanted = unit_vectors(to_lat.values, to_lon.values)
    if lat.size == 1:
        first = dict.fromkeys(lat.dims, xr.Variable((), 0))
        return first, xr.Variable(to_lat.dims, great_circle_km(points[0], wanted))

    found = _closest(points, wanted, source)
    if (named := _namesakes(source, target, lat, to_lat)) is not None:
        # Two gauges of one site, or pixels with rounded coordinates, share a place.
        found = np.where(great_circle_km(points[named], points[found]) < _SAME_PLACE, named, found)
    km = great_circle_km(points[found], wanted)
    km = np.where(km < _SAME_PLACE, 0.0, km)
    along = zip(lat.dims, np.unravel_index(found, lat.shape), strict=True)
    return {d: xr.Variable(to_lat.dims, at) for d, at in along}, xr.Variable(to_lat.dims, km)


def _closest(points: np.ndarray, wanted: np.ndarray, source: xr.DataArray) -> np.ndarray:
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(points).all(-1))
    if not known.size or not np.isfinite(wanted).all():
        raise InputError(
            f"Cells whose latitude or longitude is missing cannot be matched to {_called(source)}. "
            "Fill in their coordinates or drop them."
        )
    tree = KDTree(points[known], balanced_tree=False, compact_nodes=False)
    return known[tree.query(wanted)[1]]


def _namesakes(
    source: xr.DataArray, target: xr.DataArray, lat: xr.Variable, to_lat: xr.Variable
) -> np.ndarray | None:
    """For each place of the target, the source's place with the same labels, if all have one."""
    try:
        named = [_by_label(source, target, dim) for dim in lat.dims]
    except InputError:
        return None
    if any(dim not in to_lat.dims for at in named for dim in at.dims):
        return None
    return np.ravel_multi_index([at.set_dims(dict(to_lat.sizes)).values for at in named], lat.shape)


def _by_label(source: xr.DataArray, target: xr.DataArray, dim: Hashable) -> xr.Variable:
    size = source.sizes[dim]
    if size == 1:
        return xr.Variable((), 0)
    own = [name for name, v in source.coords.variables.items() if v.dims == (dim,)]
    own.sort(key=lambda name: name != dim)
    unique = [name for name in own if pd.Index(_plain(source[name].values)).is_unique]
    for name in unique:
        if (partner := _partner(source, name, target)) is not None:
            return _look_up(source, name, partner)
    placed = any(dim in v.dims for a in (source, target) for v in a.coords.variables.values())
    alike = all(
        name in target.coords and source[name].variable.equals(target[name].variable)
        for name in own
    )
    if target.sizes.get(dim) == size and (not placed or (own and alike)):
        return xr.Variable([dim], np.arange(size))
    raise InputError(
        f"The {size} entries along '{dim}' of {_called(source)} cannot be matched to the rain's "
        f"cells (dimensions {dict(target.sizes)}). Give both lat and lon, or the same distinct "
        f"labels along '{dim}', or select one entry."
    )


def _partner(source: xr.DataArray, name: Hashable, target: xr.DataArray) -> xr.Variable | None:
    """The target's coordinate that means the same as the source's, under whatever name."""
    own = source[name].variable
    kind = coordinate_role(name, own)
    if name in target.coords:
        return target[name].variable
    if kind in ("y", "x") and (axes := coordinate_pair(target, "y", "x")):
        return axes[kind == "x"].variable
    if own.dtype.kind in "OSUT":
        labels = _plain(own.values)
        for other in target.coords.variables.values():
            if other.dtype.kind in "OSUT" and np.isin(_plain(other.values), labels).all():
                return other
    return None


def _plain(labels: np.ndarray) -> np.ndarray:
    flat = labels.ravel()
    if flat.dtype.kind not in "OSUT":
        return flat
    return np.array([x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in flat])


def _look_up(source: xr.DataArray, name: Hashable, wanted: xr.Variable) -> xr.Variable:
    have, want = _plain(source[name].values), _plain(wanted.values)
    kinds = {have.dtype.kind, want.dtype.kind}
    if "f" in kinds and kinds <= set("fiu") and have.size > 1:
        order = np.argsort(have)
        ordered = pd.Index(have[order].astype(float))
        slack = 0.01 * np.diff(ordered).min()
        at = ordered.get_indexer(pd.Index(want.astype(float)), method="nearest", tolerance=slack)
        at = np.where(at < 0, -1, order[at])
    else:
        at = pd.Index(have).get_indexer(pd.Index(want))
    if (at < 0).any():
        raise InputError(
            f"There is no {name} {want[at < 0][:3].tolist()} in {_called(source)}, which has "
            f"{have[:5].tolist()}{' and more' if have.size > 5 else ''}. Select what both have, "
            "or give both lat and lon to match them by distance."
        )
    return xr.Variable(wanted.dims, at.reshape(wanted.shape))
