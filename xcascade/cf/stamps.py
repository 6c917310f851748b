"""From the time stamps of a variable to the step that each of its values belongs to.

Stamps are decoded to seconds since 1970 in their own calendar. Their spacing gives the step, and
each value gets a slot: the number of its step on a regular axis. Time bounds, where they are
given, tell where a step starts, and which values cover more or less than one step.
"""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import CALENDARS, DAY, TimeAxis, day_number, format_date, format_duration
from xcascade.errors import AssumptionWarning, IncompleteDataWarning, InputError, warn
from xcascade.kernels.series.scans import evenly_spaced

_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_SECONDS |= {"hour": 3600, "d": 86400, "day": 86400}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_CLOCK = re.compile(r"\s*(\d{1,2})(?::(\d\d)(?::00)?|\s*h)?\s*")
# This many stamps in a row at a longer step are another resolution, not gaps.
_OTHER_STEP_RUN = 48
_ROUNDING = 340  # seconds: half the spacing of float32 days since 1800
_USUAL_STEPS = np.array([1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 720, DAY])
_MOST_EMPTY_STEPS = 20_000_000
# Of a step. CDO bounds a day by the first and the last stamp in it, such as 00:00 and 18:00.
_NEARLY_WHOLE = 0.7

Slots = range | np.ndarray
DayStart = str | float | datetime.time | datetime.timedelta | np.timedelta64


@dataclass(frozen=True)
class Stamps:
    """Seconds since 1970; a range if they rise evenly."""

    seconds: Slots
    calendar: str
    use_cftime: bool

    def array(self) -> np.ndarray:
        return stamps_to_array(self.seconds)


def stamps_to_array(slots: Slots) -> np.ndarray:
    """Stamps or slots as an array, where they were kept as a range to save memory."""
    return np.arange(slots.start, slots.stop, slots.step) if isinstance(slots, range) else slots


def decode_stamps(time: xr.Variable, label: str, like: xr.Variable | None = None) -> Stamps:
    """Read dates or CF numbers. Bounds take their units and calendar from `like`."""
    stamps = _decode(time, label, like)
    return stamps if isinstance(stamps.seconds, range) else _undo_rounding(stamps)


def _undo_rounding(stamps: Stamps) -> Stamps:
    """The even steps that stamps were meant to have before they were rounded, as to float32."""
    seconds = stamps.array()
    if seconds.size < 12 or not ((seconds - seconds[0]) % 60).any():
        return stamps
    gaps = np.diff(np.unique(seconds))
    usual = np.quantile(gaps, 0.5, method="lower")
    mean = gaps[abs(gaps - usual) <= min(0.6 * usual, 2 * _ROUNDING)].mean()
    length = 60 * int(_USUAL_STEPS[abs(60 * _USUAL_STEPS - mean).argmin()])
    # The circular mean of the stamps within their step.
    angle = np.angle(np.exp(2j * np.pi * (seconds % length) / length).mean())
    centre = angle / (2 * np.pi) * length
    units = (length / 2, 300, 60)
    phases = (round(centre / unit) * unit for unit in units)
    phase = next((p for p in phases if abs(p - centre) <= min(length / 8, 30)), centre)
    even = np.rint(np.rint((seconds - phase) / length) * length + phase).astype(np.int64)
    if abs(even - seconds).max() > min(0.3 * length, _ROUNDING):
        return stamps
    note_assumption(f"Stamps up to {abs(even - seconds).max()} s off were set to even steps.")
    return replace(stamps, seconds=_compact(even))


