"""Opening what a command is given."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.cli.options import settings
from xcascade.errors import InputError

_LONGEST_NAME = 100


def read_with(paths: list[str], options: dict[str, Any]) -> xr.Dataset:
    """`read` with options that a user typed."""
    from xcascade.io.read import read

    known = list(inspect.signature(read).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"read has no option '{unknown[0]}'; it has {', '.join(known)}.")
    return read(paths, **options)


def open_input(paths: list[str], read_option: list[str] | None = None, **hints: Any) -> xr.Dataset:
    """`read`, described in a line, and made lazy, so that results stream to their file."""
    options = settings(read_option) | {k: v for k, v in hints.items() if v is not None}
    data = describe(read_with(paths, options))
    return data if any(v.chunks for v in data.data_vars.values()) else data.chunk()


def describe(data: xr.Dataset) -> xr.Dataset:
    """Print a line on the rain in `data`, if any, so that a misreading is seen at once."""
    from xcascade.io.overview import overview

    if (seen := overview(data)) is not None:
        *others, last = seen.name.split(", ")
        if len(seen.name) > _LONGEST_NAME and all(name.endswith(".nc") for name in others):
            seen = replace(seen, name=last + f" and {len(others)} more" * bool(others))
        print(f"Read {seen.line()}", flush=True)
    return data


def open_observations(paths: list[str] | None) -> tuple[xr.Dataset, xr.Dataset | None] | None:
    """The rain and the temperature in the files of --observed, each on its own time axis."""
    from xcascade.io.read import read

    if not paths:
        return None
    if len(paths) > 2:
        raise InputError(
            "Give --observed once for the rain and at most once more for the temperature; "
            "quote a pattern for many files."
        )
    from xcascade.cf.find import find_candidates

    records = sorted(
        (describe(read(path)) for path in paths), key=lambda d: not find_candidates(d, "pr")
    )
    if len(records) > 1 and find_candidates(records[1], "pr"):
        raise InputError("Both files of --observed hold rain; give them as one quoted pattern.")
    return records[0], records[1] if len(records) > 1 else None


def temperature_files(
    paths: list[str] | None, units: str | None, *, beside: xr.Dataset | None = None
) -> xr.Dataset | None:
    """The files of --temperature; failing those, the rain's own if they hold a temperature."""
    from xcascade.cf.find import temperature_kinds

    if paths:
        return open_input(paths, temperature_units=units)
    return beside if beside is not None and temperature_kinds(beside) else None


def select_places(data: xr.Dataset, select: list[str] | None, near: list[str] | None) -> xr.Dataset:
    """The part of `data` that --select and --near name."""
    from xcascade.cf.space.select import select_labels, select_nearest

    for pair in select or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--select {pair} lacks a value; write NAME=VALUE.")
        data = select_labels(data, name, text)
    return select_nearest(data, [_place(text) for text in near]) if near else data


def _place(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--near {text} is no place; write it like 51.16,14.95.") from None
    return lat, lon


def list_input_files(*sources: list[str] | str | Path | None) -> list[Path]:
    """Every file or store behind some arguments. Shipped parameters have none."""
    from xcascade.generators.ready import READY
    from xcascade.io.common.paths import find_files

    named = [source for source in sources if source and source not in READY]
    return [path for source in named for path in find_files(source)]
