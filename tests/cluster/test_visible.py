"""A file system that hides new files for a while, as NFS does. scripts/multihost-trial has a real one."""

import collections
import os
from pathlib import Path

import pytest

from argomle.cluster import stop, visible
from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.errors import ArgomleError, Stopped
from argomle.runner.checkpoints import Store
from argomle.runner.session import Session
from argomle.runner.stage import complete
from argomle.stages import STAGES


class Elsewhere(Serial):
    name = "mpi"


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(visible, "FIRST_PAUSE", 0.0)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Fit one cell, where each tile is unseen until its folder has been opened so many times."""
    rows = "".join(f"2016-01-{1 + n % 28:02},{n % 7 / 7},{n % 5 / 5},{n * n % 11}\n" for n in range(40))
    (tmp_path / "floats.csv").write_text("time,lat,lon,temp\n" + rows)
    grid = {"lat": [0, 1], "lon": [0, 1], "mask_land": False}
    settings = {"input": {"paths": tmp_path / "floats.csv"}, "grid": grid, "mean": {"method": "none"}}
    config, opened = load_config(settings | {"output": tmp_path / "out"}), collections.Counter()
    has, scandir = Store.has_arrived, os.scandir

    def counted(folder):
        opened[str(folder)] += 1
        return scandir(folder)

    def fit(openings):
        def has_late(store, name):
            hidden = "tiles" in store.folder.parts[-2:] and opened[str(store.folder)] < openings
            return has(store, name) and not hidden

        monkeypatch.setattr(os, "scandir", counted)
        monkeypatch.setattr(Store, "has_arrived", has_late)
        return complete(STAGES["run"].load()(Session(config, Elsewhere())))

    return fit


def test_a_tile_that_is_unseen_at_first_is_waited_for(fit, tmp_path):
    assert fit(openings=20)
    assert (tmp_path / "out" / "climatology.nc").exists()


def test_a_tile_that_is_never_seen_is_blamed_on_the_folder_and_kept(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(visible, "PATIENCE", 0.05)
    with pytest.raises(ArgomleError, match="must be shared"):
        fit(openings=float("inf"))
    assert len(list(tmp_path.glob("out/tiles/*/*.nc"))) == 1


def test_there_is_no_wait_on_one_host_and_a_wait_can_be_stopped():
    with stop.armed():
        stop.request("by SIGTERM")
        assert not visible.wait_for_file(Path("absent"), Serial())
        with pytest.raises(Stopped):
            visible.wait_for_file(Path("absent"), Elsewhere())
