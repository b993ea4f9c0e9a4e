import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import argomle
from argomle.cli import app
from argomle.config.load import known_keys

ROOT = Path(__file__).parents[2]


def test_the_initial_file_loads_and_shows_every_default(tmp_path):
    path = tmp_path / "argomle.yaml"
    CliRunner().invoke(app, ["init", str(path)], catch_exceptions=False)
    initial, text = argomle.load_config(path), path.read_text()
    path.write_text(re.sub(r"(?m)^( +)# ", r"\1", text))
    assert argomle.load_config(path) == initial
    assert all(f"{key.rpartition('.')[2]}:" in text for key in known_keys())
    with pytest.raises(argomle.InputError, match="exists"):
        CliRunner().invoke(app, ["init", str(path)], catch_exceptions=False)


RG58 = [2.5, *range(10, 171, 10), 182.5, *range(200, 441, 20), 462.5, *range(500, 1351, 50), 1412.5]
RG58 += [1500, 1600, 1700, 1800, 1900, 1975]


@pytest.mark.parametrize(
    ("name", "estimator", "levels"),
    [
        ("global", "pooled", RG58),
        ("kuusela-stein", "classic", [10, 300, 1500]),
        ("regional", "pooled", [10, 300, 1500]),
    ],
)
def test_the_ready_configurations_load(name, estimator, levels):
    config = argomle.load_config(ROOT / "configs" / f"{name}.yaml")
    assert (config.estimator, config.input.levels) == (estimator, levels)


def test_help_imports_nothing_heavy():
    code = "import sys, argomle.cli; print({'numpy', 'pydantic', 'numba', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_bad_key_is_exit_2_with_the_nearest_real_one(project):
    status, text = project.spawn("run", "window.radius=400")
    assert (status, "window.radius_km" in text, project.out.exists()) == (2, True, False)


def test_the_demo_recovers_its_simulated_ocean(tmp_path):
    small = ["--set", "grid.lat=[20, 24]", "--set", "grid.lon=[-44, -40]", "--set", "run.workers=1"]
    small += ["--set", "validate.holdout=0", "--set", "ensemble.members=10", "--set", "input.years=[2015, 2018]"]
    text = CliRunner().invoke(app, ["demo", str(tmp_path), *small], catch_exceptions=False).output
    errors = dict(re.findall(r"(?m)^(\w+) \(\w+\) .* (\d+)%$", text))
    assert list(errors) == ["phi", "theta_lat", "theta_lon", "theta_t", "sigma"]
    assert all(int(error) < 30 for error in errors.values())
    assert "simulated" in text
    assert re.search(r"transport: the truth .* of 24 values", text)
    assert "simulated" in (tmp_path / "out" / "report.html").read_text()
