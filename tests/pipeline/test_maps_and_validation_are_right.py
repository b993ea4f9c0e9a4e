import json

import numpy as np
import pytest
import xarray as xr
from pipeline.project import Project, simulated_table
from plain import great_circle
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from argomle.argo.simulate import Ocean
from argomle.field import calendar

NONE = "mean.method=none"


def anomalies(table):
    rows = table[table.pres == 10].assign(days=lambda t: calendar.to_days(t.time))
    return rows.assign(temp=rows.temp - Ocean().mean(rows.lat, rows.days))


def window(rows, cell):
    km, north, east = great_circle(rows.lat, rows.lon, float(cell.lat), float(cell.lon))
    return rows.assign(north=north, east=east)[km <= 500]


def scikit_learn(cell, rows, targets):
    ranges = [float(cell[f"temp_theta_{axis}"]) for axis in ("lat", "lon", "t")]
    kernel = float(cell.temp_phi) * kernels.Matern(ranges, nu=0.5)
    process = GaussianProcessRegressor(kernel, alpha=float(cell.temp_sigma) ** 2, optimizer=None)
    return process.fit(rows[["north", "east", "days"]].values, rows.temp).predict(targets, return_std=True)


def test_maps_agree_with_scikit_learn(tmp_path, table):
    rows = anomalies(table).query("time.dt.year == 2016")
    project = Project(tmp_path, rows)
    project.do("run", NONE)
    project.do("map", NONE)
    cell, maps = (project.load(name).sel(pres=10, lat=20.5, lon=180.5) for name in ("climatology.nc", "maps.nc"))
    assert maps.time.dt.month.values.tolist() == list(range(1, 13))
    mean, error = scikit_learn(cell, window(rows, cell), np.outer(calendar.to_days(maps.time), [0, 0, 1]))
    np.testing.assert_allclose([maps.temp, maps.temp_anomaly, maps.temp_error], [mean, mean, error], atol=1e-8)


def test_maps_do_not_jump_at_new_year_and_include_the_mean(finished):
    finished.do("map", "map.times=[2015-12-31T23:59, 2016-01-01T00:01, 2016-07]")
    maps = finished.load("maps.nc")
    assert (abs(maps.temp[1] - maps.temp[0]) < 0.05 * maps.temp_error[0]).all()
    july = finished.load().temp_monthly_mean.sel(month=7)  # of 2016, the middle of the record
    np.testing.assert_allclose((maps.temp - maps.temp_anomaly)[2], july, atol=0.03)
    finished.do("map", "map.times=2016-07")  # other times discard nothing, and change nothing
    xr.testing.assert_allclose(finished.load("maps.nc").temp[0], maps.temp[2])


def test_map_intervals_cover_the_true_field(tmp_path):
    rows = anomalies(simulated_table(45, (2011, 2018), (10, 30), (-56, -34)))
    project = Project(tmp_path, rows, grid={"lat": [12, 28], "lon": [-54, -36], "step": 3, "mask_land": False})
    project.do("run", NONE)
    project.do("map", NONE)
    maps = project.load("maps.nc").squeeze().drop_dims("bnds").to_dataframe().reset_index()
    z = (
        abs(maps.temp - Ocean().anomaly(maps.lat.values, maps.lon.values, calendar.to_days(maps.time)))
        / maps.temp_error
    )
    np.testing.assert_allclose(
        [(z < norm.ppf(0.5 + level / 2)).mean() for level in (0.68, 0.95)], [0.68, 0.95], atol=0.03
    )


def test_dense_blocks_map_nearly_as_exact_ones_do(tmp_path):
    grid = {"lat": [19, 20], "lon": [179, 180], "mask_land": False}
    project = Project(tmp_path, anomalies(simulated_table(60, (2016, 2016))), grid=grid)
    found = []
    for above in (5000, 600):
        settings = (
            NONE,
            f"model.vecchia_above={above}",
            "model.fixed={phi: 0.5, theta_lat: 150, theta_lon: 150, theta_t: 30}",
        )
        project.do("run", *settings, "--overwrite")
        project.do("map", *settings)
        project.do("validate", *settings)
        found.append((project.load("maps.nc"), project.load("validation.nc")))
    (exact, exact_scores), (dense, dense_scores) = found
    assert 0 < (abs(dense.temp - exact.temp) / exact.temp_error).max() < 0.1
    np.testing.assert_allclose(dense_scores.fitted_residual, exact_scores.fitted_residual, atol=0.05)


def test_cells_without_a_sound_fit_borrow_or_stay_empty(finished):
    for limit, expected in ((1, {2}), (4, {0, 1})):
        settings = f"optimizer.max_evaluations={limit}", "optimizer.starts=1", "map.times=2016-07"
        finished.do("run", *settings, "--overwrite")
        finished.do("map", *settings)
        maps, status = finished.load("maps.nc"), finished.load().temp_status
        assert set(np.unique(maps.temp_borrowed)) == expected
        assert ((maps.temp_borrowed > 0) == (status == 2)).all()
        assert (maps.temp.isnull() == (maps.temp_borrowed == 2)).all()


