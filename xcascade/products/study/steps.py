"""A study from beginning to end: every check first, then the work."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcascade._version import __version__
from xcascade.cf.provenance import describe_parameters, file_names
from xcascade.cf.time_axis import DAY
from xcascade.ensemble.warming_levels import CREDIT, checked_periods, period_label
from xcascade.errors import InputError, InputWarning
from xcascade.extremes.change import Span
from xcascade.extremes.frequency import Frequency
from xcascade.generators.parameters import load_parameters
from xcascade.products.design_table import AXES, DESIGN_FORMAT
from xcascade.products.study import future, spread
from xcascade.products.study.check import CascadeCheck, checked
from xcascade.products.study.gauge import (
    NEARBY,
    Gauge,
    Route,
    km_between,
    read_gauge,
    route_of,
    written,
)
from xcascade.products.study.parts import PUBLISHED_RATE, headline, nearest
from xcascade.products.study.present import REACH, Present, official_table, planned
from xcascade.products.study.request import Journal, Request, names_of
from xcascade.products.study.runs import FEWEST_YEARS, Runs, open_runs
from xcascade.products.study.storm_set import Storm, planned_storms, storms_of

_ADVISED_RUNS = 5
_TOO_WARM = 0.1  # of the rain
_SIDE_SAMPLES = 15
_LEAST_FACTOR = 0.98


@dataclass(frozen=True)
class StudyPlan:
    """Everything that is known before the work starts."""

    request: Request
    gauge: Gauge
    route: Route
    present: Present
    runs: Runs
    reference: Span
    storms: list[tuple[int, float]]
    observed: dict[str, Any]  # the arguments that adjust the bias, if any
    bias: str


@dataclass(frozen=True)
class Study:
    plan: StudyPlan
    results: xr.Dataset
    storms: list[Storm]
    check: CascadeCheck
    journal: Journal


def plan_study(request: Request, journal: Journal) -> StudyPlan:
    given = None if request.params is None else load_parameters(request.params)
    gauge = read_gauge(request, given.generator.predictor if given else None, journal)
    route = route_of(gauge, given, request, journal)
    site = request.near or gauge.place
    present = planned(official_table(request, site, journal), gauge, route, request, journal)
    storms = planned_storms(present, request, journal)
    predictor = route.given and route.given.generator.predictor
    predictor = predictor or str(gauge.temperature.data.name)
    runs = open_runs(request.runs, dict(request.select), gauge.selected, site, predictor)
    reference = _reference(request, present, runs, journal)
    observed, bias = _adjustment(request, gauge, runs, journal)
    return StudyPlan(request, gauge, route, present, runs, reference, storms, observed, bias)


def _reference(request: Request, present: Present, runs: Runs, journal: Journal) -> Span:
    """The years that the change starts from. Earlier ones than the table's count warming twice."""
    fitting = runs.years_like(present.span)
    reference = fitting if request.reference is None else request.reference
    periods = checked_periods(reference, request.periods, FEWEST_YEARS)
    reference = int(reference[0]), int(reference[1])
    runs.check("the reference period", reference)
    # The years of a warming level are known only run by run.
    for name, span in ((k, v) for k, v in periods.items() if isinstance(v, tuple)):
        runs.check(f"the period '{name}'", span)
        if sum(span) < sum(reference):
            raise InputError(
                f"The period '{name}' ({span[0]}-{span[1]}) lies before the reference period "
                f"({reference[0]}-{reference[1]}). Choose later years, or another --reference."
            )
    years = "{}-{}".format(*reference)
    if present.span is None:
        journal.assumed.append(f"Today's table names no years and is taken to stand for {years}.")
    elif abs(gap := (sum(present.span) - sum(reference)) / 2) > 10:
        effect = "counted twice" if gap > 0 else "left out"
        journal.caution(
            "Today's table is of {}-{}, ".format(*present.span)
            + f"but the change is counted from {years}, so about {abs(gap):.0f} years of warming "
            f"are {effect}."
        )
    return reference


