"""Split probabilities by temperature class.

The figure of a validation: each generator's errors, and the curves behind them.
"""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from xcascade.errors import InputError
from xcascade.generators.parameters import load_parameters
from xcascade.plot.figures import COLOURS, escape, finish_figure, make_panels

_SHOWN = ("temperature_class", "position", "volume_class", "split")


def plot_parameters(params: Any, *, ax: Any = None) -> Figure:
    """A panel for each volume class and position; means over scales and cells."""
    dataset = load_parameters(params).dataset
    if "split_probability" not in dataset or not set(_SHOWN) <= set(
        dataset["split_probability"].dims
    ):
        raise InputError(
            f"The '{dataset.attrs['xcascade_generator']}' generator has no classes of temperature, "
            "position and volume to draw. Fit 'classes', or look at the Dataset itself."
        )
    split = dataset["split_probability"]
    split = split.mean([dim for dim in split.dims if dim not in _SHOWN]).compute()
    names = split["temperature_class"].values.tolist()
    classes = max(len(names) - 1, 1)
    shape = split.sizes["volume_class"], split.sizes["position"]
    figure, axes = make_panels(ax, *shape, (2.4, 2.3), sharex=True, sharey=True)
    for i, volume in enumerate(split["volume_class"].values):
        for j, position in enumerate(split["position"].values):
            for kind, colour, marker in zip(split["split"].values, COLOURS, "ov^", strict=False):
                own = split.isel(volume_class=i, position=j).sel(split=kind).values
                axes[i, j].plot(own[:classes], marker=marker, color=colour, label=kind)
                axes[i, j].axhline(own[-1], color=colour, linestyle=":", linewidth=1)
            axes[i, j].set(title=f"{position}, {volume} volume", ylim=(0, 1))
            axes[i, j].set_xticks(range(classes), names[:classes], rotation=45, ha="right")
            axes[-1, j].set_xlabel("Temperature class (°C)")
        axes[i, 0].set_ylabel("Probability (0 to 1)")
    axes[0, 0].legend(title="Split", frameon=False, fontsize="small")
    title = "Split probabilities by temperature; dotted: all temperatures"
    return finish_figure(figure, dataset.attrs, ax, title)


_ROWS = {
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
_MARKERS = "osD^vP"
_CLOSE = 10  # %


class _Curve(NamedTuple):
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


def plot_validation(report: xr.Dataset, *, ax: Axes | None = None) -> Any:
    """Each generator's errors, as medians with the range of 10 to 90 % if there are many cells.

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
        report = report.assign(
            {n: report[n].expand_dims("generator") for n in names if n.endswith(("error", "ated"))}
        )
    panels = []
    if ax is None:
        layout = [["errors"] * 2 * ("error" in report) + [curve.name] for curve in curves]
        mosaic: Any = layout or [["errors"]]
        axes = plt.figure(figsize=(10, 6), layout="constrained").subplot_mosaic(mosaic)
        panels = [axes[curve.name] for curve in curves]
        ax = next(iter(axes.values()))
    for curve, panel in zip(curves, make_panels, strict=True):
        _draw_curve(report, curve, panel)
    if "error" in report:
        _draw_errors(report, ax)
    ax.set_title(_title(report), loc="left", fontsize="medium")
    handles = [plt.Line2D([], [], **_style(i)) for i in range(report.sizes["generator"])]
    labels = [escape(label) for label in report["generator"].values]
    if curves:
        handles, labels = [*handles, plt.Line2D([], [], color="black", lw=2)], [*labels, "observed"]
    if panels:
        ax.figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    else:
        ax.legend(handles, labels, fontsize="small")
    return ax.figure


def _title(report: xr.Dataset) -> str:
    split = {"odd and even years": "Out of sample", "in sample": "In sample"}
    parts = [split.get(report.attrs["split"], "Given series"), f"steps of {report.step} min"]
    if report["days"].size > 1:
        parts.append(f"median of {int((report['days'] > 0).sum()):,} places")
    return ", ".join(parts + ["synthetic data"] * (report.attrs.get("synthetic") == "yes"))


def _style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(_MARKERS)], "marker": _MARKERS[index % len(_MARKERS)]}


def _draw_errors(report: xr.Dataset, ax: Axes) -> None:
    error = report["error"].transpose("generator", "measure", ...)
    known = [m for m in error["measure"].values if error.sel(measure=m).notnull().any()]
    rows = [name for name in _ROWS if name in known] or known
    count = error.sizes["generator"]
    for index, own in enumerate(error):
        for row, name in enumerate(rows):
            values = own.sel(measure=name).values.ravel()
            if np.isfinite(values).any():
                low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
                y = row + 0.7 * ((index + 0.5) / count - 0.5)
                ax.plot([low, high], [y, y], color=_style(index)["color"], lw=1.5)
                ax.plot(middle, y, **_style(index))
    ax.axvspan(-_CLOSE, _CLOSE, color="0.92", zorder=0)
    ax.axvline(0, color="black", lw=0.8, zorder=1)
    for row in range(1, len(rows)):
        ax.axhline(row - 0.5, color="0.85", lw=0.5, zorder=0)
    reach = max(*np.abs(ax.get_xlim()), 2.5 * _CLOSE)
    ax.set_yticks(range(len(rows)), [_ROWS.get(name, name.replace("_", " ")) for name in rows])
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
    for index, own in enumerate(data[f"{curve.name}_simulated"].transpose("generator", ...)):
        ax.plot(x, own, lw=1, ms=3, **_style(index))
    if curve.along != "distance":
        ticks = [tick for tick in (5, 15, 60, 360, 1440) if x.min() <= tick <= x.max()] or list(x)
        ax.set_xscale("log")
        ax.set_xticks(ticks, map(str, ticks))
        ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlabel=curve.x_label, ylabel=curve.y_label.format(*(data[dim].item() for dim in at)))
    ax.spines[["top", "right"]].set_visible(False)
