import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcascade as xc
from xcascade.io.grids.netcdf_files import _read_compressed

SHAPE = (288, 50, 70)
WHOLE = tuple(slice(0, size) for size in SHAPE)


def write(path, steps=SHAPE[0], dtype="f4", **storage):
    values = np.random.default_rng(0).integers(0, 3, SHAPE).astype(dtype)
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(("time", "y", "x"), SHAPE, strict=True):
            file.createDimension(dim, size)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time[:] = "minutes since 2020-01-01", 5 * np.arange(SHAPE[0])
        rain = file.createVariable("pr", dtype, ("time", "y", "x"), **storage)
        rain.units, rain[:steps] = "mm", values[:steps]
    return values


@pytest.mark.parametrize(
    "storage",
    [
        {"chunksizes": (2, 50, 70)},
        {"chunksizes": (100, 13, 33), "shuffle": False},
        {"chunksizes": (7, 41, 64), "dtype": "i2"},
        {"chunksizes": (7, 41, 64), "dtype": ">f8", "endian": "big"},
    ],
)
def test_any_box_equals_what_was_written(tmp_path, storage):
    values = write(tmp_path / "a.nc", zlib=True, **storage)
    for box in (WHOLE, (slice(3, 281), slice(2, 49), slice(5, 69))):
        np.testing.assert_array_equal(_read_compressed(tmp_path / "a.nc", "pr", box), values[box])
    found = xc.read(tmp_path / "a.nc")
    np.testing.assert_array_equal(found.pr, values)
    assert found.time[0] == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize("storage", [{"steps": 200}, {"fletcher32": True}, {"zlib": False}])
def test_other_storage_is_left_to_the_library(tmp_path, storage):
    write(tmp_path / "a.nc", **{"zlib": True, "chunksizes": (2, 50, 70)} | storage)
    assert _read_compressed(tmp_path / "a.nc", "pr", WHOLE) is None
    stored = xr.load_dataset(tmp_path / "a.nc").pr
    np.testing.assert_array_equal(xc.read(tmp_path / "a.nc").pr, stored.where(stored < 1e30))


def test_a_damaged_chunk_is_an_error(tmp_path):
    write(path := tmp_path / "a.nc", zlib=True, chunksizes=(2, 50, 70))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(xc.InputError, match=r"a\.nc"):
        xc.read(path).compute()
