"""Counts: the loss is exp(z) - y z."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Family
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Poisson(Family):
    name, native = "poisson", 2
    may_separate = True

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        mean = np.exp(z)
        return mean - y * z, mean - y

    def curvature(self, z: Array, y: Array) -> Array:
        return np.exp(z)

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        return np.log([np.average(y, weights=weights) or 0.5 / len(y)])

    def least_loss(self, y: Array) -> Array:
        return y - y * np.log(np.where(y > 0, y, 1))

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        return np.where(y == 0, -moves, 0), np.where(y == 0, moves, np.abs(moves))

    def predict(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(z)

    def check_targets(self, schema: Schema, least: float) -> None:
        super().check_targets(schema, least)
        if least < 0:
            raise InputError(f"the poisson loss needs targets of at least 0, and one is {least:g}")
