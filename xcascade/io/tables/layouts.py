"""Layouts without a row for each step, rewritten as a plain table that has one.

There are bare values below a head, fixed-width fields, records of a day or a month (NOAA, GHCN),
wide tables with the hours or days across, SWMM's rain files and logs of tips. Rewriting only
moves text about; dates and numbers are parsed afterwards, as in any table. Each new line keeps
the number of the line that it came from, for messages.
"""

import calendar
import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY, to_minutes
from xcascade.errors import FaultyRecordWarning, InputError, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.dates import (
    MONTHS,
    TIME_WORD,
    add_up_fields,
    is_date,
    name_part,
    parse_dates,
)
from xcascade.io.tables.services import GHCN_ID
from xcascade.io.tables.text import MAX_ROWS, SEPARATORS, STATION, first_lines, split_line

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
_BARE_VALUE = re.compile(
    r'[\s"]*(-?[\d.]+(,\d+)?(e[-+]?\d+)?|[^\W\d]{1,5})[\s",;|]*', re.IGNORECASE
)
_HEAD_ENTRY = re.compile(
    r'^[\s"#]*([^:=\n]{3,30}?)\s*[:=][\s",;|]*+(.{0,300}?)[\s",;|]*$', re.MULTILINE
)
_UNDERLINE = re.compile(r" *-+( +-+){2,} *")
# Station, element, year, month and day: without gaps, and with separators.
_NOAA_RECORDS = (
    re.compile(r'"?(?:HPD|15M)(\d{6})\d\d([HQ]PCP|QGAG)H[IT](\d{4})(\d\d)00(\d\d)\d{3}', re.I),
    re.compile(
        r'"?(\d{5,6})\W.{0,40}?([HQ]PCP|QGAG)\W+H[IT]\W+(\d{4})\W+(\d\d?)\W+(\d\d?)\b', re.I
    ),
)
_NOAA_VALUE = re.compile(r"(\d{3,4})\D{1,3}(\d{1,5})(\D*)")  # time, amount and flags
_NOAA_VALUE_COLUMN = re.compile(r"(?:hr(\d\d)|(\d\d)(\d\d))val", re.IGNORECASE)
_WIDE_LABEL = re.compile(
    r"([^\W\d]*)[ _.]?(\d\d?)(?:[:h.]?(\d\d)(?::00)?)?\.?( ?(?:-|–|to|bis) ?[\d:]+)? ?(?:h|uhr)?"
)
_UNITS_IN_BRACKETS = re.compile(r" ?[(\[](.{0,40})[)\]]$")
_STATION_PREFIX = re.compile(r"st|sta.*|stn|gauge|site|sample|member|cell|id|no|nr|[xy]|lat|lon")
_YEAR = re.compile(r"(?<![\d.,])(1[6-9]|2[0-4])\d\d(?![\d,]|\.\d)")

Lines = Iterator[tuple[int, str]]  # each with its number in the file
WideRow = tuple[int, list[str], int]  # the line's number, its cells, and how many it had
WideValues = Iterator[tuple[int, list[str], str, int]]  # the same two, the time and the column


@dataclass(frozen=True)
class PlainText:
    """The text of a table with a row for each step."""

    text: bytes
    origins: np.ndarray | None = None  # if it was rewritten: the file's number of each line
    wet_step: int | None = None  # minutes, if the format leaves out its dry steps


