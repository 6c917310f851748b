"""Swapping the patterns of days toward an observed autocorrelation (Müller-Thomy 2020)."""

from dataclasses import dataclass
from math import prod
from numbers import Real

import numpy as np
import xarray as xr

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.durations import format_duration
from xcascade.cf.find import PREDICTORS, Source
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.chunking.graph import Graph, rechunk
from xcascade.disaggregation.simulation import checked_seed
from xcascade.errors import InputError, warn
from xcascade.generators.base import Options
from xcascade.generators.counted.counted_cascade import TemperatureClasses
from xcascade.generators.counted.splits import HEAVY_DAY
from xcascade.kernels.noise import series_keys
from xcascade.kernels.series.annealing import Goal, Subsets, WetDays, anneal_days
from xcascade.kernels.series.characteristics import autocorrelation
from xcascade.prepare.daily_temperature import temperature_for
from xcascade.prepare.nearest_cells import match_nearest
from xcascade.resample.relabel import reworked

_COARSEST_STEP = 60
_FEWEST_WET_DAYS = 10
# A series takes seconds, so more than this would take most of a day.
_MOST_SERIES = 20_000
# The series that share a chunk are all in memory until the last is done.
_MOST_VALUES = 2**29
_WET_DAY = Options().wet_threshold * (1 - 1e-5)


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
    series, record = (
        normalise_rain(source, hints, daily=False),
        normalise_rain(observed, daily=False),
    )
    check_sizes(series, record)
    warmth, step = _temperature(source, series, temperature, hints), series.axis.step
    classes = TemperatureClasses(None if warmth is None else str(warmth.data.name), None)
    job = _AnnealingJob(step, float(extreme_intensity) * step / 60, classes)
    match = match_nearest(record.cells, series.cells, max_distance=max_distance)
    partners = match.index.variable.set_dims(dict(series.cells.sizes)).values
    ids = cell_ids(series.cells)
    keys = series_keys(int(seed), ids.ravel(), 0).reshape(ids.shape)

    lazy = series.lazy or record.lazy or (warmth is not None and warmth.lazy)
    values, degrees = (
        None if one is None else rechunk(one.data.data, _one_by_one(one), hashed=lazy)
        for one in (series, warmth)
    )
    assert values is not None
    graph = Graph("anneal", job, values, degrees, record.data.data, record.axis, partners, keys)
    targets = {}
    for partner in np.unique(partners).tolist():
        index = np.unravel_index(partner, record.cells.shape)
        steps = graph.whole(record.data.data[:, *index])
        targets[partner] = graph.task("target", _target, job, steps, record.axis.step)
    parts = {
        (0, *index): graph.task(
            "anneal",
            _annealed,
            job,
            graph.block(values, (0, *index)),
            None if degrees is None else graph.block(degrees, (0, *index)),
            targets[partners[index]],
            keys[index],
        )
        for index in np.ndindex(ids.shape)
    }
    result = graph.array("anneal", parts, values.chunks, np.float32)
    how = (
        f"anneal(seed={seed}, extreme_intensity={float(extreme_intensity):g})"
        + " within temperature classes" * (warmth is not None)
    )
    series = series.with_values(result if lazy else result.compute())
    return reworked(source, hints, series, "Rain annealed toward an observed autocorrelation", how)


def _one_by_one(series: Series) -> tuple[tuple[int, ...], ...]:
    return (series.axis.size,), *((1,) * size for size in series.cells.shape)


def check_sizes(series: Series, record: Series) -> None:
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


def _temperature(
    source: Source, series: Series, given: Source | None, hints: Hints
) -> Series | None:
    predictor = source.attrs.get("predictor")
    predictor = predictor if predictor in PREDICTORS else None
    if given is not None:
        return temperature_for(series, given, predictor, hints)
    if predictor:
        warn(
            f"The rain was made to depend on {predictor}, but cold and warm days will swap their "
            "patterns. Pass temperature= to keep them apart."
        )
    return None


def _target(job: _AnnealingJob, steps: np.ndarray, step: int) -> np.ndarray:
    """The autocorrelation of the complete days of a record; NaN if too few of them are wet."""
    days = steps.reshape(-1, job.per_day, job.step // step).sum(axis=2)
    amount = days.sum(axis=1)
    if (amount >= _WET_DAY).sum() < _FEWEST_WET_DAYS:
        return np.full(job.lags.size, np.nan)
    days[np.isnan(amount)] = np.nan
    return autocorrelation(days.ravel(), job.per_day, job.lags)


def day_classes(amount: np.ndarray) -> np.ndarray:
    """Each day's position and volume class as 0 to 7; -1 if it is dry, drizzle or missing."""
    wet = amount >= _WET_DAY
    around = np.pad(wet, 1)
    heavy = amount > (np.quantile(amount[wet], HEAVY_DAY) if wet.any() else 0)
    return np.where(wet, 4 * around[:-2] + 2 * around[2:] + heavy, -1)


def _subsets(amount: np.ndarray, warmth: np.ndarray) -> Subsets:
    """The wet days by temperature, position and volume class. Days of drizzle stay as they are."""
    classes = day_classes(amount)
    wet = classes >= 0
    subset = (8 * warmth.astype(np.int64) + classes)[wet]
    order, sizes = np.argsort(subset, kind="stable"), np.bincount(subset)
    starts = np.cumsum(sizes) - sizes
    return Subsets(
        np.flatnonzero(wet[amount > 0])[order], starts[subset[order]], sizes[subset[order]]
    )


def _annealed(
    job: _AnnealingJob,
    block: np.ndarray,
    temperature: np.ndarray | None,
    wanted: np.ndarray,
    key: np.uint64,
) -> np.ndarray:
    out = block.copy().reshape(-1, job.per_day)
    amount = out.sum(axis=1, dtype=np.float64)
    if (amount >= _WET_DAY).sum() < 2:
        return out.reshape(block.shape)
    if np.isnan(wanted).any():
        raise InputError(
            "An observed series gives no autocorrelation to aim at: that takes varying rain on "
            f"{_FEWEST_WET_DAYS} complete days. Give a longer record, or leave that cell out."
        )
    known, wet = ~np.isnan(amount), np.flatnonzero(amount > 0)
    steps, stretches = known.sum() * job.per_day, (known & ~np.pad(known, (1, 0))[:-1]).sum()
    pairs = (steps - stretches * job.lags).astype(np.float64)
    goal = Goal(job.lags, wanted, pairs, amount[wet].sum() / steps)
    days = WetDays(out[wet], amount[wet], np.diff(wet, append=-1) == 1)
    degrees = np.zeros(amount.size, np.float32) if temperature is None else temperature.ravel()
    source = np.empty(wet.size, np.int64)
    anneal_days(days, _subsets(amount, job.classes.of(degrees)), goal, job.threshold, key, source)
    out[wet] = days.rain[source] * (days.amount / days.amount[source])[:, None]
    return out.reshape(block.shape)
