"""Pooled cells against means by hand, on every kind of grid."""

import numpy as np
import pytest
import xarray as xr
from made_up import daily

from xcascade import InputError, InputWarning

OPTIONS = {
    "reference": (2001, 2010),
    "periods": {"late": (2011, 2020)},
    "durations": "1h",
    "return_periods": [2, 20],
    "samples": 2,
}
# On 3 x 4 cells of 5 km, a cell and those beside it.
WITHIN_6_KM = [[3, 4, 4, 3], [4, 5, 5, 4], [3, 4, 4, 3]]


def as_stations(grid):
    return grid.stack(station=["lat", "lon"]).reset_index("station")


def projected(grid):
    axes = {"y": 5000.0 * np.arange(3), "x": 5000.0 * np.arange(4)}
    return grid.rename(lat="y", lon="x").assign_coords(
        {name: (name, values, {"units": "m"}) for name, values in axes.items()}
    )


def rotated(grid):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    grid = grid.rename(lat="rlat", lon="rlon").assign_coords(
        rlat=("rlat", 0.045 * np.arange(3), {"standard_name": "grid_latitude"}),
        rlon=("rlon", 0.045 * np.arange(4), {"standard_name": "grid_longitude"}),
        rotated_pole=((), 0, pole),
    )
    return grid.assign({n: v.assign_attrs(grid_mapping="rotated_pole") for n, v in grid.items()})


def across_the_date_line(grid):
    return grid.assign_coords(lon=[179.9, 179.97, -179.96, -179.89])


@pytest.mark.parametrize("kind", [as_stations, projected, rotated, across_the_date_line])
def test_neighbours_are_found_across_chunks(grid, params, kind):
    data = kind(grid)
    whole = data.cascade.extreme_change(params, **OPTIONS, radius=6)
    np.testing.assert_array_equal(whole.pooled_cells.values.reshape(3, 4), WITHIN_6_KM)
    chunks = dict.fromkeys(data.pr.dims[1:], 2) | {"time": 4000}
    lazy = data.chunk(chunks).cascade.extreme_change(params, **OPTIONS, radius=6)
    assert lazy.change.data.npartitions > 1
    xr.testing.assert_equal(lazy.compute(), whole)


def test_change_and_growth_are_geometric_means(grid, params):
    alone, pooled = (
        grid.cascade.extreme_change(params, **OPTIONS, radius=radius).squeeze()
        for radius in (None, 6)
    )
    near = alone.isel(lat=xr.Variable("n", [0, 0, 1]), lon=xr.Variable("n", [0, 1, 0]))
    corner = pooled.isel(lat=0, lon=0)
    np.testing.assert_allclose(100 + corner.change, (100 + near.change).prod("n") ** (1 / 3))
    growth = (near.reference_depth[1] / near.reference_depth[0]).prod("n") ** (1 / 3)
    level = alone.reference_depth[0, 0, 0].item()
    np.testing.assert_allclose(corner.reference_depth, [level, level * growth])
    np.testing.assert_allclose(pooled.depth, pooled.reference_depth * (1 + pooled.change / 100))
    assert pooled.attrs["radius"] == 6


def test_a_radius_of_0_changes_nothing(grid, params):
    alone = grid.cascade.extreme_change(params, **OPTIONS)
    pooled = grid.cascade.extreme_change(params, **OPTIONS, radius=0)
    xr.testing.assert_allclose(pooled[list(alone)], alone, rtol=1e-9)


def test_runs_are_not_mixed(grid, params):
    other = grid.roll(time=1000)
    names = np.array(["rcp45", "rcp85"], np.dtypes.StringDType())  # as Zarr hands them out
    both = xr.concat([grid, other], "scenario").assign_coords(scenario=names)
    got = both.cascade.extreme_change(params, **OPTIONS, radius=6)
    alone = other.cascade.extreme_change(params, **OPTIONS, radius=6)
    xr.testing.assert_equal(got.sel(scenario="rcp85", drop=True), alone)


