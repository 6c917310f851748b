"""Whole jobs on files that hold a map a day: the bits of a run in memory, from one read."""

import shutil
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xcascade as xc
from xcascade.chunking import long_series
from xcascade.extremes import change
from xcascade.io.grids import netcdf_files, stack
from xcascade.io.write import write
from xcascade.io.writers import estimate, zarr_store

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

CHANGE = {
    "reference": (2001, 2003),
    "periods": {"late": (2004, 2006)},
    "min_years": 0,
    "durations": [60],
    "return_periods": [2],
    "samples": 1,
}
DAYS, CELLS = 2191, 12


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, time = tmp_path_factory.mktemp("runs"), pd.date_range("2001", "2006-12-31")
    coords = {"time": time, "lat": 50 + np.arange(3) / 20, "lon": 8 + np.arange(4) / 14}
    for member in (1, 2):
        rain = np.random.default_rng(member).gamma(0.4, 6, (DAYS, 3, 4)).astype("f4")
        for name, values, units in (("pr", rain, "mm"), ("tas", 5 + rain / 4, "degC")):
            field = xr.DataArray(values, coords, list(coords), name, {"units": units})
            for experiment, a, b in (("historical", "2001", "2003"), ("rcp85", "2004", "2006")):
                run = f"EUR-11_GCM_{experiment}_r{member}i1p1_RCM_v1"
                field.sel(time=slice(a, b)).to_netcdf(
                    folder / f"{name}_{run}_day_{a}0101-{b}1231.nc",
                    encoding={name: {"chunksizes": (1, 3, 4), "zlib": True}},
                )
    return folder


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, tmp_path):
    monkeypatch.setattr(long_series, "_HELD_BYTES", 0)
    monkeypatch.setattr(long_series, "_BAND_BYTES", 50_000)
    monkeypatch.setattr(stack, "_LEAST_BYTES", 0)
    monkeypatch.setattr(change, "_TILE_CELLS", 4)
    (tmp_path / "temporary").mkdir()
    with dask.config.set(temporary_directory=tmp_path / "temporary"):
        yield
    assert not [path for path in (tmp_path / "temporary").glob("*") if path.is_file()]


@pytest.fixture
def reads(monkeypatch):
    """How often each map of each file was read."""
    counts, load = Counter(), netcdf_files._load_piece

    def counted(piece, key):
        counts.update((piece.path.name, day) for day in range(piece.steps)[key[0]])
        return load(piece, key)

    monkeypatch.setattr(netcdf_files, "_load_piece", counted)
    return counts


def run_of(folder):
    return xc.read(folder / "*r1i1p1*")


