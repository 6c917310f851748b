"""KOSTRA-DWD-2020, the German design rainfall of DWD.

There is a file for each duration, with a row for each cell of 5 km. A cell's INDEX_RC is
1000 * row + column, counted from the north-west corner. The columns HN_010A, RN_010A and UC_010A
hold the 10-year depth in mm, the same in l/(s ha), and its tolerance in %.
"""

import csv
import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.grid import Gridded, lat_lon
from xcascade.errors import IncompleteDataWarning, InputError, warn
from xcascade.io.published.headings import read_number
from xcascade.io.published.layouts import MM_PER_MINUTE_OF_YIELD

# The grid in EPSG:3035: its edges and the side of a cell in m, and its rows and columns.
_WEST, _NORTH, _SIDE, _CELLS = 3_600_000, 3_800_000, 5_000, 300
_HEADER = re.compile(
    r'^(?:.*[ ;,\t|"])?index[_ ]rc"? *(?:[;,\t| ].*)?$', re.IGNORECASE | re.MULTILINE
)
_COLUMN = re.compile(r"(hn|rn|uc)[_ ](\d+)a(?:[_ ]kog)?")
_INDEX = re.compile(r'[ ;,\t"]*(\d{1,6})\b')


def has_cells(text: str) -> bool:
    """Whether a text has a row for each cell. DWD's file of the curves' parameters has too."""
    return bool(_HEADER.search(text[:2000]))


def has_depths(text: str) -> bool:
    """Whether a text is one of the StatRR files."""
    header = _HEADER.search(text[:2000])
    return bool(header and re.search(r"[hr]n[_ ]\d+a", header[0], re.IGNORECASE))


def no_depths(name: str) -> InputError:
    """The error for a file that has cells, but no depths."""
    return InputError(f"{name} has INDEX_RC but no column such as HN_010A. Use DWD's StatRR files.")


