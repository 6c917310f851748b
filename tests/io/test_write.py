"""Results on disk: NetCDF, resumable Zarr, CSV and SWMM."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up import daily

from xcascade import InputError, InputWarning, __version__, cli
from xcascade.errors import IncompleteDataWarning
from xcascade.io.write import write
from xcascade.io.writers import estimate, zarr_store

pytestmark = pytest.mark.filterwarnings("ignore:Some classes")
CHANGE = {
    "reference": (2001, 2003),
    "periods": {"=late": (2004, 2006)},
    "min_years": 0,
    "durations": ["5min", "1h"],
    "return_periods": [2],
    "samples": 2,
}


@pytest.fixture
def fine(params):
    return daily().chunk(lon=1).cascade.disaggregate(params, samples=2)


def breaking(data, at=2):
    """The same values, but for an error in one column of chunks."""

    def fail(block, block_id=()):
        if block_id[-1] == at:
            raise RuntimeError("power cut")
        return block

    return data.assign(pr=data.pr.copy(data=data.pr.data.map_blocks(fail, meta=data.pr.data._meta)))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_results_come_back_whole(params, tmp_path, suffix, calendar):
    data = daily(2190, calendar=calendar).expand_dims(member=["a", "ß"]).chunk(lon=2)
    results = {
        "params": params,
        "fine": data.isel(time=slice(9)).cascade.disaggregate(params, samples=2),
        "maps": data.cascade.extreme_change(params, **CHANGE | {"periods": {"b": (2004, 2005)}}),
    }
    for name, result in results.items():
        result.cascade.write(tmp_path / f"{name}{suffix}")
        back = xr.load_dataset(tmp_path / f"{name}{suffix}")
        xr.testing.assert_equal(back, result.compute())
        assert back.attrs == result.attrs
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv", ".dat"])
def test_nothing_is_overwritten_unasked_or_by_a_failure(params, tmp_path, suffix):
    data, path = daily(gaps=False).chunk(lon=1), tmp_path / f"out{suffix}"
    first, second = (data.cascade.disaggregate(params, seed=seed) for seed in (0, 1))

    def content():
        return {p: p.read_bytes() for p in [path, *path.rglob("*")] if p.is_file()}

    first.cascade.write(path)
    before = content()
    with pytest.raises(InputError, match="exists"):
        second.cascade.write(path)
    with pytest.raises(RuntimeError):
        breaking(second).cascade.write(path, overwrite=True)
    assert content() == before
    second.cascade.write(path, overwrite=True)
    assert content() != before
    assert [p for p in tmp_path.iterdir() if p.name != "out.csv-metadata.json"] == [path]


def test_a_folder_of_other_things_is_never_replaced(fine, tmp_path):
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr" / "chapter.txt").touch()
    with pytest.raises(InputError, match="no Zarr store"):
        fine.cascade.write(tmp_path / "thesis.zarr", overwrite=True)


def test_an_unfinished_store_says_so_and_resumes(fine, tmp_path, monkeypatch):
    path, identity = tmp_path / "fine.zarr", {"seed": 0}
    monkeypatch.setattr(zarr_store, "_BATCH", 1)
    with pytest.raises(RuntimeError):
        write(breaking(fine), path, identity=identity)
    half = xr.load_dataset(path)
    assert "xcascade_unfinished" in half.attrs
    assert half.pr[..., 2].isnull().all()
    with pytest.raises(InputError, match="unfinished"):
        half.cascade.return_levels(durations="1h", return_periods=2)
    with pytest.raises(InputError, match=r"other inputs or settings \(seed\)"):
        write(fine, path, identity={"seed": 1})
    write(breaking(fine, at=0), path, identity=identity)  # The first tile is not made again.
    xr.testing.assert_equal(xr.load_dataset(path), fine.compute())
    assert xr.open_dataset(path).attrs == fine.attrs


def test_the_same_call_resumes_and_another_is_refused(params, tmp_path, monkeypatch):
    def call(seed):
        fine = (
            daily().pr.chunk(lon=1).cascade.disaggregate(params, seed=seed, temperature=daily().tas)
        )
        fine.cascade.write(tmp_path / "fine.zarr")

    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(zarr_store, "_finish", None)
        call(0)
    with pytest.raises(InputError, match="cannot be resumed"):
        call(1)
    call(0)
    assert "xcascade_unfinished" not in xr.open_dataset(tmp_path / "fine.zarr").attrs


def counting():
    values = np.arange(6.0).reshape(2, 3)
    return xr.Dataset({"depth": (("a", "b"), values)}, attrs={"title": "Synthetic"}).chunk(b=1)


def test_an_unfinished_store_of_format_1_resumes(tmp_path):
    path = shutil.copytree(
        Path(__file__).parents[1] / "stored/unfinished1.zarr", tmp_path / "x.zarr"
    )
    assert json.loads(xr.open_dataset(path).xcascade_unfinished)["format"] == 1
    write(counting().chunk(a=1, b=3), path, identity={"seed": 1})
    xr.testing.assert_identical(xr.load_dataset(path), counting().compute())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_what_will_not_fit_is_refused_at_the_start(fine, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(estimate, "free_bytes", lambda _: 10_000)
    with pytest.raises(InputError, match="disk space"):
        fine.cascade.write(tmp_path / f"fine{suffix}")
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(estimate, "free_bytes", lambda _: fine.nbytes // 2)
    fine.cascade.write(tmp_path / f"fine{suffix}")


@pytest.mark.parametrize("kind", ["params", "fine", "levels", "maps", "table"])
def test_netcdf_passes_the_compliance_checker(params, gauge, tmp_path, kind):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    data = daily(2191)
    maps = data.expand_dims(member=["a", "b"]).cascade.extreme_change(params, **CHANGE)
    results = {
        "params": params,
        "fine": data.isel(time=slice(5)).cascade.disaggregate(params, samples=2),
        "levels": gauge[0].cascade.return_levels(durations=[5, 60], return_periods=[2, 10]),
        "maps": maps,
        "table": maps.cascade.design_table(),
    }
    results[kind].cascade.write(tmp_path / "out.nc")
    CheckSuite.load_all_available_checkers()
    passed, failed = ComplianceChecker.run_checker(
        str(tmp_path / "out.nc"), ["cf:1.11"], 0, "normal", output_filename=str(tmp_path / "log")
    )
    assert passed and not failed, (tmp_path / "log").read_text()


def test_series_as_csv(params, tmp_path):
    data = daily(30, (2,), calendar="360_day", start="2001-02-01").drop_vars("lat")
    fine = data.assign_coords(lat=["=1+1", "b, c"]).cascade.disaggregate(params)
    fine.cascade.write(tmp_path / "fine.csv")
    table = pd.read_csv(tmp_path / "fine.csv", index_col="time")
    assert list(table) == ["'=1+1 (mm)", "b, c (mm)"]
    assert table.index[-1] == "2001-02-30 23:55"
    np.testing.assert_array_equal(table.to_numpy("float32"), fine.pr[0])


def test_maps_as_csv(params, tmp_path):
    maps = daily(2191).cascade.extreme_change(params, **CHANGE)
    maps.cascade.write(tmp_path / "maps.csv")
    table = pd.read_csv(tmp_path / "maps.csv")
    assert set(table["period"]) == {"'=late"}
    np.testing.assert_allclose(table["change (%)"], maps.change.values.ravel(), rtol=1e-6)


def test_every_text_file_says_what_made_it(params, tmp_path):
    daily(2191, (), gaps=False).to_netcdf(tmp_path / "run7.nc")
    with xr.open_dataset(tmp_path / "run7.nc") as model:
        maps = model.cascade.extreme_change(params, **CHANGE, seed=41)
        fine = model.isel(time=slice(5)).cascade.disaggregate(params, seed=41)
    written = {"m.csv": maps, "t.csv": maps.cascade.design_table(), "f.csv": fine, "f.dat": fine}
    for name, result in written.items():
        result.cascade.write(tmp_path / name)
    facts = ["input: run7.nc", "parameters: ", "generator: classes", "seed: 41", __version__]
    for name in ("m.csv", "t.csv", "f.csv-metadata.json", "f.dat"):
        assert not [fact for fact in facts if fact not in (tmp_path / name).read_text()], name
    assert json.loads((tmp_path / "f.csv-metadata.json").read_text())["url"] == "f.csv"
    for options in ({}, {"comment": "#"}):
        table = pd.read_csv(tmp_path / "t.csv", **options).dropna()
        np.testing.assert_allclose(table["2 years (mm)"], maps.depth.values.ravel(), rtol=1e-6)
    maps.cascade.write(tmp_path / "f.csv", overwrite=True)
    assert not (tmp_path / "f.csv-metadata.json").exists()


def test_notes_of_someone_else_are_not_replaced(fine, tmp_path):
    (tmp_path / "f.csv-metadata.json").write_text("{}")
    with pytest.raises(InputError, match="exists"):
        fine.cascade.write(tmp_path / "f.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_an_export_has_the_median_of_the_members_it_holds(params, tmp_path):
    runs = xr.concat([daily(2191, (), seed=seed) for seed in range(3)], "member")
    maps = runs.assign_coords(member=list("abc")).cascade.extreme_change(params, **CHANGE)
    maps.cascade.summarize().sel(member=["a", "c"]).cascade.write(tmp_path / "two.nc")
    back = xr.load_dataset(tmp_path / "two.nc")
    np.testing.assert_allclose(back.change_median, back.change.mean("member"), rtol=1e-6)


@pytest.mark.parametrize(
    ("dress", "raw"),
    [
        (lambda d: d, False),
        (lambda d: d.assign_attrs(driving_model_id="MPI"), True),
        (lambda d: d.assign_coords(scenario="rcp85"), True),
        (lambda d: d.assign_coords(time=pd.date_range("2098", periods=9)), True),
        (lambda d: d.assign_attrs(driving_model_id="MPI", bias_adjustment="QDM"), False),
    ],
)
def test_swmm_warns_of_a_raw_climate_run(params, tmp_path, dress, raw):
    fine = dress(daily(9, (), gaps=False)).cascade.disaggregate(params)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fine.cascade.write(tmp_path / "rain.dat")
    assert any("bias" in str(warning.message) for warning in seen) == raw
    assert ("RAW CLIMATE RUN" in (tmp_path / "rain.dat").read_text()) == raw


@pytest.mark.filterwarnings("ignore:This rain comes from")
def test_long_swmm_names_keep_what_tells_them_apart(params, tmp_path):
    members = [f"MPI-M-MPI-ESM-LR_r1i1p1_MPI-CSC-REMO2009_v{n}" for n in (1, 2)]
    data = daily(9, (), gaps=False).expand_dims(member=members, scenario=["rcp45", "rcp85"])
    data.cascade.disaggregate(params).cascade.write(tmp_path / "rain.dat")
    names = pd.read_csv(tmp_path / "rain.dat", sep=" ", comment=";", header=None)[0].unique()
    assert [name[-8:] for name in names] == ["v1_rcp45", "v1_rcp85", "v2_rcp45", "v2_rcp85"]
    assert max(map(len, names)) == 44


NETWORK = """[OPTIONS]
FLOW_UNITS CMS
START_DATE 01/01/2001
END_DATE 01/22/2001
WET_STEP 00:01:00
ROUTING_STEP 300
[RAINGAGES]
gauge VOLUME 0:05 1.0 FILE "{path}" {name} MM
[SUBCATCHMENTS]
roof gauge out 1 100 100 1 0
[SUBAREAS]
roof 0.01 0.1 0 0 100 OUTLET
[INFILTRATION]
roof 3 0.5 4 7 0
[OUTFALLS]
out 0 FREE
"""


def test_swmm_reports_the_same_total(params, tmp_path):
    from pyswmm import Simulation, SystemStats

    data = daily(20, (2,), gaps=False).drop_vars("lat").assign_coords(lat=["Görlitz; Ost", "b"])
    data.cascade.disaggregate(params).cascade.write(tmp_path / "rain.dat")
    network = NETWORK.format(path=tmp_path / "rain.dat", name="Gorlitz_Ost")
    (tmp_path / "roof.inp").write_text(network)
    with Simulation(str(tmp_path / "roof.inp")) as simulation:
        for _ in simulation:
            pass
        total = SystemStats(simulation).runoff_stats["rainfall"]
    assert total == pytest.approx(data.pr[:, 0].sum().item(), rel=1e-4)


def test_swmm_refuses_gaps_and_dates_a_360_day_year(params, tmp_path):
    data = daily(40, (), gaps=False, calendar="360_day", start="2001-02-01")
    data.pr[5], data.pr[29] = np.nan, 10
    fine = data.cascade.disaggregate(params)
    with pytest.warns(InputWarning, match="360_day"):
        with pytest.raises(InputError, match="288 steps are missing"):
            fine.cascade.write(tmp_path / "rain.dat")
        fine.cascade.write(tmp_path / "rain.dat", missing_as_dry=True)
    table = pd.read_csv(tmp_path / "rain.dat", sep=" ", comment=";", header=None)
    assert table[6].sum() == pytest.approx(data.pr.sum().item(), rel=1e-5)
    assert table[(table[2] == 3) & (table[3] == 2)][6].sum() == pytest.approx(10, rel=1e-5)


def test_limits_of_text_formats(params, tmp_path, computes):
    fine = daily(3000).chunk().cascade.disaggregate(params, samples=5000)
    for name in ("fine.csv", "fine.dat", "fine.xlsx"):
        with computes(0), pytest.raises(InputError):
            fine.cascade.write(tmp_path / name)


def test_a_series_comes_back_from_mike_stamped_at_the_ends_of_its_steps(params, tmp_path):
    import mikeio

    data = daily(4, (2,), gaps=False, calendar="noleap", start="2004-02-27").drop_vars("lat")
    data.pr[:] = [[5, 6], [7, np.nan], [9, 10], [0, 12]]
    fine = data.assign_coords(lat=["Görlitz", "b"]).cascade.disaggregate(params)
    with pytest.warns(IncompleteDataWarning, match="288 steps"), pytest.warns(match="bias"):
        fine.cascade.write(tmp_path / "Görlitz" / "rain.dfs0")
    stored = mikeio.read(shutil.copy(tmp_path / "Görlitz" / "rain.dfs0", tmp_path))
    item = stored.items[0]
    assert (item.name, item.type.name, item.unit.name) == ("Gorlitz", "Rainfall", "millimeter")
    assert item.data_value_type.name == "StepAccumulated"
    table = stored.to_dataframe()
    assert table.index[0] == pd.Timestamp("2004-02-27") and not table.iloc[0].any()
    starts = table.iloc[1:].shift(freq="-5min")
    assert not starts.loc["2004-02-29"].any(axis=None)
    np.testing.assert_array_equal(starts[starts.index.day != 29], fine.pr[0])
    with pytest.warns(match="bias"):
        fine.cascade.write(tmp_path / "dry.dfs0", missing_as_dry=True)
    assert mikeio.read(tmp_path / "dry.dfs0").to_numpy().sum() == pytest.approx(49)


@pytest.mark.parametrize("minutes", [5, 30])
def test_a_storm_goes_to_mike_from_the_command_line(tmp_path, minutes):
    import mikeio

    axes = {"duration": [5, 30], "return_period": [10.0]}
    table = xr.DataArray([[9.5], [22.4]], axes, attrs={"units": "mm"})
    storm = table.cascade.design_storm(duration=minutes, return_period=10)
    storm.cascade.write(tmp_path / "storm.nc")
    assert cli.main(["export", str(tmp_path / "storm.nc"), "-o", str(tmp_path / "storm.dfs0")]) == 0
    stored = mikeio.read(tmp_path / "storm.dfs0")
    np.testing.assert_allclose(stored.to_numpy()[0], [0, *storm.pr.values], rtol=1e-6)
    assert stored.time[-1] - stored.time[0] == pd.Timedelta(minutes=minutes)
