"""Which variable is the rain or the temperature, and what each coordinate stands for.

All is told from CF attributes and usual names, and never from dimensions: selecting one cell
turns dimensions into scalars, and the answer has to survive that.
"""

import re
from collections.abc import Hashable, Iterable
from typing import Literal

import cftime
import xarray as xr

from xcascade.cf.units import to_celsius, to_mm
from xcascade.errors import AssumptionWarning, InputError, warn

Role = Literal["lat", "lon", "x", "y", "vertical", "mapping", "time", "scenario", "run", "label"]


def _index_by_word(**words: str) -> dict[str, Role]:
    """From the words of each role, separated by spaces, to the role of each word."""
    return {word: kind for kind, text in words.items() for word in text.split()}  # type: ignore[misc]


_STANDARD_NAMES = _index_by_word(
    lat="latitude",
    lon="longitude",
    x="projection_x_coordinate grid_longitude",
    y="projection_y_coordinate grid_latitude",
    vertical="height altitude depth surface_altitude height_above_mean_sea_level air_pressure",
    time="time",
    run="realization",
)
_UNITS = _index_by_word(
    lat="degrees_north degree_north degrees_n degree_n degreesn degreen",
    lon="degrees_east degree_east degrees_e degree_e degreese degreee",
)
_COORDINATE_NAMES = _index_by_word(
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
_AXES = _index_by_word(x="x", y="y", vertical="z", time="t")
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
        return _COORDINATE_NAMES[word]
    found = (
        _STANDARD_NAMES.get(attribute_text(variable, "standard_name"))
        or _UNITS.get(units)
        or _COORDINATE_NAMES.get(word)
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


PREDICTORS = ("tas", "tasmin", "tasmax")

_VARIABLE_NAMES = {
    "pr": "pr rr tp pre prec precip precipitation prcp rain rainfall rainfall_amount rain_rate "
    "rainrate pradjust precipitation_amount total_precipitation tot_prec ppt pcp rsk rs "
    "niederschlag rainfall_rate",
    "tas": "tas t2m t2 2t tavg tmean tg temp temperature air_temperature tair t_2m tmk tasadjust "
    "tmp temperatur lufttemperatur",
    "tasmin": "tasmin tmin tn tnk mn2t t2m_min tmin_2m tasminadjust",
    "tasmax": "tasmax tmax tx txk mx2t t2m_max tmax_2m tasmaxadjust",
}
_KINDS = {name: kind for kind, names in _VARIABLE_NAMES.items() for name in names.split()}
_RAIN = re.compile(r"(lwe_)?(thickness_of_)?(precipitation|rainfall)(_flux|_amount|_rate)?")
_PEAK_IN_WORDS = re.compile(
    r"(?=.*(?:rain|precip|regen|nieder|intensi|^prh?.?max))"
    r".*(?:^prh?|(?<![a-z]))(max)(?:im[a-z]+)?(?![a-z]|.planck)"
)
_PEAK = re.compile(
    r"\b(?:\w*time\w*|t|date|day|step):\s*(?:\w+:\s*)*"
    r"(max|min|median|mode|range|variance|standard_deviation)"
)
_TIME_NAMES = ("time", "valid_time", "t", "date", "datetime", "times", "day", "timestamp")
_MOST_QUOTED = 20

Source = xr.Dataset | xr.DataArray


def identify_variable(array: xr.DataArray) -> str | None:
    """The kind of a variable: "pr", "tas", "tasmin" or "tasmax"; None if it is unknown."""
    standard, kind = attribute_text(array, "standard_name"), _KINDS.get(str(array.name).lower())
    # A single letter is rain only with units to match: "r" is also the relative humidity.
    in_mm = attribute_text(array, "units").startswith("mm")
    letter = in_mm and str(array.name).lower() in ("r", "p")
    if kind is None and (letter or _RAIN.fullmatch(standard)):
        return "pr"
    if kind == "tas" or (kind is None and standard == "air_temperature"):
        methods = attribute_text(array, "cell_methods")
        return next((f"tas{end}" for end in ("min", "max") if f"time: {end}" in methods), "tas")
    return kind


def peak_method(array: xr.DataArray) -> str | None:
    """The statistic over time, such as "maximum", that makes a variable no amount of rain."""
    named = re.fullmatch(r"pr_?\w{0,4}(max)|(mx)tpr", str(array.name).lower())
    named = named or _PEAK_IN_WORDS.match(attribute_text(array, "long_name"))
    if not (found := _PEAK.search(attribute_text(array, "cell_methods")) or named):
        return None
    word = found[1] or "max"
    return f"{word}imum" if word in ("max", "min") else word.replace("_", " ")


def _find_all(dataset: xr.Dataset, kind: str) -> list[Hashable]:
    found = [name for name, array in dataset.data_vars.items() if identify_variable(array) == kind]
    if kind == "pr":  # CORDEX gives its daily maxima the standard name of the rain.
        found = [name for name in found if not peak_method(dataset[name])] or found
    fits = to_celsius if kind != "pr" else lambda units: to_mm(units, 1)
    if any(fits(dataset[name].attrs.get("units")) for name in found):
        # A namesake in other units, such as "rs" for radiation, is something else.
        found = [
            n
            for n in found
            if n == kind
            or fits(dataset[n].attrs.get("units", ""))
            or "units" not in dataset[n].attrs
        ]
    return found


def find_candidates(dataset: xr.Dataset, kind: str) -> list[Hashable]:
    """The variables of a kind. One with the CF name itself beats all others."""
    found = _find_all(dataset, kind)
    return [kind] if kind in found else found


def _warn_of_rivals(dataset: xr.Dataset, name: Hashable, kind: str, remedy: str) -> None:
    if rivals := [other for other in _find_all(dataset, kind) if other != name]:
        cause = f"'{name}' is used, not {quote_names(rivals)}."
        warn(cause, f"To choose, pass {remedy}.", kind=AssumptionWarning)


def quote_names(names: Iterable[object]) -> str:
    """Names for a message: in quotes, and cut short if they are many or long."""
    quoted = [f"'{str(name)[:60]}'" for name in names]
    if len(quoted) > _MOST_QUOTED:
        quoted[_MOST_QUOTED:] = ["..."]
    return ", ".join(quoted) or "no variables"


def _check_type(source: object, what: str) -> None:
    if not isinstance(source, xr.Dataset | xr.DataArray):
        raise InputError(
            f"The {what} must be an xarray Dataset or DataArray, not {type(source).__name__}; "
            "open files with xcascade.read."
        )


def find_rain(source: Source, variable: str | None = None) -> xr.DataArray:
    """The rain of a Dataset, or the DataArray itself."""
    _check_type(source, "rain")
    if isinstance(source, xr.DataArray):
        return source
    found = find_candidates(source, "pr") if variable is None else [variable]
    if len(found) > 1:
        raise InputError(
            f"Several variables may be the rain: {quote_names(found)}. Pass variable=."
        )
    if not found or not isinstance(found[0], Hashable) or found[0] not in source.data_vars:
        wanted = "rain" if variable is None else f"variable '{variable}'"
        raise InputError(
            f"There is no {wanted} among {quote_names(source.data_vars)}. Name the rain with "
            "variable=, or give a file that has it."
        )
    if variable is None:
        _warn_of_rivals(source, found[0], "pr", "variable=")
    return source[found[0]]


def temperature_kinds(source: Source) -> list[str]:
    """The kinds of temperature that a Dataset holds, in the order of preference."""
    if not isinstance(source, xr.Dataset):
        return []
    return [kind for kind in PREDICTORS if find_candidates(source, kind)]


def find_temperature(source: Source, predictor: str | None) -> tuple[xr.DataArray, str | None]:
    """The variable to take `predictor` from, and its own kind if that is known."""
    _check_type(source, "temperature")
    if predictor is not None and predictor not in PREDICTORS:
        raise InputError(f"predictor={predictor!r} is not one of {quote_names(PREDICTORS)}.")
    if isinstance(source, xr.Dataset):
        kinds = temperature_kinds(source)
        if not kinds:
            raise InputError(
                f"There is no temperature among {quote_names(source.data_vars)}. Pass one as "
                f"temperature=, or name its variable '{predictor or 'tas'}'."
            )
        if predictor is None and "tas" not in kinds and len(kinds) > 1:
            raise InputError(f"Choose one of {quote_names(kinds)} with predictor=.")
        kind = predictor if predictor is not None and predictor in kinds else kinds[0]
        found = find_candidates(source, kind)
        if len(found) > 1:
            raise InputError(
                f"Several variables may be the temperature: {quote_names(found)}. Pass one of them "
                "as temperature=, or drop the others."
            )
        _warn_of_rivals(source, found[0], kind, "one as temperature=")
        source = source[found[0]]
    return source, identify_variable(source)


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M" or " since " in attribute_text(variable, "units"):
        return True
    return variable.dtype == object and any(
        isinstance(value, cftime.datetime) for value in variable.values[:1]
    )


def find_time(array: xr.DataArray, label: str) -> Hashable:
    """The name of the one-dimensional coordinate that holds the time."""
    along = {name: v for name, v in array.coords.variables.items() if v.ndim == 1}
    dated = [name for name, v in along.items() if _holds_dates(v)]
    named = [
        name
        for name, v in along.items()
        if coordinate_role(name, v) == "time" or str(name).lower() in _TIME_NAMES
    ]
    found = [name for name in dated if name in named] or dated or named
    found = [name for name in found if name in array.dims] or found
    if len(found) > 1 and "time" not in found:
        raise InputError(f"{label} has several time axes: {quote_names(found)}. Call one 'time'.")
    if not found:
        raise InputError(
            f"{label} has no time axis among its dimensions {list(array.dims)}. Give it a "
            "coordinate 'time' of dates; to keep a single day, select it with a list or a slice."
        )
    return "time" if "time" in found else found[0]
