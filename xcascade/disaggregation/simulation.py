"""Coarse rain joined with its parameters and cut into tiles, for whatever makes fine rain.

`Simulation` checks the input and finds each cell's set of parameters. `Tiling` adds the Dask tasks
that cut it into `Tile`s: some days of some cells, which a generator can split on their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.cell_identity import cell_ids, places_in_km, run_ids
from xcascade.cf.find import Source, temperature_kinds
from xcascade.cf.provenance import describe_parameters, is_synthetic
from xcascade.cf.regions import assign_regions
from xcascade.cf.series import Hints, Series, label_result, rain_attrs
from xcascade.cf.time_axis import DAY, Duration, format_duration, to_minutes
from xcascade.chunking.graph import Chunks, Graph, Index, gather_steps, iterate_blocks, rechunk
from xcascade.chunking.long_series import (
    SeriesRechunk,
    Span,
    add_rechunk_tasks,
    plan_series_rechunk,
)
from xcascade.disaggregation.suitability import (
    RangeWatch,
    warn_of_distance,
    warn_of_hours,
    warn_of_origin,
)
from xcascade.errors import (
    DoubtfulResultWarning,
    IncompleteDataWarning,
    InputError,
    check_flag,
    warn,
)
from xcascade.generators.base import Arrays, Batch, Generator, NoiseField
from xcascade.generators.parameter_format import REGION_CELLS, options_text
from xcascade.generators.parameters import Parameters, checked_ranges, fitted_range, usable_sets
from xcascade.kernels.noise import series_keys
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.nearest_cells import CellMatch, distance_between_points, match_nearest

_MOST_SAMPLES = 100_000
_INPUT_STEPS = (15, 30, 60, 120, 180, 240, 360, 480, 720, DAY)
_WITHOUT_TEMPERATURE = (
    "They use the parameters for all temperatures, so warming has no effect on them, and their "
    "short extremes can be a third too low."
)
_FILL_GAPS = "Fill the gaps, from a station nearby if need be."
_COHERENCE = {False: "none: cells are independent", True: "splits follow a Gaussian field"}


@dataclass(frozen=True)
class TileCells:
    """The cells of one tile, flattened, with the parameters that they need."""

    generator: Generator[Any]
    shape: tuple[int, ...]
    ids: np.ndarray
    sets: np.ndarray  # int32: each cell's set in `tables`; -1 if it has no usable one
    tables: Any
    limits: np.ndarray  # (3, cell): of the fit's wet days, as `fitted_range` gives them
    field: NoiseField | None  # with the ids of the runs as its keys

    @property
    def warm_limit(self) -> np.ndarray:
        return self.limits[1]

    def field_for(self, seed: int, samples: Any, cells: Any) -> NoiseField | None:
        """The field for pairs of samples and cells."""
        if self.field is None:
            return None
        field = self.field.of(cells)
        return replace(field, keys=series_keys(seed, field.keys, samples))


@dataclass(frozen=True)
class Tile:
    """Some days of some cells, with a halo."""

    cells: TileCells
    rain: np.ndarray  # (day, cell); NaN in cells without parameters
    temperature: np.ndarray
    first_day: int
    wanted: slice
    # Input that is finer than days, over (day, step, cell). `rain` is the sum of its valid steps.
    totals: np.ndarray | None = None

    @property
    def steps(self) -> np.ndarray:
        """The input over (day, step, cell), be it daily or not."""
        return self.rain[:, None] if self.totals is None else self.totals

    @property
    def per_day(self) -> int:
        return self.steps.shape[1]

    @property
    def valid(self) -> np.ndarray:
        """How many of the input's steps each (day, cell) has."""
        return (~np.isnan(self.steps)).sum(axis=1, dtype=np.int16)

    def alike(self, first: int, second: int) -> bool:
        """Whether two cells have the same weather."""
        return all(
            np.array_equal(values[..., first], values[..., second], equal_nan=True)
            for values in (self.steps, self.temperature)
        )

    def batch(self, seed: int, sample: int, columns: slice = slice(None)) -> Batch:
        """What a generator needs to split one sample of some cells."""
        keys = series_keys(seed, self.cells.ids[columns], sample)
        return Batch(
            self.rain[:, columns],
            self.temperature[:, columns],
            np.maximum(self.cells.sets[columns], 0),
            keys,
            self.first_day,
            self.wanted,
            self.cells.field_for(seed, sample, columns),
            None if self.totals is None else self.totals[..., columns],
        )


