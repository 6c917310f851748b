"""What a command does with its result: check where it goes, write it, and print it as tables."""

import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import coordinate_role
from xcascade.cf.provenance import rests_on_synthetic
from xcascade.cf.time_axis import format_duration
from xcascade.cli.inputs import flattened
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError
from xcascade.io.writers.files import check_free

_MOST_ROWS = 120
_MOST_STATIONS = 8  # Of more, the median is printed.
_LINE_WIDTH = 100
_RECURRENCE = "today's rain of that column will come once in so many years"

# Options that do not change a result, and those that name files, which count by their stamps.
_NO_SETTINGS = {"output", "overwrite", "workers", "scheduler", "dry_run", "quiet", "plot"}
_NO_SETTINGS |= {"rain", "daily", "source", "params", "temperature", "observed"}
_NO_SETTINGS |= {"temporary_directory"}
_HELD_BYTES = 2**30  # A larger result is not held in memory to be printed and drawn.


class _Columns(NamedTuple):
    """One quantity of a printed table, with a column for each return period."""

    heading: str
    explanation: str
    number_format: str
    value: str | None  # the name of the variable
    range: str | None = None  # the names of its ends, without "_lower" and "_upper"


def print_change(result: xr.Dataset) -> None:
    """Print the change with its range, and the future return period; of an ensemble, medians."""
    from xcascade.ensemble.agreement import member_dims, summarize

    title = f"Change in % from {result.attrs.get('reference', 'the reference period')}"
    share = _name_range(result)
    result = result.squeeze([dim for dim in member_dims(result) if result.sizes[dim] == 1])
    if member_dims(result["change"]):
        result = summarize(result, ())  # anew, since stored statistics may predate a selection
        title += ", median of the runs"
        climate = f"in brackets, the {share} of the climate's own change"
        one_more = f"the {share} of one more run, with its own weather"
        quantities = [
            _Columns("Change", climate, "+z.0f", "change_median", "climate"),
            _Columns("One more run", one_more, "+z.0f", None, "ensemble"),
            _Columns("Return period", _RECURRENCE, ".1f", "future_return_period_median"),
        ]
    else:
        quantities = [
            _Columns("Change", f"in brackets, the {share}", "+z.0f", "change", "change"),
            _Columns("Return period", _RECURRENCE, ".1f", "future_return_period"),
        ]
    _print_tables(result, title, quantities)


def print_depths(result: xr.Dataset) -> None:
    """Print the depths with their range, and of a future table also the return periods."""
    explanation = f"in brackets, the {_name_range(result)}"
    quantities = [
        _Columns("Depth", explanation, ".1f", "depth", "depth"),
        _Columns("Return period", _RECURRENCE, ".1f", "future_return_period"),
    ]
    _print_tables(result, "Depth in mm", quantities)


def _name_range(result: xr.Dataset) -> str:
    confidence = result.attrs.get("confidence")
    return "range" if confidence is None else f"{100 * confidence:g} % range"


def _print_tables(result: xr.Dataset, title: str, quantities: list[_Columns]) -> None:
    """Print the quantities side by side if they fit on a line, and else one below the other."""
    wanted = [name for columns in quantities for name in _list_variables(columns) if name in result]
    values = result[wanted].reset_coords(drop=True).compute()
    dims = values[wanted[0]].dims
    rows = _choose_rows(values, dims)
    others = [dim for dim in dims if dim not in (*rows, "return_period")]
    if many := [str(dim) for dim in others if values.sizes[dim] > 1]:
        title += f"; each figure is the median over {', '.join(many)}"
    if rests_on_synthetic(result.attrs):
        title += " (synthetic data)"
    if others:
        known = values.notnull().any(others)  # NumPy would warn of a median of nothing.
        values = values.where(known, 0).median(others).where(known)
    tables, notes = {}, []
    for columns in quantities:
        if any(name in values for name in _list_variables(columns)):
            tables[columns.heading] = _format_table(values, rows, columns)
            if columns.range is None or f"{columns.range}_lower" in values:
                notes.append(f"{columns.heading}: {columns.explanation}.")
    texts = [pd.concat(tables, axis=1).to_string(max_rows=_MOST_ROWS)]
    if len(tables) == 1:
        texts = [table.to_string(max_rows=_MOST_ROWS) for table in tables.values()]
    elif max(map(len, texts[0].splitlines())) > _LINE_WIDTH:
        texts = [
            f"{name}\n{table.to_string(max_rows=_MOST_ROWS)}" for name, table in tables.items()
        ]
    print(f"\n{textwrap.fill(title, _LINE_WIDTH)}:", "\n\n".join(texts), *notes, "", sep="\n")
    if left_out := result.attrs.get("left_out"):
        print(f"Left out:\n{textwrap.indent(left_out, '  ')}")
    if caution := result.attrs.get("caution"):
        print(textwrap.fill(f"Note: {caution}", _LINE_WIDTH))


