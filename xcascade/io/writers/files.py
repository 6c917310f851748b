"""Making a file appear whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from xcascade.errors import InputError


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, or that cannot be written to."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise taken(path)
    folder = nearest_folder(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is no writable folder.")


def taken(path: Path) -> InputError:
    return InputError(f"{path} exists. Choose another name, or pass overwrite=True (--overwrite).")


def nearest_folder(path: Path) -> Path:
    """The closest parent that exists."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(nearest_folder(path)).free


@contextmanager
def write_atomically(path: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden name to write to. It becomes `path` if the block ends without an error."""
    check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid4().hex[:8]}.partial")
    try:
        yield partial
        check_free(path, overwrite)  # A long run may have been overtaken.
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
