"""The command `xcascade disaggregate`."""

from pathlib import Path
from typing import Annotated

import xarray as xr
from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import (
    PlaceOptions,
    ReadingOptions,
    list_input_files,
    open_observations,
    select_places,
)
from xcascade.cli.results import Target
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError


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
    observed: o.Observed = None,
    observed_years: Annotated[
        str | None, Option(help="The years in which to fit to --observed.  [default: all it has]")
    ] = None,
    coherent: Annotated[
        bool | None,
        Option(help="Make rain coherent in space.  [default: if the parameters were fitted so]"),
    ] = None,
    max_distance: o.MaxDistance = 50.0,
    dry_run: o.DryRun = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Spread daily or hourly rain over fine steps.

    With --observed, a climate run's bias is adjusted first. Give the run with its historical years,
    and choose the wanted years with --select.

    A .zarr output is written tile by tile; after a break, the same command goes on with it.

    \b
    Examples:
      xcascade disaggregate model.nc --params params.nc --samples 30 -o fine.zarr --dry-run
      xcascade disaggregate pr.nc tas.nc -p params.nc --select time=2071..2100 -o fine.nc
      xcascade disaggregate pr.nc tas.nc -p params.nc --near 51.0,10.0 -o rain.dat
      xcascade disaggregate run.nc -p params.nc --near 51.0,10.0 --select time=2071..2100 \\
          --observed gauge.csv --observed temperature.csv -o future.dat
    """
    given = dict(locals())
    target = Target(output, overwrite, list_input_files(daily, temperature, params, observed))
    if observed_years and not observed:
        raise InputError("observed_years= are those of observed=, which is not given.")
    with running:
        rain, temperatures = reading.rain(daily), reading.temperature(temperature)
        if observations := open_observations(observed):
            years = o.years(observed_years) if observed_years else None
            rain = _adjust_selection(rain, temperatures, places, observations, years, max_distance)
            temperatures = None  # now beside the rain
        else:
            rain = places.of(rain)
        fine = rain.cascade.disaggregate(
            params,
            samples=samples,
            seed=seed,
            step=step,
            temperature=temperatures,
            coherent=coherent,
            max_distance=max_distance,
            numeric_time=True,
        )
        target.save(fine, running, given)


def _adjust_selection(
    rain: xr.Dataset,
    temperature: xr.Dataset | None,
    places: PlaceOptions,
    observed: tuple[xr.Dataset, xr.Dataset | None],
    years: tuple[int, int] | None,
    max_distance: float,
) -> xr.Dataset:
    """The selected part of a run, without its bias. Times are selected last: the fit needs all."""
    from xcascade.prepare.bias import Observations, without_bias

    times = [pair for pair in places.select or [] if pair.startswith("time=")]
    others = [pair for pair in places.select or [] if pair not in times]
    rain = select_places(rain, others, places.near)
    observations = Observations.of(*observed, years)
    source = rain if temperature is None else temperature
    return select_places(without_bias(rain, source, observations, max_distance), times, None)
