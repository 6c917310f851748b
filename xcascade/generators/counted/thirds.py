"""The split of a box into thirds, of which one, two or three get equal shares."""

from typing import Any, ClassVar

import numpy as np

from xcascade.generators.base import Arrays, Field
from xcascade.generators.cascade import Stage
from xcascade.generators.counted.counted_cascade import POSITIONS, CascadePart
from xcascade.generators.counted.temperature_classes import (
    FEWEST_SPLITS,
    TemperatureClasses,
    shares,
)
from xcascade.generators.record import LargestValues, ObservedChunk, Stats
from xcascade.kernels.boxes.lists import Boxes, Days
from xcascade.kernels.boxes.observed import PER_MM, Level, positions
from xcascade.kernels.draw import lower_edges
from xcascade.kernels.splits.class_counts import sum_by_position
from xcascade.kernels.splits.class_draws import split_in_three

HEAVY_DAY = 0.998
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
        return counts, shares(counts, widen=[2])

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
        thresholds, edges = tables

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            rows = 2 * table + (days.amount > thresholds.take(days.set))
            return split_in_three(boxes, noise, rows.take(boxes.day), edges, THIRD_SHARES, out)

        return [Stage(split, per_day=3, reach=0)]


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
        return placements, shares(used, widen=[3])

    def _dims(self) -> tuple[str, ...]:
        return "temperature_class", "day_position", "volume_class", "placement"

    def labels(self) -> dict[str, Any]:
        placements = ["/".join(map(str, thirds)) for thirds in _THIRDS]
        return {"day_position": list(self.positions), "placement": placements}

    def attrs(self) -> dict[str, Any]:
        return {"first_split_parameters": len(self.positions) * 2 * len(_THIRDS)}

    def _by_placement(self, probability: np.ndarray) -> np.ndarray:
        return probability

    def stages(self, tables: Tables, days: Days, table: np.ndarray, step: int) -> list[Stage]:
        thresholds, edges = tables

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            rows = (8 * table + (days.amount > thresholds[days.set]))[boxes.day]
            touch = np.diff(boxes.place) == 1
            rows[:-1] += 2 * touch
            rows[1:] += 4 * touch
            return split_in_three(boxes, noise, rows, edges, THIRD_SHARES, out)

        return [Stage(split, per_day=3, reach=1)]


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

    def stages(self, tables: Tables, days: Days, table: np.ndarray, step: int) -> list[Stage]:
        thresholds, edges = tables

        def split(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            day = boxes.day.astype(np.intp)
            rows = (2 * table)[day] + (boxes.volume > thresholds[days.set][day])
            return split_in_three(boxes, noise, rows, edges, THIRD_SHARES, out)

        return [Stage(split, per_day=288, reach=0)] if step < self.minutes else []
