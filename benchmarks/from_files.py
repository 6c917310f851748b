"""The cost of working from providers' files: python benchmarks/from_files.py [options]

Archives hold one compressed map for each step, filled with real series by ../shared/tools. Every
figure is the CPU time of a process of its own, after a small run that compiles. A plain read is
`xarray.load_dataset` on each file in turn.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import psutil
import xarray as xr
from common import DATA, fitted, peak_gb, start

import xcascade as xc

CHANGE = {
    "reference": (1971, 2000),
    "periods": {"far": (2071, 2100)},
    "durations": ["5min", "1h"],
    "return_periods": [2, 10],
    "samples": 2,
}
# In-memory runs take so many cells at a time.
HELD_CELLS = 3600


def archive(folder, kind, *options):
    """Write an archive unless it is there, and return its files."""
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        tool = DATA.parent / "tools" / "archives.py"
        subprocess.run([sys.executable, tool, kind, partial, *map(str, options)], check=True)
        partial.rename(folder)
    return sorted(folder.glob("*.nc"))


def alone(work, *arguments):
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(work, arguments)


def cpu(work):
    begin = time.process_time()
    work()
    return time.process_time() - begin


def plain_read(files):
    xr.load_dataset(files[0], decode_times=False)
    return cpu(lambda: [xr.load_dataset(file, decode_times=False).sizes for file in files])


def _warm_up(files, params, rows=1):
    few = xc.read(files).isel(time=slice(366), lat=slice(rows))
    years = {"reference": (1971, 1971), "periods": {"same": (1971, 1971)}, "min_years": 0}
    few.cascade.extreme_change(params, **CHANGE | years).compute()


def _band(files):
    """The rows that memory holds, and their share of the grid. All cells are alike."""
    data = xc.read(files)
    band = data.isel(lat=slice(HELD_CELLS // data.sizes["lon"]))
    return band, band.sizes["lat"] / data.sizes["lat"]


def change_in_memory(files, params):
    start()
    _warm_up(files, params)
    band, share = _band(files)
    band = band.compute()
    return cpu(lambda: band.cascade.extreme_change(params, **CHANGE)) / share


def change_from_files(files, params):
    start()
    _warm_up(files, params)
    return cpu(lambda: xc.read(files).cascade.extreme_change(params, **CHANGE).compute()), peak_gb()


def change_on_workers(files, params):
    """From files and in memory, in CPU time of the scheduler and of both workers."""
    from distributed import Client, LocalCluster, wait

    start()
    # A cluster's watch over itself costs by the clock, not by the work.
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s"}
    dask.config.set({f"distributed.{name}": value for name, value in quiet.items()})
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:

        def spent():
            theirs = client.run(lambda: sum(psutil.Process().cpu_times()[:2]))
            return time.process_time() + sum(theirs.values())

        _warm_up(files, params, rows=16)  # enough tiles for both workers
        before = spent()
        xc.read(files).cascade.extreme_change(params, **CHANGE).compute()
        seconds, peak = spent() - before, max(client.run(peak_gb).values())
        band, share = _band(files)
        wait(band := band.chunk(time=-1, lat=3).persist())
        before = spent()
        band.cascade.extreme_change(params, **CHANGE).compute()
        return seconds, peak, (spent() - before) / share


def change(folder, side, workers):
    files, params = archive(folder / f"cordex{side}", "cordex", "--cells", side), fitted("classes")
    read, held = alone(plain_read, files), alone(change_in_memory, files, params)
    runs = {"one thread": (*alone(change_from_files, files, params), held)}
    if workers:
        runs["two workers"] = change_on_workers(files, params)
    for name, (seconds, peak, memory) in runs.items():
        print(
            f"change maps, {side**2:,} cells, {name}: {seconds:.1f} s, which is {memory:.1f} s in "
            f"memory and {(seconds - memory) / read:.2f} plain reads of {read:.1f} s; {peak:.2f} GB"
        )


def fit_from_files(files, generator, coarse):
    def work(files):
        radar = xc.read(files)
        if coarse:
            radar = radar.cascade.coarsen_to(
                radar.pr.isel(time=0, lat=slice(2, None, 5), lon=slice(2, None, 5))
            )
        return radar.cascade.fit(generator=generator, pool="all").compute()

    start()
    work(files[:1])
    return cpu(lambda: work(files)), peak_gb()


def fit(folder, days, tiles):
    files = archive(folder / f"radar{days}x{tiles}", "radar", "--days", days, "--tiles", tiles)
    for coarse in (True, False):
        read = alone(plain_read, files)
        for generator in ("classes", "adaptive"):
            seconds, peak = alone(fit_from_files, files, generator, coarse)
            print(
                f"fit {generator}, {days} days, {'5 km' if coarse else '1 km'}: {seconds:.1f} s, "
                f"{seconds / read:.2f} plain reads of {read:.1f} s; {peak:.2f} GB"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=[38, 120], help="380 takes 45 GB")
    parser.add_argument("--days", type=int, default=44, help="of radar; 0 for none")
    parser.add_argument("--tiles", type=int, default=2, help="of 190 x 228 km along each side")
    parser.add_argument("--workers", action="store_true", help="also on a cluster of two")
    parser.add_argument("--folder", type=Path, help="where to keep the archives for the next time")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    start()
    with tempfile.TemporaryDirectory() as name:
        folder = options.folder or Path(name)
        for side in options.sides:
            change(folder, side, options.workers)
        if options.days:
            fit(folder, options.days, options.tiles)


if __name__ == "__main__":
    main()
