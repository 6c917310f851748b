"""What the package raises and warns with."""

import importlib
import sys
import warnings
from contextlib import suppress
from types import FrameType, ModuleType

_OURS = ("xcascade", "dask", "xarray")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used but may not give what was meant."""


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the caller's line rather than at ours."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            distributed.get_worker()
            distributed.warn(message, InputWarning)  # reaches the client too
            return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def require(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the xcascade folder.'
        ) from error
