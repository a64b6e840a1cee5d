"""Counts with the variance mu + A mu^2, where A is the dispersion.

The loss is log(1 + A mu) / A + y log(1 + 1 / (A mu)).
"""

import numpy as np

from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.families.logistic import sigmoid
from wgc_mpi.rows import Array


class NegativeBinomial(LogLink):
    name, native, options = "negative-binomial", 6, ("dispersion",)

    def __init__(self, dispersion: float = 1.0) -> None:
        self.dispersion = self.parameter = float(dispersion)
        self._size, self._log_size = 1 / dispersion, -np.log(dispersion)

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        odds, size = z - self._log_size, self._size
        value = size * np.logaddexp(0, odds) + y * np.logaddexp(0, -odds)
        return value, size * sigmoid(odds) - y * sigmoid(-odds)

    def curvature(self, z: Array, y: Array) -> Array:
        small = np.exp(-np.abs(z - self._log_size))
        return (y + self._size) * small / (1 + small) ** 2

    def information(self, z: Array, y: Array) -> Array:
        return self._size * sigmoid(z - self._log_size)[None]

    def least_loss(self, y: Array) -> Array:
        size = self._size
        return size * np.log1p(y / size) + y * np.log1p(size / np.where(y > 0, y, 1))

    def dispersion_score(self, z: Array, y: Array) -> Array:
        """The derivative of each row's log-likelihood by log A."""
        from scipy.special import digamma

        mean, size = np.exp(z), self._size
        by_size = digamma(y + size) - digamma(size) - np.log1p(mean / size)
        return -size * (by_size + (mean - y) / (mean + size))
