"""Station files of the Deutscher Wetterdienst: their columns, their clock and their places."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.errors import warn
from xcascade.io.tables.columns import Column
from xcascade.io.tables.dates import Fault
from xcascade.io.tables.rows import Rows

GEOGRAPHY = re.compile(r"Metadaten_Geographie|Stationsmetadaten", re.IGNORECASE)

_RAIN = "RSK RS NIEDERSCHLAGSHOEHE R1 RWS_10 RS_05 RS_01"
_SENSORS = "RTH_05 RWH_05 RTH_01 RWH_01"  # drop counter and tipping bucket
_KINDS = {
    **dict.fromkeys(_RAIN.split(), "pr"),
    **dict.fromkeys(("TMK", "LUFTTEMPERATUR", "TT_TU", "TT_10", "TT"), "tas"),
    **dict.fromkeys(("TNK", "LUFTTEMPERATUR_MINIMUM", "TN_10"), "tasmin"),
    **dict.fromkeys(("TXK", "LUFTTEMPERATUR_MAXIMUM", "TX_10"), "tasmax"),
}
_STEPS = {"10": 10, "05": 5, "01": 1}
_RAIN_DAY = "05:50"  # UTC
_SEAM = 946_684_800  # 2000-01-01
_HOUR = 3600
_MOST_SPANNED = 4_000_000  # minutes; a file holds a month or a year


def is_dwd(keys: list[str]) -> bool:
    return "stations_id" in keys and any(key.startswith("mess_datum") for key in keys)


def column(place: int, names: list[str], date: str) -> Column:
    """`date` is a cell of the date column, whose length tells days from hours."""
    upper = [name.upper() for name in names]
    name, kind = upper[place], _KINDS.get(upper[place])
    step = _STEPS.get(name.rpartition("_")[2]) or {8: DAY, 10: 60}.get(len(date))
    found = Column(place, name, kind and "degC", kind, step=step)
    if kind != "pr" and name not in _SENSORS.split():
        return found
    if step == DAY:
        return replace(found, units="mm", day_start=_RAIN_DAY)
    spares = [f"{sensor}_{name[-2:]}" for sensor in ("RWH", "RTH", "RS_IND") if kind]
    places = tuple(map(upper.index, spares)) if set(spares) <= set(upper) else ()
    return replace(found, units="mm", stamp="end", spares=places)


def quality_column(names: list[str], lead: Column) -> int | None:
    """Each level of quality stands before the columns that it describes."""
    before = range(lead.place - 1, -1, -1)
    return next((n for n in before if re.match("QN|QUALITAETS", names[n].upper())), None)


def from_sensors(rain: np.ndarray, spares: list[np.ndarray], label: str) -> np.ndarray:
    """Older files have the rain in the sensors' columns only. A lone gap was a wrong value."""
    bucket, drops, falling = spares
    sensor = np.where(np.isnan(bucket), drops, bucket)
    lacking = np.isnan(rain) & ~np.isnan(sensor)
    if lacking.sum() >= 10 or (lacking.any() and np.isnan(rain).all()):
        sentence = "Where DWD's RS is -999, the rain is that of the sensor RWH, or else RTH."
        note_assumption(sentence)
        if (rain > 0).any() and (wet := sensor[lacking].sum()):
            warn(f"{label}: {sentence} That adds {wet:.1f} mm; check it against daily sums.")
        rain = np.where(lacking, sensor, rain)
    if not (rain == 0).any() and (dry := np.isnan(rain) & (falling == 0)).any():
        note_assumption(
            "Where DWD's RS is -999 and RS_IND says that no rain fell, the step is dry."
        )
        rain = np.where(dry, 0, rain)
    return rain


