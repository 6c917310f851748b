"""From a gauge and climate runs to the folder that an engineer hands on."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.cf.durations import Duration
from xcascade.cf.netcdf import netcdf_dataset
from xcascade.errors import InputError, checked_flags
from xcascade.generators.parameters import Stored
from xcascade.io.write import write
from xcascade.products.folder import Folder
from xcascade.products.study.request import PERIODS, Journal, Request, paths_of
from xcascade.products.study.steps import Study, plan_study, run_study

RESULTS, WORKBOOK, REPORT = "results.nc", "design.xlsx", "report.html"


@checked_flags
def design(
    runs: Any,
    *,
    gauge: Any,
    temperature: Any = None,
    params: Stored | None = None,
    present: Any = None,
    near: tuple[float, float] | None = None,
    select: Mapping[str, Any] | None = None,
    periods: Mapping[str, tuple[int, int] | str] | None = None,
    reference: tuple[int, int] | None = None,
    durations: Duration | Iterable[Duration] | None = None,
    return_periods: float | Iterable[float] | None = None,
    storm_durations: Duration | Iterable[Duration] | None = None,
    storm_return_periods: float | Iterable[float] | None = None,
    shape: str = "euler2",
    peak: float | None = None,
    adjust_bias: bool = True,
    confidence: float = 0.9,
    samples: int = 30,
    seed: int = 0,
    title: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **read_options: Any,
) -> xr.Dataset:
    """Today's and future design depths of one place, from its gauge and daily climate runs.

    Today's table is multiplied by the median change of the runs. The result has `depth` in mm over
    `scenario`, `period`, `duration` and `return_period`, with `present_depth` and `factor`.
    Each has a range, as in `depth_lower` and `depth_upper`.

    Args:
        runs: Daily rain and temperature of climate runs: what `ensemble_change` takes, or one run.
        gauge: Observed rain, as files or data. A cascade is fitted on steps of up to 15 minutes.
            Hourly and daily records use ``"central_europe"``; a daily one also needs `present`.
        temperature: Observed daily temperature, as files or data. Default: None, for the one
            beside the gauge's rain.
        params: Parameters to use in place of those. Default: None.
        present: Today's official table, as for `design_table`. Default: None, for the gauge's.
        near: Latitude and longitude of the site, which choose the cell of the runs and of KOSTRA.
            Default: None, for the gauge's.
        select: Labels that choose the place or some runs, such as ``{"location": "denmark"}`` or
            ``{"scenario": "rcp85"}``. Default: None.
        periods: First and last years, or a warming level, by name: ``{"far": (2071, 2100),
            "two": "+2K"}``. Default: None, for near (2021-2050) and far (2071-2100).
        reference: The first and last year from which the change is counted. Default: None, for
            the 30 years up to 2020 that best match those of today's table.
        durations: Such as ``["15min", "1h"]``, or minutes; at most 7 days. Default: None, for
            those of `present`, or else 5 minutes to 72 hours.
        return_periods: In years, from 1 to 1,000. Default: None, for 1 to 100.
        storm_durations: Of the design storms. Default: None, for 1 hour.
        storm_return_periods: Of the design storms, in years. Default: None, for those of the
            table nearest 2, 10, 30 and 100.
        shape: Of the storms: ``"euler2"``, ``"chicago"`` or ``"block"``. Default: "euler2".
        peak: Where a Chicago storm peaks, as a share of its duration. Default: None, for 0.5.
        adjust_bias: Adjust the runs to the gauge, if it lies within 50 km of their cell and shares
            enough years with them. Default: True.
        confidence: The share that the ranges hold, from 0.5 to under 1. Default: 0.9.
        samples: The number of fine series made of each run. Default: 30.
        seed: The same seed gives the same numbers. Default: 0.
        title: Of the report and the workbook. Default: None, for "Design rainfall".
        output: A folder for results.nc, design.xlsx, report.html and the SWMM storms. Default:
            None, which writes nothing.
        overwrite: Replace earlier results in `output`; other files stay. Default: False.
        **read_options: Options of `read` for the gauge, such as `units` or `stamp`.
    """
    given = dict(locals())
    del given["output"], given["overwrite"]
    given |= {"periods": PERIODS if periods is None else periods, "select": select or {}}
    return run_design(Request(**given), output, overwrite, Journal()).results


def run_design(
    request: Request, output: str | os.PathLike[str] | None, overwrite: bool, journal: Journal
) -> Study:
    folder = None
    if output is not None:
        sources = request.runs, request.gauge, request.temperature, request.params, request.present
        inputs = [Path(path).expanduser() for source in sources for path in paths_of(source)]
        folder = Folder(Path(output).expanduser(), overwrite, _earlier, inputs)
        folder.check([RESULTS, WORKBOOK, REPORT])
    with journal.stage(None):
        plan = plan_study(request, journal)
    study = run_study(plan, journal)
    results = study.results.assign_attrs(
        history=request.command(plan.reference, output or "FOLDER")
    )
    if journal.cautions:
        results.attrs["caution"] = " ".join(journal.cautions)
    study = replace(study, results=results)
    if folder is not None:
        with journal.stage("Writing the report"), folder.staged() as new:
            _write(study, new)
    return study


def _write(study: Study, folder: Path) -> None:
    from xcascade.products.report.page import render_report
    from xcascade.products.workbook import write_workbook

    storms = {s.files[name]: rain for s in study.storms for name, rain in s.rain.items()}
    for name, rain in storms.items():
        write(rain, folder / name)
    write(study.results.assign_attrs(storm_files=" ".join(storms) or "none"), folder / RESULTS)
    write_workbook(study, folder / WORKBOOK)
    (folder / REPORT).write_text(render_report(study), encoding="utf-8")


def _earlier(folder: Path) -> list[str]:
    """The storms of an earlier study, which would pass for this one's if they stayed."""
    with suppress(OSError, ValueError, InputError), netcdf_dataset(folder / RESULTS) as results:
        return [n for n in str(results.attrs.get("storm_files")).split() if n.endswith(".dat")]
    return []
