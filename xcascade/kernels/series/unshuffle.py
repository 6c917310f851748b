"""Undoing the byte shuffle of compressed NetCDF files."""

import numpy as np

from xcascade.kernels.jit import kernel


@kernel
def unshuffle_words(planes: np.ndarray, out: np.ndarray) -> None:
    """Interleave four rows of bytes into the flat `out`. NumPy takes several times as long."""
    for i in range(planes.shape[1]):
        for byte in range(4):
            out[4 * i + byte] = planes[byte, i]
