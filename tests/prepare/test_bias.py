import contextlib
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_days import by_season, climate, cut

import xcascade as xc
from xcascade import cli
from xcascade.errors import FaultyRecordWarning, ModelBiasWarning
from xcascade.prepare.bias_mapping import cut_blocks

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning", "error::RuntimeWarning")

YEARS, FAR = (1981, 2000), (2031, 2060)


def figures(pr):
    pr = pr.values[~np.isnan(pr.values)].astype(np.float32)
    return [pr.mean(), (pr > 0).mean(), (pr >= 0.1).mean(), (pr >= 1).mean(), np.percentile(pr, 99)]


@pytest.fixture(scope="module")
def observed():
    truth = climate(YEARS, seed=1)
    return truth.assign(pr=truth.pr.copy(data=truth.pr.values.round(1)))


@pytest.fixture(scope="module")
def model():
    return climate((1981, 2012), wet=0.7, cold=2)


@pytest.mark.parametrize(
    ("wet", "scale", "calendar"),
    [(1, 3, "360_day"), (0.7, 8, "noleap"), (0.15, 5, "standard"), (0.45, 2, "all_leap")],
)
def test_the_bias_goes_and_the_change_stays(observed, wet, scale, calendar):
    model = climate((1981, 2060), wet=wet, scale=scale, cold=2, trend=0.4, calendar=calendar)
    found = model.cascade.adjust_bias(observed, reference=YEARS)
    assert found.time.equals(model.time)
    np.testing.assert_allclose(figures(cut(found.pr, YEARS)), figures(observed.pr), rtol=0.02)
    for reduce in ("mean", "std"):
        ours, theirs = (by_season(cut(data.tas, YEARS)) for data in (found, observed))
        np.testing.assert_allclose(getattr(ours, reduce)(), getattr(theirs, reduce)(), atol=0.02)
    # A month's mean of 20 years has a standard error of 0.12 K.
    ours, theirs = (cut(data.tas, YEARS).groupby("time.month").mean() for data in (found, observed))
    np.testing.assert_allclose(ours, theirs, atol=0.25)
    # FAR is ranked as one block, which keeps each season's change. Other periods straddle two.
    for future, group, rain_slack, kelvins in (
        (FAR, by_season, 0.02, 0.01),
        ((2016, 2045), xr.Dataset.copy, 0.04, 0.01),
    ):
        ratios, warming = [], []
        for run in (model, found):
            before, after = (group(cut(run, years)) for years in (YEARS, future))
            ratios.append(after.quantile(0.98).pr / before.quantile(0.98).pr)
            warming.append(after.mean().tas - before.mean().tas)
        np.testing.assert_allclose(*ratios, rtol=rain_slack)
        np.testing.assert_allclose(*warming, atol=kelvins)


def test_heavy_days_fall_in_the_observed_season_and_are_as_warm():
    model, truth = climate(YEARS, summer=-0.4), climate(YEARS, summer=0.4, seed=1)
    truth.tas.values -= truth.pr.values / 5  # heavy days are cool, which the model does not know
    found = model.cascade.adjust_bias(truth, reference=YEARS)
    for days in (20, 100, 1000):
        ours, theirs = (data.sortby("pr").isel(time=slice(-days, None)) for data in (found, truth))
        assert abs(ours.tas.mean() - theirs.tas.mean()) < 2 * theirs.tas.std() / days**0.5
        in_summer = [(data.time.dt.season == "JJA").mean() for data in (ours, theirs)]
        np.testing.assert_allclose(*in_summer, atol=0.01)


def by_xsdba(model, truth, kind):
    """FAR of `model`, mapped by xsdba's own steps. Its `train` would compile for half a minute."""
    utils = pytest.importorskip("xsdba.utils")
    levels = xr.DataArray(np.linspace(0.0005, 0.9995, 1000), dims="quantiles")
    before, wanted = (
        xr.DataArray(np.quantile(data, levels, method="hazen"), dims="quantiles")
        for data in (cut(model, YEARS), truth)
    )
    future = cut(model, FAR).astype(float)
    ranks = utils.rank(future, pct=True)
    corrections = utils.get_correction(before, wanted, kind)
    factors = utils.interp_on_quantiles(ranks, levels, corrections)
    return utils.apply_correction(future, factors, kind), ranks


