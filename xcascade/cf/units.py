"""Units of rain and temperature as files spell them.

UDUNITS and pint refuse or misread many usual spellings ("mm/5min", "kg/m2/s", "C" as coulomb).
"""

import re
from typing import NamedTuple

_MM = {"mm": 1.0, "millimeter": 1.0, "millimetre": 1.0, "cm": 10.0, "centimeter": 10.0}
_MM |= {"centimetre": 10.0, "m": 1e3, "meter": 1e3, "metre": 1e3, "in": 25.4, "inch": 25.4}
_MM |= {"inche": 25.4}
# A kilogram or a litre of water is a million cubic millimetres.
_CUBIC_MM = {"kg": 1e6, "kilogram": 1e6, "l": 1e6, "liter": 1e6, "litre": 1e6}
_SQUARE_MM = {"ha": 1e10, "hectare": 1e10}
_MINUTES = {"s": 1 / 60, "sec": 1 / 60, "second": 1 / 60, "min": 1.0, "minute": 1.0, "h": 60.0}
_MINUTES |= {"hr": 60.0, "hour": 60.0, "d": 1440.0, "day": 1440.0, "tag": 1440.0}
_MINUTES |= {"std": 60.0}
_SIZES = _MM | _SQUARE_MM | _CUBIC_MM | _MINUTES
_WORDS = sorted(_SIZES, key=len, reverse=True)
_WORD = "|".join(f"{word}s?" if len(word) > 2 or word == "hr" else word for word in _WORDS)
_FACTOR = re.compile(rf"[\s.*]*(/?)\s*(\d+(?:\.\d+)?(?:e-?\d)?)?[\s-]?({_WORD})\^?([-+]?\d(?!\d))?")
_FILLER = re.compile(
    r"(of )?(liquid )?water( equivalent)?|h2o|(/|per )\s*(time[ _]?)?(step|interval)|[\[\]]"
)
_PLAIN = str.maketrans("⁻¹²³−–·⋅_×∙", "-123--     ")

_KELVIN, _CELSIUS, _FAHRENHEIT = (1.0, -273.15), (1.0, 0.0), (5 / 9, -160 / 9)
_SCALES = {"k": _KELVIN, "kelvin": _KELVIN, "kelvins": _KELVIN, "c": _CELSIUS, "℃": _CELSIUS}
_SCALES |= {"celsius": _CELSIUS, "celcius": _CELSIUS, "centigrade": _CELSIUS, "cel": _CELSIUS}
_SCALES |= {"f": _FAHRENHEIT, "fahrenheit": _FAHRENHEIT, "℉": _FAHRENHEIT}


class Conversion(NamedTuple):
    """A change of units: value * scale + offset."""

    scale: float = 1.0
    offset: float = 0.0


def to_mm(units: object, step: int) -> Conversion | None:
    """From a depth or a rate to mm per `step` minutes; None if the units are neither."""
    text = _FILLER.sub("", str(units).lower().translate(_PLAIN)).replace("**", "^")
    text = re.sub(r'["″]|zoll', "in", text)
    text = re.sub(r"/\s*(s[\s*.x]*ha|ha[\s*.x]*s)$", "/s/ha", text)
    text = re.sub(r"\bper\b", "/", text).replace("1/10 ", "0.1 ")
    text = re.sub(r"/\s*m\^?2[\s*.]*(?=[a-z]+$)", "/m2/", text)  # "kg/m2s"
    text = re.sub(r"square (meter|metre|m)s?", "m2", text)
    text = re.sub(r"/\s*\(([^()]*)\)", lambda m: "/" + re.sub(r"[\s.*]+(?=\D)", "/", m[1]), text)
    text = re.sub(r"\(([^()]*)\)\^?-1", r"/\1", text)
    text = re.sub(r"(?<=[a-z])\.(?=\s*(/|$))", "", text).strip()  # "in."
    # Multiply the factors, and add up their powers of length and of time.
    scale, length, time, at = 1.0, 0, 0, 0
    while at < len(text):
        if not (match := _FACTOR.match(text, at)):
            return None
        word = match[3] if match[3] in _WORDS else match[3][:-1]
        power = int(match[4] or 1)
        power = -abs(power) if match[1] else power
        size = float(match[2] or 1) * _SIZES[word]
        if not size:
            return None
        scale *= size**power
        length += power * ((word in _MM) + 2 * (word in _SQUARE_MM) + 3 * (word in _CUBIC_MM))
        time += power * (word in _MINUTES)
        at = match.end()
    if length != 1 or time not in (0, -1):
        return None
    return Conversion(float(f"{scale * step**-time:.12g}"))


def is_rate(units: object) -> bool:
    """Whether the units are a depth per time."""
    return to_mm(units, 1) != to_mm(units, 2)


def to_celsius(units: object) -> Conversion | None:
    """From any scale of temperature to °C; None if the units are none."""
    word = re.sub(r"degrees?|deg|grad|[°º˚â\s_.\[\]()]|^o(?=[cf]$)", "", str(units).lower())
    return Conversion(*_SCALES[word]) if word in _SCALES else None
