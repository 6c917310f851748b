"""Dropping the boxes that cannot be part of an extreme.

Mass is conserved, so the boxes that a window touches bound its depth at every finer level.
Marks are bytes, of which the processor handles 32 at once.
"""

import numpy as np

from xcascade.kernels.boxes.lists import Boxes
from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.lanes import Array, Group, in_lanes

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
    for i in range(min(place.size, other.size)):
        near = np.int32(other[i] - place[i]) < span
        total[i] += volume[i] * np.float32(near)
        members[i] += np.int32(near)


@kernel
def _mark(
    place: np.ndarray, volume: np.ndarray, spans: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> None:
    """For each box, the members of the longest group that it starts and that reaches its limit."""
    total = np.empty(_PIECE, np.float32)
    members, most = np.empty(_PIECE, np.int32), np.empty(_PIECE, np.int32)
    for start in range(0, place.size, _PIECE):
        here, own = place[start : start + _PIECE], volume[start : start + _PIECE]
        alone = np.float32(np.inf)
        for d in range(spans.size):
            alone = min(alone, limits[d]) if spans[d] == 1 else alone
        for i in range(here.size):
            most[i] = own[i] >= alone
        for d in range(spans.size):
            if spans[d] == 1:
                continue
            for i in range(here.size):
                total[i], members[i] = own[i], 1
            for j in range(start + 1, start + spans[d]):
                _add_follower(here, place[j:], volume[j:], spans[d], total, members)
            limit = limits[d]
            for i in range(here.size):
                most[i] = max(most[i], np.int32(members[i] * (total[i] >= limit)))
        marks = out[start:]
        for i in range(here.size):
            marks[i] = most[i]


@kernel
def _pass_on(marks: np.ndarray, others: np.ndarray, costs: np.ndarray, out: np.ndarray) -> None:
    """Raise each mark to another box's, less the cost of getting there."""
    for i in range(out.size):
        out[i] = max(marks[i], _B(max(others[i], costs[i]) - costs[i]))


@kernel
def _spread(marks: np.ndarray, spare: np.ndarray, costs: np.ndarray, side: int, times: int) -> None:
    """Pass marks on `times` to the next box on one `side`. The first and last mark stay 0."""
    inner, others = slice(1, marks.size - 1), slice(1 - side, marks.size)
    for _ in range(-(-times // 2)):
        _pass_on(marks[inner], marks[others], costs, spare[inner])
        _pass_on(spare[inner], spare[others], costs, marks[inner])


@in_lanes
def _keep(group: Group, boxes: list[Array], left: Array, right: Array, out: list[Array]) -> None:
    kept = (group.load(left) > 0) | (group.load(right) > 0)
    group.append(out, list(map(group.load, boxes)), kept)


@kernel
def prune(
    boxes: Boxes, spans: np.ndarray, limits: np.ndarray, halos: np.ndarray, out: Boxes
) -> int:
    """Keep any `spans[d]` in a row that hold `limits[d]` mm, and the boxes that these depend on.

    Those are up to `halos[side, place % 2]` to the left and to the right of each, as far as the
    first dry one. `spans` is int32, `limits` float32, `halos` uint8. Returns the count.
    """
    place, volume, _ = boxes
    size = place.size
    marks = np.zeros((4, size + 2), _B)
    left, right, spare, costs = marks[0], marks[1], marks[2], marks[3]
    to_left, to_right, between = left[1:-1], right[1:-1], costs[1:]
    _mark(place, volume, spans, limits, to_right)
    costs.fill(1)
    _spread(right, spare, costs, 1, spans.max() - 1)
    even_left, odd_left = _B(halos[0, 0] + 1), _B(halos[0, 1] + 1)
    even_right, odd_right = _B(halos[1, 0] + 1), _B(halos[1, 1] + 1)
    for i in range(size):
        odd, needed = _B(place[i]) & _B(1), _B(to_right[i] > 0)
        to_left[i] = (odd_left if odd else even_left) * needed
        to_right[i] = (odd_right if odd else even_right) * needed
    later = place[1:]
    for i in range(later.size):
        between[i] = 1 if np.int32(later[i] - place[i]) == 1 else 255
    _spread(left, spare, between, -1, np.int64(halos[0].max()))
    _spread(right, spare, costs, 1, np.int64(halos[1].max()))
    return _keep(0, size, 0, boxes, to_left, to_right, out)
