"""The area mean of a fine composite on the cells of a model.

How much of each pixel of a fine grid lies in each cell of a coarse one.

All geometry is done on the sphere, from the centres' latitude and longitude, so the two grids
need not say what their projections are. A pixel that a cell's edge cuts is shared out as if it
were a box along the cell's axes with the same centre and spread: exact for parallel grids, and
in any case no rain is lost or counted twice.

Area means on the cells of another grid, chunk by chunk.

Each chunk of the source is read once and leaves its sums for the cells it touches; the sums of
one time chunk are then added up. So the source is never rechunked, however it is cut.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import isqrt, prod
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xcascade.cf.find import Source, coordinate_role, find_rain, find_time
from xcascade.cf.grid import (
    EARTH_RADIUS,
    Gridded,
    cell_size,
    grid_mapping,
    horizontal_dims,
    lat_lon,
    unit_vectors,
)
from xcascade.cf.series import (
    Hints,
    Series,
    label_result,
    name_variable,
    rain_check,
    time_bounds,
    unpack_variable,
)
from xcascade.cf.stamps import place_stamps
from xcascade.cf.values import RainCheck
from xcascade.chunking.graph import chunk_edges
from xcascade.errors import InputError, warn
from xcascade.kernels.series.scans import weighted_sums
from xcascade.prepare.nearest_cells import CHUNK_VALUES

_PIXELS_AT_ONCE = 2**16


@dataclass(frozen=True)
class AreaOverlap:
    """A sparse matrix of shared areas. Positions are flat, in C order over the sizes given."""

    source_sizes: dict[Hashable, int]
    target_sizes: dict[Hashable, int]
    pixel: np.ndarray
    cell: np.ndarray
    area: np.ndarray  # km²
    cell_area: np.ndarray  # km² for every cell, with the part that lies outside the source


class _Spans(NamedTuple):
    """Where pixels start and stop along one axis of the target."""

    start: np.ndarray
    stop: np.ndarray


class _Axis(NamedTuple):
    """Rising edges, and the row or column that lies between each two; -1 for a gap."""

    edges: np.ndarray
    cells: np.ndarray


def overlap(source: Gridded, target: Gridded) -> AreaOverlap:
    """The areas that the pixels of `source` share with the cells of `target`."""
    lat, lon = _centres(source, "source")
    cells = _target(target)
    points = unit_vectors(lat.values, lon.values)
    rows, columns = lat.shape
    entries = []
    for band in np.array_split(np.arange(rows), min(rows, 1 + lat.size // _PIXELS_AT_ONCE)):
        down = _sides(points, 0, band, reach=4).reshape(-1, 3)
        across = _sides(points[band], 1, np.arange(columns), reach=4).reshape(-1, 3)
        near, *spans = cells.locate(points[band].reshape(-1, 3), down, across)
        pixel = band[0] * columns + near
        area = _area(down[near], across[near])
        for (row, high), (column, wide) in product(*map(_shares, spans, cells.axes)):
            inside = (row >= 0) & (column >= 0) & (high * wide > 1e-6)
            cell = row * cells.shape[1] + column
            entries.append((pixel[inside], cell[inside], (area * high * wide)[inside]))
    pixel, cell, area = (np.concatenate(part) for part in zip(*entries, strict=True))

    # Within the source a cell is as large as its pixels, so that all of them make a share of 1.
    cell_area = np.bincount(cell, area, minlength=cells.area.size).astype(float)
    row, column = np.divmod(pixel, columns)
    on_rim = cell[(row == 0) | (row == rows - 1) | (column == 0) | (column == columns - 1)]
    cell_area[on_rim] = np.maximum(cell_area[on_rim], cells.area.ravel()[on_rim])
    sizes = dict(zip(cells.dims, cells.shape, strict=True))
    return AreaOverlap(dict(lat.sizes), sizes, pixel, cell, area, cell_area)


def _centres(obj: Gridded, side: str) -> tuple[xr.Variable, xr.Variable]:
    place = lat_lon(obj)
    if place is None:
        raise InputError(
            f"The {side} does not say where it lies. Give it the coordinates lat and lon, or x and "
            "y with a grid mapping (pass the Dataset, which holds the mapping)."
        )
    lat, lon = (a.variable for a in xr.broadcast(*place))
    if lat.ndim != 2 or min(lat.shape) < 2:
        raise InputError(
            f"The {side} is no grid of at least 2 x 2 cells (its places have the dimensions "
            f"{dict(lat.sizes)}), so the area of a cell is unknown. Stations have none; "
            "select single cells after coarsening."
        )
    if not (np.isfinite(lat.values) & np.isfinite(lon.values)).all():
        raise InputError(
            f"Latitude or longitude is missing in some cells of the {side}. Fill them in, or drop "
            "both so that they follow from the grid mapping."
        )
    dims = [dim for dim in horizontal_dims(obj) if dim in lat.dims]
    return lat.transpose(*dims), lon.transpose(*dims)


def _sides(points: np.ndarray, axis: int, at: np.ndarray, *, reach: int) -> np.ndarray:
    """The step from cell to cell along an axis. A long reach evens out rounded coordinates."""
    behind, ahead = np.maximum(at - reach, 0), np.minimum(at + reach, points.shape[axis] - 1)
    steps = np.expand_dims(ahead - behind, (1 - axis, 2))
    return (points.take(ahead, axis) - points.take(behind, axis)) / steps


def _area(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return EARTH_RADIUS**2 * np.linalg.norm(np.cross(down, across), axis=-1)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", one, other)


def _around(centre: np.ndarray, slope: np.ndarray, down: np.ndarray, across: np.ndarray) -> _Spans:
    """The pixels' extent in a coordinate that has the value `centre` and the gradient `slope`."""
    half = np.maximum(np.hypot(_dot(slope, down), _dot(slope, across)) / 2, 1e-9)
    return _Spans(centre - half, centre + half)


