"""From what the formats' readers opened to the one Dataset that `read` returns."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xcascade.cf.amounts.counters import sample_series
from xcascade.cf.amounts.record import check_days
from xcascade.cf.assumptions import note_assumption
from xcascade.cf.find import peak_method
from xcascade.cf.roles import coordinate_role
from xcascade.errors import InputError
from xcascade.io.common.contents import OpenedSource
from xcascade.io.common.rain_variables import (
    SourcePart,
    counted,
    listed,
    rain_part,
    temperature_part,
    variables_of,
)
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.join import (
    MAX_STEPS,
    as_dataset,
    check_room,
    joined,
    refuse_other_steps,
    side_by_side,
    with_dry_steps,
)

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
