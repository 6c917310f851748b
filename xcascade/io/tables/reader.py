"""Reading tables of rain and temperature: spreadsheets, loggers' files and weather services'.

Every file takes the same steps. Its text is made a plain table with a row for each step
(`layouts`), and the table is found in it (`text`). If it is a known service's, that adds what the
file does not say (`services`). The columns are chosen and parsed (`columns`, `dates`), the rows
are split by station (`stations`), and put on regular steps (`records`).
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
import xarray as xr

from xcascade.cf.provenance import mark_attrs, note_assumption
from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import is_companion
from xcascade.io.common.read_options import OpenedSource, ReadOptions
from xcascade.io.tables import dwd, services, workbook
from xcascade.io.tables.layouts import make_plain
from xcascade.io.tables.records import Rows, fill_swmm_gauges, keep_highest_ranks, put_on_steps
from xcascade.io.tables.stations import read_stations
from xcascade.io.tables.text import NoTable, UnclearLayout, as_utf8, describe_layout, open_table

_TABLE = re.compile(r"[^.]*$|.*\.(csv|tsv|txt|dat|dly|rdb|gz)$", re.IGNORECASE)
_LONGEST_NOTE = 200  # lines; a longer sheet that is left out is warned of


def open_tables(paths: list[Path], options: ReadOptions) -> list[OpenedSource]:
    """One dataset for each table and each station in it."""
    records: dict[tuple, list[Rows]] = defaultdict(list)
    for path in paths:
        for rows in _read_file(path, options):
            records[rows.service.name, rows.station, rows.lead.step, *rows.values].append(rows)
    found = []
    for (service, *_), files in records.items():
        aligned = dwd.align_files(files) if service == services.DWD.name else files
        found += keep_highest_ranks(aligned)
    return list(map(_as_source, put_on_steps(found, options)))


def _read_file(path: Path, options: ReadOptions) -> list[Rows]:
    members = archives.contents(path)
    if workbook.is_workbook(members, path):
        return _read_workbook(path, options)
    if any(map(archives.is_netcdf, members.values())):
        raise archives.packed_netcdf(path)
    names = {member: PurePosixPath(member).name for member in sorted(members)}
    tables = [
        member for member, name in names.items() if _TABLE.match(name) and not is_companion(name)
    ]
    if not tables:
        raise InputError(f"{path} holds no table (csv, tsv, txt or dat). Unpack it and name one.")
    found = []
    for member in tables:
        label = f"{path} ({member})" if member else str(path)
        found += _read_text(members.pop(member), label, options, path, members)
    return found


def _read_text(
    content: bytes, label: str, options: ReadOptions, path: Path, others: Mapping[str, bytes]
) -> list[Rows]:
    """The stations in one text. `others` are the further members of its archive."""
    text = as_utf8(content, label)
    plain, told = make_plain(text, label, options), options
    if plain.origins is not None:
        options = replace(options, header=None, time=(), time_format=None, separator=None)
    elif isinstance(options.separator, tuple):
        options = replace(options, separator="\t")
    try:
        service, table = services.find_service(
            open_table(plain.text, label, options, plain.origins)
        )
        places = services.read_places(table.head, service)
        if service.name == services.DWD.name:
            places |= dwd.read_places(path, others)
        found = read_stations(table, service, options, places)
    except UnclearLayout as refusal:
        if plain.origins is not None:
            raise
        raise type(refusal)(f"{refusal} {describe_layout(text, told)}") from None
    return fill_swmm_gauges(found, plain.wet_step) if plain.wet_step else found


def _read_workbook(path: Path, options: ReadOptions) -> list[Rows]:
    """Sheets continue each other, unless they hold rain for the same times: those are stations."""
    sheets = dict(workbook.sheets(path))
    wanted = set(options.variables or [options.variable])
    if wanted <= set(sheets) and len(sheets) > 1:
        sheets = {name: text for name, text in sheets.items() if name in wanted}
        options = replace(options, variable=None, variables=())
    found, refusals = {}, {}
    for name, text in sheets.items():
        try:
            found[name] = _read_text(text, f"{path} ({name})", options, path, {})
        except NoTable as refusal:
            refusals[name] = refusal
    if not found:
        longest = max(refusals, key=lambda name: len(sheets[name]), default=None)
        raise InputError(f"{path} has no cells.") if longest is None else refusals[longest]
    for name in refusals:
        cause = f"The sheet '{name}' of {path} is left out, as no dated rain was found in it."
        note_assumption(cause)
        if sheets[name].count(b"\n") > _LONGEST_NOTE:
            warn(cause, "To see why, name it with variable=.", kind=IncompleteDataWarning)
    rain = {n: rows for n, (rows, *_) in found.items() if "pr" in rows.values and not rows.station}
    seconds = [rows.seconds for rows in rain.values()]
    if len(rain) < 2 or sum(map(np.ptp, seconds)) <= 1.2 * np.ptp(np.concatenate(seconds)):
        return [rows for stations in found.values() for rows in stations]
    steps = {np.median(abs(np.diff(times, prepend=0))) for times in seconds}
    if len(rain) < len(found) or (len(steps) > 1 and not options.wet_only):
        raise InputError(
            f"{path} has rain for the same times in the sheets {', '.join(rain)}. Name one "
            "with variable=."
        )
    note_assumption("Each sheet is a station, since they hold rain for the same times.")
    return [replace(rows, station=name) for name, rows in rain.items()]


def _as_source(rows: Rows) -> OpenedSource:
    variables = {}
    for kind, column in rows.columns.items():
        units = {"units": column.units} if column.units else {}
        variables[kind] = ("time", rows.values[kind], {"long_name": column.name} | units)
    attrs = mark_attrs(rows.synthetic)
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
