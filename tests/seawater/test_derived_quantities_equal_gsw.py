import gsw
import numpy as np
import pytest
from pydantic import ValidationError

import argomle
from argomle.config.derive import Derive
from argomle.config.inputs import RG58
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.seawater.derivation import Derivation
from argomle.seawater.nearby import NearbyWater, Tangent
from argomle.seawater.patch import Patch

GRID = Grid.covering((-30, -18), (170, -174), 2.0)
PRES = np.array(RG58, float)
BOTH = ["temp", "psal"]


def ocean(grid=GRID, pres=PRES, members=2):
    """(member, level, lat, lon): a thermocline that deepens to the north and the east, with noise."""
    lat, lon = grid.centres()
    depth = 500 + 100 * np.sin(np.radians(4 * lat)) + 60 * np.sin(np.radians(6 * lon))
    shape = np.exp(-pres[:, None, None] / depth)
    noise = np.random.default_rng(0).normal(size=(2, members, *shape.shape)) * shape
    return {"temp": 2 + 24 * shape + 0.1 * noise[0], "psal": 34.6 + shape + 0.02 * noise[1]}


def derive(maps, grid=GRID, pres=PRES, side=100, **settings):
    derivation = Derivation.of(Derive(**settings), list(maps), pres, grid)
    transports = derivation.transports(np.isfinite(maps["temp"][0]))
    fields = {"transport": 0}
    for tile in grid.blocks(side):
        patch = Patch(grid, tile)
        water = derivation.water(patch, {name: patch.cut(values) for name, values in maps.items()})
        for name, values in derivation.fields(water).items():
            fields.setdefault(name, np.empty((*values.shape[:-2], *grid.shape)))[(..., *tile.cells)] = values
        fields["transport"] += np.array([transport.part(water) for transport in transports])
    return fields


def by_gsw(maps, pres=PRES):
    sa = gsw.SA_from_SP(maps["psal"], pres[:, None, None], GRID.lon, GRID.lat[:, None])
    return sa, gsw.CT_from_t(sa, maps["temp"], pres[:, None, None])


@pytest.mark.parametrize(
    ("pres", "reference"), [(PRES, 1975), (PRES, 1033), (PRES, 0), (np.array([10.0, 300, 1500]), 1500)]
)
def test_dynamic_height_is_that_of_gsw_in_short_and_gappy_columns_too(pres, reference):
    maps = ocean(pres=pres)
    maps["temp"][:, -1:, 0] = np.nan
    maps["psal"][:, 1, 1] = np.nan
    maps["temp"][:, :, 2, 2] = np.nan
    expected = gsw.geo_strf_dyn_height(*by_gsw(maps, pres), pres, p_ref=reference, axis=1)
    height = derive(maps, pres=pres, variables="dynamic_height", reference_pres=reference)["dynamic_height"]
    np.testing.assert_allclose(height, expected, atol=5e-5)  # of about 20; gsw's steps of 1 dbar err by this much


