"""How every kernel is compiled: serial, without the GIL, on first use, and cached on disk."""

import contextlib
import functools
import hashlib
import pickle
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


class _CacheFiles:
    """One file for each compiled version, named by all that it depends on.

    Numba's own index misses a changed callee in another file, fails on types that an upgrade has
    removed, and can mix up two versions that two workers save at once.
    """

    def __init__(self, files: Any, source: Path) -> None:
        self._name, self._load, self._save = (
            files._data_name_pattern,
            files._load_data,
            files._save_data,
        )
        self._stamp = numba.__version__ + _fingerprint(source)

    def _file(self, key: Any) -> str:
        digest = hashlib.sha256(f"{self._stamp}{key}".encode()).hexdigest()
        return self._name.format(number=int(digest[:15], 16))

    def load(self, key: Any) -> Any:
        try:
            return self._load(self._file(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            self._save(self._file(key), data)


def kernel(function: _F) -> _F:
    """Compile `function` with Numba.

    No fast-math: reordered or fused arithmetic would make the bits depend on the processor.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        compiled.enable_caching()
        source = Path(function.__code__.co_filename)
        compiled._cache._cache_file = _CacheFiles(compiled._cache._cache_file, source)
    except (RuntimeError, OSError, AttributeError):
        pass  # No writable cache folder, or Numba's compiler is off: compile in each process.
    return cast(_F, compiled)
