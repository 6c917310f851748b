"""The commands `levels` and `table`: depths by duration and return period."""

from typing import Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import (
    LevelOptions,
    PlaceOptions,
    ReadingOptions,
    list_input_files,
    open_input,
)
from xcascade.cli.results import Target, print_depths
from xcascade.cli.scheduler import SchedulerOptions


def levels(
    rain: o.FineRain,
    output: o.Output,
    wanted: LevelOptions,
    places: PlaceOptions,
    reading: ReadingOptions,
    running: SchedulerOptions,
    confidence: Annotated[
        str | None, Option(metavar="SHARE", help="Add ranges that hold this share, such as 0.9.")
    ] = None,
    plot: o.Plot = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Return levels of observed or simulated rain.

    \b
    Examples:
      xcascade levels gauge.csv --durations standard --return-periods 1,2,5,10 -o levels.csv
      xcascade levels fine.zarr --method gev -o levels.nc
    """
    given = dict(locals())
    target = Target(output, overwrite, list_input_files(rain), plot)
    options = wanted.arguments() | o.confidence_wanted(confidence)
    with running:
        result = places.of(reading.rain(rain)).cascade.return_levels(**options)
        target.save(
            result, running, given, draw=lambda done: done.cascade.plot_levels(), show=print_depths
        )


def table(
    source: Annotated[str, Argument(help="A result of `levels`, `change` or `ensemble`.")],
    output: o.Output,
    places: PlaceOptions,
    present: Annotated[
        str | None,
        Option(help="Today's depths, to be scaled: your table, KOSTRA, NOAA, BoM, ECCC, HIRDS."),
    ] = None,
    median: Annotated[
        bool, Option("--median", help="One table from the median of an ensemble.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """A depth-duration-frequency table that never falls.

    From a change, it also says how often today's depths will come.

    \b
    Examples:
      xcascade table levels.nc -o table.csv
      xcascade table change.nc --near 51.0,10.0 --present today.csv -o future.csv
      xcascade table ensemble.nc --median --present kostra/ -o future.nc
    """
    target = Target(output, overwrite, list_input_files([source], present))
    result = places.of(open_input([source])).cascade.design_table(present=present, median=median)
    result = result.compute()
    result.cascade.write(target.output, overwrite=overwrite)
    print_depths(result)
    print(f"Wrote {output}")
