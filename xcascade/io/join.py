"""Parts joined along time, and the variables of a source set side by side.

From what the formats' readers opened to the one Dataset that `read` returns.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.accumulation import sample_series
from xcascade.cf.durations import format_duration
from xcascade.cf.find import coordinate_role, peak_method
from xcascade.cf.grid import cell_size, grid_mapping
from xcascade.cf.provenance import note_assumption
from xcascade.cf.regular_axis import put_on_regular_axis
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.cf.units import Conversion
from xcascade.cf.values import ValueCheck, check_days
from xcascade.errors import InputError, warn
from xcascade.io.common.rain_variables import (
    SourcePart,
    counted,
    listed,
    rain_part,
    temperature_part,
    variables_of,
)
from xcascade.io.common.read_options import OpenedSource, ReadOptions
from xcascade.prepare.nearest_cells import CellMatch, match_nearest

MAX_VALUES = 400_000_000  # of stations, which are held in memory
MAX_STEPS = 30_000_000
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


class _Unchanged(ValueCheck):
    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        return block


def joined(parts: list[SourcePart]) -> SourcePart:
    """One part in the order of time, without repeats."""
    parts = sorted(parts, key=lambda part: part.slots.min())
    part = first = parts[0]
    if len(parts) > 1:
        for other in parts[1:]:
            if difference := _time_difference(first.axis, other.axis):
                raise InputError(
                    f"{first.label} and {other.label} have {difference}, so they do not form one "
                    "record. Read them separately."
                )
        part = replace(
            first,
            label=f"{first.label} with {parts[-1].label}",
            values=np.concatenate([_on_cells_of(first, other) for other in parts]),
            slots=np.concatenate([other.slots for other in parts]),
        )
    if (np.diff(part.slots) > 0).all():
        return part
    wanted, counts = np.unique(part.slots, return_counts=True)
    part = _at(part, wanted)
    if isinstance(part.values, da.Array) and counts.max() > 1:
        part.values[int(counts.argmax())].compute()  # Different runs fail now, not hours later.
    return part


def with_dry_steps(part: SourcePart) -> SourcePart:
    """Zeros in the absent steps, from the start of the first day to the end of the last."""
    axis = _axis_over(part.axis, part.slots, part.label)
    slots = axis.first_day * axis.steps_per_day + np.arange(axis.size)
    values = np.zeros(axis.size, np.float32)
    values[part.slots - slots[0]] = part.values
    if (days := np.diff(part.slots).max(initial=0) // axis.steps_per_day) > _LONG_DROUGHT:
        warn(f"{part.label} has no row for {days} days, which count as dry. Mark outages with NA.")
    return replace(part, values=values, slots=slots)


def refuse_other_steps(stations: list[SourcePart]) -> None:
    first = stations[0]
    for part in stations:
        if difference := _time_difference(first.axis, part.axis):
            raise InputError(f"{first.label} and {part.label} have {difference}. Read them apart.")


def side_by_side(stations: dict[str, SourcePart], names: list[str]) -> SourcePart:
    """Single series as one part over the dimension `station`."""
    first = next(iter(stations.values()))
    low = min(int(part.slots[0]) for part in stations.values())
    steps = max(int(part.slots[-1]) for part in stations.values()) - low + 1
    values = np.full((steps, len(names)), np.nan, np.float32)
    for name, part in stations.items():
        values[part.slots - low, names.index(name)] = part.values
    if len(stations) > 1 and (~np.isnan(values)).sum(axis=1).max() < 2:
        warn(
            f"{first.label}: the stations {listed(stations)} share no step. If they are one, "
            "give its rows one name."
        )
    cells = xr.DataArray(np.zeros(len(names), bool), {"station": names}, "station")
    return replace(first, values=values, cells=cells, slots=low + np.arange(steps))


def check_room(parts: list[SourcePart], columns: int) -> None:
    """Refuse stations that would fill the memory once their gaps are filled."""
    first = min(parts, key=lambda part: part.slots.min())
    low, high = int(first.slots.min()), max(int(part.slots.max()) for part in parts)
    steps, given = high - low + 1, sum(part.values.size for part in parts)
    if steps > MAX_STEPS or steps * columns > min(MAX_VALUES, max(_FREE, _SPARSEST * given)):
        span = (replace(first.axis, first_day=0).written(slot) for slot in (low, high))
        raise InputError(
            f"{first.label} has {given:,} values that span {steps * columns:,}, from "
            f"{' to '.join(span)}. The limits are {MAX_STEPS:,} steps, {MAX_VALUES:,} values and "
            f"{_SPARSEST:,} times those given. Drop stray dates, or read less at a time."
        )


def _time_difference(one: TimeAxis, other: TimeAxis, *, hours: bool = True) -> str | None:
    calendars = {one.calendar, other.calendar}
    if len(calendars) > 1 and calendars != {"standard", "proleptic_gregorian"}:
        return f"the calendars {one.calendar} and {other.calendar}"
    if one.step != other.step:
        return f"steps of {format_duration(one.step)} and {format_duration(other.step)}"
    if one.day_start != other.day_start and (hours or one.step < DAY):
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


def _on_cells_of(first: SourcePart, part: SourcePart) -> Any:
    one, other = first.cells, part.cells
    try:
        return on_same_cells(part.values, other, one)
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


def _axis_over(axis: TimeAxis, slots: np.ndarray, label: str) -> TimeAxis:
    first, last = (int(slot) // axis.steps_per_day for slot in (slots.min(), slots.max()))
    axis = replace(axis, first_day=first, days=last - first + 1)
    if axis.size > max(MAX_STEPS, 2 * slots.size):
        raise InputError(
            f"{label} runs from {axis.written(0)} to {axis.written(axis.size - 1)}, which is over "
            f"{MAX_STEPS:,} steps and mostly gaps. Drop the stray dates, or read it in parts."
        )
    return axis


def _at(part: SourcePart, wanted: np.ndarray) -> SourcePart:
    """The part on these rising slots, which include its own."""
    if np.array_equal(part.slots, wanted):
        return part
    axis = _axis_over(part.axis, wanted, part.label)
    if not isinstance(part.values, da.Array):
        check_room([replace(part, slots=wanted)], part.cells.size)
    origin = axis.first_day * axis.steps_per_day
    check = _Unchanged(part.label, "", Conversion(), axis, tuple(map(str, part.cells.dims)))
    values = put_on_regular_axis(part.values, part.slots - origin, check)
    return replace(part, values=values[_as_index(wanted - origin)], slots=wanted)


def _as_index(rising: np.ndarray) -> slice | np.ndarray:
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == rising.size else rising


def as_dataset(parts: dict[str, SourcePart], attrs: dict[str, Any], *, numeric: bool) -> xr.Dataset:
    """The first part gives cells and time. A temperature at another step keeps its own time."""
    lead = next(iter(parts.values()))
    groups: dict[str, dict[str, SourcePart]] = {}
    for name, part in parts.items():
        fits = (
            dim
            for dim, group in groups.items()
            if not _time_difference(next(iter(group.values())).axis, part.axis, hours=False)
        )
        dim = next(fits, ("time", "temperature_time", f"{name}_time")[min(len(groups), 2)])
        groups.setdefault(dim, {})[name] = replace(
            part, values=_on_cells_of(lead, part), cells=lead.cells
        )
    mapping = grid_mapping(lead.cells)
    common = {} if mapping is None else {"grid_mapping": mapping.name}
    variables = {}
    coords: dict[str, xr.Variable] = {}
    for dim, group in groups.items():
        first, slots = next(iter(group.values())), _slots_of(group)
        coords |= _time(first, slots, dim, numeric=numeric)
        for name, part in group.items():
            variables[name] = xr.Variable(
                (dim, *lead.cells.dims), _at(part, slots).values, _ATTRS[name] | common | part.attrs
            )
            if part.units:
                variables[name].encoding["units_as_read"] = part.units
    return xr.Dataset(variables, coords, attrs).assign_coords(lead.cells.coords)


def _slots_of(group: dict[str, SourcePart]) -> np.ndarray:
    first, *others = group.values()
    slots = first.slots
    for part in others:
        if not np.array_equal(slots, part.slots):
            slots = np.union1d(slots, part.slots)
    for part in group.values():
        if part.slots.size < 0.99 * slots.size:
            warn(
                f"{part.label} lacks {1 - part.slots.size / slots.size:.0%} of the steps that the "
                "other variables have. Check that no file is missing."
            )
    if any(isinstance(part.values, da.Array) for part in group.values()):
        return slots  # In lazy data only an absent stamp tells of a gap without a compute.
    check_room(list(group.values()), first.cells.size)
    return np.arange(slots[0], slots[-1] + 1)


def _time(
    part: SourcePart, slots: np.ndarray, dim: str, *, numeric: bool
) -> dict[str, xr.Variable]:
    axis = _axis_over(part.axis, slots, part.label)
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


OURS = ("xcascade_format", "xcascade_version")


def uniform(
    sources: list[OpenedSource], tables: list[OpenedSource], options: ReadOptions
) -> xr.Dataset:
    wanted = options.variable
    if options.variables and sources:
        sources = _as_stations(sources, options.variables)
        found = [(opened, variables_of(opened, opened.station, "pr")) for opened in sources]
    else:
        found = _without_peaks([(o, variables_of(o, wanted, options.only)) for o in sources])
    found += [(opened, variables_of(opened, None)) for opened in tables]  # already chosen
    names = dict.fromkeys(name for opened in sources for name in opened.dataset.data_vars)
    if not tables and (wanted not in (None, *names) or not any(kinds for _, kinds in found)):
        what = "rain or temperature" if wanted is None else f"variable '{wanted}'"
        raise InputError(
            f"{sources[0].label} has no {what} among {listed(names)}. Name the rain with "
            "variable=, or give a file that has it."
        )
    used = [opened for opened, kinds in found if kinds]
    stations = sorted({opened.station for opened in used if opened.station})
    if options.variables:  # in the user's order, in which the readers gave them
        stations = list(dict.fromkeys(opened.station for opened in used if opened.station))
    if len(stations) > 1 and (other := next((o for o in used if not o.station), None)):
        raise InputError(f"{other.label} names no station, but the others do. Read it separately.")
    pieces: dict[str, dict[str, list[SourcePart]]] = defaultdict(lambda: defaultdict(list))
    for number, (opened, kinds) in enumerate(found):
        station, source = opened.station or "" if len(stations) > 1 else "", opened
        table = number >= len(sources)
        for kind, name in kinds.items():
            if kind == "pr":
                part = rain_part(opened, name, options, table=table)
                source = replace(opened, stamp=part.stamp)  # A row's temperature moves with it.
            else:
                part = temperature_part(
                    source, name, options, beside_rain="pr" in kinds, table=table
                )
            pieces[kind][station].append(part)
    parts = {
        kind: _whole(pieces[kind], stations, dry=options.wet_only and kind == "pr")
        for kind in sorted(pieces)
    }
    if "pr" in parts:
        _check_days(parts["pr"])
    attrs = {key: value for key, value in used[0].dataset.attrs.items() if key not in OURS}
    if any(opened.dataset.attrs.get("synthetic") == "yes" for opened in used):
        attrs["synthetic"] = "yes"
    dataset = as_dataset(parts, attrs, numeric=options.numeric_time)
    return _with_cell_bounds(dataset, used[0].dataset).assign_coords(_places(used, stations))


def _as_stations(sources: list[OpenedSource], names: tuple[str, ...]) -> list[OpenedSource]:
    """Each of the variables as the rain of a station of its name."""
    found = [replace(o, station=name) for name in names for o in sources if name in o.dataset]
    for name in set(names) - {opened.station for opened in found}:
        held = listed(sources[0].dataset.data_vars)
        raise InputError(f"{sources[0].label} has no variable '{name}' among {held}.")
    if grid := next((o for o in found if o.dataset[o.station].ndim != 1), None):
        raise InputError(f"'{grid.station}' in {grid.label} is no single series. Read it alone.")
    return found


def _without_peaks(
    found: list[tuple[OpenedSource, dict[str, Hashable]]],
) -> list[tuple[OpenedSource, dict[str, Hashable]]]:
    """Files of maxima, such as prhmax, are left out where others hold the rain itself."""
    peaks = {i: peak_method(o.dataset[k["pr"]]) for i, (o, k) in enumerate(found) if "pr" in k}
    for opened, kinds in (found[i] for i in peaks if peaks[i] and not all(peaks.values())):
        note_assumption(
            f"'{kinds.pop('pr')}' in {opened.label} is no amount of rain and is left out."
        )
    return found


def _check_days(part: SourcePart) -> None:
    """Only now are the gaps between the rows known."""
    per_day = part.axis.steps_per_day
    slots = part.slots - part.slots[0] // per_day * per_day
    size = (int(slots[-1]) // per_day + 1) * per_day
    if isinstance(part.values, np.ndarray) and size <= MAX_STEPS:
        for series in sample_series(part.values, 4):
            days = np.full(size, np.nan, np.float32)
            days[slots] = series
            check_days(days, per_day, part.label)


def _whole(pieces: dict[str, list[SourcePart]], stations: list[str], *, dry: bool) -> SourcePart:
    parts = {station: joined(own) for station, own in pieces.items()}
    parts = {k: counted(p, absent_are_dry=dry) if p.counter else p for k, p in parts.items()}
    refuse_other_steps(list(parts.values()))
    if dry or len(stations) > 1:
        check_room(list(parts.values()), max(len(stations), 1))
    if dry:
        parts = {station: with_dry_steps(part) for station, part in parts.items()}
    return side_by_side(parts, stations) if len(stations) > 1 else parts[""]


def _places(sources: list[OpenedSource], stations: list[str]) -> dict[str, xr.Variable]:
    """The coordinates that tables give: of all their stations, or of none."""
    known = {opened.station: opened.place for opened in sources if opened.place}
    if len(stations) > 1:
        dims, places = ("station",), np.array([known.get(s, (np.nan,) * 2) for s in stations]).T
        coords = {}
    else:
        all_places = [opened.place for opened in sources if opened.place]
        if all_places and np.ptp(all_places, axis=0).max() > 0.1:
            raise InputError("The tables are from different places. Add a column 'station'.")
        dims, places = (), np.array(all_places[-1] if all_places else (np.nan,) * 2)  # type: ignore[assignment]
        coords = {"station": xr.Variable((), stations[0])} if stations else {}
    if np.isnan(places).any():
        return coords
    return coords | {
        "lat": xr.Variable(
            dims, places[0], {"standard_name": "latitude", "units": "degrees_north"}
        ),
        "lon": xr.Variable(
            dims, places[1], {"standard_name": "longitude", "units": "degrees_east"}
        ),
    }


def _with_cell_bounds(dataset: xr.Dataset, original: xr.Dataset) -> xr.Dataset:
    """`coarsen_to` needs the edges of cells that are not evenly spaced."""
    for dim in set(dataset.indexes) & set(original.indexes):
        name = original[dim].attrs.get("bounds")
        spatial = coordinate_role(dim, original[dim]) in ("lat", "lon", "y", "x")
        if spatial and name in original.variables and original[name].dims[:-1] == (dim,):
            same = dataset[dim].variable.equals(original[dim].variable)
            if same and original[name].shape[-1] == 2:
                dataset = dataset.assign_coords({name: ((dim, "bnds"), original[name].values)})
                dataset[dim].encoding["bounds"] = name
    return dataset
