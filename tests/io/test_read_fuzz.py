"""Damaged input gives a result or an InputError, within caps on time and memory.

XCASCADE_FUZZ sets the number of inputs for each seed file.
"""

import gzip
import os
import random
import time
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from test_read_tables import FORMS, dwd, zipped
from test_service_archives import FILES

import xcascade as xc
from xcascade.generators.parameters import load_parameters
from xcascade.synthetic import composite

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

ROUNDS = int(os.environ.get("XCASCADE_FUZZ", "12"))
SECONDS, BYTES = 10, 600e6
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t ,;|"#-+.:/019eTZ()[]{}*\xff\xe4'),
    *b"NA -999 1e999 24:00 9999 0000 1600 2499 99999999999999999999 null true".split(),
    *"mm K °C station lat date hour pr tas ² ٣".encode().split(),
]
SPANS = "MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN;RS_01"
TABLES = {
    **{name: FORMS[name] for name in ("plain", "german", "spaces", "five columns", "american")},
    **{name: FORMS[name] for name in ("two columns", "utc", "row of units", "utf16", "zip")},
    **{name: "\n".join(FILES[name][0]) for name in ("GSDR", "NOAA tape", "eHYD minutes")},
    "stations": "station;lat;lon;date;rain mm;tas (K)\n"
    + "".join(f"{s};50;8;0{d}.06.2020;{d},5;28{d}\n" for s in "ab" for d in (1, 2, 3)),
    "dwd": dwd("MESS_DATUM;QN;RWS_10", *(f"1999123123{m}0;3;0.{m}" for m in (3, 4, 5, 4, 5))),
    "dwd spans": dwd(SPANS, "201006010001;201006010003;3;0.00", "201006010004;201006010004;3;0.5"),
    "meteoswiss": "stn;time;rre150z0;tre200s0\nHER;201001010020;0;1\nHER;201001010030;0.4;-\n",
}
CATALOG = (
    "driving_model_id,experiment_id,member,model_id,variable_id,time_range,uri\n"
    "G,historical,r1i1p1,R,pr,19710101-20051231,a.nc\nG,rcp85,r1i1p1,R,pr,20060101-21001231,b.nc\n"
)
CATALOGS = {
    "a.csv": CATALOG,
    "a.json": '{"assets": {"column_name": "uri"}, "catalog_file": "rows.csv"}',
    "b.json": '{"assets": {"column_name": "p"}, "catalog_dict": [{"driving_model_id": "G", '
    '"experiment_id": "rcp85", "member": 1, "model_id": "R", "variable_id": "pr", "p": "a"}]}',
}


def mutated(content, rng):
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(content) + 1)
        length = rng.choice([0, 1, 1, 4, 30])
        elsewhere = content[rng.randrange(len(content) + 1) :][:40]
        new = rng.choice(
            [b"", elsewhere, rng.choice(PIECES), rng.choice(PIECES), b"%d" % rng.randrange(10)]
        )
        content[at : at + length] = new * rng.choice([1] * 9 + [2000])
    return bytes(content)


def within_caps(work, *arguments, **options):
    tracemalloc.start()
    start, result = time.process_time(), None
    try:
        with suppress(xc.InputError):
            result = work(*arguments, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert time.process_time() - start < SECONDS and peak < BYTES
    return result


@pytest.fixture(scope="module", autouse=True)
def compiled(tmp_path_factory):
    (path := tmp_path_factory.mktemp("first") / "a.csv").write_text(FORMS["plain"])
    xc.read(path)


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    rng, path = random.Random(name), tmp_path / "a.csv"
    for _ in range(ROUNDS):
        path.write_bytes(mutated(TABLES[name], rng))
        options = rng.choice([{}, {}, {}, {"wet_only": True}, {"timezone": "Europe/Berlin"}])
        if (found := within_caps(xc.read, path, **options)) is not None:
            assert found.indexes["time"].is_monotonic_increasing and found.indexes["time"].is_unique
            assert "pr" not in found or not (found.pr < 0).any()


@pytest.mark.parametrize("name", CATALOGS)
def test_catalogs(tmp_path, name):
    (tmp_path / "rows.csv").write_text(CATALOG)
    rng, path = random.Random(name), tmp_path / name
    path.write_text(CATALOGS[name])
    assert "rcp85" in repr(xc.catalog(path))
    for _ in range(ROUNDS):
        path.write_bytes(mutated(CATALOGS[name], rng))
        within_caps(lambda: repr(xc.catalog(path)))


HEAD = b"time,pr (mm)\n2020-01-01,1\n2020-01-02,0\n"
HOSTILE = {
    "long line": lambda: HEAD + b"1" * 5_000_000,
    "wide": lambda: b"time" + b",pr" * 50_000 + b"\n2020-01-01" + b",1" * 50_000,
    "wide header, short rows": lambda: (
        b"time,pr" + b",x" * 1900 + b"\n" + b"2020-01-01,1\n" * 10**5
    ),
    "brackets": lambda: b"time " + b"([" * 60_000 + b"\n2020-01-01 1\n",
    "spaces": lambda: b"time,a" + b" " * 100_000 + b"b\n2020-01-01,1\n",
    "footers": lambda: HEAD + b"\n" * 10**5 + b"sum,1\n" * 999,
    "centuries": lambda: dwd(SPANS, "160001010001;249901010000;3;0.00").encode(),
    "sparse stations": lambda: (
        b"station,time,pr (mm)\n"
        + b"".join(b"%d,20%02d-01-01 00:0%d,1\n" % (s, s % 9, m) for s in range(90) for m in (0, 1))
    ),
    "nested": lambda: zipped(a=gzip.compress(bytes(40_000_000))),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_tables_made_to_exhaust(tmp_path, name):
    (path := tmp_path / "a.csv").write_bytes(HOSTILE[name]())
    assert within_caps(xc.read, path) is None


def test_deep_json(tmp_path):
    (path := tmp_path / "a.json").write_text("[" * 200_000)
    assert within_caps(xc.catalog, path) is None


def test_parameter_files():
    params = composite((2001, 2003), shape=None)[0].cascade.fit()
    values = [None, "", "x", -1, 2**62, np.nan, [1, 2], "{}", "[]", '{"a": 1}', "[" * 100_000]
    rng = random.Random(0)

    def damaged():
        own, name = params.copy(deep=True), rng.choice(sorted(params.variables))
        key, value = rng.choice(sorted(params.attrs)), rng.choice(values)
        dim = rng.choice(sorted(params.dims))
        options = mutated(params.attrs["xcascade_options"], rng).decode(errors="replace")
        return rng.choice(
            [
                lambda: own.assign_attrs({key: value}),
                lambda: own.assign_attrs(xcascade_options=options),
                lambda: own.drop_vars(name),
                lambda: own.isel({dim: rng.choice([0, slice(0), slice(1, None)])}),
                lambda: own.assign({name: own[name].astype(str)}),
                lambda: own.assign(
                    {name: xr.full_like(own[name], rng.choice([-1, np.inf, 0, 1e30]), float)}
                ),
            ]
        )()

    assert load_parameters(params).generator.name == "classes"
    for _ in range(2 * ROUNDS):
        within_caps(load_parameters, damaged())
