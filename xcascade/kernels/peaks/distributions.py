"""From peaks to three coefficients (location, scale, shape), and from those to depths.

Return levels with one year left out at a time, from the peaks that were already found.
"""

import math

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.selection import EVENTS, GEV, JOINT, Peaks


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


@kernel
def _lines_without(
    depths: np.ndarray, year: np.ndarray, valid: np.ndarray, logs: np.ndarray, out: np.ndarray
) -> None:
    """`fit_line` without each year, into (year, 3), in one walk down the ranks.

    `logs` holds ln T by rank, up to a constant, and the sums of it and its square before each rank.
    A peak moves up by as many ranks as the year has larger ones, so only a few shifts occur.
    """
    lost, lost_depth = np.zeros(valid.size, np.int64), np.zeros(valid.size)
    most, total, years = 0, 0.0, valid.sum()
    for k in range(depths.size):
        lost[year[k]] += 1
        lost_depth[year[k]] += depths[k]
        most, total = max(most, lost[year[k]]), total + depths[k]
    lost.fill(0)
    running, products = np.zeros(most + 1), np.zeros(valid.size)
    for k in range(depths.size):
        own = year[k]
        products[own] += running[lost[own]]
        for shift in range(min(most, k) + 1):
            running[shift] += depths[k] * logs[0, k - shift]
        lost[own] += 1
        products[own] -= running[lost[own]]
    for y in range(valid.size):
        count, xy = depths.size - lost[y], products[y] + running[lost[y]]
        out[y, 0] = out[y, 1] = out[y, 2] = np.nan
        if count >= 2:
            u, w = least_squares(count, logs[1, count], total - lost_depth[y], logs[2, count], xy)
            u -= w * (plotting_position(np.int64(0), count, years - valid[y]) - logs[0, 0])
            out[y, 0], out[y, 1], out[y, 2] = u, w, 0.0


@kernel
def _maxima_without(depths: np.ndarray, year: np.ndarray, method: int, out: np.ndarray) -> None:
    others = np.empty(depths.size)
    for y in range(len(out)):
        count = 0
        for k in range(depths.size):
            others[count] = depths[k]
            count += year[k] != y
        out[y, 0], out[y, 1], out[y, 2] = fit_peaks(others[:count], method, np.nan)


@kernel
def add_depths(fits: np.ndarray, reduced: np.ndarray, out: np.ndarray) -> None:
    """Add the depths of (year, 3) coefficients to `out` (return period, year)."""
    for t in range(reduced.size):
        for y in range(len(fits)):
            out[t, y] += depth_at(fits[y, 0], fits[y, 1], fits[y, 2], reduced[t])


@kernel
def jackknife_depths(
    peaks: Peaks, method: int, valid: np.ndarray, reduced: np.ndarray
) -> np.ndarray:
    """Depths over (duration, return period, year left out), summed over the samples in `peaks`.

    `valid` is the valid time of each year, in years; `reduced` comes from `variates`.
    """
    samples, durations, ranks = peaks.depth.shape
    out, fits = np.zeros((durations, reduced.size, valid.size)), np.empty((valid.size, 3))
    logs = np.zeros((3, ranks + 1))
    for k in range(ranks):
        logs[0, k] = plotting_position(k, ranks, 1.0)
        logs[1, k + 1], logs[2, k + 1] = logs[1, k] + logs[0, k], logs[2, k] + logs[0, k] ** 2
    for sample in range(samples):
        for d in range(durations):
            depths, year = found(peaks.depth[sample, d]), peaks.year[sample, d]
            if depths.size and method <= EVENTS:
                _lines_without(depths, year, valid, logs, fits)
            elif depths.size and depths[0] > depths[-1]:
                _maxima_without(depths, year, method, fits)
            else:
                continue  # This sample has no depth, so it is not in the mean either.
            add_depths(fits, reduced, out[d])
    return out


@kernel
def jackknife_influences(depths: np.ndarray, valid: np.ndarray) -> None:
    """Turn the result of `jackknife_depths` into each year's pull on the depth's logarithm.

    The squares of these add up to the jackknife's variance. Years without data get 0.
    """
    count = 0
    for time in valid:
        count += time > 0
    for d in range(depths.shape[0]):
        for t in range(depths.shape[1]):
            own, mean = depths[d, t], 0.0
            for y in range(valid.size):
                mean += own[y] / count if valid[y] > 0 else 0.0
            factor = math.sqrt((count - 1) / count) / mean if count > 1 and mean > 0 else np.nan
            for y in range(valid.size):
                own[y] = (mean - own[y] if valid[y] > 0 else 0.0) * factor
