"""Whether the range and the classes of an ensemble hold, on real climate runs.

    python benchmarks/ensemble_range.py [DATA]

Each run is left out in turn and compared with the range of the others. Two periods that differ by
chance alone are made by shuffling the years of each run. The range of the climate's own change
is tried on synthetic ensembles, whose truth is known.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xcascade as xc

OPTIONS = {"durations": ["10min", "1h", "1d"], "return_periods": [2, 10, 100], "samples": 5}
OPTIONS |= {"reference": (1971, 2000)}
PERIODS = {"near": (2011, 2040), "middle": (2041, 2070), "far": (2071, 2100)}
SHUFFLES = 10


def held(result):
    inside = []
    for member in result.member.values:
        others, left_out = (
            result.drop_sel(member=member).cascade.summarize(),
            result.sel(member=member),
        )
        within = (others.ensemble_lower <= left_out.change) & (
            left_out.change <= others.ensemble_upper
        )
        inside += within.values[left_out.change.notnull().transpose(*within.dims).values].tolist()
    return f"{100 * np.mean(inside):.0f} % of {len(inside)}"


def shuffled(model):
    """Sixty years drawn from 1971 to 2030 for each member anew, several times."""
    model = model.sel(time=slice("1971", "2030")).convert_calendar("noleap").compute()
    rng, days = np.random.default_rng(0), np.arange(model.time.size).reshape(60, 365)
    orders = [[rng.permutation(days).ravel() for _ in model.member] for _ in range(SHUFFLES)]
    order = xr.DataArray(np.array(orders), dims=("shuffle", "member", "time"))
    mixed = model.drop_vars("time").isel(time=order)
    return mixed.assign_coords(time=model.time, shuffle=range(SHUFFLES))


def climate_range(runs, models_differ, per_driver=1, shared_weather=0.0, weather=0.125):
    """How often it holds one more model's true change, and its width over that of one more run."""
    rng, drivers = np.random.default_rng(1), np.arange(runs) // per_driver
    models, common, alone = rng.normal(size=(3, 10_000, runs + 1))
    noise = shared_weather**0.5 * common[:, drivers] + (1 - shared_weather) ** 0.5 * alone[:, 1:]
    factor = 1.3 * np.exp(models_differ * models[:, drivers] + weather * noise)
    # A run knows its own weather only from its 30 years.
    half_width = 1.699 * weather * np.sqrt(rng.chisquare(29, factor.shape) / 29)
    ends = {"": 0, "_lower": -half_width, "_upper": half_width}
    found = xr.Dataset(
        {
            f"change{end}": (("cell", "member"), 100 * factor * np.exp(shift) - 100)
            for end, shift in ends.items()
        },
        {"member": range(runs), "gcm": ("member", drivers)},
    ).cascade.summarize()
    truth = 130 * np.exp(models_differ * models[:, -1]) - 100
    holds = ((found.climate_lower < truth) & (truth < found.climate_upper)).mean()
    width = (found.climate_upper - found.climate_lower).mean()
    return (
        f"{100 * holds:.0f} %, {width / (found.ensemble_upper - found.ensemble_lower).mean():.2f}"
    )


def main(data):
    print("Synthetic: share held and relative width, where models differ by 0, 5 and 10 %")
    for runs, per_driver, shared in [(7, 1, 0), (20, 1, 0), (7, 2, 0.5), (20, 5, 0), (20, 5, 1)]:
        scores = [climate_range(runs, differ, per_driver, shared) for differ in (0, 0.05, 0.1)]
        print(f"{runs} runs, {per_driver} a driver sharing {shared:.0%} of their weather:", scores)
    gauge = xc.read(data / "stations" / "de_goerlitz_pr.nc")
    temperature = xc.read(data / "stations" / "de_goerlitz_tas.nc")
    params = gauge.cascade.fit(temperature=temperature, generator="adaptive")
    southwest = xc.read(data / "rcm" / "southwest_germany_7_members.nc")
    for name, source in (("cordex_points", data / "cordex_points"), ("southwest", southwest)):
        result = xc.ensemble_change(source, params, periods=PERIODS, **OPTIONS).compute()
        print(f"{name}: the 90 % range holds the run left out in {held(result)} cases")
        widths = [
            (result[f"{k}_upper"] - result[f"{k}_lower"]).mean() for k in ("climate", "ensemble")
        ]
        print(f"  the climate's range is {widths[0] / widths[1]:.2f} as wide")
    still = xc.ensemble_change(shuffled(southwest), params, periods={"p": (2001, 2030)}, **OPTIONS)
    still = still.compute()
    print(
        f"No true change: {100 * still.significant_share.mean().item():.0f} % of the runs count as "
        f"significant; {(still.robustness > 0).sum().item()} of {still.robustness.size} cases get "
        "another class than 'no change'"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xc.InputWarning)
    main(Path(sys.argv[1] if sys.argv[1:] else "../shared/data"))
