import numpy as np
import pytest
import scipy.optimize
from plain import TRUTH, Window, logs, toy, truth

from argomle import gp
from argomle.gp.model import KERNELS, NOISES
from argomle.gp.optimize import METHODS


@pytest.mark.parametrize(("draws", "size", "published"), [(1, 20, 564.508521), (13, 10, 278.736826)])
def test_toy_fits_end_below_the_published_optima(draws, size, published):
    assert gp.fit(gp.Likelihood(*toy(draws, size))).nll <= published


@pytest.fixture(scope="module")
def solved():
    window = Window(size=80, years=8)

    def plain(z):
        return window.nll(dict(zip(window.model.free, np.exp(z), strict=True)))

    return window, scipy.optimize.minimize(plain, logs(window.model), method="L-BFGS-B").fun


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_optimum_of_the_plain_formula(solved, method):
    window, best = solved
    fit = gp.fit(window.likelihood(), method=method)
    assert fit.status == gp.Status.OK
    assert fit.nll == pytest.approx(best, abs=0.01)


MODELS = [gp.Model(kernel) for kernel in KERNELS] + [gp.Model(noise=noise) for noise in list(NOISES)[1:]]


@pytest.mark.parametrize("model", [*MODELS, gp.Model(time=False)], ids=str)
def test_parameters_are_recovered_from_data_simulated_under_the_model(model):
    fit = gp.fit(Window(model, size=200, years=40).likelihood())
    assert fit.status == gp.Status.OK
    for name, true in truth(model).items():
        assert abs(np.log(fit.parameters[name] / true)) < 3.5 * fit.log_se[name] < 1.2, name


def test_intervals_cover_the_truth_95_times_in_100():
    fits = [gp.fit(Window(size=100, years=8, seed=seed).likelihood()) for seed in range(300)]
    covered = [[abs(np.log(f.parameters[n] / TRUTH[n])) < 1.96 * f.log_se[n] for n in f.parameters] for f in fits]
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def test_results_do_not_depend_on_units():
    window = Window(size=60, years=4)
    first = gp.fit(window.likelihood())
    window.y *= 1e9
    ratios = np.divide(list(gp.fit(window.likelihood()).parameters.values()), list(first.parameters.values()))
    np.testing.assert_allclose(ratios, [1e18, 1, 1, 1, 1e9], rtol=1e-5)


def test_fixed_parameters_stay_and_are_not_counted():
    window = Window()
    fit = gp.fit(window.likelihood(gp.Model(fixed={"theta_t": 17.0})))
    assert (fit.parameters["theta_t"], fit.log_se["theta_t"]) == (17.0, 0.0)
    assert fit.aic == pytest.approx(2 * window.nll(fit.parameters) + 8)
    assert gp.fit(window.likelihood(gp.Model(fixed=truth(window.model)))).nll == pytest.approx(window.nll(TRUTH))


def test_a_degenerate_neighbour_does_not_drag_a_fit():
    window = Window(size=100, years=8)
    noise = gp.fit(gp.Likelihood(window.x, np.random.default_rng(0).normal(size=800), window.blocks))
    assert noise.status == gp.Status.WEAKLY_IDENTIFIED
    assert gp.fit(window.likelihood(), noise) == gp.fit(window.likelihood())


def test_a_sound_neighbour_saves_evaluations():
    window = Window(size=100, years=8)
    cold = gp.fit(window.likelihood())
    warm = gp.fit(gp.Likelihood(window.x[40:], window.y[40:], window.blocks[40:]), cold)
    assert warm.n_eval < cold.n_eval


def test_degenerate_data_give_a_status():
    x = Window().x
    assert gp.fit(gp.Likelihood(x, np.zeros(len(x)))).status == gp.Status.FAILED
    assert gp.fit(gp.Likelihood(x, np.ones(len(x)))).status != gp.Status.OK
    assert gp.fit(gp.Likelihood(0 * x, Window().y)).status == gp.Status.WEAKLY_IDENTIFIED
    assert gp.fit(Window().likelihood(), max_evaluations=1, starts=1).status == gp.Status.NOT_CONVERGED


def test_vecchia_lies_within_a_standard_error_of_the_exact_fit():
    window = Window(size=1200, years=1)
    exact, approximate = gp.fit(window.likelihood()), gp.fit(window.likelihood(vecchia_above=500))
    assert (exact.approximate, approximate.approximate, approximate.n_obs) == (False, True, 1200)
    for name, value in exact.parameters.items():
        assert abs(np.log(approximate.parameters[name] / value)) < exact.log_se[name]


@pytest.mark.parametrize("model", [gp.Model(), gp.Model("matern32", "cauchy")], ids=str)
def test_a_far_start_does_not_stop_short_on_data_that_the_model_fits_badly(model):
    for seed in range(60):
        window, weights = Window(size=130, years=5, seed=seed), np.random.default_rng(seed).normal(size=3)
        window.y += weights @ [2 * np.cos(window.x[:, 2] / 58), np.ones(650), window.x[:, 0] / 300]
        likelihood = window.likelihood(model)
        fit = gp.fit(likelihood, starts=1)
        assert fit.nll < gp.fit(likelihood, fit.parameters, method="l-bfgs-b", starts=1).nll + 0.02, seed
