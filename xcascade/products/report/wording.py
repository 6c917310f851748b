"""What the report and the workbook both say about a study."""

from importlib.metadata import version
from platform import python_version

from xcascade.cf.durations import format_duration
from xcascade.cf.provenance import file_names
from xcascade.generators.ready import READY
from xcascade.products.study.gauge import km_between, written
from xcascade.products.study.request import names_of
from xcascade.products.study.steps import Study

_LIBRARIES = ("numpy", "numba", "xarray", "dask")


def route_error(study: Study) -> str:
    """How large the error of the study's route is."""
    plan, own = study.plan, study.check.error
    if (error := plan.route.error) is not None:
        text = (
            f"At {error.stations} central European stations, each left out of the fit, this route "
            f"is off by {error.mean:.0f} % on average and by {error.worst:.0f} % at the worst "
            f"({error.measure}). Elsewhere it may be more."
        )
        if plan.request.params is not None and names_of(plan.request.params)[0] not in READY:
            text += f" That is for the parameters {READY[0]}, not for those given here."
        if study.check.depths is not None:
            against = "table" if plan.route.name == "table" else "gauge, from days to its steps"
            text += f" Against this {against}, the cascade is off by {own:.0f} %."
    elif study.check.depths is None:
        return "Its error could not be measured."
    else:
        text = f"At this gauge, the cascade's design depths are off by {own:.0f} % on average."
    if plan.route.name == "fine" or plan.present.official is not None:
        text += " Today's depths do not pass through the cascade; only the change does."
    return text


def range_claims(study: Study) -> list[str]:
    """What a range holds, and what it does not."""
    results, plan = study.results, study.plan
    bounded = results["present_depth_lower"].notnull() | results["present_depth"].isnull()
    if plan.present.official is None:
        today = (
            f"the chance in a record of only {plan.present.years} years (lopsided where the curve "
            "lies off that duration's own maxima)"
        )
        if "route" in results["source"]:
            today += f", with the cascade's error up to {format_duration(plan.route.gauge_step)}"
    elif bounded.all():
        today = "the bounds that today's table states, taken as they are"
    else:
        today = ""
    runs = "the chance of the weather in the runs' periods"
    if results["runs"].max() > 1:
        runs = f"how the runs differ, including {runs}"
    missing = [
        *["the error of today's depths where their table states none"] * (not today),
        *["how climate models differ"] * int(results["runs"].max() == 1),
        "the choice of scenario, of generator and of the curves' form",
        "the error of the cascade's fit",
        "errors that all climate models share",
        "faults of the gauge",
    ]
    return [
        f"The range of a change factor is made to hold, {100 * results.confidence:g} times in 100, "
        f"what one more climate run would show. It covers {runs}."
        + f" The range of a future depth adds {today}."
        * bool(today),
        f"No range covers {'; '.join(missing[:-1])}; or {missing[-1]}.",
    ]


def facts(study: Study) -> dict[str, str]:
    """What was read and used, by label."""
    results, plan = study.results, study.plan
    cell = "without coordinates" if plan.runs.place is None else f"at {written(plan.runs.place)}"
    if (km := km_between(plan.gauge.place, plan.runs.place)) is not None:
        cell += f", {km:,.0f} km from the gauge"
    versions = [f"{name} {version(name)}" for name in _LIBRARIES]
    return {
        "Route": f"{plan.route.sentence()} {route_error(study)}",
        **plan.gauge.facts,
        "Today's table": plan.present.source,
        "Climate runs": f"{file_names(names_of(plan.request.runs))}; the cell {cell}",
        "Members": ", ".join(results["member"].values),
        "Bias of the runs": plan.bias,
        "Change counted from": results.reference,
        "Cascade": results.xcascade_parameters,
        "Samples and seed": f"{results.samples} fine series a run, seed {results.xcascade_seed}",
        "Versions": ", ".join([results.attrs["source"], f"Python {python_version()}", *versions]),
    }


def assumed(study: Study) -> list[str]:
    general = [
        "A day of a given rain and temperature is spread over its hours in the future as it is "
        "today. The runs supply only daily rain and temperature.",
        "A run's change is that of the largest 2.4 events a year, fitted for each duration and "
        "smoothed between neighbouring durations, as is the runs' median. Each counts the same.",
        "Depths are for a point, with no reduction for a catchment's area and no safety margin.",
    ]
    if study.plan.present.official is None:
        general.append(
            "Today's depths follow one curve over all durations, fitted to annual maxima with a "
            "fixed heavy tail (Koutsoyiannis et al. 1998, as in KOSTRA-DWD-2020). Maxima of 1 to 4 "
            "steps are first raised by 14 to 3 %, for peaks that fixed steps cut in two."
        )
    return list(dict.fromkeys([*general, *study.journal.assumed]))
