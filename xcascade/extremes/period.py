"""What one period of one tile gives: depths for each sample, and its warmth."""

from dataclasses import dataclass

import numpy as np

from xcascade.cf.values import FLUX_LIKE
from xcascade.disaggregation.simulation import Tile
from xcascade.errors import warn
from xcascade.extremes.estimator import ValidTime
from xcascade.extremes.sample_peaks import PeakFinder, PeakRequest
from xcascade.extremes.years import count_coverage, warn_of_gaps, warn_of_nan
from xcascade.kernels.peaks.selection import JOINT

# With a temperature on fewer days, their mean may be one of some seasons only.
_MEASURED = 0.9


@dataclass(frozen=True)
class Period:
    """The first axis is the cell. What is summed over comes last, so that tiles change no bit."""

    depths: np.ndarray  # (cell, duration, return period, sample)
    influences: np.ndarray  # (cell, duration, return period, year); no years without ranges
    years: np.ndarray  # of valid time
    year_count: np.ndarray
    temperature: np.ndarray
    too_warm: np.ndarray


def simulate_period(tile: Tile, task: PeakRequest, min_years: float, reference: range) -> Period:
    """Simulate a period. Its influences lie on the years of `reference`, then on its other ones.

    Before them stands the misfit of a joint curve. Like a year that two periods share, it adds to
    the error of a change only as far as it differs between them.
    """
    job = task.estimator
    rain, warmth = (np.ascontiguousarray(a[tile.wanted].T) for a in (tile.rain, tile.temperature))
    if not job.years.season.all():
        rain, warmth = (np.where(job.years.season, a, np.float32(np.nan)) for a in (rain, warmth))
    seen = count_coverage(job.years, tile.valid[tile.wanted].T, np.count_nonzero(rain > 0, axis=1))
    days = seen.by_year / tile.per_day
    valid = job.valid_time(days)
    warn_of_gaps(job.years, seen, tile.per_day)
    usable = _long_enough(task, days, valid.years, min_years) & _in_mm(rain)
    depths, own, misfit = _simulated(tile, task, valid, usable & (tile.cells.sets >= 0))
    warn_of_nan(job.frequency, np.fmax.reduce(depths, axis=-1)[usable & (seen.wet_days > 0)])
    return Period(
        depths,
        np.concatenate([misfit, _aligned(own, job.years.first, reference)], axis=-1),
        valid.years,
        valid.year_count,
        *_warmth(rain, warmth, tile.cells.warm_limit[:, None]),
    )


def _long_enough(
    task: PeakRequest, days: np.ndarray, years: np.ndarray, min_years: float
) -> np.ndarray:
    """Decided cell by cell, so that neither the chunks nor the other cells matter."""
    enough = ((days > 0).sum(axis=1) >= 0.95 * min_years) & (years >= min_years / 2)
    gappy = days.sum(axis=1) < 0.9 * task.estimator.years.season.sum()
    if ((years > 0) & (gappy | ~enough)).any():
        warn(
            "Some cells lack over a tenth of a period's days, or whole years; 'years' and "
            f"'reference_years' give the time used. With min_years={min_years:g}, those with data "
            f"in fewer years than that, or with under {min_years / 2:g} years in all, are NaN."
        )
    return enough


def _in_mm(rain: np.ndarray) -> np.ndarray:
    wettest = np.fmax.reduce(rain, axis=1)
    if (tiny := (wettest > 0) & (wettest < FLUX_LIKE)).any():
        warn(
            f"In some cells, no day of a period has {FLUX_LIKE} mm, so their results are NaN. "
            "Check whether part of the rain is in kg m-2 s-1, as after joining files."
        )
    return ~tiny


def _simulated(
    tile: Tile, task: PeakRequest, valid: ValidTime, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    job, cells, samples = task.estimator, tile.cells, len(task.samples)
    shape = (usable.size, len(job.frequency.durations), len(job.frequency.return_periods))
    years = 0 if job.frequency.confidence is None else job.years.ends.size
    depths, influences = np.full((*shape, samples), np.nan), np.full((*shape, years), np.nan)
    misfit = np.full((*shape, int(years > 0 and job.search.method == JOINT)), np.nan)
    extremes, seen = PeakFinder(tile, task, valid), dict[tuple[int, int], int]()
    for cell in np.flatnonzero(usable & (valid.wanted >= 2)).tolist():
        # Scenarios share their historical years, and then their results too.
        twin = seen.setdefault((cells.ids[cell], cells.sets[cell]), cell)
        if twin != cell and tile.alike(twin, cell):
            for result in (depths, influences, misfit):
                result[cell] = result[twin]
            continue
        fit = job.fit(extremes.peaks(cell), np.full(samples, valid.years[cell]))
        depths[cell] = job.depths(fit.coefficients).transpose(1, 2, 0)
        if years:
            influences[cell] = job.influences(fit, valid.by_year[cell])
        if misfit.size:
            misfit[cell, ..., 0] = job.misfit(fit)
    return depths, influences, misfit


def _aligned(influences: np.ndarray, first: int, reference: range) -> np.ndarray:
    """A year that two periods share is left out of both at once."""
    if not influences.size:
        return influences
    years = first + np.arange(influences.shape[-1])
    own = (years < reference.start) | (years >= reference.stop)
    columns = np.where(own, len(reference) + np.cumsum(own) - 1, years - reference.start)
    out = np.zeros((*influences.shape[:-1], len(reference) + own.sum()))
    out[..., columns] = influences
    return out


def pad_influences(influences: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Influences on the reference's years, with 0 for the further years of another period."""
    out = np.zeros(like.shape)
    out[..., : influences.shape[-1]] = influences
    return out


def _warmth(
    rain: np.ndarray, warmth: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean temperature, and the share of the rain that fell above `limit`."""
    measured = ~np.isnan(warmth)
    with np.errstate(invalid="ignore"):
        mean = _total(warmth, measured) / measured.sum(axis=1)
        mean[measured.sum(axis=1) < _MEASURED * (~np.isnan(rain)).sum(axis=1)] = np.nan
        too_warm = _total(rain, (rain > 0) & (warmth > limit)) / _total(rain, rain > 0)
    return mean, np.where(np.isnan(limit[:, 0] + mean), np.nan, too_warm)


def _total(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, values, np.float32(0)).sum(axis=1, dtype=np.float64)
