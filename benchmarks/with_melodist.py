"""The cascade of melodist (Förster et al. 2016), run out of sample as `validate` runs ours."""

from functools import cached_property
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from melodist import precipitation


class _Frame(pd.DataFrame):
    """Melodist looks up `.precip` at every step. Keeping it saves minutes and changes no number."""

    @cached_property
    def precip(self) -> pd.Series:
        return self["precip"]


def _fit(days: np.ndarray, hourly: bool) -> object:
    steps = _Frame({"precip": days.ravel().astype(float)})
    with (
        mock.patch.object(precipitation, "pd", SimpleNamespace(DataFrame=_Frame)),
        # One season: the months, for which it would want dates, select everything.
        mock.patch.object(precipitation, "seasonal_subset", lambda data, months: data),
    ):
        return precipitation.build_casc(steps, hourly=hourly)[0]


def simulate(observed: xr.DataArray, step: int, samples: int) -> xr.DataArray:
    """For whole days in steps of 5 or 60 min, which is all that melodist fits on.

    It takes gaps for dry weather, so it is given the complete days alone, laid end to end.
    """
    days = observed.values.reshape(-1, 1440 // step)
    odd = observed.time.dt.year.values[:: 1440 // step] % 2 == 1
    complete = ~np.isnan(days).any(axis=1)
    out = np.full((samples, *days.shape), np.nan, np.float32)
    np.random.seed(0)  # noqa: NPY002 (melodist draws from the global state)
    for tested in (odd, ~odd):
        statistics = _fit(days[complete & ~tested], step == 60)
        amounts = days[complete & tested].sum(axis=1, dtype=float)
        daily = pd.Series(amounts, pd.date_range("2001", periods=amounts.size))
        for sample in out:
            fine = precipitation.disagg_prec_cascade(daily, statistics, hourly=step == 60)
            sample[complete & tested] = fine.to_numpy().reshape(amounts.size, -1).clip(0)
    np.testing.assert_allclose(out[0].sum(axis=1), days.sum(axis=1), rtol=1e-3, atol=1e-3)
    attrs = {"units": "mm", "xcascade_generator": "melodist"}
    return xr.DataArray(out.reshape(samples, -1), observed.coords, ("sample", "time"), "pr", attrs)
