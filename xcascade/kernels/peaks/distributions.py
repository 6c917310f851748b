"""From peaks to three coefficients (location, scale, shape), and from those to depths."""

import math

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.selection import EVENTS, GEV, JOINT


@kernel
def found(depths: np.ndarray) -> np.ndarray:
    """Peaks without the NaN that follow them."""
    count = depths.size
    while count and np.isnan(depths[count - 1]):
        count -= 1
    return depths[:count]


@kernel
def plotting_position(rank: int, count: int, years: float) -> float:
    """ln T of a peak by DWA-A 531. Ranks count from 0."""
    return math.log((count + 0.2) / (rank + 0.6) * years / count)


@kernel
def least_squares(count: int, x: float, y: float, xx: float, xy: float) -> tuple[float, float]:
    """The intercept and the slope of a line, from sums over its points."""
    slope = (xy - x * y / count) / (xx - x * x / count)
    return (y - slope * x) / count, slope


@kernel
def fit_line(peaks: np.ndarray, years: float) -> tuple[float, float, float]:
    """u and w of h = u + w ln T, for falling peaks."""
    if peaks.size < 2:
        return np.nan, np.nan, np.nan
    x = y = xx = xy = 0.0
    for k in range(peaks.size):
        log_period = plotting_position(k, peaks.size, years)
        x, y = x + log_period, y + peaks[k]
        xx, xy = xx + log_period * log_period, xy + log_period * peaks[k]
    u, w = least_squares(peaks.size, x, y, xx, xy)
    return u, w, 0.0


@kernel
def fit_maxima(maxima: np.ndarray, shape: float) -> tuple[float, float, float]:
    """A GEV distribution by the L-moments of falling maxima (Hosking 1990).

    `shape` is positive for a heavy tail, and 0 for Gumbel's distribution; if NaN, it is fitted.
    """
    n = maxima.size
    if n < 3 or maxima[0] == maxima[n - 1]:
        return np.nan, np.nan, np.nan
    b0 = b1 = b2 = 0.0
    for rank in range(n):
        below, depth = n - 1 - rank, maxima[rank] / n
        b0 += depth
        b1 += depth * below / (n - 1)
        b2 += depth * below * (below - 1) / ((n - 1) * (n - 2))
    spread, k = 2 * b1 - b0, -shape
    if np.isnan(shape):
        skew = (6 * b2 - 6 * b1 + b0) / spread
        low, high = -0.999, 20.0
        for _ in range(60):
            k = (low + high) / 2
            if 2 * math.expm1(-k * math.log(3)) / math.expm1(-k * math.log(2)) - 3 > skew:
                low = k
            else:
                high = k
    if abs(k) < 1e-7:
        scale = spread / math.log(2)
        return b0 - np.euler_gamma * scale, scale, 0.0
    gamma = math.gamma(1 + k)
    scale = spread * k / (-math.expm1(-k * math.log(2)) * gamma)
    return b0 - scale * (1 - gamma) / k, scale, -k


@kernel
def fit_peaks(peaks: np.ndarray, method: int, years: float) -> tuple[float, float, float]:
    """The coefficients of one duration, by any method but JOINT; NaN if the peaks are too few."""
    if method <= EVENTS:
        return fit_line(peaks, years)
    return fit_maxima(peaks, np.nan if method == GEV else 0.0)


@kernel
def fit_each(peaks: np.ndarray, method: int, years: np.ndarray) -> np.ndarray:
    """(series, duration, 3) coefficients from `Peaks.depth` and the valid years of each series."""
    out = np.empty((peaks.shape[0], peaks.shape[1], 3))
    for row in range(peaks.shape[0]):
        for d in range(peaks.shape[1]):
            fit = fit_peaks(found(peaks[row, d]), method, years[row])
            out[row, d, 0], out[row, d, 1], out[row, d, 2] = fit
    return out


@kernel
def reduced_variates(return_periods: np.ndarray, method: int) -> np.ndarray:
    """Return periods on the scale on which a distribution without shape is a straight line."""
    out = np.empty(return_periods.size)
    for i, period in enumerate(return_periods):
        if method <= EVENTS or (method == JOINT and period <= 10):
            out[i] = math.log(period)
        elif method == JOINT and period < 11:
            # KOSTRA changes its formula above 10 years, where the depth would fall: bridge that.
            out[i] = (11 - period) * math.log(10) - (period - 10) * math.log(math.log(1.1))
        else:
            out[i] = -math.log(-math.log1p(-1 / period))
    return out


@kernel
def depth_at(location: float, scale: float, shape: float, variate: float) -> float:
    """A return level in mm."""
    return location + scale * (variate if shape == 0 else math.expm1(shape * variate) / shape)


@kernel
def depths_from(coefficients: np.ndarray, return_periods: np.ndarray, method: int) -> np.ndarray:
    """(series, duration, return period) depths from (series, duration, 3) coefficients."""
    reduced = reduced_variates(return_periods, method)
    out = np.empty((coefficients.shape[0], coefficients.shape[1], reduced.size))
    for row in range(out.shape[0]):
        for d in range(out.shape[1]):
            own = coefficients[row, d]
            for t in range(reduced.size):
                out[row, d, t] = depth_at(own[0], own[1], own[2], reduced[t])
    return out
