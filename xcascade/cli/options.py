"""Options that several commands share, and how their text is read."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from xcascade.errors import InputError

if TYPE_CHECKING:
    from xcascade.generators.base import Options

_ANY = "Files, folders or quoted patterns: NetCDF, Zarr, RADKLIM, DWD station files or tables."

FineRain = Annotated[list[str], Argument(metavar="RAIN...", help=f"Sub-daily rain. {_ANY}")]
DailyRain = Annotated[
    list[str],
    Argument(metavar="DAILY...", help=f"Daily (or 1, 3, 6-hourly) rain, and temperature. {_ANY}"),
]
Output = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        help="Where to write: .nc, .zarr, .csv, .tif, .gpkg, .dat (SWMM) or .dfs0 (MIKE).",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Params = Annotated[
    str, Option("--params", "-p", help="The file that `fit` wrote, or central_europe.")
]
Temperature = Annotated[
    list[str] | None, Option("--temperature", "-t", help="Temperature files; may be repeated.")
]
Predictor = Annotated[str | None, Option(help="tas, tasmin or tasmax.")]
Pool = Annotated[
    list[str] | None, Option(help="Dimensions that share one set of parameters, or 'all'.")
]
Coherent = Annotated[bool, Option("--coherent", help="Also fit how rain is coherent in space.")]
Samples = Annotated[int, Option(help="How many series to draw for each cell.")]
Seed = Annotated[int, Option(help="The same seed gives the same bits.")]
Step = Annotated[str | None, Option(help="The step to make, such as 15min.  [default: finest]")]
MaxDistance = Annotated[float, Option(help="Km that a cell may lie from the nearest parameters.")]

Durations = Annotated[
    list[str] | None,
    Option(help="Such as 5min,1h, or 'standard' for 5 min to 72 h.  [default: 5min,1h]"),
]
ReturnPeriods = Annotated[list[str] | None, Option(help="In years.  [default: 2,10]")]
Method = Annotated[str, Option(help="peaks, gumbel, gev, or koutsoyiannis for one joint curve.")]
EventsPerYear = Annotated[float, Option(help="Peaks taken for each valid year.")]
Separation = Annotated[str, Option(help="What lies between peaks: windows or dry_gap.")]
StepFactors = Annotated[
    bool, Option("--step-factors", help="Correct durations of 1 to 4 steps for fixed steps.")
]
Reference = Annotated[str, Option(help="The years to compare with.")]
Periods = Annotated[
    list[str] | None,
    Option(
        "--periods",
        "--period",
        help="NAME=YEARS; for an ensemble also NAME=+2K.  [default: near=2021-2050,far=2071-2100]",
    ),
]
Confidence = Annotated[
    str | None, Option(metavar="SHARE", help="Of the ranges; 'none' skips them.  [default: 0.9]")
]
Radius = Annotated[float | None, Option(help="Pool the cells within this many km.")]
Regions = Annotated[
    Path | None,
    Option(help="Polygons with a column 'name' (GeoJSON, GeoPackage, Shapefile), or labels (.nc)."),
]
Trend = Annotated[
    bool, Option("--trend", help="Read each period from a fit of all years against the warming.")
]
Months = Annotated[list[str] | None, Option(help="Take peaks from these months, such as 6,7,8.")]
Observed = Annotated[
    list[str] | None,
    Option(help="Observed rain and temperature to adjust the bias to; may be repeated."),
]
ObservedYears = Annotated[
    str | None, Option(help="The years in which to fit to --observed.  [default: --reference]")
]
MinYears = Annotated[float, Option(help="Refuse a period with fewer years of data.")]
Plot = Annotated[Path | None, Option(help="Also draw a picture: .png, .pdf or .svg.")]

Variable = Annotated[
    list[str] | None,
    Option(help="The name of the rain, if it cannot be told; repeat for stations."),
]
Units = Annotated[str | None, Option(help="The rain's units, if they are absent or wrong.")]
TemperatureUnits = Annotated[str | None, Option(help="The same for the temperature.")]
Stamp = Annotated[str | None, Option(help="start or end: which end of its step a stamp marks.")]
DayStart = Annotated[str | None, Option(help="When a rain day starts, such as 07:30.")]
RunningTotal = Annotated[
    bool, Option("--running-total", help="The rain is a counter; take its differences.")
]
Missing = Annotated[list[str] | None, Option(help="Further codes for gaps, such as 999.9.")]
ReadOption = Annotated[
    list[str] | None, Option(help="NAME=VALUE for xcascade.read, such as wet_only=true.")
]
Select = Annotated[
    list[str] | None,
    Option(help="NAME=VALUE, NAME=A,B or NAME=FIRST..LAST along a coordinate; may be repeated."),
]
Near = Annotated[
    list[str] | None, Option(help="LAT,LON: keep only the nearest cell; may be repeated.")
]

Workers = Annotated[
    int | None, Option(help="Run on this many local worker processes.  [default: threads]")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
TemporaryDirectory = Annotated[
    Path | None, Option(help="Where temporary data goes.  [default: Dask's or the system's]")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print size and estimated time; write nothing.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]


def listed(values: list[str] | None, default: str = "") -> list[str]:
    """The items of an option that may be repeated, separated by commas, or both."""
    return [
        item.strip() for value in values or [default] for item in value.split(",") if item.strip()
    ]


def years(text: str) -> tuple[int, int]:
    """From "1971-2000"."""
    if not (match := re.fullmatch(r"\s*(\d{1,5})\s*[-–:,]\s*(\d{1,5})\s*", text)):
        raise InputError(f"'{text}' is not a span of years; write it like 1971-2000.")
    return int(match[1]), int(match[2])


def named_periods(values: list[str] | None) -> dict[str, Any]:
    """From "far=2071-2100" or "two=+2K"; a period without a name is called by its years."""
    items = [item.rpartition("=") for item in listed(values, "near=2021-2050,far=2071-2100")]
    periods = {
        name or span: span if span[-1:] in ("K", "k") else years(span) for name, _, span in items
    }
    if len(periods) < len(items):
        raise InputError("Two periods have the same name; give each its own.")
    return periods


def month_numbers(values: list[str] | None) -> list[int] | None:
    """From "6,7,8"."""
    if not all(month.isdecimal() for month in listed(values)):
        raise InputError(f"--months {','.join(listed(values))} must be numbers, like 6,7,8.")
    return [int(month) for month in listed(values)] or None


def confidence_wanted(text: str | None) -> dict[str, float | None]:
    """The argument `confidence`, if it is given as "0.9" or "none"."""
    value = None if text is None else _value(text)
    if value is not None and not (isinstance(value, float) and 0 < value < 1):
        raise InputError(f"--confidence {text} must be a share, like 0.9, or none.")
    return {} if text is None else {"confidence": value}


def levels_wanted(durations: list[str] | None, return_periods: list[str] | None) -> dict[str, Any]:
    """The arguments `durations` and `return_periods`."""
    lengths, periods = listed(durations, "5min,1h"), listed(return_periods, "2,10")
    try:
        numbers = [float(period) for period in periods]
    except ValueError:
        raise InputError(
            f"--return-periods {','.join(periods)} must be years, like 2,10."
        ) from None
    return {
        "durations": "standard" if lengths == ["standard"] else lengths,
        "return_periods": numbers,
    }


def settings(pairs: list[str] | None) -> dict[str, Any]:
    """From NAME=VALUE, where a value is a number, true, false, a list with commas, or text."""
    found = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"'{pair}' lacks a value; write NAME=VALUE.")
        items = [_value(item) for item in text.split(",") if item]
        found[name.strip().replace("-", "_")] = tuple(items) if "," in text else _value(text)
    return found


def _value(text: str) -> Any:
    word = text.strip().lower()
    try:
        value = json.loads("null" if word == "none" else word)
    except (ValueError, RecursionError):
        return text
    return text if isinstance(value, str | list | dict) else value


def generator_options(name: str, pairs: list[str] | None) -> "Options":
    """The options object of a generator, from NAME=VALUE."""
    from dataclasses import fields

    from xcascade.generators import generator_type

    kind, given = generator_type(name).options_type, settings(pairs)
    known = [field.name for field in fields(kind)]
    if unknown := [option for option in given if option not in known]:
        raise InputError(f"'{name}' has no option '{unknown[0]}'; it has {', '.join(known)}.")
    return kind(**given)
