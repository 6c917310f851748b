"""Return levels from all years of a run, as a function of its warming.

Thirty years hold few large storms, so the change between two periods is mostly chance. A trend
uses the whole run:

1. Each calendar decade is simulated like a period, and gives its own return levels.
2. The yearly mean temperature is smoothed with a polynomial in time.
3. For each duration and return period, the depth is fitted as h = exp(a + b * warming). So rare and
   frequent depths may rise at different rates.
4. A period's depth is read from that curve, at the period's mean temperature.

The fit is nearly linear in the decades' depths. So a year's jackknife influence on its decade
carries over to every period, and the ranges follow as they do without a trend.

A cell that does not warm has nothing to fit against. It keeps the depths of the periods' own years.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xcascade.cf.series import Series
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.simulation import Tile
from xcascade.disaggregation.suitability import RangeWatch
from xcascade.errors import DoubtfulResultWarning, InputError, warn
from xcascade.extremes.comparison import LEAST_WARMING
from xcascade.extremes.period import (
    LogDepths,
    Period,
    PeriodSurvey,
    TilePeriods,
    TrendYears,
    is_in_mm,
    simulate_period,
    survey_period,
)
from xcascade.extremes.sample_peaks import PeakRequest
from xcascade.extremes.years import Years, count_coverage, warn_of_gaps

# Valid years that a decade needs: five, less some gaps. A run that ends in 2095 keeps its last one.
_SHORTEST_DECADE = 4.5
# The share of its days on which a decade or a period needs a temperature.
_LEAST_MEASURED_SHARE = 0.5
# The polynomial gains a degree for so many years. From 1971 to 2100 it is cubic, and so can follow
# a warming that first speeds up and then levels off.
_YEARS_PER_DEGREE = 50
# The F statistic from which a warming stands out from the scatter of the years. It is the usual
# limit for a weak instrument (Staiger and Stock 1997).
_CLEAR_WARMING = 10.0
# Rounds of Fisher scoring. A fixed number gives the same bits in any tile.
_SCORING_ROUNDS = 12
# In days, for a generator whose memory has no fixed length. It ends at the next dry day.
_LONGEST_HALO = 366


class Stretch(NamedTuple):
    """Some consecutive days of a run, and what is asked of them."""

    start: int
    stop: int
    request: PeakRequest


@dataclass(frozen=True)
class TrendPlan:
    """What every tile of a run is asked for."""

    years: Years  # of the whole run
    periods: list[Stretch]  # the reference first
    decades: list[Stretch]
    min_years: float

    @property
    def calendar_years(self) -> range:
        return range(self.years.first, self.years.first + self.years.ends.size)

    def years_of(self, stretch: Stretch) -> np.ndarray:
        """For each year of the run, whether it belongs to `stretch`."""
        return (self.years.ends > stretch.start) & (self.years.ends <= stretch.stop)


def list_decades(rain: Series, years: Years) -> list[tuple[int, int]]:
    """Where each decade starts and stops on the axis, if it has time stamps in five years.

    Decades are those of the calendar, such as 1971 to 1980. So missing years at either end of a run
    give the same result as absent ones.
    """
    axis = rain.axis.with_step(DAY)
    first = years.first - (years.first - 1) % 10
    starts = [
        axis.year_start(year) for year in range(first + 10, years.first + years.ends.size, 10)
    ]
    stamped = rain.present & years.season
    fewest_days = 0.99 * _SHORTEST_DECADE * years.season_lengths.min()
    spans = pairwise([0, *starts, axis.days])
    decades = [(start, stop) for start, stop in spans if stamped[start:stop].sum() >= fewest_days]
    if len(decades) < 2:
        raise InputError(
            "A trend needs five years or more in each of two decades, such as 1991-2000 and "
            f"2001-2010, but the data runs from {axis.format_step(0)} to "
            f"{axis.format_step(axis.days - 1)}. Give the whole run, or leave out trend=True."
        )
    return decades


class SilentWatch(RangeWatch):
    """For the tile of a whole run, whose mild early years would hide the warm late ones.

    `simulate_trend` judges each period instead.
    """

    def see(self, rain: np.ndarray, temperature: np.ndarray, limits: np.ndarray) -> None:
        """Judge nothing."""


@dataclass(frozen=True)
class _Warming:
    """One cell's temperatures, and the weights that they give the decades in the fit.

    Temperatures are in K above an arbitrary level.

    Attributes:
        measured_days: In each year.
        yearly: Each year's mean temperature; 0 without measured days.
        smoothed: The polynomial through `yearly`; NaN in years without data.
        decades: The numbers of the decades in the fit.
        year_shares: Over (decade, year): a year's share in the decade's mean temperature.
        weights: Each decade's share of the valid time.
        offsets: Each decade's smoothed temperature less the mean of all.
    """

    measured_days: np.ndarray
    yearly: np.ndarray
    smoothed: np.ndarray
    decades: np.ndarray
    year_shares: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray

    @property
    def slope_weights(self) -> np.ndarray:
        """The least-squares slope of anything against `offsets` is its sum with these weights."""
        return self.weights * self.offsets / np.sum(self.weights * self.offsets**2)


def simulate_trend(run: Tile, plan: TrendPlan) -> TilePeriods:
    """The periods of the cells of a tile that holds their whole run."""
    period_tiles = [_cut_tile(run, period) for period in plan.periods]
    surveys = []
    for tile, period in zip(period_tiles, plan.periods, strict=True):
        days = tile.wanted
        watch = RangeWatch(period.stop - period.start)
        watch.see(tile.rain[days], tile.temperature[days], tile.cells.limits)
        surveys.append(survey_period(tile, period.request.estimator, plan.min_years))
    decade_surveys = _survey_decades(run, plan)
    warmings = _find_warmings(run, plan, surveys, decade_surveys)
    has_trend = np.isin(np.arange(run.cells.ids.size), list(warmings))

    # Each decade learns its own floor for pruning, as late decades have far higher peaks.
    decades = [
        simulate_period(
            _cut_tile(run, decade),
            decade.request,
            survey._replace(usable=survey.usable & has_trend),
            plan.calendar_years,
            log_influences=False,
        )
        for decade, survey in zip(plan.decades, decade_surveys, strict=True)
    ]
    periods = [
        simulate_period(
            tile,
            period.request,
            survey._replace(usable=survey.usable & ~has_trend),
            plan.calendar_years,
        )
        for tile, period, survey in zip(period_tiles, plan.periods, surveys, strict=True)
    ]
    return _fill_from_trend(periods, surveys, decades, warmings, plan)


def _cut_tile(run: Tile, stretch: Stretch) -> Tile:
    """The days of `stretch`, with those around them that their splits depend on."""
    halo = run.cells.generator.halo(stretch.request.step)
    halo = _LONGEST_HALO if halo is None else halo
    first = max(stretch.start - halo, 0)
    days = slice(first, stretch.stop + halo)
    return replace(
        run,
        rain=run.rain[days],
        temperature=run.temperature[days],
        totals=None if run.totals is None else run.totals[days],
        first_day=run.first_day + first,
        wanted=slice(stretch.start - first, stretch.stop - first),
    )


def _survey_decades(run: Tile, plan: TrendPlan) -> list[PeriodSurvey]:
    """The valid time of each decade, and the cells that have enough of it."""
    wet_days = np.count_nonzero((run.rain > 0) & plan.years.season[:, None], axis=0)
    coverage = count_coverage(plan.years, run.valid.T, wet_days)
    warn_of_gaps(plan.years, coverage, run.per_day)
    unneeded = np.full(run.cells.ids.size, np.nan)
    surveys = []
    for decade in plan.decades:
        days = coverage.by_year[:, plan.years_of(decade)] / run.per_day
        valid = decade.request.estimator.valid_time(days)
        usable = valid.by_year.sum(axis=1) >= _SHORTEST_DECADE
        usable &= is_in_mm(run.rain[decade.start : decade.stop].T)
        surveys.append(PeriodSurvey(valid, usable, unneeded, unneeded))
    return surveys


def _find_warmings(
    run: Tile, plan: TrendPlan, periods: list[PeriodSurvey], decades: list[PeriodSurvey]
) -> dict[int, _Warming]:
    """The warming of the cells that can have a trend, with a warning of the others."""
    years = plan.years
    year_of_day = np.repeat(np.arange(years.ends.size), np.diff(years.ends, prepend=0))
    month_of_run = 12 * year_of_day + years.month_of_day - 1
    in_period = np.array([plan.years_of(period) for period in plan.periods])
    in_decade = np.array([plan.years_of(decade) for decade in plan.decades])
    decade_years = np.array([d.usable * d.valid.by_year.sum(axis=1) for d in decades]).T
    wanted = np.flatnonzero(periods[0].usable).tolist()
    warmings = {}
    for cell in wanted:
        temperature = run.temperature[:, cell].copy()
        has_rain = years.season & ~np.isnan(run.rain[:, cell])
        measured = has_rain & ~np.isnan(temperature)
        days, yearly = _average_years(
            temperature[measured], month_of_run[measured], years.ends.size
        )
        rain_days = np.bincount(year_of_day[has_rain], minlength=days.size)
        spare_days = days - _LEAST_MEASURED_SHARE * rain_days
        if (in_period @ spare_days < 0).any():
            continue
        valid_years = np.where(in_decade @ spare_days < 0, 0, decade_years[cell])
        if warming := _smooth_warming(days, yearly, in_decade, valid_years):
            warmings[cell] = warming
    if len(warmings) < len(wanted):
        warn(
            "Some runs or cells show no clear warming, or have too few years with a temperature, "
            "so no trend was fitted there. Their change comes from the periods' own years, and "
            "has a wider range.",
            "The variable 'trend_years' is 0 there. Give the historical run and the scenario "
            "together, or leave out trend=True.",
            kind=DoubtfulResultWarning,
        )
    return warmings


def _average_years(
    temperature: np.ndarray, month_of_run: np.ndarray, year_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The number of days in each year, and the mean anomaly of their temperature in K.

    A day is compared with the mean of its calendar month. So a year that lacks its December does
    not look warm.
    """
    days = np.bincount(month_of_run, minlength=12 * year_count).reshape(-1, 12)
    totals = np.bincount(month_of_run, temperature, 12 * year_count).reshape(-1, 12)
    normals = totals.sum(axis=0) / np.maximum(days.sum(axis=0), 1)
    days_in_year = days.sum(axis=1)
    return days_in_year, (totals - days * normals).sum(axis=1) / np.maximum(days_in_year, 1)


