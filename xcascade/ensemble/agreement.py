"""What the members of an ensemble say together."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from xcascade.cf.find import coordinate_role
from xcascade.errors import InputError

CLASSES = ("no change or no robust change", "robust change", "conflicting signals")
RANGE_HOLDS = (
    "The range holds the change that one more climate run would show, so it covers both how the "
    "models differ and the chance of the weather."
)

# IPCC AR6: the share of runs that must leave their 90 % range, and that must agree in sign.
_SIGNIFICANT, _AGREEING, _AR6_CONFIDENCE = 0.66, 0.8, 0.9
_SPREAD = {
    "change_median": ("median of the members' change", "%"),
    "change_spread": ("standard deviation of the members' change", "%"),
    "agreement": ("share of the members whose change has the most common sign", "1"),
    "member_count": ("members with a value", "1"),
}
_FROM_RANGES = {
    "ensemble_lower": ("lower end of the range of one more run's change", "%"),
    "ensemble_upper": ("upper end of the range of one more run's change", "%"),
    "significant_share": ("share of the members that change by more than their variability", "1"),
    "robustness": ("class of the change in IPCC AR6", "1"),
}
_PERCENTILE = re.compile(r"change_p(\d+(?:_\d+)?)")


def member_dims(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions of an ensemble, such as "member" or "realization"."""
    return [str(dim) for dim in data.dims if coordinate_role(dim, data[dim]) == "run"]


def summarize(result: xr.Dataset, percentiles: Sequence[float] = (10, 90)) -> xr.Dataset:
    """A result of `extreme_change` with statistics over its members, in place of any it had.

    Members without a value are left out. What needs several is NaN where only one has a value.
    """
    if not isinstance(result, xr.Dataset) or "change" not in result:
        raise InputError("There is no variable 'change' to summarize; run extreme_change first.")
    change = result["change"]
    if not member_dims(change):
        raise InputError(
            f"There is no ensemble among the dimensions {list(change.dims)}. Call its dimension "
            "'member'."
        )
    wanted = _checked(percentiles)
    described = _SPREAD | {
        f"change_p{p:g}".replace(".", "_"): (f"percentile {p:g} of the members' change", "%")
        for p in wanted
    }
    outputs = _over_members(partial(_spread, percentiles=wanted), len(described), change)
    if "change_lower" in result and "change_upper" in result:
        judged = partial(_judged, confidence=float(result.attrs.get("confidence", 0.9)))
        ends = result["change_lower"], result["change_upper"]
        outputs += _over_members(judged, len(_FROM_RANGES), change, *ends)
        described |= _FROM_RANGES
    mapping = {key: value for key, value in change.attrs.items() if key == "grid_mapping"}
    variables = dict(zip(described, outputs, strict=True))
    for name, (text, units) in described.items():
        variables[name].attrs = {"long_name": text, "units": units, **mapping}
    if "robustness" in variables:
        variables["robustness"].attrs |= {
            "flag_values": np.arange(len(CLASSES), dtype=float),
            "flag_meanings": " ".join(name.replace(" ", "_") for name in CLASSES),
        }
    return result.drop_vars(_statistics_in(result)).assign(variables)


def refresh_statistics(result: Any) -> Any:
    """`result` with its statistics taken anew from the members it has now.

    Those that cannot be, as after selecting one member, are dropped. Anything without both
    statistics and members to contradict them comes back as it is.
    """
    if not isinstance(result, xr.Dataset) or not (held := _statistics_in(result)):
        return result
    if "change" not in result:
        selected = any(
            coordinate_role(name, v) == "run" and not v.ndim for name, v in result.coords.items()
        )
        return result.drop_vars(held) if selected else result
    bare = result.drop_vars(held)
    if not member_dims(result["change"]):
        return bare
    matches = filter(None, map(_PERCENTILE.fullmatch, held))
    anew = summarize(result, [float(match[1].replace("_", ".")) for match in matches])
    return bare.assign({name: anew[name].variable for name in held if name in anew})


def median_with_range(
    value: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray, confidence: float
) -> tuple[xr.DataArray, ...]:
    """The members' median of a positive value, and the range that holds one more member's."""
    outputs = _over_members(partial(_range, confidence=confidence), 3, value, lower, upper)
    coords = value.isel(dict.fromkeys(member_dims(value), 0), drop=True).coords
    kept = {k: v for k, v in coords.variables.items() if v.dims == value[k].dims}
    return tuple(xr.DataArray(output, kept) for output in outputs)


def _statistics_in(result: xr.Dataset) -> list[str]:
    names = map(str, result.data_vars)
    return [n for n in names if n in _SPREAD or n in _FROM_RANGES or _PERCENTILE.fullmatch(n)]


