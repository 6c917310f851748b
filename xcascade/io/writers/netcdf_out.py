"""Results as CF NetCDF, laid out so that GDAL, and with it a GIS, finds their place."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import coordinate_pair, grid_mapping, horizontal_dims, read_projection
from xcascade.errors import InputError

# Lazy results up to this many bytes are computed first, so that no worker touches the file.
_IN_MEMORY = 2**29
_CHUNK_VALUES = 2**20
_FEWEST_TO_COMPRESS = 4096  # values
_DEGREES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


def describe_for_cf(data: xr.Dataset) -> xr.Dataset:
    """A shallow copy with what CF asks of coordinates, and without the encodings of old files."""
    stacked = {index.name for index in data.indexes.values() if index.nlevels > 1}
    data = data.reset_index(list(stacked)).copy()
    bounds = {(axis.encoding | axis.attrs).get("bounds") for axis in data.coords.values()}
    for name, variable in data.variables.items():
        kept = ("units", "calendar") if variable.dtype.kind in "MO" else ()
        if "grid_mapping" in variable.encoding:
            variable.attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
        if name in data.coords:
            variable.encoding["_FillValue"] = None
            variable.attrs = _DEGREES.get(coordinate_role(name, variable), {}) | variable.attrs
            if "standard_name" not in variable.attrs and name not in bounds:
                variable.attrs.setdefault("long_name", str(name).replace("_", " "))
        if name == "time":
            calendar = {**variable.attrs, **variable.encoding}.get("calendar", "standard")
            if calendar in ("standard", "proleptic_gregorian", "julian"):
                variable.attrs.setdefault("units_metadata", "leap_seconds: none")
    mappings = [name for name in data.coords if coordinate_role(name, data[name]) == "mapping"]
    return data.reset_coords(mappings)


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Write NetCDF-4. Long variables are compressed, in chunks that divide Dask's."""
    data = _describe_for_gdal(
        describe_for_cf(data.compute() if data.nbytes <= _IN_MEMORY else data)
    )
    for variable in data.variables.values():
        if variable.dtype.kind in "OUT" and isinstance(variable.values.flat[0], str):
            variable.encoding["dtype"] = "S1"  # In CF, a plain coordinate variable is numeric.
        if variable.size > _FEWEST_TO_COMPRESS and variable.dtype.kind in "fiuM":
            # Shuffling the bytes of mostly dry rain makes it larger; that of a clock, smaller.
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": variable.ndim == 1}
            variable.encoding["chunksizes"] = _choose_chunks(variable)
    data.to_netcdf(path, engine="netcdf4")


def _describe_for_gdal(data: xr.Dataset) -> xr.Dataset:
    """GDAL takes the last two dimensions for y and x, and needs a projection for each variable."""
    dims = horizontal_dims(data)
    if len(dims) != 2 or "xcascade_format" in data.attrs:
        return data
    fields = [name for name in data.data_vars if set(dims) <= set(data[name].dims)]
    if "time" not in data.dims:  # Turning a long series would cost more than writing it.
        data = data.assign({name: data[name].variable.transpose(..., *dims) for name in fields})
    axes, mapping = coordinate_pair(data, "y", "x"), grid_mapping(data)
    place = coordinate_pair(data, "lat", "lon")
    if mapping is not None:
        stated = {"grid_mapping": mapping.name}
        if axes is not None:
            with suppress(InputError):  # A mapping that we cannot read is handed on as it is.
                _describe_axes(data, *axes, mapping)
    elif place is not None and place[0].ndim == place[1].ndim == 1:
        stated = {"crs": "EPSG:4326"}  # CF needs no mapping here, and GDAL reads this attribute.
    else:
        return data
    for name in fields:
        data.variables[name].attrs.update(stated)
    return data


def _describe_axes(
    data: xr.Dataset, y: xr.DataArray, x: xr.DataArray, mapping: xr.DataArray
) -> None:
    """Give the axes their standard names and true units, which archives often get wrong."""
    crs, scale = read_projection(y, x, mapping)
    if crs.is_projected:
        names = "projection_y_coordinate", "projection_x_coordinate"
        units = {1.0: "m", 1000.0: "km"}.get(scale * crs.axis_info[0].unit_conversion_factor)
    elif crs.is_derived:
        names, units = ("grid_latitude", "grid_longitude"), "degrees"
        # CORDEX gives no shape of the Earth, and without one GDAL ignores the rotated pole.
        data.variables[mapping.name].attrs.setdefault("crs_wkt", crs.to_wkt())
    else:
        return
    for axis, name, letter in zip((y, x), names, "YX", strict=True):
        attrs = data.variables[axis.name].attrs
        attrs |= {"standard_name": name, "axis": letter} | ({"units": units} if units else {})
        if units == "km":  # GDAL would take an axis X for longitude, and subtract 360 from it.
            del attrs["axis"]


def _choose_chunks(variable: xr.Variable) -> tuple[int, ...]:
    if variable.chunks:
        return tuple(sizes[0] for sizes in variable.chunks)
    shape = list(variable.shape)
    for axis in range(len(shape)):
        shape[axis] = int(np.clip(_CHUNK_VALUES // np.prod(shape[axis + 1 :]), 1, shape[axis]))
    return tuple(shape)