JOBS = {
    "change": lambda data, params: data.cascade.extreme_change(params, **CHANGE),
    "pooled": lambda data, params: data.cascade.extreme_change(params, radius=8, **CHANGE),
    "series": lambda data, params: data.cascade.disaggregate(params, step="1h"),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_job_reads_each_map_once(folder, params, reads, job):
    lazy = JOBS[job](run_of(folder), params)
    expected = JOBS[job](run_of(folder).compute(), params)
    reads.clear()
    xr.testing.assert_equal(lazy.compute(), expected)
    assert list(reads.values()) == [1] * 2 * DAYS


def test_an_adjusted_ensemble_is_lazy_and_reads_each_map_once(folder, params, reads):
    observed = run_of(folder).compute().isel(lat=slice(None, None, -1))
    options = CHANGE | {"observed": observed, "observed_years": (2001, 2006)}
    reads.clear()
    maps = xc.ensemble_change(folder, params, **options)
    assert len(reads) < 4 * DAYS  # only a look at the units
    reads.clear()
    assert maps.compute().change.notnull().all()
    assert list(reads.values()) == [1] * 4 * DAYS


def test_an_ensemble_in_batches_reads_each_map_once(folder, params, reads, tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_store, "_BATCH", 1)
    maps, batches = xc.ensemble_change(folder, params, **CHANGE), []
    reads.clear()
    write(maps, tmp_path / "maps.zarr", report=batches.append)
    assert len(batches) > 3
    assert list(reads.values()) == [1] * 4 * DAYS
    written = xr.load_dataset(tmp_path / "maps.zarr")
    np.testing.assert_array_equal(written["change"], maps["change"])


def test_scenarios_share_one_read_of_their_historical_run(folder, params, reads, tmp_path):
    for file in folder.glob("*r1i1p1*"):
        for scenario in ("rcp45", "rcp85"):
            shutil.copy(file, tmp_path / file.name.replace("rcp85", scenario))
    maps = xc.ensemble_change(tmp_path / "*.nc", params, **CHANGE)
    reads.clear()
    maps.compute()
    assert list(reads.values()) == [1] * 2 * (DAYS + 1096)


@pytest.mark.parametrize("to_store", [False, True])
def test_room_is_checked_for_all_members_at_once(
    folder, params, reads, tmp_path, monkeypatch, to_store
):
    maps = xc.ensemble_change(folder, params, **CHANGE)
    assert 4 * 4 * DAYS * CELLS == 420_672
    assert "Temporary data: 421 kB\n" in estimate.estimate_size(maps, tmp_path, 1)
    usage = shutil.disk_usage(tmp_path)._replace(free=400_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(xc.InputError, match="421 kB of temporary data do not fit"):
        write(maps, tmp_path / "maps.zarr") if to_store else maps.compute()


def interrupted(data, path, monkeypatch, after, **options):
    def report(text):
        if text.startswith(f"{after} of"):
            raise KeyboardInterrupt

    monkeypatch.setattr(zarr_store, "_BATCH", 1)
    with pytest.raises(KeyboardInterrupt):
        write(data, path, report=report, **options)


def test_a_resumed_run_has_the_same_bits(folder, params, reads, tmp_path, monkeypatch):
    path = tmp_path / "maps.zarr"
    interrupted(JOBS["change"](run_of(folder), params), path, monkeypatch, 1)
    maps = JOBS["change"](run_of(folder), params)
    reads.clear()
    write(maps, path)
    assert set(reads.values()) == {1}
    xr.testing.assert_equal(xr.load_dataset(path), maps.compute())


def counting(*names):
    values = np.arange(6.0).reshape(2, 3)
    variables = {name: (("a", "b"), values + 10 * i) for i, name in enumerate(names)}
    return xr.Dataset(variables, attrs={"title": "Synthetic", "names": len(names)}).chunk(b=1)


@pytest.mark.parametrize("begun", ["unfinished1.zarr", "unfinished2.zarr"])
def test_an_earlier_store_gains_new_variables(tmp_path, begun):
    path = shutil.copytree(Path(__file__).parents[1] / "stored" / begun, tmp_path / "x.zarr")
    first = (path / "depth" / "0.0").stat().st_mtime_ns
    now = counting("depth", "upper").assign_coords(place=("b", [4, 5, 6]))
    write(now, path, identity={"seed": 1})
    xr.testing.assert_equal(xr.load_dataset(path), now.compute())
    assert xr.open_dataset(path).attrs == now.attrs
    assert (path / "depth" / "0.0").stat().st_mtime_ns == first
    assert sorted(child.name for child in tmp_path.iterdir()) == ["temporary", "x.zarr"]


@pytest.mark.parametrize(
    "now",
    [counting("other"), counting("depth").assign(row=("a", np.array([1.0, 2]))).chunk(a=1)],
)
def test_an_earlier_store_with_other_tiles_is_filled_anew(tmp_path, now):
    path = shutil.copytree(
        Path(__file__).parents[1] / "stored/unfinished1.zarr", tmp_path / "x.zarr"
    )
    write(now, path, identity={"seed": 1})
    xr.testing.assert_identical(xr.load_dataset(path, consolidated=False), now.compute())


def test_workers_give_the_bits_of_threads(folder, params, tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_store, "_BATCH", 30)
    maps = JOBS["pooled"](run_of(folder), params)
    expected = maps.compute()
    # Workers in this process still pickle what they send over TCP, and share its compiled code.
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, **options)
    with cluster, Client(cluster):
        xr.testing.assert_equal(maps.compute(), expected)
        write(maps, tmp_path / "maps.zarr")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "maps.zarr"), expected)
