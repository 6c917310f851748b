"""The commands `fit` and `disaggregate`: learning a cascade, and making fine rain with it."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import xarray as xr
from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import (
    PlaceOptions,
    ReadingOptions,
    list_input_files,
    open_input,
    open_observations,
    select_places,
)
from xcascade.cli.results import Target
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError


def fit(
    rain: o.FineRain,
    output: o.Output,
    reading: ReadingOptions,
    running: SchedulerOptions,
    temperature: o.Temperature = None,
    generator: Annotated[
        str, Option(help="classes, adaptive, preceding, intensity or events.")
    ] = "classes",
    option: Annotated[
        list[str] | None, Option(help="NAME=VALUE for the generator, such as scales=S0.")
    ] = None,
    pool: o.Pool = None,
    regions: o.Regions = None,
    predictor: o.Predictor = None,
    coherent: o.Coherent = False,
    coarsen_to: Annotated[
        list[str] | None, Option(help="First average the rain over the cells of this model file.")
    ] = None,
    min_valid: Annotated[float, Option(help="Share of a model cell that must be valid.")] = 0.8,
    select: o.Select = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Learn from sub-daily rain how a day's amount is spread.

    A temperature among the files is used too, unless you pass --option use_temperature=false.

    \b
    Examples:
      xcascade fit gauge.csv -o params.nc
      xcascade fit radar.nc -t temperature.nc --generator adaptive --pool all -o params.nc
      xcascade fit 'radklim/*/*/YW_*.nc' -t 'tas_hyras_*.nc' --coarsen-to model.nc -o params.nc
    """
    if output.suffix.lower() not in (".nc", ".nc4", ".zarr"):
        raise InputError(f"Parameters are stored as .nc or .zarr, not as {output.name}.")
    target = Target(
        output,
        overwrite,
        [*list_input_files(rain, temperature, coarsen_to), *filter(None, [regions])],
    )
    model = o.generator_options(generator, option)
    with running:
        data = replace(reading, day_start=None).rain(rain)
        daily_temperature = reading.temperature(temperature, beside=data)
        data = select_places(data, select, None)
        if coarsen_to:
            data = data.cascade.coarsen_to(open_input(coarsen_to), min_valid=min_valid)
        params = data.cascade.fit(
            temperature=daily_temperature,
            generator=model,
            pool=o.listed(pool),
            predictor=predictor,
            coherent=coherent,
            regions=regions,
            day_start=reading.day_start,
        )
        with running.progress("Fitting"):
            params = params.compute()
    params.cascade.write(target.output, overwrite=overwrite)
    print(f"Wrote {output}")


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
    from xcascade.prepare.bias import Observations, remove_bias

    times = [pair for pair in places.select or [] if pair.startswith("time=")]
    others = [pair for pair in places.select or [] if pair not in times]
    rain = select_places(rain, others, places.near)
    observations = Observations.of(*observed, years)
    source = rain if temperature is None else temperature
    return select_places(remove_bias(rain, source, observations, max_distance), times, None)
