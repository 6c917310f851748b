import statistics

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xcascade as xc
from xcascade.ensemble.agreement import median_with_range, refresh_statistics, summarize


def runs(change, half_width, confidence=0.9):
    """Members along the last axis, with ranges of this half width in the logarithm."""
    change = np.array(change, float)
    dims = ("cell", "member")[-change.ndim :]
    lower, upper = ((100 + change) * np.exp(sign * half_width) - 100 for sign in (-1, 1))
    values = {"change": change, "change_lower": lower, "change_upper": upper}
    coords = {"member": [f"m{i}" for i in range(change.shape[-1])]}
    return xr.Dataset({k: (dims, v) for k, v in values.items()}, coords, {"confidence": confidence})


@given(st.lists(st.integers(-9, 9) | st.just(np.nan), min_size=1, max_size=8), st.booleans())
def test_the_summary_against_the_standard_library(changes, lazy):
    result = xr.Dataset({"change": ("realization", np.array(changes, float))})
    found = (result.chunk(1) if lazy else result).cascade.summarize(percentiles=[2.5, 90]).compute()
    known = [change for change in changes if change == change]
    signs = list(np.sign(known))
    expected = [np.nan, np.nan, np.nan, len(known), np.nan, np.nan]
    if known:
        expected[0], expected[4:] = statistics.median(known), np.percentile(known, [2.5, 90])
    if len(known) > 1:
        expected[1:3] = statistics.stdev(known), max(map(signs.count, signs)) / len(known)
    names = [
        "change_median",
        "change_spread",
        "agreement",
        "member_count",
        "change_p2_5",
        "change_p90",
    ]
    np.testing.assert_allclose(found[names].to_array(), expected, atol=1e-12)
    assert "robustness" not in found


@pytest.mark.parametrize(
    ("change", "share", "kind"),
    [
        ([20, 20, 20, 20, -1], 0.8, 1),
        ([-20, -20, -1], 2 / 3, 1),
        ([20, 20, 20, 1, 1], 0.6, 0),
        ([20, 20, 20, -20], 1, 2),
        ([20, 20, np.nan], 1, 1),
        ([20, np.nan], np.nan, np.nan),
    ],
)
def test_the_ar6_classes(change, share, kind):
    # The same variability, stated at three confidences.
    for confidence in (0.5, 0.9, 0.99):
        width = 0.08 * stats.t.ppf(0.5 + confidence / 2, 29)
        found = summarize(runs(change, width, confidence))
        np.testing.assert_array_equal([found.significant_share, found.robustness], [share, kind])


@pytest.mark.parametrize("members", [2, 3, 7, 20])
@pytest.mark.parametrize("models", [0, 0.1, 0.3])
def test_the_range_holds_one_more_run(members, models):
    rng, weather = np.random.default_rng(members), 0.1
    logs = 0.2 + rng.normal(0, np.hypot(models, weather), (8000, members + 1))
    change = 100 * np.expm1(logs)
    found = summarize(runs(change[:, 1:], 1.645 * weather))
    held = (found.ensemble_lower < change[:, 0]) & (change[:, 0] < found.ensemble_upper)
    assert 0.885 < held.mean() < (0.94 if models > weather else 0.98)


def test_the_range_of_one_run_is_its_own_and_equal_runs_keep_their_weather():
    one = summarize(runs([20, np.nan], 0.1))
    assert one.ensemble_lower.item() == pytest.approx(one.change_lower[0].item())
    assert one.ensemble_upper.item() == pytest.approx(one.change_upper[0].item())
    equal = summarize(runs([20] * 9, 0.1))
    assert equal.ensemble_upper > one.ensemble_upper
    depths = (100 + equal[name] for name in ("change", "change_lower", "change_upper"))
    expected = 100 + equal[["change_median", "ensemble_lower", "ensemble_upper"]].to_array()
    np.testing.assert_allclose(median_with_range(*depths, 0.9), expected)


def test_statistics_follow_the_selected_members(computes):
    members = runs([[10, 20, 60], [-30, 5, 7]], 0.1)
    whole = summarize(members.chunk(member=1), [25])
    with computes(0):
        two = refresh_statistics(whole.isel(member=[1, 2]))
    xr.testing.assert_identical(two, summarize(members.isel(member=[1, 2]), [25]))
    np.testing.assert_array_equal(two.change_median, [40, 6])
    xr.testing.assert_identical(refresh_statistics(whole.isel(member=0)), members.isel(member=0))
    without_ranges = refresh_statistics(
        whole[["change", "change_median", "robustness"]].isel(member=[0])
    )
    assert list(without_ranges) == ["change", "change_median"]
    np.testing.assert_array_equal(without_ranges.change_median, [10, -30])
    xr.testing.assert_identical(
        refresh_statistics(whole[["change_median"]]), whole[["change_median"]]
    )
    assert "change_p25" not in summarize(whole)


