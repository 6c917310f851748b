"""Figures of rain at a place: depth-duration-frequency curves, one split day, a whole record."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from xcascade.cf.find import coordinate_role
from xcascade.cf.series import normalise_rain
from xcascade.cf.time_axis import format_duration
from xcascade.errors import InputError
from xcascade.io.overview import Overview
from xcascade.plot.figures import (
    COLOURS,
    choose_colour,
    escape,
    finish_figure,
    list_positions,
    load_variable,
    make_panels,
    name_range,
)

_DURATION_TICKS = (5, 15, 60, 180, 720, 1440, 4320)  # minutes
_FUTURE_STYLES = ("-", "--", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)), (0, (2, 3)))
_TODAY = {"reference_depth": "reference", "present_depth": "today"}
_MOST_SAMPLES = 3
_MOST_BARS = 48
_BAR_WIDTH = 50  # characters


def plot_levels(result: Any, *, ax: Any = None) -> Figure:
    """Draw depth over duration, with a colour for each return period.

    Each period and scenario has a style of line. All other dimensions are averaged.
    """
    depth, *ends = _load_with_range(result, "depth")
    climates = [
        dim
        for dim in depth.dims
        if dim == "period" or coordinate_role(dim, depth[dim]) == "scenario"
    ]
    curves: list[tuple[str, Any, list[xr.DataArray]]] = [
        (label, ":", _load_with_range(result, name))
        for name, label in _TODAY.items()
        if isinstance(result, xr.Dataset) and name in result
    ]
    for number, at in enumerate(list_positions(depth, climates)):
        label = ", ".join(escape(depth[dim].values[i]) for dim, i in at.items())
        style = _FUTURE_STYLES[number % len(_FUTURE_STYLES)]
        curves.append((label, style, [values.isel(at) for values in (depth, *ends)]))

    figure, ((panel,),) = make_panels(ax, 1, 1, (6, 4))
    key = {}
    for number, years in enumerate(depth["return_period"].values):
        colour = choose_colour(number)
        key["1 year" if years == 1 else f"{years:g} years"] = Line2D([], [], color=colour)
        for _, style, parts in curves:
            mean, *band = (_average_by_duration(part.isel(return_period=number)) for part in parts)
            panel.plot(mean["duration"], mean, linestyle=style, marker=".", color=colour)
            if band:
                panel.fill_between(mean["duration"], *band, color=colour, alpha=0.12, linewidth=0)
    key |= {name: Line2D([], [], color="0.3", linestyle=style) for name, style, _ in curves if name}
    ticks = sorted(depth["duration"].values.tolist())
    if len(ticks) > len(_DURATION_TICKS):
        ticks = [tick for tick in _DURATION_TICKS if ticks[0] <= tick <= ticks[-1]]
    panel.set(xscale="log", xlabel="Duration (min or h)", ylabel="Depth (mm)")
    panel.set_ylim(bottom=0)
    panel.set_xticks(ticks, [format_duration(tick) for tick in ticks])
    panel.xaxis.set_minor_locator(NullLocator())
    panel.grid(color="0.9")
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    panel.legend(key.values(), key, title="Return period", fontsize="small", **beside)

    drawn: list[Hashable] = ["duration", "return_period", *climates]
    averaged = [str(dim) for dim in depth.dims if dim not in drawn and depth.sizes[dim] > 1]
    title = f"Return levels, mean over {', '.join(averaged)}" if averaged else "Return levels"
    if ends:
        title += f"; bands: {name_range(result.attrs)}" + (" of each" if averaged else "")
    return finish_figure(figure, result.attrs, ax, title)


def _load_with_range(result: Any, name: str) -> list[xr.DataArray]:
    """A variable, followed by the ends of its range if the result has them."""
    names = [name, f"{name}_lower", f"{name}_upper"]
    if not isinstance(result, xr.Dataset) or not all(end in result for end in names[1:]):
        names = [name]
    dims = ("duration", "return_period", "period")
    return [load_variable(result, variable, "return_levels", dims) for variable in names]


def _average_by_duration(depth: xr.DataArray) -> xr.DataArray:
    return depth.mean([dim for dim in depth.dims if dim != "duration"]).sortby("duration")


def plot_day(fine: Any, day: str | None = None, *, ax: Any = None) -> Figure:
    """Draw a day's amount spread evenly, and up to three samples of it. By default the wettest."""
    series = normalise_rain(fine, daily=False)
    data, axis = series.data, series.axis
    if many := [dim for dim in data.dims if data.sizes[dim] > 1 and dim not in ("time", "sample")]:
        raise InputError(f"Select one series first, such as .isel({many[0]}=0).")
    data = data.isel(sample=slice(_MOST_SAMPLES), missing_dims="ignore")
    rain, per_day = data.data.reshape(axis.size, -1), axis.steps_per_day
    dates = [
        "{:04d}-{:02d}-{:02d}".format(*date)
        for date in axis.dates_of(axis.first_day + np.arange(axis.days))
    ]
    if day is None:
        totals = np.asarray(rain[:, 0]).reshape(-1, per_day).sum(axis=1)
        number = int(np.nan_to_num(totals).argmax())
    elif str(day)[:10] in dates:
        number = dates.index(str(day)[:10])
    else:
        raise InputError(f"There is no day {day!r}; choose one from {dates[0]} to {dates[-1]}.")
    samples = np.asarray(rain[number * per_day : (number + 1) * per_day]).T
    hours = (axis.day_start + axis.step * np.arange(per_day + 1)) / 60
    figure, ((panel,),) = make_panels(ax, 1, 1, (6.5, 3.2))
    for sample, steps in enumerate(samples):
        panel.stairs(steps, hours, color=COLOURS[sample], label=f"After: sample {sample}")
    total = float(samples[0].sum())
    before = f"Before: {total:.1f} mm in a day"
    panel.stairs([total / per_day], hours[[0, -1]], color="0.6", fill=True, alpha=0.6, label=before)
    panel.set_xlabel(f"Time on {dates[number]} (h)")
    panel.set(ylabel=f"Rain (mm in {axis.step} min)", xlim=hours[[0, -1]])
    panel.set_xticks(hours[0] + np.arange(0, 25, 3))
    panel.legend(frameon=False)
    return finish_figure(figure, fine.attrs, ax, "A day before and after disaggregation")


