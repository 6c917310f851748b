"""Drawing the splits of the adaptive cascade, and the sums that its regressions are fitted from."""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.adaptive_terms import (
    COUNT,
    DAY,
    LAST,
    LEFT,
    LEFT_EDGE,
    MOISTURE,
    PEAK,
    PIECE,
    PLACE_TERMS,
    REST,
    RIGHT,
    RIGHT_EDGE,
    SHARE_TERMS,
    SHEET,
    SIZE,
    SIZES,
    TERMS,
    TOP,
    UNIT,
    VOLUME,
    WARMTH,
    other_terms,
    place_terms,
    wettest_terms,
)
from xcascade.kernels.boxes import Boxes, put
from xcascade.kernels.draw import OUTCOMES, outcome
from xcascade.kernels.jit import kernel

KNOTS = 6
# Where each outcome's shares start: 0 alone, 14 bins that narrow toward both ends, 1 alone.
STARTS = (
    np.array([0, 0, 4, 11, 20, 30, 42, 56, 70, 84, 97, 108, 117, 123, 126.5, 128, 128], np.float32)
    / 128
)
# Terms are summed as whole multiples of 1 / SCALE.
SCALE = 256

_F, _U = np.float32, np.uint64
_PLACE_TERMS, _SHARE_TERMS = len(PLACE_TERMS), len(SHARE_TERMS)
# Further rows of the sheet.
_LUCK, _INDEX, _LOW, _HIGH, _SHARE = range(SHEET, SHEET + 5 * PIECE, PIECE)


class Tables(NamedTuple):
    """The parameters, flat. Each has the draws of all levels as its first axis."""

    place: np.ndarray  # float32 (draw, rows of (set, turn, size) x term)
    share: np.ndarray
    edges: np.ndarray  # uint32 (draw, rows of (set, size, knot), outcome)


class Weather(NamedTuple):
    """What a split needs to know of each day."""

    amount: np.ndarray  # float32, mm
    unit: np.ndarray  # float32, mm: the amount is a whole number of these
    warmth: np.ndarray  # float32
    moisture: np.ndarray  # float32
    set: np.ndarray  # int32
    shift: np.ndarray  # int32: odd if the day's slot and its date differ in parity


@kernel
def _gather(
    s: np.ndarray, boxes: Boxes, chosen: np.ndarray, days: Weather, second: int, done: np.ndarray,
    parts: int, sets: np.ndarray,
) -> None:  # fmt: skip
    place, volume, day = boxes
    for i in range(min(chosen.size, PIECE)):
        at = _U(chosen[i])
        before, after = _U(max(chosen[i] - 1, 0)), _U(min(chosen[i] + 1, place.size - 1))
        left, right = _F(place[before] == place[at] - 1), _F(place[after] == place[at] + 1)
        s[VOLUME + i] = volume[at]
        s[LEFT + i] = volume[before] * left
        s[RIGHT + i] = volume[after] * right
        if second:
            s[LEFT_EDGE + i] = done[before * _U(parts) + _U(parts - 1)] * left * _F(parts)
            s[RIGHT_EDGE + i] = done[after * _U(parts)] * right * _F(parts)
        else:
            s[LEFT_EDGE + i] = s[LEFT + i]
            s[RIGHT_EDGE + i] = s[RIGHT + i]
        s[UNIT + i] = days.unit[day[at]]
        s[DAY + i] = days.amount[day[at]]
        s[WARMTH + i] = days.warmth[day[at]]
        s[MOISTURE + i] = days.moisture[day[at]]
        sets[i] = days.set[day[at]]
    for i in range(min(chosen.size, PIECE)):
        s[COUNT + i] = s[REST + i] = np.rint(s[VOLUME + i] / s[UNIT + i])


