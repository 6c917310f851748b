"""The command `xcascade fit`."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import ReadingOptions, list_input_files, open_input, select_places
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
