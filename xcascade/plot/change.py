"""The change of extreme rain as maps, as dots for stations, and as box plots.

Each figure takes an ensemble's statistics anew from the members that it is given, through the same
function as the printed tables and the files. So they agree after any selection.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xcascade.cf.find import coordinate_role
from xcascade.cf.time_axis import format_duration
from xcascade.ensemble.agreement import CLASSES, member_dims, refresh_statistics, summarize
from xcascade.ensemble.warming_levels import period_label
from xcascade.errors import InputError
from xcascade.plot import maps
from xcascade.plot.figures import (
    COLOURS,
    Position,
    choose_colour,
    escape,
    finish_figure,
    list_positions,
    load_variable,
    make_panels,
    make_wrapped_panels,
    name_level,
    name_places,
    name_range,
    take_median,
)

_LEVELS = ("duration", "return_period")
_STATISTICS = {"change_median", "agreement", "robustness"}
_STATISTICS |= {"ensemble_lower", "ensemble_upper", "climate_lower", "climate_upper"}
_AR6_AGREEMENT = 0.8
_NO_ROBUST_CHANGE = CLASSES.index("no change or no robust change")
_CLASS_COLOURS = ("#F0E9D2", COLOURS[0], COLOURS[1])  # in the order of `CLASSES`
_QUANTITIES = {
    "change": "Change",
    "change_median": "Change",
    "depth": "Future depth",
    "reference_depth": "Depth in the reference period",
    "future_return_period": "Future return period",
    "future_return_period_median": "Future return period",
    "robustness": "Class of the change in IPCC AR6",
}

_MOST_SITES = 4  # with a chart over duration each
_MOST_NAMES = 40  # of stations, along an axis
_MOST_TICKS = 8


@dataclass(frozen=True)
class _Range:
    """A range that is drawn as a bar."""

    name: str
    lower: xr.DataArray
    upper: xr.DataArray


class ChangeLayout:
    """One variable of a result, and what its dimensions stand for in a figure.

    Attributes:
        values: The variable, with its members.
        median: Its median over the members; of a single run, the values again.
        rows: The position of each row of panels, along scenario and period.
        columns: The position of each column, along duration and return period.
        places: The dimensions that are left: those of cells, stations or regions.
    """

    def __init__(self, result: Any, variable: str = "change") -> None:
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "unnamed").assign_attrs(result.attrs)
        self.result = _load_for_figure(result, variable)
        if variable == "change" and variable not in self.result and "change_median" in self.result:
            variable = "change_median"
        self.variable, self.values = variable, self._load(variable)
        if variable == "change" and not {"period", *_LEVELS} <= set(self.values.dims):
            raise InputError(
                "The change has lost its period, duration or return period; keep them."
            )
        dims = self.values.dims
        self.runs = member_dims(self.values)
        self.scenarios = [dim for dim in dims if coordinate_role(dim, result[dim]) == "scenario"]
        row_dims = [dim for dim in (*self.scenarios, "period") if dim in dims]
        column_dims = [dim for dim in _LEVELS if dim in dims]
        self.rows = list_positions(self.values, row_dims)
        self.columns = list_positions(self.values, column_dims)
        self.places = [dim for dim in dims if dim not in (*self.runs, *row_dims, *column_dims)]
        self.place_count = int(np.prod([self.values.sizes[dim] for dim in self.places]))
        if self.runs and f"{variable}_median" in self.result:
            self.median = self._load(f"{variable}_median")
        else:
            self.median = take_median(self.values, self.runs)

    def _load(self, name: str) -> xr.DataArray:
        """The variable with the dimensions that a selection made scalars, if it depends on them."""
        dims: tuple[str, ...] = ("period", *_LEVELS)
        if name.startswith("reference_depth"):
            dims = _LEVELS
        elif name in ("warming", "too_warm"):
            dims = ("period",)
        return load_variable(self.result, name, "extreme_change", dims)

    @property
    def is_change(self) -> bool:
        return self.variable in ("change", "change_median")

    @property
    def quantity(self) -> str:
        """What is shown, in words."""
        described = str(self.values.attrs.get("long_name", self.variable))
        return _QUANTITIES.get(self.variable, escape(described[:1].upper() + described[1:]))

    @property
    def label(self) -> str:
        """The quantity with its unit."""
        units = "%" if self.is_change else str(self.values.attrs.get("units", "1"))
        units = {"% K-1": "% per K", "year": "years"}.get(units, units)
        return self.quantity if units == "1" else f"{self.quantity} ({escape(units)})"

    @property
    def title(self) -> str:
        if not self.is_change:
            return self.quantity
        reference = self.result.attrs.get("reference")
        return "Change of extreme rain" + (f" from {escape(reference)}" if reference else "")

    def find_ranges(self) -> list[_Range]:
        """The ranges of the median: of a single run one, of an ensemble the wider one first."""
        share = name_range(self.result.attrs)
        if self.is_change and "ensemble_lower" in self.result:
            names = {
                "ensemble": f"{share} of one more run",
                "climate": f"{share} of the climate's change",
            }
        else:
            names = {} if self.runs else {self.variable: share}
        return [
            _Range(name, self._load(f"{stem}_lower"), self._load(f"{stem}_upper"))
            for stem, name in names.items()
            if f"{stem}_lower" in self.result and f"{stem}_upper" in self.result
        ]

    def find_doubtful(self, min_agreement: float) -> tuple[xr.DataArray | None, str]:
        """Where the change may be chance, and a note that says by which rule."""
        if not self.variable.startswith(("change", "future_return_period")):
            return None, ""
        few_agree = f"under {100 * min_agreement:g} % of the runs agree in sign"
        if "robustness" in self.result and "agreement" in self.result:
            robustness = self._load("robustness")
            is_robust = robustness > _NO_ROBUST_CHANGE
            doubtful = ~(is_robust & (self._load("agreement") >= min_agreement))
            note = "no robust change, as IPCC AR6 defines it"
            if min_agreement != _AR6_AGREEMENT:
                note = f"most runs change within their variability, or {few_agree}"
        elif "agreement" in self.result:
            doubtful, note = ~(self._load("agreement") >= min_agreement), few_agree
        elif "change_lower" in self.result and "change_upper" in self.result:
            doubtful = ~((self._load("change_lower") > 0) | (self._load("change_upper") < 0))
            note = f"the {name_range(self.result.attrs)} of the change includes zero"
        else:
            return None, ""
        return doubtful & self.median.notnull(), f"Hatched: {note}."

    def name_scenario(self, row: Position) -> str:
        coords = self.values.isel(row).coords  # also that of a scenario which has been selected
        names = [name for name in coords if coordinate_role(name, coords[name]) == "scenario"]
        return escape(
            ", ".join(str(coords[name].item()) for name in names if not coords[name].ndim)
        )

    def name_period(self, row: Position) -> str:
        if "period" not in row:
            return ""
        selected = self.values.isel(row)
        return escape(period_label(selected, selected["period"].item()))

    def name_row(self, row: Position) -> str:
        return ", ".join(filter(None, [self.name_scenario(row), self.name_period(row)]))

    def name_column(self, column: Position) -> str:
        return name_level(self.values.isel(column)) if len(column) == len(_LEVELS) else ""


def _load_for_figure(result: xr.Dataset, variable: str) -> xr.Dataset:
    """What the figure needs, in memory, with the statistics of the members that are there."""
    if not isinstance(variable, str):
        raise InputError(f"variable={variable!r} must be the name of one variable, like 'depth'.")
    lone_members = [dim for dim in member_dims(result) if result.sizes[dim] == 1]
    result = refresh_statistics(result.squeeze(lone_members))
    if "change" in result and member_dims(result["change"]) and not set(result) >= _STATISTICS:
        summary = summarize(result, ())
        result = result.assign({name: summary[name] for name in summary if name not in result})
    if variable != "change" and (variable not in result or "year" in result[variable].dims):
        names = ", ".join(str(name) for name in result if "year" not in result[name].dims)
        raise InputError(f"There is no variable='{variable}' to draw here; choose from {names}.")
    ends = ("", "_median", "_lower", "_upper")
    wanted = _STATISTICS | {f"{stem}{end}" for stem in (variable, "change") for end in ends}
    return result[[name for name in result if name in wanted]].compute()


def plot_change(
    result: Any,
    *,
    ax: Any = None,
    min_agreement: float = _AR6_AGREEMENT,
    variable: str = "change",
    levels: int | Sequence[float] | None = None,
    outlines: Any = None,
    projection: Any = None,
) -> Figure:
    """Draw a panel for each scenario and period (rows), duration and return period (columns)."""
    if not isinstance(min_agreement, Real) or not 0 <= float(min_agreement) <= 1:
        raise InputError(f"min_agreement={min_agreement!r} must be a share from 0 to 1.")
    if ax is not None and projection is not None:
        raise InputError("Give ax= or projection=, not both: axes have their projection already.")
    layout = ChangeLayout(result, variable)
    title = f"{layout.title}, median of the runs" if layout.runs else layout.title
    has_projected_axes = ax is not None and any(map(maps.is_projected, np.array(ax, object).flat))
    needs_map = has_projected_axes or projection is not None or outlines is not None
    as_points = needs_map or layout.place_count > _MOST_NAMES
    places = maps.find_map_places(layout.median, layout.places, as_points=as_points)
    if needs_map and (places is None or places.axis_labels):
        raise InputError(
            "This result does not say where on Earth its places lie, so it cannot be drawn on a "
            "map. Give the data latitude and longitude, or its grid mapping; give regions as "
            "polygons."
        )
    scales = _make_scales(layout, layout.median if places else layout.values, levels)
    most_columns_of_dots = 2 if layout.place_count == 1 else 5
    are_few_sites = layout.place_count <= _MOST_SITES and len(layout.columns) > most_columns_of_dots
    if places:
        borders = None if outlines is None else maps.open_outlines(outlines)
        doubtful, note = layout.find_doubtful(min_agreement)
        figure, axes = _make_map_panels(layout, places, ax, projection, len(set(scales)) > 1)
        _draw_maps(axes, layout, places, doubtful, scales, borders, is_ours=ax is None)
    elif ax is None and are_few_sites and layout.variable != "robustness":
        return finish_figure(_plot_sites(layout), result.attrs, ax, title)
    else:
        size = 2.5, 0.9 + 0.22 * min(layout.place_count, 20)
        shared = "col" if len(set(scales)) > 1 else "all"
        figure, axes = _make_grid_of_panels(layout, ax, size, sharex=shared, sharey=True)
        note = _draw_dots(axes, layout, scales)
    for (row, column), panel in np.ndenumerate(axes):
        names = layout.name_row(layout.rows[row]), layout.name_column(layout.columns[column])
        panel.set_title("\n".join(filter(None, names)), fontsize="medium")
    bar = _add_colour_bars(figure, axes, layout, scales)
    if ax is None:
        figure.supxlabel(note, fontsize="small", wrap=True)
    elif note:  # The figure's margins are the caller's.
        bar.set_label(f"{bar.ax.get_ylabel()}\n{textwrap.fill(note, 40)}", fontsize="small")
    return finish_figure(figure, result.attrs, ax, title)


def _make_scales(
    layout: ChangeLayout, shown: xr.DataArray, levels: int | Sequence[float] | None
) -> list[ScalarMappable]:
    """A colour scale for each column. Depths and return periods differ too much to share one."""
    units = "%" if layout.is_change else str(layout.values.attrs.get("units", ""))
    if layout.variable == "robustness":
        edges = np.arange(len(CLASSES) + 1) - 0.5
        palette = ListedColormap(_CLASS_COLOURS).with_extremes(bad=maps.NO_VALUE)
        shared = ScalarMappable(BoundaryNorm(edges, len(CLASSES)), palette)
    elif layout.variable.startswith("future_return_period"):
        columns = [shown.isel(column) for column in layout.columns]
        return [
            maps.make_colour_scale(column.values, levels, float(column["return_period"]), sign=-1)
            for column in columns
        ]
    elif units == "mm":
        return [maps.make_colour_scale(shown[at].values, levels, None) for at in layout.columns]
    else:
        is_signed = units.startswith("%") and not layout.variable.endswith(("_error", "_spread"))
        shared = maps.make_colour_scale(shown.values, levels, 0.0 if is_signed else None)
    return [shared for _ in layout.columns]


def _make_grid_of_panels(
    layout: ChangeLayout, ax: Any, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    shape = len(layout.rows), len(layout.columns)
    group = layout.values.sizes.get("return_period", 1)
    return make_wrapped_panels(ax, *shape, size, group=group, **options)


def _make_map_panels(
    layout: ChangeLayout, places: maps.MapPlaces, ax: Any, projection: Any, bar_for_each: bool
) -> tuple[Figure, np.ndarray]:
    """Panels of the map's shape, which together fit the width of a page up to three columns."""
    shape = float(np.clip(places.height_to_width, 0.4, 1.8))
    width = {1: 4.4, 2: 2.9}.get(len(layout.columns), 2.0) / max(shape, 1) ** 0.5
    size = width + (0.8 if bar_for_each else 0.1), width * shape + 0.6
    options = {} if projection is None else {"projection": maps.open_projection(projection)}
    figure, axes = _make_grid_of_panels(layout, ax, size, subplot_kw=options)
    if ax is None:
        figure.set_figwidth(max(figure.get_figwidth(), 5.5))  # for the title
        figure.set_figheight(figure.get_figheight() + 0.3)
    return figure, axes


