"""How the moments of intensity change with the time scale (Rupp et al. 2009)."""

from functools import partial

import numpy as np
import xarray as xr

from xcascade.kernels.series.characteristics import box_moments
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures, described, minutes

_SCALES = (10, 15, 30, 60, 120, 240, 480, 1440)
_ORDERS = xr.Variable("order", np.arange(1, 4, dtype=np.int32), {"long_name": "order of moment"})


def measure(record: ComparedRecord) -> Measures:
    """Moments M of order q, and the exponents K(q) that fit M = c (1 day / scale) ** K."""
    axis = record.axis
    scales = np.unique([axis.step, *(scale for scale in _SCALES if scale % axis.step == 0)])
    function = partial(box_moments, steps_per_day=axis.steps_per_day, widths=scales // axis.step)
    labels = {"order": _ORDERS, "scale": minutes("scale", scales, "time scale")}
    amounts = record.per_series(function, labels)
    moments = amounts * (60 / amounts.scale) ** amounts.order

    ratio = np.log(1440 / moments.scale)
    ratio = ratio - ratio.mean()
    slope = (np.log(moments.where(moments > 0)) * ratio / (ratio**2).sum()).sum(
        "scale", skipna=False
    )
    return {
        **{
            f"scaling_exponent_{order}": described(
                slope.sel(order=order, drop=True), f"scaling exponent of moment {order}", "1"
            )
            for order in (2, 3)
        },
        "moment": described(moments, "mean of (intensity / 1 mm h-1) ** order", "1"),
    }
