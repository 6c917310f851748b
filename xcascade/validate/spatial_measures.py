"""How rain at two places goes together (Müller and Haberlandt 2018), and rain over areas.

Pairs of places are grouped in bands of distance. Areas are circles around some of the places.
"""

from typing import Any

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.grid import great_circle_km, horizontal_dims, lat_lon
from xcascade.cf.series import Series
from xcascade.kernels.series.characteristics import SUMS, pair_sums
from xcascade.resample.network import PAIR_MEASURES, compute_pair_measures, locate_cells
from xcascade.validate.point_measures import (
    PROBABILITY,
    ComparedRecord,
    Measures,
    describe_measure,
    estimate_depths,
    label_minutes,
)

_EDGES = np.array([0, 5, 10, 15, 20, 30, 40, 50, 100])  # km
_AREAS = (100, 400, 1600, 6400)  # km²
_MOST_PLACES = 20_000
# Large grids are sampled, which bounds the time.
_ANCHORS = 200  # places from which pairs and circles start
_PAIRS = 400  # in each band of distance
_CIRCLES = 12  # of each size
# An area has a mean on the days when this share of its places is complete.
_ENOUGH = 0.75


def find_obstacle(rain: Series) -> str | None:
    """Why this record has no spatial measures, if so."""
    cells = rain.cells
    place = lat_lon(cells)
    if place is None or cells.size < 2 or any(part.isnull().any() for part in place):
        return "they need several places, each with latitude and longitude"
    if others := set(cells.dims) - set(horizontal_dims(cells)):
        return f"select one of '{others.pop()}' first"
    if cells.size > _MOST_PLACES:
        return f"select a region of at most {_MOST_PLACES:,} cells first"
    # Each block is needed for its cells' fit and again for its days' fields, and waits in between.
    if rain.lazy and rain.data.nbytes > psutil.virtual_memory().total / 4:
        return "the record takes over a quarter of the memory; select fewer cells or years"
    return None


def measure_space(record: ComparedRecord) -> Measures:
    """Means over the pairs in each band of distance, and over circles of each size."""
    cells, fields = record.days.cells, record.fields
    values = fields.data.data
    # In the order of their ids, the sample of places does not depend on how the array is laid out.
    order = np.argsort(cell_ids(cells, quiet=True), axis=None)
    where = locate_cells(cells)
    apart = np.stack([great_circle_km(where[anchor], where[order]) for anchor in order[:_ANCHORS]])
    intervals = sorted({record.step, 60 if 60 % record.step == 0 else record.step})
    of_pairs = _measure_pairs(record, values, order, apart, intervals)
    return of_pairs | _measure_areas(record, values, order, apart, intervals)


def _map_blocks(function: Any, values: da.Array, shape: tuple[Any, ...], *arguments: Any) -> Any:
    """`function` of each block, which gives (time, sample, ...) in chunks of `shape`."""
    indices = tuple(range(values.ndim))
    new = {values.ndim + i: size for i, size in enumerate(shape[1:])}
    return da.blockwise(
        function,
        (0, 1, *new),
        values,
        indices,
        *(x for a in arguments for x in (a, None)),
        new_axes=new,
        adjust_chunks={0: shape[0]},
        concatenate=True,
        meta=np.empty((0,) * (len(shape) + 1)),
    )


def _lay_out_by_place(block: np.ndarray) -> np.ndarray:
    """(time, sample, ...) as (sample, place, time)."""
    return np.ascontiguousarray(np.moveaxis(block, 0, -1)).reshape(block.shape[1], -1, len(block))


