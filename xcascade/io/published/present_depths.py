"""Today's design depths, from any table that holds them.

A table may be an agency's file (KOSTRA, NOAA Atlas 14, BoM, ECCC, HIRDS), a user's own text or
workbook, a DataFrame or an array. All come out in one form: mm over minutes and years.

The years are always recurrence intervals, the mean time between exceedances. Several agencies give
the annual exceedance probability p instead, or call 1 / p the return period. Their "2-year" depth
is exceeded every 1.44 years, and such tables are converted.
"""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.grid import Gridded, cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.cf.time_axis import format_duration
from xcascade.cf.units import to_mm
from xcascade.errors import InputError, TableMismatchWarning, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import Source, find_files, is_companion
from xcascade.io.published import headings, kostra
from xcascade.io.published.layouts import (
    LAYOUT,
    MM_PER_MINUTE_OF_YIELD,
    Entry,
    read_rows,
    read_text,
)
from xcascade.io.tables import workbook
from xcascade.io.tables.text import as_utf8

Table: TypeAlias = Source | pd.DataFrame | xr.DataArray | xr.Dataset

_AXES = ("duration", "return_period")
_MOST_BYTES = 2**20
_FAR = 50.0  # km between a table's place and the data's

# How each agency names itself in its files, and the name for results; None keeps the file's.
_AGENCIES = {
    r"NOAA Atlas \d+(?: Volume \d+)?(?: Version \d+)?": None,
    r"Bureau of Meteorology": "Bureau of Meteorology (Australia), design rainfalls",
    r"Environment (?:and Climate Change )?Canada": "Environment and Climate Change Canada, IDF",
    r"HIRDS(?: V\d+)?": None,
}
_DEGREES = r"[\s:=,;\"]*(-?\d{1,3}(?:[.,]\d+)?)(?:[ °]+(\d\d?)')?[ °(]*([NSEW]\b)?"
_ECCC_ROW = re.compile(r"^\s*(\d+) +(min|h)((?:\s+-?\d+\.\d)+)\s+\d+\s*$(?:\n\s*(\+/-.*))?", re.M)
# HIRDS lists its formula and a worked example above the table.
_HIRDS_FORMULA = re.compile(
    r"^\W*\w+ Model\W+Parameters:.*?(?=^\W*Rainfall (?:depths|intensities))",
    re.IGNORECASE | re.MULTILINE | re.DOTALL,
)
_NORMAL_95 = 1.645  # standard errors from the middle to either end of a 90 % range
# In years. Below it, a converted table also keeps the columns as they were published.
_KEPT_BELOW = 5.0
_CONVERTED = (
    "The table's annual exceedance probabilities p are turned into recurrence intervals of "
    "-1/ln(1-p) years, so 1 in 2 is 1.44 years and 1 in 5 is 4.48. Its depths for whole years are "
    "interpolated from those."
)


class NoDesignTable(InputError):
    """The source holds nothing that looks like one."""


def read_present_depths(source: Table, cells: Gridded | None = None) -> xr.DataArray:
    """Depths in mm over `duration` in minutes and `return_period` in years; NaN in gaps.

    Args:
        source: Files, a DataFrame or an array.
        cells: The places that the table is for. Their coordinates choose KOSTRA's cells, and the
            result then has their dimensions too.

    Returns:
        The depths, with a table's own bounds as the coordinates `lower` and `upper`. The
        attributes are `source` and `source_units`, and where they are known `years`, `latitude`,
        `longitude`, `windows` (as `match_table` takes it) and `comment`, which says how
        probabilities became return periods.
    """
    label = str(source) if isinstance(source, str | os.PathLike) else "The table"
    if isinstance(source, xr.Dataset | xr.DataArray):
        table = _read_array(source, cells, label)
    elif isinstance(source, pd.DataFrame):
        table = _tabulate(read_rows(_list_frame_rows(source), label), label)
    else:
        table = _read_files(find_files(source), cells, label)
    table = table.sortby(list(_AXES)).transpose(*_AXES, ...).rename("depth")
    table = table.assign_coords(
        duration=("duration", table["duration"].values.astype(np.int32), {"units": "minutes"}),
        return_period=("return_period", table["return_period"].values * 1.0, {"units": "years"}),
    )
    for bound in {"lower", "upper"} & set(table.coords):
        table[bound].attrs = {"long_name": f"{bound} bound of the depth", "units": "mm"}
    table.attrs = {"source": "the user's table", "source_units": "mm"} | table.attrs
    _check_depths(table, label)
    _check_place(table, cells, label)
    table.attrs["source_units"] = table.attrs["source_units"] or "mm"
    return table.assign_attrs(long_name="present depth", units="mm")


