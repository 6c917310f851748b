import warnings

import numpy as np
import pytest
import xarray as xr
from made_up import daily

from xcascade import InputError, InputWarning
from xcascade.errors import FaultyRecordWarning
from xcascade.extremes.sample_peaks import PeakFinder

pytestmark = pytest.mark.filterwarnings("ignore:Some classes")
OPTIONS = {
    "reference": (2001, 2010),
    "periods": {"late": (2011, 2020)},
    "durations": ["5min", "1h"],
    "return_periods": [2, 10],
    "samples": 3,
}


@pytest.fixture(scope="module")
def model():
    data = daily(7305, (2,))
    data.tas.loc["2011":] += 3
    return data


def test_every_variable_by_hand(model, params):
    maps = model.cascade.extreme_change(params, **OPTIONS).isel(period=0)
    fine = model.cascade.disaggregate(params, samples=3)
    early, late = slice("2001", "2010"), slice("2011", "2020")
    before, after = (
        fine.sel(time=t).cascade.return_levels(durations=[5, 60], return_periods=[2, 10]).depth
        for t in (early, late)
    )
    ratio = after.mean("sample") / before.mean("sample")
    error = (after - ratio * before).std("sample", ddof=1) / before.mean("sample") / np.sqrt(3)
    warm = model.sel(time=late)
    warming = warm.tas.mean("time") - model.tas.sel(time=early).mean("time")
    too_warm = warm.pr.where(warm.tas > params.warm_limit.item()).sum("time") / warm.pr.sum("time")
    np.testing.assert_allclose(maps.change, 100 * (ratio - 1))
    np.testing.assert_allclose(maps.change_error, 100 * error)
    np.testing.assert_allclose(maps.warming, warming, rtol=1e-4)
    np.testing.assert_allclose(maps.change_per_kelvin, 100 * (ratio - 1) / warming, rtol=1e-4)
    compounded = (1 + maps.change_per_kelvin_compounded / 100) ** warming
    np.testing.assert_allclose(compounded, ratio, rtol=1e-4)
    np.testing.assert_allclose(maps.too_warm, too_warm, rtol=1e-4)
    np.testing.assert_allclose(maps.years, warm.pr.count("time") / 365.25)


def test_the_warm_limit_is_the_quantile_of_the_wet_days(gauge, params):
    wet = gauge[0].pr.resample(time="D").sum() >= 0.0999
    assert params.warm_limit == pytest.approx(np.quantile(gauge[1].tas[wet], 0.99))


@pytest.mark.parametrize(
    "options", [{"method": "gev"}, {"separation": "dry_gap", "step_factors": True}]
)
def test_other_methods_equal_the_two_steps(model, params, options):
    maps = model.cascade.extreme_change(params, **OPTIONS, **options)
    fine = model.cascade.disaggregate(params, samples=3).sel(time=slice("2011", "2020"))
    levels = fine.cascade.return_levels(durations=[5, 60], return_periods=[2, 10], **options)
    np.testing.assert_allclose(maps.depth[0], levels.depth.mean("sample"), rtol=1e-12)


def test_a_360_day_year(params):
    data = daily(7200, (), calendar="360_day", gaps=False)
    maps = data.cascade.extreme_change(params, **OPTIONS)
    fine = data.cascade.disaggregate(params, samples=3, numeric_time=True)
    late = fine.isel(time=slice(3600 * 288, None))
    levels = late.cascade.return_levels(durations=[5, 60], return_periods=[2, 10])
    np.testing.assert_allclose(maps.depth[0], levels.depth.mean("sample"), rtol=1e-12)
    assert maps.years == 10


def test_scenarios_share_their_reference(model, params, monkeypatch):
    wetter = model.copy(deep=True)
    wetter.pr.loc["2012":] *= 1.2
    both = xr.concat([model, wetter], xr.Variable("scenario", ["rcp45", "rcp85"]))
    calls, original = [], PeakFinder._prepare
    monkeypatch.setattr(PeakFinder, "_prepare", lambda *a: calls.append(1) or original(*a))
    maps = both.cascade.extreme_change(params, **OPTIONS)
    assert len(calls) == 2 + 4
    alone = wetter.cascade.extreme_change(params, **OPTIONS)
    xr.testing.assert_equal(maps.sel(scenario="rcp85", drop=True), alone)


@pytest.mark.parametrize("lazy", [False, True])
def test_periods_that_are_covered_in_part(model, params, lazy):
    data = model.chunk() if lazy else model
    with pytest.warns(InputWarning, match="2009-01-01 to 2020-12-31"):
        data.cascade.extreme_change(params, **OPTIONS | {"periods": {"x": (2009, 2030)}})
    short = OPTIONS | {"periods": {"x": (2016, 2030)}}
    with pytest.raises(InputError, match="min_years"):
        data.cascade.extreme_change(params, **short)
    with pytest.warns(InputWarning, match="5.0 years"):
        assert data.cascade.extreme_change(params, **short, min_years=5).change.notnull().all()
    with pytest.raises(InputError, match="no day in"):
        data.cascade.extreme_change(params, **OPTIONS | {"reference": (1971, 2000)})


