"""A gauge's own days in a changed climate, by change factors.

The observed sequence of weather stays. Each day's rain is multiplied by the change that a climate
run shows for days of its season and rank, and its temperature is shifted by the run's warming.
This is a delta change by quantile, akin to KNMI's time series transformation (Bakker and
Bessembinder 2012, KNMI TR-326). Only the run's change is used, so its bias need not be removed.

All steps work on one season of one cell, with the days ranked from the heaviest to the lightest.
A day's place is its *exceedance share*: the share of the season's days that are heavier.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcascade.cf.find import (
    Source,
    coordinate_role,
    temperature_kinds,
)
from xcascade.cf.provenance import is_synthetic, mark_attrs
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.days import (
    DAYS_A_YEAR,
    LEAST_YEARS,
    SEASONS,
    SOUND_YEARS,
    Span,
    checked_years,
    count_by_month,
    cut_to_years,
    describe_shortfall,
    find_seasons,
    label_days,
    list_temperatures,
    refuse_shortfall,
    sum_to_days,
)
from xcascade.prepare.nearest_cells import check_max_distance, move_onto_cells
from xcascade.prepare.screening import warn_of_outlying_days

# One run, or all runs of one Dataset: its rain, and its temperature if that lies apart.
RunData = tuple[Source, Source | None]

# mm. A model's day with less is dry, as it would be in a gauge that reads 0.1 mm.
_TRACE = 0.05
# The heaviest 1 % of a season's days, and at least 10 days, share one factor. The few largest
# alone would give a factor that is mostly chance.
_TOP_SHARE, _LEAST_BAND_DAYS = 0.01, 10
# Heavy, moderate, light and dry days each take their own warming. These are the shares of a
# season's wet days, counted from the heaviest, at which the first three classes end.
_CLASS_ENDS = np.array([0.1, 0.4, 1.0])
# A class with fewer days joins the next. With a day-to-day standard deviation of 3 K, the mean of
# 20 days has a standard error of 0.7 K.
_LEAST_CLASS_DAYS = 20
# With a stated warming: the exceedance shares among wet days at which the rise is whole, and at
# which it has faded to nothing. In seven EURO-CORDEX runs, the median wet day does not rise
# (benchmarks/bias_adjustment.py rates).
_WHOLE_RISE, _NO_RISE = 0.05, 0.5
# Limits that catch a slip, such as a temperature given for a warming: in K, and in % per K.
_MOST_WARMING, _MOST_RATE = 15, 100
# Marks runs that hold one weather in several climates, so that they draw the same random numbers.
_SAME_WEATHER = {"xcascade_same_weather": "yes"}


def apply_change(
    source: Source,
    runs: Source | Mapping[tuple[str, str], RunData],
    *,
    reference: Span,
    period: Span,
    temperature: Source | None = None,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The days of `source`, moved by the change of `runs` from `reference` to `period`.

    Args:
        source: The gauge's rain, daily or finer, and its temperature unless that is given apart.
        runs: A Dataset, which may lie over scenario and member. Or runs that each have their own
            calendar, by (scenario, member).
        reference: The first and the last year of the runs that stand for the gauge's climate.
        period: The first and the last year of the changed climate.
        temperature: The gauge's temperature, with its own time axis.
        max_distance: The farthest that the runs' nearest cell may lie from the gauge, in km.
        hints: What the gauge's data does not say itself.
    """
    spans = checked_years(reference, "reference"), checked_years(period, "period")
    check_max_distance(max_distance)
    gauge = _read_gauge(source, temperature, hints)
    check_seasons(gauge["pr"])
    if isinstance(runs, xr.Dataset | xr.DataArray):
        moved = _move_by_runs(gauge, (runs, None), spans, max_distance)
    else:
        moved = _move_by_each_run(gauge, runs, spans, max_distance)
    change = "moved as the runs change from {}-{} to {}-{}".format(*spans[0], *spans[1])
    return _label(moved, gauge, source, hints, change)


