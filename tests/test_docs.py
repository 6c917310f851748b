"""Every code block of the manual and every notebook runs, on the synthetic example files."""

import doctest
import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
import xarray as xr
from nbclient import NotebookClient

import xcascade as xc
from xcascade.accessor import CascadeAccessor

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("data_catalog/*.md")]
ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "MPLBACKEND": "agg",
}


def blocks(page):
    return re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def folder(examples, tmp_path, monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    return tmp_path / "work"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_code_blocks_run(page, folder):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif code.startswith("make "):  # CI itself runs `make test`, and test_cli the demo.
            for line in code.splitlines():
                subprocess.run([*line.partition("#")[0].split(), "-n"], cwd=ROOT, check=True)
        else:
            subprocess.run(["sh", "-ec", code], check=True)


PUBLIC = {name: f for name, f in inspect.getmembers(CascadeAccessor) if name[0] != "_"}
PUBLIC |= {name: getattr(xc, name) for name in xc.__all__ if name[0] != "_"}
PUBLIC |= {f"ufuncs.{name}": getattr(xc.ufuncs, name) for name in xc.ufuncs.__all__}
PUBLIC["gufuncs.pack"] = xc.gufuncs.pack
MAIN_CALLS = (
    "screen adjust_bias apply_change fit disaggregate return_levels extreme_change validate"
)


def test_each_main_call_has_an_example():
    assert not [name for name in MAIN_CALLS.split() if ">>>" not in PUBLIC[name].__doc__]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name, f in PUBLIC.items() if ">>>" in (f.__doc__ or "")])
def test_docstring_examples_run(name, folder):
    names = {"xc": xc, "xr": xr, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example).failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_show_their_figures(path, folder, examples, monkeypatch):
    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    (folder / "examples").symlink_to(examples)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    assert figures(NotebookClient(notebook, timeout=600).execute()) == stored > 0


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "data_catalog/README.md"])
def test_links_outside_the_site_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", (ROOT / name).read_text("utf-8"))
    assert targets
    assert not [target for target in targets if not ((ROOT / name).parent / target).exists()]


def test_the_reference_has_every_public_name_and_flag():
    page = next(ROOT.glob("docs/**/api.md")).read_text("utf-8")
    assert set(re.findall(r"^::: xcascade\.(\w+)$", page, re.MULTILINE)) == set(xc.__all__) - {
        "__version__"
    }
    listing = runpy.run_path(str(ROOT / "docs/tools/commands.py"))["listing"]()
    sections = dict(part.split("\n", 1) for part in f"\n{listing}".split("\n## ")[1:])
    for line in (ROOT / "tests/public_names.txt").read_text().splitlines():
        if found := re.fullmatch(r"xcascade (\w+) (--.*)", line):
            assert f"`{found[2]}`" in sections[found[1]] + sections["Shared options"], line