def make_plain(text: bytes, label: str, options: ReadOptions) -> PlainText:
    """Rewrite the text if it has one of the layouts of this file."""
    if isinstance(options.separator, tuple):
        edges = list(accumulate(options.separator, initial=0))
        return PlainText(_cut_fields(text, edges, first_line=options.header or 1))
    if len(options.time) == 1 and is_date(options.time[0]):
        return _join(_date_values(text, options.time[0], options.step, options, label), label)
    if options.time or options.time_format:
        return PlainText(text)
    head = first_lines(text)
    rows = [line for line in head if line.strip(' \t,;"') and line[0] not in "#;"]
    if any(_DLY.match(line) or _BY_STATION.match(line) for line in rows[:10]):
        return _join(_rewrite_ghcn(_number_lines(text), label), label)
    if any(map(_match_noaa_record, rows[:10])):
        return _join(_rewrite_noaa_records(_number_lines(text), label), label)
    if any(len(_NOAA_VALUE_COLUMN.findall(line)) >= 24 for line in rows[:10]):
        return _join(_rewrite_noaa_days(_number_lines(text)), label)
    if rows and all(map(_SWMM_ROW.fullmatch, rows)) and not any("#" in line[:1] for line in head):
        return _rewrite_swmm(text, "\n".join(head))
    if rows[1:] and all(map(_LONE_STAMP.fullmatch, rows[1:])):
        note_assumption("Each row is one tip of the bucket; units= gives its size.")
        tips = ((n, f"{line}\t1") for n, line in _number_lines(text) if _LONE_STAMP.match(line))
        return _join([(1, "time\ttips"), *tips], label)
    if rows and _BARE_VALUE.fullmatch(rows[-1]) and (axis := _read_axis_from_head(head)):
        start, step, end = axis
        return _join(_date_values(text, start, options.step or step, options, label, end), label)
    for at, line in enumerate(head):
        if _DAY_OF_YEAR.search(line) and (dated := _rewrite_day_of_year(text, at, line, label)):
            return dated
    if (
        rows[1:]
        and any(map(_UNDERLINE.fullmatch, rows[1:10]))
        and (fields := _cut_underlined(text))
    ):
        return PlainText(fields)
    # If the user names a column, numbered columns are stations and not hours.
    if not (options.variable or options.variables) and (wide := _find_wide_header(head)):
        return _join(_rewrite_wide(list(_number_lines(text)), wide, label), label)
    is_usgs = b"agency_cd" in text[:50_000].lower()
    return PlainText(_USGS_WIDTHS.sub(b"", text) if is_usgs else text)


def _number_lines(text: bytes) -> Lines:
    return enumerate(text.decode(errors="replace").split("\n"), start=1)


def _join(lines: Iterable[tuple[int, str]], label: str) -> PlainText:
    text, origins = bytearray(), []
    for origin, line in lines:
        text += f"{line}\n".encode()
        origins.append(origin)
        if len(origins) > MAX_ROWS:
            raise InputError(f"{label} has over {MAX_ROWS:,} values. Split it.")
    return PlainText(bytes(text), np.array(origins))


def _cut_underlined(text: bytes) -> bytes | None:
    """Fields whose widths the dashes below their names show; None if a cell crosses an edge."""
    lines = {n: line for n, line in enumerate(first_lines(text), start=1) if line.strip()}
    at = next(n for n, line in lines.items() if _UNDERLINE.fullmatch(line))
    header = max((n for n in lines if n < at), default=at)
    edges = [dash.start() for dash in re.finditer(r"(?<!-)-", lines[at])][1:]
    rows = [line for n, line in lines.items() if n >= header]
    if any(line[edge - 1 : edge].strip() for line in rows for edge in edges):
        return None
    text = text.replace(f"\n{lines[at]}\n".encode(), b"\n\n", 1)
    return _cut_fields(text, [0, *edges, 2 * max(map(len, rows))], first_line=header)


def _cut_fields(text: bytes, edges: Sequence[int], *, first_line: int) -> bytes:
    """Fixed-width fields with tabs between them. Lines above `first_line` stay whole."""
    spans = list(pairwise(edges))
    lines = (
        "\t".join(line[start:stop].strip() for start, stop in spans) if n >= first_line else line
        for n, line in _number_lines(text[:-1])
    )
    return "".join(f"{line}\n" for line in lines).encode()


def _read_axis_from_head(head: list[str]) -> tuple[str, str, str] | None:
    """The first time, the step and the last time, from lines such as "Start: 2006010100"."""
    entries = _HEAD_ENTRY.findall("\n".join(line[:200] for line in head).lower())
    start, step, end = (
        next((value for key, value in reversed(entries) if re.fullmatch(name, key)), "")
        for name in ("(start|begin).*", "(new )?(time.?)?(step|interval)", "end.*")
    )
    step = re.sub(r"(hr|hour)s?$", "h", step)
    return (start, step, end if is_date(end) else "") if is_date(start) and step else None


