"""What a coordinate stands for, told from its name and attributes and never from its dimensions.

Selecting one cell turns dimensions into scalars, and the answer has to survive that.
"""

from collections.abc import Hashable
from typing import Literal

import xarray as xr

Role = Literal["lat", "lon", "x", "y", "vertical", "mapping", "time", "scenario", "run", "label"]


def _table(**words: str) -> dict[str, Role]:
    return {word: kind for kind, text in words.items() for word in text.split()}  # type: ignore[misc]


_STANDARD_NAMES = _table(
    lat="latitude",
    lon="longitude",
    x="projection_x_coordinate grid_longitude",
    y="projection_y_coordinate grid_latitude",
    vertical="height altitude depth surface_altitude height_above_mean_sea_level air_pressure",
    time="time",
    run="realization",
)
_UNITS = _table(
    lat="degrees_north degree_north degrees_n degree_n degreesn degreen",
    lon="degrees_east degree_east degrees_e degree_e degreese degreee",
)
_NAMES = _table(
    lat="lat lats latitude latitudes xlat nav_lat lat2d station_lat station_latitude",
    lon="lon lons long longitude longitudes xlong nav_lon lon2d station_lon station_longitude",
    x="x xc rlon easting west_east grid_longitude projection_x_coordinate",
    y="y yc rlat northing south_north grid_latitude projection_y_coordinate",
    vertical="z height height_2m heightaboveground alt altitude elev elevation orog lev level "
    "plev surface station_height station_altitude station_elevation",
    mapping="crs spatial_ref rotated_pole rotated_latitude_longitude",
    time="time",
    scenario="scenario scenarios scen experiment experiment_id driving_experiment rcp ssp",
    run="member members member_id realization realisation ensemble ensemble_member ens run "
    "number variant_label model model_id source_id driving_model driving_model_id gcm rcm chain "
    "simulation",
)
_AXES = _table(x="x", y="y", vertical="z", time="t")
METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
}


def attribute_text(variable: xr.Variable | xr.DataArray, name: str) -> str:
    """An attribute as lower-case text; empty if absent."""
    return str(variable.attrs.get(name, "")).strip().lower()


def is_mapping(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether the attributes describe a projection."""
    return any(key in variable.attrs for key in ("grid_mapping_name", "crs_wkt", "spatial_ref"))


def coordinate_role(name: Hashable, variable: xr.Variable | xr.DataArray) -> Role:
    """The role of a coordinate; "label" for a station name or anything else unknown."""
    word, units = str(name).lower(), attribute_text(variable, "units")
    if word in ("rlat", "rlon"):  # often given the units of true latitude and longitude
        return _NAMES[word]
    found = (
        _STANDARD_NAMES.get(attribute_text(variable, "standard_name"))
        or _UNITS.get(units)
        or _NAMES.get(word)
        or _AXES.get(attribute_text(variable, "axis"))
    )
    if found in ("lat", "lon", "x", "y") and variable.dtype.kind not in "fiu":
        return "label"
    if found in ("lat", "lon") and units in METRES:
        return "y" if found == "lat" else "x"
    if found:
        return found
    if is_mapping(variable):
        return "mapping"
    return "vertical" if "positive" in variable.attrs else "label"
