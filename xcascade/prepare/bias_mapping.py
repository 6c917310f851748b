"""The method of `adjust_bias`, on plain arrays: rain first, then the temperature of its days.

The cascade splits a day by its amount and its temperature, so the two must fit together:

1. Rain is mapped season by season, which puts heavy days in the observed time of year.
2. Temperature is shifted by its mean bias in each month.
3. It is then mapped season by season and apart for seven classes of days, from the heaviest to the
   dry ones. That makes heavy days as warm as the observed ones.
4. Each season of every other year is shifted by as much as in the reference, which keeps the
   model's warming between any two periods.

Both mappings are quantile delta mapping (Cannon et al. 2015, J. Climate 28, 6938-6959), whose
loops are in `kernels/series/quantile_mapping.py`. Nothing is random, and cells are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcascade.cf.time_axis import TimeAxis
from xcascade.errors import IncompleteDataWarning, ModelBiasWarning, warn
from xcascade.kernels.series.quantile_mapping import (
    LEFT_OUT,
    RankedDays,
    classify_days,
    gather_cells,
    map_rain,
    map_temperature,
    rank_days,
    scatter_cells,
    sum_stretches,
)
from xcascade.prepare.days import (
    LEAST_YEARS,
    SEASON_MONTHS,
    SEASONS,
    Span,
    describe_shortfall,
    find_seasons,
)

# Observations with fewer wet days have no distribution to map to.
LEAST_WET_DAYS = 30
# The ranks at which a season's classes end, counted from its heaviest observed day. Lighter wet
# days and dry days are two more classes. The top is fine because the very heaviest days are often
# cooler than other heavy days: with a tenth of the wet days as the top class, the 1-hour depth of
# 2 years came out up to 10 % high (benchmarks/bias_adjustment.py today).
_CLASS_RANKS = (4, 12, 36, 108, 324)
# Days are ranked among those of 30 years, the usual length of a climate period, and never
# among fewer than 10.
_BLOCK_YEARS, _LEAST_BLOCK_YEARS = 30, 10
# Runs that end in the 2090s, or go on past them, are cut as if they ended in this year.
_CENTURY_END = 2100
# K², summed over a season's months. It keeps a ratio of variances finite for a constant series.
_LEAST_VARIANCE = 1.0
# The series of this many cells fit into a processor's cache.
_BATCH_CELLS = 8
# No model of the right place is 5 times too wet or too dry, but wrong units are. A season counts
# only if its difference is over a tenth of the observed annual rain.
_DOUBTFUL_FACTOR, _DOUBTFUL_SHARE = 5, 0.1


class _Months(NamedTuple):
    """The months that a series runs through.

    Attributes:
        year: The year of each.
        month: Its number, from 1 to 12.
        starts: The day on which each starts, and last the length of the series.
    """

    year: np.ndarray
    month: np.ndarray
    starts: np.ndarray

    @classmethod
    def from_axis(cls, axis: TimeAxis) -> "_Months":
        year, month, _ = axis.dates()
        starts = np.flatnonzero(np.diff(month, prepend=0))
        return cls(year[starts], month[starts], np.append(starts, axis.days))

    def lie_in(self, years: Span) -> np.ndarray:
        return (years[0] <= self.year) & (self.year <= years[1])

    def cut(self, years: Span) -> "_Months":
        first, stop = np.searchsorted(self.year, [years[0], years[1] + 1])
        return _Months(self.year[first:stop], self.month[first:stop], self.starts[first : stop + 1])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values over (..., month), repeated for each day."""
        return np.repeat(values, np.diff(self.starts), axis=-1)

    def find_days(self, years: Span) -> list[np.ndarray]:
        """For each season, the positions of its days in `years`."""
        months = self.cut(years)
        days = np.arange(months.starts[0], months.starts[-1], dtype=np.uint32)
        seasons = months.spread(find_seasons(months.month))
        return [days[seasons == season] for season in range(len(SEASONS))]


