"""The left-out errors, the score's gradient and the kriging of the pooled estimator, against plain dense formulas."""

from functools import partial

import numpy as np
import pytest
from plain import TRUTH, Window, differences, logs, noise, textured_signal
from scipy.linalg import block_diag

from argomle import gp
from argomle.gp import compiler, solvers
from argomle.gp.layout import Layout
from argomle.gp.left_out import FLAT_VARIANCE, LeftOutSystem
from argomle.gp.solvers import plain, simd
from argomle.model.terms import CURVATURE, STANDING
from argomle.pooled.scales import fit_tails, nearness, standardised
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
    by_floats = system.residuals(case.values), system.variances
    residuals, variances = by_floats if by_float else system.singly(system.projected(case.values))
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
    system = LeftOutSystem(case.layout, MODEL, case.mean, Z)
    residuals, variances = system.across_blocks(system.projected(case.values), labels, np.arange(120))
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
    in_single = FloatScore(MODEL, windows, single=True).value_and_gradient(Z)[1]
    assert 1e-9 < np.abs(in_single - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize(("solver", "single"), [(simd, True), (simd, False), (plain, False)])
def test_both_solvers_give_the_written_out_covariance_and_its_derivatives(solver, single):
    case = Case()
    points = case.layout.points[:, :60]
    blocks = [slice(0, 37), slice(37, 60)]
    layout = Layout(points, blocks, np.array([0, 10, 20, 30, 37, 40, 50]))
    slots = MODEL._slot_values(logs(MODEL))
    factors = solver.Factors(MODEL, slots, TEXTURE, layout, single)
    assert factors.dtype is (np.float32 if single else np.float64)
    close = partial(np.testing.assert_allclose, atol=1e-4 if single else 1e-12)
    precisions = [np.linalg.inv(written_out(points[:3, rows].T, points[3, rows])) for rows in blocks]
    close(factors.solve(np.eye(60)), block_diag(*precisions))
    inverses = factors.inverses(whole=True)
    for rows, precision in zip(blocks, precisions, strict=True):
        close(inverses[rows, : len(precision)], precision)
    np.testing.assert_array_equal(*map(layout.groups.cut_from, (factors.inverses(whole=False), inverses)))

    first = solver.Factors(MODEL, slots, TEXTURE, Layout(points[:, :37], blocks[:1], np.array([0])), single)
    targets = points[:, 20:31] + 7
    cross = textured_signal(MODEL, TRUTH, TEXTURE, points[:3, :37].T, targets[:3].T)
    close(first.unwhiten(first.whiten_targets(targets)), precisions[0] @ cross)

    left, right = case.random.normal(size=(2, 60, 3))
    finite = np.flatnonzero(np.isfinite(slots[:-1]))

    def contracted(values):
        moved = slots.copy()
        moved[finite] = values[:-2]
        texture = solvers.Texture(*values[-2:])
        covariance = block_diag(*(plain.own_covariances(MODEL, moved, texture, points[:, rows]) for rows in blocks))
        return np.vdot(np.linalg.matrix_power(block_diag(*precisions), 2) + left @ right.T, covariance)

    expected = differences(contracted, np.r_[slots[finite], TEXTURE])
    contraction = factors.contract(inverses, inverses, left, right)[[*finite, -2, -1]]
    np.testing.assert_allclose(contraction, expected, rtol=1e-6, atol=1e-3 if single else 1e-7)


def test_without_the_compiler_the_score_is_the_same(monkeypatch):
    case = Case()
    window = ScoredWindow(case.layout, case.mean, case.window.floats, np.arange(3), case.values, np.ones((120, 3)))
    compiled = np.hstack(FloatScore(MODEL, [window]).value_and_gradient(Z))
    monkeypatch.setattr(compiler, "_load", lambda *_: None)
    uncompiled = np.hstack(FloatScore(MODEL, [window], single=True).value_and_gradient(Z))
    assert 0 < np.abs(uncompiled - compiled).max() < 1e-8


def test_the_size_of_errors_near_a_profile_equals_the_plain_weighted_mean():
    case = Case()
    north, east = case.layout.points[:2]
    floats = case.window.floats
    observed = case.random.random((120, 3)) > 0.2
    weights = nearness(north[:, None] - north, east[:, None] - east, 200, 0.27) * (floats[:, None] != floats)
    expected = case.values / np.sqrt(weights @ (case.values**2 * observed) / (weights @ observed))
    sizes = standardised(case.layout.points, floats, case.values, observed, 200)
    np.testing.assert_allclose(sizes, np.where(observed, expected, np.nan), rtol=1e-4)


def test_the_compiled_engine_does_this_kernel():
    assert type(solvers.factors(MODEL, MODEL._slot_values(logs(MODEL)), TEXTURE, Case().layout)) is simd.Factors


@pytest.mark.parametrize("trouble", [None, "a large and smooth field", "a column that rests on one float"])
def test_single_precision_gives_way_where_it_would_lose_digits(trouble):
    case = Case()
    z = Z.copy()
    mean = case.mean
    if trouble == "a large and smooth field":
        z[[number for number, name in enumerate(MODEL.free) if name.endswith("_large")]] += 8
    elif trouble:
        mean = gp.MeanTerms(np.column_stack([np.ones(120), np.arange(120) < 10]), [gp.MeanGroup.flat(2)])
        z = z[: -len(OF_MEAN)]
    single, double = (LeftOutSystem(case.layout, MODEL, mean, z, single=single) for single in (True, False))
    assert single.factors.dtype is (np.float64 if trouble else np.float32)
    np.testing.assert_allclose(single.variances, double.variances, rtol=1e-4)
    tiny = 1e-50 * case.values  # beyond single precision's range
    np.testing.assert_allclose(1e50 * single.residuals(tiny), double.residuals(case.values), atol=1e-4)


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
