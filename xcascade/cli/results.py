"""What a command does with its result.

Results as tables for the terminal.
"""

import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.durations import format_duration
from xcascade.cf.find import coordinate_role
from xcascade.cli.inputs import flattened
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError
from xcascade.io.writers.files import check_free

_MOST_ROWS = 120
_MOST_STATIONS = 8


def print_change(result: xr.Dataset) -> None:
    """The change with its range; of an ensemble, its median and the ensemble's range."""
    names = ["change", "change_lower", "change_upper"]
    title = f"Change in % from {result.attrs.get('reference', 'the reference period')}"
    if any(coordinate_role(dim, result[dim]) == "run" for dim in result["change"].dims):
        result = result if "change_median" in result else result.cascade.summarize()
        names = ["change_median", "ensemble_lower", "ensemble_upper"]
        title += ", median of the runs"
    _print(result, names, title, "+z.0f")


def print_depths(result: xr.Dataset) -> None:
    """The depths with their range."""
    _print(result, ["depth", "depth_lower", "depth_upper"], "Depth in mm", ".1f")


def _print(result: xr.Dataset, names: list[str], title: str, number: str) -> None:
    values = result[[name for name in names if name in result]].reset_coords(drop=True).compute()
    dims = values[names[0]].dims
    rows = [d for d in dims if coordinate_role(d, result[d]) == "scenario"]
    rows += [d for d in ("period", "duration") if d in dims]
    stations = [d for d in dims if d not in rows and values[d].dtype.kind in "OUT"]
    if len(stations) == 1 and values.sizes[stations[0]] <= _MOST_STATIONS:
        rows.insert(0, stations[0])
    others = [d for d in dims if d not in (*rows, "return_period")]
    if len(values.data_vars) > 1 and "confidence" in result.attrs:
        title += f", with the {100 * result.attrs['confidence']:g} % range"
    if many := [str(d) for d in others if values.sizes[d] > 1]:
        title += f"; each figure is the median over {', '.join(many)}"
    if "synthetic" in str(result.attrs.get("title")):
        title += " (synthetic data)"
    known = values.notnull().any(others)
    middle = values.where(known, 0).median(others).where(known) if others else values
    print(f"\n{textwrap.fill(title, 100)}:\n{_table(middle, rows, number)}\n")
    if left_out := result.attrs.get("left_out"):
        print(f"Left out:\n{textwrap.indent(left_out, '  ')}")
    if caution := result.attrs.get("caution"):
        print(textwrap.fill(f"Note: {caution}", 100))


def _table(values: xr.Dataset, rows: list[Hashable], number: str) -> str:
    def cell(value: float, lower: float = np.nan, upper: float = np.nan) -> str:
        span = "" if np.isnan(lower + upper) else f" ({lower:{number}} to {upper:{number}})"
        return "-" if np.isnan(value) else f"{value:{number}}{span}"

    stacked = values.to_dataarray("bound").transpose(*rows, "return_period", "bound").values
    texts = [[cell(*entry) for entry in row] for row in stacked.reshape(-1, *stacked.shape[-2:])]
    labels = [
        [
            format_duration(int(label)) if dim == "duration" else str(label)
            for label in values[dim].values
        ]
        for dim in rows
    ]
    columns = [f"{years:g} years" for years in values["return_period"].values]
    table = pd.DataFrame(texts, pd.MultiIndex.from_product(labels), columns)
    return table.to_string(max_rows=_MOST_ROWS)


# Options that do not change a result, and those that name files, which count by their stamps.
_NO_SETTINGS = {"output", "overwrite", "workers", "scheduler", "dry_run", "quiet", "plot"}
_NO_SETTINGS |= {"rain", "daily", "source", "params", "temperature", "observed"}
_NO_SETTINGS |= {"temporary_directory"}
_HELD_BYTES = 2**30


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """What an unfinished store remembers of a command.

    Stores of earlier releases must still match, so a new option has a default that is false.
    """
    settings = {k: v for k, v in flattened(options).items() if k not in _NO_SETTINGS and v}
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

        own = self.output.resolve()
        local = (path.resolve() for path in self.inputs if isinstance(path, Path))
        if any(own == path or own in path.parents for path in local):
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
        from xcascade.io.write import write
        from xcascade.io.writers.estimate import estimate_size
        from xcascade.io.writers.zarr_store import file_stamps

        if options.get("dry_run"):
            print(estimate_size(result, self.output, running.threads))
            return
        identity = {"input files": file_stamps(self.inputs), **_settings(options)}
        # A result that is written piece by piece is read back, not computed again.
        streamed = self.output.suffix.lower() == ".zarr" or (
            self.output.suffix.lower() != ".csv" and result.nbytes > _HELD_BYTES
        )
        with running.progress(f"Writing {self.output.name}") as retitle:
            if (draw or show) and not streamed:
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
