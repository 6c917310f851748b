"""Drawing the splits of a cascade with position and volume classes."""

import numpy as np

from xcascade.kernels.boxes import Boxes, position, put
from xcascade.kernels.draw import outcome
from xcascade.kernels.jit import kernel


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
