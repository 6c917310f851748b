"""The ranges of return levels, against a known truth."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xcascade import InputError
from xcascade.errors import TableMismatchWarning

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.errors.TableMismatchWarning")

ASKED = {"durations": ["1h", "6h"], "return_periods": [2, 100]}


@pytest.fixture(scope="module")
def hourly(grid, params):
    return grid.isel(lat=0, lon=0).cascade.disaggregate(params, samples=2, step="1h").pr


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("ranges")


@pytest.mark.parametrize(("shape", "years"), [(0, 15), (0.2, 15), (0, 30), (0.2, 30)])
def test_ranges_hold_the_true_depth(experiment, shape, years):
    held = np.array(experiment.plain_held(shape, years, 400))
    assert ((held >= 83) & (held <= 96)).all(), held


def test_the_range_follows_a_duration_that_the_joint_curve_misses(experiment):
    rain, maxima = experiment.plain_storms(0.1, 30, 100)
    # A steady rain adds 10 mm to a day and 70 mm to a week, which no joint curve can follow.
    rain["pr"] = rain.pr.copy(data=rain.pr.values + 10)
    asked = {"durations": "1d", "return_periods": experiment.RETURN_PERIODS, "confidence": 0.9}
    with pytest.warns(TableMismatchWarning, match="outside the range"):
        got = rain.cascade.return_levels(**asked, method="koutsoyiannis")
    assert ((got.depth < got.depth_lower) | (got.depth > got.depth_upper)).any()
    truth = experiment.true_depths(maxima + 10, "koutsoyiannis").squeeze("duration")
    assert abs(got.depth.mean("station") / truth - 1).max() > 0.1
    assert (experiment.held(got, "depth", truth) >= 83).all()


@pytest.mark.parametrize("method", ["peaks", "gumbel", "gev", "koutsoyiannis"])
def test_ranges_nest_and_take_the_step_factors(hourly, method):
    narrow, wide, raised = (
        hourly.cascade.return_levels(**ASKED, method=method, confidence=share, step_factors=factors)
        for share, factors in ((0.5, False), (0.9, False), (0.9, True))
    )
    assert (wide.depth_lower < narrow.depth_lower).all()
    assert (narrow.depth_lower < narrow.depth_upper).all()
    assert (narrow.depth_upper < wide.depth_upper).all()
    xr.testing.assert_equal(narrow.depth, wide.depth)
    np.testing.assert_allclose((raised.depth_upper / wide.depth_upper)[0, 0], 1.14)


@pytest.mark.parametrize("method", ["peaks", "gev", "koutsoyiannis"])
def test_chunks_change_no_bit_of_a_range(hourly, method):
    options = ASKED | {"method": method, "confidence": 0.9, "months": [11, 12, 1]}
    lazy = hourly.chunk(time=24 * 500 + 5, sample=1).cascade.return_levels(**options)
    xr.testing.assert_equal(lazy.compute(), hourly.cascade.return_levels(**options))


@pytest.mark.parametrize("confidence", [90, 0, 1, True, "0.9", np.nan])
def test_confidence_is_a_share(hourly, confidence):
    with pytest.raises(InputError, match="between 0 and 1"):
        hourly.cascade.return_levels(**ASKED, confidence=confidence)
