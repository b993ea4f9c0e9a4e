"""Each likelihood beside PINTS, dense multivariate normals, quadrature and finite differences."""

import numpy as np
import pints
import pytest
from scipy import integrate, linalg, signal, stats

from argomle import series
from argomle.errors import InputError
from argomle.series import AR1, ARMA11, Gaussian, Harmonic, IntegratedGaussian, Likelihood, fit

TIMES, POINT = np.linspace(0.5, 10, 20), [0.8, 5.0, 0.4]

# Ours, its parameters for one output, then PINTS's class and its arguments.
NOISES = {
    "gaussian": (Gaussian(), [0.3], pints.GaussianLogLikelihood, ()),
    "known sigma": (Gaussian(0.3), [], pints.GaussianKnownSigmaLogLikelihood, (0.3,)),
    "integrated": (IntegratedGaussian(0.2, 0.5), [], pints.GaussianIntegratedUniformLogLikelihood, (0.2, 0.5)),
    "integrated from 0": (IntegratedGaussian(0, 2), [], pints.GaussianIntegratedUniformLogLikelihood, (0, 2)),
    "ar1": (AR1(), [0.6, 0.3], pints.AR1LogLikelihood, ()),
    "arma11": (ARMA11(truncated=True), [0.6, -0.3, 0.3], pints.ARMA11LogLikelihood, ()),
    "student": (series.StudentT(), [4.0, 0.3], pints.StudentTLogLikelihood, ()),
    "cauchy": (series.Cauchy(), [0.3], pints.CauchyLogLikelihood, ()),
    "multiplicative": (series.Multiplicative(), [0.7, 0.2], pints.MultiplicativeGaussianLogLikelihood, ()),
    "constant and multiplicative": (
        series.ConstantAndMultiplicative(),
        [0.2, 0.7, 0.1],
        pints.ConstantAndMultiplicativeGaussianLogLikelihood,
        (),
    ),
    "exact ar1": (AR1(exact=True), [-0.6, 0.3], None, ()),
    "exact arma11": (ARMA11(), [0.6, -0.3, 0.3], None, ()),
    "square loss": (series.SquareLoss(), [], None, ()),
}


def pints_problem(model, times, values):
    class Wrapped(pints.ForwardModel):
        def n_parameters(self):
            return len(model.names)

        def n_outputs(self):
            return model.outputs

        def simulate(self, parameters, times):
            return model.predict(parameters, times)

    return (pints.SingleOutputProblem if model.outputs == 1 else pints.MultiOutputProblem)(Wrapped(), times, values)


@pytest.fixture(params=["one output", "two outputs"])
def problem(request, logistic, rng):
    model, point = (Harmonic(1, period=4), [3, 0.1, 1, 0.5]) if request.param == "one output" else (logistic, POINT)
    clean = model.predict(point, TIMES)
    return model, point, clean + rng.normal(0, 0.3, clean.shape)


@pytest.mark.parametrize("name", [name for name in NOISES if NOISES[name][2]])
def test_value_and_scaled_value_agree_with_pints(problem, name):
    (model, point, values), (noise, own, kind, arguments) = problem, NOISES[name]
    table = np.outer([1, 1.2][: model.outputs], own)
    ours, theirs = Likelihood(model, TIMES, values, noise), kind(pints_problem(model, TIMES, values), *arguments)
    # This one class of PINTS orders its parameters by kind rather than by output.
    at = np.append(point, table.T if name == "constant and multiplicative" else table)
    assert ours.value(np.append(point, table)) == pytest.approx(-theirs(at), abs=1e-9)
    scaled = pints.ScaledLogLikelihood(theirs)
    assert ours.scaled().value(np.append(point, table)) == pytest.approx(-scaled(at), abs=1e-9)


