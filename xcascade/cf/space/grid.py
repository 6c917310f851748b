"""Where cells lie and how large they are."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xcascade.cf.roles import METRES, Role, attribute_text, coordinate_role, is_mapping
from xcascade.cf.space.projection import to_lat_lon
from xcascade.errors import InputError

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
