"""Single passes over long arrays that almost always find nothing.

The rain between the readings of a counter.

A gauge that holds rain back until it has enough to report (Müller-Thomy 2020).

Weighted sums of pixels that leave out the missing ones.
"""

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


# A weighing gauge wavers by this many mm, and so do packed totals.
_WAVERING = 0.3
_SURELY_RAIN = 1.0


@kernel
def counter_increments(
    readings: np.ndarray, follows: np.ndarray, restarts: np.ndarray
) -> np.ndarray:
    """Amounts from one counter in mm; NaN where they cannot be known.

    A reading `follows` if the one before, or its restart from zero, is one step back.
    """
    out = np.full(readings.size, np.nan)
    was_reset = np.zeros(readings.size, np.bool_)
    level, lost, known, largest = np.nan, np.nan, False, _SURELY_RAIN
    for t in range(readings.size):
        value = readings[t]
        if restarts[t]:
            level, lost, known = 0.0, np.nan, True
        if np.isnan(value):
            known = False
            continue
        if np.isnan(level):
            out[t] = 0.0 if value == 0 else np.nan
        elif value > level:
            # Back at its old reading, the counter was not reset: the logger wrote zeros.
            back = lost > _SURELY_RAIN and (value == lost or (was_reset[t - 1] and value > lost))
            if known and follows[t] and not back:
                out[t] = value - level
                largest = max(largest, out[t])
            lost = np.nan
        elif level - value <= _WAVERING and value >= level / 2:
            out[t], value = 0.0, level
        else:
            out[t] = value if value == 0 or (known and follows[t]) else np.nan
            was_reset[t], lost = True, level if value == 0 else np.nan
        level, known = value, True
    for t in range(readings.size):
        # A bucket that was emptied in part does not start from zero.
        if was_reset[t] and out[t] > largest:
            out[t] = np.nan
    return out


# An amount that is the resolution but for rounding is reported, and as the resolution.
_TOLERANCE = 1 - 1e-6


@kernel
def hold_back(rain: np.ndarray, resolution: float, held: np.ndarray) -> None:
    """Rewrite `rain` (outer, time, inner). `held` (outer, inner) is what each gauge holds."""
    outer, steps, inner = rain.shape
    for o in range(outer):
        for t in range(steps):
            for c in range(inner):
                if rain[o, t, c] > 0:
                    total = held[o, c] + rain[o, t, c]
                    enough = total >= resolution * _TOLERANCE
                    rain[o, t, c] = max(total, resolution) if enough else 0.0
                    held[o, c] = 0.0 if enough else total


@kernel
def weighted_sums(
    frames: np.ndarray, starts: np.ndarray, pixels: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Apply a matrix in compressed rows, one row a cell, to each of `frames` (step, pixel).

    `out[0]` (step, cell) gets the sum of weight times value, `out[1]` that of the weights used.
    """
    for step in range(frames.shape[0]):
        frame = frames[step]
        for cell in range(starts.size - 1):
            total = 0.0
            used = 0.0
            for k in range(starts[cell], starts[cell + 1]):
                value = frame[pixels[k]]
                if not np.isnan(value):
                    weight = np.float64(weights[k])
                    total += weight * value
                    used += weight
            out[0, step, cell] = total
            out[1, step, cell] = used
