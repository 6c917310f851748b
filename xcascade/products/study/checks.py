"""The evidence beside a study's answer: the cascade's test, and the sources of uncertainty."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xcascade.cf.time_axis import DAY, format_duration
from xcascade.disaggregation.fit import fit
from xcascade.errors import DoubtfulResultWarning, InputError, UnsuitableParametersWarning, warn
from xcascade.products.design_table import AXES, format_axis_value, redescribe
from xcascade.products.study import future
from xcascade.products.study.future import SIDE_SAMPLES
from xcascade.products.study.gauge import Gauge, GaugeWeather, Route
from xcascade.products.study.request import Journal, ignore_input_warnings
from xcascade.validate import validate

_TESTED_DURATIONS = (15, 30, 60, 180, 360, 720)
_SHOWN_MEASURES = (
    *("wet_spell_duration", "wet_spell_amount", "dry_spell_duration", "intensity"),
    *("autocorrelation_step", "autocorrelation_1h", "warm_day_peak"),
)
# In years with rain and temperature: for a 10-year depth, and for a test on the warmest days.
_YEARS_FOR_RARE_DEPTHS, _YEARS_FOR_WARM_DAYS = 9.5, 5
# In %: a mean error of the depths that the chance of one record does not explain.
_POOR_ERROR = 20

_ADVISED_RUNS = 5
_MOST_TOO_WARM = 0.1  # of the rain
PUBLISHED_RATE = 7  # % per kelvin, of hourly extremes: Clausius-Clapeyron

# By source of uncertainty, the lowest and the highest ratio to the study's depth.
Ratios = dict[str, tuple[Any, Any]]


@dataclass(frozen=True)
class CascadeCheck:
    """How well the cascade reproduces the gauge, or the table where the gauge is daily.

    Attributes:
        how: The test in words.
        depths: `observed` and `simulated` in mm, over duration and return period.
        measures: What else is measured: its name, its unit, the observed and the simulated value.
        half_fits: The parameters fitted on the odd and on the even years, if the test made them.
    """

    how: str
    depths: xr.Dataset | None = None
    measures: list[tuple[str, str, float, float]] = field(default_factory=list)
    half_fits: list[xr.Dataset] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The mean absolute error of the depths in %."""
        if self.depths is None:
            return np.nan
        return float(100 * abs(self.depths["simulated"] / self.depths["observed"] - 1).mean())


def check_cascade(route: Route, gauge: Gauge, params: xr.Dataset, seed: int) -> CascadeCheck:
    """Split the gauge's days and compare with what it measured. A poor result is a caution."""
    if route.name == "daily":
        return CascadeCheck("A daily record cannot show how well the cascade does within the day.")
    if route.name == "table":
        depths = {"observed": params["table_depth"], "simulated": params["matched_depth"]}
        return CascadeCheck(
            "The daily record was split by the cascade and compared with the official table. The "
            "cascade was matched to that table, so this is no independent test: before matching, "
            f"it was off by {params.attrs['table_error_before']:.0f} % on average.",
            xr.Dataset(depths).reset_coords(drop=True),
        )
    try:
        with ignore_input_warnings():
            check = _validate(route, gauge, params, seed)
    except InputError as error:
        cause = "The cascade could not be tested on the gauge, which has too little rain for that."
        warn(cause, str(error), kind=DoubtfulResultWarning)
        return CascadeCheck(cause)
    if check.depths is not None and check.error > _POOR_ERROR:
        periods = [format_axis_value(AXES[1], years) for years in check.depths[AXES[1]].values]
        warn(
            f"The cascade misses the gauge's depths for {' and '.join(periods)} by "
            f"{check.error:.0f} % on average, so it may not suit this climate, and the change "
            "factors are doubtful.",
            kind=UnsuitableParametersWarning,
        )
    return check


