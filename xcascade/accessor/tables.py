"""The methods of `.cascade` that give depths, tables and storms to design with."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from xcascade.cf.find import Source
    from xcascade.cf.time_axis import Duration
    from xcascade.extremes.frequency import Durations, Months, ReturnPeriods
    from xcascade.generators.parameters import Stored
    from xcascade.io.published.present_depths import Table


class TablesMethods(AccessorBase):
    @checked_flags
    def return_levels(
        self,
        *,
        durations: Durations,
        return_periods: ReturnPeriods,
        confidence: float | None = None,
        months: Months | None = None,
        method: str = "peaks",
        events_per_year: float = 2.4,
        separation: str = "windows",
        step_factors: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """The `depth` in mm over each duration that is reached once in each return period.

        Args:
            durations: Such as ``["5min", "1h"]``, or minutes; ``"standard"`` gives the 18
                usual ones from 5 minutes to 72 hours.
            return_periods: In years.
            confidence: A share such as 0.9 adds `depth_lower` and `depth_upper`: the range that the
                record's length and the unknown shape of the tail leave. It comes from each
                duration's own peaks; a depth outside it is warned of. Default: None.
            months: Take only the rain of these months, 1 to 12, such as ``[6, 7, 8]``. A whole
                season counts as a year. Default: None, for all.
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
            >>> gauge = xc.read("gauge.csv")
            >>> levels = gauge.cascade.return_levels(durations=[5, 60], return_periods=[2, 5])
            >>> levels.depth.dims
            ('duration', 'return_period')
        """
        from xcascade.extremes.frequency import Frequency
        from xcascade.extremes.levels import return_levels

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
        return return_levels(self._data, frequency=frequency, hints=check_hints(hints))

    def match_table(
        self,
        params: Stored,
        table: Table,
        *,
        temperature: Source | None = None,
        windows: Duration | None = None,
        **hints: Any,
    ) -> xr.Dataset:
        """Parameters with which this daily record of one place reproduces a design table.

        Six factors make heavy rain split more or less evenly; the dependence on temperature stays.
        Depths of up to 24 h and 1 to 100 years are matched, as `return_levels` estimates them by
        default. A table that the record contradicts is refused. Lazy input is computed.

        Args:
            params: What `fit` returned, the path that it was saved to, or "central_europe".
            table: Depths by duration and return period: files of KOSTRA, NOAA Atlas 14, BoM, ECCC
                or HIRDS, a plain table, or an array in mm over `duration` and `return_period`.
            temperature: A daily or finer temperature with its own time axis and units. By
                default the one beside the rain.
            windows: What the table's depths are of. ``"sliding"`` windows may start at any moment,
                as in agencies' tables. ``"fixed"`` ones are sums of a gauge's steps, which are as
                long as the table's shortest duration; or give their length, such as ``"10min"``.
                Default: None, for what the table says, or else sliding with a warning.
            **hints: What the data does not say itself: `variable`, `units`, `temperature_units`,
                `stamp` and `day_start`.

        Returns:
            The parameters, with `table_depth`, `unmatched_depth` and `matched_depth` in mm, all of
            the table's kind. The attribute `table_adjustment` states the factors, and
            `table_error` the mean error in %.

        Examples:
            >>> run = xc.read("model.nc").isel(scenario=0, member=0, lat=0, lon=0)
            >>> days = run.sel(time=slice("1991", "2020"))
            >>> table = xr.DataArray([[19.0]], {"duration": [60], "return_period": [2]})
            >>> matched = days.cascade.match_table("params.nc", table, windows="sliding")
            >>> matched.table_error < 5
            True
        """
        from xcascade.products.table_match import match_table

        return match_table(
            self._data,
            params,
            table,
            temperature=temperature,
            windows=windows,
            hints=check_hints(hints),
        )

    @checked_flags
    def design_table(self, *, present: Table | None = None, median: bool = False) -> xr.Dataset:
        """A table of `depth` that never falls with duration or return period.

        Call it on a result of `return_levels`, `extreme_change` or `ensemble_change`. Samples are
        averaged. A depth under that of a shorter or more frequent event is raised to it;
        `raised_by` says how far. A result's range becomes `depth_lower` and `depth_upper`. From a
        change, `future_return_period` says how often today's depth will come, in years.

        Args:
            present: Today's depths in mm, to be multiplied by the simulated change `factor`: files
                of KOSTRA, NOAA, BoM, ECCC or HIRDS, a CSV file or a DataFrame with durations down
                and return periods across, or a DataArray. Annual probabilities become recurrence
                intervals. With KOSTRA, each cell takes the KOSTRA cell that it lies in. The range
                is then that of the change alone. Default: None, which gives the simulated depths.
            median: Give one table, the median of an ensemble's members, in place of one for each.
                Its range holds what one more climate run would show. Default: False.

        Examples:
            Today's depths, 20 % higher. A real `change` comes from `extreme_change`.

            >>> axes = {"duration": [5, 60], "return_period": [2, 10]}
            >>> today = xr.DataArray([[7.0, 10.0], [20.0, 30.0]], axes)
            >>> change = xr.Dataset({"change": xr.full_like(today, 20.0)})
            >>> future = change.cascade.design_table(present=today).sel(duration=60)
            >>> future.depth.values.round(1), future.future_return_period.values.round(1)
            (array([24., 36.]), array([1.2, 4.5]))
        """
        from xcascade.io.published.present_depths import read_present_depths
        from xcascade.products.design_table import design_table

        depths = None if present is None else read_present_depths(present, self._data)
        return design_table(self._data, depths, median=median)

    def design_storm(
        self,
        *,
        duration: Duration,
        return_period: float,
        shape: str = "euler2",
        peak: float | None = None,
        step: Duration | None = None,
    ) -> xr.Dataset:
        """A storm with the depths of this design table: `pr` in mm per step over `time`.

        Every window around the peak of an Euler or Chicago storm holds the table's depth for its
        length. Between the table's rows and columns, depth is linear in the logarithms of duration
        and return period; beyond them it is refused. The storm starts on 2000-01-01 at 00:00.

        Args:
            duration: The storm's length, such as ``"1h"``, or minutes.
            return_period: In years.
            shape: ``"euler2"`` (Euler type II, with the peak at 0.3 of the duration), ``"chicago"``
                (alternating blocks) or ``"block"`` (constant). Default: "euler2".
            peak: For ``"chicago"``: where the peak lies, as a share of the duration. Default: None,
                which is 0.5.
            step: The length of a block, such as ``"10min"``, or minutes. Default: None, which is 5
                minutes, or the table's shortest duration if that is longer.

        Examples:
            >>> axes = {"duration": [5, 10, 15, 20], "return_period": [10]}
            >>> table = xr.DataArray([[9.5], [13.9], [16.9], [19.2]], axes)
            >>> table.cascade.design_storm(duration="20min", return_period=10).pr.values.round(1)
            array([4.4, 9.5, 3. , 2.3])
        """
        from xcascade.products.storms import design_storm

        return design_storm(
            self._data,
            duration=duration,
            return_period=return_period,
            shape=shape,
            peak=peak,
            step=step,
        )
