"""Results as CF NetCDF."""

from pathlib import Path

import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role

# Lazy results up to this size are computed first, so that no worker touches the file.
_IN_MEMORY = 2**29
_CHUNK_VALUES = 2**20
_PLACE = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


def described(data: xr.Dataset) -> xr.Dataset:
    """A shallow copy with what CF asks of coordinates, and without the encodings of old files."""
    stacked = {index.name for index in data.indexes.values() if index.nlevels > 1}
    data = data.reset_index(list(stacked)).copy()
    for name, variable in data.variables.items():
        kept = ("units", "calendar") if variable.dtype.kind in "MO" else ()
        if "grid_mapping" in variable.encoding:
            variable.attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
        if name in data.coords:
            variable.encoding["_FillValue"] = None
            variable.attrs = _PLACE.get(coordinate_role(name, variable), {}) | variable.attrs
            if "standard_name" not in variable.attrs:
                variable.attrs.setdefault("long_name", str(name).replace("_", " "))
        if name == "time":
            real = {**variable.attrs, **variable.encoding}.get("calendar", "standard")
            if real in ("standard", "proleptic_gregorian", "julian"):
                variable.attrs.setdefault("units_metadata", "leap_seconds: none")
    mappings = [name for name, v in data.coords.items() if coordinate_role(name, v) == "mapping"]
    return data.reset_coords(mappings)


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Long variables are compressed, in chunks that divide Dask's."""
    data = described(data.compute() if data.nbytes <= _IN_MEMORY else data)
    for variable in data.variables.values():
        if variable.dtype.kind in "OUT" and isinstance(variable.values.flat[0], str):
            variable.encoding["dtype"] = "S1"  # In CF, a plain coordinate variable is numeric.
        if variable.size > 4096 and variable.dtype.kind in "fiuM":
            # Shuffling the bytes of mostly dry rain makes it larger; that of a clock, smaller.
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": variable.ndim == 1}
            variable.encoding["chunksizes"] = _chunk_shape(variable)
    data.to_netcdf(path, engine="netcdf4")


def _chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    if variable.chunks:
        return tuple(sizes[0] for sizes in variable.chunks)
    shape = list(variable.shape)
    for axis in range(len(shape)):
        shape[axis] = int(np.clip(_CHUNK_VALUES // np.prod(shape[axis + 1 :]), 1, shape[axis]))
    return tuple(shape)
