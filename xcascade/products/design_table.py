"""Depth-duration-frequency tables to design with, and the arithmetic that all such tables share.

A table holds depths in mm over `duration` in minutes and `return_period` in years. Between its
rows and columns, values are linear in the logarithms of both.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcascade.cf.provenance import append_history, mark_title, rests_on_synthetic
from xcascade.cf.time_axis import format_duration
from xcascade.ensemble.agreement import median_with_range, member_dims
from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.extremes.frequency import invert_depths

DESIGN_FORMAT = 1  # of the results of `design`
AXES = ("duration", "return_period")
# The endings of the names of a value and of its range, and how their descriptions begin.
ENDS = {
    "": "",
    "_lower": "lower end of the range of the ",
    "_upper": "upper end of the range of the ",
}

# How the attribute `source` of an agency's table begins.
_AGENCIES = ("KOSTRA", "NOAA", "Bureau", "Environment", "HIRDS")
# A label within this share of a table's first or last is taken to be that one.
_ROUNDING = 0.001
_RECURRENCE = "future return period of today's depth"

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def design_table(
    result: xr.Dataset | xr.DataArray, present: xr.DataArray | None = None, *, median: bool = False
) -> xr.Dataset:
    """Depths that never fall: simulated ones, or `present` times the simulated change.

    Args:
        result: Of `return_levels`, `extreme_change` or `ensemble_change`.
        present: Today's depths, as `read_present_depths` gives them.
        median: Take the median over an ensemble's members.
    """
    name = "depth" if present is None else "change"
    source = _prepare_result(result, name)
    # Depths, or with `present` change factors: the value and the ends of its range.
    values = {end: source[name + end] for end in ENDS if name + end in source}
    if present is not None:
        values = {end: (1 + v / 100).assign_attrs(v.attrs) for end, v in values.items()}
    if median:
        values = _take_median(values, float(result.attrs.get("confidence", 0.9)))
    attrs, factors = append_history(result.attrs, "Design table"), {}
    if present is not None:
        present = _cut_to_change(present.sortby(list(AXES)), source)
        for end, simulated in values.items():
            factor = interpolate_table(simulated, {axis: present[axis].values for axis in AXES})
            factors[f"factor{end}"] = redescribe(factor, f"{ENDS[end]}change factor", "1")
            values[end] = factor * present.variable
        attrs |= {key: present.attrs[key] for key in ("comment", "windows") if key in present.attrs}
    table = xr.Dataset()
    for end, depths in values.items():
        table[f"depth{end}"] = redescribe(make_monotonic(depths), f"{ENDS[end]}design depth", "mm")
    raised = table["depth"] - values[""]
    table["raised_by"] = redescribe(raised, "added to keep the table from falling", "mm")
    table = table.assign(factors)
    if (recurrence := _find_recurrence(table["depth"], present, source, median)) is not None:
        table["future_return_period"] = redescribe(recurrence, _RECURRENCE, "year")
    table = table.transpose(*AXES, ...)
    for axis in AXES:
        table[axis].attrs = result[axis].attrs
    title = mark_title("Depth-duration-frequency table", rests_on_synthetic(result.attrs))
    attrs.setdefault("Conventions", "CF-1.11")
    return table.assign_attrs(attrs, title=title, xcascade_layout="design_table")


def _prepare_result(result: xr.Dataset | xr.DataArray, name: str) -> xr.Dataset:
    """The variables that a table needs, sorted and averaged over samples."""
    if not isinstance(result, xr.Dataset) or name not in result or set(AXES) - set(result.coords):
        origin = "return_levels or extreme_change" if name == "depth" else "extreme_change"
        raise InputError(f"A design table needs '{name}' from {origin}; pass that whole Dataset.")
    if np.any(result.attrs.get("xcascade_design_format", 1) != DESIGN_FORMAT):
        raise InputError("These results are in a newer format than this xcascade's. Upgrade it.")
    needed = [*(name + end for end in ENDS), "future_return_period"]
    source = result[[variable for variable in needed if variable in result]]
    source = source.expand_dims([axis for axis in AXES if axis not in source.dims])
    source = source.sortby(list(AXES))
    return source.mean("sample") if "sample" in source.dims else source


def _cut_to_change(present: xr.DataArray, change: xr.Dataset) -> xr.DataArray:
    """An agency's table less the rows and columns beyond the change: users cannot edit it."""
    limits = {
        axis: slice(*change[axis].values[[0, -1]] * [1 - _ROUNDING, 1 + _ROUNDING]) for axis in AXES
    }
    if "comment" in present.attrs:
        # Nobody asked for the column of 1.44 years that a conversion of probabilities leaves.
        periods = present["return_period"].values
        unasked = (periods < limits["return_period"].start) & (periods % 1 > 0)
        present = present if unasked.all() else present.isel(return_period=~unasked)
    part = present.sel(limits)
    if not str(present.attrs.get("source")).startswith(_AGENCIES) or not part.size:
        return present
    if part.size < present.size:
        warn(
            "The table is cut to the durations and return periods that the change covers.",
            "For the rest, compute the change with more durations= and return_periods=.",
            kind=IncompleteDataWarning,
        )
    return part


