"""The ranges of the noise field at which simulated rain is as coherent as a sample of a record.

They are a power law in the length of the split box. Its two numbers are fitted to all distances
and several durations at once: matching one mean for each level would make up for what close
places lack by tying distant ones together, and whole regions would burst at once.
"""

from dataclasses import dataclass
from itertools import product
from math import gcd
from typing import Any

import numpy as np

from xcascade.disaggregation.simulation import TileCells
from xcascade.errors import InputError
from xcascade.generators.base import Batch
from xcascade.generators.cascade import Workspace, wet_days
from xcascade.generators.noise_field import NoiseField
from xcascade.kernels.boxes.lists import scatter
from xcascade.kernels.noise import series_keys

# Each level of a cascade takes the range of the nearest of these box lengths in minutes.
LENGTHS = np.array([1440, 720, 480, 360, 240, 180, 120, 90, 60, 45, 30, 20, 15, 10, 5], np.int32)

_PIVOT = 180  # min: the box whose range is 2 ** size km
_SMALLEST, _REACH, _STEEPEST = -3.0, 1.5, 1.5
# A field of so many times the places' extent is the same at all of them; wider tells nothing.
_WIDEST = 16
_WET_DAYS = 20_000  # of all cells: a trial on fewer is repeated, up to `_MOST_REPEATS` times
_MOST_REPEATS = 4
_BANDS = 2.5 * 2.0 ** (np.arange(-4, 24) / 2)  # km
_FARTHEST = 150.0  # km
_FEWEST_WET_DAYS = 3
_UPPER_SHARE, _FEWEST_EXTREMES = 0.002, 3
# Missing the highest area means by 15 % is as bad as missing every correlation by 0.05.
_EXTREMES_WEIGHT = 1 / 3


