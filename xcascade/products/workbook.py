"""The results of a study as a spreadsheet."""

import gc
import sys
import traceback
from collections.abc import Iterable, Sequence
from io import BytesIO
from tempfile import gettempdir
from typing import Any

import numpy as np
import xarray as xr
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from xcascade.errors import InputError
from xcascade.products.design_table import AXES, ENDS, format_axis_value
from xcascade.products.report import wording
from xcascade.products.study.future import iterate_climates
from xcascade.products.study.sewer_rain import STORAGE_PERIOD
from xcascade.products.study.steps import Study

_INTENSITY = "l/(s·ha)"
_HEADER = PatternFill("solid", fgColor="E8EEF4")
_END_NAMES = ("", ", lower", ", upper")


def render_workbook(study: Study) -> bytes:
    """The bytes of an .xlsx file. Each sheet is one plain table, to be filtered and referred to."""
    results, book = study.results, Workbook()
    book.remove(book.active)
    book.properties.creator = results.attrs["source"]
    to_intensity = _to_intensity(1, results["duration"])

    def with_range(name: str, scale: Any = 1) -> dict[str, xr.DataArray]:
        return {
            text: results[name + end] * scale for end, text in zip(ENDS, _END_NAMES, strict=True)
        }

    def by_allowance(name: str, scale: Any = 1) -> dict[str, xr.DataArray]:
        return {
            f", percentile {percentile:g}": results[name].sel(percentile=percentile) * scale
            for percentile in results["percentile"].values
        }

    today, today_intensity = with_range("present_depth"), with_range("present_depth", to_intensity)
    intensity = with_range("depth", to_intensity)
    allowance_intensity = by_allowance("allowance_depth", to_intensity)
    # The title, the blocks of columns, today's blocks, the unit, and the format of the numbers.
    tables: list[tuple[str, Any, Any, str, str]] = [
        ("Depth (mm)", with_range("depth"), today, "mm", "0.0"),
        ("Intensity (l per s ha)", intensity, today_intensity, _INTENSITY, "0.0"),
        ("Change factor", with_range("factor"), None, "factor", "0.00"),
        ("Allowance (mm)", by_allowance("allowance_depth"), None, "mm", "0.0"),
        ("Allowance (l per s ha)", allowance_intensity, None, _INTENSITY, "0.0"),
        ("Allowance factor", by_allowance("allowance_factor"), None, "factor", "0.00"),
        ("Future return period", {" today": results["future_return_period"]}, None, "years", "0.0"),
    ]
    for title, blocks, today_blocks, unit, digits in tables:
        _fill_table(book.create_sheet(title), results, blocks, today_blocks, unit, digits)
    _fill_storms(book.create_sheet("Storms"), study)
    if study.series is not None:
        _fill_basin(book.create_sheet("Basin"), results)
    if study.audit is not None:
        _fill_peaks(book.create_sheet("Peaks of the gauge"), study.audit)
    if study.plan.gauge.screened_out:
        sheet = book.create_sheet("Screened out")
        _add_head(sheet, ["Reason", "From", "To", "Days", "Rain (mm)"], {1: 60, 2: 18, 3: 18})
        for found in study.plan.gauge.screened_out:
            _add_row(
                sheet, [found.description, found.first, found.last, found.days, found.mm], "0.0"
            )
    _fill_about(book.create_sheet("About"), study)
    book.active = book["Allowance (mm)"]
    return _save(book)


def _save(book: Workbook) -> bytes:
    """openpyxl writes each sheet to a temporary file first, so a full disk can stop it."""
    file = BytesIO()
    try:
        book.save(file)
    except Exception as error:
        # With lxml installed, the error is lxml's own, and names its cause like this.
        if not isinstance(error, OSError) and not str(error).startswith("IO_"):
            raise
        # The abandoned writer fails once more when it is collected, and would print a traceback.
        hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
        traceback.clear_frames(error.__traceback__)
        gc.collect()
        sys.unraisablehook = hook
        raise InputError(
            f"The workbook cannot be written: the disk of the temporary folder {gettempdir()} is "
            "full. Free some space there."
        ) from None
    return file.getvalue()


def _to_intensity(depth: Any, minutes: Any) -> Any:
    """From mm in so many minutes to l/(s·ha)."""
    return depth * 10_000 / (60 * minutes)


