"""Durations as people write them."""

import datetime
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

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
