"""Values that are not the rain of one step: maxima, ECMWF's hours, and running totals.

A running total is the reading of a counter, such as a logger's count or a model's total since
its start. It is told from rain by how seldom it falls, and turned into rain by its differences.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source, attribute_text, peak_method
from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY, TimeAxis, dates, format_duration
from xcascade.cf.units import is_rate
from xcascade.errors import InputError, warn
from xcascade.kernels.series.scans import counter_increments

_OVER_TIME = r"\w*time\w*:\s*(\w+:\s*)*"


def refuse_peaks(array: xr.DataArray, label: str) -> None:
    """Refuse a variable that holds a maximum or another statistic over time."""
    if method := peak_method(array):
        raise InputError(
            f"{label} is a {method} over time, by its name or cell_methods, and no amount of "
            "rain. Give the total or the mean rate, such as 'pr'."
        )


def is_ecmwf(source: Source, array: xr.DataArray) -> bool:
    """Whether this is rain as ECMWF hands it out, such as ERA5's, stamped at its end."""
    centre = str([v.attrs.get(key) for v in (source, array) for key in ("GRIB_centre", "history")])
    named = array.name == "tp" and attribute_text(array, "units") == "m"
    from_ecmwf = "ecmf" in centre or "grib_to_netcdf" in centre
    total = attribute_text(array, "long_name") == "total precipitation"
    if attribute_text(array, "GRIB_stepType") in ("accum", "avg"):
        return from_ecmwf or named or total or attribute_text(array, "GRIB_shortName") == "tp"
    return named and (from_ecmwf or total)


def ecmwf_stamp(
    array: xr.DataArray, label: str, step: int, *, units: str | None, stamp: str | None
) -> str | None:
    """The end that the stamps of amounts without bounds mark. `units` and `stamp` are hints.

    ERA5 holds the rain of the hour before each stamp, whichever hours were downloaded.
    """
    methods = attribute_text(array, "cell_methods")
    if step > 60 and units is None and not is_rate(array.attrs.get("units")):
        depth_unit = array.attrs.get("units", "m")
        if re.search(f"{_OVER_TIME}sum", methods):
            return stamp
        if re.search(f"{_OVER_TIME}mean", methods):
            raise InputError(
                f"{label} is a mean of hourly depths, not the sum of {format_duration(step)}. "
                f"Pass units='{depth_unit}/h'."
            )
        if step < DAY:
            length = format_duration(step)
            raise InputError(
                f"{label} has a value every {length}, but ERA5 gives the rain of one hour, so the "
                f"hours between are missing. Download all 24 hours. If these are sums over {length}"
                f", pass units='{depth_unit}'; for ERA5-Land's running totals, read with "
                "running_total=True."
            )
        if stamp is None:
            warn(
                f"{label} is daily rain from ECMWF, and is taken as the sum over its date. "
                "ERA5-Land's total at 00:00 would be that of the day before.",
                "Pass stamp='start' to confirm, stamp='end' for ERA5-Land, or "
                f"units='{depth_unit}/h' for a mean of hours.",
            )
    if stamp is None and step <= 60:
        note_assumption(f"{label} is from ECMWF, whose stamps mark the end of their step.")
        return "end"
    return stamp


COUNTER_REMEDY = "read it with running_total=True, which takes its differences"

_WET = 0.01  # mm; less counts as zero
_NOISE = 0.003  # mm; a smaller change is rounding
_PERIODS = (60, 180, 360, 720, DAY)  # minutes after which counters restart
_MOST_SERIES = 32
# Series with this many steps speak for themselves; shorter ones by their majority.
_LONG = 2000


class _SeriesMoves(NamedTuple):
    """What a series does from one step to the next."""

    rises: int  # from any value
    climbs: np.ndarray  # the rows that rise from above zero
    holds: int  # the number of steps that repeat a value above zero
    falls: np.ndarray  # the rows that are lower than the one before
    after_wet: np.ndarray  # the rows that follow one above zero
    even: bool  # it climbs by the same amount at every step


