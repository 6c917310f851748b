"""Quantile delta mapping (Cannon et al. 2015) of whole series, as arrays over (cell, day)."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xcascade.cf.time_axis import TimeAxis

Span = tuple[int, int]

LEAST_YEARS = 5
_LEAST_WET_DAYS = 30
_WINDOW_YEARS, _FEWEST_WINDOW_YEARS = 30, 10
# Days beyond the last quantile take its factor; the few largest alone would give a noisy one.
_RAIN_QUANTILES = np.append(np.arange(1, 500) / 500, 0.999)
_TEMPERATURE_QUANTILES = np.arange(1, 100, 2) / 100
# Ratios of amounts below this share of a heavy day are noise.
_TRACE = 0.02
# A rise is multiplied by at most this many times the factor of heavy days.
_MOST_FACTOR = 2
# xsdba sets xarray's global options while it works.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class CalendarDays:
    """The number, year and month of each day of a series."""

    number: np.ndarray
    year: np.ndarray
    month: np.ndarray

    @classmethod
    def of(cls, axis: TimeAxis) -> "CalendarDays":
        return cls(axis.first_day + np.arange(axis.days), *axis.dates()[:2])


@dataclass(frozen=True)
class MappingPlan:
    """What all cells of one variable share."""

    rain: bool
    reference: Span
    model_axis: TimeAxis
    observed_axis: TimeAxis  # within the reference
    model_years: np.ndarray  # those with time stamps

    # Made on use, or they would travel to the workers with every run.
    @cached_property
    def model(self) -> CalendarDays:
        return CalendarDays.of(self.model_axis)

    @cached_property
    def observed(self) -> CalendarDays:
        return CalendarDays.of(self.observed_axis)


def shortfall(values: np.ndarray, months: np.ndarray, *, rain: bool) -> str | None:
    """Why one series cannot stand for a climate, or None if it can."""
    known = ~np.isnan(values)
    if known.sum() < 0.95 * 360 * LEAST_YEARS:
        return f"values for {known.sum() / 365.25:.1f} years, where {LEAST_YEARS} are needed"
    counts = np.bincount(months[known], minlength=13)[1:]
    if counts.min() < counts.max() / 2:
        return (
            f"{counts.min()} days in month {counts.argmin() + 1} against {counts.max()} in month "
            f"{counts.argmax() + 1}, where all seasons are needed alike"
        )
    if rain and (wet := (values > 0).sum()) < _LEAST_WET_DAYS:
        return f"{wet} wet days, where {_LEAST_WET_DAYS} are needed"
    return None


def adjusted(model: np.ndarray, observed: np.ndarray, plan: MappingPlan) -> np.ndarray:
    """`model` without its bias; NaN in cells where either has a `shortfall`."""
    result = np.full(model.shape, np.nan, np.float32)
    cells, truths, trainings = [], [], []
    for cell, (own, truth) in enumerate(zip(model, observed, strict=True)):
        truth, training = _shared_years(own, truth.astype(float), plan)
        if not (
            shortfall(truth, plan.observed.month, rain=plan.rain)
            or shortfall(own[training], plan.model.month[training], rain=plan.rain)
        ):
            cells.append(cell)
            truths.append(truth)
            trainings.append(training)
    if cells:
        adjust = _rain if plan.rain else _temperature
        values = np.ascontiguousarray(model[cells], float)
        result[cells] = adjust(values, np.array(truths), np.array(trainings), plan)
    return result


def _shared_years(
    own: np.ndarray, truth: np.ndarray, plan: MappingPlan
) -> tuple[np.ndarray, np.ndarray]:
    """The observations, and which of the model's days count, in the years that both span."""
    ours, theirs = plan.model.year[~np.isnan(own)], plan.observed.year[~np.isnan(truth)]
    first, last = (1, 0)
    if ours.size and theirs.size:
        first, last = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
    inside, training = ((first <= d.year) & (d.year <= last) for d in (plan.observed, plan.model))
    return np.where(inside, truth, np.nan), training & ~np.isnan(own)


def _rain(
    model: np.ndarray, truth: np.ndarray, training: np.ndarray, plan: MappingPlan
) -> np.ndarray:
    heavy = np.sort(np.where(training, model, 0), axis=1)[:, -10, None]
    # Lifting the traces keeps their order and bounds their ratios.
    lifted = np.maximum(model, (model + _TRACE * heavy) / 2)
    lifted += 1e-7 * heavy * _wetness(model, plan.model)
    trained = np.where(training, lifted, np.nan)
    dry_share = (truth == 0).sum(axis=1) / (~np.isnan(truth)).sum(axis=1)
    # One limit for all years, so that the number of wet days changes as the model's does.
    limit = [
        np.nanquantile(row, share) if share else 0
        for row, share in zip(trained, dry_share, strict=True)
    ]
    least = np.where(truth > 0, truth, np.inf).min(axis=1, keepdims=True)
    mapped = _mapped(np.maximum(truth, least), trained, lifted, plan)
    # Rounded, or a gauge's many days of just 0.1 mm would come out on both sides of that.
    wet = np.maximum(mapped.round(2), least)
    return np.where(lifted <= np.array(limit)[:, None], 0, wet)


def _wetness(model: np.ndarray, days: CalendarDays) -> np.ndarray:
    """From 0 to 1, to order equal amounts: the dry days beside most rain turn wet first."""
    padded = np.pad(np.nan_to_num(model), ((0, 0), (2, 2)))
    around = padded[:, 1:-3] + padded[:, 3:-1] + (padded[:, :-4] + padded[:, 4:]) / 4
    return around / (1 + around) + 1e-3 * _scattered(days)


