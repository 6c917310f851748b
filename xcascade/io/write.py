"""Writing a result in the format that its name asks for.

Figures as files.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from xcascade.errors import InputError
from xcascade.generators.parameters import load_parameters
from xcascade.io.writers import zarr_store
from xcascade.io.writers.estimate import refuse_if_too_large
from xcascade.io.writers.files import check_free, write_atomically
from xcascade.io.writers.netcdf_out import write_netcdf
from xcascade.io.writers.sewer_models import write_dfs0, write_swmm
from xcascade.io.writers.text_out import is_series, notes_beside, write_csv, write_notes

_SUFFIXES = (".nc", ".nc4", ".zarr", ".csv", ".dat", ".dfs0")


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a name that cannot be written, before any work is done for it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"The name {path.name} gives no format. End it in .nc, .zarr, .csv, or .dat for SWMM."
        )
    (zarr_store.check_free if path.suffix.lower() == ".zarr" else check_free)(path, overwrite)


def write(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    missing_as_dry: bool = False,
    identity: Mapping[str, Any] | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> None:
    """Write `data`. An unfinished Zarr store of the same `identity` is resumed."""
    path = Path(path).expanduser()
    check_output(path, overwrite)
    suffix = path.suffix.lower()
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="pr" if data.name is None else data.name)
    if "xcascade_format" in data.attrs:
        data = load_parameters(
            data.compute()
        ).dataset  # Tile by tile, a fit would read its record each time.
    if suffix == ".zarr":
        zarr_store.write_zarr(data, path, overwrite, identity, report)
        return
    with write_atomically(path, overwrite) as partial:
        if suffix == ".csv":
            write_csv(data, partial)
            notes, ours = notes_beside(path)
            if is_series(data):
                with write_atomically(notes, overwrite or ours) as own:
                    write_notes(data, path.name, own)
            elif ours:
                notes.unlink()  # They describe the table that this one replaces.
        elif suffix == ".dat":
            write_swmm(data, partial, missing_as_dry=missing_as_dry)
        elif suffix == ".dfs0":
            write_dfs0(data, partial, missing_as_dry=missing_as_dry)
        else:
            refuse_if_too_large(data, path)
            write_netcdf(data, partial)


def save_figure(
    draw: Callable[[xr.Dataset], Figure], data: xr.Dataset, path: Path, overwrite: bool
) -> None:
    """Draw without a screen, and write the picture."""
    plt.switch_backend("agg")
    figure = draw(data)
    with write_atomically(path, overwrite) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)
