"""Dates and times as people write them, parsed strictly and a column at a time.

Cells are grouped by their shape (each digit replaced by 0). One regular expression finds the
fields in a shape, and array arithmetic reads them from all of its cells.

Clocks that change to summer time.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.errors import InputError, warn

MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan januar january",
            "feb februar february",
            "mar march mrz mär märz mrt",
            "apr april",
            "may mai mei",
            "jun june juni",
            "jul july juli",
            "aug august",
            "sep sept september",
            "oct october okt oktober",
            "nov november",
            "dec december dez dezember",
        ),
        start=1,
    )
    for name in names.split()
}
_NAME = f"(?P<name>{'|'.join(MONTHS)})\\.?"
# Hours ahead of UTC. CST and BST are the North American and the British ones.
_ZONES: dict[str, float] = {
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
}
_ZONES |= {"eest": 3, "sast": 2, "jst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10}
_ZONES |= {"aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3, "brst": -2, "ast": -4, "adt": -3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"akst": -9, "akdt": -8, "hst": -10}
_WEEKDAY = r"(?:(?:mon?|tue?|wed?|thu?|fri?|sat?|sun?|di|mi|do|so|[a-z]+(?:day|tag|woch))\.?,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<tenth>\d)\d*)?)?"
    r"(?: ?(?P<half>[ap])(?:\.?m\.?)?| ?uhr| ?h)?"
)
_DIGITS = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?"
_OFFSET = r"(?:z|utc?|gmt)? ?(?:(?P<sign>[+-])(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?"
_ZONE = rf" ?\(?(?P<zone>{_OFFSET}|{'|'.join(_ZONES)})\)?"
_THEN = rf"(?:(?:t|_|,? +| - ){_CLOCK}{_ZONE})?"
_COMPACT = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_DATES = [
    re.compile((_WEEKDAY + pattern).encode(), re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_THEN}",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{{4}}|\d\d){_THEN}",
        rf"(?P<left>\d\d?)[-/](?P<right>\d\d?)[-/](?P<year>\d{{4}}|\d\d){_THEN}",
        rf"(?P<day>\d\d?)\.?[-/ ]?{_NAME}[-/ ]?(?P<year>\d{{4}}|\d\d){_THEN}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?){_THEN}",
        rf"{_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}}){_THEN}",
        rf"{_COMPACT}(?:[t _]?{_DIGITS}{_ZONE})?(?:\.0)?",
        rf"{_COMPACT}[t _]?{_CLOCK}{_ZONE}",
    )
]
_TIMES = [
    re.compile(pattern.encode(), re.IGNORECASE)
    for pattern in (
        _CLOCK + _ZONE,
        r"(?P<hour>\d\d?)[.h](?P<minute>\d\d)",
        r"(?P<number>\d{1,4})(?:\.0)?",
    )
]
_MAYBE = re.compile(
    r"\d[-/.] ?\d+[-/.] ?\d|\d{8}|[a-zä]{3}.*\d", re.IGNORECASE
)  # a quick first look
_NUMBERS = ("year", "month", "day", "left", "right", "hour", "minute", "second", "tenth", "number")
_MAX_SHAPES = 1000
CELL = "S48"

Fields = dict[str, np.ndarray]
# Builds the error for a row from what is wrong with it.
Fault = Callable[[int, str], InputError]


def is_date(cell: str) -> bool:
    if (cell := cell.removesuffix(".0")).isdigit():  # an ID can be as long as a date
        return bool(re.fullmatch(r"(1[6-9]|2[0-4])\d\d(0\d|1[0-2])[0-3]\d(\d\d){0,3}", cell))
    return (
        5 < len(cell) < 48
        and bool(_MAYBE.search(cell))
        and any(form.fullmatch(cell.encode()) for form in _DATES)
    )


def is_serial(cell: str) -> bool:
    """Whether a cell may count a spreadsheet's days, or Unix seconds or milliseconds."""
    return bool(re.fullmatch(r"([1-7]\d{4}|[6-9]\d{8}|1\d{9}(\d{3})?)([.,]\d+)?", cell))


