"""The area mean of a fine radar composite on the cells of a model.

This is first-order conservative remapping. A cell's rain is sum(a * r) / sum(a) over its valid
pixels, where r is a pixel's rain and a is the area that it shares with the cell. The file has three
parts: the labelled result, the shared areas, and the means chunk by chunk. Throughout, *pixels*
belong to the fine source and *cells* to the coarse target.

All geometry is done on the sphere, from the centres' latitude and longitude, so the two grids
need not say what their projections are. A pixel that a cell's edge cuts is shared out as if it
were a box along the cell's axes with the same centre and spread. That is exact for parallel grids,
and in any case no rain is lost or counted twice.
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
from xcascade.errors import AssumptionWarning, InputError, UnsuitableParametersWarning, warn
from xcascade.kernels.series.scans import weighted_sums
from xcascade.prepare.nearest_cells import CHUNK_VALUES

# Pixels are located in bands of this size, which bounds the memory for a large composite.
_PIXELS_AT_ONCE = 2**16
# A share may fall this far short of `min_valid`: the areas are not more exact.
_SLACK = 1e-3


def coarsen_to(source: Source, target: Source, *, min_valid: float, hints: Hints) -> xr.Dataset:
    """`pr` in mm per step on the grid of `target`, with the time stamps of `source`."""
    if not isinstance(target, xr.Dataset | xr.DataArray):
        raise InputError("coarsen_to takes the model as a Dataset; open it with xcascade.read.")
    if not isinstance(min_valid, Real) or not 0 <= min_valid <= 1:
        raise InputError(f"min_valid={min_valid!r} must be a share from 0 to 1.")
    array = find_rain(source, hints.variable)
    label = name_variable(array, "rain")
    raw = unpack_variable(source, array, label)
    overlap = find_overlap(raw.cells, target)
    if not (overlap.cell_area > 0).any():
        raise InputError(
            "The composite and the model do not overlap. Check both their coordinates."
        )
    if (
        (pixel_km := cell_size(raw.cells))
        and (cell_km := cell_size(target))
        and pixel_km > 1.5 * cell_km
    ):
        warn(
            f"The composite's pixels of {pixel_km:.3g} km are larger than the model's cells of "
            f"{cell_km:.3g} km, so its rain is smoother than theirs.",
            kind=UnsuitableParametersWarning,
        )
    _warn_if_uneven(target, overlap.target_sizes)
    axis, slots = place_stamps(raw.stamps, label, bounds=raw.bounds)
    # A fill value must be caught before a mean hides it. A day of a composite is too large a
    # chunk, so the stamps stay as they are.
    check = replace(rain_check(array, label, hints.units, axis, raw.dims), whole_days=False)
    values = xr.Variable(("time", *raw.dims), _check_rain(raw.values, slots, check))
    mean = average_areas(values, overlap, min_valid=float(min_valid))
    mean.attrs = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "units": "mm",
        "cell_methods": "time: sum area: mean",
        **{name: value for name, value in array.attrs.items() if name == "day_start"},
    }
    cells = _label_cells(raw.cells, target, mean)
    like = Series(cells.expand_dims(time=1), axis, np.ones(1, bool), raw.provenance)
    result = xr.Dataset({"pr": mean}, _copy_time(source, array, label))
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
                "their neighbours.",
                "If you picked rows or columns, pick them after coarsening.",
                kind=AssumptionWarning,
            )


def _check_rain(values: Any, slots: Any, check: RainCheck) -> Any:
    """The values in mm per step, checked block by block. `slots` place each row in time."""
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
    return check(
        block, tuple(int(axis_starts[i]) for axis_starts, i in zip(starts, block_id, strict=True))
    )


def _label_cells(pixels: xr.DataArray, target: Source, mean: xr.Variable) -> xr.DataArray:
    """The target's place, and the source's labels along its other dimensions."""
    spatial_dims = set(mean.dims[-2:])
    variables = target.variables if isinstance(target, xr.Dataset) else target.coords.variables
    coords = {
        name: v
        for name, v in pixels.coords.variables.items()
        if set(v.dims) <= set(mean.dims[1:-2])
        and coordinate_role(name, v) in ("run", "scenario", "label")
    }
    for name, v in variables.items():
        if (
            v.ndim
            and set(v.dims) <= spatial_dims
            and (name in target.coords or coordinate_role(name, v) in ("lat", "lon"))
        ):
            coords[name] = xr.Variable(
                v.dims, v.values, {k: a for k, a in v.attrs.items() if k != "bounds"}
            )
    if (mapping := grid_mapping(target)) is not None:
        coords[mapping.name] = xr.Variable((), np.int32(0), mapping.attrs)
    return xr.DataArray(np.broadcast_to(False, mean.shape[1:]), coords, mean.dims[1:])


def _copy_time(source: Source, array: xr.DataArray, label: str) -> dict[str, xr.Variable]:
    """The time coordinate, with its bounds if it has any."""
    time = array[find_time(array, label)].variable
    clock = {"time": xr.Variable("time", time.data, time.attrs, time.encoding)}
    if (bounds := time_bounds(source, array[find_time(array, label)])) is not None:
        clock["time"].attrs["bounds"] = "time_bnds"
        clock["time"].encoding.pop("bounds", None)
        clock["time_bnds"] = xr.Variable(("time", *bounds.dims[1:]), bounds.data, bounds.attrs)
    return clock


# The areas that pixels share with cells


@dataclass(frozen=True)
class AreaOverlap:
    """A sparse matrix of shared areas. Positions are flat, in C order over the sizes given."""

    source_sizes: dict[Hashable, int]
    target_sizes: dict[Hashable, int]
    pixel: np.ndarray
    cell: np.ndarray
    area: np.ndarray  # km²
    cell_area: np.ndarray  # km² for every cell, with the part that lies outside the source


class _PixelSpans(NamedTuple):
    """Where pixels start and stop along one axis of the target."""

    start: np.ndarray
    stop: np.ndarray


class _GridAxis(NamedTuple):
    """Rising edges, and the row or column that lies between each two; -1 for a gap."""

    edges: np.ndarray
    cells: np.ndarray


def find_overlap(source: Gridded, target: Gridded) -> AreaOverlap:
    """The areas that the pixels of `source` share with the cells of `target`."""
    lat, lon = _find_centres(source, "source")
    grid = _describe_target(target)
    points = unit_vectors(lat.values, lon.values)
    rows, columns = lat.shape
    entries = []
    for band in np.array_split(np.arange(rows), min(rows, 1 + lat.size // _PIXELS_AT_ONCE)):
        down = _measure_sides(points, 0, band, reach=4).reshape(-1, 3)
        across = _measure_sides(points[band], 1, np.arange(columns), reach=4).reshape(-1, 3)
        near, *spans = grid.locate(points[band].reshape(-1, 3), down, across)
        pixel = band[0] * columns + near
        area = _measure_area(down[near], across[near])
        for (row, row_share), (column, column_share) in product(*map(_share_out, spans, grid.axes)):
            inside = (row >= 0) & (column >= 0) & (row_share * column_share > 1e-6)
            cell = row * grid.shape[1] + column
            entries.append((pixel[inside], cell[inside], (area * row_share * column_share)[inside]))
    pixel, cell, area = (np.concatenate(part) for part in zip(*entries, strict=True))

    # Within the source a cell is as large as its pixels, so that all of them make a share of 1.
    cell_area = np.bincount(cell, area, minlength=grid.area.size).astype(float)
    row, column = np.divmod(pixel, columns)
    on_rim = cell[(row == 0) | (row == rows - 1) | (column == 0) | (column == columns - 1)]
    cell_area[on_rim] = np.maximum(cell_area[on_rim], grid.area.ravel()[on_rim])
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    return AreaOverlap(dict(lat.sizes), sizes, pixel, cell, area, cell_area)


def _find_centres(grid: Gridded, side: str) -> tuple[xr.Variable, xr.Variable]:
    """Latitude and longitude over (row, column). `side` names the grid in messages."""
    place = lat_lon(grid)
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
    dims = [dim for dim in horizontal_dims(grid) if dim in lat.dims]
    return lat.transpose(*dims), lon.transpose(*dims)


def _measure_sides(
    points: np.ndarray, axis: int, positions: np.ndarray, *, reach: int
) -> np.ndarray:
    """The vector from one centre to the next along `axis`, at some `positions` along it.

    It is the mean over `reach` cells to either side. A long reach evens out rounded coordinates.
    """
    behind, ahead = (
        np.maximum(positions - reach, 0),
        np.minimum(positions + reach, points.shape[axis] - 1),
    )
    steps = np.expand_dims(ahead - behind, (1 - axis, 2))
    return (points.take(ahead, axis) - points.take(behind, axis)) / steps


def _measure_area(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The km² of the parallelograms with these sides on the unit sphere."""
    return EARTH_RADIUS**2 * np.linalg.norm(np.cross(down, across), axis=-1)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def _measure_spans(
    centre: np.ndarray, slope: np.ndarray, down: np.ndarray, across: np.ndarray
) -> _PixelSpans:
    """The pixels' extent in a coordinate that has the value `centre` and the gradient `slope`.

    The width is sqrt((slope . down)² + (slope . across)²). A box of that width has the variance of
    the turned pixel along this coordinate.
    """
    half = np.maximum(np.hypot(_dot(slope, down), _dot(slope, across)) / 2, 1e-9)
    return _PixelSpans(centre - half, centre + half)


