import naive_cascades as naive
import numpy as np
import pytest
import xarray as xr

import xcascade as xc
from xcascade import synthetic
from xcascade.kernels.series.annealing import Goal, Subsets, WetDays, anneal_days
from xcascade.resample.single_series import anneal

pytestmark = pytest.mark.filterwarnings("ignore:Some classes have fewer")

LAGS = np.arange(1, 48, 2)


@pytest.fixture(scope="module")
def record():
    """Synthetic rain of 15 min with a gap, and its daily temperature."""
    rain, temperature = synthetic.composite((2001, 2004), shape=None)
    rain = rain["pr"].coarsen(time=3, coord_func="min").sum().assign_attrs(units="mm")
    rain[9600:9650] = np.nan
    return rain, temperature["tas"]


@pytest.fixture(scope="module")
def days(record):
    days = record[0].coarsen(time=96, coord_func="min").reduce(np.sum)
    days[50::100] = 0.05
    return days.assign_attrs(units="mm")


@pytest.fixture(scope="module")
def fine(record, days):
    return days.cascade.disaggregate(record[0].cascade.fit(), samples=2)


@pytest.fixture(scope="module")
def annealed(record, fine):
    return anneal(fine, record[0], seed=3)


def by_day(rain, sample=0):
    return rain["pr"].values[sample].reshape(-1, 96).astype(float)


def correlations(values):
    values = np.ravel(values)
    pairs = (np.stack([values[:-lag], values[lag:]]) for lag in LAGS)
    return np.array([np.corrcoef(pair[:, ~np.isnan(pair).any(axis=0)])[0, 1] for pair in pairs])


def assert_same_patterns(before, after, subsets):
    """Each subset holds the same patterns as before, told by a random weighting of the steps."""
    weights = np.random.default_rng(0).random(96)
    for subset in np.unique(subsets[subsets >= 0]):
        one, other = (
            np.sort(rain[subsets == subset] @ weights / rain[subsets == subset].sum(axis=1))
            for rain in (before, after)
        )
        np.testing.assert_allclose(one, other, atol=1e-6)


def test_the_autocorrelation_comes_close_to_the_observed(record, fine, annealed):
    wanted = correlations(record[0])
    for sample in range(2):
        before, after = (correlations(by_day(rain, sample)) - wanted for rain in (fine, annealed))
        assert (after**2).sum() < (before**2).sum() / 5
        assert abs(after[0]) < abs(before[0]) / 2


def test_days_keep_their_amounts_and_swap_within_their_class(days, fine, annealed):
    before, after, amount = by_day(fine), by_day(annealed), days.values
    np.testing.assert_allclose(after.sum(axis=1), amount, rtol=1e-6)
    wet = amount > 0.09999
    np.testing.assert_array_equal(after[~wet], before[~wet])
    assert (after[wet] != before[wet]).any(axis=1).mean() > 0.5
    heavy = amount > np.quantile(amount[wet], 0.998)
    subsets = np.r_[0, wet[:-1]] + 2 * np.r_[wet[1:], 0] + 4 * heavy
    assert_same_patterns(before, after, np.where(wet, subsets, -1))


def events(rain, threshold):
    """The amount and the dry steps of each day's extreme event."""
    found = np.zeros((2, len(rain)))
    for day, steps in enumerate(rain):
        if (above := np.flatnonzero(steps > threshold)).size:
            event = steps[above[0] : above[-1] + 1]
            found[:, day] = event.sum(), (event == 0).sum()
    return found


def test_extreme_events_lose_no_rain_and_gain_no_dry_step(record, fine, annealed):
    (had, was_dry), (has, is_dry) = (events(by_day(rain), 3) for rain in (fine, annealed))
    assert (has >= had * (1 - 1e-6)).all()
    assert (is_dry <= was_dry).all()
    free = anneal(fine.isel(sample=[0]), record[0], extreme_intensity=np.inf)
    has, is_dry = events(by_day(free), 3)
    assert (has < 0.9 * had).any()
    assert (is_dry > was_dry).any()


def test_the_running_objective_is_that_of_the_result():
    rng, lags = np.random.default_rng(1), np.array([0, 1, 3, 5, 7, 9, 11])
    rain = np.float32(rng.exponential(1, (60, 24)) * (rng.random((60, 24)) < 0.4))
    rain[rng.random(60) < 0.2] = 0
    amount = rain.sum(axis=1, dtype=float)
    wet, wanted = np.flatnonzero(amount), np.linspace(1, 0, lags.size) ** 4
    days = WetDays(rain[wet], amount[wet], np.diff(wet, append=-1) == 1)
    all_days = Subsets(np.arange(wet.size), np.zeros_like(wet), np.full(wet.size, wet.size))
    goal, source = (
        Goal(lags, wanted, rain.size - lags * 1.0, amount.mean() / 24),
        np.empty_like(wet),
    )
    objective = anneal_days(days, all_days, goal, np.inf, np.uint64(5), source)
    assert sorted(source) == list(range(wet.size)) != list(source)
    result = np.zeros(rain.shape)
    result[wet] = rain[wet][source] * (amount[wet] / amount[wet][source])[:, None]
    x = result.ravel()
    r = [((x[:-lag] * x[lag:]).mean() - x.mean() ** 2) / x.var() for lag in lags[1:]]
    assert objective == pytest.approx(((r - wanted[1:]) ** 2).sum(), rel=1e-9)


