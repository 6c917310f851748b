"""The operations on eight boxes at once that the cascades share; README.md explains the notation.

They append the wet parts of boxes to a list, evaluate and sum up regressions, and draw one of up
to 16 outcomes from a table of probabilities.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.lanes import LANES, LONG, WORD, Array, Group, Lanes, spread

# As the place of a box beyond the end of a list, it touches none.
NOWHERE = -2
OUTCOMES = 16
_RANGE = 2**31  # of the random numbers that pick an outcome
_CACHE_LINE = 64  # bytes


def touching(group: Group, place: Array) -> tuple[Lanes, Lanes]:
    """Whether the box before each is wet, and whether the one after it is."""
    before, after = (group.load(place, side, fill=NOWHERE) for side in (-1, 1))
    here = group.load(place)
    return (here - before).equals(1), (after - here).equals(1)


def in_turn(parts: Sequence[Lanes]) -> list[Lanes]:
    """From one vector for each part to the parts of the first box, then of the second, and on."""
    out = []
    for start in range(0, LANES * len(parts), LANES):
        sources = [divmod(start + lane, len(parts)) for lane in range(LANES)]
        mixed = parts[0].shuffled(parts[0], [box for box, _ in sources])
        for number, part in enumerate(parts[1:], 1):
            lanes = [
                LANES + box if source == number else i for i, (box, source) in enumerate(sources)
            ]
            mixed = mixed.shuffled(part, lanes)
        out.append(mixed)
    return out


def put_parts(
    group: Group, out: Sequence[Array], first: Lanes, volumes: Sequence[Lanes], day: Lanes
) -> None:
    """Append the wet `volumes`, which come `in_turn`. A box's parts lie from the place `first`."""
    parts = len(volumes)
    for start, volume in zip(range(0, LANES * parts, LANES), volumes, strict=True):
        box, part = zip(*(divmod(start + lane, parts) for lane in range(LANES)), strict=True)
        place = first.shuffled(first, box) + part
        group.append(out, (place, volume, day.shuffled(day, box)), volume > 0)


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Eight rows as eight columns, by three rounds of shuffles that are single instructions."""
    kind = ir.VectorType(ir.IntType(32), LANES)
    rounds = (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    )
    for apart, low, high in rounds:
        for i in (i for i in range(LANES) if not i & apart):
            pair = vectors[i], vectors[i + apart]
            vectors[i] = builder.shuffle_vector(*pair, kind(low))
            vectors[i + apart] = builder.shuffle_vector(*pair, kind(high))
    return [vectors[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]


def dot_products(terms: int, stride: int) -> Any:
    """A function `(weights, starts, at, values, source, target)` for use inside kernels.

    For each lane `i` it sets `values[target + i]` to the sum over the terms `t`, in their order, of
    `weights[starts[at + i] + t] * values[source + t * stride + i]`. Rows of weights are read in
    whole groups of eight. Numba by itself would go lane by lane, at a quarter of the speed.
    """

    def typed(
        typing: Any, weights: Any, starts: Any, at: Any, values: Any, source: Any, target: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            long, vector = ir.IntType(64), ir.VectorType(ir.FloatType(), LANES).as_pointer()

            def address(which: int, index: Any, offset: int) -> Any:
                array = context.make_array(signature.args[which])(
                    context, builder, arguments[which]
                )
                return builder.gep(array.data, [builder.add(index, long(offset))])

            def load(which: int, index: Any, offset: int) -> Any:
                return builder.load(builder.bitcast(address(which, index, offset), vector), align=4)

            rows = [builder.load(address(1, arguments[2], lane)) for lane in range(LANES)]
            columns = []
            for group in range(0, terms, LANES):
                loaded = [load(0, builder.zext(row, long), group) for row in rows]
                columns += _transposed(builder, loaded)
            total = builder.fmul(columns[0], load(3, arguments[4], 0))
            for term in range(1, terms):
                product = builder.fmul(columns[term], load(3, arguments[4], term * stride))
                total = builder.fadd(total, product)
            builder.store(total, builder.bitcast(address(3, arguments[5], 0), vector), align=4)
            return context.get_dummy_value()

        wanted = (weights, types.float32), (starts, types.uint32), (values, types.float32)
        if any(array.dtype != dtype or array.layout != "C" for array, dtype in wanted):
            return None
        return types.void(weights, starts, types.int64, values, types.int64, types.int64), generate

    return intrinsic(typed)


def add_outer_product(length: int, stride: int) -> Any:
    """A function `(squares, which, vectors, row)` for use inside kernels, on int32 arrays.

    With z the first `length` values of `vectors[row]`, it adds z z' to `squares[which]`. Only the
    lower triangle is complete. `stride` is the length of the rows of both arrays.
    """

    def typed(typing: Any, squares: Any, which: Any, vectors: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def entry(argument: int, size: int) -> Array:
                array = context.make_array(signature.args[argument])
                data = array(context, builder, arguments[argument]).data
                start = builder.mul(arguments[argument + 1], LONG(size))
                return Array(builder, builder.gep(data, [start]), LONG(size))

            square, vector = entry(0, stride * stride), entry(2, stride)
            parts = [
                builder.load(vector.address(LONG(at)), align=4) for at in range(0, length, LANES)
            ]
            for first in range(length):
                factor = spread(builder, builder.load(vector.after(first).data))
                for number, part in enumerate(parts[: first // LANES + 1]):
                    address = square.address(LONG(first * stride + number * LANES))
                    total = builder.add(builder.load(address, align=4), builder.mul(factor, part))
                    builder.store(total, address, align=4)
            return context.get_dummy_value()

        if any(array.dtype != types.int32 or array.layout != "C" for array in (squares, vectors)):
            return None
        return types.void(squares, types.int64, vectors, types.int64), generate

    return intrinsic(typed)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of 16 straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    return (
        room[-room.__array_interface__["data"][0] % _CACHE_LINE :][:size].view(dtype).reshape(shape)
    )


def lower_edges(probabilities: np.ndarray) -> np.ndarray:
    """Cumulative probabilities as rows for `outcome`, which draws by inverse transform sampling.

    Each row holds where its outcomes start among the 31-bit numbers.
    """
    rows = np.array(probabilities, np.float64, order="C").reshape(-1, probabilities.shape[-1])
    edges = aligned_zeros((len(rows), OUTCOMES), np.uint32)
    _fill_edges(rows, edges)
    return edges


@kernel
def _fill_edges(probabilities: np.ndarray, edges: np.ndarray) -> None:
    """Overwrites the `probabilities` by their running sums."""
    rows, size = probabilities.shape
    for row in range(rows):
        for k in range(1, size):
            probabilities[row, k] += probabilities[row, k - 1]
    for row in range(rows):
        total = probabilities[row, size - 1]
        for k in range(1, OUTCOMES):
            edges[row, k] = np.rint(probabilities[row, min(k, size) - 1] / total * _RANGE)


def outcome_widths(edges: np.ndarray) -> np.ndarray:
    """How many 31-bit numbers lead to each outcome."""
    return np.diff(edges.astype(np.int64), axis=-1, append=_RANGE)


def _drawn(builder: Any, edges: Array, start: Any, number: Any) -> Any:
    """The last edge of the row at `start` that a 31-bit `number` has reached."""
    row = ir.VectorType(WORD, OUTCOMES)
    lower = builder.load(builder.bitcast(edges.address(start), row.as_pointer()), align=4)
    reached = builder.icmp_unsigned("<=", lower, spread(builder, number, OUTCOMES))
    count = builder.ctpop(builder.zext(builder.bitcast(reached, ir.IntType(OUTCOMES)), LONG))
    return builder.sub(count, LONG(1))


def outcomes(edges: Array, rows: Lanes, numbers: Lanes) -> tuple[list[Any], list[Any]]:
    """`outcome` for each lane, and where it lies in the flat table. Both index an `Array`."""
    builder = edges.builder
    starts = [builder.zext(start, LONG) for start in (rows * OUTCOMES).each]
    pairs = zip(starts, numbers.each, strict=True)
    drawn = [_drawn(builder, edges, *pair) for pair in pairs]
    return drawn, list(map(builder.add, starts, drawn))


def _outcome(typing: Any, edges: Any, row: Any, number: Any) -> Any:
    """The outcome in `edges[row]` of a 31-bit number. Numba by itself would compare 16 times."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        start = builder.mul(arguments[1], LONG(OUTCOMES))
        rows = Array(builder, table.data, table.nitems)
        return _drawn(builder, rows, start, arguments[2])

    if edges.dtype != types.uint32 or edges.layout != "C":
        return None
    return types.uint64(edges, types.int64, types.uint32), generate


outcome: Any = intrinsic(_outcome)


def _count_ones(typing: Any, bits: Any) -> Any:
    """The number of set bits of an int64."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


count_ones: Any = intrinsic(_count_ones)