def is_clock(cell: str) -> bool:
    return bool(_TIMES[0].fullmatch(cell.encode()))


def date_fields(cells: np.ndarray, fault: Fault) -> Fields:
    return _fields(cells, _DATES, fault, "a date such as 2020-12-31 23:55 or 31.12.2020 23:55")


def time_fields(cells: np.ndarray, fault: Fault) -> Fields:
    return _fields(cells, _TIMES, fault, "a time such as 23:55")


def zone_fields(cells: np.ndarray, fault: Fault) -> Fields:
    return _fields(cells, [re.compile(_ZONE.encode(), re.I)], fault, "a zone such as UTC or EST")


def serial_fields(cells: np.ndarray, fault: Fault) -> Fields:
    texts = pd.Series(np.strings.replace(cells, b",", b".")).str.decode("latin1")
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if (wrong := ~((numbers > 60) & (numbers < 1e13))).any():
        raise fault(int(wrong.argmax()), "this is no serial date as the others are. Correct it.")
    if numbers[0] < 1e5:
        note_assumption("Dates are a spreadsheet's serial numbers, in days since 1899-12-30.")
        seconds = (numbers - 25_569) * 86_400
        minutes = 60 * np.rint(seconds / 60)  # Four decimals are up to 4.3 s off.
        seconds = minutes if (abs(seconds - minutes) < 5).all() else seconds
    else:
        note_assumption("Times are Unix times, counted from 1970-01-01 in UTC.")
        seconds = numbers / (1000 if numbers[0] > 1e11 else 1)
    times = pd.DatetimeIndex(np.rint(seconds).clip(max=1e11).astype(np.int64).astype("M8[s]"))
    parts = ("year", "month", "day", "hour", "minute", "second")
    return {part: getattr(times, part).to_numpy(np.int16) for part in parts}


def whole_numbers(cells: np.ndarray, fault: Fault) -> np.ndarray:
    return _fields(cells, _TIMES[-1:], fault, "a whole number")["number"]


def _fields(cells: np.ndarray, forms: list[re.Pattern], fault: Fault, wanted: str) -> Fields:
    fields: Fields = {}

    def put(name: str, rows: np.ndarray, values: np.ndarray | int) -> None:
        fields.setdefault(name, np.zeros(cells.size, np.int16))[rows] = values

    for shape, rows, characters in _by_shape(cells, fault):
        match = next(filter(None, (form.fullmatch(shape) for form in forms)), None)
        if not match:
            text = cells[rows[0]].decode(errors="replace")
            raise fault(rows[0], f"{text!r} is not {wanted}. Correct or remove the row.")
        found = {name: text for name, text in match.groupdict().items() if text}
        if len(found.get("year", "0000")) == 2:
            put("short", rows, 1)
        numbers = {
            name: _integers(characters[:, slice(*match.span(name))])
            for name in found
            if name in (*_NUMBERS, "zh", "zm")
        }
        if "half" in found:
            hour = numbers["hour"]
            afternoon = 12 * (found["half"].lower() == b"p")
            numbers["hour"] = np.where(hour <= 12, hour % 12 + afternoon, 99)
        if "name" in found:
            put("month", rows, MONTHS[found["name"].decode().lower()])
        if "zone" in found:
            offset = 60 * numbers.pop("zh", 0) + numbers.pop("zm", 0)
            offset += int(60 * _ZONES.get(found["zone"].decode().lower(), 0))
            put("offset", rows, -offset if found.get("sign") == b"-" else offset)
            put("zoned", rows, 1)
        for name, values in numbers.items():
            put(name, rows, values)
    return fields


