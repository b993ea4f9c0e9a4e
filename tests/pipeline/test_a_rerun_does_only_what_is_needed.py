import json
import os
import shutil

import pytest
import xarray as xr

from argomle import InputError
from argomle.stages import STAGES


def test_a_moved_or_touched_run_is_left_as_it_is(finished):
    before = finished.stamps("**/*.nc")
    finished.do("run")
    assert finished.stamps("**/*.nc") == before
    os.utime(finished.folder / "floats.csv", (0, 0))
    assert "ingest" in finished.do("run", "run.time_limit=1h", "map.times=2016-01")
    (finished.folder / "floats.csv").unlink()
    assert "used as it is" in finished.do("run")
    assert finished.stamps().items() <= before.items()


@pytest.mark.parametrize("added", ["input.levels=[10, 300]", "input.variables=[psal, temp]"])
def test_adding_a_level_or_a_variable_computes_only_that(finished, added):
    before, old = finished.stamps(), finished.load()
    finished.do("run", added)
    assert before.items() < finished.stamps().items()
    old = old.drop_vars("pres_bnds")  # they reach half way to the next level
    xr.testing.assert_equal(finished.load()[list(old)].sel(pres=[10]).drop_vars("pres_bnds"), old)


@pytest.mark.parametrize(
    ("setting", "words", "mean_is_kept"),
    [
        ("window.radius_km=400", r"window\.radius_km was 500 and is now 400", False),
        ("model.kernel=matern32", r"model\.kernel was exponential and is now matern32", True),
        ("input.years=[2015, 2016]", r"input\.years", False),
        ("grid.step=2", "step 2", False),
    ],
)
def test_a_change_is_refused_until_overwrite_which_redoes_what_depends_on_it(finished, setting, words, mean_is_kept):
    finished.do("map", "map.times=2016-01")
    kept, tiles, means = finished.stamps("*.nc"), finished.stamps(), finished.stamps("work/slabs/*/mean/*.nc")
    for command in ("run", "merge", "map"):
        with pytest.raises(InputError, match=words):
            finished.do(command, setting)
    assert (finished.stamps("*.nc"), finished.stamps()) == (kept, tiles)
    finished.do("run", setting, "--overwrite")
    assert not finished.stamps().items() & tiles.items()
    assert (finished.stamps("work/slabs/*/mean/*.nc") == means) == mean_is_kept
    assert not (finished.out / "maps.nc").exists()
    finished.do("run", setting, "output=fresh")
    xr.testing.assert_equal(finished.load(), finished.load("../fresh/climatology.nc"))


def test_a_changed_file_is_named_and_costs_only_the_levels_that_it_changed(finished, table):
    both = "input.levels=[10, 300]"
    finished.do("run", both)
    before = finished.stamps()
    table.assign(temp=table.temp + (table.pres == 300)).to_csv(finished.folder / "floats.csv", index=False)
    with pytest.raises(InputError, match=r"floats\.csv has changed"):
        finished.do("run", both)
    finished.do("run", both, "--overwrite")
    assert {path.parent.name for path, stamp in finished.stamps().items() if before.get(path) != stamp} == {"temp-300"}


def flip(path):
    data = bytearray(path.read_bytes())
    data[-40] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [flip, lambda path: os.truncate(path, 900), os.unlink])
@pytest.mark.parametrize("pattern", ["tiles/*/*.nc", "work/slabs/*/mean/anomalies.nc"])
def test_a_damaged_checkpoint_is_redone(finished, damage, pattern):
    path, expected = min(finished.out.glob(pattern)), finished.load()
    whole = path.read_bytes()
    damage(path)
    finished.do("run")
    assert path.read_bytes() == whole
    xr.testing.assert_identical(finished.load(), expected)


@pytest.mark.parametrize("name", ["observations.nc", "climatology.nc", "work"])
def test_other_losses_cost_no_tile(finished, name):
    before, expected = finished.stamps(), finished.load()
    shutil.rmtree(finished.out / name) if name == "work" else os.truncate(finished.out / name, 5000)
    finished.do("run")
    assert finished.stamps() == before
    xr.testing.assert_identical(finished.load(), expected)


def test_parts_that_a_killed_run_had_joined_are_removed(finished):
    folder = finished.out / "work" / "slabs" / "temp-10" / "mean"
    part = shutil.copy(folder / "survey.nc", folder / "box-7.nc")
    finished.do("run")
    assert not part.exists()


def test_an_unfinished_run_is_shown_and_merges_only_in_part(project):
    both = "input.levels=[10, 300]"
    assert "Nothing has been ingested" in project.do("status", both)
    project.do("run", both, "--shard", "1/2")
    state = json.loads(project.do("status", both, "--json"))
    assert (state["cells_done"], state["cells_left"], state["running"]) == (12, 12, False)
    assert state["seconds_left"] > 0
    with pytest.raises(InputError, match="--partial"):
        project.do("merge", both)
    with pytest.raises(InputError, match="argomle run"):
        project.do("map", both)
    project.do("merge", both, "--partial")
    assert (project.load().temp_status == 6).sum() == 12
    project.do("run", both, "--shard", "2/2")
    assert (project.load().temp_status <= 1).all()
    assert json.loads(project.do("status", both, "--json"))["units_done"] > state["units_done"]


def test_a_plan_counts_the_cells_and_changes_nothing(finished):
    before, sizes = finished.stamps("*.nc") | finished.stamps(), finished.load().temp_n_obs
    plan = json.loads(finished.do("plan", "--json", "input.levels=[10, 300]", "model.kernel=matern32"))
    assert (plan["cells"], plan["window_sizes"][::3]) == (24, [sizes.min(), sizes.max()])
    assert 0 < plan["fit_core_hours"] < plan["core_hours"]
    assert finished.stamps("*.nc") | finished.stamps() == before
    assert list(plan["stage_core_hours"]) == ["ingest", *STAGES, "report"]
    assert plan["stage_core_hours"].pop("derive") == 0  # there is no salinity
    assert all(hours > 0 for hours in plan["stage_core_hours"].values())
    assert "--walltime" in finished.do("plan", "estimator=joint")
