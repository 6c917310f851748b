"""The models of fine rain, one to a file, and the list of them."""

import importlib
from typing import TYPE_CHECKING, Any

from xcascade.errors import InputError

if TYPE_CHECKING:
    from xcascade.generators.base import Generator, Options

# The generator `name` is the class `<Name>Generator` in `name.py`, beside its options `<Name>`.
NAMES = ("classes", "adaptive", "preceding", "intensity", "events")


def generator_type(name: str) -> "type[Generator[Any]]":
    """The generator of that name. Imported here, so that Numba loads only when it is needed."""
    if name not in NAMES:
        raise InputError(f"There is no generator {name!r}; choose from {', '.join(NAMES)}.")
    return getattr(importlib.import_module(f"{__name__}.{name}"), f"{name.title()}Generator")


def resolve(generator: "str | Options") -> "tuple[type[Generator[Any]], Options]":
    """The generator and its options, from a name or from an options object."""
    if isinstance(generator, str):
        kind = generator_type(generator)
        return kind, kind.options_type()
    name = type(generator).__name__.lower()
    if name not in NAMES or not isinstance(generator, generator_type(name).options_type):
        raise InputError(
            f"generator={generator!r} is neither a name ({', '.join(NAMES)}) nor an options "
            "object such as xcascade.Classes()."
        )
    return generator_type(name), generator
