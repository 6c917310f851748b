"""What is asked of every run of an ensemble."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xcascade.cf.find import Source
from xcascade.cf.series import Hints
from xcascade.ensemble.members import Notes
from xcascade.ensemble.warming_levels import checked_periods, years_of
from xcascade.errors import InputError
from xcascade.extremes.change import Span
from xcascade.generators.parameters import Stored
from xcascade.prepare.bias import checked_years, without_bias
from xcascade.prepare.bias_observations import Observations


@dataclass(frozen=True)
class EnsembleJob:
    """`options` are the other arguments of `extreme_change`."""

    params: Stored
    periods: Mapping[str, Span | float]
    observations: Observations | None
    options: Mapping[str, Any]
    left_out: list[str]  # of warming levels, filled in on the way

    @classmethod
    def of(cls, params: Stored, options: Mapping[str, Any]) -> "EnsembleJob":
        """From the arguments of `ensemble_change`."""
        rest = dict(options)
        observed, years = rest.pop("observed", None), rest.pop("observed_years", None)
        periods = checked_periods(rest["reference"], rest.pop("periods"), rest.get("min_years", 10))
        if observed is None:
            if years is not None:
                raise InputError("observed_years are those of observed=, which is not given.")
            return cls(params, periods, None, rest, [])
        pair = observed if isinstance(observed, tuple | list) else (observed, None)
        if len(pair) != 2:
            raise InputError("observed= takes one Dataset, or a pair of rain and temperature.")
        years = checked_years(rest["reference"] if years is None else years, "observed_years")
        return cls(params, periods, Observations.of(pair[0], pair[1], years), rest, [])

    def spans(self, member: str, scenario: str, notes: Notes) -> dict[str, Span]:
        """The years of one run's periods."""
        spans, remarks = years_of(self.periods, member, scenario)
        for remark in remarks:
            notes.add(f"{member} ({scenario})", remark)
            if remark.startswith("Left out"):
                self.left_out.append(f"{member} ({scenario}): {remark}")
        return spans

    def change(self, rain: Source, warmth: Source | None, spans: Mapping[str, Any]) -> xr.Dataset:
        """`extreme_change` of some runs, after their bias is removed if there are observations."""
        options = {**self.options, "periods": spans, "temperature": warmth}
        if self.observations:
            hints = Hints(**{k: options.pop(k) for k in Hints.__annotations__ if k in options})
            source = rain if warmth is None else warmth
            reach = options.get("max_distance", 50.0)
            rain = without_bias(rain, source, self.observations, reach, hints)
            options["temperature"] = None
        return rain.cascade.extreme_change(self.params, **options)
