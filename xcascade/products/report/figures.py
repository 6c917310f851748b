"""The report's figures. Each is one panel, so that a narrow screen can stack them."""

from base64 import b64encode
from collections.abc import Callable, Mapping
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from xcascade.cf.durations import format_duration
from xcascade.plot.figures import COLOURS
from xcascade.products.design_table import format_axis_value

TODAY = "#555555"
_TICKS = (5, 15, 60, 360, 1440, 4320)
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "svg.hashsalt": "xcascade",
}


def image(draw: Callable[..., None], *data: Any, height: float = 2.9) -> str:
    """What `draw` makes of `data`, as the address of an image that holds itself."""
    with matplotlib.style.context(["default", _STYLE]):
        figure, file = Figure((4, height), layout="constrained"), BytesIO()
        draw(figure.subplots(), *data)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{b64encode(file.getvalue()).decode()}"


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def curves(ax: Axes, climate: xr.Dataset, limits: tuple[float, float]) -> None:
    """Today's and the future's depths with their range, a colour for each return period."""
    for number, years in enumerate(climate["return_period"].values):
        own = climate.sel(return_period=years).dropna("duration", subset=["depth"])
        tint, lengths = colour(number), own["duration"].values
        marker = "." if lengths.size < 8 else None
        ends = own["depth_lower"], own["depth_upper"]
        if lengths.size > 1:
            ax.fill_between(lengths, *ends, color=tint, alpha=0.15, linewidth=0)
        else:
            ax.vlines(lengths, *ends, color=tint, alpha=0.3, linewidth=5)
        ax.plot(lengths, own["present_depth"], "--", color=tint, lw=1, marker=marker, mfc="w")
        label = format_axis_value("return_period", round(years, 1))
        ax.plot(lengths, own["depth"], color=tint, marker=marker, label=label)
    ax.plot([], [], color=TODAY, label="future, with range")
    ax.plot([], [], "--", color=TODAY, lw=1, label="today")
    _durations(ax, climate["duration"].values.tolist())
    ax.set(ylabel="Depth (mm)", yscale="log", ylim=(limits[0] / 1.05, limits[1] * 1.05))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.legend(loc="lower right", fontsize=8)


def storm(ax: Axes, blocks: list[np.ndarray], step: int) -> None:
    """Today's storm as bars, and each future one as a line."""
    today, *futures = blocks
    edges = step * np.arange(today.size + 1)
    ax.stairs(today, edges, fill=True, color="0.8")
    for number, own in enumerate(futures):
        ax.stairs(own, edges, color=colour(number), linewidth=1.3)
    ax.set(xlabel="Minutes from the start", ylabel=f"Rain in {format_duration(step)} (mm)")
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1.08 * np.max(blocks)))
    ax.grid(axis="y")


def spread(ax: Axes, bars: Mapping[str, tuple[float, float, bool]], limit: float) -> None:
    """A bar for each source: dark if the range covers it. The first is the range itself."""
    for row, (low, high, covered) in enumerate(bars.values()):
        tint = "#222222" if not row else COLOURS[0] if covered else COLOURS[3]
        ax.plot([low, high], [row, row], color=tint, linewidth=8, solid_capstyle="butt")
        if high - low < limit / 50:
            ax.plot(low, row, "o", color=tint, markersize=7)
    ax.axvline(0, color=TODAY, linewidth=0.8)
    ax.set_yticks(range(len(bars)), list(bars))
    ax.set(xlabel="% of the future depth", xlim=(-limit, limit), ylim=(len(bars) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x")


def agreement(ax: Axes, depths: xr.Dataset, observed: str) -> None:
    """The depths that were observed as dots, and the cascade's as lines."""
    for number, years in enumerate(depths["return_period"].values):
        own = depths.sel(return_period=years).dropna("duration")
        label = format_axis_value("return_period", round(years, 1))
        ax.plot(own["duration"], own["simulated"], color=colour(number), label=label)
        ax.plot(own["duration"], own["observed"], "o", color=colour(number), markersize=4)
    ax.plot([], [], "o", color=TODAY, markersize=4, label=observed)
    ax.plot([], [], color=TODAY, label="cascade")
    _durations(ax, depths["duration"].values.tolist())
    ax.set_ylabel("Depth (mm)")
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", fontsize=8)


def _durations(ax: Axes, lengths: list[int]) -> None:
    ticks = [tick for tick in _TICKS if lengths[0] <= tick <= lengths[-1]]
    ticks = ticks if len(ticks) > 1 else sorted({lengths[0], lengths[-1]})
    ax.set(xscale="log", xlabel="Duration")
    ax.set_xticks(ticks, [format_duration(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid()
