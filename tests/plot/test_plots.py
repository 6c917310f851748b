import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from made_up import daily
from made_up_maps import change, grid, regions

from xcascade import Classes, InputError

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def maps(params):
    runs = [daily(2191, seed=seed) for seed in range(3)]
    model = xr.concat(runs, xr.Variable("member", ["a", "b", r"$\c$"]))
    return model.expand_dims(scenario=["rcp45", "rcp85"]).cascade.extreme_change(
        params,
        reference=(2001, 2002),
        periods={"near": (2003, 2004), "far": (2005, 2006)},
        min_years=0,
        durations=["5min", "1h"],
        return_periods=[2],
        samples=2,
    )


def test_a_map_for_each_case_on_one_scale(maps):
    *panels, bar = maps.cascade.plot_change().axes
    assert len(panels) == 2 * 2 * 2
    ((low, high),) = {panel.collections[0].get_clim() for panel in panels}
    assert low == -high
    assert "%" in bar.get_ylabel()
    last = maps.change.isel(scenario=1, period=1, duration=1, return_period=0)
    np.testing.assert_array_equal(panels[-1].collections[0].get_array(), last.median("member"))
    assert panels[-1].get_title() == "rcp85, 2005-2006\n1 h, 2 years"


def test_a_grid_without_a_place_is_drawn_in_its_own_coordinates(maps):
    one = maps.isel(scenario=0, period=0, duration=0).rename(lat="rlat", lon="rlon")
    _, ax = plt.subplots()
    assert one.cascade.plot_change(ax=ax) is ax.figure
    assert ax.get_xlabel() == "Rotated longitude (°)"
    with pytest.raises(InputError, match="4 x 2 panels"):
        maps.cascade.plot_change(ax=ax)


def test_stations_get_dots_and_their_names_stay_text(maps):
    stations = maps.isel(lat=0, drop=True).rename(lon="station")
    named = stations.assign_coords(station=["A", r"$\b$", "C"]).isel(scenario=0, period=0)
    figure = named.cascade.plot_change()
    figure.savefig(io.BytesIO())
    first = stations.change.isel(scenario=0, period=0, duration=0, return_period=0)
    dots = figure.axes[0].collections[0].get_offsets()
    np.testing.assert_array_equal(dots[:, 0], first.median("member"))
    assert len(maps.isel(lat=0, lon=0, member=0).cascade.plot_change().axes) == 9


@pytest.fixture
def ranged(maps):
    """Two years give no range, so these are made up."""
    ends = {"lower": -1, "upper": 2}
    changes = {f"change_{end}": maps.change + 20 * by for end, by in ends.items()}
    return maps.assign(changes | {f"depth_{end}": maps.depth + by for end, by in ends.items()})


def many_levels(maps):
    wider = maps.reindex(duration=[5, 10, 15, 60], method="nearest")
    return wider.reindex(return_period=[2.0, 10, 100], method="nearest")


def test_one_site_fits_a_page_and_shows_its_ranges(ranged):
    site = many_levels(ranged).isel(lat=0, lon=0, member=0)
    figure = site.cascade.plot_change()
    assert len(figure.axes) == 3 and figure.get_figwidth() < 12
    first = site.isel(scenario=0, period=0, return_period=0)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), first.change)
    bars = np.array(figure.axes[0].collections[0].get_segments())[..., 1]
    np.testing.assert_array_equal(bars.T, [first.change_lower, first.change_upper])


def test_many_maps_go_on_in_further_lines(maps):
    figure = many_levels(maps).isel(scenario=0, period=0).cascade.plot_change()
    assert len(figure.axes) == 12 + 1 and figure.get_figwidth() < 12
    assert figure.axes[3].get_title().endswith("10 min, 2 years")


def test_curves_have_their_range_as_a_band(ranged):
    site = ranged.isel(lat=0, lon=0, member=0, scenario=0, period=[0])
    band = site.cascade.plot_levels().axes[0].collections[-1].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(site.depth_lower.min().item())
    assert band.max() == pytest.approx(site.depth_upper.max().item())


def test_the_other_figures_show_their_data_with_units(maps, params):
    boxes = maps.cascade.plot_change_boxes().axes
    assert [len(panel.patches) for panel in boxes] == [4, 4]
    curves = maps.cascade.plot_levels().axes[0]
    np.testing.assert_allclose(
        curves.lines[0].get_ydata(), maps.reference_depth.mean(maps.reference_depth.dims[1:])
    )
    data = daily(shape=())
    day = data.cascade.disaggregate(params, samples=2).cascade.plot_day().axes[0]
    assert day.patches[0].get_data().values.sum() == pytest.approx(data.pr.max().item(), rel=1e-5)
    for panel in (boxes[-1], curves, day):
        assert "(" in panel.get_xlabel() and "(" in panel.get_ylabel()


def test_the_wrong_result(params):
    with pytest.raises(InputError, match="extreme_change"):
        params.cascade.plot_change()


