"""Regions, such as catchments or states: which cells belong to each, and with what area.

A cell belongs to a polygon that holds its centre. Regions may overlap.
"""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.grid import cell_size, great_circle_km, horizontal_dims, lat_lon, unit_vectors
from xcascade.cf.netcdf import netcdf_dataset
from xcascade.errors import IncompleteDataWarning, InputError, require, warn

# A GeoDataFrame, a map of labels, or the file of either.
RegionSource = Any

_LON_LAT = "EPSG:4326"
_MOST_WEIGHTS = 250_000_000  # regions times cells: 2 GB
# A point lies on the grid if a centre is within this many cell widths: half a diagonal, and a bit.
CELL_REACH = 0.75
_LEAST_COVERED = 0.9  # of a region's area; with less on the grid, the user is told


@dataclass(frozen=True)
class Regions:
    """Regions on the cells of some data."""

    names: list[Any]
    dims: tuple[str, ...]  # of the cells
    weights: xr.DataArray  # over ("region", *dims): the cell's area if it belongs, else 0
    outlines: list[str] | None = None  # of polygons, as WKT in longitude and latitude

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates of a result over `region`."""
        labels = np.array(self.names, object if isinstance(self.names[0], str) else None)
        coords = {"region": xr.Variable("region", labels, {"long_name": "region"})}
        if self.outlines is not None:
            attrs = {"long_name": "outline of the region as WKT, in longitude and latitude"}
            coords["outline"] = xr.Variable("region", np.array(self.outlines, object), attrs)
        return coords


def open_regions(source: RegionSource) -> Any:
    """Read and check `regions=`: a GeoDataFrame with one row for each name, or a map of labels."""
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source).expanduser())
    if isinstance(source, xr.Dataset):
        maps = [name for name, values in source.data_vars.items() if values.ndim]
        if len(maps) != 1:
            raise InputError(f"A map of regions has one variable, but this has {maps or 'none'}.")
        return source.set_coords([name for name in source.data_vars if name not in maps])[maps[0]]
    if isinstance(source, xr.DataArray | np.ndarray):
        return source
    if isinstance(source, pd.DataFrame | pd.Series) and hasattr(type(source), "to_crs"):
        return _name_polygons(source)
    raise InputError(
        "regions= takes polygons (a GeoDataFrame, GeoJSON, GeoPackage or Shapefile) or a map of "
        f"labels (a DataArray or NetCDF file), not a {type(source).__name__}."
    )


def locate_regions(source: RegionSource, cells: xr.DataArray) -> Regions:
    """Find the cells of each region. One without a cell is named in a warning."""
    if "region" in cells.dims:
        raise InputError("The data has a dimension 'region' already; rename it to use regions=.")
    opened = open_regions(source)
    outlines = None
    if isinstance(opened, xr.DataArray | np.ndarray):
        names, inside = _locate_labels(opened, cells)
    else:
        names, inside = opened["name"].tolist(), _locate_polygons(opened, cells)
        outlines = _to_lon_lat(opened.geometry).to_wkt(rounding_precision=6).tolist()
    dims = tuple(map(str, inside.dims[1:]))
    empty = [str(name) for name, found in zip(names, inside.values, strict=True) if not found.any()]
    if empty:
        warn(
            f"No cell of the data lies in {', '.join(empty)}, so the result is NaN there.",
            "Check the regions' projection, or give data that covers them.",
            kind=IncompleteDataWarning,
        )
    weights = inside * _cell_areas(cells, dims)
    return Regions(names, dims, xr.DataArray(weights.transpose(*inside.dims)), outlines)


def _read_file(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"There is no file {path} with regions.")
    if path.suffix.lower() in (".nc", ".nc4"):
        with netcdf_dataset(path) as dataset:
            return dataset.load()
    geopandas = require("geopandas", extra="gis")
    try:
        layers = geopandas.list_layers(path).dropna()["name"].tolist()
        if len(layers) == 1:
            return geopandas.read_file(path, layer=layers[0])
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{path.name} cannot be read as polygons ({error}). Give GeoJSON, a GeoPackage or a "
            "Shapefile with all its files."
        ) from error
    raise InputError(
        f"{path.name} has {len(layers)} layers of shapes {layers}. Save the wanted one alone, or "
        "read it with geopandas and pass that."
    )


def _name_polygons(frame: Any) -> Any:
    """One valid shape for each name. Rows of one name, such as a state's islands, are joined."""
    geopandas = require("geopandas", extra="gis")
    if not len(frame):
        raise InputError("The regions hold no polygon.")
    if frame.crs is None:
        raise InputError(
            "The regions name no projection. Add the Shapefile's .prj file, or call set_crs on "
            "the GeoDataFrame."
        )
    table = pd.DataFrame(frame).reset_index()
    columns = sorted((c for c in table if str(c).lower() == "name"), key=lambda c: c != "name")
    if not columns:
        others = ", ".join(str(c) for c in table.columns[1:] if c != frame.geometry.name)
        raise InputError(
            f"The regions need a column 'name'; they have {others or 'none'}. Rename the one "
            "that names them."
        )
    names = table[columns[0]]
    if names.isna().any() or (names.astype(str).str.strip() == "").any():
        raise InputError("A region has no name; fill the column 'name' in every row.")
    is_area = frame.geom_type.isin(["Polygon", "MultiPolygon"]) & ~frame.is_empty
    if not is_area.all():
        raise InputError(
            f"The region '{names[~is_area.values].iloc[0]}' is no polygon. Draw an outline "
            "around points and lines."
        )
    if frame.crs.is_geographic and (abs(frame.total_bounds) > [360, 90, 360, 90]).any():
        raise InputError(
            "The regions' coordinates are said to be longitude and latitude, but are too large. "
            "Name their true projection; GeoJSON without one is taken as degrees."
        )
    shapes = frame.geometry.force_2d().make_valid().values
    named = geopandas.GeoDataFrame({"name": names.astype(str).values}, geometry=shapes)
    return named.dissolve("name", sort=False, as_index=False)