def _shares(spans: _Spans, axis: _Axis) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the first, second, ... interval that pixels touch: its cell or -1, and their share."""
    start, stop = spans
    edges = np.concatenate([[-np.inf], axis.edges, [np.inf]])
    cells = np.concatenate([[-1], axis.cells, [-1]])
    first, last = np.searchsorted(axis.edges, start), np.searchsorted(axis.edges, stop)
    shares = []
    for further in range(np.max(last - first, initial=0) + 1):
        at = np.minimum(first + further, cells.size - 1)
        length = np.minimum(stop, edges[at + 1]) - np.maximum(start, edges[at])
        shares.append((cells[at], np.maximum(length, 0) / (stop - start)))
    return shares


def _target(target: Gridded) -> "_Curved | _Straight":
    lat, lon = _centres(target, "target")
    for north in (0, 1):
        lats, lons = np.moveaxis(lat.values, north, 0), np.moveaxis(lon.values, north, 0)
        if (lats == lats[:, :1]).all() and (lons == lons[:1]).all():
            dims = (lat.dims[north], lat.dims[1 - north])
            return _Straight(dims, lats[:, 0].astype(float), lons[0].astype(float), target)
    return _Curved(lat, lon)


class _Curved:
    """A projected or rotated grid, taken as flat and even around each cell's centre."""

    def __init__(self, lat: xr.Variable, lon: xr.Variable) -> None:
        from scipy.spatial import KDTree

        self.dims, self.shape = lat.dims, lat.shape
        self.axes = [_Axis(np.arange(size + 1.0), np.arange(size)) for size in lat.shape]
        points = unit_vectors(lat.values, lon.values)
        down, across = (
            _sides(points, i, self.axes[i].cells, reach=1).reshape(-1, 3) for i in (0, 1)
        )
        self.points = points.reshape(-1, 3)
        self.area = _area(down, across)
        if not (self.area > 0).all():
            raise InputError(
                "Neighbouring cells of the target have the same latitude and longitude. "
                "Give its coordinates with more digits."
            )
        normal = np.cross(down, across)
        normal /= _dot(normal, normal)[:, None]
        self.slopes = np.cross(across, normal), np.cross(normal, down)
        self.reach = 2 * np.sqrt(max(_dot(down, down).max(), _dot(across, across).max()))
        self.tree = KDTree(self.points, balanced_tree=False)

    def locate(
        self, points: np.ndarray, down: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, _Spans, _Spans]:
        """Which pixels are near the grid, and their spans along both of its axes."""
        distance, closest = self.tree.query(points, distance_upper_bound=self.reach)
        near = np.flatnonzero(np.isfinite(distance))
        closest, down, across = closest[near], down[near], across[near]
        offset = points[near] - self.points[closest]
        rows, columns = (
            _around(index + 0.5 + _dot(slope[closest], offset), slope[closest], down, across)
            for index, slope in zip(np.divmod(closest, self.shape[1]), self.slopes, strict=True)
        )
        return near, rows, columns


