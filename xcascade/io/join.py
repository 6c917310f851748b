"""The parts of a source as one Dataset: joined along time, over stations and over variables.

Parts must share their step, their calendar and their cells, up to order and rounding. A step that
comes twice must hold the same value. Stations are filled up with NaN in their gaps; lazy grids
keep only the steps that they have.
"""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.accumulation import sample_series
from xcascade.cf.find import coordinate_role, quote_names
from xcascade.cf.grid import cell_size, grid_mapping
from xcascade.cf.regular_axis import put_on_regular_axis
from xcascade.cf.time_axis import DAY, TimeAxis, format_duration
from xcascade.cf.units import Conversion
from xcascade.cf.values import ValueCheck, check_days
from xcascade.errors import FaultyRecordWarning, IncompleteDataWarning, InputError, warn
from xcascade.io.variables import (
    SourcePart,
    difference_readings,
)
from xcascade.prepare.nearest_cells import CellMatch, match_nearest

MAX_VALUES = 400_000_000  # of stations, which are held in memory
MAX_STEPS = 40_000_000  # 76 years of minutes
# Once filled, stations may hold this many times the values given, or any number up to `_FREE`.
_SPARSEST, _FREE = 1000, 5_000_000
# Coordinates rounded to three decimals differ by up to this many km.
_ROUNDING = 0.1
_LONG_DROUGHT = 120  # days

_TEMPERATURE = {"standard_name": "air_temperature", "units": "degC"}
_ATTRS = {
    "pr": {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}
    | {"long_name": "rain per step"},
    "tas": _TEMPERATURE | {"long_name": "air temperature"},
    "tasmin": _TEMPERATURE | {"long_name": "lowest air temperature"},
    "tasmax": _TEMPERATURE | {"long_name": "highest air temperature"},
}


def join_parts(
    pieces: dict[str, list[SourcePart]], stations: list[str], *, dry: bool
) -> SourcePart:
    """One variable from all its files.

    Args:
        pieces: The parts by station; under "" if there is only one.
        stations: The names of all stations, in the order of the result.
        dry: Absent steps are dry.
    """
    parts = {station: _join_along_time(files) for station, files in pieces.items()}
    for station, part in parts.items():
        if part.counter:
            parts[station] = difference_readings(part, absent_are_dry=dry)
    _refuse_other_steps(parts)
    if dry or len(stations) > 1:
        _check_room(list(parts.values()), max(len(stations), 1))
    if dry:
        parts = {station: _fill_dry_steps(part) for station, part in parts.items()}
    return _set_side_by_side(parts, stations) if len(stations) > 1 else parts[""]


