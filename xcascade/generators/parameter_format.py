"""The stored form of parameters: a labelled Dataset."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from xcascade._version import __version__
from xcascade.errors import InputError
from xcascade.generators.base import Field, Generator

FORMAT = 1

COMMON = {
    "valid_days": Field((), "int64", "complete days in the record", needed=False),
    "wet_days": Field((), "int64", "complete wet days in the record", needed=False),
    "warm_limit": Field((), "float32", "temperature that 99 % of the wet days stay under", "degC"),
    "cold_limit": Field(
        (), "float32", "temperature that 99 % of the wet days stay over", "degC", needed=False
    ),
    "heavy_limit": Field(
        (), "float32", "amount that 99.8 % of the wet days stay under", "mm", needed=False
    ),
}


def build_parameters(
    generator: Generator[Any], arrays: Mapping[str, Any], dims: tuple[Hashable, ...] = ()
) -> xr.Dataset:
    """Label the arrays of a generator's fields and of `COMMON`, whose first axes are `dims`."""
    labels = generator.labels()
    if taken := [str(dim) for dim in dims if dim in labels]:
        raise InputError(
            f"The parameters have a dimension '{taken[0]}' of their own; rename yours."
        )
    variables = {
        name: (
            (*dims, *field.dims),
            arrays[name],
            {"long_name": field.long_name, "units": field.units},
        )
        for name, field in (generator.fields() | COMMON).items()
    }
    coords = {name: coordinate(name, values) for name, values in labels.items()}
    attrs = {
        "xcascade_format": FORMAT,
        "xcascade_version": __version__,
        "xcascade_generator": generator.name,
        "xcascade_options": options_text(generator),
        "predictor": generator.predictor or "none",
        "record_step": generator.record_step,
        **generator.attrs(),
    }
    return xr.Dataset(variables, coords, attrs)


def options_text(generator: Generator[Any]) -> str:
    return json.dumps(asdict(generator.options), default=lambda value: value.item())


def coordinate(name: str, values: Any) -> xr.Variable:
    variable = xr.Variable(*values) if isinstance(values, tuple) else xr.Variable(name, values)
    variable.attrs.setdefault("long_name", name.replace("_", " "))
    # Zarr has no stable type for text of a fixed width.
    return variable.astype(object) if variable.dtype.kind == "U" else variable
