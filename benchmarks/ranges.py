"""How often the 90 % ranges of return levels hold the truth.

    python benchmarks/ranges.py [levels] [plain] [kostra]

The weather is synthetic unless stated. The truth comes from counting, not from a fit: it is the
quantile of the annual maxima of all cells together, which share one climate.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from common import DATA, fitted, start, station
from scipy import stats

from xcascade.extremes.frequency import Frequency

DURATIONS, RETURN_PERIODS = [5, 60], [2, 10, 100]
ASKED = {"durations": DURATIONS, "return_periods": RETURN_PERIODS}
SPANS = {"reference": (2001, 2030), "periods": {"late": (2031, 2060)}}
METHODS = {
    "peaks": {},
    "peaks, dry_gap": {"separation": "dry_gap"},
    "gumbel": {"method": "gumbel"},
    "gev": {"method": "gev"},
    "koutsoyiannis": {"method": "koutsoyiannis"},
}


def weather(rows, columns, seed=0, *, changing=True):
    """Independent cells of 5 km. From 2031, they are 3 K warmer and 10 % wetter."""
    rng, shape = np.random.default_rng(seed), (60 * 365, rows, columns)
    season = -np.cos(2 * np.pi * np.arange(shape[0]) / 365)[:, None, None]
    late = (np.arange(shape[0]) >= 30 * 365)[:, None, None] & changing
    wet = rng.standard_normal(shape, "float32")
    wet = wet + np.roll(wet, 1, axis=0) > 0.2
    wetter_years = rng.lognormal(0, 0.1, (60, rows, columns)).repeat(365, axis=0)
    rain = wet * rng.weibull(0.75, shape) * (3.6 + season) * wetter_years * (1 + 0.1 * late)
    return as_daily_grid(rain, 9 + 9 * season + rng.normal(0, 3.5, shape) + 3 * late)


def as_daily_grid(rain, temperature):
    days = {"units": "days since 2001-01-01", "calendar": "noleap"}
    coords = {
        "time": ("time", np.arange(len(rain)), days),
        "y": ("y", 5.0 * np.arange(rain.shape[1]), {"units": "km"}),
        "x": ("x", 5.0 * np.arange(rain.shape[2]), {"units": "km"}),
    }
    variables = {
        "pr": (tuple(coords), rain.astype("float32"), {"units": "mm"}),
        "tas": (tuple(coords), temperature.astype("float32"), {"units": "degC"}),
    }
    return xr.decode_cf(xr.Dataset(variables, coords))


def fine_rows(daily, params, years):
    """A 5-minute series for each cell, row by row."""
    for y in range(daily.y.size):
        row = daily.isel(y=[y]).sel(time=slice(*map(str, years)))
        yield row.cascade.disaggregate(params, seed=99, numeric_time=True).isel(sample=0)


def annual_maxima(fine):
    """Over (duration, year and cell)."""
    maxima = []
    for year in fine.pr.transpose(..., "time").values.reshape(-1, 365 * 288):
        wet = np.flatnonzero(year > 0)
        total = np.append(0, year[wet].cumsum(dtype=float))
        hours = total[np.searchsorted(wet, wet + 12)] - total[:-1]
        maxima.append((year[wet].max(), hours.max()))
    return np.transpose(maxima)


def true_depths(maxima, method):
    """Peaks count every event, annual maxima only one a year, so their return periods differ."""
    every_event = {"peaks": np.inf, "koutsoyiannis": 10}.get(method.partition(",")[0], 0)
    shares = [np.exp(-1 / t) if t <= every_event else 1 - 1 / t for t in RETURN_PERIODS]
    return xr.DataArray(np.quantile(maxima, shares, axis=1), dims=("return_period", "duration"))


def held(result, name, truth):
    """The share of ranges that hold `truth`, in %, for each return period."""
    inside = (result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])
    return 100 * inside.mean(set(inside.dims) - {"return_period"}).values


def _row(*cells):
    shown = (c if isinstance(c, str) else " / ".join(f"{v:.0f}" for v in c) for c in cells)
    print("|", " | ".join(shown), "|", flush=True)


def levels():
    """Method; ranges that hold the true depth; the method's bias in %."""
    maxima, results = [], {method: [] for method in METHODS}
    for fine in fine_rows(weather(30, 10), fitted("adaptive"), SPANS["reference"]):
        maxima.append(annual_maxima(fine))
        for method, options in METHODS.items():
            results[method].append(fine.cascade.return_levels(**ASKED, **options, confidence=0.9))
    for method, rows in results.items():
        result, truth = xr.concat(rows, "y"), true_depths(np.hstack(maxima), method)
        mean = result.depth.mean(["y", "x"])
        bias = 100 * (mean / truth - 1).mean("duration").values
        _row(method, held(result, "depth", truth), bias)


