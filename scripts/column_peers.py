"""Other ways to fit one channel over a whole region, for benchmark_peers.py. peers.py has those for one window.

Each `fit` takes a table with `lat`, `lon`, `time`, `float_id` and `value`, and returns a function that predicts.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

COVERAGE = 0.95
KM_PER_DEGREE = 111.2


class Prediction(NamedTuple):
    predicted: np.ndarray
    lower: np.ndarray  # of the interval for a new float's measurement
    upper: np.ndarray


def days_of(rows):
    return ((rows.time - pd.Timestamp("2024-01-01")) / pd.Timedelta(days=1)).to_numpy()


def seasons(rows, harmonics):
    angle = 2 * np.pi * days_of(rows) / 365.25
    return np.column_stack([wave(k * angle) for k in range(1, harmonics + 1) for wave in (np.cos, np.sin)])


def products(left, right):
    """Every column of one times every column of the other."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def surface(training, lat_terms, lon_terms):
    """The function that gives a table's columns of a polynomial surface over the training floats' box."""

    def terms(rows, name, count):
        scaled = np.interp(rows[name], [training[name].min(), training[name].max()], [-1, 1])
        return np.polynomial.legendre.legvander(scaled, count - 1)

    return lambda rows: products(terms(rows, "lat", lat_terms), terms(rows, "lon", lon_terms))


class GPBoost(NamedTuple):
    """One space-time Gaussian process, with a range each for north, east and time.

    Its mean has the kinds of term that argomle's has, each of which varies over the region: a surface, two harmonics
    and a trend. It has no random effect for floats. With one, GPBoost 1.8 approximates the latent field instead, and
    had not finished in twelve times the time.
    """

    smoothness: float = 0.5
    neighbours: int = 10
    neighbours_to_predict: int = 60
    surface_terms: tuple[int, int] = (8, 4)  # in latitude and in longitude
    season_terms: tuple[int, int] = (3, 1)
    mean_first: bool = True  # by least squares, which is quicker than with the covariance
    inducing_points: int = 0  # with some, the approximation is full-scale Vecchia

    def fit(self, training):
        import gpboost

        steady, changing = surface(training, *self.surface_terms), surface(training, *self.season_terms)
        middle = training.lon.mean()

        def basis(rows):
            in_time = np.column_stack([seasons(rows, 2), days_of(rows) / 365.25])
            return np.column_stack([steady(rows), products(changing(rows), in_time)])

        def coordinates(rows):
            """In hundreds of km and in months, so that the ranges are alike."""
            east = (rows.lon - middle) * np.cos(np.radians(rows.lat))
            return np.column_stack([rows.lat * KM_PER_DEGREE / 100, east * KM_PER_DEGREE / 100, days_of(rows) / 30])

        def covariates(rows):
            return None if self.mean_first else basis(rows)

        coefficients = np.linalg.lstsq(basis(training), training.value)[0]
        anomalies = training.value.to_numpy() - basis(training) @ coefficients
        scale = anomalies.std()
        full_scale = {"gp_approx": "full_scale_vecchia", "num_ind_points": self.inducing_points}
        model = gpboost.GPModel(
            gp_coords=coordinates(training),
            cov_function="matern_ard",
            cov_fct_shape=self.smoothness,
            num_neighbors=self.neighbours,
            num_parallel_threads=1,
            **(full_scale if self.inducing_points else {"gp_approx": "vecchia"}),
        )
        start = [0.1, 0.9, 2, 2, 2]  # the variances of the nugget and of the field, and the ranges
        with warnings.catch_warnings(action="ignore"):
            model.fit(anomalies / scale, X=covariates(training), params={"init_cov_pars": np.array(start)})
        model.set_prediction_data(num_neighbors_pred=self.neighbours_to_predict)

        def predict(rows):
            answer = model.predict(
                gp_coords_pred=coordinates(rows),
                X_pred=covariates(rows),
                predict_var=True,
                predict_response=True,
            )
            predicted = basis(rows) @ coefficients + scale * answer["mu"]
            half_width = norm.ppf(0.5 + COVERAGE / 2) * scale * np.sqrt(answer["var"])
            return Prediction(predicted, predicted - half_width, predicted + half_width)

        return predict


class Boosting(NamedTuple):
    """Trees on position, time and season. Intervals are from the errors of a first fit on a fifth of the floats."""

    trees: int = 200
    leaves: int = 31
    least_in_leaf: int = 20
    learning_rate: float = 0.1
    share_of_features: float = 1.0

    def fit(self, training):
        from sklearn.ensemble import HistGradientBoostingRegressor

        def features(rows):
            return np.column_stack([rows.lat, rows.lon, days_of(rows), seasons(rows, 1)])

        def trees_for(rows):
            return HistGradientBoostingRegressor(
                max_iter=self.trees,
                max_leaf_nodes=self.leaves,
                min_samples_leaf=self.least_in_leaf,
                learning_rate=self.learning_rate,
                max_features=self.share_of_features,
                early_stopping=False,
                random_state=0,
            ).fit(features(rows), rows.value)

        held_back = training.float_id.isin(np.unique(training.float_id)[::5])
        errors = training.value[held_back] - trees_for(training[~held_back]).predict(features(training[held_back]))
        below, above = np.quantile(errors, [0.5 - COVERAGE / 2, 0.5 + COVERAGE / 2])
        model = trees_for(training)

        def predict(rows):
            predicted = model.predict(features(rows))
            return Prediction(predicted, predicted + below, predicted + above)

        return predict


CHANGES = {
    GPBoost: [
        {"smoothness": 1.5},
        {"surface_terms": (14, 7)},
        {"season_terms": (5, 3)},
        {"neighbours_to_predict": 150},
        {"neighbours": 20},
        {"mean_first": False},
        {"surface_terms": (20, 10)},
        {"inducing_points": 50},
    ],
    Boosting: [
        {"share_of_features": 0.5},
        {"leaves": 63},
        {"leaves": 15},
        {"least_in_leaf": 5},
        {"least_in_leaf": 50},
        {"trees": 100},
        {"trees": 600, "learning_rate": 0.03},
        {"trees": 600},
    ],
}
# What `benchmark_peers.py --choose` chooses, with seed 0.
PEERS = {"gpboost": GPBoost(surface_terms=(14, 7), mean_first=False), "boosting": Boosting(leaves=15)}


def settings_to_try(methods):
    kinds = {type(PEERS[method]) for method in methods if method in PEERS}
    return {kind: changes for kind, changes in CHANGES.items() if kind in kinds}
