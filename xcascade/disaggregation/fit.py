"""Fitting a generator on sub-daily rain, from statistics that add up over chunks.

Each chunk of the record is read once and reduced to its wet steps, which wait in memory or in a
temporary file. The generator then goes over them once for each of its passes. The counts of all
cells in a pool are added, and the parameters are estimated from the totals.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.grid import cell_size
from xcascade.cf.regions import Regions, RegionSource, locate_regions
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
from xcascade.errors import (
    AssumptionWarning,
    IncompleteDataWarning,
    InputError,
    UnsuitableParametersWarning,
    warn,
)
from xcascade.generators import resolve
from xcascade.generators.base import Arrays, Generator, LargestValues, ObservedChunk, Options, Stats
from xcascade.generators.parameter_format import COMMON, build_parameters
from xcascade.generators.parameters import Parameters
from xcascade.kernels.boxes.observed import MISSING, PER_MM, finest_level
from xcascade.kernels.noise import derive_each
from xcascade.kernels.series.wet import WetSteps, interleave_stretches, wet_steps
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.screening import warn_of_faults

# The arrays of a pass over so many wet steps stay in the processor's cache.
_STEPS_AT_ONCE = 2**17
# So many are taken from the chunks together, which saves calls.
_STEPS_TAKEN = 2**22


class StoredArrays:
    """Flat arrays, in memory if `folder` is False."""

    def __init__(self, arrays: Sequence[np.ndarray], folder: Any) -> None:
        self._types = [array.dtype for array in arrays]
        self._starts = np.cumsum([0, *(array.nbytes for array in arrays)]).tolist()
        self._build_graph = list(arrays) if folder is False else OnDisk(arrays, folder)

    def part(self, number: int, start: int, stop: int) -> np.ndarray:
        if isinstance(self._build_graph, list):
            return self._build_graph[number][start:stop]
        dtype = self._types[number]
        return self._build_graph.read(
            self._starts[number] + start * dtype.itemsize, stop - start, dtype
        )


@dataclass(frozen=True)
class WetChunk:
    """The wet and the missing steps of some days, cell after cell."""

    origin: int  # the step from which its own are counted
    stored: StoredArrays  # where each cell starts, the steps, and their volumes

    @classmethod
    def of(cls, block: np.ndarray, per_day: int, first_day: int, folder: Any) -> "WetChunk":
        wet = wet_steps(block, per_day, 0, gaps=True)[0]
        steps = wet.step.astype(np.uint16 if len(block) <= 2**16 else np.uint32)
        return cls(first_day * per_day, StoredArrays([wet.start, steps, wet.volume], folder))


def _iterate_portions(
    chunks: Sequence[WetChunk], cells: range, wanted: np.ndarray, steps: Span, fewest: int
) -> Iterator[tuple[np.ndarray, WetSteps]]:
    """These `steps` of consecutive chunks, for the `wanted` of the `cells`, some at a time.

    Yields their positions among the `cells`. `fewest` cells are worth a portion of their own.
    """
    starts = np.stack([chunk.stored.part(0, cells.start, cells.stop + 1) for chunk in chunks], 1)
    origins, sizes = np.array([chunk.origin for chunk in chunks]), np.diff(starts.sum(axis=1))
    # Dry cells cost their days.
    costs = np.maximum(sizes, (steps[1] - steps[0]) // 2**8)
    for first, last in _group_by_size(sizes, _STEPS_TAKEN, fewest):
        if not (chosen := first + np.flatnonzero(wanted[first:last])).size:
            continue
        ends = list(zip(chunks, starts[first].tolist(), starts[last].tolist(), strict=True))
        places, volumes = (
            np.concatenate([c.stored.part(n, a, b) for c, a, b in ends]) for n in (1, 2)
        )
        shift = chunk_edges(starts[last] - starts[first])[:-1] - starts[first]
        for low, high in _group_by_size(costs[chosen], _STEPS_AT_ONCE, fewest):
            portion = chosen[low:high]
            firsts, lasts = starts[portion] + shift, starts[portion + 1] + shift
            yield portion, interleave_stretches(firsts, lasts, origins, places, volumes, *steps)


def _group_by_size(sizes: np.ndarray, most: int, fewest: int) -> Iterator[Span]:
    """Neighbours, at least `fewest` of them, whose `sizes` add up to about `most`."""
    before, first = np.concatenate([[0], np.cumsum(sizes)]), 0
    while first < sizes.size:
        last = int(np.searchsorted(before, before[first] + most))
        yield first, (first := min(max(last, first + fewest), sizes.size))


Pool = str | Sequence[Hashable] | bool | None

_FEWEST_DAYS = 30
_FEWEST_WET_DAYS = 10
# The fitted range ends at these quantiles of the wet days; beyond it, users are warned.
_WARM_QUANTILE, _HEAVY_QUANTILE = 0.99, 0.998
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
    regions: RegionSource = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """Parameters for each cell of `source`, or for each pool or region of cells."""
    kind, options = resolve(generator)
    series = normalise_rain(source, hints, daily=False)
    located = None if regions is None else locate_regions(regions, series.cells)
    warn_of_faults(series)
    daily_temperature = None
    if temperature is not None or predictor is not None:
        daily_temperature = match_temperature(
            series, source if temperature is None else temperature, predictor, hints
        )
    elif temperature_kinds(source) and kind.knows_temperature and options.use_temperature:
        warn(
            "The data holds a temperature, but the fit does not use it.",
            "To use it, pass the data as temperature= too.",
            kind=AssumptionWarning,
        )
    return fit_series(
        series,
        daily_temperature,
        generator=generator,
        pool=pool,
        coherent=coherent,
        regions=located,
    )


def fit_series(
    series: Series,
    temperature: Series | None,
    *,
    generator: str | Options,
    pool: Pool,
    coherent: bool = False,
    regions: Regions | None = None,
) -> xr.Dataset:
    """`fit` for input that is already normalised."""
    kind, options = resolve(generator)
    temperature = temperature if options.use_temperature else None
    predictor = None if temperature is None else str(temperature.data.name)
    model = kind(options, predictor=predictor, record_step=series.axis.step)
    cells = series.cells
    pooled = _choose_pooled_dims(pool, cells.dims)
    pooled = [dim for dim in cells.dims if dim in pooled or (regions and dim in regions.dims)]
    pool_size = prod(cells.sizes[dim] for dim in pooled)
    if series.present.sum() * pool_size < _FEWEST_DAYS:
        pooling = ", or pool the cells with pool=" if cells.size > pool_size else ""
        raise InputError(
            f"The record is too short to fit: it has {series.present.sum()} days, and the least "
            f"is {_FEWEST_DAYS}. Give several years{pooling}."
        )
    kept = tuple(dim for dim in cells.dims if dim not in pooled)
    job = _FitJob(model, series.axis.first_day, series.axis.days, series.axis.days * pool_size)
    arrays = _build_graph(job, series, temperature, kept, regions)
    built = build_parameters(model, arrays, kept, regions)
    result = label_result(
        built,
        series,
        f"Parameters of the '{model.name}' generator",
        cell_size=cell_size(cells),
        valid_area=valid_area(cells) if pooled else None,
        xcascade_temperature=temperature and temperature.provenance.input,
        pooled_over=" ".join(map(str, pooled)) or None,
        record=f"{series.axis.format_step(0)} to {series.axis.format_step(series.axis.size - 1)}",
        **built.attrs,
    )
    lazy = _is_lazy(series, temperature)
    if not lazy and not (result["wet_days"].values >= _FEWEST_WET_DAYS).any():
        raise _too_dry_error(int(result["wet_days"].max()), int(result["valid_days"].max()))
    if coherent:
        result = with_ranges(Parameters(model, result), series, temperature)
    return result.compute() if coherent and not lazy else result


def _choose_pooled_dims(pool: Pool, dims: tuple[Hashable, ...]) -> list[Hashable]:
    if pool is None or isinstance(pool, bool):
        return list(dims) if pool else []
    names = list(pool) if isinstance(pool, Iterable) and not isinstance(pool, str) else [pool]
    if names == ["all"] and "all" not in dims:
        return list(dims)
    if unknown := [name for name in names if name not in dims]:
        choices = ", ".join(repr(name) for name in (*dims, "all"))
        raise InputError(f"There is no dimension {unknown[0]!r} to pool; choose from {choices}.")
    return [dim for dim in dims if dim in names]


def _too_dry_error(wet: int, valid: int) -> InputError:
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
    """Some cells that follow each other in one column of chunks, and the set of each.

    A set is one set of parameters. A cell outside the region that is being fitted has the set -1.
    """

    cells: range
    ids: np.ndarray
    sets: np.ndarray
    count: int


def _plan_chunks(job: _FitJob, series: Series, kept: tuple[Hashable, ...]) -> tuple[Chunks, Chunks]:
    """The chunks in which the record is read, and the tiles of cells in which it is counted."""
    given, per_day = chunks_of(series.data.data), series.axis.steps_per_day
    most = job.generator.sets_at_once
    if job.generator.fit_halo is None:
        most = _TASK_VALUES // series.axis.size
    elif series.lazy and not kept:  # The statistics of one pool are small.
        most = _POOLED_VALUES // (_TASK_DAYS * per_day)
    tiles = cut_into_tiles(given[1:], most)
    read = given[1:] if series.lazy else tiles
    days = max(_TASK_VALUES // (per_day * prod(map(max, read))), _TASK_DAYS)
    lengths = tuple(
        per_day * part for size in given[0] for part in split_evenly(size // per_day, days)
    )
    return (lengths, *read), tiles


def _group_days(job: _FitJob, cuts: np.ndarray, steps_a_day: int) -> list[tuple[int, int]]:
    """Stretches of days that end where chunks do."""
    least = max(_TASK_VALUES // steps_a_day // 2, _TASK_DAYS)
    ends = [0]
    for cut in cuts[1:-1].tolist():
        if cut - ends[-1] >= least and job.generator.fit_halo is not None:
            ends.append(cut)
    return list(pairwise([*ends, job.days]))


def _estimate_bytes(series: Series, temperature: Series | None) -> int:
    """The bytes that the wet steps take if one step in seven is wet, with the temperatures."""
    days = series.axis.days * series.cells.size
    return series.data.size * 6 // 7 + days * (8 if temperature is None else 12)


def _build_graph(
    job: _FitJob,
    series: Series,
    temperature: Series | None,
    kept: tuple[Hashable, ...],
    regions: Regions | None,
) -> dict[str, Any]:
    """The arrays of the parameters, over the regions if there are any and the `kept` dimensions."""
    cells, per_day = series.cells, series.axis.steps_per_day
    read, tiling = _plan_chunks(job, series, kept)
    values = rechunk(series.data.data, read)
    cuts = chunk_edges(values.chunks[0]) // per_day
    groups = _group_days(job, cuts, per_day * prod(map(max, tiling)))
    reaches = [(max(start - job.halo, 0), min(stop + job.halo, job.days)) for start, stop in groups]
    daily_temperature = None
    if temperature is not None:
        lengths = tuple(stop - start for start, stop in groups)
        daily_temperature = rechunk(temperature.data.data, (lengths, *read[1:]))
    ids = cell_ids(cells, quiet=True)
    masks = None if regions is None else (regions.weights > 0).variable
    graph = Graph("fit", job, values, daily_temperature, kept, ids, masks)
    axes = [cells.dims.index(dim) for dim in kept]
    pools = {
        pool: [(column, graph.constant("cells", tile)) for column, tile in tiles]
        for pool, tiles in _assign_tiles(cells, ids, tiling, read[1:], axes, masks).items()
    }
    columns = dict.fromkeys(column for tiles in pools.values() for column, _ in tiles)

    passes = len(job.generator.passes())
    together = (max(n) if axis in axes else sum(n) for axis, n in enumerate(read[1:]))
    large = series.lazy and series.axis.size * prod(together) > _HELD_VALUES
    folder: Any = False
    if large and (
        lack := describe_disk_shortage(_estimate_bytes(series, temperature), chosen_folder())
    ):
        warn(f"The record is read once for each of {passes} passes, because {lack}.", REMEDY)
    elif large:
        folder = chosen_folder()

    def reduce_to_wet_steps(block: Callable[[Index], TaskRef]) -> dict[Index, list[TaskRef]]:
        return {
            column: [
                graph.task("wet-steps", WetChunk.of, block((i, *column)), per_day, int(day), folder)
                for i, day in enumerate(cuts[:-1])
            ]
            for column in columns
        }

    wet = reduce_to_wet_steps(functools.partial(graph.block, values))
    temperatures = {
        (reach, column): graph.task(
            "days", _store_by_cell, graph.window(daily_temperature, *reach, column), folder
        )
        for reach in reaches
        for column in wet
        if daily_temperature is not None
    }
    known: dict[Index, Any] = defaultdict(dict)
    for number in range(passes):
        if number and large and folder is False:
            wet = reduce_to_wet_steps(graph.again(values, list(known.values())))
        parts = defaultdict(list)
        for group, (low, high) in zip(groups, reaches, strict=True):
            first, last = np.searchsorted(cuts, [low, high - 1], "right") - 1
            for pool, (column, tile) in ((p, t) for p, tiles in pools.items() for t in tiles):
                inputs = (
                    List(*wet[column][first : last + 1]),
                    temperatures.get(((low, high), column)),
                )
                parts[pool].append(
                    graph.task("count", _count, job, number, *inputs, tile, group, known[pool])
                )
        for pool, counted in parts.items():
            total = graph.total("add", _add, counted)
            known[pool] = graph.task("totals", operator.or_, known[pool], total)

    chunks = tuple(tiling[axis] for axis in axes)
    if regions is not None:
        chunks = ((1,) * len(regions.names), *chunks)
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


def _find_in_chunks(where: tuple[slice, ...], chunks: Chunks) -> tuple[Index, range]:
    """The chunk that holds a tile, and the tile's cells in it, which are unbroken."""
    column, first = [], 0
    for part, sizes in zip(where, chunks, strict=True):
        cuts = chunk_edges(sizes)
        column.append(i := int(np.searchsorted(cuts, part.start, "right")) - 1)
        first = first * sizes[i] + part.start - int(cuts[i])
    return tuple(column), range(first, first + prod(part.stop - part.start for part in where))


