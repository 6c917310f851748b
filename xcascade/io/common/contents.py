"""What a format's reader hands on, before units and stamps are made uniform."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr


@dataclass(frozen=True)
class OpenedSource:
    """A dataset and what its format says about its time axis. The user's hints go first."""

    label: str  # names the files in messages
    dataset: xr.Dataset
    step: int | None = None  # minutes
    stamp: str | None = None
    day_start: str | None = None
    station: str | None = None
    place: tuple[float, float] | None = None  # latitude and longitude
    differenced: bool = False  # a counter that the reader has already turned into amounts


def describe(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
