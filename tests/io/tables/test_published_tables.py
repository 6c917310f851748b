import contextlib
import io
import zipfile
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xcascade import InputError, InputWarning
from xcascade.io.published.layouts import read_rows, read_text
from xcascade.io.published.present_depths import read_present_depths

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")

DEPTHS = np.array([[12.7, 19.05], [25.4, 38.1], [50.8, 76.2]])
PLAIN = "duration,2,10\n15min,12.7,19.05\n1h,25.4,38.1\n6h,50.8,76.2\n"
INCHES = "15,0.5,0.75\n60,1,1.5\n360,2,3\n"
HOURS = "0.25,12.7,19.05\n1,25.4,38.1\n6,50.8,76.2\n"
RATES = "15,50.8,76.2\n60,25.4,38.1\n360,8.467,12.7\n"
BOTH = "15;12,7;141;19,05;212\n60;25,4;71;38,1;106\n360;50,8;24;76,2;35\n"
FORMS = {
    "plain": PLAIN,
    "a row of sums": "Duration,min,2,10\n15 min,15,12.7,19.05\n1 h,60,25.4,38.1\n"
    "6 h,360,50.8,76.2\nTotal,435,88.9,133.35\n",
    "no corner": PLAIN.replace("duration", ""),
    "hours": "Duration (h),2,10\n" + HOURS,
    "hours in the title": "Durations in hours\nD,2,10\n" + HOURS,
    "hours in a row of units": "Duration,2 years,10 years\nh,mm,mm\n" + HOURS,
    "hours above": "Duration [hrs],Return period,\n,2,10\n" + HOURS,
    "days": "Dauer [d],2,10\n0.0104,12.7,19.05\n0.0417,25.4,38.1\n0.25,50.8,76.2\n",
    "clock": "D,T=2,T=10\n0:15,12.7,19.05\n1:00,25.4,38.1\n06:00:00,50.8,76.2\n",
    "inches in the title": "Depths in inches\nStation,1684\nDuration (min),2,10\n" + INCHES,
    "inches in headings": "duration,2-yr (in),10-yr (in.)\n" + INCHES,
    "inches below": "duration,2,10\n" + INCHES + "All depths are in inches.\n",
    "rates": "Intensity (mm/hr)\nminutes,2,10\n" + RATES,
    "rates in the corner": "D (min) / mm/h,2,10\n" + RATES,
    "inches an hour": "Estimates (inches/hour)\nby duration for ARI (years):, 2,10\n"
    "15-min:, 2,3\n60-min:, 1,1.5\n6-hr:, 0.33333,0.5\n\npyRunTime: 0.01\n",
    "per cent": "Duration,39.35%,9.52% AEP\n" + PLAIN.partition("\n")[2],
    "frequencies": "Dauer,n=0.5,n=0.1\n" + PLAIN.partition("\n")[2],
    "yields": "Regenspende in l/(s·ha)\nD;2 a;10 a\n15 Min.;141,11;211,67\n1 Std.;70,556;105,83\n"
    "6 Std.;23,519;35,278\n",
    "depths and yields": "Dauer;hN 2 a;rN 2 a;hN 10 a;rN 10 a\n" + BOTH,
    "merged cells": "Dauer;2 a;;10 a;\n;hN;rN;hN;rN\n" + BOTH,
    "two duration columns": "D [min];D [h];HN_002A;HN_010A\n15;;12,7;19,05\n;1;25,4;38,1\n"
    ";6;50,8;76,2\n",
    "spaces": "Duration  2 years  10 years\n15 min 12.7 19.05\n1 h 25.4 38.1\n6 h 50.8 76.2\n",
    "turned": "T (years),15 min,1 h,6 h\n2,12.7,25.4,50.8\n10,19.05,38.1,76.2\n",
    "long": "return_period,duration_h,depth_in\n2,.25,.5\n2,1,1\n2,6,2\n"
    "10,.25,.75\n10,1,1.5\n10,6,3\n",
    "idf-analysis": "return period (a);2;10\nfrequency (1/a);0.5;0.1\nduration (min);;\n"
    "15;12,7;19,05\n60;25,4;38,1\n360;50,8;76,2\n",
    "marks": "duration*,2 years¹,10 years (mm) a)\n15 min†,12.7*,19.05 [1]\n* estimated, roughly\n"
    "1 h (b),25.4²,38.1e\n6h,*50.8,76.2 1)\n1) from 5 years of data\nNote: provisional\n",
    "marks and spaces": "Duration  2*  10\n15 min* 12.7 19.05¹\n1 h 25.4* 38.1\n6 h 50.8 76.2\n"
    "* from 5 to 10 years\n",
    "counted rows": ",duration,2,10\n0,15min,12.7,19.05\n1,1h,25.4,38.1\n2,6h,50.8,76.2\n",
    "ours": 'duration (minutes),2 years (mm),10 years (mm),"# xcascade 1; input: 3 inches.nc"\n'
    "15,12.7,19.05,-\n60,25.4,38.1,-\n360,50.8,76.2,-\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, cells=None):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_present_depths(tmp_path / "a.csv", cells)

    return read


def assert_plain(table):
    assert table.duration.values.tolist() == [15, 60, 360]
    np.testing.assert_allclose(table.return_period, [2, 10], rtol=2e-3)
    np.testing.assert_allclose(table, DEPTHS, rtol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_depths(read, form):
    assert_plain(read(FORMS[form]))
    assert_plain(
        read(FORMS[form].upper().replace("XCASCADE", "xcascade").replace("\n", "\r\n\r\n"))
    )


@pytest.mark.parametrize(
    "form", ["plain", "hours", "rates in the corner", "turned", "long", "idf-analysis", "clock"]
)
def test_the_order_of_the_columns_makes_no_difference(form):
    rows = [line.split(";" if ";" in line else ",") for line in FORMS[form].splitlines()]
    wanted = sorted(read_rows(rows, form))
    assert len(wanted) == 6
    for order in permutations(range(len(rows[0]))):
        assert sorted(read_rows([[row[n] for n in order] for row in rows], form)) == wanted


@pytest.mark.parametrize("label", ["up to 5 min", "≤ 5 min", "<5", "short", "5 mni", ""])
@pytest.mark.parametrize(
    "head", ["duration,2,10\n", "x,2 years,10 years\n", "T,2,10\nD,mm,mm\n", ""]
)
def test_a_row_of_depths_is_never_a_header(head, label):
    body = ["15,11,16", "60,20,30"]
    for place in range(3):
        lines = [
            *body[:place],
            f"{label},{[7, 15, 33][place]},{[10, 22, 48][place]}",
            *body[place:],
        ]
        with contextlib.suppress(InputError):
            assert not read_text(head + "\n".join(lines), "the table")


def test_annual_probabilities_become_intervals(read):
    """The depth 20 + 10 ln T, as the agencies would print it."""
    years = np.array([1.58, 2, 5, 10, 100])
    depths = ",".join(f"{d:.3f}" for d in 20 + 10 * np.log(-1 / np.log(1 - 1 / years[1:])))
    hirds = "".join(
        f"{t:g},{1 / t:.3f},{20 + 10 * np.log(-1 / np.log(1 - 1 / t)):.3f}\n" for t in years
    )
    for text in (
        f"by duration for AEP:, '1/2,'1/5,'1/10,'1/100\n60-min:, {depths}",
        f"Duration,50%,20%,10%,1%\n1h,{depths}",
        f"Annual exceedance probability\nduration,0.5,0.2,0.1,0.01\n1h,{depths}",
        f"Time series type: Annual maximum\nduration,2,5,10,100\n1h,{depths}",
        f"Depths (mm) :: Historical Data\nARI,AEP,1h\n{hirds}",
    ):
        table = read(text).sel(return_period=slice(1.1, None))
        assert table.return_period.values.tolist() == [1.44, 2, 4.48, 5, 10, 100]
        np.testing.assert_allclose(table[0], 20 + 10 * np.log(table.return_period), rtol=2e-3)
        xr.testing.assert_identical(read_present_depths(table), table)
    assert read("ARI,AEP,1h\n2,0.393,20\n10,0.095,30\n").values.tolist() == [[20, 30]]
    with pytest.warns(InputWarning, match="both as the recurrence interval and as 1 / prob"):
        assert read("ARI,AEP,1h\n2,0.5,20\n10,0.1,30\n").values.tolist() == [[20, 30]]


def test_frames_workbooks_and_arrays(tmp_path):
    hours, spans = [0.25, 1, 6], pd.to_timedelta([15, 60, 360], "min")
    frame = pd.DataFrame(DEPTHS, pd.Index(hours, name="duration (h)"), [2, 10])
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    array = xr.DataArray(DEPTHS, {"duration": spans, "return_period": [2, 10]})
    in_hours = array.assign_coords(duration=("duration", hours, {"units": "hours"}))
    in_hours.to_dataset(name="depth").to_netcdf(tmp_path / "a.nc")
    names = ["return period (a)", "frequency (1/a)"]
    idf = frame.set_axis(pd.MultiIndex.from_tuples([(2, 0.5), (10, 0.1)], names=names), axis=1)
    per_hour = array / xr.Variable("duration", hours)
    for source in (
        *(idf, frame, frame.reset_index(), frame.set_axis(spans), tmp_path / "a.xlsx"),
        *(array, array.T, in_hours, tmp_path / "a.nc", array.to_dataframe("depth")),
        (array / 25.4).assign_attrs(units="inches"),
        per_hour.assign_attrs(units="mm h-1"),
        (per_hour / 0.36).assign_attrs(units="l/(s*ha)"),
    ):
        assert_plain(read_present_depths(source))
    for bare in (frame.rename_axis(None)[1:], in_hours.drop_attrs()):
        with pytest.raises(InputError, match="may be hours"):
            read_present_depths(bare)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duration,2,10\n1,20,30\n6,35,50\n24,50,70\n", "may be hours"),
        ("duration,2,10\n15,9,14\n60,15,24\n2,20,30\n", "each duration with its unit"),
        ("duration,2,10\n5,250,380\n60,50,80\n", "intensities"),
        ("intensity,2,10\n5,250,380\n", "intensities without units"),
        ("(mm/h)\n" + PLAIN, "more intense"),
        ("(inches)\n" + PLAIN, "world records"),
        ("In mm or inches\n" + PLAIN, "mm and in"),
        (PLAIN.replace("1h", "1 hh"), "has no duration"),
        (PLAIN.replace(",10", ",10 yeras"), "not clear"),
        (PLAIN.replace("25.4", "25,4"), "differ in length"),
        (PLAIN.replace("15min", "up to 15 min"), "the row 'up to 15 min 12.7 19.05'"),
        (PLAIN.replace("6h", "long rain\n6h"), "the row 'long rain'"),
        (PLAIN + "60,26,39\n", "twice"),
    ],
    ids=range(13),
)
def test_what_cannot_be_trusted_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("day", ["1.440", "1,440", "1 440", "1'440"])
def test_thousands_of_minutes(read, day):
    assert read(f"D (min);2\n60;20\n{day};45\n").duration.values.tolist() == [60, 1440]


