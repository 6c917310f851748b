"""The five promises, for every generator and every variant that its own tests list."""

import functools
import importlib
import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import daily, day_sums

import xcascade as xc
from xcascade import synthetic
from xcascade.extremes import sample_peaks
from xcascade.generators import NAMES, parameters

pytestmark = pytest.mark.filterwarnings("ignore::xcascade.InputWarning")

COHERENT = ["coherent classes", "coherent adaptive"]
MAIN = [*NAMES, *COHERENT]
VARIANTS = [v for n in NAMES for v in getattr(importlib.import_module(f"test_{n}"), "VARIANTS", [])]
everything = pytest.mark.parametrize("generator", [*MAIN, *VARIANTS], ids=lambda g: str(g)[:200])
main = pytest.mark.parametrize("generator", MAIN)
seeds = st.integers(0, 2**32)
few = settings(max_examples=4)
SPANS = {"reference": (2001, 2003), "periods": {"late": (2004, 2006)}, "min_years": 0}


@functools.cache
def record():
    return synthetic.composite((2001, 2004), shape=(2, 2))


@functools.cache
def fitted(generator):
    rain, temperature = record()
    coherent = generator in COHERENT
    name = generator.split()[1] if coherent else generator
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rain.cascade.fit(
            temperature=temperature, generator=name, pool="all", coherent=coherent
        )


def walks_whole_series(params):
    generator = parameters.load_parameters(params).generator
    return generator.halo(generator.steps()[0]) is None


@everything
@few
@given(seed=seeds, which=st.integers(0, 20))
def test_mass_is_kept(generator, seed, which):
    data, params = daily(seed=seed), fitted(generator)
    steps = parameters.load_parameters(params).generator.steps()
    fine = data.cascade.disaggregate(params, samples=2, seed=seed, step=steps[which % len(steps)])
    for sums in day_sums(fine, 60):
        np.testing.assert_allclose(sums, data.pr.values, rtol=1e-5, atol=0)
    assert not (fine.pr < 0).any()
    assert fine.pr.isnull().mean().item() == pytest.approx(data.pr.isnull().mean().item())


@everything
@few
@given(seed=seeds, days=st.integers(1, 60), lat=st.integers(1, 2), lon=st.integers(1, 3))
def test_same_bits_for_any_chunks_order_and_count(generator, seed, days, lat, lon):
    data, params = daily(seed=seed), fitted(generator)
    whole = data.cascade.disaggregate(params, samples=3, seed=seed).pr
    other = data.transpose("lon", "time", "lat").chunk(time=days, lat=lat, lon=lon)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xcascade.disaggregation.disaggregate._CHUNK_VALUES", 288 * days * lat)
        patch.setattr("xcascade.disaggregation.disaggregate._CHUNK_DAYS", max(days, 5))
        pieces = other.cascade.disaggregate(params, samples=2, seed=seed).pr
    xr.testing.assert_equal(pieces.transpose(*whole.dims), whole[:2])


@everything
@few
@given(seed=seeds, first=st.integers(0, 20), last=st.integers(40, 60))
def test_subsets_give_the_same_values(generator, seed, first, last):
    data, params = daily(seed=seed), fitted(generator)
    whole = data.cascade.disaggregate(params, seed=seed).pr
    for cells in ({"lat": 1, "lon": 2}, {"lon": [2, 0]}):
        part = data.isel(cells).cascade.disaggregate(params, seed=seed).pr
        xr.testing.assert_equal(part, whole.isel(cells))
    if not walks_whole_series(params):
        part = data.isel(time=slice(first, last)).cascade.disaggregate(params, seed=seed).pr
        inner = part.isel(time=slice(4 * 288, -4 * 288))
        xr.testing.assert_equal(inner, whole.sel(time=inner.time))


@pytest.mark.parametrize("generator", NAMES)
def test_cells_members_samples_and_seeds_are_independent(generator):
    data = daily(1500, (2,), gaps=False).expand_dims(member=["a", "b"]).copy(deep=True)
    data.pr[:], data.tas[:] = 12.0, 10.0
    runs = [data.cascade.disaggregate(fitted(generator), samples=2, seed=s).pr for s in (0, 1)]
    series = xr.concat(runs, "seed").transpose("time", ...).values.reshape(1500, 24, 12, 16)
    hourly = series.sum(axis=2)
    anomalies = (hourly - hourly.mean(axis=0)).reshape(-1, 16)
    assert abs(np.corrcoef(anomalies.T) - np.eye(16)).max() < 0.06


@everything
@pytest.mark.parametrize("durations", [["5min", "1h"], ["10min", "45min", "6h", "2d"]])
def test_change_equals_the_two_steps(generator, durations):
    data, params = daily(2191, (2,), seed=len(durations)), fitted(generator)
    wanted = {"durations": durations, "return_periods": [1, 10]}
    maps = data.cascade.extreme_change(params, **SPANS, **wanted, samples=4, seed=3)
    fine = data.cascade.disaggregate(params, samples=4, seed=3)
    for years, got in ((("2001", "2003"), maps.reference_depth), (("2004", "2006"), maps.depth[0])):
        depth = fine.sel(time=slice(*years)).cascade.return_levels(**wanted).depth
        assert depth.notnull().all()
        np.testing.assert_allclose(got, depth.mean("sample"), rtol=1e-12)


