import warnings

import pytest
from made_up_study import QUICK, SPIKE, runs

from xcascade import InputWarning
from xcascade.products.design import run_design
from xcascade.products.study.request import Journal, Request


@pytest.fixture(scope="session")
def climate_runs():
    return runs()


@pytest.fixture(scope="session")
def study_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("design") / "study"


@pytest.fixture(scope="session")
def study(gauge, climate_runs, study_folder):
    """A study with series. Its gauge has a spike, and its labels would do harm if not text."""
    rain = gauge[0].copy(deep=True)
    rain["pr"].loc[SPIKE] = 180
    request = Request(
        runs=climate_runs.assign_coords(scenario=["=1+1", "<script>alert(1)</script>"]),
        gauge=rain,
        temperature=gauge[1],
        series=True,
        title="Köln <b>& Co</b>",
        author="=A. <b>Author</b>",
        **QUICK,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return run_design(request, study_folder, False, Journal())
