"""The warm-day test: peaks on days that are warmer than any that the fit has seen."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from xcascade.cf.series import Series
from xcascade.chunking.graph import chunks_of, cut_into_tiles, rechunk
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures

_WET_DAY = 1 - 1e-5  # 1 mm, but for rounding
_WARMEST = 0.15
_FEWEST_DAYS = 10
_BLOCK_VALUES = 2**22


def split(daily: Series, temperature: Series) -> tuple[Any, Any]:
    """Over (day, ...): the days to fit on, and the warm wet days to test on."""
    rain, warmth = daily.data.data, temperature.data.data
    if daily.lazy or temperature.lazy:
        chunks = ((len(rain),), *cut_into_tiles(chunks_of(rain)[1:], _BLOCK_VALUES // len(rain)))
        rain, warmth = rechunk(rain, chunks), rechunk(warmth, chunks)
        limit = da.map_blocks(_limit, rain, warmth, meta=meta_from_array(rain))
    else:
        limit = _limit(rain, warmth)
    return warmth <= limit, (warmth > limit) & (rain >= _WET_DAY)


def _limit(rain: np.ndarray, warmth: np.ndarray) -> np.ndarray:
    """Each cell's limit, repeated for each day; NaN without a wet day of known temperature."""
    ordered = np.sort(np.where(rain >= _WET_DAY, warmth, np.nan), axis=0)
    count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    rest = count - np.round(count * _WARMEST).astype(int)
    return np.broadcast_to(np.take_along_axis(ordered, np.maximum(rest - 1, 0), 0), rain.shape)


def measure(record: ComparedRecord) -> Measures:
    """For a record that holds the warm wet days alone."""
    function = partial(_mean_peak, steps_per_day=record.axis.steps_per_day)
    text = "mean peak step of the warmest wet days, left out of the fit"
    return record.numbers(function, {"warm_day_peak": (text, "mm")})


def _mean_peak(rain: np.ndarray, *, steps_per_day: int) -> np.ndarray:
    days = rain.reshape(-1, steps_per_day)
    peaks = days[~np.isnan(days[:, 0])].max(axis=1)
    return np.array([peaks.mean(dtype=float) if peaks.size >= _FEWEST_DAYS else np.nan])