def test_depths_as_small_as_inches(read):
    with pytest.warns(InputWarning, match="inches"):
        read("duration,2,10\n" + INCHES)
    assert read("duration,2 (mm),10 (mm)\n" + INCHES).max() == 3


def test_bounds_and_place(read):
    head = "Estimates (inches)\nLatitude: 37.0°\nLongitude: -80.0°\n"
    block = "ESTIMATES{}\nby duration for ARI (years):, 2,10\n60-min:, {},2\n\n".format
    text = head + block("", 1) + block(" AT UPPER BOUND", 1.5) + block(" AT LOWER BOUND", 0.5)
    table = read(text, xr.Dataset(coords={"lat": 37.1, "lon": 280.0}))
    np.testing.assert_allclose(
        [table.lower[0, 0], table[0, 0], table.upper[0, 0]], [12.7, 25.4, 38.1]
    )
    with pytest.warns(InputWarning, match="111 km"):
        read(text, xr.Dataset(coords={"lat": 38.0, "lon": -80.0}))


def kostra_file(minutes):
    rows = (f"{cell:06};{mm},0;{2 * mm},0;10;20" for cell, mm in ((96_144, minutes), (96_145, 20)))
    return "\n".join(
        ["INDEX_RC;HN_001A;HN_010A;UC_001A;UC_010A", "000000;-99,9;-99,9;-99;-99", *rows]
    )