def test_a_season_of_rain_equals_xsdba(observed):
    model = climate((1981, 2060), wet=1, scale=8, trend=0.4)
    found = model.cascade.adjust_bias(observed, reference=YEARS)
    model, truth, found = (by_season(data.pr)["JJA"] for data in (model, observed, found))
    expected, ranks = by_xsdba(model, truth, "*")
    heavy = (ranks > 0.8) & (ranks < 0.99)
    np.testing.assert_allclose(cut(found, FAR)[heavy], expected[heavy], rtol=0.03)


def test_the_temperature_of_dry_days_equals_xsdba():
    def without_seasons(data, spread):
        anomaly = data.tas.groupby("time.month") - data.tas.groupby("time.month").mean()
        return data.assign(tas=(spread * anomaly).drop_vars("month").assign_attrs(units="degC"))

    truth = without_seasons(climate(YEARS, wet=0.05, seed=1), 1)
    model = without_seasons(climate((1981, 2060), wet=0.05), 1.5)
    model.tas.values[model.time.dt.year > 2000] += 3
    found = model.cascade.adjust_bias(truth, reference=YEARS)
    model, truth, found = (
        by_season(data.tas.where(rain == 0, drop=True))["DJF"]
        for data, rain in ((model, found.pr), (truth, truth.pr), (found, found.pr))
    )
    difference = cut(found, FAR) - by_xsdba(model, truth, "+")[0]
    # Each year is also shifted as a whole, to keep its warming. xsdba has no such step.
    yearly = difference.groupby("time.year")
    assert abs(yearly - yearly.mean()).mean() < 0.1 and abs(difference.mean()) < 0.1
    assert abs(cut(found - model, FAR)).mean() > 0.5


def test_an_adjusted_run_gives_the_depths_of_the_gauges_own_days(gauge, params):
    years = (2001, 2012)
    days = gauge[0].cascade.apply_change(warming=0, temperature=gauge[1])
    run = climate(years, wet=0.7, scale=3, summer=-0.5, cold=3)
    with warnings.catch_warnings(action="ignore", category=xc.InputWarning):
        adjusted = run.cascade.adjust_bias(days, reference=years)
        wanted = {"durations": ["10min", "1h"], "return_periods": [2], "samples": 10}
        truth, raw, found = (
            data.cascade.extreme_change(
                params, reference=years, periods={"same": years}, **wanted
            ).reference_depth
            for data in (days, run, adjusted)
        )
    np.testing.assert_allclose(found, truth, rtol=0.08)
    assert (raw < 0.7 * truth).all()


def with_extremes(data, seed, spread):
    half = np.random.default_rng(seed).gamma(2, spread, data.tas.shape).astype(np.float32)
    return data.assign(tasmin=data.tas - half, tasmax=data.tas + half)


@settings(max_examples=8)
@given(st.floats(0, 1), st.floats(0.05, 1), st.sampled_from(["tas", "tasmin", "none"]))
def test_any_climates_give_valid_days_in_order(model_wet, observed_wet, unobserved):
    model = with_extremes(climate((1991, 2003), wet=model_wet, trend=2), 1, 2)
    truth = with_extremes(climate((1991, 1996), wet=observed_wet, cold=4, seed=1), 2, 0.3)
    with warnings.catch_warnings(action="ignore", category=xc.InputWarning):
        found = model.cascade.adjust_bias(
            truth.drop_vars(unobserved, errors="ignore"), reference=(1991, 1996)
        )
    assert np.isfinite(found.to_array()).all() and found.pr.min() >= 0
    assert ((found.tasmin <= found.tas) & (found.tas <= found.tasmax)).all()
    np.testing.assert_allclose(figures(cut(found.pr, (1991, 1996))), figures(truth.pr), rtol=0.02)


@pytest.mark.parametrize(
    ("years", "blocks"),
    [
        (range(1971, 2096), [(2071, 2095), (2041, 2070), (2011, 2040)]),
        (
            [*range(1971, 2001), *range(2021, 2051), *range(2071, 2101)],
            [(2021, 2050), (2071, 2100)],
        ),
    ],
)
def test_the_usual_periods_are_ranked_as_blocks(years, blocks):
    found = cut_blocks(years, (1971, 2000))
    assert set(blocks) < set(found) and found[-1] == (1971, 2000)
    assert all(any(first <= year <= last for first, last in found) for year in years)


def test_xsdba_is_not_needed(observed, model, monkeypatch):
    """Importing it crashes where no cache can be written."""
    monkeypatch.setitem(sys.modules, "xsdba", None)
    assert model.cascade.adjust_bias(observed, reference=YEARS).tas.notnull().all()


