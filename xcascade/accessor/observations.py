"""The methods of `.cascade` that check observations, compare rain with them, or imitate them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

    from xcascade.cf.find import Source
    from xcascade.cf.time_axis import Duration
    from xcascade.disaggregation.fit import Pool
    from xcascade.extremes.frequency import Durations, ReturnPeriods
    from xcascade.validate.scoring import Generators


class ObservationsMethods(AccessorBase):
    def screen(self, **hints: Any) -> xr.Dataset:
        """This gauge record with its doubtful steps missing, and the reason for each.

        It finds outages keyed as zeros, sums put in one step or spread evenly, repeated values,
        lone spikes and the dips of a counter, by tests after Lewis et al. (2021). The step may be
        1 minute to a day. Each station is judged alone, on its whole record. A change of tip size
        or unit is not flagged, but warned of with its date.

        Args:
            **hints: What the input does not say of itself; see the class. Default: none.

        Returns:
            `pr` in mm per step, and the CF flag variable `quality_flag`, which is 0 where nothing
            was changed. Other series on the same time axis, such as `tas`, are kept.

        Examples:
            >>> screened = xc.read("gauge.csv").cascade.screen()
            >>> int((screened.quality_flag > 0).sum())
            0
        """
        from xcascade.prepare.screening import screen

        return screen(self._data, hints=check_hints(hints))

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

        Examples:
            >>> gauge = xc.read("gauge.csv")
            >>> report = gauge.cascade.validate(measures="autocorrelation", samples=2)
            >>> report.error.dims
            ('generator', 'measure')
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
            hints=check_hints(hints),
        )

    def mimic_gauge(self, *, resolution: float, **hints: Any) -> xr.Dataset:
        """Rain as a gauge of `resolution` mm would report it (Müller-Thomy 2020).

        Smaller amounts are carried on to the next wet step, so the long-run total is kept but each
        day's is not.

        Args:
            resolution: The gauge's smallest amount in mm, such as 0.1.
            **hints: What the input does not say of itself; see the class. Default: none.

        Examples:
            >>> coarse = xc.read("gauge.csv").cascade.mimic_gauge(resolution=0.5)
            >>> round(float(coarse.pr.where(coarse.pr > 0).min()), 1)
            0.5
        """
        from xcascade.resample.single_series import mimic_gauge

        return mimic_gauge(self._data, resolution=resolution, hints=check_hints(hints))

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

        Examples:
            >>> gauge = xc.read("gauge.csv")
            >>> days = xc.read("model.nc").pr.isel(scenario=0, member=0, lat=2, lon=3)
            >>> fine = days.sel(time="2001").cascade.disaggregate(gauge.cascade.fit())
            >>> fine.cascade.anneal(gauge).pr.dims
            ('sample', 'time')
        """
        from xcascade.resample.single_series import anneal

        return anneal(
            self._data,
            observed,
            seed=seed,
            temperature=temperature,
            extreme_intensity=extreme_intensity,
            max_distance=max_distance,
            hints=check_hints(hints),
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

        Examples:
            >>> observed = xc.read("radar.nc").isel(lat=0).sel(time="2001")
            >>> days = observed.resample(time="1D").sum()
            >>> fine = days.cascade.disaggregate(xc.read("gauge.csv").cascade.fit())
            >>> fine.cascade.anneal_network(observed, sweeps=5).pr.dims
            ('sample', 'time', 'lon')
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
            hints=check_hints(hints),
        )
