"""Bathymetry gives the sea floor that was written, whatever its layout."""

import gsw
import numpy as np
import pytest
import xarray as xr

from argomle.errors import InputError
from argomle.field.sea_mask import SeaFloor, node_of
from argomle.field.seaways import Seaways
from argomle.gridded import bathymetry as bathymetry_file
from argomle.gridded.bathymetry import Bathymetry
from argomle.products import fingerprint

LAT, LON = np.array([-2.05, 0.25, 1.55, 2.95]), np.array([-2.95, -0.05, 0.05, 2.45])


def depth(lat, lon):
    return 2000 + 100 * lat + 3000 * np.sin(np.radians(lon))


def heights(step=0.1, west=-6, east=6):
    grid = xr.Dataset(coords={"lat": np.arange(-5 + step / 2, 5, step), "lon": np.arange(west + step / 2, east, step)})
    return -depth(grid.lat, grid.lon).rename("elevation").assign_attrs(units="m")


@pytest.fixture
def saved(tmp_path):
    def saved(data, name="floor.nc"):
        data.to_netcdf(tmp_path / name)
        return Bathymetry(tmp_path / name)

    return saved


def floor_of(bathymetry):
    return SeaFloor.around(np.zeros(1), np.zeros(1), 100, bathymetry, lambda lat, lon: np.zeros(len(lat), bool))


LAYOUTS = {
    "GEBCO": heights(1 / 60).round().astype("i2"),
    "ETOPO, from 0 to 360": heights(0.1, 0, 360).rename("z").rename(lat="y", lon="x"),
    "depths under a height's name": -heights(),
    "descending and transposed": heights()[::-1, ::-1].T.rename("Band1"),
    "a region cut at Greenwich": heights().assign_coords(lon=lambda field: field.lon % 360).sortby("lon"),
    "km, under any name": (heights() / 1000).rename("seabed").assign_attrs(units="km"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_floor(saved, layout, monkeypatch):
    monkeypatch.setattr(bathymetry_file, "_PIECE", 250)
    floor = floor_of(saved(LAYOUTS[layout]))
    row, column = node_of(LAT, LON)
    expected = gsw.p_from_z(-depth(LAT, LON), LAT)
    np.testing.assert_allclose(floor.dbar[row - floor.first_row, column], expected, atol=3)
    np.testing.assert_allclose(floor.deepest[row - floor.first_row, column], expected, atol=9)
    assert floor.dbar[970 - floor.first_row, 1800] == 32767  # outside the file, only land closes


@pytest.mark.parametrize("step", [1 / 60, 0.25])
def test_a_sill_closes_what_is_below_it_and_a_narrow_gap_stays_open(saved, step):
    field = xr.full_like(heights(step), -999)  # which is a depth, and no fill
    field = field.where(abs(field.lon) > 0.5, -100).where(abs(field.lon - 3) > 0.6)  # a ridge, and blank land
    field.loc[{"lat": field.lat.sel(lat=0, method="nearest"), "lon": slice(-1, 1)}] = -500
    floor = floor_of(saved(field))
    above, below = Seaways.build(floor, 400), Seaways.build(floor, 600)
    assert np.isfinite(above.distances(0, -2, [0, 0], [1.5, 4.5], 900)).tolist() == [True, False]
    assert np.isinf(below.distances(0, -2, [0], [1.5], 900)).all()
    assert above.is_closed([2, 2, 2], [-2, 0, 3]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (heights(1, 100, 110), "does not cover the grid: it spans lat -4.5 to 4.5, lon 100.5 to 109.5"),
        (heights(1, -1, 6), "leaves out 1 of 4 cells"),
        (heights(1).assign_attrs(units="degC"), "in 'degC'"),
        (heights(1) * 0, "no depth"),
        (xr.Dataset({"a": heights(1), "b": heights(1)}), "has a, b, and no field called"),
        (heights(1).expand_dims(time=[1, 2]), "several times"),
        (heights(1).assign_coords(lat=lambda field: field.lat * 1e5), "in degrees"),
    ],
    ids=range(7),
)
def test_what_cannot_be_used_is_named(saved, data, message):
    bathymetry = saved(data)
    with pytest.raises(InputError, match=rf"grid\.bathymetry: .*floor\.nc .*{message}"):
        bathymetry.require_cover(LAT, LON)
        floor_of(bathymetry)


@pytest.mark.parametrize("whole_bytes", [0, 2**28])
def test_the_digest_follows_the_contents_alone(saved, tmp_path, monkeypatch, whole_bytes):
    monkeypatch.setattr(fingerprint, "WHOLE_BYTES", whole_bytes)
    digest = saved(heights()).digest()
    assert Bathymetry((tmp_path / "floor.nc").rename(tmp_path / "moved.nc")).digest() == digest
    assert saved(heights() - 1).digest() != digest
    with pytest.raises(InputError, match="No such file"):
        Bathymetry(tmp_path / "none.nc").digest()
