"""Series and design storms in the rain files of sewer models: EPA SWMM and DHI's MIKE.

Both get millimetres per step. SWMM stamps a step with its start, as xcascade does. MIKE stamps it
with its end.
"""

import re
import shutil
import tempfile
import unicodedata
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.series import normalise_rain
from xcascade.cf.time_axis import TimeAxis, day_number
from xcascade.errors import (
    AssumptionWarning,
    IncompleteDataWarning,
    InputError,
    ModelBiasWarning,
    require,
    warn,
)
from xcascade.io.writers.files import hidden_folder, probe_for_room
from xcascade.io.writers.text_out import label_series, make_distinct, provenance_line

_MOST_GAUGES = 1000
_MOST_SWMM_VALUES = 500_000_000
_MOST_MIKE_VALUES = 100_000_000  # mikeio copies them several times, as 8-byte numbers
_LONGEST_NAME = 44
# SWMM reads 1,024 characters a line, and tells the format from the first five lines.
_LONGEST_HEADING = 1000

_GREGORIAN = ("standard", "proleptic_gregorian")
_ATTRIBUTE_OF_A_RUN = re.compile(
    r"driving_.*|experiment(_id)?|(model|source)_id|scenario|climate_.*"
)
_ATTRIBUTE_OF_ADJUSTMENT = re.compile(r"bias_(adjust|correct).*|bc_method.*")


@dataclass(frozen=True)
class _Gauges:
    """Rain as a sewer model takes it: named series with real dates."""

    names: list[str]
    axis: TimeAxis
    rain: np.ndarray  # mm over (step, gauge), for whole days
    recorded: slice  # from the first to the last step with a value; a storm is no whole day
    heading: str

    @property
    def missing_steps(self) -> int:
        return int(np.isnan(self.rain[self.recorded]).sum())


def write_swmm(data: xr.Dataset, path: Path, *, missing_as_dry: bool = False) -> None:
    """Write SWMM's "standard user-prepared" rain file, which has a line for each wet step."""
    gauges = _prepare_gauges(data, "SWMM", _MOST_SWMM_VALUES, "Rain format VOLUME, ")
    if gauges.missing_steps and not missing_as_dry:
        raise InputError(
            f"{gauges.missing_steps:,} steps are missing, and SWMM would take them for dry. Select "
            "a stretch without gaps, or accept that with missing_as_dry=True."
        )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f";{gauges.heading}\n")
        for name, rain in zip(gauges.names, gauges.rain.T, strict=True):
            # SWMM refuses a gauge without any line.
            steps = np.flatnonzero(rain > 0) if (rain > 0).any() else np.zeros(1, int)
            days, minutes = gauges.axis.starts(steps)
            depths = np.nan_to_num(rain[steps]).tolist()
            rows = zip(gauges.axis.dates_of(days), minutes.tolist(), depths, strict=True)
            file.writelines(
                f"{name} {year} {month} {day} {minute // 60} {minute % 60} {mm:.7g}\n"
                for (year, month, day), minute, mm in rows
            )


def write_dfs0(data: xr.Dataset, path: Path, *, missing_as_dry: bool = False) -> None:
    """Write a MIKE time series with an item of type Rainfall, step accumulated, for each gauge.

    Such an item holds the rain since the stamp before. The file therefore begins with a zero at
    the start of the first step.
    """
    mikeio = require("mikeio", extra="mike")
    gauges = _prepare_gauges(data, "MIKE", _MOST_MIKE_VALUES, "Step accumulated, ")
    start, rain = _fill_leap_days(gauges)
    if missing_as_dry:
        rain = np.nan_to_num(rain)
    elif gauges.missing_steps:
        warn(
            f"{gauges.missing_steps:,} steps are missing, and are written as MIKE's delete value.",
            "Fill them before a simulation, or write them as 0 with missing_as_dry=True.",
            kind=IncompleteDataWarning,
            advice="Fill them before a simulation.",
        )
    stamps = pd.date_range(start, periods=len(rain) + 1, freq=f"{gauges.axis.step}min", unit="s")
    rainfall = mikeio.EUMType.Rainfall, mikeio.EUMUnit.millimeter, "StepAccumulated"
    items = [
        mikeio.DataArray(
            np.insert(depths, 0, 0), time=stamps, item=mikeio.ItemInfo(name, *rainfall)
        )
        for name, depths in zip(gauges.names, rain.T, strict=True)
    ]
    # DHI's library opens only paths in ASCII, and does not report a full disk.
    with ExitStack() as stack:
        file = path.with_suffix(".dfs0")
        if not str(file).isascii():
            temporary = Path(tempfile.gettempdir(), "rain.dfs0")
            file = stack.enter_context(hidden_folder(temporary.parent, temporary)) / temporary.name
        mikeio.Dataset(items).to_dfs(file, title=gauges.heading)
        probe_for_room(file)
        path.touch()
        shutil.copymode(path, file)  # The library lets everybody write to its files.
        shutil.move(file, path)