def _assign_tiles(
    cells: xr.DataArray,
    ids: np.ndarray,
    tiling: Chunks,
    read: Chunks,
    axes: list[int],
    masks: xr.Variable | None,
) -> dict[Index, list[tuple[Index, _FitTile]]]:
    """For each block of the parameters, the tiles that count toward it, each with its chunk.

    `axes` are those of the cells that keep their own parameters. `masks` are over (region, ...).
    """
    pools: dict[Index, list[tuple[Index, _FitTile]]] = defaultdict(list)
    for index, where in iterate_blocks(tiling):
        column, in_chunk = _find_in_chunks(where, read)
        shape = [size if axis in axes else 1 for axis, size in enumerate(ids[where].shape)]
        sets = np.arange(prod(shape), dtype=np.int32).reshape(shape)
        sets = np.broadcast_to(sets, ids[where].shape).ravel()
        tile = _FitTile(in_chunk, np.ravel(ids[where]), sets, prod(shape))
        pool = tuple(index[axis] for axis in axes)
        if masks is None:
            pools[pool].append((column, tile))
            continue
        is_first = not any(i for axis, i in enumerate(index) if axis not in axes)
        for region, mask in enumerate(masks):
            inside = np.ravel(mask.set_dims(dict(cells.sizes)).values[where])
            # A region without any cell still needs its zeros counted.
            if inside.any() or (is_first and not mask.any()):
                pools[region, *pool].append(
                    (column, replace(tile, sets=np.where(inside, sets, -1)))
                )
    return pools


