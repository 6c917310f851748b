"""A cascade whose splits are regressed on volume, neighbours and temperature.

docs/adaptive.md describes the method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xcascade.generators import resolution
from xcascade.generators.adaptive_fit import (
    STORED,
    Draws,
    Products,
    Step,
    distributions,
    observed,
    plan,
)
from xcascade.generators.base import Arrays, Field, Options, Pass
from xcascade.generators.cascade import Cascade, Stage
from xcascade.generators.record import Record, Stats
from xcascade.kernels.adaptive import (
    KNOTS,
    STARTS,
    Tables,
    Weather,
    add_outcomes,
    add_products,
    merge,
    split,
)
from xcascade.kernels.adaptive_terms import (
    PLACE,
    PLACE_TERMS,
    SHARE_TERMS,
    SIZES,
    TIP_EDGES,
    VOLUME_EDGES,
)
from xcascade.kernels.boxes import Boxes, Days
from xcascade.kernels.draw import OUTCOMES, lower_edges
from xcascade.kernels.observed import PER_MM

# However far a day lies outside the fitted temperatures, it counts as at most this many K outside.
_FARTHEST = 6.0
_PER_KELVIN = 100
# Counts up to this survive being stored as a float32 volume.
_MOST_UNITS = 2**20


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


class _Tables(NamedTuple):
    splits: Tables
    resolution: np.ndarray  # (set, rank)
    chances: np.ndarray  # (set, rank), cumulative
    temperatures: np.ndarray  # (set, 3)


def weather(temperature: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from xcascade.generators.adaptive_fit import TUNE

    mean, spread, high = marks
    beyond = np.clip(temperature - high, 0, 100)
    relative = beyond / np.float32(_FARTHEST)
    above = np.minimum(temperature, high) + beyond / np.sqrt(1 + relative * relative) - mean
    root = 1 + np.nan_to_num(above - np.float32(0.7) * spread) * np.float32(TUNE["cc"] / 40)
    root = np.maximum(root, np.float32(0.5))
    return above / spread * np.float32(0.7), np.square(root * root)


class AdaptiveGenerator(Cascade[Adaptive]):
    """Splits a day straight down to the record's step, in whole units of its resolution."""

    name = "adaptive"
    options_type = Adaptive

    def __init__(self, options: Adaptive, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        self.levels = plan(record_step)
        self.draws = sum(level.parts - 1 for level in self.levels)

    def passes(self) -> Sequence[Pass]:
        return self._survey, self._sum_products, self._count_outcomes

    def _survey(self, record: Record, known: Stats) -> Stats:
        days = record.wet_days[~np.isnan(record.temperature[record.wet_days])]
        degrees = np.rint(record.temperature[days] * _PER_KELVIN).astype(np.int64)
        sums = np.zeros((record.sets, 3), np.int64)
        np.add.at(sums, record.set[days], degrees[:, None] ** np.arange(3))
        return {"candidates": resolution.count_candidates(record), "degrees": sums}

    @staticmethod
    def _temperatures(known: Stats) -> np.ndarray:
        """The cold end, the mean and the warm end of each set's wet days."""
        count, total, squares = known["degrees"].T
        mean = total / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean * mean, 0))
        mean, spread = mean / _PER_KELVIN, np.maximum(spread / _PER_KELVIN, 2)
        high = np.fmax(known["warm_limit"].quantile(), mean)
        return np.stack([mean, spread, high], axis=-1).astype(np.float32)

    def _observed(
        self, record: Record, known: Stats, *, places: bool
    ) -> tuple[np.ndarray, Iterator[Draws]]:
        """Which of its set's resolutions each day has, and the draws."""
        found = resolution.resolutions(known["candidates"])
        which = resolution.of_days(record, found)
        blind = known["degrees"][record.set, 0] == 0
        warmth, moisture = weather(
            np.where(blind, np.float32(np.nan), record.temperature),
            self._temperatures(known)[record.set].T,
        )
        unit = found[record.set, which]
        return which, observed(record, self.levels, unit, warmth, moisture, places=places)

    def _sum_products(self, record: Record, known: Stats) -> Stats:
        place = Products.zeros(record.sets, self.levels, PLACE_TERMS)
        share = Products.zeros(record.sets, self.levels, SHARE_TERMS)
        which, draws = self._observed(record, known, places=True)
        for seen in draws:
            sums = (place if seen.kind == PLACE else share).sums
            add_products(seen.terms, seen.value, self._rows(seen), sums.reshape(-1, sums.shape[-1]))
        # A day with little rain fits a coarse resolution by chance.
        days = record.wet_days[record.daily[record.wet_days] >= PER_MM]
        tally = record.tally(days, (which[days], resolution.RESOLUTIONS))
        return {"place": place, "share": share, "resolved": tally}

    def _rows(self, seen: Draws) -> np.ndarray:
        return ((seen.set * self.draws + seen.number) * 2 + seen.second) * SIZES + seen.size

    def _count_outcomes(self, record: Record, known: Stats) -> Stats:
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
        return {
            "resolution": resolution.resolutions(stats["candidates"]),
            "resolution_probability": resolved / resolved.sum(axis=1, keepdims=True),
            "temperature_range": self._temperatures(stats),
            "place_coefficient": stats["place"].coefficients,
            "share_coefficient": stats["share"].coefficients,
            "share_weight": np.rint(255 * roots / roots.max(axis=-1, keepdims=True)),
        }

    def fields(self) -> dict[str, Field]:
        stored = f"in steps of 1/{STORED}"
        return {
            "resolution": Field(("rank",), "float32", "resolution of the record", "mm"),
            "resolution_probability": Field(("rank",), "float32", "share of days that have it"),
            "temperature_range": Field(("mark",), "float32", "temperature of wet days", "degC"),
            "place_coefficient": Field(
                ("cut", "turn", "size_class", "place_term"), "int16",
                f"effect on the chance that the wettest part lies after the cut, {stored}",
            ),
            "share_coefficient": Field(
                ("draw", "turn", "size_class", "share_term"), "int16",
                f"effect on the expected share, {stored}",
            ),
            "share_weight": Field(
                ("draw", "size_class", "expected_share", "share"), "uint8",
                "square root of the share's relative probability",
            ),
        }  # fmt: skip

    def labels(self) -> dict[str, Any]:
        def numbered(text: str, fewer: int) -> list[str]:
            return [
                f"{level.minutes} min, {text} {number + 1}"
                for level in self.levels
                for number in range(level.parts - fewer)
            ]

        return {
            "rank": np.arange(resolution.RESOLUTIONS, dtype=np.int32),
            "mark": ["cold end", "mean", "warm end"],
            "cut": numbered("cut", 1),
            "draw": [f"{level.minutes} min, wettest" for level in self.levels]
            + numbered("other", 2),
            "turn": ["before the neighbours", "after the neighbours"],
            "size_class": [f"tips up to {int(edge)}" for edge in TIP_EDGES]
            + [f"up to {edge} mm" for edge in VOLUME_EDGES]
            + [f"above {VOLUME_EDGES[-1]} mm"],
            "place_term": list(PLACE_TERMS),
            "share_term": list(SHARE_TERMS),
            "expected_share": np.linspace(0, 1, KNOTS),
            "share": (STARTS[1:] + STARTS[:-1]) / 2,
        }

    def steps(self) -> Sequence[int]:
        return [step for step in range(self.record_step, 1440, self.record_step) if not 1440 % step]

    def halo(self, step: int) -> int:
        # Two days for the first level, and less than two for all the others together.
        return 4

    def tables(self, params: Arrays) -> _Tables:
        def by_draw(name: str) -> np.ndarray:
            return np.ascontiguousarray(params[name].swapaxes(0, 1), np.float32)

        place, share = (
            by_draw(name).reshape(self.draws, -1) / np.float32(STORED)
            for name in ("place_coefficient", "share_coefficient")
        )
        roots = by_draw("share_weight")
        edges = lower_edges(roots * roots + ~roots.any(axis=-1, keepdims=True))
        return _Tables(
            Tables(place, share, edges.reshape(self.draws, -1, OUTCOMES)),
            np.maximum(params["resolution"], np.float32(resolution.FINEST)),
            params["resolution_probability"].cumsum(axis=1),
            params["temperature_range"],
        )

    def stages(self, tables: _Tables, days: Days, step: int) -> Sequence[Stage]:
        luck = (days.key >> np.uint64(40)).astype(np.float32) / np.float32(2**24)
        which = sum(luck >= chance[days.set] for chance in tables.chances.T[:-1])
        units = np.rint(days.amount / tables.resolution[days.set, which]).clip(1, _MOST_UNITS)
        warmth, moisture = weather(days.temperature, tables.temperatures[days.set].T)
        known = Weather(
            days.amount, days.amount / units, warmth, moisture,
            days.set.astype(np.int32), ((days.number - days.slot) & 1).astype(np.int32),
        )  # fmt: skip

        def draw(level: Step, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            per_day = 1440 // level.minutes
            return split(boxes, noise, known, tables.splits, per_day, *level[1:], level.scale, out)

        # An odd box looks at its neighbours' splits, and they have looked at their neighbours.
        stages = [
            Stage(partial(draw, level), 1440 // level.minutes * level.parts, reach=2)
            for level in self.levels
            if step % level.minutes
        ]
        if (group := stages[-1].per_day * step // 1440) > 1:
            stages.append(Stage(lambda b, _, out: merge(b, group, out), 1440 // step, 0, False))
        return stages
