"""`argomle.plot` draws the data that it is asked for, as the report does, from a folder or from memory."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import argomle
from argomle import plot
from argomle.products.report import atlas
from argomle.products.report.canvas import DPI


@pytest.fixture(autouse=True)
def no_land_and_no_windows(monkeypatch):
    matplotlib.use("agg")
    monkeypatch.setattr(atlas, "land_between", lambda *_: np.zeros((2, 2), bool))
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A variable at levels, and one over layers whose name begins with the first's."""
    out = tmp_path_factory.mktemp("plot") / "out"
    config = {
        "input": {"paths": [], "variables": ["temp", "temp_layer_mean"], "levels": [10, 300]},
        "grid": {"lat": [19, 23], "lon": [-43, -39], "step": 2, "mask_land": False},
        "map": {"times": ["2016-02", "2016-08"]},
        "validate": {"holdout": 0.3},
        "run": {"workers": 1},
        "output": str(out),
    }
    config["input"]["layers"] = [[15, 300], [300, 700]]
    table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
    climatology = argomle.run(config, data=table)
    return {"out": out, "climatology": climatology, "maps": argomle.map(config), "scores": argomle.validate(config)}


def pixels(figure):
    figure.savefig(png := io.BytesIO(), dpi=DPI)
    return np.asarray(Image.open(png).convert("RGB"))


def first_map(figure):
    return figure.axes[0].images[0].get_array()


def test_memory_and_the_folder_give_the_reports_own_figure(run):
    from argomle.products.report.canvas import render

    figures = plot.figures(run["out"])
    expected = np.asarray(Image.open(io.BytesIO(render(figures._pictures["temp-300-phi"].draw))))
    for source in (run["out"], run["climatology"], run["climatology"].sel(pres=300)):
        assert np.array_equal(pixels(plot.parameters(source, "temp", 300, names="phi")), expected)
    assert {"temp-10-correlation", "temp_layer_mean-15-300-anomaly", "temp_layer_mean-sections"} <= set(figures)
    assert len(pyplot.get_fignums()) == 3


@pytest.mark.parametrize(
    ("variable", "level", "where"), [("temp", 300, {"pres": 300}), ("temp_layer_mean", (300, 700), {"layer": 500})]
)
def test_the_chosen_level_time_and_cell_are_the_ones_drawn(run, variable, level, where):
    maps = run["maps"].copy(deep=True)
    maps[variable][...] = 0
    maps[variable].loc[where | {"time": maps.time[0], "lat": 22, "lon": -42}] = 1
    for source in (maps, maps.sel(where).isel(time=0), maps.sortby("lat", ascending=False)):
        image = first_map(plot.map(source, variable, level, time="2016-02")).sum(axis=-1)
        height, width = image.shape
        corners = image[np.ix_([height // 4, -height // 4], [width // 4, -width // 4])]
        assert (corners > corners.min()).tolist() == [[False, False], [True, False]]


def test_scores_on_withheld_floats_come_first(run):
    scores = run["scores"]
    axes = plot.validation(scores, "temp_layer_mean", (300, 700)).axes[0]
    rows = scores[scores.layer.map(str).eq("[300.0, 700.0]") & scores.model.eq("fitted")].set_index("scheme")
    assert [bar.get_height() for bar in axes.containers[0]] == rows.rmse[["holdout", "lofo", "loo"]].tolist()


def test_a_regions_series_has_its_band_and_trend_and_the_members_stand_beside_the_map():
    table = argomle.simulate_profiles(floats=6, years=(2015, 2017), lat=(18, 24), lon=(-44, -38))
    grid = {"lat": [19, 23], "lon": [-43, -39], "step": 2, "mask_land": False}
    mapper = argomle.Mapper(grid=grid, run={"workers": 1}, input={"layers": [[15, 300], [300, 700]]})
    found = mapper.fit(table, "heat_content").integrate({"north": {"lat": [21, 23]}}, members=10)
    north = found.sel(region="north")
    for level, prefix, own in ((None, "heat_content_sum", north), ((300, 700), "heat_content", north.isel(layer=1))):
        (axes,) = plot.series(found, level=level, region="north").axes
        values, error = own[f"{prefix}_total_anomaly_zj"], own[f"{prefix}_total_anomaly_zj_error"]
        curve, trend = axes.lines
        assert np.array_equal(curve.get_ydata(), values)
        assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
            max((values + 1.96 * error).values)
        )
        watts = np.polyfit(*trend.get_data(), 1)[0] * 1e21 / (365.2425 * 86400) / own[f"{prefix}_area"]
        quoted = float(axes.get_title("left").split()[2].replace("−", "-"))
        assert [watts, quoted] == pytest.approx([float(own[f"{prefix}_trend_w_m2"])] * 2, rel=0.01)
    figures = plot.figures(mapper.map("2016-02"), mapper.ensemble("2016-02", members=3))
    panels = [axes.images[0].get_array().tobytes() for axes in figures["heat_content-15-300-members"].axes[::2]]
    assert len(set(panels)) == 4


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda run: plot.map(run["maps"], "psal"), "Choose from temp, temp_layer_mean"),
        (lambda run: plot.map(run["maps"], level=20), "Choose from 10, 300"),
        (lambda run: plot.map(run["maps"], "temp_layer_mean", 10), r"Choose from \(15, 300\), \(300, 700\)"),
        (lambda run: plot.map(run["maps"], time="2016-05"), "from 2016-02-15 to 2016-08-16"),
        (lambda run: plot.map(run["climatology"]), "needs the maps, and was given: climatology"),
        (lambda run: plot.map(run["maps"].temp), "cannot draw this DataArray"),
        (lambda run: plot.map(run["maps"].sel(lat=slice(50, 60))), "empty"),
        (lambda run: plot.map(run["maps"].mean("time", keep_attrs=True)), "has no time"),
        (lambda run: plot.map(run["out"] / "maps.nc"), "not a folder"),
        (lambda run: plot.parameters(run["climatology"], names="nu"), "Choose from phi, theta_lat"),
        (lambda run: plot.trends(run["out"]), "Give what `trends` makes"),
        (lambda run: plot.validation(run["maps"]), "needs the validation"),
    ],
)
def test_a_wrong_request_is_told_what_there_is(run, draw, message):
    with pytest.raises(argomle.InputError, match=message):
        draw(run)
