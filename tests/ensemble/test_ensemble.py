import shutil
import warnings
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr

import xcascade as xc
from xcascade import synthetic
from xcascade.cli import main
from xcascade.ensemble.agreement import summarize

OPTIONS = {
    "reference": (2000, 2003),
    "periods": {"near": (2006, 2009), "far": (2010, 2013)},
    "durations": ["1h"],
    "return_periods": [1, 2],
    "samples": 2,
    "min_years": 3,
    "seed": 4,
}
A, B = "GCM_r1i1p1_A_v1", "GCM_r1i1p1_B_v1"


@pytest.fixture(scope="module")
def params():
    radar, temperature = synthetic.composite((2001, 2008), shape=None)
    with warnings.catch_warnings(action="ignore"):
        return radar.cascade.fit(temperature=temperature)


@pytest.fixture(scope="module")
def runs():
    model = synthetic.ensemble((2000, 2013), shape=(2, 3), members=2)
    one, other = (model.isel(member=number, drop=True) for number in (0, 1))
    return {"A": one, "B": other.convert_calendar("360_day", align_on="year")}


def put(folder, model, run, scenarios=("rcp45", "rcp85"), last="2013"):
    parts = {"historical": run.isel(scenario=0, drop=True).sel(time=slice("2005"))}
    parts |= {s: run.sel(scenario=s, drop=True).sel(time=slice("2006", last)) for s in scenarios}
    for experiment, part in parts.items():
        for name in part:
            part[[name]].to_netcdf(
                folder / f"{name}_EUR-11_GCM_{experiment}_r1i1p1_{model}_v1_day_.nc"
            )


@pytest.fixture(scope="module")
def archive(tmp_path_factory, runs):
    folder = tmp_path_factory.mktemp("cordex")
    for model, run in runs.items():
        put(folder, model, run)
    return folder


@pytest.fixture
def folder(archive, tmp_path):
    return shutil.copytree(archive, tmp_path / "cordex")


@pytest.fixture(scope="module")
def whole(archive, params):
    with warnings.catch_warnings(action="error", category=xc.InputWarning):
        result = xc.ensemble_change(archive, params, **OPTIONS)
    assert result.change.chunksizes["member"] == (1, 1) and result.agreement.chunks
    return result.compute()


def test_each_member_equals_its_own_extreme_change(whole, runs, params):
    assert (list(whole.scenario), list(whole.member)) == (["rcp45", "rcp85"], [A, B])
    for member, run in zip((A, B), runs.values(), strict=True):
        one = run.sel(scenario="rcp85").assign_coords(member=member)
        expected = one.cascade.extreme_change(params, **OPTIONS)
        assert expected.change.notnull().all()
        xr.testing.assert_equal(
            whole.sel(member=member, scenario="rcp85")[list(expected)], expected
        )
    np.testing.assert_array_equal(*whole.reference_depth)
    np.testing.assert_allclose(whole.change_median, whole.change.median("member"))


def test_a_lacking_scenario_and_an_early_end(whole, folder, runs, params):
    for path in folder.glob("*_B_*"):
        path.unlink()
    put(folder, "B", runs["B"], ["rcp85"], last="2010")
    with pytest.warns(xc.InputWarning) as caught:
        found = xc.ensemble_change(xc.catalog(folder), params, **OPTIONS).compute()
    assert [str(warning.message)[:60] for warning in caught] == [
        f"{B} (rcp85): Under 3 years of rain and temperature"[:60],
        f"{B}: NaN under rcp45, whose summary has fewer members."[:60],
    ]
    assert found.member_count[:, :, 0, 0, 0, 0].values.tolist() == [[1, 1], [2, 1]]
    xr.testing.assert_equal(found.change, whole.change.where(found.change.notnull()))
    xr.testing.assert_equal(found.change_median[0], whole.change[0, 0].drop_vars("member"))
    assert found.agreement[0].isnull().all()


@pytest.mark.parametrize("pattern", ["tas*historical*_B_*", "tas*_B_*"])
def test_a_member_without_its_reference_is_left_out(folder, params, pattern):
    for path in folder.glob(pattern):
        path.unlink()
    with pytest.warns(xc.InputWarning, match=B):
        assert list(xc.ensemble_change(folder, params, **OPTIONS).member) == [A]


