"""Finding depths among rows of text: durations down or across, or a row for each value.

What the words of a design table mean: durations, return periods and units.
"""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.cf.units import to_mm
from xcascade.errors import InputError

_NUMBER = r"\d{1,6}(?:[.,]\d{1,15})?|[.,]\d{1,15}"
_TIME = {
    1 / 60: r"s|secs?|seconds?",
    1.0: r"mn|min(?:s|utes?|uten|utos?|uti)?",
    60.0: r"h|hrs?|hours?|std|stunden?|heures?|horas?|ore|uur",
    1440.0: r"d|days?|tagen?|tage?|jours?|d[ií]as?",
}
_YEARS = r"a|y|j|yrs?|years?|jahre?|jährlich|jaar|ans?|años|anos|anni|ari|rp"
_PER = r"\s*(?:/|per|pro|_| (?=\w+\W?[-⁻]))?\s*"
_LENGTH = {"mm": r"mm|millimet(?:er|re)s?|l/m[2²]", "cm": "cm", "in": r"inch(?:es)?|zoll"}
# A bare "in" is a word, unless it is in brackets, ends a name or is divided by a time.
_LENGTH["in"] += r"|(?<=[(\[])in\.?(?=\s*[)\]/]| h)|(?<=[_ ])in\.?$|in\.?(?= ?/| per |_h)"
_UNITS = {"l/(s ha)": r"l(?:it(?:er|re)s?)?[\W_]{0,3}s(?:ec)?(?:[\W_xâ1¹]){0,6}ha"}
_UNITS |= {
    f"{length}/{time}": f"(?:{words}){_PER}(?:{_TIME[size]})"
    for length, words in _LENGTH.items()
    for time, size in (("h", 60.0), ("min", 1.0), ("d", 1440.0))
} | _LENGTH
_ANY_UNIT = re.compile(rf"(?<![a-z])(?:{'|'.join(f'({u})' for u in _UNITS.values())})(?![a-z])")
_SYMBOLS = {"mm": r"(?<![a-z])hn(?![a-z])", "l/(s ha)": r"(?<![a-z])rn(?![a-z])|spende"}
_ROLES = {
    "lower": r"lower|untere",
    "upper": r"upper|obere",
    "tolerance": r"(?<![a-z])uc(?![a-z])|toleran|uncertainty[\W_]*(pct|percent|%)",
}
DURATION = re.compile(r"dura|dauer|dur[ée]e|duur|^d(?![a-z])")
PERIOD = re.compile(
    r"return|recurrence|retour|retorno|wiederkehr|jährlich|^(tn?|ari|aep|rp|years?|jahre?)(?![a-z])"
)
PROBABILITY = re.compile(r"(?<![a-z])aep|probab|wahrscheinl")


def number(cell: str) -> float:
    plain = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", cell, re.ASCII)
    return float(cell.replace(",", ".")) if plain else math.nan


def rain_units(text: str) -> list[str]:
    """The units of depth or intensity that a text names, as `to_mm` spells them."""
    names = list(_UNITS)
    found = [names[(match.lastindex or 1) - 1] for match in _ANY_UNIT.finditer(text)]
    found = found or [unit for unit, symbol in _SYMBOLS.items() if re.search(symbol, text)]
    return list(dict.fromkeys(found))


def role(heading: str) -> str:
    """ "depth", "lower", "upper", or "tolerance" in per cent."""
    return next((name for name, words in _ROLES.items() if re.search(words, heading)), "depth")


def time_unit(heading: str) -> float | None:
    """The minutes in the unit that a heading names. A leading D is the duration's symbol."""
    text = re.sub(r"^d(?![a-z])", "", _ANY_UNIT.sub("", heading))
    for size, words in _TIME.items():
        if re.search(rf"(?<![a-z'])({words})(?![a-z])", text):
            return size
    return None