@kernel
def _predict(
    s: np.ndarray, boxes: int, sets: np.ndarray, second: int, weights: np.ndarray, terms: int
) -> None:
    for i in range(min(boxes, PIECE)):
        row = _U(((2 * sets[i] + second) * SIZES + np.int32(s[SIZE + i])) * terms)
        a = b = c = _F(0)
        for term in range(0, terms, 3):
            a += weights[row + _U(term)] * s[_U(TERMS + term * PIECE + i)]
            b += weights[row + _U(term + 1)] * s[_U(TERMS + (term + 1) * PIECE + i)]
            c += weights[row + _U(term + 2)] * s[_U(TERMS + (term + 2) * PIECE + i)]
        s[_INDEX + i] = a + b + c


@kernel
def _narrow(s: np.ndarray, boxes: int, chance: float) -> None:
    """Move the wettest part on by one if the box's luck is under the predicted chance of that."""
    for i in range(min(boxes, PIECE)):
        cut = min(max(s[_INDEX + i] + chance, s[_LOW + i]), s[_HIGH + i])
        later = s[_LUCK + i] < cut
        s[PEAK + i] += _F(later)
        s[_HIGH + i] = cut if later else s[_HIGH + i]
        s[_LOW + i] = s[_LOW + i] if later else cut


@kernel
def _draw(
    s: np.ndarray, boxes: int, sets: np.ndarray, spare: np.ndarray, edges: np.ndarray
) -> None:
    """The share that belongs to each box's luck, from one of the two knots around its index."""
    for i in range(min(boxes, PIECE)):
        between = min(max(s[_INDEX + i], _F(0)), _F(1)) * _F(KNOTS - 1)
        knot = np.int32(between + _F(np.int32(spare[i] >> 20)) * _F(2.0**-12))
        row = (sets[i] * SIZES + np.int32(s[SIZE + i])) * KNOTS + knot
        number = np.uint32(np.int32(min(s[_LUCK + i], _F(1 - 2.0**-24)) * _F(2.0**31)))
        k = outcome(edges, row, number)
        # The last outcome has no upper edge, and needs none: like the first, it is one value.
        low, high = edges[_U(row), k], edges[_U(row), min(k + _U(1), _U(OUTCOMES - 1))]
        within = _F(np.int32(number - low)) / max(_F(np.int64(high - low)), _F(1))
        s[_SHARE + i] = STARTS[k] + within * (STARTS[k + _U(1)] - STARTS[k])


@kernel
def _stirred(spare: np.ndarray, boxes: int) -> None:
    for i in range(min(boxes, PIECE)):
        value = np.uint32((spare[i] ^ (spare[i] >> 15)) * 0x2C1B3C6D + 0x9E3779B9)
        spare[i] = np.uint32((value ^ (value >> 13)) * 0x297A2D39)


@kernel
def _between(low: float, high: float, share: float) -> float:
    return low + np.rint(min(max(share, _F(0)), _F(1)) * (high - low))


