"""A weighted sample of the rows, which rank 0 holds and can work on without a round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import bind_kernel, gradient_and_predictions
from wgc_mpi.rows import Array, Batch
from wgc_mpi.solvers.objective import Objective


@dataclass(frozen=True)
class RowSample:
    """Rows that are weighted so that their summed loss estimates the data term of `full`."""

    tiles: Sequence[Batch]
    family: Family
    shape: tuple[int, int]  # of the coefficients
    full: Objective
    threads: int = 1

    @cached_property
    def objective(self) -> Objective:
        """The objective with the sample in place of all rows."""
        kernel = bind_kernel(self.tiles, self.family, threads=self.threads)

        def data_term(theta: Array) -> Array:
            out = np.empty(theta.size + 1)
            kernel(theta, out)
            return out

        return replace(self.full, data_term=data_term)

    @cached_property
    def targets(self) -> Array:
        """Each row's target."""
        return np.concatenate([tile.targets for tile in self.tiles])

    @cached_property
    def weights(self) -> Array:
        """Each row's weight, which includes the inverse of its chance to be drawn."""
        return np.concatenate([tile.weights_or_ones() for tile in self.tiles])

    def predictions(self, theta: Array) -> Array:
        """Return each row's linear prediction z."""
        argument = self.full.argument(theta)
        passes = (gradient_and_predictions(tile, self.family, argument) for tile in self.tiles)
        return np.concatenate([z for _, z in passes])

    def constant_model(self) -> Array:
        """Return coefficients of zero, with about the best intercept."""
        theta = np.zeros(self.shape)
        if self.full.intercept:
            theta[:, -1] = self.family.constant_prediction(self.targets, self.weights, len(theta))
            if offsets := [tile.offsets for tile in self.tiles if tile.offsets is not None]:
                theta[:, -1] -= self.family.typical_offset(np.concatenate(offsets), self.weights)
        return theta

    def mean_curvatures(self, theta: Array) -> Array:
        """Return each output's mean second derivative of the loss by z, or 1 if that vanishes."""
        with np.errstate(all="ignore"):
            by_row = self.family.curvature_by_output(self.predictions(theta), self.targets)
            means = by_row @ self.weights / self.weights.sum()
        return np.where((means > 1e-200) & (means < np.inf), means, 1)
