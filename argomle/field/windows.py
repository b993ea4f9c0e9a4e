"""Which observations lie in a cell's window, and where they lie as seen from its centre."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from argomle.field.sphere import KM_PER_DEGREE, chord, frame, project, unit_vectors, wrap

if TYPE_CHECKING:
    from argomle.field.seaways import Seaways


@dataclass(frozen=True)
class Window:
    """A spherical cap, or a box of ±`box_deg` in latitude and longitude."""

    radius_km: float = 500.0
    box_deg: float | None = None

    @property
    def reach_km(self) -> float:
        """No point of the window is further than this from its centre."""
        return self.radius_km if self.box_deg is None else math.sqrt(2) * self.box_deg * KM_PER_DEGREE + 1e-6


class Places:
    """Positions on the sphere, indexed by a k-d tree of unit vectors, which knows no date line and no pole."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        self.lat, self.lon, self.vectors = lat, lon, unit_vectors(lat, lon)
        self.tree = KDTree(self.vectors, balanced_tree=False)

    def select(self, window: Window, lat: float, lon: float, sea: "Seaways | None" = None) -> np.ndarray:
        """The indices in the window about (lat, lon), in rising order. With `sea`, those within its reach by sea."""
        found = np.array(self.tree.query_ball_point(frame(lat, lon)[2], chord(window.reach_km)), dtype=np.intp)
        found.sort()
        if sea is not None and not sea.is_open_within(lat, lon, window.reach_km):
            found = found[np.isfinite(self.distances(found, lat, lon, window.reach_km + 1e-6, sea))]
        if window.box_deg is None:
            return found
        north, east = self.offsets(found, lat, lon, "degrees")
        return found[np.maximum(np.abs(north), np.abs(east)) <= window.box_deg]

    def offsets(
        self, index: np.ndarray | slice, lat: float, lon: float, metric: str = "km"
    ) -> tuple[np.ndarray, np.ndarray]:
        """North and east of (lat, lon), in km or degrees."""
        if metric == "km":
            return project(self.vectors[index], lat, lon)
        return self.lat[index] - lat, wrap(self.lon[index] - lon)

    def distances(
        self, index: np.ndarray, lat: float, lon: float, limit_km: float, sea: "Seaways | None" = None
    ) -> np.ndarray:
        """In km: along great circles, or else by `sea`, and then infinite beyond the limit."""
        if sea is not None:
            return sea.distances(lat, lon, self.lat[index], self.lon[index], limit_km, self.vectors[index])
        return np.hypot(*project(self.vectors[index], lat, lon))

    def count(self, window: Window, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """How many places each of many windows holds."""
        if window.box_deg is None:
            return self.tree.query_ball_point(unit_vectors(lat, lon), chord(window.radius_km), return_length=True)
        plane = KDTree(np.column_stack([self.lat + 90, (self.lon % 360) % 360]), boxsize=[1000, 360])
        centres = np.column_stack([lat + 90, (lon % 360) % 360])
        return plane.query_ball_point(centres, window.box_deg, p=np.inf, return_length=True)


def near(lat: np.ndarray, lon: np.ndarray, target_lat: np.ndarray, target_lon: np.ndarray, km: float) -> np.ndarray:
    """A quick mask that keeps every point within `km` of any target, and some that are further."""
    targets = unit_vectors(target_lat.ravel(), target_lon.ravel())
    middle = targets[np.argmax(targets @ targets.sum(axis=0))]
    reach = math.acos(np.clip((targets @ middle).min(), -1, 1)) + math.radians(km / KM_PER_DEGREE) + 1e-6
    middle_lat, middle_lon = math.asin(middle[2]), math.degrees(math.atan2(middle[1], middle[0]))
    keep = np.abs(lat - math.degrees(middle_lat)) <= math.degrees(reach)
    if abs(middle_lat) + reach < math.pi / 2:
        keep &= np.abs(wrap(lon - middle_lon)) <= math.degrees(math.asin(math.sin(reach) / math.cos(middle_lat)))
    return keep
