"""What later releases must keep: a failure here means that users' programs or stored runs would break."""

import numpy as np
import pytest

import argomle
from argomle import gp
from argomle.config import schema
from argomle.estimators.cellwise.fitting.counts import cut
from argomle.estimators.cellwise.level import VariableLevel
from argomle.field.grid import Grid
from argomle.runner import recipes
from argomle.runner.checkpoints import Workspace

GRID = Grid.covering((-20, 20), (0, 70), 1)
COST = np.random.RandomState(0).exponential(0.3, GRID.shape) * (GRID.lon > 20)


def test_tiles_cover_each_costly_cell_once():
    covered = np.zeros(GRID.shape)
    for tile in cut(GRID, COST):
        covered[tile.cells] += 1
    assert (covered[COST > 0] == 1).all()
    assert not covered[:, :14].any()


def test_tiles_keep_the_names_and_keys_of_format_1():
    config = argomle.load_config({"input": {"paths": "x"}, "model": {"kernel": "matern32"}, "output": "out"})
    store, tiles = (
        VariableLevel(config, Workspace(config), GRID, "temp", 10.0, "digest", 0.0).fit,
        sorted(cut(GRID, COST)),
    )
    assert (store.folder.name, store.key, len(tiles), tiles[40].name) == (
        "temp-10",
        "6731f5cb6ad96fd18ca80559ee5fe72e",
        801,
        "0001-0046-1x1",
    )


def test_a_new_version_of_a_method_makes_its_tiles_stale(finished, monkeypatch):
    before = finished.stamps()
    monkeypatch.setitem(recipes.METHOD_VERSIONS, "fit", 99)
    with pytest.raises(argomle.InputError, match="another release of argomle computed the fit differently"):
        finished.do("run")
    finished.do("run", "--overwrite")
    assert not finished.stamps().items() & before.items()


def test_a_changed_default_changes_the_key():
    class Wider(schema.Window):
        radius_km: float = 600.0

    config = argomle.load_config({"input": {"paths": "x"}, "output": "out"})
    sections = ("input", "grid", "window", "mean", "model", "optimizer")
    assert not any(recipes.settings_of(config, name, ("paths", "step")) for name in sections)
    assert recipes.settings_of(config.model_copy(update={"window": Wider()}), "window") == {"window.radius_km": 600}


def test_public_names_are_there():
    assert {"run", "fit_window", "load_config", "ArgomleError", "InputError", "Stopped"} <= set(argomle.__all__)
    assert {"Fit", "Likelihood", "Model", "Prediction", "Status", "fit", "predict"} <= set(gp.__all__)
    assert all(callable(getattr(package, name)) for package in (argomle, gp) for name in package.__all__)
