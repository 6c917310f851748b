"""Drawing the splits of the adaptive cascade.

`split` does one level. The even boxes go first, knowing the volumes of their neighbours. The odd
ones follow, and also know the nearest parts of their neighbours. For each box:

1. A regression for each cut between two parts gives the chance that the wettest part lies after
   the cut. The box's uniform random number picks the part.
2. A second regression gives the expected share of that part. What remains of the random number is
   the quantile of the share, in the observed distribution of shares at that expected value.
3. With three or five parts, the others follow in the same way, with new random numbers. The last
   part takes what is left, so mass is kept.

All of this is done in whole units of the day's resolution, as a gauge would count the rain.

Boxes go through many short loops, in pieces. A piece lies in two flat arrays with a row for each
quantity: `sheet` for floats (adaptive_terms.py has its rows) and `words` for whole numbers.
Functions under `in_lanes` handle eight boxes at once; see kernels/vector/README.md.
"""

from typing import Any, NamedTuple

import numpy as np

from xcascade.kernels.boxes.lists import Boxes, Days, put
from xcascade.kernels.jit import kernel
from xcascade.kernels.splits.adaptive_terms import (
    ANOMALY,
    COUNT,
    DAY,
    KNOTS,
    LAST,
    LEFT,
    LEFT_EDGE,
    MOISTURE,
    MOST_PARTS,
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
    SplitLevel,
    end_of_run,
    least_for_wettest,
    locate_among_knots,
    other_terms,
    part_in_turn,
    place_terms,
    range_for_other,
    temperature_terms,
    volume_scale,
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
from xcascade.kernels.vector.operations import (
    dot_products,
    outcomes,
    put_parts,
    touching,
)

# The lengths of the tables' rows of coefficients, which are padded with zeros.
PLACE_WIDTH, SHARE_WIDTH = (LANES * -(-len(terms) // LANES) for terms in (PLACE_TERMS, SHARE_TERMS))

_F: Any = np.float32
_U = np.uint64
# Counts up to this survive being stored as a float32 volume.
_MOST_UNITS = 2**20
# The compiler's loops take so many boxes at once, and any that are left over one by one.
_STRIDE = 32
_place_products = dot_products(len(PLACE_TERMS), PIECE)
_share_products = dot_products(len(SHARE_TERMS), PIECE)

# Further rows of the sheet.
(
    _UNIFORM,  # the random number of the present draw, from 0 to 1
    _EXPECTED,  # what its regression gives
    _LOW,  # the range of random numbers that give the same wettest part
    _HIGH,
    _SHARE,  # the share that was drawn
    _PART,  # the part that it is for
    _PARTS,  # from here on, a row for the volume of each part
) = range(SHEET, SHEET + 7 * PIECE, PIECE)
# The rows of `words`.
(
    _SET,  # the set of parameters
    _ROW,  # where the box's coefficients, or its distribution, lie in their table
    _NUMBER,  # the random number as an integer
    _SPARE,  # a stream of further random numbers
    _BOX,  # the box's position in the list of boxes
    _OWNER,  # its day's position in the list of days
    _WORDS,
) = range(0, 7 * PIECE, PIECE)


class AdaptiveTables(NamedTuple):
    """The parameters of the splits. Each has a row for every regression of every level."""

    place: np.ndarray  # float32: coefficients over (set, turn, size class, term), flattened
    share: np.ndarray
    edges: np.ndarray  # uint32: distributions over (set, size class, knot, outcome), flattened


class DayTerms(NamedTuple):
    """What a split needs to know of each day."""

    # float32 (day, 4): the amount in mm; the unit in mm, of which it is a whole number; the anomaly
    # of the temperature; and the moisture factor.
    values: np.ndarray
    set: np.ndarray  # int32; a single one if all days share it
    shift: np.ndarray  # int32: 1 if the day's slot and its date differ in parity


@kernel
def describe_days(
    days: Days, resolutions: np.ndarray, chances: np.ndarray, marks: np.ndarray
) -> DayTerms:
    """Draw each day's resolution, and stretch it until the amount is a whole number of units.

    Args:
        days: The wet days.
        resolutions: Three for each set, in mm.
        chances: Their cumulative probabilities.
        marks: The temperatures of each set's wet days, as `temperature_terms` takes them.
    """
    size = days.amount.size
    unit, shift = np.empty(size, np.float32), np.empty(size, np.int32)
    start = runs = 0
    while start < size:
        row, stop = days.set[start], end_of_run(days.set, start)
        first, second = chances[row, 0], chances[row, 1]
        coarse, middle, fine = resolutions[row, 0], resolutions[row, 1], resolutions[row, 2]
        key, amount, out = days.key[start:stop], days.amount[start:stop], unit[start:stop]
        for i in range(out.size):
            uniform = _F(np.int32(key[i] >> _U(40))) * _F(2.0**-24)
            rank = np.int32(uniform >= first) + np.int32(uniform >= second)
            count = np.rint(amount[i] / (coarse if rank == 0 else middle if rank == 1 else fine))
            out[i] = amount[i] / min(max(count, _F(1)), _F(_MOST_UNITS))
        start, runs = stop, runs + 1
    for i in range(size):
        shift[i] = (days.number[i] - days.slot[i]) & 1
    anomaly, moisture = temperature_terms(days.temperature, days.set, marks)
    values = np.empty(4 * size, np.float32)
    for i in range(size):
        values[4 * i], values[4 * i + 1] = days.amount[i], unit[i]
        values[4 * i + 2], values[4 * i + 3] = anomaly[i], moisture[i]
    return DayTerms(values, days.set[:1] if runs == 1 else days.set, shift)


@kernel
def split(
    boxes: Boxes,
    noise: np.ndarray,
    days: DayTerms,
    tables: AdaptiveTables,
    level: SplitLevel,
    out: Boxes,
) -> int:
    """Split each box into `level.parts`, write the wet ones into `out`, and return their number.

    A box whose volume has a minus sign is there only as a neighbour (see `prune`). Its volume
    counts for the boxes beside it, but it is not split and leaves no parts.
    """
    size, parts = boxes.place.size, level.parts
    sheet, words = np.zeros(_PARTS + MOST_PARTS * PIECE, np.float32), np.zeros(_WORDS, np.uint32)
    parity = _parities(boxes, days.shift, 1440 // level.minutes)
    volumes = out.volume[: size * parts]  # over (box, part), dry parts included
    for i in range(volumes.size):
        volumes[i] = 0
    for odd in range(2):
        at = 0
        while at < size:
            count = 0
            while at < size and count <= PIECE - LANES:
                stop = min(at + (PIECE - count) // LANES * LANES, size)
                count = _take_boxes(at, stop, count, boxes, noise, parity, odd, sheet, words)
                at = stop
            if count:
                count = _pad(sheet, words, count)
                _take_days(0, count, 0, sheet, words, days.values)
                _start_piece(sheet, words, count, days.set)
                if odd:
                    _take_edges(0, count, 0, sheet, words, volumes, parts)
                _split_piece(sheet, words, count, odd, tables, level)
                _store_parts(sheet, words, count, parts, volumes)
    if parts == 2:
        return _list_wet_halves(0, size, 0, boxes, volumes, out)
    if parts == 3:
        return _list_wet_thirds(0, size, 0, boxes, volumes, out)
    return _list_wet_fifths(0, size, 0, boxes, volumes, out)


@kernel
def _split_piece(
    sheet: np.ndarray,
    words: np.ndarray,
    boxes: int,
    odd: int,
    tables: AdaptiveTables,
    level: SplitLevel,
) -> None:
    """Fill the rows `_PARTS` by the three steps at the top of this file."""
    count, parts, scale = min(boxes, PIECE), level.parts, volume_scale(level)
    for i in range(parts * PIECE):
        sheet[_PARTS + i] = 0
    place_terms(sheet, count, scale)
    _draw_place(sheet, words, count, odd, tables.place[level.cuts :], parts)

    wettest_terms(sheet, count, parts, scale)
    _draw_share(sheet, words, count, odd, tables.share[level.wettest], tables.edges[level.wettest])
    for i in range(count):
        total = sheet[COUNT + i]
        least = least_for_wettest(total, parts)
        top = least + np.rint(sheet[_SHARE + i] * (total - least))
        sheet[TOP + i], sheet[LAST + i], sheet[REST + i] = top, top, total - top
        sheet[_PART + i] = sheet[PEAK + i]
    _give_out(sheet, count, parts)

    for turn in range(parts - 1):
        if turn < parts - 2:  # The last part has no choice: its least is also its most.
            other_terms(sheet, count, parts, turn, scale)
            _next_spare(words, count)
            for i in range(count):
                sheet[_UNIFORM + i] = _F(np.int32(words[_SPARE + i] >> 8)) * _F(2.0**-24)
            draw = level.others + turn
            _draw_share(sheet, words, count, odd, tables.share[draw], tables.edges[draw])
        for i in range(count):
            least, most = range_for_other(sheet[REST + i], sheet[TOP + i], parts, turn)
            sheet[LAST + i] = least + np.rint(sheet[_SHARE + i] * (most - least))
            sheet[REST + i] -= sheet[LAST + i]
            sheet[_PART + i] = part_in_turn(sheet[PEAK + i], parts, turn)
        _give_out(sheet, count, parts)


@kernel
def _draw_place(
    sheet: np.ndarray, words: np.ndarray, boxes: int, odd: int, coefficients: np.ndarray, parts: int
) -> None:
    """Pick the wettest part, a later one for a lower random number.

    The number is then stretched over the range that gave this part, and serves for the share too.
    So similar numbers give similar splits, which coherent rain relies on.
    """
    count = min(boxes, PIECE)
    _find_coefficients(sheet, words, count, odd, PLACE_WIDTH)
    for i in range(count):
        sheet[PEAK + i], sheet[_LOW + i], sheet[_HIGH + i] = 0, 0, 1
    for cut in range(parts - 1):
        of_cut, even_chance = coefficients[cut], _F(parts - 1 - cut) / _F(parts)
        for i in range(0, count, LANES):
            _place_products(of_cut, words, _ROW + i, sheet, TERMS + i, _EXPECTED + i)
        _decide_cut(0, count, 0, sheet, even_chance)
    for i in range(count):
        uniform = (sheet[_UNIFORM + i] - sheet[_LOW + i]) / (sheet[_HIGH + i] - sheet[_LOW + i])
        late = sheet[PEAK + i] + sheet[PEAK + i] > _F(parts - 1)
        sheet[_UNIFORM + i] = _F(1) - uniform if late else uniform


@in_padded_lanes
def _decide_cut(group: Group, sheet: Array, even_chance: Lanes) -> None:
    """Decide whether the wettest part lies after a cut, and narrow the random number's range."""
    low, high = group.load(sheet, _LOW), group.load(sheet, _HIGH)
    chance = (group.load(sheet, _EXPECTED) + even_chance).at_least(low).at_most(high)
    later, peak = group.load(sheet, _UNIFORM) < chance, group.load(sheet, PEAK)
    group.store(sheet.after(PEAK), (peak + 1).where(later, peak))
    group.store(sheet.after(_LOW), low.where(later, chance))
    group.store(sheet.after(_HIGH), chance.where(later, high))


@kernel
def _draw_share(
    sheet: np.ndarray,
    words: np.ndarray,
    boxes: int,
    odd: int,
    coefficients: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Draw from the distribution at one of the two knots around the expected share.

    The nearer knot is taken more often, which interpolates linearly between the two.
    """
    count = min(boxes, PIECE)
    _find_coefficients(sheet, words, count, odd, SHARE_WIDTH)
    for i in range(0, count, LANES):
        _share_products(coefficients, words, _ROW + i, sheet, TERMS + i, _EXPECTED + i)
    _next_spare(words, count)
    for i in range(count):
        dither = _F(np.int32(words[_SPARE + i] >> 20)) * _F(2.0**-12)
        knot = np.int32(locate_among_knots(sheet[_EXPECTED + i]) + dither)
        words[_ROW + i] = (words[_SET + i] * SIZES + np.int32(sheet[SIZE + i])) * KNOTS + knot
        words[_NUMBER + i] = np.int32(min(sheet[_UNIFORM + i], _F(1 - 2.0**-24)) * _F(2.0**31))
    _look_up_quantile(0, count, 0, sheet, words, edges, STARTS)


@in_padded_lanes
def _look_up_quantile(
    group: Group, sheet: Array, words: Array, edges: Array, starts: Array
) -> None:
    """Find the bin of the random number, and place the share linearly within that bin."""
    number = group.load(words, _NUMBER)
    drawn, at = outcomes(edges, group.load(words, _ROW), number)
    # The last outcome has no upper edge, and needs none: like the first, it is one value.
    lower, upper = edges.pairs(edges.at_most(at, -2))
    start, stop = starts.pairs(drawn)
    within = (number - lower).to(FLOAT) / (upper - lower - 1).at_least(1).to(FLOAT)
    group.store(sheet.after(_SHARE), (start + within * (stop - start)).at_most(1))


@kernel
def _find_coefficients(
    sheet: np.ndarray, words: np.ndarray, boxes: int, odd: int, width: int
) -> None:
    """Note where each box's coefficients start, by its set, its turn and its size class."""
    for i in range(min(boxes, PIECE)):
        words[_ROW + i] = ((2 * words[_SET + i] + odd) * SIZES + np.int32(sheet[SIZE + i])) * width


@kernel
def _next_spare(words: np.ndarray, boxes: int) -> None:
    """Make each box's next spare random number, by two rounds of shifting and multiplying."""
    for i in range(min(boxes, PIECE)):
        value = np.uint32((words[_SPARE + i] ^ (words[_SPARE + i] >> 15)) * 0x2C1B3C6D + 0x9E3779B9)
        words[_SPARE + i] = np.uint32((value ^ (value >> 13)) * 0x297A2D39)


@kernel
def _give_out(sheet: np.ndarray, boxes: int, parts: int) -> None:
    """Give each box's count `LAST` to its part `_PART`, in mm."""
    for part in range(parts):
        _add_to_part(0, boxes, 0, sheet, _F(part), sheet[_PARTS + part * PIECE :])


@in_padded_lanes
def _add_to_part(group: Group, sheet: Array, part: Lanes, row: Array) -> None:
    volume = group.load(sheet, LAST) * group.load(sheet, UNIT)
    group.store(row, volume.where(group.load(sheet, _PART).equals(part), 0) + group.load(row))


# What follows moves boxes into a piece, and their parts out of it.


@kernel
def _parities(boxes: Boxes, shift: np.ndarray, per_day: int) -> np.ndarray:
    """An int32 for each box that is odd if the box is, counted from a fixed date."""
    place, _, day = boxes
    if per_day % 2 == 0:
        return place
    out = np.empty(place.size, np.int32)
    for i in range(place.size):
        out[i] = place[i] ^ shift[day[i]]
    return out


@in_lanes
def _take_boxes(
    group: Group,
    boxes: list[Array],
    noise: Array,
    parity: Array,
    odd: Lanes,
    sheet: Array,
    words: Array,
) -> None:
    """Append the even or the odd boxes to the piece."""
    place, volume, day = boxes
    before, after = touching(group, place)
    rows = {
        sheet.after(VOLUME): group.load(volume),
        sheet.after(LEFT): abs(group.load(volume, -1)).where(before, 0),
        sheet.after(RIGHT): abs(group.load(volume, 1)).where(after, 0),
        words.after(_NUMBER): group.load(noise),
        words.after(_OWNER): group.load(day),
        words.after(_BOX): group.index,
    }
    chosen = (group.load(parity) & 1).equals(odd) & (group.load(volume) > 0)
    group.append(list(rows), list(rows.values()), chosen)


@kernel
def _pad(sheet: np.ndarray, words: np.ndarray, boxes: int) -> int:
    """Repeat the last box up to a whole number of strides, and return that many boxes."""
    padded = -(-boxes // _STRIDE) * _STRIDE
    for i in range(boxes, padded):
        for row in (VOLUME, LEFT, RIGHT):
            sheet[row + i] = sheet[row + boxes - 1]
        for row in (_NUMBER, _OWNER, _BOX):
            words[row + i] = words[row + boxes - 1]
    return padded


@in_padded_lanes
def _take_days(group: Group, sheet: Array, words: Array, values: Array) -> None:
    """Copy the `DayTerms.values` of each box's day into the piece."""
    columns = values.fours(group.load(words, _OWNER))
    for row, column in zip((DAY, UNIT, ANOMALY, MOISTURE), columns, strict=True):
        group.store(sheet.after(row), column)


@kernel
def _start_piece(sheet: np.ndarray, words: np.ndarray, boxes: int, sets: np.ndarray) -> None:
    """Fill in what is known of the boxes before any of their neighbours is split."""
    count = min(boxes, PIECE)
    for i in range(count):
        sheet[COUNT + i] = sheet[REST + i] = np.rint(sheet[VOLUME + i] / sheet[UNIT + i])
        sheet[LEFT_EDGE + i], sheet[RIGHT_EDGE + i] = sheet[LEFT + i], sheet[RIGHT + i]
    for i in range(count):
        sheet[_UNIFORM + i] = _F(np.int32(words[_NUMBER + i] >> 8)) * _F(2.0**-24)
    for i in range(count):
        words[_SPARE + i] = words[_NUMBER + i] & 0xFFFF
    if sets.size == 1:
        words[_SET : _SET + PIECE] = sets[0]
    else:
        for i in range(count):
            words[_SET + i] = sets[words[_OWNER + i]]


@in_padded_lanes
def _take_edges(group: Group, sheet: Array, words: Array, volumes: Array, parts: Lanes) -> None:
    """Put in the nearest parts of the neighbours, which have been split."""
    first = group.load(words, _BOX) * parts
    for side, edge, at in ((LEFT, LEFT_EDGE, first - 1), (RIGHT, RIGHT_EDGE, first + parts)):
        wet = group.load(sheet, side) > 0
        nearest = volumes[at.where(wet, first)] * parts.to(FLOAT)
        group.store(sheet.after(edge), nearest.where(wet, 0))


@kernel
def _store_parts(
    sheet: np.ndarray, words: np.ndarray, boxes: int, parts: int, volumes: np.ndarray
) -> None:
    """Move the parts from the sheet to their boxes' places in `volumes`."""
    if parts == 2:  # The usual case, in one loop.
        for i in range(min(boxes, PIECE)):
            at = _U(words[_BOX + i]) * _U(2)
            volumes[at], volumes[at + _U(1)] = sheet[_PARTS + i], sheet[_PARTS + PIECE + i]
        return
    for part in range(parts):
        row, targets = sheet[_PARTS + part * PIECE :], volumes[part:]
        for i in range(min(boxes, PIECE)):
            targets[_U(words[_BOX + i]) * _U(parts)] = row[i]


def _make_part_lister(parts: int) -> Any:
    """A loop that appends the wet ones of so many parts of each box to a list of boxes."""

    def body(group: Group, boxes: list[Array], volumes: Array, out: list[Array]) -> None:
        place, _, day = boxes
        vectors = [group.load(volumes, LANES * number, each=parts) for number in range(parts)]
        put_parts(group, out, group.load(place) * parts, vectors, group.load(day))

    return in_lanes(body)


_list_wet_halves, _list_wet_thirds, _list_wet_fifths = map(_make_part_lister, (2, 3, MOST_PARTS))


@kernel
def merge(boxes: Boxes, group: int, out: Boxes) -> int:
    """Sum every `group` boxes into one, for a step that is no level of the cascade."""
    count, last = -1, -1
    for i in range(boxes.place.size):
        place = boxes.place[i] // group
        volume = boxes.volume[i] + (out.volume[count] if place == last else _F(0))
        count += place != last
        put(out, count, place, volume, boxes.day[i])
        last = place
    return count + 1
