"""What the columns of a table hold, told from their headers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from xcascade.cf.find import identify_variable, peak_method
from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.cf.units import to_celsius, to_mm
from xcascade.errors import InputError, warn
from xcascade.io.common.rain_variables import listed
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables.header import GAUGE_WORD, UNIT_WORD
from xcascade.io.tables.text import NoTable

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
_RAIN = re.compile(r"precip.*|précip.*|rain.*|nieder.*|regen.*|pluie|pioggia|chuva|lluvia|neerslag")
_NOT_AN_AMOUNT = re.compile(
    r"flag|quality|qualit.*|q[cn]?|code|status|ind|indicator|type|typ|form|art|dauer|duration|"
    r".*dauer|.*form|.*art|hours|days|count|prob.*|id|(ac)?cum.*|kum.*|error"
)
_NOT_AIR = re.compile(r"dew.*|tau.*|soil|.*boden.*|ground|grass|water|wasser.*|wet|sea|logger")
_ANY_VALUE = re.compile(
    r"|values?|(mess)?werte?|amount|depth|sum|summe|total|menge|n|r|p|column \d+"
)
_OTHER_DEPTH = re.compile(
    r"snow|schnee|evap|verdunst|level|pegel|stage|runoff|abfluss|\bp?et[0op]?\b"
)


@dataclass(frozen=True)
class Column:
    place: int
    name: str  # without the units
    units: str | None = None
    kind: str | None = None  # "pr", "tas", "tasmin" or "tasmax"
    aliases: tuple[str, ...] = ()  # its cells in the header
    station: str | None = None  # where each column is one
    # What a weather service documents for it:
    step: int | None = None
    stamp: str | None = None
    day_start: str | None = None
    codes: tuple[float | str, ...] = ()  # for gaps
    trace: float | None = None
    tenths: bool = False  # whole numbers, of a tenth of the units
    flag: tuple[int, str] | None = None  # a column, and the pattern in it that makes a gap
    spares: tuple[int, ...] = ()  # further columns that its reader needs


def described(place: int, header: str, others: Sequence[str] = ()) -> Column:
    """`others` are the column's cells in further rows of the header."""
    name, units = _name_and_units(header)
    kind, above = _kind(name, units), [_name_and_units(cell) for cell in others]
    for word, own in above if kind is None and not _is_other(name) else ():
        if (told := _kind(word, units or own)) and _fits(told, units):
            kind, units = told, units or own
    aliases = (header, *others, *(word for word, _ in above))
    return Column(place, name or f"column {place + 1}", units, kind, aliases=aliases)


def _name_and_units(header: str) -> tuple[str, str | None]:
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
    words = re.findall(r"[^\W\d_]+", name.lower())
    return bool(_OTHER_DEPTH.search(name.lower())) or any(map(_NOT_AN_AMOUNT.fullmatch, words))


def _kind(name: str, units: str | None) -> str | None:
    if exact := identify_variable(xr.DataArray(0, name=name.replace(" ", "_"))):
        return exact
    words = re.findall(r"[^\W\d_]+", name.lower())
    if any(_NOT_AN_AMOUNT.fullmatch(word) for word in words):
        return None
    if any(_RAIN.fullmatch(word) or word in ("pr", "rr", "prcp") for word in words):
        return "pr"
    warm = any("temp" in word or word in ("tas", "tair", "airt", "airtc") for word in words)
    warm |= bool(units and to_celsius(units) and {"t", "ta", "air", "luft"} & set(words))
    if not warm or any(_NOT_AIR.fullmatch(word) for word in words):
        return None
    return next((f"tas{end}" for end in ("min", "max") if end in " ".join(words)), "tas")


