"""`validate`: observed and simulated rain, measured alike and set side by side in one Dataset.

The record is summed to days and split again, by generators that were fitted on other years. Both
are compared on the days that have no missing step. An error is simulated / observed - 1, the rE of
Ebers et al. (2024).
"""

import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import psutil
import xarray as xr

from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.series import NO_HINTS, Hints, Series, label_result, normalise_rain
from xcascade.cf.time_axis import DAY, Duration, format_duration, to_minutes
from xcascade.disaggregation.fit import Pool
from xcascade.disaggregation.simulation import SimulationSettings, sample_range
from xcascade.errors import AssumptionWarning, IncompleteDataWarning, InputError, warn
from xcascade.extremes.frequency import Durations, Frequency, ReturnPeriods
from xcascade.generators.base import check_choice
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.days import sum_to_days
from xcascade.resample.network import check_wet_threshold
from xcascade.validate import point_measures, spatial_measures
from xcascade.validate.point_measures import ComparedRecord, Measures, Supply
from xcascade.validate.trials import (
    Generators,
    GeneratorTrials,
    add_sample_dim,
    align_simulated,
    label_generators,
)

# A group of measures is a function that gives labelled arrays over sample and cells.
GROUPS: dict[str, Callable[[ComparedRecord], Measures]] = {
    "spells": point_measures.measure_spells,
    "autocorrelation": point_measures.measure_correlation,
    "depths": point_measures.measure_depths,
    "quantiles": point_measures.measure_quantiles,
    "scaling": point_measures.measure_scaling,
    "spatial": spatial_measures.measure_space,
    "warm_days": point_measures.measure_warm_days,
    "events": point_measures.measure_event_shapes,
}
_DURATIONS = (15, 30, 60, 120, 360)  # minutes
# The names that the report uses, and the input therefore must not.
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
    """Observed and simulated characteristics of the rain of `source`, and their errors.

    The arguments are those of `.cascade.validate`.
    """
    check_wet_threshold(spell_threshold)
    fine = normalise_rain(source, hints, daily=False)
    _check_names(fine.cells, set(_DIMENSIONS))
    _check_size(fine)
    daily_temperature = None
    if temperature is not None or predictor is not None:
        daily_temperature = match_temperature(
            fine, source if temperature is None else temperature, predictor, hints
        )
    elif temperature_kinds(source):
        warn(
            "The data holds a temperature that is not used.",
            "Pass the data as temperature= too.",
            kind=AssumptionWarning,
        )
    groups = _choose_groups(
        measures, fine, can_hold_out=daily_temperature is not None and simulated is None
    )
    daily = sum_to_days(fine)
    complete, present = ~np.isnan(daily.data.data), fine.present
    lazy = fine.lazy or (daily_temperature is not None and daily_temperature.lazy)

    if simulated is None:
        trials = GeneratorTrials(
            fine,
            daily,
            daily_temperature,
            label_generators(generator),
            pool,
            coherent,
            SimulationSettings(samples=samples, seed=seed),
        )
        step, about = trials.choose_step(step), _describe_trials(trials, in_sample)
    else:
        if generator != "classes" or in_sample or pool is not None or coherent:
            raise InputError(
                "With simulated= nothing is fitted; leave out generator, in_sample, pool and "
                "coherent."
            )
        given = _align_all(fine, simulated, hints)
        step, about = _find_common_step([fine, *given.values()], step), {"split": "given series"}
        for series in given.values():
            complete = complete & ~np.isnan(sum_to_days(series).data.data).any(axis=1)
            present, lazy = present & series.present, lazy or series.lazy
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
        _supply_as_is(add_sample_dim(fine)),
        days,
        step,
        None if daily_temperature is None else daily_temperature.data,
        float(spell_threshold),
        frequency,
    )
    tests: list[tuple[list[str], ComparedRecord, dict[str, Supply]]] = []
    if ordinary := [name for name in groups if name != "warm_days"]:
        if simulated is not None:
            supplies = {label: _supply_as_is(series) for label, series in given.items()}
        else:
            supplies = trials.fit_in_sample(step) if in_sample else trials.fit_across_years(step)
        tests.append((ordinary, record, supplies))
    if "warm_days" in groups and daily_temperature is not None:
        cool, warm = point_measures.split_warm_days(daily, daily_temperature)
        try:
            supplies = trials.fit_on_days(cool, "the cooler days", step)
            tests.append((["warm_days"], replace(record, days=days.with_values(warm)), supplies))
        except InputError as error:
            if measures is not None:
                raise
            warn(
                "The warm-day test is left out, since the cooler days cannot be fitted.",
                str(error),
                kind=IncompleteDataWarning,
            )

    result = _score(tests, fine.cells)
    result["days"] = days.data.variable.sum("time").astype(np.int32)
    result["days"].attrs = {"long_name": "complete days that are compared", "units": "1"}
    result = label_result(
        result,
        fine,
        "Observed and simulated rain compared",
        step=step,
        spell_threshold=float(spell_threshold),
        predictor="none" if daily_temperature is None else str(daily_temperature.data.name),
        **about,
    )
    return result if lazy else result.compute()


def _align_all(
    observed: Series, simulated: Source | Mapping[str, Source], hints: Hints
) -> dict[str, Series]:
    """The rain that a user has simulated, by label, on the days and cells of `observed`."""
    is_single = isinstance(simulated, xr.Dataset | xr.DataArray)
    sources: Any = {"simulated": simulated} if is_single else simulated
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("simulated= takes a Dataset, or a mapping from labels to Datasets.")
    return {
        str(label): align_simulated(observed, source, str(label), hints)
        for label, source in sources.items()
    }


