"""`xcascade validate`: score generators against a record, and print the errors."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import xarray as xr
from typer import Option

from xcascade.cli import options as o
from xcascade.cli.inputs import PlaceOptions, ReadingOptions, list_input_files, open_input
from xcascade.cli.results import Target, check_picture
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError


def validate(
    rain: o.FineRain,
    places: PlaceOptions,
    reading: ReadingOptions,
    running: SchedulerOptions,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Also write .nc or .zarr, or the table as .csv.")
    ] = None,
    temperature: o.Temperature = None,
    generator: Annotated[
        list[str] | None,
        Option(help="One or several, such as classes,adaptive.  [default: classes]"),
    ] = None,
    option: Annotated[
        list[str] | None, Option(help="NAME=VALUE for the generators, such as scales=S0.")
    ] = None,
    simulated: Annotated[
        list[str] | None,
        Option(help="Score this fine rain in place of a generator; may be repeated."),
    ] = None,
    in_sample: Annotated[bool, Option("--in-sample", help="Fit and test on all years.")] = False,
    measures: Annotated[
        list[str] | None, Option(help="Groups of measures, such as spells,depths.  [default: all]")
    ] = None,
    plot: o.Plot = None,
    pool: o.Pool = None,
    predictor: o.Predictor = None,
    coherent: o.Coherent = False,
    samples: o.Samples = 10,
    seed: o.Seed = 0,
    step: o.Step = None,
    spell_threshold: Annotated[float, Option(help="A step above so many mm is wet.")] = 0.15,
    durations: Annotated[
        list[str] | None, Option(help="Of the return levels.  [default: one step to 6 h]")
    ] = None,
    return_periods: Annotated[
        list[str] | None, Option(help="In years.  [default: 1,2,5,10]")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Score generators against a sub-daily record.

    \b
    Examples:
      xcascade validate gauge.csv
      xcascade validate radar.nc -t temperature.nc --generator classes,adaptive --plot scores.png
      xcascade validate gauge.csv --simulated fine.nc -o scores.csv
    """
    given = dict(locals())
    target = None
    if output is not None:
        target = Target(output, overwrite, list_input_files(rain, temperature, simulated))
    check_picture(plot, overwrite)
    if simulated and (generator or option):
        raise InputError("With --simulated nothing is fitted; leave out --generator and --option.")
    models = [o.generator_options(name, option) for name in o.listed(generator, "classes")]
    levels = o.levels_wanted(durations, return_periods or ["1,2,5,10"])
    with running:
        data = replace(reading, day_start=None).rain(rain)
        others = {path: places.of(open_input([path])) for path in simulated or []}
        report = places.of(data).cascade.validate(
            temperature=reading.temperature(temperature, beside=data),
            **({"simulated": others} if others else {"generator": models}),
            in_sample=in_sample,
            measures=o.listed(measures) or None,
            pool=o.listed(pool) or None,
            predictor=predictor,
            coherent=coherent,
            samples=samples,
            seed=seed,
            step=step,
            spell_threshold=spell_threshold,
            durations=levels["durations"] if durations else None,
            return_periods=levels["return_periods"],
            day_start=reading.day_start,
        )
        with running.progress("Scoring"):
            report = report.compute()
        if not report["days"].any():
            raise InputError("There is no day without a missing step to compare on.")
        print(_summarise(report))
        if target is not None:
            as_table = target.output.suffix.lower() == ".csv"
            target.save(_select_table(report) if as_table else report, running, given)
    if plot is not None:
        from xcascade.io.write import save_figure
        from xcascade.plot.diagnostics import plot_validation

        save_figure(plot_validation, report, plot, overwrite)
        print(f"Wrote {plot}")


def _select_table(report: xr.Dataset) -> xr.Dataset:
    if "error" not in report:
        raise InputError("These measures are curves, which fit no one table; write .nc instead.")
    return report[["observed", "simulated", "error", "difference", "noise"]]


def _summarise(report: xr.Dataset) -> str:
    """The table along `measure`, and the correlation in space, as means over the places."""
    import pandas as pd

    rows: dict[str, list[str]] = {}

    def add(label: str, observed: xr.DataArray, error: xr.DataArray) -> None:
        errors = error.mean([dim for dim in error.dims if dim != "generator"]).to_series()
        if observed.notnull().any():
            shown = ["-" if pd.isna(value) else f"{value:+.1f} %" for value in errors]
            rows[label] = [f"{observed.mean().item():.4g}", *shown]

    for name in report["measure"].values if "error" in report else ():
        row = report.sel(measure=name)
        unit = row["unit"].item()
        add(name if unit == "1" else f"{name} ({unit})", row["observed"], row["error"])
    for band in range(report.sizes.get("distance", 0)):
        row = report.isel(distance=band, interval=-1)
        label = f"correlation at {row['interval'].item()} min, {row['band'].item()}"
        add(label, row["correlation_observed"], row["correlation_error"])
    days = report["days"]
    extent = f"steps of {report.step} min; {days.mean().item():,.0f} days"
    if days.size > 1:
        extent += f", mean of {days.size:,} places"
    head = f"Relative errors ({report.split}; {extent})"
    if not rows:
        return f"{head}\nThese measures are curves; write them with --output."
    table = pd.DataFrame(rows.values(), list(rows), ["observed", *report["generator"].values])
    return f"{head}\n{table.to_string()}"
