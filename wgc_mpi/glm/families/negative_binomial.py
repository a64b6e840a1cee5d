"""The negative binomial family (NB2), for counts that vary more than Poisson's."""

import math

import numpy as np

from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.families.logistic import sigmoid
from wgc_mpi.glm.family import log_gamma
from wgc_mpi.rows import Array


class NegativeBinomial(LogLink):
    """The mean is mu = exp(z), and the variance is mu + A mu^2, where A is the dispersion.

    The loss is log(1 + A mu) / A + y log(1 + 1 / (A mu)).
    """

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

    def least_loss(self, y: Array) -> Array:
        size = self._size
        return size * np.log1p(y / size) + y * np.log1p(size / np.where(y > 0, y, 1))

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        ways = log_gamma(y + self._size) - log_gamma(y + 1) - math.lgamma(self._size)
        return weights * (ways - self.least_loss(y))

    def dispersion_score(self, z: Array, y: Array) -> Array:
        """Return the derivative of each row's log-likelihood by log A."""
        mean, size = np.exp(z), self._size
        excess = (y - mean) / (size + mean)
        logs = np.log1p(excess, where=excess > -0.5, out=np.log((size + y) / (size + mean)))
        return size * (excess - logs - _digamma_beyond_log(size, y))


def _digamma_beyond_log(size: float, y: Array) -> Array:
    """Return by how much digamma(x) - log(x) rises from x = size to x = size + y."""
    if size > 1000:  # where the difference would be all rounding error
        gap = y / (size * (size + y))
        return gap / 2 + gap * (1 / size + 1 / (size + y)) / 12
    from scipy.special import digamma

    return digamma(size + y) - digamma(size) - np.log1p(y / size)
