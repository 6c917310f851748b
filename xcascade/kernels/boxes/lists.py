"""Sparse lists of wet boxes, on which every cascade works level by level.

Many series (cells or samples) lie end to end on one axis of days, with dry days between them,
so that one call serves them all.

Changing how a box's rain is shared among its parts, after a model has split it.
"""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import GOLDEN, derive, upper_half_of_mix
from xcascade.kernels.vector.lanes import LONG, Array, Group, Lanes, in_lanes

_LEAP = 16


class Days(NamedTuple):
    """The wet days of a batch, in order."""

    slot: np.ndarray  # int32: place on the batch's axis of days
    row: np.ndarray  # int32: which series of the batch
    number: np.ndarray  # int64: days since 1970 in the input's calendar
    amount: np.ndarray  # float32, mm
    temperature: np.ndarray  # float32, °C; NaN if unknown
    set: np.ndarray  # int32: which set of parameters
    key: np.ndarray  # uint64: names the day's random numbers


class Boxes(NamedTuple):
    """The wet boxes of one level, in order. Boxes touch where their indices differ by one."""

    place: np.ndarray  # int32: slot x boxes a day + box within the day
    volume: np.ndarray  # float32, mm, above zero
    day: np.ndarray  # uint32: position in Days


def empty_boxes(size: int) -> Boxes:
    """Room for `size` boxes."""
    return Boxes(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.uint32))


def first_boxes(boxes: Boxes, count: int) -> Boxes:
    """A view of the first `count` boxes."""
    return Boxes(boxes.place[:count], boxes.volume[:count], boxes.day[:count])


@kernel
def put(out: Boxes, count: int, place: int, volume: float, day: int) -> int:
    """Append a box if it is wet, without a branch; return the new count."""
    at = np.uint64(count)
    out.place[at] = place
    out.volume[at] = volume
    out.day[at] = day
    return count + (volume > 0)


@kernel
def position(place: np.ndarray, i: int) -> int:
    """0 for an isolated box, 1 starting, 2 ending, 3 enclosed."""
    here = place[np.uint64(i)]
    before = place[np.uint64(max(i - 1, 0))] == here - 1
    after = place[np.uint64(min(i + 1, place.size - 1))] == here + 1
    return 2 * before + after


@kernel
def _empty_days(count: int) -> Days:
    return Days(
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty(count, np.int64),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.int32),
        np.empty(count, np.uint64),
    )


@kernel
def list_wet_days(
    rain: np.ndarray,
    temperature: np.ndarray,
    sets: np.ndarray,
    keys: np.ndarray,
    first_day: int,
    spacer: int,
) -> Days:
    """The wet days of (series, day) arrays, with `spacer` dry days between two series."""
    series, length = rain.shape
    wet, ends, count = np.empty(rain.size + 1, np.uint32), np.empty(series, np.int64), 0
    for row in range(series):
        for day in range(length):
            wet[np.uint64(count)] = day
            count += rain[row, day] > 0
        ends[row] = count
    days = _empty_days(count)
    for row in range(series):
        for i in range(np.uint64(ends[row - 1] if row else 0), np.uint64(ends[row])):
            day = wet[i]
            days.slot[i], days.row[i] = row * (length + spacer) + day, row
            days.number[i], days.set[i] = first_day + day, sets[row]
            days.amount[i], days.temperature[i] = rain[row, day], temperature[row, day]
            days.key[i] = derive(keys[row], first_day + day)
    return days


@kernel
def repeat_days(one: Days, keys: np.ndarray, length: int) -> Days:
    """The days of one series once for each key, `length` slots apart."""
    size = one.slot.size
    days = _empty_days(size * keys.size)
    for row in range(keys.size):
        own = slice(row * size, (row + 1) * size)
        slot, number, key = days.slot[own], days.number[own], days.key[own]
        amount, temperature, sets = days.amount[own], days.temperature[own], days.set[own]
        days.row[own] = row
        for i in range(size):
            slot[i], number[i] = one.slot[i] + row * length, one.number[i]
        for i in range(size):
            amount[i], temperature[i], sets[i] = one.amount[i], one.temperature[i], one.set[i]
        series = keys[row]
        for i in range(size):
            key[i] = derive(series, number[i])
    return days