def checked_seed(seed: object) -> int:
    """The seed as a whole number that fits the random streams."""
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed={seed!r} must be a whole number from 0 to 2**63 - 1.")
    return int(seed)


def sample_range(samples: int | range) -> range:
    """The numbers of the samples that are asked for."""
    if isinstance(samples, Integral) and not isinstance(samples, bool):
        samples = range(int(samples))
    if not isinstance(samples, range) or not 0 < len(samples) <= _MOST_SAMPLES:
        raise InputError(f"samples must be a whole number from 1 to {_MOST_SAMPLES:,}.")
    return samples


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """How fine rain is made of any input. It is checked on creation, before any work.

    Attributes:
        samples: How many independent series are made.
        seed: The same seed gives the same bits.
        step: Of the fine rain. None is the finest that the parameters make.
        coherent: Whether rain is coherent in space. None is as the parameters were fitted.
        max_distance: How far in km a cell may lie from its parameters.
    """

    samples: int | range = 1
    seed: int = 0
    step: Duration | None = None
    coherent: bool | None = None
    max_distance: float = 50.0

    def __post_init__(self) -> None:
        sample_range(self.samples)
        checked_seed(self.seed)
        if self.coherent is not None:
            check_flag("coherent", self.coherent)


def find_predictor(
    series: Series, source: Source, given: Source | None, params: Parameters, hints: Hints
) -> Series | None:
    """The predictor of the parameters, from `given` or else from `source`."""
    predictor = params.generator.predictor
    if predictor is None:
        return None
    if given is None and not temperature_kinds(source):
        raise InputError(
            f"The parameters depend on {predictor}, which the data lacks. Add it to the "
            "Dataset or pass temperature=; or use parameters that were fitted without."
        )
    return match_temperature(series, source if given is None else given, predictor, hints)


def checked_step(generator: Generator[Any], step: Duration | None, given: int) -> int:
    """The step of the result in minutes, for input in steps of `given` minutes."""
    steps = generator.steps()
    if given < DAY:
        has = f"The rain has steps of {format_duration(given)}"
        if not generator.splits_hours:
            raise InputError(
                f"{has}, but these '{generator.name}' parameters can split only whole days. Use "
                "those of generator='adaptive', or 'central_europe'."
            )
        if given not in _INPUT_STEPS:
            raise InputError(
                f"{has}, but only steps of {', '.join(map(format_duration, _INPUT_STEPS))} can be "
                "split. A fine record goes to fit or return_levels as it is."
            )
        if not (steps := [fine for fine in steps if given % fine == 0 and fine < min(given, 61)]):
            raise InputError(
                f"{has}, which parameters from a record of "
                f"{format_duration(generator.record_step)} cannot split. Fit on a finer record, or "
                "use 'central_europe'."
            )
    chosen = steps[0] if step is None else to_minutes(step)
    if chosen not in steps:
        origin = f" from rain in steps of {format_duration(given)}" if given < DAY else ""
        raise InputError(
            f"These parameters make steps of {', '.join(map(format_duration, steps))}{origin}, not "
            f"{format_duration(chosen)}. Choose one of them, or fit on a finer record."
        )
    return chosen


def match_parameters(params: Parameters, cells: xr.DataArray, max_distance: float) -> CellMatch:
    """Each cell's set of parameters: that of its region, or else the nearest."""
    sets = params.cells
    if REGION_CELLS not in params.dataset or "region" not in sets.dims or "region" in cells.dims:
        return match_nearest(sets, cells, max_distance=max_distance)
    one_region = sets.isel(region=0, drop=True)
    others = match_nearest(one_region, cells, max_distance=max_distance).index.variable
    region, km = assign_regions(params.dataset[REGION_CELLS].transpose("region", ...), cells)
    if km is not None and sets.sizes["region"] > 1 and (km > max_distance).any():
        raise InputError(
            f"{int((km > max_distance).sum()):,} cells lie outside the regions of the parameters, "
            f"by up to {float(km.max()):,.0f} km. Select the area that both cover, or raise "
            "max_distance."
        )
    positions = xr.Variable(sets.dims, np.arange(sets.size).reshape(sets.shape))
    by_region = positions.transpose("region", *one_region.dims).values.reshape(-1, one_region.size)
    rows, columns = xr.broadcast(xr.DataArray(region), xr.DataArray(others))
    index = rows.copy(data=by_region[rows.values, columns.values])
    return CellMatch(index, None if km is None else xr.DataArray(km))


