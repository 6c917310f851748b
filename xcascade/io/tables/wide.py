"""Wide tables: a row for each day or month, or a column for each month."""

import calendar
import re
from collections.abc import Iterator
from typing import NamedTuple

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError
from xcascade.io.tables.dates import MONTHS, is_date
from xcascade.io.tables.header import STATION, TIME_WORD, split
from xcascade.io.tables.text import SEPARATORS
from xcascade.io.tables.time_columns import part_of

_LABEL = re.compile(
    r"([^\W\d]*)[ _.]?(\d\d?)(?:[:h.]?(\d\d)(?::00)?)?\.?( ?(?:-|–|to|bis) ?[\d:]+)? ?(?:h|uhr)?"
)
_UNITS = re.compile(r" ?[(\[](.*)[)\]]$")
_STATIONS = re.compile(r"st|sta.*|stn|gauge|site|sample|member|cell|id|no|nr|[xy]|lat|lon")
_YEAR = re.compile(r"(?<![\d.,])(1[6-9]|2[0-4])\d\d(?![\d,]|\.\d)")

Lines = Iterator[tuple[int, str]]
Row = tuple[int, list[str], int]  # the line's number, its cells, and how many it had
Values = Iterator[tuple[int, list[str], str, int]]  # the same two, the time and the column


class Wide(NamedTuple):
    line: int  # counted from 0
    separator: str
    across: str  # "steps", "days" or "months"
    labels: dict[int, int]  # by column: minutes, or the day or month
    units: str


def header_in(lines: list[str]) -> Wide | None:
    numeric = 0
    for number, line in enumerate(lines):
        if (numeric := numeric + line.lstrip(' "')[:1].isdigit()) > 20:
            break  # These are rows already.
        for separator in SEPARATORS:
            cells = split(line.lower().lstrip("# "), separator)
            cells = [cell.removesuffix(".0") for cell in cells]
            if any(map(is_date, cells[:3])):
                continue
            if len(cells) > 4 and (found := _across([_UNITS.sub("", cell) for cell in cells])):
                units = {match[0] for cell in cells if (match := _UNITS.search(cell))}
                return Wide(number, separator, *found, units.pop() if len(units) == 1 else "")
    return None


def _across(cells: list[str]) -> tuple[str, dict[int, int]] | None:
    months = {
        n: MONTHS[cell.strip(".")] for n, cell in enumerate(cells) if cell.strip(".") in MONTHS
    }
    if sorted(months.values()) == list(range(1, 13)):
        return "months", months
    found = {n: m for n, cell in enumerate(cells) if (m := _LABEL.fullmatch(cell))}
    words = {match[1] for match in found.values()}
    others = [cell[:1].isdigit() for n, cell in enumerate(cells) if n not in found]
    if not others or any(others) or len(words) != 1 or _STATIONS.fullmatch(words.pop()):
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


def lengthened(lines: list[tuple[int, str]], wide: Wide, label: str) -> Lines:
    """The title, and then a row for each value, between tabs."""
    header = split(lines[wide.line][1].lstrip("# "), wide.separator)
    keys = {n: name for n, name in enumerate(header) if n not in wide.labels}
    station = [n for n, name in keys.items() if STATION.fullmatch(name)][:1]
    front = [n for n in keys if n < min(wide.labels) and n not in station]
    if not any(_names_date(keys[n]) for n in front):  # "Year" after December is its sum.
        front += [n for n in keys if n > max(wide.labels) and _names_date(keys[n])]
    yield from ((n, "# " + " ".join(line.lstrip("#").split())) for n, line in lines[: wide.line])
    yield wide.line + 1, "# " + " ".join(keys.values())
    rows = []
    for number, line in lines[wide.line + 1 :]:
        cells = split(line, wide.separator)
        cells = [cell.removesuffix(".0") if n in keys else cell for n, cell in enumerate(cells)]
        if wide.separator != " " and any(cells[len(header) :]):
            raise InputError(f"{label}, line {number}: more cells than the header's {len(header)}.")
        if any(cells) and not line.startswith("#"):
            rows.append((number, cells + [""] * (len(header) - len(cells)), len(cells)))
    if wide.across == "steps":
        names, values = _row_per_day(rows, header, front, wide, label)
    else:
        title = " ".join(line for _, line in lines[: wide.line + 1])
        names, values = ["date"], _days(rows, header, front, wide, title, label)
    yield wide.line + 1, "\t".join([*(["station"] * len(station)), *names, f"value{wide.units}"])
    for number, cells, when, place in values:
        yield number, "\t".join([*(cells[n] for n in station), when, cells[place]])


