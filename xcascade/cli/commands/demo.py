"""xcascade demo: from synthetic radar and model runs to maps and a table of regions."""

from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option

from xcascade.cli import options as o
from xcascade.cli.results import Target, print_change
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError
from xcascade.io.writers.files import check_free, hidden_folder


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(
        "xcascade-demo"
    ),
    inputs: Annotated[
        bool, Option("--inputs", help="Also write the synthetic files that the docs use.")
    ] = False,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """The whole job on synthetic data, without a download.

    \b
    Examples:
      xcascade demo
      xcascade demo --inputs -o playground
    """
    from xcascade import synthetic

    if seed < 0:
        raise InputError(f"seed={seed} must not be negative.")
    params_file = Target(output / "params.nc", overwrite)
    maps_file = Target(output / "change.nc", overwrite, plot=output / "change.png")
    regions_file = Target(output / "regions.csv", overwrite)
    settings: dict[str, Any] = {
        "reference": (1971, 2000),
        "periods": {"far": (2071, 2100)},
        "durations": ["5min", "1h"],
        "return_periods": [2, 10],
        "seed": seed,
    }
    with SchedulerOptions(quiet=quiet) as running:
        with running.progress("Simulating synthetic radar and model runs"):
            radar, temperature = synthetic.composite(seed=seed)
            runs, regions = synthetic.country(seed=seed)
            if inputs:
                _write_inputs(output, radar, temperature, seed, overwrite)
        with running.progress("Fitting"):
            params = radar.cascade.fit(temperature=temperature, generator="adaptive", pool="all")
        params_file.save(params, running, {})
        # Few samples do, since a cell is pooled with its neighbours, or with its region.
        with running.progress("Simulating extremes"):
            maps = runs.cascade.extreme_change(params, samples=2, radius=11, **settings).compute()
            warmest = runs.sel(scenario=["rcp85"])
            regional = warmest.cascade.extreme_change(
                params, samples=1, regions=regions, **settings
            )
            regional = regional.compute()

        def draw(result: xr.Dataset) -> Any:
            return result.sel(return_period=[10]).cascade.plot_change(outlines=regions)

        regions_file.save(regional.cascade.summarize(), running, {}, show=_print_ten_year_change)
        maps_file.save(maps.cascade.summarize(), running, {}, draw=draw)


def _print_ten_year_change(regional: xr.Dataset) -> None:
    print_change(regional.sel(return_period=[10]))


def _write_inputs(
    folder: Path, radar: xr.Dataset, temperature: xr.Dataset, seed: int, overwrite: bool
) -> None:
    """The files of the docs. They are made in a hidden folder, and moved when all are whole."""
    from xcascade import synthetic

    with hidden_folder(folder, folder) as staged:
        synthetic.write_examples(staged, radar, temperature, synthetic.ensemble(seed=seed))
        moves = {file: folder / file.relative_to(staged) for file in staged.rglob("*.*")}
        for target in moves.values():
            check_free(target, overwrite)
        for file, target in moves.items():
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
