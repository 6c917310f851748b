"""Choosing cells by labels that come as text, or by where they lie."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xcascade.cf.space.grid import cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.errors import InputError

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
