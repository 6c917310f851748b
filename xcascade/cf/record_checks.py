"""Faults that show only in a stretch of the record, found in a small look at it."""

from typing import Any

import dask.array as da
import numpy as np

from xcascade.cf.accumulation import refuse_counter, sample_series
from xcascade.cf.regular_axis import sample_blocks
from xcascade.cf.values import RainCheck
from xcascade.errors import warn

_WETTEST_YEAR = 15_000  # mm
# To search every step of long series for a counter would cost more than their return levels.
_STRETCHES, _STRETCH, _ENOUGH_WET = 32, 2048, 300
# The steps of a graph that leave values as they are.
_SELECTING = ("getitem", "transpose", "rechunk", "concatenate", "stack", "shuffle", "check", "sum")
_SIMULATING = ("disaggregate-", "generate-")


def check_record(values: Any, check: RainCheck, *, whole_days: bool = True) -> None:
    """`values` are in mm over (time, ...) and in the order of time."""
    wettest = None
    per_day = check.axis.steps_per_day
    for sample in sample_blocks(values, rows=400 * per_day):
        if check.looks_real(sample):
            sample = sample if isinstance(values, da.Array) else values
            searched = _stretches(sample, per_day) if whole_days else sample
            refuse_counter(searched, check.axis.step, check.label)
            if whole_days:
                check_days(sample, per_day, check.label)
            return
        if wettest is None or np.nansum(sample) >= np.nansum(wettest):
            wettest = sample
    if wettest is not None:
        check.refuse_if_tiny(wettest)


def _stretches(sample: np.ndarray, per_day: int) -> np.ndarray:
    """Whole days from all over long series, if they hold enough rain to speak for the rest."""
    rows = per_day * max(_STRETCH // per_day, 1)
    if len(sample) < 2 * _STRETCHES * rows:
        return sample
    starts = per_day * np.linspace(0, (len(sample) - rows) // per_day, _STRETCHES).astype(int)
    series = [
        np.concatenate([own[at : at + rows] for at in starts]) for own in sample_series(sample)
    ]
    enough = all(np.count_nonzero(own > 0) >= _ENOUGH_WET for own in series)
    return np.array(series).T if enough else sample


def is_being_simulated(values: Any) -> bool:
    """Whether a look would run our own generator, whose input has been checked."""
    if not isinstance(values, da.Array):
        return False
    names, dependencies = [values.name], values.dask.dependencies
    for name in names:
        if name.startswith(_SIMULATING) or ("-result-" in name and not name.startswith("checked")):
            return True
        if name.startswith(_SELECTING):
            names += [other for other in dependencies[name] if other not in names]
    return False


def check_days(sample: np.ndarray, per_day: int, label: str) -> None:
    """Warn if only the wet part of a record is there, or if its years are hard to believe."""
    by_day = [
        series.reshape(-1, per_day) for series in sample_series(sample, 4 if per_day > 1 else 16)
    ]
    # One pass finds the totals of complete days; only the others need a second.
    totals = [days @ np.ones(per_day, days.dtype) for days in by_day]
    if any(_only_wet(*pair) for pair in zip(by_day, totals, strict=True)):
        warn(
            f"{label} has values almost only when it rains; the rest is absent or NaN. That counts "
            "as missing, so the record seems shorter than it is and return levels come out too "
            "high. If absent means dry, read the table with wet_only=True (--wet-only), or fill "
            "the array with 0."
        )
    years = [known for own in totals if (known := own[~np.isnan(own)]).size >= 360]
    if (total := max((365 * days.mean() for days in years), default=0)) > _WETTEST_YEAR:
        warn(
            f"{label} adds up to {total:,.0f} mm a year, more than any place gets on average. "
            "Check its units, and that its values are not sums over the last hour or day."
        )
    if years and all(
        days.max() < 8 and 365 * days.mean() < 100 and (days > 0.02).mean() > 0.2 for days in years
    ):
        warn(
            f"{label} has rain on many days, but only {365 * np.mean(years[0]):.0f} mm a year. "
            "Check its units: inches or a mean of hourly depths, read as mm, are about 25 times "
            "too small. Pass units=, such as 'in' or 'mm/h'."
        )


def _only_wet(days: np.ndarray, totals: np.ndarray) -> bool:
    """Whether much is missing, in many short gaps, and what is left is nearly all wet."""
    if np.isnan(totals).mean() < 0.15:
        return False
    known = ~np.isnan(days)
    edges = np.flatnonzero(np.diff(known.ravel()))
    edges = edges[int(not known[0, 0]) :]
    gaps = edges[1::2] - edges[: edges.size // 2 * 2 : 2]
    if gaps.size < 10 or np.median(gaps) > 30 * days.shape[1]:
        return False
    if gaps.sum() < 0.25 * known.sum():
        return False
    wet = days > 0
    wet_days, wet_steps = wet.any(axis=1).sum() / known.any(axis=1).sum(), wet.sum() / known.sum()
    return bool(wet_days > 0.9 or (days.shape[1] >= 24 and wet_steps > 0.5))
