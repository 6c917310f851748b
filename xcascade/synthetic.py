"""Synthetic rain and temperature from a seeded storm simulator.

Rain comes from moving cells within storms, not from a cascade, so it can serve as a known truth
for the generators. Its numbers are assumptions, and describe no real place. docs/synthetic.md gives
the reasons for its form.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT
from scipy.signal import lfilter
from scipy.special import expit

from xcascade._version import __version__
from xcascade.errors import InputError
from xcascade.kernels.series.storms import rain_from_storms

_CENTRE = (51.0, 10.0)  # latitude and longitude
_KM_PER_DEGREE = 111.195
_MAX_VALUES = 500_000_000
_LAST_HISTORICAL_YEAR = 2005
_WARMING_BY_2100 = {"rcp45": 2.2, "rcp85": 4.6}  # K since 2005
_RAIN = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}
_TEMPERATURE = {"standard_name": "air_temperature", "units": "degC"}

# A letter for each cell of `country`, north at the top.
_COUNTRY = """
    ...NN.......
    ..NNNN..NN..
    ..NNNNNNNNN.
    .NNNNNNNNNN.
    .WWNNNNNEEE.
    WWWWWNEEEEEE
    WWWWWWEEEEEE
    WWWWWWEEEEE.
    .WWWWWEEE...
    .WWWSSSEE...
    ..WSSSSSSS..
    ..SSSSSSSSS.
    ..SSSSSSSS..
    ....SS..SS..
"""
_REGION_NAMES = {"N": "North", "W": "West", "E": "East", "S": "South", ".": ""}
_FOUR_YEARS = 1461  # days
_DAILY_RISE = 0.05  # per K: assumed, a little under the 7 % of Clausius-Clapeyron


def composite(
    years: tuple[int, int] = (2001, 2020),
    *,
    shape: tuple[int, int] | None = (3, 4),
    spacing: float = 5.0,
    seed: int = 0,
    warming: float = 0.0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Synthetic 5-minute `pr`, and the daily `tas`, `tasmin` and `tasmax` that go with it.

    `years` are inclusive. `shape` counts cells in latitude and longitude, `spacing` km apart;
    None gives a single point. Runs that differ only in `warming` (K) have the same storms, so
    their difference is nearly free of natural variability.
    """
    days = _list_days(years)
    x, y, coords = _place_cells(shape, spacing, steps=days.size * 288)
    pr, tas = _simulate(np.random.default_rng([seed, 0]), days, warming, x, y, step=5)
    dims = ("time", "lat", "lon")[: pr.ndim]
    attrs = _describe("5-minute composite", seed) | {"warming": warming}
    stamps = pd.date_range(days[0], periods=len(pr), freq="5min")
    rain = xr.Dataset({"pr": (dims, pr, _RAIN)}, {"time": stamps, **coords}, attrs)
    temperature = xr.Dataset(
        {
            name: (dims, tas + np.float32(offset), _TEMPERATURE | {"cell_methods": f"time: {how}"})
            for name, offset, how in [
                ("tas", 0, "mean"),
                ("tasmin", -4, "minimum"),
                ("tasmax", 4, "maximum"),
            ]
        },
        {"time": days, **coords},
        attrs | _describe("daily temperature", seed),
    )
    return rain, temperature


def ensemble(
    years: tuple[int, int] = (1971, 2100),
    *,
    shape: tuple[int, int] | None = (5, 6),
    spacing: float = 5.0,
    members: int = 3,
    seed: int = 0,
) -> xr.Dataset:
    """Synthetic daily `pr` and `tas` over `scenario` (rcp45, rcp85) and `member`.

    The scenarios are identical up to 2005. Members differ in their weather, and by up to 15 % in
    how fast they warm.
    """
    if members < 1:
        raise InputError(f"members is {members}; an ensemble needs at least one.")
    days = _list_days(years)
    x, y, coords = _place_cells(shape, spacing, steps=days.size * members * len(_WARMING_BY_2100))
    progress = _find_progress(days)
    pr, tas = np.empty((2, len(_WARMING_BY_2100), members, days.size, *x.shape), np.float32)
    by_2100 = list(_WARMING_BY_2100.values())

    def simulate_run(run: tuple[int, ...]) -> None:
        scenario, member = run
        rng = np.random.default_rng([seed, 1 + member])
        warming = by_2100[scenario] * _vary_warming(member) * progress
        pr[run], tas[run] = _simulate(rng, days, warming, x, y, step=1440)

    with ThreadPoolExecutor(CPU_COUNT) as threads:
        list(threads.map(simulate_run, np.ndindex(len(by_2100), members)))
    dims = ("scenario", "member", "time", "lat", "lon")[: pr.ndim]
    labels = {
        "scenario": list(_WARMING_BY_2100),
        "member": [f"r{member + 1}i1p1" for member in range(members)],
    }
    return xr.Dataset(
        {"pr": (dims, pr, _RAIN), "tas": (dims, tas, _TEMPERATURE)},
        {**labels, "time": days, **coords},
        _describe("daily ensemble", seed),
    )


