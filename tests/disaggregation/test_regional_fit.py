from pathlib import Path

import geopandas
import numpy as np
import pytest
import xarray as xr
from shapely import box

import xcascade as xc
from xcascade import synthetic
from xcascade.cli import main
from xcascade.generators.parameter_format import REGION_CELLS

COLUMNS = {"west": slice(0, 1), "east": slice(1, 4)}


@pytest.fixture(scope="module")
def polygons(radar):
    lat, lon = radar[0].lat.values, radar[0].lon.values
    south, north, border = lat.min() - 0.01, lat.max() + 0.01, lon[:2].mean()
    shapes = [box(lon[0] - 0.01, south, border, north), box(border, south, lon[-1] + 0.01, north)]
    return geopandas.GeoDataFrame({"name": list(COLUMNS)}, geometry=shapes, crs=4326)


@pytest.fixture(scope="module")
def regional(radar, polygons):
    return radar[0].cascade.fit(temperature=radar[1], regions=polygons.to_crs(3035))


@pytest.mark.parametrize("generator", ["classes", "adaptive", "events"])
def test_each_region_equals_its_own_pooled_fit(radar, polygons, generator):
    rain, temperature = (data.sel(time=slice("2002")) for data in radar)
    options = {
        "generator": generator,
        "temperature": None if generator == "events" else temperature,
    }
    found = rain.chunk(time=288 * 200, lon=2).cascade.fit(regions=polygons, **options).compute()
    for name, columns in COLUMNS.items():
        expected = rain.isel(lon=columns).cascade.fit(pool="all", **options)
        for variable in expected:
            np.testing.assert_array_equal(found[variable].sel(region=name), expected[variable])


def test_overlapping_regions_and_one_off_the_grid(radar, polygons, regional):
    more = polygons.assign(name=["all", "far"], geometry=[polygons.union_all(), box(0, 0, 1, 1)])
    with pytest.warns(xc.InputWarning, match="lies in far"):
        found = radar[0].cascade.fit(regions=polygons.merge(more, how="outer"))
    assert found.wet_days.sel(region="all") == regional.wet_days.sum()
    assert found.wet_days.sel(region="far") == 0
    assert found.warm_limit.sel(region="far").isnull()


@pytest.mark.parametrize("form", ["polygons", "labels", "stored"])
def test_a_model_cell_takes_the_parameters_of_its_region(radar, regional, form, tmp_path):
    params = regional
    if form == "labels":
        labels = xr.where(regional[REGION_CELLS].sel(region="west", drop=True), "west", "east")
        params = radar[0].cascade.fit(temperature=radar[1], regions=labels)
    elif form == "stored":
        regional.cascade.write(params := tmp_path / "params.nc")
    model = synthetic.ensemble((2001, 2001), shape=(3, 4), members=1).isel(scenario=0)
    model = model.assign_coords(lat=regional.lat.values + 0.001, lon=regional.lon.values - 0.001)
    fine = model.cascade.disaggregate(params).pr
    for name, columns in COLUMNS.items():
        expected = model.isel(lon=columns).cascade.disaggregate(regional.sel(region=name)).pr
        np.testing.assert_array_equal(fine.isel(lon=columns), expected)


def test_cells_far_from_all_regions_are_refused(regional):
    model = synthetic.ensemble((2001, 2001), shape=(1, 2), members=1)
    with pytest.raises(xc.InputError, match="outside the regions"):
        model.assign_coords(lon=model.lon + 3).cascade.disaggregate(regional)


def test_the_commands_go_from_regions_to_regions(radar, polygons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    polygons.to_file("regions.gpkg")
    radar[0].sel(time="2001").to_netcdf("radar.nc")
    run = synthetic.ensemble((2000, 2011), shape=(3, 4), members=1).isel(scenario=1, member=0)
    run = run.reset_coords(drop=True).assign_coords(lat=radar[0].lat, lon=radar[0].lon)
    Path("runs").mkdir()
    for model in "AB":
        run.to_netcdf(f"runs/pr_EUR-11_GCM_rcp85_r1i1p1_{model}_v1_day_.nc")
    assert main(["fit", "radar.nc", "--regions", "regions.gpkg", "-o", "p.nc", "-q"]) == 0
    line = "ensemble runs -p p.nc --regions regions.gpkg -o e.nc -q --samples 2 --min-years 5"
    assert main([*line.split(), "--reference", "2000-2005", "--periods", "2006-2011"]) == 0
    found = xr.load_dataset("e.nc")
    assert found.region.values.tolist() == list(COLUMNS)
    assert (found.climate_lower < found.change_median).all()


def test_stored_parameters_of_format_2_open():
    params = xr.load_dataset(Path(__file__).parents[1] / "stored" / "format2_regions.nc")
    days = synthetic.ensemble((2001, 2001), shape=(1, 2), members=1).isel(scenario=0, member=0)
    fine = days.cascade.disaggregate(params).pr
    assert params.xcascade_format == 2
    stored = days.isel(lon=0).cascade.disaggregate(params.sel(region="west")).pr
    assert fine.notnull().all() and params.region.values.tolist() == list(COLUMNS)
    np.testing.assert_allclose(fine.isel(lon=0).sum(), stored.sum(), 1e-5)
