"""The temporary data of a whole result: one check of its room, and its reuse between computes.

Both find their tasks by the names of a graph's layers, so the steps between need not know of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xcascade.chunking.temporary import check_room, chosen_folder

# The label of an array whose blocks are results that wait on disk.
STAGED = "staged"
_ROOM = "room-for-"


def room_for(size: int, *identity: Any) -> da.Array:
    """A task that refuses a disk without `size` bytes free, and else gives the folder."""
    key = (f"{_ROOM}{tokenize(*identity)}",)
    task = Task(key, check_room, size, chosen_folder())
    return da.Array({key: task}, key[0], (), meta=np.empty((), object))


def _rooms(graphs: Sequence[Any]) -> dict[str, Any]:
    layers = {name: layer for graph in graphs for name, layer in graph.layers.items()}
    return {name: layers[name][name,] for name in sorted(layers) if name.startswith(_ROOM)}


def temporary_bytes(arrays: Sequence[da.Array]) -> int:
    """The bytes of temporary data behind `arrays`."""
    return sum(task.args[0] for task in _rooms([array.dask for array in arrays]).values())


def _after(size: int, folder: str | None, _: Any) -> str | None:
    return folder


def in_one_room(arrays: Sequence[da.Array]) -> list[da.Array]:
    """The same arrays, behind one check of the room that all their temporary data take."""
    rooms = _rooms([array.dask for array in arrays])
    if len(rooms) < 2:
        return list(arrays)
    common = f"room-{tokenize(list(rooms))}"
    sizes, folders = zip(*(task.args[:2] for task in rooms.values()), strict=True)
    layers: dict[str, Any] = {
        name: {(name,): Task((name,), _after, *task.args[:2], TaskRef(common))}
        for name, task in rooms.items()
    }
    layers[common] = {common: Task(common, check_room, sum(sizes), folders[0])}
    needs = {name: {common} for name in rooms} | {common: set[str]()}
    return [_with_layers(array, layers, needs) for array in arrays]


def share_disk_check(data: xr.Dataset) -> xr.Dataset:
    """`in_one_room` for a result that is joined from several runs."""
    lazy = {name: array.variable for name, array in data.data_vars.items() if array.chunks}
    shared: list[Any] = in_one_room([variable.data for variable in lazy.values()])
    return data.assign({k: lazy[k].copy(data=own) for k, own in zip(lazy, shared, strict=True)})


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
        wanted = in_one_room([self._resting(array, name) for name in new])
        self._kept |= dict(zip(new, dask.persist(*wanted), strict=True))
        self.size += temporary_bytes(wanted)
        return self._resting(array)

    def _resting(self, array: da.Array, name: str = "") -> da.Array:
        layers = {key: dict(kept.dask) for key, kept in self._kept.items()}
        return _with_layers(array, layers, {key: set() for key in layers}, name)