def country(*, members: int = 4, seed: int = 0) -> tuple[xr.Dataset, xr.DataArray]:
    """Daily runs for a made-up country of 14 x 12 cells, and the name of each cell's region.

    The runs are laid out like those of `ensemble`, but are lazy, and NaN outside the country. The
    north-west warms by half as much as the middle, and the south-east by half as much again. Rain
    rises by 5 % for each kelvin. That gives maps a known pattern.

    To be quick, the weather is simulated at one point only. Each cell of each member draws its own
    order of four-year blocks from it. Neighbours are thus independent, unlike real ones.
    """
    if not 1 <= members <= len(ascii_uppercase):
        raise InputError(f"members is {members}; the country takes 1 to {len(ascii_uppercase)}.")
    letters = np.array([list(row) for row in reversed(_COUNTRY.split())])
    x, y, coords = _place_cells((len(letters), len(letters[0])), 5.0, steps=1)
    regions = xr.DataArray(np.vectorize(_REGION_NAMES.get)(letters), coords, ("lat", "lon"))

    days, rng = _list_days((1971, 2100)), np.random.default_rng([seed, 0])
    point = _simulate(rng, days, 0.0, np.zeros(()), np.zeros(()), step=1440)
    blocks = days.size // _FOUR_YEARS
    wettest_days = point[0][: blocks * _FOUR_YEARS].reshape(blocks, -1).max(axis=1)
    # Without the blocks of the two wettest days, or a freak storm would recur in every cell.
    picks = rng.choice(np.argsort(wettest_days)[:-2], (members, blocks + 1, *x.shape))
    picks = da.from_array(picks, chunks=(1, 8, -1, -1))
    pr, tas = (_draw_blocks(series, picks)[:, : days.size] for series in point)

    warming = np.multiply.outer(
        np.outer(list(_WARMING_BY_2100.values()), _vary_warming(np.arange(members))),
        _find_progress(days),
    )
    warming = da.from_array(warming.astype(np.float32), chunks=(-1, *pr.chunks[:2]))
    pattern = np.where(letters == ".", np.nan, 1 + 0.2 * x / x.max() - 0.45 * y / y.max())
    warming = warming[..., None, None] * pattern.astype(np.float32)
    dims = ("scenario", "member", "time", "lat", "lon")
    variables = {
        "pr": (dims, pr * np.exp(warming * np.float32(np.log1p(_DAILY_RISE))), _RAIN),
        "tas": (dims, tas + warming, _TEMPERATURE),
    }
    labels = {
        "scenario": list(_WARMING_BY_2100),
        "member": [f"GCM-{letter}" for letter in ascii_uppercase[:members]],
    }
    runs = xr.Dataset(variables, {**labels, "time": days, **coords}, _describe("country", seed))
    return runs, regions.rename("region_name")


