"""What the words of a design table mean: durations, return periods, units and footnote marks.

All text that comes in here is in lower case.
"""

import math
import re
from typing import NamedTuple

from xcascade.errors import AssumptionWarning, InputError, warn
from xcascade.extremes.frequency import to_recurrence_interval

DURATION = re.compile(r"dura|dauer|dur[ée]e|duur|^d(?![a-z])")
PERIOD = re.compile(
    r"return|recurrence|retour|retorno|wiederkehr|jährlich|^(tn?|ari|aep|rp|years?|jahre?)(?![a-z])"
)
PROBABILITY = re.compile(r"(?<![a-z])aep|probab|wahrscheinl")
FREQUENCY = re.compile(r"frequen|häufigkeit")
# Titles by which a table says that its return periods are those of annual maxima.
ANNUAL_SERIES = re.compile(
    r"series type\W+annual max|annual maxim\w+ series|environment (and climate change )?canada"
)

_NUMBER = r"\d{1,6}(?:[.,]\d{1,15})?|[.,]\d{1,15}"
# The spellings of each unit of time, by its length in minutes.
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
# German tables name their units by the symbols hN and rN.
_SYMBOLS = {"mm": r"(?<![a-z])hn(?![a-z])", "l/(s ha)": r"(?<![a-z])rn(?![a-z])|spende"}
_ROLES = {
    "lower": r"lower|untere",
    "upper": r"upper|obere",
    "tolerance": r"(?<![a-z])uc(?![a-z])|toleran|uncertainty[\W_]*(pct|percent|%)",
}

# Stars, daggers and raised characters at either end of a word. Those of m² and h⁻¹ are no marks.
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ⁽⁾"
_SYMBOL_MARKS = re.compile(
    rf"(?:[*†‡§]|(?<![⁻-])(?!(?<=/m)²)[{_RAISED}]|\^\d)+(?= |$)|^[*†‡§]+ ?(?=\d)"
)
# [1] or (b) at the end of a cell that has a number. The letters of units are left alone.
_BRACKETED_MARK = re.compile(r" ?[(\[](?:\d|[abce])[)\]]$")
_OPEN_MARK = re.compile(rf"(?: (?:\d|[a-e])|(?<=[a-z.)])\d|(?<=\d)[a-e]|[{_RAISED}*]+)\)$")
FOOTNOTE = re.compile(
    rf"(?:[*†‡§{_RAISED}]+\)?|[(\[]?(?:\d|[a-e])[)\]]|notes?:|anm\w*[.:]+) ?[^\W\d].*"
)


def strip_footnote_marks(text: str) -> str:
    """A cell or a line without marks such as *, †, ¹, [1] and a)."""
    if text.count(")") > text.count("("):
        text = _OPEN_MARK.sub("", text)
    text = _SYMBOL_MARKS.sub("", text).strip()
    unmarked = _BRACKETED_MARK.sub("", text)
    return unmarked if re.search(r"\d", unmarked) or re.search(r"\d", text[-2:]) else text


def read_number(cell: str) -> float:
    """A number with a decimal point or comma; NaN for other text."""
    plain = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", cell, re.ASCII)
    return float(cell.replace(",", ".")) if plain else math.nan


def find_rain_units(text: str) -> list[str]:
    """The units of depth or intensity that a text names, as `to_mm` spells them."""
    names = list(_UNITS)
    found = [names[(match.lastindex or 1) - 1] for match in _ANY_UNIT.finditer(text)]
    found = found or [unit for unit, symbol in _SYMBOLS.items() if re.search(symbol, text)]
    return list(dict.fromkeys(found))


def read_role(heading: str) -> str:
    """What a column holds: "depth", its "lower" or "upper" bound, or its "tolerance" in %."""
    return next((name for name, words in _ROLES.items() if re.search(words, heading)), "depth")


def read_time_unit(heading: str) -> float | None:
    """The minutes in the unit that a heading names. A leading D is the duration's symbol."""
    text = re.sub(r"^d(?![a-z])", "", _ANY_UNIT.sub("", heading))
    for size, words in _TIME.items():
        if re.search(rf"(?<![a-z'])({words})(?![a-z])", text):
            return size
    return None


