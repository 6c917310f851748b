"""The measures by which observed and simulated rain are compared at one place.

`ComparedRecord` hands each series to a group of measures. The groups are the functions `measure_*`:
autocorrelation, return levels, events, quantiles, scaling, spells and warm days. Each returns
labelled arrays over sample and cells, and is called once for the observations and once for each
simulation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.series import Series
from xcascade.cf.time_axis import TimeAxis
from xcascade.chunking.graph import Chunks, chunks_of, cut_into_tiles, rechunk, split_evenly
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.levels import levels_of_series
from xcascade.generators.counted.counted_cascade import TemperatureClasses
from xcascade.generators.parametric.event_fit import min_dry_steps, separate_events, spell_counts
from xcascade.kernels.series.characteristics import autocorrelation, box_moments, spell_sums
from xcascade.resample.network import check_wet_threshold

Measures = dict[str, xr.DataArray]
# Given the chunks of days and cells that are wanted, fine rain over (time, sample, ...).
Supply = Callable[[Chunks], Series]

_BLOCK_VALUES = 2**24  # 64 MB of float32


@dataclass(frozen=True)
class ComparedRecord:
    """Observed or simulated rain, on the days that are compared. Observations are one sample."""

    supply: Supply
    days: Series  # true for the days that count, over (time, ...)
    step: int
    temperature: xr.DataArray | None  # daily
    spell_threshold: float
    frequency: Frequency
    reference: "ComparedRecord | None" = None  # the observations, if this is a simulation

    @property
    def axis(self) -> TimeAxis:
        return self.days.axis.with_step(self.step)

    @property
    def wet_above(self) -> float:
        """What a step must exceed to count as wet."""
        return check_wet_threshold(self.spell_threshold)

    @cached_property
    def rain(self) -> Series:
        """Lazy, with each day whole or all NaN, and with all of time in one chunk."""
        cells = cut_into_tiles(chunks_of(self.days.data.data)[1:], _BLOCK_VALUES // self.axis.size)
        return self._cut(((self.axis.days,), *cells))

    @cached_property
    def fields(self) -> Series:
        """The same rain with all cells in one chunk."""
        cells = self.days.cells
        days = split_evenly(self.axis.days, _BLOCK_VALUES // (cells.size * self.axis.steps_per_day))
        return self._cut((days, *zip(cells.shape)))

    def _cut(self, chunks: Chunks) -> Series:
        """The rain at the compared step, on the compared days, in `chunks` of days and cells."""
        fine = self.supply(chunks)
        samples = chunks_of(fine.data.data)[1]
        if not fine.lazy:
            samples = (1,) * sum(samples)
        steps = tuple(days * fine.axis.steps_per_day for days in chunks[0])
        values = da.map_blocks(
            _sum_on_days,
            rechunk(fine.data.data, (steps, samples, *chunks[1:])),
            rechunk(self.days.data.data, chunks)[:, None],
            self.step // fine.axis.step,
            chunks=(tuple(n * self.axis.steps_per_day for n in chunks[0]), samples, *chunks[1:]),
            meta=np.empty((0,) * fine.data.ndim, np.float32),
        )
        return Series(xr.DataArray(values, dims=fine.data.dims), self.axis, self.days.present)

    def map_series(
        self, function: Callable[..., np.ndarray], labels: Mapping[str, Any], *daily: xr.DataArray
    ) -> xr.DataArray:
        """Apply `function` to each series, and to its part of each of the `daily` arrays.

        `labels` names the dimensions of what `function` returns and gives their coordinates.
        """
        chunks = ((self.axis.days,), *self.rain.data.data.chunks[2:])
        result = xr.apply_ufunc(
            _call_on_contiguous,
            self.rain.data,
            *(xr.Variable(("_day", *a.dims[1:]), rechunk(a.data, chunks)) for a in daily),
            kwargs={"function": function},
            input_core_dims=[["time"], *(["_day"] for _ in daily)],
            output_core_dims=[list(labels)],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[np.float64],
            dask_gufunc_kwargs={"output_sizes": {dim: len(labels[dim]) for dim in labels}},
            keep_attrs=False,
        )
        return result.assign_coords(labels)

    def map_to_numbers(
        self, function: Callable[..., np.ndarray], names: Mapping[str, tuple[str, str]]
    ) -> Measures:
        """Measures from a `function` of a series that gives one number for each of `names`.

        `names` maps to a description and units.
        """
        values = self.map_series(function, {"_name": list(names)})
        return {
            name: describe_measure(values.sel(_name=name, drop=True), *names[name])
            for name in names
        }


def label_minutes(dim: str, values: Any, long_name: str) -> xr.Variable:
    """A coordinate in whole minutes. "min" keeps xarray from reading it back as a time span."""
    return xr.Variable(dim, np.array(values, np.int32), {"long_name": long_name, "units": "min"})


def describe_measure(values: xr.DataArray, long_name: str, units: str) -> xr.DataArray:
    """A measure with its name for people and its units."""
    values = values.copy(deep=False)
    values.attrs = {"long_name": long_name, "units": units}
    return values


def _call_on_contiguous(*arrays: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
    return function(*map(np.ascontiguousarray, arrays))


def _sum_on_days(fine: np.ndarray, counted: np.ndarray, factor: int) -> np.ndarray:
    """Sums of `factor` steps, NaN off the counted days, laid out in memory series by series."""
    series = np.moveaxis(fine, 0, -1)
    shape = (*series.shape[:-1], len(counted), -1)
    if factor == 1:
        out = np.array(series, order="C").reshape(shape)
    else:
        out = np.ascontiguousarray(series).reshape(*shape, factor).sum(axis=-1)
    counted = np.broadcast_to(np.moveaxis(counted, 0, -1), out.shape[:-1])
    # A cell that could be simulated in some years only would be compared on unequal days.
    lost = (np.isnan(out[..., 0]) & counted).any(axis=-1, keepdims=True)
    out[~counted | lost] = np.nan
    return np.moveaxis(out.reshape(*series.shape[:-1], -1), -1, 0)


# Autocorrelation

_LAGS = (10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720)  # minutes


def measure_correlation(record: ComparedRecord) -> Measures:
    """Pearson's correlation of all steps, wet or dry.

    `autocorrelation_1h` is NaN if the step does not divide an hour.
    """
    axis = record.axis
    lags = np.unique([axis.step, *(lag for lag in _LAGS if lag % axis.step == 0)])
    function = partial(autocorrelation, steps_per_day=axis.steps_per_day, lags=lags // axis.step)
    curve = record.map_series(function, {"lag": label_minutes("lag", lags, "lag")})
    at_step, at_hour = curve.reindex(lag=[axis.step, 60]).drop_vars("lag").transpose("lag", ...)
    return {
        "autocorrelation_step": describe_measure(at_step, "autocorrelation at one step", "1"),
        "autocorrelation_1h": describe_measure(at_hour, "autocorrelation at 1 h", "1"),
        "autocorrelation": describe_measure(curve, "autocorrelation", "1"),
    }


# Return levels

_RETURN_PERIOD = 2.0  # years, as Ebers et al. (2024) compare them


def estimate_depths(series: Series, frequency: Frequency) -> xr.DataArray:
    """Return levels; NaN if the record is too short for any."""
    if frequency.wanted(series.present.sum() / series.axis.year_length) >= 2:
        return levels_of_series(series, frequency)["depth"]
    coords = frequency.coords()
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(np.full(shape, np.nan), coords, list(coords)).expand_dims(
        dict(series.cells.sizes)
    )


def measure_depths(record: ComparedRecord) -> Measures:
    """The depths that were asked for, and the 2-year depths at one step, 1 h and 6 h."""
    asked = record.frequency
    usual = {"step": ("one step", record.step), "1h": ("1 h", 60), "6h": ("6 h", 360)}
    usual = {name: pair for name, pair in usual.items() if pair[1] % record.step == 0}
    frequency = replace(
        asked,
        durations=tuple({*asked.durations, *(length for _, length in usual.values())}),
        return_periods=tuple({*asked.return_periods, _RETURN_PERIOD}),
    )
    depth = estimate_depths(record.rain, frequency)
    chosen = depth.sel(duration=list(asked.durations), return_period=list(asked.return_periods))
    return {
        **{
            f"depth_{name}": describe_measure(
                depth.sel(duration=length, return_period=_RETURN_PERIOD, drop=True),
                f"2-year depth at {text}",
                "mm",
            )
            for name, (text, length) in usual.items()
        },
        "depth": describe_measure(chosen, "return level", "mm"),
    }


# Events

_EVENT_MEASURES = {
    "min_dry_period": ("shortest dry period between independent events", "h"),
    "dry_period": ("mean dry period between events", "h"),
    "event_duration": ("mean duration of events", "h"),
    "event_intensity": ("mean of the mean intensity of events", "mm h-1"),
    "event_dry_share": ("mean share of dry steps within an event", "1"),
    "event_dry_share_std": ("standard deviation of the share of dry steps within an event", "1"),
    **{
        f"event_quarter_{quarter}": (f"mean share of an event's rain in its quarter {quarter}", "1")
        for quarter in (1, 2, 3, 4)
    },
}
_FEWEST_EVENTS = 10


def measure_event_shapes(record: ComparedRecord) -> Measures:
    """The lengths and profiles of events, on hourly sums (Pohle et al. 2018).

    Two wet hours belong to different events if the dry time between them is at least the minimum
    dry period. The observed one parts the simulated rain too, so that like is compared with like.
    """
    factor = 60 // record.step if 60 % record.step == 0 else 1
    summing: dict[str, Any] = {"factor": factor, "step": record.step * factor}
    observed = (record.reference or record).map_series(
        partial(_measure_min_dry, **summing), {"_name": [0]}
    )
    parting = observed.isel(sample=0, _name=0, drop=True).expand_dims(time=record.axis.days)
    values = record.map_series(
        partial(_measure_events, **summing), {"_name": list(_EVENT_MEASURES)}, parting
    )
    return {
        name: describe_measure(values.sel(_name=name, drop=True), *text)
        for name, text in _EVENT_MEASURES.items()
    }


def list_wet_steps(rain: np.ndarray, factor: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Place and volume of the wet and the missing sums of `factor` steps, the two ends included."""
    summed = np.r_[np.nan, rain.reshape(-1, factor).sum(axis=1), np.nan]
    place = np.flatnonzero(summed != 0)
    return place - 1, summed[place].astype(np.float64)


