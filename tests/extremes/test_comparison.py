"""The range of a change and the future return period, against calculations by hand and a truth."""

import numpy as np
import pytest
import xarray as xr
from made_up import daily
from scipy import stats

ASKED = {"durations": ["1h", "6h"], "return_periods": [2, 100]}
SPANS = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}}


def influences(depths):
    """Of each of ten years on the logarithm, from the depths without it."""
    return np.sqrt(0.9) * (np.log(depths).mean(axis=0) - np.log(depths))


def range_factor(influences):
    """The 90 % one. A variance from n values of kurtosis k has 2 n / (k - 1) degrees of freedom."""
    kurtosis = np.mean(influences**4, axis=0) / np.mean(influences**2, axis=0) ** 2
    freedom = np.minimum(2 * len(influences) / (kurtosis - 1), 9)
    return np.exp(stats.t(freedom).ppf(0.95) * np.linalg.norm(influences, axis=0))


def without_each_year(rain, **options):
    years = rain.time.dt.year
    masks = xr.concat([years != year for year in np.unique(years)], "station")
    depth = rain.where(masks).cascade.return_levels(**ASKED, **options).depth
    return depth.mean("sample").transpose("station", ...).values


def test_peaks_leave_out_each_year(params):
    model = daily(3600, (), calendar="360_day", gaps=False)
    rain = model.pr
    rain[::2] = 0  # So every wet day is a peak of its own.
    rain[1::4] = 0
    spans = {"reference": (2001, 2010), "periods": {"same": (2001, 2010)}}
    got = model.cascade.extreme_change(
        params, **spans, durations="1d", return_periods=[2, 100], samples=1
    )
    days, depths = np.argsort(-rain.values)[:24], []
    for year in range(10):
        peaks = rain.values[days[days // 360 != year]].astype(float)
        periods = (peaks.size + 0.2) / (np.arange(peaks.size) + 0.6) * 9 / peaks.size
        depths.append(np.polyval(np.polyfit(np.log(periods), peaks, 1), np.log([2, 100])))
    factor = range_factor(influences(depths))
    np.testing.assert_allclose(got.reference_depth_upper[0], got.reference_depth[0] * factor, 1e-5)


@pytest.mark.parametrize("method", ["gumbel", "gev"])
def test_the_change_leaves_a_year_out_of_all_samples(grid, params, method):
    options = ASKED | SPANS | {"method": method, "samples": 2, "step": "1h"}
    hourly = grid.isel(lat=0, lon=0).cascade.disaggregate(params, samples=2, step="1h").pr
    got = grid.isel(lat=0, lon=0).cascade.extreme_change(params, **options).squeeze("period")
    before, after = (
        influences(without_each_year(hourly.sel(time=years), method=method))
        for years in (slice("2001", "2010"), slice("2011", "2020"))
    )
    factors = [range_factor(years) for years in (before, after, np.concatenate([before, after]))]
    np.testing.assert_allclose(got.reference_depth_lower, got.reference_depth / factors[0])
    np.testing.assert_allclose(got.depth_upper, got.depth * factors[1])
    np.testing.assert_allclose(100 + got.change_lower, (100 + got.change) / factors[2])
    np.testing.assert_allclose(100 + got.change_upper, (100 + got.change) * factors[2])


@pytest.mark.parametrize("method", ["peaks", "koutsoyiannis"])
def test_shared_years_cancel(grid, params, method):
    periods = {"same": (2001, 2010), "shifted": (2002, 2011), "other": (2011, 2020)}
    options = ASKED | SPANS | {"periods": periods, "method": method, "samples": 2}
    got = grid.cascade.extreme_change(params, **options)
    same, shifted, other = (got.change_upper - got.change_lower).mean(got.change.dims[1:])
    assert same == 0
    assert 0 < shifted < 0.5 * other


def test_ranges_change_no_other_number(grid, params):
    options = ASKED | SPANS | {"samples": 2}
    plain = grid.cascade.extreme_change(params, **options, confidence=None)
    ranged = grid.cascade.extreme_change(params, **options)
    assert not [name for name in plain if name.endswith(("_lower", "_upper"))]
    xr.testing.assert_equal(ranged[list(plain)], plain)
    assert ranged.attrs["confidence"] == 0.9


def test_ranges_hold_a_true_change_of_zero_under_a_heavy_tail(params):
    """Isolated storms keep their day's depth, so one sample is as good as any number."""
    rain = np.zeros((60 * 360, 700), "float32")
    law = stats.genpareto(0.3, scale=3)
    rain[5::30] = law.rvs(rain[5::30].shape, np.random.default_rng(0)).clip(max=600) + 1
    run = daily(len(rain), (), calendar="360_day").drop_vars(["lat", "lon"])
    run["pr"] = (("time", "station"), rain, {"units": "mm"})
    result = run.assign_coords(station=range(700)).cascade.extreme_change(
        params,
        reference=(2001, 2030),
        periods={"late": (2031, 2060)},
        durations="1d",
        return_periods=100,
        step="1h",
        samples=1,
    )
    assert 0.87 <= ((result.change_lower < 0) & (result.change_upper > 0)).mean() <= 0.93


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "peaks"}, 1e-9),
        ({"method": "peaks", "events_per_year": 0.3}, 1e-9),
        ({"method": "gumbel"}, 1e-9),
        ({"method": "gev", "samples": 1}, 1e-9),
        ({"method": "koutsoyiannis"}, 1e-9),
        # These curves are means of curves with different shapes, and so only near to one.
        ({"method": "gev"}, 0.01),
        ({"radius": 6}, 0.002),
        ({"trend": True}, 1e-5),
    ],
)
def test_the_reference_depth_has_the_future_return_period(grid, params, options, tolerance):
    run = grid.isel(lat=0, lon=[0, 1]).copy(deep=True)
    run.pr.loc["2011":] *= 1.1
    options = SPANS | {"durations": "1h", "samples": 4} | options
    today = run.cascade.extreme_change(params, **options, return_periods=[10, 12, 30])
    today = today.isel(lon=0).squeeze()
    periods = today.future_return_period.values
    assert (np.sign(periods - today.return_period) == -np.sign(today.change)).all()
    future = run.cascade.extreme_change(params, **options, return_periods=periods)
    np.testing.assert_allclose(future.depth.isel(lon=0).squeeze(), today.reference_depth, tolerance)


@pytest.mark.parametrize("method", ["peaks", "gumbel", "gev", "koutsoyiannis"])
def test_without_a_change_the_return_period_stays(grid, params, method):
    periods = [1.5, 10, 10.5, 11, 200]
    result = grid.isel(lat=0, lon=0).cascade.extreme_change(
        params,
        reference=(2001, 2010),
        periods={"same": (2001, 2010)},
        durations="1h",
        return_periods=periods,
        method=method,
        samples=2,
    )
    np.testing.assert_allclose(result.future_return_period.squeeze(), periods)
