"""Errors of the routes for hourly and daily rain: python benchmarks/routes.py [--write]

Each station's record is summed to hours or days, disaggregated, and compared with itself. No
parameters have seen the years that they are tested on. --write stores the errors in the package
and in the tables of docs/central-europe.md. The released parameters stay as they are.
"""

import functools
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from central_europe import STATIONS, pooled
from common import DATA, markdown, start, station, text

from xcascade.generators.ready import ERRORS, ready_path

CARD = Path(__file__).parents[1] / "docs" / "central-europe.md"
NAMES = {
    "de_goerlitz": "Görlitz",
    "at_wien_innere_stadt": "Vienna",
    "ch_zurich_area": "Zurich",
    "de_rosenthal": "Rosenthal",
    "de_kronach_hourly": "Kronach",
    "it_kreuzbergpass_hourly": "Kreuzbergpass",
    "br_rio_sao_cristovao": "Rio de Janeiro",
    "us_portal_arizona": "Portal, Arizona",
}
FINE = ("de_goerlitz", "at_wien_innere_stadt", "ch_zurich_area", "de_rosenthal")
CENTRAL = (*FINE, "de_kronach_hourly", "it_kreuzbergpass_hourly")
ELSEWHERE = ("br_rio_sao_cristovao", "us_portal_arizona")
INPUTS = {"1h": 60, "3h": 180, "6h": 360, "daily": 1440}
SHORT, ALL = (5, 10, 15, 20, 30), (5, 10, 15, 20, 30, 60, 120, 360)
SHOWN = (5, 10, 30, 60, 360)
PERIODS = (1, 2, 5, 10, 20, 50, 100)
SAMPLES, HALVINGS = 20, 10
MEASURES = {
    **dict.fromkeys(("1h", "3h", "6h"), "2-year depths of 5 to 30 min"),
    "daily": "2-year depths of 5 min to 6 h",
    "table": "the table's depths of 5 min to 24 h and 1 to 100 years",
}


@functools.cache
def record(name: str) -> tuple[xr.DataArray, xr.Dataset, int]:
    """Rain on whole days, its temperature and its step."""
    rain, temperature = station(name)
    if name == "de_goerlitz":  # The gauge's own, which may be tested with but not shipped.
        temperature = xr.load_dataset(DATA / "stations" / "de_goerlitz_onsite_tas.nc")
    if name == "de_rosenthal":  # Five of its eight years have none; Kronach is 190 km away.
        near = station("de_kronach_hourly")[1].tas.reset_coords(drop=True)
        near = near + float((temperature.tas - near).mean())
        temperature = temperature.tas.combine_first(near).assign_attrs(units="degC").to_dataset()
    step = int((rain.time[1] - rain.time[0]) / np.timedelta64(1, "m"))
    first, last = (pd.Timestamp(rain.time.values[end]).floor("D") for end in (0, -1))
    time = pd.date_range(first, last + pd.Timedelta("1D"), freq=f"{step}min", inclusive="left")
    return rain.pr.reindex(time=time), temperature, step


