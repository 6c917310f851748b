"""Return levels from peaks, by any method, with their ranges.

An `Estimator` binds the settings of an analysis to a record's step and years. It says how many
peaks to take, fits their distribution and gives depths. There are two kinds of range:

- A change between two periods takes each year's jackknife influence (`Estimator.influences`).
- The depth of one record takes a simulated pivot (`estimate_record_range`).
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

# A year with a smaller valid share may well have lost its maximum.
VALID_YEAR = 0.8

# The tails that a range allows for: quantiles of a normal distribution around KOSTRA's shape of
# 0.1. Daily rain has 0.11 ± 0.045 worldwide (Papalexiou and Koutsoyiannis 2013). Less is known of
# shorter rain, so the standard deviation is 0.08.
_SHAPES = 0.1 + 0.08 * ndtri((np.arange(200) + 0.5) / 200)
_RECORDS = 50  # simulated for each shape


def estimate_record_range(peaks: np.ndarray, frequency: Frequency) -> np.ndarray:
    """The confidence range of one record's return levels, by a simulated pivot.

    A jackknife fails here. It knows nothing of the tail's shape, and a record that happens to lack
    large storms gives both a low depth and a small error. But take the true depth h, and the mean
    l1 and L-scale l2 of the peaks (Hosking 1990). At a given shape, the pivot (h - l1) / l2 does
    not depend on the climate's location and scale. So it is simulated, for records of the same
    size and a spread of shapes. With its regression b on the L-skewness t3, and the quantiles q of
    what that leaves, the ends are l1 + l2 * (q + b * t3).

    Args:
        peaks: In mm, over (duration, rank), the largest first.
        frequency: The return periods, the method and the confidence.

    Returns:
        Depths in mm, over (lower and upper end, duration, return period).
    """
    slope, quantiles = _simulate_pivot(frequency, peaks.shape[-1])
    mean, scale, skew = _l_moments(peaks)[..., None]
    return np.maximum(mean + scale * (quantiles[:, None] + slope * skew), 0)


def _l_moments(peaks: np.ndarray) -> np.ndarray:
    """The mean, the L-scale and the L-skewness of falling peaks, but for constant factors."""
    line = np.linspace(1, -1, peaks.shape[-1])
    polynomials = (1, line, line**2 - np.mean(line**2))
    mean, scale, third = (np.mean(peaks * weights, axis=-1) for weights in polynomials)
    return np.array([mean, scale, third / np.where(scale > 1e-9 * abs(mean), scale, np.inf)])


@lru_cache(maxsize=1024)
def _simulate_pivot(frequency: Frequency, count: int) -> tuple[np.ndarray, np.ndarray]:
    """b and q of `estimate_record_range` by return period, for records of `count` peaks."""
    assert frequency.confidence is not None
    rng, moments = np.random.default_rng(0), []
    for shape in _SHAPES:
        # How often a year each peak is exceeded.
        rates = -np.log1p(-rng.random((_RECORDS, count)))
        if frequency.method == "peaks":
            rates = rates.cumsum(axis=1) * frequency.events_per_year / count
        moments.append(_l_moments(_standard_depths(shape, -np.log(np.sort(rates)))))
    mean, scale, skew = np.hstack(moments)
    reduced = reduced_variates(np.array(frequency.return_periods), frequency.code)[:, None]
    pivot = (_standard_depths(_SHAPES.repeat(_RECORDS), reduced) - mean) / scale
    slope = np.zeros(len(pivot))
    if count > 3:  # Fewer peaks give pivots too wild for a line.
        slope = np.mean(pivot * (skew - skew.mean()), axis=1) / skew.var()
    shares = (1 - frequency.confidence) / 2, (1 + frequency.confidence) / 2
    return slope, np.quantile(pivot - slope[:, None] * skew, shares, axis=1)


def _standard_depths(shape: np.ndarray | float, reduced: np.ndarray) -> np.ndarray:
    """(exp(shape * y) - 1) / shape: the depths at a location of 0 and a scale of 1."""
    return reduced * exprel(shape * reduced)


class ValidTime(NamedTuple):
    """How much of a record each series has. A whole season counts as a whole year."""

    years: np.ndarray  # in all, for each series
    by_year: np.ndarray  # (series, year), in years; 0 for a year that gives no peaks
    counted: np.ndarray  # (series, year): whether it is complete enough for an annual maximum
    wanted: np.ndarray  # the number of peaks to take from each series

    @property
    def year_count(self) -> np.ndarray:
        """The calendar years that a fit rests on."""
        return (self.by_year > 0).sum(axis=-1)


@dataclass(frozen=True)
class Fit:
    """The peaks and the fitted distributions of several series, or of samples of one series."""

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
        """Count valid years and peaks, from the season's valid days over (series, year)."""
        years = self.years
        days = np.ascontiguousarray(days * years.lengths / years.season_lengths)
        total, counted = days.sum(axis=-1) / years.mean_length, days >= VALID_YEAR * years.lengths
        if self.frequency.method == "peaks":
            return ValidTime(total, days / years.mean_length, counted, self.frequency.wanted(total))
        return ValidTime(total, counted.astype(float), counted, counted.sum(axis=-1))

    def fit(self, peaks: Peaks, years: np.ndarray) -> Fit:
        """Fit the distribution of each series' peaks, given the series' valid `years`."""
        factors = self.frequency.factors(self.step)[:, None]
        if self.search.method == JOINT:
            peaks = Peaks(peaks.depth * factors, peaks.year)
            fitted, hours = self._joint_peaks(peaks)
            return Fit(peaks, *fit_curves(fitted.depth, hours, self._asked_hours()))
        coefficients = fit_each(peaks.depth, self.search.method, years)
        coefficients[..., :2] *= factors
        return Fit(peaks, coefficients, None)

    def depths(self, coefficients: np.ndarray) -> np.ndarray:
        """Return levels in mm from `Fit.coefficients`, over (series, duration, return period)."""
        periods = np.array(self.frequency.return_periods)
        return depths_from(coefficients, periods, self.search.method)

    def influences(self, samples: Fit, valid: np.ndarray) -> np.ndarray:
        """The jackknife influence of each year on the log return level (Quenouille 1956).

        With h_y the samples' mean depth without year y, and h the mean of the n values h_y, it is
        sqrt((n - 1) / n) * (h - h_y) / h. The squares add up to the variance of log h.

        Args:
            samples: The fits to samples that were split from the same days.
            valid: The valid time of each year: one row of `ValidTime.by_year`.

        Returns:
            The influences over (duration, return period, year).
        """
        reduced = reduced_variates(np.array(self.frequency.return_periods), self.search.method)
        if samples.curves is None:
            depths = jackknife_depths(samples.peaks, self.search.method, valid, reduced)
        else:
            fitted, hours = self._joint_peaks(samples.peaks)
            depths = jackknife_joint_curve(
                fitted, samples.curves, hours, self._asked_hours(), valid.size, reduced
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
        separate_fits = np.array([[fit_maxima(row, joint[0, 0, 2]) for row in maxima]])
        separate = self._interpolate_to_asked(self.depths(separate_fits)[0])
        with np.errstate(invalid="ignore"):
            return np.log(separate / self.depths(joint).mean(axis=0))

    def ranges(self, peaks: Peaks, counts: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The ends of the ranges of series with `counts` peaks; NaN where `depths` are.

        They rest on each duration's own peaks. A joint curve may miss these by a fifth, and its
        depth then lies outside the range.

        Returns:
            Depths in mm, over (lower and upper end, series, duration, return period).
        """
        ends, factors = np.full((2, *depths.shape), np.nan), self.frequency.factors(self.step)
        for row in np.flatnonzero(np.isfinite(depths).any(axis=(1, 2))):
            sliding_peaks = peaks.depth[row, :, : counts[row]] * factors[:, None]
            record_ends = estimate_record_range(sliding_peaks, self.frequency)
            if self.search.method == JOINT:
                record_ends = np.array([self._rising_at_asked(end) for end in record_ends])
            ends[:, row] = record_ends
        return np.where(np.isnan(depths), np.nan, ends)

    def _rising_at_asked(self, ends: np.ndarray) -> np.ndarray:
        """One end of a joint curve's range, sorted so that it rises with the duration too."""
        rows = self._joint_rows()
        ends[rows] = np.sort(ends[rows], axis=0)
        ends[: rows.start] = np.minimum(ends[: rows.start], ends[rows.start])
        ends[rows.stop :] = np.maximum(ends[rows.stop :], ends[rows.stop - 1])
        return self._interpolate_to_asked(ends)

    def _joint_rows(self) -> slice:
        """Which of the searched durations a joint curve is fitted on."""
        fitted = self.frequency.joint_durations(self.step)
        first = self.frequency.searched(self.step).index(fitted[0])
        return slice(first, first + len(fitted))

    def _joint_peaks(self, peaks: Peaks) -> tuple[Peaks, np.ndarray]:
        """The peaks that a joint curve is fitted on, and their durations in hours."""
        rows = self._joint_rows()
        fitted = Peaks(*(np.ascontiguousarray(part[:, rows]) for part in peaks))
        return fitted, self.search.widths[rows] * self.step / 60

    def _interpolate_to_asked(self, depths: np.ndarray) -> np.ndarray:
        """From (searched duration, return period) to the asked durations, linear in their logs."""
        searched, asked = np.log(self.search.widths * self.step / 60), np.log(self._asked_hours())
        return np.transpose([np.interp(asked, searched, column) for column in depths.T])

    def _asked_hours(self) -> np.ndarray:
        return np.array(self.frequency.durations) / 60
