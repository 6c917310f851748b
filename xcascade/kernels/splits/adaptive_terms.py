"""What an adaptive split depends on: the terms of its regressions, for fit and simulation alike.

Boxes are handled in pieces. All that is known of a piece lies in the rows of one flat float32
array, the sheet, because with fixed offsets the compiler can prove that loops may be vectorised.
Only operations that IEEE 754 defines to the bit are used.

The sums that the adaptive cascade is fitted from. Whole numbers, so they add exactly.
"""

from typing import Any

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.operations import OUTCOMES

# The sheet then fits the first-level cache, and its rows do not compete for the same lines.
PIECE = 160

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
    WARMTH,  # these two from `weather`
    MOISTURE,
    PEAK,  # which part is the wettest
    TOP,  # its count
    REST,  # the count that is still to be given out
    LAST,  # the count of the part that was given out last
    SIZE,  # the size class of the present draw
    TERMS,
) = range(0, 16 * PIECE, PIECE)

PLACE_TERMS = ("constant", "contrast", "left edge", "right edge", "left rise", "right rise")
# The last nine are those of the wettest part; `other_terms` puts others in their places.
SHARE_TERMS = (
    "constant",
    "log volume",
    "coarseness",
    "warmth",
    "great warmth",
    "no temperature",
    "inner",
    "share",
    "far",
    "near edge",
    "far edge",
    "root of far edge",
    "heavy",
    "rise",
    "roughness",
)
SHEET = TERMS + len(SHARE_TERMS) * PIECE

# A few tips of a gauge split unlike the same volume of finely measured rain, so they come first.
TIP_EDGES = (1.5, 2.5, 3.5, 5.5)
VOLUME_EDGES = (0.125, 0.35, 0.9, 2.1, 4.7, 10.0, 20.0)  # mm in 15 min; see `Step.scale`
SIZES = len(TIP_EDGES) + len(VOLUME_EDGES) + 1
SMALLEST_TIP = 0.03
# WARMTH is this for each standard deviation above the mean temperature of wet days.
_PER_DEVIATION = 0.7
# Between these values of WARMTH, and above them, temperature has a slope of its own.
_COOL, _WARM = -0.25, 0.55
# However far a day lies above the fitted temperatures, it counts as at most this many K above.
FARTHEST = 6.0
_CLAUSIUS_CLAPEYRON = 0.065
_HEAVY = 30.0  # mm in 15 min at which the term "heavy" is a half

PLACE, WETTEST, OTHER = range(3)

_F: Any = np.float32
_TINY = _F(1e-6)

# Where each outcome's shares start: 0 alone, 14 bins that narrow toward both ends, 1 alone.
STARTS = _F([0, 0, 4, 11, 20, 30, 42, 56, 70, 84, 97, 108, 117, 123, 126.5, 128, 128]) / 128
SHARES = (STARTS[1:] + STARTS[:-1]) / 2
# The expected shares that have a distribution of their own lie closer where rain is smooth.
KNOTS, _BEND = 6, 2.0
KNOT_SHARES = _BEND * np.arange(KNOTS) / ((1 + _BEND) * (KNOTS - 1) - np.arange(KNOTS))


@kernel
def among_knots(expected: float) -> float:
    """Where an expected share lies among `KNOT_SHARES`, from 0 to KNOTS - 1."""
    expected = min(max(expected, _F(0)), _F(1))
    return min(_F((KNOTS - 1) * (1 + _BEND)) * expected / (expected + _F(_BEND)), _F(KNOTS - 1))


@kernel
def end_of_run(sets: np.ndarray, start: int) -> int:
    """Where the set changes next. A loop over the days of one set can be vectorised."""
    stop, own = start + 1, sets[start]
    while stop < sets.size and sets[np.uint64(stop)] == own:
        stop += 1
    return stop


