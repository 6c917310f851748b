"""Do the generators follow a real change of climate?

python benchmarks/warming_response.py

Two tests: the observed rise of the peak hour in Dutch summers, and the change of a regional model's
own hourly extremes. No setting of any generator was chosen by these results, and none may be.
"""

from collections.abc import Iterator

import common
import numpy as np
import pandas as pd
import xarray as xr

from xcascade.generators import NAMES

FOLDER = common.DATA / "warming_response"
SAMPLES = 10
YEARS = slice("1991", "2025")
SUMMER = range(5, 10)
REFERENCE, FUTURE = (1970, 1999), (2070, 2099)
LEVELS = {"durations": ["1h"], "return_periods": [2, 10]}


def fit_all(rain: xr.Dataset, temperature: xr.DataArray, **options) -> Iterator[tuple[str, object]]:
    """The parameters of every generator, and of `adaptive` without temperature, as a control."""
    for name in NAMES:
        yield name, rain.cascade.fit(temperature=temperature, generator=name, **options)
    yield "adaptive, no temperature", rain.cascade.fit(generator="adaptive", **options)


def regress(days: pd.DataFrame, response: pd.Series) -> tuple[float, float]:
    """The change of `response` in 30 years, and its standard error, clustered by year.

    Least squares on the year, the logarithm of the day's total, the station and the month. The
    variance is the sandwich (X'X)^-1 (sum over years of s s') (X'X)^-1, where s = X'e of one year.
    """
    terms = np.column_stack(
        [
            (days.year - days.year.mean()) / 30,
            np.log(days.pr),
            pd.get_dummies(days.station),
            pd.get_dummies(days.month, drop_first=True),
        ]
    ).astype(float)
    inverse = np.linalg.pinv(terms.T @ terms)
    values = response.to_numpy(float)
    coefficients = inverse @ terms.T @ values
    scores = pd.DataFrame(terms * (values - terms @ coefficients)[:, None])
    by_year = scores.groupby(days.year.to_numpy()).sum().to_numpy()
    return coefficients[0], np.sqrt((inverse @ by_year.T @ by_year @ inverse)[0, 0])


def measure_rise(days: pd.DataFrame, log_peak: pd.Series) -> dict[str, float]:
    """The rise of the peak hour at a given daily total, in % per 30 years."""
    row = {}
    for least in (5, 15):
        chosen = days[days.pr >= least]
        slope, error = regress(chosen, log_peak[chosen.index] - np.log(chosen.pr))
        row[f"From {least} mm"] = 100 * np.expm1(slope)
        row[f"Error, {least} mm"] = 100 * error * np.exp(slope)
    return row


def try_dutch_summers() -> None:
    daily = xr.load_dataset(FOLDER / "nl_knmi_daily_with_peak_hour.nc").sel(time=YEARS)
    days = daily[["pr", "pr_max_1h", "tas"]].to_dataframe(["time", "station"]).reset_index()
    days = days.assign(year=days.time.dt.year, month=days.time.dt.month)
    days = days[days.month.isin(SUMMER) & (days.pr >= 5) & (days.pr_max_1h > 0)].dropna()
    warming = regress(days, days.tas)[0]
    print(f"{len(days):,} station-days, which warm by {warming:.2f} K in 30 years\n")

    hourly = xr.load_dataset(FOLDER / "nl_knmi_hourly_pr.nc")
    temperature = xr.load_dataset(FOLDER / "nl_knmi_hourly_tas.nc").tas
    fits = dict(fit_all(hourly, temperature, pool="all")) | {"central_europe": "central_europe"}
    rows = {"Observed": measure_rise(days, np.log(days.pr_max_1h))}
    for label, params in fits.items():
        fine = daily[["pr", "tas"]].cascade.disaggregate(params, samples=SAMPLES, step="1h")
        hours = fine.pr.transpose("sample", "time", "station").values
        peaks = hours.reshape(SAMPLES, -1, 24, daily.station.size).max(axis=2).reshape(SAMPLES, -1)
        log_peak = np.log(peaks[:, days.index]).mean(axis=0)
        rows[label] = measure_rise(days, pd.Series(log_peak, days.index))
    common.show(pd.DataFrame(rows).T, "Rise of the peak hour in 30 years, %")


def measure_true_change(periods: list[xr.DataArray]) -> np.ndarray:
    before, after = (rain.cascade.return_levels(**LEVELS).depth.values.ravel() for rain in periods)
    return 100 * (after / before - 1)


def draw_years(rain: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """A bootstrap sample of 365-day blocks, on the same time axis."""
    years = rain.values[: rain.size // 8760 * 8760].reshape(-1, 8760)
    return rain[: years.size].copy(data=rng.choice(years, len(years)).ravel())


def try_model_hours() -> None:
    hourly = xr.load_dataset(FOLDER / "cz_rca4_rcp45_pr.nc").pr
    temperature = xr.load_dataset(FOLDER / "cz_rca4_rcp45_tas.nc").tas
    periods = [hourly.sel(time=slice(*map(str, years))) for years in (REFERENCE, FUTURE)]
    daily = hourly.coarsen(time=24, coord_func="min").reduce(np.sum, keep_attrs=True)
    rng = np.random.default_rng(0)
    draws = [measure_true_change([draw_years(rain, rng) for rain in periods]) for _ in range(200)]
    rows = {
        "The model's own hours": measure_true_change(periods),
        "Their standard error": np.std(draws, axis=0, ddof=1),
    }
    for label, params in fit_all(periods[0].to_dataset(), temperature):
        rows[label] = daily.cascade.extreme_change(
            params,
            temperature=None if "no temperature" in label else temperature,
            reference=REFERENCE,
            periods={"future": FUTURE},
            samples=10 * SAMPLES,
            step="1h",
            confidence=None,
            **LEVELS,
        ).change.values.ravel()
    table = pd.DataFrame(rows, ["2 years", "10 years"]).T
    common.show(table, "Change of the 1-hour depth, %")


if __name__ == "__main__":
    common.start()
    try_dutch_summers()
    try_model_hours()
