"""The findings of Rupp et al. (2009) and Pohle et al. (2018) beside ours.

Run with any of: rupp, pohle, scores. Without an argument, all three.
"""

import sys

import common
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

import xcascade as xc
from xcascade.cf.series import normalise_rain
from xcascade.generators.parameters import load_parameters
from xcascade.generators.parametric.event_fit import separate_events
from xcascade.kernels.noise import series_keys
from xcascade.kernels.splits.parametric import Pulses
from xcascade.validate.point_measures import list_wet_steps, summarise_events

STATIONS = {
    "Görlitz": "de_goerlitz",
    "Rosenthal": "de_rosenthal",
    "Zürich": "ch_zurich_area",
    "Rio": "br_rio_sao_cristovao",
    "Portal": "us_portal_arizona",
}
MODELS = {
    numeral: xc.Intensity(dependence=name)
    for numeral, name in {"I": "none", "II": "scale", "III": "intensity", "IV": "full"}.items()
}
CASCADES = {
    letter: xc.Events(cascade=name)
    for letter, name in {"C1": "free", "C2": "unbroken", "C3": "constrained"}.items()
}
SAMPLES = 10

# Table 2 of Rupp et al.
CHRISTCHURCH = {
    "midpoint_slope": -0.166,
    "midpoint_intercept": -1.929,
    "variance_slope": 1.096,
    "variance_intercept": 4.145,
    "evenness": 0.615,
    "evenness_exponent": -0.478,
}
# Tables 3, 6 and 7 of Pohle et al., for Lindenberg.
LINDENBERG_PULSES = {"min_dry_period": 17.4, "mean_dry_period": 71.4, "mean_duration": 17.3}
COLUMNS = ["durations kept", "dry in events", "first quarter", "last quarter"]
SERIES = ["wet hours", "wet spell", "Spearman 1 h", "Pearson 1 h", "rain"]
LINDENBERG = {
    "data": [np.nan, 31.9, 34.7, 26.6, 9.0, 2.7, 0.61, 0.35],
    "C1": [np.nan, 49.1, 22.5, 21.9, 5.6, 3.3, 0.69, 0.35],
    "C2": [100, 0.5, 25.2, 25.1, 19.5, 17.3, 0.92, 0.55],
    "C3": [100, 27.1, 30.5, 30.0, 9.5, 3.4, 0.69, 0.38],
    "coupled": [np.nan, np.nan, np.nan, np.nan, 11.2, 4.0, 0.73, 0.32],
}


def summed(name, minutes):
    """A station's rain in longer steps; those with a gap are missing."""
    series = normalise_rain(common.station(name)[0], daily=False)
    values = series.data.values.reshape(-1, minutes // series.axis.step).sum(axis=1)
    time = series.axis.with_step(minutes).stamps()
    return xr.Dataset({"pr": ("time", values, {"units": "mm"})}, {"time": time})


def show(title, rows, digits=2):
    table = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows).T
    print(f"\n{title}\n{table.round(digits).to_string(na_rep='')}")


def errors(record, generators, groups, measures):
    report = record.cascade.validate(generator=generators, measures=groups, samples=SAMPLES)
    return report.error.sel(measure=measures).transpose("generator", ...).to_pandas()


def rupp():
    records = {place: summed(name, 60) for place, name in STATIONS.items()}
    fits = {place: record.cascade.fit(generator="intensity") for place, record in records.items()}
    given = MODELS["III"].parameters(step="15min", **CHRISTCHURCH)
    days = summed("de_goerlitz", 1440)
    levels = xc.Intensity(time_scales=(45, 90, 180, 360, 720))
    for label, options, step in (("cascade's", levels, "15min"), ("default", "intensity", "1h")):
        own = days.cascade.disaggregate(given, samples=SAMPLES, step=step)
        fits[f"paper's own output, {label} scales"] = own.cascade.fit(generator=options, pool="all")
    rows = {label: {name: float(fit[name]) for name in CHRISTCHURCH} for label, fit in fits.items()}
    show("Model III on hourly rain", {"Christchurch (paper)": CHRISTCHURCH} | rows, 3)

    groups = ["scaling", "autocorrelation", "spells"]
    measures = ["scaling_exponent_2", "autocorrelation_1h", "wet_spell_duration", "intensity_std"]
    table = pd.concat({p: errors(r, MODELS, groups, measures) for p, r in records.items()})
    show("Errors in % on hourly rain, out of sample", table, 0)
    mean = table.abs().mean(axis=1).unstack()[list(MODELS)].loc[list(STATIONS)]
    show("Their mean size. The paper: II is a small gain, III the largest, IV a loss", mean, 0)