def _smooth_warming(
    days: np.ndarray, yearly: np.ndarray, in_decade: np.ndarray, valid_years: np.ndarray
) -> _Warming | None:
    """Fit a polynomial to the yearly temperatures; None if it shows no clear warming or cooling.

    Args:
        days: With a temperature, in each year. They weight the fit.
        yearly: The mean temperatures.
        in_decade: Over (decade, year), whether the year belongs to the decade.
        valid_years: Of each decade; 0 for one that is not used.
    """
    decades, known = np.flatnonzero(valid_years), np.flatnonzero(days)
    if decades.size < 2:
        return None
    degree = 1 + known.size // _YEARS_PER_DEGREE
    curve = np.polynomial.Legendre.fit(known, yearly[known], degree, w=np.sqrt(days[known]))
    smoothed = np.full(days.size, np.nan)
    smoothed[known] = curve(known)

    year_shares = in_decade[decades] * days
    year_shares = year_shares / year_shares.sum(axis=1, keepdims=True)
    weights = valid_years[decades] / valid_years.sum()
    means = np.nansum(year_shares * smoothed, axis=1)
    offsets = means - np.sum(weights * means)

    explained = np.sum(weights * offsets**2) / degree
    scatter = np.average((yearly - smoothed)[known] ** 2, weights=days[known])
    is_clear = explained >= _CLEAR_WARMING * scatter / (known.size - degree - 1)
    if not is_clear or np.ptp(offsets) < LEAST_WARMING:
        return None
    return _Warming(days, yearly, smoothed, decades, year_shares, weights, offsets)


