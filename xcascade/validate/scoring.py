"""`validate`: which rain is compared, on which days, by which measures.

Measures of observed and simulated rain, side by side in one Dataset.
"""

import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import psutil
import xarray as xr

from xcascade.cf.durations import Duration, format_duration, to_minutes
from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.series import NO_HINTS, Hints, Series, label_result, normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.fit import Pool
from xcascade.disaggregation.simulation import sample_range
from xcascade.errors import InputError, warn
from xcascade.extremes.frequency import Durations, Frequency, ReturnPeriods
from xcascade.generators.base import check_choice
from xcascade.prepare.daily_temperature import temperature_for
from xcascade.resample.network import wet_above
from xcascade.validate import point_measures
from xcascade.validate import spatial_measures as spatial
from xcascade.validate.point_measures import ComparedRecord, Measures, Supply
from xcascade.validate.trials import (
    Generators,
    GeneratorTrials,
    beside,
    by_label,
    daily_sums,
    with_samples,
)


def report(observed: Measures, simulated: dict[str, Measures], cells: xr.DataArray) -> xr.Dataset:
    """Single numbers go into a table along `measure`; each curve gets variables of its own."""
    order = ("generator", "measure", ..., *cells.dims)
    single = [name for name, v in observed.items() if set(v.dims) == {"sample", *cells.dims}]
    result = xr.Dataset(coords={"generator": _text("generator", list(simulated), "generator")})
    if single:
        attrs = [observed[name].attrs for name in single]
        result = result.assign_coords(
            measure=_text("measure", single, "measure"),
            description=_text("measure", [a["long_name"] for a in attrs], "what is measured"),
            unit=_text("measure", [a["units"] for a in attrs], "unit of the measure"),
        )
        tables = [
            xr.Variable.concat([measures[name].variable for name in single], "measure")
            for measures in (observed, *simulated.values())
        ]
        result.update(_compared(tables[0], tables[1:], "value", None))
    for name in (name for name in observed if name not in single):
        curve, runs = observed[name], [each[name].variable for each in simulated.values()]
        parts = _compared(curve.variable, runs, curve.long_name, curve.units)
        result = result.assign_coords({k: _storable(v) for k, v in curve.coords.variables.items()})
        result.update({f"{name}_{part}": values for part, values in parts.items()})
    return result.transpose(*order, missing_dims="ignore")


def check_names(cells: xr.DataArray, taken: set[Hashable]) -> None:
    """Refuse coordinates of the input whose names the report needs."""
    if clash := sorted(map(str, {*cells.dims, *cells.coords} & taken)):
        raise InputError(
            f"The observations have a coordinate '{clash[0]}', and so has the report. Rename or "
            "drop it. Simulated rain is scored with observed.cascade.validate(simulated=...)."
        )


def _text(dim: str, labels: list[str], long_name: str) -> xr.Variable:
    return xr.Variable(dim, np.array(labels, object), {"long_name": long_name})


def _storable(labels: xr.Variable) -> xr.Variable:
    # Zarr has no stable type for text of a fixed width.
    labels = labels.to_base_variable()
    return labels.astype(object) if labels.dtype.kind == "U" else labels


def _compared(
    observed: xr.Variable, runs: list[xr.Variable], text: str, units: str | None
) -> dict[str, xr.Variable]:
    truth = observed.isel(sample=0)
    mean = xr.Variable.concat([run.mean("sample", skipna=False) for run in runs], "generator")
    noise = xr.Variable.concat([_standard_error(run) for run in runs], "generator")
    percent = 100 / truth.where(truth != 0)
    parts = {
        "observed": (truth, f"observed {text}", units),
        "simulated": (mean, f"simulated {text}, mean over samples", units),
        "error": ((mean - truth) * percent, f"relative error (rE) of the {text}", "%"),
        "difference": (mean - truth, f"simulated minus observed {text} (mE)", units),
        "noise": (noise * abs(percent), "standard error of rE over samples", "%"),
    }
    return {
        name: xr.Variable(v.dims, v.data, {"long_name": about, **({"units": u} if u else {})})
        for name, (v, about, u) in parts.items()
    }