def test_the_sea_stays_empty_and_spoils_no_neighbour(grid, params):
    coast = grid.where(grid.lon > grid.lon[0])
    got = coast.cascade.extreme_change(params, **OPTIONS, radius=6)
    land = grid.isel(lon=slice(1, None)).cascade.extreme_change(params, **OPTIONS, radius=6)
    xr.testing.assert_equal(got.isel(lon=slice(1, None)), land)
    assert got[["change", "change_upper", "pooled_cells"]].isel(lon=0).to_array().isnull().all()


def test_radii_that_cannot_work(grid, params):
    for radius in (-1, 15_000, "15km", True, np.nan):
        with pytest.raises(InputError, match="distance of 0 to 1000 km"):
            grid.cascade.extreme_change(params, **OPTIONS, radius=radius)
    nowhere = as_stations(grid).drop_vars(["lat", "lon"]).assign_coords(station=range(12))
    with pytest.raises(InputError, match="where every cell lies"):
        nowhere.cascade.extreme_change(params, **OPTIONS, radius=6)
    with pytest.warns(InputWarning, match="nothing is pooled"):
        grid.cascade.extreme_change(params, **OPTIONS, radius=0.15)


def test_pooling_narrows_the_range_only_for_independent_cells(change_benchmark, params):
    ratio, weather = change_benchmark.pooling_ratio, change_benchmark.weather
    assert ratio(weather(7, 7), params, 1).max() <= 0.35
    copies = (change_benchmark.one_weather(weather(2, 2, seed)) for seed in range(4))
    assert np.mean([ratio(daily, params, 30) for daily in copies]) >= 0.8


def label_map(grid, *rows):
    """A letter for each cell; a dot for none."""
    labels = [[letter.strip(".") for letter in row] for row in rows]
    return xr.DataArray(labels, {"lat": grid.lat, "lon": grid.lon})


def test_a_region_is_the_geometric_mean_of_its_cells_by_area(grid, params):
    wide = grid.assign_coords(lat=[10.0, 40.0, 70.0])
    regions = label_map(wide, "a...", "a.b.", "a...")
    with pytest.warns(InputWarning, match="fitted up to"):
        cells = wide.cascade.extreme_change(params, **OPTIONS)
        got = wide.cascade.extreme_change(params, **OPTIONS, regions=regions)
    assert got.change.dims == ("period", "duration", "return_period", "region")
    assert got.pooled_cells.to_series().to_dict() == {"a": 3, "b": 1}
    assert not {"lat", "lon"} & set(got.coords)

    def mean(values):
        return values.isel(lon=0).weighted(np.cos(np.radians(wide.lat))).mean("lat")

    first = got.sel(region="a")
    np.testing.assert_allclose(100 + first.change, np.exp(mean(np.log(100 + cells.change))), 1e-6)
    np.testing.assert_allclose(first.depth, np.exp(mean(np.log(cells.depth))), 1e-6)
    np.testing.assert_allclose(first.warming, mean(cells.warming), 1e-6)
    single = got.sel(region="b", drop=True).drop_vars("pooled_cells")
    xr.testing.assert_allclose(single, cells.isel(lat=1, lon=2, drop=True), rtol=1e-7)


def test_a_region_leaves_the_same_year_out_of_all_its_cells(grid, params):
    """Storms on isolated days keep their depth, so copies of a cell add nothing to it."""
    storms = grid.isel(lat=0, lon=0, drop=True).copy(deep=True)
    storms.pr[np.arange(storms.time.size) % 4 > 0] = 0
    copies = storms.broadcast_like(grid).transpose("time", ...)
    options = OPTIONS | {"durations": "1d"}
    cell = copies.isel(lat=0, lon=0).cascade.extreme_change(params, **options)
    regions = label_map(grid, "aaaa", "aaaa", "aaaa")
    region = copies.cascade.extreme_change(params, **options, regions=regions).squeeze("region")
    np.testing.assert_allclose(region.change_upper, cell.change_upper, 1e-4)


