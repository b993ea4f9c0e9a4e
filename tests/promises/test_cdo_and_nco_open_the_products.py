"""The real CDO and NCO, on the products of a run whose grid has cells with no map."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pipeline.project import Project, simulated_table

from argomle.products.monthly_mean import write_monthly_mean

pytestmark = pytest.mark.skipif(
    not (shutil.which("cdo") and shutil.which("ncwa")), reason="needs CDO and NCO: apt-get install cdo nco"
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    table = simulated_table(floats=6, lat=(17, 22), lon=(176, 181))
    sections = {
        "input": {"paths": ["floats.csv"], "levels": sorted(set(table.pres.tolist()))},
        "grid": {"lat": [18, 22], "lon": [177, 195], "step": 2, "mask_land": False},
        "regions": {"north of 20°": {"lat": [20, 22]}},
        "ensemble": {"members": 5},
    }
    project = Project(tmp_path_factory.mktemp("tools"), table, **sections)
    for command in ("run", "map", "trends", "integrate"):
        project.do(command)
    write_monthly_mean(project.out / "climatology.nc")
    return project.out


@pytest.fixture
def tool(out, tmp_path):
    def run(line):
        """What a command, run among the products, writes."""
        done = subprocess.run([*line.split(), tmp_path / "result.nc"], cwd=out, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-2000:]
        result = xr.load_dataset(tmp_path / "result.nc", decode_times=False)
        (tmp_path / "result.nc").unlink()
        return result

    return run


def product(out, name):
    return xr.load_dataset(out / name, decode_timedelta=False)


@pytest.mark.parametrize(
    ("file", "name"), [("maps.nc", "temp"), ("climatology.nc", "temp_phi"), ("trends.nc", "temp_trend")]
)
def test_means_skip_the_cells_with_no_value(out, tool, file, name):
    field = product(out, file)[name]
    assert 0 < field.isnull().mean() < 1
    np.testing.assert_allclose(tool(f"ncwa -a lat,lon -v {name} {file}")[name], field.mean(("lat", "lon")), rtol=1e-12)
    by_area = field.weighted(np.cos(np.radians(field.lat))).mean(("lat", "lon"))
    # CDO takes a cell's sides for great circles.
    np.testing.assert_allclose(tool(f"cdo fldmean -selname,{name} {file}")[name].squeeze(), by_area, rtol=1e-4)


def test_ymonsub_takes_the_monthly_mean_from_the_maps(out, tool):
    maps = product(out, "maps.nc")
    expected = maps.temp.groupby("time.month") - product(out, "climatology.nc").temp_monthly_mean
    assert expected.notnull().any()
    np.testing.assert_allclose(tool("cdo ymonsub -selname,temp maps.nc monthly_mean.nc").temp, expected, atol=1e-12)


def test_cdo_weighs_levels_and_months_by_their_bounds(out, tool):
    maps = product(out, "maps.nc")
    integral = maps.temp.integrate("pres")
    np.testing.assert_allclose(tool("cdo vertint -selname,temp maps.nc").temp.squeeze(), integral, rtol=1e-12)
    year = tool("cdo yearmean -selyear,2016 -selname,temp maps.nc")
    assert np.diff(year.time_bnds).item() == 366


def test_cdo_reads_each_regions_series(out, tool):
    integrals = product(out, "integrals.nc")
    means = tool("cdo timmean integrals.nc")
    for name in ("temp_mean", "temp_total_error"):
        expected = integrals[name].mean("time").transpose("pres", "region")
        np.testing.assert_allclose(means[f"cdo_{name}"].squeeze(), expected, rtol=1e-12)
    assert integrals.region_number.comment == "1: all; 2: north of 20°"
    np.testing.assert_allclose(
        tool("ncwa -a time -v temp_mean integrals.nc").temp_mean, integrals.temp_mean.mean("time")
    )


def test_cdo_reads_each_member_of_the_sample(out, tool):
    members = product(out, "ensemble_sample.nc").temp
    copied = tool("cdo copy ensemble_sample.nc")
    np.testing.assert_array_equal([copied[f"cdo_temp_member_{number}"] for number in members.member.values], members)


def test_maps_name_their_quantity_and_their_error(out):
    with netCDF4.Dataset(out / "maps.nc") as maps:
        assert maps["temp"].standard_name == "sea_water_temperature"
        assert maps[maps["temp"].ancillary_variables].standard_name == "sea_water_temperature standard_error"
        assert "standard_name" not in maps["temp_anomaly"].ncattrs()


def test_arithmetic_on_a_whole_dataset_leaves_the_bounds_alone(out):
    for name in ("maps.nc", "trends.nc", "integrals.nc"):
        data = product(out, name)
        xr.testing.assert_equal((2 * data).time_bnds, data.time_bnds)
