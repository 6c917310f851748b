"""Projected coordinates to latitude and longitude, by the CF grid mapping."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcascade.cf.roles import METRES, attribute_text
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