def _scattered(days: CalendarDays) -> np.ndarray:
    """Distinct numbers from 0 to 1 that follow from the date alone."""
    return days.number * (5**0.5 - 1) / 2 % 1


def _temperature(
    model: np.ndarray, truth: np.ndarray, training: np.ndarray, plan: MappingPlan
) -> np.ndarray:
    distinct = model + 1e-7 * _scattered(plan.model)
    mapped = _mapped(truth, np.where(training, distinct, np.nan), distinct, plan)
    year, month = plan.model.year - plan.model.year[0], plan.model.month
    inside = (plan.reference[0] <= plan.model.year) & (plan.model.year <= plan.reference[1])
    for row, shift in zip(mapped, mapped - model, strict=True):
        # Every other year is shifted by as much as the reference, which keeps any warming.
        excess = shift - _means(np.where(inside, shift, np.nan), month)[month]
        row -= np.where(inside, 0, _means(excess, year)[year])
    return mapped


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    totals = np.bincount(groups, np.where(known, values, 0))
    return totals / np.maximum(np.bincount(groups, known), 1)


def _windows(plan: MappingPlan) -> list[tuple[np.ndarray, np.ndarray]]:
    """Years that are adjusted together, and the years among whose days they are ranked."""
    years = plan.model_years
    inside = (plan.reference[0] <= years) & (years <= plan.reference[1])
    others = years[~inside]
    windows = [(years[inside], years[inside])]
    for decade in np.unique((others - 1) // 10):
        centre = 10 * decade + 5.5
        near = others[abs(others - centre) < _WINDOW_YEARS - 5]
        if near.size < _FEWEST_WINDOW_YEARS:
            near = years
        nearest = near[np.argsort(abs(near - centre), kind="stable")[:_WINDOW_YEARS]]
        own = others[(others - 1) // 10 == decade]
        # The last 30 years go together: they are the period most often asked for.
        last = others[others > others[-1] - _WINDOW_YEARS]
        windows.append((own, last if last.size == _WINDOW_YEARS and own[0] in last else nearest))
    return windows


def _mapped(
    truth: np.ndarray, trained: np.ndarray, model: np.ndarray, plan: MappingPlan
) -> np.ndarray:
    """Rain is mapped over the whole year, temperature month by month."""
    seasons = [np.arange(1, 13)] if plan.rain else list(np.arange(1, 13))
    own, theirs = ([np.isin(d.month, s) for s in seasons] for d in (plan.model, plan.observed))
    windows = [[np.isin(plan.model.year, years) for years in pair] for pair in _windows(plan)]
    ranked = [season & among for season in own for _, among in windows]
    reference = [season & windows[0][0] for season in own]
    samples = _rows(model, ranked)
    found = _by_xsdba(
        _rows(truth, theirs),
        _rows(trained, reference),
        samples.reshape(len(model), len(seasons), len(windows), -1),
        rain=plan.rain,
    ).reshape(samples.shape)
    result = np.full(model.shape, np.nan)
    for row, chosen in enumerate(ranked):
        days = np.flatnonzero(chosen)
        kept = np.flatnonzero(windows[row % len(windows)][0][days])
        result[:, days[kept]] = found[:, row, kept]
    return result


def _rows(values: np.ndarray, masks: list[np.ndarray]) -> np.ndarray:
    """The days of each mask, over (cell, mask, day), filled up with NaN."""
    rows = np.full((len(values), len(masks), max(chosen.sum() for chosen in masks)), np.nan)
    for row, chosen in enumerate(masks):
        rows[:, row, : chosen.sum()] = values[:, chosen]
    return rows


def _by_xsdba(
    truth: np.ndarray, trained: np.ndarray, samples: np.ndarray, *, rain: bool
) -> np.ndarray:
    """The steps of `xsdba.QuantileDeltaMapping`, whose own training compiles in every process."""
    nodes, kind = (_RAIN_QUANTILES, "*") if rain else (_TEMPERATURE_QUANTILES, "+")
    wanted, own = (
        xr.DataArray(_quantiles(values, nodes), dims=("cell", "season", "quantiles"))
        for values in (truth, trained)
    )
    unranked = (~np.isnan(samples)).sum(axis=-1, keepdims=True) < 2
    values = xr.DataArray(
        np.where(unranked, np.arange(samples.shape[-1]), samples),
        dims=("cell", "season", "window", "time"),
    )
    with _ONE_AT_A_TIME:
        from xsdba import utils

        ranks, at = utils.rank(values, pct=True), xr.DataArray(nodes, dims="quantiles")
        corrections = utils.get_correction(own, wanted, kind)
        factors = utils.interp_on_quantiles(ranks, at, corrections)
        found = utils.apply_correction(values, factors, kind)
        if rain:
            # Where the model was all but dry, the factor is huge and must not multiply a rise.
            heavy = corrections.isel(quantiles=np.searchsorted(nodes, [0.99, 0.999]))
            excess = (factors - _MOST_FACTOR * heavy.min("quantiles")).clip(min=0)
            found -= excess * (values - utils.interp_on_quantiles(ranks, at, own)).clip(min=0)
    return np.where(unranked, np.nan, found.transpose(*values.dims).values)


def _quantiles(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.nanquantile(values, nodes, axis=-1), 0, -1)