def test_sea_dry_and_mostly_missing_cells_are_nan(params):
    data = daily(7305, (4,))
    data.pr[:, 0], data.pr[:, 1], data.pr[4000:, 2] = np.nan, 0, np.nan
    with pytest.warns(InputWarning, match="lack over a tenth"):
        change = data.cascade.extreme_change(params, **OPTIONS).change
    assert change.notnull().any(change.dims[:3]).values.tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    "options",
    [{"periods": {}}, {"periods": [(2011, 2020)]}, {"reference": (2010, 2001)}, {"reference": "x"}],
)
def test_bad_periods(model, params, options):
    with pytest.raises(InputError, match="period"):
        model.cascade.extreme_change(params, **OPTIONS | options)


def test_temperature_raises_the_change_on_real_data(data):
    rain, tas = (xr.open_dataset(data / f"stations/de_goerlitz_{v}.nc") for v in ("pr", "tas"))
    model = xr.open_dataset(data / "rcm/southwest_germany_7_members.nc")
    options = OPTIONS | {"reference": (1971, 2000), "periods": {"far": (2071, 2100)}, "samples": 10}
    without, warm = (
        model.cascade.extreme_change(rain.cascade.fit(temperature=t), **options)
        .change.sel(duration=60, return_period=2)
        .mean()
        for t in (None, tas)
    )
    assert 9 < without < warm - 2 < 22


def test_a_scenario_in_other_units_than_its_history(model, params):
    joined = model.copy(deep=True)
    joined.pr.loc["2011":] /= 86400
    with pytest.warns(InputWarning, match="units|kg m-2 s-1"):
        assert joined.cascade.extreme_change(params, **OPTIONS).change.isnull().all()


@pytest.mark.parametrize("options", [{}, {"method": "gumbel"}])
def test_months_limit_the_peaks_and_the_warming(model, params, options):
    options = options | {"months": [12, 1, 2], "durations": [5, 2880], "return_periods": [2, 10]}
    data = model.copy(deep=True)
    winter = data.time.dt.month.isin([12, 1, 2])
    data["tas"] += 2 * (winter & (data.time.dt.year > 2010))
    maps = data.cascade.extreme_change(params, **OPTIONS | options).squeeze("period")
    fine = data.cascade.disaggregate(params, samples=3).sel(time=slice("2011", None))
    levels = fine.cascade.return_levels(**options)
    np.testing.assert_allclose(maps.depth, levels.depth.mean("sample"), rtol=1e-12)
    cold = data.tas.sel(time=winter)
    warming = cold.loc["2011":].mean("time") - cold.loc[:"2010"].mean("time")
    np.testing.assert_allclose(maps.warming, warming, rtol=1e-4)


@pytest.mark.parametrize("chunks", [None, {"lat": 1}, {"time": 1000}])
@pytest.mark.parametrize(("min_years", "known"), [(10, False), (7, True)])
def test_min_years_judges_the_values_of_lazy_and_loaded_input(
    model, params, chunks, min_years, known
):
    data = model.where(model.time.dt.year < 2018)
    data = data if chunks is None else data.chunk(chunks)
    with pytest.warns(InputWarning, match=f"min_years={min_years}"):
        maps = data.cascade.extreme_change(params, **OPTIONS, min_years=min_years).compute()
    assert (maps.change.notnull() == known).all()


def test_a_result_says_what_its_generator_leaves_out(model, gauge, params):
    assert "understate" in model.cascade.extreme_change(params, **OPTIONS).attrs["caution"]
    adaptive = gauge[0].cascade.fit(temperature=gauge[1], generator="adaptive")
    assert "caution" not in model.cascade.extreme_change(adaptive, **OPTIONS).attrs
    with pytest.warns(InputWarning, match="without temperature"):
        maps = model.cascade.extreme_change(gauge[0].cascade.fit(), **OPTIONS)
    assert "without temperature" in maps.attrs["caution"]


def test_an_outlying_day_of_a_lazy_run_is_named_while_it_is_computed(params):
    model = daily(8000, (2, 3), gaps=False)
    model.pr[5000, 1, 2] = 450
    date = str(model.time.values[5000])[:10]
    asked = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}, "samples": 1}
    with warnings.catch_warnings(action="error", category=FaultyRecordWarning):
        lazy = model.chunk(time=366, lon=2).cascade.extreme_change(
            params, durations=60, return_periods=2, **asked
        )
    with pytest.warns(FaultyRecordWarning, match=f"450 mm on {date}.*{model.lon.values[2]:g}"):
        lazy.compute()