def _fill_leap_days(gauges: _Gauges) -> tuple[np.datetime64, np.ndarray]:
    """The start of the recorded steps, and their rain. An absent 29 February becomes a dry day."""
    axis = gauges.axis
    dates = axis.dates_of(axis.first_day + np.arange(axis.days))
    days = np.array([day_number("proleptic_gregorian", *ymd) for ymd in dates])
    first_steps = (days - days[0]) * axis.steps_per_day
    steps = np.add.outer(first_steps, np.arange(axis.steps_per_day)).ravel()[gauges.recorded]
    rain = np.zeros((steps[-1] - steps[0] + 1, len(gauges.names)), np.float32)
    rain[steps - steps[0]] = gauges.rain[gauges.recorded]
    minutes = int(axis.day_start + steps[0] * axis.step)
    return np.datetime64(int(days[0]), "D") + np.timedelta64(60 * minutes, "s"), rain


def _prepare_gauges(data: xr.Dataset, model: str, most_values: int, rain_format: str) -> _Gauges:
    """Check that `data` suits the sewer model, and load it."""
    series = normalise_rain(data, daily=None)
    if series.cells.size > _MOST_GAUGES or series.data.size > most_values:
        raise InputError(
            f"A {model} file holds at most {_MOST_GAUGES:,} series and {most_values:,} steps in "
            f"all, not {series.cells.size:,} and {series.data.size:,}. Select cells and samples."
        )
    axis = _with_real_dates(series.axis, model)
    rain = series.data.values.reshape(axis.size, -1)
    known = np.flatnonzero(~np.isnan(rain).all(axis=1))
    recorded = slice(known[0], known[-1] + 1) if known.size else slice(None)
    sentences = [
        "Written by xcascade from synthetic data" if series.synthetic else "Written by xcascade",
        f"{rain_format}interval {axis.step // 60}:{axis.step % 60:02d}, units MM",
    ]
    if _is_raw_run(data, series.axis):
        sentences.append("RAW CLIMATE RUN, bias not adjusted")
        warn(
            "This rain comes from a climate run whose bias is not adjusted. Even its future can be "
            "weaker than today's rain at a gauge, so do not size a sewer with it.",
            "Use apply_change or adjust_bias before disaggregate, or take the storms of design.",
            kind=ModelBiasWarning,
        )
    heading = _to_ascii(". ".join([*sentences, provenance_line(data.attrs)]))
    return _Gauges(_name_gauges(series.cells), axis, rain, recorded, heading[:_LONGEST_HEADING])


def _with_real_dates(axis: TimeAxis, model: str) -> TimeAxis:
    """An axis whose every date exists. Without leap years it stays, and 29 February is dry."""
    if axis.calendar in (*_GREGORIAN, "noleap"):
        return axis
    warn(
        f"{model} has no {axis.calendar} calendar, so the days are dated one after the other from "
        "the first. No rain is lost, but the dates drift against the seasons.",
        kind=AssumptionWarning,
    )
    year, month, day = axis.dates_of(np.array([axis.first_day]))[0]
    first_day = day_number("proleptic_gregorian", year, month) + day - 1
    return replace(axis, calendar="proleptic_gregorian", first_day=first_day)


def _is_raw_run(data: xr.Dataset, axis: TimeAxis) -> bool:
    """Whether this is a climate model's rain, with nothing to say that its bias is adjusted."""
    attributes = [str(name) for holder in (data, *data.data_vars.values()) for name in holder.attrs]
    if data.attrs.get("xcascade_layout") == "design_storm":
        return False
    if any(map(_ATTRIBUTE_OF_ADJUSTMENT.fullmatch, attributes)):
        return False
    if data.attrs.get("xcascade_generator") == "events" and "xcascade_input" not in data.attrs:
        return False  # Generated without daily input, so its years are only counted.
    roles = {coordinate_role(name, coordinate) for name, coordinate in data.coords.items()}
    return (
        any(map(_ATTRIBUTE_OF_A_RUN.fullmatch, attributes))
        or bool(roles & {"scenario", "run"})
        or axis.calendar not in _GREGORIAN
        or int(axis.years()[-1]) > date.today().year
    )


def _name_gauges(cells: xr.DataArray) -> list[str]:
    """A distinct name for each series, short and in ASCII."""
    labels = label_series(cells)
    for keep_end in (False, True):
        names = [_name_gauge(gauge_labels, keep_end) for gauge_labels in labels]
        if make_distinct(names) == names:
            return names
    names = make_distinct([_name_gauge(gauge_labels, False) for gauge_labels in labels])
    warn(
        f"The labels give no distinct names of {_LONGEST_NAME} ASCII characters, so the gauges are "
        f"numbered in the order of the data: {names[0]} is {' '.join(labels[0])}.",
        kind=AssumptionWarning,
    )
    return names


def _name_gauge(labels: list[str], keep_end: bool) -> str:
    """Join the labels. The longest is cut first, so that scenario and sample stay.

    With `keep_end`, a label loses its middle instead of its end.
    """
    # SWMM splits its lines at spaces and takes a semicolon for a comment.
    parts = [re.sub(r"[^\w.-]+", "_", _to_ascii(label)) for label in labels]
    lengths = [min(len(part), _LONGEST_NAME) for part in parts]
    while sum(lengths) + len(parts) - 1 > _LONGEST_NAME and max(lengths):
        lengths[lengths.index(max(lengths))] -= 1
    shortened = []
    for part, length in zip(parts, lengths, strict=True):
        tail = length // 2 if keep_end else 0
        shortened.append(part[: length - tail] + part[len(part) - tail :])
    return "_".join(shortened)[:_LONGEST_NAME] or ("gauge" if any(labels) else "pr")


def _to_ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
