"""What the package raises and warns with."""

import functools
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from types import FrameType, ModuleType
from typing import ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")
_OURS = ("xcascade", "dask", "xarray")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used but may not give what was meant.

    Attributes:
        cause: What is amiss, in words that any reader understands.
        remedy: What a Python user can do. The command line shows its keywords as flags.
        advice: What the reader of a report can do, who has no keywords to pass.
    """

    def __init__(self, cause: str, remedy: str = "", advice: str = "") -> None:
        super().__init__(cause, remedy, advice)
        self.cause, self.remedy, self.advice = cause, remedy, advice

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()

    def for_report(self) -> str:
        """The cause with the advice, and no word of Python or of the command line."""
        return f"{self.cause} {self.advice}".strip()


class AssumptionWarning(InputWarning):
    """The input leaves something open, such as its time stamps, and the usual case was taken."""


class IncompleteDataWarning(InputWarning):
    """Some days, years, cells or runs are absent, and the result rests on the others."""


class DoubtfulResultWarning(InputWarning):
    """The result itself is in doubt. A report shows these on its first page, as cautions."""


class FaultyRecordWarning(DoubtfulResultWarning):
    """A gauge or a model run holds values that are probably not rain as it fell."""


class HeavyRainWarning(FaultyRecordWarning):
    """Steps or days are heavier than nearly any place has seen. Screening may leave them out."""


class UnsuitableParametersWarning(DoubtfulResultWarning):
    """The cascade was fitted on rain unlike that which it is asked to split."""


class ModelBiasWarning(DoubtfulResultWarning):
    """A model run is so far from the observations that adjusting it is not safe."""


class TableMismatchWarning(DoubtfulResultWarning):
    """A design table or a fitted curve disagrees with the record."""


def warn(
    cause: str, remedy: str = "", *, kind: type[InputWarning] = InputWarning, advice: str = ""
) -> None:
    """Issue a warning that points at the caller's line rather than at ours.

    `InputWarning` explains the three texts.
    """
    warning = kind(cause, remedy, advice)
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            distributed.get_worker()
            distributed.warn(warning, kind)  # reaches the client too
            return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def check_flag(name: str, value: object) -> None:
    """Refuse what is not a boolean: the text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} must be True or False.")


def checked_flags(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Check every keyword of `function` that is annotated `bool` or `bool | None`."""
    parameters = inspect.signature(function).parameters.values()
    flags = {p.name for p in parameters if p.annotation in (bool, "bool")}
    optional = {p.name for p in parameters if p.annotation in (bool | None, "bool | None")}

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        for name, value in keywords.items():
            if name in flags or (name in optional and value is not None):
                check_flag(name, value)
        return function(*arguments, **keywords)

    return checked


def require(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the xcascade folder.'
        ) from error
