"""From peaks to depths, and to what each year adds to them, by any method.

The range of a depth from one record, whose tail may have another shape than a method assumes.

A jackknife fails here: it knows nothing of that shape, and a record that happens to lack large
storms gives both a low depth and a small error. But at a given shape, how many L-scales the true
depth lies above a record's mean does not depend on the climate's location and scale. So that
distance is simulated, for records of the same size and a spread of shapes.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from xcascade.extremes.frequency import Frequency
from xcascade.extremes.years import Years
from xcascade.kernels.peaks.distributions import (
    depths_from,
    fit_each,
    fit_maxima,
    jackknife_depths,
    jackknife_influences,
    reduced_variates,
)
from xcascade.kernels.peaks.joint_curve import fit_curves, jackknife_joint_curve
from xcascade.kernels.peaks.selection import JOINT, Peaks, PeakSearch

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


# A year with less valid time may well have lost its maximum.
_VALID_YEAR = 0.8
# Where a method's depth lies outside the range of its record, the range reaches this far past it.
_PAST = 1.01


class ValidTime(NamedTuple):
    """How much of a record each series has. A whole season counts as a whole year."""

    years: np.ndarray
    by_year: np.ndarray  # (series, year), in years; 0 for a year that gives no peaks
    counted: np.ndarray  # (series, year): whether it is complete enough for an annual maximum
    wanted: np.ndarray  # the number of peaks

    @property
    def year_count(self) -> np.ndarray:
        """The calendar years that a fit rests on."""
        return (self.by_year > 0).sum(axis=-1)


@dataclass(frozen=True)
class Fit:
    """Of some series or samples, along the first axis."""

    peaks: Peaks
    coefficients: np.ndarray  # (series, duration, 3): location, scale, shape
    curves: np.ndarray | None  # (series, 2): θ and η of a joint curve


@dataclass(frozen=True)
class Estimator:
    """A `Frequency`, applied to a record with this step and these years."""

    frequency: Frequency
    step: int
    years: Years
    search: PeakSearch

    @classmethod
    def of(cls, frequency: Frequency, step: int, years: Years) -> "Estimator":
        search = PeakSearch(frequency.code, *frequency.in_steps(step), years.ends * (1440 // step))
        return cls(frequency, step, years, search)

    @property
    def per_day(self) -> int:
        return 1440 // self.step

    def valid_time(self, days: np.ndarray) -> ValidTime:
        """From the valid days of the season, over (series, year)."""
        years = self.years
        days = np.ascontiguousarray(days * years.lengths / years.season_lengths)
        total, counted = days.sum(axis=-1) / years.mean_length, days >= _VALID_YEAR * years.lengths
        if self.frequency.method == "peaks":
            return ValidTime(total, days / years.mean_length, counted, self.frequency.wanted(total))
        return ValidTime(total, counted.astype(float), counted, counted.sum(axis=-1))

    def fit(self, peaks: Peaks, years: np.ndarray) -> Fit:
        """The distributions of series with so many valid `years`."""
        factors = self.frequency.factors(self.step)[:, None]
        if self.search.method == JOINT:
            peaks = Peaks(peaks.depth * factors, peaks.year)
            return Fit(peaks, *fit_curves(peaks.depth, *self._hours()))
        coefficients = fit_each(peaks.depth, self.search.method, years)
        coefficients[..., :2] *= factors
        return Fit(peaks, coefficients, None)

    def depths(self, coefficients: np.ndarray) -> np.ndarray:
        """In mm, over (series, duration, return period)."""
        periods = np.array(self.frequency.return_periods)
        return depths_from(coefficients, periods, self.search.method)

    def influences(self, samples: Fit, valid: np.ndarray) -> np.ndarray:
        """Each year's pull on the logarithm of the mean depth of samples that share their days.

        Over (duration, return period, year). `valid` is one row of `ValidTime.by_year`.
        """
        reduced = reduced_variates(np.array(self.frequency.return_periods), self.search.method)
        if samples.curves is None:
            depths = jackknife_depths(samples.peaks, self.search.method, valid, reduced)
        else:
            depths = jackknife_joint_curve(
                samples.peaks, samples.curves, *self._hours(), valid.size, reduced
            )
        jackknife_influences(depths, valid)
        return depths

    def misfit(self, samples: Fit) -> np.ndarray:
        """How far each duration's own maxima lie from the samples' joint curves.

        In the logarithm of the mean depth, over (duration, return period).
        """
        known = np.isfinite(samples.coefficients).all(axis=(1, 2))
        if not known.any():
            return np.array(np.nan)
        joint = samples.coefficients[known]
        # At a fixed shape, depths are linear in the sorted maxima, so one fit serves all samples.
        maxima = samples.peaks.depth[known].mean(axis=0)
        own = self.depths(np.array([[fit_maxima(row, joint[0, 0, 2]) for row in maxima]]))[0]
        with np.errstate(invalid="ignore"):
            return np.log(self._at_asked(own) / self.depths(joint).mean(axis=0))

    def ranges(self, peaks: Peaks, counts: np.ndarray, depths: np.ndarray) -> list[np.ndarray]:
        """The lower and the upper ends for the `depths` of records with so many peaks.

        They rest on each duration's own peaks, as a joint curve may miss these by a fifth.
        """
        ends, factors = np.full((2, *depths.shape), np.nan), self.frequency.factors(self.step)
        for row in np.flatnonzero(np.isfinite(depths).any(axis=(1, 2))):
            own = peaks.depth[row, :, : counts[row]] * factors[:, None]
            found = record_range(own, self.frequency)
            if self.search.method == JOINT:
                # Sorted, they rise with the duration as the curve does.
                found = np.array([self._at_asked(end) for end in np.sort(found, axis=1)])
            ends[:, row] = found
        return [np.minimum(ends[0], depths / _PAST), np.maximum(ends[1], depths * _PAST)]

    def _at_asked(self, depths: np.ndarray) -> np.ndarray:
        """From the searched durations, over (duration, return period)."""
        searched, asked = map(np.log, self._hours())
        return np.transpose([np.interp(asked, searched, own) for own in depths.T])

    def _hours(self) -> tuple[np.ndarray, np.ndarray]:
        """The durations that are searched, and those that are asked for."""
        return self.search.widths * self.step / 60, np.array(self.frequency.durations) / 60
