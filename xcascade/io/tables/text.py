"""Delimited text: its encoding, its separator, its header and its cells."""

import codecs
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from xcascade.errors import InputError, warn
from xcascade.io.tables.dates import Fault, is_clock, is_date, is_serial
from xcascade.io.tables.header import TIME_WORD, header_of, split

MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000
_TITLE_LINES = 500
_HEAD_BYTES = 1 << 18
_CELLS_AT_ONCE = 1_000_000
SEPARATORS = (";", "\t", "|", ",", " ")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_METADATA = re.compile(
    r"(lat|lon|alt|elev|height|höhe|breite|länge|stat|rechts|hoch|east|north).*|[xyz]|id|nr\.?|no\.?",
    re.IGNORECASE,
)


class NoTable(InputError):
    """Text without dated rows of rain or temperature."""


@dataclass(frozen=True)
class RowBlock:
    """Some rows of a table."""

    cells: pd.DataFrame  # text, by column number
    lines: np.ndarray  # their line numbers


@dataclass(frozen=True)
class Table:
    """A table whose header has been found. Its rows are split on demand."""

    label: str
    text: bytes  # UTF-8 with \n
    separator: str
    names: list[str]  # with the row of units appended, where there is one
    others: list[list[str]]  # of each column, its cells in further rows of the header
    title: str  # all lines above the rows
    sample: list[list[str]]  # the first rows
    date_column: int
    first_line: int  # counted from 0
    serial: bool  # whether the dates are plain numbers
    origins: np.ndarray | None  # of a text that was rewritten: the file's number of each line

    @cached_property
    def keys(self) -> list[str]:
        """The names as services spell them, whatever a spreadsheet has done to them."""
        return [name.lstrip("# ").lower().replace(" ", "_") for name in self.names]

    def fault(self, lines: np.ndarray) -> Fault:
        return partial(self._fault, lines)

    def _fault(self, lines: np.ndarray, row: int, what: str) -> InputError:
        line = lines[row] if self.origins is None else self.origins[lines[row] - 1]
        return InputError(f"{self.label}, line {line}: {what}")

    def blocks(self) -> Iterator[RowBlock]:
        line = self.first_line + 1
        for cells in self._split():
            lines = np.arange(line, line + len(cells))
            line += len(cells)
            keep = self._holds_data(cells, lines)
            if not keep.all():
                cells, lines = cells[keep], lines[keep]
            if len(cells):
                self._check_width(cells, lines)
                yield RowBlock(cells, lines)

    def _split(self) -> Iterator[pd.DataFrame]:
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
                with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                    cells = pd.read_csv(
                        io.BytesIO(lead + rows),
                        sep=r"\s+" if self.separator == " " else self.separator,
                        header=None,
                        dtype=object,
                        na_filter=False,
                        skip_blank_lines=False,
                        skipinitialspace=True,
                        low_memory=False,
                    ).iloc[1:]
            except (ValueError, pd.errors.ParserWarning) as error:
                before = self.text.count(b"\n", 0, stream.tell() - len(rows))
                if long := re.search(r"fields in line (\d+)", str(error)):
                    raise self._too_long(np.array([before + int(long[1]) - 1]), 0) from None
                cells = None
            # An open quote swallows the rows after it.
            if cells is None or len(cells) != rows.count(b"\n"):
                raise InputError(
                    f"{self.label}: a quotation mark is not closed on its line. Close or remove it."
                )
            yield cells

    def _holds_data(self, cells: pd.DataFrame, lines: np.ndarray) -> np.ndarray:
        """False for empty rows, repeated headers and a closing row of totals."""
        dates = cells[self.date_column].to_numpy()
        keep = (dates >= "0") & (dates < ":")
        others = np.flatnonzero(~keep)
        others = others[(cells.iloc[others] != "").any(axis=1).to_numpy()]
        if others.size > 1000:  # not strays: dates that start with a month's name, or no dates
            keep[others] = True
            return keep
        header = self.names[self.date_column]
        for row in others:
            date = dates[row].strip()
            text = " ".join(cells.iloc[row]).strip()
            if not text:
                continue
            if date and header.startswith(date):
                again = zip(self.names, cells.iloc[row], strict=False)
                if self.separator != " " and not all(n.startswith(c.strip()) for n, c in again):
                    raise self._fault(lines, row, "a header with other columns. Split the file.")
                continue
            if is_date(date) or not self._is_footer(lines[row]):
                keep[row] = True
            else:
                warn(f"{self.label}, line {lines[row]}: left out {text[:60]!r}; it has no date.")
        return keep

    @cached_property
    def _lines(self) -> int:
        return self.text.count(b"\n")

    def _is_footer(self, line: int) -> bool:
        if (rest := self._lines - line + 1) > 20:
            return False
        tail = self.text[-_HEAD_BYTES:].decode(errors="ignore").split("\n")[-rest - 1 :]
        rows = (split(text, self.separator) for text in tail)
        return all(_date_column(row) != self.date_column for row in rows)

    def _check_width(self, cells: pd.DataFrame, lines: np.ndarray) -> None:
        for extra in pd.unique(cells[len(self.names)]):
            if extra.strip():
                raise self._too_long(lines, int((cells[len(self.names)] == extra).argmax()))
        # Between spaces an empty cell leaves no trace, and its neighbours move up.
        values = len(self.names) - self.date_column - 1 - sum(map(is_clock, self.sample[0]))
        if self.separator == " " and values > 1:
            short = (cells[len(self.names) - 1] == "").to_numpy()
            if short.any():
                raise self._fault(
                    lines, int(short.argmax()), "a cell is absent. Write NA where a value lacks."
                )

    def _too_long(self, lines: np.ndarray, row: int) -> InputError:
        return self._fault(
            lines,
            row,
            f"more cells than the header's {len(self.names)}. If numbers have a decimal comma, "
            "separate the columns with semicolons.",
        )