def test_members_on_other_cells(whole, folder, runs, params):
    run, whole = runs["B"], whole.isel(scenario=[1])
    for path in folder.glob("*rcp45*"):
        path.unlink()
    write = partial(put, folder, "B", scenarios=["rcp85"])
    write(run.isel(lat=[1, 0]).assign_coords(lon=run.lon + 1e-7))
    xr.testing.assert_equal(xc.ensemble_change(folder, params, **OPTIONS), whole)
    write(run.isel(lon=[0, 1]).assign_coords(lat=run.lat + 0.009))
    with pytest.warns(xc.InputWarning, match="up to 1 km away.* 2 without one"):
        found = xc.ensemble_change(folder, params, **OPTIONS)
    np.testing.assert_allclose(found.member_offset, [0, 1], atol=0.01)
    np.testing.assert_array_equal(found.warming[..., :2], whole.warming[..., :2])
    assert found.change.sel(member=B)[..., 2].isnull().all()
    write(run.assign_coords(lat=run.lat + 1))
    with pytest.raises(xc.InputError, match=f"{B}: Its cells lie at least"):
        xc.ensemble_change(folder, params, **OPTIONS)


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
def test_a_period_that_no_member_has(archive, params):
    periods = {"near": (2006, 2009), "late": (2050, 2060)}
    with pytest.raises(xc.InputError, match="No member has enough data in the period 'late'"):
        xc.ensemble_change(archive, params, **OPTIONS | {"periods": periods})


def test_rain_days_from_the_morning(whole, archive, params):
    found = xc.ensemble_change(archive, params, day_start="06:00", **OPTIONS)
    xr.testing.assert_equal(found.warming, whole.warming)


def test_one_file_with_members(tmp_path, params):
    model = synthetic.ensemble((2000, 2013), shape=None)
    model.to_netcdf(tmp_path / "model.nc")
    stale = {"driving_model_id": "G", "model_id": "R", "experiment_id": "historical"}
    model.assign_attrs(stale).to_netcdf(tmp_path / "merged.nc")
    expected = summarize(model.cascade.extreme_change(params, **OPTIONS))
    for source in (model, tmp_path / "model.nc", tmp_path / "merged.nc"):
        xr.testing.assert_equal(xc.ensemble_change(source, params, **OPTIONS), expected)
    with pytest.raises(xc.InputError, match="no ensemble"):
        summarize(expected.isel(member=0))


def test_the_command_from_a_catalog_to_zarr(whole, archive, params, tmp_path):
    params.to_netcdf(tmp_path / "params.nc")
    xc.catalog(archive).write(tmp_path / "runs.json")
    arguments = (
        f"ensemble {tmp_path}/runs.json -p {tmp_path}/params.nc -o {tmp_path}/all.zarr -q "
        "--reference 2000-2003 --periods near=2006-2009,far=2010-2013 --durations 1h "
        "--return-periods 1,2 --samples 2 --min-years 3 --seed 4"
    )
    assert main(arguments.split()) == 0
    xr.testing.assert_equal(xc.read(tmp_path / "all.zarr"), whole)


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
def test_seven_real_chains(data):
    gauge = xc.read([data / "stations" / f"de_goerlitz_{name}.nc" for name in ("pr", "tas")])
    found = xc.ensemble_change(
        data / "cordex_points",
        gauge.cascade.fit(temperature=gauge),
        reference=(1971, 2000),
        periods={"far": (2071, 2100)},
        durations=["1h"],
        return_periods=[2],
        samples=2,
    ).compute()
    assert (found.member_count == 7).all() and list(found.scenario) == ["rcp45", "rcp85"]
    for member in found.member.values:
        driver, _, chain = member.partition("_")
        paths = sorted(data.glob(f"cordex_points/tas_*_{driver}_*_{chain}_day*"))
        before, _, after = (xr.load_dataset(path).tas.astype(float) for path in paths)
        warming = after.sel(time=slice("2071", "2100")).mean("time")
        warming -= before.sel(time=slice("1971", "2000")).mean("time")
        own = found.sel(member=member, scenario="rcp85", period="far")
        np.testing.assert_allclose(own.warming, warming, atol=1e-3)
        np.testing.assert_allclose(own.years, 25 if "HadGEM" in member else 30, atol=0.02)


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
def test_observed_adjusts_each_run_first(archive, runs, params, tmp_path):
    truth = runs["A"].isel(scenario=0, drop=True).sel(time=slice("2000", "2005"))
    truth = truth.assign(pr=truth.pr * 0.7, tas=truth.tas + 2)
    options = OPTIONS | {"observed_years": (2000, 2005)}
    found = xc.ensemble_change(archive, params, observed=truth, **options).compute()
    for member, run in zip((A, B), runs.values(), strict=True):
        one = run.sel(scenario="rcp85").assign_coords(member=member)
        adjusted = one.cascade.adjust_bias(truth, reference=(2000, 2005))
        expected = adjusted.cascade.extreme_change(params, **OPTIONS)
        own = found.sel(member=member, scenario="rcp85")[list(expected)]
        assert expected.change.notnull().all()
        xr.testing.assert_equal(own, expected)
    array = runs["A"].expand_dims(member=[A])
    alone = xc.ensemble_change(array, params, observed=(truth.pr, truth.tas), **options)
    xr.testing.assert_equal(alone.depth.transpose(*found.depth.dims), found.depth.sel(member=[A]))

    params.to_netcdf(tmp_path / "params.nc")
    truth.to_netcdf(tmp_path / "truth.nc")
    arguments = (
        f"ensemble {archive} -p {tmp_path}/params.nc -o {tmp_path}/all.nc -q --observed "
        f"{tmp_path}/truth.nc --observed-years 2000-2005 --reference 2000-2003 --periods "
        "near=2006-2009,far=2010-2013 --durations 1h --return-periods 1,2 --samples 2 "
        "--min-years 3 --seed 4"
    )
    assert main(arguments.split()) == 0
    written = xc.read(tmp_path / "all.nc")
    xr.testing.assert_equal(written, found)
    assert "truth.nc" in written.bias_adjustment


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
def test_the_options_of_extreme_change_are_passed_on(archive, runs, params):
    options = OPTIONS | {"confidence": 0.8, "radius": 8, "months": [6, 7, 8], "step": "15min"}
    options |= {"method": "gumbel", "return_periods": [2]}
    found = xc.ensemble_change(archive, params, **options).compute()
    one = runs["B"].sel(scenario="rcp45").assign_coords(member=B)
    expected = one.cascade.extreme_change(params, **options)
    assert expected.change.notnull().all() and expected.pooled_cells.min() > 1
    xr.testing.assert_equal(found.sel(member=B, scenario="rcp45")[list(expected)], expected)
    assert (found.confidence, found.radius) == (0.8, 8)
    assert "robustness" not in xc.ensemble_change(archive, params, confidence=None, **OPTIONS)


