"""Numbers that are no amounts of rain per step: counters, codes, peaks, and odd intervals."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcascade as xc
from xcascade import InputError, InputWarning
from xcascade.cf.series import Hints, normalise_rain
from xcascade.kernels.series.scans import counter_increments

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")
either = pytest.mark.parametrize("lazy", [False, True])
NAN = np.nan
ERA5 = {"units": "m", "long_name": "Total precipitation", "GRIB_stepType": "accum"}


def showers(step="1h", days=120, seed=0):
    rng = np.random.default_rng(seed)
    values = np.zeros(days * 288)
    for at in rng.integers(300, values.size - 200, days // 2):
        length = rng.integers(3, 150)
        values[at : at + length] += rng.gamma(0.8, 7) * rng.dirichlet(np.full(length, 0.6))
    time = pd.date_range("2001-01-01", periods=values.size, freq="5min", name="time")
    return pd.Series(values, time).resample(step).sum().round(1)


def array(series, name="pr", **attrs):
    return xr.DataArray(series, name=name, attrs={"units": "mm"} | attrs).copy()


def taken(data, lazy=False, **hints):
    """The values as every operation gets them."""
    return normalise_rain(
        data.chunk(time=200) if lazy else data, Hints(**hints), daily=None
    ).data.values


@pytest.fixture
def saved(tmp_path):
    def save(data, name="a"):
        if isinstance(data, pd.Series):
            data.rename("rain (mm)").to_csv(path := tmp_path / f"{name}.csv")
        else:
            data.to_netcdf(path := tmp_path / f"{name}.nc")
        return path

    return save


def counter(true, restart):
    return (
        true.cumsum() if restart is None else true.groupby(true.index.to_period(restart)).cumsum()
    )


COUNTERS = [
    *[("5min", restart) for restart in (None, "h", "D")],
    *[("1h", restart) for restart in (None, "D", "M")],
    *[("3h", "D"), ("6h", "D"), ("1D", None), ("1D", "M"), ("1D", "Y")],
]


@pytest.mark.parametrize(("step", "restart"), COUNTERS)
def test_counters_are_refused_or_differenced(saved, step, restart):
    true = showers(step, days={"5min": 60, "1D": 1200}.get(step, 400))
    readings = counter(true, restart).round(1)
    for call in (lambda: xc.read(saved(readings[::-1])), lambda: taken(array(readings))):
        with pytest.raises(InputError, match="running_total=True"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*They are kept")
            call()
    got = xc.read(saved(readings), running_total=True).pr
    np.testing.assert_allclose(got, true, atol=2e-3)


def test_a_lazy_counter_is_refused_before_any_work():
    data = array(counter(showers(), "D")).expand_dims(y=2, x=2).chunk(time=24)
    with pytest.raises(InputError, match="running total"):
        data.cascade.fit()


def test_one_counter_among_the_stations_is_found():
    data = xr.concat(
        [array(showers()), array(counter(showers(), "D")), array(showers())], "station"
    )
    with pytest.raises(InputError, match="running total"):
        taken(data)


@pytest.mark.parametrize("days", [slice(None), slice(1015, 1045)], ids=["all", "one month"])
def test_a_counter_is_found_in_a_long_record(days):
    true = showers("5min", days=3000)
    known = np.zeros((3000, 288), bool)
    known[days] = True
    np.testing.assert_allclose(taken(array(true)), true, rtol=1e-6)
    with pytest.raises(InputError, match="running total"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*sensor stuck")
        taken(xr.concat([array(true), array(counter(true, "D").where(known.ravel()))], "station"))


@pytest.mark.parametrize("step", ["5min", "1h", "6h", "1D"])
def test_rain_is_no_counter_however_it_was_rounded_or_spread(step):
    for seed in range(15):
        true = showers(step, days=(4, 30, 200)[seed % 3], seed=seed)
        spread = true.repeat(12).set_axis(
            pd.date_range("2001", periods=12 * true.size, freq="5min")
        )
        tips = (true.cumsum() // 0.5).diff().fillna(0) / 2
        for series in (true, spread.rename_axis("time") / 12, tips, true + 0.05):
            np.testing.assert_allclose(taken(array(series))[: series.size], series, rtol=1e-6)


def test_rain_is_not_differenced_by_mistake(saved):
    with pytest.raises(InputError, match="no running total"):
        xc.read(saved(showers()), running_total=True)


@pytest.mark.parametrize(
    ("readings", "amounts"),
    [
        ([120, 121, 123, 0, 1], [NAN, 1, 2, 0, 1]),
        ([0, 5, 9, 2, 3], [0, 5, 4, 2, 1]),  # reset in the rain
        ([0, 1, NAN, 6, NAN, 6, 7], [0, 1, NAN, NAN, NAN, 0, 1]),  # no peak from a gap
        ([50, 51, 0, 51.5, 52], [NAN, 1, 0, NAN, 0.5]),  # a logger's false zero
        ([50, 51, 0, 0, 51, 52], [NAN, 1, 0, 0, NAN, 1]),
        ([10, 9.9, 10, 9.95, 11], [NAN, 0, 0, 0, 1]),  # a wavering weight
        ([300, 302, 40, 41], [NAN, 2, NAN, 1]),  # a bucket emptied in part
        ([0, 12, 11.7, 12, 13], [0, 12, 0, 0, 1]),  # one tip back
        ([0, 12, 10, 10, 10, 10, 10, 12, 13], [0, 12, 0, 0, 0, 0, 0, 0, 1]),  # a long dip
        ([0, 12, 10, 11, 12.5], [0, 12, 0, 0, 0.5]),  # a dip in the rain
        ([0, 12, 2, 12, 13], [0, 12, 0, 0, 1]),  # one garbled reading
        ([0, 12, 10, 10, 10, 10, 11], [0, 12, NAN, 0, 0, 0, 1]),  # a correction that stays
    ],
)
def test_differences_by_hand(readings, amounts):
    follows = np.ones(len(readings), bool)
    found = counter_increments(np.array(readings, float), follows, ~follows)
    np.testing.assert_allclose(found, amounts)


@pytest.mark.parametrize(("restart", "back"), [("D", 0.3), ("D", 1.5), (None, 1.5)])
def test_a_counter_that_steps_back_and_recovers_was_not_reset(saved, restart, back):
    true = showers("1h", days=200)
    readings = counter(true, restart).round(1)
    is_calm = (readings > 4) & (readings.diff() == 0) & (readings.diff(-1) == 0)
    readings.iloc[np.flatnonzero(is_calm)[::5]] -= back
    np.testing.assert_allclose(xc.read(saved(readings), running_total=True).pr, true, atol=2e-3)


def test_era5_land_counts_on_across_files_and_chunks(saved, tmp_path, monkeypatch):
    monkeypatch.setattr("xcascade.io.grids.stack.CHUNK_BYTES", 24 * 4 * 4 * 5)
    true = showers()
    true["2001-02-01":"2001-02-02"] = 0
    true[["2001-02-01 10:00", "2001-02-02 00:00"]] = 0.5, 3  # a restart without a fall
    totals = array(counter(true, "D").shift(freq="1h") / 1000, "tp", **ERA5)
    for month, part in totals.expand_dims(y=[0, 1], x=[0, 1]).groupby("time.month"):
        saved(part.rename(time="valid_time"), f"m{month}")
    got = xc.read(tmp_path, running_total=True).pr
    assert len(got.chunks[0]) > 10
    np.testing.assert_array_equal(got.time, true.index)
    np.testing.assert_allclose(got[:, 1, 1], true, atol=1e-3)


@pytest.mark.parametrize("code", [999.9, -9.99, 9999])
def test_nines_in_a_table_are_gaps(saved, code):
    true = showers("1D")
    true.iloc[7] = NAN
    path = saved(true.fillna(code))
    np.testing.assert_allclose(xc.read(path, missing=code).pr, true, rtol=1e-6)
    with pytest.warns(InputWarning, match="mark a gap"):
        np.testing.assert_allclose(xc.read(path).pr, true, rtol=1e-6)


@pytest.mark.parametrize(("step", "code"), [("1D", -1), ("1D", 888.8), ("1h", 99.9), ("1D", 255)])
def test_other_codes_are_refused_until_named(saved, step, code):
    true = showers(step)
    true.iloc[7::30] = NAN
    for path in (saved(true.fillna(code)), saved(array(true.fillna(code)))):
        with pytest.raises(InputError, match="missing="):
            xc.read(path)
        np.testing.assert_allclose(xc.read(path, missing=[code]).pr, true, rtol=1e-6)


@either
@pytest.mark.parametrize("attrs", [{}, {"xcascade_generator": "classes"}])
@pytest.mark.parametrize("code", [99.9, 999.9, -1])
def test_one_code_in_the_last_chunk_stops_a_fit(lazy, attrs, code):
    data = array(showers("5min", days=60), **attrs)
    data[-5] = code
    with pytest.raises(InputError, match="2001-03-01 23:35"):
        (data.chunk(time=288) if lazy else data).cascade.fit().compute()


@pytest.mark.parametrize(
    "valid",
    [
        {"valid_range": np.array([0, 250], "i2")},
        {"valid_min": np.int16(0), "valid_max": np.int16(250)},
        {"valid_range": np.array([0, 25], "f4")},  # unpacked, as NOAA writes it
    ],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, valid):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 5)
        time = file.createVariable("time", "f8", "time")
        time.units, time[:] = "days since 2020-06-01", np.arange(5)
        packed = file.createVariable("pr", "i2", "time")
        packed.setncatts({"units": "mm", "scale_factor": np.float32(0.1), **valid})
        packed.set_auto_maskandscale(False)
        packed[:] = [4, 251, 250, -1, 0]
    want = [0.4, NAN, 25, NAN, 0]
    np.testing.assert_allclose(xc.read(path).pr, want, rtol=1e-6)
    for options in ({}, {"chunks": 2}, {"mask_and_scale": False}):
        with xr.open_dataset(path, **options) as data:
            np.testing.assert_allclose(taken(data), want, rtol=1e-6)


def test_a_valid_range_from_before_a_conversion_masks_nothing():
    true = showers("1D")
    with pytest.warns(InputWarning, match="change of units"):
        np.testing.assert_allclose(taken(array(true, valid_max=0.01)), true, rtol=1e-6)


def bounded(series, before, after):
    edges = [series.index - pd.to_timedelta(before), series.index + pd.to_timedelta(after)]
    return array(series).to_dataset().assign(time_bnds=(("time", "nv"), np.stack(edges, 1)))


@pytest.mark.parametrize(("step", "width"), [("3h", "1h"), ("1h", "3h"), ("1D", "12h")])
def test_bounds_of_another_length_are_refused(step, width):
    with pytest.raises(InputError, match="time bounds"):
        taken(bounded(showers(step), width, "0h"))


@either
def test_a_total_of_three_days_and_its_days_are_missing(lazy):
    true = showers("1D")
    before = np.where(np.arange(true.size) == 12, "2D", "0D")
    with pytest.warns(InputWarning, match="2001-01-13"):
        got = taken(bounded(true, before, "1D"), lazy)
    true.iloc[10:13] = NAN
    np.testing.assert_allclose(got, true, rtol=1e-6)


@pytest.mark.parametrize(("before", "after"), [("0h", "0h"), ("0h", "18h"), ("-11h", "12h")])
def test_bounds_that_tools_leave_behind_do_no_harm(before, after):
    true = showers("1D")
    np.testing.assert_allclose(taken(bounded(true, before, after)), true, rtol=1e-6)


@pytest.mark.parametrize("shift", ["-90min", "-30min", "6h"])
def test_bounds_that_are_cut_to_midnight_at_the_ends_of_each_file(shift):
    true = showers("1D") + 1
    whole = bounded(true.shift(freq="12h"), "12h", "12h")
    whole["time_bnds"] = whole.time_bnds + pd.Timedelta(shift)
    cut = whole.copy(deep=True)
    for first, last in ((0, 19), (20, -1)):
        cut.time_bnds[first, 0] = true.index[first]
        cut.time_bnds[last, 1] = true.index[last] + pd.Timedelta("1D")
    np.testing.assert_allclose(taken(cut), true, rtol=1e-6)
    assert normalise_rain(cut, daily=True).axis == normalise_rain(whole, daily=True).axis


def test_a_lone_value_takes_its_step_from_its_bounds():
    storm = bounded(showers("5min")[:1] + 9.5, "0min", "5min")
    assert normalise_rain(storm, daily=None).axis.step == 5


def test_era5_hours_end_at_their_stamps(saved):
    true = showers()
    data = array(true.shift(freq="1h") / 1000, "tp", **ERA5)
    np.testing.assert_allclose(taken(data), true, rtol=1e-6)
    np.testing.assert_array_equal(xc.read(saved(data)).time, true.index)
    np.testing.assert_array_equal(xc.read(saved(data), stamp="start").time, data.time)
    with pytest.raises(InputError, match="all 24 hours"):
        taken(data[::6])


def test_era5_days():
    true = showers("1D", days=800)
    mean = array(true / 24_000, "tp", **ERA5, cell_methods="valid_time: mean")
    with pytest.raises(InputError, match="units='m/h'"):
        taken(mean)
    np.testing.assert_allclose(taken(mean, units="m/h"), true, rtol=1e-6)
    with pytest.warns(InputWarning, match="day before"):
        taken(array(true / 1000, "tp", **ERA5))
    with pytest.warns(InputWarning, match="25 times too small"):
        taken(array(true / 24))


def test_era5_land_at_midnight_holds_the_day_before(saved):
    true = showers("1D")
    got = xc.read(saved(array(true.shift(freq="1D") / 1000, "tp", **ERA5)), running_total=True)
    np.testing.assert_allclose(got.pr.sel(time=true.index), true, rtol=1e-6)


def test_sums_over_the_last_day_warn():
    with pytest.warns(InputWarning, match="mm a year"):
        taken(array(showers(days=400).rolling(24, min_periods=1).sum().round(1)))


def test_maxima_are_not_rain(saved, tmp_path):
    true = showers("1D")
    attrs = {"standard_name": "precipitation_flux", "cell_methods": "area: mean time: maximum"}
    peak = array(true / 2, "peak", **attrs)
    for call in (lambda: taken(peak), lambda: xc.read(saved(peak, "peak"))):
        with pytest.raises(InputError, match="maximum over time"):
            call()
    saved(array(true))
    for got in (xc.read(tmp_path).pr, taken(xr.merge([array(true, "precip"), peak]))):
        np.testing.assert_allclose(got, true, rtol=1e-6)


@pytest.mark.parametrize(("step", "since"), [("5min", 1970), ("1h", 1970), ("1h", 1900)])
def test_float32_days_give_the_intended_steps(saved, step, since):
    true = showers(step, days=10).shift(freq="7000D")
    days = ((true.index - pd.Timestamp(since, 1, 1)) / pd.Timedelta("1D")).to_numpy("f4")
    data = array(true).assign_coords(time=("time", days, {"units": f"days since {since}-01-01"}))
    np.testing.assert_array_equal(xc.read(saved(data)).time, true.index)
    np.testing.assert_allclose(taken(xr.decode_cf(data.to_dataset())), true, rtol=1e-6)


@either
@pytest.mark.parametrize("step", ["1h", "1D"])
def test_a_record_of_wet_days_only_warns(lazy, step):
    true = showers(step, days=400)
    wet = true.groupby(true.index.date).transform("sum") > 0
    for data in (array(true[wet]), array(true.where(wet))):
        with pytest.warns(InputWarning, match="wet_only"):
            taken(data, lazy)
    lost = np.random.default_rng(0).random(400).repeat(true.size // 400) < 0.4
    assert np.isnan(taken(array(true[~lost]), lazy)).mean() > 0.3  # Mere gaps do not.


@either
def test_half_days_that_begin_with_a_gap_stay_half_days(lazy):
    true = showers("12h", days=600)
    true.iloc[:799] = NAN
    np.testing.assert_allclose(taken(array(true), lazy), true, rtol=1e-6)


@either
@pytest.mark.parametrize("step", ["5min", "1D"])
def test_tiny_rain_is_refused_whatever_made_it(lazy, step):
    data = array(showers(step, days=200) / 86400, xcascade_generator="classes")
    with pytest.raises(InputError, match="seem wrong"):
        taken(data, lazy)


def test_variables_of_a_file_as_stations(saved):
    true = showers("1D")
    got = xc.read(saved(xr.merge([array(true, "a"), array(2 * true, "b")])), variable=["a", "b"])
    np.testing.assert_allclose(got.pr.sel(station="b"), 2 * true, rtol=1e-6)
