"""What the adaptive cascade is fitted from: sums over observed splits, and traits of each day.

`add_observed_splits` retraces the draws that would have made an observed record, with the same
terms as the simulation. Its sums are whole numbers, so they do not depend on how the record was
chunked. `measure_days` describes observed and simulated rain alike, for the calibration.
"""

from typing import Any, NamedTuple

import numpy as np

from xcascade.kernels.boxes.lists import Boxes
from xcascade.kernels.boxes.observed import PER_MM, Level
from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive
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
    least_for_wettest,
    locate_among_knots,
    other_terms,
    part_in_turn,
    place_terms,
    range_for_other,
    volume_scale,
    wettest_terms,
)
from xcascade.kernels.vector.operations import (
    OUTCOMES,
    add_outer_product,
    count_ones,
)

# Terms and weights are summed as whole multiples of 1 / SCALE.
SCALE = 256

_F: Any = np.float32
_U = np.uint64
_PLACE_TERM_COUNT, _SHARE_TERM_COUNT = len(PLACE_TERMS), len(SHARE_TERMS)
_WIDEST = _SHARE_TERM_COUNT + 1  # the terms and the observed value
_add_place_products = add_outer_product(_PLACE_TERM_COUNT + 1, _WIDEST)
_add_share_products = add_outer_product(_SHARE_TERM_COUNT + 1, _WIDEST)
# Further rows of the sheet: the neighbours' nearest parts, and the count of each of a box's parts.
_LEFT_PART, _RIGHT_PART, _COUNTS = range(SHEET, SHEET + 3 * PIECE, PIECE)


class ObservedDays(NamedTuple):
    """What the terms need to know of each day of a record. The first four are float32."""

    amount: np.ndarray  # mm
    unit: np.ndarray  # mm: the day's resolution
    anomaly: np.ndarray  # of the temperature
    moisture: np.ndarray
    set: np.ndarray  # int32: the set of parameters; -1 for a day that does not count
    key: np.ndarray  # uint64: a hash of cell and date


class SplitSums(NamedTuple):
    """The sums of one pass. It fills either the first two or `outcomes`; the others are empty.

    A regression's sums are the lower triangle of z z', row by row, where z holds its terms and
    then the observed value. They give X'X and X'y of least squares.
    """

    place: np.ndarray  # int64 (set, draw, turn, size class, triangle)
    share: np.ndarray
    # int64 (set, draw, size class, knot, outcome). One further column holds the products of a
    # knot's weight with that of the next knot.
    outcomes: np.ndarray
    coefficients: np.ndarray  # float64 (set, draw, turn, size class, term): needed for `outcomes`


@kernel
def add_observed_splits(
    boxes: Level, volumes: np.ndarray, days: ObservedDays, level: SplitLevel, sums: SplitSums
) -> None:
    """Add the splits of one level's `boxes` into the (part, box) `volumes` to `sums`.

    Each box counts twice: as if it were split before its neighbours, and as if after them.
    """
    parts, scale = level.parts, volume_scale(level)
    sheet, values = np.zeros(_COUNTS + MOST_PARTS * PIECE, np.float32), np.empty(PIECE)
    at = 0
    while at < boxes.day.size:
        at, count, row = _take_observed(boxes, volumes, days, level, at, sheet)
        count = min(count, PIECE)
        for odd in range(2 if count else 0):
            for i in range(count):
                sheet[LEFT_EDGE + i] = sheet[_LEFT_PART + i] if odd else sheet[LEFT + i]
                sheet[RIGHT_EDGE + i] = sheet[_RIGHT_PART + i] if odd else sheet[RIGHT + i]
                sheet[REST + i] = sheet[COUNT + i]
            place_terms(sheet, count, scale)
            for cut in range(parts - 1 if sums.place.size else 0):
                for i in range(count):
                    values[i] = (sheet[PEAK + i] > cut) - (parts - 1 - cut) / parts
                totals = sums.place[row, level.cuts + cut, odd]
                add_products(sheet, values[:count], _PLACE_TERM_COUNT, totals)

            # A draw that had no choice has the share 0 / 0, and is left out.
            wettest_terms(sheet, count, parts, scale)
            for i in range(count):
                least = least_for_wettest(sheet[COUNT + i], parts)
                values[i] = (sheet[TOP + i] - least) / (sheet[COUNT + i] - least)
                sheet[REST + i] -= sheet[TOP + i]
            _add_shares(sheet, values[:count], row, level.wettest, odd, sums)

            for turn in range(parts - 2):
                other_terms(sheet, count, parts, turn, scale)
                for i in range(count):
                    least, most = range_for_other(sheet[REST + i], sheet[TOP + i], parts, turn)
                    part = np.int64(part_in_turn(sheet[PEAK + i], parts, turn))
                    sheet[LAST + i] = sheet[_COUNTS + part * PIECE + i]
                    sheet[REST + i] -= sheet[LAST + i]
                    values[i] = np.float64(sheet[LAST + i] - least) / (most - least)
                _add_shares(sheet, values[:count], row, level.others + turn, odd, sums)