@dataclass(frozen=True)
class MappingPlan:
    """What all cells share.

    Attributes:
        reference: The years in which the model is fitted to the observations.
        model_axis: The days of the model.
        observed_axis: The days of the observations, which lie within `reference`.
        model_years: The years in which the model has time stamps.
        kinds: The names of the model's variables, "pr" first.
        observed_kinds: Those of them that were observed, in the same order.
    """

    reference: Span
    model_axis: TimeAxis
    observed_axis: TimeAxis
    model_years: tuple[int, ...]
    kinds: tuple[str, ...]
    observed_kinds: tuple[str, ...]

    # Made on use, or they would travel to the workers with every run.
    @cached_property
    def model(self) -> _Months:
        return _Months.from_axis(self.model_axis)

    @cached_property
    def observed(self) -> _Months:
        return _Months.from_axis(self.observed_axis)

    @cached_property
    def observed_days(self) -> list[np.ndarray]:
        return self.observed.find_days(self.reference)

    @cached_property
    def blocks(self) -> list[list[np.ndarray]]:
        """For each block of years and each season, the model's days. The reference comes last."""
        return [
            self.model.find_days(years) for years in cut_blocks(self.model_years, self.reference)
        ]


def cut_blocks(years: Sequence[int], reference: Span) -> list[Span]:
    """The blocks of years whose days are ranked together, in the order in which they are written.

    The change between two blocks is kept exactly. So the reference is one block, and each unbroken
    stretch of other years is cut into blocks of 30, counted back from its end or from 2100: that
    gives the usual periods 2071-2100, 2041-2070 and 2011-2040.

    A block of under 10 years is widened to the 30 nearest. Such blocks come first, so that the
    years which they borrow are written again by their own block.
    """
    others = np.array([year for year in years if not reference[0] <= year <= reference[1]])
    blocks, widened = [], []
    for stretch in np.split(others, np.flatnonzero(np.diff(others) > 1) + 1) if others.size else []:
        end = _CENTURY_END if stretch[-1] > _CENTURY_END - 10 else stretch[-1]
        numbers = (end - stretch) // _BLOCK_YEARS
        for number in np.unique(numbers):
            block = stretch[numbers == number]
            if block.size >= _LEAST_BLOCK_YEARS:
                blocks.append((int(block[0]), int(block[-1])))
            else:
                nearest = sorted(years, key=lambda year: abs(year - block.mean()))[:_BLOCK_YEARS]
                widened.append((min(nearest), max(nearest)))
    return [*widened, *blocks, reference]