def _date_values(
    text: bytes, start: str, step: object, options: ReadOptions, label: str, end: str = ""
) -> Lines:
    """Give a time to each value of a file that has only values, one to a line, below its head."""
    if step is None:
        raise InputError(f"time={start!r} is the time of the first value. Give step= too.")

    def parse_time(time: str) -> int:
        def fault(_: int, what: str) -> InputError:
            return InputError(f"{label}: {what}")

        fields = parse_dates(pd.Series([time], dtype=object), fault)
        return int(add_up_fields(fields, options.day_first, fault).seconds[0])

    lines = list(_number_lines(text.rstrip()))
    numbers = (n for n, line in lines if _BARE_VALUE.fullmatch(line) and not line.strip().isalpha())
    head_size = next(numbers, len(lines) + 1) - 1
    while head_size and lines[head_size - 1][1].strip().lower() in ("na", "nan"):
        head_size -= 1
    head_size = head_size if options.header is None else options.header
    values = [(n, line.strip(' \t",;|')) for n, line in lines[head_size:]]
    first, length = parse_time(start), 60 * to_minutes(step)  # type: ignore[arg-type]
    expected = (parse_time(end) - first) // length + 1 if end else None
    if len(values) != expected:  # Empty lines are gaps only if the count says so.
        filled = [(n, value) for n, value in values if value]
        if expected is None and len(filled) < len(values) and len(filled) != (len(values) + 1) // 2:
            raise InputError(f"{label} has empty lines among its values. Write NA for a gap.")
        values = filled
    if expected not in (None, len(values)):
        warn(
            f"{label} has {len(values):,} values, but its head spans {expected:,} steps. Unless "
            "only its end was changed, some values have the wrong time.",
            "Download the file again.",
            kind=FaultyRecordWarning,
        )
    note_assumption(f"The values follow each other at steps of {step}, from {start}.")
    times = (first + length * np.arange(len(values))).astype("M8[s]").astype(str)
    yield from ((n, "# " + " ".join(line.split())) for n, line in lines[:head_size])
    yield max(head_size, 1), "time\tvalue"
    yield from ((n, f"{time}\t{value}") for time, (n, value) in zip(times, values, strict=True))


def _match_noaa_record(line: str) -> re.Match | None:
    return _NOAA_RECORDS[0].match(line) or _NOAA_RECORDS[1].match(line)


def _rewrite_noaa_records(lines: Lines, label: str) -> Lines:
    """DSI-3240 and DSI-3260: a record for each day, with the time and amount of its wet steps."""
    elements: list[str] = []
    for number, line in lines:
        if not (record := _match_noaa_record(line)):
            if elements and re.search(r"\d", line):
                raise InputError(f"{label}, line {number}: this is no record of NOAA. Correct it.")
            continue
        station, element, year, month, day = (part.upper() for part in record.groups())
        if element == "QGAG":  # the weight of the bucket
            continue
        if not elements:
            elements.append(element)
            yield number, f"station\tdate\t{element} (0.01 in)\tmeasurement flag\tquality flag"
        if element not in elements:
            raise InputError(f"{label}, line {number}: hours and quarters are mixed. Split it.")
        for time, amount, flags in _NOAA_VALUE.findall(line[record.end() :]):
            if time != "2500":  # the day's total
                date = f"{year}-{month:0>2}-{day:0>2} {time[:-2]}:{time[-2:]}"
                periods, quality = (re.sub(rf"[^{f}]", "", flags) for f in (r"aA\[\]{}", "Qq"))
                yield number, f"{station}\t{date}\t{amount}\t{periods}\t{quality}"


def _rewrite_noaa_days(lines: Lines) -> Lines:
    """NOAA's second version: a row for each day, with a value and its flags for each step."""
    number, header = next((n, line) for n, line in lines if _NOAA_VALUE_COLUMN.search(line))
    separator = max(SEPARATORS[:-1], key=header.count)
    names = [name.lower() for name in split_line(header, separator)]
    front = {
        name: next((n for n, cell in enumerate(names) if re.fullmatch(pattern, cell)), None)
        for name, pattern in (("station", "station|stnid"), ("lat", "lat.*"), ("lon", "lon.*"))
    }
    kept = {name: place for name, place in front.items() if place is not None}
    date = next((n for n, name in enumerate(names) if name.startswith(("date", "year"))), 0)
    clocks = {
        place: f"{match[1] or match[2]}:{match[3] or '00'}"
        for place, match in enumerate(map(_NOAA_VALUE_COLUMN.fullmatch, names))
        if match
    }
    note_assumption("NOAA's sums of several steps, and values that failed a check, are gaps.")
    yield number, "\t".join([*kept, "date", "time", "rain (0.01 in)"])
    for number, line in lines:
        cells = split_line(line, separator)
        if any(cells):
            cells += [""] * (len(names) + 2 - len(cells))
            start = "\t".join([*(cells[place] for place in kept.values()), cells[date]])
            for place, clock in clocks.items():
                value, measurement, quality = cells[place : place + 3]
                is_gap = quality or measurement in ("a", ".", "A")
                yield number, f"{start}\t{clock}\t{'NA' if is_gap else value}"


