"""Rain in the one form that all operations work on, and the labels that results leave with.

`normalise_rain` takes any input to a `Series`: mm per step, with time first, on a regular axis of
whole days, where what is absent is NaN. `label_result` gives a result the input's coordinates, and
says what made it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xcascade._foreign import in_memory
from xcascade.cf.accumulation import ecmwf_stamp, is_ecmwf, refuse_peaks
from xcascade.cf.find import Source, coordinate_role, find_rain, find_time
from xcascade.cf.grid import grid_mapping
from xcascade.cf.provenance import Provenance
from xcascade.cf.regular_axis import put_on_regular_axis
from xcascade.cf.stamps import (
    DayStart,
    Slots,
    Stamps,
    decode_stamps,
    infer_step,
    misfits,
    noted_day_start,
    place_stamps,
    stamps_to_array,
)
from xcascade.cf.time_axis import DAY, TimeAxis, format_duration
from xcascade.cf.units import to_mm
from xcascade.cf.values import RainCheck, check_record, is_being_simulated, without_codes
from xcascade.errors import InputError

# A variable that is still in its file and larger than this is read chunk by chunk.
_LOADED_BYTES = 2**30


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a user says about input that does not say it itself."""

    variable: str | None = None
    units: str | None = None
    temperature_units: str | None = None
    stamp: str | None = None
    day_start: DayStart | None = None


NO_HINTS = Hints()


@dataclass(frozen=True)
class Series:
    """Rain in mm per step, or a daily temperature in °C, on a regular axis of whole days."""

    data: xr.DataArray  # float32 over ("time", ...), NaN if missing; it has no time coordinate
    axis: TimeAxis
    present: np.ndarray  # for each day, whether the input has a stamp on it
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def synthetic(self) -> bool:
        return self.provenance.synthetic

    @property
    def lazy(self) -> bool:
        return self.data.chunks is not None

    @property
    def cells(self) -> xr.DataArray:
        """The coordinates without time, around values that take no room."""
        empty = np.broadcast_to(False, self.data.shape[1:])
        return xr.DataArray(empty, self.data.coords, self.data.dims[1:], name=self.data.name)

    def with_values(self, values: Any) -> "Series":
        """The same place and time with other values of the same shape."""
        return replace(self, data=self.data.copy(deep=False, data=values))


