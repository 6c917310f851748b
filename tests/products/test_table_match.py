"""Parameters that are matched to a design table."""

import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from test_parameters import days as arithmetic_days

import xcascade as xc
from xcascade.errors import AssumptionWarning
from xcascade.products import table_match

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

STORED = Path(__file__).parents[1] / "stored"
ASKED = {"durations": [5, 15, 60, 360, 1440], "return_periods": [1, 5, 20]}


def depths(record, params, samples=12, **asked):
    fine = record.cascade.disaggregate(params, samples=samples, seed=7)
    return fine.cascade.return_levels(**(asked or ASKED)).depth.mean("sample")


@pytest.fixture(scope="module")
def record(gauge):
    days = gauge[0].pr.coarsen(time=288, coord_func="min").sum()
    return gauge[1][["tas"]].assign(pr=days)


@pytest.fixture(scope="module")
def table(record):
    """A place whose short bursts are a third sharper than the ready parameters make them."""
    return depths(record, "central_europe") * xr.Variable("duration", [1.35, 1.3, 1.2, 1.05, 1])


@pytest.fixture(scope="module")
def matched(record, table):
    return record.chunk().cascade.match_table("central_europe", table)


def test_the_stored_parameters_reproduce_the_table(record, table, matched, tmp_path):
    matched.cascade.write(tmp_path / "matched.nc")
    error = 100 * abs(depths(record, tmp_path / "matched.nc", samples=48) / table - 1).mean()
    assert error < 5 and matched.table_error == pytest.approx(error, abs=2.5)
    spans = {"reference": (2001, 2012), "periods": {"same": (2001, 2012)}}
    before = record.cascade.extreme_change("central_europe", **spans, **ASKED, samples=200).depth[0]
    np.testing.assert_allclose(matched.unmatched_depth, before, rtol=0.08)
    assert matched.table_error_before > 7 and abs(before / table - 1).mean() > 0.07
    np.testing.assert_allclose(matched.table_depth, table)
    assert matched.table_windows == "5 min"


def test_the_factors_are_reported_also_by_results(record, matched):
    factors = json.loads(matched.xcascade_options)["table_adjustment"]["factors"]
    assert all(f"{factor:.2f}" in matched.table_adjustment for factor in factors)
    fine = record.isel(time=slice(400)).cascade.disaggregate(matched)
    assert fine.table_adjustment == matched.table_adjustment
    assert fine.xcascade_parameters.startswith("central_europe, matched to")
    np.testing.assert_allclose(fine.pr.values.reshape(-1, 288).sum(1), record.pr[:400], rtol=1e-5)


def test_warming_still_sharpens_the_rain(record, matched):
    def rise(params):
        cool, warm = (
            depths(record.assign(tas=record.tas + k), params, durations=[10], return_periods=[1])
            for k in (0, 4)
        )
        return (warm / cool).item() - 1

    assert 0.1 < rise(matched) == pytest.approx(rise("central_europe"), rel=0.4)


def test_extreme_change_heeds_the_match(record, matched):
    spans = {"reference": (2001, 2012), "periods": {"same": (2001, 2012)}}
    change = record.cascade.extreme_change(matched, **spans, **ASKED, samples=12, seed=7)
    np.testing.assert_allclose(change.reference_depth, depths(record, matched), rtol=1e-5)


def test_a_second_match_replaces_the_first(record, table, matched):
    again = record.cascade.match_table(matched, table)
    xr.testing.assert_equal(again, matched)
    assert again.xcascade_options == matched.xcascade_options


@pytest.mark.parametrize("factor", [0.5, 2])
def test_the_table_of_a_wetter_or_drier_place_is_refused(record, table, factor):
    with pytest.raises(xc.InputError, match=r"contradicts the table: for 24 h and 1 years.*mm"):
        record.cascade.match_table("central_europe", table * factor)


def test_hours_that_hold_more_than_the_days_are_refused(record, table):
    hour = table.sel(duration=[1440]).assign_coords(duration=[60]) * 1.6
    with pytest.raises(xc.InputError, match="contradicts the table: its best splitting"):
        record.cascade.match_table("central_europe", hour)


def largest_days(rain, width, years):
    """The largest sums of `width` steps in (day, step) rain: one a day, and two for each year."""
    totals = np.cumsum(np.pad(rain, [(0, 0), (1, 0)]), axis=1, dtype=float)
    return -np.sort(-(totals[:, width:] - totals[:, :-width]).max(axis=1))[: 2 * years]


