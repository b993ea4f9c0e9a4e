import numpy as np
import pytest
from plain import TRUTH, Window, signal
from scipy import integrate, stats

from argomle import gp
from argomle.gp.kriging import Conditioned, Forecast
from argomle.gp.mixture import tabulate
from argomle.gp.sample import as_points

MODELS = [gp.Model(), gp.Model("matern52", "known"), gp.Model("two-scale", "arma11"), gp.Model(noise="ar1")]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_predictions_are_of_the_field_without_any_noise(model):
    window, targets = Window(model, years=1), Window(size=300, years=1, seed=1).x
    cross = signal(model, TRUTH, targets, window.x)
    weights = np.linalg.solve(window.covariance(TRUTH, slice(None)), cross.T).T
    found = gp.predict(window.x, window.y, targets, TRUTH, model, floats=window.floats, errors=window.errors)
    np.testing.assert_allclose(found.mean, weights @ window.y, atol=1e-8)
    np.testing.assert_allclose(
        found.error**2, np.diag(signal(model, TRUTH, targets, targets) - weights @ cross.T), atol=1e-8
    )


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("scheme", ["one", "float", "unseen"])
def test_closed_form_validation_equals_leaving_points_out(model, scheme):
    window, which = Window(model, years=1), np.arange(30, 40)
    points, k = (
        as_points(model, window.x, window.y, window.floats, window.errors),
        window.covariance(TRUTH, slice(None)),
    )
    conditioned = Conditioned.under(model, TRUTH, points, 30 if scheme == "unseen" else 40)
    if scheme == "float":
        found = conditioned.leave_group_out(which, window.floats)
    else:
        found = conditioned.leave_one_out(which) if scheme == "one" else conditioned.unseen(which)
    for place, i in enumerate(which):
        rest = np.delete(np.arange(40), i if scheme == "one" else which)
        weights = np.linalg.solve(k[np.ix_(rest, rest)], k[rest, i])
        assert found.mean[place] == pytest.approx(weights @ window.y[rest], abs=1e-8)
        assert found.variance[place] == pytest.approx(k[i, i] - weights @ k[rest, i], abs=1e-8)


def test_student_t_validation_is_close_to_leaving_points_out():
    model = gp.Model(noise="student-t")
    window = Window(model, size=80, years=1)
    found = Conditioned.under(model, TRUTH, as_points(model, window.x, window.y, None, None), 80).leave_one_out(
        np.arange(80)
    )
    really = [
        gp.predict(np.delete(window.x, i, 0), np.delete(window.y, i), window.x[[i]], TRUTH, model) for i in range(80)
    ]
    mean, error = np.squeeze(really).T
    assert np.sqrt(np.mean(((found.mean - mean) / error) ** 2)) < 0.1


@pytest.mark.parametrize("nu", [1.0, 4.0])
@pytest.mark.parametrize("value", [-0.3, 2.0, 15.0])
def test_forecasts_follow_the_gaussian_plus_t_distribution(nu, value):
    _, log_score, probability = Forecast(np.zeros(1), np.array([0.5]), tabulate(0.16, nu)).score(np.array([value]))

    def mixed(part):
        return integrate.quad(lambda f: stats.norm.pdf(f, scale=0.5**0.5) * part(value - f, nu, scale=0.4), -8, 8)[0]

    assert log_score[0] == pytest.approx(-np.log(mixed(stats.t.pdf)), abs=1e-3)
    assert probability[0] == pytest.approx(mixed(stats.t.cdf), abs=1e-4)


@pytest.mark.parametrize("noise", ["student-t", "cauchy"])
def test_a_gross_outlier_hardly_moves_a_heavy_tailed_map(noise):
    window = Window(size=150, years=1)
    spoiled, targets = window.y + 20 * (np.arange(150) == 75), window.x[70:80] + 5

    def moved(model):
        before, after = (gp.predict(window.x, y, targets, TRUTH, model).mean for y in (window.y, spoiled))
        return abs(after - before).max()

    assert moved(gp.Model(noise=noise)) < 0.1 * moved(gp.Model())
