"""Two searches by simulated annealing in which wet days swap their patterns of fine rain.

`anneal_days` aims one series at an autocorrelation (Müller-Thomy 2020). That rests on sums of
products of steps. Those within a day are known for each pattern and scale with the day's amount,
so a swap costs only the products across four midnights.

`anneal_station` aims one station at given measures of coherence with the stations that are finished
(Müller and Haberlandt 2018). A swap updates the sums of those pairs for two days.

In both, a swap that raises the objective by d is kept with the probability exp(-d / T). The
"temperature" T is that of the search, not of the air, and falls as the search goes on.
"""

import math
from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive
from xcascade.kernels.series.characteristics import (
    ALL_STEPS,
    AMOUNT,
    BOTH_WET,
    MEASURES,
    ONLY_FIRST_WET,
    ONLY_SECOND_WET,
    SUMS,
    XX,
    XY,
    YY,
    X,
    Y,
    measure_pairs,
)

# The schedule of Müller-Thomy (2020), with his symbols.
_START = 1e-4  # T_a, the first temperature
_COOLING = 0.99  # dt, its factor after each round
_SWAPS = 500  # K, the draws in a round
_PATIENCE = 200  # M, the swaps without gain that end the search
_GAIN = 1e-9  # the least fall of the objective that counts as a gain
# By then the temperature is far under any gain, so this only bounds the time.
_MOST_ROUNDS = 3000


class WetDays(NamedTuple):
    """The complete wet days of one series, in order."""

    rain: np.ndarray  # (day, step) float32, mm
    amount: np.ndarray  # float64, mm
    followed: np.ndarray  # whether the next in the list is the next day


class Subsets(NamedTuple):
    """The days that may swap, sorted by subset; and for each, where its subset lies in the list."""

    day: np.ndarray
    start: np.ndarray
    size: np.ndarray


class Goal(NamedTuple):
    """The autocorrelation that is wanted, and what swaps leave unchanged."""

    lags: np.ndarray  # int64, rising from 0, under a day
    wanted: np.ndarray
    pairs: np.ndarray  # float64: pairs of known steps at each lag
    mean: float


