"""Private parts of other libraries. A failure here means: mend `xcascade/_foreign.py`."""

import gc

import dask
import numba
import numpy as np
import xarray as xr
from dask.task_spec import Task

from xcascade import _foreign


def doubled(value):
    return 2 * value


def test_numba_loads_what_was_saved_under_the_same_stamp_only(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    hits = []
    for stamp in "aab":
        compiled = _foreign.cache_by_stamp(numba.njit(doubled), stamp)
        assert compiled(4) == 8
        hits.append(sum(compiled.stats.cache_hits.values()))
    assert hits == [0, 1, 0]


def test_numba_counts_trailing_zeros():
    zeros = _foreign.trailing_zeros_intrinsic()
    assert numba.njit(lambda bits: zeros(bits))(np.uint32(0b101000)) == 3


def test_dask_turns_tuples_into_tasks():
    nodes = _foreign.task_nodes({"a": 2, "b": (doubled, "a")})
    assert isinstance(nodes["b"], Task)
    assert nodes["b"].dependencies == {"a"}
    assert dask.get(nodes, "b") == 4


def test_xarray_tells_loaded_values_from_those_on_disk(tmp_path):
    xr.Dataset({"a": ("x", [1.0, 2.0])}).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", engine="netcdf4") as stored:
        assert not _foreign.in_memory(stored.a.variable)
        assert _foreign.in_memory(stored.a.load().variable)


def test_the_lock_is_the_one_that_xarray_reads_under(tmp_path):
    xr.Dataset({"a": 1.0}).to_netcdf(tmp_path / "a.nc")
    store = xr.backends.NetCDF4DataStore.open(tmp_path / "a.nc")
    assert store.lock is _foreign.netcdf_lock()
    store.close()


def test_a_kernel_that_another_calls_gets_no_machine_code_of_its_own():
    inner = _foreign.jit_with_light_calls(lambda value, factor=2: factor * value)
    outer = _foreign.jit_with_light_calls(lambda x: inner(x) + inner(1, factor=x) + inner(0.5, 4))
    assert outer(5) == 17
    assert not inner.signatures
    assert inner(4, 3) == 12
    assert gc.isenabled()


def test_compiled_code_is_called_by_its_address():
    halved = _foreign.jit_with_light_calls(lambda values, i: values[i] / 2)
    call = _foreign.call_without_gil(halved, (numba.float64[:], numba.int64))
    assert numba.njit(lambda values: call(values, 1))(np.array([1.0, 5.0])) == 2.5
