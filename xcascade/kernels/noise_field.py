"""Random numbers that are correlated in space, yet a pure function of place and counter.

Each box of each day has a Gaussian field of its own: normal numbers hashed at the nodes of a
randomly shifted cubic lattice, interpolated and scaled back to unit variance.
"""

import numpy as np

from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.jit import kernel
from xcascade.kernels.noise import GOLDEN, derive, mix

NORMALS = 4096  # entries of the table of normal quantiles
SPACINGS = 16  # lattices of so many widths are mixed
PHI_STEPS, PHI_REACH = 256, 8  # the table of the normal distribution: steps a unit, and units

# Odd numbers that give each node of the lattice a counter of its own.
_X, _Y, _Z = np.uint64(0xD1B54A32D192ED03), np.uint64(0xAEF17502108EF2D9), GOLDEN


@kernel
def _node(place: float, bits: np.uint64, stride: np.uint64) -> tuple[np.uint64, float]:
    """Along one axis: the lower node's part of the counter, and the share of the upper node."""
    shifted = place + np.int64(bits & np.uint64(0xFFFF)) / 65536
    lower = np.floor(shifted)
    return np.uint64(np.int64(lower)) * stride, shifted - lower


@kernel
def _edge(counter: np.uint64, share: float, normals: np.ndarray) -> float:
    """Interpolate between the normal numbers of two nodes along x."""
    low, high = normals[mix(counter) >> np.uint64(52)], normals[mix(counter + _X) >> np.uint64(52)]
    return low + (high - low) * share


@kernel
def _face(counter: np.uint64, x: float, y: float, normals: np.ndarray) -> float:
    """Interpolate between the four nodes of a face, along x and y."""
    low = _edge(counter, x, normals)
    return low + (_edge(counter + _Y, x, normals) - low) * y


@kernel
def correlate(
    days: Days,
    boxes: Boxes,
    per_day: int,
    level: int,
    places: np.ndarray,
    keys: np.ndarray,
    densities: np.ndarray,
    normals: np.ndarray,
    phi: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fill `noise` with the field's quantile at each box's place, in the upper 16 bits.

    The field is interpolated linearly between eight independent nodes. With the weight w along each
    axis, its variance is the product of the three w² + (1 - w)², by whose root it is divided.

    The lower bits, which a model may use for the shape of a split, are the nearest node's.

    `places` (row, 3) are in km and `densities` in nodes a km; each field takes one of these.
    """
    for i in range(boxes.place.size):
        day = boxes.day[i]
        row, box = np.uint64(days.row[day]), boxes.place[i] - days.slot[day] * per_day
        key = derive(derive(keys[row], days.number[day]), ((level + 1) << 16) + box)
        density = densities[key & np.uint64(SPACINGS - 1)]
        along_x, x = _node(places[row, 0] * density, key >> np.uint64(16), _X)
        along_y, y = _node(places[row, 1] * density, key >> np.uint64(32), _Y)
        along_z, z = _node(places[row, 2] * density, key >> np.uint64(48), _Z)
        counter = key + along_x + along_y + along_z
        low = _face(counter, x, y, normals)
        value = low + (_face(counter + _Z, x, y, normals) - low) * z
        variance = (1 - 2 * x * (1 - x)) * (1 - 2 * y * (1 - y)) * (1 - 2 * z * (1 - z))
        at = min(max(value / np.sqrt(variance) + PHI_REACH, 0.0), 2.0 * PHI_REACH) * PHI_STEPS
        below = np.uint64(np.int64(at))
        quantile = phi[below] + (phi[below + np.uint64(1)] - phi[below]) * (at - np.int64(at))
        upper = min(np.int64(quantile * 65536), 65535)
        nearest = (
            counter + np.uint64(x > 0.5) * _X + np.uint64(y > 0.5) * _Y + np.uint64(z > 0.5) * _Z
        )
        noise[i] = np.uint32((upper << 16) | np.int64(mix(nearest) & np.uint64(0xFFFF)))
