"""Numbers that stand for a gap: those that a file or the user declares, and those that tell."""

import re
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.regular_axis import sample_blocks
from xcascade.cf.time_axis import DAY
from xcascade.cf.units import to_mm
from xcascade.errors import warn

VALID = ("valid_range", "valid_min", "valid_max")
_NINES = re.compile(r"-(9\.9+|99+(\.9+)?)|999+(\.9+)?")


def without_codes(values: Any, array: xr.DataArray, codes: Sequence[object], label: str) -> Any:
    """The `values` of `array` with NaN for `codes` and for what lies outside its valid range."""
    low, high = _valid_range(array)
    numbers = tuple(code for code in codes if isinstance(code, float))
    if (low, high) != (-np.inf, np.inf) and _is_outlived(values, low, high):
        warn(
            f"Many different values of {label} lie outside its valid_range, valid_min or "
            "valid_max, as after a change of units. These attributes are ignored; correct them."
        )
        low, high = -np.inf, np.inf
    if (low, high) == (-np.inf, np.inf) and not numbers:
        return values
    if not isinstance(values, da.Array):
        return _masked(values, low, high, numbers)
    meta = np.empty((0,) * values.ndim, np.result_type(values.dtype, np.float32))
    return values.map_blocks(_masked, low, high, numbers, meta=meta)


def _masked(block: np.ndarray, low: float, high: float, codes: tuple[float, ...]) -> np.ndarray:
    block = block.astype(np.result_type(block.dtype, np.float32), copy=False)
    gaps = (block < low) | (block > high)
    for code in codes:
        gaps |= abs(block - code) <= 1e-6 * abs(code)
    return np.where(gaps, np.nan, block) if gaps.any() else block


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """In the units of the unpacked values, with room for their rounding."""
    attrs, coding = array.attrs, array.encoding
    given: Any = attrs.get("valid_range")
    if isinstance(given, str):
        given = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", given.lower())
    pair: Any = np.ravel(given) if np.size(given) == 2 else [attrs.get(k) for k in VALID[1:]]
    scale, offset = float(coding.get("scale_factor", 1)), float(coding.get("add_offset", 0))
    stored = np.dtype(coding.get("dtype", float))
    ends = []
    for end, side in zip(pair, (-1, 1), strict=True):
        try:
            value = float(np.ravel(end)[0])
        except (TypeError, ValueError, IndexError):
            ends.append(side * np.inf)
            continue
        kind = np.asarray(end).dtype
        if kind.kind == "i" and value < 0 and str(coding.get("_Unsigned")).lower() == "true":
            value += 2 ** (8 * kind.itemsize)
        # CF gives the range as stored. In another type than the integers, it is the unpacked one.
        if kind.kind in "iu" or stored.kind == "f":
            value = value * scale + offset + side * abs(scale) / 2 * (stored.kind in "iu")
        ends.append(value + side * 1e-6 * abs(value))
    low, high = sorted(ends)
    rain = to_mm(attrs.get("units"), DAY)
    return low - (0.01 / rain.scale if rain else 0), high  # A model's dry day can be just below 0.


def _is_outlived(values: Any, low: float, high: float) -> bool:
    """Codes are a few numbers. Attributes stay when the values are converted or summed."""
    for sample in sample_blocks(values):
        some = sample[~np.isnan(sample) & (sample != 0)]
        outside = some[(some < low) | (some > high)]
        if outside.size > 0.02 * some.size and np.unique(outside).size >= 10:
            return True
        if some.size >= 1000:
            break
    return False


def usual_codes(values: np.ndarray, least: float, most: float) -> list[float]:
    """The nines by which tables mark gaps, as far as they lie outside these limits."""
    odd = np.unique(values[(values < least) | (values > most)])
    return [float(code) for code in odd[:1000] if _NINES.fullmatch(f"{code:.7g}")]
