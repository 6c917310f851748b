"""Making a file appear whole or not at all, and leaving nothing behind.

A result is written into a hidden folder beside its place, and renamed when it is whole. The writer
holds a lock on a file in that folder. The system frees the lock however the process ends, even by
SIGKILL. So a hidden folder whose lock is free belongs to no live run, and the next run that writes
beside it removes it.
"""

import errno
import os
import platform
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import locket

from xcascade.errors import InputError

_LOCK_NAME = "lock"
_THIS_MACHINE = f".xcascade-{zlib.crc32(platform.node().encode()):08x}"
# Also the names that earlier releases gave their partial files.
_HIDDEN_NAME = re.compile(r"\..+\.([0-9a-f]{8}|[0-9a-f]{32})\.partial")
# Some shared disks do not pass locks between machines. What another machine left, or what has no
# lock, must therefore have been untouched for this many seconds.
_ABANDONED_AFTER = 24 * 3600

_NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "the disk allows no larger file",
}
_FREE_SPACE = "Free some space, or write to another disk."
_PROBE_BYTES = 2**20


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, or that cannot be written to."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise name_taken_error(path)
    folder = nearest_folder(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is no writable folder.")


def name_taken_error(path: Path) -> InputError:
    """The error for a file that is not to be replaced."""
    return InputError(f"{path} exists. Choose another name, or pass overwrite=True.")


def nearest_folder(path: Path) -> Path:
    """The closest parent that exists."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def free_bytes(path: Path) -> int:
    """The room on the disk that `path` would be written to."""
    return shutil.disk_usage(nearest_folder(path)).free


@contextmanager
def write_atomically(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name to write to. It becomes `path` if the block ends without an error."""
    check_free(path, overwrite)
    with hidden_folder(path.parent, path) as folder:
        partial = folder / "file.partial"
        yield partial
        check_free(path, overwrite)  # A long run may have been overtaken.
        partial.replace(path)


@contextmanager
def hidden_folder(home: Path, result: Path) -> Iterator[Path]:
    """Yield an empty folder, hidden within `home`, that is removed when the block ends.

    Move what is to stay out of it, or rename the folder itself. What killed runs left in `home` is
    removed first. A full disk raises an `InputError` that names `result`.
    """
    with explain_full_disk(result):
        home.mkdir(parents=True, exist_ok=True)
        remove_leftovers(home)
        with _locked_folder(home) as locked, explain_full_disk(result, written_in=locked):
            (folder := locked / "new").mkdir()
            yield folder


@contextmanager
def _locked_folder(home: Path) -> Iterator[Path]:
    while True:
        folder = home.resolve() / f"{_THIS_MACHINE}.{uuid4().hex[:8]}.partial"
        lock = locket.lock_file(str(folder / _LOCK_NAME), timeout=0)
        try:
            folder.mkdir()
            try:
                lock.acquire()
            except (locket.LockError, FileNotFoundError):
                continue  # Another run took it for a leftover before it was locked.
            except OSError as error:
                if error.errno in _NO_ROOM:
                    raise
                # This disk has no locks, so other runs will judge the folder by its age.
            if (folder / _LOCK_NAME).exists():
                yield folder
                return
        finally:
            with suppress(locket.LockError, OSError):
                lock.release()
            shutil.rmtree(folder, ignore_errors=True)


def remove_leftovers(home: Path) -> None:
    """Remove the hidden partial results in `home` that belong to no live run."""
    for leftover in home.resolve().glob(".*.partial"):
        if _HIDDEN_NAME.fullmatch(leftover.name) and not leftover.is_symlink():
            with suppress(locket.LockError, OSError):  # It is in use, gone, or not ours to remove.
                _remove_if_abandoned(leftover)


def _remove_if_abandoned(leftover: Path) -> None:
    last_change = max(path.lstat().st_mtime for path in [leftover, *leftover.rglob("*")])
    is_old = time.time() - last_change > _ABANDONED_AFTER
    if not is_old and not leftover.name.startswith(f"{_THIS_MACHINE}."):
        return
    if leftover.is_file():
        leftover.unlink()
        return
    try:
        with locket.lock_file(str(leftover / _LOCK_NAME), timeout=0):
            shutil.rmtree(leftover, ignore_errors=True)
    except OSError:  # The disk has no locks.
        if is_old:
            shutil.rmtree(leftover)
        else:  # Trying the lock has touched it.
            for path in (leftover / _LOCK_NAME, leftover):
                os.utime(path, (last_change, last_change))


@contextmanager
def explain_full_disk(
    result: Path, *, written_in: Path | None = None, remedy: str = _FREE_SPACE
) -> Iterator[None]:
    """Turn whatever a library raises on a full disk into an `InputError` of one line.

    Args:
        result: The file or folder that the user asked for.
        written_in: A folder of partial files. HDF5 says only "HDF error" when the disk is full, so
            after an error the largest of these files is tried for room.
        remedy: What the user can do.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = _find_lack_of_room(error)
        if cause is None and written_in is not None:
            files = [path for path in written_in.rglob("*") if path.is_file()]
            try:
                if files:
                    probe_for_room(max(files, key=lambda path: path.stat().st_size))
            except OSError as probe_error:
                cause = _find_lack_of_room(probe_error)
        if cause is None:
            raise
        raise InputError(f"{result} cannot be written: {cause}. {remedy}") from error


def _find_lack_of_room(error: BaseException | None) -> str | None:
    """In words, the lack of room that caused `error`; None if it has another cause."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            return _NO_ROOM[error.errno]
        error = error.__cause__ or error.__context__
    return None


def probe_for_room(file: Path) -> None:
    """Raise the system's error if `file` cannot grow. The file is left as it was."""
    size = file.stat().st_size
    try:
        with file.open("ab") as stream:
            stream.write(os.urandom(_PROBE_BYTES))  # Zeros take no room on a disk that compresses.
            stream.flush()
            os.fsync(stream.fileno())
    finally:
        os.truncate(file, size)
