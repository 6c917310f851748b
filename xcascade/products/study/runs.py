"""The climate runs of a study, at one place: opened and checked first, then split."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.series import normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.ensemble.members import MemberRun, list_cells, open_members
from xcascade.ensemble.runs import ensemble_change
from xcascade.ensemble.warming_levels import checked_periods, years_of
from xcascade.errors import DoubtfulResultWarning, InputError, InputWarning, warn
from xcascade.extremes.change import Span
from xcascade.prepare.change_factors import apply_change
from xcascade.products.study.gauge import (
    Gauge,
    find_place,
    format_place,
    measure_km,
    select_place,
)
from xcascade.products.study.request import (
    Journal,
    Place,
    Request,
    format_years,
    ignore_input_warnings,
)

# Within so many km, one place's climate may stand for another's. It is `max_distance` elsewhere.
NEARBY = 50.0
# In years: the least of a period, as `min_years` of `extreme_change`; and a climate normal.
_FEWEST_YEARS, _NORMAL_YEARS = 10, 30
# What a table stands for if it names no years: the usual reference of climate runs.
_UNDATED = (1971, 2000)
# Years between the middles of today's table and of the reference that pass without a caution.
_TOLERATED_GAP = 10
# From this duration in minutes on, a sixth of the samples is drawn.
_LONG_DURATION, _LONG_SAMPLE_DIVISOR = 360, 6
_USED_VARIABLES = (
    *("change", "change_lower", "change_upper", "warming", "too_warm", "years", "reference_years"),
    *("yearly_change", "yearly_change_lower", "yearly_change_upper", "yearly_warming"),
    "trend_years",
)


@dataclass(frozen=True)
class ClimateRuns:
    """The runs, and how a study uses them.

    Attributes:
        members: Each member under each scenario, at the chosen cell.
        place: Of that cell, if known.
        years: The years that each of `members` has.
        synthetic: Whether they are marked as made up.
        periods: By name, the years or the global warming level that the user asked for.
        reference: The years from which the change is counted.
        observed: The arguments of `ensemble_change` that adjust the bias; empty if it stays.
        bias: Whether and how it is adjusted, in words.
    """

    members: list[MemberRun]
    place: Place | None
    years: list[set[int]]
    synthetic: bool
    periods: Any
    reference: Span
    observed: dict[str, Any]
    bias: str

    def simulate_change(
        self, params: xr.Dataset, durations: list[int], samples: int, **options: Any
    ) -> xr.Dataset:
        """`ensemble_change`, in memory. It fits a trend unless the runs are too short for one.

        Long durations get fewer samples. They cost most of the time, yet follow from the daily
        totals far more than from how these are split.
        """
        options |= {"reference": self.reference, "periods": self.periods, **self.observed}
        options["trend"] = min(map(len, self.years)) >= 2 * _FEWEST_YEARS
        groups = [
            ([length for length in durations if length < _LONG_DURATION], samples),
            (
                [length for length in durations if length >= _LONG_DURATION],
                max(samples // _LONG_SAMPLE_DIVISOR, min(samples, 2)),
            ),
        ]
        parts = [
            ensemble_change(self.members, params, durations=lengths, samples=count, **options)
            for lengths, count in groups
            if lengths
        ]
        # The summary over members is left out: the study makes its own.
        parts = [part[[name for name in _USED_VARIABLES if name in part]] for part in parts]
        result = xr.concat(
            dask.compute(*parts), "duration", "minimal", "minimal", "override", join="exact"
        )
        known = ("scenario", "member", "period", "year", "duration", "return_period")
        result = result.squeeze([dim for dim in result.dims if dim not in known])
        # In the order in which they were given.
        for dim in ("scenario", "member"):
            labels = dict.fromkeys(getattr(run, dim) for run in self.members)
            result = result.sel({dim: [label for label in labels if label in result[dim]]})
        return result.transpose(*known, missing_dims="ignore")

    def move_days(self, days: xr.Dataset, scenario: str, period: str) -> xr.Dataset | None:
        """The gauge's `days` in one future climate; None if no run has it.

        Each run moves them by its own change. Of these versions, each day takes the median.
        """
        periods = checked_periods(self.reference, self.periods, _FEWEST_YEARS)
        versions = []
        for run in self.members:
            span = years_of(periods, run.member, run.scenario)[0].get(period)
            if run.scenario != scenario or span is None:
                continue
            source = {(run.scenario, run.member): (run.rain, run.temperature)}
            try:
                with ignore_input_warnings():
                    moved = apply_change(
                        days, source, reference=self.reference, period=span, max_distance=np.inf
                    ).compute()
            except InputError:  # It lacks these years, which `simulate_change` has warned of.
                continue
            versions.append([moved[name].values.ravel() for name in days])
        if not versions:
            warn(
                f"No run can move the gauge's days to '{period}' under {scenario}. That series "
                "gets only the warming and the heavier storms, alike in all seasons.",
                kind=DoubtfulResultWarning,
            )
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # The gauge's gaps stay gaps.
            medians = np.nanmedian(versions, axis=0)
        return days.copy(data=dict(zip(days, medians, strict=True)))


def open_runs(
    request: Request, gauge: Gauge, predictor: str, today: Span | None, journal: Journal
) -> ClimateRuns:
    """Open the runs and settle how they are used. Their values are read last.

    Args:
        request: What the user asked for.
        gauge: The record that the runs' bias may be adjusted to.
        predictor: The kind of temperature that the runs must have.
        today: The years that today's table stands for, if known.
        journal: Takes note of what is assumed.
    """
    labels = dict(request.select)
    members = _open_members(request.runs, predictor)
    for name in request.select:
        role = coordinate_role(name, xr.Variable((), 0))
        if role in ("scenario", "run"):
            attribute = "scenario" if role == "scenario" else "member"
            members = _choose_members(members, attribute, labels.pop(name))
        elif name in gauge.selected and name not in {
            *members[0].rain.dims,
            *members[0].rain.coords,
        }:
            del labels[name]  # It chose the gauge.
    site = request.near or gauge.place
    members = [_cut_to_place(run, labels, site) for run in members]
    rains = [normalise_rain(run.rain, daily=True) for run in members]
    years = [set(rain.axis.years()[rain.present].tolist()) for rain in rains]
    reference = _settle_reference(request, today, years, journal)
    place = find_place(members[0].rain)
    observed, bias = _plan_bias_adjustment(request, gauge, place, years, journal)
    members = _load(members)
    wet = _find_wet_runs(members)
    return ClimateRuns(
        members=[members[number] for number in wet],
        place=place,
        years=[years[number] for number in wet],
        synthetic=any(rain.synthetic for rain in rains),
        periods=request.periods,
        reference=reference,
        observed=observed,
        bias=bias,
    )


def _open_members(source: Any, predictor: str) -> list[MemberRun]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        members = open_members(source, predictor)
    if not members:
        causes = " ".join(str(record.message) for record in caught[:2])
        raise InputError(
            f"No run has daily rain and daily temperature ({predictor}) under a scenario such as "
            f"rcp85. {causes} Give the files of both, for the historical run and the scenario; "
            "'xcascade catalog' lists what a folder holds."
        )
    for record in caught:
        warnings.warn(record.message, stacklevel=2)
    return members


def _choose_members(members: list[MemberRun], attribute: str, labels: str) -> list[MemberRun]:
    """The runs whose "scenario" or "member" is among `labels`, which commas separate."""
    known = sorted({getattr(run, attribute) for run in members})
    if absent := [label for label in labels.split(",") if label not in known]:
        raise InputError(f"There is no {attribute} '{absent[0]}'; there is {', '.join(known)}.")
    return [run for run in members if getattr(run, attribute) in labels.split(",")]


def _cut_to_place(run: MemberRun, labels: dict[str, str], near: Place | None) -> MemberRun:
    def cut(data: xr.Dataset) -> xr.Dataset:
        return select_place(data, list(map(str, list_cells(data).dims)), labels, near, "the runs")

    assert run.temperature is not None
    return replace(run, rain=cut(run.rain), temperature=cut(run.temperature))


def _load(members: list[MemberRun]) -> list[MemberRun]:
    """Read the cell once, since a study goes through the runs several times."""
    (loaded,) = dask.compute([(run.rain, run.temperature) for run in members])
    return [
        replace(run, rain=rain.chunk(), temperature=temperature.chunk())
        for run, (rain, temperature) in zip(members, loaded, strict=True)
    ]


def _find_wet_runs(members: list[MemberRun]) -> list[int]:
    """The numbers of the runs that hold any rain. The others are warned of."""
    wet, causes = [], []
    for number, run in enumerate(members):
        rain = normalise_rain(run.rain, daily=True).data.values
        name = f"The run {run.member} ({run.scenario})"
        if np.isnan(rain).all():
            causes.append(f"{name} has only missing values at this place, as over the sea.")
        elif not (rain > 0).any():
            causes.append(f"{name} is dry on every day at this place: it holds no rain at all.")
        else:
            wet.append(number)
    if not wet:
        others = " No other run has rain there." if len(causes) > 1 else ""
        raise InputError(f"{causes[0]}{others} Check the files, or choose another cell with near=.")
    for cause in causes:
        warn(f"{cause} It is left out.", kind=DoubtfulResultWarning)
    return wet


def choose_reference(today: Span | None, run_years: list[set[int]]) -> Span:
    """The years of the runs that stand for today's table.

    These are the table's own years, if there are ten or more and all runs have them. Otherwise they
    are 30 years with the nearest middle, from those that the runs cover best.
    """
    first, last = today or _UNDATED
    table_years = set(range(first, last + 1))
    if len(table_years) >= _FEWEST_YEARS and all(table_years <= years for years in run_years):
        return first, last

    def rank(start: int) -> tuple[int, float]:
        normal = set(range(start, start + _NORMAL_YEARS))
        distance = abs(start + (_NORMAL_YEARS - 1) / 2 - (first + last) / 2)
        return -sum(len(normal & years) for years in run_years), distance

    # No normal begins after today's table has ended, or it would be the future's.
    start = min(range(first - 2 * _NORMAL_YEARS, max(last, _UNDATED[1])), key=rank)
    covered = set.union(*run_years) & set(range(start, start + _NORMAL_YEARS))
    return (min(covered), max(covered)) if covered else (start, start + _NORMAL_YEARS - 1)


def _settle_reference(
    request: Request, today: Span | None, run_years: list[set[int]], journal: Journal
) -> Span:
    """The years that the change starts from. Earlier ones than the table's count warming twice."""
    asked = choose_reference(today, run_years) if request.reference is None else request.reference
    periods = checked_periods(asked, request.periods, _FEWEST_YEARS)
    reference = int(asked[0]), int(asked[1])
    _check_coverage("the reference period", reference, run_years)
    for name, span in periods.items():
        if not isinstance(span, tuple):  # The years of a warming level differ from run to run.
            continue
        _check_coverage(f"the period '{name}'", span, run_years)
        if sum(span) < sum(reference):
            raise InputError(
                f"The period '{name}' ({format_years(span)}) lies before the reference period "
                f"({format_years(reference)}). Choose later years, or another reference=."
            )
    if today is None:
        journal.assumed.append(
            f"Today's table names no years and is taken to stand for {format_years(reference)}."
        )
    else:
        warn_of_gap("Today's table", today, reference)
    return reference


