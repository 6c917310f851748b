import gzip
import subprocess
import sys
import tarfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import daily

import xcascade as xc
from xcascade.cf.series import normalise_rain
from xcascade.io.grids.stack import CHUNK_BYTES, chunk_shape

pytestmark = pytest.mark.filterwarnings("error::xcascade.InputWarning")


def grid(steps=20, freq="D", calendar="standard", start="2000-01-01"):
    rng = np.random.default_rng(1)
    time = xr.date_range(start, periods=steps, freq=freq, calendar=calendar)
    shape, dims = (steps, 3, 4), ("time", "lat", "lon")
    return xr.Dataset(
        {
            "pr": (dims, rng.gamma(0.5, 4, shape).astype("f4"), {"units": "mm"}),
            "tas": (dims, rng.normal(9, 5, shape).astype("f4"), {"units": "degC"}),
        },
        {"time": time, "lat": [50.0, 50.1, 50.2], "lon": [-0.2, -0.1, 0.0, 0.1]},
    )


def saved(folder, *datasets):
    for number, dataset in enumerate(datasets):
        dataset.to_netcdf(folder / f"part{number}.nc")
    return folder


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_an_archive_reads_like_the_clean_grid(tmp_path, calendar):
    clean = grid(70, calendar=calendar)
    noon = clean.assign_coords(time=clean.indexes["time"].shift(12, "h"))
    flux = (noon.pr / 86400).assign_attrs(units="kg m-2 s-1").rename("precip")
    kelvin = (noon.tas + 273.15).assign_attrs(units="K").rename("t2m")
    kelvin = kelvin.assign_coords(lon=kelvin.lon % 360 + 1e-6, height=2.0).sortby("lon")[:, ::-1]
    parts = (
        flux[40:],
        flux[:30],
        noon.pr[25:45],
    )
    found = xc.read(saved(tmp_path, *parts, kelvin.transpose("lon", "time", "lat")))
    assert found.pr.chunks and found.tas.chunks
    xr.testing.assert_allclose(found, clean, atol=1e-4)
    assert (found.pr.units, found.tas.units) == ("mm", "degC")


@settings(max_examples=6)
@given(st.permutations(range(5)), st.sets(st.integers(1, 28), min_size=4, max_size=4))
def test_any_split_and_order_of_files(tmp_path_factory, order, cuts):
    clean, edges = grid(30, "5min")[["pr"]], [0, *sorted(cuts), 30]
    parts = [clean.isel(time=slice(edges[n], edges[n + 1] + 1)) for n in order]
    xr.testing.assert_equal(xc.read(saved(tmp_path_factory.mktemp("split"), *parts)), clean)


def test_path_pattern_list_and_zarr(tmp_path):
    clean = grid()
    saved(tmp_path, clean.isel(time=slice(8)), clean.isel(time=slice(8, None)))
    xr.testing.assert_equal(xc.read(f"{tmp_path}/part*.nc"), clean)
    xr.testing.assert_equal(xc.read([tmp_path / "part1.nc", str(tmp_path / "part0.nc")]), clean)
    clean.chunk(time=1).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    xr.testing.assert_equal(found := xc.read(tmp_path / "a.zarr"), clean)
    assert found.pr.data.npartitions == 1
    with pytest.raises(xc.InputError, match="No file matches"):
        xc.read(tmp_path / "other*.nc")


def test_a_lost_file_is_missing_and_not_dry(tmp_path):
    clean = grid()
    found = xc.read(saved(tmp_path, clean.isel(time=slice(5)), clean.isel(time=slice(9, None))))
    series = normalise_rain(found, daily=True)
    assert np.flatnonzero(~series.present).tolist() == [5, 6, 7, 8]
    assert series.data[5:9].isnull().all()


def test_the_rain_day_is_kept(tmp_path):
    clean = grid()
    lower = clean.time.values + np.timedelta64(6, "h")
    bounded = clean.assign(time_bnds=(("time", "nv"), np.c_[lower, lower + np.timedelta64(1, "D")]))
    found = xc.read(saved(tmp_path, bounded))
    np.testing.assert_array_equal(found.time, lower)
    np.testing.assert_array_equal(found.tas, clean.tas)
    xr.testing.assert_equal(xc.read(saved(tmp_path, clean), day_start="06:00"), found)
    found.to_netcdf(tmp_path / "again.nc")
    for dataset in (found, xr.load_dataset(tmp_path / "again.nc"), found.pr):
        axis = normalise_rain(dataset, daily=True).axis
        assert (axis.format_step(0), axis.day_start) == ("2000-01-01", 360)


@pytest.mark.parametrize("freq", ["D", "h"])
def test_a_rain_day_from_the_evening_reaches_the_accessor(tmp_path, freq):
    found = xc.read(saved(tmp_path, grid(30, freq, start="2000-01-01 18:00")), day_start="18:00")
    axis = normalise_rain(found, daily=None).axis
    assert (axis.dates()[2][0], axis.day_start) == (1, 18 * 60)


