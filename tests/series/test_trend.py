"""The trend of one series, and whether its interval is honest."""

import numpy as np
import pytest
from scipy import optimize, stats

from argomle.errors import InputError
from argomle.series import Relaxation, fit_trend

MONTHS = np.arange(240)
YEARS = 2004 + (MONTHS + 0.5) / 12
SIGNAL = 15 + 0.02 * (YEARS - 2004) + 2 * np.cos(2 * np.pi * YEARS)
SUMMER = np.isin(MONTHS % 12, [5, 6, 7])
DESIGN = np.column_stack(
    [YEARS - 2014, np.ones(240), *(wave(2 * np.pi * k * YEARS) for k in (1, 2) for wave in (np.cos, np.sin))]
)


def test_intervals_cover_the_trend_under_red_noise_where_least_squares_does_not(red_noise):
    draws = SIGNAL + 0.3 * red_noise(1000, 240, rho=0.7)
    found = [fit_trend(YEARS, values) for values in draws]
    honest = np.mean([abs(each.trend - 0.02) < each.half_width for each in found])
    slopes, squares = np.linalg.lstsq(DESIGN, draws.T)[:2]
    errors = np.sqrt(squares / 234 * np.linalg.inv(DESIGN.T @ DESIGN)[0, 0])
    naive = np.mean(np.abs(slopes[0] - 0.02) < stats.t.ppf(0.975, 234) * errors)
    print(f"95% intervals cover {honest:.1%} with AR(1) noise, and {naive:.1%} by least squares")
    assert 0.92 <= honest <= 0.975
    assert naive < 0.65


@pytest.mark.parametrize(("kept", "columns"), [(MONTHS % 17 > 2, 6), (SUMMER, 4)], ids=["gaps", "summers"])
def test_the_result_is_that_of_a_dense_restricted_likelihood(red_noise, kept, columns):
    values = (SIGNAL + 0.3 * red_noise(240))[kept]
    design, lags = DESIGN[kept, :columns], np.abs(MONTHS[kept] - MONTHS[kept, None])

    def solve(rho):
        inverse = np.linalg.inv(rho**lags)
        matrix = np.linalg.inv(design.T @ inverse @ design)
        coefficients = matrix @ design.T @ inverse @ values
        left, spare = values - design @ coefficients, len(values) - columns
        variance = left @ inverse @ left / spare
        cost = spare * np.log(variance) - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(matrix)[1]
        return cost, coefficients[0], np.sqrt(variance * matrix[0, 0]), np.sqrt(variance)

    rho = optimize.minimize_scalar(lambda rho: solve(rho)[0], bounds=(0, 0.99)).x
    (_, trend, error, sigma), found = solve(rho), fit_trend(YEARS[kept], values)
    assert found.trend == pytest.approx(trend, abs=0.05 * error)
    assert found.standard_error == pytest.approx(error, rel=0.02)
    assert found.parameters == pytest.approx({"rho": rho, "sigma": sigma}, rel=0.02)


def test_white_noise_on_one_month_a_year_gives_the_textbook_line(rng):
    years, values = YEARS[3::12], (SIGNAL + rng.normal(size=240))[3::12]
    found, line = fit_trend(years, values, noise="gaussian"), stats.linregress(years, values)
    assert found.trend == pytest.approx(line.slope)
    assert found.standard_error == pytest.approx(line.stderr, rel=0.01)
    assert found.half_width == pytest.approx(stats.t.ppf(0.975, 18) * line.stderr, rel=0.01)


@pytest.mark.parametrize("noise", ["student-t", "cauchy"])
def test_heavy_tails_ignore_outliers(noise, rng):
    values = SIGNAL + rng.normal(0, 0.1, 240) + 30 * (MONTHS > 234)
    assert fit_trend(YEARS, values, noise=noise).trend == pytest.approx(0.02, abs=0.005)
    assert fit_trend(YEARS, values, noise="gaussian").trend > 0.1


def test_relaxation_separates_a_transient_from_the_trend(red_noise):
    values = Relaxation(1, t0=2004).predict([15, 0.02, 2, 0, 20, 0.8], YEARS) + 0.05 * red_noise(240)
    found = fit_trend(YEARS, values, model="relaxation")
    assert found.trend == pytest.approx(0.02, abs=3 * found.standard_error)
    assert found.parameters["tau"] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rounding_is_not_taken_for_noise(kind):
    found = fit_trend(YEARS, SIGNAL.astype(kind))
    assert found.trend == pytest.approx(0.02)
    assert np.isnan(found.standard_error)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (slice(23), {}, "two years or more"),
        (slice(0, 96, 12), {}, "8 times, too short"),
        (slice(None), {"noise": "red"}, "Choose from ar1"),
        (slice(None), {"model": "line"}, "Choose from harmonic"),
        (slice(None), {"harmonics": -1}, "0 or more"),
    ],
)
def test_a_short_record_or_an_unknown_choice_is_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_trend(YEARS[rows], SIGNAL[rows], **options)
