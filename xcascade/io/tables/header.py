"""The names and units of columns, from the lines above the data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from xcascade.errors import InputError
from xcascade.io.tables.dates import is_clock

TIME_WORD = re.compile(
    r"\W*(date|datum|time|zeit|data\b|fecha|tijd|unix|epoch|serial|excel|(day|tag)\b)",
    re.IGNORECASE,
)
STATION = re.compile(
    r"(stations?|stn|site|gauge)([ _]?(id|abbr|name|no|nr|number|code)|/location)?|staid"
    r"|stations(name|nummer)|location|messstelle|standort|num_poste"
    r"|bureau of meteorology station number",
    re.IGNORECASE,
)
_UNITS = re.compile(
    r"[(\[].*[)\]]|(0[.,]0?1 ?|1/100? ?)?(mm|cm|in|inch|inches|kg|l/m|l/\(?s)\b.*"
    r"|°.|deg ?[CFK]|[CFK]",
)
UNIT_WORD = re.compile(r"\b(units?|einheit|unité|eenheid|values|werte)\b", re.IGNORECASE)
# These have lengths of their own, which are not the units of the values.
GAUGE_WORD = re.compile(
    r"resol|auflös|accura|genauig|bucket|wippe|diam|durchm|orifice|height|(?<!s)höhe", re.IGNORECASE
)
_STATISTIC = re.compile(r"|smp|tot|avg|max|min|std|wvc|tmx|tmn", re.IGNORECASE)
_LONGEST_NAME = 200
_MOST_ROWS = 10


@dataclass(frozen=True)
class TableHeader:
    names: list[str]  # with the row of units appended, where there is one
    others: list[list[str]]  # of each column, its cells in further rows of the header


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def header_of(
    above: list[str], separator: str, sample: list[list[str]], date_column: int, label: str
) -> TableHeader:
    width = Counter(map(_used_width, sample)).most_common(1)[0][0]
    names: list[str] = []
    units: list[str] = []
    others: list[list[str]] = []
    for line in reversed(above[-_MOST_ROWS:]):
        line = line.lstrip("#").lstrip(" ")
        row = _spaced_header(line, sample[0]) if separator == " " else split(line, separator)
        row = [cell[:_LONGEST_NAME] for cell in row]
        if names and (separator == " " or len(row) < 2 or row[0].endswith(":")):
            break  # a title
        if _holds_units(row):
            told = not names or not row[0] or UNIT_WORD.search(row[0])
            if told and not units and not GAUGE_WORD.search(row[0]):
                units = ["" if cell == "-" else cell for cell in row]
        elif names or not _holds_names(row, date_column):
            others.insert(0, row)
        else:
            short = len(row) < width and (separator == " " or len(above) == 1 or all(row))
            if short or (separator == " " and len(row) > max(map(len, sample))):
                raise _misfit(label, row, width)
            names = row + [""] * (width - len(row))
    if not names:
        bare = units if len(units) >= width else [""] * max(map(_used_width, sample))
        names, others = [""] * len(bare), [row for row in others[-1:] if len(row) > 1]
    units += [""] * len(names)
    others = [_spread(row + [""] * (len(names) - len(row)), date_column) for row in others]
    columns = [[row[place] for row in others if row[place]] for place in range(len(names))]
    # A name that stands higher up leaves the row of names empty, as a merged cell does.
    names = [
        name or ("" if place > date_column and not units[place] else "".join(own[-1:]))
        for place, (name, own) in enumerate(zip(names, columns, strict=True))
    ]
    return TableHeader(list(map(_with_units, names, units)), columns)


def _misfit(label: str, row: list[str], width: int) -> InputError:
    return InputError(
        f"{label}: the header has {len(row)} cells and the rows have {width}. Give each column "
        "one name; with a decimal comma, separate them by semicolons."
    )


def _holds_units(row: list[str]) -> bool:
    # Beside these, "mm" is a month or a minute.
    spelled_out = any(re.fullmatch("yy|yyyy|jjjj|year|jahr|dd|tt|hh", cell.lower()) for cell in row)
    cells = [cell for cell in row if not (spelled_out and cell.lower() == "mm")]
    return any(_UNITS.fullmatch(c) or c in ("-", "MM") for c in cells)


def _holds_names(row: list[str], date_column: int) -> bool:
    if len(row) < 2 or all(map(_STATISTIC.fullmatch, row)):
        return False
    words = sum(bool(re.search(r"[^\W\d]", cell)) for cell in row)
    numbered = TIME_WORD.match("".join(row[date_column:][:1])) and any(row[date_column + 1 :])
    return words > 1 or bool(numbered) or (not row[0] and bool(row[1]))


def _spread(row: list[str], date_column: int) -> list[str]:
    """A merged cell has its text in its first column only."""
    for place in range(date_column + 2, len(row)):
        row[place] = row[place] or row[place - 1]
    return row


def _with_units(name: str, units: str) -> str:
    units = re.sub(r"^[(\[](.*)[)\]]$", r"\1", units)
    return name if units in _in_brackets(name) else f"{name} ({units})".strip()


def _in_brackets(name: str) -> list[str]:
    return ["", *re.findall(r"[(\[]([^)\]]*)", name)]


def _used_width(row: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _spaced_header(line: str, first_row: list[str]) -> list[str]:
    """Names may hold spaces, and one name may stand over both date and time."""
    units = r"[(\[][^)\]]{0,40}[)\]]"
    words = re.findall(rf'"[^"]{{0,200}}"|[^\s(\[]+(?: ?{units})?|{units}', line)
    clock = next((place for place, cell in enumerate(first_row) if is_clock(cell)), None)
    for names in (words, re.split(r"\s{2,}|\t", line.strip())):
        names = [name.strip('"') for name in names]
        if len(names) == len(first_row):
            return names
        if clock and len(names) == len(first_row) - 1:
            return [*names[:clock], "", *names[clock:]]
    return words
