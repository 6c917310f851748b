"""The predictors of the adaptive cascade's regressions, for the fit and the simulation alike.

A box is split by three kinds of draw, and each has a linear regression:

1. Place: which of its parts is the wettest (`place_terms`).
2. The share of that part (`wettest_terms`).
3. With three or five parts, the shares of the others (`other_terms`).

Boxes are handled in pieces. All that is known of a piece lies in one flat float32 array, the sheet.
It has a row for each quantity, so `sheet[VOLUME + i]` is the volume of box i. With such fixed
offsets the compiler can prove that a loop may be vectorised.

The form of the terms and the constants in this file were chosen by hand, by the scores of
`validate` at real gauges, unless a comment names another source. No benchmark rebuilds them, and
`benchmarks/held_out.py` scores the result. Stored coefficients belong to exactly these terms, so
changing one needs a new format of the parameters. Only operations that IEEE 754 defines to the bit
are used, so every processor gives the same rain.
"""

from typing import Any, NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel

# Boxes in a piece. The sheet then fits the first-level cache, and no two rows share its lines.
PIECE = 160
MOST_PARTS = 5

# Where the rows of the sheet start. Volumes are in mm, and counts in units of the resolution.
(
    VOLUME,
    COUNT,  # the volume as a count
    UNIT,  # the resolution in mm, such as one tip of the gauge
    LEFT,  # the volumes of the box before and of the box after
    RIGHT,
    LEFT_EDGE,  # their nearest parts, scaled up to a whole box; until these are drawn, as above
    RIGHT_EDGE,
    DAY,  # the day's amount
    ANOMALY,  # these two come from `temperature_terms`
    MOISTURE,
    PEAK,  # which part is the wettest, from 0
    TOP,  # its count
    REST,  # the count that is still to be given out
    LAST,  # the count of the part that was given out last
    SIZE,  # the size class of the present draw
    TERMS,  # from here on, a row for each term
) = range(0, 16 * PIECE, PIECE)

# The names of the terms in stored parameters. "warmth" stands for the temperature's anomaly.
PLACE_TERMS = ("constant", "contrast", "left edge", "right edge", "left rise", "right rise")
# The last nine are named for the wettest part. `other_terms` puts other terms in their places.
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
_TERM = tuple(range(TERMS, SHEET, PIECE))

# Each size class has its own regressions. A few tips of a gauge split unlike the same volume of
# finely measured rain, so 1, 2, 3, and 4 or 5 tips have classes of their own.
TIP_EDGES = (1.5, 2.5, 3.5, 5.5)
SMALLEST_TIP = 0.03  # mm: between a weighing gauge's 0.01 and a tipping bucket's 0.1
VOLUME_EDGES = (0.125, 0.35, 0.9, 2.1, 4.7, 10.0, 20.0)  # mm in 15 min; see `volume_scale`
SIZES = len(TIP_EDGES) + len(VOLUME_EDGES) + 1
_HEAVY = 30.0  # mm in 15 min at which the term "heavy" reaches half of its effect

# The anomaly for each standard deviation above the mean. It makes the term about as large as
# others.
_PER_DEVIATION = 0.7
# Anomalies, at -0.36 and +0.79 standard deviations. The trend starts at one and bends at the other.
_COOL, _WARM = -0.25, 0.55
# K. No day counts as farther above the warm limit of the record. This is a choice: no data show it.
FARTHEST = 6.0
_CLAUSIUS_CLAPEYRON = 0.065  # per K: the rise of the saturation vapour pressure near 15 °C
_TYPICAL_STORM = 0.7  # standard deviations above the mean, where the moisture factor is 1

_F: Any = np.float32
_TINY = _F(1e-6)

