"""`read`: any supported source as a Dataset that is ready for the accessor."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.cf.durations import Duration
from xcascade.cf.provenance import READ_FROM, collect_assumptions, file_names
from xcascade.cf.stamps import DayStart
from xcascade.errors import InputError, checked_flags, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import Source, find_files, is_zarr
from xcascade.io.common.read_options import (
    Codes,
    Columns,
    ReadOptions,
    codes,
    parse_columns,
    parse_separator,
)
from xcascade.io.grids import radklim
from xcascade.io.grids.netcdf_files import open_netcdf, scan, whole_or_lazy
from xcascade.io.grids.run_names import refuse_mixed, superseded
from xcascade.io.grids.zarr_in import open_store, open_zarr
from xcascade.io.join import OURS, uniform
from xcascade.io.tables.reader import open_tables

_LOADED_BYTES = 256_000_000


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
    paths = find_files(source)
    if old := superseded(paths, releases=True):
        first, newer = next(iter(old.items()))
        more = f" So are {len(old) - 1} more files." * (len(old) > 1)
        warn(f"{first} is left out for its corrected version {newer}.{more}")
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
        formats[_format(path)].append(path)
    if len(formats["table"]) < len(paths) and (names := options.list_table_options()):
        raise InputError(f"{'=, '.join(names)}= can be given for tables only.")
    headers = [scan(path) for path in formats["netcdf"]]
    attrs = {header.path: header.attrs for header in headers}
    attrs |= {path: open_store(path, decode_cf=False).attrs for path in formats["zarr"]}
    for path, own in attrs.items():
        _refuse_unfinished(path, own)
    if len(paths) == 1 and any(name in attrs.get(paths[0], ()) for name in OURS):
        dataset = _as_it_is(paths[0])
        if "time" not in dataset.dims or options == ReadOptions():
            return dataset
    refuse_mixed(attrs)
    sources = [*open_netcdf(headers), *map(open_zarr, formats["zarr"])]
    if formats["radar"]:
        sources.append(radklim.open_binary(formats["radar"]))
    return uniform(sources, open_tables(formats["table"], options), options)


def _format(path: Path) -> str:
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


def _as_it_is(path: Path) -> xr.Dataset:
    with archives.reading(path):
        if path.is_dir():
            dataset = open_store(path)
        else:
            dataset = whole_or_lazy(path, {}, decode_timedelta=False)
        if "time" in dataset.dims or dataset.nbytes > _LOADED_BYTES:
            return dataset if any(v.chunks for v in dataset.values()) else dataset.chunk()
        with dataset:
            return dataset.load(scheduler="synchronous")
