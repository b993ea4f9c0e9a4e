"""Distances and local coordinates on the sphere."""

import math

import numpy as np

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * math.pi / 180


def wrap(degrees: np.ndarray | float) -> np.ndarray:
    """Longitudes, or their differences, in [−180, 180)."""
    return (np.asarray(degrees) + 180.0) % 360.0 - 180.0


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def chord(km: float) -> float:
    """The straight line through the unit sphere between points this far apart."""
    return 2 * math.sin(min(km / EARTH_RADIUS_KM, math.pi) / 2)


def frame(lat: float, lon: float) -> np.ndarray:
    """The unit vectors north, east and up at a place, as rows."""
    sin_lat, cos_lat = math.sin(math.radians(lat)), math.cos(math.radians(lat))
    sin_lon, cos_lon = math.sin(math.radians(lon)), math.cos(math.radians(lon))
    return np.array(
        [
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [-sin_lon, cos_lon, 0.0],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


def project(vectors: np.ndarray, lat: float, lon: float) -> tuple[np.ndarray, np.ndarray]:
    """North and east in km, in the azimuthal equidistant projection about (lat, lon)."""
    north, east, up = frame(lat, lon) @ vectors.T
    sine = np.maximum(np.sqrt(north * north + east * east), 1e-300)
    stretch = EARTH_RADIUS_KM * np.arctan2(sine, up)
    return north / sine * stretch, east / sine * stretch
