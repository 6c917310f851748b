import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import LocalCluster
from made_up import daily

from xcascade import cli

SPANS = "--reference 2001-2003 --periods late=2004-2006 --min-years 0 --samples 2"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, params, gauge):
    monkeypatch.chdir(tmp_path)
    params.to_netcdf("params.nc")
    daily(2191).to_netcdf("model.nc")

    def command(line):
        status = cli.main(line.split())
        return status, *capsys.readouterr()

    return command


def test_commands_give_what_python_gives(run, gauge, params):
    gauge[0].to_zarr("rain.zarr", consolidated=False)
    gauge[1].to_netcdf("tas.nc")
    status, _, said = run("fit rain.zarr -t tas.nc -o fitted.zarr")
    assert status == 0
    assert "Fitting" in said
    xr.testing.assert_equal(xr.load_dataset("fitted.zarr"), params)
    assert run("fit rain.zarr tas.nc -o beside.nc")[0] == 0
    xr.testing.assert_equal(xr.load_dataset("beside.nc"), params)

    assert run(f"change model.nc -p fitted.zarr -o change.nc {SPANS} --seed 4 --plot c.png")[0] == 0
    maps = daily(2191).cascade.extreme_change(
        params,
        reference=(2001, 2003),
        periods={"late": (2004, 2006)},
        min_years=0,
        samples=2,
        seed=4,
        durations=["5min", "1h"],
        return_periods=[2, 10],
    )
    xr.testing.assert_equal(xr.load_dataset("change.nc"), maps)

    line = "disaggregate model.nc -p params.nc -o fine.zarr --select time=2002-01..2002-02"
    assert run(line)[0] == 0
    fine = daily(2191).sel(time=slice("2002-01", "2002-02")).cascade.disaggregate(params)
    xr.testing.assert_equal(xr.load_dataset("fine.zarr"), fine)

    assert run("export fine.zarr --near 51.04,10.15 -o cell.csv")[0] == 0
    cell = pd.read_csv("cell.csv").iloc[:, 1].to_numpy("float32")
    np.testing.assert_array_equal(cell, fine.pr[0, :, 1, 2])

    assert run("levels rain.zarr --durations standard -o levels.nc --plot levels.svg")[0] == 0
    assert run("table levels.nc -o table.csv")[0] == 0
    assert pd.read_csv("table.csv")["duration (min)"].iloc[[0, -1]].tolist() == [5, 4320]