def _validate(route: Route, gauge: Gauge, params: xr.Dataset, seed: int) -> CascadeCheck:
    step = int(np.lcm(route.step, route.gauge_step))
    # Every day of a climate run has a temperature, so the others would test something else.
    paired, temperature = gauge.paired_days, gauge.label_temperature()
    record, days = gauge.sum_rain(step, paired), gauge.sum_rain(DAY, paired)
    half_fits = []
    if route.given is None:
        how = (
            "The cascade was fitted on the odd years and tested on the even ones, and the other "
            "way round: each day's total was split, and the result compared with what was measured."
        )
        is_odd = gauge.rain.axis.years() % 2 == 1
        half_fits = [
            fit(gauge.sum_rain(step, paired & half), temperature=temperature, generator="adaptive")
            for half in (is_odd, ~is_odd)
        ]
        on_even, on_odd = (
            route.split(gauge.sum_rain(DAY, paired & half), gauge, other_fit, SIDE_SAMPLES, seed)
            for half, other_fit in zip((~is_odd, is_odd), half_fits, strict=True)
        )
        simulated = on_even.assign(pr=on_even["pr"].fillna(on_odd["pr"].variable))
    else:
        how = (
            f"Each day's total was split into steps of {format_duration(step)} by the cascade, and "
            "the result compared with what was measured. Shorter steps cannot be checked here, and "
            "the test is independent only if the cascade was fitted elsewhere."
        )
        simulated = route.split(days, gauge, params, SIDE_SAMPLES, seed)
    scores = validate(
        record,
        simulated=simulated,
        measures=["spells", "autocorrelation", "depths"],
        durations=[length for length in sorted({step, *_TESTED_DURATIONS}) if length % step == 0],
        return_periods=[2, 10] if gauge.paired_years >= _YEARS_FOR_RARE_DEPTHS else [1, 2],
    ).compute()
    measures = _list_measures(scores)
    if route.given is None and gauge.paired_years >= _YEARS_FOR_WARM_DAYS:
        trial: dict[str, Any] = {"generator": "adaptive", "samples": SIDE_SAMPLES, "seed": seed}
        measures += _list_measures(
            validate(record, temperature=temperature, measures="warm_days", **trial)
        )
    names = {"depth_observed": "observed", "depth_simulated": "simulated"}
    depths = scores[list(names)].isel(generator=0).rename(names).reset_coords(drop=True)
    return CascadeCheck(how, depths, measures, half_fits)


def _list_measures(scores: xr.Dataset) -> list[tuple[str, str, float, float]]:
    scores = scores.isel(generator=0)
    rows = (scores.sel(measure=name) for name in _SHOWN_MEASURES if name in scores["measure"])
    return [
        (row["description"].item(), row["unit"].item(), row.observed.item(), row.simulated.item())
        for row in rows
        if np.isfinite(row["error"])
    ]


def list_sources_in_range(
    today: xr.Dataset,
    route_margin: xr.DataArray,
    change: future.FutureChange,
    response_error: xr.DataArray,
    confidence: float,
) -> Ratios:
    """The range that each source of the stated range would give alone, and the span of the runs."""
    quantile = ndtri((1 + confidence) / 2)
    margins = {"climate": quantile * change.deviation, "response": quantile * response_error}
    if route_margin.any():
        margins["route"] = route_margin
    ratios: Ratios = {}
    if today["depth_lower"].notnull().any():
        ratios["record"] = (
            today["depth_lower"] / today["depth"],
            today["depth_upper"] / today["depth"],
        )
    ratios |= {name: (np.exp(-margin), np.exp(margin)) for name, margin in margins.items()}
    if change.run_count.max() > 1:
        relative = change.member_factor / np.exp(change.centre)
        ratios["runs"] = relative.min("member"), relative.max("member")
    return ratios


