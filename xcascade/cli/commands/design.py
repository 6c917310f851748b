"""xcascade design"""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import ReadingOptions
from xcascade.cli.scheduler import SchedulerOptions

if TYPE_CHECKING:
    from xcascade.products.study.steps import Study


def design(
    gauge: Annotated[
        list[str], Option(help="Observed rain: 5 to 15 min, hourly, or daily with --present.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")],
    reading: ReadingOptions,
    running: SchedulerOptions,
    runs: Annotated[
        list[str] | None,
        Argument(metavar="[RUNS]...", help="Daily climate runs: folders, files or a catalog."),
    ] = None,
    temperature: o.Temperature = None,
    warming: Annotated[
        list[str] | None, Option(help="In place of runs: the local warming in K, such as 2,3.")
    ] = None,
    allowances: Annotated[
        list[str] | None, Option(help="Percentiles of the change to design with.  [default: 50,90]")
    ] = None,
    series: Annotated[
        bool, Option("--series", help="Also write long series, today's and each allowance's.")
    ] = False,
    params: Annotated[
        str | None,
        Option("--params", "-p", help="A file of `fit`, or central_europe, in place of a new fit."),
    ] = None,
    present: Annotated[
        list[str] | None,
        Option(help="Today's table: KOSTRA, NOAA, BoM, ECCC or CSV.  [default: the gauge's]"),
    ] = None,
    windows: Annotated[
        str | None,
        Option(
            help="Of --present, for a daily gauge: sliding, fixed or a step.  [default: sliding]"
        ),
    ] = None,
    method: Annotated[
        str, Option(help="Of the gauge's table: smooth, peaks, koutsoyiannis, gumbel or gev.")
    ] = "smooth",
    no_screen: Annotated[
        bool, Option("--no-screen", help="Keep the values that screening would leave out.")
    ] = False,
    near: Annotated[
        str | None, Option(metavar="LAT,LON", help="The site.  [default: the gauge's place]")
    ] = None,
    select: Annotated[
        list[str] | None, Option(help="NAME=LABEL, such as location=denmark or scenario=rcp85.")
    ] = None,
    periods: o.Periods = None,
    reference: Annotated[
        str | None, Option(help="The years to compare with.  [default: those of today's table]")
    ] = None,
    durations: Annotated[
        list[str] | None, Option(help="Such as 15min,1h.  [default: the table's, or 5 min to 72 h]")
    ] = None,
    return_periods: Annotated[
        list[str] | None, Option(help="In years.  [default: 1 to 100]")
    ] = None,
    storm_durations: Annotated[
        list[str] | None, Option(help="Of the design storms.  [default: 1h]")
    ] = None,
    storm_return_periods: Annotated[
        list[str] | None, Option(help="Of the design storms, in years.  [default: 2,10,30,100]")
    ] = None,
    shape: Annotated[str, Option(help="Of the storms: euler2, chicago or block.")] = "euler2",
    peak: Annotated[
        float | None, Option(help="Where a Chicago storm peaks, from 0 to 1.  [default: 0.5]")
    ] = None,
    no_adjust_bias: Annotated[
        bool, Option("--no-adjust-bias", help="Leave the runs as they are.")
    ] = False,
    confidence: Annotated[float, Option(help="The share that the ranges hold.")] = 0.9,
    samples: o.Samples = 30,
    seed: o.Seed = 0,
    title: Annotated[str | None, Option(help="Of the report and the workbook.")] = None,
    project: Annotated[str | None, Option(help="For the head of the report.")] = None,
    author: Annotated[str | None, Option(help="For the head of the report.")] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace earlier results in the folder.")
    ] = False,
) -> None:
    """Make allowances, design tables, SWMM storms and a report for one place.

    Learns from the gauge how a day's rain is spread, applies that to the climate runs or to a
    stated warming, and multiplies today's table by the change. Writes report.html, design.xlsx,
    results.nc and storm_*.dat.

    \b
    Examples:
      xcascade design --gauge gauge.csv -t temperature.nc --near 51.0,10.0 --warming 2,3 -o study
      xcascade design cordex/ --gauge gauge.csv -t temperature.nc --near 51,10 --series -o study
      xcascade design cordex/ --gauge daily.nc -t temperature.nc --present kostra/ \\
          --periods far=2071-2100,two=+2K --storm-durations 1h,2h -o study
    """
    from xcascade.products.design import REPORT, RESULTS, WORKBOOK, run_design
    from xcascade.products.study.request import Journal, Request, check_place

    request = Request(
        runs=runs or None,
        gauge=gauge,
        temperature=temperature or None,
        warming=_one_or_all(o.listed(warming)),
        allowances=_one_or_all(o.listed(allowances, "50,90")),
        series=series,
        params=params,
        present=_one_or_all(present),
        windows=windows,
        method=method,
        screen=not no_screen,
        near=None if near is None else check_place(near.split(",")),
        select=dict(pair.partition("=")[::2] for pair in select or []),
        periods=o.named_periods(periods) if periods else None,
        reference=None if reference is None else o.years(reference),
        durations=_one_or_all(o.listed(durations)),
        return_periods=_one_or_all(o.listed(return_periods)),
        storm_durations=_one_or_all(o.listed(storm_durations)),
        storm_return_periods=_one_or_all(o.listed(storm_return_periods)),
        shape=shape,
        peak=peak,
        adjust_bias=not no_adjust_bias,
        confidence=confidence,
        samples=samples,
        seed=seed,
        title=title,
        project=project,
        author=author,
        read_options=reading.hints(),
    )
    with running:
        journal = Journal(running.progress, lambda line: print(line, flush=True))
        study = run_design(request, output, overwrite, journal)
    _print_answer(study)
    written = [str(output / REPORT), WORKBOOK, RESULTS]
    if study.series is not None:
        written.append(f"{len(study.series.series)} series")
    print(f"Wrote {', '.join(written)} and {len(study.storms)} SWMM storms")


