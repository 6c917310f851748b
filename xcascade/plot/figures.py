"""What all figures share: panels, colours, labels and titles."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xcascade.cf.provenance import rests_on_synthetic
from xcascade.cf.time_axis import format_duration
from xcascade.errors import InputError

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
# Their number shares no factor with that of the colours, so 77 pairs are distinct.
_MARKERS = "osD^vP<>X*h"
_MOST_PANELS = 120

Position = dict[Any, int]


def choose_colour(index: int) -> str:
    """The colour of the curve with this number."""
    return COLOURS[index % len(COLOURS)]


def choose_style(index: int) -> dict[str, Any]:
    """The colour and the marker of the curve with this number."""
    return {"color": choose_colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


def make_panels(
    ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes over (row, column).

    Args:
        ax: The caller's axes, as many as there are panels; or None for a new figure.
        rows: How many rows of panels.
        columns: How many panels in a row.
        size: The width and the height of a new panel, in inches.
        **options: For `matplotlib.pyplot.subplots`, such as `sharey`.
    """
    if rows * columns > _MOST_PANELS:
        raise InputError(
            f"This would be {rows * columns} panels, and the limit is {_MOST_PANELS}. Select some "
            "durations and return periods first, with .sel()."
        )
    if ax is None:
        return _new_panels(rows, columns, size, options)
    axes = np.array(ax, object)
    if axes.size != rows * columns:
        raise InputError(
            f"This figure has {rows} x {columns} panels, but ax= holds {axes.size}. Pass as many "
            "axes, or select a part first, with .sel()."
        )
    return axes.flat[0].figure, axes.reshape(rows, columns)


def make_wrapped_panels(
    ax: Any,
    rows: int,
    columns: int,
    size: tuple[float, float],
    *,
    widest: int = 5,
    group: int = 1,
    **options: Any,
) -> tuple[Figure, np.ndarray]:
    """As `make_panels`, but a row of more than `widest` panels goes on in further lines.

    Each `group` of neighbouring panels stays on one line.
    """
    if ax is not None or columns <= widest or rows * columns > _MOST_PANELS:
        return make_panels(ax, rows, columns, size, **options)
    group = group if group <= widest else 1
    lines = -(-columns // (widest // group * group))
    width = -(-columns // (lines * group)) * group
    figure, axes = _new_panels(rows * lines, width, size, options)
    axes = axes.reshape(rows, lines * width)
    for unused in axes[:, columns:].flat:
        unused.remove()
    return figure, axes[:, :columns]


def _new_panels(
    rows: int, columns: int, size: tuple[float, float], options: Mapping[str, Any]
) -> tuple[Figure, np.ndarray]:
    inches = (size[0] * columns + 1, size[1] * rows + 0.5)
    return plt.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **options
    )


def load_variable(data: object, name: str, origin: str, dims: Sequence[str] = ()) -> xr.DataArray:
    """A variable of a result, in memory.

    Args:
        data: The result, or that one variable.
        name: Of the variable.
        origin: The call that gives such a result, for the message if it is absent.
        dims: Those that a selection has made scalars become dimensions again.
    """
    if isinstance(data, xr.DataArray) and data.name == name:
        values = data.compute()
    elif isinstance(data, xr.Dataset) and name in data:
        values = data[name].compute()
    else:
        raise InputError(f"This figure needs '{name}'; call it on the result of {origin}.")
    return values.expand_dims([d for d in dims if d not in values.dims and d in values.coords])


def take_median(values: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """The median over `dims`: NaN where all values are, without NumPy's warning about that."""
    if not dims:
        return values
    known = values.notnull().any(dims)
    return values.where(known, 0).median(dims).where(known)


def escape(text: object) -> str:
    """A user's label as matplotlib must get it, or it would take dollar signs for mathematics."""
    return str(text).replace("$", r"\$")


def list_positions(values: xr.DataArray, dims: Sequence[Hashable]) -> list[Position]:
    """Every combination of positions along `dims`, as `isel` takes them."""
    shape = [values.sizes[dim] for dim in dims]
    return [dict(zip(dims, index, strict=True)) for index in np.ndindex(*shape)]


def name_places(values: xr.DataArray, dims: Sequence[Hashable]) -> list[str]:
    """A name for each position along `dims`. A coordinate of names is preferred to numbers."""
    names = []
    for dim in dims:
        texts = [
            coordinate
            for name, coordinate in {dim: values[dim], **values.coords}.items()
            if coordinate.dims == (dim,) and coordinate.dtype.kind in "OUT" and name != "outline"
        ]
        labels = (texts[0] if texts else values[dim]).values
        names.append([f"{x:.5g}" if labels.dtype.kind == "f" else str(x) for x in labels])
    return [escape(", ".join(parts)) for parts in product(*names)]


def name_level(values: xr.DataArray) -> str:
    """The one duration and return period of `values`, such as "1 h, 10 years"."""
    years = float(values["return_period"])
    unit = "year" if years == 1 else "years"
    return f"{format_duration(int(values['duration']))}, {years:g} {unit}"


def name_range(attrs: Mapping[Any, Any]) -> str:
    """What a result's ranges are called, such as "90 % range"."""
    return f"{100 * attrs.get('confidence', 0.9):g} % range"


def finish_figure(figure: Figure, attrs: Mapping[Any, Any], ax: Any, title: str) -> Figure:
    """Give the figure its title, unless it is the caller's (`ax`). Synthetic data is marked."""
    is_synthetic = rests_on_synthetic(attrs)
    if ax is None:
        if is_synthetic:
            title += " (synthetic data)"
        if "caution" in attrs:
            title += "\nThese parameters tend to understate the change."
        figure.suptitle(title, wrap=True)
    elif is_synthetic:
        figure.text(0.995, 0.005, "synthetic data", ha="right", va="bottom", fontsize="small")
    return figure