@dataclass(frozen=True)
class UnpackedVariable:
    """A variable with time first and its place attached, as yet unconverted."""

    values: Any
    cells: xr.DataArray
    stamps: Stamps
    bounds: Stamps | None
    provenance: Provenance
    stamp: str | None = None  # the end of its step that a stamp marks, by hint or by format

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(map(str, self.cells.dims))

    def series(self, values: Any, axis: TimeAxis, slots: Slots, name: str) -> Series:
        """The converted `values` on `axis`. `slots` says on which steps the stamps fell."""
        data = xr.DataArray(values, self.cells.coords, ("time", *self.cells.dims), name=name)
        present = np.full(axis.days, isinstance(slots, range) and len(slots) > 0)
        if not isinstance(slots, range):
            present[slots[slots >= 0] // axis.steps_per_day] = True
        return Series(data, axis, present, self.provenance)


@dataclass(frozen=True)
class _LightRainCheck(RainCheck):
    """Checks all but the heavy values."""

    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        is_heavy = (block > self.doubtful / 8) & np.isfinite(block)
        light = super().checked(np.where(is_heavy, np.float32("nan"), block), corner)
        return np.where(is_heavy, block, light)


def name_variable(array: xr.DataArray, what: str) -> str:
    """How a message begins that is about `array`."""
    return f"The {what}" if array.name is None else f"'{array.name}'"


def unpack_variable(
    source: Source, array: xr.DataArray, label: str, codes: Sequence[object] = ()
) -> UnpackedVariable:
    """Take a variable of `source` apart into values, place and time. `codes` become NaN."""
    if "xcascade_unfinished" in source.attrs:
        raise InputError("This store is unfinished. Run the command that began it again first.")
    if not array.size:
        empty = ", ".join(f"'{dim}'" for dim, size in array.sizes.items() if not size)
        raise InputError(f"{label} is empty along {empty}. Check the selection and its order.")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{label} holds {array.dtype} values; convert them to numbers.")
    name, provenance = find_time(array, label), Provenance.from_source(source, array)
    time, dim = array[name].variable, array[name].dims[0]
    if {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(array.attrs):
        array = array.copy(deep=False)
        array.encoding = {}
        array = xr.decode_cf(array.to_dataset(name="raw"), decode_times=False)["raw"]
    if array.chunks is None and not in_memory(array.variable) and array.nbytes > _LOADED_BYTES:
        array = array.chunk("auto")
    values = without_codes(array.variable.transpose(dim, ...).data, array, codes, label)
    found = time_bounds(source, array[name])
    bounds = None if found is None else decode_stamps(found, label, like=time)
    return UnpackedVariable(
        values, _collect_cells(source, array, dim), decode_stamps(time, label), bounds, provenance
    )


def unpack_rain(
    source: Source, array: xr.DataArray, label: str, hints: Hints, codes: Sequence[object] = ()
) -> UnpackedVariable:
    """`unpack_variable` for values that must each be the amount of one step."""
    refuse_peaks(array, label)
    raw = replace(unpack_variable(source, array, label, codes), stamp=hints.stamp)
    if raw.bounds is not None:
        is_misfit, bounds = misfits(raw.stamps, raw.bounds, infer_step(raw.stamps, label), label)
        if is_misfit.any():
            is_misfit = is_misfit.reshape(-1, *[1] * raw.cells.ndim)
            return replace(
                raw, values=np.where(is_misfit, np.float32("nan"), raw.values), bounds=bounds
            )
    elif is_ecmwf(source, array) and len(raw.values) > 1:
        step = infer_step(raw.stamps, label)
        stamp = ecmwf_stamp(array, label, step, units=hints.units, stamp=hints.stamp)
        return replace(raw, stamp=stamp)
    return raw


def time_bounds(source: Source, time: xr.DataArray) -> xr.Variable | None:
    """The bounds of a time coordinate, by its attribute or by their usual names."""
    names = (time.attrs.get("bounds"), time.encoding.get("bounds"))
    variables = source.variables if isinstance(source, xr.Dataset) else {}
    for name in (*names, f"{time.name}_bnds", f"{time.name}_bounds"):
        found = variables.get(name)
        fits = found is not None and time.dims[0] in found.dims and found.size == 2 * time.size
        if found is not None and fits and found.notnull().all():
            return found.transpose(time.dims[0], ...)
    return None


def _collect_cells(source: Source, array: xr.DataArray, time: Any) -> xr.DataArray:
    """The coordinates that do not run along `time`, with lat, lon and the grid mapping added."""
    dims = [dim for dim in array.dims if dim != time]
    coords = {k: v for k, v in array.coords.variables.items() if time not in v.dims and k != "time"}
    others = source.variables if isinstance(source, xr.Dataset) else array.coords.variables
    for name, variable in others.items():
        if name not in coords and coordinate_role(name, variable) in ("lat", "lon"):
            first = variable.isel({time: 0}, missing_dims="ignore")
            if set(first.dims) <= set(dims):
                coords[name] = first
    if (mapping := grid_mapping(source)) is not None:
        coords[mapping.name] = xr.Variable((), np.int32(0), mapping.attrs)
    indexes = {name: array.xindexes[name] for name in coords if name in array.xindexes}
    for name, variable in coords.items():
        coords[name] = bare = variable.copy(deep=False) if name in indexes else variable.compute()
        bare.attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
        bare.encoding = {}
    empty = np.broadcast_to(False, [array.sizes[dim] for dim in dims])
    return xr.DataArray(empty, xr.Coordinates(coords, indexes), dims, name=array.name)


def normalise_rain(
    source: Source, hints: Hints = NO_HINTS, *, daily: bool | None, allow_heavy: bool = False
) -> Series:
    """The rain of `source`.

    Args:
        source: Any input that holds rain.
        hints: What it does not say of itself.
        daily: Whether it must be daily, sub-daily or either (None).
        allow_heavy: Let values pass that are too heavy to be true, so that they can be screened.
    """
    array = find_rain(source, hints.variable)
    label = name_variable(array, "rain")
    raw = unpack_rain(source, array, label, hints)
    start = (
        noted_day_start(array, raw.stamps, label) if hints.day_start is None else hints.day_start
    )
    axis, slots = place_stamps(
        raw.stamps, label, bounds=raw.bounds, stamp=raw.stamp, day_start=start
    )
    if axis.step == DAY // 2 and _has_one_value_a_day(raw.values, slots):
        # Merging variables stamped at 00:00 and at 12:00 leaves every other stamp empty.
        axis, slots = axis.with_step(DAY), stamps_to_array(slots) // 2
    if daily and axis.step < DAY:
        raise InputError(
            f"{label} has steps of {format_duration(axis.step)}, but daily rain is needed here. "
            "Sum it to days first, keeping incomplete days missing."
        )
    if daily is False and axis.step == DAY:
        raise InputError(
            f"{label} is daily, but sub-daily rain is needed here, such as 5-minute radar or "
            "gauge data. Daily rain goes to disaggregate or extreme_change."
        )
    check = rain_check(array, label, hints.units, axis, raw.dims)
    if allow_heavy:
        check = _LightRainCheck(
            label, check.units, check.conversion, axis, raw.dims, check.simulated, whole_days=False
        )
    values = put_on_regular_axis(raw.values, slots, check)
    if not (check.simulated and is_being_simulated(raw.values)):
        check_record(values, check)
    return raw.series(values, axis, slots, "pr")


def rain_check(
    array: xr.DataArray, label: str, units: str | None, axis: TimeAxis, dims: tuple[str, ...]
) -> RainCheck:
    """How the values of `array` are turned into mm. `units` replace its own."""
    units = units or array.attrs.get("units") or array.attrs.get("unit")
    if (conversion := to_mm(units, axis.step)) is None:
        has = f"the units '{units}', which are no depth or rate of rain" if units else "no units"
        raise InputError(f"{label} has {has}. Pass units=, such as 'mm', 'mm/h' or 'kg m-2 s-1'.")
    simulated = "xcascade_generator" in array.attrs
    return RainCheck(label, str(units), conversion, axis, dims, simulated)


def _has_one_value_a_day(values: Any, slots: Slots) -> bool:
    """Whether of two stamps a day, the same one is always empty. Gaps tell nothing."""
    slots, start, filled = stamps_to_array(slots), 0, np.empty(0, int)
    rows = len(values) if isinstance(values, np.ndarray) else 400
    while start < len(values) and filled.size < 200:
        block = np.asarray(values[start : start + rows])
        known = ~np.isnan(block.reshape(len(block), -1)).all(axis=1)
        filled = np.append(filled, slots[start : start + rows][known])
        start += rows
        rows = min(2 * rows, max(_LOADED_BYTES // 8 // block[0].size, 400))
    return bool(filled.size and np.unique(filled // 2).size == np.unique(filled).size)


def rain_attrs(axis: TimeAxis, generator: str | None) -> dict[str, str]:
    """The attributes of rain on `axis`; `generator` names the one that made it, if any."""
    what = "rain" if generator is None else "simulated rain"
    attrs = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "long_name": f"{what} in {format_duration(axis.step)}",
        "units": "mm",
        "cell_methods": "time: sum",
    }
    if generator is not None:
        attrs["xcascade_generator"] = generator
    return attrs | axis.noted


def simulation_attrs(source: Source) -> dict[str, Any]:
    """What `source` says of the simulation behind it, to be handed on by `label_result`."""
    names = ("generator", "options", "parameters", "seed", "temperature")
    return {key: source.attrs.get(key) for key in (*(f"xcascade_{n}" for n in names), "predictor")}


def label_result(result: xr.Dataset, like: Series, title: str, **attrs: Any) -> xr.Dataset:
    """`result` with the input's coordinates and grid mapping, and a record of what made it."""
    cells = like.cells
    dropped = [name for name, v in cells.coords.items() if not set(v.dims) <= set(result.dims)]
    dropped += [name for name, v in cells.coords.items() if not v.ndim and name in result.variables]
    result = result.assign_coords(cells.drop_vars(dropped).coords)
    if (mapping := grid_mapping(cells)) is not None:
        for variable in result.data_vars.values():
            if set(variable.dims) & set(cells.dims):
                variable.attrs["grid_mapping"] = mapping.name
    stated = {name: value for name, value in attrs.items() if value is not None}
    result.attrs = like.provenance.describe_result(title) | stated
    return result
