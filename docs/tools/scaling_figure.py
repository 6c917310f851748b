"""Draw img/scaling.png: python docs/tools/scaling_figure.py GOERLITZ_RAIN LIBEREC_TEMPERATURE

img/demo.png is the change.png of `xcascade demo`.
"""

import sys
from pathlib import Path

import xcascade as xc

gauge, temperature = (xc.read(path).compute() for path in sys.argv[1:])
params = {
    name: gauge.cascade.fit(temperature=temperature, generator=name)
    for name in ("adaptive", "classes")
}
figure = gauge.cascade.plot_scaling(params, temperature=temperature, duration="5min")
credit = "Rain: Görlitz (DWD). Temperature: Liberec (CHMI), 44 km away."
figure.supxlabel(credit, fontsize=8, color="0.35")
figure.savefig(Path(__file__).parents[1] / "img/scaling.png", dpi=110)
