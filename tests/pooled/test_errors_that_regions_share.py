import numpy as np
import pytest

from argomle.mapping.cellwise.large_scales import kilometres_apart
from argomle.pooled.shared import MonthlyErrors, shared_error


def monthly_errors(share, seed):
    """Eight profiles at each of 400 nodes for ten years. A `share` of their errors reaches 2,500 km, for 26 days."""
    random = np.random.default_rng(seed)
    lat, lon = (axis.ravel() for axis in np.meshgrid(np.arange(-30, 30, 3.0), np.arange(0, 100, 5.0)))
    in_space = np.linalg.cholesky(np.exp(-kilometres_apart(lat, lon) / 2500) + 1e-6 * np.eye(400))
    days = np.arange(120 * 8) * 365.25 / 96
    in_time = np.linalg.cholesky(np.exp(-np.abs(days[:, None] - days) / 26))
    errors = share**0.5 * in_time @ random.normal(size=(960, 400)) @ in_space.T
    errors += (1 - share) ** 0.5 * random.normal(size=errors.shape)
    totals = errors.reshape(120, 8, 400).sum(axis=1)
    columns = np.broadcast_arrays(0, 0, lat, lon, np.arange(120)[:, None], totals, 8)
    return MonthlyErrors(*(column.ravel() for column in columns))


def test_a_known_share_and_its_time_range_are_recovered():
    shares, days = shared_error(monthly_errors(0.15, seed=0), 0, 500)
    assert shares.sum() == pytest.approx(0.15, rel=0.3)  # a step among the time ranges changes it by 15%
    assert 15 < days < 42


def test_independent_errors_share_nothing():
    assert not shared_error(monthly_errors(0, seed=1), 0, 500).shares.any()
