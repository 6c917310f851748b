"""Parameters adjusted so that a disaggregated daily record reproduces a design table.

Six factors make heavy rain split more or less evenly: one for each of four ranges of time scale,
and two more for the rarest rain (`generators.stages.Contrast`). Daily totals never change.

The factors minimise a robust mean error of log depth, plus a penalty that keeps them near 1.
Each trial is a simulation, so the search is a trust-region method (Nocedal and Wright 2006,
chapter 4): it measures slopes with short simulations, takes the best step that they predict, and
checks that step with a long one.

Simulated rain has fixed steps, and most tables are of sliding windows. So simulated depths are
converted to the table's kind before they are compared, with the step factors of DWA-A 531.
"""

import json
import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import Bounds, minimize

from xcascade.cf.find import Source
from xcascade.cf.provenance import append_history, describe_parameters, is_synthetic, mark_attrs
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.time_axis import DAY, Duration, format_duration, to_minutes
from xcascade.disaggregation.simulation import Simulation, SimulationSettings, find_predictor
from xcascade.disaggregation.suitability import valid_area
from xcascade.errors import (
    AssumptionWarning,
    DoubtfulResultWarning,
    InputError,
    TableMismatchWarning,
    UnsuitableParametersWarning,
    warn,
)
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency, look_up_step_factors, to_recurrence_interval
from xcascade.extremes.levels import levels_of_series
from xcascade.extremes.sample_peaks import PeakFinder, PeakRequest
from xcascade.extremes.years import Years
from xcascade.generators.parameters import Parameters, Stored, load_parameters
from xcascade.generators.stages import ENTRY, LEAST, MOST, SCALES, Contrast
from xcascade.io.published.present_depths import Table, read_present_depths
from xcascade.prepare.screening import warn_of_faults

_FEWEST_YEARS, _ADVISED_YEARS = 5, 15
_RAREST = 100  # years
# Mean errors in % above which a match is warned of, and refused.
_CLOSE, _FAR = 5.0, 12.0
# What a table's own error may add to the record's range for a day, as a logarithm.
_TABLE_ERROR = 0.12
_VALID_KM = 100.0  # how far from the record the matched parameters may be used unwarned
# Simulated years for the slopes, and for the depths themselves.
_SLOPE_YEARS, _DEPTH_YEARS = 150, 900
# The most steps of the search, and in the logarithm of a factor: the nudge by which a slope is
# measured, and the longest step.
_ROUNDS, _NUDGE, _LONGEST_MOVE = 6, 0.3, 0.5
_LEAST_GAIN = 0.0007  # of the cost, for which another step is worth its simulation
# Errors of log depth below this count as squares, so that no one duration is given up for the rest.
_SMALL_ERROR = 0.05
_ONE_PLACE = "Check that both are of one place."
_FACTORS = len(SCALES) + 2
# Squares of these sums of logarithms count as error, so that the factors that a table says little
# about stay near 1, and those of neighbouring scales near each other.
_RESTRAINT = 0.06 * np.vstack([np.eye(_FACTORS), np.diff(np.eye(len(SCALES), _FACTORS), axis=0)])

# The errors of log depth, given the logarithms of the factors and a number of years to simulate.
Errors = Callable[[np.ndarray, int], np.ndarray]


