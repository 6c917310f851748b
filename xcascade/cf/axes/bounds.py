"""Time bounds that say that a value covers more or less than one step."""

from dataclasses import replace

import numpy as np

from xcascade.cf.axes.durations import format_duration
from xcascade.cf.axes.stamps import Stamps
from xcascade.cf.axes.time import DAY, format_date
from xcascade.errors import InputError, warn

# CDO bounds a day by the first and the last stamp in it, such as 00:00 and 18:00.
_NEARLY_WHOLE = 0.7


def misfits(stamps: Stamps, bounds: Stamps, step: int, label: str) -> tuple[np.ndarray, Stamps]:
    """The rows that are no amounts of one step, and bounds that give those a step too."""
    lower, upper = np.sort(bounds.array().reshape(-1, 2), axis=1).T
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
            f"The time bounds of {label} say that its values cover {format_duration(covered)}, but they "
            f"are {format_duration(step)} apart, so {fault}. Give one amount for each step; if the bounds "
            "are wrong, drop them."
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
    gone = odd | (upper <= np.append(ends, np.iinfo(np.int64).min)[latest])
    warn(
        f"The time bounds of {label} give {odd.sum():,} of its values another length than "
        f"{format_duration(step)}, first at {format_date(stamps.calendar, int(at[odd][0]) // 60, clock=True)}. "
        "They count as missing."
    )
    seconds = np.stack([mended, np.where(odd, mended + length, upper)], axis=1).ravel()
    return gone, replace(bounds, seconds=seconds)