@kernel
def _sum_within_day(day: np.ndarray, lags: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the products of the steps of one day that lie each lag apart."""
    for i in range(day.size):
        if day[i] > 0:
            for k in range(lags.size):
                if i + lags[k] < day.size:
                    out[k] += np.float64(day[i]) * day[i + lags[k]]


@kernel
def _sum_across_midnight(
    days: WetDays, source: np.ndarray, day: int, lags: np.ndarray, out: np.ndarray
) -> None:
    """The products across the midnight after `day`."""
    for k in range(lags.size):
        out[k] = 0.0
    if not days.followed[day]:
        return
    early, late, amount = days.rain[source[day]], days.rain[source[day + 1]], days.amount
    scale = amount[day] / amount[source[day]] * amount[day + 1] / amount[source[day + 1]]
    first = lags.size
    for left in range(lags[-1], 0, -1):
        first -= lags[first - 1] >= left
        if early[early.size - left] > 0:
            value = scale * early[early.size - left]
            for k in range(np.uint64(first), np.uint64(lags.size)):
                out[k] += value * late[np.uint64(lags[k] - left)]


@kernel
def _compute_objective(products: np.ndarray, goal: Goal) -> float:
    """The sum over the lags of (autocorrelation - wanted)²."""
    square = goal.mean * goal.mean
    variance, total = products[0] / goal.pairs[0] - square, 0.0
    for k in range(1, products.size):
        error = (products[k] / goal.pairs[k] - square) / variance - goal.wanted[k]
        total += error * error
    return total


@kernel
def _measure_extreme(days: WetDays, day: int, source: int, threshold: float) -> tuple[float, int]:
    """The amount and the dry steps from the first to the last step above `threshold`."""
    if days.amount[day] <= threshold:
        return 0.0, 0
    pattern, scale = days.rain[source], days.amount[day] / days.amount[source]
    first, last, limit = 0, pattern.size - 1, threshold / scale
    while first <= last and pattern[first] <= limit:
        first += 1
    while last > first and pattern[last] <= limit:
        last -= 1
    amount, dry = 0.0, 0
    for i in range(first, last + 1):
        amount += pattern[i]
        dry += pattern[i] == 0
    return amount * scale, dry


@kernel
def _keeps_extreme(days: WetDays, day: int, source: int, threshold: float) -> bool:
    """Rules R I and R II: the day's own extreme event loses no rain and gains no dry step.

    Measured against the last swap instead, events could only grow and the search would stall.
    """
    first_amount, first_dry = _measure_extreme(days, day, day, threshold)
    amount, dry = _measure_extreme(days, day, source, threshold)
    return amount >= first_amount and dry <= first_dry


@kernel
def _draw_pair(subsets: Subsets, word: np.uint64) -> tuple[int, int]:
    """Two days of one subset, the earlier first. Each subset is as likely as it is large."""
    drawn = np.int64(word >> np.uint64(32)) * subsets.day.size >> 32
    other = subsets.start[drawn] + (
        np.int64(word & np.uint64(2**32 - 1)) * subsets.size[drawn] >> 32
    )
    return min(subsets.day[drawn], subsets.day[other]), max(subsets.day[drawn], subsets.day[other])


@kernel
def anneal_days(
    days: WetDays,
    subsets: Subsets,
    goal: Goal,
    threshold: float,
    key: np.uint64,
    source: np.ndarray,
) -> float:
    """Fill `source` with the day whose pattern each day takes, and return the objective."""
    lags, amount, size = goal.lags, days.amount, source.size
    within, across = np.zeros((size, lags.size)), np.zeros((size, lags.size))
    products, trial, fresh = np.zeros(lags.size), np.zeros(lags.size), np.zeros((4, lags.size))
    midnights = np.zeros(4, np.int64)
    for day in range(size):
        source[day] = day
    for day in range(size):
        _sum_within_day(days.rain[day], lags, within[day])
        _sum_across_midnight(days, source, day, lags, across[day])
        for k in range(lags.size):
            products[k] += within[day, k] + across[day, k]
            within[day, k] /= amount[day] * amount[day]
    objective, temperature, idle = _compute_objective(products, goal), _START, 0
    for attempt in range(_MOST_ROUNDS * _SWAPS):
        if attempt and attempt % _SWAPS == 0:
            temperature *= _COOLING
            if idle >= _PATIENCE:
                break
        a, b = _draw_pair(subsets, derive(key, 2 * attempt))
        pattern_a, pattern_b = source[a], source[b]
        if a == b or not _keeps_extreme(days, a, pattern_b, threshold):
            continue
        if not _keeps_extreme(days, b, pattern_a, threshold):
            continue
        source[a], source[b] = pattern_b, pattern_a
        weight = amount[a] * amount[a] - amount[b] * amount[b]
        for k in range(lags.size):
            trial[k] = products[k] + weight * (within[pattern_b, k] - within[pattern_a, k])
        count = 0
        for day in (a - 1, a, b - 1, b):
            if day >= 0 and days.followed[day] and (count == 0 or day > midnights[count - 1]):
                _sum_across_midnight(days, source, day, lags, fresh[count])
                for k in range(lags.size):
                    trial[k] += fresh[count, k] - across[day, k]
                midnights[count] = day
                count += 1
        gain = objective - _compute_objective(trial, goal)
        idle = 0 if gain > _GAIN else idle + 1
        chance = np.float64(derive(key, 2 * attempt + 1) >> np.uint64(11)) / 2**53
        if gain > 0 or chance < math.exp(gain / temperature):
            products, trial = trial, products
            objective = _compute_objective(products, goal)
            for i in range(count):
                for k in range(lags.size):
                    across[midnights[i], k] = fresh[i, k]
        else:
            source[a], source[b] = pattern_a, pattern_b
    return objective


# A station's search starts at the geometric mean of the effects of some trial swaps, and cools to
# this share of it. So the schedule needs no scale of its own.
_COOLED = 1e-2
_PROBES = 200


class Patterns(NamedTuple):
    """The wet boxes of each wet day. Those of day `i` are `start[i]` to `start[i + 1]`."""

    start: np.ndarray
    box: np.ndarray  # the steps of a day are followed by its hours
    interval: np.ndarray  # 0 for a step, 1 for an hour
    share: np.ndarray  # of the day's amount


@kernel
def _add_day(
    sums: np.ndarray,
    patterns: Patterns,
    pattern: int,
    amount: float,
    others: np.ndarray,
    wet_above: float,
    sign: float,
) -> None:
    """Put one day's rain into `sums` (interval and station, SUMS), or take it out.

    `others` (box, station) is the rain of the finished stations on that day.
    """
    stations = others.shape[1]
    for entry in range(patterns.start[pattern], patterns.start[pattern + 1]):
        x, box = patterns.share[entry] * amount, patterns.box[entry]
        for station in range(stations):
            y, row = others[box, station], patterns.interval[entry] * stations + station
            if math.isnan(y):
                continue
            sums[row, ALL_STEPS + X] += sign * x
            sums[row, ALL_STEPS + XX] += sign * x * x
            sums[row, ALL_STEPS + XY] += sign * x * y
            if x <= wet_above:
                continue
            if y > wet_above:
                sums[row, BOTH_WET] += sign
                sums[row, BOTH_WET + X] += sign * x
                sums[row, BOTH_WET + Y] += sign * y
                sums[row, BOTH_WET + XX] += sign * x * x
                sums[row, BOTH_WET + YY] += sign * y * y
                sums[row, BOTH_WET + XY] += sign * x * y
                sums[row, ONLY_SECOND_WET] -= sign
                sums[row, ONLY_SECOND_WET + AMOUNT] -= sign * y
            else:
                sums[row, ONLY_FIRST_WET] += sign
                sums[row, ONLY_FIRST_WET + AMOUNT] += sign * x


@kernel
def _compute_cost(
    sums: np.ndarray, targets: np.ndarray, weights: np.ndarray, actual: np.ndarray
) -> float:
    """The weighted sum of (measure - target)². `actual` is room for the measures."""
    measure_pairs(sums, actual)
    cost = 0.0
    for row in range(targets.shape[0]):
        for measure in range(MEASURES):
            if not math.isnan(targets[row, measure]):
                miss = actual[row, measure] - targets[row, measure]
                # A measure that has no value must not pass for one that is met.
                cost += weights[measure] * (1.0 if math.isnan(miss) else miss * miss)
    return cost


@kernel
def anneal_station(
    sums: np.ndarray,
    patterns: Patterns,
    amounts: np.ndarray,
    peers: np.ndarray,
    others: np.ndarray,
    wet_above: float,
    targets: np.ndarray,
    weights: np.ndarray,
    swaps: int,
    key: np.uint64,
) -> np.ndarray:
    """For each wet day, the day whose pattern it takes.

    `sums` come as they are with this station dry, and leave as they are for the result. Day `i`
    may swap with the days `peers[i, 0]` to `peers[i, 1]`.
    """
    days = amounts.size
    taken = np.arange(days)
    for day in range(days):
        _add_day(sums, patterns, day, amounts[day], others[day], wet_above, 1.0)
    trial, actual = np.empty_like(sums), np.empty_like(targets)
    cost = _compute_cost(sums, targets, weights, actual)
    logs, probed, temperature = 0.0, 0, 0.0
    for swap in range(-_PROBES, swaps):
        drawn = np.int64(derive(key, 3 * swap) % np.uint64(days))
        choice = np.uint64(peers[drawn, 1] - peers[drawn, 0])
        other = peers[drawn, 0] + np.int64(derive(key, 3 * swap + 1) % choice)
        if drawn == other:
            continue
        for row in range(sums.shape[0]):
            for column in range(SUMS):
                trial[row, column] = sums[row, column]
        for day, partner in ((drawn, other), (other, drawn)):
            _add_day(trial, patterns, taken[day], amounts[day], others[day], wet_above, -1.0)
            _add_day(trial, patterns, taken[partner], amounts[day], others[day], wet_above, 1.0)
        rise = _compute_cost(trial, targets, weights, actual) - cost
        if swap < 0:
            if abs(rise) > 1e-12:
                logs, probed = logs + math.log(abs(rise)), probed + 1
                temperature = math.exp(logs / probed)
            continue
        chance = (derive(key, 3 * swap + 2) >> np.uint64(11)) / 2.0**53
        if rise < -temperature * _COOLED ** (swap / swaps) * math.log(1.0 - chance):
            taken[drawn], taken[other] = taken[other], taken[drawn]
            cost += rise
            for row in range(sums.shape[0]):
                for column in range(SUMS):
                    sums[row, column] = trial[row, column]
    return taken
