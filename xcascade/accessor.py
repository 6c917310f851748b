"""The `.cascade` accessor of Datasets and DataArrays.

Operations are imported when they are called, so that importing the package stays quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping
    from os import PathLike

    from matplotlib.figure import Figure

    from xcascade.cf.durations import Duration
    from xcascade.cf.find import Source
    from xcascade.cf.series import Hints
    from xcascade.fit import Pool
    from xcascade.frequency import Durations, ReturnPeriods
    from xcascade.generators.base import Options
    from xcascade.io.present import Table
    from xcascade.parameters import Stored
    from xcascade.validate.scoring import Generators


def _hints(given: dict[str, Any]) -> Hints:
    from xcascade.cf.series import Hints

    if unknown := sorted(set(given) - set(Hints.__annotations__)):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    return Hints(**given)


def _forwarded(arguments: dict[str, Any]) -> dict[str, Any]:
    """A method's own arguments as its operation takes them."""
    options = {name: value for name, value in arguments.items() if name != "self"}
    options["hints"] = _hints(options["hints"])
    if "method" in options:
        from xcascade.frequency import Frequency

        own = {name: options.pop(name) for name in Frequency.__annotations__}
        options["frequency"] = Frequency.of(**own)
    return options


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
        coherent: bool = False,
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
        coherent
            Also fit how far splits are alike in space, from a grid or a network.
        """
        options = _forwarded(locals())
        from xcascade.fit import fit

        return fit(self._data, **options)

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
        """Spread daily rain over fine steps: `pr` in mm over `sample`, `time` and the cells.

        Parameters
        ----------
        params
            What `fit` returned, or the path that it was saved to.
        step
            By default the finest that the parameters can make.
        temperature
            By default the one beside the rain.
        coherent
            Whether rain is coherent in space. By default it is if the parameters were fitted so.
        max_distance
            How far in km a cell may lie from the nearest set of parameters, if there are several.
        numeric_time
            Leave the time as CF numbers. Building dates is slow in calendars that need cftime.
        """
        options = _forwarded(locals())
        from xcascade.disaggregate import disaggregate

        return disaggregate(self._data, **options)

    def coarsen_to(
        self,
        model: Source,
        *,
        min_valid: float = 0.8,
        variable: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The area mean of a fine composite on the cells of `model`, across projections.

        Parameters
        ----------
        min_valid
            The share of a cell that valid pixels must cover; with less, the step is missing.
        """
        from xcascade.coarsen import coarsen_to

        hints = _hints({"variable": variable, "units": units})
        return coarsen_to(self._data, model, min_valid=min_valid, hints=hints)

    def summarize(self) -> xr.Dataset:
        """Add the median, spread and agreement in sign over the members of `extreme_change`."""
        from xcascade.summary import summarize

        result: Any = self._data
        return summarize(result)

    def design_table(self, *, present: Table | None = None) -> xr.Dataset:
        """A table of `depth` that never falls with duration or return period.

        Call it on a result of `return_levels` or `extreme_change`. Samples are averaged. A depth
        under that of a shorter or more frequent event is raised to it; `raised_by` says how far.

        Parameters
        ----------
        present
            Your own depths of today in mm, to be scaled by the simulated change: a CSV file or a
            DataFrame with durations down and return periods across, or a DataArray.
        """
        from xcascade.design import design_table
        from xcascade.io.present import present_depths

        return design_table(self._data, None if present is None else present_depths(present))

    def write(
        self, path: str | PathLike[str], *, overwrite: bool = False, missing_as_dry: bool = False
    ) -> None:
        """Write to ``.nc`` (CF NetCDF), ``.zarr``, ``.csv`` or ``.dat`` (a SWMM rain file).

        A file appears whole or not at all. A Zarr store is written tile by tile, and the same call
        goes on with an unfinished one.

        Parameters
        ----------
        missing_as_dry
            Allow gaps in a SWMM file, which cannot mark them.
        """
        from xcascade.io.write import write

        write(self._data, path, overwrite=overwrite, missing_as_dry=missing_as_dry)

    def validate(
        self,
        *,
        temperature: Source | None = None,
        generator: Generators = "classes",
        simulated: Source | Mapping[str, Source] | None = None,
        in_sample: bool = False,
        measures: str | Iterable[str] | None = None,
        pool: Pool = None,
        coherent: bool = False,
        predictor: str | None = None,
        samples: int = 10,
        seed: int = 0,
        step: Duration | None = None,
        spell_threshold: float = 0.15,
        durations: Durations | None = None,
        return_periods: ReturnPeriods = (1, 2, 5, 10),
        **hints: Any,
    ) -> xr.Dataset:
        """Observed and simulated characteristics of this sub-daily rain, and their errors.

        Parameters
        ----------
        generator
            A name or an options object, a list of them, or a mapping from labels to them.
        simulated
            Fine rain to score in place of generators, or a mapping from labels to such rain.
        in_sample
            Fit on all years. By default odd years are tested with the fit on even ones, and so on.
        measures
            The groups of measures; by default all that the input allows.
        pool, coherent, predictor
            As in `fit`. Scores are for each cell also where parameters are pooled.
        step
            The step at which rain is compared; by default the finest possible.
        spell_threshold
            A step above so many mm is wet.
        """
        options = _forwarded(locals())
        from xcascade.validate import validate

        return validate(self._data, **options)

    def mimic_gauge(self, *, resolution: float, **hints: Any) -> xr.Dataset:
        """Rain as a gauge of `resolution` mm would report it (Müller-Thomy 2020).

        Smaller amounts are carried on to the next wet step, so the long-run total is kept but each
        day's is not.
        """
        from xcascade.mimic import mimic_gauge

        return mimic_gauge(self._data, resolution=resolution, hints=_hints(hints))

    def anneal(
        self,
        observed: Source,
        *,
        seed: int = 0,
        temperature: Source | None = None,
        extreme_intensity: float = 12.0,
        max_distance: float = 50.0,
        **hints: Any,
    ) -> xr.Dataset:
        """Swap the patterns of days toward the autocorrelation of `observed` (Müller-Thomy 2020).

        Daily amounts stay. Each series is taken whole. The peaks of single steps come out too low,
        so take short design depths from the series before annealing.

        Parameters
        ----------
        temperature
            If given, days swap only within their temperature class.
        extreme_intensity
            Steps above so many mm/h mark a day's extreme event, which is protected.
        """
        options = _forwarded(locals())
        from xcascade.anneal import anneal

        return anneal(self._data, **options)

    def anneal_network(
        self,
        observed: Source,
        *,
        seed: int = 0,
        sweeps: int = 100,
        volume_ratio: float = 2.0,
        weights: Mapping[str, float] | None = None,
        spell_threshold: float = 0.15,
        **hints: Any,
    ) -> xr.Dataset:
        """Swap the patterns of days until stations go together (Müller and Haberlandt 2018).

        Daily amounts stay. The network is taken whole.

        Parameters
        ----------
        observed
            Sub-daily rain at two or more places, of any years. The hints describe it.
        sweeps
            Swaps that are tried for each wet day of each station.
        volume_ratio
            Volume classes have their edges at the powers of this, in mm. Wider classes give more
            coherence and change the extremes at a point more.
        weights
            Of "joint_occurrence", "correlation", "wet_correlation" and "continuity_ratio".
        """
        options = _forwarded(locals())
        from xcascade.network import anneal_network

        return anneal_network(self._data, **options)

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
            Such as ``["5min", "1h"]``, or minutes; ``"standard"`` is 18 from 5 min to 72 h.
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
        options = _forwarded(locals())
        from xcascade.extremes import return_levels

        return return_levels(self._data, **options)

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
        options = _forwarded(locals())
        from xcascade.change import extreme_change

        return extreme_change(self._data, **options)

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

        Parameters
        ----------
        years
            The first and the last year, or a count from 2001 on.
        """
        from xcascade.generate import generate

        params: Any = self._data
        return generate(
            params, years=years, samples=samples, seed=seed, step=step, numeric_time=numeric_time
        )

    def plot_change(self, *, ax: Any = None, min_agreement: float = 0.8) -> Figure:
        """A map for each scenario, period, duration and return period, on one diverging scale.

        Stations get dot plots. Of an ensemble, the median is drawn.

        Parameters
        ----------
        ax
            Matplotlib axes, as many as there are panels.
        min_agreement
            Cells are hatched where a smaller share of the members agrees in sign.
        """
        from xcascade.plot.change import plot_change

        return plot_change(self._data, ax=ax, min_agreement=min_agreement)

    def plot_change_boxes(self, *, ax: Any = None) -> Figure:
        """The change by scenario and period as box plots over all cells and members."""
        from xcascade.plot.change import plot_change_boxes

        return plot_change_boxes(self._data, ax=ax)

    def plot_levels(self, *, ax: Any = None) -> Figure:
        """Depth-duration-frequency curves, as means over samples, members and cells."""
        from xcascade.plot.levels import plot_levels

        return plot_levels(self._data, ax=ax)

    def plot_parameters(self, *, ax: Any = None) -> Figure:
        """The split probabilities of the ``"classes"`` generator by temperature class."""
        from xcascade.plot.parameters import plot_parameters

        return plot_parameters(self._data, ax=ax)

    def plot_day(self, day: str | None = None, *, ax: Any = None) -> Figure:
        """One day of one series before and after disaggregation; by default the wettest."""
        from xcascade.plot.day import plot_day

        return plot_day(self._data, day, ax=ax)

    def plot_validation(self, *, ax: Any = None) -> Figure:
        """The errors in a result of `validate`, generator by generator."""
        from xcascade.plot.validation import plot_validation

        report: Any = self._data
        return plot_validation(report, ax=ax)
