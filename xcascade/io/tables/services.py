"""The table of weather services and loggers: how each is recognised, and what it documents.

All files go through the same reader. A service only adds what its files do not say themselves:
which column is the rain, its units, which end of a step a time marks, and what an absent row
means. To add one, write an entry in `SERVICES`. The first entry that fits a table is used.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from xcascade.cf.provenance import note_assumption
from xcascade.cf.time_axis import DAY
from xcascade.io.tables.columns import Column, describe_column, take_units_from_head
from xcascade.io.tables.text import Table

Facts = dict[str, Any]  # fields of a `Column`
Places = dict[str, tuple[float, float]]  # latitude and longitude by station


@dataclass(frozen=True)
class Service:
    """One layout of one service.

    Patterns are regular expressions in lower case. In a column's name, a space is written "_".

    Attributes:
        name: For messages.
        has: Patterns for the names of columns that all its files have.
        head: A pattern that the lines above the rows hold.
        row: A pattern that one of the first rows holds, with spaces between its cells.
        names: The names of the first columns, for files without a header.
        columns: Facts by a pattern for a column's name. Other columns hold no rain or
            temperature. If this is empty, columns are recognised as in any table.
        every: Facts of all columns.
        units_in_head: Units in the head of a file replace those in `columns`.
        converted: Exports may be in mm or in inches without saying which. Decimal marks tell
            them from the archive's whole tenths.
        time: The columns of the time, where there are several to choose from.
        station: The column of the gauge's name, where that has an unusual name.
        version: A column of numbers. Of two rows for one time, the higher number wins.
        station_in_head: A pattern whose group is the station's name.
        place_in_head: A pattern with the groups lat and lon, and perhaps station. The last counts.
        absent: What a step without a row is. With "repeat", a zero or a gap lasts until the next
            row. With "dry", it is dry in any month that has a row.
        outages: With "dry", the column whose flags open and close a period without data.
    """

    name: str
    has: tuple[str, ...] = ()
    head: str = ""
    row: str = ""
    names: str = ""
    columns: dict[str, Facts] = field(default_factory=dict)
    every: Facts = field(default_factory=dict)
    units_in_head: bool = False
    converted: bool = False
    time: tuple[str, ...] = ()
    station: str = ""
    version: str = ""
    station_in_head: str = ""
    place_in_head: str = ""
    absent: Literal["missing", "repeat", "dry"] = "missing"
    outages: str = ""


def _rain(units: str | None = "mm", **facts: Any) -> Facts:
    return {"kind": "pr", "units": units, **facts}


def _temperatures(mean: str, lowest: str = "", highest: str = "", **facts: Any) -> dict[str, Facts]:
    kinds = {mean: "tas", lowest: "tasmin", highest: "tasmax"}
    return {name: {"kind": kind, "units": "degC", **facts} for name, kind in kinds.items() if name}


GHCN_ID = r"[A-Z]{2}[0-9A-Z]{9}"
_DEGREES = r"-?\d+(?:[.,]\d+)?"
_LAT_LON = rf"(?P<lat>{_DEGREES})[^\w\n-]+(?P<lon>{_DEGREES})"
_KNMI_PLACE = r"^\W*(?P<station>\d{3}):?\s+(?P<lon>\d\.\d+)\s+(?P<lat>5\d\.\d+)\s"
_DUTCH_TEMPERATURES = _temperatures("t|tg", "tn", "tx", tenths=True)
# GHCN's flags are those of measurement, quality and source; the second marks a failed check.
_GHCN: Facts = {"tenths": True, "flag": ("{}_attributes", "[^,]*, *[A-Z].*")}
# NOAA leaves values with Q or q out of its own daily totals.
_NOAA: Facts = {"flag": ("quality_flag|{}_attributes", "(.*, *)?[Qq].*"), "stamp": "end"}
_CAMPBELL = {"stamp": "end", "codes": (7999, -7999, 6999, -6999)}

DWD = Service(
    "DWD's station files",
    has=("stations_id", "mess_datum.*"),
    columns={
        "rsk|rs|niederschlagshoehe": _rain(step=DAY, day_start="05:50"),
        "r1": _rain(step=60, stamp="end"),
        "rws_10": _rain(step=10, stamp="end"),
        "rs_05": _rain(step=5, stamp="end", sensors=("rwh_05", "rth_05", "rs_ind_05")),
        "rs_01": _rain(step=1, stamp="end", sensors=("rwh_01", "rth_01", "rs_ind_01")),
        # The drop counter and the tipping bucket are read on request.
        "r[tw]h_05": _rain(kind=None, step=5, stamp="end"),
        "r[tw]h_01": _rain(kind=None, step=1, stamp="end"),
        **_temperatures("tmk", "tnk", "txk", step=DAY),
        **_temperatures("lufttemperatur", ".*r_minimum", ".*r_maximum", step=DAY),
        **_temperatures("tt_tu|tt", step=60),
        **_temperatures("tt_10", "tn_10", "tx_10", step=10),
    },
    version="qn.*|qualitaets.*",
)
_USCRN = Service(
    "NOAA's Climate Reference Network (USCRN)",
    has=("wbanno", "utc_time"),
    row=rf"^\d{{4,5}} (\d{{8}} \d{{1,4}} ){{2}}\S+ {_DEGREES} {_DEGREES} ",
    time=("utc_date", "utc_time"),
    station="wbanno",
)
_USCRN_NAMES = "WBANNO UTC_DATE UTC_TIME LST_DATE LST_TIME CRX_VN LONGITUDE LATITUDE"
_MIDAS = Service(
    "the Met Office's MIDAS",
    has=("prcp_amt", "ob_end_time"),
    columns={"prcp_amt": _rain(stamp="end"), **_temperatures("air_temperature")},
    units_in_head=True,
    time=("ob_end_time",),
    station="id",
    version="version_num",
    place_in_head=rf"^\W*location\W+g[^\w-]+{_LAT_LON}",
)
_SMHI = Service(
    "SMHI",
    has=("nederb.+ngd|lufttemperatur", "kvalitet"),
    columns={"nederb.+ngd": _rain(stamp="end"), **_temperatures("lufttemperatur")},
    units_in_head=True,
    station_in_head=r"stationsnamn.*\s[^\d]*\b(\d{4,6})\b",
    place_in_head=rf":\d\d[^\w\n-]+{_DEGREES}[^\w\n-]+{_LAT_LON}[^\w\n]*$",
)
_EHYD = Service(
    "eHYD",
    head=r"(?s)exportzeitreihe.*niederschlag",
    columns={"": _rain(stamp="start")},
    units_in_head=True,
    station_in_head=r"hzb-nummer\W+(\d+)",
    place_in_head=r"\.\d{4}\W+(?P<lon>[01]\d \d\d \d\d)\W+(?P<lat>4\d \d\d \d\d)",
)

SERVICES = (
    replace(  # Old hourly files have the names of the daily ones.
        DWD,
        has=(*DWD.has, "niederschlagshoehe|lufttemperatur"),
        row=r"^\d+ (\d{10}|\S+ (?!00:00)\d\d:00)",
        columns={"niederschlagshoehe": _rain(stamp="end"), **_temperatures("lufttemperatur")},
        every={"step": 60},
    ),
    DWD,
    Service(
        "MeteoSwiss",
        has=(r"[a-z]{3}\d{3}[zshd][0nx]",),
        columns={
            "rre150z0": _rain(step=10, stamp="end"),
            "rre150h0": _rain(step=60, stamp="end"),
            "rre150d0": _rain(step=DAY, day_start="06:00"),
            "rka150d0": _rain(kind=None, step=DAY),  # from midnight; read on request
            **_temperatures("tre200s0", step=10),
            **_temperatures("tre200h0", step=60),
            **_temperatures("tre200d0", "tre200dn", "tre200dx", step=DAY),
        },
        every={"codes": (32767,)},
    ),
    Service(
        "KNMI",
        has=("stn", "yyyymmdd", "hh?", "rh|t"),
        columns={"rh": _rain(tenths=True, trace=-1), **_DUTCH_TEMPERATURES},
        every={"step": 60, "stamp": "end"},
        place_in_head=_KNMI_PLACE,
    ),
    Service(
        "KNMI",
        has=("stn", "yyyymmdd", "r[hdr]|t[gnx]?"),
        columns={
            "rh|rr": _rain(tenths=True, trace=-1),
            "rd": _rain(tenths=True, trace=-1, stamp="end", day_start="08:00"),  # read by hand
            **_DUTCH_TEMPERATURES,
        },
        every={"step": DAY},
        place_in_head=_KNMI_PLACE,
    ),
    Service(
        "ECA&D",
        has=("souid",),
        columns={"rr": _rain(tenths=True), **_DUTCH_TEMPERATURES},
        every={"step": DAY, "flag": ("q_{}", "9")},
    ),
    Service(
        "the USGS",
        has=("agency_cd",),
        columns={
            r"(\d+_)?00045": _rain("in", stamp="end"),
            r"(\d+_)?00045_\d{5}": _rain("in"),  # a daily statistic
            **_temperatures(r"(\d+_)?00020(_00003)?", r".*00020_00002", r".*00020_00001"),
            **_temperatures(r"(\d+_)?00021(_00003)?", ".*00021_00002", ".*00021_00001", units="F"),
        },
        every={"codes": ("eqp", "ice", "ssn", "dis", "mnt", "rat", "bkw", "fld")},
    ),
    Service(
        "NOAA's archive of hourly and 15-minute rain",
        has=("date", r"[hq]pcp(_\(.*)?"),
        columns={
            r"hpcp(_\(.*)?": _rain(None, step=60, **_NOAA),
            r"qpcp(_\(.*)?": _rain(None, step=15, **_NOAA),
        },
        every={"codes": (99999, 9999, 999.99, 99.99, 25399.75, 2539.75, "unknown")},
        converted=True,
        absent="dry",
        outages="measurement_flag|[hq]pcp_attributes",
    ),
    Service(
        "GHCN-Daily",
        has=("station", "prcp|.*_attributes"),
        row=rf"\b{GHCN_ID.lower()}\b",
        columns={"prcp": _rain(**_GHCN), **_temperatures("tavg", "tmin", "tmax", **_GHCN)},
        every={"step": DAY},
        converted=True,
    ),
    replace(  # Hourly rows have 38 fields, 5-minute rows 23.
        _USCRN,
        has=(*_USCRN.has, "p_calc"),
        row=_USCRN.row + r"(\S+ ){22}",
        names=f"{_USCRN_NAMES} T_CALC T_HR_AVG T_MAX T_MIN P_CALC",
        columns={"p_calc": _rain(), **_temperatures("t_hr_avg")},
        every={"step": 60, "stamp": "end"},
    ),
    replace(
        _USCRN,
        names=f"{_USCRN_NAMES} AIR_TEMPERATURE PRECIPITATION",
        columns={"precipitation": _rain(), **_temperatures("air_temperature")},
        every={"step": 5, "stamp": "end"},
    ),
    replace(
        _USCRN,
        has=("wbanno", "p_daily_calc"),
        row=rf"^\d{{4,5}} \d{{8}} \S+ {_DEGREES} {_DEGREES} (\S+ ){{6}}[rcu] ",
        names="WBANNO LST_DATE CRX_VN LONGITUDE LATITUDE T_DAILY_MAX T_DAILY_MIN T_DAILY_MEAN "
        "T_DAILY_AVG P_DAILY_CALC",
        columns={"p_daily_calc": _rain(), **_temperatures("t_daily_avg", "t_d.*min", "t_d.*max")},
        every={"step": DAY},
        time=(),
    ),
    _MIDAS,
    replace(_MIDAS, has=("prcp_amt", "ob_date"), time=("ob_date",), every={"day_start": "09:00"}),
    replace(
        _SMHI,
        has=(*_SMHI.has, "representativt_dygn"),
        columns={"nederb.+ngd": _rain(day_start="06:00"), **_temperatures("lufttemperatur")},
        every={"step": DAY},
        time=("representativt_dygn",),
    ),
    _SMHI,
    replace(_EHYD, head=_EHYD.head + ".*(gilt bis zum|zusammengefasst)", absent="repeat"),
    _EHYD,
    Service(
        "GSDR",
        head="new timestep",
        columns={"value": _rain()},
        units_in_head=True,
        station_in_head=r"station id\W+([\w-]+)",
    ),
    Service(
        "the Bureau of Meteorology",
        has=("period_over_which_rain.*",),
        every={"step": DAY, "stamp": "end", "day_start": "09:00"},
    ),
    Service("a Campbell logger", head="toa5", every=_CAMPBELL),
    Service("a Campbell logger", has=(r"timestamp_\(ts\)", r"record_\(rn\)"), every=_CAMPBELL),
    Service("ERA5", has=("valid_time", "tp"), row="01:00", every={"stamp": "end"}),
)
NO_SERVICE = Service("")


def find_service(table: Table) -> tuple[Service, Table]:
    """The service whose file this is, and the table with the service's names if it had none."""
    head = table.head.lower()
    rows = "\n".join(" ".join(row) for row in table.sample[:30]).lower()
    for service in SERVICES:
        named = table
        if service.names and not any(table.names):
            names = service.names.split()
            named = replace(table, names=(names + table.names[len(names) :])[: len(table.names)])
        # The row is only needed to tell a file without a header.
        row = "" if service.names and any(table.names) else service.row
        has_columns = all(map(named.find_columns, service.has))
        if has_columns and re.search(service.head, head) and re.search(row, rows, re.MULTILINE):
            note_assumption(f"The columns, units and stamps are those of {service.name}.")
            return service, named
    return NO_SERVICE, table