def apply_warming(
    source: Source,
    *,
    warming: float,
    daily_rate: float = 5.0,
    temperature: Source | None = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The days of `source`, `warming` K warmer and with heavy days `daily_rate` % per K wetter.

    A wet day's rain is multiplied by (1 + daily_rate / 100) ** (warming * weight). The weight is 1
    for the heaviest 5 % of wet days and 0 for the lighter half. Between them it is linear in the
    logarithm of the exceedance share. The number of wet days stays.
    """
    limits = {"warming": (warming, _MOST_WARMING, "K"), "daily_rate": (daily_rate, _MOST_RATE, "%")}
    for name, (value, most, unit) in limits.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < most:
            raise InputError(f"{name}={value!r} must be one number between ±{most} {unit}.")
    gauge = _read_gauge(source, temperature, hints)
    moved = xr.apply_ufunc(
        _warm_cell,
        _stack_kinds(gauge, "time"),
        kwargs={"warming": float(warming), "factor": (1 + daily_rate / 100) ** warming},
        input_core_dims=[["kind", "time"]],
        output_core_dims=[["kind", "time"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.float32],
    )
    change = f"{warming:g} K warmer, heaviest days {daily_rate:+g} % per K"
    return _label(xr.DataArray(moved), gauge, source, hints, change)


def check_seasons(rain: Series) -> None:
    """Refuse a gauge's daily rain if a season has too few years to rank its days."""
    months = rain.axis.dates()[1]
    at_hand = not rain.lazy or rain.cells.size == 1
    valid = ~np.isnan(rain.data.values) if at_hand else rain.present
    refuse_shortfall(valid, months, "The gauge's rain has")


# Reading and labelling


def _read_gauge(source: Source, temperature: Source | None, hints: Hints) -> dict[str, Series]:
    """Daily rain, and each kind of temperature on the same days and cells."""
    rain = sum_to_days(normalise_rain(source, hints, daily=None))
    holder, kinds = list_temperatures(source, temperature)
    temperatures = {kind: match_temperature(rain, holder, kind, hints) for kind in kinds}
    if all(not days.lazy and days.data.isnull().all() for days in temperatures.values()):
        raise InputError(
            "The gauge has no temperature, and warmer days are split into sharper bursts. Put its "
            "daily temperature beside the rain as 'tas', or pass temperature=."
        )
    return {"pr": rain, **temperatures}


def _stack_kinds(days: Mapping[str, Series], time: str) -> xr.Variable:
    """Rain and temperatures along a dimension "kind", with each cell's days in one chunk."""
    stacked = xr.Variable.concat([series.data.variable for series in days.values()], "kind")
    stacked = xr.Variable(("kind", time, *stacked.dims[2:]), stacked.data)
    return stacked.chunk({"kind": -1, time: -1}) if stacked.chunks else stacked


def _label(
    moved: xr.DataArray, gauge: Mapping[str, Series], source: Source, hints: Hints, change: str
) -> xr.Dataset:
    values = {kind: moved.variable.isel(kind=position) for position, kind in enumerate(gauge)}
    provenance = gauge["pr"].provenance.mix_with(synthetic=is_synthetic(moved.attrs))
    rain = replace(gauge["pr"], provenance=provenance)
    if "runs" in moved.attrs:
        change += f" ({moved.attrs['runs']})"
    title = "Observed days in a changed climate"
    # Series that are split from the result inherit this attribute, and writers look for it.
    note = f"not needed: observed days, {change}"
    result = label_days(values, rain, source, hints.variable, title, bias_adjustment=note)
    return result.assign_coords(
        {name: labels.assign_attrs(_SAME_WEATHER) for name, labels in moved.coords.items()}
    )


def _move_by_each_run(
    gauge: Mapping[str, Series],
    runs: Mapping[tuple[str, str], RunData],
    spans: tuple[Span, Span],
    max_distance: float,
) -> xr.DataArray:
    """Over scenario and member, and NaN for a run that is absent or cannot be used."""
    if not runs:
        raise InputError(
            "There is no scenario run with daily rain and temperature. Give the files of a "
            "scenario, such as rcp85, with those of its historical run."
        )
    moved, refusals = {}, []
    for (scenario, member), run in runs.items():
        try:
            moved[scenario, member] = _move_by_runs(gauge, run, spans, max_distance)
        except InputError as error:
            refusals.append(f"{member} ({scenario}): {error}")
    if not moved:
        raise InputError(refusals[0])
    for refusal in refusals:
        warn(f"{refusal} Its days are NaN.", kind=IncompleteDataWarning)
    first = next(iter(moved.values()))
    if len(runs) == 1:
        return first
    scenarios, members = (sorted(set(labels)) for labels in zip(*runs, strict=True))
    absent = xr.full_like(first, np.nan)
    rows = [
        xr.Variable.concat([moved.get((scenario, m), absent).variable for m in members], "member")
        for scenario in scenarios
    ]
    coords = {"scenario": np.array(scenarios, object), "member": np.array(members, object)}
    attrs = first.attrs | {"runs": f"{len(moved)} runs"}
    return xr.DataArray(xr.Variable.concat(rows, "scenario"), coords).assign_attrs(attrs)


def _move_by_runs(
    gauge: Mapping[str, Series], run: RunData, spans: tuple[Span, Span], max_distance: float
) -> xr.DataArray:
    """The gauge's days over (*run dimensions, *cells, kind, time)."""
    model = _read_runs(run, list(gauge)[1:])
    rain = model["pr"]
    run_dims = [
        dim
        for dim in rain.cells.dims
        if coordinate_role(dim, rain.cells[dim]) in ("run", "scenario")
    ]
    if taken := set(run_dims) & {*gauge["pr"].cells.dims, *gauge["pr"].cells.coords}:
        raise InputError(f"Both the gauge and the runs have a '{taken.pop()}'. Drop the gauge's.")
    labels = {dim: rain.cells[dim].variable for dim in run_dims}
    target = gauge["pr"].cells.expand_dims({dim: rain.cells.sizes[dim] for dim in run_dims})
    target = target.assign_coords(labels)
    for kind, series in model.items():
        field = series.data.assign_coords(labels).rename("the runs")
        at_gauge = move_onto_cells(field, target, max_distance=max_distance)
        at_gauge = at_gauge.assign_coords({d: labels[d] for d in run_dims if d in at_gauge.dims})
        model[kind] = replace(series, data=at_gauge.chunk(time=-1) if series.lazy else at_gauge)
    model["pr"] = warn_of_outlying_days(model["pr"])
    before, after = (_cut_runs(model, years) for years in spans)
    months = [days["pr"].axis.dates()[1] for days in (gauge, before, after)]
    moved = xr.apply_ufunc(
        _move_cell,
        _stack_kinds(gauge, "time"),
        _stack_kinds(before, "reference_day"),
        _stack_kinds(after, "period_day"),
        kwargs={"months": months, "kinds": list(gauge)},
        input_core_dims=[["kind", "time"], ["kind", "reference_day"], ["kind", "period_day"]],
        output_core_dims=[["kind", "time"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.float32],
    )
    moved = moved.set_dims({**target.sizes, **moved.sizes})
    attrs = {"runs": rain.provenance.input} | mark_attrs(rain.synthetic)
    return xr.DataArray(moved, labels).assign_attrs(attrs)


def _read_runs(run: RunData, kinds: list[str]) -> dict[str, Series]:
    """The runs' daily rain, and for each of `kinds` the same or else their first temperature."""
    holder = run[0] if run[1] is None else run[1]
    if not (available := temperature_kinds(holder)):
        raise InputError(
            "The runs have no temperature, so their warming is not known. Put their daily 'tas' "
            "beside the rain."
        )
    try:
        rain = sum_to_days(normalise_rain(run[0], daily=None))
        return {"pr": rain} | {
            kind: match_temperature(rain, holder, kind if kind in available else available[0])
            for kind in kinds
        }
    except InputError as error:
        raise InputError(f"In the runs: {error} Options for them go to xcascade.read.") from None


def _cut_runs(model: Mapping[str, Series], years: Span) -> dict[str, Series]:
    """The runs' days in `years`, of which at least one run must have enough."""
    days = {
        kind: cut_to_years(series, years, f"The runs' {kind}") for kind, series in model.items()
    }
    axis, span = days["pr"].axis, f"{years[0]}-{years[1]}"
    fewest = axis.days
    for kind, series in days.items():
        valid = series.present if series.lazy else ~np.isnan(series.data.values)
        refuse_shortfall(valid, axis.dates()[1], f"The runs' {kind} has, in {span},")
        fewest = min(fewest, valid.sum(axis=0).max())
    if fewest < DAYS_A_YEAR * max(SOUND_YEARS, 2 / 3 * (years[1] - years[0] + 1)):
        warn(
            f"The runs cover only {fewest / axis.year_length:.1f} years of {span}, so their change "
            "holds much of the chance of those years' weather.",
            "Choose 20 to 30 years that they cover.",
            kind=IncompleteDataWarning,
        )
    return days


# The method, on arrays over (kind, day) with rain as the first kind


def _warm_cell(days: np.ndarray, warming: float, factor: float) -> np.ndarray:
    """One cell's days after a stated warming, whose heaviest rain rises by `factor`."""
    moved = days + np.float32(warming)
    moved[0] = rain = days[0]
    is_wet = rain > 0
    amounts = np.sort(rain[is_wet])
    # Equal amounts share their place, and so stay equal.
    exceedance = 1 - np.searchsorted(amounts, rain[is_wet]) / max(amounts.size, 1)
    weight = np.interp(np.log(exceedance), np.log([_WHOLE_RISE, _NO_RISE]), [1, 0])
    moved[0, is_wet] = rain[is_wet] * factor**weight
    return moved


def _move_cell(
    gauge: np.ndarray,
    reference: np.ndarray,
    period: np.ndarray,
    months: list[np.ndarray],
    kinds: list[str],
) -> np.ndarray:
    """One cell's days, moved by one run's change. `months` are those of the three arrays."""
    moved = np.full(gauge.shape, np.nan, np.float32)
    gauge_months, *run_months = months
    runs = [
        (days[:, valid], month[valid])
        for days, month in zip((reference, period), run_months, strict=True)
        for valid in [~np.isnan(days).any(axis=0)]
    ]
    has_rain = ~np.isnan(gauge[0])
    valid_months = [gauge_months[has_rain], *(month for _, month in runs)]
    if any(describe_shortfall(count_by_month(month)) for month in valid_months):
        if has_rain.any():
            warn(
                f"Some runs or gauges have under {LEAST_YEARS} years of values, or too few in a "
                "season, so their days are NaN.",
                kind=IncompleteDataWarning,
            )
        return moved
    ranked = _rank_days(gauge[0])
    least_amount = gauge[0].min(where=gauge[0] > 0, initial=np.inf)
    for season in range(len(SEASONS)):
        in_season = find_seasons(gauge_months) == season
        days = ranked[(in_season & has_rain)[ranked]]
        before, after = (values[:, find_seasons(month) == season] for values, month in runs)
        change = SeasonChange.measure(before, after, wet_share=np.mean(gauge[0, days] > 0))
        if change.rain is None:  # too few wet days in the run: take its change of the whole year
            whole_year = SeasonChange.measure(
                runs[0][0], runs[1][0], np.mean(gauge[0, has_rain] > 0)
            )
            change = replace(change, rain=whole_year.rain)
        moved[0, days] = change.move_rain(gauge[0, days], least_amount)
        moved[1:, in_season] = gauge[1:, in_season] + change.mean_warming[:, None]
        moved[1:, days] = gauge[1:, days] + change.find_warming(moved[0, days])
    _keep_temperatures_in_order(moved, gauge, kinds)
    return moved


def _rank_days(rain: np.ndarray) -> np.ndarray:
    """The days from the heaviest to the lightest. Of equal ones, those beside most rain lead."""
    beside = np.convolve(np.nan_to_num(rain), [0.25, 1, 0, 1, 0.25], "same")
    # The golden ratio scatters the remaining ties evenly over the years.
    scattered = np.arange(rain.size) * (5**0.5 - 1) / 2 % 1
    return np.lexsort((scattered, -beside, -rain))


class RainChange(NamedTuple):
    """How a run's rain changes.

    Attributes:
        wet_share: The share of wet days in the reference.
        wet_day_factor: The factor on that share.
        exceedances: Rising exceedance shares.
        factors: The factor on the rain at each of them.
    """

    wet_share: float
    wet_day_factor: float
    exceedances: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class SeasonChange:
    """One run's change in one season.

    Attributes:
        rain: None if the reference has too few wet days to tell.
        class_ends: Where the heavy, moderate and light class end, as shares of the wet days.
        class_warming: K over (kind of temperature, class), with dry days as the last class.
        mean_warming: K of each kind, for days whose rain is not known.
    """

    rain: RainChange | None
    class_ends: np.ndarray
    class_warming: np.ndarray
    mean_warming: np.ndarray

    @classmethod
    def measure(cls, before: np.ndarray, after: np.ndarray, wet_share: Any) -> "SeasonChange":
        """From a run's valid days in two periods, over (kind, day), and the gauge's wet share.

        Models drizzle. So a day is wet above the amount that gives the reference the gauge's share
        of wet days, and the same limit holds in the later period.
        """
        before, after = (days[:, np.argsort(-days[0], kind="stable")] for days in (before, after))
        limit = max(np.quantile(before[0], 1 - wet_share), _TRACE)
        wet_before, wet_after = (np.mean(days[0] > limit) for days in (before, after))
        rain = None
        if wet_before * before.shape[1] >= _LEAST_BAND_DAYS:
            bands = _measure_factors(before[0], after[0], wet_before)
            rain = RainChange(wet_before, wet_after / wet_before, *bands)

        wet_days = min(wet_before * before.shape[1], wet_after * after.shape[1])
        ends = np.where(_CLASS_ENDS * wet_days < _LEAST_CLASS_DAYS, 0.0, _CLASS_ENDS)
        mean_warming = after[1:].mean(axis=1, dtype=float) - before[1:].mean(axis=1, dtype=float)
        by_class = _average_classes(after, ends * wet_after)
        by_class -= _average_classes(before, ends * wet_before)
        by_class = np.where(np.isnan(by_class), mean_warming[:, None], by_class)
        return cls(rain, ends, by_class, mean_warming)

    def move_rain(self, rain: np.ndarray, least_amount: float) -> np.ndarray:
        """A gauge's `rain`, given from the heaviest day to the lightest, in the changed climate.

        Where wet days grow fewer, the lightest turn dry. Where they grow more, the first dry days
        get the gauge's `least_amount`.
        """
        wet_days = np.count_nonzero(rain)
        if self.rain is None or not wet_days:
            return rain
        exceedance = (np.arange(rain.size) + 0.5) / rain.size
        # Heavy days take the factor of days that are as rare in the run. If the run has fewer wet
        # days than the gauge, the gauge's lighter days are spread over the run's remaining ones.
        heavy = self.rain.wet_share / 5
        gauge_share = max(wet_days / rain.size, self.rain.wet_share)
        in_run = np.interp(exceedance, [0, heavy, gauge_share], [0, heavy, self.rain.wet_share])
        factors = np.interp(np.log(in_run), np.log(self.rain.exceedances), self.rain.factors)
        # Sorted again, so that no day overtakes a heavier one.
        moved = np.maximum(np.sort(rain * factors)[::-1], least_amount)
        moved[round(wet_days * self.rain.wet_day_factor) :] = 0
        return moved

    def find_warming(self, rain: np.ndarray) -> np.ndarray:
        """K over (kind, day), for `rain` from the heaviest day to the lightest."""
        ends = np.round(self.class_ends * np.count_nonzero(rain))
        return self.class_warming[:, np.searchsorted(ends, np.arange(rain.size), "right")]


def _measure_factors(
    before: np.ndarray, after: np.ndarray, wet_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Change factors by quantile, from a run's rain in falling order in two periods.

    The wet days are cut into bands of exceedance share: the top 1 %, then up to 2, 4, 8, 12 %
    and so on. A band's factor is its mean rain after, divided by its mean rain before. Means of
    bands are far steadier than single quantiles, and keep the change of the total.

    Returns:
        The centre of each band, as the geometric mean of its exceedance shares, and its factor.
    """
    top = max(_TOP_SHARE, _LEAST_BAND_DAYS / min(before.size, after.size))
    inner = top * np.array([1, 2, *range(4, 100, 4)])
    edges = np.array([0, *inner[inner + top < wet_share], wet_share])

    def sum_bands(rain: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(rain, dtype=float)) / rain.size
        return np.diff(np.interp(edges, np.linspace(0, 1, rain.size + 1), running))

    centres = np.append(edges[1] / np.e, np.sqrt(edges[1:-1] * edges[2:]))
    return centres, sum_bands(after) / sum_bands(before)


def _average_classes(days: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Mean temperatures over (kind, class) of `days`, which are in falling order of rain.

    A class with too few days for a mean is NaN.
    """
    classes = np.split(days[1:], np.round(ends * days.shape[1]).astype(int), axis=1)
    means = np.full((len(days) - 1, len(classes)), np.nan)
    for position, part in enumerate(classes):
        if part.shape[1] >= _LEAST_CLASS_DAYS / 2:
            means[:, position] = part.mean(axis=1, dtype=float)
    return means


def _keep_temperatures_in_order(moved: np.ndarray, gauge: np.ndarray, kinds: list[str]) -> None:
    """Where unequal warming lifts a minimum over the mean or the maximum, close the gap."""
    rising = [kinds.index(kind) for kind in ("tasmin", "tas", "tasmax") if kind in kinds]
    if len(rising) > 1:
        were_in_order = (np.diff(gauge[rising], axis=0) >= 0).all(axis=0)
        moved[rising] = np.where(were_in_order, np.sort(moved[rising], axis=0), moved[rising])
