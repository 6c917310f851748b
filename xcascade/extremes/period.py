"""The return levels of one period, for the cells of one tile.

`survey_period` finds the cells that have enough data. `simulate_period` splits their days once for
each sample, and fits the extremes. The result is a `Period`, which the trend, the pooling and the
comparison all work on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcascade.cf.values import FLUX_LIKE
from xcascade.disaggregation.simulation import Tile
from xcascade.errors import FaultyRecordWarning, IncompleteDataWarning, warn
from xcascade.extremes.estimator import Estimator, ValidTime
from xcascade.extremes.sample_peaks import PeakFinder, PeakRequest
from xcascade.extremes.years import count_coverage, warn_of_gaps, warn_of_nan
from xcascade.kernels.peaks.selection import JOINT

# The share of days that need a temperature. With fewer, the mean may be that of some seasons only.
_LEAST_MEASURED_SHARE = 0.9


class LogDepths(NamedTuple):
    """Depths, or ratios of depths, in the form in which they can be added and averaged.

    All three are over (cell, duration, return period, ...).
    """

    mean: np.ndarray  # the logarithm of the mean over samples, along an axis of length 1
    by_sample: np.ndarray  # each sample's depth divided by that mean, less 1
    by_year: np.ndarray  # each year's jackknife influence on `mean`

    def to_depths(self) -> np.ndarray:
        """In mm, for each sample."""
        return np.exp(self.mean) * (1 + self.by_sample)

    def relative_to(self, reference: "LogDepths") -> "LogDepths":
        """The ratio of these depths to those of the reference period."""
        return LogDepths(
            self.mean - reference.mean,
            self.by_sample - reference.by_sample,
            self.by_year - pad_influences(reference.by_year, self.by_year),
        )


@dataclass(frozen=True)
class Period:
    """The return levels of one period.

    The cell is the first axis. What is summed over comes last, so that no bit depends on how many
    cells a tile has.

    Attributes:
        depths: In mm, over (cell, duration, return period, sample).
        influences: Over (cell, duration, return period, year); empty if no range is wanted. With
            l_y the logarithm of the mean depth without year y, and l the mean of the n values l_y,
            the jackknife influence of the year is sqrt((n - 1) / n) * (l - l_y). The squares add
            up to the variance of the logarithm. The years of the reference come first, then the
            period's others. For a joint curve, its misfit stands before them as one more error.
        years: The valid time in years.
        year_count: The number of calendar years behind the influences.
        temperature: The mean in °C.
        too_warm: The share of the rain that fell on days warmer than the generator knows.
    """

    depths: np.ndarray
    influences: np.ndarray
    years: np.ndarray
    year_count: np.ndarray
    temperature: np.ndarray
    too_warm: np.ndarray

    def in_logs(self) -> LogDepths:
        """The depths as a logarithm with its errors. A sample without a depth counts as average."""
        known = ~np.isnan(self.depths)
        with np.errstate(all="ignore"):
            mean = np.nansum(self.depths, axis=-1, keepdims=True) / known.sum(-1, keepdims=True)
            by_sample = np.where(known, self.depths / mean - 1, 0)
            return LogDepths(np.log(mean), by_sample, self.influences)


class TrendYears(NamedTuple):
    """What turns the slope of a trend into a change for each year. All NaN without a trend."""

    warming: np.ndarray  # (cell, year): the smoothed temperature less the reference's, in K
    progress: np.ndarray  # (cell, year): `warming` as a share of the run's whole warming
    years: np.ndarray  # (cell,): the valid time that the trend rests on; 0 without a trend


@dataclass(frozen=True)
class TilePeriods:
    """All periods of some cells or regions.

    Attributes:
        periods: The reference, then the others. With a trend, the last is no period of the
            calendar. It is the climate that lies the run's whole warming above the reference.
        trend: None if no trend was asked for.
        pooled_cells: How many cells each result rests on; None without pooling.
    """

    periods: list[Period]
    trend: TrendYears | None = None
    pooled_cells: np.ndarray | None = None


class PeriodSurvey(NamedTuple):
    """What the days of a period say of each cell, before any of them is split."""

    valid: ValidTime
    usable: np.ndarray  # whether the cell has enough plausible data, and some rain
    temperature: np.ndarray
    too_warm: np.ndarray


def survey_period(tile: Tile, estimator: Estimator, min_years: float) -> PeriodSurvey:
    """Judge the wanted days of a tile, and warn of what they lack.

    Each cell is judged alone, so that neither the chunks nor the other cells matter.
    """
    years = estimator.years
    rain, temperature = (
        np.ascontiguousarray(values[tile.wanted].T) for values in (tile.rain, tile.temperature)
    )
    if not years.season.all():
        rain, temperature = (
            np.where(years.season, values, np.float32(np.nan)) for values in (rain, temperature)
        )
    wet_days = np.count_nonzero(rain > 0, axis=1)
    coverage = count_coverage(years, tile.valid[tile.wanted].T, wet_days)
    warn_of_gaps(years, coverage, tile.per_day)
    days = coverage.by_year / tile.per_day
    valid = estimator.valid_time(days)
    long_enough = _is_long_enough(days, years.season.sum(), valid.years, min_years)
    return PeriodSurvey(
        valid,
        long_enough & is_in_mm(rain) & (wet_days > 0),
        *_summarize_temperature(rain, temperature, tile.cells.warm_limit[:, None]),
    )


def _is_long_enough(
    days: np.ndarray, period_days: int, valid_years: np.ndarray, min_years: float
) -> np.ndarray:
    """Whether a cell has data in `min_years` years, and half as much valid time.

    `days` are the valid ones over (cell, year), of `period_days` in all.
    """
    enough = ((days > 0).sum(axis=1) >= 0.95 * min_years) & (valid_years >= min_years / 2)
    has_gaps = days.sum(axis=1) < 0.9 * period_days
    if ((valid_years > 0) & (has_gaps | ~enough)).any():
        warn(
            "Some cells lack over a tenth of a period's days, or whole years. Those with data in "
            f"fewer than {min_years:g} years, or with under {min_years / 2:g} years in all, have "
            "no result.",
            f"The variables 'years' and 'reference_years' give the time used; min_years="
            f"{min_years:g} sets the limit.",
            kind=IncompleteDataWarning,
        )
    return enough


def is_in_mm(rain: np.ndarray) -> np.ndarray:
    """Whether each cell's wettest day can be one in mm. `rain` is over (cell, day)."""
    wettest = np.fmax.reduce(rain, axis=1)
    is_flux = (wettest > 0) & (wettest < FLUX_LIKE)
    if is_flux.any():
        warn(
            f"In some cells, no day of a period has {FLUX_LIKE} mm, so it gives no result.",
            "Check whether part of the rain is in kg m-2 s-1, as after joining files.",
            kind=FaultyRecordWarning,
            advice="Check the units of the climate runs.",
        )
    return ~is_flux