def _checked(percentiles: Any) -> list[float]:
    given = list(percentiles) if np.iterable(percentiles) else [percentiles]
    if not all(isinstance(p, Real) and 0 <= float(p) <= 100 for p in given):
        raise InputError(f"percentiles={percentiles!r} must be numbers from 0 to 100.")
    return sorted({round(float(p), 3) for p in given})


def _over_members(function: Callable, count: int, *arrays: xr.DataArray) -> list[xr.Variable]:
    """`function` gets the members along one last axis, and keeps that axis with length 1."""
    dims = member_dims(arrays[0])
    whole = dict.fromkeys(dims, -1)
    outputs = xr.apply_ufunc(
        partial(_flat, function, len(dims)),
        *(a.variable.chunk(whole) if a.chunks else a.variable for a in arrays),
        input_core_dims=[dims] * len(arrays),
        output_core_dims=[[]] * count,
        dask="parallelized",
        output_dtypes=[float] * count,
        keep_attrs=False,
    )
    return list(outputs)


def _flat(function: Callable, axes: int, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    flat = (np.array(a, float, order="C").reshape(*a.shape[:-axes], -1) for a in arrays)
    with np.errstate(all="ignore"):
        return tuple(np.asarray(result, float)[..., 0] for result in function(*flat))


def _count(chosen: np.ndarray) -> np.ndarray:
    return chosen.sum(axis=-1, keepdims=True)


def _several(values: np.ndarray) -> np.ndarray:
    count = _count(~np.isnan(values))
    return np.where(count > 1, count, np.nan)


def _total(values: np.ndarray) -> np.ndarray:
    # Sorted, so that the order of the members changes no bit.
    return np.nansum(np.sort(values, axis=-1), axis=-1, keepdims=True)


def _deviation(values: np.ndarray) -> np.ndarray:
    count = _several(values)
    return np.sqrt(_total((values - _total(values) / count) ** 2) / (count - 1))


def _percentile(values: np.ndarray, percent: float) -> np.ndarray:
    """As `np.nanpercentile`, which loops over the cells in Python."""
    ordered = np.sort(values, axis=-1)  # NaN goes last
    at = np.maximum(_count(~np.isnan(values)) - 1, 0) * percent / 100
    low, high = (np.take_along_axis(ordered, f(at).astype(int), -1) for f in (np.floor, np.ceil))
    return low * (1 - at % 1) + high * (at % 1)


def _spread(change: np.ndarray, percentiles: Sequence[float]) -> tuple[np.ndarray, ...]:
    votes = np.max([_count(np.sign(change) == sign) for sign in (-1, 0, 1)], axis=0)
    return (
        _percentile(change, 50),
        _deviation(change),
        votes / _several(change),
        _count(~np.isnan(change)),
        *(_percentile(change, percent) for percent in percentiles),
    )


def _range(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, confidence: float
) -> tuple[np.ndarray, ...]:
    """A prediction interval in the logarithm, about the median.

    The members' scatter already holds their weather. A few members can lie close together by
    chance, though, so their own ranges set the least width.
    """
    count, median = _several(value), _percentile(value, 50)
    scatter = stdtrit(count - 1, (1 + confidence) / 2) * _deviation(np.log(value))
    # The median is uncertain too: its variance is up to pi / 2 times that of a mean.
    widening = np.sqrt(1 + np.nan_to_num(np.where(count > 2, np.pi / 2, 1) / count))
    ends = []
    for sign, end in ((-1, lower), (1, upper)):
        squares = np.log(end / value) ** 2
        weather = np.sqrt(_total(squares) / _count(~np.isnan(squares)))
        ends.append(median * np.exp(sign * widening * np.fmax(scatter, weather)))
    return median, *ends


def _judged(
    change: np.ndarray, lower: np.ndarray, upper: np.ndarray, confidence: float
) -> tuple[np.ndarray, ...]:
    factor, low, high = (1 + percent / 100 for percent in (change, lower, upper))
    _, *ends = _range(factor, low, high, confidence)
    # The classes ask for 90 % ranges, whichever were computed; periods have some 30 years.
    to_ar6 = stdtrit(29, (1 + _AR6_CONFIDENCE) / 2) / stdtrit(29, (1 + confidence) / 2)
    variability = to_ar6 * abs(np.log(np.where(change > 0, low, high) / factor))
    # A member without a range has shown no change.
    share = _count(abs(np.log(factor)) > variability) / _several(change)
    agreeing = np.maximum(_count(change > 0), _count(change < 0)) / _several(change) >= _AGREEING
    kind = np.where(share < _SIGNIFICANT, 0, np.where(agreeing, 1, 2))
    return *(100 * (end - 1) for end in ends), share, np.where(np.isnan(share), np.nan, kind)
