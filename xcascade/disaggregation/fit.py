"""Fitting a generator on sub-daily rain, from statistics that add up over chunks.

A fine record reduced to its wet steps, which a fit goes over once for each of its passes.

They wait in memory or in a temporary file, and are taken up for some cells at a time.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.grid import cell_size
from xcascade.cf.series import NO_HINTS, Hints, Series, label_result, normalise_rain
from xcascade.chunking.graph import (
    Chunks,
    Graph,
    Index,
    chunk_edges,
    chunks_of,
    cut_into_tiles,
    iterate_blocks,
    rechunk,
    split_evenly,
)
from xcascade.chunking.long_series import Span
from xcascade.chunking.staging import REMEDY, OnDisk, chosen_folder, describe_disk_shortage
from xcascade.disaggregation.coherence import with_ranges
from xcascade.disaggregation.suitability import valid_area
from xcascade.errors import InputError, warn
from xcascade.generators import resolve
from xcascade.generators.base import Arrays, Generator, LargestValues, ObservedChunk, Options, Stats
from xcascade.generators.parameter_format import COMMON, build_parameters
from xcascade.generators.parameters import Parameters
from xcascade.kernels.boxes.observed import MISSING, PER_MM, finest_level
from xcascade.kernels.noise import derive_each
from xcascade.kernels.series.wet import WetSteps, interleave_stretches, wet_steps
from xcascade.prepare.daily_temperature import temperature_for

# The arrays of a pass over so many wet steps stay in the processor's cache.
_STEPS_AT_ONCE = 2**17
# So many are taken from the chunks together, which saves calls.
_STEPS_TAKEN = 2**22


class Kept:
    """Flat arrays, in memory if `folder` is False."""

    def __init__(self, arrays: Sequence[np.ndarray], folder: Any) -> None:
        self._types = [array.dtype for array in arrays]
        self._starts = np.cumsum([0, *(array.nbytes for array in arrays)]).tolist()
        self._arrays = list(arrays) if folder is False else OnDisk(arrays, folder)

    def part(self, number: int, start: int, stop: int) -> np.ndarray:
        if isinstance(self._arrays, list):
            return self._arrays[number][start:stop]
        dtype = self._types[number]
        return self._arrays.read(self._starts[number] + start * dtype.itemsize, stop - start, dtype)


@dataclass(frozen=True)
class WetChunk:
    """The wet and the missing steps of some days, cell after cell."""

    origin: int  # the step from which its own are counted
    kept: Kept  # where each cell starts, the steps, and their volumes

    @classmethod
    def of(cls, block: np.ndarray, per_day: int, first_day: int, folder: Any) -> "WetChunk":
        wet = wet_steps(block, per_day, 0, gaps=True)[0]
        steps = wet.step.astype(np.uint16 if len(block) <= 2**16 else np.uint32)
        return cls(first_day * per_day, Kept([wet.start, steps, wet.volume], folder))


def portions(
    chunks: Sequence[WetChunk], cells: range, wanted: np.ndarray, steps: Span, fewest: int
) -> Iterator[tuple[np.ndarray, WetSteps]]:
    """These `steps` of consecutive chunks, for the `wanted` of the `cells`, some at a time.

    Yields their positions among the `cells`. `fewest` cells are worth a portion of their own.
    """
    starts = np.stack([chunk.kept.part(0, cells.start, cells.stop + 1) for chunk in chunks], 1)
    origins, sizes = np.array([chunk.origin for chunk in chunks]), np.diff(starts.sum(axis=1))
    # Dry cells cost their days.
    costs = np.maximum(sizes, (steps[1] - steps[0]) // 2**8)
    for first, last in _spans(sizes, _STEPS_TAKEN, fewest):
        if not (chosen := first + np.flatnonzero(wanted[first:last])).size:
            continue
        ends = list(zip(chunks, starts[first].tolist(), starts[last].tolist(), strict=True))
        places, volumes = (
            np.concatenate([c.kept.part(n, a, b) for c, a, b in ends]) for n in (1, 2)
        )
        shift = chunk_edges(starts[last] - starts[first])[:-1] - starts[first]
        for low, high in _spans(costs[chosen], _STEPS_AT_ONCE, fewest):
            own = chosen[low:high]
            firsts, lasts = starts[own] + shift, starts[own + 1] + shift
            yield own, interleave_stretches(firsts, lasts, origins, places, volumes, *steps)


def _spans(sizes: np.ndarray, most: int, fewest: int) -> Iterator[Span]:
    """Neighbours, at least `fewest` of them, whose `sizes` add up to about `most`."""
    before, first = np.concatenate([[0], np.cumsum(sizes)]), 0
    while first < sizes.size:
        last = int(np.searchsorted(before, before[first] + most))
        yield first, (first := min(max(last, first + fewest), sizes.size))


Pool = str | Sequence[Hashable] | bool | None

_FEWEST_DAYS = 30
_FEWEST_WET_DAYS = 10
_WARM, _HEAVY = 0.99, 0.998
# A task sees about this many steps, and at least a month so that its halo and its tables pay.
_TASK_VALUES = 2**23
_TASK_DAYS = 32
_POOLED_VALUES = 2**28
# The wet steps among so many wait in memory for the next pass; more wait in a temporary file.
_HELD_VALUES = 2**27
# A sample of a large pool consists of runs of so many days, drawn with numbers of their own.
_RUN_DAYS, _STREAM = 64, np.uint64(0x5EED_F177)


def fit(
    source: Source,
    *,
    temperature: Source | None = None,
    generator: str | Options = "classes",
    pool: Pool = None,
    predictor: str | None = None,
    coherent: bool = False,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """Parameters for each cell of `source`, or for each pool of cells."""
    kind, options = resolve(generator)
    series = normalise_rain(source, hints, daily=False)
    warmth = None
    if temperature is not None or predictor is not None:
        warmth = temperature_for(
            series, source if temperature is None else temperature, predictor, hints
        )
    elif temperature_kinds(source) and kind.knows_temperature and options.use_temperature:
        warn(
            "The data holds a temperature, but the fit does not use it. To use it, pass the data "
            "as temperature= too."
        )
    return fit_series(series, warmth, generator=generator, pool=pool, coherent=coherent)


def fit_series(
    series: Series,
    temperature: Series | None,
    *,
    generator: str | Options,
    pool: Pool,
    coherent: bool = False,
) -> xr.Dataset:
    """`fit` for input that is already normalised."""
    kind, options = resolve(generator)
    temperature = temperature if options.use_temperature else None
    predictor = None if temperature is None else str(temperature.data.name)
    model = kind(options, predictor=predictor, record_step=series.axis.step)
    cells = series.cells
    pooled = _pooled_dims(pool, cells.dims)
    pool_size = prod(cells.sizes[dim] for dim in pooled)
    if series.present.sum() * pool_size < _FEWEST_DAYS:
        hint = ", or pool the cells with pool=" * (cells.size > pool_size)
        raise InputError(
            f"The record is too short to fit: it has {series.present.sum()} days, and the least "
            f"is {_FEWEST_DAYS}. Give several years{hint}."
        )
    kept = tuple(dim for dim in cells.dims if dim not in pooled)
    job = _FitJob(model, series.axis.first_day, series.axis.days, series.axis.days * pool_size)
    built = build_parameters(model, _arrays(job, series, temperature, kept), kept)
    result = label_result(
        built,
        series,
        f"Parameters of the '{model.name}' generator",
        cell_size=cell_size(cells),
        valid_area=valid_area(cells) if pooled else None,
        xcascade_temperature=temperature and temperature.input,
        pooled_over=" ".join(map(str, pooled)) or None,
        record=f"{series.axis.written(0)} to {series.axis.written(series.axis.size - 1)}",
        **built.attrs,
    )
    lazy = _is_lazy(series, temperature)
    if not lazy and not (result["wet_days"].values >= _FEWEST_WET_DAYS).any():
        raise _too_dry(int(result["wet_days"].max()), int(result["valid_days"].max()))
    if coherent:
        result = with_ranges(Parameters(model, result), series, temperature)
    return result.compute() if coherent and not lazy else result


def _pooled_dims(pool: Pool, dims: tuple[Hashable, ...]) -> list[Hashable]:
    if pool is None or isinstance(pool, bool):
        return list(dims) if pool else []
    names = list(pool) if isinstance(pool, Iterable) and not isinstance(pool, str) else [pool]
    if names == ["all"] and "all" not in dims:
        return list(dims)
    if unknown := [name for name in names if name not in dims]:
        choices = ", ".join(repr(name) for name in (*dims, "all"))
        raise InputError(f"There is no dimension {unknown[0]!r} to pool; choose from {choices}.")
    return [dim for dim in dims if dim in names]


def _too_dry(wet: int, valid: int) -> InputError:
    return InputError(
        f"The record is too short or too dry to fit: at best it has {wet} wet days among {valid} "
        f"without a gap, and the least is {_FEWEST_WET_DAYS}. Give a longer record, or pool cells. "
        "If it lists only wet steps, fill the others with 0."
    )


@dataclass(frozen=True)
class _FitJob:
    generator: Generator[Any]
    first_day: int
    days: int
    most_days: int

    @property
    def halo(self) -> int:
        return self.generator.fit_halo or 1


@dataclass(frozen=True)
class _FitTile:
    """Some cells that follow each other in one column of chunks, and the set of each."""

    cells: range
    ids: np.ndarray
    sets: np.ndarray
    count: int


def _chunks(job: _FitJob, series: Series, kept: tuple[Hashable, ...]) -> tuple[Chunks, Chunks]:
    """The chunks in which the record is read, and the tiles of cells in which it is counted."""
    own, per_day = chunks_of(series.data.data), series.axis.steps_per_day
    most = job.generator.sets_at_once
    if job.generator.fit_halo is None:
        most = _TASK_VALUES // series.axis.size
    elif series.lazy and not kept:  # The statistics of one pool are small.
        most = _POOLED_VALUES // (_TASK_DAYS * per_day)
    tiles = cut_into_tiles(own[1:], most)
    read = own[1:] if series.lazy else tiles
    days = max(_TASK_VALUES // (per_day * prod(map(max, read))), _TASK_DAYS)
    lengths = tuple(
        per_day * part for size in own[0] for part in split_evenly(size // per_day, days)
    )
    return (lengths, *read), tiles


def _groups(job: _FitJob, cuts: np.ndarray, steps_a_day: int) -> list[tuple[int, int]]:
    """Stretches of days that end where chunks do."""
    least = max(_TASK_VALUES // steps_a_day // 2, _TASK_DAYS)
    ends = [0]
    for cut in cuts[1:-1].tolist():
        if cut - ends[-1] >= least and job.generator.fit_halo is not None:
            ends.append(cut)
    return list(pairwise([*ends, job.days]))


def _room(series: Series, temperature: Series | None) -> int:
    """The bytes that the wet steps take if one step in seven is wet, with the temperatures."""
    days = series.axis.days * series.cells.size
    return series.data.size * 6 // 7 + days * (8 if temperature is None else 12)


def _arrays(
    job: _FitJob, series: Series, temperature: Series | None, kept: tuple[Hashable, ...]
) -> dict[str, Any]:
    cells, per_day = series.cells, series.axis.steps_per_day
    read, tiling = _chunks(job, series, kept)
    values = rechunk(series.data.data, read)
    cuts = chunk_edges(values.chunks[0]) // per_day
    groups = _groups(job, cuts, per_day * prod(map(max, tiling)))
    reaches = [(max(start - job.halo, 0), min(stop + job.halo, job.days)) for start, stop in groups]
    warmth = None
    if temperature is not None:
        lengths = tuple(stop - start for start, stop in groups)
        warmth = rechunk(temperature.data.data, (lengths, *read[1:]))
    ids = cell_ids(cells, quiet=True)
    graph = Graph("fit", job, values, warmth, kept, ids)
    axes = [cells.dims.index(dim) for dim in kept]
    tiles = {}
    for index, where in iterate_blocks(tiling):
        column, own = _within(where, read[1:])
        tiles[index] = column, graph.constant("cells", _tile(own, ids[where], axes))

    passes = len(job.generator.passes())
    together = (max(n) if axis in axes else sum(n) for axis, n in enumerate(read[1:]))
    large = series.lazy and series.axis.size * prod(together) > _HELD_VALUES
    folder: Any = False
    if large and (lack := describe_disk_shortage(_room(series, temperature), chosen_folder())):
        warn(f"The record is read once for each of {passes} passes, because {lack}. {REMEDY}")
    elif large:
        folder = chosen_folder()

    def sparse(block: Callable[[Index], TaskRef]) -> dict[Index, list[TaskRef]]:
        return {
            column: [
                graph.task("wet-steps", WetChunk.of, block((i, *column)), per_day, int(day), folder)
                for i, day in enumerate(cuts[:-1])
            ]
            for column, _ in iterate_blocks(read[1:])
        }

    wet = sparse(functools.partial(graph.block, values))
    degrees = {
        (reach, column): graph.task("days", _by_cell, graph.window(warmth, *reach, column), folder)
        for reach in reaches
        for column in wet
        if warmth is not None
    }
    known: dict[Index, Any] = defaultdict(dict)
    for number in range(passes):
        if number and large and folder is False:
            wet = sparse(graph.again(values, list(known.values())))
        parts = defaultdict(list)
        for group, (low, high) in zip(groups, reaches, strict=True):
            first, last = np.searchsorted(cuts, [low, high - 1], "right") - 1
            for index, (column, tile) in tiles.items():
                pool = tuple(index[axis] for axis in axes)
                inputs = List(*wet[column][first : last + 1]), degrees.get(((low, high), column))
                parts[pool].append(
                    graph.task("count", _count, job, number, *inputs, tile, group, known[pool])
                )
        for pool, counted in parts.items():
            total = graph.total("add", _add, counted)
            known[pool] = graph.task("totals", operator.or_, known[pool], total)

    chunks = tuple(tiling[axis] for axis in axes)
    estimates = {
        pool: graph.task(
            "estimate",
            _estimate,
            job.generator,
            known[pool],
            tuple(part.stop - part.start for part in where),
            len(known) == 1,
        )
        for pool, where in iterate_blocks(chunks)
    }
    sizes = {k: len(v[1] if isinstance(v, tuple) else v) for k, v in job.generator.labels().items()}
    entries = {
        name: (tuple(sizes[dim] for dim in field.dims), field.dtype)
        for name, field in (job.generator.fields() | COMMON).items()
    }
    return graph.arrays(estimates, chunks, entries, lazy=_is_lazy(series, temperature))


def _is_lazy(series: Series, temperature: Series | None) -> bool:
    return series.lazy or (temperature is not None and temperature.lazy)


def _within(where: tuple[slice, ...], chunks: Chunks) -> tuple[Index, range]:
    """The chunk that holds a tile of `tiled`, and the tile's cells in it, which are unbroken."""
    column, first = [], 0
    for part, sizes in zip(where, chunks, strict=True):
        cuts = chunk_edges(sizes)
        column.append(i := int(np.searchsorted(cuts, part.start, "right")) - 1)
        first = first * sizes[i] + part.start - int(cuts[i])
    return tuple(column), range(first, first + prod(part.stop - part.start for part in where))


