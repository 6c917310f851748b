"""Parameters that do not suit the rain are warned of, and those that do are not."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from made_up import daily

import xcascade as xc
from xcascade.generators.parameters import load_parameters
from xcascade.generators.ready import route_error

STORED = Path(__file__).parents[1] / "stored"
READY = "central_europe"


def said(job):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        job()
    return " ".join(str(w.message) for w in seen if issubclass(w.category, xc.InputWarning))


def told(data, params=READY, **options):
    return said(lambda: data.cascade.disaggregate(params, **options).compute())


def share(text):
    return int(re.search(r"(\d+)% of the rain lies outside", text)[1])


def station(data, name):
    rain, tas = (xr.load_dataset(data / f"stations/{name}_{v}.nc") for v in ("pr", "tas"))
    step = (rain.time[1] - rain.time[0]).values
    days = rain.pr.to_series().resample("1D").sum(min_count=np.timedelta64(1, "D") // step)
    return rain, days.to_xarray().assign_attrs(units="mm"), tas.reset_coords(drop=True)


def test_a_fit_stores_the_range_of_its_wet_days(gauge, params):
    days = gauge[0].pr.values.reshape(-1, 288).sum(axis=1, dtype=float)
    wet = days >= 0.1 - 1e-6
    assert params.heavy_limit == pytest.approx(np.quantile(days[wet], 0.998), rel=1e-3)
    assert params.cold_limit == pytest.approx(np.quantile(gauge[1].tas[wet], 0.01), abs=0.01)


@pytest.mark.parametrize(("factor", "offset"), [(1, 17), (1, -22), (6, 0)])
def test_the_share_outside_is_that_of_a_count_by_hand(factor, offset):
    data, limits = daily(2000, ()), load_parameters(READY).dataset
    data = data.assign(pr=data.pr * factor, tas=data.tas + offset)
    outside = (data.tas > limits.warm_limit) | (data.tas < limits.cold_limit)
    outside |= data.pr > limits.heavy_limit
    expected = 100 * data.pr.where(outside).sum() / data.pr.sum()
    assert share(told(data)) == round(expected.item())


@pytest.mark.parametrize("name", ["classes", "adaptive", "preceding"])
def test_released_files_are_judged_too(name):
    data = daily(400, ())
    assert share(told(data.assign(tas=data.tas + 18), STORED / f"format1_{name}.nc")) > 60


def test_lazy_input_is_judged_as_it_is_computed(monkeypatch, computes):
    monkeypatch.setattr("xcascade.disaggregation.disaggregate._CHUNK_VALUES", 2**12)
    data = daily(365, (2,), gaps=False)
    hot = data.assign(tas=data.tas + 18).chunk(time=50)
    with computes(2):  # the looks at the units
        fine = hot.cascade.disaggregate(READY, step=60)
    assert len(fine.chunksizes["time"]) > 2
    assert share(said(fine.compute)) == share(told(hot.compute(), step=60)) > 60
    # A hot season is no other climate, though some tiles hold nothing else.
    summer = data.tas.where(~data.time.dt.month.isin([7]), 30)
    assert not told(data.assign(tas=summer - 2).chunk(time=50), step=5)


def test_extreme_change_judges_each_period():
    data = daily(4 * 365 + 1, (), gaps=False)
    data["tas"] = data.tas + 18 * (data.time.dt.year > 2002)
    asked = {"durations": [60], "return_periods": [1], "samples": 1, "min_years": 0}
    spans = {"reference": (2001, 2002), "periods": {"late": (2003, 2004)}}
    text = said(data.chunk().cascade.extreme_change(READY, **spans, **asked).compute)
    assert text.count("lies outside") == 1 and share(text) > 60


def test_another_region(params, radar):
    data = daily(60, ()).assign_attrs(synthetic="yes")
    far = data.assign_coords(lat=40.4, lon=-3.7)
    pooled = radar[0].cascade.fit(pool="all", generator="intensity")
    for own in (READY, params, pooled):
        assert re.search(r"up to 1,\d+ km from", told(far, own))
        assert "km" not in told(data, own)


def test_synthetic_parameters_on_other_rain(params):
    assert "fitted on synthetic rain" in told(daily(60, ()), params)
    assert "synthetic" not in told(daily(60, ()).assign_attrs(synthetic="yes"), params)


def test_temperature_is_never_left_out_silently():
    data, without = daily(60, ()), STORED / "format1_intensity.nc"
    assert "fitted without temperature" in told(data, without)
    assert "fitted without temperature" in told(data.pr, without, temperature=data.tas)
    assert "temperature" not in told(data.pr, without)
    assert "no temperature" in told(data.assign(tas=data.tas.where(data.time.dt.month == 1)))
    with pytest.raises(xc.InputError, match="pass temperature="):
        data.pr.cascade.disaggregate(READY)


def test_the_ready_parameters_name_themselves_and_their_errors(tmp_path):
    fine = daily(20, ()).cascade.disaggregate(READY)
    assert fine.xcascade_parameters == READY and "synthetic" not in fine.attrs
    assert "Deutscher Wetterdienst" in load_parameters(READY).dataset.credits
    assert 0 < route_error("1h").mean < route_error("daily").mean < route_error("daily").worst
    with pytest.raises(xc.InputError, match="or use 'central_europe'"):
        load_parameters("central-europe")


@pytest.mark.parametrize("generator", ["classes", "adaptive"])
def test_goerlitz_in_rio_and_in_zurich(data, generator):
    rain, _, tas = station(data, "de_goerlitz")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        new = rain.sel(time=slice("2003", "2017")).cascade.fit(temperature=tas, generator=generator)
    (_, rio, hot), (_, zurich, mild) = (
        station(data, name) for name in ("br_rio_sao_cristovao", "ch_zurich_area")
    )
    for own in (new, new.drop_vars(["cold_limit", "heavy_limit"])):
        assert share(told(rio, own, temperature=hot, step=60)) > 50
        assert not told(zurich, own, temperature=mild, step=60)


def test_strong_warming_is_no_false_alarm(data):
    runs = xr.load_dataset(data / "rcm/southwest_germany_7_members.nc")
    assert "outside" not in told(runs.sel(time=slice("2071", None)), step=480)


def test_temperature_of_another_region():
    data = daily(60, ())
    assert "the farthest 1" in told(data.pr, temperature=data.tas.assign_coords(lat=40.4))
    assert not told(data.pr, temperature=data.tas.assign_coords(lat=51.2))
