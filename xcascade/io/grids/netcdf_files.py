"""NetCDF files, opened by the thousand.

xarray opens only one file of each kind. The others give up their time axis and a fingerprint,
which takes a few milliseconds and leaves no file open.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr

from xcascade._foreign import netcdf_lock
from xcascade.cf.netcdf import netcdf_dataset, netcdf_file
from xcascade.cf.time_axis import CALENDARS, day_number
from xcascade.cf.values import VALID
from xcascade.errors import InputError, warn
from xcascade.io.common.archives import reading
from xcascade.io.common.read_options import OpenedSource, describe
from xcascade.io.common.remote import Remote
from xcascade.io.grids.remote_netcdf import RemoteNetcdf, RemoteVariable, remote_netcdf
from xcascade.io.grids.stack import Key, Piece, stack
from xcascade.kernels.series.scans import unshuffle_words

_LOADED_BYTES = 2**27
_EPOCH = "seconds since 1970-01-01"
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_MEANING = ("units", "standard_name", "cell_methods", "calendar", "bounds", "GRIB_stepType")
# HDF5's numbers for its filters, in the order in which it applies them.
_DEFLATED, _SHUFFLED_AND_DEFLATED = [1], [2, 1]
# With smaller chunks or reads, the library's own loop is as fast.
_LEAST_CHUNK_BYTES, _LEAST_READ_BYTES = 2**14, 2**21


@dataclass(frozen=True)
class NetcdfHeader:
    """What `scan` learns of one file."""

    path: Path
    attrs: dict[str, Any]
    kind: str  # equal for files that differ only in their time and step
    clock: dict[str, np.ndarray]  # the time coordinate, then its bounds, in seconds; may be empty
    step: float | None  # seconds
    calendar: str
    fields: tuple[str, ...]  # the variables that change with the time
    text: bool  # whether it has variables of text


@contextmanager
def _open_file(path: Path, *, text: bool = True) -> Iterator[netCDF4.Dataset]:
    with reading(path):
        if header := _open_remote_header(path):
            yield header  # type: ignore[misc]
            return
        with netcdf_file(path, text=text, content=_fetch_whole(path)) as file:
            file.set_auto_maskandscale(False)
            yield file


@contextmanager
def _open_dataset(path: Path, **decoding: Any) -> Iterator[xr.Dataset]:
    if header := _open_remote_header(path):
        yield header.dataset(**decoding)
        return
    with netcdf_dataset(path, content=_fetch_whole(path), **decoding) as dataset:
        yield dataset


def _open_remote_header(path: Path) -> RemoteNetcdf | None:
    """The header of a remote file whose chunks can be fetched one by one."""
    return remote_netcdf(path) if isinstance(path, Remote) else None


def _fetch_whole(path: Path) -> bytes | None:
    return path.whole("it is not NetCDF-4") if isinstance(path, Remote) else None


def _get_attrs(owner: Any) -> dict[str, Any]:
    return owner.attrs if isinstance(owner, RemoteNetcdf | RemoteVariable) else owner.__dict__


def scan(path: Path) -> NetcdfHeader:
    """Read the time axis and the fingerprint of a file, and none of its rain."""
    with _open_file(path) as file:
        if isinstance(path, Remote) and not (path.in_parts and isinstance(file, RemoteNetcdf)):
            warn(
                f"Files in {path.parent} are fetched whole, whatever the region: they are not "
                "NetCDF-4, or their server sends no parts of files.",
                "Download them first, if you need them more than once.",
            )
        attrs = {name: _get_attrs(variable) for name, variable in file.variables.items()}
        _check_length(file, path)
        clock = _read_time_axis(file, attrs)
        facts: list[Any] = [path]  # without a plain time axis, a file is one of a kind
        step, calendar, fields = None, "standard", []
        if clock:
            name, times = next(iter(clock.items()))
            steps = np.diff(np.unique(times))
            step = round(float(np.median(steps)) / 60) * 60 if steps.size else None
            time, calendar = file[name].dimensions[0], str(attrs[name].get("calendar", calendar))
            facts = list(_fingerprint(file, attrs, time, clock))
            fields = [
                k for k, v in file.variables.items() if time in v.dimensions and k not in clock
            ]
        kind = hashlib.sha1(repr(facts).encode(), usedforsecurity=False).hexdigest()
        text = any(variable.dtype is str for variable in file.variables.values())
        return NetcdfHeader(
            path, _get_attrs(file), kind, clock, step, calendar.lower(), tuple(fields), text
        )


def _check_length(file: netCDF4.Dataset, path: Path) -> None:
    """The library reads the lost end of a classic file as zeros, which would be dry days."""
    if file.disk_format == "NETCDF3":
        needed = sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values())
        if path.stat().st_size < needed:
            raise InputError(f"{path} is cut short. Copy or download it again.")


def _read_time_axis(file: netCDF4.Dataset, attrs: dict[str, dict]) -> dict[str, np.ndarray]:
    """The time coordinate and its bounds in seconds; nothing if they need xarray's decoding."""
    names = [
        name
        for name, variable in file.variables.items()
        if variable.ndim == 1 and " since " in str(attrs[name].get("units"))
    ]
    if len(names) != 1 or not file[names[0]].size:
        return {}
    time_attrs = attrs[names[0]]
    bounds = (time_attrs.get("bounds"), f"{names[0]}_bnds", f"{names[0]}_bounds")
    names += [name for name in bounds if name in attrs][:1]
    clock = {}
    for name in names:
        units = attrs[name].get("units", time_attrs["units"])
        scale = _parse_time_units(str(units), str(time_attrs.get("calendar", "standard")).lower())
        values = file[name][:]
        if not scale or values.dtype.str[1:] not in ("f8", "i8", "i4", "i2"):
            return {}
        fill_values = [attrs[name][key] for key in _PACKING[:2] if key in attrs[name]]
        if "scale_factor" in attrs[name] or "add_offset" in attrs[name]:
            return {}
        clock[name] = scale[0] + scale[1] * values.astype(float)
        if np.isin(values, fill_values).any() or not (np.abs(clock[name]) < 1e12).all():
            return {}
    return clock