class Simulation:
    """All that is checked and looked up once before any rain is made."""

    def __init__(
        self,
        rain: Series,
        temperature: Series | None,
        params: Parameters,
        settings: SimulationSettings,
    ) -> None:
        self.rain: Series = rain
        self.temperature: Series | None = temperature
        self.params: Parameters = params
        self.seed: int = int(settings.seed)
        self.samples: range = sample_range(settings.samples)
        self.generator: Generator[Any] = params.generator
        self.step: int = checked_step(self.generator, settings.step, rain.axis.step)
        self.halo: int | None = self.generator.halo(self.step)
        self.match: CellMatch = match_parameters(params, rain.cells, settings.max_distance)
        self.ids = cell_ids(rain.cells)
        self.sets = self.match.index.variable.set_dims(dict(rain.cells.sizes)).values
        self.arrays = params.arrays()
        self.coherent = params.coherent if settings.coherent is None else bool(settings.coherent)
        self._places: tuple[np.ndarray, ...] = ()
        if self.coherent:
            self.arrays |= params.ranges()
            self._places = places_in_km(rain.cells), run_ids(rain.cells)
        warn_of_origin(params, rain)
        warn_of_hours(self.generator.name, rain.axis.step)
        km = self.match.distance
        distance = distance_between_points(params.cells, rain.cells) if km is None else km
        warn_of_distance(distance, settings.max_distance)

    @property
    def lazy(self) -> bool:
        values = (self.rain.data.data, self._temperature, *self.arrays.values())
        return any(isinstance(array, da.Array) for array in values)

    @property
    def rain_attrs(self) -> dict[str, str]:
        """The attributes of the fine rain."""
        return rain_attrs(self.rain.axis.with_step(self.step), self.generator.name)

    @property
    def _temperature(self) -> Any:
        return None if self.temperature is None else self.temperature.data.data

    def warn_of_days_without_temperature(self, days: slice, where: str = "") -> None:
        """At once for lazy input; the tiles look at the values themselves."""
        if self.temperature is None or not self.generator.predictor or not self.lazy:
            return
        share = 1 - self.temperature.present[days][self.rain.present[days]].mean()
        if share > 0.01:
            _warn_of_missing_temperature(f"{share:.0%} of the days{where}")

    def reach(self, start: int, stop: int) -> tuple[int, int]:
        """The days that those from `start` to `stop` depend on."""
        days = self.rain.axis.days
        halo = days if self.halo is None else self.halo
        return max(start - halo, 0), min(stop + halo, days)

    def cell_arguments(self, where: Any = ()) -> tuple[Any, ...]:
        """What `tile_cells` needs to know of some cells."""
        by_cell = (np.array(values[where]) for values in (self.sets, self.ids, *self._places))
        return self.params.cells.ndim, *by_cell

    def tile(self) -> Tile:
        """All of the input, which must be in memory."""
        cells = tile_cells(self.generator, self.arrays, *self.cell_arguments())
        axis = self.rain.axis
        values, days = (self.rain.data.data, self._temperature), slice(0, axis.days)
        return tile_of(cells, *values, axis.first_day, days, axis.steps_per_day)

    def labelled(self, result: xr.Dataset, title: str, **attrs: Any) -> xr.Dataset:
        """`result` with coordinates, the distance to its parameters, and what made it."""
        distance = self.match.distance
        if distance is not None and self.params.cells.size > 1:
            attrs = {"long_name": "distance to the cell of the parameters", "units": "km"}
            result = result.assign_coords(parameter_distance=distance.assign_attrs(attrs))
        if is_synthetic(self.params.dataset.attrs) and not self.rain.synthetic:
            title += " (parameters from synthetic data)"
        return label_result(
            result,
            self.rain,
            title,
            xcascade_generator=self.generator.name,
            xcascade_options=options_text(self.generator),
            xcascade_seed=self.seed,
            xcascade_parameters=describe_parameters(self.params.dataset),
            xcascade_temperature=self.temperature and self.temperature.provenance.input,
            table_adjustment=self.params.dataset.attrs.get("table_adjustment"),
            input_step=self.rain.axis.step if self.rain.axis.step < DAY else None,
            predictor=self.generator.predictor or "none",
            spatial_coherence=_COHERENCE[self.coherent],
            **attrs,
        )


