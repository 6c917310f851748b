"""From the return levels of the periods to the variables of `extreme_change`.

These are the change, its range from a jackknife over years, and how often the reference's depths
will come in the future.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel, stdtrit

from xcascade.errors import IncompleteDataWarning, warn
from xcascade.extremes.frequency import Frequency, range_variables
from xcascade.extremes.period import Period, TilePeriods, TrendYears, pad_influences
from xcascade.kernels.peaks.distributions import reduced_variates
from xcascade.kernels.peaks.whole_series import change_of_each

# In K. Below this warming, a change per kelvin is all noise.
LEAST_WARMING = 0.1

# Three more return periods, the knots, follow those that were asked for. They trace each period's
# curve through the trend and the pooling. The first is also the index of the index-flood method.
KNOTS = 3
# On the scale of the reduced variate, so that the knots lie at about 2, 15 and 110 years.
_KNOT_SPACING = 2.0

LEVEL_DIMS = ("duration", "return_period")

# For each variable: its dimensions besides those of the cells, its long name and its unit.
Descriptions = dict[str, tuple[tuple[str, ...], str, str]]


def describe_variables(confidence: float | None, *, trend: bool, pooled: bool) -> Descriptions:
    """The variables that `compare_periods` gives."""
    each_period = ("period", *LEVEL_DIMS)
    variables: Descriptions = {
        "reference_depth": (LEVEL_DIMS, "return level in the reference period", "mm"),
        "depth": (each_period, "return level", "mm"),
        "change": (each_period, "change of the return level", "%"),
    }
    variables |= range_variables(variables, confidence)
    variables |= {
        "future_return_period": (each_period, "return period of the reference's depth", "year"),
        "change_error": (each_period, "standard error of the change over samples", "%"),
        "change_per_kelvin": (each_period, "change divided by the warming", "% K-1"),
        "change_per_kelvin_compounded": (each_period, "compounded change per kelvin", "% K-1"),
        "warming": (("period",), "change of the mean temperature", "K"),
        "too_warm": (
            ("period",),
            "share of rain on days warmer than 99 % of the fit's wet days",
            "1",
        ),
        "years": (("period",), "valid time", "year"),
        "reference_years": ((), "valid time in the reference period", "year"),
    }
    if trend:
        yearly: Descriptions = {
            "yearly_change": (("year", *LEVEL_DIMS), "change at each year's warming", "%")
        }
        variables |= yearly | range_variables(yearly, confidence)
        variables["yearly_warming"] = (("year",), "smoothed warming since the reference", "K")
        variables["trend_years"] = ((), "valid time that the trend rests on", "year")
    if pooled:
        variables["pooled_cells"] = ((), "cells with data that the result rests on", "1")
    return variables


def compare_periods(
    tile: TilePeriods, frequency: Frequency, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The variables of `describe_variables`, for cells that are laid out in this `shape`.

    `frequency` is the user's. The depths of `tile` have the knots of `add_knots` too.
    """
    confidence = frequency.confidence
    reference, *others = map(_drop_knots, tile.periods)
    results = {"reference_years": reference.years}
    if tile.trend is not None:
        results |= _trace_trend(reference, others.pop(), tile.trend, confidence)
    if tile.pooled_cells is not None:
        results["pooled_cells"] = tile.pooled_cells
    if any(((other.years > 0) != (reference.years > 0)).any() for other in others):
        warn(
            "Some cells have data in one period but none in another, so they have no change.",
            kind=IncompleteDataWarning,
        )
    pairs = [_compare_pair(reference, other, confidence) for other in others]
    for pair, period in zip(pairs, tile.periods[1:], strict=False):
        knot_depths = np.exp(period.in_logs().mean[:, :, -KNOTS:, 0])
        pair["future_return_period"] = find_return_period(
            pair["reference_depth"], pair["depth"], knot_depths, frequency
        )
    results |= {name: np.stack([pair[name] for pair in pairs], axis=1) for name in pairs[0]}
    results["reference_depth"] = depth = pairs[0]["reference_depth"]
    if confidence is not None:
        factor = range_factor(reference.influences, reference.year_count, confidence)
        results["reference_depth_lower"] = depth / factor
        results["reference_depth_upper"] = depth * factor
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}


def _compare_pair(
    reference: Period, period: Period, confidence: float | None
) -> dict[str, np.ndarray]:
    """The change is the ratio of the two depths, each averaged over the samples, less 1."""
    *shape, samples = period.depths.shape
    rows = (np.ascontiguousarray(p.depths).reshape(-1, samples) for p in (reference, period))
    reference_depth, depth, change, error = change_of_each(*rows).reshape(4, *shape)
    warming = period.temperature - reference.temperature
    kelvins = np.where(abs(warming) < LEAST_WARMING, np.nan, warming)[:, None, None]
    with np.errstate(all="ignore"):
        compounded = 100 * np.expm1(np.log1p(change / 100) / kelvins)
    results = {
        "reference_depth": reference_depth,
        "depth": depth,
        "change": change,
        "change_error": error,
        "change_per_kelvin": change / kelvins,
        "change_per_kelvin_compounded": compounded,
        "warming": warming,
        "too_warm": period.too_warm,
        "years": period.years,
    }
    if confidence is not None:
        factor = range_factor(period.influences, period.year_count, confidence)
        results["depth_lower"], results["depth_upper"] = depth / factor, depth * factor
        factor = _range_factor_of_ratio(reference, period, confidence)
        results["change_lower"] = change + (100 + change) * (1 / factor - 1)
        results["change_upper"] = change + (100 + change) * (factor - 1)
    return results


