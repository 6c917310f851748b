"""What the station files of the Deutscher Wetterdienst need beyond their entry in `services.py`.

Older files have the rain only in the columns of its sensors, and one row may span many minutes.
Steps under an hour are stamped in UTC+1 through 1999 and in UTC from 2000, and the files overlap
at that seam. The place of a station is in a file of metadata.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.errors import AssumptionWarning, warn
from xcascade.io.common import archives
from xcascade.io.tables.dates import Fault
from xcascade.io.tables.records import Rows
from xcascade.io.tables.services import Places

_GEOGRAPHY = re.compile(r"Metadaten_Geographie|Stationsmetadaten", re.IGNORECASE)
_SEAM = 946_684_800  # 2000-01-01, in seconds since 1970
_HOUR = 3600
_MOST_SPANNED = 4_000_000  # minutes; a file holds a month or a year


def fill_from_sensors(rain: np.ndarray, sensors: list[np.ndarray], label: str) -> np.ndarray:
    """Fill the rain from the tipping bucket, the drop counter and the indicator of rain.

    A lone gap stays, since it marks a value that was found wrong.
    """
    bucket, drops, falling = sensors
    sensor = np.where(np.isnan(bucket), drops, bucket)
    lacking = np.isnan(rain) & ~np.isnan(sensor)
    if lacking.sum() >= 10 or (lacking.any() and np.isnan(rain).all()):
        sentence = "Where DWD's RS is -999, the rain is that of the sensor RWH, or else RTH."
        note_assumption(sentence)
        if (rain > 0).any() and (wet := sensor[lacking].sum()):
            cause = f"{label}: {sentence} That adds {wet:.1f} mm."
            warn(cause, "Check it against daily sums.", kind=AssumptionWarning)
        rain = np.where(lacking, sensor, rain)
    if not (rain == 0).any() and (dry := np.isnan(rain) & (falling == 0)).any():
        note_assumption(
            "Where DWD's RS is -999 and RS_IND says that no rain fell, the step is dry."
        )
        rain = np.where(dry, 0, rain)
    return rain


def unfold_spans(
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
            f"row's depth, {(rain * counts)[wet].sum():.2f} mm in all.",
            "Check them against daily sums.",
            kind=AssumptionWarning,
        )
    rows = np.repeat(np.arange(counts.size), counts)
    return rows, begins[rows] + 60 * (np.arange(rows.size) - (np.cumsum(counts) - counts)[rows])


def align_files(files: list[Rows]) -> list[Rows]:
    """The files of one station and product in UTC, ranked so that historical ones win."""
    if (files[0].lead.step or DAY) < 60:
        files = [_drop_copies(rows, files) for rows in files]
        files = [replace(rows, seconds=_convert_to_utc(rows.seconds, rows.label)) for rows in files]
    return [replace(rows, rank=_rank_rows(rows)) for rows in files]


def _drop_copies(rows: Rows, files: list[Rows]) -> Rows:
    """A file of 1999 may hold some of the next file's rows, in UTC, among its own."""
    seconds = rows.seconds
    if not seconds.min() < _SEAM - _HOUR <= seconds.max() <= _SEAM + _HOUR:
        return rows
    keep = ~((seconds >= _SEAM) & (np.diff(seconds, append=seconds[-1]) < -2 * _HOUR))
    for later in (other for other in files if other.seconds.min() >= _SEAM - _HOUR):
        for row in np.flatnonzero(later.seconds <= _SEAM + _HOUR):
            twins = np.flatnonzero(keep & (seconds == later.seconds[row]))
            same = np.isclose(rows.lead_values[twins], later.lead_values[row], equal_nan=True)
            if twins.size > 1 and same.any():
                keep[twins[same][-1]] = False
    return rows.select(keep)


def _rank_rows(rows: Rows) -> np.ndarray:
    """Historical files go before recent ones and those before today's; then the quality level."""
    period = re.findall(r"_(hist|now)\.|[/\\](hist)orical[/\\]", rows.label.lower())
    rank = {"hist": 100, "now": -100, "": 0}["".join(period[-1]) if period else ""]
    return rank + (np.zeros(rows.seconds.size) if rows.rank is None else rows.rank)


def _convert_to_utc(seconds: np.ndarray, label: str) -> np.ndarray:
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
    return np.where(local, seconds - _HOUR, seconds)


def read_places(path: Path, members: Mapping[str, bytes]) -> Places:
    """The latest place of each station, from the metadata in an archive or beside its file."""
    station_number = re.search(r"_(\d{5})[._]", path.name)
    beside = (
        path.parent.glob(f"*_{station_number[1]}*.txt")
        if station_number and isinstance(path, Path)
        else []
    )
    files = {
        other.name: archives.contents(other).get("", b"")
        for other in beside
        if _GEOGRAPHY.match(other.name)
    } | dict(members)
    number = rb"\s*(-?\d{1,3}\.\d+)\s*;"
    row = re.compile(rb"^ *0*(\d{1,9}) *;[^;\n]*;" + 2 * number, re.MULTILINE)
    return {
        station.decode(): (float(lat), float(lon))
        for name, content in files.items()
        if _GEOGRAPHY.search(name)
        for station, lat, lon in row.findall(content[:100_000])
        if abs(float(lat)) <= 90 and abs(float(lon)) <= 180
    }
