import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcascade as xc
from xcascade.cf.series import normalise_rain
from xcascade.errors import FaultyRecordWarning
from xcascade.prepare.screening import list_flagged, warn_of_faults, warn_of_outlying_days

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")

YEARS = 12
DAYS = 365 * YEARS
SEASON = np.cos(2 * np.pi * (np.arange(DAYS) - 200) / 365)
# Storms a day, and their mean depth in mm.
CLIMATES = {
    "humid": (np.full(DAYS, 0.55), 4.0),
    "monsoon": (2.0 * np.maximum(SEASON, 0) ** 2, 7.0),
    "mediterranean": (0.6 * np.maximum(0.2 - SEASON, 0), 6.0),
    "desert": (np.full(DAYS, 0.008), 5.0),
    "erratic": (0.05 * np.repeat([1, 0, 0.2, 4, 1, 0, 0, 0.5, 3, 0.1, 1, 0.3], 365), 8.0),
}


def make_days(step=5, climate="humid", tip=0.1, seed=0):
    """Made-up showers as a tipping bucket records them, over (day, step)."""
    rng = np.random.default_rng(seed)
    rate, depth = CLIMATES[climate]
    fine = min(step, 5)
    rain = np.zeros(DAYS * 1440 // fine + 1000)
    for day in np.repeat(np.arange(DAYS), rng.poisson(rate)):
        shape = rng.gamma(0.8, 1, rng.integers(60, 400) // fine)
        start = (day * 1440 + rng.integers(1440)) // fine
        rain[start : start + shape.size] += rng.gamma(0.7, depth / 0.7) * shape / shape.sum()
    return tip_bucket(rain[:-1000].reshape(-1, step // fine).sum(axis=1), tip).reshape(DAYS, -1)


def tip_bucket(rain, tip):
    return tip * np.diff(np.cumsum(rain) // tip, prepend=0).reshape(rain.shape)


def as_gauge(days):
    time = pd.date_range("2001", periods=days.size, freq=f"{1440 // days.shape[1]}min")
    return xr.Dataset({"pr": ("time", days.ravel(), {"units": "mm"})}, {"time": time})


def name_reasons(days):
    """The reason for each step, over (day, step); "" where there is none."""
    flag = as_gauge(days).cascade.screen().quality_flag
    return np.array(["", *flag.flag_meanings.split()[1:]], object)[flag.values.reshape(days.shape)]


def assert_found(days, span, reason, share=0.95, margin=2):
    """Nearly all of `span` has that reason, and no rain is flagged over `margin` days from it."""
    reasons = name_reasons(days)
    weights = days[span] if days[span].any() else None
    assert np.average(reasons[span] == reason, weights=weights) >= share
    reasons[max(span.start - margin, 0) : span.stop + margin] = ""
    assert not days[reasons != ""].any()


@pytest.fixture(scope="module")
def made():
    """A fresh copy of the humid record at a step."""
    minutes = make_days(1)
    return lambda step: minutes.reshape(DAYS, -1, step).sum(axis=2).round(1)


@pytest.mark.parametrize("climate", CLIMATES)
@pytest.mark.parametrize(
    ("step", "tip"), [(5, 0.254), (10, 1.0), (60, 0.1), (60, 0.5), (360, 0.2), (1440, 0.1)]
)
def test_sound_records_of_any_climate_are_left_alone(climate, step, tip):
    gauge = as_gauge(make_days(step, climate, tip, seed=step))
    screened = gauge.cascade.screen()
    assert not screened.quality_flag.any()
    np.testing.assert_array_equal(screened.pr, gauge.pr.astype(np.float32))


def test_synthetic_and_simulated_rain_pass(gauge, params):
    assert not list_flagged(gauge[0])
    days = gauge[0].coarsen(time=288, coord_func="min").sum().assign(tas=gauge[1].tas)
    warn_of_faults(normalise_rain(days, daily=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fine = days.cascade.disaggregate(params)
    fine.pr[{"time": slice(0, 288 * 800)}] = 0  # A fault, if it were a gauge.
    warn_of_faults(normalise_rain(fine, daily=False))


@pytest.mark.parametrize("step", [1, 60, 1440])
@pytest.mark.parametrize("length", [100, 3000])
def test_outage(made, step, length):
    days, span = made(step), slice(1000, 1000 + length)
    days[span] = 0
    days[1040:1045] = np.nan  # A true gap neither ends the outage nor is flagged.
    flagged = name_reasons(days) == "outage"
    assert flagged[span].mean() == pytest.approx(1 - 5 / length)
    assert not days[flagged].any()


def test_the_sum_that_ends_an_outage_goes_with_it(made):
    days = 3 * made(60)  # So heavy that 23 mm in an hour is no spike by itself.
    days[1000:1201] = 0
    days[1200, 9] = 23
    assert name_reasons(days)[1200, 9] == "outage"


def test_a_lost_monsoon_is_an_outage():
    days, span = make_days(60, "monsoon"), slice(3 * 365 + 100, 3 * 365 + 300)
    days[span] = 0
    assert_found(days, span, "outage")


@pytest.mark.parametrize(("step", "period"), [(1, 10), (5, 60), (5, 1440), (60, 1440), (180, 1440)])
@pytest.mark.parametrize("span", [slice(900, 1100), slice(0, DAYS)], ids=["months", "always"])
def test_sums_in_one_step_or_spread(made, step, period, span):
    days = made(step)
    periods = days[span].reshape(-1, period // step)
    sums = periods.sum(axis=1)
    periods[:] = 0
    periods[:, 1] = sums
    assert_found(days, span, "accumulated_sum", margin=10)
    periods[:] = sums[:, None] / periods.shape[1]
    assert_found(days, span, "evenly_spread")


def test_daily_sums_at_any_time_of_day(made):
    days, span = made(60), slice(900, 1600)
    sums = days[span].sum(axis=1)
    days[span] = 0
    days[np.arange(900, 1600), np.random.default_rng(0).integers(24, size=700)] = sums
    assert_found(days, span, "accumulated_sum", margin=10)


def test_two_faulty_stretches_keep_the_sound_months_between(made):
    days = made(60)
    for span in (slice(500, 1500), slice(1600, 2600)):
        days[span] = days[span].mean(axis=1, keepdims=True)
    flagged = (name_reasons(days) != "").any(axis=1)
    wet = days.any(axis=1)
    assert flagged[500:1500][wet[500:1500]].all() and flagged[1600:2600][wet[1600:2600]].all()
    assert not flagged[1502:1598].any()


@pytest.mark.parametrize("step", [60, 1440])
def test_monthly_means(made, step):
    series = as_gauge(made(step)).pr.to_series()
    means = series.groupby(series.index.to_period("M")).transform("mean")
    days = series.mask(series.index.year == 2005, means).to_numpy().reshape(DAYS, -1)
    assert_found(days, slice(1461, 1826), "evenly_spread")


@pytest.mark.parametrize(
    ("step", "steps", "mm"),
    [
        (1, 200, 0.5),
        (5, 36, 1.5),
        (60, 8, 6),
        (60, 3, 40),
        (60, 60, 0.1),
        (1440, 4, 25),
    ],
)
def test_repeated_value(made, step, steps, mm):
    days = made(step)
    days[2000:2008] = 0
    days[2001:].ravel()[1 : steps + 1] = mm
    assert_found(days, slice(2001, 2008), "repeated_value", share=1, margin=0)


@pytest.mark.parametrize(
    ("step", "storm", "is_spike"),
    [
        (5, [0, 45, 0], True),
        (5, [0.2, 45, 0.1], True),
        (1, [0, 20, 0], True),
        (60, [0, 90, 0], True),
        (1440, [0, 400, 0], True),
        (5, [3, 12, 45, 20, 4], False),
        (5, [0, 35, 9, 1], False),
        (60, [1, 90, 4], False),
        (1440, [0, 75, 0], False),
        (5, [0.2] * 200, False),
        (5, [0.1, 0] * 300, False),
        (60, [0.1] * 36, False),
    ],
)
def test_spikes_go_and_cloudbursts_and_drizzle_stay(made, step, storm, is_spike):
    days = made(step)
    days[2000:2005] = 0
    days[2001:].ravel()[days.shape[1] // 2 + 2 * (step == 5) :][: len(storm)] = storm
    reasons = name_reasons(days)
    assert days[reasons != ""].tolist() == ([max(storm)] if is_spike else [])
    assert set(reasons.ravel()) <= {"", "lone_spike"}


def test_a_lone_hour_that_could_be_a_storm_is_kept_and_named(made):
    days = made(60)
    days[364:367] = 0
    days[365, 12] = 1.3 * days.max()
    with pytest.warns(FaultyRecordWarning, match="2002-01-01 12:00.*is kept"):
        assert not as_gauge(days).cascade.screen().quality_flag.any()


def test_impossible_values_are_flagged_if_they_show_a_fault_and_else_refused(made):
    days = made(60)
    days[100] = 450
    assert_found(days, slice(100, 101), "repeated_value")
    days[200, 5:8] = 200, 900, 300
    with pytest.raises(xc.InputError, match="above 633 mm in 1 h"):
        as_gauge(days).cascade.screen()


def test_counter_dips_taken_for_resets(made):
    days = made(5)
    so_far = days[:, :200].sum(axis=1)
    dips = np.flatnonzero((so_far > 3) & (days[:, 200:].sum(axis=1) == 0))[::20]
    true_total = days.sum()
    days[dips, 220], days[dips, 221] = so_far[dips] - 0.3, 0.3
    assert days[name_reasons(days) == ""].sum() == pytest.approx(true_total, rel=2e-3)


@pytest.mark.parametrize(
    ("step", "change", "said"),
    [
        (5, lambda rain: tip_bucket(rain, 0.5), "resolution changes from 0.1 to 0.5 mm"),
        (60, lambda rain: tip_bucket(rain, 0.2), "resolution changes from 0.1 to 0.2 mm"),
        (60, lambda rain: rain / 25.4, r"0\.0\d+ times"),
        (1440, lambda rain: rain * 10, r"(9|1\d)\S* times"),
    ],
)
def test_a_break_is_dated_and_not_flagged(made, step, change, said):
    days = made(step)
    days[2800:] = change(days[2800:])
    with pytest.warns(FaultyRecordWarning, match=f"has a break.*{said}") as caught:
        assert not as_gauge(days).cascade.screen().quality_flag.any()
    date = pd.Timestamp(re.search(r"\d{4}-\d\d-\d\d", str(caught[0].message))[0])
    assert abs((date - pd.Timestamp("2001")).days - 2800) <= 15


@pytest.fixture(scope="module")
def network(made):
    """Two stations; the second has a spike of 90 mm."""
    days = made(60)
    days[99:102] = 0
    faulty = days.copy()
    faulty[100, 10] = 90
    return xr.concat([as_gauge(days), as_gauge(faulty)], pd.Index(["a", "b"], name="station"))


def test_lazy_stations_give_the_same_and_are_not_computed_to_warn(network, computes):
    lazy = network.chunk(time=20_000, station=1)
    rain, screened = normalise_rain(lazy, daily=False), lazy.cascade.screen()
    with computes(0):
        warn_of_faults(rain)
    assert screened.pr.chunks and screened.quality_flag.chunks
    xr.testing.assert_identical(screened.compute(), network.cascade.screen())
    assert screened.pr.isnull().sum("time").values.tolist() == [0, 1]


def test_the_list_and_the_warning_name_date_amount_and_station(network):
    (found,) = list_flagged(network)
    assert (found.reason, str(found)) == ("lone_spike", "2001-04-11 10:00 (station b, 90.0 mm)")
    with pytest.warns(FaultyRecordWarning, match=r"2001-04-11 10:00 \(station b.*screen\(\)"):
        warn_of_faults(normalise_rain(network, daily=False))
    warn_of_faults(normalise_rain(network.cascade.screen(), daily=False))


def test_flags_survive_a_file(network, tmp_path):
    network.cascade.screen().cascade.write(tmp_path / "screened.nc")
    stored = xr.load_dataset(tmp_path / "screened.nc")
    flag = stored[stored.pr.ancillary_variables]
    meanings = dict(zip(flag.flag_values, flag.flag_meanings.split(), strict=True))
    assert meanings[int(flag.max())] == "lone_spike"
    assert int(xc.read(tmp_path / "screened.nc").pr.isnull().sum()) == 1


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_temperature_and_calendar_are_kept(made, calendar):
    days = made(1440)
    days[400:800] = 0
    time = xr.date_range("2001-01-01 12:00", periods=DAYS, calendar=calendar)
    gauge = as_gauge(days).assign_coords(time=time).assign(tas=("time", np.arange(DAYS) / 200))
    screened = gauge.drop_isel(time=[5, 6]).cascade.screen()
    assert screened.pr[400:800].isnull().all()
    np.testing.assert_array_equal(screened.tas[4:8], [0.02, np.nan, np.nan, 0.035])
    assert list_flagged(gauge)[0].last >= time[799].strftime("%Y-%m-%d")


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_record_without_rain_is_returned(value):
    screened = as_gauge(np.full((3, 24), value)).cascade.screen()
    np.testing.assert_array_equal(screened.pr, value)


def test_a_model_day_far_above_all_others_is_named(made, computes):
    days = made(1440)
    sound = as_gauge(days.copy())
    warn_of_outlying_days(normalise_rain(sound, daily=True))
    days[365] = 450
    with pytest.warns(FaultyRecordWarning, match="450 mm on 2002-01-01"):
        warn_of_outlying_days(normalise_rain(as_gauge(days), daily=True))
    runs = xr.concat([sound, as_gauge(days)], pd.Index(["a", "b"], name="member"))
    rain = normalise_rain(runs.chunk(member=1), daily=True)
    with computes(0):
        watched = warn_of_outlying_days(rain)
    with pytest.warns(FaultyRecordWarning, match=r"450 mm on 2002-01-01 \(member b\)"):
        watched.data.compute()


@pytest.mark.parametrize("name", ["us_portal_arizona", "de_kronach_hourly", "at_wien_innere_stadt"])
def test_real_gauges_lose_nothing(data, name):
    assert not list_flagged(xr.load_dataset(data / "stations" / f"{name}_pr.nc"))
