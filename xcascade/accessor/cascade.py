"""The methods of `.cascade` that fit a generator and make fine rain with it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from xcascade.cf.find import Source
    from xcascade.cf.time_axis import Duration
    from xcascade.disaggregation.fit import Pool
    from xcascade.generators.base import Options
    from xcascade.generators.parameters import Stored


class CascadeMethods(AccessorBase):
    @checked_flags
    def fit(
        self,
        *,
        temperature: Source | None = None,
        generator: str | Options = "classes",
        pool: Pool = None,
        predictor: str | None = None,
        coherent: bool = False,
        regions: Any = None,
        **hints: Any,
    ) -> xr.Dataset:
        """Learn from sub-daily rain how a day's amount is spread.

        Args:
            temperature: In °C or K, daily or finer, with its own time axis; on any grid or at
                stations. Default: none, so the parameters do not depend on temperature.
            generator: A name, or an options object such as ``Classes(scales="S0")``. Use
                ``"adaptive"`` for design. Default: ``"classes"``.
            pool: Dimensions whose cells share one set of parameters, or ``"all"``. Default: a set
                for each cell.
            predictor: ``"tas"``, ``"tasmin"`` or ``"tasmax"``. Default: the one that `temperature`
                holds.
            coherent: Also fit how far splits are alike in space, from a grid or a network.
                Default: False.
            regions: Fit one set for each region. Polygons with a column `name`, as a GeoDataFrame
                or a file; or a map of labels. Default: none.
            **hints: What the input does not say of itself; see the class. Default: none.

        Examples:
            >>> gauge = xc.read("gauge.csv")
            >>> params = gauge.cascade.fit(temperature=xc.read("temperature.nc").isel(lat=0, lon=0))
            >>> params.attrs["xcascade_generator"], params.attrs["predictor"]
            ('classes', 'tas')
        """
        from xcascade.disaggregation.fit import fit

        return fit(
            self._data,
            temperature=temperature,
            generator=generator,
            pool=pool,
            predictor=predictor,
            coherent=coherent,
            regions=regions,
            hints=check_hints(hints),
        )

    @checked_flags
    def disaggregate(
        self,
        params: Stored,
        *,
        samples: int = 1,
        seed: int = 0,
        step: Duration | None = None,
        temperature: Source | None = None,
        coherent: bool | None = None,
        max_distance: float = 50.0,
        numeric_time: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """Spread daily or hourly rain over fine steps, keeping the total of every input step.

        Args:
            params: What `fit` returned, the path that it was saved to, or "central_europe".
            samples: How many independent series to make; by default 1.
            seed: The same seed gives the same rain; by default 0.
            step: Of the result, such as "10min" or 10 (minutes). By default the finest that the
                parameters can make. It must divide the input's step, which may be a day, 12, 8,
                6, 4, 3, 2 or 1 h, or 30 or 15 min.
            temperature: A daily or finer temperature with its own time axis and units. By
                default the one beside the rain.
            coherent: Whether rain is coherent in space. By default it is if the parameters were
                fitted so.
            max_distance: How far in km a cell may lie from the nearest set of parameters, if
                there are several; by default 50.
            numeric_time: Leave the time as CF numbers, since building dates is slow in calendars
                that need cftime; by default False.
            **hints: What the data does not say itself: `variable`, `units`, `temperature_units`,
                `stamp` and `day_start`.

        Returns:
            `pr` in mm per step over `sample`, `time` and the input's other dimensions.

        Examples:
            >>> days = xc.read("model.nc").isel(scenario=0, member=0, lat=0, lon=0).sel(time="2071")
            >>> fine = days.cascade.disaggregate("params.nc", samples=2, seed=1)
            >>> dict(fine.pr.sizes)
            {'sample': 2, 'time': 105120}
        """
        from xcascade.disaggregation.disaggregate import disaggregate
        from xcascade.disaggregation.simulation import SimulationSettings

        settings = SimulationSettings(
            samples=samples, seed=seed, step=step, coherent=coherent, max_distance=max_distance
        )
        return disaggregate(
            self._data,
            params,
            settings,
            temperature=temperature,
            numeric_time=numeric_time,
            hints=check_hints(hints),
        )

    @checked_flags
    def generate(
        self,
        *,
        years: int | tuple[int, int],
        samples: int = 1,
        seed: int = 0,
        step: Duration | None = None,
        numeric_time: bool = False,
    ) -> xr.Dataset:
        """Series of any length without daily input, from parameters of the ``"events"`` generator.

        Args:
            years: The first and the last year, or a count from 2001 on.
            samples: How many independent series to make; by default 1.
            seed: The same seed gives the same rain; by default 0.
            step: Such as "1h" or 60 (minutes). By default the finest that the parameters can make.
            numeric_time: Leave the time as CF numbers; by default False.

        Returns:
            Lazy `pr` in mm per step over `sample`, `time` and the cells of the parameters.
        """
        from xcascade.disaggregation.generate import generate
        from xcascade.disaggregation.simulation import SimulationSettings

        params: Any = self._data
        settings = SimulationSettings(samples=samples, seed=seed, step=step)
        return generate(params, settings, years=years, numeric_time=numeric_time)
