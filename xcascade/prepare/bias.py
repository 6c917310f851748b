"""A daily model run with its bias against observations removed.

This file reads and checks model and observations, puts the observations on the model's cells, and
labels the result. The method itself is in `bias_mapping.py`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcascade.cf.find import Source, coordinate_role, find_temperature, temperature_kinds
from xcascade.cf.grid import cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    name_variable,
    normalise_rain,
    unpack_variable,
)
from xcascade.cf.time_axis import TimeAxis
from xcascade.cf.values import ADJUSTING
from xcascade.chunking.graph import cut_into_tiles
from xcascade.chunking.long_series import map_series
from xcascade.errors import IncompleteDataWarning, InputError, ModelBiasWarning, warn
from xcascade.kernels.series.quantile_mapping import MOST_DAYS
from xcascade.prepare.bias_mapping import LEAST_WET_DAYS, MappingPlan, adjust_block
from xcascade.prepare.daily_temperature import match_temperature
from xcascade.prepare.days import (
    DAYS_A_YEAR,
    SOUND_YEARS,
    Span,
    checked_years,
    cut_to_years,
    label_days,
    list_temperatures,
    refuse_shortfall,
    sum_to_days,
)
from xcascade.prepare.nearest_cells import check_max_distance, match_nearest, move_onto_cells
from xcascade.prepare.screening import (
    warn_of_faults,
    warn_of_outliers_in_block,
    warn_of_outlying_days,
)

# As in `extreme_change`, so that its tasks take the adjusted tiles as they are.
_TILE_CELLS = 128
# A season has up to 92 days, and the days of one season are ranked together.
_MOST_REFERENCE_YEARS = MOST_DAYS // 92


def adjust_bias(
    source: Source,
    observed: Source,
    *,
    reference: Span,
    temperature: Source | None = None,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The rain and the temperatures of `source`, fitted to the observed ones in `reference`."""
    if temperature is not None and not temperature_kinds(source):
        raise InputError(
            "temperature= is the observed temperature, but the model has none to adjust. Put the "
            "model's beside its rain in one Dataset, or leave temperature= out."
        )
    years = checked_years(reference, "reference")
    observations = Observations.of(observed, temperature, years)
    return remove_bias(source, source, observations, max_distance, hints)


