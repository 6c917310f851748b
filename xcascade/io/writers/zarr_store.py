"""Zarr stores that are written tile by tile and can be resumed.

A tile is one chunk along the dimensions that all lazy variables share. While a store is unfinished,
its attribute `xcascade_unfinished` says what it was begun with, a folder inside it holds an empty
file for each finished tile, and what is not yet written is NaN.

Format 2 is a store of format 1 that got further variables when a later version resumed it. Their
finished tiles have files of their own.

A finished store that is to be replaced stays until its successor, `.NAME.next` beside it, is whole.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from operator import itemgetter
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from dask.task_spec import List

from xcascade.chunking.graph import Graph, Index
from xcascade.chunking.staging import Staging
from xcascade.errors import InputError
from xcascade.io.common.remote import Remote
from xcascade.io.writers import files
from xcascade.io.writers.estimate import COMPRESSOR, refuse_if_too_large
from xcascade.io.writers.netcdf_out import describe_for_cf

UNFINISHED = "xcascade_unfinished"
FORMAT = 2

_RESUME = "Free some space, and the same call goes on where it stopped."
# Chunks in one graph: enough to keep a cluster busy, few enough for its scheduler.
_BATCH = 20_000
_FRAME_ONLY: dict[str, Any] = {
    "compute": False,
    "zarr_format": 2,
    "consolidated": True,
    "safe_chunks": False,
}


def file_stamps(paths: Sequence[Path]) -> str:
    """A hash of the names, sizes and times of change of files, and of those within stores."""
    stamps: list[tuple[Any, ...]] = sorted(
        (file.relative_to(path.parent).as_posix(), file.stat().st_size, file.stat().st_mtime_ns)
        for path in paths
        if not isinstance(path, Remote)
        for file in (path.rglob("*") if path.is_dir() else [path])
        if file.is_file()
    )
    stamps += sorted((str(path), *path.stat()) for path in paths if isinstance(path, Remote))
    return hashlib.sha256(json.dumps(stamps).encode()).hexdigest()


def _read_state(path: Path) -> dict[str, Any] | None:
    """What an unfinished store was begun with."""
    try:
        state = json.loads(json.loads((path / ".zattrs").read_text("utf-8"))[UNFINISHED])
        return state if isinstance(state["format"], int) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, unless by an unfinished store."""
    if not path.is_dir():
        files.check_free(path, overwrite)
    elif any(path.iterdir()):
        if not any((path / name).exists() for name in (".zgroup", "zarr.json")):
            raise InputError(f"{path} is a folder but no Zarr store; choose another name.")
        if not overwrite and _read_state(path) is None:
            raise files.name_taken_error(path)


def write_zarr(
    data: xr.Dataset,
    path: Path,
    overwrite: bool,
    identity: Mapping[str, Any] | None,
    report: Callable[[str], None],
) -> None:
    """Write or resume a store. Without an `identity`, Dask's name for `data` stands for it."""
    check_free(path, overwrite)
    wanted = {"data": tokenize(data)} if identity is None else identity
    wanted = json.loads(json.dumps(wanted, default=str))
    data, path = _equalize_chunks(describe_for_cf(data)), path.absolute()
    successor = path.with_name(f".{path.name}.next")
    is_absent = not path.exists() or (path.is_dir() and not any(path.iterdir()))
    # The store may have been deleted since its successor was begun.
    replacing = successor.exists() if is_absent else _read_state(path) is None
    store = successor if replacing else path
    files.remove_leftovers(path.parent)
    with files.explain_full_disk(path, remedy=_RESUME):
        state = _read_state(store)
        if state is None or not _can_resume(state, wanted, path, overwrite or is_absent):
            refuse_if_too_large(data, path)
            state = _begin(data, store, wanted)
        else:
            state = _add_new_variables(data, store, state)
        _fill(data, store, state, report)
        _finish(store, state, data.attrs)
        if replacing:
            _replace(path, store)


def _can_resume(state: dict[str, Any], wanted: dict[str, Any], path: Path, overwrite: bool) -> bool:
    begun = state.get("identity", {})
    changed = [name for name in {**begun, **wanted} if begun.get(name) != wanted.get(name)]
    if state["format"] <= FORMAT and not changed:
        return True
    if overwrite:
        return False
    cause = f"with other inputs or settings ({', '.join(changed)})"
    raise InputError(
        f"{path} is unfinished and cannot be resumed: it was begun "
        f"{cause if state['format'] <= FORMAT else 'by a newer xcascade'}. Run it as before, or "
        "start anew with overwrite=True."
    )


def _equalize_chunks(data: xr.Dataset) -> xr.Dataset:
    """Lazy floats in equal chunks, the same along each dimension; all else in memory."""
    lazy = [
        name
        for name, array in data.data_vars.items()
        if array.chunks and array.ndim and array.dtype.kind == "f"
    ]
    data = data.copy()
    for name, variable in data.variables.items():
        if name not in lazy:
            variable.load()
    sizes: dict[Hashable, int] = {}
    for name in lazy:
        for dim, chunks in data[name].chunksizes.items():
            sizes[dim] = min(sizes.get(dim, max(chunks)), max(chunks))
    return _rechunk(data, lazy, sizes)


