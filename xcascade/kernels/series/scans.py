"""Single passes over long series.

They find values out of range, take the differences of a counter, imitate a gauge's resolution and
average pixels to cells.
"""

import numpy as np

from xcascade.kernels.jit import kernel

_PIECE = 256  # values; a piece with nothing to find is passed with vector instructions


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


# mm. A weighing gauge wavers by this much, and so do packed totals. It is one large tip.
_WAVERING = 0.3
_SURELY_RAIN = 1.0  # mm
_SAME_READING = 1e-3  # mm; room for rounding
_RECOVERY_STEPS = 3


@kernel
def _find_end_of_dip(readings: np.ndarray, restarts: np.ndarray, at: int, level: float) -> int:
    """The step at which a counter that fell from `level` is back; `at` if it is no dip.

    A fall by less than half is a dip if the counter is back within a few steps, or in one jump
    after a standstill. A deeper fall is one only if the next reading is the old one exactly.
    """
    fallen = readings[at]
    if fallen < level / 2:
        returns = at + 1 < readings.size and abs(readings[at + 1] - level) <= _SAME_READING
        return at + 1 if returns and (fallen > 0 or level <= _SURELY_RAIN) else at
    for t in range(at + 1, readings.size):
        if restarts[t] or readings[t] >= level - _SAME_READING:
            return t
        has_moved = abs(readings[t] - fallen) > _WAVERING + _SAME_READING
        if readings[t] < level / 2 or (has_moved and t - at >= _RECOVERY_STEPS):
            break
    return at


@kernel
def counter_increments(
    readings: np.ndarray, follows: np.ndarray, restarts: np.ndarray
) -> np.ndarray:
    """The rain between the readings of one counter.

    A rise above the highest reading so far is rain. A fall is wavering or a dip, which holds no
    rain, or else a reset, after which the counter starts from zero.

    Args:
        readings: The counter in mm, NaN where it was not read.
        follows: Whether the reading before, or the restart from zero, is one step back.
        restarts: Whether the counter is known to have started from zero in this step.

    Returns:
        The rain of each step in mm, NaN where it cannot be known.
    """
    rain = np.full(readings.size, np.nan)
    was_reset = np.zeros(readings.size, np.bool_)
    level, level_before_zero, largest_rise = np.nan, np.nan, _SURELY_RAIN
    is_continuous, end_of_dip = False, 0
    for t in range(readings.size):
        reading = readings[t]
        if restarts[t]:
            level, level_before_zero, is_continuous = 0.0, np.nan, True
        if np.isnan(reading):
            is_continuous = False
            continue
        wavers = level - reading <= _WAVERING + _SAME_READING and reading >= level / 2
        if reading < level and not wavers and t >= end_of_dip:
            end_of_dip = _find_end_of_dip(readings, restarts, t, level)
        if np.isnan(level):
            rain[t] = 0.0 if reading == 0 else np.nan
        elif reading > level:
            # Back at its old reading, the counter was not reset: the logger wrote zeros.
            is_back = level_before_zero > _SURELY_RAIN and (
                reading == level_before_zero or (was_reset[t - 1] and reading > level_before_zero)
            )
            if is_continuous and follows[t] and not is_back:
                rain[t] = reading - level
                largest_rise = max(largest_rise, rain[t])
            level_before_zero = np.nan
        elif wavers or t < end_of_dip:
            rain[t], reading = 0.0, level
        else:
            # After a fall by less than half, a reset in the rain and a correction look alike.
            if reading == 0 or (is_continuous and follows[t] and reading < level / 2):
                rain[t] = reading
            was_reset[t], level_before_zero = True, level if reading == 0 else np.nan
        level, is_continuous = reading, True
    for t in range(readings.size):
        # A bucket that was emptied in part does not start from zero.
        if was_reset[t] and rain[t] > largest_rise:
            rain[t] = np.nan
    return rain


# An amount that is the resolution but for rounding is reported, and as the resolution.
_TOLERANCE = 1 - 1e-6


@kernel
def hold_back(rain: np.ndarray, resolution: float, held: np.ndarray) -> None:
    """Imitate a gauge that holds rain back until it has enough to report (Müller-Thomy 2020).

    Rewrites `rain` (outer, time, inner). `held` (outer, inner) is what each gauge holds.
    """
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


@kernel
def unshuffle_words(planes: np.ndarray, out: np.ndarray) -> None:
    """Undo the byte shuffle of a compressed NetCDF chunk: interleave four rows into `out`."""
    for i in range(planes.shape[1]):
        for byte in range(4):
            out[4 * i + byte] = planes[byte, i]
