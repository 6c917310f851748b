"""The fit to all years, against a regression by hand, a known truth and the periods' own years."""

import numpy as np
import pytest
import xarray as xr
from made_up import daily
from scipy.optimize import minimize

from xcascade import InputError, InputWarning, cli
from xcascade.errors import DoubtfulResultWarning, FaultyRecordWarning

OPTIONS = {
    "reference": (2001, 2015),
    "periods": {"near": (2016, 2030), "far": (2036, 2050)},
    "durations": "1h",
    "return_periods": [2, 50],
    "samples": 2,
    "trend": True,
}
DECADES = {str(first): (first, first + 9) for first in range(2001, 2050, 10)}


@pytest.fixture(scope="module")
def run():
    """Two cells that warm by exactly 0.1 K from each year of 360 days to the next."""
    data = daily(50 * 360, (2,), calendar="360_day", gaps=False)
    warming = 0.1 * (np.arange(50 * 360) // 360)[:, None]
    data.tas[:] = np.tile(data.tas[:360], (50, 1)) + warming
    data.pr[:] *= 1.05**warming
    return data


def test_the_fit_is_a_gamma_regression_of_the_decades(run, params):
    cell = run.isel(lat=0)
    got = cell.cascade.extreme_change(params, **OPTIONS).squeeze()
    by_decade = OPTIONS | {"periods": DECADES, "trend": False}
    decades = cell.cascade.extreme_change(params, **by_decade).squeeze()
    rates = []
    for period in (2, 50):
        depths, kelvins = decades.depth.sel(return_period=period).values, decades.warming.values

        def deviance(line, depths=depths, kelvins=kelvins):
            fitted = line[0] + line[1] * kelvins
            return np.sum(depths / np.exp(fitted) + fitted)

        level, rate = minimize(deviance, [3, 0], method="Nelder-Mead", tol=1e-9).x
        found = got.sel(return_period=period)
        np.testing.assert_allclose(found.reference_depth, np.exp(level), 1e-5)
        np.testing.assert_allclose(found.depth, np.exp(level + rate * np.array([1.5, 3.5])), 1e-5)
        yearly = 100 * np.expm1(rate * (np.arange(50) - 7) / 10)
        np.testing.assert_allclose(found.yearly_change, yearly, atol=1e-3)
        rates.append(rate)
    assert abs(rates[0] - rates[1]) > 1e-3, "rare and frequent depths have their own rates"
    np.testing.assert_allclose(got.yearly_warming, (np.arange(50) - 7) / 10, atol=1e-5)
    assert got.trend_years == 50
    # The middle year of a period has its warming, and so its range.
    for name in ("change", "change_lower", "change_upper"):
        np.testing.assert_allclose(got[f"yearly_{name}"].sel(year=2043), got[name][1], atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "gev"}, {"method": "koutsoyiannis"}, {"months": [6, 7, 8]}]
)
def test_a_line_through_two_decades_gives_their_own_change(grid, params, options):
    """Even where the temperature jumps, which no smoothing can follow."""
    spans = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}}
    cell, options = grid.isel(lat=0, lon=0), OPTIONS | spans | options
    fitted, plain = (
        cell.cascade.extreme_change(params, **options | {"trend": trend}) for trend in (True, False)
    )
    names = ["reference_depth", "depth", "change", "change_error", "warming", "too_warm", "years"]
    xr.testing.assert_allclose(fitted[names], plain[names])
    # The same years make the error. One range takes it of the depth, the other of the logarithm.
    widths = [np.log(result.depth_upper / result.depth) for result in (fitted, plain)]
    np.testing.assert_allclose(*widths, rtol=0.15)


def test_ranges_hold_a_known_change_and_are_narrower(change_benchmark, params):
    """Isolated storms keep their day's depth, so its true change is that of the weather."""
    weather = change_benchmark.warming_weather(10, 20, seed=0, years=60)
    weather.pr[np.arange(weather.time.size) % 8 > 0] = 0
    warming = 4.5 * np.linspace(0, 1, 60 * 365).reshape(3, -1) ** 1.7
    truth = 100 * (1.04 ** (warming[1].mean() - warming[0].mean()) - 1)
    spans = {"reference": (2001, 2020), "periods": {"near": (2021, 2040)}}
    options = OPTIONS | spans | {"durations": "1d", "step": "1h", "samples": 1}
    fitted, plain = (
        weather.cascade.extreme_change(params, **options | {"trend": trend})
        for trend in (True, False)
    )
    # 200 cells tell the share to within 2.1 points, and the mean to within 0.4.
    assert (abs(change_benchmark.held(fitted, "change", truth) - 90) < 6).all()
    assert abs(fitted.change.mean() - truth) < 1.2
    assert fitted.change.std() < 0.5 * plain.change.std()
    assert abs(fitted.reference_depth.mean() / plain.reference_depth.mean() - 1) < 0.02


