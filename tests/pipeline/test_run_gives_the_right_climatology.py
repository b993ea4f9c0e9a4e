import contextlib
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf import assert_follows_cf
from pipeline.project import Project
from plain import great_circle, signal
from scipy.stats import multivariate_normal

import argomle
from argomle import InputError, gp
from argomle.argo.simulate import Ocean
from argomle.field import calendar

NAMES = ("phi", "theta_lat", "theta_lon", "theta_t", "sigma")


@pytest.mark.parametrize(("name", "allowed"), [("atlantic", 0.01), ("global", 0.1)])
def test_real_windows_reach_the_best_known_optima(real_data, tmp_path, name, allowed):
    best, table = (pd.read_csv(real_data / "reference" / file) for file in (f"{name}-fits.csv", f"{name}.csv.gz"))
    for _, cells in best.groupby([best.lat // 20, best.lon // 20]):
        edges = {axis: [cells[axis].min() - 0.5, cells[axis].max() + 0.5] for axis in ("lat", "lon")}
        if len(cells) < 20:  # scattered cells: a grid round them would be mostly waste
            found = [
                argomle.fit_window(table.lat, table.lon, table.time, table.anomaly, (c.lat, c.lon))
                for c in cells.itertuples()
            ]
            n_obs, nll = [fit.n_obs for fit in found], [fit.nll for fit in found]
        else:
            settings = {"input": {"variables": "anomaly"}, "grid": edges | {"mask_land": False}, "run": {"workers": 1}}
            product = argomle.run(
                settings | {"mean": {"method": "none"}, "output": tmp_path}, data=table, overwrite=True
            )
            at = product.sel(lat=xr.DataArray(cells.lat), lon=xr.DataArray(cells.lon))
            n_obs, nll = at.anomaly_n_obs.values.tolist(), at.anomaly_nll.values
        assert n_obs == cells.n_obs.tolist()
        assert (nll <= cells.nll + allowed).all()


@pytest.mark.parametrize(
    ("settings", "box", "block"),
    [
        ([], False, lambda time: time.year),
        (["window.box_deg=4", "model.metric=degrees"], True, lambda time: time.year),
        (["input.months=[12, 1, 2]"], False, lambda time: np.where(time.month == 12, time.year + 1, time.year)),
        (["model.time=false"], False, lambda time: time.year * 12 + time.month),
    ],
)
def test_the_stored_nll_is_that_of_the_plain_model_across_the_date_line(tmp_path, table, settings, box, block):
    rows = table[table.pres == 10].assign(temp=lambda t: t.temp - t.temp.mean())
    project = Project(tmp_path, rows)
    project.do("run", "mean.method=none", "model.precision=double", *settings)
    cell = project.load().sel(pres=10, lat=19.5, lon=180.5)
    km, north, east = great_circle(rows.lat, rows.lon, 19.5, 180.5)
    north, east = (rows.lat - 19.5, rows.lon - 180.5) if box else (north, east)
    inside = np.maximum(abs(north), abs(east)) <= 4 if box else km <= 500
    inside &= rows.time.dt.month.isin([12, 1, 2]) | ("input.months=[12, 1, 2]" not in settings)
    x, model = np.column_stack([north, east, calendar.to_days(rows.time)]), gp.Model(time="temp_theta_t" in cell)
    p, blocks, nll = {name: float(cell[f"temp_{name}"]) for name in model.free}, block(rows.time.dt), 0
    for label in np.unique(blocks[inside]):
        own = inside & (blocks == label)
        covariance = signal(model, p, x[own], x[own]) + p["sigma"] ** 2 * np.eye(own.sum())
        nll -= multivariate_normal.logpdf(rows.temp[own], cov=covariance)
    assert (int(cell.temp_n_obs), float(cell.temp_nll)) == (inside.sum(), pytest.approx(nll, abs=1e-4))
    assert "temp_mean" not in cell


def test_the_simulated_ocean_is_recovered(finished):
    product = finished.load().sel(pres=10)
    lat, lon = np.meshgrid(product.lat, product.lon, indexing="ij")
    assert product.lon.values.tolist() == [178.5, 179.5, 180.5, 181.5]
    assert (product.temp_status == 0).all()
    for name, true in Ocean().parameters(lat, lon).items():
        assert (abs(np.log(product[f"temp_{name}"] / true)) < 4 * product[f"temp_{name}_log_se"]).all()
    days = calendar.mid_month(12 * 2016 + np.arange(12))[:, None, None]
    assert abs(product.temp_monthly_mean - Ocean().mean(lat, days)).mean() < 0.3


def test_a_cell_does_not_depend_on_the_grid_round_it(finished):
    whole = finished.load().sel(lat=[19.5], lon=[179.5])
    finished.do("run", "grid.lat=[19, 20]", "grid.lon=[179, 180]", "--overwrite")
    xr.testing.assert_allclose(finished.load()[["temp_nll", "temp_mean"]], whole[["temp_nll", "temp_mean"]], 0, 0.01)


def test_large_values_scale_the_parameters(finished, table):
    settings = argomle.load_config(finished.config, ["output=scaled"])
    scaled, usual = argomle.run(settings, data=table.assign(temp=table.temp * 1e9)), finished.load()
    for name, factor in zip(NAMES, [1e18, 1, 1, 1, 1e9], strict=True):
        np.testing.assert_allclose(scaled[f"temp_{name}"], factor * usual[f"temp_{name}"], rtol=1e-4)


def test_gross_outliers_are_counted_and_can_be_kept(tmp_path, table):
    middle = (abs(table.lat - 19.5) + abs(table.lon - 180) + table.pres).idxmin()
    project = Project(tmp_path, table.assign(temp=table.temp + 40 * (table.index == middle)))
    assert "gross outliers: 1 of" in project.do("run")
    screened = project.load()
    assert json.loads(screened.argomle_screen)["temp-10"]["screened"] == 1
    project.do("run", "mean.screen=false", "--overwrite")
    assert (project.load().temp_n_obs == screened.temp_n_obs + 1).all()


def test_a_given_mean_is_taken_off_and_watched_for_change(project, table):
    given = xr.DataArray(np.full((2, 2), 24.0), {"lat": [0, 40], "lon": [160, 200]}, name="temp")
    given.to_netcdf(project.folder / "mean.nc")
    settings = "mean.method=file", "mean.path=mean.nc"
    project.do("run", *settings)
    rows, cell = table[table.pres == 10], project.load().sel(pres=10, lat=19.5, lon=179.5)
    alone = argomle.fit_window(rows.lat, rows.lon, rows.time, rows.temp - 24, (19.5, 179.5))
    assert (float(cell.temp_nll), float(cell.temp_mean)) == (pytest.approx(alone.nll, abs=0.01), pytest.approx(24))
    (given + 1).to_netcdf(project.folder / "mean.nc")
    with pytest.raises(InputError, match=r"mean\.path"):
        project.do("run", *settings)


def test_land_and_sparse_cells_are_flagged(tmp_path, table):
    project = Project(tmp_path, table.assign(lon=table.lon - 202), grid={"lat": [18, 22], "lon": [-42, -10], "step": 4})
    project.do("run")
    product = project.load().squeeze()
    assert product.temp_status.sel(lon=[-40, -24, -12]).values.tolist() == [3, 0, 4]
    assert np.isnan(product[["temp_phi", "temp_mean"]].sel(lon=[-40, -12]).to_array()).all()


@pytest.mark.parametrize(("change", "status"), [({"temp": 7.0}, 5), ({"lat": 19.0, "lon": 180.0}, 1)])
def test_degenerate_data_give_a_status(tmp_path, table, change, status):
    project = Project(tmp_path, table.assign(**change))
    with pytest.raises(argomle.InputError, match="every anomaly is zero") if status == 5 else contextlib.nullcontext():
        project.do("run")
    assert (project.load().temp_status == status).all()


def test_an_empty_region_reads_differently_from_no_data(project):
    with pytest.raises(argomle.InputError, match=r"cells 8 too few observations\.\n  No cell has enough data"):
        project.do("run", "grid.lat=[-50, -48]")
    with pytest.raises(InputError, match="No usable data"):
        project.do("run", "input.years=[1999, 2000]")


def test_dense_years_are_approximated_and_marked(finished):
    exact = finished.load()
    finished.do("run", "model.vecchia_above=100", "--overwrite")
    found = finished.load()
    assert not exact.temp_approximate.any()
    assert found.temp_approximate.all()
    assert (abs(np.log(found.temp_phi / exact.temp_phi)) < exact.temp_phi_log_se).all()


def test_an_exact_fit_too_large_for_memory_is_refused_before_any_tile(tmp_path):
    place = np.random.default_rng(0).random((4, 150_000))
    rows = {"lat": place[0], "lon": place[1], "time": calendar.to_times(24_200 + 99 * place[2]), "temp": place[3]}
    settings = {"input": {}, "mean": {"method": "none"}, "model": {"likelihood": "exact"}, "output": tmp_path}
    with pytest.raises(InputError, match=r"150,000 observations.*model\.likelihood"):
        argomle.run(settings, ["grid.mask_land=false"], data=pd.DataFrame(rows))
    assert not (tmp_path / "tiles").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["model.noise=student-t", "optimizer.method=fisher"], "second derivatives"),
        (["model.noise=known"], r"model\.sigma"),
        (["model.fixed={tau: 3}"], "lacks"),
        (["model.kernel=gauss"], "matern32"),
        (["model.noise=ar1", "input.columns={float_id: null}"], "no float ids"),
    ],
)
def test_unsupported_models_are_refused(project, settings, words):
    with pytest.raises(InputError, match=words):
        project.do("run", *settings)


def test_products_pass_the_cf_checker(finished):
    finished.do("run", "input.variables=[temp, psal]")
    finished.do("map", "input.variables=[temp, psal]", "map.times=2016-03")
    for name in ("climatology.nc", "maps.nc"):
        assert_follows_cf(finished.out / name)
    for path in finished.out.rglob("*.nc"):
        with xr.open_dataset(path, decode_timedelta=False) as file:
            assert (file.argomle_format, file.argomle_version) == (1, argomle.__version__)
            assert json.loads(file.argomle_config)["window"]["radius_km"] == 500
