"""The rain that a study hands to a sewer model: design storms, and pairs of long series.

A pair is the gauge's own weather, today and in a future climate, split with the same random
numbers. A simple basin shows what the change means, and tests today's series against the gauge.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import product
from math import lcm
from typing import NamedTuple

import numpy as np
import xarray as xr

from xcascade.cf.time_axis import DAY, format_duration
from xcascade.disaggregation.disaggregate import disaggregate
from xcascade.disaggregation.fit import fit
from xcascade.disaggregation.simulation import SimulationSettings
from xcascade.errors import DoubtfulResultWarning, IncompleteDataWarning, InputError, warn
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.levels import return_levels
from xcascade.io.writers.text_out import make_distinct
from xcascade.prepare.change_factors import apply_warming
from xcascade.products.design_table import AXES, format_axis_value
from xcascade.products.storms import design_storm
from xcascade.products.study import future
from xcascade.products.study.gauge import Gauge, GaugeWeather, Route
from xcascade.products.study.present import Present
from xcascade.products.study.request import Journal, Request, ignore_input_warnings
from xcascade.products.study.runs import ClimateRuns

_LONGEST_STEM = 60  # characters of a file name that come from the user's labels


@dataclass(frozen=True)
class DesignCase:
    """One allowance in one future climate.

    Attributes:
        label: For a reader, as "RCP 8.5, 2071-2100, upper".
        stem: For file names, as "rcp85_far_p90". The central allowance adds nothing to it.
        results: The part of the study's results.
    """

    label: str
    stem: str
    results: xr.Dataset


def list_cases(results: xr.Dataset) -> list[DesignCase]:
    """Each allowance of each scenario and period that has depths."""
    parts = [
        climate.sel(percentile=percentile)
        for climate in future.iterate_climates(results)
        for percentile in results["percentile"].values
    ]
    labels, stems = [], ["today"]
    for part in parts:
        percentile = part["percentile"].item()
        labels.append(f"{future.name_climate(part)}, {future.name_allowance(percentile)}")
        stem = _to_file_name(f"{part['scenario'].item()}_{part['period'].item()}")
        stems.append(stem if percentile == 50 else f"{stem}_p{percentile:g}")
    return list(map(DesignCase, labels, make_distinct(stems)[1:], parts))


def _to_file_name(label: str) -> str:
    plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9-]+", "_", plain).strip("_")[:_LONGEST_STEM] or "future"


# Design storms

_USUAL_DURATION, _USUAL_PERIODS = 60, (2, 10, 30, 100)
_MOST_STORMS = 40  # for each allowance of each climate


@dataclass(frozen=True)
class Storm:
    """One design storm, with the label of its case and the name of its file."""

    label: str
    file: str
    duration: int
    return_period: float
    rain: xr.Dataset

    @property
    def step(self) -> int:
        return self.duration // self.rain.sizes["time"]


def plan_storms(present: Present, request: Request, journal: Journal) -> list[tuple[int, float]]:
    """The storms' durations and return periods. Those that were asked for must be possible."""
    durations, periods = present.shown.values()
    lengths = request.storm_durations or [int(future.find_nearest(durations, _USUAL_DURATION))]
    usual_periods = sorted({future.find_nearest(periods, years) for years in _USUAL_PERIODS})
    wanted = list(product(lengths, request.storm_return_periods or usual_periods))
    if len(wanted) > _MOST_STORMS:
        raise InputError(f"That makes {len(wanted)} storms a climate; the limit is {_MOST_STORMS}.")
    outline, possible = present.outline(), []
    for length, years in wanted:
        name = f"The storm of {format_duration(length)} and {format_axis_value(AXES[1], years)}"
        try:
            _build_storm(outline, length, years, request)
        except InputError as error:
            if request.storm_durations or request.storm_return_periods:
                reason = str(error).replace(" or step=", "")  # `design` has no such option.
                raise InputError(f"{name} cannot be made. {reason}") from None
            journal.left_out.append(f"{name}: today's table lacks some of its depths.")
        else:
            possible.append((length, years))
    if possible and outline.isnull().any():
        journal.assumed.append("Storms bridge the gaps of today's table, linearly in log duration.")
    return possible


