"""How well today's table of a study follows the gauge, and how often its range holds.

    python benchmarks/gauge_table.py [stations] [networks] [derived] [coverage] [sliding]

A duration's own peaks are found and fitted here with NumPy alone, not by the package.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import DATA, fitted, show, start, station
from ranges import fine_rows, weather

from xcascade.cf.series import normalise_rain
from xcascade.errors import TableMismatchWarning
from xcascade.extremes import gauge_table
from xcascade.products.study.gauge import choose_route, read_gauge
from xcascade.products.study.present import plan_present
from xcascade.products.study.request import Journal, Request

STEP_FACTORS = {1: 1.14, 2: 1.07, 3: 1.04, 4: 1.03}
NETWORKS = {"Rio": "networks/br_rio_26_gauges.nc", "KNMI": "warming_response/nl_knmi_hourly_pr.nc"}
PERIODS = [2.0, 10.0]


def wet_sums(values, width):
    """The wet steps, and the depth of the window that starts at each."""
    wet = np.flatnonzero(values > 0)
    totals = np.append(0, values[wet].cumsum(dtype=float))
    return wet, totals[np.searchsorted(wet, wet + width)] - totals[:-1]


def own_depths(values, step, minutes):
    """The 2-year and 10-year depths of DWA-A 531 (2012), corrected for fixed steps."""
    width, years = minutes // step, np.isfinite(values).sum() * step / 1440 / 365.25
    starts, sums = wet_sums(values, width)
    apart, peaks = width + max(width, 240 // step), []
    for _ in range(count := round(2.4 * years)):
        peaks.append(sums[best := sums.argmax()])
        sums[slice(*np.searchsorted(starts, starts[best] + [1 - apart, apart]))] = 0
    positions = (count + 0.2) / (np.arange(count) + 0.6) * years / count
    line = np.polyfit(np.log(positions), peaks, 1)
    return np.polyval(line, np.log(PERIODS)) * STEP_FACTORS.get(width, 1)


def percent_off(depth, series, durations):
    """The table against the own peaks of `series`, over (duration, 2 and 10 years)."""
    truth = [own_depths(series.data.values, series.axis.step, minutes) for minutes in durations]
    return 100 * (depth.sel(duration=durations, return_period=PERIODS).values / truth - 1)


def study_table(rain, temperature, method="smooth"):
    """The record, today's table as `design` makes it, and the count of its warnings of misfit."""
    request, journal = Request(runs="none", gauge=rain, temperature=temperature), Journal()
    gauge = read_gauge(request, None, journal)
    route = choose_route(gauge, None, request, journal)
    plan = plan_present(None, gauge, route, request, journal, method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TableMismatchWarning)
        table = plan.depths(route, gauge, route.given and route.given.dataset, request)
        plan.audit(gauge, table.depth)
    return gauge.rain, table, len(caught)


def smooth_table(series, periods):
    """The same table for a record without temperature, at the durations that it is fitted on."""
    durations = gauge_table.list_fitted_durations(series.axis.step)
    levels = gauge_table.estimate_peak_levels(series, durations, 0.9)
    ends = gauge_table.smooth_record_range(levels, periods)
    return ends.assign(depth=gauge_table.fit_smooth_table(levels, periods))


def largest_bend(depth):
    """The largest change of d ln(depth) / d ln(duration) from one row to the next."""
    slopes = np.diff(np.log(depth.values), axis=0) / np.diff(np.log(depth.duration))[:, None]
    return abs(np.diff(slopes, axis=0)).max()


def stations():
    """The largest difference from a duration's own peaks, in %. The limits are 10 and 15."""
    rows = {}
    for path in sorted(DATA.glob("stations/*_pr.nc")):
        name = path.name.removesuffix("_pr.nc")
        rows[name] = row = {}
        for method in ("smooth", "koutsoyiannis"):
            rain, table, warned = study_table(*station(name), method)
            durations = [d for d in table.duration.values if d % rain.axis.step == 0]
            off = abs(percent_off(table.depth, rain, durations)).max(axis=0)
            row |= {f"{method}, 2 years": off[0], f"{method}, 10 years": off[1]}
            row[f"{method}, warnings"] = warned
    show(pd.DataFrame(rows).T, "Station")


def each_gauge(network):
    data = xr.load_dataset(DATA / NETWORKS[network])
    [dim] = set(data.pr.dims) - {"time"}
    return [normalise_rain(data.isel({dim: n}), daily=None) for n in range(data.sizes[dim])]


def networks():
    """The same at the worst gauge of each network, the sharpest bend, and depths off the range."""
    rows = {}
    for network in NETWORKS:
        found = []
        for series in each_gauge(network):
            table = smooth_table(series, [1.0, 2.0, 10.0, 100.0])
            off = abs(percent_off(table.depth, series, table.duration.values)).max(axis=0)
            outside = (table.depth < table.depth_lower) | (table.depth > table.depth_upper)
            found.append([*off, largest_bend(table.depth), outside.any().item()])
        rows[network] = [len(found), *np.max(found, axis=0)[:3], np.sum(found, axis=0)[3]]
    names = ["Gauges", "2 years", "10 years", "Bend", "Gauges with a depth outside"]
    show(pd.DataFrame(rows, names).T, "Network", "{:.2f}")