def _by_shape(cells: np.ndarray, fault: Fault) -> Iterator[tuple[bytes, np.ndarray, np.ndarray]]:
    width = max(int(np.strings.str_len(cells).max()), 1)
    characters = cells.astype(f"S{width}").view(np.uint8).reshape(-1, width)
    table = np.arange(256, dtype=np.uint8)
    table[ord("0") : ord("9") + 1] = ord("0")
    shapes = table[characters].view(f"S{width}").ravel()
    # Shapes come in long runs, so only the first of each run is looked up.
    starts = np.flatnonzero(np.r_[True, shapes[1:] != shapes[:-1]])
    codes, kinds = pd.factorize(shapes[starts].astype(object))
    codes = np.repeat(codes, np.diff(starts, append=cells.size))
    for code, shape in enumerate(kinds):
        rows = np.flatnonzero(codes == code)
        if code == _MAX_SHAPES:
            raise fault(rows[0], "the dates come in too many forms. Write them all in one.")
        yield shape, rows, characters if len(kinds) == 1 else characters[rows]


def _integers(characters: np.ndarray) -> np.ndarray:
    values = np.zeros(len(characters), np.int16)
    for digit in characters.T:
        values = values * 10 + (digit - ord("0"))
    return values


@dataclass(frozen=True)
class ParsedDates:
    seconds: np.ndarray  # since 1970
    hour_24: bool  # whether a row says 24:00
    in_utc: bool


def stamps(fields: Fields, day_first: bool | None, fault: Fault) -> ParsedDates:
    """Check the fields of a whole table and add them up."""
    zero = np.zeros_like(fields["year"])
    if "short" in fields:
        fields = _with_centuries(fields, fault)
    year, month, day, hour, minute, second, tenth, offset, zoned = (
        fields.get(name, zero)
        for name in ("year", "month", "day", "hour", "minute", "second", "tenth", "offset", "zoned")
    )
    if "left" in fields:
        left, right = fields["left"], fields["right"]
        if not (day_first := _day_comes_first(left, right, day_first, fault)):
            left, right = right, left
        note_assumption(
            f"In dates such as 01/02 the {'day' if day_first else 'month'} comes first."
        )
        day, month = day + left, month + right

    months = ((year.astype(np.int64) - 1970) * 12 + month - 1).clip(-12_000, 12_000)
    firsts = np.arange(-12_000, 12_002).astype("M8[M]").astype("M8[D]").astype(np.int64)
    first, length = firsts[months + 12_000], np.diff(firsts)[months + 12_000]
    wrong = (month < 1) | (month > 12) | (day < 1) | (day > length) | (year < 1600) | (year > 2500)
    if wrong.any():
        row = int(wrong.argmax())
        raise fault(
            row,
            f"there is no day {day[row]} of month {month[row]} in {year[row]}. Tables use the "
            "ordinary calendar, from 1600 to 2500; correct the date, or check day_first=.",
        )
    clock = hour.astype(np.int64) * 3600 + minute.astype(np.int64) * 60 + second
    wrong = (clock > 86_400) | (minute > 59) | (second > 60) | (np.abs(offset) > 14 * 60)
    if wrong.any():
        raise fault(int(wrong.argmax()), "there is no such time of day. Correct the row.")
    seconds = (first + day - 1) * 86_400 + clock + (tenth >= 5)

    # Daily rows name local dates, which an offset must not move.
    in_utc = bool(zoned.any()) and bool((clock != clock[0]).any())
    if in_utc:
        if not zoned.all():
            raise fault(
                int(zoned.argmin()), "this time lacks the offset from UTC that others have. Add it."
            )
        note_assumption("Times that name their zone or offset are turned into UTC.")
        seconds -= offset.astype(np.int64) * 60
    return ParsedDates(seconds, bool((hour == 24).any()), in_utc)