def _to_lon_lat(shapes: Any) -> Any:
    """Long edges get more corners first, since a straight line bends in another projection."""
    if not shapes.crs.is_geographic:
        shapes = shapes.segmentize(shapes.length.values / 200)
    return shapes.to_crs(_LON_LAT)


def _locate_polygons(frame: Any, cells: xr.DataArray) -> xr.Variable:
    """Whether each cell belongs to each polygon, over ("region", ...)."""
    from scipy.spatial import KDTree

    if (place := lat_lon(cells)) is None:
        raise InputError(
            "The data has no latitude and longitude, so polygons cannot be placed on it. Add "
            "them, or give regions= as a map of labels."
        )
    lat, lon = xr.broadcast(*place)
    _refuse_too_many(len(frame), lat.size)
    placed = np.flatnonzero(np.isfinite(lat.values) & np.isfinite(lon.values))
    north, east = (axis.values.ravel()[placed].astype(float) for axis in (lat, lon))
    inside = np.zeros((len(frame), lat.size), bool)
    inside[:, placed] = _mask_points(frame.geometry, north, east)
    if (width := cell_size(cells)) is not None:
        centres = unit_vectors(north, east)
        tree = KDTree(centres)
        for row, name in enumerate(frame["name"]):
            points = _cover_with_points(frame.geometry.iloc[[row]])
            nearest = tree.query(points)[1]
            on_grid = great_circle_km(points, centres[nearest]) <= CELL_REACH * width
            if on_grid.any() and not inside[row].any():
                # A region smaller than a cell takes the cell that holds most of it.
                inside[row, placed[np.bincount(nearest[on_grid]).argmax()]] = True
            if inside[row].any() and on_grid.mean() < _LEAST_COVERED:
                warn(
                    f"The grid covers only about {100 * on_grid.mean():.0f} % of {name}. The "
                    "result stands for that part.",
                    kind=IncompleteDataWarning,
                )
    return xr.Variable(("region", *lat.dims), inside.reshape(len(frame), *lat.shape))


