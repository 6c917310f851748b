"""Simulated annealing that swaps the patterns of days toward an autocorrelation.

The autocorrelation rests on sums of products of steps. Those within a day are known for each
pattern and scale with the day's amount, so a swap costs only the products across four midnights.

Simulated annealing of one station's daily patterns against the stations that are finished.
"""

import math
from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive
from xcascade.kernels.series.characteristics import MEASURES, SUMS, measure_pairs

# The schedule of Müller-Thomy (2020): T_a, dt, K, M and the threshold of an improvement.
_START, _COOLING, _SWAPS, _PATIENCE, _GAIN = 1e-4, 0.99, 500, 200, 1e-9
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
def _within(day: np.ndarray, lags: np.ndarray, out: np.ndarray) -> None:
    for i in range(day.size):
        if day[i] > 0:
            for k in range(lags.size):
                if i + lags[k] < day.size:
                    out[k] += np.float64(day[i]) * day[i + lags[k]]


@kernel
def _across(days: WetDays, source: np.ndarray, day: int, lags: np.ndarray, out: np.ndarray) -> None:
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
def _objective(products: np.ndarray, goal: Goal) -> float:
    square = goal.mean * goal.mean
    variance, total = products[0] / goal.pairs[0] - square, 0.0
    for k in range(1, products.size):
        error = (products[k] / goal.pairs[k] - square) / variance - goal.wanted[k]
        total += error * error
    return total


@kernel
def _extreme(days: WetDays, day: int, source: int, threshold: float) -> tuple[float, int]:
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
    own_amount, own_dry = _extreme(days, day, day, threshold)
    amount, dry = _extreme(days, day, source, threshold)
    return amount >= own_amount and dry <= own_dry


@kernel
def _draw_pair(subsets: Subsets, word: np.uint64) -> tuple[int, int]:
    """Two days of one subset, the earlier first. Each subset is as likely as it is large."""
    one = np.int64(word >> np.uint64(32)) * subsets.day.size >> 32
    other = subsets.start[one] + (np.int64(word & np.uint64(2**32 - 1)) * subsets.size[one] >> 32)
    return min(subsets.day[one], subsets.day[other]), max(subsets.day[one], subsets.day[other])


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
        _within(days.rain[day], lags, within[day])
        _across(days, source, day, lags, across[day])
        for k in range(lags.size):
            products[k] += within[day, k] + across[day, k]
            within[day, k] /= amount[day] * amount[day]
    objective, temperature, idle = _objective(products, goal), _START, 0
    for attempt in range(_MOST_ROUNDS * _SWAPS):
        if attempt and attempt % _SWAPS == 0:
            temperature *= _COOLING
            if idle >= _PATIENCE:
                break
        a, b = _draw_pair(subsets, derive(key, 2 * attempt))
        p, q = source[a], source[b]
        if a == b or not _keeps_extreme(days, a, q, threshold):
            continue
        if not _keeps_extreme(days, b, p, threshold):
            continue
        source[a], source[b] = q, p
        weight = amount[a] * amount[a] - amount[b] * amount[b]
        for k in range(lags.size):
            trial[k] = products[k] + weight * (within[q, k] - within[p, k])
        count = 0
        for day in (a - 1, a, b - 1, b):
            if day >= 0 and days.followed[day] and (count == 0 or day > midnights[count - 1]):
                _across(days, source, day, lags, fresh[count])
                for k in range(lags.size):
                    trial[k] += fresh[count, k] - across[day, k]
                midnights[count] = day
                count += 1
        gain = objective - _objective(trial, goal)
        idle = 0 if gain > _GAIN else idle + 1
        chance = np.float64(derive(key, 2 * attempt + 1) >> np.uint64(11)) / 2**53
        if gain > 0 or chance < math.exp(gain / temperature):
            products, trial = trial, products
            objective = _objective(products, goal)
            for i in range(count):
                for k in range(lags.size):
                    across[midnights[i], k] = fresh[i, k]
        else:
            source[a], source[b] = p, q
    return objective


# The temperature falls from the geometric mean of the first swaps' effects to this share of it.
_COOLED = 1e-2
_PROBES = 200


class Patterns(NamedTuple):
    """The wet boxes of each wet day. Those of day `i` are `start[i]` to `start[i + 1]`."""

    start: np.ndarray
    box: np.ndarray  # the steps of a day are followed by its hours
    interval: np.ndarray  # 0 for a step, 1 for an hour
    share: np.ndarray  # of the day's amount


@kernel
def add_day(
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
            sums[row, 1] += sign * x
            sums[row, 3] += sign * x * x
            sums[row, 5] += sign * x * y
            if x <= wet_above:
                continue
            if y > wet_above:
                sums[row, 6] += sign
                sums[row, 7] += sign * x
                sums[row, 8] += sign * y
                sums[row, 9] += sign * x * x
                sums[row, 10] += sign * y * y
                sums[row, 11] += sign * x * y
                sums[row, 14] -= sign
                sums[row, 15] -= sign * y
            else:
                sums[row, 12] += sign
                sums[row, 13] += sign * x


@kernel
def _cost(sums: np.ndarray, targets: np.ndarray, weights: np.ndarray, actual: np.ndarray) -> float:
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
        add_day(sums, patterns, day, amounts[day], others[day], wet_above, 1.0)
    trial, actual = np.empty_like(sums), np.empty_like(targets)
    cost = _cost(sums, targets, weights, actual)
    logs, probed, heat = 0.0, 0, 0.0
    for swap in range(-_PROBES, swaps):
        one = np.int64(derive(key, 3 * swap) % np.uint64(days))
        choice = np.uint64(peers[one, 1] - peers[one, 0])
        other = peers[one, 0] + np.int64(derive(key, 3 * swap + 1) % choice)
        if one == other:
            continue
        for row in range(sums.shape[0]):
            for column in range(SUMS):
                trial[row, column] = sums[row, column]
        for day, partner in ((one, other), (other, one)):
            add_day(trial, patterns, taken[day], amounts[day], others[day], wet_above, -1.0)
            add_day(trial, patterns, taken[partner], amounts[day], others[day], wet_above, 1.0)
        rise = _cost(trial, targets, weights, actual) - cost
        if swap < 0:
            if abs(rise) > 1e-12:
                logs, probed = logs + math.log(abs(rise)), probed + 1
                heat = math.exp(logs / probed)
            continue
        chance = (derive(key, 3 * swap + 2) >> np.uint64(11)) / 2.0**53
        if rise < -heat * _COOLED ** (swap / swaps) * math.log(1.0 - chance):
            taken[one], taken[other] = taken[other], taken[one]
            cost += rise
            for row in range(sums.shape[0]):
                for column in range(SUMS):
                    sums[row, column] = trial[row, column]
    return taken
