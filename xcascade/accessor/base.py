"""What all methods of the accessor share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xcascade.cf.series import Hints


class AccessorBase:
    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data


def check_hints(given: dict[str, Any]) -> Hints:
    """Refuse a misspelt keyword, which `**hints` would otherwise swallow."""
    from xcascade.cf.series import Hints

    if unknown := sorted(set(given) - set(Hints.__annotations__)):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    return Hints(**given)
