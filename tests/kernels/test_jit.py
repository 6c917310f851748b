"""The cache of compiled kernels never runs stale code."""

import os
import subprocess
import sys

import pytest

HEAD = "from xcascade.kernels.jit import kernel\n"
RUN = "from loops.top import f; print(f(1), sum(f.stats.cache_hits.values()))"


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("from loops.deep.er.leaf import h", "h"),
        ("from .er import leaf", "leaf.h"),
    ],
)
def test_editing_a_nested_helper_recompiles_its_callers(tmp_path, line, call):
    def put(name, imports, signature, value):
        path = tmp_path / "loops" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{HEAD}{imports}\n@kernel\ndef {signature}:\n    return {value}\n")

    def run():
        cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", RUN]
        for stale in tmp_path.rglob("*.pyc"):
            stale.unlink()
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | cache).split()

    put("top.py", "from loops.deep.middle import g", "f(x)", "g(x)")
    put("deep/middle.py", line, "g(x)", f"{call}(x)")
    put("deep/er/leaf.py", "", "h(x)", "x + 1")
    assert run() == [b"2", b"0"]
    put("deep/er/leaf.py", "# A comment changes nothing.", "h(x)", "x + 1")
    assert run() == [b"2", b"1"]
    put("deep/er/leaf.py", "", "h(x)", "x + 5")
    assert run() == [b"6", b"0"]
