"""From the scale on which a variable is fitted back to its own units. No estimator knows of this.

Under a logarithm every value is a mean and not a median, so that maps add up to integrals, and predict measurements
without bias. If x is Gaussian with mean m and variance v, exp(x) has the mean exp(m + v/2) and the standard deviation
exp(m + v/2)·√(exp(v) − 1).
"""

from typing import NamedTuple

import numpy as np

from argomle.mapping.conditioned import Mapped, Predicted, Scores
from argomle.model.fitted import Variances


class Drawn(NamedTuple):
    """Of one cell, as in `DrawnErrors`. Each is (time, member)."""

    errors: np.ndarray
    of_chance: np.ndarray


class Scale:
    """The variable is fitted as it is, and may have any value."""

    name = ""  # for recipes
    comment = ""  # for the attributes of its maps

    def bounded(self, values: np.ndarray) -> np.ndarray:
        """Of values that are in the variable's units already."""
        return values

    def mapped(self, mapped: Mapped, variances: Variances) -> Mapped:
        return mapped

    def predicted(self, predicted: Predicted, variances: Variances) -> Predicted:
        return predicted

    def drawn(self, drawn: Drawn, value: np.ndarray, error: np.ndarray) -> Drawn:
        """`value` and `error` are (time, 1): the cell's map, in the variable's units."""
        return drawn


class NonNegative(Scale):
    """The variable is fitted as it is, and whatever comes out below zero is raised to zero."""

    name = "non-negative"
    comment = "values below zero are raised to zero"

    def bounded(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, 0)

    def mapped(self, mapped: Mapped, variances: Variances) -> Mapped:
        value = self.bounded(mapped.value)
        return Mapped(value, value - self.bounded(mapped.value - mapped.anomaly), mapped.error)

    def predicted(self, predicted: Predicted, variances: Variances) -> Predicted:
        return Predicted(
            self.bounded(predicted.predicted),
            predicted.error,
            self.bounded(predicted.lower),
            self.bounded(predicted.upper),
        )

    def drawn(self, drawn: Drawn, value: np.ndarray, error: np.ndarray) -> Drawn:
        return drawn._replace(errors=np.maximum(drawn.errors, -value))


class Logarithm(NonNegative):
    """The natural logarithm is fitted. The field is the mean of what floats would measure, whatever their noise."""

    name = "log"
    comment = "fitted as its logarithm; this is the mean and not the median, which is lower"

    def climatological(self, mean: np.ndarray, variances: Variances) -> np.ndarray:
        """The variable's mean over many years, from that of its logarithm."""
        return np.exp(mean + (variances.field + variances.noise) / 2)

    def _moments(self, value: np.ndarray, error: np.ndarray, variances: Variances) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(value + (error**2 + variances.noise) / 2)
        return mean, mean * np.sqrt(np.expm1(error**2))

    def mapped(self, mapped: Mapped, variances: Variances) -> Mapped:
        value, error = self._moments(mapped.value, mapped.error, variances)
        return Mapped(value, value - self.climatological(mapped.value - mapped.anomaly, variances), error)

    def predicted(self, predicted: Predicted, variances: Variances) -> Predicted:
        value, error = self._moments(predicted.predicted, predicted.error, variances)
        return Predicted(value, error, np.exp(predicted.lower), np.exp(predicted.upper))

    def drawn(self, drawn: Drawn, value: np.ndarray, error: np.ndarray) -> Drawn:
        """The maps of chance serve only for the variance of a trend, so the first order will do for them."""
        variance = np.log1p(np.square(error / value))
        return Drawn(value * np.expm1(drawn.errors - variance / 2), value * drawn.of_chance)


def relative_scores(scores: Scores) -> Scores:
    """From the scores of logarithms, those of each measurement in units of itself. `absolute_scores` goes on."""
    return scores._replace(residual=-np.expm1(scores.variance / 2 - scores.residual))


def absolute_scores(residual: np.ndarray, log_score: np.ndarray, logarithms: np.ndarray) -> None:
    """Put `relative_scores` into the variable's units, in place. `logarithms` are those of the measurements."""
    residual *= np.exp(logarithms)
    log_score += logarithms
