"""How well a model predicts known targets. Rows count equally, whatever their training weight."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import Protocol

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Score:
    """Sums over rows."""

    rows: int = 0
    errors: float = 0.0
    extra: float = 0.0  # behind a second figure

    def __add__(self, other: "Score") -> "Score":
        return Score(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class _Predictor(Protocol):
    def predict(self, z: Array) -> Array: ...

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]: ...

    def least_loss(self, y: Array) -> Array: ...


class Metric(ABC):
    name: str

    @abstractmethod
    def score(self, family: _Predictor, z: Array, y: Array) -> Score: ...

    def error(self, score: Score) -> float:
        return score.errors / score.rows

    def format(self, error: float) -> str:
        return f"{self.name} {error:.6g}"

    def describe(self, score: Score) -> str:
        return self.format(self.error(score))


class RootMeanSquare(Metric):
    name = "RMSE"

    def score(self, family: _Predictor, z: Array, y: Array) -> Score:
        residuals = family.predict(z) - y
        return Score(len(y), float(np.square(residuals).sum()), float(np.abs(residuals).sum()))

    def error(self, score: Score) -> float:
        return super().error(score) ** 0.5

    def describe(self, score: Score) -> str:
        return f"{super().describe(score)}, mean absolute error {score.extra / score.rows:.6g}"


class Misclassified(Metric):
    """A target of -1 stands for a class that the model does not know."""

    name = "error"

    def score(self, family: _Predictor, z: Array, y: Array) -> Score:
        known = y >= 0
        losses = float(family.value_and_slope(z[known], y[known])[0].sum())
        return Score(len(y), int((family.predict(z) != y).sum()), losses)

    def format(self, error: float) -> str:
        return f"error {error:.2%}"

    def describe(self, score: Score) -> str:
        log_loss = score.extra / score.rows
        accuracy = 1 - self.error(score)
        return f"{super().describe(score)}, accuracy {accuracy:.2%}, log loss {log_loss:.6g}"


class MeanLoss(Metric):
    """For a loss whose predictions cannot be compared with the targets."""

    name = "mean loss"

    def score(self, family: _Predictor, z: Array, y: Array) -> Score:
        return Score(len(y), float(family.value_and_slope(z, y)[0].sum()))


class MeanDeviance(Metric):
    """It is infinite where a target is one that the family cannot have."""

    name = "mean deviance"

    def score(self, family: _Predictor, z: Array, y: Array) -> Score:
        with np.errstate(all="ignore"):
            halves = family.value_and_slope(z, y)[0] - family.least_loss(y)
            deviances = np.where(np.isnan(halves) | (y < 0), np.inf, 2 * halves.clip(0))
            squares = np.square(family.predict(z) - y)
            return Score(len(y), float(deviances.sum()), float(squares.sum()))

    def describe(self, score: Score) -> str:
        return f"{super().describe(score)}, RMSE {(score.extra / score.rows) ** 0.5:.6g}"


def format_error(name: str, error: float) -> str:
    """For a metric of which only the name is stored."""
    return Misclassified().format(error) if name == Misclassified.name else f"{name} {error:.6g}"
