"""The design table of one gauge, and how well a table agrees with a gauge.

The table follows the largest peaks of each duration, so it needs no whole years. It is made in
four steps:

1. The line h = u + w ln T through each duration's peaks gives its 2-year and 10-year depths
   (DWA-A 531 of 2012), corrected for fixed recording steps.
2. Up to 5 years, depth is linear in ln T too. Beyond, it bends upward as a generalised Pareto tail
   with KOSTRA's shape of 0.1, since a straight line understates rare rain.
3. Over the duration, the table is the smoothest that stays near the depths of step 1.
4. Its range is that of each duration's peaks (`estimator.estimate_record_range`), smoothed.

All of this is done on a fixed set of durations, and others are read off by interpolation. So no
depth depends on which others are asked for.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import ndtri, pdtrik

from xcascade.cf.series import Series
from xcascade.cf.time_axis import format_duration
from xcascade.errors import InputError, TableMismatchWarning, warn
from xcascade.extremes.frequency import KOSTRA_DURATIONS, Frequency, invert_depths
from xcascade.extremes.levels import levels_of_series
from xcascade.kernels.peaks.windows import UNIT, largest_windows, summary

AXES = ("duration", "return_period")
# The share by which a table may differ from a duration's own peaks, by return period in years.
TOLERANCE = {2.0: 0.10, 10.0: 0.15}

_SHAPE = 0.1  # of the tail, as in KOSTRA-DWD-2020
# In years. A tail that began earlier would lift the 1-year depth off the line through the peaks.
_TAIL_START = 5.0
# In years. The table is a blend of its curves for 1 year and for this, the rarest of a study.
_RAREST = 1000.0
# The return periods in years on which ranges are worked out.
_RANGE_PERIODS = (1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0, 200.0, 500.0, 1000.0)

# Limits of d ln(depth) / d ln(duration): depth rises, and intensity falls.
_LEAST_SLOPE, _MOST_SLOPE = 0.02, 0.98
# Weights of the penalties in `_fit_smooth_curves`, beside misfits in the logarithm of the depth.
# They are round numbers; `benchmarks/gauge_table.py` shows the misfit and the bends they leave.
_STIFFNESS, _GROWTH_STIFFNESS, _STRICTNESS = 0.3, 0.5, 10.0
# The table is free to smooth within this part of the tolerance.
_FREE_PART = 0.4
# The standard deviation, in ln(duration), of the weights that smooth the ends of a range.
_RANGE_SMOOTHING = 0.5
# The standard deviation, in ln(depth), of a depth for half the shortest measured duration.
# From `benchmarks/gauge_table.py derived`, rounded up because it has few gauges.
_EXTRAPOLATION_ERROR = 0.08
_SHERMAN_LONGEST = 60  # minutes: the rows from which a shorter one is extrapolated


def list_fitted_durations(step: int) -> list[int]:
    """The durations in minutes whose peaks a table rests on, for a record with this step."""
    return sorted({step, 2 * step, *(d for d in KOSTRA_DURATIONS if d % step == 0)})


def estimate_peak_levels(
    rain: Series, durations: Sequence[int], confidence: float | None
) -> xr.Dataset:
    """What each duration's own peaks give, corrected for fixed steps and averaged over samples."""
    frequency = Frequency.of(durations, _RANGE_PERIODS, step_factors=True, confidence=confidence)
    return _mean_levels(rain, frequency)


def _mean_levels(rain: Series, frequency: Frequency) -> xr.Dataset:
    levels = levels_of_series(rain, frequency).compute()
    return levels.mean([dim for dim in levels.dims if dim not in AXES])


