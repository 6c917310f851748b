"""Fitting how far the splits of a cascade are alike in space.

Coherent rain draws its random numbers from a Gaussian field. This file takes a sample of the
record, and searches for the field's ranges at which simulated rain is as coherent as that sample.

The ranges are a power law in the length of the split box, 2^size (length / 3 h)^exponent km.
Its two numbers are fitted to all distances and several durations at once. Matching one mean for
each level would make up for what close places lack by tying distant ones together, and whole
regions would burst at once.
"""

from dataclasses import dataclass
from itertools import product
from math import gcd
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List

from xcascade.cf.cell_identity import places_in_km
from xcascade.cf.grid import horizontal_dims
from xcascade.cf.series import Series
from xcascade.chunking.graph import Graph, chunk_edges, chunks_of, iterate_blocks, rechunk
from xcascade.disaggregation.simulation import TileCells, match_parameters, tile_cells
from xcascade.errors import InputError
from xcascade.generators.base import Batch, Generator, NoiseField
from xcascade.generators.cascade import Cascade, Workspace, wet_days
from xcascade.generators.parameters import Parameters
from xcascade.kernels.boxes.lists import scatter
from xcascade.kernels.noise import series_keys

# Each level of a cascade takes the range of the nearest of these box lengths in minutes.
LENGTHS = np.array([1440, 720, 480, 360, 240, 180, 120, 90, 60, 45, 30, 20, 15, 10, 5], np.int32)

_PIVOT = 180  # min: the box whose range is 2 ** size km
_SMALLEST = -3.0  # the least size that is tried: 125 m
_REACH = 1.5  # how far the fine search goes to either side of the size that bisection found
_STEEPEST = 1.5  # the largest exponent that is tried
# A field of so many times the places' extent is the same at all of them; wider tells nothing.
_WIDEST = 16
_WET_DAYS = 20_000  # of all cells: a trial on fewer is repeated, up to `_MOST_REPEATS` times
_MOST_REPEATS = 4
_BANDS = 2.5 * 2.0 ** (np.arange(-4, 24) / 2)  # km
_FARTHEST = 150.0  # km
_FEWEST_WET_DAYS = 3
# The highest area means are this share of all boxes, and at least so many.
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


def _find_pairs(daily: np.ndarray, rainy: np.ndarray, places: np.ndarray) -> _Pairs:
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


def _power_law_ranges(size: float, exponent: float) -> np.ndarray:
    return np.clip(2.0**size * (LENGTHS / _PIVOT) ** exponent, 0.01, 1e5).astype(np.float32)


class _RangeTrials:
    """Disaggregates the sample's days, each time with other random numbers."""

    def __init__(
        self, cells: TileCells, places: np.ndarray, rain: np.ndarray, temperature: np.ndarray | None
    ) -> None:
        self._cells, self._places, self._work, self._trials_run = cells, places, Workspace(), 0
        self._daily = daily = np.where(cells.sets >= 0, rain.sum(axis=1), np.float32(np.nan))
        self._temperature = (
            np.full_like(daily, np.nan) if temperature is None else temperature[:, 0]
        )
        self._rainy = rainy = np.asarray((daily > 0).any(axis=1))
        self._pairs = _find_pairs(daily, rainy, places)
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
        ranges = _power_law_ranges(size, exponent)
        simulated = [self._measures(self._simulate(ranges)) for _ in range(self._repeats)]
        return np.mean(simulated, axis=0) - self._observed

    def _measures(self, rain: np.ndarray) -> np.ndarray:
        measures = []
        for boxes in self._per_day:
            if boxes < rain.shape[1]:
                rain = rain.reshape(len(rain), boxes, -1, rain.shape[2]).sum(axis=2)
            measures.append(self._pairs.measures(rain))
        return np.concatenate(measures)

    def _simulate(self, ranges: np.ndarray) -> np.ndarray:
        cells, boxes, self._trials_run = self._cells, 1440 // self._step, self._trials_run + 1
        cascade: Any = cells.generator
        cell_keys, field_keys = (
            series_keys(seed, ids, self._trials_run)
            for seed, ids in enumerate([cells.ids, np.zeros_like(cells.ids)])
        )
        sets = np.maximum(cells.sets, 0)
        days = wet_days(Batch(self._daily, self._temperature, sets, cell_keys, 0, slice(None)))
        packed = days._replace(number=(np.cumsum(self._rainy) - 1)[days.number])
        out = np.zeros((int(self._rainy.sum()) * boxes, len(sets)), np.float32)
        stages = cascade.stages(cells.tables, days, self._step)
        field = NoiseField(self._places, field_keys, LENGTHS, ranges)
        for steps in cascade.refine(stages, days, self._work, field=field):
            scatter(packed, steps, boxes, 0, 0, len(out), 0, out)
        return out.reshape(-1, boxes, len(sets))