def test_parameters_are_drawn_by_scale_and_empty_classes_are_blank(gauge):
    rain, temperature = (data.sel(time=slice("2002")) for data in gauge)
    with pytest.warns(match="Some classes"):
        fitted = rain.cascade.fit(temperature=temperature, generator=Classes(edges=(10, 45)))
    figure = fitted.cascade.plot_parameters()
    assert "synthetic" in figure.get_suptitle()
    for scale in range(2):
        drawn = figure.axes[8 * scale + 3].lines[0].get_ydata()
        used = fitted.split_probability.isel(scale=scale, position=3, volume_class=0, split=0)
        np.testing.assert_array_equal(drawn, [*used.values[:2], np.nan])


def test_every_generator_of_a_validation_has_its_own_symbol():
    axes = {"generator": [f"g{number}" for number in range(11)], "measure": ["intensity"]}
    errors = xr.DataArray(np.ones((11, 1)), axes)
    report = xr.Dataset({"error": errors, "days": 9}, attrs={"split": "in sample", "step": 5})
    symbols = report.cascade.plot_validation().axes[0].get_legend().legend_handles
    assert len({symbol.get_marker() for symbol in symbols}) == 11


@pytest.mark.parametrize("periods", [2, 4, 12])
def test_the_labels_of_boxes_do_not_overprint(periods):
    result = change(regions()).isel(period=[0] * periods, duration=[0])
    figure = result.assign_coords(period=[f"2021-20{50 + n}" for n in range(periods)])
    figure = figure.cascade.plot_change_boxes()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    first, second = (label.get_window_extent() for label in labels[:2])
    gap = (second.x0 - first.x0) * np.sin(np.radians(labels[0].get_rotation()))
    assert first.x1 < second.x0 or gap > labels[0].get_fontsize() * figure.dpi / 72


def test_the_change_through_the_century():
    runs = change(regions(), members=5, years=True)
    figure = runs.cascade.plot_trend()
    figure.savefig(io.BytesIO())
    assert len(figure.axes) == 3 * 2 and figure.axes[3].get_title() == "=Städtchen, 1 h, 10 years"
    last = runs.cascade.summarize().isel(region=1, duration=1).squeeze()
    assert figure.axes[3].lines[0].get_ydata()[-1] == pytest.approx(last.change_median.item())
    for result, stem in ((runs, "climate"), (runs.isel(member=[2]), "change")):
        panel = plt.subplots()[1]
        result.isel(region=1, duration=1).cascade.plot_trend(ax=panel)
        band = panel.collections[0].get_paths()[0].vertices
        ends = last.isel(member=2)[[f"{stem}_lower", f"{stem}_upper"]].to_dataarray()
        np.testing.assert_allclose(np.unique(band[band[:, 0] == 2085, 1]), ends)
    many = change(grid("plain")[0], years=True).cascade.plot_trend()
    assert "median over lat, lon" in many.get_suptitle()
    assert many.axes[1].lines[0].get_ydata()[-1] == 15.5
    with pytest.raises(InputError, match="trend=True"):
        change(regions()).cascade.plot_trend()


@pytest.mark.filterwarnings("ignore::xcascade.InputWarning")
@pytest.mark.parametrize("generator", ["classes", "adaptive", "preceding", "intensity", "events"])
def test_peaks_against_temperature_for_every_generator(gauge, generator):
    rain, temperature = (data.sel(time=slice("2005")) for data in gauge)
    fitted = rain.cascade.fit(temperature=temperature, generator=generator)
    panel = rain.cascade.plot_scaling(fitted, temperature=temperature, samples=1).axes[0]
    observed, simulated, warmer, _, seven_percent = (line.get_xydata() for line in panel.lines)

    steps = rain.pr.to_series()
    peaks = (
        steps.rolling(12)
        .sum()[steps.index.hour * 60 + steps.index.minute >= 55]
        .resample("D")
        .max()
    )
    tas = temperature.tas.to_series()
    chosen = (steps.resample("D").sum() >= 1) & (tas >= 10) & (tas < 12)
    by_hand = [tas[chosen].mean(), peaks[chosen].quantile(0.9)]
    np.testing.assert_allclose(observed[observed[:, 0] // 2 == 5][0], by_hand, rtol=1e-4)
    assert 0.5 < np.median(simulated[:, 1] / observed[:, 1]) < 2
    (cold, low), (warm, high) = seven_percent
    assert (high / low) ** (1 / (warm - cold)) == pytest.approx(1.07)
    assert warmer[-1, 0] == pytest.approx(observed[-1, 0] + 6)
    if generator == "adaptive":
        assert warmer[-1, 1] > warmer[0, 1]
        assert panel.patches[0].get_x() == pytest.approx(fitted.warm_limit.item())


def test_peaks_need_a_temperature_and_a_duration_that_fits(gauge, params):
    rain, temperature = (data.sel(time="2001-01") for data in gauge)
    with pytest.raises(InputError, match="temperature"):
        rain.cascade.plot_scaling(params)
    with pytest.raises(InputError, match="multiple"):
        rain.cascade.plot_scaling(params, temperature=temperature, duration=7)
    with pytest.raises(InputError, match="longer record"):
        rain.cascade.plot_scaling(params, temperature=temperature)
