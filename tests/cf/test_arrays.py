"""Arrays as users bring them: the same result as clean ones, or an error that says why."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up import daily, day_sums

from xcascade import InputError, InputWarning, read
from xcascade.cf.units import to_celsius, to_mm

pytestmark = pytest.mark.filterwarnings(
    "error::xcascade.InputWarning", "ignore:The parameters were fitted without temperature"
)
either = pytest.mark.parametrize("lazy", [False, True])


@pytest.fixture
def params(params):
    return params.assign_attrs(synthetic="no")


@pytest.fixture
def run(params):
    def disaggregated(data, lazy=False, **options):
        data = data.chunk(7) if lazy else data
        return data.cascade.disaggregate(params, **options).compute()

    return disaggregated


def quiet_fit(rain, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some classes")
        return rain.cascade.fit(**options).compute().assign_attrs(synthetic="no")


@pytest.mark.parametrize(
    ("units", "per_hour"),
    [
        *[(u, 3600) for u in ("kg m-2 s-1", "kg/m2/s", "kg m**-2 s**-1", "kg m^-2 s^-1", "mm s-1")],
        *[
            (u, 3600)
            for u in ("kg/(m2 s)", "kg.m-2.s-1", "kg m⁻² s⁻¹", "kgm-2s-1", "kg/m2s", "mm/sec")
        ],
        *[
            (u, 1 / 24)
            for u in ("mm/day", "mm d-1", "mm day-1", "mm per day", "MM/D", "kg m-2 d-1")
        ],
        *[(u, 1) for u in ("mm/h", "mm hr-1", "mm/hour", "mm", "kg m-2", "kg/m^2", "l/m²", "[mm]")],
        *[(u, 1) for u in ("millimetres", "mm/timestep", "kg m**-2", "Millimeter")],
        *[("m", 1000), ("m of water equivalent", 1000), ("m s-1", 3.6e6), ("inches", 25.4)],
        *[("mm/5min", 12), ("mm/3h", 1 / 3), ("mm (10 min)-1", 6), ("0.1 mm", 0.1), ("cm", 10)],
        *[(u, None) for u in ("kg", "", "K", "1", "mm/month", "m2", "mm2", "W m-2", "mm s", None)],
    ],
)
def test_rain_units(units, per_hour):
    conversion = to_mm(units, 60)
    assert conversion is None if per_hour is None else conversion.scale == pytest.approx(per_hour)


@pytest.mark.parametrize(
    ("units", "ten"),
    [
        *[(u, 283.15) for u in ("K", "kelvin", "degK", "degrees Kelvin")],
        *[(u, 10) for u in ("degC", "°C", "Celsius", "degrees_C", "deg C", "degree_Celsius", "C")],
        *[(u, 50) for u in ("degF", "°F", "Fahrenheit")],
    ],
)
def test_temperature_units(units, ten):
    scale, offset = to_celsius(units)
    assert ten * scale + offset == pytest.approx(10)


@either
def test_an_ordinary_model_file_gives_the_clean_result(run, lazy):
    clean = daily()
    odd = xr.Dataset(
        {
            "precip": (clean.pr.astype(float) / 86400).assign_attrs(units="kg m-2 s-1"),
            "t2m": (clean.tas.astype(float) + 273.15).assign_attrs(units="K"),
        }
    )
    jitter = np.random.default_rng(0).integers(-20, 20, 60).astype("m8[s]")
    odd = odd.assign_coords(time=odd.time + np.timedelta64(12, "h") + jitter, height=2.0)
    odd = odd.isel(lat=slice(None, None, -1), time=np.random.default_rng(1).permutation(60))
    odd = xr.concat([odd, odd.isel(time=[3, 9])], "time").rename(time="date", lat="latitude")
    got = run(odd.transpose("lon", "date", "latitude"), lazy).pr
    want = run(clean).pr
    np.testing.assert_array_equal(got.sortby("latitude").transpose(..., "latitude", "lon"), want)
    np.testing.assert_array_equal(got.time, want.time)


@pytest.mark.parametrize("units", [None, "kg"])
def test_rain_without_usable_units_asks_for_them(run, units):
    data = daily()
    data.pr.attrs = {"units": units} if units else {}
    with pytest.raises(InputError, match="units="):
        run(data)
    xr.testing.assert_equal(run(data, units="mm"), run(daily()))


@either
@pytest.mark.parametrize(
    ("name", "scale", "offset", "units"),
    [
        ("tas", 1, 0, "K"),
        ("tas", 1, 273.15, "degC"),
        ("tas", 1.8, 32, "degC"),
        ("pr", 1, 0, "kg m-2 s-1"),
        ("pr", 1, 0, "m"),
        ("pr", 1 / 86400, 0, "mm/day"),
    ],
)
def test_units_that_the_values_contradict(run, lazy, name, scale, offset, units):
    data = daily(shape=(7, 7))
    data[name] = (data[name] * scale + offset).assign_attrs(units=units)
    with pytest.raises(InputError, match="units"):
        run(data, lazy)


def test_metres_called_millimetres(run):
    data = daily(800)
    data.pr[:] /= 1000
    with pytest.raises(InputError, match="seem wrong"):
        run(data)


def test_temperature_without_units(run):
    data = daily()
    data.tas.attrs = {}
    with pytest.warns(InputWarning, match="taken to be in °C"):
        xr.testing.assert_equal(run(data), run(daily()))


def test_several_candidates_are_listed(run):
    data = daily().rename(pr="RR")
    data["tp"] = data.RR
    with pytest.raises(InputError, match="'RR', 'tp'"):
        run(data)
    xr.testing.assert_equal(run(data, variable="tp"), run(daily()))
    named = daily().rename(pr="v1", tas="v2")
    named.v1.attrs["standard_name"] = "precipitation_amount"
    named.v2.attrs["standard_name"] = "air_temperature"
    xr.testing.assert_equal(run(named), run(daily()))


@either
def test_slightly_negative_rain_is_dry(run, lazy):
    data = daily()
    data.pr[5] = -0.009
    assert (day_sums(run(data, lazy), 60)[0, 5] == 0).all()
    assert (data.pr[5] < 0).all()


@either
@pytest.mark.parametrize("value", [-0.02, -999, -9999, np.inf, -np.inf, 2001, 1e20])
def test_impossible_rain_names_count_and_place(run, lazy, value):
    data = daily()
    data.pr[[30, 32], 1, 2] = value
    with pytest.raises(InputError, match=r"2 values .* 2001-01-31, lat\[1\], lon\[2\]"):
        run(data, lazy)


def test_suspicious_and_impossible_steps(gauge):
    rain = gauge[0].isel(time=slice(400 * 288)).copy(deep=True)
    rain.pr[1000] = 70
    with pytest.warns(InputWarning, match="2001-01-04 11:20"):
        quiet_fit(rain)
    rain.pr[1000] = 300
    with pytest.raises(InputError, match="mm in 5 min"):
        quiet_fit(rain)
    rain.pr[864:1152] = 8
    with pytest.raises(InputError, match=r"daily sum above 2,000 mm.*2001-01-04"):
        quiet_fit(rain)


def test_an_undecoded_fill_value_is_missing(run):
    data = daily()
    packed = data.assign(pr=data.pr.fillna(-9999).assign_attrs(units="mm", _FillValue=-9999))
    xr.testing.assert_equal(run(packed), run(data))


@pytest.mark.parametrize("start", ["2003-12-20", "2299-12-20"])
@pytest.mark.parametrize(
    "calendar", ["proleptic_gregorian", "noleap", "360_day", "all_leap", "julian"]
)
def test_calendars_are_kept(run, calendar, start):
    data = daily(80, (), calendar=calendar, start=start)
    fine = run(data, step="1h")
    wanted = xr.date_range(start, periods=80 * 24, freq="h", calendar=calendar, use_cftime=True)
    assert fine.indexes["time"].equals(wanted)
    np.testing.assert_allclose(day_sums(fine, 80)[0], data.pr, rtol=1e-5)
    numeric = run(data, step="1h", numeric_time=True)
    decoded = xr.decode_cf(numeric, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    assert decoded.indexes["time"].equals(wanted)


def test_datetime_past_2262(run):
    data = daily(5, ()).assign_coords(time=np.arange("2300-01-01", "2300-01-06", dtype="M8[D]"))
    assert str(run(data).time.values[-1]).startswith("2300-01-05T23:55")


@pytest.mark.parametrize("stamped", [0, 7.5, 19.5, 31.5])
def test_rain_days_from_bounds_or_day_start(run, stamped):
    data, hour = daily(), np.timedelta64(60, "m")
    starts = data.time.values + 7.5 * hour
    bounded = data.assign_coords(time=data.time + stamped * hour)
    bounded["time_bnds"] = (("time", "bnds"), np.stack([starts, starts + 24 * hour], axis=1))
    fine = run(bounded)
    assert fine.time.values[0] == starts[0]
    xr.testing.assert_equal(fine, run(data, day_start="07:30"))
    np.testing.assert_array_equal(fine.pr, run(data).pr)
    assert fine.pr.attrs["day_start"] == "07:30"


def test_daily_stamps_at_an_odd_hour_warn(run):
    data = daily()
    with pytest.warns(InputWarning, match="day_start="):
        run(data.assign_coords(time=data.time + np.timedelta64(6, "h")))


def test_stamps_at_the_end(gauge):
    rain, step = gauge[0].isel(time=slice(700 * 288)), np.timedelta64(5, "m")
    late = rain.assign_coords(time=rain.time + step)
    want = quiet_fit(rain)
    xr.testing.assert_equal(quiet_fit(late, stamp="end"), want)
    late["time_bnds"] = (("time", "bnds"), np.stack([rain.time, late.time], axis=1))
    xr.testing.assert_equal(quiet_fit(late), want)
    xr.testing.assert_equal(
        quiet_fit(rain.assign_coords(time=rain.time + np.timedelta64(150, "s"))), want
    )


@either
def test_absent_days_are_missing(run, lazy):
    data = daily(90)
    lost = data.time.dt.month == 2
    xr.testing.assert_equal(run(data.isel(time=~lost), lazy), run(data.where(~lost)))


@either
def test_absent_steps_are_missing(gauge, lazy):
    rain = gauge[0].isel(time=slice(100, 700 * 288 - 7))
    kept = np.random.default_rng(0).random(rain.time.size) > 0.001
    kept[5000:40_000] = False
    absent = rain.isel(time=kept).chunk(time=9999) if lazy else rain.isel(time=kept)
    xr.testing.assert_equal(quiet_fit(absent), quiet_fit(rain.where(xr.Variable("time", kept))))


@either
def test_repeated_stamps_that_differ(run, lazy):
    data = daily(gaps=False)
    other = data.isel(time=[40]).copy(deep=True)
    other.pr[:] += 1
    with pytest.raises(InputError, match="2001-02-10"):
        run(xr.concat([data, other], "time"), lazy)


@either
def test_variables_merged_from_different_stamps(run, lazy):
    data = daily()
    noon = data.tas.assign_coords(time=data.time + np.timedelta64(12, "h"))
    xr.testing.assert_equal(run(xr.merge([data.pr, noon], join="outer"), lazy), run(data))


def test_temperature_on_almost_the_same_grid(run):
    data = daily().assign_coords(lon=[-3.07, -3.0, -2.93])
    tas = data.tas.assign_coords(lat=data.lat.astype("float32"), lon=data.lon + 360, height=2.0)
    xr.testing.assert_equal(run(data.pr, temperature=tas.isel(lat=[1, 0])), run(data))


def test_sub_daily_temperature_is_reduced(gauge):
    rain, temperature = gauge[0].sel(time=slice("2003")), gauge[1].sel(time=slice("2003"))
    cycle = np.tile([-4, -2, 0, 2, 4, 2, 0, -2], temperature.time.size)
    time = pd.date_range("2001", periods=cycle.size, freq="3h")
    values = np.repeat(temperature.tas.values.astype(float), 8) + cycle
    hourly = xr.DataArray(values, {"time": time}, name="tas", attrs={"units": "degC"})
    for predictor in ("tas", "tasmin", "tasmax"):
        got = quiet_fit(rain, temperature=hourly, predictor=predictor)
        xr.testing.assert_allclose(got, quiet_fit(rain, temperature=temperature[predictor]))
        assert got.predictor == predictor
    merged = xr.merge([rain, temperature[["tas"]]], join="outer", compat="override")
    xr.testing.assert_equal(
        quiet_fit(merged, temperature=merged), quiet_fit(rain, temperature=temperature)
    )


def test_the_wrong_or_no_predictor_is_an_error(gauge, params):
    by_maximum = quiet_fit(gauge[0], temperature=gauge[1].tasmax)
    with pytest.raises(InputError, match="tasmax"):
        daily().cascade.disaggregate(by_maximum)
    with pytest.raises(InputError, match="depend on tas"):
        daily()[["pr"]].cascade.disaggregate(params)
    with pytest.raises(InputError, match="shares no day"):
        gauge[0].cascade.fit(temperature=daily(shape=(), start="1950-01-01").tas)
    with pytest.warns(InputWarning, match="have no temperature"):
        daily().pr.cascade.disaggregate(params, temperature=daily().tas[:30])


def test_parameters_come_from_the_nearest_cell(radar):
    params = quiet_fit(radar[0])
    params.day_probability[2, 1] = [0, 0, 1]
    data = daily(shape=(), gaps=False).assign_coords(lat=params.lat[2] + 0.09, lon=params.lon[1])
    fine = data.cascade.disaggregate(params)
    xr.testing.assert_equal(
        fine.pr.variable, data.cascade.disaggregate(params.isel(lat=2, lon=1)).pr.variable
    )
    assert fine.parameter_distance == pytest.approx(10.0, abs=0.02)
    with pytest.raises(InputError, match="max_distance"):
        data.cascade.disaggregate(params, max_distance=9)
    with pytest.warns(InputWarning, match="km from this rain"):
        far = data.assign_coords(lat=-30.0).cascade.disaggregate(params.isel(lat=0, lon=0))
    assert far.pr.sum() > 0


def test_cells_without_rain_get_nan_and_the_run_goes_on(radar):
    rain = radar[0].copy(deep=True)
    rain.pr[:, 0, 0], rain.pr[:, 0, 1] = np.nan, 0
    params = quiet_fit(rain)
    assert params.day_threshold.isnull().values.ravel().tolist() == [True] * 2 + [False] * 10
    data = daily(shape=(3, 4), gaps=False).assign_coords(lat=rain.lat, lon=rain.lon)
    with pytest.warns(InputWarning, match="parameters are missing"):
        fine = data.cascade.disaggregate(params)
    xr.testing.assert_equal(
        fine.pr.isnull().any(["sample", "time"]).variable, params.day_threshold.isnull().variable
    )


def test_cells_of_another_size_warn(radar):
    params = quiet_fit(radar[0], pool="all")
    coarse = daily().assign_coords(lat=[51, 51.11], lon=[10, 10.18, 10.36])
    with pytest.warns(InputWarning, match="cell size"):
        coarse.cascade.disaggregate(params)


def test_the_wrong_kind_of_data(gauge, run):
    rain = gauge[0]
    mixed = xr.concat(
        [rain.isel(time=slice(0, 2880, 12)), rain.isel(time=slice(2880, 30000))], "time"
    )
    for call, message in [
        (lambda: rain.isel(time=slice(2880)).cascade.fit(), "too short"),
        (lambda: (rain.pr * 0).assign_attrs(units="mm").cascade.fit(), "too dry"),
        (lambda: daily().cascade.fit(), "is daily"),
        (lambda: run(rain), "which the data lacks"),
        (lambda: run(daily(400).resample(time="MS").sum(keep_attrs=True)), "monthly"),
        (lambda: run(daily().sel(lat=slice(60, 50))), "empty along 'lat'"),
        (lambda: run(daily().sel(time=slice("1990", "1991"))), "empty along 'time'"),
        (lambda: run(daily().isel(time=0)), "no time axis"),
        (lambda: mixed.cascade.fit(), "changes between"),
        (lambda: rain.cascade.fit(pool="x"), "no dimension 'x'"),
        (lambda: rain.cascade.fit(generator="best"), "choose from classes"),
        (lambda: run(daily(), samples=0), "samples"),
        (lambda: run(daily(), seed=-1), "seed"),
        (lambda: run(daily(), step="7min"), "make steps of"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_real_grids(data, params):
    for pattern in ("*_EUR-11_*.nc", "*.miub_echo_g.*"):
        files = sorted((data / "rcm").glob(pattern))
        model = xr.merge(map(xr.open_dataset, files), compat="override").isel(time=slice(7))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*outside the range|.*km from this rain")
            fine = model.cascade.disaggregate(params)
        np.testing.assert_allclose(day_sums(fine, 7)[0], (model.pr * 86400).clip(0), rtol=1e-5)
        xr.testing.assert_equal(fine.lat.variable, model.lat.variable)


def test_days_stamped_at_their_end_keep_their_temperature(run, tmp_path):
    data = daily()
    late = data.assign_coords(time=data.time + np.timedelta64(1, "D"))
    xr.testing.assert_equal(run(late, stamp="end"), run(data))
    late.to_netcdf(tmp_path / "late.nc")
    xr.testing.assert_equal(run(read(tmp_path / "late.nc", stamp="end")), run(data))


def test_a_rival_of_pr_warns_and_a_namesake_in_other_units_does_not(run):
    data = daily()
    with pytest.warns(InputWarning, match="not 'prAdjust'"):
        run(data.assign(prAdjust=data.pr))
    sunny = data.rename(pr="RR").assign(rs=data.pr.assign_attrs(units="W m-2"))
    xr.testing.assert_equal(run(sunny), run(data))


def test_cell_methods_say_which_temperature_it_is(gauge):
    highest = gauge[1].tasmax.rename("t2m").to_dataset()
    assert quiet_fit(gauge[0], temperature=highest).predictor == "tasmax"


def test_temperature_read_three_times_a_day(run):
    data = daily(shape=())
    hours = np.array([7, 14, 21], "m8[h]")
    time = (data.time.values[:, None] + hours).ravel()
    values = (data.tas.values[:, None] + np.array([-3.0, 4, -1])).ravel()
    tas = xr.DataArray(values, {"time": time}, name="tas", attrs={"units": "degC"})
    xr.testing.assert_equal(run(data.pr, temperature=tas), run(data))


@either
def test_temperature_that_is_nan_for_long_warns(run, lazy):
    data = daily()
    data.tas[20:] = np.nan
    with pytest.warns(InputWarning, match="have no temperature"):
        run(data, lazy)


def test_daily_sums_of_one_sample_can_be_disaggregated_again(run):
    days = run(daily(gaps=False)).isel(sample=0).resample(time="D").sum(keep_attrs=True)
    np.testing.assert_allclose(
        day_sums(run(days, temperature=daily().tas), 60)[0], days.pr, rtol=1e-5
    )


def test_hours_from_half_past_are_not_taken_for_stamps_in_the_middle(run, tmp_path):
    run(daily(gaps=False, shape=()), day_start="07:30", step="1h").cascade.write(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["time"][0] == "2001-01-01 07:30"
