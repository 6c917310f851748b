"""From a path, pattern, folder, URL or list to the files that are meant."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote

from xcascade.cf.provenance import without_credentials
from xcascade.errors import AssumptionWarning, InputError, warn
from xcascade.io.common.remote import Remote

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_GRID_NAME = re.compile(r"\.(nc4?|cdf|netcdf|zarr)$|^raa01-", re.IGNORECASE)
_PACKED_OR_TABLE = re.compile(
    r"\.(csv|tsv|txt|dat|xlsx|xlsm|dly|rdb|gz|bz2|xz|zip|tar|tgz)$", re.IGNORECASE
)
_NOT_DATA = re.compile(
    r"metadaten|stationsmetadaten|beschreibung|protokoll_|readme|licen[cs]e|liesmich"
    r"|md5|sha\d|checksum|\.|~\$|__MACOSX|.*-metadata\.(json|csv)$|midas.*_capability\.csv$",
    re.IGNORECASE,
)
_DEEPEST = 20


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store."""
    if isinstance(path, Remote):
        return path.is_dir()
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def is_companion(name: str) -> bool:
    """Whether a file in a folder or an archive describes the data rather than holds it."""
    return bool(_NOT_DATA.match(name))


def find_files(source: Source) -> list[Path]:
    """The files and Zarr stores of a source, each once. A URL gives a `Remote`."""
    entries = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(entries, Iterable) or hasattr(entries, "dims"):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a pattern, a folder or a list."
        )
    found = [path for entry in entries for path in _expand(entry)]
    if not found:
        raise InputError("The list of files is empty. Give at least one path.")
    return list(dict.fromkeys(path.absolute() for path in found))


def is_address(text: str) -> bool:
    """Whether a text starts with a protocol, such as https:// or s3://."""
    return bool(re.match(r"[a-z][a-z0-9+]+:(//|:)", text, re.IGNORECASE))


def _expand(entry: object) -> list[Path]:
    if not isinstance(entry, str | os.PathLike):
        shown = without_credentials(repr(entry))
        raise InputError(f"{shown:.60} is not a path. Give paths, patterns or folders.")
    text = os.fspath(entry)
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    # As a Path, a URL has lost one of its slashes.
    text = re.sub(r"^(https?|s3):/(?!/)", r"\1://", text)
    text = os.path.expanduser(text)  # noqa: PTH111 (the Path method raises on an unknown user)
    if is_address(text):
        remote = Remote(text)
        matches, named, text = cast(list[Path], _find_at_address(remote)), remote.parts, str(remote)
    elif os.path.exists(text):  # noqa: PTH110 (Path would take "" for the current folder)
        path = Path(text)
        matches = _find_in_folder(path) if path.is_dir() else [path]
        named = path.parts
    else:
        hits = [Path(hit) for hit in sorted(glob.glob(text, recursive=True))]  # noqa: PTH207
        if not hits:
            raise InputError(f"No file matches {text}. Check the path and the current folder.")
        matches = _expand_matches(hits)
        named = Path(text).parts
    # RADKLIM keeps superseded days in folders such as 08_old, beside their corrections.
    current = [
        path
        for path in matches
        if not any(part.endswith("_old") and part not in named for part in path.parent.parts)
    ]
    if len(current) < len(matches):
        cause = f"{text}: left out {len(matches) - len(current)} files in folders named *_old."
        warn(cause, "To read such a folder, name it.", kind=AssumptionWarning)
    if not current:
        raise InputError(
            f"{text} holds no NetCDF, Zarr, RADKLIM or table files. "
            "If yours have unusual endings, name them with a pattern."
        )
    return current


def _find_at_address(remote: Remote) -> list[Remote]:
    if re.search(r"\*|\[", remote.base.partition("://")[2].partition("/")[2]):
        if not (hits := remote.list_matches()):
            raise InputError(f"No file matches {remote}, or its server lists no folders.")
        hits = [hit for hit in sorted(hits, key=str) if not is_companion(hit.name)]
        return [file for hit in hits for file in _find_in_remote(hit)]
    return [remote] if remote.is_dir() else _find_in_remote(remote)


def _is_folder(remote: Remote) -> bool:
    return remote.address.endswith("/") or remote.info["type"] == "directory"


def _find_in_remote(remote: Remote) -> list[Remote]:
    return _pick_data_files(list(_walk_remote(remote))) if _is_folder(remote) else [remote]


def _walk_remote(folder: Remote, depth: int = 0) -> Iterator[Remote]:
    if folder.is_dir():
        yield folder
        return
    if depth > _DEEPEST:
        raise InputError(f"{folder} lies over {_DEEPEST} folders deep. Give a pattern.")
    for entry in sorted(folder.list_folder(), key=str):
        # A web page also links to itself, upwards and elsewhere.
        if entry.base.rpartition("/")[0] == folder.base and not is_companion(entry.name):
            yield from _walk_remote(entry, depth + 1) if _is_folder(entry) else [entry]


def _expand_matches(hits: list[Path]) -> list[Path]:
    files = [path for path in hits if not path.is_dir()]
    inside = [file for path in hits if path.is_dir() for file in _find_in_folder(path)]
    return ([file for file in files if not is_companion(file.name)] or files) + inside


def _find_in_folder(folder: Path) -> list[Path]:
    return _pick_data_files(list(_walk(folder)))


def _pick_data_files(paths: list[Any]) -> list[Any]:
    """Grids where there are any: tables and archives beside them are catalogs or downloads."""
    grids = [path for path in paths if path.is_dir() or _GRID_NAME.search(path.name)]
    return grids or [path for path in paths if _PACKED_OR_TABLE.search(path.name)]


def _walk(folder: Path) -> Iterator[Path]:
    seen = set()
    for root, folders, names in os.walk(folder, followlinks=True, onerror=_refuse):
        here = Path(root)
        if here.resolve() in seen:
            folders.clear()
        elif is_zarr(here):
            folders.clear()
            yield here
        else:
            folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
            yield from (here / name for name in sorted(names) if not is_companion(name))
        seen.add(here.resolve())


def _refuse(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")
