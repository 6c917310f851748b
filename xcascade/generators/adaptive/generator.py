"""A cascade whose splits are regressed on volume, neighbours and temperature.

A day is split straight down to the record's step, in whole units of the record's resolution.
kernels/splits/adaptive_draws.py makes the splits, and docs/adaptive.md describes the method.

The fit goes over the record three times, and adds up whole numbers only:

1. The resolutions of the gauge, and the temperatures of its wet days.
2. The sums of the regressions, which regressions.py solves.
3. The distribution of the observed shares around what the regressions expect.

calibration.py then corrects what the whole cascade still misses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xcascade.generators.adaptive import calibration
from xcascade.generators.adaptive.calibration import CalibrationDays, Handles, KeptDays
from xcascade.generators.adaptive.regressions import (
    STORED,
    Products,
    estimate_distributions,
    round_roots,
    usual_slopes,
)
from xcascade.generators.base import Arrays, Field, ObservedChunk, Options, Pass, Stats
from xcascade.generators.cascade import Cascade, Stage, Workspace
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import MISSING, PER_MM
from xcascade.kernels.driver import ADAPTIVE, MERGE, Recipe
from xcascade.kernels.splits.adaptive_draws import (
    PLACE_WIDTH,
    SHARE_WIDTH,
    AdaptiveTables,
    describe_days,
    merge,
    split,
)
from xcascade.kernels.splits.adaptive_fit import (
    ObservedDays,
    SplitSums,
    add_observed_splits,
    fits_resolution,
)
from xcascade.kernels.splits.adaptive_terms import (
    KNOT_SHARES,
    KNOTS,
    PLACE_TERMS,
    SHARE_TERMS,
    SHARES,
    SIZES,
    TIP_EDGES,
    VOLUME_EDGES,
    SplitLevel,
    temperature_terms,
)
from xcascade.kernels.vector.operations import OUTCOMES, aligned_zeros, lower_edges

# The limits in this file are rules of thumb, set by hand; no benchmark rebuilds them.
_ADVISED_WET_DAYS = 300
_FEWEST_TEMPERATURES = 30  # wet days with one, for a set to depend on it
_LEAST_SPREAD = 4  # K. A slope over a narrower spread of temperatures would be mostly noise.
_PER_KELVIN = 100  # temperatures are summed as whole hundredths
_LARGEST_GAP = 0.1  # the share of a day that may be missing for its other boxes to count

# Up to two resolutions are looked for. The last of three stands for days that show neither.
_RESOLUTIONS = 3
_FINEST, _COARSEST = 0.001, 1.1  # mm
_CANDIDATES = round(_COARSEST / _FINEST)
# Fewer wet steps in a day are multiples of their smallest by chance too often.
_TELLING_STEPS = 4
_LEAST_SHARE = 0.1  # of the days, for a resolution to count
# Tips of 0.254 mm are often written as 0.25, 0.51 and so on, and some gauges are corrected. So a
# step may miss a multiple by 4 %, but by a fifth of a tip at most.
_TOLERANCE, _WIDEST_TOLERANCE = 0.04, 0.2

_NO_SUMS = np.zeros((0,) * 5, np.int64)


@dataclass(frozen=True, kw_only=True)
class Adaptive(Options):
    """Options of the ``"adaptive"`` generator.

    Args:
        wet_threshold: A day under this many mm is dry to its neighbours, and its rain falls in one
            step.
        use_temperature: False ignores a temperature that is given to the fit.
    """


def plan_levels(step: int) -> list[SplitLevel]:
    """The levels from a day to `step` minutes: thirds, halves, thirds and fifths, as needed."""
    factors, steps = [], 1440 // step
    for factor in (3, 2, 2, 2, 2, 2, 3, 5):
        if steps % factor == 0:
            factors.append(factor)
            steps //= factor
    levels, minutes, cuts, others = [], 1440, 0, len(factors)
    for wettest, parts in enumerate(factors):
        levels.append(SplitLevel(minutes, parts, cuts, wettest, others))
        minutes, cuts, others = minutes // parts, cuts + parts - 1, others + parts - 2
    return levels


def _count_candidates(record: ObservedChunk) -> np.ndarray:
    """Count days by set and by the smallest step that their others are multiples of; 0 for none."""
    wet = record.steps.volume > 0
    days, smallest = record.steps.day[wet], np.full(record.daily.size, np.inf)
    np.minimum.at(smallest, days, record.steps.volume[wet] / PER_MM)
    wet_steps = np.bincount(days, minlength=smallest.size)
    telling = wet_steps >= min(_TELLING_STEPS, record.steps.per_day)
    chosen = np.flatnonzero(telling & (record.set >= 0))
    candidate = np.rint(smallest[chosen] / _FINEST)
    fits = fits_resolution(record.steps, smallest, _TOLERANCE, _WIDEST_TOLERANCE)
    shown = fits[chosen] & (candidate < _CANDIDATES)
    return record.tally(chosen, (np.where(shown, candidate, 0).astype(np.int64), _CANDIDATES))


def _choose_resolutions(candidates: np.ndarray) -> np.ndarray:
    """Each set's resolutions in mm, coarsest first: the commonest of `_count_candidates`."""
    counts, values = candidates.copy(), np.arange(_CANDIDATES)
    least = np.maximum(_LEAST_SHARE * counts.sum(axis=1), 2)
    counts[:, 0] = 0
    found = np.ones((len(counts), _RESOLUTIONS))
    for rank in range(_RESOLUTIONS - 1):
        best = counts.argmax(axis=1)[:, None]
        alike = abs(values - best) <= _TOLERANCE * best
        found[:, rank] = np.where((counts * alike).sum(axis=1) >= least, best[:, 0], 1)
        counts[alike] = 0
    return (np.sort(found)[:, ::-1] * _FINEST).astype(np.float32)


