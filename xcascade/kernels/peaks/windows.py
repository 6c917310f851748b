"""The largest sliding sums of a series that is given by its wet steps.

- `separate_peaks` takes the largest window, rules out those near it, and repeats. `largest_windows`
  does the same on a long series, but looks closely only where a peak can lie.
- `event_peaks` takes the largest window of each event.
- `annual_peaks` takes the largest window of each year.

Peaks come as rows of a depth and a step that dates it, the largest first. Depths are whole
multiples of 2**-40 mm. Their sums are exact, so equal windows tie, and the result is the same
whether or not steps far from any extreme are in the list.
"""

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.series.wet import first_from

UNIT = 2.0**40  # units of depth in a millimetre
# Wet steps in a group. The groups that a window can touch bound its depth, so most go unseen.
_GROUP = 16
# Covers the rounding of the groups' float32 sums.
_MARGIN = 1.001


@kernel
def exact(volume: float) -> int:
    """A depth in mm as a whole number."""
    return np.int64(np.float64(volume) * UNIT)


@kernel
def sums_from_each(step: np.ndarray, volume: np.ndarray, width: int) -> np.ndarray:
    """The depth of the window that starts at each wet step."""
    sums = np.empty(step.size, np.int64)
    if width == 1:
        for i in range(step.size):
            sums[i] = exact(volume[i])
        return sums
    total, j = 0, step.size - 1
    for i in range(step.size - 1, -1, -1):
        total += exact(volume[np.uint64(i)])
        while step[np.uint64(j)] >= step[np.uint64(i)] + width:
            total -= exact(volume[np.uint64(j)])
            j -= 1
        sums[np.uint64(i)] = total
    return sums


