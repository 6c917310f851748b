"""Every result says what it was made from."""

import numpy as np
import pytest
import xarray as xr
from made_up import daily

import xcascade as xc
from xcascade import synthetic
from xcascade.accessor import CascadeAccessor
from xcascade.cf.provenance import file_names, join_provenance

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
IDENTITY = {"institution": "An institute", "driving_model_id": "GCM", "license": "CC BY 4.0"}
PROJECTION = {"grid_mapping_name": "latitude_longitude", "earth_radius": 6371e3}
LEVELS = {"durations": ["1h", "2h"], "return_periods": [2, 5]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("provenance")
    radar, temperature = synthetic.composite((2001, 2003), shape=(2, 2))
    members = [daily(21 * 365, (2, 2), seed=n, start="1990-01-01", gaps=False) for n in (0, 1)]
    model = xr.concat(members, "member").assign_coords(member=["a", "b"])
    for name, data in {"radar": radar, "model": model, "warmth": temperature}.items():
        data = data.assign_coords(lat=radar.lat, lon=radar.lon).assign(crs=((), 0, PROJECTION))
        for field in set(data) - {"crs"}:
            data[field].attrs["grid_mapping"] = "crs"
        data.attrs = IDENTITY | {"history": "cut with cdo", "tracking_id": "1", "frequency": "day"}
        data.to_netcdf(folder / f"{name}.nc")
    fitted = xc.read(folder / "radar.nc").cascade.fit(temperature=xc.read(folder / "warmth.nc"))
    fitted.cascade.write(folder / "params.nc")
    return folder


@pytest.fixture(scope="module")
def change(files):
    periods = {"reference": (1990, 1999), "periods": {"late": (2000, 2009)}}
    model = xc.read(files / "model.nc")
    return model.cascade.extreme_change(files / "params.nc", **periods, **LEVELS, samples=2, seed=7)


def one(files, days=400):
    return xc.read(files / "model.nc").isel(member=0, time=slice(days), drop=True)


def fine(files, days=400):
    return one(files, days).cascade.disaggregate(files / "params.nc", seed=7)


def radar(files):
    return xc.read(files / "radar.nc")


# Each method, the input that its result must name, and whether parameters and a seed made it.
CALLS = {
    "fit": (lambda f, c: radar(f).cascade.fit(), "radar.nc", False),
    "coarsen_to": (lambda f, c: radar(f).cascade.coarsen_to(one(f)), "radar.nc", False),
    "validate": (lambda f, c: radar(f).cascade.validate(samples=1), "radar.nc", False),
    "return_levels": (lambda f, c: fine(f, 3700).cascade.return_levels(**LEVELS), "model.nc", True),
    "disaggregate": (lambda f, c: fine(f), "model.nc", True),
    "extreme_change": (lambda f, c: c, "model.nc", True),
    "summarize": (lambda f, c: c.cascade.summarize(), "model.nc", True),
    "design_table": (lambda f, c: c.cascade.design_table(), "model.nc", True),
    "design_storm": (
        lambda f, c: c.cascade.design_table().cascade.design_storm(duration="2h", return_period=2),
        "model.nc",
        True,
    ),
    "adjust_bias": (
        lambda f, c: one(f, 3700).cascade.adjust_bias(one(f, 3700), reference=(1990, 1999)),
        "model.nc",
        False,
    ),
    "screen": (lambda f, c: radar(f).cascade.screen(), "radar.nc", False),
    "apply_change": (lambda f, c: one(f, 3700).cascade.apply_change(warming=2), "model.nc", False),
    "mimic_gauge": (lambda f, c: fine(f).cascade.mimic_gauge(resolution=0.1), "model.nc", True),
    "anneal": (lambda f, c: fine(f).cascade.anneal(radar(f)), "model.nc", True),
    "anneal_network": (
        lambda f, c: fine(f).cascade.anneal_network(radar(f), sweeps=1),
        "model.nc",
        True,
    ),
}


def test_no_method_is_left_out():
    methods = {name for name in dir(CascadeAccessor) if not name.startswith(("_", "plot", "write"))}
    # match_table searches for a minute; its own tests cover its attributes.
    assert methods == {*CALLS, "generate", "match_table"}


@pytest.mark.parametrize("method", CALLS)
def test_a_result_names_its_origin(files, change, method):
    call, source, simulated = CALLS[method]
    result = call(files, change)
    attrs = result.attrs
    assert attrs["xcascade_input"] == source
    assert attrs["xcascade_version"] == xc.__version__
    assert attrs["history"].startswith("cut with cdo\nxcascade ")
    assert attrs.items() >= IDENTITY.items()
    assert not {"tracking_id", "frequency"} & set(attrs)
    assert result["crs"].attrs == PROJECTION
    mapped = [v for v in result.data_vars.values() if {"lat", "lon"} <= set(v.dims)]
    assert {v.attrs.get("grid_mapping") for v in mapped} == {"crs"}
    if simulated:
        assert (attrs["xcascade_generator"], attrs["xcascade_seed"]) == ("classes", 7)
        assert all(f"{n}.nc" in attrs["xcascade_parameters"] for n in ("params", "radar", "warmth"))


def test_generated_rain_names_its_parameters(files):
    params = radar(files).isel(lat=0, lon=0).cascade.fit(generator="events")
    attrs = params.compute().cascade.generate(years=1, seed=7).attrs
    assert "radar.nc" in attrs["xcascade_parameters"]
    assert (attrs["xcascade_generator"], attrs["xcascade_seed"]) == ("events", 7)


def test_a_stored_result_is_named_with_what_it_was_made_from(files, tmp_path):
    fine(files, 40).cascade.write(tmp_path / "fine.nc")
    with xr.open_dataset(tmp_path / "fine.nc") as stored:
        again = stored.cascade.mimic_gauge(resolution=0.1)
    assert again.attrs["xcascade_input"] == "fine.nc, made from model.nc"
    assert again.attrs["history"].count("\n") == 2


def test_names_hold_no_folder_and_no_secret():
    assert file_names(["/home/me/a.nc", "https://me:pw@host/b.zarr/?key=1"]) == "a.nc, b.zarr"
    assert file_names([f"{n}.nc" for n in range(9)]) == "9 files, 0.nc to 8.nc"


def test_an_ensemble_keeps_only_what_its_members_share():
    attrs = join_provenance([{"model_id": m, "seed": np.int64(1)} for m in "ab"], "2 files")
    assert "model_id" not in attrs and attrs["seed"] == 1
