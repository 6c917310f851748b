"""Halving boxes with weights that depend smoothly on intensity."""

import math

import numpy as np
from scipy.special import ndtr

from xcascade.kernels.beta import smaller_share
from xcascade.kernels.boxes import Boxes, put
from xcascade.kernels.jit import kernel

# The largest factor of intensity on the beta distribution's shape (Rupp et al. 2009).
LOG_MOST_FACTOR = math.log(2.5)
_FARTHEST, _PER_UNIT = 6, 32
_NORMAL = ndtr(np.arange(2 * _FARTHEST * _PER_UNIT + 2) / _PER_UNIT - _FARTHEST).astype(np.float32)


@kernel
def halve_by_intensity(
    boxes: Boxes, noise: np.ndarray, sets: np.ndarray, per_hour: np.float32, rows: np.ndarray,
    quantiles: np.ndarray, out: Boxes,
) -> int:  # fmt: skip
    """Split each box in two. `sets` gives each day's row `c` in `rows`.

    With L the log of the intensity, both halves are wet with the normal probability of
    c0 + c1 L, and the log of the shape is c2 + min(c3 + c4 L + c5 L², LOG_MOST_FACTOR).
    """
    place, volume, day = boxes
    one, count = np.float32(1), 0
    for i in range(place.size):
        at = np.uint64(sets[day[i]])
        log = np.log(max(volume[i] * per_hour, np.float32(1e-30)))
        score = min(
            max(rows[at, 0] + rows[at, 1] * log, np.float32(-_FARTHEST)), np.float32(_FARTHEST)
        )
        score = (score + np.float32(_FARTHEST)) * np.float32(_PER_UNIT)
        knot = np.uint32(score)
        low = _NORMAL[knot]
        shared = low + (score - np.float32(knot)) * (_NORMAL[knot + 1] - low)
        factor = rows[at, 3] + log * (rows[at, 4] + log * rows[at, 5])
        log_shape = rows[at, 2] + min(factor, np.float32(LOG_MOST_FACTOR))
        # The farther the number lies from the middle, the more uneven is the split.
        signed = np.float32(np.int32(noise[i] ^ np.uint32(2**31))) * np.float32(2.0**-31)
        uniform = max(one - abs(signed) / shared, np.float32(0))
        small = volume[i] * smaller_share(quantiles, log_shape, uniform)
        large = volume[i] - small
        count = put(out, count, 2 * place[i], small if signed < 0 else large, day[i])
        count = put(out, count, 2 * place[i] + 1, large if signed < 0 else small, day[i])
    return count


@kernel
def respace(boxes: Boxes, group: int, steps: int, out: Boxes) -> int:
    """Spread boxes evenly over steps of another length: `group` boxes make `steps` steps.

    `group` is a power of two, and no box may touch more than two steps. `out` needs room for two a box.
    """
    first = np.empty(group, np.int64)
    share = np.empty(group, np.float32)
    for box in range(group):
        first[box] = box * steps // group
        share[box] = min(((first[box] + 1) * group - box * steps) / steps, 1.0)
    shift = int(np.log2(group))
    count, open_place, open_volume, open_day = 0, -1, np.float32(0), np.uint32(0)
    for i in range(boxes.place.size):
        box = np.uint64(boxes.place[i] & (group - 1))
        place = (boxes.place[i] >> shift) * steps + first[box]
        head = boxes.volume[i] * share[box]
        tail = boxes.volume[i] - head
        # The last step stays open, because the next box may add to it.
        joins = np.float32(place == open_place)
        count = put(out, count, open_place, open_volume * (np.float32(1) - joins), open_day)
        head += open_volume * joins
        whole = share[box] == 1
        count = put(out, count, place, np.float32(0) if whole else head, boxes.day[i])
        open_place = place + 1 - whole
        open_volume = head if whole else tail
        open_day = boxes.day[i]
    return put(out, count, open_place, open_volume, open_day)
