"""Today's depths by duration and return period, from any table that holds them.

What the tables of NOAA, the Bureau of Meteorology and ECCC say beside their depths.
"""

import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.grid import Gridded, cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.cf.units import to_mm
from xcascade.errors import InputError, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import Source, find_files, is_companion
from xcascade.io.published import kostra
from xcascade.io.published import layouts as headings
from xcascade.io.published.layouts import LAYOUT, Entry, in_rows, in_text
from xcascade.io.tables import workbook
from xcascade.io.tables.text import as_utf8

_SOURCES = {
    r"NOAA Atlas \d+(?: Volume \d+)?(?: Version \d+)?": None,
    r"Bureau of Meteorology": "Bureau of Meteorology (Australia), design rainfalls",
    r"Environment (?:and Climate Change )?Canada": "Environment and Climate Change Canada, IDF",
}
_DEGREES = r"[\s:=,;\"]*(-?\d{1,3}(?:[.,]\d+)?)(?:[ °]+(\d\d?)')?[ °(]*([NSEW]\b)?"
_ECCC_ROW = re.compile(r"^\s*(\d+) +(min|h)((?:\s+-?\d+\.\d)+)\s+\d+\s*$(?:\n\s*(\+/-.*))?", re.M)


def described(text: str) -> dict[str, Any]:
    """The publisher and the place, as far as the text names them."""
    attrs: dict[str, Any] = {}
    for pattern, name in _SOURCES.items():
        if match := re.search(pattern, text, re.IGNORECASE):
            attrs["source"] = name or match[0]
    if years := re.search(r"Years/\S+ *: *(\d{4}) *- *(\d{4})", text):
        attrs["years"] = f"{years[1]}-{years[2]}"
    place = [re.search(word + _DEGREES, text, re.IGNORECASE) for word in ("latitude", "longitude")]
    lat, lon = (_degrees(match) if match else np.nan for match in place)
    if abs(lat) <= 90 and abs(lon) <= 360:
        attrs |= {"latitude": lat, "longitude": lon}
    return attrs


def _degrees(match: re.Match[str]) -> float:
    value = float(match[1].replace(",", ".")) + int(match[2] or 0) / 60
    return -abs(value) if (match[3] or "").upper() in ("S", "W") else value


def eccc(text: str, label: str) -> list[Entry]:
    """Table 2a of an IDF file, with the 95 % limits that table 2b gives for the rates."""
    parts = re.split(r"Table (?:2a|2b|3) ?:", text, flags=re.IGNORECASE)
    header = re.search(r"Duration/\S+((?:\s+\d+)+)", parts[1], re.IGNORECASE) if parts[1:] else None
    if not header:
        return []
    rows = [["duration (mm)", *header[1].split()]]
    rows += [[n + unit, *cells.split()] for n, unit, cells, _ in _ECCC_ROW.findall(parts[1])]
    depths = in_rows(rows, label)
    margins = {
        (int(n) * (60 if unit == "h" else 1), float(years)): float(rate)
        for n, unit, _, limits in _ECCC_ROW.findall("".join(parts[2:3]))
        for years, rate in zip(rows[0][1:], re.findall(r"\+/-\s*(-?\d+\.\d)", limits), strict=False)
    }
    return depths + [
        entry._replace(role=role, value=entry.value + sign * rate * entry.duration / 60)
        for entry in depths
        if (rate := margins.get(entry[:2], -1)) >= 0
        for role, sign in (("lower", -1), ("upper", 1))
    ]


Table: TypeAlias = Source | pd.DataFrame | xr.DataArray | xr.Dataset

_AXES = ("duration", "return_period")
_MOST_BYTES = 2**20
_FAR = 50.0  # km


class NoDesignTable(InputError):
    """The source holds nothing that looks like one."""


