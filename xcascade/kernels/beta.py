"""Shares from a symmetric beta distribution, by a table of its quantiles.

A table is several times faster than rejection, needs one random number, and rises with it.
"""

import functools
import math

import numpy as np
from scipy.special import betaincinv

from xcascade.kernels.jit import kernel

LEAST_SHAPE, MOST_SHAPE = 2.0**-4, 2.0**8
_ROWS, _COLUMNS = 96, 128
_LOWEST = math.log(LEAST_SHAPE)
_ROWS_PER_E = _ROWS / math.log(MOST_SHAPE / LEAST_SHAPE)


@functools.cache
def quantile_table() -> np.ndarray:
    """Over (log shape, fourth root of twice the probability); the root resolves the tail."""
    shape = np.geomspace(LEAST_SHAPE, MOST_SHAPE, _ROWS + 1)[:, None]
    table = betaincinv(shape, shape, np.linspace(0, 1, _COLUMNS + 1) ** 4 / 2)
    return np.pad(table, (0, 1), "edge").astype(np.float32)


@kernel
def smaller_share(table: np.ndarray, log_shape: np.float32, uniform: np.float32) -> np.float32:
    """The smaller of x and 1 - x, for a number from 0 to 1."""
    down = (log_shape - np.float32(_LOWEST)) * np.float32(_ROWS_PER_E)
    down = min(max(down, np.float32(0)), np.float32(_ROWS))
    across = np.sqrt(np.sqrt(uniform)) * np.float32(_COLUMNS)
    row, column = np.uint32(down), np.uint32(across)
    below, right = np.uint32(row + 1), np.uint32(column + 1)
    down -= np.float32(row)
    across -= np.float32(column)
    upper = table[row, column] + across * (table[row, right] - table[row, column])
    lower = table[below, column] + across * (table[below, right] - table[below, column])
    return upper + down * (lower - upper)
