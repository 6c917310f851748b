"""Whether climate runs that are adjusted to a gauge reproduce it, and keep their change.

    python benchmarks/bias_adjustment.py [today] [unseen] [change] [moved] [rates] [speed]

today   Adjusted runs against the gauge's own days, both split by the same parameters and seed.
unseen  The same on one half of a record, for runs that were adjusted to the other half.
change  What adjusting does to the runs' change of daily rain, temperature and design depths.
moved   `apply_change` against the change of the adjusted runs.
rates   The rise of each quantile per kelvin in other runs, which shapes `apply_change(warming=)`.
speed   CPU time of adjusting and of the change maps. It runs with the released version too.

The runs are seven EURO-CORDEX chains under RCP 8.5, at two cells. All gauges lie far from those
cells, so the biases are larger than in real use.
"""

import functools
import sys
import time

import common
import numpy as np
import pandas as pd
import xarray as xr

import xcascade as xc

# Every gauge with five years of temperature, and the years of its record.
GAUGES = {
    "de_goerlitz": (1991, 2020),
    "ch_zurich_area": (1991, 2020),
    "at_wien_innere_stadt": (2011, 2023),
    "br_rio_sao_cristovao": (2002, 2019),
    "us_portal_arizona": (2016, 2022),
    "de_kronach_hourly": (2005, 2021),
    "it_kreuzbergpass_hourly": (1991, 2020),
}
PERIODS = {"near": (2021, 2050), "far": (2071, 2100)}
SAMPLES = 4
# A simple basin: its storage in mm, and its drain of 10 l/(s ha) in mm a minute.
STORAGE, DRAIN = 5.0, 0.06


def cut(data, years):
    return data.isel(time=data.time.dt.year.isin(range(years[0], years[1] + 1)))


@functools.cache
def read_runs():
    """Each chain's historical run joined to RCP 8.5, in memory."""
    runs = []
    for path in sorted(common.DATA.glob("cordex_points/pr_*rcp85*")):
        _, _, driver, _, member, model, *_ = path.name.split("_")
        paths = common.DATA.glob(f"cordex_points/*_{driver}_*_{member}_{model}_*")
        runs.append(xc.read([p for p in paths if "rcp45" not in p.name]).compute())
    return runs


@functools.cache
def read_gauge(name):
    """The gauge's days, and `adaptive` fitted to its record."""
    rain, temperature = (cut(data, GAUGES[name]) for data in common.station(name))
    if name == "de_goerlitz":
        temperature = xr.load_dataset(common.DATA / "stations" / "de_goerlitz_onsite_tas.nc")
    days = rain.cascade.apply_change(warming=0, temperature=temperature)
    return days, rain.cascade.fit(temperature=temperature, generator="adaptive")


def adjust(run, days, years):
    return run.cascade.adjust_bias(days, reference=years, max_distance=np.inf)


def find_overflow(rain, minutes):
    """The mm a year that the basin spills. Only wet steps are visited; missing ones are dry."""
    wet = np.flatnonzero(rain > 0)
    drained = DRAIN * minutes
    stored = spilled = 0.0
    for amount, pause in zip(rain[wet].tolist(), np.diff(wet, prepend=0).tolist(), strict=True):
        stored = max(max(stored - drained * (pause - 1), 0) + amount - drained, 0)
        if stored > STORAGE:
            spilled, stored = spilled + stored - STORAGE, STORAGE
    return spilled / (np.count_nonzero(~np.isnan(rain)) * minutes / (1440 * 365.25))


def measure(days, params, samples=SAMPLES):
    """Depths and overflow of one place's days after splitting, as means over the samples."""
    fine = days.cascade.disaggregate(params, samples=samples, seed=1, numeric_time=True)
    minutes = int(fine.time[1] - fine.time[0])
    durations = {"10 min": max(minutes, 10), "1 h": 60} if minutes < 60 else {"1 h": 60}
    wanted = {"durations": list(durations.values()), "return_periods": [2, 10]}
    depth = fine.cascade.return_levels(**wanted).depth.mean("sample")
    found = {
        f"{label}, {years} y": depth.sel(duration=duration, return_period=years).item()
        for years in (2, 10)
        for label, duration in durations.items()
    }
    overflow = [find_overflow(rain, minutes) for rain in fine.pr.transpose("sample", ...).values]
    return pd.Series(found | {"overflow": np.mean(overflow)})


