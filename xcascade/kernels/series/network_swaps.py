"""Simulated annealing of one station's daily patterns against the stations that are finished."""

import math
from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import derive
from xcascade.kernels.series.pair_sums import MEASURES, SUMS, measure_pairs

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
