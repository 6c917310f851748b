"""The command `xcascade catalog`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from xcascade.cli import options as o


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
