"""Draw img/curves.png from the tutorial: python docs/tools/curves_figure.py study/results.nc"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

TICKS = {5: "5 min", 30: "30 min", 180: "3 h", 1440: "24 h"}
ALLOWANCES = {90: ("upper allowance", "#D55E00"), 50: ("central allowance", "#0072B2")}

results = xr.load_dataset(sys.argv[1]).sel(period="far", scenario="rcp85", duration=slice(5, 1440))
figure, axes = plt.subplots(1, 3, figsize=(8, 3.4), sharey=True, layout="constrained")
for ax, years in zip(axes, (2, 10, 100), strict=True):
    table = results.sel(return_period=years)
    for percentile, (label, colour) in ALLOWANCES.items():
        depth = table.allowance_depth.sel(percentile=percentile)
        ax.semilogx(table.duration, depth, color=colour, label=label)
    ax.semilogx(table.duration, table.present_depth, "--", color="black", label="today")
    ax.set_xticks(list(TICKS), TICKS.values())
    ax.set(title=f"Once in {years} years", ylim=(0, 1.03 * float(results.allowance_depth.max())))
    ax.minorticks_off()
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Depth (mm)")
axes[0].legend(loc="upper left", frameon=False, title="2071–2100, RCP 8.5", alignment="left")
credit = "Gauge: Görlitz (DWD). Change: seven EURO-CORDEX runs at a Danish cell."
figure.supxlabel(credit, fontsize=8, color="0.35")
figure.savefig(Path(__file__).parents[1] / "img/curves.png", dpi=120)
