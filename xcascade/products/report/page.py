"""The numbers and figures of a study, handed to the template of the report."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from xcascade.cf.time_axis import format_duration
from xcascade.errors import InputError
from xcascade.plot.warming import plot_scaling, plot_trend
from xcascade.products.design_table import AXES, ENDS, format_axis_value
from xcascade.products.report import figures, wording
from xcascade.products.storms import SHAPES
from xcascade.products.study import future, sewer_rain
from xcascade.products.study.checks import PUBLISHED_RATE
from xcascade.products.study.present import REACH
from xcascade.products.study.steps import Study

_LARGEST_EVENTS = 5  # of each duration
_MOST_STRETCHES = 40  # of those screened out; the workbook has all
_SCALING_SAMPLES = 3


class SpreadSource(NamedTuple):
    label: str
    is_covered: bool  # by the stated range
    meaning: str


_SOURCES = {
    "record": SpreadSource("Record's length", True, "The range of today's depth."),
    "route": SpreadSource(
        "Route", True, "The cascade's error in today's depth, as found elsewhere."
    ),
    "climate": SpreadSource("Climate", True, "How uncertain the future's daily weather is."),
    "response": SpreadSource(
        "Cascade's response",
        True,
        "Its response to warming is known to about a third, from 30 years of Dutch summers.",
    ),
    "runs": SpreadSource(
        "Single runs", False, "From the lowest run to the highest, each with its own weather."
    ),
    "fit": SpreadSource("Fit's record", False, "The cascade fitted on odd or on even years alone."),
    "generator": SpreadSource(
        "Other generator",
        False,
        "A cascade of another kind. That of Ebers et al. (2024) has classes of temperature, and "
        "responds less to warming than the default.",
    ),
}


def render_report(study: Study) -> str:
    """One HTML page that needs no other file, no script and no network."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": lambda value, form: format(value, form).replace("-", "−").replace("nan", "–"),
        "duration": lambda minutes: format_duration(int(minutes)),
        "years": lambda years: format_axis_value("return_period", round(years, 2)),
        "interval": _format_interval,
        "allowance": future.name_allowance,
    }
    environment.tests["known"] = lambda value: bool(np.isfinite(value))
    results, plan = study.results, study.plan
    headline = future.find_headline(results)
    climates = list(future.iterate_climates(results))
    warmest = max(climates, key=lambda climate: np.nan_to_num(climate["warming"].item()))
    curve = warmest.sel(return_period=headline["return_period"])
    return environment.get_template("report.html.j2").render(
        about=results.attrs,
        heading=wording.list_heading(study),
        headline=headline,
        percentiles=results["percentile"].values.tolist(),
        has_runs=plan.runs is not None,
        origin=wording.describe_future(study),
        cautions=wording.list_cautions(study),
        screening=wording.describe_screening(study),
        today=_tabulate(results, [f"present_depth{end}" for end in ENDS]),
        today_headline=results["present_depth"].sel(headline).item(),
        today_description=plan.present.description,
        is_official=plan.present.official is not None,
        climates=[_describe_climate(climate, headline) for climate in climates],
        warmest=future.name_climate(warmest),
        curve=figures.render_image(figures.draw_allowances, curve, width=7.5, height=2.5),
        main=future.select_main(results).coords,
        reach=REACH,
        is_extrapolated=bool(results["extrapolated"].any()),
        is_derived=bool(results["derived"].any()),
        storms=_describe_storms(study, warmest, headline),
        series=_describe_series(study),
        ranges=wording.describe_ranges(study),
        spread=_describe_spread(warmest.sel(headline)),
        published=PUBLISHED_RATE,
        century=_render_century(study, headline),
        audit=_describe_audit(study),
        screened_out=plan.gauge.screened_out or [],
        most_stretches=_MOST_STRETCHES,
        route=f"{plan.route.describe()} {wording.describe_route_error(study)}",
        check=_describe_check(study),
        scaling=_render_scaling(study),
        facts=wording.list_facts(study),
        assumed=wording.list_assumptions(study),
        left_out=study.journal.left_out,
        remarks=wording.list_remarks(study),
    )


def _format_interval(years: float, with_unit: bool = False) -> str:
    """An estimated return period, to no more digits than it deserves."""
    if not np.isfinite(years):
        return "–"
    rounded = round(years, 1) if years < 10 else float(f"{years:.2g}")
    if with_unit:
        return format_axis_value("return_period", rounded)
    return f"{rounded:.1f}" if rounded < 10 else f"{rounded:,.0f}"


