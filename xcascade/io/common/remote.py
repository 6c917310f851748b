"""Files and Zarr stores by URL, read in ranges through fsspec."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote
from uuid import uuid4

from xcascade.cf.provenance import without_credentials
from xcascade.errors import InputError

# The limit for what cannot be fetched in parts.
MAX_WHOLE = 500_000_000
# Headers are read in many small steps, so these are served from blocks that are kept.
_BLOCK = 2**13
_SMALL = 2 * _BLOCK
_REQUESTS_AT_ONCE = 16
_STORE_MARKS = (".zmetadata", "zarr.json", ".zgroup")
_FILE_SUFFIXES = (".nc", ".nc4", ".csv", ".json", ".txt", ".gz", ".zip", ".tar")
_VERSION_KEYS = ("ETag", "etag", "Last-Modified", "LastModified", "last_modified", "mtime")


class Stat(NamedTuple):
    st_size: int
    st_mtime_ns: int  # no time, but a number that changes with the file


class Remote:
    """Stands in for the `Path` of an input. Only `address` holds credentials."""

    def __init__(self, address: str, info: dict[str, Any] | None = None) -> None:
        self.address, self._info, self._visit = address, info, uuid4().hex
        self.header: Any = None  # what the reader of its format has learnt
        self.is_web = address.lower().startswith(("http://", "https://"))
        self.base, _, self.query = address.partition("?") if self.is_web else (address, "", "")
        self.base = self.base.rstrip("/")
        own = PurePosixPath(unquote(str(self).partition("://")[2]))
        self.name, self.suffix, self.stem, self.parts = own.name, own.suffix, own.stem, own.parts

    def __str__(self) -> str:
        return without_credentials(self.base)

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remote) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)

    def __truediv__(self, name: str) -> "Remote":
        return self._at(f"{self.base}/{name}")

    def _at(self, base: str) -> "Remote":
        return Remote(f"{base}?{self.query}" if self.query else base)

    @property
    def parent(self) -> "Remote":
        return self._at(self.base.rpartition("/")[0])

    def listed(self, info: dict[str, Any]) -> "Remote":
        """An entry of a listing. A web page tells no sizes."""
        if self.is_web:
            return Remote(info["name"].rstrip("/") + "/" * (info["type"] == "directory"))
        # Some protocols leave the host out of their paths.
        origin = self.base.removesuffix(self.location[1].strip("/"))
        return Remote(origin + info["name"].strip("/"), info)

    def absolute(self) -> "Remote":
        return self

    resolve = absolute

    @contextmanager
    def fetching(self, *passed_on: type[Exception]) -> Iterator[None]:
        """Every protocol has its own errors, and many quote the whole address."""
        kept: tuple[type[Exception], ...] = (InputError, *passed_on)
        try:
            yield
        except kept:
            raise
        except ImportError as error:
            raise InputError(
                f"Cannot read {self}: {self._scrubbed(error)}. The 'remote' extra has the packages "
                "for HTTP and S3."
            ) from None
        except Exception as error:
            # For HTTP, fsspec calls every failure a missing file.
            cause = error.__cause__ if isinstance(error, FileNotFoundError) else error
            what = self._scrubbed(cause) or type(cause).__name__ if cause else "there is none"
            raise InputError(
                f"Cannot read {self}: {what}. Check the address, the connection and your access."
            ) from None

    def _scrubbed(self, error: BaseException) -> str:
        text = without_credentials(str(error))
        user = self.base.partition("://")[2].partition("/")[0].rpartition("@")[0]
        for secret in (user.partition(":")[2] or user, *(v for _, v in parse_qsl(self.query))):
            text = text.replace(secret, "...") if len(secret) > 5 else text
        return text.rstrip(".")

    @cached_property
    def location(self) -> tuple[Any, str]:
        """The file system, which takes its settings along to the workers, and the path in it."""
        from fsspec.core import url_to_fs

        if "::" in self.base.partition("://")[0] or "://" not in self.base:
            raise InputError(f"{self} is not a plain URL; write it as PROTOCOL://HOST/PATH.")
        if self.base.lower().startswith("s3") and self.base != str(self):
            raise InputError(
                f"{self} has a key in its URL, or a '?'. Give the key as AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY in the environment, and use * in a pattern."
            )
        with self.fetching():
            return url_to_fs(self.address)

    @property
    def info(self) -> dict[str, Any]:
        if self._info is None:
            system, path = self.location
            with self.fetching():
                self._info = system.info(path)
        return self._info

    @cached_property
    def store_mark(self) -> "Remote | None":
        """The file that shows this to be a Zarr store."""
        if self.suffix.lower() in _FILE_SUFFIXES:
            return None
        return next((mark for name in _STORE_MARKS if (mark := self / name).is_file()), None)

    def is_dir(self) -> bool:
        """The only folders among the inputs are Zarr stores."""
        return self.store_mark is not None

    def is_file(self) -> bool:
        try:
            return bool(self.info["type"] == "file")
        except InputError:
            return False

    def stat(self) -> Stat:
        own = self.store_mark or self
        version = repr([str(own.info.get(key)) for key in _VERSION_KEYS]).encode()
        size = len(own.whole()) if own.info["size"] is None else own.info["size"]
        return Stat(size, int(hashlib.sha256(version).hexdigest()[:15], 16))

    @cached_property
    def in_parts(self) -> bool:
        """Whether the server sends the ranges that it is asked for."""
        (system, path), size = self.location, self.info["size"]
        if not self.is_web or size is None or size < 2:
            return size is not None and not self.is_web
        with self.fetching(), system.open(path, cache_type="none", size=size) as stream:
            try:
                stream.seek(size - 1)
                return len(stream.read(1)) == 1
            except ValueError:
                return False

    def whole(self, why: str = "its server sends no parts of files") -> bytes:
        too_large = (self.info["size"] or 0) > MAX_WHOLE
        if too_large or len(content := _whole(self, self._visit)) > MAX_WHOLE:
            raise InputError(
                f"{self} must be fetched whole because {why}, and it has over "
                f"{MAX_WHOLE // 10**6} MB. Download it first."
            )
        return content

    def ranges(self, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes from each start to its stop, fetched side by side."""
        if not self.in_parts:
            return [self.whole()[start:stop] for start, stop in spans]
        system, path = self.location
        starts, stops = ([span[end] for span in spans] for end in (0, 1))
        options = {"batch_size": _REQUESTS_AT_ONCE} if system.async_impl else {}
        with self.fetching():
            parts = system.cat_ranges([path] * len(spans), starts, stops, **options)
            for part, (start, stop) in zip(parts, spans, strict=True):
                if isinstance(part, Exception):
                    raise part
                if len(part) != stop - start:
                    raise OSError(f"{len(part):,} bytes came in place of {stop - start:,}")
        return parts

    def open(self, mode: str = "rb") -> "RangeReader":
        return RangeReader(self)

    def block(self, number: int) -> bytes:
        return _block(self, self._visit, number)


