"""Maps, judged by the colour that is drawn at a known place."""

import subprocess
import sys

import cartopy.crs as ccrs
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
from made_up_maps import DRESDEN, KINDS, change, grid, regions

from xcascade import InputError

plt.switch_backend("agg")
LEVELS = np.arange(0.5, 31)  # a colour for each cell's number


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def plain(places):
    """One map without hatching."""
    return change(places).sel(duration=60).drop_vars(["change_lower", "change_upper"])


def read_values(panel, lon, lat):
    """The values that a reader takes from the colours at some places; 0 for the background."""
    figure = panel.figure
    figure.canvas.draw()
    points = np.column_stack([np.ravel(lon), np.ravel(lat)])
    if hasattr(panel, "projection"):
        points = panel.projection.transform_points(ccrs.PlateCarree(), *points.T)[:, :2]
    image = np.asarray(figure.canvas.buffer_rgba())[::-1]
    key = panel.collections[0].to_rgba(np.arange(1, 31), bytes=True).astype(int)
    key = np.vstack([[255] * 4, key])
    values = []
    for column, row in panel.transData.transform(points).astype(int):
        patch = image[row - 3 : row + 4, column - 3 : column + 4]  # The graticule may cross it.
        values.append(abs(key - np.median(patch, axis=(0, 1))).sum(axis=1).argmin())
    return np.array(values)


@pytest.mark.parametrize("kind", KINDS)
def test_each_cell_is_drawn_at_its_longitude_and_latitude(kind):
    numbers, lon, lat = grid(kind)
    panel = (
        plain(numbers)
        .transpose(*numbers.dims[::-1], ...)
        .cascade.plot_change(levels=LEVELS)
        .axes[0]
    )
    np.testing.assert_array_equal(read_values(panel, lon, lat), numbers.values.ravel())
    assert "51°N" in [label.get_text() for label in panel.get_yticklabels()]


@pytest.mark.parametrize(
    "projection", [ccrs.PlateCarree(180), ccrs.Orthographic(-10, 30), "EPSG:25832"]
)
def test_any_projection_shows_each_cell_at_its_place(projection):
    numbers, lon, lat = grid("rotated")
    if isinstance(projection, str):
        panel = plain(numbers).cascade.plot_change(levels=LEVELS, projection=projection).axes[0]
    else:
        panel = plt.axes(projection=projection)
        plain(numbers).cascade.plot_change(levels=LEVELS, ax=panel)
    np.testing.assert_array_equal(read_values(panel, lon, lat), numbers.values.ravel())


def test_a_view_that_the_caller_has_set_stays():
    panel = plt.axes(projection=ccrs.Mercator())
    panel.set_extent([11, 16, 50, 53])
    before = panel.get_extent()
    plain(grid("metres")[0]).cascade.plot_change(ax=panel, levels=LEVELS)
    assert read_values(panel, [DRESDEN[0], 11.5], [DRESDEN[1], 52.5]).tolist() == [9, 0]
    assert panel.get_extent() == pytest.approx(before)


@pytest.mark.parametrize("west", [177, 357])
def test_a_grid_across_a_seam_stays_in_one_piece(west):
    lon = (
        (west + np.arange(6) + 180.0) % 360 - 180 if west == 177 else (west + np.arange(6.0)) % 360
    )
    panel = plain(grid("plain")[0].assign_coords(lon=lon)).cascade.plot_change().axes[0]
    assert np.ptp(panel.get_xlim()) == pytest.approx(6)


@pytest.mark.parametrize("projection", [None, ccrs.LambertConformal(10, 50)])
def test_regions_are_filled_polygons_with_their_holes(projection):
    as_from_zarr = regions().outline.astype(np.dtypes.StringDType())
    result = plain(regions()).assign_coords(outline=as_from_zarr)
    panel = result.cascade.plot_change(levels=LEVELS, projection=projection).axes[0]
    lon, lat = [14.6, 13.75, 10.85, 10.85, 13.25], [50.4, 51.09, 50.1, 51.62, 51.4]
    for name in panel.texts:
        name.set_visible(False)
    assert read_values(panel, lon, lat).tolist() == [10, 20, 30, 30, 0]