def _standard_error(run: xr.Variable) -> xr.Variable:
    count = run.sizes["sample"]
    squares = ((run - run.mean("sample", skipna=False)) ** 2).mean("sample", skipna=False)
    return (squares / (count - 1 if count > 1 else np.nan)) ** 0.5


# A group of measures is one function from a `ComparedRecord` to labelled arrays over sample and cells.
GROUPS: dict[str, Callable[[ComparedRecord], Measures]] = {
    "spells": point_measures.measure_spells,
    "autocorrelation": point_measures.measure_correlation,
    "depths": point_measures.measure_depths,
    "quantiles": point_measures.measure_quantiles,
    "scaling": point_measures.measure_scaling,
    "spatial": spatial.measure,
    "warm_days": point_measures.measure_warm_days,
    "events": point_measures.measure_event_shapes,
}
_DURATIONS = (15, 30, 60, 120, 360)
_DIMENSIONS = {
    *("sample", "generator", "measure", "description", "unit", "lag", "duration", "order"),
    *("return_period", "temperature_class", "scale", "interval", "distance", "area"),
}


def validate(
    source: Source,
    *,
    temperature: Source | None = None,
    generator: Generators = "classes",
    simulated: Source | Mapping[str, Source] | None = None,
    in_sample: bool = False,
    measures: str | Iterable[str] | None = None,
    pool: Pool = None,
    coherent: bool = False,
    predictor: str | None = None,
    samples: int = 10,
    seed: int = 0,
    step: Duration | None = None,
    spell_threshold: float = 0.15,
    durations: Durations | None = None,
    return_periods: ReturnPeriods = (1, 2, 5, 10),
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """Observed and simulated characteristics of the rain of `source`, and their errors."""
    wet_above(spell_threshold)
    fine = normalise_rain(source, hints, daily=False)
    check_names(fine.cells, set(_DIMENSIONS))
    check_size(fine)
    warmth = None
    if temperature is not None or predictor is not None:
        warmth = temperature_for(
            fine, source if temperature is None else temperature, predictor, hints
        )
    elif temperature_kinds(source):
        warn("The data holds a temperature that is not used. Pass the data as temperature= too.")
    groups = _groups(measures, fine, can_hold_out=warmth is not None and simulated is None)
    daily = daily_sums(fine)
    complete, present = ~np.isnan(daily.data.data), fine.present
    lazy = fine.lazy or (warmth is not None and warmth.lazy)

    if simulated is None:
        trials = GeneratorTrials(
            fine, daily, warmth, by_label(generator), pool, coherent, sample_range(samples), seed
        )
        step, about = trials.step(step), _provenance(trials, in_sample)
    else:
        if generator != "classes" or in_sample or pool is not None or coherent:
            raise InputError(
                "With simulated= nothing is fitted; leave out generator, in_sample, pool and "
                "coherent."
            )
        plain = isinstance(simulated, xr.Dataset | xr.DataArray)
        sources: Any = {"simulated": simulated} if plain else simulated
        if not isinstance(sources, Mapping) or not sources:
            raise InputError("simulated= takes a Dataset, or a mapping from labels to Datasets.")
        given = {str(k): beside(fine, one, str(k), hints) for k, one in sources.items()}
        step, about = _common_step([fine, *given.values()], step), {"split": "given series"}
        for one in given.values():
            complete = complete & ~np.isnan(daily_sums(one).data.data).any(axis=1)
            present, lazy = present & one.present, lazy or one.lazy
    if isinstance(complete, np.ndarray) and not complete.any():
        raise InputError(
            "There is no day without a missing step to compare on. If the record lists only wet "
            "steps, fill the others with 0."
        )

    usual = [length for length in (step, *_DURATIONS) if length % step == 0]
    frequency = Frequency.of(usual if durations is None else durations, return_periods)
    frequency.in_steps(step)
    days = replace(daily.with_values(complete), present=present)
    record = ComparedRecord(
        _fixed(with_samples(fine)),
        days,
        step,
        None if warmth is None else warmth.data,
        float(spell_threshold),
        frequency,
    )
    tests: list[tuple[list[str], ComparedRecord, dict[str, Supply]]] = []
    if ordinary := [name for name in groups if name != "warm_days"]:
        if simulated is not None:
            supplies = {label: _fixed(one) for label, one in given.items()}
        else:
            supplies = trials.in_sample(step) if in_sample else trials.across_years(step)
        tests.append((ordinary, record, supplies))
    if "warm_days" in groups and warmth is not None:
        cool, warm = point_measures.split(daily, warmth)
        try:
            supplies = trials.fitted_on(cool, "the cooler days", step)
            tests.append((["warm_days"], replace(record, days=days.with_values(warm)), supplies))
        except InputError as error:
            if measures is not None:
                raise
            warn(f"The warm-day test is left out. {error}")

    result = _scored(tests, fine.cells)
    result["days"] = days.data.variable.sum("time").astype(np.int32)
    result["days"].attrs = {"long_name": "complete days that are compared", "units": "1"}
    result = label_result(
        result,
        fine,
        "Observed and simulated rain compared",
        step=step,
        spell_threshold=float(spell_threshold),
        predictor="none" if warmth is None else str(warmth.data.name),
        **about,
    )
    return result if lazy else result.compute()


def _scored(
    tests: list[tuple[list[str], ComparedRecord, dict[str, Supply]]], cells: xr.DataArray
) -> xr.Dataset:
    observed: Measures = {}
    simulated: dict[str, Measures] = {}
    for groups, record, supplies in tests:
        runs = {label: replace(record, supply=s, reference=record) for label, s in supplies.items()}
        for group in groups:
            observed |= GROUPS[group](record)
            for label, run in runs.items():
                simulated.setdefault(label, {}).update(GROUPS[group](run))
    return report(observed, simulated, cells)


def _fixed(series: Series) -> Supply:
    return lambda _: series


def _groups(asked: str | Iterable[str] | None, fine: Series, *, can_hold_out: bool) -> list[str]:
    obstacles = {
        "spatial": spatial.obstacle(fine),
        "warm_days": None if can_hold_out else "they need temperature= and a generator to fit",
    }
    if asked is None:
        return [name for name in GROUPS if not obstacles.get(name)]
    names = [asked] if isinstance(asked, str) else list(asked)
    for name in names or [""]:
        check_choice("measures", name, list(GROUPS))
        if obstacles.get(name):
            raise InputError(f"The measures '{name}' cannot be taken: {obstacles[name]}.")
    return [name for name in GROUPS if name in names]


def _common_step(series: list[Series], wanted: Duration | None) -> int:
    finest = math.lcm(*(one.axis.step for one in series))
    step = finest if wanted is None else to_minutes(wanted)
    if step % finest or DAY % step or step == DAY:
        raise InputError(
            f"The series cannot be compared in steps of {format_duration(step)}: step= must be a multiple "
            f"of {format_duration(finest)} that divides a day."
        )
    return step


def check_size(fine: Series) -> None:
    if not fine.lazy:
        return
    size = 4 * fine.axis.size * math.prod(fine.data.data.chunksize[1:])
    if size > psutil.virtual_memory().total / 3:
        raise InputError(
            f"Scoring holds the whole record of one chunk of cells, here {size / 1e9:,.0f} GB, "
            "which is over a third of this machine's memory. Select fewer cells, or store the "
            "data in smaller chunks of cells."
        )


def _provenance(trials: GeneratorTrials, in_sample: bool) -> dict[str, Any]:
    options = {
        label: {"generator": type(one).__name__.lower(), **asdict(one)}
        for label, one in trials.generators.items()
    }
    return {
        "split": "in sample" if in_sample else "odd and even years",
        "samples": len(trials.samples),
        "xcascade_seed": trials.seed,
        "xcascade_options": json.dumps(options, default=lambda value: value.item()),
        "pool": None if trials.pool in (None, False) else str(trials.pool),
        "coherent": "yes" if trials.coherent else "no",
    }
