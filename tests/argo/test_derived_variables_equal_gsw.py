import gsw
import netCDF4
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import PchipInterpolator

from argomle.argo.gdac_writer import write_float
from argomle.argo.simulate import Scenario, drift
from argomle.errors import InputError
from argomle.field.levels import Layer
from argomle.products.observations import Observations

LAYERS = [[0, 50], [15, 300], [300, 700], [700, 1850]]
EVERYTHING = ["ct", "sa", "sigma0", "heat_content", "steric_height", "temp_layer_mean", "mld"]
PRES = np.arange(4.0, 800, 12)


def cast(pres=PRES, cycle=1):
    table = pd.DataFrame({"float_id": 1, "cycle": cycle, "time": "2016-01-05", "lat": 30.0 + cycle, "lon": -40.0}, pres)
    return table.assign(pres=pres, temp=4 + 18 / (1 + (pres / 250) ** 3), psal=35 + pres / 2000).reset_index(drop=True)


def direct(pres, temp, psal, lat, lon, levels, layers):
    """One profile by gsw alone."""
    sa = gsw.SA_from_SP(psal, pres, lon, lat)
    ct = gsw.CT_from_t(sa, temp, pres)
    sigma0 = gsw.sigma0(sa, ct)
    found = {name: np.interp(levels, pres, values) for name, values in {"sa": sa, "ct": ct, "sigma0": sigma0}.items()}
    found |= {"heat_content": [], "steric_height": []}
    for top, bottom in layers:
        p = np.r_[top, pres[(pres > top) & (pres < bottom)], bottom]
        s, t = np.interp(p, pres, sa), np.interp(p, pres, ct)
        thickness = gsw.geo_strf_dyn_height(s, t, p, bottom, max_dp=1000)  # with a smooth curve between samples
        found["heat_content"].append(np.trapezoid(gsw.enthalpy(s, t, 0) / gsw.grav(lat, p), p * 1e4))
        found["steric_height"].append(thickness[0] / 9.7963)
    limit = np.interp(10, pres, sigma0) + 0.03
    below = np.argmax((pres > 10) & (sigma0 >= limit))
    found["mld"] = (
        -gsw.z_from_p(np.interp(limit, sigma0[below - 1 : below + 1], pres[below - 1 : below + 1]), lat)
        if below
        else np.nan
    )
    return found


def assert_as_direct(row, expected):
    for name, (rtol, atol) in {"heat_content": (1e-4, 5e4), "steric_height": (0, 2e-3)}.items():
        known = np.isfinite(row[name].values)
        np.testing.assert_allclose(row[name].values[known], np.array(expected[name])[known], rtol, atol, err_msg=name)
    for name in ("ct", "sigma0", "mld", "sa"):
        known = np.isfinite(row[name].values)
        np.testing.assert_allclose(row[name].values[known], np.array(expected[name])[known], 0, 1e-8, err_msg=name)