def _tabulate(data: xr.Dataset, names: list[str]) -> dict[str, Any]:
    """Durations down and return periods across. Each cell holds the variables `names`."""
    cells = np.stack([data[name].transpose(*AXES) for name in names], axis=-1).tolist()
    periods = zip(data["return_period"].values, data["extrapolated"].values, strict=True)
    rows = zip(data["duration"].values, data["derived"].values, cells, strict=True)
    return {"columns": list(periods), "rows": list(rows)}


def _describe_climate(climate: xr.Dataset, headline: dict[str, Any]) -> dict[str, Any]:
    point, main = climate.sel(headline), future.select_main(climate)
    main_rows = climate.sel(duration=main["duration"].values)
    allowance = ["allowance_depth", "allowance_factor"]
    rates = main_rows["change_per_kelvin_compounded"].sel(return_period=headline["return_period"])
    return {
        "name": future.name_climate(climate),
        "warming": climate["warming"].item(),
        "runs": climate["runs"].item(),
        "allowances": list(zip(*(point[name].values for name in allowance), strict=True)),
        "interval": point["future_return_period"].item(),
        "factor": [point[f"factor{end}"].item() for end in ENDS],
        "depth": [point[f"depth{end}"].item() for end in ENDS],
        "rate": point["change_per_kelvin_compounded"].item(),
        "rates": rates.values.tolist(),
        "main_factors": main["allowance_factor"].transpose("duration", "percentile", ...).values,
        "main_intervals": main["future_return_period"].transpose(*AXES).values,
        "tables": [
            _tabulate(climate.sel(percentile=percentile), allowance)
            for percentile in climate["percentile"].values
        ],
        "depths": _tabulate(main_rows, [f"depth{end}" for end in ENDS]),
    }


def _describe_spread(point: xr.Dataset) -> dict[str, Any]:
    """Of one climate at the headline's labels."""
    lower, upper = (100 * (point[f"depth{end}"] / point["depth"] - 1) for end in list(ENDS)[1:])
    rows = [(SpreadSource("Stated range", True, ""), lower.item(), upper.item())]
    for name in point["source"].values:
        ends = (point[f"spread_{end}"].sel(source=name).item() for end in ("lower", "upper"))
        rows.append((_SOURCES[name], *ends))  # type: ignore[arg-type]
    bars = {source.label: (low, high, source.is_covered) for source, low, high in rows}
    return {"rows": rows, "image": figures.render_image(figures.draw_spread, bars, height=2.6)}


def _describe_storms(study: Study, warmest: xr.Dataset, headline: dict[str, Any]) -> Any:
    """A table for each duration, and a figure of the storm that is nearest the headline."""
    if not study.storms:
        return None
    tables: dict[int, dict[str, list[sewer_rain.Storm]]] = {}
    for storm in study.storms:
        stem = storm.file.rsplit("_", 2)[0]
        tables.setdefault(storm.duration, {}).setdefault(stem, []).append(storm)
    duration = future.find_nearest(tables, headline["duration"])
    periods = [storm.return_period for storm in tables[duration]["storm_today"]]
    column = periods.index(future.find_nearest(periods, headline["return_period"]))
    today, *others = (storms[column] for storms in tables[duration].values())
    prefix = f"{future.name_climate(warmest)}, "
    drawn = [today, *(storm for storm in others if storm.label.startswith(prefix))]
    blocks = {storm.label.removeprefix(prefix): storm.rain["pr"].values for storm in drawn}
    return {
        "shape": SHAPES[study.plan.request.shape],
        "tables": tables,
        "example": drawn[-1],
        "image": figures.render_image(figures.draw_storm, blocks, today.step, width=7, height=2.2),
    }


def _describe_series(study: Study) -> dict[str, Any] | None:
    if study.series is None:
        return None
    route, pairs = study.plan.route, study.series.series[1:]
    assert pairs[0].factors is not None
    durations = [d for d in (15, 60, 360, 1440) if d in pairs[0].factors["duration"]]
    return {
        "all": study.series.series,
        "comparisons": study.series.comparisons,
        "span": study.plan.weather.span,
        "step": route.step,
        "gauge_step": int(np.lcm(route.step, route.gauge_step)),
        "candidates": study.series.candidates,
        "basin": (sewer_rain.BASIN_STORAGE, sewer_rain.BASIN_OUTFLOW, sewer_rain.STORAGE_PERIOD),
        "durations": durations,
        "factors": [
            (
                pair.label,
                pair.factors.sel(duration=durations, return_period=2).to_dataarray().T.values,
            )
            for pair in pairs
            if pair.factors is not None
        ],
    }


