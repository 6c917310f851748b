import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xcascade import InputError, synthetic
from xcascade.io.published.present_depths import read_present_depths

AXES = ("duration", "return_period")
TABLE = "duration,2,10\n5min,7.5,11\n15min,12,18.5\n45min,17,26\n"
CHANGE = xr.Dataset(
    {"change": (AXES, [[10.0, 20], [30, 40]])}, {"duration": [5, 45], "return_period": [2.0, 10]}
)


@given(st.integers(0, 999))
def test_tables_never_fall_and_rise_no_more_than_they_must(seed):
    depth = np.random.default_rng(seed).uniform(5, 50, (4, 3))
    result = xr.Dataset(
        {"depth": (AXES, depth)}, {"duration": [5, 10, 60, 90], "return_period": [1, 2, 5]}
    )
    table = result.isel(duration=[2, 0, 3, 1]).cascade.design_table()
    naive = [[depth[: i + 1, : j + 1].max() for j in range(3)] for i in range(4)]
    np.testing.assert_array_equal(table.depth, naive)
    np.testing.assert_allclose(table.depth - table.raised_by, depth)


def test_change_factors_by_hand(tmp_path):
    (tmp_path / "today.csv").write_text(TABLE)
    table = CHANGE.cascade.design_table(present=tmp_path / "today.csv")
    # 15 min lies halfway between 5 and 45 in the logarithm.
    wanted = [[7.5 * 1.1, 11 * 1.2], [12 * 1.2, 18.5 * 1.3], [17 * 1.3, 26 * 1.4]]
    np.testing.assert_allclose(table.depth, wanted)
    table.cascade.write(tmp_path / "future.csv")
    np.testing.assert_allclose(read_present_depths(tmp_path / "future.csv"), wanted)


def test_the_future_return_period_by_hand():
    today = xr.DataArray([[20.0, 30, 40]], {"duration": [15], "return_period": [2, 4, 8]})
    change = xr.full_like(CHANGE, 25.0).expand_dims(region=["north", "south"]).chunk()
    table = change.cascade.design_table(present=today)
    # 25, 37.5 and 50 mm: each doubling of the return period adds 12.5 mm.
    wanted = 2 * 2 ** ((today.values - 25) / 12.5)
    assert table.future_return_period.chunks and table.future_return_period.units == "year"
    np.testing.assert_allclose(table.future_return_period.sel(region="south"), wanted)
    same = (0 * CHANGE).cascade.design_table(present=today).future_return_period
    np.testing.assert_allclose(same, [[2, 4, 8]])


def test_tables_of_regions_and_trends(params, tmp_path):
    runs = synthetic.ensemble((2001, 2100), shape=(1, 2), members=2).sel(scenario="rcp85")
    labels = xr.full_like(runs.pr.isel(member=0, time=0, drop=True), 1, int)
    result = runs.cascade.extreme_change(
        params,
        reference=(2001, 2030),
        periods={"far": (2071, 2100)},
        durations=[15, 60],
        return_periods=[2, 10],
        samples=1,
        trend=True,
        regions=labels,
    )
    table = result.cascade.design_table()
    assert set(table.dims) == {*AXES, "period", "member", "region"}
    xr.testing.assert_equal(
        table.future_return_period, result.future_return_period.transpose(*AXES, ...)
    )
    median = result.cascade.design_table(median=True).future_return_period
    np.testing.assert_allclose(median, table.future_return_period.mean("member"))
    today = xr.DataArray([[12.0, 18], [20, 30]], {"duration": [15, 60], "return_period": [2, 10]})
    scaled = result.cascade.design_table(present=today, median=True)
    assert (scaled.future_return_period < scaled.return_period).all()
    one_column = result.cascade.design_table(present=today[:, 1:], median=True)
    np.testing.assert_allclose(one_column.future_return_period, median[:, 1:])
    scaled.squeeze(drop=True).cascade.write(tmp_path / "future.csv")
    np.testing.assert_allclose(
        read_present_depths(tmp_path / "future.csv"), scaled.depth.squeeze(), 1e-6
    )


