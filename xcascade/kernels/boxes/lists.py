"""Sparse lists of wet boxes, on which every cascade works level by level.

A box is an interval of time with its rain: a day, a third of a day, and so on down to a step. A
year has some 100,000 steps of 5 minutes, but only a few thousand wet ones, so only those are
listed.

Many series (cells or samples) lie end to end on one axis of days, with dry days between them, so
that one call serves them all. A day's position on that axis is its slot.

This file makes the lists, draws their random numbers, writes them into dense series, and changes
how a box's rain is shared among its parts after a model has split it.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import GOLDEN, derive, upper_half_of_mix
from xcascade.kernels.vector.lanes import LONG, Array, Group, Lanes, in_lanes

_F = np.float32
_LEAP = 16  # entries that a search skips at once
# Days of drizzle draw their step with the random numbers of this level, which no cascade reaches.
DRIZZLE_LEVEL = 255
# For a table's contrast, in shares of the 2-year depth of a box's duration. Lighter boxes are left
# alone, and heavier ones feel the whole factor. Chosen by hand; stored adjustments rely on them.
_LIGHT, _HEAVY = 0.05, 0.3
_USUAL = 0.8  # the share of a sliding 2-year depth that a fixed box holds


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


@register_jitable
def empty_boxes(size: int) -> Boxes:
    """Room for `size` boxes."""
    return Boxes(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.uint32))


@register_jitable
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
    """0 for an isolated box, 1 for a starting, 2 for an ending and 3 for an enclosed one."""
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
def repeat_days(series: Days, keys: np.ndarray, length: int) -> Days:
    """The days of one series once for each key, `length` slots apart."""
    size = series.slot.size
    days = _empty_days(size * keys.size)
    for row in range(keys.size):
        part = slice(row * size, (row + 1) * size)
        slot, number, key = days.slot[part], days.number[part], days.key[part]
        amount, temperature, sets = days.amount[part], days.temperature[part], days.set[part]
        days.row[part] = row
        for i in range(size):
            slot[i], number[i] = series.slot[i] + row * length, series.number[i]
        for i in range(size):
            amount[i], temperature[i], sets[i] = (
                series.amount[i],
                series.temperature[i],
                series.set[i],
            )
        series_key = keys[row]
        for i in range(size):
            key[i] = derive(series_key, number[i])
    return days


@in_lanes
def _list_days(
    group: Group, amounts: Array, slot: Array, threshold: Lanes, above: Lanes, out: list[Array]
) -> None:
    """Append the days that reach the threshold if `above` is 1, and otherwise the others."""
    amount = group.load(amounts)
    chosen = ((amount < threshold) ^ (above > 0)) & group.inside(amounts)
    group.append(out, (group.load(slot), amount, group.index), chosen)


@kernel
def whole_days(days: Days, threshold: np.float32) -> tuple[Boxes, Boxes]:
    """The days that reach `threshold` as boxes, and the days of drizzle that do not."""
    size = days.amount.size
    wet, drizzle = empty_boxes(size), empty_boxes(size)
    count = _list_days(0, size, 0, days.amount, days.slot, threshold, 1, wet)
    if count < size:
        _list_days(0, size, 0, days.amount, days.slot, threshold, 0, drizzle)
    return first_boxes(wet, count), first_boxes(drizzle, size - count)


@in_lanes
def _hash(
    group: Group,
    boxes: list[Array],
    keys: Array,
    slots: Array,
    per_day: Lanes,
    first: Lanes,
    out: Array,
) -> None:
    place, day = group.load(boxes[0]), group.load(boxes[2])
    counter = first + place - slots[day] * per_day
    group.store(out, upper_half_of_mix(keys[day] + counter.to(LONG) * GOLDEN))


@kernel
def box_noise(days: Days, boxes: Boxes, per_day: int, level: int, out: np.ndarray) -> None:
    """A uint32 for each box: the hash of its day's key, the level and its place in the day."""
    size = boxes.place.size
    _hash(0, size, 0, boxes, days.key, days.slot, per_day, (level + 1) << 16, out[:size])


