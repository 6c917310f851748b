"""The findings of Ebers et al. (2024), Müller and Haberlandt (2018) and Müller-Thomy (2020)
beside ours on the real stations, and the speed of their methods.

Usage: python benchmarks/papers_mueller.py [ebers] [haberlandt] [thomy] [annealing] [speed]

As in the papers, fit and test use the same years. Errors are in % of the observed value.
"""

import sys
from dataclasses import replace
from functools import partial

import common
import numpy as np
import pandas as pd
import xarray as xr

from xcascade import Classes, Preceding

SAMPLES, ANNEALED_SAMPLES = 30, 5
# The finest resolution of each gauge in mm. The first four records have steps of 5 min.
# Görlitz had mostly 0.1 mm until 2007.
STATIONS = {
    "de_goerlitz": 0.01,
    "de_goerlitz from 2008": 0.01,
    "de_rosenthal": 0.2,
    "us_portal_arizona": 0.254,
    "ch_zurich_area": 0.1,
    "br_rio_sao_cristovao": 0.2,
}
MEASURES = {
    "wet spell": "wet_spell_duration",
    "amount": "wet_spell_amount",
    "dry spell": "dry_spell_duration",
    "intensity": "intensity",
    "lag 1": "autocorrelation_step",
    "lag 1 h": "autocorrelation_1h",
    "2 yr, step": "depth_step",
    "2 yr, 1 h": "depth_1h",
}
GROUPS = ["spells", "autocorrelation", "depths"]
_ = np.nan

BOUNDED = Classes(scales="S0", positions="P0")
HABERLANDT = {
    "A": replace(BOUNDED, day="1280min"),
    "B1": replace(BOUNDED, finish="15min"),
    "B2": BOUNDED,
    "B3": replace(BOUNDED, finish="3.75min"),
}
THOMY = {"A": BOUNDED, "B": replace(BOUNDED, day="placed_thirds"), "C": Preceding()}


def station(name: str) -> tuple[xr.Dataset, xr.Dataset]:
    file, _, first = name.partition(" from ")
    rain, tas = common.station(file)
    return rain.sel(time=slice(first or None, None)), tas


def show(title: str, paper: dict[str, list[float]], ours: dict[str, pd.DataFrame]) -> None:
    columns = next(iter(ours.values())).columns
    published = pd.DataFrame.from_dict(paper, orient="index", columns=columns, dtype=float)
    table = pd.concat({"paper": published, **ours})
    print(f"\n{title}\n{table.to_string(float_format='{:+.1f}'.format, na_rep='')}", flush=True)


def errors(rain: xr.Dataset, **options: object) -> pd.DataFrame:
    report = rain.cascade.validate(measures=GROUPS, **options)
    table = report["error"].sel(measure=list(MEASURES.values())).to_pandas()
    return table.set_axis(list(MEASURES), axis=1).rename_axis(None)


def disaggregated(rain: xr.Dataset, options: object, samples: int) -> xr.Dataset:
    days = rain["pr"].resample(time="1D")
    per_day = np.timedelta64(1, "D") // (rain["time"][1] - rain["time"][0]).values
    daily = days.sum().where(days.count() == per_day).assign_attrs(units="mm")
    return daily.chunk().cascade.disaggregate(rain.cascade.fit(generator=options), samples=samples)


def ebers() -> None:
    variants = {
        f"{scales}-{positions}": Classes(scales=scales, positions=positions, use_temperature=False)
        for scales, positions in [("S0", "P0"), ("S1", "P0"), ("S1", "P1"), ("S2", "P1")]
    } | {"S0-P0-TD": BOUNDED, "S1-P1-TD": Classes()}
    paper = {
        "S0-P0": [-23, -4, -13, 24, _, _, 40, _],
        "S1-P0": [-22, -4, -13, 23, _, _, 40, _],
        "S1-P1": [-22, -5, -13, 23, _, _, 40, _],
        "S2-P1": [-25, -9, -13, 19, _, _, _, _],
        "S1-P1-TD": [-23, -8, -15, 20, _, _, 15, _],
    }
    ours = {}
    for name in STATIONS:
        rain, tas = station(name)
        ours[name] = errors(
            rain, temperature=tas, generator=variants, in_sample=True, samples=SAMPLES
        )
    show("Ebers et al., Tables 5 and 7, Figures 5 and 7 (ours: wet above 0.15 mm)", paper, ours)


