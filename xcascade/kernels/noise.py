"""Counter-based random numbers: a hash of seed, cell, sample, day, level and box.

Stored results are reproduced from their seed, so nothing here may change a bit.
"""

import numpy as np

from xcascade.kernels.jit import kernel
from xcascade.kernels.vector.lanes import WORD, Lanes

# The constants of SplitMix64: 2**64 over the golden ratio, and the two multipliers of its mix.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@kernel
def mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser (Steele et al. 2014)."""
    value = (value ^ (value >> np.uint64(30))) * _FIRST
    value = (value ^ (value >> np.uint64(27))) * _SECOND
    return value ^ (value >> np.uint64(31))


def upper_half_of_mix(value: Lanes) -> Lanes:
    """`mix(value) >> 32` in lanes."""
    value = (value ^ (value >> 30)) * _FIRST
    upper = (((value ^ (value >> 27)) * _SECOND) >> 32).to(WORD)
    return upper ^ (upper >> 31)


@kernel
def derive(key: np.uint64, counter: int) -> np.uint64:
    """The `counter`-th number of the stream named by `key`; itself fit to be a key."""
    return mix(key + np.uint64(np.int64(counter) + 1) * GOLDEN)


@kernel
def derive_each(keys: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """`derive` for uint64 keys and int64 counters of equal length."""
    out = np.empty(keys.size, np.uint64)
    for i in range(keys.size):
        out[i] = derive(keys[i], counters[i])
    return out


def series_keys(seed: int, ids: np.ndarray, samples: int | np.ndarray) -> np.ndarray:
    """One key for each pair of cell and sample; the two broadcast to one dimension."""
    ids, samples = np.broadcast_arrays(ids, samples)
    seeded = derive_each(np.array(ids, np.uint64), np.full(ids.size, seed, np.int64))
    return derive_each(seeded, np.array(samples, np.int64))
