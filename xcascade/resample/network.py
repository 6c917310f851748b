"""Resampling that makes rain at several gauges coherent (Müller and Haberlandt 2018).

Four measures of how rain at two places goes together (after Wilks 1998) are taken on an observed
network, and fitted by lines over the logarithm of distance. Then the simulated stations are
annealed one after the other: days of like amount swap their patterns until the station has those
values with the stations that are finished.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.cell_identity import cell_ids
from xcascade.cf.find import Source
from xcascade.cf.grid import great_circle_km, horizontal_dims, lat_lon, unit_vectors
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.time_axis import format_duration
from xcascade.chunking.graph import rechunk
from xcascade.disaggregation.simulation import checked_seed
from xcascade.errors import DoubtfulResultWarning, InputError, warn
from xcascade.generators.base import check_choice
from xcascade.kernels.noise import series_keys
from xcascade.kernels.series.annealing import Patterns, anneal_station
from xcascade.kernels.series.characteristics import (
    BOTH_WET,
    MEASURES,
    SUMS,
    measure_pairs,
    pair_sums,
)
from xcascade.resample.single_series import WET_DAY, label_reworked

PAIR_MEASURES = {
    "joint_occurrence": "share of steps that are wet at both places",
    "correlation": "correlation between two places",
    "wet_correlation": "correlation over the steps that are wet at both places",
    "continuity_ratio": "mean wet amount if the other place is dry, over that if it is wet",
}
# The column of each measure in `compute_pair_measures`, and its default weight. Joint occurrence is
# matched as the overlap, which does not depend on how often it rains.
_DEFAULT_WEIGHTS = {
    "joint_occurrence": (4, 1.0),
    "correlation": (1, 1.0),
    "wet_correlation": (2, 0.1),
    "continuity_ratio": (3, 0.1),
}
_REFERENCES = 12  # A station is fitted to so many of the nearest finished ones, to bound the time.
_MOST_STATIONS = 200
_MOST_VALUES = 2**28  # 1 GB
_MOST_SWEEPS = 10_000
_FEWEST_JOINT_STEPS = 20  # A pair with fewer steps that are wet at both places says too little.
_NEAREST = 0.05  # km. Gauges side by side count as so far apart, which keeps the logarithm finite.


@dataclass(frozen=True)
class NetworkJob:
    """The settings, and where the stations lie."""

    per_day: int
    widths: tuple[int, ...]  # steps in each interval at which rain is compared
    distances: np.ndarray
    ids: np.ndarray
    weights: np.ndarray
    wet_above: float
    volume_ratio: float
    sweeps: int
    seed: int


def anneal_network(
    source: Source,
    observed: Source,
    *,
    seed: int = 0,
    sweeps: int = 100,
    volume_ratio: float = 2.0,
    weights: Mapping[str, float] | None = None,
    spell_threshold: float = 0.15,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The fine rain of `source`, with stations that go together as those of `observed` do.

    Each station minimises sum(weight * (measure - observed measure at that distance)²) over the
    finished stations, at one step and at 1 h. Daily amounts stay. `hints` are about `observed`.
    """
    _check_options(seed, sweeps, volume_ratio)
    source_hints = Hints(day_start=hints.day_start)
    fine = normalise_rain(source, source_hints, daily=False)
    gauges = normalise_rain(observed, hints, daily=False)
    data = fine.data if "sample" in fine.data.dims else fine.data.expand_dims("sample")
    cells = fine.cells.isel(sample=0, drop=True, missing_dims="ignore")
    cells = cells.drop_vars("sample", errors="ignore")
    step = fine.axis.step
    distances = _measure_distances(cells, fine, "The simulated rain")
    known = _measure_distances(gauges.cells, gauges, "The observed rain")
    lengths = [n for n in sorted({step, 60}) if n % step == 0 and n % gauges.axis.step == 0]
    if not lengths:
        raise InputError(
            f"Observations in steps of {format_duration(gauges.axis.step)} cannot be summed to "
            f"{format_duration(step)} or to 1 h. Give finer observations."
        )
    _warn_of_range(distances, known)
    job = NetworkJob(
        fine.axis.steps_per_day,
        tuple(n // step for n in lengths),
        distances,
        cell_ids(cells).ravel(),
        _check_weights(weights),
        check_wet_threshold(spell_threshold),
        float(volume_ratio),
        int(sweeps),
        int(seed),
    )
    widths = [n // gauges.axis.step for n in lengths]
    settings = (gauges.axis.steps_per_day, widths, job.wet_above, known, distances)
    values = data.transpose("sample", *cells.dims, "time").data
    numbers = _number_samples(fine.cells)
    if fine.lazy or gauges.lazy:
        targets = dask.delayed(_fit_targets)(gauges.data.data, *settings)
        values = rechunk(values, ((1,) * len(values), *zip(values.shape[1:])))
        values = da.map_blocks(
            _anneal_block, values, numbers.tolist(), targets, job, meta=meta_from_array(values)
        )
    else:
        values = _anneal_block(
            values, numbers.tolist(), _fit_targets(gauges.data.data, *settings), job
        )

    result = xr.Variable(("sample", *cells.dims, "time"), values)
    result = result if "sample" in fine.data.dims else result.isel(sample=0)
    how = f"annealed toward a network (seed {seed}, sweeps {sweeps}, volume_ratio {volume_ratio:g})"
    annealed = fine.with_values(result.transpose(*fine.data.dims).data)
    title = "Rain resampled to be coherent between stations"
    return label_reworked(source, source_hints, annealed, title, how).assign_attrs(
        spatial_coherence="annealed toward the pairs of an observed network"
    )


def _check_options(seed: int, sweeps: int, volume_ratio: float) -> None:
    checked_seed(seed)
    if not isinstance(sweeps, Integral) or not 1 <= sweeps <= _MOST_SWEEPS:
        raise InputError(f"sweeps={sweeps!r} must be a whole number from 1 to {_MOST_SWEEPS:,}.")
    if not isinstance(volume_ratio, Real) or not 1.01 <= volume_ratio <= 1e6:
        raise InputError(f"volume_ratio={volume_ratio!r} must be at least 1.01; 2 is usual.")


def _check_weights(given: Mapping[str, float] | None) -> np.ndarray:
    weights = np.zeros(MEASURES)
    defaults = {name: weight for name, (_, weight) in _DEFAULT_WEIGHTS.items()}
    for name, weight in (defaults | dict(given or {})).items():
        check_choice("weights", name, list(_DEFAULT_WEIGHTS))
        weights[_DEFAULT_WEIGHTS[name][0]] = weight if isinstance(weight, Real) else np.nan
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise InputError(f"weights={given!r} must be numbers, none negative and not all 0.")
    return weights


def _number_samples(cells: xr.DataArray) -> np.ndarray:
    """A sample keeps its random numbers when it is taken out of the others."""
    labels = np.atleast_1d(cells["sample"] if "sample" in (*cells.coords, *cells.dims) else 0)
    return labels if labels.dtype.kind in "iu" else np.arange(labels.size)


def _measure_distances(cells: xr.DataArray, series: Series, what: str) -> np.ndarray:
    """The km between all pairs of places, once the network is found fit for annealing."""
    if not 2 <= cells.size <= _MOST_STATIONS or cells.size * series.axis.size > _MOST_VALUES:
        raise InputError(
            f"{what} has {cells.size:,} places of {series.axis.size:,} steps. Annealing takes 2 to "
            f"{_MOST_STATIONS} places and {_MOST_VALUES:,} values in all; select some, or for a "
            "grid use fit(coherent=True)."
        )
    where = locate_cells(cells)
    if others := set(cells.dims) - set(horizontal_dims(cells)):
        raise InputError(f"{what} runs along '{others.pop()}' too; select one and anneal that.")
    return np.maximum(great_circle_km(where[:, None], where), _NEAREST)


def _warn_of_range(wanted: np.ndarray, known: np.ndarray) -> None:
    wanted, known = (d[np.triu_indices(len(d), 1)] for d in (wanted, known))
    if wanted.min() < known.min() / 2 or wanted.max() > known.max() * 2:
        warn(
            f"The stations lie {wanted.min():.3g} to {wanted.max():.3g} km apart, the observed "
            f"ones {known.min():.3g} to {known.max():.3g} km. Beyond that range, pairs are made "
            "as coherent as at its ends.",
            kind=DoubtfulResultWarning,
        )


def _fit_targets(
    observed: np.ndarray,
    per_day: int,
    widths: list[int],
    above: float,
    known: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """(station, interval, station, measure), from lines over the logarithm of distance."""
    series = _blank_incomplete_days(observed.reshape(len(observed), -1).T, per_day).reshape(
        len(known), -1
    )
    pairs = np.column_stack(np.triu_indices(len(known), 1))
    apart = np.log(known[pairs[:, 0], pairs[:, 1]])
    targets = np.full((len(wanted), len(widths), len(wanted), MEASURES), np.nan)
    for interval, width in enumerate(widths):
        sums = pair_sums(series, pairs, per_day, width, above)
        for measure, values in enumerate(compute_pair_measures(sums).T):
            used = np.isfinite(values) & (sums[:, BOTH_WET] >= _FEWEST_JOINT_STEPS)
            if used.any():
                x, y = apart[used], values[used]
                line = np.polyfit(x, y, int(np.ptp(x) > 0.1))
                at = np.clip(np.log(wanted), x.min(), x.max())
                targets[:, interval, :, measure] = np.polyval(line, at).clip(y.min(), y.max())
    if np.isnan(targets).all():
        raise InputError(
            f"No two observed stations share {_FEWEST_JOINT_STEPS} wet steps on complete days. "
            "Give a longer record, from stations that ran at the same time."
        )
    return targets


def _anneal_block(
    block: np.ndarray,
    numbers: list[int],
    targets: np.ndarray,
    job: NetworkJob,
    block_id: tuple[int, ...] = (0,),
) -> np.ndarray:
    """Anneal each sample of a block over (sample, ..., time). Dask passes `block_id`."""
    out = np.array(block, np.float32, order="C")
    for number, sample in zip(numbers[block_id[0] :], out, strict=False):
        _anneal_sample(sample.reshape(job.ids.size, -1), number, targets, job)
    return out


def _blank_incomplete_days(values: np.ndarray, per_day: int) -> np.ndarray:
    """A copy of (station, time) in which a day with a gap is all NaN."""
    days = np.array(values, np.float32, order="C").reshape(len(values), -1, per_day)
    days[np.isnan(days).any(axis=2)] = np.nan
    return days


def _anneal_sample(series: np.ndarray, sample: int, targets: np.ndarray, job: NetworkJob) -> None:
    """Anneal (station, time) in place: from a random station on, always the nearest one left."""
    days = _blank_incomplete_days(series, job.per_day)
    keys = series_keys(job.seed, job.ids, sample)
    waiting = np.argsort(keys).tolist()
    done = [waiting.pop(0)]
    while waiting:
        station = waiting.pop(int(job.distances[np.ix_(waiting, done)].min(axis=1).argmin()))
        nearest = np.array(done)[np.argsort(job.distances[station, done], kind="stable")]
        nearest = nearest[:_REFERENCES]
        wanted = targets[station][:, nearest].reshape(-1, MEASURES)
        changed = _anneal_station(days[station], days[nearest], wanted, keys[station], job)
        series[station].reshape(-1, job.per_day)[changed] = days[station, changed]
        done.append(station)


def _group_days(amounts: np.ndarray, volume_ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """The wet days in the order of their position and volume class, and each one's peers."""
    wet = np.pad(amounts >= WET_DAY, 1)
    days = np.flatnonzero(wet[1:-1])
    # The nudge keeps a round amount in one class whichever way its sum was rounded.
    volume = np.floor(np.log(amounts[days] * (1 + 1e-5)) / np.log(volume_ratio))
    kind = 4 * volume + 2 * wet[days] + wet[days + 2]
    order = np.argsort(kind, kind="stable")
    kind = kind[order]
    return days[order], np.column_stack([kind.searchsorted(kind), kind.searchsorted(kind, "right")])


def _anneal_station(
    rain: np.ndarray, others: np.ndarray, targets: np.ndarray, key: np.uint64, job: NetworkJob
) -> np.ndarray:
    """Swap patterns in `rain` (day, step), given `others` (station, day, step).

    Returns the days that changed.
    """
    amounts = rain.sum(axis=1, dtype=np.float64)
    wet, peers = _group_days(amounts, job.volume_ratio)
    if not wet.size:
        return wet
    amounts, shares = amounts[wet], rain[wet] / amounts[wet, None]
    rain[wet] = 0
    both = np.concatenate([rain[None], others]).reshape(len(others) + 1, -1)
    pairs = np.column_stack([np.zeros(len(others), int), np.arange(len(others)) + 1])
    sums = np.concatenate(
        [pair_sums(both, pairs, job.per_day, w, job.wet_above) for w in job.widths]
    )
    boxes = _sum_boxes(shares, job.widths)
    day, box = np.nonzero(boxes)
    intervals = np.repeat(range(len(job.widths)), [job.per_day // w for w in job.widths])
    starts = day.searchsorted(np.arange(wet.size + 1))
    patterns = Patterns(starts, np.ascontiguousarray(box), intervals[box], boxes[day, box])
    other_boxes = np.ascontiguousarray(np.moveaxis(_sum_boxes(others[:, wet], job.widths), 0, -1))
    taken = anneal_station(
        sums,
        patterns,
        amounts,
        peers,
        other_boxes,
        job.wet_above,
        targets,
        job.weights,
        job.sweeps * wet.size,
        key,
    )
    rain[wet] = shares[taken] * amounts[:, None]
    return wet[taken != np.arange(wet.size)]


def _sum_boxes(steps: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
    """Along the last axis, the sums of each width one after the other."""
    sums = [steps.reshape(*steps.shape[:-1], -1, w).sum(axis=-1, dtype=float) for w in widths]
    return np.concatenate(sums, axis=-1)


def check_wet_threshold(threshold: float) -> float:
    """What a wet step exceeds. One that is the threshold, but for rounding, does not."""
    if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
        raise InputError(f"spell_threshold={threshold!r} must be in mm a step, such as 0.15.")
    return float(threshold) * (1 + 1e-5)


def locate_cells(cells: xr.DataArray) -> np.ndarray:
    """The flattened cells as points on the unit sphere."""
    place = lat_lon(cells)
    if place is None or any(part.isnull().any() for part in place):
        raise InputError("Distances are needed here; give every station a lat and a lon.")
    lat, lon = (part.variable.set_dims(dict(cells.sizes)).values.ravel() for part in place)
    return unit_vectors(lat, lon)


def compute_pair_measures(sums: np.ndarray) -> np.ndarray:
    """`PAIR_MEASURES`, then the overlap of wet steps, from (..., SUMS) of `pair_sums`."""
    rows = np.ascontiguousarray(sums).reshape(-1, SUMS)
    out = np.empty((len(rows), MEASURES))
    measure_pairs(rows, out)
    return out.reshape(*sums.shape[:-1], MEASURES)
