"""Today's table: an official one, or that of the gauge."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xcascade.cf.durations import STANDARD, format_duration
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.extremes.frequency import Frequency
from xcascade.extremes.levels import return_levels
from xcascade.io.published.present_depths import present_depths
from xcascade.products.design_table import AXES, ENDS, format_axis_value, interpolate_table
from xcascade.products.study.gauge import Gauge
from xcascade.products.study.journal import Journal
from xcascade.products.study.request import LONGEST, Place, Request
from xcascade.products.study.route import Route

Labels = dict[str, list]

_RETURN_PERIODS = (1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0)
_FEWEST_YEARS, _ADVISED_YEARS = 5, 20
# A return period over so many times the years of data rests on the fitted tail alone.
REACH = 3
_MOST_SAMPLES = 10


@dataclass(frozen=True)
class Present:
    """What today's table will hold. Settled before anything is fitted."""

    official: xr.DataArray | None
    # The table is worked out on `labels`, so that storms have their short durations even where
    # only those of `shown` are asked for.
    labels: Labels
    shown: Labels
    source: str
    span: Span | None
    years: int | None

    def outline(self) -> xr.DataArray:
        """A table with the gaps of the real one, to try requests on."""
        if self.official is not None:
            return self._official("depth")
        durations, periods = (xr.DataArray(v, {k: v}, k) for k, v in self.labels.items())
        return (durations * periods) ** 0.5

    def depths(
        self, route: Route, gauge: Gauge, params: xr.Dataset, request: Request
    ) -> xr.Dataset:
        """`depth` with `depth_lower` and `depth_upper`, which are NaN where none is published."""
        if self.official is not None:
            return xr.Dataset({f"depth{end}": self._official(end[1:] or "depth") for end in ENDS})
        frequency = Frequency.of(
            *self.labels.values(),
            method="koutsoyiannis",
            step_factors=True,
            confidence=request.confidence,
        )
        rain = route.fine_rain(gauge, params, min(request.samples, _MOST_SAMPLES), request.seed)
        table = return_levels(rain, frequency)[[f"depth{end}" for end in ENDS]].compute()
        table = table.mean([d for d in table.dims if d not in AXES]).reset_coords(drop=True)
        if not (table["depth"] > 0).all():
            raise InputError(
                "The gauge gives no design depths: too few of its years are complete and wet. "
                "Check it with 'xcascade inspect', or give an official table with --present."
            )
        return table

    def route_margin(self, route: Route, confidence: float) -> xr.DataArray:
        """In the logarithm, for the depths that the cascade supplies and no gauge measured."""
        durations = xr.DataArray(self.labels["duration"], {"duration": self.labels["duration"]})
        if self.official is not None or (error := route.error) is None:
            return 0.0 * durations
        # The mean absolute value of a normal error is sqrt(2 / pi) standard deviations.
        deviation = np.log1p(error.mean / 100) * np.sqrt(np.pi / 2)
        return (durations <= route.gauge_step) * ndtri((1 + confidence) / 2) * deviation

    def _official(self, name: str) -> xr.DataArray:
        table = self.official
        assert table is not None
        values = table if name == "depth" else table.coords.get(name, table * np.nan)
        return interpolate_table(
            values.reset_coords(drop=True),
            self.labels,
            "table of --present",
            "Ask for another, or give a table that has it.",
        )


def official_table(request: Request, place: Place | None, journal: Journal) -> xr.DataArray | None:
    if request.present is None:
        return None
    cell = None if place is None else xr.DataArray(0, {"lat": place[0], "lon": place[1]})
    table = present_depths(request.present, cell)
    if comment := table.attrs.get("comment"):
        journal.assumed.append(str(comment))
    return table


def planned(
    official: xr.DataArray | None, gauge: Gauge, route: Route, request: Request, journal: Journal
) -> Present:
    step = route.table_step if official is None else route.step
    asked = {"duration": request.durations, "return_period": request.return_periods}
    storms = {"duration": request.storm_durations, "return_period": request.storm_return_periods}
    for length in [*(asked["duration"] or ()), *(storms["duration"] or ())]:
        if length < step or (official is None and length % step):
            raise InputError(
                f"The duration {format_duration(length)} is no multiple of {format_duration(step)}, the finest "
                "step that this gauge and cascade give. Ask for another."
            )
    if official is None:
        usual: Labels = {
            "duration": [length for length in sorted({step, *STANDARD}) if length % step == 0],
            "return_period": list(_RETURN_PERIODS),
        }
    else:
        usual = _usable(official, step, request, journal)
    labels = {k: sorted({*usual[k], *(asked[k] or ()), *(storms[k] or ())}) for k in AXES}
    shown = {axis: asked[axis] or labels[axis] for axis in AXES}
    if official is None:
        years = _checked_years(gauge, journal)
        span = int(years[0]), int(years[-1])
        source = f"the gauge's {years.size} complete years from {span[0]} to {span[1]}"
        return Present(None, labels, shown, source, span, years.size)
    dates = re.fullmatch(r"\D*(\d{4})\D+(\d{4})\D*", str(official.attrs.get("years")))
    first, last = (int(dates[1]), int(dates[2])) if dates else (0, 0)
    source = str(official.attrs["source"])
    if "kostra_cell" in official.coords:
        source += f", cell {int(official['kostra_cell']):06}"
    present = Present(official, labels, shown, source, (first, last) if dates else None, None)
    if present.outline().sel(shown).isnull().all():
        raise InputError("The table of --present has only gaps where it is asked for depths.")
    return present


def _usable(table: xr.DataArray, step: int, request: Request, journal: Journal) -> Labels:
    limits = {"duration": (step, LONGEST), "return_period": (0.999, _RETURN_PERIODS[-1] * 1.01)}
    reasons = {
        "duration": f"the change is known from {format_duration(step)} to 7 days",
        "return_period": "by default the change is given from 1 to 100 years",
    }
    asked = {"duration": request.durations, "return_period": request.return_periods}
    usable = {}
    for axis, (low, high) in limits.items():
        own = table[axis].values.tolist()
        usable[axis] = [label for label in own if low <= label <= high]
        if not usable[axis] and not asked[axis]:
            raise InputError(f"No part of the table of --present can be used: {reasons[axis]}.")
        if not asked[axis] and (rest := [label for label in own if label not in usable[axis]]):
            names = ", ".join(format_axis_value(axis, round(label, 2)) for label in rest)
            journal.left_out.append(f"Today's depths for {names}: {reasons[axis]}.")
    return usable


def _checked_years(gauge: Gauge, journal: Journal) -> np.ndarray:
    years = gauge.full_years
    have = f"The gauge has {years.size} calendar years with at least 80 % of their rain"
    if years.size < _FEWEST_YEARS:
        raise InputError(
            f"{have}, and a design table takes at least {_FEWEST_YEARS}. Give a longer record, or "
            "the official table with --present."
        )
    if years.size < _ADVISED_YEARS:
        journal.caution(
            f"{have}; {_ADVISED_YEARS} or more are usual. Its depths beyond "
            f"{REACH * years.size} years are extrapolated. Prefer an official table (--present)."
        )
    return years
