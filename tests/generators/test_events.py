from itertools import groupby

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade import synthetic
from xcascade.disaggregation import generate as generating
from xcascade.generators.parameters import load_parameters
from xcascade.generators.parametric.event_fit import min_dry_steps, separate_events, spell_counts
from xcascade.kernels.noise import series_keys
from xcascade.kernels.splits.parametric import Pulses
from xcascade.validate.point_measures import list_wet_steps, summarise_events

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

VARIANTS = [xc.Events(cascade="free"), xc.Events(cascade="unbroken", min_dry="12h")]

# Lindenberg in Tables 3 and 5 of Pohle et al. (2018), and the middles of the ranges in Table 4,
# by (isolated, starting, ending, enclosed) and (low, high).
COARSE = np.array(
    [
        [[0.38, 0.415, 0.185], [0.27, 0.24, 0.495]],
        [[0.535, 0.205, 0.265], [0.275, 0.10, 0.615]],
        [[0.20, 0.54, 0.255], [0.105, 0.295, 0.62]],
        [[0.30, 0.295, 0.405], [0.12, 0.105, 0.77]],
    ]
)
COARSE /= COARSE.sum(axis=-1, keepdims=True)
PAPER = {
    "min_dry_period": 17.4,
    "mean_dry_period": 71.4,
    "mean_duration": 17.3,
    "coarse_probability": COARSE,
    "evenness": [[4.3, 1.0], [2.8, 1.2], [3.3, 1.0], [2.9, 3.3]],
    "evenness_decay": [[0.4, 0.2], [0.3, 0.2], [0.4, 0.2], [0.3, 0.5]],
}
# The paper prints no values of these.
OTHERS = {
    "intensity_shape": [0.7, 0.8, 0.9, 1.2],
    "intensity_scale": [1.0, 0.6, 0.4, 0.25],
    "fine_probability": 0.6 * COARSE + [0, 0, 0.4],
    "transition_rate": 0.25,
    "transition_sharpness": 3,
    "volume_threshold": 0.5,
    "volume_exponent": 0.6,
}


def generate(params, **options):
    return params.cascade.generate(**options)


def papers(cascade="constrained", step="1h", **changes):
    return xc.Events(cascade=cascade).parameters(step=step, **PAPER | OTHERS | changes)


def series(values, freq="D"):
    time = pd.date_range("1970", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, name="pr", attrs={"units": "mm"})


def spread(params, lengths, depths, seed=0):
    """Events over (event, step), each followed by dry steps to twice the longest."""
    loaded = load_parameters(params)
    tables = loaded.generator.tables({k: v[None] for k, v in loaded.arrays().items()})
    lengths = np.array(lengths)
    number, width = np.arange(lengths.size), 2 * lengths.max()
    keys, none = series_keys(seed, number.astype(np.uint64), 0), 0 * number
    out = np.zeros((lengths.size * width, 1), np.float32)
    pulses = Pulses(number * width, lengths, np.float32(depths), keys, none, none, none)
    loaded.generator.spread(tables, pulses, loaded.generator.step, out)
    return out.reshape(-1, width)


@pytest.fixture(scope="module")
def record():
    return synthetic.composite((2001, 2003), shape=(1, 2))[0]


@given(st.lists(st.sampled_from([0] * 8 + [1, 2.5, 4, np.nan]), max_size=80), st.integers(1, 4))
def test_separation_equals_a_plain_loop(values, min_dry):
    pieces, dry, runs = [[np.nan]], [], [list(r) for _, r in groupby(values, lambda v: v == 0)]
    for run in runs:
        if run[0] == 0 and len(run) >= min_dry:
            pieces.append([])
            dry.append(len(run))
        else:
            pieces[-1] += run
    pieces[-1].append(np.nan)
    whole = [piece for piece in pieces if not np.isnan(piece).any()]
    known = [n for i, n in enumerate(dry) if pieces[i][-1] > 0 and pieces[i + 1][0] > 0]

    place, volume = list_wet_steps(np.array(values, np.float32))
    events = separate_events(place, volume > 0, min_dry)
    assert events.length.tolist() == list(map(len, whole))
    assert events.totals(volume).tolist() == list(map(sum, whole))
    assert events.dry_length.tolist() == known