def _draw_blocks(series: np.ndarray, picks: da.Array) -> da.Array:
    """Over (member, day, lat, lon): the four-year blocks of `series` that `picks` numbers."""
    blocks = series[: series.size // _FOUR_YEARS * _FOUR_YEARS].reshape(-1, _FOUR_YEARS)
    chunks = (*picks.chunks, (_FOUR_YEARS,))
    drawn = picks.map_blocks(
        partial(np.take, blocks, axis=0), new_axis=4, chunks=chunks, dtype=blocks.dtype
    )
    return da.moveaxis(drawn, 4, 2).reshape(picks.shape[0], -1, *picks.shape[2:])


def _vary_warming(member: Any) -> Any:
    """How fast a member warms, relative to its scenario: from 0.85 to 1.15."""
    return 1 + 0.15 * np.sin(2.0 * member)


def write_examples(
    folder: str | Path,
    radar: xr.Dataset,
    temperature: xr.Dataset,
    model: xr.Dataset,
    *,
    overwrite: bool = False,
) -> None:
    """Write a `composite` and an `ensemble` as files to try the package on.

    They are radar.nc, temperature.nc, model.nc, gauge.csv and CORDEX-named files in cordex/.
    """
    folder = Path(folder)
    runs = _split_like_cordex(model.isel(member=slice(2), lat=slice(1, 3), lon=slice(2, 4)))
    files: dict[str, xr.Dataset | str] = {
        "radar.nc": radar,
        "temperature.nc": temperature,
        "model.nc": model,
        "gauge.csv": _format_as_table(radar.pr[:, 1, 1].sel(time=slice("2015", None))),
        **{f"cordex/{name}": run for name, run in runs.items()},
    }
    taken = [name for name in files if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder / taken[0]} exists. Choose another folder, or pass overwrite=True."
        )
    radar.pr.encoding = {"zlib": True, "complevel": 1, "shuffle": False}
    radar.pr.encoding["chunksizes"] = (288 * 365, *radar.pr.shape[1:])
    radar.time.encoding = {"zlib": True, "complevel": 1, "dtype": "int32"}
    _write_files(folder, files)


def write_cordex(folder: str | Path, model: xr.Dataset) -> None:
    """Write an `ensemble` or a `country` into a new folder, as a CORDEX archive holds its runs."""
    if Path(folder).exists():
        raise InputError(f"{folder} exists; choose another folder.")
    _write_files(Path(folder), _split_like_cordex(model))


def _write_files(folder: Path, files: Mapping[str, xr.Dataset | str]) -> None:
    """Each file appears whole. The next call replaces what a killed one left."""
    for name, content in files.items():
        unfinished = folder / f"{name}.partial"
        unfinished.parent.mkdir(parents=True, exist_ok=True)
        try:
            if isinstance(content, str):
                unfinished.write_text(content, encoding="utf-8")
            else:
                # As characters: HDF5 can crash on strings in a file that is open more than once.
                labels = [key for key in content.coords if content[key].dtype.kind in "OUT"]
                encoding = {key: {"dtype": "S1"} for key in labels}
                content.to_netcdf(unfinished, engine="netcdf4", encoding=encoding)
            unfinished.replace(folder / name)
        finally:
            unfinished.unlink(missing_ok=True)


def _find_progress(days: pd.DatetimeIndex) -> np.ndarray:
    """The share of the warming by 2100 that each day has reached."""
    years = (days - pd.Timestamp(_LAST_HISTORICAL_YEAR, 12, 31)).days.to_numpy() / 365.25
    return np.maximum(years, 0) / (2100 - _LAST_HISTORICAL_YEAR)


