"""Time: durations as people write them, and a regular axis of whole days in any CF calendar."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xcascade.errors import InputError

Duration = str | float | datetime.timedelta | np.timedelta64

_MINUTES = {
    **dict.fromkeys(("", "m", "min", "mins", "minute", "minutes"), 1),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 60),
    **dict.fromkeys(("d", "day", "days"), 1440),
}
# The durations of DWA-A 531 from 5 min to 72 h.
STANDARD = (5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 540, 720, 1080, 1440, 2880, 4320)
_WRITTEN = re.compile(r"\s*(\d{1,9}(?:\.\d{0,9})?)\s*([A-Za-z]*)\s*")


def to_minutes(duration: Duration) -> int:
    """Whole minutes from "5min", "1h", "2d", a timedelta or a number of minutes."""
    value = np.nan
    if isinstance(duration, str):
        # "1M" is a month to pandas, so it is not taken for a minute.
        if (match := _WRITTEN.fullmatch(duration)) and match[2] != "M":
            value = float(match[1]) * _MINUTES.get(match[2].lower(), np.nan)
    elif isinstance(duration, datetime.timedelta):
        value = duration.total_seconds() / 60
    elif isinstance(duration, np.timedelta64):
        if np.datetime_data(duration.dtype)[0] not in "YM":
            value = float(duration / np.timedelta64(1, "m"))
    elif isinstance(duration, Real) and not isinstance(duration, bool):
        value = float(duration)
    if not (1 <= value < 1e9 and abs(value - round(value)) < 1e-6):
        raise InputError(
            f"{duration!r} is not a duration of whole minutes; write it like '5min', '1h' or '2d'."
        )
    return round(value)


def list_minutes(durations: Duration | Iterable[Duration]) -> list[int]:
    """`to_minutes` of one or several durations, in the given order and without repeats."""
    if isinstance(durations, str) and durations == "standard":
        return list(STANDARD)
    if isinstance(durations, str) or not isinstance(durations, Iterable):
        return [to_minutes(durations)]
    items: Any = durations
    items = np.atleast_1d(items) if hasattr(items, "dtype") else items
    if found := list(dict.fromkeys(to_minutes(item) for item in items)):
        return found
    raise InputError("No duration was given; pass for example durations=['5min', '1h'].")


def format_duration(length: int) -> str:
    """Minutes as "5 min" or "6 h"."""
    return f"{length // 60} h" if length % 60 == 0 else f"{length} min"


DAY = 1440  # minutes

_YEAR_LENGTHS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_DATE_TYPES = {
    "standard": cftime.DatetimeGregorian,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
    "julian": cftime.DatetimeJulian,
    "noleap": cftime.DatetimeNoLeap,
    "all_leap": cftime.DatetimeAllLeap,
    "360_day": cftime.Datetime360Day,
}
CALENDARS = {name: name for name in _DATE_TYPES} | {
    "gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
# Days from 1970 that a datetime64 in nanoseconds can reach.
_NANOSECOND_DAYS = 106_750


@lru_cache(maxsize=65536)
def day_number(calendar: str, year: int, month: int = 1, day: int = 1) -> int:
    """Days since 1970-01-01."""
    date = _DATE_TYPES[calendar]
    return date(year, month, day).toordinal() - date(1970, 1, 1).toordinal()


def dates(calendar: str, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Year, month and day of day numbers."""
    length = _YEAR_LENGTHS.get(calendar, 365.25)
    first = max(int(days.min() // length) + 1969, 0 if calendar in _YEAR_LENGTHS else 1)
    years = range(first, int(days.max() // length) + 1972)
    starts = np.array([day_number(calendar, y, m) for y in years for m in range(1, 13)])
    month = np.searchsorted(starts, days, "right") - 1
    day = days - starts[month] + 1
    if calendar == "standard":  # 15 October 1582 followed the 4th
        day += 10 * ((month == (1582 - first) * 12 + 9) & (day > 4))
    return first + month // 12, month % 12 + 1, day


def format_date(calendar: str, minute: int, *, clock: bool) -> str:
    """Minutes since 1970 as an ISO date, with the time of day on request."""
    year, month, day = (int(part[0]) for part in dates(calendar, np.array([minute // DAY])))
    time = f" {minute % DAY // 60:02d}:{minute % 60:02d}" if clock else ""
    return f"{year:04d}-{month:02d}-{day:02d}{time}"


@dataclass(frozen=True)
class TimeAxis:
    """`days` days in steps of `step` minutes. Each starts `day_start` minutes into its date.

    Stamps are built only when asked for: as cftime objects, those of a 5-minute year take 0.6 s.
    """

    calendar: str
    first_day: int  # in days since 1970
    days: int
    step: int = DAY
    day_start: int = 0
    use_cftime: bool = False

    @property
    def steps_per_day(self) -> int:
        return DAY // self.step

    @property
    def size(self) -> int:
        return self.days * self.steps_per_day

    @property
    def year_length(self) -> float:
        """The mean length of a year in days."""
        return _YEAR_LENGTHS.get(self.calendar, 365.25)

    @property
    def noted(self) -> dict[str, str]:
        """The attribute by which rain says that its days do not start at midnight."""
        clock = "{:02d}:{:02d}".format(*divmod(self.day_start % DAY, 60))
        return {"day_start": clock} if self.day_start else {}

    def with_step(self, step: int) -> "TimeAxis":
        """The same days in steps of so many minutes."""
        return replace(self, step=step)

    def dates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Year, month and day of each day."""
        return dates(self.calendar, self.first_day + np.arange(self.days))

    def starts(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The day number and the minute of the day at which steps start."""
        return np.divmod(self.first_day * DAY + self.day_start + steps * self.step, DAY)

    def dates_of(self, days: np.ndarray) -> list[tuple[int, int, int]]:
        """Day numbers as year, month and day."""
        return list(zip(*(part.tolist() for part in dates(self.calendar, days)), strict=True))

    def years(self) -> np.ndarray:
        """The year of each day."""
        return self.dates()[0]

    def year_start(self, year: int) -> int:
        """The position in days of 1 January, which may lie off the axis."""
        return day_number(self.calendar, year) - self.first_day

    def format_step(self, position: int) -> str:
        """The start of a step, for a message."""
        minute = self.first_day * DAY + self.day_start + position * self.step
        return format_date(self.calendar, minute, clock=self.step < DAY)

    def stamps(self, *, numeric: bool = False) -> xr.Variable:
        """The start of each step: as dates, or as CF numbers, which cost next to nothing."""
        attrs = {"standard_name": "time", "long_name": "start of the step", "axis": "T"}
        origin = format_date(self.calendar, self.first_day * DAY, clock=False)
        coding = {"units": f"minutes since {origin} 00:00:00", "calendar": self.calendar}
        if numeric:
            end = self.day_start + self.days * DAY
            kind = np.int32 if end < 2**31 else np.float64
            values = np.arange(self.day_start, end, self.step, dtype=kind)
            return xr.Variable("time", values, attrs | coding)
        index = self._cftime_index() if self.use_cftime else self._datetime_index()
        return xr.IndexVariable("time", index, attrs, encoding=coding)

    def _datetime_index(self) -> pd.DatetimeIndex:
        start = np.datetime64(self.first_day * DAY + self.day_start, "m")
        near = max(-self.first_day, self.first_day + self.days) < _NANOSECOND_DAYS
        return pd.date_range(
            start, periods=self.size, freq=f"{self.step}min", unit="ns" if near else "s"
        )

    def _cftime_index(self) -> xr.CFTimeIndex:
        # Several times faster than adding a step to each date, as cftime and xarray do.
        date, first = _DATE_TYPES[self.calendar], self.day_start % DAY
        numbers = self.first_day + self.day_start // DAY + np.arange(self.days + 1)
        days = self.dates_of(numbers)
        clock = [divmod(minute, 60) for minute in range(first % self.step, DAY, self.step)]
        stamps = (date(y, m, d, hour, minute) for y, m, d in days for hour, minute in clock)
        skipped = first // self.step
        return xr.CFTimeIndex(np.fromiter(stamps, object, skipped + self.size)[skipped:])