class _TrendLine:
    """One cell's depths as h = exp(a + b * temperature), for each duration and return period.

    It is a gamma regression with a log link, fitted by Fisher scoring (McCullagh and Nelder 1989).
    A straight line through the logarithms would lie up to 4 % too low, since the depths of single
    decades scatter widely.

    The decades are placed by their smoothed temperature, because chance in the predictor would
    flatten the line. Smoothing also rounds off real bends. So the slope is divided by that of the
    decades' own temperatures against the smoothed ones, which is near 1. In other words, the
    smoothed temperature is an instrumental variable.
    """

    def __init__(self, decades: LogDepths, warming: _Warming) -> None:
        """`decades` are over (decade, duration, return period, ...)."""
        self._decades, self._warming = decades, warming
        offsets = warming.offsets[:, None, None, None]
        working = decades.mean
        for _ in range(_SCORING_ROUNDS):
            self._level = _weighted_sum(warming.weights, working)
            slope = _weighted_sum(warming.slope_weights, working)
            fitted = self._level + slope * offsets
            self._ratios = np.exp(decades.mean - fitted)
            working = fitted + self._ratios - 1
        temperatures = np.sum(warming.year_shares * warming.yearly, axis=1)
        self._centre = np.sum(warming.weights * temperatures)
        gain = np.sum(warming.slope_weights * temperatures)
        self._slope, self._slope_weights = slope / gain, warming.slope_weights / gain

    def read(self, year_shares: np.ndarray, extra_warming: float = 0.0) -> LogDepths:
        """The depths at the mean temperature of some years, plus `extra_warming` in K.

        A year moves them in three ways. Its storms move its decade's depths. A chance warmth
        moves its decade along the line's axis. And it moves the point that is read, if the year
        has a share in that.
        """
        warming = self._warming
        distance = np.sum(year_shares * warming.yearly) + extra_warming - self._centre
        leverage = warming.weights + distance * self._slope_weights
        by_sample = _weighted_sum(leverage, self._ratios * self._decades.by_sample)
        by_year = _weighted_sum(leverage, self._ratios * self._decades.by_year)
        if by_year.size:
            chance = np.nan_to_num(warming.yearly - warming.smoothed)
            shifts = chance * (year_shares - _weighted_sum(leverage, warming.year_shares))
            by_year[..., -shifts.size :] += self._slope * shifts
        return LogDepths(self._level + distance * self._slope, by_sample, by_year)