def _draw_maps(
    axes: np.ndarray,
    layout: ChangeLayout,
    places: maps.MapPlaces,
    doubtful: xr.DataArray | None,
    scales: list[ScalarMappable],
    borders: maps.Outlines | None,
    *,
    is_ours: bool,
) -> None:
    for (row, column), panel in np.ndenumerate(axes):
        at = layout.rows[row] | layout.columns[column]
        spec = panel.get_subplotspec()
        places.frame(
            panel,
            label_x=spec.is_last_row() if is_ours else row == len(axes) - 1,
            label_y=spec.is_first_col() if is_ours else column == 0,
        )
        hatched = None if doubtful is None else doubtful.isel(at)
        places.draw(panel, layout.median.isel(at), hatched, scales[column])
        if borders is not None:
            borders.draw(panel)


def _add_colour_bars(
    figure: Figure, axes: np.ndarray, layout: ChangeLayout, scales: list[ScalarMappable]
) -> Colorbar:
    """Add one bar for all panels, or one for each if their scales differ. Returns the last."""
    if len(set(scales)) > 1:
        for (_, column), panel in np.ndenumerate(axes):
            bar = figure.colorbar(scales[column], ax=panel, shrink=0.8, aspect=14)
            bar.set_label(layout.label, fontsize="small")
        return bar
    bar = figure.colorbar(scales[0], ax=axes, shrink=0.8, aspect=12 + 8 * len(axes))
    if layout.variable == "robustness":
        names = [name.replace(" or ", " or\n") for name in CLASSES]
        bar.set_ticks(range(len(CLASSES)), labels=names, fontsize="small")
        bar.minorticks_off()
    else:
        bar.set_label(layout.label)
    return bar


