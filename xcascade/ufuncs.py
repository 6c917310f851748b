"""The three steps of the method as Numba gufuncs on plain arrays.

They broadcast like any NumPy function, work in ``xr.apply_ufunc(..., dask="parallelized")`` and run
the loops of the accessors. Each is compiled when it is first called. Time is the last axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xcascade.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from xcascade.cf.durations import Duration
    from xcascade.generators.parameters import Stored

__all__ = ["cascade", "change", "return_levels"]


def cascade(
    rain: ArrayLike,
    temperature: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    sample: ArrayLike = 0,
    *,
    params: Stored,
    start: str = "2001-01-01",
    calendar: str = "standard",
    seed: int = 0,
    step: Duration | None = None,
) -> np.ndarray:
    """Each cell's daily rain as mm per step: ``(day),(day),(),(),()->(step)``.

    The bits are those of ``disaggregate(coherent=False)`` for a cell with no label but its place.

    Args:
        rain: Daily amounts in mm; NaN if missing.
        temperature: Daily values of the parameters' predictor in °C. Default: none.
        lat: Degrees north. The place picks the nearest parameters and the random numbers.
            Default: none, so all cells share their random numbers.
        lon: Degrees east. Default: none.
        sample: The number of the sample; an array draws several. Default: 0.
        params: What `fit` returned, its file, or ``"central_europe"``.
        start: The date of the first day. Default: ``"2001-01-01"``.
        calendar: A CF calendar. Default: ``"standard"``.
        seed: The same whole number gives the same bits. Default: 0.
        step: Minutes, or text such as ``"10min"``. Default: the finest the parameters make.
    """
    from xcascade.disaggregation.plain_series import cascade

    daily = {"pr": _series("rain", rain)}
    if temperature is not None:
        daily["tas"] = np.atleast_1d(_numbers("temperature", temperature))
    if (lat is None) != (lon is None):
        raise InputError("Give both lat and lon, or neither.")
    place = {} if lat is None else {"lat": _numbers("lat", lat), "lon": _numbers("lon", lon)}
    time = {"units": f"days since {start}", "calendar": calendar}
    return cascade(daily, place, np.asarray(sample), params, time, seed, step)


def return_levels(
    rain: ArrayLike,
    durations: ArrayLike,
    return_periods: ArrayLike,
    *,
    step: Duration = 5,
    year_length: float = 365.25,
) -> np.ndarray:
    """Depths in mm of each series: ``(step),(duration),(period)->(duration,period)``.

    They are those of the accessor's default method. A series with too few events gives NaN.

    Args:
        rain: mm per step; NaN if missing.
        durations: Minutes, each a multiple of `step`.
        return_periods: Years.
        step: Of `rain`, in minutes or as text such as ``"10min"``. Default: 5.
        year_length: Days in a year of the series' calendar. Default: 365.25.
    """
    from xcascade.cf.durations import to_minutes
    from xcascade.kernels.gufuncs import gufunc
    from xcascade.kernels.peaks.whole_series import EVENTS_PER_YEAR, LONGEST, MOST_RAIN

    values, width = _series("rain", rain), to_minutes(step)
    lengths = np.vectorize(to_minutes, [np.int64])(np.atleast_1d(durations))
    years = np.atleast_1d(_numbers("return_periods", return_periods)).astype(float)
    if (lengths % width).any() or (lengths > LONGEST).any():
        raise InputError(f"durations must be multiples of the step, {width} min, up to 30 days.")
    if not (np.isfinite(years) & (years * EVENTS_PER_YEAR > 0.999)).all():
        raise InputError(f"return_periods must be at least {1 / EVENTS_PER_YEAR:.2f} years.")
    if not 360 <= year_length <= 366:
        raise InputError(f"year_length={year_length} must be days, from 360 to 366.")
    if (
        np.fmin.reduce(values, None, initial=0) < 0
        or np.fmax.reduce(values, None, initial=0) > MOST_RAIN
    ):
        raise InputError(f"rain must lie between 0 and {MOST_RAIN:,.0f} mm. Set gaps to NaN.")
    with np.errstate(all="ignore"):
        return gufunc("return_levels")(values, width, lengths, years, float(year_length))


def change(before: ArrayLike, after: ArrayLike, *, axis: int | None = None) -> np.ndarray:
    """The change in % from one set of depths to another: ``(),()->()``.

    Args:
        before: Depths of the reference period in mm.
        after: Depths of the other period in mm.
        axis: An axis of samples. It is averaged over first, as in `extreme_change`, skipping NaN:
            ``(sample),(sample)->()``. Default: none, so each depth has its own change.
    """
    from xcascade.kernels.gufuncs import gufunc

    pair = np.broadcast_arrays(_numbers("before", before), _numbers("after", after))
    sets = [own[..., None] if axis is None else np.moveaxis(own, axis, -1) for own in pair]
    with np.errstate(all="ignore"):
        return gufunc("change")(*(np.array(own, float) for own in sets))


def _numbers(name: str, values: ArrayLike | None) -> np.ndarray:
    """Masked values become NaN, or their fill value would pass for a number."""
    array = np.asanyarray(values)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold numbers, not {array.dtype} values.")
    return np.ma.filled(array if array.dtype.char in "fd" else array.astype(float), np.nan)


def _series(name: str, values: ArrayLike) -> np.ndarray:
    if not (array := _numbers(name, values)).ndim:
        raise InputError(f"{name} must be a series, with time along its last axis.")
    return array
