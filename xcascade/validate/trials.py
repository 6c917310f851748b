"""Where the simulated rain of a validation comes from.

Either generators are fitted on some days of the record and run on others (`GeneratorTrials`), or
rain that was simulated elsewhere is laid on the record's days and cells (`align_simulated`).
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.find import Source
from xcascade.cf.grid import great_circle_km, lat_lon, unit_vectors
from xcascade.cf.series import Hints, Series, normalise_rain
from xcascade.cf.time_axis import Duration, format_duration, to_minutes
from xcascade.chunking.graph import Chunks, rechunk
from xcascade.disaggregation.disaggregate import disaggregate_series
from xcascade.disaggregation.fit import Pool, fit_series
from xcascade.disaggregation.simulation import Simulation, SimulationSettings
from xcascade.errors import InputError
from xcascade.generators import parameters, resolve
from xcascade.generators.base import Options
from xcascade.validate.point_measures import Supply

Generators = str | Options | Iterable[str | Options] | Mapping[str, str | Options]


_GREGORIAN = {"standard", "proleptic_gregorian"}
_SAME_PLACE = 0.05  # km


def _to_day_chunks(values: da.Array, per_day: int) -> tuple[tuple[int, ...], ...]:
    return tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:]


def keep_days(fine: Series, keep: Any) -> Series:
    """`fine` with NaN where `keep`, over days or over days and cells, is false."""
    present = fine.present & keep if keep.ndim == 1 and isinstance(keep, np.ndarray) else None
    kept = _map_days(_keep_block, keep, fine)
    return kept if present is None else replace(kept, present=present)


def _map_days(function: Callable[..., np.ndarray], flags: Any, *series: Series) -> Series:
    """Call `function(flags, *values)` on blocks of whole days. `flags` has one value a day."""
    like, arrays = series[0], [rain.data.data for rain in series]
    if flags.ndim == 1:
        shape = (len(flags), *like.data.shape[1:])
        flags = np.broadcast_to(flags.reshape(-1, *[1] * (len(shape) - 1)), shape)
    if not like.lazy and isinstance(flags, np.ndarray):
        return like.with_values(function(flags, *arrays))
    if not like.lazy:
        steps = tuple(days * like.axis.steps_per_day for days in flags.chunks[0])
        arrays[0] = rechunk(arrays[0], (steps, *flags.chunks[1:]))
    first = arrays[0]
    flags = rechunk(flags, _to_day_chunks(first, like.axis.steps_per_day))
    arrays = [rechunk(array, first.chunks) for array in arrays]
    return like.with_values(
        da.map_blocks(function, flags, *arrays, chunks=first.chunks, meta=meta_from_array(first))
    )


def _keep_block(keep: np.ndarray, block: np.ndarray) -> np.ndarray:
    days = block.reshape(len(keep), -1, *block.shape[1:])
    return np.where(keep[:, None], days, np.float32(np.nan)).reshape(block.shape)


def _interleave_block(is_odd: np.ndarray, odd: np.ndarray, even: np.ndarray) -> np.ndarray:
    shape = (len(is_odd), -1, *odd.shape[1:])
    return np.where(is_odd[:, None], odd.reshape(shape), even.reshape(shape)).reshape(odd.shape)


def label_generators(generators: Generators) -> dict[str, Options]:
    """The options of each generator, under the label that it has in the report."""
    if isinstance(generators, Mapping):
        pairs = [(str(label), resolve(given)[1]) for label, given in generators.items()]
    else:
        single = isinstance(generators, str) or not isinstance(generators, Iterable)
        listed: Any = [generators] if single else generators
        pairs = [(_describe_options(options), options) for _, options in map(resolve, listed)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Name each generator once, such as generator=['classes', 'adaptive'].")
    return dict(pairs)


def _describe_options(options: Options) -> str:
    """The generator's name with the options that are not at their default."""
    default, name = type(options)(), type(options).__name__.lower()
    given = {field.name: getattr(options, field.name) for field in fields(options)}
    changed = [f"{key}={value}" for key, value in given.items() if value != getattr(default, key)]
    return f"{name}({', '.join(changed)})" if changed else name


