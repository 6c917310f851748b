"""Where cells lie and how large they are, and how a user picks some of them.

A place is given by latitude and longitude, or by projected axes with a CF grid mapping. Distances
are great circles on a sphere.
"""

import re
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcascade.cf.find import METRES, Role, attribute_text, coordinate_role, is_mapping
from xcascade.errors import InputError

if TYPE_CHECKING:
    import pyproj

Gridded = xr.Dataset | xr.DataArray

EARTH_RADIUS = 6371.0  # km, the mean
_FARTHEST_KM = 20_000  # No place is farther from the origin of a projection.
_NEAR_ENOUGH_KM = 50.0  # from a place that is asked for to its cell, as `max_distance` by default


def read_projection(
    y: xr.DataArray, x: xr.DataArray, mapping: xr.DataArray
) -> tuple["pyproj.CRS", float]:
    """The projection of a grid mapping, and the factor that turns `y` and `x` into its unit."""
    import pyproj

    attrs = {key: _hashable(value) for key, value in mapping.attrs.items()}
    if _metres_per_unit(y, x, default=1.0) == 1000:
        # CF gives the false origin in the units of the axes, and pyproj takes it as metres.
        for key in ("false_easting", "false_northing"):
            if key in attrs and abs(float(attrs[key])) < _FARTHEST_KM:
                attrs[key] = 1000 * float(attrs[key])
    try:
        crs = _build_crs(tuple(attrs.items()))
        _build_inverse(crs)
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The grid mapping '{mapping.name}' cannot be read ({error}). Mend its attributes, "
            "or add the coordinates lat and lon."
        ) from error
    if not crs.is_projected:
        return crs, 1.0
    metres_per_crs_unit = crs.axis_info[0].unit_conversion_factor
    return crs, _metres_per_unit(y, x, default=metres_per_crs_unit) / metres_per_crs_unit


def to_lat_lon(
    y: xr.DataArray, x: xr.DataArray, mapping: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Latitude and longitude of the points that `y` and `x` span."""
    crs, scale = read_projection(y, x, mapping)
    north, east = xr.broadcast(y.astype(float) * scale, x.astype(float) * scale)
    lon, lat = _build_inverse(crs).transform(east.values, north.values)
    lat, lon = np.where(np.isfinite(lat) & np.isfinite(lon), [lat, lon], np.nan)
    return (
        xr.DataArray(lat, dims=north.dims, name="lat", attrs={"units": "degrees_north"}),
        xr.DataArray(lon, dims=north.dims, name="lon", attrs={"units": "degrees_east"}),
    )


def _hashable(value: Any) -> Any:
    plain = np.asarray(value).tolist()
    if isinstance(plain, list):
        return plain[0] if len(plain) == 1 else tuple(plain)
    return plain


def _metres_per_unit(y: xr.DataArray, x: xr.DataArray, *, default: float) -> float:
    """The axes' unit. RADKLIM says km of values in metres, which their size gives away."""
    stated = METRES.get(attribute_text(x, "units"), default)
    farthest = max(float(abs(y).max()), float(abs(x).max()))
    return 1.0 if stated == 1000 and farthest > _FARTHEST_KM else stated


@lru_cache(maxsize=16)
def _build_crs(attrs: tuple[tuple[str, Any], ...]) -> "pyproj.CRS":
    import pyproj

    # Naming the prime meridian by number spares pyproj a slow search of its database.
    crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **dict(attrs)})
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


@lru_cache(maxsize=16)
def _build_inverse(crs: "pyproj.CRS") -> "pyproj.Transformer":
    """From a projection to the latitude and longitude of its own datum."""
    import pyproj

    return pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)


def _variables(obj: Gridded) -> dict[Hashable, xr.Variable]:
    return dict(obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables)


