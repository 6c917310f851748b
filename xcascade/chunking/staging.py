"""Temporary data: results of tasks that wait on disk instead of in memory.

`OnDisk` holds the bytes. A run starts with one check that the disk has room for all of them.
`Staging` keeps them between computes. Both find their tasks by the names of a graph's layers, so
the steps between need not know of them.

The files have no name, so the system takes them back when the last result in them is dropped or
the process ends, however it ends. A result that Dask sends to another worker moves to that
worker's disk, so workers need no folder in common.
"""

import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xcascade.errors import InputError

# Results share files, since a process may have only so many open. Each further file is larger.
_FILE_BYTES = 2**26
REMEDY = (
    "Name a folder on a larger disk with temporary_directory= (in Python, that is a setting of "
    "dask.config)."
)


def format_bytes(count: float) -> str:
    """A number of bytes for a message."""
    power = int(np.clip(np.log10(max(count, 1) / 0.9995) // 3, 0, 5))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def chosen_folder() -> str | None:
    """Dask's setting, to be taken along to workers that were started without it."""
    chosen = dask.config.get("temporary-directory", None)
    return str(Path(chosen).expanduser().absolute()) if chosen else None


def _get_worker() -> Any:
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def _resolve_folder(chosen: str | None) -> str:
    worker = _get_worker()
    return chosen or (worker and worker.local_directory) or chosen_folder() or tempfile.gettempdir()


def describe_disk_shortage(size: float, chosen: str | None) -> str | None:
    """What is amiss if this machine cannot hold its share of `size` bytes."""
    folder = _resolve_folder(chosen)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        needed = format_bytes(size)
        return f"{needed} of temporary data cannot be written to {folder}: {error.strerror}"
    if (worker := _get_worker()) is not None:
        hosts = [a.rpartition(":")[0] for a in sys.modules["distributed"].get_client().nthreads()]
        share = max(hosts.count(worker.address.rpartition(":")[0]), 1) / max(len(hosts), 1)
        # What moves between two workers lies on both their disks for a while.
        size *= share * min(len(hosts), 2)
    if size > (free := shutil.disk_usage(folder).free):
        return (
            f"{format_bytes(size)} of temporary data do not fit into {folder}, where "
            f"{format_bytes(free)} are free"
        )
    return None


def check_room(size: float, chosen: str | None) -> str | None:
    """The first task of a run. Those that write take the folder from it, and so wait for it."""
    if lack := describe_disk_shortage(size, chosen):
        raise InputError(f"To read the input only once, {lack}. {REMEDY}")
    return chosen


class _TemporaryFile:
    """An unnamed file that grows at its end."""

    def __init__(self, folder: str, room: int) -> None:
        self.stream = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.lock, self.size, self.room = threading.Lock(), 0, room
        self.key = folder, os.getpid()
        weakref.finalize(self, self.stream.close)


_OPEN: weakref.WeakSet[_TemporaryFile] = weakref.WeakSet()
_LOCK = threading.Lock()


def _reserve_bytes(folder: str, size: int) -> tuple[_TemporaryFile, int]:
    """A file of this process in `folder`, and the offset of `size` bytes that are now reserved."""
    with _LOCK:
        in_folder = [file for file in _OPEN if file.key == (folder, os.getpid())]
        file = next((file for file in in_folder if file.size < file.room), None)
        if file is None:
            Path(folder).mkdir(parents=True, exist_ok=True)
            _OPEN.add(
                file := _TemporaryFile(folder, _FILE_BYTES + sum(f.size for f in in_folder) // 16)
            )
        file.size += size
        return file, file.size - size


class OnDisk:
    """Arrays one after another, as bytes in a temporary file."""

    def __init__(self, arrays: Iterable[np.ndarray], chosen: str | None) -> None:
        flat = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
        self._chosen, self._size = chosen, sum(part.size for part in flat)
        folder = _resolve_folder(chosen)
        try:
            self._file, self._start = _reserve_bytes(folder, self._size)
            with self._file.lock:
                self._file.stream.seek(self._start)
                for part in flat:
                    while part.size:
                        part = part[self._file.stream.write(part.data) :]
        except OSError as error:
            raise InputError(
                f"Temporary data cannot be written to {folder}: {error.strerror}. {REMEDY}"
            ) from error

    def read(self, start: int, count: int, dtype: Any) -> np.ndarray:
        """`count` values from the byte `start` on."""
        values = np.empty(count, dtype)
        rest = values.view(np.uint8)
        with self._file.lock:
            self._file.stream.seek(self._start + start)
            while rest.size:
                if not (done := self._file.stream.readinto(rest.data)):
                    raise OSError("A temporary file is cut short.")
                rest = rest[done:]
        return values

    def __sizeof__(self) -> int:
        """What Dask takes for the memory in use, and for the size of a transfer.

        At 0, a worker fetches gigabytes in one message, and holds them all. At the true size, it
        spills what lies on disk already. An eighth keeps a message to some 400 MB.
        """
        return self._size // 8

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDisk, ([self.read(0, self._size, np.uint8)], self._chosen)


# The label of an array whose blocks are results that wait on disk.
STAGED = "staged"
_ROOM = "room-for-"


def room_for(size: int, *identity: Any) -> da.Array:
    """A task that refuses a disk without `size` bytes free, and else gives the folder."""
    key = (f"{_ROOM}{tokenize(*identity)}",)
    task = Task(key, check_room, size, chosen_folder())
    return da.Array({key: task}, key[0], (), meta=np.empty((), object))


def _find_room_checks(graphs: Sequence[Any]) -> dict[str, Any]:
    layers = {name: layer for graph in graphs for name, layer in graph.layers.items()}
    return {name: layers[name][name,] for name in sorted(layers) if name.startswith(_ROOM)}


def temporary_bytes(arrays: Sequence[da.Array]) -> int:
    """The bytes of temporary data behind `arrays`."""
    return sum(
        task.args[0] for task in _find_room_checks([array.dask for array in arrays]).values()
    )


def _wait_for_check(size: int, folder: str | None, _: Any) -> str | None:
    return folder


def in_one_room(arrays: Sequence[da.Array]) -> list[da.Array]:
    """The same arrays, behind one check of the room that all their temporary data take."""
    rooms = _find_room_checks([array.dask for array in arrays])
    if len(rooms) < 2:
        return list(arrays)
    common = f"room-{tokenize(list(rooms))}"
    sizes, folders = zip(*(task.args[:2] for task in rooms.values()), strict=True)
    layers: dict[str, Any] = {
        name: {(name,): Task((name,), _wait_for_check, *task.args[:2], TaskRef(common))}
        for name, task in rooms.items()
    }
    layers[common] = {common: Task(common, check_room, sum(sizes), folders[0])}
    needs = {name: {common} for name in rooms} | {common: set[str]()}
    return [_with_layers(array, layers, needs) for array in arrays]


def share_disk_check(data: xr.Dataset) -> xr.Dataset:
    """`in_one_room` for a result that is joined from several runs."""
    lazy = {name: array.variable for name, array in data.data_vars.items() if array.chunks}
    shared: list[Any] = in_one_room([variable.data for variable in lazy.values()])
    return data.assign({k: lazy[k].copy(data=array) for k, array in zip(lazy, shared, strict=True)})


def _with_layers(
    array: da.Array, layers: Mapping[str, Any], needs: Mapping[str, set[str]], name: str = ""
) -> da.Array:
    """`array` with some layers replaced, and without those that it then no longer needs."""
    layers, needs = {**array.dask.layers, **layers}, {**array.dask.dependencies, **needs}
    graph = HighLevelGraph(layers, needs).cull_layers([name or array.name])
    if not name:
        return da.Array(graph, array.name, array.chunks, meta=array)
    return da.Array(graph, name, ((1,) * len(layers[name]),), meta=np.empty(0, object))


class Staging:
    """Keeps temporary data while it lives, so that several computes read the input once."""

    def __init__(self) -> None:
        self._kept: dict[str, da.Array] = {}
        self.size = 0

    def __call__(self, array: da.Array) -> da.Array:
        """`array` with the temporary data that it needs in place; what is not yet there is made."""
        staged = [name for name in array.dask.layers if name.startswith(f"{STAGED}-")]
        if not staged:
            return array
        needed = {key[0] for key in array.dask.cull(set(flatten(array.__dask_keys__())))}
        new = [name for name in staged if name in needed and name not in self._kept]
        wanted = in_one_room([self._rebase_on_kept(array, name) for name in new])
        self._kept |= dict(zip(new, dask.persist(*wanted), strict=True))
        self.size += temporary_bytes(wanted)
        return self._rebase_on_kept(array)

    def _rebase_on_kept(self, array: da.Array, name: str = "") -> da.Array:
        """`array`, or its layer `name`, with the kept data in place of the tasks that made it."""
        layers = {key: dict(kept.dask) for key, kept in self._kept.items()}
        return _with_layers(array, layers, {key: set() for key in layers}, name)
