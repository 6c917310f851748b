"""What generated rain does in a sewer, in the real SWMM engine.

    python benchmarks/sewer.py closure
    python benchmarks/sewer.py [classes] [adaptive] [dry]

`closure` asks whether each route to a long series gives back the overflow that a gauge's own record
gives. Its catchment is 10 sealed hectares with one tank.

The other form compares rain that is coherent in space with rain that is not. Its network is made
up, in the manner of Müller and Haberlandt (2018): three branches, each under its own gauge, join a
trunk that ends in a tank with a throttle and an overflow. With `dry`, each day begins on dry
ground, and only coherent rain is run.
"""

import sys
import tempfile
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import bias_adjustment
import common
import networks
import numpy as np
import pandas as pd
import xarray as xr

from xcascade.errors import require

# A few storms make most of the flood, so a sample is off by a quarter. Coherent rain gets more.
SAMPLES = {"independent": 3, "coherent": 20, "annealed": 3}
HEAVY_DAY = 40  # mm, mean of the gauges
PAUSE = 16  # dry steps in which the network empties; longer pauses are cut to this
HECTARES = ((6, 12, 9, 14, 8, 7), (11, 5, 13, 10, 9, 8), (8, 15, 4, 12, 10, 7))
SEALED = 0.65
LENGTH, SLOPE, ROUGHNESS, COVER = 350, 0.004, 0.013, 1.0  # m, 1, Manning's n, m
# In mm/h on the sealed area: what fills a branch, what fills the trunk, what the plant takes.
BRANCH_RAIN, TRUNK_RAIN, PLANT_RAIN = 60, 45, 10
TANK = 20  # m³ for each sealed hectare
TANK_DEPTH = 3.0
WORST_CONTINUITY = 2  # %, of SWMM's routing


def flow(hectares: float, rain: float) -> float:
    return hectares * SEALED * rain / 360


def diameter(discharge: float) -> float:
    """Of the circular pipe that this fills, by Manning's formula."""
    return round((discharge * ROUGHNESS / (0.3117 * SLOPE**0.5)) ** (3 / 8), 2)


def project(gauges: list[str], rain: Path, end: pd.Timestamp) -> str:
    """The text of a SWMM input file."""
    total, drop = sum(map(sum, HECTARES)), LENGTH * SLOPE
    parts: dict[str, list[str]] = {
        "OPTIONS": [
            *("FLOW_UNITS CMS", "INFILTRATION CURVE_NUMBER", "FLOW_ROUTING DYNWAVE"),
            *("START_DATE 01/01/2001", f"END_DATE {end:%m/%d/%Y}", f"END_TIME {end:%H:%M}"),
            "REPORT_STEP 01:00:00",
            *("WET_STEP 00:01:30", "DRY_STEP 00:15:00", "ROUTING_STEP 45", "VARIABLE_STEP 0.75"),
        ],
        "RAINGAGES": [f'{name} VOLUME 0:15 1 FILE "{rain}" {name} MM' for name in gauges],
        **{name: [] for name in ("SUBCATCHMENTS", "SUBAREAS", "INFILTRATION", "JUNCTIONS")},
        "OUTFALLS": ["plant -1 FREE", "river 0 FREE"],
        "STORAGE": [f"tank 0 10 0 FUNCTIONAL 0 0 {TANK * SEALED * total / TANK_DEPTH}"],
        "CONDUITS": [],
        "WEIRS": [f"overflow tank river TRANSVERSE {TANK_DEPTH} 1.8"],
        "OUTLETS": ["throttle tank plant 0 TABULAR/DEPTH throttle"],
        "XSECTIONS": ["overflow RECT_OPEN 4 20 0 0"],
        "DWF": [],
        "CURVES": ["throttle RATING 0 0", f"throttle 0.5 {flow(total, PLANT_RAIN)}"],
    }

    def pipe(node: str, to: str, level: int, discharge: float) -> None:
        size = diameter(discharge)
        parts["JUNCTIONS"].append(f"{node} {TANK_DEPTH + level * drop} {size + COVER}")
        fall = TANK_DEPTH if to == "tank" else 0
        parts["CONDUITS"].append(f"pipe_{node} {node} {to} {LENGTH} {ROUGHNESS} 0 {fall}")
        parts["XSECTIONS"].append(f"pipe_{node} CIRCULAR {size} 0 0 0")

    pipe("trunk", "tank", 1, flow(total, TRUNK_RAIN))
    for branch, (gauge, areas) in enumerate(zip(gauges, HECTARES, strict=True)):
        nodes = [f"node_{branch}_{i}" for i in range(len(areas))] + ["trunk"]
        for i, (node, area) in enumerate(zip(nodes, areas, strict=False)):
            pipe(node, nodes[i + 1], len(areas) + 1 - i, flow(sum(areas[: i + 1]), BRANCH_RAIN))
            width = 100 * area**0.5
            parts["SUBCATCHMENTS"].append(
                f"in_{node} {gauge} {node} {area} {100 * SEALED} {width} 1 0"
            )
            parts["SUBAREAS"].append(f"in_{node} 0.013 0.2 1.5 5 25 OUTLET")
            parts["INFILTRATION"].append(f"in_{node} 70 0 0.1")
            parts["DWF"].append(f"{node} FLOW {0.0002 * area}")
    return "".join(f"[{name}]\n" + "\n".join(lines) + "\n\n" for name, lines in parts.items())


