"""Return levels at a point."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcascade.cf.series import Series
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.levels import levels_of_series
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures, described

_RETURN_PERIOD = 2.0


def depths(series: Series, frequency: Frequency) -> xr.DataArray:
    """Return levels; NaN if the record is too short for any."""
    if frequency.wanted(series.present.sum() / series.axis.year_length) >= 2:
        return levels_of_series(series, frequency)["depth"]
    coords = frequency.coords()
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(np.full(shape, np.nan), coords, list(coords)).expand_dims(
        dict(series.cells.sizes)
    )


def measure(record: ComparedRecord) -> Measures:
    """The depths that were asked for, and the 2-year depths at one step, 1 h and 6 h."""
    asked = record.frequency
    usual = {"step": ("one step", record.step), "1h": ("1 h", 60), "6h": ("6 h", 360)}
    usual = {name: pair for name, pair in usual.items() if pair[1] % record.step == 0}
    frequency = replace(
        asked,
        durations=tuple({*asked.durations, *(length for _, length in usual.values())}),
        return_periods=tuple({*asked.return_periods, _RETURN_PERIOD}),
    )
    depth = depths(record.rain, frequency)
    chosen = depth.sel(duration=list(asked.durations), return_period=list(asked.return_periods))
    return {
        **{
            f"depth_{name}": described(
                depth.sel(duration=length, return_period=_RETURN_PERIOD, drop=True),
                f"2-year depth at {text}",
                "mm",
            )
            for name, (text, length) in usual.items()
        },
        "depth": described(chosen, "return level", "mm"),
    }
