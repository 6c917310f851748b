"""Files for a GIS, read back with GDAL: every place must fall into its own cell."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from made_up_maps import DRESDEN, KINDS, change, grid, regions

import xcascade as xc
from xcascade import InputError

HOUR = "change_far_60min_10yr"


def sample(file, lon, lat, band):
    """The values at points, placed by the file's own projection."""
    to_file = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True)
    points = zip(*to_file.transform(np.ravel(lon).tolist(), np.ravel(lat).tolist()), strict=True)
    return np.array([values[0] for values in file.sample(points, band)])


def towards(axis, share):
    """Points that lie `share` of the way from each centre to the next one along the diagonal."""
    return axis[:-1, :-1] + share * (axis[1:, 1:] - axis[:-1, :-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_geotiff_has_each_cell_at_its_place(kind, tmp_path):
    numbers, lon, lat = grid(kind)
    numbers[4, 5] = np.nan
    change(numbers).transpose(*numbers.dims[::-1], ...).cascade.write(tmp_path / "map.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]
    with rasterio.open(tmp_path / "map.tif") as file:
        band = file.descriptions.index(HOUR) + 1
        assert file.count == 10 and np.isnan(file.nodata)
        assert file.units[band - 1] == "%" and file.tags(band)["duration"] == "60"
        assert file.units[file.descriptions.index("depth_far_5min_10yr")] == "mm"
        assert sample(file, *DRESDEN, band) == [9]
        for share, cells in ((0.35, numbers[:-1, :-1]), (0.65, numbers[1:, 1:])):
            found = sample(file, towards(lon, share), towards(lat, share), band)
            np.testing.assert_array_equal(found, cells.values.ravel())
        assert np.isnan(sample(file, towards(lon, -0.7)[0], towards(lat, -0.7)[0], band)).all()
        assert (file.shape == (5, 6)) == (kind in ("plain", "falling", "metres", "kilometres"))


@pytest.mark.parametrize("kind", ["plain", "falling", "rotated", "metres", "kilometres"])
def test_gdal_opens_netcdf_with_its_projection(kind, tmp_path):
    numbers, lon, lat = grid(kind)
    change(numbers).transpose(*numbers.dims, ...).cascade.write(tmp_path / "map.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:change") as file:
        found = sample(file, towards(lon, 0.4), towards(lat, 0.4), 2)
    np.testing.assert_array_equal(found, numbers[:-1, :-1].values.ravel())


@pytest.mark.parametrize("name", ["rcm/pr_EUR*", "radar/openmrg*", "radar/radklim_yw_binary/*"])
def test_real_grids_keep_their_place(data, name, tmp_path):
    cells = xc.read(str(data / name)).pr.isel(time=0, drop=True)[:40, :30]
    numbers = cells.copy(data=np.arange(1200.0).reshape(40, 30)).to_dataset(name="depth")
    for path, opened in (("m.tif", "{}"), ("m.nc", "netcdf:{}:depth")):
        numbers.cascade.write(tmp_path / path)
        with rasterio.open(opened.format(tmp_path / path)) as file:
            found = sample(file, cells.lon.values, cells.lat.values, 1)
        np.testing.assert_array_equal(found, np.arange(1200))


def test_longitudes_past_180_come_to_their_place(tmp_path):
    numbers = grid("plain")[0].assign_coords(lon=[357.0, 358, 359, 0, 1, 2])
    change(numbers).cascade.write(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert sample(file, [-3, 2], [51.05] * 2, 2).tolist() == [7, 12]


def test_regions_with_a_trend_go_into_every_format(tmp_path):
    result = change(regions(), members=3, years=True).cascade.summarize()
    result.cascade.write(tmp_path / "r.zarr")
    for suffix in (".nc", ".csv", ".tif", ".gpkg"):
        xr.open_zarr(tmp_path / "r.zarr").cascade.write(tmp_path / f"r{suffix}")
    for name in ("r.nc", "r.zarr"):
        xr.testing.assert_equal(xr.load_dataset(tmp_path / name), result)
    medians = result.change.median("member").sel(duration=60).values.ravel()

    frame = geopandas.read_file(tmp_path / "r.gpkg", layer="regions")
    assert frame.crs == "EPSG:4326" and frame["name"].tolist() == result.region.values.tolist()
    np.testing.assert_allclose(frame["change_median_far_60min_10yr"], medians)
    assert frame.contains(geopandas.points_from_xy(*zip(DRESDEN))[0]).tolist() == [0, 1, 0]
    years = geopandas.read_file(tmp_path / "r.gpkg", layer="years")
    assert years["yearly_change"].sum() == pytest.approx(result.yearly_change.sum().item())

    with rasterio.open(tmp_path / "r.tif") as file:
        assert file.descriptions[1] == "change_median_far_60min_10yr"
        found = sample(file, [12.5, DRESDEN[0], 10.9, 13.2], [51, DRESDEN[1], 50.1, 51.2], 2)
    np.testing.assert_allclose(found, [*medians, np.nan], rtol=1e-6)

    table = pd.read_csv(tmp_path / "r.csv")
    assert "outline" not in table and "'=Städtchen" in set(table["region"])
    for name in ("change", "yearly_change"):
        assert table[f"{name} (%)"].count() == result[name].size
        assert table[f"{name} (%)"].sum() == pytest.approx(result[name].sum().item())


def test_other_places_go_into_a_geopackage(tmp_path):
    cells = change(grid("rotated")[0])
    cases = {
        "one cell": (cells.isel(rlat=1, rlon=2), [9]),
        "one region": (change(regions()).isel(region=1), [20]),
        "labels": (change(regions().drop_vars("outline")), [10, 20, 30]),
    }
    for name, (result, values) in cases.items():
        result.cascade.write(tmp_path / f"{name}.gpkg")
        assert geopandas.read_file(tmp_path / f"{name}.gpkg")[HOUR].tolist() == values
    point = geopandas.read_file(tmp_path / "one cell.gpkg").geometry[0]
    assert (point.x, point.y) == pytest.approx(DRESDEN)


def test_many_members_get_a_table_of_their_own(tmp_path):
    result = change(regions(), members=220).cascade.summarize()
    result.cascade.write(tmp_path / "r.gpkg")
    assert "change_median_far_5min_10yr" in geopandas.read_file(
        tmp_path / "r.gpkg", layer="regions"
    )
    assert len(geopandas.read_file(tmp_path / "r.gpkg", layer="members")) == result.change.size


@pytest.mark.parametrize(
    ("result", "name", "cause"),
    [
        (change(grid("plain")[0]).isel(lat=0, lon=0), "x.tif", "holds a grid"),
        (change(regions().drop_vars("outline")), "x.tif", "given as polygons"),
        (change(grid("rotated")[0].drop_vars("crs")), "x.tif", "where on Earth"),
        (change(grid("rotated")[0].drop_vars("crs")), "x.gpkg", "where on Earth"),
        (grid("plain")[0].expand_dims(time=2), "x.tif", "series in time"),
        (change(regions()), "x.dfs0", "series of rain"),
    ],
)
def test_what_has_no_place_in_a_format_is_refused(result, name, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        result.cascade.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