class _Straight:
    """A grid along parallels and meridians, whose cells may be large and uneven."""

    def __init__(
        self, dims: tuple[Hashable, Hashable], lat: np.ndarray, lon: np.ndarray, grid: Gridded
    ) -> None:
        self.dims, self.shape = dims, (lat.size, lon.size)
        # Put the seam into the widest gap between the meridians.
        ring = np.sort(lon % 360)
        west = ring[(np.diff(ring, append=ring[0] + 360).argmax() + 1) % ring.size]
        turned = west + (lon % 360 - west) % 360
        lat_bounds = np.clip(_bounds(lat, dims[0], grid), -90, 90)
        lon_bounds = _bounds(turned, dims[1], grid)
        self.west = (lon_bounds.min() + lon_bounds.max()) / 2 - 180
        heights = np.diff(np.sin(np.radians(lat_bounds)))
        self.area = EARTH_RADIUS**2 * heights * np.radians(np.diff(lon_bounds)).T
        # A turn to either side catches the pixels that lie across the seam of a global grid.
        turns = np.concatenate([lon_bounds - 360, lon_bounds, lon_bounds + 360])
        self.axes = [
            _axis(lat_bounds, np.arange(lat.size)),
            _axis(turns, np.tile(np.arange(lon.size), 3)),
        ]

    def locate(
        self, points: np.ndarray, down: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, _Spans, _Spans]:
        """All pixels, and their spans along both axes."""
        x, y, z = points.T
        ring = np.maximum(np.hypot(x, y), 1e-9)
        lat = np.degrees(np.arctan2(z, ring))
        lon = self.west + (np.degrees(np.arctan2(y, x)) - self.west) % 360
        north = np.degrees(np.stack([-z * x / ring, -z * y / ring, ring], -1))
        east = np.degrees(np.stack([-y, x, 0 * x], -1) / ring[:, None] ** 2)
        return (
            np.arange(x.size),
            _around(lat, north, down, across),
            _around(lon, east, down, across),
        )


