"""The shape of the package: what is public, and what an import costs."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import xcascade as xc
from xcascade.accessor import CascadeAccessor
from xcascade.errors import require

PACKAGE = Path(xc.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_module_takes_a_private_name_from_another():
    faults = [
        f"{path.relative_to(PACKAGE)}: {'.'.join(parts)}"
        for path in PACKAGE.rglob("*.py")
        for parts in imports(path)
        if path.name != "_foreign.py"
        and any(re.match("_[a-z]", part) for part in parts[2 * (parts[0] == "xcascade") :])
    ]
    assert not faults


def public_surface():
    """Every public name with its arguments and their defaults, one to a line."""
    from typer.main import get_command

    from xcascade import cli

    things = {f"xc.{name}": getattr(xc, name) for name in xc.__all__}
    things |= {f"xc.ufuncs.{name}": getattr(xc.ufuncs, name) for name in xc.ufuncs.__all__}
    things |= {"xc.gufuncs.pack": xc.gufuncs.pack}
    things |= {f"xc.gufuncs.{name}": None for name in xc.gufuncs.__all__ if name != "pack"}
    things |= {f"xc.errors.{name}": None for name in vars(xc.errors) if name.endswith("Warning")}
    for prefix, kind in [("cascade", CascadeAccessor), *things.items()]:
        if inspect.isclass(kind):
            own = {k: v for k, v in inspect.getmembers(kind, inspect.isfunction) if k[0] != "_"}
            things |= {f"{prefix}.{name}": method for name, method in own.items()}
    lines = set(things)
    for name, thing in things.items():
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
            parameters = inspect.signature(thing).parameters.values()
            lines |= {
                f"{name} {p.replace(annotation=p.empty)}" for p in parameters if p.name != "self"
            }
    for name, command in get_command(cli._app()).commands.items():
        lines |= {
            f"xcascade {name} {flag}" for p in command.params for flag in p.opts if flag[0] == "-"
        }
    return lines


def test_the_public_names_are_those_that_are_kept_for_good():
    listed = set(Path(__file__).with_name("public_names.txt").read_text().splitlines())
    assert not listed - public_surface(), "Programs of users rely on these."
    assert not public_surface() - listed, "List these in public_names.txt, or make them private."


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, xcascade; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numba", "matplotlib", "distributed", "netCDF4", "scipy"} & set(
        loaded.stdout.split()
    )


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(ImportError, match=r'pip install ".\[radar\]"'):
        require("no_such_module", extra="radar")