def test_generator_options(run, gauge):
    gauge[0].to_netcdf("rain.nc")
    assert run("fit rain.nc -o s0.nc --option scales=S0 --option bins=7 -q")[0] == 0
    assert xr.load_dataset("s0.nc").x_probability.shape[1::3] == (6, 7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.nc -o out.nc", "nothing.nc"),
        ("fit model.nc -o out.nc", "is daily"),
        ("fit model.nc -o out.nc --option colour=red", "no option 'colour'"),
        ("fit model.nc", "--output"),
        ("disaggregate model.nc -p model.nc -o out.nc", "not parameters"),
        ("disaggregate model.nc -p params.nc -o params.nc --overwrite", "among the inputs"),
        ("disaggregate model.nc -p params.nc -o out.txt", "no format"),
        ("disaggregate model.nc -p params.nc -o out.nc --samples many", "--samples"),
        ("disaggregate model.nc -p params.nc -o out.nc --near 10,51", "latitude first"),
        ("disaggregate model.nc -p params.nc -o out.nc --select lat=3", "no lat '3'"),
        ("disaggregate model.nc -p params.nc -o out.nc --workers 0", "--workers"),
        ("change model.nc -p params.nc -o out.nc", "no day in"),
        ("change model.nc -p params.nc -o out.nc --reference soon", "1971-2000"),
        ("disaggregate model.nc -p params.nc -o out.nc --select time=2002,2003", "FIRST..LAST"),
        ("flood", "No such command"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, tmp_path, line, message):
    status, _, said = run(line)
    assert status != 0
    assert said.count("\n") == 1
    assert message in said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.nc", "params.nc"]


@pytest.mark.parametrize("command", cli._COMMANDS)
def test_help_has_examples(capsys, command):
    assert cli.main([command, "--help"]) == 0
    assert f"  xcascade {command}" in capsys.readouterr().out


def test_a_dry_run_writes_nothing(run, tmp_path):
    status, out, _ = run("disaggregate model.nc -p params.nc -o x.zarr --samples 100 --dry-run")
    assert status == 0
    assert "Size: 1.52 GB" in out
    assert "Estimated time" in out
    assert not (tmp_path / "x.zarr").exists()


def test_a_scheduler_of_the_users(run):
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", dashboard_address=None) as own:
        line = f"change model.nc -p params.nc {SPANS}"
        assert run(f"{line} -o a.zarr --scheduler {own.scheduler_address}")[0] == 0
        assert own.scheduler.n_tasks > 0
    assert run(f"{line} -o b.zarr")[0] == 0
    xr.testing.assert_identical(xr.load_dataset("a.zarr"), xr.load_dataset("b.zarr"))


def test_a_killed_worker_and_a_killed_run_change_no_bit(run, tmp_path):
    line = "disaggregate model.nc -p params.nc --samples 80 -q"
    store = tmp_path / "broken.zarr"

    def wait_for(tiles):
        deadline = time.monotonic() + 240
        while len(list(store.glob(".tiles-*/*"))) < tiles:
            assert job.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)

    arguments = [sys.executable, "-m", "xcascade", *line.split(), "--workers", "2", "-o", store]
    job = subprocess.Popen(arguments, start_new_session=True)
    try:
        wait_for(2)
        children = psutil.Process(job.pid).children(recursive=True)
        max(children, key=lambda child: child.memory_info().rss).kill()
        wait_for(6)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        job.wait()
    assert "unfinished" in run("levels broken.zarr -o levels.nc")[2]
    assert "(seed)" in run(f"{line} -o broken.zarr --seed 1")[2]
    assert run(f"{line} -o broken.zarr")[0] == 0
    assert run(f"{line} -o whole.zarr")[0] == 0
    whole, resumed = (
        {p.relative_to(root): p.read_bytes() for p in root.rglob("*") if p.is_file()}
        for root in (tmp_path / "whole.zarr", store)
    )
    assert whole == resumed


def test_the_demo(run, tmp_path):
    status, out, _ = run("demo -q")
    assert status == 0
    assert "synthetic" in out
    maps = xr.load_dataset(tmp_path / "xcascade-demo/change.nc")
    far = maps.change.sel(period="far").mean(["duration", "return_period", "member", "lat", "lon"])
    assert 0 < far.sel(scenario="rcp45") < far.sel(scenario="rcp85")
    assert (tmp_path / "xcascade-demo/change.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in run("demo")[2]


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Pass stamp='end'.", "Pass --stamp end."),
        ("Pass units=, such as 'mm'.", "Pass --units, such as 'mm'."),
        ("Pass units='kg m-2' or overwrite=True", "Pass --units 'kg m-2' or --overwrite"),
        ("Give units=[2, 3] or stamp={'a': 'B'}.", "Give --units 2,3 or --stamp a=B."),
        ("Use adjust_bias=False.", "Use --no-adjust-bias."),
        ("Read it with wet_only=True.", "Read it with --read-option wet_only=True."),
        ("'units=3.csv' and runs/units=3 lack x=1", "'units=3.csv' and runs/units=3 lack x=1"),
    ],
)
def test_messages_name_flags_where_python_names_keywords(python, command):
    from xcascade.cli import spell_as_flags

    flags = ["--stamp", "--units", "--overwrite", "--no-adjust-bias", "--read-option"]
    assert spell_as_flags(python, flags) == command


def test_export_screens_a_gauge(gauge, tmp_path):
    rain = gauge[0].sel(time=slice("2006")).copy(deep=True)
    rain.pr.loc["2003"] = 0
    rain.to_netcdf(tmp_path / "gauge.nc")
    assert cli.main(["export", f"{tmp_path}/gauge.nc", "--screen", "-o", f"{tmp_path}/out.nc"]) == 0
    screened = xr.load_dataset(tmp_path / "out.nc")
    assert screened.pr.sel(time="2003-06").isnull().all()
    assert screened.pr.sel(time="2005").notnull().all()
