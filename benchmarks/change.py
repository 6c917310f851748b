"""How often the 90 % range of a change holds the truth, and what a trend and pooling gain.

    python benchmarks/change.py [samples] [methods] [shuffled] [trend] [trend_methods]
                                [neighbours] [pooling] [pooled] [speed]

The weather is synthetic unless stated. Each row averages the durations of 5 min and 1 h, and has
a column for each return period: 2, 10 and 100 years.
"""

import sys
import time
from collections import defaultdict
from functools import cache
from unittest.mock import patch

import numpy as np
import xarray as xr
from common import CHANGE, DATA, daily_grid, fitted, start
from ranges import (
    ASKED,
    SPANS,
    as_daily_grid,
    held,
    weather,
)

import xcascade as xc
from xcascade.extremes.estimator import Estimator

CENTURY = {"reference": (2001, 2030), "periods": {"near": (2051, 2080), "far": (2101, 2130)}}


def print_row(label, *figures):
    print(
        f"| {label} |", " | ".join(f"{value:.1f}" for value in np.hstack(figures)), "|", flush=True
    )


def half_width(result):
    """The median half-width of the ranges in points, for each return period."""
    half = (result.change_upper - result.change_lower) / 2
    return half.median(set(half.dims) - {"return_period"}).values


@cache
def simulate_other_cells(generator):
    """The parameters; and of 6,000 other cells, the fitted change and the peaks of each period."""
    params, peaks, fit = fitted(generator), defaultdict(list), Estimator.fit

    def record(estimator, found, years):
        peaks[estimator.years.first].append(found.depth[0].copy())
        return fit(estimator, found, years)

    with patch.object(Estimator, "fit", record):
        options = SPANS | ASKED | {"samples": 1, "confidence": None}
        grids = (weather(20, 15, seed) for seed in range(2, 22))
        result = xr.concat([grid.cascade.extreme_change(params, **options) for grid in grids], "y")
    return params, mean_change(result), [np.hstack(peaks[year]) for year in sorted(peaks)]


def mean_change(result):
    """What the method would find in endless weather, since all cells share one climate."""
    return 100 * (result.depth.mean(["y", "x"]) / result.reference_depth.mean(["y", "x"]) - 1)


def counted_change(peaks, method):
    """The true change, from how often depths were exceeded. There are 2.4 peaks for each year.

    A method that counts only one event a year means a rarer depth by the same return period.
    """
    periods = np.array(ASKED["return_periods"], float)
    every_event = periods <= {"peaks": np.inf, "koutsoyiannis": 10}.get(method, 0)
    rates = np.where(every_event, 1 / periods, -np.log1p(-1 / periods))
    before, after = (np.quantile(depths, 1 - rates / 2.4, axis=1) for depths in peaks)
    return xr.DataArray(100 * (after / before - 1), dims=("return_period", "duration"))


def samples():
    """Ranges in 600 cells that hold the counted change, in %; the fitted one; their half-width."""
    daily = weather(30, 20, seed=1)
    for generator in ("adaptive", "classes"):
        params, fitted_change, peaks = simulate_other_cells(generator)
        for count in (1, 10, 30):
            result = daily.cascade.extreme_change(params, **SPANS, **ASKED, samples=count)
            truths = counted_change(peaks, "peaks"), fitted_change
            shares = [held(result, "change", truth) for truth in truths]
            print_row(f"{generator}, {count} samples", *shares, half_width(result))


def methods():
    """Ranges of the other methods that hold the counted change, in %; their half-width."""
    daily, (params, _, peaks) = weather(30, 20, seed=1), simulate_other_cells("adaptive")
    for method in ("gumbel", "gev", "koutsoyiannis"):
        result = daily.cascade.extreme_change(params, **SPANS, **ASKED, method=method, samples=3)
        print_row(method, held(result, "change", counted_change(peaks, method)), half_width(result))