@lru_cache(maxsize=64)
def _parse_time_units(units: str, calendar: str) -> tuple[float, float] | None:
    """The origin and the length of a time unit, so that files may each have their own."""
    try:
        origin, after_one = cftime.date2num(
            cftime.num2date([0, 1], units, calendar), _EPOCH, calendar
        )
    except (ValueError, TypeError, OverflowError):
        return None
    return (float(origin), float(after_one - origin)) if after_one - origin >= 1 else None


def _fingerprint(
    file: netCDF4.Dataset, attrs: dict[str, dict], time: str, clock: dict[str, np.ndarray]
) -> Iterator[Any]:
    """All that must be equal in files that are stacked along time: variables, units and grid."""
    for name, variable in file.variables.items():
        dims = variable.dimensions
        meaning: tuple[str, ...] = _MEANING[1:] if name in clock else _MEANING
        if any(key in attrs[name] for key in VALID):  # which refer to the packed values
            meaning += (*VALID, *_PACKING[2:])
        yield name, [str(attrs[name].get(key)) for key in meaning]
        yield [(dim, n) for dim, n in zip(dims, variable.shape, strict=True) if dim != time], dims
        if time in dims:
            continue
        if "grid_mapping_name" in attrs[name]:
            yield attrs[name]
        # Large 2-D coordinates are slow to read, and follow from the axes where there are any.
        elif len(dims) < 2 or not all(dim in attrs for dim in dims[:2]):
            values = np.asarray(variable[...])
            yield values.tolist() if values.dtype == object else values.tobytes()


def open_netcdf(headers: list[NetcdfHeader]) -> list[OpenedSource]:
    """One lazy dataset for each kind of file. Time is left as CF-encoded numbers."""
    kinds = defaultdict(list)
    # A file with a single stamp, such as the last midnight of a download, has the others' step.
    steps = {header.kind: header.step for header in headers if header.step}
    for header in headers:
        step = header.step or steps.get(header.kind)
        kinds[header.kind, step].append(replace(header, step=step))
    return [_open_kind(group) for group in kinds.values()]


