"""The command `xcascade levels`: return levels of a record or of simulated rain."""

from typing import Annotated

from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import LevelOptions, PlaceOptions, ReadingOptions, list_input_files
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
