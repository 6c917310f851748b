"""Finding the table in a text: its encoding, its separator, its rows and its header.

A file is a head of any length, then the names of the columns, then rows that each hold a date.
The separator is the one that shows a date in the most lines. The rows are those lines, and the
header is read upwards from the first of them. The options `header`, `time`, `time_format` and
`separator` replace each of these guesses.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.dates import (
    TIME_WORD,
    Fault,
    apply_time_format,
    is_clock,
    is_date,
    is_serial,
)

MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000
SEPARATORS = (";", "\t", "|", ",", " ")
_HEAD_LINES, _HEAD_BYTES = 600, 1 << 18  # of the text that is looked at to find the table
_HEADER_ROWS = 10
_FOOTER_LINES = 200
_LONGEST_NAME = 200
_CELLS_AT_ONCE = 1_000_000
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
# Zero bytes before a line or after a cell, as an interrupted transfer leaves them.
_PADDING = re.compile(rb"(?m)^\0++|(?<!\0)\0++(?![^\r\n\t,;])")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[.,]?")
_END_OF_HEAD = re.compile(r"\W*(werte:|values:|data:|\[data\])\W*|\W*data[\s\"]*", re.IGNORECASE)
_METADATA = re.compile(
    r"(lat|lon|alt|elev|height|höhe|breite|länge|stat|rechts|hoch|east|north).*|[xyz]|id|nr\.?|no\.?",
    re.IGNORECASE,
)
STATION = re.compile(
    r"(stations?|stn|site|gauge)([ _]?(id|abbr|name|no|nr|number|code)|/location)?|staid"
    r"|stations(name|nummer)|location|messstelle|standort|num_poste"
    r"|bureau.of.meteorology.station.number",
    re.IGNORECASE,
)
_UNITS = re.compile(
    r"[(\[].*[)\]]|(0[.,]0?1 ?|1/100? ?)?(mm|cm|in|inch|inches|kg|l/m|l/\(?s)\b.*"
    r"|°.|deg ?[CFK]|[CFK]",
)
UNIT_WORD = re.compile(r"\b(units?|einheit|enhet|unité|eenheid|values|werte)\b", re.IGNORECASE)
# These have lengths of their own, which are not the units of the values.
GAUGE_WORD = re.compile(
    r"resol|auflös|accura|genauig|bucket|wippe|diam|durchm|orifice|height|(?<!s)höhe", re.IGNORECASE
)
_LOGGER_STATISTIC = re.compile(r"|smp|tot|avg|max|min|std|wvc|tmx|tmn", re.IGNORECASE)

Row = list[str]


class UnclearLayout(InputError):
    """A refusal that may come from a wrong guess of where header, time or rain are."""


class NoTable(UnclearLayout):
    """Text without dated rows of rain or temperature."""


@dataclass(frozen=True)
class Table:
    """A table whose header has been found. Its rows are split on demand."""

    label: str
    text: bytes  # UTF-8 with \n
    separator: str
    names: list[str]  # with the row of units appended, where there is one
    aliases: list[list[str]]  # of each column, its cells in further rows of the header
    head: str  # all lines above the rows
    sample: list[Row]  # the first rows
    first_line: int  # of the rows, counted from 0
    date_column: int
    time_columns: tuple[int, ...]  # if the user names them
    time_format: str | None
    origins: np.ndarray | None  # of a text that was rewritten: the file's number of each line

    @cached_property
    def keys(self) -> list[str]:
        """The names as services spell them, whatever a spreadsheet has done to them."""
        return [name.lstrip("# ").lower().replace(" ", "_") for name in self.names]

    def find_columns(self, pattern: str) -> list[int]:
        """The columns whose keys match a regular expression; none for an empty one."""
        return [n for n, key in enumerate(self.keys) if pattern and re.fullmatch(pattern, key)]

    def fault(self, lines: np.ndarray) -> Fault:
        """What builds the errors for rows with these line numbers."""
        return partial(self._build_error, lines)

    def _build_error(self, lines: np.ndarray, row: int, what: str) -> InputError:
        line = lines[row] if self.origins is None else self.origins[lines[row] - 1]
        kind = UnclearLayout if lines[row] <= self.first_line + 2 else InputError
        return kind(f"{self.label}, line {line}: {what}")

    def blocks(self) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """Some rows at a time: their cells as text by column number, and their line numbers."""
        line = self.first_line + 1
        for cells in self._split_rows():
            lines = np.arange(line, line + len(cells))
            line += len(cells)
            keep = self._holds_data(cells, lines)
            if not keep.all():
                cells, lines = cells[keep], lines[keep]
            if len(cells):
                self._check_width(cells, lines)
                yield cells, lines

    def _split_rows(self) -> Iterator[pd.DataFrame]:
        stream = io.BytesIO(self.text)
        for _ in range(self.first_line):
            stream.readline()
        columns = len(self.names) + 1  # a spare one shows rows that are too long
        while rows := stream.read(2 * _CELLS_AT_ONCE) + stream.readline():
            # pandas pads short rows, so many of them under a wide header would fill the memory.
            if rows.count(b"\n") * columns > 20 * _CELLS_AT_ONCE:
                raise InputError(f"{self.label}: most rows are far shorter than the header.")
            # A full first row keeps pandas from taking the table's width from the data.
            lead = self.separator.join("x" * columns).encode() + b"\n"
            try:
                cells = pd.read_csv(
                    io.BytesIO(lead + rows),
                    sep=r"\s+" if self.separator == " " else self.separator,
                    header=None,
                    usecols=range(columns),
                    dtype=object,
                    na_filter=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=False,
                ).iloc[1:]
            except ValueError:
                cells = None
            # An open quote swallows the rows after it.
            if cells is None or len(cells) != rows.count(b"\n"):
                raise InputError(
                    f"{self.label}: a quotation mark is not closed on its line. Close or remove it."
                )
            yield cells

    def _holds_data(self, cells: pd.DataFrame, lines: np.ndarray) -> np.ndarray:
        """False for empty rows, repeated headers and the lines below the last date."""
        dates = cells[self.date_column].to_numpy()
        keep = (dates >= "0") & (dates < ":")  # starts with a digit
        others = np.flatnonzero(~keep)
        others = others[(cells.iloc[others] != "").any(axis=1).to_numpy()]
        keep[others] = True
        header = self.names[self.date_column]
        # Very many are no strays, but dates that start with a month's name.
        for row in others if others.size <= 1000 else ():
            date = dates[row].strip()
            if date and header.startswith(date):
                again = zip(self.names, cells.iloc[row], strict=False)
                if self.separator != " " and not all(n.startswith(c.strip()) for n, c in again):
                    raise self.fault(lines)(row, "a header with other columns. Split the file.")
                keep[row] = False
            elif not "".join(cells.iloc[row]).strip():
                keep[row] = False
        tail = np.flatnonzero(keep & (lines > self._line_count - _FOOTER_LINES))
        keep[tail[len(tail) - self._count_footer(cells.iloc[tail], lines[tail]) :]] = False
        return keep

    @cached_property
    def _line_count(self) -> int:
        return self.text.count(b"\n")

    def _count_footer(self, cells: pd.DataFrame, lines: np.ndarray) -> int:
        """How many of the last rows have no date. Those with a number in them are warned of."""
        rows = [[cell.strip() for cell in row] for row in cells.to_numpy()]
        if self.time_columns:
            dated = _hold_given_time(rows, self.time_columns, self.time_format)
        else:
            dates = (row[self.date_column] for row in rows)
            dated = [date[:1].isdigit() or is_date(date) for date in dates]
        count = dated[::-1].index(True) if any(dated) else len(rows)
        for row, line in list(zip(rows, lines, strict=True))[len(rows) - count :]:
            if any(map(_NUMBER.fullmatch, row)):
                text = " ".join(row).strip()
                cause = f"{self.label}, line {line}: left out {text[:60]!r}; it has no date."
                warn(cause, kind=IncompleteDataWarning)
        return count

    def _check_width(self, cells: pd.DataFrame, lines: np.ndarray) -> None:
        """Words beside a row are a note. A number there is one that a comma has cut in two."""
        spare = cells[len(self.names)]
        for extra in pd.unique(spare):
            if _NUMBER.fullmatch(extra.strip()):
                raise self.fault(lines)(
                    int((spare == extra).argmax()),
                    f"more cells than the header's {len(self.names)}. If numbers have a decimal "
                    "comma, separate the columns with semicolons.",
                )
        # Between spaces an empty cell leaves no trace, and its neighbours move up.
        if self.separator != " ":
            return
        numeric = {n for row in self.sample for n, c in enumerate(row) if _NUMBER.fullmatch(c)}
        last = min(max(numeric, default=0), len(self.names) - 1)  # Words after it may be absent.
        if last - self.date_column - sum(map(is_clock, self.sample[0])) > 1:
            short = (cells[last] == "").to_numpy()
            if short.any():
                raise self.fault(lines)(
                    int(short.argmax()),
                    "a cell is absent. Write NA where a value lacks, or give the widths of the "
                    "columns as separator=.",
                )


def as_utf8(content: bytes, label: str) -> bytes:
    """Text in any usual encoding as UTF-8, with a line feed after each line."""
    encoding = next((name for bom, name in _BOMS if content.startswith(bom)), None)
    start = content[:200]
    if not encoding and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding or not content.isascii() or b"\x1a" in content:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # Dates and numbers are ASCII in every code page; only names can come out wrong.
            text = content.decode(encoding or "cp1252", errors="replace")
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        text = unicodedata.normalize("NFC", text)
        content = _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text).encode()
    if b"\0" in content:
        content = _PADDING.sub(b"", content)
    if b"\0" in content:
        raise InputError(
            f"{label} is not text, NetCDF, Zarr or RADKLIM. Save a spreadsheet as .xlsx or CSV."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def first_lines(text: bytes) -> list[str]:
    """The lines in which a table is looked for."""
    return text[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1][:_HEAD_LINES]


def split_line(line: str, separator: str) -> Row:
    """The cells of one line, without quotes and padding."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def describe_layout(text: bytes, options: ReadOptions) -> str:
    """For a refusal: the lines that were looked at, and the options that say where things are."""
    lines = {n: line for n, line in enumerate(first_lines(text), start=1) if line.strip()}
    numbers = list(lines)
    # The rows start where the last long stretch of lines with mostly digits starts.
    wordy = [n for n, line in lines.items() if len(re.findall(r"\d", line)) < 0.15 * len(line)]
    seam = options.header or max((n for n in wordy if n < numbers[-1]), default=0)
    around = [n for n in numbers if n <= seam][-1:] + [n for n in numbers if n > seam][:2]
    shown = ", ".join(f"line {n}: {lines[n][:100]!r}" for n in sorted({*numbers[:2], *around}))
    return (
        f"The file has {shown or 'no text'}. To say where things are, pass header= (the number of "
        "the line with the columns' names), time= and variable= (the columns of the time and the "
        "rain, by name or number), and if need be time_format= and separator=."
    )


