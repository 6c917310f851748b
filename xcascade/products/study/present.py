"""Today's table of a study: an official one, or one made from the gauge.

`plan_present` settles the table's rows and columns before any long work. `Present.depths` then
fills them, and `Present.audit` sets the table against the gauge's own storms. The statistics are in
`extremes/gauge_table.py`.
"""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xcascade.cf.series import Series, normalise_rain
from xcascade.cf.time_axis import STANDARD, format_duration
from xcascade.errors import (
    DoubtfulResultWarning,
    IncompleteDataWarning,
    InputError,
    warn,
)
from xcascade.extremes import gauge_table
from xcascade.extremes.change import Span
from xcascade.extremes.estimator import VALID_YEAR
from xcascade.extremes.frequency import to_recurrence_interval
from xcascade.generators.base import check_choice
from xcascade.io.published.present_depths import read_present_depths
from xcascade.products.design_table import AXES, ENDS, format_axis_value, interpolate_table
from xcascade.products.study.gauge import Gauge, Route
from xcascade.products.study.request import LONGEST, Journal, Place, Request

# Durations in minutes and return periods in years, under the names of `AXES`.
Labels = dict[str, list]

# The ways to make a table from a gauge, as a report describes them. The first is the default.
_DESCRIPTIONS = {
    "smooth": "smooth curves through the largest peaks of each duration, with a heavy tail "
    "beyond 5 years",
    "peaks": "a straight line in the logarithm of the return period through the largest peaks of "
    "each duration (DWA-A 531 of 2012)",
    "koutsoyiannis": "one curve through the annual maxima of all durations, as in KOSTRA-DWD-2020 "
    "(Koutsoyiannis et al. 1998)",
    "gumbel": "a Gumbel distribution of each duration's annual maxima",
    "gev": "a generalised extreme value distribution of each duration's annual maxima",
}
METHODS = tuple(_DESCRIPTIONS)
_ON_ANNUAL_MAXIMA = ("koutsoyiannis", "gumbel", "gev")
# The return periods of these count years with an exceedance, not the time between exceedances.
_WITH_ANNUAL_PERIODS = ("gumbel", "gev")

_RETURN_PERIODS = (1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0)
_FEWEST_YEARS, _ADVISED_YEARS = 5, 20
_FEWEST_AUDITED_YEARS = 2
# A return period over so many times the years of data rests on the fitted tail alone.
REACH = 3
_MOST_SAMPLES = 10  # of a coarse record that is split
# In minutes: the usual first row, which is derived for gauges with up to twice that step.
_SHORTEST = 5
# An official table is compared at many durations, so only a wide range may contradict it.
_AUDIT_CONFIDENCE = 0.99


