"""Which cell of one array serves each cell of another.

Parameters, temperatures and observations all have to be put on the cells of the rain. Places are
matched by great-circle distance. Other dimensions, such as members or named stations, are matched
by their labels. Throughout, the *source* is what is looked up, and the *target* is what needs it.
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
from xcascade.errors import AssumptionWarning, IncompleteDataWarning, InputError, warn

# The most values in one chunk of a result: 64 MB of float32.
CHUNK_VALUES = 2**24

# For each dimension of an array, the position along it that every new cell takes.
Positions = dict[Hashable, xr.Variable]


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
    positions, distance = _find_positions(source, _strip_to_cells(target))
    if distance is not None and not _has_one_place(source) and (distance > max_distance).any():
        raise InputError(
            f"{_describe_far_cells(source, distance, max_distance)} Select the area that both "
            "cover, or raise max_distance=."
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


def move_onto_cells(
    field: xr.DataArray, target: xr.DataArray, *, max_distance: float = 50.0
) -> xr.DataArray:
    """`field` on the cells of `target`, with dimensions "time" and some of the target's.

    A cell takes the nearest value, or the area mean of the valid pixels where `field` is a grid
    at least twice as fine. Cells past `max_distance` km get NaN and a warning, and if all are,
    that is an error. Only the time coordinate is kept. The result is lazy if `field` is.
    """
    source, cells = _strip_to_cells(field), _strip_to_cells(target)
    _refuse_other_runs(source, cells)
    positions, distance = _find_positions(source, cells)
    distance = distance_between_points(source, cells) if distance is None else distance
    size, target_size = cell_size(source), cell_size(cells)
    far = None
    if distance is not None:
        # A place inside a coarse cell is served by it, however far the centre is.
        far = _find_far_cells(source, distance, max(max_distance, 0.75 * (size or 0)))
    if size and target_size and target_size >= 2 * size and _is_grid(source) and _is_grid(cells):
        values = _average_pixels(field.variable, source, cells, positions)
    else:
        values = take(field.variable, positions)
    if far is not None:
        values = values.where(~far)
    coords = {name: v for name, v in field.coords.variables.items() if v.dims == ("time",)}
    values = values.transpose("time", *cells.dims, missing_dims="ignore")
    return xr.DataArray(values, coords=coords, name=field.name, attrs=field.attrs)


def distance_between_points(source: xr.DataArray, target: xr.DataArray) -> xr.Variable | None:
    """The km between two single places, which are matched without a look at where they are."""
    source_place, target_place = lat_lon(source), lat_lon(target)
    if (
        not source_place
        or not target_place
        or any(coordinate.size > 1 for coordinate in (*source_place, *target_place))
    ):
        return None
    ends = (
        unit_vectors(lat.values.ravel(), lon.values.ravel())
        for lat, lon in (source_place, target_place)
    )
    return xr.Variable((), great_circle_km(*ends).item())


def _find_far_cells(
    source: xr.DataArray, distance: xr.Variable, limit: float
) -> xr.Variable | None:
    """Which cells lie over `limit` km from the source and so get no value; None if all get one."""
    far = distance > limit
    if not far.any():
        return None
    problem = _describe_far_cells(source, distance, limit)
    if _has_one_place(source):
        warn(f"{problem} Its one series is taken for them all the same.", kind=AssumptionWarning)
        return None
    if far.all():
        raise InputError(f"{problem} Give data for the area of the rain, or a single series.")
    warn(f"{problem} They are left without it.", kind=IncompleteDataWarning)
    return far


def _describe_far_cells(source: xr.DataArray, distance: xr.Variable, limit: float) -> str:
    km = distance.values
    return (
        f"{(km > limit).sum()} of {km.size} places lie more than {limit:.4g} km from any cell of "
        f"{_name_array(source)}, the farthest {km.max():.0f} km."
    )


def _has_one_place(cells: xr.DataArray) -> bool:
    return all(cells.sizes.get(dim, 1) == 1 for dim in horizontal_dims(cells))


def _is_grid(cells: xr.DataArray) -> bool:
    dims = horizontal_dims(cells)
    return len(dims) == 2 and all(cells.sizes[d] > 1 for d in dims) and bool(lat_lon(cells))


def _average_pixels(
    values: xr.Variable, source: xr.DataArray, target: xr.DataArray, positions: Positions
) -> xr.Variable:
    """The area mean of a finer grid, and the nearest value in cells that no pixel reaches."""
    from xcascade.prepare.coarsen import average_areas, find_overlap

    areas = find_overlap(source, target)
    other_positions = {dim: at for dim, at in positions.items() if dim not in areas.source_sizes}
    unreached = np.flatnonzero(areas.cell_area == 0)
    closest = [positions[d].set_dims(areas.target_sizes).values for d in areas.source_sizes]
    pixel = np.ravel_multi_index(closest, tuple(areas.source_sizes.values())).ravel()[unreached]
    filled = replace(
        areas,
        pixel=np.append(areas.pixel, pixel),
        cell=np.append(areas.cell, unreached),
        area=np.append(areas.area, np.ones(unreached.size)),
    )
    return take(average_areas(values, filled, min_valid=0), other_positions)


def _strip_to_cells(array: xr.DataArray) -> xr.DataArray:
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


def _name_array(array: xr.DataArray) -> str:
    return "the source" if array.name is None else f"'{array.name}'"


def _refuse_other_runs(source: xr.DataArray, target: xr.DataArray) -> None:
    """One run's weather must not stand in for another's, as one place may for another."""
    for name, coordinate in source.coords.variables.items():
        if (
            coordinate.size == 1
            and name in target.coords
            and coordinate_role(name, coordinate) in ("run", "scenario")
        ):
            _look_up(source, name, target[name].variable)


# Finding the positions


def _find_positions(
    source: xr.DataArray, target: xr.DataArray
) -> tuple[Positions, xr.Variable | None]:
    """For each dimension of the source, the position along it of every target cell.

    Returns:
        These positions, and the km from each target cell to its source cell if both have a place.
    """
    if not source.size:
        raise InputError(f"There are no cells in {_name_array(source)}. Check the selection.")
    if source.shape == target.shape and not _has_labels(source) and not _has_labels(target):
        same_names = set(source.dims) == set(target.dims)
        pairs = zip(source.dims, source.dims if same_names else target.dims, strict=True)
        has_runs = any(
            coordinate_role(dim, xr.Variable((), 0)) in ("run", "scenario") for dim in target.dims
        )
        if dict(source.sizes) == dict(target.sizes) or not (same_names or has_runs):
            return {d: xr.Variable([t], np.arange(source.sizes[d])) for d, t in pairs}, None
    positions: Positions = {}
    distance = None
    source_place, target_place = lat_lon(source), lat_lon(target)
    if source_place and target_place:
        positions, distance = _match_places(source, target, source_place, target_place)
    for dim in source.dims:
        if dim not in positions:
            positions[dim] = _match_labels(source, target, dim)
    return positions, distance


def _has_labels(cells: xr.DataArray) -> bool:
    return any(coordinate.ndim for coordinate in cells.coords.variables.values())


def _match_places(
    source: xr.DataArray,
    target: xr.DataArray,
    source_place: tuple[xr.DataArray, xr.DataArray],
    target_place: tuple[xr.DataArray, xr.DataArray],
) -> tuple[Positions, xr.Variable]:
    """Positions and distances along the source's spatial dimensions, by latitude and longitude."""
    lat, lon = (a.variable for a in xr.broadcast(*source_place))
    target_lat, target_lon = (a.variable for a in xr.broadcast(*target_place))
    if lat.ndim > 1 and set(lat.dims) == set(target_lat.dims):
        target_lat, target_lon = target_lat.transpose(*lat.dims), target_lon.transpose(*lat.dims)
    if lat.ndim > 1 and np.array_equal(lat, target_lat) and np.array_equal(lon, target_lon):
        sizes = zip(lat.dims, target_lat.dims, lat.shape, strict=True)
        same = {dim: xr.Variable([to], np.arange(size)) for dim, to, size in sizes}
        return same, xr.Variable(target_lat.dims, np.zeros(lat.shape))
    points = unit_vectors(lat.values, lon.values).reshape(-1, 3)
    wanted = unit_vectors(target_lat.values, target_lon.values)
    if lat.size == 1:
        first = dict.fromkeys(lat.dims, xr.Variable((), 0))
        return first, xr.Variable(target_lat.dims, great_circle_km(points[0], wanted))

    nearest = _find_closest(points, wanted, source)
    if (same_label := _find_namesakes(source, target, lat, target_lat)) is not None:
        # Two gauges of one site, or pixels with rounded coordinates, share a place.
        nearest = np.where(
            great_circle_km(points[same_label], points[nearest]) < _SAME_PLACE, same_label, nearest
        )
    km = great_circle_km(points[nearest], wanted)
    km = np.where(km < _SAME_PLACE, 0.0, km)
    by_dim = zip(lat.dims, np.unravel_index(nearest, lat.shape), strict=True)
    return {d: xr.Variable(target_lat.dims, at) for d, at in by_dim}, xr.Variable(
        target_lat.dims, km
    )


