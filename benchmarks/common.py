"""What the benchmarks share: the real data and a timer."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

import xcascade as xc

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
CHANGE = {
    "reference": (1971, 2000),
    "periods": {"near": (2021, 2050), "far": (2071, 2100)},
    "durations": ["5min", "1h"],
    "return_periods": [2, 10],
    "samples": 30,
}
GROUPS = ["spells", "autocorrelation", "depths"]
MEASURES = {
    "wet_spell_duration": "Wet spell",
    "wet_spell_amount": "Spell amount",
    "dry_spell_duration": "Dry spell",
    "intensity": "Intensity",
    "autocorrelation_step": "Lag 1",
    "autocorrelation_1h": "Lag 1 h",
    "depth_step": "Depth, step",
    "depth_1h": "Depth, 1 h",
    "depth_6h": "Depth, 6 h",
    "warm_day_peak": "Warm days",
}


def start() -> None:
    """One thread, and no warnings about the input, which is known."""
    if not DATA.is_dir():
        raise SystemExit("The benchmarks need the real data in ../shared/data.")
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", xc.InputWarning)


def best_of(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs in seconds, after one run that compiles."""
    work()
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def station(name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """The rain and the daily temperature of a file pair in stations/, such as "de_goerlitz"."""
    return tuple(xr.load_dataset(DATA / "stations" / f"{name}_{v}.nc") for v in ("pr", "tas"))


def daily_grid(
    cells: int, years: tuple[int, int] = (1971, 2100), *, lazy: bool = False
) -> xr.Dataset:
    """21 real daily model series, repeated over a grid of 5 km that is up to 110 cells wide."""
    runs = xr.load_dataset(DATA / "rcm" / "southwest_germany_7_members.nc")
    runs = runs.sel(time=slice(*map(str, years))).transpose("time", ...)
    columns = next(width for width in range(min(cells, 110), 0, -1) if cells % width == 0)
    shape = (cells // columns, columns)
    which = np.arange(cells).reshape(shape) % 21
    coords = {"lat": 47.3 + 0.045 * np.arange(shape[0]), "lon": 6 + 0.07 * np.arange(shape[1])}
    grid = xr.Dataset(coords={"time": runs.time, **coords})
    for name in ("pr", "tas"):
        series = runs[name].values.reshape(-1, 21)
        if lazy:
            values = dask.array.from_array(which, (1, -1)).map_blocks(
                _picked,
                dask.delayed(series),
                new_axis=0,
                chunks=(len(series), 1, columns),
                meta=np.empty((0, 0, 0), np.float32),
            )
        else:
            values = _picked(which, series)
        grid[name] = (("time", "lat", "lon"), values, runs[name].attrs)
    return grid


def _picked(which: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.take(series, which, axis=1)


def fitted(generator: object) -> xr.Dataset:
    """Parameters from the Görlitz record and its temperature."""
    rain, temperature = station("de_goerlitz")
    return rain.cascade.fit(temperature=temperature, generator=generator)


def row(work: str, measured: str) -> None:
    """Print a line of a Markdown table."""
    print(f"| {work} | {measured} |", flush=True)


def markdown(table: pd.DataFrame, corner: str = "") -> str:
    rows = [[corner, *map(str, table.columns)], ["---", *["--:"] * table.shape[1]]]
    rows += [[name, *row] for name, row in table.fillna("").iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def text(values: pd.DataFrame, form: str = "{:.1f}") -> pd.DataFrame:
    return values.map(form.format, na_action="ignore")


def show(table: pd.DataFrame, corner: str, form: str = "{:.1f}") -> None:
    """Print a table of numbers in Markdown."""
    print(markdown(text(table, form), corner), end="\n\n", flush=True)


def peak_gb() -> float:
    """This process's peak of memory on Linux. `getrusage` would include its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 2**20
