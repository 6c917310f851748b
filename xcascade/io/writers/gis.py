"""Results for a GIS: maps as GeoTIFF, and regions or stations as GeoPackage.

A GIS has no dimensions but the two of the map. So each variable becomes one band or one column for
each scenario, period, duration and return period, with a name such as
`change_rcp85_far_60min_10yr`.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import (
    EARTH_RADIUS,
    cell_size,
    coordinate_pair,
    great_circle_km,
    grid_mapping,
    horizontal_dims,
    lat_lon,
    read_projection,
    to_lat_lon,
    unit_vectors,
)
from xcascade.errors import InputError, require
from xcascade.io.writers.text_out import make_distinct, provenance

LON_LAT = "EPSG:4326"
_MOST_BANDS = 65_535  # the format's limit
_MOST_VALUES = 250_000_000  # held in memory
_MOST_COLUMNS = 1_990  # SQLite allows 2,000, and some are taken
_MOST_PIXELS = 25_000_000
# A redrawn grid gets pixels of this share of a cell's width, and regions so many pixels across.
_PIXEL_SHARE = 1 / 5
_PIXELS_ACROSS_REGIONS = 1000
# The share of a step by which coordinates, often stored in single precision, may be uneven.
_UNEVENNESS = 0.02
# A GIS opens a file with its first band.
_FIRST_VARIABLES = ("change_median", "change", "depth")
_LAST_IN_NAMES = ("period", "year", "duration", "return_period")
_UNIT_SUFFIXES = {"duration": "min", "return_period": "yr"}


def unwrap_longitudes(lon: np.ndarray) -> np.ndarray:
    """Longitudes from -180 to 180, or from 0 to 360 for an area that lies across the date line."""
    centred, eastward = (lon + 180.0) % 360 - 180, lon % 360.0
    if not np.isfinite(lon).any():
        return centred
    spans = [np.nanmax(values) - np.nanmin(values) for values in (centred, eastward)]
    return eastward if spans[1] < spans[0] - 1e-3 else centred


def add_outer_ring(centres: np.ndarray) -> np.ndarray:
    """Centres over (row, column, coordinate), continued straight on by one cell all round."""
    return np.pad(centres, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")


def check_is_map(data: xr.Dataset, *, as_raster: bool) -> None:
    """Refuse a result that has no place in a GeoTIFF (`as_raster`), or in a GeoPackage."""
    if "time" in data.dims or "xcascade_format" in data.attrs:
        what = "series in time" if "time" in data.dims else "parameters"
        raise InputError(f"A file for a GIS holds maps of results, not {what}. Write .nc or .zarr.")
    if "outline" in data.coords or ("region" in data.coords and not as_raster):
        return
    sizes = [data.sizes[dim] for dim in horizontal_dims(data)]
    if as_raster and (len(sizes) != 2 or max(sizes) < 2):
        raise InputError(
            "A GeoTIFF holds a grid, or regions that were given as polygons. Write stations, "
            "single cells and other regions as .gpkg or .csv."
        )
    if lat_lon(data) is None:
        raise InputError(
            "The result does not say where on Earth it lies, and a file for a GIS must. Give the "
            "data latitude and longitude or its grid mapping, or write .csv or .nc."
        )


@dataclass(frozen=True)
class _Raster:
    """North-up pixels, and the place of the result that each one shows."""

    crs: Any
    west: float
    north: float
    pixel_size: tuple[float, float]  # along x and y, in the unit of `crs`
    places: np.ndarray  # over (row, column): an index into the flattened places; -1 for none
    note: str = ""


def write_geotiff(data: xr.Dataset, path: Path) -> None:
    """Write each map of `data` as a named band with its unit. NaN marks no data."""
    rasterio = require("rasterio", extra="gis")
    data = _normalise_labels(data)
    if "outline" in data.coords:
        dims: Sequence[Hashable] = ["region"]
        raster = _rasterize_regions(data)
    else:
        dims = horizontal_dims(data)
        raster = _fit_raster(data, dims)
    names = _find_variables(data, dims)
    count = _count_layers(data, names, dims)
    if count > _MOST_BANDS:
        raise InputError(
            f"This would be {count:,} bands, and a GeoTIFF holds {_MOST_BANDS:,}. Select "
            "variables, members or years, or write .nc."
        )
    layers = list(_split_into_layers(_load(data[names]), dims))
    (width, height), (rows, columns) = raster.pixel_size, raster.places.shape
    profile = {
        "driver": "GTiff",
        "count": count,
        "height": rows,
        "width": columns,
        "dtype": "float32",
        "nodata": np.nan,
        "crs": raster.crs,
        "transform": rasterio.Affine(width, 0, raster.west, 0, -height, raster.north),
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # In memory, since GDAL only logs a full disk, and leaves a file that is cut short.
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            file.update_tags(
                **_describe_file(data), **({"grid": raster.note} if raster.note else {})
            )
            for band, (name, layer) in enumerate(zip(_name_layers(layers), layers, strict=True), 1):
                values = np.append(layer.values.astype(np.float32), np.float32("nan"))
                file.write(values[raster.places], band)
                file.set_band_description(band, name)
                file.set_band_unit(band, layer.attrs.get("units", "1"))
                file.update_tags(band, **layer.labels, **layer.attrs)
        path.write_bytes(memory.getbuffer())


def _fit_raster(data: xr.Dataset, dims: Sequence[Hashable]) -> _Raster:
    """The grid itself if GeoTIFF can hold it; else finer pixels in longitude and latitude."""
    place: Any = lat_lon(data)
    sizes = {dim: data.sizes[dim] for dim in dims}
    lat, lon = (axis.variable.set_dims(sizes).values for axis in place)
    axes, mapping = coordinate_pair(data, "y", "x"), grid_mapping(data)
    raster = None
    if place[0].dims == (dims[0],) and place[1].dims == (dims[1],):
        raster = _keep_grid(place[0].values, unwrap_longitudes(place[1].values), LON_LAT)
    elif axes and mapping is not None and [axis.dims for axis in axes] == [(d,) for d in dims]:
        crs, scale = read_projection(*axes, mapping)
        projected = unit_vectors(*(axis.values for axis in to_lat_lon(*axes, mapping)))
        # Where the two disagree, latitude and longitude count, as everywhere in the package.
        misfit = np.nanmax(great_circle_km(projected, unit_vectors(lat, lon)))
        if crs.is_projected and misfit < (cell_size(data) or 0) / 2:
            raster = _keep_grid(scale * axes[0].values, scale * axes[1].values, crs.to_wkt())
    return raster or _redraw_grid(lat, lon, cell_size(data))


def _keep_grid(y: np.ndarray, x: np.ndarray, crs: str) -> _Raster | None:
    """A pixel for each cell; None if the axes are uneven. A single row gets square pixels."""
    steps = []
    for axis in (np.sort(values.astype(float)) for values in (x, y) if values.size > 1):
        even, step = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
        if not step > 0 or abs(axis - even).max() > _UNEVENNESS * step:
            return None
        steps.append(float(step))
    width, height = steps[0], steps[-1]
    places = np.add.outer(np.argsort(y)[::-1] * x.size, np.argsort(x))
    west, north = float(x.min()) - width / 2, float(y.max()) + height / 2
    return _Raster(crs, west, north, (width, height), places)


def _redraw_grid(lat: np.ndarray, lon: np.ndarray, cell_km: float | None) -> _Raster:
    """Fine pixels, each with the value of the cell whose centre is nearest. Nothing is averaged.

    GeoTIFF has no way to state a rotated pole, or uneven axes.
    """
    from scipy.spatial import KDTree

    if min(lat.shape) < 2 or not cell_km or not np.isfinite(lat + lon).all():
        raise InputError(
            "The edges of these cells are unknown: a rotated or uneven grid needs two rows, two "
            "columns, and a latitude and longitude in every cell. Write .gpkg or .nc."
        )
    # Pixels outside the grid are nearest to a ring of empty cells around it.
    ring = add_outer_ring(unit_vectors(lat, lon))
    ring /= np.linalg.norm(ring, axis=-1, keepdims=True)
    numbers = np.pad(np.arange(lat.size).reshape(lat.shape), 1, constant_values=-1)
    ring_lat = np.degrees(np.arcsin(ring[..., 2]))
    ring_lon = unwrap_longitudes(np.degrees(np.arctan2(ring[..., 1], ring[..., 0])))
    height = np.degrees(_PIXEL_SHARE * cell_km / EARTH_RADIUS)
    width = height / max(np.cos(np.radians(lat.mean())), 0.2)
    coarsening = np.sqrt(
        max(np.ptp(ring_lat) * np.ptp(ring_lon) / (width * height) / _MOST_PIXELS, 1)
    )
    if coarsening * _PIXEL_SHARE > 0.5:
        raise InputError(
            f"Drawing this grid in longitude and latitude takes over {_MOST_PIXELS:,} pixels. "
            "Select a part of it, or write .nc."
        )
    width, height = coarsening * width, coarsening * height
    pixel_lat = np.arange(ring_lat.max() - height / 2, ring_lat.min(), -height)
    pixel_lon = np.arange(ring_lon.min() + width / 2, ring_lon.max(), width)
    tree = KDTree(ring.reshape(-1, 3))
    nearest = np.array([tree.query(unit_vectors(row, pixel_lon))[1] for row in pixel_lat])
    note = f"cells of about {cell_km:.3g} km, redrawn on finer pixels by nearest neighbour"
    west, north = ring_lon.min(), ring_lat.max()
    return _Raster(LON_LAT, west, north, (width, height), numbers.ravel()[nearest], note)


def _rasterize_regions(data: xr.Dataset) -> _Raster:
    """Where regions overlap, the smaller one shows."""
    rasterio, features = require("rasterio", extra="gis"), require("rasterio.features", extra="gis")
    shapely = require("shapely", extra="gis")
    shapes = shapely.from_wkt(data["outline"].values.tolist())
    west, south, east, north = shapely.total_bounds(shapes)
    size = max(east - west, north - south) / _PIXELS_ACROSS_REGIONS
    places = features.rasterize(
        [(shapes[number], number) for number in np.argsort(-shapely.area(shapes))],
        out_shape=(int((north - south) / size) + 1, int((east - west) / size) + 1),
        transform=rasterio.Affine(size, 0, west, 0, -size, north),
        fill=-1,
        dtype="int32",
    )
    return _Raster(LON_LAT, west, north, (size, size), places, "regions, drawn on pixels")


def write_geopackage(data: xr.Dataset, path: Path) -> None:
    """Write a layer with a polygon for each region, or a point for each station or cell.

    Values by year go into a table `years` without shapes, with a row for each. Values by member go
    into such a table `members`, if they would make too many columns.
    """
    geopandas, pyogrio = require("geopandas", extra="gis"), require("pyogrio", extra="gis")
    data = _normalise_labels(data)
    dims = ["region"] if "region" in data.dims else list(horizontal_dims(data))
    shapes = None
    if "outline" in data.coords:
        shapes = geopandas.GeoSeries.from_wkt(data["outline"].values.tolist(), crs=LON_LAT)
    elif "region" not in data.dims and (place := lat_lon(data)):
        sizes = {dim: data.sizes[dim] for dim in dims}
        lat, lon = (axis.variable.set_dims(sizes).values.ravel() for axis in place)
        shapes = geopandas.points_from_xy((lon + 180) % 360 - 180, lat, crs=LON_LAT)
    data = _load(data[_find_variables(data, dims)].drop_vars("outline", errors="ignore"))
    runs = {dim for dim in data.dims if coordinate_role(dim, data[dim]) == "run"}
    tables = {"years": [name for name in data if "year" in data[name].dims]}
    columns = [name for name in data if name not in tables["years"]]
    if _count_layers(data, columns, dims) > _MOST_COLUMNS:
        tables["members"] = [name for name in columns if runs & set(data[name].dims)]
        columns = [name for name in columns if name not in tables["members"]]
    if (count := _count_layers(data, columns, dims)) > _MOST_COLUMNS:
        raise InputError(
            f"This would be {count:,} columns, and a GeoPackage holds {_MOST_COLUMNS:,}. Select "
            "variables, durations or return periods, or write .csv."
        )
    layers = list(_split_into_layers(data[columns], dims))
    values = {name: layer.values for name, layer in zip(_name_layers(layers), layers, strict=True)}
    features = pd.DataFrame(_label_places(data, dims) | values)
    if shapes is not None:
        features = geopandas.GeoDataFrame(features, geometry=shapes)
    units = {f"units_of_{name}": str(data[name].attrs.get("units", "1")) for name in data}
    file = path.with_suffix(".gpkg")  # GDAL warns of any other ending.
    # Version 1.3 opens without a warning in the GIS of the last years too.
    pyogrio.write_dataframe(
        features,
        file,
        layer="regions" if "region" in dims else "places",
        layer_metadata=_describe_file(data) | units,
        dataset_options={"VERSION": "1.3"},
    )
    for table, names in tables.items():
        if names:
            rows = data[names].to_dataframe().reset_index()
            pyogrio.write_dataframe(rows.rename(columns={"region": "name"}), file, layer=table)
    file.replace(path)


def _label_places(data: xr.Dataset, dims: Sequence[Hashable]) -> dict[str, np.ndarray]:
    """The coordinates of the places, as columns. A region's is `name`, as `regions=` takes it."""
    sizes = {dim: data.sizes[dim] for dim in dims}
    return {
        "name" if name == "region" else str(name): coordinate.variable.set_dims(
            sizes
        ).values.ravel()
        for name, coordinate in data.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(dims)
    }


