import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcascade as xc
from xcascade import synthetic
from xcascade.cli import main
from xcascade.kernels.series.characteristics import autocorrelation, box_moments, spell_sums
from xcascade.plot.diagnostics import plot_validation

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
QUICK = {"measures": "spells", "samples": 2}


@pytest.fixture(scope="module")
def grid():
    rain, temperature = synthetic.composite((2001, 2004), shape=(2, 3), spacing=6)
    rain = rain.coarsen(time=3, coord_func="min").sum()
    rain.pr[5000:5003, 0, 0] = np.nan
    return rain, temperature


@pytest.fixture(scope="module")
def gauge(grid):
    return tuple(data.isel(lat=0, lon=0) for data in grid)


@pytest.fixture(scope="module")
def report(grid):
    generators = ["classes", xc.Classes(scales="S0")]
    return grid[0].cascade.validate(temperature=grid[1], generator=generators, samples=2)


def daily(rain):
    return rain.coarsen(time=96, coord_func="min").reduce(np.sum)


def whole_days(rain):
    return rain.pr.where(np.repeat(daily(rain).pr.notnull().values, 96, axis=0))


def gappy(seed):
    rng = np.random.default_rng(seed)
    days = rng.exponential(0.4, (30, 12)) * (rng.random((30, 12)) < 0.4)
    days[rng.random(30) < 0.2] = np.nan
    return days.ravel().astype(np.float32)


@given(st.integers(0, 10**6))
def test_kernels_agree_with_naive_versions(seed):
    rain = gappy(seed)
    runs = [(k, list(v)) for k, v in itertools.groupby(rain, lambda x: (x > 0.15, x <= 0.15))]
    wet, dry = ([run for kind, run in runs if kind[i]] for i in range(2))
    lists = [map(len, wet), map(sum, wet), map(len, dry), rain[rain > 0.15]]
    naive = [[len(v), v.sum(), (v**2).sum()] for v in (np.array(list(v), float) for v in lists)]
    np.testing.assert_allclose(spell_sums(rain, 0.15), naive, rtol=1e-5)

    lags = np.array([1, 5, 12])
    naive = [pd.Series(rain).autocorr(lag) for lag in lags]
    np.testing.assert_allclose(autocorrelation(rain, 12, lags), naive, atol=1e-6)

    naive = [[np.nanmean(rain.reshape(-1, w).sum(1) ** q) for w in (1, 3, 12)] for q in (1, 2, 3)]
    np.testing.assert_allclose(box_moments(rain, 12, np.array([1, 3, 12])), naive, rtol=1e-5)


def test_errors_by_hand():
    def series(*steps):
        values = np.r_[steps, np.zeros(48 - len(steps))]
        time = pd.date_range("2001", periods=48, freq="1h")
        return xr.DataArray(values, {"time": time}, name="pr", attrs={"units": "mm"})

    observed = series(1, 3, 0, 0.15, 2)
    simulated = xr.concat([series(6.15), series(2.05, 2.05, 2.05)], "sample")
    scores = observed.cascade.validate(simulated=simulated).squeeze("generator")
    spell = scores.sel(measure="wet_spell_duration")
    assert [spell[name] for name in ("observed", "simulated", "difference")] == [90, 120, 30]
    assert spell.error == pytest.approx(100 / 3)
    assert spell.noise == pytest.approx(100 * 60 / 90)
    assert scores.observed.sel(measure="dry_spell_duration") == (2 + 43) / 2 * 60
    assert scores.observed.sel(measure="intensity") == 2
    assert scores.observed.sel(measure="dry_share") == 45 / 48
    assert scores.depth_observed.isnull().all()
    lower = observed.cascade.validate(simulated=simulated, spell_threshold=0.1, **QUICK)
    assert lower.observed.sel(measure="wet_spell_duration") == 120


def test_each_year_comes_from_the_fit_on_the_others(gauge):
    rain, temperature = gauge
    odd, halves = rain.time.dt.year % 2 == 1, []
    for fitted in (~odd, odd):
        params = rain.where(fitted).cascade.fit(temperature=temperature)
        days = daily(rain).assign(tas=temperature.tas)
        halves.append(days.cascade.disaggregate(params, samples=2, seed=3, step="15min"))
    by_hand = rain.cascade.validate(simulated=halves[0].where(odd, halves[1]), **QUICK)
    scores = rain.cascade.validate(temperature=temperature, seed=3, **QUICK)
    np.testing.assert_allclose(scores.simulated, by_hand.simulated, rtol=1e-5)
    inside = rain.cascade.validate(temperature=temperature, seed=3, in_sample=True, **QUICK)
    assert not np.allclose(inside.simulated, scores.simulated, rtol=1e-3)


