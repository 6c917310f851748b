"""Pooling the extremes of many cells: those within a radius, or those of a region.

Everything is averaged in logarithms. So the influence of a year on the pooled value is the mean of
its influences on the cells. The same year is left out of them all, and weather that they share is
not counted twice.

With a radius, this is the index-flood method (Hosking and Wallis 1997). Each cell keeps its own
index, the depth of a frequent event. It shares the growth curve and the change with its neighbours.
A region has one result, the geometric mean of its cells weighted by their area.
"""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xcascade.cf.cell_identity import places_in_km
from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import horizontal_dims
from xcascade.chunking.graph import Chunks, Index, iterate_blocks
from xcascade.errors import InputError, warn
from xcascade.extremes.comparison import KNOTS
from xcascade.extremes.period import LogDepths, Period, TilePeriods, TrendYears, pad_influences

_LARGEST_RADIUS = 1000.0  # km
_MOST_NEIGHBOURS = 2000
# In km. Places are rounded to about 10 m, and a cell right on the circle belongs to it.
_RADIUS_SLACK = 0.02
_RUN_ROLES = ("run", "scenario")
# Where the index stands among the return periods: it is the first knot.
_INDEX = slice(-KNOTS, 1 - KNOTS)
# Multiples of this add up without rounding in float64, as long as the sum stays under 8,192.
_EXACT_UNIT = 2.0**-40


@dataclass(frozen=True)
class CellPlaces:
    """Where some cells lie."""

    points: np.ndarray  # (cell, 4) in km; the fourth axis sets runs farther apart than any radius
    ids: np.ndarray


class Neighbourhoods:
    """Which tiles hold the neighbours of each tile's cells.

    Attributes:
        reach: The radius in km, with some slack.
        places: Those of each tile's cells.
        near: For each tile, all tiles with a cell in reach, including itself.
    """

    def __init__(self, cells: xr.DataArray, ids: np.ndarray, chunks: Chunks, radius: Any) -> None:
        is_number = isinstance(radius, Real) and not isinstance(radius, bool)
        if not is_number or not 0 <= radius <= _LARGEST_RADIUS:
            raise InputError(
                f"radius={radius!r} must be a distance of 0 to {_LARGEST_RADIUS:g} km."
            )
        self.reach = float(radius) + _RADIUS_SLACK
        apart = 2 * _LARGEST_RADIUS * _number_runs(cells)
        points = np.concatenate([_locate_cells(cells), apart[..., None]], axis=-1)
        self.places: dict[Index, CellPlaces] = {
            index: CellPlaces(points[where].reshape(-1, 4), np.ravel(ids[where]))
            for index, where in iterate_blocks(chunks)
        }
        self.near: dict[Index, list[Index]] = self._find_near_tiles(radius)

    def _find_near_tiles(self, radius: float) -> dict[Index, list[Index]]:
        indices, tiles = list(self.places), self.places.values()
        everywhere = KDTree(np.concatenate([tile.points for tile in tiles]))
        tile_of_cell = np.repeat(np.arange(len(tiles)), [tile.ids.size for tile in tiles])
        near, most = {}, 0
        for index, tile in self.places.items():
            cells, neighbours = _find_pairs(tile.points, everywhere, self.reach)
            most = max(most, np.bincount(cells).max())
            if most > _MOST_NEIGHBOURS:
                raise InputError(
                    f"radius={radius:g} km pools {most:,} cells, and the limit is "
                    f"{_MOST_NEIGHBOURS:,}. Choose a smaller radius, or coarsen the grid."
                )
            near[index] = [indices[i] for i in np.unique(tile_of_cell[neighbours])]
        if most == 1 and radius:
            warn(
                f"No cell has a neighbour within {radius:g} km, so nothing is pooled.",
                "Give radius= in km, and wider than a cell.",
            )
        return near


def _locate_cells(cells: xr.DataArray) -> np.ndarray:
    try:
        return places_in_km(cells)
    except InputError as error:
        raise InputError(
            "radius= needs to know where every cell lies. Give the data valid lat and lon, or x "
            "and y with units of m or km; or leave radius= out."
        ) from error


def _number_runs(cells: xr.DataArray) -> np.ndarray:
    """A number that only the cells of one member and scenario share, even if they are stacked."""
    across, no_values = horizontal_dims(cells), xr.Variable((), 0)
    labels = [
        variable
        for name, variable in cells.coords.variables.items()
        if variable.ndim and coordinate_role(name, variable) in _RUN_ROLES
    ]
    labels += [
        xr.Variable(dim, np.arange(size))
        for dim, size in cells.sizes.items()
        if dim not in across or coordinate_role(dim, no_values) in _RUN_ROLES
    ]
    runs = np.zeros(cells.shape, np.int64)
    for label in labels:
        names, codes = np.unique(list(map(str, label.values.flat)), return_inverse=True)
        codes = xr.Variable(label.dims, codes.reshape(label.shape)).set_dims(cells.dims).values
        runs = np.unique(runs * names.size + codes, return_inverse=True)[1].reshape(cells.shape)
    return runs


