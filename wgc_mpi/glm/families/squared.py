"""The normal family, which is least squares."""

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.rows import Array


class Squared(Family):
    """The loss is (z - y)^2 / 2, the mean is z, and the variance is a constant phi."""

    name, native = "squared", 0
    paper_scale = 2.0
    is_quadratic = has_scale = True

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        residual = z - y
        return residual**2 / 2, residual

    def curvature(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        return np.array([np.average(y, weights=weights)])

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (2 * np.pi * scale)) / 2
