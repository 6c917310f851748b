"""Files with a long head, without names, or without their dry steps. All rows are made up."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import xcascade as xc

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")

NAN = np.nan
TIPS = np.array([1, 0, 0, 12, NAN, 0, 3, 50, 0, 2, 7, 0, 0, 21, 4, 0, 0, 0, 9, 0, 0, 0, 0, 5] * 2)
MM = TIPS * 0.254


def steps(step, start="2020-06-01"):
    return pd.date_range(start, periods=TIPS.size, freq=step)


def rows(form, step, values=MM, gap="NA", start="2020-06-01"):
    """`form` has the start `s`, the end `e` and the value `v` of each step."""
    texts = [gap if np.isnan(value) else f"{value:g}" for value in values]
    times = steps(step, start)
    return [form.format(s=s, e=s + times.freq, v=v) for s, v in zip(times, texts, strict=True)]


def gsdr(step="1hr", end="2020060223", units="mm"):
    head = {"Station ID": "XX_1", "Latitude": 51.5, "Longitude": -8.25}
    head |= {"Start datetime": 2020060100, "End datetime": end, "Elevation": "100m"}
    head |= {"Original Timestep": "1min", "New Timestep": step, "Original Units": "in"}
    head |= {"New Units": units, "No data value": -77, "Resolution": 0.1, "Other": ""}
    return [f"{key}: {value}" for key, value in head.items()] + rows("{v}", "h", gap="-77")


def midas(time, names, lines, units="mm"):
    head = ["Conventions,G,BADC-CSV,1", "location,G,51.5,-8.25", "missing_value,G,NA"]
    head += ["date_valid,G,2020-01-01 00:00:00,2020-12-31 23:59:59"]
    head += [f"long_name,prcp_amt,Precipitation amount,{units}", "type,prcp_amt,float", "data"]
    return [*head, f"{time},id,{names},version_num,prcp_amt,prcp_amt_q", *lines, "end data"]


def smhi(header, lines):
    head = ["Stationsnamn;Stationsnummer;Mäthöjd (meter över marken)", "Exempel A;99999;2.0", ""]
    head += ["Parameternamn;Beskrivning;Enhet", "Nederbördsmängd;summa, kl 06;millimeter", ""]
    head += ["Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter);Latitud;Longitud"]
    head += ["1951-01-01 00:00:00;1993-02-28 23:59:59;87.0;51.4000;-8.2000"]
    head += ["1995-05-01 00:00:00;2021-09-30 23:59:59;45.6;51.5000;-8.2500", ""]
    lines[0] += ";;Tidsperiod (fr.o.m.) = 1951-01-01 00:00:00 (UTC)"
    lines[1] += ";;Grön (G) = Kontrollerade; godkända värden"
    return [*head, f"{header};Nederbördsmängd;Kvalitet;;Tidsutsnitt:", *lines]


def ehyd(lines, what="Niederschlag", units="mm"):
    head = ["Messstelle:   ;Beispieldorf", "HZB-Nummer:   ;100001", "Höhe:"]
    head += [" gültig seit: ;Höhe [m ü.A.]:", "  01.08.1921  ;681", "Geographische Koordinaten:"]
    head += [" gültig seit: ;Länge (Grad,Min,Sek): ;Breite", "  01.08.1921  ;09 54 00 ;47 04 30"]
    head += [f"Exportzeitreihe: ;{what},I,Sum,T,1,O,Z,0,,,"]
    head += ["Hinweis: ;Der Intervallwert gilt bis zum nächsten Zeitpunkt mit einem Wert"]
    head += ["Werteformat:  ;3 Nachkommastellen", f"Einheit:      ;{units}", "Werte:"]
    return [*head, *(re.sub(r"(; *\d+)\.", r"\1,", line) for line in lines)]


def uscrn(form, step, filler):
    return rows(f"3047 {form} 2.6 -8.25 51.50 {filler}", step, gap="-9999.0")


def noaa_records(element, step, start, value):
    ends, lines = steps(step) + steps(step).freq, {}
    for begin, end, tips in zip(steps(step), ends, TIPS, strict=True):
        clock = "2400" if end.day != begin.day else f"{end:%H%M}"
        if tips != 0:
            cells = (99999, "M") if np.isnan(tips) else (int(tips), " ")
            lines.setdefault(begin.normalize(), []).append(value.format(clock, *cells))
    total = value.format("2500", 114, " ")
    return [start.format(element, day) + "".join(cells) + total for day, cells in lines.items()]


def noaa_online(values, gap, form="COOP:1,A NC US,51.5,-8.25,{e:%Y%m%d %H:%M},{v}, , "):
    lines = rows(form, "h", values, gap)
    header = "STATION,STATION_NAME,LATITUDE,LONGITUDE,DATE,HPCP,Measurement Flag,Quality Flag"
    return [header, *(line for line, value in zip(lines, values, strict=True) if value != 0)]


def fixed(lines, widths=(8, 13, 9, 10, 15, 6, 17, 12)):
    table = [lines[0].split(","), ["-" * (n - 1) for n in widths]]
    table += [line.split(",") for line in lines[1:]]
    return ["".join(map(str.ljust, cells, widths)) for cells in table]


def noaa_days():
    flags = ("Val", "MF", "QF", "S1", "S2")
    header = ["STATION,NAME,LATITUDE,LONGITUDE,DATE"]
    header += [f"HR{hour:02}{name}" for hour in range(24) for name in flags]
    cells = ["80,A,A,4, " if np.isnan(tips) else f"{tips:g}, , ,4, " for tips in TIPS[:24]]
    days = (f'USC00000001,"A, NC US",51.5,-8.25,2020-06-0{day},' for day in (1, 2))
    return [",".join([*header, "DlySum"]), *(day + ",".join([*cells, "114"]) for day in days)]


TWO_TIMES = "{e:%Y%m%d %H%M} 20200531 1705"
FROM_TO = "Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn"
TAPE = ("HPD31030100{}HI{:%Y%m00%d}009", "{} {:05}{} ")
SIX, SEVEN, NINE = (f"2020-06-01 0{hour}:00" for hour in (6, 7, 9))
# The lines, their separator, and the starts of their steps.
FILES = {
    "GSDR": (gsdr(), None, steps("h")),
    "GSDR quarters": (gsdr("15min", "202006011145"), None, steps("15min")),
    "MIDAS hours": (
        midas("ob_end_time", "ob_hour_count", rows("{e},7,1,1,{v},9", "h")),
        ",",
        steps("h"),
    ),
    "MIDAS in inches": (
        midas("ob_end_time", "ob_hour_count", rows("{e},7,1,1,{v},9", "h", TIPS / 100), "inch"),
        ",",
        steps("h"),
    ),
    "MIDAS days": (
        midas("ob_date", "ob_end_ctime,ob_day_cnt", rows("{e},7,900,1,1,{v},9", "D")),
        ",",
        steps("D", NINE),
    ),
    "SMHI quarters": (
        smhi("Datum;Tid (UTC)", rows("{e:%F;%T};{v};G", "15min", gap="")),
        ";",
        steps("15min"),
    ),
    "SMHI days": (
        smhi(FROM_TO, rows("{s:%F} 06:00:01;{e:%F} 06:00:00;{s:%F};{v};G", "D", gap="")),
        ";",
        steps("D", SIX),
    ),
    "eHYD days": (
        ehyd(rows("{s:%d.%m.%Y %T}   ;   {v}", "D", gap="Lücke", start=SEVEN)),
        ";",
        steps("D", SEVEN),
    ),
    "eHYD minutes": (
        ehyd(
            line
            for n, line in enumerate(rows("{s:%d.%m.%Y %T};{v}", "min", gap="Lücke"))
            if not TIPS[n - 1] == TIPS[n] == 0
        ),
        ";",
        steps("min"),
    ),
    "USCRN 5 min": (uscrn(TWO_TIMES, "5min", "15.0 {v}" + " 0" * 13), " ", steps("5min")),
    "USCRN hours": (uscrn(TWO_TIMES, "h", "14 15.0 16 13 {v}" + " 0" * 25), " ", steps("h")),
    "USCRN days": (uscrn("{s:%Y%m%d}", "D", "20 10 14 15 {v} 9 C" + " 0" * 16), " ", steps("D")),
    "NOAA tape": (noaa_records("HPCP", "h", *TAPE), None, steps("h")),
    "NOAA quarters": (
        noaa_records("QPCP", "15min", "310301,07,{},HT,{:%Y,%m,%d}", ",{}, {:05},{}, "),
        ",",
        steps("15min"),
    ),
    "NOAA online": (noaa_online(TIPS, "99999"), ",", steps("h")),
    "NOAA in inches": (noaa_online(TIPS / 100, "999.99"), ",", steps("h")),
    "NOAA in mm": (noaa_online(MM.round(2), "25399.75"), ",", steps("h")),
    "NOAA as text": (fixed(noaa_online(TIPS, "99999")), None, steps("h")),
    "NOAA version 2": (noaa_days(), None, steps("h")),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_in_several_spellings(read, name):
    lines, separator, times = FILES[name]
    text = "\n".join(lines)
    respelt = text.upper() if "NOAA" not in name else text.lower()
    respelt = respelt.replace("\n", "\r\n\r\n").replace(separator or "\t", "\t")
    for content in (text, respelt.encode("cp1252")):
        found = read(content)
        np.testing.assert_allclose(found.pr.sel(time=times), MM, atol=0.006)
        assert found.time[0] == times[0] and found.pr.sum() == pytest.approx(57.9, abs=0.06)
        if "tape" not in name and name != "NOAA quarters":
            assert (found.lat, found.lon) == ((47.075, 9.9) if "eHYD" in name else (51.5, -8.25))
        if "USCRN" in name:
            np.testing.assert_array_equal(found.tas, 15)


def test_noaa_flags_and_absent_months_are_gaps(read):
    records = {
        "2020010001": "0100 00000g 0500 00002  2000 99999a ",
        "2020010002": "0300 00080A 0400 00001  1000 99999[ 1200 99999] 1500 00900 Q",
        "2020030001": "0100 00000g 0200 00003  ",
    }
    text = "\n".join(f"HPD31030100HPCPHI{day}003{cells}" for day, cells in records.items())
    right = pd.Series(0.0, pd.date_range("2020-01-01", "2020-03-01 23:00", freq="h"))
    right[["2020-01-01 04:00", "2020-01-02 03:00", "2020-03-01 01:00"]] = 2, 1, 3
    right["2020-01-01 19:00":"2020-01-02 02:00"] = right["2020-02-01":"2020-02-29"] = NAN
    right["2020-01-02 09:00":"2020-01-02 11:00"] = right["2020-01-02 14:00"] = NAN
    np.testing.assert_allclose(read(text).pr, 0.254 * right, rtol=1e-6)
    np.testing.assert_allclose(read(*text.split("\n")[::-1]).pr, 0.254 * right, rtol=1e-6)


def test_midas_sums_versions_and_gauges(read):
    lines = rows("{e},7,1,1,{v},9", "h") + rows("{e},8,1,1,{v},9", "h", 2 * MM)
    lines += ["2020-06-01 09:00:00,7,12,1,16.8,9", "2020-06-01 05:00:00,7,3,1,9.9,9"]
    lines += ["2020-06-01 01:00:00,7,1,0,55,9", "2020-06-01 09:00:00,9,12,1,16.8,9"]
    found = read("\n".join(midas("ob_end_time", "ob_hour_count", lines))).pr
    assert found.station.values.tolist() == ["7", "8"]
    np.testing.assert_allclose(found.T, [MM, 2 * MM], rtol=1e-6)
    lines.append("2020-06-01 02:00:00,7,1,1,0.4,9")
    with pytest.warns(xc.InputWarning, match="different reports"):
        found = read("\n".join(midas("ob_end_time", "ob_hour_count", lines))).pr
    assert found[1, 0].isnull()


def test_any_table_may_give_lengths_gauges_and_units_in_its_head(read):
    lines = ["Sites;2", "01.01.1990;400", "Variable;Unit", "Rain;mm", "Time;ID;Period (h);Rain"]
    for gauge in "ab":
        lines += rows("{s};" + gauge + ";1;{v}", "h")
    found = read("\n".join(lines).replace(";1;NA", ";6;30")).pr
    np.testing.assert_allclose(found.T, [MM, MM], rtol=1e-6)


def test_values_that_do_not_fill_the_period_of_their_head(read):
    with pytest.warns(xc.InputWarning, match="47 values.*48 steps"):
        read("\n".join(gsdr()[:-1]))


def test_snow_is_not_taken_for_rain(read):
    lines = ehyd(rows("{s:%d.%m.%Y %T};{v}", "D"), "Neuschneehöhe", "cm")
    with pytest.raises(xc.InputError, match="units="):
        read("\n".join(lines))


def test_a_misspelt_station_is_named(read):
    lines = ["station,time,rain (mm)", *rows("Berlin,{s},{v}", "5min"), *rows("Bonn,{s},0", "5min")]
    lines[7] = lines[7].replace("Berlin", "Berln")
    with pytest.raises(xc.InputError, match=r"line 8.*'Berln'.*'Berlin'.*misspelt"):
        read("\n".join(lines))


ODD = {
    "a spelling of its own": (
        ["Log 7, opened 2020-05-31 10:00", "when|what", *rows("{s:%Hh%M %d%b%y}|{v}", "h")],
        {"time": "when", "time_format": "%Hh%M %d%b%y", "variable": "what"},
    ),
    "the second of two times": (
        rows("2019-01-01 00:00;9;{s:%F %R};{v}", "h"),
        {"time": 3, "variable": 4},
    ),
    "parts in any order": (
        ["a,b,c,d,e", *rows("{v},{s:%H,%d,%Y,%m}", "h")],
        {"time": ["d", "e", "c", "b"], "variable": "a"},
    ),
    "two times between spaces": (
        rows("7 {s:%Y%m%d %H%M} 20200531 1705 {v} 0", "h"),
        {"time": [2, 3], "variable": 6},
    ),
    "a very long head with dates": (
        ["2019-01-01 00:00,5"] * 900 + ["t,x", *rows("{s},{v}", "h"), "1) raw values"],
        {"header": 901, "time": "t", "variable": "x"},
    ),
    "a header that does not fit": (
        ["Time and the rain of it", "(all checked)", *rows("{s:%FT%R} {v}", "h")],
        {"header": 2, "variable": 2},
    ),
    "fixed widths": (
        ["Gauge 7", *rows("007{s:%y%j%H}{v:>6}", "h")],
        {"header": 1, "separator": [3, 7, 6], "time": 2, "time_format": "%y%j%H", "variable": 3},
    ),
    "a flag now and then, and zero bytes": (
        [line.replace(" 0 E", " 0") + "\0" for line in rows("{s:%FT%R} 7 {v} E", "h")],
        {"variable": 3},
    ),
    "another separator": (rows("{s}~{v}", "h"), {"separator": "~"}),
    "hour 24": (
        [line.replace("0200;", "0124;") for line in rows("{e:%Y%m%d%H};{v}", "h")],
        {"time_format": "%Y%m%d%H", "stamp": "end"},
    ),
    "values alone": (["Gauge", *rows("{v}", "h")], {"time": "2020-06-01 00:00", "step": "1h"}),
}


@pytest.mark.parametrize("name", ODD)
def test_the_user_says_where_things_are(read, name):
    lines, options = ODD[name]
    found = read("\n".join(lines), units="mm", **options)
    np.testing.assert_array_equal(found.time, steps("h"))
    np.testing.assert_allclose(found.pr, MM, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["a spelling of its own", "two times between spaces", "fixed widths", "values alone"]
)
def test_a_refusal_shows_lines_and_names_the_options(read, name):
    lines = ODD[name][0]
    with pytest.raises(xc.InputError, match=r"header=.*time=.*variable=") as refusal:
        read("\n".join(lines), units="mm")
    assert f"line 2: {lines[1]!r}" in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": 2}, "line 2 is a row of data"),
        ({"header": True}, "number of a line"),
        ({"time": "when"}, "no rows with a date"),
        ({"time": 0}, "from 1"),
        ({"time_format": "%Q"}, "time_format="),
        ({"separator": "::"}, "one character"),
        ({"time": "2020-06-01"}, "step="),
    ],
)
def test_options_that_do_not_fit(read, options, message):
    with pytest.raises(xc.InputError, match=message):
        read("\n".join(["time,rain (mm)", *rows("{s},{v}", "h")]), **options)


def test_inspect_takes_the_layout_and_warns_of_faults(tmp_path, capsys):
    from xcascade import cli

    rng, times = np.random.default_rng(0), pd.date_range("2019", periods=9000, freq="h")
    rain = (rng.gamma(0.7, 1.2, times.size) * (rng.random(times.size) < 0.1)).round(1)
    rain[4000:4060] = 93.7  # a sensor that sticks, at more than any day can hold
    lines = (f"{time:%y%j%H}{value:5}" for time, value in zip(times, rain, strict=True))
    (path := tmp_path / "a.txt").write_text("\n".join(["Gauge 7", *lines]))
    flags = "--header 1 --separator 7,5 --time 1 --time-format %y%j%H --variable 2 --units mm"
    assert cli.main(["inspect", str(path), *flags.split()]) == 0
    printed = capsys.readouterr()
    assert "2019-01-01 to 2020-01-10" in printed.out
    assert re.search(r"warning: .*2019-06-16.*screen", printed.err)
    assert cli.main(["inspect", str(path)]) == 1
    assert re.search("--header.*--time.*--variable", capsys.readouterr().err)


@pytest.fixture
def read_real(data):
    def read_real(name):
        with warnings.catch_warnings(action="ignore"):
            return xc.read(data / "native" / name), data / "native" / name

    return read_real


def test_real_gsdr_and_uscrn_against_numpy(read_real):
    found, path = read_real("gsdr_DE_02483.txt")
    values = np.loadtxt(path, skiprows=21)
    np.testing.assert_allclose(found.pr, np.where(abs(values) == 999, NAN, values), rtol=1e-6)
    assert found.time[-1] == pd.Timestamp("2010-12-31 23:00")
    found, _ = read_real("CRNS0101-05-2019-AZ_Tucson_11_W.txt")
    np.testing.assert_array_equal(found.time, pd.date_range("2019", periods=3, freq="5min"))
    np.testing.assert_allclose(found.to_array(), [[0, 0, 0], [10.4, 10.5, NAN]], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "shift"),
    [
        ("midas_daily_rain_00838_1991.csv", "15h"),
        ("midas_hourly_rain_00838_1991_jan_jul.csv", "1h"),
    ],
)
def test_real_midas_against_pandas(read_real, name, shift):
    found, path = read_real(name)
    plain = pd.read_csv(path, skiprows=path.read_text().split("\n").index("data") + 1)[:-1]
    for gauge, table in plain.groupby("id"):
        rain = found.pr.sel(station=f"{gauge:.0f}").dropna("time")
        np.testing.assert_array_equal(
            rain.time, pd.to_datetime(table.iloc[:, 0]) - pd.Timedelta(shift)
        )
        np.testing.assert_allclose(rain, table.prcp_amt, rtol=1e-6)


def test_real_noaa_against_its_own_daily_totals(read_real):
    found, path = read_real("noaa_dsi3240_Record_head.dat")
    days = found.pr.to_series().resample("D").sum(min_count=24).dropna() / 0.254
    lines = path.read_text().splitlines()
    totals = {pd.Timestamp(f"{x[17:23]}{x[25:27]}"): int(x.rstrip(" IP")[-5:]) for x in lines}
    np.testing.assert_allclose(days, pd.Series(totals).reindex(days.index, fill_value=0), atol=1e-3)
    assert days.size > 0.97 * found.time.size / 24
