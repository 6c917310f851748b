"""An index of climate model files, and what is amiss with them.

On disk it is kept as intake-esm keeps it: a description in JSON and a table in CSV.
"""

import io
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from glob import glob
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import PREDICTORS, find_time, identify_variable
from xcascade.cf.provenance import without_credentials
from xcascade.cf.stamps import decode_stamps
from xcascade.cf.time_axis import CALENDARS, DAY, format_date
from xcascade.errors import InputError, checked_flags, warn
from xcascade.io.common import archives
from xcascade.io.common.paths import find_files, is_address, is_zarr
from xcascade.io.common.remote import Remote
from xcascade.io.grids.netcdf_files import open_netcdf, scan
from xcascade.io.grids.run_names import (
    HISTORICAL,
    RUN_COLUMNS,
    Run,
    historical_of,
    is_scenario,
    run_of,
    superseded,
)
from xcascade.io.grids.zarr_in import open_store
from xcascade.io.writers.files import write_atomically
from xcascade.io.writers.text_out import as_text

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
    """Whether a file is a catalog, by its suffix."""
    return path.name.lower().endswith((".json", ".csv", ".csv.gz"))


def write_catalog(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """Write the JSON description and the CSV table, both or neither."""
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
    """The rows of a catalog, from its JSON description or its CSV table."""
    content = archives.contents(path).get("", b"")
    if path.suffix.lower() != ".json":
        return _check_table(_parse_table(content, path), str(path), path.parent)
    try:
        description = json.loads(content)
        column = description["assets"]["column_name"]
        if description.get("catalog_dict"):
            table = pd.DataFrame.from_records(description["catalog_dict"])
        else:
            rows = _find_table_file(path, description["catalog_file"])
            table = _parse_table(archives.contents(rows).get("", b""), rows)
        table["uri"] = table[column]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not an intake-esm catalog ({type(error).__name__}: {error!s:.100}). "
            "Make one with 'xcascade catalog'."
        ) from error
    return _check_table(table, str(path), path.parent)


def _find_table_file(description: Path, named: str) -> Path:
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


def _parse_table(content: bytes, path: Path) -> pd.DataFrame:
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


def _check_table(table: pd.DataFrame, label: str, folder: Path) -> pd.DataFrame:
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
    table["uri"] = [_resolve_uri(uri.removeprefix("file://"), folder) for uri in table["uri"]]
    return table


def _resolve_uri(uri: str, folder: Path) -> str:
    if is_address(uri) or "\0" in uri or uri.startswith("/"):
        return uri
    if isinstance(folder, Remote):
        return (folder / uri.removeprefix("./")).address
    beside = str(folder.absolute() / uri)
    return beside if os.path.exists(beside) or ("**" not in uri and glob(beside)) else uri  # noqa: PTH110, PTH207


_LEFT_OUT = "left out"


@dataclass(frozen=True)
class _DaySpan:
    """Days without a break in one file, counted from 1970."""

    first: int
    last: int
    calendar: str | None  # None for dates from a table, which are counted in months of 30 days
    file: str

    def date(self, day: int) -> str:
        return format_date(self.calendar or "360_day", day * DAY, clock=False)


