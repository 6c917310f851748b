"""The curve of Koutsoyiannis et al. (1998) against SciPy and KOSTRA."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from made_up import daily
from scipy import stats

from xcascade.errors import TableMismatchWarning
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency

JOINT = {"method": "koutsoyiannis"}
FITTED_ON = Frequency.of(5, 2, **JOINT).searched(5)


def test_the_scaled_maxima_are_most_alike_and_give_the_depths(gauge):
    rain, hours = gauge[0].pr, np.array(FITTED_ON) / 60
    got = rain.cascade.return_levels(durations=[5, 75], return_periods=[1, 10, 50], **JOINT)
    total, years = np.cumsum(np.r_[0, rain.values, np.zeros(2016)]), rain.time.dt.year.values
    starts = np.flatnonzero(np.diff(years, prepend=0))
    sums = (total[d // 5 :][: years.size] - total[: years.size] for d in FITTED_ON)
    intensity = np.array([np.maximum.reduceat(own, starts) for own in sums]) / hours[:, None]

    def scaled(theta, eta):
        return intensity * (hours[:, None] + theta) ** eta

    theta, eta = got.theta.item(), got.eta.item()
    others = [(t, e) for t in np.linspace(0, 0.3, 16) for e in eta + np.linspace(-0.06, 0.06, 13)]
    least = min(stats.kruskal(*scaled(*other)).statistic for other in others)
    assert stats.kruskal(*scaled(theta, eta)).statistic < 1.02 * least
    mean, spread = stats.lmoment(scaled(theta, eta).ravel(), [1, 2])
    law, p = stats.genextreme(-0.1), (np.arange(400_000) + 0.5) / 400_000
    quantiles = law.ppf([np.exp(-1), np.exp(-0.1), 0.98])
    level = mean + spread * (quantiles - law.mean()) / np.mean((2 * p - 1) * law.ppf(p))
    d = np.array([[5], [75]]) / 60
    np.testing.assert_allclose(got.depth, level * d / (d + theta) ** eta, rtol=1e-4)


@given(seed=st.integers(0, 999), wet=st.sampled_from([0.0002, 0.01, 0.5]), factors=st.booleans())
def test_depth_rises_and_intensity_falls(seed, wet, factors):
    rng, time = np.random.default_rng(seed), pd.date_range("2001", "2006-12-31 23:00", freq="h")
    values = np.minimum(rng.pareto(3, time.size), 50) * (rng.random(time.size) < wet)
    values[::9000] += 1
    depth = (
        xr.DataArray(values, {"time": time}, name="pr", attrs={"units": "mm"})
        .cascade.return_levels(
            durations=[60, 120, 180, 300, 1440, 10080, 20160],
            return_periods=[1, 2, 9.9, 10, 10.01, 10.5, 11, 1000],
            step_factors=factors,
            **JOINT,
        )
        .depth
    )
    assert (depth.diff("duration") > 0).all()
    assert (depth.diff("return_period") > 0).all()
    assert ((depth / depth.duration).diff("duration") < 0).all()


def test_a_depth_does_not_depend_on_the_other_durations(gauge):
    one, many = (
        gauge[0].cascade.return_levels(durations=d, return_periods=5, confidence=0.9, **JOINT)
        for d in ([60], [5, 60, 65, 4320, 43200])
    )
    xr.testing.assert_equal(many.sel(duration=[60]), one)
    with pytest.warns(TableMismatchWarning, match="720 h are extrapolated"):
        gauge[0].cascade.return_levels(durations="30d", return_periods=5, **JOINT)


def test_the_change_equals_the_two_steps(params):
    model, asked = daily(7305, (2,)), {"durations": [5, 60], "return_periods": [2, 100]} | JOINT
    spans = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}}
    maps = model.cascade.extreme_change(params, **spans, **asked, samples=2).squeeze("period")
    fine = model.cascade.disaggregate(params, samples=2).sel(time=slice("2011", None))
    np.testing.assert_allclose(maps.depth, fine.cascade.return_levels(**asked).depth.mean("sample"))
    assert ((maps.change_lower < maps.change) & (maps.change < maps.change_upper)).all()


def test_the_range_of_a_change_takes_in_the_misfit(params, monkeypatch):
    model, asked = daily(7305, ()), {"durations": [5, 60], "return_periods": [2, 100]}
    spans = {"reference": (2001, 2010), "periods": {"late": (2011, 2020)}}
    fine = model.cascade.disaggregate(params, samples=2)
    # Without the years' influences, only the misfit is left.
    monkeypatch.setattr(Estimator, "influences", lambda *_: 0)
    maps = model.cascade.extreme_change(params, **spans, **asked, **JOINT, samples=2)
    law, p = stats.genextreme(-0.1), (np.arange(400_000) + 0.5) / 400_000
    distance = (law.ppf([np.exp(-0.5), 0.99]) - law.mean()) / np.mean((2 * p - 1) * law.ppf(p))
    own = []
    for years in (slice("2001", "2010"), slice("2011", "2020")):
        gumbel = fine.sel(time=years).cascade.return_levels(**asked, method="gumbel").mean("sample")
        location, scale = gumbel.location.values[:, None], gumbel.scale.values[:, None]
        own.append(location + scale * (np.euler_gamma + np.log(2) * distance))
    misfit = abs(np.log(own[1] / own[0] / (1 + maps.change[0] / 100)))
    margin = np.log((100 + maps.change_upper) / (100 + maps.change))[0]
    np.testing.assert_allclose(margin, stats.t(9).ppf(0.95) * misfit, atol=1e-4)


@pytest.mark.parametrize(("factors", "least"), [(False, 16), (True, 19)])
def test_goerlitz_against_kostra(data, factors, least):
    table = pd.read_csv(data / "design_tables/kostra2020_goerlitz_partial.csv").to_xarray()
    depth = (
        xr.load_dataset(data / "stations/de_goerlitz_pr.nc")
        .cascade.return_levels(
            durations=np.unique(table.duration_min),
            return_periods=np.unique(table.return_period_a),
            step_factors=factors,
            **JOINT,
        )
        .depth.sel(duration=table.duration_min, return_period=table.return_period_a)
    )
    assert (100 * abs(depth / table.depth_mm - 1) <= table.uncertainty_pct).sum() >= least