@kernel
def _take_observed(
    boxes: Level,
    volumes: np.ndarray,
    days: ObservedDays,
    level: SplitLevel,
    start: int,
    sheet: np.ndarray,
) -> tuple[int, int, int]:
    """Fill the sheet with boxes of one set that are complete, as are both of their neighbours.

    Returns:
        Where the next piece starts, the number of boxes, and their set.
    """
    size, parts = boxes.day.size, level.parts
    count, row = 0, -1
    for i in range(start, size):
        at, before, after = _U(i), _U(max(i - 1, 0)), _U(min(i + 1, size - 1))
        day = _U(boxes.day[at])
        wet_before, wet_after = _follows(boxes, before, at), _follows(boxes, at, after)
        left, right = boxes.volume[before] * wet_before, boxes.volume[after] * wet_after
        if (days.set[day] < 0) | (boxes.volume[at] <= 0) | (left < 0) | (right < 0):
            continue
        if count == PIECE or (count and days.set[day] != row):
            return i, count, row
        row, unit = days.set[day], days.unit[day]
        # Gauges often tie for the wettest part. Twelve bits of a hash for each part break the tie.
        ties = derive(days.key[day], boxes.box[at] + (level.minutes << 16))
        total = best = 0
        for part in range(parts):
            tips = np.int64(np.rint(volumes[_U(part), at] / PER_MM / unit))
            tie = np.int64(ties >> _U(12 * part)) & 4095
            sheet[_U(_COUNTS + part * PIECE + count)] = tips
            # One number ranks the parts by their tips, then by the hash, then by their order.
            total, best = total + tips, max(best, tips << 15 | tie << 3 | 7 - part)
        sheet[VOLUME + count] = boxes.volume[at] / PER_MM
        sheet[COUNT + count], sheet[UNIT + count] = total, unit
        sheet[PEAK + count], sheet[TOP + count] = 7 - (best & 7), best >> 15
        sheet[LEFT + count], sheet[RIGHT + count] = left / PER_MM, right / PER_MM
        sheet[_LEFT_PART + count] = volumes[_U(parts - 1), before] * wet_before * parts / PER_MM
        sheet[_RIGHT_PART + count] = volumes[0, after] * wet_after * parts / PER_MM
        sheet[DAY + count], sheet[ANOMALY + count] = days.amount[day], days.anomaly[day]
        sheet[MOISTURE + count] = days.moisture[day]
        count += total > 0
    return size, count, row


@kernel
def _follows(boxes: Level, first: int, second: int) -> bool:
    days_apart = np.int64(boxes.day[second] - boxes.day[first])
    return days_apart * boxes.per_day + boxes.box[second] - boxes.box[first] == 1


@kernel
def _add_shares(
    sheet: np.ndarray, shares: np.ndarray, row: int, draw: int, odd: int, sums: SplitSums
) -> None:
    if sums.share.size:
        add_products(sheet, shares, _SHARE_TERM_COUNT, sums.share[row, draw, odd])
    else:
        _add_outcomes(sheet, shares, sums.coefficients[row, draw, odd], sums.outcomes[row, draw])


@kernel
def add_products(sheet: np.ndarray, values: np.ndarray, terms: int, sums: np.ndarray) -> None:
    """Add each box's products of terms and value to the row of its size class in `sums`.

    Boxes whose value is NaN are left out. No term exceeds 14, so one piece's sums fit an int32.
    """
    by_box = np.zeros((values.size, _WIDEST), np.int32)
    for term in range(terms):
        for i in range(values.size):
            by_box[i, term] = np.int32(np.rint(sheet[_U(TERMS + term * PIECE + i)] * _F(SCALE)))
    for i in range(values.size):
        by_box[i, terms] = 0 if np.isnan(values[i]) else np.int32(np.rint(values[i] * SCALE))
    # The boxes that are left out go into one further class.
    squares = np.zeros((SIZES + 1, _WIDEST, _WIDEST), np.int32)
    for i in range(values.size):
        size = SIZES if np.isnan(values[i]) else np.int64(sheet[SIZE + i])
        if terms == _PLACE_TERM_COUNT:
            _add_place_products(squares, size, by_box, i)
        else:
            _add_share_products(squares, size, by_box, i)
    for size in range(SIZES):
        if squares[size, 0, 0]:
            at = 0
            for first in range(terms + 1):
                for second in range(first + 1):
                    sums[size, _U(at + second)] += squares[size, first, second]
                at += first + 1


