"""Projected coordinates to latitude and longitude, by the CF grid mapping.

Where cells lie and how large they are.

Choosing cells by labels that come as text, or by where they lie.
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

# No place is this many kilometres from the origin of a projection.
_FARTHEST_KM = 20_000


def to_lat_lon(
    y: xr.DataArray, x: xr.DataArray, mapping: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Latitude and longitude of the points that `y` and `x` span."""
    import pyproj

    attrs = {key: _hashable(value) for key, value in mapping.attrs.items()}
    if _metres_per_unit(y, x, default=1.0) == 1000:
        # CF gives the false origin in the units of the axes, and pyproj takes it as metres.
        for key in ("false_easting", "false_northing"):
            if key in attrs and abs(float(attrs[key])) < _FARTHEST_KM:
                attrs[key] = 1000 * float(attrs[key])
    try:
        crs, transformer = _inverse(tuple(attrs.items()))
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The grid mapping '{mapping.name}' cannot be read ({error}). Mend its attributes, "
            "or add the coordinates lat and lon."
        ) from error
    scale = 1.0
    if crs.is_projected:
        own = crs.axis_info[0].unit_conversion_factor
        scale = _metres_per_unit(y, x, default=own) / own
    north, east = xr.broadcast(y.astype(float) * scale, x.astype(float) * scale)
    lon, lat = transformer.transform(east.values, north.values)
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
def _inverse(attrs: tuple[tuple[str, Any], ...]) -> tuple["pyproj.CRS", "pyproj.Transformer"]:
    import pyproj

    # Naming the prime meridian by number spares pyproj a slow search of its database.
    crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **dict(attrs)})
    if crs.is_bound and crs.source_crs:
        crs = crs.source_crs
    return crs, pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)


EARTH_RADIUS = 6371.0  # km

Gridded = xr.Dataset | xr.DataArray


def _variables(obj: Gridded) -> dict[Hashable, xr.Variable]:
    return dict(obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables)


def _find(obj: Gridded, kind: Role) -> xr.DataArray | None:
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
    one, other = _find(obj, first), _find(obj, second)
    return None if one is None or other is None else (one, other)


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


def great_circle_km(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Kilometres between unit vectors."""
    chord = np.linalg.norm(one - other, axis=-1)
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
    some = {
        d: np.linspace(0, n - 1 - reach[d], min(n, 24)).astype(int) for d, n in lat.sizes.items()
    }
    here = unit_vectors(lat[some].values, lon[some].values)
    sides = []
    for dim in (d for d in lat.dims if reach[d]):
        beside = {**some, dim: some[dim] + reach[dim]}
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


_FARTHEST = 50.0  # km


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
            found = data.isel({labels.dims[0]: [_position(labels, t) for t in text.split(",")]})
    except (ValueError, TypeError, KeyError):
        found = None
    if found is None or not found.sizes[labels.dims[0]]:
        some = ", ".join(map(str, labels.values[:5])) + ", ..." * (labels.size > 5)
        raise InputError(f"There is no {name} '{text}'; there is {some}.")
    return found


def _position(labels: xr.DataArray, text: str) -> int:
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
        if distance > max(_FARTHEST, cell_size(data) or 0):
            raise InputError(
                f"The nearest cell to {place} is {distance:.0f} km away; give latitude first."
            )
    if not lat.ndim:
        return data
    at = np.unravel_index(list(dict.fromkeys(km.argmin(axis=1))), lat.shape)
    return data.isel(
        {dim: xr.Variable("place", own) for dim, own in zip(lat.dims, at, strict=True)}
    )
