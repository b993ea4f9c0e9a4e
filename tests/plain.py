"""The models written out plainly, as independent answers, and data drawn from them."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from argomle import gp

TRUTH = {"phi": 1.3, "theta_lat": 130.0, "theta_lon": 210.0, "theta_t": 40.0, "sigma": 0.4, "nu": 3.0}
TRUTH |= {"phi_large": 0.8, "theta_lat_large": 600.0, "theta_lon_large": 900.0, "theta_t_large": 200.0}
TRUTH |= {"sigma_ar": 0.5, "tau": 25.0}
SHAPES = {
    "exponential": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    "gaussian": lambda d: np.exp(-0.5 * d * d),
}


def truth(model):
    return {parameter.name: TRUTH[parameter.name] for parameter in model.parameters}


def logs(model, parameters=TRUTH):
    return np.log([parameters[name] for name in model.free])


def signal(model, p, a, b):
    def term(shape, end=""):
        ranges = [p[f"theta_lat{end}"], p[f"theta_lon{end}"], p[f"theta_t{end}"] if model.time else np.inf]
        return p[f"phi{end}"] * SHAPES[shape](cdist(a / ranges, b / ranges))

    return term("matern32") + term("exponential", "_large") if model.kernel == "two-scale" else term(model.kernel)


def textured_signal(model, p, texture, a, b):
    """Two scales that travel east. A share of the small one is exponential."""
    drift, roughness = texture
    a, b = (x - np.outer(x[:, 2], [0, drift, 0]) for x in (a, b))
    rough = {"phi": roughness * p["phi"]} | {name: p[name] / 3**0.5 for name in ("theta_lat", "theta_lon", "theta_t")}
    return signal(model, p | {"phi": (1 - roughness) * p["phi"]}, a, b) + signal(gp.Model(), rough, a, b)


def noise(model, p, x, floats=None, errors=None):
    if model.noise in ("ar1", "arma11"):
        along = (floats[:, None] == floats) * np.exp(-abs(x[:, 2, None] - x[:, 2]) / p["tau"])
        return (
            p["sigma"] ** 2 * along
            if model.noise == "ar1"
            else p["sigma_ar"] ** 2 * along + p["sigma"] ** 2 * np.eye(len(x))
        )
    return np.diag(errors**2) if model.noise == "known" else p["sigma"] ** 2 * np.eye(len(x))


class Window:
    """`years` blocks of `size` observations from floats on 10-day cycles, drawn from a model."""

    def __init__(self, model=None, size=40, years=3, seed=0, parameters=TRUTH):
        self.model, random, n = model or gp.Model(), np.random.default_rng(seed), size * years
        self.blocks, self.floats = np.arange(n) // size, np.arange(n) // 10
        days = random.uniform(0, 265, n)[self.floats] + 10.0 * (np.arange(n) % 10)
        place = random.uniform(-450, 450, (n, 2))[self.floats] + random.normal(0, 60, (n, 2))
        self.x, self.errors, self.y = np.column_stack([place, days]), random.uniform(0.2, 0.6, n), np.empty(n)
        for rows in self.years():
            if self.model.noise in ("student-t", "cauchy"):
                field = signal(self.model, parameters, self.x[rows], self.x[rows])
                extra = parameters["sigma"] * random.standard_t(
                    1 if self.model.noise == "cauchy" else parameters["nu"], size
                )
            else:
                field, extra = self.covariance(parameters, rows), 0
            self.y[rows] = np.linalg.cholesky(field) @ random.normal(size=size) + extra

    def years(self):
        return [np.flatnonzero(self.blocks == year) for year in np.unique(self.blocks)]

    def covariance(self, p, rows):
        x = self.x[rows]
        return signal(self.model, p, x, x) + noise(self.model, p, x, self.floats[rows], self.errors[rows])

    def nll(self, p):
        return -sum(multivariate_normal.logpdf(self.y[rows], cov=self.covariance(p, rows)) for rows in self.years())

    def likelihood(self, model=None, **options):
        return gp.Likelihood(
            self.x, self.y, self.blocks, model or self.model, floats=self.floats, errors=self.errors, **options
        )


def differences(function, z, step=1e-5):
    return np.array([function(z + dz) - function(z - dz) for dz in step * np.eye(len(z))]) / (2 * step)


def toy(skipped_draws, size):
    """Tyler Tucker's twelve years of pure noise: coordinates, values and blocks."""
    random = np.random.RandomState(2)
    draws = [
        [*random.uniform(-10, 10, (2, size)), random.normal(0, 2.5, size), random.uniform(0, 365, size)]
        for _ in range(skipped_draws + 12)
    ]
    lat, lon, y, day = np.concatenate(draws[skipped_draws:], axis=1)
    return np.column_stack([lat, lon, day]), y, np.repeat(np.arange(12), size)


def great_circle(lat, lon, lat0, lon0):
    """Distance in km by the haversine, and its north and east parts by the initial bearing."""
    a, b, turn = np.radians(lat0), np.radians(lat), np.radians(lon - lon0)
    km = 2 * 6371 * np.arcsin(np.sqrt(np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2))
    bearing = np.arctan2(np.sin(turn) * np.cos(b), np.cos(a) * np.sin(b) - np.sin(a) * np.cos(b) * np.cos(turn))
    return km, km * np.cos(bearing), km * np.sin(bearing)
