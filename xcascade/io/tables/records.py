"""From the rows of a station to regular steps.

Tables leave out dry steps, list each tip of a bucket, mix in sums of several hours, or hold two
versions of a value. An absent step is missing, unless the user or the service says that it is dry.
Where a table looks as if only its wet steps were listed, the user is asked.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY, format_duration, to_minutes
from xcascade.cf.units import is_rate
from xcascade.errors import FaultyRecordWarning, IncompleteDataWarning, InputError, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.columns import Column
from xcascade.io.tables.services import NO_SERVICE, Service

MAX_FILLED_STEPS = 40_000_000  # 76 years of minutes
_ASK = "If the absent steps were dry, pass wet_only=True"
_MOST_OVERLAPS = 1000


@dataclass(frozen=True)
class Rows:
    """The rows of one station in one table, once their cells are understood."""

    label: str
    seconds: np.ndarray  # since 1970, in the order of the file
    values: dict[str, np.ndarray]  # by kind
    columns: dict[str, Column]
    station: str | None = None
    place: tuple[float, float] | None = None
    service: Service = NO_SERVICE
    rank: np.ndarray | None = None  # of two rows for one time, the higher one wins
    dry_after: np.ndarray | None = None  # whether the absent steps after a row are dry
    synthetic: bool = False
    differenced: bool = False

    @property
    def lead(self) -> Column:
        """The column of the rain, if there is any, and else that of a temperature."""
        return self.columns[min(self.columns)]

    @property
    def lead_values(self) -> np.ndarray:
        return self.values[min(self.values)]

    def select(self, which: np.ndarray | slice) -> "Rows":
        return replace(
            self,
            seconds=self.seconds[which],
            values={kind: values[which] for kind, values in self.values.items()},
            rank=None if self.rank is None else self.rank[which],
            dry_after=None if self.dry_after is None else self.dry_after[which],
        )

    def with_rain(self, rain: np.ndarray) -> "Rows":
        return replace(self, values=self.values | {"pr": rain})


def drop_longer_sums(rows: Rows, is_one_step: np.ndarray) -> Rows:
    """Take the rain out of rows that cover several steps. Nobody knows when it fell."""
    length = 60 * (rows.lead.step or DAY)
    good = rows.seconds[is_one_step]
    is_repeat = ~is_one_step & np.isin(rows.seconds, good)
    lost = ~is_one_step & ~is_repeat & (rows.lead_values > 0)
    _report_lost_rain(rows, lost, "are sums of several steps")
    is_on_step = (rows.seconds - good[0]) % length == 0
    rows = rows.with_rain(np.where(is_one_step, rows.lead_values, np.nan))
    return rows.select(is_one_step | (is_on_step & ~is_repeat))


def _report_lost_rain(rows: Rows, lost: np.ndarray, why: str) -> None:
    """A little is noted. Much may hold the largest storms, and is warned of."""
    if not lost.any():
        return
    share = rows.lead_values[lost].sum() / np.nansum(rows.lead_values)
    cause = f"{rows.label}: {lost.sum():,} wet rows, with {share:.0%} of the rain, {why}."
    note_assumption(f"{cause} They are missing.")
    if share > 0.05 and lost.sum() >= 5:
        warn(f"{cause} They count as missing.", kind=IncompleteDataWarning)


def mark_outages(rows: Rows, flags: np.ndarray) -> Rows:
    """Apply NOAA's flags, which bracket the periods without data in a list of wet steps.

    [ and ] enclose missing data, { and } deleted data. Between a and A the gauge only summed up,
    and the row with A holds the sum. Two missing values in a row enclose a gap too.
    """
    texts, is_missing = pd.Series(flags, dtype=object).str, np.isnan(rows.lead_values)
    accumulates = texts.match("[aA]").to_numpy(bool)
    opens = texts.match(r"[\[{]").to_numpy(bool) | (accumulates & is_missing)
    closes = texts.match(r"[\]}]").to_numpy(bool) | (accumulates & ~is_missing)
    next_closes, next_is_missing = (np.append(mark[1:], False) for mark in (closes, is_missing))
    next_opens = np.append(opens[1:] & ~accumulates[1:], False)
    is_pair = is_missing & ~closes & next_is_missing & ~next_opens
    _report_lost_rain(rows, accumulates & (rows.lead_values > 0), "are sums of several steps")
    rows = rows.with_rain(np.where(opens | closes, np.nan, rows.lead_values))
    return replace(rows, dry_after=~(opens | next_closes | is_pair))


def keep_highest_ranks(files: list[Rows]) -> list[Rows]:
    """The files of one station, each without the rows that another has in a better form."""
    spans = [(rows.seconds.min(), rows.seconds.max()) for rows in files]
    keep = [np.ones(rows.seconds.size, bool) for rows in files]
    for a, b in combinations(range(len(files)), 2):
        ranks_a, ranks_b = files[a].rank, files[b].rank
        overlap = spans[a][0] <= spans[b][1] and spans[b][0] <= spans[a][1]
        if overlap and ranks_a is not None and ranks_b is not None:
            _, in_a, in_b = np.intersect1d(files[a].seconds, files[b].seconds, return_indices=True)
            lead_of_a = ranks_a[in_a] - ranks_b[in_b]
            keep[a][in_a[lead_of_a < 0]] = keep[b][in_b[lead_of_a > 0]] = False
            if lead_of_a.any():
                note_assumption("Where files overlap, the historical or better checked row wins.")
    return [rows.select(kept) for rows, kept in zip(files, keep, strict=True) if kept.any()]


def settle_versions(rows: Rows) -> Rows:
    """Of the rows for one time in one file, keep the highest version. Ties that differ are gaps."""
    if rows.rank is None or pd.Index(rows.seconds).is_unique:
        return rows
    highest = pd.Series(rows.rank).groupby(rows.seconds).transform("max").to_numpy()
    rows = rows.select(rows.rank == highest)
    differ = pd.Series(rows.lead_values).groupby(rows.seconds).transform("nunique").to_numpy() > 1
    if differ.any():
        times = np.unique(rows.seconds[differ]).astype("M8[s]")
        warn(
            f"{rows.label} has different reports for {times.size:,} steps, first {times[0]}. "
            "They count as missing.",
            kind=IncompleteDataWarning,
        )
        rows.lead_values[differ] = np.nan
    rows = rows.select(np.argsort(np.isnan(rows.lead_values), kind="stable"))
    return rows.select(np.unique(rows.seconds, return_index=True)[1])


def put_on_steps(files: list[Rows], options: ReadOptions) -> list[Rows]:
    """The rows with their step, where it is known. Dry steps are filled in, and tips summed."""
    found, logs, archives = [], defaultdict(list), defaultdict(list)
    for rows in files:
        record = (rows.station, rows.lead.units, rows.lead.step, rows.lead.stamp)
        if rows.dry_after is not None:
            archives[record].append(rows)
        elif options.wet_only and "pr" in rows.values:
            logs[record].append(rows)
        else:
            if "pr" in rows.values:
                _refuse_wet_only(rows, options)
            found.append(_with_step(rows, options))
    for parts in archives.values():
        found.append(_fill_absent_steps(parts, options))
    for parts in logs.values():
        found += _sum_wet_rows(parts, options)
    return found


def _fill_absent_steps(files: list[Rows], options: ReadOptions) -> Rows:
    """Every step of an archive that leaves out dry steps and says so itself."""
    seconds = np.concatenate([rows.seconds for rows in files])
    order = np.argsort(seconds, kind="stable")
    seconds, first = seconds[order], files[0]
    rain = np.concatenate([rows.lead_values for rows in files])[order]
    dry_after = np.concatenate([rows.dry_after for rows in files])[order]  # type: ignore[misc]
    step = _choose_step(seconds, first, replace(options, wet_only=True)) or DAY
    length, in_months = 60 * step, first.service.absent == "dry"
    differ = (np.diff(seconds) == 0) & (abs(np.diff(rain)) > 0)
    if (wrong := np.append(differ, False) | ((seconds - seconds[0]) % length > 0)).any():
        raise InputError(
            f"{first.label}: the row for {seconds[wrong].astype('M8[s]')[0]} comes twice with "
            f"different values, or lies off the steps of {format_duration(step)}. Correct it."
        )
    last = -(-seconds[-1] // 86_400) * 86_400 if in_months else seconds[-1]  # the end of its day
    if (last - seconds[0]) // length > MAX_FILLED_STEPS:
        raise InputError(f"{first.label} spans over {MAX_FILLED_STEPS:,} steps. Split it.")
    every_step = np.arange(seconds[0], last + 1, length)
    slots = (seconds - seconds[0]) // length
    filled = np.repeat(np.where(dry_after, 0, np.nan), np.diff(slots, append=every_step.size))
    if in_months:
        note_assumption("Only wet steps are listed. The others are dry in months that have a row.")
        months = (every_step - 1).astype("M8[s]").astype("M8[M]")  # Stamps mark the end.
        filled[~np.isin(months, months[slots])] = np.nan
    else:
        note_assumption("A zero or a gap lasts until the next row.")
    filled[slots] = rain
    columns = {"pr": replace(first.lead, step=step)}
    return replace(
        first, seconds=every_step, values={"pr": filled}, columns=columns, rank=None, dry_after=None
    )


def fill_swmm_gauges(gauges: list[Rows], step: int) -> list[Rows]:
    """All gauges of a SWMM file with their dry steps, over the same whole days."""
    note_assumption("A SWMM file lists wet steps only; all others are dry.")
    known, length = np.concatenate([rows.seconds for rows in gauges]), 60 * step
    first = known.min() - known.min() % 86_400 // length * length
    count = ((known.max() // 86_400 + 1) * 86_400 - first - 1) // length + 1
    if count * len(gauges) > 5 * MAX_FILLED_STEPS or ((known - first) % length).any():
        raise InputError(
            f"{gauges[0].label} has rows off its interval, or over {5 * MAX_FILLED_STEPS:,} steps "
            "in all. Correct or split it."
        )
    return [
        replace(
            rows,
            seconds=first + length * np.arange(count),
            values={"pr": np.bincount((rows.seconds - first) // length, rows.lead_values, count)},
        )
        for rows in gauges
    ]


def _refuse_wet_only(rows: Rows, options: ReadOptions) -> None:
    """Refuse a table that seems to leave out its dry steps.

    The wet ones would pass for a short and very wet record. The signs are repeated stamps, many
    breaks, and a share of wet rows that no climate has.
    """
    known = ~np.isnan(rows.lead_values)
    seconds, rain = rows.seconds[known], rows.lead_values[known]
    again = np.flatnonzero(np.diff(seconds) == 0)
    tips = again.size > 1 and (rain[again] > 0).all() and np.ptp(rain[np.r_[again, again + 1]]) == 0
    if tips or (again.size and (rain > 0).all() and np.ptp(rain) == 0):
        raise InputError(
            f"{rows.label} has several wet rows with the same stamp, as when a logger writes one "
            "for each tip. To add them up, pass wet_only=True and a step such as step='5min'; "
            "if they are repeated by mistake, remove them."
        )
    gaps = _find_gaps(seconds)
    if gaps.size < 10:
        return
    step = max(np.quantile(gaps, 0.1, method="lower"), 1)
    breaks = gaps > 1.5 * step
    absent, wet = 1 - gaps.size * step / gaps.sum(), (rain > 0).mean()
    has_many_breaks = breaks.sum() >= max(5, gaps.sum() / (30 * 86_400))
    is_counter = options.running_total or _keeps_rising(rain)
    if has_many_breaks and absent > 0.5 and is_counter:
        raise InputError(
            f"{rows.label} seems to be a running total with a row only when it rains. Pass "
            "running_total=True, wet_only=True and a step such as step='5min'."
        )
    is_sub_daily = step < 22 * 3600
    if rows.service.columns and wet < 0.5:  # The service does list dry steps.
        if absent > 0.5:
            cause = f"{rows.label} lacks {absent:.0%} of its steps, which count as missing."
            warn(cause, kind=IncompleteDataWarning)
        return
    mostly_wet = (wet > 0.95 and absent > 0.1) or (wet > 0.2 and absent > 0.5 and is_sub_daily)
    if has_many_breaks and mostly_wet and not is_counter:
        raise InputError(
            f"{rows.label} lists few or no dry steps: {wet:.0%} of its values are wet, and "
            f"{absent:.0%} of its steps are absent or empty. {_ASK} (with step= for a row per "
            "tip). If they are missing, the record must list its dry steps too."
        )
    if has_many_breaks and absent > 0.25 and is_sub_daily and not is_counter:
        days, wet_days = (np.unique(at // 86_400).size for at in (seconds, seconds[rain > 0]))
        if days >= 30 and wet_days > 0.97 * days:
            raise InputError(
                f"{rows.label} lists only days with rain, and lacks {absent:.0%} of its steps. "
                f"{_ASK}. If they are missing, the record must list its dry days too."
            )
    if not is_counter and ((wet == 1 and breaks.any()) or (has_many_breaks and absent > 0.5)):
        cause = f"{rows.label} lacks {absent:.0%} of its steps, which count as missing."
        warn(cause, f"{_ASK}.", kind=IncompleteDataWarning)


def _find_gaps(seconds: np.ndarray) -> np.ndarray:
    """The seconds between the distinct stamps, in the order of time."""
    gaps = np.diff(np.sort(seconds, kind="stable"))  # far quicker than np.unique on sorted rows
    return gaps[gaps > 0]


def _keeps_rising(rain: np.ndarray) -> bool:
    change = np.diff(rain)
    return bool((change > 0).sum() >= 10 and (change < 0).sum() < 0.25 * (change > 0).sum())


def _choose_step(seconds: np.ndarray, rows: Rows, options: ReadOptions) -> int | None:
    """The step that the user or the service gives, or that wet rows show; else None."""
    step = rows.lead.step if options.step is None else to_minutes(options.step)
    if step is None and options.wet_only:
        gaps = _find_gaps(seconds)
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


def _count_off_steps(seconds: np.ndarray, step: int, slack: int) -> int:
    gaps = _find_gaps(seconds)
    return int((abs((gaps + 30 * step) % (60 * step) - 30 * step) > slack).sum())


def _with_step(rows: Rows, options: ReadOptions) -> Rows:
    if (step := _choose_step(rows.seconds, rows, options)) is None:
        return rows
    if off := _count_off_steps(rows.seconds, step, max(6 * step, 29)):
        remedy = "Check step=, or sum the rows to regular steps."
        if not options.wet_only:
            remedy += " For tips, add wet_only=True."
        raise InputError(
            f"{off:,} rows of {rows.label} lie off its steps of {format_duration(step)}. {remedy}"
        )
    return replace(rows, columns={k: replace(c, step=step) for k, c in rows.columns.items()})


def _select_rain_rows(rows: Rows) -> Rows:
    """A logger's readings of temperature leave the rain empty; they mark no outage."""
    if len(rows.values) == 1:
        return rows
    has_temperature = [np.isfinite(v) for kind, v in rows.values.items() if kind != "pr"]
    return rows.select(np.isfinite(rows.lead_values) | ~np.any(has_temperature, axis=0))