@in_lanes
def _days_that(
    group: Group, amounts: Array, slot: Array, threshold: Lanes, reach: Lanes, out: list[Array]
) -> None:
    amount = group.load(amounts)
    chosen = ((amount < threshold) ^ (reach > 0)) & group.inside(amounts)
    group.append(out, (group.load(slot), amount, group.index), chosen)


@kernel
def whole_days(days: Days, threshold: np.float32) -> tuple[Boxes, Boxes]:
    """The days that reach `threshold` as boxes, and those that do not."""
    size = days.amount.size
    above = Boxes(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.uint32))
    below = Boxes(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.uint32))
    wet = _days_that(0, size, 0, days.amount, days.slot, threshold, 1, above)
    dry = _days_that(0, size, 0, days.amount, days.slot, threshold, 0, below)
    return (
        Boxes(above.place[:wet], above.volume[:wet], above.day[:wet]),
        Boxes(below.place[:dry], below.volume[:dry], below.day[:dry]),
    )


@in_lanes
def _hash(group: Group, place: Array, day: Array, origins: Array, out: Array) -> None:
    counter = origins[group.load(day)] + group.load(place).to(LONG) * GOLDEN
    group.store(out, upper_half_of_mix(counter))


@kernel
def box_noise(days: Days, boxes: Boxes, per_day: int, level: int, out: np.ndarray) -> None:
    """A uint32 for each box: the hash of its day's key, the level and its place in the day."""
    key, slot, size = days.key, days.slot, boxes.place.size
    first, stride = np.uint64((level + 1) << 16) * GOLDEN, np.uint64(per_day) * GOLDEN
    origins = np.empty(key.size * (size > 0), np.uint64)  # each day's counter at the place 0
    for i in range(origins.size):
        origins[i] = key[i] + first - np.uint64(np.uint32(slot[i])) * stride
    _hash(0, size, 0, boxes.place, boxes.day, origins, out[:size])


@kernel
def respace(boxes: Boxes, group: int, steps: int, out: Boxes) -> int:
    """Spread boxes evenly over steps of another length: `group` boxes make `steps` steps.

    `group` is a power of two, and no box may touch more than two steps.
    `out` needs room for two a box.
    """
    first = np.empty(group, np.int64)
    share = np.empty(group, np.float32)
    for box in range(group):
        first[box] = box * steps // group
        share[box] = min(((first[box] + 1) * group - box * steps) / steps, 1.0)
    shift = int(np.log2(group) + 0.5)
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


@kernel
def _reached(values: np.ndarray, start: int, limit: int) -> int:
    """Where rising `values` reach `limit`. Not far after `start`, this beats a bisection."""
    while start + _LEAP <= values.size and values[np.uint64(start + _LEAP - 1)] < limit:
        start += _LEAP
    while start < values.size and values[np.uint64(start)] < limit:
        start += 1
    return start


@kernel
def _put_at(
    place: np.ndarray, volume: np.ndarray, offset: int, along: int, out: np.ndarray
) -> None:
    for i in range(place.size):
        out[np.uint64(offset + place[i] * along)] = volume[i]


@kernel
def _scatter(
    days: Days,
    steps: Boxes,
    per_day: int,
    origin: int,
    start: int,
    stop: int,
    along: int,
    across: int,
    out: np.ndarray,
) -> None:
    size, first, begin = days.number.size, np.int64(0), np.int64(0)
    while first < size:
        # Days of one series lie as far apart in the list as in time, so they move together.
        row, number, last = days.row[first], days.number[first], first + 1
        shift, wanted = number - days.slot[first], start <= number < stop
        limit = start if number < start else stop if wanted else 2**62
        while last < size:
            day = np.uint64(last)
            same = (days.row[day] == row) & (days.number[day] - days.slot[day] == shift)
            if not (same & (days.number[day] < limit)):
                break
            last += 1
        end = _reached(steps.day, begin, last)
        if wanted:
            offset = (shift - origin) * per_day * along + row * across
            _put_at(steps.place[begin:end], steps.volume[begin:end], offset, along, out)
        first, begin = last, end


def scatter(
    days: Days,
    steps: Boxes,
    per_day: int,
    origin: int,
    start: int,
    stop: int,
    column: int,
    out: np.ndarray,
) -> None:
    """Write the days `start` to `stop` into `out` (time, cell), which begins at day `origin`.

    `out` is contiguous, in either order. The first series goes into `column`.
    """
    along, across = (out.shape[1], 1) if out.flags.c_contiguous else (1, out.shape[0])
    flat = out.reshape(-1, order="A")[column * across :]
    _scatter(days, steps, per_day, origin, start, stop, along, across, flat)


