"""What the members of an ensemble say together: median, ranges and agreement.

Ranges are worked out on the log change, ln(1 + change / 100), which is about normal.
Inside this file, arrays have the members along their last axis, and NaN for one without a value.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from xcascade.cf.find import coordinate_role
from xcascade.ensemble.labels import find_drivers, find_member_scenarios, member_dims
from xcascade.errors import DoubtfulResultWarning, InputError, warn

CLASSES = ("no change or no robust change", "robust change", "conflicting signals")

# IPCC AR6: the share of runs that must leave their 90 % range, and that must agree in sign.
_SIGNIFICANT, _AGREEING, _AR6_CONFIDENCE = 0.66, 0.8, 0.9
# A run's range is Student's, from a period of some 30 years.
_DEGREES_OF_FREEDOM = 29
# The values of the models' standard deviation over which `_estimate_climate` averages, as multiples
# of the members' scatter. Those beyond either end carry next to no weight.
_MODEL_SPREADS = np.geomspace(0.02, 6, 24)

_FROM_CHANGE = {
    "change_median": ("median of the members' change", "%"),
    "change_spread": ("standard deviation of the members' change", "%"),
    "agreement": ("share of the members whose change has the most common sign", "1"),
    "member_count": ("members with a value", "1"),
}
_FROM_RANGES = {
    "ensemble_lower": ("lower end of the range of one more run's change", "%"),
    "ensemble_upper": ("upper end of the range of one more run's change", "%"),
    "climate_lower": ("lower end of the range of the climate's own change", "%"),
    "climate_upper": ("upper end of the range of the climate's own change", "%"),
    "significant_share": ("share of the members that change by more than their variability", "1"),
    "robustness": ("class of the change in IPCC AR6", "1"),
}
_FROM_RETURN_PERIOD = {
    "future_return_period_median": ("median of the members' future return period", "year")
}
_PERCENTILE = re.compile(r"change_p(\d+(?:_\d+)?)")


def summarize(result: xr.Dataset, percentiles: Sequence[float] = (10, 90)) -> xr.Dataset:
    """A result of `extreme_change` with statistics over its members, in place of any it had.

    Members without a value are left out. Where only one has a value, both ranges are its own, and
    the spread and the agreement are NaN.
    """
    if not isinstance(result, xr.Dataset) or "change" not in result:
        raise InputError("There is no variable 'change' to summarize; run extreme_change first.")
    change = result["change"]
    if not member_dims(change):
        raise InputError(
            f"There is no ensemble among the dimensions {list(change.dims)}. Call its dimension "
            "'member'."
        )
    _warn_of_mixed_scenarios(change)
    percentiles = _check_percentiles(percentiles)
    descriptions = _FROM_CHANGE | {
        f"change_p{p:g}".replace(".", "_"): (f"percentile {p:g} of the members' change", "%")
        for p in percentiles
    }
    describe_spread = partial(_describe_spread, percentiles=percentiles)
    outputs = _reduce_members(describe_spread, len(descriptions), change)
    if "change_lower" in result and "change_upper" in result:
        confidence = float(result.attrs.get("confidence", 0.9))
        assess = partial(_assess_ranges, confidence=confidence, drivers=find_drivers(change))
        ends = result["change_lower"], result["change_upper"]
        outputs += _reduce_members(assess, len(_FROM_RANGES), change, *ends)
        descriptions |= _FROM_RANGES
    if "future_return_period" in result:
        outputs += _reduce_members(_median, 1, result["future_return_period"])
        descriptions |= _FROM_RETURN_PERIOD
    mapping = {key: value for key, value in change.attrs.items() if key == "grid_mapping"}
    variables = dict(zip(descriptions, outputs, strict=True))
    for name, (long_name, units) in descriptions.items():
        variables[name].attrs = {"long_name": long_name, "units": units, **mapping}
    if "robustness" in variables:
        variables["robustness"].attrs |= {
            "flag_values": np.arange(len(CLASSES), dtype=float),
            "flag_meanings": " ".join(name.replace(" ", "_") for name in CLASSES),
        }
    return result.drop_vars(_list_statistics(result)).assign(variables)


def refresh_statistics(result: Any) -> Any:
    """`result` with its statistics taken anew from the members it has now.

    Those that cannot be, as after selecting one member, are dropped. Anything without both
    statistics and members to contradict them comes back as it is.
    """
    if not isinstance(result, xr.Dataset) or not (statistics := _list_statistics(result)):
        return result
    if "change" not in result:
        one_member_selected = any(
            coordinate_role(name, v) == "run" and not v.ndim for name, v in result.coords.items()
        )
        return result.drop_vars(statistics) if one_member_selected else result
    members_only = result.drop_vars(statistics)
    if not member_dims(result["change"]):
        return members_only
    matches = filter(None, map(_PERCENTILE.fullmatch, statistics))
    fresh = summarize(result, [float(match[1].replace("_", ".")) for match in matches])
    return members_only.assign({name: fresh[name].variable for name in statistics if name in fresh})


def median_with_range(
    value: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray, confidence: float
) -> tuple[xr.DataArray, ...]:
    """The members' median of a positive value, and the range that holds one more member's."""
    predict = partial(_predict_one_more_run, confidence=confidence)
    return _label_like(_reduce_members(predict, 3, value, lower, upper), value)


def estimate_climate_change(
    factor: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray, confidence: float
) -> tuple[xr.DataArray, ...]:
    """The centre and the standard deviation of the climate's own log change.

    The factor at the quantile q is exp(centre + ndtri(q) * deviation).

    Args:
        factor: Each member's future depth over its reference depth.
        lower: The lower end of each member's range of that factor.
        upper: Its upper end.
        confidence: The share that those ranges hold.
    """
    estimate = partial(_estimate_climate, confidence=confidence, drivers=find_drivers(factor))
    return _label_like(_reduce_members(estimate, 2, factor, lower, upper), factor)


def _list_statistics(result: xr.Dataset) -> list[str]:
    known = _FROM_CHANGE | _FROM_RANGES | _FROM_RETURN_PERIOD
    return [n for n in map(str, result.data_vars) if n in known or _PERCENTILE.fullmatch(n)]


def _check_percentiles(percentiles: Any) -> list[float]:
    given = list(percentiles) if np.iterable(percentiles) else [percentiles]
    if not all(isinstance(p, Real) and 0 <= float(p) <= 100 for p in given):
        raise InputError(f"percentiles={percentiles!r} must be numbers from 0 to 100.")
    return sorted({round(float(p), 3) for p in given})


def _warn_of_mixed_scenarios(change: xr.DataArray) -> None:
    if any(coordinate_role(dim, change[dim]) == "scenario" for dim in change.dims):
        return
    if len(scenarios := sorted(set(filter(None, find_member_scenarios(change))))) > 1:
        warn(
            f"The members belong to the scenarios {', '.join(scenarios)}, and their summary mixes "
            "these.",
            "Select the members of one scenario, or use ensemble_change, which keeps them apart.",
            kind=DoubtfulResultWarning,
        )


def _label_like(outputs: list[xr.Variable], members: xr.DataArray) -> tuple[xr.DataArray, ...]:
    dims = set(member_dims(members))
    coords = {k: v for k, v in members.coords.variables.items() if not dims & set(v.dims)}
    return tuple(xr.DataArray(output, coords) for output in outputs)


def _reduce_members(function: Callable, outputs: int, *arrays: xr.DataArray) -> list[xr.Variable]:
    """`function` gets the members along one last axis, and keeps that axis with length 1."""
    dims = member_dims(arrays[0])
    results = xr.apply_ufunc(
        partial(_call_on_flat_members, function, len(dims)),
        *(a.variable.chunk(dict.fromkeys(dims, -1)) if a.chunks else a.variable for a in arrays),
        input_core_dims=[dims] * len(arrays),
        output_core_dims=[[]] * outputs,
        dask="parallelized",
        output_dtypes=[float] * outputs,
        keep_attrs=False,
    )
    return list(results) if outputs > 1 else [results]


def _call_on_flat_members(function: Callable, axes: int, *arrays: np.ndarray) -> Any:
    flat = (np.array(a, float, order="C").reshape(*a.shape[:-axes], -1) for a in arrays)
    with np.errstate(all="ignore"):
        results = tuple(np.asarray(result, float)[..., 0] for result in function(*flat))
    return results if len(results) > 1 else results[0]


def _count(chosen: np.ndarray) -> np.ndarray:
    return chosen.sum(axis=-1, keepdims=True)


def _count_if_several(values: np.ndarray) -> np.ndarray:
    count = _count(~np.isnan(values))
    return np.where(count > 1, count, np.nan)


def _sum(values: np.ndarray) -> np.ndarray:
    # Sorted, so that the order of the members changes no bit.
    return np.nansum(np.sort(values, axis=-1), axis=-1, keepdims=True)


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(_sum(values**2) / _count(~np.isnan(values)))


def _standard_deviation(values: np.ndarray) -> np.ndarray:
    count = _count_if_several(values)
    return np.sqrt(_sum((values - _sum(values) / count) ** 2) / (count - 1))


def _percentile(values: np.ndarray, percent: float) -> np.ndarray:
    """As `np.nanpercentile`, which loops over the cells in Python."""
    ordered = np.sort(values, axis=-1)  # NaN goes last
    rank = np.maximum(_count(~np.isnan(values)) - 1, 0) * percent / 100
    low, high = (np.take_along_axis(ordered, f(rank).astype(int), -1) for f in (np.floor, np.ceil))
    return np.where(rank % 1 == 0, low, low * (1 - rank % 1) + high * (rank % 1))


def _median(values: np.ndarray) -> tuple[np.ndarray]:
    return (_percentile(values, 50),)


def _describe_spread(change: np.ndarray, percentiles: Sequence[float]) -> tuple[np.ndarray, ...]:
    """The variables of `_FROM_CHANGE`, then the percentiles."""
    votes = np.max([_count(np.sign(change) == sign) for sign in (-1, 0, 1)], axis=0)
    return (
        _percentile(change, 50),
        _standard_deviation(change),
        votes / _count_if_several(change),
        _count(~np.isnan(change)),
        *(_percentile(change, percent) for percent in percentiles),
    )


def _predict_one_more_run(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, confidence: float
) -> tuple[np.ndarray, ...]:
    """The median, and Student's prediction interval of the log value about it.

    With n members of standard deviation s, the half width is t(n - 1) * s * sqrt(1 + pi / (2 n)).
    The last term is the variance of a median. The scatter s already holds the members' weather.
    A few members can lie close together by chance, so their own ranges set the least width.
    """
    count, median = _count_if_several(value), _percentile(value, 50)
    scatter = stdtrit(count - 1, (1 + confidence) / 2) * _standard_deviation(np.log(value))
    widening = np.sqrt(1 + np.nan_to_num(np.where(count > 2, np.pi / 2, 1) / count))
    ends = []
    for sign, end in ((-1, lower), (1, upper)):
        weather = _root_mean_square(np.log(end / value))
        ends.append(median * np.exp(sign * widening * np.fmax(scatter, weather)))
    return median, *ends


def _estimate_climate(
    factor: np.ndarray, lower: np.ndarray, upper: np.ndarray, confidence: float, drivers: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the median factor, and the standard deviation of the true log change about it.

    This is the Bayesian prediction of a random-effects model (Higgins, Thompson and Spiegelhalter
    2009). A run's log change is a common mean, plus its model's own difference of variance tau²,
    plus weather of variance s², which the runs' ranges give. Runs of one driving model correlate
    by rho. The real climate counts as one more model, without weather. Its variance about the
    median is

        tau² + (tau² + s²) / n_eff + (weighted mean - median)².

    A few runs say little about tau. So the deviation is averaged over tau, weighted by the
    restricted likelihood and a prior that is uniform in s² / (s² + tau²) (Daniels 1999). For each
    tau, rho follows from how much less the runs of one driving model scatter than tau² + s².
    """
    log_change, centre = np.log(factor), np.log(_percentile(factor, 50))
    count, quantile = _count(~np.isnan(factor)), (1 + confidence) / 2
    half_width = _root_mean_square(np.log(upper / lower) / 2)
    scatter = np.fmax(_standard_deviation(log_change), 1e-9)
    # The prior needs some weather to scale it, even where the runs state next to none.
    weather = np.maximum(half_width / stdtrit(_DEGREES_OF_FREEDOM, quantile), 0.02 * scatter)
    sizes, means, within = _group_by_driver(log_change, drivers)
    repeats = count - _count(sizes > 0)  # the degrees of freedom of `within`

    log_weights, deviations = [], []
    for multiple in _MODEL_SPREADS:
        model_variance = (multiple * np.maximum(weather, scatter)) ** 2
        run_variance = model_variance + weather**2
        within_variance = np.fmin(within, run_variance)
        rho = 1 - within_variance / run_variance
        independent_runs = sizes / (1 + (sizes - 1).clip(0) * rho)
        effective_count = independent_runs.sum(axis=-1, keepdims=True)
        mean = (independent_runs * means).sum(axis=-1, keepdims=True) / effective_count
        terms = independent_runs * (means - mean) ** 2 / run_variance
        terms += np.log(run_variance / independent_runs)
        deviance = np.where(sizes > 0, terms, 0).sum(axis=-1, keepdims=True)
        deviance += np.log(effective_count / run_variance)
        deviance += np.nan_to_num(repeats * (np.log(within_variance) + within / within_variance))
        # The prior's density is in ln tau, in which `_MODEL_SPREADS` are evenly spaced.
        log_weights.append(np.log(model_variance / run_variance**2) - deviance / 2)
        deviations.append(
            np.sqrt(model_variance + run_variance / effective_count + (mean - centre) ** 2)
        )
    log_weight = np.concatenate(log_weights, axis=-1)
    weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))
    weight /= weight.sum(axis=-1, keepdims=True)
    deviation = (weight * np.concatenate(deviations, axis=-1)).sum(axis=-1, keepdims=True)
    return centre, np.where(count > 1, deviation, half_width / ndtri(quantile))


