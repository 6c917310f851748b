"""The peaks of a series and their years. Fits, ranges and joint curves all start from these."""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.peaks.search import annual_peaks, largest_windows, running_totals, summary
from xcascade.kernels.peaks.windows import UNIT, event_peaks, separate_peaks, sums_from_each
from xcascade.kernels.series.wet import WetSteps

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
    groups = summary(volume[: volume.size * (method == WINDOWS and floors.min() <= 0)])
    totals = running_totals(volume[: volume.size * (method > EVENTS)])
    for d in range(widths.size):
        width, apart, stop = widths[d], widths[d] + gaps[d], year_ends[-1]
        if method == WINDOWS and floors[d] <= 0:
            peaks = largest_windows(step, volume, groups, stop, width, apart, wanted)
        elif method == WINDOWS:
            sums, floor = sums_from_each(step, volume, width), np.int64(floors[d] * UNIT)
            peaks = separate_peaks(
                step, volume, sums, np.int64(0), stop, width, apart, wanted, floor
            )
        elif method == EVENTS:
            peaks = event_peaks(step, sums_from_each(step, volume, width), gaps[d], wanted)
        else:
            peaks = annual_peaks(step, totals, width, year_ends, counted)
        for rank in range(wanted * (len(peaks) == wanted)):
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
    out = allocate_peaks(wanted.size, floors.size, wanted.max())
    for row in range(wanted.size):
        own = slice(wet.start[row], wet.start[row + 1])
        find_peaks(
            wet.step[own], wet.volume[own], search, floors, wanted[row], counted[row], out, row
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
    out, steps = (
        allocate_peaks(origins.size, search.widths.size, wanted),
        np.empty(place.size, np.int64),
    )
    end = 0
    for row in range(origins.size):
        begin = end
        while begin < place.size and place[begin] < origins[row]:
            begin += 1
        end = begin
        while end < place.size and place[end] < origins[row] + search.year_ends[-1]:
            steps[end - begin] = place[end] - origins[row]
            end += 1
        find_peaks(
            steps[: end - begin], volume[begin:end], search, floors, wanted, counted, out, row
        )
    return out
