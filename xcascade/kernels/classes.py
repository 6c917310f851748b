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