@kernel
def place_drizzle(drizzle: Boxes, noise: np.ndarray, per_day: int) -> None:
    """Turn days of drizzle into steps: each day's rain falls in one step, drawn uniformly."""
    for i in range(drizzle.place.size):
        drizzle.place[i] = drizzle.place[i] * per_day + (np.int64(noise[i]) * per_day >> 32)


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
def centre_in_day(boxes: Boxes, inner: int, margin: int, out: Boxes) -> int:
    """Move short days of `inner` steps into real days, with `margin` dry steps at either end."""
    for i in range(boxes.place.size):
        place = boxes.place[i] + (2 * (boxes.place[i] // inner) + 1) * margin
        put(out, i, place, boxes.volume[i], boxes.day[i])
    return boxes.place.size


@kernel
def _find_limit(values: np.ndarray, start: int, limit: int) -> int:
    """Where rising `values` reach `limit`. Not far after `start`, this beats a bisection."""
    while start + _LEAP <= values.size and values[np.uint64(start + _LEAP - 1)] < limit:
        start += _LEAP
    while start < values.size and values[np.uint64(start)] < limit:
        start += 1
    return start


@kernel
def _write_steps(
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
    """`scatter` into a flat array, whose strides are `along` time and `across` the cells."""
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
        end = _find_limit(steps.day, begin, last)
        if wanted:
            offset = (shift - origin) * per_day * along + row * across
            _write_steps(steps.place[begin:end], steps.volume[begin:end], offset, along, out)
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
        stop = _find_limit(many.place, i, np.int64(few.place[j])) if j < few.place.size else size
        to = i + j
        _copy(many.place[i:stop], out.place[to:])
        _copy(many.volume[i:stop], out.volume[to:])
        _copy(many.day[i:stop], out.day[to:])
        i = stop
        if j < few.place.size:
            put(out, i + j, few.place[j], few.volume[j], few.day[j])
    return size + few.place.size


@kernel
def known_parts(boxes: Boxes, days: Days, totals: np.ndarray, first_day: int, out: Boxes) -> int:
    """The wet boxes of whole days, from `totals` over (day, box, series or just one)."""
    count, parts = 0, totals.shape[1]
    for i in range(boxes.place.size):
        day = boxes.day[i]
        volumes = totals[days.number[day] - first_day, :, min(days.row[day], totals.shape[2] - 1)]
        for part in range(parts):
            count = put(out, count, boxes.place[i] * parts + part, volumes[part], day)
    return count


@kernel
def _gather_parts(drawn: Boxes, at: int, first: int, parts: np.ndarray) -> int:
    """Fill in the `parts` from the place `first` on, and return where the next ones start."""
    for part in range(parts.size):
        wet = at < drawn.place.size and drawn.place[at] == first + part
        parts[part] = drawn.volume[at] if wet else _F(0)
        at += wet
    return at


@kernel
def _sum_parts(parts: np.ndarray) -> np.float32:
    total = _F(0)
    for part in parts:
        total += part
    return total


@kernel
def _further_noise(noise: np.uint32, counter: int) -> np.uint32:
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
    volumes, count, at = np.empty(parts, np.float32), 0, 0
    for i in range(boxes.place.size):
        first = boxes.place[i] * parts
        at = _gather_parts(drawn, at, first, volumes)
        total = _sum_parts(volumes)
        if not total > 0:
            volumes[np.int64(_further_noise(noise[i], 3)) * parts >> 32] = total = _F(1)
        if contrast[i] != 1:
            even = total / _F(parts)
            for part in range(parts):
                volumes[part] = max(even + contrast[i] * (volumes[part] - even), _F(0))
            total = _sum_parts(volumes)
        for part in range(parts):
            volume = boxes.volume[i] * (volumes[part] / total)
            count = put(out, count, first + part, volume, boxes.day[i])
    return count


@kernel
def contrast_factors(volume: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """For `reshare`: each box's factor, in parameters that were matched to a design table.

    With v the volume over the 2-year depth, the factor rises linearly from 1 at v = 0.05 to its
    full value at v = 0.3. With r = v / 0.8 - 1, kept between -0.5 and 1, the full value is
    f (1 + r g) for rare rain (r > 0), and f / (1 - r g) otherwise.

    Args:
        volume: Of each box, in mm.
        settings: Three float32: the 2-year depth of such boxes in mm, f and g.
    """
    depth, factor, growth = settings[0], settings[1], settings[2]
    out = np.empty(volume.size, np.float32)
    for i in range(volume.size):
        size = volume[i] / depth
        rarity = min(max(size / _F(_USUAL) - _F(1), _F(-0.5)), _F(1))
        further = _F(1) + abs(rarity) * growth
        full = factor * (further if rarity > 0 else _F(1) / further)
        weight = min(max((size - _F(_LIGHT)) / _F(_HEAVY - _LIGHT), _F(0)), _F(1))
        out[i] = _F(1) + weight * (full - _F(1))
    return out


@kernel
def noise_of_halves(boxes: Boxes, noise: np.ndarray, halves: Boxes) -> np.ndarray:
    """A uint32 for each half, from that of its box."""
    out, at = np.empty(halves.place.size, np.uint32), 0
    for i in range(out.size):
        while boxes.place[at] < halves.place[i] >> 1:
            at += 1
        out[i] = _further_noise(noise[at], halves.place[i] & 1)
    return out


@kernel
def three_of_four(boxes: Boxes, noise: np.ndarray, quarters: Boxes, out: Boxes) -> int:
    """The first or the last three quarters of each box as its thirds, the wetter more often."""
    volumes, count, at = np.empty(4, np.float32), 0, 0
    for i in range(boxes.place.size):
        at = _gather_parts(quarters, at, boxes.place[i] * 4, volumes)
        early, late = np.float64(_sum_parts(volumes[:3])), np.float64(_sum_parts(volumes[1:]))
        skipped = np.int64(_further_noise(noise[i], 2) * 2.0**-32 * (early + late) >= early)
        for part in range(3):
            count = put(
                out, count, boxes.place[i] * 3 + part, volumes[skipped + part], boxes.day[i]
            )
    return count
