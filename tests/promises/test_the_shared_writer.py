"""Bounds, fill values and variables of the whole product, by each way in which a product is written."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from argomle.field import calendar
from argomle.field.grid import Grid
from argomle.products import gridfile, pieces
from argomle.products.conventions import pressure_bounds, time_bounds
from argomle.products.gridfile import Extra, Field

GRID = Grid(10, 20, 1, 2, 3)
DAYS = calendar.to_days(["2016-02-15T12:00", "2016-05-16T12:00"])
FIELDS = {"temp": [Field("", "f8", {}, "time"), Field("_error", "f4", {}, "time")]}
LEVELS = {"temp": [10.0]}
VALUES = np.where(np.arange(12) % 5, np.arange(12), np.nan).reshape(2, 2, 3)
ARRAYS = {"": VALUES, "_error": VALUES / 2}
PROVISIONAL = Extra("provisional", ("time",), "i1", {}, np.array([False, True]))
STABILISED = Extra("stabilised", ("time", "lat", "lon"), "i1", {})


@pytest.mark.parametrize("way", ["in memory", "piece by piece", "packed"])
def test_every_way_writes_the_same_file(tmp_path, way):
    path = tmp_path / "product.nc"
    if way == "in memory":
        extras = [PROVISIONAL, STABILISED._replace(values=VALUES > 6)]
        data = gridfile.grid_dataset(GRID, LEVELS, {"time": DAYS}, FIELDS, lambda *_: ARRAYS, {}, extras)
        gridfile.load_dataset(data).to_netcdf(path)  # as a user of a Mapper would
    else:
        gridfile.create_grid_file(path, GRID, LEVELS, {"time": DAYS}, FIELDS, {}, [PROVISIONAL, STABILISED])
        parts = list(gridfile.level_pieces(GRID, "temp", FIELDS["temp"], 10.0, 0, ARRAYS))
        parts += [gridfile.extra_piece(GRID, STABILISED, VALUES[[time]] > 6, time=time) for time in (1, 0)]
        if way == "packed":
            (placement,) = pieces.reserve(path, [pieces.pack(tmp_path, parts)])
            pieces.write_edges(path, pieces.place(path, placement))
        else:
            pieces.write_pieces(path, parts)
    product = xr.load_dataset(path)
    np.testing.assert_array_equal(product.temp[:, 0], VALUES)
    np.testing.assert_array_equal(product.temp_error[:, 0], VALUES / 2)
    np.testing.assert_array_equal(product.stabilised, VALUES > 6)
    assert product.provisional.values.tolist() == [0, 1]
    assert product.temp.ancillary_variables == "temp_error"
    edges = np.array([["2016-02-01", "2016-03-01"], ["2016-05-01", "2016-06-01"]], "M8[ns]")
    np.testing.assert_array_equal(product.coords["time_bnds"], edges)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        for name in ("temp", "temp_error"):
            np.testing.assert_array_equal(file[name][:, 0] == file[name]._FillValue, np.isnan(VALUES))


@pytest.mark.parametrize(("days", "half_width"), [([100.0], 0.5), ([100, 110, 130], 5), ([100, 465], 15.5)])
def test_other_times_lie_in_the_middle_of_spans_that_do_not_overlap(days, half_width):
    days = np.array(days, float)
    np.testing.assert_array_equal(time_bounds(days), days[:, None] + [-half_width, half_width])


def test_levels_reach_halfway_to_their_neighbours_in_any_order():
    assert pressure_bounds(np.array([100.0, 10, 300])).tolist() == [[55, 200], [10, 55], [200, 300]]
    assert pressure_bounds(np.array([0.0])).tolist() == [[0, 0.5]]
