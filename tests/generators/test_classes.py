import naive_cascades as naive
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade import Classes
from xcascade.generators.parameters import load_parameters

pytestmark = pytest.mark.filterwarnings("ignore:Some classes have fewer")

VARIANTS = [
    Classes(scales="S0", positions="P0"),
    Classes(day="placed_thirds"),
    Classes(day="1280min"),
    Classes(finish="15min"),
    Classes(finish="3.75min"),
]

COARSE = dict.fromkeys((480, 240, 120), "480 to 60 min")
S0 = {minutes: f"{minutes} to {minutes // 2} min" for minutes in (480, 240, 120, 60, 30)}
SHORT_DAY = {1280 >> level: f"{1280 >> level} to {640 >> level} min" for level in range(8)}


def fitted(step=5, days=150, temperature=True, **options):
    ticks, degrees = naive.gauge(days, step)
    tas = naive.series(degrees, 1440, "tas", "degC") if temperature else None
    options = Classes(**({"edges": [10]} if temperature else {}) | options)
    params = naive.series(ticks / 100, step).cascade.fit(temperature=tas, generator=options)
    return params, naive.without_drizzle(ticks, step), degrees


def by_day(days, params, step=5, **options):
    fine = days.cascade.disaggregate(params, step=step, **options)
    return fine["pr"].values.reshape(-1, 1440 // step)


@pytest.mark.parametrize(
    ("step", "options", "scales"),
    [
        (5, {}, COARSE | dict.fromkeys((60, 30, 10), "60 to 7.5 min")),
        (5, {"scales": "S0", "positions": "P0"}, S0 | {10: "15 to 7.5 min"}),
        (5, {"scales": "S2"}, dict.fromkeys((*S0, 10), "480 to 7.5 min")),
        (5, {"scales": "S0", "finish": "3.75min"}, S0 | {10: "15 to 3.75 min"}),
        (5, {"scales": "S0", "finish": "15min"}, S0),
        (1, {}, COARSE | dict.fromkeys((60, 30, 10), "60 to 7.5 min")),
        (10, {}, COARSE | dict.fromkeys((60, 20), "60 to 7.5 min")),
        (15, {}, COARSE | dict.fromkeys((60, 30), "60 to 15 min")),
        (30, {}, COARSE | {60: "60 to 30 min"}),
        (60, {}, COARSE),
    ],
)
def test_fit_equals_a_naive_count(step, options, scales):
    params, rain, degrees = fitted(step, **options)
    mirrored = options.get("positions") != "P0"
    kinds, bins, means = naive.halvings(rain, degrees, step, scales, mirrored=mirrored)
    assert naive.stored(params["split_count"]) == kinds
    assert naive.stored(params["x_count"]) == bins
    for (warmth, minutes, where), mean in means.items():
        # Boxes that the record cannot show have the threshold's intensity.
        unseen = [box for box in params["box"].values if box not in scales]
        for box in [minutes] if minutes in params["box"] else unseen:
            limit = params["volume_threshold"].loc[warmth, box, where]
            assert limit == pytest.approx(mean / 100 * box / minutes, rel=1e-6)
    days, heavy = naive.thirds(rain, degrees, step)
    assert naive.stored(params["day_count"]) == days
    assert params["day_threshold"] == pytest.approx(heavy / 100)


def test_fit_of_the_other_three_way_splits_equals_a_naive_count():
    params, rain, degrees = fitted(day="placed_thirds", finish="15min")
    days, _ = naive.thirds(rain, degrees, 5, position=naive.by_neighbours)
    assert naive.stored(params["day_count"]) == days
    quarters, mean = naive.thirds(rain, degrees, 5, minutes=15)
    assert naive.stored(params["quarter_count"]) == quarters
    assert params["quarter_threshold"] == pytest.approx(mean / 100)


@pytest.mark.parametrize("step", [5, 10])
def test_fit_of_the_short_day_equals_a_naive_count(step):
    params, rain, degrees = fitted(step, day="1280min", scales="S0", positions="P0")
    margin = 80 // step
    inner = rain[:, margin:-margin].copy()
    inner[np.isnan(rain[:, :margin]).any(axis=1), 0] = np.nan
    inner[np.isnan(rain[:, -margin:]).any(axis=1), -1] = np.nan
    scales = {minutes: label for minutes, label in SHORT_DAY.items() if minutes > step}
    kinds, bins, _ = naive.halvings(inner, degrees, step, scales)
    assert naive.stored(params["split_count"]) == kinds
    assert naive.stored(params["x_count"]) == bins


def test_one_missing_step_leaves_the_finer_splits_of_its_day():
    rain = np.zeros((40, 288))
    rain[1:-1, 120:124] = 1
    whole = naive.series(rain.ravel(), 5).cascade.fit(generator=Classes(scales="S0"))
    rain[20, 200] = np.nan
    holed = naive.series(rain.ravel(), 5).cascade.fit(generator=Classes(scales="S0"))
    lost = (whole["split_count"] - holed["split_count"]).sum(
        ["temperature_class", "position", "volume_class", "split"]
    )
    # The gap is in the 8 h box after the rain, but two 4 h boxes on.
    assert lost.values.tolist() == [1, 0, 0, 0, 0, 0]
    assert whole["day_count"].sum() - holed["day_count"].sum() == 1


def test_thin_estimates_borrow_from_all_temperatures():
    params, *_ = fitted(scales="S0")
    for name in ("day", "split", "x"):
        counts, probability = params[f"{name}_count"], params[f"{name}_probability"]
        size = counts.sum(counts.dims[-1])
        pooled = (counts / size).sel(temperature_class="all", drop=True)
        assert (size >= 10).any()
        assert ((size > 0) & (size < 10))[:-1].any()
        expected = (counts / size).where(size >= 10, pooled)
        xr.testing.assert_allclose(probability.where(expected.notnull()), expected, atol=1e-6)
        np.testing.assert_allclose(probability.sum(counts.dims[-1]), 1, rtol=1e-6)


def test_thin_classes_are_warned_of_and_kept():
    ticks, degrees = naive.gauge(150, 5)
    wet = (naive.without_drizzle(ticks, 5)[degrees >= 18] > 0).sum()
    with pytest.warns(xc.InputWarning, match=f"from 18 °C: {wet}"):
        params = naive.series(ticks / 100, 5).cascade.fit(
            temperature=naive.series(degrees, 1440, "tas", "degC")
        )
    assert params.sizes["temperature_class"] == 6


def test_high_days_are_not_kept_apart_by_position_while_they_are_few():
    params, *_ = fitted(temperature=False, day="placed_thirds")
    counts = params["day_count"].sel(volume_class="high").sum("day_position")
    assert counts.sum() == 1
    assert (params["day_probability"].sel(volume_class="high") == counts).all()


def test_a_day_without_temperature_takes_the_fit_without_temperature():
    days = naive.daily(200)
    days["tas"][:] = np.nan
    with pytest.warns(xc.InputWarning, match="no temperature"):
        blind = by_day(days, fitted()[0])
    np.testing.assert_array_equal(blind, by_day(days, fitted(temperature=False)[0]))


@pytest.mark.parametrize(
    ("name", "first"), [("tas", "3 to 8"), ("tasmin", "-1 to 4"), ("tasmax", "7 to 12")]
)
def test_classes_include_their_lower_edge_in_any_unit(name, first):
    rain = naive.series(naive.gauge(60, 60)[0] / 100, 60)
    for offset, units in ((0, "degC"), (273.15, "K")):
        degrees = np.full(60, int(first.split()[0]) + offset)
        steps = rain.cascade.fit(temperature=naive.series(degrees, 1440, name, units))["wet_steps"]
        assert set(naive.stored(steps)) == {first, "all"}


@pytest.mark.parametrize(
    ("scales", "positions", "sets", "count"),
    [
        ("S0", "P0", 6, 144),
        ("S1", "P0", 2, 48),
        ("S0", "P1", 6, 120),
        ("S1", "P1", 2, 40),
        ("S2", "P0", 1, 24),
        ("S2", "P1", 1, 20),
    ],
)
def test_parameter_counts_of_ebers_table_4(scales, positions, sets, count):
    params, *_ = fitted(temperature=False, scales=scales, positions=positions)
    assert (params.sizes["scale"], params.attrs["parameter_count"]) == (sets, count)
    pure = params["split_probability"].isel(split=[0, 1])
    tied = (pure.sel(position="starting").values == pure.sel(position="ending")[..., ::-1]).all()
    assert params["split_probability"].size - 4 * sets * bool(tied) == count


@pytest.mark.parametrize(("day", "count"), [("thirds", 6), ("placed_thirds", 56)])
def test_parameter_counts_of_mueller_thomy_table_2(day, count):
    params, *_ = fitted(temperature=False, day=day, scales="S0", positions="P0")
    assert params.attrs["first_split_parameters"] == params["day_probability"].size == count
    level = params.isel(scale=0)
    size = level["split_probability"].size + level["x_probability"].isel(share=0).size
    assert params.attrs["halving_parameters"] == size == 32


@pytest.mark.parametrize(
    ("step", "options"),
    [(15, {"day": "placed_thirds"}), (5, {"finish": "15min"}), (10, {"day": "1280min"})],
)
def test_fitting_its_own_output_recovers_the_parameters(step, options):
    options |= {"scales": "S0", "positions": "P0", "edges": [10]}
    truth = naive.randomised(fitted(step, **options)[0])
    naive.assert_recovered(
        naive.refitted(truth, Classes(**options), naive.daily(8000), step), truth
    )


def test_fitting_its_own_output_recovers_published_parameters():
    """Ebers' Table 3 (8 to 4 h, 1 h to 30 min), and Müller and Haberlandt's Tables 2 and A1."""
    truth = fitted(15, temperature=False)[0]
    truth["day_probability"][0] = [[0.43, 0.35, 0.22], [0.25, 0, 0.75]]
    split = truth["split_probability"][0]
    split.loc[:, "starting"] = [[[62, 13, 25], [34, 2, 64]], [[60, 9, 31], [30, 1, 69]]]
    split.loc[:, "ending"] = split.loc[:, "starting"].values[..., [1, 0, 2]]
    split.loc[:, "enclosed"] = [[27, 29, 44], [10, 8, 82]]
    split.loc[:, "isolated"] = [[40, 38, 22], [18, 25, 57]]
    split /= 100
    truth["x_probability"][...] = np.array([0, 1, 2, 3, 4, 5, 10, 10, 5, 4, 3, 2, 1, 0]) / 50
    naive.assert_recovered(naive.refitted(truth, Classes(), naive.daily(20_000), 15), truth)


def test_fitting_its_own_output_recovers_mueller_thomy_table_3():
    options = {"day": "placed_thirds"}
    truth = fitted(60, temperature=False, **options)[0]
    table = xr.DataArray(
        [
            [21, 19, 20, 14, 3, 14, 9],
            [33, 9, 8, 20, 5, 9, 17],
            [9, 10, 28, 9, 5, 22, 16],
            [13, 6, 12, 14, 9, 13, 33],
        ],
        {
            "day_position": ["isolated", "starting", "ending", "enclosed"],
            "placement": ["0/0/1", "0/1/0", "1/0/0", "0/1/1", "1/0/1", "1/1/0", "1/1/1"],
        },
    )
    table = (table / table.sum("placement")).sel(placement=truth["placement"])
    truth["day_probability"][...] = table.values[:, None]
    fit = naive.refitted(truth, Classes(**options), naive.daily(20_000), 60)
    naive.assert_recovered(fit, truth[["day_probability"]])


def test_wet_thirds_get_equal_shares_and_lie_anywhere():
    params = fitted(temperature=False)[0]
    params["day_probability"][0] = [[0.6, 0.4, 0], [0, 0, 1]]
    params["day_threshold"][...] = 20
    days = naive.daily(6000)["pr"]
    shares = by_day(days, params, 60).reshape(-1, 3, 8).sum(axis=2)
    np.testing.assert_allclose(shares[days > 20] * 3, np.tile(days[days > 20], (3, 1)).T, 1e-5)
    low = (days.values > 0) & (days.values <= 20)
    found, counts = np.unique(
        (shares[low] / days.values[low, None]).round(3), axis=0, return_counts=True
    )
    assert set(found.ravel()) == {0, 0.5, 1}
    np.testing.assert_allclose(counts / low.sum(), np.where(found.max(1) == 1, 0.2, 0.4 / 3), 0.15)


@pytest.mark.parametrize(
    ("finish", "split", "steps"),
    [
        ("7.5min", "1/0", [2, 1, 0]),
        ("7.5min", "0/1", [0, 1, 2]),
        ("3.75min", "1/0", [3, 0, 0]),
        ("3.75min", "0/1", [0, 0, 3]),
    ],
)
def test_the_last_boxes_are_spread_evenly(finish, split, steps):
    params = fitted(temperature=False, finish=finish)[0]
    params["day_probability"][...] = [0, 0, 1]
    params["split_probability"][...] = (params["split"] == split).values
    fine = by_day(naive.series([9, 9, 9], 1440), params).reshape(9, 96)
    np.testing.assert_allclose(fine[:, :3] if split == "1/0" else fine[:, -3:], [steps] * 9, 1e-6)


def test_the_finish_at_3_75_min_mixes_neighbouring_boxes():
    params = fitted(temperature=False, finish="3.75min", scales="S0")[0]
    params["day_probability"][...] = [0, 0, 1]
    params["split_probability"][...] = [0, 1, 0]
    # Low 15 min boxes go left and high 7.5 min boxes right: to minutes 3.75 to 7.5.
    params["volume_threshold"].loc[:, 15], params["volume_threshold"].loc[:, 7.5] = 99, 0
    params["split_probability"].loc[:, "15 to 3.75 min", :, "high"] = [1, 0, 0]
    fine = by_day(naive.series([9, 9, 9], 1440), params).reshape(9, 96)
    np.testing.assert_allclose(fine[:, :3], [[1, 2, 0]] * 9, 1e-6)


def test_the_finish_at_15_min_gives_wet_steps_equal_shares():
    quarters = by_day(naive.daily(100), fitted(finish="15min")[0]).reshape(-1, 3)
    assert ((quarters == 0) | (quarters == quarters.max(axis=1, keepdims=True))).all()
    assert set((quarters > 0).sum(axis=1)) == {0, 1, 2, 3}


@pytest.mark.parametrize("step", [5, 10])
def test_the_short_day_lies_in_the_middle(step):
    fine = by_day(naive.daily(1000), fitted(day="1280min")[0], step)
    wet = np.flatnonzero(fine.any(axis=0))
    assert (wet[0] * step, (wet[-1] + 1) * step) == (80, 1360)


@pytest.mark.parametrize(
    "options", [{}, *({"day": v.day, "finish": v.finish} for v in VARIANTS[1:])]
)
def test_coarser_steps_are_sums_of_the_finest(options):
    params, days = fitted(**options)[0], naive.daily(100)
    finest = by_day(days, params)
    np.testing.assert_allclose(finest.sum(axis=1), days["pr"], rtol=1e-5)
    for step in (10,) if options.get("day") == "1280min" else (10, 15, 30, 60):
        summed = finest.reshape(100, -1, step // 5).sum(axis=2)
        np.testing.assert_allclose(by_day(days, params, step), summed, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("day", ["thirds", "placed_thirds", "1280min"])
def test_drizzle_falls_in_one_step_and_is_dry_to_its_neighbours(day):
    params, days = fitted(day=day)[0], naive.daily(300)
    dry = days["pr"].values == 0
    plain = by_day(days, params)
    days["pr"][dry] = 0.09
    fine = by_day(days, params)
    np.testing.assert_array_equal(fine[~dry], plain[~dry])
    assert ((fine[dry] > 0).sum(axis=1) == 1).all()
    assert (fine[dry].max(axis=1) == np.float32(0.09)).all()
    assert np.unique(fine[dry].argmax(axis=1)).size > 50


@pytest.mark.parametrize("day", ["thirds", "placed_thirds", "1280min"])
def test_the_halo_is_wide_enough(day):
    params, days = naive.randomised(fitted(10, 45, False, day=day)[0]), naive.daily(12)
    days["pr"][:] = 5
    halo = load_parameters(params).generator.halo(10)
    whole = by_day(days, params, 10, samples=20).reshape(20, 12, -1)
    part = by_day(days.isel(time=slice(3, 9)), params, 10, samples=20).reshape(20, 6, -1)
    np.testing.assert_array_equal(part[:, halo:-halo], whole[:, 3 + halo : 9 - halo])


@pytest.fixture(scope="module")
def variants():
    return [
        naive.randomised(fitted(temperature=False, day=v.day, finish=v.finish)[0]) for v in VARIANTS
    ]


@given(
    st.lists(st.sampled_from([0, np.nan]) | st.floats(1e-6, 400), min_size=3, max_size=9), st.data()
)
def test_any_days_keep_their_amounts(variants, amounts, choices):
    days = naive.series([5, *amounts], 1440)
    fine = by_day(days, choices.draw(st.sampled_from(variants)))
    np.testing.assert_allclose(fine.sum(axis=1, dtype=float), days, rtol=1e-5)
    assert not (fine < 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": "S3"}, "'S0', 'S1', 'S2'"),
        ({"positions": "P2"}, "'P0', 'P1'"),
        ({"day": 1280}, "'thirds', 'placed_thirds', '1280min'"),
        ({"finish": "5min"}, "'7.5min', '15min', '3.75min'"),
        ({"day": "1280min", "finish": "15min"}, "day='thirds' or day='placed_thirds'"),
        ({"bins": 15}, "1 to 14"),
        ({"bins": True}, "1 to 14"),
        ({"edges": [8, 3]}, "rising"),
        ({"edges": "38"}, "rising"),
        ({"edges": [276, 281]}, "°C"),
    ],
)
def test_bad_options_name_the_good_ones(options, message):
    with pytest.raises(xc.InputError, match=message):
        Classes(**options)


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (20, {}, "1, 5, 10, 15, 30 or 60 min"),
        (10, {"finish": "15min"}, "only finish='7.5min'"),
        (15, {"finish": "3.75min"}, "only finish='7.5min'"),
        (15, {"day": "1280min"}, "1, 5 or 10 min"),
    ],
)
def test_records_that_an_option_cannot_use(step, options, message):
    with pytest.raises(xc.InputError, match=message):
        fitted(step, **options)


@pytest.mark.parametrize(
    ("record", "options", "step", "message"),
    [(15, {}, 5, "15 min, 30 min, 1 h, not"), (5, {"day": "1280min"}, 60, "5 min, 10 min, not")],
)
def test_steps_that_cannot_be_made(record, options, step, message):
    with pytest.raises(xc.InputError, match=message):
        by_day(naive.daily(10), fitted(record, **options)[0], step)