def _share_out(spans: _PixelSpans, axis: _GridAxis) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the first, second, ... interval that pixels touch: its cell or -1, and their share."""
    start, stop = spans
    edges = np.concatenate([[-np.inf], axis.edges, [np.inf]])
    cells = np.concatenate([[-1], axis.cells, [-1]])
    first, last = np.searchsorted(axis.edges, start), np.searchsorted(axis.edges, stop)
    shares = []
    for further in range(np.max(last - first, initial=0) + 1):
        interval = np.minimum(first + further, cells.size - 1)
        length = np.minimum(stop, edges[interval + 1]) - np.maximum(start, edges[interval])
        shares.append((cells[interval], np.maximum(length, 0) / (stop - start)))
    return shares


def _describe_target(target: Gridded) -> "_CurvedGrid | _LatLonGrid":
    """The target as a grid that can locate pixels."""
    lat, lon = _find_centres(target, "target")
    for north in (0, 1):
        lats, lons = np.moveaxis(lat.values, north, 0), np.moveaxis(lon.values, north, 0)
        if (lats == lats[:, :1]).all() and (lons == lons[:1]).all():
            dims = (lat.dims[north], lat.dims[1 - north])
            return _LatLonGrid(dims, lats[:, 0].astype(float), lons[0].astype(float), target)
    return _CurvedGrid(lat, lon)


class _CurvedGrid:
    """A projected or rotated grid, taken as flat and even around each cell's centre."""

    def __init__(self, lat: xr.Variable, lon: xr.Variable) -> None:
        from scipy.spatial import KDTree

        self.dims, self.shape = lat.dims, lat.shape
        self.axes = [_GridAxis(np.arange(size + 1.0), np.arange(size)) for size in lat.shape]
        points = unit_vectors(lat.values, lon.values)
        down, across = (
            _measure_sides(points, i, self.axes[i].cells, reach=1).reshape(-1, 3) for i in (0, 1)
        )
        self.points = points.reshape(-1, 3)
        self.area = _measure_area(down, across)
        if not (self.area > 0).all():
            raise InputError(
                "Neighbouring cells of the target have the same latitude and longitude. "
                "Give its coordinates with more digits."
            )
        # The gradients of the row and of the column number: the dual basis of the two sides.
        normal = np.cross(down, across)
        normal /= _dot(normal, normal)[:, None]
        self.slopes = np.cross(across, normal), np.cross(normal, down)
        self.reach = 2 * np.sqrt(max(_dot(down, down).max(), _dot(across, across).max()))
        self.tree = KDTree(self.points, balanced_tree=False)

    def locate(
        self, points: np.ndarray, down: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, _PixelSpans, _PixelSpans]:
        """Which pixels are near the grid, and their spans along both of its axes."""
        distance, closest = self.tree.query(points, distance_upper_bound=self.reach)
        near = np.flatnonzero(np.isfinite(distance))
        closest, down, across = closest[near], down[near], across[near]
        offset = points[near] - self.points[closest]
        rows, columns = (
            _measure_spans(index + 0.5 + _dot(slope[closest], offset), slope[closest], down, across)
            for index, slope in zip(np.divmod(closest, self.shape[1]), self.slopes, strict=True)
        )
        return near, rows, columns


