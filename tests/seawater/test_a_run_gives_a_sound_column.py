"""Stable maps, correlated members and `argomle derive`, on floats in the layered ocean."""

import shutil

import gsw
import numpy as np
import pytest
import xarray as xr
from cf import assert_follows_cf
from pipeline.project import Project

import argomle
from argomle.errors import InputError
from argomle.estimators import ESTIMATORS
from argomle.field.grid import Grid, Tile
from argomle.seawater.patch import Patch
from argomle.stages import derived_tiles

LEVELS = [10, 30, 1000, 300]
GRID = {"lat": [18, 24], "lon": [177, -175], "step": 2, "mask_land": False}
TIMES = ["2016-02-15", "2016-08-15"]
DERIVE = {
    "layers": [[10, 300]],
    "isotherms": [15],
    "densities": [26.5],
    "sections": {"cut": {"lat": [19, 23], "lon": 181}},
}


@pytest.fixture(scope="module")
def floats():
    return argomle.simulate_profiles(floats=7, years=(2016, 2016), lat=(16, 26), lon=(175, 187), layered=True)


@pytest.fixture(scope="module", params=[name for name in ESTIMATORS if name != "joint"])
def _derived(request, tmp_path_factory, floats):
    project = Project(
        tmp_path_factory.mktemp("column"),
        floats,
        estimator=request.param,
        input={"paths": ["floats.csv"], "variables": ["temp", "psal"], "levels": LEVELS},
        grid=GRID,
        map={"times": TIMES, "stable": True},
        derive=DERIVE,
        ensemble={"members": 6, "keep": True},
    )
    project.printed = "".join(project.do(command) for command in ("run", "map", "derive", "integrate"))
    return project


@pytest.fixture
def project(tmp_path, _derived):
    return Project(shutil.copytree(_derived.folder, tmp_path / "moved"))


def by_gsw(fields):
    """Of maps or of members."""
    fields = fields.sortby("pres")
    sa = gsw.SA_from_SP(fields.psal, fields.pres, fields.lon, fields.lat)
    ct = gsw.CT_from_t(sa, fields.temp, fields.pres)
    axis = sa.get_axis_num("pres")
    pres = fields.pres.broadcast_like(sa).values
    height = sa.copy(data=gsw.geo_strf_dyn_height(sa.values, ct.values, pres, 1000, axis=axis))
    u = (height.shift(lat=1) - height.shift(lat=-1)) / (4 * 111_195 * gsw.f(fields.lat))
    n2 = gsw.Nsquared(sa.values, ct.values, pres, axis=axis)[0]
    return xr.Dataset({"sigma0": gsw.sigma0(sa, ct), "dynamic_height": height, "u": u}), n2


def test_stable_maps_differ_only_in_the_marked_columns_and_predict_gives_the_same(project):
    stable = project.load("maps.nc")
    rows = stable[["temp", "psal"]].drop_vars(["time_bnds", "pres_bnds"], errors="ignore").to_dataframe().reset_index()
    predicted = argomle.predict(project.config, rows[["time", "lat", "lon", "pres"]])
    np.testing.assert_allclose(predicted[["temp_predicted", "psal_predicted"]], rows[["temp", "psal"]], atol=1e-5)

    printed = project.do("map", "map.stable=false")
    plain = project.load("maps.nc")
    assert "stabilised" not in plain
    assert by_gsw(stable)[1].min() > -5e-9  # the tolerance of 1e-5 kg m-3, over the 20 dbar between the top levels
    np.testing.assert_array_equal(stable.stabilised, (by_gsw(plain)[1] < -5e-9).any(axis=1))
    np.testing.assert_array_equal(stable.stabilised, (stable.temp != plain.temp).any("pres"))
    np.testing.assert_allclose(stable.psal - stable.psal_anomaly, plain.psal - plain.psal_anomaly)
    assert f"{int(stable.stabilised.sum())} of 24 columns" in printed
    with pytest.raises(InputError, match=r"stale.*map\.stable"):
        project.do("derive")