def _read_files(paths: list[Path], cells: Gridded | None, label: str) -> xr.DataArray:
    if len(paths) == 1 and archives.is_netcdf(archives.head(paths[0])):
        with archives.reading(label), xr.open_dataset(paths[0], decode_timedelta=False) as data:
            return _read_array(data, cells, label)
    # KOSTRA's folder also holds the curves' parameters and descriptions, which are left aside.
    paths = [path for path in paths if path.name.lower().startswith("statrr_")] or paths
    texts, others = _read_texts(paths), []
    for name, text in texts:
        if kostra.has_depths(text):
            later = (pair for pair in texts if kostra.has_depths(pair[1]))
            return kostra.read_depths(itertools.chain([(name, text)], later), cells, label)
        others.append((name, text[: _MOST_BYTES + 1]))
    entries: list[Entry] = []
    attrs: dict[str, Any] = {"source": paths[0].name}
    for name, text in others:
        if kostra.has_cells(text):
            raise kostra.no_depths(name)
        if len(text) > _MOST_BYTES:
            raise NoDesignTable(f"{name} is over the 1 MB that a design table may have. {LAYOUT}")
        bare = _HIRDS_FORMULA.sub("", re.sub(r'"?# xcascade .*', "provenance", text), count=1)
        if found := _read_eccc(bare, name) or read_text(bare, name):
            entries += found
            attrs |= _read_description(bare) | _read_provenance(text)
    return _tabulate(entries, label).assign_attrs(attrs)


def _read_texts(paths: list[Path]) -> Iterator[tuple[str, str]]:
    """The name and text of each file, sheet or member of an archive."""
    for path in paths:
        members = archives.contents(path)
        if workbook.is_workbook(members, path):
            members = dict(workbook.sheets(path))
        for member, packed in members.items():
            name = f"{path} ({member})" if member else str(path)
            if is_companion(Path(member).name) or member.lower().endswith(".pdf"):
                continue
            for content in archives.unpacked(packed, name).values():  # DWD zips each file.
                yield name, as_utf8(content, name).decode()


def _read_provenance(text: str) -> dict[str, str]:
    """What a file of xcascade's own says of its depths."""
    attrs = {}
    if re.search(r"# xcascade .*(synthetic: yes|data: synthetic)", text):
        attrs["synthetic"] = "yes"
    if windows := re.search(r"# xcascade .*\| windows: (sliding|\d+ (?:min|h))", text):
        attrs["windows"] = windows[1]
    return attrs


def _read_description(text: str) -> dict[str, Any]:
    """The publisher, the years and the place, as far as the text names them."""
    attrs: dict[str, Any] = {}
    for pattern, name in _AGENCIES.items():
        if match := re.search(pattern, text, re.IGNORECASE):
            attrs |= {"source": name or match[0], "windows": "sliding"}
    if years := re.search(r"Years/\S+ *: *(\d{4}) *- *(\d{4})", text):
        attrs["years"] = f"{years[1]}-{years[2]}"
    place = [re.search(word + _DEGREES, text, re.IGNORECASE) for word in ("latitude", "longitude")]
    lat, lon = (_read_degrees(match) if match else np.nan for match in place)
    if abs(lat) <= 90 and abs(lon) <= 360:
        attrs |= {"latitude": lat, "longitude": lon}
    return attrs


def _read_degrees(match: re.Match[str]) -> float:
    value = float(match[1].replace(",", ".")) + int(match[2] or 0) / 60
    return -abs(value) if (match[3] or "").upper() in ("S", "W") else value


