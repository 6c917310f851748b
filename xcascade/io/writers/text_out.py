"""Results as CSV, and the names and notes that every format without attributes needs.

Rain gets a column for each series, as sewer models and spreadsheets expect. Any other result gets a
row for each value.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from xcascade._version import __version__
from xcascade.cf.find import coordinate_role, find_candidates
from xcascade.cf.provenance import rests_on_synthetic
from xcascade.cf.series import normalise_rain
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.errors import InputError

_ORIGIN = {
    "xcascade_input": "input",
    "xcascade_parameters": "parameters",
    "xcascade_generator": "generator",
    "xcascade_seed": "seed",
    "bias_adjustment": "bias adjustment",
    "confidence": "confidence",
    "months": "months",
    "windows": "windows",
    "radius": "radius in km",
    "caution": "caution",
}
_LONGEST_FACT = 300  # characters

_MOST_VALUES = 200_000_000
_MOST_ROWS = 10_000_000
_MOST_COLUMNS = 16_000  # about what a spreadsheet opens
_VALUES_AT_ONCE = 2**20
_DESIGN_COLUMNS = {
    "depth": "",
    "depth_lower": " lower",
    "depth_upper": " upper",
    "future_return_period": " future return period",
}


def provenance(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """What made a result, each fact in one line."""
    facts = {"version": attrs.get("xcascade_version", __version__)}
    facts |= {label: attrs[name] for name, label in _ORIGIN.items() if name in attrs}
    if rests_on_synthetic(attrs):
        facts["data"] = "synthetic"
    return {label: " ".join(str(fact).split())[:_LONGEST_FACT] for label, fact in facts.items()}


def provenance_line(attrs: Mapping[Any, Any]) -> str:
    """The same as one text without the characters that part or quote the fields of a table."""
    line = " | ".join(f"{label}: {fact}" for label, fact in provenance(attrs).items())
    return "xcascade " + " ".join(line.translate(dict.fromkeys(b',;"', " ")).split())


def label_series(cells: xr.DataArray) -> list[list[str]]:
    """For each element, in C order, its labels along each dimension."""
    parts = [
        [_format_label(dim, value) for value in cells[dim].values]
        for dim, size in cells.sizes.items()
        if size > 1 or (dim in cells.coords and cells[dim].dtype.kind in "OSUT")
    ]
    return [
        [part[i] for part, i in zip(parts, at, strict=True)] for at in np.ndindex(*map(len, parts))
    ]


def _name_series(cells: xr.DataArray) -> list[str]:
    """One distinct name for each element."""
    return make_distinct(["_".join(labels) or "pr" for labels in label_series(cells)])


def _format_label(dim: object, value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value
    return f"{dim}{value:.7g}" if isinstance(value, np.floating) else f"{dim}{value}"


def make_distinct(names: list[str]) -> list[str]:
    """The names, numbered if any two differ by case at most."""
    if len({name.lower() for name in names}) == len(names):
        return names
    return [f"{name}_{number}" for number, name in enumerate(names, 1)]


def as_text(value: object) -> object:
    """Keep a spreadsheet from running a label as a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky else value


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"A CSV file of {count:,} {what} is past the limit of {limit:,}. Select fewer cells, "
            "samples or years, or write .nc or .zarr."
        )


def is_series(data: xr.Dataset) -> bool:
    """Whether this is rain over time."""
    return "time" in data.dims and bool(find_candidates(data, "pr"))


def find_notes(path: Path) -> tuple[Path, bool]:
    """Where CSV on the Web looks for a table's notes, and whether those there are ours."""
    notes = path.with_name(f"{path.name}-metadata.json")
    return notes, notes.is_file() and b'"dc:creator": "xcascade"' in notes.read_bytes()