class _SplitLines(NamedTuple):
    """One way to split the first lines of a text."""

    separator: str
    rows: list[Row]
    date_columns: list[int | None]  # of each line, where its date stands
    time_columns: tuple[int, ...] = ()


def open_table(
    text: bytes, label: str, options: ReadOptions, origins: np.ndarray | None = None
) -> Table:
    """Find the table in a text that `as_utf8` returned."""
    if text.count(b"\n") > MAX_ROWS:
        raise InputError(f"{label} has over {MAX_ROWS:,} rows. Split it, or convert it to NetCDF.")
    skipped = max((options.header or 0) - _HEAD_LINES // 2, 0)
    lines = first_lines(text.split(b"\n", skipped)[-1])
    # No row lies above this line.
    start = options.header - skipped if options.header else _find_end_of_head(lines)
    separator, rows, date_columns, time_columns = max(
        _list_splits(lines, start, options), key=lambda split: _score_split(split, start)
    )
    counts = Counter(place for place in reversed(date_columns[start:]) if place is not None)
    if not counts:
        raise NoTable(
            f"{label} has no rows with a date and a value up to line {skipped + len(lines)}. "
            "A table needs dates such as 2020-12-31 23:55 or 31.12.2020 23:55."
        )
    date_column = counts.most_common(1)[0][0]
    filled = [n for n, row in enumerate(rows) if any(row) and n >= start]
    dated = [n for n in filled if date_columns[n] == date_column and not lines[n].startswith("#")]
    if options.header and dated and date_columns[start - 1] == date_column:
        raise UnclearLayout(f"{label}: line {options.header} is a row of data, and no header.")
    first = _find_first_row(rows, filled, dated, date_column, is_given=bool(options.header))
    sample = [rows[n] for n in dated if n >= first] or [rows[first]]
    above = [n for n in filled if n < first]
    # Rows that start like data stay data, so that a faulty first date is reported.
    while above and _is_like_data(rows[above[-1]], sample[0], date_column, alone=len(above) == 1):
        first = above.pop()
    if options.header:
        header_lines = [lines[n] for n in (start - 1, *above)]
        names, aliases = _read_given_header(header_lines, separator, sample, date_column)
    else:
        names, aliases = _read_header([lines[n] for n in above], separator, sample, date_column)
    _check_names(names, sample, separator, label)
    return Table(
        label=label,
        text=_blank_comments(text, separator, len(names)),
        separator=separator,
        names=names,
        aliases=aliases,
        head="\n".join(lines[:first]),
        sample=sample,
        first_line=skipped + first,
        date_column=date_column,
        time_columns=time_columns,
        time_format=options.time_format,
        origins=origins,
    )


def _find_end_of_head(lines: list[str]) -> int:
    """The number of a line such as "Values:" above the rows; 0 if there is none."""
    at = next((n for n, line in enumerate(lines) if _END_OF_HEAD.fullmatch(line[:300])), None)
    if at is None:
        return 0
    starts_with_digit = [line.lstrip(' "')[:1].isdigit() for line in lines]
    return at + 1 if sum(starts_with_digit[at:]) > sum(starts_with_digit[:at]) / 2 else 0


def _list_splits(lines: list[str], start: int, options: ReadOptions) -> Iterator[_SplitLines]:
    """Each separator with the dates that it shows: written ones first, then plain numbers."""
    separators = [options.separator] if isinstance(options.separator, str) else SEPARATORS
    splits = {mark: [split_line(line, mark) for line in lines] for mark in separators}
    if not (options.time or options.time_format):
        for mark, rows in splits.items():
            yield _SplitLines(mark, rows, list(map(_find_date_column, rows)))
        for mark, rows in splits.items():
            yield _SplitLines(mark, rows, _find_serial_columns(rows))
        return
    for mark, rows in splits.items():
        headers = rows[start - 1 : start] if options.header else rows
        located = (locate_columns(options.time or (1,), names) for names in [*headers, []])
        places = next(filter(None, located), ())
        if len(places) == 1 and mark == " " and options.time_format:
            places = tuple(range(places[0], places[0] + len(options.time_format.split())))
        dated = _hold_given_time(rows, places, options.time_format)
        yield _SplitLines(mark, rows, [places[0] if has else None for has in dated], places)


def _score_split(split: _SplitLines, start: int) -> float:
    dated = sum(place is not None for place in split.date_columns[start:])
    # A space also stands between a date and its time, and in titles.
    return 0.6 * dated if split.separator == " " else dated


def locate_columns(wanted: Sequence[str | int], names: Row) -> tuple[int, ...]:
    """Columns by their names or their numbers from 1; none if any is not found."""
    spelt = [name.lstrip("# ").lower() for name in names]
    bare = [re.sub(r"\s*[(\[].*", "", name) for name in spelt]
    places = []
    for column in wanted:
        name = column.strip().lower() if isinstance(column, str) else f"column {column}"
        if name in spelt or name in bare:
            places.append((spelt if name in spelt else bare).index(name))
        elif number := re.fullmatch(r"(?:column )?([1-9]\d*)", name):
            places.append(int(number[1]) - 1)
        else:
            return ()
    return tuple(places)


def _hold_given_time(rows: list[Row], places: Sequence[int], time_format: str | None) -> list[bool]:
    """Whether each row has a time in the columns that the user names, and something else."""
    times = [
        [row[place] for place in places] if places and len(row) > max(*places, len(places)) else []
        for row in rows
    ]
    if time_format:
        texts = pd.Series([" ".join(cells) for cells in times], dtype=object)
        return apply_time_format(texts, time_format).notna().tolist()
    return [
        any(map(is_date, cells))
        or any(map(is_serial, cells[:1]))
        or (len(cells) >= 3 and all(map(_NUMBER.fullmatch, cells[:3])))
        for cells in times
    ]


def _find_date_column(row: Row) -> int | None:
    """Where the date stands, or the first of year, month and day."""
    if len(row) < 2:
        return None
    front = row[:20]
    for place, cell in enumerate(front):
        if is_date(cell):
            return place
    for place in range(len(front) - 3):
        three = " ".join(cell.removesuffix(".0") for cell in front[place : place + 3])
        if re.fullmatch(r"[12]\d{3} \d\d? \d\d?|\d\d? \d\d? [12]\d{3}", three):
            return place
    return None


def _find_serial_columns(rows: list[Row]) -> list[int | None]:
    """Any number may be a serial date, so the header must call it a date or a time."""
    named: list[int] = []
    found = []
    for row in rows:
        found.append(next((n for n in named if row[1:] and row[n:] and is_serial(row[n])), None))
        named = named or [n for n, cell in enumerate(row[:20]) if row[1:] and TIME_WORD.match(cell)]
    return found


def _cell(row: Row, place: int) -> str:
    return row[place] if place < len(row) else ""


def _find_first_row(
    rows: list[Row], filled: list[int], dated: list[int], date_column: int, *, is_given: bool
) -> int:
    """The line at which the data starts. A head can hold dates too, even small tables of them.

    Dated lines belong to the head if they are few, and either a header follows them or they are
    built unlike the rows that follow.
    """
    if not dated or is_given:
        return (dated or filled)[0]

    def find_shape(line: int) -> tuple:
        cells = rows[line][: _count_used_cells(rows[line])]
        return re.sub(r"\d+", "0", rows[line][date_column]), *map(is_date, cells)

    first = dated[0]
    for line in sorted(set(filled) - set(dated)):
        before, after = [n for n in dated if first <= n < line], [n for n in dated if n > line]
        if not before or not after or _cell(rows[line], date_column)[:1].isdigit():
            continue
        if len(before) > 30:
            break
        is_header = sum(map(bool, rows[line])) > 1
        names_above = [n for n in filled if n < first and sum(map(bool, rows[n])) > 1]
        timed = [n for n in names_above if TIME_WORD.match(_cell(rows[n], date_column))]
        if is_header and TIME_WORD.match(_cell(rows[line], date_column)) and not timed:
            return after[0]
        is_unlike = not set(map(find_shape, before)) & set(map(find_shape, after))
        is_repeat = any(rows[n] == rows[line] for n in timed) or (timed and not is_unlike)
        if not is_repeat and (is_unlike or (is_header and not names_above and len(before) <= 2)):
            first = after[0]
    return first


def _is_like_data(row: Row, model: Row, date_column: int, *, alone: bool) -> bool:
    def find_numbers(cells: Row) -> list[int]:
        return [n for n, cell in enumerate(cells) if n != date_column and _NUMBER.fullmatch(cell)]

    if _cell(row, date_column)[:1].isdigit():
        return True
    if _METADATA.fullmatch(_cell(row, date_column)) or row[0].endswith(":"):
        return False  # a row of the header, such as that of the stations' heights
    return not alone and len(row) == len(model) and find_numbers(row) == find_numbers(model) != []


def _blank_comments(text: bytes, separator: str, width: int) -> bytes:
    """The text with empty lines for comments, and for empty rows as wide as a long title."""
    if b"\n#" in text:
        text = re.sub(rb"\n#[^\n]*", b"\n", text)
    if f"\n{separator * (width + 1)}".encode() in text:
        text = re.sub(rf"\n{re.escape(separator)}+(?=\n)".encode(), b"\n", text)
    return text


def _split_header(line: str, separator: str, first_row: Row) -> Row:
    """The cells of a line of the header.

    Between spaces, a name may hold spaces too, and one name may stand over date and time.
    """
    line = line.lstrip("#").lstrip(" ")
    if separator != " ":
        return [cell[:_LONGEST_NAME] for cell in split_line(line, separator)]
    units = r"[(\[][^)\]]{0,40}[)\]]"
    words = re.findall(rf'"[^"]{{0,200}}"|[^\s(\[]+(?: ?{units})?|{units}', line)
    clock = next((place for place, cell in enumerate(first_row) if is_clock(cell)), None)
    for names in (words, re.split(r"\s{2,}|\t", line.strip())):
        names = [name.strip('"')[:_LONGEST_NAME] for name in names]
        if len(names) == len(first_row):
            return names
        if clock and len(names) == len(first_row) - 1:
            return [*names[:clock], "", *names[clock:]]
    return [word[:_LONGEST_NAME] for word in words]


def _read_given_header(
    lines: list[str], separator: str, sample: list[Row], date_column: int
) -> tuple[Row, list[Row]]:
    """The names in the line that the user gave, with the units from any line below it.

    If the line does not fit the rows, the columns have no names and go by their numbers.
    """
    names, *below = (_split_header(line, separator, sample[0]) for line in lines)
    width = _find_usual_width(sample)
    if len(names) < width or (separator == " " and len(names) > max(map(len, sample))):
        names = [""] * max(map(_count_used_cells, sample))
    units = next(filter(_holds_units, below), []) + [""] * len(names)
    return list(map(_append_units, names, units)), [[] for _ in names]


def _read_header(
    lines: list[str], separator: str, sample: list[Row], date_column: int
) -> tuple[Row, list[Row]]:
    """The name of each column, and its cells in further rows, from the lines above the data."""
    width = _find_usual_width(sample)
    names: Row = []
    units: Row = []
    others: list[Row] = []
    for line in reversed(lines[-_HEADER_ROWS:]):
        row = _split_header(line, separator, sample[0]) or [""]
        is_key = row[0].endswith(":") and not TIME_WORD.match(row[0])
        is_title = separator == " " or _count_used_cells(row) < 2
        if is_key or is_date(_cell(row, date_column)) or (names and is_title):
            break
        if _holds_units(row):
            is_for_columns = not names or not row[0] or UNIT_WORD.search(row[0])
            if is_for_columns and not units and not GAUGE_WORD.search(row[0]):
                units = row
        elif names or not _holds_names(row, date_column):
            others.insert(0, row)
        elif len(row) < width and (separator == " " or len(lines) == 1 or all(row)):
            return row, []  # too short, which `_check_names` reports
        else:
            names = row + [""] * (width - len(row))
    if not names:
        count = len(units) if len(units) >= width else max(map(_count_used_cells, sample))
        names, others = [""] * count, [row for row in others[-1:] if len(row) > 1]
    units = [*units, *[""] * len(names)]
    others = [_fill_merged(row + [""] * (len(names) - len(row)), date_column) for row in others]
    aliases = [[row[place] for row in others if row[place]] for place in range(len(names))]
    # A name that stands higher up leaves the row of names empty, as a merged cell does.
    for place, name in enumerate(names):
        if not name and aliases[place] and (place <= date_column or units[place].strip("-")):
            names[place] = aliases[place][-1]
    return list(map(_append_units, names, units)), aliases


def _check_names(names: Row, sample: list[Row], separator: str, label: str) -> None:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{label} has over {MAX_COLUMNS:,} columns. Keep those that you need.")
    width = _find_usual_width(sample)
    if len(names) < width or (separator == " " and len(names) > max(map(len, sample))):
        raise UnclearLayout(
            f"{label}: the header has {len(names)} cells and the rows have {width}. Give each "
            "column one name; with a decimal comma, separate them by semicolons."
        )


def _holds_units(row: Row) -> bool:
    # Beside these, "mm" is a month or a minute.
    spelled_out = any(re.fullmatch("yy|yyyy|jjjj|year|jahr|dd|tt|hh", cell.lower()) for cell in row)
    cells = [cell for cell in row if not (spelled_out and cell.lower() == "mm")]
    return any(_UNITS.fullmatch(cell) or cell in ("-", "MM") for cell in cells)


def _holds_names(row: Row, date_column: int) -> bool:
    if len(row) < 2 or all(map(_LOGGER_STATISTIC.fullmatch, row)):
        return False
    words = sum(bool(re.search(r"[^\W\d]", cell)) for cell in row)
    numbered = TIME_WORD.match(_cell(row, date_column)) and any(row[date_column + 1 :])
    return words > 1 or bool(numbered) or (not row[0] and bool(row[1]))


def _fill_merged(row: Row, date_column: int) -> Row:
    """A merged cell has its text in its first column only; repeat it in the others."""
    for place in range(date_column + 2, len(row)):
        row[place] = row[place] or row[place - 1]
    return row


def _append_units(name: str, units: str) -> str:
    units = re.sub(r"^[(\[](.*)[)\]]$", r"\1", units)
    if units in ("", "-", *re.findall(r"[(\[]([^)\]]*)", name)):
        return name
    return f"{name} ({units})".strip()


def _count_used_cells(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _find_usual_width(rows: list[Row]) -> int:
    """The commonest number of cells; of two as common the smaller, as notes lengthen a row."""
    return Counter(sorted(map(_count_used_cells, rows))).most_common(1)[0][0]