def _store_by_cell(temperature: np.ndarray, folder: Any) -> StoredArrays:
    return StoredArrays([temperature.reshape(len(temperature), -1).T.ravel()], folder)


def _count(
    job: _FitJob,
    number: int,
    chunks: list[WetChunk],
    temperature: StoredArrays | None,
    tile: _FitTile,
    days: tuple[int, int],
    known: Stats,
) -> Stats:
    """The statistics of pass `number` over these days of one tile, given those `known` so far."""
    generator = job.generator
    halo, per_day = job.halo, 1440 // generator.record_step
    first, last = days[0] - halo, days[1] + halo
    least = max(round(generator.options.wet_threshold * PER_MM * (1 - 1e-5)), 1)
    measured = slice(max(-first, 0), min(last, job.days) - first)
    counted = tile.sets[:, None] >= 0
    if number and (enough := generator.enough_wet_days):
        shares = enough / np.maximum(known["wet_days"], 1)
        counted = counted & _draw_days(tile, shares, days, job.first_day)
        known = known | {"wet_days": np.minimum(known["wet_days"], enough)}
    wanted = np.asarray(counted.any(axis=1))
    wanted[0] |= not wanted.any()  # A tile without any such day still has its zeros to report.
    found: list[Stats] = []
    rows = first * per_day, last * per_day
    for portion, wet in _iterate_portions(chunks, tile.cells, wanted, rows, tile.count):
        steps, daily = finest_level(wet, per_day, first, last - first, job.days, least)
        sets = np.full((portion.size, last - first), -1, np.int32)
        sets[:, halo:-halo] = np.where(counted[portion], tile.sets[portion, None], -1)
        daily_temperature = np.full(sets.shape, np.nan, np.float32)
        if temperature is not None:
            low, high = tile.cells[portion[0]], tile.cells[portion[-1]] + 1
            length = measured.stop - measured.start
            flat = temperature.part(0, low * length, high * length)
            daily_temperature[:, measured] = flat.reshape(-1, length)[portion - portion[0]]
        record = ObservedChunk(
            steps,
            daily,
            daily_temperature.ravel(),
            sets.ravel(),
            tile.count,
            tile.ids[portion],
            job.first_day + first,
            job.most_days,
        )
        stats = generator.passes()[number](record, known)
        found = [_add([*found, stats if number else stats | _count_common(record)])]
    return found[0]


