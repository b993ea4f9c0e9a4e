"""A model that is read back from climatology.nc makes the maps of its run."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from pipeline.project import Project

import argomle
from argomle import InputError
from argomle.field import calendar
from argomle.model.cellwise import CellwiseModel
from argomle.model.channel import Channel
from argomle.stages.up_to_date import as_stored

GRID = {"lat": [19, 20], "lon": [179, -179], "mask_land": False}
TIMES = {"times": ["2015-06", "2016-08"]}


def gridded(path, name, values, **coordinates):
    lat = ("lat", np.arange(5.0, 36), {"units": "degrees_north"})
    lon = ("lon", np.arange(165.0, 196), {"units": "degrees_east"})
    xr.Dataset({name: ((*coordinates, "lat", "lon"), values)}, coordinates | {"lat": lat, "lon": lon}).to_netcdf(path)
    return {"path": str(path), "variable": name}


def with_files(folder):
    """The covariate ends early, so the second map needs a fit without it, under the stored prior."""
    months = np.arange("2014-12", "2016-05", dtype="M8[M]").astype("M8[ns]")
    sla = gridded(folder / "sla.nc", "sla", np.random.default_rng(0).normal(size=(len(months), 31, 31)), time=months)
    mean = gridded(folder / "mean.nc", "temp", np.full((31, 31), 25.0))
    return {"estimator": "joint", "mean": {"method": "file", "covariates": [sla], **mean}}


@pytest.fixture(scope="module", params=["classic", "joint", "joint with files"])
def mapped(request, tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("model")
    sections = with_files(folder) if request.param == "joint with files" else {"estimator": request.param}
    project = Project(folder, table[table.time < "2017"], grid=GRID, map=TIMES, **sections)
    project.do("run")
    project.do("map")
    return project


def maps_with(model, project):
    (group,) = as_stored(argomle.load_config(project.config)).groups
    conditioned = dataclasses.replace(group.load(model.grid.whole), model=model)
    return conditioned.map(model.grid.whole, calendar.to_days(project.load("maps.nc").time), group.covariates_at)


def as_released(climatology):
    new = [name for name in climatology if any(part in name for part in ("_mapped", "_curve_", "_centre", "_borrowed"))]
    old = climatology.drop_vars(new)
    old.attrs = {name: value for name, value in old.attrs.items() if name != "argomle_model"}
    return old


def test_the_stored_model_makes_the_same_maps(mapped):
    expected = mapped.load("maps.nc").squeeze("pres")
    assert expected.temp.notnull().all()
    stored = CellwiseModel.from_dataset(mapped.load())
    for model in (stored, CellwiseModel.from_dataset(stored.to_dataset())):
        assert model.channels == (Channel("temp", 10.0),)
        maps = maps_with(model, mapped)
        np.testing.assert_array_equal(maps.value[..., 0], expected.temp)
        np.testing.assert_array_equal(maps.anomaly[..., 0], expected.temp_anomaly)
        np.testing.assert_array_equal(maps.error[..., 0], expected.temp_error)


def test_a_released_climatology_gives_the_covariance_or_says_what_it_lacks(mapped):
    whole = CellwiseModel.from_dataset(mapped.load())
    if whole.settings.mean.covariates:
        with pytest.raises(InputError, match=r"lacks the prior.*argomle merge"):
            CellwiseModel.from_dataset(as_released(mapped.load()))
        return
    model = CellwiseModel.from_dataset(as_released(mapped.load()))
    np.testing.assert_array_equal(model.parameters, whole.parameters)
    assert model.months == whole.months
    with pytest.raises(InputError, match=r"lacks its mean's curves.*argomle merge"):
        maps_with(model, mapped)


def test_another_file_or_channel_is_refused(mapped):
    with pytest.raises(InputError, match=r"maps\.nc is not a climatology"):
        CellwiseModel.from_dataset(mapped.load("maps.nc"))
    with pytest.raises(InputError, match=r"has no temp at 20 dbar.*temp at 10 dbar"):
        CellwiseModel.from_dataset(mapped.load(), [Channel("temp", 20.0)])
