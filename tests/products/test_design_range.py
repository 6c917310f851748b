"""The arithmetic from the runs' change to factors, ranges and allowances, on made-up changes."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from xcascade.ensemble.agreement import summarize
from xcascade.products.study import future
from xcascade.products.study.request import Journal

ONE_CELL = {"duration": [60], "return_period": [10.0]}
ENDS = {"": 0, "_lower": -1, "_upper": 1}
Z = norm.ppf(0.95)
YEARS = np.arange(2000, 2101, 20)
BY_2100 = xr.DataArray([2.0, 4.0], {"scenario": ["rcp45", "rcp85"]})


def with_range(name, values, margin):
    return xr.Dataset({name + end: values * np.exp(sign * margin) for end, sign in ENDS.items()})


def made_up_change(rates, errors, by_2100=BY_2100):
    """As `ensemble_change` gives it, for runs with these log changes per K and standard errors."""
    yearly = by_2100 * xr.DataArray((YEARS - 2000) / 100, {"year": YEARS})
    periods = yearly.sel(year=[2040, 2080]).rename(year="period")
    change = xr.Dataset(coords={"member": [f"model{n}" for n in range(rates.sizes["member"])]})
    for prefix, warming in (("yearly_", yearly), ("", periods)):
        for end, sign in ENDS.items():
            log_factor = (rates + sign * Z * errors) * warming
            percent = 100 * np.expm1(log_factor)
            change[f"{prefix}change{end}"] = percent.expand_dims(
                {axis: labels for axis, labels in ONE_CELL.items() if axis not in percent.dims}
            )
        change[f"{prefix}warming"] = warming.broadcast_like(change["member"])
    change["too_warm"] = 0 * change["warming"]
    change["trend_years"] = 100 + 0 * change["warming"].isel(period=0, drop=True)
    return change


@pytest.mark.parametrize(("runs", "models"), [(3, 0.02), (7, 0), (7, 0.02), (20, 0.01)])
def test_range_and_upper_allowance_hold_the_true_future_as_often_as_they_say(runs, models):
    rng, trials, record, response = np.random.default_rng(runs), 1500, 0.1, 0.04
    errors = 0.06 / BY_2100
    shared, apart = rng.normal(size=(runs, trials)), rng.normal(size=(2, runs, trials))
    weather = xr.DataArray((shared + apart) / np.sqrt(2), dims=("scenario", "member", "trial"))
    rates = xr.DataArray(rng.normal(0.08, models, (runs, trials)), dims=("member", "trial"))
    change = future.summarize_runs(made_up_change(rates + errors * weather, errors), 0.9, Journal())
    error = change.find_response_error(xr.DataArray(response))
    true_rate = rng.normal(0.08, np.hypot(models, response / 3), trials)
    truth = np.exp(xr.DataArray(true_rate, dims="trial") * change.warming)
    shares = {"": 0.5, "_lower": 0.05, "_upper": 0.95}
    factors = {end: change.find_factor(share, error) for end, share in shares.items()}
    assert 0.86 < ((factors["_lower"] < truth) & (truth < factors["_upper"])).mean() < 0.98
    assert 0.86 < (truth < change.find_allowance(xr.DataArray(90), error)).mean() < 0.97
    measured = xr.DataArray(30 * np.exp(rng.normal(0, record, trials)), dims="trial")
    today = with_range("depth", measured, Z * record).expand_dims(ONE_CELL)
    table = future.multiply_table(today, factors)
    held = (table["depth_lower"] < 30 * truth) & (30 * truth < table["depth_upper"])
    assert 0.86 < held.mean() < 0.98


def test_one_run_has_the_range_that_summarize_gives_it():
    change = made_up_change(xr.DataArray([0.08], dims="member"), 0.02, BY_2100[1:])
    found = future.summarize_runs(change, 0.9, Journal())
    upper = 100 * (found.find_factor(0.95, xr.DataArray(0)) - 1)
    expected = summarize(change)["climate_upper"]
    np.testing.assert_allclose(upper.transpose(*expected.dims), expected)


def test_the_warmer_climate_has_the_larger_factor_unless_scenarios_truly_differ():
    # By chance, the milder scenario has the higher rate.
    rates = xr.DataArray([[0.12, 0.11, 0.13], [0.05, 0.06, 0.07]], dims=("scenario", "member"))
    journal = Journal()
    change = future.summarize_runs(made_up_change(rates, 0.08 / BY_2100), 0.9, journal)
    np.testing.assert_allclose(change.centre / change.warming, 0.2 * 0.11 + 0.8 * 0.06)
    assert not journal.assumed
    change = future.summarize_runs(made_up_change(rates, 0.001), 0.9, journal)
    rate = (change.centre / change.warming).isel(period=0).squeeze()
    np.testing.assert_allclose(rate, [0.12, 0.06])
    assert "each keeps its own" in journal.assumed[0]


def test_margins_add_as_squares():
    today = with_range("depth", xr.DataArray(20.0), 0.3).expand_dims(ONE_CELL)
    wider = future.widen_range(today, xr.DataArray([0.4], {"duration": [60]}))
    assert wider["depth_upper"].item() == pytest.approx(20 * np.exp(0.5))
    factors = {end: xr.DataArray(1.5 * np.exp(0.4 * sign)) for end, sign in ENDS.items()}
    lower = 30 * np.exp(-0.5)
    assert future.multiply_table(today, factors)["depth_lower"].item() == pytest.approx(lower)
    # A depth outside the record's range does not drag that range along.
    outside = today.assign(depth=today["depth"] / 2)
    assert future.multiply_table(outside, factors)["depth_lower"].item() == pytest.approx(lower)


@given(st.integers(0, 2**32))
def test_however_wild_the_factors_the_tables_rise_and_are_never_lowered(seed):
    rng, axes = np.random.default_rng(seed), {"duration": [5, 60, 90], "return_period": [2, 3, 50]}
    depth = xr.DataArray(rng.uniform(1, 3, (3, 3)).cumsum(0).cumsum(1), axes)
    warming = xr.DataArray([[2.0]], dims=("scenario", "period"))
    centre = xr.DataArray(rng.normal(0, 0.7, (3, 3)), axes) + 0 * warming
    change = future.FutureChange(centre, 0.1 + 0 * centre, warming, warming, centre, warming)
    table = future.build_tables(with_range("depth", depth, 0.1), change, 0 * centre, [50, 90], 0.9)
    for name in ("depth", "depth_lower", "depth_upper", "allowance_depth"):
        assert all((table[name].diff(axis) > 0).all() for axis in axes)
    assert (table["depth"] >= depth * np.exp(centre) - 1e-9).all()
    assert (table["depth_lower"] < table["depth"]).all()
    assert (table["allowance_depth"] >= np.maximum(table["depth"], depth) - 1e-9).all()
    assert abs(table["allowance_factor"] * depth - table["allowance_depth"]).max() < 1e-9


def test_smoothing_is_a_weighted_straight_line_whatever_else_is_asked_for():
    labels = future.list_simulated_labels(10)
    sizes = [len(values) for values in labels.values()]
    noise = np.random.default_rng(0).normal(size=(sizes[0], 1))
    values = xr.DataArray(noise + np.log(labels["return_period"]), labels)
    found = future.smooth_table(values, {"duration": [5, 45, 4320], "return_period": [7.0]})
    for duration in found["duration"].values:
        distance = np.log(np.array(labels["duration"]) / duration)
        weights = np.exp(-0.25 * (distance / np.log(2)) ** 2)
        _, intercept = np.polyfit(distance, noise[:, 0], 1, w=weights)
        assert found.sel(duration=duration).item() == pytest.approx(intercept + np.log(7))
