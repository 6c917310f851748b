"""The settings of an analysis of extremes: durations, return periods, method and months."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcascade.cf.time_axis import STANDARD, Duration, format_duration, list_minutes
from xcascade.errors import InputError
from xcascade.generators.base import check_choice
from xcascade.kernels.peaks.selection import EVENTS, GEV, GUMBEL, JOINT, WINDOWS
from xcascade.kernels.peaks.whole_series import EVENTS_PER_YEAR, LONGEST, gaps_between, peak_count

Durations = Duration | Iterable[Duration]
ReturnPeriods = float | Iterable[float]
Months = int | Iterable[int]
_Dims = TypeVar("_Dims")

ALL_MONTHS = tuple(range(1, 13))
# In minutes: the 22 durations of KOSTRA-DWD-2020, from 5 minutes to 7 days.
KOSTRA_DURATIONS = (*STANDARD, 5760, 7200, 8640, 10080)
# The ratio of a sliding window's extreme depth to that of so many fixed steps (DWA-A 531).
_STEP_FACTORS = {1: 1.14, 2: 1.07, 3: 1.04, 4: 1.03}
_ANNUAL_METHODS = {"gumbel": GUMBEL, "gev": GEV, "koutsoyiannis": JOINT}
_RAREST = 1e6  # years


def look_up_step_factors(durations: Iterable[int], step: int) -> np.ndarray:
    """What turns depths from fixed steps into those of sliding windows; all in minutes."""
    return np.array([_STEP_FACTORS.get(max(duration // step, 1), 1.0) for duration in durations])


def to_recurrence_interval(annual_return_period: Any) -> Any:
    """The mean years between exceedances of a depth that one year in T reaches (Langbein 1949).

    It is -1 / ln(1 - 1/T), so the 2-year annual maximum is exceeded every 1.44 years.
    """
    return -1 / np.log1p(-1 / annual_return_period)


def invert_depths(depths: np.ndarray, curves: np.ndarray, variates: np.ndarray) -> np.ndarray:
    """Where rising curves reach some depths, by straight lines between and beyond their points.

    Args:
        depths: Over (..., depth).
        curves: The depth at each of `variates`, over (..., variate).
        variates: Two or more return periods, on a scale on which the curves are nearly straight.

    Returns:
        The variate of each depth; NaN where a curve is flat or has a gap.
    """
    depths, curves = (np.asarray(array, float) for array in (depths, curves))
    is_below = curves[..., None, :] < depths[..., None]
    left = np.minimum((is_below * np.arange(variates.size)).max(axis=-1), variates.size - 2)
    curves = np.broadcast_to(curves, (*left.shape[:-1], variates.size))
    low, high = (np.take_along_axis(curves, point, axis=-1) for point in (left, left + 1))
    share = (depths - low) / np.where(high > low, high - low, np.nan)
    return variates[left] + share * np.diff(variates)[left]


@dataclass(frozen=True)
class Frequency:
    """Which depths are wanted and how they are estimated.

    The fields are the arguments of the accessor's `return_levels`, which explains them. Durations
    are in minutes and return periods in years.
    """

    durations: tuple[int, ...]
    return_periods: tuple[float, ...]
    method: str
    events_per_year: float
    separation: str
    step_factors: bool
    confidence: float | None = None
    months: tuple[int, ...] = ALL_MONTHS

    @classmethod
    def of(
        cls,
        durations: Durations,
        return_periods: ReturnPeriods,
        *,
        method: str = "peaks",
        events_per_year: float = EVENTS_PER_YEAR,
        separation: str = "windows",
        step_factors: bool = False,
        confidence: float | None = None,
        months: Months | None = None,
    ) -> "Frequency":
        """Check a user's arguments, and bring them into one form."""
        check_choice("method", method, ["peaks", *_ANNUAL_METHODS])
        check_choice("separation", separation, ["windows", "dry_gap"])
        if not isinstance(events_per_year, Real) or not 0 < events_per_year <= 100:
            raise InputError(
                f"events_per_year={events_per_year!r} must be above 0 and at most 100."
            )
        return cls(
            tuple(list_minutes(durations)),
            _checked_return_periods(return_periods, method, events_per_year),
            method,
            float(events_per_year),
            separation,
            bool(step_factors),
            _checked_confidence(confidence),
            _checked_months(months),
        )

    @property
    def code(self) -> int:
        """The method as the kernels know it."""
        if self.method == "peaks":
            return WINDOWS if self.separation == "windows" else EVENTS
        return _ANNUAL_METHODS[self.method]

    def in_steps(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The width of each searched duration's windows, and the gap between two of them."""
        for duration in self.durations:
            if duration % step or duration > LONGEST:
                raise InputError(
                    f"The duration {format_duration(duration)} must be a multiple of the step, "
                    f"{format_duration(step)}, and at most 30 days. Change it, or use finer data."
                )
        widths = np.array(self.searched(step)) // step
        return widths, gaps_between(widths, step)

    def wanted(self, years: np.ndarray | float) -> np.ndarray:
        """How many peaks a record of so many valid years gives; any number for annual maxima."""
        if self.method != "peaks":
            return np.full(np.shape(years), 2)
        return peak_count(self.events_per_year, years).astype(np.int64)

    def searched(self, step: int) -> tuple[int, ...]:
        """The durations whose peaks are needed.

        For the joint curve, these are the durations that it is fitted on, and any that are asked
        for beyond them. The latter only give their own ranges.
        """
        if self.code != JOINT:
            return self.durations
        return tuple(sorted([*self.joint_durations(step), *self.extrapolated(step)]))

    def joint_durations(self, step: int) -> list[int]:
        """What a joint curve is fitted on: a fixed set, so no depth depends on what is asked."""
        return [duration for duration in KOSTRA_DURATIONS if duration % step == 0]

    def extrapolated(self, step: int) -> list[int]:
        """The durations that lie beyond those of a joint curve; none for the other methods."""
        if self.code != JOINT:
            return []
        fitted = self.joint_durations(step)
        return [duration for duration in self.durations if not fitted[0] <= duration <= fitted[-1]]

    def factors(self, step: int) -> np.ndarray:
        """For each searched duration, what makes up for fixed recording steps; 1 unless asked."""
        factors = look_up_step_factors(self.searched(step), step)
        return factors if self.step_factors else np.ones_like(factors)

    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates `duration` and `return_period` of a result."""
        # The unit is "min": xarray would read "minutes" back as a timedelta.
        periods = np.array(self.return_periods)
        return {
            "duration": xr.Variable(
                "duration",
                np.array(self.durations, np.int32),
                {"long_name": "duration", "units": "min"},
            ),
            "return_period": xr.Variable(
                "return_period", periods, {"long_name": "return period", "units": "year"}
            ),
        }

    def attrs(self) -> dict[str, str | float]:
        """The attributes by which a result says how it was estimated."""
        attrs: dict[str, str | float] = {"method": self.method}
        if self.method == "peaks":
            attrs |= {"events_per_year": self.events_per_year, "separation": self.separation}
        attrs["step_factors"] = "yes" if self.step_factors else "no"
        if self.confidence is not None:
            attrs["confidence"] = self.confidence
        if self.months != ALL_MONTHS:
            attrs["months"] = " ".join(map(str, self.months))
        return attrs


def range_variables(
    variables: dict[str, tuple[_Dims, str, str]], confidence: float | None
) -> dict[str, tuple[_Dims, str, str]]:
    """The dimensions, long names and units of the ends of the ranges of `variables`."""
    if confidence is None:
        return {}
    return {
        f"{name}_{end}": (
            dims,
            f"{end} end of the {100 * confidence:g} % range of the {text}",
            units,
        )
        for name, (dims, text, units) in variables.items()
        for end in ("lower", "upper")
    }


def _checked_return_periods(given: Any, method: str, events_per_year: float) -> tuple[float, ...]:
    try:
        is_sequence = isinstance(given, Iterable) and not hasattr(given, "dtype")
        years = np.array(list(given) if is_sequence else given, float).ravel()
    except (TypeError, ValueError):
        years = np.empty(0)
    # More often than the peaks themselves, the fitted line runs toward negative depths.
    least = {"peaks": 0.999 / events_per_year, "koutsoyiannis": 0.999}.get(method, 1)
    if isinstance(given, str) or not years.size or not (years > least).all():
        raise InputError(
            f"return_periods={given!r} must be years above {least:.2g} for this method, such as "
            "[2, 10]."
        )
    if years.max() >= _RAREST:
        raise InputError(
            f"The return period of {years.max():g} years is too long: it must be under "
            f"{_RAREST:,.0f}, and a record says little beyond three times its length. Give "
            "return_periods= in years, such as [2, 10]."
        )
    return tuple(dict.fromkeys(years.tolist()))


def _checked_confidence(confidence: object) -> float | None:
    if confidence is None:
        return None
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise InputError(
            f"confidence={confidence!r} must lie between 0 and 1, such as 0.9 for a range of 90 %; "
            "or be None for no range."
        )
    return float(confidence)


def _checked_months(months: Months | None) -> tuple[int, ...]:
    if months is None:
        return ALL_MONTHS
    given: Any = np.asarray(months).ravel().tolist() if hasattr(months, "dtype") else months
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed or not all(
        isinstance(month, Real) and not isinstance(month, bool) and month in ALL_MONTHS
        for month in listed
    ):
        raise InputError(f"months={months!r} must be numbers from 1 to 12, such as [6, 7, 8].")
    return tuple(sorted({int(month) for month in listed}))
