"""Drawing one of up to 16 outcomes from a table of probabilities."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

OUTCOMES = 16
_RANGE = 2**31


def lower_edges(probabilities: np.ndarray) -> np.ndarray:
    """Rows for `outcome`: where each outcome starts among the 31-bit numbers."""
    cumulative = np.cumsum(probabilities, axis=-1, dtype=np.float64)
    edges = np.full((*cumulative.shape[:-1], OUTCOMES), _RANGE, np.uint32)
    edges[..., 0] = 0
    inner = cumulative[..., :-1] / cumulative[..., -1:]
    edges[..., 1 : cumulative.shape[-1]] = np.rint(inner * _RANGE)
    return edges.reshape(-1, OUTCOMES)


def widths(edges: np.ndarray) -> np.ndarray:
    """How many 31-bit numbers lead to each outcome."""
    return np.diff(edges.astype(np.int64), axis=-1, append=_RANGE)


def _outcome(typing: Any, edges: Any, row: Any, number: Any) -> Any:
    """The outcome in `edges[row]` of a 31-bit number, from a single vector comparison.

    Written in LLVM's portable vector types because Numba would compare 16 times.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, mask = ir.IntType(32), ir.IntType(OUTCOMES)
        vector = ir.VectorType(word, OUTCOMES)
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(table.data, [builder.mul(arguments[1], ir.IntType(64)(OUTCOMES))])
        lower = builder.load(builder.bitcast(address, vector.as_pointer()), align=4)
        one = builder.insert_element(vector(ir.Undefined), arguments[2], word(0))
        spread = builder.shuffle_vector(one, one, vector([0] * OUTCOMES))
        reached = builder.bitcast(
            builder.icmp_signed(">=", builder.sub(spread, lower), vector(None)), mask
        )
        return builder.zext(builder.sub(builder.ctpop(reached), mask(1)), ir.IntType(64))

    if edges.dtype != types.uint32 or edges.layout != "C":
        return None
    return types.uint64(edges, types.int64, types.uint32), generate


outcome: Any = intrinsic(_outcome)