class _LatLonGrid:
    """A grid along parallels and meridians, whose cells may be large and uneven."""

    def __init__(
        self, dims: tuple[Hashable, Hashable], lat: np.ndarray, lon: np.ndarray, grid: Gridded
    ) -> None:
        self.dims, self.shape = dims, (lat.size, lon.size)
        # Put the seam into the widest gap between the meridians.
        ring = np.sort(lon % 360)
        west = ring[(np.diff(ring, append=ring[0] + 360).argmax() + 1) % ring.size]
        turned = west + (lon % 360 - west) % 360
        lat_bounds = np.clip(_find_bounds(lat, dims[0], grid), -90, 90)
        lon_bounds = _find_bounds(turned, dims[1], grid)
        self.west = (lon_bounds.min() + lon_bounds.max()) / 2 - 180
        heights = np.diff(np.sin(np.radians(lat_bounds)))
        self.area = EARTH_RADIUS**2 * heights * np.radians(np.diff(lon_bounds)).T
        # A turn to either side catches the pixels that lie across the seam of a global grid.
        turns = np.concatenate([lon_bounds - 360, lon_bounds, lon_bounds + 360])
        self.axes = [
            _build_axis(lat_bounds, np.arange(lat.size)),
            _build_axis(turns, np.tile(np.arange(lon.size), 3)),
        ]

    def locate(
        self, points: np.ndarray, down: np.ndarray, across: np.ndarray
    ) -> tuple[np.ndarray, _PixelSpans, _PixelSpans]:
        """All pixels, and their spans along both axes."""
        x, y, z = points.T
        ring = np.maximum(np.hypot(x, y), 1e-9)
        lat = np.degrees(np.arctan2(z, ring))
        lon = self.west + (np.degrees(np.arctan2(y, x)) - self.west) % 360
        # The gradients of latitude and longitude on the unit sphere.
        north = np.degrees(np.stack([-z * x / ring, -z * y / ring, ring], -1))
        east = np.degrees(np.stack([-y, x, 0 * x], -1) / ring[:, None] ** 2)
        return (
            np.arange(x.size),
            _measure_spans(lat, north, down, across),
            _measure_spans(lon, east, down, across),
        )


