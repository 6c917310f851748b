import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade import synthetic
from xcascade.kernels.series.characteristics import MEASURES, pair_sums
from xcascade.resample import network as network_search
from xcascade.resample.network import anneal_network

pytestmark = pytest.mark.filterwarnings("ignore:Some classes")


@pytest.fixture(scope="module")
def observed():
    rain = synthetic.composite((2001, 2004), shape=(1, 3), spacing=7)[0]
    rain = rain.coarsen(time=3, coord_func="min").sum().isel(lat=0)
    rain.pr[5000:9000, 1] = np.nan
    return rain.assign_coords(station=("lon", list("abc"))).swap_dims(lon="station")


@pytest.fixture(scope="module")
def fine(observed):
    days = observed.coarsen(time=96, coord_func="min").reduce(np.sum)
    return days.cascade.disaggregate(observed.cascade.fit(), samples=2, step="15min")


@pytest.fixture(scope="module")
def annealed(fine, observed):
    return anneal_network(fine, observed, sweeps=30)


def by_day(data):
    return data.pr.transpose("sample", "station", "time").values.reshape(6, -1, 96).astype(float)


def test_stations_come_closer_to_the_observed(observed, fine, annealed):
    given = {"before": fine, "after": annealed}
    scores = observed.cascade.validate(simulated=given, measures="spatial")
    for name in ("joint_occurrence", "correlation"):
        before, after = abs(scores[f"{name}_difference"])
        assert (after < 0.8 * before).all()
    assert annealed.spatial_coherence.startswith("annealed")
    assert annealed.pr.dims == fine.pr.dims


def test_days_keep_their_amounts_and_classes_keep_their_patterns(fine, annealed):
    np.testing.assert_allclose(by_day(annealed).sum(2), by_day(fine).sum(2), rtol=1e-6)
    unchanged = 0
    for before, after in zip(by_day(fine), by_day(annealed), strict=True):
        unchanged += np.array_equal(before, after, equal_nan=True)
        amount = before.sum(axis=1)
        wet = np.r_[False, amount > 0.0999, False]
        classes = {}
        for day in np.flatnonzero(wet[1:-1]):
            key = wet[day], wet[day + 2], np.floor(np.log2(amount[day] + 1e-4))
            classes.setdefault(key, []).append(day)
        for days in classes.values():
            marks = [np.sort(rain[days] @ np.arange(96) / amount[days]) for rain in (before, after)]
            np.testing.assert_allclose(*marks, atol=1e-3)
    assert unchanged == 2  # The first station of each sample.


@given(st.integers(0, 10**6))
def test_running_sums_equal_those_of_the_result(seed):
    rng = np.random.default_rng(seed)
    days = (rng.exponential(0.5, (3, 40, 12)) * (rng.random((3, 40, 12)) < 0.3)).astype("f4")
    days[rng.random((3, 40)) < 0.1] = np.nan
    job = network_search.NetworkJob(12, (1, 4), None, None, np.ones(MEASURES), 0.15, 2.0, 5, 0)
    seen, anneal = [], network_search.anneal_station
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            network_search, "anneal_station", lambda s, *a: (seen.append(s), anneal(s, *a))[1]
        )
        targets = np.full((4, MEASURES), 0.8)
        moved = network_search._anneal_station(days[0], days[1:], targets, np.uint64(seed), job)
    assert moved.size
    pairs = np.array([[0, 1], [0, 2]])
    anew = [pair_sums(days.reshape(3, -1), pairs, 12, width, 0.15) for width in (1, 4)]
    np.testing.assert_allclose(seen[0], np.concatenate(anew), rtol=1e-5, atol=1e-5)


def test_same_seed_same_bits(fine, observed, annealed, computes):
    shuffled = fine.isel(station=[2, 0, 1]).transpose("station", ...).chunk(time=40_000)
    with computes(5):  # The coordinates, and a look at the values of each.
        lazy = anneal_network(shuffled, observed.chunk(), sweeps=30)
    assert lazy.pr.chunks
    xr.testing.assert_equal(lazy.sortby("station").transpose(*fine.pr.dims), annealed)
    one = anneal_network(fine.isel(sample=1), observed, sweeps=30)
    xr.testing.assert_equal(one, annealed.isel(sample=1))
    assert not anneal_network(fine, observed, sweeps=30, seed=1).equals(annealed)


def test_distances_past_the_observed_warn(fine, observed):
    with pytest.warns(xc.InputWarning, match="Beyond that range"):
        anneal_network(fine.assign_coords(lon=fine.lon * 5), observed, sweeps=1)


def test_bad_input_is_refused(fine, observed):
    apart = observed.where(observed.time.dt.year - 2001 == xr.DataArray(range(3), dims="station"))
    for source, gauges, options, message in [
        (fine.isel(station=0), observed, {}, "takes 2 to"),
        (fine.drop_vars(["lat", "lon"]), observed, {}, "a lat and a lon"),
        (fine.expand_dims(member=2), observed, {}, "along 'member'"),
        (fine, apart, {}, "ran at the same time"),
        (fine, observed, {"weights": {"correlations": 1}}, "choose from"),
        (fine, observed, {"weights": {"correlation": -1}}, "none negative"),
        (fine, observed, {"volume_ratio": 1}, "volume_ratio"),
        (fine, observed, {"sweeps": 0}, "sweeps"),
    ]:
        with pytest.raises(xc.InputError, match=message):
            anneal_network(source, gauges, **options)