def build_storms(
    table: xr.Dataset, wanted: list[tuple[int, float]], request: Request
) -> list[Storm]:
    """The storms of today's table, and of each allowance's."""
    tables = [("Today", "today", table["present_depth"])]
    tables += [(c.label, c.stem, c.results["allowance_depth"]) for c in list_cases(table)]
    storms = []
    for (label, stem, depth), (length, years) in product(tables, wanted):
        rain = _build_storm(depth, length, years, request)
        rain.attrs = table.attrs | rain.attrs | {"title": f"{rain.title}; {label}"}
        storms.append(Storm(label, f"storm_{stem}_{length}min_{years:g}y.dat", length, years, rain))
    return storms


def _build_storm(depth: xr.DataArray, length: int, years: float, request: Request) -> xr.Dataset:
    curve = depth.reset_coords(drop=True).sel(return_period=[years]).dropna("duration")
    shortest = int(depth["duration"].values[0])
    if (request.shape != "block" and shortest not in curve["duration"]) or not curve.size:
        raise InputError(
            f"The table has no depth for {format_duration(shortest)} at that return period."
        )
    return design_storm(
        curve, duration=length, return_period=years, shape=request.shape, peak=request.peak
    )


# The basin

# A small overflow basin: its storage in mm, and its outflow in l/(s·ha).
BASIN_STORAGE, BASIN_OUTFLOW = 5.0, 10.0
STORAGE_PERIOD = 2  # years between spills, for which the needed storage is given
_PEAKS_A_YEAR = 2.4  # as in DWA-A 531
_CUBIC_METRES = 10  # of 1 mm on a hectare


class BasinLoad(NamedTuple):
    """What a series of rain does to the basin of one sealed hectare."""

    spills: float  # days a year on which it overflows
    overflow: float  # m³ a year
    storage: float  # m³ that it would need to spill only once in `STORAGE_PERIOD` years


