"""Single passes over long arrays that almost always find nothing."""

import numpy as np

from xcascade.kernels.jit import kernel

_PIECE = 256


@kernel
def find_outside(values: np.ndarray, low: np.float32, high: np.float32) -> np.ndarray:
    """Positions of the values below `low` or above `high`; NaN is neither."""
    counts = np.zeros(-(-values.size // _PIECE), np.int32)
    for piece in range(counts.size):
        part, count = values[piece * _PIECE : (piece + 1) * _PIECE], np.int32(0)
        for i in range(part.size):
            count += np.int32((part[i] < low) | (part[i] > high))
        counts[piece] = count
    found, at = np.empty(counts.sum(), np.int64), 0
    for piece in range(counts.size):
        i, end = piece * _PIECE, at + counts[piece]
        while at < end:
            found[at] = i
            at += (values[i] < low) | (values[i] > high)
            i += 1
    return found


@kernel
def evenly_spaced(values: np.ndarray) -> bool:
    """Whether all differences between neighbours equal the first."""
    odd, step, later = 0, values[1] - values[0], values[1:]
    for i in range(later.size):
        odd |= (later[i] - values[i]) ^ step
    return odd == 0