def _take_median(values: dict[str, xr.DataArray], confidence: float) -> dict[str, xr.DataArray]:
    """Always from the members at hand: a stored median may date from before a selection."""
    value = values[""]
    if not member_dims(value):
        raise InputError(
            f"median=True needs an ensemble, and the dimensions are {list(value.dims)}. Pass a "
            "result of ensemble_change, or call the dimension of the runs 'member'."
        )
    ends = values.get("_lower", value), values.get("_upper", value)
    medians = dict(zip(ENDS, median_with_range(value, *ends, confidence), strict=True))
    return {end: medians[end].assign_attrs(value.attrs) for end in values}


def _find_recurrence(
    depth: xr.DataArray, present: xr.DataArray | None, source: xr.Dataset, median: bool
) -> xr.DataArray | None:
    """How often today's depths come in the future: by the table itself, or else as simulated."""
    if present is not None and depth.sizes["return_period"] > 1:
        return find_future_return_period(present.reset_coords(drop=True), depth)
    if "future_return_period" not in source:
        return None
    simulated = source["future_return_period"]
    if median:
        members = member_dims(simulated)
        whole = simulated.chunk(dict.fromkeys(members, -1)) if simulated.chunks else simulated
        simulated = whole.median(members, keep_attrs=True)
    if present is None:
        return simulated
    labels = {axis: depth[axis].values for axis in AXES}
    log_years = interpolate_table(xr.ufuncs.log(simulated), labels)
    return xr.ufuncs.exp(log_years)


def find_future_return_period(present: xr.DataArray, future: xr.DataArray) -> xr.DataArray:
    """The return period in years that each of today's depths has in the `future` table.

    Future depth is linear in ln T between the table's columns, and beyond them as between the two
    nearest. Both tables need the same two or more return periods, in rising order.
    """
    log_periods = xr.apply_ufunc(
        invert_depths,
        present.drop_attrs(),
        future,
        kwargs={"variates": np.log(future["return_period"].values)},
        input_core_dims=[["return_period"]] * 2,
        output_core_dims=[["return_period"]],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
    )
    years = log_periods.pipe(np.exp).transpose(*future.dims).assign_attrs(future.attrs)
    return redescribe(years, _RECURRENCE, "year")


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
    if axis == "duration":
        return format_duration(int(value))
    return "1 year" if value == 1 else f"{value:g} years"


def interpolate_table(
    table: _Labelled, wanted: Mapping[str, Any], covering: str = "change", remedy: str = ""
) -> _Labelled:
    """Read a sorted table at other labels, linear in their logarithms, and never beyond its own.

    Args:
        table: Over one or both of `AXES`.
        wanted: The new labels of each axis.
        covering: What to call the table if it does not cover them.
        remedy: What to advise then, if not to compute more of the change.
    """
    for axis, labels in wanted.items():
        have, want = table[axis].values, np.asarray(labels)
        beyond = want[(want < have[0] * (1 - _ROUNDING)) | (want > have[-1] * (1 + _ROUNDING))]
        if beyond.size:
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
