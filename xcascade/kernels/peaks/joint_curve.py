"""One distribution for all durations, after Koutsoyiannis, Kozonis and Manetas (1998).

Annual maximum intensities of d hours are scaled by (d + θ)^η, such that those of all durations
look alike, and one GEV distribution with a fixed shape is fitted to them all. The depth over d
hours is a quantile of that distribution times d / (d + θ)^η. KOSTRA-DWD-2020 is made this way.

Maxima come in mm over (duration, rank), the largest first, and may end in NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.distributions import (
    add_depths,
    fit_maxima,
    least_squares,
    without_padding,
)
from xcascade.kernels.peaks.selection import Peaks

_SHAPE = 0.1  # as in KOSTRA-DWD-2020
_GOLDEN = (math.sqrt(5) - 1) / 2
# Strictly between 0 and 1, η lets depth rise and intensity fall with duration.
_LEAST_ETA, _MOST_ETA = 0.001, 0.999
# The search for θ: points of the first grid, and how often its spacing is then halved.
_GRID_POINTS, _HALVINGS = 9, 6


class _PooledMaxima(NamedTuple):
    """The maxima of all durations. The order is kept from one scaling to the next."""

    maxima: np.ndarray  # (duration, rank)
    scaled: np.ndarray  # falling
    duration: np.ndarray  # of each scaled value
    rank: np.ndarray


@kernel
def _pool_maxima(maxima: np.ndarray) -> _PooledMaxima:
    """List the maxima rank by rank, which is nearly their order once they are scaled."""
    size = len(maxima) * without_padding(maxima[0]).size
    duration, rank = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        rank[i], duration[i] = divmod(i, len(maxima))
    return _PooledMaxima(maxima, np.empty(size), duration, rank)


@kernel
def _scale_and_sort(pool: _PooledMaxima, factors: np.ndarray) -> None:
    """Scale and sort. Little moves between similar factors, so insertion is quickest."""
    maxima, scaled, duration, rank = pool
    for i in range(scaled.size):
        d, k, at = duration[i], rank[i], np.uint64(i)
        value = maxima[d, k] * factors[d]
        while at and scaled[at - np.uint64(1)] < value:
            before = at - np.uint64(1)
            scaled[at], duration[at], rank[at] = scaled[before], duration[before], rank[before]
            at = before
        scaled[at], duration[at], rank[at] = value, d, k


@kernel
def _scaling_factors(hours: np.ndarray, theta: float, eta: float) -> np.ndarray:
    """(d + θ)^η / d, which turns a depth over d hours into a scaled intensity."""
    out = np.empty(hours.size)
    for d in range(hours.size):
        out[d] = (hours[d] + theta) ** eta / hours[d]
    return out


@kernel
def _kruskal_wallis(pool: _PooledMaxima, hours: np.ndarray, theta: float, eta: float) -> float:
    """How unlike the durations' scaled maxima are: the sum of their squared rank sums.

    That is the Kruskal-Wallis statistic, but for constants. Dry years tie in every duration.
    """
    _scale_and_sort(pool, _scaling_factors(hours, theta, eta))
    ranks, squares = np.zeros(hours.size), 0.0
    for i in range(pool.scaled.size):
        ranks[pool.duration[i]] += i * (pool.scaled[i] > 0)
    for total in ranks:
        squares += total * total
    return squares


@kernel
def _search_eta(pool: _PooledMaxima, hours: np.ndarray, theta: float) -> tuple[float, float]:
    """η and its statistic, by golden section around the slope of the mean intensities."""
    x = y = xx = xy = 0.0
    for d in range(hours.size):
        log, level = (
            math.log(hours[d] + theta),
            math.log(without_padding(pool.maxima[d]).sum() / hours[d]),
        )
        x, y, xx, xy = x + log, y + level, xx + log * log, xy + log * level
    guess = min(max(-least_squares(hours.size, x, y, xx, xy)[1], _LEAST_ETA), _MOST_ETA)
    near, far = max(guess - 0.2, _LEAST_ETA), min(guess + 0.2, _MOST_ETA)
    eta = near + _GOLDEN * (far - near)
    least = _kruskal_wallis(pool, hours, theta, eta)
    for _ in range(15):
        trial = far + _GOLDEN * (near - far)
        value = _kruskal_wallis(pool, hours, theta, trial)
        if value < least:
            far, eta, least = eta, trial, value
        else:
            near, far = far, trial
    return eta, least


@kernel
def _search_curve(pool: _PooledMaxima, hours: np.ndarray) -> tuple[float, float]:
    """θ and η. θ is tried on a logarithmic grid from 0, which is then halved around the best."""
    unit = hours[0] / 4
    stride = math.log1p(max(4 * hours[0], 4.0) / unit) / (_GRID_POINTS - 1)
    best = centre = theta = eta = 0.0
    least = np.inf
    for attempt in range(_GRID_POINTS + 2 * _HALVINGS):
        at = attempt * stride
        if attempt >= _GRID_POINTS:
            if attempt % 2:
                centre, stride = best, stride / 2
            at = centre + (stride if attempt % 2 else -stride)
        if at >= 0:
            trial_eta, value = _search_eta(pool, hours, unit * math.expm1(at))
            if value < least:
                best, theta, eta, least = at, unit * math.expm1(at), trial_eta, value
    return theta, eta


@kernel
def fit_curves(
    maxima: np.ndarray, hours: np.ndarray, asked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(series, asked duration, 3) coefficients and (series, 2) θ and η; NaN for too few maxima.

    `maxima` is `Peaks.depth` for the rising durations `hours`. `asked` and θ are in hours too.
    """
    out, curves = np.empty((len(maxima), asked.size, 3)), np.empty((len(maxima), 2))
    out.fill(np.nan)
    curves.fill(np.nan)
    for row in range(len(maxima)):
        if maxima.shape[2] < 3 or not maxima[row, 0, 2] > 0:
            continue
        pool = _pool_maxima(maxima[row])
        curves[row, 0], curves[row, 1] = theta, eta = _search_curve(pool, hours)
        _scale_and_sort(pool, _scaling_factors(hours, theta, eta))
        location, scale, shape = fit_maxima(pool.scaled, np.float64(_SHAPE))
        for d, factor in enumerate(_scaling_factors(asked, theta, eta)):
            out[row, d, 0], out[row, d, 1] = location / factor, scale / factor
            out[row, d, 2] = shape
    return out, curves


