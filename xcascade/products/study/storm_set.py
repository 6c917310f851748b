"""The design storms of a study: which are made, and what their files are called."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import product

import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.errors import InputError
from xcascade.io.writers.text_out import make_distinct
from xcascade.products.design_table import format_axis_value
from xcascade.products.storms import design_storm
from xcascade.products.study.parts import climates, nearest
from xcascade.products.study.present import Present
from xcascade.products.study.request import Journal, Request

_USUAL_DURATION, _USUAL_PERIODS = 60, (2, 10, 30, 100)
_MOST_STORMS = 40  # for each climate
_LONGEST_LABEL = 60


@dataclass(frozen=True)
class Storm:
    """One duration and return period, in each climate that has a table."""

    duration: int
    return_period: float
    rain: dict[str, xr.Dataset]  # by climate
    files: dict[str, str]  # likewise

    @property
    def label(self) -> str:
        return f"{format_duration(self.duration)}, {format_axis_value('return_period', self.return_period)}"

    @property
    def step(self) -> int:
        return self.duration // next(iter(self.rain.values())).sizes["time"]


def planned_storms(present: Present, request: Request, journal: Journal) -> list[tuple[int, float]]:
    """Durations and return periods. Those that were asked for must be possible."""
    durations, periods = present.shown.values()
    lengths = request.storm_durations or [int(nearest(durations, _USUAL_DURATION))]
    usual = sorted({nearest(periods, years) for years in _USUAL_PERIODS})
    wanted = list(product(lengths, request.storm_return_periods or usual))
    if len(wanted) > _MOST_STORMS:
        raise InputError(f"That makes {len(wanted)} storms a climate; the limit is {_MOST_STORMS}.")
    outline, possible = present.outline(), []
    for length, years in wanted:
        try:
            _storm(outline, length, years, request)
            possible.append((length, years))
        except InputError as error:
            text = f"The storm of {format_duration(length)} and {format_axis_value('return_period', years)}"
            reason = str(error).replace(" or step=", "")
            if request.storm_durations or request.storm_return_periods:
                raise InputError(f"{text} cannot be made. {reason}") from None
            journal.left_out.append(f"{text}. {reason}")
    if possible and outline.isnull().any():
        journal.assumed.append("Storms bridge the gaps of today's table, linearly in log duration.")
    return possible


def storms_of(table: xr.Dataset, wanted: list[tuple[int, float]], request: Request) -> list[Storm]:
    depths = {"today": table["present_depth"]} | {n: own["depth"] for n, own in climates(table)}
    stems = dict(zip(depths, make_distinct([_file_label(name) for name in depths]), strict=True))
    storms = []
    for length, years in wanted:
        rain = {name: _storm(own, length, years, request) for name, own in depths.items()}
        for name, storm in rain.items():
            storm.attrs = table.attrs | storm.attrs | {"title": f"{storm.title}; {name}"}
        files = {name: f"storm_{stems[name]}_{length}min_{years:g}y.dat" for name in rain}
        storms.append(Storm(length, years, rain, files))
    return storms


def _storm(depth: xr.DataArray, length: int, years: float, request: Request) -> xr.Dataset:
    curve = depth.reset_coords(drop=True).sel(return_period=[years]).dropna("duration")
    first = depth["duration"].values[0]
    if (request.shape != "block" and first not in curve["duration"]) or not curve.size:
        raise InputError(
            f"The table has no depth for {format_duration(int(first))} at that return period."
        )
    return design_storm(
        curve, duration=length, return_period=years, shape=request.shape, peak=request.peak
    )


def _file_label(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9-]+", "_", plain).strip("_")[:_LONGEST_LABEL] or "future"