def duration(cell: str) -> tuple[float, float | None] | None:
    """A number and the minutes in its unit, if it has one; None for other text."""
    cell = re.sub(r"^d\s*=?\s*(?=\d)|\s*[(\[]\d.*", "", cell).rstrip(":. ")
    if clock := re.fullmatch(r"(?:(\d{1,3}) days? )?(\d{1,4}):(\d\d)(?::00)?", cell):
        return 1440 * int(clock[1] or 0) + 60 * int(clock[2]) + int(clock[3]), 1.0
    if both := re.fullmatch(r"(\d{1,3}) ?h ?(\d\d) ?(?:min)?", cell):
        return 60 * int(both[1]) + int(both[2]), 1.0
    if not (match := re.fullmatch(rf"({_NUMBER})[\s_-]*([^\W\d]*|')", cell)):
        return None
    if match[2] in ("", "m", "'"):
        return number(match[1]), 1.0 if match[2] else None
    sizes = (size for size, words in _TIME.items() if re.fullmatch(words, match[2]))
    return next(((number(match[1]), size) for size in sizes), None)


def whole_minutes(durations: list[tuple[float, float | None]], label: str) -> list[int]:
    """Bare numbers are minutes, unless they are the ones that tables list for hours or days."""
    bare = {value for value, unit in durations if unit is None}
    usual = bare & {15, 30, 45, 60, 90} or max(bare, default=0) > 240
    if any(value % 1 for value in bare) or (not usual and any(value % 5 for value in bare)):
        listed = ", ".join(f"{value:g}" for value in sorted(bare)[:8])
        raise InputError(
            f"{label} has the durations {listed} without a unit, and they may be hours or days. "
            "Name it in the heading, as in 'duration (h)' or 'duration (min)', or in the "
            "attribute units of the coordinate."
        )
    found = []
    for value, unit in durations:
        length = value * (unit or 1)
        # Hours come rounded: 0.08 and 0.17 stand for 5 and 10 minutes.
        if not 0.9 < length < 1e6 or abs(length - round(length)) > (0.21 if unit != 1 else 1e-6):
            raise InputError(f"{label} has a duration of {length:g} min. Give whole minutes.")
        found.append(round(length))
    return found


def period(heading: str) -> tuple[float, str] | None:
    """A number and what it is: "years", "aep" as a fraction, "ey" or "bare"."""
    text = re.sub(r"[(\[][^\d]*[)\]]|[#*'’]", " ", _ANY_UNIT.sub("", heading))
    text = re.sub(r"\b(lower|upper|bound|limit|hn|rn|uc|depth|aep|storm|event)\b", " ", text)
    if odds := re.fullmatch(r"\s*1\s*(?:in|/|:)\s*(\d{1,6})[\s-]*(?:years?|yrs?)?\s*", text):
        return float(odds[1]), "years"
    match = re.fullmatch(rf"\s*([^\W\d][^\d]*?)??\s*({_NUMBER})[\s_-]*(\D*?)[\s_.]*", text)
    if not match or not (value := number(match[2])):
        return None
    before, after = (match[1] or "").strip(" ="), match[3]
    if after == "ey" or before in ("n", "ey"):
        return value, "ey"
    if after == "%":
        return (value / 100, "aep") if value < 100 else None
    if re.fullmatch(r"months?|monate?", after):
        return value / 12, "years"
    if re.fullmatch(rf"(?:(?:{_YEARS})[\s_/]*)+", after):
        return value, "years"
    return None if after else (value, "bare")


