"""What a killed run and a full disk leave behind."""

import errno
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import matplotlib.pyplot  # noqa: F401 (writes its list of fonts while there is room)
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_maps import change

from xcascade import InputError
from xcascade.io.write import save_figure, write
from xcascade.io.writers import files, zarr_store

WRITER = """
import sys
from pathlib import Path
from xcascade.io.writers.files import write_atomically

with write_atomically(Path(sys.argv[1]), False) as partial:
    partial.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""
SMALL = xr.Dataset({"depth": ("place", [1.0])})


def hidden(folder):
    return sorted(path.name for path in folder.glob(".*"))


def test_a_live_run_keeps_its_partial_file_and_a_killed_one_does_not(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "slow.nc"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        write(SMALL, tmp_path / "first.csv")
        assert [path.read_text() for path in tmp_path.rglob("file.partial")] == ["half"]
        writer.kill()
    assert hidden(tmp_path)
    write(SMALL, tmp_path / "second.zarr")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.csv", "second.zarr"]


def test_an_interrupt_leaves_nothing_and_spares_another_writer(tmp_path):
    with files.write_atomically(tmp_path / "outer.txt", False) as outer:
        outer.write_text("whole")
        with (
            pytest.raises(KeyboardInterrupt),
            files.write_atomically(tmp_path / "x", False) as inner,
        ):
            inner.touch()
            raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_without_a_lock_to_ask_only_old_leftovers_go(tmp_path):
    released, elsewhere = (
        tmp_path / ".a.nc.0123abcd.partial",
        tmp_path / ".xcascade-0.0123abcd.partial",
    )
    foreign = tmp_path / ".thesis.partial"
    released.touch(), foreign.touch(), elsewhere.mkdir()
    files.remove_leftovers(tmp_path)
    assert len(hidden(tmp_path)) == 3
    for path in (released, elsewhere, foreign):
        os.utime(path, (0, 0))
    files.remove_leftovers(tmp_path)
    assert hidden(tmp_path) == [foreign.name]


def test_a_disk_without_locks_is_written_to_and_keeps_live_files(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with files.write_atomically(tmp_path / "outer.txt", False) as outer:
        outer.write_text("whole")
        write(SMALL, tmp_path / "inner.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["inner.csv", "outer.txt"]


def test_the_successor_of_a_deleted_store_does_not_stay(tmp_path, monkeypatch):
    write(SMALL, tmp_path / "x.zarr")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(zarr_store, "_finish", None)
        write(SMALL + 1, tmp_path / "x.zarr", overwrite=True)
    (tmp_path / "x.zarr").rename(tmp_path / "moved.zarr")
    write(SMALL + 2, tmp_path / "x.zarr")
    assert xr.load_dataset(tmp_path / "x.zarr").depth == 3 and not hidden(tmp_path)


@contextmanager
def no_room():
    """Writes past 20 kB fail in the system, as on a full disk, whatever library makes them."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # An import would leave its cached bytecode cut short, and break every later run.
    with mock.patch.object(sys, "dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    "suffix", [".nc", ".zarr", ".csv", ".dat", ".dfs0", ".tif", ".gpkg", ".png"]
)
def test_a_full_disk_is_named_in_one_line(suffix, tmp_path):
    values, path = np.random.default_rng(0).random(14_400), tmp_path / f"out{suffix}"
    if suffix in (".tif", ".gpkg", ".png"):
        axis = np.arange(40) / 10
        data = change(xr.DataArray(values[:1600].reshape(40, 40), {"lat": axis, "lon": axis}))
    else:
        time = pd.date_range("2001", periods=values.size, freq="5min")
        data = xr.Dataset({"pr": ("time", values**9, {"units": "mm"})}, {"time": time}).chunk()
    with (
        pytest.raises(InputError, match=rf"^\S*out\{suffix} cannot be written: the disk.*$"),
        no_room(),
    ):
        if suffix == ".png":
            save_figure(lambda result: result.cascade.plot_change(), data, path, False)
        else:
            write(data, path)
    if suffix == ".zarr":
        write(data, path)
        xr.testing.assert_equal(xr.load_dataset(path), data)
    else:
        assert not list(tmp_path.iterdir())


def test_another_error_is_not_blamed_on_the_disk(tmp_path):
    with pytest.raises(RuntimeError), files.write_atomically(tmp_path / "x", False) as partial:
        partial.write_text("half")
        raise RuntimeError
