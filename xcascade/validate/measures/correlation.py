"""The autocorrelation function."""

from functools import partial

import numpy as np

from xcascade.kernels.series.characteristics import autocorrelation
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures, described, minutes

_LAGS = (10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720)


def measure(record: ComparedRecord) -> Measures:
    """Pearson's correlation of all steps, wet or dry. The 1 h is NaN if no lag is that long."""
    axis = record.axis
    lags = np.unique([axis.step, *(lag for lag in _LAGS if lag % axis.step == 0)])
    function = partial(autocorrelation, steps_per_day=axis.steps_per_day, lags=lags // axis.step)
    curve = record.per_series(function, {"lag": minutes("lag", lags, "lag")})
    at_step, at_hour = curve.reindex(lag=[axis.step, 60]).drop_vars("lag").transpose("lag", ...)
    return {
        "autocorrelation_step": described(at_step, "autocorrelation at one step", "1"),
        "autocorrelation_1h": described(at_hour, "autocorrelation at 1 h", "1"),
        "autocorrelation": described(curve, "autocorrelation", "1"),
    }
