"""ODE models: solutions, derivatives and fits, beside SciPy and closed forms."""

import pickle

import numpy as np
import pytest
import sympy
from scipy import integrate, optimize

from argomle import series
from argomle.errors import InputError
from argomle.series import ODE, Likelihood, Relaxation, SquareLoss, fit

TIMES, TRUTH = np.linspace(1, 150, 100), [0.5, 1 / 3]
x, k, t = sympy.symbols("x k t")


def recovered(p):
    """The SIR model's R, without the package."""

    def rates(y, _):
        return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1], p[1] * y[1]]

    return integrate.odeint(rates, [1, 1.27e-6, 0], [0, *TIMES], rtol=1e-12, atol=1e-18)[1:, 2]


@pytest.fixture(scope="module")
def sir():
    s, i, r, beta, gamma = sympy.symbols("S I R beta gamma")
    rates = {s: -beta * s * i, i: beta * s * i - gamma * i, r: gamma * i}
    return ODE(rates, [beta, gamma], [1, 1.27e-6, 0], observed=[r])


@pytest.fixture(scope="module")
def values():
    return recovered(TRUTH) + np.random.default_rng(7).normal(0, 0.1, len(TIMES))


@pytest.fixture(scope="module")
def least_squares(values):
    return optimize.least_squares(lambda p: recovered(p) - values, [0.2, 0.2], "3-point", (0, 2), ftol=1e-13)


@pytest.mark.parametrize("point", [TRUTH, [0.2, 0.2], [0.45, 0.3]])
@pytest.mark.parametrize("method", ["forward", "adjoint", "difference"])
def test_sir_gradients_agree(sir, values, slopes, method, point):
    expected = slopes(lambda p: np.sum((recovered(p) - values) ** 2), point)
    found = Likelihood(sir, TIMES, values, SquareLoss(), gradient=method).value_and_gradient(point)[1]
    np.testing.assert_allclose(found, expected, rtol=5e-6)  # so any two agree to 1e-5


@pytest.mark.parametrize("method", ["forward", "adjoint"])
def test_sir_fit_reaches_scipys_optimum_and_covariance(sir, values, least_squares, method):
    best = fit(Likelihood(sir, TIMES, values, SquareLoss(), gradient=method), [0.2, 0.2], [0, 0], [2, 2])
    variance = 2 * least_squares.cost / (len(TIMES) - 2)
    assert best.converged
    assert best.value == pytest.approx(2 * least_squares.cost, rel=1e-7)
    np.testing.assert_allclose(list(best.parameters.values()), least_squares.x, rtol=1e-4)
    np.testing.assert_allclose(best.covariance, variance * np.linalg.inv(least_squares.jac.T @ least_squares.jac), 1e-3)


def test_sir_full_hessian_agrees_with_differences_where_gauss_newton_does_not(sir, values, slopes):
    point, likelihood = [0.45, 0.3], Likelihood(sir, TIMES, values, SquareLoss())
    expected = slopes(lambda at: slopes(lambda p: np.sum((recovered(p) - values) ** 2), at), point)
    np.testing.assert_allclose(likelihood.hessian(point), expected, rtol=1e-5)
    assert not np.allclose(likelihood.information(point), expected, rtol=0.01)


@pytest.mark.parametrize("noise", [series.Gaussian(), series.AR1(), series.StudentT(), series.Cauchy()])
def test_a_flexible_noise_does_not_trap_a_distant_start(sir, values, least_squares, noise):
    best = fit(Likelihood(sir, TIMES, values, noise), [0.2, 0.2], [0, 0], [2, 2])
    assert best.converged
    assert abs(best.parameters["beta"] - least_squares.x[0]) < best.standard_errors["beta"] < 0.05


def test_a_bound_holds_and_has_no_error(sir, values):
    best = fit(Likelihood(sir, TIMES, values, SquareLoss()), [0.4, 0.25], upper={"beta": 0.45})
    gamma = optimize.least_squares(lambda p: recovered([0.45, p[0]]) - values, [0.3], ftol=1e-13).x[0]
    assert best.parameters == pytest.approx({"beta": 0.45, "gamma": gamma}, rel=1e-5)
    assert np.isnan(best.standard_errors["beta"])
    assert best.standard_errors["gamma"] > 0


def test_relaxation_solves_its_equation():
    model, times, point = Relaxation(1, t0=2.0), np.linspace(2, 5, 30), [15, 0.3, 2, -1, 11, 0.4]
    level, trend, cos1, sin1, initial, tau = symbols = sympy.symbols(model.names)
    angle = 2 * sympy.pi * (t - 2)
    equilibrium = level + trend * (t - 2) + cos1 * sympy.cos(angle) + sin1 * sympy.sin(angle)
    integrated = ODE({x: -(x - equilibrium) / tau}, symbols, [initial], time=t, t0=2.0)
    for ours, theirs in zip(model.jacobian(point, times), integrated.jacobian(point, times), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    np.testing.assert_allclose(*(each.second_derivatives(point, times) for each in (model, integrated)), atol=1e-5)


def test_the_adjoint_of_a_stiff_system_matches_the_closed_form(slopes):
    y, times = sympy.Symbol("y"), np.linspace(0, 3, 7)
    model = ODE({x: -k * x, y: 1e4 * (x - y)}, [k], [1, 0], observed=[y])

    def loss(p):
        return np.sum((1e4 / (1e4 - p[0]) * (np.exp(-p[0] * times) - np.exp(-1e4 * times)) - 1) ** 2)

    found = Likelihood(model, times, np.ones(7), SquareLoss(), gradient="adjoint").value_and_gradient([0.7])[1]
    np.testing.assert_allclose(found, slopes(loss, [0.7]), rtol=1e-6)


@pytest.mark.parametrize("method", ["forward", "adjoint"])
def test_a_solution_that_blows_up_costs_infinity_and_is_no_start(method):
    likelihood = Likelihood(ODE({x: k * x**2}, [k], [1]), [1, 2, 3], [1, 1, 1], SquareLoss(), gradient=method)
    assert likelihood.value_and_gradient([1])[0] == np.inf
    with pytest.raises(InputError, match="Give another start"):
        fit(likelihood, [1])


def test_a_used_model_can_be_sent_to_another_process(sir):
    sir.predict(TRUTH, TIMES)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(sir)).predict(TRUTH, TIMES), recovered(TRUTH), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": {x: -k * t}}, "the rate of x uses t"),
        ({"rates": {x: "-k*x"}}, "Give a SymPy expression"),
        ({"parameters": ["k"]}, "different SymPy symbol"),
        ({"initial": [1, 2]}, "does not match the states"),
        ({"observed": [k]}, "`observed` is"),
        ({"rtol": 0}, "rtol 0"),
        ({"t0": 5}, "before t0"),
    ],
)
def test_a_faulty_system_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ODE(**{"rates": {x: -k * x}, "parameters": [k], "initial": [1]} | changes).predict([1], [1, 2])