def warn_of_gap(subject: str, years: Span, reference: Span | None) -> None:
    """Warn if what the change is applied to is of other `years` than the change starts from."""
    if reference is not None and abs(gap := (sum(years) - sum(reference)) / 2) > _TOLERATED_GAP:
        warn(
            f"{subject} is of {format_years(years)}, but the change is counted from "
            f"{format_years(reference)}, so about {abs(gap):.0f} years of warming are "
            f"{'counted twice' if gap > 0 else 'left out'}.",
            kind=DoubtfulResultWarning,
        )


def _check_coverage(label: str, span: Span, run_years: list[set[int]]) -> None:
    found = max(len(years & set(range(span[0], span[1] + 1))) for years in run_years)
    if found < _FEWEST_YEARS:
        every_year = set.union(*run_years)
        raise InputError(
            f"The runs have {found} years of {label} ({format_years(span)}), and {_FEWEST_YEARS} "
            f"are the least. They go from {min(every_year)} to {max(every_year)}; choose other "
            "years, or add the historical runs and the scenarios."
        )


def _plan_bias_adjustment(
    request: Request, gauge: Gauge, place: Place | None, run_years: list[set[int]], journal: Journal
) -> tuple[dict[str, Any], str]:
    """The arguments that adjust the runs to the gauge, and the same in words."""
    km = measure_km(gauge.place, place)
    if place is not None and km is not None and km > NEARBY:
        warn(
            f"The runs are for {format_place(place)}, {km:,.0f} km from the gauge. Their change "
            "may not be that of the gauge's place, and their bias is not adjusted. For a real "
            "design, use a gauge, a table and runs of one place.",
            kind=DoubtfulResultWarning,
        )
    if km is None:
        whose = "The runs have" if place is None else "The gauge has"
        journal.assumed.append(f"{whose} no coordinates: gauge and runs are taken for one place.")
    year_of_day = gauge.rain.axis.years()[gauge.paired_days]
    shared = year_of_day[np.isin(year_of_day, list(set.intersection(*run_years)))]
    obstacles = {
        "that was turned off": not request.adjust_bias,
        "it is not known that gauge and runs are of one place": km is None,
        f"the gauge is over {NEARBY:g} km from their cell": km is not None and km > NEARBY,
        f"they share under {_FEWEST_YEARS} years with the gauge's rain and temperature": (
            shared.size < 0.95 * _FEWEST_YEARS * gauge.rain.axis.year_length
        ),
    }
    if obstacle := next((text for text, holds in obstacles.items() if holds), None):
        return {}, f"not adjusted, because {obstacle}"
    span = int(shared[0]), int(shared[-1])
    arguments = {
        "observed": (gauge.sum_rain(DAY), gauge.label_temperature()),
        "observed_years": span,
    }
    return arguments, f"adjusted to the gauge's {format_years(span)} by quantile delta mapping"
