"""Characteristics of rain at two places (Müller and Haberlandt 2018, after Wilks 1998)."""

from numbers import Real

import numpy as np
import xarray as xr

from xcascade.cf.space.grid import lat_lon, unit_vectors
from xcascade.errors import InputError
from xcascade.kernels.series.pair_sums import MEASURES, SUMS, measure_pairs

PAIR_MEASURES = {
    "joint_occurrence": "share of steps that are wet at both places",
    "correlation": "correlation between two places",
    "wet_correlation": "correlation over the steps that are wet at both places",
    "continuity_ratio": "mean wet amount if the other place is dry, over that if it is wet",
}


def wet_above(threshold: float) -> float:
    """What a wet step exceeds. One that is the threshold, but for rounding, does not."""
    if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
        raise InputError(f"spell_threshold={threshold!r} must be in mm a step, such as 0.15.")
    return float(threshold) * (1 + 1e-5)


def points(cells: xr.DataArray) -> np.ndarray:
    """The flattened cells as points on the unit sphere."""
    place = lat_lon(cells)
    if place is None or any(part.isnull().any() for part in place):
        raise InputError("Distances are needed here; give every station a lat and a lon.")
    lat, lon = (part.variable.set_dims(dict(cells.sizes)).values.ravel() for part in place)
    return unit_vectors(lat, lon)


def pair_measures(sums: np.ndarray) -> np.ndarray:
    """`PAIR_MEASURES`, then the overlap of wet steps, from (..., SUMS) of `pair_sums`."""
    rows = np.ascontiguousarray(sums).reshape(-1, SUMS)
    out = np.empty((len(rows), MEASURES))
    measure_pairs(rows, out)
    return out.reshape(*sums.shape[:-1], MEASURES)