def summed(rain, steps, shift=0):
    """A record in longer steps, which begin `shift` steps late."""
    series = normalise_rain(rain, daily=None)
    sums = np.roll(series.data.values, -shift).reshape(-1, steps).sum(axis=1)
    time = series.axis.with_step(steps * series.axis.step).stamps()
    place = {name: rain[name].variable for name in ("lat", "lon") if name in rain.coords}
    return xr.Dataset({"pr": ("time", sums, {"units": "mm"})}, {"time": time, **place})


def derived():
    """Rows that a 10-minute gauge lacks, against the peaks of its own 5-minute steps, in %."""
    rows = {}
    for name in ("de_goerlitz", "de_rosenthal", "us_portal_arizona"):
        rain, temperature = station(name)
        for shift in (0, 1):
            table = study_table(summed(rain, 2, shift), temperature)[1]
            off = percent_off(table.depth, normalise_rain(rain, daily=None), [5, 15])
            rows[f"{name}, from minute {5 * shift}"] = off.ravel()
    names = [f"{minutes} min, {years:g} years" for minutes in (5, 15) for years in PERIODS]
    table = pd.DataFrame(rows, names).T
    table.loc["root mean square"] = np.sqrt((table**2).mean())
    show(table, "Gauge")


def annual_maxima(series, minutes):
    """Of the years that are nine tenths valid, corrected for fixed steps."""
    values, axis = series.data.values, series.axis
    starts, sums = wet_sums(values, minutes // axis.step)
    years = axis.years()
    maxima = pd.Series(sums).groupby(years[starts // axis.steps_per_day]).max()
    valid = pd.Series(np.isfinite(values).reshape(axis.days, -1).mean(axis=1)).groupby(years).sum()
    return maxima[valid > 0.9 * 365].values * STEP_FACTORS.get(minutes // axis.step, 1)


def share_held(records, durations, periods):
    """The truth is counted among the annual maxima of all records together."""
    tables, maxima = [], []
    for series in records:
        tables.append(smooth_table(series, periods).sel(duration=durations))
        maxima.append([annual_maxima(series, minutes) for minutes in durations])
    table = xr.concat(tables, "record")
    truth = np.quantile(np.hstack(maxima), np.exp(-1 / np.array(periods)), axis=1).T
    held = ((table.depth_lower <= truth) & (truth <= table.depth_upper)).mean(
        ["record", "duration"]
    )
    bias = (table.depth.median("record") / truth - 1).mean("duration")
    return {
        f"{name}, {years:g} years": 100 * values.sel(return_period=years).item()
        for name, values in (("Held", held), ("Bias", bias))
        for years in periods
    }


def coverage():
    """How often the 90 % range holds the truth, and the median bias of the depth, in %."""
    rows = fine_rows(weather(30, 5), fitted("adaptive"), (2001, 2030))
    synthetic = (
        normalise_rain(row.isel(y=0, x=x), daily=None) for row in rows for x in range(row.x.size)
    )
    shares = {
        "150 synthetic records": share_held(synthetic, [5, 15, 60, 360, 1440], [*PERIODS, 100.0]),
        "34 KNMI gauges": share_held(each_gauge("KNMI"), [60, 180, 360, 1440], PERIODS),
    }
    show(pd.DataFrame(shares).T, "Records", "{:.0f}")


def sliding():
    """Görlitz's days, matched to its sliding table and split: % off its own fixed steps."""
    rain = station("de_goerlitz")[0]
    temperature = xr.load_dataset(DATA / "stations/de_goerlitz_onsite_tas.nc")
    values, durations = normalise_rain(rain, daily=None).data.values, [5, 10, 15, 30, 60, 360]
    table = xr.DataArray(
        [own_depths(values, 5, minutes) for minutes in durations],
        {"duration": durations, "return_period": PERIODS},
    )
    days, rows = summed(rain, 288), {}
    for windows in ("sliding", "fixed"):
        matched = days.cascade.match_table(
            "central_europe", table, temperature=temperature, windows=windows
        )
        fine = days.cascade.disaggregate(matched, temperature=temperature, samples=10, seed=3).pr
        depths = np.mean([own_depths(sample, 5, 5) for sample in fine.values], axis=0)
        rows[windows] = [*100 * (depths / table.values[0] - 1), matched.table_error]
    names = ["5 min, 2 years", "5 min, 10 years", "table_error"]
    show(pd.DataFrame(rows, names).T, "Table taken as")


if __name__ == "__main__":
    start()
    for part in (stations, networks, derived, coverage, sliding):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{part.__name__}: {part.__doc__}")
            part()
