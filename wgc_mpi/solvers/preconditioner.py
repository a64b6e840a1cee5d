"""A warm start and an approximate Hessian for L-BFGS, both from a weighted sample of rows.

Hessians are those of centred features. Softmax uses one for all classes.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from wgc_mpi.rows import Array, as_matrix, offsets, stored_values, to_dense
from wgc_mpi.solvers.hessian import Hessian
from wgc_mpi.solvers.lbfgs import Lbfgs
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import WIDEST_FACTORED, Problem, SampleProblem
from wgc_mpi.threads import map_in_order

_GRAM_BYTES = 300 << 20
_SHARED_FLOPS = 1e8  # of a Gram matrix, from which threads pay
_COSTLY_FLOPS = 4e9
_DRIFT, _JUMP = 0.15, 1.0  # changes in curvature, of all rows and of any one, as shares of the mean
# A combination of features counts as constant if it varies by less than these shares of their
# spread, or of their size in float64 and in float32.
_FAINTEST, _DOUBLE_NOISE, _SINGLE_NOISE = 1e-10, 5e-14, 1e-7
# Each of these is multiplied by the features for each row of the sample: the more there are, the
# less it can be trusted. A factor of five either way changes the number of rounds by about a tenth.
_SHRINKAGE = 0.01  # of the warm start's predictions
_CURVATURE_FLOOR = 0.1  # as a share of the mean curvature
_RIDGE = 0.01  # on the covariance, below three rows for each feature


class _Curvature(NamedTuple):
    theta: Array
    rows: Array  # each one's, with its weight
    gram: Array | None  # None where it is a multiple of the covariance


class DiagonalPreconditioner:
    """For models too wide to factor: each feature's variance, times the mean curvature."""

    def __init__(self, sample: SampleProblem) -> None:
        self._sample = sample
        self._weights = sample.weights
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

    def fit(self, theta: Array) -> Array:
        diagonal = self._row_curvatures(theta).sum() * self._spread + self._penalty
        self._inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=self._movable)
        return theta

    def solve(self, gradient: Array, free: Array | None) -> Array:
        return gradient * self._inverse

    def rounding_gap(self, theta: Array) -> float:
        error = np.finfo(float).eps * (np.abs(theta) @ self._sizes).max()
        return float(self._weights.sum() * error**2)

    def _row_curvatures(self, theta: Array) -> Array:
        z = self._sample.predictions(theta)
        with np.errstate(over="ignore"):
            curvatures = self._weights * self._sample.family.curvature(z, self._sample.targets)
        return curvatures if 1e-200 < curvatures.sum() < np.inf else self._weights


