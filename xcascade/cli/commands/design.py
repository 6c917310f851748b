"""xcascade design"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import ReadingOptions
from xcascade.cli.results import print_depths
from xcascade.cli.scheduler import SchedulerOptions

if TYPE_CHECKING:
    from xcascade.products.study.steps import Study


def design(
    runs: Annotated[
        list[str],
        Argument(metavar="RUNS...", help="Daily climate runs: folders, files or a catalog."),
    ],
    gauge: Annotated[
        list[str], Option(help="Observed rain: 5 to 15 min, hourly, or daily with --present.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")],
    reading: ReadingOptions,
    running: SchedulerOptions,
    temperature: o.Temperature = None,
    params: Annotated[
        str | None,
        Option("--params", "-p", help="A file of `fit`, or central_europe, in place of a new fit."),
    ] = None,
    present: Annotated[
        list[str] | None,
        Option(help="Today's table: KOSTRA, NOAA, BoM, ECCC or CSV.  [default: the gauge's]"),
    ] = None,
    near: Annotated[
        str | None, Option(metavar="LAT,LON", help="The site.  [default: the gauge's place]")
    ] = None,
    select: Annotated[
        list[str] | None, Option(help="NAME=LABEL, such as location=denmark or scenario=rcp85.")
    ] = None,
    periods: o.Periods = None,
    reference: Annotated[
        str | None, Option(help="The years to compare with.  [default: 30 like today's table's]")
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
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace earlier results in the folder.")
    ] = False,
) -> None:
    """Make a future design table, SWMM storms and a report for one place.

    Learns from the gauge how a day's rain is spread, applies that to the climate runs, and
    multiplies today's table by their change. Writes report.html, design.xlsx, results.nc and
    storm_*.dat.

    \b
    Examples:
      xcascade design cordex/ --gauge gauge.csv -t temperature.nc --near 51.0,10.0 -o study
      xcascade design cordex/ --gauge daily.nc -t temperature.nc --present kostra/ \\
          --periods far=2071-2100,two=+2K --storm-durations 1h,2h -o study
    """
    from xcascade.products.design import REPORT, WORKBOOK, run_design
    from xcascade.products.study.request import Journal, Request, checked_place

    request = Request(
        runs=runs,
        gauge=gauge,
        temperature=temperature or None,
        params=params,
        present=_one_or_all(present),
        near=None if near is None else checked_place(near.split(",")),
        select=dict(pair.partition("=")[::2] for pair in select or []),
        periods=o.named_periods(periods),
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
        read_options=reading.hints(),
    )
    with running:
        journal = Journal(running.progress, lambda line: print(line, flush=True))
        study = run_design(request, output, overwrite, journal)
    _print(study)
    storms = sum(len(storm.files) for storm in study.storms)
    print(f"Wrote {output / REPORT}, {WORKBOOK}, results.nc and {storms} SWMM storms")


def _one_or_all(items: list[str] | None) -> str | list[str] | None:
    return items[0] if items and len(items) == 1 else items or None


def _print(study: "Study") -> None:
    """The main rows and columns of today's table and of the future ones."""
    from xcascade.products.design_table import ENDS
    from xcascade.products.study.parts import main_part

    main = main_part(study.results)
    today = main[[f"present_depth{end}" for end in ENDS]].drop_attrs(deep=False)
    today = today.rename({f"present_depth{end}": f"depth{end}" for end in ENDS})
    print(f"\n{study.plan.route.sentence()}\nToday, from {main.attrs['present']}.", end="")
    print_depths(today.assign_attrs(title=main.title))
    print(f"In the future, with the runs' median change from {main.attrs['reference']}.", end="")
    print_depths(main)
