"""From one plain series to its return levels, by the default method."""

import numpy as np
from numba.extending import register_jitable

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.distributions import depths_from, fit_each
from xcascade.kernels.peaks.selection import WINDOWS, PeakSearch, allocate_peaks, find_peaks

EVENTS_PER_YEAR = 2.4
LONGEST = 30 * 1440  # minutes
_SHORTEST_GAP = 240  # minutes between two peaks
# In mm. Sums of larger steps could overflow.
MOST_RAIN = 2000.0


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
    """Fill `out` (duration, return period) from mm per step, with NaN for gaps.

    `step` and `durations` are minutes, and `year_length` days. What cannot be estimated is NaN.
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
        peaks, counted = allocate_peaks(np.int64(1), np.int64(1), wanted), np.ones(1, np.bool_)
        find_peaks(
            steps[:wet], volume[:wet], search, np.zeros(1), wanted, counted, peaks, np.int64(0)
        )
        fit = fit_each(peaks.depth, search.method, np.full(1, years))
        for t, depth in enumerate(depths_from(fit, return_periods, search.method)[0, 0]):
            out[d, t] = depth if return_periods[t] * EVENTS_PER_YEAR > 0.999 else np.nan
