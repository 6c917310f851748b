import importlib
from pathlib import Path

import pytest
from made_up import daily


@pytest.fixture(scope="package")
def grid():
    """Twenty years of daily weather on 3 x 4 cells of 5 km, of which the last ten are warmer."""
    data = daily(7305, (3, 4), gaps=False)
    data.tas.loc["2011":] += 3
    return data


@pytest.fixture
def change_benchmark(monkeypatch):
    """The experiments of benchmarks/change.py."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("change")