@kernel
def _plateaus(
    step: np.ndarray, volume: np.ndarray, sums: np.ndarray, width: int, floor: int
) -> np.ndarray:
    """The windows that hold at least `floor`, as rows of (first start, last start, depth).

    A plateau is a run of starts whose windows hold the same wet steps.
    """
    out = np.empty((2 * step.size, 3), np.int64)
    count = 0
    j = 0
    for i in range(step.size):
        if sums[i] < floor:
            continue
        # Windows whose first wet step is i, from the fullest back to the earliest.
        j = max(i, j)
        while j + 1 < step.size and step[j + 1] < step[i] + width:
            j += 1
        earliest = step[i] - width + 1 if i == 0 else max(step[i] - width, step[i - 1]) + 1
        opened, last, depth, k = count, step[i], sums[i], j
        while last >= earliest and depth >= floor:
            first = max(step[k] - width + 1, earliest)
            out[count, 0], out[count, 1], out[count, 2] = first, last, depth
            count += 1
            last, depth, k = first - 1, depth - exact(volume[k]), k - 1
        for swap in range((count - opened) // 2):
            for column in range(3):
                low, high = out[opened + swap, column], out[count - 1 - swap, column]
                out[opened + swap, column], out[count - 1 - swap, column] = high, low
    return out[:count]


@kernel
def _pick(
    plateaus: np.ndarray, first: int, last: int, width: int, apart: int, wanted: int
) -> np.ndarray:
    """Take the largest window, rule out starts nearer than `apart`, and repeat.

    A pick cuts its stretch in two independent ones, so the order of the picks does not matter.
    Nothing with `wanted` larger picks above it is followed up. The earliest of equals wins.
    """
    size = plateaus.shape[0]
    found = np.empty((size + 1, 2), np.int64)
    stack = np.empty((wanted + 2, 5), np.int64)
    count = end = 0
    while end < size:
        begin = end
        end += 1
        while end < size and plateaus[end, 0] - plateaus[end - 1, 1] < apart:
            end += 1
        top = _push(stack, 0, begin, end, first, last, 0)
        while top:
            top -= 1
            begin, stop, low, high = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            above = stack[top, 4] + 1
            best, depth = -1, 0
            for i in range(begin, stop):
                if plateaus[i, 2] > depth and max(plateaus[i, 0], low) <= min(plateaus[i, 1], high):
                    best, depth = i, plateaus[i, 2]
            if best < 0:
                continue
            at = max(plateaus[best, 0], low)
            # The earliest of equal windows may start long before its rain, but ends with it.
            found[count, 0], found[count, 1] = depth, at + width - 1
            count += 1
            if above < wanted:
                top = _push(stack, top, begin, best, low, at - apart, above)
                top = _push(stack, top, best + 1, stop, at + apart, high, above)
    return found[:count]


@kernel
def _push(
    stack: np.ndarray, top: int, begin: int, stop: int, low: int, high: int, above: int
) -> int:
    """Put a stretch on the stack of `_pick` unless it is empty, and return the new top."""
    stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = begin, stop, low, high
    stack[top, 4] = above
    return top + (begin < stop and low <= high)


@kernel
def largest_first(found: np.ndarray, wanted: int) -> np.ndarray:
    """The `wanted` largest rows of (depth, step), falling, and the earliest of equals first.

    Spares the long compilation of Numba's sort.
    """
    size = len(found)
    out = np.empty((min(wanted, size) + 1, 2), np.int64)
    if size <= 4 * wanted:
        # Where most rows stay, counting the rows above each is faster, as it has no branches.
        depths, steps = np.empty(size, np.int64), np.empty(size, np.int64)
        for i in range(size):
            depths[i], steps[i] = found[i, 0], found[i, 1]
        for i in range(size):
            rank, depth, step = 0, depths[i], steps[i]
            for j in range(size):
                rank += depths[j] + (steps[j] < step) > depth
            out[min(rank, len(out) - 1), 0], out[min(rank, len(out) - 1), 1] = depth, step
        return out[:-1]
    count = 0
    for i in range(len(found)):
        depth, step, at = found[i, 0], found[i, 1], count
        while at and (
            out[at - 1, 0] < depth or (out[at - 1, 0] == depth and out[at - 1, 1] > step)
        ):
            out[at, 0], out[at, 1] = out[at - 1, 0], out[at - 1, 1]
            at -= 1
        out[at, 0], out[at, 1] = depth, step
        count = min(count + 1, wanted)
    return out[:count]


@kernel
def separate_peaks(
    step: np.ndarray,
    volume: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
    width: int,
    apart: int,
    wanted: int,
    floor: int,
) -> np.ndarray:
    """The `wanted` largest windows within steps `start` to `stop` whose starts lie `apart`.

    Windows under `floor` are not looked at, so fewer may come back. `apart` exceeds `width`.
    """
    trial = 0
    if floor <= 0:  # No floor is known: a high one that is lowered beats listing every window.
        for depth in sums:
            trial = max(trial, depth // 4)
    while True:
        plateaus = _plateaus(step, volume, sums, width, max(trial, floor, 1))
        found = _pick(plateaus, start, stop - width, width, apart, wanted)
        if len(found) >= wanted or trial == 0:
            return largest_first(found, wanted)
        trial = trial // 2 if trial > UNIT / 4 else 0


@kernel
def event_peaks(step: np.ndarray, sums: np.ndarray, gap: int, wanted: int) -> np.ndarray:
    """The largest window of each of the `wanted` largest events that `gap` dry steps separate."""
    found = np.zeros((step.size, 2), np.int64)
    count = 0
    for i in range(step.size):
        count += i == 0 or step[i] - step[i - 1] > gap
        if sums[i] > found[count - 1, 0]:
            found[count - 1, 0], found[count - 1, 1] = sums[i], step[i]
    return largest_first(found[:count], wanted)


@kernel
def summary(volume: np.ndarray) -> np.ndarray:
    """For each group, a little more than its total and its largest step in mm."""
    groups = np.empty((-(-volume.size // _GROUP), 2), np.float32)
    for group in range(len(groups)):
        total = largest = np.float32(0)
        for i in range(group * _GROUP, min((group + 1) * _GROUP, volume.size)):
            total, largest = total + volume[np.uint64(i)], max(largest, volume[np.uint64(i)])
        groups[group, 0], groups[group, 1] = total * _MARGIN, largest * _MARGIN
    return groups


@kernel
def _bounds(step: np.ndarray, groups: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For the windows from each group: the first group that they miss, and the most they hold."""
    ends, bounds = np.empty(len(groups), np.int64), np.empty(len(groups))
    for group in range(len(groups)):
        limit = step[min((group + 1) * _GROUP, step.size) - 1] + width
        end, total, largest = group + 1, np.float64(groups[group, 0]), groups[group, 1]
        while end < len(groups) and step[end * _GROUP] < limit:
            total, largest = total + groups[end, 0], max(largest, groups[end, 1])
            end += 1
        ends[group], bounds[group] = end, min(total, width * largest)
    return ends, bounds


@kernel
def largest_windows(
    step: np.ndarray,
    volume: np.ndarray,
    groups: np.ndarray,
    stop: int,
    width: int,
    apart: int,
    wanted: int,
) -> np.ndarray:
    """`separate_peaks` of a whole series, with a floor that is lowered until enough are found."""
    (ends, bounds), trial = _bounds(step, groups, width), 0.0
    for bound in bounds:
        trial = max(trial, bound / 5)
    steps, volumes = np.empty(step.size, np.int64), np.empty(step.size, np.float32)
    while True:
        count = copied = 0
        for group in range(ends.size):
            if bounds[group] >= trial:
                first, last = max(group, copied) * _GROUP, min(ends[group] * _GROUP, step.size)
                for i in range(last - first):
                    target, source = np.uint64(count + i), np.uint64(first + i)
                    steps[target], volumes[target] = step[source], volume[source]
                count += max(last - first, 0)
                copied = ends[group]
        sums, floor = sums_from_each(steps[:count], volumes[:count], width), np.int64(trial * UNIT)
        peaks = separate_peaks(
            steps[:count], volumes[:count], sums, 0, stop, width, apart, wanted, floor
        )
        if len(peaks) == wanted or trial == 0:
            return peaks
        trial = trial * (0.8 if 3 * len(peaks) > wanted else 0.6) if trial > 0.1 else 0.0


@kernel
def running_totals(volume: np.ndarray) -> np.ndarray:
    """The exact depth before each wet step, and after the last."""
    totals = np.zeros(volume.size + 1, np.int64)
    for i in range(volume.size):
        totals[i + 1] = totals[i] + exact(volume[i])
    return totals


@kernel
def annual_peaks(
    step: np.ndarray, totals: np.ndarray, width: int, year_ends: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """The largest window that starts in each counted year, dated to the year's last step."""
    found = np.zeros((year_ends.size, 2), np.int64)
    count = end = near = far = 0
    for year in range(year_ends.size):
        begin, end, peak = end, first_from(step, year_ends[year]), 0
        for first in range(begin, end, _GROUP):
            last = min(first + _GROUP, end)
            while far < step.size and step[far] < step[last - 1] + width:
                far = min(far + _GROUP, step.size)
            if totals[far] - totals[first] <= peak:
                continue
            while near + _GROUP < step.size and step[near + _GROUP] < step[first] + width:
                near += _GROUP
            for i in range(first, last):
                while near < step.size and step[near] < step[i] + width:
                    near += 1
                peak = max(peak, totals[near] - totals[i])
        found[count, 0], found[count, 1] = peak, year_ends[year] - 1
        count += counted[year]
    return largest_first(found[:count], count)