def _search_grid(middle: float, sizes: int, exponents: int) -> np.ndarray:
    across = middle + np.linspace(-_REACH, _REACH, sizes)
    return np.array(list(product(across, np.linspace(0, _STEEPEST, exponents))))


def _quadratic_terms(points: np.ndarray) -> np.ndarray:
    x, y = (points - points.mean(axis=0)).T
    return np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])


def search_ranges(
    cells: TileCells, places: np.ndarray, rain: np.ndarray, temperature: np.ndarray | None
) -> np.ndarray:
    """The range in km for each of `LENGTHS`, from `rain` over (day, step, cell).

    Bisection finds the size at a middling exponent. A quadratic response surface through trials
    around it then gives the size and the exponent with the least weighted squared misses.
    """
    trials = _RangeTrials(cells, places, rain, temperature)
    extent = np.linalg.norm(places - places.mean(axis=0), axis=1).max() * 2
    low, high = _SMALLEST, np.log2(_WIDEST * extent)
    while high - low > 1:
        middle = (low + high) / 2
        too_weak = trials.misses(middle, _STEEPEST / 2) @ trials.weights < 0
        low, high = (middle, high) if too_weak else (low, middle)
    # A few storms decide each trial, so the best one would be the luckiest. A surface through all
    # of them evens that out.
    tried, fine = _search_grid((low + high) / 2, 4, 4), _search_grid((low + high) / 2, 25, 16)
    surface = np.linalg.lstsq(
        _quadratic_terms(tried), np.array([trials.misses(*at) for at in tried])
    )[0]
    return _power_law_ranges(
        *fine[((_quadratic_terms(fine) @ surface) ** 2 @ trials.weights).argmin()]
    )


# The sample that the ranges are fitted on: its cell-days, and its cells at least and at most.
_CELL_DAYS = 130_000
_CELLS = (48, 400)
_RUN_OF_DAYS = 8


def check_supported(generator: Generator[Any]) -> None:
    """Refuse a generator whose splits a field cannot drive."""
    if not isinstance(generator, Cascade) or not generator.prunable:
        raise InputError(
            f"Rain cannot be simulated coherent with these options of '{generator.name}'. Use "
            "generator='classes' or 'adaptive', or anneal a network afterwards."
        )


