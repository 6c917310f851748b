"""Two tests of `design` on real gauges.

python benchmarks/design.py [warming] [series]

- warming: a stated warming against the full route, at the warming that the runs reach.
- series: today's series against the gauge in the basin, and each pair against its study's factors.
"""

import sys
import tempfile
from pathlib import Path

import common
import pandas as pd
import xarray as xr

import xcascade as xc

LABELS = {"duration": [15, 60, 360, 1440], "return_period": [2, 10]}
COLUMNS = ["15 min", "1 h", "6 h", "24 h"]
FAR = {"far": (2071, 2100)}
ENSEMBLES = {
    "Denmark": ("cordex_points", {"location": "denmark", "scenario": "rcp85"}),
    "Netherlands": ("cordex_points", {"location": "netherlands", "scenario": "rcp85"}),
    "South-west Germany": ("rcm/southwest_germany_7_members.nc", {"station": 1443}),
}
FILES = [
    f"series_{stem}.nc"
    for stem in ("today", "rcp85_near", "rcp85_near_p90", "rcp85_far", "rcp85_far_p90")
]
SERIES_GAUGES = (
    *("de_goerlitz", "ch_zurich_area", "at_wien_innere_stadt", "br_rio_sao_cristovao"),
    *("de_kronach_hourly", "it_kreuzbergpass_hourly"),
)


def compare_routes(name: str) -> None:
    """The 10-year factors for 2071-2100 under RCP 8.5, and those of the same warming as stated."""
    rain, temperature = common.station(name)
    site = {"gauge": rain, "temperature": temperature}
    by_runs = {
        label: xc.design(common.DATA / path, select=select, periods=FAR, **site).squeeze()
        for label, (path, select) in ENSEMBLES.items()
    }
    kelvins = [round(results["warming"].item(), 2) for results in by_runs.values()]
    stated = xc.design(warming=kelvins, **site).isel(scenario=0).swap_dims(period="warming")
    rows = {}
    for (label, full), warming in zip(by_runs.items(), kelvins, strict=True):
        for route, results in (("runs", full), ("stated", stated.sel(warming=warming))):
            factors = results["allowance_factor"].sel(duration=LABELS["duration"], return_period=10)
            rows[f"{label}, {warming:+.1f} K, {route}"] = [
                f"{central:.2f} ({upper:.2f})" for central, upper in factors.T.values
            ]
    table = pd.DataFrame(rows, COLUMNS).T
    print(common.markdown(table, f"{name}: central (upper)"), end="\n\n", flush=True)


def check_series(name: str) -> dict[str, float]:
    """The errors of today's series, and of the pairs, in %. The depths are read from the files."""
    rain, temperature = common.station(name)
    path, select = ENSEMBLES["Denmark"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"gauge": rain, "temperature": temperature, "samples": 10, "series": True}
        results = xc.design(common.DATA / path, select=select, output=folder, **options)
        files = [Path(folder) / name for name in FILES]
        today, *futures = (
            xc.read(file).cascade.return_levels(
                durations=[30, 60, 360, 1440], return_periods=[2, 10]
            )
            for file in files
        )
        factors = xr.concat(
            [levels["depth"] / today["depth"] for levels in futures], "case"
        ).compute()
    study = results.isel(scenario=0).sel({axis: factors[axis].values for axis in LABELS})
    study = study.stack(case=["period", "percentile"], create_index=False).transpose("case", ...)
    is_within = (study["factor_lower"] <= factors) & (factors <= study["factor_upper"])
    misses = 100 * abs(factors / study["allowance_factor"] - 1)
    basin = results[["basin_spills", "basin_overflow", "basin_storage"]].to_dataarray()
    today = "today_in_gauge_steps" if name.endswith("hourly") else "today"
    errors = 100 * (basin.sel(series=today).values / basin.sel(series="gauge").values - 1)
    return dict(zip(("Spills", "Overflow", "Storage"), errors, strict=True)) | {
        "Mean miss of the allowance": misses.mean().item(),
        "Largest miss": misses.max().item(),
        "Central in the range": 100 * is_within[::2].mean().item(),
        "Upper in the range": 100 * is_within[1::2].mean().item(),
    }


if __name__ == "__main__":
    common.start()
    asked = sys.argv[1:] or ["warming", "series"]
    if "warming" in asked:
        compare_routes("de_goerlitz")
    if "series" in asked:
        common.show(pd.DataFrame({name: check_series(name) for name in SERIES_GAUGES}).T, "In %")