def summarise_events(place: np.ndarray, volume: np.ndarray, min_dry: int, step: int) -> np.ndarray:
    """The measures of events but for `min_dry_period`, in the order of `_EVENT_MEASURES`.

    Args:
        place: The positions of the wet and the missing steps.
        volume: Their mm, or NaN.
        min_dry: So many dry steps part two events.
        step: In minutes.
    """
    events, hours = separate_events(place, volume > 0, min_dry), step / 60
    if min(events.first.size, events.dry_length.size) < _FEWEST_EVENTS:
        return np.full(len(_EVENT_MEASURES) - 1, np.nan)
    depth = events.totals(volume)
    dry = 1 - (events.last - events.first + 1) / events.length
    # Only events of 4, 8, 12 ... steps have whole steps in each quarter.
    even = events.length % 4 == 0
    edges = place[events.first[even], None] + events.length[even, None] // 4 * np.arange(5)
    fallen = np.r_[0, np.nancumsum(volume)][np.searchsorted(place, edges)]
    # A running sum cannot resolve events that are next to nothing.
    shares = (np.diff(fallen) / depth[even, None])[depth[even] > 1e-6]
    return np.r_[
        events.dry_length.mean() * hours,
        events.length.mean() * hours,
        (depth / events.length).mean() / hours,
        dry.mean(),
        dry.std(ddof=1),
        shares.mean(axis=0) if len(shares) >= _FEWEST_EVENTS else np.full(4, np.nan),
    ]


