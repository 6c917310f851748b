"""What the attributes of a variable say about the interval that its values cover."""

import re

import xarray as xr

from xcascade.cf.assumptions import note_assumption
from xcascade.cf.axes.durations import format_duration
from xcascade.cf.axes.time import DAY
from xcascade.cf.find import Source, peak_method
from xcascade.cf.roles import attribute_text
from xcascade.cf.units import is_rate
from xcascade.errors import InputError, warn

_OVER_TIME = r"\w*time\w*:\s*(\w+:\s*)*"


def refuse_peaks(array: xr.DataArray, label: str) -> None:
    if method := peak_method(array):
        raise InputError(
            f"{label} is a {method} over time, by its name or cell_methods, and no amount of "
            "rain. Give the total or the mean rate, such as 'pr'."
        )


def is_ecmwf(source: Source, array: xr.DataArray) -> bool:
    """Whether this is rain as ECMWF hands it out, such as ERA5's, stamped at its end."""
    centre = str([v.attrs.get(key) for v in (source, array) for key in ("GRIB_centre", "history")])
    named = array.name == "tp" and attribute_text(array, "units") == "m"
    theirs = "ecmf" in centre or "grib_to_netcdf" in centre
    total = attribute_text(array, "long_name") == "total precipitation"
    if attribute_text(array, "GRIB_stepType") in ("accum", "avg"):
        return theirs or named or total or attribute_text(array, "GRIB_shortName") == "tp"
    return named and (theirs or total)


def ecmwf_stamp(
    array: xr.DataArray, label: str, step: int, *, units: str | None, stamp: str | None
) -> str | None:
    """The end that the stamps of amounts without bounds mark. `units` and `stamp` are hints.

    ERA5 holds the rain of the hour before each stamp, whichever hours were downloaded.
    """
    methods = attribute_text(array, "cell_methods")
    if step > 60 and units is None and not is_rate(array.attrs.get("units")):
        own = array.attrs.get("units", "m")
        if re.search(f"{_OVER_TIME}sum", methods):
            return stamp
        if re.search(f"{_OVER_TIME}mean", methods):
            raise InputError(
                f"{label} is a mean of hourly depths, not the sum of {format_duration(step)}. Pass "
                f"units='{own}/h'."
            )
        if step < DAY:
            raise InputError(
                f"{label} has a value every {format_duration(step)}, but ERA5 gives the rain of one hour, "
                "so the hours between are missing. Download all 24 hours. If these are sums over "
                f"{format_duration(step)}, pass units='{own}'; for ERA5-Land's running totals, read with "
                "running_total=True."
            )
        if stamp is None:
            warn(
                f"{label} is daily rain from ECMWF, and is taken as the sum over its date; pass "
                "stamp='start' to say so. ERA5-Land's total at 00:00 is that of the day before: "
                f"pass stamp='end'. For a mean of hours pass units='{own}/h'."
            )
    if stamp is None and step <= 60:
        note_assumption(f"{label} is from ECMWF, whose stamps mark the end of their step.")
        return "end"
    return stamp