@kernel
def _add_outcomes(
    sheet: np.ndarray, shares: np.ndarray, coefficients: np.ndarray, sums: np.ndarray
) -> None:
    """Count each share at the two knots around its expected value, with linear weights."""
    for i in range(shares.size):
        share, size = shares[i], _U(np.int64(sheet[SIZE + i]))
        if np.isnan(share):
            continue
        expected = 0.0
        for term in range(_SHARE_TERM_COUNT):
            expected += sheet[TERMS + term * PIECE + i] * coefficients[size, term]
        between = locate_among_knots(_F(expected))
        knot = min(int(between), KNOTS - 2)
        upper = int(np.rint((between - knot) * SCALE))
        sums[size, _U(knot), OUTCOMES] += 2 * upper * (SCALE - upper)
        # A share on the edge of two bins counts half for each.
        below = _BIN_BELOW[_U(np.int64(np.ceil(share * _GRID)))]
        above = _BIN_ABOVE[_U(np.int64(share * _GRID))]
        for outcome in (_U(below + (share == 1)), _U(above - (share == 0))):
            sums[size, _U(knot), outcome] += SCALE * (SCALE - upper)
            sums[size, _U(knot + 1), outcome] += SCALE * upper


# The bins' edges are whole multiples of 1 / _GRID. These are the outcomes on either side of each.
_GRID = 256
_BIN_BELOW, _BIN_ABOVE = (
    np.searchsorted(STARTS[1:OUTCOMES], np.arange(_GRID + 1) / _GRID, side).astype(np.int16)
    for side in ("left", "right")  # type: ignore[call-overload]
)


@kernel
def fits_resolution(
    steps: Level, resolution: np.ndarray, tolerance: float, widest_tolerance: float
) -> np.ndarray:
    """Whether at least three quarters of each day's wet steps are multiples of its `resolution`.

    A step may be off by `tolerance` of its volume, but by `widest_tolerance` of a tip at most.
    """
    balance = np.zeros(resolution.size, np.int32)  # the wet steps, less four for each misfit
    for i in range(steps.day.size):
        day = _U(steps.day[i])
        tips = steps.volume[i] / PER_MM / resolution[day]
        whole = max(np.rint(tips), 1.0)
        misfit = abs(tips - whole) > min(tolerance * whole, widest_tolerance)
        balance[day] += (steps.volume[i] > 0) * (1 - 4 * misfit)
    fits = np.empty(resolution.size, np.bool_)
    for day in range(fits.size):
        fits[day] = balance[day] >= 0
    return fits


# The traits of a day. Amounts are in mm.
(
    WET_STEPS,  # the steps with any, with light and with moderate rain, and the spells of each
    WET_SPELLS,
    LIGHT_STEPS,
    LIGHT_SPELLS,
    MODERATE_STEPS,
    MODERATE_SPELLS,
    LIGHT_AMOUNT,  # the rain of the steps that have at least light rain
    WET_HOURS,
    SQUARES,  # the sums of the products of steps that lie 0, one step and one hour apart
    NEXT_STEP,
    NEXT_HOUR,
    PEAKS,  # from here on, the largest sum over each of PEAK_MINUTES
) = range(12)
PEAK_MINUTES = (0, 20, 60, 180, 360)  # at least one step each
TRAITS = PEAKS + len(PEAK_MINUTES)
# mm a step. The first is the spell threshold of `validate`. No usual gauge records these two
# amounts, so rounding decides nothing.
_LIGHT, _MODERATE = _F(0.155), _F(0.555)
# What a step adds to the six counts from WET_STEPS on, by the class of the step before and its own:
# dry, wet, light or moderate. The counts lie side by side in one number, so one addition does all.
_COUNT_BITS = 11
_INCREMENTS = np.array(
    [
        sum(
            (1 + (int(before < least) << _COUNT_BITS)) << (2 * least - 2) * _COUNT_BITS
            for least in range(1, now + 1)
        )
        for before in range(4)
        for now in range(4)
    ],
    np.uint64,
)
_PER_MM = _F(2**20)  # windows are summed in whole units, so that no earlier day changes a bit


