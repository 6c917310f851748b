"""Names of series, and what made them, for formats that have only columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcascade._version import __version__

_ORIGIN = {
    "xcascade_input": "input",
    "xcascade_parameters": "parameters",
    "xcascade_generator": "generator",
    "xcascade_seed": "seed",
    "bias_adjustment": "bias adjustment",
    "confidence": "confidence",
    "months": "months",
    "radius": "radius in km",
    "caution": "caution",
}
_LONGEST_FACT = 300


def provenance(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """What made a result, each fact in one line."""
    facts = {"version": attrs.get("xcascade_version", __version__)}
    facts |= {label: attrs[name] for name, label in _ORIGIN.items() if name in attrs}
    if attrs.get("synthetic") == "yes" or "synthetic" in str(attrs.get("title")):
        facts["data"] = "synthetic"
    return {label: " ".join(str(fact).split())[:_LONGEST_FACT] for label, fact in facts.items()}


def provenance_line(attrs: Mapping[Any, Any]) -> str:
    """The same as one text without the characters that part or quote the fields of a table."""
    line = " | ".join(f"{label}: {fact}" for label, fact in provenance(attrs).items())
    return "xcascade " + " ".join(line.translate(dict.fromkeys(b',;"', " ")).split())


def series_labels(cells: xr.DataArray) -> list[list[str]]:
    """For each element, in C order, its labels along each dimension."""
    parts = [
        [_label(dim, value) for value in cells[dim].values]
        for dim, size in cells.sizes.items()
        if size > 1 or (dim in cells.coords and cells[dim].dtype.kind in "OSUT")
    ]
    return [
        [part[i] for part, i in zip(parts, at, strict=True)] for at in np.ndindex(*map(len, parts))
    ]


def series_names(cells: xr.DataArray) -> list[str]:
    """One distinct name for each element."""
    return make_distinct(["_".join(labels) or "pr" for labels in series_labels(cells)])


def _label(dim: object, value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value
    return f"{dim}{value:.7g}" if isinstance(value, np.floating) else f"{dim}{value}"


def make_distinct(names: list[str]) -> list[str]:
    """The names, numbered if any two differ by case at most."""
    if len({name.lower() for name in names}) == len(names):
        return names
    return [f"{name}_{number}" for number, name in enumerate(names, 1)]
