"""A daily temperature in °C for each day and cell of the rain.

The temperature may have its own calendar, step, units and grid. It is matched to the rain by date,
reduced to one value a day, and taken from the nearest cell or as the area mean of a finer grid.
"""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.find import Source, find_temperature
from xcascade.cf.regular_axis import put_on_regular_axis
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    UnpackedVariable,
    name_variable,
    unpack_variable,
)
from xcascade.cf.stamps import Slots, place_stamps, stamps_to_array
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.cf.units import to_celsius
from xcascade.cf.values import TemperatureCheck, sample_blocks
from xcascade.errors import AssumptionWarning, InputError, warn
from xcascade.prepare.nearest_cells import move_onto_cells

_GREGORIAN = {"standard", "proleptic_gregorian"}
# A day needs this share of the readings that days usually have.
_ENOUGH_READINGS = 0.75
# No place has a median above this many °C, and few have one below it in °F.
_HOTTEST_MEDIAN = 45.0
_COLDEST_MEDIAN = -80.0  # °C
# A median above this can only be in kelvin: no air is this hot in °C or °F, or colder in K.
_COLDEST_KELVIN = 170.0


def match_temperature(
    rain: Series, source: Source, predictor: str | None, hints: Hints = NO_HINTS
) -> Series:
    """The temperature of `source` on the days and cells of `rain`.

    Args:
        rain: The series whose days and cells are wanted. Its values are not used.
        source: The data that holds the temperature, daily or finer.
        predictor: "tas", "tasmin" or "tasmax", which also names the result. None takes what
            `source` has. All three can be derived from readings that are finer than days.
        hints: What the data does not say itself.
    """
    array, kind = find_temperature(source, predictor)
    label = name_variable(array, "temperature")
    if kind == "pr":
        raise InputError(f"{label} is rain; pass a temperature as temperature=.")
    predictor = predictor or kind or "tas"
    raw = unpack_variable(source, array, label)
    given_axis, slots = place_stamps(raw.stamps, label, bounds=raw.bounds, amounts=False)
    if hints.stamp == "end" and rain.axis.step == given_axis.step == DAY:
        # The rain was moved back by a day. A temperature with the same stamps moves with it.
        moved = replace(given_axis, first_day=given_axis.first_day - 1)
        if (moved.first_day, moved.days) == (rain.axis.first_day, rain.axis.days):
            given_axis = moved
    axis = replace(rain.axis, step=given_axis.step, day_start=0)
    slots = _match_dates(given_axis, slots, axis, label)
    check = build_temperature_check(array, raw, label, hints.temperature_units, axis)
    values = put_on_regular_axis(raw.values, slots, check)
    readings = count_usual_readings(raw, given_axis, slots, check)
    if kind not in (None, predictor) and (kind != "tas" or readings == 1):
        raise InputError(
            f"The predictor is {predictor}, but {label} is a daily {kind}. Give {predictor}, or "
            f"fit with predictor='{kind}'."
        )
    if given_axis.step < DAY:
        values = _reduce_to_days(values, given_axis.steps_per_day, predictor, readings)
    series = raw.series(values, axis, slots, predictor)
    return replace(series, data=_put_on_cells(series.data, rain), axis=rain.axis.with_step(DAY))


def build_temperature_check(
    array: xr.DataArray, raw: UnpackedVariable, label: str, units: str | None, axis: TimeAxis
) -> TemperatureCheck:
    """How the values of `array` are turned into °C. `units` replace its own."""
    units = str(units or array.attrs.get("units") or _guess_units(raw, label))
    if (conversion := to_celsius(units)) is None:
        raise InputError(
            f"{label} has the units '{units}', which are no temperature. Pass "
            "temperature_units='K', 'degC' or 'degF'."
        )
    return TemperatureCheck(label, units, conversion, axis, raw.dims)