def _read_eccc(text: str, label: str) -> list[Entry]:
    """Table 2a of one of ECCC's IDF files, with the 95 % limits of the rates in table 2b."""
    parts = re.split(r"Table (?:2a|2b|3) ?:", text, flags=re.IGNORECASE)
    header = re.search(r"Duration/\S+((?:\s+\d+)+)", parts[1], re.IGNORECASE) if parts[1:] else None
    if not header:
        return []
    years = header[1].split()
    rows = [["annual maximum series"], ["duration (mm)", *years]]
    rows += [[n + unit, *cells.split()] for n, unit, cells, _ in _ECCC_ROW.findall(parts[1])]
    depths = read_rows(rows, label)
    margins = {
        (int(n) * (60 if unit == "h" else 1), float(period)): float(rate)
        for n, unit, _, limits in _ECCC_ROW.findall("".join(parts[2:3]))
        for period, rate in zip(years, re.findall(r"\+/-\s*(-?\d+\.\d)", limits), strict=False)
    }
    return depths + [
        entry._replace(role=role, value=entry.value + sign * rate * entry.duration / 60)
        for entry in depths
        if (rate := margins.get((entry.duration, entry.annual_period), -1)) >= 0
        for role, sign in (("lower", -1), ("upper", 1))
    ]


def _list_frame_rows(frame: pd.DataFrame) -> list[list[str]]:
    """A DataFrame as the rows of text that it would be saved as."""
    has_durations = any(headings.DURATION.search(str(name).lower()) for name in frame.columns)
    index_names = list(frame.index.names) if any(frame.index.names) or not has_durations else []
    rows: list[list[Any]] = [[frame.attrs.get("units") and f"({frame.attrs['units']})"]]
    if frame.columns.nlevels == 1:
        rows += [[frame.columns.name], [*index_names, *frame.columns]]
    else:
        for level, name in enumerate(frame.columns.names):
            corner = [name, *[None] * len(index_names)][: len(index_names)]
            rows.append([*corner, *frame.columns.get_level_values(level)])
        rows.append(index_names)
    for index, *values in frame.itertuples(name=None):
        labels = index if isinstance(index, tuple) else [index]
        rows.append([*labels[: len(index_names)], *values])
    return [["NA" if cell is pd.NA else workbook.as_text(cell) for cell in row] for row in rows]


def _tabulate(entries: list[Entry], label: str) -> xr.DataArray:
    """The depths of `entries` over duration and return period, with their bounds."""
    rows = pd.DataFrame(entries, columns=list(Entry._fields))
    if not (rows["role"] == "depth").any():
        raise NoDesignTable(f"{label} is no design table. {LAYOUT}")
    # A depth has more digits than the intensity that is printed beside it.
    key, is_rate = [*_AXES, "role"], rows["units"].str.contains("/")
    rows = rows[is_rate == is_rate.groupby([rows[name] for name in key]).transform("min")]
    rows = rows.drop_duplicates([*key, "value"])
    if len(twice := rows[rows.duplicated(key)]):
        duration, years = twice.iloc[0, :2]
        raise InputError(
            f"{label} lists {format_duration(int(duration))} and {years:g} years twice, with "
            "different depths. Keep one place, period and scenario, and write units, as in '1 h'."
        )
    table = rows.set_index(key)["value"].unstack("role").to_xarray()
    if "tolerance" in table or "error" in table:
        is_share = "tolerance" in table
        margin = (
            table["depth"] * table["tolerance"] / 100 if is_share else _NORMAL_95 * table["error"]
        )
        table = table.assign(lower=(table["depth"] - margin).clip(0), upper=table["depth"] + margin)
    depth = table["depth"].assign_attrs(source_units=rows["units"][rows["role"] == "depth"].iloc[0])
    if "lower" in table and "upper" in table:
        depth = depth.assign_coords(lower=table["lower"], upper=table["upper"])
    periods = {headings.ReturnPeriod(entry.return_period, entry.annual_period) for entry in entries}
    return _add_whole_years(depth, periods)


