"""Zarr stores that are written tile by tile and can be resumed.

While a store is unfinished, its attribute `xcascade_unfinished` says what it was begun with, a
folder inside it holds an empty file for each finished tile, and what is not yet written is NaN.
Format 2 is a store of format 1 that got further variables when a later version resumed it. Their
finished tiles have files of their own.
"""

import hashlib
import json
import shutil
import tempfile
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
from xcascade.io.writers.netcdf_out import described

UNFINISHED = "xcascade_unfinished"
FORMAT = 2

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


def _state(path: Path) -> dict[str, Any] | None:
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
        if not overwrite and _state(path) is None:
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
    data, path = _regular(described(data)), path.absolute()
    # A finished store stays until its successor is whole.
    replacing = path.exists() and _state(path) is None and (path.is_file() or any(path.iterdir()))
    store = path.with_name(f".{path.name}.next") if replacing else path
    state = _state(store)
    if state is None or not _resumable(state, wanted, path, overwrite):
        refuse_if_too_large(data, path)
        state = _begin(data, store, wanted)
    else:
        state = _extended(data, store, state)
    _fill(data, store, state, report)
    _finish(store, state, data.attrs)
    if replacing:
        _replace(path, store)


def _resumable(state: dict[str, Any], wanted: dict[str, Any], path: Path, overwrite: bool) -> bool:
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
        "start anew with overwrite=True (--overwrite)."
    )


def _regular(data: xr.Dataset) -> xr.Dataset:
    """Lazy floats in equal chunks, the same along each dimension; all else in memory."""
    lazy = [k for k, v in data.data_vars.items() if v.chunks and v.ndim and v.dtype.kind == "f"]
    data = data.copy()
    for name, variable in data.variables.items():
        if name not in lazy:
            variable.load()
    sizes: dict[Hashable, int] = {}
    for name in lazy:
        for dim, chunks in data[name].chunksizes.items():
            sizes[dim] = min(sizes.get(dim, max(chunks)), max(chunks))
    return _chunked(data, lazy, sizes)


def _chunked(data: xr.Dataset, names: Sequence[Hashable], sizes: Mapping[Any, int]) -> xr.Dataset:
    variables = {name: data[name].variable for name in names}
    return data.assign({k: v.chunk({d: sizes[d] for d in v.dims}) for k, v in variables.items()})


