"""Halvings by position, volume and temperature class: 0/1, 1/0 or x/(1-x) (Olsson 1998)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xcascade.generators.base import Arrays, Field
from xcascade.generators.cascade import Stage
from xcascade.generators.counted.counted_cascade import POSITIONS, CascadePart, ClassOptions
from xcascade.generators.counted.temperature_classes import (
    FEWEST_SPLITS,
    TemperatureClasses,
    shares,
)
from xcascade.generators.record import ObservedChunk, Stats
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import MISSING, PER_MM, Level, coarsen, positions
from xcascade.kernels.draw import OUTCOMES, lower_edges, outcome_widths
from xcascade.kernels.splits.class_counts import count_halvings, sum_by_position
from xcascade.kernels.splits.class_draws import halve

BOXES = (480, 240, 120, 60, 30, 15)
SHORT_DAY = 1280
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
            "split_probability": shares(kinds, widen=[4, 3, 2]),
            "split_count": kinds,
            "x_probability": shares(bins, widen=[4, 3, 2]),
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
        probabilities = 3 * classes - 4 * self.mirrored
        return {
            "parameter_count": self.scales * probabilities,
            "halving_parameters": probabilities + classes - 2 * self.mirrored,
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
        def split(level: int, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            scale = self.scale_of[self.seen_as[level]]
            return self.draw(
                boxes,
                noise,
                table,
                tables.thresholds[level],
                tables.edges[scale],
                tables.starts,
                tables.slopes[scale],
                out,
            )

        # Steps that no level has are made from the finest boxes, so that all steps agree.
        shortest = step if step in self.boxes else 0
        return [
            Stage(partial(split, level), per_day=round(2 * self.day_length / minutes), reach=1)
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
            count = boxes.place.size
            out.place[:count] = boxes.place + (2 * (boxes.place // inner) + 1) * margin
            out.volume[:count], out.day[:count] = boxes.volume, boxes.day
            return count

        halvings = super().stages(tables, days, table, step)
        return [*halvings, Stage(onto_clock, 1440 // step, reach=0, random=False)]
