"""The cascade with position, volume and temperature classes of Ebers et al. (2023)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from xcascade.errors import InputError
from xcascade.generators.base import Arrays, Field, Options, Pass, check_choice
from xcascade.generators.cascade import Cascade, Stage
from xcascade.generators.record import Largest, Record, Stats
from xcascade.generators.temperature import WET_STEPS, TemperatureClasses, checked_edges, shares
from xcascade.kernels.boxes import Boxes, Days, respace
from xcascade.kernels.classes import count_halvings, sum_by_position
from xcascade.kernels.draw import OUTCOMES, lower_edges, widths
from xcascade.kernels.observed import PER_MM, Level, positions
from xcascade.kernels.splits import halve, split_in_three

_BOX_MINUTES = (480, 240, 120, 60, 30, 15)
_SCALES = {"S0": (0, 1, 2, 3, 4, 5), "S1": (0, 0, 0, 1, 1, 1), "S2": (0, 0, 0, 0, 0, 0)}
_STEPS = (5, 10, 15, 30, 60)
_POSITIONS = ("isolated", "starting", "ending", "enclosed")
_STARTING, _ENDING = 1, 2
_HEAVY_DAY = 0.998
# The wet thirds of a day, from the latest rain to the earliest.
_THIRDS = np.array([[0, 0, 1], [0, 1, 1], [0, 1, 0], [1, 1, 1], [1, 0, 1], [1, 1, 0], [1, 0, 0]])
_WET_THIRDS = _THIRDS.sum(axis=1)
_THIRD_SHARES = (_THIRDS / _WET_THIRDS[:, None]).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class Classes(Options):
    """Options of the ``"classes"`` generator (Ebers et al. 2023).

    Parameters
    ----------
    scales
        ``"S0"`` fits each of the six halvings by itself, ``"S1"`` those above and those from
        1 h down together, ``"S2"`` all together.
    positions
        ``"P1"`` pools starting boxes with mirrored ending boxes; ``"P0"`` keeps them apart.
    edges
        Edges of the temperature classes in °C, the lower one included. By default the paper's.
    bins
        Bins in the histogram of the share x of a split, at most 14.
    wet_threshold
        A day under this many mm is dry to its neighbours, and its rain falls in one step.
    """

    scales: Literal["S0", "S1", "S2"] = "S1"
    positions: Literal["P0", "P1"] = "P1"
    edges: Sequence[float] | None = None
    bins: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scales", self.scales, list(_SCALES))
        check_choice("positions", self.positions, ["P0", "P1"])
        if not isinstance(self.bins, Integral) or not 1 <= self.bins <= OUTCOMES - 2:
            raise InputError(f"bins={self.bins!r} must be a whole number from 1 to 14.")
        object.__setattr__(self, "edges", checked_edges(self.edges))


class _Tables(NamedTuple):
    day_threshold: np.ndarray  # (set,)
    day_edges: np.ndarray  # rows of (set, class, volume class)
    thresholds: np.ndarray  # (level, set, position)
    edges: list[np.ndarray]  # for each scale, rows of (set, class, position, volume class)
    slopes: list[np.ndarray]
    starts: np.ndarray


class ClassesGenerator(Cascade[Classes]):
    """Thirds of a day, then halvings to 7.5 min, which are spread evenly over the steps."""

    name = "classes"
    options_type = Classes

    def __init__(self, options: Classes, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        if record_step not in (1, *_STEPS):
            raise InputError(
                f"The 'classes' generator fits on steps of 1, 5, 10, 15, 30 or 60 min, not "
                f"{record_step}. Sum the record to one of these, or use generator='adaptive'."
            )
        self.step = max(record_step, 5)
        self.classes = TemperatureClasses(predictor, options.edges)
        self.levels = [minutes for minutes in _BOX_MINUTES if minutes > self.step]
        self.scale_of = _SCALES[options.scales][: len(self.levels)]
        self.scales = self.scale_of[-1] + 1

    def passes(self) -> Sequence[Pass]:
        return self._sum_volumes, self._count_splits

    def _seen_as(self, minutes: int) -> int:
        """The boxes that stand in for a halving which the record's steps cannot show."""
        return minutes if minutes % (2 * self.step) == 0 else 2 * self.step

    def _halvings(self, record: Record) -> Iterator[tuple[int, Level, np.ndarray, np.ndarray]]:
        record.level(self.step)
        for level, minutes in reversed(list(enumerate(self.levels))):
            boxes, parts = record.split(self._seen_as(minutes), 2)
            yield level, boxes, parts[0], positions(boxes)

    def _sum_volumes(self, record: Record, known: Stats) -> Stats:
        volumes, counts = np.zeros((2, len(self.levels), record.sets, 4), np.int64)
        for level, boxes, _, where in self._halvings(record):
            sum_by_position(boxes, where, record.set, volumes[level], counts[level])
        days = record.wet_days
        return {
            "volumes": volumes,
            "boxes": counts,
            "heavy": Largest.of(record, days, record.daily[days], _HEAVY_DAY),
            "wet_steps": self.classes.wet_steps(record, self.step),
        }

    @staticmethod
    def _mean_volumes(stats: Stats) -> np.ndarray:
        """By (level, set, position). A position that never occurs takes the level's mean."""
        volumes, boxes = stats["volumes"], stats["boxes"]
        overall = volumes.sum(-1, keepdims=True) / np.maximum(boxes.sum(-1, keepdims=True), 1)
        return np.where(boxes > 0, volumes / np.maximum(boxes, 1), overall)

    def _count_splits(self, record: Record, known: Stats) -> Stats:
        classes, means = self.classes.of(record.temperature), self._mean_volumes(known)
        shape = (self.scales, record.sets, self.classes.size, 4, 2, self.options.bins + 2)
        halvings = np.zeros(shape, np.int64)
        for level, boxes, first, where in self._halvings(record):
            counts = halvings[self.scale_of[level]]
            count_halvings(boxes, first, where, record.set, classes, means[level], counts)
        boxes, thirds = record.split(1440, 3)
        counted = (boxes.volume > 0) & (record.set[boxes.day] >= 0)
        days = boxes.day[counted]
        heavy = boxes.volume[counted] > known["heavy"].quantile()[record.set[days]]
        wet_thirds = (thirds[:, counted] > 0).sum(axis=0) - 1
        labels = (classes[days], self.classes.size), (heavy, 2), (wet_thirds, 3)
        return {"halvings": halvings, "thirds": record.tally(days, *labels)}

    def estimate(self, stats: Stats) -> Arrays:
        thirds = self.classes.with_total(stats["thirds"])
        counts = self.classes.with_total(np.moveaxis(stats["halvings"], 0, 2)) / 2
        if self.options.positions == "P1":
            counts[..., _STARTING, :, :] += counts[..., _ENDING, :, ::-1]
            counts[..., _ENDING, :, :] = counts[..., _STARTING, :, ::-1]
        bins = counts[..., 1:-1]
        kinds = np.stack([counts[..., 0], counts[..., -1], bins.sum(axis=-1)], axis=-1)
        as_intensity = np.array([minutes / self._seen_as(minutes) for minutes in self.levels])
        means = self._mean_volumes(stats) * as_intensity[:, None, None]
        return {
            "day_threshold": stats["heavy"].quantile() / PER_MM,
            "day_probability": shares(thirds, widen=[2]),
            "day_count": thirds,
            "volume_threshold": np.moveaxis(means, 0, 1) / PER_MM,
            "split_probability": shares(kinds, widen=[4, 3, 2]),
            "split_count": kinds,
            "x_probability": shares(bins, widen=[4, 3, 2]),
            "x_count": bins,
            "wet_steps": self.classes.with_total(stats["wet_steps"]),
        }

    def doubts(self, params: Arrays) -> list[str]:
        return self.classes.doubts(params["wet_steps"])

    def fields(self) -> dict[str, Field]:
        day = ("temperature_class", "volume_class", "wet_thirds")
        box = ("temperature_class", "scale", "position", "volume_class")
        return {
            "day_threshold": Field((), "float32", "amount above which a day is high", "mm"),
            "day_probability": Field(day, "float32", "probability of this many wet 8 h boxes"),
            "day_count": Field(day, "int64", "days observed", needed=False),
            "volume_threshold": Field(
                ("box", "position"), "float32", "volume above which a box is high", "mm"
            ),
            "split_probability": Field((*box, "split"), "float32", "probability of the split"),
            "split_count": Field((*box, "split"), "int64", "splits observed", needed=False),
            "x_probability": Field((*box, "share"), "float32", "histogram of the share x"),
            "x_count": Field((*box, "share"), "float32", "shares observed", needed=False),
            "wet_steps": WET_STEPS,
        }

    def labels(self) -> dict[str, Any]:
        pairs = list(zip(self.levels, self.scale_of, strict=True))
        groups = [[m for m, own in pairs if own == scale] for scale in range(self.scales)]
        centres = (np.arange(self.options.bins) + 0.5) / self.options.bins
        return {
            "temperature_class": self.classes.labels(),
            "volume_class": ["low", "high"],
            "wet_thirds": [1, 2, 3],
            "box": ("box", self.levels, {"long_name": "length of the halved box in minutes"}),
            "scale": [f"{group[0]} to {group[-1] / 2:g} min" for group in groups],
            "position": list(_POSITIONS),
            "split": ["0/1", "1/0", "x/(1-x)"],
            "share": ("share", centres, {"long_name": "the first half's share x", "units": "1"}),
        }

    def attrs(self) -> dict[str, Any]:
        # Counted as in Table 4 of the paper: P1 ties the 0/1 and 1/0 of two volume classes.
        tied = 2 * 2 if self.options.positions == "P1" else 0
        return {"parameter_count": self.scales * (len(_POSITIONS) * 2 * 3 - tied)}

    def steps(self) -> Sequence[int]:
        return [step for step in _STEPS if step >= self.step]

    def halo(self, step: int) -> int:
        return 1

    def peak_share(self, step: int) -> float:
        return 2 / 3 if step == 5 else 1.0

    def tables(self, params: Arrays) -> _Tables:
        bins = self.options.bins
        ways = np.bincount(_WET_THIRDS)[_WET_THIRDS]
        kinds = params["split_probability"].astype(np.float64)
        shared = kinds[..., 2:] * params["x_probability"]
        outcomes = np.concatenate([kinds[..., :1], shared, kinds[..., 1:2]], axis=-1)
        edges = [lower_edges(outcomes[:, :, scale]) for scale in range(self.scales)]
        rise = np.zeros(OUTCOMES)
        rise[1 : bins + 1] = 1 / bins
        return _Tables(
            day_threshold=params["day_threshold"],
            day_edges=lower_edges(params["day_probability"][..., _WET_THIRDS - 1] / ways),
            thresholds=np.ascontiguousarray(np.moveaxis(params["volume_threshold"], 1, 0)),
            edges=edges,
            slopes=[(rise / np.maximum(widths(rows), 1)).astype(np.float32) for rows in edges],
            starts=np.clip((np.arange(OUTCOMES) - 1) / bins, 0, 1).astype(np.float32),
        )

    def stages(self, tables: _Tables, days: Days, step: int) -> Sequence[Stage]:
        table = days.set * np.int32(self.classes.size) + self.classes.of(days.temperature)

        def thirds(boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            rows = 2 * table + (days.amount > tables.day_threshold[days.set])
            return split_in_three(
                boxes, noise, rows[boxes.day], tables.day_edges, _THIRD_SHARES, out
            )

        def halves(level: int, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            scale = self.scale_of[level]
            return halve(
                boxes, noise, days.set, table, tables.thresholds[level], tables.edges[scale],
                tables.starts, tables.slopes[scale], out,
            )  # fmt: skip

        stages = [Stage(thirds, per_day=3, reach=0)]
        for level, minutes in enumerate(self.levels):
            if minutes > step:
                stages.append(Stage(partial(halves, level), per_day=2880 // minutes, reach=1))
        if step < 15:
            group = 2 * step // 5
            stages.append(
                Stage(lambda boxes, _, out: respace(boxes, group, 3, out), 1440 // step, 0, False)
            )
        return stages
