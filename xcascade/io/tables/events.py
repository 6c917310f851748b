"""Tables that leave out the dry steps, down to a row for each tip of a bucket."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from xcascade.cf.durations import format_duration, to_minutes
from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.cf.units import to_mm
from xcascade.errors import InputError, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.rows import Rows

_ASK = "If the absent steps were dry, pass wet_only=True"
_MOST_OVERLAPS = 1000


def on_steps(files: list[Rows], options: ReadOptions) -> list[Rows]:
    """The rows with their step, where it is known; tips are summed to it."""
    found, logs = [], defaultdict(list)
    for rows in files:
        if options.wet_only and "pr" in rows.values:
            logs[rows.station, rows.lead.units, rows.lead.step, rows.lead.stamp].append(rows)
        else:
            if "pr" in rows.values:
                _refuse_wet_only(rows, options)
            found.append(_with_step(rows, options))
    for own in logs.values():
        found += _wet_steps(own, options)
    return found


def _refuse_wet_only(rows: Rows, options: ReadOptions) -> None:
    """Without their dry steps, the wet ones would pass for a short and very wet record."""
    known = ~np.isnan(rows.leading)
    seconds, rain = rows.seconds[known], rows.leading[known]
    again = np.flatnonzero(np.diff(seconds) == 0)
    tips = again.size > 1 and (rain[again] > 0).all() and np.ptp(rain[np.r_[again, again + 1]]) == 0
    if tips or (again.size and (rain > 0).all() and np.ptp(rain) == 0):
        raise InputError(
            f"{rows.label} has several wet rows with the same stamp, as when a logger writes one "
            "for each tip. To add them up, pass wet_only=True and a step such as step='5min'; "
            "if they are repeated by mistake, remove them."
        )
    gaps = _gaps(seconds)
    if gaps.size < 10:
        return
    step = max(np.quantile(gaps, 0.1, method="lower"), 1)
    breaks = gaps > 1.5 * step
    absent, wet = 1 - gaps.size * step / gaps.sum(), (rain > 0).mean()
    often = breaks.sum() >= max(5, gaps.sum() / (30 * 86_400))
    counter = options.running_total or _rises(rain)
    if often and absent > 0.5 and counter:
        raise InputError(
            f"{rows.label} seems to be a running total with a row only when it rains. Pass "
            "running_total=True, wet_only=True and a step such as step='5min'."
        )
    mostly_wet = (wet > 0.95 and absent > 0.1) or (wet > 0.2 and absent > 0.5 and step < 80_000)
    if often and mostly_wet and not counter:
        raise InputError(
            f"{rows.label} lists few or no dry steps: {wet:.0%} of its values are wet, and "
            f"{absent:.0%} of its steps are absent or empty. {_ASK} (with step= for a row per "
            "tip). If they are missing, the record must list its dry steps too."
        )
    if often and absent > 0.25 and step < 80_000 and not counter:
        days, wet_days = (_gaps(own // 86_400).size + 1 for own in (seconds, seconds[rain > 0]))
        if days >= 30 and wet_days > 0.97 * days:
            raise InputError(
                f"{rows.label} lists only days with rain, and lacks {absent:.0%} of its steps. "
                f"{_ASK}. If they are missing, the record must list its dry days too."
            )
    if not counter and ((wet == 1 and breaks.any()) or (often and absent > 0.5)):
        warn(f"{rows.label} lacks {absent:.0%} of its steps, which count as missing. {_ASK}.")


def _gaps(seconds: np.ndarray) -> np.ndarray:
    gaps = np.diff(np.sort(seconds, kind="stable"))  # far quicker than np.unique on sorted rows
    return gaps[gaps > 0]


def _rises(rain: np.ndarray) -> bool:
    change = np.diff(rain)
    return bool((change > 0).sum() >= 10 and (change < 0).sum() < 0.25 * (change > 0).sum())


def _step(seconds: np.ndarray, rows: Rows, options: ReadOptions) -> int | None:
    step = rows.lead.step if options.step is None else to_minutes(options.step)
    if step is None and options.wet_only:
        gaps = _gaps(seconds)
        common = int(np.gcd.reduce(gaps)) if gaps.size else 0
        if common not in gaps or common % 60 or DAY % (common // 60):
            raise InputError(
                f"The rows of {rows.label} do not show their step. Pass step='5min' or so."
            )
        note_assumption(
            f"The step is {format_duration(common // 60)}, the shortest time between two rows."
        )
        return common // 60
    if step and DAY % step:
        raise InputError(f"step={options.step!r} does not divide a day. Give one such as '5min'.")
    return step


def _off_steps(seconds: np.ndarray, step: int, slack: int) -> int:
    gaps = _gaps(seconds)
    return int((abs((gaps + 30 * step) % (60 * step) - 30 * step) > slack).sum())


def _with_step(rows: Rows, options: ReadOptions) -> Rows:
    if (step := _step(rows.seconds, rows, options)) is None:
        return rows
    if off := _off_steps(rows.seconds, step, max(6 * step, 29)):
        raise InputError(
            f"{off:,} rows of {rows.label} lie off its steps of {format_duration(step)}. Check step=, or "
            "sum the rows to regular steps."
            + " For tips, add wet_only=True."
            * (not options.wet_only)
        )
    return replace(rows, columns={k: replace(c, step=step) for k, c in rows.columns.items()})


def _rain_rows(rows: Rows) -> Rows:
    """A logger's readings of temperature leave the rain empty; they mark no outage."""
    warm = [np.isfinite(own) for kind, own in rows.values.items() if kind != "pr"]
    return rows.taken(np.isfinite(rows.leading) | ~np.any(warm, axis=0)) if warm else rows


