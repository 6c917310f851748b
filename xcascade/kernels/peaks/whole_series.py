"""Return levels of one plain series by the default method, and the change between two periods.

The gufuncs call these loops. The accessors share their constants and `change_of`.
"""

import math

import numpy as np
from numba.extending import register_jitable

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.distributions import depths_from, fit_each
from xcascade.kernels.peaks.selection import WINDOWS, PeakSearch, allocate_peaks, find_peaks

EVENTS_PER_YEAR = 2.4  # peaks in the partial duration series, as Ebers et al. (2024) take them
LONGEST = 30 * 1440  # minutes
_SHORTEST_GAP = 240  # minutes between two peaks
# In mm. Sums of larger steps could overflow.
MOST_RAIN = 2000.0
_LANES = 8  # NumPy adds in so many partial sums


@register_jitable
def gaps_between(widths: np.ndarray, step: int) -> np.ndarray:
    """The steps that lie between two peaks of each width."""
    return np.maximum(widths, -(-_SHORTEST_GAP // step))


@register_jitable
def peak_count(events_per_year: float, years: np.ndarray | float) -> np.ndarray:
    """Halves round up, also where leap days leave the years a little short."""
    return np.floor(events_per_year * years + 0.5)


@kernel
def levels_of(
    rain: np.ndarray,
    step: int,
    durations: np.ndarray,
    return_periods: np.ndarray,
    year_length: float,
    out: np.ndarray,
) -> None:
    """Fill `out` (duration, return period) with depths in mm; NaN where none can be estimated.

    The method is a partial duration series with an exponential distribution (DWA-A 531): the
    largest 2.4 separate windows a year are fitted by h = u + w ln T, by least squares.

    Args:
        rain: mm per step, with NaN for gaps.
        step: Minutes.
        durations: Minutes.
        return_periods: Years.
        year_length: Days.
        out: Takes the depths.
    """
    out[:] = np.nan
    steps, volume = np.empty(rain.size, np.int64), np.empty(rain.size, np.float32)
    wet = valid = 0
    for i, value in enumerate(rain):
        if value < 0 or value > MOST_RAIN:
            return
        steps[wet], volume[wet] = i, value
        wet, valid = wet + (value > 0), valid + (value >= 0)
    if not (0 < step <= 1440 and year_length > 0):
        return
    years = valid / (1440 / step) / year_length
    wanted = np.int64(peak_count(EVENTS_PER_YEAR, years))
    for d, duration in enumerate(durations):
        if not 0 < duration <= LONGEST or duration % step or wanted > wet:
            continue
        widths = np.full(1, np.int64(duration // step))
        search = PeakSearch(
            np.int64(WINDOWS), widths, gaps_between(widths, step), np.full(1, rain.size)
        )
        peaks, counted = allocate_peaks(1, 1, wanted), np.ones(1, np.bool_)
        find_peaks(steps[:wet], volume[:wet], search, np.zeros(1), wanted, counted, peaks, 0)
        fit = fit_each(peaks.depth, search.method, np.full(1, years))
        for t, depth in enumerate(depths_from(fit, return_periods, search.method)[0, 0]):
            out[d, t] = depth if return_periods[t] * EVENTS_PER_YEAR > 0.999 else np.nan


@kernel
def _mean(values: np.ndarray) -> tuple[float, int]:
    """The mean and the number of those that are not NaN. Up to 128 are added in NumPy's order."""
    lanes, whole, count = np.zeros(_LANES), values.size - values.size % _LANES, 0
    for i in range(whole):
        if not np.isnan(values[i]):
            lanes[i % _LANES] += values[i]
            count += 1
    total = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
    total += (lanes[4] + lanes[5]) + (lanes[6] + lanes[7])
    for i in range(whole, values.size):
        if not np.isnan(values[i]):
            total += values[i]
            count += 1
    return total / count, count


@kernel
def change_of(before: np.ndarray, after: np.ndarray) -> tuple[float, float, float, float]:
    """The two means over samples, their change in %, and its standard error.

    With the means b and a, and r = a / b, the change is 100 (r - 1). Its error comes from the delta
    method for a ratio of paired means: 100 sqrt(sum((a_i - r b_i)²) / (n (n - 1))) / b. Pairs make
    it hold for overlapping periods too.
    """
    mean_before, mean_after = _mean(before)[0], _mean(after)[0]
    ratio, squares = mean_after / mean_before, np.empty(before.size)
    for i in range(before.size):
        squares[i] = ((after[i] - ratio * before[i]) / mean_before) ** 2
    variance, count = _mean(squares)
    error = math.sqrt(variance / (count - 1)) if count > 1 else np.nan
    return mean_before, mean_after, 100 * (ratio - 1), 100 * error


@kernel
def change_of_each(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`change_of` for each row, over (4, row)."""
    out = np.empty((4, len(before)))
    for row in range(len(before)):
        out[0, row], out[1, row], out[2, row], out[3, row] = change_of(before[row], after[row])
    return out