def _find_bounds(centres: np.ndarray, dim: Hashable, grid: Gridded) -> np.ndarray:
    """Edges over (cell, 2): the file's if they hold the centres, else halfway to the neighbours."""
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


def _build_axis(bounds: np.ndarray, cells: np.ndarray) -> _GridAxis:
    """An axis from the edges of `cells`, which may be in any order and leave gaps."""
    edges = np.unique(bounds.round(8))
    middles = (edges[1:] + edges[:-1]) / 2
    order = np.argsort(bounds[:, 0])
    below = order[np.searchsorted(bounds[order, 0], middles) - 1]
    return _GridAxis(edges, np.where(middles < bounds[below, 1], cells[below], -1))


# Area means, chunk by chunk. Each chunk of the source is read once and leaves its sums for the
# cells that it touches. The sums of one time chunk are then added up. So the source is never
# rechunked, however it is cut.


class _Weights(NamedTuple):
    """The shared areas of one block of pixels, as a sparse matrix in compressed rows.

    The pixels and areas of `cells[i]` lie from `starts[i]` to `starts[i + 1]`.
    """

    cells: np.ndarray
    starts: np.ndarray
    pixels: np.ndarray
    areas: np.ndarray


class _AveragingTile(NamedTuple):
    """A block of cells whose means one task makes.

    Attributes:
        needed: The km² of valid pixels that each cell needs.
        links: For each block of pixels: which of its sums belong here, and to which cells.
    """

    needed: np.ndarray
    links: list[tuple[np.ndarray, np.ndarray]]


def average_areas(values: xr.Variable, overlap: AreaOverlap, *, min_valid: float) -> xr.Variable:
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
            dims, _average_lazily(da.from_array(values.values, chunks, name=False), overlap, needed)
        )
    if values.chunks is not None:
        return xr.Variable(dims, _average_lazily(values.data, overlap, needed))
    weights = _sort_weights(overlap.pixel, overlap.cell, overlap.area)
    tile = _AveragingTile(needed, [(np.arange(weights.cells.size), weights.cells)])
    return xr.Variable(dims, _divide_sums([_sum_pixels(values.values, weights)], tile))


def _sort_weights(pixel: np.ndarray, cell: np.ndarray, area: np.ndarray) -> _Weights:
    order = np.lexsort((pixel, cell))
    cells, starts = np.unique(cell[order], return_index=True)
    # Unsigned positions spare the kernel a test for negative ones.
    starts = np.append(starts, cell.size).astype(np.uint32)
    return _Weights(cells, starts, pixel[order].astype(np.uint32), area[order].astype(np.float32))


def _sum_pixels(block: np.ndarray, weights: _Weights) -> np.ndarray:
    """Over (2, ..., cell): the sums of area times rain, and of area, of the valid pixels."""
    frames = np.ascontiguousarray(block, np.float32).reshape(-1, prod(block.shape[-2:]))
    sums = np.empty((2, len(frames), weights.cells.size))
    weighted_sums(frames, weights.starts, weights.pixels, weights.areas, sums)
    return sums.reshape(2, *block.shape[:-2], weights.cells.size)


