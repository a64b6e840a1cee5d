"""The Poisson family, for counts."""

import numpy as np

from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.family import log_gamma
from wgc_mpi.glm.metrics import RootMeanSquare
from wgc_mpi.rows import Array


class Poisson(LogLink):
    """The loss is exp(z) - y z. The mean is mu = exp(z), and so is the variance."""

    name, native = "poisson", 2
    metric = RootMeanSquare()

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        mean = np.exp(z)
        return mean - y * z, mean - y

    def curvature(self, z: Array, y: Array) -> Array:
        return np.exp(z)

    def least_loss(self, y: Array) -> Array:
        return y - y * np.log(np.where(y > 0, y, 1))

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        return -weights * (self.least_loss(y) + log_gamma(y + 1))
