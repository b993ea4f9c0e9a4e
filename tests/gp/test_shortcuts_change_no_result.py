import numpy as np
import pytest
from plain import TRUTH, Window, logs

from argomle import gp
from argomle.config.load import load_config
from argomle.gp.optimize import Minimiser
from argomle.gp.search import Search
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.predict import Kriging, Targets, Times
from argomle.mapping.sample import Sample


@pytest.mark.parametrize("smooth", [False, True], ids=["single", "giving way to double"])
def test_a_compiled_descent_takes_the_steps_that_python_would(smooth):
    window = Window(size=60, years=2)
    if smooth:  # which makes K too nearly singular for single precision
        window.y = 3 + window.x[:, 0] / 1000
    ends = []
    for compiled in (False, True):
        likelihood = window.likelihood(precision="auto")
        search = Search(likelihood)
        direct = likelihood._direct() if compiled else None
        minimiser = Minimiser(search.lower, search.upper, "bfgs", None, 1.0, search.transform_breakpoints, direct)
        optimum = minimiser.descend(likelihood, search.usual, renew_above=5, confirm=True)
        ends.append(np.r_[*optimum, likelihood.information(optimum.x).ravel()])
        assert (likelihood._evaluator._double is not None) == smooth
    assert direct is not None
    np.testing.assert_array_equal(*ends)


def test_the_determinant_holds_errors_of_any_size():
    window = Window(gp.Model(noise="known"), size=24, years=1)
    errors = np.where(np.arange(24) % 8, 1e40, 0.3)  # the product of a few such variances overflows
    order = np.argsort(window.x[:, 2])
    where, values = window.x[order], window.y[order]
    covariance = window.model.covariance(TRUTH, where, where) + np.diag(errors**2)
    factor = np.linalg.cholesky(covariance)
    misfit = np.square(np.linalg.solve(factor, values)).sum()
    expected = np.log(factor.diagonal()).sum() + 0.5 * (misfit + 24 * np.log(2 * np.pi))
    likelihood = gp.Likelihood(where, values, model=window.model, errors=errors)
    assert likelihood.value(logs(window.model)) == pytest.approx(expected, rel=1e-12)


def test_targets_that_share_their_neighbours_are_predicted_as_from_the_whole_year():
    window = Window(size=1100, years=1)
    lat, lon, days = window.x[:, 0] / 111, window.x[:, 1] / 111, window.x[:, 2]
    zeros = np.zeros(len(days))
    sample = Sample(lat, lon, days, window.y, zeros - 1, zeros, zeros, zeros, np.empty((len(days), 0)), zeros)
    seen = sample.take(window.floats % 5 > 0)
    unseen = sample.take(window.floats % 5 == 0)
    predicted = []
    for above in (500, 5000):
        settings = {"mean": {"method": "none"}, "model": {"vecchia_above": above}, "window": {"radius_km": 1000}}
        config = load_config({"input": {"paths": ["unused"]}, "output": "unused"} | settings)
        neighbourhood = Neighbourhood(config, "temp", seen)
        neighbourhood.shares_neighbours = True
        targets = Targets(Times(neighbourhood, unseen.days), unseen.lat, unseen.lon)
        predicted.append(Kriging(CellModel(neighbourhood, 0, 0), TRUTH).predict(targets))
    (mean, error), (exact_mean, exact_error) = predicted
    assert 0 < np.max(np.abs(mean - exact_mean) / exact_error) < 0.03
    np.testing.assert_allclose(error, exact_error, rtol=1e-3)