@pytest.mark.parametrize("name", NOISES)
def test_gradient_and_hessian_agree_with_differences_across_gaps(problem, name, slopes):
    (model, point, values), (noise, own, *_) = problem, NOISES[name]
    if name != "arma11":
        values.flat[[3, 8, 9, 10]] = np.nan
    likelihood = Likelihood(model, TIMES, values, noise).scaled()
    p = np.append(point, np.outer([1, 1.2][: model.outputs], own))
    value, gradient = likelihood.value_and_gradient(p)
    assert value == pytest.approx(likelihood.value(p), rel=1e-9)
    np.testing.assert_allclose(gradient, slopes(likelihood.value, p, 1e-3), rtol=1e-6, atol=1e-8)
    second = slopes(lambda at: likelihood.value_and_gradient(at)[1], p, 1e-3)
    np.testing.assert_allclose(likelihood.hessian(p), second, rtol=1e-5, atol=1e-6)
    if model.outputs > 1:
        adjoint = Likelihood(model, TIMES, values, noise, gradient="adjoint").scaled()
        np.testing.assert_allclose(adjoint.value_and_gradient(p)[1], gradient, rtol=1e-6, atol=1e-8)


def arma_covariance(n, rho, phi, sigma):
    """From the response to one impulse."""
    response = signal.lfilter([1, phi], [1, -rho], np.eye(1, 500)[0])
    products = np.correlate(response, response, "full")[499:][:n]
    return sigma**2 * linalg.toeplitz(products / products[0])


@pytest.mark.parametrize("gap_as", ["nan", "absent"])
@pytest.mark.parametrize(("noise", "own"), [(AR1(exact=True), [-0.6, 2]), (ARMA11(), [0.7, 0.5, 2])])
def test_a_gap_keeps_its_length(noise, own, gap_as, rng):
    times, values, kept = np.arange(40.0), rng.normal(size=40), rng.random(40) < 0.7
    matrix = arma_covariance(40, own[0], own[1] if len(own) == 3 else 0, 2)[np.ix_(kept, kept)]
    given = (times, np.where(kept, values, np.nan)) if gap_as == "nan" else (times[kept], values[kept])
    expected = -stats.multivariate_normal(cov=matrix).logpdf(values[kept])
    assert Likelihood(Harmonic(0), *given, noise).value([0, 0, *own]) == pytest.approx(expected, abs=1e-9)


def test_ar1_at_uneven_times_is_an_exponential_covariance(rng):
    times, values = np.sort(rng.uniform(0, 30, 25)), rng.normal(size=25)
    expected = -stats.multivariate_normal(cov=4 * 0.6 ** np.abs(times - times[:, None])).logpdf(values)
    assert Likelihood(Harmonic(0), times, values, AR1(1, exact=True)).value([0, 0, 0.6, 2]) == pytest.approx(expected)


def test_the_arma_formula_of_pints_is_biased_and_the_exact_one_is_not(red_noise):
    times, values = np.arange(20000.0), red_noise(20000, rho=0.5, phi=0.8)
    exact, truncated = (
        fit(Likelihood(Harmonic(0), times, values, ARMA11(truncated=flag))).parameters for flag in (False, True)
    )
    theirs = pints.ARMA11LogLikelihood(pints_problem(Harmonic(0), times, values))
    assert [exact["rho"], exact["phi"]] == pytest.approx([0.5, 0.8], abs=0.02)
    assert theirs(list(truncated.values())) > theirs([0, 0, 0.5, 0.8, 1]) + 100
    assert truncated["phi"] < 0.6