def test_same_seed_same_bits_and_lazy_in_lazy_out(record, fine, annealed, computes):
    with computes(2):  # a look at the units of each
        lazy = anneal(fine.chunk(time=9600).transpose("time", ...), record[0].chunk(), seed=3)
    assert lazy["pr"].dims == ("time", "sample")
    assert lazy["pr"].chunks
    xr.testing.assert_identical(lazy.transpose("sample", ...), annealed)
    second = fine.isel(sample=1)
    xr.testing.assert_identical(anneal(second, record[0], seed=3), annealed.isel(sample=1))
    assert not anneal(second, record[0], seed=4).equals(annealed.isel(sample=1))
    assert annealed.attrs["xcascade_generator"] == "classes"
    assert "seed=3" in annealed.attrs["xcascade_processing"]


def test_temperature_classes_keep_their_patterns(record, days):
    rain, tas = record
    fine = days.cascade.disaggregate(rain.cascade.fit(temperature=tas), temperature=tas)
    result = anneal(fine, rain, temperature=tas)
    subsets = np.where(days > 0.09999, np.digitize(tas, [3, 8, 13, 18]), -1)
    assert_same_patterns(by_day(fine), by_day(result), subsets)
    with pytest.warns(xc.InputWarning, match="Pass temperature="):
        anneal(fine.chunk(), rain)


def test_each_cell_aims_at_its_own_record_summed_to_its_step(record, fine):
    shuffled = record[0].copy(data=np.random.default_rng(0).permutation(record[0].fillna(0)))
    both = xr.concat([shuffled, record[0]], xr.Variable("station", ["b", "a"]))
    both = both.assign_coords(station=["b", "a"])
    hourly = fine["pr"][0].coarsen(time=4, coord_func="min").reduce(np.sum).assign_attrs(units="mm")
    rain = hourly.expand_dims(station=["a", "b"])
    result = anneal(rain, both.chunk(station=1))["pr"].compute()
    summed = record[0].coarsen(time=4, coord_func="min").reduce(np.sum).assign_attrs(units="mm")
    xr.testing.assert_equal(result.sel(station="a"), anneal(rain.sel(station="a"), summed)["pr"])
    a, b = (correlations(values)[0] for values in result)
    assert b < correlations(hourly)[0] - 0.02
    assert b < a


def test_rain_days_keep_their_start_in_another_calendar(record):
    time = xr.date_range("2050-01-01", periods=200, calendar="360_day", use_cftime=True)
    days = naive.daily(200)["pr"].assign_coords(time=time)
    fine = days.cascade.disaggregate(record[0].cascade.fit(), day_start="07:30")
    result = fine.cascade.anneal(record[0])
    assert result["time"].equals(fine["time"])
    assert not result.equals(fine)
    np.testing.assert_allclose(by_day(result).sum(axis=1), days, rtol=1e-6)
    assert result.cascade.mimic_gauge(resolution=0.1)["time"].equals(fine["time"])


def test_dry_and_missing_series_pass_through(record, fine):
    for value in (0, np.nan):
        empty = fine.copy(data={"pr": np.full(fine["pr"].shape, value, np.float32)})
        xr.testing.assert_equal(anneal(empty, record[0] * value)["pr"], empty["pr"])


def test_what_is_refused(record, days, fine, monkeypatch):
    rain = record[0]
    hourly, coarse = (
        rain.coarsen(time=n, coord_func="min").sum().assign_attrs(units="mm") for n in (4, 12)
    )
    for arguments, options, message in [
        ((fine, hourly), {}, "do not add up"),
        ((coarse, rain), {}, "up to 1 h"),
        ((fine, days), {}, "sub-daily"),
        ((fine, rain[:480]), {}, "10 complete days"),
        ((fine, rain), {"seed": -1}, "whole number"),
        ((fine, rain), {"extreme_intensity": 0}, "mm/h"),
    ]:
        with pytest.raises(xc.InputError, match=message):
            anneal(*arguments, **options)
    lazy = fine.isel(sample=0, time=slice(960)).chunk()
    monkeypatch.setattr("xcascade.resample.single_series._MOST_VALUES", 960 * 49)
    with pytest.raises(xc.InputError, match="takes each series whole"):
        anneal(lazy.expand_dims(station=range(50)), rain)
    with pytest.raises(xc.InputError, match="at most 20,000"):
        anneal(lazy.expand_dims(station=range(20_001)), rain)
