from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return folder


@pytest.fixture
def computes():
    """`with computes(0): ...` fails once Dask is asked to compute more often than that."""

    @contextmanager
    def at_most(limit):
        calls = []

        def scheduler(graph, keys, **kwargs):
            calls.append(keys)
            assert len(calls) <= limit, "a stray compute"
            return dask.get(graph, keys, **kwargs)

        with dask.config.set(scheduler=scheduler):
            yield calls

    return at_most