def _add_whole_years(depth: xr.DataArray, periods: Iterable[headings.ReturnPeriod]) -> xr.DataArray:
    """Give a table of annual probabilities the columns that its headings suggest.

    The column of 1 in 10 lies at an interval of 9.49 years, but users ask for 10. That depth is
    read off a straight line in ln T to the next column; for the last, from the one before.
    """
    annual = {period.interval: period.annual for period in periods if period.annual}
    if not annual:
        return depth
    attrs = depth.attrs | {"comment": _CONVERTED}
    bounds = [name for name in ("lower", "upper") if name in depth.coords]
    table = depth.rename("depth").reset_coords(bounds).sortby("return_period")
    intervals = table["return_period"].values.tolist()
    columns = {interval: table.sel(return_period=interval, drop=True) for interval in intervals}
    converted = dict(columns)
    for interval, years in annual.items():
        # Probabilities come rounded, such as 3.3 % for 1 in 30.
        whole = float(round(years))
        if len(intervals) < 2 or abs(whole / years - 1) > 0.015 or whole in columns:
            continue
        other = next((later for later in intervals if later > interval), intervals[-2])
        share = np.log(whole / interval) / np.log(other / interval)
        converted[whole] = columns[interval] + share * (columns[other] - columns[interval])
        has_new_gaps = converted[whole]["depth"].count() < columns[interval]["depth"].count()
        if interval > _KEPT_BELOW and not has_new_gaps:
            del converted[interval]
    table = xr.concat(list(converted.values()), pd.Index(list(converted), name="return_period"))
    return table.set_coords(bounds)["depth"].assign_attrs(attrs)


def _read_array(source: Gridded, cells: Gridded | None, label: str) -> xr.DataArray:
    table: Any = source
    if isinstance(source, xr.Dataset) and "depth" in source:
        ends = [end for end in ("lower", "upper") if f"depth_{end}" in source]
        table = source["depth"].assign_coords(
            {end: source[f"depth_{end}"].variable for end in ends}
        )
    if not isinstance(table, xr.DataArray) or not set(_AXES) <= set(table.coords) or not table.size:
        raise NoDesignTable(
            f"{label} is no design table. It needs 'depth' with the coordinates duration and "
            "return_period."
        )
    table = _select_places(table, cells, label)
    minutes = _read_minutes(table["duration"], label)
    labels = table["return_period"].values
    written = [
        p for value in labels if (p := headings.read_period(workbook.as_text(value).lower()))
    ]
    if len(set(written)) < len(labels) or len(set(minutes)) < len(minutes):
        raise InputError(f"{label} needs distinct durations, and distinct return periods in years.")
    unit = str(table["return_period"].attrs.get("units", "")).lower()
    periods = headings.to_return_periods(written, "aep %" if unit == "%" else unit)
    units = str(table.attrs.get("units", ""))
    scale = xr.Variable("duration", _list_scales(units, minutes, label))
    attrs = {"source_units": units} | table.attrs
    attrs |= {name: source.attrs[name] for name in ("windows", "method") if name in source.attrs}
    intervals = [period.interval for period in periods]
    table = table.compute().assign_coords(duration=minutes, return_period=intervals)
    bounds = {end: table[end].variable * scale for end in ("lower", "upper") if end in table.coords}
    if (table <= 0).any():
        raise InputError(f"{label} has {float(table.min()):g}, which is no depth. Set gaps to NaN.")
    table = (table * scale).assign_coords(bounds).drop_attrs(deep=False).assign_attrs(attrs)
    return _add_whole_years(table, periods)


def _select_places(table: xr.DataArray, cells: Gridded | None, label: str) -> xr.DataArray:
    """An array over duration and return period, and at most the dimensions of `cells`."""
    table = table.expand_dims([axis for axis in _AXES if axis not in table.dims])
    shared = {} if cells is None else cells.sizes
    others = [dim for dim in table.dims if dim not in _AXES]
    table = table.squeeze([d for d in others if table.sizes[d] == 1 != shared.get(d)], drop=True)
    for dim in set(others) & set(table.dims):
        if (
            cells is None
            or dim not in shared
            or not table[dim].variable.equals(cells[dim].variable)
        ):
            raise InputError(f"{label} is no table of one place. Select one along '{dim}'.")
    return table


