"""Daily rain and temperature, season by season.

`adjust_bias` and `apply_change` both compare two climates in each season. This file has what they
share: cutting a record to some years, judging whether it can stand for a climate, and the labels of
the result.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.find import Source, find_rain, find_temperature, find_time, temperature_kinds
from xcascade.cf.series import Series, label_result, rain_attrs
from xcascade.cf.stamps import decode_stamps, place_stamps, stamps_to_array
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError

Span = tuple[int, int]

SEASONS = ("December to February", "March to May", "June to August", "September to November")
SEASON_MONTHS = np.array([[12, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]])
# Years of valid days: what a record needs in all, in each season, and to pass without a warning.
LEAST_YEARS, LEAST_SEASON_YEARS, SOUND_YEARS = 5, 4, 10
# A year counts as whole with 95 % of the 360 days of the shortest calendar.
DAYS_A_YEAR = 0.95 * 360

_STATISTICS = {"tas": "mean", "tasmin": "minimum", "tasmax": "maximum"}


def checked_years(years: Any, name: str) -> Span:
    """The argument `name` as a first and a last year."""
    is_pair = isinstance(years, tuple | list | np.ndarray) and len(years) == 2
    are_whole = is_pair and all(isinstance(year, Integral) for year in years)
    if not (are_whole and 1 <= years[0] <= years[1] < 10**5):
        raise InputError(f"{name}={years!r} must be a first and a last year, like (1971, 2000).")
    return int(years[0]), int(years[1])


def list_temperatures(source: Source, temperature: Source | None) -> tuple[Source, list[str]]:
    """The data that holds the temperatures, given apart or beside the rain, and their kinds."""
    if temperature is None:
        return source, temperature_kinds(source)
    kinds = temperature_kinds(temperature) or [find_temperature(temperature, None)[1] or "tas"]
    return temperature, kinds


def find_seasons(months: np.ndarray) -> np.ndarray:
    """The position in `SEASONS` of months that are numbered from 1."""
    return months % 12 // 3


def cut_to_years(series: Series, years: Span, subject: str) -> Series:
    """The days of `years`. Only time stamps are looked at, so the series may be lazy.

    Raises:
        InputError: If fewer than `LEAST_YEARS` are left. Its message begins with `subject`.
    """
    axis = series.axis
    start = min(max(axis.year_start(years[0]), 0), axis.days)
    stop = min(max(axis.year_start(years[1] + 1), start), axis.days)
    present = series.present[start:stop]
    if present.sum() < DAYS_A_YEAR * LEAST_YEARS:
        raise InputError(
            f"{subject} runs from {axis.format_step(0)[:10]} to "
            f"{axis.format_step(axis.size - 1)[:10]} and "
            f"has {present.sum() / axis.year_length:.1f} years in {years[0]}-{years[1]}, where "
            f"{LEAST_YEARS} are needed. Choose other years or give a longer record; join a "
            "scenario to its historical run."
        )
    data = series.data[start * axis.steps_per_day : stop * axis.steps_per_day]
    axis = replace(axis, first_day=axis.first_day + start, days=stop - start)
    return replace(series, data=data, axis=axis, present=present)


def sum_to_days(rain: Series) -> Series:
    """Daily totals. A day that lacks a step is missing."""
    if (per_day := rain.axis.steps_per_day) == 1:
        return rain
    values: Any = rain.data.data
    if rain.lazy:
        values = values.rechunk({0: max(values.chunksize[0] // per_day, 1) * per_day})
        chunks = (tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:])
        totals = values.map_blocks(_sum_block, per_day, chunks=chunks, meta=np.empty(0, np.float32))
    else:
        totals = _sum_block(values, per_day)
    data = xr.DataArray(totals, rain.data.coords, rain.data.dims, name=rain.data.name)
    return replace(rain, data=data, axis=rain.axis.with_step(DAY))


def _sum_block(block: np.ndarray, per_day: int) -> np.ndarray:
    steps = block.reshape(-1, per_day, *block.shape[1:])
    return steps.sum(axis=1, dtype=np.float64).astype(np.float32)


def count_by_month(months: np.ndarray) -> np.ndarray:
    """How many of some days fall in each month, from January to December."""
    return np.bincount(months, minlength=13)[1:]


def describe_shortfall(counts: np.ndarray) -> str | None:
    """Why a record cannot stand for a climate, or None if it can.

    Args:
        counts: Its valid days in each month, from January to December.
    """
    by_season = counts[SEASON_MONTHS - 1].tolist()
    if counts.sum() < DAYS_A_YEAR * LEAST_YEARS:
        return f"values for {counts.sum() / 365.25:.1f} years, where {LEAST_YEARS} are needed"
    for season, numbers, days in zip(SEASONS, SEASON_MONTHS, by_season, strict=True):
        if sum(days) < DAYS_A_YEAR / 4 * LEAST_SEASON_YEARS:
            return (
                f"values for {sum(days) / (365.25 / 4):.1f} years in the season from {season}, "
                f"where each season needs {LEAST_SEASON_YEARS}"
            )
        if min(days) < max(days) / 2:
            return (
                f"{min(days)} days in month {numbers[np.argmin(days)]} against {max(days)} in "
                f"month {numbers[np.argmax(days)]}, where all months of a season are needed alike"
            )
    return None


def refuse_shortfall(valid: np.ndarray, months: np.ndarray, subject: str) -> None:
    """Raise an InputError unless at least one cell can stand for a climate.

    Args:
        valid: Which days have a value, over (day, *cells).
        months: The month of each day.
        subject: How the message begins, such as "The gauge has".
    """
    valid = valid.reshape(len(months), -1)
    shortfalls = []
    for cell in np.argsort(-valid.sum(axis=0), kind="stable"):  # the fullest first
        shortfalls.append(describe_shortfall(count_by_month(months[valid[:, cell]])))
        if shortfalls[-1] is None:
            return
    raise InputError(
        f"{subject} {shortfalls[0]}. Only whole days count. Choose other years, or give a fuller "
        "record."
    )


def label_days(
    values: Mapping[str, xr.Variable],
    rain: Series,
    source: Source,
    variable: str | None,
    title: str,
    **provenance: Any,
) -> xr.Dataset:
    """A result with the days, the coordinates and the order of dimensions of its input.

    Args:
        values: `pr` in mm and temperatures in °C, on the axis of `rain`.
        rain: The daily rain that was read from `source`.
        source: The user's input.
        variable: The name of the rain in `source`, if the user gave one.
        title: The title of the result.
        **provenance: Further attributes.
    """
    array = find_rain(source, variable)
    time = array[find_time(array, "The rain")]
    result = xr.Dataset(
        {kind: (days.dims, days.data, _describe(kind, rain)) for kind, days in values.items()}
    )
    if not rain.present.all():
        result = result.isel(time=np.flatnonzero(rain.present))
    result = result.assign_coords(time=_choose_stamps(time.variable, rain))
    result = label_result(result, rain, title, **provenance)
    return result.transpose(..., *("time" if dim in time.dims else dim for dim in array.dims))


def _describe(kind: str, rain: Series) -> dict[str, str]:
    """The CF attributes of one variable."""
    if kind == "pr":
        return rain_attrs(rain.axis, None)
    return {
        "standard_name": "air_temperature",
        "long_name": f"daily {_STATISTICS[kind]} temperature",
        "units": "degC",
        "units_metadata": "temperature: on_scale",
        "cell_methods": f"time: {_STATISTICS[kind]}",
    }


def _choose_stamps(time: xr.Variable, rain: Series) -> xr.Variable:
    """The input's stamps if they alone tell its days, so that the result aligns with the input."""
    days = np.flatnonzero(rain.present)
    if time.size == days.size:
        axis, slots = place_stamps(decode_stamps(time, "The rain"), "The rain", day_start=None)
        if axis == rain.axis and np.array_equal(stamps_to_array(slots), days):
            attrs = {name: value for name, value in time.attrs.items() if name != "bounds"}
            coding = {k: v for k, v in time.encoding.items() if k in ("units", "calendar")}
            return xr.Variable("time", time.data, attrs, coding)
    return rain.axis.stamps(numeric=time.dtype.kind in "fiu")[days]
