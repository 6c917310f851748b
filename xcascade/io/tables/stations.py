"""From the cells of a table to the rows of each station in it.

Beside the time and the values, a row may name its station and its place, flag its value, and say
how long a time it covers. All of these are found here, parsed in one pass and applied.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xcascade.cf.find import quote_names
from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY, format_duration
from xcascade.errors import AssumptionWarning, IncompleteDataWarning, InputError, warn
from xcascade.io.common.read_options import ReadOptions
from xcascade.io.tables import dates, dwd, records, services
from xcascade.io.tables.columns import Column, NumberColumn, choose_columns
from xcascade.io.tables.dates import Fault, Fields, TimeColumns
from xcascade.io.tables.records import Rows
from xcascade.io.tables.services import Places, Service
from xcascade.io.tables.text import STATION, NoTable, Table, UnclearLayout

MAX_STATIONS = 2_000

_LATITUDE = r"(lat|latitude|breite)(_?[(\[].*)?"
_LONGITUDE = r"(lon|long|longitude|länge)(_?[(\[].*)?"
# These name a station only if rows with the same time differ in them.
_PERHAPS_STATION = r"(.*_)?(id|name)|gauge.*|sensor|logger|messer"
# Columns that say how long a row is, with the minutes of their unit. "Duration" is left out, as
# it is mostly the time for which it rained.
_PERIOD = r"(.*(period|interval|covered|accumulat|zeitraum).*[_(\[])"
_LENGTH_COLUMNS = {
    rf"(ob_|n_)?hours?_?(count|cnt|covered)|n_?hours|hours|{_PERIOD}(hours|hrs?|h)\W?": 60,
    rf"(ob_|n_)?days?_?(count|cnt|covered)|n_?days|days|{_PERIOD}(days|d)\W?": DAY,
    rf"{_PERIOD}(minutes|min)\W?": 1,
}


@dataclass(frozen=True)
class _ColumnRoles:
    """The columns of a table that are read. A role that no column has is None or empty."""

    time: TimeColumns
    values: list[Column]
    station: int | None
    station_is_sure: bool
    place: list[int]  # latitude and longitude
    version: int | None
    length: tuple[int, int] | None  # the column, and the minutes of its unit
    outages: int | None
    sensors: list[int]

    @property
    def lead(self) -> Column:
        """The rain, if there is any."""
        return min(self.values, key=lambda column: column.kind or "")


@dataclass(frozen=True)
class _ParsedCells:
    time: Fields
    interval: list[Fields]  # begin and end, where rows give both
    numbers: dict[int, np.ndarray]  # by column
    texts: dict[int, np.ndarray]
    with_decimals: set[int]  # the columns that have a decimal mark
    fault: Fault


def read_stations(
    table: Table, service: Service, options: ReadOptions, places: Places
) -> list[Rows]:
    """The rows of each station in a table. `places` are those known from outside its rows."""
    label, roles = table.label, _find_roles(table, service, options)
    if options.timezone and roles.lead.step:
        raise InputError(f"{label} is a weather service's file with a known clock; drop timezone=.")
    cells = _parse_cells(table, service, roles, options)
    columns = _apply_service(roles, cells, service, options, label)
    time = dates.add_up_fields(cells.time, options.day_first, cells.fault)
    is_rain, lead_values = roles.lead.kind == "pr", cells.numbers[roles.lead.place]
    seconds, source_rows = time.seconds, np.arange(time.seconds.size)
    if cells.interval:
        begins, ends = (
            dates.add_up_fields(fields, options.day_first, cells.fault).seconds
            for fields in cells.interval
        )
        if service.name == services.DWD.name:
            source_rows, seconds = dwd.unfold_spans(begins, ends, lead_values, cells.fault, label)
        elif is_rain:
            _blank_longer_intervals(ends - begins, lead_values, cells.fault, label)
    step, is_one_step = _read_lengths(roles, cells, label)
    shared = {"stamp": _choose_stamp(roles, time, options, label)} | (
        {"step": step} if step else {}
    )
    names = _read_station_names(roles, cells, time.seconds, service, options, label)
    found = []
    for name, chosen in _group_by_station(names, source_rows, label):
        used, at = source_rows[chosen], seconds[chosen]

        def fault(row: int, what: str, used: np.ndarray = used) -> InputError:
            return cells.fault(used[row], what)

        if is_one_step is not None and not is_one_step[used].any():
            note_assumption(f"The gauge {name!r} has only sums of several steps and is left out.")
            continue
        if options.timezone and not time.in_utc and np.ptp(at % 86_400):
            at = dates.convert_to_utc(at, options.timezone, fault)
        elif is_rain and not (roles.lead.step or options.wet_only):
            _refuse_lost_clock(at, label)
            dates.check_clock(at, lead_values[used], fault)
        name = name or services.read_station_name(table.head, service)
        place = places.get(name or "") or places.get("")
        place = place or _read_place([cells.numbers[n][used] for n in roles.place], name, label)
        for column_name, group in _group_columns(columns, isinstance(chosen, slice), label):
            rows = Rows(
                label,
                at,
                {kind: cells.numbers[column.place][used] for kind, column in group.items()},
                {kind: replace(column, **shared) for kind, column in group.items()},  # type: ignore[arg-type]
                column_name or name,
                place,
                service,
                None
                if roles.version is None
                else np.nan_to_num(cells.numbers[roles.version][used]),
                synthetic=table.text.startswith(b"# Synthetic "),
            )
            if is_rain and service.absent != "missing":
                flags = None if roles.outages is None else cells.texts[roles.outages][used]
                rows = _mark_dry_stretches(rows, flags)
            elif is_one_step is not None:
                rows = records.drop_longer_sums(rows, is_one_step[used])
            # DWD's repeated stamps are those of its two clocks.
            found.append(
                rows if service.name == services.DWD.name else records.settle_versions(rows)
            )
    return found


def _find_roles(table: Table, service: Service, options: ReadOptions) -> _ColumnRoles:
    def find_first(pattern: str) -> int | None:
        return next(iter(table.find_columns(pattern)), None)

    given = table.time_columns or [n for name in service.time for n in table.find_columns(name)]
    time = TimeColumns(table.names, table.sample[0], table.date_column, given, table.time_format)
    if max(*time.places.values(), *given, 0) >= len(table.names):
        raise UnclearLayout(f"{table.label} has too few columns for its time. Check time=.")
    station = find_first(service.station or STATION.pattern)
    place = [n for n in map(find_first, (_LATITUDE, _LONGITUDE)) if n is not None]
    place = place if len(place) == 2 else []
    # Without a name, a column before the date counts rows, and an empty one is a stray mark.
    candidates = [
        n
        for n, name in enumerate(table.names)
        if n not in {*time.taken, station, *place}
        and (name or n > table.date_column or options.variable or options.variables)
        and (name or any(any(row[n:][:1]) for row in table.sample))
    ]
    values = services.describe_columns(table, service, candidates)
    values = choose_columns(values, options, table.label)
    _refuse_tables_side_by_side(table, time, values)
    for column in values:
        note_assumption(f"The column {column.name!r} is taken as {column.kind}.")
    flags = [table.names[n] for n in table.find_columns(".*(flag|[qk][uv]alit|status).*")]
    if flags and not any(column.flag for column in values):
        note_assumption(f"The flags in {quote_names(flags)} are not applied.")
    lead = min(values, key=lambda column: column.kind or "")
    sensors = [n for name in lead.sensors for n in table.find_columns(name)]
    return _ColumnRoles(
        time=time,
        values=values,
        station=_find_possible_station(table) if station is None else station,
        station_is_sure=station is not None,
        place=place,
        # A level of quality stands before the columns that it describes, and flags behind them.
        version=max(
            (n for n in table.find_columns(service.version) if n < lead.place), default=None
        ),
        length=_find_length_column(table) if lead.kind == "pr" else None,
        outages=_find_flags(table, service.outages, lead),
        sensors=sensors if len(sensors) == len(lead.sensors) else [],
    )


def _find_possible_station(table: Table) -> int | None:
    for place in table.find_columns(_PERHAPS_STATION):
        names = ["".join(row[place:][:1]) for row in table.sample]
        if len(set(names)) <= len(names) / 2:  # else it numbers the rows
            return place
    return None


def _find_flags(table: Table, pattern: str, column: Column) -> int | None:
    """The first column of flags behind a column; else one before it. "{}" is the column's name."""
    found = table.find_columns(pattern.replace("{}", re.escape(table.keys[column.place])))
    return min(found, key=lambda place: (place < column.place, place), default=None)