@pytest.mark.parametrize("percentiles", [[101], "10", [np.nan], None])
def test_bad_percentiles(percentiles):
    with pytest.raises(xc.InputError, match="from 0 to 100"):
        summarize(runs([1, 2], 0.1), percentiles)


def made_up_ensembles(count, models_differ, per_driver=1, shared_weather=0.0):
    """2,000 ensembles about a change of 30 %, and for each the change of one more model."""
    rng, weather = np.random.default_rng(count), 0.125
    drivers = np.arange(count) // per_driver
    models, common, alone = rng.normal(size=(3, 2000, count + 1))
    noise = (
        np.sqrt(shared_weather) * common[:, drivers] + np.sqrt(1 - shared_weather) * alone[:, 1:]
    )
    change = 130 * np.exp(models_differ * models[:, drivers] + weather * noise) - 100
    labels = [f"G{driver}_r1i1p1_R{number}" for number, driver in enumerate(drivers)]
    result = runs(change, stats.t.ppf(0.95, 29) * weather).assign_coords(member=labels)
    return summarize(result), 130 * np.exp(models_differ * models[:, -1]) - 100


@pytest.mark.parametrize("count", [7, 20])
@pytest.mark.parametrize("models_differ", [0, 0.05, 0.1])
def test_the_climate_range_holds_the_truth_and_is_narrow(count, models_differ):
    found, truth = made_up_ensembles(count, models_differ)
    assert ((found.climate_lower < truth) & (truth < found.climate_upper)).mean() >= 0.85
    width = (found.climate_upper - found.climate_lower).mean()
    assert width <= 0.7 * (found.ensemble_upper - found.ensemble_lower).mean()


@pytest.mark.parametrize("shared_weather", [0, 0.5, 1])
def test_the_climate_range_holds_where_runs_share_a_driving_model(shared_weather):
    found, truth = made_up_ensembles(20, 0.1, per_driver=5, shared_weather=shared_weather)
    assert ((found.climate_lower < truth) & (truth < found.climate_upper)).mean() >= 0.85


def test_the_climate_range_against_matrix_algebra():
    logs, drivers, weather = np.array([0.1, 0.15, 0.4, 0.3, -0.1]), np.array([0, 0, 1, 1, 2]), 0.1
    result = runs(100 * np.expm1(logs), stats.t.ppf(0.95, 29) * weather)
    found = summarize(result.assign_coords(gcm=("member", drivers)))
    weights, deviations = [], []
    for tau in np.geomspace(0.02, 6, 200) * logs.std(ddof=1):
        within = (logs[:2].var(ddof=1) + logs[2:4].var(ddof=1)) / 2
        rho = max(1 - within / (tau**2 + weather**2), 0)
        correlation = np.where(np.eye(5), 1, rho * (drivers == drivers[:, None]))
        precision = np.linalg.inv((tau**2 + weather**2) * correlation)
        mean = precision.sum(axis=0) @ logs / precision.sum()
        fit = np.exp(-(logs - mean) @ precision @ (logs - mean) / 2)
        likelihood = np.sqrt(np.linalg.det(precision) / precision.sum()) * fit
        weights.append(likelihood * tau**2 / (tau**2 + weather**2) ** 2)
        deviations.append(np.sqrt(tau**2 + 1 / precision.sum() + (mean - 0.15) ** 2))
    upper = 0.15 + stats.norm.ppf(0.95) * np.average(deviations, weights=weights)
    assert np.log1p(found.climate_upper / 100) == pytest.approx(upper, abs=1e-3)


def test_one_run_keeps_its_own_range_and_a_gap_counts_for_nothing():
    single = summarize(runs([20, np.nan], 0.2))
    for end in ("lower", "upper"):
        expected = pytest.approx(single[f"change_{end}"][0].item())
        assert single[f"climate_{end}"].item() == single[f"ensemble_{end}"].item() == expected
    with_gap, without = summarize(runs([20, np.nan, 5, 9], 0.2)), summarize(runs([9, 5, 20], 0.2))
    assert with_gap.climate_upper == without.climate_upper


def test_members_of_two_scenarios_are_not_pooled_silently():
    mixed = runs([10, 30], 0.1).assign_coords(member=["A_ssp245", "A_SSP5-8.5"])
    with pytest.warns(xc.InputWarning, match="ssp245, ssp585"):
        summarize(mixed)