def _simulate(
    rng: np.random.Generator,
    days: pd.DatetimeIndex,
    warming: float | np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    *,
    step: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Rain in mm per `step` minutes and daily temperature, each over (time, *x.shape)."""
    summer = -np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 17) / 365.25)
    tas = 9.0 + 9.5 * summer + 3.8 * _draw_red_noise(rng, days.size, 0.8) + warming
    seeds, storms = _draw_storms(rng, tas)
    # Clausius-Clapeyron: saturation vapour pressure by the Magnus formula, relative to 10 degC.
    moisture = np.exp(17.62 * (tas / (243.12 + tas) - 10 / 253.12))
    rain = np.zeros((x.size, days.size * 1440 // step), np.float32)
    rain_from_storms(seeds, storms, moisture, x.ravel(), y.ravel(), step / 60, rain)
    rain = np.ascontiguousarray(rain.round(2, out=rain).T).reshape(-1, *x.shape)
    # It is 0.7 K colder for each 100 km to the north.
    return rain, np.add.outer(tas, -0.007 * y).round(2).astype(np.float32)


def _draw_storms(rng: np.random.Generator, tas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One seed and one row per storm, as `rain_from_storms` takes them."""
    # Storms cluster in unsettled spells of some days.
    unsettled = 2 * expit(2.0 * _draw_red_noise(rng, tas.size, 0.75))
    day = np.repeat(np.arange(tas.size), rng.poisson(1.3 * unsettled))
    count, excess = day.size, tas[day] - 10  # K above 10 °C
    # The atmosphere's energy budget lets totals grow more slowly than moisture: storms thin out.
    forms = rng.random(count) < 0.5 * np.exp(-0.03 * excess)
    convective = expit((excess - 4) / 4.5 + rng.standard_normal(count))
    start = 24 * (day + rng.random(count))  # h
    duration = 1 + rng.gamma(2.0, 4.0, count)  # h
    speed = 8 + rng.gamma(3.0, 9.0, count)  # km/h
    direction = rng.normal(0.3, 0.8, count)  # mostly from the west-south-west
    strength = rng.gamma(2.0, 0.5, count)
    storms = np.column_stack([start, duration, speed, direction, strength, convective])
    return rng.integers(2**32, size=count)[forms], storms[forms]


def _draw_red_noise(rng: np.random.Generator, size: int, memory: float) -> np.ndarray:
    """Daily noise of unit variance whose lag-one correlation is `memory`."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(size))


def _list_days(years: tuple[int, int]) -> pd.DatetimeIndex:
    first, last = years
    if not 1700 <= first <= last <= 2260:
        raise InputError(f"years is {years}; give a first and a last year from 1700 to 2260.")
    return pd.date_range(f"{first}-01-01", f"{last}-12-31")


def _place_cells(
    shape: tuple[int, int] | None, spacing: float, *, steps: int
) -> tuple[np.ndarray, np.ndarray, dict[str, xr.Variable]]:
    """Each cell's distance east and north of the centre in km, and the CF coordinates."""
    rows, columns = shape or (1, 1)
    if min(rows, columns, spacing) <= 0 or max(rows, columns) * spacing > 1000:
        raise InputError(f"{rows} x {columns} cells of {spacing} km must span 0 to 1,000 km.")
    if rows * columns * steps > _MAX_VALUES:
        raise InputError(
            f"The simulator holds at most {_MAX_VALUES:,} values, not {rows * columns * steps:,}; "
            "ask for fewer cells or years."
        )
    north, east = ((np.arange(size) - (size - 1) / 2) * spacing for size in (rows, columns))
    lat = _CENTRE[0] + north / _KM_PER_DEGREE
    lon = _CENTRE[1] + east / _KM_PER_DEGREE / np.cos(np.radians(_CENTRE[0]))
    coords = {
        "lat": xr.Variable("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": xr.Variable("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    if shape is None:
        return np.zeros(()), np.zeros(()), {name: axis[0] for name, axis in coords.items()}
    x, y = np.meshgrid(east, north)
    return x, y, coords


def _describe(what: str, seed: int) -> dict[str, str | float]:
    return {
        "title": f"Synthetic {what}",
        "source": f"Synthetic data from the storm simulator of xcascade {__version__}",
        "synthetic": "yes",
        "seed": seed,
        "Conventions": "CF-1.11",
    }


def _split_like_cordex(model: xr.Dataset) -> dict[str, xr.Dataset]:
    """The ensemble as an archive holds it: a file per variable, run and experiment, in SI units."""
    flux = {"standard_name": "precipitation_flux", "units": "kg m-2 s-1"}
    model = model.assign(
        pr=(model.pr / 86400).assign_attrs(flux), tas=(model.tas + 273.15).assign_attrs(units="K")
    ).assign_coords(time=model.time + np.timedelta64(12, "h"))
    future = model.time.dt.year > _LAST_HISTORICAL_YEAR
    experiments = {"historical": model.isel(scenario=0, time=~future, drop=True)}
    for scenario in model.scenario.values:
        experiments[scenario] = model.sel(scenario=scenario, time=future, drop=True)
    files = {}
    for experiment, runs in experiments.items():
        span = "-".join(runs.time[[0, -1]].dt.strftime("%Y%m%d").values)
        for member in runs.member.values:
            driver, variant = (member, "r1i1p1") if member.startswith("GCM") else ("GCM", member)
            chain = f"SYNTHETIC-{driver}_{experiment}_{variant}_SYNTHETIC-RCM_v1"
            for name in ("pr", "tas"):
                run = runs[[name]].sel(member=member, drop=True)
                files[f"{name}_EUR-11_{chain}_day_{span}.nc"] = run
    return files


def _format_as_table(pr: xr.DataArray) -> str:
    stamps = np.datetime_as_string(pr.time.values, unit="m").tolist()
    rows = (f"{stamp},{mm:g}\n" for stamp, mm in zip(stamps, pr.values.tolist(), strict=True))
    return "# Synthetic gauge from the storm simulator of xcascade\ntime,pr (mm)\n" + "".join(rows)
