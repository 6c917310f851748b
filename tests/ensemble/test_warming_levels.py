import csv
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcascade as xc
from xcascade import synthetic
from xcascade.cli import main
from xcascade.ensemble.labels import read_global_runs
from xcascade.ensemble.warming_levels import period_label, years_of

OPTIONS = {"reference": (1991, 2005), "durations": ["1h"], "return_periods": [2], "samples": 2}
MPI, GFDL = "MPI-M-MPI-ESM-LR_r1i1p1_RCA4_v1", "NOAA-GFDL-GFDL-ESM2M_r1i1p1_RCA4_v1"
# Read off the table: GFDL-ESM2M never reaches 2 K under RCP 4.5.
YEARS = {("rcp45", MPI): (2035, 2054), ("rcp85", MPI): (2028, 2047), ("rcp85", GFDL): (2042, 2061)}
PERIODS = {"level": "+2K", "near": (2011, 2025)}


@pytest.mark.parametrize(
    ("run", "scenario", "centre"),
    [
        ("ICHEC-EC-EARTH_r12i1p1_KNMI-RACMO22E_v1", "rcp85", 2034),
        ("ec_earth_r3i1p1", "RCP8.5", 2038),
        ("MOHC-HadGEM2-ES_r1i1p1_SMHI-RCA4_v1", "rcp45", 2043),
        ("CNRM-CERFACS-CNRM-CM5_r1i1p1_CNRM-ALADIN63_v2", "rcp85", 2045),
        ("CNRM-CERFACS-CM5_r1i1p1", "rcp85", 2045),
        ("CSIRO-BOM-ACCESS1.3_r1i1p1", "rcp85", 2042),
        ("BCC-CSM1.1(m)_r1i1p1", "rcp85", 2028),
        ("MIROC_ESM_CHEM_r1i1p1", "rcp45", 2036),
        ("MIROC-MIROC5_r1i1p1_REMO2015", "rcp45", 2071),
        ("CNRM-CM6-1-HR_r1i1p1f2", "ssp585", 2029),
        ("EC-Earth3-Veg_r1i1p1f1_ICON_v1-r1", "SSP3-7.0", 2032),
    ],
)
def test_names_in_any_spelling(run, scenario, centre):
    assert years_of({"p": 2.0}, run, scenario) == ({"p": (centre - 9, centre + 10)}, [])


def test_every_run_of_the_table_finds_itself():
    for model, variant, scenario, level, year in read_global_runs().values[::7]:
        spans, _ = years_of({"p": level}, f"Institute-{model}_{variant}_RCM", scenario)
        assert spans == ({} if year == "never" else {"p": (int(year), int(year) + 19)})


def test_the_table_holds_the_years_of_the_atlas(data):
    expected = set()
    for path in (data / "warming_levels").glob("CMIP*.csv"):
        for row in csv.DictReader(path.read_text().splitlines()):
            model, variant = row.pop("model_run").split("_")
            for column, centre in row.items():
                level, scenario = column.split("_")
                if centre != "9999" and model != "BNU-ESM":
                    first = "never" if centre == "NA" else str(int(centre) - 9)
                    expected.add((model, variant, scenario, float(level), first))
    assert set(read_global_runs().itertuples(index=False, name=None)) == expected


@pytest.mark.parametrize(
    ("run", "scenario", "cause"),
    [
        ("MPI-ESM-LR_r1i1p1", "rcp26", "never reaches"),
        ("MPI-ESM-LR_r2i1p1", "rcp85", "as r1i1p1, but its name gives r2i1p1"),
        ("EC-EARTH_RCA4", "rcp85", "gives no variant"),
        ("EC-Earth3-CC_r1i1p1f1", "ssp585", "not in the table"),
        ("BNU-ESM_r1i1p1", "rcp85", "not in the table"),
        ("GFDL-CM3_r1i1p1", "rcp45", "under this scenario"),
        ("MPI-ESM-LR_r1i1p1", "rcp60", "under this scenario"),
    ],
)
def test_no_run_takes_the_years_of_another(run, scenario, cause):
    spans, (remark,) = years_of({"p": 2.0}, run, scenario)
    assert not spans and cause in remark


@pytest.fixture(scope="module")
def model():
    model = synthetic.ensemble((1991, 2061), shape=None, members=2)
    return model.assign_coords(member=[MPI, GFDL])


