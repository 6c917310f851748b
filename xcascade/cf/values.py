"""Values on their way in: converted to mm or °C, and refused if they cannot be true.

There are three kinds of check. Codes for gaps become NaN first. Each block is then converted and
held against physical limits. Faults that show only in a stretch of the record, such as wrong
units or a running total, are looked for in a small sample, so that lazy data stays lazy.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.accumulation import COUNTER_REMEDY, refuse_counter, sample_series
from xcascade.cf.time_axis import DAY, TimeAxis, format_duration
from xcascade.cf.units import Conversion, to_mm
from xcascade.errors import (
    AssumptionWarning,
    FaultyRecordWarning,
    HeavyRainWarning,
    InputError,
    InputWarning,
    warn,
)
from xcascade.kernels.series.scans import find_outside

_MOST_IN_A_DAY = 2000.0  # mm; the world record is 1,825
_NEGLIGIBLE = -0.01  # mm; a model's dry day can be just below zero
_COLDEST, _HOTTEST = -95.0, 65.0  # °C, a little beyond the world records
# A flux in kg m-2 s-1 stays under the first, metres a day under the second.
FLUX_LIKE, _METRE_LIKE = 0.005, 0.25
_CODE_LIKE = re.compile(r"9[9.]*9|888[8.]*|777[7.]*|25\.5|255|327\.67|3276\.7|655\.35|6553\.5")
_NINES = re.compile(r"-(9\.9+|99+(\.9+)?)|999+(\.9+)?")
_GAPS = "If they mark gaps, name them with missing= when reading, or set them to NaN."
VALID = ("valid_range", "valid_min", "valid_max")

_LOOKS = 6  # blocks of a lazy array that are sampled at most
_JOINED_BLOCKS, _JOINED_VALUES = 16, 4_000_000
_WETTEST_YEAR = 15_000  # mm
# To search every step of long series for a counter would cost more than their return levels.
_STRETCHES, _STRETCH, _ENOUGH_WET = 32, 2048, 300
# The steps of a graph that leave values as they are.
_SELECTING = ("getitem", "transpose", "rechunk", "concatenate", "stack", "shuffle", "check", "sum")
_SIMULATING = ("disaggregate-", "generate-")
ADJUSTING = "adjust-bias"


def without_codes(values: Any, array: xr.DataArray, codes: Sequence[object], label: str) -> Any:
    """The `values` of `array` with NaN for `codes` and for what lies outside its valid range."""
    low, high = _find_valid_range(array)
    numbers = tuple(code for code in codes if isinstance(code, float))
    if (low, high) != (-np.inf, np.inf) and _is_outlived(values, low, high):
        warn(
            f"Many different values of {label} lie outside its valid_range, valid_min or "
            "valid_max, as after a change of units. These attributes are ignored.",
            "Correct them.",
            kind=AssumptionWarning,
        )
        low, high = -np.inf, np.inf
    if (low, high) == (-np.inf, np.inf) and not numbers:
        return values
    if not isinstance(values, da.Array):
        return _mask_codes(values, low, high, numbers)
    meta = np.empty((0,) * values.ndim, np.result_type(values.dtype, np.float32))
    return values.map_blocks(_mask_codes, low, high, numbers, meta=meta)


def _mask_codes(block: np.ndarray, low: float, high: float, codes: tuple[float, ...]) -> np.ndarray:
    block = block.astype(np.result_type(block.dtype, np.float32), copy=False)
    gaps = (block < low) | (block > high)
    for code in codes:
        gaps |= abs(block - code) <= 1e-6 * abs(code)
    return np.where(gaps, np.nan, block) if gaps.any() else block


def _find_valid_range(array: xr.DataArray) -> tuple[float, float]:
    """The valid range in the units of the unpacked values, with room for their rounding."""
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
            rounding = abs(scale) / 2 if stored.kind in "iu" else 0
            value = value * scale + offset + side * rounding
        ends.append(value + side * 1e-6 * abs(value))
    low, high = sorted(ends)
    rain = to_mm(attrs.get("units"), DAY)
    return low - (0.01 / rain.scale if rain else 0), high  # A model's dry day can be just below 0.


def _is_outlived(values: Any, low: float, high: float) -> bool:
    """Whether a valid range dates from before a conversion: many different values lie outside."""
    for sample in sample_blocks(values):
        some = sample[~np.isnan(sample) & (sample != 0)]
        outside = some[(some < low) | (some > high)]
        if outside.size > 0.02 * some.size and np.unique(outside).size >= 10:
            return True
        if some.size >= 1000:
            break
    return False


def find_usual_codes(values: np.ndarray, least: float, most: float) -> list[float]:
    """The nines by which tables mark gaps, as far as they lie outside these limits."""
    odd = np.unique(values[(values < least) | (values > most)])
    return [float(code) for code in odd[:1000] if _NINES.fullmatch(f"{code:.7g}")]


@dataclass(frozen=True)
class ValueCheck:
    """Converts and checks each block of a variable, whose first value lies at `corner`."""

    label: str
    units: str
    conversion: Conversion
    axis: TimeAxis
    dims: tuple[str, ...]  # after time

    def __call__(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        scale, offset = self.conversion
        with np.errstate(over="ignore"):
            if (scale, offset) != (1, 0):
                block = block * np.float64(scale) + offset
            return self.checked(np.asarray(block, np.float32), corner)

    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        """The converted block, once it has passed. Here nothing is refused."""
        return block

    def describe(self, what: str, where: np.ndarray, corner: tuple[int, ...]) -> str:
        """How many of the values at `where` (axis, value) there are, and where the first lies."""
        time, *cell = where[:, np.lexsort(where[::-1])[0]] + corner
        place = "".join(f", {dim}[{at}]" for dim, at in zip(self.dims, cell, strict=True))
        count = "1 value" if where.shape[1] == 1 else f"{where.shape[1]:,} values"
        date = self.axis.format_step(int(time))
        return f"{self.label} has {count} {what}, the first at {date}{place}."


def _locate_outside(block: np.ndarray, low: float, high: float) -> np.ndarray:
    """The (axis, value) positions of the values out of range, found in the order of memory."""
    order = np.argsort([-abs(stride) for stride in block.strides], kind="stable")
    as_stored = np.ascontiguousarray(block.transpose(order))
    flat = as_stored.reshape(-1)
    flat.flags.writeable = False  # One compiled version for both kinds of array.
    found = find_outside(flat, np.float32(low), np.float32(high))
    return np.array(np.unravel_index(found, as_stored.shape))[np.argsort(order)]


@dataclass(frozen=True)
class RainCheck(ValueCheck):
    """Holds rain against the world records for its step, and looks for undeclared codes.

    Attributes:
        simulated: The rain is ours. A step may then be as large as its day, with a warning.
        whole_days: Blocks start and end with a day, so daily sums can be checked too.
    """

    simulated: bool = False
    whole_days: bool = True

    @property
    def _world_record(self) -> float:
        """The envelope of world records in mm: 422 * hours ** 0.475 (Jennings 1950)."""
        return 422 * (self.axis.step / 60) ** 0.475

    @property
    def doubtful(self) -> float:
        """Few places have seen so many mm in a step."""
        return min(0.4 * self._world_record, 500)

    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        step, per_day = self.axis.step, self.axis.steps_per_day
        limit, doubtful = min(1.5 * self._world_record, _MOST_IN_A_DAY), self.doubtful
        if self.simulated and step < DAY:
            limit, doubtful = _MOST_IN_A_DAY, limit
        where = _locate_outside(block, 0, min(self.doubtful / 8, _MOST_IN_A_DAY / 2 / per_day))
        values = block[tuple(where)]
        if (bad := (values < _NEGLIGIBLE) | np.isinf(values)).any():
            example = self._format_as_read(values[bad])
            what = f"that cannot be rain (negative or infinite, such as {example})"
            raise InputError(f"{self.describe(what, where[:, bad], corner)} {_GAPS}")
        if (bad := values > limit).any():
            refuse_counter(block, step, self.label)
            example = self._format_as_read(values[bad])
            what = f"above {limit:,.0f} mm in {format_duration(step)} (such as {example})"
            raise InputError(
                f"{self.describe(what, where[:, bad], corner)} If its units are not "
                f"'{self.units}', pass units=. {_GAPS} If it is a running total, {COUNTER_REMEDY}."
            )
        if self.whole_days and per_day > 1 and values.sum() > _MOST_IN_A_DAY / 4:
            self._check_days(block, where, corner)
        if values.max(initial=0) > self.doubtful / 8:
            self._check_codes(values, where, corner)
        if (odd := values > doubtful).any():
            what = f"above {doubtful:,.0f} mm in {format_duration(step)}"
            _warn_of_values(
                f"{self.describe(what, where[:, odd], corner)} They are kept.",
                kind=HeavyRainWarning,
            )
        if step == DAY:
            self._check_years(block, corner)
        if (values < 0).any():
            block = block.copy(order="K")
            block[tuple(where[:, values < 0])] = 0
        return block

    def _format_as_read(self, values: np.ndarray) -> str:
        return f"{values[0] / self.conversion.scale:.6g}"

    def _check_codes(self, values: np.ndarray, where: np.ndarray, corner: tuple[int, ...]) -> None:
        """A code is the same number again and again, far above the rain around it."""
        top = values.max()
        same, code = values == top, self._format_as_read(top[None])
        times, rivals = np.unique(where[0, same]).size, np.count_nonzero(values > 0.7 * top)
        alone = times >= 3 and rivals <= 1.3 * same.sum()
        if _CODE_LIKE.fullmatch(code) and (alone or (top > self.doubtful and len(code) > 2)):
            what = f"of {code}, which looks like a code"
            raise InputError(f"{self.describe(what, where[:, same], corner)} {_GAPS}")
        if alone and times >= 5 and self.doubtful >= top > 0.45 * self.doubtful:
            _warn_of_values(self.describe(f"of exactly {code}", where[:, same], corner), _GAPS)

    def _check_days(self, block: np.ndarray, heavy: np.ndarray, corner: tuple[int, ...]) -> None:
        """The light steps of a day hold half the limit at most, so the heavy ones tell."""
        per_day = self.axis.steps_per_day
        starts = np.ravel_multi_index((heavy[0] // per_day * per_day, *heavy[1:]), block.shape)
        days, which = np.unique(starts, return_inverse=True)
        wet = np.bincount(which, block[tuple(heavy)]) > _MOST_IN_A_DAY / 4
        where = np.array(np.unravel_index(days[wet], block.shape))
        totals = np.nansum(block[(where[0] + np.arange(per_day)[:, None], *where[1:])], axis=0)
        if (bad := totals > _MOST_IN_A_DAY).any():
            what = f"of the daily sum above {_MOST_IN_A_DAY:,.0f} mm"
            raise InputError(
                f"{self.describe(what, where[:, bad], corner)} If its units are not "
                f"'{self.units}', pass units=; if it is a running total, {COUNTER_REMEDY}. If the "
                "gauge was faulty, .cascade.screen() sets such days missing."
            )
        if (odd := totals > _MOST_IN_A_DAY / 2).any():
            what = f"of the daily sum above {_MOST_IN_A_DAY / 2:,.0f} mm"
            _warn_of_values(
                f"{self.describe(what, where[:, odd], corner)} Was the sensor stuck?",
                kind=HeavyRainWarning,
            )

    def _check_years(self, block: np.ndarray, corner: tuple[int, ...]) -> None:
        """Joined files keep the first one's units, whatever those of the others were."""
        years = block[: len(block) // 365 * 365].reshape(-1, 365, *block.shape[1:])
        peaks = np.fmax.reduce(years, axis=1)
        tiny = (peaks > 0) & (peaks < FLUX_LIKE)
        if tiny.any():
            tiny &= (years > 0).sum(axis=1) >= 50
        if tiny.any() and (peaks > 10).any():
            where = np.array(np.nonzero(tiny))
            where[0] *= 365
            what = f"of the wettest day of a year under {FLUX_LIKE} mm"
            _warn_of_values(f"{self.describe(what, where, corner)} Is part of it in other units?")

    def looks_real(self, sample: np.ndarray) -> bool:
        """Whether a sample in mm holds any rain to speak of."""
        return bool(
            np.fmax.reduce(sample, axis=None) >= _METRE_LIKE * (self.axis.step / DAY) ** 0.5
        )

    def refuse_if_tiny(self, sample: np.ndarray) -> None:
        """Deserts are dry, but a whole record of showers a thousand times too small is not."""
        wet = sample[sample > 0]
        if wet.size < 20 or wet.max() < 4 * np.median(wet):
            return
        peak, years = wet.max(), len(sample) / self.axis.steps_per_day / 365
        cause = (
            f"The most that {self.label} holds in {format_duration(self.axis.step)} is "
            f"{peak:.2g} mm, so its units '{self.units}' seem wrong."
        )
        remedy = "Pass units=, such as 'kg m-2 s-1' or 'm'."
        if peak < FLUX_LIKE * (self.axis.step / DAY) ** 0.25 or (years > 2 and wet.size > 100):
            raise InputError(f"{cause} {remedy}")
        if years > 0.9:
            _warn_of_values(cause, remedy)


def _warn_of_values(
    cause: str, remedy: str = "Check them.", kind: type[InputWarning] = FaultyRecordWarning
) -> None:
    advice = "Have the record checked against its source."
    warn(cause, remedy, kind=kind, advice=advice)


@dataclass(frozen=True)
class TemperatureCheck(ValueCheck):
    """Refuses temperatures that no air has."""

    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        where = _locate_outside(block, _COLDEST, _HOTTEST)
        if where.size:
            raw = (block[tuple(where[:, 0])] - self.conversion.offset) / self.conversion.scale
            what = f"that no air has in '{self.units}' (such as {raw:.6g})"
            raise InputError(
                f"{self.describe(what, where, corner)} If its units are wrong, pass "
                f"temperature_units=. {_GAPS}"
            )
        return block


def sample_blocks(values: Any, rows: int = 1) -> Iterator[np.ndarray]:
    """Small samples of (time, ...) values: a few single blocks, or a start and then the whole.

    Small blocks are joined along time, to come nearer to so many `rows`. A run whose bias is being
    adjusted gives none: it has been checked, and one block of it would read all its files.
    """
    if not isinstance(values, da.Array):
        yield values[: max(2**16 // values[0].size, 1)]
        yield values
        return
    if any(name.startswith(ADJUSTING) for name in _trace_selections(values)):
        return
    counts = np.array(values.numblocks)
    shares = (0.5 + 0.382 * np.outer(np.arange(_LOOKS), 1 + np.arange(counts.size) / 3)) % 1
    # A small block may be the mean of a large one.
    behind = (layer.collection_annotations or {} for layer in values.dask.layers.values())
    size = max(int(np.prod(notes.get("chunksize", values.chunksize))) for notes in behind) or 1
    run = max(min(rows // values.chunksize[0], _JOINED_VALUES // size, _JOINED_BLOCKS), 1)
    counts[0] = max(counts[0] - run + 1, 1)
    for first, *cells in dict.fromkeys(map(tuple, (shares * counts).astype(int).tolist())):
        yield np.asarray(values.blocks[(slice(first, first + run), *cells)].compute())


def check_record(values: Any, check: RainCheck, *, whole_days: bool = True) -> None:
    """Look for a running total and for wrong units in a sample of the record.

    `values` are in mm over (time, ...) and in the order of time.
    """
    wettest = None
    per_day = check.axis.steps_per_day
    for sample in sample_blocks(values, rows=400 * per_day):
        if check.looks_real(sample):
            sample = sample if isinstance(values, da.Array) else values
            searched = _pick_stretches(sample, per_day) if whole_days else sample
            refuse_counter(searched, check.axis.step, check.label)
            if whole_days:
                check_days(sample, per_day, check.label)
            return
        if wettest is None or np.nansum(sample) >= np.nansum(wettest):
            wettest = sample
    if wettest is not None:
        check.refuse_if_tiny(wettest)


def _pick_stretches(sample: np.ndarray, per_day: int) -> np.ndarray:
    """Whole days from all over long series, if they hold enough rain to speak for the rest."""
    rows = per_day * max(_STRETCH // per_day, 1)
    if len(sample) < 2 * _STRETCHES * rows:
        return sample
    starts = per_day * np.linspace(0, (len(sample) - rows) // per_day, _STRETCHES).astype(int)
    series = [
        np.concatenate([cell[at : at + rows] for at in starts]) for cell in sample_series(sample)
    ]
    enough = all(np.count_nonzero(cell > 0) >= _ENOUGH_WET for cell in series)
    return np.array(series).T if enough else sample


def is_being_simulated(values: Any) -> bool:
    """Whether a look would run our own generator, whose input has been checked."""
    return isinstance(values, da.Array) and any(
        name.startswith(_SIMULATING) or ("-result-" in name and not name.startswith("checked"))
        for name in _trace_selections(values)
    )


def _trace_selections(values: da.Array) -> list[str]:
    """The names of the graph's last layers, back to the first ones that change any value."""
    names, dependencies = [values.name], values.dask.dependencies
    for name in names:
        if name.startswith(_SELECTING):
            names += [other for other in dependencies[name] if other not in names]
    return names


def check_days(sample: np.ndarray, per_day: int, label: str) -> None:
    """Warn if only the wet part of a record is there, or if its years are hard to believe."""
    by_day = [
        series.reshape(-1, per_day) for series in sample_series(sample, 4 if per_day > 1 else 16)
    ]
    # One pass finds the totals of complete days; only the others need a second.
    totals = [days @ np.ones(per_day, days.dtype) for days in by_day]
    if any(_lists_only_wet(*pair) for pair in zip(by_day, totals, strict=True)):
        _warn_of_values(
            f"{label} has values almost only when it rains; the rest is absent or NaN. That counts "
            "as missing, so the record seems shorter than it is and return levels come out too "
            "high.",
            "If absent means dry, read the table with wet_only=True, or fill the array with 0.",
        )
    years = [known for sums in totals if (known := sums[~np.isnan(sums)]).size >= 360]
    if (total := max((365 * days.mean() for days in years), default=0)) > _WETTEST_YEAR:
        _warn_of_values(
            f"{label} adds up to {total:,.0f} mm a year, more than any place gets on average.",
            "Check its units, and that its values are not sums over the last hour or day.",
        )
    if years and all(
        days.max() < 8 and 365 * days.mean() < 100 and (days > 0.02).mean() > 0.2 for days in years
    ):
        _warn_of_values(
            f"{label} has rain on many days, but only {365 * np.mean(years[0]):.0f} mm a year. "
            "Inches or a mean of hourly depths, read as mm, are about 25 times too small.",
            "Check its units, and pass units=, such as 'in' or 'mm/h'.",
        )


def _lists_only_wet(days: np.ndarray, totals: np.ndarray) -> bool:
    """Whether much is missing, in many short gaps, and what is left is nearly all wet."""
    if np.isnan(totals).mean() < 0.15:
        return False
    known = ~np.isnan(days)
    edges = np.flatnonzero(np.diff(known.ravel()))
    edges = edges[int(not known[0, 0]) :]
    gaps = edges[1::2] - edges[: edges.size // 2 * 2 : 2]
    if gaps.size < 10 or np.median(gaps) > 30 * days.shape[1]:
        return False
    if gaps.sum() < 0.25 * known.sum():
        return False
    wet = days > 0
    wet_days, wet_steps = wet.any(axis=1).sum() / known.any(axis=1).sum(), wet.sum() / known.sum()
    return bool(wet_days > 0.9 or (days.shape[1] >= 24 and wet_steps > 0.5))