def _adjustment(
    request: Request, gauge: Gauge, runs: Runs, journal: Journal
) -> tuple[dict[str, Any], str]:
    km = km_between(gauge.place, runs.place)
    if km is not None and km > NEARBY:
        assert runs.place is not None
        journal.caution(
            f"The runs are for {written(runs.place)}, {km:,.0f} km from the gauge. Their change "
            "may not be that of the gauge's place, and their bias is not adjusted. For a real "
            "design, use a gauge, a table and runs of one place."
        )
    if (away := km_between(request.near, gauge.place) or 0) > NEARBY:
        journal.caution(f"The gauge is {away:,.0f} km from the site that --near names.")
    if km is None:
        whose = "The runs have" if runs.place is None else "The gauge has"
        journal.assumed.append(f"{whose} no coordinates: gauge and runs are taken for one place.")
    years = gauge.rain.axis.years()[gauge.paired_days]
    years = years[np.isin(years, list(set.intersection(*runs.years)))]
    obstacles = {
        "that was turned off": not request.adjust_bias,
        "it is not known that gauge and runs are of one place": km is None,
        f"the gauge is over {NEARBY:g} km from their cell": km is not None and km > NEARBY,
        f"they share under {FEWEST_YEARS} years with the gauge's rain and temperature": (
            years.size < 0.95 * FEWEST_YEARS * gauge.rain.axis.year_length
        ),
    }
    if obstacle := next((text for text, holds in obstacles.items() if holds), None):
        return {}, f"not adjusted, because {obstacle}"
    span = int(years[0]), int(years[-1])
    arguments = {"observed": (gauge.summed(DAY), gauge.warmth()), "observed_years": span}
    return arguments, "adjusted to the gauge's {}-{} by quantile delta mapping".format(*span)


def run_study(plan: StudyPlan, journal: Journal) -> Study:
    request, gauge, route, present = plan.request, plan.gauge, plan.route, plan.present
    with journal.stage("Fitting the cascade"):
        params = route.parameters(gauge, present.official)
    with journal.stage("Making today's table"):
        measured = present.depths(route, gauge, params, request)
        margin = present.route_margin(route, request.confidence)
    with journal.stage("Splitting the climate runs"):
        wanted = {
            "durations": future.simulated_durations(present.labels["duration"], route.step),
            "return_periods": present.labels["return_period"],
        }
        change = _change(plan, params, request.samples, confidence=request.confidence, **wanted)
    if change.sizes["member"] > 1:
        journal.shorten(", ".join(change["member"].values) + ": ", "All runs: ")
    members, median = future.factors_of(change, present.labels["duration"], request.confidence)
    if "warming_level" in change.coords:
        journal.assumed.append(f"A warming level is global, since 1850-1900. {CREDIT}.")
    if members["factor"].isnull().all():
        raise InputError("No run gives a change at this place; the warnings say what they lack.")
    today = future.with_route_error(measured, margin)
    table = future.future_table(today, median)
    table = table.merge(future.about_runs(change, members), compat="equals", join="exact")
    with journal.stage("Testing the cascade on the gauge", "In the test on the gauge: "):
        check = checked(route, gauge, params, request.seed, journal)

    at = headline(table.sel(present.shown))
    one = {
        "durations": [nearest(wanted["durations"], at["duration"])],
        "return_periods": [at["return_period"]],
    }

    def factor(other: xr.Dataset) -> xr.DataArray:
        own = _change(plan, other, min(request.samples, _SIDE_SAMPLES), confidence=None, **one)
        percent = own["change"].squeeze(AXES).reset_coords(drop=True)
        return 1 + percent.median("member") / 100

    with journal.stage("Comparing other fits"), warnings.catch_warnings():
        # These fits are meant to be poorer, and the answer does not rest on them.
        warnings.simplefilter("ignore", InputWarning)
        ratios = spread.of_table(measured, margin, members, at)
        ratios |= spread.of_refits(route, gauge, params, request.seed, factor, journal)
    table = table.assign(spread.spread_table(ratios, table["depth"].sel(at)))
    table = _labelled(table.transpose(..., "scenario", "period", *AXES), plan, change, params)
    results = table.sel(present.shown)
    _caution(results, journal)
    return Study(plan, results, storms_of(table, plan.storms, request), check, journal)