def check_joined_days(part: SourcePart) -> None:
    """Check the days of stations, whose gaps are known only once they are joined."""
    per_day = part.axis.steps_per_day
    slots = part.slots - part.slots[0] // per_day * per_day
    size = (int(slots[-1]) // per_day + 1) * per_day
    if isinstance(part.values, np.ndarray) and size <= MAX_STEPS:
        for series in sample_series(part.values, 4):
            days = np.full(size, np.nan, np.float32)
            days[slots] = series
            check_days(days, per_day, part.label)


def _join_along_time(parts: list[SourcePart]) -> SourcePart:
    """One part in the order of time, without repeats."""
    parts = sorted(parts, key=lambda part: part.slots.min())
    part = first = parts[0]
    if len(parts) > 1:
        for other in parts[1:]:
            if difference := _describe_time_difference(first.axis, other.axis):
                raise InputError(
                    f"{first.label} and {other.label} have {difference}, so they do not form one "
                    "record. Read them separately."
                )
        part = replace(
            first,
            label=f"{first.label} with {parts[-1].label}",
            values=np.concatenate([_move_to_cells_of(first, other) for other in parts]),
            slots=np.concatenate([other.slots for other in parts]),
        )
    if (np.diff(part.slots) > 0).all():
        return part
    wanted, counts = np.unique(part.slots, return_counts=True)
    part = _reindex(part, wanted)
    if isinstance(part.values, da.Array) and counts.max() > 1:
        part.values[int(counts.argmax())].compute()  # Different runs fail now, not hours later.
    return part


def _fill_dry_steps(part: SourcePart) -> SourcePart:
    """Zeros in the absent steps, from the start of the first day to the end of the last."""
    axis = _span_axis(part.axis, part.slots, part.label)
    slots = axis.first_day * axis.steps_per_day + np.arange(axis.size)
    values = np.zeros(axis.size, np.float32)
    values[part.slots - slots[0]] = part.values
    if (days := np.diff(part.slots).max(initial=0) // axis.steps_per_day) > _LONG_DROUGHT:
        cause = f"{part.label} has no row for {days} days, which count as dry."
        warn(cause, "Mark outages with NA.", kind=FaultyRecordWarning)
    return replace(part, values=values, slots=slots)


def _refuse_other_steps(stations: dict[str, SourcePart]) -> None:
    fullest, *others = sorted(stations, key=lambda name: -stations[name].slots.size)
    for name in others:
        part = stations[name]
        if difference := _describe_time_difference(stations[fullest].axis, part.axis):
            raise InputError(
                f"The stations '{fullest}' and '{name}' ({part.label}) have {difference}, in "
                f"{stations[fullest].slots.size:,} and {part.slots.size:,} rows. If one name is "
                "misspelt, correct it; else read them apart."
            )


def _set_side_by_side(stations: dict[str, SourcePart], names: list[str]) -> SourcePart:
    """Single series as one part over the dimension `station`."""
    first = next(iter(stations.values()))
    low = min(int(part.slots[0]) for part in stations.values())
    steps = max(int(part.slots[-1]) for part in stations.values()) - low + 1
    values = np.full((steps, len(names)), np.nan, np.float32)
    for name, part in stations.items():
        values[part.slots - low, names.index(name)] = part.values
    if len(stations) > 1 and (~np.isnan(values)).sum(axis=1).max() < 2:
        warn(
            f"{first.label}: the stations {quote_names(stations)} share no step.",
            "If they are one, give its rows one name.",
            kind=IncompleteDataWarning,
        )
    cells = xr.DataArray(np.zeros(len(names), bool), {"station": names}, "station")
    return replace(first, values=values, cells=cells, slots=low + np.arange(steps))


def _check_room(parts: list[SourcePart], columns: int) -> None:
    """Refuse stations that would fill the memory once their gaps are filled."""
    first = min(parts, key=lambda part: part.slots.min())
    low, high = int(first.slots.min()), max(int(part.slots.max()) for part in parts)
    steps, given = high - low + 1, sum(part.values.size for part in parts)
    if steps > MAX_STEPS or steps * columns > min(MAX_VALUES, max(_FREE, _SPARSEST * given)):
        span = (replace(first.axis, first_day=0).format_step(slot) for slot in (low, high))
        raise InputError(
            f"{first.label} has {given:,} values that span {steps * columns:,}, from "
            f"{' to '.join(span)}. The limits are {MAX_STEPS:,} steps, {MAX_VALUES:,} values and "
            f"{_SPARSEST:,} times those given. Drop stray dates, or read less at a time."
        )


def _describe_time_difference(
    first: TimeAxis, other: TimeAxis, *, hours: bool = True
) -> str | None:
    """Why two axes do not fit together, if so. Without `hours`, days may start at any time."""
    calendars = {first.calendar, other.calendar}
    if len(calendars) > 1 and calendars != {"standard", "proleptic_gregorian"}:
        return f"the calendars {first.calendar} and {other.calendar}"
    if first.step != other.step:
        return f"steps of {format_duration(first.step)} and {format_duration(other.step)}"
    if first.day_start != other.day_start and (hours or first.step < DAY):
        return "steps that start at different times"
    return None


def is_same_place(match: CellMatch, source: xr.DataArray) -> bool:
    """Whether all distances are no more than rounding."""
    limit = max(_ROUNDING, 0.02 * (cell_size(source) or 0))
    return match.distance is None or bool((match.distance.fillna(0) <= limit).all())


def pick_cells(values: Any, cells: xr.DataArray, match: CellMatch, onto: xr.DataArray) -> Any:
    """Values over (..., *cells.dims) on the cells `onto`."""
    index = match.index.variable.set_dims(dict(onto.sizes)).values
    if cells.shape == onto.shape and (index.ravel() == np.arange(index.size)).all():
        return values
    lead = values.shape[: values.ndim - cells.ndim]
    return values.reshape((*lead, -1))[..., index.ravel()].reshape((*lead, *onto.shape))


def _move_to_cells_of(first: SourcePart, part: SourcePart) -> Any:
    try:
        return on_same_cells(part.values, part.cells, first.cells)
    except InputError as error:
        raise InputError(
            f"{first.label} and {part.label} are not on the same cells. {error} Read them "
            "separately; temperature on other cells can be passed as temperature=."
        ) from None


def on_same_cells(values: Any, cells: xr.DataArray, onto: xr.DataArray) -> Any:
    """`values` in the order of `onto`, which may differ by order and rounding only."""
    if cells.size != onto.size:
        raise InputError(f"They have {onto.size:,} and {cells.size:,} cells.")
    shared = [
        (v, onto[name].variable)
        for name, v in cells.coords.variables.items()
        if name in onto.coords
        and coordinate_role(name, v) not in ("vertical", "mapping", "scenario")
    ]
    alike = cells.dims == onto.dims and cells.shape == onto.shape
    if alike and (shared or not cells.ndim) and all(a.equals(b) for a, b in shared):
        return values
    for a, b in shared:
        if not a.ndim and not b.ndim and a.dtype.kind not in "f" and not a.equals(b):
            raise InputError(f"They are labelled {b.values} and {a.values}.")
    match = match_nearest(cells, onto, max_distance=np.inf)
    if not is_same_place(match, cells):
        raise InputError(f"They lie up to {float(np.nanmax(match.distance)):.3g} km apart.")  # type: ignore[arg-type]
    return pick_cells(values, cells, match, onto)


def _span_axis(axis: TimeAxis, slots: np.ndarray, label: str) -> TimeAxis:
    first, last = (int(slot) // axis.steps_per_day for slot in (slots.min(), slots.max()))
    axis = replace(axis, first_day=first, days=last - first + 1)
    if axis.size > max(MAX_STEPS, 2 * slots.size):
        raise InputError(
            f"{label} runs from {axis.format_step(0)} to {axis.format_step(axis.size - 1)}, which "
            f"is over {MAX_STEPS:,} steps and mostly gaps. Drop the stray dates, or read it in "
            "parts."
        )
    return axis


def _reindex(part: SourcePart, wanted: np.ndarray) -> SourcePart:
    """The part on these rising slots, which include its own."""
    if np.array_equal(part.slots, wanted):
        return part
    axis = _span_axis(part.axis, wanted, part.label)
    if not isinstance(part.values, da.Array):
        _check_room([replace(part, slots=wanted)], part.cells.size)
    origin = axis.first_day * axis.steps_per_day
    check = ValueCheck(part.label, "", Conversion(), axis, tuple(map(str, part.cells.dims)))
    values = put_on_regular_axis(part.values, part.slots - origin, check)
    return replace(part, values=values[_as_index(wanted - origin)], slots=wanted)


def _as_index(rising: np.ndarray) -> slice | np.ndarray:
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == rising.size else rising


def build_dataset(
    parts: dict[str, SourcePart], attrs: dict[str, Any], *, numeric: bool
) -> xr.Dataset:
    """The variables as a Dataset.

    The first part gives cells and time. A temperature at another step keeps its own time.
    """
    lead = next(iter(parts.values()))
    groups: dict[str, dict[str, SourcePart]] = {}
    for name, part in parts.items():
        fits = (
            dim
            for dim, group in groups.items()
            if not _describe_time_difference(
                next(iter(group.values())).axis, part.axis, hours=False
            )
        )
        dim = next(
            fits, ("time", "temperature_time", f"{name}_build_time_coords")[min(len(groups), 2)]
        )
        groups.setdefault(dim, {})[name] = replace(
            part, values=_move_to_cells_of(lead, part), cells=lead.cells
        )
    mapping = grid_mapping(lead.cells)
    common = {} if mapping is None else {"grid_mapping": mapping.name}
    variables = {}
    coords: dict[str, xr.Variable] = {}
    for dim, group in groups.items():
        first, slots = next(iter(group.values())), _unite_slots(group)
        coords |= _build_time_coords(first, slots, dim, numeric=numeric)
        for name, part in group.items():
            variables[name] = xr.Variable(
                (dim, *lead.cells.dims),
                _reindex(part, slots).values,
                _ATTRS[name] | common | part.attrs,
            )
            if part.units:
                variables[name].encoding["units_as_read"] = part.units
    return xr.Dataset(variables, coords, attrs).assign_coords(lead.cells.coords)


def _unite_slots(group: dict[str, SourcePart]) -> np.ndarray:
    first, *others = group.values()
    slots = first.slots
    for part in others:
        if not np.array_equal(slots, part.slots):
            slots = np.union1d(slots, part.slots)
    for part in group.values():
        if part.slots.size < 0.99 * slots.size:
            warn(
                f"{part.label} lacks {1 - part.slots.size / slots.size:.0%} of the steps that the "
                "other variables have.",
                "Check that no file is missing.",
                kind=IncompleteDataWarning,
            )
    if any(isinstance(part.values, da.Array) for part in group.values()):
        return slots  # In lazy data only an absent stamp tells of a gap without a compute.
    _check_room(list(group.values()), first.cells.size)
    return np.arange(slots[0], slots[-1] + 1)


def _build_time_coords(
    part: SourcePart, slots: np.ndarray, dim: str, *, numeric: bool
) -> dict[str, xr.Variable]:
    """The time coordinate, with bounds for days that do not start at midnight."""
    axis = _span_axis(part.axis, slots, part.label)
    index = _as_index(slots - axis.first_day * axis.steps_per_day)
    stamps = axis.stamps(numeric=numeric)[index]
    time = xr.Variable(dim, stamps.to_index(), stamps.attrs, stamps.encoding)
    # Bounds from the afternoon would be taken for the next date's.
    if axis.step < DAY or not axis.day_start or axis.day_start > DAY // 2:
        return {dim: time}
    ends = stamps + DAY if numeric else replace(axis, first_day=axis.first_day + 1).stamps()[index]
    time.encoding["bounds"] = f"{dim}_bnds"
    bounds = np.stack([stamps.values, ends.values], axis=1)
    return {dim: time, f"{dim}_bnds": xr.Variable((dim, "bnds"), bounds)}
