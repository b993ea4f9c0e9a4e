"""The fixed covariance of Roemmich and Gilson, as Kuusela and Stein used it for comparison."""

import numpy as np

NOISE_TO_SIGNAL = 0.15


def reference_covariance(north: np.ndarray, east: np.ndarray, lat: float, variance: float) -> tuple[np.ndarray, float]:
    """The signal's covariance between points (in km) of one month, and the noise's variance.

    `variance` is that of the local anomalies, signal and noise together.
    """
    east = east * min(1.0, 1 / 8 + 7 / 8 * abs(lat) / 20)
    square = np.square(north[:, None] - north) + np.square(east[:, None] - east)
    signal = variance / (1 + NOISE_TO_SIGNAL)
    return signal * (0.77 * np.exp(-square / 140**2) + 0.23 * np.exp(-np.sqrt(square) / 1111)), NOISE_TO_SIGNAL * signal
