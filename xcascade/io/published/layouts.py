"""Finding design depths among rows of text.

A file may hold titles, notes and several tables. A table has one of three layouts:

- wide: a row for each duration, and a column for each return period;
- turned: a row for each return period, and a column for each duration;
- long: a row for each value, with a column of durations and one of return periods.

Columns may stand in any order. Each table is brought into one form, `_DepthTable`, and from there
into a list of `Entry`. A row of depths that cannot be placed is refused: it is never dropped, and
never taken for a header.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.cf.units import to_mm
from xcascade.errors import InputError
from xcascade.io.published.headings import (
    ANNUAL_SERIES,
    DURATION,
    FOOTNOTE,
    FREQUENCY,
    PERIOD,
    PROBABILITY,
    ReturnPeriod,
    WrittenPeriod,
    find_rain_units,
    read_duration,
    read_number,
    read_period,
    read_role,
    read_time_unit,
    reconcile_periods,
    strip_footnote_marks,
    to_whole_minutes,
)

LAYOUT = (
    "It needs return periods in years across its header, such as 'duration,2,10', and a row of "
    "depths in mm for each duration, such as '5min,7.1,10.4'."
)
MM_PER_MINUTE_OF_YIELD = 0.006  # 1 l/(s ha) is so many mm a minute

_MOST_CELLS = 2_000_000
_VALUE = re.compile(r"depth|intensi|rain|precip|nieder|regen|höhe|value|wert|amount")
_NO_VALUE = re.compile(r"|na|nan|n/a|[-–]+|-99[.,]9")
_OTHER_QUANTITY = re.compile(r"change|error|factor|raised|scale|location|shape|threshold|future")
_SUMS = re.compile(r"(totals?|sum|summe|gesamt|mean|average|mittel):?")
_SCENARIO = re.compile(r"(?<![a-z])(rcp|ssp) ?\d")
# One cell of a line whose cells are parted by spaces, such as "15 min" or "2 years (mm)".
_SPACED_CELL = re.compile(
    r"(?:[a-z]+ ?= ?)?[\d.,]+ (?:in \d+|[a-z%]+[.:]?(?= |$))(?: [(\[][^)\]]*[)\]]+)?"
    r"|(?:return period|recurrence interval|\S+)(?: [(\[][^)\]]*[)\]]+)?"
)

Rows = list[list[str]]


class Entry(NamedTuple):
    """One value of a table."""

    duration: int  # in minutes
    return_period: float  # the recurrence interval in years
    annual_period: float  # 1 / probability, if the table counts years with an exceedance; else 0
    role: str  # "depth", its "lower" or "upper" bound, its standard "error", or its "tolerance"
    value: float  # mm, or per cent for a tolerance
    units: str  # as written; empty if the table names none


@dataclass(frozen=True)
class _DepthTable:
    """One table with durations down. Its text is in lower case."""

    names: list[str]  # the heading of each column, joined from all of its rows
    duration_columns: list[int]
    value_columns: list[int]
    # The table's rarities under each name that it gives them, such as "ari" and "aep". There is one
    # for each value column, or in the long layout one for each row.
    periods: dict[str, list[WrittenPeriod]]
    body: Rows
    is_long: bool = False


def read_text(text: str, label: str) -> list[Entry]:
    """The values of a text whose cells are parted by ; tab | , or spaces."""
    lines = [line.lstrip("# ") for line in text.lower().split("\n")]
    for separator in ";\t|,":
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        if entries := read_rows(rows, label):
            return entries
    return read_rows([_split_at_spaces(line) for line in lines], label)


def _split_at_spaces(line: str) -> list[str]:
    line = " ".join(line[:2000].split())
    return [line] if FOOTNOTE.fullmatch(line) else _SPACED_CELL.findall(strip_footnote_marks(line))


def read_rows(rows: Rows, label: str) -> list[Entry]:
    """The values of all tables among the rows, but for those of future scenarios."""
    rows = _tidy(rows, label)
    tables: list[tuple[list[str], _DepthTable]] = []  # each with the lines above it
    at = end = 0
    while at < len(rows):
        if found := _find_table(rows, at, end, label):
            tables.append((_join_cells(rows[end:at]), found[0]))
            at = end = found[1]
            continue
        if tables and _continues(rows[at], rows[end - 1], directly=at == end):
            raise _no_duration(rows[end], label)
        at += 1
    present = [(title, t) for title, t in tables if not _SCENARIO.search(" ".join(title[-1:]))]
    footer = _join_cells(rows[end:])
    # The first title holds for the later tables too, unless theirs say otherwise.
    return [
        entry
        for title, table in present or tables
        for entry in _list_entries(table, [title, tables[0][0], footer], label)
    ]


def _tidy(rows: Rows, label: str) -> Rows:
    """Rows of equal length in lower case, without empty rows, sums and marks. Footnotes go last."""
    kept, footnotes = [], []
    for row in rows:
        cells = [" ".join(cell[:300].lower().split()) for cell in row]
        first, *others = list(filter(None, cells)) or [""]
        if FOOTNOTE.fullmatch(first) and not any(map(read_period, others)):
            footnotes.append([" ".join([first, *others])])
        elif first and not _SUMS.fullmatch(first):
            kept.append([strip_footnote_marks(cell) for cell in cells])
    rows = [row for row in kept + footnotes if any(row)]
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MOST_CELLS:
        raise InputError(f"{label} has too many cells for the table of one place. {LAYOUT}")
    return [row + [""] * (width - len(row)) for row in rows]


def _join_cells(rows: Rows) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows]


def _is_number(cell: str) -> bool:
    return bool(np.isfinite(read_number(cell)))


def _no_duration(row: list[str], label: str) -> InputError:
    return InputError(
        f"{label}: the row '{_join_cells([row])[0][:60]}' has no duration or return period that "
        f"can be read. Correct or delete it. {LAYOUT}"
    )


def _continues(row: list[str], last_row: list[str], *, directly: bool) -> bool:
    """Whether a row after a table's `last_row` holds more of its depths.

    Directly below the table, its label may be faulty. Further down, the label must be in order.
    """
    if any(map(_is_heading, row)):
        return False
    pairs = list(zip(row, last_row, strict=True))
    if directly:
        unlike = sum(_is_number(cell) != _is_number(above) for cell, above in pairs)
        numbers = sum(map(_is_number, row))
        return numbers > 0 and unlike <= 1 and numbers >= sum(map(bool, last_row)) - 1
    return any(map(_is_number, row)) and all(
        bool(read_duration(cell)) == bool(read_duration(above)) for cell, above in pairs
    )


def _is_heading(cell: str) -> bool:
    return bool(DURATION.search(cell) or _names_rarity(cell)) and not read_duration(cell)


def _names_rarity(name: str) -> bool:
    return any(words.search(name) for words in (PERIOD, PROBABILITY, FREQUENCY))


def _is_wordy(row: list[str]) -> bool:
    """Whether a row may be a further line of a header: units, symbols, a caption."""
    return not any(re.search(r"(?<![a-z-])\d", cell) for cell in row)


def _is_further_rarity(row: list[str]) -> bool:
    """Whether a row repeats a header's return periods in another form, such as frequencies."""
    words = [cell for cell in row if cell and not read_period(cell)]
    return len(words) == 1 and _names_rarity(words[0]) and not DURATION.search(words[0])


