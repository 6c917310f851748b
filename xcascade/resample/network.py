"""Resampling that makes rain at several gauges coherent (Müller and Haberlandt 2018)."""

from collections.abc import Mapping
from numbers import Integral, Real

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.axes.durations import format_duration
from xcascade.cf.find import Source
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.space.grid import great_circle_km, horizontal_dims
from xcascade.cf.space.identity import cell_ids
from xcascade.chunking.graph import rechunk
from xcascade.disaggregation.simulation import checked_seed
from xcascade.errors import InputError, warn
from xcascade.generators.base import check_choice
from xcascade.kernels.series.pair_sums import MEASURES, pair_sums
from xcascade.resample.network_search import NetworkJob, resample, whole_days
from xcascade.resample.relabel import reworked
from xcascade.resample.station_pairs import pair_measures, points, wet_above

# The place of each measure among those of `pair_measures`, and its default weight.
_MEASURES = {
    "joint_occurrence": (4, 1.0),
    "correlation": (1, 1.0),
    "wet_correlation": (2, 0.1),
    "continuity_ratio": (3, 0.1),
}
_MOST_STATIONS = 200
_MOST_VALUES = 2**28
_MOST_SWEEPS = 10_000
# A pair with fewer steps that are wet at both places says too little.
_FEWEST_JOINT_STEPS = 20
_NEAREST = 0.05  # km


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
    """The fine rain of `source` with each station's daily patterns swapped until the stations go
    together as those of `observed` do at the same distances. Daily amounts stay.
    """
    _check_options(seed, sweeps, volume_ratio)
    own_hints = Hints(day_start=hints.day_start)
    fine = normalise_rain(source, own_hints, daily=False)
    gauges = normalise_rain(observed, hints, daily=False)
    data = fine.data if "sample" in fine.data.dims else fine.data.expand_dims("sample")
    cells = fine.cells.isel(sample=0, drop=True, missing_dims="ignore")
    cells = cells.drop_vars("sample", errors="ignore")
    step = fine.axis.step
    distances = _distances(cells, fine, "The simulated rain")
    known = _distances(gauges.cells, gauges, "The observed rain")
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
        _weights(weights),
        wet_above(spell_threshold),
        float(volume_ratio),
        int(sweeps),
        int(seed),
    )
    widths = [n // gauges.axis.step for n in lengths]
    settings = (gauges.axis.steps_per_day, widths, job.wet_above, known, distances)
    values = data.transpose("sample", *cells.dims, "time").data
    numbers = _sample_numbers(fine.cells)
    if fine.lazy or gauges.lazy:
        targets = dask.delayed(_targets)(gauges.data.data, *settings)
        values = rechunk(values, ((1,) * len(values), *zip(values.shape[1:])))
        values = da.map_blocks(
            _block, values, numbers.tolist(), targets, job, meta=meta_from_array(values)
        )
    else:
        values = _block(values, numbers.tolist(), _targets(gauges.data.data, *settings), job)

    result = xr.Variable(("sample", *cells.dims, "time"), values)
    result = result if "sample" in fine.data.dims else result.isel(sample=0)
    how = f"annealed toward a network (seed {seed}, sweeps {sweeps}, volume_ratio {volume_ratio:g})"
    annealed = fine.with_values(result.transpose(*fine.data.dims).data)
    title = "Rain resampled to be coherent between stations"
    return reworked(source, own_hints, annealed, title, how).assign_attrs(
        spatial_coherence="annealed toward the pairs of an observed network"
    )


def _check_options(seed: int, sweeps: int, volume_ratio: float) -> None:
    checked_seed(seed)
    if not isinstance(sweeps, Integral) or not 1 <= sweeps <= _MOST_SWEEPS:
        raise InputError(f"sweeps={sweeps!r} must be a whole number from 1 to {_MOST_SWEEPS:,}.")
    if not isinstance(volume_ratio, Real) or not 1.01 <= volume_ratio <= 1e6:
        raise InputError(f"volume_ratio={volume_ratio!r} must be at least 1.01; 2 is usual.")


def _weights(given: Mapping[str, float] | None) -> np.ndarray:
    weights = np.zeros(MEASURES)
    for name, weight in ({n: w for n, (_, w) in _MEASURES.items()} | dict(given or {})).items():
        check_choice("weights", name, list(_MEASURES))
        weights[_MEASURES[name][0]] = weight if isinstance(weight, Real) else np.nan
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise InputError(f"weights={given!r} must be numbers, none negative and not all 0.")
    return weights


def _sample_numbers(cells: xr.DataArray) -> np.ndarray:
    """A sample keeps its random numbers when it is taken out of the others."""
    labels = np.atleast_1d(cells["sample"] if "sample" in (*cells.coords, *cells.dims) else 0)
    return labels if labels.dtype.kind in "iu" else np.arange(labels.size)


def _distances(cells: xr.DataArray, series: Series, what: str) -> np.ndarray:
    if not 2 <= cells.size <= _MOST_STATIONS or cells.size * series.axis.size > _MOST_VALUES:
        raise InputError(
            f"{what} has {cells.size:,} places of {series.axis.size:,} steps. Annealing takes 2 to "
            f"{_MOST_STATIONS} places and {_MOST_VALUES:,} values in all; select some, or for a "
            "grid use fit(coherent=True)."
        )
    where = points(cells)
    if others := set(cells.dims) - set(horizontal_dims(cells)):
        raise InputError(f"{what} runs along '{others.pop()}' too; select one and anneal that.")
    return np.maximum(great_circle_km(where[:, None], where), _NEAREST)


def _warn_of_range(wanted: np.ndarray, known: np.ndarray) -> None:
    wanted, known = (d[np.triu_indices(len(d), 1)] for d in (wanted, known))
    if wanted.min() < known.min() / 2 or wanted.max() > known.max() * 2:
        warn(
            f"The stations lie {wanted.min():.3g} to {wanted.max():.3g} km apart, the observed "
            f"ones {known.min():.3g} to {known.max():.3g} km. Beyond that range, pairs are made "
            "as coherent as at its ends."
        )


def _targets(
    observed: np.ndarray,
    per_day: int,
    widths: list[int],
    above: float,
    known: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """(station, interval, station, measure), from lines over the logarithm of distance."""
    series = whole_days(observed.reshape(len(observed), -1).T, per_day).reshape(len(known), -1)
    pairs = np.column_stack(np.triu_indices(len(known), 1))
    apart = np.log(known[pairs[:, 0], pairs[:, 1]])
    targets = np.full((len(wanted), len(widths), len(wanted), MEASURES), np.nan)
    for interval, width in enumerate(widths):
        sums = pair_sums(series, pairs, per_day, width, above)
        for measure, values in enumerate(pair_measures(sums).T):
            used = np.isfinite(values) & (sums[:, 6] >= _FEWEST_JOINT_STEPS)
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


def _block(
    block: np.ndarray,
    numbers: list[int],
    targets: np.ndarray,
    job: NetworkJob,
    block_id: tuple[int, ...] = (0,),
) -> np.ndarray:
    out = np.array(block, np.float32, order="C")
    for number, sample in zip(numbers[block_id[0] :], out, strict=False):
        resample(sample.reshape(job.ids.size, -1), number, targets, job)
    return out
