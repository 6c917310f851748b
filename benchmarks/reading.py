"""Opening and fitting archives of one file a day, and reading a long table.

python benchmarks/reading.py
"""

import multiprocessing
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
from common import peak_gb, start, station

import xcascade as xc

FILES = (200, 2000)


def write_days(folder: Path, shape: tuple[int, int], rain: np.ndarray | None) -> list[Path]:
    """Files laid out like RADKLIM's. Each cell has the Görlitz record from another day on."""
    paths = [folder / f"{shape[0]}_{day:04d}.nc" for day in range(max(FILES))]
    for day, path in enumerate(paths):
        with netCDF4.Dataset(path, "w") as file:
            for name, size in zip(("time", "y", "x"), (288, *shape), strict=True):
                file.createDimension(name, size)
                file.createVariable(name, "f8", name)[:] = np.arange(size)
            file["time"].units = "minutes since 2001-01-01"
            file["time"][:] = 5 * (288 * day + np.arange(288))
            dims = ("time", "y", "x")
            values = file.createVariable("RR", "f4", dims, "zlib", chunksizes=(1, *shape))
            values.units = "kg m-2"
            if rain is not None:
                values[:] = rain[day : day + np.prod(shape)].T.reshape(288, *shape)
    return paths


def measured(paths: list[Path], fit: bool) -> tuple[float, float]:
    """CPU seconds and the peak of memory in MB, in a process of its own."""
    start()
    for files in (paths[:100], paths):  # The first round compiles and imports.
        begin = time.process_time()
        data = xc.read(files)
        if fit:
            data.cascade.fit(pool="all").compute()
    return time.process_time() - begin, 1024 * peak_gb()


def main() -> None:
    start()
    gauge = station("de_goerlitz")[0].pr
    days = gauge.values.reshape(-1, 288)[-6000:]
    context = multiprocessing.get_context("forkserver")
    with tempfile.TemporaryDirectory() as name, context.Pool(1, maxtasksperchild=1) as pool:
        for title, shape, rain in (("open", (1100, 900), None), ("fit", (20, 20), days)):
            paths = write_days(Path(name), shape, rain)
            for count in FILES:
                seconds, peak = pool.apply(measured, (paths[:count], rain is not None))
                print(f"{title} {count:,} files of {shape}: {seconds:.1f} s, {peak:.0f} MB")
        gauge.to_series().rename("pr (mm)").to_csv(table := Path(name) / "gauge.csv")
        for title, work in (
            ("xc.read", lambda: xc.read(table)),
            ("pandas.read_csv", lambda: pd.read_csv(table, parse_dates=["time"])),
        ):
            begin = time.process_time()
            work()
            print(f"{title}, {gauge.size:,} rows: {time.process_time() - begin:.1f} s")


if __name__ == "__main__":
    main()
