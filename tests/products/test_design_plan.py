"""What a study settles, and refuses, before any long work."""

import warnings

import numpy as np
import pytest
import xarray as xr
from made_up_study import QUICK, SPIKE, TABLE, summed

import xcascade as xc
from xcascade import InputError
from xcascade.cf.provenance import describe_parameters
from xcascade.errors import AssumptionWarning, ModelBiasWarning, warn
from xcascade.products import design
from xcascade.products.study.request import Journal, Request
from xcascade.products.study.runs import choose_reference
from xcascade.products.study.steps import plan_study

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")


@pytest.fixture(scope="module")
def given(gauge, climate_runs):
    rain = summed(gauge[0], "15min")
    return {"runs": climate_runs, "gauge": rain, "temperature": gauge[1], **QUICK}


def planned(given, **changes):
    journal = Journal()
    with journal.stage(None):
        plan = plan_study(Request(**given | changes), journal)
    return plan, journal


def two_places(runs):
    places = xr.DataArray([0.0, 5.0], {"place": ["here", "north"]})
    return runs.expand_dims(place=places["place"]).assign_coords(
        lat=runs["lat"].variable + places.variable, lon=runs["lon"].variable + 0 * places.variable
    )


def with_one_summer(rain):
    return rain.where(~rain["time.month"].isin([6, 7, 8]) | (rain["time.year"] == 2001))


