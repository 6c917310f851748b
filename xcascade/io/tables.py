"""Tables of rain and temperature."""

from pathlib import Path

from xcascade.errors import InputError
from xcascade.io.opened import Opened
from xcascade.io.options import ReadOptions


def open_tables(paths: list[Path], options: ReadOptions) -> list[Opened]:
    raise InputError(f"{paths[0]} is not NetCDF, Zarr or RADKLIM; tables are not read yet.")