def roemmich_gilson(cell, rows, variance, target):
    points = np.vstack([rows[["north", "east"]], [target.north, target.east]]) * [
        1,
        1 / 8 + 7 / 8 * float(cell.lat) / 20,
    ]
    h = np.linalg.norm(points[:, None] - points, axis=-1)
    k = variance / 1.15 * (0.77 * np.exp(-((h / 140) ** 2)) + 0.23 * np.exp(-h / 1111) + 0.15 * np.eye(len(h)))
    weights = np.linalg.solve(k[:-1, :-1], k[:-1, -1])
    return weights @ rows.temp, np.sqrt(k[-1, -1] - weights @ k[:-1, -1])


def test_validation_equals_really_leaving_observations_out(tmp_path, table):
    rows = anomalies(table)
    project = Project(tmp_path, rows)
    project.do("run", NONE)
    printed = project.do("validate", NONE)
    results = project.load("validation.nc").to_dataframe()
    inside = rows.lat.between(18, 21) & rows.lon.between(178, 182)
    assert results.groupby("scheme").size().tolist() == [inside.sum()] * 2
    cell = project.load().sel(pres=10, lat=19.5, lon=180.5)
    near = window(rows, cell)
    targets = near[(abs(near.lat - 19.5) < 0.45) & (abs(near.lon - 180.5) < 0.45)]
    assert len(targets) > 3
    for target in targets.itertuples():
        for scheme, others in enumerate([near.drop(target.Index), near[near.float_id != target.float_id]]):
            found = results[(results.scheme == scheme) & np.isclose(results.anomaly, target.temp, 0, 1e-12)].squeeze()
            year = others[others.time.dt.year == target.time.year]
            mean, error = scikit_learn(cell, year, [[target.north, target.east, target.days]])
            variance = (near.temp**2).mean()
            expected = {
                "fitted": (mean[0], np.hypot(error[0], float(cell.temp_sigma))),
                "reference": roemmich_gilson(cell, year[year.time.dt.month == target.time.month], variance, target),
                "mean": (0, np.sqrt(variance)),
            }
            for model, (mean, deviation) in expected.items():
                scores = [
                    target.temp - mean,
                    -norm.logpdf(target.temp, mean, deviation),
                    norm.cdf(target.temp, mean, deviation),
                ]
                assert [found[f"{model}_{s}"] for s in ("residual", "log_score", "pit")] == pytest.approx(
                    scores, abs=1e-7
                )
    row, loo = json.loads((project.out / "validation.json").read_text())[0], results[results.scheme == 0]
    assert (row["variable"], row["pres"], row["scheme"], row["model"], row["n"]) == (
        "temp",
        10,
        "loo",
        "fitted",
        len(loo),
    )
    assert row["rmse"] == pytest.approx(np.sqrt((loo.fitted_residual**2).mean()))
    assert row["coverage_95"] == loo.fitted_pit.between(0.025, 0.975).mean()
    assert f"{row['rmse']:.4g}" in printed


def test_withheld_floats_reach_neither_the_mean_nor_the_fit(finished, table):
    def predictions():
        finished.do("run", "--overwrite")
        finished.do("validate", "validate.holdout=0.3")
        return finished.load("validation.nc").to_dataframe().query("scheme == 2")

    before = predictions()
    assert 0 < before.float_id.nunique() < table.float_id.nunique() / 2
    table.assign(temp=table.temp + 0.5 * table.float_id.isin(before.float_id)).to_csv(
        finished.folder / "floats.csv", index=False
    )
    np.testing.assert_allclose(predictions().fitted_residual.values - before.fitted_residual.values, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "extra"),
    [
        ({"noise": "student-t"}, "nu"),
        ({"noise": "cauchy", "kernel": "matern32"}, "sigma"),
        ({"noise": "arma11", "kernel": "two-scale"}, "theta_t_large"),
        ({"noise": "ar1", "kernel": "matern52"}, "tau"),
        ({"noise": "known", "sigma": 0.25}, "sigma"),
        ({"noise": "known", "sigma": "Spread"}, "sigma"),
        ({"time": False}, "theta_lon"),
    ],
    ids=str,
)
def test_every_model_goes_through_fit_map_and_validate(tmp_path, table, model, extra):
    project = Project(tmp_path, table.assign(spread=0.25), model=model, map={"times": "2016-07"})
    for command in ("run", "map", "validate"):
        project.do(command)
    product = project.load()
    assert np.isfinite(product[[f"temp_{extra}", f"temp_{extra}_log_se", "temp_aic"]].to_array()).all()
    assert np.isfinite(project.load("maps.nc").temp_error).all()
    fitted, _, mean = json.loads((project.out / "validation.json").read_text())[:3]
    assert fitted["rmse"] < mean["rmse"]
    assert 0.88 < fitted["coverage_95"] <= 1
