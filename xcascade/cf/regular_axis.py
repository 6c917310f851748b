"""Putting values on their regular axis: sorted, without repeats, NaN in the gaps, in whole days."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List

from xcascade.cf.stamps import Slots, stamps_to_array
from xcascade.cf.values import ValueCheck
from xcascade.chunking.graph import Graph, chunk_edges, iterate_blocks, split_evenly
from xcascade.errors import InputError

# Rows of a source block, and where they go in the block that is being built.
Move = tuple[slice | np.ndarray, slice | np.ndarray]


def put_on_regular_axis(values: Any, slots: Slots, check: ValueCheck) -> Any:
    """`values` (time, ...) on the axis of `check`, converted and checked; lazy if they are.

    Negative slots are left out.
    """
    size, per_day = check.axis.size, check.axis.steps_per_day
    whole = isinstance(slots, range) and slots == range(size)
    if not isinstance(values, da.Array):
        corner = (0,) * values.ndim
        if whole:
            return check(values, corner)
        moves = [
            move for _, move in _plan_moves(_SortedRows(slots), np.array([0, len(values)]), 0, size)
        ]
        return _assemble_block(
            [values] * len(moves), moves, (size, *values.shape[1:]), corner, check
        )
    sources = chunk_edges(values.chunks[0])
    order = _SortedRows(slots)
    cuts = (
        sources
        if whole and not (sources % per_day).any()
        else _choose_chunk_edges(order, sources, check)
    )
    chunks = (tuple(np.diff(cuts).tolist()), *values.chunks[1:])
    graph, parts = Graph("checked", values, slots, check), {}
    columns = list(iterate_blocks(values.chunks[1:]))
    for i, (start, stop) in enumerate(pairwise(cuts.tolist())):
        found = list(_plan_moves(order, sources, start, stop))
        moves = [move for _, move in found]
        for others, where in columns:
            taken = List(*(graph.block(values, (source, *others)) for source, _ in found))
            shape = (stop - start, *(cells.stop - cells.start for cells in where))
            corner = (start, *(cells.start for cells in where))
            parts[i, *others] = graph.task(
                "check", _assemble_block, taken, moves, shape, corner, check
            )
    return graph.array("checked", parts, chunks, np.float32)


class _SortedRows:
    """The rows of the source in the order of their slots."""

    def __init__(self, slots: Slots) -> None:
        self.slots = slots
        if not isinstance(slots, range):
            self.rows = np.argsort(slots, kind="stable")
            self.slots = slots[self.rows]

    def between(self, start: int, stop: int) -> tuple[Slots, Slots]:
        """The rows that fall into these slots, and their slots counted from `start`."""
        if isinstance(self.slots, range):
            low, high = max(start, self.slots.start), min(stop, self.slots.stop)
            rows = range(low - self.slots.start, high - self.slots.start)
            return rows, range(low - start, high - start)
        low, high = np.searchsorted(self.slots, [start, stop])
        return self.rows[low:high], self.slots[low:high] - start


def _choose_chunk_edges(order: _SortedRows, sources: np.ndarray, check: ValueCheck) -> np.ndarray:
    """Edges at whole days near the source's own, with long gaps cut up."""
    per_day, days = check.axis.steps_per_day, check.axis.days
    starts = np.array([order.slots[row] // per_day for row in sources[1:-1]], int)
    near = np.unique(np.clip([0, *starts, days], 0, days))
    most = max(2 * int(np.diff(sources).max()) // per_day, 2)
    return per_day * chunk_edges(
        [part for length in np.diff(near) for part in split_evenly(int(length), most)]
    )


def _plan_moves(
    order: _SortedRows, sources: np.ndarray, start: int, stop: int
) -> Iterator[tuple[int, Move]]:
    """What each source block gives. No move fills a slot twice."""
    rows, slots = order.between(start, stop)
    if not len(rows):
        return
    if isinstance(rows, range):
        first, last = np.searchsorted(sources, [rows[0], rows[-1]], "right") - 1
        for source in range(first, last + 1):
            begin, shift = int(sources[source]), slots[0] - rows[0]
            low, high = max(rows.start, begin), min(rows.stop, int(sources[source + 1]))
            yield source, (slice(low - begin, high - begin), slice(low + shift, high + shift))
        return
    slots = stamps_to_array(slots)
    repeat = np.arange(slots.size) - np.searchsorted(slots, slots)
    group = repeat * sources.size + np.searchsorted(sources, rows, "right") - 1
    for name in np.unique(group):
        source, chosen = int(name % sources.size), group == name
        yield source, (rows[chosen] - sources[source], slots[chosen])


def _assemble_block(
    parts: list[np.ndarray],
    moves: list[Move],
    shape: tuple[int, ...],
    corner: tuple[int, ...],
    check: ValueCheck,
) -> np.ndarray:
    """One checked block of the regular axis. A slot that comes twice must hold one value."""
    if len(moves) == 1 and isinstance(moves[0][1], slice) and moves[0][1] == slice(0, shape[0]):
        return check(parts[0][moves[0][0]], corner)
    out = np.full(shape, np.nan, np.result_type(np.float32, *parts))
    filled = np.zeros(shape[0], bool)
    for part, (rows, slots) in zip(parts, moves, strict=True):
        new = part[rows]
        if filled[slots].any():
            old = out[slots]
            differ = ~(np.isclose(old, new, rtol=1e-6, atol=0) | np.isnan(old) | np.isnan(new))
            if differ.any():
                first = np.arange(shape[0])[slots][np.nonzero(differ)[0][0]]
                raise InputError(
                    f"{check.label} has different values for "
                    f"{check.axis.format_step(corner[0] + int(first))}, which occurs more than "
                    "once. Drop the overlap, or keep different runs along a dimension of their "
                    "own. Read a table in summer time with timezone=."
                )
            new = np.where(np.isnan(old), new, old)
        out[slots], filled[slots] = new, True
    return check(out, corner)
