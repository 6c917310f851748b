"""Regional frequency analysis: cells share their change and their growth curve with neighbours.

As in the index-flood method, each cell keeps its own level, the depth of a frequent event. All is
averaged in logarithms, so that the influence of a year on a region is the mean of its influences on
the cells: the same year is left out of them all.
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
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.period import Period, pad_influences

_LARGEST_RADIUS = 1000.0
_MOST_NEIGHBOURS = 2000
# In km. Places are rounded to about 10 m, and a cell right on the circle belongs to it.
_SLACK = 0.02
_RUNS = ("run", "scenario")


@dataclass(frozen=True)
class CellPlaces:
    """Where some cells lie."""

    points: np.ndarray  # (cell, 4) in km; the fourth axis sets runs farther apart than any radius
    ids: np.ndarray


class Neighbourhoods:
    """Which tiles hold the neighbours of each tile's cells."""

    def __init__(self, cells: xr.DataArray, ids: np.ndarray, chunks: Chunks, radius: Any) -> None:
        number = isinstance(radius, Real) and not isinstance(radius, bool)
        if not number or not 0 <= radius <= _LARGEST_RADIUS:
            raise InputError(
                f"radius={radius!r} must be a distance of 0 to {_LARGEST_RADIUS:g} km."
            )
        self.reach = float(radius) + _SLACK
        apart = 2 * _LARGEST_RADIUS * _runs(cells)
        points = np.concatenate([_located(cells), apart[..., None]], axis=-1)
        self.places: dict[Index, CellPlaces] = {
            index: CellPlaces(points[where].reshape(-1, 4), np.ravel(ids[where]))
            for index, where in iterate_blocks(chunks)
        }
        self.near: dict[Index, list[Index]] = self._near(radius)

    def _near(self, radius: float) -> dict[Index, list[Index]]:
        indices, tiles = list(self.places), self.places.values()
        everywhere = KDTree(np.concatenate([tile.points for tile in tiles]))
        tile_of = np.repeat(np.arange(len(tiles)), [tile.ids.size for tile in tiles])
        near, most = {}, 0
        for index, tile in self.places.items():
            rows, columns = _pairs(tile.points, everywhere, self.reach)
            if (most := max(most, np.bincount(rows).max())) > _MOST_NEIGHBOURS:
                raise InputError(
                    f"radius={radius:g} km pools {most:,} cells, and the limit is "
                    f"{_MOST_NEIGHBOURS:,}. Choose a smaller radius, or coarsen the grid."
                )
            near[index] = [indices[i] for i in np.unique(tile_of[columns])]
        if most == 1 and radius:
            warn(f"No cell has a neighbour within radius={radius:g} km, so nothing is pooled.")
        return near


def _located(cells: xr.DataArray) -> np.ndarray:
    try:
        return places_in_km(cells)
    except InputError as error:
        raise InputError(
            "radius needs to know where every cell lies. Give the data valid lat and lon, or x and "
            "y with units of m or km; or leave radius out."
        ) from error


def _runs(cells: xr.DataArray) -> np.ndarray:
    """A number that only the cells of one member and scenario share, even if they are stacked."""
    across, bare = horizontal_dims(cells), xr.Variable((), 0)
    labels = [
        v
        for name, v in cells.coords.variables.items()
        if v.ndim and coordinate_role(name, v) in _RUNS
    ]
    labels += [
        xr.Variable(dim, np.arange(size))
        for dim, size in cells.sizes.items()
        if dim not in across or coordinate_role(dim, bare) in _RUNS
    ]
    runs = np.zeros(cells.shape, np.int64)
    for label in labels:
        names, codes = np.unique(label.values.astype(str), return_inverse=True)
        own = xr.Variable(label.dims, codes.reshape(label.shape)).set_dims(cells.dims).values
        runs = np.unique(runs * names.size + own, return_inverse=True)[1].reshape(cells.shape)
    return runs


def _pairs(points: np.ndarray, others: KDTree, reach: float) -> tuple[np.ndarray, np.ndarray]:
    found = KDTree(points).sparse_distance_matrix(others, reach, output_type="ndarray")
    return found["i"], found["j"]


