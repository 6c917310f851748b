"""How well the cascade reproduces the gauge, or the table where the gauge is daily."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError
from xcascade.products.design_table import AXES, format_axis_value
from xcascade.products.study.gauge import Gauge, Route, split
from xcascade.products.study.request import Journal
from xcascade.validate import validate

_SAMPLES = 10
_DURATIONS = (15, 30, 60, 180, 360, 720)
_MEASURES = (
    *("wet_spell_duration", "wet_spell_amount", "dry_spell_duration", "intensity"),
    *("autocorrelation_step", "autocorrelation_1h", "warm_day_peak"),
)
# In %: a mean error of the depths that the chance of one record does not explain.
_POOR = 20


@dataclass(frozen=True)
class CascadeCheck:
    how: str
    # `observed` and `simulated` in mm over duration and return period.
    depths: xr.Dataset | None = None
    # What is measured, its unit, and the observed and the simulated value.
    measures: list[tuple[str, str, float, float]] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The mean absolute error of the depths in %."""
        if self.depths is None:
            return np.nan
        return float(100 * abs(self.depths["simulated"] / self.depths["observed"] - 1).mean())


def checked(
    route: Route, gauge: Gauge, params: xr.Dataset, seed: int, journal: Journal
) -> CascadeCheck:
    if route.name == "daily":
        return CascadeCheck("A daily record cannot show how well the cascade does within the day.")
    if route.name == "table":
        depths = xr.Dataset(
            {"observed": params["table_depth"], "simulated": params["matched_depth"]}
        )
        return CascadeCheck(
            "The daily record was split by the cascade and compared with the official table. The "
            "cascade was matched to that table, so this is no independent test: before matching, "
            f"it was off by {params.attrs['table_error_before']:.0f} % on average. "
            f"{params.attrs['table_adjustment']}",
            depths.reset_coords(drop=True),
        )
    try:
        check = _validated(route, gauge, params, seed)
    except InputError as error:
        journal.caution(f"The cascade could not be tested on the gauge. {error}")
        return CascadeCheck(journal.cautions[-1])
    if check.error > _POOR:
        assert check.depths is not None
        periods = " and ".join(format_axis_value(AXES[1], t) for t in check.depths[AXES[1]].values)
        journal.caution(
            f"The cascade misses the gauge's depths for {periods} by {check.error:.0f} % on "
            "average, so it may not suit this climate, and the change factors are doubtful."
        )
    return check


def _validated(route: Route, gauge: Gauge, params: xr.Dataset, seed: int) -> CascadeCheck:
    step = int(np.lcm(route.step, route.gauge_step))
    # Every day of a climate run has a temperature, so the others would test something else.
    days = gauge.paired_days
    record, groups = gauge.summed(step, days), ["spells", "autocorrelation", "depths"]
    levels: dict = {
        "durations": [length for length in sorted({step, *_DURATIONS}) if length % step == 0],
        "return_periods": [2, 10] if gauge.paired_years >= 9.5 else [1, 2],
    }
    if route.given is None:
        how = (
            "The cascade was fitted on the odd years and tested on the even ones, and the other "
            "way round: each day's total was split, and the result compared with what was measured."
        )
        warm = ["warm_days"] * (gauge.paired_years >= 5)
        trial: dict = {"temperature": gauge.warmth(), "generator": "adaptive", "seed": seed}
        report = validate(record, measures=groups + warm, samples=_SAMPLES, **trial, **levels)
    else:
        how = (
            f"Each day's total was split into steps of {format_duration(step)} by the cascade, and the "
            "result compared with what was measured. Shorter steps cannot be checked here, and "
            "the test is independent only if the parameters were fitted elsewhere."
        )
        daily = gauge.summed(DAY, days)
        fine = split(daily, gauge, params, step=route.step, samples=_SAMPLES, seed=seed)
        report = validate(record, simulated=fine, measures=groups, **levels)
    report = report.compute().isel(generator=0)
    names = {"depth_observed": "observed", "depth_simulated": "simulated"}
    rows = (report.sel(measure=name) for name in _MEASURES if name in report["measure"])
    measures = [
        (row["description"].item(), row["unit"].item(), row.observed.item(), row.simulated.item())
        for row in rows
        if np.isfinite(row["error"])
    ]
    return CascadeCheck(how, report[list(names)].rename(names).reset_coords(drop=True), measures)
