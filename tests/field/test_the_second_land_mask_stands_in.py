import importlib.util

import numpy as np
import pytest

from argomle.field import land


def test_without_roaring_landmask_the_same_places_are_land(monkeypatch):
    random = np.random.default_rng(0)
    lat, lon = random.uniform(-60, 90, (2, 20_000)), random.uniform(-180, 540, (2, 20_000))
    lat[0, :7], lon[0, :7] = [45, 45, 30, 0, -90, 90, -25], [-100, 260, -40, 180, 0, 0, 134]
    find_spec = importlib.util.find_spec
    with monkeypatch.context() as patch:
        patch.setattr(importlib.util, "find_spec", lambda name: None if name == "roaring_landmask" else find_spec(name))
        found = land.is_land(lat, lon)
    assert found[0, :7].tolist() == [1, 1, 0, 0, 1, 0, 1]
    pytest.importorskip("roaring_landmask")
    assert 0 < np.mean(found != land.is_land(lat, lon)) < 0.01
