"""The commands `inspect`, `catalog` and `export`: looking at files, and converting them."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from xcascade.cli import options as o
from xcascade.cli.inputs import PlaceOptions, ReadingOptions, list_input_files, read_with
from xcascade.cli.results import Target, check_picture
from xcascade.errors import InputError


def inspect(
    source: Annotated[list[str], Argument(metavar="FILE...", help="Any rain that can be read.")],
    places: PlaceOptions,
    reading: ReadingOptions,
    plot: Annotated[
        Path | None, Option(help="Also save the plot, in more detail: .png, .pdf or .svg.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Show how a record is read: its figures, every assumption, its faults, and a plot.

    \b
    Examples:
      xcascade inspect gauge.csv
      xcascade inspect logger.csv --running-total --missing 999.9 --plot logger.png
      xcascade inspect odd.txt --header 12 --time 2,3 --variable 5 --units mm
    """
    from xcascade.cf.series import normalise_rain
    from xcascade.io.overview import overview
    from xcascade.io.write import save_figure
    from xcascade.plot.rain import plot_record, text_bars
    from xcascade.prepare.screening import warn_of_faults

    check_picture(plot, overwrite)
    data = places.of(read_with(source, reading.hints()))
    if (summary := overview(data, allow_heavy=True)) is None:
        names = ", ".join(map(str, data.data_vars))
        raise InputError(f"There is no rain over time to inspect; the file holds {names}.")
    facts = summary.facts()
    width = max(map(len, facts))
    print(*(f"{label:{width}}  {text}" for label, text in facts.items()), sep="\n")
    print("\nAssumed while reading:" if summary.assumptions else "\nThe reader assumed nothing.")
    for sentence in summary.assumptions:
        print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
    print(f"\n{text_bars(summary)}")
    # Faults belong to gauges. To look for them in a grid would read all of it.
    if summary.cells == 1 or not any(array.chunks for array in data.data_vars.values()):
        warn_of_faults(normalise_rain(data, daily=None, allow_heavy=True))
    if plot is not None:
        save_figure(lambda _: plot_record(summary, data.attrs), data, plot, overwrite)
        print(f"Wrote {plot}")


def catalog(
    source: Annotated[
        list[str], Argument(metavar="FOLDER...", help="Folders, files, patterns or a catalog.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write NAME.json and NAME.csv for intake-esm.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Index climate model files; report gaps, overlaps and runs without a partner.

    \b
    Examples:
      xcascade catalog cordex/
      xcascade catalog cordex/ -o runs.json
    """
    from xcascade.io.grids.catalog import catalog as index

    found = index(source)
    print(found)
    if output is not None:
        found.write(output, overwrite=overwrite)
        print(f"Wrote {output} and {output.with_suffix('.csv')}")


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
