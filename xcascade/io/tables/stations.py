"""From the cells of a table to the rows of each station in it."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.errors import InputError, warn
from xcascade.io.common.rain_variables import listed
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables import dwd, services
from xcascade.io.tables.columns import Column, chosen
from xcascade.io.tables.dates import Fault, Fields, check_clock, date_fields, stamps, to_utc
from xcascade.io.tables.header import STATION
from xcascade.io.tables.numbers import NumberColumn
from xcascade.io.tables.rows import Rows
from xcascade.io.tables.text import NoTable, Table
from xcascade.io.tables.time_columns import TimeColumns, as_bytes

MAX_STATIONS = 2_000

_PLACE = (r"(lat|latitude|breite)( ?[(\[].*)?", r"(lon|long|longitude|länge)( ?[(\[].*)?")

Places = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class _TableCells:
    fields: Fields
    ends: Fields | None  # of rows that name both ends of their interval
    values: dict[int, np.ndarray]  # by column
    stations: np.ndarray | None
    fault: Fault


def stations_in(table: Table, options: ReadOptions, places: Places) -> Iterator[Rows]:
    time, label, is_dwd = TimeColumns(table), table.label, dwd.is_dwd(table.keys)
    station = _place_of(table, STATION.pattern)
    lat, lon = (_place_of(table, pattern) for pattern in _PLACE)
    located = [] if lat is None or lon is None else [lat, lon]
    columns = _columns(table, {*time.taken, station, *located}, options)
    lead = min(columns, key=lambda column: column.kind or "")
    _check_own_dates(table, time, columns)
    if options.timezone and lead.step:
        raise InputError(f"{label} is a weather service's file with a known clock; drop timezone=.")
    quality = dwd.quality_column(table.names, lead) if is_dwd else None
    extra = [*located, *lead.spares, *([] if quality is None else [quality])]
    cells = _cells(table, time, columns, extra, station, options)
    columns = _as_documented(columns, cells.values, label)
    if not options.units and lead.kind == "pr" and re.match(r"0\.\d", lead.units or ""):
        _check_whole(lead, cells.values[lead.place], label)
    found = stamps(cells.fields, options.day_first, cells.fault)
    seconds, taken = found.seconds, np.arange(found.seconds.size)
    if cells.ends is not None:
        ends, rain = (
            stamps(cells.ends, options.day_first, cells.fault).seconds,
            cells.values[lead.place],
        )
        if is_dwd:
            taken, seconds = dwd.minutes_of_spans(seconds, ends, rain, cells.fault, label)
        elif lead.kind == "pr":
            _drop_longer_sums(ends - seconds, rain, cells.fault, label)
    stamp = lead.stamp or ("end" if time.marks_end and (seconds % 86_400).any() else None)
    if found.hour_24 and not (stamp or options.stamp):
        warn(
            f"{label} has the time 24:00, so its stamps may mark the end of their step. They are "
            "taken as the start; pass stamp='end' or stamp='start'."
        )
    places = places | services.places(table)
    for name, own in _by_station(_respelled(cells.stations, found.seconds, label), taken, label):
        at, used = seconds[own], taken[own]

        def fault(row: int, what: str, used: np.ndarray = used) -> InputError:
            return cells.fault(used[row], what)

        if options.timezone and not found.in_utc and np.ptp(at % 86_400):
            at = to_utc(at, options.timezone, fault)
        elif lead.kind == "pr" and not (lead.step or options.wet_only):
            check_clock(at, cells.values[lead.place][used], fault)
        place = places.get(name or "") or _one_place(
            [cells.values[p][used] for p in located], label
        )
        for column_name, group in _groups(columns, own, label):
            yield Rows(
                label,
                at,
                {kind: cells.values[column.place][used] for kind, column in group.items()},
                {kind: replace(column, stamp=stamp) for kind, column in group.items()},
                column_name or name,
                place,
                None if quality is None else cells.values[quality][used],
                table.text.startswith(b"# Synthetic "),
            )


def _check_own_dates(table: Table, time: TimeColumns, columns: list[Column]) -> None:
    last = max(column.place for column in columns)
    for place in (n for n in time.other_dates if max(time.places.values()) + 1 < n < last):
        between = set(range(table.date_column, place)) - time.taken
        if between and any(row[place:][:1] != [row[table.date_column]] for row in table.sample):
            raise InputError(
                f"{table.label} has tables side by side, each with its own dates. Put them one "
                "below the other, or into files of their own."
            )


def _check_whole(column: Column, values: np.ndarray, label: str) -> None:
    if (abs(values - values.round()) > 1e-6).any():
        warn(
            f"{label}: '{column.name}' is read in units of {column.units}, but has decimals. If "
            "that is only the gauge's resolution, pass units='mm'."
        )


def _groups(
    columns: list[Column], rows: np.ndarray | slice, label: str
) -> list[tuple[str | None, dict[str, Column]]]:
    """The columns of each station by their kind. A temperature serves them all."""
    shared = {column.kind or "": column for column in columns if not column.station}
    own = [(column.station, shared | {"pr": column}) for column in columns if column.station]
    if own and not isinstance(rows, slice):
        raise InputError(f"{label} has stations in its rows already. Name one column as variable=.")
    return own or [(None, shared)]  # type: ignore[return-value]


def _place_of(table: Table, pattern: str) -> int | None:
    names = enumerate(name.lstrip("# ").lower() for name in table.names)
    return next((place for place, name in names if re.fullmatch(pattern, name)), None)


def _columns(table: Table, taken: set[int | None], options: ReadOptions) -> list[Column]:
    # Without a name, a column before the date counts rows, and an empty one is a stray mark.
    places = [
        place
        for place, name in enumerate(table.names)
        if place not in taken
        and (name or (place > table.date_column and any(any(r[place:][:1]) for r in table.sample)))
    ]
    columns = chosen(services.columns_of(table, places), options, table.label)
    for column in columns:
        note_assumption(f"The column {column.name!r} is taken as {column.kind}.")
    flags = [table.names[n] for n in places if re.search("flag|qualit|status", table.keys[n])]
    if flags and not any(column.flag for column in columns):
        note_assumption(f"The flags in {listed(flags)} are not applied.")
    return columns


def _cells(
    table: Table,
    time: TimeColumns,
    columns: list[Column],
    extra: list[int],
    station: int | None,
    options: ReadOptions,
) -> _TableCells:
    rain = {column.place for column in columns if column.kind == "pr"}
    codes = {column.place: (*column.codes, *options.missing) for column in columns}
    numbers = {
        place: NumberColumn(table.names[place], table.separator, own, rain=place in rain)
        for place, own in (dict.fromkeys(extra, ()) | codes).items()
    }
    lines, ends, stations = [], [], []
    for block in table.blocks():
        fault = table.fault(block.lines)
        time.add(block.cells, fault)
        texts = {place: block.cells[place] for place in numbers}
        for column in columns:
            if column.flag:
                flagged = block.cells[column.flag[0]].str.strip().str.fullmatch(column.flag[1])
                texts[column.place] = texts[column.place].mask(flagged, "NA")
        for place, own in numbers.items():
            own.add(texts[place], fault)
        lines.append(block.lines)
        if time.end is not None:
            ends.append(as_bytes(block.cells[time.end]))
        if station is not None:
            which, names = pd.factorize(block.cells[station].to_numpy())
            stations.append(np.array([_station(name) for name in names], object)[which])
    if not lines:
        raise NoTable(f"{table.label} has a header but no rows. Give a file with data.")
    fault = table.fault(np.concatenate(lines))
    amounts = options.wet_only and not options.running_total
    return _TableCells(
        time.fields(),
        date_fields(np.concatenate(ends), fault) if ends else None,
        {n: own.values(wet_only=amounts and n in rain) for n, own in numbers.items()},
        np.concatenate(stations) if stations else None,
        fault,
    )


def _as_documented(
    columns: list[Column], values: dict[int, np.ndarray], label: str
) -> list[Column]:
    """Apply to `values` what the service says of traces, tenths and spare sensors."""
    if any((values[column.place] % 1 > 0).any() for column in columns if column.tenths):
        # Someone has converted them, and only the user knows to what.
        return [replace(column, units=None) for column in columns]
    for column in columns:
        own = values[column.place]
        if column.trace is not None and (own == column.trace).any():
            note_assumption(f"{column.trace:g} is a trace of rain and counts as 0.")
            own[own == column.trace] = 0
        if column.spares:
            own[:] = dwd.from_sensors(own, [values[place] for place in column.spares], label)
        if column.tenths and column.kind != "pr":
            own /= 10
    return [replace(c, units="0.1 mm") if c.tenths and c.kind == "pr" else c for c in columns]


def _drop_longer_sums(spans: np.ndarray, rain: np.ndarray, fault: Fault, label: str) -> None:
    lengths, counts = np.unique(spans, return_counts=True)
    usual = lengths[counts.argmax()]
    longer = (spans > 1.5 * usual) & (rain > 0) & (abs(spans - usual) != 3600 * (usual != 3600))
    if longer.sum() > max(1, 0.1 * (rain > 0).sum()):
        raise fault(
            int(longer.argmax()),
            "the rows cover intervals of different lengths, as a list of events does. Give rain "
            "at a regular step.",
        )
    if longer.any():
        warn(f"{label}: {longer.sum():,} rows are sums of several days or steps and are missing.")
        rain[longer] = np.nan


def _station(cell: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", unicodedata.normalize("NFKC", cell.strip()[:100]))


def _respelled(stations: np.ndarray | None, seconds: np.ndarray, label: str) -> np.ndarray | None:
    """Names that differ in letter case only are one station, unless they have the same times."""
    if stations is None:
        return None
    usual: dict[str, str] = {}
    for name in pd.Series(stations).value_counts().index:
        if (first := usual.setdefault(name.casefold(), name)) == name:
            continue
        if not np.isin(seconds[stations == name], seconds[stations == first]).any():
            warn(f"{label}: '{first}' and '{name}' share no step and are taken as one station.")
            stations[stations == name] = first
    return stations


def _by_station(
    stations: np.ndarray | None, taken: np.ndarray, label: str
) -> Iterator[tuple[str | None, np.ndarray | slice]]:
    if stations is None:
        yield None, slice(None)
        return
    codes, names = pd.factorize(stations)
    if len(names) > MAX_STATIONS:
        raise InputError(f"{label} has over {MAX_STATIONS:,} stations. Keep those that you need.")
    if len(names) > 1 and "" in names:
        raise InputError(f"{label}: some rows name no station. Fill in the station's column.")
    if len(names) == 1:
        yield names[0] or None, slice(None)
        return
    codes = codes[taken]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    yield from zip((name or None for name in names), groups, strict=True)


def _one_place(columns: list[np.ndarray], label: str) -> tuple[float, float] | None:
    known = [values[np.isfinite(values)] for values in columns]
    if not known or not all(values.size for values in known):
        return None
    if max(np.ptp(values) for values in known) > 0.1:
        raise InputError(f"{label} has rows from several places. Add a column 'station'.")
    lat, lon = (float(values[-1]) for values in known)
    return (lat, lon) if abs(lat) <= 90 and abs(lon) <= 360 else None
