"""The area mean of a fine composite on the cells of a model."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.axes.stamps import place_stamps
from xcascade.cf.find import Source, find_rain, find_time
from xcascade.cf.roles import coordinate_role
from xcascade.cf.series import (
    Hints,
    Series,
    label_result,
    name_variable,
    rain_check,
    time_bounds,
    unpack_variable,
)
from xcascade.cf.space.grid import cell_size, grid_mapping
from xcascade.cf.values import RainCheck
from xcascade.chunking.graph import chunk_edges
from xcascade.errors import InputError, warn
from xcascade.prepare.averaging import area_mean
from xcascade.prepare.overlap import overlap


def coarsen_to(source: Source, target: Source, *, min_valid: float, hints: Hints) -> xr.Dataset:
    """`pr` in mm per step on the grid of `target`, with the time stamps of `source`."""
    if not isinstance(target, xr.Dataset | xr.DataArray):
        raise InputError("coarsen_to takes the model as a Dataset; open it with xcascade.read.")
    if not isinstance(min_valid, Real) or not 0 <= min_valid <= 1:
        raise InputError(f"min_valid={min_valid!r} must be a share from 0 to 1.")
    array = find_rain(source, hints.variable)
    label = name_variable(array, "rain")
    raw = unpack_variable(source, array, label)
    shared = overlap(raw.cells, target)
    if not (shared.cell_area > 0).any():
        raise InputError(
            "The composite and the model do not overlap. Check both their coordinates."
        )
    if (fine := cell_size(raw.cells)) and (coarse := cell_size(target)) and fine > 1.5 * coarse:
        warn(
            f"The composite's pixels of {fine:.3g} km are larger than the model's cells of "
            f"{coarse:.3g} km, so its rain is smoother than theirs."
        )
    _warn_if_uneven(target, shared.target_sizes)
    axis, slots = place_stamps(raw.stamps, label, bounds=raw.bounds)
    # A fill value must be caught before a mean hides it. A day of a composite is too large a
    # chunk, so the stamps stay as they are.
    check = replace(rain_check(array, label, hints.units, axis, raw.dims), whole_days=False)
    values = xr.Variable(("time", *raw.dims), _checked(raw.values, slots, check))
    mean = area_mean(values, shared, min_valid=float(min_valid))
    mean.attrs = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "units": "mm",
        "cell_methods": "time: sum area: mean",
        **{name: value for name, value in array.attrs.items() if name == "day_start"},
    }
    cells = _cells(raw.cells, target, mean)
    synthetic = source.attrs.get("synthetic") == "yes"
    like = Series(cells.expand_dims(time=1), axis, np.ones(1, bool), synthetic, raw.origin)
    result = xr.Dataset({"pr": mean}, _clock(source, array, label))
    return label_result(
        result, like, "Area means of rain on the cells of a model", min_valid=min_valid
    )


def _warn_if_uneven(target: Source, dims: Iterable[Hashable]) -> None:
    for dim in (dim for dim in dims if dim in target.coords and target[dim].dtype.kind in "fiu"):
        steps = abs(np.diff(target[dim].values.astype(float)))
        steps = steps[steps < 180] if coordinate_role(dim, target[dim]) == "lon" else steps
        if steps.size and steps.max() > 1.8 * steps.min() and "bounds" not in target[dim].attrs:
            warn(
                f"The model's '{dim}' is unevenly spaced, and cells are taken to reach halfway to "
                "their neighbours. If you picked rows or columns, pick them after coarsening."
            )


def _checked(values: Any, slots: Any, check: RainCheck) -> Any:
    if not isinstance(values, da.Array):
        return check(values, (int(slots[0]), *[0] * (values.ndim - 1)))
    starts = [chunk_edges(sizes)[:-1] for sizes in values.chunks]
    starts[0] = np.array([slots[row] for row in starts[0]])
    return values.map_blocks(
        _check_block, check, starts, meta=np.empty((0,) * values.ndim, np.float32)
    )


def _check_block(
    block: np.ndarray, check: RainCheck, starts: list[np.ndarray], block_id: tuple[int, ...] = ()
) -> np.ndarray:
    return check(block, tuple(int(own[i]) for own, i in zip(starts, block_id, strict=True)))


def _cells(own: xr.DataArray, target: Source, mean: xr.Variable) -> xr.DataArray:
    """The target's place, and the source's labels along its other dimensions."""
    across = set(mean.dims[-2:])
    variables = target.variables if isinstance(target, xr.Dataset) else target.coords.variables
    coords = {
        name: v
        for name, v in own.coords.variables.items()
        if set(v.dims) <= set(mean.dims[1:-2])
        and coordinate_role(name, v) in ("run", "scenario", "label")
    }
    for name, v in variables.items():
        if (
            v.ndim
            and set(v.dims) <= across
            and (name in target.coords or coordinate_role(name, v) in ("lat", "lon"))
        ):
            coords[name] = xr.Variable(
                v.dims, v.values, {k: a for k, a in v.attrs.items() if k != "bounds"}
            )
    if (mapping := grid_mapping(target)) is not None:
        coords[mapping.name] = xr.Variable((), np.int32(0), mapping.attrs)
    return xr.DataArray(np.broadcast_to(False, mean.shape[1:]), coords, mean.dims[1:])


def _clock(source: Source, array: xr.DataArray, label: str) -> dict[str, xr.Variable]:
    """The time coordinate, with its bounds if it has any."""
    time = array[find_time(array, label)].variable
    clock = {"time": xr.Variable("time", time.data, time.attrs, time.encoding)}
    if (bounds := time_bounds(source, array[find_time(array, label)])) is not None:
        clock["time"].attrs["bounds"] = "time_bnds"
        clock["time"].encoding.pop("bounds", None)
        clock["time_bnds"] = xr.Variable(("time", *bounds.dims[1:]), bounds.data, bounds.attrs)
    return clock