def _find_table(rows: Rows, at: int, free: int, label: str) -> tuple[_DepthTable, int] | None:
    """The table whose header is row `at`, and the row after its last.

    Rows before `free` belong to an earlier table.
    """
    header, first = rows[at], at + 1
    if sum(map(bool, header)) < 2 and not (any(header[1:]) and read_period("".join(header))):
        return None
    while first < min(at + 4, len(rows)) and (
        _is_wordy(rows[first]) or _is_further_rarity(rows[first])
    ):
        first += 1
    if first == len(rows):
        return None
    if turned := _find_turned_table(rows, at, first):
        return turned
    below = [row for row in rows[at + 1 : first] if _is_wordy(row)]
    above = [row for row in rows[max(at - 1, free) : at] if _is_wordy(row) and any(row[1:])]
    header = _fill_merged_cells(header, below)
    names = [" ".join(filter(None, cells)) for cells in zip(header, *below, *above, strict=True)]
    period_columns = [n for n, cell in enumerate(header) if read_period(cell)]
    duration_columns = _find_duration_columns(header, names, rows[first], period_columns)
    if not duration_columns:
        return None
    last = first
    while last < len(rows) and any(read_duration(rows[last][n]) for n in duration_columns):
        last += 1
    body = rows[first:last]
    if not body:
        is_header = DURATION.search(names[duration_columns[0]]) and period_columns
        has_depths = all(_is_number(rows[first][n]) for n in period_columns)
        if is_header and has_depths and not any(map(_is_heading, rows[first])):
            raise _no_duration(rows[first], label)
        return None
    if not period_columns:
        table = _read_long_table(names, duration_columns, body, label)
        return None if table is None else (table, last)
    corner = duration_columns[0]
    if _is_data_row(header, corner, period_columns, rows[max(at - 1, free) : at], body[0]):
        raise _no_duration(header, label)
    periods = {}
    for row in (header, *(row for row in rows[at + 1 : first] if not _is_wordy(row))):
        if all(written := [read_period(row[n]) for n in period_columns]):
            periods[row[corner]] = list(filter(None, written))
    table = _DepthTable(names, duration_columns, period_columns, periods, body)
    _check_wide_table(table, header, label)
    return table, last