def with_ranges(params: Parameters, series: Series, temperature: Series | None) -> xr.Dataset:
    """The parameters with `coherence_range`, lazily."""
    generator, cells = params.generator, series.cells
    check_supported(generator)
    places = places_in_km(cells)
    chosen = _choose_cells(cells, places, series.axis.days)
    stride = -(-series.axis.days * chosen.size // _CELL_DAYS)
    days = np.flatnonzero(np.arange(series.axis.days) // _RUN_OF_DAYS % stride == 0)
    inputs = [
        None if s is None else rechunk(s.data.data, chunks_of(s.data.data))
        for s in (series, temperature)
    ]
    arrays = params.arrays()
    graph = Graph("coherence", inputs, arrays, chosen, places)
    rain, daily_temperature = (
        None if values is None else _add_sample_tasks(graph, values, per_day, days, chosen)
        for values, per_day in zip(inputs, (series.axis.steps_per_day, 1), strict=True)
    )
    shape = params.cells.shape
    sets = xr.Variable(params.cells.dims, np.arange(params.cells.size).reshape(shape))
    if "region" in params.cells.dims and "region" not in cells.dims:
        sets = match_parameters(params, cells, np.inf).index.variable
    sets = sets.set_dims(dict(cells.sizes))
    sample = graph.task(
        "tables",
        tile_cells,
        generator,
        graph.named(arrays),
        len(shape),
        sets.values.ravel()[chosen],
        np.arange(chosen.size, dtype=np.uint64),
    )
    fitted = graph.task(
        "ranges", search_ranges, sample, places.reshape(-1, 3)[chosen], rain, daily_temperature
    )
    attrs = {"long_name": "range of the noise field for boxes of this length", "units": "km"}
    lengths = ("coherence_box", LENGTHS, {"long_name": "length of the split box", "units": "min"})
    ranges = graph.array("ranges", {(): fitted}, (LENGTHS.shape,), np.float32)
    return params.dataset.assign_coords(coherence_box=lengths).assign(
        coherence_range=("coherence_box", ranges, attrs)
    )


def _choose_cells(cells: xr.DataArray, places: np.ndarray, days: int) -> np.ndarray:
    """Flat positions of cells of one run, in a few clusters so that many pairs are close."""
    across = horizontal_dims(cells)
    flat = np.arange(cells.size).reshape(cells.shape)
    flat = flat[tuple(slice(None) if dim in across else 0 for dim in cells.dims)].ravel()
    points = places.reshape(-1, 3)[flat]
    order = np.lexsort(points.T)  # by place, so that the order of the dimensions does not matter
    flat, points = flat[order], points[order]
    if np.unique(points, axis=0).shape[0] < 2:
        raise InputError(
            "coherent=True needs at least two places: a radar grid or a gauge network."
        )
    count = int(np.clip(_CELL_DAYS // days, *_CELLS))
    if flat.size <= count:
        return flat
    # A shuffle that favours the cells near any of three centres.
    middle = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
    centres = points[middle[[0, flat.size // 6, flat.size // 3]]]
    distance = np.linalg.norm(points[:, None] - centres, axis=-1).min(axis=1)
    uniform = series_keys(0, np.arange(flat.size), 0) / 2.0**64
    return flat[np.sort(np.argsort(uniform * (distance + count / 4) ** 2, kind="stable")[:count])]


def _add_sample_tasks(
    graph: Graph, values: Any, per_day: int, days: np.ndarray, chosen: np.ndarray
) -> Any:
    """A task for the (day, step, cell) values of some days and cells."""
    at = np.array(np.unravel_index(chosen, values.shape[1:]))
    cuts, parts, targets = chunk_edges(values.chunks[0]) // per_day, [], []
    for index, where in iterate_blocks(values.chunks[1:]):
        corner, end = (np.array([[getattr(s, side)] for s in where]) for side in ("start", "stop"))
        columns = np.flatnonzero(((at >= corner) & (at < end)).all(axis=0))
        for i in range(cuts.size - 1) if columns.size else ():
            rows = np.arange(*np.searchsorted(days, cuts[i : i + 2]))
            if rows.size:
                block, cells = graph.block(values, (i, *index)), tuple(at[:, columns] - corner)
                parts.append(
                    graph.task("sample", _pick_sample, block, per_day, days[rows] - cuts[i], cells)
                )
                targets.append((rows, columns))
    return graph.task(
        "gather", _gather_sample, List(*parts), targets, (days.size, per_day, chosen.size)
    )


def _pick_sample(block: np.ndarray, per_day: int, days: np.ndarray, cells: tuple) -> np.ndarray:
    return block[((days[:, None] * per_day + np.arange(per_day))[..., None], *cells)]


def _gather_sample(parts: list[np.ndarray], targets: list, shape: tuple[int, ...]) -> np.ndarray:
    out = np.empty(shape, np.float32)
    for part, (rows, columns) in zip(parts, targets, strict=True):
        out[np.ix_(rows, np.arange(shape[1]), columns)] = part
    return out
