import naive_cascades as naive
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade.resample.single_series import mimic_gauge


def showers(seed=0, days=4, shape=(2, 3)):
    """Synthetic hourly rain over (sample, time, station), with gaps."""
    rng, size = np.random.default_rng(seed), (shape[0], 24 * days, shape[1])
    values = rng.exponential(0.4, size) ** 2 * (rng.random(size) < 0.5)
    values[rng.random(size) < 0.05] = np.nan
    rain = naive.series(values[0, :, 0], 60)
    rain = rain.expand_dims(sample=range(shape[0])).expand_dims(station=range(shape[1]), axis=2)
    return rain.copy(data=np.float32(values))


def test_by_hand():
    rain = np.zeros(48)
    rain[[1, 2, 5, 7, 22, 23, 26, 27, 40]] = 0.04, 0.03, 0.05, 0.1, 0.02, np.nan, 3, 0.06, 0.03
    expected = np.zeros(48)
    expected[[5, 7, 23, 26]] = 0.12, 0.1, np.nan, 3.02
    measured = mimic_gauge(naive.series(rain, 60), resolution=0.1)
    np.testing.assert_allclose(measured["pr"], expected, rtol=1e-6)
    assert "resolution=0.1" in measured.attrs["xcascade_processing"]


@given(st.integers(0, 2**32), st.sampled_from([0.01, 0.1, 0.254]))
def test_no_step_is_under_the_resolution_and_no_more_is_ever_held(seed, resolution):
    rain = showers(seed)
    before = rain.copy()
    measured = mimic_gauge(rain, resolution=resolution)["pr"]
    xr.testing.assert_identical(rain, before)
    xr.testing.assert_equal(measured.isnull(), rain.isnull())
    assert not ((measured > 0) & ((measured < np.float32(resolution)) | (rain == 0))).any()
    held = (rain.astype(float) - measured).cumsum("time")
    assert held.min() > -1e-5
    assert held.max() < resolution + 1e-5


@pytest.mark.parametrize("units", ["mm", "mm/h", "kg m-2 s-1"])
def test_a_record_of_that_resolution_is_left_alone(units):
    mm = naive.gauge(60, 5)[0] / 100
    rain = naive.series(mm * {"mm": 1, "mm/h": 12, "kg m-2 s-1": 1 / 300}[units], 5, units=units)
    np.testing.assert_allclose(mimic_gauge(rain, resolution=0.01)["pr"], mm, rtol=1e-6)


@pytest.mark.parametrize("order", [("time", "station", "sample"), ("station", "sample", "time")])
def test_chunks_and_order_change_no_bit(order, computes):
    rain = showers().assign_attrs(xcascade_generator="classes")
    whole = mimic_gauge(rain, resolution=0.2)["pr"]
    turned = rain.transpose(*order)
    turned = turned.copy(data=np.ascontiguousarray(turned))
    with computes(1):  # the look at the units
        lazy = mimic_gauge(turned.chunk(time=24, station=2), resolution=0.2)["pr"]
    assert len(lazy.chunksizes["time"]) > 1
    for other in (lazy, mimic_gauge(turned, resolution=0.2)["pr"]):
        xr.testing.assert_identical(other, whole.transpose(*order))


def test_daily_rain_and_provenance():
    days = naive.series([0.3, 0, 0.3, 5], 1440).to_dataset().assign_attrs(xcascade_seed=4)
    twice = mimic_gauge(mimic_gauge(days, resolution=0.5), resolution=1)
    np.testing.assert_allclose(twice["pr"], [0, 0, 0, 5.6])
    assert twice.attrs["xcascade_seed"] == 4
    assert twice.attrs["xcascade_processing"].count("mimic_gauge") == 2


@pytest.mark.parametrize("resolution", [0, -0.1, np.nan, 100, "0.1", True, None])
def test_bad_resolution(resolution):
    with pytest.raises(xc.InputError, match="amount in mm"):
        mimic_gauge(showers(), resolution=resolution)