def _fill_merged_cells(header: list[str], below: Rows) -> list[str]:
    """A merged cell has its text in its first column only."""
    filled = list(header)
    for n in range(1, len(header)):
        if not header[n] and read_period(filled[n - 1]) and any(row[n] for row in below):
            is_duration = any(DURATION.search(row[n]) for row in below)
            filled[n] = "" if is_duration else filled[n - 1]
    return filled


def _find_duration_columns(
    header: list[str], names: list[str], first_row: list[str], period_columns: list[int]
) -> list[int]:
    """Those named so; else one whose name or cells have a unit of time; else the leftmost."""
    others = [
        n
        for n, cell in enumerate(header)
        if n not in period_columns and (names[n] or first_row[n]) and not cell[:1].isdigit()
    ]
    timed = [n for n in others if read_time_unit(names[n]) or _has_time_unit(first_row[n])]
    leftmost = next(n for n, cell in enumerate(first_row) if cell or header[n])
    columns = [n for n in others if DURATION.search(names[n])]
    columns = columns or timed[:1] or [n for n in others if n == leftmost]
    if not columns or read_duration(header[columns[0]]):
        return []
    # Some tables give short durations in one column and long ones in the next.
    if period_columns:
        neighbours = range(columns[0] + 1, min(period_columns))
        columns += [n for n in timed if n in neighbours and n not in columns]
    return columns


def _has_time_unit(cell: str) -> bool:
    duration = read_duration(cell)
    return bool(duration and duration.unit)


def _is_data_row(
    row: list[str], corner: int, columns: list[int], rows_above: Rows, row_below: list[str]
) -> bool:
    """Whether a seeming header of bare numbers is a row of depths with a faulty label."""
    label = row[corner]
    if not all(_is_number(row[n]) for n in columns):
        return False
    if re.search(r"\d", label) and read_time_unit(label):
        return True
    if _is_heading(label):
        return False
    # It stands under the true header, or under another such row.
    if any(all(re.search(r"\d", above[n]) for n in columns) for above in rows_above):
        return True
    # Return periods grow far faster across a table than depths do.
    ratios = np.array([read_number(row_below[n]) / read_number(row[n]) for n in columns])
    return bool(ratios.size > 1 and 0 < ratios.max() < 1.25 * ratios.min())


def _check_wide_table(table: _DepthTable, header: list[str], label: str) -> None:
    corner = table.names[table.duration_columns[0]]
    if PERIOD.search(corner) and not DURATION.search(corner):
        raise InputError(
            f"{label} has '{corner}' down its first column. Write the durations across it with "
            "their units, such as '5 min', or turn the table."
        )
    taken = {*table.duration_columns, *table.value_columns}
    for n in sorted(set(range(len(header))) - taken):
        is_unclear = re.search(r"\d|^(nan?|n/a|inf\w*)$", header[n])
        if is_unclear and not _OTHER_QUANTITY.search(header[n]):
            raise InputError(f"{label} has a column '{header[n]}' that is not clear. {LAYOUT}")
        # A column without a name on the far left only counts the rows.
        if n > min(taken) and not table.names[n] and any(row[n] for row in table.body):
            raise InputError(f"The rows of {label} differ in length from its header. {LAYOUT}")


def _find_turned_table(rows: Rows, at: int, first: int) -> tuple[_DepthTable, int] | None:
    """`_find_table` for a header of durations with their units, and a body from row `first`."""
    header = rows[at]
    across = [n for n, cell in enumerate(header) if _has_time_unit(cell)]
    others = [n for n, cell in enumerate(header) if n not in across and (cell or rows[first][n])]
    if not across or any(header[n][:1].isdigit() and _is_number(header[n]) for n in others):
        return None
    down = [n for n in others if _names_rarity(header[n])] or others[:1]
    last = first
    while down and last < len(rows) and all(read_period(rows[last][n]) for n in down):
        last += 1
    if last == first:
        return None
    body = rows[first:last]
    periods = {header[n]: [period for row in body if (period := read_period(row[n]))] for n in down}
    corner = " ".join([header[down[0]], *_join_cells(rows[at + 1 : first])])
    names = [corner, *(row[down[0]] for row in body)]
    turned = [[row[n] for row in (header, *body)] for n in across]
    return _DepthTable(names, [0], list(range(1, len(names))), periods, turned), last


