"""The Tweedie family (compound Poisson-gamma), for amounts that may be 0."""

import numpy as np

from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.family import log_gamma
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Tweedie(LogLink):
    """The mean is mu = exp(z), and the variance is phi mu^p, for a power p between 1 and 2.

    The loss is mu^(2 - p) / (2 - p) + y mu^(1 - p) / (p - 1).
    """

    name, native, options = "tweedie", 5, ("power",)
    has_scale = True

    def __init__(self, power: float = 1.5) -> None:
        self.power = self.parameter = float(power)

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        rising, falling = self._terms(z, y)
        return rising / (2 - self.power) + falling / (self.power - 1), rising - falling

    def curvature(self, z: Array, y: Array) -> Array:
        rising, falling = self._terms(z, y)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def least_loss(self, y: Array) -> Array:
        return y ** (2 - self.power) / ((2 - self.power) * (self.power - 1))

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        """Sum the series of Dunn and Smyth (2005) around its largest term. A zero has the log 0."""
        power, found, is_positive = self.power, np.zeros(len(y)), y > 0
        y, scales = y[is_positive, None], scale / weights[is_positive, None]
        shape, peak = (2 - power) / (power - 1), y ** (2 - power) / ((2 - power) * scales)
        # The terms form a smooth bell, so a wide one is sampled at every few of them.
        stride = np.ceil(np.sqrt(peak / (1 + shape)) / 2)
        counts = np.maximum(np.rint(peak) - 30 * stride, 1) + stride * np.arange(61)
        rate = shape * np.log(y / (scales * (power - 1))) - np.log(scales * (2 - power))
        logs = counts * rate - log_gamma(counts + 1) - log_gamma(counts * shape)
        top = logs.max(axis=1, keepdims=True)
        series = top + np.log(stride * np.exp(logs - top).sum(axis=1, keepdims=True))
        found[is_positive] = (series - np.log(y) - self.least_loss(y) / scales)[:, 0]
        return found

    def describe(self, schema: Schema) -> str:
        return f"tweedie loss with power {self.power:g}"

    def _terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        return np.exp((2 - self.power) * z), y * np.exp(np.where(y == 0, 0, (1 - self.power) * z))