def series_measures(hourly):
    """Wet hours in %, the mean wet spell in h, two autocorrelations and the mm a year."""
    known = ~np.isnan(hourly)
    wet, pairs = hourly > 0, known[1:] & known[:-1]
    lagged = [
        np.corrcoef(values[1:][pairs], values[:-1][pairs])[0, 1]
        for values in (rankdata(hourly, nan_policy="omit"), hourly)
    ]
    spell = wet.sum() / (wet[1:] & ~wet[:-1]).sum()
    return [100 * wet[known].mean(), spell, *lagged, np.nanmean(hourly) * 8766]


def event_measures(hourly, starts, lengths):
    """Within the observed events, as in the paper, though a cascade may have shortened them."""
    parts = [hourly[start : start + n] for start, n in zip(starts, lengths, strict=True)]
    quarters = np.mean([p.reshape(4, -1).sum(1) / p.sum() for p in parts if p.size % 4 == 0], 0)
    kept = np.mean([part[0] > 0 and part[-1] > 0 for part in parts])
    return 100 * np.array([kept, np.mean([(part == 0).mean() for part in parts]), *quarters[::3]])


def spread_events(params, hourly, starts, lengths, sample):
    """The observed series with its events spread anew."""
    loaded = load_parameters(params)
    tables = loaded.generator.tables({k: v[None] for k, v in loaded.arrays().items()})
    out, depths = hourly.copy(), []
    for start, length in zip(starts, lengths, strict=True):
        depths.append(hourly[start : start + length].sum())
        out[start : start + length] = 0
    keys, none = series_keys(0, starts.astype(np.uint64), sample), np.zeros_like(starts)
    pulses = Pulses(starts, lengths, np.array(depths), keys, none, none, none)
    loaded.generator.spread(tables, pulses, 60, out[:, None])
    return out


def pohle():
    names = COLUMNS + SERIES
    rows = {
        ("Lindenberg (paper)", k): dict(zip(names, v, strict=False)) for k, v in LINDENBERG.items()
    }
    pulses = {"Lindenberg (paper)": LINDENBERG_PULSES | {"event intensity": 0.50, "coupled": 0.39}}
    for place, name in STATIONS.items():
        record = summed(name, 60)
        hourly = record.pr.values
        fits = {letter: record.cascade.fit(generator=g) for letter, g in CASCADES.items()}
        min_dry = round(float(fits["C3"].min_dry_period))
        steps, volume = list_wet_steps(hourly)
        events = separate_events(steps, volume > 0, min_dry)
        frames = steps[events.first], events.length
        made = {"data": [hourly]} | {
            letter: [spread_events(fit, hourly, *frames, sample) for sample in range(SAMPLES)]
            for letter, fit in fits.items()
        }
        for label, samples in made.items():
            values = [[*event_measures(one, *frames), *series_measures(one)] for one in samples]
            rows[place, label] = dict(zip(names, np.mean(values, axis=0), strict=True))
        coupled = fits["C3"].cascade.generate(years=300).pr.values[0]
        rows[place, "coupled"] = dict(zip(SERIES, series_measures(coupled), strict=True))
        pulses[place] = {name: float(fits["C3"][name]) for name in LINDENBERG_PULSES} | {
            label: summarise_events(*list_wet_steps(series), min_dry, 60)[2]
            for label, series in (("event intensity", hourly), ("coupled", coupled))
        }
        if place == "Görlitz":
            again = xc.Events(min_dry=60 * min_dry, wet_threshold=0)
            refit = (
                fits["C3"].cascade.generate(years=300).isel(sample=0).cascade.fit(generator=again)
            )
            recovered(fits["C3"], refit)
    show("Pulses on hourly rain (h, mm/h)", pulses)
    show("Observed events spread anew, and the coupled model (%, h, mm a year)", rows)


def recovered(given, refit):
    def row(params):
        high = params.sel(position="enclosed", volume_class="high")
        return {name: float(params[name]) for name in LINDENBERG_PULSES} | {
            "a0": float(high.evenness),
            "H": float(high.evenness_decay),
            "Pinf x/(1-x)": float(high.coarse_probability.sel(split="x/(1-x)")),
        }

    rows = {"Görlitz": row(given), "its coupled output, refitted": row(refit)}
    show("Enclosed, high boxes. The paper has a0 2.7 to 3.8, H 0.4 to 0.5, Pinf 0.72 to 0.82", rows)


def scores():
    groups = ["spells", "autocorrelation", "depths", "events"]
    measures = ["wet_spell_duration", "intensity", "autocorrelation_step", "autocorrelation_1h"]
    measures += ["depth_step", "depth_1h", "event_dry_share"]
    generators = {"III": MODELS["III"], "IV": MODELS["IV"], **CASCADES}
    table = {
        place: errors(common.station(name)[0], generators, groups, measures)
        for place, name in STATIONS.items()
    }
    show("From daily sums to the record's step: errors in %, out of sample", pd.concat(table), 0)


if __name__ == "__main__":
    common.start()
    parts = {part.__name__: part for part in (rupp, pohle, scores)}
    if set(sys.argv[1:]) - set(parts):
        raise SystemExit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