def _trace_trend(
    reference: Period, warmed: Period, trend: TrendYears, confidence: float | None
) -> dict[str, np.ndarray]:
    """The change in each year, from that at the run's whole warming.

    The logarithm of the depth is linear in the warming. So a year that has come a share p of the
    way has the ratio (warmed / reference) ** p, and likewise the ends of its range.
    """
    log_ratio = (warmed.in_logs().mean - reference.in_logs().mean)[:, None, ..., 0]
    progress = trend.progress[:, :, None, None]
    logs = {"yearly_change": progress * log_ratio}
    if confidence is not None:
        factor = _range_factor_of_ratio(reference, warmed, confidence)[:, None]
        half_width = abs(progress) * np.log(factor)
        logs["yearly_change_lower"] = logs["yearly_change"] - half_width
        logs["yearly_change_upper"] = logs["yearly_change"] + half_width
    with np.errstate(over="ignore"):
        changes = {name: (100 * np.expm1(log)).astype(np.float32) for name, log in logs.items()}
    return changes | {"yearly_warming": trend.warming, "trend_years": trend.years}


def range_factor(influences: np.ndarray, years: np.ndarray, confidence: float) -> np.ndarray:
    """What a depth or a ratio is divided and multiplied by to give its range.

    It is exp(t * sqrt(V)). V is the jackknife variance of the logarithm, the sum of the squared
    influences q of n years (Efron and Tibshirani 1993, chapter 11). t is a quantile of Student's
    distribution.

    The variance of a rare depth comes from the few years with the largest storms, so it is itself
    far less certain than n years suggest. The degrees of freedom therefore follow from how much
    the q scatter (Satterthwaite 1946):

        2 * V**2 / var(V) = 2 / (sum(q**2) / V**2 - 1 / n), and at most years - 1.

    Args:
        influences: Of each year on the logarithm, over (cell, duration, return period, year).
        years: How many calendar years each cell has.
        confidence: The share of the ranges that are to hold the truth.
    """
    squares = np.ascontiguousarray(influences**2)
    variance = squares.sum(axis=-1)
    # Years of other periods have an influence of 0, but for rounding.
    count = (squares > 1e-16 * variance[..., None]).sum(axis=-1)
    with np.errstate(all="ignore"):
        scatter = (squares**2).sum(axis=-1) / variance**2 - 1 / count
        freedom = np.fmin(2 / abs(scatter), years[:, None, None] - 1)
        return np.exp(stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance))


def _range_factor_of_ratio(reference: Period, period: Period, confidence: float) -> np.ndarray:
    """A year that both periods share adds to the error only as far as it moves them apart."""
    influences = period.influences - pad_influences(reference.influences, period.influences)
    return range_factor(influences, np.minimum(reference.year_count, period.year_count), confidence)


def add_knots(frequency: Frequency) -> Frequency:
    """`frequency` with the three knots after its own return periods."""
    first = 2.0
    if frequency.method == "peaks":
        first = max(first, 1 / frequency.events_per_year)
    variate = reduced_variates(np.array([first]), frequency.code)
    later = _return_periods_at(variate + _KNOT_SPACING * np.arange(1, KNOTS), frequency.method)
    return replace(frequency, return_periods=(*frequency.return_periods, first, *later.tolist()))


def _drop_knots(period: Period) -> Period:
    return replace(
        period, depths=period.depths[:, :, :-KNOTS], influences=period.influences[:, :, :-KNOTS]
    )


def find_return_period(
    reference_depth: np.ndarray, depth: np.ndarray, knot_depths: np.ndarray, frequency: Frequency
) -> np.ndarray:
    """How often `reference_depth` comes in a period, in years.

    The curve of every method is h(v) = a + b * (exp(k * v) - 1) / k, where v is the reduced
    variate of the return period and k the shape (Coles 2001, chapters 3 and 4). Depths at three
    evenly spaced v give k and b. From the period's own depth at v, with the slope h' there, the
    reference's depth lies at

        v + log(1 + k * (reference_depth - depth) / h') / k.

    That is exact for one such curve. A mean of curves with different shapes, as the samples of
    "gev" give, is only near to one; the return period is then off by a few per cent.
    Where k < 0, the curve has a top; a depth above it has an infinite return period.

    Args:
        reference_depth: In mm, over (cell, duration, return period).
        depth: The period's, likewise.
        knot_depths: The period's, over (cell, duration, knot).
        frequency: The method and the return periods, without the knots.
    """
    variates = reduced_variates(np.array(add_knots(frequency).return_periods), frequency.code)
    asked, first_knot = variates[:-KNOTS], variates[-KNOTS]
    lower_rise, upper_rise = np.split(np.diff(knot_depths, axis=-1), 2, axis=-1)
    with np.errstate(all="ignore"):
        shape = np.log(upper_rise / lower_rise) / _KNOT_SPACING
        slope_at_knot = lower_rise / (_KNOT_SPACING * exprel(shape * _KNOT_SPACING))
        slope = slope_at_knot * np.exp(shape * (asked - first_knot))
        straight_shift = (reference_depth - depth) / slope
        bent_shift = np.log1p(np.maximum(shape * straight_shift, -1)) / shape
        shift = np.where(shape == 0, straight_shift, bent_shift)
        return _return_periods_at(asked + shift, frequency.method)


def _return_periods_at(variates: np.ndarray, method: str) -> np.ndarray:
    """The inverse of `reduced_variates`, in years."""
    between_events = np.exp(variates)
    if method == "peaks":
        return between_events
    between_years = -1 / np.expm1(-np.exp(-variates))
    if method != "koutsoyiannis":
        return between_years
    # KOSTRA counts events up to 10 years and annual maxima from 11 on, with a bridge between.
    bridge = np.interp(variates, [np.log(10), -np.log(np.log(1.1))], [10, 11])
    return np.select(
        [between_events <= 10, between_years >= 11], [between_events, between_years], bridge
    )
