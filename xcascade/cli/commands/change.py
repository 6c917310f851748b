"""The commands `change` and `ensemble`: how extremes change, in one run or in many."""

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


def change(
    daily: o.DailyRain,
    params: o.Params,
    output: o.Output,
    comparison: ChangeOptions,
    levels: LevelOptions,
    places: PlaceOptions,
    reading: ReadingOptions,
    running: SchedulerOptions,
    trend: o.Trend = False,
    regions: o.Regions = None,
    temperature: o.Temperature = None,
    observed: o.Observed = None,
    observed_years: o.ObservedYears = None,
    plot: o.Plot = None,
    dry_run: o.DryRun = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Map how short extremes change between periods.

    A .zarr output is written tile by tile; after a break, the same command goes on with it.

    \b
    Examples:
      xcascade change model.nc --params params.nc -o change.nc --plot change.png
      xcascade change 'pr_*.nc' 'tas_*.nc' -p params.nc --reference 1971-2000 \\
          --periods far=2071-2100 --durations 5min,1h --return-periods 2,10 \\
          --workers 8 -o change.zarr
      xcascade change model.nc -p params.nc --trend --regions states.gpkg -o states.nc
    """
    given = dict(locals())
    inputs = list_input_files(daily, temperature, params, observed, regions)
    target = Target(output, overwrite, inputs, plot)
    options = comparison.arguments() | levels.arguments() | {"trend": trend, "regions": regions}
    if observed_years and not observed:
        raise InputError("--observed-years needs --observed; give both, or neither.")
    with running:
        model = places.of(reading.rain(daily))
        model_temperature = reading.temperature(temperature)
        if records := open_observations(observed):
            if model_temperature is not None:
                raise InputError(
                    "With --observed, the model's temperature is adjusted too: list its files "
                    "beside those of the rain, and leave out --temperature."
                )
            model = model.cascade.adjust_bias(
                records[0],
                reference=o.years(observed_years or comparison.reference),
                temperature=records[1],
                max_distance=comparison.max_distance,
            )
        maps = model.cascade.extreme_change(params, temperature=model_temperature, **options)
        target.save(
            maps, running, given, draw=lambda done: done.cascade.plot_change(), show=print_change
        )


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
