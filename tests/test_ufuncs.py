"""The gufuncs and their checked front broadcast, stay lazy, and give the accessors' numbers."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from made_up import daily
from numba.np.ufunc.gufunc import GUFunc

import xcascade as xc
from xcascade import InputError, gufuncs, ufuncs
from xcascade.generators.stages import ENTRY, Contrast

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


STORED = Path(__file__).parent / "stored"
CORE_DIMS = [["time"], ["time"], [], [], ["word"], ["step"]]


def run_packed(packed):
    """The gufunc's rain, laid out as `disaggregate` gives it."""
    fine = xr.apply_ufunc(
        gufuncs.cascade,
        *packed.values(),
        input_core_dims=CORE_DIMS,
        output_core_dims=[["time", "step"]],
        dask="parallelized",
    )
    fine = fine.transpose("sample", "time", "step", ...)
    return fine.data.reshape(fine.shape[0], -1, *fine.shape[3:])


@pytest.fixture(scope="module")
def short_gauge(gauge):
    return [part.sel(time=slice("2002")) for part in gauge]


@pytest.mark.parametrize("name", ufuncs.__all__)
def test_each_is_a_gufunc_in_nopython_mode_that_is_pickled_by_name(name):
    gufunc = getattr(gufuncs, name)
    assert isinstance(gufunc, GUFunc) and gufunc.signature == gufunc.ufunc.signature
    versions = gufunc.gufunc_builder.nb_func.overloads.values()
    assert versions and not any(version.objectmode for version in versions)
    assert pickle.loads(pickle.dumps(gufunc)) is gufunc


@pytest.mark.parametrize(
    ("generator", "step"),
    [
        (xc.Classes(), None),
        (xc.Classes(scales="S0", wet_threshold=1), 10),
        (xc.Classes(day="placed_thirds", finish="15min"), None),
        (xc.Classes(finish="3.75min", use_temperature=False), 10),
        (xc.Classes(day="1280min"), None),
        (xc.Classes(), 60),
        (xc.Adaptive(), None),
        (xc.Adaptive(use_temperature=False), 20),
    ],
)
def test_the_gufunc_gives_the_bits_of_disaggregate(short_gauge, generator, step):
    params = short_gauge[0].cascade.fit(temperature=short_gauge[1], generator=generator)
    data = daily(61, start="2050-03-02")
    options = {"samples": 2, "seed": 7, "step": step}
    wanted = data.cascade.disaggregate(params, **options).pr
    np.testing.assert_array_equal(run_packed(gufuncs.pack(data, params, **options)), wanted)


@pytest.mark.parametrize("name", ["classes", "adaptive"])
def test_the_gufunc_heeds_a_table_adjustment(name):
    plain, data = xr.load_dataset(STORED / f"format1_{name}.nc"), daily(61)
    contrast = Contrast((1.3, 0.8, 1.2, 0.7), (1.4, 0.9), 30.0)
    options = json.loads(plain.xcascade_options) | {ENTRY: contrast.stored()}
    matched, far = (
        plain.assign_attrs(xcascade_options=json.dumps(options)),
        {"max_distance": np.inf},
    )
    fine = run_packed(gufuncs.pack(data, matched, **far))
    np.testing.assert_array_equal(fine, data.cascade.disaggregate(matched, **far).pr)
    assert not np.array_equal(fine, run_packed(gufuncs.pack(data, plain, **far)), equal_nan=True)


def test_each_cell_takes_its_own_table_lazily(radar, computes):
    rain, temperature = (part.sel(time=slice("2001")) for part in radar)
    rain = rain.where((rain.lat != rain.lat[0]) | (rain.lon != rain.lon[1]), 0)
    params = rain.cascade.fit(temperature=temperature)
    data = daily(40, (3, 4)).assign_coords(lat=rain.lat, lon=rain.lon)
    packed = gufuncs.pack(data.chunk(time=15, lon=3), params)
    with computes(0):
        fine = run_packed(packed)
    assert packed.table.chunks and np.isnan(fine[..., 0, 1].compute()).all()
    np.testing.assert_array_equal(fine, data.cascade.disaggregate(params).pr)


