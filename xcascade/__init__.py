"""Daily climate-model rain to 5-minute rain, and maps of how short extremes change.

Importing the package adds the accessor ``.cascade`` to Datasets and DataArrays.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xcascade import accessor as _accessor  # noqa: F401
from xcascade import ufuncs
from xcascade._aliases import install as _install_aliases
from xcascade._version import __version__
from xcascade.errors import InputError, InputWarning

__all__ = [
    "Adaptive",
    "Classes",
    "Events",
    "InputError",
    "InputWarning",
    "Intensity",
    "Preceding",
    "__version__",
    "catalog",
    "design",
    "ensemble_change",
    "gufuncs",
    "read",
    "ufuncs",
]

# Loaded on first use: they bring in Numba, Dask or netCDF4.
_LAZY = {
    "Adaptive": "generators.adaptive.generator",
    "Classes": "generators.counted.classes",
    "Events": "generators.parametric.events",
    "Intensity": "generators.parametric.intensity",
    "Preceding": "generators.counted.preceding",
    "catalog": "io.grids.catalog",
    "design": "products.design",
    "ensemble_change": "ensemble.runs",
    "read": "io.read",
}

if TYPE_CHECKING:
    from xcascade import gufuncs
    from xcascade.ensemble.runs import ensemble_change
    from xcascade.generators.adaptive.generator import Adaptive
    from xcascade.generators.counted.classes import Classes
    from xcascade.generators.counted.preceding import Preceding
    from xcascade.generators.parametric.events import Events
    from xcascade.generators.parametric.intensity import Intensity
    from xcascade.io.grids.catalog import catalog
    from xcascade.io.read import read
    from xcascade.products.design import design
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> Any:
        if name == "gufuncs":
            return importlib.import_module("xcascade.gufuncs")
        if name not in _LAZY:
            raise AttributeError(f"module 'xcascade' has no attribute {name!r}")
        return getattr(importlib.import_module(f"xcascade.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


_install_aliases()
