"""Finding the resolutions of a record, such as the tip of its gauge, which may change over time."""

import numpy as np

from xcascade.generators.record import ObservedChunk
from xcascade.kernels.boxes.observed import PER_MM

# Up to two resolutions are looked for. The last of three stands for days that show neither.
RESOLUTIONS = 3
FINEST = 0.001
_COARSEST = 1.1
_CANDIDATES = round(_COARSEST / FINEST)
# Fewer wet steps in a day are multiples of their smallest by chance too often.
_TELLING_STEPS = 4
_LEAST_SHARE = 0.1
# Tips of 0.254 mm are often written as 0.25, 0.51 and so on, and some gauges are corrected.
_TOLERANCE, _WIDEST_TOLERANCE = 0.04, 0.2


def _wet_steps(record: ObservedChunk) -> tuple[np.ndarray, np.ndarray]:
    wet = record.steps.volume > 0
    return record.steps.day[wet], record.steps.volume[wet] / PER_MM


def _fits(record: ObservedChunk, resolution: np.ndarray) -> np.ndarray:
    """Whether at least three quarters of each day's wet steps are multiples of its `resolution`."""
    days, volumes = _wet_steps(record)
    tips = volumes / resolution[days]
    whole = np.maximum(np.rint(tips), 1)
    off = abs(tips - whole) > np.minimum(_TOLERANCE * whole, _WIDEST_TOLERANCE)
    size = record.daily.size
    return 4 * np.bincount(days[off], minlength=size) <= np.bincount(days, minlength=size)


def count_candidates(record: ObservedChunk) -> np.ndarray:
    """Days by set and by the smallest step that their others are multiples of; 0 for none."""
    days, volumes = _wet_steps(record)
    smallest = np.full(record.daily.size, np.inf)
    np.minimum.at(smallest, days, volumes)
    telling = np.bincount(days, minlength=smallest.size) >= min(
        _TELLING_STEPS, record.steps.per_day
    )
    chosen = np.flatnonzero(telling & (record.set >= 0))
    candidate = np.rint(smallest[chosen] / FINEST)
    shown = _fits(record, smallest)[chosen] & (candidate < _CANDIDATES)
    return record.tally(chosen, (np.where(shown, candidate, 0).astype(np.int64), _CANDIDATES))


def resolutions(candidates: np.ndarray) -> np.ndarray:
    """Each set's resolutions in mm, coarsest first, from the total of `count_candidates`."""
    counts, values = candidates.copy(), np.arange(_CANDIDATES)
    least = np.maximum(_LEAST_SHARE * counts.sum(axis=1), 2)
    counts[:, 0] = 0
    found = np.ones((len(counts), RESOLUTIONS))
    for rank in range(RESOLUTIONS - 1):
        best = counts.argmax(axis=1)[:, None]
        alike = abs(values - best) <= _TOLERANCE * best
        found[:, rank] = np.where((counts * alike).sum(axis=1) >= least, best[:, 0], 1)
        counts[alike] = 0
    return (np.sort(found)[:, ::-1] * FINEST).astype(np.float32)


def of_days(record: ObservedChunk, known: np.ndarray) -> np.ndarray:
    """For each day, the first of its set's resolutions that it fits, or else the last."""
    which = np.full(record.daily.size, RESOLUTIONS - 1)
    for rank in reversed(range(RESOLUTIONS - 1)):
        which[_fits(record, known[record.set, rank])] = rank
    return which