def _lazy(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {name: v for name, v in data.variables.items() if v.chunks}


def _chunk_sizes(data: xr.Dataset) -> dict[str, int]:
    return {str(dim): n[0] for v in _lazy(data).values() for dim, n in v.chunksizes.items()}


def _frame(data: xr.Dataset, state: Mapping[str, Any]) -> xr.Dataset:
    """What a store holds before its first tile."""
    lazy = _lazy(data)
    # Stand-ins of one chunk spare xarray a task for each real one.
    frame = data.assign(
        {k: v.copy(data=da.empty(v.shape, dtype=v.dtype, chunks=-1)) for k, v in lazy.items()}
    )
    frame.attrs = data.attrs | {"title": "UNFINISHED", UNFINISHED: json.dumps(state)}
    for name, variable in frame.variables.items():
        variable.encoding["compressors"] = (COMPRESSOR,)
        if name in lazy:
            variable.encoding |= {"_FillValue": np.nan, "chunks": lazy[name].data.chunksize}
    return frame


def _begin(data: xr.Dataset, store: Path, identity: dict[str, Any]) -> dict[str, Any]:
    state = {"format": 1, "identity": identity, "run": uuid4().hex, "chunks": _chunk_sizes(data)}
    store.parent.mkdir(parents=True, exist_ok=True)
    fresh = store.with_name(f".{store.name}.{state['run']}.partial")
    try:
        _frame(data, state).to_zarr(fresh, **_FRAME_ONLY)
        _tiles_folder(fresh, state).mkdir()
        shutil.copy(fresh / ".zgroup", _tiles_folder(fresh, state))  # or Zarr warns of a stranger
        _replace(store, fresh)
    finally:
        shutil.rmtree(fresh, ignore_errors=True)
    return state


def _extended(data: xr.Dataset, store: Path, state: dict[str, Any]) -> dict[str, Any]:
    """Give a store of an earlier version the variables that results have gained since."""
    summary = _summary(store)
    stored = {key.removesuffix("/.zarray") for key in summary if key.endswith("/.zarray")}
    if stored == set(map(str, data.variables)):
        return state
    state = state | {"format": 2, "chunks": _chunk_sizes(data) | state["chunks"]}
    data = _chunked(data, list(_lazy(data)), state["chunks"])
    lazy = _lazy(data)
    kept = {k: v for k, v in lazy.items() if k in stored and k not in state.get("added", ())}
    alike = all(_layout(summary, k) == (v.shape, v.dims) for k, v in kept.items())
    if not (alike and stored <= set(data.variables) and _shared(kept) == _shared(lazy)):
        kept = {}  # Its tiles are not ours.
    state["added"] = [str(name) for name in lazy if name not in kept]
    for marker in _tiles_folder(store, state).glob("added*"):
        marker.unlink()
    # The summary changes last, so an interrupted attempt is made again.
    with tempfile.TemporaryDirectory(".partial", f".{store.name}.", store.parent) as folder:
        _frame(data, state).to_zarr(fresh := Path(folder) / "frame", **_FRAME_ONLY)
        own = _summary(fresh)
        for name in map(str, data.variables):
            if name in kept:
                (fresh / name / ".zattrs").replace(store / name / ".zattrs")
                own[f"{name}/.zarray"] = summary[f"{name}/.zarray"]
            else:
                shutil.rmtree(store / name, ignore_errors=True)
                (fresh / name).rename(store / name)
    for child in store.iterdir():
        if child.name in stored and child.name not in data.variables:
            shutil.rmtree(child)
    _write_attrs(store, own, own[".zattrs"], summary_first=False)
    return state


def _summary(store: Path) -> dict[str, Any]:
    return json.loads((store / ".zmetadata").read_text("utf-8"))["metadata"]


def _layout(summary: Mapping[str, Any], name: Hashable) -> tuple[Any, ...]:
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
    aside = old.with_name(f".{old.name}.{uuid4().hex[:8]}.old")
    if old.exists():
        old.rename(aside)
    new.rename(old)
    if aside.is_dir():
        shutil.rmtree(aside)
    aside.unlink(missing_ok=True)


def _tiles_folder(store: Path, state: Mapping[str, Any]) -> Path:
    return store / f".tiles-{state['run']}"


def _shared(lazy: Mapping[Any, xr.Variable]) -> list[Hashable]:
    dims = {dim for v in lazy.values() for dim in v.dims}
    return sorted((dim for dim in dims if all(dim in v.dims for v in lazy.values())), key=str)


def _fill(
    data: xr.Dataset, store: Path, state: dict[str, Any], report: Callable[[str], None]
) -> None:
    """A tile is one chunk along the dimensions that all lazy variables share."""
    lazy = _lazy(_chunked(data, list(_lazy(data)), state["chunks"]))
    if not lazy:
        return
    counts = {d: len(sizes) for v in lazy.values() for d, sizes in v.chunksizes.items()}
    shared, folder = _shared(lazy), _tiles_folder(store, state)
    kinds = {name: "added" if name in state.get("added", ()) else "tile" for name in lazy}
    done = {marker.name for marker in folder.iterdir()} - {".zgroup"} if folder.is_dir() else set()
    tiles = list(product(*(range(counts[dim]) for dim in shared)))
    todo = [tile for tile in tiles if any(_marker(k, tile) not in done for k in kinds.values())]
    if "time" in shared:  # Year by year, so that a batch reads only its own maps.
        todo.sort(key=itemgetter(shared.index("time")))
    if done:
        refuse_if_too_large(data, store, len(todo) / len(tiles))
    written = {
        name: v.data.map_blocks(
            _write, folder, str(name), chunks=(1,) * v.ndim, meta=np.empty((0,) * v.ndim, bool)
        )
        for name, v in lazy.items()
    }
    together = max(_BATCH * len(tiles) // sum(v.data.npartitions for v in lazy.values()), 1)
    staging = Staging()
    for first in range(0, len(todo), together):
        report(
            f"{len(tiles) - len(todo) + first:,} of {len(tiles):,} tiles were done; writing more"
        )
        graph, marks = Graph("store", state["run"], uuid4()), dict[Index, Any]()
        for tile, kind in product(todo[first : first + together], sorted(set(kinds.values()))):
            at = {dim: [index] for dim, index in zip(shared, tile, strict=True)}
            parts = [
                graph.block(written[name], index)
                for name, v in lazy.items()
                if kinds[name] == kind
                for index in product(*(at.get(dim, range(counts[dim])) for dim in v.dims))
            ]
            if (marker := _marker(kind, tile)) not in done:
                marks[len(marks),] = graph.task("tile-done", _mark, folder / marker, List(*parts))
        staging(graph.array("tiles", marks, ((1,) * len(marks),), bool)).compute()
    report(f"{len(tiles):,} tiles written")


def _marker(kind: str, tile: Index) -> str:
    return "-".join([kind, *map(str, tile)])


def _write(block: np.ndarray, folder: Path, name: str, block_id: Index = ()) -> np.ndarray:
    if not folder.is_dir():
        raise InputError(
            f"A worker cannot see the store {folder.parent}, or another run has replaced it. Write "
            "to a disk that all workers share, one run at a time."
        )
    with zarr.config.set({"array.write_empty_chunks": True}):
        array = zarr.open_array(folder.parent / name, mode="r+", zarr_format=2)
    array.blocks[block_id] = block
    return np.ones((1,) * block.ndim, bool)


def _mark(marker: Path, _: Any) -> np.ndarray:
    marker.touch()
    return np.ones(1, bool)


def _finish(store: Path, state: dict[str, Any], attrs: Mapping[Any, Any]) -> None:
    for leftover in store.rglob("*.partial"):  # from a worker that was killed
        leftover.unlink(missing_ok=True)
    final = json.loads((store / ".zattrs").read_text("utf-8"))
    del final[UNFINISHED], final["title"]
    final |= {"title": attrs["title"]} if "title" in attrs else {}
    # The summary first: if the run is killed between the two, it can still be resumed.
    _write_attrs(store, _summary(store), final, summary_first=True)
    shutil.rmtree(_tiles_folder(store, state))
