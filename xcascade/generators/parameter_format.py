"""The stored form of parameters: a labelled Dataset.

Format 1 has a set of parameters for each cell or pool. Format 2 adds sets over `region`, with the
mask `region_cells` of the cells that each was fitted on. Other parameters are still written as 1.
"""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from xcascade._version import __version__
from xcascade.cf.regions import Regions
from xcascade.errors import InputError
from xcascade.generators.base import Field, Generator

FORMAT = 2
REGION_CELLS = "region_cells"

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
    generator: Generator[Any],
    arrays: Mapping[str, Any],
    dims: tuple[Hashable, ...] = (),
    regions: Regions | None = None,
) -> xr.Dataset:
    """Label the arrays of a generator's fields and of `COMMON`, whose first axes are `dims`."""
    labels = generator.labels()
    dims = dims if regions is None else ("region", *dims)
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
    if regions is not None:
        mask = (regions.weights.values > 0).astype("int8")
        described = {"long_name": "whether the cell is in the region", "units": "1"}
        variables[REGION_CELLS] = (regions.weights.dims, mask, described)
        coords |= regions.coords
    attrs = {
        "xcascade_format": 1 if regions is None else 2,
        "xcascade_version": __version__,
        "xcascade_generator": generator.name,
        "xcascade_options": options_text(generator),
        "predictor": generator.predictor or "none",
        "record_step": generator.record_step,
        **generator.attrs(),
    }
    return xr.Dataset(variables, coords, attrs)


def options_text(generator: Generator[Any]) -> str:
    """The generator's options as JSON."""
    return json.dumps(asdict(generator.options), default=lambda value: value.item())


def coordinate(name: str, values: Any) -> xr.Variable:
    """A labelled axis of the parameters, from its values or from (dims, values, attrs)."""
    variable = xr.Variable(*values) if isinstance(values, tuple) else xr.Variable(name, values)
    variable.attrs.setdefault("long_name", name.replace("_", " "))
    # Zarr has no stable type for text of a fixed width.
    return variable.astype(object) if variable.dtype.kind == "U" else variable