def _open_kind(headers: list[NetcdfHeader]) -> OpenedSource:
    """Files with one fingerprint as one lazy Dataset, with the layout of the first."""
    label = describe([header.path for header in headers])
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if not headers[0].clock:
        with reading(label):
            dataset = whole_or_lazy(headers[0].path, "auto", **options)
            dataset = dataset if dataset.chunks else dataset.chunk("auto")
            return OpenedSource(label, _convert_absolute_time(dataset))
    name = next(iter(headers[0].clock))
    headers = sorted(headers, key=lambda header: header.clock[name].min())
    steps_per_day = max(round(86_400 / (headers[0].step or 86_400)), 1)
    with reading(label), _open_dataset(headers[0].path, **options) as first:
        time = first[name].dims[0]
        variables: dict[Any, xr.Variable] = {}
        for key, variable in first.variables.items():
            if key in headers[0].clock:
                axis = variable.get_axis_num(time)
                seconds = np.concatenate([header.clock[str(key)] for header in headers], axis)
                calendar = first[name].attrs.get("calendar", "standard")
                attrs = {**variable.attrs, "units": _EPOCH, "calendar": calendar}
                variables[key] = xr.Variable(variable.dims, seconds, attrs)
            elif time not in variable.dims:
                variables[key] = variable.to_base_variable().load()
            elif variable.dtype.kind in "fiu" and variable.size:
                where = (key, variable.get_axis_num(time), any(h.text for h in headers))
                pieces = [Piece(header.path, len(header.clock[name]), where) for header in headers]
                variables[key] = _stack_variable(variable, str(time), pieces, steps_per_day)
        coords = {key: variables.pop(key) for key in first.coords if key in variables}
        return OpenedSource(label, xr.Dataset(variables, coords, first.attrs))


def whole_or_lazy(path: Path, chunks: Any, **decoding: Any) -> xr.Dataset:
    """A small file in memory, which leaves nothing open; a large one as xarray opens it."""
    with _open_dataset(path, **decoding) as dataset:
        if any(variable.chunks for variable in dataset.variables.values()):
            return dataset  # remote
        if dataset.nbytes <= _LOADED_BYTES or isinstance(path, Remote):
            loaded = dataset.load()
            loaded.set_close(None)
            return loaded
    return xr.open_dataset(path, engine="netcdf4", chunks=chunks, **decoding)


def _convert_absolute_time(dataset: xr.Dataset) -> xr.Dataset:
    """CDO's absolute time, such as 19790702.5, as CF numbers."""
    for name, time in list(dataset.coords.variables.items()):
        if str(time.attrs.get("units")).startswith("day as %Y%m%d"):
            calendar = str(time.attrs.get("calendar", "standard")).lower()
            for key in {name, time.attrs.get("bounds")} & set(dataset.variables):
                absolute = dataset[key].variable
                dates, fraction = np.divmod(absolute.values, 1)
                days = [
                    day_number(
                        CALENDARS.get(calendar, "standard"), d // 10**4, d // 100 % 100, d % 100
                    )
                    for d in map(int, dates.flat)
                ]
                attrs = {**absolute.attrs, "units": "days since 1970-01-01", "calendar": calendar}
                dataset[key] = (absolute.dims, np.reshape(days, absolute.shape) + fraction, attrs)
    return dataset


def _stack_variable(
    first: xr.Variable, time: str, pieces: list[Piece], steps_per_day: int
) -> xr.Variable:
    dims = (time, *(dim for dim in first.dims if dim != time))
    on_disk = first.encoding.get("preferred_chunks")
    if not on_disk and (steps_per_day == 1 or isinstance(pieces[0].path, Remote)):
        on_disk = {**first.sizes, first.dims[0]: 1}  # Without chunks, these values lie together.
    array = stack(
        _load_piece,
        pieces,
        cells=tuple(first.sizes[dim] for dim in dims[1:]),
        dtype=np.result_type(first.dtype, np.float32).newbyteorder("="),
        on_disk=tuple(on_disk[dim] for dim in dims) if on_disk else None,
        steps_per_day=steps_per_day,
    )
    packing = {k: v for k, v in first.encoding.items() if k in (*_PACKING[2:], "dtype")}
    return xr.Variable(dims, array, first.attrs, packing).transpose(*first.dims)