def tile_cells(
    generator: Generator[Any],
    arrays: Arrays,
    set_axes: int,
    sets: np.ndarray,
    ids: np.ndarray,
    places: np.ndarray | None = None,
    runs: np.ndarray | None = None,
) -> TileCells:
    """Cells with the tables of their sets. `arrays` have `set_axes` axes that `sets` index flat."""
    distinct, set_of_cell = np.unique(np.ravel(sets), return_inverse=True)
    fields = {name: field for name, field in generator.fields().items() if field.needed}
    chosen = {}
    for name in (*fields, *(name for name in arrays if name.endswith("_limit"))):
        values = np.asarray(arrays[name])
        at = np.unravel_index(distinct, values.shape[:set_axes]) if set_axes else None
        chosen[name] = values[at]
    usable = usable_sets(generator, chosen)
    needed = {name: chosen[name][usable].astype(field.dtype) for name, field in fields.items()}
    tables = generator.tables(needed) if usable.any() else None
    field = None
    if places is not None and runs is not None:
        ranges = checked_ranges(arrays)
        field = NoiseField(places.reshape(-1, 3), np.ravel(runs), arrays["coherence_box"], ranges)
    rows = np.where(usable, np.cumsum(usable) - 1, -1).astype(np.int32)[set_of_cell]
    limits = fitted_range(chosen)[:, set_of_cell]
    return TileCells(generator, np.shape(ids), np.ravel(ids), rows, tables, limits, field)


def tile_of(
    cells: TileCells,
    rain: np.ndarray,
    temperature: np.ndarray | None,
    first_day: int,
    wanted: slice,
    per_day: int = 1,
    watch: RangeWatch | None = None,
) -> Tile:
    """From rain in `per_day` steps a day. Tiles of one series share their `watch`."""
    rain = rain.reshape(len(rain), -1)
    lost = cells.sets < 0
    if lost.any() and (lost := lost & ~np.isnan(rain).all(axis=0)).any():
        warn(
            "Some cells have rain, but their parameters are missing because the record there was "
            "too short or too dry. Their results are NaN.",
            "Fit with pool= to fill them.",
            kind=IncompleteDataWarning,
        )
        rain = np.where(lost, np.float32(np.nan), rain)
    totals = None
    if per_day > 1:
        totals = rain.reshape(-1, per_day, rain.shape[1])
        rain = _sum_days(totals)
    if temperature is None:
        temperature = np.broadcast_to(np.float32(np.nan), rain.shape)
    temperature = temperature.reshape(rain.shape)
    if cells.generator.predictor and np.isnan(temperature.min()):
        wet = rain[wanted] > 0
        without_temperature = (wet & np.isnan(temperature[wanted])).sum(axis=0)
        if (without_temperature > np.maximum(0.02 * wet.sum(axis=0), 2)).any():
            _warn_of_missing_temperature("In some cells, over 2 % of the wet days")
    watch = watch or RangeWatch(len(rain[wanted]))
    watch.see(rain[wanted], temperature[wanted], cells.limits)
    return Tile(cells, rain, temperature, first_day, wanted, totals)


def _warn_of_missing_temperature(days: str) -> None:
    cause = f"{days} have no temperature. {_WITHOUT_TEMPERATURE}"
    warn(cause, _FILL_GAPS, kind=DoubtfulResultWarning, advice=_FILL_GAPS)