@dataclass(frozen=True)
class GeneratorTrials:
    """A record, and the generators that are tried on it."""

    fine: Series
    daily: Series
    temperature: Series | None
    generators: dict[str, Options]
    pool: Pool
    coherent: bool
    settings: SimulationSettings

    def choose_step(self, wanted: Duration | None) -> int:
        """The finest step that the record can be summed to and that every generator makes."""
        record_step, common = self.fine.axis.step, set(range(1, 1440))
        for kind, options in map(resolve, self.generators.values()):
            temperature = self.temperature if options.use_temperature else None
            predictor = None if temperature is None else str(temperature.data.name)
            common &= set(kind(options, predictor=predictor, record_step=record_step).steps())
        steps = sorted(step for step in common if step % record_step == 0)
        if not steps or (wanted is not None and to_minutes(wanted) not in steps):
            raise InputError(
                "The steps that these generators make and that a record of "
                f"{format_duration(record_step)} can be summed to are: "
                f"{', '.join(map(format_duration, steps)) or 'none'}. Choose one of them as step=, "
                "or other generators."
            )
        return steps[0] if wanted is None else to_minutes(wanted)

    def fit_in_sample(self, step: int) -> dict[str, Supply]:
        """Fitted on all days."""
        return self._fit(self.fine, step)

    def fit_on_days(self, keep: Any, which: str, step: int) -> dict[str, Supply]:
        """Fitted on the days of `keep` alone."""
        try:
            return self._fit(keep_days(self.fine, keep), step)
        except InputError as error:
            raise InputError(f"In the fit on {which}: {error}") from error

    def fit_across_years(self, step: int) -> dict[str, Supply]:
        """Each year from the fit on the years of the other parity."""
        odd = self.fine.axis.years() % 2 == 1
        if odd[self.fine.present].all() or not odd[self.fine.present].any():
            raise InputError(
                "Scoring fits on odd years to test on even ones and the other way round, but the "
                "record has only one kind. Give more years, or pass in_sample=True."
            )
        from_even = self.fit_on_days(~odd, "the even years", step)
        from_odd = self.fit_on_days(odd, "the odd years", step)
        return {name: _interleave(odd, from_even[name], from_odd[name]) for name in self.generators}

    def _fit(self, fine: Series, step: int) -> dict[str, Supply]:
        extra: dict[str, Any] = {"coherent": True} if self.coherent else {}
        return {
            label: self._make_supply(
                parameters.load_parameters(
                    fit_series(fine, self.temperature, generator=options, pool=self.pool, **extra)
                ),
                step,
            )
            for label, options in self.generators.items()
        }

    def _make_supply(self, params: parameters.Parameters, step: int) -> Supply:
        def supply(chunks: Chunks) -> Series:
            # Lazy even for input in memory, so that only a few samples are held at a time.
            daily = self.daily.with_values(rechunk(self.daily.data.data, chunks))
            temperature = self.temperature if params.generator.predictor else None
            settings = replace(self.settings, step=step)
            return disaggregate_series(Simulation(daily, temperature, params, settings))

        return supply


def _interleave(is_odd: np.ndarray, odd: Supply, even: Supply) -> Supply:
    """The rain of `odd` on the days of odd years, and that of `even` on the others."""
    return lambda chunks: _map_days(_interleave_block, is_odd, odd(chunks), even(chunks))


def add_sample_dim(series: Series) -> Series:
    """`series` over (time, sample, ...)."""
    data = series.data.drop_vars("sample", errors="ignore")
    data = data if "sample" in data.dims else data.expand_dims("sample", axis=1)
    return replace(series, data=data.transpose("time", "sample", ...))


def align_simulated(observed: Series, source: Source, label: str, hints: Hints) -> Series:
    """The rain of `source` over the days and cells of `observed`, with a sample dimension."""
    series = add_sample_dim(normalise_rain(source, Hints(day_start=hints.day_start), daily=False))
    _check_cells(observed.cells, series.cells.isel(sample=0), label)
    data = series.data.transpose("time", "sample", *observed.cells.dims)
    given_axis, axis = series.axis, observed.axis
    calendars = {given_axis.calendar, axis.calendar}
    if (len(calendars) > 1 and calendars != _GREGORIAN) or given_axis.day_start != axis.day_start:
        raise InputError(
            f"The days of '{label}' are not those of the observations: their calendars or their "
            "starts differ. Disaggregate the observed daily sums, or pass day_start=."
        )
    shift = axis.first_day - given_axis.first_day
    start, stop = max(shift, 0), min(shift + axis.days, given_axis.days)
    if start >= stop:
        raise InputError(
            f"'{label}' runs from {given_axis.format_step(0)} to "
            f"{given_axis.format_step(given_axis.size - 1)} and shares no day with the "
            "observations. Disaggregate the observed daily sums."
        )
    lacking, per_day = np.array([start - shift, shift + axis.days - stop]), given_axis.steps_per_day
    values = data.data[start * per_day : stop * per_day]
    if lacking.any():
        widths = [tuple((lacking * per_day).tolist()), *[(0, 0)] * (values.ndim - 1)]
        values = (da if series.lazy else np).pad(values, widths, constant_values=np.nan)
        if series.lazy:
            values = values.rechunk({0: max(data.data.chunks[0])})
    present = np.pad(series.present[start:stop], lacking)
    return Series(xr.DataArray(values, dims=data.dims), axis.with_step(given_axis.step), present)


def _check_cells(observed: xr.DataArray, other: xr.DataArray, label: str) -> None:
    same = dict(observed.sizes) == dict(other.sizes)
    if same and (here := lat_lon(observed)) and (there := lat_lon(other)):
        points = (
            unit_vectors(*(part.variable.set_dims(dict(observed.sizes)).values for part in place))
            for place in (here, there)
        )
        same = not (great_circle_km(*points) > _SAME_PLACE).any()
    for dim in set(observed.indexes) & set(other.indexes) if same else ():
        wanted, found = observed[dim].values, other[dim].values
        if wanted.dtype.kind == found.dtype.kind == "f":
            same &= bool(np.allclose(wanted, found, rtol=1e-6))
        else:
            same &= bool((wanted == found).all())
    if not same:
        raise InputError(
            f"The cells of '{label}' {dict(other.sizes)} are not those of the observations "
            f"{dict(observed.sizes)}. Select the same places, in the same order, from both."
        )
