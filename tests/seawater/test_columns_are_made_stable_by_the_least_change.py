from dataclasses import replace

import gsw
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from argomle.seawater.least_change import Constraints, Correlations, shortest_step
from argomle.seawater.pair import Pair
from argomle.seawater.stability import MARGIN, Columns, density_steps, stabilise, unstable

PRES = np.array([5.0, 20, 40, 70, 120, 250, 600, 1200])
LEVELS = len(PRES)
ERRORS = np.r_[0.8 * np.exp(-PRES / 600), 0.2 * np.exp(-PRES / 600)]
BETWEEN_LEVELS = np.exp(-np.abs(np.subtract.outer(np.log(PRES), np.log(PRES))))
CORRELATION = np.kron([[1, 0.4], [0.4, 1]], BETWEEN_LEVELS)


def noisy_columns(count, pair=("temp", "psal"), polar=False):
    random = np.random.default_rng(1)
    shape = np.exp(-np.maximum(PRES - 60, 0) / 400)
    mean = np.r_[0.5 - 2.2 * shape, 34.7 - 0.8 * shape] if polar else np.r_[3 + 20 * shape, 34.6 + 0.8 * shape]
    errors = ERRORS * random.uniform(0.5, 1.5, (count, 1))
    values = mean + errors * random.multivariate_normal(0 * mean, CORRELATION, count)
    lat = random.uniform(-60, 60, count)
    return Columns(*np.hsplit(values, 2), PRES, lat, random.uniform(-180, 360, count), Pair(*pair)), errors


def margins_by_gsw(values, lat, lon, pair, pres=PRES):
    temperature, salinity = np.split(values, 2)
    sa = salinity if pair.salinity == "sa" else gsw.SA_from_SP(salinity, pres, lon, lat)
    ct = temperature if pair.temperature == "ct" else gsw.CT_from_t(sa, temperature, pres)
    midway = (pres[1:] + pres[:-1]) / 2
    steps = gsw.rho(sa[1:], ct[1:], midway) - gsw.rho(sa[:-1], ct[:-1], midway)
    return np.r_[steps, ct - gsw.CT_freezing(sa, pres, 0)]


def test_the_shortest_step_is_that_of_nnls():
    random = np.random.default_rng(0)
    unknown = random.integers(0, 2 * LEVELS, (60, 11, 4))
    coefficient = random.normal(size=unknown.shape)
    values = random.normal(size=(60, 11))
    steps, _ = shortest_step(
        Constraints(unknown, coefficient), values, Correlations.shared(CORRELATION, len(values)), values < 0
    )
    for problem, step in enumerate(steps):
        rows = np.zeros((11, 2 * LEVELS))
        np.add.at(rows, (np.arange(11)[:, None], unknown[problem]), coefficient[problem])
        root = np.linalg.cholesky(rows @ CORRELATION @ rows.T)
        multipliers = nnls(root.T, -np.linalg.solve(root, values[problem]))[0]
        assert step == pytest.approx(CORRELATION @ rows.T @ multipliers, abs=1e-6)


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("pair", [("temp", "psal"), ("ct", "sa"), ("ct", "psal")])
def test_the_change_is_that_of_slsqp(pair, polar):
    columns, errors = noisy_columns(5, pair, polar)
    before = np.hstack([columns.temperature, columns.salinity])
    stable = stabilise(columns, errors, CORRELATION)
    after = np.hstack([stable.temperature, stable.salinity])
    assert stable.changed.any()
    for i in range(len(before)):
        root = errors[i, :, None] * np.linalg.cholesky(CORRELATION)

        def margins(white, i=i, root=root):
            return margins_by_gsw(before[i] + root @ white, columns.lat[i], columns.lon[i], columns.pair)

        start = np.zeros(2 * LEVELS)
        assert stable.changed[i] == (margins(start).min() < 0)
        limits = {"type": "ineq", "fun": lambda white: margins(white) - MARGIN}
        best = minimize(lambda z: z @ z, start, jac=lambda z: 2 * z, constraints=limits, method="SLSQP", tol=1e-9)
        # Linearising stops within a hundredth of a standard error of the optimum, where the distance is flat.
        change = np.linalg.solve(root, after[i] - before[i])
        assert change == pytest.approx(best.x, abs=0.01)
        assert change @ change == pytest.approx(best.fun, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize(
    "correlation",
    [CORRELATION, np.kron([[1, -1], [-1, 1]], BETWEEN_LEVELS), np.ones_like(CORRELATION), np.sign(CORRELATION - 0.2)],
    ids=["sound", "singular", "rank one", "indefinite"],
)
def test_nothing_unstable_is_left_even_in_single_precision_and_across_gaps(correlation, polar):
    columns, errors = noisy_columns(150, polar=polar)
    columns.temperature[::3, 1] = np.nan
    columns.salinity[::4, 5:] = np.nan
    columns.temperature[7] = np.nan
    errors[::5, 2] = np.nan
    errors[::7, 3] = 0
    stable = stabilise(columns, errors, correlation)
    assert 0.3 < stable.changed.mean() < 1
    assert (np.isnan(stable.temperature) == np.isnan(columns.temperature)).all()
    np.testing.assert_array_equal(stable.salinity[~stable.changed], columns.salinity[~stable.changed])
    stored = np.hstack([stable.temperature, stable.salinity]).astype("f4").astype(float)
    for values, lat, lon in zip(stored, columns.lat, columns.lon, strict=True):
        mapped = np.isfinite(values.reshape(2, -1)).all(axis=0)
        assert (margins_by_gsw(values[np.tile(mapped, 2)], lat, lon, columns.pair, PRES[mapped]) > -1e-5).all()
    assert not unstable(replace(columns, temperature=stable.temperature, salinity=stable.salinity)).any()


def test_a_column_depends_neither_on_its_batch_nor_on_the_order_of_levels():
    columns, errors = noisy_columns(200)
    together = stabilise(columns, errors, CORRELATION)
    for i in range(0, 200, 20):
        alone = stabilise(columns.take(slice(i, i + 1)), errors[i : i + 1], CORRELATION)
        np.testing.assert_array_equal(alone.temperature[0], together.temperature[i])
    order = np.random.default_rng(2).permutation(LEVELS)
    both = np.r_[order, order + LEVELS]
    mixed = Columns(columns.temperature[:, order], columns.salinity[:, order], PRES[order], columns.lat, columns.lon)
    shuffled = stabilise(mixed, errors[:, both], CORRELATION[np.ix_(both, both)])
    assert shuffled.temperature == pytest.approx(together.temperature[:, order], abs=1e-8)


def test_steps_in_the_baltic_are_those_of_gsw():
    values = np.r_[np.linspace(15, 4, LEVELS), np.linspace(6, 12, LEVELS)]
    columns = Columns(*np.hsplit(values[None], 2), PRES, np.array([57.0]), np.array([20.0]))
    assert density_steps(columns)[0, :-1] == pytest.approx(margins_by_gsw(values, 57, 20, Pair())[: LEVELS - 1])


def test_one_level_is_only_kept_from_freezing():
    columns = Columns(np.array([[-2.5], [4.0]]), np.full((2, 1), 34.0), np.array([10.0]), np.zeros(2), np.zeros(2))
    stable = stabilise(columns, np.tile([0.5, 1e-4], (2, 1)), np.eye(2))
    assert stable.changed.tolist() == [True, False]
    assert stable.temperature[0, 0] == pytest.approx(gsw.t_freezing(gsw.SA_from_SP(34, 10, 0, 0), 10, 0), abs=1e-4)
