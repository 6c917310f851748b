"""From peaks to depths, and to what each year adds to them, by any method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.extremes.frequency import Frequency
from xcascade.extremes.record_range import record_range
from xcascade.extremes.years import Years
from xcascade.kernels.peaks.distributions import depths_from, fit_each, fit_maxima, reduced_variates
from xcascade.kernels.peaks.jackknife import jackknife_depths, jackknife_influences
from xcascade.kernels.peaks.joint_curve import fit_curves, jackknife_joint_curve
from xcascade.kernels.peaks.selection import JOINT, Peaks, PeakSearch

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
