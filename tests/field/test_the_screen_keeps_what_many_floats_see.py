"""Far-out values are kept where they are much of a season or a place, and nowhere else."""

import numpy as np
import pytest

from argomle.field.anomalies import Anomalies
from argomle.field.mean import LocalMean, MeanSettings
from argomle.field.one_sided import one_sided

SIZE = 1500


@pytest.fixture
def ocean():
    random = np.random.default_rng(0)
    lat, lon, days = random.uniform([[-5], [-5], [0]], [[5], [5], [1461]], (3, SIZE))
    return lat, lon, days, random.integers(0, 30, SIZE).astype(float), random


def patches(lat, lon, days, random):
    half = random.random(SIZE) < 0.6
    return {
        "season": half & (days % 365.25 < 45),
        "place": half & (np.hypot(lat - 1, lon - 1) < 1.6),
        "event": (np.abs(days - 500) < 40) & (lat > 0),
    }


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize("patch", ["season", "place", "event"])
def test_a_patch_on_one_side_is_kept_but_not_a_spike_in_it(ocean, patch, with_ids):
    lat, lon, days, floats, random = ocean
    flagged = patches(lat, lon, days, random)[patch]
    scores = np.where(flagged, random.uniform(10, 20, SIZE), 0)
    spike, other_side = np.flatnonzero(flagged)[:2]
    scores[[spike, other_side]] = 500, -15
    kept = one_sided(lat, lon, days, scores, flagged, floats if with_ids else None)
    assert kept.sum() >= 0.9 * flagged.sum()
    assert not kept[[spike, other_side]].any()
    assert not kept[~flagged].any()
    both_sides = scores * random.choice([-1, 1], SIZE)
    assert one_sided(lat, lon, days, both_sides, flagged, floats).sum() <= 0.4 * flagged.sum()


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_failed_sensor_and_scattered_spikes_are_set_aside(ocean, with_ids):
    lat, lon, days, floats, random = ocean
    track = np.arange(100)
    lat[track], lon[track] = np.cumsum(random.normal(0, 0.15, (2, 100)), axis=1)
    days[track] = 10.1 * np.delete(np.arange(110), np.arange(5, 110, 11))  # it misses some cycles
    floats[track] = 99
    flagged = (floats == 99) | (random.random(SIZE) < 0.01)
    kept = one_sided(lat, lon, days, -12.0 * flagged, flagged, floats if with_ids else None)
    assert kept.sum() <= 2


def test_the_mean_is_fitted_with_what_is_kept(ocean):
    lat, lon, days, floats, random = ocean
    deep = patches(lat, lon, days, random)["season"]
    values = random.normal(50, 5, SIZE) + deep * random.uniform(600, 1400, SIZE)
    spike = np.flatnonzero(np.abs(days % 365.25 - 200) < 10)[0]
    values[spike] = 900
    mean = LocalMean(lat, lon, days, values, MeanSettings(), floats=floats)
    screened = Anomalies(mean, spacing=3).screened(lat, lon, days, values)
    assert np.flatnonzero(screened.gross).tolist() == [spike]
    assert screened.spared[deep].mean() > 0.9
    assert abs(screened.residuals[~screened.gross].mean()) < 15  # without them it is 75
    assert mean.fit(0, 0).seasonal.at(np.array([22.0])) > 300
