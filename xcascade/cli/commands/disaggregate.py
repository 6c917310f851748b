"""xcascade disaggregate"""

from pathlib import Path
from typing import Annotated

from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import PlaceOptions, ReadingOptions, list_input_files
from xcascade.cli.results import Target
from xcascade.cli.scheduler import SchedulerOptions


def disaggregate(
    daily: o.DailyRain,
    params: o.Params,
    output: Annotated[
        Path, Option("--output", "-o", help="Where to write: .nc, .zarr, .csv, or .dat for SWMM.")
    ],
    places: PlaceOptions,
    reading: ReadingOptions,
    running: SchedulerOptions,
    samples: o.Samples = 1,
    seed: o.Seed = 0,
    step: o.Step = None,
    temperature: o.Temperature = None,
    coherent: Annotated[
        bool | None,
        Option(help="Make rain coherent in space.  [default: if the parameters were fitted so]"),
    ] = None,
    max_distance: o.MaxDistance = 50.0,
    dry_run: o.DryRun = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Spread daily or hourly rain over fine steps.

    A .zarr output is written tile by tile; after a break, the same command goes on with it.

    \b
    Examples:
      xcascade disaggregate model.nc --params params.nc --samples 30 -o fine.zarr --dry-run
      xcascade disaggregate pr.nc tas.nc -p params.nc --select time=2071..2100 -o fine.nc
      xcascade disaggregate pr.nc tas.nc -p params.nc --near 51.0,10.0 -o rain.dat
    """
    given = dict(locals())
    target = Target(output, overwrite, list_input_files(daily, temperature, params))
    with running:
        fine = places.of(reading.rain(daily)).cascade.disaggregate(
            params,
            samples=samples,
            seed=seed,
            step=step,
            temperature=reading.temperature(temperature),
            coherent=coherent,
            max_distance=max_distance,
            numeric_time=True,
        )
        target.save(fine, running, given)
