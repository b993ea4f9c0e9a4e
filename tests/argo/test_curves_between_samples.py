"""`pchip` is SciPy's, and `sa_ct_interp` is gsw's wherever there is salinity."""

import gsw
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import PchipInterpolator

from argomle.argo.derived import CP0

PRES = np.r_[4.0, 10:100:10, 100:400:25, 400:2001:100]
LEVELS = np.array([7.0, 55, 100, 112, 1250, 1990])
LAYERS = [[15, 310], [420, 460]]


def cast(pres=PRES, cycle=1, noise=0.3):
    wiggle = np.random.default_rng(cycle).normal(0, noise, (2, len(pres))) * np.exp(-pres / 500)
    temp = 3 + 22 * np.exp(-pres / 350) + wiggle[0]
    psal = 34.7 + np.exp(-pres / 200) + wiggle[1] / 5
    head = {"time": f"2016-01-{cycle:02}", "lat": 30.0, "lon": -40.0, "float_id": 1, "cycle": cycle}
    return pd.DataFrame({"pres": pres, "temp": temp, "psal": psal, **head})


def by_gsw(table, pres):
    sa = gsw.SA_from_SP(table.psal.to_numpy(), table.pres.to_numpy(), -40, 30)
    ct = gsw.CT_from_t(sa, table.temp.to_numpy(), table.pres.to_numpy())
    return gsw.sa_ct_interp(sa, ct, table.pres.to_numpy(), pres)


def test_pchip_is_scipy_s_at_levels_and_over_layers(read):
    casts = [cast(), cast(PRES[[0, -1]], 2), cast(PRES[[0, 9, -1]], 3), cast(cycle=4, noise=5).round(0)]
    settings = {"levels": LEVELS.tolist(), "layers": [[15, 310]], "interpolation_gap": 2000}
    result = read(pd.concat(casts), variables=["temp", "temp_layer_mean"], interpolation="pchip", **settings)
    curves = [PchipInterpolator(table.pres, table.temp) for table in casts]
    np.testing.assert_allclose(result.temp, [curve(LEVELS) for curve in curves], rtol=1e-12)
    np.testing.assert_allclose(result.temp_layer_mean[:, 0], [c.integrate(15, 310) / 295 for c in curves], rtol=1e-12)


def test_sa_ct_interp_is_gsw_s_on_the_whole_profile(read):
    casts = [cast(), cast(PRES[::2], 2)]
    settings = {"levels": LEVELS[:-1].tolist(), "interpolation": "sa_ct_interp", "interpolation_gap": 200}
    names = ["temp", "psal", "ct", "sigma0", "heat_content"]
    result = read(pd.concat(casts), variables=names, layers=LAYERS, **settings)
    for number, table in enumerate(casts):
        sa, ct = by_gsw(table, LEVELS[:-1])
        expected = gsw.t_from_CT(sa, ct, LEVELS[:-1]), gsw.SP_from_SA(sa, LEVELS[:-1], -40, 30), ct, gsw.sigma0(sa, ct)
        np.testing.assert_allclose([result[name][number] for name in names[:4]], expected, atol=1e-9)
        for (top, bottom), heat in zip(LAYERS, result.heat_content[number].values, strict=True):
            mean = by_gsw(table, np.arange(top + 0.05, bottom, 0.1))[1].mean()
            kilograms = (bottom - top) * 1e4 / gsw.grav(30, (top + bottom) / 2)
            assert heat / CP0 / kilograms == pytest.approx(mean, abs=1e-3)
    in_kelvin = pd.concat(casts).assign(temp=lambda table: table.temp + 273.15)
    np.testing.assert_allclose(read(in_kelvin, units={"temp": "K"}, **settings).temp - 273.15, result.temp, atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        cast().drop(columns="psal"),
        cast().assign(psal=np.where(np.isin(PRES, [50, 125]), np.nan, 35)),
        cast().assign(psal=-0.1),
        cast(np.array([40.0, 60, 120])),
        cast(np.array([30.0, 40, 40.0002, 60, 100, 125])),
    ],
    ids=["no salinity", "gaps in it", "anomalies", "three samples", "two at one pressure"],
)
def test_pchip_stands_in_where_gsw_cannot(read, table):
    result = read(table, levels=[55, 112], interpolation="sa_ct_interp", interpolation_gap=100)
    np.testing.assert_allclose(result.temp[0], PchipInterpolator(table.pres, table.temp)([55, 112]), rtol=1e-12)


def test_the_curves_take_away_most_of_the_warm_bias_of_straight_lines(read):
    def heat(pres, method):
        table = cast(pres, noise=0)
        return read(table, variables="heat_content", layers=[10, 1800], interpolation=method).heat_content.item()

    truth = heat(np.arange(4.0, 2000), "linear")
    bias = heat(PRES, "linear") - truth
    assert bias > 1e7
    assert abs(heat(PRES, "pchip") - truth) < bias / 10
    assert abs(heat(PRES, "sa_ct_interp") - truth) < bias / 5  # gsw's curve sags where the spacing jumps fourfold
