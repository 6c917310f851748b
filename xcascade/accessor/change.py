"""The methods of `.cascade` that say how extremes change."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from xcascade.cf.find import Source
    from xcascade.cf.regions import RegionSource
    from xcascade.cf.time_axis import Duration
    from xcascade.extremes.frequency import Durations, Months, ReturnPeriods
    from xcascade.generators.parameters import Stored


class ChangeMethods(AccessorBase):
    @checked_flags
    def extreme_change(
        self,
        params: Stored,
        *,
        reference: tuple[int, int],
        periods: Mapping[str, tuple[int, int]],
        durations: Durations,
        return_periods: ReturnPeriods,
        samples: int = 30,
        seed: int = 0,
        confidence: float | None = 0.9,
        trend: bool = False,
        radius: float | None = None,
        regions: RegionSource | None = None,
        months: Months | None = None,
        step: Duration | None = None,
        temperature: Source | None = None,
        coherent: bool | None = None,
        max_distance: float = 50.0,
        min_years: float = 10,
        method: str = "peaks",
        events_per_year: float = 2.4,
        separation: str = "windows",
        step_factors: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """How return levels change: `disaggregate`, then `return_levels`, without the fine series.

        The rain may be daily, or in steps of 12 h down to 15 min.

        Depths are means over samples. `change_lower` and `change_upper` give the range that the
        weather of so few years leaves. `change_error` is only the standard error over samples, and
        far smaller. Neither covers the errors of the climate model or of the generator.

        `future_return_period` says how often the reference's depth comes in each period, in years.

        Args:
            params: The result of `fit`, the path of its file, or "central_europe".
            reference: The first and the last year, such as ``(1971, 2000)``.
            periods: The same by name, such as ``{"far": (2071, 2100)}``.
            durations: Such as ``["5min", "1h"]``, or minutes; ``"standard"`` is 18 from 5 min to 72
                h.
            return_periods: In years.
            samples: The number of fine series made for each cell. Default: 30.
            seed: The same seed gives the same numbers. Default: 0.
            confidence: The share, 0 to 1, of the ranges `change_lower` to `change_upper`, and
                likewise of `depth` and `reference_depth`. None skips them. Default: 0.9.
            trend: Fit the extremes of all years of the run against its warming, and read each
                period from that fit. The range is narrower, most of all for near periods. This
                needs a temperature, and adds `yearly_change` over `year`. Default: False.
            radius: In km, up to 1,000 and to 2,000 cells. Each cell shares its change, and the rise
                of its depth with the return period, with the cells of its run within this distance.
                Default: None, for no pooling.
            regions: Polygons with a column `name`, as a GeoDataFrame or a file; or a map of
                labels. The result then lies over `region`, and is the geometric mean of each
                region's cells, weighted by area. Default: None, for a result in every cell.
            months: Take peaks, `warming` and `too_warm` from these months alone, 1 to 12, such as
                ``[6, 7, 8]``. Default: None, for all.
            step: Of the fine series, such as ``"15min"``, or minutes. Default: None, for the finest
                that the parameters make.
            temperature: Daily temperatures with their own time axis. Default: None, for those in
                the data.
            coherent: Whether neighbouring cells rain at the same times. Default: None, for as
                fitted.
            max_distance: The farthest that a cell may lie from its parameters, in km. Default:
                50.0.
            min_years: A period whose time stamps cover fewer years is an error. A cell with values
                in fewer years, or with under half as much valid time, is NaN. Default: 10.
            method: ``"peaks"`` fits h = u + w ln T to the largest events (DWA-A 531 of 2012).
                ``"gumbel"`` and ``"gev"`` fit annual maxima by L-moments (Hosking 1990).
                ``"koutsoyiannis"`` fits one curve to the annual maxima of all durations, as
                KOSTRA-DWD-2020 does (Koutsoyiannis et al. 1998). Default: "peaks".
            events_per_year: Peaks taken for each valid year by ``"peaks"``. Default: 2.4.
            separation: Between two peaks lie max(4 h, duration): of any kind for ``"windows"``,
                without rain for ``"dry_gap"``. Default: "windows".
            step_factors: Raise durations of 1 to 4 steps by 1.14, 1.07, 1.04 and 1.03, for what
                fixed steps miss. Default: False.
            **hints: What the input does not say itself: `variable`, `units`, `temperature_units`,
                `stamp` and `day_start`.

        Examples:
            >>> run = xc.read("model.nc").sel(scenario="rcp85").isel(member=0, lat=0, lon=0)
            >>> result = run.cascade.extreme_change(
            ...     "params.nc",
            ...     reference=(1971, 2000),
            ...     periods={"far": (2071, 2100)},
            ...     durations=["5min", "1h"],
            ...     return_periods=[2, 10],
            ...     trend=True,
            ... )
            >>> result.change.dims
            ('period', 'duration', 'return_period')
            >>> bool((result.future_return_period < result.return_period).all())
            True
        """
        from xcascade.disaggregation.simulation import SimulationSettings
        from xcascade.extremes.change import extreme_change
        from xcascade.extremes.frequency import Frequency

        frequency = Frequency.of(
            durations,
            return_periods,
            method=method,
            events_per_year=events_per_year,
            separation=separation,
            step_factors=step_factors,
            confidence=confidence,
            months=months,
        )
        settings = SimulationSettings(
            samples=samples, seed=seed, step=step, coherent=coherent, max_distance=max_distance
        )
        return extreme_change(
            self._data,
            params,
            settings,
            frequency=frequency,
            reference=reference,
            periods=periods,
            temperature=temperature,
            min_years=min_years,
            trend=trend,
            radius=radius,
            regions=regions,
            hints=check_hints(hints),
        )

    def summarize(self, *, percentiles: Sequence[float] = (10, 90)) -> xr.Dataset:
        """Add statistics over the members of `extreme_change`, in place of any earlier ones.

        They are the median and its range, the spread, percentiles, the agreement in sign and the
        classes of IPCC AR6. Call this again after selecting members.

        Args:
            percentiles: In %; each gives a variable such as `change_p10`. Default: (10, 90).
        """
        from xcascade.ensemble.agreement import summarize

        result: Any = self._data
        return summarize(result, percentiles)