def test_temperature_alone_or_at_its_own_step(tmp_path):
    daily, fine = grid(3), grid(72, "h")
    assert list(xc.read(saved(tmp_path, daily.tas))) == ["tas"]
    found = xc.read(saved(tmp_path, daily.tas, fine.pr))
    np.testing.assert_array_equal(found.tas, daily.tas)
    np.testing.assert_array_equal(found.temperature_time, daily.time)
    xr.testing.assert_equal(found.pr, fine.pr)


def test_files_may_be_packed_differently(tmp_path):
    clean = grid()[["pr"]].round(2)
    clean.pr[3, 1, 1] = np.nan
    for scale, steps in ((0.01, slice(10)), (0.005, slice(10, None))):
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": 999}
        clean.isel(time=steps).to_netcdf(tmp_path / f"{scale}.nc", encoding={"pr": packing})
    xr.testing.assert_allclose(xc.read(tmp_path), clean, atol=1e-5)


def test_a_large_grid_opens_without_a_compute(tmp_path, computes):
    with netCDF4.Dataset(tmp_path / "big.nc", "w") as file:
        for name, size in {"time": 20_000, "y": 130, "x": 110}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time").units = "days since 1950-01-01"
        file["time"][:] = np.arange(20_000)
        file.createVariable("pr", "f4", ("time", "y", "x"), chunksizes=(1, 130, 110)).units = "mm"
    with computes(0):
        found = xc.read(tmp_path / "big.nc")
    assert found.pr.data.chunksize == (366, 130, 110)  # whole maps, as they are stored
    assert found.pr[:5].isnull().all()  # never written


def test_a_national_composite_is_cut_in_time():
    steps, *tile = chunk_shape((576_000, 1100, 900), 4, (1, 1100, 900), 288, 10**6)
    assert tile == [1100, 900] and 288 % steps == 0 and steps * 990_000 * 4 <= CHUNK_BYTES


BAD = grid()
BAD.pr[7, 2, 1] = -999


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([grid(), grid() * 1.5], "different values for 2000-01-01"),
        ([grid(), grid(start="2001", calendar="360_day")], "calendars .* and 360_day"),
        ([grid(), grid(freq="h", start="2001")], "steps of 24 h and 1 h"),
        ([grid().pr, grid().tas.assign_coords(lat=[50.05, 50.15, 50.25])], "km apart"),
        ([grid().pr, grid().tas[:, :2]], "12 and 8 cells"),
        ([grid().rename(pr="wind", tas="sun")], "no rain or temperature among 'wind', 'sun'"),
        ([grid().rename(pr="rr").assign(tp=grid().pr)], "'rr', 'tp'.*variable="),
        ([grid().pr.assign_attrs(units="kg")], "units="),
        ([grid().pr.assign_attrs(units="kg m-2 s-1")], "units="),
        ([grid().tas.assign_attrs(units="K")], "contradicts"),
        (
            [BAD.isel(time=slice(5)), BAD.isel(time=slice(6, None))],
            r"2000-01-08, lat\[2\], lon\[1\]",
        ),
    ],
)
def test_errors_name_the_cause(tmp_path, parts, message):
    with xr.set_options(keep_attrs=True), pytest.raises(xc.InputError, match=message):
        xc.read(saved(tmp_path, *parts))


def test_a_file_cut_short_is_not_dry(tmp_path):
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        grid(200).to_netcdf(path := tmp_path / "a.nc", format=form)
        path.write_bytes(path.read_bytes()[:-9000])
        with pytest.raises(xc.InputError, match="cut short"):
            xc.read(path)


def test_runs_are_not_mixed(tmp_path):
    name = "pr_EUR-11_{}_r1i1p1_RCM_v1_day_1-2.nc".format
    grid().pr.to_netcdf(tmp_path / name("A_historical"))
    grid(start="2000-01-21").pr.to_netcdf(later := tmp_path / name("A_rcp85"))
    assert xc.read(tmp_path).sizes["time"] == 40
    later.rename(tmp_path / name("B_rcp85"))
    with pytest.raises(xc.InputError, match="different model runs"):
        xc.read(tmp_path)


def test_our_own_files_pass_through_unless_unfinished(tmp_path):
    result = xr.Dataset({"depth": ("duration", [1.0, 2.0])}, attrs={"xcascade_version": "0.1"})
    xr.testing.assert_identical(xc.read(saved(tmp_path, result)), result)
    result.to_zarr(store := tmp_path / "a.zarr", zarr_format=2)
    xr.testing.assert_identical(xc.read(store), result)
    result.assign_attrs(xcascade_unfinished="{}").to_zarr(store, mode="w", zarr_format=2)
    with pytest.raises(xc.InputError, match="unfinished"):
        xc.read(store)


