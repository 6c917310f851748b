import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xcascade as xc
from xcascade import synthetic
from xcascade.generators.parameters import load_parameters
from xcascade.kernels.boxes.lists import Boxes, empty_boxes
from xcascade.kernels.splits.parametric import halve_by_intensity, quantile_table, smaller_shares

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

VARIANTS = [xc.Intensity(dependence=name) for name in ("none", "scale", "full")]

# Table 2 of Rupp et al. (2009).
EVENNESS = {"evenness": 0.615, "evenness_exponent": -0.478}
SHARING = {
    "midpoint_slope": -0.166,
    "midpoint_intercept": -1.929,
    "variance_slope": 1.096,
    "variance_intercept": 4.145,
}
FACTOR = {"factor_intercept": -0.061, "factor_slope": 0.344, "factor_curvature": 0.151}
PAPER = {
    "none": {"sharing": 0.444, "evenness": 1.583},
    "scale": {"sharing_slope": -0.072, "sharing_intercept": 0.313} | EVENNESS,
    "intensity": SHARING | EVENNESS,
    "full": SHARING | EVENNESS | FACTOR,
}


def series(values, freq="D"):
    time = pd.date_range("1900", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, name="pr", attrs={"units": "mm"})


def papers(dependence="intensity", step="1h"):
    return xc.Intensity(dependence=dependence).parameters(step=step, **PAPER[dependence])


@pytest.fixture(scope="module")
def days():
    return series(0.1 + np.random.default_rng(0).gamma(0.7, 7, 40_000))


@pytest.fixture(scope="module")
def record():
    return synthetic.composite((2001, 2003), shape=(1, 2))


@pytest.mark.parametrize("dependence", PAPER)
def test_a_fit_of_the_models_own_output_recovers_the_papers_coefficients(days, dependence):
    own = days.cascade.disaggregate(papers(dependence, "15min"), samples=4)
    options = xc.Intensity(dependence=dependence, time_scales=(45, 90, 180, 360, 720))
    fit = own.cascade.fit(generator=options, pool="all")
    found, wanted = {name: float(fit[name]) for name in PAPER[dependence]}, dict(PAPER[dependence])
    assert fit.parameter_count == {"none": 2, "scale": 4, "intensity": 6, "full": 9}[dependence]
    if dependence == "full":  # Only the cap tells this one from the evenness.
        name = "factor_intercept"
        assert found.pop(name) == pytest.approx(wanted.pop(name), abs=0.05)
    assert found == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(("level", "intensity"), [(0, 0.05), (2, 0.4), (4, 0.3), (4, 20.0)])
def test_splits_follow_the_papers_equations(level, intensity):
    loaded = load_parameters(papers("full"))
    tables = loaded.generator.tables({k: v[None] for k, v in loaded.arrays().items()})
    size, hours = 20_000, 24 / 2**level
    boxes = Boxes(
        np.arange(size, dtype=np.int32),
        np.full(size, intensity * hours, np.float32),
        np.zeros(size, np.uint32),
    )
    noise = ((np.arange(size) + 0.5) / size * 2**32).astype(np.uint32)
    out = empty_boxes(2 * size + 1)
    count = halve_by_intensity(
        boxes,
        noise,
        np.zeros(1, np.int32),
        np.float32(1 / hours),
        tables[level],
        quantile_table(),
        out,
    )
    halves = np.zeros(2 * size)
    halves[out.place[:count]] = out.volume[:count] / boxes.volume[0]
    x = halves[::2]

    tau, log = hours / 2 / 24, np.log(intensity)
    mu, variance = -0.166 * np.log(tau) - 1.929, 1.096 * np.log(tau) + 4.145
    shared = stats.norm.cdf(log, mu, variance**0.5)
    r = min(np.exp(-0.061 + 0.344 * log + 0.151 * log**2), 2.5) * 0.615 * tau**-0.478
    wanted = stats.beta.ppf(np.clip((noise / 2**32 - (1 - shared) / 2) / shared, 0, 1), r, r)
    assert np.mean(x == 0) == pytest.approx((1 - shared) / 2, abs=2e-4)
    assert abs(x - wanted).mean() < 3e-4
    assert (np.diff(x) >= -1e-6).all()  # low numbers put the rain late


@given(st.floats(0.1, 200), st.floats(1e-6, 1))
def test_the_table_gives_the_quantiles_of_the_beta_distribution(shape, number):
    numbers = np.float32([number])
    smaller_shares(quantile_table(), np.log(np.float32([shape])), numbers, 1)
    assert numbers[0] == pytest.approx(stats.beta.ppf(number / 2, shape, shape), abs=4e-3)


def test_model_one_takes_plain_means_over_time_scales():
    # Hours hold 3, 1, 2, 0 and nothing more: one of two 2 h boxes is shared, and the 4 h box.
    hourly = series(np.tile([3.0, 1, 2, 0] + [0] * 20, 200), "h")
    fit = hourly.cascade.fit(generator=xc.Intensity(dependence="none", time_scales=["1h", "2h"]))
    assert fit.split_count.values.tolist() == [400, 200]
    assert float(fit.sharing) == pytest.approx(0.75)
    # x = 3/4 and 2/3 have the variances 1/16 and 1/36, which are those of r = 1.5 and 4.
    assert float(fit.evenness) == pytest.approx(2.75, rel=1e-4)