def _draw_days(
    tile: _FitTile, shares: np.ndarray, days: tuple[int, int], origin: int
) -> np.ndarray:
    """Over (cell, day), each set's share of the days: runs that a hash of place and date picks."""
    if shares.min() >= 1:
        return np.ones((tile.ids.size, 1), bool)
    runs, which = np.unique((np.arange(*days) + origin) // _RUN_DAYS, return_inverse=True)
    uniform = derive_each(np.repeat(tile.ids ^ _STREAM, runs.size), np.tile(runs, tile.ids.size))
    return (uniform.reshape(-1, runs.size) / 2**64 <= shares[tile.sets, None])[:, which]


def _count_common(record: ObservedChunk) -> Stats:
    """What every generator's parameters say of their record: its size and its range."""
    wet = record.wet_days
    measured = wet[~np.isnan(record.temperature[wet])]
    return {
        "valid_days": record.tally(np.flatnonzero((record.daily != MISSING) & (record.set >= 0))),
        "wet_days": record.tally(wet),
        "warm_limit": LargestValues.of(
            record, measured, record.temperature[measured], _WARM_QUANTILE
        ),
        "cold_limit": LargestValues.of(
            record, measured, -record.temperature[measured], _WARM_QUANTILE
        ),
        "heavy_limit": LargestValues.of(record, wet, record.daily[wet] / PER_MM, _HEAVY_QUANTILE),
    }


def _add(parts: list[Stats]) -> Stats:
    return {name: functools.reduce(operator.add, (p[name] for p in parts)) for name in parts[0]}


def _estimate(
    generator: Generator[Any], stats: Stats, shape: tuple[int, ...], is_only_pool: bool
) -> Arrays:
    """The parameters of one block from its totals. Sets with too few wet days are NaN."""
    usable = stats["wet_days"] >= _FEWEST_WET_DAYS
    if is_only_pool and not usable.any():
        raise _too_dry_error(stats["wet_days"].max(), stats["valid_days"].max())
    arrays = generator.estimate(stats) | {name: stats[name] for name in ("valid_days", "wet_days")}
    arrays["warm_limit"] = stats["warm_limit"].quantile()
    arrays["cold_limit"] = -stats["cold_limit"].quantile()
    arrays["heavy_limit"] = stats["heavy_limit"].quantile()
    if usable.any():
        for doubt in generator.doubts({name: values[usable] for name, values in arrays.items()}):
            warn(doubt, kind=UnsuitableParametersWarning)
        share = (stats["warm_limit"].counts / np.maximum(stats["wet_days"], 1))[usable].min()
        if generator.predictor and share < 0.5:
            warn(
                f"In some cells only {share:.0%} of the wet days have a temperature. The others "
                "count toward the parameters for all temperatures alone.",
                kind=IncompleteDataWarning,
            )
    for name, field in (generator.fields() | COMMON).items():
        values = arrays[name].astype(field.dtype)
        if field.needed and values.dtype.kind == "f":
            values[~usable] = np.nan
        arrays[name] = values.reshape((*shape, *values.shape[1:]))
    return arrays
