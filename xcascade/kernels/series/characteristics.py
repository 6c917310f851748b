"""Characteristics of one fine rain series in which a day is either whole or all NaN.

Sums over the steps of two places, in series whose days are whole or all NaN.

What the fine rain of each day is like, from a sparse list of wet steps.
"""

import math

import numpy as np

from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.jit import kernel


@kernel
def _tally(sums: np.ndarray, row: int, value: float) -> None:
    sums[row, 0] += 1.0
    sums[row, 1] += value
    sums[row, 2] += value * value


@kernel
def spell_sums(rain: np.ndarray, threshold: float) -> np.ndarray:
    """Count, sum and sum of squares of: wet spell steps, wet spell amounts, dry spell steps and
    the amounts of wet steps. A gap ends a spell.
    """
    sums = np.zeros((4, 3))
    index = 0
    while index < rain.size:
        start = index
        if rain[index] > threshold:
            amount = 0.0
            while index < rain.size and rain[index] > threshold:
                amount += rain[index]
                _tally(sums, 3, float(rain[index]))
                index += 1
            _tally(sums, 0, float(index - start))
            _tally(sums, 1, amount)
        elif rain[index] <= threshold:
            while index < rain.size and rain[index] <= threshold:
                index += 1
            _tally(sums, 2, float(index - start))
        else:
            index += 1
    return sums


@kernel
def autocorrelation(rain: np.ndarray, steps_per_day: int, lags: np.ndarray) -> np.ndarray:
    """Pearson's correlation over the pairs of known steps, for lags of at most one day."""
    days = rain.size // steps_per_day
    known, runs, total, squares = 0.0, 0.0, 0.0, 0.0
    products = np.zeros(lags.size)
    # Sums and squares of the steps that lack a later partner, then of those that lack an earlier.
    unpaired = np.zeros((4, lags.size))
    for day in range(days):
        start, end = day * steps_per_day, (day + 1) * steps_per_day
        if math.isnan(rain[start]):
            continue
        first = day == 0 or math.isnan(rain[start - 1])
        last = day == days - 1 or math.isnan(rain[end])
        known += steps_per_day
        runs += first
        for index in range(start, end):
            value = np.float64(rain[index])
            if value == 0.0:
                continue
            total += value
            squares += value * value
            for which in range(lags.size):
                if last and index + lags[which] >= end:
                    unpaired[0, which] += value
                    unpaired[1, which] += value * value
                else:
                    products[which] += value * rain[index + lags[which]]
                if first and index - lags[which] < start:
                    unpaired[2, which] += value
                    unpaired[3, which] += value * value
    out = np.full(lags.size, np.nan)
    for which in range(lags.size):
        pairs = known - runs * lags[which]
        early, late = total - unpaired[0, which], total - unpaired[2, which]
        early_spread = pairs * (squares - unpaired[1, which]) - early * early
        late_spread = pairs * (squares - unpaired[3, which]) - late * late
        if min(early_spread, late_spread) > 1e-9 * pairs * squares and pairs > 0:
            covariance = pairs * products[which] - early * late
            out[which] = covariance / math.sqrt(early_spread * late_spread)
    return out


@kernel
def box_moments(rain: np.ndarray, steps_per_day: int, widths: np.ndarray) -> np.ndarray:
    """The means of the first three powers of the amounts in boxes of `widths` steps."""
    moments = np.zeros((3, widths.size))
    running = np.zeros(steps_per_day + 1)
    days = 0.0
    for start in range(0, rain.size, steps_per_day):
        if math.isnan(rain[start]):
            continue
        days += 1.0
        wet = False
        for step in range(steps_per_day):
            wet |= rain[start + step] > 0.0
        if not wet:
            continue
        for step in range(steps_per_day):
            running[step + 1] = running[step] + rain[start + step]
        for which in range(widths.size):
            width, squares, cubes = widths[which], 0.0, 0.0
            for end in range(width, steps_per_day + 1, width):
                amount = running[end] - running[end - width]
                squares += amount * amount
                cubes += amount * amount * amount
            moments[0, which] += running[steps_per_day] * width
            moments[1, which] += squares * width
            moments[2, which] += cubes * width
    for order in range(3):
        for which in range(widths.size):
            moments[order, which] /= days * steps_per_day
    return moments


# Count, x, y, xx, yy and xy of all steps; the same of steps that are wet at both places; count
# and amount of the steps that are wet at the first place alone; the same for the second.
SUMS = 16
# Joint occurrence, correlation, correlation of wet steps, continuity ratio, and the overlap: joint
# occurrence over the geometric mean of the two places' wet shares.
MEASURES = 5


@kernel
def pair_sums(
    rain: np.ndarray, pairs: np.ndarray, steps_per_day: int, width: int, wet_above: float
) -> np.ndarray:
    """(pair, SUMS) for `rain` over (place, time), summed to boxes of `width` steps."""
    places, boxes = rain.shape[0], steps_per_day // width
    sums = np.zeros((pairs.shape[0], SUMS))
    day, wet = np.empty((places, boxes)), np.empty(places, np.bool_)
    for start in range(0, rain.shape[1], steps_per_day):
        for place in range(places):
            wet[place] = False
            for box in range(boxes):
                amount = 0.0
                for step in range(width):
                    amount += rain[place, start + box * width + step]
                day[place, box] = amount
                wet[place] |= amount > 0.0
        for pair in range(pairs.shape[0]):
            one, other = pairs[pair, 0], pairs[pair, 1]
            if math.isnan(day[one, 0]) or math.isnan(day[other, 0]):
                continue
            sums[pair, 0] += boxes
            if not (wet[one] or wet[other]):
                continue
            for box in range(boxes):
                x, y = day[one, box], day[other, box]
                if x + y == 0.0:
                    continue
                both = x > wet_above and y > wet_above
                for at in range(0, 12 if both else 6, 6):
                    sums[pair, at + 1] += x
                    sums[pair, at + 2] += y
                    sums[pair, at + 3] += x * x
                    sums[pair, at + 4] += y * y
                    sums[pair, at + 5] += x * y
                if both:
                    sums[pair, 6] += 1.0
                elif max(x, y) > wet_above:
                    at = 12 if x > y else 14
                    sums[pair, at] += 1.0
                    sums[pair, at + 1] += max(x, y)
    return sums