@pytest.mark.parametrize(("lower", "upper"), [(0.01, 0.1), (5, 10), (1e3, 2e3)])
def test_integrated_sigma_stays_finite_in_the_tails_where_pints_does_not(lower, upper, rng, slopes):
    times, values, end = np.arange(200.0), rng.normal(size=200), upper if upper < 1 else lower

    def log_density(sigma):
        return stats.norm(0, sigma).logpdf(values).sum()

    area = integrate.quad(
        lambda sigma: np.exp(-200 * np.log(sigma / end) - values @ values / 2 * (sigma**-2 - end**-2)),
        lower,
        upper,
        points=[end * 0.999, end * 1.01],
    )[0]
    ours = Likelihood(Harmonic(0), times, values, IntegratedGaussian(lower, upper))
    assert ours.value([0, 0]) == pytest.approx(-log_density(end) - np.log(area / (upper - lower)), rel=1e-9)
    np.testing.assert_allclose(ours.value_and_gradient([0.3, 1e-3])[1], slopes(ours.value, [0.3, 1e-3], 0.01), 1e-5)
    theirs = pints.GaussianIntegratedUniformLogLikelihood(pints_problem(Harmonic(0), times, values), lower, upper)
    with np.errstate(divide="ignore"):
        assert theirs([0, 0]) == -np.inf


@pytest.mark.parametrize(
    "name", ["gaussian", "student", "cauchy", "constant and multiplicative", "ar1", "exact arma11"]
)
def test_information_is_the_expected_hessian(name, rng, red_noise):
    (noise, own, *_), n = NOISES[name], 40000
    model, point, times = Harmonic(0), [1.0, 4.0], np.arange(n) / n
    f = model.predict(point, times)
    errors = {
        "gaussian": 0.3 * rng.normal(size=n),
        "student": 0.3 * rng.standard_t(4, n),
        "cauchy": 0.3 * rng.standard_cauchy(n),
        "constant and multiplicative": (0.2 + 0.1 * f**0.7) * rng.normal(size=n),
        "ar1": 0.3 * red_noise(n, rho=0.6),
        "exact arma11": 0.3 * red_noise(n, rho=0.6, phi=-0.3),
    }[name]
    likelihood = Likelihood(model, times, np.where(rng.random(n) < 0.8, f + errors, np.nan), noise)
    information, hessian = likelihood.information(point + own), likelihood.hessian(point + own)
    size = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    np.testing.assert_allclose(information / size, hessian / size, atol=0.06)


def test_each_output_may_have_its_own_noise(logistic, rng):
    errors = rng.normal(size=(len(TIMES), 2))
    mixed = Likelihood(logistic, TIMES, logistic.predict(POINT, TIMES) + errors, [Gaussian(2), series.Cauchy()])
    expected = stats.norm(0, 2).logpdf(errors[:, 0]).sum() + stats.cauchy(0, 3).logpdf(errors[:, 1]).sum()
    assert mixed.value(dict(zip(logistic.names, POINT, strict=True)) | {"sigma[1]": 3}) == pytest.approx(-expected)


@pytest.mark.parametrize("own", [[1.0, 1.0], [0.5, 0.0], [0.5, -1.0]])
def test_forbidden_parameters_cost_infinity(own):
    assert Likelihood(Harmonic(0), TIMES, np.sin(TIMES), AR1()).value([0, 0, *own]) == np.inf


@pytest.mark.parametrize(
    ("times", "values", "noise", "message"),
    [
        ([0, 1, 2, 3, 4], [1, 2, np.nan, 1, 2], ARMA11(truncated=True), "cannot bridge a gap"),
        ([0, 1, 2.5, 3.9], [1, 2, 1, 2], ARMA11(), "not whole steps apart"),
        ([0, 2, 1], [1, 2, 3], Gaussian(), "sorted and without repeats"),
        (np.arange(3).astype("M8[D]"), [1, 2, 3], Gaussian(), "write dates as years or days"),
        ([0, 1, 2], [1, 2], Gaussian(), "the shape is"),
        ([0, 1, 2], [1, np.inf, 2], Gaussian(), "Write NaN"),
        ([0, 1, 2], [np.nan] * 3, Gaussian(), "all missing"),
        ([0, 1, 2], [1, 2, 3], Gaussian, "such as Gaussian"),
    ],
)
def test_an_unusable_series_is_refused(times, values, noise, message):
    with pytest.raises(InputError, match=message):
        Likelihood(Harmonic(0), times, values, noise)
