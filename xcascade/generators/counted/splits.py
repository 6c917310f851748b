"""The parts of the counted cascades: how each is counted in a record, stored and drawn.

- `Halvings` give a box's rain to its second half (0/1), to its first (1/0), or share it as x and
  1 - x (Olsson 1998). The probabilities and the histogram of x depend on the box's position among
  wet neighbours, on whether its volume is above the mean, and on the day's temperature class.
- `Thirds` give equal shares to one, two or three thirds of a box (Müller and Haberlandt 2018).

Each probability is a relative frequency in the record.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xcascade.generators.base import Arrays, Field, LargestValues, ObservedChunk, Stats
from xcascade.generators.cascade import Stage
from xcascade.generators.counted.counted_cascade import (
    FEWEST_SPLITS,
    POSITIONS,
    CascadePart,
    ClassOptions,
    TemperatureClasses,
    relative_frequencies,
)
from xcascade.kernels.boxes.lists import Boxes, Days, centre_in_day
from xcascade.kernels.boxes.observed import MISSING, PER_MM, Level, coarsen, positions
from xcascade.kernels.driver import CENTRE, HALVES, THIRDS, Recipe
from xcascade.kernels.splits.classes import count_halvings, halve, split_in_three, sum_by_position
from xcascade.kernels.vector.operations import OUTCOMES, lower_edges, outcome_widths

BOXES = (480, 240, 120, 60, 30, 15)  # minutes of the boxes that are halved
SHORT_DAY = 1280  # minutes: eight halvings lead to 5
_STARTING, _ENDING = 1, 2


class HalvingTables(NamedTuple):
    thresholds: np.ndarray  # (level, set and class, position)
    edges: list[np.ndarray]  # for each scale, rows of (set, class, position, volume class)
    slopes: list[np.ndarray]
    starts: np.ndarray


class Halvings(CascadePart):
    """The halvings of those `boxes`, given in minutes, that are longer than the record's `step`."""

    positions: ClassVar[tuple[str, ...]] = POSITIONS
    day_length: ClassVar[int] = 1440
    draw = staticmethod(halve)

    def __init__(
        self,
        options: ClassOptions,
        classes: TemperatureClasses,
        boxes: Sequence[float],
        step: int,
        *,
        mirrored: bool,
    ) -> None:
        self.classes, self.step, self.mirrored, self.bins = classes, step, mirrored, options.bins
        self.boxes = [minutes for minutes in boxes if minutes > step]
        # A halving that the record's steps cannot show is estimated from the finest that they can.
        self.seen_as = [int(m) if m % (2 * step) == 0 else 2 * step for m in self.boxes]
        self.seen = sorted(set(self.seen_as), reverse=True)
        self.scale_of = {
            minutes: {"S0": level, "S1": int(minutes <= 60), "S2": 0}[options.scales]
            for level, minutes in enumerate(self.seen)
        }
        self.scales = max(self.scale_of.values()) + 1

    def locate(self, boxes: Level, parts: np.ndarray) -> np.ndarray:
        """The position of each observed box; -1 if it does not count."""
        return positions(boxes)

    def _observed(self, record: ObservedChunk) -> Iterator[tuple[int, Level, np.ndarray]]:
        """Each level in `seen`, finest first, with its boxes and their halves."""
        for level, minutes in reversed(list(enumerate(self.seen))):
            yield level, *record.split(minutes, 2)

    def sum_volumes(self, record: ObservedChunk) -> Stats:
        # Negative in the halo, like the set.
        table = record.set * np.int32(self.classes.size) + self.classes.of(record.temperature)
        shape = (2, len(self.seen), record.sets * self.classes.size, len(self.positions))
        volumes, counts = np.zeros(shape, np.int64)
        for level, boxes, parts in self._observed(record):
            sum_by_position(boxes, self.locate(boxes, parts), table, volumes[level], counts[level])
        return {"volumes": volumes, "boxes": counts}

    def _mean_volumes(self, stats: Stats) -> np.ndarray:
        """By (level, set, class, position).

        A thin class takes the mean for all temperatures, a position that never occurs the level's.
        """
        volumes, boxes = (
            self.classes.with_total(stats[name].reshape(-1, self.classes.size, len(self.positions)))
            for name in ("volumes", "boxes")
        )
        overall = volumes.sum(-1, keepdims=True) / np.maximum(boxes.sum(-1, keepdims=True), 1)
        means = np.where(boxes > 0, volumes / np.maximum(boxes, 1), overall)
        means = np.where(boxes >= FEWEST_SPLITS, means, means[:, -1:])
        return means.reshape(len(self.seen), -1, *means.shape[1:])

    def count_splits(self, record: ObservedChunk, known: Stats) -> Stats:
        classes, means = self.classes.of(record.temperature), self._mean_volumes(known)
        shape = (self.scales, record.sets, self.classes.size, len(self.positions), 2, self.bins + 2)
        halvings = np.zeros(shape, np.int64)
        for level, boxes, parts in self._observed(record):
            where, counts = self.locate(boxes, parts), halvings[self.scale_of[self.seen[level]]]
            count_halvings(boxes, parts[0], where, record.set, classes, means[level], counts)
        return {"halvings": halvings}

    def estimate(self, stats: Stats) -> Arrays:
        counts = np.moveaxis(stats["halvings"], 0, 2) / 2
        if self.mirrored:
            counts[..., _STARTING, :, :] += counts[..., _ENDING, :, ::-1]
            counts[..., _ENDING, :, :] = counts[..., _STARTING, :, ::-1]
        bins = counts[..., 1:-1]
        kinds = np.stack([counts[..., 0], counts[..., -1], bins.sum(axis=-1)], axis=-1)
        means = self._mean_volumes(stats)[[self.seen.index(minutes) for minutes in self.seen_as]]
        as_intensity = np.divide(self.boxes, self.seen_as)[:, None]
        return {
            "volume_threshold": np.moveaxis(means, 0, 2) * as_intensity / PER_MM,
            "split_probability": relative_frequencies(kinds, widen=[4, 3, 2]),
            "split_count": kinds,
            "x_probability": relative_frequencies(bins, widen=[4, 3, 2]),
            "x_count": bins,
        }

    def fields(self) -> dict[str, Field]:
        box = ("temperature_class", "scale", "position", "volume_class")
        return {
            "volume_threshold": Field(
                ("temperature_class", "box", "position"),
                "float32",
                "volume above which a box is high",
                "mm",
            ),
            "split_probability": Field((*box, "split"), "float32", "probability of the split"),
            "split_count": Field((*box, "split"), "int64", "splits observed", needed=False),
            "x_probability": Field((*box, "share"), "float32", "histogram of the share x"),
            "x_count": Field((*box, "share"), "float32", "shares observed", needed=False),
        }

    def labels(self) -> dict[str, Any]:
        pairs = list(zip(self.boxes, self.seen_as, strict=True))
        groups = [[m for m, seen in pairs if self.scale_of[seen] == s] for s in range(self.scales)]
        centres = (np.arange(self.bins) + 0.5) / self.bins
        return {
            "box": ("box", self.boxes, {"long_name": "length of the halved box in minutes"}),
            "scale": [f"{group[0]} to {group[-1] / 2:g} min" for group in groups],
            "position": list(self.positions),
            "split": ["0/1", "1/0", "x/(1-x)"],
            "share": ("share", centres, {"long_name": "the first half's share x", "units": "1"}),
        }

    def attrs(self) -> dict[str, Any]:
        # Ebers et al. (Table 4) count three probabilities a class, and mirroring ties the 0/1 and
        # 1/0 of two volume classes. Müller-Thomy (Table 2) counts the histogram as a fourth.
        classes = 2 * len(self.positions)
        probabilities = 3 * classes - (4 if self.mirrored else 0)
        return {
            "parameter_count": self.scales * probabilities,
            "halving_parameters": probabilities + classes - (2 if self.mirrored else 0),
        }

    def tables(self, params: Arrays) -> HalvingTables:
        kinds = params["split_probability"].astype(np.float64)
        shared = kinds[..., 2:] * params["x_probability"]
        outcomes = np.concatenate([kinds[..., :1], shared, kinds[..., 1:2]], axis=-1)
        edges = [lower_edges(outcomes[:, :, scale]) for scale in range(self.scales)]
        rise = np.zeros(OUTCOMES)
        rise[1 : self.bins + 1] = 1 / self.bins
        thresholds = params["volume_threshold"].reshape(-1, len(self.boxes), len(self.positions))
        return HalvingTables(
            thresholds=np.ascontiguousarray(np.moveaxis(thresholds, 1, 0)),
            edges=edges,
            slopes=[
                (rise / np.maximum(outcome_widths(rows), 1)).astype(np.float32) for rows in edges
            ],
            starts=np.clip((np.arange(OUTCOMES) - 1) / self.bins, 0, 1).astype(np.float32),
        )

    def stages(
        self, tables: HalvingTables, days: Days, table: np.ndarray, step: int
    ) -> list[Stage]:
        def make_stage(level: int, minutes: float) -> Stage:
            scale = self.scale_of[self.seen_as[level]]
            arrays = (
                tables.thresholds[level],
                tables.edges[scale],
                tables.starts,
                tables.slopes[scale],
            )
            recipe = Recipe(HALVES, (), (self.classes.limits, *arrays))
            return Stage(
                lambda boxes, noise, out: self.draw(boxes, noise, table, *arrays, out),
                per_day=round(2 * self.day_length / minutes),
                reach=1,
                recipe=recipe if self.draw is halve else None,
            )

        # Steps that no level has are made from the finest boxes, so that all steps agree.
        shortest = step if step in self.boxes else 0
        return [
            make_stage(level, minutes)
            for level, minutes in enumerate(self.boxes)
            if minutes > shortest
        ]