def _fill_table(
    sheet: Worksheet,
    results: xr.Dataset,
    blocks: dict[str, xr.DataArray],
    today: dict[str, xr.DataArray] | None,
    unit: str,
    digits: str,
) -> None:
    """Climates and durations down. Across, the return periods of each of `blocks` in turn."""
    periods = [
        format_axis_value(AXES[1], years) + (" (extrapolated)" if is_beyond else "")
        for years, is_beyond in results["extrapolated"].to_series().items()
    ]
    heads = [f"{period}{block} ({unit})" for block in blocks for period in periods]
    _add_head(sheet, ["Scenario", "Period", "Years", "Duration (min)", *heads, "Note"], frozen=4)
    parts = [(["today", "today", results.attrs["present"]], list(today.values()))] if today else []
    for climate in iterate_climates(results):
        labels = {dim: climate[dim].item() for dim in ("scenario", "period")}
        values = [block.sel(labels) for block in blocks.values()]
        parts.append(([*labels.values(), climate["period_label"].item()], values))
    for names, values in parts:
        rows = np.hstack([block.transpose(*AXES) for block in values]).tolist()
        for (duration, is_derived), row in zip(
            results["derived"].to_series().items(), rows, strict=True
        ):
            _add_row(sheet, [*names, duration, *row, *(["derived"] if is_derived else [])], digits)
    sheet.auto_filter.ref = sheet.dimensions


def _fill_storms(sheet: Worksheet, study: Study) -> None:
    heads = ["File", "Climate", "Duration (min)", "Return period (years)", "From (min)", "To (min)"]
    _add_head(sheet, [*heads, "Rain (mm)", f"Intensity ({_INTENSITY})"], {1: 40, 2: 30}, frozen=2)
    for storm in study.storms:
        labels = [storm.file, storm.label, storm.duration, storm.return_period]
        for number, depth in enumerate(storm.rain["pr"].values.tolist()):
            ends = number * storm.step, (number + 1) * storm.step
            _add_row(sheet, [*labels, *ends, depth, _to_intensity(depth, storm.step)], "0.00")
    sheet.auto_filter.ref = sheet.dimensions


def _fill_basin(sheet: Worksheet, results: xr.Dataset) -> None:
    storage = f"Storage for one spill in {STORAGE_PERIOD} years (m³/ha)"
    _add_head(
        sheet, ["Series", "Spills (days a year)", "Overflow (m³/ha a year)", storage], {1: 30}
    )
    names = ("series", "basin_spills", "basin_overflow", "basin_storage")
    for row in zip(*(results[name].values.tolist() for name in names), strict=True):
        _add_row(sheet, row, "0.0")


def _fill_peaks(sheet: Worksheet, audit: xr.Dataset) -> None:
    heads = {
        "peak_start": "Start",
        "peak_depth": "Depth, corrected for fixed steps (mm)",
        "plotting_position": "Return period by rank (years)",
        "table_return_period": "Return period by today's table (years)",
    }
    _add_head(sheet, ["Duration (min)", "Rank", *heads.values()], {3: 18})
    peaks = audit[list(heads)].to_dataframe(["duration", "rank"]).reset_index()
    for row in peaks[["duration", "rank", *heads]].itertuples(index=False):
        _add_row(sheet, row, "0.0")
    sheet.auto_filter.ref = sheet.dimensions


def _fill_about(sheet: Worksheet, study: Study) -> None:
    allowance = (
        "An allowance is enough with the chance that its percentile gives. Where the change is "
        "under 1, it is 1. The first three sheets hold the best estimate, with its range."
    )
    rows = [
        ("Title", study.results.title),
        *((label, text) for label, text in wording.list_heading(study).items() if text),
        *(("Caution", text) for text in wording.list_cautions(study)),
        ("Allowance", allowance),
        *(("Range", text) for text in wording.describe_ranges(study)),
        *wording.list_facts(study).items(),
        *(("Assumed", text) for text in wording.list_assumptions(study)),
        *(("Left out", text) for text in study.journal.left_out),
        *(("Remark", text) for text in wording.list_remarks(study)),
        ("Command", study.results.history),
    ]
    for row in rows:
        _add_row(sheet, row)
        label, text = sheet[sheet.max_row]
        label.font, label.alignment = Font(bold=True), Alignment(vertical="top")
        text.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 22, 110


def _add_head(
    sheet: Worksheet, names: Sequence[str], widths: dict[int, int] | None = None, frozen: int = 0
) -> None:
    """`widths` are of the columns, counted from 1, that need more than 15 characters."""
    _add_row(sheet, names)
    for number, cell in enumerate(sheet[1], 1):
        cell.font, cell.fill = Font(bold=True), _HEADER
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        sheet.column_dimensions[get_column_letter(number)].width = (widths or {}).get(number, 15)
    sheet.freeze_panes = f"{get_column_letter(frozen + 1)}2"
    sheet.print_title_rows = "1:1"


def _add_row(sheet: Worksheet, values: Iterable[Any], digits: str = "General") -> None:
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