class WrittenDuration(NamedTuple):
    """A duration as a cell gives it."""

    value: float
    unit: float | None  # in minutes; None for a bare number
    may_be_thousands: bool = False  # as in 1.440 or 1,440


def read_duration(cell: str) -> WrittenDuration | None:
    """The duration in a cell such as "15", "1.5 h", "1h30" or "0:15"; None for other text."""
    cell = re.sub(r"^d\s*=?\s*(?=\d)|\s*[(\[]\d.*", "", cell).rstrip(":. ")
    cell = re.sub(r"^(\d\d?)[ '’](\d{3})\b", r"\1\2", cell)
    if clock := re.fullmatch(r"(?:(\d{1,3}) days? )?(\d{1,4}):(\d\d)(?::00)?", cell):
        return WrittenDuration(1440 * int(clock[1] or 0) + 60 * int(clock[2]) + int(clock[3]), 1.0)
    if both := re.fullmatch(r"(\d{1,3}) ?h ?(\d\d) ?(?:min)?", cell):
        return WrittenDuration(60 * int(both[1]) + int(both[2]), 1.0)
    if not (match := re.fullmatch(rf"({_NUMBER})[\s_-]*([^\W\d]*|')", cell)):
        return None
    value, grouped = read_number(match[1]), bool(re.fullmatch(r"[1-9]\d?[.,]\d{3}", match[1]))
    if match[2] in ("", "m", "'"):
        return WrittenDuration(value, 1.0 if match[2] else None, grouped)
    sizes = (size for size, words in _TIME.items() if re.fullmatch(words, match[2]))
    return next((WrittenDuration(value, size, grouped) for size in sizes), None)


def to_whole_minutes(durations: list[WrittenDuration], label: str) -> list[int]:
    """Bare numbers are minutes, unless they are the ones that tables list for hours or days."""
    bare = {value for value, unit, _ in durations if unit is None}
    are_minutes = bare & {15, 30, 45, 60, 90} or max(bare, default=0) > 240
    if any(value % 1 for value in bare) or (not are_minutes and any(value % 5 for value in bare)):
        listed = ", ".join(f"{value:g}" for value in sorted(bare)[:8])
        raise InputError(
            f"{label} has the durations {listed} without a unit, and they may be hours or days. "
            "Name it in the heading, as in 'duration (h)' or 'duration (min)', or in the "
            "attribute units of the coordinate."
        )
    minutes = []
    for value, unit, may_be_thousands in durations:
        length = value * (unit or 1)
        if may_be_thousands and unit == 1 and value % 1:  # No table lists parts of a minute.
            length *= 1000
        # Hours come rounded: 0.08 and 0.17 stand for 5 and 10 minutes.
        if not 0.9 < length < 1e6 or abs(length - round(length)) > (0.21 if unit != 1 else 1e-6):
            raise InputError(f"{label} has a duration of {length:g} min. Give whole minutes.")
        minutes.append(round(length))
    return minutes


class WrittenPeriod(NamedTuple):
    """How rare a depth is, as a heading gives it.

    The `kind` is "years", "odds" (1 in `value`), "aep" (an annual exceedance probability, as a
    fraction), "ey" (exceedances a year) or "bare".
    """

    value: float
    kind: str


class ReturnPeriod(NamedTuple):
    """How rare a depth is, in years."""

    interval: float  # the mean time between exceedances
    annual: float = 0.0  # 1 / probability, if the table counts years with an exceedance