def _find_closest(points: np.ndarray, wanted: np.ndarray, source: xr.DataArray) -> np.ndarray:
    """The index of the nearest of `points` for each of `wanted`. All are unit vectors."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(points).all(-1))
    if not known.size or not np.isfinite(wanted).all():
        raise InputError(
            f"Cells whose latitude or longitude is missing cannot be matched to "
            f"{_name_array(source)}. Fill in their coordinates or drop them."
        )
    tree = KDTree(points[known], balanced_tree=False, compact_nodes=False)
    return known[tree.query(wanted)[1]]


def _find_namesakes(
    source: xr.DataArray, target: xr.DataArray, lat: xr.Variable, target_lat: xr.Variable
) -> np.ndarray | None:
    """For each place of the target, the source's place with the same labels, if all have one."""
    try:
        positions = [_match_labels(source, target, dim) for dim in lat.dims]
    except InputError:
        return None
    if any(dim not in target_lat.dims for at in positions for dim in at.dims):
        return None
    return np.ravel_multi_index(
        [at.set_dims(dict(target_lat.sizes)).values for at in positions], lat.shape
    )


def _match_labels(source: xr.DataArray, target: xr.DataArray, dim: Hashable) -> xr.Variable:
    """The position along `dim` of the source for every target cell, by a label that both have.

    Without labels, a dimension of the same name and size is matched entry by entry.
    """
    size = source.sizes[dim]
    if size == 1:
        return xr.Variable((), 0)
    names = [name for name, v in source.coords.variables.items() if v.dims == (dim,)]
    names.sort(key=lambda name: name != dim)
    unique = [name for name in names if pd.Index(_flatten_labels(source[name].values)).is_unique]
    for name in unique:
        if (partner := _find_partner(source, name, target)) is not None:
            return _look_up(source, name, partner)
    is_labelled = any(dim in v.dims for a in (source, target) for v in a.coords.variables.values())
    same_labels = all(
        name in target.coords and source[name].variable.equals(target[name].variable)
        for name in names
    )
    if target.sizes.get(dim) == size and (not is_labelled or (names and same_labels)):
        return xr.Variable([dim], np.arange(size))
    raise InputError(
        f"The {size} entries along '{dim}' of {_name_array(source)} cannot be matched to the "
        f"rain's cells (dimensions {dict(target.sizes)}). Give both lat and lon, or the same "
        f"distinct labels along '{dim}', or select one entry."
    )