@dataclass(frozen=True)
class Observations:
    """Observations that were read and checked once, to adjust any number of runs to.

    Attributes:
        years: The reference years.
        rain: Daily totals within these years.
        temperature: The user's data that holds the temperatures. It is read when a run needs it.
        kinds: The kinds of temperature in it.
        _read: The variables that have been read, by kind.
    """

    years: Span
    rain: Series
    temperature: Source
    kinds: list[str]
    _read: dict[str, Series]

    @classmethod
    def of(cls, observed: Source, temperature: Source | None, years: Span | None) -> "Observations":
        """From daily or finer rain, and a temperature that lies beside it or apart.

        Without `years`, all years of the rain are the reference.
        """
        try:
            rain = normalise_rain(observed, daily=None)
        except InputError as error:
            raise _blame_observations(error) from None
        if years is None:
            first, last = rain.axis.years()[[0, -1]]
            years = first, last
        years = checked_years(years, "observed_years")
        rain = _load_single_place(cut_to_years(rain, years, "The observed rain"))
        daily = sum_to_days(rain)
        _check_coverage(daily, years, "The observed rain")
        warn_of_faults(rain, subject="The observed rain")
        holder, kinds = list_temperatures(observed, temperature)
        return cls(years, daily, holder, kinds, {"pr": daily})

    def read(self, kind: str) -> Series:
        """One variable on its own cells, and on the days of the rain."""
        if kind not in self._read:
            try:
                series = _load_single_place(self._read_temperature(kind))
            except InputError as error:
                raise _blame_observations(error) from None
            subject = "The observed temperature, on days with a rain record,"
            paired = series
            if series.cells.size == self.rain.cells.size == 1:
                lacks_rain = np.isnan(self.rain.data.values).reshape(series.data.shape)
                paired = series.with_values(np.where(lacks_rain, np.nan, series.data.values))
            _check_coverage(paired, self.years, subject)
            self._read[kind] = series
        return self._read[kind]

    def _read_temperature(self, kind: str) -> Series:
        array = find_temperature(self.temperature, kind)[0]
        raw = unpack_variable(self.temperature, array, name_variable(array, "temperature"))
        # `match_temperature` takes its days and cells from a rain, so it gets one without values.
        axis = self.rain.axis
        nothing = np.broadcast_to(np.float32(0), (axis.days, *raw.cells.shape))
        template = raw.series(nothing, axis, range(axis.days), kind)
        return replace(
            match_temperature(template, self.temperature, kind), provenance=template.provenance
        )

    def put_on_cells(self, kind: str, cells: xr.DataArray, max_distance: float) -> xr.DataArray:
        """One variable over time and those dimensions of the model's `cells` along which it varies.

        Cells that lie too far from the observations are NaN.
        """
        series = self.read(kind)
        subject = f"The observed {'rain' if kind == 'pr' else 'temperature'}"
        places = series.cells.rename("the observations")
        distance = _measure_distance(places, cells)
        data = move_onto_cells(series.data, cells, max_distance=np.inf)
        # A place inside a coarse cell belongs to it, however far the centre is.
        reach = max(max_distance, 0.75 * (cell_size(places) or 0), 0.75 * (cell_size(cells) or 0))
        if distance is None or not (far := distance > reach).any():
            return data
        if far.all():
            raise InputError(
                f"{subject} lies {distance.min().item():.0f} km from the model's nearest cell, so "
                f"it shows another climate. Give observations within {reach:.4g} km, or raise "
                "max_distance=."
            )
        warn(
            f"{subject} lies over {reach:.4g} km from {far.sum().item()} of {far.size} cells, "
            "which become NaN.",
            "Select the area that it covers, or raise max_distance=.",
            kind=IncompleteDataWarning,
        )
        return data.where(~far).transpose("time", ...)


def _blame_observations(error: InputError) -> InputError:
    return InputError(f"In the observations: {error} Options for them go to xcascade.read.")


def _load_single_place(series: Series) -> Series:
    """A gauge is small. Read once, it can be checked before any long work starts."""
    return series.with_values(series.data.values) if series.cells.size == 1 else series


def _check_coverage(series: Series, years: Span, subject: str) -> None:
    """Refuse or warn of short observations: by the fullest cell, or if lazy by the time stamps."""
    span = f"{years[0]}-{years[1]}"
    valid = series.present if series.lazy else ~np.isnan(series.data.values)
    refuse_shortfall(valid, series.axis.dates()[1], f"{subject} has, in {span},")
    if series.data.name == "pr" and not series.lazy:
        wet_days = (series.data.values > 0).sum(axis=0).max()
        if wet_days < LEAST_WET_DAYS:
            raise InputError(
                f"{subject} has {wet_days} wet days in {span}, where {LEAST_WET_DAYS} are needed. "
                "Choose other years, or give a longer record."
            )
    days = valid.sum(axis=0).max()
    if days < DAYS_A_YEAR * max(SOUND_YEARS, 2 / 3 * (years[1] - years[0] + 1)):
        warn(
            f"{subject} covers {days / series.axis.year_length:.1f} years of {span}. The model is "
            "fitted to the years that both span, and takes on the chance of their weather.",
            kind=IncompleteDataWarning,
        )


def _measure_distance(places: xr.DataArray, cells: xr.DataArray) -> xr.DataArray | None:
    """The km from each of the model's `cells` to its observations, if both have coordinates."""
    observed, modelled = lat_lon(places), lat_lon(cells)
    if observed and modelled and observed[0].size == observed[1].size == 1:
        lat, lon = xr.broadcast(*modelled)
        gauge = unit_vectors(observed[0].values.ravel(), observed[1].values.ravel())[0]
        km = great_circle_km(gauge, unit_vectors(lat.values, lon.values))
        return xr.DataArray(km, dims=lat.dims)
    return match_nearest(places, cells, max_distance=np.inf).distance