def _match_dates(given_axis: TimeAxis, slots: Slots, rain_axis: TimeAxis, label: str) -> Slots:
    """Where each stamp of the temperature lies on the rain's axis; -1 on days that it lacks."""
    calendars = {given_axis.calendar, rain_axis.calendar}
    if len(calendars) == 1 or calendars == _GREGORIAN:
        if (given_axis.first_day, given_axis.days) == (rain_axis.first_day, rain_axis.days):
            return slots
        rain_day = np.arange(given_axis.days) + given_axis.first_day - rain_axis.first_day
        rain_day[(rain_day < 0) | (rain_day >= rain_axis.days)] = -1
    elif "360_day" in calendars:
        raise InputError(
            f"{label} is in the {given_axis.calendar} calendar and the rain in "
            f"{rain_axis.calendar}, so they are not the same weather. Give the temperature of the "
            "same run."
        )
    else:
        given_dates, rain_dates = (
            y * 512 + m * 32 + d for y, m, d in (given_axis.dates(), rain_axis.dates())
        )
        rain_day = np.where(
            np.isin(given_dates, rain_dates), np.searchsorted(rain_dates, given_dates), -1
        )
    days, steps = np.divmod(stamps_to_array(slots), given_axis.steps_per_day)
    if (rain_day[days] < 0).all():
        given, wanted = (
            f"{axis.format_step(0)} to {axis.format_step(axis.size - 1)}"
            for axis in (given_axis, rain_axis)
        )
        raise InputError(
            f"{label} runs from {given} and shares no day with the rain ({wanted}). Give the "
            "temperature of the same years."
        )
    return np.where(rain_day[days] < 0, -1, rain_day[days] * given_axis.steps_per_day + steps)


def _sample_values(raw: UnpackedVariable) -> np.ndarray:
    """The first of a few small blocks of the variable that holds any value."""
    return next((s for s in sample_blocks(raw.values) if not np.isnan(s).all()), np.empty(0))


def _guess_units(raw: UnpackedVariable, label: str) -> str:
    """Kelvin if the values can only be that, and else °C with a warning."""
    sample = _sample_values(raw)
    if sample.size and np.nanmedian(sample) > _COLDEST_KELVIN:
        return "K"
    warn(
        f"{label} has no units and is taken to be in °C.",
        "Pass temperature_units= to say so.",
        kind=AssumptionWarning,
    )
    return "degC"


def count_usual_readings(
    raw: UnpackedVariable, axis: TimeAxis, slots: Slots, check: TemperatureCheck
) -> int:
    """How many readings a day usually has. The sample that tells it also checks the units."""
    sample = _sample_values(raw)
    known = ~np.isnan(sample)
    if not known.any():
        return axis.steps_per_day
    median = float(np.median(sample[known]))
    if (
        not _COLDEST_MEDIAN
        < median * check.conversion.scale + check.conversion.offset
        < _HOTTEST_MEDIAN
    ):
        raise InputError(
            f"{check.label} is around {median:.4g}, which contradicts its units '{check.units}'. "
            "Pass temperature_units='K', 'degC' or 'degF'; set fill values to NaN."
        )
    if axis.step == DAY:
        return 1
    # A daily temperature that was merged with fine rain has mostly empty steps.
    gaps = np.diff(np.flatnonzero(known.reshape(len(sample), -1).any(axis=1)))
    used = stamps_to_array(slots)
    stamps = np.median(np.unique(used[used >= 0] // axis.steps_per_day, return_counts=True)[1])
    return max(round(stamps / np.median(gaps)), 1) if gaps.size else 1


def _reduce_to_days(values: Any, per_day: int, predictor: str, readings: int) -> Any:
    """The daily mean, minimum or maximum; NaN on days with too few of the usual `readings`."""
    arguments = (per_day, predictor, _ENOUGH_READINGS * readings)
    if not isinstance(values, da.Array):
        return _reduce_block(values, *arguments)
    chunks = (tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:])
    return values.map_blocks(_reduce_block, *arguments, chunks=chunks, meta=meta_from_array(values))


def _reduce_block(block: np.ndarray, per_day: int, predictor: str, fewest: float) -> np.ndarray:
    steps = block.reshape(-1, per_day, *block.shape[1:])
    count = (~np.isnan(steps)).sum(axis=1)
    if predictor == "tas":
        daily = np.nansum(steps, axis=1, dtype=np.float64) / np.maximum(count, 1)
    else:
        daily = (np.fmin if predictor == "tasmin" else np.fmax).reduce(steps, axis=1)
    return np.where(count >= fewest, daily, np.nan).astype(np.float32)


def _put_on_cells(field: xr.DataArray, rain: Series) -> xr.DataArray:
    """`field` on every cell of the rain, without a search if both have the same cells."""
    cells = rain.cells
    on_same_cells = all(
        cells.sizes.get(dim) == size for dim, size in field.sizes.items() if dim != "time"
    )
    on_same_cells &= all(
        name in cells.coords and coordinate.equals(cells[name].variable)
        for name, coordinate in field.coords.variables.items()
        if coordinate.ndim or name in cells.coords or str(name).lower().startswith("lat")
    )
    values = (field if on_same_cells else move_onto_cells(field, cells)).variable
    on_all_cells = values.set_dims({"time": field.sizes["time"], **cells.sizes})
    return xr.DataArray(on_all_cells, cells.coords, name=field.name)
