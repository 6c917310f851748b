"""Stored parameters: old files keep their meaning, and damaged ones are refused."""

import contextlib
import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import day_sums

from xcascade import InputError
from xcascade.generators import NAMES

STORED = Path(__file__).parents[1] / "stored"


def days():
    """Made by arithmetic alone, so that it is the same with every NumPy."""
    count = np.arange(240).reshape(120, 2)
    return xr.Dataset(
        {
            "pr": (
                ("time", "lon"),
                np.maximum(count * 37 % 101 - 50, 0) ** 2 / 64,
                {"units": "mm"},
            ),
            "tas": (("time", "lon"), count * 13 % 31 - 4.0, {"units": "degC"}),
        },
        {"time": xr.date_range("2001", periods=120), "lat": 51.0, "lon": [10.0, 10.07]},
    )


def digest(params):
    fine = days().cascade.disaggregate(params, samples=2, seed=1)
    return hashlib.sha256(fine.pr.values.tobytes()).hexdigest()


@pytest.mark.parametrize("name", [*NAMES, "coherent"])
def test_format_1_gives_the_bits_that_it_gave(name):
    digests = json.loads((STORED / "format1.json").read_text())
    assert digest(STORED / f"format1_{name}.nc") == digests[name]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.assign_attrs(xcascade_format=3), "newer"),
        (lambda p: p.drop_attrs(), "not parameters"),
        (lambda p: p.day_threshold, "not parameters"),
        (lambda p: days(), "not parameters"),
        (lambda p: p.drop_vars("x_probability"), "lack"),
        (lambda p: p.isel(temperature_class=0), "dimensions"),
        (lambda p: p.isel(position=[1, 0, 2, 3]), "labels"),
        (lambda p: p.assign(split_probability=p.split_probability * 2), "sum to 1"),
        (lambda p: p.assign_attrs(xcascade_options="{"), "attributes"),
        (lambda p: "no-such-file.nc", "no parameter file"),
        (lambda p: Path(__file__), "not a parameter file"),
    ],
)
def test_what_is_no_set_of_parameters(params, damage, message):
    with pytest.raises(InputError, match=message):
        days().cascade.disaggregate(damage(params))


junk = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
    st.lists(st.one_of(st.floats(), st.integers()), max_size=3),
)


@pytest.mark.parametrize("name", [*NAMES, "coherent"])
@settings(max_examples=60)
@given(choice=st.data(), value=junk, number=st.floats(width=32))
def test_fuzzed_parameters_keep_the_mass_or_are_refused(name, choice, value, number):
    params = xr.load_dataset(STORED / f"format1_{name}.nc")
    options = json.loads(params.xcascade_options)
    key = choice.draw(st.sampled_from([*params.attrs, *options, *params.data_vars]))
    if key in params.data_vars:
        values = params[key].values.astype(float)
        values.flat[choice.draw(st.integers(0, 6)) :: choice.draw(st.sampled_from([1, 7]))] = number
        params[key] = params[key].copy(data=values)
    elif key in options:
        params.attrs["xcascade_options"] = json.dumps(options | {key: value})
    else:
        params.attrs[key] = value
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fine = days().cascade.disaggregate(params)
        if fine.pr.notnull().any():
            np.testing.assert_allclose(day_sums(fine, 120)[0], days().pr, rtol=1e-5)
            assert (fine.pr >= 0).all()
