"""Counting and drawing the splits of a cascade with position and volume classes."""

import numpy as np

from xcascade.kernels.boxes import Boxes, position, put
from xcascade.kernels.draw import outcome
from xcascade.kernels.jit import kernel
from xcascade.kernels.observed import Level


@kernel
def split_in_three(
    boxes: Boxes, noise: np.ndarray, rows: np.ndarray, edges: np.ndarray, shares: np.ndarray,
    out: Boxes,
) -> int:  # fmt: skip
    """Give box `i` one of the patterns in `shares` (pattern, 3), drawn from `edges[rows[i]]`."""
    count = 0
    for i in range(boxes.place.size):
        pattern = outcome(edges, rows[i], noise[i] >> np.uint32(1))
        for part in range(3):
            volume = boxes.volume[i] * shares[pattern, part]
            count = put(out, count, 3 * boxes.place[i] + part, volume, boxes.day[i])
    return count


@kernel
def halve(
    boxes: Boxes, noise: np.ndarray, sets: np.ndarray, tables: np.ndarray, thresholds: np.ndarray,
    edges: np.ndarray, starts: np.ndarray, slopes: np.ndarray, out: Boxes,
) -> int:  # fmt: skip
    """Split each box in two.

    `sets` and `tables` give each day's row in `thresholds` (set, position) and its group of 8
    rows (position, volume class) in `edges`. Within outcome `k` the first half's share rises
    from `starts[k]` at the rate `slopes[row, k]`.
    """
    place, volume, day = boxes
    count = 0
    for i in range(place.size):
        where = position(place, i)
        high = volume[i] > thresholds[np.uint64(sets[day[i]]), np.uint64(where)]
        row = 8 * tables[day[i]] + 2 * where + high
        number = np.uint32(noise[i] >> np.uint32(1))
        k = outcome(edges, row, number)
        within = np.float32(np.int32(number - edges[np.uint64(row), k]))
        first = volume[i] * min(starts[k] + slopes[np.uint64(row), k] * within, np.float32(1))
        count = put(out, count, 2 * place[i], first, day[i])
        count = put(out, count, 2 * place[i] + 1, volume[i] - first, day[i])
    return count


@kernel
def sum_by_position(
    level: Level, positions: np.ndarray, sets: np.ndarray, volumes: np.ndarray, counts: np.ndarray
) -> None:
    """Add up volumes and boxes by (set, position)."""
    for i in range(positions.size):
        which = sets[level.day[i]]
        if positions[i] >= 0 and which >= 0:
            volumes[which, positions[i]] += level.volume[i]
            counts[which, positions[i]] += 1


@kernel
def count_halvings(
    level: Level, first: np.ndarray, positions: np.ndarray, sets: np.ndarray, classes: np.ndarray,
    thresholds: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """Count splits twice over in (set, class, position, volume class, outcome).

    Outcomes run from 0/1 through the bins of x to 1/0. Gauges put many splits exactly on a bin's
    edge (1/2 above all); these go half to each side, or rain would drift to one side of the box.
    """
    bins = counts.shape[-1] - 2
    for i in range(positions.size):
        which, where, volume = sets[level.day[i]], positions[i], level.volume[i]
        if where < 0 or which < 0:
            continue
        high = int(volume > thresholds[which, where])
        scaled = bins * first[i] / volume
        warmth = classes[level.day[i]]
        counts[which, warmth, where, high, int(np.ceil(scaled)) + (first[i] == volume)] += 1
        counts[which, warmth, where, high, int(scaled) + (first[i] > 0)] += 1
