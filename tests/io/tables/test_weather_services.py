"""Made-up rows under the headers that the services write."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import xcascade as xc

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")

KNMI = "# STN   LON(east)  LAT(north)  ALT(m)  NAME\n# 260:  5.180  52.100  1.90  DE BILT\n"
KNMI += "# RH = Uursom van de neerslag (in 0.1 mm) (-1 voor <0.05 mm);\n"
GHCN = "GM000001234"


def rows(form, *columns):
    return "".join(form.format(*cells) + "\n" for cells in zip(*columns, strict=True))


def dly(element, values, flags="    "):
    cells = [f"{value:5} {flag}E" for value, flag in zip(values, flags, strict=True)]
    return f"{GHCN}202006{element}" + "".join(cells) + "-9999   " * 27 + "\n"


DAYS, TENTHS = (1, 2, 3, 4), (254, 0, 999, 127)
# The text, the start of its first step, and the step; all hold 25.4, 0, a gap and 12.7 mm.
FILES = {
    "KNMI hours": (
        KNMI + "# STN,YYYYMMDD,   HH,    T,   DR,   RH\n#\n"
        "  260,20200601,   23,  150,   10,  254\n  260,20200601,   24,  150,    0,   -1\n"
        "  260,20200602,    1,  150,     ,     \n  260,20200602,    2,  150,    5,  127\n",
        "2020-06-01 22:00",
        "h",
    ),
    "KNMI days": (
        KNMI
        + "# STN,YYYYMMDD,   TG,   RH,  RHX\n\n"
        + rows("  260,2020060{},  150,{},   10", DAYS, (254, -1, "", 127)),
        "2020-06-01",
        "D",
    ),
    "KNMI gauges": (
        "RD = 24-uur som van de neerslag\n\nSTN,YYYYMMDD,   RD,   SX,\n"
        + rows("550,2020060{},{},    0,", DAYS, (254, 0, "", 127)),
        "2020-05-31 08:00",
        "D",
    ),
    "ECA&D": (
        "FILE FORMAT (MISSING VALUE CODE IS -9999):\n\nSTAID, SOUID,    DATE,   RR, Q_RR\n"
        + rows("   41,100123,2020060{},{},{}", DAYS, TENTHS, "0091"),
        "2020-06-01",
        "D",
    ),
    "GHCN dly": (dly("TAVG", [150] * 4) + dly("PRCP", TENTHS, "  G "), "2020-06-01", "D"),
    "GHCN by station": (
        rows(
            GHCN + ",2020060{0},PRCP,{1},,{2},E,\n" + GHCN + ",2020060{0},TAVG,150,,,E,",
            DAYS,
            TENTHS,
            ("", "", "G", ""),
        ),
        "2020-06-01",
        "D",
    ),
    "GHCN columns": (
        '"STATION","DATE","NAME","PRCP","PRCP_ATTRIBUTES","TAVG"\n'
        + rows(
            f'"{GHCN}",' + '"2020-06-0{}","X, GM","  {}",",{},E","  150"',
            DAYS,
            TENTHS,
            ("", "", "G", ""),
        ),
        "2020-06-01",
        "D",
    ),
    "USGS": (
        "# USGS 0123 A GAUGE\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_00045\t7_00045_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\n"
        + rows(
            "USGS\t0123\t2020-11-01 01:{}\t{}\t{}\tA",
            ("00", "30") * 2,
            ("EDT", "EDT", "EST", "EST"),
            ("1.00", "0.00", "Eqp", "0.50"),
        ),
        "2020-11-01 04:30",
        "30min",
    ),
    "BoM": (
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount "
        "(millimetres),Period over which rainfall was measured (days),Quality\n"
        + rows("IDCJAC0009,066062,2020,06,0{},{},{},Y", DAYS, (25.4, 0, 80, 12.7), (1, "", 3, 1)),
        "2020-05-31 09:00",
        "D",
    ),
    "Campbell": (
        '"TOA5","roof","CR1000","1","os","prog","1","Hour"\n"TIMESTAMP","RECORD","AirT_C_Avg",'
        '"Rain_in_Tot"\n"TS","RN","Deg C","inch"\n"","","Avg","Tot"\n'
        + rows('"2020-06-01 0{0}:00:00",{0},15,{1}', DAYS, (1, 0, '"NAN"', 0.5)),
        "2020-06-01",
        "h",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_files_need_no_options(read, name):
    text, start, step = FILES[name]
    found = read(text).isel(time=slice(4))
    np.testing.assert_array_equal(found.time, pd.date_range(start, periods=4, freq=step))
    np.testing.assert_allclose(found.pr, [25.4, 0, np.nan, 12.7], rtol=1e-6)
    assert ("tas" in found) == ("150" in text or "AirT" in text)
    np.testing.assert_allclose(found.get("tas", 15), 15)
    if "BILT" in text:
        assert (found.station, found.lat, found.lon) == ("260", 52.1, 5.18)


@pytest.mark.parametrize("last", [0.5, 13.0])
def test_tenths_that_were_converted_need_their_units(read, last):
    text = "STATION,DATE,PRCP\n" + rows(GHCN + ",2020-06-0{},{}", DAYS, (1.0, 0, 0, last))
    with pytest.raises(xc.InputError, match="units="):
        read(text)
    assert read(text, units="in").pr[0] == pytest.approx(25.4)


def dwd(folder, name, rain, header="QN;RWS_10", row="3;{}"):
    lines = (f"44;{t:%Y%m%d%H%M};{row.format(v)};eor" for t, v in rain.items())
    with zipfile.ZipFile(folder / f"{name}.zip", "w") as archive:
        archive.writestr("produkt.txt", "\n".join([f"STATIONS_ID;MESS_DATUM;{header};eor", *lines]))


def dry(first, last):
    return pd.Series(0.0, pd.date_range(first, last, freq="10min"))


@pytest.mark.parametrize(("names", "level"), [(("b_hist", "a_akt"), 3), (("b", "a"), 1)])
def test_dwd_checked_values_win(tmp_path, names, level):
    checked, recent = dry("2024-01-01", "2024-01-03"), dry("2024-01-02", "2024-01-04")
    at = pd.to_datetime(["2024-01-02 10:00", "2024-01-02 11:00", "2024-01-03 12:00"])
    checked[at[:2]], recent[at] = [0.2, -999], [0.9, 30, 0.5]
    dwd(tmp_path, names[0], checked)
    dwd(tmp_path, names[1], recent, row=f"{level};{{}}")
    found = xc.read(tmp_path).pr
    np.testing.assert_allclose(found.sel(time=at - pd.Timedelta("10min")), [0.2, np.nan, 0.5])
    assert found.size == 433


@pytest.mark.parametrize("copy_first", [True, False])
def test_dwd_copies_at_the_seam(tmp_path, copy_first):
    local, utc = dry("1999-12-29", "1999-12-31 23:50"), dry("1999-12-31 23:00", "2000-01-03")
    local["1999-12-31 23:10"], utc["1999-12-31 23:30"], utc["2000-01-01 00:00"] = 0.1, 0.7, 0.4
    both = pd.concat([utc[:6], local][:: 1 if copy_first else -1]).sort_index(kind="stable")
    dwd(tmp_path, "old", pd.concat([utc[6:7] / 2, both]))
    dwd(tmp_path, "new", utc)
    found = xc.read(tmp_path).pr.to_series()
    assert found[found > 0].index.strftime("%H:%M").tolist() == ["22:00", "23:20", "23:50"]
    assert found.sum() == pytest.approx(1.2) and found.notna().all()


@pytest.mark.parametrize("row", ["3;1;-999;9;{}", "3;1;-999;{};-999"])
def test_dwd_sensors_stand_in(tmp_path, row):
    rain = pd.Series([0, 0.3, 0, 0.1], pd.date_range("2001-06-01", periods=4, freq="5min"))
    dwd(tmp_path, "a", rain, "QN_5min;RS_IND_05;RS_05;RTH_05;RWH_05", row)
    np.testing.assert_allclose(xc.read(tmp_path).pr, rain)
