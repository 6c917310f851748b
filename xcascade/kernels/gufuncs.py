"""The loops of the accessors as Numba gufuncs.

They are compiled on first use, since a gufunc with a signature compiles where it is defined. They
are not cached: workers that start together can crash on a cached gufunc. The loops within are.
"""

import functools
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np

from xcascade.kernels.peaks.whole_series import change_of, levels_of

# A gufunc takes arrays only, so the generator and its tables reach `_cascade` this way.
CELL_FILLER: ContextVar[Callable[..., None]] = ContextVar("cell_filler")
_LOCK = threading.Lock()


def _cascade(
    rain: np.ndarray,
    temperature: np.ndarray,
    key: np.ndarray,
    parameters: np.ndarray,
    steps: np.ndarray,
    out: np.ndarray,
) -> None:
    CELL_FILLER.get()(rain, temperature, key, parameters, out)


def _return_levels(
    rain: np.ndarray,
    step: int,
    durations: np.ndarray,
    return_periods: np.ndarray,
    year_length: float,
    out: np.ndarray,
) -> None:
    levels_of(rain, step, durations, return_periods, year_length, out)


def _change(before: np.ndarray, after: np.ndarray, out: np.ndarray) -> None:
    out[0] = change_of(before, after)[2]


_GUFUNCS: dict[str, tuple[Callable[..., None], list[str], str]] = {
    "cascade": (
        _cascade,
        ["void(f4[:], f4[:], u8[:], i4[:], i1[:], f4[:, :])"],
        "(d),(d),(),(),(s)->(d,s)",
    ),
    "return_levels": (
        _return_levels,
        [f"void({kind}[:], i8, i8[:], f8[:], f8, f8[:, :])" for kind in ("f4", "f8")],
        "(n),(),(d),(t),()->(d,t)",
    ),
    "change": (_change, ["void(f8[:], f8[:], f8[:])"], "(s),(s)->()"),
}


def gufunc(name: str) -> Any:
    """The compiled gufunc of this name."""
    with _LOCK:
        return _compiled(name)


@functools.cache
def _compiled(name: str) -> Any:
    body, types, layout = _GUFUNCS[name]
    # The generator is chosen at run time, and calls its own compiled loops, which free the GIL.
    mode = {"forceobj": True} if name == "cascade" else {"nopython": True}
    return numba.guvectorize(types, layout, **mode)(body)