@pytest.mark.parametrize("seed", range(3))
def test_the_minimum_dry_period_is_where_the_coefficient_of_variation_falls_to_one(seed):
    rng = np.random.default_rng(seed)
    spells = rng.permutation(np.r_[rng.geometric(0.3, 900), rng.geometric(1 / 60, 500)])
    wanted = next(
        n for n in range(1, 97) if spells[spells >= n].std() <= spells[spells >= n].mean()
    )
    place = np.r_[0, np.cumsum(spells + 1)]
    assert min_dry_steps(spell_counts(place, place >= 0, 0 * place, 1, 60)) == wanted > 1


@given(
    st.lists(st.integers(1, 700), min_size=1, max_size=20), st.floats(1e-6, 300), st.integers(0, 99)
)
def test_the_constrained_cascade_keeps_durations_exactly(lengths, depth, seed):
    for cascade in ("constrained", "unbroken"):
        params = papers(cascade, evenness=0.1 if seed % 2 else 3)
        events = spread(params, lengths, [depth] * len(lengths), seed)
        np.testing.assert_allclose(events.sum(axis=1, dtype=float), depth, rtol=1e-5)
        for event, length in zip(events, lengths, strict=True):
            wet = np.flatnonzero(event)
            assert (wet[0], wet[-1], event.min()) == (0, length - 1, 0)
            assert cascade == "constrained" or wet.size == length


def test_the_free_cascade_shortens_events_and_the_constrained_one_has_dry_steps():
    free, held = (
        spread(papers(c), [16] * 2000, [8] * 2000)[:, :16] for c in ("free", "constrained")
    )
    assert ((free[:, 0] > 0) & (free[:, -1] > 0)).mean() < 0.3
    assert 0.15 < (held == 0).mean() < (free == 0).mean() - 0.15


def test_a_forbidden_split_leaves_its_probability_to_the_others_in_proportion():
    chances = [0.5, 0.3, 0.2]
    params = papers(fine_probability=chances, coarse_probability=chances)
    events = spread(params, [4] * 20_000, [1] * 20_000)
    assert (events[:, 1:3] == 0).mean(axis=0) == pytest.approx([0.3 / 0.5, 0.5 / 0.7], abs=0.012)


def test_a_fit_of_the_coupled_models_output_recovers_the_pulses():
    own = generate(papers("unbroken"), years=400).isel(sample=0)
    fit = own.cascade.fit(generator=xc.Events(min_dry="17.4h", wet_threshold=0)).compute()
    assert float(fit.min_dry_period) == 18  # whole steps
    for name in ("mean_dry_period", "mean_duration"):
        assert float(fit[name]) == pytest.approx(PAPER[name], rel=0.015)
    for name in ("intensity_shape", "intensity_scale"):
        np.testing.assert_allclose(fit[name], OTHERS[name], rtol=0.08)


def test_a_fit_of_the_cascades_output_recovers_its_scale_functions():
    # The fit counts on the clock's boxes, so the events are laid on these.
    depths = np.random.default_rng(0).gamma(2, 5, 25_000)
    thresholds = {}
    for _ in range(3):  # The thresholds are means of the output, so they must settle first.
        own = spread(papers("free", **thresholds), [128] * depths.size, depths)
        time = xr.Variable("time", np.arange(own.size), {"units": "hours since 1970-01-01"})
        hourly = xr.DataArray(own.ravel(), {"time": time}, name="pr", attrs={"units": "mm"})
        fit = hourly.cascade.fit(generator=xc.Events(wet_threshold=0))
        thresholds = {name: fit[name] for name in ("volume_threshold", "volume_exponent")}
    np.testing.assert_allclose(fit.coarse_probability, COARSE, atol=0.04)
    np.testing.assert_allclose(fit.fine_probability, OTHERS["fine_probability"], atol=0.05)
    np.testing.assert_allclose(fit.evenness, PAPER["evenness"], rtol=0.1)
    np.testing.assert_allclose(fit.evenness_decay, PAPER["evenness_decay"], atol=0.04)
    assert float(fit.transition_rate.median()) == pytest.approx(0.25)
    assert float(fit.transition_sharpness.median()) == 3


