"""A study from beginning to end: every check first, then the work."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcascade._version import __version__
from xcascade.cf.provenance import (
    describe_parameters,
    file_names,
    is_synthetic,
    mark_attrs,
    mark_title,
)
from xcascade.cf.series import normalise_rain
from xcascade.ensemble.warming_levels import CREDIT, period_label
from xcascade.errors import DoubtfulResultWarning, InputError, warn
from xcascade.extremes.frequency import Frequency
from xcascade.generators.parameters import load_parameters
from xcascade.prepare.change_factors import check_seasons
from xcascade.products.design_table import DESIGN_FORMAT
from xcascade.products.study import checks, future, sewer_rain
from xcascade.products.study.gauge import (
    Gauge,
    GaugeWeather,
    Route,
    choose_route,
    measure_km,
    read_gauge,
)
from xcascade.products.study.present import REACH, Present, plan_present, read_official_table
from xcascade.products.study.request import Journal, Request, format_years, names_of
from xcascade.products.study.runs import NEARBY, ClimateRuns, open_runs, warn_of_gap


@dataclass(frozen=True)
class StudyPlan:
    """Everything that is known before the work starts. `runs` is None for a stated warming."""

    request: Request
    gauge: Gauge
    weather: GaugeWeather
    route: Route
    present: Present
    runs: ClimateRuns | None
    storms: list[tuple[int, float]]


@dataclass(frozen=True)
class Study:
    """A finished study.

    Attributes:
        plan: Its input.
        params: Of its cascade.
        results: What `design` returns.
        runs_change: The result of `ensemble_change`; None for a stated warming.
        audit: Today's table against the gauge's storms, if the gauge can show that.
        check: The cascade against the gauge.
        storms: Today's, then those of each allowance.
        series: The long series, if they were asked for.
        journal: What the user is told.
    """

    plan: StudyPlan
    params: xr.Dataset
    results: xr.Dataset
    runs_change: xr.Dataset | None
    audit: xr.Dataset | None
    check: checks.CascadeCheck
    storms: list[sewer_rain.Storm]
    series: sewer_rain.SeriesSet | None
    journal: Journal


def plan_study(request: Request, journal: Journal) -> StudyPlan:
    """Read the input, and refuse whatever would fail later."""
    given = None if request.params is None else load_parameters(request.params)
    gauge = read_gauge(request, given.generator.predictor if given else None, journal)
    if (km := measure_km(request.near, gauge.place) or 0) > NEARBY:
        warn(f"The gauge is {km:,.0f} km from the site.", kind=DoubtfulResultWarning)
    route = choose_route(gauge, given, request, journal)
    official = read_official_table(request, request.near or gauge.place, journal)
    present = plan_present(official, gauge, route, request, journal, request.method)
    storms = sewer_rain.plan_storms(present, request, journal)
    weather = GaugeWeather(gauge.label_days(), gauge.paired_span, route.step, request.seed)
    if request.series and request.runs is not None:
        check_seasons(normalise_rain(weather.days, daily=True))
    elif request.warming is not None:
        weather.check_seasons()
    runs, climates = None, len(request.warming or ())
    if request.runs is not None:
        predictor = (route.given and route.given.generator.predictor) or gauge.predictor
        runs = open_runs(request, gauge, predictor, present.span, journal)
        climates = len({run.scenario for run in runs.members}) * len(runs.periods)
    elif unused := [name for name in request.select if name not in gauge.selected]:
        raise InputError(f"select= names '{unused[0]}', which the gauge's record does not have.")
    if request.series:
        sewer_rain.check_series_count(climates, len(request.allowances))
        warn_of_gap("The series' weather", weather.span, runs.reference if runs else present.span)
    return StudyPlan(request, gauge, weather, route, present, runs, storms)


def run_study(plan: StudyPlan, journal: Journal) -> Study:
    """Fit the cascade, make today's table, find the change, and test all three."""
    request, gauge, route, present = plan.request, plan.gauge, plan.route, plan.present
    with journal.stage("Fitting the cascade"):
        params = route.find_parameters(gauge, present.official, request.windows)
    with journal.stage("Making today's table"):
        measured = present.depths(route, gauge, params, request)
        route_margin = present.route_margin(route, request.confidence)
        today = future.widen_range(measured, route_margin)
        if (audit := present.audit(gauge, today["depth"])) is not None:
            audit["depth"] = today["depth"].sel(duration=audit["duration"].values)

    with journal.stage("Splitting the days of the future"):
        runs_change = _simulate_runs(plan, params, journal)
        response = future.measure_response(plan.weather, params)
        simulated = _find_change(plan, params, runs_change, journal)
    if simulated.centre.isnull().all():
        causes = " ".join(warning.cause for warning in journal.warned[-3:])
        raise InputError(
            "No change can be found, as there are too few wet days in the reference or in the "
            f"future. {causes} Check the rain's unit and years."
        )
    change = simulated.smooth(present.labels)
    response_error = change.find_response_error(future.smooth_table(response, present.labels))
    table = future.build_tables(
        today, change, response_error, request.allowances, request.confidence
    )
    table = _label_results(table, plan, runs_change, params)

    with journal.stage("Testing the cascade on the gauge"):
        check = checks.check_cascade(route, gauge, params, request.seed)
        ratios = checks.list_sources_in_range(
            measured, route_margin, change, response_error, request.confidence
        )
        others = checks.compare_other_fits(route, gauge, plan.weather, params, check, journal)
        for source, responses in others.items():
            per_kelvin = future.smooth_table(xr.concat(responses, "fit") - response, present.labels)
            ratio = xr.DataArray(np.exp(per_kelvin * change.warming))
            ratios[source] = ratio.min("fit"), ratio.max("fit")
        results = table.sel(present.shown)
        headline = future.find_headline(results)
        results = results.assign(checks.tabulate_spread(ratios, table["depth"], headline))
        _warn_of_results(results, journal)

    series = None
    if request.series:
        with journal.stage("Making the series"):
            series = _build_series(plan, params, table, simulated, response)
        results = results.assign(series.to_dataset())
    storms = sewer_rain.build_storms(table, plan.storms, request)
    return Study(plan, params, results, runs_change, audit, check, storms, series, journal)


