"""The time of each row of a table: which columns hold it, how it is spelt, and its clock.

Dates are parsed strictly and a column at a time. Cells are grouped by their shape, which is the
text with each digit replaced by 0. One regular expression finds the fields in a shape, and array
arithmetic reads them from all of its cells. That is several times faster than pandas, which
parses only the formats that a user names.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.errors import AssumptionWarning, InputError, warn

_MONTH_NAMES = (
    "jan januar january, feb februar february, mar march mrz mär märz mrt, apr april, may mai mei, "
    "jun june juni, jul july juli, aug august, sep sept september, oct october okt oktober, "
    "nov november, dec december dez dezember"
)
MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split(","), start=1)
    for name in names.split()
}
_NAME = f"(?P<name>{'|'.join(MONTHS)})\\.?"
# Hours ahead of UTC. CST and BST are the North American and the British ones.
_ZONES: dict[str, float] = {"wet": 0, "west": 1, "bst": 1}
_ZONES |= {"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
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
# A quick first look, which spares most cells the patterns above.
_MAYBE_DATE = re.compile(r"\d[-/.] ?\d+[-/.] ?\d|\d{8}|[a-zä]{3}.*\d", re.IGNORECASE)
_NUMBERS = ("year", "month", "day", "left", "right", "hour", "minute", "second", "tenth", "number")
_MAX_SHAPES = 1000
_CELL = "S48"

TIME_WORD = re.compile(
    r"\W*(från )?(date|datum|time|zeit|data\b|fecha|tijd|unix|epoch|serial|excel|(day|tag)\b)",
    re.IGNORECASE,
)
_PART_NAMES = {
    "year": "year|yyyy|yr|jahr|jaar|ano|año|anno|année",
    "month": "month|mon|mo|monat|maand|mes|mês|mese|mois",
    "day": "day|dd|dy|tag|dag|dia|día|giorno|jour",
    "hour": "hour|hh|hr|h|stunde|std|uur|ora|hora|heure",
    "minute": "minute|min|mi|mn|minuto",
    "time": "time|zeit|uhrzeit|hhmm|hrmn|clock|tijd|tid",
    "zone": "tz|tz_cd|zone|time ?zone|zeitzone",
}
_END_WORD = re.compile(
    r"(^|[\W_])(end|ende|ending|bis|to|till|until|stop|fin)($|[\W_])|^end|ende?$", re.IGNORECASE
)

# Year, month, day, hour and so on, for each row. "left" and "right" are a day and a month in an
# order that is not yet known; "short" marks years of two digits, "zoned" a time with an offset.
Fields = dict[str, np.ndarray]
# Builds the error for a row from what is wrong with it.
Fault = Callable[[int, str], InputError]


def is_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time, in one of the known spellings."""
    if (cell := cell.removesuffix(".0")).isdigit():  # an ID can be as long as a date
        return bool(re.fullmatch(r"(1[6-9]|2[0-4])\d\d(0\d|1[0-2])[0-3]\d(\d\d){0,3}", cell))
    return (
        5 < len(cell) < 48
        and bool(_MAYBE_DATE.search(cell))
        and any(form.fullmatch(cell.encode()) for form in _DATES)
    )


