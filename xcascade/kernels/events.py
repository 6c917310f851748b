"""Spreading rain events of any length over steps, by halving them again and again."""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.beta import smaller_share
from xcascade.kernels.boxes import position
from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive

FREE, UNBROKEN, CONSTRAINED = range(3)
# Tables have a row for boxes of 2 ** (row / PER_OCTAVE) steps.
PER_OCTAVE, OCTAVES = 8, 14
# Keeps a box that must be wet from rounding to nothing.
_LEAST = np.float32(1e-30)
_UNIT = np.float32(2.0**-24)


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
    pulses: Pulses, kind: int, splits: np.ndarray, thresholds: np.ndarray, quantiles: np.ndarray,
    room: int, ratio: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Add what falls within `out` (time, cell), whose steps are `ratio` steps of the pulses.

    `splits` holds P(0/1), P(1/0) and the log of the beta distribution's shape over (set, row,
    position and volume class); `thresholds` is over (set, row, position). `room` is at least
    twice the longest pulse.
    """
    place, next_place = np.empty(room + 1, np.int64), np.empty(room + 1, np.int64)
    volume, next_volume = np.empty(room + 1, np.float32), np.empty(room + 1, np.float32)
    zero, one, end = np.float32(0), np.float32(1), out.shape[0] * ratio
    for event in range(pulses.start.size):
        length, joined, key = pulses.length[event], pulses.joined[event], pulses.key[event]
        which, top = np.uint64(pulses.set[event]), int(np.log2(length) * PER_OCTAVE + 0.5)
        place[0], volume[0], count, level = 0, pulses.volume[event], 1, 0
        while (1 << level) < length:
            row = np.uint64(min(top - level * PER_OCTAVE, OCTAVES * PER_OCTAVE))
            last, filled, wet = (1 << level) - 1, 0, place[:count]
            for i in range(count):
                box, whole = place[i], volume[i]
                edge = 2 * (box == 0) + (box == last)
                where = np.uint64(position(wet, i) | (edge & joined))
                own = np.uint64(2 * where + (whole > thresholds[which, row, where]))
                late, early = splits[which, row, own, 0], splits[which, row, own, 1]
                shared = one - late - early
                held = 3 if kind == UNBROKEN else (edge & ~joined) * (kind == CONSTRAINED)
                late = zero if held & 2 else late
                early = zero if held & 1 else early
                bits = np.int64(derive(key, last + 1 + box) >> np.uint64(1))
                choice = np.float32(bits >> 39) * _UNIT * (late + early + shared)
                uniform = np.float32(bits & 0xFFFFFF) * _UNIT
                small = whole * smaller_share(quantiles, splits[which, row, own, 2], uniform)
                both = choice >= late + early
                small = max(small, _LEAST) if both else zero
                large = max(whole - small, _LEAST)
                small_first = (bits & 0x1000000) > 0 if both else choice < late
                first, second = (small, large) if small_first else (large, small)
                next_place[np.uint64(filled)], next_volume[np.uint64(filled)] = 2 * box, first
                filled += first > 0
                next_place[np.uint64(filled)], next_volume[np.uint64(filled)] = 2 * box + 1, second
                filled += second > 0
            place, next_place, volume, next_volume = next_place, place, next_volume, volume
            count, level = filled, level + 1
        column, start = np.uint64(pulses.column[event]), pulses.start[event]
        for i in range(count):
            # In units of 2 ** -level steps a box is `length` long, so it touches two at most.
            step = place[i] * length >> level
            inside = min(((step + 1) << level) - place[i] * length, length)
            step += start
            for part in (inside, length - inside):
                if 0 <= step < end:
                    at = np.uint64(step if ratio == 1 else step // ratio)
                    out[at, column] += volume[i] * (np.float32(part) / np.float32(length))
                step += 1
