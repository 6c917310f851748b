"""Writing a result in the format that its name asks for, and a figure as a picture."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.errors import InputError, require
from xcascade.generators.parameters import load_parameters
from xcascade.io.writers import zarr_store
from xcascade.io.writers.estimate import refuse_if_too_large
from xcascade.io.writers.files import check_free, write_atomically
from xcascade.io.writers.gis import check_is_map, write_geopackage, write_geotiff
from xcascade.io.writers.netcdf_out import write_netcdf
from xcascade.io.writers.sewer_models import write_dfs0, write_swmm
from xcascade.io.writers.text_out import find_notes, is_series, write_csv, write_notes

_SUFFIXES = (".nc", ".nc4", ".zarr", ".csv", ".dat", ".dfs0", ".tif", ".tiff", ".gpkg")
# The formats that need an extra: a module that it brings, and its name.
_EXTRAS = {
    ".dfs0": ("mikeio", "mike"),
    ".tif": ("rasterio", "gis"),
    ".tiff": ("rasterio", "gis"),
    ".gpkg": ("geopandas", "gis"),
}
_DOTS_PER_INCH = 150


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a name that cannot be written, before any work is done for it."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(
            f"The name {path.name} gives no format. End it in .nc, .zarr or .csv; in .tif or .gpkg "
            "for a GIS; in .dat for SWMM; or in .dfs0 for MIKE."
        )
    if suffix in _EXTRAS:
        module, extra = _EXTRAS[suffix]
        require(module, extra=extra)
    if suffix == ".zarr":
        zarr_store.check_free(path, overwrite)
    else:
        check_free(path, overwrite)


def check_format(data: xr.Dataset, path: Path) -> None:
    """Refuse a format that cannot hold this kind of result, before the result is computed."""
    suffix = path.suffix.lower()
    if suffix in (".dat", ".dfs0") and "time" not in data.dims:
        raise InputError(
            f"A {suffix} file holds series of rain; write this result as .nc, .zarr or .csv."
        )
    if suffix in (".tif", ".tiff", ".gpkg"):
        check_is_map(data, as_raster=suffix != ".gpkg")


def write(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    missing_as_dry: bool = False,
    identity: Mapping[str, Any] | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> None:
    """Write `data`, whole or not at all.

    Args:
        data: Any result.
        path: The file; its ending chooses the format.
        overwrite: Whether to replace what has this name.
        missing_as_dry: Whether a sewer model may take gaps for dry.
        identity: What the result is made from. An unfinished Zarr store of the same is resumed.
        report: Called with a line on how far a Zarr store has come.
    """
    path = Path(path).expanduser()
    check_output(path, overwrite)
    suffix = path.suffix.lower()
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="pr" if data.name is None else data.name)
    check_format(data, path)
    if "xcascade_format" in data.attrs:
        # Written tile by tile, a lazy fit would read its record for each.
        data = load_parameters(data.compute()).dataset
    if suffix == ".zarr":
        zarr_store.write_zarr(data, path, overwrite, identity, report)
        return
    with write_atomically(path, overwrite) as partial:
        if suffix == ".csv":
            write_csv(data, partial)
            _renew_notes(data, path, overwrite)
        elif suffix == ".dat":
            write_swmm(data, partial, missing_as_dry=missing_as_dry)
        elif suffix == ".dfs0":
            write_dfs0(data, partial, missing_as_dry=missing_as_dry)
        elif suffix in (".tif", ".tiff"):
            write_geotiff(data, partial)
        elif suffix == ".gpkg":
            write_geopackage(data, partial)
        else:
            refuse_if_too_large(data, path)
            write_netcdf(data, partial)


def _renew_notes(data: xr.Dataset, table: Path, overwrite: bool) -> None:
    """Write the notes beside a table of series, or remove those of the table that is replaced."""
    notes, are_ours = find_notes(table)
    if is_series(data):
        with write_atomically(notes, overwrite or are_ours) as partial:
            write_notes(data, table.name, partial)
    elif are_ours:
        notes.unlink()


def save_figure(
    draw: Callable[[xr.Dataset], Any], data: xr.Dataset, path: Path, overwrite: bool
) -> None:
    """Draw `data` without a screen, and write the picture."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw(data)
    with write_atomically(path, overwrite) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    plt.close(figure)