def present_depths(source: Table, cells: Gridded | None = None) -> xr.DataArray:
    """Depths in mm over `duration` in minutes and `return_period` in years; NaN in gaps.

    The coordinates of `cells` choose KOSTRA's cells, and the result then has their dimensions too.
    A table's own bounds are the coordinates `lower` and `upper`. The attributes are `source`,
    `source_units`, and where they apply `years`, `latitude`, `longitude` and `comment`, which says
    how probabilities became return periods.
    """
    label = str(source) if isinstance(source, str | os.PathLike) else "The table"
    if isinstance(source, xr.Dataset | xr.DataArray):
        table = _from_array(source, cells, label)
    elif isinstance(source, pd.DataFrame):
        table = _from_entries(in_rows(_rows_of(source), label), label)
    else:
        table = _from_files(find_files(source), cells, label)
    table = table.sortby(list(_AXES)).transpose(*_AXES, ...).rename("depth")
    table = table.assign_coords(
        duration=("duration", table["duration"].values.astype(np.int32), {"units": "minutes"}),
        return_period=("return_period", table["return_period"].values * 1.0, {"units": "years"}),
    )
    for bound in {"lower", "upper"} & set(table.coords):
        table[bound].attrs = {"long_name": f"{bound} bound of the depth", "units": "mm"}
    table.attrs = {"source": "the user's table", "source_units": "mm"} | table.attrs
    _check(table, label)
    _check_place(table, cells, label)
    return table.assign_attrs(long_name="present depth", units="mm")


def _texts(paths: list[Path]) -> Iterator[tuple[str, str]]:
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


def _from_files(paths: list[Path], cells: Gridded | None, label: str) -> xr.DataArray:
    if len(paths) == 1 and archives.is_netcdf(archives.head(paths[0])):
        with archives.reading(label), xr.open_dataset(paths[0], decode_timedelta=False) as data:
            return _from_array(data, cells, label)
    entries: list[Entry] = []
    attrs: dict[str, Any] = {"source": paths[0].name}
    texts = _texts(paths)
    for name, text in texts:
        if kostra.is_kostra(text) and not entries:
            others = (pair for pair in texts if kostra.is_kostra(pair[1]))
            return kostra.depths(itertools.chain([(name, text)], others), cells, label)
        if len(text) > _MOST_BYTES:
            raise NoDesignTable(f"{name} is over the 1 MB that a design table may have. {LAYOUT}")
        if re.search(r"# xcascade .*synthetic: yes", text):
            attrs["synthetic"] = "yes"
        text = re.sub(r'"?# xcascade .*', "provenance", text)
        if found := eccc(text, name) or in_text(text, name):
            entries += found
            attrs |= described(text)
    return _from_entries(entries, label).assign_attrs(attrs)


def _rows_of(frame: pd.DataFrame) -> list[list[str]]:
    named = any(headings.DURATION.search(str(name).lower()) for name in frame.columns)
    levels = list(frame.index.names) if any(frame.index.names) or not named else []
    header = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    rows = [[frame.attrs.get("units") and f"({frame.attrs['units']})"], [frame.columns.name]]
    rows.append([*levels, *header])
    for index, *values in frame.itertuples(name=None):
        rows.append([*(index if isinstance(index, tuple) else [index])[: len(levels)], *values])
    return [["NA" if c is pd.NA else workbook.as_text(c) for c in row] for row in rows]


def _from_entries(entries: list[Entry], label: str) -> xr.DataArray:
    rows = pd.DataFrame(entries, columns=list(Entry._fields))
    if not (rows["role"] == "depth").any():
        raise NoDesignTable(f"{label} is no design table. {LAYOUT}")
    # A depth has more digits than the intensity that is printed beside it.
    key, rate = [*_AXES, "role"], rows["units"].str.contains("/")
    rows = rows[rate == rate.groupby([rows[name] for name in key]).transform("min")]
    rows = rows.drop_duplicates([*key, "value"])
    if len(twice := rows[rows.duplicated(key)]):
        raise InputError(
            f"{label} lists {format_duration(int(twice.iloc[0, 0]))} and {twice.iloc[0, 1]:g} years twice, "
            "with different depths. Keep one place and period, and write units, as in '1 h'."
        )
    found = rows.set_index(key)["value"].unstack("role").to_xarray()
    depth, own = found["depth"], rows[rows["role"] == "depth"]
    if "tolerance" in found:
        margin = depth * found["tolerance"] / 100
        found = found.assign(lower=depth - margin, upper=depth + margin)
    if "lower" in found and "upper" in found:
        depth = depth.assign_coords(lower=found["lower"], upper=found["upper"])
    attrs = {"source_units": own["units"].iloc[0], "comment": own["note"].iloc[0]}
    return depth.assign_attrs({k: v for k, v in attrs.items() if v or k == "source_units"})


