"""How well does `adaptive` do at a station that had no say in its settings?

python benchmarks/held_out.py [--settings]

Each record is scored by `validate`: fitted on odd years and tested on even ones, and the other way
round. The usual values of the calibration are derived anew for it, from the other sites alone.
--settings also chooses two more settings for each site, by the errors at the other sites.
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple
from unittest.mock import patch

import common
import networks
import numpy as np
import pandas as pd
import xarray as xr
from common import GROUPS, MEASURES, show

from xcascade.generators.adaptive import calibration, regressions

SAMPLES = 20
HOLDS, SPREADS = (0.0, 5.0, 15.0), (0.5, 1.0, 2.0)


class Station(NamedTuple):
    name: str
    site: str  # records of one site are left out together
    rain: xr.Dataset
    temperature: xr.DataArray | None
    warm_test: bool  # it needs some ten years of temperature


def stations() -> Iterator[Station]:
    rain = common.station("de_goerlitz")[0]
    air = xr.load_dataset(common.DATA / "stations" / "de_goerlitz_onsite_tas.nc").tas
    yield Station("Görlitz", "Görlitz", rain, air, True)
    yield Station("Görlitz since 2009", "Görlitz", rain.sel(time=slice("2009", None)), air, True)
    for name, file in {
        "Rosenthal": "de_rosenthal",
        "Zürich": "ch_zurich_area",
        "Vienna": "at_wien_innere_stadt",
        "Portal": "us_portal_arizona",
        "Kronach": "de_kronach_hourly",
        "Kreuzbergpass": "it_kreuzbergpass_hourly",
        "Rio": "br_rio_sao_cristovao",
    }.items():
        rain, air = common.station(file)
        yield Station(name, name, rain, air.tas, name not in ("Rosenthal", "Portal"))
    network = networks.rio()
    for number in range(0, network.station.size, 8):
        yield Station(f"Rio gauge {number + 1}", "Rio", network.isel(station=number), None, False)


def handles(usual: np.ndarray, spread: float = 1.0):
    """A context in which fits start from other usual values."""
    pairs = zip(calibration.HANDLES, usual, strict=True)
    changed = [own._replace(usual=value, spread=own.spread * spread) for own, value in pairs]
    return patch.object(calibration, "HANDLES", changed)


def own_values(station: Station) -> np.ndarray:
    """The handles' values that a record asks for, with no usual values and little restraint."""
    found, matched = [], calibration.calibrate

    def noted(*arguments):
        found.append(matched(*arguments))
        return found[-1]

    with (
        handles(np.zeros(len(calibration.HANDLES)), 2),
        patch.object(calibration, "calibrate", noted),
    ):
        station.rain.cascade.fit(temperature=station.temperature, generator="adaptive")
    # A record of hours says nothing about shorter boxes.
    hourly = np.diff(station.rain.time.values[:2])[0] == np.timedelta64(1, "h")
    short = [bool({"short", "last"} & set(own.boxes)) for own in calibration.HANDLES]
    return np.where(hourly & np.array(short), np.nan, *found)


def report(station: Station, groups: list[str], samples: int = SAMPLES) -> xr.Dataset:
    if not station.warm_test:
        groups = [group for group in groups if group != "warm_days"]
    return station.rain.cascade.validate(
        temperature=station.temperature, generator="adaptive", measures=groups, samples=samples
    )


def row(values: xr.DataArray) -> pd.Series:
    return pd.Series(values.values.ravel(), values.measure).reindex(MEASURES).rename(MEASURES)


def halves(station: Station) -> pd.Series:
    """Half the difference of odd and even years: how far chance moves the whole record's figure."""
    odd = station.rain.time.dt.year % 2 == 1
    first, second = (
        row(half.cascade.validate(simulated=half, measures=GROUPS).observed)
        for half in (station.rain.where(odd), station.rain.where(~odd))
    )
    return 100 * abs(first - second) / (first + second)


def choose(name: str, scores: dict[float, pd.Series]) -> None:
    """From each setting's mean absolute error by site."""
    table = pd.DataFrame(scores)
    chosen = [table.drop(site).mean().idxmin() for site in table.index]
    show(table.assign(**{"Best at the others": chosen}), name)


def settings(records: list[Station], usual: dict[str, np.ndarray]) -> None:
    def by_site(errors: list[pd.Series], records: list[Station]) -> pd.Series:
        sites = [station.site for station in records]
        return pd.DataFrame(errors).abs().mean(axis=1).groupby(sites).mean()

    def scored(station: Station, groups: list[str], spread: float = 1.0) -> pd.Series:
        with handles(usual[station.site], spread):
            return row(report(station, groups, SAMPLES // 2).error)

    warm, scores = [station for station in records if station.warm_test], {}
    for hold in HOLDS:
        with patch.object(regressions, "HOLD", hold):
            scores[hold] = by_site([scored(station, ["warm_days"]) for station in warm], warm)
    choose("Hold of the trend", scores)
    scores = {k: by_site([scored(own, GROUPS, k) for own in records], records) for k in SPREADS}
    choose("Factor on the spreads", scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", action="store_true")
    options, records = parser.parse_args(), list(stations())
    sites = [station.site for station in records]
    values = pd.DataFrame(map(own_values, records)).groupby(sites).mean()
    print("Usual values from all sites:", values.mean().round(2).tolist())
    usual = {site: values.drop(site).mean().to_numpy() for site in sites}
    errors, chance = {}, {}
    for station in records:
        with handles(usual[station.site]):
            scores = report(station, [*GROUPS, "warm_days"])
        errors[station.name] = row(scores.error)
        # The mean absolute value of a normal variable with the spread of one sample.
        chance[station.name] = row(scores.noise) * np.sqrt(SAMPLES * 2 / np.pi)
    table = pd.DataFrame(errors).T
    show(table, "Error in %", "{:+.1f}")
    means = {
        "Mean absolute error": table.abs().mean(),
        "Observed halves": pd.DataFrame(map(halves, records)).mean(),
        "One sample": pd.DataFrame(chance).mean(axis=1),
    }
    show(pd.DataFrame(means).T, "In %")
    if options.settings:
        settings(records, usual)


if __name__ == "__main__":
    common.start()
    main()