def _tile(cells: range, ids: np.ndarray, axes: list[int]) -> _FitTile:
    shape = [size if axis in axes else 1 for axis, size in enumerate(ids.shape)]
    sets = np.broadcast_to(np.arange(prod(shape), dtype=np.int32).reshape(shape), ids.shape)
    return _FitTile(cells, np.ravel(ids), sets.ravel(), prod(shape))


def _by_cell(temperature: np.ndarray, folder: Any) -> Kept:
    return Kept([temperature.reshape(len(temperature), -1).T.ravel()], folder)


def _count(
    job: _FitJob,
    number: int,
    chunks: list[WetChunk],
    temperature: Kept | None,
    tile: _FitTile,
    days: tuple[int, int],
    known: Stats,
) -> Stats:
    """One pass over these days of one tile."""
    generator = job.generator
    halo, per_day = job.halo, 1440 // generator.record_step
    first, last = days[0] - halo, days[1] + halo
    least = max(round(generator.options.wet_threshold * PER_MM * (1 - 1e-5)), 1)
    measured = slice(max(-first, 0), min(last, job.days) - first)
    counted = np.ones((len(tile.cells), 1), bool)
    if number and (enough := generator.enough_wet_days):
        counted = _drawn(tile, enough / np.maximum(known["wet_days"], 1), days, job.first_day)
        known = known | {"wet_days": np.minimum(known["wet_days"], enough)}
    wanted = np.asarray(counted.any(axis=1))
    wanted[0] = True  # A tile without any such day still has its zeros to report.
    found: list[Stats] = []
    rows = first * per_day, last * per_day
    for own, wet in portions(chunks, tile.cells, wanted, rows, tile.count):
        steps, daily = finest_level(wet, per_day, first, last - first, job.days, least)
        sets = np.full((own.size, last - first), -1, np.int32)
        sets[:, halo:-halo] = np.where(counted[own], tile.sets[own, None], -1)
        warmth = np.full(sets.shape, np.nan, np.float32)
        if temperature is not None:
            low, high = tile.cells[own[0]], tile.cells[own[-1]] + 1
            length = measured.stop - measured.start
            flat = temperature.part(0, low * length, high * length)
            warmth[:, measured] = flat.reshape(-1, length)[own - own[0]]
        record = ObservedChunk(
            steps,
            daily,
            warmth.ravel(),
            sets.ravel(),
            tile.count,
            tile.ids[own],
            job.first_day + first,
            job.most_days,
        )
        stats = generator.passes()[number](record, known)
        found = [_add([*found, stats if number else stats | _common(record)])]
    return found[0]