def _one_or_all(items: list[str] | None) -> str | list[str] | None:
    return items[0] if items and len(items) == 1 else items or None


def _print_answer(study: "Study") -> None:
    """The main durations at one return period: today, and under each allowance."""
    import pandas as pd

    from xcascade.cf.provenance import is_synthetic, mark_title
    from xcascade.cf.time_axis import format_duration
    from xcascade.products.design_table import format_axis_value
    from xcascade.products.report import wording
    from xcascade.products.study import future, sewer_rain

    results, headline = study.results, future.find_headline(study.results)
    years = headline["return_period"]
    main = results.sel(duration=future.select_main(results)["duration"].values, return_period=years)
    rows = {"Today": [f"{depth:.1f}" for depth in main["present_depth"].values]}
    for case in sewer_rain.list_cases(main):
        depths, factors = (case.results[f"allowance_{name}"].values for name in ("depth", "factor"))
        rows[case.label] = [f"{d:.1f} ({f:.2f})" for d, f in zip(depths, factors, strict=True)]
    columns = [
        format_duration(int(duration)) + (" (derived)" if is_derived else "")
        for duration, is_derived in main["derived"].to_series().items()
    ]
    sentences = [
        study.plan.route.describe(),
        wording.describe_screening(study),
        f"Today's depths are from {results.attrs['present']}.",
        wording.describe_future(study),
    ]
    print("", *(textwrap.fill(sentence, 100) for sentence in sentences), sep="\n")
    period = format_axis_value("return_period", years)
    title = f"Depth in mm for {period}, with the allowance's factor"
    print(f"\n{mark_title(title, is_synthetic(results.attrs))}:")
    print(pd.DataFrame(rows, columns).T.to_string().replace(" nan", "   -"), end="\n\n")
    for climate in future.iterate_climates(results.sel(headline)):
        if (interval := climate["future_return_period"].item()) > 0:
            event = f"{format_duration(int(headline['duration']))} and {period}"
            name = future.name_climate(climate)
            print(f"{name}: today's rain of {event} comes every {interval:.1f} years.")