def _normalise_labels(data: xr.Dataset) -> xr.Dataset:
    """Give labels as Python's strings, and make a single selected region a dimension again."""
    # Zarr gives text back in a type of NumPy's that GDAL does not take.
    texts = [name for name in data.coords if data[name].dtype.kind == "T"]
    data = data.assign_coords({name: data[name].variable.astype(object) for name in texts})
    if "region" not in data.coords or "region" in data.dims:
        return data
    data = data.expand_dims("region")
    if "outline" in data.coords:
        data = data.assign_coords(outline=("region", data["outline"].values.ravel()))
    return data


def _find_variables(data: xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    """The numbers that have a value at each place, the main one first."""
    names = [
        name
        for name, variable in data.data_vars.items()
        if set(dims) <= set(variable.dims)
        and variable.dtype.kind in "fiub"
        and coordinate_role(name, variable) not in ("lat", "lon", "mapping")
    ]
    if not names:
        raise InputError("The result has no variable with a value at each place.")
    return list(dict.fromkeys([*(name for name in _FIRST_VARIABLES if name in names), *names]))


def _load(data: xr.Dataset) -> xr.Dataset:
    if (count := sum(variable.size for variable in data.data_vars.values())) > _MOST_VALUES:
        raise InputError(
            f"A file for a GIS takes at most {_MOST_VALUES:,} values, not {count:,}. Select "
            "variables, members or years, or write .nc."
        )
    return data.compute()


@dataclass(frozen=True)
class _Layer:
    """One variable at one position along all dimensions but those of the map."""

    variable: str
    labels: dict[str, str]  # of that position, by dimension
    attrs: dict[str, str]
    values: np.ndarray  # for each place, flattened


def _count_layers(data: xr.Dataset, names: Sequence[Hashable], dims: Sequence[Hashable]) -> int:
    places = int(np.prod([data.sizes[dim] for dim in dims]))
    return sum(data[name].size for name in names) // places


def _split_into_layers(data: xr.Dataset, dims: Sequence[Hashable]) -> Iterator[_Layer]:
    for name, variable in data.data_vars.items():
        others = [dim for dim in variable.dims if dim not in (*dims, *_LAST_IN_NAMES)]
        others.sort(key=lambda dim: coordinate_role(dim, data[dim]) != "scenario")
        others += [dim for dim in _LAST_IN_NAMES if dim in variable.dims]
        labels = {str(dim): list(map(_format_label, data[dim].values)) for dim in others}
        described = ("long_name", "units", "flag_values", "flag_meanings")
        attrs = {key: str(variable.attrs[key]) for key in described if key in variable.attrs}
        values = variable.transpose(*others, *dims).values
        for index in np.ndindex(*values.shape[: len(others)]):
            position = {
                dim: texts[i] for (dim, texts), i in zip(labels.items(), index, strict=True)
            }
            yield _Layer(str(name), position, attrs, values[index].ravel())


def _format_label(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def _name_layers(layers: list[_Layer]) -> list[str]:
    names = []
    for layer in layers:
        parts = [text + _UNIT_SUFFIXES.get(dim, "") for dim, text in layer.labels.items()]
        names.append("_".join([layer.variable, *parts]))
    return make_distinct(names)


def _describe_file(data: xr.Dataset) -> dict[str, str]:
    """What made the result, and what has been selected from it."""
    facts = {name: data.attrs[name] for name in ("title", "reference") if name in data.attrs}
    facts |= {f"xcascade_{k.replace(' ', '_')}": v for k, v in provenance(data.attrs).items()}
    for name, coordinate in data.coords.items():
        is_label = not coordinate.ndim or coordinate.dims == ("period",)
        if is_label and coordinate_role(name, coordinate) != "mapping":
            facts[str(name)] = ", ".join(map(_format_label, coordinate.values.ravel()))
    return {name: str(fact) for name, fact in facts.items()}