def _rewrite_day_of_year(text: bytes, at: int, header: str, label: str) -> PlainText | None:
    """The date takes the place of a year and the day of it."""
    separator = next((mark for mark in SEPARATORS if mark in header), " ")
    names = [name.lower() for name in split_line(header.lstrip("# "), separator)]
    parts = ["doy" if _DAY_OF_YEAR.fullmatch(name) else name_part(name) for name in names]
    if not {"year", "doy"} <= set(parts) or "month" in parts or any("dat" in n for n in names):
        return None
    year, day = parts.index("year"), parts.index("doy")

    def rows() -> Lines:
        for number, line in _number_lines(text):
            cells = split_line(line.lstrip("# "), separator) if number > at else []
            if len(cells) > max(year, day) and cells[year]:
                cells[year], cells[day] = (
                    _date_from_day_of_year(cells[year], cells[day], number == at + 1),
                    "",
                )
                line = "\t".join(cells)
            yield number, line

    return _join(rows(), label)


def _date_from_day_of_year(year: str, day: str, header: bool) -> str:
    if match := re.fullmatch(r"([12]\d{3})(?:\.0)? (\d{1,3})(?:\.0)?", f"{year} {day}"):
        date = datetime.date(int(match[1]), 1, 1) + datetime.timedelta(int(match[2]) - 1)
        if date.year == int(match[1]):
            return date.isoformat()
    return "date" if header else f"{year} day {day}"


def _rewrite_swmm(text: bytes, head: str) -> PlainText:
    """SWMM's rain file has no header. Only our own note in it tells the units and the step."""
    title, units, step = b"\n", "", None
    if note := _SWMM_NOTE.search(head):
        per_hour = "/h" if note[1].lower() == "intensity" else ""
        units, step = f"({note[4].lower()}{per_hour})", 60 * int(note[2]) + int(note[3])
        if "synthetic" in head.lower():
            title = b"# Synthetic rain\n"
    text = re.sub(rb"(?m)^;.*", b"", text)
    header = f"station year month day hour minute rain{units}\n".encode()
    return PlainText(title + header + text, np.arange(-1, text.count(b"\n") + 1), step)


def _rewrite_ghcn(lines: Lines, label: str) -> Lines:
    """A row for each element becomes a row for each day. Values that failed a check are gaps."""
    days: dict[tuple[str, str], dict[str, str]] = {}
    origins = {}
    for number, line in lines:
        values = list(_split_ghcn_line(line))
        if days and not values and re.search(r"\d", line):
            raise InputError(f"{label}, line {number}: this is no row of GHCN-Daily. Correct it.")
        for station, date, element, value, failed in values:
            if element in _ELEMENTS:
                days.setdefault((station, date), {})[element] = "NA" if failed.strip() else value
                origins[station, date] = number
    present = [element for element in _ELEMENTS if any(element in day for day in days.values())]
    yield 1, "\t".join(["STATION", "DATE", *present, "_ATTRIBUTES"])
    for key, day in days.items():
        yield origins[key], "\t".join([*key, *(day.get(element, "NA") for element in present)])


def _split_ghcn_line(line: str) -> Iterator[tuple[str, ...]]:
    """Station, date, element, value and quality flag of each value in a line."""
    if match := _BY_STATION.match(line):
        cells = [*split_line(line.upper(), match[1]), "", "", ""]
        yield (*cells[:4], cells[5])
    elif _DLY.match(line) and 1 <= int(line[15:17]) <= 12:
        for day in range(calendar.monthrange(int(line[11:15]), int(line[15:17]))[1]):
            cell = line[21 + 8 * day :][:8]
            yield line[:11], f"{line[11:17]}{day + 1:02}", line[17:21], cell[:5], cell[6:7]


class _WideHeader(NamedTuple):
    line: int  # counted from 0
    separator: str
    across: str  # "steps", "days" or "months"
    labels: dict[int, int]  # by column: minutes, or the day or month
    units: str


