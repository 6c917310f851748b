"""Small synthetic input for the tests."""

import numpy as np
import xarray as xr


def daily(days=60, shape=(2, 3), *, seed=0, calendar="standard", start="2001-01-01", gaps=True):
    """Daily pr in mm and tas in °C, with dry days, drizzle and (on request) missing days."""
    rng = np.random.default_rng(seed)
    size = (days, *shape)
    pr = rng.gamma(0.6, 9, size) * (rng.random(size) < 0.55)
    pr = np.where(rng.random(size) < 0.08, rng.uniform(0.001, 0.09, size), pr)
    if gaps:
        pr[rng.random(size) < 0.02] = np.nan
    tas = rng.normal(11, 7, size)
    time = xr.date_range(start, periods=days, calendar=calendar, use_cftime=calendar != "standard")
    place = {"lat": 51 + 0.045 * np.arange(9), "lon": 10 + 0.07 * np.arange(9)}
    coords = {dim: place[dim][:n] for dim, n in zip(place, shape, strict=False)}
    dims = ("time", *coords)
    coords = {dim: values[0] for dim, values in place.items()} | coords
    return xr.Dataset(
        {
            "pr": (dims, pr.astype("float32"), {"units": "mm"}),
            "tas": (dims, tas.astype("float32"), {"units": "degC"}),
        },
        {"time": time, **coords},
    )


def day_sums(fine, days):
    """Over (sample, day, ...)."""
    values = fine.pr.transpose("sample", "time", ...).values
    return values.reshape(len(values), days, -1, *values.shape[2:]).sum(axis=2, dtype=float)