def _weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Along the first axis, in a fixed order."""
    return np.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)


def _fill_from_trend(
    periods: list[Period],
    surveys: list[PeriodSurvey],
    decades: list[Period],
    warmings: dict[int, _Warming],
    plan: TrendPlan,
) -> TilePeriods:
    """Write the fitted depths of the cells in `warmings` into `periods`."""
    reference = periods[0]
    warmed = replace(
        reference,
        depths=np.full_like(reference.depths, np.nan),
        influences=np.full_like(reference.influences, np.nan),
        year_count=reference.year_count.copy(),
    )
    yearly_shape = (reference.years.size, len(plan.calendar_years))
    trend = TrendYears(
        np.full(yearly_shape, np.nan), np.full(yearly_shape, np.nan), np.zeros(yearly_shape[0])
    )
    logs = [decade.in_logs() for decade in decades]
    for cell, warming in warmings.items():
        used = warming.decades.tolist()
        parts = (np.stack([logs[d][part][cell] for d in used]) for part in range(3))
        with np.errstate(all="ignore"):
            line = _TrendLine(LogDepths(*parts), warming)
        period_days = [plan.years_of(period) * warming.measured_days for period in plan.periods]
        shares = [days / max(days.sum(), 1) for days in period_days]
        whole_warming = np.nanmax(warming.smoothed) - np.nanmin(warming.smoothed)
        readings = [(warmed, line.read(shares[0], whole_warming))] + [
            (period, line.read(year_shares))
            for period, year_shares, survey in zip(periods, shares, surveys, strict=True)
            if survey.usable[cell]
        ]
        # Each decade's jackknife spends one degree of freedom on its mean.
        year_count = 1 + sum(decades[d].year_count[cell] - 1 for d in used)
        for period, reading in readings:
            period.depths[cell] = reading.to_depths()
            period.influences[cell] = reading.by_year
            period.year_count[cell] = year_count
        trend.warming[cell] = warming.smoothed - np.sum(shares[0] * warming.yearly)
        trend.progress[cell] = trend.warming[cell] / whole_warming
        trend.years[cell] = sum(decades[d].years[cell] for d in used)
    return TilePeriods([*periods, warmed], trend)
