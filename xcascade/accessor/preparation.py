"""The methods of `.cascade` that bring rain onto the right cells and into the right climate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import InputError

if TYPE_CHECKING:
    from xcascade.cf.find import Source


class PreparationMethods(AccessorBase):
    def coarsen_to(
        self,
        model: Source,
        *,
        min_valid: float = 0.8,
        variable: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The area mean of a fine composite on the cells of `model`, across projections.

        Args:
            model: Any data on the wanted grid; only its coordinates are used.
            min_valid: The share (0 to 1) of a cell that valid pixels must cover; with less, the
                step is missing. Default: 0.8.
            variable: The name of the rain. Default: told from names and attributes.
            units: The rain's units, such as ``"mm/h"``. Default: those in its attributes.

        Examples:
            >>> radar = xc.read("radar.nc").isel(time=slice(288))
            >>> radar.cascade.coarsen_to(xc.read("model.nc")).pr.dims
            ('time', 'lat', 'lon')
        """
        from xcascade.prepare.coarsen import coarsen_to

        hints = check_hints({"variable": variable, "units": units})
        return coarsen_to(self._data, model, min_valid=min_valid, hints=hints)

    def adjust_bias(
        self,
        observed: Source,
        *,
        reference: tuple[int, int],
        temperature: Source | None = None,
        max_distance: float = 50.0,
        **hints: Any,
    ) -> xr.Dataset:
        """Remove the bias of a daily run, and keep its change: `pr` in mm, temperatures in °C.

        Rain is fitted season by season, with its share of wet days. Temperature is then fitted
        apart for heavy, light and dry days, so that heavy rain falls in the observed season and at
        the observed temperature. Both steps are quantile delta mapping (Cannon et al. 2015).
        Model and observations may differ in calendar, units and grid.

        Args:
            observed: Daily or finer rain, and temperature if it has any, at stations or on a grid.
            reference: The first and the last year in which the model is fitted to the
                observations, such as ``(1971, 2000)``. They must share 5 of these years.
            temperature: The observed temperature, with its own time axis. Default: None, for
                that in `observed`.
            max_distance: The farthest that a cell may lie from its observations, in km.
                Default: 50.0.
            **hints: What the model's data does not say itself: `variable`, `units`,
                `temperature_units`, `stamp` and `day_start`.

        Examples:
            >>> run = xc.read("model.nc").isel(scenario=0, member=0, lat=2, lon=2)
            >>> gauge = xc.read("radar.nc").isel(lat=0, lon=0)
            >>> temperature = xc.read("temperature.nc")
            >>> adjusted = run.cascade.adjust_bias(
            ...     gauge, temperature=temperature, reference=(2001, 2020)
            ... )
            >>> list(adjusted)
            ['pr', 'tas']
        """
        from xcascade.prepare.bias import adjust_bias

        return adjust_bias(
            self._data,
            observed,
            reference=reference,
            temperature=temperature,
            max_distance=max_distance,
            hints=check_hints(hints),
        )

    def apply_change(
        self,
        runs: Any = None,
        *,
        reference: tuple[int, int] | None = None,
        period: tuple[int, int] | None = None,
        warming: float | None = None,
        daily_rate: float = 5.0,
        temperature: Source | None = None,
        max_distance: float = 50.0,
        **hints: Any,
    ) -> xr.Dataset:
        """A gauge's own days in a changed climate: `pr` in mm and temperatures in °C.

        Give either `runs` with `reference` and `period`, or `warming`. With runs, rain changes by
        season and quantile, the number of wet days changes as in the runs, and wet and dry days
        each take their own warming. The runs need no bias adjustment. Without any change, the days
        come back as they are. Rain in finer steps is summed to days.

        Split today's and the changed days with one seed. Both then draw the same random numbers,
        so that they differ by the climate and not by chance.

        Args:
            runs: Daily rain and temperature of climate runs: a Dataset, which may lie over
                `scenario` and `member`, or files, a folder or a catalog. Their cell nearest to the
                gauge is used. The result has the dimensions of the runs, and is NaN where a member
                lacks a scenario or the years. Default: None, for `warming`.
            reference: The first and the last year in which the runs stand for the gauge's
                climate, such as ``(1991, 2020)``. Choose the years of the gauge's record.
                Default: None.
            period: The first and the last year of the changed climate. Default: None.
            warming: The local warming in K, in place of runs. Default: None.
            daily_rate: With `warming`: the rise of the heaviest days in % per K, compounded. It
                fades to nothing at the median wet day. Default: 5.0.
            temperature: The gauge's temperature, with its own time axis. Default: None, for that
                beside the rain.
            max_distance: The farthest that the runs' nearest cell may lie from the gauge, in km.
                Default: 50.0.
            **hints: What the gauge's data does not say itself: `variable`, `units`,
                `temperature_units`, `stamp` and `day_start`.

        Examples:
            >>> gauge = xc.read("radar.nc").isel(lat=0, lon=0)
            >>> temperature = xc.read("temperature.nc")
            >>> gauge.cascade.apply_change(warming=3, temperature=temperature).pr.dims
            ('time',)
            >>> future = gauge.cascade.apply_change(
            ...     "model.nc", reference=(2001, 2020), period=(2071, 2100), temperature=temperature
            ... )
            >>> future.pr.dims
            ('scenario', 'member', 'time')
        """
        from xcascade.prepare.change_factors import apply_change, apply_warming

        gauge: dict[str, Any] = {"temperature": temperature, "hints": check_hints(hints)}
        if warming is not None and runs is None and reference is None and period is None:
            return apply_warming(self._data, warming=warming, daily_rate=daily_rate, **gauge)
        if runs is None or reference is None or period is None or warming is not None:
            raise InputError(
                "Give either runs with reference= and period=, or warming= alone, as in "
                "apply_change(runs, reference=(1991, 2020), period=(2071, 2100))."
            )
        if daily_rate != 5:
            raise InputError("daily_rate= goes with warming=. Runs give their own change of rain.")
        return apply_change(
            self._data,
            _open_runs(runs),
            reference=reference,
            period=period,
            max_distance=max_distance,
            **gauge,
        )


def _open_runs(runs: Any) -> Source | dict[tuple[str, str], tuple[Source, Source | None]]:
    """Runs as one Dataset, or as rain and temperature by scenario and member."""
    from xcascade.ensemble.members import open_members

    if isinstance(runs, xr.Dataset | xr.DataArray):
        # A scenario "historical" has to be joined to the others first.
        scenarios = runs["scenario"].values if "scenario" in runs.dims else ()
        if "historical" not in map(str, scenarios):
            return runs
    return {(run.scenario, run.member): (run.rain, run.temperature) for run in open_members(runs)}
