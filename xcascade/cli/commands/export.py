"""The command `xcascade export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import PlaceOptions, ReadingOptions, list_input_files
from xcascade.cli.results import Target


def export(
    source: Annotated[list[str], Argument(help="A result, or any rain that can be read.")],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="Where to write: .nc, .zarr, .csv, .tif, .gpkg, .dat for SWMM or .dfs0 for MIKE.",
        ),
    ],
    places: PlaceOptions,
    reading: ReadingOptions,
    missing_as_dry: Annotated[
        bool, Option("--missing-as-dry", help="Write gaps as dry in a SWMM or MIKE file.")
    ] = False,
    screen: Annotated[
        bool, Option("--screen", help="Set the faults of a gauge missing, and flag them.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Write chosen cells of a result in another format.

    \b
    Examples:
      xcascade export fine.zarr --near 51.0,10.0 --select sample=0 -o rain.dat
      xcascade export gauge.csv --screen -o screened.nc
      xcascade export change.zarr --select period=far -o change.csv
    """
    target = Target(output, overwrite, list_input_files(source))
    data = places.of(reading.rain(source))
    if screen:
        data = data.cascade.screen()
    data.cascade.write(target.output, overwrite=overwrite, missing_as_dry=missing_as_dry)
    print(f"Wrote {output}")
