"""Narrowing a record or a run down to one place."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xcascade.cf.grid import great_circle_km, lat_lon, select_labels, select_nearest, unit_vectors
from xcascade.errors import InputError
from xcascade.products.study.request import Place

# Within so many km, one place's climate may stand for another's.
NEARBY = 50.0


def place_of(data: xr.Dataset | xr.DataArray) -> Place | None:
    """The latitude and longitude of data of one place, if it has them."""
    if (pair := lat_lon(data)) is None:
        return None
    lat, lon = (float(axis.values.flat[0]) for axis in pair)
    return (lat, (lon + 180) % 360 - 180) if np.isfinite(lat + lon) else None


def km_between(one: Place | None, other: Place | None) -> float | None:
    if one is None or other is None:
        return None
    return float(great_circle_km(unit_vectors(*np.array(one)), unit_vectors(*np.array(other))))


def written(place: Place) -> str:
    lat, lon = place
    return f"{abs(lat):.2f}° {'NS'[lat < 0]}, {abs(lon):.2f}° {'EW'[lon < 0]}"


def at_one_place(
    data: xr.Dataset, dims: list[str], labels: Mapping[str, str], near: Place | None, what: str
) -> xr.Dataset:
    """`data` by its `labels`; if one of `dims` is then still longer than 1, the nearest cell."""
    for name, label in labels.items():
        data = select_labels(data, name, label)
    if not (many := [dim for dim in dims if data.sizes[dim] > 1]):
        return data
    some = ", ".join(map(str, data[many[0]].values[:5])) + ", ..." * (data.sizes[many[0]] > 5)
    remedy = f"--select {many[0]}=LABEL, one of {some}"
    if near is None or lat_lon(data) is None:
        remedy += ", or --near LAT,LON" * (lat_lon(data) is not None)
        raise InputError(f"There are several places in {what}. Choose one with {remedy}.")
    try:
        data = select_nearest(data, [near])
    except InputError as error:
        raise InputError(
            f"No place in {what} lies at {written(near)}. {error} To use one regardless, name "
            f"it with {remedy}."
        ) from None
    return at_one_place(data, [dim for dim in dims if dim in data.dims], {}, None, what)
