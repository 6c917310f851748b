import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_days import by_season, climate, cut

import xcascade as xc

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning", "error::RuntimeWarning")

NOW, LATER = (1981, 2000), (2061, 2080)
SPANS = {"reference": NOW, "period": LATER}


@pytest.fixture(scope="module")
def days():
    gauge = climate(NOW, summer=0.3, seed=1)
    return gauge.assign(pr=gauge.pr.round(1))


def run_with(change, **options):
    """A run whose later period is `change` of the very weather of its reference."""
    before = climate(NOW, **options)
    after = before.assign_coords(time=climate(LATER, **options).time)
    return xr.concat([before, change(after)], "time")


def wetter(factor, warming=0):
    return lambda run: run.assign(pr=run.pr * factor, tas=run.tas + warming)


@pytest.mark.parametrize("options", [{"wet": 1, "calendar": "360_day"}, {"wet": 0.02}])
def test_no_change_returns_the_days_as_they_are(days, options):
    days = days.where(days.time.dt.day != 7).assign(tasmax=days.tas + 3, tasmin=days.tas - 3)
    xr.testing.assert_equal(
        days.cascade.apply_change(run_with(wetter(1), **options), **SPANS), days
    )
    xr.testing.assert_equal(days.cascade.apply_change(warming=0), days)


def test_each_season_takes_its_own_factor_and_warming(days):
    def change(run):
        summer = run.time.dt.season == "JJA"
        return wetter(xr.where(summer, 0.8, 1.3), xr.where(summer, 5, 2))(run)

    future = days.cascade.apply_change(run_with(change, scale=9, summer=-0.5), **SPANS)
    heavy = days.pr > 1
    expected = change(days)
    np.testing.assert_allclose(future.pr[heavy], expected.pr[heavy], rtol=1e-5)
    # A few of the run's lightest days cross the limit of a wet day, and change their class.
    np.testing.assert_allclose(future.tas, expected.tas, atol=0.1)


def test_heavy_days_change_more_than_light_ones_as_in_the_run(days):
    def sharpen(run):
        return run.assign(pr=run.pr * (run.pr / 5) ** 0.15)

    future = days.cascade.apply_change(run_with(sharpen, summer=0.3, seed=1), **SPANS)
    levels = [0.7, 0.8, 0.9, 0.97, 0.99]
    np.testing.assert_allclose(future.pr.quantile(levels), sharpen(days).pr.quantile(levels), 0.02)


@pytest.mark.parametrize(("before", "after"), [(0.45, 0.36), (0.45, 0.54), (0.4, 0.3)])
def test_wet_days_and_totals_change_as_in_the_run(days, before, after):
    run = xr.concat([climate(NOW, wet=before), climate(LATER, wet=after)], "time")
    future = days.cascade.apply_change(run, **SPANS)
    for measure, slack in ((lambda pr: (pr > 0).mean(), 0.01), (np.mean, 0.04)):
        in_run = measure(cut(run.pr, LATER)) / measure(cut(run.pr, NOW))
        assert measure(future.pr) / measure(days.pr) == pytest.approx(in_run.item(), abs=slack)
    assert (future.pr[days.pr > 3] > 0).all()
    turned_wet = (future.pr > 0) & (days.pr == 0)
    beside_rain = days.pr.rolling(time=5, center=True, min_periods=1).sum() > 0
    assert beside_rain[turned_wet].all()


def test_wet_and_dry_days_warm_apart(days):
    run = run_with(lambda run: run.assign(tas=run.tas + xr.where(run.pr > 0.05, 2, 4)), wet=0.4)
    warming = days.cascade.apply_change(run, **SPANS).tas - days.tas
    np.testing.assert_allclose(warming, xr.where(days.pr > 0, 2, 4), atol=1e-4)


def test_the_minimum_stays_below_the_maximum(days):
    def with_range(data, half):
        return data.assign(tasmin=data.tas - half, tasmax=data.tas + half).drop_vars("tas")

    run = run_with(wetter(1))
    run = with_range(run, xr.where(run.time.dt.year > 2000, 2, 4))
    future = with_range(days, abs(days.tas) / 4).cascade.apply_change(run, **SPANS)
    assert (future.tasmin <= future.tasmax).all()


def test_a_stated_warming(days):
    future = days.cascade.apply_change(warming=3, daily_rate=7)
    wet = days.pr.where(days.pr > 0)
    heaviest, light = days.pr > wet.quantile(0.955), days.pr <= wet.quantile(0.49)
    np.testing.assert_allclose(future.pr[heaviest], days.pr[heaviest] * 1.07**3, rtol=1e-6)
    np.testing.assert_array_equal(future.pr[light], days.pr[light])
    np.testing.assert_allclose(future.tas - days.tas, 3, atol=1e-5)


