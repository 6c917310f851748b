"""The methods of `.cascade` that bring rain onto the right cells and into the right climate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints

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

        This is xsdba's quantile delta mapping (Cannon et al. 2015), with the share of wet days
        fitted too. Model and observations may differ in calendar, units and grid.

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
