"""A gauge's design table against its own peaks, counted by hand, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from xcascade import InputError
from xcascade.cf.series import normalise_rain
from xcascade.errors import TableMismatchWarning
from xcascade.extremes import gauge_table

pytestmark = pytest.mark.filterwarnings("error::xcascade.errors.TableMismatchWarning")

AXES = ("duration", "return_period")
DURATIONS = np.array(gauge_table.list_fitted_durations(5))
TEXTS = ("The table", "remedy", "advice")


def as_levels(two, ten, durations=DURATIONS):
    coords = {"duration": durations, "return_period": [2.0, 10.0]}
    return xr.Dataset({"depth": (AXES, np.column_stack([two, ten]))}, coords)


@settings(max_examples=12)
@given(st.integers(0, 9999))
def test_any_bent_record_gives_a_table_that_is_near_it_and_rises(seed):
    """Cloudbursts, long rain and one giant storm each rule a part of the durations."""
    rng = np.random.default_rng(seed)
    bursts = rng.uniform(10, 40) * DURATIONS / (DURATIONS + rng.uniform(5, 40))
    two = (bursts + rng.uniform(0.1, 1.5) * DURATIONS**0.55) * rng.lognormal(
        0, 0.01, DURATIONS.size
    )
    giant = np.exp(-0.5 * (np.log(DURATIONS) - rng.uniform(2, 8)) ** 2)
    levels = as_levels(two, two * (1.35 + rng.uniform(0, 0.4) * giant))
    table = gauge_table.fit_smooth_table(levels, [1, 2, 4.9, 5.1, 10, 100, 1000])
    assert (abs(table / levels.depth - 1).max("duration") < [0.10, 0.15]).all()
    table = gauge_table.interpolate_durations(table.to_dataset(name="depth"), range(5, 10081, 5))
    assert (table.depth.diff("duration") > 0).all() and (
        table.depth.diff("return_period") > 0
    ).all()
    assert ((table.depth / table.duration).diff("duration") < 0).all()


def test_a_plain_curve_comes_back_with_its_tail():
    two = 18 * (DURATIONS / 60) ** 0.25
    table = gauge_table.fit_smooth_table(as_levels(two, 1.5 * two), [1, 2, 10, 100])
    tail = np.log(5) + stats.genpareto(0.1).isf([5 / 10, 5 / 100])
    variates = np.array([0, np.log(2), *tail])
    growth = 1 + 0.5 * (variates - variates[1]) / (variates[2] - variates[1])
    np.testing.assert_allclose(table, np.outer(two, growth), rtol=2e-3)


def test_equal_peaks_give_no_table():
    with pytest.raises(InputError, match="too few storms"):
        gauge_table.fit_smooth_table(as_levels(DURATIONS**0.3, DURATIONS**0.3), [2])


def test_the_row_below_the_step_continues_the_curve():
    minutes = np.array([5, 10, 20, 30, 60, 120])
    two = 7 * minutes / (minutes + 6) ** 0.78
    truth = as_levels(two, 1.5 * two, minutes)
    known = truth.isel(duration=slice(1, None))
    known = known.assign(depth_lower=known.depth / 1.1, depth_upper=known.depth * 1.1)
    table = gauge_table.extrapolate_row(known, 5, 0.9)
    np.testing.assert_allclose(table.depth, truth.depth, rtol=1e-4)
    widths = np.log(table.depth_upper / table.depth)[:2, 0]
    np.testing.assert_allclose(widths, [np.hypot(np.log(1.1), 1.645 * 0.08), np.log(1.1)], 1e-3)


def test_the_range_holds_a_known_truth():
    """Thirty years of storms of one day, whose depths have a Pareto tail."""
    rng, law, inside = np.random.default_rng(0), stats.genpareto(0.1, 5, 6), []
    time = pd.date_range("1991", "2020-12-31")
    periods = np.array([2.0, 10.0, 100.0])
    truth = law.isf(30 / (len(time[::10]) * periods))
    for _ in range(60):
        rain = xr.DataArray(np.zeros(time.size), {"time": time}, name="pr", attrs={"units": "mm"})
        rain[::10] = law.rvs(len(time[::10]), rng)
        levels = gauge_table.estimate_peak_levels(normalise_rain(rain, daily=True), [1440], 0.9)
        # The same peaks, scaled, stand for the other durations.
        scales = xr.DataArray([1, 1.2, 1.4], {"duration": [1440, 2880, 5760]})
        ends = gauge_table.smooth_record_range(levels.squeeze(drop=True) * scales, periods) / 1.14
        inside.append((ends.depth_lower[0] < truth) & (truth < ends.depth_upper[0]))
    assert 0.83 < np.mean(inside) < 0.98


@pytest.fixture(scope="module")
def storms():
    """Hourly rain of 4.5 years, of which one month is missing, with a storm on every 20th day."""
    time = pd.date_range("2001-07-01", "2005-12-31 23:00", freq="h")
    rain = pd.Series(0.0, time)
    rain.iloc[7::480] = np.random.default_rng(1).exponential(5, len(time[7::480]))
    rain.loc["2003-06-11 16:00":"2003-06-11 17:00"] = [40.0, 20.0]
    rain.loc["2004-02"] = np.nan
    return rain, normalise_rain(
        rain.rename_axis("time").to_xarray().assign_attrs(units="mm"), daily=None
    )


def test_the_audit_by_hand(storms):
    rain, series = storms
    levels = gauge_table.estimate_peak_levels(series, [60, 120], None)
    table = xr.DataArray(
        [[10.0, 16], [12, 20]], {"duration": [60, 120], "return_period": [1.0, 4.0]}
    )
    audit = gauge_table.audit_table(series, table, levels)
    years = rain.count() / 24 / 365.25
    assert audit.valid_years == pytest.approx(years) and audit.sizes["rank"] == round(2.4 * years)
    largest = rain.drop(pd.Timestamp("2003-06-11 17:00")).nlargest(audit.sizes["rank"])
    np.testing.assert_allclose(audit.peak_depth[0], 1.14 * largest, rtol=1e-6)
    assert audit.peak_start[0].values.tolist() == [f"{t:%Y-%m-%d %H:%M}" for t in largest.index]
    assert (audit.peak_depth[1, 0], audit.peak_start[1, 0]) == (1.07 * 60, "2003-06-11 16:00")
    assert audit.observed_exceedances[0, 1] == (1.14 * largest > 16).sum()
    np.testing.assert_allclose(audit.expected_exceedances, [years, years / 4])
    np.testing.assert_equal(
        audit.exceedances_upper.values, stats.poisson([years, years / 4]).ppf(0.95)
    )
    np.testing.assert_equal(
        audit.exceedances_lower.values, stats.poisson([years, years / 4]).ppf(0.05)
    )
    np.testing.assert_allclose(audit.completeness, [184 / 365, 1, 1, 337 / 366, 1])
    rarer = audit.peak_depth > table.sel(return_period=4)
    assert ((audit.table_return_period > 4) == rarer).all()
    with pytest.warns(
        TableMismatchWarning, match="On 2003-06-11, the gauge measured 64.2 mm in 2 h"
    ):
        gauge_table.warn_of_rare_storm(audit)
    gauge_table.warn_of_rare_storm(gauge_table.audit_table(series, 3 * table, levels))


def test_a_table_that_misses_the_peaks_is_warned_of():
    levels = as_levels([10, 20], [15, 30], [5, 60])
    gauge_table.warn_of_mismatch(levels.depth * [1.09, 0.86], levels, *TEXTS)
    low = levels.depth * [[1, 1], [1, 0.8]]
    with pytest.warns(TableMismatchWarning, match="at 1 h. For 1 h and 10 years it has 24.0.*30.0"):
        gauge_table.warn_of_mismatch(low, levels, *TEXTS)
    ranged = levels.assign(depth_lower=0.75 * levels.depth, depth_upper=1.2 * levels.depth)
    gauge_table.warn_of_mismatch(low, ranged, *TEXTS)
    gauge_table.warn_outside_range(ranged, *TEXTS)
    with pytest.warns(TableMismatchWarning, match="21.6 mm, and the range is 22.5 to 36.0"):
        gauge_table.warn_outside_range(ranged.assign(depth=0.9 * low), *TEXTS)
