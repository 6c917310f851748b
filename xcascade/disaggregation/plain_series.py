"""Daily rain on plain arrays to fine steps, through the checks that `disaggregate` makes."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.durations import Duration
from xcascade.cf.series import NO_HINTS, normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.simulation import Simulation, Tile, temperature_needed
from xcascade.errors import InputError
from xcascade.generators.base import Batch
from xcascade.generators.parameters import Stored, load_parameters
from xcascade.kernels.gufuncs import CELL_FILLER, gufunc
from xcascade.kernels.noise import series_keys


def cascade(
    daily: dict[str, np.ndarray],
    place: dict[str, np.ndarray],
    sample: np.ndarray,
    params: Stored,
    time: dict[str, str],
    seed: int,
    step: Duration | None,
) -> np.ndarray:
    """`daily` holds pr and perhaps tas, with days last; `time` has their CF attributes."""
    days = daily["pr"].shape[-1]
    loops = [own.shape[:-1] for own in daily.values()] + [a.shape for a in place.values()]
    shape = np.broadcast_shapes(sample.shape, *loops)
    if sample.dtype.kind not in "iu" or (sample < 0).any():
        raise InputError("sample must hold whole numbers from 0 on, such as np.arange(30).")
    loaded = load_parameters(params)
    names = {"pr": ("pr", "mm"), "tas": (loaded.generator.predictor or "tas", "degC")}
    rows = {k: np.broadcast_to(v, (*shape, days)).reshape(-1, days) for k, v in daily.items()}
    where = {name: np.broadcast_to(values, shape).ravel() for name, values in place.items()}
    source = xr.Dataset(
        {names[k][0]: (("row", "time"), v, {"units": names[k][1]}) for k, v in rows.items()},
        {"time": ("time", np.arange(days), time), "row": np.arange(len(rows["pr"]))},
    ).assign_coords({name: ("row", values) for name, values in where.items()})
    series = normalise_rain(source, daily=True)
    warmth = temperature_needed(series, source, None, loaded, NO_HINTS)
    run = Simulation(series, warmth, loaded, seed=seed, step=step, max_distance=50, coherent=False)
    tile, slots = run.tile(), np.empty(DAY // run.step, np.int8)
    keys = series_keys(run.seed, _ids(where), np.broadcast_to(sample, shape).ravel())
    token = CELL_FILLER.set(partial(_fill, tile, run.step))
    try:
        fine = gufunc("cascade")(tile.rain.T, tile.temperature.T, keys, tile.cells.sets, slots)
    finally:
        CELL_FILLER.reset(token)
    return fine.reshape(*shape, -1)


def _ids(where: dict[str, np.ndarray]) -> np.ndarray:
    """From the place alone, so that a row gives the same in any company."""
    if not where:
        return cell_ids(xr.DataArray(False))
    places, which = np.unique(np.column_stack(list(where.values())), axis=0, return_inverse=True)
    coords = {name: ("place", values) for name, values in zip(where, places.T, strict=True)}
    cells = xr.DataArray(np.zeros(len(places), bool), coords, "place")
    return cell_ids(cells, quiet=True)[which.ravel()]


def _fill(
    tile: Tile,
    step: int,
    daily: np.ndarray,
    temperature: np.ndarray,
    key: Any,
    parameters: Any,
    out: np.ndarray,
) -> None:
    """Fill `out` (day, step) for one cell."""
    fine = np.zeros((out.size, 1), np.float32)
    if (sets := np.array(parameters, np.int32).ravel())[0] >= 0:
        amounts, warmth = (np.array(values).reshape(-1, 1) for values in (daily, temperature))
        keys = np.array(key, np.uint64).ravel()
        batch = Batch(amounts, warmth, sets, keys, tile.first_day, tile.wanted)
        tile.cells.generator.simulate(tile.cells.tables, batch, step, fine)
    out[:] = fine.reshape(out.shape)
    out[np.isnan(daily)] = np.nan