def _measure_pairs(
    record: ComparedRecord,
    values: da.Array,
    order: np.ndarray,
    apart: np.ndarray,
    intervals: list[int],
) -> Measures:
    """The mean of each of `PAIR_MEASURES` over the pairs in each band of distance.

    `order` lists the places, and `apart` has the km from the first of them to all, in that order.
    """
    first, second = np.triu_indices(len(apart), 1, apart.shape[1])
    bands = np.searchsorted(_EDGES, apart[first, second], "right") - 1
    used = [band for band in range(_EDGES.size - 1) if (bands == band).any()]
    if not used:
        return {}
    chosen = [np.flatnonzero(bands == band) for band in used]
    chosen = [
        members[np.linspace(0, members.size - 1, min(members.size, _PAIRS)).astype(int)]
        for members in chosen
    ]
    every, sizes = np.concatenate(chosen), [members.size for members in chosen]
    pairs = np.column_stack([order[first[every]], order[second[every]]])
    widths = [interval // record.step for interval in intervals]
    sums = _map_blocks(
        _sum_pairs,
        values,
        (1, len(widths), len(pairs), SUMS),
        pairs,
        tuple(widths),
        record.axis.steps_per_day,
        record.wet_above,
    ).sum(axis=0)
    means = sums.map_blocks(
        _average_bands,
        tuple(sizes),
        meta=meta_from_array(sums),
        chunks=(*sums.chunks[:2], (len(used),), (len(PAIR_MEASURES),)),
    )
    distances = [apart[first[members], second[members]].mean() for members in chosen]
    labels = [f"{_EDGES[band]} to {_EDGES[band + 1]} km" for band in used]
    about = {"long_name": "mean distance of the pairs in a band", "units": "km"}
    coords = {
        "interval": label_minutes("interval", intervals, "interval that rain is summed over"),
        "distance": ("distance", np.round(distances, 2), about),
        "band": ("distance", labels, {"long_name": "band of distance"}),
        "pairs": ("distance", np.array(sizes, np.int32), {"long_name": "pairs in a band"}),
    }
    dims = ("sample", "interval", "distance")
    return {
        name: describe_measure(xr.DataArray(means[..., i], coords, dims), text, "1")
        for i, (name, text) in enumerate(PAIR_MEASURES.items())
    }


def _sum_pairs(
    block: np.ndarray, pairs: np.ndarray, widths: tuple[int, ...], per_day: int, wet_above: float
) -> np.ndarray:
    sums = [
        [pair_sums(sample, pairs, per_day, width, wet_above) for width in widths]
        for sample in _lay_out_by_place(block)
    ]
    return np.array([sums])


def _average_bands(sums: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    values, starts = (
        compute_pair_measures(sums)[..., : len(PAIR_MEASURES)],
        np.cumsum([0, *sizes[:-1]]),
    )
    known = np.isfinite(values)
    count = np.add.reduceat(known.astype(int), starts, axis=-2)
    total = np.add.reduceat(np.where(known, values, 0), starts, axis=-2)
    return total / np.where(count > 0, count, np.nan)


def _measure_areas(
    record: ComparedRecord,
    values: da.Array,
    order: np.ndarray,
    apart: np.ndarray,
    intervals: list[int],
) -> Measures:
    """The 99.9 % quantile and the return levels of the mean rain in circles, and of all places."""
    members, areas = [np.ones((1, order.size), bool)], ["all"]
    for area in reversed(_AREAS):
        inside = apart <= np.sqrt(area / np.pi)
        count = inside.sum(axis=1)
        # Circles that reach past the edge hold fewer places, and stand for a smaller area.
        full = np.flatnonzero(count >= max(0.8 * count.max(), 2))[:_CIRCLES]
        if full.size and count.max() < order.size:
            members.insert(0, inside[full])
            areas.insert(0, f"{area} km2")
    weights = np.concatenate(members)[:, np.argsort(order)].astype(np.float32)
    means = _map_blocks(_average_areas, values, (values.chunks[0], len(weights)), weights)
    data = xr.DataArray(means.astype(np.float32), dims=("time", "sample", "_circle"))
    starts = np.cumsum([0, *map(len, members)])

    def average_by_size(circles: xr.DataArray) -> xr.DataArray:
        parts = [
            circles.isel(_circle=slice(*starts[i : i + 2])).reduce(_average_known, "_circle")
            for i in range(len(areas))
        ]
        about = {"long_name": "size of the circles that rain is averaged over"}
        return xr.concat(parts, "area").assign_coords(area=("area", areas, about))

    quantile = xr.DataArray(
        da.stack([_take_quantile(data.data, interval // record.step) for interval in intervals]),
        {"interval": label_minutes("interval", intervals, "interval that rain is summed over")},
        ("interval", "sample", "_circle"),
    )
    depth = estimate_depths(Series(data, record.axis, record.days.present), record.frequency)
    return {
        "area_quantile": describe_measure(
            average_by_size(quantile), "99.9 % quantile of the area mean", "mm"
        ),
        "area_depth": describe_measure(
            average_by_size(depth), "return level of the area mean", "mm"
        ),
    }


def _average_known(values: Any, axis: int) -> Any:
    known = ~np.isnan(values)
    count = known.sum(axis=axis)
    return np.where(known, values, 0).sum(axis=axis) / np.where(count > 0, count, np.nan)


def _average_areas(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over the known places of each circle. `weights` are 1 inside it and 0 outside."""
    rain = _lay_out_by_place(block)
    known = ~np.isnan(rain)
    count = weights @ known.astype(np.float32)
    count[count < _ENOUGH * weights.sum(axis=1, keepdims=True)] = np.nan
    return np.moveaxis(weights @ np.where(known, rain, np.float32(0)) / count, -1, 0)


def _take_quantile(means: da.Array, width: int) -> da.Array:
    """As `numpy.nanquantile` along time of the sums of `width` steps, from their largest alone."""
    sums = da.coarsen(np.sum, means, {0: width}) if width > 1 else means
    known = ~da.isnan(sums)
    largest = da.topk(da.where(known, sums, 0), int(len(sums) * (1 - PROBABILITY)) + 2, axis=0)
    return da.map_blocks(
        _interpolate_quantile, largest, known.sum(axis=0), drop_axis=0, meta=np.empty((0, 0), float)
    )


def _interpolate_quantile(largest: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The quantile of `count` values, linear between two of the `largest`, which fall in size."""
    rank = np.maximum(count - 1, 0) * (1 - PROBABILITY)
    upper, lower = (
        np.take_along_axis(largest, place(rank).astype(int)[None], 0)[0]
        for place in (np.floor, np.ceil)
    )
    return np.where(count > 0, upper + (lower - upper) * (rank % 1), np.nan)