def test_the_gufunc_takes_out_and_leaves_impossible_days_missing(params):
    packed = gufuncs.pack(daily(6, (), gaps=False), params)
    rest = packed.first_day.item(), packed.table.values, packed.minute.values
    rain = np.array([5, -1, np.inf, np.nan, 5, 0])
    given, out = rain.copy(), np.full((288, 2, 6), 9, np.float32).transpose(1, 2, 0)
    keys = np.array([1, 2], np.uint64)
    assert gufuncs.cascade(given, [9, 9, 9, 9, 285, np.nan], keys, *rest, out=out) is out
    np.testing.assert_allclose(out.sum(axis=2), [[5, *[np.nan] * 4, 0]] * 2, rtol=1e-5)
    np.testing.assert_array_equal(given, rain)
    assert (out[0, 0] != out[1, 0]).any()


def test_the_gufunc_refuses_a_table_that_pack_did_not_make(params):
    data = daily(6, (), gaps=False)
    *days, table, minute = (values.values for values in gufuncs.pack(data, params).values())
    for wrong in (table[:-20], table[::-1], np.zeros_like(table)):
        with pytest.raises(ValueError, match="table is not as"):
            gufuncs.cascade(*days, wrong, minute)
    with pytest.raises(ValueError, match="steps are not those"):
        gufuncs.cascade(*days, table, minute[::2])
    with pytest.raises(InputError, match="no compiled driver"):
        gufuncs.pack(data, STORED / "format1_preceding.nc", max_distance=np.inf)


def test_the_gufuncs_run_in_another_process(params):
    from distributed import Client

    data = daily(30)
    fine = run_packed(gufuncs.pack(data.chunk(lon=2), params))
    depths = da.from_array(np.array([[10.0, 30], [20, 20]]), (1, 2))
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None):
        fine, change = da.compute(fine, gufuncs.change(depths, depths + 5))
    np.testing.assert_array_equal(fine, data.cascade.disaggregate(params).pr)
    np.testing.assert_allclose(change, [25, 25])


def test_the_front_matches_dimensions_by_name():
    depths = xr.DataArray([[10.0, 20], [30, 40]], {"y": [1, 2], "x": [5, 6]})
    xr.testing.assert_equal(ufuncs.change(depths, depths.T), 0 * depths)
    by_name = ufuncs.change(depths, depths.T + 5, axis="x")
    xr.testing.assert_allclose(by_name, xr.DataArray([100 / 3, 100 / 7], {"y": [1, 2]}))
    xr.testing.assert_equal(ufuncs.change(depths, depths.T + 5, axis=1), by_name)
    assert ufuncs.change(depths.isel(x=0, drop=True), depths[0].drop_vars("y")).dims == ("y", "x")
    with pytest.raises(InputError, match="coordinates"):
        ufuncs.change(depths, depths.isel(x=[1, 0]))


def test_the_front_keeps_dask_lazy(params, computes):
    data = daily(800, gaps=False)
    wanted = data.cascade.disaggregate(params, samples=2)
    lazy = data.chunk(time=300, lon=2)
    with computes(0):
        fine = ufuncs.cascade(lazy.pr, lazy.tas.T, lazy.lat, lazy.lon, wanted.sample, params=params)
        depths = ufuncs.return_levels(fine, [5, 60], [2])
        change = ufuncs.change(depths, 1.5 * depths, axis="sample")
        plain = ufuncs.return_levels(fine.data, [5, 60], [2])
    assert isinstance(plain, da.Array)
    fine, plain, change = da.compute(fine, plain, change)
    np.testing.assert_array_equal(fine.transpose("sample", "step", "lat", "lon"), wanted.pr)
    np.testing.assert_array_equal(plain, ufuncs.return_levels(fine.values, [5, 60], [2]))
    np.testing.assert_allclose(change, 50)
    assert change.dims == ("lat", "lon", "duration", "return_period")


@pytest.mark.parametrize("generator", ["classes", "adaptive", "preceding", "intensity"])
def test_cascade_gives_the_bits_of_disaggregate(short_gauge, generator):
    rain, temperature = short_gauge
    params = rain.cascade.fit(temperature=temperature, generator=generator)
    data = daily(50, calendar="360_day", start="2050-03-01")
    wanted = data.cascade.disaggregate(params, samples=2, seed=7)
    got = xr.apply_ufunc(
        ufuncs.cascade,
        *(data.chunk(lon=2)[name] for name in ("pr", "tas", "lat", "lon")),
        wanted.sample.chunk(1),
        kwargs={"params": params, "start": "2050-03-01", "calendar": "360_day", "seed": 7},
        input_core_dims=[["time"], ["time"], [], [], []],
        output_core_dims=[["step"]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"step": wanted.sizes["time"]}},
        output_dtypes=["float32"],
    )
    np.testing.assert_array_equal(got.transpose("sample", "step", ...), wanted.pr)