def _list_scales(units: str, minutes: list[int], label: str) -> list[float]:
    """What turns an array's values into mm, for each duration."""
    in_words = "".join(headings.find_rain_units(f"({units.lower()})")[:1])
    if in_words == "l/(s ha)":
        return [MM_PER_MINUTE_OF_YIELD * length for length in minutes]
    conversions = [to_mm(units or "mm", length) or to_mm(in_words, length) for length in minutes]
    if None in conversions:
        raise InputError(f"{label} is in '{units}'. Give depths in mm or inches, or intensities.")
    return [conversion.scale for conversion in conversions if conversion]


def _read_minutes(durations: xr.DataArray, label: str) -> list[int]:
    units = str(durations.attrs.get("units", "")).lower()
    unit = headings.read_time_unit(f"({units})") if units != "m" else 1.0
    if units and not unit:
        raise InputError(f"The durations of {label} are in '{units}'. Use minutes, hours or days.")
    cells = [headings.read_duration(workbook.as_text(d).lower()) for d in durations.to_index()]
    if None in cells:
        raise InputError(f"{label} has a duration that is not like 5, '5min', '1h' or a timedelta.")
    written = [cell._replace(unit=cell.unit or unit) for cell in cells if cell]
    return headings.to_whole_minutes(written, label)


def _check_depths(table: xr.DataArray, label: str) -> None:
    """Refuse what no rain does: it shows a wrong unit or a table that is turned round."""
    depth = table.values.reshape(*table.shape[:2], -1)
    hours = table["duration"].values[:, None, None] / 60
    highest = np.fmax.accumulate(depth, axis=0)
    if np.isnan(depth).all():
        raise InputError(f"{label} holds no depth. {LAYOUT}")
    if (depth[-1] < 0.9 * depth[0]).any() or (depth < 0.6 * highest).any():
        raise InputError(
            f"{label} falls with duration, as intensities do. Name their units, as in "
            "'2 years (mm/h)', and write each duration with its unit."
        )
    if (depth[:, -1] < 0.95 * depth[:, 0]).any():
        raise InputError(f"{label} falls with the return period. {LAYOUT}")
    units = table.attrs["source_units"]
    record = 422 * hours**0.475  # the envelope of world records (Jennings 1950)
    if (depth > record).any() or (depth[-1] / hours[-1] > 1.5 * depth[0] / hours[0]).any():
        raise InputError(
            f"{label}, read in {units or 'mm'}, passes the world records or grows more intense "
            "with duration. Check the units of its depths and durations."
        )
    # Scaled to one hour, even the largest depth would be under 7 mm.
    if not units and np.nanmax(depth / hours**0.35) < 7:
        warn(
            f"{label} names no units and is read in mm, but its depths are as small as inches.",
            "Name the units in its title or headings, as in '2 years (in)'.",
            kind=TableMismatchWarning,
            advice="Check the units of the table.",
        )


def _check_place(table: xr.DataArray, cells: Gridded | None, label: str) -> None:
    stated = [table.attrs.get(name) for name in ("latitude", "longitude")]
    if None in stated or cells is None or (place := lat_lon(cells)) is None:
        return
    lat, lon = xr.broadcast(*place)
    table_place = unit_vectors(*np.array(stated, float))
    km = great_circle_km(unit_vectors(lat.values, lon.values), table_place)
    if (km > max(_FAR, cell_size(cells) or 0)).any():
        at_most = "up to " if km.size > 1 else ""
        warn(
            f"{label} is for latitude {stated[0]:.2f} and longitude {stated[1]:.2f}, but the data "
            f"lies {at_most}{np.nanmax(km):,.0f} km from there.",
            "Use the place's own table.",
            kind=TableMismatchWarning,
            advice="Use the site's own table.",
        )
