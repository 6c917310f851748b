"""The cascades with classes, counted box by box as the papers describe them, and test records."""

from collections import Counter, defaultdict
from fractions import Fraction
from math import ceil, floor

import numpy as np
import pandas as pd
import xarray as xr

NEIGHBOURS = {(0, 0): "isolated", (0, 1): "starting", (1, 0): "ending", (1, 1): "enclosed"}
MIRRORED = {"starting": "ending", "ending": "starting", "0/1": "1/0", "1/0": "0/1"}


def series(values, step, name="pr", units="mm"):
    time = pd.date_range("1801-01-01", periods=len(values), freq=f"{step}min")
    return xr.DataArray(np.float32(values), {"time": time}, name=name, attrs={"units": units})


def gauge(days, step, seed=0):
    """Synthetic showers in whole hundredths of a mm, with gaps, drizzle and a daily temperature."""
    rng, per_day = np.random.default_rng(seed), 1440 // step
    ticks = np.zeros(days * per_day)
    for start in rng.integers(ticks.size, size=days):
        shower = ticks[start : start + 1 + int(rng.exponential(150 / step))]
        shower += (rng.geometric(rng.uniform(0.05, 0.7), shower.size) - 1) * ceil(step / 10)
    by_day = ticks.reshape(days, per_day)
    by_day[7::20] = 0
    by_day[7::20, -1] = 4
    by_day[[11, 12, 40]] = np.nan
    ticks[rng.choice(np.flatnonzero(ticks > 0), 12)] = np.nan
    degrees = np.round(rng.normal(11, 5, days))
    degrees[::9] = np.nan
    return ticks, degrees


def daily(days, seed=0):
    """Synthetic daily `pr` of at least 1 mm on 60 % of the days, and `tas`."""
    rng = np.random.default_rng(seed)
    rain = (1 + rng.exponential(5, days)) * (rng.random(days) < 0.6)
    tas = series(rng.normal(10, 6, days), 1440, "tas", "degC")
    return xr.Dataset({"pr": series(rain, 1440), "tas": tas})


def without_drizzle(ticks, step):
    by_day = ticks.reshape(-1, 1440 // step).copy()
    by_day[by_day.sum(axis=1) < 10] = 0
    return by_day


def splits(by_day, step, minutes, parts, position):
    """(day, position, the parts) of each wet box that is complete, as are its neighbours."""
    boxes = by_day.reshape(-1, parts, minutes // parts // step).sum(axis=2)
    totals, per_day = boxes.sum(axis=1), len(boxes) // len(by_day)
    for i in np.flatnonzero(totals > 0):
        if position is None:
            yield i // per_day, None, boxes[i]
        elif 0 < i < len(boxes) - 1 and not np.isnan(totals[i - 1] + totals[i + 1]):
            yield i // per_day, position(boxes[i - 1], totals[i + 1]), boxes[i]


def by_neighbours(before, after):
    return NEIGHBOURS[before.sum() > 0, after > 0]


def by_preceding(before, after):
    return f"{placement(before)} before, {'wet' if after > 0 else 'dry'} after"


def placement(parts):
    return "/".join("1" if part > 0 else "0" for part in parts)


def classes_of(degrees):
    """The labels that a day counts for, with one edge at 10 °C."""
    return ["all"] if np.isnan(degrees) else ["all", "from 10" if degrees >= 10 else "below 10"]


def halvings(by_day, degrees, step, scales, position=by_neighbours, mirrored=False):
    """Counts of splits, counts of x and thresholds. `scales` maps box lengths to their label."""
    kinds, bins, thresholds = Counter(), Counter(), {}
    for minutes, scale in scales.items():
        found = defaultdict(list)
        for day, where, halves in splits(by_day, step, minutes, 2, position):
            for warmth in classes_of(degrees[day]):
                found[warmth, where].append(halves)
        for (warmth, where), boxes in found.items():
            enough = boxes if len(boxes) >= 10 else found["all", where]
            mean = thresholds[warmth, minutes, where] = np.sum(enough) / len(enough)
            for first, second in boxes:
                volume = "high" if first + second > mean else "low"
                sides = [(where, first, second)]
                if mirrored and where in MIRRORED:
                    sides.append((MIRRORED[where], second, first))
                for side, a, b in sides:
                    kind = "0/1" if a == 0 else "1/0" if b == 0 else "x/(1-x)"
                    kinds[warmth, scale, side, volume, kind] += 1
                    x = Fraction(14 * int(a), int(a + b))
                    for index in (ceil(x) - 1, floor(x)) if a and b else ():
                        bins[warmth, scale, side, volume, (index + 0.5) / 14] += 0.5
    return kinds, bins, thresholds


def thirds(by_day, degrees, step, minutes=1440, position=None):
    """Counts by number of wet thirds, or by position and placement; and the threshold."""
    totals = by_day.reshape(-1, minutes // step).sum(axis=1)
    wet = totals[totals > 0]
    threshold = np.quantile(wet, 0.998) if minutes == 1440 else wet.mean()
    counts = Counter()
    for day, where, parts in splits(by_day, step, minutes, 3, position):
        volume = "high" if parts.sum() > threshold else "low"
        key = (where, volume, placement(parts)) if position else (volume, int((parts > 0).sum()))
        counts.update((warmth, *key) for warmth in classes_of(degrees[day]))
    return counts, threshold


def stored(counts):
    """The counts of a fit that are not zero, by their labels."""
    flat = counts.to_series()
    return flat[flat > 0].to_dict()


def randomised(params, seed=0):
    """`params` with other probabilities in every class. Extreme shares x would round to dry."""
    rng, params = np.random.default_rng(seed), params.copy(deep=True)
    for name, array in params.data_vars.items():
        if name.endswith("_probability"):
            values = rng.uniform(0.2, 1, array.shape)
            if name == "x_probability":
                values[..., [0, -1]] = 0
            array.values[...] = values / values.sum(axis=-1, keepdims=True)
    return params


def refitted(params, options, days, step):
    """`params`, with the thresholds that its own output has, and the fit of that output.

    A level's thresholds depend only on those above it, so each round settles one more.
    """
    for _ in range(params.sizes["box"] + 3):
        fine = days.cascade.disaggregate(params, step=step, numeric_time=True).isel(sample=0)
        tas = None if params.attrs["predictor"] == "none" else days["tas"]
        fit = fine.cascade.fit(temperature=tas, generator=options)
        limits = {name: fit[name] for name in params.data_vars if name.endswith("_threshold")}
        if all(np.allclose(params[name], limits[name], rtol=1e-4) for name in limits):
            return fit
        params = params.assign(limits)
    raise AssertionError("the thresholds do not settle")


def assert_recovered(fit, truth):
    """Every probability with 100 splits behind it lies within 5 standard errors of the truth."""
    for name in (name for name in truth.data_vars if name.endswith("_probability")):
        counts = fit[name.replace("probability", "count")]
        size = counts.sum(counts.dims[-1])
        error = np.sqrt(truth[name] * (1 - truth[name]) / size.where(size >= 100))
        tested = error.notnull()
        if fit.sizes["temperature_class"] > 1:
            tested = tested & (fit["temperature_class"] != "all")
        assert tested.mean() > 0.25, name
        assert (abs(fit[name] - truth[name]) <= 5 * error + 1e-3).where(tested, True).all(), name
