"""Made-up results of `extreme_change` on grids and regions whose true places are known."""

import numpy as np
import pyproj
import xarray as xr

DRESDEN = 13.74, 51.05  # longitude, latitude
LEVELS = {"period": ["far"], "duration": [5, 60], "return_period": [10.0]}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
RADOLAN = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 10.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
    "earth_radius": 6370040.0,
}
KINDS = ("plain", "falling", "uneven", "rotated", "curvilinear", "metres", "kilometres")


def grid(kind):
    """The numbers 1 to 30 on 5 x 6 cells, and the longitude and latitude of each.

    Dresden is the centre of the cell numbered 9.
    """
    rows, columns = np.arange(5.0) - 1, np.arange(6.0) - 2
    if kind in ("plain", "falling", "uneven"):
        rows = {"plain": rows, "falling": -rows, "uneven": rows * (1 + 0.04 * rows)}[kind]
        coords = {"lat": DRESDEN[1] + 0.2 * rows, "lon": DRESDEN[0] + 0.3 * columns}
        dims, (lon, lat) = ("lat", "lon"), np.meshgrid(coords["lon"], coords["lat"])
    else:
        mapping = {"metres": pyproj.CRS(3035).to_cf(), "kilometres": RADOLAN}.get(kind, ROTATED)
        crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **mapping})
        to_grid = pyproj.Transformer.from_crs(crs.source_crs or crs, crs, always_xy=True)
        step = 20_000 if crs.is_projected else 0.22
        x, y = to_grid.transform(*DRESDEN)
        x, y = x + step * columns, y + step * rows
        lon, lat = to_grid.transform(*np.meshgrid(x, y), direction="INVERSE")
        units, scale = {"metres": ("m", 1), "kilometres": ("km", 1000)}.get(kind, ("degrees", 1))
        dims = ("y", "x") if crs.is_projected else ("rlat", "rlon")
        coords = {
            dim: (dim, axis / scale, {"units": units})
            for dim, axis in zip(dims, (y, x), strict=True)
        }
        coords["crs"] = ((), np.int32(0), mapping)
        if kind == "curvilinear":
            coords = {"lat": (dims, lat), "lon": (dims, lon)}
    return xr.DataArray(np.arange(1.0, 31).reshape(5, 6), coords, dims), lon, lat


def regions():
    """Three regions with the values 10, 20 and 30. The second lies in a hole of the first."""
    outlines = [
        "POLYGON ((12 50, 15 50, 15 52, 12 52, 12 50), (13 51, 14 51, 14 51.5, 13 51.5, 13 51))",
        "POLYGON ((13.5 51, 14 51, 14 51.5, 13.5 51.5, 13.5 51))",
        "MULTIPOLYGON (((10 50, 11 50, 11 51, 10 50)), ((10 51.5, 11 51.5, 11 52, 10 51.5)))",
    ]
    coords = {"region": ["Land", "=Städtchen", r"$\x$"], "outline": ("region", outlines)}
    return xr.DataArray([10.0, 20, 30], coords, "region")


def change(places, members=0, years=False):
    """A result whose change of the 1-hour depth is `places`, with a range of 12 points each way.

    That of 5 minutes is 5 more. Members differ from it by seeded noise.
    """
    percent = xr.DataArray([[[5.0], [0.0]]], LEVELS) + places
    if members:
        noise = np.random.default_rng(0).normal(0, 9, (members, *percent.shape))
        labels = {"member": [f"m{number}" for number in range(members)]}
        percent = percent + xr.DataArray(noise, labels, ("member", *percent.dims))
    variables = {
        "change": (percent, "%"),
        "change_lower": (percent - 12, "%"),
        "change_upper": (percent + 12, "%"),
        "depth": (3 * np.sqrt(percent.duration) * (1 + percent / 100), "mm"),
        "future_return_period": (10 * np.exp(-percent / 25), "year"),
    }
    if years:
        progress = xr.DataArray([0, 0.5, 1], {"year": [1985, 2035, 2085]})
        for end in ("", "_lower", "_upper"):
            variables[f"yearly_change{end}"] = (
                progress * variables[f"change{end}"][0].isel(period=0, drop=True),
                "%",
            )
    result = xr.Dataset(attrs={"title": "Made up", "reference": "1971-2000", "confidence": 0.9})
    for name, (values, units) in variables.items():
        result[name] = values.drop_attrs(deep=False).assign_attrs(units=units, long_name=name)
    result = result.assign_coords(places.coords)
    return result.transpose(..., *places.dims)
