"""What the report and the workbook both say about a study, in words for the client."""

from datetime import date
from importlib.metadata import version
from platform import python_version

from xcascade.cf.provenance import file_names
from xcascade.cf.time_axis import format_duration
from xcascade.generators.ready import READY
from xcascade.products.study.future import DAILY_RATE, DAILY_RATE_DEVIATION
from xcascade.products.study.gauge import find_place, format_place, measure_km
from xcascade.products.study.request import names_of
from xcascade.products.study.steps import Study

_LIBRARIES = ("numpy", "numba", "xarray", "dask")


def list_heading(study: Study) -> dict[str, str]:
    """The block at the head of the report. What is not known is left to fill in."""
    request, place = study.plan.request, find_place(study.results)
    return {
        "Project": str(request.project or ""),
        "Author": str(request.author or ""),
        "Date": date.today().isoformat(),
        "Site": "" if place is None else format_place(place),
    }


def describe_future(study: Study) -> str:
    """Where the change comes from."""
    results = study.results
    if study.plan.runs is None:
        return (
            f"No climate model was used. The local warming since {results.reference} is stated, "
            f"and the heaviest days are assumed to gain {DAILY_RATE:g} % for each kelvin. Short "
            "rain gains more where the cascade finds sharper bursts on warmer days."
        )
    count = int(results["runs"].max())
    runs = "one climate run" if count == 1 else f"{count} climate runs"
    return f"The change is that of {runs}, counted from {results.reference}."


def describe_route_error(study: Study) -> str:
    """How large the error of the study's route is."""
    plan, local_error = study.plan, study.check.error
    if (error := plan.route.error) is not None:
        text = (
            f"At {error.stations} central European stations, each left out of the fit, this route "
            f"is off by {error.mean:.0f} % on average and by {error.worst:.0f} % at the worst "
            f"({error.measure}). Elsewhere it may be more."
        )
        if plan.request.params is not None and names_of(plan.request.params)[0] not in READY:
            text += " That is for the central European parameters, not for those given here."
        if study.check.depths is not None:
            against = "table" if plan.route.name == "table" else "gauge, from days to its steps"
            text += f" Against this {against}, the cascade is off by {local_error:.0f} %."
    elif study.check.depths is None:
        return "Its error could not be measured."
    else:
        text = (
            f"At this gauge, the cascade's design depths are off by {local_error:.0f} % on average."
        )
    if plan.route.name == "fine" or plan.present.official is not None:
        text += " Today's depths do not pass through the cascade; only the change does."
    return text


def describe_ranges(study: Study) -> list[str]:
    """What a range holds, and what it does not."""
    results, plan = study.results, study.plan
    not_covered = []
    if plan.runs is None:
        climate = (
            f"how uncertain the rise of heavy days is ({DAILY_RATE_DEVIATION:g} points per kelvin, "
            "as a standard deviation)"
        )
        not_covered.append("how much warming will come")
    elif results["runs"].max() > 1:
        climate = "how the climate models differ, the error of their median"
        not_covered += ["the choice of scenario", "errors that all climate models share"]
    else:
        climate = "the chance of the one run's weather"
        not_covered += ["the choice of scenario", "how climate models differ"]
    text = (
        "The range of a factor is made to hold the climate's own change "
        f"{100 * results.confidence:g} times in 100. It covers {climate}, and how well the "
        "cascade's response to warming is known. The allowances are percentiles of the same "
        "distribution."
    )
    is_bounded = results["present_depth_lower"].notnull() | results["present_depth"].isnull()
    if plan.present.official is None:
        text += (
            " The range of a future depth adds the chance in a record of only "
            f"{plan.present.years} years"
        )
        if "route" in results["source"]:
            text += f", and the cascade's error below {format_duration(plan.route.gauge_step)}"
        text += ". The allowances do not."
    elif is_bounded.all():
        text += " The range of a future depth adds the bounds that today's table states."
    else:
        not_covered.append("the error of today's depths where their table states none")
    not_covered += [
        "the weather that any 30 years happen to bring",
        "the choice of generator and of the curves' form",
    ]
    return [text, f"No range covers {'; '.join(not_covered)}; or unnoticed faults of the gauge."]


def describe_screening(study: Study) -> str:
    """What screening did to the record, in a sentence."""
    stretches = study.plan.gauge.screened_out
    if stretches is None:
        return "The gauge's record was not screened: doubtful values are used as they are."
    if not stretches:
        return "Screening found no fault to leave out of the gauge's record."
    count = (
        "one doubtful stretch" if len(stretches) == 1 else f"{len(stretches)} doubtful stretches"
    )
    days, rain = (sum(getattr(stretch, name) for stretch in stretches) for name in ("days", "mm"))
    length = "under a day" if days < 1 else "one day" if days < 1.5 else f"{days:,.0f} days"
    return f"Screening left {count} out of the gauge's record: {length}, with {rain:,.0f} mm."


def list_facts(study: Study) -> dict[str, str]:
    """What was read and used, by label."""
    results, plan = study.results, study.plan
    facts = {
        "Route": f"{plan.route.describe()} {describe_route_error(study)}",
        **plan.gauge.facts,
        "Screening": describe_screening(study),
        "Today's table": plan.present.description,
    }
    if plan.runs is not None:
        place = plan.runs.place
        cell = "without coordinates" if place is None else f"at {format_place(place)}"
        if (km := measure_km(plan.gauge.place, place)) is not None:
            cell += f", {km:,.0f} km from the gauge"
        facts |= {
            "Climate runs": f"{file_names(names_of(plan.request.runs))}; the cell {cell}",
            "Members": ", ".join(results["member"].values),
            "Bias of the runs": plan.runs.bias,
        }
    versions = [f"{name} {version(name)}" for name in _LIBRARIES]
    return facts | {
        "Change counted from": results.reference,
        "Cascade": results.xcascade_parameters,
        "Samples and seed": f"{results.samples} fine series each, seed {results.xcascade_seed}",
        "Versions": ", ".join([results.attrs["source"], f"Python {python_version()}", *versions]),
    }


def list_assumptions(study: Study) -> list[str]:
    """The method's own, then those about this input."""
    general = [
        "A day of a given rain and temperature is spread over its hours in the future as it is "
        "today.",
        "The change is that of the largest 2.4 events a year. It is smoothed between neighbouring "
        "durations and return periods.",
        "Depths are for a point, with no reduction for a catchment's area and no safety margin.",
    ]
    if study.plan.runs is None:
        general.append(
            f"{describe_future(study)} The rise fades from the heaviest 5 % of wet days to nothing "
            "at the median wet day. All seasons warm alike, and the number of wet days stays."
        )
    else:
        general.append(
            "The runs supply only daily rain and temperature, and each counts the same. Their "
            "extremes are fitted against their warming over all years. The median rate per kelvin, "
            "times a period's median warming, gives that period's factor."
        )
    return list(dict.fromkeys([*general, *study.journal.assumed]))


def list_cautions(study: Study) -> list[str]:
    """The first page's cautions."""
    return [_shorten_members(text, study) for text in study.journal.cautions]


def list_remarks(study: Study) -> list[str]:
    """The other warnings about the input."""
    return [_shorten_members(text, study) for text in study.journal.remarks]


def _shorten_members(text: str, study: Study) -> str:
    members = study.results["member"].values
    return text.replace(f"{', '.join(members)}: ", "All runs: ") if members.size > 1 else text