def in_years(periods: list[tuple[float, str]], context: str) -> tuple[list[float], str]:
    """Return periods, and a sentence on how they came from probabilities or frequencies."""
    bare = [value for value, kind in periods if kind == "bare"]
    if bare and max(bare) < 100 and PROBABILITY.search(context):
        scale = 100 if "%" in context or max(bare) >= 1 else 1
        periods = [(v / scale, "aep") if k == "bare" else (v, k) for v, k in periods]
    # Where both scales meet, 50 % and 0.5 EY are different depths and cannot both be 2 years.
    mixed = any(k == "ey" or (k == "aep" and abs(v - 0.632) < 0.003) for v, k in periods)
    years = [
        round(-1 / math.log(1 - value), 2)
        if kind == "aep" and mixed and value > 0.1
        else round(1 / value, 4)
        if kind in ("aep", "ey")
        else value
        for value, kind in periods
    ]
    kinds, notes = {kind for _, kind in periods}, []
    if "ey" in kinds:
        notes.append("n exceedances a year (EY) are taken as a return period of 1/n years.")
    if "aep" in kinds or (PROBABILITY.search(context) and not bare):
        notes.append("An annual exceedance probability (AEP) p is taken as 1/p years.")
    if "aep" in kinds and mixed:
        notes.append(
            "Above 10 % it is the mean time between exceedances, -1/ln(1-p): 63.2 %, 50 % and "
            "20 % are 1, 1.44 and 4.48 years."
        )
    return years, " ".join(notes)


LAYOUT = (
    "It needs return periods in years across its header, such as 'duration,2,10', and a row of "
    "depths in mm for each duration, such as '5min,7.1,10.4'."
)
_VALUE = re.compile(r"depth|intensi|rain|precip|nieder|regen|höhe|value|wert|amount")
_NO_VALUE = re.compile(r"|na|nan|n/a|[-–]+|-99[.,]9")
_OTHER = re.compile(r"change|error|factor|raised|scale|location|shape|threshold")
_SUMS = re.compile(r"(totals?|sum|summe|gesamt|mean|average|mittel):?")
_SPACED = re.compile(
    r"(?:[a-z]+ ?= ?)?[\d.,]+ (?:in \d+|[a-z%]+[.:]?(?= |$))(?: [(\[][^)\]]*[)\]]+)?"
    r"|\S+(?: [(\[][^)\]]*[)\]]+)?"
)

Rows = list[list[str]]


class Entry(NamedTuple):
    duration: int
    return_period: float
    role: str
    value: float  # mm, or per cent for a tolerance
    units: str  # as written; empty if the table names none
    note: str  # on the return period


@dataclass(frozen=True)
class _DepthBlock:
    """One table, with durations down. Its text is in lower case."""

    names: list[str]  # the heading of each column, joined from all of its rows
    durations: list[int]  # columns
    periods: dict[int, tuple[float, str]]  # by column; empty if each row has its own
    period_column: int | None
    body: Rows


def in_text(text: str, label: str) -> list[Entry]:
    lines = [line.lstrip("# ") for line in text.lower().split("\n")]
    for separator in ";\t|,":
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        if found := in_rows(rows, label):
            return found
    return in_rows([_SPACED.findall(" ".join(line[:2000].split())) for line in lines], label)


def in_rows(rows: Rows, label: str) -> list[Entry]:
    """The values of all tables among the rows. A title holds until the next one says otherwise."""
    rows = [[" ".join(cell[:300].lower().split()) for cell in row] for row in rows]
    rows = [row for row in rows if any(row) and not _SUMS.fullmatch(next(filter(None, row)))]
    width = max(map(len, rows), default=0)
    if width * len(rows) > 2_000_000:
        raise InputError(f"{label} has too many cells for the table of one place. {LAYOUT}")
    rows = [row + [""] * (width - len(row)) for row in rows]
    blocks: list[tuple[list[str], _DepthBlock]] = []
    at = end = 0
    while at < len(rows):
        found = _block(rows, at, end, label)
        # A row with a faulty duration must pass neither for a header nor for the table's end.
        suspect = (blocks and at == end) or (found and at and DURATION.search(rows[at - 1][0]))
        if suspect and _like(rows[at], rows[at - 1]):
            raise InputError(f"{label}: '{_lines([rows[at]])[0][:60]}' has no duration. {LAYOUT}")
        if found:
            blocks.append((_lines(rows[end:at]), found[0]))
            at = end = found[1]
        else:
            at += 1
    return [
        entry
        for title, block in blocks
        for entry in _entries(block, [title, blocks[0][0], _lines(rows[end:])], label)
    ]