def heavy_day_temperature(days):
    return days.tas.where(days.pr > days.pr.quantile(0.99)).mean().item()


def compare_with_gauge(name, fitted, judged):
    """Errors of each run and cell in the years `judged`, after adjusting in the years `fitted`."""
    days, params = read_gauge(name)
    truth, rows = measure(cut(days, judged), params, 5 * SAMPLES), []
    for run in read_runs():
        adjusted = cut(adjust(run, days, fitted), judged)
        for _, cell in adjusted.groupby("location"):
            errors = 100 * (measure(cell.squeeze(), params) / truth - 1)
            errors["heavy days, K"] = heavy_day_temperature(cell) - heavy_day_temperature(
                cut(days, judged)
            )
            rows.append(errors)
    return pd.DataFrame(rows)


def today():
    errors = {name: compare_with_gauge(name, years, years) for name, years in GAUGES.items()}
    for label, reduce in (("Median run", pd.DataFrame.median), ("Worst run", _largest)):
        table = pd.DataFrame({name: reduce(rows) for name, rows in errors.items()}).T
        common.show(table, f"{label}, %", "{:+.1f}")


def _largest(rows):
    return rows.apply(lambda errors: errors[errors.abs().idxmax()])


def unseen():
    """The gauge's other half is the yardstick: it is what a perfect adjustment would give."""
    rows = {}
    for name, (first, last) in GAUGES.items():
        # Rio's second half has too few whole summer days to adjust to.
        if last - first >= 16 and name != "br_rio_sao_cristovao":
            days, params = read_gauge(name)
            halves = (first, (first + last) // 2), ((first + last) // 2 + 1, last)
            for fitted, judged in (halves, halves[::-1]):
                label = f"{name} {judged[0]}-{judged[1]}"
                rows[f"{label}, runs"] = compare_with_gauge(name, fitted, judged).median()
                seen, truth = (measure(cut(days, y), params, 5 * SAMPLES) for y in (fitted, judged))
                rows[f"{label}, other half"] = 100 * (seen / truth - 1)
    table = pd.DataFrame(rows).T
    for kind in ("runs", "other half"):
        table.loc[f"mean size, {kind}"] = table[table.index.str.endswith(kind)].abs().mean()
    common.show(table, "Median run, %", "{:+.1f}")


def daily_change(before, after):
    """By season: the change of the 99th percentile and of the mean in %, and the warming in K."""
    before, after = (dict(iter(data.groupby("time.season"))) for data in (before, after))
    rows = []
    for season, old in before.items():
        new = after[season]
        with np.errstate(all="ignore"):
            heavy = np.nanquantile(new.pr, 0.99) / np.nanquantile(old.pr, 0.99)
            rows.append(
                [100 * heavy, 100 * new.pr.mean() / old.pr.mean(), new.tas.mean() - old.tas.mean()]
            )
    return pd.DataFrame(np.array(rows), columns=["99th percentile", "mean", "warming, K"])


def depth_change(run, params, reference, periods):
    wanted = {"durations": ["1h"], "return_periods": [2, 10], "confidence": 0.9, "min_years": 5}
    return run.cascade.extreme_change(
        params, reference=reference, periods=periods, samples=10, **wanted
    ).isel(duration=0)


def show_differences(rows, corner):
    table = pd.concat({label: pd.concat(parts).stack() for label, parts in rows.items()})
    groups = table.groupby(level=[0, 2], sort=False)
    sizes = groups.agg(
        median="median", typical=lambda d: d.abs().median(), most=lambda d: d.abs().max()
    )
    common.show(sizes.set_axis(sizes.index.map(": ".join)), corner, "{:.2f}")


def change():
    """Adjusted less raw, in percentage points or K, for the gauges that have 30 years."""
    rows = {name: [] for name in PERIODS}
    for name, years in GAUGES.items():
        if years == (1991, 2020):
            days, params = read_gauge(name)
            for run in read_runs():
                pair = (run, adjust(run, days, years))
                raw, adjusted = (depth_change(data, params, years, PERIODS).change for data in pair)
                for label, period in PERIODS.items():
                    depths = (adjusted - raw).sel(period=label).transpose("location", ...).values
                    rows[label].append(pd.DataFrame(depths, columns=["1 h, 2 y", "1 h, 10 y"]))
                    for cell in range(run.sizes["location"]):
                        old, new = (
                            daily_change(
                                *(cut(data.isel(location=cell), y) for y in (years, period))
                            )
                            for data in pair
                        )
                        rows[label].append(new - old)
    show_differences(rows, "Change, adjusted less raw")


def moved():
    """The change of a gauge's moved days, less that of the run itself or of the adjusted run."""
    rows, inside, far = {"far": []}, [], {"far": PERIODS["far"]}
    for name, years in GAUGES.items():
        if years == (1991, 2020):
            days, params = read_gauge(name)
            wanted = {"durations": ["1h"], "return_periods": [2, 10]}

            def depths(data, params=params, wanted=wanted):
                fine = data.cascade.disaggregate(params, samples=3, seed=1, numeric_time=True)
                return fine.cascade.return_levels(**wanted).depth.mean("sample").values.ravel()

            present = depths(days)
            for run in read_runs():
                study = depth_change(adjust(run, days, years), params, years, far).isel(period=0)
                for cell in range(run.sizes["location"]):
                    one_run, factors = run.isel(location=cell), study.isel(location=cell)
                    future = days.cascade.apply_change(one_run, reference=years, period=far["far"])
                    in_run = daily_change(cut(one_run, years), cut(one_run, far["far"]))
                    rows["far"].append(daily_change(days, future) - in_run)
                    found = 100 * (depths(future) / present - 1)
                    difference = [found - factors.change.values]
                    rows["far"].append(pd.DataFrame(difference, columns=["1 h, 2 y", "1 h, 10 y"]))
                    inside += list(
                        (factors.change_lower <= found) & (found <= factors.change_upper)
                    )
    show_differences(rows, "Change, moved days less run")
    print(f"Within the 90 % range of the run's own factor: {np.sum(inside)} of {len(inside)}\n")


def rates():
    """Seven runs at three stations in south-west Germany; days are ranked among all days."""
    runs = common.daily_grid(21)
    before, after = (cut(runs, years) for years in ((1971, 2000), PERIODS["far"]))
    warming = after.tas.mean("time") - before.tas.mean("time")
    wet_share = (before.pr >= 0.1).mean().item()
    for percentile in (25, 50, 80, 90, 95, 99, 99.8):
        level = 1 - wet_share * (1 - percentile / 100)
        factor = after.pr.quantile(level, "time") / before.pr.quantile(level, "time")
        rate = 100 * (factor ** (1 / warming) - 1).median().item()
        common.row(f"{percentile}th percentile of wet days", f"{rate:+.1f} % per K")


def speed(cells=64):
    """A grid of repeated real series, adjusted to gridded observations: another of its runs."""
    model = common.daily_grid(cells)
    observed = cut(model, (1971, 2000)).roll(lon=3)
    params = common.fitted("adaptive")
    wanted = common.CHANGE | {"samples": 10, "confidence": 0.9}
    seconds = {"adjusting": [], "change maps": []}
    for size in (2, cells, cells):  # the first round compiles
        part, start = model.isel(lon=slice(size)), time.process_time()
        adjusted = part.cascade.adjust_bias(observed, reference=(1971, 2000))
        seconds["adjusting"].append(time.process_time() - start)
        start = time.process_time()
        adjusted.cascade.extreme_change(params, **wanted)
        seconds["change maps"].append(time.process_time() - start)
    for work, times in seconds.items():
        common.row(work, f"{1000 * min(times[1:]) / cells:.1f} ms a cell")


if __name__ == "__main__":
    common.start()
    parts = {part.__name__: part for part in (today, unseen, change, moved, rates, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
