"""Whole studies, from the input to the files. Most tests share the one of `conftest.py`."""

import gc
import resource
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xarray as xr
from made_up_study import QUICK, SPIKE, TABLE, summed
from swmm_roof import rain_in_swmm

import xcascade as xc
from xcascade.cli import main
from xcascade.generators.ready import route_error
from xcascade.products import design
from xcascade.products.study.sewer_rain import route_basin

AXES = ("duration", "return_period")
HOT, HOT_STEM = "<script>alert(1)</script>", "script_alert_1_script_far"
STORED = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


def assert_consistent(results):
    for name in ("depth", "present_depth", "allowance_depth"):
        depth = results[name]
        assert all((depth.diff(axis) > 0).all() for axis in AXES)
        assert ((depth / depth["duration"]).diff("duration") < 0).all()
    assert (results["depth_lower"] < results["depth"]).all()
    assert (results["depth"] < results["depth_upper"]).all()
    for end in ("depth_lower", "depth_upper"):
        assert all((results[end].diff(axis) > 0).all() for axis in AXES)
    product = results["allowance_factor"] * results["present_depth"]
    xr.testing.assert_allclose(results["allowance_depth"], product)
    assert (results["allowance_factor"] >= 1).all()


def test_the_table_is_consistent_and_stored_whole(study, study_folder):
    results = study.results
    assert results["depth"].dims == ("scenario", "period", *AXES)
    assert_consistent(results)
    xr.testing.assert_allclose(xr.load_dataset(study_folder / "results.nc"), results)
    assert results["return_period"][results["extrapolated"] == 1].values.tolist() == [50, 100]
    assert not results["derived"].any()
    assert "synthetic" in results.title
    assert "only 3 climate runs" in results.caution
    assert results.runs_bias.startswith("adjusted to the gauge's 2001-2012")
    released = xr.load_dataset(STORED / "design1.nc")
    assert all(results[name].dims == values.dims for name, values in released.items())


def test_the_figures_survive_a_pocket_calculator(study):
    results = study.results.isel(period=0)
    rate = results["change_per_kelvin_compounded"]
    xr.testing.assert_allclose(results["factor"], (1 + rate / 100) ** results["warming"])
    xr.testing.assert_allclose(rate.isel(scenario=0, drop=True), rate.isel(scenario=1, drop=True))
    product = results["factor"] * results["present_depth"]
    xr.testing.assert_allclose(results["depth"] - results["raised_by"], product)
    row = results.sel(scenario=HOT, duration=60)
    years = row["future_return_period"].sel(return_period=30).item()
    depth = np.interp(np.log(years), np.log(row["return_period"]), row["depth"])
    assert years < 15
    assert depth == pytest.approx(row["present_depth"].sel(return_period=30).item())
    central, upper = row["allowance_factor"]
    np.testing.assert_allclose(central, row["factor"])
    assert ((central < upper) & (upper < row["factor_upper"])).all()


def test_the_change_is_that_of_the_public_steps_with_a_wider_range(study, gauge, climate_runs):
    rain, temperature = gauge
    labels = {"duration": [15, 60], "return_period": [2, 10]}
    change = xc.ensemble_change(
        climate_runs.assign_coords(scenario=["=1+1", HOT]),
        study.params,
        observed=(summed(rain, "1D"), temperature[["tas"]]),
        observed_years=(2001, 2012),
        durations=labels["duration"],
        return_periods=labels["return_period"],
        trend=True,
        **QUICK,
    ).sel(scenario=HOT, period="far")
    found = study.results.sel(labels).sel(scenario=HOT, period="far")
    by_run = (1 + change["change"] / 100).transpose("member", *AXES)
    np.testing.assert_allclose(found["member_factor"], by_run, rtol=0.06)
    assert (100 * (found["factor"] - 1) > change["climate_lower"]).all()
    assert (100 * (found["factor"] - 1) < change["climate_upper"]).all()
    sources = found[["spread_upper"]].to_dataarray()[0].to_series()
    margin = np.hypot(*np.log1p(sources[["climate", "response"]] / 100))
    point = found.sel(duration=60, return_period=10)
    assert np.log(point["factor_upper"] / point["factor"]) == pytest.approx(margin)
    assert sources["response"] > 3


def test_the_spike_is_screened_out_and_listed(study, study_folder, gauge):
    (stretch,) = study.plan.gauge.screened_out
    assert (stretch.first, stretch.mm) == (SPIKE, 180)
    peaks = gauge[0].cascade.return_levels(durations=[5], return_periods=[10], step_factors=True)
    today = study.results["present_depth"].sel(duration=5, return_period=10)
    assert today == pytest.approx(peaks["depth"].item(), rel=0.15)
    sheet = openpyxl.load_workbook(study_folder / "design.xlsx")["Screened out"]
    assert list(sheet.values)[1][1] == SPIKE


