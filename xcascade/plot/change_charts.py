"""The change at a few sites, and as box plots over many."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xcascade.cf.axes.durations import format_duration
from xcascade.plot.change_layout import ChangeLayout
from xcascade.plot.figures import COLOURS, finished, panels, wrapped_panels

_MOST_TICKS = 8


def plot_sites(layout: ChangeLayout) -> Figure:
    """A panel for each site and return period: the change over duration, by scenario and period."""
    lengths, years = (layout.change[dim].values for dim in ("duration", "return_period"))
    order, slots = np.argsort(lengths), np.arange(lengths.size)
    figure, axes = wrapped_panels(
        None, layout.place_count, years.size, (3.6, 3.0), widest=3, sharey=True
    )
    figure.set_size_inches(np.maximum(figure.get_size_inches() + np.array([0, 0.5]), [7, 0]))

    def curve(values: xr.DataArray, at: dict[Any, int], site: int) -> np.ndarray:
        by_site = values.isel(at).transpose(*layout.places, "duration").values
        return by_site.reshape(-1, lengths.size)[site, order]

    sites = [f"{name}, " * (layout.place_count > 1) for name in layout.place_names()]
    for (i, j), panel in np.ndenumerate(axes):
        for number, row in enumerate(layout.rows):
            at, colour = row | {"return_period": j}, COLOURS[number % len(COLOURS)]
            x = slots + 0.6 * ((number + 0.5) / len(layout.rows) - 0.5)
            panel.plot(x, curve(layout.median, at, i), "o", color=colour, markersize=4)
            if layout.ends:
                panel.vlines(
                    x, *(curve(end, at, i) for end in layout.ends), color=colour, alpha=0.5
                )
        panel.axhline(0, color="0.5", linewidth=0.8)
        ticks = slots[:: -(-slots.size // _MOST_TICKS)]
        names = [format_duration(int(length)) for length in lengths[order][ticks]]
        panel.set_xticks(ticks, names, rotation=45 * (ticks.size > 4))
        panel.set(title=f"{sites[i]}{years[j]:g} years", xlabel="Duration (min or h)")
        panel.grid(axis="y", color="0.9")
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel("Change (%)")
    lines = axes[0, 0].lines[: len(layout.rows)]
    names = [layout.row_name(row) for row in layout.rows]
    figure.legend(
        lines, names, loc="outside lower center", ncols=3 + (len(lines) == 4), frameon=False
    )
    return figure


def plot_change_boxes(result: Any, *, ax: Any = None) -> Figure:
    """A panel for each duration and return period; each box holds all cells and members."""
    layout = ChangeLayout(result)
    shape = layout.change.sizes["duration"], layout.change.sizes["return_period"]
    figure, axes = panels(ax, *shape, (3.2, 2.4), sharey=True)
    periods = layout.change.sizes["period"]
    groups = len(layout.rows) // periods
    for panel, column in zip(axes.flat, layout.columns, strict=True):
        for number, row in enumerate(layout.rows):
            values = layout.change.isel(row | column).values.ravel()
            group, period = divmod(number, periods)
            panel.boxplot(
                values[np.isfinite(values)],
                positions=[period + 0.8 * (group + 0.5) / groups - 0.4],
                widths=0.6 / groups,
                whis=(5, 95),
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": COLOURS[group % len(COLOURS)]},
                medianprops={"color": "black"},
            )
        panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set_xticks(
            range(periods), [layout.period_name({"period": p}) for p in range(periods)]
        )
        panel.set(title=layout.column_name(column), xlim=(-0.5, periods - 0.5))
    for panel in axes[:, 0]:
        panel.set_ylabel("Change (%)")
    for panel in axes[-1]:
        panel.set_xlabel("Period (years)")
    if len(layout.row_dims) > 1:
        names = [layout.scenario_name(row) for row in layout.rows[::periods]]
        patches = [Patch(color=COLOURS[i % len(COLOURS)]) for i in range(groups)]
        axes[0, 0].legend(patches, names, frameon=False)
    return finished(figure, result.attrs, ax is None, f"{layout.title}; whiskers 5 to 95 %")