def _find_coordinate(obj: Gridded, kind: Role) -> xr.DataArray | None:
    """The bare coordinate with that role. Bounds lose to centres by their extra dimension."""
    found = [(name, v) for name, v in _variables(obj).items() if coordinate_role(name, v) == kind]
    if not found:
        return None
    name, variable = min(found, key=lambda f: (f[1].ndim, f[0] not in obj.coords, str(f[0])))
    if "time" in variable.dims:  # left by joining files along time
        variable = variable.isel(time=0)
    return xr.DataArray(variable.to_base_variable(), name=name)


def coordinate_pair(
    obj: Gridded, first: Role, second: Role
) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Two coordinates by role, such as "y" and "x", if `obj` has both."""
    found_first, found_second = _find_coordinate(obj, first), _find_coordinate(obj, second)
    return None if found_first is None or found_second is None else (found_first, found_second)


def grid_mapping(obj: Gridded) -> xr.DataArray | None:
    """The variable that describes the projection. A DataArray has it only as a coordinate."""
    found = {name: v for name, v in _variables(obj).items() if is_mapping(v) and v.size}
    if not found:
        return None
    fields = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    named = [f.attrs.get("grid_mapping", f.encoding.get("grid_mapping")) for f in fields]
    name = next((name for name in named if name in found), next(iter(found)))
    return xr.DataArray(found[name], name=name)


def lat_lon(obj: Gridded) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Latitude and longitude in degrees, from coordinates or else from the grid mapping.

    They are in memory, carry no coordinates and are not broadcast against each other.
    """
    if pair := coordinate_pair(obj, "lat", "lon"):
        lat, lon = pair[0].compute(), pair[1].compute()
        if (abs(lat.values) > 90.001).any() or (abs(lon.values) > 720).any():
            raise InputError(
                f"'{lat.name}' and '{lon.name}' hold values that are no degrees of latitude and "
                "longitude. Set fill values to NaN, or name projected coordinates y and x."
            )
        return lat, lon
    axes, mapping = coordinate_pair(obj, "y", "x"), grid_mapping(obj)
    return None if axes is None or mapping is None else to_lat_lon(*axes, mapping)


