"""Today's table times the change of the runs, and the range of that product."""

import numpy as np
import xarray as xr

from xcascade.cf.durations import STANDARD
from xcascade.ensemble.agreement import median_with_range
from xcascade.products.design_table import AXES, ENDS, make_monotonic, redescribe

# Below this warming in K, a change per kelvin is mostly noise.
_LEAST_WARMING = 1.0
# In the logarithm of the duration: the least that left real tables concave.
_SMOOTHING = 0.5
# From row to row and column to column, a future depth rises by at least this share of today's
# rise, in the logarithm. Only the factors of few or short runs are so noisy as to need it.
_LEAST_RISE = 0.25
_LONG = (5760, 7200, 8640, 10080)


def simulated_durations(wanted: list[int], step: int) -> list[int]:
    """A fixed set, so that a factor does not depend on which others are asked for."""
    usual = {step, 2 * step, *STANDARD, *(_LONG if wanted[-1] > STANDARD[-1] else ())}
    return sorted(length for length in usual if length % step == 0)


def factors_of(
    change: xr.Dataset, durations: list[int], confidence: float
) -> tuple[xr.Dataset, xr.Dataset]:
    """`factor` and the ends of its range, smooth in duration: each run's, and the median."""
    names = {f"change{end}": f"factor{end}" for end in ENDS}
    raw = 1 + change[list(names)].rename(names).reset_coords(drop=True) / 100
    # The median has a kink wherever two runs cross, so it is smoothed in its turn.
    median = median_factor(_smoothed(raw, raw["duration"].values.tolist()), confidence)
    return _smoothed(raw, durations), _smoothed(median, durations)


def median_factor(members: xr.Dataset, confidence: float) -> xr.Dataset:
    names = [f"factor{end}" for end in ENDS]
    value, lower, upper = (members[name] for name in names)
    median, *ends = median_with_range(value, lower, upper, confidence)
    # A single run keeps its own range, and another run would bring as much weather again.
    widening = xr.where(value.count("member") == 1, np.sqrt(2), 1)
    found = median, *(median * (end / median) ** widening for end in ends)
    return xr.Dataset(dict(zip(names, found, strict=True)))


def _smoothed(factors: xr.Dataset, durations: list[int]) -> xr.Dataset:
    weights = _smoother(factors["duration"].values, np.array(durations))
    logs = factors.rename(duration="simulated").map(np.log)
    return logs.map(lambda own: np.exp(weights.dot(own)))


def _smoother(simulated: np.ndarray, wanted: np.ndarray) -> xr.DataArray:
    """The weights of a local straight line in the logarithm of the duration.

    Each duration has its own peaks, so raw factors jump from row to row. A storm is made of the
    differences between rows, and would get a second peak from every jump.
    """
    distance = np.log(simulated) - np.log(wanted)[:, None]
    near = np.exp(-0.5 * (distance / _SMOOTHING) ** 2)
    first, second = ((near * distance**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights = near * (second - first * distance)
    weights /= weights.sum(axis=1, keepdims=True)
    return xr.DataArray(weights, {"duration": wanted}, ("duration", "simulated"))


def future_table(today: xr.Dataset, median: xr.Dataset) -> xr.Dataset:
    """The errors of today's depth and of the factor are independent, so their squares add."""
    factor = {end: median[f"factor{end}"] for end in ENDS}
    product = factor[""] * today["depth"]
    slope = make_monotonic(today["depth"]) ** _LEAST_RISE
    depth = {"": make_monotonic(product / slope) * slope}
    for sign, end in ((-1, "_lower"), (1, "_upper")):
        of_today = np.log((today[f"depth{end}"] / today["depth"]).fillna(1))
        margin = np.hypot(np.log(factor[end] / factor[""]), of_today)
        depth[end] = make_monotonic(depth[""] * np.exp(sign * margin) / slope) * slope
    table = xr.Dataset()
    for end, words in ENDS.items():
        table[f"depth{end}"] = redescribe(depth[end], f"{words}future design depth", "mm")
        table[f"present_depth{end}"] = redescribe(
            today[f"depth{end}"], f"{words}design depth of today", "mm"
        )
        table[f"factor{end}"] = redescribe(factor[end], f"{words}change factor", "1")
    raised = (depth[""] - product).round(9)
    table["raised_by"] = redescribe(raised, "added to keep the table rising", "mm")
    return table


def with_route_error(today: xr.Dataset, margin: xr.DataArray) -> xr.Dataset:
    """Today's range, widened by a `margin` in the logarithm."""
    if not margin.any():
        return today
    depth, widened = today["depth"], today.copy()
    for sign, name in ((-1, "depth_lower"), (1, "depth_upper")):
        both = np.hypot(np.log(today[name] / depth), margin)
        widened[name] = make_monotonic(depth * np.exp(sign * both))
    return widened


def about_runs(change: xr.Dataset, members: xr.Dataset) -> xr.Dataset:
    """Their factors, their number, and medians over them."""
    own = change[["warming", "too_warm"]].reset_coords(drop=True)
    rate = 100 * (members["factor"] ** (1 / own["warming"].where(own["warming"] > 0.1)) - 1)
    warming = own["warming"].median("member")
    rate = rate.median("member").where(warming >= _LEAST_WARMING)
    warm = "share of rain on days warmer than 99 % of the fit's wet days"
    count = members["factor"].notnull().any(AXES).sum("member").astype(np.int32)
    found = {
        "member_factor": redescribe(members["factor"], "change factor of each run", "1"),
        "warming": redescribe(warming, "local warming from the reference period", "K"),
        "change_per_kelvin_compounded": redescribe(rate, "compounded change per kelvin", "% K-1"),
        "too_warm": redescribe(own["too_warm"].median("member"), warm, "1"),
        "runs": redescribe(count, "runs with a value", "1"),
    }
    for name in ("warming", "change_per_kelvin_compounded"):
        found[name].attrs["units_metadata"] = "temperature: difference"
    return xr.Dataset(found)
