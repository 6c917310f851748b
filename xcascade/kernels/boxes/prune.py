"""Dropping the boxes that cannot be part of an extreme, before a cascade splits them further.

A cascade keeps mass, so the boxes that a window touches bound its depth at every finer level. A
group of boxes that holds less than a limit can therefore go, and no peak above the limit changes.
But a split also depends on its neighbours, so each group that stays keeps a halo of wet boxes.

The work is done on marks, one byte for each box. A mark says how many boxes are still needed from
this one on, and is passed from box to box, less one each time.
"""

import numpy as np

from xcascade.kernels.boxes.lists import Boxes
from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.lanes import Array, Group, Lanes, in_lanes

# The most boxes in a group, which a byte must count. Wider bounds cost more than they save.
WIDEST_SPAN = 32
# Boxes are marked in pieces that stay in the first-level cache.
_PIECE = 1024
_B = np.uint8


@kernel
def _add_follower(
    place: np.ndarray,
    other: np.ndarray,
    volume: np.ndarray,
    span: np.int32,
    total: np.ndarray,
    members: np.ndarray,
) -> None:
    """Add to each group one later box, at the place `other`, if that lies within its span."""
    for i in range(min(place.size, other.size)):
        near = np.int32(other[i] - place[i]) < span
        total[i] += volume[i] * np.float32(near)
        members[i] += np.int32(near)


@kernel
def _mark_groups(
    place: np.ndarray, volume: np.ndarray, spans: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> None:
    """For each box, the members of the longest group that it starts and that reaches its limit."""
    total = np.empty(_PIECE, np.float32)
    members, longest = np.empty(_PIECE, np.int32), np.empty(_PIECE, np.int32)
    for start in range(0, place.size, _PIECE):
        here, volumes = place[start : start + _PIECE], volume[start : start + _PIECE]
        single_limit = np.float32(np.inf)
        for d in range(spans.size):
            single_limit = min(single_limit, limits[d]) if spans[d] == 1 else single_limit
        for i in range(here.size):
            longest[i] = volumes[i] >= single_limit
        for d in range(spans.size):
            if spans[d] == 1:
                continue
            for i in range(here.size):
                total[i], members[i] = volumes[i], 1
            for j in range(start + 1, start + spans[d]):
                _add_follower(here, place[j:], volume[j:], spans[d], total, members)
            limit = limits[d]
            for i in range(here.size):
                longest[i] = max(longest[i], np.int32(members[i] * (total[i] >= limit)))
        marks = out[start:]
        for i in range(here.size):
            marks[i] = longest[i]


@kernel
def _pass_on(marks: np.ndarray, others: np.ndarray, costs: np.ndarray, out: np.ndarray) -> None:
    """Raise each mark to another box's, less the cost of getting there."""
    for i in range(out.size):
        out[i] = max(marks[i], _B(max(others[i], costs[i]) - costs[i]))


@kernel
def _spread_marks(
    marks: np.ndarray, spare: np.ndarray, costs: np.ndarray, side: int, times: int
) -> None:
    """Pass marks on `times` to the next box on one `side`. The first and last mark stay 0."""
    inner, others = slice(1, marks.size - 1), slice(1 - side, marks.size)
    for _ in range(-(-times // 2)):
        _pass_on(marks[inner], marks[others], costs, spare[inner])
        _pass_on(spare[inner], spare[others], costs, marks[inner])


@in_lanes
def _keep(
    group: Group, boxes: list[Array], left: Array, right: Array, signed: Lanes, out: list[Array]
) -> None:
    place, volume, day = map(group.load, boxes)
    mark = group.load(left).at_least(group.load(right))
    volume = (-volume).where(mark.equals(1) & (signed > 0), volume)
    group.append(out, (place, volume, day), mark > 0)


@kernel
def prune(
    boxes: Boxes, spans: np.ndarray, limits: np.ndarray, halos: np.ndarray, signed: bool, out: Boxes
) -> int:
    """Keep any `spans[d]` boxes in a row that hold `limits[d]` mm, and the boxes they depend on.

    Args:
        boxes: The wet boxes of one level.
        spans: For each duration, how many boxes a window can touch; int32.
        limits: For each duration, in mm; float32.
        halos: A box depends on `halos[side, place % 2]` boxes to its left (side 0) and its right,
            as far as the first dry one; uint8.
        signed: Whether the outermost box of a halo gets a minus sign. Only its volume is needed, so
            a cascade that knows this sign need not split it.
        out: Takes the boxes that are kept.

    Returns:
        Their number.
    """
    place, volume, _ = boxes
    size = place.size
    marks = np.zeros((4, size + 2), _B)
    left, right, spare, costs = marks[0], marks[1], marks[2], marks[3]
    to_left, to_right, between = left[1:-1], right[1:-1], costs[1:]
    _mark_groups(place, volume, spans, limits, to_right)
    widest = 1
    for span in spans:
        widest = max(widest, span)
    for i in range(costs.size):
        costs[i] = 1
    _spread_marks(right, spare, costs, 1, widest - 1)
    # All members of the groups are marked now. Next come their halos, which end at a dry box.
    even_left, odd_left = _B(halos[0, 0] + 1), _B(halos[0, 1] + 1)
    even_right, odd_right = _B(halos[1, 0] + 1), _B(halos[1, 1] + 1)
    for i in range(size):
        odd, needed = _B(place[i]) & _B(1), _B(to_right[i] > 0)
        to_left[i] = (odd_left if odd else even_left) * needed
        to_right[i] = (odd_right if odd else even_right) * needed
    later = place[1:]
    for i in range(later.size):
        between[i] = 1 if np.int32(later[i] - place[i]) == 1 else 255
    _spread_marks(left, spare, between, -1, np.int64(max(halos[0, 0], halos[0, 1])))
    _spread_marks(right, spare, costs, 1, np.int64(max(halos[1, 0], halos[1, 1])))
    return _keep(0, size, 0, boxes, to_left, to_right, signed, out)
