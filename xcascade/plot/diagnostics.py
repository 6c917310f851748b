"""Figures that look into a generator: its fitted probabilities, and the errors of a validation."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from xcascade.cf.provenance import rests_on_synthetic
from xcascade.errors import InputError
from xcascade.generators.counted.counted_cascade import FEWEST_SPLITS
from xcascade.generators.parameters import load_parameters
from xcascade.plot.figures import choose_style, escape, finish_figure, make_panels

_PANEL_DIMS = ("scale", "volume_class", "position")
_CURVE_DIMS = ("split", "temperature_class")

_MEASURES = {
    "wet_spell_duration": "wet spell duration",
    "wet_spell_amount": "wet spell amount",
    "dry_spell_duration": "dry spell duration",
    "intensity": "intensity of wet steps",
    "autocorrelation_step": "autocorrelation, one step",
    "autocorrelation_1h": "autocorrelation, 1 h",
    "depth_step": "2-year depth, one step",
    "depth_1h": "2-year depth, 1 h",
    "depth_6h": "2-year depth, 6 h",
    "warm_day_peak": "peak on unseen warm days",
}
_CLOSE = 10  # %: errors within it lie on grey


class _Curve(NamedTuple):
    """A measure that is drawn along one dimension, at the nearest values to `at` of the others."""

    name: str
    along: str
    x_label: str
    y_label: str
    at: dict[str, float]


_CURVES = (
    _Curve("autocorrelation", "lag", "lag (min)", "autocorrelation", {}),
    _Curve("depth", "duration", "duration (min)", "{:g}-year depth (mm)", {"return_period": 2}),
    _Curve("correlation", "distance", "distance (km)", "correlation at {:g} min", {"interval": 60}),
)


def plot_parameters(params: Any, *, ax: Any = None) -> Figure:
    """Draw the split probabilities by temperature class, as the model uses them.

    There is a row of panels for each scale and volume class, and a column for each position. A
    class with too few observed splits has no estimate of its own, and is left blank. The model
    takes the dotted value for it. Of several cells, the mean of those with an estimate is drawn.
    """
    dataset = load_parameters(params).dataset
    dims = (*_PANEL_DIMS, *_CURVE_DIMS)
    if "split_probability" not in dataset or not set(dims) <= set(
        dataset["split_probability"].dims
    ):
        raise InputError(
            f"The '{dataset.attrs['xcascade_generator']}' generator has no classes of temperature, "
            "position and volume to draw. Fit 'classes', or use plot_scaling."
        )
    dataset = dataset[[name for name in ("split_probability", "split_count") if name in dataset]]
    dataset = dataset.compute()
    used = dataset["split_probability"]
    cells = [dim for dim in used.dims if dim not in dims]
    estimated = used
    if "split_count" in dataset:
        estimated = used.where(dataset["split_count"].sum("split") >= FEWEST_SPLITS)
    estimated = estimated.mean(cells).transpose(*dims)
    overall = used.isel(temperature_class=-1).mean(cells).transpose(*dims[:-1])
    classes = used["temperature_class"].values.tolist()
    classes = classes[:-1] or classes  # The last is for all temperatures.
    scales, volumes, positions = (used[dim].values for dim in _PANEL_DIMS)

    rows = scales.size * volumes.size
    figure, axes = make_panels(ax, rows, positions.size, (1.7, 1.75), sharex=True, sharey=True)
    for (row, column), panel in np.ndenumerate(axes):
        scale, volume = divmod(row, volumes.size)
        for number, kind in enumerate(used["split"].values):
            style, at = choose_style(number), (scale, volume, column, number)
            panel.plot(estimated.values[at][: len(classes)], markersize=4, label=kind, **style)
            panel.axhline(overall.values[at], color=style["color"], linestyle=":", linewidth=1)
        panel.set_xticks(range(len(classes)), classes, rotation=90, fontsize="small")
        panel.set(xlim=(-0.4, len(classes) - 0.6), ylim=(-0.04, 1.04))
        axes[0, column].set_title(f"{positions[column]} box", fontsize="medium")
        axes[-1, column].set_xlabel("Temperature (°C)")
        axes[row, 0].set_ylabel(
            f"{scales[scale]},\n{volumes[volume]} volume (0 to 1)", fontsize="small"
        )
    key: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    if ax is None:
        note = (
            f"Dotted: all temperatures, also used for blank classes (under {FEWEST_SPLITS} splits)"
        )
        handles = axes[0, 0].get_legend_handles_labels()
        figure.legend(*handles, title=note, loc="outside lower center", ncols=3, **key)
    else:
        axes[0, -1].legend(title="Split", loc="upper left", bbox_to_anchor=(1, 1), **key)
    title = "Probability of each split"
    if np.prod([used.sizes[dim] for dim in cells]) > 1:
        title += f", mean over {', '.join(map(str, cells))}"
    return finish_figure(figure, dataset.attrs, ax, title)


def plot_validation(report: xr.Dataset, *, ax: Axes | None = None) -> Any:
    """Draw each generator's errors, of many cells as medians with the range of 10 to 90 %.

    Without `ax`, observed and simulated curves are drawn beside them. Returns the figure.
    """
    if not isinstance(report, xr.Dataset) or "days" not in report or "split" not in report.attrs:
        raise InputError("This is not the result of validate; pass that whole Dataset.")
    curves = [curve for curve in _CURVES if f"{curve.name}_observed" in report and ax is None]
    names = [f"{curve.name}_{part}" for curve in curves for part in ("observed", "simulated")]
    names += ["days", "error"] if "error" in report else ["days"]
    report = report[names].compute()
    curves = [curve for curve in curves if report[f"{curve.name}_observed"].notnull().any()]
    if "error" not in report and not curves:
        raise InputError("The report has none of the measures that are drawn; score 'spells' too.")
    if "generator" not in report.dims:
        by_generator = [name for name in names if name.endswith(("error", "simulated"))]
        report = report.assign(
            {name: report[name].expand_dims("generator") for name in by_generator}
        )
    panels = []
    if ax is None:
        left = ["errors", "errors"] if "error" in report else []
        mosaic: Any = [[*left, curve.name] for curve in curves] or [["errors"]]
        height = 5.4 + 0.3 * report.sizes["generator"]
        axes = plt.figure(figsize=(9, height), layout="constrained").subplot_mosaic(mosaic)
        panels = [axes[curve.name] for curve in curves]
        ax = next(iter(axes.values()))
    for curve, panel in zip(curves, panels, strict=True):
        _draw_curve(report, curve, panel)
    if "error" in report:
        _draw_errors(report, ax)
    ax.set_title(_make_title(report), loc="left", fontsize="medium")
    handles = [plt.Line2D([], [], **choose_style(i)) for i in range(report.sizes["generator"])]
    labels = [escape(label) for label in report["generator"].values]
    if curves:
        handles, labels = [*handles, plt.Line2D([], [], color="black", lw=2)], [*labels, "observed"]
    if panels:
        ax.figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=2 if max(map(len, labels)) > 22 else 4,
            frameon=False,
        )
    else:
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure


def _make_title(report: xr.Dataset) -> str:
    split = {"odd and even years": "Out of sample", "in sample": "In sample"}
    parts = [split.get(report.attrs["split"], "Given series"), f"steps of {report.step} min"]
    if report["days"].size > 1:
        parts.append(f"median of {int((report['days'] > 0).sum()):,} places")
    if rests_on_synthetic(report.attrs):
        parts.append("synthetic data")
    return ", ".join(parts)


def _draw_errors(report: xr.Dataset, ax: Axes) -> None:
    error = report["error"].transpose("generator", "measure", ...)
    known = [m for m in error["measure"].values if error.sel(measure=m).notnull().any()]
    rows = [name for name in _MEASURES if name in known] or known
    count = error.sizes["generator"]
    for index, of_generator in enumerate(error):
        for row, name in enumerate(rows):
            values = of_generator.sel(measure=name).values.ravel()
            if np.isfinite(values).any():
                low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
                y = row + 0.7 * ((index + 0.5) / count - 0.5)
                ax.plot([low, high], [y, y], color=choose_style(index)["color"], lw=1.5)
                ax.plot(middle, y, **choose_style(index))
    ax.axvspan(-_CLOSE, _CLOSE, color="0.92", zorder=0)
    ax.axvline(0, color="black", lw=0.8, zorder=1)
    for row in range(1, len(rows)):
        ax.axhline(row - 0.5, color="0.85", lw=0.5, zorder=0)
    reach = max(*np.abs(ax.get_xlim()), 2.5 * _CLOSE)
    ax.set_yticks(range(len(rows)), [_MEASURES.get(name, name.replace("_", " ")) for name in rows])
    ax.set(xlim=(-reach, reach), ylim=(max(len(rows), 1) - 0.5, -0.5))
    ax.set_xlabel(f"simulated / observed − 1 (%); grey: within {_CLOSE} %")
    ax.tick_params(axis="y", length=0)


def _draw_curve(report: xr.Dataset, curve: _Curve, ax: Axes) -> None:
    data = report[[f"{curve.name}_observed", f"{curve.name}_simulated"]].sortby(curve.along)
    at = {dim: int(np.argmin(abs(data[dim].values - near))) for dim, near in curve.at.items()}
    data = data.isel(at)
    if cells := [dim for dim in report["days"].dims if dim in data.dims]:
        data = data.median(cells)
    x = data[curve.along].values
    ax.plot(x, data[f"{curve.name}_observed"], color="black", lw=2)
    for index, simulated in enumerate(data[f"{curve.name}_simulated"].transpose("generator", ...)):
        ax.plot(x, simulated, lw=1, ms=3, **choose_style(index))
    if curve.along != "distance":
        ticks = [tick for tick in (5, 15, 60, 360, 1440) if x.min() <= tick <= x.max()] or list(x)
        ax.set_xscale("log")
        ax.set_xticks(ticks, map(str, ticks))
        ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlabel=curve.x_label, ylabel=curve.y_label.format(*(data[dim].item() for dim in at)))
    ax.spines[["top", "right"]].set_visible(False)
