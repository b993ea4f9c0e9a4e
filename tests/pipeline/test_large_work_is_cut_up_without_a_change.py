"""What only a large run meets, brought about in a small one."""

import numpy as np
import pytest
import xarray as xr
from pipeline.project import SETTINGS, Project

from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.field.grid import Tile
from argomle.products import maps_file
from argomle.runner import session as sessions
from argomle.runner.checkpoints import Result, Store
from argomle.runner.tasks import Task
from argomle.stages import maps, scores


def test_a_crowded_tile_is_cut_until_its_scores_fit():
    counts = np.random.default_rng(0).poisson(400, (12, 11))
    counts[3, 4] = 20_000
    parts = scores.split_for_scores({Tile(0, 0, 12, 11): 6.0}, counts, channels=116)
    covered = np.zeros(counts.shape, int)
    for tile in parts:
        covered[tile.cells] += 1
        assert 116 * counts[tile.cells].sum() <= 1_500_000 or tile == Tile(3, 4, 1, 1)
    assert (covered == 1).all()
    assert sum(parts.values()) == pytest.approx(6, rel=0.01)


def test_workers_find_the_damaged_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "_WORTH_CHECKERS", 1)
    config = load_config({"input": {"paths": ["none.csv"]}, "output": str(tmp_path)})
    store = Store(tmp_path, {"made": "here"}, config)
    made = []

    def make(number):
        made.append(number)
        return Result({"x": (("row",), np.arange(9.0) + number)})

    backend = Serial()
    backend.name, backend.size = "mpi", 3
    session = sessions.Session(config, backend)
    tasks = [Task(store, str(number), make, (number,)) for number in range(7)]
    session.run("first", "", tasks)
    store.path("2").write_bytes(store.path("2").read_bytes()[:-1] + b"x")
    store.path("6").unlink()
    session.run("again", "", tasks)
    assert made == [*range(7), 2, 6]


@pytest.mark.parametrize(("estimator", "levels"), [("classic", [10]), ("pooled", [10, 300])])
def test_a_fine_grid_is_written_and_read_a_few_times_at_once(tmp_path, table, monkeypatch, estimator, levels):
    times = ["2015-03", "2016-01", "2016-08", "2017-08", "2019-02"]  # the last is outside the data
    sections = {"input": SETTINGS["input"] | {"levels": levels}, "map": {"times": times}, "ensemble": {"members": 4}}
    grid = SETTINGS["grid"] | {"lat": [19, 20], "lon": [179, -179]}
    project = Project(tmp_path, table[table.float_id % 2 == 0], estimator=estimator, grid=grid, **sections)
    products = []
    project.do("run")
    for _ in range(2):
        project.do("map")
        project.do("integrate")
        products.append((project.load("maps.nc"), project.load("integrals.nc")))
        (project.out / "maps.nc").unlink()
        (project.out / "integrals.nc").unlink()
        monkeypatch.setattr(maps, "_MOST_VALUES", 4)
        monkeypatch.setattr(maps_file, "_READ_AT_ONCE", 4)
        monkeypatch.setattr(maps_file, "_MOST_IN_DOUBLE", 4)
    assert np.isfinite(products[0][0].temp).all()
    for at_once, in_parts in zip(*products, strict=True):
        xr.testing.assert_equal(at_once, in_parts)