def fit_smooth_table(peak_levels: xr.Dataset, return_periods: Sequence[float]) -> xr.DataArray:
    """Depths in mm that follow `peak_levels` at their durations, and rise smoothly.

    With the curves h_1 and h_1000 for 1 and 1,000 years, and y from `_reduced_variate`,

        h(D, T) = h_1(D) + (h_1000(D) - h_1(D)) * y(T) / y(1000).

    Both curves rise with the duration D, and so does every blend of them.
    """
    durations = peak_levels["duration"].values
    targets = peak_levels["depth"].sel(return_period=list(TOLERANCE)).transpose(*AXES).values
    if not (targets[:, 1] > targets[:, 0]).all() or not (targets > 0).all():
        raise InputError(
            "The gauge gives no design depths: it has too few storms, or its largest are all "
            "equal. Check its record, or give an official table with present=."
        )
    common, rare = _fit_smooth_curves(durations, targets)
    depths = _blend(common, rare, return_periods)
    return xr.DataArray(depths, {"duration": durations, "return_period": list(return_periods)})


def _reduced_variate(years: np.ndarray) -> np.ndarray:
    """y = ln T up to 5 years, and ln 5 + ((T / 5)^ξ - 1) / ξ above, with the shape ξ."""
    tail = np.log(_TAIL_START) + ((years / _TAIL_START) ** _SHAPE - 1) / _SHAPE
    return np.where(years > _TAIL_START, tail, np.log(years))


def _blend(common: np.ndarray, rare: np.ndarray, return_periods: Sequence[float]) -> np.ndarray:
    """Depths over (duration, return period) from the curves for 1 and 1,000 years."""
    share = _reduced_variate(np.array(return_periods)) / _reduced_variate(np.array(_RAREST))
    return common[:, None] + (rare - common)[:, None] * share


