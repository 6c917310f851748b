"""Dask graphs for what `map_blocks` cannot express: halos, sums over time, several passes.

Nothing here knows about rain. `Graph` collects tasks and turns them into Dask arrays; the functions
plan the chunks. Dask does the scheduling.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise, product
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from xcascade._foreign import task_nodes

Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]

_PARTS_PER_SUM = 4
# Over this many chunks along time, small ones are joined up to so many bytes and chunks.
_MANY_CHUNKS, _GATHERED_BYTES, _GATHERED_CHUNKS = 512, 2**24, 512


def chunk_edges(sizes: Sequence[int]) -> np.ndarray:
    """Where the chunks of one axis start, and where the last one ends."""
    return np.cumsum([0, *sizes])


def split_evenly(length: int, most: int) -> tuple[int, ...]:
    """`length` in nearly equal parts of at most `most`."""
    parts = -(-length // max(most, 1))
    return tuple(length // parts + (part < length % parts) for part in range(parts))


def cut_into_tiles(chunks: Chunks, cells: int, whole: Sequence[int] = ()) -> Chunks:
    """`chunks` cut, first axes first, to about `cells` a block. Axes in `whole` are not cut."""
    cells_left = max(cells // prod(sum(chunks[axis]) for axis in whole), 1)
    cut: list[tuple[int, ...]] = [(sum(sizes),) for sizes in chunks]
    for axis in reversed(range(len(chunks))):
        if axis not in whole:
            cut[axis] = tuple(
                part for size in chunks[axis] for part in split_evenly(size, cells_left)
            )
            cells_left = max(cells_left // max(cut[axis]), 1)
    return tuple(cut)


def iterate_blocks(chunks: Chunks) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    """The index and the slices of each block."""
    axes = [list(enumerate(pairwise(chunk_edges(sizes).tolist()))) for sizes in chunks]
    for block in product(*axes):
        yield tuple(i for i, _ in block), tuple(slice(*ends) for _, ends in block)


def chunks_of(array: Any) -> Chunks:
    """The chunks of a Dask array; one for each axis of a NumPy array."""
    return array.chunks if isinstance(array, da.Array) else tuple((n,) for n in array.shape)


def rechunk(array: Any, chunks: Chunks, *, hashed: bool = False) -> da.Array:
    """A Dask array in these chunks. NumPy values are not copied, and named at random or hashed."""
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    name = f"values-{tokenize(array, chunks) if hashed else uuid4().hex}"
    nodes = {(name, *i): DataNode((name, *i), array[where]) for i, where in iterate_blocks(chunks)}
    return da.Array(nodes, name, chunks, dtype=array.dtype)


def gather_steps(array: Any) -> Any:
    """`array` without a task for every step, as xarray makes for files that hold a map a step."""
    if not isinstance(array, da.Array) or array.numblocks[0] <= _MANY_CHUNKS:
        return array
    chunks_per_task = min(
        _GATHERED_BYTES // int(prod(array.chunksize) * array.itemsize), _GATHERED_CHUNKS
    )
    if chunks_per_task < 8:
        return array
    sizes = array.chunks[0]
    lengths = tuple(
        sum(sizes[i : i + chunks_per_task]) for i in range(0, len(sizes), chunks_per_task)
    )
    graph, starts = Graph("gathered", array, lengths), range(0, len(sizes), chunks_per_task)
    parts = {
        (number, *index): graph.task(
            "gather",
            np.concatenate,
            List(
                *(
                    graph.block(array, (i, *index))
                    for i in range(len(sizes))[first:][:chunks_per_task]
                )
            ),
        )
        for number, first in enumerate(starts)
        for index, _ in iterate_blocks(array.chunks[1:])
    }
    return graph.array("gathered", parts, (lengths, *array.chunks[1:]), array.dtype)


class Graph:
    """Tasks that are added one by one, and the arrays that come out of them."""

    def __init__(self, name: str, *identity: Any) -> None:
        """`identity` is all that the results depend on."""
        self._name, self._token = name, tokenize(*identity)
        self._tasks: dict[Any, Any] = {}
        self._inputs: dict[str, Any] = {}

    def _key(self, label: str) -> tuple[str, int]:
        return f"{label}-{self._token}", len(self._tasks)

    def task(self, label: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Call `function` with constants and with the results of other tasks."""
        key = self._key(label)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def constant(self, label: str, value: Any) -> TaskRef:
        """A value that many tasks need, stored once."""
        key = self._key(label)
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def block(self, array: da.Array, index: Index) -> TaskRef:
        """One block of an input."""
        self._inputs[array.name] = array
        return TaskRef((array.name, *index))

    def whole(self, array: Any) -> Any:
        """All of a Dask or NumPy array, as an argument for a task."""
        if not isinstance(array, da.Array):
            return self.constant("values", array)
        return self.block(array.rechunk(-1, method="tasks"), (0,) * array.ndim)

    def named(self, arrays: dict[str, Any]) -> TaskRef:
        """A task for a dictionary of whole arrays."""
        return self.task("arrays", _to_dict, tuple(arrays), *map(self.whole, arrays.values()))

    def window(self, array: da.Array, start: int, stop: int, others: Index) -> Any:
        """`start` to `stop` along the first axis of one column of blocks, as an argument."""
        cuts = chunk_edges(array.chunks[0])
        first, last = np.searchsorted(cuts, [start, stop - 1], "right") - 1
        parts = [self.block(array, (i, *others)) for i in range(first, last + 1)]
        return Task(
            None, _cut_window, List(*parts), int(start - cuts[first]), int(stop - cuts[first])
        )

    def total(
        self, label: str, add: Callable[..., Any], parts: Sequence[TaskRef], *settings: Any
    ) -> TaskRef:
        """Reduce neighbouring parts with `add(*settings, parts)` until one is left."""
        while len(parts) > 1:
            groups = (parts[i : i + _PARTS_PER_SUM] for i in range(0, len(parts), _PARTS_PER_SUM))
            parts = [self.task(label, add, *settings, List(*group)) for group in groups]
        return parts[0]

    def after(self, tasks: Sequence[TaskRef]) -> TaskRef:
        """A task that ends after all `tasks`, without bringing their results to one worker."""
        ends = [self.task("done", _discard, task) for task in tasks]
        return self.task("all-done", _discard, List(*ends))

    def again(self, array: da.Array, after: Sequence[TaskRef]) -> Callable[[Index], TaskRef]:
        """The blocks of `array`, read anew once `after` is done, so that none waits in memory."""
        gate = self.after(after)
        graph = array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__())
        nodes = task_nodes(graph)
        renamed = {
            key: (f"again-{self._token}", len(self._tasks), number)
            for number, (key, node) in enumerate(nodes.items())
            if not isinstance(node, DataNode)
        }
        for key, node in nodes.items():
            if key not in renamed:
                self._tasks[key] = node
                continue
            inner = {k: renamed[k] for k in node.dependencies if k in renamed}
            copy = node.substitute(inner, key=renamed[key])
            self._tasks[renamed[key]] = copy if inner else Task(renamed[key], _pass_on, copy, gate)
        return lambda index: TaskRef(renamed.get((array.name, *index), (array.name, *index)))

    def array(
        self,
        label: str,
        parts: dict[Index, TaskRef],
        chunks: Chunks,
        dtype: Any,
        item: str | None = None,
    ) -> da.Array:
        """The array whose blocks are the results of `parts`, or their entries `item`.

        Axes that the indices of `parts` leave out have one chunk. Add all tasks before this.
        """
        name, base = f"{label}-result-{self._token}", f"{self._name}-{self._token}"
        layer: dict[Any, Any] = {}
        for index, part in parts.items():
            key = (name, *index, *[0] * (len(chunks) - len(index)))
            layer[key] = Task(key, _take_entry, part, item)
        shared = HighLevelGraph.from_collections(base, self._tasks, list(self._inputs.values()))
        graph = HighLevelGraph(
            {**shared.layers, name: layer}, {**shared.dependencies, name: {base}}
        )
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def arrays(
        self,
        parts: dict[Index, TaskRef],
        chunks: Chunks,
        entries: Mapping[str, tuple[Index, Any]],
        *,
        lazy: bool,
    ) -> dict[str, Any]:
        """An array for each entry of the results, given with its further axes and its type."""
        if lazy:
            return {
                name: self.array(name, parts, (*chunks, *zip(shape)), dtype, name)
                for name, (shape, dtype) in entries.items()
            }
        # Straight to the scheduler: optimising a dozen arrays takes longer than a small job.
        tasks = dict(self._tasks)
        for array in self._inputs.values():
            tasks.update(array.__dask_graph__())
        results = get_scheduler(cls=da.Array)(tasks, [part.key for part in parts.values()])
        by_index = dict(zip(parts, results, strict=True))
        out = {
            name: np.empty((*map(sum, chunks), *shape), dtype)
            for name, (shape, dtype) in entries.items()
        }
        for index, where in iterate_blocks(chunks):
            for name, values in out.items():
                values[where] = by_index[index][name]
        return out


def _cut_window(parts: list[np.ndarray], start: int, stop: int) -> np.ndarray:
    """The rows `start` to `stop` of consecutive blocks, without joining the rest."""
    pieces = []
    for part in parts:
        pieces.append(part[max(start, 0) : stop])
        start, stop = start - len(part), stop - len(part)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _to_dict(names: tuple[str, ...], *arrays: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, arrays, strict=True))


def _discard(*_: Any) -> None:
    return None


def _pass_on(value: Any, _: Any) -> Any:
    """The first argument. The second only makes the task wait."""
    return value


def _take_entry(value: Any, item: str | None) -> Any:
    return value if item is None else value[item]
