"""Fine series reduced to their wet steps, a tenth of the size or less."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel


class Wet(NamedTuple):
    """Series `s` holds the entries `start[s]` to `start[s + 1]`, in order of time."""

    start: np.ndarray  # int64
    step: np.ndarray  # int64, counted from the start of the record
    volume: np.ndarray  # float32, mm; NaN marks a gap


@kernel
def _count(values: np.ndarray, per_day: int, wet: np.ndarray, missing: np.ndarray) -> None:
    outer, steps, inner = values.shape
    gaps, rains = np.empty(inner, np.int32), np.empty(inner, np.int32)
    for o in range(outer):
        for day in range(steps // per_day):
            block = values[o, day * per_day : (day + 1) * per_day]
            if inner == 1:  # Along time, or the loop over cells would be too short to vectorise.
                flat, gap, rain = block.reshape(-1), 0, 0
                for t in range(per_day):
                    gap += flat[t] != flat[t]
                    rain += flat[t] > 0
                gaps[0], rains[0] = gap, rain
            else:
                for c in range(inner):
                    gaps[c] = rains[c] = 0
                for t in range(per_day):
                    row = block[t]
                    for c in range(inner):
                        gaps[c] += row[c] != row[c]
                        rains[c] += row[c] > 0
            for c in range(inner):
                missing[o * inner + c, day] = gaps[c]
                wet[o * inner + c, day] = rains[c]


@kernel
def _collect(
    values: np.ndarray, per_day: int, origin: int, entries: np.ndarray, missing: np.ndarray,
    gaps: bool, out: Wet,
) -> None:  # fmt: skip
    outer, steps, inner = values.shape
    filled = out.start.copy()
    for o in range(outer):
        for day in range(steps // per_day):
            first = day * per_day
            for c in range(inner):
                series = o * inner + c
                at = filled[series]
                end = filled[series] = at + entries[series, day]
                # The two ends of a day that is missing whole are enough to mark it.
                stride = max(per_day - 1, 1) if missing[series, day] == per_day else 1
                t = first
                while at < end:
                    value = values[o, np.uint64(t), c]
                    out.step[np.uint64(at)] = origin + t
                    out.volume[np.uint64(at)] = value
                    at += (value > 0) | (gaps & (value != value))
                    t += stride


def wet_steps(
    block: np.ndarray, per_day: int, first_day: int, *, gaps: bool
) -> tuple[Wet, np.ndarray]:
    """The wet steps of a (time, *cells) block, and its missing steps by (series, day).

    With `gaps`, missing steps are listed too.
    """
    steps, series = block.shape[0], block[0].size
    by_series = np.moveaxis(block, 0, -1)
    if by_series.flags.c_contiguous:
        values = by_series.reshape(series, steps, 1)
    else:
        values = np.ascontiguousarray(block).reshape(1, steps, series)
    values = values.view()
    values.flags.writeable = False  # One compiled version for both kinds of array.
    entries, missing = np.empty((2, series, steps // per_day), np.int16)
    _count(values, per_day, entries, missing)
    if gaps:
        entries += np.where(missing == per_day, min(2, per_day), missing)
    start = np.concatenate([[0], np.cumsum(entries.sum(axis=1, dtype=np.int64))])
    wet = Wet(start, np.empty(start[-1], np.int64), np.empty(start[-1], np.float32))
    _collect(values, per_day, first_day * per_day, entries, missing, gaps, wet)
    return wet, missing.copy()


@kernel
def _append(part: Wet, first: np.ndarray, last: np.ndarray, filled: np.ndarray, out: Wet) -> None:
    for series in range(filled.size):
        at = filled[series]
        for i in range(first[series], last[series]):
            out.step[np.uint64(at)] = part.step[np.uint64(i)]
            out.volume[np.uint64(at)] = part.volume[np.uint64(i)]
            at += 1
        filled[series] = at


@kernel
def _find(part: Wet, step: int) -> np.ndarray:
    found = part.start[:-1].copy()
    for series in range(found.size):
        found[series] += np.searchsorted(part.step[found[series] : part.start[series + 1]], step)
    return found


def join(parts: Sequence[Wet], start: int, stop: int) -> Wet:
    """Steps `start` to `stop` of consecutive stretches of the same series."""
    ranges = [(_find(part, start), _find(part, stop)) for part in parts]
    lengths = np.sum([last - first for first, last in ranges], axis=0)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    if len(parts) == 1 and offsets[-1] == parts[0].step.size:
        return parts[0]
    out = Wet(offsets, np.empty(offsets[-1], np.int64), np.empty(offsets[-1], np.float32))
    filled = offsets[:-1].copy()
    for part, (first, last) in zip(parts, ranges, strict=True):
        _append(part, first, last, filled, out)
    return out