def _fit_smooth_curves(durations: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The curves for 1 and 1,000 years, by penalised least squares (Whittaker 1923).

    Each curve is a broken line of log depth over log duration. Its first depth and its slopes are
    the unknowns, so that bounds keep it rising. The sum of squares has these terms:

    - the misfit to `targets`, which are the 2-year and 10-year depths over (duration, 2);
    - the same again, and far heavier, where it exceeds `_FREE_PART` of the tolerance;
    - the curvature of the 1-year curve, and that of the ratio of the two curves;
    - any rise in the rain that a further minute adds, which would give a storm a second peak.
    """
    widths = np.diff(np.log(durations))
    spacing = (widths[1:] + widths[:-1]) / 2
    free = _FREE_PART * np.array(list(TOLERANCE.values()))

    def build_curves(unknowns: np.ndarray) -> np.ndarray:
        return np.exp(np.cumsum(unknowns.reshape(2, -1) * np.append(1, widths), axis=1))

    def list_residuals(unknowns: np.ndarray) -> np.ndarray:
        common, rare = build_curves(unknowns)
        depths = _blend(common, rare, list(TOLERANCE))
        misfit = np.log(depths / targets)
        curvature = np.diff(unknowns.reshape(2, -1)[:, 1:], axis=1) / np.sqrt(spacing)
        added_rain = np.diff(depths, axis=0) / np.diff(durations)[:, None]
        terms = (
            misfit,
            _STRICTNESS * np.maximum(abs(misfit) - free, 0),
            _STIFFNESS * curvature[0],
            _GROWTH_STIFFNESS * (curvature[1] - curvature[0]),
            np.maximum(np.diff(np.log(added_rain), axis=0), 0),
        )
        return np.concatenate([term.ravel() for term in terms])

    # Start from straight lines with a usual slope, and a usual ratio between them.
    start = np.full((2, durations.size), 0.3)
    start[:, 0] = np.log(targets[0] * [0.8, 2.0])
    lowest, highest = np.full_like(start, _LEAST_SLOPE), np.full_like(start, _MOST_SLOPE)
    lowest[:, 0], highest[:, 0] = -np.inf, np.inf
    bounds = lowest.ravel(), highest.ravel()
    return build_curves(least_squares(list_residuals, start.ravel(), bounds=bounds, ftol=1e-6).x)


def fit_method_table(
    rain: Series, method: str, durations: Sequence[int], return_periods: Sequence[float]
) -> xr.DataArray:
    """The depths of a method of `return_levels`, raised where they would fall with duration."""
    frequency = Frequency.of(durations, return_periods, method=method, step_factors=True)
    depth = _mean_levels(rain, frequency)["depth"].transpose(*AXES)
    if not (depth > 0).all():
        raise InputError(
            f"The gauge gives no design depths by method='{method}': too few of its years are "
            "complete and wet. Use method='smooth', or give an official table with present=."
        )
    return depth.copy(data=np.maximum.accumulate(depth.values, axis=0))


def smooth_record_range(peak_levels: xr.Dataset, return_periods: Sequence[float]) -> xr.Dataset:
    """`depth_lower` and `depth_upper` of the record, whatever method makes the table.

    The ends that each duration's peaks give are divided by the smooth table. These ratios are
    averaged over neighbouring durations with Gaussian weights, and multiplied by the table again.
    """
    smooth = fit_smooth_table(peak_levels, _RANGE_PERIODS)
    log_durations = np.log(smooth["duration"].values)
    weights = np.exp(-0.5 * ((log_durations[:, None] - log_durations) / _RANGE_SMOOTHING) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    coords = {"duration": smooth["duration"].values, "return_period": list(return_periods)}
    ends = xr.Dataset(coords=coords)
    for name in ("depth_lower", "depth_upper"):
        end = smooth.values * (weights @ (peak_levels[name].transpose(*AXES) / smooth).values)
        end = np.maximum.accumulate(np.maximum.accumulate(end, axis=0), axis=1)
        along_periods = PchipInterpolator(np.log(_RANGE_PERIODS), end, axis=1)
        ends[name] = AXES, along_periods(np.log(return_periods))
    return ends


def extrapolate_row(table: xr.Dataset, duration: int, confidence: float) -> xr.Dataset:
    """`table` with a first row for a `duration` below its shortest, and a wider range there.

    Sherman's (1931) formula h ∝ D / (D + θ)^η is fitted to the 2-year and 10-year depths of up to
    an hour, by least squares in the logarithm. It gives the new row's ratio to the shortest.
    """
    short = table["depth"].sel(duration=slice(_SHERMAN_LONGEST), return_period=list(TOLERANCE))
    minutes = short["duration"].values.astype(float)
    log_intensity = np.log(short.transpose(*AXES).values).mean(axis=1) - np.log(minutes)

    def fit_line(theta: float) -> tuple[float, float]:
        """η and the sum of squares."""
        (slope, _), squares, *_ = np.polyfit(np.log(minutes + theta), log_intensity, 1, full=True)
        return -slope, squares.sum()

    theta = minimize_scalar(lambda theta: fit_line(theta)[1], bounds=(0, _SHERMAN_LONGEST)).x
    eta, shortest = fit_line(theta)[0], minutes[0]
    ratio = duration / shortest * ((shortest + theta) / (duration + theta)) ** eta
    ratio = min(ratio, (duration / shortest) ** _LEAST_SLOPE)
    row = table.isel(duration=[0]).assign_coords(duration=[duration]) * ratio
    margin = ndtri((1 + confidence) / 2) * _EXTRAPOLATION_ERROR * np.log2(shortest / duration)
    middle = np.sqrt(row["depth_lower"] * row["depth_upper"])
    half_width = np.log(row["depth_upper"] / middle)
    widening = np.exp(np.hypot(half_width, margin) - half_width).fillna(1)
    row["depth_lower"] = row["depth_lower"] / widening
    row["depth_upper"] = row["depth_upper"] * widening
    return xr.concat([row, table], "duration")


def interpolate_durations(table: xr.Dataset, durations: Sequence[int]) -> xr.Dataset:
    """Read a table at other durations, by a monotone cubic in the logarithm of the duration.

    The cubic is that of Fritsch and Butland (1984). It passes through the table's rows.
    """
    known, wanted = np.log(table["duration"].values), np.log(durations)
    variables = {
        name: (AXES, PchipInterpolator(known, depths.transpose(*AXES).values)(wanted))
        for name, depths in table.items()
    }
    coords = {"duration": list(durations), "return_period": table["return_period"].values}
    return xr.Dataset(variables, coords)


def warn_outside_range(table: xr.Dataset, whose: str, remedy: str, advice: str) -> None:
    """Warn where `depth` lies outside its range; `warn_of_mismatch` explains the texts."""
    below, above = table["depth_lower"] - table["depth"], table["depth"] - table["depth_upper"]
    outside = below.where(below > above, above)
    if not (outside > 0).any():
        return
    cells = table.stack(cell=AXES)
    worst = cells.isel(cell=int((outside / table["depth"]).stack(cell=AXES).values.argmax()))
    durations = table["duration"].values[(outside > 0).any("return_period")]
    warn(
        f"{whose} lies outside the range of the gauge's record at {_name_durations(durations)}. "
        f"For {format_duration(worst['duration'].item())} and {worst['return_period'].item():g} "
        f"years it has {worst['depth'].item():.1f} mm, and the range is "
        f"{worst['depth_lower'].item():.1f} to {worst['depth_upper'].item():.1f} mm.",
        remedy,
        kind=TableMismatchWarning,
        advice=advice,
    )


def warn_of_mismatch(
    depth: xr.DataArray, peak_levels: xr.Dataset, whose: str, remedy: str, advice: str
) -> None:
    """Warn where `depth` misses the gauge's own peaks by more than `TOLERANCE`.

    Args:
        depth: A table over recurrence intervals, at the durations of `peak_levels`. It is compared
            at 2 and 10 years, if its columns reach them.
        peak_levels: From `estimate_peak_levels`. If it has a range, a depth within it passes.
        whose: The table in words, to start a sentence.
        remedy: What a Python user can do.
        advice: What the reader of a report can do.
    """
    periods = list(TOLERANCE)
    gauge = peak_levels.sel(return_period=periods).transpose(*AXES)
    log_periods = np.log(depth["return_period"].values)
    table = np.array(
        [
            np.interp(np.log(periods), log_periods, row, left=np.nan, right=np.nan)
            for row in depth.transpose(*AXES).values
        ]
    )
    excess = abs(table / gauge["depth"].values - 1) / list(TOLERANCE.values())
    missed = excess > 1
    if "depth_lower" in gauge:
        missed &= (table < gauge["depth_lower"].values) | (table > gauge["depth_upper"].values)
    if not missed.any():
        return
    row, column = np.unravel_index(np.where(missed, excess, 0).argmax(), excess.shape)
    durations = gauge["duration"].values
    warn(
        f"{whose} disagrees with the gauge's own peaks at "
        f"{_name_durations(durations[missed.any(axis=1)])}. For "
        f"{format_duration(int(durations[row]))} and {periods[column]:g} years it has "
        f"{table[row, column]:.1f} mm, where the peaks give "
        f"{gauge['depth'].values[row, column]:.1f} mm.",
        remedy,
        kind=TableMismatchWarning,
        advice=advice,
    )


def _name_durations(durations: np.ndarray) -> str:
    """Rising durations in words: all of them if they are few, or else their count and ends."""
    names = [format_duration(int(duration)) for duration in durations]
    if len(names) > 4:
        return f"{len(names)} durations from {names[0]} to {names[-1]}"
    return ", ".join(names)


def find_dated_peaks(rain: Series, durations: Sequence[int], count: int) -> xr.Dataset:
    """The `count` largest separate peaks of one series in memory, as the method "peaks" takes them.

    Returns:
        Over duration and rank: `peak_depth` in mm, corrected for fixed steps, and `peak_start`,
        the first wet step as text. Where the rain has fewer peaks, these are NaN and empty.
    """
    values, axis = rain.data.values.ravel(), rain.axis
    wet_steps = np.flatnonzero(values > 0)
    amounts = values[wet_steps]
    frequency = Frequency.of(durations, 1, step_factors=True)
    depths = np.full((len(durations), count), np.nan)
    starts = np.full(depths.shape, "", object)
    groups = summary(amounts)
    for row, (width, gap) in enumerate(zip(*frequency.in_steps(axis.step), strict=True)):
        peaks = largest_windows(wet_steps, amounts, groups, values.size, width, width + gap, count)
        first_steps = wet_steps[np.searchsorted(wet_steps, peaks[:, 1] - width + 1)]
        depths[row, : len(peaks)] = peaks[:, 0] / UNIT
        starts[row, : len(peaks)] = [axis.format_step(step) for step in first_steps.tolist()]
    depths *= frequency.factors(axis.step)[:, None]
    dims = ("duration", "rank")
    coords = {"duration": list(durations), "rank": np.arange(1, count + 1)}
    return xr.Dataset({"peak_depth": (dims, depths), "peak_start": (dims, starts)}, coords)


def audit_table(rain: Series, depth: xr.DataArray, peak_levels: xr.Dataset) -> xr.Dataset:
    """The evidence for or against a table, at the durations of `peak_levels`.

    Returns:
        Beside the variables of `find_dated_peaks`:

        - `plotting_position`: the return period in years that a rank has in the record,
          T = (L + 0.2) / (k - 0.4) * M / L for rank k of L peaks in M years (DWA-A 531);
        - `table_return_period`: that of each peak by the table;
        - `gauge_depth`: what the duration's own peaks give, h = u + w ln T;
        - `observed_exceedances`: the peaks above each depth of the table, at most L;
        - `expected_exceedances`, M / T, with the 5 and 95 % points of its Poisson distribution as
          `exceedances_lower` and `exceedances_upper`;
        - `completeness`: the valid share of each calendar year.

        The attribute `valid_years` is M.
    """
    years, count = peak_levels["years"].item(), int(peak_levels["events"].item())
    depth = depth.reset_coords(drop=True).sel(duration=peak_levels["duration"].values)
    depth, periods = depth.transpose(*AXES), depth["return_period"]
    audit = find_dated_peaks(rain, depth["duration"].values.tolist(), count)
    peaks = audit["peak_depth"]
    audit["plotting_position"] = (count + 0.2) / (audit["rank"] - 0.4) * years / count
    rows = zip(peaks.values, depth.values, strict=True)
    by_table = [_read_return_periods(*row, periods.values) for row in rows]
    audit["table_return_period"] = peaks.dims, by_table
    audit["gauge_depth"] = peak_levels["u"] + peak_levels["w"] * np.log(periods)
    audit["observed_exceedances"] = (peaks > depth).sum("rank").where(depth.notnull())
    audit["expected_exceedances"] = expected = years / periods
    for name, share in (("exceedances_lower", 0.05), ("exceedances_upper", 0.95)):
        audit[name] = "return_period", np.ceil(pdtrik(share, expected.values))
    audit["completeness"] = measure_completeness(rain)
    return audit.drop_attrs().assign_attrs(valid_years=years)


def warn_of_rare_storm(audit: xr.Dataset) -> None:
    """Warn if by the table, a record of this length holds its largest storm once in 100 times."""
    largest = audit.isel(rank=0)
    rarity = largest["table_return_period"].fillna(0)
    if rarity.max() > 100 * audit.attrs["valid_years"]:
        storm = largest.isel(duration=int(rarity.values.argmax()))
        warn(
            f"On {storm['peak_start'].item()[:10]}, the gauge measured "
            f"{storm['peak_depth'].item():.1f} mm in {format_duration(storm['duration'].item())}, "
            "corrected for fixed steps. By today's table, that comes less than once in "
            f"{100 * round(audit.attrs['valid_years']):,} years. Either the reading is wrong, or "
            "the table's rare depths may be too low.",
            kind=TableMismatchWarning,
            advice="Check that storm against other records before you use the rare depths.",
        )


def _read_return_periods(peaks: np.ndarray, row: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Invert one row of a table. Depth is linear in T^0.1 between and beyond its columns."""
    known = np.isfinite(row)
    if known.sum() < 2:
        return np.full(peaks.size, np.nan)
    return np.maximum(invert_depths(peaks, row[known], periods[known] ** _SHAPE), 0) ** (1 / _SHAPE)


def measure_completeness(rain: Series) -> xr.DataArray:
    """The share of each calendar year in which one series in memory has values, over `year`."""
    axis = rain.axis
    valid_days = np.isfinite(rain.data.values).reshape(axis.days, -1).mean(axis=1)
    years, year_of_day = np.unique(axis.years(), return_inverse=True)
    lengths = [axis.year_start(year + 1) - axis.year_start(year) for year in years.tolist()]
    return xr.DataArray(np.bincount(year_of_day, valid_days) / lengths, {"year": years})