def test_a_known_bias_is_undone(observed):
    model = observed.assign(pr=observed.pr * 1.4 / 86400, tas=observed.tas + 270)
    model.pr.attrs["units"], model.tas.attrs["units"] = "kg m-2 s-1", "K"
    found = model.cascade.adjust_bias(observed, reference=YEARS)
    np.testing.assert_allclose(found.pr, observed.pr, atol=0.1)
    np.testing.assert_allclose(found.tas, observed.tas, atol=1e-3)
    assert (found.pr.units, found.tas.units) == ("mm", "degC")


def test_a_dry_model_that_turns_wet_stays_bounded(observed):
    model = xr.concat([climate(YEARS, wet=0.15), climate((2001, 2030), wet=0.5, seed=2)], "time")
    model["pr"] = model.pr + 1e-9
    found = model.cascade.adjust_bias(observed, reference=YEARS).pr
    assert cut(found, (2001, 2030)).max() < 2 * observed.pr.max()
    assert (cut(found, (2001, 2030)) > 0).mean() > (observed.pr > 0).mean() + 0.1


def test_same_bits_for_any_chunks_order_and_subset():
    model, truth = climate((1991, 2005), wet=0.3, n=(2, 3)), climate((1991, 2000), seed=1, n=(2, 3))
    model = model.expand_dims(member=["a", "b"])
    whole = model.cascade.adjust_bias(truth, reference=(1991, 2000))
    assert not whole.chunks and whole.pr.dims == model.pr.dims
    turned = model.transpose("lon", "time", ...).chunk(time=2000, lon=2, member=1)
    lazy = turned.cascade.adjust_bias(truth.chunk(time=999, lat=1), reference=(1991, 2000))
    assert lazy.pr.chunks and lazy.tas.chunks
    xr.testing.assert_equal(lazy.transpose(*whole.pr.dims).compute(), whole)
    one = {"lat": 1, "lon": 2, "member": 0}
    xr.testing.assert_equal(
        model.isel(one).cascade.adjust_bias(truth, reference=(1991, 2000)), whole.isel(one)
    )
    for lat, lon in np.ndindex(2, 3):
        means = [cut(d.pr, (1991, 2000)).isel(lat=lat, lon=lon).mean() for d in (whole, truth)]
        np.testing.assert_allclose(*means, rtol=0.01)


def test_missing_stays_missing(observed, model):
    gaps = np.random.default_rng(3).random(model.time.size) < 0.05
    model = model.where(xr.DataArray(~gaps, dims="time")).drop_isel(time=range(9000, 9400))
    found = model.cascade.adjust_bias(observed.where(observed.time.dt.day != 7), reference=YEARS)
    xr.testing.assert_equal(found.isnull(), model.isnull())


def test_fine_observations_count_by_whole_days(gauge, model):
    rain = gauge[0].copy(deep=True)
    rain.pr[5::2880] = np.nan
    daily = rain.pr.astype(float).resample(time="D").sum(skipna=False).assign_attrs(units="mm")
    options = {"reference": (2001, 2012), "temperature": gauge[1]}
    found = model.cascade.adjust_bias(rain.chunk(time=500_001), **options).compute()
    xr.testing.assert_equal(found, model.cascade.adjust_bias(daily, **options))
    assert found.synthetic == "yes" and "pr and tas in 2001-2012" in found.bias_adjustment


def test_only_shared_years_are_compared(observed):
    model = climate((1981, 2060), trend=1)
    with pytest.warns(xc.InputWarning, match="covers 20.0 years of 1981-2060"):
        found = model.cascade.adjust_bias(observed, reference=(1981, 2060))
    assert abs(cut(found.tas, YEARS).mean() - observed.tas.mean()) < 0.2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda d: cut(d, (1981, 1983)), "has 3.0 years in 1981-2000"),
        (lambda d: climate((2005, 2020)), "runs from 2005-01-01 to 2020-12-31 and has 0.0 years"),
        (lambda d: d.where(d.time.dt.year > 1998), "values for 2.0 years"),
        (lambda d: d.where(d.time.dt.month > 2), "0 days in month 1"),
        (lambda d: d.where(d.time.dt.season != "JJA"), "0.0 years in the season from June"),
        (lambda d: d.assign(tas=d.tas.where(d.time.dt.year < 1984)), "temperature.* 3.0 years"),
        (lambda d: d.assign(pr=d.pr * 0), "0 wet days"),
        (lambda d: d.assign_coords(lat=52.0, lon=10.0), "lies 222 km"),
        (lambda d: d.assign(pr=d.pr.drop_attrs()), "In the observations: 'pr' has no units"),
        (lambda d: "gauge.csv", "xcascade.read"),
    ],
)
def test_unfit_observations_are_refused(observed, model, spoil, cause):
    with pytest.raises(xc.InputError, match=cause):
        model.assign_coords(lat=50.0, lon=10.0).cascade.adjust_bias(
            spoil(observed), reference=YEARS
        )


