"""Input that is finer than days: the promises hold for it too."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from made_up import daily

import xcascade as xc
from xcascade.kernels.boxes.lists import Boxes, empty_boxes, first_boxes, reshare, three_of_four

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

STORED = Path(__file__).parents[1] / "stored"
PARAMS = {
    name: STORED / f"format1_{name}.nc"
    for name in ("classes", "preceding", "intensity", "coherent")
} | {"ready": "central_europe"}


def coarse(minutes, days=30, shape=(2, 2), seed=0, **options):
    """Showers, drizzle far below a gauge's tip, and gaps; with a daily temperature apart."""
    like, rng = daily(days, shape, seed=seed, **options), np.random.default_rng(seed)
    size = (days * 1440 // minutes, *shape)
    pr = rng.gamma(0.5, 4, size) * (rng.random(size) < 0.02 + minutes / 2000)
    pr = np.where(rng.random(size) < 0.05, 10 ** rng.uniform(-7, -1, size), pr)
    pr[rng.random(size) < 0.01] = np.nan
    calendar = options.get("calendar", "standard")
    time = xr.date_range("2001-01-01", periods=size[0], freq=f"{minutes}min", calendar=calendar)
    coords = {"time": time, "lat": like.lat, "lon": like.lon}
    return xr.DataArray(pr.astype("f4"), coords, like.pr.dims, "pr", {"units": "mm"}), like.tas


@pytest.mark.parametrize("name", PARAMS)
@pytest.mark.parametrize(
    ("given", "step"), [(15, 5), (30, 10), (60, 5), (60, 15), (180, 10), (360, 5), (720, 60)]
)
def test_every_input_total_is_kept(name, given, step):
    rain, tas = coarse(given)
    fine = rain.cascade.disaggregate(PARAMS[name], temperature=tas, step=step, samples=2)
    parts = fine.pr.values.reshape(2, rain.time.size, given // step, 2, 2)
    np.testing.assert_allclose(parts.sum(axis=2, dtype=float), [rain, rain], rtol=1e-5)
    assert (np.isnan(parts) == np.isnan(rain.values[:, None])).all() and np.nanmin(parts) == 0
    np.testing.assert_array_equal(fine.time[:: given // step], rain.time)
    assert fine.input_step == given
    assert np.nanmax(abs(parts[0] - parts[1])) > 0.5


@pytest.mark.parametrize("name", ["ready", "coherent"])
@pytest.mark.parametrize("given", [60, 180, 360, 480, 720])
def test_chunks_subsets_and_order_change_no_bit(name, given, monkeypatch):
    rain, tas = coarse(given, days=70)

    def made(own, samples=2):
        return own.cascade.disaggregate(PARAMS[name], temperature=tas, samples=samples).pr

    whole, per_day = made(rain), 1440 // given
    monkeypatch.setattr("xcascade.disaggregation.disaggregate._CHUNK_VALUES", 2**12)
    lazy = made(rain.chunk(time=37, lon=1))
    assert len(lazy.chunksizes["time"]) > 1
    xr.testing.assert_equal(lazy.compute(), whole)
    xr.testing.assert_equal(made(rain.T, 1).transpose(*whole.dims), whole[:1])
    # From an odd day on, in the middle of it.
    part = made(rain[7 * per_day + 1 :, 1:, :1])[:, 5 * 288 :]
    xr.testing.assert_equal(part, whole[:, 12 * 288 :, 1:, :1])


@pytest.mark.parametrize(("name", "given"), [("ready", 60), ("ready", 360), ("classes", 180)])
def test_extreme_change_equals_the_two_steps(name, given):
    rain, tas = coarse(given, days=6 * 365 + 1, shape=(2,))
    asked = {"durations": ["5min", "30min", "2h"], "return_periods": [2, 10]}
    options = {"temperature": tas, "samples": 4, "seed": 3}
    spans = {"reference": (2001, 2003), "periods": {"late": (2004, 2006)}, "min_years": 0}
    change = rain.cascade.extreme_change(PARAMS[name], **spans, **asked, **options)
    fine = rain.cascade.disaggregate(PARAMS[name], **options)
    levels = fine.sel(time=slice("2004", None)).cascade.return_levels(**asked)
    np.testing.assert_allclose(change.depth[0], levels.depth.mean("sample"), rtol=1e-5)
    np.testing.assert_allclose(change.years[0], levels.years[0], rtol=1e-9)
    lazy = rain.chunk(time=5000).cascade.extreme_change(PARAMS[name], **spans, **asked, **options)
    xr.testing.assert_equal(lazy.compute(), change)


def test_scenarios_with_the_same_days_but_other_hours_differ():
    rain, tas = coarse(60, days=4 * 365 + 1, shape=())
    hours = np.nan_to_num(rain.values).round().reshape(-1, 24)
    bunched = np.zeros_like(hours)
    bunched[:, 0] = hours.sum(axis=1)
    both = xr.concat([rain.copy(data=own.ravel()) for own in (hours, bunched)], "scenario")
    depth = both.cascade.extreme_change(
        "central_europe",
        temperature=tas,
        reference=(2001, 2002),
        periods={"late": (2003, 2004)},
        durations=["1h"],
        return_periods=[1],
        samples=1,
        min_years=0,
    ).depth.squeeze()
    assert depth[1] > 1.02 * depth[0]


def test_hourly_temperature_of_a_model_counts_as_its_daily_mean():
    rain, tas = coarse(60, shape=(), calendar="360_day")
    wave = np.tile(np.float32([-2, 2]), rain.size // 2)
    hourly = rain.to_dataset().assign(tas=("time", tas.values.round().repeat(24) + wave, tas.attrs))
    apart = rain.cascade.disaggregate("central_europe", temperature=tas.round())
    xr.testing.assert_equal(hourly.cascade.disaggregate("central_europe").pr, apart.pr)


@pytest.mark.parametrize(
    ("given", "params", "step", "message"),
    [
        (15, "central_europe", 10, "steps of 5 min from rain in steps of 15 min"),
        (60, "central_europe", 60, "not 1 h"),
        (10, "central_europe", None, "only steps of 15 min, 30 min, 1 h"),
        (60, STORED / "format1_events.nc", None, "only whole days"),
    ],
)
def test_what_cannot_be_split_is_refused(given, params, step, message):
    rain, tas = coarse(given)
    with pytest.raises(xc.InputError, match=message):
        rain.cascade.disaggregate(params, temperature=tas, step=step)


def test_parameters_from_hours_cannot_split_hours():
    rain, _ = coarse(60, days=400, shape=())
    with pytest.raises(xc.InputError, match=r"record of 1 h cannot split.*central_europe"):
        rain.cascade.disaggregate(rain.fillna(0).cascade.fit())


def test_classes_says_that_it_flattens_hours():
    rain, tas = coarse(60)
    with pytest.warns(xc.InputWarning, match="heavy hours too evenly"):
        rain.cascade.disaggregate(PARAMS["classes"], temperature=tas)


def boxes(place, volume):
    return Boxes(np.int32(place), np.float32(volume), np.zeros(len(place), np.uint32))


def test_shares_by_hand():
    whole, drawn = boxes([0, 1, 2, 4], [8, 8, 3, 0.02]), boxes([0, 1, 2, 3, 5], [3, 1, 6, 2, 3])
    out, contrast = empty_boxes(16), np.float32([1, 1.5, 0.5, 1])
    got = first_boxes(out, reshare(whole, np.zeros(4, np.uint32), drawn, 2, contrast, out))
    np.testing.assert_allclose(got.volume, [6, 2, 7, 1, 0.75, 2.25, 0.02])
    assert got.place[:6].tolist() == [0, 1, 2, 3, 4, 5] and got.place[6] in (8, 9)


def test_the_wetter_three_quarters_are_kept_more_often():
    count = 4000
    whole, out = boxes(range(count), np.ones(count)), empty_boxes(4 * count)
    ends = boxes(np.add.outer(4 * np.arange(count), [0, 3]).ravel(), np.tile([3, 1], count))
    got = first_boxes(out, three_of_four(whole, np.arange(count, dtype=np.uint32), ends, out))
    assert np.bincount(got.place % 3) / count == pytest.approx([0.75, 0, 0.25], abs=0.02)


@pytest.mark.parametrize("hours", [1, 3, 6])
def test_short_extremes_at_a_station_that_the_ready_parameters_never_saw(data, hours):
    rain, tas = (xr.load_dataset(data / f"stations/ch_zurich_area_{v}.nc") for v in ("pr", "tas"))
    sums = rain.pr.coarsen(time=6 * hours, coord_func="min").sum()
    with warnings.catch_warnings():
        warnings.simplefilter("error", xc.InputWarning)
        fine = sums.cascade.disaggregate("central_europe", temperature=tas, step=10, samples=4)
    made, seen = (
        own.cascade.return_levels(durations=[10, 20, 30], return_periods=[2]).depth
        for own in (fine, rain)
    )
    np.testing.assert_allclose(made.mean("sample"), seen, rtol=0.1)


def test_an_archive_of_hourly_runs(tmp_path):
    """Hourly rain with daily temperature, as convection-permitting runs are published."""
    rain, tas = coarse(60, days=4 * 365 + 1, shape=())
    rain = rain.fillna(0)
    for run, years in {"historical": ("2001", "2002"), "rcp85": ("2003", "2004")}.items():
        for own, step in ((rain, "1hr"), (tas, "day")):
            name = f"{own.name}_ALP-3_GCM_{run}_r1i1p1_RCM_v1_{step}_{years[0]}-{years[1]}.nc"
            own.sel(time=slice(*years)).to_netcdf(tmp_path / name)
    asked = {"durations": [10, 60], "return_periods": [1], "samples": 20, "min_years": 2}
    asked |= {"reference": (2001, 2002), "periods": {"late": (2003, 2004)}}
    direct = rain.cascade.extreme_change("central_europe", temperature=tas, **asked)
    runs = xc.ensemble_change(tmp_path, "central_europe", **asked).compute()
    np.testing.assert_allclose(runs.depth.squeeze(), direct.depth.squeeze(), rtol=0.1)
    assert runs.input_step == 60
    asked["periods"]["short"] = (2004, 2010)  # Its hours must not be counted as days.
    with pytest.raises(xc.InputError, match="No member has enough data in the period 'short'"):
        xc.ensemble_change(tmp_path, "central_europe", **asked)
