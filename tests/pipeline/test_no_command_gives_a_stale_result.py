"""Each kind of input is changed in turn, and every command redoes its work or refuses."""

import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

import argomle
from argomle import InputError
from argomle.field.calendar import to_days
from argomle.gridded import covariate
from argomle.products.report.sources import open_sources
from argomle.stages import freshness, ingest, report
from argomle.stages.fresh_products import note_on_replacing_maps, refuse_changed_user_files

AXES = {"lat": np.arange(10.0, 31), "lon": np.arange(170.0, 191)}
GRID = {"lat": [19, 21], "lon": [179, 181], "step": 2, "mask_land": False}
JOINT = {"mean": {"joint": True, "covariates": [{"path": "sla", "variable": "sla"}]}}
LATER_COMMANDS = ("map", "predict", "validate", "integrate", "trends")


def write_field(path, name, value):
    xr.Dataset({name: (tuple(AXES), np.full((21, 21), value))}, AXES).to_netcdf(path)


def write_sea_level(folder, year, seed=0):
    times = pd.date_range(f"{year}-01-15", periods=12, freq="30D")
    values = np.random.default_rng([year, seed]).normal(size=(12, 21, 21))
    (folder / "sla").mkdir(exist_ok=True)
    xr.Dataset({"sla": (("time", *AXES), values)}, {"time": times} | AXES).to_netcdf(folder / "sla" / f"{year}.nc")


@pytest.fixture(scope="module")
def _made(tmp_path_factory, table):
    """A folder with an input of every kind, and every product."""
    rows = table[table.pres == 10]
    inputs = {"paths": ["floats.csv", "more"], "levels": [10], "exclude": "grey.txt"}
    mean = JOINT["mean"] | {"method": "file", "path": "mean.nc"}
    project = Project(
        tmp_path_factory.mktemp("made"),
        rows[0::3],
        input=inputs,
        grid=GRID | {"bathymetry": "floor.nc"},
        mean=mean,
        ensemble={"members": 10},
    )
    folder = project.folder
    (folder / "more").mkdir()
    rows[1::6].to_csv(folder / "more" / "a.csv", index=False)
    rows[2::6].to_csv(folder / "more" / "b.csv", index=False)
    rows[4::6].to_csv(folder / "spare.csv", index=False)
    (folder / "grey.txt").write_text("1234567,TEMP,,,4\n")
    (folder / "points.csv").write_text("time,lat,lon\n2016-02-01,20,180\n")
    write_field(folder / "floor.nc", "elevation", -4000.0)
    write_field(folder / "mean.nc", "temp", 25.0)
    for year in (2015, 2016, 2017):
        write_sea_level(folder, year)
    for command in ("run", "map", "validate", "integrate", "trends"):
        project.do(command)
    return project


@pytest.fixture
def made(tmp_path, _made, monkeypatch):
    monkeypatch.setattr(report.Contents, "sections", lambda self: [])  # the notes are wanted, and no figure
    return Project(shutil.copytree(_made.folder, tmp_path / "moved"))


def do(project, command, *words):
    if command == "predict":
        words = str(project.folder / "points.csv"), "--out", str(project.folder / "predicted.csv")
    return project.do(command, *words)


def warm(folder):
    rows = pd.read_csv(folder / "floats.csv")
    rows.assign(temp=rows.temp + 1).to_csv(folder / "floats.csv", index=False)


def exclude_a_float(folder):
    (folder / "grey.txt").write_text(f"{pd.read_csv(folder / 'more' / 'a.csv').float_id[0]},TEMP,,,4\n")


def remove_inputs(folder):
    (folder / "floats.csv").unlink()
    shutil.rmtree(folder / "more")


def what_status_says(project):
    try:
        return project.do("status")
    except InputError as error:
        return str(error)


CHANGES = {
    "floats.csv has changed": warm,
    "c.csv is new": lambda folder: shutil.copy(folder / "spare.csv", folder / "more" / "c.csv"),
    "b.csv is gone": lambda folder: (folder / "more" / "b.csv").unlink(),
    "input.exclude has changed": exclude_a_float,
    "mean.covariates are not": lambda folder: write_sea_level(folder, 2016, seed=1),
    "grid.bathymetry is not": lambda folder: write_field(folder / "floor.nc", "elevation", -3000.0),
    "mean.path .* has changed": lambda folder: write_field(folder / "mean.nc", "temp", 24.0),
}


