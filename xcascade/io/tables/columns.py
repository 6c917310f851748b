"""What the columns of a table hold: their kind and units from the header, and their numbers.

A column's kind is "pr", "tas", "tasmin" or "tasmax". It is told from the words of its name, in
several languages. Units stand in the name, in a row of their own, or in the head of the file.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import identify_variable, peak_method, quote_names
from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.cf.units import to_celsius, to_mm
from xcascade.errors import AssumptionWarning, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.dates import Fault
from xcascade.io.tables.text import GAUGE_WORD, UNIT_WORD, NoTable, UnclearLayout

_BRACKETS = re.compile(r"[\s_]*[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]")
_TENTHS = re.compile(
    r"(?<![\d.])(?:(0[.,]1|1/10|tenths?|zehntel)|0[.,]01|1/100|hundredths?|hundertstel)"
    r"(?:[ _]of)?(?:[ _]an?\b)?[ _-]?(?=mm|milli|in)",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"(?<![a-z])(a?c?cum|kum|running|summenlinie|counter|zähler)", re.IGNORECASE)
_TIPS = re.compile(
    r"(no\.? of |bucket )?(tips?|events?)( count|, units)?|impulse?|pulses?|kippungen"
)
_RAIN = re.compile(
    r"pr|rr|prcp|precip.*|précip.*|rain.*|nieder.*|regen.*|neder.*|nedb.r.*|neerslag|pluie|pioggia"
    r"|chuva|lluvia"
)
_NOT_AN_AMOUNT = re.compile(
    r"flag|quality|qualit.*|q[cn]?|code|status|ind|indicator|type|typ|form|art|dauer|dur|duration|j|"
    r".*dauer|.*form|.*art|hours|days|count|prob.*|id|(ac)?cum.*|kum.*|error"
)
_NOT_AIR = re.compile(r"dew.*|tau.*|soil|.*boden.*|ground|grass|water|wasser.*|wet|sea|logger")
_ANY_VALUE = re.compile(
    r"|values?|(mess)?werte?|amount|depth|sum|summe|total|menge|n|r|p|column \d+"
)
_OTHER_DEPTH = re.compile(
    r"snow|schnee|evap|verdunst|level|pegel|wasserstand|stage|runoff|abfluss|\bp?et[0op]?\b"
)


_MISSING = re.compile(
    r"na|n/a|n\.a\.|nan|<na>|null|none|missing|no ?data|gap|l(ü|ue|\ufffd|ã¼)cke|fehlwert|\?|\*+"
    r"|#n/a|#nv|-99+([.,]9*0*)?",
    re.IGNORECASE,
)
_BLANK = re.compile(r"[-–—]*|\.|nil", re.IGNORECASE)  # Yearbooks mark dry days so.
_TRACE = re.compile(r"t|tr\.?|trace|sp\.?|spur(en)?|< ?0[.,](0\d+|[12]0?)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Column:
    """One column of a table. `services.py` gives the fields from `step` on, where it knows them.

    Attributes:
        place: Its number, from 0.
        name: Its header without the units.
        kind: "pr", "tas", "tasmin" or "tasmax"; None for anything else.
        aliases: All its cells in the header.
        station: Its station, where each column is one.
        step: In minutes.
        stamp: "start" or "end": the end of its step that a time marks.
        day_start: When its rain days start.
        codes: Numbers or words for a gap.
        trace: A number that stands for a trace of rain.
        tenths: The values are whole numbers of a tenth of the units.
        flag: Patterns for the name of a column of flags, and for the flags that make a gap.
        sensors: The names of columns that stand in where this one is missing.
    """

    place: int
    name: str
    units: str | None = None
    kind: str | None = None
    aliases: tuple[str, ...] = ()
    station: str | None = None
    step: int | None = None
    stamp: str | None = None
    day_start: str | None = None
    codes: tuple[float | str, ...] = ()
    trace: float | None = None
    tenths: bool = False
    flag: tuple[str, str] | None = None
    sensors: tuple[str, ...] = ()


def describe_column(place: int, header: str, others: Sequence[str] = ()) -> Column:
    """A column as its header tells it. `others` are its cells in further rows of the header."""
    name, units = _split_units(header)
    kind, above = _guess_kind(name, units), [_split_units(cell) for cell in others]
    if kind is None and not _is_other(name):
        for name_above, units_above in above:
            kind_above = _guess_kind(name_above, units or units_above)
            if kind_above and _fits(kind_above, units):
                kind, units = kind_above, units or units_above
    aliases = (header, *others, *(name_above for name_above, _ in above))
    return Column(place, name or f"column {place + 1}", units, kind, aliases=aliases)


def _split_units(header: str) -> tuple[str, str | None]:
    """From "rain (mm)", "Regen in 1/10 mm" or "rain_mm" to the name and the units."""
    header = re.sub(r" ?\((LGR S/N|#)[^)]*\)", "", " ".join(header.split()), flags=re.IGNORECASE)
    header = _TENTHS.sub(lambda match: "0.1 " if match[1] else "0.01 ", header)
    for match in _BRACKETS.finditer(header):
        units = re.sub(r"^in (?=\S)", "", match[1].strip())
        if to_mm(units, DAY) or to_celsius(units):
            return (header[: match.start()] + header[match.end() :]).strip(), units
    if other := _BRACKETS.search(header):
        return (header[: other.start()] + header[other.end() :]).strip(), other[1].strip() or None
    # As in "rain_mm", "Regen in mm/h" and "temp C". A bare "m" or "in" is too often a word.
    plain = re.sub(r"_(tot|avg)$", "", header, flags=re.IGNORECASE)
    for cut in re.finditer(r"^|[\s_,/]+(in )?", plain):
        rest = plain[cut.end() :]
        rest = re.sub(r"^mm[ _]?(h|hr|d|day|s)$", r"mm/\1", rest, flags=re.IGNORECASE)
        word = rest.lower() == "m" or (rest.lower() == "in" and cut[0] not in ("_", ", "))
        rain = not word and not re.match(r"(?!0\.0*1 )\d", rest) and to_mm(rest, DAY)
        if rain or (cut.end() and to_celsius(rest)):
            return plain[: cut.start()], rest
    return header, None


def _fits(kind: str, units: str | None) -> bool:
    return not units or bool(to_mm(units, DAY) if kind == "pr" else to_celsius(units))


def _is_other(name: str) -> bool:
    words = _split_words(name)
    """Whether a name is that of a flag, a duration, or the depth of something else than rain."""
    return bool(_OTHER_DEPTH.search(name.lower())) or any(map(_NOT_AN_AMOUNT.fullmatch, words))


def _guess_kind(name: str, units: str | None) -> str | None:
    if exact := identify_variable(xr.DataArray(0, name=name.replace(" ", "_"))):
        return exact
    words = _split_words(name)
    if any(_NOT_AN_AMOUNT.fullmatch(word) for word in words):
        return None
    if any(map(_RAIN.fullmatch, words)):
        return "pr"
    is_temperature = any(
        "temp" in word or word in ("tas", "tair", "airt", "airtc") for word in words
    )
    is_temperature |= bool(units and to_celsius(units) and {"t", "ta", "air", "luft"} & set(words))
    if not is_temperature or any(_NOT_AIR.fullmatch(word) for word in words):
        return None
    return next((f"tas{end}" for end in ("min", "max") if end in " ".join(words)), "tas")


def take_units_from_head(columns: list[Column], head: str) -> list[Column]:
    """Give columns without units those that the lines above the table name.

    A line may list a column's name and its units, give the units of the rain, or say "Unit: mm".
    """
    names = {column.name.lower() for column in columns}
    by_name: dict[str, str] = {}
    by_kind = set()
    for line in head.split("\n"):
        cells = [cell.strip() for cell in re.split(r'[;,\t|"]|  ', line[:300]) if cell.strip()]
        if cells[1:] and cells[-1].lower() not in names and not GAUGE_WORD.search(line[:300]):
            for name in names.intersection(cell.lower() for cell in cells[:2]):
                if to_mm(cells[-1], DAY) or to_celsius(cells[-1]):
                    by_name[name] = cells[-1]
        if stated := _read_statement_of_units(line[:300]):
            by_kind.add(stated)
    columns = [_with_units(column, by_name.get(column.name.lower())) for column in columns]
    if len(by_kind) != 1 or any(column.units for column in columns):
        return columns
    kind, units = by_kind.pop()
    if any(column.kind == kind for column in columns):
        return [_with_units(c, units) if c.kind == kind else c for c in columns]
    if _OTHER_DEPTH.search(head.lower()) and not any(map(_RAIN.fullmatch, _split_words(head))):
        return columns  # a file of snow depths or water levels
    return [
        c if c.kind or _is_other(c.name) else _with_units(replace(c, kind=kind), units)
        for c in columns
    ]


def _with_units(column: Column, units: str | None) -> Column:
    if column.units or not units or not column.kind or not _fits(column.kind, units):
        return column
    note_assumption(f"The units of {column.name!r}, {units}, are those in the head of the file.")
    return replace(column, units=units)


def _read_statement_of_units(line: str) -> tuple[str, str] | None:
    """The kind and the units from a line such as "Unit: mm" or "Rainfall (mm)"."""
    name, units = _split_units(re.sub(r'[;\t|"#:=]+|,(?!\d)', " ", line).strip(" ."))
    kind = "tas" if to_celsius(units) else "pr"
    if not units or not _fits(kind, units) or GAUGE_WORD.search(name) or units == "m":
        return None
    if name.lower().startswith("original"):  # what the values were converted from
        return None
    # "Rain gauge (0.2 mm)" and "Rain in 2020: 612 mm" name no units.
    a_size = re.search(r"(?<!in )(?<![\d.,/])(?!(19|20)\d\d )\d[\d.,/]* ?(mm|in\b|inch)", line)
    if UNIT_WORD.search(name) or (_guess_kind(name, units) == kind and not a_size):
        return kind, units
    return None


def choose_columns(columns: list[Column], options: ReadOptions, label: str) -> list[Column]:
    """The rain, or that of each station named, and one temperature of each kind at most."""
    columns = _make_names_distinct(columns)
    found: dict[str, list[Column]] = {}
    for column in columns:
        if column.kind:
            found.setdefault(column.kind, []).append(column)
    for kind, rivals in found.items():
        rivals = [column for column in rivals if _fits(kind, column.units)] or rivals
        rivals = [column for column in rivals if not _is_peak(column)] or rivals
        found[kind] = [column for column in rivals if column.name.lower() == kind] or rivals
    stations = [
        replace(_find_named(columns, name, label), kind="pr", station=name)
        for name in options.variables
    ]
    if stations:
        found.pop("pr", None)
    elif options.variable is not None:
        named = _find_named(columns, options.variable, label)
        found[named.kind or ("tas" if to_celsius(named.units) else "pr")] = [named]
    elif "pr" not in found and (guess := _guess_rain(columns, options.running_total, label)):
        found["pr"] = guess
    if not found and not stations:
        remedy = "Name the rain with variable=, or give a file that has it."
        if any(_COUNTER.search(column.name) for column in columns):
            remedy += " For a running total, pass running_total=True."
        names = quote_names(column.name for column in columns)
        raise NoTable(f"{label} has no rain or temperature among its columns {names}. {remedy}")
    for kind, rivals in found.items():
        if len(rivals) > 1:
            cause = (
                f"{label}: several columns may be {kind}: {quote_names(c.name for c in rivals)}."
            )
            if kind == "pr":
                raise UnclearLayout(f"{cause} Name one with variable=, or a list as stations.")
            if "pr" not in found and not stations:
                raise UnclearLayout(f"{cause} Name one with variable=.")
            warn(f"{cause} None is taken.", "Name one with variable=.", kind=AssumptionWarning)
    return stations + [replace(c, kind=kind) for kind, (c, *rivals) in found.items() if not rivals]


def _split_words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text.lower())


def _is_peak(column: Column) -> bool:
    return bool(peak_method(xr.DataArray(0, attrs={"long_name": column.name})))


def _make_names_distinct(columns: list[Column]) -> list[Column]:
    """Columns of one name are told apart by what else stands above them."""
    counts = Counter(column.name for column in columns)
    return [
        replace(c, name=f"{c.aliases[1]} {c.name}") if counts[c.name] > 1 and c.aliases[1:] else c
        for c in columns
    ]


def _find_named(columns: list[Column], variable: str, label: str) -> Column:
    """The column that the user means: by its name, by another cell above it, or by its number."""
    wanted = str(variable).strip().lower()
    named = [column for column in columns if wanted == column.name.lower()]
    named = named or [column for column in columns if wanted in map(str.lower, column.aliases)]
    named = named or [c for c in columns if wanted.removeprefix("column ") == str(c.place + 1)]
    if len(named) > 1:  # A station's name stands over its rain and its temperature.
        named = [column for column in named if column.kind == "pr"] or named
    if len(named) != 1:
        raise NoTable(
            f"{label} has {len(named) or 'no'} columns '{variable}' among "
            f"{quote_names(c.name for c in columns)}. Name one with variable=."
        )
    return named[0]


def _guess_rain(columns: list[Column], running_total: bool, label: str) -> list[Column]:
    """Where no name says rain: a counter, a depth, a count of tips, or the only column."""
    others = [column for column in columns if not column.kind]
    counters = [column for column in others if _COUNTER.search(column.name)]
    if running_total and counters:
        return counters
    others = [column for column in others if column not in counters]
    plain = [c for c in others if _ANY_VALUE.fullmatch(c.name.lower())]
    tips = [c for c in others if _TIPS.fullmatch(c.name.lower())]
    depths = [c for c in others if c.units and to_mm(c.units, DAY)]
    depths = [c for c in depths if re.search("mm|in|ha", str(c.units).lower())]
    depths = [c for c in depths if not _OTHER_DEPTH.search(c.name.lower())]
    depths = [c for c in depths if not _is_peak(c)] or depths
    if len(depths) == 1 and depths[0] not in plain + tips and not _is_peak(depths[0]):
        cause = f"{label}: '{depths[0].name}' is taken for the rain."
        warn(cause, "Say so with variable=.", kind=AssumptionWarning)
    return (
        depths or tips or (plain if len(columns) == 1 and not to_celsius(columns[0].units) else [])
    )


class NumberColumn:
    """Parses a column of numbers block by block, and judges decimal marks over the whole of it.

    A column holds few distinct texts, so each is parsed once.
    """

    def __init__(
        self, name: str, separator: str, codes: tuple[float | str, ...] = (), *, rain: bool = False
    ) -> None:
        self._codes = {code.lower() if isinstance(code, str) else code for code in codes}
        self._rain = rain
        self._name = name
        self._separator = separator
        self._blocks: list[np.ndarray] = []
        self._marks: dict[str, tuple[str, int, Fault]] = {}  # the first number with each mark
        self._surely_decimal = False
        self._large_integers = False

    @property
    def has_decimal_marks(self) -> bool:
        """Whether any number is written with a point or a comma, if only as 13.0."""
        return bool(self._marks)

    def add(self, cells: pd.Series, fault: Fault) -> None:
        """Parse the next block of cells."""
        codes, texts = pd.factorize(cells.to_numpy())
        values = np.full(len(texts), np.nan)
        for code, padded in enumerate(texts):
            text = padded.strip()
            if (value := self._decode(text)) is not None:
                values[code] = value
                continue
            if len(text) > 40 or not _NUMBER.fullmatch(text):
                raise fault(
                    int((codes == code).argmax()),
                    f"{text[:40]!r} in column {self._name!r} is not a number. Write numbers "
                    "without units or thousands separators. "
                    f"If it marks a gap, pass missing=[{text[:40]!r}].",
                )
            values[code] = float(text.replace(",", "."))
            mark = "," if "," in text else "." if "." in text else ""
            if not mark:
                self._large_integers |= abs(values[code]) >= 100
                continue
            if mark not in self._marks:
                self._marks[mark] = (text, int((codes == code).argmax()), fault)
            self._surely_decimal = self._surely_decimal or not _LIKE_THOUSANDS.fullmatch(text)
        self._blocks.append(values[codes])

    def _decode(self, text: str) -> float | None:
        """What a code stands for; -inf for a blank, until the whole column is known."""
        number = _NUMBER.fullmatch(text) and float(text.replace(",", "."))
        if text.lower() in self._codes or number in self._codes or _MISSING.fullmatch(text):
            note_assumption(f"{text[:40]!r} in a table marks a gap.")
            return np.nan
        if self._rain and _TRACE.fullmatch(text):
            note_assumption(f"{text!r} is a trace of rain and counts as 0.")
            return 0.0
        return -np.inf if _BLANK.fullmatch(text) else None

    def values(self, *, wet_only: bool = False) -> np.ndarray:
        """All numbers, with NaN for gaps. With `wet_only`, many blanks are dry steps."""
        if len(self._marks) > 1:
            (earlier, _, _), (text, row, fault) = self._marks.values()
            raise fault(
                row,
                f"column {self._name!r} has both {earlier} and {text}, so one mark may separate "
                "thousands. Use one decimal mark and no thousands separator.",
            )
        for mark, (text, row, fault) in self._marks.items():
            unusual = mark == self._separator or (mark, self._separator) == (".", ";")
            if not self._surely_decimal and self._large_integers and (unusual or mark == ","):
                raise fault(
                    row,
                    f"{text} in column {self._name!r} may be a fraction or thousands. "
                    "Save the table without thousands separators.",
                )
        values = np.concatenate(self._blocks)
        blank = values == -np.inf
        # A few blanks among wet rows mark outages; many stand for the dry steps.
        dry = wet_only and blank.mean() > 0.25 and (values == 0).sum() < 0.2 * blank.sum()
        if blank.any():
            note_assumption(
                f"Empty cells and dashes in {self._name!r} are {'dry' if dry else 'missing'}."
            )
        values[blank] = 0 if dry else np.nan
        return values