def test_pooled_cells_add_their_events_whatever_the_chunks(record):
    record = record.where(record.time.dt.dayofyear != 100)
    options = xc.Events(min_dry="12h")
    apart, pooled = (record.cascade.fit(generator=options, pool=pool) for pool in (None, "all"))
    assert apart.event_count.sum() == pooled.event_count.sum() > 300
    chunked = record.chunk(time=100_000, lon=1).cascade.fit(generator=options, pool="all")
    xr.testing.assert_equal(chunked.compute(), pooled)
    xr.testing.assert_equal(
        record.isel(lon=[1]).cascade.fit(generator=options), apart.isel(lon=[1])
    )


def test_events_cross_midnight_as_often_in_given_days_as_in_the_free_model():
    params = papers("unbroken")
    free = generate(params, years=200).pr.values.reshape(-1, 24)
    days = series(free.sum(axis=1))
    placed = days.cascade.disaggregate(params).pr.values.reshape(-1, 24)
    np.testing.assert_allclose(placed.sum(axis=1), days, rtol=1e-5)
    both = (days.values[1:] >= 0.1) & (days.values[:-1] >= 0.1)
    crossing = [((h[:-1, -1] > 0) & (h[1:, 0] > 0))[both].mean() for h in (free, placed)]
    assert crossing[1] == pytest.approx(crossing[0], abs=0.05)
    assert (placed > 0).mean() == pytest.approx((free > 0).mean(), rel=0.12)


def test_a_lone_day_is_one_event_and_drizzle_one_step():
    days = series(np.tile([6, 0, 0.05, np.nan], 100))
    fine = days.cascade.disaggregate(papers("unbroken")).pr.values.reshape(100, 4, 24)
    assert (np.diff(fine[:, 0] > 0, prepend=False, append=False).sum(axis=1) == 2).all()
    assert ((fine[:, 2] > 0).sum(axis=1) == 1).all()
    assert not fine[:, 1].any()
    assert np.isnan(fine[:, 3]).all()


@pytest.mark.parametrize("cascade", ["free", "unbroken", "constrained"])
def test_a_subset_of_days_and_a_coarser_step_give_the_same_rain(cascade):
    params, days = papers(cascade, "5min"), series(np.random.default_rng(1).gamma(0.3, 9, 300))
    fine = days.cascade.disaggregate(params).pr.values.reshape(300, 288)
    part = days[100:200].cascade.disaggregate(params).pr.values.reshape(100, 288)
    np.testing.assert_array_equal(part[1:-1], fine[101:199])
    hourly = days.cascade.disaggregate(params, step="1h").pr.values.ravel()
    np.testing.assert_allclose(hourly, fine.reshape(-1, 12).sum(axis=1), rtol=1e-5)


def test_generate_is_lazy_and_gives_the_same_bits_however_it_is_asked(
    record, computes, monkeypatch
):
    params = record.cascade.fit(generator="events")
    with computes(0):
        lazy = generate(params, years=2, samples=3, seed=5)
    whole = lazy.pr.compute()
    assert whole.dims == ("sample", "time", "lat", "lon")
    assert (lazy.xcascade_seed, lazy.xcascade_generator, lazy.synthetic) == (5, "events", "yes")
    assert len({one.tobytes() for one in whole.values[:, :, 0].swapaxes(1, 2).reshape(6, -1)}) == 6
    assert not whole.equals(generate(params, years=2, samples=3, seed=6).pr)
    part = generate(params.isel(lon=[1]), years=(2001, 2001), samples=2, seed=5).pr
    xr.testing.assert_equal(part, whole.sel(time="2001").isel(lon=[1], sample=[0, 1]))
    monkeypatch.setattr(generating, "_CHUNK_VALUES", 288 * 50)
    pieces = generate(params, years=2, samples=3, seed=5).pr
    assert pieces.data.numblocks == (3, 15, 1, 2)
    xr.testing.assert_equal(pieces, whole)