def _mask_points(shapes: Any, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Whether each shape of a GeoSeries holds each point, tested in the shapes' own projection."""
    import pyproj

    regionmask = require("regionmask", extra="gis")
    to_shapes = pyproj.Transformer.from_crs(_LON_LAT, shapes.crs, always_xy=True)
    x, y = np.nan_to_num(to_shapes.transform(lon.tolist(), lat.tolist()), posinf=1e30)
    if shapes.crs.is_geographic:  # Longitudes may run from 0 to 360 on either side.
        west = shapes.total_bounds[0]
        x = (x - west) % 360 + west
    outlines = regionmask.Regions(list(shapes), overlap=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No gridpoint belongs")  # The callers name the regions.
        # As one row of a curved grid, since regionmask takes evenly spaced points for axes.
        return outlines.mask_3D(x[None], y[None], drop=False, wrap_lon=False).values[:, 0]


def assign_regions(
    masks: xr.DataArray, cells: xr.DataArray
) -> tuple[xr.Variable, xr.Variable | None]:
    """The region that serves each of `cells`, by its position, and its distance in km.

    `masks` hold the cells of each region on another grid, and perhaps its `outline`. A cell takes
    the smallest region that holds it, or else that of the nearest cell in `masks`.
    """
    from scipy.spatial import KDTree

    sizes = masks.values.reshape(len(masks), -1).sum(axis=1)
    by_size = np.array([row for row in np.argsort(sizes, kind="stable") if sizes[row]])
    masks = masks.isel(region=by_size) > 0
    source, target = lat_lon(masks), lat_lon(cells)
    if source is None or target is None:
        inside = _move_onto_cells(masks, cells)
        if not inside.any("region").all():
            raise InputError(
                "Some cells lie in none of the regions of the parameters, and have no latitude and "
                "longitude to find the nearest. Add those, or select the cells of the regions."
            )
        return xr.Variable(inside.dims[1:], by_size[inside.values.argmax(axis=0)]), None
    (lat, lon), (cell_lat, cell_lon) = xr.broadcast(*source), xr.broadcast(*target)
    flat = masks.transpose("region", *lat.dims).values.reshape(len(masks), -1)
    used = flat.any(axis=0)
    points = unit_vectors(lat.values.ravel()[used], lon.values.ravel()[used])
    north, east = cell_lat.values.ravel().astype(float), cell_lon.values.ravel().astype(float)
    centres = unit_vectors(north, east)
    nearest = KDTree(points).query(np.nan_to_num(centres))[1]
    region, km = flat[:, used].argmax(axis=0)[nearest], great_circle_km(centres, points[nearest])
    if "outline" in masks.coords:
        geopandas = require("geopandas", extra="gis")
        shapes = geopandas.GeoSeries.from_wkt(masks["outline"].values, crs=_LON_LAT)
        within = _mask_points(shapes, north, east)
        region = np.where(within.any(axis=0), within.argmax(axis=0), region)
        km = np.where(within.any(axis=0), 0.0, km)
    dims, shape = cell_lat.dims, cell_lat.shape
    return xr.Variable(dims, by_size[region].reshape(shape)), xr.Variable(dims, km.reshape(shape))


def _cover_with_points(shape: Any) -> np.ndarray:
    """Points spread evenly over the one shape of a GeoSeries, as unit vectors."""
    points = shape.sample_points(400, rng=0).to_crs(_LON_LAT).get_coordinates()
    return unit_vectors(points["y"].values, points["x"].values)


def _locate_labels(labels: Any, cells: xr.DataArray) -> tuple[list[Any], xr.Variable]:
    """The names in a map of labels, and whether each cell has each. NaN and "" are no region."""
    if isinstance(labels, np.ndarray):
        dims = [d for d in cells.dims if d in (horizontal_dims(cells) or cells.dims)]
        if labels.shape != tuple(cells.sizes[dim] for dim in dims):
            raise InputError(
                f"The map of regions has the shape {labels.shape}, and the cells have "
                f"{dict(cells.sizes)}. Give it as a DataArray with coordinates."
            )
        labels = xr.DataArray(labels, dims=dims)
    if "region" in labels.dims:  # a mask for each region, as regionmask makes them
        names = labels.coords.get("names", labels["region"]).values.tolist()
        masks = labels.fillna(0) >= 0.5
    else:
        values = labels.values.astype(str) if labels.dtype.kind == "S" else labels.values
        found = [name for name in pd.unique(values.ravel()) if not pd.isna(name) and name != ""]
        found.sort(key=lambda name: (isinstance(name, str), name))
        _refuse_too_many(len(found), max(labels.size, cells.size))
        if any(isinstance(name, str) for name in found):
            names = [str(name) for name in found]
        elif all(float(name).is_integer() for name in found):
            names = [int(name) for name in found]
        else:
            raise InputError("A map of regions holds names or whole numbers, not fractions.")
        inside = np.array([values == name for name in found]).reshape(-1, *labels.shape)
        masks = xr.DataArray(inside, labels.coords, ("region", *labels.dims))
    if not names:
        raise InputError("The map of regions holds no label.")
    return names, _move_onto_cells(masks.drop_vars("region", errors="ignore"), cells)


def _move_onto_cells(masks: xr.DataArray, cells: xr.DataArray) -> xr.Variable:
    """Masks over ("region", ...) on `cells`: by place if both have one, else by label or order."""
    from scipy.spatial import KDTree

    source, target = lat_lon(masks), lat_lon(cells)
    if source is not None and target is not None:
        (lat, lon), (cell_lat, cell_lon) = xr.broadcast(*source), xr.broadcast(*target)
        if set(lat.dims) == set(masks.dims) - {"region"}:
            points = np.nan_to_num(unit_vectors(lat.values, lon.values).reshape(-1, 3))
            centres = unit_vectors(cell_lat.values, cell_lon.values)
            nearest = KDTree(points).query(np.nan_to_num(centres))[1]
            reach = CELL_REACH * (cell_size(masks) or 1.0)  # km; stations must be the same
            flat = masks.transpose("region", *lat.dims).values.reshape(masks.sizes["region"], -1)
            inside = flat[:, nearest] & (great_circle_km(centres, points[nearest]) <= reach)
            return xr.Variable(("region", *cell_lat.dims), inside)
    dims = [dim for dim in cells.dims if dim in masks.dims]
    shared = {
        dim: cells[dim].values for dim in dims if dim in masks.indexes and dim in cells.indexes
    }
    masks = masks.reindex(shared, fill_value=False)
    if len(dims) < masks.ndim - 1 or any(masks.sizes[dim] != cells.sizes[dim] for dim in dims):
        raise InputError(
            f"The map of regions lies over {', '.join(str(d) for d in masks.dims if d != 'region')}"
            f", which does not fit the cells {dict(cells.sizes)}. Give both latitude and longitude."
        )
    return masks.transpose("region", *dims).variable


def _cell_areas(cells: xr.DataArray, dims: tuple[str, ...]) -> xr.Variable:
    """The product of the distances to a cell's neighbours, in km². Stations count alike."""
    place = lat_lon(cells)
    if place is None or cell_size(cells) is None:
        return xr.Variable((), 1.0)
    lat, lon = xr.broadcast(*place)
    centres, areas = unit_vectors(lat.values, lon.values), np.ones(lat.shape)
    for axis in (axis for axis in range(2) if lat.shape[axis] > 1):
        rows = np.moveaxis(centres, axis, 0)
        steps = great_circle_km(rows[1:], rows[:-1])
        before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
        # The shorter step, since a selection of cells may skip some.
        areas *= np.moveaxis(np.fmin(before, after), 0, axis)
    return xr.Variable(lat.dims, np.nan_to_num(areas)).mean([d for d in lat.dims if d not in dims])


def _refuse_too_many(regions: int, cells: int) -> None:
    if regions * cells > _MOST_WEIGHTS:
        raise InputError(
            f"{regions:,} regions times {cells:,} cells are more than {_MOST_WEIGHTS:,}. Take "
            "fewer regions at a time, or cut the grid to their area."
        )
