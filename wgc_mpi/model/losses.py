"""The loss of one row, as a function of its linear prediction z and its target y."""

from abc import ABC, abstractmethod

import numpy as np

from wgc_mpi.rows import Array


class Loss(ABC):
    """Subclass this to train with a loss of your own. It must be convex and smooth in z.

    Give it a `name`, which is stored with the model and compared on resume.
    """

    name = "custom"

    @abstractmethod
    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Each row's loss, and its derivative by z."""

    def curvature(self, z: Array, y: Array) -> Array:
        """Each row's second derivative by z. It only steers the search, so it may be rough."""
        step = 1e-4 * (1 + np.abs(z))
        above, below = self.value_and_slope(z + step, y)[1], self.value_and_slope(z - step, y)[1]
        return np.maximum(above - below, 0) / (2 * step)


class Squared(Loss):
    """(z - y)^2 / 2"""

    name = "squared"

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        residual = z - y
        return residual**2 / 2, residual

    def curvature(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)


class Logistic(Loss):
    """log(1 + exp(z)) - y z, for y in {0, 1}"""

    name = "logistic"

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        sign = 1 - 2 * y
        return np.logaddexp(0, sign * z), sign * sigmoid(sign * z)

    def curvature(self, z: Array, y: Array) -> Array:
        return sigmoid(z) * sigmoid(-z)


class Poisson(Loss):
    """exp(z) - y z, for y >= 0"""

    name = "poisson"

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        mean = np.exp(z)
        return mean - y * z, mean - y

    def curvature(self, z: Array, y: Array) -> Array:
        return np.exp(z)


class Softmax(Loss):
    """log(sum_c exp(z_c)) - z_y, for y in {0, 1, ...}; z has a column for each class"""

    name = "softmax"

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        chosen = np.arange(len(y)), y.astype(np.intp)
        logs = log_softmax(z)
        slope = np.exp(logs)
        slope[chosen] -= 1
        return -logs[chosen], slope

    def curvature(self, z: Array, y: Array) -> Array:
        """The mean over the directions that change the probabilities."""
        return (1 - np.exp(2 * log_softmax(z)).sum(axis=1)).clip(0) / (z.shape[1] - 1)


# In the order of the native kernel's `Loss` enum.
BUILT_IN: dict[str, Loss] = {
    loss.name: loss for loss in (Squared(), Logistic(), Poisson(), Softmax())
}


def sigmoid(z: Array) -> Array:
    small = np.exp(-np.abs(z))
    return np.where(z > 0, 1, small) / (1 + small)


def log_softmax(z: Array) -> Array:
    shifted = z - z.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