def test_warm_days_are_left_out_of_their_fit(gauge):
    rain, temperature = gauge
    days = daily(rain).assign(tas=temperature.tas)
    wet = days.pr >= 0.99999
    ordered = np.sort(days.tas[wet])
    limit = ordered[-round(0.15 * ordered.size) - 1]
    params = rain.where(np.repeat(days.tas.values <= limit, 96)).cascade.fit(
        temperature=temperature
    )
    fine = days.cascade.disaggregate(params, samples=2, step="15min")
    peaks = [
        data.pr.coarsen(time=96).max().isel(time=(wet & (days.tas > limit)).values).mean()
        for data in (rain, fine)
    ]
    scores = rain.cascade.validate(temperature=temperature, measures="warm_days", samples=2)
    np.testing.assert_allclose([scores.observed.item(), scores.simulated.item()], peaks, rtol=1e-5)


def test_curves_agree_with_numpy_and_return_levels(grid, gauge, report):
    rain, own = whole_days(gauge[0]), report.isel(lat=0, lon=0)
    levels = rain.cascade.return_levels(durations=["1h"], return_periods=[2]).depth.item()
    assert own.observed.sel(measure="depth_1h") == pytest.approx(levels)
    assert own.days == 1460
    mild = np.repeat(((gauge[1].tas >= 8) & (gauge[1].tas < 13)).values, 96)
    assert own.quantile_observed.sel(temperature_class="8 to 13") == pytest.approx(
        np.nanquantile(rain[mild], 0.999), rel=1e-5
    )
    assert own.wet_quantile_observed.sel(temperature_class="all") == pytest.approx(
        np.quantile(rain[rain > 0.150001], 0.999), rel=1e-5
    )
    scales = own.scale.values
    moments = [np.nanmean((rain.values.reshape(-1, s // 15).sum(1) / s) ** 2) for s in scales]
    slope = np.polyfit(np.log(1440 / scales), np.log(moments), 1)[0]
    assert own.observed.sel(measure="scaling_exponent_2") == pytest.approx(slope, rel=1e-4)
    # Mass is kept, so nothing can differ at the scale of a day.
    assert abs(report.moment_error.sel(scale=1440)).max() < 1e-3


def test_spatial_measures_agree_with_numpy(grid, report):
    rain = whole_days(grid[0]).transpose("time", ...).values.astype(float)
    hours = rain.reshape(-1, 4, 2, 3).sum(axis=1)
    naive = []
    for one, other in [((0, 0), (0, 2)), ((1, 0), (1, 2)), ((0, 0), (1, 2)), ((1, 0), (0, 2))]:
        x, y = hours[:, *one], hours[:, *other]
        x, y = x[~np.isnan(x + y)], y[~np.isnan(x + y)]
        a, b = x > 0.150001, y > 0.150001
        ratios = [x[a & ~b].mean() / x[a & b].mean(), y[b & ~a].mean() / y[a & b].mean()]
        correlations = [np.corrcoef(x[w], y[w])[0, 1] for w in (slice(None), a & b)]
        naive.append([(a & b).mean(), *correlations, np.mean(ratios)])
    band = report.swap_dims(distance="band").sel(band="10 to 15 km", interval=60)
    names = ("joint_occurrence", "correlation", "wet_correlation", "continuity_ratio")
    np.testing.assert_allclose([band[f"{n}_observed"] for n in names], np.mean(naive, 0), rtol=1e-5)
    assert (band.correlation_simulated < band.correlation_observed / 2).all()

    whole = report.sel(area="all")
    assert whole.area_quantile_observed.sel(interval=60) == pytest.approx(
        np.quantile(np.nanmean(hours, axis=(1, 2)), 0.999), rel=1e-5
    )
    mean = whole_days(grid[0]).mean(["lat", "lon"], keep_attrs=True)
    levels = mean.cascade.return_levels(durations=["1h"], return_periods=[2]).depth.item()
    assert whole.area_depth_observed.sel(duration=60, return_period=2) == pytest.approx(
        levels, 1e-4
    )


def test_lazy_input_gives_the_same_report_lazily(grid, report, computes):
    rain = grid[0].transpose("lon", "time", "lat").chunk(time=50_000, lon=2)
    with computes(4):  # Looks at the values, to check their units.
        lazy = rain.cascade.validate(temperature=grid[1], samples=2)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_allclose(
        lazy.compute().transpose(*report.dims),
        report.isel(generator=[0]).transpose(*report.dims),
        atol=1e-4,
    )


def test_report_survives_netcdf_and_draws(report, tmp_path):
    import matplotlib.pyplot as plt

    report.to_netcdf(tmp_path / "report.nc")
    stored = xr.load_dataset(tmp_path / "report.nc")
    xr.testing.assert_identical(stored, report)
    assert list(stored.generator) == ["classes", "classes(scales=S0)"]
    ax, *curves = plot_validation(stored).axes
    assert len(curves) == 3
    first = stored.error.sel(measure="wet_spell_duration")[0].median()
    assert ax.lines[1].get_xdata() == pytest.approx(first.item())
    own = plt.subplots()[1]
    assert plot_validation(stored.isel(generator=0, lat=0, lon=0), ax=own) is own.figure
    assert own.lines
    plt.close("all")


def test_given_rain_is_compared_on_shared_days_at_a_shared_step(grid):
    rain = grid[0]
    hourly = rain.sel(time=slice("2002", "2003")).coarsen(time=4, coord_func="min").sum()
    given = {
        "same": hourly.transpose("lon", ...).chunk(),
        "double": rain.assign(pr=rain.pr.copy(data=rain.pr * 2)),
    }
    scores = rain.cascade.validate(
        simulated=given, measures=["depths", "autocorrelation"]
    ).compute()
    assert scores.step == 60
    assert (scores.days == 730).all()
    np.testing.assert_allclose(scores.error.sel(generator="same"), 0, atol=1e-3)
    np.testing.assert_allclose(scores.depth_error.sel(generator="double"), 100, atol=1e-3)


def test_a_cell_that_only_one_half_can_fit_has_no_score_unless_pooled(grid):
    rain = grid[0].copy(deep=True)
    rain.pr[(rain.time.dt.year % 2 == 1).values, 1, 1] = 0
    lost = rain.cascade.validate(**QUICK).error.sel(measure="intensity").isnull().squeeze()
    assert lost.values.tolist() == [[False] * 3, [False, True, False]]
    assert rain.cascade.validate(pool="all", **QUICK).error.notnull().all()


def test_a_record_in_minutes_is_scored_at_five():
    rain = synthetic.composite((2001, 2001), shape=None)[0].pr
    time = pd.date_range("2001", periods=rain.size * 5, freq="1min")
    fine = xr.DataArray(np.repeat(rain.values / 5, 5), {"time": time}, attrs={"units": "mm"})
    one, five = (r.cascade.validate(in_sample=True, **QUICK) for r in (fine, rain))
    assert one.step == 5
    np.testing.assert_allclose(one.observed, five.observed, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda r: {"generator": []}, "each generator once"),
        (lambda r: {"generator": ["classes", xc.Classes()]}, "each generator once"),
        (lambda r: {"generator": 3}, "neither a name"),
        (lambda r: {"measures": "spell"}, "choose from"),
        (lambda r: {"measures": "spatial"}, "several places"),
        (lambda r: {"measures": "warm_days"}, "need temperature"),
        (lambda r: {"step": "5min"}, "15 min, 30 min"),
        (lambda r: {"spell_threshold": -1}, "spell_threshold"),
        (lambda r: {"durations": ["20min"]}, "multiple of the step"),
        (lambda r: {"simulated": r, "in_sample": True}, "nothing is fitted"),
        (lambda r: {"simulated": "fine.nc"}, "takes a Dataset"),
        (lambda r: {"simulated": r.assign_coords(lat=r.lat + 1)}, "same places"),
        (lambda r: {"simulated": r.assign_coords(time=r.time + pd.Timedelta(days=2000))}, "no day"),
    ],
)
def test_bad_options_are_refused(gauge, options, message):
    with pytest.raises(xc.InputError, match=message):
        gauge[0].cascade.validate(**options(gauge[0]))


def test_bad_records_are_refused(gauge):
    rain = gauge[0]
    for bad, message in [
        (rain.sel(time="2001"), "in_sample=True"),
        (rain.sel(time=slice("2001", "2002-01-05")), "even years: The record is too short"),
        (rain.expand_dims("sample"), "simulated="),
        (daily(rain), "is daily"),
    ]:
        with pytest.raises(xc.InputError, match=message):
            bad.cascade.validate()


def test_command(gauge, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gauge[0].to_netcdf("rain.nc")
    command = "validate rain.nc --samples 2 --measures spells -q -o scores.csv --plot scores.png"
    assert main(command.split()) == 0
    error = gauge[0].cascade.validate(**QUICK).error.sel(measure="intensity").item()
    assert f"{error:+.1f} %" in capsys.readouterr().out
    assert len(pd.read_csv("scores.csv")) == 9
    assert (tmp_path / "scores.png").stat().st_size > 10_000
    assert main(command.split()) == 1
    assert "exists" in capsys.readouterr().err
