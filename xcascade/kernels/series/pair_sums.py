"""Sums over the steps of two places, in series whose days are whole or all NaN."""

import math

import numpy as np

from xcascade.kernels.jit import kernel

# Count, x, y, xx, yy and xy of all steps; the same of steps that are wet at both places; count
# and amount of the steps that are wet at the first place alone; the same for the second.
SUMS = 16
# Joint occurrence, correlation, correlation of wet steps, continuity ratio, and the overlap: joint
# occurrence over the geometric mean of the two places' wet shares.
MEASURES = 5


@kernel
def pair_sums(
    rain: np.ndarray, pairs: np.ndarray, steps_per_day: int, width: int, wet_above: float
) -> np.ndarray:
    """(pair, SUMS) for `rain` over (place, time), summed to boxes of `width` steps."""
    places, boxes = rain.shape[0], steps_per_day // width
    sums = np.zeros((pairs.shape[0], SUMS))
    day, wet = np.empty((places, boxes)), np.empty(places, np.bool_)
    for start in range(0, rain.shape[1], steps_per_day):
        for place in range(places):
            wet[place] = False
            for box in range(boxes):
                amount = 0.0
                for step in range(width):
                    amount += rain[place, start + box * width + step]
                day[place, box] = amount
                wet[place] |= amount > 0.0
        for pair in range(pairs.shape[0]):
            one, other = pairs[pair, 0], pairs[pair, 1]
            if math.isnan(day[one, 0]) or math.isnan(day[other, 0]):
                continue
            sums[pair, 0] += boxes
            if not (wet[one] or wet[other]):
                continue
            for box in range(boxes):
                x, y = day[one, box], day[other, box]
                if x + y == 0.0:
                    continue
                both = x > wet_above and y > wet_above
                for at in range(0, 12 if both else 6, 6):
                    sums[pair, at + 1] += x
                    sums[pair, at + 2] += y
                    sums[pair, at + 3] += x * x
                    sums[pair, at + 4] += y * y
                    sums[pair, at + 5] += x * y
                if both:
                    sums[pair, 6] += 1.0
                elif max(x, y) > wet_above:
                    at = 12 if x > y else 14
                    sums[pair, at] += 1.0
                    sums[pair, at + 1] += max(x, y)
    return sums


@kernel
def _pearson(sums: np.ndarray, pair: int, at: int) -> float:
    count, x, y = sums[pair, at], sums[pair, at + 1], sums[pair, at + 2]
    xx, yy = count * sums[pair, at + 3], count * sums[pair, at + 4]
    if count < 3 or xx - x * x <= 1e-9 * xx or yy - y * y <= 1e-9 * yy:
        return np.nan
    return (count * sums[pair, at + 5] - x * y) / math.sqrt((xx - x * x) * (yy - y * y))


@kernel
def measure_pairs(sums: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (pair, MEASURES). The continuity ratio is the mean of its two directions."""
    for pair in range(sums.shape[0]):
        both, first, second = sums[pair, 6], sums[pair, 12], sums[pair, 14]
        out[pair, 0] = both / sums[pair, 0]
        out[pair, 1] = _pearson(sums, pair, 0)
        out[pair, 2] = _pearson(sums, pair, 6)
        out[pair, 3] = np.nan
        if min(both, first, second) > 0:
            ways = sums[pair, 13] / (first * sums[pair, 7]) + sums[pair, 15] / (
                second * sums[pair, 8]
            )
            out[pair, 3] = ways * both / 2
        out[pair, 4] = both / math.sqrt((both + first) * (both + second))