@everything
@few
@given(
    seed=seeds,
    durations=st.lists(st.sampled_from([1, 2, 3, 7, 12, 72, 300]), min_size=1, max_size=3),
    scale=st.sampled_from([0.02, 1, 4]),
    which=st.integers(0, 20),
)
def test_pruning_changes_no_bit(generator, seed, durations, scale, which):
    data, params = daily(2191, (3,), seed=seed), fitted(generator)
    data.pr[:] *= np.array([scale, 1, 0.5], "float32")
    steps = parameters.load_parameters(params).generator.steps()
    step = steps[which % len(steps)]
    options = {
        "durations": [step * min(d, 43200 // step) for d in durations],
        "return_periods": [2],
        "step": step,
    }
    results = []
    for tries in (sample_peaks._TRIES, (0.0,)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sample_peaks, "_TRIES", tries)
            results.append(data.cascade.extreme_change(params, **SPANS, **options, samples=3))
    xr.testing.assert_equal(*results)


@pytest.mark.parametrize("generator", ["classes", "adaptive"])
@pytest.mark.parametrize("first", [2001, 2002])  # an odd and an even day
def test_the_widen_halos_of_pruning_are_needed_and_enough(generator, first, monkeypatch):
    """A box far out in a halo changes a peak only now and then, so this takes many peaks."""
    data = daily(3652, (2,), start=f"{first}-01-01")
    spans = {"reference": (first, first + 4), "periods": {"late": (first + 5, first + 9)}}
    options = spans | {"durations": [5, 60], "return_periods": [2], "min_years": 0, "samples": 60}

    def depths():
        return data.cascade.extreme_change(fitted(generator), **options).depth

    pruned, halos = depths(), sample_peaks._widen_halos
    monkeypatch.setattr(
        sample_peaks, "_widen_halos", lambda *given: np.maximum(halos(*given), 2) - 1
    )
    too_narrow = depths()
    monkeypatch.setattr(sample_peaks, "_TRIES", (0.0,))
    xr.testing.assert_equal(pruned, depths())
    assert not pruned.equals(too_narrow)


@everything
def test_fit_does_not_depend_on_chunks(generator, monkeypatch):
    rain, temperature = record()
    monkeypatch.setattr("xcascade.disaggregation.fit._TASK_VALUES", 2**17)
    coherent = generator in COHERENT
    lazy = (
        rain.transpose("lon", "time", "lat")
        .chunk(time=50_000, lon=1)
        .cascade.fit(
            temperature=temperature.chunk(time=500),
            pool="all",
            coherent=coherent,
            generator=generator.split()[1] if coherent else generator,
        )
    )
    xr.testing.assert_equal(lazy.compute(), fitted(generator))


@main
def test_lazy_in_lazy_out(generator, computes):
    rain, temperature = (part.chunk(time=part.sizes["time"] // 4) for part in record())
    data, coherent = daily(2191).chunk(lon=1), generator in COHERENT
    with computes(6):  # a look at rain and temperature, three times
        params = rain.cascade.fit(
            temperature=temperature, generator=generator.split()[-1], coherent=coherent
        )
        fine = data.cascade.disaggregate(params)
        levels = fine.cascade.return_levels(durations="1h", return_periods=2)
        maps = data.cascade.extreme_change(params, **SPANS, durations="1h", return_periods=2)
    for result in (params, fine, levels, maps):
        assert type(result) is xr.Dataset
        assert all(variable.chunks is not None for variable in result.data_vars.values())


@main
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_parameters_survive_storage_and_results_explain_themselves(generator, suffix, tmp_path):
    params, path = fitted(generator), tmp_path / f"params{suffix}"
    params.to_netcdf(path) if suffix == ".nc" else params.to_zarr(path, consolidated=False)
    data = daily()
    data["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    fine = data.cascade.disaggregate(xr.open_dataset(path, chunks={}), seed=7)
    xr.testing.assert_identical(fine.compute(), data.cascade.disaggregate(params, seed=7))
    assert fine.attrs["xcascade_version"] == xc.__version__
    assert fine.attrs["xcascade_generator"] == generator.split()[-1]
    assert fine.attrs["xcascade_seed"] == 7
    assert ("independent" in fine.attrs["spatial_coherence"]) == (generator not in COHERENT)
    assert fine.pr.units == "mm"
    assert fine[fine.pr.grid_mapping].grid_mapping_name == "latitude_longitude"
    xr.testing.assert_equal(fine.lat.variable, data.lat.variable)


def test_worker_processes_give_the_same_bits():
    data, (rain, temperature) = daily(2191, (2, 2)), record()
    options = {**SPANS, "durations": ["5min", "1h"], "return_periods": [2], "samples": 2}
    eager = {
        g: (
            data.isel(time=slice(100)).cascade.disaggregate(fitted(g), samples=2),
            data.cascade.extreme_change(fitted(g), **options),
        )
        for g in MAIN
    }
    levels = rain.cascade.return_levels(durations="1h", return_periods=2)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster):
        lazy, rain = data.chunk(time=500, lon=1), rain.chunk(time=40_000)
        for generator, (fine, maps) in eager.items():
            params = fitted(generator)
            short = lazy.isel(time=slice(100)).cascade.disaggregate(params, samples=2)
            xr.testing.assert_identical(short.compute(), fine)
            xr.testing.assert_identical(
                lazy.cascade.extreme_change(params, **options).compute(), maps
            )
        params = rain.chunk(lat=1, lon=1).cascade.fit(temperature=temperature, pool="all")
        xr.testing.assert_equal(params.compute(), fitted("classes"))
        again = rain.cascade.return_levels(durations="1h", return_periods=2)
        xr.testing.assert_identical(again.compute(), levels)
