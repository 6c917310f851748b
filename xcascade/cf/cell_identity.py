"""A number for each cell that follows from where and what it is, not from its place in the array.

The numbers key the random streams, so a change here changes every result of a given seed.
"""

import hashlib
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import METRES, Role, attribute_text, coordinate_role
from xcascade.cf.grid import (
    EARTH_RADIUS,
    coordinate_pair,
    horizontal_dims,
    lat_lon,
    unit_vectors,
)
from xcascade.errors import AssumptionWarning, InputError, warn

_BINS_PER_DEGREE = 1e4  # about 10 m: coarser than the rounding of float32, finer than any grid
# Keeps round coordinates, and halves and quarters of a bin, away from the edges of the bins.
_BIN_OFFSET = 0.382


def cell_ids(cells: xr.DataArray, *, quiet: bool = False) -> np.ndarray:
    """One uint64 for each element of `cells`, whose values are not used.

    An id is made from latitude and longitude (or else y and x) and from every label, such as
    member and station. Heights, grid mappings and scenarios do not count.
    """
    ids = _hash_parts(
        cells, [*_bin_place(cells), *_hash_labels(cells, "run"), *_hash_labels(cells, "label")]
    )
    return _tell_apart(ids, cells, quiet=quiet)


def run_ids(cells: xr.DataArray) -> np.ndarray:
    """Like `cell_ids`, from ensemble labels alone: all cells of one run share their id."""
    across = horizontal_dims(cells)
    labels = _hash_labels(cells, "run")
    ids = _hash_parts(cells, labels)
    if not across and not coordinate_pair(cells, "lat", "lon"):
        return ids  # any other dimension may be one of stations
    one_place = {d: slice(1) for d in across if not any(d in label.dims for label in labels)}
    runs = _tell_apart(xr.Variable(cells.dims, ids)[one_place].values, cells[one_place])
    return np.broadcast_to(runs, cells.shape).copy()


def places_in_km(cells: xr.DataArray) -> np.ndarray:
    """Each cell as a point in space, along a new last axis, rounded as its id is."""
    if pair := lat_lon(cells):
        lat, lon = (a.variable.set_dims(dict(cells.sizes)).values for a in pair)
        points = EARTH_RADIUS * unit_vectors(
            _to_bins(lat) / _BINS_PER_DEGREE, _to_bins(_wrap_longitude(lon)) / _BINS_PER_DEGREE
        )
    elif (axes := coordinate_pair(cells, "y", "x")) and attribute_text(axes[1], "units") in METRES:
        y, x = (a.variable.set_dims(dict(cells.sizes)).values.astype(float) for a in axes)
        points = np.stack([x, y, 0 * x], axis=-1) * METRES[attribute_text(axes[1], "units")] / 1000
    else:
        points = np.array(np.nan)
    if not np.isfinite(points).all():
        raise InputError(
            "Coherent rain needs to know where every cell lies. Give the data lat and lon, or x "
            "and y with units of m or km; or pass coherent=False."
        )
    return points.round(3)


def _mix(z: np.ndarray) -> np.ndarray:
    """One step of SplitMix64 (Steele et al., 2014)."""
    with np.errstate(over="ignore"):
        z = z + np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _hash_parts(cells: xr.DataArray, parts: Iterable[xr.Variable]) -> np.ndarray:
    """Hash the parts, one after the other, into one number for each cell."""
    ids = np.zeros((1,) * cells.ndim, np.uint64)
    for part in parts:
        ids = _mix(_mix(ids) ^ part.set_dims(cells.dims).values)
    return np.broadcast_to(ids, cells.shape).copy()


def _to_bins(values: np.ndarray) -> np.ndarray:
    """The number of each value's bin. Adding 0.0 turns -0.0, whose bits differ, into 0.0."""
    return np.floor(values.astype(np.float32).astype(float) * _BINS_PER_DEGREE + _BIN_OFFSET) + 0.0


def _bin_coordinate(coordinate: xr.Variable) -> xr.Variable:
    return xr.Variable(coordinate.dims, _to_bits(_to_bins(coordinate.values)))


def _wrap_longitude(lon: np.ndarray) -> np.ndarray:
    """Rounded as a float32 file in -180..180 is, then as one in 0..360: both end at one number."""
    east = lon.astype(float)
    east = np.where(east >= 180, east - 360, east).astype(np.float32).astype(float)
    return np.where(east < -_BIN_OFFSET / _BINS_PER_DEGREE, east + 360, east)