def _find_wide_header(lines: list[str]) -> _WideHeader | None:
    """The line that lists the steps of a day, the days of a month or the months of a year."""
    numeric_lines = 0
    for number, line in enumerate(lines):
        if line.lstrip(' "')[:1].isdigit():
            numeric_lines += 1
        if numeric_lines > 20:
            break  # These are rows already.
        for separator in SEPARATORS:
            cells = split_line(line.lower().lstrip("# "), separator)
            cells = [cell.removesuffix(".0") for cell in cells]
            if any(map(is_date, cells[:3])):
                continue
            bare = [_UNITS_IN_BRACKETS.sub("", cell) for cell in cells]
            if len(cells) > 4 and (found := _read_labels(bare)):
                units = {match[0] for cell in cells if (match := _UNITS_IN_BRACKETS.search(cell))}
                common_units = units.pop() if len(units) == 1 else ""
                return _WideHeader(number, separator, *found, common_units)
    return None


def _read_labels(cells: list[str]) -> tuple[str, dict[int, int]] | None:
    """What runs across a wide table, and the minute, day or month of each of its columns."""
    months = {
        n: MONTHS[cell.strip(".")] for n, cell in enumerate(cells) if cell.strip(".") in MONTHS
    }
    if sorted(months.values()) == list(range(1, 13)):
        return "months", months
    found = {n: m for n, cell in enumerate(cells) if (m := _WIDE_LABEL.fullmatch(cell))}
    words = {match[1] for match in found.values()}
    others = [cell[:1].isdigit() for n, cell in enumerate(cells) if n not in found]
    if not others or any(others) or len(words) != 1 or _STATION_PREFIX.fullmatch(words.pop()):
        return None
    numbers = {n: int(match[2]) for n, match in found.items()}
    if sorted(numbers.values()) == list(range(1, 32)) and not any(m[3] for m in found.values()):
        return "days", numbers
    minutes = {n: 60 * numbers[n] + int(match[3] or 0) for n, match in found.items()}
    times, step = list(minutes.values()), DAY // len(minutes)
    if len(times) >= 4 and sorted(t % DAY for t in times) == list(range(0, DAY, step)):
        backwards = times == sorted(times, reverse=True)
        return "steps", dict(reversed(minutes.items())) if backwards else minutes
    return None


def _rewrite_wide(lines: list[tuple[int, str]], wide: _WideHeader, label: str) -> Lines:
    """The title, and then a row for each value, between tabs."""
    header = split_line(lines[wide.line][1].lstrip("# "), wide.separator)
    keys = {n: name for n, name in enumerate(header) if n not in wide.labels}
    station = [n for n, name in keys.items() if STATION.fullmatch(name)][:1]
    front = [n for n in keys if n < min(wide.labels) and n not in station]
    if not any(_names_date(keys[n]) for n in front):  # "Year" after December is its sum.
        front += [n for n in keys if n > max(wide.labels) and _names_date(keys[n])]
    yield from ((n, "# " + " ".join(line.lstrip("#").split())) for n, line in lines[: wide.line])
    yield wide.line + 1, "# " + " ".join(keys.values())
    rows = []
    for number, line in lines[wide.line + 1 :]:
        cells = split_line(line, wide.separator)
        cells = [cell.removesuffix(".0") if n in keys else cell for n, cell in enumerate(cells)]
        if wide.separator != " " and any(cells[len(header) :]):
            raise InputError(f"{label}, line {number}: more cells than the header's {len(header)}.")
        if any(cells) and not line.startswith("#"):
            rows.append((number, cells + [""] * (len(header) - len(cells)), len(cells)))
    if wide.across == "steps":
        names, values = _unfold_steps(rows, header, front, wide, label)
    else:
        title = " ".join(line for _, line in lines[: wide.line + 1])
        names, values = ["date"], _unfold_days(rows, header, front, wide, title, label)
    yield wide.line + 1, "\t".join([*(keys[n] for n in station), *names, f"value{wide.units}"])
    for number, cells, when, place in values:
        yield number, "\t".join([*(cells[n] for n in station), when, cells[place]])


def _names_date(name: str) -> bool:
    return name_part(name.lower()) in ("year", "month", "day") or bool(TIME_WORD.match(name))


