"""How a study comes by its cascade, which depends on the step of the gauge."""

from dataclasses import dataclass
from math import lcm

import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.time_axis import DAY
from xcascade.disaggregation.disaggregate import disaggregate
from xcascade.disaggregation.fit import fit
from xcascade.errors import InputError
from xcascade.generators.parameters import Parameters, load_parameters
from xcascade.generators.ready import READY, RouteError, route_error
from xcascade.products.study.gauge import Gauge
from xcascade.products.study.journal import Journal
from xcascade.products.study.request import Request, names_of
from xcascade.products.table_match import match_table

# In minutes. Finer records are summed to the usual step; coarser ones are split.
_USUAL_STEP, _COARSEST = 5, 15
_SPLIT_STEPS = (60, 180, 360, DAY)
# In years with rain and temperature: to fit on some and test on others, and to trust a slope.
_FEWEST_YEARS, _ADVISED_YEARS = 2, 8


@dataclass(frozen=True)
class Route:
    """`name` is "fine", "hourly", "table" (a daily record with one) or "daily" (without)."""

    name: str
    gauge_step: int  # that the record is summed to
    step: int  # of the simulated rain
    given: Parameters | None  # None where they are fitted on the gauge
    origin: str

    @property
    def table_step(self) -> int:
        """The shortest duration of a table made from the gauge."""
        return lcm(self.step, self.gauge_step) if self.name == "fine" else self.step

    @property
    def error(self) -> RouteError | None:
        """As measured at other stations, where the gauge cannot show it."""
        if self.name == "fine":
            return None
        return route_error(f"{self.gauge_step // 60}h" if self.name == "hourly" else self.name)

    def sentence(self) -> str:
        record = f"a gauge with steps of {format_duration(self.gauge_step)}"
        return {
            "fine": f"Fine gauge: {record}, and a cascade {self.origin}.",
            "hourly": f"Hourly gauge: {record}, split further by a cascade {self.origin}.",
            "table": f"Daily record with a table: a cascade {self.origin}, matched to the table.",
            "daily": f"Daily record alone, split by a cascade {self.origin}.",
        }[self.name]

    def parameters(self, gauge: Gauge, table: xr.DataArray | None) -> xr.Dataset:
        if self.given is None:
            return fit(gauge.summed(self.step), temperature=gauge.warmth(), generator="adaptive")
        if self.name == "table":
            assert table is not None
            daily = gauge.summed(DAY)
            return match_table(daily, self.given.dataset, table, temperature=gauge.warmth())
        return self.given.dataset

    def fine_rain(self, gauge: Gauge, params: xr.Dataset, samples: int, seed: int) -> xr.Dataset:
        """The record at the finest step to be had: as observed, or else split by the cascade."""
        record = gauge.summed(self.gauge_step)
        if self.name == "fine":
            return record
        return split(record, gauge, params, step=self.step, samples=samples, seed=seed)


def split(record: xr.Dataset, gauge: Gauge, params: xr.Dataset, **options: int) -> xr.Dataset:
    """Lazy, so that only a few samples are held at a time."""
    warmth = gauge.warmth() if load_parameters(params).generator.predictor else None
    return disaggregate(record.chunk(), params, temperature=warmth, **options)  # type: ignore[arg-type]


def route_of(gauge: Gauge, given: Parameters | None, request: Request, journal: Journal) -> Route:
    own = _USUAL_STEP if _USUAL_STEP % gauge.step == 0 else gauge.step
    if given is None and own <= _COARSEST:
        _check_length(gauge, journal)
        return Route("fine", own, own, None, "fitted on it ('adaptive')")
    source = READY[0] if given is None else names_of(request.params)[0]
    origin = f"with the parameters {source}"
    params = given or load_parameters(source)
    steps = params.generator.steps()
    step = min((step for step in steps if step >= _USUAL_STEP), default=max(steps))
    if params.generator.predictor is None:
        journal.caution(
            "The parameters do not depend on temperature, so short rain changes only as daily "
            "rain does. That understates the rise. Fit them with a temperature."
        )
    if own <= max(_COARSEST, step):
        return Route("fine", own, step, params, origin)
    coarse = next(length for length in _SPLIT_STEPS if length % own == 0)
    if coarse != own:
        journal.assumed.append(
            f"Steps of {format_duration(own)} are summed to {format_duration(coarse)}."
        )
    if coarse < DAY:
        return Route("hourly", coarse, step, params, origin)
    if request.present is not None:
        return Route("table", DAY, step, params, origin)
    if given is None:
        raise InputError(
            "The gauge is daily, so it does not say how heavy short rain is. Give the official "
            "design table with --present. Without one, --params central_europe gives a rough "
            "estimate in that region."
        )
    journal.caution(
        "Today's depths are estimated from daily rain alone, with no local measurement of short "
        "rain. Use them as a first estimate, and give an official table before you build."
    )
    return Route("daily", DAY, step, params, origin)


def _check_length(gauge: Gauge, journal: Journal) -> None:
    have = f"The gauge has {gauge.paired_years:.1f} years of complete days with a temperature"
    if gauge.paired_years < 0.95 * _FEWEST_YEARS:
        raise InputError(
            f"{have}, and learning from it takes at least {_FEWEST_YEARS}. Give a longer record "
            "of both, or --params central_europe."
        )
    if gauge.paired_years < 0.95 * _ADVISED_YEARS:
        journal.caution(
            f"{have}. That is little to learn from how rain changes with warmth; compare with "
            "--params central_europe or with those of a longer record."
        )
