"""Reading parameters back, with the checks that keep a damaged file from giving numbers."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcascade._version import __version__
from xcascade.cf.find import PREDICTORS
from xcascade.cf.netcdf import netcdf_dataset
from xcascade.cf.provenance import READ_FROM, file_names
from xcascade.cf.time_axis import DAY
from xcascade.errors import InputError
from xcascade.generators import generator_type
from xcascade.generators.base import Arrays, Generator
from xcascade.generators.parameter_format import COMMON, FORMAT, coordinate
from xcascade.generators.ready import READY, ready_path
from xcascade.generators.stages import ENTRY, Contrast

Stored = xr.Dataset | str | os.PathLike[str]
# Older parameters lack these.
_LIMITS = ("cold_limit", "heavy_limit")


@dataclass(frozen=True)
class Parameters:
    """A checked Dataset of parameters and the generator that it is for."""

    generator: Generator[Any]
    dataset: xr.Dataset

    @property
    def cells(self) -> xr.DataArray:
        """The coordinates of the sets."""
        return self.dataset["wet_days"].rename("parameters")

    @property
    def coherent(self) -> bool:
        return "coherence_range" in self.dataset

    def ranges(self) -> dict[str, Any]:
        """What coherent rain needs besides."""
        if not self.coherent:
            raise InputError("These parameters cannot make coherent rain; fit with coherent=True.")
        if self.dataset["coherence_range"].dims != ("coherence_box",):
            raise _damage_error("'coherence_range' does not lie along 'coherence_box'")
        return {name: self.dataset[name].data for name in ("coherence_box", "coherence_range")}

    def arrays(self) -> dict[str, Any]:
        """The fields that a simulation needs, with the axes of `cells` first; lazy if they are."""
        fields = (self.generator.fields() | COMMON).items()
        dims = {name: field.dims for name, field in fields if field.needed}
        dims |= {name: () for name in _LIMITS if name in self.dataset}
        return {
            name: self.dataset[name].transpose(*self.cells.dims, *field_dims).data
            for name, field_dims in dims.items()
        }


def fitted_range(arrays: Arrays) -> np.ndarray:
    """Over (3, set): the cold, the warm and the heavy limit of the fit's wet days, or NaN.

    Older parameters state only the warm limit, but some generators hold the others in their way.
    """
    warm = arrays["warm_limit"]
    cold, heavy = np.nan * warm, arrays.get("day_threshold", np.nan * warm)
    # The mean and standard deviation of the wet days; 1 % lie 2.33 deviations under the mean.
    if (moments := arrays.get("wet_day_temperature")) is not None:
        cold = np.where(moments[:, 1] > 0, moments[:, 0] - 2.33 * moments[:, 1], np.nan)
    return np.stack([arrays.get("cold_limit", cold), warm, arrays.get("heavy_limit", heavy)])


def load_parameters(params: Stored) -> Parameters:
    """Check a Dataset of parameters, or read one from NetCDF or Zarr, or by its name."""
    if isinstance(params, str) and params in READY:
        params = _read_file(ready_path(params))
    if isinstance(params, str | os.PathLike):
        path, params = params, _read_file(Path(params))
        params.encoding[READ_FROM] = file_names([path])
    if not isinstance(params, xr.Dataset) or "xcascade_format" not in params.attrs:
        raise InputError(
            "These are not parameters: they lack the attribute 'xcascade_format'. Pass the whole "
            "Dataset that fit returns, or the file that it was saved to."
        )
    if "xcascade_unfinished" in params.attrs:
        raise _damage_error("their store is unfinished")
    version = np.asarray(params.attrs["xcascade_format"])
    if version.dtype.kind not in "iuf" or version.size != 1 or not version.item() >= 1:
        raise _damage_error(f"their format is {version}")
    if version.item() > FORMAT:
        raise InputError(
            f"The parameters are in format {version.item():g}, which is newer than the format "
            f"{FORMAT} of xcascade {__version__}. Upgrade xcascade."
        )
    generator = _restore_generator(params.attrs)
    _check_layout(params, generator)
    return Parameters(generator, params)


def _read_file(path: Path) -> xr.Dataset:
    if not path.exists():
        ready = ", ".join(map(repr, READY))
        raise InputError(f"There is no parameter file {path}. Make one with fit, or use {ready}.")
    try:
        with (
            xr.open_dataset(path, engine="zarr")
            if path.is_dir()
            else netcdf_dataset(path) as stored
        ):
            # A model's file that was passed by mistake may be huge.
            return stored.load() if "xcascade_format" in stored.attrs else xr.Dataset()
    except (OSError, ValueError, KeyError, RuntimeError, AttributeError, TypeError) as error:
        raise InputError(
            f"{path} is not a parameter file: it cannot be read as NetCDF or Zarr. Give the "
            "file that fit wrote."
        ) from error


def _damage_error(reason: str) -> InputError:
    return InputError(f"The parameters are damaged: {reason}. Use them as fit made them, or refit.")


def _lists_to_tuples(value: Any) -> Any:
    return tuple(map(_lists_to_tuples, value)) if isinstance(value, list) else value


def _restore_generator(attrs: Mapping[Any, Any]) -> Generator[Any]:
    kind = generator_type(str(attrs.get("xcascade_generator")))
    try:
        written = json.loads(attrs["xcascade_options"])
        # Files of format 1 may hold any value here, and it counted as true or false.
        written["use_temperature"] = bool(written.get("use_temperature", True))
        adjustment = written.pop(ENTRY, None)
        options = kind.options_type(
            **{name: _lists_to_tuples(value) for name, value in written.items()}
        )
        predictor, step = str(attrs["predictor"]), int(attrs["record_step"])
        if predictor not in (*PREDICTORS, "none") or not 0 < step < DAY or DAY % step:
            raise ValueError(f"predictor {predictor}, step {step}")
        generator = kind(
            options, predictor=None if predictor == "none" else predictor, record_step=step
        )
        if adjustment is not None:
            if not generator.splits_hours:
                raise ValueError(f"this generator takes no {ENTRY}")
            generator.contrast = Contrast.read(adjustment)
        return generator
    except (
        KeyError,
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise _damage_error(f"their attributes cannot be read ({error})") from error


def _check_layout(params: xr.Dataset, generator: Generator[Any]) -> None:
    labels = {name: coordinate(name, values) for name, values in generator.labels().items()}
    for name, field in (COMMON | generator.fields()).items():
        if not (field.needed or name == "wet_days" or (name in _LIMITS and name in params)):
            continue
        if name not in params or params[name].dtype.kind not in "fiu":
            raise _damage_error(f"they lack the numbers '{name}'")
        if set(params[name].dims) != {*params["wet_days"].dims, *field.dims}:
            raise _damage_error(f"'{name}' has the dimensions {params[name].dims}")
        for dim in field.dims:
            stored, wanted = params[dim].values, labels[dim].values
            if wanted.dtype.kind == "f" and stored.dtype.kind == "f":
                stored, wanted = stored.astype(np.float32), wanted.astype(np.float32)
            if stored.tolist() != wanted.tolist():
                raise _damage_error(f"the labels along '{dim}' are not those of the fit")


def checked_ranges(arrays: Arrays) -> np.ndarray:
    """The ranges of coherent rain in km."""
    both = arrays["coherence_range"], arrays["coherence_box"]
    if not all(a.dtype.kind in "fiu" and a.size and ((a > 1e-3) & (a < 1e6)).all() for a in both):
        raise _damage_error("'coherence_range' does not hold distances in km")
    return both[0]


def usable_sets(generator: Generator[Any], arrays: Arrays) -> np.ndarray:
    """Which sets (the first axis) hold numbers throughout. Impossible numbers are an error."""
    needed = {name: arrays[name] for name, field in generator.fields().items() if field.needed}
    whole = [np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in needed.values()]
    usable = np.logical_and.reduce(whole)
    for name, values in needed.items():
        if name.endswith("_probability"):
            values = values[usable]
            if (values < 0).any() or (abs(values.sum(axis=-1) - 1) > 1e-3).any():
                raise _damage_error(f"'{name}' does not hold probabilities that sum to 1")
    return usable