def _sum_wet_rows(tables: list[Rows], options: ReadOptions) -> list[Rows]:
    """One station's wet rows on their steps. Tips are added up, and a counter is differenced."""
    files = [
        rows.select(slice(None, None, 1 if rows.seconds[0] <= rows.seconds[-1] else -1))
        for rows in tables
    ]
    files = [rows for rows in map(_select_rain_rows, files) if rows.seconds.size] or files
    files.sort(key=lambda rows: rows.seconds[0])
    first = replace(files[0], synthetic=any(rows.synthetic for rows in files))
    seconds = np.concatenate([rows.seconds for rows in files])
    rain = np.concatenate([rows.lead_values for rows in files])
    step = _choose_step(seconds, first, options) or DAY
    share_stamps = any((np.diff(rows.seconds) == 0).any() for rows in files)
    gaps = _find_gaps(seconds)
    # Tips fall at any minute or second, while wet steps keep to their grid.
    uneven = _count_off_steps(seconds, step, 6 * step) or (gaps < 48 * step).any()
    are_tips = uneven and (np.gcd.reduce(gaps) <= 60 or (seconds % 60).any())
    if not options.running_total and _keeps_rising(rain):
        raise InputError(f"{first.label} seems to be a running total. Pass running_total=True.")
    if not (share_stamps or are_tips or options.running_total):
        return [_with_step(rows, replace(options, step=f"{step}min")) for rows in tables]
    units = options.units or first.lead.units
    if is_rate(units):
        raise InputError(
            f"{first.label} has rates in {units} at uneven or repeated times. Give depths."
        )
    seconds, rain = _drop_overlaps(seconds, rain, first.label)
    stamp = first.lead.stamp
    if options.running_total:
        seconds, rain = seconds[~np.isnan(rain)], _difference_counts(rain[~np.isnan(rain)])
        stamp = stamp if are_tips or share_stamps else "end"
    elif share_stamps and np.unique(rain[rain > 0]).size > 3:
        cause = f"{first.label}: rows with the same stamp are added."
        warn(cause, "Remove any that are repeats.", kind=FaultyRecordWarning)
    note_assumption(
        f"Each row is rain of its own, as a tip is; the rows are summed to {format_duration(step)}."
    )
    length = 60 * step
    if are_tips and (options.stamp or stamp) == "end":
        seconds = -(-seconds // length) * length
    elif are_tips:
        seconds = seconds // length * length
    starts, which = np.unique(seconds, return_inverse=True)
    summed = replace(
        first,
        seconds=starts,
        values={"pr": np.bincount(which, rain)},
        columns={"pr": replace(first.lead, step=step, stamp=stamp)},
        rank=None,
        differenced=options.running_total,
    )
    if not starts.size:
        raise InputError(f"{first.label} has no reading of its counter. Check variable=.")
    temperatures = [
        _average_to_hours(rows, kind) for rows in tables for kind in rows.values if kind != "pr"
    ]
    return [_with_step(summed, options), *(rows for rows in temperatures if rows.seconds.size > 1)]


def _drop_overlaps(
    seconds: np.ndarray, rain: np.ndarray, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """In the order of time, without the stretches that two downloads both hold."""
    turns = np.flatnonzero(np.diff(seconds) < 0) + 1
    keep, doubtful = np.ones(seconds.size, bool), turns.size > _MOST_OVERLAPS
    for start, end in zip(turns[:_MOST_OVERLAPS], [*turns[1:], seconds.size], strict=False):
        inside = (seconds[:start] >= seconds[start]) & (seconds[:start] <= seconds[end - 1])
        before = np.flatnonzero(keep[:start] & inside)
        again = np.arange(start, min(start + before.size, end))
        if all(np.array_equal(v[before], v[again], equal_nan=True) for v in (seconds, rain)):
            keep[again] = False
        else:
            doubtful = True
    if not keep.all():
        note_assumption(
            "Stretches of rows that come twice, as in overlapping downloads, count once."
        )
    if doubtful:
        warn(
            f"The rows of {label} go back in time, and all are added.",
            "Remove those that are repeated; if the clock keeps summer time, pass timezone=.",
            kind=FaultyRecordWarning,
        )
    order = np.flatnonzero(keep)[np.argsort(seconds[keep], kind="stable")]
    return seconds[order], rain[order]


def _difference_counts(counts: np.ndarray) -> np.ndarray:
    """The rain between a counter's rows, in its own units, which may be tips.

    A count that falls below half was reset. After a smaller fall, only a new high is rain.
    """
    note_assumption("The values are a counter's; their differences are the rain.")
    usual = np.median(rises) if (rises := np.diff(counts)[np.diff(counts) > 0]).size else 0
    # A single low reading, after which a high count goes on, is a dropout.
    dips = np.flatnonzero((counts[1:-1] < counts[:-2]) & (counts[2:] >= counts[:-2])) + 1
    dips = dips[counts[dips - 1] > 20 * usual]
    counts = counts.copy()
    counts[dips] = counts[dips - 1]
    resets = np.flatnonzero(counts[1:] <= 0.5 * counts[:-1]) + 1
    runs = np.split(counts, resets)
    found = np.concatenate([np.diff(np.maximum.accumulate(run), prepend=0) for run in runs])
    if found.size and found[0] > 1.5 * usual:
        found[0] = 0  # It was counted before the first row.
    return found


def _average_to_hours(rows: Rows, kind: str) -> Rows:
    """A logger's temperature keeps its own times."""
    means = pd.Series(rows.values[kind]).groupby(rows.seconds // 3600 * 3600).mean().dropna()
    column = replace(rows.columns[kind], step=None)
    values = {kind: means.to_numpy()}
    return replace(
        rows, seconds=means.index.to_numpy(), values=values, columns={kind: column}, rank=None
    )