STATED = {"runs": None, "periods": None, "reference": None, "warming": 2}
REFUSED = [
    (lambda g: {"runs": None}, "Nothing says what the future is like"),
    (lambda g: {"warming": 2}, "one or the other"),
    (lambda g: STATED | {"warming": 25}, "kelvins from 0 to 10"),
    (lambda g: STATED | {"warming": range(9)}, "the limit is 8"),
    (lambda g: STATED | {"periods": {"far": (2071, 2100)}}, "there are none"),
    (lambda g: STATED | {"select": {"scenario": "rcp85"}}, "does not have"),
    (lambda g: STATED | {"gauge": with_one_summer(g["gauge"])}, "1.0 years of the season"),
    (lambda g: {"allowances": [0.5, 0.9]}, "percentiles from 1 to 99"),
    (lambda g: {"method": "best"}, "koutsoyiannis"),
    (lambda g: {"windows": "fixed"}, "not given"),
    (lambda g: {"series": True, "gauge": with_one_summer(g["gauge"])}, "The gauge's rain has"),
    (
        lambda g: {"series": True, "periods": {str(y): (y, y + 9) for y in range(2050, 2061)}},
        "44 future series",
    ),
    (lambda g: {"runs": g["runs"].assign(pr=g["runs"]["pr"] * 0)}, "dry on every day"),
    (lambda g: {"runs": g["runs"].assign(pr=g["runs"]["pr"] * np.nan)}, "only missing values"),
    (lambda g: {"temperature": None}, "holds no temperature"),
    (
        lambda g: {"temperature": g["runs"].isel(scenario=0, member=0, time=slice(-999, None))},
        "temp",
    ),
    (lambda g: {"gauge": g["gauge"].sel(time="2001")}, "takes at least 2"),
    (lambda g: {"gauge": g["gauge"].sel(time=slice("2001", "2004"))}, "4 years of data"),
    (lambda g: {"gauge": summed(g["gauge"], "1D")}, "daily.*present="),
    (lambda g: {"runs": g["runs"][["pr"]]}, "no daily tas"),
    (lambda g: {"runs": g["gauge"]}, "daily"),
    (lambda g: {"runs": "nowhere/"}, "nowhere"),
    (lambda g: {"runs": two_places(g["runs"]), "near": (10, 51)}, "km away.*select={'place'"),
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
    monkeypatch.setattr(design, "run_study", lambda *_: pytest.fail("the work began"))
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
    assert plan.runs.observed["observed_years"] == (2001, 2012)
    assert not [text for text in journal.cautions if "km" in text]
    plan, journal = planned(given, runs=runs, select={"place": "north"})
    assert not plan.runs.observed
    assert "556 km from the gauge" in journal.cautions[-1]
    assert not planned(given, runs=given["runs"].drop_vars(["lat", "lon"]))[0].runs.observed
    _, journal = planned(given, runs=runs, select={"place": "here"}, near=(56, 10))
    assert "The gauge is 556 km from the site." in journal.cautions


@pytest.mark.parametrize(
    ("years", "today", "reference"),
    [
        ([(1950, 2100)], (1991, 2020), (1991, 2020)),
        ([(1950, 2100)], (1951, 2020), (1951, 2020)),
        ([(1971, 2100)], (1951, 2020), (1971, 2000)),
        ([(1950, 2100)], (2011, 2025), (2011, 2025)),
        ([(1950, 2100)], (2019, 2024), (2007, 2036)),
        ([(1950, 2100)], None, (1971, 2000)),
        ([(1976, 2100)], (1961, 1990), (1976, 2005)),
        ([(1971, 2000), (2071, 2100)], (1991, 2020), (1971, 2000)),
        ([(1996, 2005), (2090, 2099)], (1991, 2020), (1996, 2005)),
    ],
)
def test_the_change_starts_from_years_like_todays(years, today, reference):
    held = {year for first, last in years for year in range(first, last + 1)}
    assert choose_reference(today, [held]) == reference


def test_a_reference_far_from_todays_years_is_a_caution(given):
    _, journal = planned(given, reference=(2031, 2060))
    assert "39 years of warming are left out" in journal.cautions[-1]
    _, journal = planned(given, reference=(2031, 2060), series=True)
    assert journal.cautions[-1].startswith("The series' weather is of 2001-2012")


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
    total = plan.gauge.sum_rain(plan.route.gauge_step)["pr"].sum(dtype=float)
    np.testing.assert_allclose(total, given["gauge"]["pr"].sum(dtype=float), rtol=1e-6)


def test_the_assumptions_name_only_what_was_used_and_no_home_folder(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    temperature = given["temperature"]["tas"]
    xr.Dataset({"tas": temperature, "tasmax": temperature.copy(data=temperature + 4)}).to_netcdf(
        "warm.nc"
    )
    plan, journal = planned(given, temperature="warm.nc")
    assert "with warm.nc" in describe_parameters(plan.route.find_parameters(plan.gauge, None))
    said = [text for text in journal.assumed if "warm.nc" in text]
    assert said == ["The temperature is 'tas' in warm.nc, in 'degC'."]


def test_real_runs_and_the_kostra_cell_of_the_site(data):
    stations = data / "stations"
    files = {"runs": data / "cordex_points", "gauge": stations / "de_kronach_hourly_pr.nc"}
    files["temperature"] = stations / "de_kronach_hourly_tas.nc"
    with pytest.raises(InputError, match="'location': 'LABEL'}, one of netherlands, denmark"):
        planned(files)
    plan, _ = planned(files, select={"location": "denmark", "scenario": "rcp85"})
    assert [run.scenario for run in plan.runs.members] == ["rcp85"] * 7
    assert plan.runs.reference == (2005, 2021)
    with pytest.raises(InputError, match="no depths for the place"):
        planned(files, near=(55.7, 11.1), present=data / "design_tables" / "kostra")


def test_one_dry_run_among_others_is_left_out_with_a_caution(given):
    runs = given["runs"].isel(scenario=[1]).copy(deep=True)
    runs["pr"][:, 0] = 0
    plan, journal = planned(given, runs=runs)
    assert [run.member for run in plan.runs.members] == ["r2i1p1", "r3i1p1"]
    assert "r1i1p1 (rcp85) is dry on every day" in journal.cautions[-1]


def test_without_screening_a_fault_stays_and_is_a_caution(given, tmp_path):
    rain = given["gauge"].copy(deep=True)
    rain["pr"].loc[SPIKE] = 250
    plan, journal = planned(given, gauge=rain, screen=False, **STATED)
    assert plan.gauge.rain.data.max() == 250
    assert SPIKE[:10] in journal.cautions[0]
    rain.to_netcdf(tmp_path / "gauge.nc")
    plan, journal = planned(given, gauge=tmp_path / "gauge.nc", **STATED)
    assert not [text for text in journal.cautions if SPIKE[:10] in text]
    assert plan.gauge.rain.data.max() < 100
    assert SPIKE[:10] in journal.remarks[0]


def test_the_class_of_a_warning_makes_it_a_caution_and_the_report_gets_no_keyword():
    journal = Journal()
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        for _ in range(2):
            with journal.stage(None):
                warn("The parameters and the table.", "Pass stamp='end'.", kind=AssumptionWarning)
                warn("Rain differs 5-fold.", "Pass units=.", kind=ModelBiasWarning, advice="Ask.")
    assert journal.cautions == ["Rain differs 5-fold. Ask."]
    assert journal.remarks == ["The parameters and the table."]
    assert [record.category for record in shown] == [AssumptionWarning, ModelBiasWarning]
    assert str(shown[1].message) == "Rain differs 5-fold. Pass units=."
