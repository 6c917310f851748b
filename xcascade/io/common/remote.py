"""Files and Zarr stores by URL, read in ranges through fsspec.

Every request goes through `Remote.fetch` or `Remote.fetch_async`. They try again when a server is
busy or a connection breaks, and turn the last failure into an error with its true status and
without credentials.
"""

import asyncio
import errno
import hashlib
import io
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import cached_property, lru_cache
from itertools import count
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypeVar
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

# Seconds before each further try, about half a minute in all. A server may ask for more.
RETRY_PAUSES = (0.25, 0.5, 1, 2, 4, 8, 16)
_LONGEST_PAUSE = 60
_BUSY_STATUSES = (408, 425, 429, 502, 503, 504)
# A status of 500, or a host that has never answered, seldom gets better by waiting.
_FEW_RETRIES = 2
_BROKEN_CONNECTION = {
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
}

_Result = TypeVar("_Result")


class ServerUnavailable(InputError):
    """A request kept failing in a way that says nothing of whether the file is there."""


class RemoteStat(NamedTuple):
    """What the readers use of `os.stat_result`."""

    st_size: int
    st_mtime_ns: int  # no time, but a number that changes with the file


class Remote:
    """Stands in for the `Path` of an input. Only `address` holds credentials."""

    def __init__(self, address: str, info: dict[str, Any] | None = None) -> None:
        self.address, self._info, self._visit = address, info, uuid4().hex
        self._has_answered = info is not None
        self.header: Any = None  # what the reader of its format has learnt
        self.is_web = address.lower().startswith(("http://", "https://"))
        self.base, _, self.query = address.partition("?") if self.is_web else (address, "", "")
        self.base = self.base.rstrip("/")
        path = PurePosixPath(unquote(str(self).partition("://")[2]))
        self.name, self.suffix, self.stem = path.name, path.suffix, path.stem
        self.parts = path.parts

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

    def _from_listing(self, info: dict[str, Any]) -> "Remote":
        """An entry of a listing. A web page tells no sizes."""
        if self.is_web:
            name = info["name"].rstrip("/")
            return Remote(f"{name}/" if info["type"] == "directory" else name)
        # Some protocols leave the host out of their paths.
        origin = self.base.removesuffix(self.location[1].strip("/"))
        return Remote(origin + info["name"].strip("/"), info)

    def absolute(self) -> "Remote":
        return self

    resolve = absolute

    def fetch(self, request: Callable[[], _Result], *passed_on: type[Exception]) -> _Result:
        """The result of a request, tried again while that may help. `passed_on` are not caught."""
        for retries in count():
            try:
                return request()
            except (InputError, *passed_on):  # type: ignore[misc]
                raise
            except Exception as error:
                time.sleep(self._choose_pause(error, retries))
        raise AssertionError  # `_choose_pause` ends the loop.

    async def fetch_async(self, request: Callable[[], Awaitable[_Result]]) -> _Result:
        """`fetch` for Zarr's event loop, in which other requests go on meanwhile."""
        for retries in count():
            try:
                return await request()
            except Exception as error:
                await asyncio.sleep(self._choose_pause(error, retries))
        raise AssertionError

    def _choose_pause(self, error: BaseException, retries: int) -> float:
        """The seconds to wait before the next try; raises an `InputError` if there is none."""
        if isinstance(error, ImportError):
            raise InputError(
                f"Cannot read {self}: {self._describe_error(error)}. The 'remote' extra has the "
                "packages for HTTP and S3."
            ) from None
        # For HTTP, fsspec calls every failure a missing file.
        cause = error.__cause__ if isinstance(error, FileNotFoundError) else error
        allowed = self._count_allowed_retries(cause)
        if retries < allowed:
            asked = str((getattr(cause, "headers", None) or {}).get("Retry-After", ""))
            # The jitter keeps many workers from coming back at the same moment.
            pause = RETRY_PAUSES[retries] * random.SystemRandom().uniform(0.75, 1.25)
            return max(pause, min(float(asked), _LONGEST_PAUSE)) if asked.isdecimal() else pause
        if status := getattr(cause, "status", None):
            what = f"the server answered {status} {getattr(cause, 'message', '')}".strip()
        else:
            what = (
                (self._describe_error(cause) or type(cause).__name__) if cause else "there is none"
            )
        if allowed:
            raise ServerUnavailable(
                f"Cannot read {self}: {what}, in the last of {retries + 1} tries. Check the "
                "address and the connection, or try again later."
            ) from None
        raise InputError(
            f"Cannot read {self}: {what}. Check the address and your access."
        ) from None

    def _count_allowed_retries(self, cause: BaseException | None) -> int:
        # By name, as aiohttp is optional. s3fs reports a busy service as EBUSY.
        kinds = {kind.__name__ for kind in type(cause).__mro__}
        status = getattr(cause, "status", 0)
        if status >= 500 and status not in _BUSY_STATUSES:
            return _FEW_RETRIES
        if "ClientConnectorError" in kinds and not self._has_answered:
            return _FEW_RETRIES
        is_busy = status in _BUSY_STATUSES or getattr(cause, "errno", None) == errno.EBUSY
        return len(RETRY_PAUSES) if is_busy or kinds & _BROKEN_CONNECTION else 0

    def list_folder(self) -> list["Remote"]:
        """The entries of a folder, or the links of a web page."""
        system, path = self.location
        return list(map(self._from_listing, self.fetch(lambda: system.ls(path, detail=True))))

    def list_matches(self) -> list["Remote"]:
        """What fits the pattern in the address."""

        def report(error: Exception) -> None:
            if not isinstance(error, FileNotFoundError):  # fsspec would skip the folder silently
                raise error

        system, path = self.location
        options = {"on_error": report} if self.is_web else {}
        found = self.fetch(lambda: system.glob(path, detail=True, **options))
        return list(map(self._from_listing, found.values()))

    def _describe_error(self, error: BaseException) -> str:
        """Every protocol has its own errors, and many quote the address with its credentials."""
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
        return self.fetch(lambda: url_to_fs(self.address))

    @property
    def info(self) -> dict[str, Any]:
        """Size, type and version, as fsspec gives them."""
        if self._info is None:
            system, path = self.location
            self._info = self.fetch(lambda: system.info(path))
            self._has_answered = True
        return self._info

    @cached_property
    def store_mark(self) -> "Remote | None":
        """The file that shows this to be a Zarr store."""
        if self.suffix.lower() in _FILE_SUFFIXES:
            return None
        found = next((mark for name in _STORE_MARKS if (mark := self / name).is_file()), None)
        self._has_answered = True
        return found

    def is_dir(self) -> bool:
        """The only folders among the inputs are Zarr stores."""
        return self.store_mark is not None

    def is_file(self) -> bool:
        try:
            return bool(self.info["type"] == "file")
        except ServerUnavailable:
            raise
        except InputError:
            return False

    def stat(self) -> RemoteStat:
        file = self.store_mark or self
        version = repr([str(file.info.get(key)) for key in _VERSION_KEYS]).encode()
        size = len(file.whole()) if file.info["size"] is None else file.info["size"]
        return RemoteStat(size, int(hashlib.sha256(version).hexdigest()[:15], 16))

    @cached_property
    def in_parts(self) -> bool:
        """Whether the server sends the ranges that it is asked for."""
        (system, path), size = self.location, self.info["size"]
        if not self.is_web or size is None or size < 2:
            return size is not None and not self.is_web

        def read_last_byte() -> bool:
            with system.open(path, cache_type="none", size=size) as stream:
                try:
                    stream.seek(size - 1)
                    return len(stream.read(1)) == 1
                except ValueError:
                    return False

        return self.fetch(read_last_byte)

    def whole(self, why: str = "its server sends no parts of files") -> bytes:
        """All of the file. `why` explains that in the error for one that is too large."""
        too_large = (self.info["size"] or 0) > MAX_WHOLE
        if too_large or len(content := _fetch_whole(self, self._visit)) > MAX_WHOLE:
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
        options = {"batch_size": _REQUESTS_AT_ONCE} if system.async_impl else {}
        fetched: dict[tuple[int, int], bytes] = {}

        def fetch_lacking() -> None:
            lacking = [span for span in spans if span not in fetched]
            starts, stops = ([span[end] for span in lacking] for end in (0, 1))
            parts = system.cat_ranges([path] * len(lacking), starts, stops, **options)
            failure = None
            for part, (start, stop) in zip(parts, lacking, strict=True):
                if isinstance(part, Exception):
                    failure = part
                elif len(part) != stop - start:
                    failure = OSError(f"{len(part):,} bytes came in place of {stop - start:,}")
                else:
                    fetched[start, stop] = part
            if failure:
                raise failure

        self.fetch(fetch_lacking)
        return [fetched[span] for span in spans]

    def open(self, mode: str = "rb") -> "RangeReader":
        return RangeReader(self)

    def block(self, number: int) -> bytes:
        return _fetch_block(self, self._visit, number)


# The caches hold for one `visit`, as the file may have changed by the next call of `read`.
@lru_cache(maxsize=8192)
def _fetch_block(file: Remote, visit: str, number: int) -> bytes:
    return file.ranges([(number * _BLOCK, min((number + 1) * _BLOCK, file.stat().st_size))])[0]


@lru_cache(maxsize=2)
def _fetch_whole(file: Remote, visit: str) -> bytes:
    system, path = file.location

    def download() -> bytes:
        content = io.BytesIO()
        with system.open(path, **({"block_size": 0} if file.is_web else {})) as stream:
            while content.tell() <= MAX_WHOLE and (part := stream.read(2**24)):
                content.write(part)
        return content.getvalue()

    return file.fetch(download)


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
