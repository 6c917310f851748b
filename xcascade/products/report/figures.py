"""The report's figures. Each is one panel, so that a narrow screen can stack them.

Legends stand outside the axes, where they cover no data.
"""

from base64 import b64encode
from collections.abc import Callable, Mapping
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from xcascade.cf.time_axis import format_duration
from xcascade.plot.figures import choose_colour, escape
from xcascade.products.design_table import format_axis_value
from xcascade.products.study.future import name_allowance

_GREY = "#555555"
_DURATION_TICKS = (5, 15, 60, 360, 1440, 4320)
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.hashsalt": "xcascade",
}


def render_image(
    draw: Callable[..., Any], *data: Any, width: float = 4, height: float = 2.9
) -> str:
    """What `draw` makes of some axes and `data`, as the address of an image that holds itself."""
    with matplotlib.style.context(["default", _STYLE]):
        figure, file = Figure((width, height), layout="constrained"), BytesIO()
        draw(figure.subplots(), *data)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(file.getvalue()).decode()}"


def draw_allowances(ax: Axes, climate: xr.Dataset) -> None:
    """Depth against duration for one return period: today, and under each allowance."""
    climate = climate.dropna("duration", subset=["present_depth"])
    durations = climate["duration"].values
    marker = "." if durations.size < 8 else None
    for number, percentile in reversed(list(enumerate(climate["percentile"].values))):
        depth = climate["allowance_depth"].sel(percentile=percentile)
        label = f"{name_allowance(percentile)} allowance"
        ax.plot(durations, depth, color=choose_colour(number), marker=marker, label=label)
    ax.plot(durations, climate["present_depth"], "--", color=_GREY, marker=marker, label="today")
    _label_durations(ax, durations.tolist())
    ax.set(ylabel="Depth (mm)", ylim=(0, None))
    ax.figure.legend(loc="outside right center")


def draw_storm(ax: Axes, blocks: Mapping[str, np.ndarray], step: int) -> None:
    """Today's storm, the first of `blocks`, as bars, and each future one as a line."""
    (_, today), *futures = blocks.items()
    edges = step * np.arange(today.size + 1)
    ax.stairs(today, edges, fill=True, color="0.8", label="today")
    for number, (label, rain) in enumerate(futures):
        ax.stairs(rain, edges, color=choose_colour(number), linewidth=1.3, label=label)
    ax.set(xlabel="Minutes from the start", ylabel=f"Rain in {format_duration(step)} (mm)")
    ax.set(xlim=(0, edges[-1]), ylim=(0, None))
    ax.grid(axis="y")
    _add_legend(ax, 3)


def draw_spread(ax: Axes, bars: Mapping[str, tuple[float, float, bool]]) -> None:
    """A bar for each source, blue if the range covers it. The first is the range itself."""
    limit = 1.08 * max(1, np.nanmax([np.abs(bar[:2]) for bar in bars.values()]))
    for row, (low, high, is_covered) in enumerate(bars.values()):
        colour = "#222222" if row == 0 else choose_colour(0 if is_covered else 3)
        ax.plot([low, high], [row, row], color=colour, linewidth=8, solid_capstyle="butt")
        if high - low < limit / 50:
            ax.plot(low, row, "o", color=colour, markersize=7)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.set_yticks(range(len(bars)), list(map(escape, bars)))
    ax.set(xlabel="% of the future depth", xlim=(-limit, limit), ylim=(len(bars) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x")


def draw_peaks(ax: Axes, audit: xr.Dataset, table: xr.DataArray) -> None:
    """The gauge's peaks at their plotting positions as dots, and today's table as lines."""
    shown = audit.isel(rank=audit["plotting_position"].values >= 0.95)
    for number, duration in enumerate(audit["duration"].values.tolist()):
        colour, row = choose_colour(number), table.sel(duration=duration).dropna("return_period")
        ax.plot(row["return_period"], row, color=colour, label=format_duration(duration))
        peaks = shown["peak_depth"].sel(duration=duration)
        ax.plot(shown["plotting_position"], peaks, "o", color=colour, markersize=3)
    ax.set(xscale="log", yscale="log", xlabel="Return period (years)", ylabel="Depth (mm)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    ax.grid()
    _add_legend(ax, 5)


def draw_completeness(ax: Axes, completeness: xr.DataArray) -> None:
    """A bar for each year: the share of it that was measured and kept."""
    ax.bar(completeness["year"], 100 * completeness, color=choose_colour(0))
    ax.set(ylabel="Measured (%)", ylim=(0, 100))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.01)
    ax.grid(axis="y")


def draw_agreement(ax: Axes, depths: xr.Dataset, observed: str) -> None:
    """The depths that were observed as dots, and the cascade's as lines."""
    for number, years in enumerate(depths["return_period"].values):
        curve, colour = depths.sel(return_period=years).dropna("duration"), choose_colour(number)
        label = format_axis_value("return_period", round(years, 1))
        ax.plot(curve["duration"], curve["simulated"], color=colour, label=label)
        ax.plot(curve["duration"], curve["observed"], "o", color=colour, markersize=4)
    ax.plot([], [], "o", color=_GREY, markersize=4, label=observed)
    ax.plot([], [], color=_GREY, label="cascade")
    _label_durations(ax, depths["duration"].values.tolist())
    ax.set(ylabel="Depth (mm)", ylim=(0, None))
    _add_legend(ax, 4)


def _label_durations(ax: Axes, durations: list[int]) -> None:
    ticks = [tick for tick in _DURATION_TICKS if durations[0] <= tick <= durations[-1]]
    ticks = ticks if len(ticks) > 1 else sorted({durations[0], durations[-1]})
    ax.set(xscale="log", xlabel="Duration")
    ax.set_xticks(ticks, [format_duration(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid()


def _add_legend(ax: Axes, columns: int) -> None:
    ax.figure.legend(loc="outside lower center", ncols=columns, columnspacing=1, handlelength=1.5)
