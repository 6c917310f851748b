"""The peaks of a series and their years. Fits, ranges and joint curves all start from these.

There are three ways to take peaks: the largest windows that lie apart, the largest window of each
event, and annual maxima. `thin_steps` drops the steps of a stretch that cannot be part of a peak of
the whole record, so that a long record can be searched in chunks.
"""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.windows import (
    UNIT,
    annual_peaks,
    event_peaks,
    largest_windows,
    running_totals,
    separate_peaks,
    summary,
    sums_from_each,
)
from xcascade.kernels.series.wet import WetSteps, first_from

# The last three take annual maxima.
WINDOWS, EVENTS, GUMBEL, GEV, JOINT = range(5)


class PeakSearch(NamedTuple):
    """Which peaks are looked for. The arrays count steps."""

    method: int
    widths: np.ndarray  # of each duration
    gaps: np.ndarray  # between two peaks of each duration
    year_ends: np.ndarray


class Peaks(NamedTuple):
    """Over (series, duration, rank), the largest first."""

    depth: np.ndarray  # mm; NaN past the last, and throughout if there are too few
    year: np.ndarray  # int32, counted from the first of the record


@kernel
def allocate_peaks(series: int, durations: int, most: int) -> Peaks:
    """Room for up to `most` peaks."""
    shape = (series, durations, max(most, 1))
    depth = np.empty(shape)
    depth.fill(np.nan)
    return Peaks(depth, np.zeros(shape, np.int32))


@kernel
def find_peaks(
    step: np.ndarray,
    volume: np.ndarray,
    search: PeakSearch,
    floors: np.ndarray,
    wanted: int,
    counted: np.ndarray,
    out: Peaks,
    row: int,
) -> None:
    """Write `wanted` peaks of each duration into one row of `out`, if there are so many.

    For annual maxima, `wanted` is the number of years that are `counted`. `floors` are in mm: with
    WINDOWS, steps that are in no window above them may be left out of the series.
    """
    method, widths, gaps, year_ends = search
    if wanted < (2 if method <= EVENTS else 3):
        return
    unbounded = False
    for floor in floors:
        unbounded |= method == WINDOWS and floor <= 0
    groups = summary(volume if unbounded else volume[:0])
    totals = running_totals(volume if method > EVENTS else volume[:0])
    for d in range(widths.size):
        width, apart, stop = widths[d], widths[d] + gaps[d], year_ends[-1]
        if method == WINDOWS and floors[d] <= 0:
            peaks = largest_windows(step, volume, groups, stop, width, apart, wanted)
        elif method == WINDOWS:
            sums, least = sums_from_each(step, volume, width), np.int64(floors[d] * UNIT)
            peaks = separate_peaks(step, volume, sums, 0, stop, width, apart, wanted, least)
        elif method == EVENTS:
            peaks = event_peaks(step, sums_from_each(step, volume, width), gaps[d], wanted)
        else:
            peaks = annual_peaks(step, totals, width, year_ends, counted)
        if len(peaks) < wanted:
            continue
        for rank in range(wanted):
            year = 0
            for end in year_ends:
                year += end <= peaks[rank, 1]
            out.depth[row, d, rank], out.year[row, d, rank] = peaks[rank, 0] / UNIT, year


@kernel
def peaks_of_series(
    wet: WetSteps, search: PeakSearch, wanted: np.ndarray, counted: np.ndarray
) -> Peaks:
    """The peaks of series that each have their own `wanted` and `counted`."""
    floors = np.zeros(search.widths.size)
    most = 0
    for count in wanted:
        most = max(most, count)
    out = allocate_peaks(wanted.size, floors.size, most)
    for row in range(wanted.size):
        part = slice(wet.start[row], wet.start[row + 1])
        find_peaks(
            wet.step[part], wet.volume[part], search, floors, wanted[row], counted[row], out, row
        )
    return out


@kernel
def peaks_of_samples(
    place: np.ndarray,
    volume: np.ndarray,
    origins: np.ndarray,
    search: PeakSearch,
    floors: np.ndarray,
    wanted: int,
    counted: np.ndarray,
) -> Peaks:
    """The peaks of series with the same gaps that lie end to end and start at `origins`."""
    out = allocate_peaks(origins.size, search.widths.size, wanted)
    steps = np.empty(place.size, np.int64)
    for row in range(origins.size):
        origin = origins[row]
        part = slice(first_from(place, origin), first_from(place, origin + search.year_ends[-1]))
        places = place[part]
        for i in range(places.size):
            steps[i] = places[i] - origin
        find_peaks(steps[: places.size], volume[part], search, floors, wanted, counted, out, row)
    return out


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
    """Give each step the largest of the `sums` of its year."""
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
def _mark_needed(
    wet: WetSteps, start: int, stop: int, search: PeakSearch, wanted: int
) -> np.ndarray:
    """Which entries `thin_steps` keeps."""
    method, widths, gaps, year_ends = search
    keep = np.zeros(wet.step.size, np.bool_)
    for series in range(wet.start.size - 1):
        first, last = wet.start[series], wet.start[series + 1]
        step, volume, kept = wet.step[first:last], wet.volume[first:last], keep[first:last]
        floors = np.zeros(step.size, np.int64)
        for d in range(widths.size):
            width = widths[d]
            sums = sums_from_each(step, volume, width)
            if method == EVENTS:
                _keep_events(step, sums, gaps[d], wanted, kept)
                continue
            if method == WINDOWS:
                # A pick rules out at most one of `wanted` windows that lie twice as far apart
                # as picks must, so the smallest of those is a floor for the peaks.
                apart = 2 * (width + gaps[d])
                peaks = separate_peaks(step, volume, sums, start, stop, width, apart, wanted, 0)
                floors.fill(peaks[-1, 0] if len(peaks) == wanted else 0)
            else:
                _annual_floors(step, sums, year_ends, floors)
            _keep_windows(step, sums, floors, start, stop, width, kept)
    return keep


def thin_steps(wet: WetSteps, start: int, stop: int, search: PeakSearch, wanted: int) -> WetSteps:
    """What is needed of steps `start` to `stop` to find up to `wanted` peaks."""
    return keep_entries(wet, _mark_needed(wet, start, stop, search, wanted))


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
