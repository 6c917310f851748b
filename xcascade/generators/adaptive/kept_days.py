"""The wet days that a fit is tried out on, and the figures by which their fine rain is judged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.generators.record import ObservedChunk
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.noise import derive_each
from xcascade.kernels.series import day_traits as trait

# A set with more wet days keeps about this many, in runs of `_RUN` calendar days.
MOST_DAYS, _RUN = 16384, 64
_PEAK_MINUTES = (0, 20, 60, 180, 360)  # at least one step
_STEP_PEAK, _HOUR_PEAK = trait.PEAKS, trait.PEAKS + 2
_TRAITS = trait.PEAKS + len(_PEAK_MINUTES)
_PEAKS_A_YEAR, _RETURN_PERIOD = 2.4, 2
_ROW = np.dtype(
    [
        ("set", np.int32),
        ("cell", np.uint64),
        ("number", np.int64),
        ("amount", np.float32),
        ("temperature", np.float32),
        ("traits", np.float32, _TRAITS),
    ]
)


class Tolerance(NamedTuple):
    """How far a figure may be off before it pulls at the fit."""

    chance: float  # in standard deviations between simulations
    slack: float  # and as a relative error


FIGURES = {
    "wet steps": Tolerance(0.5, 0.01),
    "spells of any rain": Tolerance(0.5, 0.01),
    "wet hours": Tolerance(1, 0.02),
    "length of spells": Tolerance(0.5, 0.004),
    "spells": Tolerance(0.5, 0.004),
    "intensity": Tolerance(0.5, 0.004),
    "moderate steps": Tolerance(1, 0.02),
    "moderate spells": Tolerance(1, 0.02),
    "autocorrelation, step": Tolerance(0.3, 0.01),
    "autocorrelation, hour": Tolerance(0.3, 0.01),
    **{f"2-year depth, {minutes} min": Tolerance(0.3, 0.01) for minutes in _PEAK_MINUTES},
    "mean peak, step": Tolerance(0.5, 0.01),
    "mean peak, hour": Tolerance(0.5, 0.01),
}


def _traits(steps: Boxes, days: int, per_day: int) -> np.ndarray:
    """Over (day, trait), from volumes in whole 1 / PER_MM mm."""
    widths = np.array([max(round(minutes * per_day / 1440), 1) for minutes in _PEAK_MINUTES])
    out = np.zeros((days, _TRAITS), np.float32)
    trait.day_traits(steps.day, steps.place, steps.volume, per_day, widths, out)
    return out


@dataclass(frozen=True)
class KeptDays:
    """Complete wet days of all sets, in any order."""

    rows: np.ndarray

    @classmethod
    def of(cls, record: ObservedChunk, wet_days: np.ndarray) -> "KeptDays":
        """Those of one piece of the record, given each set's number of `wet_days` in all."""
        steps, span = record.steps, record.daily.size // record.ids.size
        # The days of the halo are drawn too, as the rain before a kept day.
        days = np.flatnonzero(record.daily > 0)
        cell, number = np.divmod(days, span)
        ids, number = record.ids[cell], number + record.first_day
        sets = record.set.reshape(-1, span).max(axis=1)[cell]
        luck = (derive_each(ids, number // _RUN) >> np.uint64(32)) / 2**32
        kept = luck * wet_days[sets] < MOST_DAYS
        days, rows = days[kept], np.empty(kept.sum(), _ROW)
        rows["set"], rows["cell"], rows["number"] = record.set[days], ids[kept], number[kept]
        rows["amount"], rows["temperature"] = record.daily[days] / PER_MM, record.temperature[days]
        row = np.full(record.daily.size, -1, np.int32)
        row[days] = np.arange(days.size)
        own = np.flatnonzero(row[steps.day] >= 0)
        place = steps.day[own] * np.int32(steps.per_day) + steps.box[own]
        wet = Boxes(place, steps.volume[own], row[steps.day[own]].astype(np.uint32))
        rows["traits"] = _traits(wet, days.size, steps.per_day)
        return cls(rows[rows["set"] >= 0])

    def __add__(self, other: "KeptDays") -> "KeptDays":
        return KeptDays(np.concatenate([self.rows, other.rows]))

    def by_set(self, sets: int) -> list[np.ndarray]:
        """Each set's rows, in an order that does not depend on the chunks."""
        keys = [self.rows[name] for name in ("temperature", "amount", "number", "cell", "set")]
        rows = self.rows[np.lexsort([*self.rows["traits"].T, *keys])]
        return np.split(rows, np.searchsorted(rows["set"], np.arange(1, sets)))


class CalibrationDays:
    """The kept days of one set, which stand for `years` of record, as input and as yardstick."""

    def __init__(self, rows: np.ndarray, years: float, per_day: int) -> None:
        cells, numbers = rows["cell"].copy(), rows["number"].copy()
        self._follows = (np.diff(numbers) == 1) & (cells[1:] == cells[:-1])
        slots = np.r_[0, np.cumsum(2 - self._follows)].astype(np.int32)
        zeros = np.zeros(rows.size, np.int32)
        keys = derive_each(cells, np.arange(rows.size, dtype=np.int64))
        amount, degrees = rows["amount"].copy(), rows["temperature"].copy()
        self._days = Days(slots, zeros, numbers, amount, degrees, zeros, keys)
        self._per_day = per_day
        self._weights = _depth_weights(min(max(years, _RETURN_PERIOD), rows.size / 10))
        self.observed = self._figures(rows["traits"])

    def days(self, run: int) -> Days:
        """The days with the random numbers of one run."""
        keys = self._days.key
        return self._days._replace(key=derive_each(keys, np.full(keys.size, run, np.int64)))

    def simulated(self, steps: Boxes) -> np.ndarray:
        """The figures of the wet steps of a run."""
        whole = steps._replace(volume=(steps.volume * np.float32(PER_MM)).astype(np.int64))
        return self._figures(_traits(whole, self._days.slot.size, self._per_day))

    def _depths(self, peaks: np.ndarray) -> np.ndarray:
        # A storm across midnight counts once.
        beaten = np.zeros(peaks.shape, bool)
        rising = peaks[:, 1:] > peaks[:, :-1]
        beaten[:, :-1] = rising & self._follows
        beaten[:, 1:] |= ~rising & self._follows
        ranked = np.sort(peaks * ~beaten)[:, : -self._weights.size - 1 : -1]
        return (ranked * self._weights).sum(axis=1)

    def _figures(self, traits: np.ndarray) -> np.ndarray:
        """The logarithms of `FIGURES`; not finite where the rain shows none."""
        columns = np.ascontiguousarray(traits.T)
        total = columns.sum(axis=1, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = [
                *total[[trait.WET_STEPS, trait.WET_SPELLS, trait.WET_HOURS]],
                total[trait.LIGHT_STEPS] / total[trait.LIGHT_SPELLS],
                total[trait.LIGHT_SPELLS],
                total[trait.LIGHT_AMOUNT] / total[trait.LIGHT_STEPS],
                *total[[trait.MODERATE_STEPS, trait.MODERATE_SPELLS]],
                *total[[trait.NEXT_STEP, trait.NEXT_HOUR]] / total[trait.SQUARES],
                *self._depths(columns[trait.PEAKS :]),
                *total[[_STEP_PEAK, _HOUR_PEAK]],
            ]
            return np.log(figures)


def _depth_weights(years: float) -> np.ndarray:
    """The weights of the largest peaks in the 2-year depth, by a line over log return period."""
    count = max(int(_PEAKS_A_YEAR * years), 2)
    logs = np.log((count + 0.2) / (np.arange(count) + 0.6) * years / count)
    apart = logs - logs.mean()
    return 1 / count + (np.log(_RETURN_PERIOD) - logs.mean()) * apart / (apart * apart).sum()