def test_stations_go_on_a_map_with_outlines_from_any_projection(tmp_path):
    shapes = geopandas.GeoSeries.from_wkt(regions().outline.values, crs=4326)
    shapes.to_crs(3035).to_file(tmp_path / "borders.gpkg")
    stations = grid("plain")[0].stack(station=["lat", "lon"]).reset_index("station")[::4]
    figure = plain(stations).cascade.plot_change(outlines=tmp_path / "borders.gpkg", levels=LEVELS)
    assert read_values(figure.axes[0], *DRESDEN) == [9]
    points = np.concatenate(figure.axes[0].collections[-1].get_segments())
    np.testing.assert_allclose(
        [*points.min(axis=0), *points.max(axis=0)], [10, 50, 15, 52], atol=0.03
    )


def test_a_map_of_labels_gives_borders_and_names():
    numbers = grid("plain")[0]
    labels = numbers.copy(data=np.where(numbers > 12, "north", "south"))
    panel = plain(numbers).cascade.plot_change(outlines=labels).axes[0]
    border = np.concatenate(panel.collections[-1].get_segments())
    np.testing.assert_allclose(border[:, 1], DRESDEN[1] + 0.1)
    assert [text.get_text() for text in panel.texts] == ["north", "south"]


def find_hatched(figure):
    (marks,) = figure.axes[0].collections[1:]
    return ~np.ma.getmaskarray(marks.get_array())


def test_the_one_marking_is_that_of_robustness_and_follows_a_selection():
    runs = change(grid("plain")[0], members=7).sel(duration=60)
    summary = runs.cascade.summarize()
    for members in (slice(None), [0, 2, 5]):
        fresh = runs.isel(member=members).cascade.summarize().squeeze()
        figure = summary.isel(member=members).cascade.plot_change()
        assert 0 < (fresh.robustness == 1).mean() < 1
        np.testing.assert_array_equal(find_hatched(figure), fresh.robustness != 1)
        for name in ("robustness", "change_median", "climate_upper"):
            figure = summary.isel(member=members).cascade.plot_change(variable=name)
            np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), fresh[name])
    for member in (3, [3]):
        figure = summary.isel(member=member).cascade.plot_change()
        np.testing.assert_array_equal(
            find_hatched(figure), abs(runs.change.isel(member=3)).squeeze() <= 12
        )
    without_ranges = runs.drop_vars(["change_lower", "change_upper"])
    figure = without_ranges.cascade.plot_change(min_agreement=1)
    np.testing.assert_array_equal(find_hatched(figure), (runs.change < 0).any("member").squeeze())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_scale_fits_changes_of_one_sign(sign):
    mesh = plain(sign * (20 + grid("plain")[0] / 3)).cascade.plot_change().axes[0].collections[0]
    assert sorted(sign * limit for limit in mesh.get_clim()) == [20, 30]
    red, _, blue, _ = mesh.to_rgba(sign * 29.0)
    assert (blue > red) == (sign > 0)


def test_other_variables_get_a_scale_for_each_column():
    result = change(grid("plain")[0])
    figure = result.cascade.plot_change(variable="depth")
    short, long = (panel.collections[0].get_clim() for panel in figure.axes[:2])
    assert short[1] < long[0] and figure.axes[-1].get_ylabel() == "Future depth (mm)"
    result["future_return_period"][..., 0, 0] = np.inf
    mesh = result.cascade.plot_change(variable="future_return_period").axes[1].collections[0]
    (red, _, blue, _), (inf_red, _, inf_blue, _) = mesh.to_rgba(mesh.get_array())[[4, 0], [5, 0]]
    assert blue > red and inf_red > inf_blue


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variable": "rain"}, "choose from change"),
        ({"levels": [3, 1]}, "rising"),
        ({"levels": 0}, "from 1 to"),
        ({"min_agreement": 80}, "share"),
        ({"projection": "flat"}, "unknown"),
        ({"outlines": "absent.gpkg"}, "no file"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        plain(grid("plain")[0]).cascade.plot_change(**options)


def test_a_grid_without_a_place_is_refused_on_a_projection():
    result = plain(grid("rotated")[0].drop_vars("crs"))
    with pytest.raises(InputError, match="where on Earth"):
        result.cascade.plot_change(ax=plt.axes(projection=ccrs.PlateCarree()))


def test_maps_are_drawn_without_the_extra(tmp_path):
    plain(grid("rotated")[0]).cascade.write(tmp_path / "grid.nc")
    plain(regions()).cascade.write(tmp_path / "regions.nc")
    code = """
import sys
sys.modules.update(dict.fromkeys(["cartopy", "shapely", "geopandas", "rasterio", "rioxarray"]))
import xarray as xr, xcascade
for name in ("grid", "regions"):
    xr.load_dataset(f"{name}.nc", engine="netcdf4").cascade.plot_change().savefig(f"{name}.png")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert len(list(tmp_path.glob("*.png"))) == 2