def _to_bits(numbers: np.ndarray) -> np.ndarray:
    """The bits of float64 numbers, with one pattern for all kinds of NaN."""
    return np.where(np.isnan(numbers), np.uint64(2**64 - 1), np.asarray(numbers).view(np.uint64))


def _bin_place(cells: xr.DataArray) -> list[xr.Variable]:
    if pair := coordinate_pair(cells, "lat", "lon"):
        east = _wrap_longitude(pair[1].values)
        return [_bin_coordinate(pair[0].variable), _bin_coordinate(xr.Variable(pair[1].dims, east))]
    kinds: tuple[Role, ...] = ("lat", "lon", "y", "x")
    return [_bin_coordinate(v) for kind in kinds for _, v in _list_coordinates(cells, kind)]


def _list_coordinates(cells: xr.DataArray, kind: Role) -> list[tuple[Hashable, xr.Variable]]:
    """Numbers before text, then by name. A stacked dimension counts through its levels."""
    stacked = {index.name for index in cells.indexes.values() if isinstance(index, pd.MultiIndex)}
    found = [
        (name, variable)
        for name, variable in cells.coords.variables.items()
        if name not in stacked and _get_role(name, variable) == kind
    ]
    return sorted(found, key=lambda f: (f[1].dtype.kind not in "fiub", str(f[0])))


def _get_role(name: Hashable, variable: xr.Variable) -> Role | None:
    # apply_change marks its members: like scenarios, they are one weather in several climates.
    if "xcascade_same_weather" in variable.attrs:
        return "scenario"
    return coordinate_role(name, variable)


def _hash_labels(cells: xr.DataArray, kind: Role) -> list[xr.Variable]:
    return [xr.Variable(v.dims, _hash_values(v.values)) for _, v in _list_coordinates(cells, kind)]


def _hash_values(labels: np.ndarray) -> np.ndarray:
    """Labels as uint64, alike for every type that a file may store them in."""
    if labels.dtype.kind in "iub":
        return labels.astype(np.int64).view(np.uint64)
    if labels.dtype.kind == "f":
        whole = (labels == np.floor(labels)) & (abs(labels) < 2.0**63)
        as_integers = _hash_values(np.where(whole, labels, 0).astype(np.int64))
        return np.where(whole, as_integers, _to_bits(labels.astype(np.float32).astype(float)))
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[s]").astype(str)
    codes, distinct = pd.factorize(labels.ravel(), use_na_sentinel=False)
    texts = (label if isinstance(label, bytes) else str(label).encode() for label in distinct)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<u8")[codes].reshape(labels.shape)


def _tell_apart(ids: np.ndarray, cells: xr.DataArray, *, quiet: bool = False) -> np.ndarray:
    """Mix into repeated ids how often they came before within their scenario."""
    scenarios = _hash_labels(cells, "scenario") + [
        xr.Variable(dim, np.arange(size, dtype=np.uint64))
        for dim, size in cells.sizes.items()
        if coordinate_role(dim, xr.Variable((), 0)) == "scenario"
    ]
    keys = ids ^ _hash_parts(cells, scenarios)
    ordered = np.sort(keys, axis=None)
    if not (ordered[1:] == ordered[:-1]).any():
        return ids
    # Counting in the order of the names keeps the ids when dimensions are transposed.
    by_name = xr.Variable(cells.dims, keys).transpose(*sorted(cells.dims, key=str))
    flat = by_name.values.ravel()
    counts = pd.Series(flat).groupby(flat).cumcount().to_numpy(np.uint64)
    before = by_name.copy(data=counts.reshape(by_name.shape)).transpose(*cells.dims).values
    ids = np.where(before > 0, _mix(_mix(ids) ^ _mix(before)), ids)
    if quiet:
        return ids
    dims = [str(d) for axis, d in enumerate(cells.dims) if np.diff(before, axis=axis).any()]
    warn(
        f"No coordinate tells the cells along {', '.join(map(repr, dims))} apart, so their random "
        "numbers follow their position, and a subset will draw other numbers than the whole.",
        "Give each cell its own lat and lon or label, such as "
        f"ds.assign_coords({dims[0]}=range(ds.sizes['{dims[0]}'])); call an ensemble's "
        "dimension 'member'.",
        kind=AssumptionWarning,
    )
    return ids
