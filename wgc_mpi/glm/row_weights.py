"""A number for each row of a batch at some coefficients, by which other sums are weighted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import predictions_with_offsets
from wgc_mpi.rows import Array, Batch

RowWeights: TypeAlias = Callable[[Batch], Array]


def is_unseparated(family: Family, z: Array, y: Array, least_curvature: float) -> Array:
    """Mark the rows whose loss cannot fall for ever, or which still have this curvature."""
    may_vanish = family.gain_and_harm(-family.value_and_slope(z, y)[1], y)[1] <= 0
    return ~may_vanish | (family.curvature(z, y) > least_curvature)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A model, whose methods give each row a number that includes the row's own weight."""

    family: Family
    theta: Array  # flat, and for the features as they are stored

    def curvatures(self, batch: Batch, damping: float = 0.0, floor: float = 0.0) -> Array:
        """Return the observed second derivatives by z: see `Family.curvature_by_contrast`."""
        if self.family.is_quadratic:
            return batch.weights_or_ones()
        with np.errstate(all="ignore"):
            found = self.family.curvature_by_contrast(self._z(batch), batch.targets, damping)
        return (found[0] + floor) * batch.weights_or_ones()

    def concavities(self, batch: Batch) -> Array:
        """Return the size of each curvature that is below 0."""
        return (-self.curvatures(batch)).clip(0)

    def information(self, batch: Batch) -> Array:
        """Return the expected second derivatives by z."""
        if self.family.is_quadratic:
            return batch.weights_or_ones()
        return self._variances(self._z(batch)) * batch.weights_or_ones()

    def slopes(self, batch: Batch) -> Array:
        """Return the derivatives by z, with a row for each output."""
        slopes = self.family.value_and_slope(self._z(batch), batch.targets)[1]
        return slopes.reshape(len(batch), -1).T * batch.weights_or_ones()

    def squared_slopes(self, batch: Batch) -> Array:
        """Return the weights of the middle of a sandwich."""
        return self.slopes(batch)[0] ** 2

    def pearson_terms(self, batch: Batch) -> Array:
        """Return the terms of Pearson's chi-square."""
        slopes = self.family.value_and_slope(z := self._z(batch), batch.targets)[1]
        return slopes**2 / self._variances(z).clip(1e-300) * batch.weights_or_ones()

    def are_unseparated(self, least_curvature: float, batch: Batch) -> Array:
        """Mark the rows that `is_unseparated` does."""
        return is_unseparated(self.family, self._z(batch), batch.targets, least_curvature)

    def _variances(self, z: Array) -> Array:
        return self.family.curvature(z, self.family.expected_target(z))

    def _z(self, batch: Batch) -> Array:
        """A row without weight counts for nothing, even if its loss overflows."""
        z = predictions_with_offsets(batch, self.theta)
        if batch.weights is not None:
            z[batch.weights == 0] = 0
        return z
