"""Drawing one of up to 16 outcomes from a table of probabilities."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from xcascade.kernels.lanes import LANES, LONG, Array, Lanes, spread

OUTCOMES = 16
_RANGE = 2**31
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of 16 straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def lower_edges(probabilities: np.ndarray) -> np.ndarray:
    """Rows for `outcome`: where each outcome starts among the 31-bit numbers."""
    cumulative = np.cumsum(probabilities, axis=-1, dtype=np.float64)
    edges = aligned_zeros((*cumulative.shape[:-1], OUTCOMES), np.uint32)
    edges[..., cumulative.shape[-1] :] = _RANGE
    inner = cumulative[..., :-1] / cumulative[..., -1:]
    edges[..., 1 : cumulative.shape[-1]] = np.rint(inner * _RANGE)
    return edges.reshape(-1, OUTCOMES)


def outcome_widths(edges: np.ndarray) -> np.ndarray:
    """How many 31-bit numbers lead to each outcome."""
    return np.diff(edges.astype(np.int64), axis=-1, append=_RANGE)


def _drawn(builder: Any, edges: Array, start: Any, flipped: Any) -> Any:
    """The last edge of the row at `start` that a number has reached, given its `flipped` bits."""
    count, numbers = LONG(-1), spread(builder, flipped)
    for half in range(0, OUTCOMES, LANES):
        lower = builder.load(edges.after(half).address(start), align=4)
        reached = builder.icmp_signed("<", builder.add(lower, numbers), lower.type(None))
        bits = builder.zext(builder.bitcast(reached, ir.IntType(LANES)), LONG)
        count = builder.add(count, builder.ctpop(bits))
    return count


def outcomes(edges: Array, rows: Lanes, numbers: Lanes) -> tuple[list[Any], list[Any]]:
    """`outcome` for each lane, and where it lies in the flat table. Both index an `Array`."""
    builder = edges.builder
    starts = [builder.zext(start, LONG) for start in (rows * OUTCOMES).each]
    pairs = zip(starts, (numbers ^ -1).each, strict=True)
    drawn = [_drawn(builder, edges, *pair) for pair in pairs]
    return drawn, list(map(builder.add, starts, drawn))


def _outcome(typing: Any, edges: Any, row: Any, number: Any) -> Any:
    """The outcome in `edges[row]` of a 31-bit number. Numba by itself would compare 16 times."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        start = builder.mul(arguments[1], LONG(OUTCOMES))
        rows = Array(builder, table.data, table.nitems)
        return _drawn(builder, rows, start, builder.not_(arguments[2]))

    if edges.dtype != types.uint32 or edges.layout != "C":
        return None
    return types.uint64(edges, types.int64, types.uint32), generate


outcome: Any = intrinsic(_outcome)