def _rank_days(record: ObservedChunk, resolutions: np.ndarray) -> np.ndarray:
    """For each day, the first of its set's resolutions that it fits, or else the last."""
    ranks = np.full(record.daily.size, _RESOLUTIONS - 1)
    for rank in reversed(range(_RESOLUTIONS - 1)):
        of_days = resolutions[record.set, rank].astype(float)
        ranks[fits_resolution(record.steps, of_days, _TOLERANCE, _WIDEST_TOLERANCE)] = rank
    return ranks


def _summarise_temperatures(known: Stats) -> np.ndarray:
    """The mean, the standard deviation and the warm limit of each set's wet days."""
    count, total, squares = known["degrees"].T
    mean = total / np.maximum(count, 1)
    spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean * mean, 0))
    mean, spread = mean / _PER_KELVIN, np.maximum(spread / _PER_KELVIN, _LEAST_SPREAD)
    spread[count < _FEWEST_TEMPERATURES] = 0
    limit = np.fmax(known["warm_limit"].quantile(), mean)
    return np.stack([mean, spread, limit], axis=-1).astype(np.float32)


class _DrawTables(NamedTuple):
    splits: AdaptiveTables
    resolution: np.ndarray  # (set, rank)
    chances: np.ndarray  # (set, rank), cumulative
    temperatures: np.ndarray  # (set, 3): mean, standard deviation and warm limit


