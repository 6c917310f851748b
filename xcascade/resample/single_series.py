"""Two ways of Müller-Thomy (2020) to rework a finished series of fine rain.

`anneal` swaps the patterns of days until the autocorrelation is like the observed. `mimic_gauge`
holds back amounts that a gauge could not report. Both treat each series alone.
"""

from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.find import PREDICTORS, Source, find_rain, find_time
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    label_result,
    normalise_rain,
    rain_attrs,
    simulation_attrs,
)
from xcascade.cf.time_axis import format_duration
from xcascade.chunking.graph import Graph, iterate_blocks, rechunk
from xcascade.disaggregation.simulation import checked_seed
from xcascade.errors import DoubtfulResultWarning, InputError, warn
from xcascade.generators.base import Options
from xcascade.generators.counted.counted_cascade import TemperatureClasses
from xcascade.generators.counted.splits import HEAVY_DAY
from xcascade.kernels.noise import series_keys
from xcascade.kernels.series.annealing import Goal, Subsets, WetDays, anneal_days
from xcascade.kernels.series.characteristics import autocorrelation
from xcascade.kernels.series.scans import hold_back
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.nearest_cells import match_nearest

_COARSEST_STEP = 60  # minutes
_COARSEST_RESOLUTION = 5.0  # mm
_FEWEST_WET_DAYS = 10
_MOST_SERIES = 20_000  # A series takes seconds, so more would take most of a day.
_MOST_VALUES = 2**29  # The series that share a chunk are all in memory until the last is done.
WET_DAY = Options().wet_threshold * (1 - 1e-5)  # mm, less what rounding may take


