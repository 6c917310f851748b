"""The results of a study as a spreadsheet."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from xcascade.products.design_table import AXES, ENDS, format_axis_value
from xcascade.products.report import wording
from xcascade.products.study.parts import climates
from xcascade.products.study.steps import Study

_RATE = "l/(s·ha)"
_HEADER = PatternFill("solid", fgColor="E8EEF4")
_PARTS = ("", ", lower", ", upper")


def write_workbook(study: Study, path: Path) -> None:
    """Each sheet is one plain table, so that it can be filtered and referred to."""
    results, book = study.results, Workbook()
    book.remove(book.active)
    book.properties.creator = results.attrs["source"]
    rate = 10_000 / (60 * results["duration"])
    _table(book.create_sheet("Depth (mm)"), results, "depth", 1, "mm", "0.0")
    _table(book.create_sheet("Intensity (l per s ha)"), results, "depth", rate, _RATE, "0.0")
    _table(book.create_sheet("Change factor"), results, "factor", 1, "factor", "0.00")
    _storms(book.create_sheet("Storms"), study)
    _about(book.create_sheet("About"), study)
    book.save(path)


def _table(
    sheet: Worksheet, results: xr.Dataset, name: str, scale: Any, unit: str, digits: str
) -> None:
    """Durations down; across, the return periods, then the lower ends, then the upper ones."""
    periods = [
        format_axis_value(AXES[1], years) + " (extrapolated)" * beyond
        for years, beyond in results["extrapolated"].to_series().items()
    ]
    heads = [f"{period}{part} ({unit})" for part in _PARTS for period in periods]
    _head(sheet, ["Scenario", "Period", "Years", "Duration (min)", *heads], frozen=4)
    parts = [
        ([own["scenario"].item(), own["period"].item(), own["period_label"].item()], own, name)
        for _, own in climates(results)
    ]
    if name == "depth":
        parts.insert(0, (["today", "today", results.attrs["present"]], results, "present_depth"))
    for labels, own, variable in parts:
        values = np.hstack([(own[variable + end] * scale).transpose(*AXES) for end in ENDS])
        for length, row in zip(results["duration"].values.tolist(), values.tolist(), strict=True):
            _row(sheet, [*labels, length, *row], digits)
    sheet.auto_filter.ref = sheet.dimensions


def _storms(sheet: Worksheet, study: Study) -> None:
    heads = ["File", "Climate", "Duration (min)", "Return period (years)", "From (min)", "To (min)"]
    _head(sheet, [*heads, "Rain (mm)", f"Intensity ({_RATE})"], frozen=2)
    sheet.column_dimensions["A"].width = 36
    for storm in study.storms:
        for name, rain in storm.rain.items():
            labels = [storm.files[name], name, storm.duration, storm.return_period]
            for number, mm in enumerate(rain["pr"].values.tolist()):
                ends = number * storm.step, (number + 1) * storm.step
                _row(sheet, [*labels, *ends, mm, mm * 10_000 / (60 * storm.step)], "0.00")
    sheet.auto_filter.ref = sheet.dimensions


def _about(sheet: Worksheet, study: Study) -> None:
    journal = study.journal
    rows = [
        ("Title", study.results.title),
        *(("Caution", text) for text in journal.cautions),
        *(("Range", text) for text in wording.range_claims(study)),
        *wording.facts(study).items(),
        *(("Assumed", text) for text in wording.assumed(study)),
        *(("Left out", text) for text in journal.left_out),
        *(("Warning", text) for text in journal.warned),
        ("Command", study.results.history),
    ]
    for row in rows:
        _row(sheet, row)
        label, text = sheet[sheet.max_row]
        label.font, label.alignment = Font(bold=True), Alignment(vertical="top")
        text.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 22, 110


def _head(sheet: Worksheet, names: list[str], frozen: int) -> None:
    _row(sheet, names)
    for number, cell in enumerate(sheet[1], 1):
        cell.font, cell.fill = Font(bold=True), _HEADER
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        sheet.column_dimensions[get_column_letter(number)].width = 15
    sheet.freeze_panes = f"{get_column_letter(frozen + 1)}2"
    sheet.print_title_rows = "1:1"


def _row(sheet: Worksheet, values: Iterable[Any], digits: str = "General") -> None:
    cells = []
    for value in values:
        cells.append(cell := Cell(sheet))
        if isinstance(value, str):
            cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
            cell.data_type = "s"  # Or a label that begins with "=" would be a formula.
        elif np.isfinite(value):
            cell.value = value
            cell.number_format = digits if isinstance(value, float) else "General"
    sheet.append(cells)