def _render_century(study: Study, headline: dict[str, Any]) -> dict[str, Any] | None:
    """The runs' change year by year, at the simulated labels nearest the headline."""
    change = study.runs_change
    if change is None or "yearly_change" not in change or change["yearly_change"].isnull().all():
        return None
    labels = {axis: future.find_nearest(change[axis].values, headline[axis]) for axis in AXES}
    yearly = change[[f"yearly_change{end}" for end in ENDS]].sel(labels)
    names = [future.name_scenario(name) or "median" for name in yearly["scenario"].values]
    yearly = yearly.assign_coords(scenario=names)
    # The median would jump in a year in which a run begins or ends.
    run_count = yearly["yearly_change"].count(["scenario", "member"])
    yearly = yearly.isel(year=(run_count == run_count.max()).values)
    yearly.attrs = {"confidence": study.results.confidence}

    def draw(ax: Axes) -> None:
        plot_trend(yearly, ax=ax)
        ax.set_title("")

    return labels | {"image": figures.render_image(draw, width=7, height=2.9)}


def _render_scaling(study: Study) -> str | None:
    """The gauge's hourly peaks against temperature, if it has the steps and the days for it."""
    gauge, step = study.plan.gauge, study.plan.route.gauge_step
    if 60 % step:
        return None

    def draw(ax: Axes) -> None:
        plot_scaling(
            gauge.sum_rain(step).drop_attrs(deep=False),
            {"cascade": study.params},
            temperature=gauge.label_temperature(),
            samples=_SCALING_SAMPLES,
            seed=study.plan.request.seed,
            ax=ax,
        )

    try:
        return figures.render_image(draw, width=7, height=3.4)
    except InputError:
        return None


def _describe_audit(study: Study) -> dict[str, Any] | None:
    """Today's table against the gauge, at its main durations."""
    if study.audit is None:
        return None
    labels = study.audit["duration"].values.tolist()
    durations = sorted({future.find_nearest(labels, wanted) for wanted in (5, 15, 60, 360, 1440)})
    audit = study.audit.sel(duration=durations)
    years = audit.attrs["valid_years"]
    periods = audit["return_period"].values.tolist()
    counted = audit.sel(
        return_period=sorted({future.find_nearest(periods, t) for t in (1, 2, 5, 10, 30)})
    )
    largest = audit.isel(rank=slice(_LARGEST_EVENTS))
    events = [
        largest[name].values.tolist()
        for name in ("peak_start", "peak_depth", "table_return_period")
    ]
    expected = ("return_period", "expected_exceedances", "exceedances_lower", "exceedances_upper")
    completeness = audit["completeness"].to_series()
    return {
        "years": years,
        "peaks": figures.render_image(figures.draw_peaks, audit, audit["depth"], height=3.4),
        "expected": list(zip(*(counted[name].values for name in expected), strict=True)),
        "observed": list(
            zip(durations, counted["observed_exceedances"].transpose(*AXES).values, strict=True)
        ),
        "events": [
            (duration, list(zip(*columns, strict=True)))
            for duration, *columns in zip(durations, *events, strict=True)
        ],
        "rarest": periods[-1],
        "completeness": figures.render_image(
            figures.draw_completeness, audit["completeness"], width=7, height=1.4
        ),
        "incomplete": list(completeness[completeness < 0.9].items()),
    }


def _describe_check(study: Study) -> dict[str, Any]:
    check, observed = study.check, "table" if study.plan.route.name == "table" else "gauge"
    found = {"how": check.how, "measures": check.measures, "observed": observed, "rows": []}
    if (depths := check.depths) is None:
        return found
    depths = depths.sel(return_period=future.select_main(depths)["return_period"].values)
    listed = future.select_main(depths) if depths.sizes["duration"] > 8 else depths
    rows = listed.to_dataframe(AXES)[["observed", "simulated"]].dropna().itertuples(name=None)
    image = figures.render_image(figures.draw_agreement, depths, observed)
    return found | {"rows": list(rows), "image": image}