def _load_piece(piece: Piece, key: Key) -> np.ndarray:
    """Some steps and cells of one file, time first, unpacked and with NaN in the gaps."""
    name, axis, text = piece.where
    box = (*key[1 : axis + 1], key[0], *key[axis + 1 :])
    values = None if isinstance(piece.path, Remote) else _read_compressed(piece.path, name, box)
    with _open_file(piece.path, text=text) as file:
        variable = file[name]
        values = variable[box] if values is None else values
        packing = {k: v for k, v in _get_attrs(variable).items() if k in _PACKING}
    if values.dtype.kind == "f" and "_FillValue" not in packing:  # steps that were never written
        values[values == netCDF4.default_fillvals["f4"]] = np.nan
    # Unpacked by xarray, to give the same bits as `xr.open_dataset`.
    raw = xr.Variable([f"axis{number}" for number in range(values.ndim)], values, packing)
    decoded = xr.conventions.decode_cf_variable(name, raw, decode_times=False)
    return np.moveaxis(decoded.values, axis, 0)


def _read_compressed(path: Path, name: str, key: tuple[slice, ...]) -> np.ndarray | None:
    """A box of a compressed NetCDF-4 variable, as stored; None where this way does not apply.

    The NetCDF library unpacks under a lock, so only one thread reads at a time. Here the lock is
    held just to fetch the compressed chunks, and libdeflate unpacks them about three times as fast.
    """
    shape = [part.stop - part.start for part in key]
    if 4 * math.prod(shape) < _LEAST_READ_BYTES or not (fetched := _fetch_chunks(path, name, key)):
        return None
    import deflate

    dtype, chunk_shape, is_shuffled, chunks = fetched
    values, chunk = np.empty(shape, dtype), np.empty(chunk_shape, dtype)
    for corner, compressed in chunks.items():
        try:
            content = np.frombuffer(deflate.zlib_decompress(compressed, chunk.nbytes), np.uint8)
        except deflate.DeflateError:
            return None  # The library will name the damage.
        if content.size != chunk.nbytes:
            return None
        # A shuffled chunk holds the first byte of all values, then the second, and so on.
        planes = content.reshape(dtype.itemsize if is_shuffled else 1, -1)
        chunk_bytes = chunk.reshape(-1).view(np.uint8)
        if len(planes) == 4:
            unshuffle_words(planes, chunk_bytes)
        else:
            for byte, plane in enumerate(planes):
                chunk_bytes[byte :: len(planes)] = plane
        source, target = [], []
        for part, start, size in zip(key, corner, chunk_shape, strict=True):
            low, high = max(part.start, start), min(part.stop, start + size)
            source.append(slice(low - start, high - start))
            target.append(slice(low - part.start, high - part.start))
        values[tuple(target)] = chunk[tuple(source)]
    return values


def _fetch_chunks(path: Path, name: str, key: tuple[slice, ...]) -> tuple | None:
    """The type, the chunks' shape, whether they are shuffled, and their bytes by corner."""
    import h5py

    # Through a stream, h5py shares no state with other handles. A chunk never written raises.
    unreadable = suppress(OSError, KeyError, RuntimeError, ValueError)
    with netcdf_lock(), unreadable, path.open("rb") as stream, h5py.File(stream) as file:
        variable = file[name]
        storage = variable.id.get_create_plist()
        filters = [storage.get_filter(number)[0] for number in range(storage.get_nfilters())]
        if (
            filters not in (_DEFLATED, _SHUFFLED_AND_DEFLATED)
            or math.prod(variable.chunks) * variable.dtype.itemsize < _LEAST_CHUNK_BYTES
            or any(part.stop > size for part, size in zip(key, variable.shape, strict=True))
        ):
            return None
        starts = (
            range(part.start // size * size, part.stop, size)
            for part, size in zip(key, variable.chunks, strict=True)
        )
        chunks = {}
        for corner in product(*starts):
            skipped_filters, chunks[corner] = variable.id.read_direct_chunk(corner)
            if skipped_filters:
                return None
        return variable.dtype, variable.chunks, filters == _SHUFFLED_AND_DEFLATED, chunks
    return None
