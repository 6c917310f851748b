"""Maps turned into series through temporary files."""

import gc
import pickle
import shutil
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xcascade import InputError
from xcascade.chunking import long_series
from xcascade.chunking import staging as temporary
from xcascade.chunking.graph import Graph, gather_steps, iterate_blocks
from xcascade.chunking.long_series import SeriesRechunk, add_rechunk_tasks, map_series


@pytest.fixture(autouse=True)
def always_on_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(long_series, "_HELD_BYTES", 0)
    monkeypatch.setattr(long_series, "_BAND_BYTES", 2000)
    monkeypatch.setattr(long_series, "_MOST_BUNDLES", 4)
    with dask.config.set(temporary_directory=tmp_path, scheduler="synchronous"):
        yield


def sizes(length):
    cuts = st.sets(st.integers(1, length - 1), max_size=6)
    return cuts.map(lambda at: tuple(np.diff([0, *sorted(at), length]).tolist()))


@given(
    chunks=st.tuples(sizes(40), sizes(5), sizes(7)),
    tiles=st.tuples(sizes(5), sizes(7)),
    spans=st.lists(st.sets(st.integers(0, 40), min_size=2, max_size=2).map(sorted), min_size=1),
)
def test_windows_are_slices_for_any_chunks_and_tiles(chunks, tiles, spans):
    values = np.arange(40 * 5 * 7, dtype="f4").reshape(40, 5, 7)
    turning, graph = (
        SeriesRechunk(da.from_array(values, chunks), tiles, spans),
        Graph("test", spans),
    )
    add_rechunk_tasks(graph, [turning])
    start, stop = spans[-1]
    parts = {
        (0, *tile): graph.task("copy", np.copy, turning.window(tile, start, stop))
        for tile, _ in iterate_blocks(tiles)
    }
    found = graph.array("found", parts, ((stop - start,), *tiles), "f4").compute()
    np.testing.assert_array_equal(found, values[start:stop])


def counted(values, chunks, reads, fail=None):
    def read(block, block_id=None):
        reads[block_id] += 1
        if fail and block_id[0] == 3:
            raise fail
        return block

    return da.from_array(values, chunks).map_blocks(read, meta=values[:0, :0])


def as_series(values, tiles):
    return map_series(
        "copy", lambda _, series: series.astype("f4"), [values], tiles, (len(values),)
    )


def test_each_chunk_is_read_once():
    reads, values = Counter(), np.arange(600.0).reshape(60, 10)
    arrays = [counted(values, (7, 10), reads), da.from_array(values[:9, :1], 2), da.asarray(values)]

    def combine(corner, long, shared, whole):
        return (long + shared.sum() + whole[0] - corner[0]).astype("f4")

    found = map_series("combine", combine, arrays, ((3, 3, 4),), (60,))
    assert found.chunks == ((60,), (3, 3, 4))
    np.testing.assert_array_equal(found, values + 360 + [0, 1, 2, 0, 1, 2, 0, 1, 2, 3])
    assert list(reads.values()) == [1] * 9


def test_steps_in_chunks_of_their_own_are_gathered():
    values = np.arange(2400.0).reshape(600, 4)
    few = gather_steps(da.from_array(values, (1, 3)))
    assert few.chunks == ((512, 88), (3, 1))
    np.testing.assert_array_equal(few, values)


def test_too_little_room_is_refused_with_the_size(monkeypatch, tmp_path):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=4000))
    reads = Counter()
    series = as_series(counted(np.ones((60, 10)), (7, 10), reads), ((5, 5),))
    with pytest.raises(InputError, match=rf"4\.8 kB .* {tmp_path}, where 4 kB are free"):
        series.compute()
    assert len(reads) <= 1


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with dask.config.set(temporary_directory=tmp_path / "file" / "below"):
        series = as_series(da.ones((60, 10), chunks=(7, 10)), ((5, 5),))
    with pytest.raises(InputError, match=r"cannot be written to .*below.*temporary_directory="):
        series.compute()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_nothing_is_left_after_a_failure(tmp_path, failure):
    values = counted(np.ones((60, 10)), (7, 10), Counter(), failure)
    with pytest.raises(failure):
        as_series(values, ((5, 5),)).compute()
    assert not list(tmp_path.iterdir())
    gc.collect()
    assert not list(temporary._OPEN)


def test_values_move_to_the_disk_of_whoever_unpickles_them(tmp_path):
    stored = temporary.OnDisk([np.arange(5.0), np.arange(6.0).reshape(2, 3).T], str(tmp_path))
    sent = pickle.dumps(stored)
    del stored
    assert not list(temporary._OPEN)
    assert pickle.loads(sent).read(32, 4, float).tolist() == [4, 0, 3, 1]
    assert not list(temporary._OPEN)
