import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from swmm_roof import rain_in_swmm

import xcascade as xc
from xcascade import InputError

DURATIONS = [5, 10, 15, 20, 30, 45, 60]
DEPTHS = np.array([9.5, 13.9, 16.9, 19.2, 22.4, 25.6, 27.9])
TABLE = xr.Dataset(
    {"depth": (("duration", "return_period"), np.outer(DEPTHS, [1, 1.5]), {"units": "mm"})},
    {"duration": DURATIONS, "return_period": [2.0, 50]},
)
EULER = [2.30, 3.00, 4.40, 9.50, 1.76, 1.44, 1.22, 1.05, 0.93, 0.84, 0.76, 0.70]


def storm(table=TABLE, **options):
    return table.cascade.design_storm(**{"duration": "1h", "return_period": 2} | options)


def test_euler_type_two_has_the_blocks_of_the_worked_example():
    result = storm()
    np.testing.assert_allclose(result.pr, EULER, atol=0.005)
    assert result.pr.units == "mm"
    assert result.indexes["time"].equals(pd.date_range("2000-01-01", periods=12, freq="5min"))


@pytest.mark.parametrize(
    ("peak", "blocks"),
    [
        (None, [3.0, 9.5, 4.4, 2.3]),
        (0, [9.5, 4.4, 3.0, 2.3]),
        (0.7, [2.3, 3.0, 9.5, 4.4]),
        (1, [2.3, 3.0, 4.4, 9.5]),
    ],
)
def test_chicago_by_hand(peak, blocks):
    np.testing.assert_allclose(storm(duration=20, shape="chicago", peak=peak).pr, blocks)


def test_blocks_steps_and_return_periods_between_columns():
    np.testing.assert_allclose(storm(shape="block").pr, [27.9 / 12] * 12)
    np.testing.assert_allclose(storm(TABLE.sel(duration=60), shape="block").pr, [27.9 / 12] * 12)
    np.testing.assert_allclose(storm(duration=30, step="10min").pr, [13.9, 5.3, 3.2])
    # 10 years lie halfway between 2 and 50 in the logarithm.
    np.testing.assert_allclose(storm(return_period=10).pr, 1.25 * storm().pr)
    xr.testing.assert_equal(storm(TABLE.depth.sel(return_period=2)).pr, storm().pr)


@given(st.integers(0, 999), st.integers(1, 12), st.none() | st.floats(0, 1))
def test_the_wettest_window_of_each_length_holds_the_depth(seed, count, peak):
    random = np.random.default_rng(seed)
    depths = np.cumsum(np.sort(random.uniform(0.1, 9, 12))[::-1])
    table = xr.DataArray(depths, {"duration": np.arange(5, 65, 5), "return_period": 2}, "duration")
    shape = "euler2" if peak is None else "chicago"
    rain = storm(table, duration=5 * count, shape=shape, peak=peak).pr.values
    wettest = [np.convolve(rain, np.ones(n), "valid").max() for n in range(1, count + 1)]
    np.testing.assert_allclose(wettest, depths[:count])


def test_windows_around_the_peak_hold_a_rounded_table_whose_increments_rise_again():
    table = TABLE.copy(deep=True)
    table.depth[3, 0] = 17.5
    rain = storm(table).pr.values
    held = [rain[max(4 - n, 0) : max(n, 4)].sum() for n in np.array(DURATIONS) // 5]
    np.testing.assert_allclose(held, table.depth[:, 0])


def test_each_cell_gets_its_storm_lazily_and_a_gap_stays_one(computes):
    scale = xr.DataArray([1, 2, np.nan], {"station": list("abc")})
    with computes(0):
        lazy = storm((TABLE * scale).chunk(station=1, duration=3))
    np.testing.assert_allclose(lazy.pr, np.outer(storm().pr, scale))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": "2h"}, "duration 2 h .* 5 min to 1 h"),
        ({"return_period": 100}, "100 years"),
        ({"return_period": [2, 50]}, "one number"),
        ({"duration": 22}, "must divide"),
        ({"step": 1}, "starts at 5 min"),
        ({"shape": "euler"}, "euler2"),
        ({"peak": 0.4}, "chicago"),
        ({"shape": "chicago", "peak": 40}, "from 0 to 1"),
        ({"table": TABLE.rename(depth="change")}, "design_table"),
        ({"table": TABLE.depth.assign_attrs(units="mm/h")}, "in mm/h"),
    ],
)
def test_storms_that_the_table_cannot_give(options, message):
    with pytest.raises(InputError, match=message):
        storm(**options)


@pytest.mark.parametrize("options", [{}, {"shape": "block"}, {"duration": 5}, {"step": 10}])
def test_the_real_engine_gets_every_block_at_its_time(tmp_path, options):
    made = storm(**options)
    made.cascade.write(tmp_path / "storm.dat")
    rain = rain_in_swmm(tmp_path / "storm.dat", options.get("step", 5))
    np.testing.assert_allclose(rain[: made.pr.size], made.pr, rtol=1e-4)
    assert not rain[made.pr.size :].any()


def test_storms_as_csv_and_netcdf(tmp_path):
    storm().cascade.write(tmp_path / "storm.csv")
    rows = pd.read_csv(tmp_path / "storm.csv").dropna()
    np.testing.assert_allclose(rows["pr (mm)"], EULER, atol=0.005)
    assert rows["time"][3] == "2000-01-01 00:15"
    storm().cascade.write(tmp_path / "storm.nc")
    np.testing.assert_allclose(xc.read(tmp_path / "storm.nc").pr, EULER, atol=0.005)


def test_a_storm_from_a_plain_table_passes_the_cf_checker(tmp_path):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    storm().cascade.write(tmp_path / "storm.nc")
    assert storm().Conventions == "CF-1.11"
    CheckSuite.load_all_available_checkers()
    passed, _ = ComplianceChecker.run_checker(
        str(tmp_path / "storm.nc"), ["cf:1.11"], 0, "normal", output_filename=str(tmp_path / "log")
    )
    assert passed, (tmp_path / "log").read_text()
