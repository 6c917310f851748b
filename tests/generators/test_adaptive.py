"""The adaptive generator: its parts against naive versions, and what it learns from known rain."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from made_up import daily, day_sums

import xcascade as xc
from xcascade import synthetic
from xcascade.generators import parameters
from xcascade.generators.adaptive.generator import plan_levels
from xcascade.generators.adaptive.regressions import Lattice
from xcascade.generators.base import Batch
from xcascade.generators.cascade import wet_days
from xcascade.kernels.boxes.lists import Boxes, empty_boxes, first_boxes
from xcascade.kernels.jit import kernel
from xcascade.kernels.splits import adaptive_fit
from xcascade.kernels.splits.adaptive_fit import SCALE, add_products
from xcascade.kernels.splits.adaptive_terms import (
    FARTHEST,
    PIECE,
    SHEET,
    SIZE,
    SIZES,
    TERMS,
    temperature_terms,
)
from xcascade.kernels.vector.operations import dot_products

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

VARIANTS = [xc.Adaptive(wet_threshold=0, use_temperature=False)]
seeds = st.integers(0, 2**32)


@functools.cache
def point(warming=0):
    rain, temperature = synthetic.composite((2001, 2012), shape=None, warming=warming)
    return rain.pr, temperature.tas


@functools.cache
def fitted():
    rain, temperature = point()
    return rain.cascade.fit(temperature=temperature, generator="adaptive")


def series(values, step):
    stamps = pd.date_range("2001-01-01", periods=values.size, freq=f"{step}min")
    place = {"lat": 51.0, "lon": 10.0}
    return xr.DataArray(values.ravel(), {"time": stamps, **place}, "time", "pr", {"units": "mm"})


def tipped(values, tip):
    return np.diff(np.floor(np.cumsum(values, dtype=float) / tip + 1e-6), prepend=0) * tip


def remade(rain, step, params=None, **options):
    """The record's own days, disaggregated: (sample, day, step)."""
    if params is None:
        params = rain.cascade.fit(generator="adaptive")
    days = series(rain.values.reshape(-1, 1440 // step).sum(axis=1), 1440)
    fine = days.cascade.disaggregate(params, **options).pr.values
    return fine.reshape(len(fine), days.size, -1)


def one_level(params, level, place, volume, noise):
    """The parts of some boxes after one split, densely."""
    loaded = parameters.load_parameters(params)
    tables = loaded.generator.tables({k: v[None] for k, v in loaded.arrays().items()})
    step = loaded.generator.levels[level]
    per_day = 1440 // step.minutes
    day = place // per_day
    rain = np.full((day[-1] + 1, 1), 20, np.float32)
    batch = Batch(rain, rain, np.zeros(1, np.int32), np.zeros(1, np.uint64), 0, slice(None))
    days = wet_days(batch)
    stage = loaded.generator.stages(tables, days, loaded.generator.record_step)[level]
    boxes = Boxes(place.astype(np.int32), volume.astype(np.float32), day.astype(np.uint32))
    out = empty_boxes(place.size * (step.parts + 1))
    parts = first_boxes(out, stage.split(boxes, noise.astype(np.uint32), out))
    dense = np.zeros((len(rain) * per_day, step.parts), np.float32)
    dense.flat[parts.place] = parts.volume
    return dense[place], stage.reach


def test_levels_lead_to_every_step_that_divides_a_day():
    assert [level.parts for level in plan_levels(5)] == [3, 2, 2, 2, 2, 2, 3]
    assert [level.minutes for level in plan_levels(6)] == [1440, 480, 240, 120, 60, 30]
    for step in (step for step in range(1, 1440) if 1440 % step == 0):
        assert np.prod([level.parts for level in plan_levels(step)]) * step == 1440


@pytest.mark.parametrize("step", [1, 6, 10, 15, 45, 60, 288, 720])
def test_any_step_keeps_the_mass_and_the_character_of_its_record(step):
    minutes = np.repeat(point()[0].values[: 288 * 1461] / 5, 5)
    rain = series(minutes.reshape(-1, step).sum(axis=1), step)
    observed, fine = rain.values.reshape(1461, -1), remade(rain, step, samples=3)
    np.testing.assert_allclose(fine.sum(axis=2, dtype=float)[0], observed.sum(axis=1), rtol=1e-5)
    assert fine.min() == 0
    assert (fine > 0).mean() == pytest.approx((observed > 0).mean(), rel=0.1)
    assert fine.max(axis=2).mean() == pytest.approx(observed.max(axis=1).mean(), rel=0.15)


@pytest.mark.parametrize("step", [10, 15, 20, 45, 60, 720])
def test_coarser_steps_are_sums_of_the_finest(step):
    data = daily(gaps=False)
    data["pr"] = data.pr.where(data.pr >= 0.1, 0)
    finest, coarse = (
        data.cascade.disaggregate(fitted(), step=own).pr.values for own in (None, step)
    )
    summed = finest.reshape(1, -1, step // 5, 2, 3).sum(axis=2)
    np.testing.assert_allclose(coarse, summed, rtol=1e-5)


def test_extreme_amounts_and_temperatures_keep_their_mass():
    data = daily(8, (), gaps=False)
    data.pr.values[:] = [1e-30, 1e-7, 0.001, 0.3, 900, 1500, 1e-20, 0.1]
    data.tas.values[:] = [-60, 55, np.nan, 0, 50, -50, 20, np.nan]
    rain, temperature = point()
    options = xc.Adaptive(wet_threshold=0)
    params = rain[: 288 * 365].cascade.fit(temperature=temperature, generator=options)
    fine = data.cascade.disaggregate(params, samples=20)
    np.testing.assert_allclose(day_sums(fine, 8), np.tile(data.pr, (20, 1)), rtol=1e-5)
    assert fine.pr.min() == 0


@pytest.mark.parametrize(("tip", "written"), [(0.1, 0.1), (0.2, 0.2), (0.254, 0.25)])
def test_a_tipping_gauge_is_mimicked(tip, written):
    rain = series(tipped(point()[0].values, tip).round(2), 5)
    params = rain.cascade.fit(generator="adaptive")
    assert params.resolution[0] == pytest.approx(written)
    assert params.resolution_probability[0] > 0.98
    fine = remade(rain, 5, params, samples=2).reshape(2, -1)
    assert np.median(fine[fine > 0]) == pytest.approx(tip, rel=0.03)
    for measure in (np.sum, lambda wet: (wet[..., 1:] > wet[..., :-1]).sum()):
        assert measure(fine > 0.15) / 2 == pytest.approx(measure(rain.values > 0.15), rel=0.06)


def test_a_change_of_gauge_gives_two_resolutions_and_smooth_rain_none():
    early, late = np.split(point()[0].values, [288 * 1461])
    params = series(np.r_[tipped(early, 0.2), late], 5).cascade.fit(generator="adaptive")
    np.testing.assert_allclose(params.resolution, [0.2, 0.01, 0.001], rtol=1e-6)
    np.testing.assert_allclose(params.resolution_probability, [1 / 3, 2 / 3, 0], atol=0.05)
    smooth = early * np.random.default_rng(0).uniform(0.5, 1.5, early.size) * 3
    found = series(smooth, 5).cascade.fit(generator="adaptive").resolution
    np.testing.assert_allclose(found, 0.001, rtol=1e-6)


def test_a_known_distribution_of_shares_is_learnt():
    rng = np.random.default_rng(0)
    true = rng.dirichlet([1, 2, 5], 4000)
    fine = remade(series(true * rng.gamma(3, 4, (4000, 1)), 480), 480)[0]
    shares = fine / fine.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares.mean(axis=0), [1 / 8, 2 / 8, 5 / 8], atol=0.02)
    ranked = (np.quantile(np.sort(values), [0.1, 0.5, 0.9], axis=0) for values in (shares, true))
    np.testing.assert_allclose(*ranked, atol=0.025)


@pytest.mark.parametrize("level", [0, 3, 6])
def test_low_noise_puts_the_rain_late(level):
    high = np.arange(0, 2**16, 64)
    parts, _ = one_level(fitted(), level, 4 * np.arange(high.size), high * 0 + 3.0, high << 16 | 77)
    if parts.shape[1] == 2:
        assert (np.diff(parts[:, 0]) >= 0).all()
    alone = (parts == parts.max(axis=1, keepdims=True)).sum(axis=1) == 1
    wettest = parts.argmax(axis=1)[alone]
    assert (np.diff(wettest) <= 0).all()
    assert set(wettest) == set(range(parts.shape[1]))


@pytest.mark.parametrize("level", [0, 2, 6])
def test_a_box_affects_exactly_as_many_neighbours_as_it_declares(level):
    rng = np.random.default_rng(level)
    place, noise = np.arange(3000), rng.integers(2**32, size=3000)
    volume = rng.integers(1, 300, 3000) / 100
    before, reach = one_level(fitted(), level, place, volume, noise)
    after, _ = one_level(fitted(), level, place, volume + 4 * (place % 9 == 4), noise)
    assert abs(place % 9 - 4)[(before != after).any(axis=1)].max() == reach


def test_chunks_change_no_bit_of_a_fit_and_cells_do_not_mix(monkeypatch):
    rain, temperature = synthetic.composite((2001, 2002), shape=(1, 2))
    rain.pr.values[np.random.default_rng(0).random(rain.pr.shape) < 2e-4] = np.nan
    options = {"temperature": temperature.tas, "generator": "adaptive"}
    whole, pooled = (rain.cascade.fit(pool=pool, **options) for pool in (None, "all"))
    xr.testing.assert_equal(rain.isel(lon=[1]).cascade.fit(**options), whole.isel(lon=[1]))
    monkeypatch.setattr("xcascade.disaggregation.fit._TASK_VALUES", 288 * 100)
    pieces = rain.chunk(time=288 * 97, lon=1)
    xr.testing.assert_equal(pieces.cascade.fit(**options).compute(), whole)
    xr.testing.assert_equal(pieces.cascade.fit(pool="all", **options).compute(), pooled)


def test_parameters_are_small():
    assert sum(variable.nbytes for variable in fitted().data_vars.values()) < 20_000


def test_a_short_record_warns_and_still_gives_plausible_rain():
    rain, _ = point()
    with pytest.warns(xc.InputWarning, match="rests on only"):
        params = rain[: 288 * 365].cascade.fit(generator="adaptive")
    observed = rain.values.reshape(-1, 288).max(axis=1).mean()
    assert remade(rain, 5, params).max(axis=2).mean() == pytest.approx(observed, rel=0.25)


def test_the_trend_in_temperature_levels_off():
    marks = np.array([[8, 7, 22]], np.float32)
    degrees = np.array([15, 22, 32, 150, np.nan], np.float32)
    anomaly, moisture = temperature_terms(degrees, np.zeros(5, np.int32), marks)
    counted = 8 + 10 * anomaly
    np.testing.assert_allclose(counted[:4], [15, 22, 27.145, 22 + FARTHEST], atol=0.01)
    np.testing.assert_allclose(moisture[:2], np.exp(0.065 * (counted[:2] - 12.9)), rtol=0.05)
    assert np.isnan(anomaly[4])
    assert moisture[4] == 1


def test_peaks_rise_with_temperature_within_bounds():
    data, limit = daily(400, (), gaps=False), float(fitted().warm_limit)
    peaks = []
    for degrees in (5, limit, limit + 10, 44, np.nan):
        data.tas.values[1:] = degrees
        fine = data.cascade.disaggregate(fitted(), samples=5).pr.values
        peaks.append(fine.reshape(5, 400, -1).max(axis=2).mean())
    cool, warm, beyond, hottest, unknown = peaks
    assert 1.5 * cool < warm < beyond < warm * 1.07**10
    assert hottest < 1.1 * beyond
    assert 0.95 * cool < unknown < warm


def test_a_fit_with_next_to_no_temperature_ignores_it():
    rain, temperature = point()
    with pytest.warns(xc.InputWarning, match="fewer than 30 wet days"):
        params = rain.cascade.fit(temperature=temperature[:20], generator="adaptive")
    data, without = daily(), rain.cascade.fit(generator="adaptive")
    xr.testing.assert_equal(*(data.cascade.disaggregate(own).pr for own in (params, without)))


def test_the_known_change_of_the_simulator_is_found():
    years = (1871, 2000)
    (now, cool), (then, warm) = (synthetic.composite(years, shape=None, warming=k) for k in (0, 4))
    params = now.cascade.fit(temperature=cool.tas, generator="adaptive")
    asked = {"durations": [5, 60], "return_periods": [10]}
    true = then.cascade.return_levels(**asked).depth / now.cascade.return_levels(**asked).depth
    sums = np.concatenate([run.pr.values.reshape(-1, 288).sum(axis=1) for run in (now, then)])
    both = series(sums, 1440).to_dataset()
    both["tas"] = ("time", np.r_[cool.tas, warm.tas], cool.tas.attrs)
    spans = {"reference": (2001, 2130), "periods": {"warm": (2131, 2260)}}
    change = both.cascade.extreme_change(params, **spans, **asked).change
    # Even 130 years fix the true change itself only to about a seventh.
    np.testing.assert_allclose(change.values.ravel(), 100 * (true.values.ravel() - 1), rtol=0.3)


def test_scores_on_real_stations(data):
    limits = {
        "wet_spell_duration": 4,
        "wet_spell_amount": 4,
        "dry_spell_duration": 4,
        "intensity": 4,
        "autocorrelation_step": 5,
        "autocorrelation_1h": 10,
        "depth_step": 8,
        "depth_1h": 5,
        "depth_6h": 5,
        "warm_day_peak": 20,
    }
    errors = []
    for name in ("de_goerlitz", "de_rosenthal", "ch_zurich_area", "br_rio_sao_cristovao"):
        rain, air = (xr.load_dataset(data / "stations" / f"{name}_{v}.nc") for v in ("pr", "tas"))
        measures = ["spells", "autocorrelation", "depths", "warm_days"]
        report = rain.cascade.validate(
            temperature=air.tas, generator="adaptive", measures=measures, samples=20
        )
        errors.append(report.error.squeeze().to_series()[list(limits)])
    errors[1]["warm_day_peak"] = np.nan  # Rosenthal has a temperature for three years only.
    mean = pd.concat(errors, axis=1).abs().mean(axis=1)
    assert (mean <= pd.Series(limits)).all(), mean


@given(seed=seeds)
def test_the_lattice_is_penalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    rows, columns, terms = rng.integers(1, 4), rng.integers(2, 5), 2
    x, y = rng.normal(size=(rows, columns, 3, terms)), rng.normal(size=(rows, columns, 3))
    down, across, penalties = rng.random(rows - 1), rng.random(columns - 1), rng.random((4, terms))

    def residuals(flat):
        b = flat.reshape(rows, columns, terms)
        own, on_rows, on_columns, on_both = penalties
        by_row, by_column = down[:, None, None], across[:, None]
        parts = [
            np.einsum("rcnt,rct->rcn", x, b) - y,
            b * np.sqrt(own),
            np.diff(b, axis=0) * np.sqrt(on_rows * by_row),
            np.diff(b, axis=1) * np.sqrt(on_columns * by_column),
            np.diff(np.diff(b, axis=0), axis=1) * np.sqrt(on_both * by_row * by_column),
        ]
        return np.concatenate([part.ravel() for part in parts])

    units = np.eye(rows * columns * terms)
    offset = residuals(0 * units[0])
    naive = np.linalg.lstsq(np.array([residuals(unit) - offset for unit in units]).T, -offset)[0]
    products, targets = np.einsum("rcna,rcnb->rcab", x, x), np.einsum("rcnt,rcn->rct", x, y)
    solved = Lattice(down, across, penalties).solve(products, targets)
    np.testing.assert_allclose(solved.ravel(), naive, atol=1e-7)


@given(seed=seeds, terms=st.sampled_from([6, 15]))
def test_sums_of_products_are_those_of_numpy(seed, terms):
    rng = np.random.default_rng(seed)
    whole, sizes = rng.integers(-600, 600, (50, terms + 1)), rng.integers(2, size=50)
    whole[:, 0] = SCALE
    sheet, values = np.zeros(SHEET, np.float32), whole[:, -1] / SCALE
    sheet[TERMS:].reshape(-1, PIECE)[:terms, :50] = whole[:, :-1].T / SCALE
    sheet[SIZE : SIZE + 50], values[::7] = sizes, np.nan
    triangle = np.tril_indices(terms + 1)
    sums = np.zeros((SIZES, triangle[0].size), np.int64)
    add_products(sheet, values, terms, sums)
    for size in range(SIZES):
        counted = whole[(sizes == size) & ~np.isnan(values)]
        assert (sums[size] == (counted.T @ counted)[triangle]).all()


@given(seed=seeds, per_day=st.sampled_from([24, 144, 288, 1440]))
def test_the_traits_of_days_are_those_of_the_dense_series(seed, per_day):
    rng = np.random.default_rng(seed)
    wet = rng.random((4, per_day)) < rng.choice([0, 0.03, 0.5, 1], (4, 1))
    dense = (wet * rng.integers(1, 9, wet.shape) / 8).astype(np.float32).ravel()
    place = np.flatnonzero(dense).astype(np.int32)
    steps = Boxes(place, dense[place], (place // per_day).astype(np.uint32))
    widths = np.array([max(minutes * per_day // 1440, 1) for minutes in (0, 20, 60, 180, 360)])
    traits = np.zeros((adaptive_fit.TRAITS, 4), np.float32)
    adaptive_fit.measure_days(steps, per_day, widths, np.zeros(5, np.float32), traits)

    before, hour_before = (np.r_[np.zeros(lag), dense[:-lag]] for lag in (1, widths[2]))
    sums = []
    for least in (0, 0.155, 0.555):
        sums += [dense > least, (dense > least) & (before <= least)]
    hours = np.zeros(dense.size)
    hours[:: widths[2]] = dense.reshape(-1, widths[2]).any(axis=1)
    sums += [dense * (dense > 0.155), hours, dense**2, dense * before, dense * hour_before]
    windows = [np.convolve(dense, np.ones(width))[: dense.size] * (dense > 0) for width in widths]
    naive = np.r_[np.reshape(sums, (-1, 4, per_day)).sum(2), np.reshape(windows, (5, 4, -1)).max(2)]
    np.testing.assert_allclose(traits, naive, rtol=1e-6)


_eleven_terms = dot_products(11, 8)


@kernel
def _dotted(weights, starts, values):
    _eleven_terms(weights, starts, 0, values, 0, 88)


@given(seed=seeds)
def test_vector_dot_products_have_the_bits_of_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    weights, values = rng.normal(size=(2, 96)).astype(np.float32)
    starts = rng.integers(80, size=8).astype(np.uint32)
    _dotted(weights, starts, values)
    plain = sum(weights[starts + term] * values[8 * term : 8 * term + 8] for term in range(11))
    assert (values[88:] == plain).all()