@settings(max_examples=10)
@given(st.floats(0.01, 1), st.floats(0, 1), st.floats(0.01, 1), st.integers(0, 99))
def test_any_change_keeps_gaps_and_the_order_of_days(before, after, observed, seed):
    gauge = climate((1991, 1996), wet=observed, seed=seed)
    gauge = gauge.where(gauge.time.dt.day != 1 + seed % 28)
    run = xr.concat([climate(NOW, wet=before), climate(LATER, wet=after, seed=seed)], "time")
    with warnings.catch_warnings(action="ignore", category=xc.InputWarning):
        future = gauge.cascade.apply_change(run, **SPANS)
    xr.testing.assert_equal(future.isnull(), gauge.isnull())
    assert future.pr.min() >= 0 and np.isfinite(future.pr.max())
    for season, today in by_season(gauge.pr.dropna("time")):
        moved = future.pr.sel(time=today.time).values
        assert (np.diff(moved[np.lexsort((moved, today.values))]) >= 0).all(), season


def test_runs_over_scenario_member_and_cells(days, computes):
    factors = xr.DataArray([[1.1, 1.2], [1.3, np.nan]], {"scenario": ["a", "b"], "member": [7, 8]})
    factors = factors * xr.DataArray([1.0, 2.0], {"lat": [50.0, 50.3]})
    runs = run_with(wetter(factors)).assign_coords(lon=10.0)
    gauge = days.assign_coords(lat=50.05, lon=10.0)
    with pytest.warns(xc.InputWarning, match="under 5 years"):
        future = gauge.cascade.apply_change(runs, **SPANS)
    assert future.pr.dims == ("scenario", "member", "time") and future.lat == 50.05
    np.testing.assert_allclose(future.pr.max("time") / days.pr.max(), factors[..., 0], rtol=1e-5)
    lazy = gauge.cascade.apply_change(runs.isel(member=[0]).chunk(time=3000, scenario=1), **SPANS)
    assert lazy.pr.chunks
    xr.testing.assert_equal(lazy.compute(), future.isel(member=[0]))


def test_today_and_the_future_draw_the_same_random_numbers(days, params):
    runs = run_with(wetter(1)).expand_dims(scenario=["a"], member=["x", "y"])
    pair = (days, days.cascade.apply_change(runs, **SPANS))
    with warnings.catch_warnings(action="ignore"):
        today, future = (d.isel(time=slice(60)).cascade.disaggregate(params, seed=3) for d in pair)
    assert (future.pr == today.pr).all()


def test_fine_rain_is_summed_to_days(gauge):
    future = gauge[0].cascade.apply_change(warming=0, temperature=gauge[1])
    np.testing.assert_allclose(future.pr, gauge[0].pr.resample(time="D").sum(), rtol=1e-5)
    assert future.synthetic == "yes" and "0 K warmer" in future.bias_adjustment


@pytest.mark.parametrize(
    ("spoil_gauge", "spoil_run", "options", "cause"),
    [
        (lambda d: d[["pr"]], None, SPANS, "gauge has no temperature"),
        (lambda d: d.assign(tas=d.tas * np.nan), None, SPANS, "gauge has no temperature"),
        (lambda d: d.where(d.time.dt.season != "DJF"), None, SPANS, "December to February"),
        (None, lambda r: r[["pr"]], SPANS, "runs have no temperature"),
        (None, lambda r: cut(r, NOW), SPANS, "has 0.0 years in 2061-2080"),
        (None, lambda r: r.where(r.time.dt.year < 2063), SPANS, "in 2061-2080, values for 2.0"),
        (None, None, {"reference": NOW}, "either runs with reference= and period="),
        (None, None, SPANS | {"warming": 2}, "either runs"),
        (None, None, SPANS | {"daily_rate": 7}, "goes with warming="),
        (None, None, {"reference": NOW, "period": 2070}, "first and a last year"),
        (None, lambda r: None, {"warming": 285}, "between ±15 K"),
        (None, lambda r: None, {"warming": [1, 2]}, "one number"),
    ],
)
def test_bad_input_is_refused(days, spoil_gauge, spoil_run, options, cause):
    gauge, run = (spoil_gauge or xr.Dataset.copy)(days), run_with(wetter(1))
    with pytest.raises(xc.InputError, match=cause):
        gauge.cascade.apply_change(spoil_run(run) if spoil_run else run, **options)


def test_real_runs_from_files_in_their_own_calendars(data, days):
    files = [p for p in data.glob("cordex_points/*RACMO22E*") if "rcp45" not in p.name]
    spans = {"reference": (1971, 2000), "period": (2066, 2095)}
    with warnings.catch_warnings(action="ignore", category=xc.InputWarning):
        run = xc.read([p for p in files if "HadGEM" in p.name]).isel(location=1).compute()
        gauge = days.assign_coords(lat=run.lat.item(), lon=run.lon.item())
        future = gauge.cascade.apply_change(files, **spans).compute()
        alone = gauge.cascade.apply_change(run, **spans)
        with pytest.raises(xc.InputError, match="no scenario run"):
            gauge.cascade.apply_change([p for p in files if "historical" in p.name], **spans)
    assert dict(future.sizes) == {"scenario": 1, "member": 2, "time": days.time.size}
    np.testing.assert_array_equal(future.pr[0, 1], alone.pr)
    before, after = (by_season(cut(run.tas, years)).mean() for years in spans.values())
    np.testing.assert_allclose(by_season(alone.tas - days.tas).mean(), after - before, atol=0.5)
