"""RADKLIM YW: the binary format, loose or in tar archives, and the grid of its NetCDF files."""

import io
import re
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from xcascade.cf.grid import to_lat_lon
from xcascade.errors import InputError, require
from xcascade.io.common import archives
from xcascade.io.common.paths import is_companion
from xcascade.io.common.read_options import OpenedSource, describe
from xcascade.io.grids.stack import Key, Piece, stack

# A compressed archive can only be read from its start, again for each chunk. A day has 570 MB.
MAX_COMPRESSED_TAR = 2_000_000_000
_HEADER_BYTES = 2048
_SHAPES = ((1100, 900), (900, 900))
_CLUTTER = 2490  # the raw value with which the live product marks a false echo
_PROJECTION = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 10.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
    "earth_radius": 6_370_040.0,
}

Span = tuple[int, int]  # the offset and size of a member


@dataclass(frozen=True)
class _Image:
    time: np.datetime64
    shape: tuple[int, int]
    path: Path
    members: tuple[Span, ...]  # the way down through nested archives


class _MemberStream(io.RawIOBase):
    """A part of a stream as a stream of its own."""

    def __init__(self, stream: IO[bytes], span: Span) -> None:
        self._stream, (self._offset, self._size), self._at = stream, span, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._stream.seek(self._offset + self._at)
        data = self._stream.read(max(min(len(buffer), self._size - self._at), 0))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def _open_member(stream: IO[bytes], span: Span) -> IO[bytes]:
    return archives.decompressed(io.BufferedReader(_MemberStream(stream, span)))


def is_radolan(start: bytes) -> bool:
    """Whether a file's first bytes are the header of DWD's binary composites."""
    return bool(re.match(rb"[A-Z%][A-Z0-9]\d{15}BY", start))


def holds_radolan(path: Path) -> bool:
    """Whether the first data file in a tar archive is a radar image."""
    with archives.reading(path), path.open("rb") as stream:
        start, _ = next(_walk_archive(archives.decompressed(stream), path), (b"", ()))
    if archives.is_netcdf(start):
        raise archives.packed_netcdf(path)
    return is_radolan(start)


def _walk_archive(
    stream: IO[bytes], path: Path, members_down: tuple[Span, ...] = ()
) -> Iterator[tuple[bytes, tuple[Span, ...]]]:
    """The first bytes of each file in nested archives, and the way to it."""
    start = stream.read(_HEADER_BYTES)
    if not archives.is_tar(start):
        yield start, members_down
        return
    if len(members_down) > 2:
        raise InputError(f"{path} nests archives more than three deep. Unpack it.")
    stream.seek(0)
    compressed = not isinstance(stream, io.BufferedReader)
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for count, member in enumerate(archive):
            if count >= archives.MAX_MEMBERS:
                raise archives.too_large(path)
            if compressed and member.offset_data + member.size > MAX_COMPRESSED_TAR:
                raise InputError(
                    f"{path} unpacks to over {MAX_COMPRESSED_TAR // 10**9} GB, the limit for one "
                    "compressed tar archive. Decompress it; a plain tar may have any size."
                )
            if member.isfile() and not is_companion(Path(member.name).name):
                span = (member.offset_data, member.size)
                yield from _walk_archive(_open_member(stream, span), path, (*members_down, span))


def _list_images(path: Path) -> Iterator[_Image]:
    """The time, the grid and the place in the archive of each 5-minute image."""
    radolan = require("wradlib.io.radolan", extra="radar")
    with archives.reading(path), path.open("rb") as stream:
        for start, members_down in _walk_archive(archives.decompressed(stream), path):
            if not is_radolan(start):
                raise InputError(f"{path} holds other files among the radar images. Unpack it.")
            try:
                header = radolan.parse_dwd_composite_header(start.partition(b"\x03")[0].decode())
                shape = (header["nrow"], header["ncol"])
                known = (header["producttype"], header["intervalseconds"]) == ("YW", 300)
                known &= header["datasize"] == 2 * shape[0] * shape[1]
            except (KeyError, IndexError) as error:
                raise InputError(f"{path}: the radar header is damaged. Copy it again.") from error
            # From format 5 on, the grid lies on an ellipsoid.
            if not known or shape not in _SHAPES or header.get("formatversion", 0) >= 5:
                raise InputError(
                    f"{path} is the product {header['producttype']} on {shape[0]} x {shape[1]} "
                    "cells, and only YW on the spherical national grid is read in binary form. "
                    "Convert it to NetCDF with wradlib."
                )
            yield _Image(np.datetime64(header["datetime"], "s"), shape, path, members_down)


def open_binary(paths: list[Path]) -> OpenedSource:
    """Binary files and archives of them. Only their headers are read now."""
    images = sorted((image for path in paths for image in _list_images(path)), key=lambda i: i.time)
    shape = images[0].shape
    if other := next((image for image in images if image.shape != shape), None):
        raise InputError(f"{images[0].path} and {other.path} have different grids. Read one.")
    pieces = []
    for (path, archive), group in groupby(images, key=lambda i: (i.path, i.members[:-1])):
        members = tuple(image.members[-1:] for image in group)
        pieces.append(Piece(path, len(members), (archive, members)))
    rain = stack(
        _load_images,
        pieces,
        cells=shape,
        dtype=np.dtype("f4"),
        on_disk=(1, *shape),
        steps_per_day=288,
    )
    dataset = xr.Dataset(
        {"pr": (("time", "y", "x"), rain, {"units": "mm", "grid_mapping": "crs"})},
        {"time": [image.time for image in images], **_build_grid(shape)},
        {"institution": "Deutscher Wetterdienst (DWD)", "source": "YW radar composite"},
    )
    return OpenedSource(describe(paths), dataset, step=5)


def _build_grid(shape: tuple[int, int]) -> dict[str, xr.DataArray]:
    georef = require("wradlib.georef", extra="radar")
    x, y = (
        xr.DataArray(
            1000 * km,
            dims=name,
            attrs={"units": "m", "standard_name": f"projection_{name}_coordinate"},
        )
        for name, km in zip(
            "xy", georef.get_radolan_coordinates(*shape, mode="center"), strict=True
        )
    )
    crs = xr.DataArray(np.int32(0), name="crs", attrs=_PROJECTION)
    lat, lon = to_lat_lon(y, x, crs)
    return {"y": y, "x": x, "crs": crs, "lat": lat, "lon": lon}


def _load_images(piece: Piece, key: Key) -> np.ndarray:
    """Some steps and cells in mm, with NaN where the radar has no value."""
    radolan = require("wradlib.io.radolan", extra="radar")
    archive, members = piece.where
    members = members[key[0]]
    rain = np.empty((len(members), *(part.stop - part.start for part in key[1:])), np.float32)
    with archives.reading(piece.path), ExitStack() as files:
        stream = archives.decompressed(files.enter_context(piece.path.open("rb")))
        for span in archive:
            stream = _open_member(stream, span)
        # Going back in a compressed archive would start it again.
        for step in sorted(range(len(members)), key=members.__getitem__):
            source = _open_member(stream, *members[step]) if members[step] else stream
            content = archives.read_at_most(source, 4_000_000, piece.path)
            image, header = radolan.read_radolan_composite(io.BytesIO(content), missing=np.nan)
            # RADKLIM has mended the cells that it flags as clutter; the live product marks them.
            flagged = header["cluttermask"]
            image.flat[flagged[np.isclose(image.flat[flagged], _CLUTTER * header["precision"])]] = (
                np.nan
            )
            rain[step] = image[key[1:]]
    return rain