def _count_moves(series: np.ndarray) -> _SeriesMoves:
    series = np.ascontiguousarray(series)
    wet = series > _WET
    rows = np.flatnonzero(wet[:-1]) + 1
    rows = rows[~np.isnan(series[rows])]
    before = series[rows - 1]
    change = series[rows] - before
    up, down = change > _NOISE, change < -_NOISE
    # Wavering is no fall, unless it undoes most of the rises.
    slight = down & (change > -0.02 * before)
    if -change[slight].sum() < 0.7 * change[up].sum():
        down &= ~slight
    starts = np.count_nonzero(wet[1:] & (series[:-1] <= _WET))
    climbs, holds = np.count_nonzero(up), np.count_nonzero(~up & ~down)
    even = not holds and climbs > 0 and np.ptp(change[up]) < 0.01 * change[up].max()
    return _SeriesMoves(int(starts + climbs), rows[up], int(holds), rows[down], rows, bool(even))


def sample_series(sample: np.ndarray, most: int = _MOST_SERIES) -> list[np.ndarray]:
    """Some series of a sample over (time, ...), spread over its cells."""
    cells = int(np.prod(sample.shape[1:]))
    chosen = np.unique(np.linspace(0, cells - 1, most).astype(int))
    by_cell = np.moveaxis(sample, 0, -1)
    return [by_cell[np.unravel_index(at, sample.shape[1:])] for at in chosen]


