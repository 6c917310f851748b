"""A cascade whose splits are regressed on volume, neighbours and temperature.

docs/adaptive.md describes the method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xcascade.generators.adaptive import calibration
from xcascade.generators.adaptive import observed_draws as resolution
from xcascade.generators.adaptive import regressions as warmth_trend
from xcascade.generators.adaptive.calibration import CalibrationDays, Handles, KeptDays
from xcascade.generators.adaptive.observed_draws import Draws, Step, observed, plan
from xcascade.generators.adaptive.regressions import STORED, Products, distributions, stored_roots
from xcascade.generators.base import Arrays, Field, ObservedChunk, Options, Pass, Stats
from xcascade.generators.cascade import Cascade, Stage, Workspace
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.splits.adaptive_draws import (
    PLACE_WIDTH,
    SHARE_WIDTH,
    AdaptiveTables,
    DayTerms,
    merge,
    split,
    units,
)
from xcascade.kernels.splits.adaptive_terms import (
    KNOT_SHARES,
    KNOTS,
    PLACE,
    PLACE_TERMS,
    SHARE_TERMS,
    SHARES,
    SIZES,
    TIP_EDGES,
    VOLUME_EDGES,
    add_outcomes,
    add_products,
    weather,
)
from xcascade.kernels.vector.operations import OUTCOMES, aligned_zeros, lower_edges

_ADVISED_WET_DAYS = 300
_FEWEST_TEMPERATURES = 30  # wet days with one, for a set to depend on it
# In K. A slope over a narrower spread of temperatures would be mostly noise.
_LEAST_SPREAD = 4
_PER_KELVIN = 100


@dataclass(frozen=True, kw_only=True)
class Adaptive(Options):
    """Options of the ``"adaptive"`` generator.

    Parameters
    ----------
    wet_threshold
        A day under this many mm is dry to its neighbours, and its rain falls in one step.
    use_temperature
        False ignores a temperature that is given to the fit.
    """


class _DrawTables(NamedTuple):
    splits: AdaptiveTables
    resolution: np.ndarray  # (set, rank)
    chances: np.ndarray  # (set, rank), cumulative
    temperatures: np.ndarray  # (set, 3)


class AdaptiveGenerator(Cascade[Adaptive]):
    """Splits a day straight down to the record's step, in whole units of its resolution."""

    name = "adaptive"
    options_type = Adaptive
    sets_at_once = 128
    enough_wet_days = 2**16

    def __init__(self, options: Adaptive, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        self.levels = plan(record_step)
        self.draws = sum(level.parts - 1 for level in self.levels)

    def passes(self) -> Sequence[Pass]:
        return self._survey, self._sum_products, self._count_outcomes

    def _survey(self, record: ObservedChunk, known: Stats) -> Stats:
        days = record.wet_days[~np.isnan(record.temperature[record.wet_days])]
        degrees = np.rint(record.temperature[days] * _PER_KELVIN).astype(np.int64)
        sums = np.zeros((record.sets, 3), np.int64)
        np.add.at(sums, record.set[days], degrees[:, None] ** np.arange(3))
        return {"candidates": resolution.count_candidates(record), "degrees": sums}

    @staticmethod
    def _temperatures(known: Stats) -> np.ndarray:
        """The mean, the standard deviation and the warm limit of each set's wet days."""
        count, total, squares = known["degrees"].T
        mean = total / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean * mean, 0))
        mean, spread = mean / _PER_KELVIN, np.maximum(spread / _PER_KELVIN, _LEAST_SPREAD)
        spread[count < _FEWEST_TEMPERATURES] = 0
        high = np.fmax(known["warm_limit"].quantile(), mean)
        return np.stack([mean, spread, high], axis=-1).astype(np.float32)

    def _observed(
        self, record: ObservedChunk, known: Stats, *, places: bool
    ) -> tuple[np.ndarray, Iterator[Draws]]:
        """Which of its set's resolutions each day has, and the draws."""
        found = resolution.resolutions(known["candidates"])
        which = resolution.of_days(record, found)
        terms = weather(record.temperature, np.maximum(record.set, 0), self._temperatures(known))
        return which, observed(record, self.levels, found[record.set, which], terms, places=places)

    def _sum_products(self, record: ObservedChunk, known: Stats) -> Stats:
        place = Products.zeros(record.sets, self.levels, PLACE_TERMS)
        share = Products.zeros(record.sets, self.levels, SHARE_TERMS)
        usual = warmth_trend.usual_slopes(self.levels, self._temperatures(known), self.predictor)
        share = replace(share, usual_slopes=usual)
        which, draws = self._observed(record, known, places=True)
        for seen in draws:
            sums = (place if seen.kind == PLACE else share).sums
            add_products(seen.terms, seen.value, self._rows(seen), sums.reshape(-1, sums.shape[-1]))
        # A day with little rain fits a coarse resolution by chance.
        days = record.wet_days[record.daily[record.wet_days] >= PER_MM]
        tally = record.tally(days, (which[days], resolution.RESOLUTIONS))
        kept = KeptDays.of(record, known["wet_days"])
        return {"place": place, "share": share, "resolved": tally, "days": kept}

    def _rows(self, seen: Draws) -> np.ndarray:
        return ((seen.set * self.draws + seen.number) * 2 + seen.second) * SIZES + seen.size

    def _count_outcomes(self, record: ObservedChunk, known: Stats) -> Stats:
        sums = np.zeros((record.sets, self.draws, SIZES, KNOTS, OUTCOMES + 1), np.int64)
        weights = known["share"].coefficients.reshape(-1, len(SHARE_TERMS)) / STORED
        for seen in self._observed(record, known, places=False)[1]:
            rows = (seen.set * self.draws + seen.number) * SIZES + seen.size
            flat = sums.reshape(-1, *sums.shape[-2:])
            add_outcomes(seen.terms, weights, self._rows(seen), seen.value, rows, flat)
        return {"outcomes": sums}

    def estimate(self, stats: Stats) -> Arrays:
        resolved = stats["resolved"] + np.eye(resolution.RESOLUTIONS)[0] * 1e-6
        roots = np.sqrt(distributions(stats["outcomes"], self.levels))
        arrays = {
            "resolution": resolution.resolutions(stats["candidates"]),
            "resolution_probability": resolved / resolved.sum(axis=1, keepdims=True),
            "wet_day_temperature": self._temperatures(stats),
            "place_coefficient": stats["place"].coefficients,
            "share_coefficient": stats["share"].coefficients,
            "share_weight": stored_roots(roots),
        }
        arrays = {name: arrays[name].astype(field.dtype) for name, field in self.fields().items()}
        for which, rows in enumerate(stats["days"].by_set(len(resolved))):
            own = {name: values[which] for name, values in arrays.items()}
            kept = rows.size / max(stats["wet_days"][which], 1)
            years = kept * stats["valid_days"][which] / 365.25
            handles = Handles(self.levels, own, stats["share"].means(which))
            for name, values in handles.at(self._calibrated(own, handles, rows, years)).items():
                arrays[name][which] = values
        return arrays

    def _calibrated(
        self, fitted: Arrays, handles: Handles, rows: np.ndarray, years: float
    ) -> np.ndarray:
        """The values of one set's handles at which its kept days come out as observed."""
        usual = calibration.usual(self.levels)
        if rows.size < calibration.FEWEST_DAYS:
            return usual
        trial, work = CalibrationDays(rows, years, 1440 // self.record_step), Workspace()

        def runs(values: np.ndarray, numbers: Sequence[int]) -> list[np.ndarray]:
            tables = self.tables({k: v[None] for k, v in (fitted | handles.at(values)).items()})
            return [
                trial.simulated(
                    self.refine(self.stages(tables, days, self.record_step), days, work)[0]
                )
                for days in map(trial.days, numbers)
            ]

        return calibration.matched(runs, trial.observed, usual)

    def doubts(self, params: Arrays) -> list[str]:
        doubts = []
        if (fewest := params["wet_days"].min()) < _ADVISED_WET_DAYS:
            doubts.append(
                f"A set of parameters rests on only {fewest} wet days. With fewer than "
                f"{_ADVISED_WET_DAYS}, the splits of heavy rain are mostly extrapolated; a longer "
                "record or pool= would help."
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
            "rank": np.arange(resolution.RESOLUTIONS, dtype=np.int32),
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
        def weights(name: str, width: int) -> np.ndarray:
            stored = params[name].swapaxes(0, 1)
            padded = aligned_zeros((*stored.shape[:-1], width), np.float32)
            padded[..., : stored.shape[-1]] = stored / np.float32(STORED)
            return padded.reshape(self.draws, -1)

        place = weights("place_coefficient", PLACE_WIDTH)
        share = weights("share_coefficient", SHARE_WIDTH)
        roots = np.ascontiguousarray(params["share_weight"].swapaxes(0, 1), np.float32)
        edges = lower_edges(roots * roots + ~roots.any(axis=-1, keepdims=True))
        return _DrawTables(
            AdaptiveTables(place, share, edges.reshape(self.draws, -1, OUTCOMES)),
            np.maximum(params["resolution"], np.float32(resolution.FINEST)),
            params["resolution_probability"].cumsum(axis=1),
            np.ascontiguousarray(params["wet_day_temperature"]),
        )

    def stages(self, tables: _DrawTables, days: Days, step: int) -> Sequence[Stage]:
        sets = days.set.astype(np.int32)
        unit, shift = units(days, tables.resolution, tables.chances)
        warmth, moisture = weather(
            np.ascontiguousarray(days.temperature), sets, tables.temperatures
        )
        known = DayTerms(days.amount, unit, warmth, moisture, sets, shift)

        def draw(level: Step, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            per_day = 1440 // level.minutes
            return split(boxes, noise, known, tables.splits, per_day, *level[1:], level.scale, out)

        # An odd box looks at its neighbours' splits, and they have looked at their neighbours.
        stages = [
            Stage(
                partial(draw, level), 1440 // level.minutes * level.parts, reach=2, alternating=True
            )
            for level in self.levels
            if step % level.minutes
        ]
        if (group := stages[-1].per_day * step // 1440) > 1:
            stages.append(Stage(lambda b, _, out: merge(b, group, out), 1440 // step, 0, False))
        return stages