# A share is drawn from 16 outcomes: exactly 0, 14 bins that narrow toward both ends, exactly 1.
STARTS = _F([0, 0, 4, 11, 20, 30, 42, 56, 70, 84, 97, 108, 117, 123, 126.5, 128, 128]) / 128
SHARES = (STARTS[1:] + STARTS[:-1]) / 2
# Six expected shares, the knots, each have a distribution. They lie closer where rain is smooth.
KNOTS, _BEND = 6, 2.0
KNOT_SHARES = _BEND * np.arange(KNOTS) / ((1 + _BEND) * (KNOTS - 1) - np.arange(KNOTS))


class SplitLevel(NamedTuple):
    """One level of the cascade, and where its regressions lie among those of all levels."""

    minutes: int  # of the boxes that are split
    parts: int
    cuts: int  # the first of its `parts - 1` regressions of the place
    wettest: int  # its regression of the wettest part's share
    others: int  # the first of its `parts - 2` regressions of the other shares


@kernel
def volume_scale(level: SplitLevel) -> float:
    """The mm that are as heavy for these boxes as 1 mm is for 15 min: (minutes / 15) ** 0.25."""
    return np.sqrt(np.sqrt(_F(level.minutes / 15)))


@kernel
def locate_among_knots(expected: float) -> float:
    """Where an expected share lies among `KNOT_SHARES`, from 0 to KNOTS - 1."""
    expected = min(max(expected, _F(0)), _F(1))
    return min(_F((KNOTS - 1) * (1 + _BEND)) * expected / (expected + _F(_BEND)), _F(KNOTS - 1))


@kernel
def end_of_run(sets: np.ndarray, start: int) -> int:
    """Where the set of parameters changes next. A loop over one set's days can be vectorised."""
    stop, current = start + 1, sets[start]
    while stop < sets.size and sets[np.uint64(stop)] == current:
        stop += 1
    return stop