def locate_cells(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """INDEX_RC of the cells that hold the places; -1 outside the grid."""
    import pyproj

    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(lon, lat)
    row, column = np.floor([(_NORTH - np.array(y)) / _SIDE, (np.array(x) - _WEST) / _SIDE])
    inside = (row >= 0) & (row < _CELLS) & (column >= 0) & (column < _CELLS)
    return (1000 * np.where(inside, row, 0) + np.where(inside, column, -1)).astype(np.int32)


def read_depths(
    files: Iterable[tuple[str, str]], cells: Gridded | None, label: str
) -> xr.DataArray:
    """From the names and texts of files: the depths of the cell in which each place lies."""
    index = _locate_places(cells)
    wanted = None if index is None else set(index.values.ravel().tolist())
    tables: dict[int, xr.Dataset] = {}
    for name, text in files:
        durations = re.findall(r"(?<![a-z])d(\d{4,5})(?!\d)", name, re.IGNORECASE)
        if not durations or not (minutes := int(durations[-1])):
            raise InputError(
                f"{name} has KOSTRA's column INDEX_RC, but its name does not tell the duration. "
                "Keep DWD's name, such as StatRR_KOSTRA-DWD-2020_D00060.csv for 60 minutes."
            )
        table = _read_file(name, text, wanted, minutes)
        if not tables.setdefault(minutes, table).equals(table):
            raise InputError(f"{label} has different files for {minutes} min. Keep one.")
    whole = xr.concat(list(tables.values()), "duration", join="outer").sortby("duration")
    if index is None:
        if whole.sizes["cell"] != 1:
            raise InputError(
                f"{label} holds {whole.sizes['cell']:,} cells of KOSTRA, and the data has no "
                "latitude and longitude to choose by. Give it the coordinates lat and lon, or "
                "keep only the row with your INDEX_RC in each file."
            )
        index = xr.DataArray(whole["cell"].values[0])
    lacking = ~np.isin(index, whole["cell"])
    if lacking.all():
        first = int(index.values.flat[0])
        where = f"its cell INDEX_RC {first:06}" if first >= 0 else "it: it is outside the grid"
        raise InputError(
            f"{label} has no depths for the place, {where}. KOSTRA covers Germany; check the "
            "latitude and longitude, and that the files are whole."
        )
    if lacking.any():
        warn(
            f"{label} has no depths for {lacking.sum():,} of {lacking.size:,} places, so they are "
            "NaN.",
            kind=IncompleteDataWarning,
        )
    found = whole.reindex(cell=np.unique(index)).sel(cell=index).rename(cell="kostra_cell")
    depth = found["depth"]
    if "tolerance" in found:
        margin = depth * found["tolerance"] / 100
        depth = depth.assign_coords(lower=depth - margin, upper=depth + margin)
    return depth.assign_attrs(source="KOSTRA-DWD-2020", years="1951-2020", windows="sliding")


def _locate_places(cells: Gridded | None) -> xr.DataArray | None:
    """INDEX_RC of each place, with the places' coordinates; None if they have no position."""
    if cells is None or (place := lat_lon(cells)) is None:
        return None
    lat, lon = xr.broadcast(*place)
    coords = {
        name: coordinate.variable
        for name, coordinate in cells.coords.items()
        if set(coordinate.dims) <= set(lat.dims)
        and (
            coordinate.ndim
            or coordinate_role(name, coordinate.variable) in ("lat", "lon", "mapping")
        )
        and name != "kostra_cell"
    }
    return xr.DataArray(locate_cells(lat.values, lon.values), coords, lat.dims)


def _read_file(name: str, text: str, wanted: set[int] | None, minutes: int) -> xr.Dataset:
    """`depth` and `tolerance` of one duration, for the `wanted` cells or else for all."""
    header = _HEADER.search(text)
    assert header
    lines = text[header.end() :].split("\n")
    separator = next((sign for sign in ";\t|," if sign in header[0]), " ")
    # As a rule, INDEX_RC comes first, and few of the 90,000 rows are needed.
    if wanted is not None and header[0].lstrip(' ;,\t"').lower().startswith("index"):
        lines = [line for line in lines if (at := _INDEX.match(line)) and int(at[1]) in wanted]
    try:
        names, *rows = (
            [cell.strip().lower() for cell in row]
            for row in csv.reader([header[0], *lines], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error as error:
        raise InputError(f"Cannot read {name}: {error}. Download it again.") from None
    columns: dict[str, dict[float, int]] = {}
    for place, cell in enumerate(names):
        if match := _COLUMN.fullmatch(cell):
            columns.setdefault(match[1], {})[float(match[2])] = place
    kind = "hn" if "hn" in columns else "rn"
    key = next((n for n, cell in enumerate(names) if cell in ("index_rc", "index rc")), None)
    if kind not in columns or key is None:
        raise no_depths(name)
    if wanted is not None and ("DWD-2010" in name or not ("uc" in columns or "2020" in name)):
        raise InputError(
            f"{name} seems to be of KOSTRA-DWD-2010R, whose INDEX_RC counts other cells. Use "
            "KOSTRA-DWD-2020, or write your cell's depths as a table of one place."
        )
    rows = [row for row in rows if row[key:] and row[key].isdecimal()]
    rows = [row for row in rows if wanted is None or int(row[key]) in wanted]
    last = max(place for places in columns.values() for place in places.values())
    if odd := [row for row in rows if len(row) <= last or any(row[len(names) :])]:
        raise InputError(f"{name}: the row of INDEX_RC {odd[0][key]} does not fit the header.")
    rows = [row for row in rows if not row[min(columns[kind].values())].startswith("-99")]
    cells = [int(row[key]) for row in rows]

    def read_columns(places: dict[float, int]) -> xr.DataArray:
        found = np.array([[read_number(row[n]) for n in places.values()] for row in rows], float)
        if not (found >= 0).all():
            raise InputError(f"{name} has a cell that is no depth. Download it again.")
        coords = {"duration": [minutes], "cell": cells, "return_period": list(places)}
        return xr.DataArray(found.reshape(1, len(rows), len(places)), coords, list(coords))

    if len(set(cells)) < len(cells):
        raise InputError(f"{name} lists an INDEX_RC twice. Keep a file for each duration.")
    to_mm = 1 if kind == "hn" else MM_PER_MINUTE_OF_YIELD * minutes
    table = xr.Dataset({"depth": read_columns(columns[kind]) * to_mm})
    if "uc" in columns:
        table["tolerance"] = read_columns(columns["uc"])
    return table
