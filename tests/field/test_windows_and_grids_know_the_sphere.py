import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import great_circle

from argomle import InputError
from argomle.field import calendar
from argomle.field.borrow import borrow
from argomle.field.grid import Grid, Tile
from argomle.field.land import is_land
from argomle.field.windows import Places, Window, near

RANDOM = np.random.default_rng(0)
LAT, LON = RANDOM.uniform(-90, 90, 20_000), RANDOM.uniform(-180, 180, 20_000)
PLACES = Places(LAT, LON)
SEEDED = settings(derandomize=True, max_examples=60, deadline=None, database=None)
CENTRES = {"lat": st.floats(-89.9, 89.9), "lon": st.floats(-180, 380)}


@SEEDED
@given(radius=st.floats(100, 3000), **CENTRES)
def test_a_window_is_what_the_haversine_says(lat, lon, radius):
    km, north, east = great_circle(LAT, LON, lat, lon)
    index = PLACES.select(Window(radius), lat, lon)
    assert index.tolist() == np.flatnonzero(km <= radius).tolist()
    assert PLACES.count(Window(radius), np.array([lat]), np.array([lon])) == len(index)
    np.testing.assert_allclose(PLACES.offsets(index, lat, lon), [north[index], east[index]], atol=1e-6)
    assert near(LAT, LON, np.array([lat, lat / 2]), np.array([lon, lon + 9]), radius)[index].all()


@SEEDED
@given(**CENTRES)
def test_a_box_wraps_round_the_date_line(lat, lon):
    inside = (abs(LAT - lat) <= 10) & (np.cos(np.radians(LON - lon)) >= np.cos(np.radians(10)))
    assert PLACES.select(Window(box_deg=10), lat, lon).tolist() == np.flatnonzero(inside).tolist()
    assert PLACES.count(Window(box_deg=10), np.array([lat]), np.array([lon])) == inside.sum()


@pytest.mark.parametrize("lon", [(170, -170), (170, 190)])
def test_longitudes_rise_across_the_date_line(lon):
    assert Grid.covering((0, 2), lon, 1).lon.tolist() == np.arange(170.5, 190).tolist()


def test_the_default_grid_encloses_the_data():
    assert str(Grid.covering(None, None, 2, (-3.2, 4.9, 177.3, 183.0))) == "lat -4 to 6, lon 176 to 184, step 2"


def test_a_grid_too_large_is_refused():
    with pytest.raises(InputError, match=r"grid\.step"):
        Grid.covering((-90, 90), (0, 360), 0.01)


def test_a_walk_visits_each_cell_once_by_single_steps():
    cells = list(Tile(3, 4, 3, 5).walk())
    assert sorted(cells) == list(np.ndindex(3, 5))
    assert (abs(np.diff(cells, axis=0)).sum(axis=1) == 1).all()


def test_a_season_across_new_year_is_one_block():
    days = calendar.to_days(["2015-12-01", "2015-12-31T23:59:59", "2016-01-01", "2016-02-29", "2016-12-01"])
    assert calendar.year_block(days).tolist() == [2015, 2015, 2016, 2016, 2016]
    assert calendar.year_block(days, [12, 1, 2]).tolist() == [2015, 2015, 2015, 2015, 2016]


def test_land_is_found_in_any_longitude_convention():
    assert is_land(np.array([45, 45, 30, 0, -90]), np.array([-100, 260, -40, 180, 0])).tolist() == [1, 1, 0, 0, 1]


def test_a_cell_borrows_the_median_of_sound_neighbours_within_reach():
    lon, values = np.array([0, 1, 2, 3, 30.0]), np.array([[1, 2, 99, 9, 99.0]])
    found = borrow(0 * lon, lon, values, values[0] < 99, values[0] == 99, 500)
    np.testing.assert_array_equal(found, [[1, 2, 2, 9, np.nan]])