def test_boxes_are_spread_evenly_over_the_steps():
    whole = xc.Intensity(dependence="none").parameters(sharing=0, evenness=1)
    hours = series(np.full(500, 9.0)).cascade.disaggregate(whole).pr.values.reshape(-1, 24)
    # One box of 45 min lies within an hour, or has a third in one hour and the rest in the next.
    assert set(np.round(hours[hours > 0], 4)) == {3, 6, 9}


@pytest.mark.parametrize("step", [5, 10, 15, 30, 60])
def test_a_five_minute_record_gives_every_step_and_keeps_the_days(record, days, step):
    params = record[0].cascade.fit(generator="intensity", pool="all")
    fine = days[:200].cascade.disaggregate(params, step=step).pr.values.reshape(200, 1440 // step)
    assert fine.min() == 0
    np.testing.assert_allclose(fine.sum(axis=1), days[:200], rtol=1e-5)


def test_the_fit_does_not_depend_on_chunks_or_on_other_cells(record):
    options = xc.Intensity(dependence="full")
    whole = record[0].cascade.fit(generator=options)
    chunked = record[0].chunk(time=100_000, lon=1).cascade.fit(generator=options)
    xr.testing.assert_equal(chunked.compute(), whole)


def test_given_coefficients_survive_a_file(tmp_path, days):
    papers().to_netcdf(tmp_path / "params.nc")
    runs = [days[:50].cascade.disaggregate(p) for p in (papers(), tmp_path / "params.nc")]
    named = f"params.nc: {runs[0].xcascade_parameters}"
    xr.testing.assert_identical(runs[0].assign_attrs(xcascade_parameters=named), runs[1])


@pytest.mark.parametrize("name", ["intensity", "events"])
def test_a_temperature_is_not_silently_taken(record, name):
    rain, temperature = record
    with pytest.warns(xc.InputWarning, match="does not depend on temperature"):
        params = rain.cascade.fit(temperature=temperature, generator=name)
    assert params.predictor == "none"


def test_doubts(record, days):
    with pytest.warns(xc.InputWarning, match="short extremes will be too low"):
        record[0].cascade.fit(generator="intensity")
    with pytest.warns(xc.InputWarning, match="too few for model IV"):
        record[0].sel(time="2001").cascade.fit(generator=xc.Intensity(dependence="full"))
    with pytest.warns(xc.InputWarning, match="variance is not positive"):
        papers(step="5min")
    with warnings.catch_warnings():
        warnings.simplefilter("error", xc.InputWarning)
        days[:5000].cascade.disaggregate(papers()).cascade.fit(generator="intensity", pool="all")


@pytest.mark.parametrize("dependence", PAPER)
@pytest.mark.parametrize("day", [[5.0] + [0] * 23, [0.2] * 24], ids=["bursts", "steady"])
def test_a_record_of_one_kind_of_split_gives_that_kind_back(dependence, day):
    fit = series(np.tile(day, 150), "h").cascade.fit(generator=xc.Intensity(dependence=dependence))
    fine = series(np.full(150, sum(day))).cascade.disaggregate(fit).pr
    assert float((fine > 0).mean()) == pytest.approx(np.mean(np.array(day) > 0), abs=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xc.Intensity(dependence="III"), r"'intensity' \(model III\)"),
        (lambda: xc.Intensity(time_scales=["1h", "8h"]), "divide 12 h"),
        (lambda: xc.Intensity(time_scales="1h"), "two or more"),
        (lambda: xc.Intensity().parameters(**EVENNESS), "missing; this model takes midpoint"),
        (lambda: xc.Intensity().parameters(**PAPER["full"]), "not a coefficient"),
        (
            lambda: xc.Intensity().parameters(**SHARING | EVENNESS | {"evenness": -1}),
            "must be from",
        ),
        (lambda: xc.Intensity().parameters(**SHARING | EVENNESS | {"evenness": "a"}), "one number"),
        (lambda: papers(step="7min"), "5, 10, 15, 30 or 60"),
        (lambda: series(np.ones(9)).cascade.disaggregate(papers(), step=5), "steps of 1 h"),
        (
            lambda: series(np.ones(9)).cascade.disaggregate(papers("none").assign(sharing=2.0)),
            "'sharing' is 2",
        ),
        (
            lambda: series(np.ones(2400), "h").cascade.fit(
                generator=xc.Intensity(time_scales=(45, 180))
            ),
            "cannot show the time scale 45 min",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(xc.InputError, match=message):
        call()


def test_intensity_is_the_largest_gain_at_zurich(data):
    rain = xr.load_dataset(data / "stations" / "ch_zurich_area_pr.nc")
    models = {name: xc.Intensity(dependence=name) for name in PAPER}
    report = rain.cascade.validate(generator=models, measures="spells", samples=2, step="1h")
    gains = -np.diff(abs(report.error.sel(measure="wet_spell_duration")))
    assert gains.argmax() == 1
