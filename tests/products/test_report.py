"""`argomle report` on small synthetic tables, after each of the stages."""

import base64
import json
import pickle
import re
import shutil
from html.parser import HTMLParser

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from pipeline.project import Project, simulated_table

from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.errors import InputError
from argomle.products.gridfile import Field, write_grid_file
from argomle.products.provenance import provenance
from argomle.products.report import atlas, frame, skill
from argomle.products.report.reading import Product
from argomle.products.report.sources import open_sources
from argomle.runner.progress import Reporter
from argomle.runner.session import Session
from argomle.runner.stage import complete
from argomle.stages import STAGES, climatology, report

HOSTILE = r"<script>alert(1)</script> $\nosuch$"
FIVE = ["phi", "theta_lat", "theta_lon", "theta_t", "sigma"]


class Page(HTMLParser):
    """report.html as a browser reads it."""

    def __init__(self, output):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((output / "report.html").read_text(encoding="utf-8"))
        self.figures = {path.stem for path in output.glob("figures/*.png")}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


class Listener(Reporter):
    heard = ""

    def say(self, *lines):
        self.heard += "\n".join(lines)


class Copying(Serial):
    """Hands each task over as another process would get it."""

    def run(self, function, tasks):
        return super().run(*pickle.loads(pickle.dumps((function, tasks))))


