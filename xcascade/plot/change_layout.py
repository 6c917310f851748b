"""A result of `extreme_change`, sorted into what a figure's rows, columns and marks stand for."""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xcascade.cf.axes.durations import format_duration
from xcascade.cf.roles import coordinate_role
from xcascade.ensemble.agreement import member_dims, summarize
from xcascade.ensemble.warming_levels import period_label
from xcascade.errors import InputError
from xcascade.plot.figures import needed, plain, with_dims

LEVELS = ("duration", "return_period")
Position = dict[Any, int]


class ChangeLayout:
    """The change with its median and range, and what each of its dimensions stands for."""

    def __init__(self, result: Any) -> None:
        self.change = change = self._read(result, "change")
        if not {"period", *LEVELS} <= set(change.dims):
            raise InputError(
                "The change has lost its period, duration or return period; keep them."
            )
        self.runs = member_dims(change)
        self.row_dims = [
            *(d for d in change.dims if coordinate_role(d, change[d]) == "scenario"),
            "period",
        ]
        self.places = [d for d in change.dims if d not in (*self.runs, *self.row_dims, *LEVELS)]
        self.place_count = int(np.prod([change.sizes[dim] for dim in self.places]))
        self.rows, self.columns = self._all(self.row_dims), self._all(LEVELS)
        self.median = median(change, self.runs)
        self.ends = self._ends(result)
        self.range_name = f"{100 * result.attrs.get('confidence', 0.9):g} % range"
        reference = result.attrs.get("reference")
        self.title = "Change of extreme rain" + (f" from {plain(reference)}" if reference else "")

    @staticmethod
    def _read(result: Any, name: str) -> xr.DataArray:
        return with_dims(needed(result, name, "extreme_change"), "period", *LEVELS)

    def _ends(self, result: Any) -> list[xr.DataArray]:
        """Of an ensemble, the range is taken anew: a stored one may predate a selection."""
        names = ["change_lower", "change_upper"]
        if not isinstance(result, xr.Dataset) or not all(name in result for name in names):
            return []
        ends = {name: self._read(result, name) for name in names}
        if not self.runs:
            return list(ends.values())
        joint = summarize(xr.Dataset({"change": self.change, **ends}, attrs=result.attrs), ())
        return [joint["ensemble_lower"], joint["ensemble_upper"]]

    def _all(self, dims: Sequence[Hashable]) -> list[Position]:
        ranges = (range(self.change.sizes[dim]) for dim in dims)
        return [dict(zip(dims, at, strict=True)) for at in product(*ranges)]

    def scenario_name(self, row: Position) -> str:
        own = self.change.isel(row)
        return plain(", ".join(str(own[dim].item()) for dim in row if dim != "period"))

    def period_name(self, row: Position) -> str:
        own = self.change.isel(row)
        return plain(period_label(own, own["period"].item()))

    def row_name(self, row: Position) -> str:
        return ", ".join(filter(None, [self.scenario_name(row), self.period_name(row)]))

    def place_names(self) -> list[str]:
        names = product(*(_names(self.median, dim) for dim in self.places))
        return [plain(", ".join(name)) for name in names]

    def column_name(self, column: Position) -> str:
        own = self.change.isel(column)
        return f"{format_duration(int(own['duration']))}, {float(own['return_period']):g} years"


def median(values: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """NaN where all are, without NumPy's warning about it."""
    known = values.notnull().any(dims)
    return values.where(known, 0).median(dims).where(known) if dims else values


def _names(values: xr.DataArray, dim: Any) -> list[str]:
    texts = [c for c in values.coords.values() if c.dims == (dim,) and c.dtype.kind in "OUT"]
    labels = (texts or [values[dim]])[0].values
    return [f"{label:.5g}" if labels.dtype.kind == "f" else str(label) for label in labels]
