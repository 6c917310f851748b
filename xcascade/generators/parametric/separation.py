"""Independent rain events, parted by a minimum dry period (Restrepo-Posada and Eagleson 1982).

A series is given as the rising steps `place` that are wet or missing, and which of them are `wet`.
Its two ends count as missing, and must be listed.
"""

from typing import NamedTuple

import numpy as np

from xcascade.generators.parametric.curves import sums

# In minutes. A climate with a dry season can fail the criterion at every length.
LONGEST_MIN_DRY = 4 * 1440


class Separated(NamedTuple):
    """The events that no gap touches, as positions in `place`, and the dry periods."""

    first: np.ndarray
    last: np.ndarray
    length: np.ndarray  # in steps, from the first wet one to the last
    dry_after: np.ndarray  # the position after which each dry period starts
    dry_length: np.ndarray

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum over each event of one value for each `place`."""
        # A missing step follows every event, so the bounds stay inside.
        return np.add.reduceat(values, np.column_stack([self.first, self.last + 1]).ravel())[::2]


def spell_counts(
    place: np.ndarray, wet: np.ndarray, sets: np.ndarray, count: int, step: int
) -> np.ndarray:
    """For each of `count` sets, (dry spells, their steps, their squares) by length."""
    lengths = np.diff(place) - 1
    spells = np.flatnonzero(wet[:-1] & wet[1:] & (lengths > 0))
    lengths, longest = lengths[spells], LONGEST_MIN_DRY // step
    flat = sets[spells].astype(np.int64) * longest + np.minimum(lengths, longest) - 1
    return np.stack([sums(flat, (count, longest), lengths**power) for power in range(3)], axis=1)


def min_dry_steps(counts: np.ndarray) -> np.ndarray:
    """The least length from which on dry spells have a coefficient of variation of at most 1."""
    spells, steps, squares = np.cumsum(counts[..., ::-1], -1)[..., ::-1].swapaxes(0, 1) * 1.0
    enough = squares * spells <= 2 * steps**2
    enough[:, -1] = True
    return enough.argmax(axis=-1) + 1


def separate_events(place: np.ndarray, wet: np.ndarray, min_dry: np.ndarray | int) -> Separated:
    """`min_dry` is in steps: one number, or one for each `place`."""
    lengths = np.diff(place) - 1
    cuts = np.flatnonzero(lengths >= np.broadcast_to(min_dry, place.shape)[:-1])
    first, last = cuts[:-1] + 1, cuts[1:]
    gaps = np.cumsum(~wet)
    whole = gaps[last] == gaps[first - 1]
    first, last = first[whole], last[whole]
    dry = cuts[wet[cuts] & wet[cuts + 1]]
    return Separated(first, last, place[last] - place[first] + 1, dry, lengths[dry])
