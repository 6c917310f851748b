"""Depth-duration-frequency tables to design with."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.provenance import append_history
from xcascade.ensemble.agreement import median_with_range, member_dims
from xcascade.errors import InputError, warn

DESIGN_FORMAT = 1  # of the results of `design`
AXES = ("duration", "return_period")
# The endings of the names of a value and of its range, and how their descriptions begin.
ENDS = {
    "": "",
    "_lower": "lower end of the range of the ",
    "_upper": "upper end of the range of the ",
}

_AGENCIES = ("KOSTRA", "NOAA", "Bureau", "Environment")

Table = TypeVar("Table", xr.Dataset, xr.DataArray)


def design_table(
    result: xr.Dataset | xr.DataArray, present: xr.DataArray | None = None, *, median: bool = False
) -> xr.Dataset:
    """Depths that never fall: simulated ones, or `present` times the simulated change."""
    name = "depth" if present is None else "change"
    if not isinstance(result, xr.Dataset) or name not in result or set(AXES) - set(result.coords):
        origin = "return_levels or extreme_change" if present is None else "extreme_change"
        raise InputError(f"A design table needs '{name}' from {origin}; pass that whole Dataset.")
    if np.any(result.attrs.get("xcascade_design_format", 1) != DESIGN_FORMAT):
        raise InputError("These results are in a newer format than this xcascade's. Upgrade it.")
    source = result.expand_dims([axis for axis in AXES if axis not in result.dims])
    source = source[[name + end for end in ENDS if name + end in source]].sortby(list(AXES))
    if "sample" in source.dims:
        source = source.mean("sample")
    if present is not None:
        source = 1 + source / 100
    values = {end: source[name + end] for end in ENDS if name + end in source}
    if median:
        values = _median(values, float(result.attrs.get("confidence", 0.9)))
    table = {}
    if present is not None:
        present = _covered(present.sortby(list(AXES)), source)
        for end, own in values.items():
            factor = interpolate_table(own, {axis: present[axis].values for axis in AXES})
            table[f"factor{end}"] = redescribe(factor, f"{ENDS[end]}change factor", "1")
            values[end] = factor * present.variable
    depths = {
        f"depth{end}": redescribe(make_monotonic(own), f"{ENDS[end]}design depth", "mm")
        for end, own in values.items()
    }
    raised = redescribe(depths["depth"] - values[""], "added to keep the table from falling", "mm")
    done = xr.Dataset({**depths, "raised_by": raised, **table}).transpose(*AXES, ...)
    for axis in AXES:
        done[axis].attrs = result[axis].attrs
    synthetic = " (from synthetic data)" * ("synthetic" in str(result.attrs.get("title")))
    title = f"Depth-duration-frequency table{synthetic}"
    attrs = append_history(result.attrs, "Design table")
    return done.assign_attrs(attrs, title=title, xcascade_layout="design_table")


def _covered(present: xr.DataArray, change: xr.Dataset) -> xr.DataArray:
    """An agency's table less the rows and columns beyond the change: users cannot edit it."""
    ends = {axis: change[axis].values[[0, -1]] for axis in AXES}
    part = present.sel({axis: slice(0.999 * a, 1.001 * b) for axis, (a, b) in ends.items()})
    if not str(present.attrs.get("source")).startswith(_AGENCIES) or not part.size:
        return present
    if part.size < present.size:
        warn(
            "The table is cut to the durations and return periods that the change covers. Add "
            "more to extreme_change for the rest."
        )
    return part


def _median(values: dict[str, xr.DataArray], confidence: float) -> dict[str, xr.DataArray]:
    """Always from the members at hand: a stored median may date from before a selection."""
    value = values[""]
    if not member_dims(value):
        raise InputError(
            f"median=True needs an ensemble, and the dimensions are {list(value.dims)}. Pass a "
            "result of ensemble_change, or call the dimension of the runs 'member'."
        )
    ends = values.get("_lower", value), values.get("_upper", value)
    found = dict(zip(ENDS, median_with_range(value, *ends, confidence), strict=True))
    return {end: found[end].assign_attrs(value.attrs) for end in values}


def redescribe(values: xr.DataArray, text: str, units: str) -> xr.DataArray:
    """`values` under a new description. They stay on their grid."""
    kept = {key: value for key, value in values.attrs.items() if key == "grid_mapping"}
    return values.drop_attrs(deep=False).assign_attrs(long_name=text, units=units, **kept)


def make_monotonic(depths: xr.DataArray) -> xr.DataArray:
    """Each depth raised to the largest of all shorter and more frequent ones: the safe side."""
    return xr.apply_ufunc(
        _running_maximum,
        depths,
        input_core_dims=[AXES],
        output_core_dims=[AXES],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
        keep_attrs=True,
    )


def _running_maximum(depths: np.ndarray) -> np.ndarray:
    highest = np.fmax.accumulate(np.fmax.accumulate(depths, axis=-1), axis=-2)
    return np.where(np.isnan(depths), np.nan, highest)


def format_axis_value(axis: str, value: Any) -> str:
    """A duration as "1 h", a return period as "10 years"."""
    return (
        format_duration(int(value))
        if axis == "duration"
        else f"{value:g} year{'s' * int(value != 1)}"
    )


def interpolate_table(
    table: Table, wanted: Mapping[str, Any], covering: str = "change", remedy: str = ""
) -> Table:
    """Linear in the logarithms of the sorted axes, and never beyond them."""
    for axis, labels in wanted.items():
        have, want = table[axis].values, np.asarray(labels)
        if (beyond := want[(want < have[0] * 0.999) | (want > have[-1] * 1.001)]).size:
            asked, first, last = (
                format_axis_value(axis, v) for v in (beyond[0], have[0], have[-1])
            )
            raise InputError(
                f"The {axis.replace('_', ' ')} {asked} is needed, but the {covering} covers only "
                f"{first} to {last}. "
                + (remedy or f"Add it to {axis}s= in extreme_change, or drop it from the table.")
            )
        at = np.interp(np.log(want), np.log(have), np.arange(have.size)).round(12)
        low, high = (
            table.isel({axis: i.astype(int)}).drop_vars(axis) for i in (np.floor(at), np.ceil(at))
        )
        coordinate = xr.Variable(axis, want, table[axis].attrs)
        with xr.set_options(keep_attrs=True):
            table = (low + (high - low) * xr.Variable(axis, at % 1)).assign_coords(
                {axis: coordinate}
            )
    return table
