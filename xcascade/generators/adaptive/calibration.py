"""The last step of the fit: run the cascade on the record's own days, and correct what it misses.

Each regression is right for one split among observed neighbours. Over all levels their small
faults add up: steady rain gets too rough and showers too smooth. A few handles, each of which
moves many coefficients, take that out by the method of simulated moments.

The wet days that a fit is tried out on, and the figures by which their fine rain is judged.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.generators.adaptive.observed_draws import Step
from xcascade.generators.adaptive.regressions import STORED, stored, stored_roots
from xcascade.generators.base import Arrays, ObservedChunk
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.noise import derive_each
from xcascade.kernels.series import characteristics as trait
from xcascade.kernels.splits.adaptive_terms import SHARE_TERMS, SIZES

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


# With fewer wet days the record cannot tell, and the handles stay at their usual values.
FEWEST_DAYS = 100


class Handle(NamedTuple):
    """One way to move the coefficients. Its values count in the steps of `_STEPS`."""

    kind: str
    boxes: tuple[str, ...]  # the levels that it acts on; see `_length`
    sizes: tuple[float, ...]  # how much it acts on drizzle, light, moderate and heavy rain
    usual: float  # the mean over the sites of `benchmarks/held_out.py`
    spread: float  # how far a record is expected to lie from that


_DAY, _LONG, _SHORT, _LAST = ("day",), ("long",), ("short",), ("last",)
_UPPER, _LOWER = _DAY + _LONG, _SHORT + _LAST
_DRIZZLE, _LIGHT, _MODERATE, _HEAVY = map(tuple, np.eye(4))
_ALL = (1, 1, 1, 1)
HANDLES = (
    Handle("share", _UPPER, (1, 1, 0, 0), 0.28, 0.4),
    Handle("share", _UPPER, _MODERATE, -0.04, 0.4),
    Handle("share", _DAY, _HEAVY, -0.01, 1.0),
    Handle("share", _LONG, _HEAVY, 0.53, 0.8),
    Handle("share", _LOWER, _DRIZZLE, -0.26, 0.5),
    Handle("share", _LOWER, _LIGHT, -0.51, 0.5),
    Handle("share", _LOWER, _MODERATE, -0.36, 0.4),
    Handle("share", _SHORT, _HEAVY, -0.6, 0.8),
    Handle("share", _LAST, _HEAVY, -1.43, 1.2),
    Handle("place", _DAY, _ALL, -0.36, 1.0),
    Handle("place", _LONG, _ALL, 0.24, 0.8),
    Handle("place", _LOWER, _DRIZZLE, 0.47, 0.8),
    Handle("place", _LOWER, (0, 1, 0.5, 0), 0.08, 0.6),
    Handle("place", _LOWER, (0, 0, 0.5, 1), 0.23, 0.8),
    Handle("neighbours", _UPPER, _ALL, 0.23, 0.6),
    Handle("neighbours", _LOWER, _ALL, 0.03, 0.5),
    Handle("all in one", _UPPER, (1, 1, 0.5, 0), -0.36, 0.6),
    Handle("all in one", _LOWER, (1, 1, 0.5, 0), -0.14, 0.8),
)
_STEPS = {
    "share": 0.04,  # added to the wettest part's expected share
    "place": 0.25,  # by this fraction the neighbours pull the wettest part more strongly
    "neighbours": 0.2,  # and act more strongly on its share
    "all in one": 0.15,  # the root of the odds that it takes all the rain grows by this fraction
}
_SIZE_CLASSES = (4, 5.5, 7.5, 10)  # in which drizzle, light, moderate and heavy rain are pure
_NEIGHBOURS = [
    SHARE_TERMS.index(term)
    for term in ("share", "far", "near edge", "far edge", "root of far edge", "rise", "roughness")
]
_LONG_MINUTES = 120
_PROBE = 0.8
# The runs of each round, and how much of its step is taken: later ones average out chance.
_ROUNDS = (6, 1.0), (6, 0.8), (8, 0.5), (8, 0.4)
_OUT_OF_REACH, _REWEIGHTINGS = 4.0, 6  # the first in tolerances
_FARTHEST = 2.0  # from the usual value


def _length(level: Step, levels: Sequence[Step]) -> str:
    if level == levels[-1]:
        return "last"
    return "day" if level == levels[0] else "long" if level.minutes >= _LONG_MINUTES else "short"


class Handles:
    """The parameters of one set as a function of the handles' values."""

    def __init__(self, levels: Sequence[Step], fitted: Arrays, means: np.ndarray) -> None:
        """`fitted` has no axis of sets. `means` are of the share's terms, like its coefficients."""
        place, share, roots = [
            fitted[name].astype(float)
            for name in ("place_coefficient", "share_coefficient", "share_weight")
        ]
        self._place, self._share, self._roots = place, share, roots
        # How much each handle acts on each (draw, size), by kind.
        self._reach = {kind: np.zeros((len(roots), SIZES, len(HANDLES))) for kind in _STEPS}
        for number, (kind, boxes, sizes, *_) in enumerate(HANDLES):
            step = _STEPS[kind] * np.interp(np.arange(SIZES), _SIZE_CLASSES, sizes)
            for level in (own for own in levels if _length(own, levels) in boxes):
                cuts = slice(level.cuts, level.cuts + level.parts - 1)
                self._reach[kind][cuts if kind == "place" else level.wettest, :, number] = step
        self._pull = place * (np.arange(place.shape[-1]) > 0)
        self._slopes = share * np.isin(np.arange(share.shape[-1]), _NEIGHBOURS)
        # The slopes turn around the terms' means, so that the mean share stays.
        self._slopes[..., 0] = -(self._slopes * means).sum(axis=-1)

    def at(self, values: np.ndarray) -> Arrays:
        """The parameters that the handles move, as stored."""
        by = {kind: (reach * values).sum(axis=-1) for kind, reach in self._reach.items()}
        share = self._share + by["neighbours"][:, None, :, None] * self._slopes
        share[..., 0] += by["share"][:, None] * STORED
        roots = self._roots.copy()
        roots[..., -1] *= 1 + by["all in one"][..., None]
        return {
            "place_coefficient": stored(self._place + by["place"][:, None, :, None] * self._pull),
            "share_coefficient": stored(share),
            "share_weight": stored_roots(roots),
        }