def minutes_of_spans(
    begins: np.ndarray, ends: np.ndarray, rain: np.ndarray, fault: Fault, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """The row and the stamp of each minute, where a row stands for several."""
    counts = (ends - begins) // 60 + 1
    if (counts < 1).any():
        raise fault(int(counts.argmin()), "the row ends before it begins. Correct or remove it.")
    if counts.sum() > counts.size + _MOST_SPANNED:
        raise fault(
            int(counts.argmax()), f"the rows span over {_MOST_SPANNED:,} minutes. Split the file."
        )
    if (wet := (counts > 1) & (rain > 0)).any():
        warn(
            f"{label}: {wet.sum():,} wet rows span several minutes. Each of their minutes gets the "
            f"row's depth, {(rain * counts)[wet].sum():.2f} mm in all; check against daily sums."
        )
    rows = np.repeat(np.arange(counts.size), counts)
    return rows, begins[rows] + 60 * (np.arange(rows.size) - (np.cumsum(counts) - counts)[rows])


def reconciled(files: list[Rows]) -> list[Rows]:
    """The files in UTC, each without the rows that another has in a better checked form."""
    records: dict[tuple, list[Rows]] = defaultdict(list)
    for rows in files:
        records[rows.station, rows.lead.step, *rows.values].append(rows)
    found = []
    for (_, step, *_), own in records.items():
        if (step or DAY) < 60:
            own = [_without_copies(rows, own) for rows in own]
            own = [replace(rows, seconds=_in_utc(rows.seconds, rows.label)) for rows in own]
        found += _best_checked(own)
    return found


def _without_copies(rows: Rows, files: list[Rows]) -> Rows:
    """A file of 1999 may hold some of the next file's rows, in UTC, among its own."""
    seconds = rows.seconds
    if not seconds.min() < _SEAM - _HOUR <= seconds.max() <= _SEAM + _HOUR:
        return rows
    keep = ~((seconds >= _SEAM) & (np.diff(seconds, append=seconds[-1]) < -2 * _HOUR))
    for later in (other for other in files if other.seconds.min() >= _SEAM - _HOUR):
        for row in np.flatnonzero(later.seconds <= _SEAM + _HOUR):
            twins = np.flatnonzero(keep & (seconds == later.seconds[row]))
            same = np.isclose(rows.leading[twins], later.leading[row], equal_nan=True)
            if twins.size > 1 and same.any():
                keep[twins[same][-1]] = False
    return rows.taken(keep)


def _best_checked(files: list[Rows]) -> list[Rows]:
    spans = [(rows.seconds.min(), rows.seconds.max()) for rows in files]
    keep = [np.ones(rows.seconds.size, bool) for rows in files]
    for a, b in combinations(range(len(files)), 2):
        if spans[a][0] <= spans[b][1] and spans[b][0] <= spans[a][1]:
            _, one, other = np.intersect1d(files[a].seconds, files[b].seconds, return_indices=True)
            ahead = _rank(files[a])[one] - _rank(files[b])[other]
            keep[a][one[ahead < 0]] = keep[b][other[ahead > 0]] = False
            if ahead.any():
                note_assumption(
                    "Where DWD's files overlap, the historical or better checked row is taken."
                )
    return [rows.taken(own) for rows, own in zip(files, keep, strict=True) if own.any()]


def _rank(rows: Rows) -> np.ndarray:
    period = re.findall(r"_(hist|now)\.|[/\\](hist)orical[/\\]", rows.label.lower())
    rank = {"hist": 100, "now": -100, "": 0}["".join(period[-1]) if period else ""]
    return rank + np.nan_to_num(rows.seconds * 0 if rows.quality is None else rows.quality)


def _in_utc(seconds: np.ndarray, label: str) -> np.ndarray:
    """The minute products are in UTC+1 through 1999, and their files overlap at the seam."""
    local = seconds < _SEAM
    near = np.flatnonzero((seconds >= _SEAM - _HOUR) & (seconds <= _SEAM + _HOUR))
    _, firsts = np.unique(seconds[near], return_index=True)
    first, last = seconds.min(), seconds.max()
    if firsts.size < near.size:  # The clock is put back within the file.
        again = np.delete(near, firsts)
        local[near] = (near < again[0]) | np.isin(seconds[near], seconds[again])
        local[again] = False
    elif first >= _SEAM - _HOUR and (last > _SEAM + 24 * _HOUR or "_20000101_" in label):
        local[:] = False
    elif last <= _SEAM + _HOUR and (first < _SEAM - 24 * _HOUR or "_19991231" in label):
        local[:] = True
    if local.any():
        note_assumption("DWD's stamps through 1999 are in UTC+1 and are turned into UTC.")
    return seconds - _HOUR * local


def places(files: Mapping[str, bytes]) -> dict[str, tuple[float, float]]:
    """The latest latitude and longitude of each station in the metadata files."""
    number = rb"\s*(-?\d{1,3}\.\d+)\s*;"
    row = re.compile(rb"^ *0*(\d{1,9}) *;[^;\n]*;" + 2 * number, re.MULTILINE)
    return {
        station.decode(): (float(lat), float(lon))
        for name, content in files.items()
        if GEOGRAPHY.search(name)
        for station, lat, lon in row.findall(content[:100_000])
        if abs(float(lat)) <= 90 and abs(float(lon)) <= 180
    }
