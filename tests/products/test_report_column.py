"""The figures that span the water column draw the cells that they name."""

import io

import gsw
import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.quiver import Quiver

import argomle
from argomle import plot
from argomle.argo.simulate import Ocean
from argomle.field.calendar import to_days
from argomle.field.grid import Grid
from argomle.products.report import atlas
from argomle.products.report.canvas import Scale, drawn
from argomle.stages.truth import simulated_maps

DIMS = ("time", "pres", "lat", "lon")


@pytest.fixture(autouse=True)
def no_land_and_no_windows(monkeypatch):
    matplotlib.use("agg")
    monkeypatch.setattr(atlas, "land_between", lambda *_: np.zeros((2, 2), bool))
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def maps():
    """Across the date line, with levels that are not in order."""
    axes = {
        "time": np.array(["2016-01-15", "2016-02-15", "2016-03-15"], "M8[ns]"),
        "pres": np.array([300.0, 10, 100, 1000]),
        "lat": np.arange(11.0, 22, 2),
        "lon": np.arange(175.0, 186, 2),
    }
    truth = simulated_maps(Ocean(layered=True), to_days(axes["time"]), axes["pres"], axes["lat"], axes["lon"])
    fields = {name: (DIMS, values) for name, values in truth.items()}
    return xr.Dataset(fields | {"temp_error": (DIMS, truth["temp"] / 50)}, axes)


def assert_shows(axes, expected):
    """Values beyond the colour scale take its ends."""
    mesh = axes.collections[0]
    expected = expected.sortby("pres").transpose("pres", ...).values
    np.testing.assert_allclose(mesh.get_array(), expected.clip(mesh.norm.vmin, mesh.norm.vmax))


def test_a_section_shows_the_cells_along_its_line_and_their_errors(maps):
    february = maps.isel(time=1)
    figure = plot.section(maps, lon=-179)
    assert_shows(figure.axes[0], february.temp.sel(lon=181))
    assert_shows(figure.axes[2], february.temp_error.sel(lon=181))
    assert_shows(plot.section(february, "psal", lat=15).axes[0], february.psal.sel(lat=15))
    corner = plot.section(maps, lat=[11, 11, 15], lon=[179, -179, -179], time="2016-03")
    cells = {"lat": xr.DataArray([11, 11, 13, 15]), "lon": xr.DataArray([179, 181, 181, 181])}
    assert_shows(corner.axes[0], maps.temp.isel(time=2).sel(cells))


def test_depth_against_time_shows_one_cell(maps):
    cell = maps.temp.sel(lat=13, lon=183)
    assert_shows(plot.depth_time(maps, lat=13.4, lon=-177.2).axes[0], cell)
    assert_shows(plot.depth_time(maps, lat=13, lon=183, anomaly=True).axes[0], cell - cell.mean("time"))


def test_the_ts_diagram_has_the_maps_water_and_the_floats_in_the_grid(maps):
    table = argomle.simulate_profiles(floats=6, years=(2016, 2016), lat=(6, 22), lon=(174, 186), layered=True)
    floats = argomle.read_profiles(table, ["temp", "psal"], levels=[10, 300])
    figure = plot.ts_diagram(maps, floats)
    grey, coloured = (points.get_offsets() for points in figure.axes[0].collections[:2])
    sa = gsw.SA_from_SP(maps.psal[1], maps.pres, maps.lon, maps.lat)
    np.testing.assert_allclose(np.sort(coloured[:, 0]), np.sort(sa.values.ravel()))
    in_season = (floats.lat >= 10) & (abs(floats.time - maps.time[1]) <= np.timedelta64(45, "D"))
    assert len(grey) == 2 * int(in_season.sum() if in_season.sum() >= 30 else (floats.lat >= 10).sum())


def test_currents_keep_high_water_on_their_right_in_the_north(maps):
    ridge = maps.copy(deep=True)
    ridge["temp"] = maps.temp.mean(["lat", "lon"]) + 0.05 * maps.lat + 0 * maps.lon
    ridge["psal"] = xr.full_like(ridge.temp, 35)
    (arrows,) = plot.currents(ridge).axes[0].findobj(Quiver)
    assert (arrows.U < 0).all() and abs(arrows.V).max() < 0.05 * abs(arrows.U).min()
    stored = xr.Dataset({"dynamic_height": maps.psal, "u": maps.temp, "v": -maps.temp})
    for source in (stored, stored.sel(pres=100).isel(time=1)):
        (arrows,) = plot.currents(source, 100).axes[0].findobj(Quiver)
        np.testing.assert_allclose(arrows.V, -maps.temp.sel(pres=100)[1].values.ravel())


def test_a_map_is_painted_more_finely_for_print(maps):
    figure = plot.currents(maps)
    image = figure.axes[0].images[0]
    rows = len(image.get_array())
    for options, zoom in (({"format": "pdf"}, 3), ({"dpi": 130}, 1), ({"dpi": 200}, 2)):
        figure.savefig(io.BytesIO(), **options)
        assert len(image.get_array()) == zoom * rows


def test_hatching_leaves_the_colours_and_long_titles_stay_whole():
    grid = Grid.covering([0, 4], [0, 4], 1)
    everywhere = np.ones(grid.shape, bool)
    view = atlas.View.of(grid, everywhere, True)
    title = "Standard error of the mean of dissolved oxygen, per unit mass of sea water, over the layer"
    panel = atlas.Panel(title, grid, everywhere * 1.0, Scale(["#000000", "#ff0000"], 0, 1), title[:30], everywhere)
    assert 0.85 < (view.paint(panel, 80, 80) == (255, 0, 0)).all(axis=-1).mean() < 1
    figure = drawn(lambda: atlas.draw_maps(3 * f"{title} ", view, [panel] * 3, 3)).figure
    texts = [text for text in figure.findobj(matplotlib.text.Text) if text.get_text().startswith("Standard")]
    assert sum(text.get_text().split() == title.split() for text in texts) == 3
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.x1 <= figure.bbox.x1 and box.y1 <= figure.bbox.y1 for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda maps: plot.section(maps.sel(pres=10)), "two levels or more"),
        (lambda maps: plot.section(maps, lon=20), "outside the grid"),
        (lambda maps: plot.section(maps, lat=[11, 15]), "needs both lat and lon"),
        (lambda maps: plot.section(maps, "u"), "Choose from temp, psal"),
        (lambda maps: plot.depth_time(maps, lat=13), "one lat and one lon"),
        (lambda maps: plot.ts_diagram(maps[["temp"]]), "needs temperature and salinity"),
        (lambda maps: plot.ts_diagram(maps, maps), "read_profiles"),
        (lambda maps: plot.currents(maps.isel(lat=[0, 1])), "on all four sides"),
        (lambda maps: plot.transport(maps), "Set derive.sections"),
    ],
)
def test_a_wrong_request_is_told_what_to_do(maps, draw, message):
    with pytest.raises(argomle.InputError, match=message):
        draw(maps)
