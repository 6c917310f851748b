"""Drawing the splits of the cascades whose shares follow a symmetric beta distribution.

- `halve_by_intensity` halves boxes with probabilities that depend smoothly on their intensity
  (Rupp et al. 2009).
- `spread` halves rain events of any length again and again, down to steps (Pohle et al. 2018).

Both read the share from a table of the distribution's quantiles. That is several times faster than
rejection sampling, needs one random number, and rises with it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr

from xcascade.kernels.boxes.lists import Boxes, position, put
from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive

LEAST_SHAPE, MOST_SHAPE = 2.0**-4, 2.0**8
_ROWS, _COLUMNS = 96, 128
_WIDTH = np.uint32(_COLUMNS + 2)
_LOWEST = math.log(LEAST_SHAPE)
_ROWS_PER_E = _ROWS / math.log(MOST_SHAPE / LEAST_SHAPE)


@functools.cache
def quantile_table() -> np.ndarray:
    """Flat over (log shape, fourth root of twice the probability); the root resolves the tail."""
    shape = np.geomspace(LEAST_SHAPE, MOST_SHAPE, _ROWS + 1)[:, None]
    table = betaincinv(shape, shape, np.linspace(0, 1, _COLUMNS + 1) ** 4 / 2)
    return np.pad(table, (0, 1), "edge").astype(np.float32).ravel()


@kernel
def smaller_shares(table: np.ndarray, shapes: np.ndarray, numbers: np.ndarray, count: int) -> None:
    """Turn the first `count` float32 `numbers` from 0 to 1 into the smaller of x and 1 - x.

    `shapes` holds the log of each one's shape, and is overwritten.
    """
    for i in range(count):
        down = (shapes[i] - np.float32(_LOWEST)) * np.float32(_ROWS_PER_E)
        shapes[i] = min(max(down, np.float32(0)), np.float32(_ROWS))
        numbers[i] = np.sqrt(np.sqrt(numbers[i])) * np.float32(_COLUMNS)
    for i in range(count):
        row, column = np.int32(shapes[i]), np.int32(numbers[i])
        down, across = shapes[i] - np.float32(row), numbers[i] - np.float32(column)
        at = np.uint32(row * _WIDTH + column)
        upper, lower = table[at], table[at + _WIDTH]
        upper += across * (table[at + np.uint32(1)] - upper)
        lower += across * (table[at + _WIDTH + np.uint32(1)] - lower)
        numbers[i] = upper + down * (lower - upper)


FREE, UNBROKEN, CONSTRAINED = range(3)
# Tables have a row for boxes of 2 ** (row / PER_OCTAVE) steps.
PER_OCTAVE, OCTAVES = 8, 14
# Keeps a box that must be wet from rounding to nothing.
_LEAST = np.float32(1e-30)
_UNIT = np.float32(2.0**-24)
_SMALL_FIRST, _SHARED = 1, 2


class Pulses(NamedTuple):
    """Events as rectangles. All arrays but `volume` and `key` are int64."""

    start: np.ndarray  # in steps from the first of the output
    length: np.ndarray  # in steps
    volume: np.ndarray  # float32, mm
    key: np.ndarray  # uint64: names the event's random numbers
    joined: np.ndarray  # 1 if it goes on after its end, plus 2 if it began before its start
    column: np.ndarray
    set: np.ndarray


@kernel
def spread(
    pulses: Pulses,
    kind: int,
    splits: np.ndarray,
    thresholds: np.ndarray,
    quantiles: np.ndarray,
    room: int,
    ratio: int,
    out: np.ndarray,
) -> None:
    """Spread each event's rain over its steps by repeated halving.

    Args:
        pulses: The events.
        kind: FREE lets any half be dry, and UNBROKEN none. CONSTRAINED keeps the first and the
            last box of an event wet, so that its length stays.
        splits: P(0/1), P(1/0) and the log of the beta distribution's shape, over (set, row,
            position and volume class).
        thresholds: The mm above which a box is high, over (set, row, position).
        quantiles: What `quantile_table` gives.
        room: At least twice the steps of the longest event.
        ratio: How many steps of the events make one step of `out`.
        out: Over (time, cell). What falls outside of it is left out.
    """
    place, spare = np.empty(room + 1, np.int64), np.empty(room + 1, np.int64)
    volume, words = np.empty(room + 1, np.float32), np.empty(room, np.uint64)
    first, second = np.empty(room, np.float32), np.empty(room, np.float32)
    outcomes = np.empty(room, np.int32)
    zero, end = np.float32(0), out.shape[0] * ratio
    for event in range(pulses.start.size):
        length, joined, key = pulses.length[event], pulses.joined[event], pulses.key[event]
        parameters, top_row = np.uint64(pulses.set[event]), int(np.log2(length) * PER_OCTAVE + 0.5)
        wet_ends = ~joined if kind == CONSTRAINED else 0
        place[0], volume[0], count, level = 0, pulses.volume[event], 1, 0
        # A level is several short loops without branches, most of which are vectorised.
        while (1 << level) < length:
            row = np.uint64(min(top_row - level * PER_OCTAVE, OCTAVES * PER_OCTAVE))
            last, wet = (1 << level) - 1, place[:count]
            for i in range(count):
                words[i] = derive(key, last + 1 + place[i])
                second[i] = np.float32(np.int32(words[i] & np.uint64(0xFFFFFF))) * _UNIT
            for i in range(count):
                edge = 2 * (place[i] == 0) + (place[i] == last)
                around = 3 - edge if kind == UNBROKEN else position(wet, i)
                where = np.uint64(around | (edge & joined))
                box_class = np.uint64(
                    2 * where + np.uint64(volume[i] > thresholds[parameters, row, where])
                )
                first[i] = splits[parameters, row, box_class, 2]
                outcomes[i] = np.int32(words[i] >> np.uint64(24)) & _SMALL_FIRST | _SHARED
                if kind != UNBROKEN:
                    late, early = (
                        splits[parameters, row, box_class, 0],
                        splits[parameters, row, box_class, 1],
                    )
                    shared = np.float32(1) - late - early
                    if edge & wet_ends:
                        late = zero if edge & wet_ends & 2 else late
                        early = zero if edge & wet_ends & 1 else early
                    choice = np.float32(np.int32(words[i] >> np.uint64(40))) * _UNIT
                    choice *= late + early + shared
                    outcomes[i] = outcomes[i] * (choice >= late + early) + (choice < late)
            smaller_shares(quantiles, first, second, count)
            for i in range(count):
                small = max(volume[i] * second[i], _LEAST) if outcomes[i] & _SHARED else zero
                large, turned = max(volume[i] - small, _LEAST), outcomes[i] & _SMALL_FIRST
                first[i], second[i] = (small if turned else large), (large if turned else small)
            filled = 0
            for i in range(count):
                spare[np.uint64(filled)], volume[np.uint64(filled)] = 2 * place[i], first[i]
                filled += int(first[i] > 0)
                spare[np.uint64(filled)], volume[np.uint64(filled)] = 2 * place[i] + 1, second[i]
                filled += int(second[i] > 0)
            place, spare, count, level = spare, place, filled, level + 1
        column, start = np.uint64(pulses.column[event]), pulses.start[event]
        unit, steps = np.float32(1 / length), first
        for i in range(length):
            steps[i] = 0
        for i in range(count):
            # In units of 2 ** -level steps a box is `length` long, so it touches two at most.
            step = place[i] * length >> level
            inside = min(((step + 1) << level) - place[i] * length, length)
            steps[np.uint64(step)] += volume[i] * (np.float32(inside) * unit)
            steps[np.uint64(step + 1)] += volume[i] * (np.float32(length - inside) * unit)
        for step in range(max(start, 0), min(start + length, end)):
            amount = steps[np.uint64(step - start)]
            if ratio == 1:  # Reading a fresh page before writing it would fault twice.
                out[np.uint64(step), column] = amount
            else:
                out[np.uint64(step // ratio), column] += amount


# The largest factor of intensity on the beta distribution's shape (Rupp et al. 2009).
LOG_MOST_FACTOR = math.log(2.5)
# The table of the normal distribution: its reach in standard deviations, and its entries for each.
_FARTHEST, _PER_UNIT = 6, 32
_NORMAL = ndtr(np.arange(2 * _FARTHEST * _PER_UNIT + 2) / _PER_UNIT - _FARTHEST).astype(np.float32)
# Boxes go through short loops in pieces that stay in the cache; one long loop is twice as slow.
_PIECE = 1024


@kernel
def _logarithms(values: np.ndarray, count: int) -> None:
    """Take natural logarithms in place, to 2e-6: ln(m 2^p) = p ln 2 + 2 artanh((m - 1) / (m + 1)).

    Unlike the maths library's, this is vectorised, and alike on every machine.
    """
    bits = values.view(np.int32)
    for i in range(count):
        power = np.int32(bits[i] - np.int32(0x3F3504F3)) >> 23  # the bits of 1 / sqrt(2)
        rest = np.int32(bits[i] - (power << 23)).view(np.float32)
        z = (rest - np.float32(1)) / (rest + np.float32(1))
        series = np.float32(2) + z * z * (np.float32(2 / 3) + z * z * np.float32(2 / 5))
        logarithm = np.float32(np.float32(power) * np.float32(math.log(2)) + z * series)
        bits[i] = logarithm.view(np.int32)


@kernel
def halve_by_intensity(
    boxes: Boxes,
    noise: np.ndarray,
    sets: np.ndarray,
    per_hour: np.float32,
    rows: np.ndarray,
    quantiles: np.ndarray,
    out: Boxes,
) -> int:
    """Split each box in two. `sets` gives each day's row `c` in `rows`.

    With L the log of the intensity, both halves are wet with the normal probability of
    c0 + c1 L, and the log of the shape is c2 + min(c3 + c4 L + c5 L², LOG_MOST_FACTOR).
    """
    shapes, scores = np.empty(_PIECE, np.float32), np.empty(_PIECE, np.float32)
    farthest, count = np.float32(_FARTHEST), 0
    for start in range(0, noise.size, _PIECE):
        piece = slice(start, start + _PIECE)
        place, volume, day = boxes.place[piece], boxes.volume[piece], boxes.day[piece]
        numbers, size = noise[piece], place.size
        for i in range(size):
            scores[i] = max(volume[i] * per_hour, np.float32(1e-30))
        _logarithms(scores, size)
        for i in range(size):
            at, log = np.uint64(sets[day[i]]), scores[i]
            factor = rows[at, 3] + log * (rows[at, 4] + log * rows[at, 5])
            shapes[i] = rows[at, 2] + min(factor, np.float32(LOG_MOST_FACTOR))
            score = min(max(rows[at, 0] + rows[at, 1] * log, -farthest), farthest)
            score = (score + farthest) * np.float32(_PER_UNIT)
            knot = np.uint32(np.int32(score))
            low = _NORMAL[knot]
            scores[i] = low + (score - np.float32(knot)) * (_NORMAL[knot + np.uint32(1)] - low)
        for i in range(size):
            # The farther the number lies from the middle, the more uneven is the split.
            away = abs(np.float32(np.int32(numbers[i] ^ np.uint32(2**31)))) * np.float32(2.0**-31)
            scores[i] = max(np.float32(1) - away / scores[i], np.float32(0))
        smaller_shares(quantiles, shapes, scores, size)
        for i in range(size):
            small = volume[i] * scores[i]
            large, late = volume[i] - small, numbers[i] < np.uint32(2**31)
            shapes[i], scores[i] = (small if late else large), (large if late else small)
        for i in range(size):
            count = put(out, count, 2 * place[i], shapes[i], day[i])
            count = put(out, count, 2 * place[i] + 1, scores[i], day[i])
    return count
