"""Design storms: the depths of a table laid out in time.

The table gives the depth of 1, 2, 3 ... steps, and the differences between these are the storm's
blocks. The shape says in which order they fall:

- Euler type II (DWA-A 118) puts the first block at 0.3 of the duration. The next ones go before
  it, back to the start, and the rest follow it.
- Chicago (Keifer and Chu 1957), as alternating blocks, puts the first at a chosen place, and the
  others after and before it in turn.
- A constant block spreads the whole depth evenly.
"""

from itertools import zip_longest
from math import ceil
from numbers import Real

import numpy as np
import xarray as xr

from xcascade.cf.provenance import mark_title, rests_on_synthetic
from xcascade.cf.time_axis import DAY, Duration, format_duration, to_minutes
from xcascade.errors import InputError
from xcascade.generators.base import check_choice
from xcascade.products.design_table import AXES, design_table, format_axis_value, interpolate_table

SHAPES = {"euler2": "Euler type II", "chicago": "Chicago", "block": "constant block"}
START = np.datetime64("2000-01-01T00:00", "ns")
_USUAL_STEP, _LONGEST_BLOCK_STEP = 5, 15  # minutes
_REMEDY = "Choose another, or give a table that has it."


def design_storm(
    table: xr.Dataset | xr.DataArray,
    *,
    duration: Duration,
    return_period: float,
    shape: str = "euler2",
    peak: float | None = None,
    step: Duration | None = None,
) -> xr.Dataset:
    """`pr` in mm per step over `time` and the table's other dimensions."""
    check_shape(shape, peak)
    if isinstance(return_period, np.ndarray | xr.DataArray) and return_period.size == 1:
        return_period = return_period.item()
    if isinstance(return_period, bool) or not (
        isinstance(return_period, Real) and return_period > 0
    ):
        raise InputError(f"return_period={return_period!r} must be one number of years, like 10.")
    table = design_table(_check_table(table))
    length = to_minutes(duration)
    width = _choose_step(length, int(table["duration"][0]), step, shape)
    count = length // width
    # A block needs only the total, so its step may be shorter than the table's durations.
    ends = [length] if shape == "block" else width * np.arange(1, count + 1)
    # Only for its error, which should name the storm's duration and not one of its steps.
    interpolate_table(table["depth"], {"duration": [length]}, "table", _REMEDY)
    wanted = {"return_period": [float(return_period)], "duration": ends}
    curve = interpolate_table(table["depth"], wanted, "table", _REMEDY)
    curve = curve.isel(return_period=0, drop=True)
    totals = curve.variable.transpose("duration", ...)
    if shape == "block":
        blocks = totals.isel(duration=np.zeros(count, int)) / count
    else:
        blocks = totals - totals.shift(duration=1, fill_value=0)
        blocks = blocks.isel(duration=np.argsort(_order_blocks(count, shape, peak)))
    attrs = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "long_name": f"rain of the design storm in {format_duration(width)}",
        "units": "mm",
        "cell_methods": "time: sum",
        **{key: value for key, value in curve.attrs.items() if key == "grid_mapping"},
    }
    coords = {k: v for k, v in curve.coords.variables.items() if "duration" not in v.dims}
    years = format_axis_value("return_period", return_period)
    title = f"Design storm: {SHAPES[shape]}, {format_duration(length)}, {years}"
    about = {
        "title": mark_title(title, rests_on_synthetic(table.attrs)),
        "xcascade_layout": "design_storm",
        "storm_shape": shape,
        "storm_duration": length,
        "storm_return_period": float(return_period),
    }
    pr = xr.Variable(("time", *blocks.dims[1:]), blocks.data, attrs)
    return xr.Dataset({"pr": pr}, coords | _make_time_axis(count, width), table.attrs | about)


def check_shape(shape: str, peak: float | None) -> None:
    """Refuse an unknown shape, and a peak that it does not take."""
    check_choice("shape", shape, list(SHAPES))
    if peak is None:
        return
    if shape != "chicago":
        raise InputError(f"peak= applies to shape='chicago' only, not to '{shape}'.")
    if isinstance(peak, bool) or not (isinstance(peak, Real) and 0 <= peak <= 1):
        raise InputError(f"peak={peak!r} must be a share of the duration, from 0 to 1.")


def _check_table(table: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The table as a Dataset, if it holds depths in mm over minutes."""
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name="depth")
    if "depth" not in table or set(AXES) - set(table.coords):
        raise InputError(
            "A design storm needs 'depth' over duration and return period. Call design_storm on "
            "the result of design_table or return_levels."
        )
    if (units := table["depth"].attrs.get("units", "mm")) != "mm":
        raise InputError(f"The table is in {units}; a design storm needs depths in mm.")
    if table["duration"].dtype.kind not in "fiu":
        raise InputError("The table's durations must be numbers of minutes.")
    return table


def _choose_step(length: int, shortest: int, step: Duration | None, shape: str) -> int:
    """The minutes in a block, for a storm of `length` from a table that starts at `shortest`."""
    usual = max(shortest, _USUAL_STEP)
    if shape == "block" and (length % usual or usual > _LONGEST_BLOCK_STEP):
        usual = _USUAL_STEP
    width = min(usual, length) if step is None else to_minutes(step)
    if length % width or DAY % width:
        raise InputError(
            f"Steps of {format_duration(width)} must divide both the duration, "
            f"{format_duration(length)}, and a day. Choose another duration or step=."
        )
    if width < shortest and shape != "block" and length >= shortest:
        raise InputError(
            f"The table starts at {format_duration(shortest)}, so it does not say how much rain "
            f"falls in {format_duration(width)}. Choose a longer step=, or shape='block'."
        )
    return width


def _order_blocks(count: int, shape: str, peak: float | None) -> list[int]:
    """Where the block goes that the first, the second and each further step adds to the depth.

    Each lies beside those before it, so every window around the peak holds the table's depth.
    """
    if shape == "euler2":
        top = 3 * count // 10
        return [*range(top, -1, -1), *range(top + 1, count)]
    top = max(ceil(round((0.5 if peak is None else peak) * count, 9)) - 1, 0)
    sides = zip_longest(range(top + 1, count), range(top - 1, -1, -1))
    return [top, *(place for pair in sides for place in pair if place is not None)]


def _make_time_axis(count: int, width: int) -> dict[str, xr.Variable]:
    """With bounds, which tell the step even of a storm of one step."""
    edges = START + np.arange(count + 1) * np.timedelta64(width, "m")
    # CF wants the bounds to have their coordinate's long name, if they have any.
    name = {"long_name": "start of the step"}
    attrs = {"standard_name": "time", "axis": "T", **name}
    coding = {"units": "minutes since 2000-01-01 00:00:00", "calendar": "standard"}
    bounds = np.column_stack([edges[:-1], edges[1:]])
    return {
        "time": xr.Variable("time", edges[:-1], attrs | {"bounds": "time_bnds"}, coding),
        "time_bnds": xr.Variable(("time", "bnds"), bounds, name, coding),
    }
