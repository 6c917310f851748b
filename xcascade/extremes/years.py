"""The years and months of a record that count for its extremes, and warnings of their gaps.

Missing time counts neither as rain nor as time. That is right only if it held as much heavy rain
as the rest, so gaps that follow the seasons or the rain are warned of.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.cf.time_axis import TimeAxis, day_number
from xcascade.errors import DoubtfulResultWarning, IncompleteDataWarning, warn
from xcascade.extremes.frequency import ALL_MONTHS, Frequency


@dataclass(frozen=True)
class Years:
    """The calendar years of a stretch of days."""

    first: int  # the calendar year
    ends: np.ndarray  # in days from the start of the stretch
    month_lengths: np.ndarray  # (year, month), in days, of the whole years
    mean_length: float  # of a year in this calendar, in days
    months: tuple[int, ...]  # those that count, from 1
    month_of_day: np.ndarray
    season: np.ndarray  # for each day, whether it counts

    @classmethod
    def of(
        cls, axis: TimeAxis, start: int, stop: int, months: tuple[int, ...] = ALL_MONTHS
    ) -> "Years":
        """The years of the days `start` to `stop` of `axis`."""
        year, month, _ = (part[start:stop] for part in axis.dates())
        first, last = year[[0, -1]].tolist()
        starts = [
            day_number(axis.calendar, y, m) for y in range(first, last + 2) for m in ALL_MONTHS
        ]
        edges = np.array(starts[:-11]) - axis.first_day
        ends, lengths = np.minimum(edges[12::12], stop) - start, np.diff(edges).reshape(-1, 12)
        season = np.isin(month, months)
        return cls(first, ends, lengths, axis.year_length, months, month.astype(np.int8), season)

    @property
    def lengths(self) -> np.ndarray:
        """The number of days in each calendar year, also where the stretch has only a part."""
        return self.month_lengths.sum(axis=1)

    @property
    def season_lengths(self) -> np.ndarray:
        """The number of days in each year's months that count."""
        return self.month_lengths[:, np.array(self.months) - 1].sum(axis=1)

    def per_year(self, daily: np.ndarray, first_day: int = 0) -> np.ndarray:
        """Sums by year of (..., day) counts that begin at `first_day`."""
        running = np.cumsum(daily, axis=-1, dtype=np.int64)
        last = np.minimum(self.ends - first_day, daily.shape[-1]) - 1
        return np.diff(np.where(last >= 0, running[..., np.maximum(last, 0)], 0), prepend=0)


# Each of these can move a depth by about 5 %: a quarter of the year whose valid time is so far from
# its share, and such a share of missing steps within days that have values.
_UNEVEN = 0.15
_SCATTERED = 0.05
_FILL_WITH_ZEROS = "If that time was dry, fill it with 0, or read the table with wet_only=True."
_ASK_OPERATOR = "Ask the gauge's operator whether it rained in the gaps."


class Coverage(NamedTuple):
    """What each series has in the months that count. Tallies of consecutive stretches add up."""

    by_year: np.ndarray  # valid steps by (series, year)
    by_month: np.ndarray  # valid steps by (series, month)
    days: np.ndarray  # with a valid step
    wet_days: np.ndarray


def count_coverage(
    years: Years, valid: np.ndarray, wet_days: np.ndarray, first_day: int = 0
) -> Coverage:
    """Tally the valid steps over (series, day), whose days begin at `first_day`."""
    days = slice(first_day, first_day + valid.shape[1])
    valid, months = valid * years.season[days], years.month_of_day[days]
    starts = np.flatnonzero(np.diff(months, prepend=0))
    sums = np.add.reduceat(valid, starts, axis=1, dtype=np.int64)
    in_year = np.searchsorted(years.ends, first_day + starts, "right")
    by_year, by_month = (np.zeros((len(valid), n), np.int64) for n in (years.ends.size, 12))
    np.add.at(by_year.T, in_year, sums.T)
    np.add.at(by_month.T, months[starts] - 1, sums.T)
    return Coverage(by_year, by_month, np.count_nonzero(valid, axis=1), wet_days)


def warn_of_gaps(years: Years, coverage: Coverage, per_day: int) -> None:
    """Warn if the gaps follow the seasons, cut through the rain, or may be dry time left out."""
    valid = coverage.by_year.sum(axis=1)
    if (valid == years.season_lengths.sum() * per_day).all():
        return
    enough = valid > per_day * years.season_lengths.min() / 2
    if _is_uneven(years, coverage.by_month[enough]):
        warn(
            "Some series have far less of certain months than of others, so their return levels "
            "are too low if heavy rain falls in the months that are missing, and else too high.",
            "Use whole years, name the months that are there with months=, or fill a season that "
            "has no peaks with 0.",
            kind=DoubtfulResultWarning,
            advice="Check whether the season of heavy rain is among the missing months.",
        )
    if _may_lack_dry_time(years, coverage, per_day):
        warn(
            "In some series, much of the time is missing between the values, as when a table "
            "leaves out dry steps or days. Missing time does not count, so if it was dry, the "
            "return levels are too high.",
            _FILL_WITH_ZEROS,
            kind=DoubtfulResultWarning,
            advice=_ASK_OPERATOR,
        )
    elif (enough & (valid < (1 - _SCATTERED) * coverage.days * per_day)).any():
        warn(
            f"In some series, over {100 * _SCATTERED:g} % of the steps are missing on days that "
            "have values. If it rained then, the return levels are too low.",
            _FILL_WITH_ZEROS,
            kind=DoubtfulResultWarning,
            advice=_ASK_OPERATOR,
        )


def _is_uneven(years: Years, by_month: np.ndarray) -> bool:
    """Whether a month has under half its share of the valid time, or three are far from theirs."""
    months = np.array(years.months) - 1
    cover = by_month[:, months] / years.month_lengths[:, months].mean(axis=0)
    cover /= cover.mean(axis=1, keepdims=True)
    quarters = (cover + np.roll(cover, 1, axis=1) + np.roll(cover, -1, axis=1)) / 3
    return bool((cover < 0.5).any() or (abs(quarters - 1) > _UNEVEN).any())


def _may_lack_dry_time(years: Years, coverage: Coverage, per_day: int) -> bool:
    """Whether so much is missing between the values that dry time may have been left out."""
    valid = coverage.by_year.sum(axis=1)
    # Years and months that are missing altogether say nothing about dry time.
    year_of_day = np.repeat(np.arange(years.ends.size), np.diff(years.ends, prepend=0))
    days = np.bincount(12 * year_of_day + years.month_of_day - 1, minlength=12 * years.ends.size)
    spanned = ((coverage.by_year > 0) @ days.reshape(-1, 12) * (coverage.by_month > 0)).sum(axis=1)
    share = valid / np.maximum(spanned * per_day, 1)
    hardly_dry = coverage.wet_days > 0.95 * coverage.days
    return bool(((valid > 0) & (share < np.where(hardly_dry, 0.9, 0.6))).any())


def warn_of_nan(frequency: Frequency, depths: np.ndarray) -> None:
    """Warn if any of `depths`, which belong to series with rain, could not be estimated."""
    if np.isnan(depths).any():
        needs = "three years with under a fifth missing, and maxima that differ"
        if frequency.method == "peaks":
            needs = f"{frequency.events_per_year:g} separate events a year, and two in all"
        warn(
            "Some series have rain, but too few events or too much missing time, so their return "
            f"levels are NaN. The method '{frequency.method}' needs {needs}.",
            kind=IncompleteDataWarning,
        )
