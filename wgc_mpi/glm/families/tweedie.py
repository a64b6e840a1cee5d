"""The Tweedie family (compound Poisson-gamma), for amounts that may be 0."""

import numpy as np

from wgc_mpi.glm.families.log_link import LogLink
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

    def describe(self, schema: Schema) -> str:
        return f"tweedie loss with power {self.power:g}"

    def _terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        return np.exp((2 - self.power) * z), y * np.exp(np.where(y == 0, 0, (1 - self.power) * z))
