"""Fine series reduced to their wet steps, which are a tenth of the size or less.

`wet_steps` makes the list from a dense block in two passes: one sets a bit for each step that is
not dry, and the other collects those steps. The other functions join the lists of several chunks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcascade._foreign import trailing_zeros_intrinsic
from xcascade.kernels.jit import kernel

trailing_zeros = trailing_zeros_intrinsic()
_WORD = 32
_BITS = np.uint32(1) << np.arange(_WORD, dtype=np.uint32)


class WetSteps(NamedTuple):
    """Series `s` holds the entries `start[s]` to `start[s + 1]`, in order of time."""

    start: np.ndarray  # int64
    step: np.ndarray  # int64, counted from the start of the record
    volume: np.ndarray  # float32, mm; NaN marks a gap


@kernel
def first_from(rising: np.ndarray, value: int) -> int:
    """`np.searchsorted(rising, value)`, which takes much longer to compile."""
    low, high = 0, rising.size
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _mark(values: np.ndarray, per_day: int, marks: np.ndarray, missing: np.ndarray) -> None:
    """Set a bit in `marks` (outer, day, word, inner) for each step that is not dry."""
    outer, steps, inner = values.shape
    gaps = np.empty(inner, np.int32)
    for o in range(outer):
        for day in range(steps // per_day):
            block = values[o, day * per_day : (day + 1) * per_day]
            if inner == 1:  # Along time, or the loop over cells would be too short to vectorise.
                gaps[0] = _mark_along(block.reshape(-1), marks[o, day].reshape(-1))
            else:
                _mark_across(block, marks[o, day], gaps)
            for c in range(inner):
                missing[o * inner + c, day] = gaps[c]


@kernel
def _mark_along(values: np.ndarray, words: np.ndarray) -> int:
    """Mark one series' day, and return its number of missing steps."""
    gaps = np.int32(0)
    for t in range(values.size):
        gaps = np.int32(gaps + (values[t] != values[t]))
    for word in range(words.size):
        bits = np.uint32(0)
        for t in range(min(_WORD, values.size - word * _WORD)):
            bits = np.uint32(bits | (_BITS[t] if values[np.uint64(word * _WORD + t)] != 0 else 0))
        words[word] = bits
    return gaps


@kernel
def _mark_across(values: np.ndarray, words: np.ndarray, gaps: np.ndarray) -> None:
    """Mark a (step, cell) day, and count each cell's missing steps in `gaps`."""
    gaps.fill(0)
    words.fill(0)
    for t in range(values.shape[0]):
        word, bit = t // _WORD, _BITS[t % _WORD]
        for c in range(gaps.size):
            value = values[t, c]
            gaps[c] += value != value
            words[word, c] |= bit if value != 0 else np.uint32(0)


