"""Synthetic daily rain and temperature with known properties."""

import numpy as np
import xarray as xr


def climate(
    years,
    *,
    wet=0.45,
    scale=5.0,
    summer=0.0,
    cold=0.0,
    trend=0.0,
    calendar="standard",
    seed=0,
    n=(),
):
    """Independent days at one place, or on `n` cells.

    `summer` moves rain to the summer, or to the winter if negative. `trend` is the share by which
    rain grows from 2000 to 2060, and a tenth of the warming in K.
    """
    time = xr.date_range(
        f"{years[0]}-01-01T12", f"{years[1] + 1}-01-01", calendar=calendar, inclusive="left"
    )
    rng, shape = np.random.default_rng(seed), (*n, time.size)
    growth = trend * np.maximum(np.asarray(time.year) - 2000, 0) / 60
    season = -np.cos(2 * np.pi * np.asarray(time.month + time.day / 31 - 1) / 12)
    pr = rng.gamma(0.7, scale, shape) * (rng.random(shape) < wet)
    pr *= (1 + growth) * (1 + summer * season)
    tas = 9 - cold + (8 + cold) * season + 10 * growth + rng.normal(0, 3 + cold / 2, shape)
    dims = (*("lat", "lon")[: len(n)], "time")
    places = {"lat": 50 + 0.1 * np.arange(3), "lon": 10 + 0.1 * np.arange(3)}
    coords = {dim: places[dim][:size] for dim, size in zip(places, n, strict=False)}
    variables = {"pr": (dims, pr, {"units": "mm"}), "tas": (dims, tas, {"units": "degC"})}
    return xr.Dataset(variables, {"time": time, **coords}).astype(np.float32)


def cut(data, years):
    return data.sel(time=slice(str(years[0]), str(years[1])))


def by_season(array):
    return array.groupby("time.season")