def test_kostra_cells(tmp_path):
    """The projection's origin, 52 N 10 E, is at x = 4,321 km and y = 3,210 km, atop row 118."""
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as outer:
        for name, text in {
            "Parameter.csv": "INDEX_RC;XI\n117144;16,1",
            "a.txt": "1,2\n5 h",
        }.items():
            outer.writestr(name, text)
            (tmp_path / name).write_text(text)
        for minutes in (15, 30):
            name, inner = f"StatRR_KOSTRA-DWD-2020_D{minutes:05}.csv", io.BytesIO()
            (tmp_path / name).write_text(text := kostra_file(minutes).replace("096", "117"))
            with zipfile.ZipFile(inner, "w") as archive:
                archive.writestr(name, text)
            outer.writestr(f"{name}.zip", inner.getvalue())
    grid = xr.Dataset(coords={"lat": [52.01, 51.99], "lon": [10.0, 10.07]})
    for source in (tmp_path, tmp_path / "*.csv", tmp_path / "all.zip"):
        with pytest.warns(InputWarning, match="2 of 4 places"):
            table = read_present_depths(source, grid)
        np.testing.assert_array_equal(table[1, 1], [[60, 40], [np.nan, np.nan]])
    assert table.kostra_cell.values.tolist() == [[117144, 117145], [118144, 118145]]
    assert (table.lower[1, 1, 0, 0], table.upper[0, 0, 0, 0]) == (48, 16.5)
    xr.testing.assert_identical(read_present_depths(table, grid), table)
    with pytest.raises(InputError, match="INDEX_RC"):
        read_present_depths(tmp_path)
    turned = [line.split(";")[::-1] for line in kostra_file(15).replace("096", "117").splitlines()]
    (tmp_path / "StatRR_KOSTRA-DWD-2020_D00015.csv").write_text("\n".join(map(";".join, turned)))
    one_cell = grid.isel(lat=0, lon=0)
    np.testing.assert_array_equal(read_present_depths(tmp_path, one_cell), table[..., 0, 0])
    with pytest.raises(InputError, match="no column such as HN_010A"):
        read_present_depths(tmp_path / "Parameter.csv", grid)
    with pytest.raises(InputError, match="outside the grid"):
        read_present_depths(tmp_path, xr.Dataset(coords={"lat": 10.0, "lon": 52.0}))
    (tmp_path / "StatRR_KOSTRA-DWD-2010R_D0060.csv").write_text(kostra_file(60))
    with pytest.raises(InputError, match="2010R, whose"):
        read_present_depths(tmp_path, grid)