def test_unfit_models_and_options_are_refused(observed, model):
    with pytest.raises(xc.InputError, match="The model's pr runs from 2006"):
        cut(model, (2006, 2012)).cascade.adjust_bias(observed, reference=YEARS)
    with pytest.raises(xc.InputError, match="first and a last year"):
        model.cascade.adjust_bias(observed, reference=(2000, 1981))
    with pytest.raises(xc.InputError, match="the model has none"):
        model.pr.cascade.adjust_bias(observed, reference=YEARS, temperature=observed.tas)


def test_doubts_are_named(observed, model):
    with pytest.warns(xc.InputWarning, match="have no tas"):
        found = model.cascade.adjust_bias(observed.pr, reference=YEARS)
    np.testing.assert_allclose(found.tas, model.tas, atol=1e-5)
    with pytest.warns(ModelBiasWarning, match="over 5-fold"):
        model.pr.cascade.adjust_bias(observed.assign(pr=observed.pr * 12), reference=YEARS)


def test_faults_of_the_gauge_and_outlying_days_of_the_run_are_named(observed, model):
    outage = observed.assign(pr=observed.pr.where(observed.time.dt.year != 1990, 0))
    with pytest.warns(FaultyRecordWarning, match="The observed rain.*1989-12-30"):
        model.cascade.adjust_bias(outage, reference=YEARS)
    model = model.assign(pr=model.pr.where(model.time != model.time[9000], 400))
    for run in (model, model.expand_dims(member=[1, 2]).chunk(time=1000)):
        with pytest.warns(FaultyRecordWarning, match="400 mm on 2005"):
            run.cascade.adjust_bias(observed, reference=YEARS).compute()


def test_cells_without_observations_are_nan_and_named(observed):
    model, gauge = climate(YEARS, n=(3, 1)).pr, observed.assign_coords(lat=50.0, lon=10.0)
    with pytest.warns(xc.InputWarning) as caught:
        found = model.cascade.adjust_bias(gauge, reference=YEARS, max_distance=15)
    assert "from 1 of 3 cells" in str(caught[0].message)
    assert found.pr.notnull().all("time").values.ravel().tolist() == [True, True, False]
    with pytest.warns(xc.InputWarning, match="rain of some cells is NaN"):
        found = model.cascade.adjust_bias(model.where(model.lat > 50), reference=YEARS)
    assert found.pr.notnull().any("time").values.ravel().tolist() == [False, True, True]


@pytest.mark.parametrize("chain", ["REMO2009", "HadGEM2-ES*RACMO22E"])
def test_real_runs(data, chain):
    paths = [p for p in data.glob(f"cordex_points/*{chain}*") if "rcp45" not in p.name]
    with warnings.catch_warnings(action="ignore"):
        model, gauge = xc.read(paths), xc.read(data / "stations" / "ch_zurich_area_*.nc")
    found = model.cascade.adjust_bias(gauge, reference=(1991, 2020), max_distance=np.inf).compute()
    daily = gauge.pr.astype(float).resample(time="D").sum(skipna=False)
    for place in found.location:
        own = cut(found.pr.sel(location=place), (1991, 2020))
        np.testing.assert_allclose(figures(own), figures(daily), rtol=0.02)


def test_the_command_adjusts_the_whole_run_before_it_selects_years(
    tmp_path, observed, model, params
):
    files = {"model": model, "rain": observed[["pr"]], "tas": observed[["tas"]], "params": params}
    for name, dataset in files.items():
        dataset.to_netcdf(tmp_path / f"{name}.nc")
    line = "disaggregate model.nc -p params.nc --observed rain.nc --observed tas.nc -o fine.nc"
    with contextlib.chdir(tmp_path), warnings.catch_warnings(action="ignore"):
        assert cli.main([*line.split(), "--select", "time=2010"]) == 0
        assert cli.main(
            line.replace(
                "--observed rain.nc --observed tas.nc", "--observed-years 1981-2000 --overwrite"
            ).split()
        )
        adjusted = cut(model.cascade.adjust_bias(observed, reference=YEARS), (2010, 2010))
        expected = adjusted.cascade.disaggregate(params)
    found = xr.load_dataset(tmp_path / "fine.nc")
    np.testing.assert_array_equal(found.pr, expected.pr)
    assert "1981-2000" in found.bias_adjustment
