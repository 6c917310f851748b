import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade import synthetic
from xcascade.kernels.series.storms import add_cell


@given(st.integers(0, 10**6))
def test_a_cell_rains_the_integral_of_its_rate(seed):
    rng = np.random.default_rng(seed)
    along, across = rng.uniform(-6, 6, (2, 3))
    birth, life, speed, radius = rng.uniform([0, 0.3, 5, 3], [0.5, 1.4, 40, 8])
    out = np.zeros((3, 24), np.float32)
    add_cell(out, 1 / 12, birth, life, along, across, (1.0, -1.0), speed, radius, 10.0)
    age = (np.arange(24 * 500) + 0.5) / 6000 - birth - life / 2
    squared = (along[:, None] - 1 - speed * age) ** 2 + (across[:, None] + 1) ** 2
    rate = (
        10 * np.maximum(1 - squared / radius**2, 0) ** 2 * np.maximum(1 - (2 * age / life) ** 2, 0)
    )
    np.testing.assert_allclose(out, rate.reshape(3, 24, 500).mean(axis=2) / 12, atol=1e-5)


def test_seeded_and_labelled_as_synthetic():
    one, same, other = (synthetic.composite((2001, 2001), seed=seed) for seed in (1, 1, 2))
    for first, second, third in zip(one, same, other, strict=True):
        xr.testing.assert_identical(first, second)
        assert not first.equals(third)
        assert first.synthetic == "yes"


def test_warming_meets_the_same_storms_and_raises_peaks_more_than_totals():
    (now, cool), (then, warm) = (
        synthetic.composite((2001, 2040), shape=None, warming=kelvin) for kelvin in (0, 4)
    )
    np.testing.assert_allclose(warm.tas - cool.tas, 4, atol=0.011)
    days = [rain.pr.values.reshape(-1, 288) for rain in (now, then)]
    assert np.corrcoef(*(rain.sum(axis=1) for rain in days))[0, 1] > 0.8
    peaks = [np.sort(rain.max(axis=1))[-100:].mean() for rain in days]
    assert 1 < days[1].sum() / days[0].sum() < peaks[1] / peaks[0]
    assert 500 < days[0].sum() / 40 < 1000


def test_correlation_falls_with_distance():
    rain = synthetic.composite((2001, 2002), shape=(1, 5), spacing=8)[0].pr.values[:, 0]
    correlation = np.corrcoef(rain.T)
    near, far = np.diagonal(correlation, 1).mean(), correlation[0, 4]
    assert near > correlation.diagonal(2).mean() > far > 0


def test_scenarios_share_their_past():
    runs = synthetic.ensemble((2000, 2030), shape=None, members=2)
    past = runs.sel(time=slice("2005")).drop_vars("scenario")
    xr.testing.assert_equal(past.isel(scenario=0), past.isel(scenario=1))
    assert (runs.tas.sel(time="2030").diff("scenario") > 0).all()
    assert not np.array_equal(*runs.pr[0])


@pytest.mark.parametrize(
    "options", [{"years": (2002, 2001)}, {"shape": (0, 2)}, {"shape": (100, 100)}, {"spacing": 900}]
)
def test_impossible_runs_are_refused(options):
    with pytest.raises(xc.InputError):
        synthetic.composite(**options)


def test_examples_overwrite_nothing_unasked(tmp_path):
    data = *synthetic.composite((2015, 2015)), synthetic.ensemble((2005, 2006))
    (tmp_path / "model.nc").write_text("mine")
    with pytest.raises(xc.InputError, match="exists"):
        synthetic.write_examples(tmp_path, *data)
    assert [path.name for path in tmp_path.iterdir()] == ["model.nc"]
    synthetic.write_examples(tmp_path, *data, overwrite=True)
    table = np.loadtxt(tmp_path / "gauge.csv", delimiter=",", skiprows=2, usecols=1)
    np.testing.assert_allclose(table, xr.load_dataset(tmp_path / "radar.nc").pr[:, 1, 1], atol=1e-6)
    assert len(list((tmp_path / "cordex").iterdir())) == 12


def test_the_country_has_its_stated_pattern_and_goes_into_an_archive(tmp_path, computes):
    with computes(0):
        runs, regions = synthetic.country(members=2)
    run = runs.sel(scenario="rcp85", time="2100").isel(member=0)
    gap = (run - runs.sel(scenario="rcp45", time="2100").isel(member=0)).tas[-1].compute()
    assert (gap.isnull() == (regions == "")).all()
    assert gap.where(regions == "North").mean() < 4.6 - 2.2 < gap.where(regions == "South").mean()
    cell = runs.isel(lat=[3], lon=[5]).sel(time=slice("2005", "2100")).compute()
    wet = cell.where(cell.pr > 0)
    ratio = wet.pr[1] / wet.pr[0].values
    np.testing.assert_allclose(ratio, 1.05 ** (wet.tas[1] - wet.tas[0].values), rtol=1e-5)
    synthetic.write_cordex(tmp_path / "runs", cell)
    assert xc.catalog(tmp_path / "runs").df["driving_model_id"].nunique() == 2
    with pytest.raises(xc.InputError, match="exists"):
        synthetic.write_cordex(tmp_path / "runs", cell)
