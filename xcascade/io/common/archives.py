"""Compressed files and archives, unpacked in memory and within limits."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from xcascade.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_MEMBERS = 200_000
# Tables and radar files pack up to about 50 to 1; a file made to exhaust memory, 1,000 to 1.
MAX_RATIO = 300
_ALWAYS_ALLOWED = 32_000_000

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    NotImplementedError,
    RuntimeError,  # zipfile, for a password
    ValueError,
    OverflowError,
)


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn what the libraries raise on an unreadable file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {label}: {error}. If it is damaged or cut short, copy it again."
        ) from error


def decompressed(stream: IO[bytes]) -> IO[bytes]:
    """The stream itself, or its content if it is gzip, bzip2 or xz."""
    start = stream.read(6)
    stream.seek(0)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            return opener(stream)
    return stream


def head(path: Path) -> bytes:
    """The first bytes of a file's content, enough to tell its format."""
    with reading(path), path.open("rb") as stream:
        content = decompressed(stream)
        start = content.read(512)
    if content is not stream and is_netcdf(start):
        raise packed_netcdf(path)
    return start


def is_tar(start: bytes) -> bool:
    """Whether the first bytes are those of a tar archive."""
    return start[257:262] == b"ustar"


def is_zip(start: bytes) -> bool:
    """Whether the first bytes are those of a zip archive."""
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_netcdf(start: bytes) -> bool:
    """Whether the first bytes are those of NetCDF in any version."""
    return start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def packed_netcdf(path: object) -> InputError:
    """The error for NetCDF inside an archive."""
    return InputError(f"{path} is packed NetCDF, which cannot be read in parts. Unpack it first.")


def allowance(packed: int) -> int:
    """How many bytes a file of that size may unpack to."""
    return min(MAX_BYTES, max(_ALWAYS_ALLOWED, MAX_RATIO * packed))


def read_at_most(stream: IO[bytes], limit: int, label: object) -> bytes:
    """All of a stream, unless it has more than `limit` bytes."""
    content = io.BytesIO()
    while block := stream.read(1 << 22):
        if content.tell() + len(block) > limit:
            raise too_large(label)
        content.write(block)
    return content.getvalue()


def too_large(label: object) -> InputError:
    """The error for a file past the limits."""
    return InputError(
        f"{label} is past the limit for tables and archives: {MAX_BYTES // 10**6:,} MB unpacked, "
        f"{MAX_RATIO} times the packed size, {MAX_MEMBERS:,} members. "
        "Unpack or split it, or convert it to NetCDF."
    )


def contents(path: Path) -> dict[str, bytes]:
    """The content of a file by name; of each member, if it is a zip or tar archive."""
    with reading(path), path.open("rb") as stream:
        size = path.stat().st_size
        if size > MAX_BYTES:
            raise too_large(path)
        limit = allowance(size)
        return unpacked(read_at_most(decompressed(stream), limit, path), path, limit)


def unpacked(content: bytes, label: object, limit: int | None = None) -> dict[str, bytes]:
    """The members of a zip or tar archive by name; anything else under the empty name."""
    limit = limit or allowance(len(content))
    if not (is_zip(content) or is_tar(content)):
        return {"": content}
    found = {}
    with reading(label):
        members = _zip_members if is_zip(content) else _tar_members
        for name, member in members(content, limit, label):
            if "__MACOSX" not in PurePosixPath(name).parts:
                found[name] = read_at_most(decompressed(member), limit, label)
                limit -= len(found[name])
    return found


def _zip_members(content: bytes, limit: int, path: object) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > limit:
            raise too_large(path)
        for member in members:
            # zipfile unpacks these two without a bound, whatever size the member declares.
            if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
                raise InputError(f"{path} is packed with bzip2 or LZMA. Unpack it first.")
            yield member.filename, archive.open(member)


def _tar_members(content: bytes, limit: int, path: object) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        for count, member in enumerate(archive):
            if count >= MAX_MEMBERS or member.size > limit:
                raise too_large(path)
            if member.isfile() and (stream := archive.extractfile(member)):
                yield member.name, stream