@kernel
def weather(temperature: np.ndarray, sets: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Each day's WARMTH and MOISTURE, which are NaN and 1 without a temperature.

    `marks` holds the mean, the standard deviation and the warm limit of each set's wet days; a
    deviation of 0 marks a set that was fitted without temperature.
    """
    out, start = np.empty((2, sets.size), np.float32), 0
    while start < sets.size:
        stop = end_of_run(sets, start)
        _weather(temperature[start:stop], marks[sets[start]], out[0, start:], out[1, start:])
        start = stop
    return out


@kernel
def _weather(
    temperature: np.ndarray, marks: np.ndarray, warmth: np.ndarray, moisture: np.ndarray
) -> None:
    mean, spread, limit = marks[0], marks[1], marks[2]
    for i in range(temperature.size):
        unknown = np.isnan(temperature[i]) | (spread < 1)
        degrees = _F(0) if unknown else min(max(temperature[i], _F(-200)), _F(200))
        beyond = max(degrees - limit, _F(0))
        beyond /= np.sqrt(_F(1) + beyond * beyond * _F(FARTHEST**-2))
        above = min(degrees, limit) + beyond - mean
        # (1 + x / 4)^4 for exp(x), whose last bit depends on the library. It is 1 on a warm day.
        root = max(_F(1) + (above - _F(0.7) * spread) * _F(_CLAUSIUS_CLAPEYRON / 4), _F(0.5))
        warmth[i] = _F(np.nan) if unknown else above / spread * _F(_PER_DEVIATION)
        moisture[i] = _F(1) if unknown else (root * root) * (root * root)


@kernel
def _ratio(other: float, own: float) -> float:
    return other / (other + own)


@kernel
def _log(volume: float) -> float:
    """About log2(volume / 2 mm) / 4, read from the float's bits."""
    return _F(_F(volume).view(np.int32)) * _F(2.0**-25) - _F(32)


@kernel
def _size(count: float, room: float, unit: float, scale: float, moisture: float) -> float:
    few, size = _F(0), _F(len(TIP_EDGES))
    for edge in TIP_EDGES:
        few += _F(room > _F(edge))
    # Heavy rain is classed relative to the air's moisture; light rain as the gauge sees it.
    for edge in VOLUME_EDGES:
        size += _F(count * unit > _F(edge) * scale * (moisture if edge > 1 else _F(1)))
    return few if (unit > _F(SMALLEST_TIP)) & (room < _F(TIP_EDGES[-1])) else size


@kernel
def _rise(edge: float) -> float:
    """From an edge's ratio to half the volume: how far it lies above the box's own intensity."""
    return _F(2) * max(edge - _F(2 / 3), _F(0))


@kernel
def place_terms(s: np.ndarray, boxes: int, scale: float) -> None:
    """For which part of a box is the wettest."""
    for i in range(min(boxes, PIECE)):
        own = max(s[VOLUME + i], _TINY)
        before, after = s[LEFT_EDGE + i], s[RIGHT_EDGE + i]
        left, right = _ratio(before, _F(0.5) * own), _ratio(after, _F(0.5) * own)
        s[SIZE + i] = _size(s[COUNT + i], s[COUNT + i], s[UNIT + i], scale, s[MOISTURE + i])
        s[TERMS + i] = 1
        s[TERMS + PIECE + i] = (before - after) / (before + after + _F(0.1) * own)
        s[TERMS + 2 * PIECE + i] = np.sqrt(left)
        s[TERMS + 3 * PIECE + i] = np.sqrt(right)
        s[TERMS + 4 * PIECE + i] = _rise(left)
        s[TERMS + 5 * PIECE + i] = _rise(right)


@kernel
def _own_terms(s: np.ndarray, boxes: int, scale: float) -> None:
    """The terms of the amount that is still to be shared out, and of its day."""
    for i in range(min(boxes, PIECE)):
        count, warmth = max(s[REST + i], _F(1)), s[WARMTH + i]
        known = _F(0) if np.isnan(warmth) else warmth
        s[TERMS + i] = 1
        s[TERMS + PIECE + i] = _log(max(count * s[UNIT + i] / (scale * s[MOISTURE + i]), _F(1e-3)))
        s[TERMS + 2 * PIECE + i] = _F(2) / (count + _F(1))
        s[TERMS + 3 * PIECE + i] = max(known, _F(_COOL))
        s[TERMS + 4 * PIECE + i] = max(known - _F(_WARM), _F(0))
        s[TERMS + 5 * PIECE + i] = np.isnan(warmth)


@kernel
def wettest_terms(s: np.ndarray, boxes: int, parts: int, scale: float) -> None:
    """For the share of the wettest part, after `place_terms`. Near is the side that it lies on."""
    _own_terms(s, boxes, scale)
    end = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        own, peak = max(s[VOLUME + i], _TINY), s[PEAK + i]
        left, right = s[LEFT + i], s[RIGHT + i]
        before, after = s[LEFT_EDGE + i], s[RIGHT_EDGE + i]
        rough = (abs(before - left) + abs(after - right)) / (left + right + _F(0.2) * own)
        left, right = _ratio(left, own), _ratio(right, own)
        before, after = _ratio(before, _F(0.5) * own), _ratio(after, _F(0.5) * own)
        # To an inner part, both neighbours are far.
        inner = _F((peak > 0) & (peak < end))
        lean = _F(0.5) if inner else _F(peak > 0)
        near_edge = (lean * after + (_F(1) - lean) * before) * (_F(1) - inner)
        far_edge = lean * before + (_F(1) - lean) * after
        heavy = _F(_HEAVY) * scale * s[MOISTURE + i]
        root = lean * np.sqrt(before) + (_F(1) - lean) * np.sqrt(after)
        s[TERMS + 6 * PIECE + i] = inner
        s[TERMS + 7 * PIECE + i] = np.sqrt(min(own / s[DAY + i], _F(1)))
        s[TERMS + 8 * PIECE + i] = lean * left + (_F(1) - lean) * right
        s[TERMS + 9 * PIECE + i] = near_edge
        s[TERMS + 10 * PIECE + i] = far_edge
        s[TERMS + 11 * PIECE + i] = root
        s[TERMS + 12 * PIECE + i] = _ratio(own * own, heavy * heavy)
        s[TERMS + 13 * PIECE + i] = _rise(near_edge)
        s[TERMS + 14 * PIECE + i] = rough


@kernel
def other_terms(s: np.ndarray, boxes: int, parts: int, turn: int, scale: float) -> None:
    """For the share of another part. They take their turns from the near end to the far one."""
    _own_terms(s, boxes, scale)
    end = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        rest, top, peak = s[REST + i], s[TOP + i], s[PEAK + i]
        least = max(rest - _F(parts - 2 - turn) * top, _F(0))
        room = max(min(rest, top) - least, _F(1))
        late, ahead = peak + peak > end, min(peak, end - peak) - _F(turn)
        # Whether the wettest part is still to come, so that it lies between this one and the rest.
        inner = _F(ahead > 0)
        one = max(_F(parts) * s[UNIT + i], _TINY)
        before, after, last = s[LEFT_EDGE + i] / one, s[RIGHT_EDGE + i] / one, s[LAST + i]
        near = last if turn else after if late else before
        far = before if late else after
        # How far the edges pull this part from an even share, against the room that it has.
        pull = _F(0.5) * (near - far) if inner else _F(0.5) * rest - far
        own, share = max(rest, _F(1)) / _F(parts), top / max(s[COUNT + i], _F(1))
        near, far = np.sqrt(_ratio(near, own)), np.sqrt(_ratio(far, own))
        s[SIZE + i] = _size(rest, room, s[UNIT + i], scale, s[MOISTURE + i])
        s[TERMS + 6 * PIECE + i] = inner
        s[TERMS + 7 * PIECE + i] = share * share * (_F(1) - inner)
        s[TERMS + 8 * PIECE + i] = _F(least > 0) * (_F(1) - inner)
        s[TERMS + 9 * PIECE + i] = near * inner
        s[TERMS + 10 * PIECE + i] = far * far
        s[TERMS + 11 * PIECE + i] = far
        s[TERMS + 12 * PIECE + i] = far * inner
        s[TERMS + 13 * PIECE + i] = pull / (abs(pull) + _F(0.5) * room)
        s[TERMS + 14 * PIECE + i] = (ahead > 1) | (ahead < 0)


@kernel
def terms_of(
    known: np.ndarray, kind: int, parts: int, turn: int, scale: float, out: np.ndarray
) -> None:
    """From the sheet's rows before SIZE, for any number of boxes: (box, size class and terms)."""
    s = np.zeros(SHEET, np.float32)
    for start in range(0, known.shape[1], PIECE):
        boxes = min(known.shape[1] - start, PIECE)
        for row in range(known.shape[0]):
            for i in range(boxes):
                s[row * PIECE + i] = known[row, start + i]
        if kind != OTHER:
            place_terms(s, boxes, scale)
        if kind == WETTEST:
            wettest_terms(s, boxes, parts, scale)
        if kind == OTHER:
            other_terms(s, boxes, parts, turn, scale)
        for i in range(boxes):
            for column in range(out.shape[1]):
                out[start + i, column] = s[SIZE + column * PIECE + i]


# Terms and weights are summed as whole multiples of 1 / SCALE.
SCALE = 256

_F_ADAPTIVE_SUMS: Any = np.float32
_U = np.uint64


@kernel
def add_products(terms: np.ndarray, target: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """Add the lower triangle of the products of each box's terms and target to its row."""
    width = terms.shape[1]
    whole = np.empty(width + 1, np.int32)
    for i in range(rows.size):
        for a in range(width):
            whole[a] = np.int32(np.rint(terms[i, a] * _F_ADAPTIVE_SUMS(SCALE)))
        whole[width] = np.int32(np.rint(target[i] * SCALE))
        own, at = sums[rows[i]], 0
        for a in range(width + 1):
            factor = np.int64(whole[a])
            for b in range(a + 1):
                own[_U(at + b)] += factor * whole[b]
            at += a + 1


@kernel
def add_outcomes(
    terms: np.ndarray,
    weights: np.ndarray,
    models: np.ndarray,
    share: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Count each share at the two knots around the index that its row of `weights` predicts.

    `sums` is (row, knot, outcomes and then the product of the knot's weight with the next one's).
    """
    for i in range(rows.size):
        index = 0.0
        for a in range(terms.shape[1]):
            index += terms[i, a] * weights[models[i], a]
        between = among_knots(_F_ADAPTIVE_SUMS(index))
        knot = min(int(between), KNOTS - 2)
        upper = int(np.rint((between - knot) * SCALE))
        own, below, reached = sums[rows[i]], 0, 0
        for edge in STARTS[1:OUTCOMES]:
            below += edge < share[i]
            reached += edge <= share[i]
        own[knot, OUTCOMES] += 2 * upper * (SCALE - upper)
        # A share on the edge of two bins counts half for each.
        for k in (below + (share[i] == 1), reached - (share[i] == 0)):
            own[knot, k] += SCALE * (SCALE - upper)
            own[knot + 1, k] += SCALE * upper