def _find_pairs(points: np.ndarray, others: KDTree, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `points` and in `others` of all pairs within `reach`."""
    found = KDTree(points).sparse_distance_matrix(others, reach, output_type="ndarray")
    return found["i"], found["j"]


def pool_neighbours(
    tile: TilePeriods,
    places: CellPlaces,
    near_tiles: list[TilePeriods],
    near_places: list[CellPlaces],
    reach: float,
) -> TilePeriods:
    """The periods of a tile, with each cell pooled with those within `reach` km."""
    points = np.concatenate([near.points for near in near_places])
    ids = np.concatenate([near.ids for near in near_places])
    rows, columns = _find_pairs(places.points, KDTree(points), reach)
    used, columns = np.unique(columns, return_inverse=True)
    # Neighbours are added in the order of their ids, which no tiling changes.
    order = np.lexsort((ids[used][columns], rows))
    starts = np.searchsorted(rows[order], np.arange(places.ids.size + 1))
    links = csr_array((np.ones(rows.size), columns[order], starts), (places.ids.size, used.size))
    by_period = zip(*(near.periods for near in near_tiles), strict=True)
    before, *afters = (_take_cells(list(tiles), used) for tiles in by_period)
    with np.errstate(all="ignore"):
        reference = _share_growth(links, tile.periods[0], before)
        changed = [
            _share_change(links, reference, period, before, after)
            for period, after in zip(tile.periods[1:], afters, strict=True)
        ]
    counts = links @ _has_depths(before).astype(float)
    counts[~_has_depths(reference)] = np.nan
    return replace(tile, periods=[reference, *changed], pooled_cells=counts)


def _has_depths(period: Period) -> np.ndarray:
    return np.isfinite(period.depths).any(axis=(1, 2, 3))


def _take_cells(tiles: list[Period], cells: np.ndarray) -> Period:
    """Some cells of one period. `cells` rise, and count through all `tiles`."""
    starts = np.cumsum([0, *(tile.years.size for tile in tiles)])
    parts = np.split(cells, np.searchsorted(cells, starts[1:-1]))
    chosen = [(tile, part - start) for tile, part, start in zip(tiles, parts, starts, strict=False)]
    return Period(
        *(
            np.concatenate([getattr(tile, field.name)[rows] for tile, rows in chosen])
            for field in fields(Period)
        )
    )


def _average_neighbours(links: csr_array, weights: np.ndarray, logs: LogDepths) -> LogDepths:
    """The weighted mean over those neighbours of each cell that have a value.

    `links` is over (cell, neighbour), and 1 where the two are within reach.
    """
    known = np.isfinite(logs.mean)

    def total(values: np.ndarray) -> np.ndarray:
        flat = np.where(known, values * weights[:, None, None, None], 0).reshape(len(values), -1)
        return (links @ flat).reshape(links.shape[0], *values.shape[1:])

    total_weight = total(np.ones(known.shape))
    return LogDepths(*(total(part) / total_weight for part in logs))


def _share_growth(links: csr_array, reference: Period, neighbours: Period) -> Period:
    """Each cell's own index, times the neighbours' mean ratio of a depth to their index."""
    growth = LogDepths(*(part - part[:, :, _INDEX] for part in neighbours.in_logs()))
    shared = _average_neighbours(links, neighbours.years, growth)
    parts = zip(reference.in_logs(), shared, strict=True)
    pooled = LogDepths(*(cell[:, :, _INDEX] + ratio for cell, ratio in parts))
    return replace(reference, depths=pooled.to_depths(), influences=pooled.by_year)


def _share_change(
    links: csr_array, reference: Period, period: Period, before: Period, after: Period
) -> Period:
    """The pooled `reference` times the neighbours' mean change from `before` to `after`.

    A neighbour's weight is inverse to the variance of its change, as its years give it. A cell
    without depths of its own in `period` gets none.
    """
    weights = 1 / (1 / before.years + 1 / after.years)
    change = _average_neighbours(links, weights, after.in_logs().relative_to(before.in_logs()))
    depths, influences = _apply_change(reference.in_logs(), change)
    depths = np.where(np.isfinite(period.in_logs().mean), depths, np.nan)
    return replace(period, depths=depths, influences=influences)


def _apply_change(reference: LogDepths, change: LogDepths) -> tuple[np.ndarray, np.ndarray]:
    """The depths and the influences of `reference` times `change`."""
    depths = np.exp(reference.mean + change.mean) * (1 + reference.by_sample + change.by_sample)
    return depths, change.by_year + pad_influences(reference.by_year, change.by_year)


# By the number of a region: for each named quantity, the sums over its cells in some tiles.
RegionSums = dict[int, dict[Any, np.ndarray]]


def sum_over_regions(
    tile: TilePeriods, shares: dict[int, np.ndarray], shape: tuple[int, ...], axes: tuple[int, ...]
) -> RegionSums:
    """What the cells of one tile add to the means of their regions.

    Each term is rounded to a fixed unit. The sums are then exact, and no tiling changes a bit.

    Args:
        tile: The cells.
        shares: For each region that the tile touches, each place's share of the region's area.
        shape: How the tile's cells are laid out.
        axes: Those of `shape` that make up the place. The others, such as members, stay apart.

    Returns:
        Sums over (run, ...). Along the last axis, the share of the area that has a value comes
        first, and the weighted values follow.
    """

    def by_place(values: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(values.reshape(*shape, *values.shape[1:]), axes, range(len(axes)))
        places = np.prod(moved.shape[: len(axes)], dtype=int)
        return moved.reshape(places, len(values) // places, *values.shape[1:])

    has_depths = by_place(_has_depths(tile.periods[0]))
    sums: RegionSums = {
        region: {"cells": has_depths[share > 0].sum(axis=0)} for region, share in shares.items()
    }
    for name, values in _list_quantities(tile).items():
        known = np.isfinite(values[..., :1])
        terms = by_place(np.concatenate([known, np.where(known, values, 0)], axis=-1))
        for region, share in shares.items():
            inside = share > 0
            units = share[inside].reshape(-1, *[1] * (terms.ndim - 1)) / _EXACT_UNIT
            sums[region][name] = np.rint(terms[inside] * units).sum(axis=0) * _EXACT_UNIT
    return sums


def _list_quantities(tile: TilePeriods) -> dict[Any, np.ndarray]:
    """All that is averaged over a region. A value counts if the first of its last axis is finite.

    Later periods enter as changes, so that a cell which lacks one period cannot fake a change.
    """
    reference = tile.periods[0]
    reference_logs = reference.in_logs()
    quantities: dict[Any, np.ndarray] = {}
    for number, period in enumerate(tile.periods):
        with np.errstate(invalid="ignore"):
            logs = period.in_logs().relative_to(reference_logs) if number else reference_logs
        quantities["logs", number] = np.concatenate(logs, axis=-1)
        warming = period.temperature - reference.temperature
        facts = np.stack([period.years, period.year_count, warming, period.too_warm], axis=-1)
        facts[~np.isfinite(logs.mean).any(axis=(1, 2, 3))] = np.nan
        quantities["facts", number] = facts[..., None]
    if tile.trend is not None:
        years = np.where(_has_depths(reference), tile.trend.years, np.nan)
        for name, values in tile.trend._replace(years=years)._asdict().items():
            quantities[name] = values[..., None]
    return quantities


def add_region_sums(parts: list[RegionSums]) -> RegionSums:
    """The sums of several tiles as one."""
    total: RegionSums = {}
    for part in parts:
        for region, sums in part.items():
            so_far = total.get(region, {})
            total[region] = {name: so_far.get(name, 0) + value for name, value in sums.items()}
    return total


def average_regions(sums: RegionSums, region_count: int, periods: int, samples: int) -> TilePeriods:
    """The periods of each run and region, in that order. A region without cells is NaN.

    Args:
        sums: Of all tiles of these runs.
        region_count: The number of regions, with those that no tile touches.
        periods: How many each tile has.
        samples: Likewise.
    """
    some_region = next(iter(sums.values()))

    def gather(name: Any) -> np.ndarray:
        nothing = np.zeros_like(some_region[name])
        rows = [sums[region][name] if region in sums else nothing for region in range(region_count)]
        return np.stack(rows, axis=1).reshape(len(nothing) * region_count, *nothing.shape[1:])

    def average(name: Any) -> np.ndarray:
        totals = gather(name)
        with np.errstate(invalid="ignore", divide="ignore"):
            return totals[..., 1:] / totals[..., :1]

    reference, *changes = (
        LogDepths(*np.split(average(("logs", number)), [1, 1 + samples], axis=-1))
        for number in range(periods)
    )
    levels = [(reference.to_depths(), reference.by_year)]
    levels += [_apply_change(reference, change) for change in changes]
    pooled = [
        Period(depths, influences, *average(("facts", number))[..., 0].T)
        for number, (depths, influences) in enumerate(levels)
    ]
    trend = None
    if "warming" in some_region:
        trend = TrendYears(*(average(name)[..., 0] for name in TrendYears._fields))
    return TilePeriods(pooled, trend, gather("cells").astype(float))