def _find_length_column(table: Table) -> tuple[int, int] | None:
    for pattern, minutes in _LENGTH_COLUMNS.items():
        for place in table.find_columns(pattern):
            cells = ["".join(row[place:][:1]) for row in table.sample]
            # A bare "hours" may be the hours of sunshine or of rain.
            is_plain = "0" not in cells and cells.count("1") > len(cells) / 2
            are_numbers = all(re.fullmatch(r"[\d.,]*|-9+|NA", cell.upper()) for cell in cells)
            if are_numbers and (is_plain or table.keys[place] not in ("hours", "days")):
                return place, minutes
    return None


def _refuse_tables_side_by_side(table: Table, time: TimeColumns, columns: list[Column]) -> None:
    last = max(column.place for column in columns)
    for place in (n for n in time.later_dates if max(time.places.values()) + 1 < n < last):
        between = set(range(table.date_column, place)) - time.taken
        if between and any(row[place:][:1] != [row[table.date_column]] for row in table.sample):
            raise UnclearLayout(
                f"{table.label} seems to have tables side by side, each with its own dates. Put "
                "them one below the other, or say which time is meant."
            )


def _parse_cells(
    table: Table, service: Service, roles: _ColumnRoles, options: ReadOptions
) -> _ParsedCells:
    """One pass over the rows, a block at a time."""
    declared = (*options.missing, *map(_parse_code, services.read_gap_codes(table.head)))
    rain = {column.place for column in roles.values if column.kind == "pr"}
    helpers = [*roles.place, *roles.sensors, roles.version, roles.length and roles.length[0]]
    codes = {n: service.every.get("codes", ()) for n in helpers if n is not None}
    codes |= {column.place: (*column.codes, *declared) for column in roles.values}
    numbers = {
        n: NumberColumn(table.names[n], table.separator, codes[n], rain=n in rain) for n in codes
    }
    flags = {
        column.place: (place, column.flag[1])
        for column in roles.values
        if column.flag and (place := _find_flags(table, column.flag[0], column)) is not None
    }
    texts: dict[int, list] = {n: [] for n in (roles.station, roles.outages) if n is not None}
    interval: dict[int, list[Fields]] = {n: [] for n in roles.time.interval or ()}
    all_lines = []
    for cells, lines in table.blocks():
        fault = table.fault(lines)
        roles.time.add(cells, fault)
        for place, parser in numbers.items():
            column = cells[place]
            if place in flags:
                is_flagged = cells[flags[place][0]].str.strip().str.fullmatch(flags[place][1])
                column = column.mask(is_flagged, "NA")
                if is_flagged.any():
                    note_assumption(
                        f"Values of {table.names[place]!r} that failed a check are gaps."
                    )
            parser.add(column, fault)
        for place, blocks in texts.items():
            which, distinct = pd.factorize(cells[place].to_numpy())
            blocks.append(np.array([_tidy_text(text) for text in distinct], object)[which])
        for place, blocks in interval.items():
            blocks.append(dates.parse_dates(cells[place], fault))
        all_lines.append(lines)
    if not all_lines:
        raise NoTable(f"{table.label} has a header but no rows. Give a file with data.")
    blanks_are_dry = options.wet_only and not options.running_total
    return _ParsedCells(
        roles.time.fields(),
        list(map(dates.join_fields, interval.values())),
        {n: parser.values(wet_only=blanks_are_dry and n in rain) for n, parser in numbers.items()},
        {n: np.concatenate(blocks) for n, blocks in texts.items()},
        {n for n, parser in numbers.items() if parser.has_decimal_marks},
        table.fault(np.concatenate(all_lines)),
    )


