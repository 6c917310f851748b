"""Dropping the wet steps of a stretch that cannot be part of a peak of the whole record."""

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.selection import EVENTS, WINDOWS, PeakSearch
from xcascade.kernels.peaks.windows import event_peaks, separate_peaks, sums_from_each
from xcascade.kernels.series.wet import WetSteps


@kernel
def _keep_windows(
    step: np.ndarray,
    sums: np.ndarray,
    floors: np.ndarray,
    start: int,
    stop: int,
    width: int,
    keep: np.ndarray,
) -> None:
    """The windows that reach their floors, and those that may reach into another stretch."""
    covered = start + width
    for i in range(step.size):
        if sums[i] >= floors[i]:
            covered = max(covered, step[i] + width)
        keep[i] |= step[i] < covered or step[i] >= stop - width


@kernel
def _keep_events(
    step: np.ndarray, sums: np.ndarray, gap: int, wanted: int, keep: np.ndarray
) -> None:
    """The largest events, and the first and the last, which may go on in another stretch."""
    peaks = event_peaks(step, sums, gap, wanted + 2)
    floor = peaks[-1, 0] if len(peaks) == wanted + 2 else 0
    begin, peak = 0, 0
    for i in range(step.size):
        peak = max(peak, sums[i])
        last = i + 1 == step.size
        if last or step[i + 1] - step[i] > gap:
            for j in range(begin, i + 1):
                keep[j] |= peak >= floor or begin == 0 or last
            begin, peak = i + 1, 0


@kernel
def _annual_floors(
    step: np.ndarray, sums: np.ndarray, year_ends: np.ndarray, out: np.ndarray
) -> None:
    begin = 0
    for year_end in year_ends:
        end, peak = begin, 0
        while end < step.size and step[end] < year_end:
            peak = max(peak, sums[end])
            end += 1
        for i in range(begin, end):
            out[i] = peak
        begin = end


@kernel
def _needed(wet: WetSteps, start: int, stop: int, search: PeakSearch, wanted: int) -> np.ndarray:
    method, widths, gaps, year_ends = search
    keep = np.zeros(wet.step.size, np.bool_)
    for series in range(wet.start.size - 1):
        first, last = wet.start[series], wet.start[series + 1]
        step, volume, own = wet.step[first:last], wet.volume[first:last], keep[first:last]
        floors = np.zeros(step.size, np.int64)
        for d in range(widths.size):
            width, zero = widths[d], np.int64(0)
            sums = sums_from_each(step, volume, width)
            if method == EVENTS:
                _keep_events(step, sums, gaps[d], wanted, own)
                continue
            if method == WINDOWS:
                # A pick rules out at most one of `wanted` windows that lie twice as far apart
                # as picks must, so the smallest of those is a floor for the peaks.
                apart = 2 * (width + gaps[d])
                peaks = separate_peaks(step, volume, sums, start, stop, width, apart, wanted, zero)
                floors.fill(peaks[-1, 0] if len(peaks) == wanted else 0)
            else:
                _annual_floors(step, sums, year_ends, floors)
            _keep_windows(step, sums, floors, start, stop, width, own)
    return keep


def thin_steps(wet: WetSteps, start: int, stop: int, search: PeakSearch, wanted: int) -> WetSteps:
    """What is needed of steps `start` to `stop` to find up to `wanted` peaks."""
    return keep_entries(wet, _needed(wet, start, stop, search, wanted))


def keep_entries(wet: WetSteps, keep: np.ndarray) -> WetSteps:
    """The entries for which `keep` is true."""
    kept = np.flatnonzero(keep)
    return WetSteps(np.searchsorted(kept, wet.start), wet.step[kept], wet.volume[kept])


@kernel
def count_wet_days(wet: WetSteps, per_day: int) -> np.ndarray:
    """For each series, the number of days with rain."""
    days = np.zeros(wet.start.size - 1, np.int64)
    for series in range(days.size):
        midnight = 0
        for i in range(wet.start[series], wet.start[series + 1]):
            if wet.step[i] >= midnight:
                midnight = (wet.step[i] // per_day + 1) * per_day
                days[series] += 1
    return days
