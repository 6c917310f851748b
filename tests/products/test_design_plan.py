"""What a study settles, and refuses, before any long work."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from made_up_study import QUICK, TABLE, summed

import xcascade as xc
from xcascade import InputError
from xcascade.cf.provenance import describe_parameters
from xcascade.products import design
from xcascade.products.study.request import Journal, Request
from xcascade.products.study.steps import plan_study

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


@pytest.fixture(scope="module")
def given(gauge, climate_runs):
    rain = summed(gauge[0], "15min")
    return {"runs": climate_runs, "gauge": rain, "temperature": gauge[1], **QUICK}


def planned(given, **changes):
    journal = Journal()
    return plan_study(Request(**given | changes), journal), journal


def two_places(runs):
    places = xr.DataArray([0.0, 5.0], {"place": ["here", "north"]})
    return runs.expand_dims(place=places["place"]).assign_coords(
        lat=runs["lat"].variable + places.variable, lon=runs["lon"].variable + 0 * places.variable
    )


REFUSED = [
    (lambda g: {"temperature": None}, "holds no temperature"),
    (
        lambda g: {"temperature": g["runs"].isel(scenario=0, member=0, time=slice(-999, None))},
        "temp",
    ),
    (lambda g: {"gauge": g["gauge"].sel(time="2001")}, "takes at least 2"),
    (lambda g: {"gauge": g["gauge"].sel(time=slice("2001", "2004"))}, "4 calendar years"),
    (lambda g: {"gauge": summed(g["gauge"], "1D")}, "daily.*--present"),
    (lambda g: {"runs": g["runs"][["pr"]]}, "no daily temperature"),
    (lambda g: {"runs": g["gauge"]}, "daily"),
    (lambda g: {"runs": "nowhere/"}, "nowhere"),
    (lambda g: {"runs": two_places(g["runs"]), "near": (10, 51)}, "km away.*--select place="),
    (lambda g: {"runs": two_places(g["runs"]).drop_vars(["lat", "lon"])}, "one of here, north"),
    (lambda g: {"select": {"scenario": "rcp26"}}, "no scenario 'rcp26'"),
    (lambda g: {"periods": {"far": (2171, 2200)}}, "0 years of the period 'far'"),
    (lambda g: {"periods": {"far": "+7K"}}, "warming levels"),
    (lambda g: {"reference": (2095, 2100)}, "6 years of the reference"),
    (lambda g: {"periods": {"a": (2001, 2010)}, "reference": (2031, 2060)}, "lies before"),
    (lambda g: {"durations": ["5min"]}, "no multiple of 15 min"),
    (lambda g: {"durations": ["30d"]}, "limit is 7 days"),
    (lambda g: {"return_periods": [10_000]}, "1 to 1000"),
    (lambda g: {"return_periods": ["ten"]}, "must be years"),
    (lambda g: {"shape": "square"}, "euler2"),
    (lambda g: {"near": "Berlin"}, "latitude and longitude"),
    (lambda g: {"confidence": 90}, "confidence"),
    (lambda g: {"samples": 0}, "samples"),
    (lambda g: {"adjust_bias": "no"}, "True or False"),
    (lambda g: {"unit": "mm"}, "'unit' is no option"),
    (lambda g: {"params": "absent.nc"}, "absent.nc"),
    (lambda g: {"present": "absent.csv"}, "absent.csv"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[text for _, text in REFUSED])
def test_bad_input_is_named_before_the_work(given, change, message, monkeypatch, tmp_path):
    monkeypatch.setattr(design, "carried_out", lambda *_: pytest.fail("the work began"))
    with pytest.raises(InputError, match=message):
        xc.design(**given | change(given), output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_table_must_cover_what_is_asked(given, tmp_path):
    (table := tmp_path / "table.csv").write_text(TABLE)
    for asked in ({"return_periods": [200]}, {"storm_durations": ["2d"]}):
        with pytest.raises(InputError, match="covers only"):
            planned(given, present=table, **asked)
    plan, _ = planned(given, present=table, durations=["30min"])
    assert plan.present.labels["duration"] == [15, 30, 60, 360, 1440]
    assert plan.present.outline().sel(duration=30, return_period=2) == pytest.approx(14.5)


def test_the_nearest_cell_is_taken_and_a_far_one_is_not_adjusted(given):
    runs = two_places(given["runs"])
    plan, journal = planned(given, runs=runs)
    assert plan.runs.place == pytest.approx((51, 10))
    assert plan.observed["observed_years"] == (2001, 2012)
    assert not [text for text in journal.cautions if "km" in text]
    plan, journal = planned(given, runs=runs, select={"place": "north"})
    assert not plan.observed
    assert "556 km from the gauge" in journal.cautions[-1]
    assert not planned(given, runs=given["runs"].drop_vars(["lat", "lon"]))[0].observed
    _, journal = planned(given, runs=runs, select={"place": "here"}, near=(56, 10))
    assert "The gauge is 556 km from the site that --near names." in journal.cautions


@pytest.mark.parametrize(
    ("years", "today", "reference"),
    [
        ([(1950, 2100)], (1991, 2020), (1991, 2020)),
        ([(1950, 2100)], (1951, 2020), (1971, 2000)),
        ([(1950, 2100)], (2011, 2025), (1991, 2020)),
        ([(1950, 2100)], None, (1971, 2000)),
        ([(1976, 2100)], (1961, 1990), (1976, 2005)),
        ([(1971, 2000), (2071, 2100)], (1991, 2020), (1971, 2000)),
        ([(1996, 2005), (2090, 2099)], (1991, 2020), (1996, 2005)),
    ],
)
def test_the_change_starts_from_years_like_todays(given, years, today, reference):
    held = {year for first, last in years for year in range(first, last + 1)}
    assert replace(planned(given)[0].runs, years=[held]).years_like(today) == reference


def test_a_reference_far_from_todays_years_is_a_caution(given):
    _, journal = planned(given, reference=(2031, 2060))
    assert "39 years of warming are left out" in journal.cautions[-1]


@pytest.mark.parametrize(
    ("step", "options", "route"),
    [
        ("15min", {}, ("fine", 15, 15)),
        ("15min", {"params": "central_europe"}, ("fine", 15, 5)),
        ("30min", {}, ("hourly", 60, 5)),
        ("2h", {}, ("hourly", 360, 5)),
        ("1D", {"params": "central_europe"}, ("daily", 1440, 5)),
    ],
)
def test_the_route_follows_the_step(given, step, options, route):
    plan, _ = planned(given, gauge=summed(given["gauge"], step), **options)
    assert (plan.route.name, plan.route.gauge_step, plan.route.step) == route
    total = plan.gauge.summed(plan.route.gauge_step)["pr"].sum(dtype=float)
    np.testing.assert_allclose(total, given["gauge"]["pr"].sum(dtype=float), rtol=1e-6)


def test_the_assumptions_name_only_what_was_used_and_no_home_folder(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warmth = given["temperature"]["tas"]
    xr.Dataset({"tas": warmth, "tasmax": warmth.copy(data=warmth + 4)}).to_netcdf("warm.nc")
    plan, journal = planned(given, temperature="warm.nc")
    assert "with warm.nc" in describe_parameters(plan.route.parameters(plan.gauge, None))
    said = [text for text in journal.assumed if "warm.nc" in text]
    assert said == ["The temperature is 'tas' in warm.nc, in 'degC'."]


def test_real_runs_and_the_kostra_cell_of_the_site(data):
    stations = data / "stations"
    files = {"runs": data / "cordex_points", "gauge": stations / "de_kronach_hourly_pr.nc"}
    files["temperature"] = stations / "de_kronach_hourly_tas.nc"
    with pytest.raises(InputError, match="location=LABEL, one of netherlands, denmark"):
        planned(files)
    plan, _ = planned(files, select={"location": "denmark", "scenario": "rcp85"})
    assert set(plan.runs.source.df["experiment_id"]) == {"historical", "rcp85"}
    assert plan.reference == (1991, 2020)
    with pytest.raises(InputError, match="no depths for the place"):
        planned(files, near=(55.7, 11.1), present=data / "design_tables" / "kostra")
