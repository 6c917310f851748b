"""The largest windows of a long series, looking closely only where they can lie.

Wet steps are taken in groups. The groups that a window can touch bound its depth, so most are
ruled out unseen.
"""

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.windows import UNIT, separate_peaks, sums_from_each

_GROUP = 16
# Covers the rounding of the groups' float32 sums.
_MARGIN = 1.001


@kernel
def group_totals(volume: np.ndarray) -> np.ndarray:
    """A little more than the rain in mm before each group, and before the end."""
    totals = np.zeros(-(-volume.size // _GROUP) + 1)
    for group in range(totals.size - 1):
        total = np.float32(0)
        for i in range(group * _GROUP, min((group + 1) * _GROUP, volume.size)):
            total += volume[np.uint64(i)]
        totals[group + 1] = totals[group] + total * _MARGIN + 1e-6
    return totals


@kernel
def _reaches(step: np.ndarray, groups: int, width: int) -> np.ndarray:
    """For each group, the first one that no window from within it touches."""
    ends, end = np.empty(groups, np.int64), 0
    for group in range(groups):
        limit = step[min((group + 1) * _GROUP, step.size) - 1] + width
        end = max(end, group + 1)
        while end < groups and step[end * _GROUP] < limit:
            end += 1
        ends[group] = end
    return ends


@kernel
def _lowered(trial: float, peaks: np.ndarray, wanted: int) -> float:
    """The next floor, as if the peaks found so far had an exponential tail."""
    if trial < 0.1:
        return 0.0
    if peaks.size < 5:
        return 0.55 * trial
    excess = (peaks[peaks.size // 2] / UNIT - trial) / np.log(2)
    return min(max(trial - excess * np.log(1.15 * wanted / peaks.size), 0.6 * trial), 0.92 * trial)


@kernel
def largest_windows(
    step: np.ndarray, volume: np.ndarray, totals: np.ndarray, stop: int, width: int, apart: int,
    wanted: int,
) -> np.ndarray:  # fmt: skip
    """`separate_peaks` of a whole series, with a floor that is lowered until enough are found."""
    ends, trial = _reaches(step, totals.size - 1, width), 0.0
    for group in range(ends.size):
        trial = max(trial, (totals[ends[group]] - totals[group]) / 4)
    steps, volumes = np.empty_like(step), np.empty_like(volume)
    while True:
        count = copied = 0
        for group in range(ends.size):
            if totals[ends[group]] - totals[group] >= trial:
                first, last = max(group, copied) * _GROUP, min(ends[group] * _GROUP, step.size)
                for i in range(last - first):
                    to, own = np.uint64(count + i), np.uint64(first + i)
                    steps[to], volumes[to] = step[own], volume[own]
                count += max(last - first, 0)
                copied = ends[group]
        sums, floor = sums_from_each(steps[:count], volumes[:count], width), np.int64(trial * UNIT)
        peaks = separate_peaks(
            steps[:count], volumes[:count], sums, np.int64(0), stop, width, apart, wanted, floor
        )
        if peaks.size == wanted or trial == 0:
            return peaks
        trial = _lowered(trial, peaks, wanted)