def haberlandt() -> None:
    paper = {
        "A": [-41, -4, -13, 63, -50, -52, _, _],
        "B1": [-32, -11, -10, 30, -3, -42, _, _],
        "B2": [-3, 8, 8, 11, -4, -49, _, _],
        "B3": [-16, 4, 5, 23, -30, -56, _, _],
    }
    for threshold in (0, 0.15):
        options = {"generator": HABERLANDT, "in_sample": True, "samples": SAMPLES}
        ours = {
            name: errors(station(name)[0], spell_threshold=threshold, **options)
            for name in list(STATIONS)[:4]
        }
        title = f"Müller and Haberlandt, Table 3 (wet above {threshold} mm)"
        show(title, {} if threshold else paper, ours)


def thomy() -> None:
    paper = {
        "A": [-3, 8, 8, 11, -4, _, _, _],
        "A, mimicry": [_, _, _, 40, _, _, _, _],
        "B": [_, _, _, 3, -3, _, _, _],
        "B, mimicry": [_, _, _, 32, _, _, _, _],
        "C": [399, _, _, -71, 1, _, _, _],
        "C, mimicry": [-16, _, -47, -35, _, _, _, _],
    }
    ours = {}
    for name, resolution in STATIONS.items():
        rain, series = station(name)[0], {}
        for letter, options in THOMY.items():
            series[letter] = fine = disaggregated(rain, options, SAMPLES)
            series[f"{letter}, mimicry"] = fine.cascade.mimic_gauge(resolution=resolution)
        ours[name] = errors(rain, simulated=series, spell_threshold=0)
    show("Müller-Thomy, Section 4.1 (wet above 0 mm)", paper, ours)


def annealing() -> None:
    columns = ["lag 1", "lag 30 min", "lag 3 h", "2 yr, step", "2 yr, 1 h", "2 yr, 2 h"]
    paper = {
        "A": [-4, _, _, _, -2, -4],
        "A, annealed": [0.9, _, _, _, 7, 12],
        "B": [-3, _, _, _, -3, -5],
        "B, annealed": [_, _, _, _, 6, 11],
        "C": [1, _, _, _, -4, -5],
        "C, annealed": [_, _, _, _, 4, 8],
    }
    ours, worst = {}, 0.0
    for name in STATIONS:
        rain, series = station(name)[0], {}
        for letter, options in THOMY.items():
            series[letter] = fine = disaggregated(rain, options, ANNEALED_SAMPLES).compute()
            series[f"{letter}, annealed"] = annealed = fine.cascade.anneal(rain)
            days = np.unique(fine["time"].values.astype("M8[D]")).size
            before, after = (
                one["pr"].values.reshape(ANNEALED_SAMPLES * days, -1).sum(axis=1, dtype=float)
                for one in (fine, annealed)
            )
            worst = max(worst, abs(after[before > 0] / before[before > 0] - 1).max())
        report = rain.cascade.validate(simulated=series, measures=GROUPS[1:])
        step = report.attrs["step"]
        lags = report["autocorrelation_error"].sel(lag=[step, 30, 180])
        depths = report["depth_error"].sel(duration=[step, 60, 120], return_period=2)
        ours[name] = pd.DataFrame(np.hstack([lags, depths]), list(series), columns)
    show("Müller-Thomy, abstract and Table 5", paper, ours)
    print(f"The largest relative change of a daily sum is {worst:.1e}.")


def speed() -> None:
    rain, _ = common.station("de_goerlitz")
    print("\nSpeed of the resampling on one core")
    for letter, options in THOMY.items():
        fine = disaggregated(rain, options, 1).compute()
        mimic = common.best_of(partial(fine.cascade.mimic_gauge, resolution=0.1))
        anneal = common.best_of(partial(fine.cascade.anneal, rain), 1)
        print(f"  30 years of method {letter}: mimicry {mimic:.2f} s, annealing {anneal:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ebers, haberlandt, thomy, annealing, speed)}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"There is no part {unknown.pop()!r}; choose from {', '.join(parts)}.")
    common.start()
    for part in sys.argv[1:] or parts:
        parts[part]()