def remove_bias(
    source: Source,
    temperature: Source,
    observations: Observations,
    max_distance: float = 50.0,
    hints: Hints = NO_HINTS,
) -> xr.Dataset:
    """The model's rain and temperatures, adjusted to `observations`.

    Args:
        source: The model's daily rain.
        temperature: The data that holds the model's temperatures, if it has any. May be `source`.
        observations: What to adjust to.
        max_distance: The farthest that a cell may lie from its observations, in km.
        hints: What the model's data does not say itself.
    """
    check_max_distance(max_distance)
    rain = normalise_rain(source, hints, daily=True)
    model = {"pr": rain}
    for kind in temperature_kinds(temperature):
        model[kind] = match_temperature(rain, temperature, kind, hints)
    kinds = [kind for kind in model if kind == "pr" or kind in observations.kinds]
    for kind in kinds:
        _check_reference(model[kind], observations.years)
    observed = [observations.put_on_cells(kind, rain.cells, max_distance) for kind in kinds]
    if len(kinds) == 1 and len(model) > 1:
        warn(
            f"The observations have no {list(model)[1]}, so the model's temperature keeps its "
            "bias. Days are split by their temperature, so short extremes can be far off.",
            "Give the observed daily temperature too.",
            kind=ModelBiasWarning,
            advice="Repeat the study with a temperature record from a station nearby.",
        )
    years = tuple(np.unique(rain.axis.years()[rain.present]).tolist())
    plan = MappingPlan(
        observations.years, rain.axis, observations.rain.axis, years, tuple(model), tuple(kinds)
    )
    adjusted = _adjust(list(model.values()), observed, plan)
    inputs = dict.fromkeys(str(observations.read(kind).provenance.input) for kind in kinds)
    provenance = rain.provenance.mix_with(synthetic=observations.rain.synthetic)
    return label_days(
        {kind: xr.Variable(rain.data.dims, adjusted[i]) for i, kind in enumerate(model)},
        replace(rain, provenance=provenance),
        source,
        hints.variable,
        "Daily climate run, bias-adjusted",
        bias_adjustment="quantile delta mapping by season of {} in {}-{} to {}".format(
            " and ".join(kinds), *observations.years, " and ".join(inputs)
        ),
    )


def _check_reference(series: Series, years: Span) -> None:
    """Refuse a model that lacks the reference years, or a season of them."""
    subject = f"The model's {series.data.name}"
    series = cut_to_years(series, years, subject)
    if series.axis.days > _MOST_REFERENCE_YEARS * 360:
        raise InputError(f"The reference may hold at most {_MOST_REFERENCE_YEARS} years of a run.")
    valid = series.present if series.lazy else ~np.isnan(series.data.values)
    refuse_shortfall(valid, series.axis.dates()[1], f"{subject} has, in {years[0]}-{years[1]},")


def _adjust(model: list[Series], observed: list[xr.DataArray], plan: MappingPlan) -> Any:
    """The adjusted values over (kind, time, *cells): a Dask array if any input is one."""
    rain = model[0]
    values = [series.data.data for series in model]
    # Of length 1 along dimensions whose cells share their observations, as members do.
    truths = [array.variable.set_dims(rain.data.dims).data for array in observed]
    if not any(isinstance(array, da.Array) for array in (*values, *truths)):
        warn_of_outlying_days(rain)
        return adjust_block(*values, *truths, plan=plan)
    values = [da.asarray(array) for array in values]
    scenarios = [
        axis
        for axis, dim in enumerate(rain.cells.dims)
        if coordinate_role(dim, xr.Variable((), 0)) == "scenario"
    ]
    tiles = cut_into_tiles(values[0].chunks[1:], _TILE_CELLS, scenarios)
    adjust = partial(_adjust_tile, plan=plan, axis=rain.axis, cells=rain.cells)
    arrays = [*values, *map(da.asarray, truths)]
    return map_series(ADJUSTING, adjust, arrays, tiles, (len(model), rain.axis.days))


def _adjust_tile(
    corner: list[int], *series: np.ndarray, plan: MappingPlan, axis: TimeAxis, cells: xr.DataArray
) -> np.ndarray:
    warn_of_outliers_in_block(series[0], [0, *corner], axis=axis, cells=cells)
    return adjust_block(*series, plan=plan)
