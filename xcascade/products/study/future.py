"""From the climate's change to factors, allowances and future tables.

The change comes from climate runs or from a stated warming. Either way it is described by the
centre and the standard deviation of the logarithm of the factor, smooth in duration, in return
period and in warming. Percentiles of that distribution give the range and the allowances, which
multiply today's table.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xcascade.ensemble.agreement import estimate_climate_change
from xcascade.ensemble.members import UNNAMED_SCENARIO
from xcascade.products.design_table import (
    AXES,
    ENDS,
    find_future_return_period,
    make_monotonic,
    redescribe,
)
from xcascade.products.study.gauge import GaugeWeather
from xcascade.products.study.request import LONGEST, RAREST, Journal

# Durations in minutes and return periods in years, under the names of `AXES`.
Labels = Mapping[str, Any]

# The change is always simulated at these, so that no factor depends on what else is asked for.
_DURATIONS = (15, 30, 60, 120, 360, 720, 1440, 4320, LONGEST)
_RETURN_PERIODS = (1, 2, 5, 10, 20, 50, 100, 300, RAREST)
# The smoothing's reach, in the logarithm of each axis: a doubling, about the step between labels.
_BANDWIDTH = np.log(2)

# The standard error of the cascade's response to warming, as a share of that response. In Dutch
# summers the peak hour rose by 9.6 ± 2.8 % in 30 years (benchmarks/warming_response.py).
RESPONSE_ERROR = 1 / 3
# The response is measured with so many K, about the warming of a century's end.
_TRIAL_WARMING = 3.0
# Of calculations beside the main one, whatever the user asks of that.
SIDE_SAMPLES = 10

# For a stated warming, in % per K: the rise of the heaviest days, as `apply_change` assumes it, and
# its standard deviation. 33 hourly EURO-CORDEX runs span 10 points, which is 4.2 deviations.
DAILY_RATE, DAILY_RATE_DEVIATION = 5.0, 2.4
STATED_SCENARIO = "warming"

# Below this warming in K, a change per kelvin is mostly noise.
_LEAST_WARMING = 0.5
# A model's scenarios share the historical quarter of their years, which weighs heavily in a trend.
# Their errors are then correlated by about a half.
_SCENARIO_CORRELATION = 0.5
# Scenarios share one rate unless one departs from it by so many standard errors.
_MOST_DEPARTURE = 3

# From row to row and column to column, a future depth rises by at least this share of today's
# rise, in the logarithm. Only the factors of few or short runs are so noisy as to need it.
_LEAST_RISE = 0.25


@dataclass(frozen=True)
class FutureChange:
    """The distribution of the log factor, over scenario, period, duration and return period.

    Attributes:
        centre: The best estimate.
        deviation: The standard deviation that the climate adds.
        warming: In K from today, over scenario and period.
        too_warm: The share of the rain on days warmer than the cascade has learnt from.
        member_factor: Each run's own factor, over `member` too.
        run_count: The runs behind each scenario and period.
    """

    centre: xr.DataArray
    deviation: xr.DataArray
    warming: xr.DataArray
    too_warm: xr.DataArray
    member_factor: xr.DataArray
    run_count: xr.DataArray

    def smooth(self, labels: Labels) -> "FutureChange":
        """The change as it was simulated, smoothed and read at `labels`."""

        def smooth_positive(values: xr.DataArray) -> xr.DataArray:
            logs = xr.DataArray(np.log(values.clip(min=1e-12)))
            return xr.DataArray(np.exp(smooth_table(logs, labels)))

        return replace(
            self,
            centre=smooth_table(self.centre, labels),
            deviation=smooth_positive(self.deviation),
            member_factor=smooth_positive(self.member_factor),
        )

    def find_response_error(self, response: xr.DataArray) -> xr.DataArray:
        """The standard deviation that the cascade adds, from its `response` per kelvin.

        Where the response is not known, all of the change counts as the cascade's.
        """
        return RESPONSE_ERROR * abs((response * self.warming).fillna(self.centre))

    def find_factor(self, share: Any, response_error: xr.DataArray) -> xr.DataArray:
        """The factor that the true one stays under with the probability `share`.

        It is exp(centre + z * deviation), with z the normal quantile of `share`. The deviation
        joins the climate's and the cascade's, which are independent.
        """
        deviation = (self.deviation**2 + response_error**2) ** 0.5
        return xr.DataArray(np.exp(self.centre + ndtri(share) * deviation))

    def find_allowance(
        self, percentile: xr.DataArray, response_error: xr.DataArray
    ) -> xr.DataArray:
        """The factor at each percentile, but at least 1, as today's rain must fit too."""
        return self.find_factor(percentile / 100, response_error).clip(min=1)