def _parse_code(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else text


def _tidy_text(cell: str) -> str:
    """A name or a flag without padding. A spreadsheet drops leading zeros, so all are dropped."""
    return re.sub(r"^0+(?=\d+$)", "", unicodedata.normalize("NFKC", cell.strip()[:100]))


def _apply_service(
    roles: _ColumnRoles, cells: _ParsedCells, service: Service, options: ReadOptions, label: str
) -> list[Column]:
    """Apply to the numbers what the service says of traces, tenths and sensors."""
    columns, numbers = roles.values, cells.numbers
    tenths = [column.place for column in columns if column.tenths]
    has_fractions = any((numbers[place] % 1 > 0).any() for place in tenths)
    if has_fractions or (service.converted and cells.with_decimals.intersection(tenths)):
        if roles.lead.kind == "pr" and not options.units:
            raise InputError(
                f"{label} has numbers with a decimal mark, so they are not the whole tenths that "
                f"{service.name} stores. It may have been exported in mm or in inches: pass "
                "units='mm' or units='in', or units='0.1 mm' if they are tenths after all."
            )
        return [replace(column, units=None) for column in columns]
    found = []
    for column in columns:
        values = numbers[column.place]
        if column.trace is not None and (values == column.trace).any():
            note_assumption(f"{column.trace:g} is a trace of rain and counts as 0.")
            values[values == column.trace] = 0
        if column.sensors and roles.sensors:
            values[:] = dwd.fill_from_sensors(values, [numbers[n] for n in roles.sensors], label)
        if column.tenths and column.kind != "pr":
            values /= 10
        elif column.tenths:
            column = replace(column, units="0.1 mm")
        elif column.kind == "pr" and service.converted and not (column.units or options.units):
            units = _infer_noaa_units(values, column.place in cells.with_decimals)
            column = replace(column, units=units)
        in_fractions = column.kind == "pr" and re.match(r"0\.\d", column.units or "")
        if in_fractions and not options.units and (abs(values - values.round()) > 1e-6).any():
            warn(
                f"{label}: '{column.name}' is read in units of {column.units}, but has decimals.",
                "If that is only the gauge's resolution, pass units='mm'.",
                kind=AssumptionWarning,
            )
        found.append(column)
    return found


def _infer_noaa_units(values: np.ndarray, has_decimals: bool) -> str | None:
    """The units of an export that may be metric; None if the values do not tell.

    The archive counts hundredths of an inch, so metric values are rounded multiples of 0.254 mm.
    """
    imperial, metric, to_mm = ("in", "mm", 1) if has_decimals else ("0.01 in", "0.1 mm", 0.1)
    depths = np.unique(values[values > 0]) * to_mm
    rounding = 0.051 if np.allclose(depths, depths.round(1)) else 0.0051
    is_metric = (abs(depths - 0.254 * np.rint(depths / 0.254)) <= rounding) & (depths > 0.2)
    in_whole_tenths = not has_decimals and not (values % 10 > 0).any()  # of an inch, as many gauges
    units: str | None = imperial
    if depths.size and is_metric.all() and not in_whole_tenths:
        # A few values may fit by chance: two in five do if rounded to 0.1 mm.
        units = metric if depths.size >= (8 if rounding > 0.01 else 3) else None
    note_assumption(f"The file does not name its units; its values fit '{units}' only.")
    return units


def _choose_stamp(
    roles: _ColumnRoles, time: dates.ParsedDates, options: ReadOptions, label: str
) -> str | None:
    if roles.lead.stamp:
        return roles.lead.stamp
    if roles.time.marks_end and (time.seconds % 86_400).any():
        return "end"
    if time.hour_24 and not options.stamp:
        warn(
            f"{label} has the time 24:00, so its stamps may mark the end of their step. They are "
            "taken as the start.",
            "Pass stamp='end' or stamp='start'.",
            kind=AssumptionWarning,
        )
    return None


def _read_lengths(
    roles: _ColumnRoles, cells: _ParsedCells, label: str
) -> tuple[int | None, np.ndarray | None]:
    """Where a column says how long each row is: the step, and the rows that cover just one.

    The step is the shortest length that more than a stray few of the rows have.
    """
    if roles.length is None:
        return None, None
    place, unit = roles.length
    minutes = np.rint(cells.numbers[place] * unit)
    lengths, counts = np.unique(minutes[minutes > 0], return_counts=True)
    if not lengths.size:
        return None, None
    step = roles.lead.step or int(lengths[counts >= 0.05 * counts.max()][0])
    is_one_step = (minutes == step) | np.isnan(minutes)
    if DAY % step or not is_one_step.any():
        raise InputError(
            f"The rows of {label} cover {format_duration(int(lengths[counts.argmax()]))} each. "
            "Give daily data, or steps that divide a day."
        )
    return step, is_one_step


def _blank_longer_intervals(
    lengths: np.ndarray, rain: np.ndarray, fault: Fault, label: str
) -> None:
    """Where rows give begin and end: make the rain of unusually long ones missing."""
    distinct, counts = np.unique(lengths, return_counts=True)
    usual = distinct[counts.argmax()]
    is_clock_change = (abs(lengths - usual) == 3600) & (usual != 3600)
    longer = (lengths > 1.5 * usual) & (rain > 0) & ~is_clock_change
    if longer.sum() > max(1, 0.1 * (rain > 0).sum()):
        raise fault(
            int(longer.argmax()),
            "the rows cover intervals of different lengths, as a list of events does. Give rain "
            "at a regular step.",
        )
    if longer.any():
        cause = f"{label}: {longer.sum():,} rows are sums of several days or steps and are missing."
        warn(cause, kind=IncompleteDataWarning)
        rain[longer] = np.nan


def _mark_dry_stretches(rows: Rows, flags: np.ndarray | None) -> Rows:
    """Say after which rows the absent steps are dry, for a service that leaves them out."""
    order = np.argsort(rows.seconds, kind="stable")
    rows = rows.select(order)
    if rows.service.absent == "repeat":
        return replace(rows, dry_after=np.append(rows.lead_values[:-1] == 0, False))
    if flags is None:
        note_assumption("The file has no flags, so sums of several steps cannot be told.")
    return records.mark_outages(rows, np.full(order.size, "") if flags is None else flags[order])


def _refuse_lost_clock(seconds: np.ndarray, label: str) -> None:
    if not (seconds % 86_400).any() and seconds.size > 3 * np.unique(seconds).size:
        raise UnclearLayout(
            f"{label} has many rows for each date, but no time of day or station was found for "
            "them. If each row is a tip, pass wet_only=True."
        )


def _read_station_names(
    roles: _ColumnRoles,
    cells: _ParsedCells,
    seconds: np.ndarray,
    service: Service,
    options: ReadOptions,
    label: str,
) -> np.ndarray | None:
    """The station of each row. Names that differ in letter case only are one, if they can be."""
    if roles.station is None:
        return None
    names = cells.texts[roles.station]
    counts = pd.Series(names).value_counts()
    if not roles.station_is_sure:
        repeats = np.count_nonzero(pd.Index(seconds).duplicated())
        left = np.count_nonzero(pd.MultiIndex.from_arrays([names, seconds]).duplicated())
        if options.wet_only or left >= 0.1 * repeats:
            return None
    if len(counts) > MAX_STATIONS:
        raise InputError(f"{label} has over {MAX_STATIONS:,} stations. Keep those that you need.")
    usual_spellings: dict[str, str] = {}
    for name in counts.index:
        usual = usual_spellings.setdefault(name.casefold(), name)
        if usual != name and not np.isin(seconds[names == name], seconds[names == usual]).any():
            cause = f"{label}: '{usual}' and '{name}' share no step and are taken as one station."
            warn(cause, kind=AssumptionWarning)
            names[names == name] = usual
    if not (service.columns or options.wet_only):  # A service does not type its names.
        _refuse_misspelt(names, seconds, cells.fault)
    return names


def _refuse_misspelt(names: np.ndarray, seconds: np.ndarray, fault: Fault) -> None:
    """Refuse a station whose few rows are just those that a complete one lacks."""
    counts = pd.Series(names).value_counts()
    is_rare = counts <= max(3, 0.01 * counts.iloc[0])
    common = [name for name in counts.index[~is_rare] if name]
    for name in filter(None, counts.index[is_rare][:20]):
        times = seconds[names == name]
        for other in difflib.get_close_matches(name, common, cutoff=0):
            others = seconds[names == other]
            completed = np.diff(np.union1d(others, times))
            step = np.median(completed)
            fits = (completed != step).sum() <= (np.diff(np.unique(others)) != step).sum()
            if fits and not np.isin(times, others).any():
                raise fault(
                    int((names == name).argmax()),
                    f"the station '{name}' has only {times.size} of the rows, at times that "
                    f"'{other}' lacks. If its name is misspelt, correct it; else remove its rows.",
                )


def _group_by_station(
    names: np.ndarray | None, source_rows: np.ndarray, label: str
) -> Iterator[tuple[str | None, np.ndarray | slice]]:
    """Each station with the positions of its rows among `source_rows`."""
    codes, distinct = pd.factorize(np.array([""], object) if names is None else names)
    if len(distinct) == 1:
        yield distinct[0] or None, slice(None)
        return
    if "" in distinct:
        raise InputError(f"{label}: some rows name no station. Fill in the station's column.")
    codes = codes[source_rows]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    yield from zip(distinct, groups, strict=True)


def _group_columns(
    columns: list[Column], has_one_station: bool, label: str
) -> list[tuple[str | None, dict[str, Column]]]:
    """The columns of each station by their kind. A temperature serves them all."""
    shared = {column.kind or "": column for column in columns if not column.station}
    stations = [column for column in columns if column.station]
    if stations and not has_one_station:
        raise InputError(f"{label} has stations in its rows already. Name one column as variable=.")
    return [(column.station, shared | {"pr": column}) for column in stations] or [(None, shared)]


def _read_place(
    columns: list[np.ndarray], station: str | None, label: str
) -> tuple[float, float] | None:
    """The latest latitude and longitude in a station's rows."""
    known = [values[np.isfinite(values)] for values in columns]
    if not known or not all(values.size for values in known):
        return None
    if not station and max(np.ptp(values) for values in known) > 0.1:
        raise InputError(f"{label} has rows from several places. Add a column 'station'.")
    lat, lon = (float(values[-1]) for values in known)
    return (lat, lon) if abs(lat) <= 90 and abs(lon) <= 360 else None
