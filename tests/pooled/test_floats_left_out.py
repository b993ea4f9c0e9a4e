"""The left-out errors, the score's gradient and the kriging of the pooled estimator, against plain dense formulas."""

import numpy as np
import pytest
from plain import TRUTH, Window, differences, logs, noise, textured_signal
from scipy.linalg import block_diag

from argomle import gp
from argomle.gp import solvers
from argomle.gp.left_out import FLAT_VARIANCE, Layout, LeftOutSystem
from argomle.gp.solvers import plain, simd
from argomle.model.terms import CURVATURE, STANDING
from argomle.pooled.scales import fit_tails
from argomle.pooled.score import FloatScore, ScoredWindow
from argomle.pooled.settings import band_weights

MODEL = gp.Model("two-scale", "arma11")
OF_MEAN = {"phi_curvature": 0.4, "phi_standing": 2.0, "theta_lat_standing": 300.0, "theta_lon_standing": 500.0}
TEXTURE = solvers.Texture(-2.5, 0.25)
Z = np.r_[logs(MODEL), -2.5, np.log(1 / 3), np.log([*OF_MEAN.values()])]


def written_out(x, floats, parameters=TRUTH):
    return textured_signal(MODEL, parameters, TEXTURE, x, x) + noise(MODEL, parameters, x, floats)


class Case:
    """Three years of four floats each, with three channels and a mean."""

    def __init__(self, seed=0):
        self.window = window = Window(MODEL, size=40, years=3, seed=seed)
        north, east, _ = window.x.T / 500
        waves = gp.SineBasis(700, 12)
        basis = np.column_stack([north**0, north, east, north * east, waves.at(*window.x.T[:2])])
        groups = [
            gp.MeanGroup.flat(3),
            gp.MeanGroup.shrunk(1, CURVATURE),
            gp.MeanGroup.standing_field(waves, *STANDING),
        ]
        self.mean = gp.MeanTerms(basis, groups)
        points = np.vstack([window.x.T, window.floats])
        self.layout = Layout(points, [slice(first, first + 40) for first in (0, 40, 80)], np.arange(0, 120, 10))
        self.random = np.random.default_rng(seed)
        self.values = window.y[:, None] + self.random.normal(0, 0.5, (120, 3))
        self.prior = np.nan_to_num(self.mean.variances(OF_MEAN), posinf=FLAT_VARIANCE)
        self.covariance = block_diag(*(written_out(window.x[rows], window.floats[rows]) for rows in window.years()))
        self.whole = self.covariance + basis * self.prior @ basis.T


@pytest.mark.parametrize("by_float", [True, False])
def test_left_out_errors_equal_those_of_really_leaving_out(by_float):
    case = Case()
    system = LeftOutSystem(case.layout, MODEL, case.mean, Z)
    residuals, variances = (system.residuals(case.values), system.variances) if by_float else system.singly(case.values)
    means = case.mean.basis @ system.coefficients(case.values) - system.mean_shifts(
        case.mean.basis, residuals, by_float
    )
    labels = case.window.floats if by_float else np.arange(120)
    for label in np.unique(labels)[:: 1 if by_float else 7]:
        out = labels == label
        rest = case.whole[np.ix_(~out, ~out)]
        weights = np.linalg.solve(rest, case.whole[np.ix_(~out, out)])
        np.testing.assert_allclose(residuals[out], case.values[out] - weights.T @ case.values[~out], atol=1e-7)
        left = case.whole[np.ix_(out, out)] - case.whole[np.ix_(out, ~out)] @ weights
        np.testing.assert_allclose(variances[out], left.diagonal(), rtol=1e-7)
        coefficients = (case.mean.basis[~out] * case.prior).T @ np.linalg.solve(rest, case.values[~out])
        np.testing.assert_allclose(means[out], case.mean.basis[out] @ coefficients, atol=1e-7)


