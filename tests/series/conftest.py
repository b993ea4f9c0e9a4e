import numpy as np
import pytest
import sympy
from scipy.signal import lfilter

from argomle.series import ODE


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def red_noise(rng):
    """Draws stationary ARMA(1,1) noise with standard deviation 1 along the last axis."""

    def draw(*shape, rho=0.7, phi=0.0):
        white = rng.normal(size=(*shape[:-1], shape[-1] + 100)) * np.sqrt((1 - rho**2) / (1 + 2 * rho * phi + phi**2))
        return lfilter([1, phi], [1, -rho], white)[..., 100:]

    return draw


@pytest.fixture(scope="session")
def slopes():
    """Fourth-order central differences, along a new last axis."""

    def differentiate(function, x, step=1e-4):
        x, columns = np.asarray(x, float), []
        for h in np.diag(step * np.abs(x)):
            near, far = (np.subtract(function(x + k * h), function(x - k * h)) for k in (1, 2))
            columns.append((8 * near - far) / (12 * h.sum()))
        return np.stack(columns, axis=-1)

    return differentiate


@pytest.fixture(scope="session")
def logistic():
    """Two positive outputs, rates that use time, and a start that depends on a parameter."""
    x, y, t, growth, capacity, first = sympy.symbols("x y t growth capacity first")
    rates = {x: growth * x * (1 - x / capacity), y: x * (1 + sympy.sin(t) / 2) - y}
    return ODE(rates, [growth, capacity, first], {y: 1 + first**2, x: first}, time=t, rtol=1e-12, atol=1e-14)
