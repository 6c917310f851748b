"""Distributions of peaks: their fit, their return levels and their jackknife.

Every method ends in three coefficients, from which the depth at a reduced variate y follows:

    h = location + scale * (exp(shape * y) - 1) / shape,  or  location + scale * y  at shape 0.

The methods WINDOWS and EVENTS fit a line to peaks over a threshold (DWA-A 531 of 2012). GUMBEL,
GEV and JOINT fit annual maxima by L-moments (Hosking 1990). Their codes rise in that order.

Peaks always come in falling order. `Peaks.depth` holds them in mm over (series, duration, rank),
and `Peaks.year` holds the year of each, counted from 0.
"""

import math

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.selection import EVENTS, GEV, JOINT, Peaks


@kernel
def without_padding(depths: np.ndarray) -> np.ndarray:
    """Peaks without the NaN that follow them."""
    count = depths.size
    while count and np.isnan(depths[count - 1]):
        count -= 1
    return depths[:count]


@kernel
def plotting_position(rank: int, count: int, years: float) -> float:
    """The logarithm of a peak's empirical return period T (DWA-A 531).

    The k-th largest of L peaks in M years has T = (L + 0.2) / (k - 0.4) * M / L. `rank` is k - 1.
    """
    return math.log((count + 0.2) / (rank + 0.6) * years / count)


@kernel
def least_squares(count: int, x: float, y: float, xx: float, xy: float) -> tuple[float, float]:
    """The intercept and slope of a least-squares line, from the sums of x, y, x² and xy."""
    slope = (xy - x * y / count) / (xx - x * x / count)
    return (y - slope * x) / count, slope


@kernel
def fit_line(peaks: np.ndarray, years: float) -> tuple[float, float, float]:
    """Fit h = u + w ln T by least squares to peaks at their plotting positions (DWA-A 531).

    Returns:
        u and w in mm, and a shape of 0.
    """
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

    The probability-weighted moments b0, b1 and b2 give the L-scale l2 = 2 b1 - b0 and the
    L-skewness t3 = (6 b2 - 6 b1 + b0) / l2. With Hosking's k = -shape:

        t3 = 2 (1 - 3^-k) / (1 - 2^-k) - 3, solved for k by bisection,
        scale = l2 k / ((1 - 2^-k) Γ(1 + k)),
        location = b0 - scale (1 - Γ(1 + k)) / k.

    Args:
        maxima: Annual maxima, the largest first.
        shape: Positive for a heavy tail, and 0 for Gumbel's distribution. If NaN, it is fitted.

    Returns:
        Location, scale and shape; NaN for fewer than three maxima, or if all are equal.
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
    l_scale, k = 2 * b1 - b0, -shape
    if np.isnan(shape):
        skew = (6 * b2 - 6 * b1 + b0) / l_scale
        low, high = -0.999, 20.0
        for _ in range(60):
            k = (low + high) / 2
            if 2 * math.expm1(-k * math.log(3)) / math.expm1(-k * math.log(2)) - 3 > skew:
                low = k
            else:
                high = k
    if abs(k) < 1e-7:
        scale = l_scale / math.log(2)
        return b0 - np.euler_gamma * scale, scale, 0.0
    gamma = math.gamma(1 + k)
    scale = l_scale * k / (-math.expm1(-k * math.log(2)) * gamma)
    return b0 - scale * (1 - gamma) / k, scale, -k


@kernel
def fit_peaks(peaks: np.ndarray, method: int, years: float) -> tuple[float, float, float]:
    """The coefficients of one duration, by any method but JOINT; NaN if the peaks are too few."""
    if method <= EVENTS:
        return fit_line(peaks, years)
    return fit_maxima(peaks, np.nan if method == GEV else 0.0)


@kernel
def fit_each(peaks: np.ndarray, method: int, years: np.ndarray) -> np.ndarray:
    """Fit each duration of each series, given `Peaks.depth` and the series' valid years.

    Returns:
        Location, scale and shape, over (series, duration, 3).
    """
    out = np.empty((peaks.shape[0], peaks.shape[1], 3))
    for row in range(peaks.shape[0]):
        for d in range(peaks.shape[1]):
            fit = fit_peaks(without_padding(peaks[row, d]), method, years[row])
            out[row, d, 0], out[row, d, 1], out[row, d, 2] = fit
    return out


