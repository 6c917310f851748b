"""Return levels against a naive version, SciPy and idf-analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from xcascade import InputError, InputWarning
from xcascade.errors import FaultyRecordWarning


def series(seed, years=3, step=30, tips=False, gaps=False):
    rng = np.random.default_rng(seed)
    time = pd.date_range("2001", f"{2001 + years}", freq=f"{step}min", inclusive="left")
    wet = np.convolve(rng.random(time.size) < 0.01, np.ones(9), "same") > 0
    values = rng.gamma(0.5, 1.5, time.size) * wet * (rng.random(time.size) < 0.8)
    values = np.ceil(values) if tips else values
    if gaps:
        values[rng.random(time.size) < 0.01] = np.nan
        values[1000:9000] = np.nan
    return xr.DataArray(values.astype("float32"), {"time": time}, name="pr", attrs={"units": "mm"})


def naive(values, step, duration, events=2.4):
    width, gap = duration // step, max(240, duration) // step
    years = np.isfinite(values).sum() * step / 1440 / 365.25
    sums = np.convolve(np.nan_to_num(values.astype(float)), np.ones(width), "valid").round(9)
    count, peaks = int(events * years + 0.5), []
    for _ in range(count):
        at = sums.argmax()
        peaks.append(sums[at])
        sums[max(at - width - gap + 1, 0) : at + width + gap] = -1
    periods = (count + 0.2) / (np.arange(1, count + 1) - 0.4) * years / count
    return np.polyfit(np.log(periods), peaks, 1)[::-1]


@given(
    seed=st.integers(0, 999),
    steps=st.sampled_from([1, 2, 5, 12, 48, 144]),
    tips=st.booleans(),
    gaps=st.booleans(),
    events=st.sampled_from([2.4, 9]),
)
def test_peaks_match_a_naive_search(seed, steps, tips, gaps, events):
    rain = series(seed, tips=tips, gaps=gaps)
    got = rain.cascade.return_levels(durations=30 * steps, return_periods=7, events_per_year=events)
    u, w = naive(rain.values, 30, 30 * steps, events)
    np.testing.assert_allclose([got.u.item(), got.w.item()], [u, w], rtol=1e-7, atol=1e-7)
    assert got.depth.item() == pytest.approx(u + w * np.log(7))


@pytest.mark.parametrize(
    "options", [{}, {"separation": "dry_gap"}, {"method": "gumbel"}, {"method": "gev"}]
)
@pytest.mark.parametrize(("seed", "days"), [(0, 3), (1, 41), (2, 500)])
def test_chunks_change_no_bit(options, seed, days):
    cells = [series(seed + i, 5, tips=i == 0, gaps=i == 1) for i in range(3)]
    rain = xr.concat(cells, "cell")
    options = options | {"durations": ["30min", "2h", "3d"], "return_periods": [2, 50]}
    # Short chunks up to a turn of the year, and then the rest in one.
    edges = np.append(np.arange(0, rain.time.size, 48 * days + 5)[:130], rain.time.size)
    lazy = rain.chunk(time=tuple(np.diff(edges).tolist()), cell=2).cascade.return_levels(**options)
    xr.testing.assert_identical(lazy.compute(), rain.cascade.return_levels(**options))
    alone = cells[1].cascade.return_levels(**options)
    xr.testing.assert_identical(lazy.isel(cell=1).compute(), alone)


def test_against_idf_analysis():
    from idf_analysis import IntensityDurationFrequencyAnalyse
    from idf_analysis.definitions import METHOD, SERIES

    rain, durations = series(3, years=6, step=5), [5, 10, 20, 60, 360]
    other = IntensityDurationFrequencyAnalyse(SERIES.PARTIAL, METHOD.KOSTRA)
    other.duration_steps = np.array(durations)
    other.set_series(rain.to_series().astype(float))
    ours = rain.cascade.return_levels(
        durations=durations,
        return_periods=2,
        separation="dry_gap",
        step_factors=True,
        events_per_year=np.floor(np.e * 6) / 6,
    )
    theirs = other.parameters.parameters_series
    np.testing.assert_allclose(ours.u, theirs["u"], rtol=1e-3)
    np.testing.assert_allclose(ours.w, theirs["w"], rtol=1e-3)


@pytest.mark.parametrize("method", ["gumbel", "gev"])
def test_annual_maxima_have_the_samples_l_moments(method):
    rain = series(5, years=25, step=60)
    rain.loc["2003-02":"2003-07"] = np.nan
    maxima = rain.groupby("time.year").max().drop_sel(year=2003).values
    got = rain.cascade.return_levels(durations="1h", return_periods=[2, 100], method=method)
    law = stats.genextreme(-got["shape"].item(), got.location.item(), got["scale"].item())
    p = (np.arange(400_000) + 0.5) / 400_000
    weights = [np.ones_like(p), 2 * p - 1, 6 * p**2 - 6 * p + 1][: 2 + (method == "gev")]
    wanted = stats.lmoment(maxima.astype(float), [1, 2, 3], standardize=False)[: len(weights)]
    np.testing.assert_allclose(np.mean(weights * law.ppf(p), axis=1), wanted, rtol=5e-3)
    np.testing.assert_allclose(got.depth[0], law.ppf([0.5, 0.99]))
    assert got.events == 24


def test_cells_with_too_few_events_are_nan():
    rain = xr.concat([series(0), series(0) * 0, series(0) * np.nan], "cell")
    rain[1, 100] = 5
    depth = rain.cascade.return_levels(durations="1h", return_periods=2).depth
    assert depth.isnull().values.ravel().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"durations": "5min"}, "multiple of the step"),
        ({"durations": "soon"}, "not a duration"),
        ({"durations": []}, "No duration"),
        ({"return_periods": [0]}, "years above"),
        ({"return_periods": [1], "method": "gev"}, "years above 1"),
        ({"method": "best"}, "choose from"),
        ({"events_per_year": 0.1}, "return_periods"),
        ({"events_per_year": 0.3, "return_periods": 10}, "too short"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        series(0).cascade.return_levels(**{"durations": "1h", "return_periods": 2} | options)


def test_gaps_that_would_bias_the_levels_warn():
    rain, wanted = series(0, years=25), {"durations": "1h", "return_periods": 2}
    with pytest.warns(InputWarning, match="certain months"):
        rain.where(rain.time.dt.month.isin([5, 6, 7, 8, 9])).cascade.return_levels(**wanted)
    with pytest.warns(InputWarning, match="only wet steps"):
        assert rain.where(rain > 0).cascade.return_levels(**wanted).depth.isnull().all()


def lacking(rain, months, every=1):
    return rain.where(~(rain.time.dt.month.isin(months) & (rain.time.dt.year % every == 0)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: lacking(r, [11, 12, 1, 2, 3], every=2), "certain months"),
        (lambda r: lacking(r, [6, 7, 8], every=3), "certain months"),
        (lambda r: r.sel(time=slice("2001-05", "2003-09")), "certain months"),
        (lambda r: r.where(np.arange(r.size) % 11 > 0), "missing on days"),
        (lambda r: r.where(r.groupby("time.date").sum().sel(date=r.time.dt.date) > 0), "was dry"),
    ],
)
def test_parts_of_years_and_absent_rows_warn(spoil, message):
    with pytest.warns(InputWarning, match=message):
        spoil(series(0, years=6)).cascade.return_levels(durations="1h", return_periods=2)


@pytest.mark.filterwarnings("error::xcascade.InputWarning")
def test_harmless_gaps_do_not_warn():
    rain = series(0, years=12)
    whole_years = rain.where(~rain.time.dt.year.isin([2003, 2004, 2009]))
    for own in (whole_years, rain.sel(time=slice("2001-07", None))):
        years = own.cascade.return_levels(durations="1h", return_periods=2).years
        assert years == pytest.approx(own.count() / 48 / 365.25)


@pytest.mark.filterwarnings("error::xcascade.InputWarning")
@pytest.mark.parametrize("method", ["peaks", "gumbel"])
def test_months_count_as_a_year_whose_other_months_are_dry(method):
    rain, asked = series(1, years=8), {"durations": "2h", "return_periods": 5, "method": method}
    summer = rain.time.dt.month.isin([6, 7, 8])
    wanted = rain.where(summer, 0).cascade.return_levels(**asked).depth
    for own in (rain, rain.where(summer)):
        got = own.cascade.return_levels(**asked, months=[8, 6, 7])
        np.testing.assert_allclose(got.depth, wanted, rtol=1e-9)
    assert got.attrs["months"] == "6 7 8"


@pytest.mark.parametrize("months", [[], [0, 1], 13, "JJA", [6.5], True])
def test_bad_months(months):
    with pytest.raises(InputError, match="from 1 to 12"):
        series(0).cascade.return_levels(durations="1h", return_periods=2, months=months)


def test_a_return_period_that_is_too_long_is_called_so(gauge):
    with pytest.raises(InputError, match=r"1e\+09 years is too long"):
        gauge[0].cascade.return_levels(durations=60, return_periods=[2, 1e9])


def test_a_faulty_gauge_is_warned_of(gauge):
    rain = gauge[0].copy(deep=True)
    rain.pr.loc["2004":"2005"] = 0
    with pytest.warns(FaultyRecordWarning, match="2004-01"):
        rain.cascade.return_levels(durations=60, return_periods=2)
