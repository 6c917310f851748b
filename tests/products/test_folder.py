import subprocess
import sys
from pathlib import Path

import pytest

from xcascade import InputError
from xcascade.products.design import ResultFolder


@pytest.fixture
def folder(tmp_path):
    for name in ("a", "b", "stale", "mine"):
        (tmp_path / name).write_text("old")
    return ResultFolder(tmp_path, True, lambda _: ["stale"])


def contents(folder):
    return {path.name: path.read_text() for path in folder.path.iterdir()}


def write(folder, then=lambda: None):
    with folder.stage() as new:
        for name in "ab":
            (new / name).write_text("new")
        then()


def test_earlier_results_go_and_other_files_stay(folder):
    write(folder)
    assert contents(folder) == {"a": "new", "b": "new", "mine": "old"}


def test_a_failure_while_writing_changes_nothing(folder):
    before = contents(folder)
    with pytest.raises(ZeroDivisionError):
        write(folder, lambda: 1 / 0)
    assert contents(folder) == before


@pytest.mark.parametrize("failing", range(5))
def test_a_file_that_cannot_be_moved_changes_nothing(folder, monkeypatch, failing):
    before, rename, calls = contents(folder), Path.rename, iter(range(99))

    def locked(path, target):
        if next(calls) == failing:
            raise PermissionError("open in Excel")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", locked)
    with pytest.raises(InputError, match="left as it was"):
        write(folder)
    assert contents(folder) == before


def test_names_that_are_refused(folder):
    path = folder.path
    for refused, message in (
        (ResultFolder(path, False, list), "not empty"),
        (ResultFolder(path / "a", True, list), "no folder"),
        (ResultFolder(path, True, lambda _: [], [path / "a"]), "among the inputs"),
    ):
        with pytest.raises(InputError, match=message):
            refused.check(["a"])


def test_the_next_run_removes_what_a_killed_one_left(tmp_path):
    code = (
        "import os, sys, pathlib; from xcascade.io.writers.files import hidden_folder\n"
        "home = pathlib.Path(sys.argv[1])\n"
        "with hidden_folder(home, home / 'study') as new: (new / 'a').touch(); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=False)
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    (tmp_path / "study").mkdir()
    write(ResultFolder(tmp_path / "study", False, list))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b", "study"]
