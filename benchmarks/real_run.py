"""The change of extremes on real model runs, with parameters from Görlitz.

python benchmarks/real_run.py [FOLDER]; pictures go into the folder, if one is given.
"""

import sys
from pathlib import Path

import xarray as xr
from common import CHANGE, DATA, start, station

import xcascade as xc

start()
rain, temperature = station("de_goerlitz")
fits = {
    "`classes`, no temperature": rain.cascade.fit(),
    "`classes`": rain.cascade.fit(temperature=temperature),
    "`adaptive`": rain.cascade.fit(temperature=temperature, generator="adaptive"),
}
adjusted = xr.load_dataset(DATA / "rcm" / "southwest_germany_7_members.nc")

print("| Runs | Generator | 5 min, 2 years | 5 min, 10 years | 1 h, 2 years | 1 h, 10 years |")
print("|---|---|---|---|---|---|")
for name, params in fits.items():
    raw = xc.ensemble_change(DATA / "cordex_points", params, **CHANGE).compute()
    results = {"bias-adjusted, 4 K warmer": adjusted.cascade.extreme_change(params, **CHANGE)}
    results |= {f"raw, RCP {s[3]}.{s[4]}": raw.sel(scenario=s) for s in raw.scenario.values}
    for runs, maps in results.items():
        change = maps.change.transpose("duration", "return_period", "period", ...)
        means = change.values.reshape(4, 2, -1).mean(axis=2)
        print(f"| {runs} | {name} | " + " | ".join(f"{a:+.0f} / {b:+.0f}" for a, b in means) + " |")
    if sys.argv[1:] and name == "`classes`":
        for file, maps in (("adjusted", next(iter(results.values()))), ("raw", raw)):
            maps.cascade.plot_change().savefig(Path(sys.argv[1]) / f"{file}.png")
