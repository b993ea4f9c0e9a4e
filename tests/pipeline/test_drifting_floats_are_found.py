"""`argomle floats` and `Mapper.check_floats`, in a simulated ocean where some floats read salinity wrongly."""

import shutil

import numpy as np
import pandas as pd
import pytest
from pipeline.project import Project

import argomle
from argomle.estimators import ESTIMATORS
from argomle.floats.offsets import least_squares

DRIFTING, OFFSET, BROKEN, SPIKED = 9000001, 9000004, 9000006, 9000008
SETTINGS = {
    "input": {"paths": ["floats.csv"], "variables": ["temp", "psal"], "levels": [1500]},
    "grid": {"lat": [16, 24], "lon": [-46, -38], "step": 4, "mask_land": False},
    "run": {"workers": 1},
}
QUICKER = {"joint": {"model": {"prior": False, "calibrate": False}}}


@pytest.fixture(scope="module")
def ocean():
    faults = {DRIFTING: 0.05, OFFSET: {"offset": -0.06}}
    rows = argomle.simulate_profiles(14, (2015, 2016), (16, 24), (-46, -38), layered=True, salinity_drift=faults)
    rows = rows[rows.pres >= 1200].copy()
    rows.loc[(rows.float_id == BROKEN) & (rows.cycle > 20) & (rows.cycle < 26), "psal"] -= 3
    rows.loc[(rows.float_id == SPIKED) & (rows.cycle == 9), "psal"] -= 3
    return rows


@pytest.fixture(scope="module", params=["classic", "joint", "pooled"])
def checked(request, tmp_path_factory, ocean):
    sections = SETTINGS | QUICKER.get(request.param, {})
    project = Project(tmp_path_factory.mktemp("floats"), ocean, **sections, estimator=request.param)
    project.do("run")
    project.said = project.do("floats")
    return project


only_classic = pytest.mark.parametrize("checked", ["classic"], indirect=True)


def test_the_faulty_floats_are_suspect_and_their_neighbours_are_not(checked, ocean):
    table = argomle.check_floats(checked.config)
    suspects = table[table.suspect].set_index("float_id")
    assert set(zip(suspects.index, suspects.variable, strict=True)) == {(n, "psal") for n in (DRIFTING, OFFSET, BROKEN)}
    assert suspects.drift[DRIFTING] == pytest.approx(0.05, rel=0.3)
    assert suspects.offset[OFFSET] == pytest.approx(-0.06, rel=0.3)
    assert suspects.since[BROKEN] <= ocean[(ocean.float_id == BROKEN) & (ocean.cycle == 21)].time.min()
    assert table.since.notna().equals(table.suspect)
    assert f"psal: 3 of {ocean.float_id.nunique()} floats are suspect" in checked.said
    assert f"{BROKEN}, psal: gross errors" in checked.said


@only_classic
def test_the_list_can_be_excluded_where_it_is_and_stays_so(checked, tmp_path):
    project = Project(shutil.copytree(checked.folder, tmp_path / "copy"))
    listed = (project.out / "suspect-floats.txt").read_text()
    excluding = "input.exclude=out/suspect-floats.txt"
    project.do("run", "--overwrite", excluding)
    assert not (project.out / "floats.csv").exists()
    kept = project.load("observations.nc")
    assert kept.psal[kept.float_id == OFFSET].isnull().all()
    assert kept.temp[kept.float_id == OFFSET].notnull().all()
    assert "psal: 0 of" in project.do("floats", excluding)
    assert (project.out / "suspect-floats.txt").read_text() == listed


@only_classic
def test_a_group_of_many_channels_gives_the_same_table(checked, ocean, tmp_path, monkeypatch):
    expected = pd.read_csv(checked.out / "floats.csv")
    monkeypatch.setitem(ESTIMATORS, "classic", "pipeline.together.Together")
    named = Project(tmp_path, ocean, **SETTINGS)
    named.do("run")
    named.do("floats")
    pd.testing.assert_frame_equal(pd.read_csv(named.out / "floats.csv"), expected, rtol=1e-3)


@only_classic
def test_the_report_shows_each_suspect(checked):
    from argomle.products.report import of_floats
    from argomle.products.report.canvas import drawn
    from argomle.products.report.sources import open_sources
    from argomle.products.report.subject import Subject

    with open_sources(checked.out) as sources:
        tracks, series, _ = of_floats.section(Subject(sources)).parts
    expected = {str(number) for number in (DRIFTING, OFFSET, BROKEN)}
    assert {text.get_text() for text in drawn(tracks.draw).figure.axes[0].texts} == expected
    assert {axes.get_title("left").partition(":")[0] for axes in drawn(series.draw).figure.axes} == expected


def test_a_mapper_checks_floats_that_it_has_never_seen(ocean):
    named = ocean.assign(float_id="F" + ocean.float_id.astype(str))
    is_new = ocean.float_id.isin([DRIFTING, SPIKED])
    sections = SETTINGS | {"input": {"variables": ["temp", "psal"]}, "estimator": "pooled"}
    mapper = argomle.Mapper(**sections).fit(named[~is_new], level=1500)
    table = mapper.check_floats(named[is_new]).query("variable == 'psal'").set_index("float_id")
    assert table.suspect.to_dict() == {f"F{DRIFTING}": True, f"F{SPIKED}": False}
    assert abs(table.drift[f"F{DRIFTING}"] - 0.05) < 3 * table.drift_se[f"F{DRIFTING}"]
    known = mapper.check_floats(named[ocean.float_id == OFFSET]).set_index("variable")
    assert abs(known.offset["psal"] + 0.06) < 3 * known.offset_se["psal"] < 0.03
    with pytest.raises(argomle.InputError, match="no float ids"):
        mapper.check_floats(named[is_new].drop(columns="float_id"))
    with pytest.raises(argomle.InputError, match="lies in a mapped cell"):
        mapper.check_floats(named[is_new].assign(lat=-40.0))


def test_data_without_ids_are_told_what_they_lack(ocean, tmp_path):
    project = Project(tmp_path, ocean[ocean.time < "2015-05"].drop(columns=["float_id", "cycle"]), **SETTINGS)
    project.do("run")
    with pytest.raises(argomle.InputError, match=r"no float ids.*input\.columns"):
        project.do("floats")


def test_salinity_given_temperature_is_its_regression_residual():
    """With correlation 0.8, the offset is s − 0.8 t, with error 0.6; without temperature it is s, with error 1."""
    offsets = least_squares(
        np.array([[2.0, 1.0], [2.0, np.nan]]), np.array([[1.0, 0]] * 2), np.array([[1, 0.8], [0.8, 1]])
    )
    np.testing.assert_allclose(offsets, [[1.2, 2.0], [0.6, 1.0]])
