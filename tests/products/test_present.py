"""Today's table of a study, against the gauge that it is made from."""

import warnings

import numpy as np
import pytest
import xarray as xr
from made_up_study import summed

from xcascade import InputError, InputWarning
from xcascade.errors import IncompleteDataWarning, TableMismatchWarning
from xcascade.products.study import present as today
from xcascade.products.study.gauge import choose_route, read_gauge
from xcascade.products.study.request import Journal, Request

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


def make_table(rain, temperature, method="smooth", **options):
    """The plan, the table and its audit."""
    request, journal = (
        Request(runs="none", gauge=rain, temperature=temperature, **options),
        Journal(),
    )
    gauge = read_gauge(request, None, journal)
    route = choose_route(gauge, None, request, journal)
    official = today.read_official_table(request, None, journal)
    plan = today.plan_present(official, gauge, route, request, journal, method)
    table = plan.depths(route, gauge, route.given and route.given.dataset, request)
    return plan, table, plan.audit(gauge, table.depth)


def naive_levels(rain, width, step):
    """The 2-year and 10-year depths from one peak a day, with NumPy alone."""
    sums = np.convolve(np.nan_to_num(rain.pr.values), np.ones(width), "same")
    years = rain.pr.count().item() * step / 1440 / 365.25
    count = round(2.4 * years)
    peaks = -np.sort(-sums.reshape(-1, 1440 // step).max(axis=1))[:count]
    periods = (count + 0.2) / (np.arange(count) + 0.6) * years / count
    line = np.polyfit(np.log(periods), peaks, 1)
    return np.polyval(line, np.log([2, 10])) * {1: 1.14, 2: 1.07, 3: 1.04, 4: 1.03}.get(width, 1)


@pytest.fixture(scope="module")
def fine(gauge):
    return make_table(*gauge)


@pytest.fixture(scope="module")
def ten_minutes(gauge):
    return summed(gauge[0], "10min"), gauge[1]


def test_the_table_follows_the_gauge(gauge, fine):
    plan, table, audit = fine
    for minutes in (5, 15, 60, 180):
        off = table.depth.sel(duration=minutes, return_period=[2, 10]) / naive_levels(
            gauge[0], minutes // 5, 5
        )
        assert (abs(off - 1) < [0.10, 0.15]).all()
    assert ((table.depth_lower < table.depth) & (table.depth < table.depth_upper)).all()
    assert (plan.derived, plan.span, plan.years) == ((), (2001, 2012), 12)
    counted = audit.sel(return_period=1)
    assert (
        counted.exceedances_lower
        <= counted.observed_exceedances.mean()
        <= counted.exceedances_upper
    )


def test_no_depth_depends_on_the_others(gauge, fine):
    table = make_table(*gauge, durations=[25, 10080], return_periods=[7, 1000])[1]
    xr.testing.assert_allclose(table.sel(fine[1].coords), fine[1], rtol=1e-12)


def test_ten_minutes_give_derived_rows(ten_minutes, fine):
    plan, table, audit = make_table(*ten_minutes)
    assert plan.derived == (5, 15, 45) and not set(plan.derived) & set(audit.duration.values)
    measured = fine[1].depth
    np.testing.assert_allclose(table.depth.sel(duration=[15, 45]), measured[[2, 5]], rtol=0.1)
    assert ((table.depth_lower[0] < measured[0]) & (measured[0] < table.depth_upper[0])).all()
    width = table.depth_upper / table.depth_lower
    assert (width[0] > width[1]).all()
    with pytest.raises(InputError, match="7 min is no multiple of 5 min"):
        make_table(*ten_minutes, durations=[7])


def test_an_hourly_gauge_keeps_its_own_hours(gauge):
    hours = summed(gauge[0], "1h")
    plan, table, _ = make_table(hours, gauge[1], samples=2)
    off = table.depth.sel(duration=60, return_period=[2, 10]) / naive_levels(hours, 1, 60)
    assert (abs(off - 1) < [0.10, 0.15]).all() and plan.derived[:2] == (5, 10)
    assert (table.depth.diff("duration") > 0).all()


def test_the_storms_of_an_incomplete_year_count(ten_minutes):
    rain = ten_minutes[0].copy(deep=True)
    rain.pr.loc["2005-01":"2005-04"] = np.nan
    before = make_table(rain, ten_minutes[1])[1].depth.sel(duration=360, return_period=10)
    storm = rain.pr.loc["2005-08-01 10:00":"2005-08-01 15:50"]
    storm[:] = 4 * np.hanning(38)[1:-1] + np.random.default_rng(0).uniform(0.5, 2.5, 36)
    _, table, audit = make_table(rain, ten_minutes[1])
    assert table.depth.sel(duration=360, return_period=10) > 1.15 * before
    assert audit.peak_start.sel(duration=360, rank=1).item().startswith("2005-08-01")
    with pytest.warns(InputWarning) as caught:
        make_table(rain, ten_minutes[1], "gumbel")
    texts = {warning.category: str(warning.message) for warning in caught}
    assert "leaves out the storms of 2005" in texts[IncompleteDataWarning]
    assert any("disagrees with the gauge's own peaks" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", today.METHODS[1:])
def test_the_other_methods_are_those_of_return_levels(ten_minutes, method):
    plan, table, _ = make_table(*ten_minutes, method)
    asked = {"durations": [10, 20], "return_periods": [2, 10], "step_factors": True}
    levels = ten_minutes[0].cascade.return_levels(method=method, **asked).depth
    np.testing.assert_allclose(table.depth.sel(duration=[10, 20], return_period=[2, 10]), levels)
    assert (1 in plan.labels["return_period"]) == (method in ("peaks", "koutsoyiannis"))


def test_an_official_table_is_audited(gauge, fine):
    with warnings.catch_warnings():
        warnings.simplefilter("error", TableMismatchWarning)
        make_table(*gauge, present=1.05 * fine[1].depth)
    with pytest.warns(TableMismatchWarning, match="disagrees with the gauge's own peaks"):
        make_table(*gauge, present=0.6 * fine[1].depth)


def test_what_cannot_be_planned(ten_minutes, fine):
    for method, options, message in [
        ("pareto", {}, "smooth"),
        ("gev", {"return_periods": [1, 2]}, "2 years and more"),
        ("gev", {"present": fine[1]}, "Leave one of them out"),
    ]:
        with pytest.raises(InputError, match=message):
            make_table(*ten_minutes, method, **options)
    with pytest.raises(InputError, match="has 4 years of data"):
        make_table(ten_minutes[0].sel(time=slice("2004")), ten_minutes[1])