def list_simulated_labels(step: int) -> dict[str, list]:
    """The durations and return periods at which the change is simulated, for steps of `step`."""
    durations = sorted(length for length in {step, 2 * step, *_DURATIONS} if length % step == 0)
    return {"duration": durations, "return_period": list(map(float, _RETURN_PERIODS))}


def smooth_table(values: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Read `values` at `labels` by local linear regression (Cleveland 1979), axis by axis.

    Each duration has its own peaks, so raw factors jump from row to row. A storm is made of the
    differences between rows, and would get a second peak from every jump.

    With x the distance in the logarithm of the axis and k = exp(-x² / (2 bandwidth²)), a value's
    weight is proportional to k (Σ k x² - x Σ k x). A straight line is kept as it is.
    """
    for axis in AXES:
        distance = np.log(values[axis].values) - np.log(np.array(labels[axis]))[:, None]
        kernel = np.exp(-0.5 * (distance / _BANDWIDTH) ** 2)
        first, second = ((kernel * distance**power).sum(axis=1, keepdims=True) for power in (1, 2))
        weights = kernel * (second - first * distance)
        weights /= weights.sum(axis=1, keepdims=True)
        smoother = xr.DataArray(weights, {axis: list(labels[axis])}, (axis, "simulated"))
        values = values.drop_vars(axis).rename({axis: "simulated"}).dot(smoother, "simulated")
    return values


# The change


def summarize_runs(change: xr.Dataset, confidence: float, journal: Journal) -> FutureChange:
    """The climate's own change, from a result of `ensemble_change`.

    Where the runs warm, it is a rate per kelvin times their median warming (pattern scaling). So a
    warmer climate always has the larger change, whatever its scenario and period.
    """
    change = change.reset_coords(drop=True)
    log_factor, margin = _take_logs(change, "change")
    has_value = log_factor.notnull().any(AXES)
    warming = change["warming"].where(has_value).median("member")
    if _can_scale(change, has_value, warming):
        rates = _fit_rates(change, confidence, journal)
        centre, deviation = _estimate_climate(*rates, confidence)
        centre, deviation = centre * warming, deviation * abs(warming)
    else:
        journal.assumed.append(
            "The runs hardly warm, so each period's change is taken as it is, and not as a rate "
            "per kelvin."
        )
        centre, deviation = _estimate_climate(log_factor, margin, confidence)
    return FutureChange(
        centre=centre,
        deviation=deviation,
        warming=warming,
        too_warm=change["too_warm"].median("member"),
        member_factor=xr.DataArray(np.exp(log_factor)),
        run_count=has_value.sum("member"),
    )


def _take_logs(change: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The log factor of a change in %, and half the width of its range."""
    factors = [1 + change[name + end].astype(float) / 100 for end in ENDS]
    value, lower, upper = (xr.DataArray(np.log(factor.where(factor > 0))) for factor in factors)
    return value, (upper - lower) / 2


def _estimate_climate(
    log_factor: xr.DataArray, margin: xr.DataArray, confidence: float
) -> tuple[Any, ...]:
    factors: Any = (np.exp(log_factor + sign * margin) for sign in (0, -1, 1))
    return estimate_climate_change(*factors, confidence=confidence)  # type: ignore[misc]


def _can_scale(change: xr.Dataset, has_value: xr.DataArray, warming: xr.DataArray) -> bool:
    """Whether the runs warm, and most of them have a trend."""
    if "trend_years" not in change or not warming.max() >= _LEAST_WARMING:
        return False
    return bool(2 * (change["trend_years"] > 0).sum() > has_value.any("period").sum())


def _fit_rates(
    change: xr.Dataset, confidence: float, journal: Journal
) -> tuple[xr.DataArray, xr.DataArray]:
    """Each member's log change per kelvin of the ensemble's warming, and half its range.

    With c a member's log change in a year and W the ensemble's median warming in it, the rate is
    Σ c W / Σ W², over all years and scenarios. A model that warms faster than the others thus gets
    a higher rate, and the range of the rates holds that difference too.
    """
    log_factor, margin = _take_logs(change, "yearly_change")
    warming = change["yearly_warming"].median("member").where(log_factor.notnull())
    products, squares = (log_factor * warming).sum("year"), (warming**2).sum("year")
    # All years of a run lie on one fitted line, so their errors add in full.
    errors = (margin * abs(warming)).sum("year")
    squares = squares.where(squares > 0)
    separate_rate, separate_margin = products / squares, errors / squares

    total = squares.sum("scenario", min_count=1)
    shared_rate = products.sum("scenario") / total
    variance = (1 - _SCENARIO_CORRELATION) * (errors**2).sum("scenario")
    variance += _SCENARIO_CORRELATION * errors.sum("scenario") ** 2
    departure = (separate_rate - shared_rate).mean(["member", *AXES])
    members = separate_rate.notnull().any(AXES).sum("member")
    error = separate_margin.mean(["member", *AXES]) / ndtri((1 + confidence) / 2) / members**0.5
    if (abs(departure) > _MOST_DEPARTURE * error).any():
        journal.assumed.append(
            "The scenarios differ in their change per kelvin by more than chance explains, so each "
            "keeps its own."
        )
        return separate_rate, separate_margin
    return shared_rate, variance**0.5 / total


def simulate_warming(
    weather: GaugeWeather, params: xr.Dataset, kelvins: list[float], samples: int
) -> FutureChange:
    """The change if the gauge's own days are so many `kelvins` warmer.

    The heaviest days gain `DAILY_RATE` % per K. The cascade adds its response to the temperature.
    """
    climates = [weather.warm(warming, DAILY_RATE) for warming in kelvins]
    found = weather.compare(climates, params, list_simulated_labels(weather.step), samples)
    found = found.assign(warming=("climate", kelvins)).rename(climate="period")
    names = np.array([f"+{warming:g}K" for warming in kelvins], object)
    found = found.assign_coords(period=names).expand_dims(scenario=[STATED_SCENARIO])
    centre = found["log_factor"]
    deviation = found["warming"] * DAILY_RATE_DEVIATION / (100 + DAILY_RATE)
    return FutureChange(
        centre=centre,
        deviation=deviation.broadcast_like(centre),
        warming=found["warming"],
        too_warm=found["too_warm"],
        member_factor=xr.DataArray(np.exp(centre)).expand_dims(member=["none"]),
        run_count=xr.zeros_like(found["warming"], int),
    )


def measure_response(weather: GaugeWeather, params: xr.Dataset) -> xr.DataArray:
    """The cascade's response to warming: the log change of the depths per K, with the same rain.

    It is given at the simulated labels, and NaN if the record is too short to show it.
    """
    warmer = weather.warm(_TRIAL_WARMING, daily_rate=0)
    found = weather.compare([warmer], params, list_simulated_labels(weather.step), SIDE_SAMPLES)
    return found["log_factor"].isel(climate=0) / _TRIAL_WARMING


# The tables


def build_tables(
    today: xr.Dataset,
    change: FutureChange,
    response_error: xr.DataArray,
    percentiles: list[float],
    confidence: float,
) -> xr.Dataset:
    """All variables of a study that follow from today's table and the smoothed change."""
    shares = {"": 0.5, "_lower": (1 - confidence) / 2, "_upper": (1 + confidence) / 2}
    factors = {end: change.find_factor(share, response_error) for end, share in shares.items()}
    table = multiply_table(today, factors)

    about = {"long_name": "percentile of the change that the allowance covers", "units": "%"}
    percentile = xr.DataArray(percentiles, {"percentile": ("percentile", percentiles, about)})
    allowance = change.find_allowance(percentile, response_error)
    depth = _keep_rising(allowance * today["depth"], today["depth"])
    allowance = (depth / today["depth"]).round(12).fillna(allowance)

    interval = xr.full_like(table["depth"], np.nan)
    if today.sizes["return_period"] > 1:
        interval = find_future_return_period(today["depth"], table["depth"])
    warming = change.warming.where(change.warming >= _LEAST_WARMING)
    described = {
        "allowance_factor": (allowance, "factor to design with, at least 1", "1"),
        "allowance_depth": (depth, "depth to design with", "mm"),
        "future_return_period": (interval, "how often today's depth comes in the future", "year"),
        "member_factor": (change.member_factor, "change factor of each run", "1"),
        "warming": (change.warming, "local warming from the reference period", "K"),
        "change_per_kelvin_compounded": (
            100 * (factors[""] ** (1 / warming) - 1).where(warming.notnull()),
            "compounded change per kelvin",
            "% K-1",
        ),
        "too_warm": (
            change.too_warm,
            "share of rain on days warmer than 99 % of the fit's wet days",
            "1",
        ),
        "runs": (change.run_count.astype(np.int32), "runs with a value", "1"),
    }
    table = table.assign({name: redescribe(*parts) for name, parts in described.items()})
    for name in ("warming", "change_per_kelvin_compounded"):
        table[name].attrs["units_metadata"] = "temperature: difference"
    return table.transpose(..., "scenario", "period", *AXES)


def multiply_table(today: xr.Dataset, factors: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Today's depths times the `factors`, which are keyed by the endings of `ENDS`.

    The errors of today's depth and of the factor are independent. So each end of the future range
    lies hypot(a, b) from the middle, with a and b their distances in the logarithm.
    """
    product = factors[""] * today["depth"]
    depths = {"": _keep_rising(product, today["depth"])}
    middle = _find_middle(today)
    for sign, end in ((-1, "_lower"), (1, "_upper")):
        of_today = np.log((today[f"depth{end}"] / middle).fillna(1))
        margin = np.hypot(np.log(factors[end] / factors[""]), of_today)
        bound = depths[""] * middle / today["depth"] * np.exp(sign * margin)
        depths[end] = _keep_rising(bound, today["depth"])
    table = xr.Dataset()
    for end, words in ENDS.items():
        table[f"depth{end}"] = redescribe(depths[end], f"{words}future design depth", "mm")
        table[f"present_depth{end}"] = redescribe(
            today[f"depth{end}"], f"{words}design depth of today", "mm"
        )
        table[f"factor{end}"] = redescribe(factors[end], f"{words}change factor", "1")
    raised = (depths[""] - product).round(9)
    table["raised_by"] = redescribe(raised, "added to keep the table rising", "mm")
    return table


def widen_range(today: xr.Dataset, margin: xr.DataArray) -> xr.Dataset:
    """Today's table with an independent `margin`, in the logarithm, joined to its range."""
    if not margin.any():
        return today
    middle, widened = _find_middle(today), today.copy()
    for sign, name in ((-1, "depth_lower"), (1, "depth_upper")):
        both = np.hypot(np.log(today[name] / middle), margin)
        widened[name] = make_monotonic(middle * np.exp(sign * both))
    return widened


def _find_middle(today: xr.Dataset) -> xr.DataArray:
    """Today's depth; but the middle of the record's range where a method lies outside that."""
    depth, lower, upper = (today[f"depth{end}"] for end in ENDS)
    return depth.where(~((depth < lower) | (depth > upper)), (lower * upper) ** 0.5)


def _keep_rising(depth: xr.DataArray, today: xr.DataArray) -> xr.DataArray:
    slope = make_monotonic(today) ** _LEAST_RISE
    return make_monotonic(depth / slope) * slope


# The parts of the results that are shown one by one

_MAIN_LABELS = {"duration": (5, 15, 60, 360, 1440), "return_period": (2, 10, 100)}
_HEADLINE = (60, 10)  # minutes and years
_ALLOWANCE_NAMES = {50: "central", 90: "upper"}


def find_nearest(labels: Iterable[Any], wanted: float) -> Any:
    """The label with the smallest ratio to `wanted`."""
    return min(labels, key=lambda label: abs(np.log(label / wanted)))


def select_main(results: xr.Dataset) -> xr.Dataset:
    """A few durations and return periods that span the table."""
    chosen = {
        axis: sorted({find_nearest(results[axis].values.tolist(), label) for label in labels})
        for axis, labels in _MAIN_LABELS.items()
    }
    return results.sel(chosen)


def find_headline(results: xr.Dataset) -> dict[str, Any]:
    """The duration and return period nearest 1 hour and 10 years that have a depth."""
    known = results["present_depth"].transpose(*AXES).to_series().dropna().index
    best = min(known, key=lambda labels: abs(np.log(np.divide(labels, _HEADLINE))).sum())
    return dict(zip(AXES, best, strict=True))


def iterate_climates(results: xr.Dataset) -> Iterator[xr.Dataset]:
    """The part of the results for each scenario and period that has a change."""
    for scenario, period in product(results["scenario"].values, results["period"].values):
        climate = results.sel(scenario=scenario, period=period)
        if climate["allowance_factor"].notnull().any():
            yield climate


def name_scenario(label: str) -> str:
    """As the literature writes it: "RCP 8.5" or "SSP5-8.5". Empty if the runs name none."""
    if match := re.fullmatch(r"rcp(\d)(\d)", label):
        return f"RCP {match[1]}.{match[2]}"
    if match := re.fullmatch(r"ssp(\d)(\d)(\d)", label):
        return f"SSP{match[1]}-{match[2]}.{match[3]}"
    return "" if label in (UNNAMED_SCENARIO, STATED_SCENARIO) else label


def name_climate(climate: xr.Dataset | xr.DataArray) -> str:
    """One scenario and period for a reader, as "RCP 8.5, 2071-2100"."""
    parts = name_scenario(climate["scenario"].item()), climate["period_label"].item()
    return ", ".join(filter(None, parts))


def name_allowance(percentile: float) -> str:
    """As "central" or "upper", or else by its percentile."""
    return _ALLOWANCE_NAMES.get(percentile) or f"{percentile:g} %"  # type: ignore[call-overload]
