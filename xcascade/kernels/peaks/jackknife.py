"""Return levels with one year left out at a time, from the peaks that were already found."""

import math

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.distributions import (
    depth_at,
    fit_peaks,
    found,
    least_squares,
    plotting_position,
)
from xcascade.kernels.peaks.selection import EVENTS, Peaks


@kernel
def _lines_without(
    depths: np.ndarray, year: np.ndarray, valid: np.ndarray, logs: np.ndarray, out: np.ndarray
) -> None:
    """`fit_line` without each year, into (year, 3), in one walk down the ranks.

    `logs` holds ln T by rank, up to a constant, and the sums of it and its square before each rank.
    A peak moves up by as many ranks as the year has larger ones, so only a few shifts occur.
    """
    lost, lost_depth = np.zeros(valid.size, np.int64), np.zeros(valid.size)
    most, total, years = 0, 0.0, valid.sum()
    for k in range(depths.size):
        lost[year[k]] += 1
        lost_depth[year[k]] += depths[k]
        most, total = max(most, lost[year[k]]), total + depths[k]
    lost.fill(0)
    running, products = np.zeros(most + 1), np.zeros(valid.size)
    for k in range(depths.size):
        own = year[k]
        products[own] += running[lost[own]]
        for shift in range(min(most, k) + 1):
            running[shift] += depths[k] * logs[0, k - shift]
        lost[own] += 1
        products[own] -= running[lost[own]]
    for y in range(valid.size):
        count, xy = depths.size - lost[y], products[y] + running[lost[y]]
        out[y, 0] = out[y, 1] = out[y, 2] = np.nan
        if count >= 2:
            u, w = least_squares(count, logs[1, count], total - lost_depth[y], logs[2, count], xy)
            u -= w * (plotting_position(np.int64(0), count, years - valid[y]) - logs[0, 0])
            out[y, 0], out[y, 1], out[y, 2] = u, w, 0.0


@kernel
def _maxima_without(depths: np.ndarray, year: np.ndarray, method: int, out: np.ndarray) -> None:
    others = np.empty(depths.size)
    for y in range(len(out)):
        count = 0
        for k in range(depths.size):
            others[count] = depths[k]
            count += year[k] != y
        out[y, 0], out[y, 1], out[y, 2] = fit_peaks(others[:count], method, np.nan)


@kernel
def add_depths(fits: np.ndarray, reduced: np.ndarray, out: np.ndarray) -> None:
    """Add the depths of (year, 3) coefficients to `out` (return period, year)."""
    for t in range(reduced.size):
        for y in range(len(fits)):
            out[t, y] += depth_at(fits[y, 0], fits[y, 1], fits[y, 2], reduced[t])


@kernel
def jackknife_depths(
    peaks: Peaks, method: int, valid: np.ndarray, reduced: np.ndarray
) -> np.ndarray:
    """Depths over (duration, return period, year left out), summed over the samples in `peaks`.

    `valid` is the valid time of each year, in years; `reduced` comes from `variates`.
    """
    samples, durations, ranks = peaks.depth.shape
    out, fits = np.zeros((durations, reduced.size, valid.size)), np.empty((valid.size, 3))
    logs = np.zeros((3, ranks + 1))
    for k in range(ranks):
        logs[0, k] = plotting_position(k, ranks, 1.0)
        logs[1, k + 1], logs[2, k + 1] = logs[1, k] + logs[0, k], logs[2, k] + logs[0, k] ** 2
    for sample in range(samples):
        for d in range(durations):
            depths, year = found(peaks.depth[sample, d]), peaks.year[sample, d]
            if depths.size and method <= EVENTS:
                _lines_without(depths, year, valid, logs, fits)
            elif depths.size and depths[0] > depths[-1]:
                _maxima_without(depths, year, method, fits)
            else:
                continue  # This sample has no depth, so it is not in the mean either.
            add_depths(fits, reduced, out[d])
    return out


@kernel
def jackknife_influences(depths: np.ndarray, valid: np.ndarray) -> None:
    """Turn the result of `jackknife_depths` into each year's pull on the depth's logarithm.

    The squares of these add up to the jackknife's variance. Years without data get 0.
    """
    count = 0
    for time in valid:
        count += time > 0
    for d in range(depths.shape[0]):
        for t in range(depths.shape[1]):
            own, mean = depths[d, t], 0.0
            for y in range(valid.size):
                mean += own[y] / count if valid[y] > 0 else 0.0
            factor = math.sqrt((count - 1) / count) / mean if count > 1 and mean > 0 else np.nan
            for y in range(valid.size):
                own[y] = (mean - own[y] if valid[y] > 0 else 0.0) * factor