def _group_by_driver(values: np.ndarray, drivers: list[str]) -> tuple[np.ndarray, ...]:
    """The number and the mean of each driving model's runs, and the variance within those groups.

    The groups are sorted by their mean, so that the order of the members changes no bit.
    """
    groups = [values[..., rows] for rows in pd.Series(drivers).groupby(drivers).indices.values()]
    sizes = np.concatenate([_count(~np.isnan(group)) for group in groups], axis=-1)
    means = np.concatenate([_sum(group) for group in groups], axis=-1) / sizes.clip(1)
    residuals = np.concatenate([group - means[..., [i]] for i, group in enumerate(groups)], axis=-1)
    within = _sum(residuals**2) / (_count(~np.isnan(values)) - _count(sizes > 0))
    order = np.argsort(means, axis=-1)
    sizes, means = (np.take_along_axis(array, order, axis=-1) for array in (sizes, means))
    return sizes, means, np.maximum(within, 1e-12)  # Copies of one run have none.


def _assess_ranges(
    change: np.ndarray, lower: np.ndarray, upper: np.ndarray, confidence: float, drivers: list[str]
) -> tuple[np.ndarray, ...]:
    """The variables of `_FROM_RANGES`, from each member's change and its range in %."""
    factor, low, high = (1 + percent / 100 for percent in (change, lower, upper))
    quantile, count = (1 + confidence) / 2, _count_if_several(change)
    _, *run_ends = _predict_one_more_run(factor, low, high, confidence)
    centre, deviation = _estimate_climate(factor, low, high, confidence, drivers)
    climate_ends = [
        np.where(np.isnan(count), run_end, np.exp(centre + sign * ndtri(quantile) * deviation))
        for sign, run_end in zip((-1, 1), run_ends, strict=True)
    ]
    # The classes ask for 90 % ranges, whichever were computed.
    t_ar6, t_given = stdtrit(_DEGREES_OF_FREEDOM, [(1 + _AR6_CONFIDENCE) / 2, quantile])
    variability = t_ar6 / t_given * abs(np.log(np.where(change > 0, low, high) / factor))
    # A member without a range has shown no change.
    significant = _count(abs(np.log(factor)) > variability) / count
    agreeing = np.maximum(_count(change > 0), _count(change < 0)) / count >= _AGREEING
    robustness = np.where(significant < _SIGNIFICANT, 0, np.where(agreeing, 1, 2))
    percent_ends = (100 * (end - 1) for end in (*run_ends, *climate_ends))
    return *percent_ends, significant, np.where(np.isnan(significant), np.nan, robustness)