def test_a_table_of_sliding_windows_gives_back_the_fixed_steps(record):
    """The truth is rain by the minute: each wet day's total falls in a few bell-shaped showers."""
    rng, wet = np.random.default_rng(0), record.pr.values > 5
    totals = np.tile(record.pr.values[wet], 5)[:, None]
    minutes = np.zeros((totals.size, 1440), np.float32)
    for share, spread in ((0.18, 2.0), (0.22, 15.0), (0.6, 150.0)):
        centres = rng.uniform(600, 840, totals.shape)
        weight = share * rng.lognormal(0, 0.4, totals.shape)
        minutes += weight * np.exp(-0.5 * ((np.arange(1440) - centres) / spread) ** 2) / spread
    minutes *= totals / minutes.sum(axis=1, keepdims=True)
    coords = {"duration": [5, 15, 60], "return_period": [1, 2, 5]}
    # A line by Hazen's plotting positions, as an agency might draw it.
    peaks = np.array([largest_days(minutes, width, 60) for width in coords["duration"]])
    slope, level = np.polyfit(np.log(60 / (np.arange(120) + 0.5)), peaks.T, 1)
    sliding = xr.DataArray(level[:, None] + np.outer(slope, np.log([1, 2, 5])), coords)
    fixed = largest_days(minutes.reshape(-1, 288, 5).sum(axis=2), 1, 60).mean()
    assert peaks[0].mean() / fixed > 1.1
    with pytest.warns(AssumptionWarning, match="sliding windows"):
        matched = record.cascade.match_table("central_europe", sliding)
    fine = record.cascade.disaggregate(matched, samples=10, numeric_time=True).pr
    simulated = largest_days(fine.transpose("sample", "time").values.reshape(-1, 288), 1, 120)
    assert simulated.mean() / fixed == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("windows", "factors"),
    [("sliding", [1.07, 1]), ("fixed", [1.07 / 1.14, 1]), (30, [1.07 / 1.14, 1 / 1.07])],
)
def test_the_user_says_which_kind_a_table_is(record, monkeypatch, windows, factors):
    monkeypatch.setattr(table_match, "_ROUNDS", 0)
    monkeypatch.setattr(table_match, "_DEPTH_YEARS", 24)
    monkeypatch.setattr(table_match, "_FAR", np.inf)
    table = xr.DataArray([[10.0], [18.0]], {"duration": [10, 60], "return_period": [2]})
    as_simulated, converted = (
        record.cascade.match_table("central_europe", table, windows=kind).unmatched_depth
        for kind in ("5min", windows)
    )
    np.testing.assert_allclose((converted / as_simulated)[:, 0], factors)


def test_what_cannot_be_matched(record, table):
    for days, params, wanted, message in [
        (record.expand_dims(member=["a", "b"]), "central_europe", table, "one of 'member'"),
        (record.isel(time=slice(1000)), "central_europe", table, "2.7 years"),
        (record, "central_europe", table.sel(duration=[1440]), "no depth to match"),
        (record, STORED / "format1_events.nc", table, "cannot be matched"),
    ]:
        with pytest.raises(xc.InputError, match=message):
            days.cascade.match_table(params, wanted)
    with pytest.raises(xc.InputError, match="must be 'sliding', 'fixed', or"):
        record.cascade.match_table("central_europe", table, windows="moving")


def test_version_1_gives_the_bits_that_it_gave():
    """The file holds the attribute that a match adds, and the digest of the rain made with it."""
    stored = json.loads((STORED / "table_adjustment1.json").read_text())
    params = xr.load_dataset(STORED / "format1_adaptive.nc")
    params.attrs["xcascade_options"] = stored["xcascade_options"]
    fine = arithmetic_days().cascade.disaggregate(params, samples=2, seed=1)
    assert hashlib.sha256(fine.pr.values.tobytes()).hexdigest() == stored["digest"]
    for old, new, message in [('"version": 1', '"version": 2', "upgrade"), ("1.5", "NaN", "range")]:
        params.attrs["xcascade_options"] = stored["xcascade_options"].replace(old, new)
        with pytest.raises(xc.InputError, match=message):
            arithmetic_days().cascade.disaggregate(params)


def test_kostra_at_goerlitz(data):
    rain = xr.load_dataset(data / "stations/de_goerlitz_pr.nc").pr.to_series()
    days = rain.resample("1D").sum(min_count=288).to_xarray().assign_attrs(units="mm")
    tas = xr.load_dataset(data / "stations/de_goerlitz_onsite_tas.nc").reset_coords(drop=True)
    table = data / "design_tables/kostra2020_goerlitz_partial.csv"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The daily record")
        matched = days.cascade.match_table("central_europe", table, temperature=tas)
    assert matched.table_error < 5 < matched.table_error_before
