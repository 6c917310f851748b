"""Drawing the splits of the adaptive cascade.

Each piece of boxes goes through many short loops, most of which the compiler vectorises.
"""

from typing import Any, NamedTuple

import numpy as np

from xcascade.kernels.boxes.lists import Boxes, Days, put
from xcascade.kernels.jit import kernel
from xcascade.kernels.splits.adaptive_terms import (
    COUNT,
    DAY,
    KNOTS,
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
    STARTS,
    TERMS,
    TOP,
    UNIT,
    VOLUME,
    WARMTH,
    among_knots,
    end_of_run,
    other_terms,
    place_terms,
    wettest_terms,
)
from xcascade.kernels.vector.lanes import (
    FLOAT,
    LANES,
    Array,
    Group,
    Lanes,
    in_lanes,
    in_padded_lanes,
)
from xcascade.kernels.vector.operations import dot_products, outcomes, put_parts, touching

# The lengths of the tables' rows of weights, which are padded with zeros.
PLACE_WIDTH, SHARE_WIDTH = (LANES * -(-len(terms) // LANES) for terms in (PLACE_TERMS, SHARE_TERMS))

_F: Any = np.float32
_U = np.uint64
_MOST_PARTS = 5
# Counts up to this survive being stored as a float32 volume.
_MOST_UNITS = 2**20
_place_products = dot_products(len(PLACE_TERMS), PIECE)
_share_products = dot_products(len(SHARE_TERMS), PIECE)
# Further rows of the sheet, and those of its counterpart for uint32.
_LUCK, _EXPECTED, _LOW, _HIGH, _SHARE, _PARTS = range(SHEET, SHEET + 6 * PIECE, PIECE)
_SET, _ROW, _SPARE, _NUMBER, _BOX, _OWNER, _WORDS = range(0, 7 * PIECE, PIECE)
# The compiler's loops take so many boxes at once, and any that are left over one by one.
_STRIDE = 32


class AdaptiveTables(NamedTuple):
    """The parameters, flat. Each has the draws of all levels as its first axis."""

    place: np.ndarray  # float32 (draw, (set, turn, size, term) flattened)
    share: np.ndarray
    edges: np.ndarray  # uint32 (draw, (set, size, knot) flattened, outcome)


class DayTerms(NamedTuple):
    """What a split needs to know of each day."""

    amount: np.ndarray  # float32, mm
    unit: np.ndarray  # float32, mm: the amount is a whole number of these
    warmth: np.ndarray  # float32
    moisture: np.ndarray  # float32
    set: np.ndarray  # int32
    shift: np.ndarray  # int32: 1 if the day's slot and its date differ in parity


@kernel
def units(
    days: Days, resolutions: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's `unit`, near a resolution drawn by the cumulative `chances`, and its `shift`."""
    size = days.amount.size
    unit, shift = np.empty(size, np.float32), np.empty(size, np.int32)
    start = 0
    while start < size:
        own, stop = days.set[start], end_of_run(days.set, start)
        first, second = chances[own, 0], chances[own, 1]
        coarse, middle, fine = resolutions[own, 0], resolutions[own, 1], resolutions[own, 2]
        key, amount, out = days.key[start:stop], days.amount[start:stop], unit[start:stop]
        for i in range(out.size):
            luck = _F(np.int32(key[i] >> _U(40))) * _F(2.0**-24)
            which = np.int32(luck >= first) + np.int32(luck >= second)
            count = np.rint(amount[i] / (coarse if which == 0 else middle if which == 1 else fine))
            out[i] = amount[i] / min(max(count, _F(1)), _F(_MOST_UNITS))
        start = stop
    for i in range(size):
        shift[i] = (days.number[i] - days.slot[i]) & 1
    return unit, shift


@in_lanes
def _choose(
    group: Group,
    boxes: list[Array],
    noise: Array,
    parity: Array,
    second: Lanes,
    s: Array,
    w: Array,
) -> None:
    """Put the even boxes into the sheets, or if `second` the odd ones."""
    place, volume, day = boxes
    before, after = touching(group, place)
    rows = {
        s.after(VOLUME): group.load(volume),
        s.after(LEFT): group.load(volume, -1).where(before, 0),
        s.after(RIGHT): group.load(volume, 1).where(after, 0),
        w.after(_NUMBER): group.load(noise),
        w.after(_OWNER): group.load(day),
        w.after(_BOX): group.index,
    }
    chosen = (group.load(parity) & 1).equals(second) & group.inside(place)
    group.append(list(rows), list(rows.values()), chosen)


@kernel
def _pad(s: np.ndarray, w: np.ndarray, boxes: int) -> int:
    """Repeat the last box up to a whole number of strides, and return that many boxes."""
    whole, last = -(-boxes // _STRIDE) * _STRIDE, boxes - 1
    for row in (VOLUME, LEFT, RIGHT):
        s[row + boxes : row + whole] = s[row + last]
    for row in (_NUMBER, _OWNER, _BOX):
        w[row + boxes : row + whole] = w[row + last]
    return whole


@in_padded_lanes
def _day_terms(group: Group, s: Array, w: Array, days: list[Array]) -> None:
    owner = group.load(w, _OWNER)
    rows = *map(s.after, (DAY, UNIT, WARMTH, MOISTURE)), w.after(_SET)
    for row, values in zip(rows, [own[owner] for own in days[:-1]], strict=True):
        group.store(row, values)


@kernel
def _begin(s: np.ndarray, w: np.ndarray, boxes: int) -> None:
    """Fill in what is known of the boxes before any of their neighbours is split."""
    n = min(boxes, PIECE)
    for i in range(n):
        s[COUNT + i] = s[REST + i] = np.rint(s[VOLUME + i] / s[UNIT + i])
        s[LEFT_EDGE + i], s[RIGHT_EDGE + i] = s[LEFT + i], s[RIGHT + i]
    for i in range(n):
        s[_LUCK + i] = _F(np.int32(w[_NUMBER + i] >> 8)) * _F(2.0**-24)
    for i in range(n):
        w[_SPARE + i] = w[_NUMBER + i] & 0xFFFF


@in_padded_lanes
def _edges(group: Group, s: Array, w: Array, done: Array, parts: Lanes) -> None:
    """Put in the nearest parts of neighbours that have been split."""
    first = group.load(w, _BOX) * parts
    for side, edge, at in ((LEFT, LEFT_EDGE, first - 1), (RIGHT, RIGHT_EDGE, first + parts)):
        wet = group.load(s, side) > 0
        nearest = done[at.where(wet, first)] * parts.to(FLOAT)
        group.store(s.after(edge), nearest.where(wet, 0))


@kernel
def _rows(s: np.ndarray, w: np.ndarray, boxes: int, second: int, width: int) -> None:
    """Where each box's weights start."""
    for i in range(min(boxes, PIECE)):
        w[_ROW + i] = ((2 * w[_SET + i] + second) * SIZES + np.int32(s[SIZE + i])) * width


@in_padded_lanes
def _narrow(group: Group, s: Array, even: Lanes) -> None:
    """Decide whether the wettest part lies after a cut, and narrow the range of the luck."""
    low, high = group.load(s, _LOW), group.load(s, _HIGH)
    chance = (group.load(s, _EXPECTED) + even).at_least(low).at_most(high)
    later, peak = group.load(s, _LUCK) < chance, group.load(s, PEAK)
    group.store(s.after(PEAK), (peak + 1).where(later, peak))
    group.store(s.after(_LOW), low.where(later, chance))
    group.store(s.after(_HIGH), chance.where(later, high))


@kernel
def _place(
    s: np.ndarray, w: np.ndarray, boxes: int, second: int, weights: np.ndarray, parts: int
) -> None:
    """Pick the wettest part, later for lower luck, and leave what remains of the luck."""
    n = min(boxes, PIECE)
    _rows(s, w, n, second, PLACE_WIDTH)
    for i in range(n):
        s[PEAK + i], s[_LOW + i], s[_HIGH + i] = 0, 0, 1
    for cut in range(parts - 1):
        own, even = weights[cut], _F(parts - 1 - cut) / _F(parts)
        for i in range(0, n, LANES):
            _place_products(own, w, _ROW + i, s, TERMS + i, _EXPECTED + i)
        _narrow(0, n, 0, s, even)
    for i in range(n):
        luck = (s[_LUCK + i] - s[_LOW + i]) / (s[_HIGH + i] - s[_LOW + i])
        s[_LUCK + i] = _F(1) - luck if s[PEAK + i] + s[PEAK + i] > _F(parts - 1) else luck


@kernel
def _stir(w: np.ndarray, boxes: int) -> None:
    """Make the next spare number of each box."""
    for i in range(min(boxes, PIECE)):
        value = np.uint32((w[_SPARE + i] ^ (w[_SPARE + i] >> 15)) * 0x2C1B3C6D + 0x9E3779B9)
        w[_SPARE + i] = np.uint32((value ^ (value >> 13)) * 0x297A2D39)


@in_padded_lanes
def _draw_share(group: Group, s: Array, w: Array, edges: Array, starts: Array) -> None:
    number = group.load(w, _NUMBER)
    drawn, at = outcomes(edges, group.load(w, _ROW), number)
    # The last outcome has no upper edge, and needs none: like the first, it is one value.
    lower, upper = edges.pairs(edges.at_most(at, -2))
    start, stop = starts.pairs(drawn)
    within = (number - lower).to(FLOAT) / (upper - lower - 1).at_least(1).to(FLOAT)
    group.store(s.after(_SHARE), (start + within * (stop - start)).at_most(1))


@kernel
def _share(
    s: np.ndarray, w: np.ndarray, boxes: int, second: int, weights: np.ndarray, edges: np.ndarray
) -> None:
    """The share that belongs to each box's luck, at one of the knots around the expected one."""
    n = min(boxes, PIECE)
    _rows(s, w, n, second, SHARE_WIDTH)
    for i in range(0, n, LANES):
        _share_products(weights, w, _ROW + i, s, TERMS + i, _EXPECTED + i)
    _stir(w, n)
    for i in range(n):
        dither = _F(np.int32(w[_SPARE + i] >> 20)) * _F(2.0**-12)
        knot = np.int32(among_knots(s[_EXPECTED + i]) + dither)
        w[_ROW + i] = (w[_SET + i] * SIZES + np.int32(s[SIZE + i])) * KNOTS + knot
        w[_NUMBER + i] = np.int32(min(s[_LUCK + i], _F(1 - 2.0**-24)) * _F(2.0**31))
    _draw_share(0, n, 0, s, w, edges, STARTS)


@in_padded_lanes
def _give(group: Group, s: Array, part: Lanes, row: Array) -> None:
    """Give the count LAST to this part, where its number is in the row _LOW."""
    volume = group.load(s, LAST) * group.load(s, UNIT)
    group.store(row, volume.where(group.load(s, _LOW).equals(part), 0) + group.load(row))


@kernel
def _split_piece(
    s: np.ndarray,
    w: np.ndarray,
    boxes: int,
    second: int,
    tables: AdaptiveTables,
    parts: int,
    cuts: int,
    wettest: int,
    others: int,
    scale: float,
) -> None:
    n, end = min(boxes, PIECE), _F(parts - 1)
    s[_PARTS : _PARTS + parts * PIECE] = 0
    place_terms(s, n, scale)
    _place(s, w, n, second, tables.place[cuts:], parts)
    for turn in range(-1, parts - 1):
        if turn < 0:
            wettest_terms(s, n, parts, scale)
        elif turn < parts - 2:
            other_terms(s, n, parts, turn, scale)
            _stir(w, n)
            for i in range(n):
                s[_LUCK + i] = _F(np.int32(w[_SPARE + i] >> 8)) * _F(2.0**-24)
        if turn < parts - 2:
            draw = wettest if turn < 0 else others + turn
            _share(s, w, n, second, tables.share[draw], tables.edges[draw])
        if turn < 0:
            for i in range(n):
                count = s[COUNT + i]
                least = np.ceil(count / _F(parts))
                s[TOP + i] = s[LAST + i] = least + np.rint(s[_SHARE + i] * (count - least))
                s[REST + i], s[_LOW + i] = count - s[TOP + i], s[PEAK + i]
        else:
            for i in range(n):
                # No part may outdo the wettest, so those to come can take only so much.
                rest, top, peak = s[REST + i], s[TOP + i], s[PEAK + i]
                least = max(rest - _F(parts - 2 - turn) * top, _F(0))
                s[LAST + i] = least + np.rint(s[_SHARE + i] * (min(rest, top) - least))
                part = _F(turn) + _F(_F(turn) >= min(peak, end - peak))
                s[REST + i] = rest - s[LAST + i]
                s[_LOW + i] = end - part if peak + peak > end else part
        for own in range(parts):
            _give(0, n, 0, s, _F(own), s[_PARTS + own * PIECE :])


@kernel
def _parities(boxes: Boxes, shift: np.ndarray, per_day: int) -> np.ndarray:
    """An int32 for each box that is odd if the box is, counted from a fixed date."""
    place, _, day = boxes
    if per_day % 2 == 0:
        return place
    out = np.empty_like(place)
    for i in range(place.size):
        out[i] = place[i] ^ shift[day[i]]
    return out


@kernel
def _file(s: np.ndarray, w: np.ndarray, boxes: int, parts: int, done: np.ndarray) -> None:
    """Move the parts from the sheet to their boxes' places in `done`."""
    if parts == 2:
        for i in range(min(boxes, PIECE)):
            at = _U(w[_BOX + i]) * _U(2)
            done[at], done[at + _U(1)] = s[_PARTS + i], s[_PARTS + PIECE + i]
        return
    for part in range(parts):
        row, own = s[_PARTS + part * PIECE :], done[part:]
        for i in range(min(boxes, PIECE)):
            own[_U(w[_BOX + i]) * _U(parts)] = row[i]


def _wet_parts(parts: int) -> Any:
    """A loop that appends the wet ones of so many parts of each box."""

    def body(group: Group, boxes: list[Array], done: Array, out: list[Array]) -> None:
        volumes = [group.load(done, LANES * number, each=parts) for number in range(parts)]
        put_parts(group, out, group.load(boxes[0]) * parts, volumes, group.load(boxes[2]))

    return in_lanes(body)


_wet_halves, _wet_thirds, _wet_fifths = map(_wet_parts, (2, 3, _MOST_PARTS))


@kernel
def split(
    boxes: Boxes,
    noise: np.ndarray,
    days: DayTerms,
    tables: AdaptiveTables,
    per_day: int,
    parts: int,
    cuts: int,
    wettest: int,
    others: int,
    scale: float,
    out: Boxes,
) -> int:
    """Split each box into `parts`: the even ones first, then the odd ones between them.

    `cuts`, `wettest` and `others` are where this level's draws start in the tables.
    """
    size = boxes.place.size
    s, w = np.zeros(_PARTS + _MOST_PARTS * PIECE, np.float32), np.zeros(_WORDS, np.uint32)
    parity, done = _parities(boxes, days.shift, per_day), out.volume[: size * parts]
    for second in range(2):
        at = 0
        while at < size:
            n = np.int64(0)
            while at < size and n <= PIECE - LANES:
                stop = min(at + (PIECE - n) // LANES * LANES, size)
                n, at = _choose(at, stop, n, boxes, noise, parity, second, s, w), stop
            if n:
                n = _pad(s, w, n)
                _day_terms(0, n, 0, s, w, days)
                _begin(s, w, n)
                _edges(0, n * second, 0, s, w, done, parts)
                _split_piece(s, w, n, second, tables, parts, cuts, wettest, others, scale)
                _file(s, w, n, parts, done)
    if parts == 2:
        return _wet_halves(0, size, 0, boxes, done, out)
    if parts == 3:
        return _wet_thirds(0, size, 0, boxes, done, out)
    return _wet_fifths(0, size, 0, boxes, done, out)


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
