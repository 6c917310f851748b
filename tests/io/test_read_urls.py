"""Reading by URL, from an HTTP and an S3 server that run on this machine and count their bytes."""

import base64
import io
import pickle
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcascade as xc
from xcascade.cf.provenance import without_credentials
from xcascade.io.common import remote

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

REGION = {"lat": slice(10, 20), "lon": slice(22, 28)}  # within one of 16 columns of chunks
SECRET = "opensesame"
RUN = "{}_EUR-11_GCM_{}_r1i1p1_RCM_v1_day_{}.nc"
SPANS = {"reference": (2001, 2002), "periods": {"late": (2003, 2004)}, "min_years": 0}
CHANGE = SPANS | {"durations": [60], "return_periods": [2], "samples": 1}


def model():
    rng, time = np.random.default_rng(1), pd.date_range("2001", "2004-12-31")
    rain = rng.gamma(0.5, 6, (time.size, 40, 40)).astype("f4")
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {"pr": (dims, rain, {"units": "mm"}), "tas": (dims, 5 + rain / 9, {"units": "degC"})},
        {"time": time, "lat": 50 + np.arange(40) / 20, "lon": 8 + np.arange(40) / 14},
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("served"), model()
    (folder / "runs").mkdir()
    for name in data:
        for experiment, first, last in (("historical", "2001", "2002"), ("rcp85", "2003", "2004")):
            data[[name]].sel(time=slice(first, last)).to_netcdf(
                folder / "runs" / RUN.format(name, experiment, f"{first}0101-{last}1231"),
                encoding={name: {"chunksizes": (365, 10, 10)}},
            )
    data[["pr"]].to_netcdf(folder / "a.nc", encoding={"pr": {"chunksizes": (365, 10, 10)}})
    for version in (2, 3):
        chunks = {"pr": {"chunks": (365, 10, 10)}}
        data[["pr"]].to_zarr(folder / f"v{version}.zarr", zarr_format=version, encoding=chunks)
    small = data.isel(time=slice(40), lat=slice(3), lon=slice(4))
    small.to_netcdf(folder / "classic.nc", format="NETCDF3_64BIT")
    packed = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9, "zlib": True}
    odd = small.where(small.pr < 20).transpose("lon", "time", "lat")
    odd.assign_coords(name=("lat", ["a", "b", "Görlitz"])).to_netcdf(
        folder / "odd.nc", encoding={"pr": packed}, unlimited_dims=["time"]
    )
    table = xc.catalog(folder / "runs").df
    table["uri"] = [f"runs/{uri.rpartition('/')[2]}" for uri in table["uri"]]
    xc.catalog(table).write(folder / "catalog.json")
    return folder


class Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def send_head(self):
        state, login = self.server.state, base64.b64encode(f"me:{SECRET}".encode()).decode()
        known = SECRET in self.path or login in self.headers.get("Authorization", "")
        if state.broken or (state.locked and not known):
            return self.send_error(500 if state.broken else 403)
        if state.failures and state.failing in self.path:
            return self.fail(state.failures.pop())
        wanted = self.headers.get("Range")
        if not (wanted and state.ranges):
            return super().send_head()
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        with open(self.translate_path(self.path), "rb") as file:  # noqa: PTH123
            file.seek(first)
            part = file.read(last + 1 - first)
        self.send_response(206)
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)

    def fail(self, how):
        self.send_response(200 if how == "cut" else how)
        self.send_header("Content-Length", "99" if how == "cut" else "0")
        if how == 429:
            self.send_header("Retry-After", "7")
        self.end_headers()
        self.close_connection = True

    def copyfile(self, source, target):
        self.server.state.sent.append(len(content := source.read()))
        target.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def http(folder, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_PAUSES", (0.001,) * 4)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        server.state = SimpleNamespace(url=url, sent=[], ranges=True, locked=False, broken=False)
        server.state.failures, server.state.failing = [], ""
        server.handle_error = lambda *_: None  # A client may hang up on a file it does not want.
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server.state
        server.shutdown()


@pytest.fixture(scope="module")
def s3(folder):
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    state, moto = SimpleNamespace(url="s3://rain", sent=[]), create_backend_app("s3")

    def counting(environ, start):
        parts = list(moto(environ, start))
        state.sent.append(sum(map(len, parts)))
        return parts

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.delenv("AWS_PROFILE", raising=False)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "dummy")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, str(folder / "none"))
        server = make_server("127.0.0.1", 0, counting, threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        endpoint = f"http://127.0.0.1:{server.server_port}"
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        system = fsspec.filesystem("s3")
        system.mkdir("rain")
        for name in ("a.nc", "v2.zarr", "runs"):
            system.put(str(folder / name), f"rain/{name}", recursive=True)
        for file in folder.glob("catalog.*"):
            system.put(str(file), f"rain/{file.name}")
        yield state
        server.shutdown()


@pytest.mark.parametrize(
    ("kind", "name"),
    [("http", n) for n in ("a.nc", "v2.zarr", "v3.zarr", "runs/pr_*.nc")]
    + [("s3", n) for n in ("a.nc", "v2.zarr", "runs/pr_*.nc")],
)
def test_a_region_costs_only_its_chunks(request, kind, name):
    server, clean = request.getfixturevalue(kind), model().pr
    found = xc.read(f"{server.url}/{name}").pr.isel(REGION)
    server.sent.clear()
    found = pickle.loads(pickle.dumps(found))  # as a worker gets it
    xr.testing.assert_equal(found.compute(), clean.isel(REGION))
    # The last chunk in time is nearly empty, but in NetCDF it takes the room of a full one.
    assert 0.7 < sum(server.sent) / (clean.nbytes / 16) < 1.35


@pytest.mark.parametrize("name", ["a.nc", "v2.zarr"])
def test_opening_fetches_one_column_to_check_the_units(http, name):
    xc.read(f"{http.url}/{name}")
    assert sum(http.sent) < 5 * 146_000 + 80_000  # its five chunks, and the header


@pytest.mark.parametrize(
    ("kind", "name"), [("http", "catalog.json"), ("s3", "catalog.json"), ("s3", "runs")]
)
def test_an_ensemble_from_a_catalog_or_a_folder(request, folder, params, kind, name):
    from xcascade.ensemble.runs import change_of_selection

    server, found = request.getfixturevalue(kind), []
    server.sent.clear()
    for source in (folder / "runs", f"{server.url}/{name}"):
        maps = change_of_selection(source, params, lambda d: d.isel(lat=[11], lon=[3]), CHANGE)
        found.append(maps["change"].compute())
    xr.testing.assert_equal(*found)
    assert found[0].notnull().all()
    assert sum(server.sent) < model().nbytes / 5


@pytest.mark.parametrize("name", ["odd.nc", "runs/"])
def test_files_are_read_as_on_disk(http, folder, name):
    found, local = (xc.read(f"{root}/{name}").isel(lat=[2], lon=[1]) for root in (http.url, folder))
    xr.testing.assert_equal(found, local)


@pytest.mark.parametrize(("name", "ranges"), [("classic.nc", True), ("odd.nc", False)])
def test_what_has_no_parts_is_fetched_whole(http, folder, monkeypatch, name, ranges):
    http.ranges = ranges
    with pytest.warns(xc.InputWarning, match="fetched whole"):
        xr.testing.assert_equal(xc.read(f"{http.url}/{name}"), xc.read(folder / name))
    monkeypatch.setattr(remote, "MAX_WHOLE", 1000)
    with pytest.raises(xc.InputError, match="Download it first"):
        xc.read(f"{http.url}/{name}")


@pytest.mark.parametrize("name", ["a.nc", "v2.zarr"])
@pytest.mark.parametrize("form", ["http://me:{secret}@{place}", "http://{place}?token={secret}"])
def test_credentials_are_used_and_never_shown(http, params, name, form):
    http.locked, place = True, f"{http.url.removeprefix('http://')}/{name}"
    with pytest.raises(xc.InputError, match="403"):
        xc.read(f"{http.url}/{name}")
    url = form.format(secret=SECRET, place=place)
    data = xc.read(url).isel(lat=[0], lon=[0], time=slice(9))
    fine = data.cascade.disaggregate(params, temperature=model().tas[:9, :1, :1])
    assert float(fine.pr.sum()) == pytest.approx(float(model().pr[:9, 0, 0].sum()), rel=1e-5)
    labels = [(v.attrs, v.encoding) for d in (data, fine) for v in (d, *d.variables.values())]
    assert SECRET not in repr(labels)
    http.broken = True
    for failing in (data.compute, partial(xc.read, url)):
        with pytest.raises(xc.InputError, match=f"{place}.*500") as error:
            failing()
        assert SECRET not in "".join(traceback.format_exception(error.value))


@pytest.mark.parametrize("name", ["a.nc", "v2.zarr", "v3.zarr", "runs/pr_*.nc"])
def test_a_busy_server_ends_neither_the_opening_nor_the_run(http, name):
    http.failures = [503, 502, 503]
    found = xc.read(f"{http.url}/{name}").pr.isel(REGION)
    http.failures += [503, "cut", 504]
    xr.testing.assert_equal(found.compute(), model().pr.isel(REGION))
    assert not http.failures


@pytest.mark.parametrize("failing", ["a.nc", "v2.zarr/.zmetadata", "v2.zarr/pr/", "runs/"])
def test_a_server_that_stays_busy_is_given_up_with_its_status(http, failing):
    http.failures, http.failing = [503] * 1000, failing
    name = failing.partition("/")[0].replace("runs", "runs/pr_*.nc")
    with pytest.raises(xc.InputError, match=r"503 Service Unavailable.* 5 tries"):
        xc.read(f"{http.url}/{name}").compute()


def test_pauses_grow_and_follow_the_servers_wish(http, monkeypatch):
    file, pauses = remote.Remote(f"{http.url}/a.nc"), []
    monkeypatch.setattr(remote, "RETRY_PAUSES", (1, 2, 4, 8))
    monkeypatch.setattr(remote, "time", SimpleNamespace(sleep=pauses.append))
    assert file.in_parts
    http.failures = [503, 429, 503]
    assert file.ranges([(1, 4)]) == [b"HDF"]
    assert pauses == [pytest.approx(1, rel=0.25), 7, pytest.approx(4, rel=0.25)]
    http.failures = [403]
    with pytest.raises(xc.InputError, match="403"):
        file.ranges([(1, 4)])
    assert len(pauses) == 3


def test_a_written_catalog_has_no_credentials(http, tmp_path):
    index = xc.catalog(http.url.replace("://", f"://me:{SECRET}@") + "/catalog.json")
    assert all(SECRET in uri for uri in index.df["uri"]) and SECRET not in repr(index)
    with pytest.warns(xc.InputWarning, match="without their users"):
        index.write(tmp_path / "copy.json")
    assert xc.catalog(tmp_path / "copy.json").df["uri"][0].startswith(f"{http.url}/runs/")


@pytest.mark.parametrize(
    ("text", "public"),
    [
        ("see https://me:p@ss@host:8/a@b.nc?sig=x%2F&y=1.", "see https://host:8/a@b.nc."),
        ("'s3://KEY:se/cret@bucket/a.nc'", "'s3://bucket/a.nc'"),
        ("http://host:80/a@b.nc, is it?", "http://host:80/a@b.nc, is it?"),
    ],
)
def test_credentials_are_cut_out_of_text(text, public):
    assert without_credentials(text) == public


def test_addresses_that_lead_nowhere(http):
    for name, message in (("no.nc", "404"), ("no*.nc", "No file matches"), ("no.zarr", "404")):
        with pytest.raises(xc.InputError, match=message):
            xc.read(f"{http.url}/{name}")
    with pytest.raises(xc.InputError, match="not known"):
        xc.read("nothing://a/b.nc")
