"""What does `screen` find, and what does it flag wrongly?

python benchmarks/screening.py

Each fault is planted in each real gauge record, at a seeded date. The records are also screened as
they are, summed to days, and with a cloudburst added. Real model runs are searched for outlying
days.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import common
import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.series import normalise_rain
from xcascade.prepare.screening import warn_of_outlying_days

FOUND = 0.9  # the share of the planted rain, or of the planted zeros, that must be flagged
BREAK_DAYS = 60  # how near the true date a break must be named
CHANGED_STEPS = slice(None)  # in place of days: only the steps that differ are spoilt
# A fault changes (day, step) values in place, and returns the days that it spoilt.
Fault = Callable[[np.ndarray, np.random.Generator], slice | None]


def read_gauges() -> Iterator[tuple[str, xr.DataArray]]:
    """Each real gauge, in whole days from its first value to its last."""
    files = sorted((common.DATA / "stations").glob("*_pr.nc"))
    files += [common.DATA / "networks" / "br_rio_26_gauges.nc"]
    files += [common.DATA / "warming_response" / "nl_knmi_hourly_pr.nc"]
    for file in files:
        rain = normalise_rain(xr.load_dataset(file), daily=False)
        stamps = rain.axis.stamps().values.reshape(rain.axis.days, -1)
        for number, values in enumerate(rain.data.values.reshape(rain.axis.size, -1).T):
            days = values.reshape(stamps.shape)
            known = np.flatnonzero(~np.isnan(days).all(axis=1))
            span = slice(known[0], known[-1] + 1)
            coords = {"time": stamps[span].ravel()}
            gauge = xr.DataArray(days[span].ravel(), coords, name="pr", attrs={"units": "mm"})
            yield f"{file.stem} {number}", gauge


def split_days(gauge: xr.DataArray) -> np.ndarray:
    """A copy of the values over (day, step)."""
    step = (gauge.time.values[1] - gauge.time.values[0]) // np.timedelta64(1, "m")
    return gauge.values.reshape(-1, 1440 // step).copy()


def sum_days(gauge: xr.DataArray) -> xr.DataArray:
    days = split_days(gauge)
    return gauge[:: days.shape[1]].copy(data=days.sum(axis=1).round(3))


def pick_days(days: np.ndarray, rng: np.random.Generator, length: int) -> slice:
    """`length` days in a row, of which at least 80 % are complete where that is possible."""
    complete = np.convolve(~np.isnan(days.sum(axis=1)), np.ones(length), "valid")
    first = rng.choice(np.flatnonzero(complete >= min(0.8 * length, complete.max())))
    return slice(first, first + length)


def plant_outage(length: int) -> Fault:
    def plant(days, rng):
        span = pick_days(days, rng, length)
        days[span] *= 0
        return span

    return plant


def plant_sums(minutes: int, length: int, *, spread: bool) -> Fault:
    """The sum of each period in its last step, or spread evenly over it."""

    def plant(days, rng):
        if (steps := minutes * days.shape[1] // 1440) < 2:
            return None
        span = pick_days(days, rng, length)
        if length == 1:
            wettest = np.nanargmax(days.sum(axis=1))
            span = slice(wettest, wettest + 1)
        periods = days[span].reshape(-1, steps)
        sums = periods.sum(axis=1, keepdims=True)
        periods[:] = sums / steps if spread else sums * (np.arange(steps) == steps - 1)
        return span

    return plant


def plant_hourly_sum(days, rng):
    """The wettest clock hour's sum in its last step."""
    if days.shape[1] <= 24:
        return None
    hours = days.reshape(-1, days.shape[1] // 24)
    wettest = np.nanargmax(hours.sum(axis=1))
    hours[wettest] = np.append(0 * hours[wettest, 1:], hours[wettest].sum())
    return CHANGED_STEPS


def plant_monthly_means(days, rng):
    span = pick_days(days, rng, 360)
    months = days[span].reshape(12, -1)
    months[:] = np.nansum(months, axis=1, keepdims=True) / months.shape[1]
    return span


def plant_repeat(hours: int, mm_per_hour: float) -> Fault:
    def plant(days, rng):
        if (steps := hours * days.shape[1] // 24) < 2:
            return None
        span = pick_days(days, rng, -(-hours // 24))
        days[span] = 0
        days[span].ravel()[:steps] = round(mm_per_hour * 24 / days.shape[1], 1)
        return span

    return plant


def plant_spike(days, rng):
    """Twice the record's largest step, or for daily rain four times, on a dry day."""
    day = rng.choice(np.flatnonzero(days.sum(axis=1) == 0))
    days[day, days.shape[1] // 2] = np.nanmax(days) * (2 if days.shape[1] > 1 else 4)
    return slice(day, day + 1)


def plant_counter_dips(days, rng):
    """On every tenth day with 5 mm by 18:00 and a dry evening, the total is counted again."""
    evening = days.shape[1] * 3 // 4
    if not evening:
        return None
    so_far = days[:, :evening].sum(axis=1)
    dipping = np.flatnonzero((so_far >= 5) & (days[:, evening:].sum(axis=1) == 0))[::10]
    days[dipping, evening + 2], days[dipping, evening + 3] = so_far[dipping] - 0.2, 0.2
    return CHANGED_STEPS


FAULTS: dict[str, Fault] = {
    "Zeros for a year": plant_outage(365),
    "Zeros for 6 months": plant_outage(182),
    "Zeros for 3 months": plant_outage(91),
    "Daily sums in one step, for a year": plant_sums(1440, 365, spread=False),
    "Daily sums in one step, for 2 months": plant_sums(1440, 61, spread=False),
    "The wettest day's sum in one step": plant_sums(1440, 1, spread=False),
    "Hourly sums in one step, for a year": plant_sums(60, 365, spread=False),
    "The wettest hour's sum in one step": plant_hourly_sum,
    "Hourly sums spread, for a year": plant_sums(60, 365, spread=True),
    "Daily sums spread, for a year": plant_sums(1440, 365, spread=True),
    "The wettest day's sum spread": plant_sums(1440, 1, spread=True),
    "Monthly means, for a year": plant_monthly_means,
    "6 mm/h repeated for 8 hours": plant_repeat(8, 6.0),
    "1.2 mm/h repeated for 4 days": plant_repeat(96, 1.2),
    "A lone spike": plant_spike,
    "Dips of a daily counter": plant_counter_dips,
}
BREAKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Break: tips of 1 mm": lambda rain: np.diff(np.nancumsum(rain, dtype=float) // 1, prepend=0),
    "Break: amounts doubled": lambda rain: rain * 2,
    "Break: inches for mm": lambda rain: rain / 25.4,
}


def record_warnings(work: Callable[[], object]) -> tuple[object, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, " ".join(str(warning.message) for warning in caught)


def screen(gauge: xr.DataArray, days: np.ndarray) -> tuple[np.ndarray, list[pd.Timestamp]]:
    """Which steps of `days` are flagged, and the dates of the breaks that are named."""
    result, said = record_warnings(gauge.copy(data=days.ravel()).cascade.screen)
    dates = [pd.Timestamp(date) for date in re.findall(r"about (\d{4}-\d\d-\d\d)", said)]
    return result.quality_flag.values.reshape(days.shape) > 0, dates


def try_faults(gauge: xr.DataArray, rng: np.random.Generator) -> Iterator[tuple[str, bool, float]]:
    """For each fault, whether it is found, and the mm of sound rain that are flagged with it."""
    sound = split_days(gauge)
    flagged_anyway = screen(gauge, sound)[0]
    for name, plant in FAULTS.items():
        days = sound.copy()
        if (span := plant(days, rng)) is None:
            continue
        flagged = screen(gauge, days)[0]
        planted = np.zeros(days.shape, bool)
        planted[span] = days[span] != sound[span] if span == CHANGED_STEPS else True
        planted &= ~np.isnan(days)
        weights = days[planted] if days[planted].any() else None
        found = np.average(flagged[planted], weights=weights) >= FOUND
        yield name, found, np.nansum(days[flagged & ~planted & ~flagged_anyway])
    for name, change in BREAKS.items():
        days = sound.copy()
        first = int(np.quantile(np.flatnonzero(days.sum(axis=1) > 0), rng.uniform(0.3, 0.7)))
        later = days[first:].ravel()
        later[:] = np.where(np.isnan(later), np.nan, change(later))
        flagged, dates = screen(gauge, days)
        truth = gauge.time.values[first * days.shape[1]]
        found = any(abs((date - truth).days) <= BREAK_DAYS for date in dates)
        yield name, found, np.nansum(days[flagged & ~flagged_anyway])


def keeps_cloudburst(gauge: xr.DataArray, rng: np.random.Generator) -> bool:
    """Whether the storm around the largest step survives on a dry day, at twice its strength."""
    days = split_days(gauge)
    day = rng.choice(np.flatnonzero(days.sum(axis=1) == 0))
    days[day] = 2 * np.nan_to_num(days[np.nanargmax(days) // days.shape[1]])
    return not screen(gauge, days)[0][day].any()


def measure_shift(gauge: xr.DataArray) -> float:
    """The most that screening moves a 10-year depth of one step, 1 h, 6 h or a day, in %."""
    step = 1440 // split_days(gauge).shape[1]
    durations = sorted({max(step, minutes) for minutes in (step, 60, 360, 1440)})
    before, after = (
        rain.cascade.return_levels(durations=durations, return_periods=[10]).depth
        for rain in (gauge, gauge.cascade.screen())
    )
    return 100 * float(abs(after / before - 1).max())


def try_gauges() -> None:
    found, lost, totals = defaultdict(list), defaultdict(list), defaultdict(list)
    for number, (name, fine) in enumerate(read_gauges()):
        rng = np.random.default_rng(number)
        kind = "Hourly" if split_days(fine).shape[1] == 24 else "5 to 15 min"
        for column, gauge in {kind: fine, "Daily": sum_days(fine)}.items():
            days = split_days(gauge)
            flagged, dates = screen(gauge, days)
            shift = measure_shift(gauge)
            if flagged.any() or dates:
                first = gauge.time.values[flagged.ravel()][:1].astype("M8[m]")
                print(
                    f"{name}, {column}: {flagged.sum()} steps flagged {first}, 10-year depths move "
                    f"{shift:.1f} %, breaks {[str(date.date()) for date in dates]}"
                )
            _, said = record_warnings(gauge.cascade.screen)
            years = np.count_nonzero(~np.isnan(days)) / days.shape[1] / 365.25
            totals[column].append(
                (years, flagged.sum(), shift, keeps_cloudburst(gauge, rng), "is kept" in said)
            )
            for fault, is_found, mm in try_faults(gauge, rng):
                found[fault, column].append(is_found)
                lost[fault, column].append(100 * mm / np.nansum(days))
    print()
    order = {"index": [*FAULTS, *BREAKS], "columns": ["5 to 15 min", "Hourly", "Daily"]}
    shares = pd.Series({key: 100 * np.mean(values) for key, values in found.items()})
    common.show(shares.unstack().reindex(**order), "Found, % of records", "{:.0f}")
    worst = pd.Series({key: max(values) for key, values in lost.items()})
    common.show(
        worst.unstack().reindex(**order), "Sound rain flagged with it, at most, %", "{:.2f}"
    )
    summary = {}
    for column, rows in totals.items():
        years, steps, shifts, kept, doubted = np.array(rows).T
        summary[column] = {
            "Records": len(rows),
            "Years": years.sum(),
            "Steps flagged": steps.sum(),
            "Largest move of a 10-year depth, %": shifts.max(),
            "Warned of a doubtful peak": doubted.sum(),
            "Cloudbursts kept": kept.sum(),
        }
    common.show(pd.DataFrame(summary), "Records as they are")


def read_model_runs() -> Iterator[xr.DataArray]:
    """Each real daily series in mm, with the historical years before those of a scenario."""
    folder = common.DATA / "cordex_points"
    for past in sorted(folder.glob("pr_*historical*")):
        pattern = past.name.replace("historical", "rcp*").partition("_day_")[0] + "*"
        for future in sorted(folder.glob(pattern)):
            yield xr.concat([xr.load_dataset(file).pr for file in (past, future)], "time")
    yield xr.load_dataset(common.DATA / "rcm" / "southwest_germany_7_members.nc").pr


def try_model_runs() -> None:
    false_alarms, found = [], []
    for run in read_model_runs():
        rain = normalise_rain(run, daily=True)
        for index in np.ndindex(rain.cells.shape):
            days = rain.data[:, *index].copy()
            series = type(rain)(days, rain.axis, rain.present)
            false_alarms.append(bool(record_warnings(lambda: warn_of_outlying_days(series))[1]))  # noqa: B023
            days[days.size // 2] = 450
            found.append(bool(record_warnings(lambda: warn_of_outlying_days(series))[1]))  # noqa: B023
    print(
        f"Of {len(found)} model series, {sum(false_alarms)} are warned of as they are, "
        f"and {sum(found)} with a day of 450 mm planted."
    )


if __name__ == "__main__":
    common.start()
    try_gauges()
    try_model_runs()
