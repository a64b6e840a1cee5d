"""The binomial family, for shares of successes from 0 to 1. The row weights are the trials."""

from typing import Any

import numpy as np

from wgc_mpi.glm.families.logistic import Logistic, sigmoid
from wgc_mpi.glm.family import log_gamma
from wgc_mpi.glm.metrics import MeanDeviance, Metric
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Binomial(Logistic):
    """The logistic loss, log(1 + exp(z)) - y z, where y is a share and not a class.

    The mean is mu = 1 / (1 + exp(-z)), and the variance of a share of n trials is mu (1 - mu) / n.
    """

    classifies = False
    metric: Metric = MeanDeviance()

    def predict(self, z: Array) -> Array:
        return sigmoid(z)

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        share = np.average(y, weights=weights)
        return np.log([(share or 0.5 / len(y)) / (1 - share or 0.5 / len(y))])

    def least_loss(self, y: Array) -> Array:
        with np.errstate(invalid="ignore"):  # NaN marks a target that is no share
            return -y * np.log(y + (y == 0)) - (1 - y) * np.log(1 - y + (y == 1))

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        ways = (
            log_gamma(weights + 1) - log_gamma(weights * y + 1) - log_gamma(weights * (1 - y) + 1)
        )
        return ways - weights * self.least_loss(y)

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        gain, harm = super().gain_and_harm(moves, y)
        is_mixed = (y > 0) & (y < 1)
        return np.where(is_mixed, 0, gain), np.where(is_mixed, np.abs(moves), harm)

    def needed_class(self, y: Array) -> Array:
        return np.where(y > 0, 1, -1)

    def check_targets(self, schema: Schema, least: float) -> None:
        """Accept the targets, as this family is chosen only for those that suit it."""

    def describe(self, schema: Schema) -> str:
        return "logistic loss on shares"

    def stored(self) -> dict[str, Any]:
        return {"takes_shares": True}