def _from_array(source: Gridded, cells: Gridded | None, label: str) -> xr.DataArray:
    table: Any = source
    if isinstance(source, xr.Dataset) and "depth" in source:
        bounds = {b: source[f"depth_{b}"] for b in ("lower", "upper") if f"depth_{b}" in source}
        table = source["depth"].assign_coords({b: own.variable for b, own in bounds.items()})
    if not isinstance(table, xr.DataArray) or not set(_AXES) <= set(table.coords) or not table.size:
        raise NoDesignTable(
            f"{label} is no design table. It needs 'depth' with the coordinates duration and "
            "return_period."
        )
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
    minutes = _minutes(table["duration"], label)
    periods = [headings.period(workbook.as_text(v).lower()) for v in table["return_period"].values]
    if None in periods or len(set(periods)) < len(periods) or len(set(minutes)) < len(minutes):
        raise InputError(f"{label} needs distinct durations, and distinct return periods in years.")
    unit = str(table["return_period"].attrs.get("units", "")).lower()
    years, _ = headings.in_years([p for p in periods if p], "aep %" if unit == "%" else unit)
    units = str(table.attrs.get("units", ""))
    plain = "".join(headings.rain_units(f"({units.lower()})")[:1])
    scales = [to_mm(units or "mm", length) or to_mm(plain, length) for length in minutes]
    if plain == "l/(s ha)":
        scales = [to_mm("0.006 mm/min", length) for length in minutes]
    if None in scales:
        raise InputError(f"{label} is in '{units}'. Give depths in mm or inches, or intensities.")
    scale = xr.Variable("duration", [own.scale for own in scales if own])
    attrs = {"source_units": units} | table.attrs
    table = table.compute().assign_coords(duration=minutes, return_period=years)
    bounds = {b: table[b].variable * scale for b in ("lower", "upper") if b in table.coords}
    if (table <= 0).any():
        raise InputError(f"{label} has {float(table.min()):g}, which is no depth. Set gaps to NaN.")
    return (table * scale).assign_coords(bounds).drop_attrs(deep=False).assign_attrs(attrs)


def _minutes(durations: xr.DataArray, label: str) -> list[int]:
    units = str(durations.attrs.get("units", "")).lower()
    unit = headings.time_unit(f"({units})") if units != "m" else 1.0
    if units and not unit:
        raise InputError(f"The durations of {label} are in '{units}'. Use minutes, hours or days.")
    found = [headings.duration(workbook.as_text(value).lower()) for value in durations.to_index()]
    if None in found:
        raise InputError(f"{label} has a duration that is not like 5, '5min', '1h' or a timedelta.")
    return headings.whole_minutes([(own[0], own[1] or unit) for own in found if own], label)


def _check(table: xr.DataArray, label: str) -> None:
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
    if not units and np.nanmax(depth / hours**0.35) < 7:
        warn(
            f"{label} names no units and is read in mm, but its depths are as small as inches. "
            "Name the units in its title or headings, as in '2 years (in)'."
        )
    table.attrs["source_units"] = units or "mm"


def _check_place(table: xr.DataArray, cells: Gridded | None, label: str) -> None:
    own = [table.attrs.get(name) for name in ("latitude", "longitude")]
    if None in own or cells is None or (place := lat_lon(cells)) is None:
        return
    lat, lon = xr.broadcast(*place)
    km = great_circle_km(unit_vectors(lat.values, lon.values), unit_vectors(*np.array(own, float)))
    if (km > max(_FAR, cell_size(cells) or 0)).any():
        warn(
            f"{label} is for latitude {own[0]:.2f} and longitude {own[1]:.2f}, but the data lies "
            f"{'up to ' * (km.size > 1)}{np.nanmax(km):,.0f} km from there. Use the place's own."
        )
