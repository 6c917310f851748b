"""How every kernel is compiled: serial, without the GIL, on first use, and cached on disk."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from xcascade\.kernels\.(\w+) import", re.MULTILINE)


@functools.cache
def _fingerprint(path: Path) -> str:
    """A hash of a kernel file and of the kernel files that it imports from."""
    source = path.read_text(encoding="utf-8")
    callees = [Path(__file__).with_name(f"{name}.py") for name in _IMPORT.findall(source)]
    return hashlib.sha256("".join([source, *map(_fingerprint, callees)]).encode()).hexdigest()


def kernel(function: _F) -> _F:
    """Compile `function` with Numba.

    No fast-math: reordered or fused arithmetic would make the bits depend on the processor.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        compiled.enable_caching()
        # Numba looks only at the function's own file and would miss a changed callee.
        stamp = _fingerprint(Path(function.__code__.co_filename))
        compiled._cache._cache_file._source_stamp = stamp
    except (RuntimeError, OSError, AttributeError):
        pass  # No writable cache folder, or Numba's compiler is off: compile in each process.
    return cast(_F, compiled)