def _estimate_min_dry(place: np.ndarray, volume: np.ndarray, step: int) -> np.ndarray:
    """The shortest dry period between independent events, in steps; NaN if there are few."""
    counts = spell_counts(place, volume > 0, np.zeros_like(place), 1, step)
    return np.where(counts[:, 0].sum() >= _FEWEST_EVENTS, min_dry_steps(counts), np.nan)


def _measure_min_dry(rain: np.ndarray, *, factor: int, step: int) -> np.ndarray:
    return _estimate_min_dry(*list_wet_steps(rain, factor), step)


def _measure_events(rain: np.ndarray, min_dry: np.ndarray, *, factor: int, step: int) -> np.ndarray:
    if np.isnan(min_dry[0]):
        return np.full(len(_EVENT_MEASURES), np.nan)
    place, volume = list_wet_steps(rain, factor)
    min_dry_hours = _estimate_min_dry(place, volume, step) * step / 60
    return np.r_[min_dry_hours, summarise_events(place, volume, int(min_dry[0]), step)]


# Quantiles by temperature

PROBABILITY = 0.999  # that of Ebers et al. (2024)
# With fewer steps the quantile would be little more than the maximum.
_FEWEST_STEPS = 1000


def measure_quantiles(record: ComparedRecord) -> Measures:
    """The 99.9 % quantile of all steps, and of the wet ones (Ebers et al. 2024).

    It is taken in each of that paper's temperature classes, and on all days together.
    """
    daily = [] if record.temperature is None else [record.temperature]
    classes = TemperatureClasses(str(daily[0].name) if daily else None, None)
    function = partial(
        _take_quantiles,
        classes=classes,
        per_day=record.axis.steps_per_day,
        wet_above=record.wet_above,
    )
    labels = {"temperature_class": classes.labels(), "_steps": ["all", "wet"]}
    values = record.map_series(function, labels, *daily)
    values["temperature_class"].attrs["long_name"] = "class of the day's temperature in degC"
    return {
        name: describe_measure(
            values.sel(_steps=of, drop=True), f"99.9 % quantile of {of} steps", "mm"
        )
        for name, of in [("quantile", "all"), ("wet_quantile", "wet")]
    }


