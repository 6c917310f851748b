"""Counting the splits of a cascade with position and volume classes."""

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.observed import Level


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

    A box counts for its day's class and for the last, which is all temperatures, each time against
    its own one of `thresholds` (set, class, position).

    Outcomes run from 0/1 through the bins of x to 1/0. Gauges put many splits exactly on a bin's
    edge (1/2 above all); these go half to each side, or rain would drift to one side of the box.
    """
    bins, last = counts.shape[-1] - 2, counts.shape[1] - 1
    for i in range(positions.size):
        which, where, volume = sets[level.day[i]], positions[i], level.volume[i]
        if where < 0 or which < 0:
            continue
        scaled = bins * first[i] / volume
        lower, upper = int(np.ceil(scaled)) + (first[i] == volume), int(scaled) + (first[i] > 0)
        own = np.int64(classes[level.day[i]])
        for warmth, weight in ((own, np.int64(own != last)), (last, 1)):
            high = int(volume > thresholds[which, warmth, where])
            counts[which, warmth, where, high, lower] += weight
            counts[which, warmth, where, high, upper] += weight