def _simulate_runs(plan: StudyPlan, params: xr.Dataset, journal: Journal) -> xr.Dataset | None:
    if plan.runs is None:
        return None
    request, labels = plan.request, future.list_simulated_labels(plan.route.step)
    change = plan.runs.simulate_change(
        params,
        durations=labels["duration"],
        return_periods=labels["return_period"],
        confidence=request.confidence,
        samples=request.samples,
        seed=request.seed,
        step=plan.route.step,
    )
    if "warming_level" in change.coords:
        journal.assumed.append(f"A warming level is global, since 1850-1900. {CREDIT}.")
    return change


def _find_change(
    plan: StudyPlan, params: xr.Dataset, runs_change: xr.Dataset | None, journal: Journal
) -> future.FutureChange:
    request = plan.request
    if runs_change is None:
        return future.simulate_warming(plan.weather, params, request.warming, request.samples)
    return future.summarize_runs(runs_change, request.confidence, journal)


def _build_series(
    plan: StudyPlan,
    params: xr.Dataset,
    table: xr.Dataset,
    simulated: future.FutureChange,
    response: xr.DataArray,
) -> sewer_rain.SeriesSet:
    """The series are tuned at fixed labels, so they do not depend on the table's either."""
    labels = sewer_rain.list_tuned_labels(plan.route.step)
    change, response = simulated.smooth(labels), future.smooth_table(response, labels)
    allowance = change.find_allowance(table["percentile"], change.find_response_error(response))
    targets = xr.Dataset({"allowance_factor": allowance, "warming": change.warming})
    cases = sewer_rain.list_cases(targets.assign_coords(period_label=table["period_label"]))
    cascade = sewer_rain.SeriesCascade.choose(plan.route, plan.gauge, plan.weather, params)
    return sewer_rain.build_series(cases, cascade, plan.gauge, plan.route.gauge_step, plan.runs)


def _warn_of_results(results: xr.Dataset, journal: Journal) -> None:
    if is_synthetic(results.attrs):
        cause = "The input is synthetic: these depths are for no real place."
        journal.warned.append(DoubtfulResultWarning(cause))
    for scenario in results["scenario"].values:
        for period in results["period"].values:
            climate = results.sel(scenario=scenario, period=period)
            if climate["factor"].isnull().all():
                journal.left_out.append(f"{future.name_climate(climate)}: no run has data for it.")
    checks.warn_of_weak_results(results, journal)


def _label_results(
    table: xr.Dataset, plan: StudyPlan, runs_change: xr.Dataset | None, params: xr.Dataset
) -> xr.Dataset:
    """Add the coordinates that explain the table, and the attributes that say what made it."""
    request, present, runs = plan.request, plan.present, plan.runs
    if runs is None or runs_change is None:
        period_labels = [f"{warming:g} K warmer" for warming in request.warming]
        years_of_change = plan.gauge.paired_years
        reference = format_years(present.span) if present.span else "the years of today's table"
    else:
        period_labels = [period_label(runs_change, name) for name in table["period"].values]
        period_labels = [f"{text} globally" if text[0] == "+" else text for text in period_labels]
        years_of_change = max(
            float(runs_change.get("trend_years", runs_change["years"]).max()),
            min(float(runs_change["years"].max()), float(runs_change["reference_years"].max())),
        )
        reference = format_years(runs.reference)
    reach = REACH * min(round(years_of_change), present.years or np.inf)
    site = request.near or plan.gauge.place or (runs.place if runs else None)
    table = table.assign_coords(Frequency.of(*present.labels.values()).coords())
    coords: dict[str, Any] = {
        "period_label": (
            "period",
            np.array(period_labels, object),
            {"long_name": "the period in words"},
        ),
        "extrapolated": (
            "return_period",
            (table["return_period"].values > reach).astype(np.int8),
            {"long_name": f"1 where the return period is over {REACH} times the years of data"},
        ),
        "derived": (
            "duration",
            np.isin(table["duration"].values, present.derived).astype(np.int8),
            {"long_name": "1 where today's depth is derived, as the gauge's steps do not show it"},
        ),
    }
    table = table.assign_coords(coords | dict(zip(("lat", "lon"), site or (), strict=False)))

    origins = [origin for origin in (params, present.official) if origin is not None]
    synthetic = plan.gauge.rain.synthetic or (runs is not None and runs.synthetic)
    synthetic |= any(is_synthetic(origin.attrs) for origin in origins)
    title = "Design rainfall" if request.title is None else str(request.title)
    table.attrs = {
        "Conventions": "CF-1.11",
        "title": mark_title(title, synthetic),
        "source": f"xcascade {__version__}",
        "xcascade_version": __version__,
        "xcascade_design_format": DESIGN_FORMAT,
        "xcascade_input": file_names([*names_of(request.gauge), *names_of(request.runs)]),
        "xcascade_generator": params.attrs["xcascade_generator"],
        "xcascade_parameters": describe_parameters(params),
        "xcascade_seed": request.seed,
        "samples": request.samples,
        "confidence": request.confidence,
        "route": plan.route.name,
        "present": present.source,
        "method": present.method or "official table",
        "screened": "yes" if request.screen else "no",
        "reference": reference,
        "runs_bias": runs.bias if runs else "no runs: the warming is stated",
        **mark_attrs(synthetic),
    }
    return table