def _bounds(centres: np.ndarray, dim: Hashable, grid: Gridded) -> np.ndarray:
    """(cell, 2): the file's bounds where they hold the centres, else halfway to the neighbours."""
    for key, variable in grid.coords.variables.items():
        name = variable.attrs.get("bounds", variable.encoding.get("bounds"))
        if variable.dims != (dim,) or not isinstance(grid, xr.Dataset) or name not in grid:
            continue
        if (
            coordinate_role(key, variable) not in ("lat", "lon")
            or grid[name].size != 2 * centres.size
        ):
            continue
        offsets = grid[name].transpose(dim, ...).values - variable.values[:, None].astype(float)
        offsets = np.sort((offsets + 180) % 360 - 180)
        if ((offsets[:, 0] <= 0) & (offsets[:, 1] >= 0) & (offsets[:, 0] < offsets[:, 1])).all():
            return centres[:, None] + offsets
    rising, order = np.unique(centres, return_inverse=True)
    if rising.size < centres.size:
        raise InputError(f"The target repeats a coordinate along '{dim}'. Drop the repeated cells.")
    padded = np.pad(rising, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.stack([edges[order], edges[order + 1]], -1)


def _axis(bounds: np.ndarray, cells: np.ndarray) -> _Axis:
    edges = np.unique(bounds.round(8))
    middles = (edges[1:] + edges[:-1]) / 2
    order = np.argsort(bounds[:, 0])
    below = order[np.searchsorted(bounds[order, 0], middles) - 1]
    return _Axis(edges, np.where(middles < bounds[below, 1], cells[below], -1))


# A share may fall this far short of `min_valid`: the areas are not more exact.
_SLACK = 1e-3


class _Weights(NamedTuple):
    """The rows of the overlap that one block of pixels takes part in."""

    cells: np.ndarray
    starts: np.ndarray
    pixels: np.ndarray
    areas: np.ndarray


class _AveragingTile(NamedTuple):
    """A block of cells, and for each block of pixels which of its sums go to which cells."""

    needed: np.ndarray
    links: list[tuple[np.ndarray, np.ndarray]]


def area_mean(values: xr.Variable, overlap: AreaOverlap, *, min_valid: float) -> xr.Variable:
    """The float32 mean of the valid pixels; NaN where they cover less than `min_valid` of a cell.

    The target's dimensions come last. The result is lazy if `values` is, or if it is both large
    and larger than `values`, which happens when most of the target lies outside the source.
    """
    values = values.transpose(..., *overlap.source_sizes)
    shape = tuple(overlap.target_sizes.values())
    needed = (overlap.cell_area * (min_valid - _SLACK)).reshape(shape)
    dims = (*values.dims[:-2], *overlap.target_sizes)
    if values.chunks is None and prod(values.shape[:-2]) * needed.size > max(
        values.size, 4 * CHUNK_VALUES
    ):
        # A random name spares Dask from hashing the values.
        chunks = (*["auto"] * (values.ndim - 2), -1, -1)
        return xr.Variable(
            dims, _lazily(da.from_array(values.values, chunks, name=False), overlap, needed)
        )
    if values.chunks is not None:
        return xr.Variable(dims, _lazily(values.data, overlap, needed))
    weights = _weights(overlap.pixel, overlap.cell, overlap.area)
    tile = _AveragingTile(needed, [(np.arange(weights.cells.size), weights.cells)])
    return xr.Variable(dims, _mean([_sums(values.values, weights)], tile))


def _weights(pixel: np.ndarray, cell: np.ndarray, area: np.ndarray) -> _Weights:
    order = np.lexsort((pixel, cell))
    cells, starts = np.unique(cell[order], return_index=True)
    # Unsigned positions spare the kernel a test for negative ones.
    starts = np.append(starts, cell.size).astype(np.uint32)
    return _Weights(cells, starts, pixel[order].astype(np.uint32), area[order].astype(np.float32))


def _sums(block: np.ndarray, weights: _Weights) -> np.ndarray:
    frames = np.ascontiguousarray(block, np.float32).reshape(-1, prod(block.shape[-2:]))
    sums = np.empty((2, len(frames), weights.cells.size))
    weighted_sums(frames, weights.starts, weights.pixels, weights.areas, sums)
    return sums.reshape(2, *block.shape[:-2], weights.cells.size)


def _mean(parts: list[np.ndarray], tile: _AveragingTile) -> np.ndarray:
    lead = parts[0].shape[1:-1]
    cells = np.unique(np.concatenate([to for _, to in tile.links]))
    if len(parts) == 1:  # Its cells are in order.
        sums = parts[0].take(tile.links[0][0], axis=-1)
    else:
        sums = np.zeros((2, *lead, cells.size))
        for part, (own, to) in zip(parts, tile.links, strict=True):
            sums[..., np.searchsorted(cells, to)] += part[..., own]
    total, used = sums
    enough = (used > 0) & (used >= tile.needed.ravel()[cells])
    mean = np.full((*lead, tile.needed.size), np.nan, np.float32)
    mean[..., cells] = np.divide(total, used, out=np.full_like(total, np.nan), where=enough)
    return mean.reshape(*lead, *tile.needed.shape)


def _nothing(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.float32(np.nan), shape)


def _blocks(overlap: AreaOverlap, chunks: tuple[tuple[int, ...], ...]) -> dict[Any, _Weights]:
    """The weights of each block of pixels that reaches a cell, by its row and column."""
    edges = [np.cumsum((0, *sizes)) for sizes in chunks]
    y, x = np.divmod(overlap.pixel, edges[1][-1])
    i, j = np.searchsorted(edges[0], y, "right") - 1, np.searchsorted(edges[1], x, "right") - 1
    pixel = (y - edges[0][i]) * np.array(chunks[1])[j] + x - edges[1][j]
    block = i * len(chunks[1]) + j
    order = np.argsort(block, kind="stable")
    numbers, starts = np.unique(block[order], return_index=True)
    return {
        divmod(int(number), len(chunks[1])): _weights(pixel[at], overlap.cell[at], overlap.area[at])
        for number, at in zip(numbers, np.split(order, starts[1:]), strict=True)
    }


def _tile_edges(covered: np.ndarray, size: int, side: int) -> list[int]:
    """Cut around the covered cells, so that the tiles outside them cost nothing."""
    parts = pairwise((0, int(covered.min()), int(covered.max()) + 1, size))
    return [*(edge for start, stop in parts for edge in range(start, stop, side)), size]


def _lazily(data: da.Array, overlap: AreaOverlap, needed: np.ndarray) -> da.Array:
    token = tokenize(data, overlap.pixel, overlap.cell, overlap.area, needed)
    name, lead_chunks = f"area-mean-{token}", data.chunks[:-2]
    leads = list(np.ndindex(data.numblocks[:-2]))
    graph: dict[Any, Any] = {}

    def add(key: tuple, function: Any, *arguments: Any) -> None:
        graph[key] = Task(key, function, *arguments)

    def shared(key: tuple, value: Any) -> TaskRef:
        graph[key] = DataNode(key, value)
        return TaskRef(key)

    blocks = _blocks(overlap, data.chunks[-2:])
    for block, weights in blocks.items():
        ref = shared((f"area-weights-{token}", *block), weights)
        for lead in leads:
            add(
                (f"area-sums-{token}", *lead, *block),
                _sums,
                TaskRef((data.name, *lead, *block)),
                ref,
            )

    side = max(1, isqrt(CHUNK_VALUES // max(1, prod(map(max, lead_chunks)))))
    covered = np.divmod(overlap.cell, needed.shape[1])
    edges = [_tile_edges(*axis, side) for axis in zip(covered, needed.shape, strict=True)]
    places = {block: np.divmod(w.cells, needed.shape[1]) for block, w in blocks.items()}
    for (i, (top, bottom)), (j, (left, right)) in product(*(enumerate(pairwise(e)) for e in edges)):
        links = {}
        for block, (y, x) in places.items():
            own = np.flatnonzero((y >= top) & (y < bottom) & (x >= left) & (x < right))
            if own.size:
                links[block] = own, (y[own] - top) * (right - left) + x[own] - left
        if links:
            tile = _AveragingTile(needed[top:bottom, left:right], list(links.values()))
            ref = shared((f"area-tile-{token}", i, j), tile)
        for lead in leads:
            if links:
                parts = List(*(TaskRef((f"area-sums-{token}", *lead, *b)) for b in links))
                add((name, *lead, i, j), _mean, parts, ref)
            else:
                sizes = (chunks[k] for chunks, k in zip(lead_chunks, lead, strict=True))
                add((name, *lead, i, j), _nothing, (*sizes, bottom - top, right - left))

    chunks = (*lead_chunks, *(tuple(np.diff(e).tolist()) for e in edges))
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[data])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, meta=np.empty((0,) * data.ndim, np.float32))


def coarsen_to(source: Source, target: Source, *, min_valid: float, hints: Hints) -> xr.Dataset:
    """`pr` in mm per step on the grid of `target`, with the time stamps of `source`."""
    if not isinstance(target, xr.Dataset | xr.DataArray):
        raise InputError("coarsen_to takes the model as a Dataset; open it with xcascade.read.")
    if not isinstance(min_valid, Real) or not 0 <= min_valid <= 1:
        raise InputError(f"min_valid={min_valid!r} must be a share from 0 to 1.")
    array = find_rain(source, hints.variable)
    label = name_variable(array, "rain")
    raw = unpack_variable(source, array, label)
    shared = overlap(raw.cells, target)
    if not (shared.cell_area > 0).any():
        raise InputError(
            "The composite and the model do not overlap. Check both their coordinates."
        )
    if (fine := cell_size(raw.cells)) and (coarse := cell_size(target)) and fine > 1.5 * coarse:
        warn(
            f"The composite's pixels of {fine:.3g} km are larger than the model's cells of "
            f"{coarse:.3g} km, so its rain is smoother than theirs."
        )
    _warn_if_uneven(target, shared.target_sizes)
    axis, slots = place_stamps(raw.stamps, label, bounds=raw.bounds)
    # A fill value must be caught before a mean hides it. A day of a composite is too large a
    # chunk, so the stamps stay as they are.
    check = replace(rain_check(array, label, hints.units, axis, raw.dims), whole_days=False)
    values = xr.Variable(("time", *raw.dims), _checked(raw.values, slots, check))
    mean = area_mean(values, shared, min_valid=float(min_valid))
    mean.attrs = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "units": "mm",
        "cell_methods": "time: sum area: mean",
        **{name: value for name, value in array.attrs.items() if name == "day_start"},
    }
    cells = _cells(raw.cells, target, mean)
    synthetic = source.attrs.get("synthetic") == "yes"
    like = Series(cells.expand_dims(time=1), axis, np.ones(1, bool), synthetic, raw.origin)
    result = xr.Dataset({"pr": mean}, _clock(source, array, label))
    return label_result(
        result, like, "Area means of rain on the cells of a model", min_valid=min_valid
    )


