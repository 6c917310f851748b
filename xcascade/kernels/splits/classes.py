"""Counting and drawing the splits of the cascades whose boxes fall into classes.

A box's class is its day's temperature class, its position among wet neighbours (isolated, starting,
ending, enclosed), and whether its volume is high. Each class has observed frequencies of the
outcomes of a split (Olsson 1998; Ebers et al. 2024). A halving gives all rain to the second half
(0/1), all to the first (1/0), or the share x to the first, with x from a histogram.

The functions that end in `_in_turn` are for the preceding cascade (Müller-Thomy 2020). There a
position also says which parts of the box before were wet: it is twice those parts, read as a binary
number, plus one if the box after is wet.

A table is one pair of a set of parameters and a temperature class. Functions under `in_lanes`
handle eight boxes at once; see kernels/vector/README.md.
"""

import numpy as np

from xcascade.kernels.boxes.lists import Boxes, position, put
from xcascade.kernels.boxes.observed import Level
from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.lanes import FLOAT, WORD, Array, Group, in_lanes
from xcascade.kernels.vector.operations import in_turn, outcome, outcomes, put_parts, touching

# Few enough boxes to stay in the first-level cache from loop to loop.
_PIECE = 512


@kernel
def classify_temperatures(temperature: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The number of `edges` that each day reaches, as int32; a further class if unknown."""
    classes = np.empty(temperature.size, np.int32)
    unknown = edges.size + 1 if edges.size else 0
    for i in range(temperature.size):
        classes[i] = unknown if np.isnan(temperature[i]) else 0
    for edge in edges:
        for i in range(temperature.size):
            classes[i] += temperature[i] >= edge
    return classes


@kernel
def sum_by_position(
    level: Level, positions: np.ndarray, sets: np.ndarray, volumes: np.ndarray, counts: np.ndarray
) -> None:
    """Add up volumes and boxes by (set, position)."""
    for i in range(positions.size):
        row = sets[level.day[i]]
        if positions[i] >= 0 and row >= 0:
            volumes[row, positions[i]] += level.volume[i]
            counts[row, positions[i]] += 1


@kernel
def count_halvings(
    level: Level,
    first: np.ndarray,
    positions: np.ndarray,
    sets: np.ndarray,
    classes: np.ndarray,
    thresholds: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Count splits twice over in (set, class, position, volume class, outcome).

    A box counts for its day's class and for the last, which is all temperatures, each time against
    the threshold of that class in `thresholds` (set, class, position).

    Outcomes run from 0/1 through the bins of x to 1/0. Gauges put many splits exactly on a bin's
    edge (1/2 above all); these go half to each side, or rain would drift to one side of the box.
    """
    bins, last = counts.shape[-1] - 2, counts.shape[1] - 1
    flat, limits = counts.reshape(-1), np.ascontiguousarray(thresholds).reshape(-1)
    # First where to count, then the counting, so that no store waits for a division.
    targets = np.empty((_PIECE, 4), np.int64)
    for start in range(0, positions.size, _PIECE):
        size = min(_PIECE, positions.size - start)
        for j in range(size):
            i = np.uint64(start + j)
            day, where, volume = np.uint64(level.day[i]), positions[i], level.volume[i]
            if where < 0 or sets[day] < 0:
                targets[j, 0] = targets[j, 2] = -1
                continue
            scaled = bins * first[i] / volume
            lower, upper = int(np.ceil(scaled)) + (first[i] == volume), int(scaled) + (first[i] > 0)
            for k in (0, 2):
                table = sets[day] * (last + 1) + (last if k else classes[day])
                at = table * counts.shape[2] + where
                row = (2 * at + (volume > limits[np.uint64(at)])) * (bins + 2)
                targets[j, k], targets[j, k + 1] = row + lower, row + upper
            if classes[day] == last:
                targets[j, 0] = -1
        for j in range(size):
            for k in (0, 2):
                if targets[j, k] >= 0:
                    flat[np.uint64(targets[j, k])] += 1
                    flat[np.uint64(targets[j, k + 1])] += 1


@in_lanes
def _list_thirds(
    group: Group,
    boxes: list[Array],
    noise: Array,
    rows: Array,
    edges: Array,
    shares: Array,
    out: list[Array],
) -> None:
    place, volume, day = map(group.load, boxes)
    patterns, _ = outcomes(edges, group.load(rows), group.load(noise) >> 1)
    first = [shares.builder.mul(pattern, pattern.type(3)) for pattern in patterns]
    parts = (*shares.pairs(first), shares.after(2)[first])
    put_parts(group, out, place * 3, in_turn([volume * share for share in parts]), day)


@kernel
def split_in_three(
    boxes: Boxes,
    noise: np.ndarray,
    tables: np.ndarray,
    thresholds: np.ndarray,
    by_position: bool,
    edges: np.ndarray,
    shares: np.ndarray,
    out: Boxes,
) -> int:
    """Give each box one of the patterns of wet thirds, and return the number of wet thirds.

    Args:
        boxes: The wet boxes.
        noise: A uniform uint32 for each.
        tables: Each day's table; int32.
        thresholds: For each day, the mm above which a box is high.
        by_position: Whether a table has rows for four positions, or for one.
        edges: The distribution of patterns, in rows over (table, position, volume class).
        shares: The share of each third, over (pattern, 3).
        out: Takes the wet thirds.
    """
    place, volume, day = boxes
    rows = np.empty(place.size, np.int32)
    for i in range(place.size):
        at = 4 * tables[day[i]] + position(place, i) if by_position else tables[day[i]]
        rows[i] = 2 * at + (volume[i] > thresholds[day[i]])
    return _list_thirds(0, place.size, 0, boxes, noise, rows, edges, shares, out)


@in_lanes
def _find_rows(
    group: Group, boxes: list[Array], tables: Array, thresholds: Array, rows: Array
) -> None:
    """Each box's row of (table, position, volume class)."""
    place, volume, day = boxes
    before, after = touching(group, place)
    at = tables[group.load(day)] * 4 + before.to(WORD) * 2 + after.to(WORD)
    group.store(rows, at * 2 + (group.load(volume) > thresholds[at]).to(WORD))


@in_lanes
def _draw_shares(
    group: Group, noise: Array, rows: Array, edges: Array, starts: Array, slopes: Array
) -> None:
    """Replace each row by the first half's share."""
    number = group.load(noise) >> 1
    drawn, at = outcomes(edges, group.load(rows), number)
    share = starts[drawn] + slopes[at] * (number - edges[at]).to(FLOAT)
    group.store(rows, share.at_most(1))


@in_lanes
def _list_halves(group: Group, boxes: list[Array], shares: Array, out: list[Array]) -> None:
    place, volume, day = map(group.load, boxes)
    first = volume * group.load(shares)
    put_parts(group, out, place * 2, in_turn([first, volume - first]), day)


@kernel
def halve(
    boxes: Boxes,
    noise: np.ndarray,
    tables: np.ndarray,
    thresholds: np.ndarray,
    edges: np.ndarray,
    starts: np.ndarray,
    slopes: np.ndarray,
    out: Boxes,
) -> int:
    """Split each box in two.

    `tables` (int32) gives each day's row in `thresholds` (table, position) and its group of 8 rows
    (position, volume class) in `edges`. Within outcome `k` the first half's share rises from
    `starts[k]` at the rate `slopes[row, k]`.
    """
    size, count = boxes.place.size, 0
    rows = np.empty(size, np.int32)
    shares = rows.view(np.float32)
    for start in range(0, size, _PIECE):
        stop = min(start + _PIECE, size)
        _find_rows(start, stop, 0, boxes, tables, thresholds, rows)
        _draw_shares(start, stop, 0, noise, rows, edges, starts, slopes)
        count = _list_halves(start, stop, count, boxes, shares, out)
    return count


@in_lanes
def _list_steps(group: Group, boxes: list[Array], out: list[Array]) -> None:
    """Of two boxes that share a step, the first one gives it its rain from both."""
    place, volume, day = map(group.load, boxes)
    before, after = touching(group, boxes[0])
    odd, even, third = (place & 1).equals(1), (place & 1).equals(0), np.float32(1 / 3)
    head = (volume * third).where(odd, volume * np.float32(2 / 3))
    tail = volume - head + (group.load(boxes[1], 1) * third).where(even & after, 0)
    parts = in_turn([head.where((odd & before) ^ 1, 0), tail])
    put_parts(group, out, (place >> 1) * 3 + (place & 1), parts, day)


@kernel
def two_into_three(boxes: Boxes, out: Boxes) -> int:
    """Spread boxes of 7.5 min evenly over steps of 5 min.

    This is `respace(boxes, 2, 3, out)`, vectorised because the default generator ends with it.
    """
    return _list_steps(0, boxes.place.size, 0, boxes, out)


@kernel
def split_in_three_in_turn(
    boxes: Boxes,
    noise: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    shares: np.ndarray,
    out: Boxes,
) -> int:
    """Split boxes in three, from the first to the last. `rows` are theirs if they were isolated."""
    place, volume, day = boxes
    count = before = 0
    for i in range(place.size):
        touches = position(place, i)
        where = 2 * before * (touches >> 1) + (touches & 1)
        pattern = outcome(edges, rows[i] + 2 * where, noise[i] >> np.uint32(1))
        before = 0
        for part in range(3):
            share = shares[pattern, part]
            count = put(out, count, 3 * place[i] + part, volume[i] * share, day[i])
            before = 2 * before + (share > 0)
    return count


@kernel
def halve_in_turn(
    boxes: Boxes,
    noise: np.ndarray,
    tables: np.ndarray,
    thresholds: np.ndarray,
    edges: np.ndarray,
    starts: np.ndarray,
    slopes: np.ndarray,
    out: Boxes,
) -> int:
    """As `halve`, from the first box to the last. A table has 16 rows (position, volume class)."""
    place, volume, day = boxes
    count = before = 0
    for i in range(place.size):
        touches = position(place, i)
        where = 2 * before * (touches >> 1) + (touches & 1)
        high = volume[i] > thresholds[np.uint64(tables[day[i]]), np.uint64(where)]
        row = 16 * tables[day[i]] + 2 * where + high
        number = np.uint32(noise[i] >> np.uint32(1))
        k = outcome(edges, row, number)
        within = np.float32(np.int32(number - edges[np.uint64(row), k]))
        first = volume[i] * min(starts[k] + slopes[np.uint64(row), k] * within, np.float32(1))
        count = put(out, count, 2 * place[i], first, day[i])
        count = put(out, count, 2 * place[i] + 1, volume[i] - first, day[i])
        # From the outcome and not from the volumes, so that the next box need not wait for them.
        before = 2 * (k > 0) + (starts[k] < 1)
    return count
