"""The commands of docs/design.md run, and print the numbers that the page shows."""

import re
import shlex
from pathlib import Path

import pytest

from xcascade.cli import main

TUTORIAL = (Path(__file__).parents[2] / "docs/design.md").read_text("utf-8")
COMMANDS = re.findall(r"^```console\nxcascade (.*)\n```", TUTORIAL, re.MULTILINE)
SITE = "--near 51.16,14.95"


def link_inputs(folder, **inputs):
    for name, files in inputs.items():
        (folder / name).mkdir()
        for file in files:
            (folder / name / file.name).symlink_to(file)


def test_it_runs_on_synthetic_files(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {"gauge": "gauge.csv", "temperature": "temperature.nc", "runs": "cordex/*"}
    link_inputs(tmp_path, **{name: examples.glob(pattern) for name, pattern in inputs.items()})
    for command in COMMANDS:
        assert main(shlex.split(command.replace(SITE, "--near 51,10 --samples 2"))) == 0
    named = re.findall(r"^\| `([\w*]+\.\w+)` \|", TUTORIAL, re.MULTILINE)
    assert len(named) == 4
    assert all(list(tmp_path.glob(f"{out}/{name}")) for name in named for out in ("first", "study"))


def test_it_gives_its_own_numbers(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    link_inputs(
        tmp_path,
        gauge=[data / "stations/de_goerlitz_pr.nc"],
        temperature=[data / "stations/de_goerlitz_tas.nc"],
        runs=data.glob("cordex_points/*.nc"),
    )
    for command in COMMANDS:
        site = "--select location=denmark" if " runs " in command else SITE
        assert main(shlex.split(command.replace(SITE, site))) == 0
    printed = capsys.readouterr().out
    assert "649 mm a year" in printed and "649 mm a year" in TUTORIAL
    rows = re.findall(r"^\| (Today|[^|]*, (?:central|upper)) \|(.*)\|$", TUTORIAL, re.MULTILINE)
    assert len(rows) == 9
    for label, row in rows:
        cells = re.split(r"\s{2,}", re.search(rf"^{re.escape(label)}  +(.*)", printed, re.M)[1])
        found = " ".join(cells[column] for column in (1, 2, 4))
        shown, computed = ([float(n) for n in re.findall(r"[\d.]+", t)] for t in (row, found))
        # A fit on another processor can differ in its last digit, and then draws other samples.
        assert shown == pytest.approx(computed, rel=0.03), label