def _warn_if_uneven(target: Source, dims: Iterable[Hashable]) -> None:
    for dim in (dim for dim in dims if dim in target.coords and target[dim].dtype.kind in "fiu"):
        steps = abs(np.diff(target[dim].values.astype(float)))
        steps = steps[steps < 180] if coordinate_role(dim, target[dim]) == "lon" else steps
        if steps.size and steps.max() > 1.8 * steps.min() and "bounds" not in target[dim].attrs:
            warn(
                f"The model's '{dim}' is unevenly spaced, and cells are taken to reach halfway to "
                "their neighbours. If you picked rows or columns, pick them after coarsening."
            )


def _checked(values: Any, slots: Any, check: RainCheck) -> Any:
    if not isinstance(values, da.Array):
        return check(values, (int(slots[0]), *[0] * (values.ndim - 1)))
    starts = [chunk_edges(sizes)[:-1] for sizes in values.chunks]
    starts[0] = np.array([slots[row] for row in starts[0]])
    return values.map_blocks(
        _check_block, check, starts, meta=np.empty((0,) * values.ndim, np.float32)
    )


def _check_block(
    block: np.ndarray, check: RainCheck, starts: list[np.ndarray], block_id: tuple[int, ...] = ()
) -> np.ndarray:
    return check(block, tuple(int(own[i]) for own, i in zip(starts, block_id, strict=True)))