def _decode(time: xr.Variable, label: str, like: xr.Variable | None) -> Stamps:
    coding = {} if like is None else {**like.encoding, **like.attrs}
    coding |= {**time.encoding, **time.attrs}
    calendar = CALENDARS.get(str(coding.get("calendar", "standard")).lower())
    if isinstance(time.dtype, pd.DatetimeTZDtype):
        index = pd.DatetimeIndex(time.to_index())
        local_days = (index == index.normalize()).all()
        values = (index.tz_localize(None) if local_days else index.tz_convert(None)).to_numpy()
    elif time.ndim == 1 and isinstance(time.values[0], pd.Period):
        values = pd.PeriodIndex(time.to_index()).to_timestamp().to_numpy()
    else:
        values = time.values.ravel()
    if values.dtype == object and isinstance(values[0], cftime.datetime):
        return _from_cftime(values, label)
    if values.dtype == object and isinstance(values[0], datetime.date):
        values = pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    if values.dtype.kind == "M":
        gregorian = "standard" if calendar == "standard" else "proleptic_gregorian"
        return Stamps(_from_datetime(values, label), gregorian, False)
    if values.dtype.kind in "fiu" and " since " in str(coding.get("units")) and calendar:
        seconds = _from_numbers(values, str(coding["units"]), calendar, label)
        return Stamps(seconds, calendar, calendar not in ("standard", "proleptic_gregorian"))
    raise InputError(
        f"The time coordinate of {label} holds no dates. Give it datetime64 or cftime values, or "
        "CF units such as 'days since 1950-01-01' and a CF calendar."
    )


def _undated_error(label: str) -> InputError:
    return InputError(f"Some time stamps of {label} are missing; drop those steps.")


def _compact(seconds: np.ndarray) -> Slots:
    if seconds.size > 1 and seconds[1] > seconds[0] and evenly_spaced(seconds):
        return range(seconds[0], seconds[-1] + 1, seconds[1] - seconds[0])
    return seconds


def _from_datetime(values: np.ndarray, label: str) -> Slots:
    if np.datetime_data(values.dtype)[0] not in _TICKS:
        values = values.astype("M8[s]")
    second = _TICKS[np.datetime_data(values.dtype)[0]]
    ticks = _compact(np.ascontiguousarray(values).view(np.int64))
    if isinstance(ticks, range) and ticks.step % second == 0 and not np.isnat(values[0]):
        first, step = (ticks.start + second // 2) // second, ticks.step // second
        return range(first, first + step * len(ticks), step)
    if np.isnat(values).any():
        raise _undated_error(label)
    return (stamps_to_array(ticks) + second // 2) // second


def _from_cftime(values: np.ndarray, label: str) -> Stamps:
    calendar = CALENDARS.get(values[0].calendar)
    if calendar is None or {getattr(v, "calendar", None) for v in values} != {values[0].calendar}:
        raise InputError(
            f"The time stamps of {label} are not all dates of one CF calendar. Run each model in "
            "its own calendar, or use convert_calendar."
        )
    seconds = (
        (day_number(calendar, t.year, t.month) + t.day - 1) * 86400
        + t.hour * 3600
        + t.minute * 60
        + t.second
        for t in values
    )
    return Stamps(_compact(np.fromiter(seconds, np.int64, values.size)), calendar, True)


def _from_numbers(values: np.ndarray, units: str, calendar: str, label: str) -> Slots:
    word, _, origin = units.partition(" since ")
    word = word.strip().lower()
    unit = _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))
    try:
        date = cftime.num2date(0, f"seconds since {origin}", calendar)
        offset = round(float(cftime.date2num(date, "seconds since 1970-01-01", calendar)))
    except (ValueError, TypeError, OverflowError):
        unit = None
    if unit is None:
        raise InputError(
            f"The time units {units!r} of {label} cannot be read; they must count seconds, "
            "minutes, hours or days since a date. Monthly data cannot be used."
        )
    if not (abs(values.astype(float) * unit) < 1e12).all():
        raise _undated_error(label)
    return _compact(np.rint(values.astype(float) * unit).astype(np.int64) + offset)


