"""Other ways to fit one window. Each takes its years as (coordinates, values) and returns (z, evaluations).

z is log (phi, theta_lat, theta_lon, theta_t, sigma). All start from the same point, and use their own analytic gradient
and the optimiser that their documentation shows.
"""

import warnings
from functools import partial

import numpy as np
from scipy.optimize import minimize

TWICE = np.array([1, 1, 1, 1, 2])  # where a library's parameter is sigma²


def start(years):
    variance = np.concatenate([y for _, y in years]).var()
    return np.log([0.8 * variance, 150, 150, 50, 0.4 * variance**0.5])


def _textbook(years, gradient):
    """Eigenvalues for the determinant, and a solve and a matrix product for each parameter."""
    squares = [np.square(x[:, None] - x).transpose(2, 0, 1).copy() for x, _ in years]

    def nll(z):
        (phi, *ranges, sigma), value, slope = np.exp(z), 0.0, np.zeros(5)
        for (_, y), square in zip(years, squares, strict=True):
            scaled = square / np.square(ranges)[:, None, None]
            d = np.sqrt(scaled.sum(axis=0))
            signal, nugget = phi * np.exp(-d), sigma**2 * np.eye(len(y))
            k = signal + nugget
            alpha = np.linalg.solve(k, y)
            value += 0.5 * (np.log(np.linalg.eigvalsh(k)).sum() + y @ alpha + len(y) * np.log(2 * np.pi))
            if gradient:
                for i, dk in enumerate([signal, *(scaled * (signal / np.where(d > 0, d, 1))), 2 * nugget]):
                    slope[i] += 0.5 * np.trace(np.linalg.solve(k, dk) - np.outer(alpha, alpha) @ dk)
        return (value, slope) if gradient else value

    found = minimize(nll, start(years), method="BFGS", jac=gradient or None, options={"gtol": 1e-2})
    return found.x, found.nfev


def textbook(years):
    return _textbook(years, gradient=True)


def textbook_without_gradient(years):
    return _textbook(years, gradient=False)


def scikit_learn(years):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern([100, 100, 100], nu=0.5) + kernels.WhiteKernel()
    models = [GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(x, y) for x, y in years]

    def nll(z):
        found = [model.log_marginal_likelihood(z * TWICE, eval_gradient=True, clone_kernel=False) for model in models]
        return -sum(value for value, _ in found), -sum(slope for _, slope in found) * TWICE

    return _l_bfgs_b(nll, years)


def george(years):
    import george

    models = []
    for x, _ in years:
        kernel = 1.0 * george.kernels.ExpKernel([1e4, 1e4, 1e4], ndim=3)
        models.append(george.GP(kernel, white_noise=0.0, fit_white_noise=True))
        models[-1].compute(x)
    order, factor = [4, 0, 1, 2, 3], np.array([2, 1, 2, 2, 2])  # it takes the noise first, and squared ranges

    def nll(z):
        vector, value, slope = z[order] * factor - [0, np.log(3), 0, 0, 0], 0.0, np.zeros(5)
        for model, (_, y) in zip(models, years, strict=True):
            value += model.nll(vector, y)
            slope[order] += model.grad_log_likelihood(y) * -factor
        return value, slope

    return _l_bfgs_b(nll, years)


def _l_bfgs_b(nll, years):
    """With a tolerance as loose as still reaches the optimum within 0.01."""
    z = start(years)
    found = minimize(
        nll, z, method="L-BFGS-B", jac=True, bounds=np.column_stack([z - 8, z + 8]), options={"ftol": 1e-7}
    )
    return found.x, found.nfev


def gpboost(years, neighbours=None, basis=None):
    """With `neighbours`, its Vecchia approximation. With `basis`, it fits those columns of a mean too."""
    import gpboost

    x, y = (np.concatenate(part) for part in zip(*years, strict=True))
    clusters, z = np.repeat(np.arange(len(years)), [len(values) for _, values in years]), start(years)
    options = {"gp_approx": "vecchia", "num_neighbors": neighbours} if neighbours else {}
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_ard",
        cov_fct_shape=0.5,
        cluster_ids=clusters,
        num_parallel_threads=1,
        **options,
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(y, X=basis and basis(x), params={"init_cov_pars": np.exp(z * TWICE)[[4, 0, 1, 2, 3]]})
    return np.log(np.asarray(model.get_cov_pars())[0][[1, 2, 3, 4, 0]]) / TWICE, model._get_num_optim_iter()


def mean_columns(x):
    """A quadratic in space, a trend and two harmonics."""
    north, east, years = (x - [0, 0, x[:, 2].mean()]).T / [[500], [500], [365.25]]
    cycle = [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.cos, np.sin)]
    return np.column_stack([north**0, north, east, north**2, east**2, north * east, years / 10, *cycle])


PEERS = {
    "textbook": textbook,
    "textbook, no gradient": textbook_without_gradient,
    "scikit-learn": scikit_learn,
    "george": george,
    "GPBoost": gpboost,
    "GPBoost, Vecchia with 10 neighbours": partial(gpboost, neighbours=10),
    "GPBoost, Vecchia with 30 neighbours": partial(gpboost, neighbours=30),
}
JOINT_PEERS = {
    "GPBoost": partial(gpboost, basis=mean_columns),
    "GPBoost, Vecchia with 30 neighbours": partial(gpboost, neighbours=30, basis=mean_columns),
}