def _cells(own: xr.DataArray, target: Source, mean: xr.Variable) -> xr.DataArray:
    """The target's place, and the source's labels along its other dimensions."""
    across = set(mean.dims[-2:])
    variables = target.variables if isinstance(target, xr.Dataset) else target.coords.variables
    coords = {
        name: v
        for name, v in own.coords.variables.items()
        if set(v.dims) <= set(mean.dims[1:-2])
        and coordinate_role(name, v) in ("run", "scenario", "label")
    }
    for name, v in variables.items():
        if (
            v.ndim
            and set(v.dims) <= across
            and (name in target.coords or coordinate_role(name, v) in ("lat", "lon"))
        ):
            coords[name] = xr.Variable(
                v.dims, v.values, {k: a for k, a in v.attrs.items() if k != "bounds"}
            )
    if (mapping := grid_mapping(target)) is not None:
        coords[mapping.name] = xr.Variable((), np.int32(0), mapping.attrs)
    return xr.DataArray(np.broadcast_to(False, mean.shape[1:]), coords, mean.dims[1:])


def _clock(source: Source, array: xr.DataArray, label: str) -> dict[str, xr.Variable]:
    """The time coordinate, with its bounds if it has any."""
    time = array[find_time(array, label)].variable
    clock = {"time": xr.Variable("time", time.data, time.attrs, time.encoding)}
    if (bounds := time_bounds(source, array[find_time(array, label)])) is not None:
        clock["time"].attrs["bounds"] = "time_bnds"
        clock["time"].encoding.pop("bounds", None)
        clock["time_bnds"] = xr.Variable(("time", *bounds.dims[1:]), bounds.data, bounds.attrs)
    return clock