def shuffled():
    """21 real model series with their years in 20 random orders: ranges that hold 0; half-width."""
    runs = daily_grid(21, (1971, 2030)).convert_calendar("noleap")
    rng, params = np.random.default_rng(0), fitted("adaptive")
    orders = [rng.permutation(60) for _ in range(20)]
    by_year = (runs[name].values.reshape(60, 365, 21) for name in ("pr", "tas"))
    daily = as_daily_grid(
        *(np.stack([years[order].reshape(-1, 21) for order in orders], axis=1) for years in by_year)
    )
    for count in (1, 30):
        result = daily.cascade.extreme_change(params, **SPANS, **ASKED, samples=count)
        print_row(f"{count} samples", held(result, "change", 0), half_width(result))


def warming_weather(rows, columns, seed, years=130, final_warming=4.5):
    """Independent cells from 2001 on, which warm ever faster and get 4 % wetter for each kelvin.

    Single years are 0.6 K warmer or colder by chance, and 10 % wetter or drier.
    """
    rng, shape = np.random.default_rng(seed), (years * 365, rows, columns)
    day = np.arange(shape[0], dtype="float32")[:, None, None]
    season, warming = -np.cos(2 * np.pi * day / 365), final_warming * (day / day.size) ** 1.7
    noise = rng.standard_normal((2, *shape), "float32")
    by_year = rng.standard_normal((2, years, rows, columns), "float32").repeat(365, axis=1)
    is_wet = noise[0] + np.roll(noise[0], 1, axis=0) > 0.2
    amount = rng.standard_exponential(shape, "float32") ** (4 / 3) * (3.6 + season)
    rain = is_wet * amount * np.exp(0.1 * by_year[0]) * 1.04**warming
    return as_daily_grid(rain, 9 + 9 * season + warming + 3.5 * noise[1] + 0.6 * by_year[1])


def trend():
    """Ranges that hold the truth in 400 cells, in %; their half-width; the mean error in points.

    The truth uses no trend. It is the change of the mean depth of 2,000 other cells.
    """
    params, options = fitted("adaptive"), CENTURY | ASKED

    def maps(seeds, **more):
        grids = (warming_weather(10, 20, seed) for seed in seeds)
        return xr.concat([g.cascade.extreme_change(params, **options, **more) for g in grids], "y")

    truth = mean_change(maps(range(2, 12), samples=2, confidence=None))
    for use_trend, count in ((False, 10), (True, 1), (True, 10)):
        result = maps(range(2), samples=count, trend=use_trend)
        for period in CENTURY["periods"]:
            found, true = result.sel(period=period), truth.sel(period=period)
            error = (found.change.median(["y", "x"]) - true).mean("duration")
            label = f"trend={use_trend}, {count} samples, {period}"
            print_row(label, held(found, "change", true), half_width(found), error)


def warmed(daily):
    """The same rain, with a temperature that rises by 4 K."""
    warming = xr.DataArray(np.linspace(0, 4, daily.time.size, dtype="float32"), dims="time")
    return daily.assign(tas=(daily.tas + warming).assign_attrs(daily.tas.attrs))


def fit_without_temperature():
    """Parameters that ignore the temperature."""
    return fitted(xc.Classes(use_temperature=False))


def trend_methods():
    """A trend where the true change is 0, in 300 cells: ranges that hold it; their half-width."""
    daily, params = warmed(warming_weather(15, 20, 0, final_warming=0)), fit_without_temperature()
    cases = {method: {"method": method} for method in ("peaks", "gumbel", "gev", "koutsoyiannis")}
    cases["peaks, June to August"] = {"months": [6, 7, 8]}
    for label, more in cases.items():
        options = CENTURY | ASKED | more | {"samples": 3, "trend": True}
        result = daily.cascade.extreme_change(params, **options)
        print_row(label, held(result, "change", 0), half_width(result))