def _take_quantiles(
    rain: np.ndarray,
    temperature: np.ndarray | None = None,
    *,
    classes: TemperatureClasses,
    per_day: int,
    wet_above: float,
) -> np.ndarray:
    known = ~np.isnan(rain[::per_day])
    steps = np.flatnonzero(rain > 0)
    amounts, days = rain[steps], steps // per_day
    members = []
    if temperature is not None:
        members = [classes.of(temperature) == index for index in range(classes.size - 1)]
    rows = []
    for member in [*members, known]:
        in_class = amounts[member[days]]
        wet = in_class[in_class > wet_above]
        rows.append(
            [
                _take_quantile(in_class, (member & known).sum() * per_day),
                _take_quantile(wet, wet.size),
            ]
        )
    return np.array(rows)


def _take_quantile(wet: np.ndarray, steps: int) -> float:
    """As `numpy.quantile` of `steps` values of which all but `wet` are zero."""
    if steps < _FEWEST_STEPS:
        return np.nan
    rank = (steps - 1) * (1 - PROBABILITY)
    wanted = int(rank) + 2
    padded = np.concatenate([wet, np.zeros(wanted, wet.dtype)])
    lower, upper = np.sort(np.partition(padded, -wanted)[-wanted:])[:2]
    return float(upper + (lower - upper) * (rank % 1))


# Scaling of moments

_SCALES = (10, 15, 30, 60, 120, 240, 480, 1440)  # minutes
_ORDERS = xr.Variable("order", np.arange(1, 4, dtype=np.int32), {"long_name": "order of moment"})


