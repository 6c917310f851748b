"""Results as tables for the terminal."""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.axes.durations import format_duration
from xcascade.cf.roles import coordinate_role

_MOST_ROWS = 120
_MOST_STATIONS = 8


def print_change(result: xr.Dataset) -> None:
    """The change with its range; of an ensemble, its median and the ensemble's range."""
    names = ["change", "change_lower", "change_upper"]
    title = f"Change in % from {result.attrs.get('reference', 'the reference period')}"
    if any(coordinate_role(dim, result[dim]) == "run" for dim in result["change"].dims):
        result = result if "change_median" in result else result.cascade.summarize()
        names = ["change_median", "ensemble_lower", "ensemble_upper"]
        title += ", median of the runs"
    _print(result, names, title, "+z.0f")


def print_depths(result: xr.Dataset) -> None:
    """The depths with their range."""
    _print(result, ["depth", "depth_lower", "depth_upper"], "Depth in mm", ".1f")


def _print(result: xr.Dataset, names: list[str], title: str, number: str) -> None:
    values = result[[name for name in names if name in result]].reset_coords(drop=True).compute()
    dims = values[names[0]].dims
    rows = [d for d in dims if coordinate_role(d, result[d]) == "scenario"]
    rows += [d for d in ("period", "duration") if d in dims]
    stations = [d for d in dims if d not in rows and values[d].dtype.kind in "OUT"]
    if len(stations) == 1 and values.sizes[stations[0]] <= _MOST_STATIONS:
        rows.insert(0, stations[0])
    others = [d for d in dims if d not in (*rows, "return_period")]
    if len(values.data_vars) > 1 and "confidence" in result.attrs:
        title += f", with the {100 * result.attrs['confidence']:g} % range"
    if many := [str(d) for d in others if values.sizes[d] > 1]:
        title += f"; each figure is the median over {', '.join(many)}"
    if "synthetic" in str(result.attrs.get("title")):
        title += " (synthetic data)"
    known = values.notnull().any(others)
    middle = values.where(known, 0).median(others).where(known) if others else values
    print(f"\n{textwrap.fill(title, 100)}:\n{_table(middle, rows, number)}\n")
    if left_out := result.attrs.get("left_out"):
        print(f"Left out:\n{textwrap.indent(left_out, '  ')}")
    if caution := result.attrs.get("caution"):
        print(textwrap.fill(f"Note: {caution}", 100))


def _table(values: xr.Dataset, rows: list[Hashable], number: str) -> str:
    def cell(value: float, lower: float = np.nan, upper: float = np.nan) -> str:
        span = "" if np.isnan(lower + upper) else f" ({lower:{number}} to {upper:{number}})"
        return "-" if np.isnan(value) else f"{value:{number}}{span}"

    stacked = values.to_dataarray("bound").transpose(*rows, "return_period", "bound").values
    texts = [[cell(*entry) for entry in row] for row in stacked.reshape(-1, *stacked.shape[-2:])]
    labels = [
        [
            format_duration(int(label)) if dim == "duration" else str(label)
            for label in values[dim].values
        ]
        for dim in rows
    ]
    columns = [f"{years:g} years" for years in values["return_period"].values]
    table = pd.DataFrame(texts, pd.MultiIndex.from_product(labels), columns)
    return table.to_string(max_rows=_MOST_ROWS)
