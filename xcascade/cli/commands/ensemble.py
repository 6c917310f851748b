"""The command `xcascade ensemble`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument

from xcascade.cli import options as o
from xcascade.cli.inputs import (
    ChangeOptions,
    LevelOptions,
    PlaceOptions,
    ReadingOptions,
    describe,
    list_input_files,
    open_observations,
)
from xcascade.cli.results import Target, print_change
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError


def ensemble(
    source: Annotated[
        list[str], Argument(metavar="FOLDER...", help="Folders, files, patterns or a catalog.")
    ],
    params: o.Params,
    output: o.Output,
    comparison: ChangeOptions,
    levels: LevelOptions,
    places: PlaceOptions,
    reading: ReadingOptions,
    running: SchedulerOptions,
    regions: o.Regions = None,
    trend: o.Trend = False,
    observed: o.Observed = None,
    observed_years: o.ObservedYears = None,
    plot: o.Plot = None,
    dry_run: o.DryRun = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Map the change for every run in a folder or catalog, with median, range and agreement.

    Each scenario is joined to its historical run. A .zarr output is written tile by tile; after a
    break, the same command goes on with it.

    \b
    Examples:
      xcascade ensemble cordex/ --params params.nc -o ensemble.nc --plot ensemble.png
      xcascade ensemble cordex/ -p params.nc --periods two=+2K --near 51.0,10.0 \\
          --observed gauge.csv --observed temperature.csv -o site.nc
      xcascade ensemble runs.json -p params.nc --periods far=2071-2100 --workers 8 -o all.zarr
    """
    given = dict(locals())
    from xcascade.ensemble.runs import READING, change_of_selection

    target = Target(
        output,
        overwrite,
        [*_inputs(source), *list_input_files(params, observed), *filter(None, [regions])],
        plot,
    )
    if unknown := [name for name in reading.hints() if name not in READING]:
        raise InputError(
            f"The files of climate runs take the read options {', '.join(READING)}; not "
            f"'{unknown[0]}'."
        )
    options = comparison.arguments() | levels.arguments() | reading.hints()
    options["observed_years"] = o.years(observed_years) if observed_years else None
    options |= {name: given[name] for name in ("regions", "trend") if given[name]}
    with running:
        if records := open_observations(observed):
            options["observed"] = records
        maps = change_of_selection(source, params, lambda run: describe(places.of(run)), options)
        target.save(
            maps, running, given, draw=lambda done: done.cascade.plot_change(), show=print_change
        )


def _inputs(source: list[str]) -> list[Path]:
    """With the files that a catalog lists, so that a resumed run notices a change in them."""
    from xcascade.io.grids.catalog import is_catalog, read_catalog

    paths = list_input_files(source)
    if len(paths) == 1 and is_catalog(paths[0]):
        for uri in dict.fromkeys(read_catalog(paths[0])["uri"]):
            with suppress(InputError):  # The run complains if it needs the file.
                paths += list_input_files([uri])
    return paths