def neighbours():
    """Real runs, 1 h: the standard deviation between three stations; the mean change; in points."""
    runs = xr.load_dataset(DATA / "rcm" / "southwest_germany_7_members.nc")
    params, options = fitted("adaptive"), CHANGE | ASKED | {"durations": "1h"}
    for use_trend in (False, True):
        change = runs.cascade.extreme_change(params, **options, trend=use_trend).change.squeeze()
        scatter = np.sqrt(change.var("station", ddof=1).mean("member"))
        mean = change.mean(["member", "station"])
        for period in CHANGE["periods"]:
            print_row(f"trend={use_trend}, {period}", scatter.loc[period], mean.loc[period])


def pooling_ratio(daily, params, samples):
    """The width with radius=15 over that without, in the cells whose circles are whole.

    All cells are alike, so all of them give the width without.
    """
    options = SPANS | ASKED | {"samples": samples}
    pooled, alone = (
        daily.cascade.extreme_change(params, **options, radius=radius) for radius in (15, None)
    )
    inner = pooled.pooled_cells == pooled.pooled_cells.max()
    return half_width(pooled.where(inner)) / half_width(alone)


def copies(daily, cells):
    """Each row's first cell, repeated along the row."""
    return daily.isel(x=[0] * cells).assign_coords(x=("x", 5.0 * np.arange(cells), daily.x.attrs))


def one_weather(daily):
    """The first cell's weather everywhere."""
    return daily.isel(y=0, x=0, drop=True).broadcast_like(daily).transpose(*daily.pr.dims)


def pooling():
    """Widths with radius=15 in % of those without: for independent cells, and for copies."""
    params = fitted("classes")
    for count in (1, 30):
        ratios = [
            [pooling_ratio(daily, params, count) for daily in (grid, one_weather(grid))]
            for grid in (weather(7, 7, seed) for seed in range(5))
        ]
        print_row(f"{count} samples", *100 * np.mean(ratios, axis=0))


def rows_as_regions(daily):
    return xr.DataArray(np.arange(daily.y.size), {"y": daily.y}).broadcast_like(daily.x)


def pooled():
    """Pooled ranges that hold a true change of 0, in %; their half-width in points.

    There are 400 regions of 6 cells, and 2,400 circles.
    """
    params, options, results = fit_without_temperature(), SPANS | ASKED | {"samples": 1}, {}
    for seed in range(8):
        grid = warmed(weather(50, 6, seed, changing=False))
        regions = {"regions": rows_as_regions(grid)}
        for label, daily, more in (
            ("regions, independent cells", grid, regions),
            ("regions, cells with one weather", copies(grid, 6), regions),
            ("regions and trend, independent cells", grid, regions | {"trend": True}),
            ("regions and trend, one weather", copies(grid, 6), regions | {"trend": True}),
            ("radius=15, independent cells", grid, {"radius": 15}),
        ):
            result = daily.cascade.extreme_change(params, **options, **more, seed=seed)
            results.setdefault(label, []).append(result)
    for label, parts in results.items():
        result = xr.concat(parts, "weather")
        print_row(label, held(result, "change", 0), half_width(result))


def speed():
    """CPU milliseconds for a cell with 30 samples; the CPU minutes of 14,400 such cells."""
    grid = daily_grid(128)
    for generator in ("classes", "adaptive"):
        params = fitted(generator)
        for label, more in (("three periods", {}), ("a trend over 130 years", {"trend": True})):
            grid.isel(lat=0, lon=0).cascade.extreme_change(params, **CHANGE, **more)
            begin = time.process_time()
            grid.cascade.extreme_change(params, **CHANGE, **more)
            seconds = (time.process_time() - begin) / 128
            print_row(f"{generator}, {label}", 1000 * seconds, 14_400 * seconds / 60)


if __name__ == "__main__":
    start()
    for part in (
        samples,
        methods,
        shuffled,
        trend,
        trend_methods,
        neighbours,
        pooling,
        pooled,
        speed,
    ):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{part.__name__}: {part.__doc__}")
            part()
