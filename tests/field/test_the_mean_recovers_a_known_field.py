import numpy as np
import pytest

from argomle.field import calendar, seasons
from argomle.field.anomalies import Anomalies
from argomle.field.mean import LocalMean, MeanSettings

START = float(calendar.to_days("2005-01-01"))


def field(lat, lon, days):
    cycle = 2 * np.cos(2 * np.pi * days / calendar.YEAR) + 0.5 * np.sin(4 * np.pi * days / calendar.YEAR)
    return (
        15 + 0.4 * lat - 0.03 * lat**2 + 0.1 * lon + cycle + 0.5 * (days - START - 5 * calendar.YEAR) / seasons.DECADE
    )


def observe(years=10, months=range(12), west=-8, size=8000):
    random = np.random.default_rng(0)
    lat, lon = random.uniform(-8, 8, size), random.uniform(west, 8, size)
    days = START + random.uniform(0, years * 365, size)
    values = field(lat, lon, days) + random.normal(0, 0.3, size)
    return [column[np.isin(calendar.month_number(days) % 12, months)] for column in (lat, lon, days, values)]


def as_grid(mean):
    return seasons.SeasonalMean.from_array(mean.to_array())


def local(observed, **rule):
    return LocalMean(*observed, MeanSettings(epoch=START + 5 * calendar.YEAR, **rule))


def test_level_seasons_and_trend_are_recovered():
    found, days = local(observe()).fit(0, 0).seasonal, START + np.arange(100, 3500, 50.0)
    assert found.level == pytest.approx(15, abs=0.05)
    assert found.trend == pytest.approx(0.5, abs=0.1)
    np.testing.assert_allclose(as_grid(found).series(days), field(0, 0, days), atol=0.15)
    np.testing.assert_allclose(found.at(days), as_grid(found).series(days))


def test_one_season_of_one_year_is_not_extrapolated():
    found = local(observe(years=1, months=[0, 1, 2])).fit(0, 0).seasonal
    days = calendar.mid_month(12 * 2005 + np.arange(3))
    assert np.isnan(found.trend)
    assert np.isnan(as_grid(found).monthly()[3:]).all()
    np.testing.assert_allclose(as_grid(found).monthly()[:3], field(0, 0, days), atol=0.2)


def test_a_one_sided_window_stays_near_its_data():
    assert local(observe(west=3.5)).fit(0, 0).seasonal.level == pytest.approx(15, abs=0.6)


@pytest.mark.parametrize(("screen_sd", "expected"), [(8.0, [3, 700]), (None, [])])
def test_gross_outliers_alone_are_screened(screen_sd, expected):
    observed = observe()
    observed[3][[3, 700]] += [30, -12]
    residuals, gross = Anomalies(local(observed, screen_sd=screen_sd)).of(*observed)
    assert np.flatnonzero(gross).tolist() == expected
    assert np.delete(residuals, [3, 700]).std() == pytest.approx(0.3, rel=0.15)


def test_anomalies_scale_with_the_units():
    observed = observe(size=1500)
    scaled = [*observed[:3], 1e9 * observed[3]]
    np.testing.assert_allclose(
        Anomalies(local(scaled)).of(*scaled)[0] / 1e9, Anomalies(local(observed)).of(*observed)[0], atol=1e-7
    )
