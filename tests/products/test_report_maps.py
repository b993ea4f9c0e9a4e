"""What the report's maps put where."""

import numpy as np
import pytest

from argomle.field.grid import Grid
from argomle.products.report import atlas
from argomle.products.report.atlas import Panel, View
from argomle.products.report.canvas import Scale
from argomle.products.report.parts import units_of
from argomle.products.report.with_depth import representative

GLOBE = Grid.covering([-90, 90], [-180, 180], 1)
BLACK_RED = Scale(["#000000", "#ff0000"], 0, 1)


@pytest.fixture
def no_land(monkeypatch):
    monkeypatch.setattr(atlas, "is_land", lambda lat, lon: np.zeros(lat.shape, bool))
    monkeypatch.setattr(atlas, "land_between", atlas.land_between.__wrapped__)


def test_a_region_across_the_date_line_is_drawn_whole(no_land):
    lat, lon = GLOBE.centres()
    region = (abs(lat) < 10) & (abs(lon) > 170)
    view = View.of(GLOBE, region, True)
    row = view.paint(Panel("", GLOBE, np.where(region, lon < 0, np.nan), BLACK_RED), 100, 100)[50]
    assert 160 < view.west < 170 and 190 < view.east < 200
    assert (row[10:49] == (0, 0, 0)).all() and (row[51:90] == (255, 0, 0)).all()


def test_the_globe_has_land_where_land_is():
    view = View.of(GLOBE, np.ones(GLOBE.shape, bool), True)
    image = view.paint(Panel("", GLOBE, np.ones(GLOBE.shape), BLACK_RED), 360, 180)
    australia, pacific, greenland = (
        image[90 + lat, (lon - 20) % 360] for lat, lon in ((-25, 135), (0, 180), (75, -40))
    )
    assert tuple(pacific) == (255, 0, 0) and tuple(australia) == tuple(greenland) != (255, 0, 0)


@pytest.mark.parametrize("mark", ["doubtful", "dotted"])
def test_marks_fall_on_their_own_cells(no_land, mark):
    grid = Grid.covering([0, 1], [0, 2], 1)
    panel = Panel("", grid, np.ones(grid.shape), BLACK_RED, **{mark: np.array([[True, False]])})
    plain = (View.of(grid, np.ones(grid.shape, bool), True).paint(panel, 100, 50) == (255, 0, 0)).all(axis=-1)
    assert plain[:, 50:].all() and not plain[:, :50].all()


def test_one_wild_value_does_not_stretch_a_scale():
    assert Scale.robust("amp", np.append(np.linspace(1, 2, 99), [1e9, np.inf, np.nan])).high <= 2


@pytest.mark.parametrize("values", [[], [0], [np.nan], [3e20, 3e20], [1e-30, 1e30], [1, 4.1], [1.1, 6]])
@pytest.mark.parametrize("log", [False, True])
def test_any_values_give_a_scale_with_ticks(values, log):
    scale = Scale.robust("amp", np.array(values, float), log)
    assert scale.low < scale.high and 2 <= len(scale.ticks(400)) <= 10


def test_levels_in_full_span_a_shallow_set_too():
    assert representative([5, 10, 20, 30, 50]) == [5, 20, 50]


def test_units_read_as_words():
    given = (
        "K (10 year)-1",
        "(10 year)-1",
        "(umol kg-1)2",
        "1",
        "J2 m-4",
        "ITS-90",
        "umol O2",
        "K (m)-1",
        "(J m-2) (10 year)-1",
    )
    expected = [
        "K per decade",
        "per decade",
        "(umol kg⁻¹)²",
        "",
        "J² m⁻⁴",
        "ITS-90",
        "umol O2",
        "K per m",
        "J m⁻² per decade",
    ]
    assert [units_of({"units": units}) for units in given] == expected