def is_serial(cell: str) -> bool:
    """Whether a cell may count a spreadsheet's days, or Unix seconds or milliseconds."""
    return bool(re.fullmatch(r"([1-7]\d{4}|[6-9]\d{8}|1\d{9}(\d{3})?)([.,]\d+)?", cell))


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day with a colon."""
    return bool(_TIMES[0].fullmatch(cell.encode()))


def name_part(name: str) -> str:
    """The part of a time, such as "year" or "hour", that a lower-case column name stands for."""
    return next((part for part, words in _PART_NAMES.items() if re.fullmatch(words, name)), "")


class TimeColumns:
    """Finds the columns that make up the time of a table, and parses them block by block.

    Attributes:
        places: The column of each part: "date", "serial" or "year", "month", "day" for the date,
            and "time", "hour", "minute", "zone" for the clock.
        taken: All columns that hold dates or times, and so no rain.
        marks_end: The header calls the time the end of its step.
        interval: The columns of begin and end, where a row gives both.
    """

    def __init__(
        self,
        names: list[str],
        first_row: list[str],
        date_column: int,
        given: Sequence[int] = (),
        time_format: str | None = None,
    ) -> None:
        """`given` are the columns that the user or the service names, if any."""
        row = first_row + [""] * len(names)
        plain_names = [re.sub(r"\s*[(\[].*", "", name).strip().lower() for name in names]
        parts = list(map(name_part, plain_names))
        self._given, self._format = list(given), time_format
        self._blocks: list[Fields] = []
        self.places = {"formatted": given[0]} if time_format else {}
        if not time_format:
            self._place_parts(plain_names, row, date_column)
        dates = [place for place in range(len(names)) if is_date(row[place])]
        named = [place for place, part in enumerate(parts) if part and not given]
        self.taken = {*self.places.values(), *given, *dates, *named}
        self.later_dates = [place for place in dates if place > date_column and not given]
        self.marks_end = any(
            _END_WORD.search(name) for n, name in enumerate(names) if n in self.places.values()
        )
        ends = [n for n in dates if n != date_column and _END_WORD.search(names[n])]
        has_interval = ends and not self.marks_end and list(self.places) == ["date"]
        self.interval = (date_column, ends[0]) if has_interval else None

    def _place_parts(self, names: list[str], row: list[str], date_column: int) -> None:
        given = sorted(self._given, key=lambda place: not is_date(row[place]))
        first = given[0] if given else date_column
        if is_date(row[first]):
            self.places = {"date": first}
        elif is_serial(row[first]):
            self.places = {"serial": first}
        else:
            three = given[:3] if len(given) >= 3 else range(first, first + 3)
            above = ["".join(names[n:][:1]) for n in three]
            parts = ["month" if name == "mm" else name_part(name) for name in above]
            if sorted(parts) != ["day", "month", "year"]:
                year_first = len(row[first].removesuffix(".0")) == 4
                parts = ["year", "month", "day"] if year_first else ["left", "right", "year"]
            self.places = dict(zip(parts, three, strict=True))
        if clock := given[len(self.places) :]:
            self.places |= dict(zip(["hour", "minute"] if clock[1:] else ["time"], clock))  # noqa: B905
            return
        beside = (min(self.places.values()) - 1, max(self.places.values()) + 1)
        for place, name in enumerate(names):
            follows_hour = place - 1 == self.places.get("hour")
            part = "minute" if name == "mm" and follows_hour else name_part(name)
            if place in self.places.values() or is_date(row[place]):
                continue
            if is_clock(row[place]) and (part or place in beside):
                part = "time"
            # A region such as Europe/Berlin has no single offset.
            if part in ("time", "hour", "minute") or (part == "zone" and "/" not in row[place]):
                self.places.setdefault(part, place)
        if "time" in self.places or "hour" not in self.places:
            self.places.pop("hour", None)
            self.places.pop("minute", None)

    def add(self, cells: pd.DataFrame, fault: Fault) -> None:
        """Parse the next block of rows."""
        fields: Fields = {}
        for part, place in self.places.items():
            if self._format:
                fields = _parse_formatted(cells[self._given], self._format, fault)
            elif part == "date":
                fields |= parse_dates(cells[place], fault)
            elif part == "serial":
                fields |= _parse_serials(cells[place], fault)
            elif part == "zone":
                zone = re.compile(_ZONE.encode(), re.IGNORECASE)
                fields |= _parse(cells[place], [zone], fault, "a zone such as UTC or EST")
            elif part == "time":
                clock = _parse(cells[place], _TIMES, fault, "a time such as 23:55")
                fields |= {f"clock_{name}": values for name, values in clock.items()}
            else:
                name = f"clock_{part}" if part in ("hour", "minute") else part
                fields[name] = _parse(cells[place], _TIMES[-1:], fault, "a whole number")["number"]
        self._blocks.append(fields)

    def fields(self) -> Fields:
        """The fields of all rows, with the columns of the clock added to those of the date."""
        fields = join_fields(self._blocks)
        names = [name for name in fields if name.startswith("clock_")]
        clock = {name.removeprefix("clock_"): fields.pop(name) for name in names}
        if any(fields[name].any() for name in ("hour", "minute") if name in fields):
            return fields  # The date has its own time; a spreadsheet's 00:00 does not count.
        if "minute" not in clock and "hour" in clock:
            clock["number"] = clock.pop("hour")
        if (number := clock.pop("number", None)) is not None:
            is_hhmm = number.max() > 24 or clock.pop("padded", np.False_).any()
            hour, minute = np.divmod(number, 100) if is_hhmm else (number, 0 * number)
            clock["hour"] = clock.get("hour", 0) + hour
            clock["minute"] = clock.get("minute", 0) + minute
        return fields | clock


def join_fields(blocks: list[Fields]) -> Fields:
    """The fields of several blocks of rows. A field that a block lacks is 0 there."""
    return {
        name: np.concatenate([block.get(name, np.zeros_like(block["year"])) for block in blocks])
        for name in {name for block in blocks for name in block}
    }


def parse_dates(cells: pd.Series, fault: Fault) -> Fields:
    """The fields of dates in any of the known spellings."""
    return _parse(cells, _DATES, fault, "a date such as 2020-12-31 23:55 or 31.12.2020 23:55")


def apply_time_format(texts: pd.Series, time_format: str) -> pd.DatetimeIndex:
    """Times in a format of `strptime`, with NaT for what does not fit. Offsets give UTC."""
    try:
        times = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            f"time_format={time_format!r} cannot be used: {error}. Write it like '%d%m%Y %H%M'."
        ) from None
    if times.hasnans:  # strptime knows no hour 24
        midnight = texts[times.isna()].str.replace(r"24(?=(\D?00){0,2}\D*$)", "00", regex=True)
        day_before = pd.to_datetime(midnight, format=time_format, errors="coerce", utc=True)
        times = times.fillna(day_before + pd.Timedelta("1D"))
    return pd.DatetimeIndex(times).tz_convert(None)


def _parse_formatted(cells: pd.DataFrame, time_format: str, fault: Fault) -> Fields:
    texts, *others = (cells[place].str.strip() for place in cells)
    texts = texts.str.cat(others, sep=" ") if others else texts
    times = apply_time_format(texts, time_format)
    if times.hasnans:
        row = int(times.isna().argmax())
        raise fault(row, f"{texts.iloc[row][:60]!r} does not fit time_format={time_format!r}.")
    return _split_times(times)


def _split_times(times: pd.DatetimeIndex) -> Fields:
    parts = ("year", "month", "day", "hour", "minute", "second")
    return {part: getattr(times, part).to_numpy(np.int16) for part in parts}


def _parse_serials(cells: pd.Series, fault: Fault) -> Fields:
    """A spreadsheet's days since 1899-12-30, or Unix seconds or milliseconds."""
    texts = cells.str.strip().str.replace(",", ".")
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
    return _split_times(times)


