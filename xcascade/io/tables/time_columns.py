"""Which columns of a table make up its time."""

import re

import numpy as np
import pandas as pd

from xcascade.io.tables.dates import (
    CELL,
    Fault,
    Fields,
    date_fields,
    is_clock,
    is_date,
    serial_fields,
    time_fields,
    whole_numbers,
    zone_fields,
)
from xcascade.io.tables.text import Table

_PARTS = {
    "year": "year|yyyy|yr|jahr|jaar|ano|año|anno|année",
    "month": "month|mon|mo|monat|maand|mes|mês|mese|mois",
    "day": "day|dd|dy|tag|dag|dia|día|giorno|jour",
    "hour": "hour|hh|hr|h|stunde|std|uur|ora|hora|heure",
    "minute": "minute|min|mi|mn|minuto",
    "time": "time|zeit|uhrzeit|hhmm|hrmn|clock|tijd",
    "zone": "tz|tz_cd|zone|time ?zone|zeitzone",
}
_END = re.compile(
    r"(^|[\W_])(end|ende|ending|bis|to|until|stop|fin)($|[\W_])|^end|ende?$", re.IGNORECASE
)


class TimeColumns:
    """Takes a table block by block."""

    def __init__(self, table: Table) -> None:
        names = [re.sub(r"\s*[(\[].*", "", name).strip().lower() for name in table.names]
        first = table.date_column
        row = table.sample[0] + [""] * len(names)
        self.places: dict[str, int] = {}
        if table.serial:
            self.places["serial"] = first
        elif is_date(row[first]):
            self.places["date"] = first
        else:
            order = (
                ("year", "month", "day")
                if len(row[first].removesuffix(".0")) == 4
                else ("left", "right", "year")
            )
            told = [
                part_of(name) or ("month" if name == "mm" else "") for name in names[first:][:3]
            ]
            parts = told if sorted(told) == ["day", "month", "year"] else order
            self.places = {part: first + offset for offset, part in enumerate(parts)}
        self.taken = set(self.places.values())
        beside = (first - 1, first + len(self.places))
        for place, name in enumerate(names):
            part = part_of(name) or (
                "minute" if name == "mm" and place - 1 == self.places.get("hour") else ""
            )
            if place in self.taken:
                continue
            if is_clock(row[place]) and (part or place in beside):
                part = "time"
            if part in ("time", "hour", "minute", "zone") and not is_date(row[place]):
                self.places.setdefault(part, place)
            if part or is_date(row[place]):
                self.taken.add(place)
        if "time" in self.places or "hour" not in self.places:
            self.places = {k: v for k, v in self.places.items() if k not in ("hour", "minute")}
        self.marks_end = any(_END.search(table.names[place]) for place in self.places.values())
        self.other_dates = [n for n in self.taken if n > first and is_date(row[n])]
        # A second date that closes each row's interval
        ends = (p for p, name in enumerate(names) if _END.search(name) and is_date(row[p]))
        self.end = None if self.marks_end or len(self.places) > 1 else next(ends, None)
        if "zone" in self.places and "/" in row[self.places["zone"]]:  # a region has no one offset
            del self.places["zone"]
        self._blocks: list[Fields] = []

    def add(self, cells: pd.DataFrame, fault: Fault) -> None:
        fields: Fields = {}
        for part, place in self.places.items():
            texts = as_bytes(cells[place])
            if part == "date":
                fields |= date_fields(texts, fault)
            elif part == "serial":
                fields |= serial_fields(texts, fault)
            elif part == "zone":
                fields |= zone_fields(texts, fault)
            elif part == "time":
                fields |= {f"own_{k}": v for k, v in time_fields(texts, fault).items()}
            else:
                own = "own_" * (part in ("hour", "minute"))
                fields[own + part] = whole_numbers(texts, fault)
        self._blocks.append(fields)

    def fields(self) -> Fields:
        fields = {
            name: np.concatenate([b.get(name, np.zeros_like(b["year"])) for b in self._blocks])
            for name in {name for block in self._blocks for name in block}
        }
        own = {name[4:]: fields.pop(name) for name in list(fields) if name.startswith("own_")}
        if any(fields[name].any() for name in ("hour", "minute") if name in fields):
            return fields  # The date has its own time; a spreadsheet's 00:00 does not count.
        if "minute" not in own and "hour" in own:
            own["number"] = own.pop("hour")
        if (number := own.pop("number", None)) is not None:
            hour, minute = np.divmod(number, 100) if number.max() > 24 else (number, 0 * number)
            own |= {"hour": own.get("hour", 0) + hour, "minute": own.get("minute", 0) + minute}
        return fields | own


def part_of(name: str) -> str:
    return next((part for part, words in _PARTS.items() if re.fullmatch(words, name)), "")


def as_bytes(column: pd.Series) -> np.ndarray:
    texts = column.to_numpy()
    try:
        return np.strings.strip(texts.astype(CELL))
    except UnicodeEncodeError:
        return np.array([text.strip().encode() for text in texts], CELL)