@dataclass(frozen=True)
class _Pairs:
    """The pairs of cells in bands of distance, over the days that both cells of a pair have."""

    valid: np.ndarray  # (day, cell) 0 or 1, for the days with rain anywhere
    shared_days: np.ndarray  # (cell, cell), of all days
    first: np.ndarray
    second: np.ndarray
    band: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Of the squared misses of `measures`. Bands count alike, unless they have few pairs."""
        pairs = np.bincount(self.band)
        trust = pairs / (pairs + 5)
        return np.append(trust / trust.sum(), _EXTREMES_WEIGHT**2)

    def measures(self, rain: np.ndarray) -> np.ndarray:
        """Each band's correlation, and the logarithm of the highest area means.

        `rain` is over (day, box, cell), and 0 on invalid days.
        """
        area_mean = (rain.sum(axis=2) / self.valid.sum(axis=1, keepdims=True)).ravel()
        count = int(_UPPER_SHARE * self.shared_days.max() * rain.shape[1])
        count = min(max(count, _FEWEST_EXTREMES), area_mean.size)
        extreme = np.partition(area_mean, -count)[-count:].mean()
        return np.append(self._correlations(rain, area_mean > 0), np.log(extreme))

    def _correlations(self, rain: np.ndarray, wet: np.ndarray) -> np.ndarray:
        flat, count = rain.reshape(-1, rain.shape[-1])[wet], self.shared_days * rain.shape[1]
        sums = rain.sum(axis=1).T @ self.valid
        squares = np.einsum("dbc,dbc->cd", rain, rain) @ self.valid
        pair, mirrored = (self.first, self.second), (self.second, self.first)
        with np.errstate(all="ignore"):
            spread = squares - sums**2 / count
            together = (flat.T @ flat)[pair] - sums[pair] * sums[mirrored] / count[pair]
            correlation = together / np.sqrt(spread[pair] * spread[mirrored])
        correlation = np.nan_to_num(correlation, posinf=0, neginf=0)
        return np.bincount(self.band, correlation) / np.bincount(self.band)


def _pairs(daily: np.ndarray, rainy: np.ndarray, places: np.ndarray) -> _Pairs:
    valid, wet = (~np.isnan(daily)).astype(float), (daily > 0).astype(float)
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    first, second = np.nonzero(np.triu((wet.T @ wet >= _FEWEST_WET_DAYS) & (distance > 0)))
    if not first.size:
        raise InputError(
            "coherent=True needs places that have rain on the same days, and found none. Give a "
            "longer record, or cut away the cells without data."
        )
    near = distance[first, second] <= max(_FARTHEST, 3 * distance[first, second].min())
    first, second = first[near], second[near]
    band = np.unique(np.searchsorted(_BANDS, distance[first, second]), return_inverse=True)[1]
    return _Pairs(valid[rainy], valid.T @ valid, first, second, band)


def _ranges(size: float, exponent: float) -> np.ndarray:
    return np.clip(2.0**size * (LENGTHS / _PIVOT) ** exponent, 0.01, 1e5).astype(np.float32)


class _RangeTrials:
    """Disaggregates the sample's days, each time with other random numbers."""

    def __init__(
        self, cells: TileCells, places: np.ndarray, rain: np.ndarray, temperature: np.ndarray | None
    ) -> None:
        self._cells, self._places, self._work, self._made = cells, places, Workspace(), 0
        self._daily = daily = np.where(cells.sets >= 0, rain.sum(axis=1), np.float32(np.nan))
        self._warmth = np.full_like(daily, np.nan) if temperature is None else temperature[:, 0]
        self._rainy = rainy = np.asarray((daily > 0).any(axis=1))
        self._pairs = _pairs(daily, rainy, places)
        self._repeats = np.clip(_WET_DAYS // (daily > 0).sum(), 1, _MOST_REPEATS)
        # Steps under 5 min would cost much, and their ranges are not stored.
        steps = cells.generator.steps()
        self._step = next((s for s in steps if s >= 5 and s * rain.shape[1] % 1440 == 0), steps[0])
        finest = gcd(1440 // self._step, rain.shape[1])
        self._per_day = sorted({finest, gcd(finest, 24), gcd(finest, 6)}, reverse=True)
        self.weights = np.tile(self._pairs.weights, len(self._per_day))
        self._observed = self._measures(
            np.where(np.isnan(daily[rainy, None]), np.float32(0), rain[rainy])
        )

    def misses(self, size: float, exponent: float) -> np.ndarray:
        """Simulated minus observed measures, at the step, 1 h and 4 h."""
        ranges = _ranges(size, exponent)
        made = [self._measures(self._simulated(ranges)) for _ in range(self._repeats)]
        return np.mean(made, axis=0) - self._observed

    def _measures(self, rain: np.ndarray) -> np.ndarray:
        measures = []
        for boxes in self._per_day:
            if boxes < rain.shape[1]:
                rain = rain.reshape(len(rain), boxes, -1, rain.shape[2]).sum(axis=2)
            measures.append(self._pairs.measures(rain))
        return np.concatenate(measures)

    def _simulated(self, ranges: np.ndarray) -> np.ndarray:
        cells, boxes, self._made = self._cells, 1440 // self._step, self._made + 1
        cascade: Any = cells.generator
        own, shared = (
            series_keys(seed, ids, self._made)
            for seed, ids in enumerate([cells.ids, np.zeros_like(cells.ids)])
        )
        sets = np.maximum(cells.sets, 0)
        days = wet_days(Batch(self._daily, self._warmth, sets, own, 0, slice(None)))
        packed = days._replace(number=(np.cumsum(self._rainy) - 1)[days.number])
        out = np.zeros((int(self._rainy.sum()) * boxes, len(sets)), np.float32)
        stages = cascade.stages(cells.tables, days, self._step)
        field = NoiseField(self._places, shared, LENGTHS, ranges)
        for steps in cascade.refine(stages, days, self._work, field=field):
            scatter(packed, steps, boxes, 0, 0, len(out), 0, out)
        return out.reshape(-1, boxes, len(sets))


def _grid(middle: float, sizes: int, exponents: int) -> np.ndarray:
    across = middle + np.linspace(-_REACH, _REACH, sizes)
    return np.array(list(product(across, np.linspace(0, _STEEPEST, exponents))))


def _quadratic(points: np.ndarray) -> np.ndarray:
    x, y = (points - points.mean(axis=0)).T
    return np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])


def fitted_ranges(
    cells: TileCells, places: np.ndarray, rain: np.ndarray, temperature: np.ndarray | None
) -> np.ndarray:
    """The range in km for each of `LENGTHS`, from `rain` over (day, step, cell)."""
    trials = _RangeTrials(cells, places, rain, temperature)
    extent = np.linalg.norm(places - places.mean(axis=0), axis=1).max() * 2
    low, high = _SMALLEST, np.log2(_WIDEST * extent)
    while high - low > 1:
        middle = (low + high) / 2
        too_weak = trials.misses(middle, _STEEPEST / 2) @ trials.weights < 0
        low, high = (middle, high) if too_weak else (low, middle)
    # A few storms decide each trial, so the best one would be the luckiest. A surface through all
    # of them evens that out.
    tried, fine = _grid((low + high) / 2, 4, 4), _grid((low + high) / 2, 25, 16)
    surface = np.linalg.lstsq(_quadratic(tried), np.array([trials.misses(*at) for at in tried]))[0]
    return _ranges(*fine[((_quadratic(fine) @ surface) ** 2 @ trials.weights).argmin()])