def write_notes(data: xr.Dataset, table: str, path: Path) -> None:
    """Write what made a table of series. It stands apart, since sewer models read every column."""
    notes = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(table),
        "dc:creator": "xcascade",
        "dc:title": str(data.attrs.get("title", "Rain")),
        "dc:provenance": [f"{label}: {fact}" for label, fact in provenance(data.attrs).items()],
    }
    path.write_text(json.dumps(notes, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def write_csv(data: xr.Dataset, path: Path) -> None:
    """Write UTF-8 with commas; missing values are empty."""
    if "xcascade_format" in data.attrs:
        raise InputError("Parameters do not fit one table; write them as .nc or .zarr.")
    if is_series(data):
        _write_series(data, path)
    else:
        _write_rows(data, path)


def _write_series(data: xr.Dataset, path: Path) -> None:
    series = normalise_rain(data, daily=None)
    _check_size(series.data.size, _MOST_VALUES, "values")
    _check_size(series.cells.size, _MOST_COLUMNS, "columns")
    names = [as_text(f"{name} (mm)") for name in _name_series(series.cells)]
    axis, values = series.axis, series.data.values.reshape(series.axis.size, -1)
    if data.attrs.get("xcascade_layout") == "design_storm":
        steps = np.flatnonzero(~np.isnan(values).all(axis=1))  # A storm is no whole day.
        stamps = pd.Index(
            _format_stamps(axis, steps[0], steps.size) if steps.size else [], name="time"
        )
        pd.DataFrame(values[steps], stamps, names).to_csv(path, lineterminator="\n")
        return
    days = max(_VALUES_AT_ONCE // (axis.steps_per_day * len(names)), 1)
    with path.open("w", encoding="utf-8", newline="") as file:
        for first in range(0, axis.days, days):
            part = values[first * axis.steps_per_day : (first + days) * axis.steps_per_day]
            stamps = pd.Index(
                _format_stamps(axis, first * axis.steps_per_day, len(part)), name="time"
            )
            pd.DataFrame(part, stamps, names).to_csv(file, header=not first, lineterminator="\n")


def _format_stamps(axis: TimeAxis, first: int, count: int) -> np.ndarray:
    days, minutes = axis.starts(np.arange(first, first + count))
    distinct, which = np.unique(days, return_inverse=True)
    dates = np.array([f"{y:04d}-{m:02d}-{d:02d}" for y, m, d in axis.dates_of(distinct)], object)
    clock = np.array([f" {minute // 60:02d}:{minute % 60:02d}" for minute in range(DAY)], object)
    return dates[which] + clock[minutes]


def _write_rows(data: xr.Dataset, path: Path) -> None:
    """Write a row for each value. Values by year follow in rows of their own, without a period."""
    mappings = [name for name in data.variables if coordinate_role(name, data[name]) == "mapping"]
    data = data.drop_vars([*mappings, "outline"], errors="ignore")
    rows = sum(math.prod(part.sizes.values()) for part in _split_off_years(data))
    _check_size(rows, _MOST_ROWS, "rows")
    parts = _split_off_years(data.compute())
    if data.attrs.get("xcascade_layout") == "design_table":
        parts = [_spread_return_periods(parts[0])]
    tables = [_to_table(part) for part in parts]
    table = pd.concat(tables, ignore_index=True)
    # A line of comment would trip every reader that expects the header first.
    table[f"# {provenance_line(data.attrs)}"] = "-"
    table.to_csv(path, index=False, float_format="%.7g", lineterminator="\n", encoding="utf-8")


def _split_off_years(data: xr.Dataset) -> list[xr.Dataset]:
    """The variables by period, and those by year if there are any."""
    if not {"period", "year"} <= set(data.dims):
        return [data]
    return [data.drop_dims("year"), data[[name for name in data if "year" in data[name].dims]]]


def _spread_return_periods(table: xr.Dataset) -> xr.Dataset:
    """A design table as engineers print it, with a column for each return period."""
    columns = {
        f"{years:g} years{end}": table[name].sel(return_period=years, drop=True)
        for name, end in _DESIGN_COLUMNS.items()
        if name in table
        for years in table["return_period"].values
    }
    return xr.Dataset(columns).transpose(..., "duration")


def _to_table(data: xr.Dataset) -> pd.DataFrame:
    """The coordinates and then the variables as columns, each with its unit in the heading."""
    if not data.dims:
        data = data.expand_dims("row")
    largest = max(data.data_vars.values(), key=lambda variable: variable.ndim)
    order = list(dict.fromkeys([*largest.dims, *data.dims]))
    table = data.to_dataframe(dim_order=order).reset_index()
    table = table[[*(name for name in table if name not in data.data_vars), *data.data_vars]]
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].astype(object).map(as_text)
    units = {name: data[name].attrs.get("units", "1") for name in table}
    table.columns = [
        as_text(str(name) if unit == "1" else f"{name} ({unit})") for name, unit in units.items()
    ]
    return table
