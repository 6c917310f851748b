import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade.cf.series import normalise_rain

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")

TIMES = pd.date_range("2020-12-31 23:45", periods=6, freq="5min")
RAIN = [0.0, 1.5, 0.25, np.nan, 12.0, 0.0]


def table(header="time,pr (mm)", date="%Y-%m-%d %H:%M", sep=",", mark=".", missing="NA"):
    cells = (missing if np.isnan(mm) else str(mm).replace(".", mark) for mm in RAIN)
    rows = (f"{time.strftime(date)}{sep}{cell}" for time, cell in zip(TIMES, cells, strict=True))
    return "\n".join([header, *rows]) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.txt", content)
    return buffer.getvalue()


def assert_rain(dataset, times, values):
    np.testing.assert_array_equal(dataset.time, pd.DatetimeIndex(times))
    np.testing.assert_allclose(dataset.pr, values, rtol=1e-6)


GERMAN = table("Datum;Niederschlagshöhe [mm]", "%d.%m.%Y %H:%M", ";", ",", "-999")
FORMS = {
    "plain": table(),
    "german": GERMAN,
    "cp1252": GERMAN.encode("cp1252"),
    "bom": GERMAN.encode("utf-8-sig"),
    "utf16": GERMAN.encode("utf-16"),
    "utf16 without bom": GERMAN.encode("utf-16-be"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "tabs": table("TIME\tRAIN (MM)", sep="\t", missing=""),
    "spaces": table("date time rain_mm", sep="   "),
    "spaces, one name for the time": table("timestamp  rain [mm]", sep=" ", mark=","),
    "two columns": table("Datum;Uhrzeit;Regen in mm", "%d.%m.%Y;%H:%M:%S", ";", ","),
    "time first": table("time,date,pr (mm)", "%H:%M,%Y-%m-%d"),
    "hhmm": table("date,time,pr (mm)", "%Y%m%d,%H%M"),
    "five columns": table("YYYY MM DD hh mm pr(mm)", "%Y %m %d %H %M", " "),
    "compact": table(date="%Y%m%d%H%M"),
    "american": table(date="%m/%d/%Y %I:%M %p"),
    "month names": table(date="%d-%b-%Y %H:%M"),
    "two-digit years": table(date="%d.%m.%y %H:%M"),
    "two-digit years first": table(date="%y-%m-%d %H:%M"),
    "weekdays": table("time;pr (mm)", "%a, %d %b %Y %H:%M:%S GMT", ";"),
    "utc": table(date="%Y-%m-%dT%H:%M:%SZ"),
    "title": "Gauge 7\nExported 2021-03-01 12:00\n\n" + table(),
    "dated title": "Exported: 2021-03-01\nFrom 2020-12-31 on\n" + table(),
    "empty rows": table().replace("\n", "\n\n,\n"),
    "row of units": table("time,rain\n-,mm"),
    "units twice": table("time,rain (mm)\n,mm"),
    "quoted": table('"time","pr (mm)"', '"%Y-%m-%d %H:%M"'),
    "row numbers": table(",time,pr (mm)", "%M,%Y-%m-%d %H:%M"),
    "flags": table("time,rain flag,rain (mm)", sep=",3,"),
    "any value": table("time,value (mm)"),
    "backwards": "time,pr (mm)\n" + "\n".join(table().split("\n")[:0:-1]),
    "repeated": table() + table(),
    "absent row": table().replace("2021-01-01 00:00,NA\n", ""),
    "gzip": gzip.compress(table().encode()),
    "zip": zipped(gauge=table(), readme="Rain at our gauge"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_plain_one(read, form):
    assert_rain(read(FORMS[form]), TIMES, RAIN)


@given(
    st.sampled_from([";", "\t", "|"]),
    st.sampled_from(".,"),
    st.sampled_from([1, 5, 60, 1440]),
    st.lists(st.integers(0, 900), min_size=2, max_size=30),
    st.dates(pd.Timestamp("1800").date(), pd.Timestamp("2400").date()),
)
def test_what_pandas_writes_comes_back(tmp_path, sep, mark, step, hundredths, start):
    times = pd.date_range(start, periods=len(hundredths) + 1, freq=f"{step}min", unit="s")
    values = np.array([950, *hundredths]) / 100
    frame = pd.DataFrame({"time": times, "pr [mm]": values})
    frame.to_csv(tmp_path / "a.csv", sep=sep, decimal=mark, index=False)
    assert_rain(xc.read(tmp_path / "a.csv"), times, values)


def test_units_stamps_and_offsets(read):
    assert_rain(read(table("time,rain (mm/h)")), TIMES, np.array(RAIN) / 12)
    assert_rain(read(table("time,rain"), units="0.1 mm"), TIMES, np.array(RAIN) / 10)
    assert_rain(read(table().partition("\n")[2], units="mm"), TIMES, RAIN)
    earlier = TIMES - pd.Timedelta("5min")
    assert_rain(read(table(), stamp="end"), earlier, RAIN)
    assert_rain(read(table("end of interval,pr (mm)")), earlier, RAIN)
    assert_rain(read(table(date="%Y-%m-%dT%H:%M+01:00")), TIMES - pd.Timedelta("1h"), RAIN)
    midnight = table().replace("2021-01-01 00:00", "2020-12-31 24:00")
    assert_rain(read(midnight, stamp="end"), earlier, RAIN)
    with pytest.warns(xc.InputWarning, match="24:00"):
        assert_rain(read(midnight), TIMES, RAIN)


def test_the_hour_that_comes_twice(read):
    utc = pd.date_range("2020-10-24 23:00", periods=8, freq="30min", tz="UTC")
    rows = [f"{t:%d.%m.%Y %H:%M};{n}\n" for n, t in enumerate(utc.tz_convert("Europe/Berlin"))]
    text = "Zeit;Regen (mm)\n" + "".join(rows)
    assert_rain(read(text, timezone="Europe/Berlin"), utc.tz_localize(None), range(8))
    with pytest.raises(xc.InputError, match="2020-10-25 02:00"):
        read(text)


def test_day_and_month(read):
    text = "date,pr (mm)\n01/02/2020,1\n02/02/2020,0\n03/02/2020,2\n"
    with pytest.raises(xc.InputError, match="day_first"):
        read(text)
    assert_rain(read(text, day_first=True), pd.date_range("2020-02-01", periods=3), [1, 0, 2])


def test_a_clock_in_another_column_is_not_the_time(read):
    text = "date,pr (mm),sunshine\n2020-02-01,1,05:10\n2020-02-02,0,11:30\n"
    assert_rain(read(text), ["2020-02-01", "2020-02-02"], [1, 0])


def test_wet_steps_only(read):
    text = "time,pr (mm)\n2020-06-01 10:00,1\n2020-06-01 10:05,2\n2020-06-03 00:00,4\n"
    filled = read(text, wet_only=True).pr
    assert (filled.size, float(filled.sum()), int(filled.count())) == (864, 7, 864)
    assert filled.sel(time="2020-06-01 10:05") == 2
    assert read(text, wet_only=True, stamp="end").pr[-1] == 4
    assert read(text, wet_only=True, step="1min").pr.size == 3 * 1440
    assert read(text).pr.count() == 3
    with pytest.raises(xc.InputError, match="step="):
        read("time,pr (mm)\n2020-06-01 10:00,1\n", wet_only=True)
    with pytest.raises(xc.InputError, match="off its steps"):
        read(text, wet_only=True, step="10min")


def test_temperatures_and_the_choice_of_a_column(read):
    text = "Date,Gauge A rain (mm),Gauge B rain (in),Max temp (°F),Dew point temp (°C),tas [K]\n"
    text += "2020-06-01,1,1,50,3,280\n2020-06-02,0,0.5,68,4,290\n"
    with pytest.raises(xc.InputError, match=r"'Gauge A rain', 'Gauge B rain'.*variable="):
        read(text)
    found = read(text, variable="gauge b rain")
    assert list(found) == ["pr", "tas", "tasmax"]
    np.testing.assert_allclose(found.to_array(), [[25.4, 12.7], [6.85, 16.85], [10, 20]], 1e-6)
    assert list(read("date;Temperatur (°C)\n2020-06-01;1,5\n2020-06-02;2\n")) == ["tas"]


def test_stations_stand_side_by_side(read):
    text = "station,lat,lon,date,pr (mm)\nb,50,8,2020-06-01,1\nb,50,8,2020-06-02,0\n"
    found = read(text + "a,51,9,2020-06-02,3\na,51,9,2020-06-03,0\n")
    np.testing.assert_array_equal(found.pr.T, [[np.nan, 3, 0], [1, 0, np.nan]])
    assert (list(found.station), list(found.lat), list(found.lon)) == (["a", "b"], [51, 50], [9, 8])
    with pytest.warns(xc.InputWarning, match="share no step"):
        assert read(text + "B,50,8,2020-06-03,3\nB,50,8,2020-06-04,0\n").pr.shape == (4,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("time,rain"), "units="),
        (table("time,snow depth (mm)"), "no rain or temperature.*snow depth"),
        (table("time,cumulative rain (in)"), "no rain or temperature"),
        (table(missing="broken"), "line 5: 'broken'"),
        (table(missing="-5"), "cannot be rain"),
        (table(mark=","), "semicolons"),
        (table().replace("12-31 23:45", "02-30 23:45"), "line 2: there is no day 30"),
        (table().replace("2020-12-31 23:45", ""), "line 2"),
        (table().replace("2020-12-31 23:45", "1920-12-31 23:45"), "stray dates"),
        (table() + "2020-12-31 23:50,7\n", "2020-12-31 23:50"),
        (table() + "time,snow (mm)\n2021-01-01 00:15,7\n", "other columns"),
        ("date,pr (mm)\n2020-01-01,1\n2020-02-01,0\n2020-03-01,4\n", "monthly"),
        ("", "no rows"),
        (gzip.compress(table().encode())[:-9], "cut short"),
        (gzip.compress(bytes(40_000_000)), "limit"),
        (zipped(gauge=bytes(40_000_000)), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_errors_name_the_cause(read, content, message):
    with pytest.raises(xc.InputError, match=message):
        read(content)


def dwd(header, *rows):
    return "\r\n".join([f"STATIONS_ID;{header};eor", *(f"   44;{row};eor" for row in rows), "\x1a"])


@pytest.mark.parametrize(
    ("header", "row", "step"),
    [
        ("MESS_DATUM;  QN;RWS_DAU_10;RWS_10;RWS_IND_10", "{};  3; 7; {};1", 10),
        ("MESS_DATUM;QN_5min;RS_IND_05;RS_05;RTH_05;RWH_05", "{};3;1; {};9.0;9.0", 5),
        ("MESS_DATUM;QN_5min;RS_COUNT_05;RS_IND_05;RS_05", "{};3;5;1; {}", 5),
        ("MESS_DATUM;QN;RS_01;RS_IND_01", "{};3; {};1", 1),
    ],
)
def test_dwd_stamps_close_their_step(read, header, row, step):
    times = pd.date_range("2020-06-01", periods=4, freq=f"{step}min")
    rows = map(row.format, times[1:].strftime("%Y%m%d%H%M"), ("0.30", "-999", "0.00"))
    assert_rain(read(dwd(header, *rows)), times[:-1], [0.3, np.nan, 0])


def test_dwd_rows_that_span_minutes(read):
    header = "MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN;RS_01;RTH_01;RWH_01;RS_IND_01"
    rows = ["201006010001;201006010003;3;0.00;0;0;0", "201006010004;201006010004;3;0.50;0;0;1"]
    times = pd.date_range("2010-06-01", periods=6, freq="min")
    assert_rain(read(dwd(header, *rows)), times[:4], [0, 0, 0, 0.5])
    with pytest.warns(xc.InputWarning, match="0.40 mm in all"):
        found = read(dwd(header, *rows, "201006010005;201006010006;3;0.20;0;0;1"))
    assert_rain(found, times, [0, 0, 0, 0.5, 0.2, 0.2])


@pytest.mark.parametrize("last_local", ["1999-12-31 23:50", "2000-01-01 00:50"])
def test_dwd_clock_changes_with_2000(read, last_local):
    utc = pd.date_range("1999-12-29", "2000-01-03", freq="10min")
    values, local = np.arange(utc.size) * 41 % 97 / 10, utc + pd.Timedelta("1h")
    rows = [
        [f"{t:%Y%m%d%H%M};3;{mm}" for t, mm in zip(clock[own], values[own], strict=True)]
        for clock, own in ((local, local <= last_local), (utc, utc >= "1999-12-31 23:00"))
    ]
    header, starts = "MESS_DATUM;QN;RWS_10", utc - pd.Timedelta("10min")
    assert_rain(read(dwd(header, *rows[0]), dwd(header, *rows[1])), starts, values)
    assert_rain(read(dwd(header, *rows[0], *rows[1])), starts, values)


def test_dwd_archive_gives_place_and_rain_day(read):
    product = dwd("MESS_DATUM; RSK;RSKF; TMK", "20200601;2.5;6;15.0", "20200602;0.0;0;-999")
    places = (
        "Stations_id;Hoehe;Breite;Laenge;von\n 44; 40.0; 52.0; 8.0;1969\n 44; 44; 52.93; 8.24;2004"
    )
    found = read(zipped(produkt_klima_tag=product, Metadaten_Geographie_00044=places))
    assert_rain(found, ["2020-06-01 05:50", "2020-06-02 05:50"], [2.5, 0])
    np.testing.assert_array_equal(found.tas, [15, np.nan])
    assert (found.lat, found.lon, found.station) == (52.93, 8.24, "44")
    assert normalise_rain(found, daily=True).axis.day_start == 350


@pytest.mark.parametrize(
    ("name", "date", "shift", "columns"),
    [
        ("dwd_hourly_RR_trimmed_akt.zip", "%Y%m%d%H", -60, {"pr": "R1"}),
        ("dwd_produkt_tu_stunde_01684_head.txt", "%Y%m%d%H", 0, {"tas": "TT_TU"}),
        ("meteoswiss_idaweb_HER_10min_head.txt", "%Y%m%d%H%M", -10, {"pr": "rre150z0"}),
        (
            "meteoswiss_nbcn_daily_SMA_tail.csv",
            "%Y%m%d",
            360,
            {"pr": "rre150d0", "tas": "tre200d0", "tasmax": "tre200dx", "tasmin": "tre200dn"},
        ),
        (
            "produkt_klima_tag_19470101_20221231_00377_tail.txt",
            "%Y%m%d",
            350,
            {"pr": "RSK", "tas": "TMK", "tasmax": "TXK", "tasmin": "TNK"},
        ),
        (
            "tageswerte_KL_03987_akt.zip",
            "%Y%m%d",
            350,
            {
                "pr": "NIEDERSCHLAGSHOEHE",
                "tas": "LUFTTEMPERATUR",
                "tasmax": "LUFTTEMPERATUR_MAXIMUM",
                "tasmin": "LUFTTEMPERATUR_MINIMUM",
            },
        ),
    ],
)
def test_real_station_files_against_pandas(data, name, date, shift, columns):
    path = source = data / "native" / name
    if name.endswith(".zip"):
        with zipfile.ZipFile(path) as archive:
            product = next(name for name in archive.namelist() if name.startswith("produkt"))
            source = io.BytesIO(archive.read(product).replace(b"\x1a", b""))
    plain = pd.read_csv(source, sep=";", skipinitialspace=True, na_values=[-999, "-"])
    times = pd.to_datetime(plain.iloc[:, 1].astype(str), format=date) + pd.Timedelta(minutes=shift)
    with warnings.catch_warnings(action="ignore"):
        found = xc.read(path)
    assert list(found) == list(columns)
    for kind, column in columns.items():
        np.testing.assert_allclose(found[kind].sel(time=times.values), plain[column], rtol=1e-6)
        assert found[kind].count() == plain[column].count()


def test_a_real_file_of_sunshine_says_what_it_lacks(data):
    with pytest.raises(xc.InputError, match=r"no rain or temperature.*GS_10"):
        xc.read(data / "native" / "10minutenwerte_SOLAR_01766_akt.zip")