def _summarize_temperature(
    rain: np.ndarray, temperature: np.ndarray, warm_limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean temperature, and the share of its rain on days above `warm_limit`."""

    def total(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.where(chosen, values, np.float32(0)).sum(axis=1, dtype=np.float64)

    measured, wet = ~np.isnan(temperature), rain > 0
    measured_days, rain_days = measured.sum(axis=1), (~np.isnan(rain)).sum(axis=1)
    with np.errstate(invalid="ignore"):
        mean = total(temperature, measured) / measured_days
        too_warm = total(rain, wet & (temperature > warm_limit)) / total(rain, wet)
    mean[measured_days < _LEAST_MEASURED_SHARE * rain_days] = np.nan
    return mean, np.where(np.isnan(warm_limit[:, 0] + mean), np.nan, too_warm)


def simulate_period(
    tile: Tile,
    request: PeakRequest,
    survey: PeriodSurvey,
    shared_years: range,
    *,
    log_influences: bool = True,
) -> Period:
    """Split the wanted days of the usable cells, and fit the extremes of each sample.

    Args:
        tile: The days.
        request: The method, the seed and the samples.
        survey: Of these days. Cells that are not usable get NaN.
        shared_years: The influences of all periods begin with these years. So a year that two
            periods share is left out of both at once.
        log_influences: If False, the influences are those on the depth itself, divided by it.
            That suits a caller who averages depths rather than their logarithms.
    """
    estimator, cells, valid = request.estimator, tile.cells, survey.valid
    frequency, samples = estimator.frequency, len(request.samples)
    shape = (cells.ids.size, len(frequency.durations), len(frequency.return_periods))
    year_count = 0 if frequency.confidence is None else estimator.years.ends.size
    has_misfit = year_count > 0 and frequency.code == JOINT
    depths, influences, misfit = (
        np.full((*shape, length), np.nan) for length in (samples, year_count, int(has_misfit))
    )
    usable = survey.usable & (cells.sets >= 0)
    finder = PeakFinder(tile, request, valid)
    first_at_place: dict[tuple[int, int], int] = {}
    for cell in np.flatnonzero(usable & (valid.wanted >= 2)).tolist():
        # Scenarios share their historical years, and then their results too.
        twin = first_at_place.setdefault((cells.ids[cell], cells.sets[cell]), cell)
        if twin != cell and tile.alike(twin, cell):
            for result in (depths, influences, misfit):
                result[cell] = result[twin]
            continue
        fit = estimator.fit(finder.peaks(cell), np.full(samples, valid.years[cell]))
        depths[cell] = estimator.depths(fit.coefficients).transpose(1, 2, 0)
        if year_count:
            influences[cell] = estimator.influences(fit, valid.by_year[cell])
        if has_misfit:
            misfit[cell, ..., 0] = estimator.misfit(fit)
    warn_of_nan(frequency, np.fmax.reduce(depths, axis=-1)[usable])
    if log_influences and year_count:
        influences = _take_logs(influences, valid)
    influences = _align_years(influences, estimator.years.first, shared_years)
    return Period(
        depths,
        np.concatenate([misfit, influences], axis=-1),
        valid.years,
        valid.year_count,
        survey.temperature,
        survey.too_warm,
    )


def _take_logs(influences: np.ndarray, valid: ValidTime) -> np.ndarray:
    """Influences on log h, from c * (h - h_y) / h with c = sqrt((n - 1) / n).

    The two differ for a year with a very large storm. Without this step, the variance of the
    logarithm of a rare depth comes out about a tenth too small.
    """
    has_data, count = valid.by_year[:, None, None] > 0, valid.year_count[:, None, None, None]
    with np.errstate(all="ignore"):
        scale = np.sqrt((count - 1) / count)
        logs = np.log1p(-influences / scale)
        return scale * np.where(has_data, logs.sum(axis=-1, keepdims=True) / count - logs, 0)


def _align_years(influences: np.ndarray, first_year: int, shared_years: range) -> np.ndarray:
    """Influences from `first_year` on, laid on `shared_years` and then on the remaining years."""
    if not influences.size:
        return influences
    years = first_year + np.arange(influences.shape[-1])
    outside = (years < shared_years.start) | (years >= shared_years.stop)
    columns = np.where(
        outside, len(shared_years) + np.cumsum(outside) - 1, years - shared_years.start
    )
    aligned = np.zeros((*influences.shape[:-1], len(shared_years) + outside.sum()))
    aligned[..., columns] = influences
    return aligned


def pad_influences(influences: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Influences on the reference's years, with 0 for the further years of another period."""
    padded = np.zeros(like.shape)
    padded[..., : influences.shape[-1]] = influences
    return padded
