"""Parameters adjusted so that a disaggregated daily record reproduces an official design table."""

import json
import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import Bounds, minimize

from xcascade.cf.durations import format_duration
from xcascade.cf.find import Source
from xcascade.cf.provenance import append_history, describe_parameters
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.simulation import Simulation, temperature_needed
from xcascade.disaggregation.suitability import valid_area
from xcascade.errors import InputError, warn
from xcascade.extremes.estimator import Estimator
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.levels import levels_of_series
from xcascade.extremes.sample_peaks import PeakFinder, PeakRequest
from xcascade.extremes.years import Years
from xcascade.generators.parameters import Parameters, Stored, load_parameters
from xcascade.generators.stages import ENTRY, LEAST, MOST, SCALES, Contrast
from xcascade.io.published.present_depths import Table, present_depths

_FEWEST_YEARS, _ADVISED_YEARS = 5, 15
_RAREST = 100  # years
# Mean errors in % above which a match is warned of, and refused.
_CLOSE, _FAR = 5.0, 12.0
# What a table's own error may add to the record's range for a day, as a logarithm.
_TABLE_ERROR = 0.12
_VALID_KM = 100.0
# Simulated years for the slopes, and for the depths themselves.
_SLOPE_YEARS, _DEPTH_YEARS = 150, 900
_ROUNDS, _NUDGE, _LONGEST_MOVE = 6, 0.3, 0.5
_FACTORS = len(SCALES) + 2
# Squares of these sums of logarithms count as error, so that the factors that a table says little
# about stay near 1, and those of neighbouring scales near each other.
_RESTRAINT = 0.06 * np.vstack([np.eye(_FACTORS), np.diff(np.eye(len(SCALES), _FACTORS), axis=0)])

# From the logarithms of the factors and a number of simulated years.
Errors = Callable[[np.ndarray, int], np.ndarray]


