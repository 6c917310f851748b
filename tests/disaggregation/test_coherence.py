"""The noise field and its fit. tests/test_promises.py holds it to the promises."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up import daily
from scipy import stats

from xcascade import InputError, synthetic
from xcascade.generators.base import NoiseField
from xcascade.generators.cascade import Workspace
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.noise import series_keys

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


def uniforms(places, km, days=20_000):
    count = len(places) * days
    row, number = np.divmod(np.arange(count), days)
    slot, zeros = np.arange(count, dtype=np.int32), np.zeros(count, np.float32)
    keys = series_keys(0, np.arange(count), 0)
    listed = Days(slot, row.astype(np.int32), number, zeros, zeros, slot, keys)
    field = NoiseField(places, np.ones(len(places), np.uint64), np.array([1440]), np.array([km]))
    noise = Workspace().noise(listed, Boxes(slot, zeros, slot.astype(np.uint32)), 1, 0, field)
    return noise.reshape(-1, days) / 2**32


@pytest.mark.parametrize("direction", [(1, 0, 0), (0.6, 0, 0.8), (-0.58, 0.58, 0.58)])
def test_the_field_is_uniform_and_its_correlation_falls_over_the_range(direction):
    places = np.array([3900.0, 700, 4950]) + np.outer([0, 1, 10, 200], direction)
    numbers = uniforms(places, 10.0)
    assert min(stats.kstest(own, "uniform").pvalue for own in numbers) > 1e-3
    correlation = np.corrcoef(stats.norm.ppf(numbers))[0]
    np.testing.assert_allclose(correlation, [1, 0.97, 0.3, 0], atol=0.07)
    assert abs(np.corrcoef(numbers[0, 1:], numbers[0, :-1])[0, 1]) < 0.03


def summed(rain, steps):
    return rain[["pr"]].coarsen(time=steps, coord_func="min").reduce(np.sum, keep_attrs=True)


def hourly_correlation(rain):
    values = rain.transpose(..., "time", "lat", "lon").values
    return np.corrcoef(values.reshape(-1, 12, rain.lat.size * rain.lon.size).sum(axis=1).T)


@pytest.fixture(scope="module")
def storms():
    return synthetic.composite((2001, 2004), shape=(3, 4), spacing=12)[0]


@pytest.mark.parametrize("generator", ["classes", "adaptive"])
def test_storms_become_as_coherent_as_observed_and_points_stay_as_they_were(storms, generator):
    params = storms.cascade.fit(generator=generator, pool="all", coherent=True)
    days = summed(storms, 288)
    coherent, independent = (
        days.cascade.disaggregate(params, samples=8, coherent=choice).pr for choice in (None, False)
    )
    pairs, observed = np.triu_indices(12, 1), hourly_correlation(storms.pr)
    assert abs((hourly_correlation(coherent) - observed)[pairs].mean()) < 0.05
    assert (hourly_correlation(independent) - observed)[pairs].mean() < -0.1
    for measure in (lambda rain: rain > 0.15, lambda rain: np.sqrt(rain)):
        one, other = (measure(r).mean(["time", "lat", "lon"]) for r in (coherent, independent))
        assert stats.ttest_ind(one, other, equal_var=False).pvalue > 1e-3


def test_a_fit_on_its_own_output_recovers_the_correlation_at_stations(storms):
    truth = storms.cascade.fit(pool="all", coherent=True)
    truth["coherence_range"][:] = 20
    days = summed(storms, 288).stack(station=["lat", "lon"])
    fine = days.reset_index("station").cascade.disaggregate(truth).isel(sample=0, drop=True)
    found = fine.cascade.fit(pool="station", coherent=True).coherence_range
    assert 13 < found.sel(coherence_box=[1440, 480, 240]).median() < 30


def test_members_get_fields_of_their_own(storms):
    params = storms.cascade.fit(pool="all", coherent=True)
    fine = daily().expand_dims(member=["a", "b"]).cascade.disaggregate(params).pr
    both = (fine.sel(member="a") > 0) & (fine.sel(member="b") > 0)
    assert both.sum() < 0.5 * (fine.sel(member="a") > 0).sum()


def test_what_cannot_be_coherent(storms, params):
    nowhere = storms.drop_vars(["lat", "lon"])
    for call, message in [
        (lambda: storms.isel(lat=0, lon=0).cascade.fit(coherent=True), "two places"),
        (lambda: nowhere.cascade.fit(coherent=True), "where every cell lies"),
        (lambda: storms.cascade.fit(generator="events", coherent=True), "'classes' or 'adaptive'"),
        (lambda: daily().cascade.disaggregate(params, coherent=True), "fit with coherent=True"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_real_radar_pooled(data):
    radar = xr.open_dataset(data / "radar/yw_11_days.nc", chunks={"time": 288})
    radar = radar.isel(y=slice(50, 100), x=slice(50, 100)).coarsen(x=5, y=5).mean()
    params = radar.cascade.fit(pool=["y", "x"], units="mm", coherent=True).compute()
    assert 4 < params.cell_size < 5
    assert 2 < params.coherence_range.sel(coherence_box=480) < 1000


def band_correlations(rain, edges):
    hours = rain.coarsen(time=4).reduce(np.sum).transpose(..., "time", "station")
    hours = hours.values.reshape(-1, rain.station.size)
    lat, lon = np.radians(rain.lat.values), np.radians(rain.lon.values)
    km = 6371 * np.hypot(lat[:, None] - lat, (lon[:, None] - lon) * np.cos(lat.mean()))
    correlation = pd.DataFrame(hours).corr().to_numpy()
    return np.array([correlation[(km > a) & (km <= b)].mean() for a, b in pairwise(edges)])


def test_real_gauges_are_as_coherent_in_later_years_near_and_far(data):
    rio = xr.open_dataset(data / "networks/br_rio_26_gauges.nc").isel(station=slice(None, None, 2))
    early, late = (rio.sel(time=slice(*y)).load() for y in (("1997", "2003"), ("2004", "2009")))
    params = early.cascade.fit(generator="adaptive", pool="station", coherent=True)
    days = summed(late, 96)
    fine = days.cascade.disaggregate(params, samples=3, step="15min").pr
    edges = [0, 10, 20, 30, 60]
    np.testing.assert_allclose(
        band_correlations(fine, edges), band_correlations(late.pr, edges), atol=0.08
    )


def test_ranges_that_grow_with_the_box_are_recovered(storms):
    truth = storms.cascade.fit(generator="adaptive", pool="all", coherent=True)
    truth["coherence_range"][:] = 25 * truth.coherence_box / 180
    days = summed(storms, 288)
    fine = days.cascade.disaggregate(truth).isel(sample=0, drop=True)
    found = fine.cascade.fit(generator="adaptive", pool="all", coherent=True).coherence_range
    assert abs(np.log2(found / truth.coherence_range).sel(coherence_box=[480, 240, 120])).max() < 1
    assert found.sel(coherence_box=480) > 3 * found.sel(coherence_box=60)


def test_places_that_are_alike_do_not_claim_the_same_of_a_continent(storms):
    one = storms.isel(lat=0, lon=0, drop=True).sel(time=slice("2001", "2002"))
    twins = one.expand_dims(lat=[51.0], lon=[10.0, 10.015])  # 1 km apart
    found = twins.cascade.fit(generator="adaptive", coherent=True).coherence_range
    assert 5 < found.sel(coherence_box=180) < 50


@pytest.mark.parametrize(("generator", "steps"), [("classes", 12), ("adaptive", 36)])
def test_a_coarse_record_gives_ranges(storms, generator, steps):
    params = summed(storms, steps).cascade.fit(generator=generator, pool="all", coherent=True)
    assert 5 < params.coherence_range.sel(coherence_box=480) < 500
