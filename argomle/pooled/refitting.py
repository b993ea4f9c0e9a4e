"""Fitting nodes again, under the same covariance, after some floats have been withheld."""

import numpy as np

from argomle.pooled.blending import Fit
from argomle.pooled.lattice import node_lattice
from argomle.pooled.nodes import fit_nodes
from argomle.pooled.windows import Surroundings


def refitted_near(fit: Fit, surroundings: Surroundings, lat: np.ndarray, lon: np.ndarray) -> Fit:
    """With only the nodes that have a say at these places. One that has too few observations left stays as it was."""
    nodes = []
    for point, _, _ in node_lattice(fit.settings.window.reach_km).shares(lat, lon):
        if before := [node for node in fit.nodes if node.point == point]:
            nodes += list(fit_nodes(surroundings, fit.regions, point)) or before
    return fit._replace(nodes=nodes)
