"""A fine record reduced to its wet steps, which a fit goes over once for each of its passes.

They wait in memory or in a temporary file, and are taken up for some cells at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcascade.chunking.graph import chunk_edges
from xcascade.chunking.long_series import Span
from xcascade.chunking.temporary import OnDisk
from xcascade.kernels.series.wet import WetSteps, interleave_stretches, wet_steps

# The arrays of a pass over so many wet steps stay in the processor's cache.
_STEPS_AT_ONCE = 2**17
# So many are taken from the chunks together, which saves calls.
_STEPS_TAKEN = 2**22


class Kept:
    """Flat arrays, in memory if `folder` is False."""

    def __init__(self, arrays: Sequence[np.ndarray], folder: Any) -> None:
        self._types = [array.dtype for array in arrays]
        self._starts = np.cumsum([0, *(array.nbytes for array in arrays)]).tolist()
        self._arrays = list(arrays) if folder is False else OnDisk(arrays, folder)

    def part(self, number: int, start: int, stop: int) -> np.ndarray:
        if isinstance(self._arrays, list):
            return self._arrays[number][start:stop]
        dtype = self._types[number]
        return self._arrays.read(self._starts[number] + start * dtype.itemsize, stop - start, dtype)


@dataclass(frozen=True)
class WetChunk:
    """The wet and the missing steps of some days, cell after cell."""

    origin: int  # the step from which its own are counted
    kept: Kept  # where each cell starts, the steps, and their volumes

    @classmethod
    def of(cls, block: np.ndarray, per_day: int, first_day: int, folder: Any) -> "WetChunk":
        wet = wet_steps(block, per_day, 0, gaps=True)[0]
        steps = wet.step.astype(np.uint16 if len(block) <= 2**16 else np.uint32)
        return cls(first_day * per_day, Kept([wet.start, steps, wet.volume], folder))


def portions(
    chunks: Sequence[WetChunk], cells: range, wanted: np.ndarray, steps: Span, fewest: int
) -> Iterator[tuple[np.ndarray, WetSteps]]:
    """These `steps` of consecutive chunks, for the `wanted` of the `cells`, some at a time.

    Yields their positions among the `cells`. `fewest` cells are worth a portion of their own.
    """
    starts = np.stack([chunk.kept.part(0, cells.start, cells.stop + 1) for chunk in chunks], 1)
    origins, sizes = np.array([chunk.origin for chunk in chunks]), np.diff(starts.sum(axis=1))
    # Dry cells cost their days.
    costs = np.maximum(sizes, (steps[1] - steps[0]) // 2**8)
    for first, last in _spans(sizes, _STEPS_TAKEN, fewest):
        if not (chosen := first + np.flatnonzero(wanted[first:last])).size:
            continue
        ends = list(zip(chunks, starts[first].tolist(), starts[last].tolist(), strict=True))
        places, volumes = (
            np.concatenate([c.kept.part(n, a, b) for c, a, b in ends]) for n in (1, 2)
        )
        shift = chunk_edges(starts[last] - starts[first])[:-1] - starts[first]
        for low, high in _spans(costs[chosen], _STEPS_AT_ONCE, fewest):
            own = chosen[low:high]
            firsts, lasts = starts[own] + shift, starts[own + 1] + shift
            yield own, interleave_stretches(firsts, lasts, origins, places, volumes, *steps)


def _spans(sizes: np.ndarray, most: int, fewest: int) -> Iterator[Span]:
    """Neighbours, at least `fewest` of them, whose `sizes` add up to about `most`."""
    before, first = np.concatenate([[0], np.cumsum(sizes)]), 0
    while first < sizes.size:
        last = int(np.searchsorted(before, before[first] + most))
        yield first, (first := min(max(last, first + fewest), sizes.size))