def _lines(rows: Rows) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows]


def _like(row: list[str], other: list[str]) -> bool:
    numbers = [[np.isfinite(number(cell)) for cell in own[1:]] for own in (row, other)]
    return any(numbers[1]) and numbers[0] == numbers[1] and not DURATION.search(row[0])


def _is_wordy(row: list[str]) -> bool:
    """Whether a row may be a further line of a header: units, symbols, a caption."""
    return not any(re.search(r"(?<![a-z-])\d", cell) for cell in row)


def _block(rows: Rows, at: int, free: int, label: str) -> tuple[_DepthBlock, int] | None:
    """The table whose header is row `at`, and the row after its last."""
    header, first = rows[at], at + 1
    if sum(map(bool, header)) < 2 and not (any(header[1:]) and period("".join(header))):
        return None
    while first < min(at + 3, len(rows)) and _is_wordy(rows[first]):
        first += 1
    if first == len(rows):
        return None
    below = rows[at + 1 : first]
    above = [row for row in rows[max(at - 1, free) : at] if _is_wordy(row) and any(row[1:])]
    left = next(n for n, cell in enumerate(rows[first]) if cell or header[n])
    if duration(header[left]) or header[left][:1].isdigit():
        return None
    across = [n for n, cell in enumerate(header) if (d := duration(cell)) and d[1]]
    if across and period(rows[first][left]):
        return _turned(rows, at, first, left, across)
    for n in range(left + 2, len(header)):  # A merged cell has its text in its first column.
        if not header[n] and any(row[n] for row in below):
            header = [*header[:n], header[n - 1], *header[n + 1 :]]
    names = [" ".join(filter(None, cells)) for cells in zip(header, *below, *above, strict=True)]
    periods = {n: own for n, cell in enumerate(header) if n > left and (own := period(cell))}
    others = [n for n in range(left, len(header)) if n not in periods]
    down = [n for n in others if PERIOD.search(names[n]) and not DURATION.search(names[n])]
    durations = [n for n in others if DURATION.search(names[n])] or [left]
    if periods:
        between = range(durations[0] + 1, min(periods))
        durations += [n for n in between if n not in durations and time_unit(names[n])]
    elif not (down := [n for n in down if n not in durations]):
        return None
    last = first
    while last < len(rows) and any(duration(rows[last][n]) for n in durations):
        last += 1
    if last == first:
        return None
    if periods and durations[0] in down:
        raise InputError(
            f"{label} has '{names[left]}' down its first column. Write the durations across it "
            "with their units, such as '5 min', or turn the table."
        )
    if periods and (odd := [n for n in others if n > left and re.search(r"\d", header[n])]):
        raise InputError(f"{label} has a column '{header[odd[0]]}' that is not clear. {LAYOUT}")
    if periods and any(row[n] and not names[n] for row in rows[first:last] for n in others[1:]):
        raise InputError(f"The rows of {label} differ in length from its header. {LAYOUT}")
    return _DepthBlock(
        names, durations, periods, None if periods else down[0], rows[first:last]
    ), last


def _turned(
    rows: Rows, at: int, first: int, left: int, across: list[int]
) -> tuple[_DepthBlock, int]:
    last = first
    while last < len(rows) and period(rows[last][left]):
        last += 1
    names, *body = ([row[n] for row in (rows[at], *rows[first:last])] for n in (left, *across))
    periods = {n: own for n, name in enumerate(names) if n and (own := period(name))}
    names[0] = " ".join([names[0], *_lines(rows[at + 1 : first])])
    return _DepthBlock(names, [0], periods, None, body), last