def good_samples(path):
    """Each primary profile of a GDAC file, with the samples that the default policy keeps."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        data = {name: variable[:] for name, variable in file.variables.items() if not name.startswith("HISTORY")}
    for n, mode in enumerate(data["DATA_MODE"] if "PSAL" in data else ()):
        if data["VERTICAL_SAMPLING_SCHEME"][n].tobytes().strip(b" \0")[:7] in (b"Primary", b""):
            names = [name + "_ADJUSTED" * (mode != b"R") for name in ("PRES", "TEMP", "PSAL")]
            good = np.all([np.isin(data[f"{name}_QC"][n], [b"1", b"2"]) & (data[name][n] < 99999) for name in names], 0)
            first = np.unique(data[names[0]][n][good], return_index=True)[1]
            key = (
                int(data["PLATFORM_NUMBER"][n].tobytes().strip(b" \0")),
                data["CYCLE_NUMBER"][n],
                data["DIRECTION"][n].decode(),
            )
            yield key, [data[name][n][good][first].astype(float) for name in names]


@pytest.mark.parametrize("pattern", ["gdac/dac/*/*/*_prof.nc", "daily/*.nc"])
def test_real_profiles(read, real_data, pattern):
    found = read(real_data / pattern, variables=EVERYTHING, layers=LAYERS)
    profiles = {key: samples for path in real_data.glob(pattern) for key, samples in good_samples(path)}
    keys = zip(found.float_id.values, found.cycle.values, found.direction.values, strict=True)
    for number, key in enumerate(keys):
        if np.isfinite(found.ct.values[number]).any():
            row = found.isel(profile=number)
            expected = direct(*profiles[key], row.lat.item(), row.lon.item(), found.pres.values, LAYERS)
            assert_as_direct(row, expected)
    assert (found.heat_content.count("profile") > 0.3 * found.sizes["profile"]).all()
    assert found.mld.count() > 0.6 * found.sizes["profile"]


def test_levels_layers_and_whole_profiles_share_a_file(read, tmp_path):
    table = cast()
    found = read(table, variables=EVERYTHING, layers=LAYERS[2::-1])
    assert not found.report.left_out
    assert_as_direct(found.isel(profile=0), direct(PRES, table.temp, table.psal, 31, -40, [10, 300], LAYERS[:3]))
    assert found.layer_bnds.values.tolist() == LAYERS[:3]
    fine = np.linspace(15, 300, 286)
    with Observations(tmp_path / "out" / "observations.nc") as file:
        assert [file.levels_of(name)[-1] for name in ("ct", "heat_content", "mld")] == [300.0, Layer(300, 700), None]
        mean = np.trapezoid(np.interp(fine, PRES, table.temp), fine) / 285
        assert file.values("temp_layer_mean", Layer(15, 300)) == pytest.approx([mean], rel=1e-12)
        assert file.values("mld", None) == found.mld.values
        assert all(file.attributes(name).keys() >= {"standard_name", "units"} for name in EVERYTHING)


def test_pchip_integrates_its_own_curve_and_holds_the_first_sample_to_the_surface(read):
    table = cast()
    found = read(table, variables="temp_layer_mean", layers=[0, 310], interpolation="pchip")
    expected = (4 * table.temp[0] + PchipInterpolator(PRES, table.temp).integrate(4, 310)) / 310
    assert found.temp_layer_mean.item() == pytest.approx(expected, rel=1e-12)
    assert "pres" not in found.dims


def test_profiles_that_are_left_out_are_counted_once_each(read):
    casts = [cast(), cast(PRES[PRES < 500], 2), cast(PRES[(PRES < 350) | (PRES > 600)], 3), cast(PRES[1:], 4)]
    table = pd.concat([*casts, cast(cycle=5).assign(psal=np.nan)])
    found = read(table, variables="heat_content", layers=[[0, 300], [300, 700]])
    assert found.heat_content.notnull().values.tolist() == [[True, True], [True, False], [True, False], [False, True]]
    assert found.report.left_out == {
        "heat_content over 0–300 dbar": {"no_good_samples": 1, "does_not_span_it": 1},
        "heat_content over 300–700 dbar": {"no_good_samples": 1, "does_not_span_it": 1, "gap_too_wide": 1},
    }


def test_the_mixed_layer_follows_its_settings(read):
    table = cast().assign(sigma0=25 + np.maximum(PRES - 40, 0) / 100)
    found = read(table, variables="mld", mld={"threshold": 0.125, "reference": 50})
    assert found.mld.item() == pytest.approx(-gsw.z_from_p(62.5, 31))


def test_a_column_of_the_same_name_wins(read):
    table = cast().assign(ct=3.0, mld=77.0)
    found = read(table, variables=["ct", "mld", "ct_layer_mean"], layers=[15, 300])
    assert [np.unique(found[name].round(9)).item() for name in ("ct", "mld", "ct_layer_mean")] == [3, 77, 3]
    assert (
        read(
            table[:1].drop(columns="pres").assign(heat_content=5.0), variables="heat_content", levels=None
        ).heat_content
        == 5
    )


def test_a_ready_made_column_needs_no_ingredients(read):
    table = cast()[:1].drop(columns="pres").assign(mld=77.0, temp="warm", sample_depth=5)
    assert read(table, variables="mld", levels=None).mld.values.tolist() == [77]


def test_kelvin_is_converted_for_the_formulas(read):
    table = cast()
    kelvin = table.assign(temp=table.temp + 273.15).rename(columns={"temp": "temp (K)"})
    np.testing.assert_allclose(read(kelvin, variables="ct").ct, read(table, variables="ct").ct)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (cast().drop(columns="psal"), {"layers": [15, 300]}, "no input holds salinity.*psal: NAME"),
        (cast(), {}, "Set input.layers"),
        (cast(), {"layers": [[300, 15]]}, r"upside down.*\[15, 300\]"),
        (cast(), {"layers": [[300, 1500]]}, "300–1500 dbar: 1 not spanning it"),
        (cast()[:1].drop(columns="pres"), {"layers": [15, 300], "levels": None}, "with pressure"),
        (cast().rename(columns={"psal": "psal (g/kg)"}), {"layers": [15, 300]}, "'g/kg', which cannot be converted"),
    ],
)
def test_what_cannot_be_computed_is_explained(read, table, settings, message):
    with pytest.raises(InputError, match=message):
        read(table, variables="heat_content", **settings)


def test_simulated_floats_serve_for_heat_content(read, tmp_path):
    write_float(tmp_path / "floats", max(drift(Scenario(floats=1)), key=lambda life: len(life.days)))
    found = read(tmp_path / "floats", variables="heat_content", layers=LAYERS[1:])
    assert found.heat_content.notnull().mean() > 0.98


def test_layers_given_back_as_input_are_not_taken_for_levels(read):
    found = read(cast(), variables="heat_content", layers=LAYERS[:2]).drop_attrs(deep=False)
    with pytest.raises(InputError, match="one layer at a time"):
        read(found, variables="heat_content", levels=None)
    assert read(found.isel(layer=1), variables="heat_content", levels=None).heat_content == found.heat_content[0, 1]
