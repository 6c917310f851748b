"""The speed of the public calls on one thread. Run it on an idle machine.

python benchmarks/speed.py [PART ...]; the parts are the keys of PARTS.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
import timeit
import warnings

import numpy as np
import xarray as xr
from common import CHANGE, DATA, best_of, daily_grid, fitted, row, start, station

import xcascade as xc

RATE = "cell-years a second"  # each sample counts
LEVELS = {"durations": [5, 10, 15, 30, 60, 120, 360, 720, 1440], "return_periods": [2, 10]}


def cell_years_a_second(work, cell_years):
    """By the shortest CPU time of three runs, after one that compiles."""
    work()
    return cell_years / min(timeit.repeat(work, timer=time.process_time, number=1, repeat=3))


def change():
    grid = daily_grid(63)
    for name in ("classes", "adaptive"):
        params = fitted(name)
        rate = cell_years_a_second(
            lambda p=params: grid.cascade.extreme_change(p, **CHANGE), 63 * 90 * 30
        )
        row(f"`extreme_change`, `{name}`, 5 min and 1 h, 30 samples", f"{rate:,.0f} {RATE}")


def disaggregate():
    grid = daily_grid(63, (1971, 2000))
    rates = {}
    for name in ("classes", "adaptive"):
        params = fitted(name)
        rates[name] = cell_years_a_second(lambda p=params: grid.cascade.disaggregate(p), 63 * 30)
    limit = cell_years_a_second(lambda: np.ones((grid.time.size * 288, 63), np.float32), 63 * 30)
    row("`disaggregate`, `classes`, dense output", f"{rates['classes']:,.0f} {RATE}")
    row("filling the same fresh memory, the limit", f"{limit:,.0f} {RATE}")
    row("`disaggregate`, `adaptive`", f"{rates['adaptive']:,.0f} {RATE}")


def variants():
    grid = daily_grid(21, (1971, 2000))
    families = {
        "`classes`, other `day` and `finish`": [
            *(xc.Classes(day=day) for day in ("placed_thirds", "1280min")),
            *(xc.Classes(finish=finish) for finish in ("15min", "3.75min")),
        ],
        "`preceding`": [xc.Preceding()],
        "`intensity`, all four models": [
            xc.Intensity(dependence=kind) for kind in ("none", "scale", "intensity", "full")
        ],
        "`events`, all three cascades": [
            xc.Events(cascade=kind) for kind in ("free", "unbroken", "constrained")
        ],
    }
    for name, family in families.items():
        rates = [
            cell_years_a_second(lambda p=p: grid.cascade.disaggregate(p), 630)
            for p in map(fitted, family)
        ]
        span = " to ".join(dict.fromkeys(f"{rate:,.0f}" for rate in (min(rates), max(rates))))
        row(f"`disaggregate`, {name}", f"{span} {RATE}")
    events = fitted("events")
    rate = cell_years_a_second(lambda: events.cascade.generate(years=30, samples=21).compute(), 630)
    row("`generate`", f"{rate:,.0f} {RATE}")


def coherent():
    network = xr.load_dataset(DATA / "radar/yw_11_days.nc")
    radar = network.coarsen(x=5, y=5, boundary="trim").mean()
    for name in ("classes", "adaptive"):
        params = radar.cascade.fit(units="mm", generator=name, pool="all", coherent=True)
        small, large = daily_grid(100, (1971, 1972)), daily_grid(1000, (1971, 1972))
        both, alone, more = (
            best_of(lambda g=grid, c=choice, p=params: g.cascade.disaggregate(p, coherent=c))
            for grid, choice in ((small, True), (small, False), (large, True))
        )
        row(f"coherent against independent rain, `{name}`", f"{alone / both:.2f} times")
        row("ten times the cells, time", f"{more / both:.1f} times")


def melodist():
    import melodist as other

    rain, _ = station("de_goerlitz")
    steps = rain.pr.sel(time="2015").fillna(0).to_series().astype(float).to_frame("precip")
    grid, params = daily_grid(63, (1971, 2000)), fitted("classes")
    days = grid.pr[:, 0, 0].sel(time=slice("1971", "1973")).to_series().astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        statistics = other.build_casc(steps, hourly=False)[0]
        theirs = 3 / best_of(lambda: other.disagg_prec_cascade(days, statistics, hourly=False), 1)
    ours = 63 * 30 / best_of(lambda: grid.cascade.disaggregate(params))
    row("`disaggregate` against melodist, both to 5 min", f"{ours / theirs:,.0f} times")


def fit():
    rain, temperature = station("de_goerlitz")
    rate = cell_years_a_second(lambda: rain.cascade.fit(temperature=temperature), 29.7)
    row("`fit`, `classes`, one gauge", f"{rate:,.0f} {RATE}")
    cells = rain.expand_dims(cell=range(32), axis=1).copy(deep=True)
    rate = cell_years_a_second(lambda: cells.cascade.fit(temperature=temperature), 32 * 29.7)
    row("`fit`, `classes`, 32 cells", f"{rate:,.0f} {RATE}")


def levels():
    os.environ["TQDM_DISABLE"] = "1"
    from idf_analysis import IntensityDurationFrequencyAnalyse

    rain = station("de_goerlitz")[0].fillna(0)
    series = rain.pr.to_series().astype(float)

    def idf_analysis():
        analysis = IntensityDurationFrequencyAnalyse()
        analysis.duration_steps = np.array(LEVELS["durations"])
        analysis.set_series(series)
        return analysis.parameters

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = best_of(idf_analysis, 1)
    for count in (1, 32):
        cells = rain.expand_dims(cell=range(count)).copy(deep=True)
        ours = best_of(lambda c=cells: c.cascade.return_levels(**LEVELS)) / count
        work = f"`return_levels` against idf-analysis, 9 durations, {count} series"
        row(work, f"{theirs / ours:,.0f} times")


def workers():
    from distributed import Client, LocalCluster

    maps = daily_grid(880, lazy=True).cascade.extreme_change(fitted("classes"), **CHANGE)
    seconds = []
    for count in (1, 2):
        cluster = LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address=None)
        with cluster, Client(cluster):
            seconds.append(best_of(maps.compute, 1))
    row("two workers against one", f"{seconds[0] / seconds[1]:.2f} times")


def scaling():
    params = fitted("classes")

    def seconds(cells, years, samples):
        grid = daily_grid(cells)
        spans = {"reference": (1971, 1970 + years), "periods": {"far": (2101 - years, 2100)}}
        options = CHANGE | spans | {"samples": samples}
        return best_of(lambda: grid.cascade.extreme_change(params, **options))

    base = seconds(21, 12, 30)
    for name, size in (
        ("cells", (210, 12, 30)),
        ("years", (21, 120, 30)),
        ("samples", (21, 12, 300)),
    ):
        row(f"ten times the {name}, time", f"{seconds(*size) / base:.1f} times")


def starting():
    def python(code, **environment):
        command = [sys.executable, "-W", "ignore", "-c", code]
        return lambda: subprocess.run(command, check=True, env=os.environ | environment)

    added = best_of(python("import xcascade"), 5) - best_of(python("import xarray"), 5)
    row("`import xcascade` beyond xarray", f"{max(added, 0):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        daily_grid(4).to_netcdf(f"{folder}/model.nc")
        fitted("classes").to_netcdf(f"{folder}/params.nc")
        opened = f"import xcascade; xcascade.read('{folder}/model.nc').compute()"
        calls = {
            "disaggregate": f".isel(time=slice(365)).cascade.disaggregate('{folder}/params.nc')",
            "extreme_change": f".cascade.extreme_change('{folder}/params.nc', **{CHANGE})",
        }
        for name, call in calls.items():
            first = best_of(python(opened + call))
            row(f"new process to first `{name}`, warm cache", f"{first:.1f} s")


PARTS = {
    part.__name__: part
    for part in (
        change,
        disaggregate,
        variants,
        melodist,
        fit,
        levels,
        coherent,
        workers,
        scaling,
        starting,
    )
}

if __name__ == "__main__":
    start()
    print(f"xcascade {xc.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    print("\n| Work | Measured |\n|---|---|")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