def _entries(block: _DepthBlock, titles: list[list[str]], label: str) -> Iterator[Entry]:
    names, taken = block.names, [*block.durations, block.period_column]
    minutes = _minutes(block, titles, label)
    rest = [name for n, name in enumerate(names) if n not in block.periods]
    if block.period_column is None:
        columns, shared = list(block.periods), [" ".join(rest)]
        context = " ".join([*names, *titles[0][-1:]])
        years, note = in_years(list(block.periods.values()), context)
        periods = np.tile(years, (len(minutes), 1))
    else:
        columns, shared = _value_columns(names, taken), []
        cells = [period(row[block.period_column]) for row in block.body]
        if None in cells:
            raise InputError(f"{label} has a row without a return period. Fill it in or drop it.")
        years, note = in_years([cell for cell in cells if cell], names[block.period_column])
        periods = np.tile(years, (len(columns), 1)).T
    bound = re.search(r"(upper|lower|obere|untere) ?(bound|limit|grenze)", " ".join(titles[0][-1:]))
    for column, own in zip(columns, periods.T, strict=True):
        column_role = role(bound[0] if bound else names[column])
        units = "%" if column_role == "tolerance" else _units([[names[column]], shared, *titles], label)
        if not units and "intensi" in " ".join([names[column], *shared]):
            raise InputError(f"{label} holds intensities without units. Add them, as in (mm/h).")
        for row, length, years_of_row in zip(block.body, minutes, own, strict=True):
            value = number(cell := row[column])
            if _NO_VALUE.fullmatch(cell) and (cell or column_role != "depth" or not block.periods):
                continue
            if not cell:
                raise InputError(
                    f"The rows of {label} differ in length: {length} min has nothing under "
                    f"'{names[column]}'. Fill it in, or write NA."
                )
            if not (value > 0 or (column_role != "depth" and np.isfinite(value))):
                raise InputError(
                    f"{label} has '{cell}' for {length} min and '{names[column]}', which is no "
                    "depth. Correct it, or write NA."
                )
            scale = conversion.scale if (conversion := to_mm(units, length)) else 1
            if units == "l/(s ha)":
                scale = 0.006 * length
            yield Entry(length, float(years_of_row), column_role, value * scale, units, note)


def _value_columns(names: list[str], taken: list[int | None]) -> list[int]:
    free = [n for n, name in enumerate(names) if name and n not in taken]
    found = [
        n
        for n in free
        if not _OTHER.search(names[n])
        and (_VALUE.search(names[n]) or rain_units(names[n]) or role(names[n]) != "depth")
    ]
    named = [n for n in found if names[n].startswith("depth") or role(names[n]) != "depth"]
    return named if len(found) > 2 and named else found or free[:1] * (len(free) == 1)


def _minutes(block: _DepthBlock, titles: list[list[str]], label: str) -> list[int]:
    said = re.findall(
        r"(?:durations?|dauer\w*)(?: d)?(?: are| is)?(?: given)?(?: in |:? ?[(\[]|: )(?:in )?(\w+)",
        " ".join(line for title in titles for line in title),
    )
    general = next(filter(None, (time_unit(f"({word})") for word in said)), None)
    units = {n: time_unit(block.names[n]) or general for n in block.durations}
    found = []
    for row in block.body:
        own = [(d[0], d[1] or units[n]) for n in block.durations if (d := duration(row[n]))]
        found.append(min(own, key=lambda pair: pair[1] or np.inf))
    return whole_minutes(found, label)


def _units(texts: list[list[str]], label: str) -> str:
    """From the nearest text that names any. Units in brackets beat those in a sentence."""
    for lines in texts:
        found = list(dict.fromkeys(unit for line in lines for unit in rain_units(line)))
        if len(found) > 1:
            brackets = re.findall(r"[(\[].*?[)\]]+", " ".join(lines))
            if len(found_within := rain_units(" ".join(brackets))) != 1:
                raise InputError(
                    f"{label} names the units {' and '.join(found)}. Put the right one in the "
                    "heading of each column, as in '2 years (mm)'."
                )
            return found_within[0]
        if found:
            return found[0]
    return ""