def _unfold_steps(
    rows: list[WideRow], header: list[str], front: list[int], wide: _WideHeader, label: str
) -> tuple[list[str], WideValues]:
    """Of a row for each day: the names of the columns of the time, and the values."""
    times = list(wide.labels.values())
    times[-1] = times[-1] or DAY
    if times != sorted(times):
        raise InputError(
            f"{label} has a row for each day whose times pass midnight, so their dates are not "
            "clear. Write a row for each step."
        )
    end = times[0] > 0
    note_assumption(
        f"Each row is a day, and each column's time the {'end' if end else 'start'} of a step."
    )
    dates = [n for n in front if _names_date(header[n]) or header[n].lower() == "mm"] or front[-1:]
    clocks = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in times]

    def values() -> WideValues:
        for number, cells, width in rows:
            if re.search(r"\d", date := "\t".join(cells[n] for n in dates)):
                _check_width(wide, width, len(header), f"{label}, line {number}")
                for place, clock in zip(wide.labels, clocks, strict=True):
                    yield number, cells, f"{date}\t{clock}", place

    return [*(header[n] or "date" for n in dates), "end" if end else "time"], values()


def _unfold_days(
    rows: list[WideRow],
    header: list[str],
    front: list[int],
    wide: _WideHeader,
    title: str,
    label: str,
) -> WideValues:
    """The values of a row for each month, or for each day of the month under twelve months."""
    parts = {name_part(header[n].lower()) or header[n].lower(): n for n in front}
    by_month = wide.across == "days"
    label_column = parts.get("month", parts.get("mm")) if by_month else parts.get("day")
    if not front or (not by_month and label_column is None and parts.get("year") == front[-1]):
        raise InputError(f"The values of {label} are monthly, or lack a date; give daily data.")
    label_column = front[-1] if label_column is None else label_column
    note_assumption(
        f"Each row is a {'month' if by_month else 'day of the month'}, its values are days."
    )
    year = _find_year(title)
    for number, cells, width in rows:
        where = f"{label}, line {number}"
        when = (
            _parse_month(cells[label_column].lower())
            if by_month
            else _parse_day(cells[label_column])
        )
        if when is None or cells[min(wide.labels) :] == header[min(wide.labels) :]:
            filled = [cell for cell in cells if cell]
            numbered = re.match(r"\d", cells[label_column]) and not _YEAR.fullmatch(
                cells[label_column]
            )
            if when is None and len(filled) > 12 and numbered:
                raise InputError(
                    f"{where}: {cells[label_column][:40]!r} is no month or day. Correct it."
                )
            year = _find_year(" ".join(filled[: 1 if len(filled) > 6 else 6])) or year
            continue  # a title, the header again, or sums
        year = when[0] or _find_year(cells[parts["year"]] if "year" in parts else "") or year
        if year is None:
            raise InputError(f"{where}: the year is not given. Add a column 'year'.")
        days = calendar.monthrange(year, when[1])[1] if by_month else 12
        if not by_month or width != min(wide.labels) + days:
            _check_width(wide, width, len(header), where)
        for place, other in wide.labels.items():
            month, day = (when[1], other) if by_month else (other, when[1])
            # Rain on a day that does not exist is left in, to be reported.
            wet = re.fullmatch(r"(?![0.,]*$|88|99)[\d.,]+", cells[place])
            if day <= calendar.monthrange(year, month)[1] or wet:
                yield number, cells, f"{year}-{month:02}-{day:02}", place


def _check_width(wide: _WideHeader, width: int, wanted: int, where: str) -> None:
    if wide.separator == " " and width < wanted:
        raise InputError(f"{where}: a cell is absent. Write NA where a value lacks.")


def _find_year(text: str) -> int | None:
    years = {int(match[0]) for match in _YEAR.finditer(text)}
    return years.pop() if len(years) == 1 else None


def _parse_day(cell: str) -> tuple[None, int] | None:
    match = re.fullmatch(r"(0?[1-9]|[12]\d|3[01])\.?", cell)
    return (None, int(match[1])) if match else None


def _parse_month(cell: str) -> tuple[int | None, int] | None:
    """From 6, "Jun", "2020-06", "202006", "06/2020", "Jun 2020" or the first day of a month."""
    cell = re.sub(r"^(\d{4}-\d\d)-01( 00:00(:00)?)?$|^01\.(\d\d\.\d{4})$", r"\1\4", cell)
    cell = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", cell)
    words = re.findall(r"[^\W_]+", cell)
    years = [int(word) for word in words if _YEAR.fullmatch(word)]
    rest = [word for word in words if not _YEAR.fullmatch(word)]
    month = len(rest) == 1 and MONTHS.get(rest[0], int(rest[0]) if rest[0].isdecimal() else 0)
    return (years[0] if years else None, month) if 1 <= month <= 12 else None