def match_table(
    source: Source,
    params: Stored,
    table: Table,
    *,
    temperature: Source | None = None,
    windows: Duration | None = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The set of `params` for the one place of `source`, with a `Contrast` and its errors."""
    series, loaded = (
        _load_one_place(normalise_rain(source, hints, daily=True)),
        load_parameters(params),
    )
    loaded = Parameters(loaded.generator, loaded.dataset.compute())
    if not loaded.generator.splits_hours:
        raise InputError(
            f"These '{loaded.generator.name}' parameters cannot be matched to a table. Use those "
            "of generator='adaptive', or 'central_europe'."
        )
    daily_temperature = find_predictor(series, source, temperature, loaded, hints)
    if daily_temperature is None:
        warn(
            "The parameters were fitted without temperature, so the matched ones will not depend "
            "on it either, and will understate what warming does.",
            "Use 'central_europe'.",
            kind=UnsuitableParametersWarning,
        )
    daily_temperature = daily_temperature and _load(daily_temperature)
    run = Simulation(series, daily_temperature, loaded, SimulationSettings(coherent=False))
    official = read_present_depths(table, series.cells)
    official = official.assign_attrs(windows=_settle_windows(official, windows))
    if official.attrs.get("method") in ("gumbel", "gev"):
        intervals = to_recurrence_interval(official["return_period"].values).round(2)
        official = official.assign_coords(return_period=intervals)
    wanted = _select_adjustable(official, run.step)
    trial = _ContrastTrial(run, wanted)
    before = trial.depths(None, _DEPTH_YEARS)
    _check_days(trial, official)
    known = wanted.notnull().values

    def errors(logs: np.ndarray, years: int) -> np.ndarray:
        return np.log(trial.depths(trial.contrast(logs), years) / wanted.values)[known]

    contrast = trial.contrast(_search_factors(errors))
    # With other random numbers than those of the search.
    after = trial.depths(contrast, _DEPTH_YEARS, seed=1)
    _check_match(wanted, after)
    return _store_match(run, contrast, wanted, before, after)


def _settle_windows(table: xr.DataArray, windows: Duration | None) -> str:
    """The table's kind: "sliding", or the length of the fixed steps that it was made from."""
    stated = table.attrs.get("windows") if windows is None else windows
    if stated is None:
        warn(
            "The table does not say whether its depths are of sliding windows or of a gauge's "
            "fixed steps. They are taken to be sliding, as in official tables.",
            "Pass windows='sliding' to confirm that, or windows='fixed'.",
            kind=AssumptionWarning,
            advice="If they are not, the table understates the shortest rain by about an eighth.",
        )
    if stated is None or stated == "sliding":
        return "sliding"
    if stated == "fixed":
        return format_duration(int(table["duration"].min()))
    try:
        return format_duration(to_minutes(stated))
    except InputError:
        raise InputError(
            f"windows={stated!r} must be 'sliding', 'fixed', or the length of the fixed steps, "
            "such as '10min'."
        ) from None


def _load(series: Series) -> Series:
    return series.with_values(series.data.values)


def _load_one_place(series: Series) -> Series:
    if (cells := series.cells).size > 1:
        along = ", ".join(f"'{dim}'" for dim, size in cells.sizes.items() if size > 1)
        raise InputError(f"A table is matched to the record of one place. Select one of {along}.")
    series = _load(series)
    years = int(series.data.count()) / series.axis.year_length
    if years < _FEWEST_YEARS * 0.95:
        raise InputError(
            f"The daily record has {years:.1f} years of values, and a table needs at least "
            f"{_FEWEST_YEARS}. Give a longer one; 30 years are usual."
        )
    if years < _ADVISED_YEARS * 0.95:
        warn(
            f"The daily record has only {years:.0f} years of values, so the matched parameters "
            "partly make up for its chance extremes.",
            "Give 30 years if you can.",
            kind=DoubtfulResultWarning,
            advice="A record of 30 years is safer.",
        )
    warn_of_faults(series)
    return series


def _select_adjustable(table: xr.DataArray, step: int) -> xr.DataArray:
    """The depths that the splitting of days has a hold on."""
    minutes, periods = table["duration"].values, table["return_period"].values
    part = table.isel(
        duration=(minutes % step == 0) & (minutes <= DAY),
        return_period=(periods >= 1) & (periods <= _RAREST),
    )
    part = part.squeeze(part.dims[2:]).reset_coords(drop=True)
    part = part.dropna("duration", how="all").dropna("return_period", how="all")
    if not (part["duration"] < DAY).any():
        raise InputError(
            f"The table has no depth to match. It needs a duration under a day that is a multiple "
            f"of the parameters' step, {format_duration(step)}, for 1 to {_RAREST} years."
        )
    return part


class _ContrastTrial:
    """The record, disaggregated with one contrast after another."""

    def __init__(self, run: Simulation, like: xr.DataArray) -> None:
        self.run, self._tile = run, run.tile()
        if self._tile.cells.sets[0] < 0:
            raise InputError("The parameters hold no numbers for this place. Use 'central_europe'.")
        self._windows = like.attrs["windows"]
        self._years = Years.of(run.rain.axis, 0, run.rain.axis.days)
        self._estimator = self._make_estimator(like)
        self._valid = self._estimator.valid_time(self._years.per_year(self._tile.valid.T))
        self.heavy_day = self.estimate_daily_level(2.0)["depth"].item()
        if not self.heavy_day > 1:
            raise InputError("The daily record has next to no heavy rain. Check its units.")

    def _make_estimator(self, like: xr.DataArray) -> Estimator:
        frequency = Frequency.of(like["duration"].values.tolist(), like["return_period"].values)
        return Estimator.of(frequency, self.run.step, self._years)

    def estimate_daily_level(self, period: float) -> xr.Dataset:
        """The return level of the record's own days, with its 95 % range."""
        return levels_of_series(self.run.rain, Frequency.of([DAY], [period], confidence=0.95))

    def contrast(self, logs: np.ndarray) -> Contrast:
        """The contrast of these logarithms of the factors, rounded as it will be stored."""
        factors = np.exp(logs).round(3).clip(LEAST, MOST).tolist()
        return Contrast(tuple(factors[:-2]), tuple(factors[-2:]), round(self.heavy_day, 2))

    def depths(
        self, contrast: Contrast | None, years: int, seed: int = 0, like: xr.DataArray | None = None
    ) -> np.ndarray:
        """The mean return levels of samples that add up to so many `years`.

        They are of the table's kind, and over its (duration, return period) or those of `like`.
        """
        estimator = self._estimator if like is None else self._make_estimator(like)
        record_years = self._valid.years[0]
        self.run.generator.contrast, samples = contrast, math.ceil(years / record_years)
        request = PeakRequest(estimator, seed, range(samples))
        peaks = PeakFinder(self._tile, request, self._valid).peaks(0)
        fit = estimator.fit(peaks, np.full(samples, record_years))
        depths = estimator.depths(fit.coefficients).mean(axis=0)
        if not (depths > 0).all():
            raise InputError("The daily record has too few wet days for return levels. Check it.")
        durations = estimator.frequency.durations
        factors = look_up_step_factors(durations, self.run.step)
        if self._windows != "sliding":
            factors /= look_up_step_factors(durations, to_minutes(self._windows))
        return depths * factors[:, None]


def _check_days(trial: _ContrastTrial, table: xr.DataArray) -> None:
    """Refuse a table whose depths of a day or more, which no split can change, are another's."""
    minutes = table["duration"].values
    days = table.isel(duration=(minutes >= DAY) & (minutes <= 7 * DAY) & (minutes % 60 == 0))
    days = days.sel(return_period=slice(1, _RAREST)).dropna("duration", how="all")
    if not days.size:
        return
    day = days.isel(duration=[0]).dropna("return_period")
    day = day.isel(return_period=[abs(day["return_period"].values - 2).argmin()])
    stated, period = day.item(), day["return_period"].item()
    simulated = trial.depths(None, _SLOPE_YEARS, like=day).item()
    levels = trial.estimate_daily_level(period)
    chance = np.nan_to_num(np.log(levels["depth_upper"] / levels["depth"]).item())
    off, margin = abs(np.log(stated / simulated)), _TABLE_ERROR + chance
    both = (
        f"for {format_duration(day['duration'].item())} and {period:g} years the table has "
        f"{stated:.1f} mm, but the record gives {simulated:.1f} mm"
    )
    if off > margin:
        least, most = simulated * np.exp([-margin, margin])
        raise InputError(
            f"The daily record contradicts the table: {both} ({least:.0f} to {most:.0f} mm would "
            "pass), and daily totals are never changed. Check that both are of one place, and "
            "their units; adjust the bias of a model run first."
        )
    if off > np.hypot(_TABLE_ERROR, chance):
        warn(
            f"The daily record hardly fits the table: {both}. Short durations make up for that, "
            "and long ones cannot.",
            _ONE_PLACE,
            kind=TableMismatchWarning,
            advice=_ONE_PLACE,
        )


def _cost(errors: np.ndarray, logs: np.ndarray) -> float:
    """The mean of sqrt(error² + 0.05²), which is the pseudo-Huber loss, plus the restraint."""
    return float(np.hypot(errors, _SMALL_ERROR).mean() + np.square(_RESTRAINT @ logs).sum())


def _search_factors(errors: Errors) -> np.ndarray:
    """The logarithms of the factors with the least cost, by steps within a trusted reach."""
    logs, reach, slopes = np.zeros(_FACTORS), _LONGEST_MOVE, None
    current = errors(logs, _DEPTH_YEARS)
    for _ in range(_ROUNDS):
        slopes = slopes or _measure_slopes(errors, logs)
        move, expected = _find_best_move(current, slopes, logs, reach)
        if _cost(current, logs) - expected < _LEAST_GAIN:
            break
        tried = errors(logs + move, _DEPTH_YEARS)
        if _cost(tried, logs + move) < _cost(current, logs):
            logs, current, slopes = logs + move, tried, None
        else:
            reach = abs(move).max() / 2
    return logs


def _measure_slopes(errors: Errors, logs: np.ndarray) -> list[np.ndarray]:
    """The slopes of the errors by finite differences, over (error, factor): upward, then downward.

    The two differ, since any box can be evened out, but many cannot be sharpened.
    """
    base = errors(logs, _SLOPE_YEARS)
    return [
        np.array([errors(logs + nudge * e, _SLOPE_YEARS) - base for e in np.eye(_FACTORS)]).T
        / nudge
        for nudge in (_NUDGE, -_NUDGE)
    ]


def _find_best_move(
    current: np.ndarray, slopes: list[np.ndarray], logs: np.ndarray, reach: float
) -> tuple[np.ndarray, float]:
    """The move, and the cost after it if the slopes hold."""

    def cost(move: np.ndarray) -> float:
        return _cost(
            current + slopes[0] @ move.clip(0) + slopes[1] @ move.clip(None, 0), logs + move
        )

    low, high = np.maximum(np.log(LEAST) - logs, -reach), np.minimum(np.log(MOST) - logs, reach)
    starts = (np.zeros(_FACTORS), low / 2, high / 2)
    found = [minimize(cost, start, method="SLSQP", bounds=Bounds(low, high)) for start in starts]
    best = min(found, key=lambda result: result.fun)
    return best.x, best.fun


def _percent_off(wanted: xr.DataArray, depths: np.ndarray) -> np.ndarray:
    return 100 * abs(depths / wanted.values - 1)


def _check_match(wanted: xr.DataArray, depths: np.ndarray) -> None:
    off = _percent_off(wanted, depths)
    if (mean := np.nanmean(off)) <= _CLOSE:
        return
    at = np.unravel_index(np.nanargmax(off), off.shape)
    worst = wanted[at]
    miss = (
        f"its best splitting is still {mean:.1f} % from the table on average. For "
        f"{format_duration(worst['duration'].item())} and {worst['return_period'].item():g} "
        f"years it gives {depths[at]:.1f} mm, not {worst.item():.1f} mm."
    )
    if mean > _FAR:
        raise InputError(
            f"The daily record contradicts the table: {miss} Check that both are of one place, "
            "and their units."
        )
    warn(
        f"The daily record does not quite fit the table: {miss}",
        "Compare 'matched_depth' with 'table_depth'.",
        kind=TableMismatchWarning,
        advice=_ONE_PLACE,
    )


def _store_match(
    run: Simulation, contrast: Contrast, wanted: xr.DataArray, before: np.ndarray, after: np.ndarray
) -> xr.Dataset:
    """The parameters of the one place, with the contrast and the depths before and after."""
    cells, params = run.params.cells, run.params.dataset
    position = np.unravel_index(run.sets.item(), cells.shape) if cells.ndim else ()
    params = params.isel(dict(zip(cells.dims, position, strict=True)))
    params = params.drop_dims(wanted.dims, errors="ignore")
    depths = {
        "table_depth": (wanted.values, "depth in the table"),
        "unmatched_depth": (before, "depth of the disaggregated record before the match"),
        "matched_depth": (after, "depth of the disaggregated record after the match"),
    }
    frequency = Frequency.of(wanted["duration"].values.tolist(), wanted["return_period"].values)
    params = params.assign_coords(frequency.coords()).assign(
        {k: (wanted.dims, v, {"long_name": text, "units": "mm"}) for k, (v, text) in depths.items()}
    )
    options, source = json.loads(params.attrs["xcascade_options"]), wanted.attrs["source"]
    name = params.attrs.get("parameter_name") or describe_parameters(params)
    attrs = append_history(params.attrs, f"Matched to {source} on {run.rain.provenance.input}") | {
        "xcascade_options": json.dumps(options | {ENTRY: contrast.stored()}),
        "parameter_name": f"{name.partition(', matched to')[0]}, matched to {source}",
        "table_adjustment": contrast.described(),
        "table_source": source,
        "table_windows": wanted.attrs["windows"],
        "table_error": round(float(np.nanmean(_percent_off(wanted, after))), 2),
        "table_error_before": round(float(np.nanmean(_percent_off(wanted, before))), 2),
    }
    attrs.pop("valid_area", None)
    if area := valid_area(run.rain.cells, _VALID_KM):
        attrs["valid_area"] = area
    attrs |= mark_attrs(run.rain.synthetic or is_synthetic(wanted.attrs))
    return params.drop_attrs(deep=False).assign_attrs(attrs)
