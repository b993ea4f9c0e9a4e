"""Paths by sea agree with geometry on a made-up coast, and respect the real isthmuses and sills."""

import itertools
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from argomle.field.sea_mask import SeaFloor, node_of
from argomle.field.seaways import Seaways
from argomle.gridded.bathymetry import Bathymetry
from argomle.products.tile import read_tile, write_tile

# South, north, and west and east of the centre's meridian: a hooked peninsula, a large island and a thin wall.
BLOCKS = [(-9, 2, 1, 1.5), (1.5, 2, 1, 4), (-3, -0.5, -4, -2), (3, 3.1, -5, 0)]
ISLET = (0.5, 1.3, -2.5, -1.6)


def haversine(lat0, lon0, lat, lon):
    lat0, lon0, lat, lon = map(np.radians, (lat0, lon0, lat, lon))
    half = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat0) * np.cos(lat) * np.sin((lon - lon0) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def inside(lat, lon, blocks, margin=0.0):
    lon = (lon + 180) % 360 - 180
    return np.any(
        [(lat > s - margin) & (lat < n + margin) & (lon > w - margin) & (lon < e + margin) for s, n, w, e in blocks], 0
    )


def build(is_land, lat, lon, km=1000):
    return Seaways.build(SeaFloor.around(np.atleast_1d(lat), np.atleast_1d(lon), km, is_land=is_land))


def made_up(lat0, lon0):
    return lambda lat, lon: inside(lat - lat0, lon - lon0, [*BLOCKS, ISLET])


def in_sight(start, lat, lon, blocks, margin):
    """By 300 points along each great circle."""

    def vector(lat, lon):
        lat, lon = np.radians(lat), np.radians(lon)
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    part = np.linspace(0, 1, 300)
    x, y, z = vector(*start)[:, None, None] * (1 - part) + vector(lat, lon)[..., None] * part
    return ~inside(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)), blocks, margin).any(axis=1)


def taut_string(start, lat, lon, blocks):
    """A shortest path turns only at corners, so try them all (Bellman-Ford)."""
    corners = [(y, x) for s, n, w, e in blocks for y in (s - 0.02, n + 0.02) for x in (w - 0.02, e + 0.02)]
    turns = np.array([start, *corners])
    lat, lon = np.r_[turns[:, 0], lat], np.r_[turns[:, 1], lon]
    legs = np.array([np.where(in_sight(at, lat, lon, blocks, 0), haversine(*at, lat, lon), np.inf) for at in turns])
    best = legs[0]
    for _ in turns:
        best = (best[: len(turns), None] + legs).min(axis=0)
    return best[len(turns) :]


def scatter(lat0, lon0, count=500, degrees=7):
    lat, lon = np.random.default_rng(0).uniform(-degrees, degrees, (2, count))
    return lat0 + lat, lon0 + lon


@pytest.fixture(scope="module")
def sea():
    return build(made_up(0, 0), 0, 0)


@pytest.mark.parametrize(("lat0", "lon0"), [(0, 0), (-55, 178)])
def test_paths_are_those_of_a_taut_string(lat0, lon0):
    sea, blocks = build(made_up(lat0, lon0), lat0, lon0), [(s + lat0, n + lat0, w, e) for s, n, w, e in BLOCKS]
    lat, lon = scatter(lat0, 0)
    lat, lon = (x[~inside(lat, lon, blocks)] for x in (lat, lon))
    for start in [(lat0, 0), (lat0 + 0.5, 2.5), (lat0 + 2.93, -1.31)]:
        found = sea.distances(start[0], start[1] + lon0, lat, lon + lon0, 1000)
        right, plain = taut_string(start, lat, lon, blocks), in_sight(start, lat, lon, blocks, 0.02)
        plain &= right < 1000
        np.testing.assert_allclose(found[plain], haversine(*start, lat, lon)[plain], rtol=1e-12)
        round_about = ~plain & (right < 950)
        error = (found - np.where(round_about, right, 0))[round_about]
        assert min(plain.sum(), round_about.sum()) > 30
        assert np.abs(error).max() < 50 and abs(error.mean()) < 20
        assert np.isinf(found[right > 1050]).all()


