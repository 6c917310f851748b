"""Every method gives the same for lazy input, in any chunks, as for input in memory."""

import inspect
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import daily

from xcascade import InputError, synthetic
from xcascade.accessor import CascadeAccessor

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
LEVELS = {"durations": [5, 60], "return_periods": [2, 5]}
SPANS = {"reference": (2001, 2006), "periods": {"late": (2007, 2012)}, "samples": 2, **LEVELS}


@pytest.fixture(scope="module")
def inputs(gauge, params):
    """Inputs with gaps, and results to go on from."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        radar, warmth = synthetic.composite((2001, 2002), shape=(2, 2))
        radar.pr[5000:9000, 0, 0] = np.nan
        model = daily(4383, (2,))
        model.pr[2300:3100, 1] = np.nan  # This cell alone falls short of min_years.
        runs = xr.concat([model, daily(4383, (2,), seed=1)], xr.Variable("member", ["a", "b"]))
        maps = runs.cascade.extreme_change(params, min_years=5, **SPANS)
        warming = synthetic.ensemble((2001, 2100), shape=None, members=1).squeeze()
        short = radar.isel(time=slice(288 * 200))
        days = gauge[0].pr.resample(time="1D").sum().assign_attrs(units="mm")
        own = gauge[0].cascade.return_levels(durations=[15, 60, 360], return_periods=[2, 5])
        return {
            "radar": radar,
            "warmth": warmth,
            "short": short,
            "model": model,
            "runs": runs,
            "maps": maps,
            "table": maps.isel(lat=0).cascade.design_table(),
            "params": params,
            "fine": daily(200, (2, 2), gaps=False).cascade.disaggregate(params),
            "events": radar.cascade.fit(generator="events"),
            "report": radar.cascade.validate(samples=1, measures="spells"),
            "record": xr.Dataset({"pr": days, "tas": gauge[1].tas}),
            "adaptive": gauge[0].cascade.fit(temperature=gauge[1], generator="adaptive"),
            "trend": warming.cascade.extreme_change(params, trend=True, min_years=5, **SPANS),
            "gauge": gauge[0].sel(time=slice("2003")),
            "temperature": gauge[1],
            "official": own.depth,
        }


# For each method: what it is called on, and its arguments.
CALLS = {
    "fit": ("radar", lambda g: {"temperature": g["warmth"], "generator": "adaptive"}),
    "coarsen_to": ("short", lambda g: {"model": g["warmth"]}),
    "validate": ("radar", lambda g: {"samples": 1, "measures": ["spells", "depths"]}),
    "adjust_bias": (
        "model",
        lambda g: {"observed": g["runs"].isel(member=1, drop=True), "reference": (2001, 2012)},
    ),
    "screen": ("radar", lambda g: {}),
    "apply_change": ("record", lambda g: {"warming": 2}),
    "match_table": ("record", lambda g: {"params": g["adaptive"], "table": g["official"]}),
    "disaggregate": ("model", lambda g: {"params": g["params"], "step": "15min"}),
    "generate": ("events", lambda g: {"years": 1}),
    "return_levels": ("radar", lambda g: LEVELS | {"confidence": 0.9}),
    "extreme_change": ("runs", lambda g: SPANS | {"params": g["params"], "min_years": 5}),
    "summarize": ("maps", lambda g: {}),
    "design_table": ("maps", lambda g: {"median": True}),
    "design_storm": ("table", lambda g: {"duration": 60, "return_period": 3}),
    "mimic_gauge": ("fine", lambda g: {"resolution": 0.1}),
    "anneal": ("fine", lambda g: {"observed": g["short"].isel(lat=1, lon=1)}),
    "anneal_network": ("fine", lambda g: {"observed": g["short"], "sweeps": 2}),
    "write": ("maps", None),
    "plot_change": ("maps", None),
    "plot_change_boxes": ("maps", None),
    "plot_trend": ("trend", None),
    "plot_scaling": ("gauge", None),
    "plot_levels": ("maps", None),
    "plot_parameters": ("params", None),
    "plot_day": ("fine", None),
    "plot_validation": ("report", None),
}


def test_no_method_is_left_out():
    methods = inspect.getmembers(CascadeAccessor, inspect.isfunction)
    assert {name for name, _ in methods if name[0] != "_"} == set(CALLS)


def outcome(data, name, arguments):
    try:
        return getattr(data.cascade, name)(**arguments).compute()
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("name", [name for name, (_, arguments) in CALLS.items() if arguments])
@settings(max_examples=2)
@given(pieces=st.integers(2, 5), width=st.integers(1, 2))
def test_results(inputs, name, pieces, width):
    data, arguments = inputs[CALLS[name][0]], CALLS[name][1](inputs)
    chunks = {d: -(-size // pieces) if size > 4 else width for d, size in data.sizes.items()}
    if name not in inputs.setdefault("eager", {}):
        inputs["eager"][name] = getattr(data.cascade, name)(**arguments).compute()
    lazy, eager = outcome(data.chunk(chunks), name, arguments), inputs["eager"][name]
    assert any(variable.notnull().any() for variable in eager.data_vars.values())
    xr.testing.assert_identical(lazy, eager)


@settings(max_examples=6)
@given(lost=st.integers(0, 2000), min_years=st.sampled_from([0, 2, 4, 5.5]), both=st.booleans())
def test_min_years_with_any_gap(params, lost, min_years, both):
    model = daily(4383, (2,), gaps=False)
    model.pr[2300 : 2300 + lost, 1 - both :] = np.nan
    arguments = SPANS | {"params": params, "min_years": min_years}
    eager, lazy = (outcome(d, "extreme_change", arguments) for d in (model, model.chunk(time=999)))
    if isinstance(eager, str):
        assert re.sub(r"\d", "", lazy) == re.sub(r"\d", "", eager)
    else:
        xr.testing.assert_identical(lazy, eager)


@pytest.mark.parametrize("name", [name for name in CALLS if name.startswith("plot_")])
def test_figures(inputs, name):
    def pixels(data):
        figure = getattr(data.cascade, name)(**arguments)
        figure.set_dpi(40)
        figure.canvas.draw()
        image = np.array(figure.canvas.buffer_rgba())
        plt.close(figure)
        return image

    plt.switch_backend("agg")
    arguments = {}
    if name == "plot_scaling":
        arguments = {"params": inputs["params"], "temperature": inputs["temperature"]}
    data = inputs[CALLS[name][0]]
    data = data.isel(lat=0, lon=0) if name == "plot_day" else data
    np.testing.assert_array_equal(pixels(data.chunk()), pixels(data))


def test_files(inputs, tmp_path):
    inputs["maps"].cascade.write(tmp_path / "eager.csv")
    inputs["maps"].chunk(lat=1, member=1).cascade.write(tmp_path / "lazy.csv")
    assert (tmp_path / "lazy.csv").read_text() == (tmp_path / "eager.csv").read_text()