@kernel
def _pearson(sums: np.ndarray, pair: int, at: int) -> float:
    count, x, y = sums[pair, at], sums[pair, at + 1], sums[pair, at + 2]
    xx, yy = count * sums[pair, at + 3], count * sums[pair, at + 4]
    if count < 3 or xx - x * x <= 1e-9 * xx or yy - y * y <= 1e-9 * yy:
        return np.nan
    return (count * sums[pair, at + 5] - x * y) / math.sqrt((xx - x * x) * (yy - y * y))


@kernel
def measure_pairs(sums: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (pair, MEASURES). The continuity ratio is the mean of its two directions."""
    for pair in range(sums.shape[0]):
        both, first, second = sums[pair, 6], sums[pair, 12], sums[pair, 14]
        out[pair, 0] = both / sums[pair, 0]
        out[pair, 1] = _pearson(sums, pair, 0)
        out[pair, 2] = _pearson(sums, pair, 6)
        out[pair, 3] = np.nan
        if min(both, first, second) > 0:
            ways = sums[pair, 13] / (first * sums[pair, 7]) + sums[pair, 15] / (
                second * sums[pair, 8]
            )
            out[pair, 3] = ways * both / 2
        out[pair, 4] = both / math.sqrt((both + first) * (both + second))


# Any, light and moderate rain. No usual gauge records these amounts, so rounding decides nothing.
_ANY, _LIGHT, _MODERATE = 0, round(0.155 * PER_MM), round(0.555 * PER_MM)
(
    WET_STEPS,  # the steps above each threshold, and how many of them start a spell
    WET_SPELLS,
    LIGHT_STEPS,
    LIGHT_SPELLS,
    MODERATE_STEPS,
    MODERATE_SPELLS,
    LIGHT_AMOUNT,
    WET_HOURS,
    SQUARES,
    NEXT_STEP,  # sums of the products of steps that lie this far apart
    NEXT_HOUR,
    PEAKS,  # and on: the largest sum over each width
) = range(12)

_U = np.uint64


@kernel
def day_traits(
    day: np.ndarray,
    place: np.ndarray,
    volume: np.ndarray,
    per_day: int,
    widths: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the row `day` of `out` in mm. A pair or a window counts for the day that it ends on.

    `place` numbers the steps from a midnight, and `volume` is in whole 1 / PER_MM mm, so that no
    bit depends on earlier days. `widths` are the steps of the peaks, at most a day.
    """
    hour = max(round(per_day / 24), 1)
    # Yesterday and today, and their running sum.
    rain, total = np.zeros(2 * per_day, np.int64), np.zeros(2 * per_day, np.int64)
    hours, start, earlier = np.arange(2 * per_day) // hour, 0, 0
    while start < day.size:
        stop, origin = start, (np.int64(place[start]) // per_day - 1) * per_day
        while stop < day.size and day[stop] == day[start]:
            stop += 1
        while place[earlier] < origin:
            earlier += 1
        for i in range(earlier, stop):
            rain[_U(place[_U(i)] - origin)] = volume[_U(i)]
        running = 0
        for at in range(per_day - widths.max(), place[stop - 1] - origin + 1):
            running += rain[_U(at)]
            total[_U(at)] = running
        spells = light = showers = moderate = bursts = amount = wet_hours = last = 0
        squares = next_step = next_hour = 0.0
        for i in range(start, stop):
            at = place[_U(i)] - origin
            own, before = rain[_U(at)], rain[_U(at - 1)]
            wet_hours, last = wet_hours + (hours[_U(at)] != last), hours[_U(at)]
            spells += before <= _ANY
            light += own > _LIGHT
            showers += (own > _LIGHT) & (before <= _LIGHT)
            amount += own * (own > _LIGHT)
            moderate += own > _MODERATE
            bursts += (own > _MODERATE) & (before <= _MODERATE)
            squares += float(own) * own
            next_step += float(own) * before
            next_hour += float(own) * rain[_U(at - hour)]
        row = out[day[start]]
        row[WET_STEPS], row[WET_SPELLS], row[WET_HOURS] = stop - start, spells, wet_hours
        row[LIGHT_STEPS], row[LIGHT_SPELLS], row[LIGHT_AMOUNT] = light, showers, amount / PER_MM
        row[MODERATE_STEPS], row[MODERATE_SPELLS] = moderate, bursts
        row[SQUARES] = squares / PER_MM**2
        row[NEXT_STEP], row[NEXT_HOUR] = next_step / PER_MM**2, next_hour / PER_MM**2
        for which in range(widths.size):
            peak, width = 0, widths[which]
            for i in range(start, stop):
                at = place[_U(i)] - origin
                peak = max(peak, total[_U(at)] - total[_U(at - width)])
            row[PEAKS + which] = peak / PER_MM
        for i in range(earlier, stop):
            rain[_U(place[_U(i)] - origin)] = 0
        start = stop