def _divide_sums(parts: list[np.ndarray], tile: _AveragingTile) -> np.ndarray:
    """The means of a tile's cells, from the sums of the blocks of pixels that reach it."""
    lead = parts[0].shape[1:-1]
    cells = np.unique(np.concatenate([targets for _, targets in tile.links]))
    if len(parts) == 1:  # Its cells are in order.
        sums = parts[0].take(tile.links[0][0], axis=-1)
    else:
        sums = np.zeros((2, *lead, cells.size))
        for part, (positions, targets) in zip(parts, tile.links, strict=True):
            sums[..., np.searchsorted(cells, targets)] += part[..., positions]
    total, valid_area = sums
    enough = (valid_area > 0) & (valid_area >= tile.needed.ravel()[cells])
    mean = np.full((*lead, tile.needed.size), np.nan, np.float32)
    mean[..., cells] = np.divide(total, valid_area, out=np.full_like(total, np.nan), where=enough)
    return mean.reshape(*lead, *tile.needed.shape)


def _fill_missing(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.float32(np.nan), shape)


def _split_weights(
    overlap: AreaOverlap, chunks: tuple[tuple[int, ...], ...]
) -> dict[Any, _Weights]:
    """The weights of each block of pixels that reaches a cell, by its row and column."""
    edges = [np.cumsum((0, *sizes)) for sizes in chunks]
    y, x = np.divmod(overlap.pixel, edges[1][-1])
    i, j = np.searchsorted(edges[0], y, "right") - 1, np.searchsorted(edges[1], x, "right") - 1
    pixel = (y - edges[0][i]) * np.array(chunks[1])[j] + x - edges[1][j]
    block = i * len(chunks[1]) + j
    order = np.argsort(block, kind="stable")
    numbers, starts = np.unique(block[order], return_index=True)
    return {
        divmod(int(number), len(chunks[1])): _sort_weights(
            pixel[at], overlap.cell[at], overlap.area[at]
        )
        for number, at in zip(numbers, np.split(order, starts[1:]), strict=True)
    }


def _cut_tiles(covered: np.ndarray, size: int, side: int) -> list[int]:
    """Cut around the covered cells, so that the tiles outside them cost nothing."""
    parts = pairwise((0, int(covered.min()), int(covered.max()) + 1, size))
    return [*(edge for start, stop in parts for edge in range(start, stop, side)), size]


def _average_lazily(data: da.Array, overlap: AreaOverlap, needed: np.ndarray) -> da.Array:
    """The means as a Dask array. `needed` is the km² of valid pixels that each cell needs."""
    token = tokenize(data, overlap.pixel, overlap.cell, overlap.area, needed)
    name, lead_chunks = f"area-mean-{token}", data.chunks[:-2]
    leads = list(np.ndindex(data.numblocks[:-2]))
    graph: dict[Any, Any] = {}

    def add(key: tuple, function: Any, *arguments: Any) -> None:
        graph[key] = Task(key, function, *arguments)

    def shared(key: tuple, value: Any) -> TaskRef:
        graph[key] = DataNode(key, value)
        return TaskRef(key)

    blocks = _split_weights(overlap, data.chunks[-2:])
    for block, weights in blocks.items():
        ref = shared((f"area-weights-{token}", *block), weights)
        for lead in leads:
            add(
                (f"area-sums-{token}", *lead, *block),
                _sum_pixels,
                TaskRef((data.name, *lead, *block)),
                ref,
            )

    side = max(1, isqrt(CHUNK_VALUES // max(1, prod(map(max, lead_chunks)))))
    covered = np.divmod(overlap.cell, needed.shape[1])
    edges = [_cut_tiles(*axis, side) for axis in zip(covered, needed.shape, strict=True)]
    places = {block: np.divmod(w.cells, needed.shape[1]) for block, w in blocks.items()}
    for (i, (top, bottom)), (j, (left, right)) in product(*(enumerate(pairwise(e)) for e in edges)):
        links = {}
        for block, (y, x) in places.items():
            inside = np.flatnonzero((y >= top) & (y < bottom) & (x >= left) & (x < right))
            if inside.size:
                links[block] = inside, (y[inside] - top) * (right - left) + x[inside] - left
        if links:
            tile = _AveragingTile(needed[top:bottom, left:right], list(links.values()))
            ref = shared((f"area-tile-{token}", i, j), tile)
        for lead in leads:
            if links:
                parts = List(*(TaskRef((f"area-sums-{token}", *lead, *b)) for b in links))
                add((name, *lead, i, j), _divide_sums, parts, ref)
            else:
                sizes = (chunks[k] for chunks, k in zip(lead_chunks, lead, strict=True))
                add((name, *lead, i, j), _fill_missing, (*sizes, bottom - top, right - left))

    chunks = (*lead_chunks, *(tuple(np.diff(e).tolist()) for e in edges))
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[data])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, meta=np.empty((0,) * data.ndim, np.float32))