def test_tables_as_the_agencies_publish_them(data):
    folder, hour = data / "design_tables", {"duration": 60, "return_period": 100}
    noaa = read_present_depths(folder / "PF_Depth_English_PDS.csv")
    assert noaa.shape == (19, 10) and noaa.sel(hour) == pytest.approx(2.58 * 25.4)
    assert (noaa.source, noaa.longitude) == ("NOAA Atlas 14 Volume 2 Version 3", -80.7842)
    bom = read_present_depths(next(folder.glob("depths_*")))
    assert bom.shape == (29, 18) and (bom.latitude, bom.longitude) == (-33.91, 151.191)
    found = bom.sel(duration=60, return_period=[0.25, 1, 1.44, 2, 4.48, 5, 10, 100, 2000])
    assert found.values[:6].tolist() == [16.6, 28.5, 31.7, 35.2, 41.8, 42.7]
    np.testing.assert_allclose(found[6:], [49.19, 71.45, 104], atol=0.01)
    eccc = read_present_depths(next(folder.glob("idf_*")))
    assert eccc.shape == (9, 8) and eccc.longitude == pytest.approx(-63 - 7 / 60)
    np.testing.assert_allclose([eccc.sel(hour), eccc.upper.sel(hour)], [40.5, 49.6], atol=0.05)
    assert eccc.sel(duration=60, return_period=1.44) == 18.7
    hirds = read_present_depths(next(folder.glob("hirds_*")))
    assert (hirds.source, hirds.windows, hirds.latitude) == ("HIRDS V4", "sliding", -43.3849)
    assert hirds.sel(duration=60, return_period=[1, 1.44]).values.tolist() == [7.87, 8.86]
    assert hirds.upper.sel(hour) == pytest.approx(27.3 + 1.645 * 5.0, abs=0.1)
    idf = read_present_depths(folder / "idf_analysis_table_UNIX.csv")
    assert idf.shape == (21, 11) and idf.sel(hour) == 74.46
    partial = read_present_depths(folder / "kostra2020_goerlitz_partial.csv")
    assert partial.count() == 19 and partial.upper.sel(hour) == pytest.approx(48.7 * 1.25)
    # Hamburg, Berlin, Offenbach and Munich
    lat, lon = [53.551, 52.52, 50.09, 48.137], [9.994, 13.405, 8.76, 11.575]
    cities = read_present_depths(
        folder / "kostra", xr.Dataset(coords={"lat": ("city", lat), "lon": ("city", lon)})
    )
    assert cities.sel(hour).values.tolist() == [35.7, 48.9, 44.1, 48.8]
    with pytest.raises(InputError):
        read_present_depths(folder / "goerlitz_annual_maxima.csv")


@settings(max_examples=150, deadline=5000)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 120),
    st.integers(0, 9),
    st.text(max_size=4),
)
def test_damaged_tables_give_depths_or_an_input_error(tmp_path, text, at, cut, junk):
    (tmp_path / "a.csv").write_text(text[:at] + junk + text[at + cut :], encoding="utf-8")
    with contextlib.suppress(InputError, InputWarning):
        assert read_present_depths(tmp_path / "a.csv").min() > 0
