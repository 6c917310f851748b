"""What weather services and loggers document about their columns."""

import re
from collections.abc import Callable
from dataclasses import replace

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.io.tables import dwd
from xcascade.io.tables.columns import Column, described, with_title
from xcascade.io.tables.text import Table

GHCN_ID = r"[A-Z]{2}[0-9A-Z]{9}"

# Kind, step, stamp and the start of the rain day
_METEOSWISS: dict[str, tuple] = {
    "rre150z0": ("pr", 10, "end", None),
    "rre150h0": ("pr", 60, "end", None),
    "rre150d0": ("pr", DAY, None, "06:00"),
    "rka150d0": (None, DAY, None, None),  # from midnight; read on request
    "tre200s0": ("tas", 10, None, None),
    "tre200h0": ("tas", 60, None, None),
    "tre200d0": ("tas", DAY, None, None),
    "tre200dn": ("tasmin", DAY, None, None),
    "tre200dx": ("tasmax", DAY, None, None),
}
_DUTCH = {"rh": "pr", "rd": "pr", "rr": "pr", "t": "tas", "tg": "tas"}
_DUTCH |= {"tn": "tasmin", "tx": "tasmax"}
_GHCN = {"prcp": "pr", "tavg": "tas", "tmin": "tasmin", "tmax": "tasmax"}
_USGS_STATISTICS = {"00001": "tasmax", "00002": "tasmin"}
_USGS_CODES = ("eqp", "ice", "ssn", "dis", "mnt", "rat", "bkw", "fld")


def columns_of(table: Table, places: list[int]) -> list[Column]:
    names = table.keys
    name, column = _service(table, names)
    if column is not None:
        note_assumption(f"The columns, units and stamps are those of {name}.")
        return [column(table, names, place) for place in places]
    found = with_title([described(n, table.names[n], table.others[n]) for n in places], table.title)
    if "TOA5" in table.title.upper() or {"timestamp_(ts)", "record_(rn)"} <= set(names):
        note_assumption("A Campbell logger stamps each row at the end of its step.")
        return [replace(column, stamp="end", codes=(7999, -7999, 6999, -6999)) for column in found]
    if {"valid_time", "tp"} <= set(names) and any("01:00" in "".join(r) for r in table.sample):
        note_assumption("The hours are ERA5's, whose stamps mark the end of their step.")
        return [replace(column, stamp="end") for column in found]
    period = [n for n, name in enumerate(names) if name.startswith("period_over_which_rain")]
    if period:
        note_assumption(
            "The Bureau of Meteorology's rain days end at 09:00; sums of several are missing."
        )
        several = (period[0], r"[2-9].*|\d\d+")
        return [replace(c, step=DAY, stamp="end", day_start="09:00", flag=several) for c in found]
    return found


def _service(table: Table, names: list[str]) -> tuple[str, Callable[..., Column] | None]:
    if dwd.is_dwd(names):
        return "DWD's station files", _dwd
    if any(re.fullmatch(r"[a-z]{3}\d{3}[zshd][0nx]", name) for name in names):
        return "MeteoSwiss", _meteoswiss
    if {"stn", "yyyymmdd"} <= set(names) and set(names) & set(_DUTCH):
        return "KNMI", _knmi
    if "souid" in names:
        return "ECA&D", _ecad
    if "agency_cd" in names:
        return "the USGS", _usgs
    ghcn = any(re.fullmatch(f"(GHCND:)?{GHCN_ID}", cell.upper()) for cell in table.sample[0])
    if ghcn and "station" in names and set(names) & set(_GHCN):
        return "GHCN-Daily", _ghcn
    return "", None


def places(table: Table) -> dict[str, tuple[float, float]]:
    """KNMI lists its stations above the header, with the longitude first."""
    found = re.findall(r"^\W*(\d{3}):?\s+(\d\.\d+)\s+(5\d\.\d+)\s", table.title, re.MULTILINE)
    return {station: (float(lat), float(lon)) for station, lon, lat in found}


def _dwd(table: Table, names: list[str], place: int) -> Column:
    return dwd.column(place, names, table.sample[0][table.date_column])


def _meteoswiss(table: Table, names: list[str], place: int) -> Column:
    if names[place] not in _METEOSWISS:
        return Column(place, table.names[place])
    kind, step, stamp, start = _METEOSWISS[names[place]]
    found = Column(place, table.names[place], "mm" if names[place][0] == "r" else "degC", kind)
    return replace(found, step=step, stamp=stamp, day_start=start, codes=(32767,))


def _in_tenths(place: int, name: str, kind: str | None, step: int = DAY) -> Column:
    units = kind and ("mm" if kind == "pr" else "degC")
    return Column(place, name, units, kind, step=step, tenths=bool(kind))


def _knmi(table: Table, names: list[str], place: int) -> Column:
    hourly = bool({"hh", "h"} & set(names))
    found = _in_tenths(place, table.names[place], _DUTCH.get(names[place]), 60 if hourly else DAY)
    if names[place] == "rd":  # read by hand at 08:00 UTC
        return replace(found, stamp="end", day_start="08:00", trace=-1)
    return replace(found, stamp="end" if hourly else None, trace=-1 if found.kind == "pr" else None)


def _ecad(table: Table, names: list[str], place: int) -> Column:
    found = _in_tenths(place, table.names[place], _DUTCH.get(names[place]))
    return replace(found, flag=_flag(names, f"q_{names[place]}", "9"))


def _ghcn(table: Table, names: list[str], place: int) -> Column:
    """Climate Data Online writes the same columns in mm or inches, and does not say which."""
    found = _in_tenths(place, table.names[place], _GHCN.get(names[place]))
    if "prcp" not in names and not any(cell.endswith("_attributes") for cell in names):
        found = replace(found, tenths=False, units=None)
    # The flags are those of measurement, quality and source; the second marks a failed check.
    return replace(found, flag=_flag(names, f"{names[place]}_attributes", "[^,]*, *[A-Z].*"))


def _flag(names: list[str], name: str, pattern: str) -> tuple[int, str] | None:
    return (names.index(name), pattern) if name in names else None


def _usgs(table: Table, names: list[str], place: int) -> Column:
    found = Column(place, table.names[place], codes=_USGS_CODES)
    match = re.fullmatch(r"(?:\d+_)?(00045|00020|00021)(?:_(\d{5}))?", names[place])
    if not match:
        return found
    if match[1] == "00045":
        return replace(found, units="in", kind="pr", stamp="end" if "tz_cd" in names else None)
    units = "degC" if match[1] == "00020" else "degF"
    return replace(found, units=units, kind=_USGS_STATISTICS.get(match[2], "tas"))