def _describe_bars(ranges: list[_Range]) -> str:
    if len(ranges) == 2:
        return f"Thin bars: {ranges[0].name}.\nThick bars: {ranges[1].name}."
    return f"Bars: {ranges[0].name}." if ranges else ""


def _draw_dots(axes: np.ndarray, layout: ChangeLayout, scales: list[ScalarMappable]) -> str:
    """A line for each place: its median as a dot, its members as ticks, its ranges as bars."""
    lines, ranges = np.arange(layout.place_count), layout.find_ranges()

    def by_place(values: xr.DataArray, at: Position) -> np.ndarray:
        return values.isel(at).transpose(*layout.places, ...).values.reshape(lines.size, -1)

    for (row, column), panel in np.ndenumerate(axes):
        at, scale = layout.rows[row] | layout.columns[column], scales[column]
        medians = by_place(layout.median, at)[:, 0]
        colours = {"norm": scale.norm, "cmap": scale.cmap, "edgecolors": "black"}
        panel.scatter(medians, lines, c=medians, s=55, zorder=3, **colours)
        if layout.is_change:
            panel.axvline(0, color="0.5", linewidth=0.8)
        if layout.runs:
            panel.plot(by_place(layout.values, at), lines, "|", color="0.35", markersize=7)
        for bar, width in zip(ranges, (1.2, 4.0)[-len(ranges) :], strict=False):
            ends = by_place(bar.lower, at)[:, 0], by_place(bar.upper, at)[:, 0]
            panel.hlines(lines, *ends, color="0.7", linewidth=width, zorder=1)
        panel.set_ylim(lines.size - 0.4, -0.6)
        if lines.size <= _MOST_NAMES:
            panel.set_yticks(lines, name_places(layout.median, layout.places))
        if row == len(axes) - 1:
            panel.set_xlabel(layout.label)
    ticks = " Ticks: single runs." if layout.runs else ""
    return f"{_describe_bars(ranges)}{ticks}".strip()