def _counts_up(moves: _SeriesMoves, step: int) -> bool:
    """Whether a series is a counter, by a sign test on its changes.

    Rain falls off as often as it picks up, so (rises - falls) / sqrt(rises + falls) is about
    standard normal. A counter climbs, holds, and seldom falls. The other limits are rules of
    thumb, which tests/cf/test_amounts.py tries on counters and on rounded or spread rain.
    """
    climbs, falls, pairs = moves.climbs.size, moves.falls.size, moves.after_wet.size
    if pairs < 24 or climbs < 2 or (moves.holds < 3 and climbs < 30):
        return False
    if moves.even and falls and not np.isin(np.diff(moves.falls) * step, _PERIODS).any():
        return False  # A sawtooth that keeps to no clock is a test pattern.
    if falls <= 0.02 * pairs and moves.rises >= 2 * falls + (3 if step < DAY else 6):
        return True
    surplus = (moves.rises - falls) / np.sqrt(moves.rises + falls)
    if falls <= 0.3 * pairs and moves.rises >= 1.5 * falls and surplus >= 3:
        return True
    if falls < 8 or falls > 0.6 * pairs or moves.holds < 0.1 * falls:
        return False
    # With few readings between two restarts, only the regular hour of the falls tells.
    periods = (period // step for period in _PERIODS if period > step and not period % step)
    return any(_falls_only_at_the_end(moves, period) for period in periods)


def _falls_only_at_the_end(moves: _SeriesMoves, period: int) -> bool:
    """Whether it falls once a period and climbs in between, unlike an evenly spread amount."""
    counts = np.bincount(moves.falls % period)
    between = np.count_nonzero(moves.climbs % period != counts.argmax())
    return bool(counts.max() >= 0.98 * moves.falls.size and between > 0.1 * moves.falls.size)


def refuse_counter(sample: np.ndarray, step: int, label: str) -> None:
    """Refuse a running total. `sample` is in mm over (time, ...), in the order of time."""
    wet = [moves for moves in map(_count_moves, sample_series(sample)) if moves.after_wet.size]
    counters = [moves for moves in wet if _counts_up(moves, step)]
    if not counters or (len(sample) < _LONG and 2 * len(counters) <= len(wet)):
        return
    moves = counters[0]
    raise InputError(
        f"{label} looks like a running total, not like rain per step: a series of it rises "
        f"{moves.rises:,} times, against {moves.falls.size:,} for its falls. If it is a counter, "
        f"{COUNTER_REMEDY}; of an array, take the differences first."
    )


def difference_counter(
    readings: Any,
    slots: np.ndarray,
    axis: TimeAxis,
    label: str,
    *,
    absent_are_dry: bool = False,
    restarts_daily: bool = False,
) -> Any:
    """The rain of each step from the readings of a counter; lazy if they are.

    Args:
        readings: In mm over (time, ...).
        slots: The step of each reading, counted from 1970 and rising.
        axis: Gives the length of a step and the calendar.
        label: Names the readings in messages.
        absent_are_dry: The counter is written only when it changes.
        restarts_daily: The source is known to restart each day, whether or not it shows.
    """
    sample = _take_sample(readings)
    series = sample_series(sample)
    moves = [_count_moves(values) for values in series]
    falls = np.concatenate([move.falls for move in moves])
    after_wet = np.concatenate([move.after_wet for move in moves])
    # A fall by less than half may be a dip, which says nothing against a schedule.
    is_deep = np.concatenate(
        [v[move.falls] < v[move.falls - 1] / 2 for v, move in zip(series, moves, strict=True)]
    )
    follows = np.diff(slots, prepend=slots[0] - 2) == 1
    follows |= absent_are_dry
    for when, number, first in _list_schedules(slots, falls[is_deep], axis):
        restarts = first | (np.diff(number, prepend=number[0]) > 0)
        due = np.count_nonzero(restarts[falls])
        stray = np.count_nonzero(is_deep & ~restarts[falls])
        expected = np.count_nonzero(restarts[after_wet])
        if due >= 2 and due >= 9 * stray and due >= 0.7 * expected:
            note_assumption(f"{label} is a counter that restarts {when}.")
            break
    else:
        first = restarts = np.zeros(slots.size, bool)
        if restarts_daily and (axis.step == DAY or not falls.size):
            first = slots % axis.steps_per_day == 0
            restarts = first | (np.diff(slots // axis.steps_per_day, prepend=np.inf) > 0)
        elif falls.size >= max(20, 0.35 * after_wet.size):
            raise InputError(
                f"{label} falls in {falls.size / after_wet.size:.0%} of its wet steps, so it is "
                "no running total. Leave out running_total."
            )
        note_assumption(f"{label} is a counter; where it falls and stays low, it was reset.")
    note_assumption("A counter's rise belongs to the step of the reading that shows it.")
    flags = np.stack([follows | first, restarts], axis=1)
    if not isinstance(readings, da.Array):
        return _take_differences(readings, flags)
    # Each block needs the last reading of the one before.
    starts = np.cumsum([0, *readings.chunks[0]])
    padded = da.overlap.overlap(readings, {0: (1, 0)}, "none", allow_rechunk=False)
    meta = np.empty((0,) * readings.ndim, np.float32)
    return padded.map_blocks(
        _take_block_differences, starts, flags, chunks=readings.chunks, meta=meta
    )


def _take_sample(readings: Any) -> np.ndarray:
    """The first rows of the middle cells: enough to see when the counter restarts."""
    if not isinstance(readings, da.Array):
        return readings
    middle = readings.blocks[(slice(None), *(count // 2 for count in readings.numblocks[1:]))]
    rows = max(20_000_000 // int(np.prod(middle.shape[1:])), 100)
    return middle.blocks[:64][:rows].compute(scheduler="synchronous")


def _list_schedules(
    slots: np.ndarray, falls: np.ndarray, axis: TimeAxis
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Likely times of restart: in words, the period of each row, and the rows that begin one."""
    if not falls.size:
        return
    for minutes in _PERIODS:
        if minutes > axis.step and not minutes % axis.step:
            period = minutes // axis.step
            number, within = np.divmod(slots - np.bincount(slots[falls] % period).argmax(), period)
            yield f"every {format_duration(minutes)}", number, within == 0
    per_day = axis.steps_per_day
    days, within = np.divmod(slots - np.bincount(slots[falls] % per_day).argmax(), per_day)
    year, month, day = dates(axis.calendar, days)
    first = (within == 0) & (day == 1)
    yield "every month", 12 * year + month, first
    usual = np.bincount(month[falls]).argmax()
    yield "every year", year - (month < usual), first & (month == usual)


def _take_differences(readings: np.ndarray, flags: np.ndarray) -> np.ndarray:
    follows, restarts = np.array(flags.T, order="C")
    series = np.array(readings.reshape(len(readings), -1).T, float, order="C")
    out = np.array([counter_increments(cell, follows, restarts) for cell in series], np.float32)
    return out.T.reshape(readings.shape)


def _take_block_differences(
    block: np.ndarray, starts: np.ndarray, flags: np.ndarray, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    start, stop = starts[block_id[0] : block_id[0] + 2]
    return _take_differences(block, flags[stop - len(block) : stop])[len(block) - (stop - start) :]
