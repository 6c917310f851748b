"""The range of a depth from one record, whose tail may have another shape than a method assumes.

A jackknife fails here: it knows nothing of that shape, and a record that happens to lack large
storms gives both a low depth and a small error. But at a given shape, how many L-scales the true
depth lies above a record's mean does not depend on the climate's location and scale. So that
distance is simulated, for records of the same size and a spread of shapes.
"""

from functools import lru_cache

import numpy as np
from scipy.special import exprel, ndtri

from xcascade.extremes.frequency import Frequency
from xcascade.kernels.peaks.distributions import reduced_variates

# KOSTRA's shape, give or take 0.08. Daily rain has 0.11 ± 0.045 worldwide (Papalexiou and
# Koutsoyiannis 2013); less is known of shorter rain.
_SHAPES = 0.1 + 0.08 * ndtri((np.arange(200) + 0.5) / 200)
_RECORDS = 50  # of each shape


def _l_moments(peaks: np.ndarray) -> np.ndarray:
    """The mean, the L-scale and the L-skewness of falling peaks, but for constant factors."""
    line = np.linspace(1, -1, peaks.shape[-1])
    weights = (1, line, line**2 - np.mean(line**2))
    mean, scale, third = (np.mean(peaks * own, axis=-1) for own in weights)
    return np.array([mean, scale, third / np.where(scale > 1e-9 * abs(mean), scale, np.inf)])


def record_range(peaks: np.ndarray, frequency: Frequency) -> np.ndarray:
    """Over (end, duration, return period), from one series' (duration, rank) peaks."""
    slope, ends = _distances(frequency, peaks.shape[-1])
    mean, scale, skew = _l_moments(peaks)[..., None]
    return np.maximum(mean + scale * (ends[:, None] + slope * skew), 0)


@lru_cache(maxsize=1024)
def _distances(frequency: Frequency, count: int) -> tuple[np.ndarray, np.ndarray]:
    """How the distance grows with a record's skewness, and the quantiles of what that leaves."""
    assert frequency.confidence is not None
    rng, moments = np.random.default_rng(0), []
    for shape in _SHAPES:
        # How often a year each peak is exceeded.
        rates = -np.log1p(-rng.random((_RECORDS, count)))
        if frequency.method == "peaks":
            rates = rates.cumsum(axis=1) * frequency.events_per_year / count
        moments.append(_l_moments(_standard(shape, -np.log(np.sort(rates)))))
    mean, scale, skew = np.hstack(moments)
    reduced = reduced_variates(np.array(frequency.return_periods), frequency.code)[:, None]
    distance = (_standard(_SHAPES.repeat(_RECORDS), reduced) - mean) / scale
    slope = np.zeros(len(distance))
    if count > 3:  # Fewer peaks give distances too wild for a line.
        slope = np.mean(distance * (skew - skew.mean()), axis=1) / skew.var()
    shares = (1 - frequency.confidence) / 2, (1 + frequency.confidence) / 2
    return slope, np.quantile(distance - slope[:, None] * skew, shares, axis=1)


def _standard(shape: np.ndarray | float, reduced: np.ndarray) -> np.ndarray:
    """Depths at a location of 0 and a scale of 1."""
    return reduced * exprel(shape * reduced)