@kernel
def _collect(
    values: np.ndarray,
    per_day: int,
    origin: int,
    marks: np.ndarray,
    missing: np.ndarray,
    gaps: bool,
    out: WetSteps,
) -> None:
    """Copy the marked steps into `out`, whose `start` is known. Steps count from `origin`."""
    outer, steps, inner = values.shape
    filled = out.start.copy()
    for o in range(outer):
        for day in range(steps // per_day):
            for c in range(inner):
                series = o * inner + c
                at, lost = filled[series], missing[series, day]
                if lost == per_day:
                    # The first and the last step are enough to mark a day that is missing whole.
                    for end in range(min(2, per_day) if gaps else 0):
                        out.step[at] = origin + day * per_day + end * (per_day - 1)
                        out.volume[at] = np.nan
                        at += 1
                for word in range(marks.shape[2] if lost < per_day else 0):
                    bits = marks[o, day, word, c]
                    while bits:
                        t = day * per_day + word * _WORD + trailing_zeros(bits)
                        bits &= bits - np.uint32(1)
                        value = values[o, np.uint64(t), c]
                        if gaps or not lost or value == value:
                            out.step[np.uint64(at)], out.volume[np.uint64(at)] = origin + t, value
                            at += 1
                filled[series] = at


def wet_steps(
    block: np.ndarray, per_day: int, first_day: int, *, gaps: bool
) -> tuple[WetSteps, np.ndarray]:
    """The wet steps of a (time, *cells) block, and its missing steps by (series, day).

    No value may be negative. With `gaps`, missing steps are listed too.
    """
    steps, series = block.shape[0], block[0].size
    by_series = np.moveaxis(block, 0, -1)
    if by_series.flags.c_contiguous:
        values = by_series.reshape(series, steps, 1)
    else:
        values = np.ascontiguousarray(block).reshape(1, steps, series)
    values = values.view()
    values.flags.writeable = False  # One compiled version for both kinds of array.
    outer, days, inner = values.shape[0], steps // per_day, values.shape[2]
    marks = np.empty((outer, days, -(-per_day // _WORD), inner), np.uint32)
    missing = np.empty((series, days), np.int16)
    _mark(values, per_day, marks, missing)
    entries = np.bitwise_count(marks).reshape(outer, -1, inner).sum(axis=1, dtype=np.int64).ravel()
    if gaps:
        entries -= (missing == per_day).sum(axis=1) * max(per_day - 2, 0)
    else:
        entries -= missing.sum(axis=1, dtype=np.int64)
    start = np.concatenate([[0], np.cumsum(entries)])
    wet = WetSteps(start, np.empty(start[-1], np.int64), np.empty(start[-1], np.float32))
    _collect(values, per_day, first_day * per_day, marks, missing, gaps, wet)
    return wet, missing


@kernel
def _append(
    part: WetSteps, first: np.ndarray, last: np.ndarray, filled: np.ndarray, out: WetSteps
) -> None:
    """Copy the entries `first` to `last` of each series behind those that `out` has `filled`."""
    for series in range(filled.size):
        at = filled[series]
        for i in range(first[series], last[series]):
            out.step[np.uint64(at)] = part.step[np.uint64(i)]
            out.volume[np.uint64(at)] = part.volume[np.uint64(i)]
            at += 1
        filled[series] = at


@kernel
def _find(part: WetSteps, step: int) -> np.ndarray:
    """For each series, its first entry from this step on."""
    found = part.start[:-1].copy()
    for series in range(found.size):
        found[series] += first_from(part.step[found[series] : part.start[series + 1]], step)
    return found


def join_stretches(parts: Sequence[WetSteps], start: int, stop: int) -> WetSteps:
    """Steps `start` to `stop` of consecutive stretches of the same series."""
    ranges = [(_find(part, start), _find(part, stop)) for part in parts]
    lengths = np.sum([last - first for first, last in ranges], axis=0)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    if len(parts) == 1 and offsets[-1] == parts[0].step.size:
        return parts[0]
    out = WetSteps(offsets, np.empty(offsets[-1], np.int64), np.empty(offsets[-1], np.float32))
    filled = offsets[:-1].copy()
    for part, (first, last) in zip(parts, ranges, strict=True):
        _append(part, first, last, filled, out)
    return out


@kernel
def interleave_stretches(
    firsts: np.ndarray,
    lasts: np.ndarray,
    origins: np.ndarray,
    steps: np.ndarray,
    volumes: np.ndarray,
    low: int,
    high: int,
) -> WetSteps:
    """Steps `low` to `high` of series whose stretches lie apart in `steps` and `volumes`.

    `firsts` and `lasts` are over (series, stretch). The steps of a stretch count from its origin.
    """
    (series, stretches), size = firsts.shape, 0
    for s in range(series):
        for k in range(stretches):
            size += lasts[s, k] - firsts[s, k]
    out = WetSteps(
        np.zeros(series + 1, np.int64), np.empty(size, np.int64), np.empty(size, np.float32)
    )
    at = 0
    for s in range(series):
        for k in range(stretches):
            first, last, origin = firsts[s, k], lasts[s, k], origins[k]
            while first < last and origin + np.int64(steps[first]) < low:
                first += 1
            while first < last and origin + np.int64(steps[last - 1]) >= high:
                last -= 1
            for i in range(last - first):
                out.step[np.uint64(at + i)] = origin + np.int64(steps[np.uint64(first + i)])
                out.volume[np.uint64(at + i)] = volumes[np.uint64(first + i)]
            at += last - first
        out.start[s + 1] = at
    return WetSteps(out.start, out.step[:at], out.volume[:at])
