"""The vectorised kernels against plain ones, and on a processor without vector extensions."""

import os
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_parameters import STORED, digest

from xcascade.kernels.boxes.lists import (
    Boxes,
    Days,
    box_noise,
    empty_boxes,
    first_boxes,
    interleave,
    respace,
)
from xcascade.kernels.boxes.prune import prune
from xcascade.kernels.noise import derive
from xcascade.kernels.series.wet import wet_steps
from xcascade.kernels.splits.classes import two_into_three

seeds = st.integers(0, 2**32)


def boxes(seed, size):
    rng = np.random.default_rng(seed)
    place = np.cumsum(rng.choice([1, 1, 2, 5], size)).astype(np.int32)
    return Boxes(place, rng.uniform(0.01, 9, size).astype("f4"), (place // 192).astype(np.uint32))


def test_the_hash_is_splitmix64():
    # The first outputs of the reference implementation for the seed 0.
    wanted = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [derive(np.uint64(0), i) for i in range(3)] == wanted


@given(seeds, st.integers(0, 70))
def test_the_hash_in_lanes_is_the_plain_one_and_stays_in_its_array(seed, size):
    given, out = boxes(seed, size), np.zeros(size + 8, np.uint32)
    keys = np.random.default_rng(seed).integers(2**64, size=2, dtype=np.uint64)
    days = Days(np.arange(2, dtype=np.int32), *[np.zeros(2)] * 5, keys)
    box_noise(days, given, 192, 4, out)
    wanted = [derive(keys[p // 192], (5 << 16) + p % 192 - 1) >> 32 for p in given.place.tolist()]
    assert out.tolist() == wanted + [0] * 8


@given(
    seeds,
    st.sampled_from([0, 1, 7, 8, 9, 17, 100, 1030]),
    st.lists(st.integers(1, 32), min_size=1, max_size=3),
    st.lists(st.integers(0, 5), min_size=4, max_size=4),
)
def test_pruning_keeps_heavy_groups_and_the_wet_boxes_beside_them(seed, size, spans, halos):
    given, out = boxes(seed, size), empty_boxes(size)
    given.volume[:] = np.ceil(given.volume)
    limits, halos = np.float32(spans) * 3 + 5, np.uint8(halos).reshape(2, 2)
    heavy, wet = set(), set(given.place.tolist())
    for span, limit in zip(spans, limits, strict=True):
        for first in wet:
            inside = (first <= given.place) & (given.place < first + span)
            if given.volume[inside].sum() >= limit:
                heavy.update(given.place[inside].tolist())
    kept, inner = set(heavy), set()
    for box in heavy:
        for sign, halo in zip((-1, 1), halos[:, box % 2].tolist(), strict=True):
            kept.update(takewhile(wet.__contains__, range(box, box + sign * (halo + 1), sign)))
            inner.update(takewhile(wet.__contains__, range(box, box + sign * halo, sign)))
    count = prune(given, np.int32(spans), limits, halos, False, out)
    for got, values in zip(first_boxes(out, count), given, strict=True):
        np.testing.assert_array_equal(got, values[np.isin(given.place, list(kept))])
    assert prune(given, np.int32(spans), limits, halos, True, out) == count
    assert set(out.place[:count][out.volume[:count] > 0].tolist()) == inner


@given(seeds, st.integers(0, 200), st.floats(0, 1))
def test_interleaving_undoes_a_parting(seed, size, share):
    given, out = boxes(seed, size), empty_boxes(size)
    few = given.volume < 9 * share
    parts = (Boxes(*(values[chosen] for values in given)) for chosen in (~few, few))
    assert interleave(*parts, out) == size
    np.testing.assert_array_equal(out, given)


@given(seeds, st.integers(0, 300))
def test_boxes_of_7_5_minutes_are_thirds_summed_in_pairs(seed, size):
    given, fast, plain = boxes(seed, size), empty_boxes(2 * size + 1), empty_boxes(2 * size + 1)
    fast = first_boxes(fast, two_into_three(given, fast))
    for got, wanted in zip(fast, first_boxes(plain, respace(given, 2, 3, plain)), strict=True):
        np.testing.assert_array_equal(got, wanted)
    naive = np.bincount(given.place, given.volume, 1920).repeat(3).reshape(-1, 2).sum(axis=1) / 3
    np.testing.assert_allclose(np.bincount(fast.place, fast.volume, naive.size), naive, rtol=1e-6)


@pytest.mark.parametrize("order", "CF")
@given(seeds, st.sampled_from([1, 2, 24, 96]), st.integers(1, 11))
def test_wet_steps_are_those_above_zero(order, seed, per_day, cells):
    values = np.random.default_rng(seed).choice([0, 0, 1.5, np.nan], (5 * per_day, cells))
    values[per_day : 2 * per_day, 0] = np.nan
    wet, missing = wet_steps(values.astype("f4", order=order), per_day, 0, gaps=False)
    np.testing.assert_array_equal(wet.step, np.nonzero(values.T > 0)[1])
    np.testing.assert_array_equal(np.diff(wet.start), (values > 0).sum(axis=0))
    np.testing.assert_array_equal(missing, np.isnan(values.T).reshape(cells, 5, -1).sum(axis=2))


def test_the_same_bits_without_vector_extensions(tmp_path):
    paths = [str(STORED / f"format1_{name}.nc") for name in ("coherent", "adaptive")]
    code = f"from test_parameters import digest; print(*map(digest, {paths}))"
    tests = Path(__file__).parents[1]
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    plain["PYTHONPATH"] = os.pathsep.join([str(tests), str(tests.parent)])
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tests / "generators",
        env=os.environ | plain,
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == [digest(path) for path in paths]