@dataclass(frozen=True)
class Present:
    """What today's table will hold. Settled before anything is fitted.

    Attributes:
        official: The table of `present=`, or None if the gauge gives the table.
        labels: The rows and columns that are worked out. Storms need the short durations, even
            where nobody asks for them.
        shown: The rows and columns of the results.
        source: Where the table comes from, in words.
        span: The first and last year that it stands for, if known.
        years: The gauge's years of data; None for an official table.
        method: One of `METHODS`; None for an official table.
        derived: The durations of `labels` that the gauge's steps do not add up to.
    """

    official: xr.DataArray | None
    labels: Labels
    shown: Labels
    source: str
    span: Span | None
    years: int | None = None
    method: str | None = None
    derived: tuple[int, ...] = ()

    @property
    def description(self) -> str:
        """How the table was made, for the reader of a report."""
        if self.method is None:
            return f"Today's table is taken from {self.source}."
        return (
            f"Today's table is made from {self.source}, by {_DESCRIPTIONS[self.method]}. It is "
            "corrected for the gauge's fixed steps."
        )

    def outline(self) -> xr.DataArray:
        """A table with the gaps of the real one, to try requests on."""
        if self.official is not None:
            return self._read_official("depth")
        durations, periods = (xr.DataArray(v, {k: v}, k) for k, v in self.labels.items())
        return (durations * periods) ** 0.5

    def depths(
        self, route: Route, gauge: Gauge, params: xr.Dataset, request: Request
    ) -> xr.Dataset:
        """`depth` with `depth_lower` and `depth_upper`, which are NaN where none is published.

        A gauge's range is that of its record, whatever the method. A method that misses the
        record can lie outside it, and is then warned of.
        """
        if self.method is None:
            ends = {f"depth{end}": self._read_official(end[1:] or "depth") for end in ENDS}
            return xr.Dataset(ends)
        rain = _sum_gauge(gauge, route.gauge_step)
        fitted = gauge_table.list_fitted_durations(route.gauge_step)
        levels = measured = gauge_table.estimate_peak_levels(rain, fitted, request.confidence)
        if route.name != "fine":
            # The cascade supplies only the durations that the gauge cannot show.
            samples = min(request.samples, _MOST_SAMPLES)
            fine = route.make_fine_rain(gauge, params, samples, request.seed)
            rain = normalise_rain(fine, daily=None)
            shorter = [d for d in gauge_table.list_fitted_durations(route.step) if d < fitted[0]]
            split = gauge_table.estimate_peak_levels(rain, shorter, request.confidence)
            levels = xr.concat([split, measured], "duration", data_vars="all")
        table = self._fit_table(rain, levels, request.confidence)
        asked = gauge_table.interpolate_durations(table, self.labels["duration"])
        self._warn_of_misfit(table.sel(duration=fitted), asked.sel(self.shown), measured)
        return asked

    def audit(self, gauge: Gauge, depth: xr.DataArray) -> xr.Dataset | None:
        """Today's `depth` against the gauge's storms, as `gauge_table.audit_table` lists them.

        It warns where the gauge contradicts the table. It gives None if the gauge measures none of
        the table's durations, or has under two years.
        """
        durations = [d for d in depth["duration"].values.tolist() if d % gauge.step == 0]
        years = gauge_table.measure_completeness(gauge.rain).sum()
        if not durations or years < _FEWEST_AUDITED_YEARS:
            return None
        levels = gauge_table.estimate_peak_levels(gauge.rain, durations, _AUDIT_CONFIDENCE)
        depth = depth.sel(duration=durations)
        if self.official is not None:
            gauge_table.warn_of_mismatch(
                depth,
                levels,
                "Today's table",
                "Check that present= and the gauge are of one place, and their units.",
                "Find out which of the two holds for the site, or design for the larger.",
            )
        periods = depth["return_period"].values
        audit = gauge_table.audit_table(
            gauge.rain, depth.assign_coords(return_period=self._to_intervals(periods)), levels
        )
        gauge_table.warn_of_rare_storm(audit)
        return audit.assign_coords(return_period=periods)

    def route_margin(self, route: Route, confidence: float) -> xr.DataArray:
        """Half the range of the cascade's own error, in log depth, where it supplies the depth."""
        durations = xr.DataArray(self.labels["duration"], {"duration": self.labels["duration"]})
        if self.official is not None or (error := route.error) is None:
            return 0.0 * durations
        # The mean absolute value of a normal error is sqrt(2 / pi) standard deviations.
        deviation = np.log1p(error.mean / 100) * np.sqrt(np.pi / 2)
        return xr.where(durations < route.gauge_step, ndtri((1 + confidence) / 2) * deviation, 0.0)

    def _fit_table(self, rain: Series, levels: xr.Dataset, confidence: float) -> xr.Dataset:
        """The table with its range at the durations of `levels`, and at 5 minutes if need be."""
        assert self.method is not None
        durations, periods = levels["duration"].values.tolist(), self.labels["return_period"]
        if self.method == "smooth":
            depth = gauge_table.fit_smooth_table(levels, periods)
        else:
            depth = gauge_table.fit_method_table(rain, self.method, durations, periods)
        ends = gauge_table.smooth_record_range(
            levels, self._to_intervals(np.array(periods)).tolist()
        )
        table = depth.to_dataset(name="depth").assign(ends.assign_coords(return_period=periods))
        if self.labels["duration"][0] < durations[0]:
            table = gauge_table.extrapolate_row(table, _SHORTEST, confidence)
        return table

    def _warn_of_misfit(self, fitted: xr.Dataset, shown: xr.Dataset, measured: xr.Dataset) -> None:
        texts = (
            f"Today's table by the method '{self.method}'",
            "Compare with another method=; method='smooth' keeps closest to the gauge.",
            "Compare it with the gauge's storms in the appendix before you design with it.",
        )
        intervals = self._to_intervals(fitted["return_period"].values)
        depth = fitted["depth"].assign_coords(return_period=intervals)
        gauge_table.warn_of_mismatch(depth, measured[["depth"]], *texts)
        gauge_table.warn_outside_range(shown, *texts)

    def _to_intervals(self, periods: np.ndarray) -> np.ndarray:
        """The mean years between exceedances that the table's return periods stand for."""
        return to_recurrence_interval(periods) if self.method in _WITH_ANNUAL_PERIODS else periods

    def _read_official(self, name: str) -> xr.DataArray:
        """The official "depth", or its "lower" or "upper" bound, at `labels`."""
        table = self.official
        assert table is not None
        values = table if name == "depth" else table.coords.get(name, table * np.nan)
        return interpolate_table(
            values.reset_coords(drop=True),
            self.labels,
            "table of present=",
            "Ask for another, or give a table that has it.",
        )