class FactoredPreconditioner(DiagonalPreconditioner):
    """The Cholesky factor of the sample's Hessian."""

    def __init__(self, sample: SampleProblem) -> None:
        super().__init__(sample)
        self._units = np.sqrt(self._spread[self._movable])
        # Features for each row of the sample: the more, the less it can be trusted.
        self._thinness = len(self._units) / len(sample.weights)
        self._covariance = self._gram(self._weights)
        thin = _RIDGE * max(0, self._thinness - 1 / 3) * self._weights.sum()
        self._covariance[np.diag_indices(len(self._units))] += thin
        self._shrinkage = 0.0
        self._fitted: _Curvature | None = None
        self._is_factored = False

    def warm_start(self) -> Array:
        """Solve the sample, with a penalty on the spread of its predictions.

        A sample overfits where the full data does not, and is often separable. Unlike a larger l2,
        this penalty does not depend on the features' units or on how they are correlated.
        """
        start = self._sample.zeros()
        level = self._row_curvatures(start).sum() / self._weights.sum()
        if self._sample.is_everything:
            optimizer, tol = Lbfgs(self._sample.objective, self), 1e-6
        else:
            self._shrinkage = _SHRINKAGE * self._thinness * level
            optimizer, tol = Lbfgs(self._shrunk_objective, self), 1e-5
        optimizer.start(start)
        while optimizer.iteration < 26 and not optimizer.meets(tol):
            optimizer.step()
        if self._shrinkage:
            self._shrinkage, self._is_factored = 0.0, False
        return optimizer.point.theta

    def fit(self, theta: Array) -> Array:
        curvatures = self._row_curvatures(theta)
        if self._fitted is None or self._is_stale(self._fitted.rows, curvatures):
            level = curvatures.sum() / self._weights.sum()
            is_even = (np.abs(curvatures - level * self._weights) <= 1e-9 * curvatures).all()
            self._fitted = _Curvature(
                theta, curvatures, None if is_even else self._gram(curvatures)
            )
            self._is_factored = False
        if not self._is_factored:
            self._factor(self._fitted.rows, self._fitted.gram)
        return self._fitted.theta

    def _is_stale(self, then: Array, now: Array) -> bool:
        """A costly Gram matrix is kept while the rows' curvatures stay about the same."""
        change = np.abs(now - then)
        if len(now) * len(self._movable) ** 2 < _COSTLY_FLOPS:
            return bool(change.any())
        usual = then.sum() / self._weights.sum() * self._weights
        # One row can be all that is known of a rare feature.
        return bool(change.sum() > _DRIFT * then.sum() or (change > _JUMP * usual).any())

    def _factor(self, curvatures: Array, gram: Array | None) -> None:
        level = curvatures.sum() / self._weights.sum()
        # Few rows of the sample may carry its curvature, so a little of the mean is mixed in.
        floor = level * min(_CURVATURE_FLOOR * self._thinness, 1)
        if gram is None:
            hessian = (level + self._shrinkage) * self._covariance
        else:
            hessian = gram + (floor + self._shrinkage) * self._covariance
        hessian[np.diag_indices_from(hessian)] += self._penalty[self._movable] / self._units**2
        roots = np.sqrt(np.maximum(hessian.diagonal(), 1e-3 * curvatures.sum()))
        self._scale, self._is_factored = roots * self._units, True
        remeasure = partial(self._remeasure, curvatures + floor * self._weights)
        self._hessian = Hessian(hessian / roots / roots[:, None], remeasure)

    def solve(self, gradient: Array, free: Array | None) -> Array:
        if free is None and len(gradient) == 1 and len(self._scale) == gradient.size:
            return (
                self._hessian.solve(gradient[0] / self._scale, self._movable, 0)[None] / self._scale
            )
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

    def _sum_over_tiles(self, weights: Array, function: Callable[[Array], Array]) -> Array:
        """A tile is centred rows with a column of ones, times the roots of their weights."""
        tiles, divisor = self._sample.tiles, self._sample.full.divide_by
        roots = np.split(np.sqrt(weights) / divisor, offsets([len(tile) for tile in tiles])[1:-1])

        def of_tile(number: int) -> Array:
            rows = tiles[number].rows
            features = rows if isinstance(rows, np.ndarray) else to_dense(as_matrix(rows))
            tile = np.empty((len(features), len(self._movable)))
            np.subtract(features, self.center * divisor, out=tile[:, :-1])
            tile[:, -1] = divisor
            tile *= roots[number][:, None]
            return function(tile)

        is_long = len(weights) * len(self._movable) ** 2 > _SHARED_FLOPS
        # Each thread holds a whole matrix.
        threads = min(self._sample.threads, _GRAM_BYTES // (16 * len(self._movable) ** 2))
        return reduce(operator.iadd, map_in_order(of_tile, range(len(tiles)), threads * is_long))

    def _gram(self, weights: Array) -> Array:
        """Of the movable features, centred and scaled to unit variance."""
        gram = self._sum_over_tiles(weights, lambda tile: tile.T @ tile)
        return gram[np.ix_(self._movable, self._movable)] / self._units / self._units[:, None]

    def _remeasure(self, weights: Array, directions: Array) -> tuple[Array, Array]:
        """Tell near from exact collinearity by the rows, which keep digits that a Gram loses."""
        if self._shrinkage:  # the warm start's penalty is a Gram matrix itself
            return directions[:, :0], directions
        coefs = np.zeros((len(self._movable), directions.shape[1]))
        coefs[self._movable] = directions / self._scale[:, None]
        gram = self._sum_over_tiles(weights, lambda tile: (z := tile @ coefs).T @ z)
        curvatures, turn = np.linalg.eigh(gram)
        directions, coefs = directions @ turn, coefs @ turn
        is_single = stored_values(self._sample.tiles[0].rows).dtype == np.float32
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
