"""`read`: any supported source as a Dataset that is ready for the accessor.

Files are told by their first bytes and opened by the reader of their format, in `grids/` or
`tables/`. The rain and the temperatures of each are converted (`variables.py`), and then joined
along time and over stations (`join.py`).
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role, peak_method, quote_names
from xcascade.cf.provenance import (
    READ_FROM,
    collect_assumptions,
    file_names,
    is_synthetic,
    mark_attrs,
    note_assumption,
)
from xcascade.cf.stamps import DayStart
from xcascade.cf.time_axis import Duration
from xcascade.errors import AssumptionWarning, InputError, checked_flags, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import Source, find_files, is_zarr
from xcascade.io.common.read_options import (
    Codes,
    Columns,
    OpenedSource,
    ReadOptions,
    codes,
    parse_columns,
    parse_separator,
)
from xcascade.io.grids import radklim
from xcascade.io.grids.netcdf_files import open_netcdf, scan, whole_or_lazy
from xcascade.io.grids.run_names import refuse_mixed, superseded
from xcascade.io.grids.zarr_in import open_store, open_zarr
from xcascade.io.join import build_dataset, check_joined_days, join_parts
from xcascade.io.tables.reader import open_tables
from xcascade.io.variables import SourcePart, convert_rain, convert_temperature, find_variables

_LOADED_BYTES = 256_000_000
_OURS = ("xcascade_format", "xcascade_version")  # attributes of the files that we write


@checked_flags
def read(
    source: Source,
    *,
    variable: Columns | None = None,
    units: str | None = None,
    temperature_units: str | None = None,
    stamp: str | None = None,
    day_start: DayStart | None = None,
    running_total: bool = False,
    missing: Codes | None = None,
    step: Duration | None = None,
    wet_only: bool = False,
    day_first: bool | None = None,
    timezone: str | None = None,
    header: int | None = None,
    time: Columns | None = None,
    time_format: str | None = None,
    separator: str | Sequence[int] | None = None,
) -> xr.Dataset:
    """Read rain as `pr` in mm per step, and `tas`, `tasmin` or `tasmax` in °C if present.

    Stamps mark the start of a step, and gaps are NaN. Grids are lazy, stations are in memory.
    A file that xcascade wrote comes back as it is. Most files need none of the options, and
    those from `step` on are for tables only.

    Args:
        source: A path, a URL, a pattern, a folder or a list of them: NetCDF, Zarr, RADKLIM YW,
            files of weather services and loggers, or any table.
        variable: The name of the rain or of a temperature, or the number of its column from 1.
            A list reads each as the rain of one station.
        units: The units of the rain, such as "mm/h", in place of those in the file.
        temperature_units: The same for the temperature, such as "K".
        stamp: "start" or "end": which end of its step a time stamp marks.
        day_start: When a rain day starts, such as "07:30".
        running_total: The values are readings of a counter. Their differences are the rain.
        missing: More codes that mark a gap, as the file shows them, such as [999.9, "M"].
        step: The step, if the rows are too few or too far apart to show it.
        wet_only: Absent rows are dry, not missing.
        day_first: Whether 01/02/2020 is in February.
        timezone: The zone of a clock that changes to summer time, such as "Europe/Berlin".
            The result is in UTC.
        header: The number of the line with the names of the columns, from 1. If they have no
            names, that of the last line above the rows.
        time: The column of the time, by name or number, or a list such as ["date", "hour"].
            For a file of values alone, the time of the first; then give `step` too.
        time_format: How the time is spelt, in the codes of `strptime`, such as "%d%m%y %H%M".
            Several columns are joined by spaces.
        separator: The character between cells, or a list of the widths of fixed fields.

    Returns:
        A Dataset that is ready for the accessor. `encoding["assumptions"]` lists in words what
        was assumed while reading.

    Raises:
        InputError: If the source could be misread. The message names the cause and the remedy.

    Examples:
        >>> gauge = xc.read("gauge.csv")
        >>> gauge.pr.dims, gauge.pr.attrs["units"]
        (('time',), 'mm')
    """
    names = parse_columns("variable", variable)
    options = ReadOptions(
        variable=names[0] if len(names) == 1 else None,
        variables=names if len(names) > 1 else (),
        running_total=running_total,
        missing=codes(missing),
        units=units,
        temperature_units=temperature_units,
        stamp=stamp,
        day_start=day_start,
        step=step,
        wet_only=wet_only,
        day_first=day_first,
        timezone=timezone,
        header=header,
        time=parse_columns("time", time),
        time_format=time_format,
        separator=parse_separator(separator),
    )
    return read_with(source, options)


def read_with(source: Source, options: ReadOptions) -> xr.Dataset:
    """`read`, with its options in one object."""
    paths = find_files(source)
    if old := superseded(paths, releases=True):
        first, newer = next(iter(old.items()))
        cause = f"{first} is left out for its corrected version {newer}."
        if len(old) > 1:
            cause += f" So are {len(old) - 1} more files."
        warn(cause, kind=AssumptionWarning)
        paths = [path for path in paths if path not in old]
    with collect_assumptions() as assumptions:
        dataset = _read(paths, options)
    for described in (dataset, *dataset.data_vars.values()):
        described.encoding[READ_FROM] = file_names(paths)
    dataset.encoding["assumptions"] = tuple(assumptions)
    return dataset


def _read(paths: list[Path], options: ReadOptions) -> xr.Dataset:
    formats: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        formats[_detect_format(path)].append(path)
    if len(formats["table"]) < len(paths) and (names := options.list_table_options()):
        raise InputError(f"{'=, '.join(names)}= can be given for tables only.")
    headers = [scan(path) for path in formats["netcdf"]]
    attrs = {header.path: header.attrs for header in headers}
    attrs |= {path: open_store(path, decode_cf=False).attrs for path in formats["zarr"]}
    for path, file_attrs in attrs.items():
        _refuse_unfinished(path, file_attrs)
    if len(paths) == 1 and any(name in attrs.get(paths[0], ()) for name in _OURS):
        dataset = _open_unchanged(paths[0])
        if "time" not in dataset.dims or options == ReadOptions():
            return dataset
    refuse_mixed(attrs)
    sources = [*open_netcdf(headers), *map(open_zarr, formats["zarr"])]
    if formats["radar"]:
        sources.append(radklim.open_binary(formats["radar"]))
    return _unite_sources(sources, open_tables(formats["table"], options), options)


def _detect_format(path: Path) -> str:
    if is_zarr(path):
        return "zarr"
    start = archives.head(path)
    if archives.is_netcdf(start):
        return "netcdf"
    if radklim.is_radolan(start) or (archives.is_tar(start) and radklim.holds_radolan(path)):
        return "radar"
    return "table"


def _refuse_unfinished(path: Path, attrs: Mapping[str, Any]) -> None:
    if "xcascade_unfinished" in attrs:
        raise InputError(
            f"{path} is unfinished: the run that wrote it stopped early or is still going. "
            "Run the same command again to resume it."
        )


def _open_unchanged(path: Path) -> xr.Dataset:
    with archives.reading(path):
        if path.is_dir():
            dataset = open_store(path)
        else:
            dataset = whole_or_lazy(path, {}, decode_timedelta=False)
        if "time" in dataset.dims or dataset.nbytes > _LOADED_BYTES:
            return dataset if any(v.chunks for v in dataset.values()) else dataset.chunk()
        with dataset:
            return dataset.load(scheduler="synchronous")


def _unite_sources(
    sources: list[OpenedSource], tables: list[OpenedSource], options: ReadOptions
) -> xr.Dataset:
    """From what the formats' readers opened to the one Dataset that `read` returns."""
    wanted = options.variable
    if options.variables and sources:
        sources = _as_stations(sources, options.variables)
        found = [(opened, find_variables(opened, opened.station, "pr")) for opened in sources]
    else:
        found = _drop_peaks([(o, find_variables(o, wanted, options.only)) for o in sources])
    found += [(opened, find_variables(opened, None)) for opened in tables]  # already chosen
    names = dict.fromkeys(name for opened in sources for name in opened.dataset.data_vars)
    if not tables and (wanted not in (None, *names) or not any(kinds for _, kinds in found)):
        what = "rain or temperature" if wanted is None else f"variable '{wanted}'"
        raise InputError(
            f"{sources[0].label} has no {what} among {quote_names(names)}. Name the rain with "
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
                part = convert_rain(opened, name, options, table=table)
                source = replace(opened, stamp=part.stamp)  # A row's temperature moves with it.
            else:
                part = convert_temperature(
                    source, name, options, beside_rain="pr" in kinds, table=table
                )
            pieces[kind][station].append(part)
    parts = {
        kind: join_parts(pieces[kind], stations, dry=options.wet_only and kind == "pr")
        for kind in sorted(pieces)
    }
    if "pr" in parts:
        check_joined_days(parts["pr"])
    attrs = {key: value for key, value in used[0].dataset.attrs.items() if key not in _OURS}
    attrs |= mark_attrs(any(is_synthetic(opened.dataset.attrs) for opened in used))
    dataset = build_dataset(parts, attrs, numeric=options.numeric_time)
    return _with_cell_bounds(dataset, used[0].dataset).assign_coords(
        _build_place_coords(used, stations)
    )


def _as_stations(sources: list[OpenedSource], names: tuple[str, ...]) -> list[OpenedSource]:
    """Each of the variables as the rain of a station of its name."""
    found = [replace(o, station=name) for name in names for o in sources if name in o.dataset]
    for name in set(names) - {opened.station for opened in found}:
        present = quote_names(sources[0].dataset.data_vars)
        raise InputError(f"{sources[0].label} has no variable '{name}' among {present}.")
    if grid := next((o for o in found if o.dataset[o.station].ndim != 1), None):
        raise InputError(f"'{grid.station}' in {grid.label} is no single series. Read it alone.")
    return found


def _drop_peaks(
    found: list[tuple[OpenedSource, dict[str, Hashable]]],
) -> list[tuple[OpenedSource, dict[str, Hashable]]]:
    """Files of maxima, such as prhmax, are left out where others hold the rain itself."""
    peaks = {i: peak_method(o.dataset[k["pr"]]) for i, (o, k) in enumerate(found) if "pr" in k}
    for opened, kinds in (found[i] for i in peaks if peaks[i] and not all(peaks.values())):
        note_assumption(
            f"'{kinds.pop('pr')}' in {opened.label} is no amount of rain and is left out."
        )
    return found


def _build_place_coords(sources: list[OpenedSource], stations: list[str]) -> dict[str, xr.Variable]:
    """The coordinates that tables give: of all their stations, or of none."""
    known = {opened.station: opened.place for opened in sources if opened.place}
    all_places = [opened.place for opened in sources if opened.place]
    if len(stations) > 1:
        dims, coords = ["station"], {}
        lat, lon = np.array([known.get(name, (np.nan, np.nan)) for name in stations]).T
    else:
        if not stations and all_places and np.ptp(all_places, axis=0).max() > 0.1:
            raise InputError("The tables are from different places. Add a column 'station'.")
        dims, coords = [], {"station": xr.Variable((), stations[0])} if stations else {}
        lat, lon = np.array(all_places[-1] if all_places else (np.nan, np.nan))
    if not np.isnan([lat, lon]).any():
        north = {"standard_name": "latitude", "units": "degrees_north"}
        east = {"standard_name": "longitude", "units": "degrees_east"}
        coords |= {"lat": xr.Variable(dims, lat, north), "lon": xr.Variable(dims, lon, east)}
    return coords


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