def first_lines(text: bytes) -> list[str]:
    return text[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1][: _TITLE_LINES + 100]


def open_table(text: bytes, label: str, origins: np.ndarray | None = None) -> Table:
    """`text` is as `as_utf8` returns it."""
    if text.count(b"\n") > MAX_ROWS:
        raise InputError(f"{label} has over {MAX_ROWS:,} rows. Split it, or convert it to NetCDF.")
    lines = first_lines(text)
    splits = {mark: [split(line, mark) for line in lines] for mark in SEPARATORS}
    places = {(mark, False): list(map(_date_column, rows)) for mark, rows in splits.items()}
    places |= {(mark, True): _serial_columns(rows) for mark, rows in splits.items()}

    def dates(way: tuple[str, bool]) -> float:
        # A space also stands between a date and its time, and in titles.
        return sum(at is not None for at in places[way]) * (0.6 if way[0] == " " else 1)

    separator, serial = max(places, key=dates)
    rows, dated = splits[separator], places[separator, serial]
    counts = Counter(at for at in reversed(dated) if at is not None)
    if not counts:
        raise NoTable(
            f"{label} has no rows with a date and a value in its first {_TITLE_LINES} lines. "
            "A table needs dates such as 2020-12-31 23:55 or 31.12.2020 23:55, and a rain or "
            "temperature column. NetCDF, Zarr and RADKLIM files are read too."
        )
    column = counts.most_common(1)[0][0]
    filled = [number for number, row in enumerate(rows) if any(row)]
    data = [n for n in filled if dated[n] == column and not lines[n].startswith("#")]
    # A title can hold a date too, but a header follows it.
    titles = [n for n in filled if dated[n] is None and _is_header(rows[n], column)]
    first = next((n for n in data if titles and n > titles[0]), None)
    headers = [n for n in titles if TIME_WORD.match("".join(rows[n][column:][:1]))]
    if headers and sum(n < headers[0] for n in data) < 10 and data and data[-1] > headers[0]:
        first = next(n for n in data if n > headers[0])
    elif first is None or sum(n < first for n in data) > 2:
        first = data[0] if data else filled[0]
    sample = [rows[number] for number in data if number >= first] or [rows[first]]
    above = [number for number in filled if number < first]
    # Rows that start like data stay data, so that a faulty first date is reported.
    while above and _like_data(rows[above[-1]], sample[0], column, alone=len(above) == 1):
        first = above.pop()
    header = header_of([lines[number] for number in above], separator, sample, column, label)
    if len(header.names) > MAX_COLUMNS:
        raise InputError(f"{label} has over {MAX_COLUMNS:,} columns. Keep those that you need.")
    if b"\n#" in text:
        text = re.sub(rb"\n#[^\n]*", b"\n", text)
    if f"\n{separator * (len(header.names) + 1)}".encode() in text:  # as wide as a long title
        text = re.sub(rf"\n[{separator}]+(?=\n)".encode(), b"\n", text)
    title = "\n".join(lines[:first])
    return Table(
        label,
        text,
        separator,
        header.names,
        header.others,
        title,
        sample,
        column,
        first,
        serial,
        origins,
    )


def as_utf8(content: bytes, label: str) -> bytes:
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
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        content = _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text).encode()
    if b"\0" in content:
        raise InputError(
            f"{label} is not text, NetCDF, Zarr or RADKLIM. Save a spreadsheet as .xlsx or CSV."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def _date_column(row: list[str]) -> int | None:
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


def _serial_columns(rows: list[list[str]]) -> list[int | None]:
    """Any number may be a serial date, so the header must call it a date or a time."""
    named: list[int] = []
    found = []
    for row in rows:
        found.append(next((n for n in named if row[1:] and row[n:] and is_serial(row[n])), None))
        named = named or [n for n, cell in enumerate(row[:20]) if row[1:] and TIME_WORD.match(cell)]
    return found


def _like_data(row: list[str], model: list[str], date_column: int, *, alone: bool) -> bool:
    def numbers(cells: list[str]) -> list[int]:
        found = (n for n, cell in enumerate(cells) if re.fullmatch(r"[-+]?[\d.,]+", cell))
        return [n for n in found if n != date_column]

    if re.match(r"\d", "".join(row[date_column:][:1])):
        return True
    if _METADATA.fullmatch("".join(row[date_column:][:1])):
        return False  # a row of the header, such as that of the stations' heights
    return not alone and len(row) == len(model) and numbers(row) == numbers(model) != []


def _is_header(row: list[str], date_column: int) -> bool:
    return sum(map(bool, row)) > 1 and not re.match(r"\d", "".join(row[date_column:][:1]))
