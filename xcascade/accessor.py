"""The `.cascade` accessor of Datasets and DataArrays.

Operations are imported when they are called, so that importing the package stays quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from collections.abc import Mapping

    from xcascade.cf.durations import Duration
    from xcascade.cf.find import Source
    from xcascade.cf.series import Hints
    from xcascade.fit import Pool
    from xcascade.frequency import Durations, ReturnPeriods
    from xcascade.generators.base import Options
    from xcascade.parameters import Stored


def _hints(given: dict[str, Any]) -> Hints:
    from xcascade.cf.series import Hints

    if unknown := sorted(set(given) - set(Hints.__annotations__)):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    return Hints(**given)


@xr.register_dataset_accessor("cascade")
@xr.register_dataarray_accessor("cascade")
class CascadeAccessor:
    """Methods of ``data.cascade``. Each returns a plain Dataset, lazy if its input is.

    Every method that reads rain takes these hints, for input that does not describe itself:

    variable
        The name of the rain, if it cannot be told.
    units, temperature_units
        Units to use in place of those in the attributes, such as ``"mm/h"`` and ``"K"``.
    stamp
        ``"start"`` or ``"end"``: which end of its step a time stamp marks.
    day_start
        When a rain day starts, such as ``"07:30"``.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def fit(
        self,
        *,
        temperature: Source | None = None,
        generator: str | Options = "classes",
        pool: Pool = None,
        predictor: str | None = None,
        **hints: Any,
    ) -> xr.Dataset:
        """Learn from sub-daily rain how a day's amount is spread.

        Parameters
        ----------
        temperature
            Daily or finer, with its own time axis; on any grid or at stations. Without it the
            parameters do not depend on temperature.
        generator
            A name, or an options object such as ``Classes(scales="S0")``.
        pool
            Dimensions whose cells share one set of parameters, or ``"all"``.
        predictor
            ``"tas"``, ``"tasmin"`` or ``"tasmax"``. By default the one that `temperature` holds.
        """
        from xcascade.fit import fit

        return fit(
            self._data,
            temperature=temperature,
            generator=generator,
            pool=pool,
            predictor=predictor,
            hints=_hints(hints),
        )

    def disaggregate(
        self,
        params: Stored,
        *,
        samples: int = 1,
        seed: int = 0,
        step: Duration | None = None,
        temperature: Source | None = None,
        max_distance: float = 50.0,
        numeric_time: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """Spread daily rain over fine steps: `pr` in mm over `sample`, `time` and the cells.

        Parameters
        ----------
        params
            What `fit` returned, or the path that it was saved to.
        step
            By default the finest that the parameters can make.
        temperature
            By default the one beside the rain.
        max_distance
            How far in km a cell may lie from the nearest set of parameters, if there are several.
        numeric_time
            Leave the time as CF numbers. Building dates is slow in calendars that need cftime.
        """
        from xcascade.disaggregate import disaggregate

        return disaggregate(
            self._data,
            params,
            samples=samples,
            seed=seed,
            step=step,
            temperature=temperature,
            max_distance=max_distance,
            numeric_time=numeric_time,
            hints=_hints(hints),
        )

    def validate(self, **options: Any) -> xr.Dataset:
        """Score generators against this record."""
        from xcascade.cf.series import Hints
        from xcascade.validate import validate

        hints = {name: options.pop(name) for name in Hints.__annotations__ if name in options}
        return validate(self._data, hints=_hints(hints), **options)

    def return_levels(
        self,
        *,
        durations: Durations,
        return_periods: ReturnPeriods,
        method: str = "peaks",
        events_per_year: float = 2.4,
        separation: str = "windows",
        step_factors: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """The `depth` in mm over each duration that is reached once in each return period.

        Parameters
        ----------
        durations
            Such as ``["5min", "1h"]``, or minutes.
        return_periods
            In years.
        method
            ``"peaks"`` fits h = u + w ln T to the largest events (DWA-A 531). ``"gumbel"`` and
            ``"gev"`` fit annual maxima by L-moments (Hosking 1990).
        events_per_year
            Peaks taken for each valid year.
        separation
            Between two peaks lie max(4 h, duration): of any kind for ``"windows"``, without rain
            for ``"dry_gap"``.
        step_factors
            Raise durations of 1 to 4 steps by 1.14, 1.07, 1.04 and 1.03, for what fixed steps miss.
        """
        from xcascade.extremes import return_levels
        from xcascade.frequency import Frequency

        frequency = Frequency.of(
            durations,
            return_periods,
            method=method,
            events_per_year=events_per_year,
            separation=separation,
            step_factors=step_factors,
        )
        return return_levels(self._data, frequency, _hints(hints))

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
        step: Duration | None = None,
        temperature: Source | None = None,
        max_distance: float = 50.0,
        min_years: float = 10,
        method: str = "peaks",
        events_per_year: float = 2.4,
        separation: str = "windows",
        step_factors: bool = False,
        **hints: Any,
    ) -> xr.Dataset:
        """How return levels change: `disaggregate`, then `return_levels`, without the fine series.

        Depths are means over samples. `change_error` is the standard error over samples and leaves
        out natural variability. Further options are those of the two methods.

        Parameters
        ----------
        reference
            The first and the last year, such as ``(1971, 2000)``.
        periods
            The same by name, such as ``{"far": (2071, 2100)}``.
        min_years
            A period with less data is an error.
        """
        from xcascade.change import extreme_change
        from xcascade.frequency import Frequency

        frequency = Frequency.of(
            durations,
            return_periods,
            method=method,
            events_per_year=events_per_year,
            separation=separation,
            step_factors=step_factors,
        )
        return extreme_change(
            self._data,
            params,
            reference=reference,
            periods=periods,
            frequency=frequency,
            samples=samples,
            seed=seed,
            step=step,
            temperature=temperature,
            max_distance=max_distance,
            min_years=min_years,
            hints=_hints(hints),
        )
