"""Fitting from files that hold a map a step: one read, whatever the number of passes."""

import shutil
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr

import xcascade as xc
from xcascade.disaggregation import fit
from xcascade.disaggregation import fit as wet_record
from xcascade.generators.adaptive.generator import AdaptiveGenerator
from xcascade.io.grids import netcdf_files, stack

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

DAYS = 120


@pytest.fixture(scope="module")
def record(radar):
    return radar[0].isel(time=slice(120 * 288, (120 + DAYS) * 288)), radar[1]


@pytest.fixture(scope="module")
def files(record, tmp_path_factory):
    folder = tmp_path_factory.mktemp("radar")
    for day in range(0, DAYS, 10):
        part = record[0].isel(time=slice(day * 288, (day + 10) * 288))
        part.to_netcdf(folder / f"{day:03}.nc", encoding={"pr": {"chunksizes": (288, 3, 4)}})
    return folder


@pytest.fixture
def reads(monkeypatch, tmp_path):
    """How often each step of each file was read, of a record that counts as large."""
    counts, load = Counter(), netcdf_files._load_piece

    def counted(piece, key):
        counts.update((piece.path.name, step) for step in range(piece.steps)[key[0]])
        return load(piece, key)

    monkeypatch.setattr(netcdf_files, "_load_piece", counted)
    monkeypatch.setattr(stack, "CHUNK_BYTES", 288 * 12 * 4 * 7)
    with dask.config.set(temporary_directory=tmp_path):
        yield counts
    assert not list(tmp_path.iterdir())


def in_small_pieces(monkeypatch):
    monkeypatch.setattr(fit, "_HELD_VALUES", 0)
    monkeypatch.setattr(fit, "_TASK_VALUES", 2**16)
    monkeypatch.setattr(wet_record, "_STEPS_TAKEN", 4000)
    monkeypatch.setattr(wet_record, "_STEPS_AT_ONCE", 1500)


@pytest.mark.parametrize(
    ("generator", "pool"), [("classes", None), ("classes", "lon"), ("adaptive", "all")]
)
def test_a_fit_reads_each_step_once(record, files, reads, monkeypatch, generator, pool):
    options = {"temperature": record[1], "generator": generator, "pool": pool}
    expected = record[0].cascade.fit(**options)
    in_small_pieces(monkeypatch)
    lazy = xc.read(files).cascade.fit(**options)
    reads.clear()
    xr.testing.assert_equal(lazy.compute(), expected)
    assert list(reads.values()) == [1] * DAYS * 288


def test_without_room_a_fit_says_so_and_reads_again(record, files, reads, monkeypatch):
    expected = record[0].cascade.fit(pool="all")
    in_small_pieces(monkeypatch)
    usage = shutil.disk_usage(files)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.warns(xc.InputWarning, match="each of 2 passes, because 367 kB of temporary"):
        lazy = xc.read(files).cascade.fit(pool="all")
    reads.clear()
    xr.testing.assert_equal(lazy.compute(), expected)
    assert set(reads.values()) == {2}


def test_a_large_pool_is_sampled_alike_for_any_chunks(radar, monkeypatch):
    seen, count = [], AdaptiveGenerator._count_outcomes

    def counted(self, record, known):
        seen.append(record.wet_days.size)
        return count(self, record, known)

    monkeypatch.setattr(AdaptiveGenerator, "_count_outcomes", counted)
    monkeypatch.setattr(AdaptiveGenerator, "enough_wet_days", 1000)
    options = {"temperature": radar[1], "generator": "adaptive", "pool": "all"}
    whole = radar[0].cascade.fit(**options)
    wet_days = (radar[0].pr.values.reshape(-1, 288, 12).sum(axis=1) >= 0.1).sum()
    assert wet_days > 4000
    np.testing.assert_allclose(whole["wet_days"], wet_days, rtol=0.01)
    assert 650 < sum(seen) < 1350
    monkeypatch.setattr(fit, "_TASK_VALUES", 2**19)
    pieces = radar[0].chunk(time=288 * 211, lat=2)
    xr.testing.assert_equal(pieces.cascade.fit(**options).compute(), whole)