@pytest.mark.parametrize(
    ("pattern", "names", "factor"),
    [
        ("odd_files/ERA5_testdata.nc", {"pr": "pr", "tasmax": "tasmax", "tasmin": "tasmin"}, 1000),
        ("odd_files/pr_NAM-22*", {"pr": "pr"}, 86400),
        ("odd_files/pr_day*", {"pr": "pr"}, 86400),
        ("odd_files/tas_pr*", {"pr": "pr", "tas": "tas"}, 1000),
        ("odd_files/mhm/*", {"pr": "pre", "tas": "tavg"}, 1),
        ("odd_files/pycat/[ms]*", {"tas": "tas"}, 1),
        ("odd_files/pycat/observation.nc", {"tas": "tas"}, 1),
        ("radar/openmrg_rad_8d.nc", {"pr": "R"}, 1 / 12),
        ("radar/yw_11_days.nc", {"pr": "rainfall_amount"}, 1),
        ("rcm/*miub*", {"pr": "pr", "tas": "tas"}, 86400),
    ],
)
def test_real_files_against_netcdf4(data, pattern, names, factor):
    found = xc.read(data / pattern, units="mm" if "yw" in pattern else None)
    assert list(found) == list(names)
    some = (slice(300), slice(30), slice(30)) if "radar" in pattern else ...
    for kind, name in names.items():
        values, dates = [], []
        for path in sorted(data.glob(pattern)):
            with netCDF4.Dataset(path) as file:
                if name in file.variables:
                    time, kelvin = file["time"], file[name].units == "K"
                    values.append(np.ma.filled(file[name][some].astype(float), np.nan))
                    dates += list(netCDF4.num2date(time[:] + 1e-7, time.units, time.calendar))
        values = np.concatenate(values)
        expected = np.maximum(values * factor, 0) if kind == "pr" else values - 273.15 * kelvin
        np.testing.assert_allclose(found[kind][some], expected, rtol=1e-5, atol=1e-4)
        form = "%Y%m%d%H%M" if "radar" in pattern or "tas_pr" in pattern else "%Y%m%d"
        assert list(found.indexes["time"].strftime(form)) == [d.strftime(form) for d in dates]


def test_real_files_that_lack_something(data):
    with pytest.raises(xc.InputError, match="days apart; give daily"):
        xc.read(data / "odd_files" / "test3.nc")
    with pytest.raises(xc.InputError, match=r"'kg'.*units="):
        xc.read(data / "radar" / "yw_11_days.nc")


def radolan(time, counts):
    body = counts.astype("<u2").tobytes()
    header = (
        f"YW{time:%d%H%M}10000{time:%m%y}BY{{:7d}}VS 3SW   2.18.3PR E-02INT   5U0GP1100x 900"
        "MF 00000000VR2017.002MS  6<asb>\x03"
    )
    return header.format(len(header.format(0)) + len(body)).encode() + body


def test_binary_images_loose_and_in_nested_archives(tmp_path):
    pytest.importorskip("wradlib")
    times = pd.date_range("2017-08-16 00:50", periods=2, freq="5min")
    counts = np.zeros((1100, 900))
    counts[0, :3] = 123, 0x2000 + 2500, 0x1000 + 7  # plain, missing, interpolated
    (loose := tmp_path / "loose").mkdir()
    for time in times:
        (loose / f"raa01-yw-{time:%H%M}-bin.gz").write_bytes(gzip.compress(radolan(time, counts)))
    with tarfile.open(tmp_path / "day.tar.gz", "w:gz") as day:
        for path in sorted(loose.iterdir(), reverse=True):
            day.add(path, path.name)
    with tarfile.open(tmp_path / "month.tar", "w") as month:
        month.add(tmp_path / "day.tar.gz", "day.tar.gz")
    for source in (loose, tmp_path / "month.tar"):
        found = xc.read(source)
        np.testing.assert_array_equal(found.time, times)
        np.testing.assert_allclose(found.pr[:, 0, :4], [[1.23, np.nan, 0.07, 0]] * 2, rtol=1e-6)
    np.testing.assert_allclose([found.x[0], found.y[0]], [-442_962.167, -4_758_144.724], atol=1)


def test_real_binary_images_against_their_bits(data):
    pytest.importorskip("wradlib")
    folder = data / "radar" / "radklim_yw_binary"
    found = xc.read(folder).compute()
    for image, path in zip(found.pr, sorted(folder.iterdir()), strict=True):
        bits = np.frombuffer(gzip.decompress(path.read_bytes()).partition(b"\x03")[2], "<u2")
        expected = np.where(bits & 0x2000, np.nan, (bits & 0xFFF) / 100)
        np.testing.assert_allclose(image.values.ravel(), expected, rtol=1e-6)
        assert f"{image.time.dt.strftime('%y%m%d%H%M').item()}-dwd" in path.name


def test_a_file_that_the_user_has_open_too_does_not_crash_the_process(params, tmp_path):
    daily(shape=()).expand_dims(station=["a", "b"]).to_netcdf(tmp_path / "model.nc")
    params.to_netcdf(tmp_path / "params.nc")
    code = """
import xarray as xr, xcascade as xc
held = [xr.open_dataset(name) for name in ("model.nc", "params.nc")]
for _ in range(3):
    xc.read("params.nc")
    print(xc.read("model.nc").cascade.disaggregate("params.nc").pr.sum().values > 0)
held.append(xr.open_dataset("model.nc").load())
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True"] * 3, done.stderr