@pytest.mark.parametrize("trend", [False, True])
def test_regions_keep_runs_apart_and_their_bits_in_any_chunks(grid, params, trend):
    runs = xr.concat([grid, grid.roll(time=365)], xr.Variable("member", ["one", "two"]))
    options = OPTIONS | {"regions": label_map(grid, "aab.", "abb.", "a..."), "trend": trend}
    whole = runs.cascade.extreme_change(params, **options)
    chunked = runs.transpose("lon", "time", "member", "lat").chunk(lat=2, lon=1, member=1)
    lazy = chunked.cascade.extreme_change(params, **options)
    assert lazy.change.chunks is not None
    xr.testing.assert_equal(lazy.compute(), whole)
    alone = runs.sel(member="two").cascade.extreme_change(params, **options)
    xr.testing.assert_equal(whole.sel(member="two"), alone)


def test_only_the_chunks_of_the_regions_are_read(grid, params):
    read = set()

    def note(block, block_info=None):
        read.add(block_info[0]["chunk-location"][1:])
        return block

    lazy = grid.chunk(lat=1, lon=1)
    lazy["pr"] = lazy.pr.copy(data=lazy.pr.data.map_blocks(note, meta=lazy.pr.data._meta))
    regions = label_map(grid, "....", ".a..", "...b")
    result = lazy.cascade.extreme_change(params, **OPTIONS, regions=regions)
    assert all(row >= 1 and column >= 1 for row, column in read), "the look at the units"
    read.clear()
    assert result.change.notnull().all()
    assert read == {(1, 1), (2, 3)}


def test_cells_without_data_do_not_count_in_a_region(grid, params):
    """One that lacks the later period would otherwise fake a change by its level."""
    gappy = grid.copy(deep=True)
    gappy.pr[:, 0, 0] = np.nan
    gappy.pr[:, 0, 1] = 3 * gappy.pr[:, 0, 1].where(gappy.time.dt.year < 2011)
    got, land = (
        gappy.cascade.extreme_change(
            params, **OPTIONS, regions=label_map(grid, row, "....", "....")
        )
        for row in ("aaaa", "..aa")
    )
    np.testing.assert_allclose(got.change, land.change, atol=1e-7)
    assert got.pooled_cells == 3


@pytest.mark.parametrize("kind", [as_stations, rotated])
def test_polygons_on_and_off_the_grid(grid, params, kind):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    shapes = [shapely.box(5, 45, 25, 55), shapely.box(-20, 10, -19, 11)]
    regions = geopandas.GeoDataFrame({"name": ["home", "away"]}, geometry=shapes, crs=4326)
    with pytest.warns(InputWarning, match="away"):
        got = kind(grid).cascade.extreme_change(params, **OPTIONS, regions=regions)
    assert got.pooled_cells.values.tolist() == [12, 0]
    assert got.change.notnull().all(got.change.dims[:3]).values.tolist() == [True, False]
    assert got.outline.dims == ("region",)
    assert "rotated_pole" not in got.coords and "grid_mapping" not in got.change.attrs
    with pytest.warns(InputWarning, match="away"):
        nowhere = kind(grid).cascade.extreme_change(params, **OPTIONS, regions=regions[1:])
    assert nowhere.change.isnull().all()


def test_regions_and_a_radius_exclude_each_other(grid, params):
    with pytest.raises(InputError, match="only one"):
        grid.cascade.extreme_change(params, **OPTIONS, radius=6, regions=np.ones((3, 4), int))


def test_regions_take_parameters_and_temperatures_from_the_whole_grid(radar):
    params = radar[0].cascade.fit(temperature=radar[1])
    run = daily(7305, (3, 4), gaps=False).assign_coords(lat=radar[0].lat, lon=radar[0].lon)
    options = OPTIONS | {"temperature": run.tas}
    regions = label_map(run, "....", "..a.", "....")
    got = run.pr.cascade.extreme_change(params, **options, regions=regions)
    cells = run.pr.cascade.extreme_change(params, **options)
    np.testing.assert_allclose(got.depth.squeeze(), cells.depth[..., 1, 2].squeeze(), 1e-9)
    assert set(got.dims) == {"period", "duration", "return_period", "region"}
