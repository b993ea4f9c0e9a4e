"""Fits of the closed-form models, beside linear algebra and SciPy's optimiser."""

import numpy as np
import pytest
from scipy import optimize

from argomle.errors import InputError
from argomle.gp.optimize import METHODS
from argomle.series import AR1, Gaussian, Harmonic, Likelihood, Relaxation, SquareLoss, fit

YEARS = 2004 + (np.arange(120) + 0.5) / 12


@pytest.fixture
def values(red_noise):
    return 15 + 0.02 * (YEARS - 2004) + 2 * np.cos(2 * np.pi * YEARS) + 0.3 * red_noise(len(YEARS))


@pytest.mark.parametrize("covariance", ["information", "hessian"])
def test_square_loss_on_a_line_is_ordinary_least_squares(values, covariance):
    best = fit(Likelihood(Harmonic(0), YEARS, values, SquareLoss()), [0, 0], covariance=covariance)
    line, matrix = np.polyfit(YEARS, values, 1, cov=True)
    np.testing.assert_allclose(list(best.parameters.values()), line[::-1], rtol=1e-5)
    np.testing.assert_allclose(best.covariance, matrix[::-1, ::-1], rtol=1e-4)


def test_every_optimiser_reaches_scipys_optimum(values):
    likelihood = Likelihood(Harmonic(1, t0=2009), YEARS, values, AR1())
    bounds = [(None, None)] * 4 + [(0, 0.99), (0.01, 5)]
    expected = optimize.minimize(likelihood.value, [15, 0, 2, 0, 0.5, 0.3], bounds=bounds, tol=1e-12).fun
    found = {method: fit(likelihood, method=method).value for method in METHODS}
    assert found == pytest.approx(dict.fromkeys(METHODS, expected), abs=1e-4)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_fit_depends_neither_on_units_nor_on_scaling(values, factor):
    plain = fit(Likelihood(Harmonic(1), YEARS, values, AR1()))
    other = fit(Likelihood(Harmonic(1), YEARS, factor * values, AR1()).scaled())
    for name in plain.parameters:
        unit = 1 if name == "rho" else factor
        assert other.parameters[name] == pytest.approx(unit * plain.parameters[name], rel=1e-5, abs=0)
        assert other.standard_errors[name] == pytest.approx(unit * plain.standard_errors[name], rel=1e-5, abs=0)


def test_equal_bounds_fix_a_parameter(values):
    best = fit(Likelihood(Harmonic(0), YEARS, values, Gaussian()), lower={"trend": 0}, upper={"trend": 0})
    assert best.parameters == pytest.approx({"level": values.mean(), "trend": 0, "sigma": values.std()}, rel=1e-3)


def test_only_a_transient_determines_the_relaxation_time(rng):
    model, noise = Relaxation(1, t0=2004), rng.normal(0, 0.05, len(YEARS))
    truth = {"level": 15, "trend": 0.02, "cos1": 2, "sin1": 0, "initial": 20, "tau": 0.5}
    values = model.predict(truth, YEARS) + noise
    best = fit(Likelihood(model, YEARS, values, Gaussian()))
    for name, value in truth.items():
        assert abs(best.parameters[name] - value) < 3 * best.standard_errors[name] < 0.3
    settled = Likelihood(model, YEARS[84:], values[84:], Gaussian(0.05)).information(truth)
    assert np.linalg.matrix_rank(settled, 1e-9 * settled.max()) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"slope": 1}}, "parameters level, trend, sigma"),
        ({"start": {"trend": 5}, "upper": {"trend": 1}}, "start: trend is 5"),
        ({"lower": [1], "upper": [0]}, "lower <= upper"),
        ({"method": "newton"}, "unknown optimiser"),
        ({"covariance": "sandwich"}, "information or hessian"),
    ],
)
def test_faulty_arguments_are_refused(values, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(Likelihood(Harmonic(0), YEARS, values, Gaussian()), **arguments)