def _encode_cells(column: pd.Series) -> np.ndarray:
    texts = column.to_numpy()
    try:
        return np.strings.strip(texts.astype(_CELL))
    except UnicodeEncodeError:
        return np.array([text.strip().encode() for text in texts], _CELL)


def _parse(column: pd.Series, forms: list[re.Pattern], fault: Fault, wanted: str) -> Fields:
    """The named groups of the first of `forms` that fits each cell, as numbers."""
    cells = _encode_cells(column)
    fields: Fields = {}

    def put(name: str, rows: np.ndarray, values: np.ndarray | int) -> None:
        fields.setdefault(name, np.zeros(cells.size, np.int16))[rows] = values

    for shape, rows, characters in _group_by_shape(cells, fault):
        match = next(filter(None, (form.fullmatch(shape) for form in forms)), None)
        if not match:
            text = cells[rows[0]].decode(errors="replace")
            raise fault(rows[0], f"{text!r} is not {wanted}. Correct or remove the row.")
        found = {name: text for name, text in match.groupdict().items() if text}
        if len(found.get("year", "0000")) == 2:
            put("short", rows, 1)
        if len(found.get("number", "")) == 4:  # 0015 is a quarter past midnight, not an hour
            put("padded", rows, 1)
        numbers = {
            name: _read_digits(characters[:, slice(*match.span(name))])
            for name in found
            if name in (*_NUMBERS, "zh", "zm")
        }
        if "half" in found:
            hour = numbers["hour"]
            afternoon = 12 if found["half"].lower() == b"p" else 0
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


def _group_by_shape(
    cells: np.ndarray, fault: Fault
) -> Iterator[tuple[bytes, np.ndarray, np.ndarray]]:
    """Each shape with its rows, and with their characters as a matrix of bytes."""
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


def _read_digits(characters: np.ndarray) -> np.ndarray:
    values = np.zeros(len(characters), np.int16)
    for digit in characters.T:
        values = values * 10 + (digit - ord("0"))
    return values


@dataclass(frozen=True)
class ParsedDates:
    """The time of each row of a table."""

    seconds: np.ndarray  # since 1970
    hour_24: bool  # whether a row says 24:00
    in_utc: bool


def add_up_fields(fields: Fields, day_first: bool | None, fault: Fault) -> ParsedDates:
    """Check the fields of a whole table, and add them up to seconds since 1970."""
    zero = np.zeros_like(fields["year"])
    if "short" in fields:
        fields = _add_centuries(fields, fault)
    year, month, day, hour, minute, second, tenth, offset, zoned = (
        fields.get(name, zero)
        for name in ("year", "month", "day", "hour", "minute", "second", "tenth", "offset", "zoned")
    )
    if "left" in fields:
        left, right = fields["left"], fields["right"]
        if not (day_first := _is_day_first(left, right, day_first, fault)):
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


def _add_centuries(fields: Fields, fault: Fault) -> Fields:
    """Years of two digits as the latest unbroken stretch that does not reach into the future."""
    short, year = fields["short"] > 0, fields["year"].copy()
    first = fields.get("left", 0 * year) + fields.get("day", 0 * year)
    middle = fields.get("right", 0 * year) + fields.get("month", 0 * year)

    def count_days_travelled(y: np.ndarray, m: np.ndarray, d: np.ndarray) -> int:
        """About how many days the rows travel, with the year taken round the century."""
        days = np.diff(372 * y.astype(np.int64) + 31 * m + d)
        return int(abs((days + 18_600) % 37_200 - 18_600).sum())

    usual = min(
        count_days_travelled(year, middle, first), count_days_travelled(year, first, middle)
    )
    if short.all() and count_days_travelled(first, middle, year) < usual:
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
        warn(sentence, "If they lie in the future, save them with four.", kind=AssumptionWarning)
    return fields | {"year": year}


def _is_day_first(
    left: np.ndarray, right: np.ndarray, day_first: bool | None, fault: Fault
) -> bool:
    if day_first is not None:
        return day_first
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


def convert_to_utc(seconds: np.ndarray, timezone: str, fault: Fault) -> np.ndarray:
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