def test_codes_for_gaps_reach_the_files(whole, folder, runs, params):
    for path in folder.glob("*_B_*"):
        path.unlink()
    run = runs["B"].copy(deep=True)
    run.pr.loc[{"time": "2005"}] = -77
    put(folder, "B", run)
    xr.testing.assert_equal(xc.ensemble_change(folder, params, missing=[-77], **OPTIONS), whole)


def opened_parts(archive):
    """Each file as xarray opens it, by model, experiment and variable."""
    keys = {path: path.name.split("_") for path in sorted(archive.iterdir())}
    return {(key[5], key[3], key[0]): xr.load_dataset(path) for path, key in keys.items()}


@pytest.mark.parametrize("kind", ["dict", "tree", "list", "intake"])
def test_collections_of_datasets_give_what_their_files_give(whole, archive, params, kind):
    parts = opened_parts(archive)
    if kind == "dict":
        source = {f"GCM_r1i1p1_{m}_v1.{e}.{name}": part for (m, e, name), part in parts.items()}
    elif kind == "tree":
        paths = {f"{e}/GCM_r1i1p1_{m}_v1/{name}": part for (m, e, name), part in parts.items()}
        source = xr.DataTree.from_dict(paths)
    elif kind == "list":
        attrs = {"driving_model_id": "GCM", "variant_label": "r1i1p1", "rcm_version_id": "v1"}
        source = [
            part.assign_attrs(attrs, model_id=model, experiment_id=experiment)
            for (model, experiment, _), part in parts.items()
        ]
    else:
        intake = pytest.importorskip("intake")
        xc.catalog(archive).write(archive.parent / "runs.json")
        with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
            store = intake.open_esm_datastore(archive.parent / "runs.json")
            found = store.to_dataset_dict(progressbar=False, threaded=False)
            source = {key: run.load() for key, run in found.items()}
    xr.testing.assert_equal(xc.ensemble_change(source, params, **OPTIONS).compute(), whole)


def test_whole_runs_by_name_or_in_a_list(runs, params):
    joined = {name: run.sel(scenario="rcp85", drop=True) for name, run in runs.items()}
    found = xc.ensemble_change(joined, params, **OPTIONS)
    expected = joined["B"].assign_coords(member="B").cascade.extreme_change(params, **OPTIONS)
    np.testing.assert_array_equal(found.change.sel(member="B").squeeze("scenario"), expected.change)
    assert xc.ensemble_change(list(joined.values()), params, **OPTIONS).sizes["member"] == 2


def test_a_run_that_a_catalog_lists_in_vain_is_named_and_left_out(whole, folder, params):
    listed = xc.catalog(folder)
    next(folder.glob("tas*rcp45*_B_*")).unlink()
    with pytest.warns(xc.InputWarning) as caught:
        found = xc.ensemble_change(listed, params, **OPTIONS)
    assert any(f"{B} (rcp45): Left out: there is no file tas_" in str(w.message) for w in caught)
    assert B in found.left_out
    xr.testing.assert_equal(found.change.sel(scenario="rcp85"), whole.change.sel(scenario="rcp85"))
