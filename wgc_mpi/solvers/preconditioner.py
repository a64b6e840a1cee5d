"""A warm start and an approximate Hessian for L-BFGS, both from a weighted sample of rows.

Hessians are those of centred features. Softmax uses one for all classes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wgc_mpi.rows import Array, as_matrix, stored_values, to_dense
from wgc_mpi.solvers.hessian import Hessian
from wgc_mpi.solvers.lbfgs import Lbfgs
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import WIDEST_FACTORED, Problem, SampleProblem

_TILE_ROWS = 1024
# A combination of features counts as constant if it varies by less than these shares of their
# spread, or of their size in float64 and in float32.
_FAINTEST, _DOUBLE_NOISE, _SINGLE_NOISE = 1e-10, 5e-14, 1e-7
# Each of these is multiplied by the features for each row of the sample: the more there are, the
# less it can be trusted. A factor of five either way changes the number of rounds by about a tenth.
_SHRINKAGE = 0.01  # of the warm start's predictions
_CURVATURE_FLOOR = 0.1  # as a share of the mean curvature
_RIDGE = 0.01  # on the covariance, below three rows for each feature


class DiagonalPreconditioner:
    """For models too wide to factor: each feature's variance, times the mean curvature."""

    def __init__(self, sample: SampleProblem) -> None:
        self._sample = sample
        self._weights = sample.batch.weights_or_ones()
        mean, variance = sample.moments.mean, sample.moments.variance
        intercept = sample.full.intercept
        self.center = mean if intercept else np.zeros_like(mean)
        self._spread = np.append(variance + (mean - self.center) ** 2, float(intercept))
        # A constant feature can do nothing that the intercept cannot, so it stays at zero.
        self._movable = self._spread > 0
        self._sizes = np.sqrt(np.append(variance + mean**2, 1))
        self._penalty = sample.full.penalty.curvature(len(mean))
        self.objective_scale = abs(sample.objective(sample.zeros()).value)

    def warm_start(self) -> Array:
        """None: a sample with fewer rows than features says little about them."""
        return self._sample.zeros()

    def fit(self, theta: Array) -> None:
        diagonal = self._row_curvatures(theta).sum() * self._spread + self._penalty
        self._inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=self._movable)

    def solve(self, gradient: Array, free: Array | None) -> Array:
        return gradient * self._inverse

    def rounding_gap(self, theta: Array) -> float:
        error = np.finfo(float).eps * (np.abs(theta) @ self._sizes).max()
        return float(self._weights.sum() * error**2)

    def _row_curvatures(self, theta: Array) -> Array:
        z = self._sample.predictions(theta)
        with np.errstate(over="ignore"):
            curvatures = self._weights * self._sample.family.curvature(
                z, self._sample.batch.targets
            )
        return curvatures if 1e-200 < curvatures.sum() < np.inf else self._weights


