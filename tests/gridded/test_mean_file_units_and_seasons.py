"""A mean file is brought to the units of the data, keeps its seasons, and says when it is read anew."""

import numpy as np
import pytest
import xarray as xr

from argomle.errors import InputError
from argomle.field.levels import Layer
from argomle.gridded.mean import corrections, read_mean

CYCLE = -4 * np.cos(2 * np.pi * (np.arange(12) - 1) / 12)
GRID = {"PRESSURE": [2.5, 10, 100], "LATITUDE": [40.0, 41, 42], "LONGITUDE": [328.0, 329, 330]}
CELSIUS = "degree celcius (ITS-90)"


def flat(value, units=CELSIUS):
    return xr.DataArray(np.full((3, 3, 3), value, float), GRID, list(GRID), attrs={"units": units} if units else {})


def cycle(units=CELSIUS, factor=1.0):
    time = ("TIME", np.arange(12) + 0.5, {"units": "months since 0000-01-01 00:00:00"})
    return (xr.DataArray(CYCLE * factor, {"TIME": time}, "TIME") + flat(0)).assign_attrs(units=units)


@pytest.fixture
def saved(tmp_path):
    def saved(**fields):
        xr.Dataset(fields).to_netcdf(tmp_path / "mean.nc")
        return tmp_path / "mean.nc"

    return saved


@pytest.mark.parametrize(
    ("fields", "expected", "anew"),
    [
        ({"temp": flat(15)}, 15, []),
        ({"temp": flat(15, None)}, 15, []),
        ({"temp": flat(288.15, "K")}, 15, ["units"]),
        ({"temp": flat(59, "degF")}, 15, ["units"]),
        ({"ARGO_TEMPERATURE_MEAN": flat(15), "ARGO_TEMPERATURE_ANOMALY": cycle()}, 15 + CYCLE, []),
        ({"ARGO_TEMPERATURE_MEAN": flat(15), "ARGO_TEMPERATURE_ANNUAL_ANOMALY": cycle()}, 15 + CYCLE, ["seasons"]),
        ({"temp": flat(15), "temp_seasonal_cycle": cycle("K")}, 15 + CYCLE, ["seasons"]),
        ({"temp_mean": flat(59, "degF"), "temp_anomaly": cycle("degF", 1.8)}, 15 + CYCLE, ["units"]),
        ({"temp": flat(15).where(lambda field: field.LONGITUDE < 330, -1e10)}, 15, ["fills"]),
    ],
    ids=range(9),
)
def test_the_mean_is_in_the_units_of_the_data_with_its_seasons(saved, fields, expected, anew):
    path = saved(**fields)
    values = read_mean(path, "temp", 10.0, units="degree_Celsius").values
    np.testing.assert_allclose(np.nanmean(values, axis=(1, 2)), expected)
    assert corrections(path, "temp", 10.0, units="degree_Celsius") == anew


@pytest.mark.parametrize(
    ("field", "variable", "units", "message"),
    [
        (flat(15, "counts"), "temp", "degree_Celsius", "in 'counts', and the data are in 'degree_Celsius'"),
        (flat(288, None), "temp", "degree_Celsius", "about 288 °C"),
        (flat(35, "g/kg"), "psal", "1", "in 'g/kg'"),
    ],
)
def test_units_that_are_not_certain_stop_the_run(saved, field, variable, units, message):
    with pytest.raises(InputError, match=rf"mean\.path: .*mean\.nc .*{message}"):
        read_mean(saved(**{variable: field}), variable, 10.0, units=units)


def test_a_layer_takes_a_field_of_its_own_or_the_average_of_levels(saved):
    layer, profile = Layer(10, 100), flat(0) + flat(0).PRESSURE
    assert read_mean(saved(temp=profile), "temp_layer_mean", layer).values == pytest.approx(55)
    whole = flat(2, "GJ m-2").isel(PRESSURE=0, drop=True)
    assert read_mean(saved(heat_content=whole), "heat_content", layer, units="J m-2").values == pytest.approx(2e9)
    with pytest.raises(InputError, match="no layer with bounds of 10 to 100 dbar"):
        read_mean(saved(heat_content=profile), "heat_content", layer)
    profile.PRESSURE.attrs["bounds"] = "edges"
    path = saved(heat_content=profile, edges=(("PRESSURE", "two"), [[0, 5], [5, 10], [10, 100]]))
    assert read_mean(path, "heat_content", layer).values == pytest.approx(100)