def _change(plan: StudyPlan, params: xr.Dataset, samples: int, **options: Any) -> xr.Dataset:
    return plan.runs.change(
        params,
        reference=plan.reference,
        periods=plan.request.periods,
        seed=plan.request.seed,
        step=plan.route.step,
        samples=samples,
        **plan.observed,
        **options,
    )


def _labelled(
    table: xr.Dataset, plan: StudyPlan, change: xr.Dataset, params: xr.Dataset
) -> xr.Dataset:
    request, present = plan.request, plan.present
    # The factors rest on the runs' periods, and today's depths on the gauge or an agency's record.
    years = min(float(change["years"].max()), float(change["reference_years"].max()))
    limit = REACH * min(round(years), present.years or np.inf)
    labels = [period_label(change, name) for name in table["period"].values]
    table = table.assign_coords(Frequency.of(*present.labels.values()).coords()).assign_coords(
        period_label=("period", np.array(labels, object), {"long_name": "the period in words"}),
        extrapolated=(
            "return_period",
            (table["return_period"].values > limit).astype(np.int8),
            {"long_name": f"1 where the return period is over {REACH} times the years of data"},
        ),
    )
    site = request.near or plan.gauge.place or plan.runs.place
    table = table.assign_coords(dict(zip(("lat", "lon"), site or (), strict=False)))
    origins = params, change, present.official
    synthetic = plan.gauge.rain.synthetic or plan.runs.synthetic
    synthetic |= any(o is not None and o.attrs.get("synthetic") == "yes" for o in origins)
    title = "Design rainfall" if request.title is None else str(request.title)
    table.attrs = {
        "Conventions": "CF-1.11",
        "title": title + " (from synthetic data)" * synthetic,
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
        "reference": "{}-{}".format(*plan.reference),
        "runs_bias": plan.bias,
        **({"synthetic": "yes"} if synthetic else {}),
    }
    return table


def _caution(results: xr.Dataset, journal: Journal) -> None:
    if results.attrs.get("synthetic"):
        journal.cautions.append("The input is synthetic: these depths are for no real place.")
    runs = results["runs"].to_series()
    for scenario, period in runs.index[runs == 0]:
        journal.left_out.append(f"{scenario}, {period}: no run has data for it.")
    if (fewest := int(runs[runs > 0].min())) == 1:
        journal.caution(
            "A table rests on one climate run. Its range holds the chance of that run's weather, "
            "but nothing of how climate models differ, so it is too narrow. Use several runs."
        )
    elif fewest < _ADVISED_RUNS:
        journal.caution(
            f"A table rests on only {fewest} climate runs, which say little of how models differ; "
            f"{_ADVISED_RUNS} or more are advised."
        )
    if (share := float(results["too_warm"].max())) > _TOO_WARM:
        journal.caution(
            f"Up to {share:.0%} of the future rain falls on days warmer than nearly all that the "
            "cascade has learnt from, so the change of short rain is an extrapolation."
        )
    if (least := float(results["factor"].min())) < _LEAST_FACTOR:
        journal.caution(
            f"Some future depths lie below today's, by up to {1 - least:.0%}. A structure must "
            "also take today's rain, so design for the larger of the two."
        )
    at = headline(results)
    rates = results["change_per_kelvin_compounded"].sel(at)
    odd = rates.where((rates < PUBLISHED_RATE / 2) | (rates > 2 * PUBLISHED_RATE)).to_series()
    if at["duration"] <= 60 and odd.notnull().any():
        found = "; ".join(f"{v:.1f} % in {', '.join(k)}" for k, v in odd.dropna().items())
        journal.caution(
            f"The change per kelvin of short rain is far from the published {PUBLISHED_RATE} %: "
            f"{found}. Compare with more runs or other parameters before you rely on it."
        )
    if (raised := float(results["raised_by"].max())) >= 0.05:
        journal.assumed.append(
            f"Future depths are raised by up to {raised:.1f} mm where they would hardly rise with "
            "duration or return period."
        )