@kernel
def measure_days(
    steps: Boxes, per_day: int, widths: np.ndarray, floors: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (trait, day). A spell counts where it starts, and a pair or window where it ends.

    Args:
        steps: The wet steps. `place` counts from a midnight, and `day` is the column in `out`.
        per_day: Steps a day.
        widths: `PEAK_MINUTES` in steps.
        floors: For each width, in mm. A peak of over an hour that lies below may stay 0.
        out: Zeros.
    """
    place, volume, day = steps
    hour, hour_bits = widths[2], np.empty(per_day, np.int64)
    for step in range(per_day):
        hour_bits[step] = 1 << step // hour
    in_short, in_hour = (1 << widths[1]) - 1, (1 << hour) - 1
    totals = np.empty(place.size + 1, np.int64)  # the rain before each wet step
    totals[0] = running = stop = 0
    # Bit k of `recent` says whether it rained k steps before the present step.
    recent, last_place, last_class, last_rain = 0, -64, 0, _F(0)
    previous_total = previous_peak = 0
    while stop < place.size:
        start, today, midnight = stop, day[stop], place[stop] // per_day * per_day
        counts, wet_hours = _U(0), 0
        light_amount = squares = next_step = next_hour = _F(0)
        step_peak = short_peak = hour_peak = 0
        while stop < place.size and day[_U(stop)] == today:
            i = _U(stop)
            rain, units = volume[i], np.int64(volume[i] * _PER_MM)
            recent = recent << min(place[i] - last_place, 63) | 1
            before = last_rain * _F(recent >> 1 & 1)
            last_place, last_rain, running, stop = place[i], rain, running + units, stop + 1
            totals[_U(stop)] = running
            hour_start = stop - count_ones(recent & in_hour)
            hour_before = volume[_U(max(hour_start - 1, 0))] * _F(recent >> hour & 1)
            wet_hours |= hour_bits[_U(place[i] - midnight)]
            rain_class = 1 + (rain > _LIGHT) + (rain > _MODERATE)
            counts += _INCREMENTS[_U(4 * last_class * (recent >> 1 & 1) + rain_class)]
            last_class = rain_class
            light_amount += rain * _F(rain > _LIGHT)
            squares += rain * rain
            next_step += rain * before
            next_hour += rain * hour_before
            step_peak = max(step_peak, units)
            short_peak = max(short_peak, running - totals[_U(stop - count_ones(recent & in_short))])
            hour_peak = max(hour_peak, running - totals[_U(hour_start)])
        for count in range(WET_STEPS, MODERATE_SPELLS + 1):
            out[count, today] = np.int64(counts >> _U(count * _COUNT_BITS)) & (2**_COUNT_BITS - 1)
        out[WET_HOURS, today] = count_ones(wet_hours)
        out[LIGHT_AMOUNT, today], out[SQUARES, today] = light_amount, squares
        out[NEXT_STEP, today], out[NEXT_HOUR, today] = next_step, next_hour
        out[PEAKS, today], out[PEAKS + 1, today] = step_peak / _PER_MM, short_peak / _PER_MM
        out[PEAKS + 2, today], total = hour_peak / _PER_MM, running - totals[start]
        for which in range(3, widths.size):
            by_hours = max(hour_peak, previous_peak) * -(-widths[which] // hour)
            if min(total + previous_total, by_hours) >= floors[which] * _PER_MM:
                peak = _largest_window(place, totals, start, stop, widths[which])
                out[PEAKS + which, today] = peak / _PER_MM
        previous_total, previous_peak = total, hour_peak


@kernel
def _largest_window(
    place: np.ndarray, totals: np.ndarray, start: int, stop: int, width: int
) -> int:
    """The most rain in `width` steps that end at one of the wet steps `start` to `stop`."""
    oldest, peak = start, 0
    while oldest and place[oldest - 1] > place[start] - width:
        oldest -= 1
    for i in range(start, stop):
        # Only a window that may beat the peak needs its exact start.
        if totals[_U(i + 1)] - totals[_U(max(oldest, i + 1 - width))] > peak:
            while place[_U(oldest)] <= place[_U(i)] - width:
                oldest += 1
            peak = max(peak, totals[_U(i + 1)] - totals[_U(oldest)])
    return peak
