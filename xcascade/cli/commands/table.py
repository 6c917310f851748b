"""The command `xcascade table`: a design table from return levels or from a change."""

from typing import Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import PlaceOptions, list_input_files, open_input
from xcascade.cli.results import Target, print_depths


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