@pytest.mark.parametrize("options", [{}, {"radius": 6}])
def test_chunks_and_other_periods_change_no_bit(run, params, options, computes):
    whole = run.cascade.extreme_change(params, **OPTIONS, **options)
    with computes(4):
        lazy = run.chunk(lat=1, time=5000).cascade.extreme_change(params, **OPTIONS, **options)
    assert lazy.yearly_change.chunks is not None
    xr.testing.assert_equal(lazy.compute(), whole)
    far = run.cascade.extreme_change(
        params, **OPTIONS | {"periods": {"far": (2036, 2050)}}, **options
    )
    xr.testing.assert_equal(far, whole.sel(period=["far"]))


@pytest.mark.parametrize("absent", [(2046, 2050), (2016, 2035)], ids=["ends early", "time slices"])
def test_absent_years_equal_missing_ones(run, params, absent):
    kept = (run.time.dt.year < absent[0]) | (run.time.dt.year > absent[1])
    options = OPTIONS | {"periods": {"far": (2036, 2050)}}
    cut, missing = (
        data.cascade.extreme_change(params, **options)
        for data in (run.sel(time=kept), run.where(kept))
    )
    xr.testing.assert_allclose(cut.reindex_like(missing), missing, rtol=1e-9)
    assert (missing.trend_years == kept.sum() / 360).all()
    assert missing.yearly_change.sel(year=slice(*absent)).isnull().all()
    assert missing.change_upper.notnull().all()


def test_missing_winters_do_not_look_like_warming(run, params):
    gappy = run.copy(deep=True)
    gappy["tas"] = run.tas - 10 * np.cos(2 * np.pi * (run.time.dt.month - 1) / 12)
    gappy = gappy.where((run.time.dt.year < 2041) | (run.time.dt.month > 1))
    got = gappy.cascade.extreme_change(params, **OPTIONS)
    np.testing.assert_allclose(got.yearly_warming.sel(year=2050), 4.2, atol=0.1)


@pytest.mark.parametrize("temperature", ["steady", "constant", "missing"])
def test_a_cell_without_warming_keeps_the_periods_own_years(run, params, temperature):
    mixed = run.copy(deep=True)
    noise = np.random.default_rng(0).normal(11, 7, run.time.size)
    mixed.tas[:, 1] = {"steady": noise, "constant": 11, "missing": np.nan}[temperature]
    with pytest.warns(DoubtfulResultWarning, match="no clear warming"):
        got = mixed.cascade.extreme_change(params, **OPTIONS)
    plain = mixed.cascade.extreme_change(params, **OPTIONS | {"trend": False})
    xr.testing.assert_allclose(got[list(plain)].isel(lat=1), plain.isel(lat=1), rtol=1e-12)
    assert got.trend_years.values.tolist() == [50, 0]
    assert got.yearly_change.isnull().all(
        ["year", "duration", "return_period"]
    ).values.tolist() == [
        False,
        True,
    ]


def test_a_period_is_never_read_from_other_years_alone(run, params):
    """Neither where its days are missing, nor where they are in other units."""
    broken = run.copy(deep=True)
    broken.pr[30 * 360 :, 0] = np.nan
    broken.pr[30 * 360 :, 1] /= 86400
    with pytest.warns(InputWarning, match="kg m-2 s-1"):
        got = broken.cascade.extreme_change(params, **OPTIONS)
    assert got.change.sel(period="far").isnull().all()
    assert got.change.sel(period="near").notnull().all()
    assert (got.trend_years == 30).all()


def test_what_no_trend_can_be_fitted_to(run, gauge, params):
    with pytest.raises(InputError, match="has no temperature"):
        run.pr.cascade.extreme_change(gauge[0].cascade.fit(), **OPTIONS)
    short = {"reference": (2001, 2006), "periods": {"late": (2007, 2012)}, "min_years": 5}
    with pytest.raises(InputError, match="two decades"):
        run.isel(time=slice(12 * 360)).cascade.extreme_change(params, **OPTIONS | short)
    with pytest.raises(InputError, match="True or False"):
        run.cascade.extreme_change(params, **OPTIONS | {"trend": "no"})


def test_a_day_far_above_all_others_is_named(run, params):
    spiked = run.copy(deep=True)
    spiked.pr[32 * 360, 0] = 600
    with pytest.warns(FaultyRecordWarning, match="600 mm on 2033-01-01"):
        spiked.cascade.extreme_change(params, **OPTIONS)


def test_the_command_takes_a_trend_and_regions(grid, params, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    regions = xr.DataArray([[1, 1, 2, 2]] * 3, {"lat": grid.lat, "lon": grid.lon}, name="state")
    for name, data in {"model": grid, "params": params, "states": regions}.items():
        data.to_netcdf(f"{name}.nc")
    command = (
        "change model.nc -p params.nc -o out.nc --trend --regions states.nc --samples 2 "
        "--reference 2001-2010 --periods late=2011-2020 --durations 1h --return-periods 2,50"
    )
    assert cli.main(command.split()) == 0
    spans = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}}
    expected = grid.cascade.extreme_change(params, **OPTIONS | spans, regions=regions)
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