def describe_columns(table: Table, service: Service, places: list[int]) -> list[Column]:
    """The columns at `places`, with what their header, the head and the service say of them."""
    columns = [describe_column(n, table.names[n], table.aliases[n]) for n in places]
    if not service.columns:
        return [replace(c, **service.every) for c in take_units_from_head(columns, table.head)]
    described = []
    for column in columns:
        key = table.keys[column.place]
        facts = next((v for name, v in service.columns.items() if re.fullmatch(name, key)), {})
        column = replace(column, kind=facts.get("kind"), units=column.units if facts else None)
        if facts and service.units_in_head:
            (column,) = take_units_from_head([column], table.head)
        units: Facts = {"units": column.units} if column.units else {}
        described.append(replace(column, **service.every | facts | units))
    return described


def read_gap_codes(head: str) -> list[str]:
    """The codes that lines such as "No data value: -999" declare."""
    words = r"^\W*(?:no.?data|missing|fill)(?:.?value)?(?:[,;\t]g)?"
    return re.findall(rf'{words}[ "]*[:=,;\t][ ;,\t"]*([\w.-]+)[\s;,"]*$', head.lower(), re.M)


def read_station_name(head: str, service: Service) -> str | None:
    """The station that the head of a service's file names."""
    match = service.station_in_head and re.search(service.station_in_head, head, re.IGNORECASE)
    return match[1] if match else None


def read_places(head: str, service: Service) -> Places:
    """The places in the head of a file, by station; that of an unnamed one is under ""."""
    pattern = service.place_in_head or (
        rf"^\W*latitude[^\w-]+(?P<lat>{_DEGREES})[\W\s]*?longitude[^\w-]+(?P<lon>{_DEGREES})[^\w\n]*$"
    )
    places = {}
    for match in re.finditer(pattern, head.lower(), re.MULTILINE):
        lat, lon = (_read_degrees(match[name]) for name in ("lat", "lon"))
        if abs(lat) <= 90 and abs(lon) <= 360:
            places[match.groupdict().get("station", "")] = (lat, lon)
    return places


def _read_degrees(text: str) -> float:
    """From decimal degrees, or from degrees, minutes and seconds between spaces."""
    parts = text.replace(",", ".").split()
    return round(sum(float(part) / 60**power for power, part in enumerate(parts)), 6)
