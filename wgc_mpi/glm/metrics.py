"""Measures of how well a model predicts known targets. Each rests on a weighted mean."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import Protocol

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Score:
    """The weighted sums behind a metric, over the rows that have weight."""

    rows: int = 0
    weight: float = 0.0
    errors: float = 0.0
    extra: float = 0.0  # the sum behind the second figure

    def __add__(self, other: "Score") -> "Score":
        return Score(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class _Predictor(Protocol):
    @property
    def allows_negative_targets(self) -> bool: ...

    def predict(self, z: Array) -> Array: ...

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]: ...

    def least_loss(self, y: Array) -> Array: ...


class Metric(ABC):
    """A measure of prediction error, with a second figure that is shown beside it."""

    name: str

    @abstractmethod
    def errors(self, family: _Predictor, z: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's error, and its part of the second figure."""

    def score(self, family: _Predictor, z: Array, y: Array, weights: Array) -> Score:
        """Add up these rows' errors. A row without weight has no say, however wrong it is."""
        if not (counts := weights > 0).all():
            z, y, weights = z[counts], y[counts], weights[counts]
        errors, extra = (float(weights @ each) for each in self.errors(family, z, y))
        return Score(len(y), float(weights.sum()), errors, extra)

    def error(self, score: Score) -> float:
        """Return the metric's value, which by default is the weighted mean of the rows' errors."""
        return score.errors / score.weight

    def format(self, error: float) -> str:
        """Write a value of the metric with its name."""
        return f"{self.name} {error:.6g}"

    def describe(self, score: Score) -> str:
        """Write the metric's value, and any further figures, for a user."""
        return self.format(self.error(score))


class RootMeanSquare(Metric):
    """The root of the mean of (prediction - y)^2, shown with the mean absolute error."""

    name = "RMSE"

    def errors(self, family: _Predictor, z: Array, y: Array) -> tuple[Array, Array]:
        residuals = family.predict(z) - y
        return np.square(residuals), np.abs(residuals)

    def error(self, score: Score) -> float:
        return super().error(score) ** 0.5

    def describe(self, score: Score) -> str:
        return f"{super().describe(score)}, mean absolute error {score.extra / score.weight:.6g}"


class Misclassified(Metric):
    """The share of rows whose likeliest class is wrong, shown with the log loss.

    A target of -1 stands for a class that the model does not know.
    """

    name = "error"

    def errors(self, family: _Predictor, z: Array, y: Array) -> tuple[Array, Array]:
        return family.predict(z) != y, (y >= 0) * family.value_and_slope(z, y.clip(0))[0]

    def format(self, error: float) -> str:
        return f"error {error:.2%}"

    def describe(self, score: Score) -> str:
        log_loss = score.extra / score.weight
        accuracy = 1 - self.error(score)
        return f"{super().describe(score)}, accuracy {accuracy:.2%}, log loss {log_loss:.6g}"


class MeanLoss(Metric):
    """The mean of the loss itself, for predictions that cannot be compared with the targets."""

    name = "mean loss"

    def errors(self, family: _Predictor, z: Array, y: Array) -> tuple[Array, Array]:
        return family.value_and_slope(z, y)[0], np.zeros(len(y))


class MeanDeviance(Metric):
    """The mean of 2 (loss - least loss), shown with the RMSE.

    It is infinite if a target is one that the family cannot have, such as a negative count.
    """

    name = "mean deviance"

    def errors(self, family: _Predictor, z: Array, y: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            halves = family.value_and_slope(z, y)[0] - family.least_loss(y)
            is_impossible = np.isnan(halves) | ((y < 0) & (not family.allows_negative_targets))
            deviances = np.where(is_impossible, np.inf, 2 * halves.clip(0))
            return deviances, np.square(family.predict(z) - y)

    def describe(self, score: Score) -> str:
        return f"{super().describe(score)}, RMSE {(score.extra / score.weight) ** 0.5:.6g}"


def format_error(name: str, error: float) -> str:
    """Write a value of a metric of which only the name is stored."""
    return Misclassified().format(error) if name == Misclassified.name else f"{name} {error:.6g}"