def _list_variables(columns: _Columns) -> list[str]:
    ends = [f"{columns.range}_lower", f"{columns.range}_upper"] if columns.range else []
    return [columns.value, *ends] if columns.value else ends


def _choose_rows(values: xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    """The dimensions that get rows: regions or a few named stations, scenario, period, duration."""
    rows = [dim for dim in dims if coordinate_role(dim, values[dim]) == "scenario"]
    rows += [dim for dim in ("period", "duration") if dim in dims]
    if "region" in dims:
        return ["region", *rows]
    named = [dim for dim in dims if dim not in rows and values[dim].dtype.kind in "OUT"]
    if len(named) == 1 and values.sizes[named[0]] <= _MOST_STATIONS:
        return [*named, *rows]
    return rows


def _format_table(values: xr.Dataset, rows: list[Hashable], columns: _Columns) -> pd.DataFrame:
    def format_cell(cell: dict[str, float]) -> str:
        numbers = {
            name: f"{x:{columns.number_format}}" for name, x in cell.items() if not np.isnan(x)
        }
        value = numbers.pop(columns.value or "", "")
        span = " to ".join(numbers.values()) if len(numbers) == 2 else ""
        if columns.value is None:
            return span or "-"
        return f"{value} ({span})" if value and span else value or "-"

    names = [name for name in _list_variables(columns) if name in values]
    stacked = values[names].to_dataarray("name").transpose(*rows, "return_period", "name").values
    texts = [
        [format_cell(dict(zip(names, cell, strict=True))) for cell in row]
        for row in stacked.reshape(-1, *stacked.shape[-2:])
    ]
    labels = [
        [format_duration(int(x)) if dim == "duration" else str(x) for x in values[dim].values]
        for dim in rows
    ]
    headings = [f"{t:g} year" if t == 1 else f"{t:g} years" for t in values["return_period"].values]
    return pd.DataFrame(texts, pd.MultiIndex.from_product(labels), headings)


def _list_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """What an unfinished store remembers of a command.

    Stores of earlier releases must still match, so a new option has a default that is false.
    """
    settings = {
        name: value
        for name, value in flattened(options).items()
        if value and name not in _NO_SETTINGS
    }
    if len(settings.get("variable", ())) == 1:
        settings["variable"] = settings["variable"][0]
    return settings


def check_picture(path: Path | None, overwrite: bool) -> None:
    """Refuse the name of a picture before the work for it is done."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {path} must end in .png, .pdf or .svg.")
    check_free(path, overwrite)


@dataclass(frozen=True)
class Target:
    """Where a result goes. Made before any work, so that a taken name is refused at once."""

    output: Path
    overwrite: bool
    inputs: Sequence[Path] = ()
    plot: Path | None = None

    def __post_init__(self) -> None:
        from xcascade.io.write import check_output

        output = self.output.resolve()
        local = (path.resolve() for path in self.inputs if isinstance(path, Path))
        if any(output == path or output in path.parents for path in local):
            raise InputError(f"{self.output} is among the inputs; write somewhere else.")
        check_output(self.output, self.overwrite)
        check_picture(self.plot, self.overwrite)

    def save(
        self,
        result: xr.Dataset,
        running: SchedulerOptions,
        options: Mapping[str, Any],
        *,
        draw: Callable[[xr.Dataset], Any] | None = None,
        show: Callable[[xr.Dataset], None] | None = None,
    ) -> None:
        """Write, `draw` and `show` the result, or describe it in a dry run.

        `options` are the command's own.
        """
        from xcascade.io.write import check_format, write
        from xcascade.io.writers.estimate import estimate_size
        from xcascade.io.writers.zarr_store import file_stamps

        if options.get("dry_run"):
            print(estimate_size(result, self.output, running.threads))
            return
        identity = {"input files": file_stamps(self.inputs), **_list_settings(options)}
        # A result that is written piece by piece is read back, not computed again.
        suffix = self.output.suffix.lower()
        streamed = suffix == ".zarr" or (suffix.startswith(".nc") and result.nbytes > _HELD_BYTES)
        with running.progress(f"Writing {self.output.name}") as retitle:
            if (draw or show) and not streamed:
                check_format(result, self.output)
                result = result.compute()
            write(result, self.output, overwrite=self.overwrite, identity=identity, report=retitle)
        if (draw or show) and streamed:
            result = xr.open_dataset(self.output, chunks={})
        if show is not None:
            show(result)
        print(f"Wrote {self.output}")
        if self.plot is not None and draw is not None:
            from xcascade.io.write import save_figure

            save_figure(draw, result, self.plot, self.overwrite)
            print(f"Wrote {self.plot}")
