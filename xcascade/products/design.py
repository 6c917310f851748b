"""From a gauge and a future climate to the folder that an engineer hands on."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.cf.netcdf import netcdf_dataset
from xcascade.cf.time_axis import Duration
from xcascade.errors import InputError, checked_flags
from xcascade.generators.parameters import Stored
from xcascade.io.write import write
from xcascade.io.writers.files import hidden_folder, nearest_folder, remove_leftovers
from xcascade.products.study.request import Journal, Request, ignore_input_warnings, paths_of
from xcascade.products.study.steps import Study, plan_study, run_study

RESULTS, WORKBOOK, REPORT, PARAMETERS = "results.nc", "design.xlsx", "report.html", "parameters.nc"


@checked_flags
def design(
    runs: Any = None,
    *,
    gauge: Any,
    temperature: Any = None,
    warming: float | Iterable[float] | None = None,
    allowances: float | Iterable[float] = (50, 90),
    series: bool = False,
    params: Stored | None = None,
    present: Any = None,
    windows: str | None = None,
    method: str = "smooth",
    screen: bool = True,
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
    project: str | None = None,
    author: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **read_options: Any,
) -> xr.Dataset:
    """Today's and future design depths of one place, from its gauge and climate runs or a warming.

    Today's table is multiplied by the climate's change, which is smooth in duration, return period
    and warming.

    Args:
        runs: Daily rain and temperature of climate runs: what `ensemble_change` takes, or one run.
            Default: None, for a stated `warming`.
        gauge: Observed rain, as files or data. A cascade is fitted on steps of up to 15 minutes.
            Hourly and daily records use ``"central_europe"``; a daily one also needs `present`.
        temperature: Observed daily temperature, as files or data. Default: None, for the one
            beside the gauge's rain.
        warming: In place of runs, up to 8 values of local warming since the years of today's table,
            from 0 to 10 K. The heaviest days are taken to gain 5 % per K. Default: None.
        allowances: Up to 4 percentiles of the change, each of which gets a table and storms.
            Default: (50, 90), a central and an upper allowance.
        series: Also make long series for sewer models: the gauge's weather today, and under each
            allowance of each climate. Default: False.
        params: Parameters to use in place of a fit. Default: None.
        present: Today's official table, as for `design_table`. Default: None, for the gauge's.
        windows: For a daily gauge, which windows the depths of `present` are of, as for
            `match_table`. Default: None, for sliding ones.
        method: How today's table is made from the gauge: ``"smooth"``, which follows each
            duration's own peaks, or ``"peaks"``, ``"koutsoyiannis"``, ``"gumbel"`` or ``"gev"`` as
            in `return_levels`. Default: "smooth".
        screen: Leave out the gauge's faults, as `screen` finds them. Default: True.
        near: Latitude and longitude of the site, which choose the cell of the runs and of KOSTRA.
            Default: None, for the gauge's.
        select: Labels that choose the place or some runs, such as ``{"location": "denmark"}`` or
            ``{"scenario": "rcp85"}``. Default: None.
        periods: First and last years, or a warming level, by name: ``{"far": (2071, 2100),
            "two": "+2K"}``. Default: None, for near (2021-2050) and far (2071-2100).
        reference: The first and last year from which the change is counted. Default: None, for
            the years of today's table, or else the nearest 30 that the runs have.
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
        samples: The number of fine series made of each run or warming. Default: 30.
        seed: The same seed gives the same numbers. Default: 0.
        title: Of the report and the workbook. Default: None, for "Design rainfall".
        project: For their heads. Default: None, which leaves a line to fill in.
        author: Likewise. Default: None.
        output: A folder for results.nc, design.xlsx, report.html, the SWMM storms and the series.
            Default: None, which writes nothing.
        overwrite: Replace earlier results in `output`; other files stay. Default: False.
        **read_options: Options of `read` for the gauge, such as `units` or `stamp`.

    Returns:
        Over `scenario`, `period`, `duration` and `return_period`: the best estimates `depth` in mm
        and `factor`, with `present_depth`. Each has a range, as in `depth_lower` and `depth_upper`.
        `allowance_depth` and `allowance_factor`, over `percentile` too, are those to design with.
        `future_return_period` says how often today's depth will come.

    Examples:
        >>> results = xc.design(
        ...     gauge="gauge.csv", temperature="temperature.nc", near=(51, 10), warming=3, samples=2
        ... )
        >>> results.allowance_depth.dims
        ('percentile', 'scenario', 'period', 'duration', 'return_period')
    """
    arguments = dict(locals())
    del arguments["output"], arguments["overwrite"]
    arguments["select"] = select or {}
    return run_design(Request(**arguments), output, overwrite, Journal()).results


def run_design(
    request: Request, output: str | os.PathLike[str] | None, overwrite: bool, journal: Journal
) -> Study:
    """Plan and run a study, and write it into the folder `output`, if there is one."""
    folder = None
    if output is not None:
        sources = request.runs, request.gauge, request.temperature, request.params, request.present
        inputs = [Path(path).expanduser() for source in sources for path in paths_of(source)]
        folder = ResultFolder(Path(output).expanduser(), overwrite, _list_earlier_files, inputs)
        folder.check([RESULTS, WORKBOOK, REPORT, *([PARAMETERS] if request.series else [])])
    with journal.stage(None):
        plan = plan_study(request, journal)
    study = run_study(plan, journal)
    command = request.format_command(plan.runs.reference if plan.runs else None, output or "FOLDER")
    results = study.results.assign_attrs(history=command)
    if journal.cautions:
        results.attrs["caution"] = " ".join(journal.cautions)
    study = replace(study, results=results)
    if folder is not None:
        with journal.stage("Writing the report"), folder.stage() as new, ignore_input_warnings():
            _write_study(study, new)
    return study


def _write_study(study: Study, folder: Path) -> None:
    from xcascade.products.report.page import render_report
    from xcascade.products.workbook import render_workbook

    for storm in study.storms:
        write(storm.rain, folder / storm.file)
    files = {"storm_files": " ".join(storm.file for storm in study.storms) or "none"}
    if study.series is not None:
        cascade, fits = study.series.cascade, {PARAMETERS: study.params}
        if cascade.finer_params is not None:
            fits["parameters_of_gauge.nc"] = cascade.params
        for name, params in fits.items():
            write(params, folder / name)
        names = list(fits)
        for series in study.series.series:
            rain = cascade.split(series.days, study.series.sample)
            rain.attrs["title"] = f"{study.results.title}: the gauge's weather; {series.label}"
            for name in (f"series_{series.stem}.dat", f"series_{series.stem}.nc"):
                write(rain, folder / name, missing_as_dry=True)
                names.append(name)
        files["series_files"] = " ".join(names)
    write(study.results.assign_attrs(files), folder / RESULTS)
    (folder / WORKBOOK).write_bytes(render_workbook(study))
    (folder / REPORT).write_text(render_report(study), encoding="utf-8")


def _list_earlier_files(folder: Path) -> list[str]:
    """The storms and series of an earlier study, which would pass for this one's if they stayed."""
    with suppress(OSError, ValueError, InputError), netcdf_dataset(folder / RESULTS) as results:
        listed = " ".join(str(results.attrs.get(k, "")) for k in ("storm_files", "series_files"))
        return [name for name in listed.split() if name.endswith((".dat", ".nc"))]
    return []