@kernel
def split(
    boxes: Boxes, noise: np.ndarray, days: Weather, tables: Tables, per_day: int, parts: int,
    cuts: int, wettest: int, others: int, scale: float, out: Boxes,
) -> int:  # fmt: skip
    """Split each box into `parts`: the even ones first, then the odd ones between them.

    `cuts`, `wettest` and `others` are where this level's draws start in the tables.
    """
    place, _, day = boxes
    size, end = place.size, _F(parts - 1)
    s = np.zeros(_SHARE + PIECE, np.float32)
    sets, spare = np.zeros(PIECE, np.int32), np.zeros(PIECE, np.uint32)
    done, order = np.zeros(size * parts, np.float32), np.empty(size + 1, np.int32)
    for second in range(2):
        total = 0
        for i in range(size):
            order[_U(total)] = i
            total += (place[i] + days.shift[day[i]] * per_day + second + 1) & 1
        for start in range(0, total, PIECE):
            chosen = order[start : min(start + PIECE, total)]
            n = min(chosen.size, PIECE)
            _gather(s, boxes, chosen, days, second, done, parts, sets)
            for i in range(n):
                number = noise[_U(chosen[i])]
                s[_LUCK + i] = _F(np.int32(number >> 8)) * _F(2.0**-24)
                spare[i] = number & 0xFFFF
            for i in range(n):
                s[PEAK + i], s[_LOW + i], s[_HIGH + i] = 0, 0, 1
            place_terms(s, n, scale)
            for cut in range(parts - 1):
                _predict(s, n, sets, second, tables.place[cuts + cut], _PLACE_TERMS)
                _narrow(s, n, _F(parts - 1 - cut) / _F(parts))
            for i in range(n):
                luck = (s[_LUCK + i] - s[_LOW + i]) / (s[_HIGH + i] - s[_LOW + i])
                s[_LUCK + i] = _F(1) - luck if s[PEAK + i] + s[PEAK + i] > end else luck
            wettest_terms(s, n, parts, scale)
            _predict(s, n, sets, second, tables.share[wettest], _SHARE_TERMS)
            _stirred(spare, n)
            _draw(s, n, sets, spare, tables.edges[wettest])
            for i in range(n):
                count = s[COUNT + i]
                s[TOP + i] = _between(np.ceil(count / _F(parts)), count, s[_SHARE + i])
                s[REST + i] = count - s[TOP + i]
                s[LAST + i] = s[TOP + i]
            for i in range(n):
                done[_U(chosen[i] * parts + np.int32(s[PEAK + i]))] = s[TOP + i] * s[UNIT + i]
            for turn in range(parts - 1):
                if turn < parts - 2:
                    other_terms(s, n, parts, turn, scale)
                    _predict(s, n, sets, second, tables.share[others + turn], _SHARE_TERMS)
                    _stirred(spare, n)
                    for i in range(n):
                        s[_LUCK + i] = _F(np.int32(spare[i] >> 8)) * _F(2.0**-24)
                    _stirred(spare, n)
                    _draw(s, n, sets, spare, tables.edges[others + turn])
                for i in range(n):
                    # No part may outdo the wettest, so those to come can take only so much.
                    rest, top, peak = s[REST + i], s[TOP + i], s[PEAK + i]
                    least = max(rest - _F(parts - 2 - turn) * top, _F(0))
                    s[LAST + i] = _between(least, min(rest, top), s[_SHARE + i])
                    s[REST + i] = rest - s[LAST + i]
                    part = _F(turn) + _F(_F(turn) >= min(peak, end - peak))
                    s[_INDEX + i] = end - part if peak + peak > end else part
                for i in range(n):
                    done[_U(chosen[i] * parts + np.int32(s[_INDEX + i]))] = (
                        s[LAST + i] * s[UNIT + i]
                    )
    total = 0
    for i in range(size):
        for part in range(parts):
            total = put(out, total, place[i] * parts + part, done[_U(i * parts + part)], day[i])
    return total


@kernel
def merge(boxes: Boxes, group: int, out: Boxes) -> int:
    """Sum every `group` boxes into one."""
    count, last = -1, -1
    for i in range(boxes.place.size):
        place = boxes.place[i] // group
        volume = boxes.volume[i] + (out.volume[count] if place == last else _F(0))
        count += place != last
        put(out, count, place, volume, boxes.day[i])
        last = place
    return count + 1


@kernel
def add_products(terms: np.ndarray, target: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """Add the lower triangle of the products of each box's terms and target to its row of `sums`."""
    width = terms.shape[1]
    whole = np.empty(width + 1, np.int32)
    for i in range(rows.size):
        for a in range(width):
            whole[a] = np.int32(np.rint(terms[i, a] * _F(SCALE)))
        whole[width] = np.int32(np.rint(target[i] * SCALE))
        own, at = sums[rows[i]], 0
        for a in range(width + 1):
            factor = np.int64(whole[a])
            for b in range(a + 1):
                own[_U(at + b)] += factor * whole[b]
            at += a + 1


@kernel
def add_outcomes(
    terms: np.ndarray, weights: np.ndarray, models: np.ndarray, share: np.ndarray,
    rows: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Count each share at the two knots around the index that its row of `weights` predicts.

    `sums` is (row, knot, outcomes and then the product of the knot's weight with the next one's).
    """
    for i in range(rows.size):
        index = 0.0
        for a in range(terms.shape[1]):
            index += terms[i, a] * weights[models[i], a]
        between = min(max(index, 0.0), 1.0) * (KNOTS - 1)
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