def _with_centuries(fields: Fields, fault: Fault) -> Fields:
    """Years of two digits as the latest unbroken stretch that does not reach into the future."""
    short, year = fields["short"] > 0, fields["year"].copy()
    first = fields.get("left", 0 * year) + fields.get("day", 0 * year)
    middle = fields.get("right", 0 * year) + fields.get("month", 0 * year)

    def path(y: np.ndarray, m: np.ndarray, d: np.ndarray) -> int:
        """About how many days the rows travel, with the year taken round the century."""
        days = np.diff(372 * y.astype(np.int64) + 31 * m + d)
        return int(abs((days + 18_600) % 37_200 - 18_600).sum())

    usual = min(path(year, middle, first), path(year, first, middle))
    if short.all() and path(first, middle, year) < usual:
        note_assumption("In dates such as 20-12-31 the year comes first.")
        fields = {k: v for k, v in fields.items() if k not in ("left", "right")}
        year, fields = first, fields | {"day": year, "month": middle}
    seen = np.unique(year[short])
    if seen.size == 100:
        raise fault(0, "years of two digits cannot tell a century apart. Save them with four.")
    now = datetime.date.today().year
    last = now - (now - int(seen[np.diff(seen, append=seen[0] + 100).argmax()])) % 100
    year[short] = last - (last - year[short]) % 100
    note_assumption(sentence := f"Years of two digits are taken as {year[short].min()} to {last}.")
    if last < 1969:  # as likely a climate run's
        warn(f"{sentence} If they lie in the future, save them with four.")
    return fields | {"year": year}


def _day_comes_first(left: np.ndarray, right: np.ndarray, told: bool | None, fault: Fault) -> bool:
    if told is not None:
        return told
    for verdict, day in ((True, left), (False, right)):
        if (day > 12).any():
            return verdict
    if (left != right).any():
        row = int((left != right).argmax())
        raise fault(
            row,
            f"day and month cannot be told apart in {left[row]:02}/{right[row]:02}. "
            "Pass day_first=True if the day comes first, else day_first=False.",
        )
    return True


def to_utc(seconds: np.ndarray, timezone: str, fault: Fault) -> np.ndarray:
    """Local clock times, in the order of the file, as UTC."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"timezone={timezone!r} is not known. Give a name such as 'Europe/Berlin'."
        ) from None
    local = pd.DatetimeIndex(seconds.astype("M8[s]"))
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(local.size, flag), nonexistent="NaT")
        for flag in (True, False)
    )
    if summer.hasnans:
        row = int(summer.isna().argmax())
        raise fault(
            row,
            f"the clocks of {timezone} skipped {local[row]}. If the logger keeps winter time all "
            "year, leave timezone= out.",
        )
    early, late = (index.as_unit("s").asi8 for index in (summer, winter))
    early, late = np.minimum(early, late), np.maximum(early, late)
    # In the hour that comes twice, the second pass starts where the clock turns round.
    twice = np.flatnonzero(early != late)
    direction = 1 if seconds[0] <= seconds[-1] else -1
    nights = np.flatnonzero(np.abs(np.diff(seconds[twice])) > 86_400) + 1
    for rows in np.split(twice, nights):
        rows = rows[::direction]
        again = rows[1:][np.logical_or.accumulate(np.diff(seconds[rows]) <= 0)]
        early[again] = late[again]
    return early


def check_clock(seconds: np.ndarray, rain: np.ndarray, fault: Fault) -> None:
    """Refuse rain in an hour that comes twice because summer time ends."""
    gaps = np.diff(seconds)
    if not gaps.size or np.median(gaps) <= 0:
        return
    usual = np.median(gaps)
    for row in np.flatnonzero((gaps <= 0) & (gaps == usual - 3600))[:1000] + 1:
        when = pd.Timestamp(seconds[row], unit="s")
        if (when + pd.Timedelta("1h")).day_of_week == 6 and when.hour in (23, 0, 1, 2, 3):
            steps = int(3600 // usual)
            if np.nansum(rain[max(row - steps, 0) : row + steps]) > 0:
                raise fault(
                    row,
                    f"the hour from {when:%Y-%m-%d %H:%M} is repeated, as when summer time ends. "
                    "Name the clock's zone, as in timezone='Europe/Berlin'.",
                )
            note_assumption(
                "The clock seems to keep summer time and is left so; timezone= gives UTC."
            )