def match_table(
    source: Source,
    params: Stored,
    table: Table,
    *,
    temperature: Source | None = None,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The set of `params` for the one place of `source`, with a `Contrast` and its errors."""
    series, loaded = _one_place(normalise_rain(source, hints, daily=True)), load_parameters(params)
    loaded = Parameters(loaded.generator, loaded.dataset.compute())
    if not loaded.generator.splits_hours:
        raise InputError(
            f"These '{loaded.generator.name}' parameters cannot be matched to a table. Use those "
            "of generator='adaptive', or 'central_europe'."
        )
    warmth = temperature_needed(series, source, temperature, loaded, hints)
    if warmth is None:
        warn(
            "The parameters were fitted without temperature, so the matched ones will not depend "
            "on it either, and will understate what warming does. Use 'central_europe'."
        )
    warmth = warmth and _in_memory(warmth)
    run = Simulation(series, warmth, loaded, seed=0, step=None, max_distance=50.0, coherent=False)
    official = present_depths(table, series.cells)
    wanted = _adjustable(official, run.step)
    trial = _ContrastTrial(run, wanted)
    before = trial.depths(None, _DEPTH_YEARS)
    _check_days(trial, official)
    known = wanted.notnull().values

    def errors(logs: np.ndarray, years: int) -> np.ndarray:
        return np.log(trial.depths(trial.contrast(logs), years) / wanted.values)[known]

    contrast = trial.contrast(_searched(errors))
    # With other random numbers than those of the search.
    after = trial.depths(contrast, _DEPTH_YEARS, seed=1)
    _check_match(wanted, after)
    return _stored(run, contrast, wanted, before, after)


def _in_memory(series: Series) -> Series:
    return series.with_values(series.data.values)


def _one_place(series: Series) -> Series:
    if (cells := series.cells).size > 1:
        along = ", ".join(f"'{dim}'" for dim, size in cells.sizes.items() if size > 1)
        raise InputError(f"A table is matched to the record of one place. Select one of {along}.")
    series = _in_memory(series)
    years = int(series.data.count()) / series.axis.year_length
    if years < _FEWEST_YEARS * 0.95:
        raise InputError(
            f"The daily record has {years:.1f} years of values, and a table needs at least "
            f"{_FEWEST_YEARS}. Give a longer one; 30 years are usual."
        )
    if years < _ADVISED_YEARS * 0.95:
        warn(
            f"The daily record has only {years:.0f} years of values, so the matched parameters "
            "partly make up for its chance extremes. Give 30 years if you can."
        )
    return series


def _adjustable(table: xr.DataArray, step: int) -> xr.DataArray:
    """The depths that the splitting of days has a hold on."""
    minutes, periods = table["duration"].values, table["return_period"].values
    own = table.isel(
        duration=(minutes % step == 0) & (minutes <= DAY),
        return_period=(periods >= 1) & (periods <= _RAREST),
    )
    own = own.squeeze(own.dims[2:]).reset_coords(drop=True)
    own = own.dropna("duration", how="all").dropna("return_period", how="all")
    if not (own["duration"] < DAY).any():
        raise InputError(
            f"The table has no depth to match. It needs a duration under a day that is a multiple "
            f"of the parameters' step, {format_duration(step)}, for 1 to {_RAREST} years."
        )
    return own


class _ContrastTrial:
    """The record, disaggregated with one contrast after another."""

    def __init__(self, run: Simulation, like: xr.DataArray) -> None:
        self.run, self._tile = run, run.tile()
        if self._tile.cells.sets[0] < 0:
            raise InputError("The parameters hold no numbers for this place. Use 'central_europe'.")
        self._years = Years.of(run.rain.axis, 0, run.rain.axis.days)
        self._job = self._estimator(like)
        self._valid = self._job.valid_time(self._years.per_year(self._tile.valid.T))
        self.heavy_day = self.of_days(2.0)["depth"].item()
        if not self.heavy_day > 1:
            raise InputError("The daily record has next to no heavy rain. Check its units.")

    def _estimator(self, like: xr.DataArray) -> Estimator:
        frequency = Frequency.of(like["duration"].values.tolist(), like["return_period"].values)
        return Estimator.of(frequency, self.run.step, self._years)

    def of_days(self, period: float) -> xr.Dataset:
        """The return level of the record's own days, with its 95 % range."""
        return levels_of_series(self.run.rain, Frequency.of([DAY], [period], confidence=0.95))

    def contrast(self, logs: np.ndarray) -> Contrast:
        factors = np.exp(logs).round(3).clip(LEAST, MOST).tolist()
        return Contrast(tuple(factors[:-2]), tuple(factors[-2:]), round(self.heavy_day, 2))

    def depths(
        self, contrast: Contrast | None, years: int, seed: int = 0, like: xr.DataArray | None = None
    ) -> np.ndarray:
        """Over (duration, return period): the mean of samples that add up to so many `years`."""
        job, own = self._job if like is None else self._estimator(like), self._valid.years[0]
        self.run.generator.contrast, samples = contrast, math.ceil(years / own)
        peaks = PeakFinder(self._tile, PeakRequest(job, seed, range(samples)), self._valid).peaks(0)
        depths = job.depths(job.fit(peaks, np.full(samples, own)).coefficients).mean(axis=0)
        if not (depths > 0).all():
            raise InputError("The daily record has too few wet days for return levels. Check it.")
        return depths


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
    own, levels = trial.depths(None, _SLOPE_YEARS, like=day).item(), trial.of_days(period)
    chance = np.nan_to_num(np.log(levels["depth_upper"] / levels["depth"]).item())
    off, margin = abs(np.log(stated / own)), _TABLE_ERROR + chance
    both = (
        f"for {format_duration(day['duration'].item())} and {period:g} years the table has "
        f"{stated:.1f} mm, but the record gives {own:.1f} mm"
    )
    if off > margin:
        raise InputError(
            f"The daily record contradicts the table: {both} ({own * np.exp(-margin):.0f} to "
            f"{own * np.exp(margin):.0f} mm would pass), and daily totals are never changed. Check "
            "that both are of one place, and their units; adjust the bias of a model run first."
        )
    if off > np.hypot(_TABLE_ERROR, chance):
        warn(
            f"The daily record hardly fits the table: {both}. Short durations make up for that, "
            "and long ones cannot. Check that both are of one place."
        )


def _cost(errors: np.ndarray, logs: np.ndarray) -> float:
    """About the mean absolute error, rounded off at zero."""
    return float(np.hypot(errors, 0.01).mean() + np.square(_RESTRAINT @ logs).sum())


def _searched(errors: Errors) -> np.ndarray:
    """The logarithms of the factors with the least cost, by steps within a trusted reach."""
    logs, reach, slopes = np.zeros(_FACTORS), _LONGEST_MOVE, None
    own = errors(logs, _DEPTH_YEARS)
    for _ in range(_ROUNDS):
        slopes = slopes or _slopes(errors, logs)
        move, expected = _best_move(own, slopes, logs, reach)
        if _cost(own, logs) - expected < 0.002:
            break
        tried = errors(logs + move, _DEPTH_YEARS)
        if _cost(tried, logs + move) < _cost(own, logs):
            logs, own, slopes = logs + move, tried, None
        else:
            reach = abs(move).max() / 2
    return logs


def _slopes(errors: Errors, logs: np.ndarray) -> list[np.ndarray]:
    """Upward and downward apart: any box can be evened out, but many cannot be sharpened."""
    base = errors(logs, _SLOPE_YEARS)
    return [
        np.array([errors(logs + nudge * one, _SLOPE_YEARS) - base for one in np.eye(_FACTORS)]).T
        / nudge
        for nudge in (_NUDGE, -_NUDGE)
    ]


def _best_move(
    own: np.ndarray, slopes: list[np.ndarray], logs: np.ndarray, reach: float
) -> tuple[np.ndarray, float]:
    """The move, and the cost after it if the slopes hold."""

    def cost(move: np.ndarray) -> float:
        return _cost(own + slopes[0] @ move.clip(0) + slopes[1] @ move.clip(None, 0), logs + move)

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
        f"{format_duration(worst['duration'].item())} and {worst['return_period'].item():g} years it "
        f"gives {depths[at]:.1f} mm, not {worst.item():.1f} mm."
    )
    if mean > _FAR:
        raise InputError(
            f"The daily record contradicts the table: {miss} Check that both are of one place, "
            "and their units."
        )
    warn(f"The daily record does not quite fit the table: {miss} See 'matched_depth'.")


def _stored(
    run: Simulation, contrast: Contrast, wanted: xr.DataArray, before: np.ndarray, after: np.ndarray
) -> xr.Dataset:
    cells, params = run.params.cells, run.params.dataset
    own = np.unravel_index(run.sets.item(), cells.shape) if cells.ndim else ()
    params = params.isel(dict(zip(cells.dims, own, strict=True)))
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
    attrs = append_history(params.attrs, f"Matched to {source} on {run.rain.input}") | {
        "xcascade_options": json.dumps(options | {ENTRY: contrast.stored()}),
        "parameter_name": f"{name.partition(', matched to')[0]}, matched to {source}",
        "table_adjustment": contrast.described(),
        "table_source": source,
        "table_error": round(float(np.nanmean(_percent_off(wanted, after))), 2),
        "table_error_before": round(float(np.nanmean(_percent_off(wanted, before))), 2),
    }
    attrs.pop("valid_area", None)
    if area := valid_area(run.rain.cells, _VALID_KM):
        attrs["valid_area"] = area
    if run.rain.synthetic or wanted.attrs.get("synthetic") == "yes":
        attrs["synthetic"] = "yes"
    return params.drop_attrs(deep=False).assign_attrs(attrs)
