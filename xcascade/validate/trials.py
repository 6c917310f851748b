"""Generators fitted on some days of a record and run on others.

Between fine rain and its days: sums, and keeping some days only.

Rain that was simulated elsewhere, set beside the observations.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xcascade.cf.durations import Duration, format_duration, to_minutes
from xcascade.cf.find import Source
from xcascade.cf.grid import great_circle_km, lat_lon, unit_vectors
from xcascade.cf.series import Hints, Series, normalise_rain
from xcascade.cf.time_axis import DAY
from xcascade.chunking.graph import Chunks, rechunk
from xcascade.disaggregation.disaggregate import disaggregate_series
from xcascade.disaggregation.fit import Pool, fit_series
from xcascade.disaggregation.simulation import Simulation
from xcascade.errors import InputError
from xcascade.generators import parameters, resolve
from xcascade.generators.base import Options
from xcascade.validate.point_measures import Supply


def _day_chunks(values: da.Array, per_day: int) -> tuple[tuple[int, ...], ...]:
    return tuple(size // per_day for size in values.chunks[0]), *values.chunks[1:]


def daily_sums(fine: Series) -> Series:
    """The amount of each day; NaN if a step is missing."""
    values, per_day = fine.data.data, fine.axis.steps_per_day
    if fine.lazy:
        chunks = _day_chunks(values, per_day)
        sums = values.map_blocks(_sums, per_day, chunks=chunks, meta=meta_from_array(values))
    else:
        sums = _sums(values, per_day)
    data = xr.DataArray(sums, fine.data.coords, fine.data.dims, name=fine.data.name)
    return replace(fine, data=data, axis=fine.axis.with_step(DAY))


def _sums(block: np.ndarray, per_day: int) -> np.ndarray:
    days = block.reshape(-1, per_day, *block.shape[1:])
    return days.sum(axis=1, dtype=np.float64).astype(np.float32)


def only(fine: Series, keep: Any) -> Series:
    """`fine` with NaN where `keep`, over days or over days and cells, is false."""
    present = fine.present & keep if keep.ndim == 1 and isinstance(keep, np.ndarray) else None
    kept = _by_day(_only, keep, fine)
    return kept if present is None else replace(kept, present=present)


def either(first: np.ndarray, one: Series, other: Series) -> Series:
    """`one` on the days where `first` is true, and `other` on the rest."""
    return _by_day(_either, first, one, other)


def _by_day(function: Callable[..., np.ndarray], flags: Any, *series: Series) -> Series:
    like, arrays = series[0], [one.data.data for one in series]
    if flags.ndim == 1:
        shape = (len(flags), *like.data.shape[1:])
        flags = np.broadcast_to(flags.reshape(-1, *[1] * (len(shape) - 1)), shape)
    if not like.lazy and isinstance(flags, np.ndarray):
        return like.with_values(function(flags, *arrays))
    if not like.lazy:
        steps = tuple(days * like.axis.steps_per_day for days in flags.chunks[0])
        arrays[0] = rechunk(arrays[0], (steps, *flags.chunks[1:]))
    first = arrays[0]
    flags = rechunk(flags, _day_chunks(first, like.axis.steps_per_day))
    arrays = [rechunk(array, first.chunks) for array in arrays]
    return like.with_values(
        da.map_blocks(function, flags, *arrays, chunks=first.chunks, meta=meta_from_array(first))
    )


def _only(keep: np.ndarray, block: np.ndarray) -> np.ndarray:
    days = block.reshape(len(keep), -1, *block.shape[1:])
    return np.where(keep[:, None], days, np.float32(np.nan)).reshape(block.shape)


def _either(first: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    shape = (len(first), -1, *one.shape[1:])
    return np.where(first[:, None], one.reshape(shape), other.reshape(shape)).reshape(one.shape)


Generators = str | Options | Iterable[str | Options] | Mapping[str, str | Options]


def by_label(generators: Generators) -> dict[str, Options]:
    """The options of each generator, under the label that it has in the report."""
    if isinstance(generators, Mapping):
        pairs = [(str(label), resolve(one)[1]) for label, one in generators.items()]
    else:
        single = isinstance(generators, str) or not isinstance(generators, Iterable)
        listed: Any = [generators] if single else generators
        pairs = [(_label(options), options) for _, options in map(resolve, listed)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Name each generator once, such as generator=['classes', 'adaptive'].")
    return dict(pairs)


def _label(options: Options) -> str:
    default, name = type(options)(), type(options).__name__.lower()
    own = {field.name: getattr(options, field.name) for field in fields(options)}
    changed = [f"{key}={value}" for key, value in own.items() if value != getattr(default, key)]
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
    samples: range
    seed: int

    def step(self, wanted: Duration | None) -> int:
        """The finest step that the record can be summed to and that every generator makes."""
        own, common = self.fine.axis.step, set(range(1, 1440))
        for kind, options in map(resolve, self.generators.values()):
            warmth = self.temperature if options.use_temperature else None
            predictor = None if warmth is None else str(warmth.data.name)
            common &= set(kind(options, predictor=predictor, record_step=own).steps())
        steps = sorted(step for step in common if step % own == 0)
        if not steps or (wanted is not None and to_minutes(wanted) not in steps):
            raise InputError(
                f"The steps that these generators make and that a record of {format_duration(own)} can "
                f"be summed to are: {', '.join(map(format_duration, steps)) or 'none'}. Choose one of "
                "them as step=, or other generators."
            )
        return steps[0] if wanted is None else to_minutes(wanted)

    def in_sample(self, step: int) -> dict[str, Supply]:
        """Fitted on all days."""
        return self._fitted(self.fine, step)

    def fitted_on(self, keep: Any, which: str, step: int) -> dict[str, Supply]:
        """Fitted on the days of `keep` alone."""
        try:
            return self._fitted(only(self.fine, keep), step)
        except InputError as error:
            raise InputError(f"In the fit on {which}: {error}") from error

    def across_years(self, step: int) -> dict[str, Supply]:
        """Each year from the fit on the years of the other parity."""
        odd = self.fine.axis.years() % 2 == 1
        if odd[self.fine.present].all() or not odd[self.fine.present].any():
            raise InputError(
                "Scoring fits on odd years to test on even ones and the other way round, but the "
                "record has only one kind. Give more years, or pass in_sample=True."
            )
        from_even = self.fitted_on(~odd, "the even years", step)
        from_odd = self.fitted_on(odd, "the odd years", step)
        return {name: _joined(odd, from_even[name], from_odd[name]) for name in self.generators}

    def _fitted(self, fine: Series, step: int) -> dict[str, Supply]:
        extra: dict[str, Any] = {"coherent": True} if self.coherent else {}
        return {
            label: self._supply(
                parameters.load_parameters(
                    fit_series(fine, self.temperature, generator=options, pool=self.pool, **extra)
                ),
                step,
            )
            for label, options in self.generators.items()
        }

    def _supply(self, params: parameters.Parameters, step: int) -> Supply:
        def supply(chunks: Chunks) -> Series:
            # Lazy even for input in memory, so that only a few samples are held at a time.
            daily = self.daily.with_values(rechunk(self.daily.data.data, chunks))
            warmth = self.temperature if params.generator.predictor else None
            run = Simulation(daily, warmth, params, seed=self.seed, step=step, max_distance=50.0)
            return disaggregate_series(run, self.samples)

        return supply


def _joined(first: np.ndarray, one: Supply, other: Supply) -> Supply:
    return lambda chunks: either(first, one(chunks), other(chunks))


_GREGORIAN = {"standard", "proleptic_gregorian"}
_SAME_PLACE = 0.05  # km


def with_samples(series: Series) -> Series:
    """`series` over (time, sample, ...)."""
    data = series.data.drop_vars("sample", errors="ignore")
    data = data if "sample" in data.dims else data.expand_dims("sample", axis=1)
    return replace(series, data=data.transpose("time", "sample", ...))


def beside(observed: Series, source: Source, label: str, hints: Hints) -> Series:
    """The rain of `source` over the days and cells of `observed`, with a sample dimension."""
    series = with_samples(normalise_rain(source, Hints(day_start=hints.day_start), daily=False))
    _check_cells(observed.cells, series.cells.isel(sample=0), label)
    data = series.data.transpose("time", "sample", *observed.cells.dims)
    own, axis = series.axis, observed.axis
    calendars = {own.calendar, axis.calendar}
    if (len(calendars) > 1 and calendars != _GREGORIAN) or own.day_start != axis.day_start:
        raise InputError(
            f"The days of '{label}' are not those of the observations: their calendars or their "
            "starts differ. Disaggregate the observed daily sums, or pass day_start=."
        )
    shift = axis.first_day - own.first_day
    start, stop = max(shift, 0), min(shift + axis.days, own.days)
    if start >= stop:
        raise InputError(
            f"'{label}' runs from {own.written(0)} to {own.written(own.size - 1)} and shares no "
            "day with the observations. Disaggregate the observed daily sums."
        )
    lacking, per_day = np.array([start - shift, shift + axis.days - stop]), own.steps_per_day
    values = data.data[start * per_day : stop * per_day]
    if lacking.any():
        widths = [tuple((lacking * per_day).tolist()), *[(0, 0)] * (values.ndim - 1)]
        values = (da if series.lazy else np).pad(values, widths, constant_values=np.nan)
        if series.lazy:
            values = values.rechunk({0: max(data.data.chunks[0])})
    present = np.pad(series.present[start:stop], lacking)
    return Series(xr.DataArray(values, dims=data.dims), axis.with_step(own.step), present)


def _check_cells(observed: xr.DataArray, other: xr.DataArray, label: str) -> None:
    same = dict(observed.sizes) == dict(other.sizes)
    if same and (here := lat_lon(observed)) and (there := lat_lon(other)):
        points = (
            unit_vectors(*(part.variable.set_dims(dict(observed.sizes)).values for part in place))
            for place in (here, there)
        )
        same = not (great_circle_km(*points) > _SAME_PLACE).any()
    for dim in set(observed.indexes) & set(other.indexes) if same else ():
        one, two = observed[dim].values, other[dim].values
        numbers = one.dtype.kind == two.dtype.kind == "f"
        same &= bool(np.allclose(one, two, rtol=1e-6) if numbers else (one == two).all())
    if not same:
        raise InputError(
            f"The cells of '{label}' {dict(other.sizes)} are not those of the observations "
            f"{dict(observed.sizes)}. Select the same places, in the same order, from both."
        )