@dataclass(frozen=True, repr=False)
class Catalog:
    """`df` has a row for each file and variable; `problems` has a line for each finding."""

    df: pd.DataFrame
    problems: list[str] = field(default_factory=list)

    @checked_flags
    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save as NAME.json and NAME.csv, for `intake.open_esm_datastore`."""
        write_catalog(self.df, Path(path).expanduser(), overwrite)

    def runs(self) -> dict[Run, pd.DataFrame]:
        """The rows of each run."""
        return {Run(*key): rows for key, rows in self.df.groupby(list(RUN_COLUMNS))}

    def __repr__(self) -> str:
        lines = defaultdict(list)
        for run, rows in self.runs().items():
            years = re.findall(r"(?:^|[ -])(\d{4})", " ".join(rows["time_range"]))
            span = f" {min(years)}-{max(years)}" if years else ""
            lines[f"{run.domain} {run.name}"].append(run.experiment + span)
        return "\n".join(
            [
                f"{self.df['uri'].nunique():,} files of {len(lines):,} model chains:",
                *(f"  {name}: {', '.join(experiments)}" for name, experiments in lines.items()),
                *(self.problems or ["No gaps, overlaps or runs without a partner."]),
            ]
        )


def catalog(source: Any) -> Catalog:
    """Index climate model files, and find gaps, overlaps and runs without a partner.

    Args:
        source: A folder, a pattern or a list of NetCDF files or Zarr stores, whose time axes are
            read. Or a catalog in DKRZ's CORDEX columns, whose dates are taken on trust: its JSON
            or CSV file, a DataFrame, or what intake-esm opened or found.

    Examples:
        >>> runs = xc.catalog("cordex")
        >>> sorted(set(runs.df["experiment_id"]))
        ['historical', 'rcp45', 'rcp85']
    """
    if isinstance(source, Catalog):
        return source
    if isinstance(table := getattr(source, "df", source), pd.DataFrame):
        return _catalog_from_table(_check_table(table, "The catalog", Path()))
    paths = find_files(source)
    if len(paths) == 1 and is_catalog(paths[0]):
        return _catalog_from_table(read_catalog(paths[0]))
    old = superseded(paths, releases=False)  # Releases have a column of their own.
    rows, spans = [], []
    refused = [f"{_LEFT_OUT}: {path} has the correction {new.name}." for path, new in old.items()]
    for path in (path for path in paths if path not in old):
        try:
            found, file_spans = _index_file(path)
        except InputError as error:
            refused.append(f"{_LEFT_OUT}: {error}")
        else:
            rows += found
            spans += [file_spans] * len(found)
    if not rows:
        raise NoRuns(f"No file can be indexed. The first was {refused[0]}")
    table = pd.DataFrame(rows, columns=list(COLUMNS), dtype=object)
    ordered = table.sort_values([*RUN_COLUMNS, "variable_id", "time_range"], ignore_index=True)
    return Catalog(ordered, [*refused, *_find_problems(table, spans)])


class NoRuns(InputError):
    """No file says which model run it is from."""


def describe_left_out(index: Catalog) -> list[str]:
    """A line for each file that could not be indexed."""
    return [problem for problem in index.problems if problem.startswith(_LEFT_OUT)]


@cache
def kind_named(variable: str) -> str | None:
    """ "pr", "tas", "tasmin" or "tasmax", from the name of a variable alone."""
    return identify_variable(xr.DataArray(0, name=variable))


def _catalog_from_table(table: pd.DataFrame) -> Catalog:
    """A catalog whose dates are taken on trust from the column time_range."""
    spans = []
    for dates, uri in zip(table["time_range"], table["uri"], strict=True):
        match = re.fullmatch(r"(\d{4})(\d\d)(\d\d)\d*-(\d{4})(\d\d)(\d\d)\d*", dates, re.ASCII)
        ends = np.array(match.groups() if match else [], int).reshape(-1, 3)
        sound = match and (ends >= 1).all() and (ends[:, 1] <= 12).all()
        days = (ends[:, 0] - 1970) * 360 + (ends[:, 1] - 1) * 30 + ends[:, 2].clip(1, 30) - 1
        spans.append([_DaySpan(*days.tolist(), None, uri.rpartition("/")[2])] if sound else [])  # type: ignore[call-arg]
    return Catalog(table, list(_find_problems(table, spans)))


def _index_file(path: Path) -> tuple[list[dict[str, str]], list[_DaySpan]]:
    """A row for each variable of a file, and the unbroken spans of its days."""
    attrs, fields, seconds, calendar = _read_header(path)
    if (run := run_of(path, attrs)) is None:
        raise InputError(
            f"{path} does not say which model run it is from. Keep its name from CMIP, CORDEX, "
            "ISIMIP, CH2018 or UKCP18, or name it as CORDEX does: "
            "variable_domain_GCM_experiment_member_RCM_version_day_dates.nc."
        )
    hours = float(np.median(np.diff(seconds))) / 3600 if seconds.size > 1 else 24
    frequency = "day" if 23 <= hours <= 25 else f"{hours:.3g}hr" if hours < 23 else "mon"
    days = np.unique(seconds // 86_400).astype(int)
    dates = (
        format_date(calendar, int(day) * DAY, clock=False).replace("-", "") for day in days[[0, -1]]
    )
    dated = re.fullmatch(r"v\d{8}", path.parent.name)
    row = dict(zip(RUN_COLUMNS, vars(run).values(), strict=True)) | {
        "project": str(attrs.get("project_id", "CORDEX" if run.model != "none" else "CMIP")),
        "product_id": str(attrs.get("product", "output")),
        "institute_id": _find_institute(path, attrs, run),
        "frequency": "yr" if hours > 8000 else "sem" if hours > 2000 else frequency,
        "version": path.parent.name if dated else "none",
        "time_range": "-".join(dates),
        "uri": str(path),
        "format": "zarr" if path.is_dir() else "netcdf",
    }
    parts = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1) if hours <= 25 else []
    spans = [_DaySpan(int(part[0]), int(part[-1]), calendar, path.name) for part in parts]
    named = [name for name in fields if name == path.name.partition("_")[0]]
    fields = [name for name in fields if not named or name in named or kind_named(name)]
    return [row | {"variable_id": name} for name in fields], spans


def _find_institute(path: Path, attrs: dict[str, Any], run: Run) -> str:
    named = re.search(rf"_{re.escape(run.member)}_([^_]+)_{re.escape(run.model)}_", path.name)
    default = named[1] if named else run.model.partition("-")[0]
    return str(attrs.get("institute_id", attrs.get("institution_id", default)))


def _read_header(path: Path) -> tuple[dict[str, Any], list[str], np.ndarray, str]:
    """The attributes, the variables, the rising stamps in seconds and the calendar."""
    if is_zarr(path):
        dataset = open_store(path, decode_times=False)
    elif (header := scan(path)).clock and header.fields and header.calendar in CALENDARS:
        seconds = np.unique(next(iter(header.clock.values())))
        return header.attrs, list(header.fields), seconds, CALENDARS[header.calendar]
    else:
        dataset = open_netcdf([header])[0].dataset
    largest = max(dataset.data_vars.values(), key=lambda array: array.size, default=None)
    if largest is None or not largest.size:
        raise InputError(f"{path} holds no values.")
    time = largest[find_time(largest, str(path))].variable
    stamps = decode_stamps(time, str(path))
    fields = [str(name) for name, array in dataset.items() if array.dims == largest.dims]
    return dataset.attrs, fields, np.unique(stamps.array()), stamps.calendar


def _find_problems(table: pd.DataFrame, spans: list[list[_DaySpan]]) -> Iterator[str]:
    """A line for each gap, overlap and run without a partner. `spans` are those of each row."""
    series: dict[Run, dict[tuple[str, str], list[_DaySpan]]] = defaultdict(
        lambda: defaultdict(list)
    )
    columns = table[[*RUN_COLUMNS, "variable_id", "frequency"]].itertuples(index=False)
    for (*run, variable, frequency), file_spans in zip(columns, spans, strict=True):
        series[Run(*run)][variable, frequency] += file_spans
    chains = defaultdict(list)
    for run in sorted(series):
        chains[run.chain].append(run)
    for runs in chains.values():
        partners = {run: historical_of(run, runs) for run in runs if is_scenario(run)}
        for run in runs:
            before = partners.get(run)
            for key, file_spans in series[run].items():
                yield from _find_gaps_and_overlaps(file_spans, f"{key[0]} of {run}")
                if before and file_spans and series[before].get(key):
                    ends = max(series[before][key], key=lambda span: span.last)
                    starts = min(file_spans, key=lambda span: span.first)
                    yield from _find_gaps_and_overlaps(
                        [ends, starts], f"{key[0]} of {run} after {HISTORICAL}"
                    )
            yield from _find_missing_variables(
                run, {kind_named(variable) for variable, _ in series[run]}
            )
            if is_scenario(run) and before is None:
                # CH2018 and UKCP18 have their past in the files of the scenario.
                starts_in = [
                    s.date(s.first) for file_spans in series[run].values() for s in file_spans
                ]
                if min(starts_in, default="9999") >= "2000":
                    yield f"no partner: {run} has no historical run."
            elif before and before.version != run.version:
                yield f"versions: {run} has only {before} to continue."
            elif run.experiment == HISTORICAL and run not in partners.values():
                yield f"no partner: {run} has no scenario."


def _find_missing_variables(run: Run, kinds: set[str | None]) -> Iterator[str]:
    if "pr" not in kinds:
        yield f"no partner: {run} has no rain."
    elif not kinds & set(PREDICTORS):
        yield f"no partner: {run} has no temperature."


def _find_gaps_and_overlaps(spans: list[_DaySpan], label: str) -> Iterator[str]:
    calendars = {str(span.calendar).replace("proleptic_gregorian", "standard") for span in spans}
    if len(calendars) > 1:
        yield f"calendars: {label} has files in {' and '.join(sorted(calendars))}."
        return
    spans = sorted(spans, key=lambda span: (span.first, span.last))
    furthest = accumulate(spans, _take_later)
    for latest, span in zip(furthest, spans[1:], strict=False):
        absent = span.first - latest.last - 1
        if absent < 0:
            yield (
                f"overlap: {label} has {span.date(span.first)} to "
                f"{span.date(min(span.last, latest.last))} in both {latest.file} and {span.file}."
            )
        elif absent > (0 if span.calendar else 2):
            ends = span.date(latest.last + 1), span.date(span.first - 1)
            if not (absent == 1 and ends[0].endswith("02-29")):
                yield f"gap: {label} lacks {ends[0]} to {ends[1]}."


def _take_later(first: _DaySpan, second: _DaySpan) -> _DaySpan:
    return second if second.last > first.last else first