def _sum_gauge(gauge: Gauge, step: int) -> Series:
    return gauge.rain if step == gauge.step else normalise_rain(gauge.sum_rain(step), daily=None)


def read_official_table(
    request: Request, place: Place | None, journal: Journal
) -> xr.DataArray | None:
    """Read the table of `present=`, for the cell of `place` if it has many."""
    if request.present is None:
        return None
    cell = None if place is None else xr.DataArray(0, {"lat": place[0], "lon": place[1]})
    table = read_present_depths(request.present, cell)
    if comment := table.attrs.get("comment"):
        journal.assumed.append(str(comment))
    return table


def plan_present(
    official: xr.DataArray | None,
    gauge: Gauge,
    route: Route,
    request: Request,
    journal: Journal,
    method: str | None = None,
) -> Present:
    """Settle today's table, and refuse a request that it cannot meet."""
    method = METHODS[0] if method is None else method
    check_choice("method", method, list(METHODS))
    if official is None:
        return _plan_from_gauge(gauge, route, request, journal, method)
    if method != METHODS[0]:
        raise InputError(
            f"method={method!r} makes today's table from the gauge, but present= gives that table. "
            "Leave one of them out."
        )
    return _plan_from_official(official, route.step, request, journal)


def _plan_from_gauge(
    gauge: Gauge, route: Route, request: Request, journal: Journal, method: str
) -> Present:
    step = route.table_step
    steps = _list_row_steps(step)
    durations = [d for d in sorted({step, *STANDARD}) if any(d % unit == 0 for unit in steps)]
    _check_durations(request, steps[0], steps)
    periods = list(_RETURN_PERIODS)
    if method in _WITH_ANNUAL_PERIODS:
        periods.remove(1.0)
        journal.assumed.append(
            "Today's depth for T years is reached in one year out of T. The 2-year depth is thus "
            "exceeded every 1.44 years on average."
        )
    labels, shown = _add_asked(request, {"duration": durations, "return_period": periods})
    if labels["return_period"][0] < periods[0]:
        raise InputError(
            f"method={method!r} fits annual maxima, and gives return periods of 2 years and more. "
            "Ask for those, or use another method."
        )
    years, span, source = _count_years(gauge, method)
    derived = tuple(length for length in labels["duration"] if length % route.gauge_step)
    return Present(None, labels, shown, source, span, years, method, derived)


def _plan_from_official(
    official: xr.DataArray, step: int, request: Request, journal: Journal
) -> Present:
    shortest = _list_row_steps(step)[0]
    _check_durations(request, shortest, [1])
    labels, shown = _add_asked(request, _list_usable_labels(official, shortest, request, journal))
    dates = re.fullmatch(r"\D*(\d{4})\D+(\d{4})\D*", str(official.attrs.get("years")))
    source = str(official.attrs["source"])
    if "kostra_cell" in official.coords:
        source += f", cell {int(official['kostra_cell']):06}"
    span = (int(dates[1]), int(dates[2])) if dates else None
    present = Present(official, labels, shown, source, span)
    if present.outline().sel(shown).isnull().all():
        raise InputError("The table of present= has only gaps where it is asked for depths.")
    return present