def test_cascade_broadcasts_and_a_row_is_alike_in_any_company(params):
    data = daily(30, (), gaps=False).drop_vars(["lat", "lon"])
    warmer = data.tas.values + np.array([[0], [8]])
    fine = ufuncs.cascade(data.pr, warmer, sample=np.arange(3)[:, None], params=params)
    assert fine.shape == (3, 2, 30 * 288)
    np.testing.assert_array_equal(fine[:, 0], data.cascade.disaggregate(params, samples=3).pr)
    np.testing.assert_array_equal(
        fine[2, 1], ufuncs.cascade(data.pr, warmer[1], sample=2, params=params)
    )
    np.testing.assert_allclose(fine[1, 1].reshape(30, -1).sum(1), data.pr, rtol=1e-5)


def test_the_three_together_give_extreme_change(params):
    data = daily(2191, (2,), gaps=False)
    maps = data.cascade.extreme_change(
        params,
        reference=(2001, 2003),
        periods={"late": (2004, 2006)},
        durations=[5, 60],
        return_periods=[2, 10],
        samples=3,
        min_years=0,
    )
    samples = np.arange(3)[:, None]
    fine = ufuncs.cascade(data.pr.T, data.tas.T, data.lat, data.lon, samples, params=params)
    periods = np.split(fine, [1095 * 288], axis=-1)
    before, after = (ufuncs.return_levels(part, [5, "1h"], [2, 10]) for part in periods)
    wanted = maps.change.squeeze("period").transpose("lat", "duration", "return_period")
    np.testing.assert_allclose(ufuncs.change(before, after, axis=0), wanted, rtol=1e-9)


def test_return_levels_over_dask_equal_the_accessor(radar):
    rain = radar[0].pr.isel(time=slice(3 * 105120))
    rain = rain.where(rain.time.dt.dayofyear != 100)
    got = xr.apply_ufunc(
        ufuncs.return_levels,
        rain.chunk({rain.dims[-1]: 3}),
        kwargs={"durations": [10, 360], "return_periods": [1, 5, 20]},
        input_core_dims=[["time"]],
        output_core_dims=[["duration", "return_period"]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"duration": 2, "return_period": 3}},
        output_dtypes=[float],
    )
    wanted = rain.cascade.return_levels(durations=[10, 360], return_periods=[1, 5, 20]).depth
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(got.transpose(*wanted.dims), wanted, rtol=1e-12)


def test_change_by_hand():
    np.testing.assert_allclose(ufuncs.change([10, 20], [[11], [30]]), [[10, -45], [200, 50]])
    assert ufuncs.change([10, 30, np.nan], [20, 30, np.nan], axis=0) == pytest.approx(25)
    assert np.isnan(ufuncs.change(np.ma.masked_array([1.0], True), 2)).all()
    lazy = xr.DataArray([10.0, 20]).chunk(1)
    got = xr.apply_ufunc(ufuncs.change, lazy, lazy + 5, dask="parallelized")
    np.testing.assert_allclose(got, [50, 25])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: ufuncs.cascade([1.0, -9], [5, 5], params=p), "cannot be rain"),
        (lambda p: ufuncs.cascade([1.0, 2], [285, 286], params=p), "no air"),
        (lambda p: ufuncs.cascade([1.0, 2], params=p), "depend on tas"),
        (lambda p: ufuncs.cascade([1.0, 2], [5, 5], 51, params=p), "lat and lon"),
        (lambda p: ufuncs.cascade([1.0, 2], [5, 5], sample=0.5, params=p), "whole numbers"),
        (lambda p: ufuncs.return_levels([0, -999.0], [5], [2]), "NaN"),
        (lambda p: ufuncs.return_levels([0, 1.0], [7], [2]), "multiples"),
        (lambda p: ufuncs.return_levels([0, 1.0], [5], [0.1]), "at least"),
        (lambda p: ufuncs.change("a", 1), "numbers"),
        (lambda p: ufuncs.change([1], [2], axis="sample"), "no dimension"),
        (lambda p: ufuncs.cascade([1.0, 2], [5, 5, 5], params=p), "has 3 days"),
    ],
)
def test_bad_input_is_named(params, call, message):
    with pytest.raises(InputError, match=message):
        call(params)