def session_in(folder, levels=None, variable="temp", **settings):
    """Floats across the date line, in a random field that warms by 1 a decade."""
    rng, n = np.random.default_rng(0), 450
    lat, lon, days = rng.uniform(-3, 3, n), rng.uniform(177, 183, n), rng.uniform(0, 1095, n)
    frequencies = rng.normal(size=(600, 3)) / abs(rng.normal(size=(600, 1)))  # the exponential kernel's spectrum
    waves = frequencies * [0.7, 0.7, 0.02] @ [lat, lon, days] + rng.uniform(0, 7, (600, 1))
    value = np.cos(waves).sum(axis=0) / 300**0.5 + days / 3652 + 0.2 * rng.normal(size=n)
    time = (pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D")).round("s")
    table = pd.DataFrame({"time": time, "lat": lat, "lon": (lon + 180) % 360 - 180, variable: value})
    table["float_id"] = 5900000 + np.arange(n) % 20
    if levels:
        table = pd.concat([table.assign(pres=p, **{variable: value * 100 / (100 + p)}) for p in levels])
    if not (folder / "table.csv").exists():
        table.to_csv(folder / "table.csv", index=False)
    config = {
        "input": {"paths": [str(folder / "*.csv")], "variables": [variable], "levels": levels},
        "grid": {"lat": [-2, 2], "lon": [178, -178], "step": 2},
        "output": str(folder / "out"),
    }
    return Session(load_config(config | settings), Serial(), Listener())


def reported(session, **options):
    report.make_report(session, **options)
    return Page(session.output)


@pytest.fixture(scope="module", autouse=True)
def quick_land():
    """Loading the shoreline is the slowest part of a small report."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(atlas, "is_land", lambda lat, lon: (lat > 1.5) & (lon % 360 > 181))
        patch.setattr(atlas, "land_between", atlas.land_between.__wrapped__)
        yield


@pytest.fixture
def drawing(monkeypatch):
    """Draws only the figures whose names end as given; the rest get a blank picture."""

    def draw_only(*endings):
        monkeypatch.setattr(
            report, "_draw", lambda picture: draw(picture) if picture.name.endswith(endings) else (picture.name, blank)
        )

    from matplotlib.figure import Figure

    draw, blank = report._draw, report.render(lambda: Figure((1, 1)))
    draw_only()
    return draw_only


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    session = session_in(folder, [10])
    for stage in ("run", "map", "validate", "trends"):
        complete(STAGES[stage].load()(session))
    report.make_report(Session(session.config, Copying(), session.reporter))
    return session


@pytest.fixture
def copy(whole, tmp_path, drawing):
    shutil.copytree(whole.output.parent, tmp_path, dirs_exist_ok=True)
    return session_in(tmp_path, [10])


def test_every_stage_adds_its_figures(whole):
    kinds = [*FIVE, "overview", "shape", "status", "mean", "correlation", "anomaly", "trend", "series", "scores"]
    expected = {f"temp-10-{kind}" for kind in kinds} | {"temp-calibration", "profiles-map", "profiles-time"}
    assert Page(whole.output).figures == expected
    assert str(whole.output / "report.html") in whole.reporter.heard


def test_the_page_holds_its_figures_and_needs_no_other_file(whole):
    links = [link for link in Page(whole.output).links if not link.startswith("#")]
    embedded = {base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True) for link in links}
    assert embedded == {path.read_bytes() for path in whole.output.glob("figures/*.png")}


def test_the_page_quotes_the_products(whole):
    text, rows = Page(whole.output).text, json.loads((whole.output / "validation.json").read_text())
    with netCDF4.Dataset(whole.output / "trends.nc") as trends:
        margin = float(trends["temp_regional_trend_ci95"][0])
    assert float(re.search(r"± (\S+) K per decade", text)[1]) == pytest.approx(margin, rel=0.05)
    assert all(f"{row['coverage_95']:.1%}" in text for row in rows)
    assert "450 from 20 floats" in text and "radius_km: 500" in text and "are simulated" not in text


def test_calibration_read_in_chunks_gives_the_coverage_of_the_table(whole, monkeypatch):
    monkeypatch.setattr(skill, "CHUNK_ROWS", 37)
    results = Product.open(whole.output / "validation.nc")
    counts = skill.pit_counts(results)["temp"]
    results.close()
    for row in json.loads((whole.output / "validation.json").read_text()):
        found = counts[row["scheme"]][skill.MODELS.index(row["model"])]
        assert (found.sum(), found[5:-5].sum() / found.sum()) == (row["n"], pytest.approx(row["coverage_95"]))


@pytest.mark.parametrize("estimator", ["classic", "pooled"])
def test_fitted_correlation_follows_the_empirical_one(whole, estimator, tmp_path):
    output = whole.output
    if estimator == "pooled":
        project = Project(tmp_path, simulated_table(), estimator="pooled")
        project.do("run")
        output = project.out
    with open_sources(output) as sources:
        cells = report.correlations_in(sources)(sources.products["climatology"].at("temp", 10))
    curves = [lags for cell in cells for lags in cell.lags]
    assert curves and all(lags.fitted[0] > lags.fitted[-1] for lags in curves)
    assert np.mean(np.concatenate([abs(lags.fitted - lags.empirical) for lags in curves])) < 0.2


def test_a_truth_comes_first_and_the_page_says_simulated(copy, drawing):
    drawing("truth")
    product, path = Product.open(copy.output / "climatology.nc"), copy.output / "truth.nc"
    grid, fields = product.grid, {"temp": [Field("_phi", "f8", {})]}
    product.close()
    write_grid_file(path, grid, [10], {}, fields, lambda *_: {"_phi": np.ones(grid.shape)}, provenance("truth", {}))
    text = reported(copy, truth=path).text
    assert "These data are simulated" in text
    assert re.search(r"figures/(\S+)", text)[1] == "temp-10-truth.png"


def test_a_folder_of_products_alone_lacks_only_what_needs_the_observations(copy, whole):
    shutil.rmtree(copy.output / "work")
    (copy.output / "observations.nc").unlink()
    page = reported(copy)
    assert Page(whole.output).figures - page.figures == {"temp-10-correlation", "profiles-map", "profiles-time"}
    assert "correlation is left out" in page.text and "Quality control" in page.text


def test_products_of_another_fit_are_left_out_and_only_our_stale_figures_removed(copy):
    Image.new("RGB", (2, 2)).save(copy.output / "figures" / "mine.png")
    for name in ("maps.nc", "validation.nc", "trends.nc"):
        with netCDF4.Dataset(copy.output / name, "a") as file:
            file.argomle_keys = json.dumps({"temp-10": "another key"})
    page = reported(copy)
    assert all(f"{name}.nc is left out" in page.text for name in ("maps", "validation", "trends"))
    assert not page.figures & {"temp-10-anomaly", "temp-10-trend", "temp-calibration"} and "RMSE" not in page.text
    assert "mine" in page.figures


def test_a_damaged_product_is_named_and_the_rest_shown(copy):
    (copy.output / "climatology.nc").write_bytes(b"half a file")
    page = reported(copy)
    assert "climatology.nc is left out" in page.text
    assert "temp-10-anomaly" in page.figures and "temp-10-phi" not in page.figures


def test_a_partial_merge_is_said_to_be_unfinished(copy, drawing):
    drawing("status")
    shutil.rmtree(copy.output / "tiles")
    (copy.output / "climatology.nc").unlink()
    climatology.merge(copy, partial=True)
    page = reported(copy)
    assert "4 cells are pending" in page.text and "another fit" not in page.text
    assert "temp-10-status" in page.figures and "temp-10-phi" not in page.figures


def test_nothing_at_all_is_refused(tmp_path):
    with pytest.raises(InputError, match="nothing to report"):
        report.make_report(session_in(tmp_path))


def test_ingest_alone_gives_the_data_and_says_what_to_run(tmp_path):
    session = session_in(tmp_path, grid={})
    climatology.ingest(session)
    page = reported(session)
    assert page.figures == {"profiles-map", "profiles-time"} and "argomle run" in page.text


def test_no_cell_with_enough_data_is_explained(tmp_path, drawing):
    drawing("status")
    session = session_in(tmp_path, window={"min_obs": 10_000})
    with pytest.raises(InputError, match="no cell could be fitted"):
        complete(climatology.Run(session))
    page = reported(session)
    assert "No cell has enough data" in page.text and "temp-status" in page.figures


def test_names_are_text_on_one_cell_with_no_pressure_and_no_mean(tmp_path, drawing):
    drawing("phi", "status", "correlation")
    grid = {"lat": [0, 1], "lon": [179, 180]}
    session = session_in(tmp_path, variable=HOSTILE, grid=grid, mean={"method": "none"})
    (tmp_path / "<script>.csv").write_text("not a table")
    complete(climatology.Run(session))
    page = reported(session)
    assert "script" not in page.tags and HOSTILE in page.text and "<script>.csv" in page.text
    assert not any(name.endswith("-mean") for name in page.figures)


@pytest.mark.parametrize(
    "model",
    [
        {"time": False, "noise": "student-t", "metric": "degrees"},
        {"kernel": "two-scale", "noise": "arma11", "fixed": {"tau": 20}},
        {"noise": "known", "sigma": 0.2},
    ],
    ids=lambda model: model["noise"],
)
def test_each_model_shows_its_own_parameters(tmp_path, drawing, model):
    drawing("-nu", "-tau", "correlation")
    session = session_in(tmp_path, grid={"lat": [0, 1], "lon": [179, -179]}, model=model, optimizer={"starts": 1})
    complete(climatology.Run(session))
    kinds = {name.removeprefix("temp-") for name in reported(session).figures if name.startswith("temp-")}
    parameters = {parameter.name for parameter in session.config.model.build().parameters} | {"sigma"}
    assert kinds == parameters | {"overview", "shape", "status", "mean", "correlation"}


def test_a_joint_fit_shows_its_prior_windows_covariates_and_closed_water(tmp_path, drawing, monkeypatch):
    drawn, draw_maps = {}, frame.draw_maps
    monkeypatch.setattr(frame, "draw_maps", lambda *a: drawn.update({p.title: p for p in a[2]}) or draw_maps(*a))
    drawing("status", "prior", "mean", "coefficients", "correlation")
    axes = {"lat": np.arange(-15.0, 15, 0.5), "lon": np.arange(165.0, 195, 0.5)}
    lat, lon = np.meshgrid(*axes.values(), indexing="ij")
    floor = np.where(np.hypot(lat - 1, lon - 181) < 0.8, -50.0, -4000.0)
    fields = {"z": (list(axes), floor, {"units": "m"}), "ssh": (list(axes), np.sin(2 * lat), {"units": "m"})}
    xr.Dataset(fields, axes)[["z"]].to_netcdf(tmp_path / "floor.nc")
    xr.Dataset(fields, axes)[["ssh"]].to_netcdf(tmp_path / "ssh.nc")
    grid = {"lat": [-2, 2], "lon": [178, -178], "step": 2, "bathymetry": str(tmp_path / "floor.nc")}
    mean = {"covariates": [{"path": str(tmp_path / "ssh.nc"), "variable": "ssh"}]}
    session = session_in(tmp_path, [300], estimator="joint", grid=grid, mean=mean, validate={"holdout": 0.2})
    for stage in ("run", "validate"):
        complete(STAGES[stage].load()(session))
    text, product = reported(session).text, xr.load_dataset(session.output / "climatology.nc").isel(pres=0)
    for title, expected in {
        "Change for each unit of ssh": product.temp_ssh_coefficient,
        "The prior's share of theta_t": 100 * product.temp_theta_t_prior_share,
        "Radius of the window": product.temp_radius_km.where(product.temp_n_obs > 0),
    }.items():
        np.testing.assert_allclose(drawn[title].values, expected, rtol=1e-6)
    assert drawn["Mean"].closed.tolist() == [[False, False], [False, True]]
    rows = json.loads((session.output / "validation.json").read_text())
    fair = next(row for row in rows if (row["scheme"], row["model"]) == ("holdout", "fitted"))
    assert f"{fair['n']} observations that were withheld from the fit, {fair['coverage_95']:.1%} lie in" in text
    assert text.index("withheld from the fit") < text.index("one float left out") < text.index("Covariance parameters")


def test_many_levels_give_three_in_full_and_summaries_of_all(tmp_path, drawing):
    drawing("profiles", "sections", "skill", "trends")
    session = session_in(tmp_path, [10, 100, 300, 1500], grid={"lat": [0, 1], "lon": [179, 180]})
    for stage in ("run", "map", "validate", "trends"):
        complete(STAGES[stage].load()(session))
    page = reported(session)
    assert {name for name in page.figures if name.endswith("phi")} == {f"temp-{p}-phi" for p in (10, 300, 1500)}
    assert {"temp-profiles", "temp-sections", "temp-skill", "temp-trends"} <= page.figures
    assert "100 dbar, one float left out" in page.text