def plot_record(overview: Overview, attrs: Mapping[Any, Any]) -> Figure:
    """Draw every day's rain with the gaps in grey, and the totals below.

    A wrong unit, a running total or a gap that was read as dry stands out in it.
    """
    figure, ((top,), (bottom,)) = make_panels(None, 2, 1, (8, 2.6))
    heading, totals = _sum_by_calendar(overview)
    days = np.arange(overview.axis.days)
    width = np.clip(400 / days.size, 0.7, 12)
    top.vlines(days, 0, overview.days, color=COLOURS[0], linewidth=width)
    if (gaps := np.isnan(overview.days)).any():
        label = "not looked at" if overview.sampled else "missing"
        edges, full_height = np.arange(days.size + 1) - 0.5, top.get_xaxis_transform()
        top.stairs(gaps, edges, fill=True, color="0.85", transform=full_height, label=label)
        top.legend(frameon=False, loc="upper right")
    ticks = np.unique(np.linspace(0, days.size - 1, 6).astype(int))
    top.set_xticks(ticks, [overview.axis.format_step(int(day)) for day in ticks])
    top.set(ylabel="Rain in a day (mm)", ylim=(0, None))
    colours = np.where(totals["gaps"] > 0.1, "0.7", COLOURS[0])
    bottom.bar(np.arange(len(totals)), totals["rain"], color=colours)
    ticks = np.arange(0, len(totals), -(-len(totals) // 8))
    bottom.set_xticks(ticks, totals.index[ticks])
    bottom.set_ylabel("Rain (mm)")
    bottom.set_title(f"{heading}; grey: over 10 % of the days absent", fontsize="medium")
    return finish_figure(figure, attrs, None, escape(overview.name))


def text_bars(overview: Overview) -> str:
    """A record's totals as a bar chart for the terminal."""
    heading, totals = _sum_by_calendar(overview)
    largest = max(totals["rain"].max(), 1e-9)
    absent = "not looked at or missing" if overview.sampled else "missing"
    lines = [f"{heading} (mm):"]
    for name, rain, gaps in totals.itertuples():
        note = f"  ({100 * gaps:.0f} % of the days {absent})" if gaps >= 0.005 else ""
        bar = f"{rain:8.1f} {'#' * round(_BAR_WIDTH * rain / largest)}{note}"
        lines.append(f"{name} {bar if gaps < 1 else f'{absent:>8}'}".rstrip())
    return "\n".join(lines)


def _sum_by_calendar(overview: Overview) -> tuple[str, pd.DataFrame]:
    """A heading, and the rain and the share of missing days by day, month or year.

    The span is the shortest whose bars fit on a screen.
    """
    years, months, days = (pd.Series(part).map("{:02d}".format) for part in overview.axis.dates())
    spans = {"day": years + "-" + months + "-" + days, "month": years + "-" + months, "year": years}
    unit = next((name for name, span in spans.items() if span.nunique() <= _MOST_BARS), "year")
    heading = f"Rain per {unit}"
    if overview.cells > 1:
        heading += ", mean of the series"
    if overview.sampled:
        heading += ", sample"
    rain = pd.Series(overview.days)
    totals = {
        "rain": rain.groupby(spans[unit]).sum(),
        "gaps": rain.isna().groupby(spans[unit]).mean(),
    }
    return heading, pd.DataFrame(totals)