def test_values_are_gsws_on_the_maps_and_errors_on_the_members(_derived):
    derived, maps, members = map(_derived.load, ("derived.nc", "maps.nc", "ensemble.nc"))
    expected, n2 = by_gsw(maps)
    errors = np.sqrt(((by_gsw(members)[0] - expected) ** 2).mean("member", skipna=False))
    np.testing.assert_allclose(derived.n2, n2, rtol=3e-3)  # gravity varies with latitude
    for name in expected:
        np.testing.assert_allclose(derived[name], expected[name], rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(derived[f"{name}_error"], errors[name], rtol=0.02, atol=1e-7)
    assert derived.transport.dims == ("section", "time")
    assert (derived.transport_error > 0).all()
    assert "relative to 1000 dbar" in _derived.printed


def test_integrate_takes_the_derived_quantities(_derived, project):
    derived, integrals = map(_derived.load, ("derived.nc", "integrals.nc"))
    weights = np.cos(np.radians(derived.lat))
    for name in ("heat_content", "steric_height", "isotherm_depth"):
        np.testing.assert_allclose(integrals[f"{name}_mean"][0], derived[name].weighted(weights).mean(["lat", "lon"]))
    assert "heat_content_total_zj" in integrals
    project.do("integrate", "derive.variables=[sigma0]")
    expected = by_gsw(project.load("ensemble.nc"))[0].sigma0.weighted(weights).mean(["lat", "lon"])
    members = project.load("integrals.nc").sigma0_mean_members.sel(region="all").sortby("pres")
    np.testing.assert_allclose(members, expected, atol=2e-3)


def test_sections_keep_their_names_in_any_order(project):
    lines = ["a: {lat: [19, 23], lon: 179}", "b: {lat: [23, 19], lon: 179}"]
    transports = []
    for ordered in (lines, lines[::-1]):
        (project.out / "derived.nc").unlink()
        project.do("derive", "derive.variables=[]", f"derive.sections={{{', '.join(ordered)}}}", "ensemble.members=2")
        transports.append(project.load("derived.nc").transport.sel(section=["a", "b"]))
    xr.testing.assert_allclose(*transports)
    np.testing.assert_allclose(transports[0][0], -transports[0][1])


def test_shards_with_other_tiles_give_the_same_product(project, monkeypatch):
    before = project.load("derived.nc")
    (project.out / "derived.nc").unlink()
    monkeypatch.setattr(derived_tiles, "tile_side", lambda *_: 3)
    assert "This shard is done" in project.do("derive", "--shard", "0/2")
    stamps = project.stamps("work/**/derive-*/0*.nc")
    project.do("derive", "--shard", "1/2")
    assert stamps.items() < project.stamps("work/**/derive-*/0*.nc").items()
    assert not project.stamps("work/**/patches-*")
    after = project.load("derived.nc")
    for name in before.data_vars:
        if "lat" in before[name].dims or "section" in before[name].dims:
            np.testing.assert_allclose(after[name], before[name], rtol=2e-3 if "error" in name else 1e-9, err_msg=name)


def test_the_product_follows_cf_and_is_drawn(_derived):
    assert_follows_cf(_derived.out / "derived.nc", "lenient")
    assert {"temp-section", "ts-diagram", "currents", "transport"} <= set(argomle.plot.figures(_derived.out))


def test_a_patch_round_the_globe_is_made_of_rectangles():
    grid = Grid.covering([0, 60], [0, 360], 30)
    cells = np.arange(24).reshape(grid.shape)
    for tile in (Tile(0, 0, 1, 3), Tile(1, 9, 1, 3), grid.whole):
        patch = Patch(grid, tile)
        pasted = np.full(patch.shape, -1)
        for corner, rectangle in patch.rectangles().items():
            pasted[Tile(*corner, *rectangle.shape).cells] = cells[rectangle.cells]
        np.testing.assert_array_equal(pasted, patch.cut(cells))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_members_correlate_as_the_data_do(floats, estimator):
    rows = floats[floats.pres == 10]
    rows = rows.assign(psal=35 - 0.1 * rows.temp, other=np.random.default_rng(0).permutation(rows.temp))
    inputs = {"variables": ["temp", "psal", "other"]}
    mapper = argomle.Mapper(estimator=estimator, grid=GRID | {"step": 4}, input=inputs, run={"workers": 1})
    members = mapper.fit(rows, level=10).ensemble(TIMES, members=40)
    assert xr.corr(members.temp, members.psal, "member").max() < -0.9
    assert abs(xr.corr(members.temp, members.other, "member").mean()) < 0.3  # 40 members leave 0.16 in one cell
    with pytest.raises(InputError, match="more than one level"):
        mapper.derive(TIMES)
    assert mapper.derive(TIMES, members=4, variables=["sigma0"]).sigma0_error.min() > 0


def test_without_salinity_the_messages_say_so(floats):
    mapper = argomle.Mapper(grid=GRID | {"step": 8}, map={"stable": True}).fit(floats, "temp", [10, 300])
    with pytest.raises(InputError, match=r"map\.stable needs temperature and salinity"):
        mapper.map(TIMES)
    mapper = argomle.Mapper(grid=GRID | {"step": 8}).fit(floats, "temp", [10, 300])
    with pytest.raises(InputError, match="salinity, which was not mapped"):
        mapper.derive(TIMES)
    assert mapper.derive(TIMES, members=4, variables=["heat_content"]).heat_content_error.min() > 0