def with_title(columns: list[Column], title: str) -> list[Column]:
    """Columns without units take those that a title gives for the rain, or as "Unit: mm"."""
    said = set()
    for line in title.split("\n"):
        name, units = _name_and_units(re.sub(r'[;\t|"#:=]+|,(?!\d)', " ", line[:300]).strip(" ."))
        kind = "tas" if to_celsius(units) else "pr"
        if not units or not _fits(kind, units) or GAUGE_WORD.search(name) or units == "m":
            continue
        # "Rain gauge (0.2 mm)" and "Rain in 2020: 612 mm" name no units.
        a_size = re.search(r"(?<!in )(?<![\d.,/])(?!(19|20)\d\d )\d[\d.,/]* ?(mm|in\b|inch)", line)
        if UNIT_WORD.search(name) or (_kind(name, units) == kind and not a_size):
            said.add((kind, units))
    if len(said) != 1 or any(column.units for column in columns):
        return columns
    kind, units = said.pop()
    note_assumption(f"The units, {units}, are those that the table's title names.")
    if any(column.kind == kind for column in columns):
        return [replace(c, units=units) if c.kind == kind else c for c in columns]
    return [
        c if c.kind or _is_other(c.name) else replace(c, units=units, kind=kind) for c in columns
    ]


def chosen(columns: list[Column], options: ReadOptions, label: str) -> list[Column]:
    """The rain, or that of each station named, and one temperature of each kind at most."""
    columns = _distinct(columns)
    found: dict[str, list[Column]] = {}
    for column in columns:
        if column.kind:
            found.setdefault(column.kind, []).append(column)
    for kind, own in found.items():
        own = [column for column in own if _fits(kind, column.units)] or own
        own = [column for column in own if not _is_peak(column)] or own
        found[kind] = [column for column in own if column.name.lower() == kind] or own
    stations = [
        replace(_named(columns, name, label), kind="pr", station=name) for name in options.variables
    ]
    if stations:
        found.pop("pr", None)
    elif options.variable is not None:
        named = _named(columns, options.variable, label)
        found[named.kind or ("tas" if to_celsius(named.units) else "pr")] = [named]
    elif "pr" not in found and (guess := _unnamed_rain(columns, options.running_total, label)):
        found["pr"] = guess
    if not found and not stations:
        counter = any(_COUNTER.search(column.name) for column in columns)
        raise NoTable(
            f"{label} has no rain or temperature among its columns "
            f"{listed(c.name for c in columns)}. Name the rain with variable=, or give a file "
            "that has it." + " For a running total, pass running_total=True." * counter
        )
    for kind, own in found.items():
        if len(own) > 1:
            problem = f"{label}: several columns may be {kind}: {listed(c.name for c in own)}."
            if kind == "pr":
                raise InputError(f"{problem} Name one with variable=, or a list as stations.")
            if "pr" not in found and not stations:
                raise InputError(f"{problem} Name one with variable=.")
            warn(f"{problem} None is taken; name one with variable=.")
    return stations + [replace(own[0], kind=kind) for kind, own in found.items() if len(own) == 1]


def _is_peak(column: Column) -> bool:
    return bool(peak_method(xr.DataArray(0, attrs={"long_name": column.name})))


def _distinct(columns: list[Column]) -> list[Column]:
    """Columns of one name are told apart by what else stands above them."""
    counts = Counter(column.name for column in columns)
    return [
        replace(c, name=f"{c.aliases[1]} {c.name}") if counts[c.name] > 1 and c.aliases[1:] else c
        for c in columns
    ]


def _named(columns: list[Column], variable: str, label: str) -> Column:
    wanted = str(variable).strip().lower()
    named = [column for column in columns if wanted == column.name.lower()]
    named = named or [column for column in columns if wanted in map(str.lower, column.aliases)]
    if len(named) > 1:  # A station's name stands over its rain and its temperature.
        named = [column for column in named if column.kind == "pr"] or named
    if len(named) != 1:
        raise NoTable(
            f"{label} has {len(named) or 'no'} columns '{variable}' among "
            f"{listed(c.name for c in columns)}. Name one with variable=."
        )
    return named[0]


def _unnamed_rain(columns: list[Column], running_total: bool, label: str) -> list[Column]:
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
        warn(f"{label}: '{depths[0].name}' is taken for the rain. Say so with variable=.")
    return (
        depths or tips or (plain if len(columns) == 1 and not to_celsius(columns[0].units) else [])
    )
