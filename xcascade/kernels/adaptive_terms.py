"""What an adaptive split depends on: the terms of its regressions, for fit and simulation alike.

Boxes are handled in pieces. All that is known of a piece lies in the rows of one flat float32
array, the sheet, because with fixed offsets the compiler can prove that loops may be vectorised.
Only operations that IEEE 754 defines to the bit are used.
"""

import numpy as np

from xcascade.kernels.jit import kernel

PIECE = 128

# Where the rows of the sheet start. Amounts are in mm, and counts in units of the resolution.
(
    VOLUME,
    COUNT,
    UNIT,
    LEFT,  # the neighbours' volumes
    RIGHT,
    LEFT_EDGE,  # their nearest parts, scaled up to the length of a box
    RIGHT_EDGE,
    DAY,  # the day's amount
    WARMTH,  # from `warmth`
    PEAK,  # which part is the wettest
    TOP,  # its count
    REST,  # the count that is still to be given out
    LAST,  # the count of the part that was given out last
    SIZE,  # the size class of the present draw
    TERMS,
) = range(0, 15 * PIECE, PIECE)

PLACE_TERMS = (
    "constant", "left", "right", "left edge", "right edge", "left edge wet", "right edge wet",
    "contrast", "edge contrast",
)  # fmt: skip
SHARE_TERMS = (
    "constant", "log volume", "coarseness", "warmth", "warmth above the mean", "no temperature",
    "inner", "share", "near", "far", "near edge", "far edge", "near edge wet", "far edge wet",
    "first product", "second product", "third product", "fourth product",
)  # fmt: skip
SHEET = TERMS + len(SHARE_TERMS) * PIECE

# A few tips of a gauge split unlike the same volume of finely measured rain, so they come first.
TIP_EDGES = (1.5, 2.5, 3.5, 5.5)
VOLUME_EDGES = (0.045, 0.125, 0.33, 0.85, 2.05, 5.05, 12.5)
SIZES = len(TIP_EDGES) + len(VOLUME_EDGES) + 1
SMALLEST_TIP = 0.03

PLACE, WETTEST, OTHER = range(3)

_F = np.float32
_TINY = _F(1e-6)


@kernel
def _ratio(other: float, own: float) -> float:
    return other / (other + own)


@kernel
def _log(volume: float) -> float:
    """About log2(volume / 2 mm) / 4, read from the float's bits."""
    return _F(_F(volume).view(np.int32)) * _F(2.0**-25) - _F(32)


@kernel
def _size(count: float, unit: float) -> float:
    few, size = _F(0), _F(len(TIP_EDGES))
    for edge in TIP_EDGES:
        few += _F(count > _F(edge))
    for edge in VOLUME_EDGES:
        size += _F(count * unit > _F(edge))
    return few if (unit > _F(SMALLEST_TIP)) & (count < _F(TIP_EDGES[-1])) else size


@kernel
def place_terms(s: np.ndarray, boxes: int) -> None:
    """For which part of a box is the wettest."""
    for i in range(min(boxes, PIECE)):
        own = max(s[VOLUME + i], _TINY)
        left, right = s[LEFT + i], s[RIGHT + i]
        before, after = s[LEFT_EDGE + i], s[RIGHT_EDGE + i]
        s[SIZE + i] = _size(s[COUNT + i], s[UNIT + i])
        s[TERMS + i] = 1
        s[TERMS + PIECE + i] = _ratio(left, own)
        s[TERMS + 2 * PIECE + i] = _ratio(right, own)
        s[TERMS + 3 * PIECE + i] = _ratio(before, _F(0.5) * own)
        s[TERMS + 4 * PIECE + i] = _ratio(after, _F(0.5) * own)
        s[TERMS + 5 * PIECE + i] = before > 0
        s[TERMS + 6 * PIECE + i] = after > 0
        s[TERMS + 7 * PIECE + i] = (left - right) / (left + right + _F(0.05) * own)
        s[TERMS + 8 * PIECE + i] = (before - after) / (abs(before - after) + _F(0.3) * own)


@kernel
def _own_terms(s: np.ndarray, boxes: int) -> None:
    """The terms of the amount that is to be shared out."""
    for i in range(min(boxes, PIECE)):
        count, warmth = max(s[REST + i], _F(1)), s[WARMTH + i]
        known = warmth if warmth == warmth else _F(0)  # noqa: PLR0124
        s[SIZE + i] = _size(count, s[UNIT + i])
        s[TERMS + i] = 1
        s[TERMS + PIECE + i] = _log(max(count * s[UNIT + i], _F(1e-3)))
        s[TERMS + 2 * PIECE + i] = _F(2) / (count + _F(1))
        s[TERMS + 3 * PIECE + i] = known
        s[TERMS + 4 * PIECE + i] = max(known, _F(0))
        s[TERMS + 5 * PIECE + i] = warmth != warmth  # noqa: PLR0124