def _plot_sites(layout: ChangeLayout) -> Figure:
    """A panel for each site and return period, with the values over duration."""
    durations, return_periods = (layout.values[dim].values for dim in _LEVELS)
    order, slots, ranges = np.argsort(durations), np.arange(durations.size), layout.find_ranges()
    figure, axes = make_wrapped_panels(
        None, layout.place_count, return_periods.size, (3.6, 3.0), widest=3, sharey=True
    )
    figure.set_size_inches(max(figure.get_figwidth(), 7), figure.get_figheight() + 0.8)

    def over_duration(values: xr.DataArray, at: Position, site: int) -> np.ndarray:
        by_site = values.isel(at).transpose(*layout.places, "duration").values
        return by_site.reshape(-1, durations.size)[site, order]

    site_names = name_places(layout.median, layout.places)
    ticks = slots[:: -(-slots.size // _MOST_TICKS)]
    tick_names = [format_duration(int(minutes)) for minutes in durations[order][ticks]]
    for (site, column), panel in np.ndenumerate(axes):
        for number, row in enumerate(layout.rows):
            at, colour = row | {"return_period": column}, choose_colour(number)
            x = slots + 0.6 * ((number + 0.5) / len(layout.rows) - 0.5)
            panel.plot(x, over_duration(layout.median, at, site), "o", color=colour, markersize=4)
            for bar, width in zip(ranges, (1.0, 3.0), strict=False):
                ends = over_duration(bar.lower, at, site), over_duration(bar.upper, at, site)
                panel.vlines(x, *ends, color=colour, alpha=0.5, linewidth=width)
        panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set_xticks(ticks, tick_names, rotation=45 if ticks.size > 4 else 0)
        title = f"{return_periods[column]:g}-year rain"
        panel.set_title(f"{site_names[site]}, {title}" if layout.place_count > 1 else title)
        panel.set(xlabel="Duration (min or h)", xlim=(-0.6, slots.size - 0.4))
        panel.grid(axis="y", color="0.9")
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel(layout.label)
    figure.legend(
        axes[0, 0].lines[: len(layout.rows)],
        [layout.name_row(row) for row in layout.rows],
        title=_describe_bars(ranges).replace("\n", " "),
        title_fontsize="small",
        loc="outside lower center",
        ncols=4 if len(layout.rows) == 4 else 3,
        frameon=False,
    )
    return figure


def plot_change_boxes(result: Any, *, ax: Any = None) -> Figure:
    """Draw a panel for each duration and return period; each box holds all cells and members."""
    layout = ChangeLayout(result)
    periods = layout.values.sizes["period"]
    scenarios = len(layout.rows) // periods
    period_names = [layout.name_period({"period": number}) for number in range(periods)]
    shape = layout.values.sizes["duration"], layout.values.sizes["return_period"]
    figure, axes = make_panels(ax, *shape, (3.0, 2.4), sharey=True)
    for panel, column in zip(axes.flat, layout.columns, strict=True):
        for number, row in enumerate(layout.rows):
            values = layout.values.isel(row | column).values.ravel()
            scenario, period = divmod(number, periods)
            panel.boxplot(
                values[np.isfinite(values)],
                positions=[period + 0.8 * (scenario + 0.5) / scenarios - 0.4],
                widths=0.6 / scenarios,
                whis=(5, 95),
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": choose_colour(scenario)},
                medianprops={"color": "black"},
            )
        panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set_xticks(range(periods), period_names, **_fit_labels(panel, period_names))
        panel.set(title=layout.name_column(column), xlim=(-0.5, periods - 0.5))
    for panel in axes[:, 0]:
        panel.set_ylabel("Change (%)")
    has_levels = any(name.endswith(" K") for name in period_names)
    for panel in axes[-1]:
        panel.set_xlabel("Period (years or global warming)" if has_levels else "Period (years)")
    if layout.scenarios:
        names = [layout.name_scenario(row) for row in layout.rows[::periods]]
        patches = [Patch(color=choose_colour(number)) for number in range(scenarios)]
        if ax is None:
            columns = min(scenarios, 2 * shape[1] + 1)
            figure.legend(patches, names, loc="outside lower center", ncols=columns, frameon=False)
        else:
            axes[0, -1].legend(
                patches, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
            )
    return finish_figure(figure, result.attrs, ax, f"{layout.title}; whiskers 5 to 95 %")


def _fit_labels(panel: Axes, labels: list[str]) -> dict[str, Any]:
    """How to turn the labels of the x axis so that they do not overprint."""
    room = panel.bbox.width / panel.figure.dpi * 72 / len(labels)  # points for each
    size = float(panel.xaxis.get_major_ticks()[0].label1.get_fontsize())
    if 0.7 * size * max(map(len, labels)) < room:  # A digit is 0.64 times as wide as high.
        return {}
    return {"rotation": 40 if room > 2 * size else 90, "ha": "right", "rotation_mode": "anchor"}