def test_no_extrapolation():
    with pytest.raises(InputError, match="duration 2 h"):
        CHANGE.cascade.design_table(present=pd.DataFrame({2: [7, 20]}, index=["5min", "2h"]))
    with pytest.raises(InputError, match="100 years"):
        CHANGE.cascade.design_table(present=pd.DataFrame({100: [20]}, index=[5]))


@pytest.mark.parametrize(
    "content",
    [
        "Station Görlitz\r\n\r\nDauer (min);T=2 a;T=10 a;\r\n"
        "5;7,5;11;\r\n15;12;18,5;\r\n45;17;26;".encode("cp1252"),
        "D\t2 years\t10 years\n45 min\t17\t26\n5 min\t7.5\t11\n0.25 h\t12\t18.5\n".encode("utf-16"),
        b'\xef\xbb\xbf"duration","HN_002A","HN_010A"\n5,"7,5",11\n15,12,"18,5"\n45,17,26\n',
        b"duration  2  10\n5min  7.5  11\n15min 12 18.5\n45min 17 26\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "b.csv").write_bytes(content)
    xr.testing.assert_equal(
        read_present_depths(tmp_path / "b.csv"), read_present_depths(tmp_path / "a.csv")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duration,2,10\n5,250,380\n60,50,80\n", "intensities"),
        ("duration,2,10\n5,7,\n", "differ in length"),
        ("duration,2,10\n5,7,-999\n", "no depth"),
        ("duration,2,10\n5,7,9\n5min,8,9\n", "twice"),
        ("time,rain\n2001-01-01,7\n", "no design table"),
        ("5,7,9\n10,8,11\n", "no design table"),
        ("x" * 2**21, "1 MB"),
        ("return period,5,15,60\n5,9,15,25\n10,10,18,29\n", "down its first column"),
        ("duration,0.5,0.1\n5,7,11\n", "falls with the return period"),
    ],
    ids=range(9),
)
def test_tables_that_cannot_be_trusted(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_present_depths(tmp_path / "a.csv")


def test_durations_may_run_along_the_top_if_they_have_units(tmp_path):
    (tmp_path / "a.csv").write_text("T,5min,1h\n2,7,20\n")
    depths = read_present_depths(tmp_path / "a.csv").sel(return_period=2)
    assert depths.to_series().to_dict() == {5: 7, 60: 20}


@settings(max_examples=300, deadline=5000)
@given(at=st.integers(0, len(TABLE)), cut=st.integers(0, 9), junk=st.binary(max_size=6))
def test_fuzzed_tables_give_depths_or_an_input_error(tmp_path, at, cut, junk):
    (tmp_path / "a.csv").write_bytes(TABLE[:at].encode() + junk + TABLE[at + cut :].encode())
    with contextlib.suppress(InputError):
        assert (read_present_depths(tmp_path / "a.csv") > 0).all()


@pytest.mark.parametrize("corner", ["hours", "duration hr", "Dauer (Std.)", "D [h]", "duration_h"])
def test_the_first_header_gives_the_unit(tmp_path, corner):
    (tmp_path / "a.csv").write_text(f"{corner},2,10\n6,30,45\n12,36,52\n")
    assert read_present_depths(tmp_path / "a.csv").duration.values.tolist() == [360, 720]


@pytest.mark.parametrize(("factors", "windows"), [(False, "5 min"), (True, "sliding")])
def test_our_own_files_say_which_windows_they_hold(gauge, tmp_path, factors, windows):
    asked = {"durations": [5, 60], "return_periods": [2, 10], "step_factors": factors}
    levels = gauge[0].cascade.return_levels(**asked)
    for name, table in {
        "a.csv": levels,
        "b.csv": levels.cascade.design_table(),
        "a.nc": levels,
    }.items():
        table.cascade.write(tmp_path / name)
        assert read_present_depths(tmp_path / name).windows == windows