def _sum_days(totals: np.ndarray) -> np.ndarray:
    """Of the valid steps, added one by one so that the shape of a tile changes no bit."""
    sums = np.zeros_like(totals[:, 0])
    for step in totals.swapaxes(0, 1):
        sums += np.fmax(step, 0)
    return np.where(np.isnan(totals).all(axis=1), np.float32(np.nan), sums)


class Tiling:
    """Tasks that make the tiles of a simulation."""

    def __init__(
        self,
        run: Simulation,
        name: str,
        chunks: Chunks,
        *identity: Any,
        periods: Sequence[Span] = (),
        reads_rain: bool = True,
    ) -> None:
        """If tiles are long, give their `periods` in days: large input then waits on disk."""
        self.run, self.chunks, self._reads_rain = run, chunks, reads_rain
        reaches = [run.reach(*period) for period in periods]
        inputs = (run.rain, run.temperature)
        self._inputs = [series and self._cut(series, reaches) for series in inputs]
        rechunks = [values for values in self._inputs if isinstance(values, SeriesRechunk)]
        self.graph = Graph(
            name,
            [
                values.values if isinstance(values, SeriesRechunk) else values
                for values in self._inputs
            ],
            chunks,
            reaches,
            run.generator,
            run.arrays,
            run.cell_arguments(),
            run.rain.axis,
            run.seed,
            run.step,
            *identity,
        )
        if rechunks:
            add_rechunk_tasks(self.graph, rechunks)

    def _cut(self, series: Series, reaches: list[Span]) -> SeriesRechunk | da.Array:
        values, per_day = gather_steps(series.data.data), series.axis.steps_per_day
        rows = [(low * per_day, high * per_day) for low, high in reaches]
        if through_disk := plan_series_rechunk(values, self.chunks, rows):
            return through_disk
        steps = values.chunks[0] if isinstance(values, da.Array) else (len(values),)
        # A lazy result needs the same name each time, or its store could not be resumed.
        return rechunk(values, (steps, *self.chunks), hashed=self.run.lazy)

    def _add_beside_rain(self, index: Index, label: str, function: Any, *arguments: Any) -> Any:
        """A small task that the tiles of one block need.

        If the block's rain is one chunk, as after a bias adjustment, the task waits for it.
        Otherwise a cluster would queue the task behind the rain of all blocks, which would pile up.
        """
        rain = self._inputs[0]
        if not self._reads_rain or not isinstance(rain, da.Array) or rain.numblocks[0] > 1:
            return self.graph.task(label, function, *arguments)
        block = self.graph.block(rain, (0, *index))
        return self.graph.task(label, _call_after, block, function, *arguments)

    @cached_property
    def columns(self) -> dict[Index, Any]:
        """The `TileCells` of each block."""
        run, arrays = self.run, self.graph.named(self.run.arrays)
        return {
            index: self._add_beside_rain(
                index, "tables", tile_cells, run.generator, arrays, *run.cell_arguments(where)
            )
            for index, where in iterate_blocks(self.chunks)
        }

    def watch(self, index: Index) -> Any:
        """For the tiles that together make up the series of one block."""
        return self._add_beside_rain(index, "watch", RangeWatch, self.run.rain.axis.days)

    def tile(self, index: Index, start: int, stop: int, watch: Any = None) -> Any:
        """The days `start` to `stop` of one block."""
        low, high = self.run.reach(start, stop)
        rain, temperature = (
            None if series is None else self._window(values, series, index, (low, high))
            for values, series in zip(
                self._inputs, (self.run.rain, self.run.temperature), strict=True
            )
        )
        return self.graph.task(
            "tile",
            tile_of,
            self.columns[index],
            rain,
            temperature,
            self.run.rain.axis.first_day + low,
            slice(start - low, stop - low),
            self.run.rain.axis.steps_per_day,
            watch,
        )

    def _window(self, values: Any, series: Series, index: Index, days: Span) -> Any:
        start, stop = (day * series.axis.steps_per_day for day in days)
        if isinstance(values, SeriesRechunk):
            return values.window(index, start, stop)
        return self.graph.window(values, start, stop, index)


def _call_after(_: Any, function: Any, *arguments: Any) -> Any:
    """Call `function`. The first argument only makes the task wait."""
    return function(*arguments)