def usual(levels: Sequence[Step]) -> np.ndarray:
    """The handles' values before the record is asked. Splits into hours need no smoothing."""
    fine = levels[-1].minutes < _LONG_MINUTES
    return np.array([own.usual * (fine or own.boxes[0] in _UPPER) for own in HANDLES])


def _patterns(prime: int = 19) -> np.ndarray:
    """Signs over (run, handle) whose columns are orthogonal, by Paley's construction."""
    numbers = np.arange(prime)
    square = np.isin((numbers[:, None] + numbers) % prime, numbers**2 % prime)
    signs = np.r_[np.where(square, 1, -1), -np.ones((1, prime), int)]
    return signs[:, : len(HANDLES)] * (-1) ** np.arange(len(HANDLES))


def matched(
    simulate: Callable[[np.ndarray, Sequence[int]], Sequence[np.ndarray]],
    observed: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """The most probable values of the handles, given the `observed` figures.

    `simulate(values, seeds)` gives the figures of one run for each seed.
    """
    # All handles move in every probe, so that each run tells about each slope.
    spread, patterns = np.array([handle.spread for handle in HANDLES]), _patterns()
    probes = np.array([simulate(start + _PROBE * pattern, [0])[0] for pattern in patterns])
    moved, squares, free, seed = np.zeros(len(HANDLES)), np.zeros(observed.size), 0, 1
    for count, gain in _ROUNDS:
        runs = np.array(simulate(start + spread * moved, range(seed, seed + count)))
        with np.errstate(invalid="ignore"):
            squares += count * runs.var(axis=0)
        free, seed = free + count - 1, seed + count
        shown = np.isfinite([observed, squares, *probes]).all(axis=0)
        chance, slack = np.array(list(FIGURES.values()))[shown].T
        # One run strays from the mean of many as far as the record would if the model were right.
        variance = squares[shown] / free
        noise = np.sqrt(chance**2 * variance + slack**2)
        slopes = probes[:, shown].T @ patterns / (len(patterns) * _PROBE)
        # A slope that chance could have made is no reason to move a handle.
        doubt = variance[:, None] / (len(patterns) * _PROBE**2)
        slopes *= np.maximum(1 - doubt / (slopes * slopes + 1e-12), 0) * spread / noise[:, None]
        missed = (observed[shown] - runs[:, shown].mean(axis=0)) / noise
        best = _best(slopes, missed + slopes @ moved, moved)
        moved += gain * (best.clip(-_FARTHEST / spread, _FARTHEST / spread) - moved)
    return start + spread * moved


def _best(slopes: np.ndarray, wanted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Ridge regression that gives up on a figure out of reach, lest it spoil all the others."""
    for _ in range(_REWEIGHTINGS):
        weighted = slopes.T / (1 + ((wanted - slopes @ values) / _OUT_OF_REACH) ** 2)
        values = np.linalg.solve(weighted @ slopes + np.eye(values.size), weighted @ wanted)
    return values