@kernel
def temperature_terms(
    temperature: np.ndarray, sets: np.ndarray, marks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's temperature anomaly and moisture factor; NaN and 1 without a temperature.

    A day that is e K above the warm limit counts as T = limit + e / sqrt(1 + (e / 6)²). With the
    mean m and the standard deviation s, the anomaly is 0.7 (T - m) / s. The moisture factor
    follows Clausius and Clapeyron: it is about exp(0.065 (T - m - 0.7 s)).

    Args:
        temperature: Of each day, in °C.
        sets: Each day's row in `marks`.
        marks: The mean, the standard deviation and the warm limit of each set's wet days. A
            deviation of 0 marks a set that was fitted without temperature.
    """
    anomaly, moisture = np.empty(sets.size, np.float32), np.empty(sets.size, np.float32)
    start = 0
    while start < sets.size:
        stop = end_of_run(sets, start)
        mean, spread, limit = marks[sets[start], 0], marks[sets[start], 1], marks[sets[start], 2]
        for i in range(np.uint64(start), np.uint64(stop)):
            unknown = np.isnan(temperature[i]) | (spread < 1)
            degrees = _F(0) if unknown else min(max(temperature[i], _F(-200)), _F(200))
            beyond = max(degrees - limit, _F(0))
            beyond /= np.sqrt(_F(1) + beyond * beyond * _F(FARTHEST**-2))
            above = min(degrees, limit) + beyond - mean
            # (1 + x / 4) ** 4 stands for exp(x), whose last bit depends on the maths library.
            quarter = (above - _F(_TYPICAL_STORM) * spread) * _F(_CLAUSIUS_CLAPEYRON / 4)
            root = max(_F(1) + quarter, _F(0.5))
            anomaly[i] = _F(np.nan) if unknown else above / spread * _F(_PER_DEVIATION)
            moisture[i] = _F(1) if unknown else (root * root) * (root * root)
        start = stop
    return anomaly, moisture


@kernel
def _ratio(other: float, reference: float) -> float:
    """A comparison that stays between 0 and 1, and is a half where both are equal."""
    return other / (other + reference)


@kernel
def _log(volume: float) -> float:
    """About log2(volume / 2 mm) / 4, read from the float's bits."""
    return _F(_F(volume).view(np.int32)) * _F(2.0**-25) - _F(32)


@kernel
def _size_class(count: float, room: float, unit: float, scale: float, moisture: float) -> float:
    """By tips where a draw has `room` for only a few of them, and otherwise by volume."""
    by_tips, by_volume = _F(0), _F(len(TIP_EDGES))
    for edge in TIP_EDGES:
        by_tips += _F(room > _F(edge))
    # Heavy rain is classed relative to the air's moisture; light rain as the gauge sees it.
    for edge in VOLUME_EDGES:
        by_volume += _F(count * unit > _F(edge) * scale * (moisture if edge > 1 else _F(1)))
    return by_tips if (unit > _F(SMALLEST_TIP)) & (room < _F(TIP_EDGES[-1])) else by_volume


@kernel
def _rise(edge: float) -> float:
    """From an edge's `_ratio` to half the volume: how far it lies above the box's intensity."""
    return _F(2) * max(edge - _F(2 / 3), _F(0))


@kernel
def place_terms(sheet: np.ndarray, boxes: int, scale: float) -> None:
    """Fill in the size class and `PLACE_TERMS`: rain next door pulls the wettest part its way."""
    for i in range(min(boxes, PIECE)):
        volume, count = max(sheet[VOLUME + i], _TINY), sheet[COUNT + i]
        before, after = sheet[LEFT_EDGE + i], sheet[RIGHT_EDGE + i]
        left, right = _ratio(before, _F(0.5) * volume), _ratio(after, _F(0.5) * volume)
        sheet[SIZE + i] = _size_class(count, count, sheet[UNIT + i], scale, sheet[MOISTURE + i])
        sheet[_TERM[0] + i] = 1
        sheet[_TERM[1] + i] = (before - after) / (before + after + _F(0.1) * volume)
        sheet[_TERM[2] + i] = np.sqrt(left)
        sheet[_TERM[3] + i] = np.sqrt(right)
        sheet[_TERM[4] + i] = _rise(left)
        sheet[_TERM[5] + i] = _rise(right)


@kernel
def _common_share_terms(sheet: np.ndarray, boxes: int, scale: float) -> None:
    """The first six `SHARE_TERMS`: the rain that is still to be shared out, and the temperature."""
    for i in range(min(boxes, PIECE)):
        count, unknown = max(sheet[REST + i], _F(1)), np.isnan(sheet[ANOMALY + i])
        anomaly = _F(0) if unknown else sheet[ANOMALY + i]
        scaled_volume = count * sheet[UNIT + i] / (scale * sheet[MOISTURE + i])
        sheet[_TERM[0] + i] = 1
        sheet[_TERM[1] + i] = _log(max(scaled_volume, _F(1e-3)))
        sheet[_TERM[2] + i] = _F(2) / (count + _F(1))  # coarseness: 1 for a single tip
        sheet[_TERM[3] + i] = max(anomaly, _F(_COOL))
        sheet[_TERM[4] + i] = max(anomaly - _F(_WARM), _F(0))
        sheet[_TERM[5] + i] = unknown


@kernel
def wettest_terms(sheet: np.ndarray, boxes: int, parts: int, scale: float) -> None:
    """Fill in `SHARE_TERMS` for the wettest part. The size class stays that of `place_terms`.

    Near is the side of the box on which the wettest part lies. To an inner part both sides are far.
    """
    _common_share_terms(sheet, boxes, scale)
    last_part = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        volume, peak = max(sheet[VOLUME + i], _TINY), sheet[PEAK + i]
        left, right = sheet[LEFT + i], sheet[RIGHT + i]
        before, after = sheet[LEFT_EDGE + i], sheet[RIGHT_EDGE + i]
        # How unevenly the neighbours were split; 0 until they are.
        roughness = (abs(before - left) + abs(after - right)) / (left + right + _F(0.2) * volume)
        left, right = _ratio(left, volume), _ratio(right, volume)
        before, after = _ratio(before, _F(0.5) * volume), _ratio(after, _F(0.5) * volume)
        inner = _F((peak > 0) & (peak < last_part))
        late = _F(0.5) if inner else _F(peak > 0)
        early = _F(1) - late
        near_edge = (late * after + early * before) * (_F(1) - inner)
        heavy = _F(_HEAVY) * scale * sheet[MOISTURE + i]
        sheet[_TERM[6] + i] = inner
        sheet[_TERM[7] + i] = np.sqrt(min(volume / sheet[DAY + i], _F(1)))  # its share of the day
        sheet[_TERM[8] + i] = late * left + early * right  # the far neighbour
        sheet[_TERM[9] + i] = near_edge
        sheet[_TERM[10] + i] = late * before + early * after  # the far edge
        sheet[_TERM[11] + i] = late * np.sqrt(before) + early * np.sqrt(after)
        sheet[_TERM[12] + i] = _ratio(volume * volume, heavy * heavy)
        sheet[_TERM[13] + i] = _rise(near_edge)
        sheet[_TERM[14] + i] = roughness


@kernel
def least_for_wettest(count: float, parts: int) -> float:
    """The count of the wettest part if a box is split as evenly as can be."""
    return np.ceil(count / _F(parts))


@kernel
def range_for_other(rest: float, top: float, parts: int, turn: int) -> tuple[float, float]:
    """The least and the most count of another part. Neither it nor a later one may outdo `top`."""
    return max(rest - _F(parts - 2 - turn) * top, _F(0)), min(rest, top)


@kernel
def part_in_turn(peak: float, parts: int, turn: int) -> float:
    """Which part has this turn. Turns run from the near end to the far one, past the wettest."""
    last_part = _F(parts - 1)
    from_near_end = _F(turn) + _F(_F(turn) >= min(peak, last_part - peak))
    return last_part - from_near_end if peak + peak > last_part else from_near_end


@kernel
def other_terms(sheet: np.ndarray, boxes: int, parts: int, turn: int, scale: float) -> None:
    """Fill in the size class and the terms for the share of the part that has this `turn`."""
    _common_share_terms(sheet, boxes, scale)
    last_part = _F(parts - 1)
    for i in range(min(boxes, PIECE)):
        rest, top, peak, unit = sheet[REST + i], sheet[TOP + i], sheet[PEAK + i], sheet[UNIT + i]
        least, most = range_for_other(rest, top, parts, turn)
        room = max(most - least, _F(1))
        late, turns_to_peak = peak + peak > last_part, min(peak, last_part - peak) - _F(turn)
        # Whether the wettest part lies between this one and those that remain.
        inner = _F(turns_to_peak > 0)
        # The rain on either side of the remaining parts, as the count of one part.
        per_count = max(_F(parts) * unit, _TINY)
        before, after = sheet[LEFT_EDGE + i] / per_count, sheet[RIGHT_EDGE + i] / per_count
        previous = sheet[LAST + i]
        near = previous if turn else after if late else before
        far = before if late else after
        # How far the two sides pull this part from an even share.
        pull = _F(0.5) * (near - far) if inner else _F(0.5) * rest - far
        even, top_share = max(rest, _F(1)) / _F(parts), top / max(sheet[COUNT + i], _F(1))
        near, far = np.sqrt(_ratio(near, even)), np.sqrt(_ratio(far, even))
        sheet[SIZE + i] = _size_class(rest, room, unit, scale, sheet[MOISTURE + i])
        sheet[_TERM[6] + i] = inner
        sheet[_TERM[7] + i] = top_share * top_share * (_F(1) - inner)
        sheet[_TERM[8] + i] = _F(least > 0) * (_F(1) - inner)  # it cannot be dry
        sheet[_TERM[9] + i] = near * inner
        sheet[_TERM[10] + i] = far * far
        sheet[_TERM[11] + i] = far
        sheet[_TERM[12] + i] = far * inner
        sheet[_TERM[13] + i] = pull / (abs(pull) + _F(0.5) * room)
        sheet[_TERM[14] + i] = (turns_to_peak > 1) | (turns_to_peak < 0)  # not beside the wettest
