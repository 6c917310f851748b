"""A result of `extreme_change`, sorted into what a figure's rows, columns and marks stand for.

The change at a few sites, and as box plots over many.

Maps and dot plots of the change of extremes.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xcascade.cf.durations import format_duration
from xcascade.cf.find import METRES, attribute_text, coordinate_role
from xcascade.cf.grid import coordinate_pair, horizontal_dims
from xcascade.ensemble.agreement import member_dims, summarize
from xcascade.ensemble.warming_levels import period_label
from xcascade.errors import InputError
from xcascade.plot.figures import (
    COLOURS,
    escape,
    finish_figure,
    load_variable,
    make_panels,
    make_wrapped_panels,
)

LEVELS = ("duration", "return_period")
Position = dict[Any, int]


class ChangeLayout:
    """The change with its median and range, and what each of its dimensions stands for."""

    def __init__(self, result: Any) -> None:
        self.change = change = self._read(result, "change")
        if not {"period", *LEVELS} <= set(change.dims):
            raise InputError(
                "The change has lost its period, duration or return period; keep them."
            )
        self.runs = member_dims(change)
        self.row_dims = [
            *(d for d in change.dims if coordinate_role(d, change[d]) == "scenario"),
            "period",
        ]
        self.places = [d for d in change.dims if d not in (*self.runs, *self.row_dims, *LEVELS)]
        self.place_count = int(np.prod([change.sizes[dim] for dim in self.places]))
        self.rows, self.columns = self._all(self.row_dims), self._all(LEVELS)
        self.median = median(change, self.runs)
        self.ends = self._ends(result)
        self.range_name = f"{100 * result.attrs.get('confidence', 0.9):g} % range"
        reference = result.attrs.get("reference")
        self.title = "Change of extreme rain" + (f" from {escape(reference)}" if reference else "")

    @staticmethod
    def _read(result: Any, name: str) -> xr.DataArray:
        return load_variable(result, name, "extreme_change", ("period", *LEVELS))

    def _ends(self, result: Any) -> list[xr.DataArray]:
        """Of an ensemble, the range is taken anew: a stored one may predate a selection."""
        names = ["change_lower", "change_upper"]
        if not isinstance(result, xr.Dataset) or not all(name in result for name in names):
            return []
        ends = {name: self._read(result, name) for name in names}
        if not self.runs:
            return list(ends.values())
        joint = summarize(xr.Dataset({"change": self.change, **ends}, attrs=result.attrs), ())
        return [joint["ensemble_lower"], joint["ensemble_upper"]]

    def _all(self, dims: Sequence[Hashable]) -> list[Position]:
        ranges = (range(self.change.sizes[dim]) for dim in dims)
        return [dict(zip(dims, at, strict=True)) for at in product(*ranges)]

    def scenario_name(self, row: Position) -> str:
        own = self.change.isel(row)
        return escape(", ".join(str(own[dim].item()) for dim in row if dim != "period"))

    def period_name(self, row: Position) -> str:
        own = self.change.isel(row)
        return escape(period_label(own, own["period"].item()))

    def row_name(self, row: Position) -> str:
        return ", ".join(filter(None, [self.scenario_name(row), self.period_name(row)]))

    def place_names(self) -> list[str]:
        names = product(*(_names(self.median, dim) for dim in self.places))
        return [escape(", ".join(name)) for name in names]

    def column_name(self, column: Position) -> str:
        own = self.change.isel(column)
        return f"{format_duration(int(own['duration']))}, {float(own['return_period']):g} years"


def median(values: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """NaN where all are, without NumPy's warning about it."""
    known = values.notnull().any(dims)
    return values.where(known, 0).median(dims).where(known) if dims else values


def _names(values: xr.DataArray, dim: Any) -> list[str]:
    texts = [c for c in values.coords.values() if c.dims == (dim,) and c.dtype.kind in "OUT"]
    labels = (texts or [values[dim]])[0].values
    return [f"{label:.5g}" if labels.dtype.kind == "f" else str(label) for label in labels]


_MOST_TICKS = 8


def plot_sites(layout: ChangeLayout) -> Figure:
    """A panel for each site and return period: the change over duration, by scenario and period."""
    lengths, years = (layout.change[dim].values for dim in ("duration", "return_period"))
    order, slots = np.argsort(lengths), np.arange(lengths.size)
    figure, axes = make_wrapped_panels(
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
    figure, axes = make_panels(ax, *shape, (3.2, 2.4), sharey=True)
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
    return finish_figure(figure, result.attrs, ax, f"{layout.title}; whiskers 5 to 95 %")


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
        return finish_figure(plot_sites(layout), result.attrs, None, title)
    size = np.abs((layout.median if is_map else change).values)
    size = size[np.isfinite(size)]
    limit = max(float(np.quantile(size, 0.995) if size.size > 1000 else size.max(initial=0)), 1.0)
    scale = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    height = 2.3 if is_map else 0.9 + 0.22 * min(layout.place_count, 20)
    shape = len(layout.rows), len(layout.columns)
    figure, axes = make_wrapped_panels(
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
    return finish_figure(figure, result.attrs, ax, title)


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