@kernel
def _fit_correction(hours: np.ndarray, theta: float, shifts: np.ndarray) -> tuple[float, float]:
    """The a and b for which a ln(d + θ) + b / (d + θ) best undoes `shifts`, up to a constant.

    These two terms are what small changes of η and θ add to the logarithm of the factors.
    """
    p = q = pp = qq = pq = ps = qs = 0.0
    for length in hours:
        p += math.log(length + theta) / hours.size
        q += 1 / (length + theta) / hours.size
    for d in range(hours.size):
        log, inverse = math.log(hours[d] + theta) - p, 1 / (hours[d] + theta) - q
        pp, qq, pq = pp + log * log, qq + inverse * inverse, pq + log * inverse
        ps, qs = ps + log * shifts[d], qs + inverse * shifts[d]
    determinant = pp * qq - pq * pq
    return (qs * pq - ps * qq) / determinant, (ps * pq - qs * pp) / determinant


@kernel
def _corrected_factors(
    hours: np.ndarray, theta: float, eta: float, a: float, b: float
) -> np.ndarray:
    """The scaling factors with the correction of `_fit_correction`."""
    out = _scaling_factors(hours, theta, eta + a)
    for d in range(hours.size):
        out[d] *= math.exp(b / (hours[d] + theta))
    return out


@kernel
def jackknife_joint_curve(
    peaks: Peaks,
    curves: np.ndarray,
    hours: np.ndarray,
    asked: np.ndarray,
    years: int,
    reduced: np.ndarray,
) -> np.ndarray:
    """Depths over (asked duration, return period, year left out), summed over the samples.

    A statistic of ranks moves in jumps, which a jackknife cannot take. So θ and η are not searched
    anew, but follow the smooth change of each duration's mean.
    """
    out, fits = np.zeros((asked.size, reduced.size, years)), np.empty((asked.size, years, 3))
    shifts = np.empty(hours.size)
    for sample in range(len(curves)):
        theta, eta, year = curves[sample, 0], curves[sample, 1], peaks.year[sample]
        if np.isnan(theta):
            continue
        pool = _pool_maxima(peaks.depth[sample])
        others = np.empty(pool.scaled.size)
        for y in range(years):
            for d in range(hours.size):
                total = kept = 0.0
                for k, depth in enumerate(without_padding(pool.maxima[d])):
                    total, kept = total + depth, kept + depth * (year[d, k] != y)
                shifts[d] = math.log(kept / total)
            a, b = _fit_correction(hours, theta, shifts)
            _scale_and_sort(pool, _corrected_factors(hours, theta, eta, a, b))
            count = 0
            for i in range(others.size):
                others[count] = pool.scaled[i]
                count += year[pool.duration[i], pool.rank[i]] != y
            location, scale, shape = fit_maxima(others[:count], np.float64(_SHAPE))
            for d, factor in enumerate(_corrected_factors(asked, theta, eta, a, b)):
                fits[d, y, 0], fits[d, y, 1] = location / factor, scale / factor
                fits[d, y, 2] = shape
        for d in range(asked.size):
            add_depths(fits[d], reduced, out[d])
    return out