def _list_row_steps(step: int) -> list[int]:
    """The minutes of which a row must be a multiple, in rising order.

    Steps of up to 10 minutes show the curve well enough to read it between and just below them.
    """
    return sorted({step, _SHORTEST}) if step <= 2 * _SHORTEST else [step]


def _check_durations(request: Request, shortest: int, steps: list[int]) -> None:
    for length in [*(request.durations or ()), *(request.storm_durations or ())]:
        if length < shortest or all(length % step for step in steps):
            raise InputError(
                f"The duration {format_duration(length)} is no multiple of "
                f"{format_duration(shortest)}, the finest step that this gauge and cascade give. "
                "Ask for another."
            )


def _add_asked(request: Request, usual: Labels) -> tuple[Labels, Labels]:
    """The labels to work out, and those to show."""
    asked = {"duration": request.durations, "return_period": request.return_periods}
    storms = {"duration": request.storm_durations, "return_period": request.storm_return_periods}
    labels = {
        axis: sorted({*usual[axis], *(asked[axis] or ()), *(storms[axis] or ())}) for axis in AXES
    }
    return labels, {axis: asked[axis] or labels[axis] for axis in AXES}


def _list_usable_labels(
    table: xr.DataArray, shortest: int, request: Request, journal: Journal
) -> Labels:
    """The rows and columns of an official table for which the study gives a change."""
    limits = {"duration": (shortest, LONGEST), "return_period": (0.999, _RETURN_PERIODS[-1] * 1.01)}
    reasons = {
        "duration": f"the change is known from {format_duration(shortest)} to 7 days",
        "return_period": "by default the change is given from 1 to 100 years",
    }
    asked = {"duration": request.durations, "return_period": request.return_periods}
    usable = {}
    for axis, (low, high) in limits.items():
        published = table[axis].values.tolist()
        usable[axis] = [label for label in published if low <= label <= high]
        if asked[axis]:
            continue
        if not usable[axis]:
            raise InputError(f"No part of the table of present= can be used: {reasons[axis]}.")
        if rest := [label for label in published if label not in usable[axis]]:
            names = ", ".join(format_axis_value(axis, round(label, 2)) for label in rest)
            journal.left_out.append(f"Today's depths for {names}: {reasons[axis]}.")
    return usable


def _count_years(gauge: Gauge, method: str) -> tuple[int, Span, str]:
    """The years of data that `method` can use, the first and the last, and the same in words."""
    completeness = gauge_table.measure_completeness(gauge.rain).to_series()
    if method in _ON_ANNUAL_MAXIMA:
        used = completeness[completeness >= VALID_YEAR]
        years = float(used.size)
        have = f"{used.size} complete years"
        if dropped := [
            str(year) for year, share in completeness.items() if 0.05 < share < VALID_YEAR
        ]:
            warn(
                f"The method '{method}' leaves out the storms of {', '.join(dropped)}, as under "
                f"{100 * VALID_YEAR:.0f} % of each such year was measured.",
                "method='smooth' uses them.",
                kind=IncompleteDataWarning,
            )
    else:
        # A few stray days, as after a shift to UTC, do not make a year part of the span.
        used, years = completeness[completeness > 0.05], float(completeness.sum())
        have = f"{round(years, 1):g} years of data"
    if years < 0.95 * _FEWEST_YEARS:
        raise InputError(
            f"The gauge has {have}, and a design table takes at least {_FEWEST_YEARS}. Give a "
            "longer record, or the official table with present=."
        )
    if years < 0.95 * _ADVISED_YEARS:
        warn(
            f"The gauge has {have}; {_ADVISED_YEARS} or more are usual. Its depths beyond "
            f"{REACH * round(years)} years are extrapolated.",
            "Prefer an official table, with present=.",
            kind=DoubtfulResultWarning,
            advice="Prefer an official table.",
        )
    first, last = int(used.index[0]), int(used.index[-1])
    return round(years), (first, last), f"the gauge's {have} from {first} to {last}"
