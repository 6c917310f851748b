"""Characteristics of rain at two places (Müller and Haberlandt 2018, after Wilks 1998)."""

import numpy as np
import xarray as xr

from xcascade.cf.grid import lat_lon, unit_vectors
from xcascade.errors import InputError

PAIR_MEASURES = {
    "joint_occurrence": "share of steps that are wet at both places",
    "correlation": "correlation between two places",
    "wet_correlation": "correlation over the steps that are wet at both places",
    "continuity_ratio": "mean wet amount if the other place is dry, over that if it is wet",
}


def points(cells: xr.DataArray) -> np.ndarray:
    """The flattened cells as points on the unit sphere."""
    place = lat_lon(cells)
    if place is None or any(part.isnull().any() for part in place):
        raise InputError("Distances are needed here; give every station a lat and a lon.")
    lat, lon = (part.variable.set_dims(dict(cells.sizes)).values.ravel() for part in place)
    return unit_vectors(lat, lon)


def pair_measures(sums: np.ndarray) -> np.ndarray:
    """`PAIR_MEASURES` along the last axis, from the sums of `kernels.pairs.pair_sums`.

    The continuity ratio depends on which place is the first; this is the mean of both ways.
    """
    every, both, alone = np.split(np.moveaxis(sums, -1, 0), [6, 12])
    with np.errstate(divide="ignore", invalid="ignore"):
        continuity = (alone[1] / alone[0] / both[1] + alone[3] / alone[2] / both[2]) * both[0] / 2
        measures = [both[0] / every[0], _pearson(*every), _pearson(*both), continuity]
    return np.stack(measures, axis=-1)


def _pearson(*sums: np.ndarray) -> np.ndarray:
    count, x, y, xx, yy, xy = sums
    first, second = count * xx - x * x, count * yy - y * y
    varies = (first > 1e-9 * count * xx) & (second > 1e-9 * count * yy) & (count > 2)
    return np.where(varies, (count * xy - x * y) / np.sqrt(first * second), np.nan)
