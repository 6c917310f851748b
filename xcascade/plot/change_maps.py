"""Maps and dot plots of the change of extremes."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from xcascade.cf.roles import METRES, attribute_text
from xcascade.cf.space.grid import coordinate_pair, horizontal_dims
from xcascade.plot.change_charts import plot_sites
from xcascade.plot.change_layout import ChangeLayout, Position
from xcascade.plot.figures import finished, wrapped_panels

_MOST_NAMES = 40
_MOST_SITES = 4
# Without the darkest ends, on which dots and hatches would not show.
_COLOURS = ListedColormap(colormaps["BrBG"](np.linspace(0.12, 0.88, 255)))


def plot_change(result: Any, *, ax: Any = None, min_agreement: float = 0.8) -> Figure:
    """A panel for each scenario and period (rows), duration and return period (columns)."""
    layout = ChangeLayout(result)
    title = layout.title + ", median of the members" * bool(layout.runs)
    change, across = layout.change, horizontal_dims(layout.change)
    is_map = len(across) == 2 and set(across) == set(layout.places)
    is_map = is_map and min(change.sizes[dim] for dim in across) > 1
    few = not is_map and layout.place_count <= _MOST_SITES
    if ax is None and few and len(layout.columns) > (2 if layout.place_count == 1 else 5):
        title += f"; bars: {layout.range_name}" * bool(layout.ends)
        return finished(plot_sites(layout), result.attrs, True, title)
    size = np.abs((layout.median if is_map else change).values)
    size = size[np.isfinite(size)]
    limit = max(float(np.quantile(size, 0.995) if size.size > 1000 else size.max(initial=0)), 1.0)
    scale = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    height = 2.3 if is_map else 0.9 + 0.22 * min(layout.place_count, 20)
    shape = len(layout.rows), len(layout.columns)
    figure, axes = wrapped_panels(
        ax, *shape, (2.5, height), group=change.sizes["return_period"], sharex=True, sharey=True
    )
    for panel, (row, column) in zip(axes.flat, product(layout.rows, layout.columns), strict=True):
        if is_map:
            labels = _map(panel, layout, row | column, scale, min_agreement)
        else:
            labels = _dots(panel, layout, row | column, scale)
        panel.set_title(f"{layout.row_name(row)}\n{layout.column_name(column)}", fontsize="medium")
        place = panel.get_subplotspec() if ax is None else None
        if place.is_last_row() if place else panel in axes[-1]:
            panel.set_xlabel(labels[0])
        if place.is_first_col() if place else panel in axes[:, 0]:
            panel.set_ylabel(labels[1])
    label, notes = "Change (%)", []
    if is_map and layout.runs:
        notes.append(f"Hatched: under {min_agreement:.0%} of the members agree in sign.")
    if layout.ends:
        name = layout.range_name
        notes.append(f"Dotted: the {name} includes zero." if is_map else f"Bars: {name}.")
    if ax is None:
        figure.supxlabel("\n".join(notes), fontsize="small")
    else:
        label = "\n".join([label, *notes])
    extend = "both" if size.max(initial=0) > limit else "neither"
    aspect = 15 + 8 * shape[0]
    figure.colorbar(scale, ax=axes, label=label, extend=extend, shrink=0.8, aspect=aspect)
    return finished(figure, result.attrs, ax is None, title)


def _map_axes(field: xr.DataArray) -> tuple[list[xr.DataArray], list[str], float]:
    """y and x in the grid's own projection, their labels, and the aspect."""
    own = coordinate_pair(field, "y", "x")
    if own and (metres := METRES.get(attribute_text(own[1], "units"))):
        metres = 1.0 if abs(own[0]).max() > 20_000 else metres
        return [axis * metres / 1000 for axis in own], ["y (km)", "x (km)"], 1.0
    if own and (attribute_text(own[1], "units").startswith("deg") or own[1].name == "rlon"):
        return list(own), ["Rotated latitude (°)", "Rotated longitude (°)"], 1.0
    if place := coordinate_pair(field, "lat", "lon"):
        lat, lon = place
        if float(lon.max() - lon.min()) > 180 and float(((lon + 180) % 360).std()) < float(
            lon.std()
        ):
            lon = (lon + 180) % 360 - 180
        aspect = 1 / max(np.cos(np.radians(float(lat.mean()))), 0.2)
        return [lat, lon], ["Latitude (°N)", "Longitude (°E)"], aspect
    dims = horizontal_dims(field)
    return [field[dim] for dim in dims], [f"{dim} (cell)" for dim in dims], 1.0


def _map(
    ax: Axes, layout: ChangeLayout, at: Position, scale: Any, min_agreement: float
) -> list[str]:
    field = layout.median.isel(at)
    (y, x), labels, aspect = _map_axes(field)
    dims = horizontal_dims(field)
    order = {axis.dims[0]: np.argsort(axis.values) for axis in (y, x) if axis.ndim == 1}

    def grid(values: xr.DataArray) -> np.ndarray:
        return values.variable.set_dims({d: field.sizes[d] for d in dims}).isel(order).values

    def mark(cells: xr.DataArray, hatch: str) -> None:
        if cells.any():
            marks = np.ma.masked_equal(grid(cells).astype(float), 0)
            style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.2", "linewidth": 0}
            ax.pcolor(grid(x), grid(y), marks, shading="nearest", hatch=hatch, **style)

    ax.set_facecolor("0.85")
    colours = {"norm": scale.norm, "cmap": scale.cmap}
    ax.pcolormesh(grid(x), grid(y), grid(field), shading="nearest", rasterized=True, **colours)
    if layout.runs:
        own = layout.change.isel(at)
        agreeing = (np.sign(own) == np.sign(field)).sum(layout.runs)
        mark(agreeing / own.count(layout.runs) < min_agreement, "////")
    if layout.ends:
        lower, upper = (end.isel(at) for end in layout.ends)
        mark((lower <= 0) & (upper >= 0), "...")
    ax.set_aspect(aspect)
    ax.locator_params(nbins=4)
    return labels[::-1]


def _dots(ax: Axes, layout: ChangeLayout, at: Position, scale: Any) -> list[str]:
    def by_place(values: xr.DataArray) -> np.ndarray:
        return values.isel(at).transpose(*layout.places, ...).values.reshape(rows.size, -1)

    rows = np.arange(layout.place_count)
    middle = by_place(layout.median)[:, 0]
    ax.axvline(0, color="0.5", linewidth=0.8)
    if layout.runs:
        each = by_place(layout.change)
        ax.plot(each, np.broadcast_to(rows[:, None], each.shape), "|", color="0.45", markersize=7)
    ax.scatter(
        middle, rows, c=middle, norm=scale.norm, cmap=scale.cmap, edgecolors="black", s=55, zorder=3
    )
    if layout.ends:
        lower, upper = (by_place(end)[:, 0] for end in layout.ends)
        ax.hlines(rows, lower, upper, color="0.75", linewidth=3)
    ax.set_ylim(middle.size - 0.4, -0.6)
    if middle.size <= _MOST_NAMES:
        ax.set_yticks(rows, layout.place_names())
    return ["Change (%)", ", ".join(map(str, layout.places)).capitalize()]