def horizontal_dims(obj: Gridded) -> tuple[str, ...]:
    """The dimensions along which the place changes, north-south first.

    Empty for a single point, and for stations that have no coordinates.
    """
    axes = coordinate_pair(obj, "y", "x") or ()
    place = coordinate_pair(obj, "lat", "lon") or ()
    dims = [dim for coordinate in (*axes, *place) for dim in coordinate.dims]
    if not dims:
        bare = xr.Variable((), 0.0)
        dims = [
            d
            for kind in ("lat", "y", "lon", "x")
            for d in obj.dims
            if coordinate_role(d, bare) == kind
        ]
    return tuple(str(dim) for dim in dict.fromkeys(dims))


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Points on the unit sphere, along a new last axis: no seam at any meridian or pole."""
    phi, lam = np.radians(lat, dtype=float), np.radians(lon, dtype=float)
    ring = np.cos(phi)
    return np.stack(np.broadcast_arrays(ring * np.cos(lam), ring * np.sin(lam), np.sin(phi)), -1)


def great_circle_km(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Kilometres between unit vectors: 2 R arcsin(chord / 2)."""
    chord = np.linalg.norm(start - end, axis=-1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def cell_size(obj: Gridded) -> float | None:
    """The side in km of a square as large as a typical cell; None for stations and points."""
    place = lat_lon(obj)
    if place is None:
        return _size_from_axes(obj)
    lat, lon = (a.variable for a in xr.broadcast(*place))
    if lat.ndim != 2 or (lat.size in lat.shape and place[0].dims == place[1].dims):
        return None
    # Some hundred cells tell as much as a million; steps of several even out rounded coordinates.
    reach = {d: min(n - 1, 1 + n // 24) for d, n in lat.sizes.items()}
    sampled = {
        d: np.linspace(0, n - 1 - reach[d], min(n, 24)).astype(int) for d, n in lat.sizes.items()
    }
    here = unit_vectors(lat[sampled].values, lon[sampled].values)
    sides = []
    for dim in (d for d in lat.dims if reach[d]):
        beside = {**sampled, dim: sampled[dim] + reach[dim]}
        steps = great_circle_km(here, unit_vectors(lat[beside].values, lon[beside].values))
        sides.append(steps[steps > 0] / reach[dim])
    return _mean_side(sides)


def _size_from_axes(obj: Gridded) -> float | None:
    axes = coordinate_pair(obj, "y", "x")
    if axes is None or axes[0].dims == axes[1].dims:
        return None
    sides = []
    for axis in (a for a in axes if a.ndim == 1 and a.size > 1):
        units = attribute_text(axis, "units")
        km = np.radians(EARTH_RADIUS) if units.startswith("deg") else METRES.get(units, 0) / 1000
        if not km:
            return None
        sides.append(abs(np.diff(axis.values.astype(float))) * km)
    return _mean_side(sides)


def _mean_side(sides: list[np.ndarray]) -> float | None:
    medians = [np.median(steps) for steps in sides if steps.size]
    return float(np.prod(medians) ** (1 / len(medians))) if medians else None


def select_labels(data: xr.Dataset, name: str, text: str) -> xr.Dataset:
    """`text` is a label, several with commas, or FIRST..LAST. The dimension is kept."""
    if name not in data.dims and (name not in data.coords or data[name].ndim != 1):
        names = [str(k) for k in {**data.sizes, **data.coords} if data[k].ndim == 1]
        raise InputError(f"There is no coordinate '{name}' to select; there is {', '.join(names)}.")
    labels, (first, dots, last) = data[name], text.partition("..")
    if name == "time" and not re.fullmatch(
        r"(\d{4}(-\d\d){0,2}([T ][\d:]+)?)?(\.\.[\d:T -]*)?", text
    ):
        raise InputError(f"Select the time as one date or as FIRST..LAST, not as '{text}'.")
    try:
        if name == "time":
            found = data.sel(time=slice(first or None, (last if dots else first) or None))
        elif dots:
            within = (labels >= float(first or "-inf")) & (labels <= float(last or "inf"))
            found = data.isel({labels.dims[0]: np.flatnonzero(within)})
        else:
            found = data.isel({labels.dims[0]: [_find_label(labels, t) for t in text.split(",")]})
    except (ValueError, TypeError, KeyError):
        found = None
    if found is None or not found.sizes[labels.dims[0]]:
        known = [str(label) for label in labels.values[:5]]
        if labels.size > 5:
            known.append("...")
        raise InputError(f"There is no {name} '{text}'; there is {', '.join(known)}.")
    return found


def _find_label(labels: xr.DataArray, text: str) -> int:
    if labels.dtype.kind not in "fiu":
        return labels.values.astype(str).tolist().index(text)
    return np.isclose(labels.values, float(text), rtol=1e-7, atol=1e-4).tolist().index(True)


def select_nearest(data: xr.Dataset, places: Sequence[tuple[float, float]]) -> xr.Dataset:
    """The nearest cell to each latitude and longitude, along a dimension `place`."""
    if (pair := lat_lon(data)) is None:
        raise InputError("The data has no latitude and longitude; select its cells by label.")
    lat, lon = xr.broadcast(*pair)
    cells = unit_vectors(lat.values, lon.values).reshape(-1, 3)
    km = np.array([great_circle_km(cells, unit_vectors(*np.array(place))) for place in places])
    km = np.nan_to_num(km, nan=np.inf)
    for place, distance in zip(places, km.min(axis=1), strict=True):
        if distance > max(_NEAR_ENOUGH_KM, cell_size(data) or 0):
            raise InputError(
                f"The nearest cell to {place} is {distance:.0f} km away; give latitude first."
            )
    if not lat.ndim:
        return data
    nearest = np.unravel_index(list(dict.fromkeys(km.argmin(axis=1))), lat.shape)
    return data.isel(
        {dim: xr.Variable("place", index) for dim, index in zip(lat.dims, nearest, strict=True)}
    )