def read_period(heading: str) -> WrittenPeriod | None:
    """The rarity in a heading such as "10 years", "T=10", "10 %" or "1 in 10"; else None."""
    text = re.sub(r"[(\[][^\d]*[)\]]|[#*'’]", " ", _ANY_UNIT.sub("", heading))
    text = re.sub(r"\b(lower|upper|bound|limit|hn|rn|uc|depth|aep|storm|event)\b", " ", text)
    if odds := re.fullmatch(r"\s*1\s*(?:in|/|:)\s*([1-9]\d{0,5})[\s-]*(?:years?|yrs?)?\s*", text):
        return WrittenPeriod(float(odds[1]), "odds")
    match = re.fullmatch(rf"\s*([^\W\d][^\d]*?)??\s*({_NUMBER})[\s_-]*(\D*?)[\s_.]*", text)
    if not match or not (value := read_number(match[2])):
        return None
    before, after = (match[1] or "").strip(" ="), match[3]
    if after == "ey" or before in ("n", "ey"):
        return WrittenPeriod(value, "ey")
    if after == "%":
        return WrittenPeriod(value / 100, "aep") if value < 100 else None
    if re.fullmatch(r"months?|monate?", after):
        return WrittenPeriod(value / 12, "years")
    if re.fullmatch(rf"(?:(?:{_YEARS})[\s_/]*)+", after):
        return WrittenPeriod(value, "years")
    return None if after else WrittenPeriod(value, "bare")


def to_return_periods(
    written: list[WrittenPeriod], context: str, *, annual: bool = False
) -> list[ReturnPeriod]:
    """Recurrence intervals, from whatever a table gives.

    An annual exceedance probability p is an interval of -1 / ln(1 - p) years (Langbein 1949), and
    n exceedances a year are one of 1 / n.

    Args:
        written: The table's headings.
        context: The words around them, which may say that numbers are probabilities.
        annual: Whether the table's years are 1 / p, as for a distribution of annual maxima.
    """
    speaks_of_probability = bool(PROBABILITY.search(context))
    odds_are_annual = speaks_of_probability or any(kind == "aep" for _, kind in written)
    largest_bare = max((value for value, kind in written if kind == "bare"), default=math.inf)
    are_percent = "%" in context or largest_bare >= 1
    periods = []
    for value, kind in written:
        if kind == "bare" and speaks_of_probability and largest_bare < 100:
            years, is_annual = (100 if are_percent else 1) / value, True
        elif kind in ("aep", "ey"):
            years, is_annual = 1 / value, kind == "aep"
        else:
            years, is_annual = value, annual or (kind == "odds" and odds_are_annual)
        if is_annual and years > 1:
            periods.append(ReturnPeriod(round(float(to_recurrence_interval(years)), 2), years))
        else:
            periods.append(ReturnPeriod(round(years, 4)))
    return periods


def reconcile_periods(
    headings: dict[str, list[WrittenPeriod]], context: str, label: str, *, annual: bool
) -> list[ReturnPeriod]:
    """`to_return_periods` for a table that may list years, probabilities and frequencies at once.

    The years have the most digits, so they are used. The probabilities tell what they mean.

    Args:
        headings: Each row or column of rarities, by its name.
        context: The other words of the table's head.
        label: The table, for a message.
        annual: Whether the table's title says that it is of annual maxima.
    """
    if len(headings) == 1:
        [(name, written)] = headings.items()
        return to_return_periods(written, f"{name} {context}", annual=annual)
    as_probability = [name for name in headings if PROBABILITY.search(name)]
    as_years = [n for n in headings if n not in as_probability and not FREQUENCY.search(n)]
    name = (as_years or as_probability or list(headings))[0]
    if as_years and as_probability:
        years = [period.value for period in headings[name]]
        other = to_return_periods(headings[as_probability[0]], as_probability[0])
        commonest = years.index(min(years))
        annual = math.isclose(other[commonest].annual, years[commonest], rel_tol=0.02)
        # HIRDS calls 1 / p the ARI. Its row of 1.58 years (one exceedance a year) proves it.
        if annual and re.search(r"\bari\b|recurrence", name) and round(min(years), 1) != 1.6:
            warn(
                f"{label} gives {min(years):g} years both as the recurrence interval and as 1 / "
                "probability, which are different depths. It is taken as the interval.",
                "If the probabilities hold, delete the intervals from the table.",
                kind=AssumptionWarning,
            )
            annual = False
    return to_return_periods(headings[name], name, annual=annual)
