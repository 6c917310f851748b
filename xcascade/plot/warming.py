"""Extreme rain against warming: peaks by the day's temperature, and the change year by year."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from xcascade.cf.find import Source, coordinate_role
from xcascade.cf.series import NO_HINTS, Hints, Series, normalise_rain, rain_attrs
from xcascade.cf.time_axis import DAY, Duration, format_duration, to_minutes
from xcascade.disaggregation.simulation import sample_range
from xcascade.ensemble.agreement import member_dims, summarize
from xcascade.errors import InputError, InputWarning
from xcascade.generators.parameters import Parameters, Stored, load_parameters
from xcascade.plot.figures import (
    choose_colour,
    choose_style,
    escape,
    finish_figure,
    list_positions,
    load_variable,
    make_panels,
    make_wrapped_panels,
    name_level,
    name_places,
    name_range,
    take_median,
)
from xcascade.prepare.daily_temperature import match_temperature

CLAUSIUS_CLAPEYRON = 0.07  # per K: how much more water vapour warmer air can hold

# These choose what the figure shows; no result depends on them.
_WET_DAY = 1.0  # mm
_CLASS_WIDTH = 2.0  # K
_PERCENTILE = 90
_FEWEST_DAYS = 20  # in a class, so that two peaks lie above its percentile
_FURTHER_WARMING = (3.0, 6.0)  # K
_MOST_STEPS = 200_000_000  # A simulation of the whole record is held in memory.
_MOST_PLACES = 6  # with a panel each

_PREDICTOR_NAMES = {"tas": "mean", "tasmin": "minimum", "tasmax": "maximum"}


@dataclass(frozen=True)
class _WetDaysByTemperature:
    """The complete wet days of a record that have a temperature, in classes of temperature."""

    daily: xr.Dataset  # rain and temperature of all days, as a generator takes them
    predictor: str
    is_wet: np.ndarray  # over (day, cell)
    classes: list[np.ndarray]  # the positions among the wet days, from cold to warm

    @property
    def temperatures(self) -> np.ndarray:
        """Of each wet day, in °C."""
        return self.daily[self.predictor].values.reshape(self.is_wet.shape)[self.is_wet]

    def summarize_peaks(self, rain: np.ndarray, step: int, minutes: int) -> np.ndarray:
        """For each class, the percentile of the days' largest sliding sums over `minutes`.

        `rain` is in mm per `step` minutes, with time as its first axis.
        """
        days, cells = self.is_wet.shape
        steps = rain.reshape(days, -1, cells).transpose(0, 2, 1)[self.is_wet]
        running = np.pad(steps.cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
        window = minutes // step
        peaks = (running[:, window:] - running[:, :-window]).max(axis=1)
        return np.array([np.percentile(peaks[members], _PERCENTILE) for members in self.classes])


def plot_scaling(
    record: Source,
    params: Stored | Mapping[str, Stored],
    *,
    temperature: Source | None = None,
    duration: Duration = "1h",
    samples: int = 5,
    seed: int = 0,
    ax: Any = None,
    hints: Hints = NO_HINTS,
) -> Figure:
    """Draw observed and simulated peaks against the day's temperature.

    This is the binning method of Lenderink and van Meijgaard (2008), used as a test of a cascade
    as in figures 4 and 6 of Ebers et al. (2024). Wet days are sorted into classes of 2 K. A point
    is the 90th percentile of the days' peaks in one class, over all cells. The generator splits
    the record's own daily totals, so it differs from the record only in how it spreads them.

    To show how a generator extrapolates, the warmest class is split again 3 and 6 K warmer, with
    the same totals. The grey line is peak = c * 1.07 ** temperature, with c fitted to the record.
    """
    generators = _load_generators(params)
    rain = normalise_rain(record, hints, daily=False)
    minutes, seeds = to_minutes(duration), [seed + number for number in sample_range(samples)]
    steps = {name: _choose_step(fit, rain.axis.step, minutes) for name, fit in generators.items()}
    predictors = {fit.generator.predictor for fit in generators.values()} - {None}
    if len(predictors) > 1:
        raise InputError("The parameters were fitted with different predictors; draw each alone.")
    if rain.data.size * max(rain.axis.step // min(steps.values()), 1) > _MOST_STEPS:
        raise InputError(
            f"This figure takes at most {_MOST_STEPS:,} steps. Select some cells with .isel()."
        )
    source = record if temperature is None else temperature
    daily_temperature = match_temperature(rain, source, next(iter(predictors), None), hints)
    rain = rain.with_values(rain.data.values)
    wet_days = _sort_wet_days(rain, daily_temperature)
    centres = np.array([wet_days.temperatures[members].mean() for members in wet_days.classes])
    observed = wet_days.summarize_peaks(rain.data.values, rain.axis.step, minutes)

    figure, ((panel,),) = make_panels(ax, 1, 1, (5.5, 3.9))
    panel.plot(centres, observed, "o-", color="black", linewidth=2, label="observed", zorder=3)
    for number, (name, fit) in enumerate(generators.items()):
        curves = [
            _simulate_peaks(wet_days, fit, warming, steps[name], minutes, seeds)
            for warming in (0.0, *_FURTHER_WARMING)
        ]
        _draw_generator(panel, centres, curves, escape(name), choose_style(number))
    _draw_guides(panel, centres, observed, _find_warm_limit(wet_days, list(generators.values())))
    panel.set_xlabel(f"Daily {_PREDICTOR_NAMES[wet_days.predictor]} temperature (°C)")
    panel.set_ylabel(f"Peak in {format_duration(minutes)} (mm),\nexceeded on 1 wet day in 10")
    _add_legend_below(panel, columns=2)
    return finish_figure(figure, record.attrs, ax, "Peaks against temperature")


def _load_generators(params: Stored | Mapping[str, Stored]) -> dict[str, Parameters]:
    if isinstance(params, xr.Dataset) or not isinstance(params, Mapping):
        return {"simulated": load_parameters(params)}
    if not params:
        raise InputError("There are no parameters to draw. Pass what fit returned.")
    return {str(name): load_parameters(stored) for name, stored in params.items()}


def _choose_step(fit: Parameters, record_step: int, minutes: int) -> int:
    """The generator's step that is nearest to the record's, and divides the duration."""
    steps = [step for step in fit.generator.steps() if minutes % step == 0]
    if minutes % record_step or minutes >= DAY or not steps:
        raise InputError(
            f"A duration of {format_duration(minutes)} must be under a day, and a multiple of the "
            f"record's step ({record_step} min) and of the generator's "
            f"({min(fit.generator.steps())} min). Choose another duration=."
        )
    return min(steps, key=lambda step: abs(step - record_step))


def _sort_wet_days(rain: Series, temperature: Series) -> _WetDaysByTemperature:
    axis, predictor = rain.axis.with_step(DAY), str(temperature.data.name)
    totals = rain.data.values.reshape(axis.days, -1, *rain.cells.shape).sum(axis=1)
    degrees = temperature.data.values
    daily = xr.Dataset(
        {
            "pr": (rain.data.dims, totals, rain_attrs(axis, None)),
            predictor: (rain.data.dims, degrees, {"units": "degC"}),
        },
        {**rain.cells.coords, "time": axis.stamps()},
    )
    is_wet = (totals >= _WET_DAY) & ~np.isnan(degrees)
    numbers = np.floor(degrees[is_wet] / _CLASS_WIDTH)
    classes = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
    classes = [members for members in classes if members.size >= _FEWEST_DAYS]
    if len(classes) < 2:
        raise InputError(
            f"The record has {numbers.size} wet days with a temperature, which fill fewer than two "
            f"classes of {_CLASS_WIDTH:g} K with {_FEWEST_DAYS} days. Give a longer record."
        )
    return _WetDaysByTemperature(daily, predictor, is_wet.reshape(axis.days, -1), classes)


def _simulate_peaks(
    wet_days: _WetDaysByTemperature,
    fit: Parameters,
    warming: float,
    step: int,
    minutes: int,
    seeds: list[int],
) -> np.ndarray:
    """The percentile of the peaks over (sample, class), with all days `warming` K warmer."""
    daily = wet_days.daily.copy()
    temperature = daily[wet_days.predictor]
    # Days without a temperature are not drawn, so any value serves for them.
    degrees = np.nan_to_num(temperature.values, nan=wet_days.temperatures.mean())
    daily[wet_days.predictor] = temperature.copy(data=degrees + warming)
    curves = []
    for seed in seeds:
        with warnings.catch_warnings():
            # Warn once, and not of what the figure is there to show.
            if warming or seed != seeds[0] or fit.generator.predictor is None:
                warnings.simplefilter("ignore", InputWarning)
            fine = daily.cascade.disaggregate(fit.dataset, seed=seed, step=step, numeric_time=True)
        curves.append(wet_days.summarize_peaks(fine["pr"].values[0], step, minutes))
    return np.array(curves)


def _find_warm_limit(wet_days: _WetDaysByTemperature, fits: Sequence[Parameters]) -> float:
    """The temperature that 99 % of the fit's wet days stay under; else that of the record's."""
    limits = np.concatenate([fit.dataset["warm_limit"].values.ravel() for fit in fits])
    if np.isnan(limits).all():
        return float(np.percentile(wet_days.temperatures, 99))
    return float(np.nanmedian(limits))


def _draw_generator(
    panel: Axes, centres: np.ndarray, curves: list[np.ndarray], name: str, style: dict[str, Any]
) -> None:
    """The mean of the samples with their span, and a dashed line on from the warmest class."""
    today = curves[0]
    panel.plot(centres, today.mean(axis=0), markersize=4, label=name, **style)
    span = today.min(axis=0), today.max(axis=0)
    panel.fill_between(centres, *span, color=style["color"], alpha=0.18, linewidth=0)
    warmest = [curve[:, -1].mean() for curve in curves]
    warmer = centres[-1] + np.array([0, *_FURTHER_WARMING])
    panel.plot(warmer, warmest, "--", markersize=4, markerfacecolor="white", **style)


def _draw_guides(panel: Axes, centres: np.ndarray, observed: np.ndarray, warm_limit: float) -> None:
    """The line of 7 % per kelvin, the zone beyond the fit, and a logarithmic scale."""
    ends = np.array([centres[0] - 1, max(centres[-1] + _FURTHER_WARMING[-1], warm_limit) + 1])
    slope = np.log1p(CLAUSIUS_CLAPEYRON)
    line = np.exp(np.log(observed).mean() + slope * (ends - centres.mean()))
    panel.plot([], [], "--", color="0.3", label="warmest days made 3 and 6 K warmer")
    panel.plot(ends, line, ":", color="0.45", label="7 % per kelvin")
    panel.axvspan(warm_limit, ends[1], color="0.92", zorder=0, label="extrapolated: few such days")
    panel.set(yscale="log", xlim=ends)
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    panel.yaxis.set_major_formatter(FuncFormatter(lambda depth, _: f"{depth:g}"))
    panel.yaxis.set_minor_locator(NullLocator())
    panel.spines[["top", "right"]].set_visible(False)


def _add_legend_below(panel: Axes, columns: int) -> None:
    """Under the label of the x axis, where it covers no data in a panel of any size."""
    panel.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.2,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def plot_trend(result: Any, *, ax: Any = None) -> Figure:
    """Draw the change year by year, with a colour for each scenario.

    There is a panel for each duration and return period, and a row of them for each of up to six
    places. Of more places, the median is drawn, without a range. Of an ensemble, the median is
    drawn with the range of the climate's own change, and each member as a thin line.
    """
    levels = ("duration", "return_period")
    origin = "extreme_change with trend=True"
    change = load_variable(result, "yearly_change", origin, levels)
    if not {"year", *levels} <= set(change.dims):
        raise InputError("The change has lost its year, duration or return period; keep them.")
    runs = member_dims(change)
    scenarios = [d for d in change.dims if coordinate_role(d, change[d]) == "scenario"]
    places = [d for d in change.dims if d not in ("year", *levels, *runs, *scenarios)]
    title = f"Change from {escape(result.attrs.get('reference', 'the reference period'))}"
    ends, range_name = _find_yearly_range(result, change, origin)
    if np.prod([change.sizes[dim] for dim in places]) > _MOST_PLACES:
        title += f", median over {', '.join(map(str, places))}"
        change, places, ends = take_median(change, places), [], []

    rows, columns = list_positions(change, places), list_positions(change, levels)
    figure, axes = make_wrapped_panels(
        ax, len(rows), len(columns), (3.2, 2.7), widest=3, sharex=True, sharey=True
    )
    place_names = name_places(change, places) if len(rows) > 1 else [""]
    for (row, column), panel in np.ndenumerate(axes):
        for number, scenario in enumerate(list_positions(change, scenarios)):
            at = rows[row] | columns[column] | scenario
            label = ", ".join(escape(change[dim].values[i]) for dim, i in scenario.items())
            band = [end.isel(at) for end in ends]
            _draw_years(panel, change.isel(at), band, choose_colour(number), label)
        level = name_level(change.isel(columns[column]))
        panel.set_title(", ".join(filter(None, [place_names[row], level])), fontsize="medium")
        panel.set(xlabel="Year", ylabel="Change (%)")
        if ax is None:
            panel.label_outer()
    key = axes[0, 0]
    if runs:
        key.plot([], [], color="0.4", linewidth=0.6, label="single runs")
    if ends:
        key.fill_between([], [], color="0.4", alpha=0.2, linewidth=0, label=range_name)
    handles, labels = key.get_legend_handles_labels()
    if handles and ax is None:
        columns_of_key = 2 if axes.shape[1] == 1 else 4
        figure.legend(
            handles, labels, loc="outside lower center", ncols=columns_of_key, frameon=False
        )
    elif handles:
        _add_legend_below(key, columns=2)
    return finish_figure(figure, result.attrs, ax, title)


def _find_yearly_range(
    result: Any, change: xr.DataArray, origin: str
) -> tuple[list[xr.DataArray], str]:
    """The ends of the band, if there are any, and its name."""
    names = {f"change_{end}": f"yearly_change_{end}" for end in ("lower", "upper")}
    if not isinstance(result, xr.Dataset) or not all(name in result for name in names.values()):
        return [], ""
    dims = [str(dim) for dim in change.dims]
    ends = {new: load_variable(result, name, origin, dims) for new, name in names.items()}
    if np.prod([change.sizes[dim] for dim in member_dims(change)]) < 2:
        return [end.squeeze(member_dims(change)) for end in ends.values()], name_range(result.attrs)
    summary = summarize(xr.Dataset({"change": change, **ends}, attrs=result.attrs), ())
    band = [summary["climate_lower"], summary["climate_upper"]]
    return band, f"{name_range(result.attrs)} of the climate's change"


def _draw_years(
    panel: Axes, change: xr.DataArray, band: list[xr.DataArray], colour: str, label: str
) -> None:
    years, runs = change["year"].values, member_dims(change)
    panel.plot(years, take_median(change, runs), color=colour, linewidth=2, label=label, zorder=3)
    if runs:
        members = change.transpose("year", ...).values.reshape(years.size, -1)
        panel.plot(years, members, color=colour, linewidth=0.5, alpha=0.55)
    if band:
        panel.fill_between(years, band[0], band[1], color=colour, alpha=0.18, linewidth=0)
    panel.axhline(0, color="0.5", linewidth=0.8)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)