def compare_other_fits(
    route: Route,
    gauge: Gauge,
    weather: GaugeWeather,
    params: xr.Dataset,
    check: CascadeCheck,
    journal: Journal,
) -> dict[str, list[xr.DataArray]]:
    """The response to warming of other cascades, as `future.measure_response` gives it.

    They are those of half the record ("fit"), and another "generator". Only the gauge's days are
    split for that, not the runs: cascades differ mainly in how they respond to warming.
    """
    others = {}
    if check.half_fits:
        others["fit"] = check.half_fits
    else:
        journal.left_out.append("The spread from the fit's record: it was not divided here.")
    generator = "adaptive" if params.attrs["xcascade_generator"] == "classes" else "classes"
    try:
        # This fit is meant to be poorer, and the answer does not rest on it.
        with ignore_input_warnings():
            rain = route.make_fine_rain(gauge, params, 1, weather.seed).squeeze().compute()
            other = fit(rain, temperature=gauge.label_temperature(), generator=generator)
            others["generator"] = [other]
            return _measure_responses(weather, others)
    except InputError:
        journal.left_out.append("The comparison with another generator: none suits this record.")
    others.pop("generator", None)
    return _measure_responses(weather, others)


def _measure_responses(
    weather: GaugeWeather, fits: dict[str, list[xr.Dataset]]
) -> dict[str, list[xr.DataArray]]:
    return {
        source: [future.measure_response(weather, params) for params in alike]
        for source, alike in fits.items()
    }


def tabulate_spread(ratios: Ratios, depth: xr.DataArray, headline: dict[str, Any]) -> xr.Dataset:
    """`ratios` in % of the future `depth` at the `headline` labels, over `source`."""
    event = ", ".join(format_axis_value(axis, label) for axis, label in headline.items())
    table = xr.Dataset()
    for side, end in enumerate(("lower", "upper")):
        percents = [0 * depth + 100 * (pair[side] - 1) for pair in ratios.values()]
        text = f"{end} end of the spread of the future depth of {event} from one source"
        joined = xr.concat(percents, "source").sel(headline).reset_coords(drop=True)
        table[f"spread_{end}"] = redescribe(joined, text, "%")
    names = np.array(list(ratios), object)
    table = table.assign_coords(source=("source", names, {"long_name": "source of uncertainty"}))
    return table.dropna("source", how="all")


def warn_of_weak_results(results: xr.Dataset, journal: Journal) -> None:
    """Caution against a table of few runs, of days too warm for the cascade, or of an odd rate."""
    counts = results["runs"].values[results["runs"].values > 0]
    if counts.size and counts.min() == 1:
        warn(
            "A table rests on one climate run. Its range holds the chance of that run's weather, "
            "but nothing of how climate models differ, so it is too narrow. Use several runs.",
            kind=DoubtfulResultWarning,
        )
    elif counts.size and counts.min() < _ADVISED_RUNS:
        warn(
            f"A table rests on only {counts.min()} climate runs, which say little of how models "
            f"differ; {_ADVISED_RUNS} or more are advised.",
            kind=DoubtfulResultWarning,
        )
    if (share := float(results["too_warm"].max())) > _MOST_TOO_WARM:
        warn(
            f"Up to {100 * share:.0f} % of the future rain falls on days warmer than nearly all "
            "that the cascade has learnt from, so the change of short rain is an extrapolation.",
            kind=DoubtfulResultWarning,
        )
    headline = future.find_headline(results)
    odd_rates = [
        f"{rate:.1f} % for {future.name_climate(climate)}"
        for climate in future.iterate_climates(results)
        for rate in [climate["change_per_kelvin_compounded"].sel(headline).item()]
        if rate < PUBLISHED_RATE / 2 or rate > 2 * PUBLISHED_RATE
    ]
    if odd_rates and headline["duration"] <= 60:
        warn(
            f"The change per kelvin of short rain is far from the published {PUBLISHED_RATE} %: "
            f"{'; '.join(odd_rates)}. Compare with more runs or another gauge before you rely on "
            "it.",
            kind=DoubtfulResultWarning,
        )
    if (least := float(results["factor"].min())) < 0.995:
        warn(
            f"Some best estimates lie below today's depths, by up to {100 * (1 - least):.0f} %. A "
            "structure must also take today's rain, so the allowance is 1 there.",
            kind=DoubtfulResultWarning,
        )
    if (raised := float(results["raised_by"].max())) >= 0.05:
        journal.assumed.append(
            f"Future depths are raised by up to {raised:.1f} mm where they would hardly rise with "
            "duration or return period."
        )