@pytest.fixture(scope="module")
def archive(tmp_path_factory, model):
    folder = tmp_path_factory.mktemp("levels")
    parts = {"historical": model.isel(scenario=0, drop=True).sel(time=slice("2005"))}
    for scenario in model.scenario.values:
        parts[scenario] = model.sel(scenario=scenario, drop=True).sel(time=slice("2006", None))
    for experiment, part in parts.items():
        for member in (MPI, GFDL):
            chain = member.replace("_", f"_{experiment}_", 1)
            for name in part:
                own = part[[name]].sel(member=member, drop=True)
                own.to_netcdf(folder / f"{name}_EUR-11_{chain}_day_.nc")
    return folder


@pytest.mark.parametrize("form", ["archive", "model"])
def test_a_level_gives_the_numbers_of_its_years(request, form, model, params):
    with pytest.warns(xc.InputWarning, match=rf"{GFDL} \(rcp45\): Left out of \+2 K: .* never"):
        found = xc.ensemble_change(
            request.getfixturevalue(form), params, periods=PERIODS, **OPTIONS
        )
    found = found.compute()
    for (scenario, member), years in YEARS.items():
        where = {"scenario": scenario, "member": member}
        periods = PERIODS | {"level": years}
        expected = model.sel(where).cascade.extreme_change(params, periods=periods, **OPTIONS)
        assert expected.change_lower.notnull().all()
        for name in (*expected, "first_year", "last_year"):
            xr.testing.assert_equal(found.sel(where)[name].variable, expected[name].variable)
    assert found.member_count.squeeze().transpose("scenario", ...).values.tolist() == [
        [1, 2],
        [2, 2],
    ]
    assert found.left_out.startswith(f"{GFDL} (rcp45)")
    assert [period_label(found, name) for name in PERIODS] == ["+2 K", "2011-2025"]


def test_one_scenario_as_a_label(model, params):
    options = OPTIONS | {"periods": {"level": "+2K"}}
    found = xc.ensemble_change(model.sel(scenario="rcp85"), params, **options)
    assert found.first_year.values.tolist() == [[2028], [2042]]
    with pytest.raises(xc.InputError, match="depend on the scenario"):
        xc.ensemble_change(model.sel(scenario="rcp85", drop=True), params, **options)


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
@pytest.mark.parametrize(
    ("level", "cause"), [("+2.5K", r"\+1.5K, \+2K"), ("-2K", "warming levels"), ("+4K", "No ")]
)
def test_levels_that_cannot_be_had(model, params, level, cause):
    with pytest.raises(xc.InputError, match=cause):
        xc.ensemble_change(model.sel(scenario=["rcp45"]), params, periods={"p": level}, **OPTIONS)


def test_the_command(archive, params, tmp_path, capsys):
    params.to_netcdf(tmp_path / "params.nc")
    arguments = (
        f"ensemble {archive} -p {tmp_path}/params.nc -o {tmp_path}/out.zarr --reference 1991-2005 "
        "--periods level=+2K --durations 1h --return-periods 2 --samples 2"
    )
    assert main(arguments.split()) == 0
    with warnings.catch_warnings(action="ignore"):
        expected = xc.ensemble_change(archive, params, periods={"level": "+2K"}, **OPTIONS)
    xr.testing.assert_equal(xc.read(tmp_path / "out.zarr"), expected)
    one = expected.sel(scenario="rcp85").squeeze().compute()
    printed = "{:+.0f} ({:+.0f} to {:+.0f})".format(
        *(one[name].item() for name in ("change_median", "climate_lower", "climate_upper"))
    )
    said = "".join(capsys.readouterr())
    assert printed in said and "never reaches" in " ".join(said.split())
    assert np.isnan(expected.first_year.sel(scenario="rcp45", member=GFDL))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("where", ["label", "coordinate"])
def test_each_member_may_have_its_own_scenario(model, params, where):
    scenarios = ["rcp45", "rcp85"]
    runs = [model.sel(member=MPI, scenario=scenario, drop=True) for scenario in scenarios]
    if where == "label":
        data = xr.concat(runs, pd.Index([f"MPI-ESM-LR_{s}_r1i1p1" for s in scenarios], name="run"))
    else:
        data = xr.concat(runs, pd.Index([MPI, MPI], name="run"))
        data = data.assign_coords(experiment=("run", scenarios))
    found = xc.ensemble_change(data, params, periods=PERIODS, **OPTIONS)
    assert found.first_year.sel(period="level").max("run").values.tolist() == [2035, 2028]
    assert (found.member_count == 1).all()


def test_a_label_that_contradicts_the_scenario_is_refused(model, params):
    data = model.sel(scenario="rcp85").assign_coords(member=[f"{MPI}_RCP4.5", GFDL])
    with pytest.raises(xc.InputError, match="labelled rcp45"):
        xc.ensemble_change(data, params, periods=PERIODS, **OPTIONS)