# The caches hold for one `visit`, as the file may have changed by the next call of `read`.
@lru_cache(maxsize=8192)
def _block(file: Remote, visit: str, number: int) -> bytes:
    return file.ranges([(number * _BLOCK, min((number + 1) * _BLOCK, file.stat().st_size))])[0]


@lru_cache(maxsize=2)
def _whole(file: Remote, visit: str) -> bytes:
    system, path = file.location
    content = io.BytesIO()
    with file.fetching(), system.open(path, **({"block_size": 0} if file.is_web else {})) as stream:
        while content.tell() <= MAX_WHOLE and (part := stream.read(2**24)):
            content.write(part)
    return content.getvalue()


class RangeReader(io.RawIOBase):
    """A stream that fetches what is read and little more. `ready` has parts by their start."""

    def __init__(self, file: Remote) -> None:
        self._file, self._size, self._at = file, file.stat().st_size, 0
        self.ready: dict[int, memoryview] = {}

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        start, count = self._at, min(len(into), self._size - self._at)
        if count <= 0:
            return 0
        if len(self.ready.get(start, b"")) >= count:
            into[:count] = self.ready[start][:count]
        elif count > _SMALL:
            into[:count] = self._file.ranges([(start, start + count)])[0]
        else:
            numbers = range(start // _BLOCK, (start + count - 1) // _BLOCK + 1)
            into[:count] = b"".join(map(self._file.block, numbers))[start % _BLOCK :][:count]
        self._at += count
        return count
