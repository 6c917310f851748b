"""Layouts that are rewritten as a plain table, with a header and a row for each step."""

import calendar
import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xcascade.cf.provenance import note_assumption
from xcascade.errors import InputError
from xcascade.io.tables import wide
from xcascade.io.tables.header import split
from xcascade.io.tables.services import GHCN_ID
from xcascade.io.tables.text import MAX_ROWS, SEPARATORS, first_lines
from xcascade.io.tables.time_columns import part_of

_ELEMENTS = ("PRCP", "TAVG", "TMIN", "TMAX")
_DLY = re.compile(rf"{GHCN_ID}\d{{6}}[A-Z0-9]{{4}}[ \d-]{{5}}")
_BY_STATION = re.compile(
    rf'"?{GHCN_ID}"?([,;\t])[ "]*[\d./-]{{8,10}}[ "]*\1[ "]*[A-Z][A-Z0-9]{{3}}[ "]*\1[ "]*-?\d',
    re.IGNORECASE,
)
_DAY_OF_YEAR = re.compile(r"doy|yday|jday|day.?of.?year|julian.?day", re.IGNORECASE)
_SWMM_ROW = re.compile(r"\s*[^\s;,]+\s+[12]\d{3}(\s+\d\d?){4}\s+[\d.e+-]+\s*", re.IGNORECASE)
_SWMM_NOTE = re.compile(r"format (volume|intensity), interval (\d+):(\d\d), units (mm|in)", re.I)
_USGS_WIDTHS = re.compile(rb'^"?\d+[sdn]"?[\t,;][ "]*\d+[sdn]\b.*', re.MULTILINE | re.IGNORECASE)
_LONE_STAMP = re.compile(r'\s*"?\d[\d./-]{5,9}[ T]\d\d?:[\d:.]+( ?[AP]M|Z)?"?\s*')


@dataclass(frozen=True)
class Plain:
    text: bytes
    origins: np.ndarray | None = None  # the file's number of each line
    wet_step: int | None = None  # minutes, if the format leaves out its dry steps


def plain(text: bytes, label: str, *, named: bool) -> Plain:
    """If the user has `named` a column, numbered columns are stations and not hours."""
    head = first_lines(text)
    rows = [line for line in head if line.strip() and line[0] not in "#;"]
    if any(_DLY.match(line) or _BY_STATION.match(line) for line in rows[:10]):
        return _joined(_ghcn(_lines(text), label), label)
    if rows and all(map(_SWMM_ROW.fullmatch, rows)) and not any("#" in line[:1] for line in head):
        return _swmm(text, "\n".join(head))
    if rows[1:] and all(map(_LONE_STAMP.fullmatch, rows[1:])):
        note_assumption("Each row is one tip of the bucket, whose size is given as units=.")
        tips = ((n, f"{line}\t1") for n, line in _lines(text) if _LONE_STAMP.match(line))
        return _joined(iter([(1, "time\ttips"), *tips]), label)
    for at, line in enumerate(head):
        if _DAY_OF_YEAR.search(line) and (dated := _by_day_of_year(text, at, line, label)):
            return dated
    if not named and (found := wide.header_in(head)):
        return _joined(wide.lengthened(list(_lines(text)), found, label), label)
    return Plain(_USGS_WIDTHS.sub(b"", text) if b"agency_cd" in text[:50_000].lower() else text)


def _lines(text: bytes) -> Iterator[tuple[int, str]]:
    return enumerate(text.decode(errors="replace").split("\n"), start=1)


def _joined(lines: Iterator[tuple[int, str]], label: str) -> Plain:
    text, origins = bytearray(), []
    for origin, line in lines:
        text += f"{line}\n".encode()
        origins.append(origin)
        if len(origins) > MAX_ROWS:
            raise InputError(f"{label} has over {MAX_ROWS:,} values. Split it.")
    return Plain(bytes(text), np.array(origins))


def _by_day_of_year(text: bytes, at: int, header: str, label: str) -> Plain | None:
    """The date takes the place of a year and the day of it."""
    separator = next((mark for mark in SEPARATORS if mark in header), " ")
    names = [name.lower() for name in split(header.lstrip("# "), separator)]
    parts = ["doy" if _DAY_OF_YEAR.fullmatch(name) else part_of(name) for name in names]
    if not {"year", "doy"} <= set(parts) or "month" in parts or any("dat" in n for n in names):
        return None
    year, day = parts.index("year"), parts.index("doy")

    def rows() -> Iterator[tuple[int, str]]:
        for number, line in _lines(text):
            cells = split(line.lstrip("# "), separator) if number > at else []
            if len(cells) > max(year, day) and cells[year]:
                cells[year], cells[day] = _date(cells[year], cells[day], number == at + 1), ""
                line = "\t".join(cells)
            yield number, line

    return _joined(rows(), label)


def _date(year: str, day: str, header: bool) -> str:
    if match := re.fullmatch(r"([12]\d{3})(?:\.0)? (\d{1,3})(?:\.0)?", f"{year} {day}"):
        date = datetime.date(int(match[1]), 1, 1) + datetime.timedelta(int(match[2]) - 1)
        if date.year == int(match[1]):
            return date.isoformat()
    return "date" if header else f"{year} day {day}"


def _swmm(text: bytes, head: str) -> Plain:
    """Only our own note tells the units and the step."""
    note = _SWMM_NOTE.search(head)
    units = f"({note[4].lower()}{'/h' * (note[1].lower() == 'intensity')})" if note else ""
    title = b"# Synthetic rain\n" if note and "synthetic" in head.lower() else b"\n"
    text = re.sub(rb"(?m)^;.*", b"", text)
    header = f"station year month day hour minute rain{units}\n".encode()
    origins = np.arange(-1, text.count(b"\n") + 1)
    return Plain(title + header + text, origins, note and 60 * int(note[2]) + int(note[3]))  # type: ignore[arg-type]


def _ghcn(lines: Iterator[tuple[int, str]], label: str) -> Iterator[tuple[int, str]]:
    """A row for each element becomes a row for each day. Values that failed a check are gaps."""
    days: dict[tuple[str, str], dict[str, str]] = {}
    origins = {}
    for number, line in lines:
        values = list(_ghcn_values(line))
        if days and not values and re.search(r"\d", line):
            raise InputError(f"{label}, line {number}: this is no row of GHCN-Daily. Correct it.")
        for station, date, element, value, failed in values:
            if element in _ELEMENTS:
                days.setdefault((station, date), {})[element] = "NA" if failed.strip() else value
                origins[station, date] = number
    present = [element for element in _ELEMENTS if any(element in own for own in days.values())]
    yield 1, "\t".join(["STATION", "DATE", *present, "_ATTRIBUTES"])
    for key, own in days.items():
        yield origins[key], "\t".join([*key, *(own.get(element, "NA") for element in present)])


def _ghcn_values(line: str) -> Iterator[tuple[str, ...]]:
    if match := _BY_STATION.match(line):
        cells = [*split(line.upper(), match[1]), "", "", ""]
        yield (*cells[:4], cells[5])
    elif _DLY.match(line) and 1 <= int(line[15:17]) <= 12:
        for day in range(calendar.monthrange(int(line[11:15]), int(line[15:17]))[1]):
            cell = line[21 + 8 * day :][:8]
            yield line[:11], f"{line[11:17]}{day + 1:02}", line[17:21], cell[:5], cell[6:7]
