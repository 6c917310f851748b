"""How every kernel is compiled: serial, without the GIL, on first use, and cached on disk.

A cached kernel is used for as long as the code of its file, and of all the package's files that it
imports, stays the same. Comments and docstrings do not count.
"""

import ast
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from xcascade._foreign import cache_by_stamp, jit_with_light_calls

_F = TypeVar("_F", bound=Callable[..., Any])


def _find_imports(tree: ast.Module, path: Path, root: Path) -> Iterator[Path]:
    """The files below `root` that the file `path` imports, in any spelling."""
    for node in tree.body:
        base, names = root.parent, []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1] if node.level else base
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
            names.append(node.module or "")
        for name in names:
            stem = base.joinpath(*name.split("."))
            for file in (stem.with_suffix(".py"), stem / "__init__.py"):
                if root in file.parents and file.is_file():
                    yield file


@functools.cache
def _read_code(path: Path, root: Path) -> tuple[str, frozenset[Path]]:
    """A file's code without its docstrings, and the files that it imports."""
    tree = ast.parse(path.read_bytes())
    for node in (tree, *tree.body):
        documented = isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef)
        if documented and ast.get_docstring(node, clean=False) is not None:
            del node.body[0]  # type: ignore[attr-defined]
    return ast.dump(tree), frozenset(_find_imports(tree, path, root))


@functools.cache
def _fingerprint(path: Path, module: str) -> str:
    """A hash of a kernel file's code and of all files of its package that it reaches by imports."""
    root = path.parents[max(module.count(".") - 1, 0)]
    reached, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in reached:
            reached.add(file)
            waiting += _read_code(file, root)[1]
    code = "\0".join(_read_code(file, root)[0] for file in sorted(reached))
    return hashlib.sha256(code.encode()).hexdigest()


def kernel(function: _F) -> _F:
    """Compile `function` with Numba.

    No fast-math: reordered or fused arithmetic would make the bits depend on the processor.
    """
    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = jit_with_light_calls(function, **options)
    except (ImportError, AttributeError, TypeError):  # Numba has changed, or is switched off.
        compiled = numba.njit(function, **options)  # type: ignore[call-overload]
    try:
        code = _fingerprint(Path(function.__code__.co_filename), function.__module__)
        cache_by_stamp(compiled, f"{sys.version}{numba.__version__}{code}")
    except (RuntimeError, OSError, AttributeError):
        # No writable folder, or Numba has changed. Its own cache could run stale code, so none.
        compiled = numba.njit(function, **options)  # type: ignore[call-overload]
    return cast(_F, compiled)
