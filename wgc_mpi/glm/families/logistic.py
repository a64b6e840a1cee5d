"""The Bernoulli family with the logit link, for two classes."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Classifier, describe_labels
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Logistic(Classifier):
    """The loss is log(1 + exp(z)) - y z, where y is 0 or 1.

    The mean is mu = 1 / (1 + exp(-z)), and the variance is mu (1 - mu).
    """

    name, native = "logistic", 1
    is_binary = True

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        # In this form nothing cancels when the fit is good.
        value = np.where(z > 0, (1 - y) * z, -y * z) + np.log1p(np.exp(-np.abs(z)))
        return value, (1 - y) * sigmoid(z) - y * sigmoid(-z)

    def curvature(self, z: Array, y: Array) -> Array:
        small = np.exp(-np.abs(z))
        return small / (1 + small) ** 2

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        margins = (2 * y - 1) * moves
        return margins, -margins

    def expected_target(self, z: Array) -> Array:
        return self.probabilities(z)[:, 1]

    def probabilities(self, z: Array) -> Array:
        return np.column_stack([sigmoid(-z), sigmoid(z)])

    def check_targets(self, schema: Schema, least: float) -> None:
        if len(schema.labels or ()) != 2:
            raise InputError(
                f"the {self.name} loss needs exactly two labels, and the target has "
                f"{describe_labels(schema)}. Pick two with --classes when preparing, or use "
                "another --loss. For successes out of trials, give the share from 0 to 1 as the "
                "target and the trials as --weights"
            )

    def describe(self, schema: Schema) -> str:
        first, second = schema.labels or []
        return f"{self.name} loss ({second} against {first})"


def sigmoid(z: Array) -> Array:
    """Return 1 / (1 + exp(-z)), without overflow."""
    small = np.exp(-np.abs(z))
    return np.where(z > 0, 1, small) / (1 + small)