def _rechunk(data: xr.Dataset, names: Sequence[Hashable], sizes: Mapping[Any, int]) -> xr.Dataset:
    variables = {name: data[name].variable for name in names}
    return data.assign(
        {name: array.chunk({d: sizes[d] for d in array.dims}) for name, array in variables.items()}
    )


def _find_lazy(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {name: array for name, array in data.variables.items() if array.chunks}


def _chunk_sizes(data: xr.Dataset) -> dict[str, int]:
    return {
        str(dim): n[0] for array in _find_lazy(data).values() for dim, n in array.chunksizes.items()
    }


def _make_frame(data: xr.Dataset, state: Mapping[str, Any]) -> xr.Dataset:
    """What a store holds before its first tile."""
    lazy = _find_lazy(data)
    # Stand-ins of one chunk spare xarray a task for each real one.
    frame = data.assign(
        {
            name: array.copy(data=da.empty(array.shape, dtype=array.dtype, chunks=-1))
            for name, array in lazy.items()
        }
    )
    frame.attrs = data.attrs | {"title": "UNFINISHED", UNFINISHED: json.dumps(state)}
    for name, variable in frame.variables.items():
        variable.encoding["compressors"] = (COMPRESSOR,)
        if name in lazy:
            variable.encoding |= {"_FillValue": np.nan, "chunks": lazy[name].data.chunksize}
    return frame


def _begin(data: xr.Dataset, store: Path, identity: dict[str, Any]) -> dict[str, Any]:
    """Put a store without any tile in place, and return its state."""
    state = {"format": 1, "identity": identity, "run": uuid4().hex, "chunks": _chunk_sizes(data)}
    with files.hidden_folder(store.parent, store) as fresh:
        _make_frame(data, state).to_zarr(fresh, **_FRAME_ONLY)
        _tiles_folder(fresh, state).mkdir()
        shutil.copy(fresh / ".zgroup", _tiles_folder(fresh, state))  # or Zarr warns of a stranger
        _replace(store, fresh)
    return state


def _add_new_variables(data: xr.Dataset, store: Path, state: dict[str, Any]) -> dict[str, Any]:
    """Give a store of an earlier version the variables that results have gained since."""
    summary = _read_summary(store)
    stored = {key.removesuffix("/.zarray") for key in summary if key.endswith("/.zarray")}
    if stored == set(map(str, data.variables)):
        return state
    state = state | {"format": 2, "chunks": _chunk_sizes(data) | state["chunks"]}
    data = _rechunk(data, list(_find_lazy(data)), state["chunks"])
    lazy = _find_lazy(data)
    kept = {
        name: array
        for name, array in lazy.items()
        if name in stored and name not in state.get("added", ())
    }
    alike = all(
        _read_layout(summary, name) == (array.shape, array.dims) for name, array in kept.items()
    )
    if not (
        alike
        and stored <= set(data.variables)
        and _find_shared_dims(kept) == _find_shared_dims(lazy)
    ):
        kept = {}  # Its tiles have another shape, so all are made again.
    state["added"] = [str(name) for name in lazy if name not in kept]
    for marker in _tiles_folder(store, state).glob("added*"):
        marker.unlink()
    # The summary changes last, so an interrupted attempt is made again.
    with files.hidden_folder(store.parent, store) as fresh:
        _make_frame(data, state).to_zarr(fresh, **_FRAME_ONLY)
        new_summary = _read_summary(fresh)
        for name in map(str, data.variables):
            if name in kept:
                (fresh / name / ".zattrs").replace(store / name / ".zattrs")
                new_summary[f"{name}/.zarray"] = summary[f"{name}/.zarray"]
            else:
                shutil.rmtree(store / name, ignore_errors=True)
                (fresh / name).rename(store / name)
    for child in store.iterdir():
        if child.name in stored and child.name not in data.variables:
            shutil.rmtree(child)
    _write_attrs(store, new_summary, new_summary[".zattrs"], summary_first=False)
    return state


def _read_summary(store: Path) -> dict[str, Any]:
    """Zarr's consolidated metadata: a copy of every array's description, in one file."""
    return json.loads((store / ".zmetadata").read_text("utf-8"))["metadata"]


def _read_layout(summary: Mapping[str, Any], name: Hashable) -> tuple[Any, ...]:
    shape, dims = (
        summary[f"{name}/.zarray"]["shape"],
        summary[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"],
    )
    return tuple(shape), tuple(dims)


def _write_attrs(store: Path, summary: dict[str, Any], attrs: Any, *, summary_first: bool) -> None:
    whole = {"metadata": summary | {".zattrs": attrs}, "zarr_consolidated_format": 1}
    contents = [(".zmetadata", whole), (".zattrs", attrs)]
    for name, content in contents if summary_first else reversed(contents):
        with files.write_atomically(store / name, overwrite=True) as partial:
            partial.write_text(json.dumps(content, indent=2), "utf-8")


def _replace(old: Path, new: Path) -> None:
    with files.hidden_folder(old.parent, old) as discarded:
        if old.exists():
            old.rename(discarded / "old")
        new.rename(old)


def _tiles_folder(store: Path, state: Mapping[str, Any]) -> Path:
    return store / f".tiles-{state['run']}"


def _find_shared_dims(lazy: Mapping[Any, xr.Variable]) -> list[Hashable]:
    dims = {dim for array in lazy.values() for dim in array.dims}
    return sorted(
        (dim for dim in dims if all(dim in array.dims for array in lazy.values())), key=str
    )


def _fill(
    data: xr.Dataset, store: Path, state: dict[str, Any], report: Callable[[str], None]
) -> None:
    """Compute and write the tiles that have no marker yet, in batches."""
    lazy = _find_lazy(_rechunk(data, list(_find_lazy(data)), state["chunks"]))
    if not lazy:
        return
    counts = {d: len(sizes) for array in lazy.values() for d, sizes in array.chunksizes.items()}
    shared, folder = _find_shared_dims(lazy), _tiles_folder(store, state)
    kinds = {name: "added" if name in state.get("added", ()) else "tile" for name in lazy}
    done = {marker.name for marker in folder.iterdir()} - {".zgroup"} if folder.is_dir() else set()
    tiles = list(product(*(range(counts[dim]) for dim in shared)))
    todo = [
        tile
        for tile in tiles
        if any(_name_marker(kind, tile) not in done for kind in kinds.values())
    ]
    if "time" in shared:  # Year by year, so that a batch reads only its own maps.
        todo.sort(key=itemgetter(shared.index("time")))
    if done:
        refuse_if_too_large(data, store, len(todo) / len(tiles))
    written = {
        name: array.data.map_blocks(
            _write_chunk,
            folder,
            str(name),
            chunks=(1,) * array.ndim,
            meta=np.empty((0,) * array.ndim, bool),
        )
        for name, array in lazy.items()
    }
    tiles_per_batch = max(
        _BATCH * len(tiles) // sum(array.data.npartitions for array in lazy.values()), 1
    )
    staging = Staging()
    for first in range(0, len(todo), tiles_per_batch):
        report(
            f"{len(tiles) - len(todo) + first:,} of {len(tiles):,} tiles were done; writing more"
        )
        graph, marks = Graph("store", state["run"], uuid4()), dict[Index, Any]()
        for tile, kind in product(
            todo[first : first + tiles_per_batch], sorted(set(kinds.values()))
        ):
            at = {dim: [index] for dim, index in zip(shared, tile, strict=True)}
            parts = [
                graph.block(written[name], index)
                for name, array in lazy.items()
                if kinds[name] == kind
                for index in product(*(at.get(dim, range(counts[dim])) for dim in array.dims))
            ]
            if (marker := _name_marker(kind, tile)) not in done:
                marks[len(marks),] = graph.task(
                    "tile-done", _mark_done, folder / marker, List(*parts)
                )
        staging(graph.array("tiles", marks, ((1,) * len(marks),), bool)).compute()
    report(f"{len(tiles):,} tiles written")


def _name_marker(kind: str, tile: Index) -> str:
    return "-".join([kind, *map(str, tile)])


def _write_chunk(block: np.ndarray, folder: Path, name: str, block_id: Index = ()) -> np.ndarray:
    if not folder.is_dir():
        raise InputError(
            f"A worker cannot see the store {folder.parent}, or another run has replaced it. Write "
            "to a disk that all workers share, one run at a time."
        )
    with zarr.config.set({"array.write_empty_chunks": True}):
        array = zarr.open_array(folder.parent / name, mode="r+", zarr_format=2)
    array.blocks[block_id] = block
    return np.ones((1,) * block.ndim, bool)


def _mark_done(marker: Path, _: Any) -> np.ndarray:
    marker.touch()
    return np.ones(1, bool)


def _finish(store: Path, state: dict[str, Any], attrs: Mapping[Any, Any]) -> None:
    """Take away all that marks the store as unfinished."""
    for leftover in store.rglob("*.partial"):  # from a worker that was killed
        if leftover.is_file():
            leftover.unlink(missing_ok=True)
    final = json.loads((store / ".zattrs").read_text("utf-8"))
    del final[UNFINISHED], final["title"]
    final |= {"title": attrs["title"]} if "title" in attrs else {}
    # The summary first: if the run is killed between the two, it can still be resumed.
    _write_attrs(store, _read_summary(store), final, summary_first=True)
    shutil.rmtree(_tiles_folder(store, state))
