"""Statistics of fine rain at one place and at pairs of places, by which generators are scored.

In every series here, a day is either whole or all NaN.
"""

import math

import numpy as np

from xcascade.kernels.jit import kernel


@kernel
def _tally(sums: np.ndarray, row: int, value: float) -> None:
    sums[row, 0] += 1.0
    sums[row, 1] += value
    sums[row, 2] += value * value


@kernel
def spell_sums(rain: np.ndarray, threshold: float) -> np.ndarray:
    """The count, the sum and the sum of squares (columns) of four quantities (rows).

    The rows are the steps of wet spells, the mm of wet spells, the steps of dry spells and the mm
    of wet steps. A step is wet above `threshold`. A gap ends a spell.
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
    """Pearson's correlation over the pairs of known steps, for lags of at most one day.

    With x the earlier and y the later step of n pairs, it is
    (n sum(xy) - sum(x) sum(y)) / sqrt((n sum(x²) - sum(x)²) (n sum(y²) - sum(y)²)).
    """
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


# The columns of the sums of two places with the amounts x and y come in four groups. Each starts
# with the count of its steps. The first two go on with the sums of x, y, x², y² and xy. The last
# two go on with the sum of the wet place's amounts.
ALL_STEPS, BOTH_WET, ONLY_FIRST_WET, ONLY_SECOND_WET = 0, 6, 12, 14
X, Y, XX, YY, XY = 1, 2, 3, 4, 5
AMOUNT = 1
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
            first, second = pairs[pair, 0], pairs[pair, 1]
            if math.isnan(day[first, 0]) or math.isnan(day[second, 0]):
                continue
            sums[pair, ALL_STEPS] += boxes
            if not (wet[first] or wet[second]):
                continue
            for box in range(boxes):
                x, y = day[first, box], day[second, box]
                if x + y == 0.0:
                    continue
                _add_products(sums, pair, ALL_STEPS, x, y)
                if x > wet_above and y > wet_above:
                    sums[pair, BOTH_WET] += 1.0
                    _add_products(sums, pair, BOTH_WET, x, y)
                elif max(x, y) > wet_above:
                    group = ONLY_FIRST_WET if x > y else ONLY_SECOND_WET
                    sums[pair, group] += 1.0
                    sums[pair, group + AMOUNT] += max(x, y)
    return sums


@kernel
def _add_products(sums: np.ndarray, pair: int, group: int, x: float, y: float) -> None:
    sums[pair, group + X] += x
    sums[pair, group + Y] += y
    sums[pair, group + XX] += x * x
    sums[pair, group + YY] += y * y
    sums[pair, group + XY] += x * y


@kernel
def _correlate(sums: np.ndarray, pair: int, group: int) -> float:
    """Pearson's correlation over the steps of one group; NaN if either place does not vary."""
    count, x, y = sums[pair, group], sums[pair, group + X], sums[pair, group + Y]
    xx, yy = count * sums[pair, group + XX], count * sums[pair, group + YY]
    if count < 3 or xx - x * x <= 1e-9 * xx or yy - y * y <= 1e-9 * yy:
        return np.nan
    return (count * sums[pair, group + XY] - x * y) / math.sqrt((xx - x * x) * (yy - y * y))


@kernel
def measure_pairs(sums: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (pair, MEASURES) with the measures of Müller and Haberlandt (2018).

    The continuity ratio (Wilks 1998) is E(x | x wet, y dry) / E(x | both wet). It is averaged with
    the same ratio for y.
    """
    for pair in range(sums.shape[0]):
        both = sums[pair, BOTH_WET]
        only_first, only_second = sums[pair, ONLY_FIRST_WET], sums[pair, ONLY_SECOND_WET]
        out[pair, 0] = both / sums[pair, ALL_STEPS]
        out[pair, 1] = _correlate(sums, pair, ALL_STEPS)
        out[pair, 2] = _correlate(sums, pair, BOTH_WET)
        out[pair, 3] = np.nan
        if min(both, only_first, only_second) > 0:
            of_x = sums[pair, ONLY_FIRST_WET + AMOUNT] / (only_first * sums[pair, BOTH_WET + X])
            of_y = sums[pair, ONLY_SECOND_WET + AMOUNT] / (only_second * sums[pair, BOTH_WET + Y])
            out[pair, 3] = (of_x + of_y) * both / 2
        out[pair, 4] = both / math.sqrt((both + only_first) * (both + only_second))
