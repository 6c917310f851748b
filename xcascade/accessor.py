"""The `.cascade` accessor of Datasets and DataArrays, its methods in the order of the job.

Operations are imported when they are called, so that importing the package stays quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence
    from os import PathLike

    from matplotlib.figure import Figure

    from xcascade.cf.axes.durations import Duration
    from xcascade.cf.find import Source
    from xcascade.cf.series import Hints
    from xcascade.disaggregation.fit import Pool
    from xcascade.extremes.frequency import Durations, Months, ReturnPeriods
    from xcascade.generators.base import Options
    from xcascade.generators.parameters import Stored
    from xcascade.io.published.present_depths import Table
    from xcascade.validate.scoring import Generators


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

    - `variable`: the name of the rain, if it cannot be told.
    - `units`, `temperature_units`: in place of the attributes, such as ``"mm/h"``, ``"K"``.
    - `stamp`: ``"start"`` or ``"end"``, the end of its step that a time stamp marks.
    - `day_start`: when a rain day starts, such as ``"07:30"``.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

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

        hints = _hints({"variable": variable, "units": units})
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
            hints=_hints(hints),
        )

    @checked_flags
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
            **hints: What the input does not say of itself; see the class. Default: none.
        """
        from xcascade.disaggregation.fit import fit

        return fit(
            self._data,
            temperature=temperature,
            generator=generator,
            pool=pool,
            predictor=predictor,
            coherent=coherent,
            hints=_hints(hints),
        )

    def match_table(
        self, params: Stored, table: Table, *, temperature: Source | None = None, **hints: Any
    ) -> xr.Dataset:
        """Parameters with which this daily record of one place reproduces a design table.

        Six factors make heavy rain split more or less evenly; the dependence on temperature stays.
        Depths of up to 24 h and 1 to 100 years are matched, as `return_levels` estimates them by
        default. A table that the record contradicts is refused. Lazy input is computed.

        Args:
            params: What `fit` returned, the path that it was saved to, or "central_europe".
            table: Depths by duration and return period: files of KOSTRA, NOAA Atlas 14, BoM or
                ECCC, a plain table, or an array in mm over `duration` and `return_period`.
            temperature: A daily or finer temperature with its own time axis and units. By
                default the one beside the rain.
            **hints: What the data does not say itself: `variable`, `units`, `temperature_units`,
                `stamp` and `day_start`.

        Returns:
            The parameters, with `table_depth`, `unmatched_depth` and `matched_depth` in mm. The
            attribute `table_adjustment` states the factors, and `table_error` the mean error in %.
        """
        from xcascade.products.table_match import match_table

        return match_table(self._data, params, table, temperature=temperature, hints=_hints(hints))

    @checked_flags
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

        Args:
            temperature: As in `fit`, in °C or K. Default: none.
            generator: A name or an options object, a list of them, or a mapping from labels to
                them. Default: ``"classes"``.
            simulated: Fine rain to score in place of generators, or a mapping from labels to such
                rain. Default: none.
            in_sample: Fit on all years. Default: False, so odd years are tested with the fit on
                even ones, and the other way round.
            measures: The groups of measures. Default: all that the input allows.
            pool: As in `fit`; scores are still for each cell. Default: a set for each cell.
            coherent: As in `fit`. Default: False.
            predictor: As in `fit`. Default: the one that `temperature` holds.
            samples: How many series are drawn for each cell. Default: 10.
            seed: The same whole number gives the same bits. Default: 0.
            step: The step at which rain is compared, in minutes or as ``"10min"``. Default: the
                finest possible.
            spell_threshold: A step above so many mm is wet. Default: 0.15.
            durations: Of the compared depths, in minutes or as ``"1h"``. Default: one step to 6 h.
            return_periods: Of the compared depths, in years. Default: 1, 2, 5 and 10.
            **hints: What the input does not say of itself; see the class. Default: none.
        """
        from xcascade.validate import validate

        return validate(
            self._data,
            temperature=temperature,
            generator=generator,
            simulated=simulated,
            in_sample=in_sample,
            measures=measures,
            pool=pool,
            coherent=coherent,
            predictor=predictor,
            samples=samples,
            seed=seed,
            step=step,
            spell_threshold=spell_threshold,
            durations=durations,
            return_periods=return_periods,
            hints=_hints(hints),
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
        """
        from xcascade.disaggregation.disaggregate import disaggregate

        return disaggregate(
            self._data,
            params,
            samples=samples,
            seed=seed,
            step=step,
            temperature=temperature,
            coherent=coherent,
            max_distance=max_distance,
            numeric_time=numeric_time,
            hints=_hints(hints),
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

        params: Any = self._data
        return generate(
            params, years=years, samples=samples, seed=seed, step=step, numeric_time=numeric_time
        )

    def mimic_gauge(self, *, resolution: float, **hints: Any) -> xr.Dataset:
        """Rain as a gauge of `resolution` mm would report it (Müller-Thomy 2020).

        Smaller amounts are carried on to the next wet step, so the long-run total is kept but each
        day's is not.

        Args:
            resolution: The gauge's smallest amount in mm, such as 0.1.
            **hints: What the input does not say of itself; see the class. Default: none.
        """
        from xcascade.resample.gauge_resolution import mimic_gauge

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

        Args:
            observed: Sub-daily rain of the same step, of any years.
            seed: The same whole number gives the same bits. Default: 0.
            temperature: Daily, in °C or K; days then swap only within their temperature class.
                Default: none.
            extreme_intensity: Steps above so many mm/h mark a day's extreme event, which is
                protected. Default: 12.
            max_distance: Km that a cell may lie from the nearest observed one. Default: 50.
            **hints: What the input does not say of itself; see the class. Default: none.
        """
        from xcascade.resample.anneal import anneal

        return anneal(
            self._data,
            observed,
            seed=seed,
            temperature=temperature,
            extreme_intensity=extreme_intensity,
            max_distance=max_distance,
            hints=_hints(hints),
        )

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

        Args:
            observed: Sub-daily rain at two or more places, of any years.
            seed: The same whole number gives the same bits. Default: 0.
            sweeps: Swaps that are tried for each wet day of each station. Default: 100.
            volume_ratio: Volume classes have their edges at the powers of this, in mm. Wider
                classes give more coherence and change the extremes at a point more. Default: 2.
            weights: Of "joint_occurrence", "correlation", "wet_correlation" and
                "continuity_ratio". Default: 1, 1, 0.1 and 0.1.
            spell_threshold: A step above so many mm is wet. Default: 0.15.
            **hints: What `observed` does not say of itself; see the class. Default: none.
        """
        from xcascade.resample.network import anneal_network

        return anneal_network(
            self._data,
            observed,
            seed=seed,
            sweeps=sweeps,
            volume_ratio=volume_ratio,
            weights=weights,
            spell_threshold=spell_threshold,
            hints=_hints(hints),
        )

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
            durations: Such as ``["5min", "1h"]``, or minutes; ``"standard"`` is 18 from 5 min to 72
                h.
            return_periods: In years.
            confidence: A share such as 0.9 adds `depth_lower` and `depth_upper`: the range that the
                record's length and the unknown shape of the tail leave. Default: None.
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
        return return_levels(self._data, frequency=frequency, hints=_hints(hints))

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
        radius: float | None = None,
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
            radius: In km, up to 1,000 and to 2,000 cells. Each cell shares its change, and the rise
                of its depth with the return period, with the cells of its run within this distance.
                Default: None, for no pooling.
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
        """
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
        return extreme_change(
            self._data,
            params,
            frequency=frequency,
            reference=reference,
            periods=periods,
            samples=samples,
            seed=seed,
            step=step,
            temperature=temperature,
            coherent=coherent,
            max_distance=max_distance,
            min_years=min_years,
            radius=radius,
            hints=_hints(hints),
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

    @checked_flags
    def design_table(self, *, present: Table | None = None, median: bool = False) -> xr.Dataset:
        """A table of `depth` that never falls with duration or return period.

        Call it on a result of `return_levels`, `extreme_change` or `ensemble_change`. Samples are
        averaged. A depth under that of a shorter or more frequent event is raised to it;
        `raised_by` says how far. A result's range becomes `depth_lower` and `depth_upper`.

        Args:
            present: Today's depths in mm, to be multiplied by the simulated change `factor`: files
                of KOSTRA, NOAA, BoM or ECCC, a CSV file or a DataFrame with durations down and
                return periods across, or a DataArray. With KOSTRA, each cell takes the KOSTRA cell
                that it lies in. The range is then that of the change alone. Default: None, which
                gives the simulated depths.
            median: Give one table, the median of an ensemble's members, in place of one for each.
                Its range holds what one more climate run would show. Default: False.
        """
        from xcascade.io.published.present_depths import present_depths
        from xcascade.products.design_table import design_table

        depths = None if present is None else present_depths(present, self._data)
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

    @checked_flags
    def write(
        self, path: str | PathLike[str], *, overwrite: bool = False, missing_as_dry: bool = False
    ) -> None:
        """Write to ``.nc`` (CF NetCDF), ``.zarr``, ``.csv`` or ``.dat`` (a SWMM rain file).

        A file appears whole or not at all. A Zarr store is written tile by tile, and the same call
        goes on with an unfinished one. An ensemble's statistics are those of the members written.

        Args:
            path: The file; its ending chooses the format.
            overwrite: Replace what has this name. Default: False.
            missing_as_dry: Allow gaps in a SWMM file, which cannot mark them. Default: False.
        """
        from xcascade.ensemble.agreement import refresh_statistics
        from xcascade.io.write import write

        write(
            refresh_statistics(self._data), path, overwrite=overwrite, missing_as_dry=missing_as_dry
        )

    def plot_change(self, *, ax: Any = None, min_agreement: float = 0.8) -> Figure:
        """A map for each scenario, period, duration and return period, on one diverging scale.

        Cells whose range includes zero are dotted. Stations get dots with their range, and a single
        site a chart over duration. Of an ensemble, the median is drawn.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
            min_agreement: Cells are hatched where a smaller share (0 to 1) of the members agrees
                in sign. Default: 0.8.
        """
        from xcascade.plot.change_maps import plot_change

        return plot_change(self._data, ax=ax, min_agreement=min_agreement)

    def plot_change_boxes(self, *, ax: Any = None) -> Figure:
        """The change by scenario and period as box plots over all cells and members.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.change_charts import plot_change_boxes

        return plot_change_boxes(self._data, ax=ax)

    def plot_levels(self, *, ax: Any = None) -> Figure:
        """Depth-duration-frequency curves and their ranges, as means over samples, members, cells.

        Args:
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.depth_curves import plot_levels

        return plot_levels(self._data, ax=ax)

    def plot_parameters(self, *, ax: Any = None) -> Figure:
        """The split probabilities of the ``"classes"`` generator by temperature class.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.split_probabilities import plot_parameters

        return plot_parameters(self._data, ax=ax)

    def plot_day(self, day: str | None = None, *, ax: Any = None) -> Figure:
        """One day of one series before and after disaggregation.

        Args:
            day: A date such as ``"2090-07-14"``. Default: the wettest day.
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.day import plot_day

        return plot_day(self._data, day, ax=ax)

    def plot_validation(self, *, ax: Any = None) -> Figure:
        """The errors in a result of `validate`, generator by generator.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.validation import plot_validation

        report: Any = self._data
        return plot_validation(report, ax=ax)
