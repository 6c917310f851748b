"""Clocks that change to summer time."""

import zoneinfo

import numpy as np
import pandas as pd

from xcascade.cf.assumptions import note_assumption
from xcascade.errors import InputError
from xcascade.io.tables.cells.dates import Fault


def to_utc(seconds: np.ndarray, timezone: str, fault: Fault) -> np.ndarray:
    """Local clock times, in the order of the file, as UTC."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"timezone={timezone!r} is not known. Give a name such as 'Europe/Berlin'."
        ) from None
    local = pd.DatetimeIndex(seconds.astype("M8[s]"))
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(local.size, flag), nonexistent="NaT")
        for flag in (True, False)
    )
    if summer.hasnans:
        row = int(summer.isna().argmax())
        raise fault(
            row,
            f"the clocks of {timezone} skipped {local[row]}. If the logger keeps winter time all "
            "year, leave timezone= out.",
        )
    early, late = (index.as_unit("s").asi8 for index in (summer, winter))
    early, late = np.minimum(early, late), np.maximum(early, late)
    # In the hour that comes twice, the second pass starts where the clock turns round.
    twice = np.flatnonzero(early != late)
    direction = 1 if seconds[0] <= seconds[-1] else -1
    nights = np.flatnonzero(np.abs(np.diff(seconds[twice])) > 86_400) + 1
    for rows in np.split(twice, nights):
        rows = rows[::direction]
        again = rows[1:][np.logical_or.accumulate(np.diff(seconds[rows]) <= 0)]
        early[again] = late[again]
    return early


def check_clock(seconds: np.ndarray, rain: np.ndarray, fault: Fault) -> None:
    """Refuse rain in an hour that comes twice because summer time ends."""
    gaps = np.diff(seconds)
    if not gaps.size or np.median(gaps) <= 0:
        return
    usual = np.median(gaps)
    for row in np.flatnonzero((gaps <= 0) & (gaps == usual - 3600))[:1000] + 1:
        when = pd.Timestamp(seconds[row], unit="s")
        if (when + pd.Timedelta("1h")).day_of_week == 6 and when.hour in (23, 0, 1, 2, 3):
            steps = int(3600 // usual)
            if np.nansum(rain[max(row - steps, 0) : row + steps]) > 0:
                raise fault(
                    row,
                    f"the hour from {when:%Y-%m-%d %H:%M} is repeated, as when summer time ends. "
                    "Name the clock's zone, as in timezone='Europe/Berlin'.",
                )
            note_assumption(
                "The clock seems to keep summer time and is left so; timezone= gives UTC."
            )