def run(rain: xr.DataArray, days: np.ndarray) -> np.ndarray:
    """Flood and overflow in m³ on each of the `days`, laid end to end.

    The ground stays wet from one to the next, which nearly triples the flood.
    """
    pyswmm = require("pyswmm", extra="swmm")
    chosen = rain.transpose("time", "station").values.reshape(-1, 96, 3)[days]
    values = np.pad(chosen, [(0, 0), (0, PAUSE), (0, 0)]).reshape(-1, 3)
    wet = values.any(axis=1)
    kept = np.convolve(wet, np.ones(PAUSE + 1))[: wet.size] > 0
    values, ends = values[kept], kept.reshape(len(days), -1).sum(axis=1).cumsum()
    time, gauges = pd.date_range("2001", periods=len(values), freq="15min"), ["a", "b", "c"]
    series = xr.DataArray(values, {"time": time, "station": gauges}, attrs=rain.attrs)
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder) / "rain.dat", Path(folder) / "sewer.inp"
        series.to_dataset(name="pr").cascade.write(file)
        model.write_text(project(gauges, file, time[-1] + pd.Timedelta(hours=2)))
        with pyswmm.Simulation(str(model)) as simulation:
            system, river = pyswmm.SystemStats(simulation), pyswmm.Nodes(simulation)["river"]
            simulation.step_advance(3600)
            hourly = [
                (system.routing_stats["flooding"], river.cumulative_inflow) for _ in simulation
            ]
            fallen, error = system.runoff_stats["rainfall"], system.routing_stats["routing_error"]
    areas = np.sum(HECTARES, axis=1)
    np.testing.assert_allclose(fallen, values.sum(axis=0) @ areas / areas.sum(), rtol=1e-3)
    np.testing.assert_array_less(abs(error), WORST_CONTINUITY)
    return np.diff(np.array(hourly)[ends // 4 - 1], axis=0, prepend=0)


def run_apart(rain: xr.DataArray, days: np.ndarray) -> np.ndarray:
    """As `run`, but each day begins on dry ground."""
    return np.concatenate([run(rain, day) for day in days[:, None]])


def summary(volumes: np.ndarray, truth: float) -> str:
    error = volumes.std(ddof=1) / volumes.size**0.5 / truth
    return (
        f"{volumes.mean():6.1f} {volumes.mean() / truth - 1:+5.0%} ± {error:3.0%} "
        f"({volumes.min():.1f} to {volumes.max():.1f})"
    )


def show_noise(daily: np.ndarray, days: np.ndarray, complete: xr.DataArray) -> None:
    """How well the record itself knows its volumes."""
    year = complete.time.dt.year.values
    labels = np.unique(year[days])
    volumes = np.array([daily[year[days] == label].sum(axis=0) for label in labels]) / 1000
    lengths = np.array([complete.values[year == label].sum() for label in labels]) / 365.25
    odd, early = labels % 2 == 1, labels <= np.median(labels)
    for name, half in {"odd": odd, "even": ~odd, "early": early, "late": ~early}.items():
        flood, overflow = volumes[half].sum(axis=0) / lengths[half].sum()
        print(f"observed, {name:5} years: flood {flood:.1f}, overflow {overflow:.1f}")
    off = volumes - np.outer(lengths, volumes.sum(axis=0) / lengths.sum())
    flood, overflow = off.std(axis=0, ddof=1) * labels.size**0.5 / volumes.sum(axis=0)
    print(f"Standard error of the observed, from its years: {flood:.0%} and {overflow:.0%}")


def main(generators: list[str], dry: bool) -> None:
    observed, sides = networks.neighbours(networks.rio())
    sums = networks.daily(observed).pr.mean("station", skipna=False)
    days, years = np.flatnonzero(sums >= HEAVY_DAY), int(sums.count()) / 365.25
    print(
        f"{', '.join(observed.station.values)}: {', '.join(f'{km:.1f}' for km in sides)} km apart"
    )
    print(f"{days.size} days of at least {HEAVY_DAY} mm in {years:.1f} complete years")
    print("1,000 m³ a year: mean, error ± its standard error, range over samples or gauges")
    routed = run_apart if dry else run
    daily = routed(observed.pr, days)
    truth = daily.sum(axis=0) / years / 1000
    print(f"observed: flood {truth[0]:.1f}, overflow {truth[1]:.1f}")
    show_noise(daily, days, sums.notnull())

    def show(kind: str, series: Iterable[xr.DataArray]) -> None:
        volumes = np.array([routed(rain, days).sum(axis=0) for rain in series]) / years / 1000
        flood, overflow = map(summary, volumes.T, truth)
        print(f"{kind:28} flood {flood}  overflow {overflow}", flush=True)

    show("uniform (one gauge for all)", [observed.pr.isel(station=[i] * 3) for i in range(3)])
    for generator, kind in product(generators, ["coherent"] if dry else SAMPLES):
        fine = networks.out_of_sample(observed, generator, kind, SAMPLES[kind])
        show(f"{generator}, {kind}", fine.pr.transpose("sample", ...))


CLOSURE_GAUGES = ("de_goerlitz", "ch_zurich_area", "at_wien_innere_stadt")
# A tank of 500 m³ (5 mm) with a throttle of 100 l/s, which is 10 l/s for each hectare.
TANK_MODEL = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE 01/01/2001
END_DATE {end:%m/%d/%Y}
REPORT_STEP 24:00:00
WET_STEP 00:01:00
DRY_STEP 00:05:00
ROUTING_STEP 60
[RAINGAGES]
gauge VOLUME 0:{minutes:02d} 1 FILE "{rain}" pr MM
[SUBCATCHMENTS]
town gauge tank 10 100 1000 1 0
[SUBAREAS]
town 0.013 0.2 0 0 100 OUTLET
[INFILTRATION]
town 3 0.5 4 7 0
[STORAGE]
tank 0 2 0 FUNCTIONAL 0 0 250
[OUTFALLS]
plant -1 FREE
[OUTLETS]
throttle tank plant 0 TABULAR/DEPTH throttle
[CURVES]
throttle RATING 0 0
throttle 0.1 100
throttle 2 100
"""


def spill_from_tank(rain: np.ndarray, minutes: int) -> float:
    """The m³ a year that the full tank spills.

    To save time, pauses are cut to the 3 hours in which all drains, and storms that cannot fill
    the tank are left out.
    """
    pyswmm = require("pyswmm", extra="swmm")
    years = np.count_nonzero(~np.isnan(rain)) * minutes / (1440 * 365.25)
    wet, pause = np.flatnonzero(rain > 0), 180 // minutes
    storms = np.split(wet, np.flatnonzero(np.diff(wet) > pause) + 1)
    storms = [np.nan_to_num(rain[steps[0] : steps[-1] + 1]) for steps in storms]
    values = np.concatenate([np.pad(storm, (0, pause)) for storm in storms if storm.sum() > 5])
    time = pd.date_range("2001", periods=values.size, freq=f"{minutes}min")
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder) / "rain.dat", Path(folder) / "tank.inp"
        xr.Dataset({"pr": ("time", values, {"units": "mm"})}, {"time": time}).cascade.write(file)
        end = time[-1] + pd.Timedelta(days=3)
        model.write_text(TANK_MODEL.format(end=end, minutes=minutes, rain=file))
        with pyswmm.Simulation(str(model)) as simulation:
            simulation.step_advance(86400)
            for _ in simulation:
                pass
            system = pyswmm.SystemStats(simulation)
            fallen, routing = system.runoff_stats["rainfall"], system.routing_stats
    np.testing.assert_allclose(fallen, values.sum(dtype=float), rtol=1e-3)
    np.testing.assert_array_less(abs(routing["routing_error"]), WORST_CONTINUITY)
    return routing["flooding"] / years


def close_one_gauge(name: str) -> dict[str, str]:
    """The overflow of the gauge's record, and that of each route."""
    years, far = bias_adjustment.GAUGES[name], bias_adjustment.PERIODS["far"]
    days, params = bias_adjustment.read_gauge(name)
    record = bias_adjustment.cut(common.station(name)[0], years).pr
    minutes = int((record.time[1] - record.time[0]) / np.timedelta64(1, "m"))

    def spill(daily: xr.Dataset, samples: int = 1) -> np.ndarray:
        fine = daily.cascade.disaggregate(params, samples=samples, seed=1, numeric_time=True)
        return np.array([spill_from_tank(rain, minutes) for rain in fine.pr.values])

    def describe(ratios: np.ndarray) -> str:
        median, least, most = 100 * (np.percentile(ratios, [50, 0, 100]) - 1)
        return f"{median:+.0f} % ({least:+.0f} to {most:+.0f})"

    # Days that lack a step are missing after splitting, so they do not count in the record either.
    whole_days = days.pr.notnull().reindex(time=record.time, method="ffill").values
    truth, today = spill_from_tank(np.where(whole_days, record, np.nan), minutes), spill(days, 5)
    runs = [run.isel(location=0) for run in bias_adjustment.read_runs()]
    adjusted = [bias_adjustment.adjust(run, days, years) for run in runs]
    now, later = (
        np.concatenate([spill(bias_adjustment.cut(run, span)) for run in adjusted])
        for span in (years, far)
    )
    moved = [spill(days.cascade.apply_change(run, reference=years, period=far)) for run in runs]
    return {
        "The record, m³ a year": f"{truth:,.0f}",
        "Its days, split": describe(today / truth),
        "Adjusted runs, split": describe(now / truth),
        "Change: moved days": describe(np.concatenate(moved) / today[0]),
        "Change: adjusted runs": describe(later / now),
    }


if __name__ == "__main__":
    common.start()
    if sys.argv[1:] == ["closure"]:
        table = pd.DataFrame({name: close_one_gauge(name) for name in CLOSURE_GAUGES})
        print(common.markdown(table, "Overflow: median (range)"))
    else:
        named = [word for word in sys.argv[1:] if word != "dry"]
        main(named or ["classes", "adaptive"], "dry" in sys.argv)
