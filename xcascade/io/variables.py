"""One variable of one opened source: found, converted, checked, and given the step of each value.

The result is a `SourcePart`. Unlike a `Series` it is not filled up to whole days, since a day of
a national radar composite is over 1 GB. `join.py` puts the parts together.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.accumulation import difference_counter, is_ecmwf, refuse_counter
from xcascade.cf.find import PREDICTORS, find_candidates, identify_variable, quote_names
from xcascade.cf.provenance import note_assumption
from xcascade.cf.series import UnpackedVariable, rain_check, unpack_rain, unpack_variable
from xcascade.cf.stamps import Stamps, clock_minutes, place_stamps, stamps_to_array
from xcascade.cf.time_axis import DAY, TimeAxis, format_duration
from xcascade.cf.units import Conversion, is_rate, to_celsius, to_mm
from xcascade.cf.values import RainCheck, ValueCheck, check_record, find_usual_codes
from xcascade.errors import AssumptionWarning, InputError, warn
from xcascade.io.common.read_options import OpenedSource, ReadOptions
from xcascade.prepare.daily_temperature import build_temperature_check, count_usual_readings

# Stations up to this size are read at once.
_LOADED_BYTES = 256_000_000
# Past this size, the look that checks units is left to the operation, which takes one anyway.
_LOOKED_AT_BYTES = 32_000_000


@dataclass(frozen=True)
class SourcePart:
    """The values of one variable, at the steps that its source has."""

    label: str
    values: Any  # float32 over (time, *cells.dims), in mm per step or °C
    cells: xr.DataArray
    axis: TimeAxis  # gives calendar, step and day_start
    slots: np.ndarray  # of each row, in steps since 1970
    attrs: dict[str, Any] = field(default_factory=dict)
    units: str | None = None  # of rain, as read
    counter: bool = False  # the values are still the readings of a running total
    ecmwf: bool = False
    stamp: str | None = None


def find_variables(
    opened: OpenedSource, variable: str | None, only: str | None = None
) -> dict[str, Hashable]:
    """The names of the rain and the temperatures, by their CF names."""
    dataset = opened.dataset
    found = {kind: find_candidates(dataset, kind) for kind in ("pr", *PREDICTORS)}
    if not found["pr"]:  # One letter can mean anything, so the units must agree.
        found["pr"] = [
            name
            for name, array in dataset.data_vars.items()
            if str(name).lower() in ("r", "p")
            and "mm" in str(array.attrs.get("units"))
            and to_mm(array.attrs["units"], DAY)
        ]
    if variable in dataset.data_vars:
        array = dataset[variable]
        is_temperature = identify_variable(array) in PREDICTORS or to_celsius(
            array.attrs.get("units")
        )
        found[(identify_variable(array) or "tas") if is_temperature else "pr"] = [variable]
    elif variable is not None:
        found["pr"] = []
    found = {kind: names if only in (None, kind) else [] for kind, names in found.items()}
    for kind, names in found.items():
        if len(names) > 1:
            problem = f"{opened.label}: several variables may be {kind}: {quote_names(names)}."
            if kind == "pr" or not found["pr"]:
                raise InputError(f"{problem} Name one with variable=.")
            remedy = "Read one on its own with variable=."
            warn(f"{problem} None is taken.", remedy, kind=AssumptionWarning)
    return {kind: names[0] for kind, names in found.items() if len(names) == 1}


def convert_rain(
    opened: OpenedSource, name: Hashable, hints: ReadOptions, *, table: bool
) -> SourcePart:
    """The rain in mm per step; or a counter in mm, which `difference_readings` takes later."""
    array = opened.dataset[name]
    label = f"'{array.attrs.get('long_name', name) if table else name}' in {opened.label}"
    counter = hints.running_total and not opened.differenced
    ecmwf, stamp = is_ecmwf(opened.dataset, array), hints.stamp or opened.stamp
    if counter:  # Its bounds, if any, reach back to the last reset.
        raw = unpack_variable(opened.dataset, array, label, hints.missing)
        ends = raw.bounds is not None and _at_upper_bounds(raw.stamps, raw.bounds)
        raw = replace(raw, bounds=None, stamp=stamp or ("end" if ecmwf or ends else None))
    else:
        raw = unpack_rain(opened.dataset, array, label, replace(hints, stamp=stamp), hints.missing)
    raw = _load_if_small(raw, lazy=hints.lazy)
    start = opened.day_start if hints.day_start is None else hints.day_start
    start = array.attrs.get("day_start") if start is None else start
    axis, slots = _place_rows(raw, opened, label, raw.stamp, start, amounts=True)
    # Blocks need not hold whole days here; the operations check the daily sums.
    check = replace(rain_check(array, label, hints.units, axis, raw.dims), whole_days=False)
    _note_reading(check, raw, hints, start)
    values = raw.values
    if not isinstance(values, da.Array) and (np.diff(slots) < 0).any():
        order = np.argsort(slots, kind="stable")
        values, slots = values[order], slots[order]
    if table:  # A counter passes through any number.
        most = np.inf if counter else check.doubtful / check.conversion.scale
        values = _without_usual_codes(values, label, 0, most)
    if counter:
        values = _convert_readings(values, check)
    else:
        if not isinstance(values, da.Array):  # before its large values are warned of
            refuse_counter(values[:100_000] * check.conversion.scale, axis.step, label)
        values = _check_values(values, slots, check)
        if values.nbytes <= _LOOKED_AT_BYTES or not isinstance(values, da.Array):
            check_record(values, check, whole_days=False)
    attrs = {key: value for key, value in array.attrs.items() if key.startswith("xcascade_")}
    if axis.day_start > 0 and (axis.step == DAY or start is not None):
        attrs |= axis.noted
    part = _build_part(label, values, raw, axis, slots, attrs)
    return replace(part, units=check.units, counter=counter, ecmwf=ecmwf, stamp=raw.stamp)


def _at_upper_bounds(stamps: Stamps, bounds: Stamps) -> bool:
    return np.array_equal(stamps.array(), bounds.array().reshape(-1, 2).max(axis=1))


def _note_reading(
    check: RainCheck, raw: UnpackedVariable, hints: ReadOptions, start: object
) -> None:
    step, scale = check.axis.step, check.conversion.scale
    told = "as you said" if hints.units else "as the file says"
    factor = f"times {scale:.6g} gives" if scale != 1 else "that is"
    note_assumption(f"The rain is {check.label}.")
    note_assumption(f"Its unit is '{check.units}', {told}; {factor} mm in {format_duration(step)}.")
    if raw.bounds is not None and raw.stamp is None:
        note_assumption("Steps start where the time bounds say, as far as these fit the stamps.")
    elif step < DAY or raw.stamp:
        other = "start" if raw.stamp == "end" else "end"
        note_assumption(
            f"Stamps mark the {raw.stamp or 'start'} of their step; else pass stamp='{other}'."
        )
    elif start is None:
        note_assumption("A day's rain fell from midnight of its date; else pass day_start=.")
    if not hints.wet_only:
        note_assumption("A gap in the record is missing, not dry.")


def _without_usual_codes(values: np.ndarray, label: str, least: float, most: float) -> np.ndarray:
    """NaN for nines such as 999.9 outside the limits, since a table cannot declare its codes."""
    codes = find_usual_codes(values, least, most)
    if not codes:
        return values
    gaps = np.isin(values, codes)
    written = " and ".join(f"{code:.7g}" for code in codes)
    sentence = f"In {label}, {written} is taken to mark a gap ({gaps.sum():,} times)."
    note_assumption(sentence)
    warn(sentence, "Name it with missing= to say so.", kind=AssumptionWarning)
    return np.where(gaps, np.nan, values)


def _convert_readings(values: Any, check: RainCheck) -> Any:
    """A counter in mm. Single precision would blur the small rises of a large total."""
    if is_rate(check.units) and check.conversion != to_mm(check.units.partition("/")[0], 1):
        raise InputError(
            f"{check.label} is in '{check.units}', but a running total is a depth. Pass units=, "
            "such as 'mm', or leave out running_total."
        )
    values = values.astype(np.float64) * check.conversion.scale
    if not isinstance(values, da.Array) and (odd := values[values < -0.3]).size:
        raise InputError(
            f"{check.label} has negative readings, such as {odd[0] / check.conversion.scale:.6g}. "
            "If they mark gaps, name them with missing=."
        )
    # Packing leaves a total just below zero.
    return np.where(values < -0.3, np.nan, np.maximum(values, 0))


def difference_readings(part: SourcePart, *, absent_are_dry: bool) -> SourcePart:
    """The rain from the joined readings of a counter, which counts on from file to file."""
    values = difference_counter(
        part.values,
        part.slots,
        part.axis,
        part.label,
        absent_are_dry=absent_are_dry,
        restarts_daily=part.ecmwf,
    )
    dims, axis = tuple(map(str, part.cells.dims)), replace(part.axis, first_day=0)
    label = f"The rise of {part.label}"
    check = RainCheck(label, str(part.units), Conversion(), axis, dims, whole_days=False)
    return replace(part, values=_check_values(values, part.slots, check), counter=False)


def convert_temperature(
    opened: OpenedSource, name: Hashable, hints: ReadOptions, *, beside_rain: bool, table: bool
) -> SourcePart:
    """A temperature in °C. `beside_rain` moves its stamps with those of the rain in its rows."""
    array, label = opened.dataset[name], f"'{name}' in {opened.label}"
    raw = _load_if_small(
        unpack_variable(opened.dataset, array, label, hints.missing), lazy=hints.lazy
    )
    if table:
        raw = replace(raw, values=_without_usual_codes(raw.values, label, -95, 500))
    axis, slots = _place_rows(raw, opened, label, None, None, amounts=False)
    if beside_rain and axis.step < DAY and (stamp := hints.stamp or opened.stamp):
        axis, slots = _place_rows(raw, opened, label, stamp, None, amounts=False)  # rows stay whole
    elif beside_rain and hints.stamp == "end" and raw.bounds is None:
        axis = replace(axis, first_day=axis.first_day - 1)
    check = build_temperature_check(array, raw, label, hints.temperature_units, axis)
    note_assumption(f"The temperature is {label}, in '{check.units}'.")
    if raw.values.nbytes <= _LOOKED_AT_BYTES or not isinstance(raw.values, da.Array):
        count_usual_readings(raw, axis, slots, check)
    return _build_part(label, _check_values(raw.values, slots, check), raw, axis, slots, {})


def _load_if_small(raw: UnpackedVariable, *, lazy: bool) -> UnpackedVariable:
    if not lazy and raw.cells.ndim < 2 and raw.values.nbytes <= _LOADED_BYTES:
        values = raw.values
        if isinstance(values, da.Array):  # Files are read one at a time in any case.
            values = values.compute(scheduler="synchronous")
        return replace(raw, values=values)
    return raw


def _place_rows(
    raw: UnpackedVariable,
    opened: OpenedSource,
    label: str,
    stamp: str | None,
    start: Any,
    *,
    amounts: bool,
) -> tuple[TimeAxis, np.ndarray]:
    """The regular axis of a variable, and the position of each of its rows on it."""
    stamps, bounds, rows = raw.stamps, raw.bounds, len(raw.values)
    if opened.step:
        # The format knows its step, however few and far apart the stamps are.
        seconds, length = stamps.array(), 60 * opened.step
        first, last = int(seconds.min()), int(seconds.max())
        if not ((seconds - first) % length).any():
            stamps = replace(stamps, seconds=range(first, last + length + 1, length))
            axis, slots = place_stamps(stamps, label, stamp=stamp, day_start=start, amounts=amounts)
            return axis, slots[0] + (seconds - first) // length
    if start is not None and bounds is not None and clock_minutes(start) > DAY // 2:
        stamps, bounds = replace(stamps, seconds=bounds.array().reshape(rows, 2).min(1)), None
    axis, slots = place_stamps(
        stamps, label, bounds=bounds, stamp=stamp, day_start=start, amounts=amounts
    )
    if opened.step not in (None, axis.step):
        raise InputError(
            f"The stamps of {label} are not whole steps of {format_duration(opened.step or 0)} "
            "apart. Round them to the step."
        )
    return axis, stamps_to_array(slots)


def _build_part(
    label: str,
    values: Any,
    raw: UnpackedVariable,
    axis: TimeAxis,
    slots: np.ndarray,
    attrs: dict[str, Any],
) -> SourcePart:
    slots = slots + axis.first_day * axis.steps_per_day
    if axis.step < DAY:  # so that rain days from any hour share their slots with temperature
        whole, phase = divmod(axis.day_start, axis.step)
        slots, axis = slots + whole, replace(axis, day_start=phase)
    return SourcePart(label, values, raw.cells, axis, slots, attrs)


@dataclass(frozen=True)
class _RowAxis(TimeAxis):
    """Names the rows of a block in messages, whatever their order."""

    slots: Any = None

    def format_step(self, position: int) -> str:
        return super().format_step(int(self.slots[position]))


def _check_values(values: Any, slots: np.ndarray, check: ValueCheck) -> Any:
    if not isinstance(values, da.Array):
        return _check_block(values, slots, check=check)
    # Where each block starts, as arrays that broadcast: block_info would grow with the chunks.
    starts = [
        da.from_array(
            along.reshape([-1 if other == axis else 1 for other in range(values.ndim)]),
            tuple(values.chunks[axis] if other == axis else 1 for other in range(values.ndim)),
        )
        for axis, along in enumerate([slots, *map(np.arange, values.shape[1:])])
    ]
    meta = np.empty((0,) * values.ndim, np.float32)
    return da.map_blocks(_check_block, values, *starts, check=check, meta=meta)


def _check_block(
    block: np.ndarray, slots: np.ndarray, *cells: np.ndarray, check: ValueCheck
) -> Any:
    corner = [int(along.flat[0]) for along in cells] or [0] * (block.ndim - 1)
    axis = _RowAxis(**vars(check.axis), slots=slots.ravel())
    return replace(check, axis=axis)(block, (0, *corner))