@pytest.mark.parametrize("words", CHANGES)
def test_a_changed_input_stops_every_command_until_the_run_is_redone(made, words):
    before = made.stamps("*.nc")
    old_maps = made.load("maps.nc")
    CHANGES[words](made.folder)
    assert re.search(words, what_status_says(made))
    for command in (*LATER_COMMANDS, "merge", "run"):
        with pytest.raises(InputError, match=words):
            do(made, command)
    assert made.stamps("*.nc") == before
    assert re.search(f"out of date.*{words}", made.do("report"))
    made.do("run", "--overwrite")
    assert not {path.name for path in made.out.glob("*.nc")} & {"maps.nc", "trends.nc", "integrals.nc", "validation.nc"}
    made.do("map")
    assert made.load("maps.nc").argomle_keys != old_maps.argomle_keys
    assert "out of date" not in made.do("status")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "grey.txt").write_text("5900001,TEMP,soon,,4\n"), "line 1 of"),
        (lambda folder: (folder / "grey.txt").unlink(), "input.exclude: cannot read"),
        (lambda folder: shutil.rmtree(folder / "more"), "'more' matches no file"),
        (lambda folder: (exclude_a_float(folder), remove_inputs(folder)), "input.exclude has changed"),
    ],
)
def test_a_bad_input_is_not_taken_for_inputs_that_are_gone(made, damage, words):
    damage(made.folder)
    for command in (*((name,) for name in LATER_COMMANDS), ("run",), ("run", "--overwrite")):
        with pytest.raises(InputError, match=words):
            do(made, *command)
    assert words in made.do("status")


def test_inputs_that_give_the_same_observations_are_read_once_and_stop_nothing(made, monkeypatch):
    before = made.stamps("*.nc") | made.stamps()
    os.utime(made.folder / "floats.csv", (0, 0))
    os.utime(made.folder / "sla" / "2016.nc", (0, 0))
    (made.folder / "more" / "a.csv").rename(made.folder / "more" / "a copy.csv")
    (made.folder / "grey.txt").write_text("7654321,TEMP,,,4\n")
    assert json.loads(made.do("status", "--json"))["input_changes"] == []
    with monkeypatch.context() as large:
        large.setattr(freshness, "_QUICK_FILES", 0)
        assert "by size and date" in made.do("status")
    made.do("map")
    assert made.stamps("*.nc") | made.stamps() == before
    monkeypatch.setattr(ingest, "ingest", lambda *_: pytest.fail("the inputs are read a second time"))
    for command in ("status", "predict", "trends", "run"):
        assert "out of date" not in do(made, command)


def test_a_touched_input_does_not_stop_the_mapping_of_some_of_its_levels(finished):
    finished.do("run", "input.levels=[10, 300]")
    os.utime(finished.folder / "floats.csv", (0, 0))
    finished.do("map", "map.times=2016-01")
    assert finished.load("maps.nc").pres.values.tolist() == [10]


def test_a_folder_whose_inputs_are_all_gone_still_maps(made):
    with pytest.raises(InputError, match=r"'flaots\.csv' matches no file"):
        made.do("map", "input.paths=flaots.csv")
    remove_inputs(made.folder)
    (made.folder / "grey.txt").unlink()
    assert "Maps for 2016-01" in made.do("map", "map.times=2016-01")
    assert "used as it is" in made.do("run")


def test_a_run_of_a_dataframe_is_not_compared_with_the_files(project, table):
    argomle.run(project.config, ["grid.lat=[19, 20]"], data=table[::2])
    assert "Maps for 2016-01" in project.do("map", "grid.lat=[19, 20]", "map.times=2016-01")


def test_what_came_from_replaced_maps_is_refused_or_left_out(made):
    with pytest.raises(InputError, match=r"maps\.nc is stale: map\.times has changed"):
        made.do("trends", "map.times=2016-01")
    days = to_days(made.load("maps.nc").time.values)
    assert note_on_replacing_maps(made.out / "maps.nc", np.append(days, days[-1] + 30)) == []
    assert "at 36 times, 2015-01-16 to 2017-12-16" in note_on_replacing_maps(made.out / "maps.nc", days[:1])[0]
    with open_sources(made.out) as sources:
        assert not sources.notes
    made.do("map", "map.times=2015-01")
    with open_sources(made.out) as sources:
        assert set(sources.products) == {"observations", "climatology", "maps", "validation"}
    assert "trends.nc is left out: it comes from other maps" in made.do("report")
    assert "integrals.nc is out of date" in made.do("status")


def test_trends_take_the_maps_as_they_are_if_the_configuration_describes_no_run(made):
    trends = argomle.trends({"output": made.out, "run": {"workers": 1}})
    assert "cautious" in trends.temp_trend_se.comment


def test_status_opens_none_of_a_covariates_files(made, monkeypatch):
    opened = []
    open_gridded = covariate.open_gridded
    monkeypatch.setattr(covariate, "open_gridded", lambda path, key: opened.append(path) or open_gridded(path, key))
    assert "1 done, 0 left" in made.do("status")
    assert opened == []


def test_a_fit_in_memory_names_the_file_that_has_changed(tmp_path, table):
    write_field(tmp_path / "mean.nc", "temp", 25.0)
    mean = {"method": "file", "path": tmp_path / "mean.nc"}
    mapper = argomle.Mapper(grid=GRID, mean=mean).fit(table[::3], level=10)
    keys = json.loads(mapper.climatology.argomle_keys)
    refuse_changed_user_files(mapper._observations({}), keys)
    write_field(tmp_path / "mean.nc", "temp", 24.0)
    with pytest.raises(InputError, match=r"mean\.nc\) has changed since this Mapper was fitted"):
        refuse_changed_user_files(mapper._observations({}), keys)