def with_index(frequency: Frequency) -> Frequency:
    """`frequency` with one more return period at its end: that of each cell's own level."""
    index = max(2.0, 1 / frequency.events_per_year) if frequency.method == "peaks" else 2.0
    return replace(frequency, return_periods=(*frequency.return_periods, index))


def pool_periods(
    own: list[Period],
    here: CellPlaces,
    near: list[list[Period]],
    there: list[CellPlaces],
    reach: float,
) -> tuple[list[Period], np.ndarray]:
    """The periods of a tile, pooled with the tiles `near` it, and the cells that each one pools."""
    points, ids = (np.concatenate([getattr(p, name) for p in there]) for name in ("points", "ids"))
    rows, columns = _pairs(here.points, KDTree(points), reach)
    used, columns = np.unique(columns, return_inverse=True)
    # Neighbours are added in the order of their ids, which no tiling changes.
    order = np.lexsort((ids[used][columns], rows))
    starts = np.searchsorted(rows[order], np.arange(here.ids.size + 1))
    links = csr_array((np.ones(rows.size), columns[order], starts), (here.ids.size, used.size))
    around = [_taken(list(tiles), used) for tiles in zip(*near, strict=True)]
    with np.errstate(all="ignore"):
        reference = _growth(links, own[0], around[0])
        changed = [
            _changed(links, reference, period, around[0], others)
            for period, others in zip(own[1:], around[1:], strict=True)
        ]
    counts = links @ np.isfinite(around[0].depths).any(axis=(1, 2, 3)).astype(float)
    counts[np.isnan(reference.depths).all(axis=(1, 2, 3))] = np.nan
    return [
        replace(p, depths=p.depths[:, :, :-1], influences=p.influences[:, :, :-1])
        for p in (reference, *changed)
    ], counts


def _taken(tiles: list[Period], cells: np.ndarray) -> Period:
    """The rising `cells` of tiles that are numbered through."""
    starts = np.cumsum([0, *(tile.years.size for tile in tiles)])
    parts = np.split(cells, np.searchsorted(cells, starts[1:-1]))
    chosen = [(tile, part - start) for tile, part, start in zip(tiles, parts, starts, strict=False)]
    names = [field.name for field in fields(Period)]
    return Period(*(np.concatenate([getattr(t, name)[at] for t, at in chosen]) for name in names))


def _split(period: Period) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the mean depth, and each sample's share above that mean."""
    known = ~np.isnan(period.depths)
    mean = np.nansum(period.depths, axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True)
    return np.log(mean), np.where(known, period.depths / mean - 1, 0)


def _means(links: csr_array, years: np.ndarray, *parts: np.ndarray) -> list[np.ndarray]:
    """The means over each cell's neighbours, weighted by `years`, where the first part is known."""

    def total(values: np.ndarray) -> np.ndarray:
        flat = np.where(known, values * years[:, None, None, None], 0).reshape(len(values), -1)
        return (links @ flat).reshape(links.shape[0], *values.shape[1:])

    known = np.isfinite(parts[0])
    weight = total(np.ones(known.shape))
    return [total(part) / weight for part in parts]


def _growth(links: csr_array, own: Period, around: Period) -> Period:
    """Each cell's own level times the region's ratio of a depth to that level."""
    theirs = [part - part[:, :, -1:] for part in (*_split(around), around.influences)]
    log, by_sample, by_year = (
        mine[:, :, -1:] + region
        for mine, region in zip(
            (*_split(own), own.influences), _means(links, around.years, *theirs), strict=True
        )
    )
    return replace(own, depths=np.exp(log) * (1 + by_sample), influences=by_year)


def _changed(
    links: csr_array, reference: Period, own: Period, before: Period, after: Period
) -> Period:
    """The pooled `reference` times the region's change. A cell without depths gets none."""
    ratios = [late - early for early, late in zip(_split(before), _split(after), strict=True)]
    ratios.append(after.influences - pad_influences(before.influences, after.influences))
    log, by_sample, by_year = _means(links, 1 / (1 / before.years + 1 / after.years), *ratios)
    level, level_by_sample = _split(reference)
    depths = np.exp(level + log) * (1 + level_by_sample + by_sample)
    return replace(
        own,
        depths=np.where(np.isfinite(_split(own)[0]), depths, np.nan),
        influences=by_year + pad_influences(reference.influences, by_year),
    )
