"""Rain files for EPA SWMM, in its standard user-prepared format."""

import re
import unicodedata
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr

from xcascade.cf.axes.time import TimeAxis, day_number
from xcascade.cf.roles import coordinate_role
from xcascade.cf.series import normalise_rain
from xcascade.errors import InputError, warn
from xcascade.io.writers.labels import make_distinct, provenance_line, series_labels

_MOST_GAUGES = 1000
_MOST_VALUES = 500_000_000
_LONGEST_NAME = 44
# SWMM reads 1,024 characters a line, and tells the format from the first five lines.
_LONGEST_LINE = 1000
_OF_A_RUN = re.compile(r"driving_.*|experiment(_id)?|(model|source)_id|scenario|climate_.*")
_ADJUSTED = re.compile(r"bias_(adjust|correct).*|bc_method.*")


def _ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _gauge_name(labels: list[str], keep_end: bool) -> str:
    """The longest label is cut first, so that scenario and sample stay."""
    # SWMM splits its lines at spaces and takes a semicolon for a comment.
    parts = [re.sub(r"[^\w.-]+", "_", _ascii(label)) for label in labels]
    lengths = [min(len(part), _LONGEST_NAME) for part in parts]
    while sum(lengths) + len(parts) - 1 > _LONGEST_NAME and max(lengths):
        lengths[lengths.index(max(lengths))] -= 1
    cut = [
        part[: n - n // 2] + part[len(part) - n // 2 :] if keep_end else part[:n]
        for part, n in zip(parts, lengths, strict=True)
    ]
    return "_".join(cut)[:_LONGEST_NAME] or ("gauge" if any(labels) else "pr")


def _gauge_names(cells: xr.DataArray) -> list[str]:
    labels = series_labels(cells)
    for keep_end in (False, True):
        names = [_gauge_name(own, keep_end) for own in labels]
        if make_distinct(names) == names:
            return names
    names = make_distinct([_gauge_name(own, False) for own in labels])
    warn(
        f"The labels give no distinct names of {_LONGEST_NAME} ASCII characters, so the gauges are "
        f"numbered in the order of the data: {names[0]} is {' '.join(labels[0])}."
    )
    return names


def _is_raw_run(data: xr.Dataset, axis: TimeAxis) -> bool:
    """Whether this is a climate model's rain, with nothing to say that its bias is adjusted."""
    attrs = [str(name) for own in (data, *data.data_vars.values()) for name in own.attrs]
    if data.attrs.get("xcascade_layout") == "design_storm" or any(map(_ADJUSTED.fullmatch, attrs)):
        return False
    if data.attrs.get("xcascade_generator") == "events" and "xcascade_input" not in data.attrs:
        return False  # Its years are only counted.
    return (
        any(map(_OF_A_RUN.fullmatch, attrs))
        or any(
            coordinate_role(name, own) in ("scenario", "run") for name, own in data.coords.items()
        )
        or axis.calendar not in ("standard", "proleptic_gregorian")
        or int(axis.years()[-1]) > date.today().year
    )


def write_swmm(data: xr.Dataset, path: Path, *, missing_as_dry: bool = False) -> None:
    """A gauge for each series, with a line in mm for each wet step."""
    if "time" not in data.dims:
        raise InputError(
            "A SWMM file holds series of rain; write this result as .nc, .zarr or .csv."
        )
    series = normalise_rain(data, daily=None)
    if series.cells.size > _MOST_GAUGES or series.data.size > _MOST_VALUES:
        raise InputError(
            f"A SWMM file holds at most {_MOST_GAUGES:,} series and {_MOST_VALUES:,} steps in all, "
            f"not {series.cells.size:,} and {series.data.size:,}. Select the cells and samples."
        )
    axis, values = _gregorian(series.axis), series.data.values.reshape(series.axis.size, -1)
    names = _gauge_names(series.cells)
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    within = values[known[0] : known[-1] + 1] if known.size else values
    if (gaps := np.isnan(within).sum()) and not missing_as_dry:
        raise InputError(
            f"{gaps:,} steps are missing, and SWMM would take them for dry. Select a stretch "
            "without gaps, or accept that with missing_as_dry=True (export --missing-as-dry)."
        )
    if raw := _is_raw_run(data, series.axis):
        warn(
            "This rain comes from a climate run whose bias is not adjusted. Even its future can be "
            "weaker than today's rain at a gauge, so do not size a sewer with it. Use adjust_bias "
            "before disaggregate, or take design storms from `xcascade design`."
        )
    heading = (
        f";Written by xcascade{' from synthetic data' * series.synthetic}. Rain format VOLUME, "
        f"interval {axis.step // 60}:{axis.step % 60:02d}, units MM"
        f"{'. RAW CLIMATE RUN, bias not adjusted' * raw}. {provenance_line(data.attrs)}"
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(_ascii(heading)[:_LONGEST_LINE] + "\n")
        for name, own in zip(names, values.T, strict=True):
            # SWMM refuses a gauge without any line.
            steps = np.flatnonzero(own > 0) if (own > 0).any() else np.zeros(1, int)
            days, minutes = axis.starts(steps)
            rows = zip(
                axis.dates_of(days),
                minutes.tolist(),
                np.nan_to_num(own[steps]).tolist(),
                strict=True,
            )
            file.writelines(
                f"{name} {y} {m} {d} {minute // 60} {minute % 60} {mm:.7g}\n"
                for (y, m, d), minute, mm in rows
            )


def _gregorian(axis: TimeAxis) -> TimeAxis:
    if axis.calendar in ("standard", "proleptic_gregorian", "noleap"):
        return axis
    warn(
        f"SWMM has no {axis.calendar} calendar, so the days are dated one after the other from the "
        "first. No rain is lost, but the dates drift against the seasons."
    )
    year, month, day = axis.dates_of(np.array([axis.first_day]))[0]
    first = day_number("proleptic_gregorian", year, month) + day - 1
    return replace(axis, calendar="proleptic_gregorian", first_day=first)