def route_basin(rain: np.ndarray, step: int) -> BasinLoad:
    """Run `rain`, in mm per `step` minutes, through a basin with a constant outflow.

    All rain runs off at once. In each step, level = max(level + rain - outflow, 0), and what
    exceeds the storage spills. Missing steps are dry, and do not count as time.

    The needed storage comes from the peak levels of a basin without a limit. The largest 2.4 a
    year are fitted as level = u + w ln T, as DWA-A 531 does for depths of rain.
    """
    years = int(np.isfinite(rain).sum()) * step / DAY / 365.25
    drained = BASIN_OUTFLOW * 0.36 * step / 60  # mm a step; 1 l/(s·ha) is 0.36 mm an hour
    wet = np.flatnonzero(rain > 0)
    if not wet.size:
        return BasinLoad(0.0, 0.0, 0.0)
    inflow = rain[wet].astype(float)

    # Without a limit, the level is the running balance less its lowest value so far.
    after = np.cumsum(inflow) - drained * (wet + 1)
    before = after - inflow + drained
    lowest = np.minimum.accumulate(np.minimum(before, after))
    begins_empty = before <= np.append(np.inf, lowest[:-1])
    peaks = np.maximum.reduceat(after - lowest, np.flatnonzero(begins_empty))

    # Only the events that would overfill it are followed step by step.
    overfills = (peaks > BASIN_STORAGE)[np.cumsum(begins_empty) - 1]
    level, previous, overflow, spill_days = 0.0, 0, 0.0, set()
    steps = (values[overfills].tolist() for values in (wet, inflow, begins_empty))
    for position, amount, is_empty in zip(*steps, strict=True):
        level = 0.0 if is_empty else max(level - drained * (position - previous - 1), 0.0)
        level, previous = max(level + amount - drained, 0.0), position
        if level > BASIN_STORAGE:
            overflow += level - BASIN_STORAGE
            level = BASIN_STORAGE
            spill_days.add(position * step // DAY)

    count = max(round(_PEAKS_A_YEAR * years), 2)
    largest = np.sort(np.pad(peaks, (0, count)))[::-1][:count]
    periods = (count + 0.2) / (np.arange(1, count + 1) - 0.4) * years / count
    storage = np.polyval(np.polyfit(np.log(periods), largest, 1), np.log(STORAGE_PERIOD))
    return BasinLoad(
        len(spill_days) / years, _CUBIC_METRES * overflow / years, _CUBIC_METRES * float(storage)
    )


# Pairs of series

# Of today's series, so many random versions are made, and the closest to the gauge is taken. If it
# still misses by over `_GOOD_ERROR`, more are made.
_FEWEST_CANDIDATES, _MOST_CANDIDATES, _GOOD_ERROR = 16, 48, 0.05
# A series may miss the gauge's basin, or its allowance, by this share without a caution.
_MOST_ERROR = 0.1
_MOST_SERIES = 40
# The depths by which a future series is tuned: minutes, and years.
_TUNED_DURATIONS, _TUNED_PERIODS = (15, 30, 60, 120, 360, 720, 1440), (2.0, 10.0)
_TUNING_ROUNDS = 8
# How far tuning may go: in the log of the heaviest days' rain, and in K.
_TUNING_LIMITS = np.array([0.6, 6.0])
# A weak pull that keeps the steps finite where the cascade does not respond to temperature.
_TUNING_PENALTY = np.diag([0.03, 0.01])


@dataclass(frozen=True)
class SeriesCascade:
    """What splits the days of the long series.

    A cascade from elsewhere can miss a site's overflow by a third. So the days of an hourly gauge
    are split by a cascade fitted on that gauge, and only its steps by the study's cascade.

    Attributes:
        weather: The gauge's days, and the step that `params` splits them into.
        params: Of the first, or only, cascade.
        finer_params: Of the second cascade, if there is one.
        step: The minutes of the finished series.
    """

    weather: GaugeWeather
    params: xr.Dataset
    finer_params: xr.Dataset | None
    step: int

    @classmethod
    def choose(
        cls, route: Route, gauge: Gauge, weather: GaugeWeather, params: xr.Dataset
    ) -> "SeriesCascade":
        if route.name != "hourly":
            return cls(weather, params, None, route.step)
        record, temperature = gauge.sum_rain(route.gauge_step), gauge.label_temperature()
        with ignore_input_warnings():
            local = fit(record, temperature=temperature, generator="adaptive")
        return cls(replace(weather, step=route.gauge_step), local, params, route.step)

    def split(self, days: xr.Dataset, sample: int, *, finish: bool = True) -> xr.Dataset:
        """One series, with the random numbers that `GaugeWeather.compare` has for that `sample`.

        Without `finish`, it stays in the steps of the first cascade.
        """
        settings = SimulationSettings(samples=range(sample, sample + 1), seed=self.weather.seed)
        with ignore_input_warnings():
            rain = disaggregate(days, self.params, replace(settings, step=self.weather.step))
            if finish and self.finer_params is not None:
                rain = disaggregate(
                    rain.squeeze("sample", drop=True),
                    self.finer_params,
                    replace(settings, step=self.step),
                    temperature=days.drop_vars("pr"),
                )
        return rain.squeeze("sample")


@dataclass(frozen=True)
class RainSeries:
    """One long series, held as the days that it is split from.

    Attributes:
        label: For a reader.
        stem: Of its files' names.
        days: Daily rain and temperature.
        basin: What it does to the basin.
        factors: Over duration and return period: how its depths differ from those of today's
            series (`series`), and how they should (`allowance`). None for today's.
    """

    label: str
    stem: str
    days: xr.Dataset
    basin: BasinLoad
    factors: xr.Dataset | None = None


@dataclass(frozen=True)
class SeriesSet:
    """Today's series, first, and the future ones.

    Attributes:
        series: All of them.
        cascade: What splits their days.
        sample: The number of the random version that they share.
        candidates: How many versions it was chosen from.
        comparisons: The basin under the gauge, under today's series in the gauge's steps, and on
            average under all candidates. Empty for a daily gauge.
    """

    series: list[RainSeries]
    cascade: SeriesCascade
    sample: int
    candidates: int
    comparisons: dict[str, BasinLoad]

    def to_dataset(self) -> xr.Dataset:
        """The basin's figures over `series`, for the study's results."""
        loads = {series.stem: series.basin for series in self.series}
        if self.comparisons:
            loads = {"gauge": self.comparisons["gauge"], **loads}
            # Coarser steps hide some overflow, so only this one compares with such a gauge.
            if not np.allclose(self.comparisons["chosen"], loads["today"]):
                loads["today_in_gauge_steps"] = self.comparisons["chosen"]
        described = {
            "basin_spills": ("days on which the basin overflows", "year-1"),
            "basin_overflow": ("overflow of the basin", "m3 hectare-1 year-1"),
            "basin_storage": (f"storage for one spill in {STORAGE_PERIOD} years", "m3 hectare-1"),
        }
        columns = zip(described.items(), np.transpose(list(loads.values())), strict=True)
        return xr.Dataset(
            {
                name: ("series", values, {"long_name": text, "units": units})
                for (name, (text, units)), values in columns
            },
            {"series": ("series", np.array(list(loads), object), {"long_name": "series of rain"})},
        )


def check_series_count(climates: int, allowances: int) -> None:
    """Refuse more pairs than anyone would run, as each is some megabytes."""
    if (count := climates * allowances) > _MOST_SERIES:
        raise InputError(
            f"That makes {count} future series; the limit is {_MOST_SERIES}. Ask for fewer periods "
            "or allowances, or choose a scenario with select={'scenario': 'rcp85'}."
        )


def build_series(
    cases: list[DesignCase],
    cascade: SeriesCascade,
    gauge: Gauge,
    gauge_step: int,
    runs: ClimateRuns | None,
) -> SeriesSet:
    """Today's series, and its partner for each of `cases`.

    Args:
        cases: With their warming, and their allowance at the labels of `list_tuned_labels`.
        cascade: Splits the days.
        gauge: The record that today's series is compared with.
        gauge_step: The minutes in which it is compared.
        runs: They move the days. Without them, a case's warming does.
    """
    weather, frequency = cascade.weather, Frequency.of(*list_tuned_labels(cascade.step).values())
    sample, candidates, comparisons = _choose_sample(cascade, gauge, gauge_step)

    def measure(days: xr.Dataset) -> tuple[BasinLoad, xr.DataArray]:
        rain = cascade.split(days, sample)
        with ignore_input_warnings():
            depth = return_levels(rain, frequency)["depth"].reset_coords(drop=True)
        return route_basin(rain["pr"].values, cascade.step), depth

    moved: dict[tuple[str, str], xr.Dataset] = {}
    keys = [(case.results["scenario"].item(), case.results["period"].item()) for case in cases]
    for key, case in dict(zip(keys, cases, strict=True)).items():
        by_runs = None if runs is None else runs.move_days(weather.days, *key)
        moved[key] = by_runs or weather.warm(case.results["warming"].item(), future.DAILY_RATE)
    tuned = _tune_days([moved[key] for key in keys], cases, cascade, sample)
    basin, today = measure(weather.days)
    series, misses = [RainSeries("Today", "today", weather.days, basin)], {}
    for case, days in zip(cases, tuned, strict=True):
        (basin, depth), allowance = measure(days), case.results["allowance_factor"]
        factors = xr.Dataset({"series": depth / today, "allowance": allowance})
        series.append(RainSeries(case.label, case.stem, days, basin, factors))
        misses[case.label] = float(abs(factors["series"] / allowance - 1).max())
    if (miss := max(misses.values())) > _MOST_ERROR:
        warn(
            f"The depths of some future series miss their allowance, by up to {100 * miss:.0f} % "
            f"({max(misses, key=misses.__getitem__)}). Size pipes with the storms instead.",
            kind=DoubtfulResultWarning,
        )
    if gaps := int(weather.days["pr"].isnull().sum()):
        warn(
            f"The series lack {gaps:,} of their {weather.days.sizes['time']:,} days, where the "
            "gauge's rain or temperature is missing. The files for SWMM show these days as dry, so "
            f"divide totals by {gauge.paired_years:.1f} years.",
            kind=IncompleteDataWarning,
        )
    return SeriesSet(series, cascade, sample, candidates, comparisons)


def list_tuned_labels(step: int) -> dict[str, list]:
    """The durations and return periods by which a series in steps of `step` is tuned."""
    durations = [length for length in _TUNED_DURATIONS if length % step == 0]
    return {"duration": durations, "return_period": list(_TUNED_PERIODS)}


def _choose_sample(
    cascade: SeriesCascade, gauge: Gauge, gauge_step: int
) -> tuple[int, int, dict[str, BasinLoad]]:
    """The random version of today's series that loads the basin most like the gauge.

    Returns:
        The `sample`, `candidates` and `comparisons` of a `SeriesSet`.
    """
    if gauge_step == DAY:
        return 0, 1, {}
    weather = cascade.weather
    step = lcm(weather.step, gauge_step)
    measured = route_basin(gauge.sum_rain(step, gauge.paired_days)["pr"].values, step)
    loads, errors = [], []
    for sample in range(_MOST_CANDIDATES):
        rain = cascade.split(weather.days, sample, finish=False)["pr"].values
        loads.append(route_basin(rain.reshape(-1, step // weather.step).sum(axis=1), step))
        # The same small number on both sides lets a basin that never spills match.
        errors.append(abs((np.array(loads[-1]) + 1e-9) / (np.array(measured) + 1e-9) - 1).max())
        if len(loads) >= _FEWEST_CANDIDATES and min(errors) <= _GOOD_ERROR:
            break
    best = int(np.argmin(errors))
    if errors[best] > _MOST_ERROR:
        warn(
            f"In a simple basin, today's series misses the gauge by up to {100 * errors[best]:.0f} "
            "%. Do not size with the series' own volumes; apply the change within a pair to those "
            "of the gauge.",
            kind=DoubtfulResultWarning,
        )
    average = BasinLoad(*np.mean(loads, axis=0).tolist())
    return best, len(loads), {"gauge": measured, "chosen": loads[best], "average": average}


def _tune_days(
    climates: list[xr.Dataset], cases: list[DesignCase], cascade: SeriesCascade, sample: int
) -> list[xr.Dataset]:
    """Adjust each climate's days until their depths differ from today's by the case's allowance.

    Two numbers are tuned: a factor on the heavy days, which moves all durations alike, and a shift
    of the temperature, which moves the short ones by the cascade's response. They are found by
    Gauss-Newton steps on the log factors. One series responds in jumps, so the steps shrink from
    round to round, and the closest round is kept.
    """
    weather, params = cascade.weather, cascade.params
    labels = list_tuned_labels(weather.step)
    allowances = (case.results["allowance_factor"].sel(labels) for case in cases)
    targets = np.log([allowance.transpose(*AXES) for allowance in allowances])
    response = future.smooth_table(future.measure_response(weather, params), labels)
    slopes = np.nan_to_num(response.transpose(*AXES).values).ravel()
    jacobian = np.column_stack([np.ones(slopes.size), slopes])
    solver = np.linalg.pinv(np.vstack([jacobian, _TUNING_PENALTY]))[:, : slopes.size]
    settings, least_misfit = np.zeros((len(cases), 2)), np.full(len(cases), np.inf)
    best = list(climates)
    for round_number in range(_TUNING_ROUNDS):
        trials = [_adjust_days(days, *pair) for days, pair in zip(climates, settings, strict=True)]
        found = weather.compare(trials, params, labels, range(sample, sample + 1))["log_factor"]
        found = found.transpose("climate", *AXES)
        misses = np.nan_to_num(targets - found.values).reshape(len(cases), -1)
        misfit = (misses**2).sum(axis=1)
        for number in np.flatnonzero(misfit < least_misfit).tolist():
            best[number] = trials[number]
        least_misfit = np.minimum(misfit, least_misfit)
        settings += 2 / (2 + round_number) * misses @ solver.T
        settings = np.clip(settings, -_TUNING_LIMITS, _TUNING_LIMITS)
    return best


def _adjust_days(days: xr.Dataset, log_factor: float, kelvins: float) -> xr.Dataset:
    """`days` with the heavy ones exp(`log_factor`) times as wet, and all so many K warmer."""
    wetter = apply_warming(days, warming=1, daily_rate=100 * np.expm1(log_factor))["pr"].values
    return days.copy(
        data={
            name: wetter if name == "pr" else days[name].values + np.float32(kelvins)
            for name in days
        }
    )