def _names_date(name: str) -> bool:
    return part_of(name.lower()) in ("year", "month", "day") or bool(TIME_WORD.match(name))


def _row_per_day(
    rows: list[Row], header: list[str], front: list[int], wide: Wide, label: str
) -> tuple[list[str], Values]:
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

    def values() -> Values:
        for number, cells, width in rows:
            if re.search(r"\d", date := "\t".join(cells[n] for n in dates)):
                _check_width(wide, width, len(header), f"{label}, line {number}")
                for place, clock in zip(wide.labels, clocks, strict=True):
                    yield number, cells, f"{date}\t{clock}", place

    return [*(header[n] or "date" for n in dates), "end" if end else "time"], values()


def _days(
    rows: list[Row], header: list[str], front: list[int], wide: Wide, title: str, label: str
) -> Values:
    """Of a row for each month, or of a row for each day of the month under the twelve months."""
    parts = {part_of(header[n].lower()) or header[n].lower(): n for n in front}
    by_month = wide.across == "days"
    own = parts.get("month", parts.get("mm")) if by_month else parts.get("day")
    if not front or (not by_month and own is None and parts.get("year") == front[-1]):
        raise InputError(f"The values of {label} are monthly, or lack a date; give daily data.")
    own = front[-1] if own is None else own
    note_assumption(
        f"Each row is a {'month' if by_month else 'day of the month'}, its values are days."
    )
    year = _year_in(title)
    for number, cells, width in rows:
        where = f"{label}, line {number}"
        when = _month_of(cells[own].lower()) if by_month else _day_of(cells[own])
        if when is None or cells[min(wide.labels) :] == header[min(wide.labels) :]:
            filled = [cell for cell in cells if cell]
            numbered = re.match(r"\d", cells[own]) and not _YEAR.fullmatch(cells[own])
            if when is None and len(filled) > 12 and numbered:
                raise InputError(f"{where}: {cells[own][:40]!r} is no month or day. Correct it.")
            year = _year_in(" ".join(filled[: 1 if len(filled) > 6 else 6])) or year
            continue  # a title, the header again, or sums
        year = when[0] or _year_in(cells[parts["year"]] if "year" in parts else "") or year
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


def _check_width(wide: Wide, width: int, wanted: int, where: str) -> None:
    if wide.separator == " " and width < wanted:
        raise InputError(f"{where}: a cell is absent. Write NA where a value lacks.")


def _year_in(text: str) -> int | None:
    years = {int(match[0]) for match in _YEAR.finditer(text)}
    return years.pop() if len(years) == 1 else None


def _day_of(cell: str) -> tuple[None, int] | None:
    match = re.fullmatch(r"(0?[1-9]|[12]\d|3[01])\.?", cell)
    return (None, int(match[1])) if match else None


def _month_of(cell: str) -> tuple[int | None, int] | None:
    """From 6, "Jun", "2020-06", "202006", "06/2020", "Jun 2020" or the first day of a month."""
    cell = re.sub(r"^(\d{4}-\d\d)-01( 00:00(:00)?)?$|^01\.(\d\d\.\d{4})$", r"\1\4", cell)
    cell = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", cell)
    words = re.findall(r"[^\W_]+", cell)
    years = [int(word) for word in words if _YEAR.fullmatch(word)]
    rest = [word for word in words if not _YEAR.fullmatch(word)]
    month = len(rest) == 1 and MONTHS.get(rest[0], int(rest[0]) if rest[0].isdecimal() else 0)
    return (years[0] if years else None, month) if 1 <= month <= 12 else None