def _score(
    tests: list[tuple[list[str], ComparedRecord, dict[str, Supply]]], cells: xr.DataArray
) -> xr.Dataset:
    """Take each test's groups of measures on its observed record, and on each simulation."""
    observed: Measures = {}
    simulated: dict[str, Measures] = {}
    for groups, record, supplies in tests:
        runs = {label: replace(record, supply=s, reference=record) for label, s in supplies.items()}
        for group in groups:
            observed |= GROUPS[group](record)
            for label, run in runs.items():
                simulated.setdefault(label, {}).update(GROUPS[group](run))
    return _build_report(observed, simulated, cells)


def _supply_as_is(series: Series) -> Supply:
    return lambda _: series


def _choose_groups(
    asked: str | Iterable[str] | None, fine: Series, *, can_hold_out: bool
) -> list[str]:
    """The groups of measures that were asked for, or else all that the input allows."""
    obstacles = {
        "spatial": spatial_measures.find_obstacle(fine),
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


def _find_common_step(series: list[Series], wanted: Duration | None) -> int:
    finest = math.lcm(*(rain.axis.step for rain in series))
    step = finest if wanted is None else to_minutes(wanted)
    if step % finest or DAY % step or step == DAY:
        raise InputError(
            f"The series cannot be compared in steps of {format_duration(step)}: step= must be a "
            f"multiple of {format_duration(finest)} that divides a day."
        )
    return step


def _check_size(fine: Series) -> None:
    if not fine.lazy:
        return
    size = 4 * fine.axis.size * math.prod(fine.data.data.chunksize[1:])
    if size > psutil.virtual_memory().total / 3:
        raise InputError(
            f"Scoring holds the whole record of one chunk of cells, here {size / 1e9:,.0f} GB, "
            "which is over a third of this machine's memory. Select fewer cells, or store the "
            "data in smaller chunks of cells."
        )


def _describe_trials(trials: GeneratorTrials, in_sample: bool) -> dict[str, Any]:
    options = {
        label: {"generator": type(chosen).__name__.lower(), **asdict(chosen)}
        for label, chosen in trials.generators.items()
    }
    return {
        "split": "in sample" if in_sample else "odd and even years",
        "samples": len(sample_range(trials.settings.samples)),
        "xcascade_seed": trials.settings.seed,
        "xcascade_options": json.dumps(options, default=lambda value: value.item()),
        "pool": None if trials.pool in (None, False) else str(trials.pool),
        "coherent": "yes" if trials.coherent else "no",
    }


def _build_report(
    observed: Measures, simulated: dict[str, Measures], cells: xr.DataArray
) -> xr.Dataset:
    """Single numbers go into a table along `measure`; each curve gets variables of its own."""
    order = ("generator", "measure", ..., *cells.dims)
    single = [name for name, v in observed.items() if set(v.dims) == {"sample", *cells.dims}]
    result = xr.Dataset(
        coords={"generator": _label_with_text("generator", list(simulated), "generator")}
    )
    if single:
        attrs = [observed[name].attrs for name in single]
        result = result.assign_coords(
            measure=_label_with_text("measure", single, "measure"),
            description=_label_with_text(
                "measure", [a["long_name"] for a in attrs], "what is measured"
            ),
            unit=_label_with_text("measure", [a["units"] for a in attrs], "unit of the measure"),
        )
        tables = [
            xr.Variable.concat([measures[name].variable for name in single], "measure")
            for measures in (observed, *simulated.values())
        ]
        result.update(_compare(tables[0], tables[1:], "value", None))
    for name in (name for name in observed if name not in single):
        curve, runs = observed[name], [run[name].variable for run in simulated.values()]
        parts = _compare(curve.variable, runs, curve.long_name, curve.units)
        result = result.assign_coords(
            {k: _make_storable(v) for k, v in curve.coords.variables.items()}
        )
        result.update({f"{name}_{part}": values for part, values in parts.items()})
    return result.transpose(*order, missing_dims="ignore")


def _check_names(cells: xr.DataArray, taken: set[Hashable]) -> None:
    """Refuse coordinates of the input whose names the report needs."""
    if clash := sorted(map(str, {*cells.dims, *cells.coords} & taken)):
        raise InputError(
            f"The observations have a coordinate '{clash[0]}', and so has the report. Rename or "
            "drop it. Simulated rain is scored with observed.cascade.validate(simulated=...)."
        )


def _label_with_text(dim: str, labels: list[str], long_name: str) -> xr.Variable:
    return xr.Variable(dim, np.array(labels, object), {"long_name": long_name})


def _make_storable(labels: xr.Variable) -> xr.Variable:
    # Zarr has no stable type for text of a fixed width.
    labels = labels.to_base_variable()
    return labels.astype(object) if labels.dtype.kind == "U" else labels


def _compare(
    observed: xr.Variable, runs: list[xr.Variable], text: str, units: str | None
) -> dict[str, xr.Variable]:
    """A measure's observed value, its mean over each run's samples, and the errors of that."""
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
        name: xr.Variable(
            values.dims, values.data, {"long_name": about, **({"units": unit} if unit else {})}
        )
        for name, (values, about, unit) in parts.items()
    }


def _standard_error(run: xr.Variable) -> xr.Variable:
    """Of the mean over n samples: their standard deviation over sqrt(n). NaN for one sample."""
    count = run.sizes["sample"]
    squares = ((run - run.mean("sample", skipna=False)) ** 2).mean("sample", skipna=False)
    return (squares / (count - 1 if count > 1 else np.nan)) ** 0.5