@kernel
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[i] = values[i]


@kernel
def interleave(many: Boxes, few: Boxes, out: Boxes) -> int:
    """Merge two ordered lists that share no box."""
    size, i = many.place.size, np.int64(0)
    for j in range(few.place.size + 1):
        stop = _reached(many.place, i, np.int64(few.place[j])) if j < few.place.size else size
        to = i + j
        _copy(many.place[i:stop], out.place[to:])
        _copy(many.volume[i:stop], out.volume[to:])
        _copy(many.day[i:stop], out.day[to:])
        i = stop
        if j < few.place.size:
            put(out, i + j, few.place[j], few.volume[j], few.day[j])
    return size + few.place.size


_F = np.float32


@kernel
def known_parts(boxes: Boxes, days: Days, totals: np.ndarray, first_day: int, out: Boxes) -> int:
    """The wet boxes of whole days, from `totals` over (day, box, series or just one)."""
    count, parts = 0, totals.shape[1]
    for i in range(boxes.place.size):
        day = boxes.day[i]
        own = totals[days.number[day] - first_day, :, min(days.row[day], totals.shape[2] - 1)]
        for part in range(parts):
            count = put(out, count, boxes.place[i] * parts + part, own[part], day)
    return count


@kernel
def _gather(drawn: Boxes, at: int, first: int, parts: np.ndarray) -> int:
    """Fill in the `parts` from the place `first` on, and return where the next ones start."""
    for part in range(parts.size):
        wet = at < drawn.place.size and drawn.place[at] == first + part
        parts[part] = drawn.volume[at] if wet else _F(0)
        at += wet
    return at


@kernel
def _total(parts: np.ndarray) -> np.float32:
    total = _F(0)
    for part in parts:
        total += part
    return total


@kernel
def _luck(noise: np.uint32, counter: int) -> np.uint32:
    """A further number from a box's own."""
    return np.uint32(derive(np.uint64(noise), counter) >> np.uint64(32))


@kernel
def reshare(
    boxes: Boxes, noise: np.ndarray, drawn: Boxes, parts: int, contrast: np.ndarray, out: Boxes
) -> int:
    """The `drawn` parts of `boxes`, each `contrast` times as far from an even share.

    The parts of a box sum to its volume, also if the model has rounded it. A box that was rounded
    to nothing goes whole into one part.
    """
    own, count, at = np.empty(parts, np.float32), 0, 0
    for i in range(boxes.place.size):
        first = boxes.place[i] * parts
        at = _gather(drawn, at, first, own)
        total = _total(own)
        if not total > 0:
            own[np.int64(_luck(noise[i], 3)) * parts >> 32] = total = _F(1)
        if contrast[i] != 1:
            even = total / _F(parts)
            for part in range(parts):
                own[part] = max(even + contrast[i] * (own[part] - even), _F(0))
            total = _total(own)
        for part in range(parts):
            volume = boxes.volume[i] * (own[part] / total)
            count = put(out, count, first + part, volume, boxes.day[i])
    return count


@kernel
def noise_of_halves(boxes: Boxes, noise: np.ndarray, halves: Boxes) -> np.ndarray:
    """A uint32 for each half, from that of its box."""
    out, at = np.empty(halves.place.size, np.uint32), 0
    for i in range(out.size):
        while boxes.place[at] < halves.place[i] >> 1:
            at += 1
        out[i] = _luck(noise[at], halves.place[i] & 1)
    return out


@kernel
def three_of_four(boxes: Boxes, noise: np.ndarray, quarters: Boxes, out: Boxes) -> int:
    """The first or the last three quarters of each box as its thirds, the wetter more often."""
    own, count, at = np.empty(4, np.float32), 0, 0
    for i in range(boxes.place.size):
        at = _gather(quarters, at, boxes.place[i] * 4, own)
        early, late = np.float64(_total(own[:3])), np.float64(_total(own[1:]))
        skipped = np.int64(_luck(noise[i], 2) * 2.0**-32 * (early + late) >= early)
        for part in range(3):
            count = put(out, count, boxes.place[i] * 3 + part, own[skipped + part], boxes.day[i])
    return count