def measure_scaling(record: ComparedRecord) -> Measures:
    """How the moments of intensity change with the time scale (Rupp et al. 2009).

    M(q) is the mean of intensity^q over the boxes of one scale. The exponent K(q) of
    M = c (1 day / scale)^K is fitted by least squares on the logarithms.
    """
    axis = record.axis
    scales = np.unique([axis.step, *(scale for scale in _SCALES if scale % axis.step == 0)])
    function = partial(box_moments, steps_per_day=axis.steps_per_day, widths=scales // axis.step)
    labels = {"order": _ORDERS, "scale": label_minutes("scale", scales, "time scale")}
    amounts = record.map_series(function, labels)
    moments = amounts * (60 / amounts.scale) ** amounts.order

    log_ratio = np.log(1440 / moments.scale)
    centred = log_ratio - log_ratio.mean()
    log_moments = np.log(moments.where(moments > 0))
    slope = (log_moments * centred / (centred**2).sum()).sum("scale", skipna=False)
    return {
        **{
            f"scaling_exponent_{order}": describe_measure(
                slope.sel(order=order, drop=True), f"scaling exponent of moment {order}", "1"
            )
            for order in (2, 3)
        },
        "moment": describe_measure(moments, "mean of (intensity / 1 mm h-1) ** order", "1"),
    }


# Wet and dry spells

_SPELL_QUANTITIES = {
    "wet_spell_duration": ("duration of wet spells", "min"),
    "wet_spell_amount": ("amount of wet spells", "mm"),
    "dry_spell_duration": ("duration of dry spells", "min"),
    "intensity": ("amount of wet steps", "mm"),
}
_SPELL_MEASURES = {
    **{name: (f"mean {text}", units) for name, (text, units) in _SPELL_QUANTITIES.items()},
    **{
        f"{name}_std": (f"standard deviation of the {text}", units)
        for name, (text, units) in _SPELL_QUANTITIES.items()
    },
    "dry_share": ("share of dry steps", "1"),
}


def measure_spells(record: ComparedRecord) -> Measures:
    """Means and standard deviations over runs of steps above, or not above, the threshold."""
    return record.map_to_numbers(
        partial(_summarise_spells, above=record.wet_above, step=record.step), _SPELL_MEASURES
    )


def _summarise_spells(rain: np.ndarray, *, above: float, step: int) -> np.ndarray:
    count, total, squares = spell_sums(rain, above).T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        variance = np.where(count > 1, (squares - total * mean) / (count - 1), np.nan)
        dry_share = total[2] / (total[0] + total[2])
    scale = np.array([step, 1, step, 1])
    return np.r_[mean * scale, np.sqrt(np.maximum(variance, 0)) * scale, dry_share]


# The warm-day test

_WET_DAY = 1 - 1e-5  # 1 mm, but for rounding
_WARMEST = 0.15  # the share of wet days that is held out
_FEWEST_DAYS = 10
_DAYS_IN_A_BLOCK = 2**22


def split_warm_days(daily: Series, temperature: Series) -> tuple[Any, Any]:
    """Over (day, ...): the days to fit on, and the warm wet days to test on."""
    rain, degrees = daily.data.data, temperature.data.data
    if daily.lazy or temperature.lazy:
        chunks = (
            (len(rain),),
            *cut_into_tiles(chunks_of(rain)[1:], _DAYS_IN_A_BLOCK // len(rain)),
        )
        rain, degrees = rechunk(rain, chunks), rechunk(degrees, chunks)
        limit = da.map_blocks(_find_warm_limit, rain, degrees, meta=meta_from_array(rain))
    else:
        limit = _find_warm_limit(rain, degrees)
    return degrees <= limit, (degrees > limit) & (rain >= _WET_DAY)


def _find_warm_limit(rain: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The temperature that 15 % of each cell's wet days exceed, repeated for each day.

    It is NaN for a cell without a wet day of known temperature.
    """
    ordered = np.sort(np.where(rain >= _WET_DAY, degrees, np.nan), axis=0)
    count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    rest = count - np.round(count * _WARMEST).astype(int)
    return np.broadcast_to(np.take_along_axis(ordered, np.maximum(rest - 1, 0), 0), rain.shape)


def measure_warm_days(record: ComparedRecord) -> Measures:
    """The mean of each day's largest step, for a record that holds the warm wet days alone."""
    function = partial(_average_peaks, steps_per_day=record.axis.steps_per_day)
    text = "mean peak step of the warmest wet days, left out of the fit"
    return record.map_to_numbers(function, {"warm_day_peak": (text, "mm")})


def _average_peaks(rain: np.ndarray, *, steps_per_day: int) -> np.ndarray:
    days = rain.reshape(-1, steps_per_day)
    peaks = days[~np.isnan(days[:, 0])].max(axis=1)
    return np.array([peaks.mean(dtype=float) if peaks.size >= _FEWEST_DAYS else np.nan])
