"""Daily climate-model rain to 5-minute rain, and maps of how short extremes change.

Importing the package adds the accessor ``.cascade`` to Datasets and DataArrays.
"""

import importlib
from typing import Any

from xcascade import accessor as _accessor  # noqa: F401
from xcascade._version import __version__
from xcascade.errors import InputError, InputWarning

# Loaded on first use: they bring in Numba, Dask or netCDF4.
_LAZY = {
    "Adaptive": "generators.adaptive",
    "Classes": "generators.classes",
    "Events": "generators.events",
    "Intensity": "generators.intensity",
    "Preceding": "generators.preceding",
    "catalog": "io.catalog",
    "ensemble_change": "ensemble",
    "read": "io.read",
}

__all__ = ["InputError", "InputWarning", "__version__", *_LAZY]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'xcascade' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xcascade.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