def test_a_small_island_cuts_nothing_off_but_is_closed(sea):
    lat, lon = np.array([0.9, 1.4, 0.9]), np.array([-2.0, -3.0, -2.7])
    np.testing.assert_allclose(sea.distances(0, 0, lat, lon, 500), haversine(0, 0, lat, lon), rtol=1e-12)
    assert sea.is_closed(lat, lon).tolist() == [True, False, False]


def test_what_is_aground_joins_its_own_side(sea):
    lat, lon = np.full(2, -3.0), np.array([1.12, 1.38])
    assert sea.distances(-3, 0, lat, lon, 500) == pytest.approx([haversine(-3, 0, -3, 1.12), np.inf])
    assert sea.distances(-3, 3, lat, lon, 500) == pytest.approx([np.inf, haversine(-3, 3, -3, 1.38)])
    assert np.isfinite(sea.distances(-3, 1.38, lat, np.array([0.0, 3.0]), 500)).tolist() == [False, True]


def test_a_centre_on_the_very_shore_sees_along_it_and_not_through_it(sea):
    lat, lon = np.array([-1.0, -5.0, -3.0]), np.array([1.5, 1.6, 0.9])
    expected = [*haversine(-3, 1.5, lat, lon)[:2], np.inf]
    np.testing.assert_allclose(sea.distances(-3, 1.5, lat, lon, 500), expected, rtol=1e-12)


def test_far_inland_no_path_leads_and_a_lagoon_joins_the_sea():
    sea = build(lambda lat, lon: (lon > 0) & ~inside(lat, lon, [(0, 0.3, 0.2, 0.4)]), 0, 0, 500)
    lat, lon = np.full(3, 0.15), np.array([-1, 0.3, 3])
    assert sea.is_stranded(lat, lon).tolist() == sea.is_closed(lat, lon).tolist() == [False, False, True]
    assert np.isfinite(sea.distances(0, -1, lat, lon, 500)).tolist() == [True, True, False]
    assert np.isinf(sea.distances(0, 3, lat, lon, 500)).all()


def test_a_wall_that_only_touches_at_corners_holds_and_a_winding_strait_does_not():
    def wall(lat, lon):
        row, column = node_of(lat, lon)
        return column - row == 900

    def strait(lat, lon):
        channel = [(0, 0.1, 0, 0.4), (0, 0.5, 0.3, 0.4), (0.4, 0.5, 0.3, 1)]
        return (lon > 0) & (lon < 1) & ~inside(lat, lon, channel)

    lat, lon = scatter(0, 0, 2000, 3)
    found = build(wall, 0, 0, 500).distances(1, 0, lat, lon, 700)
    assert np.isinf(found[lon - lat > 0.2]).all() and np.isfinite(found[lon - lat < -0.2]).all()
    assert build(strait, 0, 0, 500).distances(0.05, -1, [0.45], [2], 500) == pytest.approx(3.35 * 111.2, abs=40)


@pytest.mark.parametrize(("lat0", "lon0"), [(10, 180), (90, 0), (-89.5, -179.5)])
def test_the_open_ocean_is_unchanged(lat0, lon0):
    sea = build(lambda lat, lon: np.zeros(len(lat), bool), lat0, lon0, 500)
    lat, lon = scatter(lat0, lon0)
    lat, lon = np.where(abs(lat) > 90, 2 * lat0 - lat, lat).clip(-90, 90), lon * (30 if abs(lat0) > 80 else 1)
    straight = haversine(lat0, lon0, lat, lon)
    assert sea.is_open_within(lat0, lon0, 500)
    np.testing.assert_allclose(sea.distances(lat0, lon0, lat, lon, 500), np.where(straight <= 500, straight, np.inf))


def test_a_path_goes_round_land_at_the_pole():
    sea = build(lambda lat, lon: lat > 88, 87, 0)
    tangent, arc = np.sqrt(3**2 - 2**2), 2 * (np.pi - 2 * np.arccos(2 / 3))
    assert sea.distances(87, 0, [87], [180], 1000) == pytest.approx((2 * tangent + arc) * 111.2, abs=50)