def _wet_steps(whole: list[Rows], options: ReadOptions) -> list[Rows]:
    files = [
        rows.taken(slice(None, None, 1 if rows.seconds[0] <= rows.seconds[-1] else -1))
        for rows in whole
    ]
    files = [rows for rows in map(_rain_rows, files) if rows.seconds.size] or files
    files.sort(key=lambda rows: rows.seconds[0])
    first = replace(files[0], synthetic=any(rows.synthetic for rows in files))
    seconds = np.concatenate([rows.seconds for rows in files])
    rain = np.concatenate([rows.leading for rows in files])
    step = _step(seconds, first, options) or DAY
    shared = any((np.diff(rows.seconds) == 0).any() for rows in files)
    gaps = _gaps(seconds)
    uneven = _off_steps(seconds, step, 6 * step) or (gaps < 48 * step).any()
    fine = uneven and (np.gcd.reduce(gaps) <= 60 or (seconds % 60).any())
    if not options.running_total and _rises(rain):
        raise InputError(f"{first.label} seems to be a running total. Pass running_total=True.")
    if not (shared or fine or options.running_total):
        return [_with_step(rows, replace(options, step=f"{step}min")) for rows in whole]
    units = options.units or first.lead.units
    if to_mm(units, 1) != to_mm(units, 2):
        raise InputError(
            f"{first.label} has rates in {units} at uneven or repeated times. Give depths."
        )
    seconds, rain = _once(seconds, rain, first.label)
    stamp = first.lead.stamp
    if options.running_total:
        seconds, rain = seconds[~np.isnan(rain)], _increments(rain[~np.isnan(rain)])
        stamp = stamp if fine or shared else "end"
    elif shared and np.unique(rain[rain > 0]).size > 3:
        warn(f"{first.label}: rows with the same stamp are added. Remove any that are repeats.")
    note_assumption(
        f"Each row is rain of its own, as a tip is; the rows are summed to {format_duration(step)}."
    )
    length = 60 * step
    if fine:
        seconds = (
            -(-seconds // length) if (options.stamp or stamp) == "end" else seconds // length
        ) * length
    starts, which = np.unique(seconds, return_inverse=True)
    summed = replace(
        first,
        seconds=starts,
        values={"pr": np.bincount(which, rain)},
        columns={"pr": replace(first.lead, step=step, stamp=stamp)},
        quality=None,
        differenced=options.running_total,
    )
    if not starts.size:
        raise InputError(f"{first.label} has no reading of its counter. Check variable=.")
    warm = [_hourly(rows, kind) for rows in whole for kind in rows.values if kind != "pr"]
    return [_with_step(summed, options), *(rows for rows in warm if rows.seconds.size > 1)]


def _once(seconds: np.ndarray, rain: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
    """In the order of time, without the stretches that two downloads both hold."""
    turns = np.flatnonzero(np.diff(seconds) < 0) + 1
    keep, doubtful = np.ones(seconds.size, bool), turns.size > _MOST_OVERLAPS
    for start, end in zip(turns[:_MOST_OVERLAPS], [*turns[1:], seconds.size], strict=False):
        inside = (seconds[:start] >= seconds[start]) & (seconds[:start] <= seconds[end - 1])
        before = np.flatnonzero(keep[:start] & inside)
        again = np.arange(start, min(start + before.size, end))
        if all(np.array_equal(own[before], own[again], equal_nan=True) for own in (seconds, rain)):
            keep[again] = False
        else:
            doubtful = True
    if not keep.all():
        note_assumption(
            "Stretches of rows that come twice, as in overlapping downloads, count once."
        )
    if doubtful:
        warn(
            f"The rows of {label} go back in time, and all are added. Remove those that are "
            "repeated; if the clock keeps summer time, pass timezone=."
        )
    order = np.flatnonzero(keep)[np.argsort(seconds[keep], kind="stable")]
    return seconds[order], rain[order]


def _increments(counts: np.ndarray) -> np.ndarray:
    """A count that falls below half was reset; a smaller fall is a gauge's noise."""
    note_assumption("The values are a counter's; their differences are the rain.")
    usual = np.median(rises) if (rises := np.diff(counts)[np.diff(counts) > 0]).size else 0
    # A single low reading, after which a high count goes on, is a dropout.
    dips = np.flatnonzero((counts[1:-1] < counts[:-2]) & (counts[2:] >= counts[:-2])) + 1
    dips = dips[counts[dips - 1] > 20 * usual]
    counts = counts.copy()
    counts[dips] = counts[dips - 1]
    resets = np.flatnonzero(counts[1:] <= 0.5 * counts[:-1]) + 1
    rain = [np.diff(np.maximum.accumulate(own), prepend=0) for own in np.split(counts, resets)]
    found = np.concatenate(rain)
    if found.size and found[0] > 1.5 * usual:
        found[0] = 0  # It was counted before the first row.
    return found


def _hourly(rows: Rows, kind: str) -> Rows:
    """A logger's temperature keeps its own times."""
    means = pd.Series(rows.values[kind]).groupby(rows.seconds // 3600 * 3600).mean().dropna()
    column = replace(rows.columns[kind], step=None)
    values = {kind: means.to_numpy()}
    return replace(
        rows, seconds=means.index.to_numpy(), values=values, columns={kind: column}, quality=None
    )