def _find_partner(source: xr.DataArray, name: Hashable, target: xr.DataArray) -> xr.Variable | None:
    """The target's coordinate that means the same as the source's, under whatever name."""
    coordinate = source[name].variable
    role = coordinate_role(name, coordinate)
    if name in target.coords:
        return target[name].variable
    if role in ("y", "x") and (axes := coordinate_pair(target, "y", "x")):
        return axes[role == "x"].variable
    if coordinate.dtype.kind in "OSUT":
        labels = _flatten_labels(coordinate.values)
        for other in target.coords.variables.values():
            if other.dtype.kind in "OSUT" and np.isin(_flatten_labels(other.values), labels).all():
                return other
    return None


def _flatten_labels(labels: np.ndarray) -> np.ndarray:
    """Labels in one dimension, with bytes and objects as text, so that they compare."""
    flat = labels.ravel()
    if flat.dtype.kind not in "OSUT":
        return flat
    return np.array([x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in flat])


def _look_up(source: xr.DataArray, name: Hashable, wanted: xr.Variable) -> xr.Variable:
    """The position of each `wanted` label in the source's coordinate `name`."""
    available, asked = _flatten_labels(source[name].values), _flatten_labels(wanted.values)
    kinds = {available.dtype.kind, asked.dtype.kind}
    if "f" in kinds and kinds <= set("fiu") and available.size > 1:
        order = np.argsort(available)
        ordered = pd.Index(available[order].astype(float))
        # Coordinates that were stored with fewer digits still match.
        slack = 0.01 * np.diff(ordered).min()
        positions = ordered.get_indexer(
            pd.Index(asked.astype(float)), method="nearest", tolerance=slack
        )
        positions = np.where(positions < 0, -1, order[positions])
    else:
        positions = pd.Index(available).get_indexer(pd.Index(asked))
    if (positions < 0).any():
        more = " and more" if available.size > 5 else ""
        raise InputError(
            f"There is no {name} {asked[positions < 0][:3].tolist()} in {_name_array(source)}, "
            f"which has {available[:5].tolist()}{more}. Select what both have, or give both lat "
            "and lon to match them by distance."
        )
    return xr.Variable(wanted.dims, positions.reshape(wanted.shape))