def clock_minutes(day_start: DayStart) -> int:
    """Minutes after midnight from "07:30", a time, a timedelta or a number of hours."""
    value: Any = np.nan
    if isinstance(day_start, str):
        if (match := _CLOCK.fullmatch(day_start)) and int(match[2] or 0) < 60:
            value = 60 * int(match[1]) + int(match[2] or 0)
    elif isinstance(day_start, datetime.time):
        value = 60 * day_start.hour + day_start.minute
    elif isinstance(day_start, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(day_start).total_seconds() / 60
    elif isinstance(day_start, int | float | np.number):
        value = 60 * float(day_start)
    if not 0 <= value < DAY or value % 1:
        raise InputError(f"day_start={day_start!r} is not a time of day; write it like '07:30'.")
    return int(value)


def noted_day_start(array: xr.DataArray, stamps: Stamps, label: str) -> str | None:
    """The attribute `day_start`, unless the stamps have outlived it, as after resampling."""
    noted = array.attrs.get("day_start")
    if noted is None or (stamps.seconds[0] // 60 - clock_minutes(noted)) % infer_step(
        stamps, label
    ):
        return None
    return noted


def infer_step(stamps: Stamps, label: str, *, amounts: bool = True) -> int:
    """The record's step in minutes; a day for a single stamp. Only `amounts` must be regular."""
    if isinstance(stamps.seconds, range):
        gaps = np.array([stamps.seconds.step])
    else:
        gaps = np.diff(np.unique(stamps.seconds))
    if not gaps.size:
        return DAY
    minutes = (gaps + 30) // 60
    if (gaps < 45).mean() > 0.6:
        raise InputError(f"The steps of {label} are under a minute; sum them to 1 or 5 min.")
    minutes = np.where(abs(minutes - DAY) <= 60, DAY, minutes)[minutes > 0]
    lengths, counts = np.unique(minutes, return_counts=True)
    step = int(lengths[counts.argmax()])
    if step >= DAY and DAY in lengths:
        return DAY
    if step > DAY:
        kind = "monthly" if 28 * DAY <= step <= 31 * DAY else f"{step / DAY:.3g} days apart"
        raise InputError(f"The values of {label} are {kind}; give daily or finer data.")
    if not amounts:
        return int(np.gcd.reduce([DAY, *lengths[counts >= counts.max() / 100]]))
    if DAY % step:
        raise InputError(f"The step of {label}, {step} min, does not divide a day; resample it.")
    changes = np.flatnonzero(np.diff(minutes, prepend=0, append=0))
    for other in minutes[changes[:-1][np.diff(changes) >= _OTHER_STEP_RUN]]:
        if other != step and other <= DAY:
            raise InputError(
                f"The step of {label} changes between {format_duration(step)} and "
                f"{format_duration(int(other))}. Select the part with one step, or sum both to "
                "the longer one."
            )
    return step


def place_stamps(
    stamps: Stamps,
    label: str,
    *,
    bounds: Stamps | None = None,
    stamp: str | None = None,
    day_start: DayStart | None = None,
    amounts: bool = True,
) -> tuple[TimeAxis, Slots]:
    """The axis that holds all stamps, and the position of each on it.

    `amounts` is False for a state such as temperature, where the hours of a day matter little.
    """
    if stamp not in (None, "start", "end"):
        raise InputError(f"stamp={stamp!r} is not supported; choose 'start' or 'end'.")
    step = infer_step(stamps, label, amounts=amounts)
    if bounds is not None and len(stamps.seconds) == 1:  # Only its bounds show a lone step.
        covered = int(np.ptp(bounds.array())) // 60
        step = covered if covered and not DAY % covered else step
    start = None if day_start is None else clock_minutes(day_start)
    lower = None if bounds is None else _find_step_starts(stamps, bounds, step)
    slots: Slots
    if step == DAY:
        slots, start = _place_days(stamps, lower, stamp, start, label, amounts)
    else:
        slots, start = _place_steps(stamps, lower, step, stamp, start, label)
    low, high = (slots[0], slots[-1]) if isinstance(slots, range) else (slots.min(), slots.max())
    per_day = DAY // step
    first, days = int(low // per_day), int(high // per_day - low // per_day + 1)
    axis = TimeAxis(stamps.calendar, first, days, step, start, stamps.use_cftime)
    if axis.size > 20 * len(slots) + _MOST_EMPTY_STEPS:
        raise InputError(
            f"The {len(slots):,} stamps of {label} run from {axis.format_step(0)} to "
            f"{axis.format_step(axis.size - 1)}, nearly all of it gaps. Drop the stray dates."
        )
    if isinstance(slots, range):
        return axis, range(slots.start - first * per_day, slots.stop - first * per_day)
    slots = slots - first * per_day
    return axis, range(slots[0], slots[-1] + 1) if (np.diff(slots) == 1).all() else slots


def _split_bounds(bounds: Stamps, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bounds.

    Where a model's days do not start at midnight, each of its files may still begin and end
    there. Such a cut bound is put back, if its step is nearly whole.
    """
    lower, upper = np.sort(bounds.array().reshape(-1, 2), axis=1).T
    length = 60 * step
    is_whole = upper - lower == length
    if is_whole.all() or is_whole.mean() < 0.5:
        return lower, upper
    is_cut = ~is_whole & (abs(upper - lower - length) <= (1 - _NEARLY_WHOLE) * length)
    phase = lower[is_whole][0] % length
    cut_start = is_cut & (lower % 86_400 == 0) & (upper % length == phase)
    cut_end = is_cut & (upper % 86_400 == 0) & (lower % length == phase)
    return np.where(cut_start, upper - length, lower), np.where(cut_end, lower + length, upper)


def _find_step_starts(stamps: Stamps, bounds: Stamps, step: int) -> np.ndarray | None:
    """The lower bounds; None if they no longer fit the steps, as after resampling or shifting."""
    lower, upper = _split_bounds(bounds, step)
    slack, at = 3600 if step == DAY else 30, stamps.array()
    fits = abs(upper - lower - 60 * step) <= slack
    near = 43200 if step == DAY else slack  # a rain day from 06:00 may be stamped at 00:00
    return lower if (fits & (lower - near <= at) & (at <= upper + slack)).all() else None


def _place_days(
    stamps: Stamps,
    lower: np.ndarray | None,
    stamp: str | None,
    start: int | None,
    label: str,
    amounts: bool,
) -> tuple[np.ndarray, int]:
    """The day number of each daily value, and the minute at which the days start."""
    minutes = ((stamps.array() if lower is None else lower) + 150) // 300 * 5
    clock = minutes % DAY
    if lower is not None and (not amounts or (clock == clock[0]).all()):
        if not amounts:  # the date on which most of the day lies
            return (minutes + DAY // 2 - 1) // DAY, 0
        if start is not None:
            return (minutes - start + DAY // 2) // DAY, start
        # A day from 23:00 is the next date's in another time zone.
        early = int(clock[0] > DAY // 2)
        return minutes // DAY + early, int(clock[0]) - early * DAY
    if lower is not None:
        raise InputError(
            f"The days of {label} start at different hours according to its time bounds. "
            "Select the part with one hour, or drop the bounds and pass day_start=."
        )
    minutes = (stamps.array() + 45) // 60
    clock = minutes % DAY
    usual = np.minimum(clock % 720, -clock % 720) <= 2
    if stamp is not None and start is None and (clock == clock[0]).all() and not usual[0]:
        start = int(clock[0])
    if start is None and amounts and not usual.all():
        odd = format_date(stamps.calendar, int(minutes[~usual][0]), clock=True)
        warn(
            f"The days of {label} have stamps such as {odd} and no bounds; they are taken to run "
            "from midnight of their date.",
            "If they start at another hour, pass day_start=.",
            kind=AssumptionWarning,
        )
    return minutes // DAY - (1 if stamp == "end" else 0), start or 0


def _place_steps(
    stamps: Stamps,
    lower: np.ndarray | None,
    step: int,
    stamp: str | None,
    start: int | None,
    label: str,
) -> tuple[Slots, int]:
    """The slot of each sub-daily value, and the minute at which the days start."""
    length, seconds = 60 * step, stamps.seconds
    if lower is not None and stamp is None:
        seconds = _compact(lower)
    even = isinstance(seconds, range) and seconds.step == length
    some = np.array([seconds[0]]) if even else replace(stamps, seconds=seconds).array()
    shift = length if stamp == "end" else 0
    offset = int(np.bincount((some + 15) // 30 * 30 % length).argmax())
    # Hours stamped at half past may start then; as whole days they group alike either way.
    if 2 * offset == length and stamp is None and lower is None and (offset % 60 or start == 0):
        shift, offset = offset, 0  # stamps in the middle of their steps
    phase = (offset + 29) // 60 % step
    if start is not None and start % step != phase:
        raise InputError(f"No step of {label} starts at day_start; choose the start of a step.")
    start = phase if start is None else start
    slots, rest = np.divmod(some - shift - 60 * start + length // 2, length)
    if (off := abs(rest - length // 2) > max(length // 10, 45)).any():
        odd = format_date(stamps.calendar, int(some[off][0]) // 60, clock=True)
        raise InputError(
            f"{off.sum():,} stamps of {label}, first {odd}, are off its steps of "
            f"{format_duration(step)}. Sum the record to one regular step."
        )
    return range(slots[0], slots[0] + len(seconds)) if even else slots, start


def misfits(stamps: Stamps, bounds: Stamps, step: int, label: str) -> tuple[np.ndarray, Stamps]:
    """Find the values whose time bounds cover more or less than one step.

    Returns:
        Which values are unusable, and bounds in which those have the length of a step too.
    """
    lower, upper = _split_bounds(bounds, step)
    at, length, width = stamps.array(), 60 * step, upper - lower
    slack, near = (3600, 43200) if step == DAY else (45, 45)
    wide = width > length + slack
    none = np.zeros(at.size, bool)
    if not (wide | (width < length - slack)).any() or at.size < 2:
        return none, bounds
    usual = np.median(width)
    # Points in time, or bounds that were averaged or left behind when the stamps were changed.
    early = near if usual >= _NEARLY_WHOLE * length else 45
    if not usual or ((lower - early <= at) & (at <= upper + slack)).mean() < 0.5:
        return none, bounds
    odd = wide | (width < np.clip(usual, _NEARLY_WHOLE * length, length) - slack)
    if odd.mean() >= 0.5:
        covered = round(float(np.median(width[odd])) / 60)
        fault = "they overlap" if covered > step else "the rain between them is missing"
        raise InputError(
            f"The time bounds of {label} say that its values cover {format_duration(covered)}, "
            f"but they are {format_duration(step)} apart, so {fault}. Give one amount for each "
            "step; if the bounds are wrong, drop them."
        )
    if not odd.any():
        return none, bounds
    origin = lower[~odd][0]
    nearest = origin + np.rint((at - np.median((at - lower)[~odd]) - origin) / length) * length
    mended = np.where(odd, nearest.astype(np.int64), lower)
    # What a total of several steps includes was not measured on its own, whatever it says.
    order = np.argsort(lower[wide])
    begins, ends = lower[wide][order], np.maximum.accumulate(upper[wide][order])
    latest = np.searchsorted(begins, lower, "right") - 1
    is_unusable = odd | (upper <= np.append(ends, np.iinfo(np.int64).min)[latest])
    first = format_date(stamps.calendar, int(at[odd][0]) // 60, clock=True)
    warn(
        f"The time bounds of {label} give {odd.sum():,} of its values another length than "
        f"{format_duration(step)}, first at {first}. They count as missing.",
        kind=IncompleteDataWarning,
    )
    seconds = np.stack([mended, np.where(odd, mended + length, upper)], axis=1).ravel()
    return is_unusable, replace(bounds, seconds=seconds)
