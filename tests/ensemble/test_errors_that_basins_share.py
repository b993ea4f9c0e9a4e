"""A quick basin-wide change, which no window can tell from noise."""

import numpy as np
import pandas as pd
import pytest

import argomle
from argomle.field import calendar
from argomle.mapping.cellwise.large_scales import DAYS, WIDTHS, MonthlyErrors, kilometres_apart, shared_error


@pytest.mark.parametrize("shares", [(0, 0), (0.2, 0), (0.1, 0.05)])
def test_known_shares_come_back(shares):
    rng = np.random.default_rng(0)
    lat, lon = (axis.ravel() for axis in np.meshgrid(np.arange(-40.0, 41, 8), np.arange(120.0, 280, 8)))
    radii = kilometres_apart(lat, lon) / 500
    common = sum(share * np.exp(-0.5 * (radii / width) ** 2) for share, width in zip(shares, WIDTHS, strict=True))
    common *= np.exp(-0.5 * (np.subtract(*rng.uniform(0, 30.4, (2, 10_000))) / DAYS) ** 2).mean()  # on any two days
    covariance = 16 * common + 4 * (1 - common[0, 0]) * np.eye(len(lat))  # of the sums of four errors
    totals = rng.multivariate_normal(0 * lat, covariance, 240, method="cholesky")
    columns = np.broadcast_arrays(lat, lon, np.arange(240)[:, None], totals, 4)
    found = shared_error(MonthlyErrors(*(column.ravel() for column in columns)), 500)
    np.testing.assert_allclose(found, shares, atol=0.025 if any(shares) else 0)


def test_a_basins_monthly_jumps_widen_the_error_of_its_mean_but_not_of_a_cell():
    rng, start = np.random.default_rng(0), calendar.to_days(np.datetime64("2015-01-01"))
    lat, lon, days = rng.uniform([-12, 0, start], [12, 48, start + 730], (1500, 3)).T
    table = pd.DataFrame({"lat": lat, "lon": lon, "time": calendar.to_times(days), "calm": rng.normal(size=1500)})
    table["jumpy"] = table.calm + 0.5 * rng.normal(size=24)[calendar.month_number(days) - 12 * 2015]
    mapper = argomle.Mapper(
        grid={"lat": [-12, 12], "lon": [0, 48], "step": 8, "mask_land": False},
        mean={"method": "none"},
        model={"fixed": {"phi": 0.5, "theta_lat": 100, "theta_lon": 100, "theta_t": 30}},
        run={"workers": 1},
    )
    of_mean, of_cells = {}, {}
    for name in ("calm", "jumpy"):
        errors = mapper.fit(table, name).ensemble("2015-06", members=120)[name] - mapper.map("2015-06")[name]
        of_mean[name], of_cells[name] = float(errors.mean(["lat", "lon"]).std()), float(errors.std())
    assert of_mean["calm"] == pytest.approx(of_cells["calm"] / np.sqrt(18), rel=0.2)  # the cells are far apart
    assert of_mean["jumpy"] > 1.7 * of_mean["calm"]
    assert of_cells["jumpy"] == pytest.approx(of_cells["calm"], rel=0.1)
