"""Rain as a gauge of a given resolution would report it (Müller-Thomy 2020)."""

from math import prod
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source
from xcascade.cf.series import NO_HINTS, Hints, normalise_rain
from xcascade.chunking.graph import Graph, iterate_blocks
from xcascade.errors import InputError
from xcascade.kernels.series.scans import hold_back
from xcascade.resample.relabel import reworked

_COARSEST = 5.0


def mimic_gauge(source: Source, *, resolution: float, hints: Hints = NO_HINTS) -> xr.Dataset:
    """`pr` without steps between 0 and `resolution` mm.

    Smaller amounts are carried on to the next wet step, also past midnight and past gaps. The
    total of a series is kept to within `resolution`; the amount of each day is not.
    """
    number = isinstance(resolution, Real) and not isinstance(resolution, bool)
    if not number or not 0 < resolution <= _COARSEST:
        raise InputError(
            f"resolution={resolution!r} must be an amount in mm above 0 and up to {_COARSEST:g}; "
            "gauges have 0.01, 0.1 or 0.2."
        )
    series, resolution = normalise_rain(source, hints, daily=None), float(resolution)
    values = series.data.data
    values = _lazily(values, resolution) if series.lazy else _measured(values, resolution)["rain"]
    how = f"mimic_gauge(resolution={resolution:g}), which moves rain between days"
    title = "Rain as a gauge would report it"
    return reworked(source, hints, series.with_values(values), title, how)


def _lazily(values: da.Array, resolution: float) -> da.Array:
    """Each chunk waits for what the gauges hold at the end of the one before."""
    graph, parts = Graph("gauge", values, resolution), {}
    for index, _ in iterate_blocks(values.chunks[1:]):
        held = None
        for i in range(values.numblocks[0]):
            block = graph.block(values, (i, *index))
            parts[i, *index] = part = graph.task("gauge", _measured, block, resolution, held)
            held = graph.task("held", _held, part)
    return graph.array("gauge", parts, values.chunks, np.float32, "rain")


def _held(part: dict[str, Any]) -> np.ndarray:
    return part["held"]


def _measured(
    block: np.ndarray, resolution: float, held: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    held = np.zeros((1, *block.shape[1:])) if held is None else held
    # Work in the order of memory, in which time may lie first, last or between.
    order = np.argsort([-abs(stride) for stride in block.strides], kind="stable")
    out, held = (array.transpose(order).copy() for array in (block, held))
    outer = prod(out.shape[: order.tolist().index(0)])
    hold_back(out.reshape(outer, len(block), -1), resolution, held.reshape(outer, -1))
    return {"rain": out.transpose(np.argsort(order)), "held": held.transpose(np.argsort(order))}