# Picking cells out of an array, in a way that keeps a Dask graph small


def take(values: xr.Variable, positions: Positions) -> xr.Variable:
    """Index by `positions`, one dimension at a time where that is possible."""
    positions = {dim: _drop_repeats(picked) for dim, picked in positions.items()}
    new_dims = [dim for picked in positions.values() for dim in picked.dims]
    if all(picked.ndim <= 1 for picked in positions.values()) and len(set(new_dims)) == len(
        new_dims
    ):
        for dim, picked in positions.items():
            values = values.isel({dim: _as_slice(picked.values)})
        dims = [positions[d].dims[0] if d in positions else d for d in values.dims]
        return xr.Variable(dims, values.data)

    window = {
        dim: slice(int(picked.min()), int(picked.max()) + 1) for dim, picked in positions.items()
    }
    values = values.isel(window).transpose(..., *positions)
    indices = xr.broadcast(*(xr.DataArray(picked - picked.min()) for picked in positions.values()))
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


def _drop_repeats(positions: xr.Variable) -> xr.Variable:
    """`positions` without the dimensions along which they do not vary."""
    for dim in positions.dims:
        if positions.sizes[dim] and (positions == positions.isel({dim: 0})).all():
            positions = positions.isel({dim: 0})
    return positions


def _as_slice(positions: np.ndarray) -> int | slice | np.ndarray:
    """The cheapest indexer that picks `positions`."""
    if not positions.ndim:
        return int(positions)
    return (
        slice(int(positions[0]), int(positions[-1]) + 1)
        if positions.size and (np.diff(positions) == 1).all()
        else positions
    )