def _read_long_table(
    names: list[str], duration_columns: list[int], body: Rows, label: str
) -> _DepthTable | None:
    others = [n for n, name in enumerate(names) if name and n not in duration_columns]
    down = [n for n in others if PERIOD.search(names[n]) and not _OTHER_QUANTITY.search(names[n])]
    if not down:
        return None
    periods = {names[n]: [period for row in body if (period := read_period(row[n]))] for n in down}
    if any(len(written) < len(body) for written in periods.values()):
        raise InputError(f"{label} has a row without a return period. Fill it in or drop it.")
    free = [n for n in others if n not in down]
    values = [
        n
        for n in free
        if not _OTHER_QUANTITY.search(names[n])
        and (_VALUE.search(names[n]) or find_rain_units(names[n]) or read_role(names[n]) != "depth")
    ]
    # Among many, as in a file of `return_levels`, only the depth and its bounds count.
    named = [n for n in values if names[n].startswith("depth") or read_role(names[n]) != "depth"]
    if len(values) > 2 and named:
        values = named
    elif not values and len(free) == 1:
        values = free
    return _DepthTable(names, duration_columns, values, periods, body, is_long=True)


def _list_entries(table: _DepthTable, titles: list[list[str]], label: str) -> Iterator[Entry]:
    """The values of a table. `titles` are the lines that may describe it, the nearest first."""
    names, caption = table.names, " ".join(titles[0][-1:])
    minutes = _read_minutes(table, titles, label)
    # In the wide layouts, the corner may name the units of all columns.
    corner = " ".join(name for n, name in enumerate(names) if n not in table.value_columns)
    shared = [] if table.is_long else [corner]
    context = "" if table.is_long else " ".join([*names, caption])
    annual = bool(ANNUAL_SERIES.search(" ".join(titles[0] + titles[1])))
    periods = reconcile_periods(table.periods, context, label, annual=annual)
    for position, column in enumerate(table.value_columns):
        role = _read_column_role(names[column], caption)
        units = "%"
        if role != "tolerance":
            units = _choose_units([[names[column]], shared, *titles], label)
        if not units and "intensi" in " ".join([names[column], *shared]):
            raise InputError(f"{label} holds intensities without units. Add them, as in (mm/h).")
        for n, (row, length) in enumerate(zip(table.body, minutes, strict=True)):
            if not row[column] and role == "depth" and not table.is_long:
                raise InputError(
                    f"The rows of {label} differ in length: {length} min has nothing under "
                    f"'{names[column]}'. Fill it in, or write NA."
                )
            if _NO_VALUE.fullmatch(row[column]):
                continue
            value = read_number(re.sub(r"(?<=\d) ?[a-e]$", "", row[column]))  # a footnote's letter
            if not (np.isfinite(value) and (value > 0 or role != "depth")):
                raise InputError(
                    f"{label} has '{row[column]}' for {length} min and '{names[column]}', which is "
                    "no depth. Correct it, or write NA."
                )
            period: ReturnPeriod = periods[n if table.is_long else position]
            yield Entry(length, *period, role, value * _scale_to_mm(units, length), units)


def _read_column_role(name: str, caption: str) -> str:
    """A table's caption can make all of its columns bounds or errors."""
    if bound := re.search(r"(upper|lower|obere|untere) ?(bound|limit|grenze)", caption):
        return read_role(bound[0])
    return "error" if re.search(r"standard (error|deviation)", caption) else read_role(name)


def _scale_to_mm(units: str, minutes: int) -> float:
    if units == "l/(s ha)":
        return MM_PER_MINUTE_OF_YIELD * minutes
    conversion = to_mm(units, minutes)
    return conversion.scale if conversion else 1.0


def _read_minutes(table: _DepthTable, titles: list[list[str]], label: str) -> list[int]:
    """Each row's duration. Its unit is in the cell, else in the heading, else in a title."""
    words = re.findall(
        r"(?:durations?|dauer\w*)(?: d)?(?: are| is)?(?: given)?(?: in |:? ?[(\[]|: )(?:in )?(\w+)",
        " ".join(line for title in titles for line in title),
    )
    title_unit = next(filter(None, (read_time_unit(f"({word})") for word in words)), None)
    units = {n: read_time_unit(table.names[n]) or title_unit for n in table.duration_columns}
    durations = []
    for row in table.body:
        written = [
            cell._replace(unit=cell.unit or units[n])
            for n in table.duration_columns
            if (cell := read_duration(row[n]))
        ]
        # The smallest unit is the least rounded.
        durations.append(min(written, key=lambda duration: duration.unit or np.inf))
    return to_whole_minutes(durations, label)


def _choose_units(texts: list[list[str]], label: str) -> str:
    """From the nearest text that names any. Units in brackets beat those in a sentence."""
    for lines in texts:
        named = list(dict.fromkeys(unit for line in lines for unit in find_rain_units(line)))
        if len(named) > 1:
            in_brackets = find_rain_units(" ".join(re.findall(r"[(\[].*?[)\]]+", " ".join(lines))))
            if len(in_brackets) != 1:
                raise InputError(
                    f"{label} names the units {' and '.join(named)}. Put the right one in the "
                    "heading of each column, as in '2 years (mm)'."
                )
            return in_brackets[0]
        if named:
            return named[0]
    return ""
