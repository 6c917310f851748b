"""The last step of the fit: run the cascade on the record's own days, and correct what it misses.

Each regression is right for one split among observed neighbours. Over all levels their small
faults add up: steady rain gets too rough and showers too smooth. The method of simulated moments
takes that out:

1. `KeptDays` holds the record's wet days, each with some traits of its observed fine rain.
2. `CalibrationDays` sums the traits up into 17 figures, such as the length of spells.
3. `Handles` are 18 numbers, each of which moves many coefficients at once.
4. `calibrate` finds the handles at which simulated rain has the observed figures.

The choice of figures and handles, and the tolerances, were set by hand by the scores of `validate`
at real gauges. `benchmarks/held_out.py` rebuilds the handles' usual values, tests their spreads
with `--settings`, and scores the whole at sites that had no say in either.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.generators.adaptive.regressions import STORED, round_coefficients, round_roots
from xcascade.generators.base import Arrays, ObservedChunk
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.noise import derive_each
from xcascade.kernels.splits import adaptive_fit as trait
from xcascade.kernels.splits.adaptive_fit import PEAK_MINUTES, TRAITS, measure_days
from xcascade.kernels.splits.adaptive_terms import SHARE_TERMS, SIZES, SplitLevel

# A set with more wet days keeps about this many, in runs of calendar days. That bounds the time.
MOST_DAYS, _RUN_DAYS = 16384, 64
# With fewer wet days the record cannot tell, and the handles stay at their usual values.
FEWEST_DAYS = 100
_PEAKS_A_YEAR, _RETURN_PERIOD = 2.4, 2  # as `validate` takes its depths
# Long windows are measured only on days that can reach this share of the smallest observed peak.
_PEAK_FLOOR = 0.7
# A sample keeps so many heavy days for each peak that counts. They are ranked by their amount, with
# a bonus for each K; a day without a temperature counts as one of so many °C.
_HEAVY_DAYS, _PEAK_RISE, _USUAL_DEGREES = 5, 0.05, 12.0
_ROW = np.dtype(
    [
        ("set", np.int32),
        ("cell", np.uint64),
        ("number", np.int64),  # of the day, since 1970
        ("amount", np.float32),
        ("temperature", np.float32),
        ("traits", np.float32, TRAITS),
    ]
)


class Tolerance(NamedTuple):
    """How far a figure may be off before it pulls at the fit. The two add in quadrature."""

    chance: float  # in standard deviations between simulations
    slack: float  # as a relative error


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
    **{f"2-year depth, {minutes} min": Tolerance(0.3, 0.01) for minutes in PEAK_MINUTES},
    "mean peak, step": Tolerance(0.5, 0.01),
    "mean peak, hour": Tolerance(0.5, 0.01),
}


def _measure(steps: Boxes, days: int, per_day: int, floors: np.ndarray | None = None) -> np.ndarray:
    """The traits of so many days, over (trait, day)."""
    widths = np.array([max(round(minutes * per_day / 1440), 1) for minutes in PEAK_MINUTES])
    traits = np.zeros((TRAITS, days), np.float32)
    floors = np.zeros(widths.size, np.float32) if floors is None else floors
    measure_days(steps, per_day, widths, floors, traits)
    return traits


@dataclass(frozen=True)
class KeptDays:
    """Complete wet days of all sets with their observed traits, in any order."""

    parts: tuple[np.ndarray, ...]  # of `_ROW`

    @classmethod
    def of(cls, record: ObservedChunk, wet_days: np.ndarray) -> "KeptDays":
        """Those of one piece of the record, given each set's number of `wet_days` in all."""
        steps, span = record.steps, record.daily.size // record.ids.size
        # The days of the halo are measured too, as the rain before a kept day.
        days = np.flatnonzero(record.daily > 0)
        cell, number = np.divmod(days, span)
        ids, number = record.ids[cell], number + record.first_day
        sets = record.set.reshape(-1, span).max(axis=1)[cell]
        uniform = (derive_each(ids, number // _RUN_DAYS) >> np.uint64(32)) / 2**32
        kept = uniform * wet_days[sets] < MOST_DAYS
        days, rows = days[kept], np.empty(kept.sum(), _ROW)
        rows["set"], rows["cell"], rows["number"] = record.set[days], ids[kept], number[kept]
        rows["amount"], rows["temperature"] = record.daily[days] / PER_MM, record.temperature[days]
        row_of_day = np.full(record.daily.size, -1, np.int32)
        row_of_day[days] = np.arange(days.size)
        row = row_of_day.take(steps.day)
        place, chosen = steps.day * np.int32(steps.per_day) + steps.box, row >= 0
        volume = (steps.volume[chosen] / PER_MM).astype(np.float32)
        wet = Boxes(place[chosen], volume, row[chosen].view(np.uint32))
        rows["traits"] = _measure(wet, days.size, steps.per_day).T
        return cls((rows[rows["set"] >= 0],))

    def __add__(self, other: "KeptDays") -> "KeptDays":
        return KeptDays(self.parts + other.parts)

    def by_set(self, sets: int) -> list[np.ndarray]:
        """Each set's rows, in an order that does not depend on the chunks."""
        rows = np.concatenate(self.parts)
        order = np.lexsort([rows[name] for name in ("number", "cell", "set")])
        if not (np.diff(rows["number"][order]) | np.diff(rows["set"][order])).all():
            # Pooled cells may share their id, and then their days are told apart by their values.
            keys = [rows[name] for name in ("temperature", "amount", "number", "cell", "set")]
            order = np.lexsort([*rows["traits"].T, *keys])
        rows = rows.take(order)
        return np.split(rows, np.searchsorted(rows["set"], np.arange(1, sets)))


class CalibrationDays:
    """The kept days of one set, which stand for `years` of record, as input and as yardstick.

    Attributes:
        observed: The logarithms of the record's `FIGURES`.
    """

    def __init__(
        self, rows: np.ndarray, years: float, per_day: int, counts: np.ndarray | None = None
    ) -> None:
        """In a sample, `counts` says how many days each one stands for."""
        self._rows, self._years, self._per_day = rows, years, per_day
        self._counts = np.ones(rows.size, np.float32) if counts is None else counts
        cells, numbers = rows["cell"].copy(), rows["number"].copy()
        self._follows = (np.diff(numbers) == 1) & (cells[1:] == cells[:-1])
        # One dry day stands for any gap between two wet spells.
        slots = np.r_[0, np.cumsum(2 - self._follows)].astype(np.int32)
        zeros = np.zeros(rows.size, np.int32)
        keys = derive_each(cells, np.arange(rows.size, dtype=np.int64))
        amount, degrees = rows["amount"].copy(), rows["temperature"].copy()
        self._days = Days(slots, zeros, numbers, amount, degrees, zeros, keys)
        self._weights = _depth_weights(min(max(years, _RETURN_PERIOD), self._counts.sum() / 10))
        traits = np.ascontiguousarray(rows["traits"].T)
        peaks = self._largest_peaks(traits)
        self._floors = np.float32(_PEAK_FLOOR) * peaks[:, -1]
        self.observed = self._figures(traits, peaks)

    def __len__(self) -> int:
        return self._rows.size

    def thin(self, every: int) -> "CalibrationDays":
        """A stratified sample: the days likely to hold a peak, and one in `every` wet spells."""
        degrees = np.nan_to_num(self._days.temperature, nan=_USUAL_DEGREES)
        scores = self._days.amount * np.exp(_PEAK_RISE * degrees)
        heavy = scores >= np.sort(scores)[-_HEAVY_DAYS * self._weights.size :][0]
        chosen = heavy | (np.r_[0, np.cumsum(~self._follows)] % every == 0)
        counts = np.where(heavy, 1, every).astype(np.float32)
        return CalibrationDays(self._rows[chosen], self._years, self._per_day, counts[chosen])

    def days(self, run: int) -> Days:
        """The days with the random numbers of one run."""
        keys = self._days.key
        return self._days._replace(key=derive_each(keys, np.full(keys.size, run, np.int64)))

    def measure(self, steps: Boxes) -> np.ndarray:
        """The logarithms of the `FIGURES` of one run's wet steps."""
        traits = _measure(steps, len(self), self._per_day, self._floors)
        peaks = self._largest_peaks(traits)
        if (peaks[3:, -1] < self._floors[3:]).any():  # The floors have hidden peaks that count.
            traits = _measure(steps, len(self), self._per_day)
            peaks = self._largest_peaks(traits)
        return self._figures(traits, peaks)

    def _largest_peaks(self, traits: np.ndarray) -> np.ndarray:
        """Over (duration, rank). A storm across midnight counts once."""
        peaks = traits[trait.PEAKS :]
        beaten = np.zeros(peaks.shape, bool)
        rising = peaks[:, 1:] > peaks[:, :-1]
        beaten[:, :-1] = rising & self._follows
        beaten[:, 1:] |= ~rising & self._follows
        return np.sort(peaks * ~beaten)[:, : -self._weights.size - 1 : -1]

    def _figures(self, traits: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """The logarithms of `FIGURES`; not finite where the rain shows none."""
        total = np.einsum("td,d->t", traits, self._counts).astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = [
                *total[[trait.WET_STEPS, trait.WET_SPELLS, trait.WET_HOURS]],
                total[trait.LIGHT_STEPS] / total[trait.LIGHT_SPELLS],
                total[trait.LIGHT_SPELLS],
                total[trait.LIGHT_AMOUNT] / total[trait.LIGHT_STEPS],
                *total[[trait.MODERATE_STEPS, trait.MODERATE_SPELLS]],
                *total[[trait.NEXT_STEP, trait.NEXT_HOUR]] / total[trait.SQUARES],
                *(peaks * self._weights).sum(axis=1),
                *total[[trait.PEAKS, trait.PEAKS + PEAK_MINUTES.index(60)]],
            ]
            return np.log(figures)


def _depth_weights(years: float) -> np.ndarray:
    """The weights of the largest peaks in the 2-year depth.

    That depth lies on the least-squares line h = u + w ln T through L = 2.4 M peaks of M years,
    where rank k has T = (L + 0.2) / (k - 0.4) M / L (DWA-A 531). So it is linear in the peaks.
    """
    count = max(int(_PEAKS_A_YEAR * years), 2)
    logs = np.log((count + 0.2) / (np.arange(count) + 0.6) * years / count)
    centred = logs - logs.mean()
    return 1 / count + (np.log(_RETURN_PERIOD) - logs.mean()) * centred / (centred * centred).sum()


class Handle(NamedTuple):
    """One way to move the coefficients. Its values count in the steps of `_STEPS`."""

    kind: str
    boxes: tuple[str, ...]  # the levels that it acts on; see `_name_level`
    sizes: tuple[float, ...]  # how much it acts on drizzle, light, moderate and heavy rain
    usual: float  # the mean over the eight sites of `benchmarks/held_out.py`, which prints it
    spread: float  # how far a record is expected to lie from that; set by hand


_DAY, _LONG, _SHORT, _LAST = ("day",), ("long",), ("short",), ("last",)
_UPPER, _LOWER = _DAY + _LONG, _SHORT + _LAST
_LONG_MINUTES = 120  # the shortest of the long boxes
_DRIZZLE, _LIGHT, _MODERATE, _HEAVY = map(tuple, np.eye(4))
_ALL = (1, 1, 1, 1)
_SIZE_CLASSES = (4, 5.5, 7.5, 10)  # in which drizzle, light, moderate and heavy rain are pure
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
# What a handle's value of 1 does. These only set the unit of the values above.
_STEPS = {
    "share": 0.04,  # added to the wettest part's expected share
    "place": 0.25,  # by this fraction the neighbours pull the wettest part more strongly
    "neighbours": 0.2,  # and act more strongly on its share
    "all in one": 0.15,  # the root of the odds that it takes all the rain grows by this fraction
}
_NEIGHBOUR_TERMS = [
    SHARE_TERMS.index(term)
    for term in ("share", "far", "near edge", "far edge", "root of far edge", "rise", "roughness")
]


def _name_level(level: SplitLevel, levels: Sequence[SplitLevel]) -> str:
    if level == levels[-1]:
        return "last"
    return "day" if level == levels[0] else "long" if level.minutes >= _LONG_MINUTES else "short"


class Handles:
    """The parameters of a set as a function of the handles' values."""

    def __init__(self, levels: Sequence[SplitLevel]) -> None:
        # How much each handle acts on each (kind, draw, size class).
        draws = sum(level.parts - 1 for level in levels)
        self._effects = np.zeros((len(_STEPS), draws, SIZES, len(HANDLES)))
        for number, (kind, boxes, sizes, *_) in enumerate(HANDLES):
            effects = self._effects[list(_STEPS).index(kind)]
            by_size = _STEPS[kind] * np.interp(np.arange(SIZES), _SIZE_CLASSES, sizes)
            for level in levels:
                if _name_level(level, levels) in boxes:
                    cuts = slice(level.cuts, level.cuts + level.parts - 1)
                    effects[cuts if kind == "place" else level.wettest, :, number] = by_size
        # The values before the record is asked. Splits into hours need no smoothing.
        has_short = levels[-1].minutes < _LONG_MINUTES
        self.usual = np.array(
            [handle.usual if has_short or handle.boxes[0] in _UPPER else 0 for handle in HANDLES]
        )

    def bind(self, fitted: Arrays, means: np.ndarray) -> Callable[[np.ndarray], Arrays]:
        """A function from the handles' values to the parameters that they move, as stored.

        Args:
            fitted: One set's parameters from the regressions, without an axis of sets.
            means: Of the terms of the share, shaped like its coefficients.
        """
        place, share, roots = (
            fitted[name].astype(np.float32)
            for name in ("place_coefficient", "share_coefficient", "share_weight")
        )
        pull = place * (np.arange(place.shape[-1]) > 0)
        slopes = share * np.isin(np.arange(share.shape[-1]), _NEIGHBOUR_TERMS)
        # The slopes turn around the terms' means, so that the mean share stays.
        slopes[..., 0] = -(slopes * means).sum(axis=-1)

        def move(values: np.ndarray) -> Arrays:
            effects = np.einsum("kdsh,h->kds", self._effects, values).astype(np.float32)
            by = dict(zip(_STEPS, effects, strict=True))
            moved_share = share + by["neighbours"][:, None, :, None] * slopes
            moved_share[..., 0] += by["share"][:, None] * STORED
            moved_roots = roots.copy()
            moved_roots[..., -1] *= 1 + by["all in one"][..., None]
            moved_place = place + by["place"][:, None, :, None] * pull
            return {
                "place_coefficient": round_coefficients(moved_place),
                "share_coefficient": round_coefficients(moved_share),
                "share_weight": round_roots(moved_roots),
            }

        return move


# These three trade time against chance. `benchmarks/calibration.py` measures what they leave.
_PROBE = 0.8  # how far a probe moves each handle
_PROBE_DAYS = 400  # with the heavy days, about so many others suffice for the slopes
# The runs of each round, and how much of its step is taken: later ones average out chance.
_ROUNDS = (2, 1.0), (3, 0.85), (3, 0.55), (4, 0.4)
_OUT_OF_REACH = 4.0  # tolerances at which a figure has lost half of its weight
_REWEIGHTINGS = 6
_FARTHEST = 2.0  # that a handle may lie from its usual value

# Gives the figures of one run for each seed, from some days and the values of the handles.
Simulate = Callable[[CalibrationDays, np.ndarray, Sequence[int]], Sequence[np.ndarray]]


def calibrate(simulate: Simulate, days: CalibrationDays, usual: np.ndarray) -> np.ndarray:
    """The most probable values of the handles, given the observed figures of `days`.

    They minimise sum(((simulated - observed) / tolerance)²) + sum(((value - usual) / spread)²).
    The search takes damped Gauss-Newton steps, with slopes that are estimated once.
    """
    spread = np.array([handle.spread for handle in HANDLES])
    # All handles move in every probe, so that each run tells about each slope.
    signs, probe_days = _probe_signs(), days.thin(max(round(len(days) / _PROBE_DAYS), 1))
    probes = np.array([simulate(probe_days, usual + _PROBE * row, [0])[0] for row in signs])
    moved = np.zeros(len(HANDLES))  # from the usual values, in spreads
    squares, degrees_of_freedom, seed = np.zeros(len(FIGURES)), 0, 1
    for count, gain in _ROUNDS:
        runs = np.array(simulate(days, usual + spread * moved, range(seed, seed + count)))
        with np.errstate(invalid="ignore"):
            squares += count * runs.var(axis=0)
        degrees_of_freedom, seed = degrees_of_freedom + count - 1, seed + count
        shown = np.isfinite([days.observed, squares, *probes]).all(axis=0)
        chance, slack = np.array(list(FIGURES.values()))[shown].T
        # One run strays from the mean of many as far as the record would if the model were right.
        variance = squares[shown] / degrees_of_freedom
        tolerance = np.sqrt(chance**2 * variance + slack**2)
        slopes = probes[:, shown].T @ signs / (len(signs) * _PROBE)
        # A slope that chance could have made is no reason to move a handle.
        slope_variance = variance[:, None] / (len(signs) * _PROBE**2)
        slopes *= np.maximum(1 - slope_variance / (slopes * slopes + 1e-12), 0)
        slopes *= spread / tolerance[:, None]
        missed = (days.observed[shown] - runs[:, shown].mean(axis=0)) / tolerance
        best = _solve_robust_ridge(slopes, missed + slopes @ moved, moved)
        moved += gain * (best.clip(-_FARTHEST / spread, _FARTHEST / spread) - moved)
    return usual + spread * moved


def _probe_signs(prime: int = 19) -> np.ndarray:
    """Signs over (run, handle) with orthogonal columns: a Plackett-Burman design of 20 runs."""
    numbers = np.arange(prime)
    is_square = np.isin((numbers[:, None] + numbers) % prime, numbers**2 % prime)
    signs = np.r_[np.where(is_square, 1, -1), -np.ones((1, prime), int)]
    return signs[:, : len(HANDLES)] * (-1) ** np.arange(len(HANDLES))


def _solve_robust_ridge(slopes: np.ndarray, wanted: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Ridge regression that gives up on a figure out of reach, lest it spoil all the others.

    It is iteratively reweighted least squares, with the Cauchy weight 1 / (1 + (residual / 4)²).
    """
    values = start
    for _ in range(_REWEIGHTINGS):
        weighted = slopes.T / (1 + ((wanted - slopes @ values) / _OUT_OF_REACH) ** 2)
        values = np.linalg.solve(weighted @ slopes + np.eye(values.size), weighted @ wanted)
    return values
