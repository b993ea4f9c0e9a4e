"""What a coast hides from a centre.

`axes` is the centre's `sphere.frame`, and `coast` comes from `sea_graph.coast`. A place is in sight if its distance
from `polar` is no more than `horizon_of` at its ray.
"""

import numpy as np

from argomle.field.sphere import EARTH_RADIUS_KM

_RAYS = 2048  # directions in which the coast is looked for: 3 km apart at 1,000 km
_RAY_NORTH, _RAY_EAST = (wave(np.arange(2 * _RAYS) * 2 * np.pi / _RAYS - np.pi) for wave in (np.cos, np.sin))


def polar(vectors: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The km from the centre of `axes`, and the number of the ray to the left of each place."""
    north, east, up = axes @ vectors.T
    ray = ((np.arctan2(east, north) + np.pi) * (_RAYS / 2 / np.pi)).astype(np.intp) % _RAYS
    return EARTH_RADIUS_KM * np.arctan2(np.sqrt(north * north + east * east), up), ray


def horizon_of(coast: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """How far one sees from the centre of `axes` between each ray and the next, in km."""
    north, east, up = axes @ coast.reshape(-1, 3).T
    ray = np.ceil((np.arctan2(east, north) + np.pi) * (_RAYS / 2 / np.pi)).astype(np.intp)
    # In the gnomonic projection both the rays and the sides of squares are straight.
    north, east = north / np.maximum(up, 1e-3), east / np.maximum(up, 1e-3)
    area = north[::2] * east[1::2] - east[::2] * north[1::2]
    count = (ray[1::2] - ray[::2]) % _RAYS * (area > 0)
    side, ray = np.repeat(np.arange(len(count)), count), ranges(ray[::2], count)
    across = _RAY_NORTH[ray] * (east[1::2] - east[::2])[side] - _RAY_EAST[ray] * (north[1::2] - north[::2])[side]
    nearest = np.full(_RAYS, np.inf)
    np.minimum.at(nearest, ray % _RAYS, area[side] / np.maximum(across, 1e-300))
    return EARTH_RADIUS_KM * np.arctan(np.maximum(nearest, np.roll(nearest, -1))) + 0.02


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Runs of consecutive integers, one after another."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