def test_density_stratification_and_velocity_are_those_of_gsw():
    maps = ocean()
    fields = derive(maps)
    sa, ct = by_gsw(maps)
    np.testing.assert_allclose(fields["sa"], sa, rtol=1e-13)
    np.testing.assert_allclose(fields["ct"], ct, rtol=1e-12)
    np.testing.assert_allclose(fields["sigma0"], gsw.sigma0(sa, ct), rtol=1e-12)
    n2 = gsw.Nsquared(sa[1, :, 2, 3], ct[1, :, 2, 3], PRES, GRID.lat[2])[0]
    np.testing.assert_allclose(fields["n2"][1, :, 2, 3], n2, rtol=1e-7)
    height = gsw.geo_strf_dyn_height(sa[0], ct[0], PRES, p_ref=1975)
    northward = gsw.geostrophic_velocity(height[:, 2, [2, 4]], GRID.lon[[2, 4]], GRID.lat[[2, 2]])[0][:, 0]
    westward = gsw.geostrophic_velocity(height[:, [1, 3], 3], GRID.lon[[3, 3]], GRID.lat[[1, 3]])[0][:, 0]
    np.testing.assert_allclose(fields["v"][0, :, 2, 3], northward, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(fields["u"][0, :, 2, 3], -westward, rtol=1e-3, atol=1e-6)


def test_layers_are_those_that_ingest_makes_of_the_same_column():
    import pandas

    maps = ocean()
    layers = [[0, 700], [15, 300], [700, 1975]]
    column = {name: values[0, :, 1, 2] for name, values in maps.items()}
    table = pandas.DataFrame(column | {"pres": PRES, "lat": GRID.lat[1], "lon": GRID.lon[2], "time": "2016-01-01"})
    profile = argomle.read_profiles(table, ["heat_content", "steric_height"], layers=layers)
    fields = derive(maps, layers=layers)
    for name in ("heat_content", "steric_height"):
        np.testing.assert_allclose(fields[name][0, :, 1, 2], profile[name][0], rtol=1e-5)
    without_salinity = derive({"temp": maps["temp"]}, layers=layers, variables=["heat_content", "isotherm_depth"])
    np.testing.assert_allclose(without_salinity["heat_content"], fields["heat_content"], rtol=2e-3)


def test_surfaces_are_found_between_levels_and_are_missing_where_they_outcrop():
    maps = ocean()
    fields = derive(maps, isotherms=[10, 30], densities=[20, 27])
    sa, ct = (values[0, 25:, 1, 2] for values in by_gsw(maps))
    pres = np.interp(-10, -maps["temp"][0, 25:, 1, 2], PRES[25:])
    assert fields["isotherm_depth"][0, 0, 1, 2] == pytest.approx(-gsw.z_from_p(pres, GRID.lat[1]))
    assert np.isnan(fields["isotherm_depth"][:, 1]).all()
    for name, values in {"pres": PRES[25:], "sa": sa, "ct": ct}.items():
        assert fields[f"{name}_on_sigma0"][0, 1, 1, 2] == pytest.approx(np.interp(27, gsw.sigma0(sa, ct), values))
        assert np.isnan(fields[f"{name}_on_sigma0"][:, 0]).all()


def test_tiles_and_the_order_of_levels_change_nothing_and_the_globe_has_no_seam():
    grid = Grid.covering((-24, 24), (-180, 180), 8.0)
    pres = PRES[::8]
    maps = ocean(grid, pres)
    sections = {"over the seam": {"lat": [10, 14, 21], "lon": [150, -170, -140]}}
    whole = derive(maps, grid, pres, sections=sections)
    upside_down = {name: values[:, ::-1] for name, values in maps.items()}
    tiled = derive(upside_down, grid, pres[::-1], side=4, sections=sections)
    for name, values in whole.items():
        np.testing.assert_allclose(tiled[name], values, rtol=1e-10, atol=1e-14)
    assert np.isfinite(whole["v"]).all(axis=(0, 1, 3)).tolist() == [True, True, False, False, True, True]
    assert np.isfinite(whole["transport"]).all()


def test_transport_is_the_integral_of_gsws_velocity_and_is_positive_to_the_left():
    maps = ocean()
    sections = {
        "eastward": {"lat": -25, "lon": [171, -175]},
        "westward": {"lat": [-25, -25], "lon": [185, 171]},
        "northward": {"lat": [-29, -19], "lon": 175, "pres": [100, 700]},
    }
    transport = derive(maps, sections=sections, variables=[])["transport"][:, 0]
    height = gsw.geo_strf_dyn_height(*(values[0] for values in by_gsw(maps)), PRES, p_ref=1975)

    def integrated(height, lon, lat, top, bottom):
        flow = gsw.geostrophic_velocity(height, lon, lat)[0] @ gsw.distance(lon, lat)
        edges = np.linspace(top, bottom, 2000)
        return np.interp((edges[1:] + edges[:-1]) / 2, PRES, flow) @ -np.diff(gsw.z_from_p(edges, -25)) / 1e6

    assert abs(transport).min() > 1
    assert transport[0] == pytest.approx(integrated(height[:, 2], GRID.lon, np.full(8, -25), 0, 1975), rel=1e-3)
    assert transport[1] == pytest.approx(-transport[0])
    assert transport[2] == pytest.approx(integrated(height[:, :, 2], np.full(6, 175), GRID.lat, 100, 700), rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "variables", "pres", "message"),
    [
        ({}, ["temp"], PRES, "need salinity.*Add psal.*heat_content, isotherm_depth"),
        ({}, ["psal"], PRES, "needs maps of temperature"),
        ({}, BOTH, [300], "more than one level, and only 300 dbar.*sa, ct, sigma0"),
        ({"reference_pres": 2000}, BOTH, PRES, "2000 dbar, below the deepest level, 1975"),
        ({"reference_pres": 0}, BOTH, [50, 300], "above the shallowest level"),
        ({"layers": [0, 2000]}, BOTH, PRES, r"within \[0, 1975\]"),
        ({"variables": "ct_on_sigma0"}, BOTH, PRES, "needs derive.densities"),
        ({"sections": {"a": {"lat": 20, "lon": [0, 60]}}}, BOTH, PRES, "`a` is outside the grid"),
        ({"sections": {"a": {"lat": [-20, 20], "lon": 10}}}, BOTH, PRES, "`a` comes within 5° of the equator"),
    ],
)
def test_what_the_maps_cannot_give_is_refused(settings, variables, pres, message):
    with pytest.raises(InputError, match=message):
        Derivation.of(Derive(**settings), variables, pres, Grid.covering((-30, 30), (0, 40), 2.0))