@dataclass(frozen=True)
class _AnnealingJob:
    step: int
    threshold: float  # mm a step
    classes: TemperatureClasses

    @property
    def per_day(self) -> int:
        return 1440 // self.step

    @property
    def lags(self) -> np.ndarray:
        """0 for the variance, then every second lag under 12 h."""
        return np.array([0, *range(1, self.per_day // 2, 2)])


def anneal(
    source: Source,
    observed: Source,
    *,
    seed: int = 0,
    temperature: Source | None = None,
    extreme_intensity: float = 12.0,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """`pr` with the same daily amounts, and an autocorrelation closer to that of `observed`.

    The method is simulated annealing (Müller-Thomy 2020). Two days exchange their patterns, each
    scaled to the other's amount, to lower sum((r_k - observed r_k)²) over the lags k under 12 h.
    The search itself is `anneal_days`.

    Each series is taken whole. Days swap within their position and volume class, and within their
    temperature class if there is a `temperature`. Steps above `extreme_intensity` (mm/h) mark a
    day's extreme event, which may lose no rain and gain no dry step. Its peak is not protected
    and tends to fall. `hints` are about `source`.
    """
    checked_seed(seed)
    if not isinstance(extreme_intensity, Real) or not extreme_intensity > 0:
        raise InputError(
            f"extreme_intensity={extreme_intensity!r} must be a rate in mm/h above 0; 12 is usual."
        )
    series = normalise_rain(source, hints, daily=False)
    record = normalise_rain(observed, daily=False)
    _check_sizes(series, record)
    daily_temperature, step = (
        _find_temperature(source, series, temperature, hints),
        series.axis.step,
    )
    classes = TemperatureClasses(
        None if daily_temperature is None else str(daily_temperature.data.name), None
    )
    job = _AnnealingJob(step, float(extreme_intensity) * step / 60, classes)
    match = match_nearest(record.cells, series.cells, max_distance=max_distance)
    partners = match.index.variable.set_dims(dict(series.cells.sizes)).values
    ids = cell_ids(series.cells)
    keys = series_keys(int(seed), ids.ravel(), 0).reshape(ids.shape)

    lazy = series.lazy or record.lazy or (daily_temperature is not None and daily_temperature.lazy)
    values = _chunk_by_series(series, hashed=lazy)
    degrees = (
        None if daily_temperature is None else _chunk_by_series(daily_temperature, hashed=lazy)
    )
    graph = Graph("anneal", job, values, degrees, record.data.data, record.axis, partners, keys)
    targets = {}
    for partner in np.unique(partners).tolist():
        index = np.unravel_index(partner, record.cells.shape)
        steps = graph.whole(record.data.data[:, *index])
        targets[partner] = graph.task("target", _measure_target, job, steps, record.axis.step)
    parts = {
        (0, *index): graph.task(
            "anneal",
            _anneal_series,
            job,
            graph.block(values, (0, *index)),
            None if degrees is None else graph.block(degrees, (0, *index)),
            targets[partners[index]],
            keys[index],
        )
        for index in np.ndindex(ids.shape)
    }
    result = graph.array("anneal", parts, values.chunks, np.float32)
    how = f"anneal(seed={seed}, extreme_intensity={float(extreme_intensity):g})"
    if daily_temperature is not None:
        how += " within temperature classes"
    series = series.with_values(result if lazy else result.compute())
    return label_reworked(
        source, hints, series, "Rain annealed toward an observed autocorrelation", how
    )


def _chunk_by_series(series: Series, *, hashed: bool) -> da.Array:
    """The values with one whole series in each chunk."""
    chunks = (series.axis.size,), *((1,) * size for size in series.cells.shape)
    return rechunk(series.data.data, chunks, hashed=hashed)


def _check_sizes(series: Series, record: Series) -> None:
    step = series.axis.step
    if step > _COARSEST_STEP:
        raise InputError(f"Annealing supports steps of up to 1 h, not {format_duration(step)}.")
    if step % record.axis.step:
        raise InputError(
            f"The observed steps of {format_duration(record.axis.step)} do not add up to steps of "
            f"{format_duration(step)}. Give a finer record, or disaggregate to the record's step."
        )
    if series.cells.size > _MOST_SERIES:
        raise InputError(
            f"There are {series.cells.size:,} series, and annealing takes seconds for each. "
            f"Select at most {_MOST_SERIES:,} cells times samples."
        )
    together = prod(series.data.data.chunksize[1:]) if series.lazy else 1
    if together > max(most := _MOST_VALUES // series.axis.size, 1):
        raise InputError(
            f"Annealing takes each series whole, and a chunk holds parts of {together:,} series. "
            f"Select fewer cells, or chunk the input (the daily one too) to {max(most, 1)} or less."
        )


def _find_temperature(
    source: Source, series: Series, given: Source | None, hints: Hints
) -> Series | None:
    predictor = source.attrs.get("predictor")
    predictor = predictor if predictor in PREDICTORS else None
    if given is not None:
        return match_temperature(series, given, predictor, hints)
    if predictor:
        warn(
            f"The rain was made to depend on {predictor}, but cold and warm days will swap their "
            "patterns.",
            "Pass temperature= to keep them apart.",
            kind=DoubtfulResultWarning,
        )
    return None


def _measure_target(job: _AnnealingJob, steps: np.ndarray, step: int) -> np.ndarray:
    """The autocorrelation of the complete days of a record; NaN if too few of them are wet."""
    days = steps.reshape(-1, job.per_day, job.step // step).sum(axis=2)
    amount = days.sum(axis=1)
    if (amount >= WET_DAY).sum() < _FEWEST_WET_DAYS:
        return np.full(job.lags.size, np.nan)
    days[np.isnan(amount)] = np.nan
    return autocorrelation(days.ravel(), job.per_day, job.lags)


def classify_days(amount: np.ndarray) -> np.ndarray:
    """Each day's position and volume class as 0 to 7; -1 if it is dry, drizzle or missing."""
    wet = amount >= WET_DAY
    around = np.pad(wet, 1)
    heavy = amount > (np.quantile(amount[wet], HEAVY_DAY) if wet.any() else 0)
    return np.where(wet, 4 * around[:-2] + 2 * around[2:] + heavy, -1)


def _group_days(amount: np.ndarray, temperature_class: np.ndarray) -> Subsets:
    """The wet days by temperature, position and volume class. Days of drizzle stay as they are."""
    classes = classify_days(amount)
    wet = classes >= 0
    subset = (8 * temperature_class.astype(np.int64) + classes)[wet]
    order, sizes = np.argsort(subset, kind="stable"), np.bincount(subset)
    starts = np.cumsum(sizes) - sizes
    return Subsets(
        np.flatnonzero(wet[amount > 0])[order], starts[subset[order]], sizes[subset[order]]
    )


def _anneal_series(
    job: _AnnealingJob,
    block: np.ndarray,
    temperature: np.ndarray | None,
    wanted: np.ndarray,
    key: np.uint64,
) -> np.ndarray:
    """One series with its days' patterns swapped toward the `wanted` autocorrelation."""
    out = block.copy().reshape(-1, job.per_day)
    amount = out.sum(axis=1, dtype=np.float64)
    if (amount >= WET_DAY).sum() < 2:
        return out.reshape(block.shape)
    if np.isnan(wanted).any():
        raise InputError(
            "An observed series gives no autocorrelation to aim at: that takes varying rain on "
            f"{_FEWEST_WET_DAYS} complete days. Give a longer record, or leave that cell out."
        )
    known, wet = ~np.isnan(amount), np.flatnonzero(amount > 0)
    steps, stretches = known.sum() * job.per_day, (known & ~np.pad(known, (1, 0))[:-1]).sum()
    # Each stretch of complete days has `lag` pairs fewer than it has steps.
    pairs = (steps - stretches * job.lags).astype(np.float64)
    goal = Goal(job.lags, wanted, pairs, amount[wet].sum() / steps)
    days = WetDays(out[wet], amount[wet], np.diff(wet, append=-1) == 1)
    degrees = np.zeros(amount.size, np.float32) if temperature is None else temperature.ravel()
    source = np.empty(wet.size, np.int64)
    anneal_days(
        days, _group_days(amount, job.classes.of(degrees)), goal, job.threshold, key, source
    )
    out[wet] = days.rain[source] * (days.amount / days.amount[source])[:, None]
    return out.reshape(block.shape)


def mimic_gauge(source: Source, *, resolution: float, hints: Hints = NO_HINTS) -> xr.Dataset:
    """`pr` without steps between 0 and `resolution` mm.

    Smaller amounts are carried on to the next wet step, also past midnight and past gaps. The
    total of a series is kept to within `resolution`; the amount of each day is not.
    """
    is_number = isinstance(resolution, Real) and not isinstance(resolution, bool)
    if not is_number or not 0 < resolution <= _COARSEST_RESOLUTION:
        raise InputError(
            f"resolution={resolution!r} must be an amount in mm above 0 and up to "
            f"{_COARSEST_RESOLUTION:g}; gauges have 0.01, 0.1 or 0.2."
        )
    series, resolution = normalise_rain(source, hints, daily=None), float(resolution)
    values = series.data.data
    values = (
        _mimic_chunks(values, resolution)
        if series.lazy
        else _mimic_block(values, resolution)["rain"]
    )
    how = f"mimic_gauge(resolution={resolution:g}), which moves rain between days"
    title = "Rain as a gauge would report it"
    return label_reworked(source, hints, series.with_values(values), title, how)


def _mimic_chunks(values: da.Array, resolution: float) -> da.Array:
    """Each chunk waits for what the gauges hold at the end of the one before."""
    graph, parts = Graph("gauge", values, resolution), {}
    for index, _ in iterate_blocks(values.chunks[1:]):
        backlog = None
        for i in range(values.numblocks[0]):
            block = graph.block(values, (i, *index))
            parts[i, *index] = part = graph.task("gauge", _mimic_block, block, resolution, backlog)
            backlog = graph.task("backlog", _get_backlog, part)
    return graph.array("gauge", parts, values.chunks, np.float32, "rain")


def _get_backlog(part: dict[str, Any]) -> np.ndarray:
    return part["backlog"]


def _mimic_block(
    block: np.ndarray, resolution: float, backlog: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The rain that the gauges report of a block, and what they still hold at its end."""
    backlog = np.zeros((1, *block.shape[1:])) if backlog is None else backlog
    # Work in the order of memory, in which time may lie first, last or between.
    order = np.argsort([-abs(stride) for stride in block.strides], kind="stable")
    out, backlog = (array.transpose(order).copy() for array in (block, backlog))
    outer = prod(out.shape[: order.tolist().index(0)])
    hold_back(out.reshape(outer, len(block), -1), resolution, backlog.reshape(outer, -1))
    return {
        "rain": out.transpose(np.argsort(order)),
        "backlog": backlog.transpose(np.argsort(order)),
    }


def label_reworked(
    source: Source, hints: Hints, series: Series, title: str, how: str
) -> xr.Dataset:
    """`series` as `pr`, with the order of dimensions and the provenance of `source`.

    `how` is added to the attribute `xcascade_processing`.
    """
    array = find_rain(source, hints.variable)
    time = array[find_time(array, "The rain")]
    attrs = rain_attrs(series.axis, array.attrs.get("xcascade_generator"))
    order = ["time" if dim == time.dims[0] else dim for dim in array.dims]
    rain = xr.Variable(series.data.dims, series.data.data, attrs).transpose(*order)
    stamps = series.axis.stamps(numeric=time.dtype.kind in "fiu")
    before = source.attrs.get("xcascade_processing")
    return label_result(
        xr.Dataset({"pr": rain}, {"time": stamps}),
        series,
        title,
        **simulation_attrs(source),
        spatial_coherence=source.attrs.get("spatial_coherence"),
        xcascade_processing=f"{before}; {how}" if before else how,
    )