def adjust_block(*arrays: np.ndarray, plan: MappingPlan) -> np.ndarray:
    """The adjusted variables over (kind, day, *cells).

    Args:
        *arrays: Whole series over (day, *cells): the model's `plan.kinds`, then the observed
            `plan.observed_kinds`. Observations have length 1 along dimensions that share them.
        plan: What all cells share.
    """
    shape, kinds = arrays[0].shape, len(plan.kinds)
    blocks = [
        np.require(values, np.float32, ["C", "W"]).reshape(len(values), -1) for values in arrays
    ]
    # For each array, its column that serves each of the model's cells.
    columns = [
        np.broadcast_to(np.arange(values[0].size).reshape(values.shape[1:]), shape[1:]).flatten()
        for values in arrays
    ]
    result = np.empty((kinds, *blocks[0].shape), np.float32)
    lost: set[str] = set()
    is_doubtful = False
    for start in range(0, columns[0].size, _BATCH_CELLS):
        cells = columns[0][start : start + _BATCH_CELLS]
        series = [
            gather_cells(block, column[cells])
            for block, column in zip(blocks, columns, strict=True)
        ]
        model = dict(zip(plan.kinds, series, strict=False))
        observed = dict(zip(plan.observed_kinds, series[kinds:], strict=True))
        rain = _Training.pair(model["pr"], observed["pr"], plan)
        usable = rain.usable & ((rain.observed > 0).sum(axis=1) >= LEAST_WET_DAYS)
        is_doubtful |= (usable & _differ_widely(rain)).any()
        if not usable.all():
            if not np.isnan(model["pr"][~usable]).all():
                lost.add("rain")
            result[:, :, cells[~usable]] = np.nan
            if not usable.any():
                continue
            cells = cells[usable]
            model = {kind: values[usable] for kind, values in model.items()}
            observed = {kind: values[usable] for kind, values in observed.items()}
            rain = _Training.pair(model["pr"], observed["pr"], plan)
        adjusted = _adjust_cells(model, observed, rain, plan, lost)
        for kind, block in zip(plan.kinds, result, strict=True):
            scatter_cells(adjusted[kind], cells, block)
    if lost:
        warn(
            f"The {min(lost)} of some cells is NaN: in {plan.reference[0]}-{plan.reference[1]} "
            f"they have no observations, or share with them under {LEAST_YEARS} years, too few "
            f"days of a season or under {LEAST_WET_DAYS} wet days.",
            kind=IncompleteDataWarning,
        )
    if is_doubtful:
        warn(
            f"In some cells, model and observed rain differ over {_DOUBTFUL_FACTOR}-fold in a "
            "season. They are adjusted all the same, but the model's change may not apply there.",
            "Check the units and the place of both.",
            kind=ModelBiasWarning,
            advice="Check that the climate runs are those of this place.",
        )
    return result.reshape(kinds, *shape)


class _Training(NamedTuple):
    """One variable of some cells, in the years that model and observations both span.

    Attributes:
        is_shared: Whether the model's days count, over (cell, month of the reference).
        observed: The observations over (cell, day), NaN in other years.
        observed_counts: The observed days that count, over (cell, month of the year).
        model_means: The model's mean, in the same shape.
        observed_means: The observed mean.
        model_variances: The model's variance about its mean.
        observed_variances: The same of the observations.
        usable: For each cell, whether both have enough days in all seasons.
    """

    is_shared: np.ndarray
    observed: np.ndarray
    observed_counts: np.ndarray
    model_means: np.ndarray
    observed_means: np.ndarray
    model_variances: np.ndarray
    observed_variances: np.ndarray
    usable: np.ndarray

    @classmethod
    def pair(cls, model: np.ndarray, observed: np.ndarray, plan: MappingPlan) -> "_Training":
        """From whole series. A model that warms must not be compared with other years."""
        calendars = (plan.model.cut(plan.reference), plan.observed)
        sums = [
            sum_stretches(values, months.starts)
            for values, months in zip((model, observed), calendars, strict=True)
        ]
        firsts, lasts = [], []
        for (days, _, _), months in zip(sums, calendars, strict=True):
            firsts.append(months.year[(days > 0).argmax(axis=0)])
            lasts.append(months.year[-1 - (days[::-1] > 0).argmax(axis=0)])
        first, last = np.max(firsts, axis=0)[:, None], np.min(lasts, axis=0)[:, None]
        masks, counts, means, variances = [], [], [], []
        for moments, months in zip(sums, calendars, strict=True):
            masks.append((first <= months.year) & (months.year <= last))
            days, total, squares = (
                _sum_groups(part * masks[-1].T, months.month - 1, 12).T for part in moments
            )
            counts.append(days)
            means.append(total / np.maximum(days, 1))
            variances.append(squares / np.maximum(days, 1) - means[-1] ** 2)
        usable = [not any(map(describe_shortfall, cell)) for cell in zip(*counts, strict=True)]
        if not masks[1].all():
            observed = np.where(plan.observed.spread(masks[1]), observed, np.float32(np.nan))
        statistics = means[0], means[1], variances[0], variances[1]
        return cls(masks[0], observed, counts[1], *statistics, np.array(usable, bool))

    def rank_shared_days(
        self, reference: RankedDays, values: np.ndarray, classes: np.ndarray, plan: MappingPlan
    ) -> RankedDays:
        """The model's ranked days of the `reference`, without those that do not count."""
        if self.is_shared.all():
            return reference
        classes, months = classes.copy(), plan.model.cut(plan.reference)
        classes[:, months.starts[0] : months.starts[-1]][~months.spread(self.is_shared)] = LEFT_OUT
        return rank_days(values, classes, reference.days)