def _drawn(tile: _FitTile, shares: np.ndarray, days: tuple[int, int], origin: int) -> np.ndarray:
    """Over (cell, day), each set's share of the days: runs that a hash of place and date picks."""
    if shares.min() >= 1:
        return np.ones((tile.ids.size, 1), bool)
    runs, which = np.unique((np.arange(*days) + origin) // _RUN_DAYS, return_inverse=True)
    luck = derive_each(np.repeat(tile.ids ^ _STREAM, runs.size), np.tile(runs, tile.ids.size))
    return (luck.reshape(-1, runs.size) / 2**64 <= shares[tile.sets, None])[:, which]


def _common(record: ObservedChunk) -> Stats:
    wet = record.wet_days
    measured = wet[~np.isnan(record.temperature[wet])]
    return {
        "valid_days": record.tally(np.flatnonzero((record.daily != MISSING) & (record.set >= 0))),
        "wet_days": record.tally(wet),
        "warm_limit": LargestValues.of(record, measured, record.temperature[measured], _WARM),
        "cold_limit": LargestValues.of(record, measured, -record.temperature[measured], _WARM),
        "heavy_limit": LargestValues.of(record, wet, record.daily[wet] / PER_MM, _HEAVY),
    }


def _add(parts: list[Stats]) -> Stats:
    return {name: functools.reduce(operator.add, (p[name] for p in parts)) for name in parts[0]}


def _estimate(
    generator: Generator[Any], stats: Stats, shape: tuple[int, ...], only: bool
) -> Arrays:
    usable = stats["wet_days"] >= _FEWEST_WET_DAYS
    if only and not usable.any():
        raise _too_dry(stats["wet_days"].max(), stats["valid_days"].max())
    arrays = generator.estimate(stats) | {name: stats[name] for name in ("valid_days", "wet_days")}
    arrays["warm_limit"] = stats["warm_limit"].quantile()
    arrays["cold_limit"] = -stats["cold_limit"].quantile()
    arrays["heavy_limit"] = stats["heavy_limit"].quantile()
    if usable.any():
        for doubt in generator.doubts({name: values[usable] for name, values in arrays.items()}):
            warn(doubt)
        share = (stats["warm_limit"].counts / np.maximum(stats["wet_days"], 1))[usable].min()
        if generator.predictor and share < 0.5:
            warn(
                f"In some cells only {share:.0%} of the wet days have a temperature. The others "
                "count toward the parameters for all temperatures alone."
            )
    for name, field in (generator.fields() | COMMON).items():
        values = arrays[name].astype(field.dtype)
        if field.needed and values.dtype.kind == "f":
            values[~usable] = np.nan
        arrays[name] = values.reshape((*shape, *values.shape[1:]))
    return arrays
