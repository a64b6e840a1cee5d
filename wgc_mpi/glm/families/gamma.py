"""The gamma family, for positive amounts."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.family import log_gamma
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Gamma(LogLink):
    """The loss is y exp(-z) + z, the mean is mu = exp(z), and the variance is phi mu^2."""

    name, native = "gamma", 4
    has_scale, may_separate = True, False

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        ratio = y * np.exp(-z)
        return ratio + z, 1 - ratio

    def curvature(self, z: Array, y: Array) -> Array:
        return y * np.exp(-z)

    def least_loss(self, y: Array) -> Array:
        return 1 + np.log(y)

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array:
        shape = weights / scale
        return shape * (np.log(shape) - 1) - log_gamma(shape) - np.log(y)

    def check_targets(self, schema: Schema, least: float) -> None:
        if least <= 0 and not schema.labels_are_words:
            raise InputError(
                f"the gamma loss needs targets above 0, and one is {least:g}"
                + ("; --loss tweedie allows zeros" if least == 0 else "")
            )
        super().check_targets(schema, least)
