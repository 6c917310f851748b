"""Depth-duration-frequency curves."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, ScalarFormatter

from xcascade.cf.durations import format_duration
from xcascade.plot.figures import COLOURS, escape, finish_figure, load_variable, make_panels

_TICKS = (5, 15, 60, 180, 720, 1440, 4320)
_STYLES = ("-", "--", "-.")


def plot_levels(result: Any, *, ax: Any = None) -> Figure:
    """A colour for each return period and a line style for each period; means over the rest."""
    depth, *ends = _with_range(result, "depth")
    curves = [("", "-", [depth, *ends])]
    if "period" in depth.dims:
        curves = [
            (
                f", {escape(name)}",
                _STYLES[i % len(_STYLES)],
                [v[{"period": i}] for v in (depth, *ends)],
            )
            for i, name in enumerate(depth["period"].values)
        ]
    if isinstance(result, xr.Dataset):
        for name, label in (("reference_depth", ", reference"), ("present_depth", ", today")):
            if name in result:
                curves.insert(0, (label, ":", _with_range(result, name)))
    figure, ((panel,),) = make_panels(ax, 1, 1, (6, 4))
    others = [dim for dim in depth.dims if dim not in ("duration", "return_period", "period")]
    for i, years in enumerate(depth["return_period"].values):
        colour = COLOURS[i % len(COLOURS)]
        for name, style, values in curves:
            own = (v.isel(return_period=i).sortby("duration") for v in values)
            mean, *band = (v.mean([dim for dim in others if dim in v.dims]) for v in own)
            label = f"{years:g} yr{name}"
            panel.plot(mean["duration"], mean, style, marker=".", color=colour, label=label)
            if band:
                panel.fill_between(mean["duration"], *band, color=colour, alpha=0.12, linewidth=0)
    lengths = sorted(depth["duration"].values.tolist())
    ticks = lengths if len(lengths) < 8 else [t for t in _TICKS if lengths[0] <= t <= lengths[-1]]
    panel.set(xscale="log", xlabel="Duration (min or h)", ylabel="Depth (mm)")
    panel.set_ylim(bottom=0)
    panel.set_xticks(ticks, [format_duration(tick) for tick in ticks])
    panel.xaxis.set_minor_locator(NullLocator())
    panel.yaxis.set_major_formatter(ScalarFormatter())
    panel.grid(color="0.9")
    panel.legend(title="Return period", frameon=False, fontsize="small")
    averaged = [str(dim) for dim in others if depth.sizes[dim] > 1]
    title = "Return levels" + f", mean over {', '.join(averaged)}" * bool(averaged)
    if ends:
        each = " of each" * bool(averaged)
        title += f"; bands: {100 * result.attrs.get('confidence', 0.9):g} % range{each}"
    return finish_figure(figure, result.attrs, ax, title)


def _with_range(result: Any, name: str) -> list[xr.DataArray]:
    """A variable, followed by the ends of its range if the result has them."""
    ends = [f"{name}_lower", f"{name}_upper"]
    held = isinstance(result, xr.Dataset) and all(end in result for end in ends)
    return [
        load_variable(result, own, "return_levels", ("duration", "return_period", "period"))
        for own in [name, *ends * held]
    ]
