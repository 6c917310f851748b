"""What the commands say: the line on each record, `inspect`, and the tables."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up import daily
from made_up_maps import change, regions

from xcascade import cli
from xcascade.cli.results import print_change

SPANS = "--reference 2001-2010 --periods late=2011-2020 --samples 2 -q"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


@pytest.fixture
def logger(tmp_path):
    """Forty days with 3 mm on every other one, as a counter with one code for a gap."""
    rain = pd.Series(0.0, pd.date_range("2020-05-01", periods=40 * 24, freq="h", name="time"))
    rain.iloc[5::48], rain.iloc[6::48] = 1, 2
    counter = rain.cumsum().rename("rain (mm)")
    counter.iloc[30] = 777
    counter.to_csv(tmp_path / "logger.csv")


def test_inspect_shows_figures_assumptions_and_a_plot(run, logger, tmp_path):
    status, _, said = run("inspect logger.csv --missing 777")
    assert status == 1 and "--running-total" in said
    status, out, _ = run("inspect logger.csv --running-total --missing 777 --plot p.png")
    assert status == 0
    assert re.search(r"Largest step +2.0 mm", out) and re.search(r"Largest day +3.0 mm", out)
    assert "60.0 mm in all" in out and "Assumed while reading" in out
    assert len(re.findall(r"^2020-\d\d-\d\d +3.0 #{50}$", out, re.MULTILINE)) == 20
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_command_describes_what_it_reads_and_prints_ranges(run, params):
    model = daily(7305, (), gaps=False)
    model.to_netcdf("model.nc")
    params.to_netcdf("params.nc")
    status, out, _ = run(f"change model.nc -p params.nc -o c.nc {SPANS} --months 6,7,8")
    assert status == 0
    assert f"{model.pr.sum().item() / 20:.0f} mm a year" in out
    assert f"largest day {model.pr.max().item():.1f} mm" in out
    saved = xr.load_dataset("c.nc")
    wanted = model.cascade.extreme_change(
        params,
        reference=(2001, 2010),
        periods={"late": (2011, 2020)},
        samples=2,
        durations=["5min", "1h"],
        return_periods=[2, 10],
        months=[6, 7, 8],
    )
    np.testing.assert_array_equal(saved.change, wanted.change)
    one = saved.sel(duration=60, return_period=10).squeeze()
    change, lower, upper = (one[f"change{end}"].item() for end in ("", "_lower", "_upper"))
    assert f"{change:+.0f} ({lower:+.0f} to {upper:+.0f})" in out and "90 % range" in out
    assert "understate" in out
    status, out, _ = run(f"change model.nc -p params.nc -o d.nc {SPANS} --confidence none")
    assert status == 0 and "range" not in out and "change_lower" not in xr.load_dataset("d.nc")


def test_regions_are_rows_and_statistics_follow_the_selection(capsys):
    runs = change(regions().assign_coords(region=[7, 8, 9]), members=5).cascade.summarize()
    print_change(runs.isel(member=[0, 1, 2]))
    row = re.search(r"^9 +far 5 min +(.*)", capsys.readouterr().out, re.MULTILINE)[1]
    fresh = change(regions(), members=5).isel(member=[0, 1, 2]).cascade.summarize()
    cell = fresh.isel(region=2, duration=0).squeeze()
    names = ["change_median", "climate_lower", "climate_upper", "ensemble_lower", "ensemble_upper"]
    wanted = [f"{cell[name].item():+.0f}" for name in names]
    assert re.findall(r"[-+\d.]+", row) == [*wanted, f"{cell.future_return_period.median():.1f}"]
    print_change(runs.isel(member=4, region=0))
    assert f"{runs.change.isel(member=4, region=0)[0, 0, 0]:+.0f} (" in capsys.readouterr().out