class AdaptiveGenerator(Cascade[Adaptive]):
    """Splits a day straight down to the record's step, in whole units of its resolution."""

    name = "adaptive"
    options_type = Adaptive
    sets_at_once = 128
    enough_wet_days = 2**16

    def __init__(self, options: Adaptive, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        self.levels = plan_levels(record_step)
        self.draws = sum(level.parts - 1 for level in self.levels)

    def passes(self) -> Sequence[Pass]:
        return self._survey, self._sum_products, self._count_outcomes

    def _survey(self, record: ObservedChunk, known: Stats) -> Stats:
        days = record.wet_days[~np.isnan(record.temperature[record.wet_days])]
        degrees = np.rint(record.temperature[days] * _PER_KELVIN).astype(np.int64)
        sums = np.zeros((record.sets, 3), np.int64)
        np.add.at(sums, record.set[days], degrees[:, None] ** np.arange(3))
        return {"candidates": _count_candidates(record), "degrees": sums}

    def _add_splits(self, record: ObservedChunk, known: Stats, sums: SplitSums) -> np.ndarray:
        """Add the observed splits of all levels to `sums`, and return `_rank_days`."""
        steps, size = record.steps, record.daily.size
        resolutions = _choose_resolutions(known["candidates"])
        ranks = _rank_days(record, resolutions)
        amount = np.bincount(steps.day, np.maximum(steps.volume, 0), size) / PER_MM
        gaps = np.bincount(steps.day[steps.volume == MISSING], minlength=size)
        marks = _summarise_temperatures(known)
        days = ObservedDays(
            amount.astype(np.float32),
            resolutions[record.set, ranks],
            *temperature_terms(record.temperature, np.maximum(record.set, 0), marks),
            np.where(gaps <= _LARGEST_GAP * steps.per_day, record.set, np.int32(-1)),
            record.key,
        )
        for level in reversed(self.levels):
            add_observed_splits(*record.split(level.minutes, level.parts), days, level, sums)
        return ranks

    def _sum_products(self, record: ObservedChunk, known: Stats) -> Stats:
        place = Products.zeros(record.sets, self.levels, PLACE_TERMS)
        share = Products.zeros(record.sets, self.levels, SHARE_TERMS)
        sums = SplitSums(place.sums, share.sums, _NO_SUMS, _NO_SUMS.astype(float))
        ranks = self._add_splits(record, known, sums)
        usual = usual_slopes(self.levels, _summarise_temperatures(known), self.predictor)
        # A day with little rain fits a coarse resolution by chance.
        days = record.wet_days[record.daily[record.wet_days] >= PER_MM]
        return {
            "place": place,
            "share": replace(share, usual_slopes=usual),
            "resolved": record.tally(days, (ranks[days], _RESOLUTIONS)),
            "days": KeptDays.of(record, known["wet_days"]),
        }

    def _count_outcomes(self, record: ObservedChunk, known: Stats) -> Stats:
        outcomes = np.zeros((record.sets, self.draws, SIZES, KNOTS, OUTCOMES + 1), np.int64)
        coefficients = known["share"].coefficients / STORED
        self._add_splits(record, known, SplitSums(_NO_SUMS, _NO_SUMS, outcomes, coefficients))
        return {"outcomes": outcomes}

    def estimate(self, stats: Stats) -> Arrays:
        # A set without any day of 1 mm takes its coarsest resolution.
        resolved = stats["resolved"] + np.eye(_RESOLUTIONS)[0] * 1e-6
        probabilities = estimate_distributions(stats["outcomes"], self.levels)
        arrays = {
            "resolution": _choose_resolutions(stats["candidates"]),
            "resolution_probability": resolved / resolved.sum(axis=1, keepdims=True),
            "wet_day_temperature": _summarise_temperatures(stats),
            "place_coefficient": stats["place"].coefficients,
            "share_coefficient": stats["share"].coefficients,
            "share_weight": round_roots(np.sqrt(probabilities)),
        }
        arrays = {name: arrays[name].astype(field.dtype) for name, field in self.fields().items()}
        handles, work = Handles(self.levels), Workspace()
        for number, rows in enumerate(stats["days"].by_set(len(resolved))):
            fitted = {name: values[number] for name, values in arrays.items()}
            move, values = handles.bind(fitted, stats["share"].means(number)), handles.usual
            if rows.size >= calibration.FEWEST_DAYS:
                years = rows.size / stats["wet_days"][number] * stats["valid_days"][number] / 365.25
                days = CalibrationDays(rows, years, 1440 // self.record_step)
                simulate = partial(self._simulate_figures, fitted, move, work)
                values = calibration.calibrate(simulate, days, handles.usual)
            for name, moved in move(values).items():
                arrays[name][number] = moved
        return arrays

    def _simulate_figures(
        self,
        fitted: Arrays,
        move: Callable[[np.ndarray], Arrays],
        work: Workspace,
        days: CalibrationDays,
        values: np.ndarray,
        seeds: Sequence[int],
    ) -> list[np.ndarray]:
        """The figures of one run for each seed, with one set's handles at these `values`."""
        tables = self.tables({name: array[None] for name, array in (fitted | move(values)).items()})
        figures = []
        for run in map(days.days, seeds):
            steps, _ = self.refine(self.stages(tables, run, self.record_step), run, work)
            figures.append(days.measure(steps))
        return figures

    def doubts(self, params: Arrays) -> list[str]:
        doubts = []
        if (fewest := params["wet_days"].min()) < _ADVISED_WET_DAYS:
            doubts.append(
                f"A set of parameters rests on only {fewest} wet days. With fewer than "
                f"{_ADVISED_WET_DAYS}, the splits of heavy rain are mostly extrapolated. A longer "
                "record, or pooled cells, would help."
            )
        if (np.isfinite(params["warm_limit"]) & (params["wet_day_temperature"][:, 1] == 0)).any():
            doubts.append(
                f"Some cells have a temperature on fewer than {_FEWEST_TEMPERATURES} wet days, so "
                "their parameters do not depend on it."
            )
        return doubts

    def fields(self) -> dict[str, Field]:
        stored = f"in steps of 1/{STORED}"
        return {
            "resolution": Field(("rank",), "float32", "resolution of the record", "mm"),
            "resolution_probability": Field(("rank",), "float32", "share of days that have it"),
            "wet_day_temperature": Field(("mark",), "float32", "temperature of wet days", "degC"),
            "place_coefficient": Field(
                ("cut", "turn", "size_class", "place_term"),
                "int16",
                f"effect on the chance that the wettest part lies after the cut, {stored}",
            ),
            "share_coefficient": Field(
                ("draw", "turn", "size_class", "share_term"),
                "int16",
                f"effect on the expected share, {stored}",
            ),
            "share_weight": Field(
                ("draw", "size_class", "expected_share", "share"),
                "uint8",
                "square root of the share's relative probability",
            ),
        }

    def labels(self) -> dict[str, Any]:
        def numbered(text: str, fewer: int) -> list[str]:
            return [
                f"{level.minutes} min, {text} {number + 1}"
                for level in self.levels
                for number in range(level.parts - fewer)
            ]

        return {
            "rank": np.arange(_RESOLUTIONS, dtype=np.int32),
            "mark": ["mean", "standard deviation", "warm limit"],
            "cut": numbered("cut", 1),
            "draw": [f"{level.minutes} min, wettest" for level in self.levels]
            + numbered("other", 2),
            "turn": ["before the neighbours", "after the neighbours"],
            "size_class": [f"tips up to {int(edge)}" for edge in TIP_EDGES]
            + [f"up to {edge} mm" for edge in VOLUME_EDGES]
            + [f"above {VOLUME_EDGES[-1]} mm"],
            "place_term": list(PLACE_TERMS),
            "share_term": list(SHARE_TERMS),
            "expected_share": KNOT_SHARES,
            "share": SHARES,
        }

    def steps(self) -> Sequence[int]:
        return [step for step in range(self.record_step, 1440, self.record_step) if not 1440 % step]

    def halo(self, step: int) -> int:
        # Two days for the first level, and less than two for all the others together.
        return 4

    def tables(self, params: Arrays) -> _DrawTables:
        def pad(name: str, width: int) -> np.ndarray:
            stored = params[name].swapaxes(0, 1)
            padded = aligned_zeros((*stored.shape[:-1], width), np.float32)
            padded[..., : stored.shape[-1]] = stored / np.float32(STORED)
            return padded.reshape(self.draws, -1)

        place = pad("place_coefficient", PLACE_WIDTH)
        share = pad("share_coefficient", SHARE_WIDTH)
        roots = np.ascontiguousarray(params["share_weight"].swapaxes(0, 1), np.float32)
        # A row without any weight, which only damage can make, is uniform.
        edges = lower_edges(roots * roots + ~roots.any(axis=-1, keepdims=True))
        return _DrawTables(
            AdaptiveTables(place, share, edges.reshape(self.draws, -1)),
            np.maximum(params["resolution"], np.float32(_FINEST)),
            params["resolution_probability"].cumsum(axis=1),
            np.ascontiguousarray(params["wet_day_temperature"]),
        )

    def stages(self, tables: _DrawTables, days: Days, step: int) -> Sequence[Stage]:
        terms = describe_days(days, tables.resolution, tables.chances, tables.temperatures)

        def split_level(level: SplitLevel, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            return split(boxes, noise, terms, tables.splits, level, out)

        arrays = (*tables.splits, tables.resolution, tables.chances, tables.temperatures)
        stages = [
            Stage(
                partial(split_level, level),
                per_day=1440 // level.minutes * level.parts,
                # An odd box looks at its neighbours' splits, and they have looked at theirs.
                reach=2,
                alternating=True,
                skips_signed=True,
                recipe=Recipe(ADAPTIVE, (*level, self.draws), arrays),
            )
            for level in self.levels
            if step % level.minutes
        ]
        if (group := stages[-1].per_day * step // 1440) > 1:

            def sum_up(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
                return merge(boxes, group, out)

            stages.append(
                Stage(sum_up, 1440 // step, 0, random=False, recipe=Recipe(MERGE, (group,)))
            )
        return stages
