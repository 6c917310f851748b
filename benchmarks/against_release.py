"""Five jobs in this checkout and in another, side by side, in CPU time.

    git worktree add /tmp/release 24d834a
    python benchmarks/against_release.py /tmp/release [JOB ...]

The jobs are the keys of JOBS. Each checkout runs in a process of its own, and the two take turns.
The pace of a shared machine drifts, so the turn with the median ratio counts.
"""

import argparse
import contextlib
import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import common
import from_files
import xarray as xr

import xcascade as xc

HERE = Path(__file__).resolve().parents[1]
CHANGE = common.CHANGE | {"samples": 10, "confidence": 0.9}
CELLS, FITTED_SIDE = 63, 3
JOBS = {
    "adjusted": f"Bias adjustment, then change maps, {CELLS} cells",
    "maps": "Those change maps alone",
    "cells": f"`adaptive` for each of {FITTED_SIDE**2} cells, 20 years",
    "radar": "A pooled radar fit from files",
    "design": "The first `xcascade design`, with nothing compiled",
}


@functools.cache
def prepare(job: str, folder: Path) -> Callable[[], object]:
    """The work of one turn. Only calls that the release knows are used."""
    if job in ("adjusted", "maps"):
        # Both checkouts use the parameters of the one that comes first.
        if not (path := folder / "params.nc").exists():
            common.fitted("adaptive").to_netcdf(path)
        params, model = xr.load_dataset(path), common.daily_grid(CELLS)
        if job == "maps":
            return lambda: model.cascade.extreme_change(params, **CHANGE)
        observed = model.sel(time=slice("1971", "2000")).roll(lon=3)
        adjust = functools.partial(model.cascade.adjust_bias, observed, reference=(1971, 2000))
        return lambda: adjust().cascade.extreme_change(params, **CHANGE)
    if job == "cells":
        rain, temperature = common.station("de_goerlitz")
        side = range(FITTED_SIDE)
        grid = rain.sel(time=slice("2001", None)).expand_dims(row=side, column=side)
        grid = grid.transpose("time", ...).copy(deep=True)
        return lambda: grid.cascade.fit(temperature=temperature, generator="adaptive")
    files = from_files.archive(folder / "radar", "radar", "--days", 44, "--tiles", 2)
    if job == "read":
        return lambda: [xr.load_dataset(file, decode_times=False).sizes for file in files]
    return lambda: xc.read(files).cascade.fit(generator="adaptive", pool="all").compute()


def serve(folder: Path) -> None:
    """Run each job that is named on standard input, and print its CPU time."""
    common.start()
    for line in sys.stdin:
        work, begin = prepare(line.strip(), folder), time.process_time()
        work()
        print(time.process_time() - begin, flush=True)


@contextlib.contextmanager
def worker(checkout: Path, folder: Path) -> Iterator[Callable[[str], float]]:
    command = [sys.executable, __file__, checkout, "--folder", folder, "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": str(checkout)}, **pipes
    ) as process:

        def run(job: str) -> float:
            print(job, file=process.stdin)
            return float(process.stdout.readline())

        yield run


def first_design(checkout: Path) -> float:
    """The tutorial's study: Görlitz and seven runs with two scenarios."""
    stations, before = common.DATA / "stations", resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "xcascade", "design", common.DATA / "cordex_points"]
    command += ["--gauge", stations / "de_goerlitz_pr.nc", "-t", stations / "de_goerlitz_tas.nc"]
    command += ["--select", "location=denmark", "--periods", "far=2071-2100", "-o", "study"]
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": empty}
        subprocess.run(command, cwd=empty, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare(other: Path, jobs: list[str], turns: int, folder: Path) -> None:
    print("| Job | Other | This | Times faster |\n|---|--:|--:|--:|")
    with worker(other, folder) as theirs, worker(HERE, folder) as ours:
        for job in jobs:
            if job == "design":
                before, now = first_design(other), first_design(HERE)
            else:
                # The first turn compiles.
                seconds = [(theirs(job), ours(job)) for _ in range(turns + 1)][1:]
                seconds.sort(key=lambda pair: pair[0] / pair[1])
                before, now = seconds[(turns - 1) // 2]
                print("Ratios:", *(f"{a / b:.2f}" for a, b in seconds), file=sys.stderr)
            unit, scale = "s", 1.0
            if job == "radar":
                unit, scale = "plain reads", min(ours("read") for _ in range(turns))
            times = (f"{value / scale:.2f} {unit}" for value in (before, now))
            print(f"| {JOBS[job]} | {' | '.join(times)} | {before / now:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="where to keep the input for the next time")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not (options.other / "xcascade").is_dir():
        parser.error(f"{options.other} is no checkout of xcascade.")
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"There is no job {unknown.pop()!r}; choose from {', '.join(JOBS)}.")
    if options.serve:
        return serve(options.folder)
    with tempfile.TemporaryDirectory() as name:
        return compare(
            options.other.resolve(), options.jobs, options.turns, options.folder or Path(name)
        )


if __name__ == "__main__":
    main()