def summed(name: str, minutes: int) -> tuple[xr.DataArray, xr.DataArray]:
    """The record in longer steps, and in its own without the longer steps that have a gap."""
    rain, _, step = record(name)
    sums = rain.values.reshape(-1, minutes // step).sum(axis=1)
    coarse = rain[:: minutes // step].copy(data=sums).drop_attrs().assign_attrs(units="mm")
    return coarse, rain.where(np.repeat(~np.isnan(sums), minutes // step))


@functools.cache
def left_out(name: str) -> xr.Dataset | str:
    """The ready parameters as they would be without this station."""
    if name not in STATIONS:
        return "central_europe"
    return pooled(tuple(other for other in STATIONS if other != name))


def depths(rain: xr.DataArray, durations: list[int], periods: tuple = (2,)) -> xr.DataArray:
    depth = rain.cascade.return_levels(durations=durations, return_periods=periods).depth
    return depth.mean("sample") if "sample" in depth.dims else depth


def made(name: str, coarse: xr.DataArray, params: object) -> xr.DataArray:
    _, temperature, step = record(name)
    options = {"samples": SAMPLES, "seed": 2, "step": step, "temperature": temperature}
    return coarse.cascade.disaggregate(params, **options).pr


def durations_of(name: str, minutes: int) -> list[int]:
    return [d for d in (ALL if minutes == 1440 else SHORT) if d % record(name)[2] == 0]


def with_ready(name: str, minutes: int) -> pd.Series:
    """Errors in % by duration."""
    (coarse, observed), durations = summed(name, minutes), durations_of(name, minutes)
    fine = made(name, coarse, left_out(name))
    return (100 * (depths(fine, durations) / depths(observed, durations) - 1))[:, 0].to_pandas()


@functools.cache
def own_fit(name: str, generator: str, parity: int) -> xr.Dataset:
    rain, temperature, _ = record(name)
    half = rain.where(rain.time.dt.year % 2 == parity)
    return half.cascade.fit(temperature=temperature, generator=generator)


def with_own(name: str, minutes: int, generator: str) -> pd.Series:
    """The same, with odd years made by a fit on the even ones, and the other way round."""
    (coarse, observed), durations = summed(name, minutes), durations_of(name, minutes)
    fine, even = (made(name, coarse, own_fit(name, generator, parity)) for parity in (0, 1))
    np.copyto(fine.values, even.values, where=fine.time.dt.year.values % 2 == 0)
    return (100 * (depths(fine, durations) / depths(observed, durations) - 1))[:, 0].to_pandas()


def per_kelvin(days: xr.DataArray, temperature: xr.Dataset, params: object) -> float:
    """The change in % of the 2-year depth of 10 min for each K by which the same days warm."""
    cool, warm = (
        days.cascade.disaggregate(params, samples=SAMPLES, step=10, temperature=own).pr
        for own in (temperature, temperature.assign(tas=temperature.tas.copy() + 3))
    )
    return 100 * (depths(warm, [10]) / depths(cool, [10]) - 1).item() / 3


def with_table(name: str, table: object = None) -> dict[str, float]:
    """By default the table is made from the station's own fine record."""
    (days, observed), (_, temperature, step) = summed(name, 1440), record(name)
    if table is None:
        table = depths(observed, [d for d in (*ALL, 720, 1440) if d % step == 0], PERIODS)
    matched = days.cascade.match_table(left_out(name), table, temperature=temperature)
    return {
        "before": matched.table_error_before,
        "after": matched.table_error,
        "% per K before": per_kelvin(days, temperature, left_out(name)),
        "% per K after": per_kelvin(days, temperature, matched),
    }


def noise(name: str) -> pd.Series:
    """By how many % chance moves the record's own depths: half the gap between random halves."""
    rain, durations, rng = record(name)[0], durations_of(name, 1440), np.random.default_rng(0)
    years, gaps = rain.time.dt.year.values, []
    for _ in range(HALVINGS):
        chosen = np.isin(years, rng.permutation(np.unique(years))[::2])
        one, other = (depths(rain.where(half), durations) for half in (chosen, ~chosen))
        gaps.append(100 * abs(one - other) / (one + other))
    return (sum(gaps) / HALVINGS)[:, 0].to_pandas()


def measured() -> dict[str, pd.DataFrame]:
    """Errors in %, with a row for each station."""
    jobs = {
        route: (functools.partial(with_ready, minutes=m), CENTRAL if m == 1440 else FINE)
        for route, m in INPUTS.items()
    }
    jobs["noise"], jobs["table"] = (noise, CENTRAL), (with_table, CENTRAL)
    for route in ("1h", "daily"):
        jobs[f"{route}, elsewhere"] = jobs[route][0], ELSEWHERE
    for generator in ("adaptive", "classes"):
        job = functools.partial(with_own, minutes=60, generator=generator)
        jobs[f"1h, own {generator}"] = job, (*FINE, *ELSEWHERE)
    kostra = DATA / "design_tables" / "kostra2020_goerlitz_partial.csv"
    jobs["KOSTRA"] = functools.partial(with_table, table=kostra), ["de_goerlitz"]
    results = {}
    for title, (job, names) in jobs.items():
        results[title] = pd.DataFrame({NAMES[name]: job(name) for name in names}).T
        print(f"\n{title}\n{results[title].round(1)}", flush=True)
    return results


def card_tables(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    def by_duration(route: str, **beside: pd.Series) -> str:
        errors = pd.concat([results[route], results[f"{route}, elsewhere"]])
        means = pd.DataFrame({"Mean": errors.abs().mean(axis=1), **beside}).reindex(errors.index)
        means.loc["Central Europe"] = means.loc[results[route].index].mean()
        shown = text(errors.filter(SHOWN).round() + 0, "{:+.0f}").replace("+0", "0")
        signed = shown.rename(columns="{:.0f} min".format)
        order = [*results[route].index, "Central Europe", *results[f"{route}, elsewhere"].index]
        return markdown(pd.concat([signed, text(means)], axis=1).loc[order])

    def mean(title: str) -> pd.Series:
        return results[title].abs().mean(axis=1)

    chance, limits = results["noise"], xr.load_dataset(ready_path("central_europe"))
    hours = {
        "Noise": chance[list(SHORT)].mean(axis=1).loc[results["1h"].index],
        "From 3 h": mean("3h"),
        "From 6 h": mean("6h"),
        "Own fit": mean("1h, own adaptive"),
    }
    tables = pd.concat([results["table"], results["KOSTRA"].rename("{}, KOSTRA".format)])
    return {
        "range": (
            f"The fitted range is {limits.cold_limit:.0f} to {limits.warm_limit:.0f} °C in the "
            f"mean of a wet day, and up to {limits.heavy_limit:.0f} mm a day."
        ),
        "daily": by_duration("daily", Noise=chance.mean(axis=1)),
        "hourly": by_duration("1h", **hours),
        "table": markdown(text(tables).rename(columns=lambda name: name[0].upper() + name[1:])),
    }


def write(results: dict[str, pd.DataFrame]) -> None:
    means = {route: results[route].abs().mean(axis=1) for route in INPUTS}
    means["table"] = results["table"]["after"]
    stored = {
        route: {
            "mean": round(float(own.mean()), 1),
            "worst": round(float(own.max()), 1),
            "stations": own.size,
            "measure": MEASURES[route],
        }
        for route, own in means.items()
    }
    card = CARD.read_text(encoding="utf-8")
    for name, table in card_tables(results).items():
        place = rf"(<!-- routes\.py: {name} -->\n).*?(<!-- end -->)"
        card, found = re.subn(place, rf"\1\n{table}\n\n\2", card, flags=re.DOTALL)
        if found != 1:
            raise SystemExit(f"{CARD.name} needs one '<!-- routes.py: {name} -->'.")
    CARD.write_text(card, encoding="utf-8")
    ERRORS.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")


def main() -> None:
    start()
    with xr.set_options(keep_attrs=True):
        results = measured()
    if "--write" in sys.argv:
        write(results)


if __name__ == "__main__":
    main()
