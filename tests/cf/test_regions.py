import geopandas
import numpy as np
import pytest
import xarray as xr
from shapely import Point, box

from xcascade import InputError
from xcascade.cf.regions import locate_regions
from xcascade.errors import IncompleteDataWarning

LAT, LON = np.arange(40.5, 60), np.arange(-4.5, 10)
CELLS = xr.DataArray(np.zeros((LAT.size, LON.size), bool), {"lat": LAT, "lon": LON})


def polygons(**shapes):
    return geopandas.GeoDataFrame({"name": list(shapes)}, geometry=[*shapes.values()], crs=4326)


TWO = polygons(west=box(-3, 42, 2, 58), east=box(2, 50, 8, 53))


def test_weights_add_up_to_the_area_on_the_sphere():
    found = locate_regions(TWO, CELLS)
    for row, (west, south, east, north) in enumerate(TWO.bounds.values):
        area = 6371**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]
        assert found.weights[row].sum() == pytest.approx(area, rel=1e-3)
    assert found.names == ["west", "east"]


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_files_in_any_projection_give_the_same_cells(tmp_path, suffix):
    projected = TWO.set_geometry(TWO.segmentize(0.1)).to_crs(3035).rename(columns={"name": "NAME"})
    projected.to_file(tmp_path / f"regions.{suffix}")
    found = locate_regions(tmp_path / f"regions.{suffix}", CELLS)
    xr.testing.assert_equal(found.weights, locate_regions(TWO, CELLS).weights)
    outlines = geopandas.GeoSeries.from_wkt(found.outlines)
    np.testing.assert_allclose(outlines.bounds, TWO.bounds, atol=1e-3)


def test_longitudes_to_360_and_labels_in_another_order_give_the_same_cells():
    expected = locate_regions(TWO, CELLS).weights
    turned = locate_regions(TWO, CELLS.assign_coords(lon=LON % 360)).weights
    np.testing.assert_allclose(turned, expected)
    labels = CELLS.copy(data=np.select(list(expected.values > 0), ["a", "b"], ""))
    for given in (labels, labels.T.sortby("lat", ascending=False), labels.values):
        xr.testing.assert_equal(locate_regions(given, CELLS).weights, expected)


def test_a_small_region_takes_its_cell_and_one_outside_is_named():
    shapes = polygons(pond=Point(3.1, 45.9).buffer(0.02), far=box(30, 0, 31, 1))
    with pytest.warns(IncompleteDataWarning, match="lies in far,"):
        weights = locate_regions(shapes, CELLS).weights.assign_coords(CELLS.coords)
    assert (weights > 0).sum() == 1
    assert weights[0].sel(lat=45.5, lon=3.5) > 0


def test_a_region_that_the_grid_half_covers_is_named():
    with pytest.warns(IncompleteDataWarning, match=r"about 5\d % of coast"):
        locate_regions(polygons(coast=box(6, 50, 14, 53)), CELLS)


def test_rows_of_one_name_are_one_region_and_stations_count_alike():
    stations = xr.DataArray(
        np.zeros(3), {"lat": ("station", [43, 51, 70]), "lon": ("station", [0, 5, 5])}, "station"
    )
    found = locate_regions(TWO.assign(name="both"), stations)
    assert found.weights.values.tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (TWO.rename(columns={"name": "GEN"}), "column 'name'; they have GEN"),
        (TWO.set_crs(None, allow_override=True), "no projection"),
        (TWO.to_crs(3035).set_crs(4326, allow_override=True), "too large"),
        (polygons(well=Point(0, 50)), "'well' is no polygon"),
        (TWO.assign(name=["a", None]), "no name"),
        (CELLS + 0.5, "whole numbers"),
        (np.zeros((2, 2)), "shape"),
        ("absent.gpkg", "no file"),
        (3, "not a int"),
    ],
)
def test_bad_regions_are_refused_with_their_cause(regions, message):
    with pytest.raises(InputError, match=message):
        locate_regions(regions, CELLS)