def test_the_region_a_crop_a_limit_and_a_checkpoint_change_no_path(sea, tmp_path):
    write_tile(tmp_path / "sea.nc", "0" * 32, sea.to_variables(), {"argomle_format": 1})
    stored = Seaways.from_arrays(read_tile(tmp_path / "sea.nc").arrays)
    wider = build(made_up(0, 0), [0, 12], [0, -40])
    cropped = pickle.loads(pickle.dumps(wider.near(np.array([-1, 1]), np.array([-1, 1]), 1000)))
    lat, lon = scatter(0, 0)
    expected = sea.distances(0.3, 0.2, lat, lon, 1000)
    for other, km in itertools.product((stored, wider, cropped), (400, 1000)):
        np.testing.assert_allclose(other.distances(0.3, 0.2, lat, lon, km), np.where(expected <= km, expected, np.inf))
        np.testing.assert_array_equal(other.is_closed(lat, lon), sea.is_closed(lat, lon))
    assert cropped.kind.size < wider.kind.size / 10


def test_a_region_with_no_water_can_be_stored_and_asked():
    variables = build(lambda lat, lon: np.ones(len(lat), bool), 0, 0, 100).to_variables()
    sea = Seaways.from_arrays({name: values for name, (_, values) in variables.items() if values.size})
    assert np.isinf(sea.near([0.0], [0.0], 100).distances(0, 0, [0.0], [0.1], 100)).all()


# A centre, and a box (south, north, west, east) of the sea beyond.
ISTHMUSES = {
    "Panama": ((8.5, -79.3), (9.4, 12, -81, -77.5)),
    "Malay peninsula": ((9.5, 97.8), (8.5, 13, 99.9, 102)),
    "Suez": ((31.6, 32.4), (26, 29.9, 32.3, 36)),
}
CADIZ, ALBORAN = (35.7, -7.5), ([36.0], [-4.0])


@pytest.fixture(scope="module")
def real_floor():
    etopo = Path(os.environ.get("ARGOMLE_TEST_DATA", "")) / "truth/etopo-0.2.nc"
    lat, lon = np.transpose([CADIZ, *(centre for centre, _ in ISTHMUSES.values())])
    return SeaFloor.around(lat, lon, 1000, Bathymetry(etopo) if etopo.exists() else None), etopo.exists()


@pytest.fixture(scope="module")
def real_surface(real_floor):
    return Seaways.build(real_floor[0])


@pytest.mark.parametrize("name", ISTHMUSES)
def test_no_path_crosses_an_isthmus(real_surface, name):
    centre, (south, north, west, east) = ISTHMUSES[name]
    lat, lon = np.random.default_rng(1).uniform((south, west), (north, east), (2000, 2)).T
    lat, lon = (x[~real_surface.is_closed(lat, lon)] for x in (lat, lon))
    assert (haversine(*centre, lat, lon) < 500).sum() > 100
    assert np.isinf(real_surface.distances(*centre, lat, lon, 1000)).all()
    assert np.isinf([real_surface.distances(y, x, *np.c_[[*centre]], 1000) for y, x in np.c_[lat, lon][:50]]).all()


def test_gibraltar_is_open_at_the_surface_and_closed_at_depth(real_floor, real_surface):
    straight = haversine(*CADIZ, *np.array(ALBORAN))
    assert real_surface.distances(*CADIZ, *ALBORAN, 500) == pytest.approx(straight, abs=20)
    if not real_floor[1]:
        pytest.skip("ARGOMLE_TEST_DATA does not hold truth/etopo-0.2.nc")
    shallow, deep = (Seaways.build(real_floor[0], pressure) for pressure in (10, 1000))
    assert shallow.distances(*CADIZ, *ALBORAN, 500) == pytest.approx(straight, abs=20)
    assert np.isinf(deep.distances(*CADIZ, *ALBORAN, 1000)).all()
    assert deep.is_closed([35.7, 36.0, 10.5], [-7.5, -4.0, 101.5]).tolist() == [False, False, True]
    # The deep water nearest to the Gulf of Thailand is in the Andaman Sea, across the peninsula.
    assert np.isinf(deep.distances(9.5, 96, [10.0, 11.0], [99.4, 99.7], 1000)).all()