def plain_storms(shape, years, records, seed=0):
    """Daily records with a storm on every third day, whose depths have a Pareto tail; the truth.

    Their annual maxima follow a GEV distribution of this shape, at 25 mm with a scale of 10 mm.
    """
    law = stats.genpareto(shape, scale=10 / 120**shape)
    rain = np.zeros((360 * years, records), "float32")
    shift = 25 - law.isf(1 / 120)
    rain[::3] = np.maximum(law.rvs(rain[::3].shape, np.random.default_rng(seed)) + shift, 0)
    days = {"units": "days since 2001-01-01", "calendar": "360_day"}
    coords = {"time": ("time", np.arange(len(rain)), days)}
    data = xr.Dataset({"pr": (("time", "station"), rain, {"units": "mm"})}, coords)
    maxima = law.ppf(((np.arange(10**5) + 0.5) / 10**5) ** (1 / 120)) + shift
    return xr.decode_cf(data), maxima[None]


def plain_held(shape, years, records):
    rain, maxima = plain_storms(shape, years, records)
    asked = {"durations": "1d", "return_periods": RETURN_PERIODS, "confidence": 0.9}
    return [
        held(
            rain.cascade.return_levels(**asked, method=method),
            "depth",
            true_depths(maxima, method).squeeze("duration"),
        )
        for method in ("peaks", "gumbel", "gev", "koutsoyiannis")
    ]


def plain():
    """Ranges that hold the true depth of plain storms: peaks, gumbel, gev, koutsoyiannis."""
    for years in (15, 30):
        for shape in (0, 0.1, 0.2, 0.3):
            _row(f"{years} years, shape {shape}", *plain_held(shape, years, 1000))


def kostra():
    """The joint curve at Görlitz: KOSTRA's values within tolerance; % off from idf-analysis."""
    from idf_analysis import IntensityDurationFrequencyAnalyse
    from idf_analysis.definitions import METHOD, SERIES

    rain = station("de_goerlitz")[0].pr
    table = pd.read_csv(DATA / "design_tables" / "kostra2020_goerlitz_partial.csv").to_xarray()
    peer = IntensityDurationFrequencyAnalyse(SERIES.ANNUAL, METHOD.DWA_2025)
    peer.duration_steps = np.array(Frequency.of(5, 2, method="koutsoyiannis").searched(5))
    peer.set_series(rain.to_series().astype(float))
    theirs = [
        peer.depth_of_rainfall(float(duration), float(period))
        for duration, period in zip(table.duration_min, table.return_period_a, strict=True)
    ]
    for factors in (False, True):
        ours = rain.cascade.return_levels(
            durations=np.unique(table.duration_min),
            return_periods=np.unique(table.return_period_a),
            method="koutsoyiannis",
            step_factors=factors,
        ).depth.sel(duration=table.duration_min, return_period=table.return_period_a)
        within = 100 * abs(ours / table.depth_mm - 1) <= table.uncertainty_pct
        off = 100 * (ours.values / theirs - 1)
        counted = f"{int(within.sum())} of {within.size}"
        _row(f"step_factors={factors}", counted, f"{off.min():+.1f} to {off.max():+.1f}")


if __name__ == "__main__":
    start()
    for part in (levels, plain, kostra):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{part.__name__}: {part.__doc__ or ''}")
            part()