@kernel
def reduced_variates(return_periods: np.ndarray, method: int) -> np.ndarray:
    """The reduced variate y of each return period T.

    For peaks over a threshold, y = ln T. For annual maxima, y = -ln(-ln(1 - 1/T)).
    KOSTRA-DWD-2020, and so JOINT, takes the first up to 10 years and the second above.
    """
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
    """The return level in mm at a reduced variate, by the formula at the top of this file."""
    return location + scale * (variate if shape == 0 else math.expm1(shape * variate) / shape)


@kernel
def depths_from(coefficients: np.ndarray, return_periods: np.ndarray, method: int) -> np.ndarray:
    """(series, duration, return period) depths from (series, duration, 3) coefficients."""
    reduced = reduced_variates(return_periods, method)
    out = np.empty((coefficients.shape[0], coefficients.shape[1], reduced.size))
    for row in range(out.shape[0]):
        for d in range(out.shape[1]):
            fit = coefficients[row, d]
            for t in range(reduced.size):
                out[row, d, t] = depth_at(fit[0], fit[1], fit[2], reduced[t])
    return out


@kernel
def _fit_lines_without_each_year(
    depths: np.ndarray, year: np.ndarray, valid: np.ndarray, logs: np.ndarray, out: np.ndarray
) -> None:
    """Repeat `fit_line` with each year left out, in one walk down the ranks.

    Without a year, a peak moves up by as many ranks as that year has larger peaks. So only a few
    shifts occur, and one running sum of depth * ln T for each shift serves all years.

    Args:
        depths: The peaks of one duration.
        year: The year of each peak.
        valid: The valid time of each year, in years.
        logs: Three rows by rank: ln T up to a constant, and the sums of ln T and of its square
            over all earlier ranks.
        out: Receives the coefficients, over (year left out, 3).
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
        y = year[k]
        products[y] += running[lost[y]]
        for shift in range(min(most, k) + 1):
            running[shift] += depths[k] * logs[0, k - shift]
        lost[y] += 1
        products[y] -= running[lost[y]]
    for y in range(valid.size):
        count, xy = depths.size - lost[y], products[y] + running[lost[y]]
        out[y, 0] = out[y, 1] = out[y, 2] = np.nan
        if count >= 2:
            u, w = least_squares(count, logs[1, count], total - lost_depth[y], logs[2, count], xy)
            u -= w * (plotting_position(np.int64(0), count, years - valid[y]) - logs[0, 0])
            out[y, 0], out[y, 1], out[y, 2] = u, w, 0.0


@kernel
def _fit_maxima_without_each_year(
    depths: np.ndarray, year: np.ndarray, method: int, out: np.ndarray
) -> None:
    """Repeat `fit_peaks` with each year left out, into `out` (year left out, 3)."""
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

    `valid` is the valid time of each year, in years; `reduced` comes from `reduced_variates`.
    """
    samples, durations, ranks = peaks.depth.shape
    out, fits = np.zeros((durations, reduced.size, valid.size)), np.empty((valid.size, 3))
    logs = np.zeros((3, ranks + 1))
    for k in range(ranks):
        logs[0, k] = plotting_position(k, ranks, 1.0)
        logs[1, k + 1], logs[2, k + 1] = logs[1, k] + logs[0, k], logs[2, k] + logs[0, k] ** 2
    for sample in range(samples):
        for d in range(durations):
            depths, year = without_padding(peaks.depth[sample, d]), peaks.year[sample, d]
            if depths.size and method <= EVENTS:
                _fit_lines_without_each_year(depths, year, valid, logs, fits)
            elif depths.size and depths[0] > depths[-1]:
                _fit_maxima_without_each_year(depths, year, method, fits)
            else:
                continue  # This sample has no depth, so it is not in the mean either.
            add_depths(fits, reduced, out[d])
    return out


@kernel
def jackknife_influences(depths: np.ndarray, valid: np.ndarray) -> None:
    """Turn the result of `jackknife_depths`, in place, into each year's influence on log depth.

    With h_y the depth without year y, and h the mean of the n values h_y, the influence is
    sqrt((n - 1) / n) * (h - h_y) / h. The squares add up to the jackknife variance of log h.
    Years without data get 0.
    """
    count = 0
    for time in valid:
        count += time > 0
    for d in range(depths.shape[0]):
        for t in range(depths.shape[1]):
            left_out, mean = depths[d, t], 0.0
            for y in range(valid.size):
                mean += left_out[y] / count if valid[y] > 0 else 0.0
            factor = math.sqrt((count - 1) / count) / mean if count > 1 and mean > 0 else np.nan
            for y in range(valid.size):
                left_out[y] = (mean - left_out[y] if valid[y] > 0 else 0.0) * factor