@dataclass(frozen=True)
class ResultFolder:
    """A folder that holds the files of one study, never of two.

    Attributes:
        path: Where it is, or will be.
        overwrite: Whether an earlier study in it may be replaced.
        list_earlier: Gives the names of the files that an earlier study left in a folder.
        inputs: Files that must not be replaced.
    """

    path: Path
    overwrite: bool
    list_earlier: Callable[[Path], Collection[str]]
    inputs: Collection[Path] = ()

    def check(self, names: Collection[str]) -> list[Path]:
        """The files that writing `names` would replace or remove, if that is allowed."""
        path = self.path
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path} exists and is no folder. Give the name of a folder.")
        home = path if path.is_dir() else nearest_folder(path)
        if not home.is_dir() or not os.access(home, os.W_OK):
            raise InputError(f"{path} cannot be written: {home} is no writable folder.")
        existing = [file for file in path.iterdir() if file.name[0] != "."] if path.is_dir() else []
        if existing and not self.overwrite:
            raise InputError(
                f"The folder {path} exists and is not empty. Choose another, or pass "
                "overwrite=True to replace the results in it; other files stay."
            )
        results = {*names, *(self.list_earlier(path) if existing else ())}
        inputs = {Path(file).resolve() for file in self.inputs}
        replaced = sorted(file for file in existing if file.name in results)
        for old in replaced:
            if old.is_dir():
                raise InputError(f"{old} is a folder, and a result needs its name. Move it.")
            if old.resolve() in inputs:
                raise InputError(f"{old} is among the inputs; write somewhere else.")
        return replaced

    @contextmanager
    def stage(self) -> Iterator[Path]:
        """Yield a hidden folder to write to. Its files arrive if the block has no error."""
        parent = self.path.absolute().parent
        if self.path.is_dir():
            remove_leftovers(parent)  # A killed run may have begun before the folder was there.
        # Inside a folder that exists, which may be a disk of its own or the working directory.
        with hidden_folder(self.path if self.path.is_dir() else parent, self.path) as new:
            try:
                yield new
            except InputError as error:  # It names a file by its hidden place.
                raise InputError(str(error).replace(str(new), str(self.path))) from error
            files = sorted(new.iterdir())
            replaced = self.check([file.name for file in files])  # Another run may have finished.
            if self.path.is_dir():
                self._exchange(replaced, files, new.with_name("old"))
            else:
                new.rename(self.path)

    def _exchange(self, old: list[Path], new: list[Path], aside: Path) -> None:
        """All old files leave before the first new one comes, and return if any move fails."""
        aside.mkdir()
        moves = [(file, aside / file.name) for file in old]
        moves += [(file, self.path / file.name) for file in new]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.rename(target)
        except BaseException as error:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.rename(source)
            if isinstance(error, OSError):
                raise InputError(
                    f"{self.path} is left as it was, because {begun[-1][0].name} cannot be moved "
                    f"({error.strerror or error}). Close any program that has it open."
                ) from error
            raise
