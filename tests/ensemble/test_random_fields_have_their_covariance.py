"""The drawn fields against the kernels' own formulas."""

import numpy as np
import pytest

from argomle.gp import kernels
from argomle.gp.compiler import Unavailable
from argomle.mapping import random_field
from argomle.mapping.random_field import RandomFields, gaussian_mixture

RANDOM = RandomFields(0, range(60))


def scattered(count, seed=0):
    """Places, each with ranges of its own."""
    rng = np.random.default_rng(seed)
    where = rng.uniform([-70, -180, 20_000], [70, 180, 26_000], (count, 3))
    return where, np.exp(rng.normal(0, 0.5, (count, 3))) * [1.5, 2, 40]


@pytest.mark.parametrize("correlation", [kernels.exponential, kernels.matern32, kernels.gaussian])
def test_differences_grow_with_distance_as_the_kernel_says(correlation):
    where, ranges = scattered(400)
    here, direction = RANDOM.correlated(0, correlation, where, ranges), np.random.default_rng(1).normal(size=(400, 3))
    assert here.var() == pytest.approx(1, abs=0.03)
    for distance in (0.1, 0.5, 2.0):
        step = distance * ranges * direction / np.linalg.norm(direction, axis=1, keepdims=True)
        there = RANDOM.correlated(0, correlation, where + step, ranges)
        assert np.mean((here - there) ** 2) / 2 == pytest.approx(1 - correlation(np.array(distance)), rel=0.07)


@pytest.mark.parametrize("lon", [0.0, 180.0])
def test_the_globe_has_no_seam(lon):
    where, ranges = scattered(100)
    west, east = (np.column_stack([where[:, 0], np.full(100, x), where[:, 2]]) for x in (lon - 0.01, lon + 0.01 - 360))
    west, east = (RANDOM.correlated(0, kernels.matern32, side, ranges) for side in (west, east))
    assert np.abs(west - east).max() < 0.2


def test_places_with_other_ranges_share_their_noise():
    where, ranges = scattered(100)
    first, second = (RANDOM.correlated(0, kernels.exponential, where, ranges * factor) for factor in (1, 1.1))
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.95


def test_a_value_depends_on_its_place_time_and_member_alone():
    where, ranges = scattered(200)
    whole = RANDOM.correlated(0, kernels.exponential, where, ranges)
    part = RandomFields(0, range(7, 9)).correlated(0, kernels.exponential, where[150:90:-1], ranges[150:90:-1])
    np.testing.assert_allclose(part, whole[150:90:-1, 7:9], atol=1e-5)


def test_other_names_labels_and_seeds_are_independent():
    where = scattered(400)[0]
    fields = [RANDOM.white(0, where), RANDOM.white(1, where), RANDOM.white(0, where, np.ones(400))]
    fields.append(RandomFields(1, range(60)).white(0, where))
    np.testing.assert_allclose(np.cov([field.ravel() for field in fields]), np.eye(4), atol=0.04)


def test_a_blend_that_travels_keeps_its_shape_along_its_way():
    where, ranges = scattered(400)
    speeds = np.random.default_rng(1).normal(0, 0.1, 400)
    blend = gaussian_mixture(kernels.matern32).blended(gaussian_mixture(kernels.exponential), np.full(400, 0.3))
    days = 0.5 * ranges[:, 2]
    later = where + np.column_stack([0 * days, speeds * days, days])
    here, there = (RANDOM.of_mixture(0, blend, places, ranges, speeds=speeds) for places in (where, later))
    correlation = 0.7 * kernels.matern32(np.array(0.5)) + 0.3 * kernels.exponential(np.array(0.5))
    assert np.mean((here - there) ** 2) / 2 == pytest.approx(1 - correlation, rel=0.07)


def test_the_compiled_sums_equal_the_plain_ones(monkeypatch):
    where, ranges = scattered(150)
    ranges[:20, :2] = np.inf
    ranges[20:30, 2] = 0
    arguments = 0, gaussian_mixture(kernels.exponential), where, ranges, np.arange(150) // 7, where[:, 0] / 500
    compiled = RANDOM.of_mixture(*arguments)

    def refuse(*_):
        raise Unavailable

    monkeypatch.setattr(random_field, "Bound", refuse)
    plain = RANDOM.of_mixture(*arguments)
    assert 0 < np.abs(compiled - plain).max() < 1e-4
