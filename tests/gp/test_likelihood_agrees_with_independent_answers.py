import itertools

import numpy as np
import pytest
from plain import TRUTH, Window, differences, logs, signal, toy
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from argomle import InputError, gp
from argomle.gp.model import KERNELS, NOISES

EVERY = [gp.Model(kernel, noise) for kernel, noise in itertools.product(KERNELS, NOISES)]
EVERY += [gp.Model(time=False), gp.Model("two-scale", "arma11", False), gp.Model(fixed={"theta_t": 40, "sigma": 0.4})]
GAUSSIAN = [model for model in EVERY if model.noise not in ("student-t", "cauchy")]


def away(model):
    return logs(model) + np.random.default_rng(1).normal(0, 0.5, len(model.free))


@pytest.mark.parametrize("model", GAUSSIAN, ids=str)
def test_value_is_the_multivariate_normal(model):
    window = Window(model, size=37)
    assert window.likelihood().value(logs(model)) == pytest.approx(window.nll(TRUTH), abs=1e-6)


@pytest.mark.parametrize("size", [1, 7, 8, 9, 64, 131])
def test_value_is_right_for_any_size_of_block(size):
    window = Window(size=size)
    assert window.likelihood().value(logs(window.model)) == pytest.approx(window.nll(TRUTH), rel=1e-12)


@pytest.mark.parametrize("vecchia_above", [None, 100])
@pytest.mark.parametrize("model", EVERY, ids=str)
def test_gradient_agrees_with_finite_differences(model, vecchia_above):
    window = Window(model, *((300, 1) if vecchia_above else (37, 3)))
    window.x[5, :2] = window.x[4, :2]
    window.x[25] = window.x[3]  # the same place and time, from another float
    likelihood, z = window.likelihood(vecchia_above=vecchia_above), away(model)
    assert likelihood.approximate == bool(vecchia_above)
    np.testing.assert_allclose(likelihood.gradient(z), differences(likelihood.value, z), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("model", GAUSSIAN, ids=str)
def test_hessian_agrees_with_finite_differences_away_from_the_optimum(model):
    window = Window(model)
    window.x[25] = window.x[3]
    likelihood, z = window.likelihood(), away(model)
    np.testing.assert_allclose(likelihood.hessian(z), differences(likelihood.gradient, z), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("model", [gp.Model(), gp.Model("two-scale", "arma11")], ids=str)
def test_informations_follow_their_formulas(model):
    window, z = Window(model, years=1), away(model)

    def covariance(z):
        return window.covariance(dict(zip(model.free, np.exp(z), strict=True)), slice(None))

    inverse, slopes = np.linalg.inv(covariance(z)), differences(covariance, z)
    pushed = slopes @ inverse @ window.y
    fisher = np.einsum("aij,bji->ab", inverse @ slopes, inverse @ slopes) / 2
    np.testing.assert_allclose(window.likelihood().fisher(z), fisher, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(
        window.likelihood().information(z), pushed @ inverse @ pushed.T / 2, rtol=1e-6, atol=1e-8
    )


def test_value_and_gradient_agree_with_scikit_learn_at_repeated_points():
    window = Window(years=1, size=90)
    window.x[50:60] = window.x[:10]
    z, power = away(window.model), np.array([1, 1, 1, 1, 2])
    kernel = kernels.ConstantKernel() * kernels.Matern([1, 1, 1], nu=0.5) + kernels.WhiteKernel()
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(window.x, window.y)
    value, gradient = theirs.log_marginal_likelihood(z * power, eval_gradient=True)
    ours = window.likelihood().value_and_gradient(z)
    np.testing.assert_allclose([ours[0], *ours[1]], [-value, *(-gradient * power)], rtol=1e-9)


def test_the_published_toy_value_is_reproduced():
    value = gp.Likelihood(*toy(1, 20)).value([0.32005, 2.00734, 1.39279, 3.83528, 0.81784])
    assert value == pytest.approx(564.508521, abs=1e-6)


def test_student_t_tends_to_the_gaussian():
    window, student = Window(), gp.Model(noise="student-t")
    values = [window.likelihood(student).value(logs(student, TRUTH | {"nu": nu})) for nu in (10, 100, 1e3, 1e4)]
    gaps = np.abs(np.array(values) - window.nll(TRUTH))
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < 0.005


@pytest.mark.parametrize(("noise", "nu"), [("student-t", 3.0), ("cauchy", 1.0)])
@pytest.mark.parametrize("y", [[0.3, -0.2, 0.9], [0.5, 6.0, 0.2]])
def test_heavy_tails_agree_with_numerical_integration(noise, nu, y):
    model, x = gp.Model(noise=noise), np.array([[0, 0, 0], [40, 60, 10], [-70, 20, 25.0]])
    field = np.stack(np.meshgrid(*[np.linspace(-7, 9, 101)] * 3), axis=-1)
    density = stats.multivariate_normal.pdf(field, cov=signal(model, TRUTH, x, x))
    density *= stats.t.pdf(y - field, nu, scale=TRUTH["sigma"]).prod(axis=-1)
    assert gp.Likelihood(x, y, model=model).value(logs(model)) == pytest.approx(
        -np.log(density.sum() * 0.16**3), abs=0.005
    )
    mean = gp.predict(x, y, x[:1], TRUTH, model).mean[0]
    assert mean == pytest.approx(np.average(field[..., 0], weights=density), abs=0.005)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gp.Likelihood(np.zeros((3, 2)), np.ones(3)), "north, east, days"),
        (lambda: gp.Likelihood(np.zeros((3, 3)), [1, np.nan, 2]), "finite"),
        (lambda: gp.Likelihood(np.zeros((3, 3)), np.ones(3), model=gp.Model(noise="ar1")), "floats"),
        (lambda: gp.Likelihood(np.zeros((3, 3)), np.ones(3), model=gp.Model(noise="known")), "errors"),
        (lambda: gp.Likelihood(np.zeros((10**6, 3)), np.ones(10**6)), "GB"),
        (lambda: gp.Model(fixed={"nu": 4}), "lacks"),
    ],
)
def test_bad_arguments_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