@kernel
def wettest_terms(s: np.ndarray, boxes: int, parts: int) -> None:
    """For the share of the wettest part. Near is the side that it lies on."""
    _own_terms(s, boxes)
    end = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        own, peak = max(s[VOLUME + i], _TINY), s[PEAK + i]
        left, right = _ratio(s[LEFT + i], own), _ratio(s[RIGHT + i], own)
        before = _ratio(s[LEFT_EDGE + i], _F(0.5) * own)
        after = _ratio(s[RIGHT_EDGE + i], _F(0.5) * own)
        late, inner = peak + peak > end, (peak > 0) & (peak < end)
        near, far = (right, left) if late else (left, right)
        near_edge, far_edge = (after, before) if late else (before, after)
        # To a part in the middle, both neighbours are far.
        far = _F(0.5) * (left + right) if inner else far
        far_edge = _F(0.5) * (before + after) if inner else far_edge
        near = _F(0) if inner else near
        near_edge = _F(0) if inner else near_edge
        s[TERMS + 6 * PIECE + i] = inner
        s[TERMS + 7 * PIECE + i] = np.sqrt(min(own / s[DAY + i], _F(1)))
        s[TERMS + 8 * PIECE + i] = near
        s[TERMS + 9 * PIECE + i] = far
        s[TERMS + 10 * PIECE + i] = near_edge
        s[TERMS + 11 * PIECE + i] = far_edge
        s[TERMS + 12 * PIECE + i] = near_edge > 0
        s[TERMS + 13 * PIECE + i] = far_edge > 0
        s[TERMS + 14 * PIECE + i] = near_edge * near_edge
        s[TERMS + 15 * PIECE + i] = far_edge * far_edge
        s[TERMS + 16 * PIECE + i] = near_edge * far_edge
        s[TERMS + 17 * PIECE + i] = far_edge if inner else _F(0)


@kernel
def other_terms(s: np.ndarray, boxes: int, parts: int, turn: int) -> None:
    """For the share of another part. They take their turns from the near end to the far one."""
    _own_terms(s, boxes)
    end = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        own, peak = max(s[REST + i] * s[UNIT + i], _TINY), s[PEAK + i]
        late = peak + peak > end
        ahead = min(peak, end - peak) - _F(turn)
        left, right = s[LEFT + i], s[RIGHT + i]
        before, after = s[LEFT_EDGE + i], s[RIGHT_EDGE + i]
        last = s[LAST + i] * s[UNIT + i] * _F(parts)
        near = _ratio(right if late else left, own)
        far = _ratio(left if late else right, own)
        near_edge = _ratio(last if turn else after if late else before, own)
        far_edge = _ratio(before if late else after, own)
        # Whether the wettest part is still to come, so that it lies between this one and the rest.
        inner = _F(ahead > 0)
        share = s[TOP + i] / max(s[COUNT + i], _F(1))
        s[TERMS + 6 * PIECE + i] = inner
        s[TERMS + 7 * PIECE + i] = share * (_F(1) - inner)
        s[TERMS + 8 * PIECE + i] = near * inner
        s[TERMS + 9 * PIECE + i] = far
        s[TERMS + 10 * PIECE + i] = near_edge
        s[TERMS + 11 * PIECE + i] = far_edge
        s[TERMS + 12 * PIECE + i] = _F(near_edge > 0) * inner
        s[TERMS + 13 * PIECE + i] = far_edge > 0
        s[TERMS + 14 * PIECE + i] = near_edge * inner
        s[TERMS + 15 * PIECE + i] = far_edge * far_edge * (_F(1) - inner)
        s[TERMS + 16 * PIECE + i] = (ahead > 1) | (ahead < 0)
        s[TERMS + 17 * PIECE + i] = far_edge * inner


@kernel
def terms_of(known: np.ndarray, kind: int, parts: int, turn: int, out: np.ndarray) -> None:
    """From the sheet's rows before SIZE, for any number of boxes: (box, size class and terms)."""
    s = np.zeros(SHEET, np.float32)
    for start in range(0, known.shape[1], PIECE):
        boxes = min(known.shape[1] - start, PIECE)
        for row in range(known.shape[0]):
            for i in range(boxes):
                s[row * PIECE + i] = known[row, start + i]
        if kind == PLACE:
            place_terms(s, boxes)
        elif kind == WETTEST:
            wettest_terms(s, boxes, parts)
        else:
            other_terms(s, boxes, parts, turn)
        for i in range(boxes):
            for column in range(out.shape[1]):
                out[start + i, column] = s[SIZE + column * PIECE + i]
