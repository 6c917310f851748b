"""Score every generator, and melodist, on the same records, and write docs/generators.md.

The page's sentences are in generators_page.md; every figure and verdict comes from this run.
"""

import contextlib
import io
from importlib.metadata import version
from pathlib import Path
from string import Template

import common
import known_truth
import numpy as np
import pandas as pd
import with_melodist
import xarray as xr

from xcascade.generators import NAMES

HERE = Path(__file__).resolve().parent
SAMPLES = 10
GROUPS = ["spells", "autocorrelation", "depths"]
STATIONS = {
    "Görlitz": "de_goerlitz",
    "Rosenthal": "de_rosenthal",
    "Zürich": "ch_zurich_area",
    "Rio": "br_rio_sao_cristovao",
}
# Rosenthal has three years of temperature, too few for the warm-day test.
NO_WARM_TEST = "Rosenthal"
# The heading of each measure, and the most mean absolute error in % that `adaptive` aims for.
MEASURES = {
    "wet_spell_duration": ("Wet spell", 4),
    "wet_spell_amount": ("Spell amount", 4),
    "dry_spell_duration": ("Dry spell", 4),
    "intensity": ("Intensity", 4),
    "autocorrelation_step": ("Lag 1", 5),
    "autocorrelation_1h": ("Lag 1 h", 10),
    "depth_step": ("Depth, step", 8),
    "depth_1h": ("Depth, 1 h", 5),
    "depth_6h": ("Depth, 6 h", 5),
    "warm_day_peak": ("Warm days", 20),
}
FAILS = 20  # %


def errors(rain: xr.Dataset, temperature: xr.Dataset, warm: bool) -> pd.DataFrame:
    """Errors in % by generator and measure, at the record's step."""
    groups = [*GROUPS, "warm_days"] if warm else GROUPS
    reports = [
        rain.cascade.validate(
            temperature=temperature.tas, generator=NAMES, measures=groups, samples=SAMPLES
        )
    ]
    if (step := reports[0].step) in (5, 60):
        with contextlib.redirect_stdout(io.StringIO()):
            other = with_melodist.simulate(rain.pr, step, SAMPLES)
        reports.append(rain.cascade.validate(simulated={"melodist": other}, measures=GROUPS))
    return pd.concat([report.error.to_pandas() for report in reports]).reindex(columns=MEASURES)


def markdown(table: pd.DataFrame, corner: str, form: str = "{}") -> str:
    def cell(value: object) -> str:
        return "–" if pd.isna(value) else form.format(value)

    headings = [MEASURES[name][0] if name in MEASURES else name for name in table.columns]
    rows = [[corner, *headings], ["---"] * (len(headings) + 1)]
    rows += [[str(name), *map(cell, row)] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def mean_absolute(tables: pd.DataFrame) -> pd.DataFrame:
    return tables.abs().groupby(level=1, sort=False).mean()


def targets(absolute: pd.Series, shares: pd.Series) -> pd.DataFrame:
    rows = {
        name: (f"at most {most} %", f"{absolute[key]:.1f} %", absolute[key] <= most)
        for key, (name, most) in MEASURES.items()
    }
    for duration, share in shares.items():
        met = abs(share - 1) <= 0.2
        rows[f"Share of the known change, {duration}"] = ("0.8 to 1.2", f"{share:.2f}", met)
    table = pd.DataFrame(rows, ["Target", "Measured", "Verdict"]).T
    return table.assign(Verdict=["met" if met else "**missed**" for met in table.Verdict])


def failures(tables: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for generator, own in tables.groupby(level=1, sort=False):
        own, texts = own.droplevel(1), []
        for beyond in (own >= FAILS, own <= -FAILS):
            places = {name: ", ".join(own.index[beyond[name]]) for name in own}
            places = {
                k: "all" if v.count(",") + 1 == own[k].count() else v
                for k, v in places.items()
                if v
            }
            texts.append("; ".join(f"{MEASURES[k][0]} ({v})" for k, v in places.items()) or None)
        rows[generator] = texts
    return pd.DataFrame(rows, ["Too high", "Too low"]).T


def main() -> None:
    own, hourly = {}, {}
    for place, name in STATIONS.items():
        rain, temperature = common.station(name)
        own[place] = errors(rain, temperature, warm=place != NO_WARM_TEST)
        steps = int(np.timedelta64(1, "h") / (rain.time.values[1] - rain.time.values[0]))
        hours = rain.coarsen(time=steps, coord_func="min").reduce(np.sum, keep_attrs=True)
        hourly[place] = errors(hours, temperature, warm=False)
        print(place, own[place].round(1).to_string(), sep="\n", flush=True)
    tables, truth = pd.concat(own), known_truth.table()
    absolute = mean_absolute(tables)
    at_hour = mean_absolute(pd.concat(hourly)).drop(
        columns=["autocorrelation_step", "depth_step", "warm_day_peak"]
    )
    changes = truth["change"].map("{:+.1f}".format) + truth["error"].map(" ± {:.1f}".format)
    page = Template((HERE / "generators_page.md").read_text(encoding="utf-8")).substitute(
        overview=markdown(absolute, "Generator", "{:.0f}"),
        failures=markdown(failures(tables), "Generator"),
        fails=FAILS,
        stations="\n\n".join(
            markdown(table.round() + 0.0, place, "{:+.0f}") for place, table in own.items()
        ),
        hourly=markdown(at_hour, "Generator", "{:.0f}"),
        truth=markdown(changes, "Change in %"),
        targets=markdown(
            targets(absolute.loc["adaptive"], truth.loc["adaptive", "share"]), "Measure"
        ),
        samples=SAMPLES,
        melodist=version("melodist"),
    )
    (HERE.parent / "docs" / "generators.md").write_text(page, encoding="utf-8")
    print("Wrote docs/generators.md")


if __name__ == "__main__":
    common.start()
    main()
