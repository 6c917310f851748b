"""A daily temperature in °C for each day and cell of the rain."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.find import Source, find_temperature
from xcascade.cf.regular_axis import put_on_regular_axis, sample_blocks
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
from xcascade.cf.values import TemperatureCheck
from xcascade.errors import InputError, warn
from xcascade.prepare.nearest_cells import onto_cells

_GREGORIAN = {"standard", "proleptic_gregorian"}
# A day needs this share of the readings that days usually have.
_ENOUGH_READINGS = 0.75
# No place has a median above this many °C, and few have one below it in °F.
_HOTTEST_MEDIAN = 45.0


def temperature_for(
    rain: Series, source: Source, predictor: str | None, hints: Hints = NO_HINTS
) -> Series:
    """The temperature of `source` on the rain's days and cells, named after the predictor."""
    array, kind = find_temperature(source, predictor)
    label = name_variable(array, "temperature")
    if kind == "pr":
        raise InputError(f"{label} is rain; pass a temperature as temperature=.")
    predictor = predictor or kind or "tas"
    raw = unpack_variable(source, array, label)
    own, slots = place_stamps(raw.stamps, label, bounds=raw.bounds, amounts=False)
    same_stamps = (own.step, own.first_day - 1, own.days) == (
        DAY,
        rain.axis.first_day,
        rain.axis.days,
    )
    if hints.stamp == "end" and rain.axis.step == DAY and same_stamps:
        own = replace(own, first_day=own.first_day - 1)
    axis = replace(rain.axis, step=own.step, day_start=0)
    slots = _on_axis(own, slots, axis, label)
    check = temperature_check(array, raw, label, hints.temperature_units, axis)
    values = put_on_regular_axis(raw.values, slots, check)
    readings = usual_readings(raw, own, slots, check)
    if kind not in (None, predictor) and (kind != "tas" or readings == 1):
        raise InputError(
            f"The predictor is {predictor}, but {label} is a daily {kind}. Give {predictor}, or "
            f"fit with predictor='{kind}'."
        )
    if own.step < DAY:
        values = _daily(values, own.steps_per_day, predictor, readings)
    series = raw.series(values, axis, slots, predictor)
    return replace(series, data=_on_cells(series.data, rain), axis=rain.axis.with_step(DAY))


def temperature_check(
    array: xr.DataArray, raw: UnpackedVariable, label: str, units: str | None, axis: TimeAxis
) -> TemperatureCheck:
    """How the values of `array` are turned into °C. `units` replace its own."""
    units = str(units or array.attrs.get("units") or _guessed_units(raw, label))
    if (conversion := to_celsius(units)) is None:
        raise InputError(
            f"{label} has the units '{units}', which are no temperature. Pass "
            "temperature_units='K', 'degC' or 'degF'."
        )
    return TemperatureCheck(label, units, conversion, axis, raw.dims)


def _on_axis(own: TimeAxis, slots: Slots, axis: TimeAxis, label: str) -> Slots:
    """Slots on the rain's days, matched by date; -1 for those that it lacks."""
    calendars = {own.calendar, axis.calendar}
    if len(calendars) == 1 or calendars == _GREGORIAN:
        if (own.first_day, own.days) == (axis.first_day, axis.days):
            return slots
        day = np.arange(own.days) + own.first_day - axis.first_day
        day[(day < 0) | (day >= axis.days)] = -1
    elif "360_day" in calendars:
        raise InputError(
            f"{label} is in the {own.calendar} calendar and the rain in {axis.calendar}, so they "
            "are not the same weather. Give the temperature of the same run."
        )
    else:
        have, want = (y * 512 + m * 32 + d for y, m, d in (own.dates(), axis.dates()))
        day = np.where(np.isin(have, want), np.searchsorted(want, have), -1)
    days, within = np.divmod(stamps_to_array(slots), own.steps_per_day)
    if (day[days] < 0).all():
        raise InputError(
            f"{label} runs from {own.written(0)} to {own.written(own.size - 1)} and shares no day "
            f"with the rain ({axis.written(0)} to {axis.written(axis.size - 1)}). Give the "
            "temperature of the same years."
        )
    return np.where(day[days] < 0, -1, day[days] * own.steps_per_day + within)


def _sample(raw: UnpackedVariable) -> np.ndarray:
    """The first look that holds any value."""
    return next((s for s in sample_blocks(raw.values) if not np.isnan(s).all()), np.empty(0))


def _guessed_units(raw: UnpackedVariable, label: str) -> str:
    sample = _sample(raw)
    if sample.size and np.nanmedian(sample) > 170:
        return "K"
    warn(f"{label} has no units and is taken to be in °C. Pass temperature_units= to say so.")
    return "degC"


def usual_readings(
    raw: UnpackedVariable, own: TimeAxis, slots: Slots, check: TemperatureCheck
) -> int:
    """How many readings a day has, from a look that also checks the units."""
    sample = _sample(raw)
    known = ~np.isnan(sample)
    if not known.any():
        return own.steps_per_day
    median = float(np.median(sample[known]))
    if not -80 < median * check.conversion.scale + check.conversion.offset < _HOTTEST_MEDIAN:
        raise InputError(
            f"{check.label} is around {median:.4g}, which contradicts its units '{check.units}'. "
            "Pass temperature_units='K', 'degC' or 'degF'; set fill values to NaN."
        )
    if own.step == DAY:
        return 1
    # A daily temperature that was merged with fine rain has mostly empty steps.
    gaps = np.diff(np.flatnonzero(known.reshape(len(sample), -1).any(axis=1)))
    used = stamps_to_array(slots)
    stamps = np.median(np.unique(used[used >= 0] // own.steps_per_day, return_counts=True)[1])
    return max(round(stamps / np.median(gaps)), 1) if gaps.size else 1


def _daily(values: Any, per_day: int, predictor: str, readings: int) -> Any:
    arguments = (per_day, predictor, _ENOUGH_READINGS * readings)
    if not isinstance(values, da.Array):
        return _reduced(values, *arguments)
    chunks = (tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:])
    return values.map_blocks(_reduced, *arguments, chunks=chunks, meta=meta_from_array(values))


def _reduced(block: np.ndarray, per_day: int, predictor: str, fewest: float) -> np.ndarray:
    steps = block.reshape(-1, per_day, *block.shape[1:])
    count = (~np.isnan(steps)).sum(axis=1)
    if predictor == "tas":
        daily = np.nansum(steps, axis=1, dtype=np.float64) / np.maximum(count, 1)
    else:
        daily = (np.fmin if predictor == "tasmin" else np.fmax).reduce(steps, axis=1)
    return np.where(count >= fewest, daily, np.nan).astype(np.float32)


def _on_cells(field: xr.DataArray, rain: Series) -> xr.DataArray:
    cells = rain.cells
    alike = all(cells.sizes.get(dim) == size for dim, size in field.sizes.items() if dim != "time")
    alike &= all(
        name in cells.coords and own.equals(cells[name].variable)
        for name, own in field.coords.variables.items()
        if own.ndim or name in cells.coords or str(name).lower().startswith("lat")
    )
    values = (field if alike else onto_cells(field, cells)).variable
    full = values.set_dims({"time": field.sizes["time"], **cells.sizes})
    return xr.DataArray(full, cells.coords, name=field.name)