def test_swmm_gets_the_depths_of_the_tables(study, study_folder, tmp_path):
    assert len(list(study_folder.glob("storm_*.dat"))) == (1 + 2 * 2) * 4
    row = study.results.sel(scenario=HOT, period="far", return_period=10, duration=slice(5, 60))
    central, upper = row["allowance_depth"]
    tables = {"today": row["present_depth"], HOT_STEM: central, f"{HOT_STEM}_p90": upper}
    for stem, depths in tables.items():
        file = shutil.copy(study_folder / f"storm_{stem}_60min_10y.dat", tmp_path)
        rain = rain_in_swmm(Path(file), 5)
        wettest = [np.convolve(rain, np.ones(d // 5)).max() for d in row["duration"].values]
        np.testing.assert_allclose(wettest, depths, rtol=1e-3)
        assert rain.argmax() == 3
        assert not rain[12:].any()


def test_the_written_series_differ_by_the_allowance_and_today_is_the_gauge(study, study_folder):
    def read_levels(stem):
        rain = xc.read(study_folder / f"series_{stem}.nc").compute()
        durations = [15, 30, 60, 120, 360, 720, 1440]
        return rain.cascade.return_levels(durations=durations, return_periods=[2, 10])["depth"]

    today, results = read_levels("today"), study.results.sel(scenario=HOT, period="far")
    results = results.sel({axis: today[axis].values for axis in AXES})
    central, upper = (read_levels(stem) / today for stem in (HOT_STEM, f"{HOT_STEM}_p90"))
    assert ((results["factor_lower"] < central) & (central < results["factor_upper"])).all()
    for found, allowance in zip((central, upper), results["allowance_factor"], strict=True):
        assert abs(np.log(found / allowance).mean().item()) < 0.03

    written = xr.load_dataset(study_folder / "series_today.nc")["pr"].values
    measured = study.plan.gauge.rain.data.values.reshape(-1, 288)
    np.testing.assert_allclose(written.reshape(-1, 288).sum(axis=1), measured.sum(axis=1), 1e-4)
    lines = (study_folder / "series_today.dat").read_text().splitlines()[1:]
    assert sum(float(line.split()[-1]) for line in lines) == pytest.approx(np.nansum(written), 1e-4)
    basin = study.results[["basin_spills", "basin_overflow", "basin_storage"]].to_dataarray()
    np.testing.assert_allclose(basin.sel(series="today"), route_basin(written, 5))
    np.testing.assert_allclose(basin.sel(series="today"), basin.sel(series="gauge"), rtol=0.1)
    assert (basin.sel(series=["today", HOT_STEM, f"{HOT_STEM}_p90"]).diff("series") > 0).all()
    xr.testing.assert_equal(xr.load_dataset(study_folder / "parameters.nc"), study.params)


def test_the_workbook_has_the_numbers_and_keeps_text_text(study, study_folder):
    results, book = study.results, openpyxl.load_workbook(study_folder / "design.xlsx")
    cell = results.sel(scenario="=1+1", period="far", duration=15, return_period=10)

    def read_row(sheet):
        head, *rows = sheet.values
        return dict(zip(head, next(r for r in rows if r[0] == "=1+1" and r[3] == 15), strict=True))

    depth, rate, factor, allowance, _, _, interval = map(read_row, book.worksheets[:7])
    assert depth["10 years (mm)"] == pytest.approx(cell["depth"].item())
    assert depth["10 years, upper (mm)"] == pytest.approx(cell["depth_upper"].item())
    assert rate["10 years (l/(s·ha))"] == pytest.approx(cell["depth"].item() * 11.111, rel=1e-4)
    assert factor["10 years, lower (factor)"] == pytest.approx(cell["factor_lower"].item())
    upper = cell["allowance_depth"].sel(percentile=90).item()
    assert allowance["10 years, percentile 90 (mm)"] == pytest.approx(upper)
    assert interval["10 years today (years)"] == pytest.approx(cell["future_return_period"].item())
    assert "100 years (extrapolated) (mm)" in depth
    storm = [r[6] for r in book["Storms"].values if r[0] == "storm_today_60min_2y.dat"]
    assert sum(storm) == pytest.approx(results["present_depth"].sel(duration=60, return_period=2))
    assert {cell.data_type for sheet in book for line in sheet for cell in line} == {"s", "n"}


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("failing", ["out/parameters.nc", "The workbook"])
def test_a_full_disk_gives_one_line_and_leaves_nothing(
    study, failing, monkeypatch, tmp_path, capsys
):
    if failing == "The workbook":
        study = replace(study, series=None)
        monkeypatch.setattr(design, "write", lambda *_: None)
    monkeypatch.setattr(design, "plan_study", lambda *_: study.plan)
    monkeypatch.setattr(design, "run_study", lambda *_: study)
    words = ["design", "--gauge", "gauge.nc", "--warming", "2", "-q", "-o", str(tmp_path / "out")]
    # Python would keep a bytecode file that the limit has cut short.
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status = main(words)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    gc.collect()
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 1
    assert f"{failing} cannot be written" in line
    assert not list(tmp_path.iterdir())


def test_a_stated_warming_at_a_ten_minute_gauge(gauge, tmp_path):
    rain = summed(gauge[0].sel(time=slice("2001", "2006")), "10min")
    results = xc.design(
        gauge=rain,
        temperature=gauge[1],
        warming=[3, 0, 2],
        samples=4,
        durations=[5, 10, 15, 60, 4320],
        series=True,
        allowances=50,
        output=tmp_path,
    ).isel(scenario=0)
    assert results["warming"].values.tolist() == [0, 2, 3]
    assert results["derived"].values.tolist() == [1, 0, 1, 0, 0]
    assert_consistent(results.isel(period=[1, 2]))
    assert (results["factor"].diff("period") > 0).all()
    # No change of climate gives back today.
    unchanged = results.isel(period=0)
    np.testing.assert_allclose(unchanged["factor_upper"], 1, rtol=1e-9)
    np.testing.assert_allclose(unchanged["future_return_period"] / results["return_period"], 1)
    pair = (xr.load_dataset(tmp_path / f"series_{stem}.nc") for stem in ("today", "warming_0K"))
    xr.testing.assert_allclose(*pair)
    # Three days hardly depend on how they are split, and an hour does.
    rates = results["change_per_kelvin_compounded"].isel(period=2).sel(return_period=10)
    assert rates.sel(duration=4320) == pytest.approx(5, abs=0.7)
    assert rates.sel(duration=60) > 6
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "assumed to gain 5 % for each kelvin" in report
    assert "15 min*" in report
    assert "10 min*" not in report


def test_an_hourly_gauge_and_one_run_that_grows_warmer_and_drier(study, gauge, climate_runs):
    run = climate_runs.isel(scenario=1, member=0, drop=True)
    run["pr"] = run["pr"].copy(data=run["pr"] * 0.99 ** (run["time.year"] - 2001))
    options = {"temperature": gauge[1], "allowances": 50, "series": True, **QUICK}
    results = xc.design(run, gauge=summed(gauge[0], "1h"), **options)
    overflow = results["basin_overflow"].to_series()
    assert overflow["today_in_gauge_steps"] == pytest.approx(overflow["gauge"], rel=0.1)
    # The 5-minute record, which this study has not seen, is the truth for the finished series.
    truth = study.results["basin_overflow"].sel(series="gauge").item()
    assert overflow["today"] == pytest.approx(truth, rel=0.15)
    assert results.route == "hourly"
    assert_consistent(results)
    ratio = results["present_depth"] / study.results["present_depth"]
    assert abs(ratio.sel(duration=slice(120, None)) - 1).max() < 0.1
    # The synthetic storms are sharper than central Europe's, so the gauge is no yardstick here.
    fine = summed(gauge[0], "1h").cascade.disaggregate(
        "central_europe", temperature=gauge[1], samples=results.samples
    )
    short = results["present_depth"].sel(duration=[5, 15, 30], return_period=2)
    by_hand = fine.cascade.return_levels(durations=[5, 15, 30], return_periods=2, step_factors=True)
    np.testing.assert_allclose(short, by_hand["depth"].mean("sample").squeeze(), rtol=0.1)
    assert short["derived"].all()
    assert "one climate run" in results.caution
    assert "runs" not in results["source"]
    assert f"by up to {100 * (1 - results['factor'].min().item()):.0f} %" in results.caution
    assert (results["allowance_factor"].sel(percentile=50, duration=1440) == 1).all()
    assert "far from the published 7 %" in results.caution
    # The cascade's own error widens the range where it supplies the depth.
    width = np.log(results["present_depth_upper"] / results["present_depth"])
    assert (width.sel(duration=15) > np.log1p(route_error("1h").mean / 100)).all()


def test_a_daily_record_with_a_table_by_command_and_again(gauge, climate_runs, tmp_path, capsys):
    rain = summed(gauge[0], "1D").merge(gauge[1][["tas"]], compat="override")
    rain.to_netcdf(tmp_path / "my gauge.nc")
    climate_runs.isel(scenario=[1], member=[0]).cascade.write(tmp_path / "runs.nc")
    table = gauge[0].cascade.return_levels(durations=[5, 15, 60, 360], return_periods=[2, 10])
    official = table["depth"].round(1).to_pandas()
    official.to_csv(tmp_path / "table.csv")
    out = tmp_path / "out"
    words = [tmp_path / "runs.nc", "--gauge", tmp_path / "my gauge.nc", "-o", out, "-q"]
    words += ["--present", tmp_path / "table.csv", "--samples", 2, "--periods", "far=2091-2100"]
    words += ["--windows", "fixed", "--reference", "2001-2010"]
    assert main(["design", *map(str, words)]) == 0
    first = xr.load_dataset(out / "results.nc")
    np.testing.assert_allclose(first["present_depth"], official)
    upper = first["allowance_depth"].sel(duration=60, return_period=10, percentile=90).item()
    assert f"{upper:.1f}" in capsys.readouterr().out
    report = (out / "report.html").read_text("utf-8")
    assert "Daily record with a table" in report
    assert f"off by {route_error('table').mean:.0f} % on average" in report
    assert "the error of today&#39;s depths where their table states none" in report

    (out / "notes.txt").write_text("mine")
    again = [*shlex.split(first.history)[1:], "-q", "--storm-return-periods", "10"]
    again += ["--durations", "1h,6h", "--return-periods", "5,10"]
    assert main(again) == 1
    assert "is not empty" in capsys.readouterr().err
    assert main([*again, "--overwrite"]) == 0
    # A depth does not depend on which others are asked for.
    shared = {"duration": [60, 360], "return_period": [10]}
    second = xr.load_dataset(out / "results.nc")
    names = ["depth", "depth_upper", "allowance_depth", "member_factor"]
    xr.testing.assert_allclose(second[names].sel(shared), first[names].sel(shared), rtol=1e-9)
    assert sorted(path.name for path in out.iterdir()) == [
        *("design.xlsx", "notes.txt", "report.html", "results.nc"),
        *("storm_rcp85_far_60min_10y.dat", "storm_rcp85_far_p90_60min_10y.dat"),
        "storm_today_60min_10y.dat",
    ]


def test_a_table_with_gaps_that_the_gauge_contradicts(gauge, climate_runs, tmp_path):
    table = TABLE.replace("5,6.0,9.0", "5,6.0,NA") + "14400,70,99,150\n"
    (tmp_path / "table.csv").write_text(table)
    rain = gauge[0].sel(time=slice("2001", "2003"))
    # Runs that do not warm, and whose future repeats their past.
    past = climate_runs.isel(scenario=1, member=0, drop=True).sel(time=slice("2001", "2012"))
    later = past.assign_coords(time=xr.date_range("2013", periods=past.sizes["time"]))
    results = xc.design(
        xr.concat([past, later], "time"),
        gauge=rain.assign(pr=rain["pr"] * 2),
        temperature=gauge[1],
        present=tmp_path / "table.csv",
        reference=(2001, 2012),
        periods={"same": (2013, 2024)},
        samples=2,
        output=tmp_path / "out",
    )
    assert results["duration"].values.tolist() == [5, 15, 60, 360, 1440]
    assert results["depth"].isnull().sum() == 1
    assert results["depth"].sel(duration=5, return_period=10).isnull().all()
    np.testing.assert_allclose(results["factor"].sel(duration=1440), 1, atol=0.03)
    assert ((results["factor_lower"] < 1) & (results["factor_upper"] > 1)).all()
    storms = sorted(path.name for path in (tmp_path / "out").glob("storm_today*"))
    assert storms == ["storm_today_60min_100y.dat", "storm_today_60min_2y.dat"]
    assert "little to learn" in results.caution
    assert "share under 10 years" in results.runs_bias
    first_page = (tmp_path / "out/report.html").read_text("utf-8").partition("</section>")[0]
    assert "<li>Today&#39;s table" in first_page
    assert "present=" not in first_page


def test_results_of_the_first_release_still_give_storms():
    results = xr.load_dataset(STORED / "design1.nc")
    storm = results.cascade.design_storm(duration="1h", return_period=10)
    total = results["depth"].sel(duration=60, return_period=10)
    np.testing.assert_allclose(storm["pr"].sum("time"), total)
    with pytest.raises(xc.InputError, match="newer format"):
        results.assign_attrs(xcascade_design_format=2).cascade.design_table()