def test_a_section_may_pass_land_but_not_cross_it():
    maps = ocean()
    maps["temp"][:, 40:, 2, 2] = np.nan  # a ridge at 25°S 175°E
    across = {"ridge": {"lat": -25, "lon": [171, 185]}}
    with pytest.raises(InputError, match=r"`ridge` runs over land.*from lat -25, lon 176 to lat -25, lon -175"):
        derive(maps, sections=across)
    assert np.isfinite(derive(maps, sections=across, reference_pres=500)["transport"]).all()
    assert np.isfinite(derive(maps, sections={"beside": {"lat": -23.5, "lon": [171, 185]}})["transport"]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variables": ["speed"]}, "`speed` cannot be derived"),
        ({"sections": {"lat": [1, 2], "lon": [3, 4]}}, "give each section a name"),
        ({"sections": {"a": {"lat": [1, 2, 3], "lon": [3, 4]}}}, "`a`: it has 3 latitudes and 2 longitudes"),
        ({"sections": {"a": {"lat": 10, "lon": 4}}}, "two different points"),
        ({"sections": {"a": {"lat": [10, 20]}}}, "`lon` is missing"),
    ],
)
def test_settings_that_mean_nothing_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Derive(**settings)


@pytest.mark.parametrize("reference", [None, 0, 830])
def test_the_first_order_gives_a_members_departures(reference):
    maps = {name: members[0, ::-1] for name, members in ocean().items()}
    maps["psal"][:5, 2, 2] = np.nan
    shifts = np.random.default_rng(1).normal(size=(2, 20, 1, *GRID.shape)) * np.exp(-PRES[::-1, None, None] / 800)
    departures = {"temp": 0.5 * shifts[0], "psal": 0.1 * shifts[1]}
    settings = Derive(reference_pres=reference, isotherms=[12], densities=[26.5])
    derivation = Derivation.of(settings, BOTH, PRES[::-1], GRID)
    patch = Patch(GRID, GRID.whole)
    water = derivation.water(patch, maps)
    mapped = derivation.fields(water)
    exact = derivation.fields(derivation.water(patch, {name: maps[name] + departures[name] for name in BOTH}))
    for name, nearby in derivation.fields(NearbyWater(Tangent(water), departures)).items():
        np.testing.assert_array_equal(np.isnan(nearby), np.isnan(exact[name]))
        assert np.nanstd(nearby - exact[name]) < 0.03 * np.nanstd(exact[name] - mapped[name]), name