class FactoredPreconditioner(DiagonalPreconditioner):
    """The Cholesky factor of the sample's Hessian."""

    def __init__(self, sample: SampleProblem) -> None:
        super().__init__(sample)
        self._units = np.sqrt(self._spread[self._movable])
        # Features for each row of the sample: the more, the less it can be trusted.
        self._thinness = len(self._units) / len(sample.batch)
        self._covariance = self._gram(self._weights)
        thin = _RIDGE * max(0, self._thinness - 1 / 3) * self._weights.sum()
        self._covariance[np.diag_indices(len(self._units))] += thin
        self._shrinkage = 0.0
        self._fitted_to: Array | None = None

    def warm_start(self) -> Array:
        """Solve the sample, with a penalty on the spread of its predictions.

        A sample overfits where the full data does not, and is often separable. Unlike a larger l2,
        this penalty does not depend on the features' units or on how they are correlated.
        """
        start = self._sample.zeros()
        level = self._row_curvatures(start).sum() / self._weights.sum()
        self._shrinkage = _SHRINKAGE * self._thinness * level
        optimizer = Lbfgs(self._shrunk_objective, self)
        optimizer.start(start)
        while optimizer.iteration < 26 and not optimizer.meets(1e-5):
            optimizer.step()
        self._shrinkage, self._fitted_to = 0.0, None
        return optimizer.point.theta

    def fit(self, theta: Array) -> None:
        curvatures = self._row_curvatures(theta)
        if self._fitted_to is not None and np.array_equal(curvatures, self._fitted_to):
            return
        level = curvatures.sum() / self._weights.sum()
        # Few rows of the sample may carry its curvature, so a little of the mean is mixed in.
        floor = level * min(_CURVATURE_FLOOR * self._thinness, 1)
        if np.allclose(curvatures, level * self._weights, rtol=1e-9, atol=0):
            hessian = (level + self._shrinkage) * self._covariance
        else:
            hessian = self._gram(curvatures) + (floor + self._shrinkage) * self._covariance
        hessian[np.diag_indices_from(hessian)] += self._penalty[self._movable] / self._units**2
        roots = np.sqrt(np.maximum(hessian.diagonal(), 1e-3 * curvatures.sum()))
        self._scale, self._fitted_to = roots * self._units, curvatures
        remeasure = partial(self._remeasure, curvatures + floor * self._weights)
        self._hessian = Hessian(hessian / roots / roots[:, None], remeasure)

    def solve(self, gradient: Array, free: Array | None) -> Array:
        result = np.zeros_like(gradient)
        for output, row in enumerate(gradient):
            moving = self._movable if free is None else self._movable & free[output]
            if moving.any():
                inner = moving[self._movable]
                scale, slot = self._scale[inner], 0 if free is None else output
                result[output, moving] = (
                    self._hessian.solve(row[moving] / scale, inner, slot) / scale
                )
        return result

    def _tiles(self, weights: Array) -> Iterator[Array]:
        """The centred rows with a column of ones, times the roots of their weights."""
        rows, divisor = self._sample.batch.rows, self._sample.full.divide_by
        for start in range(0, len(rows), _TILE_ROWS):
            features = to_dense(as_matrix(rows[start : start + _TILE_ROWS]))
            tile = np.full((len(features), len(self._movable)), divisor)
            np.subtract(features, self.center * divisor, out=tile[:, :-1])
            tile *= np.sqrt(weights[start : start + _TILE_ROWS, None]) / divisor
            yield tile

    def _gram(self, weights: Array) -> Array:
        """Of the movable features, centred and scaled to unit variance."""
        gram = np.zeros((len(self._movable),) * 2)
        for tile in self._tiles(weights):
            gram += tile.T @ tile
        return gram[np.ix_(self._movable, self._movable)] / self._units / self._units[:, None]

    def _remeasure(self, weights: Array, directions: Array) -> tuple[Array, Array]:
        """Tell near from exact collinearity by the rows, which keep digits that a Gram loses."""
        if self._shrinkage:  # the warm start's penalty is a Gram matrix itself
            return directions[:, :0], directions
        coefs = np.zeros((len(self._movable), directions.shape[1]))
        coefs[self._movable] = directions / self._scale[:, None]
        gram = sum((z := tile @ coefs).T @ z for tile in self._tiles(weights))
        curvatures, turn = np.linalg.eigh(gram)
        directions, coefs = directions @ turn, coefs @ turn
        is_single = stored_values(self._sample.batch.rows).dtype == np.float32
        rounding = (_SINGLE_NOISE if is_single else _DOUBLE_NOISE) * self._sizes @ np.abs(coefs)
        real = curvatures > np.maximum(weights.sum() * rounding**2, _FAINTEST**2)
        curvatures += self._penalty @ coefs**2
        return directions[:, real] * np.sqrt(curvatures[real]), directions[:, ~real]

    def _shrunk_objective(self, theta: Array) -> Point:
        point, units = self._sample.objective(theta), self._units.copy()
        if self._movable[-1]:
            units[-1] = 0  # the intercept is not shrunk
        scaled = theta[:, self._movable] * units
        pull = self._shrinkage * scaled @ self._covariance
        point.gradient[:, self._movable] += pull * units
        return replace(point, value=point.value + float(np.vdot(pull, scaled)) / 2)


def preconditioned_lbfgs(problem: Problem) -> Lbfgs:
    sample = problem.sample()
    if len(sample.moments.mean) > WIDEST_FACTORED or not sample.moments.variance.any():
        return Lbfgs(problem.evaluate, DiagonalPreconditioner(sample))
    return Lbfgs(problem.evaluate, FactoredPreconditioner(sample))
