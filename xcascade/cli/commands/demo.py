"""xcascade demo"""

from pathlib import Path
from typing import Annotated

from typer import Option

from xcascade.cli import options as o
from xcascade.cli.results import Target, print_change
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError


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
        raise InputError(f"--seed {seed} must not be negative.")
    fitted = Target(output / "params.nc", overwrite)
    target = Target(output / "change.nc", overwrite, plot=output / "change.png")
    with SchedulerOptions(quiet=quiet) as running:
        with running.progress("Simulating synthetic radar and model runs"):
            radar, temperature = synthetic.composite(seed=seed)
            model = synthetic.ensemble(seed=seed)
            if inputs:
                synthetic.write_examples(output, radar, temperature, model, overwrite=overwrite)
        with running.progress("Fitting"):
            params = radar.cascade.fit(temperature=temperature, generator="adaptive", pool="all")
        fitted.save(params, running, {})
        with running.progress("Simulating extremes"):
            maps = model.cascade.extreme_change(
                params,
                reference=(1971, 2000),
                periods=o.named_periods(None),
                **o.levels_wanted(None, None),
                samples=10,
                seed=seed,
            )
        maps = maps.cascade.summarize()
        target.save(
            maps, running, {}, draw=lambda done: done.cascade.plot_change(), show=print_change
        )