def test_generate_leaves_a_cell_without_parameters_missing(record):
    params = record.where(record.lon == record.lon[0]).cascade.fit(generator="events")
    with pytest.warns(xc.InputWarning, match="no parameters"):
        rain = generate(params, years=1, step="1h").pr.values[0, :, 0]
    assert rain[:, 0].sum() > 100
    assert np.isnan(rain[:, 1]).all()


def test_event_measures_by_hand():
    pattern = [4, 0, 1, 3, 0, 0, 0, 2, 0, 0, 0, 0, 0]  # events of 4 h and 1 h; dry for 3 h and 5 h
    values = summarise_events(*list_wet_steps(np.float32([0] * 3 + pattern * 12)), 3, 60)
    wanted = [(12 * 3 + 11 * 5) / 23, 2.5, 2, 0.125, 0.125 * (24 / 23) ** 0.5, 0.5, 0, 0.125, 0.375]
    assert values == pytest.approx(wanted)


def test_validate_parts_simulated_rain_by_the_observed_minimum_dry_period():
    observed = generate(papers(), years=8).isel(sample=0, drop=True).compute()
    other = observed.cascade.fit(generator=xc.Events(cascade="unbroken"))
    days = series(observed.pr.values.reshape(-1, 24).sum(axis=1))
    fine = days.assign_coords(time=observed.time[::24]).cascade.disaggregate(other)
    report = observed.cascade.validate(simulated=fine, measures="events").squeeze()
    own, least = report[["simulated", "observed"]].sel(measure="min_dry_period").values()
    assert own != least
    wanted = summarise_events(*list_wet_steps(fine.pr.values[0]), int(least), 60)
    np.testing.assert_allclose(report.simulated[1:], wanted, rtol=1e-6)


def test_doubts():
    hours = np.zeros(24 * 4000)
    hours[np.cumsum(np.tile([2] * 5 + [110] * 9 + [8000], 10))] = 1
    with pytest.warns(xc.InputWarning) as caught:
        series(hours, "h").cascade.fit(generator="events")
    for text in ("No minimum dry period up to 96 h", "holds only"):
        assert any(text in str(warning.message) for warning in caught)
    with pytest.warns(xc.InputWarning, match="a day's rain is made one event"):
        series(np.ones(9)).cascade.disaggregate(papers(min_dry_period=2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xc.Events(cascade="C3"), r"'constrained' \(C3\)"),
        (lambda: xc.Events(min_dry="5d"), "the most is 96 h"),
        (lambda: series(np.ones(999), "h").cascade.fit(generator=xc.Events(min_dry=6)), "its unit"),
        (lambda: xc.Events(min_dry="6h").parameters(**PAPER | OTHERS), "min_dry_period"),
        (lambda: papers(mean_dry_period=10), "less than 'min_dry_period'"),
        (lambda: papers(mean_duration=0.5), "less than a step"),
        (lambda: papers(evenness=[1, 2, 3]), "'position': 4, 'volume_class': 2"),
        (lambda: papers(fine_probability=0.5), "sum to 1"),
        (lambda: generate(papers(), years=0), "years=0"),
        (lambda: generate(papers(), years=(2010, 2001)), "the first and the last"),
        (lambda: generate(papers(), years=1.5), "years=1.5"),
        (lambda: generate(papers(), years=1, step=5), "steps of 1 h"),
        (lambda: generate(papers(step=5), years=5000), "At most 1,273 years"),
        (
            lambda: generate(
                xc.Intensity(dependence="none").parameters(sharing=1, evenness=1), years=1
            ),
            "needs daily rain",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(xc.InputError, match=message):
        call()


def test_goerlitz_resembles_the_papers_german_stations(data):
    rain = xr.load_dataset(data / "stations" / "de_goerlitz_pr.nc")
    fit = series(rain.pr.values.reshape(-1, 12).sum(axis=1), "h").cascade.fit(generator="events")
    # The ranges of Table 3, and Table 4 to a little more than the width of its own.
    assert 14 <= fit.min_dry_period <= 21.6
    assert 62.9 <= fit.mean_dry_period <= 74.7
    assert 16.7 <= fit.mean_duration <= 23.6
    np.testing.assert_allclose(fit.coarse_probability, COARSE, atol=0.1)