def test_a_float_can_be_left_out_of_all_its_years_at_once():
    case = Case()
    labels = np.arange(120) // 10 % 5
    residuals, variances = LeftOutSystem(case.layout, MODEL, case.mean, Z).across_blocks(case.values, labels)
    for out in labels == np.arange(5)[:, None]:
        weights = np.linalg.solve(case.whole[np.ix_(~out, ~out)], case.whole[np.ix_(~out, out)])
        np.testing.assert_allclose(residuals[out], case.values[out] - weights.T @ case.values[~out], atol=1e-7)
        left = case.whole[np.ix_(out, out)] - case.whole[np.ix_(out, ~out)] @ weights
        np.testing.assert_allclose(variances[out], left.diagonal(), rtol=1e-7)


def test_the_gradient_equals_finite_differences():
    windows = []
    for seed in (1, 2):
        case = Case(seed)
        weights = case.random.uniform(0, 1, (120, 3)) * (case.random.random((120, 3)) > 0.2)
        windows.append(ScoredWindow(case.layout, case.mean, case.window.floats, np.arange(3), case.values, weights))
    score = FloatScore(MODEL, windows)
    expected = differences(lambda z: score.value_and_gradient(z)[0], Z)
    assert np.abs(expected).min() > 1e-3
    np.testing.assert_allclose(score.value_and_gradient(Z)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("solver", [simd, plain])
def test_both_solvers_give_the_written_out_covariance_and_its_derivatives(solver):
    case = Case()
    x = case.layout.points[:3, :37].T
    floats = case.window.floats[:37]
    points = case.layout.points[:, :37]
    slots = MODEL._slot_values(logs(MODEL))
    expected = written_out(x, floats, TRUTH | {"sigma": 0})
    np.testing.assert_allclose(
        np.tril(solver.own_covariances(MODEL, slots, TEXTURE, points)), np.tril(expected), atol=1e-12
    )
    cross = solver.cross_covariances(MODEL, slots, TEXTURE, case.layout.points[:, 50:61], points)
    np.testing.assert_allclose(
        cross, textured_signal(MODEL, TRUTH, TEXTURE, case.layout.points[:3, 50:61].T, x), atol=1e-12
    )
    adjoint = case.random.normal(size=(37, 37))
    adjoint += adjoint.T
    finite = np.flatnonzero(np.isfinite(slots[:-2]))

    def contracted(values):
        moved = slots.copy()
        moved[finite] = values[:-2]
        return np.vdot(adjoint, plain.own_covariances(MODEL, moved, solvers.Texture(*values[-2:]), points))

    contraction = solver.contract_covariances(MODEL, slots, TEXTURE, points, adjoint)
    np.testing.assert_allclose(
        contraction[[*finite, -2, -1]], differences(contracted, np.r_[slots[finite], TEXTURE]), rtol=1e-6, atol=1e-7
    )


def test_the_compiled_engine_does_this_kernel(monkeypatch):
    monkeypatch.delattr(plain, "own_covariances")
    assert solvers.own_covariances(MODEL, MODEL._slot_values(logs(MODEL)), TEXTURE, Case().layout.points).shape == (
        120,
        120,
    )


def test_bands_are_hats_in_the_logarithm_of_pressure():
    halfway = (160 * 440) ** 0.5 - 40
    weights = band_weights([5, 20, 120, halfway, 400, 2000, None], [20, 120, 400, 1400])
    expected = np.eye(5)[:, [0, 0, 1, 1, 2, 3, 4]]
    expected[1:3, 3] = 0.5
    np.testing.assert_allclose(weights, expected, atol=1e-12)
    np.testing.assert_array_equal(band_weights([300, 300], [20, 120, 400, 1400]), [[1, 1]])


def test_the_tails_of_a_known_distribution_are_recovered():
    errors = 0.7 * np.random.default_rng(0).standard_t(4, 40_000)
    # Standard errors at this size: 0.7% for the scale and 2% for the degrees of freedom.
    np.testing.assert_allclose(fit_tails(errors, np.ones(len(errors))), [0.7, 4], rtol=0.06)
