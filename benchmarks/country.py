"""The whole job for a country, on two Dask workers: python benchmarks/country.py FOLDER [--runs 12]

The files are laid out as providers store them, by ../shared/tools: real series repeated over a
grid, good for speed and memory only. The runs are hard links to one run of 1971-2100, under other
names. FOLDER needs about 5 GB for them, and 8 GB of temporary data for each run.
"""

import argparse
import sys
import time
from pathlib import Path

import geopandas
import psutil
import shapely
from common import DATA, peak_gb
from distributed import Client, LocalCluster

from xcascade.cli import main as xcascade

SIDE = 120  # cells of 5 km
WEST, SOUTH, EAST, NORTH = 5.96, 47.47, 14.37, 52.88
CHANGE = "--periods near=2021-2050,far=2071-2100 --durations 5min,1h --return-periods 2,10 --trend"


def write_inputs(folder):
    sys.path.append(str(DATA.parent / "tools"))
    import archives

    archives.radar(folder / "radar", days=44, tiles=3)
    archives.SPANS = {"historical": range(1971, 2006, 5), "rcp85": range(2006, 2101, 5)}
    archives.cordex(folder / "run", cells=SIDE)
    width, height = (EAST - WEST) / 3, (NORTH - SOUTH) / 3
    corners = [(WEST + i * width, SOUTH + j * height) for i in range(3) for j in range(3)]
    for name, share in (("states", 1), ("catchments", 0.3)):
        boxes = [shapely.box(x, y, x + share * width, y + share * height) for x, y in corners]
        regions = geopandas.GeoDataFrame({"name": list("ABCDEFGHI")}, geometry=boxes, crs=4326)
        regions.to_file(folder / f"{name}.gpkg")


def link_runs(folder, runs):
    (linked := folder / f"runs{runs}").mkdir(exist_ok=True)
    for number in range(runs):
        for file in (folder / "run").iterdir():
            link = linked / file.name.replace("Made-Up_v1", f"Copy{number}_v1")
            if not link.exists():
                link.hardlink_to(file)
    return linked


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--samples", type=int, default=3)
    options = parser.parse_args()
    folder = options.folder
    if not (folder / "catchments.gpkg").exists():
        write_inputs(folder)
    # The run's own past stands in for a gridded observation, such as HYRAS.
    observed = [f"--observed {folder}/run/{name}_*historical*" for name in ("pr", "tas")]
    ensemble = (
        f"ensemble {link_runs(folder, options.runs)} -p {folder}/params.nc {CHANGE} "
        f"--samples {options.samples} {' '.join(observed)}"
    )
    steps = {
        "fit of 9 regions from radar": f"fit {folder}/radar -t {folder}/run/tas_*20160101* "
        f"--coarsen-to {folder}/run/pr_*20160101* --generator adaptive "
        f"--regions {folder}/states.gpkg -o {folder}/params.nc",
        "bias and change maps": f"{ensemble} -o {folder}/maps.zarr",
        "bias and change of 9 catchments": f"{ensemble} --regions {folder}/catchments.gpkg "
        f"-o {folder}/catchments.nc",
    }
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:

        def cpu_minutes():
            workers = client.run(lambda: sum(psutil.Process().cpu_times()[:2]))
            return (time.process_time() + sum(workers.values())) / 60

        for name, line in steps.items():
            clock, cpu = time.perf_counter(), cpu_minutes()
            common = ["--scheduler", cluster.scheduler_address, "--overwrite", "--quiet"]
            if xcascade([*line.split(), *common]):
                sys.exit(f"The {name} failed.")
            print(
                f"== {name}: {(time.perf_counter() - clock) / 60:.1f} min on the clock, "
                f"{cpu_minutes() - cpu:.1f} core-minutes; a worker's peak so far "
                f"{max(client.run(peak_gb).values()):.2f} GB, the scheduler's {peak_gb():.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
