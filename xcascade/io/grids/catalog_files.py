"""Catalogs on disk as intake-esm keeps them: a description in JSON and a table in CSV."""

import io
import json
import os
from glob import glob
from pathlib import Path, PurePosixPath

import pandas as pd

from xcascade.cf.credentials import without_credentials
from xcascade.errors import InputError, warn
from xcascade.io.common import archives
from xcascade.io.common.files import write_atomically
from xcascade.io.common.paths import find_files, is_address
from xcascade.io.common.remote import Remote
from xcascade.io.grids.run_names import RUN_COLUMNS
from xcascade.io.writers.csv_out import as_text

MAX_ROWS = 2_000_000
MAX_COLUMNS = 200
COLUMNS = (
    "project",
    "product_id",
    "CORDEX_domain",
    "institute_id",
    "driving_model_id",
    "experiment_id",
    "member",
    "model_id",
    "rcm_version_id",
    "frequency",
    "variable_id",
    "version",
    "time_range",
    "uri",
    "format",
)
_NEEDED = ("driving_model_id", "experiment_id", "member", "model_id", "variable_id", "uri")


def is_catalog(path: Path) -> bool:
    return path.name.lower().endswith((".json", ".csv", ".csv.gz"))


def write_catalog(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    if path.suffix != ".json":
        raise InputError(f"The name of a catalog must end in .json, unlike {path.name}.")
    rows, public = path.with_suffix(".csv"), table["uri"].map(without_credentials)
    if (public != table["uri"]).any():
        warn(f"{path} lists its URLs without their users, passwords and queries.")
        table = table.assign(uri=public)
    joining = {"dim": "time", "coords": "minimal", "compat": "override"}
    description = {
        "esmcat_version": "0.1.0",
        "id": path.stem,
        "description": "Climate model files in the columns of DKRZ's CORDEX catalog.",
        "catalog_file": rows.name,
        "attributes": [{"column_name": name} for name in table if name not in ("uri", "format")],
        "assets": {"column_name": "uri", "format_column_name": "format"},
        "aggregation_control": {
            "variable_column_name": "variable_id",
            # With the version, which DKRZ leaves out, so that two of one run stay apart.
            "groupby_attrs": [*RUN_COLUMNS, "frequency"],
            "aggregations": [
                {"type": "union", "attribute_name": "variable_id"},
                {"type": "join_existing", "attribute_name": "time_range", "options": joining},
            ],
        },
    }
    with write_atomically(path, overwrite) as head, write_atomically(rows, overwrite) as body:
        table.map(as_text).to_csv(body, index=False, lineterminator="\n")
        head.write_text(json.dumps(description, indent=2) + "\n", "utf-8")


def read_catalog(path: Path) -> pd.DataFrame:
    content = archives.contents(path).get("", b"")
    if path.suffix.lower() != ".json":
        return checked(_table(content, path), str(path), path.parent)
    try:
        description = json.loads(content)
        column = description["assets"]["column_name"]
        if description.get("catalog_dict"):
            table = pd.DataFrame.from_records(description["catalog_dict"])
        else:
            rows = _table_file(path, description["catalog_file"])
            table = _table(archives.contents(rows).get("", b""), rows)
        table["uri"] = table[column]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not an intake-esm catalog ({type(error).__name__}: {error!s:.100}). "
            "Make one with 'xcascade catalog'."
        ) from error
    return checked(table, str(path), path.parent)


def _table_file(description: Path, named: str) -> Path:
    """A copy beside the description goes before the table at an address."""
    named = named.removeprefix("file://")
    public = without_credentials(named)
    places = [] if is_address(named) else [description.parent / named]
    for place in (*places, description.parent / PurePosixPath(public).name):
        # The Path method raises on an overlong name.
        if place.is_file() if isinstance(place, Remote) else os.path.isfile(place):  # noqa: PTH113
            return place
    if is_address(named) and isinstance(description, Remote):
        return find_files(named)[0]
    raise InputError(
        f"{description} names the table {public:.200}. Save it in the same folder, or give its URL "
        "as the catalog."
    )


def _table(content: bytes, path: Path) -> pd.DataFrame:
    header = content[:100_000].lstrip().replace(b"\r", b"\n").partition(b"\n")[0]
    if max(map(content.count, (b"\n", b"\r"))) > MAX_ROWS or header.count(b",") > MAX_COLUMNS:
        raise InputError(
            f"{path} has over {MAX_ROWS:,} rows or {MAX_COLUMNS} columns. Select with intake-esm "
            "first, and pass what it finds."
        )
    with archives.reading(path):
        return pd.read_csv(
            io.BytesIO(content),
            dtype=str,
            keep_default_na=False,
            index_col=False,
            usecols=lambda name: name in (*COLUMNS, "path"),
            sep=";" if header.count(b";") > header.count(b",") else ",",
        )


def checked(table: pd.DataFrame, label: str, folder: Path) -> pd.DataFrame:
    """The usual columns as text. A relative path counts from `folder`, if anything is there."""
    table = table.loc[:, ~table.columns.duplicated()]
    table = table if "uri" in table else table.rename(columns={"path": "uri"})
    if lacking := [name for name in _NEEDED if name not in table]:
        raise InputError(
            f"{label} lacks the columns {', '.join(lacking)} of a CORDEX catalog. Make one with "
            "'xcascade catalog'."
        )
    if table.empty:
        raise InputError(f"{label} lists no files. Check the selection.")
    table = table.reindex(columns=list(COLUMNS)).astype(object).fillna("").map(str)
    table = table.replace("", "none").reset_index(drop=True)
    table["uri"] = [_located(uri.removeprefix("file://"), folder) for uri in table["uri"]]
    return table


def _located(uri: str, folder: Path) -> str:
    if is_address(uri) or "\0" in uri or uri.startswith("/"):
        return uri
    if isinstance(folder, Remote):
        return (folder / uri.removeprefix("./")).address
    beside = str(folder.absolute() / uri)
    return beside if os.path.exists(beside) or ("**" not in uri and glob(beside)) else uri  # noqa: PTH110, PTH207
