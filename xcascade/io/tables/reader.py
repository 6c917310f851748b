"""Tables of rain and temperature: spreadsheets, loggers' files and weather services'."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
import xarray as xr

from xcascade.cf.provenance import note_assumption
from xcascade.errors import InputError, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import is_companion
from xcascade.io.common.read_options import OpenedSource, ReadOptions
from xcascade.io.tables import dwd, workbook
from xcascade.io.tables.columns import Column
from xcascade.io.tables.events import on_steps
from xcascade.io.tables.layouts import plain
from xcascade.io.tables.rows import Rows
from xcascade.io.tables.stations import stations_in
from xcascade.io.tables.text import MAX_ROWS, NoTable, as_utf8, open_table

_TABLE = re.compile(r"[^.]*$|.*\.(csv|tsv|txt|dat|dly|rdb|gz)$", re.IGNORECASE)


def open_tables(paths: list[Path], options: ReadOptions) -> list[OpenedSource]:
    """One dataset for each table and each station in it."""
    found = [rows for path in paths for rows in _in_file(path, options)]
    checked = dwd.reconciled([rows for rows in found if rows.quality is not None])
    found = checked + [rows for rows in found if rows.quality is None]
    return list(map(_opened, on_steps(found, options)))


def _in_file(path: Path, options: ReadOptions) -> list[Rows]:
    files = archives.contents(path)
    if workbook.is_workbook(files, path):
        return _in_workbook(path, options)
    if any(map(archives.is_netcdf, files.values())):
        raise archives.packed_netcdf(path)
    names = {name: PurePosixPath(name).name for name in sorted(files)}
    tables = [name for name, own in names.items() if _TABLE.match(own) and not is_companion(own)]
    if not tables:
        raise InputError(f"{path} holds no table (csv, tsv, txt or dat). Unpack it and name one.")
    found = []
    for name in tables:
        label = f"{path} ({name})" if name else str(path)
        found += _in_text(files.pop(name), label, options, path, files)
    return found


def _in_text(
    content: bytes, label: str, options: ReadOptions, path: Path, files: dict[str, bytes]
) -> list[Rows]:
    text = plain(as_utf8(content, label), label, named=bool(options.variable or options.variables))
    table = open_table(text.text, label, text.origins)
    is_dwd = dwd.is_dwd(table.keys)
    found = list(stations_in(table, options, dwd.places(_beside(path) | files) if is_dwd else {}))
    if is_dwd:
        return [r if r.quality is not None else replace(r, quality=0 * r.seconds) for r in found]
    return _with_dry_steps(found, text.wet_step) if text.wet_step else found


def _in_workbook(path: Path, options: ReadOptions) -> list[Rows]:
    """Sheets continue each other, unless they hold rain for the same times: those are stations."""
    sheets = dict(workbook.sheets(path))
    wanted = set(options.variables or [options.variable])
    if wanted <= set(sheets) and len(sheets) > 1:
        sheets = {name: text for name, text in sheets.items() if name in wanted}
        options = replace(options, variable=None, variables=())
    found, refusals = {}, {}
    for name, text in sheets.items():
        try:
            found[name] = _in_text(text, f"{path} ({name})", options, path, {})
        except NoTable as refusal:
            refusals[name] = refusal
    if not found:
        longest = max(refusals, key=lambda name: len(sheets[name]), default=None)
        raise InputError(f"{path} has no cells.") if longest is None else refusals[longest]
    for name, reason in refusals.items():
        (warn if sheets[name].count(b"\n") > 200 else note_assumption)(
            f"A sheet is left out: {reason}"
        )
    rain = {n: own[0] for n, own in found.items() if "pr" in own[0].values and not own[0].station}
    spans = [np.ptp(rows.seconds) for rows in rain.values()]
    if len(rain) > 1 and sum(spans) > 1.2 * np.ptp(
        np.concatenate([r.seconds for r in rain.values()])
    ):
        steps = {np.median(abs(np.diff(rows.seconds, prepend=0))) for rows in rain.values()}
        if len(rain) < len(found) or (len(steps) > 1 and not options.wet_only):
            raise InputError(
                f"{path} has rain for the same times in the sheets {', '.join(rain)}. Name one "
                "with variable=."
            )
        note_assumption("Each sheet is a station, since they hold rain for the same times.")
        return [replace(rows, station=name) for name, rows in rain.items()]
    return [rows for own in found.values() for rows in own]


def _beside(path: Path) -> dict[str, bytes]:
    """The metadata of an archive that was unpacked."""
    station = re.search(r"_(\d{5})[._]", path.name)
    found = path.parent.glob(f"*_{station[1]}*.txt") if station else []
    return {
        other.name: archives.contents(other).get("", b"")
        for other in found
        if dwd.GEOGRAPHY.match(other.name)
    }


def _with_dry_steps(stations: list[Rows], step: int) -> list[Rows]:
    """All gauges of a SWMM file, over the same whole days."""
    note_assumption("A SWMM file lists wet steps only; all others are dry.")
    known, length = np.concatenate([rows.seconds for rows in stations]), 60 * step
    first = known.min() - known.min() % 86_400 // length * length
    count = ((known.max() // 86_400 + 1) * 86_400 - first - 1) // length + 1
    if count * len(stations) > 10 * MAX_ROWS or ((known - first) % length).any():
        raise InputError(
            f"{stations[0].label} has rows off its interval, or over {10 * MAX_ROWS:,} steps in "
            "all. Correct or split it."
        )
    return [
        replace(
            rows,
            seconds=first + length * np.arange(count),
            values={"pr": np.bincount((rows.seconds - first) // length, rows.leading, count)},
        )
        for rows in stations
    ]


def _attrs(column: Column) -> dict[str, str]:
    return {"long_name": column.name} | ({"units": column.units} if column.units else {})


def _opened(rows: Rows) -> OpenedSource:
    variables = {
        kind: ("time", rows.values[kind], _attrs(column)) for kind, column in rows.columns.items()
    }
    attrs = {"synthetic": "yes"} if rows.synthetic else {}
    return OpenedSource(
        rows.label,
        xr.Dataset(variables, {"time": rows.seconds.astype("M8[s]")}, attrs),
        rows.lead.step,
        rows.lead.stamp,
        rows.lead.day_start,
        station=rows.station,
        place=rows.place,
        differenced=rows.differenced,
    )
