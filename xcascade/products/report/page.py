"""The numbers and figures of a study, handed to the template of the report."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from xcascade.cf.durations import format_duration
from xcascade.products.design_table import AXES, ENDS, format_axis_value
from xcascade.products.report import figures, wording
from xcascade.products.storms import SHAPES
from xcascade.products.study.gauge import place_of, written
from xcascade.products.study.parts import PUBLISHED_RATE, climates, headline, main_part
from xcascade.products.study.present import REACH
from xcascade.products.study.steps import Study


class Source(NamedTuple):
    label: str
    covered: bool  # by the stated range
    meaning: str


_SOURCES = {
    "record": Source("Record's length", True, "The range of today's depth."),
    "route": Source("Route", True, "The cascade's error in today's depth, as found elsewhere."),
    "weather": Source("Weather", True, "The range that chance leaves in the change of one run."),
    "runs": Source("Climate runs", True, "From the lowest run to the highest, weather included."),
    "fit": Source("Fit's record", False, "The cascade fitted on each third of the gauge's record."),
    "generator": Source(
        "Generator",
        False,
        "The answer of the other generator: 'classes' (Ebers et al. 2023) for 'adaptive', and the "
        "other way round. 'classes' responds less to warmth.",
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
        "duration": lambda length: format_duration(int(length)),
        "years": lambda years: format_axis_value("return_period", round(years, 2)),
    }
    environment.tests["known"] = lambda value: bool(np.isfinite(value))
    results, plan = study.results, study.plan
    at, place = headline(results), place_of(results)
    main = main_part(results)
    return environment.get_template("report.html.j2").render(
        about=results.attrs,
        place=place and written(place),
        journal=study.journal,
        at=at,
        official=plan.present.official is not None,
        published=PUBLISHED_RATE,
        today=_table(results, "present_depth"),
        today_at=_ends(results.sel(at), "present_depth"),
        climates=_climates(results, at),
        main_durations=main["duration"].values.tolist(),
        reach=REACH,
        extrapolated=bool(results["extrapolated"].any()),
        storms=_storms(study),
        shape=SHAPES[plan.request.shape],
        colour=figures.colour,
        sources=[_SOURCES[name] for name in results["source"].values],
        claims=wording.range_claims(study),
        route=plan.route.sentence(),
        route_error=wording.route_error(study),
        check=_check(study),
        facts=wording.facts(study),
        assumed=wording.assumed(study),
    )


def _ends(data: xr.Dataset, name: str) -> list[float]:
    return [data[name + end].item() for end in ENDS]


def _table(data: xr.Dataset, name: str) -> dict[str, Any]:
    """Each cell is a value with the ends of its range."""
    cells = np.stack([data[name + end].transpose(*AXES) for end in ENDS], axis=-1).tolist()
    return {
        "columns": list(
            zip(data["return_period"].values, data["extrapolated"].values, strict=True)
        ),
        "rows": list(zip(data["duration"].values, cells, strict=True)),
    }


def _climates(results: xr.Dataset, at: dict[str, Any]) -> list[dict[str, Any]]:
    main = main_part(results)
    drawn = results.sel(return_period=main["return_period"].values)
    limits = (
        float(np.fmin(drawn["depth_lower"], drawn["present_depth"]).min()),
        float(drawn["depth_upper"].max()),
    )
    point = results.sel(at)
    widths = [100 * (point[f"depth{end}"] / point["depth"] - 1) for end in ("_lower", "_upper")]
    reach = max(float(abs(v).max()) for v in (*widths, point.spread_lower, point.spread_upper))
    found = []
    for name, own in climates(results):
        which = {dim: own[dim].item() for dim in ("scenario", "period")}
        rows, spot = own.sel(duration=main["duration"].values), own.sel(at)
        bars = {"Stated range": (*(width.sel(which).item() for width in widths), True)}
        for key in spot["source"].values:
            one, source = spot.sel(source=key), _SOURCES[key]
            bars[source.label] = one.spread_lower.item(), one.spread_upper.item(), source.covered
        rates = rows["change_per_kelvin_compounded"].sel(return_period=at["return_period"])
        found.append(
            {
                "name": name,
                "label": name
                if (years := own["period_label"].item()) in name
                else f"{name} ({years})",
                "runs": int(own["runs"]),
                "warming": own["warming"].item(),
                "depth_at": _ends(spot, "depth"),
                "factor_at": _ends(spot, "factor"),
                "depths": _table(own, "depth"),
                "factors": _table(rows, "factor"),
                "rate_at": spot["change_per_kelvin_compounded"].item(),
                "rates": rates.values.tolist(),
                "bars": bars,
                "curves": figures.image(figures.curves, drawn.sel(which), limits),
                "spread": figures.image(figures.spread, bars, 1.08 * reach, height=2.2),
            }
        )
    return found


def _storms(study: Study) -> list[dict[str, Any]]:
    found = []
    for storm in study.storms:
        blocks = {name: rain["pr"].values for name, rain in storm.rain.items()}
        found.append(
            {
                "label": storm.label,
                "step": storm.step,
                "rows": [(k, v.sum(), v.max(), storm.files[k]) for k, v in blocks.items()],
                "image": figures.image(figures.storm, [*blocks.values()], storm.step, height=2.1),
            }
        )
    return found


def _check(study: Study) -> dict[str, Any]:
    check, observed = study.check, "table" if study.plan.route.name == "table" else "gauge"
    found = {"how": check.how, "measures": check.measures, "observed": observed, "rows": []}
    if (depths := check.depths) is None:
        return found
    depths = depths.sel(return_period=main_part(depths)["return_period"].values)
    values = (main_part(depths) if depths.sizes["duration"] > 8 else depths).to_dataframe(AXES)
    rows = list(values[["observed", "simulated"]].dropna().itertuples(name=None))
    return found | {"rows": rows, "image": figures.image(figures.agreement, depths, observed)}