def _differ_widely(rain: _Training) -> np.ndarray:
    """For each cell, whether a season's model rain is so far off that a mistake is likely."""
    model, observed = (
        means[:, SEASON_MONTHS - 1].sum(axis=2) for means in (rain.model_means, rain.observed_means)
    )
    larger, smaller = np.maximum(model, observed), np.minimum(model, observed)
    matters = larger - smaller > _DOUBTFUL_SHARE * observed.sum(axis=1, keepdims=True)
    return (matters & (larger > _DOUBTFUL_FACTOR * smaller)).any(axis=1)


def _find_class_ends(wet_share: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The shares of a season's days at which the classes of wet days end, over (cell, class).

    Args:
        wet_share: The observed share of wet days in each cell.
        days: How many observed days of the season have rain and temperature.
    """
    wet_share, days = wet_share[:, None], np.maximum(days, 1)[:, None]
    ends = np.hstack([np.divide(_CLASS_RANKS, days), wet_share])
    # A class that would leave only a few wet days over takes them in, and so for the dry days.
    least = _CLASS_RANKS[0] / days
    ends = np.where(ends > wet_share - least, wet_share, ends)
    return np.where(ends > 1 - least, 1.0, ends)


def _find_monthly_shifts(temperature: _Training) -> np.ndarray:
    """The K to add over (cell, month), so that each month has the observed mean after the mapping.

    The mapping stretches a season by about s, the observed standard deviation of days divided by
    the model's. So a month's mean is set to its observed distance from the season's, divided by s.
    """
    shifts = np.empty(temperature.model_means.shape, np.float32)
    for months in SEASON_MONTHS - 1:
        observed, model = (
            np.maximum(sum(variances[:, month] for month in months), _LEAST_VARIANCE)
            for variances in (temperature.observed_variances, temperature.model_variances)
        )
        season = sum(temperature.observed_means[:, month] for month in months) / len(months)
        for month in months:
            distance = (temperature.observed_means[:, month] - season) / np.sqrt(observed / model)
            shifts[:, month] = season + distance - temperature.model_means[:, month]
    return shifts


def _adjust_cells(
    model: dict[str, np.ndarray],
    observed: dict[str, np.ndarray],
    rain: _Training,
    plan: MappingPlan,
    lost: set[str],
) -> dict[str, np.ndarray]:
    """Each variable over (cell, day), for cells whose `rain` can be adjusted.

    "temperature" is added to `lost` if that of a cell cannot.
    """
    adjusted = {kind: np.full(model[kind].shape, np.nan, np.float32) for kind in observed}
    # The class of a day follows from its rain, so an observed temperature counts only with it.
    lacks_rain = np.isnan(rain.observed)
    temperatures = {
        kind: _Training.pair(model[kind], np.where(lacks_rain, np.nan, observed[kind]), plan)
        for kind in plan.observed_kinds[1:]
    }
    shifted = {}
    for kind, training in temperatures.items():
        shifts = _find_monthly_shifts(training)
        shifted[kind] = model[kind] + plan.model.spread(shifts[:, plan.model.month - 1])
    least_amounts = np.where(rain.observed > 0, rain.observed, np.inf).min(axis=1).astype(float)

    # Rain is ranked with all days in one class. Its ranks then give the classes for temperature.
    one_class = np.zeros(model["pr"].shape, np.uint8)
    observed_one_class = np.zeros(observed["pr"].shape, np.uint8)
    classes, observed_classes = one_class.copy(), observed_one_class.copy()
    for season, observed_days in enumerate(plan.observed_days):
        blocks = [rank_days(model["pr"], one_class, days[season]) for days in plan.blocks]
        trained = rain.rank_shared_days(blocks[-1], model["pr"], one_class, plan)
        truth = rank_days(rain.observed, observed_one_class, observed_days)
        for block in blocks:
            map_rain(block, trained, truth, least_amounts, adjusted["pr"])

        for kind, training in temperatures.items():
            wet_days = (rain.observed[:, observed_days] > 0).sum(axis=1)
            days = training.observed_counts[:, SEASON_MONTHS[season] - 1].sum(axis=1)
            ends = _find_class_ends(wet_days / truth.starts[:, LEFT_OUT], days)
            classify_days(truth, ends, observed_classes)
            observed_by_class = rank_days(training.observed, observed_classes, observed_days)
            by_class = []
            for block in blocks:
                classify_days(block, ends, classes)
                by_class.append(rank_days(shifted[kind], classes, block.days))
            trained = training.rank_shared_days(by_class[-1], shifted[kind], classes, plan)
            for block in by_class:
                map_temperature(block, trained, observed_by_class, adjusted[kind])

    for kind, training in temperatures.items():
        _keep_yearly_warming(adjusted[kind], model[kind], plan)
        adjusted[kind][~training.usable] = np.nan
        if not np.isnan(model[kind][~training.usable]).all():
            lost.add("temperature")
    _complete_temperatures(adjusted, model)
    return adjusted


def _keep_yearly_warming(adjusted: np.ndarray, model: np.ndarray, plan: MappingPlan) -> None:
    """Give each season of the years outside the reference the reference's mean correction.

    The mapping narrows a model that varies too much, and with it the trend within a block of years.
    Without this step, periods that straddle two blocks lost up to 0.3 K of their warming.
    """
    months = plan.model
    # Over (month of the run, cell).
    days, corrections, _ = sum_stretches(adjusted - model, months.starts)
    in_reference = months.lie_in(plan.reference)[:, None]
    usual = _average_groups(corrections * in_reference, days * in_reference, months.month)
    year_and_season = (months.year - months.year[0]) * len(SEASONS) + find_seasons(months.month)
    excess = _average_groups(corrections - usual * days, days, year_and_season)
    adjusted -= months.spread(np.where(in_reference, 0, excess).T.astype(np.float32))


def _sum_groups(values: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Sums over (group, cell) of rows. They are added in order, so other cells change no bit."""
    cells = values.shape[1]
    places = groups[:, None] * cells + np.arange(cells)
    return np.bincount(places.ravel(), values.ravel(), size * cells).reshape(size, cells)


def _average_groups(totals: np.ndarray, days: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the mean per day over all rows of its group."""
    totals, days = (_sum_groups(part, groups, groups.max() + 1) for part in (totals, days))
    return (totals / np.maximum(days, 1))[groups]


def _complete_temperatures(adjusted: dict[str, np.ndarray], model: dict[str, np.ndarray]) -> None:
    """Add the kinds of temperature that were not observed, and put all of them in order.

    One that was not observed moves with the first that was, which keeps the model's daily range.
    Mapped apart, a minimum can pass the maximum: the two are then swapped, and widened to the mean.
    """
    leader = next((kind for kind in adjusted if kind != "pr"), None)
    for kind in model.keys() - adjusted.keys():
        adjusted[kind] = model[kind] + (adjusted[leader] - model[leader] if leader else 0)
    if leader is None:
        return
    if {"tasmin", "tasmax"} <= adjusted.keys():
        low, high = adjusted["tasmin"], adjusted["tasmax"]
        crossed = low > high
        low[crossed], high[crossed] = high[crossed], low[crossed]
    for kind, lies_beyond in (("tasmin", np.greater), ("tasmax", np.less)):
        if {kind, "tas"} <= adjusted.keys():
            where = lies_beyond(adjusted[kind], adjusted["tas"])
            np.copyto(adjusted[kind], adjusted["tas"], where=where)
