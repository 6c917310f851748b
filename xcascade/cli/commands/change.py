"""xcascade change: maps of the change of short extremes in daily climate runs."""

from xcascade.cli import options as o
from xcascade.cli.inputs import (
    ChangeOptions,
    LevelOptions,
    PlaceOptions,
    ReadingOptions,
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
