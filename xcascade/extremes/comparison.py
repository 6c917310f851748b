"""The variables of a change, from the periods of one tile."""

import numpy as np

from xcascade.errors import warn
from xcascade.extremes.period import Period, pad_influences
from xcascade.extremes.ranges import range_factor, range_variables
from xcascade.kernels.peaks.change import change_of_each

# Below this warming in K, a change per kelvin is all noise.
_LEAST_WARMING = 0.1

LEVELS = ("duration", "return_period")
_EACH = ("period", *LEVELS)

Layout = dict[str, tuple[tuple[str, ...], str, str]]


def describe_variables(confidence: float | None) -> Layout:
    """The dimensions, long name and unit of each variable."""
    main: Layout = {
        "reference_depth": (LEVELS, "return level in the reference period", "mm"),
        "depth": (_EACH, "return level", "mm"),
        "change": (_EACH, "change of the return level", "%"),
    }
    return {
        **main,
        **range_variables(main, confidence),
        "change_error": (_EACH, "standard error of the change over samples", "%"),
        "change_per_kelvin": (_EACH, "change divided by the warming", "% K-1"),
        "change_per_kelvin_compounded": (_EACH, "compounded change per kelvin", "% K-1"),
        "warming": (("period",), "change of the mean temperature", "K"),
        "too_warm": (
            ("period",),
            "share of rain on days warmer than 99 % of the fit's wet days",
            "1",
        ),
        "years": (("period",), "valid time", "year"),
        "reference_years": ((), "valid time in the reference period", "year"),
    }


def compare_periods(
    periods: list[Period], confidence: float | None, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The variables of `layout` for cells of this `shape`. The first period is the reference."""
    reference, *others = periods
    if any(((other.years > 0) != (reference.years > 0)).any() for other in others):
        warn("Some cells have data in one period but none in another, so their change is NaN.")
    pairs = [_pair(reference, other, confidence) for other in others]
    results = {name: np.stack([pair[name] for pair in pairs], axis=1) for name in pairs[0]}
    results["reference_depth"] = depth = results["reference_depth"][:, 0]
    results["reference_years"] = reference.years
    if confidence is not None:
        factor = range_factor(reference.influences, reference.year_count, confidence)
        results["reference_depth_lower"] = depth / factor
        results["reference_depth_upper"] = depth * factor
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in results.items()}


def _pair(reference: Period, other: Period, confidence: float | None) -> dict[str, np.ndarray]:
    *shape, samples = other.depths.shape
    rows = (np.ascontiguousarray(p.depths).reshape(-1, samples) for p in (reference, other))
    before, after, change, error = change_of_each(*rows).reshape(4, *shape)
    warming = other.temperature - reference.temperature
    kelvins = np.where(abs(warming) < _LEAST_WARMING, np.nan, warming)[:, None, None]
    with np.errstate(all="ignore"):
        compounded = 100 * np.expm1(np.log1p(change / 100) / kelvins)
    results = {
        "reference_depth": before,
        "depth": after,
        "change": change,
        "change_error": error,
        "change_per_kelvin": change / kelvins,
        "change_per_kelvin_compounded": compounded,
        "warming": warming,
        "too_warm": other.too_warm,
        "years": other.years,
    }
    if confidence is not None:
        factor = range_factor(other.influences, other.year_count, confidence)
        results["depth_lower"], results["depth_upper"] = after / factor, after * factor
        influences = other.influences - pad_influences(reference.influences, other.influences)
        years = np.minimum(reference.year_count, other.year_count)
        factor = range_factor(influences, years, confidence)
        results["change_lower"] = change + (100 + change) * (1 / factor - 1)
        results["change_upper"] = change + (100 + change) * (factor - 1)
    return results