class ShortDayHalvings(Halvings):
    """Halvings of a day of 1280 minutes, which lies in the middle of the real one."""

    day_length = SHORT_DAY

    def _observed(self, record: ObservedChunk) -> Iterator[tuple[int, Level, np.ndarray]]:
        steps, inner = record.level(self.step), SHORT_DAY // self.step
        box = steps.box - np.int32((steps.per_day - inner) // 2)
        # A day that is missing whole is listed by its two ends, so gaps in the margins are kept.
        kept = ((box >= 0) & (box < inner)) | (steps.volume == MISSING)
        boxes = Level(steps.day[kept], box[kept].clip(0, inner - 1), steps.volume[kept], inner)
        for level in reversed(range(len(self.seen))):
            boxes, parts = coarsen(boxes, 2)
            yield level, boxes, parts

    def stages(
        self, tables: HalvingTables, days: Days, table: np.ndarray, step: int
    ) -> list[Stage]:
        inner, margin = SHORT_DAY // step, (1440 - SHORT_DAY) // step // 2

        def onto_clock(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            return centre_in_day(boxes, inner, margin, out)

        halvings, recipe = (
            super().stages(tables, days, table, step),
            Recipe(CENTRE, (inner, margin)),
        )
        return [*halvings, Stage(onto_clock, 1440 // step, reach=0, random=False, recipe=recipe)]


HEAVY_DAY = 0.998  # the quantile of wet days above which a day is high (Ebers et al. 2024)
# The wet thirds of a box, from the latest rain to the earliest.
_THIRDS = np.array([[0, 0, 1], [0, 1, 1], [0, 1, 0], [1, 1, 1], [1, 0, 1], [1, 1, 0], [1, 0, 0]])
_WET_THIRDS = _THIRDS.sum(axis=1)
THIRD_SHARES = (_THIRDS / _WET_THIRDS[:, None]).astype(np.float32)

Tables = tuple[np.ndarray, np.ndarray]  # thresholds by set; rows of (set, class, position, volume)


def wet_parts(parts: np.ndarray) -> np.ndarray:
    """Which of the (part, box) volumes are wet, as a binary number with the first part in front."""
    number = np.zeros(parts.shape[1], np.int8)
    for volumes in parts:
        number = 2 * number + (volumes > 0)
    return number


_PLACEMENT = np.argsort(wet_parts(_THIRDS.T))  # by `wet_parts` less one


class Thirds(CascadePart):
    """A day's wet 8 h boxes: their number is drawn, and they lie anywhere."""

    name: ClassVar[str] = "day"
    minutes: ClassVar[int] = 1440
    positions: ClassVar[tuple[str, ...]] = ("any",)

    def __init__(self, classes: TemperatureClasses) -> None:
        self.classes = classes

    def locate(self, boxes: Level, parts: np.ndarray) -> np.ndarray:
        """The position of each observed box; -1 if it does not count."""
        return -(boxes.volume < 0).view(np.int8)

    def sum_volumes(self, record: ObservedChunk) -> Stats:
        days = record.wet_days
        return {"heavy": LargestValues.of(record, days, record.daily[days], HEAVY_DAY)}

    def _thresholds(self, stats: Stats) -> np.ndarray:
        return stats["heavy"].quantile()

    def count_splits(self, record: ObservedChunk, known: Stats) -> Stats:
        boxes, parts = record.split(self.minutes, 3)
        where = self.locate(boxes, parts)
        counted = (where >= 0) & (record.set[boxes.day] >= 0)
        days = boxes.day[counted]
        counts = record.tally(
            days,
            (self.classes.of(record.temperature[days]), self.classes.size),
            (where[counted], len(self.positions)),
            (boxes.volume[counted] > self._thresholds(known)[record.set[days]], 2),
            (_PLACEMENT[wet_parts(parts)[counted] - 1], len(_THIRDS)),
        )
        return {f"{self.name}_thirds": counts}

    def estimate(self, stats: Stats) -> Arrays:
        counts, probability = self._estimate(self.classes.with_total(stats[f"{self.name}_thirds"]))
        return {
            f"{self.name}_threshold": self._thresholds(stats) / PER_MM,
            f"{self.name}_probability": probability,
            f"{self.name}_count": counts,
        }

    def _estimate(self, placements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = placements[:, :, 0] @ np.eye(3, dtype=np.int64)[_WET_THIRDS - 1]
        return counts, relative_frequencies(counts, widen=[2])

    def _dims(self) -> tuple[str, ...]:
        return "temperature_class", "volume_class", "wet_thirds"

    def fields(self) -> dict[str, Field]:
        name, dims = self.name, self._dims()
        return {
            f"{name}_threshold": Field((), "float32", f"amount above which a {name} is high", "mm"),
            f"{name}_probability": Field(dims, "float32", f"probability of a {name}'s wet thirds"),
            f"{name}_count": Field(dims, "int64", f"{name}s observed", needed=False),
        }

    def labels(self) -> dict[str, Any]:
        return {"wet_thirds": [1, 2, 3]}

    def attrs(self) -> dict[str, Any]:
        return {"first_split_parameters": 2 * 3}

    def _by_placement(self, probability: np.ndarray) -> np.ndarray:
        return probability[..., _WET_THIRDS - 1] / np.bincount(_WET_THIRDS)[_WET_THIRDS]

    def tables(self, params: Arrays) -> Tables:
        placements = self._by_placement(params[f"{self.name}_probability"])
        return params[f"{self.name}_threshold"], lower_edges(placements)

    def stages(self, tables: Tables, days: Days, table: np.ndarray, step: int) -> list[Stage]:
        if step >= self.minutes:
            return []
        thresholds, edges = tables
        by_position, of_days = len(self.positions) > 1, thresholds.take(days.set)

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            return split_in_three(
                boxes, noise, table, of_days, by_position, edges, THIRD_SHARES, out
            )

        arrays = self.classes.limits, thresholds, edges, THIRD_SHARES
        recipe = Recipe(THIRDS, (int(by_position),), arrays)
        return [Stage(split, 3 * 1440 // self.minutes, reach=int(by_position), recipe=recipe)]


class PlacedThirds(Thirds):
    """A day's wet 8 h boxes, placed by whether its neighbours are wet (Müller-Thomy 2020)."""

    positions: ClassVar[tuple[str, ...]] = POSITIONS

    def locate(self, boxes: Level, parts: np.ndarray) -> np.ndarray:
        return positions(boxes)

    def _estimate(self, placements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A record has about ten high days. Kept apart, single ones would decide their position.
        total, used = placements[:, -1], placements.copy()
        enough = total.sum(axis=-1, keepdims=True) >= FEWEST_SPLITS
        used[:, -1] = np.where(enough, total, total.sum(axis=1, keepdims=True))
        return placements, relative_frequencies(used, widen=[3])

    def _dims(self) -> tuple[str, ...]:
        return "temperature_class", "day_position", "volume_class", "placement"

    def labels(self) -> dict[str, Any]:
        placements = ["/".join(map(str, thirds)) for thirds in _THIRDS]
        return {"day_position": list(self.positions), "placement": placements}

    def attrs(self) -> dict[str, Any]:
        return {"first_split_parameters": len(self.positions) * 2 * len(_THIRDS)}

    def _by_placement(self, probability: np.ndarray) -> np.ndarray:
        return probability


class QuarterThirds(Thirds):
    """The wet 5 min steps of a quarter of an hour (Müller and Haberlandt 2018)."""

    name = "quarter"
    minutes = 15

    def sum_volumes(self, record: ObservedChunk) -> Stats:
        boxes, parts = record.split(self.minutes, 3)
        sums = np.zeros((2, record.sets, 1), np.int64)
        sum_by_position(boxes, self.locate(boxes, parts), record.set, *sums)
        return {"quarters": sums[..., 0]}

    def _thresholds(self, stats: Stats) -> np.ndarray:
        volumes, boxes = stats["quarters"]
        return volumes / np.maximum(boxes, 1)

    def attrs(self) -> dict[str, Any]:
        return {}
