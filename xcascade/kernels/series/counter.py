"""The rain between the readings of a counter."""

import numpy as np

from xcascade.kernels.jit import kernel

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
