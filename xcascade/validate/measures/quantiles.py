"""The 99.9 % quantile of the steps in each temperature class (Ebers et al. 2023)."""

from functools import partial

import numpy as np

from xcascade.generators.counted.temperature_classes import TemperatureClasses
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures, described

PROBABILITY = 0.999
# With fewer steps the quantile would be little more than the maximum.
_FEWEST_STEPS = 1000


def measure(record: ComparedRecord) -> Measures:
    """In the paper's classes and on all days together: of all steps, and of the wet ones."""
    daily = [] if record.temperature is None else [record.temperature]
    classes = TemperatureClasses(str(daily[0].name) if daily else None, None)
    function = partial(
        _quantiles, classes=classes, per_day=record.axis.steps_per_day, wet_above=record.wet_above
    )
    labels = {"temperature_class": classes.labels(), "_steps": ["all", "wet"]}
    values = record.per_series(function, labels, *daily)
    values["temperature_class"].attrs["long_name"] = "class of the day's temperature in degC"
    return {
        name: described(values.sel(_steps=of, drop=True), f"99.9 % quantile of {of} steps", "mm")
        for name, of in [("quantile", "all"), ("wet_quantile", "wet")]
    }


def _quantiles(
    rain: np.ndarray,
    temperature: np.ndarray | None = None,
    *,
    classes: TemperatureClasses,
    per_day: int,
    wet_above: float,
) -> np.ndarray:
    known = ~np.isnan(rain[::per_day])
    steps = np.flatnonzero(rain > 0)
    amounts, days = rain[steps], steps // per_day
    members = []
    if temperature is not None:
        members = [classes.of(temperature) == index for index in range(classes.size - 1)]
    rows = []
    for member in [*members, known]:
        own = amounts[member[days]]
        wet = own[own > wet_above]
        rows.append([_quantile(own, (member & known).sum() * per_day), _quantile(wet, wet.size)])
    return np.array(rows)


def _quantile(wet: np.ndarray, steps: int) -> float:
    """As `numpy.quantile` of `steps` values of which all but `wet` are zero."""
    if steps < _FEWEST_STEPS:
        return np.nan
    rank = (steps - 1) * (1 - PROBABILITY)
    wanted = int(rank) + 2
    padded = np.concatenate([wet, np.zeros(wanted, wet.dtype)])
    lower, upper = np.sort(np.partition(padded, -wanted)[-wanted:])[:2]
    return float(upper + (lower - upper) * (rank % 1))
