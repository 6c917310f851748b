"""Converting values to mm or °C, and refusing those that cannot be true."""

import re
from dataclasses import dataclass

import numpy as np

from xcascade.cf.accumulation import REMEDY, refuse_counter
from xcascade.cf.durations import format_duration
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.cf.units import Conversion
from xcascade.errors import InputError, warn
from xcascade.kernels.series.scans import find_outside

_MOST_IN_A_DAY = 2000.0
_NEGLIGIBLE = -0.01
_COLDEST, _HOTTEST = -95.0, 65.0
# A flux in kg m-2 s-1 stays under the first, metres a day under the second.
FLUX_LIKE, _METRE_LIKE = 0.005, 0.25
_CODE_LIKE = re.compile(r"9[9.]*9|888[8.]*|777[7.]*|25\.5|255|327\.67|3276\.7|655\.35|6553\.5")
_GAPS = "If they mark gaps, name them with missing= (--missing) when reading, or set them to NaN."


@dataclass(frozen=True)
class ValueCheck:
    """What is done to each block of a variable. A block starts at `corner`."""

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
        raise NotImplementedError

    def described(self, what: str, where: np.ndarray, corner: tuple[int, ...]) -> str:
        """How many of the values at `where` (axis, value) there are, and where the first lies."""
        time, *cell = where[:, np.lexsort(where[::-1])[0]] + corner
        place = "".join(f", {dim}[{at}]" for dim, at in zip(self.dims, cell, strict=True))
        count = where.shape[1]
        return (
            f"{self.label} has {count:,} value{'s' * (count > 1)} {what}, the first at "
            f"{self.axis.written(int(time))}{place}."
        )


def _outside(block: np.ndarray, low: float, high: float) -> np.ndarray:
    """The (axis, value) positions of the values out of range, found in the order of memory."""
    order = np.argsort([-abs(stride) for stride in block.strides], kind="stable")
    as_stored = np.ascontiguousarray(block.transpose(order))
    flat = as_stored.reshape(-1)
    flat.flags.writeable = False  # One compiled version for both kinds of array.
    found = find_outside(flat, np.float32(low), np.float32(high))
    return np.array(np.unravel_index(found, as_stored.shape))[np.argsort(order)]


@dataclass(frozen=True)
class RainCheck(ValueCheck):
    """`simulated` rain is ours: a step may be as large as its day, which is worth a warning."""

    simulated: bool = False
    whole_days: bool = True

    @property
    def _record(self) -> float:
        return 422 * (self.axis.step / 60) ** 0.475  # the envelope of world records (Jennings 1950)

    @property
    def doubtful(self) -> float:
        """Few places have seen so many mm in a step."""
        return min(0.4 * self._record, 500)

    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        step, per_day = self.axis.step, self.axis.steps_per_day
        limit, doubtful = min(1.5 * self._record, _MOST_IN_A_DAY), self.doubtful
        if self.simulated and step < DAY:
            limit, doubtful = _MOST_IN_A_DAY, limit
        where = _outside(block, 0, min(self.doubtful / 8, _MOST_IN_A_DAY / 2 / per_day))
        values = block[tuple(where)]
        if (bad := (values < _NEGLIGIBLE) | np.isinf(values)).any():
            what = f"that cannot be rain (negative or infinite, such as {self._raw(values[bad])})"
            raise InputError(f"{self.described(what, where[:, bad], corner)} {_GAPS}")
        if (bad := values > limit).any():
            refuse_counter(block, step, self.label)
            what = f"above {limit:,.0f} mm in {format_duration(step)} (such as {self._raw(values[bad])})"
            raise InputError(
                f"{self.described(what, where[:, bad], corner)} If its units are not "
                f"'{self.units}', pass units=. {_GAPS} If it is a running total, {REMEDY}."
            )
        if self.whole_days and per_day > 1 and values.sum() > _MOST_IN_A_DAY / 4:
            self._check_days(block, where, corner)
        if values.max(initial=0) > self.doubtful / 8:
            self._check_codes(values, where, corner)
        if (odd := values > doubtful).any():
            what = f"above {doubtful:,.0f} mm in {format_duration(step)}"
            warn(f"{self.described(what, where[:, odd], corner)} They are kept; check them.")
        if step == DAY:
            self._check_years(block, corner)
        if (values < 0).any():
            block = block.copy(order="K")
            block[tuple(where[:, values < 0])] = 0
        return block

    def _raw(self, values: np.ndarray) -> str:
        return f"{values[0] / self.conversion.scale:.6g}"

    def _check_codes(self, values: np.ndarray, where: np.ndarray, corner: tuple[int, ...]) -> None:
        """A code is the same number again and again, far above the rain around it."""
        top = values.max()
        same, code = values == top, self._raw(top[None])
        times, rivals = np.unique(where[0, same]).size, np.count_nonzero(values > 0.7 * top)
        alone = times >= 3 and rivals <= 1.3 * same.sum()
        if _CODE_LIKE.fullmatch(code) and (alone or (top > self.doubtful and len(code) > 2)):
            what = f"of {code}, which looks like a code"
            raise InputError(f"{self.described(what, where[:, same], corner)} {_GAPS}")
        if alone and times >= 5 and self.doubtful >= top > 0.45 * self.doubtful:
            warn(f"{self.described(f'of exactly {code}', where[:, same], corner)} {_GAPS}")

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
                f"{self.described(what, where[:, bad], corner)} If its units are not "
                f"'{self.units}', pass units=; if it is a running total, {REMEDY}."
            )
        if (odd := totals > _MOST_IN_A_DAY / 2).any():
            what = f"of the daily sum above {_MOST_IN_A_DAY / 2:,.0f} mm"
            warn(f"{self.described(what, where[:, odd], corner)} Was the sensor stuck?")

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
            warn(f"{self.described(what, where, corner)} Is part of it in other units?")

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
        problem = (
            f"The most that {self.label} holds in {format_duration(self.axis.step)} is {peak:.2g} mm, so "
            f"its units '{self.units}' seem wrong. Pass units=, such as 'kg m-2 s-1' or 'm'."
        )
        if peak < FLUX_LIKE * (self.axis.step / DAY) ** 0.25 or (years > 2 and wet.size > 100):
            raise InputError(problem)
        if years > 0.9:
            warn(problem)


@dataclass(frozen=True)
class TemperatureCheck(ValueCheck):
    def checked(self, block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        where = _outside(block, _COLDEST, _HOTTEST)
        if where.size:
            raw = (block[tuple(where[:, 0])] - self.conversion.offset) / self.conversion.scale
            what = f"that no air has in '{self.units}' (such as {raw:.6g})"
            raise InputError(
                f"{self.described(what, where, corner)} If its units are wrong, pass "
                f"temperature_units=. {_GAPS}"
            )
        return block
