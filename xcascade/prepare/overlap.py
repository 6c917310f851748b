"""How much of each pixel of a fine grid lies in each cell of a coarse one.

All geometry is done on the sphere, from the centres' latitude and longitude, so the two grids
need not say what their projections are. A pixel that a cell's edge cuts is shared out as if it
were a box along the cell's axes with the same centre and spread: exact for parallel grids, and
in any case no rain is lost or counted twice.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from xcascade.cf.roles import coordinate_role
from xcascade.cf.space.grid import EARTH_RADIUS, Gridded, horizontal_dims, lat_lon, unit_vectors
from xcascade.errors import InputError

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
